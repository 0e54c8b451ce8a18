"""An encoder as training and prediction use it: a pure function of its weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax

from skbipde._backend import batched, compiled, graph_key, keras, tf
from skbipde._typing import Array, Tensor

#: The names of the layers whose weights follow from the scalings, and are not saved.
DERIVED = ("centre", "detail_size")
_ROWS_AT_ONCE = 128  # More would wake the threads of the matrix product, for no gain.
_Function = Callable[[list[Array]], Array]


@dataclass(frozen=True)
class Network:
    """A model as a compile-time constant. Models with equal keys differ only in their weights."""

    model: Any = field(compare=False)
    key: Any
    #: Whether it is all dense layers of ours. Only those go to XLA, whose convolutions are slow on
    #: a CPU and which may lack a kernel for other people's layers.
    dense: bool

    @classmethod
    def keyed_by_graph(cls, model: Any) -> Self:
        """Wrap any model, so that a new one like it is not compiled again."""
        network = cls(model, None, dense=False)
        both = tf.function(
            lambda a, b, x: [network.apply(a, b, x, training) for training in (True, False)],
            autograph=False,
        )
        x = tf.TensorSpec((None, network.input_size), tf.float64)
        return cls(model, graph_key(both.get_concrete_function(*network.weights(), x)), dense=False)

    @property
    def input_size(self) -> int:
        """The number of values in a sample."""
        return int(np.prod(self.model.input_shape[1:]))

    def weights(self) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """Return the trainable and the other variables' values."""
        groups = self.model.trainable_variables, self.model.non_trainable_variables
        trainable, others = (tuple(tf.convert_to_tensor(v.value) for v in g) for g in groups)
        return trainable, others

    def assign(self, trainable: Any, others: Any) -> None:
        """Set the values that `weights` returns."""
        variables = self.model.trainable_variables + self.model.non_trainable_variables
        for variable, value in zip(variables, (*trainable, *others), strict=True):
            variable.assign(value)

    def saved(self) -> list[Any]:
        """Return the variables that a saved estimator holds, in order."""
        own = [layer for layer in self.model.layers if layer.name not in DERIVED]
        return [variable for layer in own for variable in layer.weights]

    def apply(self, trainable: Any, others: Any, x: Tensor, training: bool) -> tuple[Tensor, Any]:
        """Run the model on flat samples. Return the coefficients and the updated `others`."""
        x = tf.reshape(x, (-1, *self.model.input_shape[1:]))
        coef, others = self.model.stateless_call(
            list(trainable), list(others), x, training=training
        )
        return coef, tuple(others)

    def predict(self, data: Array) -> Array:
        """Return the outputs for complete, flat samples."""
        if self.dense:
            return self.after("flatten", data)
        run = partial(compiled(_predict, xla=False), self, *self.weights())
        return batched(run, max(1, data.shape[1] // 8), data)

    def after(self, name: str, x: Array) -> Array:
        """Run a dense network on from the output `x` of one layer.

        This is in NumPy, since entering TensorFlow takes longer than a thousand samples do.
        """
        first = next(i for i, step in enumerate(self._wiring) if step[0] == name)
        steps = [(bind(), sources) for _, bind, sources in self._wiring[first + 1 :]]
        parts = []
        with np.errstate(all="ignore"):
            for start in range(0, len(x), _ROWS_AT_ONCE):
                values = [x[start : start + _ROWS_AT_ONCE]] * (first + 1)
                for function, sources in steps:
                    values.append(function([values[i] for i in sources]))
                parts.append(values[-1])
        return np.concatenate(parts)

    @cached_property
    def _wiring(self) -> list[tuple[str, Callable[[], _Function], list[int]]]:
        """Each layer's name and binder, in order, with the places of the layers that feed it."""
        layers = self.model.layers
        place = {id(layer.output): i for i, layer in enumerate(layers)}
        return [
            (each.name, _binder(each), [place[id(x)] for x in keras.tree.flatten(each.input)])
            for each in layers
        ]


def _predict(network: Network, trainable: Any, others: Any, x: Tensor) -> Tensor:
    return network.apply(trainable, others, x, training=False)[0]


def _silu(x: Array) -> Array:
    below = np.exp(-x)
    below += 1
    return np.divide(x, below, out=below)


_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "linear": np.asarray,
    "silu": _silu,
    "tanh": np.tanh,
    "sigmoid": expit,
    "exponential": np.exp,
    "softmax": partial(softmax, axis=1),
}
_MERGES: dict[str, _Function] = {
    "Add": partial(reduce, np.add),
    "Multiply": partial(reduce, np.multiply),
    "Concatenate": np.hstack,
}


def _binder(layer: Any) -> Callable[[], _Function]:
    """Return what turns a layer, with whatever weights it has by then, into a NumPy function."""
    if not hasattr(layer, "activation"):
        return lambda: _MERGES[type(layer).__name__]
    activation = _ACTIVATIONS[layer.activation.__name__]
    if not layer.weights:
        return lambda: lambda x: activation(x[0])
    handles = [variable.value.handle for variable in (layer.kernel, layer.bias)]

    def dense(kernel: Array, bias: Array, x: list[Array]) -> Array:
        y = x[0] @ kernel
        y += bias
        return activation(y)

    # Reading through Keras would take most of a one-sample prediction.
    read = partial(tf.raw_ops.ReadVariableOp, dtype=tf.float64)
    return lambda: partial(dense, *(read(resource=handle).numpy() for handle in handles))
