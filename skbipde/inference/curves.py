"""A prior on the nuisance curves that learns how smooth each one is.

The weight of degree j has standard deviation exp(a − b·j), in units of the sample's amplitude,
as the Chebyshev or Fourier weights of an analytic function do. A constant has a flat prior. The
pair (a, b) maximises the evidence, by MacKay's fixed-point iteration (1992), so a curve is as free
as the data demand and no freer. Only the leading weights that can matter are active.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import softmax

from skbipde._typing import Array
from skbipde.inference.linear import diagonal, inverse, quadratic, times
from skbipde.inference.residuals import amplitude, quantile

_DECAYS = np.geomspace(0.02, 2.0, 80)
_SMALLEST, _LARGEST = np.log(1e-10), np.log(100.0)
_VISIBLE = 0.05  # A weight matters if its prior spread moves the fit by this many noise levels.


class Curves:
    """The layout of the nuisance unknowns. A `smoothness` array (n, n_curves, 2) holds (a, b)."""

    def __init__(self, degrees: list[Array]) -> None:
        self.count = len(degrees)
        self.degree = np.concatenate([np.zeros(0), *degrees])
        self.owner = np.repeat(np.arange(self.count), [len(d) for d in degrees])
        lowest = np.array([min(d[d > 0], default=0) for d in degrees])
        #: The degree, counted from the curve's first that is not a constant.
        self.rank = (self.degree - lowest[self.owner]).clip(0)

    def spread(self, smoothness: Array, columns: Array) -> Array:
        """Return the prior standard deviation of the weights in `columns`."""
        a, b = np.moveaxis(smoothness[:, self.owner[columns]], 2, 0)
        return np.exp((a - b * self.rank[columns]).clip(2 * _SMALLEST))

    def precision(self, smoothness: Array, columns: Array) -> Array:
        """Return the prior precision of the weights in `columns`."""
        return (self.degree[columns] > 0) / self.spread(smoothness, columns) ** 2

    def retune(self, smoothness: Array, columns: Array, z: Array, determined: Array) -> Array:
        """Update `smoothness` from the weights and from how well, 0 to 1, each is determined."""
        smoothness = smoothness.copy()
        for curve in range(self.count):
            own = (self.owner[columns] == curve) & (self.degree[columns] > 0)
            if not own.any():
                continue
            rank, weight = self.rank[columns][own], determined[:, own].clip(0, 1)
            power, total = z[:, own] ** 2, weight.sum(axis=1, keepdims=True)
            energy = power @ np.exp(np.minimum(2 * np.outer(rank, _DECAYS), 200))
            a = (np.log(energy / total.clip(1e-300) + 1e-300) / 2).clip(_SMALLEST, _LARGEST)
            cost = energy * np.exp(-2 * a) / 2 + total * a - np.outer(weight @ rank, _DECAYS)
            # A slow decay has to earn its many weights, or it would take up some of the noise.
            # Averaging over the decays, not picking one, keeps the update continuous.
            share = softmax(-cost - 0.5 / _DECAYS, axis=1)
            seen = total[:, 0] > 1e-9
            new = np.stack([(share * a).sum(axis=1), share @ _DECAYS], axis=1)
            smoothness[seen, curve] = new[seen]
        return smoothness

    def wanted(self, smoothness: Array, reach: Array) -> Array:
        """Mark the weights that matter, given each curve's effect (n, n_curves) in noise levels."""
        spread = self.spread(smoothness, np.arange(len(self.degree)))
        present = np.exp(smoothness[..., 0]) * reach > 2  # Or else the whole curve is noise.
        visible = (spread * reach[:, self.owner] > _VISIBLE) & present[:, self.owner]
        return visible | (self.rank <= 2)

    def resized(self, active: Array, smoothness: Array, effect: Array) -> Array:
        """Return the active set that the prior now asks for, at most half as large again."""
        reach, top = (
            np.stack([part[:, self.owner == c].max(axis=1) for c in range(self.count)], axis=1)
            for part in (effect, active * self.rank)
        )
        return self.wanted(smoothness, reach) & (self.rank <= 1.5 * top[:, self.owner] + 4)

    def sketch(
        self, readings: Iterable[tuple[Array, Array]], centre: Array, unit: Array
    ) -> tuple[Array, Array, Array]:
        """Fit each curve to the values near it. Return the weights, smoothness and active set."""
        n = len(unit)
        z, reach = np.zeros((n, len(self.degree))), np.zeros((n, self.count))
        smoothness = np.tile([0.0, 0.5], (n, self.count, 1))
        active = np.zeros(z.shape, bool)
        for curve, (functions, values) in enumerate(readings):
            own = np.flatnonzero(self.owner == curve)
            varying = self.degree[own] > 0
            seen = np.isfinite(values).sum(axis=1)
            level = np.where(seen > 0, quantile(values, 0.5), centre)
            values = (values - level[:, None]) / unit[:, None]
            z[:, own[~varying]] = level[:, None]
            rows = np.flatnonzero(seen)
            for size in (24, 64, len(own)):
                part = own[varying][:size]
                design = np.c_[np.ones(len(functions)), functions[:, varying][:, :size]]
                fit, tuned, noise = _smooth(design, np.r_[0, self.degree[part]], values[rows])
                z[np.ix_(rows, own[~varying])] = (level[rows] + unit[rows] * fit[:, 0])[:, None]
                z[np.ix_(rows, part)] = unit[rows, None] * fit[:, 1:]
                smoothness[rows, curve], reach[rows, curve] = (
                    tuned[:, 0],
                    np.sqrt(seen[rows]) / noise,
                )
                active[np.ix_(rows, part)] = True
                if len(part) == varying.sum():
                    break
                unfinished = self.wanted(smoothness, reach)[rows, part[-1]] | (noise > 0.5)
                rows = rows[unfinished & (seen[rows] > size)]
                if not len(rows):
                    break
        active = (active & self.wanted(smoothness, reach)) | (self.rank <= 2)
        return z * active, smoothness, active


def with_sketch(problem: Any, data: Array, coef: Array) -> Array:
    """Append to `coef` the nuisance weights that the nearest measurements suggest."""
    centre, unit = quantile(data, 0.5), amplitude(data)
    return np.c_[coef, Curves(problem.curves).sketch(problem.readings(data), centre, unit)[0]]


def _smooth(design: Array, degrees: Array, values: Array) -> tuple[Array, Array, Array]:
    """Regress `values` on `design` under the prior. Return the weights, smoothness and noise."""
    curve, columns = Curves([degrees]), np.arange(len(degrees))
    seen, values = np.isfinite(values), np.nan_to_num(values)
    normal, pull = (design.T * seen[:, None, :]) @ design, values @ design
    # Start rough: from there the iteration finds fine detail that a smooth start calls noise.
    smoothness, noise = (
        np.tile([-1.0, 3 / len(degrees)], (len(values), 1, 1)),
        0.02 + 0 * pull[:, 0],
    )
    for _ in range(10):
        precision = curve.precision(smoothness, columns)
        system = normal / noise[:, None, None] ** 2
        diagonal(system)[...] += precision
        covariance = inverse(system)
        z = times(covariance, pull / noise[:, None] ** 2)
        determined = 1 - diagonal(covariance) * precision
        rss = (values**2).sum(axis=1) - 2 * (z * pull).sum(axis=1) + quadratic(normal, z)
        dof = seen.sum(axis=1) - determined.sum(axis=1)
        noise = np.sqrt(rss.clip(0) / dof.clip(0.1)).clip(1e-6)
        smoothness = curve.retune(smoothness, columns, z, determined)
    return z, smoothness, noise
