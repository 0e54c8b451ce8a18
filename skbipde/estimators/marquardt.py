"""Many small least-squares problems at once, for first guesses in any units."""

from collections.abc import Callable

import numpy as np

from skbipde._typing import Array
from skbipde.inference.linear import diagonal, inverse, times

#: From points (n, c, k) of the problems `rows`, to residuals (n, c, m).
Residuals = Callable[[Array, Array], Array]


def minimise(
    residuals: Residuals, start: Array, size: Array, positive: Array, iterations: int
) -> tuple[Array, Array, Array]:
    """Take Levenberg-Marquardt steps. Return the points, their sums of squares and sensitivities.

    `size` is a rough magnitude of each unknown. The `positive` ones fall at most tenfold in a step.
    """
    (n, k), size = start.shape, np.broadcast_to(size, start.shape)
    best, trial, cost, damping = start.copy(), start.copy(), np.full(n, np.inf), np.full(n, 1e-3)
    normal, pull, rows = np.zeros((n, k, k)), np.zeros((n, k)), np.arange(n)
    for _ in range(iterations):
        nudge = 1e-4 * (np.abs(trial[rows]) + 1e-3 * size[rows])
        with np.errstate(all="ignore"):
            r = residuals(trial[rows, None] + np.eye(k + 1, k, -1) * nudge[:, None], rows)
            new = np.where(np.abs(r).max(axis=(1, 2)) < 1e100, (r[:, 0] ** 2).sum(axis=1), np.inf)
        better, before = new < cost[rows], cost[rows]
        jacobian, moved = (r[better, 1:] - r[better, :1]) / nudge[better, :, None], rows[better]
        best[moved], cost[moved] = trial[moved], new[better]
        normal[moved], pull[moved] = (
            jacobian @ jacobian.swapaxes(1, 2),
            times(jacobian, r[better, 0]),
        )
        damping[rows] *= np.where(better, 0.1, 30)
        system = normal[rows]
        diagonal(system)[...] *= 1 + damping[rows, None]
        step = -times(inverse(system), pull[rows])
        trial[rows] = best[rows] + np.where(positive, np.maximum(step, -0.9 * best[rows]), step)
        gain = -(pull[rows] * (trial[rows] - best[rows])).sum(axis=1)
        settled = np.isfinite(before) & (np.abs(gain) < 1e-4 * cost[rows])
        rows = rows[np.isfinite(cost[rows]) & ~settled]
        if not len(rows):
            break
    return best, cost, np.sqrt(diagonal(normal))
