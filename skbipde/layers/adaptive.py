"""March from one output time to the next, in steps that each row chooses by its own error."""

from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.layers.decoder import sample
from skbipde.layers.rates import Rates
from skbipde.problem.interpolation import Stencil

_GROWTH = 1e9  # A solution this many times larger than it began has blown up.


class Course(NamedTuple):
    """The constants of a march."""

    #: The scheme: a `Fourier` or a `Differences`.
    space: Any
    rates: Rates
    probe: Stencil
    times: Tensor
    #: From boundary values to their power series on each interval. None if periodic.
    edge_series: Stencil | None
    edge: Tensor
    #: For each time, the number of the start state that takes over there, or −1.
    restart: Tensor
    #: The error of a step relative to the signal, the longest step, and the most steps.
    tolerance: Tensor
    longest: Tensor
    budget: Tensor


def march(
    course: Course, coef: Tensor, conditions: Tensor, clock: Tensor, leader: Tensor
) -> Tensor:
    """Return the flat solutions, with NaN from the time at which a row fails.

    Time is ``clock[:, 1] + clock[:, 0] * times``. Row i takes the steps of row ``leader[i]``, so
    that a difference between the two is free of the noise of choosing steps.
    """
    space, rates, count = course.space, course.rates.bind(coef), course.times.shape[0] - 1
    shape = [x.shape[axis] for axis, x in enumerate(space.x, 1)]
    size, axes = int(np.prod(shape)), list(range(1, len(shape) + 1))
    n_edge = 0 if course.edge_series is None else course.edge.shape[0]
    flat, edges = tf.split(conditions, [conditions.shape[1] - count * n_edge, count * n_edge], 1)
    starts = tf.reshape(flat, (-1, flat.shape[1] // size, *shape))
    stretch, origin, start = clock[:, 0], clock[:, 1], starts[:, 0]
    if course.edge_series is not None:
        first = tf.gather(flat, course.edge, axis=1)
        edges = tf.reshape(tf.concat([first, edges], axis=1), (-1, count + 1, n_edge))
        start = space.hold(start, origin + stretch * course.times[0], first)
    level = tf.stop_gradient(tf.reduce_mean(start, axes, keepdims=True))

    def spread(v: Tensor) -> Tensor:
        return tf.sqrt(tf.reduce_mean(tf.stop_gradient(v) ** 2, axes))

    def rows(flags: Tensor) -> Tensor:
        return tf.reshape(flags, (-1,) + (1,) * len(shape))

    def observe(u: Tensor, left: Tensor) -> Tensor:
        values = sample(course.probe, tf.reshape(u, (-1, size)))
        return tf.where(left[:, None] > 0, values, tf.constant(np.nan, u.dtype))

    initial, ceiling = spread(start - level), _GROWTH * spread(start)

    def interval(i: Tensor, u: Tensor, h: Tensor, left: Tensor, record: Any) -> tuple[Any, ...]:
        begin = origin + stretch * course.times[i]
        duration = stretch * (course.times[i + 1] - course.times[i])
        if course.edge_series is not None:
            near = tf.gather(edges, course.edge_series.nodes[i], axis=1)
            series = tf.unstack(tf.einsum("pw,nwe->pne", course.edge_series.weight[i], near))

        def attempt(s: Tensor, u: Tensor, h: Tensor, left: Tensor) -> tuple[Tensor, ...]:
            busy = (s < 1) & (left > 0)
            pieces = tf.maximum(
                tf.math.ceil((1 - s) * duration / tf.minimum(h, course.longest) - 1e-6), 1
            )
            ds = tf.stop_gradient(tf.where(busy, (1 - s) / pieces, tf.zeros_like(s)))

            def edge(fraction: Any, slope: bool) -> Tensor:
                terms = [j * c for j, c in enumerate(series)][1:] if slope else series
                value = tf.math.polyval(terms[::-1], (s + fraction * ds)[:, None])
                return value / duration[:, None] if slope else value

            new, error = space.step(rates, u, begin + s * duration, ds * duration, edge)
            signal = initial + spread(new - level) + 1e-7 * spread(new) + 1e-300
            ratio = spread(error) / (course.tolerance * signal)
            ratio = tf.gather(tf.where(tf.math.is_finite(ratio), ratio, 1e3 + 0 * s), leader)
            taken, factor = busy & (ratio < 2), tf.clip_by_value(0.9 * ratio ** (-1 / 3), 0.1, 5)
            # A step that was cut short to meet an output time says nothing against a longer one.
            wish = tf.maximum(ds * duration * factor, tf.where(factor > 1, h, tf.zeros_like(h)))
            lost = (busy & (wish < 1e-14 * duration)) | ((spread(u) > ceiling) & (ceiling > 0))
            state = (
                tf.where(taken, tf.where(pieces > 1, s + ds, tf.ones_like(s)), s),
                tf.where(rows(taken), new, u),
                tf.stop_gradient(tf.where(busy, wish, h)),
                tf.where(lost, tf.zeros_like(left), left - tf.cast(busy, left.dtype)),
            )
            return tuple(
                tf.ensure_shape(a, b.shape) for a, b in zip(state, (s, u, h, left), strict=True)
            )

        _, u, h, left = tf.while_loop(
            lambda s, u, h, left: tf.reduce_any((s < 1) & (left > 0)),
            attempt,
            (tf.zeros_like(h), u, h, left),
        )
        if starts.shape[1] > 1:
            number = course.restart[i + 1]
            u = tf.where(number < 0, u, tf.gather(starts, tf.maximum(number, 0), axis=1))
        return i + 1, u, h, left, record.write(i + 1, observe(u, left))

    left = course.budget * tf.cast(rates.is_sound(space.state(start, origin)), tf.float64)
    first = observe(start, left)
    record = tf.TensorArray(tf.float64, count + 1).write(0, first)
    state = 0, start, stretch * (course.times[1] - course.times[0]) / 4, left, record
    record = tf.while_loop(lambda i, *_: i < count, interval, state)[-1]
    return tf.reshape(tf.transpose(record.stack(), (1, 0, 2)), (-1, (count + 1) * first.shape[1]))
