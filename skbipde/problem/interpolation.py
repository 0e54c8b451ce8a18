"""Local polynomial interpolation, as indices and weights that any array library can apply."""

from typing import NamedTuple

import numpy as np

from skbipde._typing import Array
from skbipde.problem.grid import Grid


class Stencil(NamedTuple):
    """Value i is the sum over j of ``weight[i, j] * values[nodes[i, j]]``."""

    nodes: Array
    weight: Array

    def __call__(self, values: Array) -> Array:
        """Interpolate along the last axis."""
        return np.einsum("...ij,ij->...i", values[..., self.nodes], self.weight)


def lagrange(nodes: Array, at: Array, width: int, period: float | None = None) -> Stencil:
    """Interpolate from the `width` increasing `nodes` around each point of `at`."""
    n = len(nodes)
    width = min(width, n)
    first = np.searchsorted(nodes, at) - (width + 1) // 2
    if period is None:
        first = np.clip(first, 0, n - width)
    turns, index = np.divmod(first[:, None] + np.arange(width), n)
    near = nodes[index] + turns * (period or 0.0)
    weight = np.ones_like(near)
    for j in range(width):
        others = np.arange(width) != j
        weight[:, others] *= (at - near[:, j])[:, None] / (near[:, others] - near[:, [j]])
    return Stencil(index, weight)


def sampler(grid: Grid, points: Array, width: int) -> Stencil:
    """Interpolate from a flattened grid to `points`, of shape (m, n_dims)."""
    index, weight = np.zeros((len(points), 1), int), np.ones((len(points), 1))
    for axis, (lower, upper) in enumerate(grid.domain):
        period = upper - lower if grid.periodic else None
        line = lagrange(grid.axes[axis], points[:, axis], width, period)
        if np.abs(np.abs(line.weight).sum(axis=1) - 1).max() < 1e-11 and width > 2:
            # Every point is on a grid line, so one node each is enough.
            nearest = line.weight.argmax(axis=1)[:, None]
            line = Stencil(np.take_along_axis(line.nodes, nearest, 1), np.ones(nearest.shape))
        index = (index[:, :, None] * grid.shape[axis] + line.nodes[:, None]).reshape(len(index), -1)
        weight = (weight[:, :, None] * line.weight[:, None]).reshape(len(index), -1)
    return Stencil(index, weight)
