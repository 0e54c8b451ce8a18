"""What `fit` does: survey the samples, make lessons of them, and train an encoder on those."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.inference.canvas import Patches
from skbipde.inference.encoders import build_network, check_choice
from skbipde.inference.features import Features
from skbipde.inference.interface import InverseProblem
from skbipde.inference.lessons import FieldLessons, Lessons, SurveyedLessons
from skbipde.inference.linear import diagonal, quadratic
from skbipde.inference.network import Network
from skbipde.inference.refinement import rows_with_matrices
from skbipde.inference.samples import Rows
from skbipde.inference.scaling import Scaling
from skbipde.inference.solution import Settings
from skbipde.inference.survey import Survey, take_survey
from skbipde.inference.training import Objective, Schedule, rounded_up, train

_CHECK_EFFORT = 3e6
_BATCH_SHARE = 0.15


@dataclass(frozen=True)
class Recipe:
    """The user's choices for training, named as the estimators' parameters are."""

    encoder: Any
    noise: Any
    loss: str
    validation_fraction: float
    epochs: int | str
    batch_size: int
    learning_rate: float | str
    verbose: int
    #: For `partial_fit`, how many batches the encoder has already trained on.
    batches: int | None = None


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
    data: Rows,
    recipe: Recipe,
    rng: np.random.Generator,
    previous: Learned | None,
) -> tuple[Learned, Survey]:
    """Train an encoder, or go on from `previous`."""
    check_choice(recipe.encoder)
    stated = None if recipe.noise == "auto" else float(recipe.noise)
    survey = take_survey(problem.surveyor(), data, stated, recipe.loss != "mse", rng)
    sampled = problem.canvas is not None and len(data) > len(survey.rows)
    lessons: Lessons
    if sampled:
        lessons = FieldLessons(problem, data, survey, rng)
    else:
        enlarge = problem.imagines and recipe.epochs == "auto"
        lessons = SurveyedLessons(problem, data, survey, rng, enlarge)
    rows, known = survey.sound()
    if previous is None:
        features, scaling = _scales(problem, lessons, data[rows], recipe.encoder, rng)
    else:
        features, scaling = previous.features, previous.scaling
    network = build_network(recipe.encoder, problem, features, scaling, rng)
    squares = partial(_squares, problem, known.coef, data[rows])
    spread = lessons.coef[: len(rows)] - lessons.coef.mean(axis=0)
    variety = squares(np.resize(spread, known.coef.shape)).mean()
    from_paper = isinstance(recipe.encoder, str) and recipe.encoder != "auto"
    if (
        variety < 1e-8
        and recipe.epochs == "auto"
        and not (from_paper or problem.n_tuning or previous)
    ):
        # The scaling alone gives the one answer that there is.
        held = int(recipe.validation_fraction * len(lessons.inputs))
        loss = [float(np.mean(known.relative_misfit**2))]
        history = {"loss": loss, "val_loss": loss * bool(held), "learning_rate": [0.0]}
    else:
        objective = lessons.objective(recipe.loss, network, features)
        if previous is not None:
            network.model.set_weights(previous.network.model.get_weights())
        effort = float(np.median(problem.exercise_effort(known.coef, data[rows])))
        history = _train(network, objective, lessons, features, recipe, effort, rng)
    if previous is not None:
        history = {name: previous.history[name] + values for name, values in history.items()}

    proposed = network.predict(features.fill(data[rows]))[:, : len(problem.names)]
    proposed = np.nan_to_num(proposed, nan=1e100).clip(problem.lower, problem.upper)
    error = np.median(squares(proposed - known.coef))
    blur = np.median(known.blur)
    if stated and survey.direct:
        blur = variety  # Trained for noise that these samples lack, it rightly shrinks them.
    shortfall = float(np.sqrt(error)) if error > max(0.05 * variety + 2 * blur, 1e-4) else 0.0
    settings = survey.settings
    if problem.surveyor() is not problem:
        settings = replace(settings, first_level=0)
    return Learned(network, features, scaling, settings, history, shortfall), survey


def _squares(problem: InverseProblem, coef: Array, data: Array, changes: Array) -> Array:
    """Return the squared length of each change, where 1 is as large as its sample's answer."""
    parts = np.array_split(np.arange(len(coef)), -(-len(coef) // rows_with_matrices(coef.shape[1])))
    return np.concatenate([quadratic(problem.metric(coef[i], data[i]), changes[i]) for i in parts])


def _scales(
    problem: InverseProblem, lessons: Lessons, data: Array, encoder: Any, rng: np.random.Generator
) -> tuple[Features, Scaling]:
    """Learn the scales of the encoder's input and output, from the surveyed samples `data`."""
    examples, coef, canvas = lessons.examples(), lessons.coef, problem.canvas
    features, sampled = (
        Features.learn(examples, lessons.noise, rng),
        isinstance(lessons, FieldLessons),
    )
    if canvas is not None and encoder == "auto":
        if sampled and canvas.columns is not None:
            features = replace(
                features, patches=Patches.learn(canvas.image(examples), lessons.noise)
            )
        return features, Scaling.of_field(coef, canvas, complete=not sampled)
    few = slice(rows_with_matrices(coef.shape[1]))
    scale = np.median(diagonal(problem.metric(coef[few], data[few])) ** -0.5, axis=0)
    if isinstance(encoder, str) and encoder != "auto":
        return features, Scaling.spanning(coef, problem.lower, problem.upper, scale)
    return features, Scaling.learn(coef, problem.lower, scale)


def _train(
    network: Network,
    objective: Objective,
    lessons: Lessons,
    features: Features,
    recipe: Recipe,
    effort: float,
    rng: np.random.Generator,
) -> dict[str, list[float]]:
    """Hold some lessons out, train on the others, and return the history."""
    rate = recipe.learning_rate
    if rate == "auto":
        rate = 0.001 if recipe.encoder != "auto" else 0.005 if features.patches else 0.01
        rate /= np.sqrt(1 + 3 * (recipe.batches or 0))
    least = 16 if lessons.problem.n_tuning else 1
    schedule = Schedule(
        recipe.epochs,
        recipe.batch_size,
        float(rate),
        recipe.verbose,
        least,
        effort * (2 if features.patches else 1),
        1.0 if recipe.batches is None else _BATCH_SHARE,
    )
    draw = partial(lessons.draw, features=features)
    order = rng.permutation(len(lessons.inputs))
    held, kept = np.split(order, [int(recipe.validation_fraction * len(order))])
    # Several noisy copies of each held-out sample steady the validation loss.
    # With none held out, training samples are watched in their place, free of any dropout.
    watched = held if len(held) else kept
    checks = np.tile(watched, 16 if lessons.noise or len(watched) < least else 1)
    checks = checks[: int(np.clip(_CHECK_EFFORT / effort, 4, 256))]
    size = min(rounded_up(len(checks)), 128)
    validation = [draw(part) for part in np.resize(checks, (max(1, len(checks) // size), size))]
    history = train(network, objective, draw, kept, validation, schedule, rng)
    return history if len(held) else {**history, "val_loss": []}
