"""Answers that skbipde's solvers had no part in."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import softmax


def observed_order(errors):
    """The order of accuracy shown by errors on grids that double in resolution."""
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)


def travelling_front(x, t, nu=0.1):
    """An exact solution of Burgers' equation whose boundary values change in time."""
    return 0.5 - 0.7 * np.tanh(0.7 * (x - 0.5 * np.asarray(t)[:, None] - 0.6) / (2 * nu))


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


def cramer_rao(x, t, nu, noise, modes=8):
    """The least relative error in ν, when a start state of `modes` sine waves is unknown too."""
    grid = np.linspace(-1, 1, 256, endpoint=False)
    start, step = -np.sin(np.pi * grid), 1e-6
    # Waves of odd order are not periodic on [-1, 1). By symmetry they do not affect the bound.
    nudged = start + step * np.sin(np.pi * np.outer(np.arange(modes // 2 + 1), grid))
    runs = spectral_burgers(nudged, t, nu)
    thicker = spectral_burgers(start, t, nu * (1 + 1e-4))
    columns = [(thicker - runs[:, 0]) / 1e-4, *np.moveaxis(runs[:, 1:] - runs[:, :1], 1, 0) / step]
    waves = np.exp(1j * np.pi * np.outer(np.arange(129), x + 1))
    J = np.array([(np.fft.rfft(column) @ waves).real.ravel() / 128 for column in columns])
    return noise * np.sqrt(np.linalg.inv(J @ J.T)[0, 0])


def central_difference(function, x, direction, step=1e-6):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)
