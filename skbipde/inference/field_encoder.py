"""The convolutional part of the default encoder, which draws the fine detail of a field."""

from typing import Any

import numpy as np

from skbipde._backend import keras
from skbipde._typing import Array, Tensor
from skbipde.inference.canvas import Canvas, Patches

_WIDTH = 24
_DEPTH = 3


def detail(flat: Tensor, canvas: Canvas, patches: Patches, rng: np.random.Generator) -> Tensor:
    """Map flat samples to the coefficients of a field of about unit size.

    The trained layers are in single precision, in which convolutions run four times faster.
    """
    n_dims, x = len(canvas.shrink), keras.ops.take(flat, np.ravel(canvas.columns).tolist(), axis=1)  # type: ignore[arg-type]
    convolution = getattr(keras.layers, f"Conv{n_dims}D")
    x = keras.layers.Reshape(np.shape(canvas.columns), dtype="float64", name="image")(x)  # type: ignore[arg-type]
    x = _along_axes("shrink", x, canvas.shrink)
    fixed = {"trainable": False, "kernel_initializer": "zeros", "dtype": "float64"}
    whiten = convolution(len(patches.bias), 3, name="patches", **fixed)
    x = whiten(x)
    whiten.set_weights([patches.kernel, patches.bias])

    def layer(name: str, x: Tensor, width: int, size: int, gain: float, **options: Any) -> Tensor:
        new = convolution(
            width,
            size,
            padding="same",
            kernel_initializer="zeros",
            dtype="float32",
            name=name,
            **options,
        )
        y, shape = new(x), new.kernel.shape
        new.kernel.assign(rng.normal(0, gain / np.sqrt(np.prod(shape[:-1])), shape))
        return y

    x = layer("detail_in", x, _WIDTH, 1, 1.0, activation="silu")
    for i in range(_DEPTH):
        change = layer(f"detail_{i}", x, _WIDTH, 3, 1.0, activation="silu")
        x = keras.layers.Add(dtype="float32", name=f"detail_sum_{i}")([x, change])
    x = _along_axes("project", layer("detail_out", x, 1, 1, 0.01), canvas.project)
    return keras.layers.Flatten(dtype="float64", name="detail")(x)


def _along_axes(name: str, x: Tensor, matrices: list[Array]) -> Tensor:
    """Apply a fixed matrix along each space axis of a batch of images."""
    letters = "xyz"[: len(matrices)]
    for axis, (letter, matrix) in enumerate(zip(letters, matrices, strict=True)):
        if np.array_equal(matrix, np.eye(len(matrix))):
            continue
        shape = list(x.shape[1:])
        shape[axis] = matrix.shape[1]
        layer = keras.layers.EinsumDense(
            f"n{letters}c,{letter}k->n{letters.replace(letter, 'k')}c",
            tuple(shape),
            kernel_initializer="zeros",
            trainable=False,
            dtype="float64",
            name=f"{name}_{letter}",
        )
        x = layer(x)
        layer.set_weights([matrix])
    return x
