"""The boundary values at one moment: stated, read from the data, or fitted."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

from skbipde._typing import Array
from skbipde.estimators.model import is_smooth
from skbipde.inference.residuals import amplitude
from skbipde.problem.boundaries import read_sides
from skbipde.problem.equation import in_time
from skbipde.problem.functions import evaluate
from skbipde.problem.grid import AXES, Grid
from skbipde.problem.interpolation import lagrange


class Edges:
    """`data` has a row for each experiment, or each snapshot, of each sample.

    Each measured side is a curve, a Chebyshev series along the side. If nothing fixes the level
    of a `steady` u, that level is the only curve. Given a `time`, a stated value may depend on it.
    """

    def __init__(
        self, boundary: Any, grid: Grid, time: float | None = None, steady: bool = True
    ) -> None:
        self.grid, (self.stated, self.fluxes) = grid, read_sides(boundary, grid)
        self.time = time
        for side, values in self.fluxes.items():
            if not all(callable(value) or np.ndim(value) == 0 for value in values):
                raise ValueError(
                    f"The flux condition on {side} holds an array. Pass a number or a function of "
                    "the coordinates, since the solver chooses its own points."
                )
        self.measured = [s for s in grid.sides if s not in self.stated and s not in self.fluxes]
        alphas = [
            evaluate(alpha, grid.points[grid.sides[side]], f"alpha on {side}").max()
            for side, (alpha, _) in self.fluxes.items()
            if steady
        ]
        #: The largest α of a Robin side, or 0.
        self.exchange = max(alphas, default=0.0)
        self.floating = steady and len(self.fluxes) == len(grid.sides) and not self.exchange
        self.curves = [self._degrees(side).sum(axis=1) for side in self.measured]
        self.curves += [np.zeros(1, int)] * self.floating

    def count(self, grid: Grid, sides: Any = None) -> Array:
        """Count the `sides`, by default those with a value, that each point of `grid` lies on."""
        count = np.zeros(grid.size, int)
        for side in (*self.stated, *self.measured) if sides is None else sides:
            count[grid.sides[side]] += 1
        return count

    def _along(self, side: str) -> dict[int, Array]:
        """Return the coordinates along each axis of a side, less those it shares with another."""
        return {
            axis: x[a + "-" not in self.fluxes : len(x) - (a + "+" not in self.fluxes)]
            for axis, (a, x) in enumerate(zip(AXES, self.grid.axes, strict=False))
            if a != side[0]
        }

    def _degrees(self, side: str) -> Array:
        """Return each function's degree along each of the side's axes, by total degree."""
        along = self._along(side)
        most = 48 if len(along) == 1 else 10
        ranges = [range(min(len(x), most)) for x in along.values()]
        degrees = sorted((d for d in product(*ranges) if sum(d) < most), key=sum)
        return np.array(degrees, dtype=int).reshape(len(degrees), len(along))

    def _series(self, side: str, points: Array) -> Array:
        degrees = self._degrees(side)
        functions = np.ones((len(points), len(degrees)))
        for degree, axis in zip(degrees.T, self._along(side), strict=True):
            unit = np.interp(points[:, axis], self.grid.domain[axis], (-1, 1))
            functions *= chebvander(unit, degree.max())[:, degree]
        return functions

    def values(self, grid: Grid) -> Array:
        """Return the stated values on the edge of `grid`, with 0 on the other sides."""
        values, count = np.zeros(len(grid.edge)), self.count(grid)
        for side, value in self.stated.items():
            # A corner takes the mean of its sides. The stencil never uses it.
            index = grid.sides[side]
            if self.time is None:
                own = evaluate(value, grid.points[index], "boundary")
            else:
                own = in_time(value, np.array([self.time]), grid.points[index], "boundary")[0]
            values[np.searchsorted(grid.edge, index)] += own / count[index]
        return values

    def functions(self, grid: Grid) -> Any:
        """Return the curves' functions (q, c) on the edge of `grid`, as a sparse matrix."""
        c, count = len(grid.edge), self.count(grid)
        parts = [sparse.csr_array(np.ones((int(self.floating), c)))]
        for side in self.measured:
            index = grid.sides[side]
            places = np.arange(len(index)), np.searchsorted(grid.edge, index)
            spread = sparse.csr_array((1 / count[index], places), (len(index), c))
            parts.append(sparse.csr_array(self._series(side, grid.points[index]).T) @ spread)
        return sparse.vstack(parts, format="csr")

    def _measurements(self, data: Array, side: str) -> Array:
        """Return a side's measurements on its own axes, without the corners."""
        index, shape = self.grid.sides[side], map(len, self._along(side).values())
        return data[:, index[self.count(self.grid)[index] == 1]].reshape(len(data), *shape)

    def read(self, data: Array, grid: Grid) -> Array:
        """Interpolate the measured sides to the edge of `grid`, with 0 on the others."""
        edge, count = np.zeros((len(data), len(grid.edge))), self.count(grid)
        for side in self.measured:
            values, index = self._measurements(data, side), grid.sides[side]
            for axis, x in self._along(side).items():
                values = lagrange(x, grid.axes[axis], 6)(np.moveaxis(values, 1, -1))
            edge[:, np.searchsorted(grid.edge, index)] += (
                values.reshape(len(data), -1) / count[index]
            )
        return edge

    def is_exact(self, data: Array, spiky: bool) -> Array:
        """Say which rows have complete, noise-free values on the measured sides."""
        if self.grid.n_dims == 1:
            return is_smooth(data, data, spiky) & (not self.floating)
        sides = (is_smooth(self._measurements(data, side), data, spiky) for side in self.measured)
        return np.all([np.full(len(data), not self.floating), *sides], axis=0)

    def spikes(self, data: Array) -> Array:
        """Mark the values that stand alone on an otherwise smooth measured side."""
        marked, rows = np.zeros(data.shape, bool), np.arange(len(data))
        for side in self.measured if self.grid.n_dims == 2 else ():
            index = self.grid.sides[side]
            if len(index) >= 8:
                # A spike bends its two neighbours the other way, which a kink does not.
                bend = np.pad(np.nan_to_num(np.diff(data[:, index], 2)), ((0, 0), (1, 1)))
                peak = np.abs(bend).argmax(axis=1).clip(1, len(index) - 2)
                height = bend[rows, peak] / -2
                bend[rows[:, None], peak[:, None] + [-1, 0, 1]] -= np.outer(height, [1, -2, 1])
                left = np.maximum(2.5 * np.abs(bend[:, 1:-1]).max(axis=1), 0.05 * amplitude(data))
                marked[rows, index[peak]] |= np.abs(height) > 2 * left
        return marked

    def near(self, side: str, positions: Array) -> Array:
        """Mark the positions that lie on a side."""
        axis = AXES.index(side[0])
        gap = np.abs(positions[:, axis] - self.grid.domain[axis][side[1] == "+"])
        return gap < self.grid.spacing[axis] / 2

    def readings(self, data: Array, positions: Array) -> Iterator[tuple[Array, Array]]:
        """Give the measurements that lie on each measured side, or all of them for a level."""
        if self.floating:
            yield np.ones((len(positions), 1)), data
        for side in self.measured:
            near = self.near(side, positions)
            yield self._series(side, positions[near]), data[:, near]
