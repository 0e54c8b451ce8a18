"""The recipe of Pakravan et al. for their 2D problem: a dense solve, their encoder, plain Adam.

They train for 300 epochs on 900 samples. They state batches of 100 for their 1D problem only.
"""

import time

import keras
import numpy as np
import tensorflow as tf

from peers.banded import Plate

EPOCHS, BATCH = 300, 100


class DenseSolve(keras.layers.Layer):
    """Assemble the five-point matrix in full, and call `tf.linalg.solve`."""

    def __init__(self, params, **kwargs):
        super().__init__(**kwargs)
        plate = Plate(params)
        # The system is affine in the coefficients, so its parts are assembled once.
        fields = [np.full_like(plate.rim, plate.offset), *plate.basis]
        matrices, loads = zip(*(_system(D, plate.rim) for D in fields), strict=True)
        self.matrices, self.loads, self.load, self.rim = (
            tf.constant(np.array(each), self.compute_dtype)
            for each in (matrices, loads, plate.load.ravel(), plate.rim)
        )

    def call(self, coef):
        weights, m = tf.pad(coef, [(0, 0), (1, 0)], constant_values=1), len(self.rim) - 2
        load = (self.load + weights @ self.loads)[..., None]
        inner = tf.linalg.solve(tf.tensordot(weights, self.matrices, 1), load)
        return self.rim + tf.pad(tf.reshape(inner, (-1, m, m)), [(0, 0), (1, 1), (1, 1)])


def _system(D, rim):
    index, size = np.arange(D.size).reshape(D.shape), D.size
    full, D = np.zeros((size, size)), D.ravel()
    for a, b in [(index[1:], index[:-1]), (index[:, 1:], index[:, :-1])]:
        full[a, b] = full[b, a] = -(D[a] + D[b]) / 2
    full -= np.diag(full.sum(axis=1))
    inner = index[1:-1, 1:-1].ravel()
    return full[np.ix_(inner, inner)], -full[inner] @ rim.ravel()


def epoch_seconds(params, X, epochs):
    """Train in single precision, as Keras does by default. Return each epoch's time."""
    layers, marks = keras.layers, [time.perf_counter()]
    model = keras.Sequential(
        [
            keras.Input(X.shape[1:]),
            layers.Reshape((*X.shape[1:], 1)),
            layers.Conv2D(32, 2, padding="same", activation="relu"),
            layers.Conv2D(64, 2, padding="same", activation="relu"),
            layers.AveragePooling2D(2),
            layers.Flatten(),
            layers.Dense(128, "relu"),
            layers.Dense(2, "sigmoid"),
            DenseSolve(params),
        ]
    )
    model.compile("adam", "mse", jit_compile=False)
    clock = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: marks.append(time.perf_counter())
    )
    model.fit(X, X, batch_size=BATCH, epochs=epochs, callbacks=[clock], verbose=0)
    return np.diff(marks)
