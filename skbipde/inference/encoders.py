"""Networks that map a sample to its coefficients, built from standard Keras layers only."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from skbipde._backend import batched, compiled, keras, tf
from skbipde._typing import Array, Tensor
from skbipde.inference.features import Features

_WIDTH = 64


@dataclass(frozen=True)
class Scaling:
    """Turns a network's order-one outputs into coefficients: centre + output @ mixing.

    The result is the logarithm of each coefficient that `logged` marks.
    """

    centre: Array
    mixing: Array
    logged: Array

    @classmethod
    def learn(cls, coef: Array, lower: Array, scale: Array) -> Self:
        """Match the spread of `coef`, or a millionth of `scale` where it has none."""
        logged = (lower >= 0) & (coef > 0).all(axis=0) & (coef.max(axis=0) > 30 * coef.min(axis=0))
        values = np.where(logged, np.log(np.where(logged, coef, 1)), coef)
        size = values.std(axis=0) + 1e-6 * np.where(logged, 1, scale)
        centred = (values - values.mean(axis=0)) / size
        strength, axes = np.linalg.eigh(centred.T @ centred / len(coef))
        return cls(values.mean(axis=0), axes * np.sqrt(strength.clip(1e-4)) @ axes.T * size, logged)


@dataclass(frozen=True)
class Network:
    """A model as a compile-time constant. Models with equal keys differ only in their weights."""

    model: Any = field(compare=False)
    key: Any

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

    def apply(self, trainable: Any, others: Any, x: Tensor, training: bool) -> tuple[Tensor, Any]:
        """Run the model on flat samples. Return the coefficients and the updated `others`."""
        x = tf.reshape(x, (-1, *self.model.input_shape[1:]))
        coef, others = self.model.stateless_call(
            list(trainable), list(others), x, training=training
        )
        return coef, tuple(others)

    def predict(self, data: Array) -> Array:
        """Return the coefficients of complete, flat samples."""
        weights = self.weights()
        return batched(lambda x: _predict(self, *weights, x), max(1, data.shape[1] // 8), data)


@compiled
def _predict(network: Network, trainable: Any, others: Any, x: Tensor) -> Tensor:
    return network.apply(trainable, others, x, training=False)[0]


def build_network(
    factory: Callable[..., Any] | None,
    shape: tuple[int, ...],
    features: Features,
    scaling: Scaling,
    rng: np.random.Generator,
) -> Network:
    """Build an encoder that takes samples of `shape` and gives coefficients, in the user's units.

    Between the fixed scalings is the default network, or ``factory(shape, n_outputs)``.
    """
    k = len(scaling.centre)
    inputs = keras.Input(shape, dtype="float64", name="sample")
    flat = keras.layers.Flatten(dtype="float64", name="flatten")(inputs)
    if factory is None:
        whitening = features.whitening
        x = _fixed("whiten", flat, whitening, -features.mean @ whitening)
        outputs = _default(x, k, rng)
        key: Any = (shape, whitening.shape[1], tuple(scaling.logged))
    else:
        size = np.sqrt((features.spread**2).sum() / len(features.mean) + features.floor**2)
        x = keras.layers.Rescaling(
            1 / size,
            (-features.mean / size).reshape(shape).tolist(),
            dtype="float64",
            name="centre",
        )(inputs)
        outputs = _from_factory(factory, shape, k, int(rng.integers(2**31)))(x)
        key = object()
    coef = _fixed("scale", outputs, scaling.mixing, scaling.centre)
    if scaling.logged.any():
        logs = _fixed("logs", coef, np.diag(scaling.logged * 1.0), np.zeros(k))
        grown = keras.layers.Activation("exponential", dtype="float64", name="exp")(logs)
        plain = _fixed("plain", coef, np.diag(~scaling.logged * 1.0), ~scaling.logged * 0.0)
        chosen = _fixed("chosen", grown, np.diag(scaling.logged * 1.0), np.zeros(k))
        coef = keras.layers.Add(dtype="float64", name="coef")([plain, chosen])
    return Network(keras.Model(inputs, coef, dtype="float64", name="encoder"), key)


def _fixed(name: str, x: Tensor, kernel: Array, bias: Array) -> Tensor:
    layer = keras.layers.Dense(
        len(bias), kernel_initializer="zeros", trainable=False, dtype="float64", name=name
    )
    x = layer(x)
    layer.set_weights([kernel, bias])
    return x


def _default(x: Tensor, k: int, rng: np.random.Generator) -> Tensor:
    """A linear map, which is most of the answer on whitened input, plus a smooth correction."""

    def dense(name: str, x: Tensor, width: int, gain: float, activation: str | None = None) -> Any:
        layer = keras.layers.Dense(
            width, activation, kernel_initializer="zeros", dtype="float64", name=name
        )
        y = layer(x)
        layer.kernel.assign(rng.normal(0, gain / np.sqrt(x.shape[1]), layer.kernel.shape))
        return y

    hidden = dense("hidden_2", dense("hidden_1", x, _WIDTH, 0.7, "silu"), _WIDTH, 1, "silu")
    parts = [dense("linear", x, k, 0.01), dense("correction", hidden, k, 0.01)]
    return keras.layers.Add(dtype="float64", name="sum")(parts)


def _from_factory(factory: Callable[..., Any], shape: tuple[int, ...], k: int, seed: int) -> Any:
    # Keras seeds an unseeded initializer from Python's generator, which is lent here and put back.
    state = random.getstate()
    random.seed(seed)
    try:
        model = factory(shape, k)
        if not isinstance(model, keras.Model):
            raise TypeError(
                f"encoder(input_shape, n_outputs) returned {type(model).__name__}. It must "
                "return a new keras.Model."
            )
        got = tuple(model(np.zeros((1, *shape))).shape[1:])
    finally:
        random.setstate(state)
    if got != (k,):
        raise ValueError(
            f"The encoder gives outputs of shape {got}, but there are {k} coefficient(s). End the "
            "model with Dense(n_outputs) on a flat input."
        )
    return model
