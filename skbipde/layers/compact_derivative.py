"""The sixth-order compact first derivative (Sari and Gurarslan, 2009), applied in O(N).

The scheme is B u′ = A u with B tridiagonal. The entries of B⁻¹A fall by a factor of 2.6 with
each place from the diagonal, so it is a banded matrix to round-off. Small matrix products then
apply it, which XLA runs far faster than the sequential tridiagonal solve.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import circulant

from skbipde._backend import tf
from skbipde._typing import Array, Tensor

MIN_POINTS = 7
_BLOCK = 32  # Entries this far from the diagonal are below 1e-13.
_DENSE = 5 * _BLOCK  # Up to this many points, one full product is as fast.


class Derivative(NamedTuple):
    """Matrices that act on row vectors: one for the whole grid, or blocks and two closures."""

    block: Tensor
    left: Tensor = None
    right: Tensor = None


def _matrix(n: int, periodic: bool) -> Array:
    A, B = np.zeros(n), np.zeros(n)
    B[[0, 1, -1]] = 1, 1 / 3, 1 / 3
    A[[-1, 1, -2, 2]] = 7 / 9, -7 / 9, 1 / 36, -1 / 36
    A, B = circulant(A), circulant(B)
    if not periodic:
        A[:2] = B[:2] = 0
        B[0, :2] = 1, 5
        A[0, :6] = -197 / 60, -5 / 12, 5, -5 / 3, 5 / 12, -1 / 20
        B[1, :3] = 2 / 11, 1, 2 / 11
        A[1, :6] = -20 / 33, -35 / 132, 34 / 33, -7 / 33, 2 / 33, -1 / 132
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
