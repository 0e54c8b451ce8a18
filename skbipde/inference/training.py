"""The training loop: the encoder proposes, the solver decodes, and the mismatch trains.

Keras's own loop rounds to float32 and ignores our seed, and each trace of its optimizers leaks
memory. So the step here is a pure function, compiled once for all fits of the same shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import compiled, keras, tf
from skbipde._typing import Array, Tensor
from skbipde.inference.network import Network

_AUTO_STEPS = 4000
_AUTO_EPOCHS = 400
_AUTO_EFFORT = 2e9  # About two minutes.
_VALUES_PER_CALL = 2**20


class Batch(NamedTuple):
    """The encoder's input, the decoder's other inputs, and the solution to match, or NaN."""

    inputs: Array
    conditions: tuple[Array, ...]
    target: Array
    #: The coefficients that the target was made with, if they are to be matched too.
    coef: Array | None = None


class Objective(NamedTuple):
    """The mismatch to minimise, with residuals in units of `unit` times a sample's size.

    No sample counts as smaller than `faintest`.
    """

    kernel: Callable[..., Tensor]
    xla: bool
    operators: Any
    loss: str
    unit: Tensor
    faintest: Tensor
    lower: Tensor
    upper: Tensor
    #: The weight of each coefficient's own error, where a batch has coefficients.
    emphasis: Tensor


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to train."""

    epochs: int | str
    batch_size: int
    learning_rate: float
    verbose: int
    #: Fewer samples than this are repeated in a batch, since each draws its own exercise.
    least_batch: int = 1
    #: What one sample's solve costs, in updates of one grid point.
    effort: float = 1.0
    #: The fraction of a whole training that "auto" epochs stand for.
    share: float = 1.0


