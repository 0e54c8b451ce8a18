"""Fit the early part of a run first, where a poor start still resembles the data."""

from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.interface import InverseProblem


def reach(problem: InverseProblem, residual: Array, solved: Array, before: Array) -> Array:
    """Return how many leading columns of each row to fit next, or 0 if none can be.

    `solved` marks the columns that have a solution. A horizon grows by half from what it was
    `before`, and beyond that for as long as the solution stays within `problem.drift` of the data.
    """
    n, m = residual.shape
    if problem.drift is None:
        return m * solved.all(axis=1)
    count = problem.shape[0]
    width = m // count

    def leading(flags: Any) -> Array:
        return np.c_[flags, np.zeros(n, bool)].argmin(axis=1)

    miss = residuals.rms(np.where(solved, residual, np.nan).reshape(-1, width)).reshape(n, count)
    near = leading(miss < problem.drift + 1.5 * miss[:, :1])
    least = np.maximum(-(-3 * (before // width) // 2), max(2, count // 16))
    snapshots = np.minimum(
        np.maximum(near, least), leading(solved.reshape(n, count, -1).all(axis=2))
    )
    return width * snapshots * (snapshots > np.maximum(before // width, min(1, count - 1)))
