"""The Burgers layer on a uniform grid."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import batched, compiled, keras, tf
from skbipde._typing import Array, Tensor
from skbipde.layers import compact
from skbipde.layers.decoder import Decoder, as_tensors, sample
from skbipde.problem.grid import Grid
from skbipde.problem.interpolation import Stencil

_DIFFUSION_NUMBER = 0.55  # The limit of ν dt / h² is 0.63.
_NUDGE = 1e-6
_OVERHEAD = 300  # A step costs at least as much as this many grid points do.
_MAX_WORK = 3e8  # Grid points times steps for one sample: several seconds.


class _Operators(NamedTuple):
    derivative: compact.Derivative
    spacing: Tensor
    courant: Tensor
    min_steps: Tensor
    gamma: Tensor  # None when γ is the second coefficient.
    durations: Tensor
    edge_rates: Stencil | None
    ends: Tensor
    probe: Stencil


@keras.saving.register_keras_serializable("skbipde")
class CompactBurgers(Decoder):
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
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, sensors, **kwargs)
        if grid.n_dims != 1 or grid.size < compact.MIN_POINTS:
            raise ValueError(
                f"The grid has shape {grid.shape}, but the sixth-order scheme needs one "
                f"dimension of at least {compact.MIN_POINTS} points."
            )
        self.times = np.array(times, dtype=float)
        if self.times.ndim != 1 or len(self.times) < 2 or not (np.diff(self.times) > 0).all():
            raise ValueError(f"times must hold two or more increasing values, but got {times!r}.")
        self.gamma, self.substeps = gamma, substeps
        self.supports_jit = False  # XLA cannot store a loop of unknown length for its gradient.
        self.n_coef = 2 if gamma == "fit" else 1
        self.n_conditions = grid.size + (0 if grid.periodic else 2 * len(self.times) - 2)
        self.solution_shape = (len(self.times), len(self.probe.nodes))
        ends = np.zeros((2, grid.size))
        ends[[0, 1], [0, -1]] = not grid.periodic
        self.operators = _Operators(
            compact.derivative(grid.size, grid.spacing[0], grid.periodic),
            tf.constant(grid.spacing[0]),
            tf.constant(0.8 / substeps, tf.float64),
            tf.constant(float(substeps), tf.float64),
            None if gamma == "fit" else tf.constant(float(gamma), tf.float64),
            tf.constant(np.diff(self.times)),
            None if grid.periodic else _edge_rates(self.times),
            tf.constant(ends),
            as_tensors(self.probe),
        )

    @staticmethod
    def kernel(operators: Any, coef: Tensor, *conditions: Tensor) -> Tensor:
        """Solve for ``(conditions, stretch)``, where `stretch` (n, 1) multiplies the times.

        With two coefficients at most, marching nudged copies beside the solution costs no more
        than a backward pass, and needs no record of the steps.
        """
        state, stretch = conditions
        k = coef.shape[1]

        @tf.custom_gradient
        def march(coef: Tensor) -> tuple[Tensor, Any]:
            nu_gamma = _both(operators, coef) * stretch
            steps = _steps(operators, nu_gamma, state)
            # Each nudge changes the solution by about the same small fraction.
            span = tf.reduce_sum(operators.durations) * stretch
            speed = tf.reduce_max(tf.abs(state), axis=1, keepdims=True) + 1e-150
            unit = (
                operators.spacing / span * tf.concat([operators.spacing + 0 * speed, 1 / speed], 1)
            )
            nudge = _NUDGE * (tf.abs(coef) + unit[:, :k])
            copies = [nu_gamma] + [
                nu_gamma + nudge[:, j : j + 1] * stretch * np.eye(2)[j] for j in range(k)
            ]
            tiles = (tf.tile(part, (k + 1, 1)) for part in (state, steps))
            u, *nudged = tf.split(_march(operators, tf.concat(copies, axis=0), *tiles), k + 1)

            def gradient(upstream: Tensor) -> Tensor:
                return tf.stack([tf.reduce_sum(upstream * (v - u), 1) for v in nudged], 1) / nudge

            return u, gradient

        return march(coef)

    def solve(self, coef: Array, conditions: Array, stretch: Any = 1.0) -> Array:
        """Return the flat solutions, or NaN for a row that diverged or needs too many steps."""
        nu_gamma = _both(self.operators, tf.constant(coef)).numpy() * stretch
        return self._run(nu_gamma, conditions, _steps(self.operators, nu_gamma, conditions).numpy())

    def differentiate(
        self, coef: Array, conditions: Array, rows: Array, d_coef: Array, d_conditions: Array
    ) -> Array:
        """Return directional derivatives by differences of runs that share their time steps."""
        n, copies = len(coef), np.concatenate([coef, coef[rows] + _NUDGE * d_coef])
        nu_gamma = _both(self.operators, tf.constant(copies)).numpy()
        steps = _steps(self.operators, nu_gamma[:n], conditions).numpy()
        nudged = np.concatenate([conditions, conditions[rows] + _NUDGE * d_conditions])
        u = self._run(nu_gamma, nudged, np.concatenate([steps, steps[rows]]))
        return (u[n:] - u[rows]) / _NUDGE

    def effort(self, coef: Array, values: Array) -> Array:
        """Return each row's cost in grid-point updates, for a solution as large as `values`."""
        steps = _steps(self.operators, _both(self.operators, tf.constant(coef)), values).numpy()
        return np.where(steps[:, 0] > 0, steps.sum(axis=1) * max(self.grid.size, _OVERHEAD), np.inf)

    def _run(self, nu_gamma: Array, conditions: Array, steps: Array) -> Array:
        if not steps.any():
            return np.full((len(steps), np.prod(self.solution_shape)), np.nan)
        # A batch lasts as long as its slowest row, so rows of similar cost go together.
        order = np.argsort(steps.sum(axis=1), kind="stable")
        rows = (part[order] for part in (nu_gamma, conditions, steps))
        march = partial(compiled(_march), self.operators)
        return batched(march, self.grid.size, *rows)[np.argsort(order)]

    def _forward(self, coef: Tensor, conditions: Tensor) -> Tensor:
        return _layer_solve(self.operators, coef, conditions)

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain data."""
        own = {"times": self.times.tolist(), "gamma": self.gamma, "substeps": self.substeps}
        return {**super().get_config(), **own}


def _edge_rates(times: Array) -> Stencil:
    """Map boundary values to the power series of dg/ds on each interval, s running from 0 to 1."""
    width = min(6, len(times))
    first = np.clip(np.arange(len(times) - 1) - (width - 2) // 2, 0, len(times) - width)
    index = first[:, None] + np.arange(width)
    s = (times[index] - times[:-1, None]) / np.diff(times)[:, None]
    powers = np.arange(width)
    series = np.linalg.inv(s[:, :, None] ** powers) * powers[:, None]
    # Across very uneven times a wide polynomial swings wildly, and a straight line is safer.
    wild = np.abs(series).sum(axis=(1, 2)) > 1e5
    series[wild] = 0
    series[wild, 1] = (s[wild] == 1) * 1.0 - (s[wild] == 0)
    return as_tensors(Stencil(index, series[:, 1:]))


def _both(ops: _Operators, coef: Tensor) -> Tensor:
    return coef if ops.gamma is None else tf.concat([coef, ops.gamma + 0 * coef], axis=1)


def _steps(ops: _Operators, nu_gamma: Tensor, conditions: Tensor) -> Tensor:
    """Count each row's steps in each interval, with 0 for a row that cannot be marched."""
    nu, gamma = nu_gamma[:, :1], nu_gamma[:, 1:]
    # By the maximum principle, no later speed exceeds those of the start and the boundary.
    speed = tf.abs(gamma) * tf.reduce_max(tf.abs(conditions), axis=1, keepdims=True)
    rate = nu / (_DIFFUSION_NUMBER * ops.spacing**2) + speed / (ops.courant * ops.spacing)
    steps = tf.maximum(tf.math.ceil(rate * ops.durations), ops.min_steps)
    work = tf.reduce_sum(steps, axis=1, keepdims=True) * max(ops.ends.shape[1], _OVERHEAD)
    return tf.stop_gradient(tf.where((nu >= 0) & (work <= _MAX_WORK), steps, tf.zeros_like(steps)))


