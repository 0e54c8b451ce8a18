"""What the encoder trains on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.curves import with_sketch
from skbipde.inference.features import Features
from skbipde.inference.imagination import imagine
from skbipde.inference.interface import InverseProblem
from skbipde.inference.linear import quadratic, times
from skbipde.inference.network import Network
from skbipde.inference.samples import Rows, blocks
from skbipde.inference.solution import Solution
from skbipde.inference.survey import Survey
from skbipde.inference.training import Batch, Objective

_VALUES = 2**21  # The most that is held of a large training set.


class Lessons(ABC):
    """For each row, an input for the encoder and a solution for the decoder to match."""

    #: The standard deviation of the noise to add to the inputs.
    noise: float
    inputs: Rows

    def __init__(self, problem: InverseProblem, survey: Survey, rng: np.random.Generator) -> None:
        self.problem, self.rng, self.coef = problem, rng, survey.sound()[1].coef
        self.decoder = problem.trainer()

    @abstractmethod
    def _exercises(self, rows: Array) -> tuple[tuple[Array, ...], Array]:
        """Return the conditions for the decoder's kernel, and the output to match, or NaN."""

    def _gaps(self, rows: Array) -> Array:
        return np.isnan(self.inputs[rows])

    def examples(self) -> Array:
        """Return enough complete inputs to learn their principal components from."""
        count = max(64, min(2048, int(_VALUES / self.inputs.shape[1])))
        return self.inputs[self.rng.permutation(len(self.inputs))[:count]]

    def draw(self, rows: Array, features: Features) -> Batch:
        """Return a batch, with fresh noise and fresh exercises."""
        inputs = self.inputs[rows]
        if self.noise:
            inputs = inputs + self.noise * self.rng.standard_normal(inputs.shape)
        if (gaps := self._gaps(rows)).any():
            inputs = features.fill(np.where(gaps, np.nan, inputs))
        return Batch(
            inputs, *self._exercises(rows), self.coef[rows] if self.problem.imagines else None
        )

    def objective(self, loss: str, network: Network, features: Features) -> Objective:
        """Return the loss, scaled to be about 1 for the untrained `network`."""
        problem, decoder = self.problem, self.decoder
        batch = self.draw(np.arange(min(32, 4 * len(self.inputs))) % len(self.inputs), features)
        free = np.full(problem.n_tuning, np.inf)
        lower, upper = np.r_[problem.lower, -free], np.r_[problem.upper, free]
        u = decoder.solve(network.predict(batch.inputs).clip(lower, upper), *batch.conditions)
        size = residuals.amplitude(batch.target)
        faintest = 1e-4 * np.median(size)
        error = (u - batch.target) / size.clip(faintest)[:, None]
        unit = max(residuals.rms(error.reshape(1, -1))[0], 1e-9) if np.isfinite(u).any() else 1.0
        emphasis = 1 / (self.coef.std(axis=0) + 1e-3 * np.abs(self.coef).mean(axis=0) + 1e-300)
        values = unit, faintest, lower, upper, emphasis
        constants = (tf.constant(value, tf.float64) for value in values)
        return Objective(decoder.kernel, decoder.xla, decoder.operators, loss, *constants)


class SurveyedLessons(Lessons):
    """Exercises cut from whole solutions.

    Clean samples that the coarse solver reproduces are their own targets. Any others would bias
    the encoder: marching a noisy or unresolved snapshot forward rewards too much diffusion. Their
    targets are the decoder's own output at the surveyed coefficients, and their inputs get fresh
    noise. With `enlarge`, the solver makes further samples like them.
    """

    def __init__(
        self,
        problem: InverseProblem,
        samples: Rows,
        survey: Survey,
        rng: np.random.Generator,
        enlarge: bool,
    ) -> None:
        super().__init__(problem, survey, rng)
        rows, known = survey.sound()
        self.inputs = samples
        self._states: Callable[[], Rows] = lambda: samples
        self.gaps = np.zeros((len(samples), 1), bool)
        # A solver that the encoder tunes must be held to the true solution, not to its own.
        self.own_targets = not survey.direct and not problem.n_tuning
        # What remains in samples that the model misses is not noise to train against.
        noisy = np.median(known.relative_misfit) > 1e-6 and known.misfit.mean() < 0.5
        noisy, noise = noisy and not survey.direct, survey.settings.noise
        self.noise = noise.level if noisy or noise.stated else 0.0
        if survey.direct:
            return
        data, surveyor = samples[rows], problem.surveyor()
        drawn = _posterior_draw(surveyor, data, known, rng) if survey.settings.population else known
        genuine = (known.misfit & (not noisy)) | (known.relative_misfit < 1e-6)
        if enlarge:
            more, imagined = imagine(problem, data, drawn, rng)
            data, drawn = np.r_[data, more], Solution.join([drawn, imagined])
            genuine = np.pad(genuine, (0, len(more)))
        states = cache(partial(drawn.rowwise, surveyor.states, data))
        solved = states() if surveyor.on_grid else drawn.rowwise(surveyor.solve, data)
        inputs = np.where(genuine[:, None] & ~np.isnan(data), data, solved[:, -data.shape[1] :])
        kept = np.isfinite(inputs).all(axis=1)
        self.inputs, self.coef, self.gaps = inputs[kept], drawn.coef[kept], np.isnan(data[kept])
        self._states = cache(lambda: states()[kept])

    def _gaps(self, rows: Array) -> Array:
        return self.gaps[rows]

    def _exercises(self, rows: Array) -> tuple[tuple[Array, ...], Array]:
        conditions, target = self.problem.exercises(self._states()[rows], self.rng)
        if self.own_targets:
            target = self.decoder.solve(self.coef[rows], *conditions)
        return conditions, target


class FieldLessons(Lessons):
    """Every sample as its own target, for a rich field, of which few samples can be surveyed."""

    def __init__(
        self, problem: InverseProblem, data: Rows, survey: Survey, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, survey, rng)
        self.inputs, self.decoder, noise = data, problem.decoder(0), survey.settings.noise
        own = np.median(survey.sound()[1].rms)
        self.noise = np.sqrt(max(noise.level**2 - own**2, 0)) if noise.stated else 0.0
        self.conditions = None
        if len(data) * self.decoder.n_conditions <= 4 * _VALUES:
            self.conditions = np.concatenate([self._sketch(data[rows]) for rows in blocks(data)])

    def _sketch(self, data: Array) -> Array:
        """Return the side conditions that the measurements on the sides suggest."""
        theta = with_sketch(self.problem, data, np.zeros((len(data), len(self.problem.names))))
        return self.problem.conditions(theta, data, 0)

    def examples(self) -> Array:
        """Return inputs whose gaps hold the mean of the others."""
        examples = super().examples()
        mean = np.nansum(examples, axis=0) / np.isfinite(examples).sum(axis=0).clip(1)
        return np.where(np.isnan(examples), mean, examples)

    def _exercises(self, rows: Array) -> tuple[tuple[Array, ...], Array]:
        data = self.inputs[rows]
        conditions = self._sketch(data) if self.conditions is None else self.conditions[rows]
        return (conditions,), np.where(self.problem.informative(False), data, np.nan)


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
