"""What `fit` does: survey the samples, make lessons of them, and train an encoder on those."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.inference.encoders import Network, Scaling, build_network, check_choice
from skbipde.inference.features import Features
from skbipde.inference.interface import InverseProblem
from skbipde.inference.lessons import Lessons
from skbipde.inference.linear import diagonal, quadratic
from skbipde.inference.solution import Settings
from skbipde.inference.survey import Survey, take_survey
from skbipde.inference.training import Schedule, train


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
    recipe: Recipe,
    rng: np.random.Generator,
    previous: Learned | None,
) -> tuple[Learned, Survey]:
    """Train an encoder, or go on from `previous`."""
    check_choice(recipe.encoder)
    stated = None if recipe.noise == "auto" else float(recipe.noise)
    survey = take_survey(problem.surveyor(), data, stated, recipe.loss != "mse", rng)
    lessons = Lessons(problem, data, survey, rng)
    rows, known = survey.sound()
    metric = problem.metric(known.coef, data[rows])
    from_paper = isinstance(recipe.encoder, str) and recipe.encoder != "auto"
    if previous is None:
        features = Features.learn(lessons.examples(), lessons.noise, rng)
        scale = np.median(diagonal(metric) ** -0.5, axis=0)
        scaling = Scaling.learn(lessons.coef, problem.lower, scale)
        if from_paper:
            scaling = Scaling.spanning(lessons.coef, problem.lower, problem.upper, scale)
    else:
        features, scaling = previous.features, previous.scaling
    network = build_network(recipe.encoder, problem, features, scaling, rng)
    objective = lessons.objective(recipe.loss, network, features)
    if previous is not None:
        network.model.set_weights(previous.network.model.get_weights())

    variety = quadratic(metric, lessons.coef - lessons.coef.mean(axis=0)).mean()
    # The scaling alone then gives the one answer that there is.
    trivial = variety < 1e-8 and not (from_paper or problem.n_tuning or previous)
    rate = recipe.learning_rate
    schedule = Schedule(
        epochs=1 if trivial and recipe.epochs == "auto" else recipe.epochs,
        batch_size=recipe.batch_size,
        learning_rate=(0.01 if recipe.encoder == "auto" else 0.001)
        if rate == "auto"
        else float(rate),
        verbose=recipe.verbose,
        least_batch=16 if problem.n_tuning else 1,
    )
    draw = partial(lessons.draw, features=features)
    order = rng.permutation(len(lessons.inputs))
    held, kept = np.split(order, [int(recipe.validation_fraction * len(order))])
    # Several noisy copies of each held-out sample steady the validation loss.
    # With none held out, training samples are watched in their place, free of any dropout.
    watched = held if len(held) or trivial else kept
    copies = 16 if lessons.noise or len(watched) < schedule.least_batch else 1
    checks = np.tile(watched, copies)[:256]
    size = min(len(checks), 128)
    validation = [draw(part) for part in np.resize(checks, (len(checks) // max(size, 1), size))]
    history = train(network, objective, draw, kept, validation, schedule, rng)
    if not len(held):
        history["val_loss"] = []
    if previous is not None:
        history = {name: previous.history[name] + values for name, values in history.items()}

    proposed = network.predict(features.fill(data[rows]))[:, : len(problem.names)]
    error = np.median(quadratic(metric, np.nan_to_num(proposed - known.coef, nan=1e100)))
    blur = np.median(np.einsum("nij,nij->n", metric, known.covariance))
    if stated and survey.direct:
        blur = variety  # Trained for noise that these samples lack, it rightly shrinks them.
    shortfall = float(np.sqrt(error)) if error > max(0.05 * variety + 2 * blur, 1e-4) else 0.0
    settings = survey.settings
    if problem.surveyor() is not problem:
        settings = replace(settings, first_level=0)
    return Learned(network, features, scaling, settings, history, shortfall), survey
