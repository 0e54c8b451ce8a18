"""Damped Gauss-Newton through the decoder, for the coefficients and the nuisance unknowns.

Every decision is made row by row, so a sample's answer does not depend on the others.
"""

import sys
from functools import partial

import numpy as np
from scipy.stats import chi2

from skbipde._typing import Array
from skbipde.inference import horizon, residuals
from skbipde.inference.assessment import assess
from skbipde.inference.curves import Curves
from skbipde.inference.interface import InverseProblem
from skbipde.inference.linear import diagonal, quadratic, spectrum
from skbipde.inference.local import Local, Marginal
from skbipde.inference.penalised import PenalisedLocal
from skbipde.inference.resolution import Comparison, compare
from skbipde.inference.solution import Settings, Solution

_MAX_ITERATIONS = 50
_MAX_RETRIES = 8
_MAX_RADIUS = 4.0
_PATIENCE = 1e7  # Point updates: a few tenths of a second.
_ENTRIES_AT_ONCE = 2e7  # Of the Jacobian, so that memory follows the batch and not the data.
_MATRIX_ENTRIES = 5e6


def invert(
    problem: InverseProblem,
    data: Array,
    settings: Settings,
    start: Array | Solution | None = None,
    pinned: bool = False,
    matrices: bool = False,
    known: tuple[Array, Solution | None] | None = None,
) -> Solution:
    """Find each sample's coefficients, with their uncertainty and what speaks against them.

    `start` is a proposal for the coefficients, which competes with the problem's own guesses, or
    an earlier solution to go on from. With `pinned`, its coefficients stay as they are. The
    solution of very many samples is lean, unless `matrices` are asked for. `known` holds rows that
    go on from an earlier solution whatever `start` is.
    """
    curves, k = Curves(problem.curves), len(problem.names)
    empty = partial(Solution.empty, k=k, n_nuisance=len(curves.degree), n_curves=curves.count)
    solution = empty(len(data), lean=not matrices and len(data) > rows_with_matrices(k))
    if isinstance(start, Solution):
        solution[:] = start
    else:
        solution.level[:], solution.strength[:] = settings.first_level, settings.strength
        solution.coef[:] = np.nan if start is None else start
    warm = np.full(len(data), isinstance(start, Solution))
    if known is not None and known[1] is not None:
        solution[known[0]], warm[known[0]] = known[1], True
    entries = data.shape[1] * (k + min(len(curves.degree), 60) + 4) + 10 * k**2
    size = 1 if problem.penalty else max(1, int(_ENTRIES_AT_ONCE / entries))
    for first in range(0, len(data), size):
        chunk = np.arange(first, min(first + size, len(data)))
        if len(cold := chunk[~warm[chunk]]):
            readable = problem.is_exact(data[cold], settings.robust) & (not settings.noise.stated)
            solution.exact[cold] = readable | (curves.count == 0)
        kinds = solution.exact[chunk] + 2 * warm[chunk]
        for kind in np.unique(kinds):
            rows = chunk[kinds == kind]
            fit = empty(len(rows))
            fit[:] = solution[rows]
            solution[rows] = _Batch(problem, data[rows], settings, fit, pinned).run(warm[rows[0]])
    return solution


def rows_with_matrices(k: int) -> int:
    """Return the most samples of `k` coefficients for which `invert` keeps the matrices."""
    return max(1, int(_MATRIX_ENTRIES / k**2)) if k > 8 else sys.maxsize


