"""What the Burgers layers share: their inputs, the boundary in time, and the loop over steps."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Array, Tensor
from skbipde.layers.decoder import Decoder, to_tensors
from skbipde.problem.grid import Grid
from skbipde.problem.interpolation import Stencil

NUDGE = 1e-6
# The true solution never leaves its starting range, so one this far outside it has diverged.
RUNAWAY = 10
_MAX_WORK = 3e8  # By default, the grid-point updates for one sample: several seconds.


class Clock(NamedTuple):
    """The constants of a march that do not depend on the scheme."""

    gamma: Tensor  # None when γ is the second coefficient.
    durations: Tensor
    #: From boundary values to their power series on each interval. None if periodic.
    edge_series: Stencil | None
    #: Steps per unit of time are ν · limits[0] + |γu| · limits[1], and at least |γu| · limits[2].
    limits: Tensor
    min_steps: Tensor
    max_steps: Tensor


class BurgersDecoder(Decoder):
    """A layer that marches u_t + γ u u_x = ν u_xx from a start state, and reports at `times`.

    A subclass puts its `Clock` in ``operators.clock``.
    """

    def __init__(
        self,
        grid: Grid,
        times: Any,
        gamma: Any,
        sensors: Any,
        substeps: int,
        max_steps: int | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, sensors, **kwargs)
        if grid.n_dims != 1:
            raise ValueError(f"The grid has shape {grid.shape}, but it must be one-dimensional.")
        self.times = check_times(times)
        self.gamma, self.substeps, self.max_steps = gamma, substeps, max_steps
        self.supports_jit = False  # XLA cannot store a loop of unknown length for its gradient.
        self.n_coef = 2 if gamma == "fit" else 1
        self.n_conditions = 0 if grid.periodic else 2 * len(self.times) - 2
        self.solution_shape = (len(self.times), len(self.probe.nodes))

    @abstractmethod
    def _run(self, nu_gamma: Array, rest: Array, conditions: Array, steps: Array) -> Array:
        """March the rows with the given step counts. `rest` is any further coefficients."""

    def solve(self, coef: Array, conditions: Array, stretch: Any = 1.0) -> Array:
        """Return the flat solutions, or NaN for a row that diverged or needs too many steps.

        `stretch`, a number or (n, 1), multiplies the times.
        """
        nu_gamma, rest = self._split(coef)
        steps = count_steps(self.operators.clock, nu_gamma * stretch, conditions).numpy()
        if not steps.any():
            return np.full((len(steps), np.prod(self.solution_shape)), np.nan)
        return self._run(nu_gamma * stretch, rest, conditions, steps)

    def differentiate(
        self, coef: Array, conditions: Array, rows: Array, d_coef: Array, d_conditions: Array
    ) -> Array:
        """Return directional derivatives by differences of runs that share their time steps."""
        n = len(coef)
        nu_gamma, rest = self._split(np.concatenate([coef, coef[rows] + NUDGE * d_coef]))
        steps = count_steps(self.operators.clock, nu_gamma[:n], conditions).numpy()
        nudged = np.concatenate([conditions, conditions[rows] + NUDGE * d_conditions])
        u = self._run(nu_gamma, rest, nudged, np.concatenate([steps, steps[rows]]))
        return (u[n:] - u[rows]) / NUDGE

    def effort(self, coef: Array, values: Array) -> Array:
        """Return each row's cost in grid-point updates, for a solution as large as `values`."""
        steps, most = self.steps(coef, values)
        return np.where(steps <= most, steps * self._step_cost, np.inf)

    def steps(self, coef: Array, values: Array) -> tuple[Array, int]:
        """Return how many steps each row needs for such a solution, and the most that it gets."""
        clock = self.operators.clock
        needed = _needed(clock, self._split(coef)[0], values).numpy().sum(axis=1)
        return needed, int(clock.max_steps)

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain data."""
        own = {"times": self.times.tolist(), "gamma": self.gamma, "substeps": self.substeps}
        return {**super().get_config(), **own, "max_steps": self.max_steps}

    def _split(self, coef: Array) -> tuple[Array, Array]:
        nu_gamma, rest = split(self.operators.clock, tf.constant(coef))
        return nu_gamma.numpy(), rest.numpy()

    def _clock(self, limits: tuple[float, ...], step_cost: float) -> Clock:
        # However long the run is, each of its intervals gets a few steps.
        most = self.max_steps or max(_MAX_WORK // step_cost, 4 * self.substeps * len(self.times))
        self._step_cost = step_cost
        return Clock(
            None if self.gamma == "fit" else tf.constant(float(self.gamma), tf.float64),
            tf.constant(np.diff(self.times)),
            None if self.grid.periodic else edge_series(self.times),
            *(tf.constant(v, tf.float64) for v in (limits, self.substeps, most)),
        )


def check_times(times: Any) -> Array:
    """Return a solver's output times as an array."""
    array = np.array(times, dtype=float)
    if array.ndim != 1 or len(array) < 2 or not (np.diff(array) > 0).all():
        raise ValueError(f"times must hold two or more increasing values, but got {times!r}.")
    return array


