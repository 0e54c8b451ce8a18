"""One set of coefficients for many samples, each with nuisance unknowns of its own."""

from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from skbipde._typing import Array
from skbipde.inference import linear
from skbipde.inference.assessment import judge_identifiability
from skbipde.inference.cholesky import boxed_step
from skbipde.inference.interface import InverseProblem
from skbipde.inference.linear import diagonal, quadratic, times
from skbipde.inference.noise import pooled
from skbipde.inference.penalty import Penalty
from skbipde.inference.refinement import invert
from skbipde.inference.solution import Settings, Solution

_MAX_ITERATIONS = 12


def invert_jointly(
    problem: InverseProblem, data: Array, settings: Settings, single: Solution
) -> tuple[Solution, bool]:
    """Pool the samples, starting from their separate solutions `single`.

    Each round refits the nuisance unknowns at the shared coefficients, then sums what the samples
    say about those. A sample counts by its own noise level, so one that fits badly counts little.
    Return a solution of one row, and whether the samples disagree by more than noise explains.
    """
    data, single = data[~single.failed], single[~single.failed]
    if not settings.noise.stated:
        settings = replace(settings, noise=pooled(single.noise, single.dof))
    if problem.penalty is not None:
        return _pool_fields(problem, problem.penalty, data, settings, single)
    # Newton steps from each sample's own answer give the pooled one to first order.
    coef = np.median(single.coef, axis=0)
    gradient = single.gradient + times(single.information, single.coef - coef)
    information, fit = single.information, single[:]
    for iteration in range(_MAX_ITERATIONS + 1):
        metric = problem.metric(np.tile(coef, (len(data), 1)), data).mean(axis=0)[None]
        total, room = information.sum(axis=0)[None], (problem.lower - coef, problem.upper - coef)
        negligible = 1e-12 * (diagonal(total) / diagonal(metric)).max(axis=1)
        step = linear.bounded_step(
            total, gradient.sum(axis=0)[None], metric, negligible, room, np.array([0.8])
        )[0]
        coef = coef + step
        size = quadratic(metric[0], step)
        converged = iteration > 0 and (quadratic(total[0], step) < 0.05 or size < 1e-12)
        if converged or iteration == _MAX_ITERATIONS:
            break
        start = single[:] if iteration == 0 else fit
        start.coef[:] = coef
        fit = invert(problem, data, settings, start, pinned=True, matrices=True)
        information, gradient = fit.information, fit.gradient

    seen = linear.spectrum(total, metric, negligible)
    answer = fit[:1]
    answer.coef[0], answer.covariance = coef, seen.covariance
    judge_identifiability(answer, seen, seen, metric)
    pull = np.sign(gradient.sum(axis=0))
    answer.pressing[0] = pull * np.where(pull < 0, coef <= problem.lower, coef >= problem.upper)
    answer.unconverged[0] = not converged or fit.failed.any()
    answer.misfit[0], answer.unresolved[0] = False, single.unresolved.all()

    scatter, dof = _scatter(single, coef, metric[0]), (len(data) - 1) * len(coef)
    excess = dof > 0 and scatter > max(chi2.isf(1e-5, dof), 1.5 * dof)
    if excess:
        answer.covariance *= scatter / dof
    apart = np.median(quadratic(metric[0], single.coef - coef)) > 1e-6
    return answer, bool(excess and apart)


def _pool_fields(
    problem: InverseProblem, penalty: Penalty, data: Array, settings: Settings, single: Solution
) -> tuple[Solution, bool]:
    """Do the same under a penalty, which counts once for all the samples."""
    coef, strength, fit = single.coef.mean(axis=0), float(np.median(single.strength)), single[:]
    held, k = np.zeros(len(coef), int), len(coef)
    for _ in range(_MAX_ITERATIONS):
        fit.coef[:], information, gradient = coef, np.zeros((k, k)), np.zeros(k)
        for i in range(len(data)):
            fit[i : i + 1] = one = invert(
                problem, data[i : i + 1], settings, fit[i : i + 1], pinned=True
            )
            information, gradient = information + one.information[0], gradient + one.gradient[0]
        metric, size, step = problem.metric(coef[None], data[:1])[0], penalty.size(coef), 0 * coef
        ridge, room = 1e-6 * diagonal(metric), problem.room(coef[None])[0]
        weight = (
            np.isfinite(data).sum(axis=1) * (fit.rms / fit.noise / fit.relative_misfit) ** 2
        ).sum()
        for _ in range(4):
            precision = strength * penalty.curvature(coef + step, size)
            step, factor = boxed_step(
                information, precision, ridge, gradient - precision @ coef, room, held
            )
            used = float(np.vdot(factor.inverse(), information))
            strength = penalty.strength(coef + step, size, used, weight)
        coef = coef + step * 0.5 / max(np.sqrt(quadratic(metric, step)), 0.5)
        if converged := quadratic(information, step) < 0.05 + 0.02 * used:
            break
    one.coef[0], one.covariance[0] = coef, penalty.covariance(information, coef, strength, ridge)
    one.unconverged[0], one.unresolved[0] = not converged, single.unresolved.all()
    one.misfit[0] = one.undetermined[0] = False
    one.unseen[0], one.pressing[0] = single.unseen.all(axis=0), 0
    return one, bool(
        np.median(fit.rms / single.noise) > 1.5 and np.median(fit.relative_misfit) > 1e-3
    )


def _scatter(single: Solution, coef: Array, metric: Array) -> float:
    """Return the χ² of the separate answers about the shared one."""
    metrics = np.broadcast_to(metric, single.covariance.shape)
    covariance = linear.spectrum(single.information, metrics, np.ones(len(metrics))).covariance
    return float(
        quadratic(linear.inverse(covariance + single.covariance) * 2, single.coef - coef).sum()
    )