def _march(ops: _Operators, nu_gamma: Tensor, conditions: Tensor, steps: Tensor) -> Tensor:
    n_x, n_intervals = ops.ends.shape[1], ops.durations.shape[0]
    nu, gamma = nu_gamma[:, :1], nu_gamma[:, 1:]
    # Marching v = u − level keeps the digits of a small signal on a large mean.
    level = tf.stop_gradient(conditions[:, :1])
    shifted = conditions - level
    start = shifted[:, :n_x]
    inside = 1 - tf.reduce_sum(ops.ends, axis=0)
    if ops.edge_rates is not None:
        edges = tf.concat([start[:, :1], start[:, -1:], shifted[:, n_x:]], axis=1)
        edges = tf.gather(tf.reshape(edges, (-1, n_intervals + 1, 2)), ops.edge_rates.nodes, axis=1)
        series = tf.einsum("ipw,niwe->ipne", ops.edge_rates.weight, edges)

    def interval(i: Tensor, v: Tensor, record: Any) -> tuple[Any, ...]:
        count = tf.gather(steps, i, axis=1)[:, None]
        duration = ops.durations[i]
        terms = None if ops.edge_rates is None else tf.unstack(series[i])

        def rate(v: Tensor, s: Tensor) -> Tensor:
            """dv/ds, where s is the fraction of the interval that has passed."""
            v_x = compact.apply(ops.derivative, v)
            flux = nu * v_x - gamma * v * v / 3
            change = duration * (
                compact.apply(ops.derivative, flux) - gamma * (v / 3 + level) * v_x
            )
            if terms is None:
                return change
            # Integrating the boundary's rate, not setting its value, keeps RK3 at third order.
            edge = tf.math.polyval(terms[::-1], s)
            return inside * change + edge[:, :1] * ops.ends[0] + edge[:, 1:] * ops.ends[1]

        def step(j: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            ds = tf.where(j < count, 1 / tf.maximum(count, 1), tf.zeros_like(count))
            first = rate(v, j * ds)
            second = rate(v + ds * first, (j + 1) * ds)
            third = rate(v + ds / 4 * (first + second), (j + 0.5) * ds)
            return j + 1, v + ds / 6 * (first + second + 4 * third)

        last = tf.reduce_max(count)
        _, v = tf.while_loop(lambda j, v: j < last, step, (tf.constant(0, tf.float64), v))
        return i + 1, v, record.write(i + 1, sample(ops.probe, v))

    record = tf.TensorArray(tf.float64, n_intervals + 1).write(0, sample(ops.probe, start))
    _, end, record = tf.while_loop(lambda i, *_: i < n_intervals, interval, (0, start, record))
    u = tf.reshape(
        tf.transpose(record.stack(), (1, 0, 2)), (-1, (n_intervals + 1) * ops.probe.nodes.shape[0])
    )
    # The true solution never leaves its starting range, so one far outside it has diverged.
    reach = tf.reduce_max(tf.abs(shifted), axis=1, keepdims=True)
    sound = tf.reduce_all(tf.abs(end) <= 10 * reach, axis=1, keepdims=True) & (steps[:, :1] > 0)
    return tf.where(sound, u + level, tf.constant(np.nan, u.dtype))


@tf.function(autograph=False)
def _layer_solve(ops: _Operators, coef: Tensor, conditions: Tensor) -> Tensor:
    nu_gamma = _both(ops, coef)
    return _march(ops, nu_gamma, conditions, _steps(ops, nu_gamma, conditions))
