"""What all time-dependent problems share: snapshots, a start state, and sides that move."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

from skbipde._typing import Array
from skbipde.estimators import weak_form
from skbipde.estimators.checks import is_word
from skbipde.estimators.edges import Edges
from skbipde.estimators.limits import check_memory
from skbipde.estimators.model import GridModel, is_smooth, roughness, spatial_order
from skbipde.estimators.start import StartSeries
from skbipde.estimators.timeline import Timeline
from skbipde.inference import residuals
from skbipde.problem.functions import evaluate_on
from skbipde.problem.grid import Grid
from skbipde.problem.interpolation import lagrange

_SIDE_DEGREE = 12  # In two dimensions, the most for a side's degrees in space and time together.


class EvolutionModel(GridModel):
    """The nuisance curves are the start states, then how each measured side departs in time.

    A decoder's conditions are the start states, then the values on the edge at each later frame.
    There are several start states only on a periodic domain, where a run is cut at `restarts`.
    """

    native = False

    def __init__(
        self,
        params: dict[str, Any],
        timeline: Timeline,
        k: int,
        edge_terms: int,
        timed: bool = False,
    ) -> None:
        super().__init__()
        self.params, self.timeline = params, timeline
        self.grid, self.sensors = grid, sensors = timeline.grid, timeline.sensors
        self.shape = (len(timeline.times), *(grid.shape if sensors is None else [len(sensors)]))
        # The start state's series is tabulated on each grid.
        check_memory(params, grid, k, prod(self.shape), k + 400)
        order = (
            np.arange(grid.size).reshape(grid.shape) if sensors is None else spatial_order(sensors)
        )
        self.neighbours = np.add.outer(order.size * np.arange(self.shape[0]), order)

        self.initial = None if is_word(params["initial"], "data") else params["initial"]
        self.lead = int(self.initial is not None and timeline.times[0] > 0)
        #: The times of the data, after that of any earlier stated start state.
        self.times = np.r_[[0.0] * self.lead, timeline.times]
        self.edges = Edges(params["boundary"], grid, self.times[0] if timed else None, steady=False)
        values: Any = self.edges.values(grid) if grid.n_dims == 1 else []
        ends = {
            -(side == "x+"): values[int(side == "x+")] for side in self.edges.stated if len(values)
        }
        self.start = StartSeries(grid, ends)
        #: For each measured side, each function's place in the side's own series, and its degree
        #: in time.
        self.departures = []
        for along in self.edges.curves:
            most = min(len(self.times) - 1, edge_terms if grid.n_dims == 1 else _SIDE_DEGREE)
            pairs = np.array(list(np.ndindex(len(along), most))) + np.array([0, 1])
            degrees = along[pairs[:, 0]] + pairs[:, 1]
            keep = np.argsort(degrees, kind="stable")
            self.departures.append(pairs[keep[degrees[keep] <= max(most, _SIDE_DEGREE)]])
        self.cut([])

    def cut(self, restarts: Any) -> None:
        """Start afresh from the data at each of these places in `times`."""
        self.restarts, self._cache = list(restarts), {}
        #: The snapshots that the fitted or read start states belong to.
        self.starts = [0] * (self.initial is None) + [i - self.lead for i in self.restarts]
        self.curves = [self.start.degrees] * len(self.starts) + [
            along[pairs[:, 0]] + pairs[:, 1]
            for along, pairs in zip(self.edges.curves, self.departures, strict=True)
        ]

    def frames(self, level: int) -> Array:
        """Return the places in `times` at which the solver of one level reports."""
        return np.arange(len(self.times))

    def runs(self, data: Array) -> Array:
        """Give flat samples an axis for the snapshots."""
        return data.reshape(len(data), self.shape[0], len(self.positions))

    def pairs(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Choose two snapshots `p` apart. Return the conditions, (duration, origin), and both."""
        runs, shift = states.reshape(len(states), len(self.times), -1), self.timeline.shift
        first = rng.integers(len(self.times) - shift, size=len(runs))
        before, after = (runs[np.arange(len(runs)), i] for i in (first, first + shift))
        clock = np.c_[self.times[first + shift] - self.times[first], self.times[first]]
        return np.c_[before, after[:, self.grid.edge]], clock, np.c_[before, after]

    def stated_start(self, grid: Grid) -> Array:
        """Return the stated start state on `grid`."""
        return evaluate_on(self.initial, self.grid, grid.points, "initial")

    def refine(self, states: Array, grid: Grid) -> Array:
        """Interpolate flat states from the data's grid to another."""
        values = states.reshape(len(states), *self.grid.shape)
        for x, at, ends in zip(self.grid.axes, grid.axes, grid.domain, strict=True):
            values = np.moveaxis(values, 1, -1)
            if len(x) != len(at):
                values = lagrange(x, at, 10, np.ptp(ends) if grid.periodic else None)(values)
        return values.reshape(len(states), -1)

    def _in_time(self, pairs: Array, t: Array) -> Array:
        """Return functions of time (p, q) that are zero at the start."""
        s, degrees = np.interp(t, self.times[[0, -1]], (-1, 1)), pairs[:, 1]
        return chebvander(s, degrees.max())[:, degrees] - (-1) ** degrees

    def _standing(self, start: Array, level: int, stated: float) -> Array:
        """Turn start states into conditions whose measured sides stand still."""
        grid, start = self.grids[level], start.copy()
        values = self._once(("stated", level), lambda: self.edges.values(grid))
        for side in self.edges.stated:
            index = grid.sides[side]
            index = index[self.edges.count(grid, self.edges.measured)[index] == 0]
            start[:, index] = stated * values[np.searchsorted(grid.edge, index)]
        return np.c_[start, np.tile(start[:, grid.edge], len(self.frames(level)) - 1)]

    def _affine(self, level: int) -> tuple[Array, Any]:
        grid, later = self.grids[level], self.times[self.frames(level)[1:]]
        known, functions = self.start(grid.points if self.starts else grid.points[:0])
        known = known if self.initial is None else self.stated_start(grid)
        stated = np.pad(
            self._standing(known[None], level, 1)[0], (0, len(self.restarts) * grid.size)
        )
        if grid.periodic:
            blocks = [np.zeros((0, grid.size))] * (self.initial is not None)
            blocks += [functions.T] * len(self.starts)
            return stated, sparse.block_diag(list(map(sparse.csr_array, blocks)), "csr")
        parts = [
            self._standing(functions.T, level, 0) if self.starts else np.zeros((0, len(stated)))
        ]
        along, first = self.edges.functions(grid).toarray(), 0
        for degrees, pairs in zip(self.edges.curves, self.departures, strict=True):
            moves = self._in_time(pairs, later).T[:, :, None] * along[first + pairs[:, 0], None]
            parts.append(np.pad(moves.reshape(len(pairs), -1), ((0, 0), (grid.size, 0))))
            first += len(degrees)
        return stated, np.concatenate(parts)

    def _read(self, data: Array, level: int) -> Array:
        grid, runs = self.grids[level], self.runs(data)
        starts = [self.refine(runs[:, i], grid) for i in self.starts]
        if self.initial is not None:
            known = self._once(("initial", level), lambda: self.stated_start(grid))
            starts.insert(0, np.tile(known, (len(data), 1)))
        conditions = np.concatenate([self._standing(starts[0], level, 1), *starts[1:]], axis=1)
        if self.edges.measured:
            later = runs[:, self.frames(level)[1:] - self.lead].reshape(-1, self.grid.size)
            edge = self._cache["stated", level] + self.edges.read(later, grid)
            conditions[:, grid.size :] = edge.reshape(len(data), -1)
        return conditions

    def observed(self, u: Array, level: int, lead: bool = False) -> Array:
        """Turn a decoder's frames into flat samples. With `lead`, keep a stated start state."""
        frames = self.frames(level)
        u = u.reshape(len(u), len(frames), -1)
        if len(frames) < len(self.times):
            stencil = self._once(
                ("times", level), lambda: lagrange(self.times[frames], self.times, 6)
            )
            u = sum(  # type: ignore[assignment]
                u[:, i] * w[:, None] for i, w in zip(stencil.nodes.T, stencil.weight.T, strict=True)
            )
        return u[:, 0 if lead else self.lead :].reshape(len(u), -1)

    def is_exact(self, data: Array, spiky: bool) -> Array:
        """Say which samples have complete, noise-free start states and measured sides."""
        if self.sensors is not None:
            return np.zeros(len(data), bool)
        runs, exact = data.reshape(-1, *self.shape), np.ones(len(data), bool)
        # Noise would show in the last snapshot too, and at any order of differences.
        unit, orders = residuals.amplitude(data), (8, 16)
        floor = np.min([residuals.robust_rms(roughness(runs[:, -1], n)) for n in orders], axis=0)
        quiet = (floor < 1e-6 * unit) & np.isfinite(runs[:, -1]).reshape(len(data), -1).all(axis=1)
        for i in self.starts or [0]:
            exact &= is_smooth(runs[:, i], data, spiky, np.where(quiet, 1e-3, 1e-6))
        for side in self.edges.measured:
            lines = np.moveaxis(runs, 2 + "xy".index(side[0]), -1)[..., :: -1 if "+" in side else 1]
            exact &= np.isfinite(lines[..., 0]).reshape(len(data), -1).all(axis=1)
            if spiky:
                exact &= is_smooth(lines[..., :9], data, True)
        return exact

    def informative(self, exact: bool) -> Array:
        """Mark every value but the corners, and the start states and sides that are read."""
        useful = np.ones((self.shape[0], len(self.positions)), bool)
        if self.sensors is None:
            useful[:, self.edges.count(self.grid) > 1] = False
        if exact:
            useful[self.starts] = False
            for side in self.edges.measured if self.sensors is None else ():
                useful[:, self.grid.sides[side]] = False
        return useful.ravel()

    def followed(self) -> Array:
        """Mark the columns on a measured side that is too long for its curve to match."""
        marked = np.zeros(len(self.positions), bool)
        for side, pairs in zip(self.edges.measured, self.departures, strict=True):
            marked |= self.edges.near(side, self.positions) & (
                len(self.times) > 4 * pairs[:, 1].max() > 200
            )
        return np.tile(marked, self.shape[0])

    def readings(self, data: Array) -> Iterator[tuple[Array, Array]]:
        """Give the earliest values in space, and the values in time along each measured side."""
        known, functions = self.start(self.positions if self.starts else self.positions[:0])
        for start in self.starts:
            # A sparse first snapshot borrows from the next ones, until it has enough points.
            runs = self.runs(data)[:, start:]
            seen = np.isfinite(runs)
            covered = np.logical_or.accumulate(seen, axis=1).sum(axis=2)
            enough = covered >= np.minimum(covered[:, -1:] / 2, 30**self.grid.n_dims)
            first = seen.argmax(axis=1)
            earliest = np.take_along_axis(runs, first[:, None], axis=1)[:, 0]
            yield (
                functions,
                np.where(first <= enough.argmax(axis=1)[:, None], earliest - known, np.nan),
            )
        sides = self.edges.readings(data.reshape(-1, len(self.positions)), self.positions)
        for (along, values), pairs in zip(sides, self.departures, strict=True):
            values = values.reshape(len(data), self.shape[0], len(along))
            if self.grid.n_dims > 1:  # The start state, not this curve, varies along the side.
                values = values - np.take_along_axis(
                    values, np.isfinite(values).argmax(1)[:, None], 1
                )
            moves = self._in_time(pairs, self.timeline.times)[:, None] * along[:, pairs[:, 0]]
            yield moves.reshape(-1, len(pairs)), values.reshape(len(data), -1)

    def filled(self, data: Array) -> Array:
        """Return complete runs (n, len(times), size) on `grid`."""
        runs = weak_form.fill(
            self.runs(data), self.positions, self.timeline.times, self.grid.points
        )
        if self.lead:
            runs = np.concatenate(
                [np.tile(self.stated_start(self.grid), (len(runs), 1, 1)), runs], 1
            )
        return runs

    def baseline(self, data: Array) -> Array:
        """Return the prediction that nothing changes after the first snapshot."""
        x, runs = self.positions, self.runs(data)
        if self.lead:
            start = self.stated_start(self.grid)
            first = np.tile(evaluate_on(start, self.grid, x, "initial"), (len(data), 1))
        else:
            first = runs[:, 0].copy()
            gappy = np.isnan(first).any(axis=1)
            filled = weak_form.fill(runs[gappy], x, self.timeline.times, x)[:, 0]
            first[gappy] = np.where(np.isnan(first[gappy]), filled, first[gappy])
        return np.tile(first, self.shape[0])
