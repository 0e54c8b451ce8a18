"""Learn the spread of the training samples' coefficients, as a prior for new samples."""

import numpy as np
from scipy.stats import chi2

from skbipde._typing import Array
from skbipde.inference.linear import inverse, quadratic, times, whitener
from skbipde.inference.solution import Population, Solution


def learn_population(solution: Solution, metric: Array) -> Population | None:
    """Fit a Gaussian to the true coefficients, with the spread that noise adds taken out.

    There is none for a few samples, or for samples that may all share one answer: a prior with
    no width would override every new measurement. `metric` is that of a typical sample.
    """
    sound = ~(solution.failed | solution.unconverged | solution.misfit)
    n, k = int(sound.sum()), solution.coef.shape[1]
    if n < max(20, 5 * k):
        return None
    centre, basis = np.median(solution.coef[sound], axis=0), whitener(metric)
    unmix = np.linalg.inv(basis)
    information = basis.T @ solution.information[sound] @ basis
    place = (solution.coef[sound] - centre) @ unmix.T
    # Each sample's likelihood is exp(evidence·y − y·information·y / 2), whatever its bounds.
    evidence = times(information, place) + solution.gradient[sound] @ basis
    noise = inverse(information + 1e-6 * np.eye(k))
    common = inverse(information.sum(axis=0) + 1e-6 * np.eye(k)) @ evidence.sum(axis=0)
    if quadratic(noise, evidence - information @ common).sum() < chi2.isf(2e-4, (n - 1) * k):
        return None

    mean = place.mean(axis=0)
    typical = inverse(information.mean(axis=0) + np.eye(k)) + 1e-12 * np.eye(k)
    spread = np.cov(place.T).reshape(k, k) + typical
    for _ in range(150):  # Expectation-maximisation.
        precision = inverse(spread)
        blur = inverse(information + precision)
        likely = times(blur, evidence + precision @ mean)
        mean = likely.mean(axis=0)
        spread = (likely - mean).T @ (likely - mean) / (n - 1) + blur.mean(axis=0)
    # The spread is itself uncertain, and too narrow a prior does more harm than too wide a one.
    spread += 1.5 * np.sqrt(2 / n) * (spread + typical)

    # What training held fixed says nothing about how it varies, so it gets no prior.
    values, vectors = np.linalg.eigh(spread)
    vectors = unmix.T @ vectors[:, values > 1e-6]
    if not vectors.size:
        return None
    return Population(centre + basis @ mean, vectors / values[values > 1e-6] @ vectors.T)
