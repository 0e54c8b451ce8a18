"""A network trained on simulated labels, by scikit-learn alone.

It gets what the label-free encoder does not: the true range of the coefficients. Whitened principal
components and L-BFGS suit so small a problem far better than the defaults do.
"""

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from peers.banded import Plate


def train(params, n_samples):
    """Simulate labelled samples, and return a fitted model of flat ones."""
    plate, labels = Plate(params), np.random.default_rng(0).uniform(0.25, 0.75, (n_samples, 2))
    X = np.array([plate.solve(coef)[0].ravel() for coef in labels])
    network = MLPRegressor(
        hidden_layer_sizes=(64, 64),
        activation="tanh",
        solver="lbfgs",
        max_iter=500,
        tol=0,
        random_state=0,
    )
    pipeline = make_pipeline(PCA(5, whiten=True, random_state=0), network)
    return TransformedTargetRegressor(pipeline, transformer=StandardScaler()).fit(X, labels)
