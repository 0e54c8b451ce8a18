"""The steady solution as TensorFlow ops, for training and for the layer's own call."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import in_halves, tf
from skbipde._typing import Tensor
from skbipde.layers import elliptic
from skbipde.layers.conduction import Conduction
from skbipde.layers.decoder import sample
from skbipde.layers.sides import Sides
from skbipde.problem.interpolation import Stencil

_TRAINING = (1e-9, 1e-4)  # The tolerances of u and of its gradient, which is noisy anyway.
_EXACT = (elliptic.TOLERANCE, 1e-7)


class Operators(NamedTuple):
    """The constants of a steady problem. With no `probe`, the solution is read on the grid."""

    conduction: Conduction
    sides: Sides
    load: Tensor
    preconditioner: Any
    probe: Stencil | None


def in_training(ops: Operators, coef: Tensor, conditions: Tensor) -> Tensor:
    """Solve with D held above zero, so that a poor proposal still has a gradient."""
    D = ops.conduction.diffusivity(coef)
    size = tf.reduce_mean(tf.abs(D), list(range(1, len(D.shape))), keepdims=True)
    least = (1e-8 if ops.conduction.log else 1e-4) * size
    return _readings(ops, D + tf.stop_gradient(tf.maximum(D, least) - D), conditions, _TRAINING)[0]


def in_layer(ops: Operators) -> Callable[[Tensor, Tensor], Tensor]:
    """Return a solver of ``(coef, conditions)``, with NaN where D is not positive.

    Each direction is one compiled call, and only the solution passes between them. TensorFlow's own
    gradient of a compiled function passes every intermediate, and fails on those of a loop.
    """
    # These only route the halves, so that a call need not pass `ops`. Layers share what compiles.
    forward, backward = (
        tf.function(partial(in_halves, partial(each, ops)), autograph=False)
        for each in (_forward, _backward)
    )

    @tf.custom_gradient
    def solve(coef: Tensor, conditions: Tensor) -> tuple[Tensor, Any]:
        coef, conditions = tf.stop_gradient(coef), tf.stop_gradient(conditions)
        u, inner = forward(coef, conditions)
        return u, lambda upstream: backward(coef, conditions, inner, upstream)

    return solve


def _readings(
    ops: Operators, D: Tensor, conditions: Tensor, tolerances: Any, known: Tensor = None
) -> tuple[Tensor, list[Tensor]]:
    """Return the flat solutions, and a list of any linear system's, which may be `known`."""
    (count, *box), inner = ops.load.shape, []
    faces = ops.sides.close(ops.conduction.widen(ops.conduction.inner_faces(D[:, None])))

    def inverse(f: Tensor) -> Tensor:
        each = tuple(
            tf.reshape(tf.tile(c, [1, count] + [1] * len(box)), (-1, *c.shape[2:])) for c in faces
        )
        f, u = (a if a is None else tf.reshape(a, (-1, *box)) for a in (f, known))
        inner.append(elliptic.solve(ops.preconditioner, each, f, tolerances, u))
        return tf.reshape(inner[0], (-1, count, *box))

    edge = tf.reshape(conditions, (-1, count, conditions.shape[1] // count))
    u = ops.sides.field(faces, ops.load, edge, inverse)
    u = tf.reshape(u, (-1, count, np.prod(u.shape[2:])))
    u = u if ops.probe is None else sample(ops.probe, u)
    return tf.reshape(u, (-1, count * u.shape[2])), inner


# A user's model may leave the batch size open, which `compiled` does not allow.
@tf.function(jit_compile=True, autograph=False)
def _forward(ops: Operators, coef: Tensor, conditions: Tensor) -> tuple[Tensor, list[Tensor]]:
    D = ops.conduction.diffusivity(coef)
    sound = ops.conduction.is_sound(D, ops.conduction.inner_faces(D))
    D = tf.where(sound[(..., *[None] * len(ops.sides.flux))], D, tf.ones_like(D))
    u, inner = _readings(ops, D, conditions, _EXACT)
    inner = [tf.reshape(each, (-1, *ops.load.shape)) for each in inner]
    return tf.where(sound[:, None], u, tf.constant(np.nan, D.dtype)), inner


@tf.function(jit_compile=True, autograph=False)
def _backward(
    ops: Operators, coef: Tensor, conditions: Tensor, inner: list[Tensor], upstream: Tensor
) -> list[Tensor]:
    with tf.GradientTape() as tape:
        tape.watch([coef, conditions])
        u = _readings(ops, ops.conduction.diffusivity(coef), conditions, _EXACT, *inner)[0]
    return tape.gradient(u, [coef, conditions], upstream, unconnected_gradients="zero")
