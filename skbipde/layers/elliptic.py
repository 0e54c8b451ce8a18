"""Invert the flux stencil in batches, with no matrix. Arrays have one leading batch axis."""

from typing import Any

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.layers import stencil

TOLERANCE = 1e-12
SLOPE_TOLERANCE = 1e-8  # For a derivative, which only steers towards the answer.


def solve(
    preconditioner: Any,
    faces: tuple[Tensor, ...],
    f: Tensor,
    tolerances: tuple[float, float],
    known: Tensor = None,
) -> Tensor:
    """Return u, which may be `known`. Its gradient costs one solve, and skips the iterations.

    The `tolerances` are for u, and for that solve.
    """
    n_dims = len(faces)

    @tf.custom_gradient
    def implicit(f: Tensor, *faces: Tensor) -> tuple[Tensor, Any]:
        def inverse(rhs: Tensor, tolerance: float) -> Tensor:
            if n_dims == 1:
                return integrate(faces[0], rhs)
            return iterate(preconditioner, faces, rhs, tolerance)

        u = inverse(f, tolerances[0]) if known is None else tf.identity(known)

        def gradient(upstream: Tensor) -> list[Tensor]:
            # The operator is symmetric, so the adjoint problem is the same solve.
            adjoint = inverse(upstream, tolerances[1])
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


def iterate(
    preconditioner: Any, faces: tuple[Tensor, ...], f: Tensor, tolerance: Any = TOLERANCE
) -> Tensor:
    """Solve by preconditioned conjugate gradients. A row that does not converge is NaN."""
    axes, precondition = list(range(1, len(f.shape))), preconditioner.prepare(faces)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return tf.reduce_sum(a * b, axes, keepdims=True)

    def step(u: Tensor, r: Tensor, p: Tensor, *scalars: Tensor) -> tuple[Tensor, ...]:
        # A row that has converged stands still, so that its answer ignores the other rows.
        before, square, left, goal = scalars
        z, zero = precondition(r), tf.zeros_like(goal)
        energy, first = dot(r, z), goal < 0
        goal = tf.where(first, tolerance**2 * energy, goal)
        busy = (energy > goal) & (first | (left > goal))
        p = z + tf.where(busy & ~first, energy / before, zero) * p
        image = stencil.apply(faces, p)
        length = tf.where(busy, energy / dot(p, image), zero)
        r -= length * image
        # The error's energy falls about as the residual's square does, which saves a last pass.
        new = dot(r, r)
        left = tf.where(busy, energy * (new / square), 0 * energy)
        state = u + length * p, r, p, energy, new, left, goal
        return tuple(tf.ensure_shape(a, b.shape) for a, b in zip(state, start, strict=True))

    # The first pass sets the goal, so that the preconditioner is compiled only once.
    size = tf.reduce_mean(tf.abs(f), axes, keepdims=True) + 1e-300
    f, one = f * (1 / size), tf.ones_like(size)
    start = (tf.zeros_like(f), f, tf.zeros_like(f), one, dot(f, f), one, -one)
    u, *_, left, goal = tf.while_loop(
        lambda *state: tf.reduce_any(state[-2] > state[-1]),
        step,
        start,
        maximum_iterations=200 + 20 * max(f.shape[1:]),
    )
    return tf.where(left <= goal, size * u, tf.constant(np.nan, u.dtype))
