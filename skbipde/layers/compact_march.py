"""The compact scheme on NumPy arrays, for refinement.

Refinement visits several grids with a few rows each. Compiling for one would take longer than all
the marching on it.
"""

from collections.abc import Iterator

import numpy as np

from skbipde._typing import Array
from skbipde.layers import compact_derivative as compact
from skbipde.layers.marching import RUNAWAY, Clock
from skbipde.problem.grid import Grid
from skbipde.problem.interpolation import Stencil

_STEPS_AT_ONCE = 64
_STAGES = np.array([0, 1, 0.5])[:, None, None]


class CompactMarch:
    """What `marching.march` does with the compact scheme, step for step."""

    def __init__(self, grid: Grid, clock: Clock, probe: Stencil) -> None:
        self.size, self.probe, self.durations = grid.size, probe, np.asarray(clock.durations)
        self.derivative = compact.on_arrays(grid.size, grid.spacing[0], grid.periodic)
        self.series = clock.edge_series and Stencil(*map(np.asarray, clock.edge_series))

    def __call__(self, nu_gamma: Array, conditions: Array, steps: Array) -> Array:
        """Return the flat solutions, with NaN for a row that diverges or has no steps."""
        n, level = self.size, conditions[:, :1]
        nu, third, drift = nu_gamma[:, :1], nu_gamma[:, 1:] / 3, nu_gamma[:, 1:] * level
        shifted = conditions - level
        v, edges = shifted[:, :n].copy(), np.c_[shifted[:, : n : n - 1], shifted[:, n:]]

        def change(v: Array, dt: Array, edge: Array | None) -> Array:
            v_x, speed = self.derivative(v), third * v
            flux = nu * v_x
            flux -= speed * v
            speed += drift
            speed *= v_x
            result = self.derivative(flux)
            result -= speed
            result *= dt
            if edge is not None:
                result[:, :: n - 1] = edge
            return result

        u = np.full((len(v), len(self.durations) + 1, len(self.probe.nodes)), np.nan)
        u[:, 0] = self.probe(v)
        with np.errstate(all="ignore"):
            for i, count in enumerate(steps.T):
                for dt, edge in self._steps(i, count[:, None], edges.reshape(len(v), -1, 2)):
                    first = change(v, dt, edge[0])
                    first += change(v + first, dt, edge[1])
                    first /= 4
                    first += change(v + first, dt, edge[2])
                    v += 2 / 3 * first
                u[:, i + 1] = self.probe(v)
                if np.isnan(u[:, i + 1, 0]).all():
                    break
        sound = np.abs(u).max(axis=(1, 2)) <= RUNAWAY * np.abs(shifted).max(axis=1)
        u[~sound | (steps[:, 0] == 0)] = np.nan
        return u.reshape(len(u), -1) + level

    def _steps(self, i: int, count: Array, edges: Array) -> Iterator[tuple[Array, Array]]:
        """Give each step's length in interval `i`, and what its stages add to the two ends."""
        size, last = 1 / count.clip(1), int(count.max())
        for first in range(0, last, _STEPS_AT_ONCE):
            j = np.arange(first, min(first + _STEPS_AT_ONCE, last))[:, None, None, None]
            ds, moves = (j < count) * size, np.full((len(j), 3), None)
            if self.series is not None:
                s, slope = np.minimum(j * size, 1) + _STAGES * ds, np.zeros(())
                terms = self.series.weight[i] @ edges[:, self.series.nodes[i]]
                for power in range(terms.shape[1] - 1, 0, -1):
                    slope = slope * s + power * terms[:, power]
                moves = slope * ds
            yield from zip(ds[:, 0] * self.durations[i], moves, strict=True)
