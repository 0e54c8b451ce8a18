"""Small batched linear algebra for Gauss-Newton steps."""

from typing import NamedTuple

import numpy as np

from skbipde._typing import Array

_UNKNOWN = 1e12  # The variance, in the metric, of a direction that the data do not see.
_FEW = 24


def times(matrix: Array, vector: Array) -> Array:
    """Multiply each matrix by its vector."""
    return (matrix @ vector[..., None])[..., 0]


def quadratic(matrix: Array, vector: Array) -> Array:
    """Return each vᵀ M v."""
    return (vector * times(matrix, vector)).sum(axis=-1)


def diagonal(matrix: Array) -> Array:
    """Return a writable view of each diagonal."""
    return np.einsum("...ii->...i", matrix)


def inverse(matrix: Array) -> Array:
    """Invert positive semi-definite matrices whose rows differ widely in scale."""
    size = np.sqrt(np.abs(diagonal(matrix)))
    size = np.where(size > 0, size, 1)
    outer = size[..., None] * size[..., None, :]
    scaled = matrix / outer
    diagonal(scaled)[...] = 1 + 1e-13
    return np.linalg.inv(scaled) / outer


def whitener(metric: Array) -> Array:
    """Return T with Tᵀ M T = I, except that a direction of no length in M is not stretched."""
    size = np.sqrt(diagonal(metric))
    if np.count_nonzero(metric) == size.size:
        return np.eye(size.shape[-1]) / size[..., None]
    values, vectors = np.linalg.eigh(metric / size[..., None] / size[..., None, :])
    return vectors / size[..., None] / np.sqrt(np.where(values > 1e-11, values, 1))[..., None, :]


class Spectrum(NamedTuple):
    """Directions of unit length in a metric, as columns, and the information about each."""

    directions: Array
    information: Array

    @property
    def covariance(self) -> Array:
        """The inverse of the information, with a huge variance where there is none."""
        variance = 1 / self.information.clip(1 / _UNKNOWN)
        return (self.directions * variance[:, None, :]) @ self.directions.swapaxes(1, 2)

    def step(self, gradient: Array, radius: Array) -> Array:
        """Return the Newton step, damped until its length is within `radius`."""
        seen = self.information > 0
        pull = times(self.directions.swapaxes(1, 2), gradient) * seen
        curvature = np.where(seen, self.information, 1)
        step = pull / curvature
        # Newton's method on 1 / length reaches the damping from below (Moré and Sorensen, 1983).
        for _ in range(12):
            length = np.linalg.norm(step, axis=1)
            long = length > 1.05 * radius
            if not long.any():
                break
            slope = (step[long] ** 2 / curvature[long]).sum(axis=1) / length[long] ** 2
            curvature[long] += ((length[long] / radius[long] - 1) / slope)[:, None]
            step = pull / curvature
        return times(self.directions, step)


def spectrum(information: Array, metric: Array, negligible: Array) -> Spectrum:
    """Diagonalise `information` in `metric`, and zero what is `negligible` or mere round-off."""
    basis = whitener(metric)
    values, vectors = np.linalg.eigh(basis.swapaxes(1, 2) @ information @ basis)
    round_off = 1e-14 * np.einsum("ni,nij->n", np.abs(diagonal(information)), basis**2)
    floor = np.maximum(negligible, round_off)[:, None]
    return Spectrum(basis @ vectors, np.where(values > floor, values, 0))


def bounded_step(
    information: Array,
    gradient: Array,
    metric: Array,
    negligible: Array,
    room: tuple[Array, Array],
    radius: Array,
) -> Array:
    """Take a damped Newton step that stays within `room`, the distances to the two bounds."""
    low, high = room
    held = ((low >= 0) & (gradient <= 0)) | ((high <= 0) & (gradient >= 0))
    fixed = np.zeros_like(gradient)
    eye = np.eye(gradient.shape[1], dtype=bool)
    for _ in range(gradient.shape[1] + 1):
        free = ~held[:, None, :] & ~held[:, :, None]
        reduced = spectrum(information * free, metric * (free | eye), negligible)
        step = fixed + ~held * reduced.step(~held * (gradient - times(information, fixed)), radius)
        beyond = ~held & ((step < low) | (step > high))
        if not beyond.any():
            break
        # Hold only the unknown that meets its bound first: the others may then stay inside.
        reach = np.where(beyond, step.clip(low, high) / np.where(beyond, step, 1), np.inf)
        # Among many unknowns that would take too long, and the first half are held at once.
        rank = (beyond.sum(axis=1, keepdims=True) // 2) * (gradient.shape[1] > _FEW)
        first = beyond & (reach <= np.take_along_axis(np.sort(reach, axis=1), rank, axis=1))
        fixed, held = np.where(first, step.clip(low, high), fixed), held | first
    return step.clip(low, high)
