"""A quick regression for Burgers' coefficients, with no solver: a first guess, and clues.

Against a smooth bump φ, the equation reads Δ∫φu = ∫dt (ν ∫φ″u + γ ∫φ′u²/2). The data are never
differentiated, so noise, gaps and shocks do little harm.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import griddata
from scipy.spatial import QhullError

from skbipde._typing import Array

_BUMP = Polynomial([1, 0, -1]) ** 6


class Regression(NamedTuple):
    """Each run's ν and γ, and the fraction of the change in u that they leave unexplained."""

    nu: Array
    gamma: Array
    unexplained: Array


def fill(runs: Array, x: Array, t: Array, at: Array) -> Array:
    """Interpolate runs (n, len(t), len(x)) linearly to the points `at`, across any gaps."""
    if x.shape == at.shape and (x == at).all() and not np.isnan(runs).any():
        return runs
    order = np.argsort(x[:, 0])
    x, filled = x[order], np.empty((*runs.shape[:2], len(at)))
    for run, result in zip(runs[..., order], filled, strict=True):
        seen = np.isfinite(run)
        rows = np.flatnonzero(seen.any(axis=1))
        if x.shape[1] == 1:
            for i in rows:
                result[i] = np.interp(at[:, 0], x[seen[i], 0], run[i, seen[i]])
        else:
            patterns, kind = np.unique(seen[rows], axis=0, return_inverse=True)
            for number, known in enumerate(patterns):
                alike = rows[kind.ravel() == number]
                result[alike] = _scattered(x[known], run[alike][:, known].T, at).T
        if len(rows) < len(t):
            result[:] = np.transpose([np.interp(t, t[rows], line) for line in result[rows].T])
    return filled


def _scattered(x: Array, values: Array, at: Array) -> Array:
    """Interpolate within the hull of `x`, and take the nearest value outside it."""
    nearest = griddata(x, values, at, "nearest")
    with suppress(QhullError, ValueError):  # Too few points, or all on one line.
        inside = griddata(x, values, at, "linear", rescale=True)
        return np.where(np.isnan(inside), nearest, inside)
    return nearest


def bumps(place: Array, halves: list[float]) -> list[Array]:
    """Return overlapping bumps of the given half-widths, and two derivatives, within [0, 1]."""
    spots = [(mid, half) for half in halves for mid in np.arange(half, 1.001 - half, half / 2)]
    centre, width = np.transpose(spots)[:, :, None]
    s = ((place - centre) / width).clip(-1, 1)
    return [_BUMP.deriv(order)(s) / width**order for order in range(3)]


def regress(runs: Array, x: Array, t: Array, gamma: float | None = None) -> Regression:
    """Fit complete runs on the even positions `x`, with γ as given or, by default, fitted too."""
    length, span = x[-1] - x[0], t[-1] - t[0]
    place = (x - x[0]) / length
    halves = [half for half in (1 / 2, 1 / 4, 1 / 8, 1 / 16) if half >= min(0.5, 8 / len(x))]
    phi, slope, bend = bumps(place, halves)

    level = runs.mean(axis=(1, 2), keepdims=True)
    unit = runs.std(axis=(1, 2), keepdims=True) + 1e-150
    v = (runs - level) / unit
    marks = np.unique(np.linspace(0, len(t) - 1, 7).round().astype(int))

    def integral(rate: Array) -> Array:
        pieces = (rate[:, 1:] + rate[:, :-1]) / 2 * np.diff(t)[:, None] / span
        return np.add.reduceat(pieces, marks[:-1], axis=1).reshape(len(runs), -1)

    change = np.diff(v[:, marks] @ phi.T, axis=1).reshape(len(runs), -1)
    terms = np.stack([integral(v @ bend.T), integral((v / 2 + level / unit) * v @ slope.T)], axis=2)
    scale = np.stack([np.full(len(runs), length**2 / span), length / span / unit.ravel()], axis=1)
    coef = np.zeros_like(scale)
    free = slice(None) if gamma is None else slice(1)
    coef[:, 1] = (gamma or 0) / scale[:, 1]
    rest = change - terms[..., 1] * coef[:, 1:]
    coef[:, free] = (np.linalg.pinv(terms[..., free], rcond=1e-8) @ rest[..., None])[..., 0]
    left = ((change - (terms @ coef[..., None])[..., 0]) ** 2).sum(axis=1)
    unexplained = left / ((change**2).sum(axis=1) + 1e-300)
    # A handful of equations can be met by chance.
    coef *= scale
    return Regression(coef[:, 0], coef[:, 1], np.maximum(unexplained, change.shape[1] < 4))
