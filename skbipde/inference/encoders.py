"""Networks that map a sample to its coefficients, built from standard Keras layers only."""

import random
from collections.abc import Callable
from threading import RLock
from typing import Any

import numpy as np

from skbipde._backend import keras
from skbipde._typing import Array, Tensor
from skbipde.inference.features import Features
from skbipde.inference.field_encoder import detail
from skbipde.inference.network import Network
from skbipde.inference.paper_encoders import PAPER_ENCODERS
from skbipde.inference.scaling import Scaling

_WIDTH = 64
_LENDING = RLock()


def build_network(
    choice: Any,
    problem: Any,
    features: Features,
    scaling: Scaling,
    rng: np.random.Generator,
) -> Network:
    """Build an encoder from samples to coefficients and any tuning, both in the user's units.

    `choice` is "auto", the name of one of the paper's encoders, or a factory.
    """
    k, shape, extra = len(scaling.mixing), problem.shape, problem.n_tuning
    inputs = keras.Input(shape, dtype="float64", name="sample")
    flat = keras.layers.Flatten(dtype="float64", name="flatten")(inputs)
    if choice == "auto":
        whitening = features.whitening
        x = fixed_dense("whiten", flat, whitening, -features.mean @ whitening)
        outputs = _default("coef", x, features.rank, k, rng)
        if extra:
            # Tuning has a network of its own, since its far larger gradients would drown the rest.
            # Its input is confined to what training covered: a strange sample still needs a solver.
            eye, zero = np.eye(whitening.shape[1]), np.zeros(whitening.shape[1])
            x = fixed_dense("confine", x, eye / 2, zero, "tanh")
            real = features.spread**2 / (features.spread**2 + features.floor**2)
            x = fixed_dense("trust", x, 2 * eye * real, zero)
            tuning = _default("tuning", x, features.rank, extra, rng)
        key: Any = (type(problem), shape, extra, whitening.shape[1], k, scaling.logged.tobytes())
    else:
        both = _chosen(choice, flat, shape, features, k + extra, int(rng.integers(2**31)))
        outputs, key = fixed_dense("coef", both, np.eye(k + extra, k), np.zeros(k)), None
        if extra:
            tuning = fixed_dense("tuning", both, np.eye(k + extra, extra, -k), np.zeros(extra))
    coef = fixed_dense("scale", outputs, scaling.mixing, scaling.centre)
    if features.patches is not None:
        fine = detail(flat, problem.canvas, features.patches, rng)
        fine = _rescaled("detail_size", fine, scaling.detail, 0.0)
        coef, key = keras.layers.Add(dtype="float64", name="field")([coef, fine]), None
    if problem.canvas and scaling.logged.all():
        coef = keras.layers.Activation("exponential", dtype="float64", name="exp")(coef)
    elif scaling.logged.any():
        logged, zero = np.diag(scaling.logged * 1.0), np.zeros(k)
        grown = fixed_dense("exp", coef, logged, zero, "exponential")
        parts = [
            fixed_dense("grown", grown, logged, zero),
            fixed_dense("plain", coef, np.eye(k) - logged, zero),
        ]
        coef = keras.layers.Add(dtype="float64", name="unlogged")(parts)
    if extra:
        coef = keras.layers.Concatenate(dtype="float64", name="outputs")(
            [coef, problem.tuning(tuning)]
        )
    model = keras.Model(inputs, coef, dtype="float64", name="encoder")
    return Network(model, key, dense=True) if key else Network.keyed_by_graph(model)


def fixed_dense(name: str, x: Tensor, kernel: Array, bias: Array, activation: Any = None) -> Tensor:
    """Apply a float64 dense layer whose weights do not train."""
    layer = keras.layers.Dense(
        len(bias),
        activation,
        kernel_initializer="zeros",
        trainable=False,
        dtype="float64",
        name=name,
    )
    x = layer(x)
    layer.set_weights([kernel, bias])
    return x


def _rescaled(name: str, x: Tensor, scale: float, offset: Any) -> Tensor:
    """Scale and shift flat rows. As constants, these values would compile anew for each fit."""
    size, options = x.shape[1], {"trainable": False, "kernel_initializer": "zeros"}
    layer = keras.layers.EinsumDense(
        "na,a->na", size, bias_axes="a", dtype="float64", name=name, **options
    )
    x = layer(x)
    layer.set_weights([np.full(size, scale), np.broadcast_to(offset, size)])
    return x


def _default(prefix: str, x: Tensor, rank: int, k: int, rng: np.random.Generator) -> Tensor:
    """A linear map, which is most of the answer on whitened input, plus a smooth correction.

    Only the first `rank` columns of `x` are not zero.
    """
    inputs = x

    def dense(name: str, x: Tensor, width: int, gain: float, activation: str | None = None) -> Any:
        layer = keras.layers.Dense(
            width, activation, kernel_initializer="zeros", dtype="float64", name=f"{prefix}_{name}"
        )
        y = layer(x)
        used = rank if x is inputs else x.shape[1]
        kernel = rng.normal(0, gain / np.sqrt(used), (used, width))
        layer.kernel.assign(np.pad(kernel, ((0, x.shape[1] - used), (0, 0))))
        if activation:  # Or a lone sample, which is centred to zero, would leave the layer idle.
            layer.bias.assign(rng.normal(0, 0.5, width))
        return y

    hidden = dense("hidden_2", dense("hidden_1", x, _WIDTH, 0.7, "silu"), _WIDTH, 1, "silu")
    parts = [dense("linear", x, k, 0.01), dense("correction", hidden, k, 0.01)]
    return keras.layers.Add(dtype="float64", name=f"{prefix}_sum")(parts)


def _chosen(
    choice: Any, flat: Tensor, shape: tuple[int, ...], features: Features, width: int, seed: int
) -> Tensor:
    """Apply a factory's or the paper's model, between scalings that make it fit any units."""
    mean = features.mean
    variance = (features.spread**2).sum() / len(mean) + features.floor**2
    if not callable(choice):  # As in the paper, these see the whole sample and not its departure.
        variance, mean = variance + mean.var(), np.full_like(mean, mean.mean())
    x = _rescaled("centre", flat, variance**-0.5, -mean / np.sqrt(variance))
    x = keras.layers.Reshape(shape, dtype="float64", name="unflatten")(x)
    if callable(choice):
        return _from_factory(choice, shape, width, seed)(x)
    x = _from_factory(PAPER_ENCODERS[choice], shape, width, seed)(x)
    return keras.layers.Rescaling(4, -2, dtype="float64", name="span")(x)


def check_choice(choice: Any) -> None:
    """Refuse what `build_network` cannot build."""
    named = isinstance(choice, str) and (choice == "auto" or choice in PAPER_ENCODERS)
    if not named and (not callable(choice) or isinstance(choice, keras.Layer)):
        raise ValueError(
            f'encoder must be "auto", one of {list(PAPER_ENCODERS)}, or a function '
            f"(input_shape, n_outputs) that returns a new Keras model, but got {choice!r:.60}."
        )


def _from_factory(factory: Callable[..., Any], shape: tuple[int, ...], k: int, seed: int) -> Any:
    # Keras seeds an unseeded initializer from Python's generator, which is lent here and put back.
    with _LENDING:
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
