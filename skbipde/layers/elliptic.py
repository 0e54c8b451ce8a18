"""Invert the flux stencil in batches, with no matrix. Arrays have one leading batch axis."""

from typing import Any

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.layers import stencil

_TOLERANCE = 1e-12


def solve(preconditioner: Any, faces: tuple[Tensor, ...], f: Tensor) -> Tensor:
    """Return u. Its gradient costs one more solve, and never passes through the iterations."""
    n_dims = len(faces)

    @tf.custom_gradient
    def implicit(f: Tensor, *faces: Tensor) -> tuple[Tensor, Any]:
        def inverse(rhs: Tensor) -> Tensor:
            return integrate(faces[0], rhs) if n_dims == 1 else iterate(preconditioner, faces, rhs)

        u = inverse(f)

        def gradient(upstream: Tensor) -> list[Tensor]:
            # The operator is symmetric, so the adjoint problem is the same solve.
            adjoint = inverse(upstream)
            a, b = stencil.surround(adjoint, n_dims), stencil.surround(u, n_dims)
            axes = range(-n_dims, 0)
            return [
                adjoint,
                *(-stencil.jump(a, i, n_dims) * stencil.jump(b, i, n_dims) for i in axes),
            ]

        return u, gradient

    return implicit(f, *faces)


def integrate(face: Tensor, f: Tensor) -> Tensor:
    """In one dimension the flux is a running sum of f, and u is a running sum of the flux.

    The first value then follows from the two outer faces, either of which may be closed.
    """
    xp, left, inner, right = stencil.library(f), face[..., :1], face[..., 1:-1], face[..., -1:]
    total = xp.cumsum(f, axis=-1)
    resistance, drop = (
        stencil.pad(xp.cumsum(flux / inner, axis=-1), [(1, 0)]) for flux in (1.0, total[..., :-1])
    )
    first = (total[..., -1:] + right * drop[..., -1:]) / (
        left + right + left * right * resistance[..., -1:]
    )
    return first * (1 + left * resistance) - drop


def iterate(preconditioner: Any, faces: tuple[Tensor, ...], f: Tensor) -> Tensor:
    """Solve by preconditioned conjugate gradients. A row that does not converge is NaN."""
    axes, precondition = list(range(1, len(f.shape))), preconditioner.prepare(faces)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return tf.reduce_sum(a * b, axes, keepdims=True)

    def step(u: Tensor, r: Tensor, p: Tensor, rz: Tensor, goal: Tensor) -> tuple[Tensor, ...]:
        # A row that has converged stands still, so that its answer ignores the other rows.
        z, zero = precondition(r), tf.zeros_like(rz)
        new, first = dot(r, z), goal < 0
        goal = tf.where(first, _TOLERANCE**2 * new, goal)
        busy = new > goal
        p = z + tf.where(busy & ~first, new / rz, zero) * p
        image = stencil.apply(faces, p)
        length = tf.where(busy, new / dot(p, image), zero)
        state = u + length * p, r - length * image, p, new, goal
        return tuple(tf.ensure_shape(a, b.shape) for a, b in zip(state, start, strict=True))

    # The first pass sets the goal, so that the preconditioner is compiled only once.
    one = tf.ones_like(dot(f, f))
    start = (tf.zeros_like(f), f, tf.zeros_like(f), one, -one)
    u, _, _, left, goal = tf.while_loop(
        lambda u, r, p, rz, goal: tf.reduce_any(rz > goal),
        step,
        start,
        maximum_iterations=200 + 20 * max(f.shape[1:]),
    )
    return tf.where(left <= goal, u, tf.constant(np.nan, u.dtype))
