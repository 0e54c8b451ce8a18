"""Linearise the samples of a batch, and tune the noise level and the priors there."""

import numpy as np

from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.batch import MAX_RADIUS, Batch
from skbipde.inference.linear import diagonal, quadratic
from skbipde.inference.local import Local, Marginal
from skbipde.inference.penalised import PenalisedLocal


def linearise(batch: Batch, rows: Array, level: int, columns: Array, dear: Array) -> Local:
    """Linearise in the coefficients, and in the nuisance weights in `columns`."""
    fit, problem, k, unit = batch.fit, batch.problem, batch.k, batch.unit[rows, None]
    metric = problem.metric(fit.coef[rows], batch.tame[rows])
    steps = diagonal(metric) ** -0.5
    if not batch.exact:
        steps = np.concatenate([steps, unit * fit.active[rows]], axis=1)
    jacobian = batch.reuse.jacobian(rows, fit.theta(rows), level, steps, metric, dear)
    residual = batch.residual[rows]
    seen = np.isfinite(residual)
    weight = seen * 1.0
    if batch.settings.robust:
        weight = residuals.huber_weights(residual, problem.neighbours)
    residual = np.where(seen, residual, 0)
    room = problem.room(fit.coef[rows])
    parts = {
        "jacobian": jacobian,
        "residual": residual,
        "weight": weight,
        "normal": jacobian.gram(weight),
        "pull": jacobian.pull(weight * residual),
        "noise": np.fmax(batch.noise[rows], batch.floor[rows]),
        "metric": metric,
        "room": np.zeros_like(room) if batch.pinned else room,
        "z": fit.nuisance[np.ix_(rows, columns)] / unit,
        "z_precision": batch.curves.precision(fit.smoothness[rows], columns),
    }
    if problem.penalty is not None:
        coef = fit.coef[rows]
        held = 1 * (parts["room"][:, 1] <= 0) - (parts["room"][:, 0] >= 0) * (not batch.pinned)
        state = {"strength": fit.strength[rows], "ahead": 0 * coef, "held": held}
        return PenalisedLocal(
            **parts, **state, precision=0 * coef, deviation=coef, penalty=problem.penalty
        )
    precision, deviation = np.zeros_like(metric), np.zeros((len(rows), k))
    if (population := batch.settings.population) and not batch.pinned:
        precision = population.precision * ~fit.unusual[rows, None, None]
        deviation = fit.coef[rows] - population.mean
    return Local(**parts, precision=precision, deviation=deviation)


def tune(batch: Batch, rows: Array, local: Local, columns: Array) -> tuple[Marginal, Array]:
    """Fit the noise level and the priors. Also count the unknowns in use."""
    fit, k, count = batch.fit, batch.k, (local.weight > 0).sum(axis=1)
    fresh = np.isnan(batch.noise[rows])
    rss = local.rss(local.residual)
    local.noise = np.where(fresh, np.sqrt(rss / count.clip(1)) / 3 + local.noise, local.noise)
    for _ in range(local.rounds()):
        marginal = local.marginal()
        step = local.step(marginal, np.full(len(rows), MAX_RADIUS))
        determined = 1 - diagonal(marginal.z_covariance) * local.z_precision
        seen = np.zeros(len(rows))
        if not batch.pinned:
            knock_on, seen = local.blur(marginal)
            determined -= knock_on * local.z_precision
        determined = determined.clip(0, 1) * fit.active[np.ix_(rows, columns)]
        used = seen + determined.sum(axis=1)
        left = rss - 2 * (step * local.pull).sum(axis=1) + quadratic(local.normal, step)
        # Updating the noise is always safe; a wild step would mislead the smoothness.
        noise = batch.noise_level(rows, np.maximum(left, 1e-10 * rss), count - used)[0]
        local.noise = np.maximum(noise, local.least_noise())
        z = (local.z + step[:, k:]) * fit.active[np.ix_(rows, columns)]
        fit.smoothness[rows] = batch.curves.retune(fit.smoothness[rows], columns, z, determined)
        local.z_precision = batch.curves.precision(fit.smoothness[rows], columns)
        local.retune(step, seen)
    batch.noise[rows] = local.noise
    if isinstance(local, PenalisedLocal):
        fit.strength[rows] = local.strength
    return local.marginal(), used
