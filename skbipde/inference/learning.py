"""What `fit` does: survey the samples, then train an encoder through the solver.

A survey inverts some samples with no encoder. It gives the noise level, the solver's resolution
and the range of the coefficients, in whatever units they have.

Clean samples that the coarse solver reproduces are their own targets. Any others would bias the
encoder: marching a noisy or unresolved snapshot forward rewards too much diffusion. Their targets
are the decoder's own output at the surveyed coefficients, and their inputs get fresh noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skbipde._backend import tf
from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.encoders import Network, Scaling, build_network
from skbipde.inference.features import Features
from skbipde.inference.interface import InverseProblem
from skbipde.inference.linear import diagonal, quadratic, times
from skbipde.inference.noise import NoiseModel, pooled
from skbipde.inference.population import learn_population
from skbipde.inference.refinement import invert
from skbipde.inference.solution import Settings, Solution
from skbipde.inference.training import Batch, Objective, Schedule, train

_FIRST_SURVEY, _FULL_SURVEY = 96, 1024
_SURVEY_VALUES = 8e6  # Long runs are surveyed in smaller numbers.


@dataclass(frozen=True)
class Recipe:
    """The user's choices for training."""

    factory: Callable[..., Any] | None
    noise: float | None
    loss: str
    validation_fraction: float
    schedule: Schedule


@dataclass
class Learned:
    """Everything that `fit` finds out."""

    network: Network
    features: Features
    scaling: Scaling
    settings: Settings
    history: dict[str, list[float]]
    #: The encoder's typical relative error where that is large beside the spread, or else 0.
    shortfall: float


