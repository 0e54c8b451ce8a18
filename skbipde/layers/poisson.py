"""The steady diffusion layer."""

import threading
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np

from skbipde._backend import keras, tf
from skbipde._typing import Array, Tensor
from skbipde.layers import steady
from skbipde.layers.conduction import Conduction
from skbipde.layers.decoder import Decoder, to_tensors
from skbipde.layers.preconditioners import Multigrid, Spectrum
from skbipde.layers.sensitivity import Systems, blocks
from skbipde.layers.sides import Sides
from skbipde.problem.balance import check_balance
from skbipde.problem.bases import as_basis
from skbipde.problem.boundaries import Robin, read_sides
from skbipde.problem.functions import as_function, evaluate
from skbipde.problem.grid import Grid
from skbipde.problem.medium import Medium
from skbipde.problem.sources import density, is_list_of_experiments

_MANY_TERMS = 24  # From this many, D may be rough, and a Jacobian repays a factorisation.


@keras.saving.register_keras_serializable("skbipde")
class FiniteDifferencePoisson(Decoder):
    """Solve ∇·(D∇u) = −f, where D = offset + Σ coef · basis, or the exponential of that.

    Second-order finite volumes around the grid points. A smooth D is averaged from the points onto
    the faces. One that jumps is averaged harmonically along each face's axis, so the flux across a
    layer is exact. One dimension is solved by running sums, and more by conjugate gradients, with
    a spectral preconditioner for a smooth D and multigrid for a rough one. The gradient is one
    adjoint solve.

    The inputs are ``coef`` (n, k) and the boundary values (n, len(grid.edge)), at the points
    ``grid.points[grid.edge]``. Those on flux sides are ignored, unless every side is `Neumann`:
    their mean is then the mean of u. The output is (n, \\*grid.shape), or (n, m) with `sensors`.
    With E experiments, their boundary values stand side by side, and the output is (n, E, ...).

    Parameters
    ----------
    grid : Grid
        The solver's grid.
    source : float, callable, PointSource, array of the grid's shape, or a list, default=0.0
        The source f. A list holds one for each experiment.
    basis : Basis, list of callables, or array of shape (k, grid.size), optional
        The functions that make up D. By default, a constant.
    offset : float, callable or array of the grid's shape, default=0.0
        The known part of D.
    sensors : array of shape (m,) or (m, n_dims), optional
        Where to report the solution. By default, on the grid.
    boundary : Neumann, Robin, or a dict of them by side, optional
        The flux sides. Any other side takes its values from the input.
    log : bool, default=False
        Whether the sum is log D.
    strict : bool, default=True
        With `Neumann` on every side, refuse fluxes that do not balance the source. Otherwise, as
        with any small remainder, the excess is drawn off evenly.
    **kwargs
        Passed to `keras.layers.Layer`.
    """

    order = 2

    def __init__(
        self,
        grid: Grid,
        source: Any = 0.0,
        basis: Any = None,
        offset: Any = 0.0,
        sensors: Any = None,
        *,
        boundary: Any = "data",
        log: bool = False,
        strict: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, sensors, **kwargs)
        if grid.periodic:
            raise ValueError("The Poisson layer needs boundary values. Pass a non-periodic Grid.")
        medium = _medium(grid, basis, offset, bool(log))
        several = is_list_of_experiments(source, grid)
        sources = list(source) if several else [source]
        stated = read_sides(boundary, grid)[1]
        fluxes = {side: _along(grid, side, *pair) for side, pair in stated.items()}
        sides, kinks = Sides.of(grid, fluxes), medium.kinks
        if sides.volume is not None and strict:
            check_balance(sources, {side: q for side, (_, q) in stated.items()}, grid)
        values = np.array([density(each, grid, grid, kinks) for each in sources])
        exchange = sides.volume is not None or any(face is not None for face in sides.outer)
        rough = bool(medium.cuts) or exchange or (medium.log and medium.n_coef >= _MANY_TERMS)
        preconditioner = None
        if grid.n_dims > 1 and min(sides.slot.shape) > 2:
            preconditioner = (Multigrid if rough else Spectrum).of(grid, sides.flux)
        conduction, load = Conduction.of(grid, medium, sides.flux), sides.load(grid, values, fluxes)
        direct = rough or medium.n_coef * len(sources) >= _MANY_TERMS

        self.medium, self.kinks, self.source = medium, kinks, values if several else values[0]
        self.n_coef, self.n_conditions = medium.n_coef, len(sources) * len(grid.edge)
        self.solution_shape = (len(sources),) * several + (
            grid.shape if self.sensors is None else (len(self.sensors),)
        )
        #: Whether any source or flux drives u, and whether the solves take multigrid.
        self.driven, self.rough = bool(load.any()), rough
        self._fluxes, self._load = fluxes, load
        self._latest = threading.local()
        self._systems = partial(Systems, conduction, sides, preconditioner, direct)
        # A factorisation takes the room of a slab for each point.
        self._direct, self._room = direct, load.size + direct * grid.size**2 // max(grid.shape) // 8
        probe = None if self.sensors is None else self.probe
        self._arrays = steady.Operators(conduction, sides, load, preconditioner, probe)

    @cached_property
    def operators(self) -> steady.Operators:
        """The constants as tensors. A layer that only refines never needs this second copy."""
        with tf.init_scope():
            return to_tensors(self._arrays)

    @property
    def basis(self) -> Array:
        """The basis functions (k, n_sites) where D is sampled: on the grid, if D is smooth."""
        return self._arrays.conduction.expand(np.eye(self.n_coef)).reshape(self.n_coef, -1)

    @property
    def offset(self) -> Array:
        """The offset, at the same places."""
        return self.medium.offset.ravel()

    @staticmethod
    def kernel(operators: Any, coef: Tensor, *conditions: Tensor) -> Tensor:
        """Solve with D held above zero, so that a poor proposal still has a gradient."""
        return steady.in_training(operators, coef, conditions[0])

    def solve(self, coef: Array, conditions: Array) -> Array:
        """Return the flat solutions, or NaN for a row whose D is not positive."""
        parts = []
        for rows in blocks(len(coef), self._room):
            u = self._systems(coef[rows]).solve(self._load, self._edge(conditions[rows]))
            parts.append(self._read(u))
            if not self._direct:
                self._latest.rows = dict(zip(_keys(coef[rows], conditions[rows]), u, strict=True))
        return np.concatenate(parts)

    def differentiate(
        self, coef: Array, conditions: Array, rows: Array, d_coef: Array, d_conditions: Array
    ) -> Array:
        """Return exact directional derivatives, at one solve for each."""
        result = np.empty((len(rows), np.prod(self.solution_shape)))
        for group in blocks(len(coef), 2**30 if self._direct else self._room):
            systems = self._systems(coef[group])
            u = self._recall(systems, coef[group], conditions[group])
            wanted = np.flatnonzero((rows >= group.start) & (rows < group.stop))
            for part in blocks(len(wanted), self._load.size, least=16 if self._direct else 1):
                chosen = wanted[part]
                owner = rows[chosen] - group.start if len(u) > 1 else slice(None)
                directions = d_coef[chosen], self._edge(d_conditions[chosen])
                result[chosen] = self._read(systems.select(owner).tangent(u[owner], *directions))
        return result

    def gradients(self, coef: Array, conditions: Array) -> tuple[Array, Array]:
        """Return all the derivatives of one row's solution, at one solve for each sensor.

        They are in the coefficients (E, m, k), and in an experiment's boundary values (m, c).
        """
        systems = self._systems(coef[None])
        return systems.gradients(
            systems.solve(self._load, self._edge(conditions[None])), self.probe
        )

    def _recall(self, systems: Systems, coef: Array, conditions: Array) -> Array:
        """Return the solutions on the grid. Refinement differentiates where it has just solved."""
        latest, keys = getattr(self._latest, "rows", {}), _keys(coef, conditions)
        if all(key in latest for key in keys):
            return np.stack([latest[key] for key in keys])
        return systems.solve(self._load, self._edge(conditions))

    def _edge(self, conditions: Array) -> Array:
        return np.reshape(conditions, (len(conditions), len(self._load), -1))

    def _read(self, u: Array) -> Array:
        u = u if self.sensors is None else self.probe(u.reshape(*u.shape[:2], -1))
        return u.reshape(len(u), -1)

    def _forward(self, coef: Tensor, conditions: Tensor) -> Tensor:
        return self._solver(coef, conditions)

    @cached_property
    def _solver(self) -> Any:
        return steady.in_layer(self.operators)

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments, with functions as their values."""
        arrays = {
            "source": self.source,
            "medium": asdict(self.medium),
            "fluxes": dict(self._fluxes),
        }
        return {**super().get_config(), **keras.tree.map_structure(_as_list, arrays)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Rebuild a layer from `get_config`."""
        config = dict(config)
        if "medium" not in config:  # A smooth D may also be given by its values on the grid.
            return super().from_config({**config, "basis": np.array(config["basis"])})
        saved = config.pop("medium")
        lists = {name: list(map(np.array, saved[name])) for name in ("factors", "cuts", "kinks")}
        medium = Medium(offset=np.array(saved["offset"]), log=saved["log"], **lists)
        boundary = {
            side: Robin(*map(np.array, pair)) for side, pair in config.pop("fluxes").items()
        }
        return super().from_config(
            {**config, "basis": medium, "boundary": boundary, "strict": False}
        )


def _medium(grid: Grid, basis: Any, offset: Any, log: bool) -> Medium:
    if isinstance(basis, Medium):
        return basis
    if isinstance(basis, np.ndarray):
        return Medium.on(grid, basis, offset, log)
    return Medium.sample(grid, as_basis(basis), as_function(offset, grid, "offset"), log)


def _along(grid: Grid, side: str, alpha: Any, q: Any) -> tuple[Array, Array]:
    """Evaluate a flux condition at the points of its side."""
    points = grid.points[grid.sides[side]]
    alpha, q = (
        evaluate(alpha, points, f"alpha on {side}"),
        evaluate(q, points, f"the flux on {side}"),
    )
    if (alpha < 0).any():
        raise ValueError(
            f"Robin's alpha is negative on {side}, which can leave no stable solution. The "
            "condition is D ∂u/∂n + αu = q with n pointing outward, on every side."
        )
    return alpha, q


def _keys(coef: Array, conditions: Array) -> list[bytes]:
    return [row.tobytes() for row in np.c_[coef, conditions]]


def _as_list(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value
