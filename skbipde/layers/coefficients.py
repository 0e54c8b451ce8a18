"""The coefficients of an equation's terms, as tensors on a solver's grid.

``bind(coef)`` does what can be done once for a solve, and returns a function of u and t. That
gives the values at the grid points, and those on the faces between them if they need care.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.layers.conduction import Conduction
from skbipde.layers.decoder import to_tensors
from skbipde.layers.tables import Table
from skbipde.problem.bases import Polynomial, Separable
from skbipde.problem.equation import Slot
from skbipde.problem.functions import evaluate
from skbipde.problem.grid import Grid
from skbipde.problem.medium import Medium

_LEVELS = 1536  # Of u, at which a basis is tabulated.

Bound = Callable[[Tensor, Tensor], tuple[Tensor, Any]]


class OfSpace(NamedTuple):
    """A constant or a field: offset + coef[:, first:last] @ functions, or its exponential."""

    first: int
    last: int
    log: bool
    offset: Tensor
    functions: Tensor
    #: For a field that jumps, its average on the faces.
    conduction: Conduction | None

    def bind(self, coef: Tensor) -> Bound:
        """Compute the field."""
        own, faces = coef[:, self.first : self.last], None
        values = self.offset
        if self.last > self.first:
            values += tf.reshape(own @ self.functions, (-1, *self.offset.shape[1:]))
        values = tf.exp(values) if self.log else values
        if (mean := self.conduction) is not None:
            D = mean.diffusivity(own if self.last > self.first else tf.zeros((1, 1), tf.float64))
            faces = [c / g for c, g in zip(mean.inner_faces(D), mean.geometry, strict=True)]
        return lambda u, t: (values, faces)


class OfState(NamedTuple):
    """A function of u: a polynomial, or a table of `functions` between the `ends`."""

    first: int
    last: int
    log: bool
    functions: Tensor
    ends: Tensor

    def bind(self, coef: Tensor) -> Bound:
        """Compute the table."""
        own = coef[:, self.first : self.last]
        table = None if self.functions is None else own @ self.functions

        def at(u: Tensor, t: Tensor) -> tuple[Tensor, Any]:
            flat = tf.reshape(u, (-1, np.prod(u.shape[1:])))
            if table is None:
                values = tf.math.polyval([own[:, j, None] for j in range(own.shape[1])][::-1], flat)
            else:
                place = (flat - self.ends[0]) / (self.ends[1] - self.ends[0])
                place = _LEVELS * tf.clip_by_value(place, 0, 1 - 1e-15)
                index = tf.clip_by_value(tf.cast(place, tf.int32), 0, _LEVELS - 1)
                low, high = (tf.gather(table, index + j, batch_dims=1) for j in (0, 1))
                values = low + (place - tf.cast(index, tf.float64)) * (high - low)
            values = tf.reshape(values + 0 * flat, (-1, *u.shape[1:]))
            return tf.exp(values) if self.log else values, None

        return at


class OfTime(NamedTuple):
    """A known function of time and position."""

    table: Table

    def bind(self, coef: Tensor) -> Bound:
        """Return the reader of the table."""
        return lambda u, t: (tf.reshape(self.table.at(t), (-1, *u.shape[1:])), None)


def known(value: Any, grid: Grid, name: str, positive: bool) -> OfSpace:
    """Lay out a number, or a function of position."""
    if isinstance(value, Real):
        return OfSpace(
            0, 0, False, tf.fill((1,) * (1 + grid.n_dims), np.float64(value)), None, None
        )
    values = evaluate(value, grid.points, name).reshape(1, *grid.shape)
    if positive and values.min() < 0:
        raise ValueError(f"{name} falls to {values.min():g} on the domain, but must be positive.")
    mean = _conduction(grid, Polynomial(0), value, False) if positive else None
    return OfSpace(0, 0, False, tf.constant(values), None, mean)


def unknown(slot: Slot, grid: Grid, u_range: Any) -> OfSpace | OfState:
    """Lay out an unknown."""
    basis, head = (
        slot.unknown.functions(),
        (slot.columns.start, slot.columns.stop, bool(slot.unknown.log)),
    )
    if slot.unknown.basis is None:
        return OfSpace(
            *head, tf.zeros((1,) * (1 + grid.n_dims), tf.float64), tf.ones((1, 1), tf.float64), None
        )
    if slot.unknown.of == "x":
        functions = tf.constant(basis.evaluate(grid.points, grid.domain))
        mean = _conduction(grid, basis, 0.0, head[2]) if slot.positive else None
        return OfSpace(*head, tf.zeros((1, *grid.shape), tf.float64), functions, mean)
    if isinstance(basis, Polynomial):
        return OfState(*head, None, None)
    # A user's function may hold beyond the range, where the others stay as they are at its ends.
    ends = np.add(u_range, np.ptp(u_range) * np.array([-1, 1]) * (not isinstance(basis, Separable)))
    try:
        functions = basis.evaluate(np.linspace(ends[0], ends[1], _LEVELS + 1)[:, None], u_range)
    except ValueError:
        ends = np.array(u_range, dtype=float)
        functions = basis.evaluate(np.linspace(ends[0], ends[1], _LEVELS + 1)[:, None], u_range)
    return OfState(*head, tf.constant(functions), tf.constant(ends, tf.float64))


def _conduction(grid: Grid, basis: Any, offset: Any, log: bool) -> Conduction | None:
    if grid.periodic or not (medium := Medium.sample(grid, basis, offset, log)).cuts:
        return None
    return to_tensors(Conduction.of(grid, medium, ((1, 1),) * grid.n_dims))