def learn(
    problem: InverseProblem,
    data: Array,
    shape: tuple[int, ...],
    recipe: Recipe,
    rng: np.random.Generator,
    previous: Learned | None,
) -> tuple[Learned, Array, Solution]:
    """Train an encoder, or go on from `previous`. Also return the surveyed rows and solutions."""
    rows, survey, settings, direct = _survey(problem, data, recipe, rng)
    good = ~survey.failed
    lessons = _Lessons(problem, data, rows[good], survey[good], settings, direct, rng)
    metric = problem.metric(survey.coef[good], data[rows[good]])
    if previous is None:
        features = Features.learn(lessons.examples(), lessons.noise, rng)
        scale = np.median(diagonal(metric) ** -0.5, axis=0)
        scaling = Scaling.learn(lessons.coef, problem.lower, scale)
    else:
        features, scaling = previous.features, previous.scaling
    network = build_network(recipe.factory, shape, features, scaling, rng)
    if previous is not None:
        network.model.set_weights(previous.network.model.get_weights())

    order = rng.permutation(len(lessons.inputs))
    held = order[: int(recipe.validation_fraction * len(order))]
    draw = partial(lessons.draw, features=features)
    # Several noisy copies of each held-out sample steady the validation loss.
    repeats = -(-512 // len(held)) if lessons.noise and len(held) else 1
    checks = np.tile(held[:1024], repeats)
    size = min(len(checks), 128)
    parts = np.resize(checks, (len(checks) // max(size, 1), size))
    schedule = recipe.schedule
    variety = quadratic(metric, lessons.coef - lessons.coef.mean(axis=0)).mean()
    if schedule.epochs == "auto" and variety < 1e-8 and recipe.factory is None and not previous:
        schedule = replace(schedule, epochs=1)  # The encoder starts at the one answer there is.
    objective = lessons.objective(recipe.loss)
    validation = [draw(part) for part in parts]
    history = train(network, objective, draw, order[len(held) :], validation, schedule, rng)
    if previous is not None:
        history = {name: previous.history[name] + values for name, values in history.items()}

    proposed = network.predict(features.fill(data[rows[good]]))
    error = np.median(quadratic(metric, np.nan_to_num(proposed - survey.coef[good], nan=1e100)))
    blur = np.median(np.einsum("nij,nij->n", metric, survey.covariance[good]))
    if settings.noise.stated and direct:
        blur = variety  # Trained for noise that these samples lack, it rightly shrinks them.
    shortfall = float(np.sqrt(error)) if error > max(0.05 * variety + 2 * blur, 1e-4) else 0.0
    return Learned(network, features, scaling, settings, history, shortfall), rows, survey


def _survey(
    problem: InverseProblem, data: Array, recipe: Recipe, rng: np.random.Generator
) -> tuple[Array, Solution, Settings, bool]:
    """Invert some samples. Also say whether the data can be their own training targets."""
    limit = int(np.clip(_SURVEY_VALUES / data.shape[1], 32, _FULL_SURVEY))
    order = rng.permutation(len(data))[:limit]
    rows, settings = order[:_FIRST_SURVEY], Settings(robust=recipe.loss != "mse")
    survey = invert(problem, data[rows], settings)
    if survey.failed.all():
        causes = " ".join(problem.explain(data[rows[0]], failed=True))
        raise ValueError(f"The solver found no solution for any sample. {causes}")
    direct = _self_sufficient(problem, data, rows[~survey.failed], survey[~survey.failed], rng)
    if len(order) > len(rows) and (recipe.noise or not direct):
        first, rest = survey, invert(problem, data[order[len(rows) :]], settings)
        survey = first[np.arange(len(order)) % len(rows)]
        survey[len(rows) :], rows = rest, order

    good = ~survey.failed
    noise = pooled(survey.noise[good], survey.dof[good])
    if recipe.noise and (not noise.dof or noise.level > 0.5 * recipe.noise):
        noise = NoiseModel(recipe.noise, np.inf)
    metric = problem.metric(survey.coef[good], data[rows[good]]).mean(axis=0)
    settings = replace(settings, noise=noise, first_level=int(survey.level[good].min()))
    settings = replace(settings, population=learn_population(survey, metric))
    if not direct and (settings.population or noise.stated or np.median(survey.dof) < 30):
        # The prior and the pooled noise level give better points to linearise about.
        survey[good] = invert(problem, data[rows[good]], settings, survey[good])
        settings = replace(settings, population=learn_population(survey, metric))
    if recipe.noise is not None:
        settings = replace(settings, noise=NoiseModel(recipe.noise, np.inf))
    return rows, survey, settings, direct


def _self_sufficient(
    problem: InverseProblem, data: Array, rows: Array, survey: Solution, rng: np.random.Generator
) -> bool:
    """Say whether the coarse solver's error on the data is small beside their variety."""
    fits = np.flatnonzero(survey.relative_misfit < 1e-4)
    if len(fits) < 0.9 * len(rows) or not survey.exact.all() or np.isnan(data).any():
        return False
    if problem.states(survey.coef[:1], data[rows[:1]], 0).shape[1] != data.shape[1]:
        return False
    conditions, target = problem.exercises(data[rows[fits]], rng)
    own = problem.trainer().solve(survey.coef[fits], *conditions)
    others = problem.trainer().solve(np.roll(survey.coef[fits], 1, axis=0), *conditions)
    return bool(np.mean((own - target) ** 2) < 1e-6 * np.mean((own - others) ** 2))


class _Lessons:
    """The training set: an input for the encoder and a state to take exercises from, per row."""

    def __init__(
        self,
        problem: InverseProblem,
        data: Array,
        rows: Array,
        survey: Solution,
        settings: Settings,
        direct: bool,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.direct, self.rng, self.coef = problem, direct, rng, survey.coef
        self.inputs = self.states = data
        self.gaps = None
        # What remains in samples that the model misses is not noise to train against.
        noisy = not direct and survey.misfit.mean() < 0.5
        self.noise = settings.noise.level if noisy or settings.noise.stated else 0.0
        if direct:
            return
        data, drawn = data[rows], survey[:]
        if settings.population:
            # Posterior means huddle together. Posterior draws spread as the truth does.
            values, vectors = np.linalg.eigh(survey.covariance)
            jump = times(vectors, np.sqrt(values.clip(0)) * rng.standard_normal(values.shape))
            modest = quadratic(problem.metric(survey.coef, data), jump) < 1
            drawn.coef = (survey.coef + jump * modest[:, None]).clip(problem.lower, problem.upper)
            lost = np.isnan(drawn.rowwise(problem.solve, data)).any(axis=1)
            drawn.coef[lost] = survey.coef[lost]
        self.coef, self.gaps = drawn.coef, np.isnan(data)
        self.states = drawn.rowwise(problem.states, data)
        genuine = (survey.misfit & (not noisy)) | (survey.relative_misfit < 1e-6)
        self.inputs = np.where(
            genuine[:, None] & ~self.gaps, data, drawn.rowwise(problem.solve, data)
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
        if not self.direct:
            target = self.problem.trainer().solve(self.coef[rows], *conditions)
        return Batch(inputs, conditions, target)

    def objective(self, loss: str) -> Objective:
        """Return the loss, scaled to be about 1 for an encoder that gives the mean answer."""
        problem, rows = self.problem, np.arange(min(len(self.coef), 64))
        conditions, _ = problem.exercises(self.states[rows], self.rng)
        own = problem.trainer().solve(self.coef[rows], *conditions)
        mean = problem.trainer().solve(np.tile(self.coef.mean(axis=0), (len(rows), 1)), *conditions)
        size = residuals.amplitude(own)
        faintest = 1e-4 * np.median(size)
        unit = max(
            residuals.rms(((own - mean) / size.clip(faintest)[:, None]).reshape(1, -1))[0], 1e-8
        )
        decoder = problem.trainer()
        limits = (
            tf.constant(v, tf.float64) for v in (unit, faintest, problem.lower, problem.upper)
        )
        return Objective(decoder.kernel, decoder.operators, loss, *limits)
