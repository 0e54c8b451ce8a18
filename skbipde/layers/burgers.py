"""The Burgers layer on a uniform grid."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import keras, tf
from skbipde._typing import Array, Tensor
from skbipde.layers import compact_derivative as compact
from skbipde.layers.compact_march import CompactMarch
from skbipde.layers.decoder import sample, to_tensors
from skbipde.layers.marching import NUDGE, BurgersDecoder, Clock, Scheme, count_steps, march, split
from skbipde.problem.grid import Grid
from skbipde.problem.interpolation import Stencil

_DIFFUSION_NUMBER = 0.55  # The limit of ν dt / h² is 0.63.
_COURANT_NUMBER = 0.8
_POINTS_AT_ONCE = 2**14  # Larger arrays fall out of the processor's cache.
_OVERHEAD = 300  # A step costs at least as much as this many grid points do.


class _Operators(NamedTuple):
    clock: Clock
    derivative: compact.Derivative
    spacing: Tensor
    ends: Tensor
    probe: Stencil


@keras.saving.register_keras_serializable("skbipde")
class CompactBurgers(BurgersDecoder):
    """March u_t + γ u u_x = ν u_xx on a uniform grid.

    Sixth-order compact differences in space (Sari and Gurarslan, 2009), TVD-RK3 in time. The
    convective term is in skew-symmetric form, which adds no energy at an unresolved front.
    Each sample subdivides its steps to stay stable, so the cost grows as ν / h². With flow through
    a boundary, the closures there are stable for \\|γu\\| h / ν up to about 10.

    The inputs are ``coef``, (n, 1) for ν or (n, 2) for ν and γ, and ``conditions``: the start
    state on the grid, followed, unless the grid is periodic, by the left and right boundary
    values at each later time, (left₁, right₁, left₂, ...). Between those times the boundary
    follows a local polynomial. The output is (n, len(times), m), the start included.

    Parameters
    ----------
    grid : Grid
        The solver's grid, one-dimensional and of at least 7 points.
    times : array of shape (n_times,)
        Increasing times at which to report the solution. The start state is at the first.
    gamma : float or "fit", default=1.0
        The value of γ, or "fit" to make it the second coefficient.
    sensors : array of shape (m,), optional
        Where to report the solution. By default, on the grid.
    substeps : int, default=1
        Divides the convective step limit, and is the least number of steps between two times.
        Raise it for accuracy in time.
    max_steps : int, optional
        A row that needs more steps is not solved. By default, as many as take several seconds.
    **kwargs
        Passed to `keras.layers.Layer`.
    """

    order = 6

    def __init__(
        self,
        grid: Grid,
        times: Any,
        gamma: float | str = 1.0,
        sensors: Any = None,
        substeps: int = 1,
        max_steps: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, times, gamma, sensors, substeps, max_steps, **kwargs)
        if grid.size < compact.MIN_POINTS:
            raise ValueError(
                f"The grid has {grid.size} points, but the sixth-order scheme needs at least "
                f"{compact.MIN_POINTS}."
            )
        self.n_conditions += grid.size
        ends, h = np.zeros((2, grid.size)), grid.spacing[0]
        ends[[0, 1], [0, -1]] = not grid.periodic
        limits = (
            1 / (_DIFFUSION_NUMBER * h**2),
            *(n / (_COURANT_NUMBER * h) for n in (1, substeps)),
        )
        self.operators = _Operators(
            self._clock(limits, step_cost=max(grid.size, _OVERHEAD)),
            compact.derivative(grid.size, h, grid.periodic),
            tf.constant(h),
            tf.constant(ends),
            to_tensors(self.probe),
        )
        self._march = CompactMarch(grid, self.operators.clock, self.probe)

    @staticmethod
    def kernel(operators: Any, coef: Tensor, *conditions: Tensor) -> Tensor:
        """Solve for ``(conditions, stretch)``, where `stretch` (n, 1) multiplies the times.

        With two coefficients at most, marching nudged copies beside the solution costs no more
        than a backward pass, and needs no record of the steps.
        """
        state, stretch = conditions
        k = coef.shape[1]

        @tf.custom_gradient
        def solve(coef: Tensor) -> tuple[Tensor, Any]:
            nu_gamma = split(operators.clock, coef)[0] * stretch
            steps = count_steps(operators.clock, nu_gamma, state)
            # Each nudge changes the solution by about the same small fraction.
            span = tf.reduce_sum(operators.clock.durations) * stretch
            speed = tf.reduce_max(tf.abs(state), axis=1, keepdims=True) + 1e-150
            unit = (
                operators.spacing / span * tf.concat([operators.spacing + 0 * speed, 1 / speed], 1)
            )
            nudge = NUDGE * (tf.abs(coef) + unit[:, :k])
            copies = [nu_gamma] + [
                nu_gamma + nudge[:, j : j + 1] * stretch * np.eye(2)[j] for j in range(k)
            ]
            tiles = (tf.tile(part, (k + 1, 1)) for part in (state, steps))
            u, *nudged = tf.split(_march(operators, tf.concat(copies, axis=0), *tiles), k + 1)

            def gradient(upstream: Tensor) -> Tensor:
                return tf.stack([tf.reduce_sum(upstream * (v - u), 1) for v in nudged], 1) / nudge

            return u, gradient

        return solve(coef)

    def _run(self, nu_gamma: Array, rest: Array, conditions: Array, steps: Array) -> Array:
        # A batch lasts as long as its slowest row, so rows of similar cost go together.
        order = np.argsort(steps.sum(axis=1), kind="stable")
        u = np.empty((len(order), np.prod(self.solution_shape)))
        pieces = min(len(order), -(-len(order) * self.grid.size // _POINTS_AT_ONCE))
        for rows in np.array_split(order, pieces):
            u[rows] = self._march(nu_gamma[rows], conditions[rows], steps[rows])
        return u

    def _forward(self, coef: Tensor, conditions: Tensor) -> Tensor:
        return _layer_solve(self.operators, coef, conditions)


def _march(ops: _Operators, nu_gamma: Tensor, conditions: Tensor, steps: Tensor) -> Tensor:
    nu, gamma = nu_gamma[:, :1], nu_gamma[:, 1:]
    inside = 1 - tf.reduce_sum(ops.ends, axis=0)

    def build(start: Tensor, level: Tensor) -> Scheme:
        def rate(v: Tensor, s: Tensor, duration: Tensor, series: Any) -> Tensor:
            """dv/ds, where s is the fraction of the interval that has passed."""
            v_x = compact.apply(ops.derivative, v)
            flux_x = compact.apply(ops.derivative, nu * v_x - gamma * v * v / 3)
            change = duration * (flux_x - gamma * (v / 3 + level) * v_x)
            if not series:
                return change
            # Integrating the boundary's rate, not setting its value, keeps RK3 at third order.
            edge = tf.math.polyval([j * series[j] for j in range(len(series) - 1, 0, -1)], s)
            return inside * change + edge[:, :1] * ops.ends[0] + edge[:, 1:] * ops.ends[1]

        def step(v: Tensor, s: Tensor, ds: Tensor, *interval: Any) -> Tensor:
            first = rate(v, s, *interval)
            second = rate(v + ds * first, s + ds, *interval)
            third = rate(v + ds / 4 * (first + second), s + ds / 2, *interval)
            return v + ds / 6 * (first + second + 4 * third)

        return Scheme(start, step, partial(sample, ops.probe))

    return march(ops.clock, conditions, steps, build)


@tf.function(autograph=False)
def _layer_solve(ops: _Operators, coef: Tensor, conditions: Tensor) -> Tensor:
    nu_gamma, _ = split(ops.clock, coef)
    return _march(ops, nu_gamma, conditions, count_steps(ops.clock, nu_gamma, conditions))