def train(
    network: Network,
    objective: Objective,
    draw: Callable[[Array], Batch],
    rows: Array,
    validation: list[Batch],
    schedule: Schedule,
    rng: np.random.Generator,
) -> dict[str, list[float]]:
    """Train `network` in place on the batches that `draw` makes of `rows`, and return the history.

    Adam follows a cosine schedule. When the validation loss stops falling, the rest of the
    schedule is squeezed into a few epochs, since stopping at a high rate would waste accuracy.
    """
    size = min(schedule.batch_size, max(len(rows), schedule.least_batch))
    steps = -(-len(rows) // size)
    # Each compiled call takes many steps, or Python's overhead would outweigh a small solver.
    calls = min(steps, -(-steps * size * network.input_size // _VALUES_PER_CALL))
    steps_per_call = -(-steps // calls)
    steps, capacity = calls * steps_per_call, rounded_up(steps_per_call)
    epochs = schedule.epochs
    if isinstance(epochs, str):
        affordable = int(np.clip(_AUTO_EFFORT / (size * schedule.effort), 50, _AUTO_STEPS))
        epochs = ceil(schedule.share * min(_AUTO_EPOCHS, affordable / steps))
    xla = network.dense and objective.xla
    take_steps, evaluate = compiled(_steps, xla), compiled(_evaluate, xla)
    trainable, others = network.weights()
    moments = tuple(tf.zeros((2, *w.shape), w.dtype) for w in trainable)
    history: dict[str, list[float]] = {"loss": [], "val_loss": [], "learning_rate": []}
    bar = keras.utils.Progbar(epochs, stateful_metrics=history, unit_name="epoch")
    best, best_weights, milestone, milestone_epoch = np.inf, (trainable, others), np.inf, 0
    progress, pace, count = 0.0, 1 / (epochs * steps), 0
    while progress < 1 - pace / 2:
        losses = []
        # The last batch is topped up from the first, so that every step has one shape.
        for part in np.resize(rng.permutation(rows), (calls, steps_per_call * size)):
            counts = count + 1.0 + np.arange(capacity)
            places = np.minimum(progress + pace * np.arange(capacity), 1)
            rates = (
                schedule.learning_rate
                * np.minimum(counts / 20, 1)
                * np.cos(np.pi / 2 * places) ** 2
            )
            count, progress = count + steps_per_call, min(1, progress + pace * steps_per_call)
            state = (trainable, others, moments)
            batches = _stacked(draw(part), size, capacity)
            (trainable, others, moments), loss = take_steps(
                network, objective, state, np.int32(steps_per_call), counts, rates, batches
            )
            losses.append(loss.numpy()[:steps_per_call])
        history["loss"].append(_mean(losses))
        history["learning_rate"].append(float(rates[steps_per_call - 1]))
        if validation:
            losses = [evaluate(network, objective, trainable, others, b) for b in validation]
            history["val_loss"].append(_mean(losses))
        epoch, score = len(history["loss"]), history["val_loss" if validation else "loss"][-1]
        if score < best:
            best, best_weights = score, (trainable, others)
        if score < 0.98 * milestone:
            milestone, milestone_epoch = score, epoch
        elif epoch - milestone_epoch >= max(10, epochs // 4):
            # A loss this low is held up by the rate and not by noise, and repays a slower descent.
            rest = max(3, epochs // (4 if best < 1e-3 else 15))
            pace = max(pace, (1 - progress) / (steps * rest))
        if schedule.verbose:
            latest = [(name, values[-1]) for name, values in history.items() if values]
            bar.update(epoch, latest, finalize=progress >= 1 - pace / 2)
    # The final weights have the least optimizer noise, unless they are clearly worse.
    network.assign(*((trainable, others) if score < 1.2 * best else best_weights))
    return history


def rounded_up(count: int) -> int:
    """Return the next power of two, so that data of similar sizes share what is compiled."""
    return 1 << (count - 1).bit_length()


def _stacked(rows: Batch, size: int, capacity: int) -> Batch:
    """Cut `rows` into batches of `size` along a new first axis, and fill that up with zeros."""

    def stack(array: Array | None) -> Array | None:
        if array is None:
            return None
        stacked = np.zeros((capacity * size, array.shape[1]))
        stacked[: len(array)] = array
        return stacked.reshape(capacity, size, array.shape[1])

    return tf.nest.map_structure(stack, rows)


def _mean(losses: list[Tensor]) -> float:
    values = np.hstack([np.asarray(loss) for loss in losses])
    finite = np.isfinite(values)
    return float(values[finite].mean()) if finite.any() else np.inf


def mismatch(residual: Tensor, loss: str) -> Tensor:
    """Return the mean loss of residuals that are about 1 for an untrained encoder."""
    size = tf.abs(residual)
    if loss == "huber":
        return tf.reduce_mean(tf.where(size < 1, size**2, 2 * size - 1))
    return tf.reduce_mean(size if loss == "mae" else residual**2)


def _loss(network: Network, objective: Objective, coef: Tensor, batch: Batch) -> Tensor:
    # A proposal beyond a bound is solved at the bound, and keeps that gradient to come back by.
    coef += tf.stop_gradient(tf.clip_by_value(coef, objective.lower, objective.upper) - coef)
    solve: Any = partial(objective.kernel, objective.operators)
    if objective.xla and not network.dense:
        solve = tf.function(solve, jit_compile=True, autograph=False)
    u = solve(coef, *batch.conditions)
    # Each sample is measured against its own size, or faint ones would not be learned.
    target = tf.where(tf.math.is_nan(batch.target), tf.stop_gradient(u), batch.target)
    size = tf.maximum(tf.math.reduce_std(target, axis=1, keepdims=True), objective.faintest)
    loss = mismatch((u - target) / (size * objective.unit), objective.loss)
    if batch.coef is None:
        return loss
    # A coefficient with a faint effect on the solution would otherwise be learned last.
    return (loss + mismatch((coef - batch.coef) * objective.emphasis, objective.loss)) / 2


def _evaluate(
    network: Network, objective: Objective, trainable: Any, others: Any, batch: Batch
) -> Tensor:
    return _loss(
        network, objective, network.apply(trainable, others, batch.inputs, False)[0], batch
    )


def _steps(
    network: Network,
    objective: Objective,
    state: Any,
    n: Tensor,
    counts: Tensor,
    rates: Tensor,
    batches: Batch,
) -> tuple[Any, Tensor]:
    """Take a step for each of the first `n` batches. Return the losses too."""

    def body(i: Tensor, state: Any, losses: Any) -> tuple[Any, ...]:
        batch = tf.nest.map_structure(lambda a: a if a is None else a[i], batches)
        state, loss = _step(network, objective, state, counts[i], rates[i], batch)
        return i + 1, state, tf.tensor_scatter_nd_update(losses, [[i]], [loss])

    start = (0, state, tf.zeros_like(rates))
    _, state, losses = tf.while_loop(lambda i, *_: i < n, body, start)
    return state, losses


def _step(
    network: Network, objective: Objective, state: Any, count: Tensor, rate: Tensor, batch: Batch
) -> tuple[Any, Tensor]:
    """Take one step of Adam."""
    trainable, others, moments = state
    with tf.GradientTape() as tape:
        tape.watch(trainable)
        coef, others = network.apply(trainable, others, batch.inputs, True)
        loss = _loss(network, objective, coef, batch)
    gradients = tape.gradient(loss, trainable, unconnected_gradients="zero")
    norm = tf.sqrt(tf.add_n([tf.reduce_sum(tf.cast(g, tf.float64) ** 2) for g in gradients]))
    sound = tf.math.is_finite(norm) & tf.math.is_finite(loss)  # A diverged batch teaches nothing.
    rate *= tf.sqrt(1 - 0.99**count) / (1 - 0.9**count)
    weights, updated = [], []
    for w, g, moment in zip(trainable, gradients, moments, strict=True):
        g = tf.where(sound, g / tf.cast(tf.maximum(norm / 10, 1), g.dtype), tf.zeros_like(g))
        mean, square = 0.9 * moment[0] + 0.1 * g, 0.99 * moment[1] + 0.01 * g**2
        weights.append(w - tf.cast(rate, w.dtype) * mean / (tf.sqrt(square) + 1e-12))
        updated.append(tf.stack([mean, square]))
    return (tuple(weights), others, tuple(updated)), loss
