"""Answers that skbipde's solvers had no part in."""

import numpy as np


def observed_order(errors):
    """The order of accuracy shown by errors on grids that double in resolution."""
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)


def travelling_front(x, t, nu=0.1):
    """An exact solution of Burgers' equation whose boundary values change in time."""
    return 0.5 - 0.7 * np.tanh(0.7 * (x - 0.5 * np.asarray(t)[:, None] - 0.6) / (2 * nu))


def central_difference(function, x, direction, step=1e-6):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)
