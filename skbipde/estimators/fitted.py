"""A trained encoder with its problem: everything that a fitted estimator answers from."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from skbipde._typing import Array
from skbipde.exceptions import BoundsWarning, ConvergenceWarning, MisfitWarning
from skbipde.inference import diagnosis, residuals
from skbipde.inference.joint import invert_jointly
from skbipde.inference.memory import Memory, digest
from skbipde.inference.refinement import invert, rows_with_matrices
from skbipde.inference.solution import Solution

if TYPE_CHECKING:
    from skbipde.inference.learning import Learned

_FAR = 3  # A novelty beyond this is a warning. Unseen samples like the training set stay below 2.


@dataclass
class Fitted:
    """The result of `fit`. Its methods take samples as flat rows."""

    #: The parameters as they were then, and the shape of one row of X.
    params: dict[str, Any]
    row_shape: tuple[int, ...]
    problem: Any
    learned: "Learned"
    #: A training sample with its nuisance weights, if all share their side conditions.
    reference: tuple[Array, Array] | None
    #: What the problem made of the training samples, as plain data.
    plan: Any
    memory: Memory
    # predict, diagnose and reconstruct are often called in turn on one slow sample.
    _latest: dict[bool, tuple[bytes, Solution]] = field(default_factory=dict)

    @classmethod
    def train(
        cls,
        params: dict[str, Any],
        problem: Any,
        X: Array,
        rng: np.random.Generator,
        previous: "Fitted | None",
    ) -> tuple[Self, list[Warning]]:
        """Fit to `X`, and also return the warnings about the training samples."""
        from skbipde.inference.learning import Recipe, learn

        if previous is not None:
            before, now = _layout(previous.params, previous.problem), _layout(params, problem)
            if before != now:
                raise ValueError(
                    f"warm_start goes on from an encoder with {before}, but this fit has {now}. "
                    "Set warm_start=False."
                )
        recipe = Recipe(*(params[each.name] for each in fields(Recipe)))
        data = X.reshape(len(X), -1)
        plan = problem.prepare(data, previous.plan if previous else None)
        learned, survey = learn(problem, data, recipe, rng, previous.learned if previous else None)
        surveyor, (rows, known) = problem.surveyor(), survey.sound()
        found = diagnosis.findings(surveyor, data[survey.rows], survey.solution, survey.rows)
        reference = _shared_conditions(surveyor, data[rows[:32]], known[:32])
        # The survey's answers are a good start only for the same solver and the same noise.
        alike = surveyor is problem and not learned.settings.noise.stated
        memory = Memory.of(data[survey.rows], survey.solution) if alike else Memory([], {})
        return cls(params, X.shape[1:], problem, learned, reference, plan, memory), found

    def __post_init__(self) -> None:
        if self.problem.n_tuning:
            self.problem.tune = lambda data: self._outputs(data)[:, len(self.problem.names) :]

    def _outputs(self, data: Array) -> Array:
        return self.learned.network.predict(self.learned.features.fill(data))

    def propose(self, data: Array) -> Array:
        """Return the encoder's answers, within the bounds."""
        return self._proposal(self.learned.features.fill(data))

    def _proposal(self, complete: Array) -> Array:
        problem, outputs = self.problem, self.learned.network.predict(complete)
        return outputs[:, : len(problem.names)].clip(problem.lower, problem.upper)

    def encode(self, data: Array) -> tuple[Array, list[Warning]]:
        """Return the encoder's answers, with the warnings that need no solver."""
        problem, learned, data = self.problem, self.learned, self.learned.features.fill(data)
        coef, labels, found = self._proposal(data), np.arange(len(data)), list[Warning]()
        if learned.shortfall:
            text = (
                f"The encoder alone is off by about {100 * learned.shortfall:.2g}% on its training "
                "samples. Set refine=True, or train with more samples or epochs."
            )
            found.append(ConvergenceWarning(text))
        if (flags := ~(learned.features.novelty(data) < _FAR)).any():
            text = (
                f"The encoder has seen nothing like {diagnosis.which(flags, labels)}, so its "
                "answer may be far off. Set refine=True, or train on such samples, with noise set "
                "to their noise level."
            )
            found.append(MisfitWarning(text))
        flags = ((coef == problem.lower) | (coef == problem.upper)).any(axis=1)
        if flags.any() and problem.penalty is None:
            text = (
                f"The encoder's answer lies on a bound in {diagnosis.which(flags, labels)}. Widen "
                "bounds if they are too tight, or set refine=True."
            )
            found.append(BoundsWarning(text))
        return coef, found

    def invert(self, data: Array, refine: bool = True) -> Solution:
        """Refine the encoder's answers or, without `refine`, only the nuisance unknowns."""
        key = digest(data)
        latest = self._latest.get(refine)
        if latest is None or latest[0] != key:
            settings, start = self.learned.settings, self.propose(data)
            known = self.memory.recall(data) if refine else None
            latest = key, invert(self.problem, data, settings, start, not refine, known=known)
            self._latest[refine] = latest
        return latest[1][:]

    def deviation(self, data: Array, measure: Callable[..., Array]) -> tuple[Solution, Array]:
        """Invert, and apply ``measure(coef, covariance)`` to as many samples as memory allows."""
        size = rows_with_matrices(len(self.problem.names))
        parts, values = [], []
        for first in range(0, len(data), size):
            part = self.invert(data[first : first + size])
            values.append(measure(part.coef, part.covariance))
            parts.append(
                replace(part, covariance=part.variance.copy(), information=part.coef[:, :0])
            )
        return Solution.join(parts), np.concatenate(values)

    def findings(self, data: Array, solution: Solution) -> list[Warning]:
        """Return the warnings about a solution."""
        return diagnosis.findings(self.problem, data, solution)

    def reconstruct(self, data: Array, refine: bool) -> Array:
        """Return the solver's solutions, with a row of NaN where there is none."""
        return self.invert(data, refine).rowwise(self.problem.solve, data)

    def joint(self, data: Array) -> tuple[Solution, list[Warning]]:
        """Return one answer for all the samples, as a solution of one row, and the warnings."""
        settings = replace(self.learned.settings, population=None)
        whole = self.problem.penalty is None
        single = invert(self.problem, data, settings, self.propose(data), matrices=whole)
        if single.failed.all():
            raise ValueError(str(self.findings(data, single)[0]))
        answer, disagree = invert_jointly(self.problem, data, settings, single)
        # What one sample leaves open, the others may settle. What it contradicts still counts.
        for flags in (single.undetermined, single.pressing, single.unconverged, single.unresolved):
            flags[:] = 0
        found = self.findings(data, single) + self.findings(data[:1], answer)
        if disagree:
            text = (
                "The samples disagree about the coefficients by more than their noise explains, "
                "so they may not share one answer. Compare their own answers, from predict."
            )
            found.append(MisfitWarning(text))
        return answer, found

    def diagnose(self, data: Array) -> diagnosis.Diagnosis:
        """Return the report on the refined answers."""
        features = self.learned.features
        novel = ~(features.novelty(features.fill(data)) < 2)
        return diagnosis.report(self.problem, data, self.invert(data), novel)


def _layout(params: dict[str, Any], problem: Any) -> dict[str, Any]:
    """Return what fixes the shapes of an encoder's weights."""
    return {
        "sample shape": problem.shape,
        "coefficients": problem.names,
        "outputs": len(problem.names) + problem.n_tuning,
        "encoder": "a factory" if callable(params["encoder"]) else params["encoder"],
    }


def _shared_conditions(problem: Any, data: Array, survey: Solution) -> tuple[Array, Array] | None:
    """Return the first sample and its nuisance weights, if they would serve for every sample."""
    conditions = survey.rowwise(lambda theta, part, _: problem.conditions(theta, part, 0), data)
    gap = residuals.rms(conditions - conditions[0])
    if (gap > 4 * survey.rms.max() + 1e-9 * residuals.amplitude(data)).any():
        return None
    return data[:1].copy(), survey.theta(np.array([0]))[:, len(problem.names) :]
