"""The state of a refinement: where each sample stands, and how far it is from its data."""

import numpy as np

from skbipde._typing import Array
from skbipde.inference import horizon, residuals
from skbipde.inference.curves import Curves
from skbipde.inference.interface import InverseProblem
from skbipde.inference.local import Local
from skbipde.inference.reuse import Reuse
from skbipde.inference.solution import Settings, Solution

MAX_RADIUS = 4.0
_PATIENCE = 1e7  # Point updates: a few tenths of a second.
_CLOSE = 1e-3  # A proposal that misses by this much of the signal needs no rival.
_MANY_COLUMNS, _SEVERAL_COLUMNS, _NOISY = 48, 12, 1e-3


class Batch:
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
        self.reuse = Reuse(problem, data, self.unit)
        #: The last level on which each row has looked ahead to the next, before converging.
        self.looked = np.full(n, -1)
        fit.unusual[:] = False

    def _compare(self, rows: Array, theta: Array, level: int) -> tuple[Array, Array]:
        """Return the residuals, and where there is a solution."""
        u = self.problem.solve(theta, self.data[rows], level)
        return (self.targets[rows] - u) / self.unit[rows, None], np.isfinite(u)

    def _within(self, residual: Array, solved: Array, horizon: Array) -> Array:
        """Blank the residuals beyond `horizon`. A row with no solution up to it is infinite."""
        if solved.all() and (horizon == residual.shape[1]).all():
            return residual
        beyond = np.arange(residual.shape[1]) >= horizon[:, None]
        sound = (solved | beyond).all(axis=1) & (horizon > 0)
        return np.where(sound[:, None], np.where(beyond, np.nan, residual), np.inf)

    def misfit(self, rows: Array, theta: Array, level: int) -> Array:
        """Return the residuals at `theta`, with infinity throughout a row that has no solution."""
        return self._within(*self._compare(rows, theta, level), self.horizon[rows])

    def start(self, warm: bool) -> None:
        """Take the best of the candidates, at the coarsest level where any can be solved."""
        fit, problem, (n, m) = self.fit, self.problem, self.data.shape
        candidates, best, rivals = [fit.coef.copy()], np.full(n, np.inf), not (self.pinned or warm)

        def attempt(coef: Array, waiting: Array, level: int) -> None:
            if not len(rows := np.flatnonzero(waiting & np.isfinite(coef).all(axis=1))):
                return
            theta = fit.theta(rows)
            theta[:, : self.k] = coef[rows].clip(problem.lower, problem.upper)
            residual, solved = self._compare(rows, theta, level)
            ahead = horizon.reach(problem, residual, solved, np.zeros(len(rows), int))
            ahead = np.where(solved.all(axis=1) & (not rivals), m, ahead)
            # Where there is no solution, it counts as a miss by the size of the signal.
            cost = np.where(ahead > 0, np.nansum(np.where(solved, abs(residual), 1), 1), np.inf)
            better = cost < best[rows]
            rows, residual = rows[better], self._within(residual, solved, ahead)[better]
            best[rows], self.horizon[rows] = cost[better], ahead[better]
            self.accept(rows, theta[better], residual)

        for level in range(len(problem.tolerances)):
            if not (waiting := np.isinf(best) & (fit.level <= level)).any():
                continue
            fit.level[waiting] = level
            attempt(candidates[0], waiting, level)
            waiting &= ~(best < _CLOSE * np.isfinite(self.targets).sum(axis=1))
            if rivals and waiting.any() and len(candidates) == 1:
                candidates += list(problem.guesses(self.tame))
            for coef in candidates[1:]:
                attempt(coef, waiting, level)
        self._abandon(np.flatnonzero(np.isinf(best)))

    def extend(self, rows: Array, level: int) -> None:
        """Move on to a longer part of the run, if need be on a finer level."""
        for finer in range(level, min(level + 2, len(self.problem.tolerances))):
            if len(rows):
                residual, solved = self._compare(rows, self.fit.theta(rows), finer)
                ahead = horizon.reach(self.problem, residual, solved, self.horizon[rows])
                moved = rows[ahead > 0]
                self.residual[moved] = self._within(residual, solved, ahead)[ahead > 0]
                self.horizon[moved], self.fit.level[moved] = ahead[ahead > 0], finer
                self.radius[moved], self.noise[moved], self.spent[moved] = 2.0, np.nan, 0
                for row in moved:
                    self.reuse.forget(row)
                rows = rows[ahead == 0]
        self._abandon(rows)

    def _abandon(self, rows: Array) -> None:
        self.busy[rows] = False
        self.fit.coef[rows] = self.fit.covariance[rows] = self.fit.rms[rows] = np.nan
        self.fit.information[rows] = self.fit.gradient[rows] = self.fit.dof[rows] = 0

    def dear(self, rows: Array, level: int) -> Array:
        """Mark the rows whose nuisance columns are slow, or many and needed only roughly."""
        count = self.fit.active[rows].sum(axis=1) * (self.horizon[rows] == self.data.shape[1])
        dear = (count >= _MANY_COLUMNS) & ~(self.noise[rows] <= _NOISY)
        if count.max() >= _SEVERAL_COLUMNS and not self.problem.penalty:
            effort = self.problem.effort(self.fit.coef[rows], self.tame[rows], level)
            dear |= (count >= _SEVERAL_COLUMNS) & (count * effort > _PATIENCE / 5)
        return dear

    def hopeless(self, rows: Array, level: int, local: Local, step: Array, solves: int) -> Array:
        """Mark the rows where `solves` solves would be slow, and still leave a gross misfit."""
        coef = (self.fit.coef[rows] + step[:, : self.k]).clip(self.problem.lower)
        slow = solves * self.problem.effort(coef, self.tame[rows], level) > _PATIENCE
        if not slow.any():
            return slow
        left = np.where(local.weight > 0, local.remainder(step), np.nan)
        gross = residuals.rms(left) > np.maximum(0.05, 0.5 * residuals.rms(self.residual[rows]))
        return slow & gross & (residuals.redundancy(left, self.problem.neighbours) > 3)

    def noise_level(self, rows: Array, rss: Array, dof: Array) -> tuple[Array, Array]:
        """Return the relative noise level, and the degrees of freedom behind it."""
        level, behind = self.settings.noise.estimate(rss, dof, self.unit[rows])
        return np.maximum(level, self.floor[rows]), behind

    def moved(self, rows: Array, columns: Array, step: Array) -> Array:
        """Return the unknowns after `step`, which moves the nuisance weights in `columns`."""
        theta, k = self.fit.theta(rows), self.k
        theta[:, :k] = (theta[:, :k] + step[:, :k]).clip(self.problem.lower, self.problem.upper)
        theta[:, k + columns] += step[:, k:] * self.unit[rows, None]
        return theta

    def accept(self, rows: Array, theta: Array, residual: Array) -> None:
        """Move to `theta`."""
        self.fit.coef[rows], self.residual[rows] = theta[:, : self.k], residual
        if not self.exact:
            self.fit.nuisance[rows] = theta[:, self.k :]
