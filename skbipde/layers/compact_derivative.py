"""The sixth-order compact first derivative (Sari and Gurarslan, 2009), applied in O(N).

The scheme is B u′ = A u with B tridiagonal. The entries of B⁻¹A fall by a factor of 2.6 with
each place from the diagonal, so it is a banded matrix to round-off. On tensors, small matrix
products apply it, which XLA runs far faster than a sequential solve. Arrays take LAPACK's solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import circulant, lapack

from skbipde._backend import tf
from skbipde._public import public
from skbipde._typing import Array, Tensor

MIN_POINTS = 7
_BLOCK = 32  # Entries this far from the diagonal are below 1e-13.
_DENSE = 5 * _BLOCK  # Up to this many points, one full product is as fast.

_INTERIOR = np.array([-1 / 36, -7 / 9, 0, 7 / 9, 1 / 36])
# The first two rows of A and of B, scaled so that B is symmetric.
_CLOSURE = np.array(
    [
        np.array([-197 / 60, -5 / 12, 5, -5 / 3, 5 / 12, -1 / 20]) / 15,
        np.array([-20 / 33, -35 / 132, 34 / 33, -7 / 33, 2 / 33, -1 / 132]) * 11 / 6,
    ]
)
_PIVOTS = np.array([1 / 15, 11 / 6])


@public
class Derivative(NamedTuple):
    """Matrices that act on row vectors: one for the whole grid, or blocks and two closures."""

    block: Tensor
    left: Tensor = None
    right: Tensor = None


def _matrix(n: int, periodic: bool) -> Array:
    A, B = np.zeros(n), np.zeros(n)
    B[[0, 1, -1]] = 1, 1 / 3, 1 / 3
    A[[2, 1, 0, -1, -2]] = _INTERIOR
    A, B = circulant(A), circulant(B)
    if not periodic:
        A[:2] = B[0, -1] = 0
        A[:2, :6], B[[0, 1], [0, 1]] = _CLOSURE, _PIVOTS
        A[-2:], B[-2:] = -A[1::-1, ::-1], B[1::-1, ::-1]
    return np.linalg.solve(B, A)


def derivative(n: int, spacing: float, periodic: bool) -> Derivative:
    """Build the operator for `n` points."""
    matrix = _matrix(min(n, _DENSE), periodic).T / spacing
    if n <= _DENSE:
        return Derivative(tf.constant(matrix))
    b = _BLOCK
    parts = [matrix[b : 4 * b, 2 * b : 3 * b]]
    if not periodic:
        parts += [matrix[: 2 * b, :b], matrix[-2 * b :, -b:]]
    return Derivative(*map(tf.constant, parts))


def apply(operator: Derivative, u: Tensor) -> Tensor:
    """Differentiate `u`, of shape (batch, n)."""
    n, b = u.shape[1], _BLOCK
    if n <= _DENSE:
        return u @ operator.block
    periodic = operator.left is None
    count = -(-n // b) if periodic else -(-n // b) - 2
    beyond = (count + 2) * b - n
    if periodic:
        wide = tf.concat([u[:, -b:], u, u[:, : beyond - b]], axis=1)
    else:
        wide = tf.pad(u, [[0, 0], [0, beyond]])
    blocks = tf.reshape(wide, (-1, count + 2, b))
    windows = tf.concat([blocks[:, :-2], blocks[:, 1:-1], blocks[:, 2:]], axis=2)
    inner = tf.reshape(tf.reshape(windows, (-1, 3 * b)) @ operator.block, (-1, count * b))
    if periodic:
        return inner[:, :n]
    left, right = u[:, : 2 * b] @ operator.left, u[:, -2 * b :] @ operator.right
    return tf.concat([left, inner[:, : n - 2 * b], right], axis=1)


def on_arrays(n: int, spacing: float, periodic: bool) -> Callable[[Array], Array]:
    """Return the same derivative for NumPy arrays of shape (batch, n)."""
    if n <= _DENSE:
        matrix = np.ascontiguousarray(_matrix(n, periodic).T / spacing)
        return lambda u: u @ matrix
    if periodic:
        # The closures of a longer grid are too far away to be felt.
        margin = 3 * _BLOCK // 2
        longer, index = on_arrays(n + 2 * margin, spacing, False), np.arange(-margin, n + margin)
        return lambda u: longer(u.take(index, axis=1, mode="wrap"))[:, margin:-margin]
    centre = np.r_[_PIVOTS, np.ones(n - 4), _PIVOTS[::-1]]
    *factors, _ = lapack.dpttrf(centre, np.full(n - 1, 1 / 3))
    interior, left = _INTERIOR / spacing, _CLOSURE.T / spacing
    right = -left[::-1, ::-1]

    def differentiate(u: Array) -> Array:
        # Only the closures' places see one row run into the next.
        rhs = np.correlate(u.ravel(), interior, "same").reshape(u.shape)
        rhs[:, :2], rhs[:, -2:] = u[:, :6] @ left, u[:, -6:] @ right
        return lapack.dpttrs(*factors, rhs.T, overwrite_b=True)[0].T

    return differentiate
