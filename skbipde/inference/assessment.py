"""The uncertainty of a converged fit, and the reasons to distrust it."""

import numpy as np

from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.interface import InverseProblem
from skbipde.inference.linear import Spectrum, diagonal, spectrum, times
from skbipde.inference.local import Local
from skbipde.inference.penalised import PenalisedLocal
from skbipde.inference.resolution import Comparison
from skbipde.inference.solution import Settings, Solution

#: An error of the first relative size is worth a warning, and so is any misfit of the second.
_SERIOUS, _GROSS = 0.01, 0.05
#: Shrinking the nuisance weights biases each answer slightly, which would add up over pooled
#: samples. Pooling therefore projects them out under a prior this many times wider in variance.
_LOOSEN = 100.0
#: A field presses on a bound if the data would carry it this far beyond, on average.
_PRESSURE = 0.2


def assess(
    fit: Solution,
    local: Local,
    problem: InverseProblem,
    settings: Settings,
    unit: Array,
    seen: Array,
    noise_dof: Array,
    redundancy: Array,
    check: Comparison,
) -> None:
    """Fill in the uncertainty and the verdicts of `fit`, from the problem linearised there."""
    kept = np.where(local.weight > 0, local.residual, np.nan)
    count, size = (local.weight > 0).sum(axis=1), residuals.rms(kept)
    fit.noise, fit.rms, fit.relative_misfit = local.noise * unit, size * unit, size
    typical = np.minimum(residuals.robust_rms(kept), size)
    fit.random_part = typical / np.sqrt(redundancy) * unit
    lumpy = (size > 2 * typical) & (count >= 40)

    # A patterned residual holds fewer independent values than it has entries.
    widen = np.maximum(redundancy, lumpy * np.minimum((size / typical.clip(1e-150)) ** 2, count))
    widen = widen.clip(1, count.clip(1))
    if isinstance(local, PenalisedLocal):
        hidden = _judge_field(fit, local, widen)
    else:
        hidden = _judge_coefficients(fit, local, widen, noise_dof)
    loose = local.marginal(_LOOSEN)
    fit.information, fit.gradient = loose.information, loose.gradient / widen[:, None]
    fit.information /= widen[:, None, None]
    fit.covariance += check.shift[:, :, None] * check.shift[:, None, :]
    fit.blur = np.einsum("nij,nij->n", local.metric, fit.covariance)

    serious = ((hidden > _SERIOUS) & (size > 1e-4)) | (size > _SERIOUS)
    above_stated = settings.noise.stated & np.isfinite(noise_dof)
    patterned = (redundancy > 1) | lumpy | (count < 0.9 * seen)
    if (followed := problem.followed()).any():
        # That a series misses a kink in a measured side says nothing against the equation.
        rest = np.where(followed, np.nan, kept)
        uneven = residuals.rms(rest) > 2 * residuals.robust_rms(rest)
        patterned &= (residuals.redundancy(rest, problem.neighbours) > 1.5) | uneven
    if isinstance(local, PenalisedLocal):
        # Detail finer than the basis always leaves a few large residuals.
        patterned &= (redundancy > 2) | (size > _GROSS)
    solver_error = local.rss(local.residual) < 4 * check.gap
    fit.unresolved = check.serious
    fit.noisier = above_stated & ~patterned
    fit.misfit = (patterned | above_stated) & serious & (fit.unresolved | ~solver_error)
    spike = residuals.lone_spike(kept, problem.neighbours, np.maximum(8 * typical, 0.05))
    fit.wild = np.where(spike >= 0, spike, fit.wild)
    fit.misfit |= fit.wild >= 0
    if (missed := fit.misfit).any():
        # Differences see the noise beneath a smooth pattern, however strong that is.
        jitter = residuals.noise_level(kept[missed], problem.neighbours).clip(0, typical[missed])
        fit.random_part[missed] = np.where(
            jitter > 0, jitter * unit[missed], fit.random_part[missed]
        )


def _judge_coefficients(fit: Solution, local: Local, widen: Array, noise_dof: Array) -> Array:
    """Fill in what concerns the coefficients. Return the largest error that the misfit may hide."""
    marginal = local.marginal()
    information = marginal.information / widen[:, None, None]
    alone = spectrum(information, local.metric, local.negligible / widen)
    posterior = spectrum(information + local.precision, local.metric, local.negligible / widen)
    # An estimated noise level makes the error follow Student's t, whose variance is larger.
    student = 1 + 2 / (noise_dof - 2).clip(0.25)
    student = np.where(noise_dof >= 0.5, student, 1e30)
    fit.covariance = posterior.covariance * student[:, None, None]

    judge_identifiability(fit, alone, posterior, local.metric)
    fit.unseen |= (noise_dof < 0.5)[:, None]
    fit.undetermined |= posterior.information[:, 0] < student

    wish = times(posterior.covariance, marginal.gradient - times(local.precision, local.deviation))
    scale = np.sqrt(diagonal(local.metric))
    near = np.abs(local.room) * scale[:, None] < 1e-9
    outward = np.sign(marginal.gradient) * (np.abs(wish) * scale > 1e-4)
    fit.pressing = outward * np.where(outward < 0, near[:, 0], near[:, 1])

    least = np.where(alone.information > 0, alone.information, np.inf).min(axis=1) * widen
    return np.sqrt(local.rss(local.residual) / least) / local.noise


def _judge_field(fit: Solution, local: PenalisedLocal, widen: Array) -> Array:
    """Do the same under a penalty. The error map, not a warning, shows what the data miss."""
    marginal, scale = local.marginal(), np.sqrt(diagonal(local.metric))
    fit.covariance = local.covariance(marginal.information / widen[:, None, None])
    fit.alpha = local.strength * local.noise**2 / local.weight.sum(axis=1).clip(1)
    fit.weakest = np.sqrt(fit.variance) * scale
    rows = zip(
        local.deviation, marginal.information, fit.covariance / widen[:, None, None], strict=True
    )
    fit.undetermined = np.array([local.penalty.level_is_lost(*row) for row in rows])
    fit.unseen = fit.undetermined[:, None] & (
        fit.weakest > 0.01 * fit.weakest.max(axis=1, keepdims=True)
    )

    # Bounds at the values of a medium's phases are met all over it, and that is no fault.
    touching, fit.pressing = np.abs(local.room) * scale[:, None] < 1e-9, np.zeros_like(scale)
    wish = local.overshoot(marginal) if touching.any() else 0
    for sign, near in ((-1, touching[:, 0]), (1, touching[:, 1])):
        beyond = sign * (wish * near).sum(axis=1) > _PRESSURE * near.sum(axis=1)
        fit.pressing += sign * (near & beyond[:, None])
    return np.zeros(len(widen))


def judge_identifiability(
    fit: Solution, alone: Spectrum, posterior: Spectrum, metric: Array
) -> None:
    """Record what the data `alone` do not see, and what stays as uncertain as it is large."""
    scale, blind = np.sqrt(diagonal(metric))[:, :, None], alone.information == 0
    shares = alone.directions * scale
    shares /= np.linalg.norm(shares, axis=1, keepdims=True)
    fit.unseen = (np.abs(shares) * blind[:, None, :] > 1e-4).any(axis=2)
    fit.undetermined = blind[:, 0] | (posterior.information[:, 0] < 1)
    weakest = (posterior.directions * scale)[..., 0]
    weakest /= np.linalg.norm(weakest, axis=1, keepdims=True)
    fit.weakest = np.where(blind[:, :1], shares[..., 0], weakest)
