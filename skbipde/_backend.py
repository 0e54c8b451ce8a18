"""Load TensorFlow and Keras, and compile kernels once for each shape.

Every module that needs either library takes it from here, so that the backend is checked first.
"""

import os
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import numpy as np

from skbipde._typing import Array

__all__ = ["batched", "compiled", "keras", "tf"]


def _require_tensorflow(backend: str) -> None:
    if backend != "tensorflow":
        raise ImportError(
            f"skbipde needs Keras's TensorFlow backend, but the backend is {backend!r}. "
            "Set the environment variable KERAS_BACKEND=tensorflow before Keras is imported."
        )


# Asked first, because importing Keras with a backend that is not installed fails obscurely.
_require_tensorflow(os.environ.get("KERAS_BACKEND") or "tensorflow")
try:
    import keras
except ModuleNotFoundError as error:
    if error.name in ("jax", "torch", "openvino"):
        _require_tensorflow(error.name)
    raise
import tensorflow as tf  # noqa: E402

_require_tensorflow(keras.backend.backend())

_POINTS_PER_CALL = 2**14  # Larger batches fall out of the processor's cache.


class _Slot(tuple[Any, ...]):
    """Stands for an array of one shape and type among a kernel's arguments."""


def _describe(value: Any, arrays: list[Any]) -> Any:
    if isinstance(value, tuple):
        return (type(value), *(_describe(item, arrays) for item in value))
    if isinstance(value, np.ndarray | np.generic | tf.Tensor):
        arrays.append(value)
        return _Slot((tuple(value.shape), tf.as_dtype(value.dtype)))
    return value


def _rebuild(description: Any, tensors: Any) -> Any:
    if isinstance(description, _Slot):
        return next(tensors)
    if isinstance(description, tuple):
        kind, items = description[0], [_rebuild(item, tensors) for item in description[1:]]
        return tuple(items) if kind is tuple else kind(*items)
    return description


def _slots(description: Any) -> list[_Slot]:
    if isinstance(description, _Slot):
        return [description]
    if isinstance(description, tuple):
        return [slot for item in description[1:] for slot in _slots(item)]
    return []


@lru_cache(maxsize=128)
def _trace(kernel: Callable[..., Any], description: Any, xla: bool) -> Any:
    def flat(*tensors: Any) -> Any:
        return kernel(*_rebuild(description, iter(tensors)))

    specs = [tf.TensorSpec(*slot) for slot in _slots(description)]
    return tf.function(flat, jit_compile=xla, autograph=False).get_concrete_function(*specs)


def compiled(kernel: Callable[..., Any], xla: bool = True) -> Callable[..., Any]:
    """Compile a pure function, and share the result between all fits in the process.

    Arguments are arrays, tensors, (named) tuples of them, or hashable constants. A new shape or
    constant compiles again and new values do not, so a kernel takes its problem as arguments.
    """

    @wraps(kernel)
    def call(*args: Any) -> Any:
        arrays: list[Any] = []
        function = _trace(kernel, _describe(args, arrays), xla)
        return function(*(a if isinstance(a, tf.Tensor) else tf.constant(a) for a in arrays))

    return call


def batched(function: Callable[..., Any], points: int, *arrays: Array) -> Array:
    """Apply a compiled row-wise function to any number of rows, using two batch sizes only.

    `points` is the working size of one row. Batches are padded by repeating their last row.
    """
    large = 2 ** max(0, int(np.log2(_POINTS_PER_CALL / points)))
    large = min(large, 512)
    small = max(1, large // 16)
    n, start, parts = len(arrays[0]), 0, []
    while start < n:
        size = large if n - start > large // 2 else small
        rows = np.minimum(np.arange(start, start + size), n - 1)
        parts.append(np.asarray(function(*(a[rows] for a in arrays)))[: n - start])
        start += size
    return np.concatenate(parts)
