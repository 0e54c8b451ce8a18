"""Local polynomial interpolation, as indices and weights that any array library can apply."""

from typing import Any, NamedTuple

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


def lagrange(
    nodes: Array, at: Array, width: int, period: float | None = None, kinks: Any = ()
) -> Stencil:
    """Interpolate from the `width` increasing `nodes` around each point of `at`.

    No stencil reaches across one of the increasing `kinks`, unless it would be left one node.
    """
    n = len(nodes)
    width, above = min(width, n), np.searchsorted(nodes, at)
    first, stop = above - (width + 1) // 2, above + width
    if period is None:
        walls, slack = np.r_[-np.inf, kinks, np.inf], 1e-9 * np.ptp(nodes)
        room = np.searchsorted(walls, at)
        start = np.searchsorted(nodes, walls[room - 1] - slack)
        stop = np.searchsorted(nodes, walls[room] + slack, side="right")
        cramped = stop - start < 2
        start = np.where(cramped, (above - 1).clip(0, max(n - 2, 0)), start)
        stop = np.where(cramped, np.minimum(start + 2, n), stop)
        first = np.maximum(np.minimum(first, stop - width), start)
    places = first[:, None] + np.arange(width)
    turns, index = np.divmod(places, n)
    near, used = nodes[index] + turns * (period or 0.0), places < stop[:, None]
    weight = used * 1.0
    for j in range(width):
        others = np.arange(width) != j
        ratio = (at - near[:, j])[:, None] / (near[:, others] - near[:, [j]])
        weight[:, others] *= np.where(used[:, [j]], ratio, 1)
    return Stencil(index, weight)


def sampler(grid: Grid, points: Array, width: int, kinks: list[Array] | None = None) -> Stencil:
    """Interpolate from a flattened grid to `points` (m, n_dims), with `kinks` for each axis."""
    index, weight = np.zeros((len(points), 1), int), np.ones((len(points), 1))
    for axis, (lower, upper) in enumerate(grid.domain):
        period = upper - lower if grid.periodic else None
        line = lagrange(
            grid.axes[axis], points[:, axis], width, period, kinks[axis] if kinks else ()
        )
        if (np.sort(np.abs(line.weight))[:, :-1] < 1e-11).all() and width > 2:
            # Every point is on a grid line, so one node each is enough.
            nearest = line.weight.argmax(axis=1)[:, None]
            line = Stencil(np.take_along_axis(line.nodes, nearest, 1), np.ones(nearest.shape))
        index = (index[:, :, None] * grid.shape[axis] + line.nodes[:, None]).reshape(len(index), -1)
        weight = (weight[:, :, None] * line.weight[:, None]).reshape(len(index), -1)
    return Stencil(index, weight)
