"""The flux stencil, for NumPy arrays and tensors alike.

The last axes are space, and are counted from the end. The unknowns fill a box. A `full` array has
one more point on every side, and `faces` holds the conductances between neighbours, one array for
each axis, with those to the outside included.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor


def library(array: Tensor) -> Any:
    """Return NumPy or TensorFlow, whichever `array` belongs to."""
    return np if isinstance(array, np.ndarray) else tf


def part(array: Tensor, axis: int, *span: int | None) -> Tensor:
    """Slice along one axis, which is negative."""
    return array[(..., slice(*span), *[slice(None)] * (-1 - axis))]


def pad(array: Tensor, widths: Sequence[Any]) -> Tensor:
    """Add zeros to the last axes, given a (before, after) pair for each."""
    if not np.any(widths):
        return array
    widths = [(0, 0)] * (len(array.shape) - len(widths)) + list(widths)
    if library(array) is tf:
        return tf.pad(array, widths)
    wide = np.zeros([n + sum(pair) for n, pair in zip(array.shape, widths, strict=True)])
    crop(wide, widths)[...] = array  # Several times faster than np.pad on small arrays.
    return wide


def crop(array: Tensor, widths: Sequence[Any]) -> Tensor:
    """Undo `pad`."""
    return array[(..., *(slice(before, -after or None) for before, after in widths))]


def only(axis: int, pair: Any, n_dims: int, others: Any = (0, 0)) -> list[Any]:
    """Return widths for `pad` or `crop` that are `pair` along one axis."""
    return [pair if each == axis else others for each in range(-n_dims, 0)]


def contract(array: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Sum one axis of `array` against the rows of `matrix`."""
    if library(array) is tf:
        after = "ab"[: -1 - axis]
        return tf.einsum(f"...i{after},ij->...j{after}", array, matrix)
    shape, (rows, columns) = list(array.shape), matrix.shape
    shape[axis] = columns
    if axis == -1:
        return (array.reshape(-1, rows) @ matrix).reshape(shape)
    return (matrix.T @ array.reshape(-1, rows, prod(shape[axis + 1 :]))).reshape(shape)


def jump(full: Tensor, axis: int, n_dims: int) -> Tensor:
    """Return the difference across each face along `axis`."""
    line = crop(full, only(axis, (0, 0), n_dims, others=(1, 1)))
    return part(line, axis, 1, None) - part(line, axis, None, -1)


def divergence(faces: Sequence[Tensor], full: Tensor) -> Tensor:
    """Return the net flow into each unknown, which is ∇·(D∇u)."""
    total: Any = None
    for axis, face in enumerate(faces, -len(faces)):
        flux = face * jump(full, axis, len(faces))
        net = part(flux, axis, 1, None) - part(flux, axis, None, -1)
        total = net if total is None else total + net
    return total


def surround(u: Tensor, n_dims: int) -> Tensor:
    """Return the full array that is zero outside the box."""
    return pad(u, [(1, 1)] * n_dims)


def apply(faces: Sequence[Tensor], u: Tensor) -> Tensor:
    """Return −∇·(D∇u), with u = 0 outside the box."""
    return -divergence(faces, surround(u, len(faces)))


def diagonal(faces: Sequence[Tensor]) -> Tensor:
    """Return the diagonal of `apply`."""
    return sum(
        part(face, axis, 1, None) + part(face, axis, None, -1)
        for axis, face in enumerate(faces, -len(faces))
    )
