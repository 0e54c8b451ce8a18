"""What the encoder trains on.

Clean samples that the coarse solver reproduces are their own targets. Any others would bias the
encoder: marching a noisy or unresolved snapshot forward rewards too much diffusion. Their targets
are the decoder's own output at the surveyed coefficients, and their inputs get fresh noise.
"""

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.encoders import Network
from skbipde.inference.features import Features
from skbipde.inference.interface import InverseProblem
from skbipde.inference.linear import quadratic, times
from skbipde.inference.solution import Solution
from skbipde.inference.survey import Survey
from skbipde.inference.training import Batch, Objective


class Lessons:
    """For each row, an input for the encoder and a state to cut exercises from."""

    def __init__(
        self, problem: InverseProblem, data: Array, survey: Survey, rng: np.random.Generator
    ) -> None:
        rows, known = survey.sound()
        self.problem, self.rng, self.coef = problem, rng, known.coef
        self.inputs = self.states = data
        self.gaps = None
        # A solver that the encoder tunes must be held to the true solution, not to its own.
        self.own_targets = not survey.direct and not problem.n_tuning
        # What remains in samples that the model misses is not noise to train against.
        noisy = np.median(known.relative_misfit) > 1e-6 and known.misfit.mean() < 0.5
        noisy, noise = noisy and not survey.direct, survey.settings.noise
        self.noise = noise.level if noisy or noise.stated else 0.0
        if survey.direct:
            return
        data, surveyor = data[rows], problem.surveyor()
        drawn = _posterior_draw(surveyor, data, known, rng) if survey.settings.population else known
        self.coef, self.gaps = drawn.coef, np.isnan(data)
        self.states = drawn.rowwise(surveyor.states, data)
        genuine = (known.misfit & (not noisy)) | (known.relative_misfit < 1e-6)
        self.inputs = np.where(
            genuine[:, None] & ~self.gaps, data, drawn.rowwise(surveyor.solve, data)
        )

    def examples(self) -> Array:
        """Return enough clean inputs to learn their principal components from."""
        count = max(64, min(2048, int(2e7 / self.inputs.shape[1])))
        return self.inputs[self.rng.permutation(len(self.inputs))[:count]]

    def draw(self, rows: Array, features: Features) -> Batch:
        """Return a batch, with fresh noise and fresh exercises."""
        inputs = self.inputs[rows]
        if self.noise:
            inputs = inputs + self.noise * self.rng.standard_normal(inputs.shape)
        if self.gaps is not None:
            inputs = features.fill(np.where(self.gaps[rows], np.nan, inputs))
        conditions, target = self.problem.exercises(self.states[rows], self.rng)
        if self.own_targets:
            target = self.problem.trainer().solve(self.coef[rows], *conditions)
        return Batch(inputs, conditions, target)

    def objective(self, loss: str, network: Network, features: Features) -> Objective:
        """Return the loss, scaled to be about 1 for the untrained `network`."""
        problem, decoder = self.problem, self.problem.trainer()
        batch = self.draw(np.arange(32) % len(self.inputs), features)
        free = np.full(problem.n_tuning, np.inf)
        lower, upper = np.r_[problem.lower, -free], np.r_[problem.upper, free]
        u = decoder.solve(network.predict(batch.inputs).clip(lower, upper), *batch.conditions)
        size = batch.target.std(axis=1)
        faintest = 1e-4 * np.median(residuals.amplitude(batch.target))
        error = (u - batch.target) / size.clip(faintest)[:, None]
        unit = max(residuals.rms(error.reshape(1, -1))[0], 1e-9) if np.isfinite(u).any() else 1.0
        constants = (tf.constant(value, tf.float64) for value in (unit, faintest, lower, upper))
        return Objective(decoder.kernel, decoder.xla, decoder.operators, loss, *constants)


def _posterior_draw(
    problem: InverseProblem, data: Array, known: Solution, rng: np.random.Generator
) -> Solution:
    """Scatter the estimates by their uncertainty: means huddle, and draws spread as truth does."""
    values, vectors = np.linalg.eigh(known.covariance)
    jump = times(vectors, np.sqrt(values.clip(0)) * rng.standard_normal(values.shape))
    modest = quadratic(problem.metric(known.coef, data), jump) < 1
    drawn = known[:]
    drawn.coef = (known.coef + jump * modest[:, None]).clip(problem.lower, problem.upper)
    lost = np.isnan(drawn.rowwise(problem.solve, data)).any(axis=1)
    drawn.coef[lost] = known.coef[lost]
    return drawn