def edge_series(times: Array) -> Stencil:
    """Map boundary values to their power series in s, which runs from 0 to 1 on each interval."""
    width = min(6, len(times))
    first = np.clip(np.arange(len(times) - 1) - (width - 2) // 2, 0, len(times) - width)
    index = first[:, None] + np.arange(width)
    s = (times[index] - times[:-1, None]) / np.diff(times)[:, None]
    series = np.linalg.inv(s[:, :, None] ** np.arange(width))
    # Across very uneven times a wide polynomial swings wildly, and a straight line is safer.
    wild = np.abs(series).sum(axis=(1, 2)) > 3e4
    series[wild] = 0
    series[wild, 0], series[wild, 1] = s[wild] == 0, (s[wild] == 1) * 1.0 - (s[wild] == 0)
    return to_tensors(Stencil(index, series))


def split(clock: Clock, coef: Tensor) -> tuple[Tensor, Tensor]:
    """Return the columns (ν, γ), and any further coefficients."""
    if clock.gamma is None:
        return coef[:, :2], coef[:, 2:]
    return tf.concat([coef[:, :1], clock.gamma + 0 * coef[:, :1]], axis=1), coef[:, 1:]


def count_steps(clock: Clock, nu_gamma: Tensor, conditions: Tensor) -> Tensor:
    """Count each row's steps in each interval, with 0 for a row that cannot be marched."""
    steps = _needed(clock, nu_gamma, conditions)
    allowed = (nu_gamma[:, :1] >= 0) & (tf.reduce_sum(steps, 1, keepdims=True) <= clock.max_steps)
    return tf.stop_gradient(tf.where(allowed, steps, tf.zeros_like(steps)))


def _needed(clock: Clock, nu_gamma: Tensor, conditions: Tensor) -> Tensor:
    nu, gamma = nu_gamma[:, :1], nu_gamma[:, 1:]
    # By the maximum principle, no later speed exceeds those of the start and the boundary.
    speed = tf.abs(gamma) * tf.reduce_max(tf.abs(conditions), axis=1, keepdims=True)
    rate = tf.maximum(nu * clock.limits[0] + speed * clock.limits[1], speed * clock.limits[2])
    return tf.maximum(tf.math.ceil(rate * clock.durations - 1e-9), clock.min_steps)


class Scheme(NamedTuple):
    """One scheme's part in a march. Values are measured from the march's `level`."""

    #: The state at the start.
    state: Tensor
    #: (state, s, ds, duration, series) → the state at s + ds. `series` lists the boundary's
    #: coefficients (n, 2) in s, lowest first, and is empty on a periodic domain.
    step: Callable[..., Tensor]
    #: A state's values at the sensors.
    observe: Callable[[Tensor], Tensor]


def march(
    clock: Clock, conditions: Tensor, steps: Tensor, build: Callable[[Tensor, Tensor], Scheme]
) -> Tensor:
    """Run the scheme that ``build(start, level)`` returns, and give the flat solutions."""
    n_intervals = clock.durations.shape[0]
    n_start = conditions.shape[1] - (0 if clock.edge_series is None else 2 * n_intervals)
    # Marching u − level keeps the digits of a small signal on a large mean.
    level = tf.stop_gradient(conditions[:, :1])
    shifted = conditions - level
    start = shifted[:, :n_start]
    scheme = build(start, level)
    if clock.edge_series is not None:
        edges = tf.concat([start[:, :1], start[:, -1:], shifted[:, n_start:]], axis=1)
        edges = tf.gather(
            tf.reshape(edges, (-1, n_intervals + 1, 2)), clock.edge_series.nodes, axis=1
        )
        all_series = tf.einsum("ipw,niwe->ipne", clock.edge_series.weight, edges)

    def interval(i: Tensor, state: Tensor, record: Any) -> tuple[Any, ...]:
        count, duration = tf.gather(steps, i, axis=1)[:, None], clock.durations[i]
        series = [] if clock.edge_series is None else tf.unstack(all_series[i])

        def step(j: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
            # A row that has taken its steps stands still, so that it ignores the other rows.
            size = 1 / tf.maximum(count, 1)
            ds = tf.where(j < count, size, tf.zeros_like(size))
            new = scheme.step(state, tf.minimum(j * size, 1), ds, duration, series)
            return j + 1, tf.ensure_shape(new, state.shape)

        last = tf.reduce_max(count)
        _, state = tf.while_loop(lambda j, _: j < last, step, (tf.constant(0, tf.float64), state))
        return i + 1, state, record.write(i + 1, scheme.observe(state))

    first = scheme.observe(scheme.state)
    record = tf.TensorArray(tf.float64, n_intervals + 1).write(0, first)
    _, _, record = tf.while_loop(lambda i, *_: i < n_intervals, interval, (0, scheme.state, record))
    u = tf.reshape(
        tf.transpose(record.stack(), (1, 0, 2)), (-1, (n_intervals + 1) * first.shape[1])
    )
    reach = tf.reduce_max(tf.abs(shifted), axis=1, keepdims=True)
    sound = tf.reduce_all(tf.abs(u) <= RUNAWAY * reach, axis=1, keepdims=True) & (steps[:, :1] > 0)
    return tf.where(sound, u + level, tf.constant(np.nan, u.dtype))
