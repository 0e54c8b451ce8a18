"""Solve −∇·(D∇u) = f with u = 0 on the boundary, in batches and with no matrix.

Arrays have a leading batch axis. `faces` holds D / h² on the faces of the interior cells, one
array for each axis, and `u` and `f` hold the interior points only.
"""

from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.problem.grid import Grid

_TOLERANCE = 1e-12


class Spectrum(NamedTuple):
    """The eigenvectors of the constant-coefficient problem along each axis, and its eigenvalues."""

    vectors: tuple[Tensor, ...]
    values: Tensor


def spectrum(grid: Grid) -> Spectrum | None:
    """Diagonalise the Laplacian on `grid`, for the preconditioner. One dimension needs none."""
    if grid.n_dims == 1:
        return None
    vectors, values = [], np.zeros(())
    for n, h in zip(grid.shape, grid.spacing, strict=True):
        angle = np.pi * np.arange(1, n - 1) / (n - 1)
        vectors.append(tf.constant(np.sqrt(2 / (n - 1)) * np.sin(np.outer(angle, range(1, n - 1)))))
        values = np.add.outer(values, (2 * np.sin(angle / 2) / h) ** 2)
    return Spectrum(tuple(vectors), tf.constant(values))


def _ends(array: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    before = (slice(None),) * (axis + 1)
    return array[(*before, slice(None, -1))], array[(*before, slice(1, None))]


def _across(full: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The values on either side of each interior cell's faces along `axis`."""
    inner = [slice(1, -1)] * (len(full.shape) - 1)
    inner[axis] = slice(None)
    return _ends(full[(slice(None), *inner)], axis)


def _jump(full: Tensor, axis: int) -> Tensor:
    lower, upper = _across(full, axis)
    return upper - lower


def pad(u: Tensor) -> Tensor:
    """Surround interior values with zeros."""
    return tf.pad(u, [[0, 0]] + [[1, 1]] * (len(u.shape) - 1))


def interior(full: Tensor) -> Tensor:
    """Drop the boundary points."""
    return full[(slice(None),) + (slice(1, -1),) * (len(full.shape) - 1)]


def face_values(D: Tensor, spacing: Tensor) -> tuple[Tensor, ...]:
    """Average the grid values of D onto the faces, and divide by h²."""
    pairs = [_across(D, axis) for axis in range(len(D.shape) - 1)]
    return tuple((a + b) / (2 * spacing[axis] ** 2) for axis, (a, b) in enumerate(pairs))


def divergence(faces: tuple[Tensor, ...], full: Tensor) -> Tensor:
    """Return ∇·(D∇u) at the interior points, from u on the whole grid."""
    fluxes = [_ends(face * _jump(full, axis), axis) for axis, face in enumerate(faces)]
    return tf.add_n([upper - lower for lower, upper in fluxes])


def solve(modes: Spectrum | None, faces: tuple[Tensor, ...], f: Tensor) -> Tensor:
    """Return u. Its gradient costs one more solve, and never passes through the iterations."""

    @tf.custom_gradient
    def implicit(f: Tensor, *faces: Tensor) -> tuple[Tensor, Any]:
        def inverse(rhs: Tensor) -> Tensor:
            return _integrate(faces[0], rhs) if modes is None else _iterate(modes, faces, rhs)

        u = inverse(f)

        def gradient(upstream: Tensor) -> list[Tensor]:
            # The operator is symmetric, so the adjoint problem is the same solve.
            adjoint = inverse(upstream)
            pairs = [_jump(pad(adjoint), a) * _jump(pad(u), a) for a in range(len(faces))]
            return [adjoint, *(-pair for pair in pairs)]

        return u, gradient

    return implicit(f, *faces)


def _integrate(face: Tensor, f: Tensor) -> Tensor:
    """In one dimension the flux is a running sum of f, and u is a running sum of the flux."""
    drop = tf.pad(tf.cumsum(f, axis=1), [[0, 0], [1, 0]])
    first = tf.reduce_sum(drop / face, 1, keepdims=True) / tf.reduce_sum(1 / face, 1, keepdims=True)
    return tf.cumsum((first - drop) / face, axis=1)[:, :-1]


def _transform(vectors: tuple[Tensor, ...], u: Tensor) -> Tensor:
    letters = "xyz"[: len(vectors)]
    for letter, matrix in zip(letters, vectors, strict=True):
        u = tf.einsum(f"n{letters},{letter}k->n{letters.replace(letter, 'k')}", u, matrix)
    return u


def _iterate(modes: Spectrum, faces: tuple[Tensor, ...], f: Tensor) -> Tensor:
    """Conjugate gradients, preconditioned by the Laplacian scaled by D^-½ on both sides."""
    axes = list(range(1, len(f.shape)))
    scaling = tf.math.rsqrt(tf.add_n([tf.add(*_ends(c, axis)) for axis, c in enumerate(faces)]))

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return tf.reduce_sum(a * b, axes, keepdims=True)

    def precondition(r: Tensor) -> Tensor:
        amplitudes = _transform(modes.vectors, scaling * r) / modes.values
        return scaling * _transform(modes.vectors, amplitudes)

    def step(u: Tensor, r: Tensor, p: Tensor, rz: Tensor) -> tuple[Tensor, ...]:
        # A row that has converged stands still, so that its answer ignores the other rows.
        busy = rz > goal
        image = -divergence(faces, pad(p))
        length = tf.where(busy, rz / dot(p, image), tf.zeros_like(rz))
        r = r - length * image
        z = precondition(r)
        new = tf.where(busy, dot(r, z), rz)
        return u + length * p, r, z + tf.where(busy, new / rz, tf.zeros_like(rz)) * p, new

    direction = precondition(f)
    start = dot(f, direction)
    goal = _TOLERANCE**2 * start
    u, _, _, left = tf.while_loop(
        lambda u, r, p, rz: tf.reduce_any(rz > goal),
        step,
        (tf.zeros_like(f), f, direction, start),
        maximum_iterations=200 + 20 * max(f.shape[1:]),
    )
    return tf.where(left <= goal, u, tf.constant(np.nan, u.dtype))
