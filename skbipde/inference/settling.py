"""Once a sample has converged, give it a better model if it needs one, or else a verdict."""

import numpy as np
from scipy.stats import chi2

from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.assessment import assess
from skbipde.inference.batch import Batch
from skbipde.inference.linear import diagonal, quadratic, spectrum
from skbipde.inference.local import Local
from skbipde.inference.resolution import Comparison, compare


def settle(
    batch: Batch,
    rows: Array,
    level: int,
    columns: Array,
    local: Local,
    step: Array,
    used: Array,
    last: bool,
) -> None:
    """Take the last step. Then go on with a better model, if one is needed, or finish."""
    missing = np.isnan(batch.residual[rows])
    theta = batch.moved(rows, columns, step)
    local = local.after(step)
    batch.accept(rows, theta, np.where(missing, np.nan, local.residual))
    rss, dof = local.rss(local.residual), (local.weight > 0).sum(axis=1) - used
    local.noise, behind = batch.noise_level(rows, rss, dof)
    kept = np.where(local.weight > 0, local.residual, np.nan)
    redundancy = residuals.redundancy(kept, batch.problem.neighbours)

    finer = batch.residual[rows]
    doubtful = residuals.rms(kept) > 1e-9 + 10 * batch.floor[rows] * batch.exact
    doubtful &= ~batch.hopeless(rows, level + 1, local, 0 * step, 1)
    if doubtful.any():
        finer[doubtful] = batch.misfit(rows[doubtful], theta[doubtful], level + 1)
    check = compare(batch.problem, local, finer, level, redundancy)

    # Effort that has twice failed to explain a patterned residual will not explain it.
    vain = (redundancy > 1) & (rss > 0.7 * batch.last_rss[rows])
    batch.futile[rows], batch.last_rss[rows] = vain * (batch.futile[rows] + 1), rss
    hopeful = (batch.futile[rows] < 2) & (not last)
    climb = check.needed & hopeful & (level + 1 < len(batch.problem.tolerances))
    _climb(batch, rows[climb], finer[climb], (check.gap / local.weight.sum(axis=1))[climb])
    # More freedom in the curves must not be spent on the solver's own error.
    free = hopeful & ~climb & (batch.futile[rows] < 1) & (check.gap < 0.1 * rss)
    again = climb | _grow(batch, rows, columns, local, free)
    if not last:
        again |= _leave_population(batch, rows, local, ~again)
    batch.radius[rows] = 2.0
    if not again.all():
        end = ~again
        summary = (dof[end], behind[end], redundancy[end], check[end])
        _finish(batch, rows[end], local[end], *summary)


def climb_early(batch: Batch, rows: Array, level: int, local: Local, idle: Array) -> Array:
    """Spare the `idle` rows from converging on a solver whose own error is what they miss by."""
    climb = idle & (batch.looked[rows] < level) & (level + 1 < len(batch.problem.tolerances))
    if not climb.any():
        return climb
    rows, local = rows[climb], local[climb]
    batch.looked[rows], ones = level, np.ones(len(rows))
    finer = batch.misfit(rows, batch.fit.theta(rows), level + 1)
    check = compare(batch.problem, local, finer, level, ones)
    clear = check.needed & (check.gap > 0.3 * local.rss(local.residual))
    _climb(batch, rows[clear], finer[clear], (check.gap / local.weight.sum(axis=1))[clear])
    climb[climb] = clear
    return climb


def _climb(batch: Batch, rows: Array, residual: Array, gap: Array) -> None:
    """Move to the next level, where the solution differs by the mean square `gap`."""
    batch.fit.level[rows] += 1
    batch.residual[rows], batch.radius[rows] = residual, 2.0
    for row, size in zip(rows, np.sqrt(gap), strict=True):
        batch.reuse.climb(row, size)


def _grow(batch: Batch, rows: Array, columns: Array, local: Local, allowed: Array) -> Array:
    """Activate the further nuisance weights that the prior asks for, and say in which rows."""
    fit = batch.fit
    if batch.exact:
        return np.zeros(len(rows), bool)
    effect = np.zeros(fit.active[rows].shape)
    effect[:, columns] = np.sqrt(diagonal(local.normal)[:, batch.k :]) / local.noise[:, None]
    # With a margin of 3, so that a weight on the threshold does not cost another round.
    grow = allowed & (
        batch.curves.resized(fit.active[rows], fit.smoothness[rows], effect / 3) & ~fit.active[rows]
    ).any(axis=1)
    fit.active[rows[grow]] |= batch.curves.resized(fit.active[rows], fit.smoothness[rows], effect)[
        grow
    ]
    return grow


def _leave_population(batch: Batch, rows: Array, local: Local, allowed: Array) -> Array:
    """Drop the population prior where the sample contradicts it, and say in which rows."""
    if not local.precision.any() or batch.settings.population is None:
        return np.zeros(len(rows), bool)
    marginal = local.marginal()
    alone = spectrum(marginal.information, local.metric, local.negligible)
    tension = quadratic(local.precision, local.deviation)
    tension += quadratic(alone.covariance, marginal.gradient * (local.room != 0).all(axis=1))
    leave = allowed & local.precision.any(axis=(1, 2)) & (tension > chi2.isf(2e-5, batch.k))
    batch.fit.unusual[rows[leave]] = True
    return leave


def _finish(
    batch: Batch,
    rows: Array,
    local: Local,
    dof: Array,
    behind: Array,
    redundancy: Array,
    check: Comparison,
) -> None:
    batch.busy[rows] = False
    fit = batch.fit[rows]
    fit.dof, fit.wild = (
        dof,
        batch.problem.wild(np.where(local.weight > 0, batch.data[rows], np.nan)),
    )
    seen = np.isfinite(batch.residual[rows]).sum(axis=1)
    assess(
        fit, local, batch.problem, batch.settings, batch.unit[rows], seen, behind, redundancy, check
    )
    batch.fit[rows] = fit
