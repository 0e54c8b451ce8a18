"""Measurement noise for generated data."""

from numbers import Real

import numpy as np
from sklearn.utils import check_scalar

from skbipde._typing import Array


def add_noise(u: Array, noise: float, rng: np.random.Generator) -> Array:
    """Add independent Gaussian noise of standard deviation `noise`."""
    check_scalar(noise, "noise", Real, min_val=0)
    return u + noise * rng.standard_normal(u.shape)
