"""Known functions of time, tabulated so that a compiled solver can read them at any moment."""

from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Array, Tensor
from skbipde.problem.equation import in_time

_MAX_ENTRIES = 2**23
# From four evenly spaced values to their cubic's power series about the second.
_CUBIC = np.linalg.inv(np.vander([-1.0, 0, 1, 2], increasing=True))


class Table(NamedTuple):
    """Values at evenly spaced times, which are joined by cubics."""

    values: Tensor
    first: Tensor
    spacing: Tensor

    @classmethod
    def of(cls, function: Any, span: Any, count: int, points: Array, name: str) -> "Table":
        """Tabulate ``function(t, *x)`` at `points`, at about `count` times within `span`."""
        times = np.linspace(span[0], span[1], max(8, min(count, _MAX_ENTRIES // len(points))) + 1)
        values = in_time(function, times, points, name, timed=True)
        return cls(*(tf.constant(a, tf.float64) for a in (values, times[0], times[1] - times[0])))

    def at(self, t: Tensor, slope: bool = False) -> Tensor:
        """Return the values (n, n_points), or their rates of change, at the times `t` (n,)."""
        place = (t - self.first) / self.spacing
        base = tf.clip_by_value(tf.floor(place), 1, self.values.shape[0] - 3)
        s = place - base
        powers = [0 * s, 1 + 0 * s, 2 * s, 3 * s * s] if slope else [1 + 0 * s, s, s * s, s * s * s]
        weights = tf.stack(powers, axis=1) @ _CUBIC / (self.spacing if slope else 1.0)
        rows = tf.gather(self.values, tf.cast(base, tf.int32)[:, None] + [-1, 0, 1, 2])
        return tf.reduce_sum(weights[:, :, None] * rows, axis=1)