class _Batch:
    """The state of refining samples that are all exact, or all not."""

    def __init__(
        self, problem: InverseProblem, data: Array, settings: Settings, fit: Solution, pinned: bool
    ) -> None:
        self.problem, self.data, self.settings, self.fit = problem, data, settings, fit
        self.pinned, self.exact = pinned, bool(fit.exact[0])
        self.curves, self.k, n = Curves(problem.curves), len(problem.names), len(data)
        self.targets = np.where(problem.informative(self.exact), data, np.nan)
        self.tame = residuals.tame(data, problem.neighbours) if settings.robust else data
        self.unit = residuals.amplitude(self.tame)
        # Below this, a residual is round-off, or the limit of the normal equations.
        self.floor = (1e-12 if self.exact else 1e-7) + 1e-15 * residuals.rms(self.tame) / self.unit
        self.residual = np.full(data.shape, np.nan)
        self.noise, self.radius = np.full(n, np.nan), np.full(n, 2.0)
        self.busy, self.horizon, self.spent = np.ones(n, bool), np.zeros(n, int), np.zeros(n, int)
        self.last_rss, self.futile = np.full(n, np.inf), np.zeros(n, int)
        self.used, self.stalled = np.zeros(n), np.zeros(n, bool)
        fit.unusual[:] = False

    def run(self, warm: bool) -> Solution:
        if not (warm or self.exact):
            self.fit.nuisance, self.fit.smoothness, self.fit.active = self.curves.sketch(
                self.problem.readings(self.tame), residuals.quantile(self.tame, 0.5), self.unit
            )
        self._start(warm)
        while len(rows := np.flatnonzero(self.busy)):
            self.spent[rows] += 1
            kinds = 2 * self.fit.level[rows] + (self.spent[rows] >= _MAX_ITERATIONS)
            for kind in np.unique(kinds):
                self._iterate(rows[kinds == kind], kind // 2, last=bool(kind % 2))
        return self.fit

    def _compare(self, rows: Array, theta: Array, level: int) -> tuple[Array, Array]:
        """Return the residuals, and where there is a solution."""
        u = self.problem.solve(theta, self.data[rows], level)
        return (self.targets[rows] - u) / self.unit[rows, None], np.isfinite(u)

    def _within(self, residual: Array, solved: Array, horizon: Array) -> Array:
        """Blank the residuals beyond `horizon`. A row with no solution up to it is infinite."""
        beyond = np.arange(residual.shape[1]) >= horizon[:, None]
        sound = (solved | beyond).all(axis=1) & (horizon > 0)
        return np.where(sound[:, None], np.where(beyond, np.nan, residual), np.inf)

    def _misfit(self, rows: Array, theta: Array, level: int) -> Array:
        return self._within(*self._compare(rows, theta, level), self.horizon[rows])

    def _start(self, warm: bool) -> None:
        """Take the best of the candidates, at the coarsest level where any can be solved."""
        fit, problem, m = self.fit, self.problem, self.data.shape[1]
        candidates = [fit.coef.copy()]
        if not (self.pinned or warm):
            candidates += list(problem.guesses(self.tame))
        best = np.full(len(self.data), np.inf)
        for level in range(len(problem.tolerances)):
            waiting = np.isinf(best) & (fit.level <= level)
            fit.level[waiting] = level
            for coef in candidates:
                rows = np.flatnonzero(waiting & np.isfinite(coef).all(axis=1))
                if not len(rows):
                    continue
                theta = fit.theta(rows)
                theta[:, : self.k] = coef[rows].clip(problem.lower, problem.upper)
                residual, solved = self._compare(rows, theta, level)
                ahead = horizon.reach(problem, residual, solved, np.zeros(len(rows), int))
                ahead = np.where(solved.all(axis=1) & (warm or self.pinned), m, ahead)
                # Where there is no solution, it counts as a miss by the size of the signal.
                cost = np.where(ahead > 0, np.nansum(np.where(solved, abs(residual), 1), 1), np.inf)
                better = cost < best[rows]
                rows, residual = rows[better], self._within(residual, solved, ahead)[better]
                best[rows], self.horizon[rows] = cost[better], ahead[better]
                self._accept(rows, theta[better], residual)
        self._abandon(np.flatnonzero(np.isinf(best)))

    def _extend(self, rows: Array, level: int) -> None:
        """Move on to a longer part of the run, if need be on a finer level."""
        for finer in range(level, min(level + 2, len(self.problem.tolerances))):
            if len(rows):
                residual, solved = self._compare(rows, self.fit.theta(rows), finer)
                ahead = horizon.reach(self.problem, residual, solved, self.horizon[rows])
                moved = rows[ahead > 0]
                self.residual[moved] = self._within(residual, solved, ahead)[ahead > 0]
                self.horizon[moved], self.fit.level[moved] = ahead[ahead > 0], finer
                self.radius[moved], self.noise[moved], self.spent[moved] = 2.0, np.nan, 0
                rows = rows[ahead == 0]
        self._abandon(rows)

    def _abandon(self, rows: Array) -> None:
        self.busy[rows] = False
        self.fit.coef[rows] = self.fit.covariance[rows] = self.fit.rms[rows] = np.nan
        self.fit.information[rows] = self.fit.gradient[rows] = self.fit.dof[rows] = 0

    def _iterate(self, rows: Array, level: int, last: bool) -> None:
        columns = np.flatnonzero(self.fit.active[rows].any(axis=0))
        local = self._linearise(rows, level, columns)
        marginal, used = self._tune(rows, local, columns)
        step = local.step(marginal, np.full(len(rows), _MAX_RADIUS))
        gain = local.cost(local.residual, 0 * step) - local.cost(local.remainder(step), step)
        size = np.maximum(local.length(step), np.abs(step[:, self.k :]).max(axis=1, initial=0))
        self.used[rows] = used
        slight = np.abs(gain) < local.tolerance(used) * np.where(self.stalled[rows], 20, 1)
        self.stalled[rows] = False
        # Many nuisance weights may still creep when the coefficients have come to rest.
        creeping = np.abs(gain) < 0.02 * used
        slight |= creeping & (quadratic(marginal.information, step[:, : self.k]) < 0.01)
        slight |= (local.length(step) < 1e-5) & (np.abs(gain) < 0.1 * local.weight.sum(axis=1))
        # Such a step is taken on trust, since the error of linearising is its square.
        trusted = (size < 1e-6) | (slight & (local.length(step) < 0.02))
        settled = trusted | (np.abs(gain) < 1e-3) | (slight & isinstance(local, PenalisedLocal))
        stuck = ~settled & (last | self._hopeless(rows, level, local, step, len(columns) + 3))
        stuck |= self._search(rows, level, columns, local, marginal, ~settled & ~stuck)
        self.fit.unconverged[rows] = stuck & ~slight & (local.length(step) > 1e-3)
        early = self.horizon[rows] < self.data.shape[1]
        # The early part of a run has only to bring the rest within reach.
        self._extend(
            rows[early & (settled | stuck | (gain < used) | (self.spent[rows] >= 6))], level
        )
        done = (settled | stuck) & ~early
        if done.any():
            step = step * trusted[:, None]
            self._settle(rows[done], level, columns, local[done], step[done], used[done], last)

    def _hopeless(self, rows: Array, level: int, local: Local, step: Array, solves: int) -> Array:
        """Mark the rows where `solves` solves would be slow, and still leave a gross misfit."""
        coef = (self.fit.coef[rows] + step[:, : self.k]).clip(self.problem.lower)
        slow = solves * self.problem.effort(coef, self.tame[rows], level) > _PATIENCE
        if not slow.any():
            return slow
        left = np.where(local.weight > 0, local.remainder(step), np.nan)
        gross = residuals.rms(left) > np.maximum(0.05, 0.5 * residuals.rms(self.residual[rows]))
        return slow & gross & (residuals.redundancy(left, self.problem.neighbours) > 3)

    def _linearise(self, rows: Array, level: int, columns: Array) -> Local:
        fit, problem, k, unit = self.fit, self.problem, self.k, self.unit[rows, None]
        metric = problem.metric(fit.coef[rows], self.tame[rows])
        steps = diagonal(metric) ** -0.5
        if not self.exact:
            steps = np.concatenate([steps, unit * fit.active[rows]], axis=1)
        jacobian = problem.jacobian(fit.theta(rows), self.data[rows], level, steps)
        jacobian.rescale(unit[:, 0], steps[:, :k])
        residual = self.residual[rows]
        weight = np.isfinite(residual) * 1.0
        if self.settings.robust:
            weight = residuals.huber_weights(residual, problem.neighbours)
        residual = np.nan_to_num(residual)
        room = problem.room(fit.coef[rows])
        parts = {
            "jacobian": jacobian,
            "residual": residual,
            "weight": weight,
            "normal": jacobian.gram(weight),
            "pull": jacobian.pull(weight * residual),
            "noise": np.fmax(self.noise[rows], self.floor[rows]),
            "metric": metric,
            "room": np.zeros_like(room) if self.pinned else room,
            "z": fit.nuisance[np.ix_(rows, columns)] / unit,
            "z_precision": self.curves.precision(fit.smoothness[rows], columns),
        }
        if problem.penalty is not None:
            coef = fit.coef[rows]
            held = 1 * (parts["room"][:, 1] <= 0) - (parts["room"][:, 0] >= 0) * (not self.pinned)
            state = {"strength": fit.strength[rows], "ahead": 0 * coef, "held": held}
            return PenalisedLocal(
                **parts, **state, precision=0 * coef, deviation=coef, penalty=problem.penalty
            )
        precision, deviation = np.zeros_like(metric), np.zeros((len(rows), k))
        if (population := self.settings.population) and not self.pinned:
            precision = population.precision * ~fit.unusual[rows, None, None]
            deviation = fit.coef[rows] - population.mean
        return Local(**parts, precision=precision, deviation=deviation)

    def _tune(self, rows: Array, local: Local, columns: Array) -> tuple[Marginal, Array]:
        """Fit the noise level and the priors. Also count the unknowns in use."""
        fit, k, count = self.fit, self.k, (local.weight > 0).sum(axis=1)
        fresh = np.isnan(self.noise[rows])
        rss = local.rss(local.residual)
        local.noise = np.where(fresh, np.sqrt(rss / count.clip(1)) / 3 + local.noise, local.noise)
        for _ in range(local.rounds()):
            marginal = local.marginal()
            step = local.step(marginal, np.full(len(rows), _MAX_RADIUS))
            determined = 1 - diagonal(marginal.z_covariance) * local.z_precision
            seen = np.zeros(len(rows))
            if not self.pinned:
                knock_on, seen = local.blur(marginal)
                determined -= knock_on * local.z_precision
            determined = determined.clip(0, 1) * fit.active[np.ix_(rows, columns)]
            used = seen + determined.sum(axis=1)
            left = rss - 2 * (step * local.pull).sum(axis=1) + quadratic(local.normal, step)
            # Updating the noise is always safe; a wild step would mislead the smoothness.
            noise = self._noise(rows, np.maximum(left, 1e-10 * rss), count - used)[0]
            local.noise = np.maximum(noise, local.least_noise())
            z = (local.z + step[:, k:]) * fit.active[np.ix_(rows, columns)]
            fit.smoothness[rows] = self.curves.retune(fit.smoothness[rows], columns, z, determined)
            local.z_precision = self.curves.precision(fit.smoothness[rows], columns)
            local.retune(step, seen)
        self.noise[rows] = local.noise
        if isinstance(local, PenalisedLocal):
            fit.strength[rows] = local.strength
        return local.marginal(), used

    def _noise(self, rows: Array, rss: Array, dof: Array) -> tuple[Array, Array]:
        level, behind = self.settings.noise.estimate(rss, dof, self.unit[rows])
        return np.maximum(level, self.floor[rows]), behind

    def _moved(self, rows: Array, columns: Array, step: Array) -> Array:
        theta, k = self.fit.theta(rows), self.k
        theta[:, :k] = (theta[:, :k] + step[:, :k]).clip(self.problem.lower, self.problem.upper)
        theta[:, k + columns] += step[:, k:] * self.unit[rows, None]
        return theta

    def _accept(self, rows: Array, theta: Array, residual: Array) -> None:
        self.fit.coef[rows], self.residual[rows] = theta[:, : self.k], residual
        if not self.exact:
            self.fit.nuisance[rows] = theta[:, self.k :]

    def _search(
        self, rows: Array, level: int, columns: Array, local: Local, marginal: Marginal, todo: Array
    ) -> Array:
        """Shrink the steps of `todo` until the cost falls. Mark the rows where it never does."""
        todo = todo.copy()
        before = local.cost(local.residual, np.zeros_like(local.pull))
        for retry in range(_MAX_RETRIES):
            if not todo.any():
                break
            step = local.step(marginal, self.radius[rows], 0.5**retry)
            theta = self._moved(rows[todo], columns, step[todo])
            residual = self._misfit(rows[todo], theta, level)
            trial = np.zeros_like(local.residual)
            trial[todo] = np.nan_to_num(residual, posinf=0)
            better = (local.cost(trial, step) < before)[todo] & ~np.isinf(residual[:, 0])
            self._accept(rows[todo][better], theta[better], residual[better])
            grown = np.minimum(2 * self.radius[rows[todo]], _MAX_RADIUS)
            shrunk = np.maximum(0.35 * local.length(step)[todo], 1e-9)
            if isinstance(local, PenalisedLocal):
                # Single cells can swing to and fro, each time for a fraction of the promised gain.
                promised = before - local.cost(local.remainder(step), step)
                gained = before - local.cost(trial, step)
                grown = np.where((gained < 0.3 * promised)[todo], shrunk, grown)
                self.stalled[rows[todo]] = (
                    better & (gained < 0.5 * local.tolerance(self.used[rows]))[todo]
                )
            self.radius[rows[todo]] = np.where(better, grown, shrunk)
            todo[np.flatnonzero(todo)[better]] = False
        return todo

    def _settle(
        self,
        rows: Array,
        level: int,
        columns: Array,
        local: Local,
        step: Array,
        used: Array,
        last: bool,
    ) -> None:
        """Take the last step. Then go on with a better model, if one is needed, or finish."""
        fit = self.fit
        missing = np.isnan(self.residual[rows])
        theta = self._moved(rows, columns, step)
        local = local.after(step)
        self._accept(rows, theta, np.where(missing, np.nan, local.residual))
        rss, dof = local.rss(local.residual), (local.weight > 0).sum(axis=1) - used
        local.noise, behind = self._noise(rows, rss, dof)
        kept = np.where(local.weight > 0, local.residual, np.nan)
        redundancy = residuals.redundancy(kept, self.problem.neighbours)

        finer = self.residual[rows]
        doubtful = residuals.rms(kept) > 1e-9 + 10 * self.floor[rows] * self.exact
        doubtful &= ~self._hopeless(rows, level + 1, local, 0 * step, 1)
        if doubtful.any():
            finer[doubtful] = self._misfit(rows[doubtful], theta[doubtful], level + 1)
        check = compare(self.problem, local, finer, level, redundancy)

        # Effort that has twice failed to explain a patterned residual will not explain it.
        vain = (redundancy > 1) & (rss > 0.7 * self.last_rss[rows])
        self.futile[rows], self.last_rss[rows] = vain * (self.futile[rows] + 1), rss
        hopeful = (self.futile[rows] < 2) & (not last)
        climb = check.needed & hopeful & (level + 1 < len(self.problem.tolerances))
        fit.level[rows[climb]] += 1
        self.residual[rows[climb]] = finer[climb]
        # More freedom in the curves must not be spent on the solver's own error.
        free = hopeful & ~climb & (self.futile[rows] < 1) & (check.gap < 0.1 * rss)
        again = climb | self._grow(rows, columns, local, free)
        if not last:
            again |= self._leave_population(rows, local, ~again)
        self.radius[rows] = 2.0
        if not again.all():
            end = ~again
            summary = (dof[end], behind[end], redundancy[end], check[end])
            self._finish(rows[end], local[end], *summary)

    def _grow(self, rows: Array, columns: Array, local: Local, allowed: Array) -> Array:
        """Activate the further nuisance weights that the prior asks for, and say in which rows."""
        fit = self.fit
        if self.exact:
            return np.zeros(len(rows), bool)
        effect = np.zeros(fit.active[rows].shape)
        effect[:, columns] = np.sqrt(diagonal(local.normal)[:, self.k :]) / local.noise[:, None]
        # With a margin of 3, so that a weight on the threshold does not cost another round.
        grow = allowed & (
            self.curves.resized(fit.active[rows], fit.smoothness[rows], effect / 3)
            & ~fit.active[rows]
        ).any(axis=1)
        fit.active[rows[grow]] |= self.curves.resized(
            fit.active[rows], fit.smoothness[rows], effect
        )[grow]
        return grow

    def _leave_population(self, rows: Array, local: Local, allowed: Array) -> Array:
        """Drop the population prior where the sample contradicts it, and say in which rows."""
        if not local.precision.any() or self.settings.population is None:
            return np.zeros(len(rows), bool)
        marginal = local.marginal()
        alone = spectrum(marginal.information, local.metric, local.negligible)
        tension = quadratic(local.precision, local.deviation)
        tension += quadratic(alone.covariance, marginal.gradient * (local.room != 0).all(axis=1))
        leave = allowed & local.precision.any(axis=(1, 2)) & (tension > chi2.isf(2e-5, self.k))
        self.fit.unusual[rows[leave]] = True
        return leave

    def _finish(
        self,
        rows: Array,
        local: Local,
        dof: Array,
        behind: Array,
        redundancy: Array,
        check: Comparison,
    ) -> None:
        self.busy[rows] = False
        fit = self.fit[rows]
        fit.dof, fit.wild = (
            dof,
            self.problem.wild(np.where(local.weight > 0, self.data[rows], np.nan)),
        )
        seen = np.isfinite(self.residual[rows]).sum(axis=1)
        near = self.problem.neighbours
        assess(fit, local, self.settings, self.unit[rows], seen, near, behind, redundancy, check)
        self.fit[rows] = fit
