"""What noise allows, and independent solutions, computed without skbipde's solvers."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import softmax
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def spectral_burgers(start, t, nu, gamma=1.0, reaction=None):
    """March periodic states on [-1, 1), with Fourier derivatives and SciPy's Runge-Kutta."""
    k = np.pi * np.arange(start.shape[-1] // 2 + 1)

    def rate(_, flat):
        u = flat.reshape(start.shape)
        change = np.fft.irfft(-nu * k**2 * np.fft.rfft(u) - 0.5j * gamma * k * np.fft.rfft(u * u))
        return (change + (reaction(u) if reaction else 0)).ravel()

    result = solve_ivp(rate, t[[0, -1]], start.ravel(), "DOP853", t, rtol=1e-11, atol=1e-12)
    return result.y.T.reshape(len(t), *start.shape)


def posterior_mean(X, library, noise):
    """The Bayes estimate, by quadrature over a dense sample of the prior."""
    X, U = X.reshape(len(X), -1), library.data.reshape(len(library.data), -1)
    return softmax((X @ U.T - (U**2).sum(axis=1) / 2) / noise**2, axis=1) @ library.target


def cramer_rao(x, t, nu, noise):
    """The least relative error in ν, when the start state's first four sine waves are unknown."""
    grid = np.linspace(-1, 1, 256, endpoint=False)
    start, step = -np.sin(np.pi * grid), 1e-6
    runs = spectral_burgers(start + step * np.sin(np.pi * np.outer(range(5), grid)), t, nu)
    thicker = spectral_burgers(start, t, nu * (1 + 1e-4))
    columns = [(thicker - runs[:, 0]) / 1e-4, *np.moveaxis(runs[:, 1:] - runs[:, :1], 1, 0) / step]
    waves = np.exp(1j * np.pi * np.outer(np.arange(129), x + 1))
    J = np.array([(np.fft.rfft(column) @ waves).real.ravel() / 128 for column in columns])
    return noise * np.sqrt(np.linalg.inv(J @ J.T)[0, 0])


def supervised(X, y, noise, X_new):
    """Predict with a network that is given the labels, and a hundred noisy copies of each input."""
    X = np.repeat(X.reshape(len(X), -1), 100, axis=0)
    X = X + noise * np.random.default_rng(0).normal(size=X.shape)
    network = MLPRegressor(hidden_layer_sizes=(64, 64), early_stopping=True, random_state=0)
    model = TransformedTargetRegressor(
        make_pipeline(PCA(8, whiten=True), network), transformer=StandardScaler()
    )
    return model.fit(X, np.repeat(y, 100)).predict(X_new.reshape(len(X_new), -1))
