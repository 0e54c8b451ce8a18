"""Fit any equation to runs with no solver: its weak form, against smooth bumps.

The change in each bump's average of u is matched to the time integral of the terms, which are
evaluated on the data. Averaging undoes what the derivatives do to the noise.
"""

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from skbipde._typing import Array
from skbipde.estimators import weak_form
from skbipde.estimators.marquardt import minimise
from skbipde.inference import residuals

if TYPE_CHECKING:
    from skbipde.estimators.pde_model import PDEModel

_VALUES_AT_ONCE = 2**21
_SPELLS, _SPELL_LENGTH = 40, 8
_ROUGHNESS = 0.01  # The weak form's own error, relative to the change.


class Balance:
    """The weak form on flat samples, from no more than about `budget` values of each.

    Noise in the terms would pull their coefficients towards zero. Once `weighted` is set, each
    misfit is divided by what noise makes of it under the coefficients being tried, as in total
    least squares. That is measured on a copy of the data with fresh noise.
    """

    def __init__(self, model: "PDEModel", data: Array, budget: float) -> None:
        draw = np.random.default_rng(0).standard_normal(data.shape[1])
        noisy = data + residuals.noise_level(data, model.neighbours)[:, None] * draw
        runs, self.count, self.weighted = model.filled(np.r_[data, noisy]), len(data), False
        grid, t, self.rate = model.grid, model.times, model.trainer().rate
        # Spells of consecutive snapshots, each of which shares its last with the next one's first.
        length = int(np.clip(len(t) // 6, 1, max(_SPELL_LENGTH, len(t) // _SPELLS)))
        inner = np.unique(np.linspace(0, length, _SPELL_LENGTH + 1).round().astype(int))
        count = int(np.clip(budget / grid.size / len(inner), 3, _SPELLS))
        first = np.unique(np.linspace(0, len(t) - 1 - length, count).round().astype(int))
        used, place = np.unique(first[:, None] + inner, return_inverse=True)
        place = place.reshape(len(first), -1)
        self.t, self.u = t[used], runs[:, used].reshape(len(runs), len(used), *grid.shape)
        self.integral = np.zeros((len(first), len(used)))
        for row, index in zip(self.integral, place, strict=True):
            row[index] = np.convolve(np.diff(self.t[index]), [0.5, 0.5])

        across = len(model.positions) ** (1 / grid.n_dims) if model.sensors is not None else np.inf
        least = [min(0.5, 4 / min(n, across)) for n in grid.shape]
        halves = [h for h in 2.0 ** -np.arange(1, 7 - 2 * grid.n_dims + 1) if h >= max(least)]
        groups = [
            reduce(np.kron, [weak_form.bumps(np.linspace(0, 1, n), [half])[0] for n in grid.shape])
            for half in halves
        ]
        self.bumps = np.concatenate([g / g.sum(axis=1, keepdims=True) for g in groups]).T
        self.group = np.repeat(np.arange(len(groups)), [len(g) for g in groups])
        flat = runs[:, used] @ self.bumps
        self.change = flat[:, place[:, -1]] - flat[:, place[:, 0]]
        #: Averages over each width of bump.
        self.pool = np.equal.outer(self.group, self.group) / np.bincount(self.group)[self.group]
        self.size = np.sqrt(self._pooled(self.change[: len(data)])) + 1e-150

    def _pooled(self, values: Array) -> Array:
        return (values**2).mean(axis=1, keepdims=True) @ self.pool

    def _left(self, coef: Array, runs: Array) -> Array:
        count, result = len(self.t), []
        pieces = min(len(runs), -(-len(runs) * self.u[0].size // _VALUES_AT_ONCE))
        for rows in np.array_split(np.arange(len(runs)), pieces):
            u = self.u[runs[rows]].reshape(-1, *self.u.shape[2:])
            rate = self.rate(np.repeat(coef[rows], count, axis=0), u, np.tile(self.t, len(rows)))
            result.append(self.integral @ (rate.reshape(len(rows), count, -1) @ self.bumps))
        return np.concatenate(result) - self.change[runs]

    def residuals(self, coef: Array, runs: Array) -> Array:
        """Return what the coefficients (n, c, k) leave of the change in `runs`."""
        flat, owner = coef.reshape(-1, coef.shape[2]), np.repeat(runs, coef.shape[1])
        left, scale = self._left(flat, owner), self.size[owner].max(axis=2, keepdims=True)
        if self.weighted:
            noise = self._pooled(self._left(flat, owner + self.count) - left)
            scale = np.sqrt(noise + (_ROUGHNESS * self.size[owner]) ** 2)
        return (left / scale / np.sqrt(left[0].size)).reshape(*coef.shape[:2], -1)

    def fit(
        self,
        expand: Callable[[Array], Array],
        start: Array,
        size: Array,
        positive: Array,
        runs: Array,
        iterations: int,
    ) -> tuple[Array, Array, Array]:
        """Minimise from each row of `start`, for its run. `expand` gives the coefficients."""

        def misses(points: Array, rows: Array) -> Array:
            coef = expand(points.reshape(-1, points.shape[2]))
            return self.residuals(coef.reshape(*points.shape[:2], -1), runs[rows])

        return minimise(misses, start, size, positive, iterations)
