"""Statistics of samples and residuals, row by row, with NaN for a missing value."""

from collections.abc import Iterator

import numpy as np

from skbipde._typing import Array

_SPIKE_WINDOW = 9  # A median of this many neighbours survives four spikes among them.
_LONE = 6.0
_MAD = 0.6745  # The median absolute value of a standard normal variable.


def quantile(values: Array, q: float) -> Array:
    """Return a quantile of each row, or 0 for an empty row. NumPy's own loops over the rows."""
    count = np.isfinite(values).sum(axis=1, keepdims=True)
    if not values.shape[1]:
        return np.zeros(len(values))
    place = np.rint(q * np.maximum(count - 1, 0)).astype(int)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=1), place, axis=1)[:, 0])


def rms(values: Array) -> Array:
    """Return the root mean square of each row."""
    squares = np.fmax(values * values, 0)  # Which turns NaN into 0.
    return np.sqrt(squares.sum(axis=1) / np.count_nonzero(np.isfinite(values), axis=1).clip(1))


def robust_rms(values: Array) -> Array:
    """Estimate the root mean square of each row from its median size."""
    return quantile(np.abs(values), 0.5) / _MAD


def amplitude(data: Array) -> Array:
    """Return how much each sample varies, or a positive stand-in for a constant one."""
    centre = quantile(data, 0.5)
    spread = rms(data - centre[:, None])
    return np.where(spread > 1e-14 * np.abs(centre), spread, np.abs(centre) + (centre == 0))


def _lines(values: Array, neighbours: Array) -> Iterator[tuple[Array, Array]]:
    """For each axis, give the lines of values with gaps moved to the end, and their columns."""
    for axis in range(neighbours.ndim):
        columns = np.moveaxis(neighbours, axis, -1).reshape(1, -1, neighbours.shape[axis])
        lines, columns = values.take(columns[0], axis=1), columns.repeat(len(values), axis=0)
        gappy = (gaps := np.isnan(lines)).any(axis=2)
        order = np.argsort(gaps[gappy], axis=1, kind="stable")
        for each in (lines, columns):
            each[gappy] = np.take_along_axis(each[gappy], order, 1)
        yield lines, columns


def noise_level(data: Array, neighbours: Array) -> Array:
    """Estimate the noise from fourth differences, along the axis that is sampled most finely."""
    levels = [
        robust_rms(np.diff(lines, 4).reshape(len(data), -1)) / np.sqrt(70)
        for lines, _ in _lines(data, neighbours)
        if lines.shape[2] > 6
    ]
    return np.min(levels, axis=0) if levels else np.zeros(len(data))


def redundancy(residual: Array, neighbours: Array) -> Array:
    """Return how many residuals are worth one independent value: 1 unless clearly correlated."""
    factor, power = np.ones(len(residual)), rms(residual) ** 2
    for lines, _ in _lines(residual, neighbours):
        products = (lines[..., 1:] * lines[..., :-1]).reshape(len(lines), -1)
        count = np.isfinite(products).sum(axis=1).clip(1)
        rho = (np.nansum(products, axis=1) / count / power.clip(1e-300)).clip(0, 0.999)
        # Fisher's transformation lets a short, smooth residual be significant too.
        clear = (np.arctanh(rho) * np.sqrt(np.maximum(count - 3, 0)) > 4.5) & (rho > 0.03)
        factor *= np.where(clear, np.minimum((1 + rho) / (1 - rho), lines.shape[2]), 1)
    return factor


def spikes(values: Array, neighbours: Array, floor: Array) -> Array:
    """Mark the values that stand out from their neighbours along every axis, by `floor` or more."""
    excess = np.abs(values - quantile(values, 0.5)[:, None])
    for lines, columns in _lines(values, neighbours):
        count = np.isfinite(lines).sum(axis=2, keepdims=True)
        width = count.clip(1, _SPIKE_WINDOW)
        first = np.clip(np.arange(lines.shape[2]) - width // 2, 0, (count - width).clip(0))
        near = [np.take_along_axis(lines, first + j % width, 2) for j in range(_SPIKE_WINDOW)]
        gap = np.where(count >= 5, np.abs(lines - np.median(near, axis=0)), np.inf)
        unsorted = np.empty_like(values)
        np.put_along_axis(unsorted, columns.reshape(len(gap), -1), gap.reshape(len(gap), -1), 1)
        excess = np.minimum(excess, unsorted)
    return excess > floor[:, None]


def tame(data: Array, neighbours: Array) -> Array:
    """Blank out the spikes that are as large as half of the signal's range."""
    span = quantile(data, 0.97) - quantile(data, 0.03)
    return np.where(spikes(data, neighbours, np.where(span > 0, span / 2, np.inf)), np.nan, data)


def lone_spike(residual: Array, neighbours: Array, floor: Array) -> Array:
    """Return the column of each row's largest residual if it stands alone, and otherwise −1.

    What a model misses comes in clusters. A faulty reading exceeds `floor`, and dwarfs the
    residuals beside it.
    """
    size, rows = np.nan_to_num(np.abs(residual)), np.arange(len(residual))
    worst, beside = size.argmax(axis=1), np.zeros(len(residual))
    place = np.array(np.unravel_index(np.argsort(neighbours, axis=None)[worst], neighbours.shape))
    for shift in np.ndindex((3,) * neighbours.ndim):
        near = neighbours.ravel()[
            np.ravel_multi_index(place + np.array(shift)[:, None] - 1, neighbours.shape, "clip")
        ]
        beside = np.maximum(beside, size[rows, near] * (near != worst))
    return np.where(size[rows, worst] > np.maximum(floor, _LONE * beside), worst, -1)


def huber_weights(residual: Array, neighbours: Array) -> Array:
    """Weigh residuals by Huber's rule, and drop isolated wild ones altogether.

    Only isolated values are dropped, so that a region that the model misses still counts.
    Residuals are in units of the sample's amplitude.
    """
    scale = robust_rms(residual).clip(2e-4)
    dropped = spikes(residual, neighbours, 5 * scale) | np.isnan(residual)
    scale = np.maximum(scale, rms(np.where(dropped, np.nan, residual)) / 4)
    return np.where(dropped, 0, 1 / np.maximum(np.abs(residual) / (2 * scale[:, None]), 1))
