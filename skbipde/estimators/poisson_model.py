"""The steady problem ∇·(D∇u) = −f, as inference sees it."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from skbipde._typing import Array
from skbipde.estimators import poisson_clues
from skbipde.estimators.checks import check_bounds
from skbipde.estimators.model import GridModel, is_smooth, spatial_order
from skbipde.inference import residuals
from skbipde.layers.poisson import FiniteDifferencePoisson
from skbipde.problem.bases import as_basis
from skbipde.problem.boundaries import stated_sides
from skbipde.problem.functions import evaluate, evaluate_on
from skbipde.problem.grid import AXES, Grid, as_box
from skbipde.problem.interpolation import lagrange

_SENSOR_GRID = {1: 129, 2: 33, 3: 17}
_METRIC_POINTS = 503
_MAX_POINTS = 60_000  # The finest grid that is chosen unasked.


class PoissonModel(GridModel):
    """The nuisance curves are the measured sides, each a Chebyshev series along the side."""

    usual_suspects = (
        "Check the source, the boundary values and the domain, and try a richer basis. A term that "
        'the equation lacks, correlated noise, or spikes (try loss="huber") have the same effect.'
    )

    def __init__(self, params: dict[str, Any], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.params, self.basis = params, as_basis(params["basis"])
        box = as_box(params["domain"])
        self.names = self.basis.names(len(box)) if params["basis"] is not None else ["D"]
        self.lower, self.upper = check_bounds(params["bounds"], self.names)
        self._lay_out(box, shape)
        self.stated = stated_sides(params["boundary"], self.grid)
        self.measured = [side for side in self.grid.sides if side not in self.stated]
        self.curves = [self._degrees(side).sum(axis=1) for side in self.measured]

        factors = [params["oversample"]]
        if factors == ["auto"]:
            factors = [1] + [f for f in (2, 4, 8, 16) if self.grid.refined(f).size <= _MAX_POINTS]
        self.grids = [self.grid.refined(f) for f in (*factors, 2 * factors[-1])]
        self.tolerances = 2e-5 * np.array(factors) ** 1.5
        self.native = self.sensors is None and factors[0] == 1

        # Built now, so that a function or array that does not fit is reported at once.
        coarse = self.trainer()
        self.affine(0)
        self.functions, self.offset = coarse.basis, coarse.offset
        self.gram = self.functions @ self.functions.T / self.grid.size
        if not self.gram.diagonal().all():
            name = self.names[int(np.argmin(self.gram.diagonal()))]
            raise ValueError(f"The basis function of {name} is zero on the whole grid. Remove it.")

    def _lay_out(self, box: Any, shape: tuple[int, ...]) -> None:
        """Find the grid and the sensors from the shape of one row of X."""
        n_dims, given, sensors = len(box), self.params["grid_shape"], self.params["sensors"]
        self.sensors = None
        if sensors is not None:
            self.grid = Grid(box, (_SENSOR_GRID[n_dims],) * n_dims if given is None else given)
            self.sensors = self.grid.locate(sensors, "sensors")
            self.shape, self.neighbours = (len(self.sensors),), spatial_order(self.sensors)
            if shape != self.shape:
                raise ValueError(
                    f"Each sample of X has shape {shape}, but there are {len(self.sensors)} "
                    f"sensors. Pass X with shape (n_samples, {len(self.sensors)})."
                )
        else:
            self.grid = _data_grid(box, given, shape)
            self.shape = self.grid.shape
            self.neighbours = np.arange(self.grid.size).reshape(self.shape)
        inner, k = int((self.grid.side_count == 0).sum()), len(self.names)
        # Two values of one coefficient get a warning, as scikit-learn's tools expect an answer.
        if inner < k and (self.grid.shape, k) != ((2,), 1):
            raise ValueError(
                f"The grid {self.grid.shape} is too small: it has {inner} interior point(s), and "
                f"there are {k} coefficient(s). Use more points or a smaller basis."
            )

    def _decoder(self, level: int, sensors: Array) -> FiniteDifferencePoisson:
        return self._layer(self.grids[level], sensors)

    def _layer(self, grid: Grid, sensors: Array | None) -> FiniteDifferencePoisson:
        source, offset = (self.known(name, grid.points) for name in ("source", "offset"))
        return FiniteDifferencePoisson(grid, source, self.basis, offset, sensors, name="decoder")

    def known(self, name: str, points: Array) -> Array:
        """Evaluate the source or the offset at `points`."""
        return evaluate_on(self.params[name], self.grid, points, name)

    def trainer(self) -> FiniteDifferencePoisson:
        """Return the solver on the data's own grid."""
        return self._once("trainer", partial(self._layer, self.grid, None))

    def exercises(self, states: Array, rng: np.random.Generator) -> tuple[tuple[Array, ...], Array]:
        """Ask for the whole solution, given its boundary values."""
        return (states[:, self.grid.edge],), states

    def expansion(self, points: Array) -> tuple[Array, Array]:
        """Return the offset (m,) and the basis (k, m) at `points`."""
        return self.known("offset", points), self.basis.evaluate(points, self.grid.domain)

    def _along(self, side: str) -> list[int]:
        return [axis for axis in range(self.grid.n_dims) if AXES[axis] != side[0]]

    def _degrees(self, side: str) -> Array:
        """Return each function's degree along each of the side's axes, by total degree."""
        along = self._along(side)
        most = 48 if len(along) == 1 else 10
        ranges = [range(min(self.grid.shape[axis] - 2, most)) for axis in along]
        degrees = sorted((d for d in product(*ranges) if sum(d) < most), key=sum)
        return np.array(degrees, dtype=int).reshape(len(degrees), len(along))

    def _side_functions(self, side: str, points: Array) -> Array:
        degrees = self._degrees(side)
        functions = np.ones((len(points), len(degrees)))
        for degree, axis in zip(degrees.T, self._along(side), strict=True):
            unit = np.interp(points[:, axis], self.grid.domain[axis], (-1, 1))
            functions *= chebvander(unit, degree.max())[:, degree]
        return functions

    def _affine(self, grid: Grid) -> tuple[Array, Array]:
        stated, functions = np.zeros(len(grid.edge)), [np.zeros((0, len(grid.edge)))]
        for side, index in grid.sides.items():
            # A corner takes the mean of its sides. The stencil never uses it.
            place, share = np.searchsorted(grid.edge, index), 1 / grid.side_count[index]
            if side in self.stated:
                stated[place] += share * evaluate(self.stated[side], grid.points[index], "boundary")
            else:
                values = self._side_functions(side, grid.points[index]).T
                functions.append(np.zeros((len(values), len(grid.edge))))
                functions[-1][:, place] = share * values
        return stated, np.concatenate(functions)

    def _side_values(self, data: Array, side: str) -> Array:
        """Return a side's measurements on its own axes, without the corners."""
        index = self.grid.sides[side]
        inner = [self.grid.shape[axis] - 2 for axis in self._along(side)]
        return data[:, index[self.grid.side_count[index] == 1]].reshape(len(data), *inner)

    def _read(self, data: Array, level: int) -> Array:
        grid, edge = self.grids[level], np.tile(self.affine(level)[0], (len(data), 1))
        for side in self.measured:
            values = self._side_values(data, side)
            for axis in self._along(side):
                stencil = lagrange(self.grid.axes[axis][1:-1], grid.axes[axis], 6)
                values = stencil(np.moveaxis(values, 1, -1))
            index = grid.sides[side]
            share = values.reshape(len(data), -1) / grid.side_count[index]
            edge[:, np.searchsorted(grid.edge, index)] += share
        return edge

    def is_exact(self, data: Array, spiky: bool) -> Array:
        """Say which samples have complete, noise-free values on the measured sides."""
        if self.sensors is not None:
            return np.zeros(len(data), bool)
        if self.grid.n_dims == 1:
            return is_smooth(data, data, spiky)
        sides = (is_smooth(self._side_values(data, side), data, spiky) for side in self.measured)
        return np.all([np.ones(len(data), bool), *sides], axis=0)

    def informative(self, exact: bool) -> Array:
        """Mark every value but the corners, where sides may disagree, and the sides read."""
        if self.sensors is not None:
            return np.ones(len(self.sensors), bool)
        useful = self.grid.side_count < 2
        for side in self.measured if exact else ():
            useful[self.grid.sides[side]] = False
        return useful

    def readings(self, data: Array) -> Iterator[tuple[Array, Array]]:
        """Give the measurements that lie on each measured side."""
        for side in self.measured:
            axis = AXES.index(side[0])
            gap = np.abs(self.positions[:, axis] - self.grid.domain[axis][side[1] == "+"])
            near = (gap < self.grid.spacing[axis] / 2) & self.informative(False)
            yield self._side_functions(side, self.positions[near]), data[:, near]

    def metric(self, coef: Array, data: Array) -> Array:
        """Measure a change by the root mean square of δD / D.

        Steps then shorten where D is low, and follow the limit D > 0 and do not jam against it.
        """
        points = np.linspace(0, self.grid.size - 1, min(self.grid.size, _METRIC_POINTS)).astype(int)
        functions = self.functions[:, points]
        D = np.abs(coef @ functions + self.offset[points])
        mean = D.mean(axis=1)[:, None, None]
        relative = functions / np.maximum(D[:, None], 1e-3 * mean)
        # The whole grid's share keeps a function that lies between these points from vanishing.
        return relative @ relative.swapaxes(1, 2) / len(points) + 0.01 * self.gram / mean**2

    def effort(self, coef: Array, data: Array, level: int) -> Array:
        """Return the cost of about ten iterations, whatever the coefficients."""
        return np.full(len(coef), 10.0 * self.grids[level].size)

    def baseline(self, data: Array) -> Array:
        """Return the prediction that u is constant."""
        return np.broadcast_to(np.nanmean(data, axis=1, keepdims=True), data.shape)

    def guesses(self, data: Array) -> Array:
        """Propose the best constant D, and the middle of the bounds."""
        size = np.sqrt(self.gram.diagonal())
        inverse = np.linalg.pinv(self.functions / size[:, None], rcond=1e-10) / size
        constant = self._constant(data)[:, None] * inverse.sum(axis=0) - self.offset @ inverse
        finite = np.isfinite(self.lower) & np.isfinite(self.upper)
        middle = (np.where(finite, self.lower, 0) + np.where(finite, self.upper, 0)) / 2
        return np.stack([constant, np.broadcast_to(middle, constant.shape)])

    def _constant(self, data: Array) -> Array:
        """Estimate a constant D, from the weight of the source's response in the data."""

        def design() -> Array:
            layer = FiniteDifferencePoisson(
                self.grid, self.trainer().source, sensors=self.positions
            )
            stated, functions = self._affine(self.grid)
            low = np.concatenate([np.zeros(0), *self.curves]) <= 3
            edges = np.vstack([0 * stated, stated, functions[low]])
            u = layer.solve(np.ones((len(edges), 1)), edges)
            # The harmonic parts come from a solve of their own, so that no digits cancel.
            layer = FiniteDifferencePoisson(self.grid, sensors=self.positions)
            return np.vstack([u[0], layer.solve(np.ones((len(edges) - 1, 1)), edges[1:])])

        response, stated, *free = self._once("design", design)
        columns = np.array([response, *free])
        size = np.abs(columns).max(axis=1, keepdims=True) + 1e-300
        seen = np.isfinite(data) & self.informative(False)
        normal = (columns / size * seen[:, None]) @ (columns / size).T
        pull = np.where(seen, data - stated, 0) @ (columns / size).T
        weight = np.abs((np.linalg.pinv(normal, hermitian=True)[:, 0] * pull).sum(axis=1))
        unit = residuals.amplitude(data)
        estimate = size[0, 0] / np.maximum(weight, 1e-4 * unit)
        return estimate if response.any() else np.full(len(data), np.abs(self.offset).mean() or 1.0)

    def explain(self, sample: Array, failed: bool = False) -> list[str]:
        """List the causes of trouble that the problem or one sample shows signs of."""
        return poisson_clues.explain(self, sample, failed)


def _data_grid(box: Any, given: Any, shape: tuple[int, ...]) -> Grid:
    """Return the grid that samples of `shape` lie on, or unfold to."""
    axes = ", ".join(f"n_{axis}" for axis in AXES[: len(box)])
    if given is not None:
        grid = Grid(box, given)
        if shape not in (grid.shape, (grid.size,)):
            raise ValueError(
                f"Each sample of X has shape {shape}, but grid_shape={grid.shape}. Pass X with "
                f"shape (n_samples, {axes}) or (n_samples, {grid.size}), or correct grid_shape."
            )
        return grid
    if len(shape) != len(box):
        flat = f"X has {shape[0]} columns" if len(shape) == 1 else f"X has {len(shape)} space axes"
        raise ValueError(
            f"{flat} but the domain has {len(box)} dimension(s). Pass X with shape (n_samples, "
            f"{axes}), as X[None] for one sample; or set grid_shape to unfold flat samples; or "
            "give domain one (lower, upper) pair for each axis."
        )
    if min(shape) < 2:
        raise ValueError(
            f"The grid {shape} is too small: X has {min(shape)} feature(s) along an axis, and "
            "at least 3 points are needed. X must have one row for each sample."
        )
    return Grid(box, shape)
