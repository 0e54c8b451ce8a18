"""Conservative finite differences in space, and linearly implicit steps in time.

The scheme is ROS34PW2 (Rang and Angermann, 2005). It keeps its third order with any approximate
Jacobian, so each axis can be solved on its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.layers.decoder import coordinates
from skbipde.layers.rates import BoundRates, State
from skbipde.layers.stencil import only, pad, part
from skbipde.layers.tables import Table
from skbipde.problem.boundaries import read_sides
from skbipde.problem.equation import is_timed
from skbipde.problem.functions import evaluate
from skbipde.problem.grid import AXES, Grid

_GAMMA = 0.43586652150845900
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_MIXING = np.linalg.inv(
    [
        [_GAMMA, 0, 0, 0],
        [-0.87173304301691801, _GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, _GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA],
    ]
)
_WEIGHTS = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA])
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.21793326075422950])


class Differences(NamedTuple):
    """The grid and its sides. A flux side's points have half a cell each."""

    x: tuple[Tensor, ...]
    spacing: Tensor
    #: For each axis, the reciprocal of each point's width.
    reciprocals: tuple[Tensor, ...]
    #: 1 where u follows the equation, and 0 where a side sets it.
    free: Tensor
    #: For each point, 1 + its place among the boundary values, or 0.
    slot: Tensor
    #: What the flux sides add to u_t is inflow − leak · u.
    inflow: Tensor
    leak: Tensor
    #: For each side that follows a stated function of time: its table, each point's place in that
    #: (or 0), the weights, and whether it sets the value.
    timed: tuple[tuple[Table, Tensor, Tensor, bool], ...]

    @classmethod
    def of(cls, grid: Grid, boundary: Any, span: Any, count: int) -> "Differences":
        """Lay out a grid with sides. Functions of time are tabulated as for `Table.of`."""
        stated, fluxes = read_sides(boundary, grid)
        free, (inflow, leak), timed = np.ones(grid.size), np.zeros((2, grid.size)), []
        slot, holders = np.zeros(grid.size, np.int32), np.zeros(grid.size)
        for side in grid.sides.keys() - fluxes.keys():
            free[grid.sides[side]] = 0
            holders[grid.sides[side]] += 1
        slot[grid.edge] = (1 + np.arange(len(grid.edge))) * (free[grid.edge] == 0)
        for side, index in grid.sides.items():
            points, weight = grid.points[index], 2 / grid.spacing[AXES.index(side[0])]
            alpha, value = fluxes.get(side, (0.0, stated.get(side, 0.0)))
            if is_timed(alpha) or (alpha := evaluate(alpha, points, f"alpha on {side}")).min() < 0:
                raise ValueError(
                    f"Robin's alpha on {side} must not be negative, or depend on time."
                )
            leak[index] += weight * alpha
            if is_timed(value):
                place = np.zeros(grid.size, np.int32)
                place[index] = 1 + np.arange(len(index))
                share = weight * free if side in fluxes else 1 / holders.clip(1)
                slot[index] *= side in fluxes
                table = Table.of(value, span, count, points, f"boundary on {side}")
                arrays = (tf.constant(a.reshape(grid.shape)) for a in (place, share))
                timed.append((table, *arrays, side not in fluxes))
            elif side in fluxes:
                inflow[index] += weight * evaluate(value, points, f"the flux on {side}")
        shaped = [
            tf.constant(a.reshape(grid.shape)) for a in (free, slot, inflow * free, leak * free)
        ]
        widths = [w.reshape(-1, *[1] * (grid.n_dims - 1 - i)) for i, w in enumerate(grid.widths)]
        reciprocals = tuple(tf.constant(1 / w) for w in widths)
        return cls(coordinates(grid), tf.constant(grid.spacing), reciprocals, *shaped, tuple(timed))  # type: ignore[call-arg]

    def state(self, u: Tensor, t: Tensor) -> "DifferenceState":
        """Wrap a solution for the terms."""
        return DifferenceState(self, u, t)

    def _spread(self, values: Tensor, slot: Tensor) -> Tensor:
        return tf.gather(pad(values, [(1, 0)]), slot, axis=1)

    def hold(self, u: Tensor, t: Tensor, values: Tensor) -> Tensor:
        """Set the sides that have a value: to `values`, or to their function of time."""
        u = self.free * u + self._spread(values, self.slot)
        for table, place, share, sets in self.timed:
            u += share * self._spread(table.at(t), place) if sets else 0.0
        return u

    def step(
        self, rates: BoundRates, u: Tensor, t: Tensor, h: Tensor, edge: Any
    ) -> tuple[Tensor, Tensor]:
        """Take one step. Also return a second-order error estimate.

        ``edge(fraction, slope)`` gives the boundary values, or their rates, within the step.
        """
        dt, n_dims = tf.reshape(h, (-1,) + (1,) * len(self.x)), len(self.x)
        start = self.state(u, t)
        parts = [item for term in rates.stiff(start) for item in term.items()]
        solvers = [self._solver(start, parts, axis, _GAMMA * dt) for axis in range(n_dims)]
        reach, memory = _ALPHA @ _MIXING, np.eye(4) - _GAMMA * _MIXING

        def stage(i: Tensor, stages: Tensor) -> tuple[Tensor, Tensor]:
            def mix(matrix: Any) -> Tensor:
                row = tf.constant(matrix)[i]
                return tf.add_n([row[j] * stages[j] for j in range(3)])

            fraction = tf.constant(_ALPHA.sum(axis=1))[i]
            now, v = t + fraction * h, u + mix(reach)
            change = self.free * rates.total(self.state(v, now)) + self.inflow - self.leak * v
            # Integrating the boundary's rate, not setting its value, keeps the order.
            change += self._spread(edge(fraction, True), self.slot)
            for table, place, share, sets in self.timed:
                change += share * self._spread(table.at(now, slope=sets), place)
            change = _GAMMA * dt * change + mix(memory)
            for solve in solvers:
                change = solve(change)
            return i + 1, tuple(tf.where(i == j, change, old) for j, old in enumerate(stages))

        stages = tf.while_loop(lambda i, _: i < 4, stage, (0, (tf.zeros_like(u),) * 4))[1]
        change, error = (
            tf.add_n([w * each for w, each in zip(weights @ _MIXING, stages, strict=True)])
            for weights in (_WEIGHTS, _WEIGHTS - _EMBEDDED)
        )
        return self.hold(u + change, t + h, edge(1.0, False)), error

    def _solver(
        self, state: State, parts: Any, axis: int, scale: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Factor I − scale · J, where J is the stiff part along one axis."""
        n_dims, zero = len(self.x), tf.zeros_like(state.u)
        back, h, own = axis - n_dims, self.spacing[axis], zero - self.leak / n_dims
        lower = upper = part(zero, back, 1, None)
        for (order, along), c in parts:
            if order == 0:
                own += tf.minimum(c, 0) / n_dims
            elif along == axis and order == 2:
                face = tf.maximum(state.on_faces(c, axis), 0) / h  # type: ignore[attr-defined]
                lower += face * part(self.reciprocals[axis], back, 1, None)
                upper += face * part(self.reciprocals[axis], back, -1)
            elif along == axis and order == 1:
                lower -= part(c + zero, back, 1, None) / (2 * h)
                upper += part(c + zero, back, -1) / (2 * h)
        lower, upper = (
            pad(lower, only(back, (1, 0), n_dims)),
            pad(upper, only(back, (0, 1), n_dims)),
        )
        scale = scale * self.free
        return _tridiagonal(-scale * lower, 1 + scale * (lower + upper - own), -scale * upper, back)


class DifferenceState(State):
    """Second-order derivatives. They take no flux through a side, since the scheme adds that."""

    def on_faces(self, c: Tensor, axis: int) -> Tensor:
        """Return a coefficient between the points."""
        if id(c) in self.faces:
            return self.faces[id(c)][axis]
        back = axis - len(self.x)
        return c if c.shape[back] == 1 else (part(c, back, 1, None) + part(c, back, -1)) / 2

    def _net(self, v: Tensor, c: Any, axis: int) -> Tensor:
        back, n_dims = axis - len(self.x), len(self.x)
        flux = c * (part(v, back, 1, None) - part(v, back, -1)) / self.space.spacing[axis]
        flux = pad(flux, only(back, (1, 1), n_dims))
        return (part(flux, back, 1, None) - part(flux, back, -1)) * self.space.reciprocals[axis]

    def derivative(self, order: int, axis: int = 0, of: Tensor = None) -> Tensor:
        """Differentiate u, or `of`."""
        v, back = self.u if of is None else of + tf.zeros_like(self.u), axis - len(self.x)
        if order > 2:
            raise ValueError(
                f"A derivative of order {order} needs more conditions on each side than can be "
                'stated. It is solved only with boundary="periodic".'
            )
        if order != 1:
            return self._net(v, 1.0, axis) if order else v
        pieces = [
            4 * part(v, back, 1, 2) - 3 * part(v, back, 1) - part(v, back, 2, 3),
            part(v, back, 2, None) - part(v, back, -2),
            3 * part(v, back, -1, None) - 4 * part(v, back, -2, -1) + part(v, back, -3, -2),
        ]
        return tf.concat(pieces, back) / (2 * self.space.spacing[axis])

    def diffuse(self, c: Tensor) -> Tensor:
        """Return ∇·(c∇u)."""
        return tf.add_n([self._net(self.u, self.on_faces(c, i), i) for i in range(len(self.x))])


def _tridiagonal(
    lower: Tensor, centre: Tensor, upper: Tensor, axis: int
) -> Callable[[Tensor], Tensor]:
    """Factor once, by Thomas's sweep. TensorFlow's own solver would factor again at each stage."""
    rank = len(centre.shape)
    order = [rank + axis, *(i for i in range(rank) if i != rank + axis)]
    lower, centre, upper = (tf.transpose(each, order) for each in (lower, centre, upper))
    zero = tf.zeros_like(centre[0])
    couplings = lower * tf.concat([zero[None], upper[:-1]], axis=0)
    pivots = tf.scan(lambda last, row: 1 / (row[0] - row[1] * last), (centre, couplings), zero)
    lower, upper = lower * pivots, upper * pivots

    def sweep(last: Tensor, row: tuple[Tensor, Tensor]) -> Tensor:
        return row[0] - row[1] * last

    def solve(f: Tensor) -> Tensor:
        forward = tf.scan(sweep, (tf.transpose(f, order) * pivots, lower), zero)
        return tf.transpose(tf.scan(sweep, (forward, upper), zero, reverse=True), np.argsort(order))

    return solve
