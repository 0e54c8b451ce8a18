"""The steady problem ∇·(D∇u) = −f, as inference sees it."""

from collections.abc import Iterator
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from skbipde._typing import Array
from skbipde.estimators import poisson_clues
from skbipde.estimators.checks import check_bounds, check_penalty, require
from skbipde.estimators.drawing import make_canvas
from skbipde.estimators.edges import Edges
from skbipde.estimators.field import HiddenField
from skbipde.estimators.limits import check_memory
from skbipde.estimators.model import GridModel, spatial_order
from skbipde.estimators.poisson_layout import read_layout
from skbipde.inference import residuals
from skbipde.inference.jacobian import Jacobian
from skbipde.inference.linear import times
from skbipde.layers.poisson import FiniteDifferencePoisson
from skbipde.problem.bases import Cosine, Separable, as_basis
from skbipde.problem.boundaries import Robin
from skbipde.problem.functions import as_function
from skbipde.problem.grid import Grid
from skbipde.problem.sources import PointSource, poles

# The finest grid that is chosen unasked, in points and in points times columns of the Jacobian.
_MAX_POINTS = {1: 60_000, 2: 60_000, 3: 300_000}
_MAX_WORK = 2e7


class PoissonModel(GridModel):
    """The nuisance curves are those of `Edges`, for one experiment after another."""

    usual_suspects = (
        "Check the source, the boundary conditions and the domain, and try a richer basis. A term "
        'that the equation lacks, correlated noise, or spikes (try loss="huber") have the same '
        "effect."
    )

    def __init__(self, params: dict[str, Any], shape: tuple[int, ...] | None) -> None:
        super().__init__()
        self.params, basis, log = params, as_basis(params["basis"]), params["log"]
        require(isinstance(log, bool | np.bool_), "log", log, "True or False")
        layout = read_layout(params, basis, shape)
        self.grid, self.sensors, self.shape = layout.grid, layout.sensors, layout.shape
        k = basis.count(self.grid.n_dims)
        tables = 0 if isinstance(basis, Separable) else k
        check_memory(params, self.grid, k, prod(self.shape), tables, len(layout.sources))
        names = basis.names(self.grid.n_dims)
        self.names = names if params["basis"] is not None else ["log D" if log else "D"]
        self.lower, self.upper = check_bounds(params["bounds"], self.names)
        kind, alpha = check_penalty(params, k)
        self.sources = [
            each if isinstance(each, PointSource) else as_function(each, self.grid, "source")
            for each in layout.sources
        ]
        order = np.arange(self.grid.size).reshape(self.grid.shape)
        order = order if self.sensors is None else spatial_order(self.sensors)
        self.neighbours = np.add.outer(order.size * np.arange(len(self.sources)), order)
        self.edges = Edges(params["boundary"], self.grid)
        self.curves, self.floating = self.edges.curves * len(self.sources), self.edges.floating
        self._check_grid(basis, kind)
        offset = as_function(params["offset"], self.grid, "offset")
        self.field = HiddenField(basis, offset, bool(log), self.grid)
        if not self.field.power.all():
            name = self.names[int(np.argmin(self.field.power))]
            raise ValueError(f"The basis function of {name} is zero on the whole grid. Remove it.")
        self.penalty = self.field.penalty(kind, alpha) if kind else None
        self.canvas = make_canvas(self.field, self.positions, self.neighbours)
        self._set_ladder(params["oversample"])
        # Built now, so that a function that does not fit is reported at once.
        self.trainer(), self.affine(0)

    def _check_grid(self, basis: Any, penalty: str | None) -> None:
        grid, k = self.grid, len(self.names)
        inner = int((self.edges.count(grid) == 0).sum())
        if isinstance(basis, Cosine) and (np.array(basis.counts(grid.n_dims)) > grid.shape).any():
            raise ValueError(
                f"The grid {grid.shape} is too small to tell the waves of {basis} apart. Use more "
                "points, or no more cosines along an axis than it has points."
            )
        needed = 1 if penalty or isinstance(basis, Separable) else k
        # Two values of one coefficient get a warning, as scikit-learn's tools expect an answer.
        if inner * len(self.sources) < needed and (grid.shape, k) != ((2,), 1):
            raise ValueError(
                f"The grid {grid.shape} is too small: it has {inner} interior point(s), and "
                f"there are {k} coefficient(s). Use more points, a smaller basis, or a penalty."
            )

    def _set_ladder(self, oversample: int | str) -> None:
        factors: list[Any] = [oversample]
        if isinstance(oversample, str):
            columns = len(self.sources) * min(len(self.names), len(self.positions))
            most = min(_MAX_POINTS[self.grid.n_dims], _MAX_WORK / columns)
            factors = [1] + [f for f in (2, 4, 8, 16) if self.grid.refined(f).size <= most]
        last = 2 * int(factors[-1])
        if factors[-1] == 2 and self.grid.refined(last).size > 1e6:
            last = 3
        self.grids = [self.grid.refined(int(f)) for f in (*factors, last)]
        # The corners of a piecewise D slow convergence, and its cells are a coarse model anyway.
        rough = self.penalty is not None or (self.trainer().medium.cuts and self.grid.n_dims > 1)
        coarsest, growth = (2e-3, 1.0) if rough else (2e-5, 1.5)
        self.tolerances = coarsest * np.array(factors) ** growth
        self.native = self.sensors is None and factors[0] == 1

    def _decoder(self, level: int, sensors: Array) -> FiniteDifferencePoisson:
        return self._layer(self.grids[level], sensors)

    def _layer(self, grid: Grid, sensors: Array | None, **changes: Any) -> FiniteDifferencePoisson:
        listed = len(self.shape) > (self.grid.n_dims if self.sensors is None else 1)
        # A number becomes a function, so that a list of them is never mistaken for a grid array.
        sources = [
            each if callable(each) or isinstance(each, PointSource) else partial(_uniform, each)
            for each in self.sources
        ]
        stated = {
            "source": sources if listed else sources[0],
            "basis": self.field.basis,
            "offset": self.field.known,
            "boundary": {side: Robin(*pair) for side, pair in self.edges.fluxes.items()},
            "log": self.field.log,
            # An array that balances on its own grid does so only roughly once interpolated.
            "strict": grid == self.grid,
        }
        return FiniteDifferencePoisson(grid, **stated | changes, sensors=sensors, name="decoder")

    def trainer(self) -> FiniteDifferencePoisson:
        """Return the solver on the data's own grid."""
        return self._once("trainer", partial(self._layer, self.grid, None))

    def exercises(self, states: Array, rng: np.random.Generator) -> tuple[tuple[Array, ...], Array]:
        """Ask for the whole solution, given its boundary values."""
        each = self._each(states)
        edge = each[:, self.grid.edge]
        if self.edges.floating:
            edge = 0 * edge + np.average(each, axis=1, weights=self.grid.volumes)[:, None]
        return (edge.reshape(len(states), -1),), states

    def _each(self, rows: Array) -> Array:
        """Give each experiment a row of its own."""
        return rows.reshape(len(rows) * len(self.sources), -1)

    def _affine(self, level: int) -> tuple[Array, Any]:
        grid = self.grids[level]
        stated, functions, count = (
            self.edges.values(grid),
            self.edges.functions(grid),
            len(self.sources),
        )
        return np.tile(stated, count), sparse.block_diag([functions] * count, format="csr")

    def _read(self, data: Array, level: int) -> Array:
        measured = self.edges.read(self._each(data), self.grids[level])
        stated = self._once(("stated", level), lambda: self.edges.values(self.grids[level]))
        return (stated + measured).reshape(len(data), -1)

    def is_exact(self, data: Array, spiky: bool) -> Array:
        """Say which samples have complete, noise-free values on the measured sides."""
        if self.sensors is not None:
            return np.zeros(len(data), bool)
        each = self.edges.is_exact(self._each(data), spiky)
        return np.asarray(each.reshape(len(data), -1).all(axis=1))

    def informative(self, exact: bool) -> Array:
        """Mark all but the corners, where sides may disagree, the sides read, and any poles."""
        return self._once(("informative", exact), partial(self._informative, exact))

    def _informative(self, exact: bool) -> Array:
        useful = np.ones((len(self.sources), len(self.positions)), bool)
        if self.sensors is None:
            useful &= self.edges.count(self.grid) < 2
            for side in self.edges.measured if exact else ():
                useful[:, self.grid.sides[side]] = False
        for row, source in zip(useful, self.sources, strict=True):
            if isinstance(source, PointSource) and self.grid.n_dims > 1:
                for at in poles(source, self.grid)[0]:
                    row &= (np.abs(self.positions - at) > 0.4999 * self.grid.spacing).any(axis=1)
        return useful.ravel()

    def readings(self, data: Array) -> Iterator[tuple[Array, Array]]:
        """Give the measurements that lie on each measured side."""
        for values in np.split(
            np.where(self.informative(False), data, np.nan), len(self.sources), 1
        ):
            yield from self.edges.readings(values, self.positions)

    def wild(self, data: Array) -> Array:
        """Find a spike on a measured side, which a rich field and that side's curve would fit."""
        if self.sensors is not None or self.canvas is None:
            return super().wild(data)
        marked = self.edges.spikes(self._each(data)).reshape(data.shape)
        return np.where(marked.any(axis=1), marked.argmax(axis=1), -1)

    def jacobian(self, theta: Array, data: Array, level: int, steps: Array) -> Jacobian:
        """Return the derivatives along `steps`, by adjoint solves if sensors are few."""
        k, moved, count = len(self.names), np.flatnonzero(steps.any(axis=0)), len(self.sources)
        if len(self.positions) > len(moved) * (1 + (count > 1)) or len(moved) * count < 24:
            return super().jacobian(theta, data, level, steps)
        functions = self.affine(level)[1][moved[k:] - k]
        jacobian = np.empty((len(theta), len(moved), data.shape[1]))
        for result, *inputs in zip(jacobian, *self._inputs(theta, data, level), strict=True):
            by_coef, by_edge = self.decoder(level).gradients(*inputs)
            result[:k] = by_coef.reshape(-1, k).T
            by_weight = functions.reshape((-1, by_edge.shape[1])) @ by_edge.T
            result[k:] = by_weight.reshape(result[k:].shape)
        jacobian *= steps[:, moved, None]
        return Jacobian.dense(jacobian)

    def metric(self, coef: Array, data: Array) -> Array:
        """Measure a change by the root mean square of δD / D."""
        return self.field.metric(coef)

    def room(self, coef: Array) -> Array:
        """Return how far one step may go down and up."""
        bounds, reach = super().room(coef), self.field.reach(coef)
        return bounds.clip(reach[:, :1], reach[:, 1:])

    def effort(self, coef: Array, data: Array, level: int) -> Array:
        """Return the cost of about ten iterations, whatever the coefficients."""
        return np.full(len(coef), 10.0 * self.grids[level].size * len(self.sources))

    def exercise_effort(self, coef: Array, data: Array) -> Array:
        """Return the cost of a solve in training, which multigrid makes several times dearer."""
        return self.effort(coef, data, 0) * (
            8 if self.trainer().rough and self.grid.n_dims > 1 else 1
        )

    def baseline(self, data: Array) -> Array:
        """Return the prediction that u is constant in each experiment."""
        each = self._each(np.where(self.informative(False), data, np.nan))
        mean = np.nansum(each, axis=1) / np.isfinite(each).sum(axis=1).clip(1)
        return np.repeat(mean, each.shape[1]).reshape(data.shape)

    def guesses(self, data: Array) -> Array:
        """Propose the best constant D, and the middle of the bounds."""
        constant = self._constant(data)
        # With an exchange at the sides, u is not proportional to 1 / D.
        factors = 10.0 ** np.arange(-2, 3) if self.edges.exchange else [1.0]
        finite = np.isfinite(self.lower) & np.isfinite(self.upper)
        middle = (np.where(finite, self.lower, 0) + np.where(finite, self.upper, 0)) / 2
        constants = [self.field.nearest(factor * constant) for factor in factors]
        return np.stack([*constants, np.broadcast_to(middle, constants[0].shape)])

    def _constant(self, data: Array) -> Array:
        """Estimate a constant D, from the weight of the sources' response in the data."""
        response, stated, free = self._once("design", self._design)
        if not response.any():
            return np.full(len(data), self._exchange_scale())
        seen = self._each(np.isfinite(data) & self.informative(False))
        targets = (
            self._each(np.nan_to_num(data) - stated),
            np.tile(self._each(response[None]), (len(data), 1)),
        )
        # Project out what the unknown boundary values could explain.
        inverse = np.linalg.pinv((free * seen[:, None]) @ free.T, 1e-12, hermitian=True)
        u, response = (
            (seen * (v - times(inverse, (seen * v) @ free.T) @ free)).reshape(data.shape)
            for v in targets
        )
        power = (response**2).sum(axis=1) + 1e-300
        faintest = 1e-4 * residuals.amplitude(data) * np.sqrt(power * data.shape[1])
        return power / np.maximum(np.abs((u * response).sum(axis=1)), faintest)

    def _exchange_scale(self) -> float:
        """Return a D at which a Robin side matters or, with none, the size of the offset."""
        alpha = self.edges.exchange
        offset = self.field.offset
        known = np.exp(offset.mean()) if self.field.log else np.abs(offset).mean()
        return float(alpha * np.diff(self.grid.domain).max() or known or 1.0)

    def _design(self) -> tuple[Array, Array, Array]:
        """Solve with a constant D: for the sources, the stated values, and smooth measured ones."""
        D = self._exchange_scale()
        plain = partial(self._layer, self.grid, self.positions, basis=None, offset=0.0, log=False)
        driven = plain()
        response = D * driven.solve(np.full((1, 1), D), np.zeros((1, driven.n_conditions)))[0]
        # The harmonic parts come from a solve of their own, so that no digits cancel.
        still = {side: Robin(alpha, 0.0) for side, (alpha, _) in self.edges.fluxes.items()}
        stated, functions = self.edges.values(self.grid), self.edges.functions(self.grid)
        low = np.flatnonzero(np.concatenate([np.zeros(0), *self.edges.curves]) <= 3)
        edges = np.vstack([stated, functions[low].toarray()])
        u = plain(source=0.0, boundary=still).solve(np.full((len(edges), 1), D), edges)
        free = u[1:] / (np.abs(u[1:]).max(axis=1, keepdims=True) + 1e-300)
        return response, np.tile(u[0], len(self.sources)), free

    def explain(self, sample: Array, failed: bool = False) -> list[str]:
        """List the causes of trouble that the problem or one sample shows signs of."""
        return poisson_clues.explain(self, sample, failed)


def _uniform(value: float, *x: Array) -> float:
    return value
