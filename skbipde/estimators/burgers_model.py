"""The problem u_t + γ u u_x = ν u_xx, as inference sees it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from skbipde._typing import Array
from skbipde.estimators import burgers_clues, weak_form
from skbipde.estimators.checks import check_bounds, is_number, is_word, require
from skbipde.estimators.model import GridModel, is_smooth, spatial_order
from skbipde.estimators.timeline import read_timeline
from skbipde.inference import residuals
from skbipde.layers.burgers import CompactBurgers
from skbipde.layers.compact_derivative import MIN_POINTS
from skbipde.problem.boundaries import read_sides
from skbipde.problem.functions import evaluate, evaluate_on
from skbipde.problem.grid import Grid
from skbipde.problem.interpolation import sampler

_FACTORS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_MAX_POINTS = 4200  # The finest grid that is chosen unasked.
_MAX_START_TERMS, _MAX_EDGE_TERMS = 192, 64


class BurgersModel(GridModel):
    """The nuisance curves are the start state, and how each measured end departs from it in time.

    They are Chebyshev series, or a Fourier series for a periodic start state.
    """

    native = False
    usual_suspects = (
        "The equation may lack a term that the data have, such as a reaction or a source. Also "
        "check domain, dt, p, gamma and boundary, and that X is (n_samples, n_snapshots, n_x) with "
        'time running forward. Correlated noise and spikes (try loss="huber") have the same effect.'
    )

    def __init__(self, params: dict[str, Any], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.params, self.gamma = params, params["gamma"]
        fit_gamma = is_word(self.gamma, "fit")
        require(fit_gamma or is_number(self.gamma), "gamma", self.gamma, 'a number or "fit"')
        self.names = ["nu", "gamma"] if fit_gamma else ["nu"]
        self.timeline = line = read_timeline(params, shape, MIN_POINTS)
        self.grid, self.sensors = line.grid, line.sensors
        self.shape = (len(line.times), len(self.positions))
        self.neighbours = np.arange(np.prod(self.shape)).reshape(self.shape)
        self.neighbours = self.neighbours[:, spatial_order(self.positions)]

        self.initial = None if is_word(params["initial"], "data") else params["initial"]
        lead = self.initial is not None and line.times[0] > 0
        #: The solver's output times: those of the data, after that of a stated start state.
        self.times = np.r_[0.0, line.times] if lead else line.times
        self._set_bounds(params["bounds"])
        stated, fluxes = read_sides(params["boundary"], self.grid)
        if fluxes:
            raise ValueError(
                f"boundary gives a flux on {list(fluxes)}, but the Burgers solvers take only "
                'values there. State the value, or use "data" for the measured one.'
            )
        #: The value at each end, 0 or -1, that has a stated one.
        self.stated = {
            -(side == "x+"): evaluate(value, self.grid.points[self.grid.sides[side]], "boundary")[0]
            for side, value in stated.items()
        }
        self.measured = [] if self.grid.periodic else [e for e in (0, -1) if e not in self.stated]
        edge_degrees = np.arange(1, min(len(self.times), _MAX_EDGE_TERMS + 1))
        self.curves = [edge_degrees] * len(self.measured)
        if self.initial is None:
            self.curves.insert(0, self._start_degrees())
        self._set_ladder(params["oversample"])
        self.affine(0)  # Built now, so that a start state that does not fit is reported at once.

    def _set_bounds(self, bounds: Any) -> None:
        lower, upper = check_bounds(bounds, self.names)
        if upper[0] <= 0:
            raise ValueError(f"bounds keep nu at or below {upper[0]:g}, but it must be positive.")
        # Beyond this ν, even the longest wave dies out between two snapshots.
        ceiling = 0.5 * np.ptp(self.grid.domain) ** 2 / np.diff(self.times).min()
        if upper[0] == np.inf and lower[0] < ceiling:
            upper[0] = ceiling
        self.lower, self.upper = np.r_[max(lower[0], 0.0), lower[1:]], upper

    def _set_ladder(self, oversample: int | str) -> None:
        ends = int(not self.grid.periodic)
        base = self.grid.size - ends
        if isinstance(oversample, str):
            # Finely sampled data are often smooth, and the cost grows as the cube of the points.
            cells = [n for n in (128, 256, 512, 1024, 2048) if 1.6 * n <= base and base > 320]
            cells += [base] + [base * f for f in _FACTORS[1:] if base * f <= _MAX_POINTS]
            cells.append(3 * cells[-1] // 2)
            self.substeps = [max(1, round(n / cells[0])) for n in cells]
        else:
            cells, self.substeps = (
                [base * oversample, 2 * base * oversample],
                [oversample, 2 * oversample],
            )
        self.grids = [replace(self.grid, shape=n + ends) for n in cells]
        self.tolerances = 2e-6 * np.array(self.substeps[:-1]) ** 1.5

    def _decoder(self, level: int, sensors: Array) -> CompactBurgers:
        grid, substeps = self.grids[level], self.substeps[level]
        return CompactBurgers(grid, self.times, self.gamma, sensors, substeps, name="decoder")

    def trainer(self) -> CompactBurgers:
        """Return a solver over one unit of time, which each exercise stretches to its own."""
        return self._once(
            "trainer", lambda: CompactBurgers(self.grid, (0, 1), self.gamma, name="trainer")
        )

    def exercises(self, states: Array, rng: np.random.Generator) -> tuple[tuple[Array, ...], Array]:
        """Ask for the snapshot `p` after a random one."""
        runs, shift = states.reshape(len(states), len(self.times), -1), self.timeline.shift
        first = rng.integers(len(self.times) - shift, size=len(runs))
        before, after = (runs[np.arange(len(runs)), i] for i in (first, first + shift))
        conditions = before if self.grid.periodic else np.c_[before, after[:, [0, -1]]]
        stretch = (self.times[first + shift] - self.times[first])[:, None]
        return (conditions, stretch), np.c_[before, after]

    def _start_degrees(self) -> Array:
        if self.grid.periodic:
            return (np.arange(min(_MAX_START_TERMS, self.grid.size - 1) | 1) + 1) // 2
        return np.arange(len(self.stated), min(_MAX_START_TERMS, 3 * self.grid.size // 2))

    def _start_functions(self, x: Array) -> tuple[Array, Array]:
        """Return the start state's part (p,) that meets the stated ends, and its functions."""
        s, degrees = np.interp(x, self.grid.domain[0], (-1, 1)), self._start_degrees()
        if self.grid.periodic:
            phase = np.pi / 2 * (np.arange(len(degrees)) % 2)
            return np.zeros(len(x)), np.cos(np.pi * np.outer(s, degrees) - phase)
        functions = chebvander(s, degrees[-1])[:, degrees]
        known = np.zeros(len(x))
        for end, value in self.stated.items():
            sign = 1 if end else -1
            share = (1 + sign * s) / 2 if len(self.stated) == 2 else np.ones(len(x))
            known += value * share
            functions = functions - np.outer(share, sign**degrees)
        return known, functions

    def _edge_functions(self, t: Array) -> Array:
        """Return functions of time (p, q) that are zero at the start."""
        degrees = self.curves[-1]
        s = np.interp(t, self.times[[0, -1]], (-1, 1))
        return chebvander(s, degrees[-1])[:, degrees] - (-1) ** degrees

    def _with_edges(self, start: Array, stated: float) -> Array:
        """Turn start states into conditions whose measured ends stand still."""
        if self.grid.periodic:
            return start
        start = start.copy()
        for end, value in self.stated.items():
            start[:, end] = stated * value
        return np.c_[start, np.tile(start[:, [0, -1]], len(self.times) - 1)]

    def _affine(self, grid: Grid) -> tuple[Array, Array]:
        if self.initial is None:
            known, functions = self._start_functions(grid.axes[0])
        else:
            known = evaluate_on(self.initial, self.grid, grid.points, "initial")
            functions = np.zeros((grid.size, 0))
        parts = [self._with_edges(functions.T, stated=0)]
        for end in self.measured:
            parts.append(np.zeros((len(self.curves[-1]), parts[0].shape[1])))
            parts[-1][:, grid.size - end :: 2] = self._edge_functions(self.times[1:]).T
        return self._with_edges(known[None], stated=1)[0], np.concatenate(parts)

    def _read(self, data: Array, level: int) -> Array:
        grid, runs = self.grids[level], data.reshape(-1, *self.shape)
        if self.initial is None:
            stencil = self._once(("start", level), lambda: sampler(self.grid, grid.points, 10))
            conditions = self._with_edges(stencil(runs[:, 0]), stated=1)
        else:
            conditions = np.tile(self.affine(level)[0], (len(data), 1))
        for end in self.measured:
            conditions[:, grid.size - end :: 2] = runs[:, 1 - len(self.times) :, end]
        return conditions

    def is_exact(self, data: Array, spiky: bool) -> Array:
        """Say which samples have a complete, noise-free start state and measured ends."""
        if self.sensors is not None:
            return np.zeros(len(data), bool)
        runs = data.reshape(-1, *self.shape)
        exact = is_smooth(runs[:, 0], data, spiky)
        for end in self.measured:
            exact &= np.isfinite(runs[:, :, end]).all(axis=1)
            if spiky:
                exact &= is_smooth(runs[:, :, -9:] if end else runs[:, :, :9], data, True)
        return exact

    def informative(self, exact: bool) -> Array:
        """Mark every value but those of the start state and the ends that are read."""
        useful = np.ones(self.shape, bool)
        if exact:
            useful[0], useful[:, self.measured] = self.initial is not None, False
        return useful.ravel()

    def readings(self, data: Array) -> Iterator[tuple[Array, Array]]:
        """Give the earliest values along x, and the values in time nearest each measured end."""
        runs, x = data.reshape(-1, *self.shape), self.positions[:, 0]
        seen = np.isfinite(runs)
        if self.initial is None:
            # A sparse first snapshot borrows from the next ones, until it has enough points.
            covered = np.logical_or.accumulate(seen, axis=1).sum(axis=2)
            enough = (covered >= np.minimum(covered[:, -1:] / 2, 30)).argmax(axis=1)
            first = seen.argmax(axis=1)
            earliest = np.take_along_axis(runs, first[:, None], axis=1)[:, 0]
            known, functions = self._start_functions(x)
            yield functions, np.where(first <= enough[:, None], earliest - known, np.nan)
        for end in self.measured:
            gap = np.abs(x - self.grid.domain[0][end])
            near = gap.min() < self.grid.spacing[0] / 2
            values = runs[:, :, gap.argmin()] if near else np.full(runs.shape[:2], np.nan)
            yield self._edge_functions(self.timeline.times), values

    def metric(self, coef: Array, data: Array) -> Array:
        """Measure changes relative to ν and γ, or to what has a faint effect where they vanish."""
        length, span = np.ptp(self.grid.domain), np.ptp(self.times)
        unit, nu = residuals.amplitude(data), coef[:, 0]
        gamma = np.abs(coef[:, 1] if self.gamma == "fit" else self.gamma)
        nu_scale = nu + 1e-4 * gamma * unit * length + 1e-9 * length**2 / span
        scales = np.stack([nu_scale, gamma + 10 * nu_scale / (unit * length)], axis=1)
        k = len(self.names)
        return np.eye(k) / scales[:, :k, None] ** 2

    def effort(self, coef: Array, data: Array, level: int) -> Array:
        """Return the cost of the time steps that each row needs."""
        return self.decoder(level).effort(coef, np.nan_to_num(data))

    def exercise_effort(self, coef: Array, data: Array) -> Array:
        """Return the cost of the steps between two snapshots, taking few to be needed."""
        return np.full(len(coef), 10.0 * self.grid.size)

    def filled(self, data: Array) -> tuple[Array, Array, Array]:
        """Return complete runs on `grid`, with their positions and times."""
        x, t = self.grid.axes[0], self.timeline.times
        runs = weak_form.fill(data.reshape(-1, *self.shape), self.positions[:, 0], t, x)
        if len(t) < len(self.times):
            start = evaluate_on(self.initial, self.grid, self.grid.points, "initial")
            runs = np.concatenate([np.tile(start, (len(runs), 1, 1)), runs], axis=1)
        return runs, x, self.times

    def baseline(self, data: Array) -> Array:
        """Return the prediction that nothing changes after the first snapshot."""
        x, runs = self.positions[:, 0], data.reshape(-1, *self.shape)
        if len(self.timeline.times) < len(self.times):
            first = np.tile(
                evaluate_on(self.initial, self.grid, self.positions, "initial"), (len(data), 1)
            )
        else:
            first = runs[:, 0].copy()
            gappy = np.isnan(first).any(axis=1)
            filled = weak_form.fill(runs[gappy], x, self.timeline.times, x)[:, 0]
            first[gappy] = np.where(np.isnan(first[gappy]), filled, first[gappy])
        return np.tile(first, self.shape[0])

    def guesses(self, data: Array) -> Array:
        """Propose the weak form's answer, and one viscous enough for the data's grid."""
        nu, gamma, unexplained = weak_form.regress(
            *self.filled(data), None if self.gamma == "fit" else self.gamma
        )
        # Where the regression fails, its ν means little, and a large one is slow to try.
        modest = 0.05 * np.ptp(self.grid.domain) ** 2 / np.ptp(self.times)
        nu = np.where(unexplained > 0.1, np.minimum(nu, modest), nu)
        smooth = np.abs(gamma) * residuals.amplitude(data) * self.grid.spacing[0] / 2
        candidates = [np.maximum(nu, smooth / 20), np.where(nu < smooth, smooth, np.nan)]
        return np.stack([np.c_[value, gamma][:, : len(self.names)] for value in candidates])

    def screen(self, X: Array) -> None:
        """Refuse one run of shape (n_t, n_x) that would be read as flat pairs."""
        burgers_clues.screen(self, X)

    def explain(self, sample: Array, failed: bool = False) -> list[str]:
        """List the causes of trouble that one sample shows signs of."""
        return burgers_clues.explain(self, sample, failed)
