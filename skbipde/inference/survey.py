"""Invert some training samples with no encoder, to learn what the encoder has to cover.

The survey gives the noise level, the solver's resolution and the range of the coefficients, in
whatever units they have.
"""

from dataclasses import dataclass, replace

import numpy as np

from skbipde._typing import Array
from skbipde.inference.interface import InverseProblem
from skbipde.inference.noise import NoiseModel, pooled
from skbipde.inference.population import learn_population
from skbipde.inference.refinement import invert
from skbipde.inference.samples import Rows, has_gaps
from skbipde.inference.solution import Settings, Solution

_FIRST_SURVEY, _FULL_SURVEY = 96, 1024
_FIELD_SURVEY, _FIELD_EFFORT = 32, 1e9  # A rich field takes a second or more for each sample.
_MANY = 64
_SURVEY_VALUES = 8e6  # Long runs are surveyed in smaller numbers.


@dataclass
class Survey:
    """The solutions of some `rows` of the data, and the settings for inverting others."""

    rows: Array
    solution: Solution
    settings: Settings
    #: Whether the data are so clean that they can be their own training targets.
    direct: bool = False

    def sound(self) -> tuple[Array, Solution]:
        """Return the solved rows and their solutions, less any minority that fits badly."""
        keep = ~self.solution.failed
        fitting = keep & ~self.solution.misfit & ~self.solution.unconverged
        keep = fitting if fitting.sum() > keep.sum() / 2 else keep
        return self.rows[keep], self.solution[keep]


def take_survey(
    problem: InverseProblem,
    data: Rows,
    stated: float | None,
    robust: bool,
    rng: np.random.Generator,
) -> Survey:
    """Survey a few samples if they are clean, and many if they are not or noise is `stated`."""
    limit = int(np.clip(_SURVEY_VALUES / data.shape[1], 32, _FULL_SURVEY))
    k = len(problem.names)
    if rich := problem.canvas is not None or k > _MANY:
        limit = int(np.clip(_FIELD_EFFORT / k**2 / max(k, data.shape[1]), 4, _FIELD_SURVEY))
    order = rng.permutation(len(data))[:limit]
    first, settings = order[:_FIRST_SURVEY], Settings(robust=robust)
    whole = not rich  # A population is learned from the matrices.
    survey = Survey(first, invert(problem, data[first], settings, matrices=whole), settings)
    if survey.solution.failed.all():
        causes = " ".join(problem.explain(data[first[:1]][0], failed=True))
        raise ValueError(f"The solver found no solution for any sample. {causes}")
    survey.direct = not (rich or problem.imagines) and _self_sufficient(problem, data, survey, rng)
    if len(order) > len(first) and (stated or not survey.direct):
        survey.rows, survey.solution = order, survey.solution[np.arange(len(order)) % len(first)]
        survey.solution[len(first) :] = invert(
            problem, data[order[len(first) :]], settings, matrices=whole
        )

    rows, known = survey.sound()
    noise = pooled(known.noise, known.dof)
    if stated and (not noise.dof or noise.level > 0.5 * stated):
        noise = NoiseModel(stated, np.inf)
    settings = Settings(noise, None, robust, int(known.level.min()))
    if problem.penalty is not None:
        strength, alpha = (float(np.median(each)) for each in (known.strength, known.alpha))
        settings = replace(settings, strength=strength, alpha=alpha)
    elif not rich:
        metric = problem.metric(known.coef, data[rows]).mean(axis=0)
        settings = replace(settings, population=learn_population(known, metric))
    if not (survey.direct or rich or problem.penalty) and (
        settings.population or noise.stated or np.median(known.dof) < 30
    ):
        # The prior and the pooled noise level give better points to linearise about.
        solved = ~survey.solution.failed
        start = survey.solution[solved]
        survey.solution[solved] = invert(
            problem, data[survey.rows[solved]], settings, start, matrices=True
        )
        settings = replace(settings, population=learn_population(survey.solution, metric))
    survey.settings = (
        settings if stated is None else replace(settings, noise=NoiseModel(stated, np.inf))
    )
    return survey


def _self_sufficient(
    problem: InverseProblem, data: Rows, survey: Survey, rng: np.random.Generator
) -> bool:
    """Say whether the coarse solver's error on the data is small beside their variety."""
    known, samples = survey.solution, data[survey.rows]
    clean = known.exact & ~known.failed & (known.relative_misfit < 1e-4)
    if len(samples) < 2 or not clean.all() or has_gaps(data):
        return False
    if problem.states(known.coef[:1], samples[:1], 0).shape[1] != data.shape[1]:
        return False
    conditions, target = problem.exercises(samples, rng)
    own = problem.trainer().solve(known.coef, *conditions)
    others = problem.trainer().solve(np.roll(known.coef, 1, axis=0), *conditions)
    return bool(np.mean((own - target) ** 2) < 1e-6 * np.mean((own - others) ** 2))
