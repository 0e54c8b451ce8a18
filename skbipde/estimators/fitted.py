"""A trained encoder with its problem: everything that a fitted estimator answers from."""

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.reservoir import Reservoir
from skbipde.exceptions import BoundsWarning, ConvergenceWarning, MisfitWarning
from skbipde.inference import diagnosis, residuals
from skbipde.inference.joint import invert_jointly
from skbipde.inference.memory import Memory, digest
from skbipde.inference.refinement import invert
from skbipde.inference.samples import Rows, Samples, blocks
from skbipde.inference.solution import Solution

if TYPE_CHECKING:
    from skbipde.inference.learning import Learned

_FAR = 3  # A novelty beyond this is a warning. Unseen samples like the training set stay below 2.
_VALUES_AT_ONCE = 2**20
_BATCHES_IN_A_FIT = 8  # What a whole `fit` counts for, when `partial_fit` lowers its rate.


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
    reservoir: Reservoir | None = None
    # predict, diagnose and reconstruct are often called in turn on one slow sample.
    _latest: dict[bool, tuple[bytes, Solution]] = field(default_factory=dict)

    @classmethod
    def train(
        cls,
        params: dict[str, Any],
        problem: Any,
        data: Samples,
        rng: np.random.Generator,
        previous: "Fitted | None",
        batches: int | None = None,
        own: int | None = None,
    ) -> tuple[Self, list[Warning]]:
        """Fit to `data`, and also return the warnings about its first `own` samples, or all."""
        from skbipde.inference.learning import Recipe, learn

        if previous is not None:
            before, now = _layout(previous.params, previous.problem), _layout(params, problem)
            if before != now:
                raise ValueError(
                    f"Training would go on from an encoder with {before}, but this fit has {now}. "
                    "Call fit with warm_start=False."
                )
        choices: dict[str, Any] = params | {"batches": batches}
        recipe = Recipe(*(choices[each.name] for each in fields(Recipe)))
        plan = problem.prepare(data, previous.plan if previous else None)
        learned, survey = learn(problem, data, recipe, rng, previous.learned if previous else None)
        surveyor, (rows, known) = problem.surveyor(), survey.sound()
        surveyed, shown = data[survey.rows], survey.rows < (own or len(data))
        found = diagnosis.findings(
            surveyor, surveyed[shown], survey.solution[shown], survey.rows[shown]
        )
        reference = _shared_conditions(surveyor, data[rows[:32]], known[:32])
        # The survey's answers hold only for the same solver and the same noise.
        alike = surveyor is problem and not learned.settings.noise.stated
        memory = Memory.of(surveyed, survey.solution) if alike else Memory([], {})
        return cls(params, data.row_shape, problem, learned, reference, plan, memory), found

    @classmethod
    def train_further(
        cls,
        params: dict[str, Any],
        problem: Any,
        data: Samples,
        rng: np.random.Generator,
        previous: "Fitted | None",
    ) -> tuple[Self, list[Warning]]:
        """Train briefly on one batch, beside a draw from the earlier ones."""
        batch = data[:]
        kept = (previous and previous.reservoir) or Reservoir(batch[:0], complete=not previous)
        rng = np.random.default_rng([int(rng.integers(2**63)), kept.seen])
        # An encoder's scales are fixed when it is made. One whose data outgrow them starts again.
        if previous and kept.complete and np.mean(~(previous.read(batch)[1] < _FAR)) > 0.1:
            previous, kept = None, replace(kept, batches=0)
        both = Samples(np.r_[batch, kept.samples].reshape(-1, *data.row_shape))
        done = kept.batches + (0 if kept.complete else _BATCHES_IN_A_FIT)
        fitted, found = cls.train(params, problem, both, rng, previous, done, len(batch))
        fitted.reservoir = kept.extended(batch, rng)
        return fitted, found

    def __post_init__(self) -> None:
        if self.problem.n_tuning:
            self.problem.tune = lambda data: self.read(data)[0][:, len(self.problem.names) :]

    def read(self, data: Rows) -> tuple[Array, Array]:
        """Return the encoder's outputs, and how far each sample lies from the training set."""
        features, network, parts = self.learned.features, self.learned.network, []
        for rows in blocks(data, _VALUES_AT_ONCE):
            scores, novelty = features.describe(block := data[rows])
            if network.dense:
                parts.append((network.after("whiten", scores), novelty))
            else:
                parts.append((network.predict(features.fill(block)), novelty))
        outputs, novelty = map(np.concatenate, zip(*parts, strict=True))
        return outputs, novelty

    def propose(self, data: Rows) -> Array:
        """Return the encoder's answers, within the bounds."""
        return self._bounded(self.read(data)[0])

    def _bounded(self, outputs: Array) -> Array:
        return outputs[:, : len(self.problem.names)].clip(self.problem.lower, self.problem.upper)

    def encode(self, data: Rows) -> tuple[Array, list[Warning]]:
        """Return the encoder's answers, with the warnings that need no solver."""
        problem, learned, (outputs, novelty) = self.problem, self.learned, self.read(data)
        coef, labels, found = self._bounded(outputs), np.arange(len(data)), list[Warning]()
        if learned.shortfall:
            text = (
                f"The encoder alone is off by about {100 * learned.shortfall:.2g}% on its training "
                "samples. Set refine=True, or train with more samples or epochs."
            )
            found.append(ConvergenceWarning(text))
        if (flags := ~(novelty < _FAR)).any():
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
            memory = self.memory if refine else None
            latest = key, invert(self.problem, data, settings, start, not refine, memory=memory)
            self._latest[refine] = latest
        return latest[1][:]

    def findings(self, data: Rows, solution: Solution) -> list[Warning]:
        """Return the warnings about a solution."""
        return diagnosis.findings(self.problem, data, solution)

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

    def diagnose(self, data: Rows, solution: Solution) -> diagnosis.Diagnosis:
        """Return the report on the refined answers."""
        return diagnosis.report(self.problem, data, solution, ~(self.read(data)[1] < 2))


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
