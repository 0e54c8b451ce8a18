"""Damped Gauss-Newton through the decoder, for the coefficients and the nuisance unknowns.

Every decision is made row by row, so a sample's answer does not depend on the others.
"""

import sys
from functools import partial

import numpy as np

from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.batch import MAX_RADIUS, Batch
from skbipde.inference.curves import Curves
from skbipde.inference.interface import InverseProblem
from skbipde.inference.linear import quadratic
from skbipde.inference.linearisation import linearise, tune
from skbipde.inference.local import Local, Marginal
from skbipde.inference.memory import Memory
from skbipde.inference.penalised import PenalisedLocal
from skbipde.inference.settling import climb_early, settle
from skbipde.inference.solution import Settings, Solution
from skbipde.inference.threads import overlapped

_MAX_ITERATIONS = 50
_MAX_RETRIES = 8
_STALE_ERROR = 1e-12
_ENTRIES_AT_ONCE = 2e7  # Of the Jacobian, so that memory follows the batch and not the data.
_VALUES_AT_ONCE = 2**17  # Of the data. Larger arrays fall out of the processor's cache.
_MATRIX_ENTRIES = 5e6
_MANY_ROWS = 16  # A batch of fewer holds large samples, whose linear algebra uses every core.


def invert(
    problem: InverseProblem,
    data: Array,
    settings: Settings,
    start: Array | Solution | None = None,
    pinned: bool = False,
    matrices: bool = False,
    memory: Memory | None = None,
) -> Solution:
    """Find each sample's coefficients, with their uncertainty and what speaks against them.

    `start` is a proposal for the coefficients, which competes with the problem's own guesses, or
    an earlier solution to go on from. With `pinned`, its coefficients stay as they are. The
    solution of very many samples is lean, unless `matrices` are asked for. A sample in `memory` is
    taken from there, whatever `start` is.
    """
    curves, k = Curves(problem.curves), len(problem.names)
    empty = partial(Solution.empty, k=k, n_nuisance=len(curves.degree), n_curves=curves.count)
    solution = empty(len(data), lean=not matrices and len(data) > rows_with_matrices(k))
    if isinstance(start, Solution):
        solution[:] = start
    else:
        solution.level[:], solution.strength[:] = settings.first_level, settings.strength
        solution.coef[:] = np.nan if start is None else start
    warm = np.full(len(data), isinstance(start, Solution))
    todo = np.arange(len(data))
    if memory is not None and (known := memory.recall(data))[1] is not None:
        solution[known[0]], warm[known[0]] = known[1], True
        todo = np.setdiff1d(todo, known[0][memory.complete & ~known[1].unconverged])
    entries = data.shape[1] * (k + min(len(curves.degree), 60) + 4) + 10 * k**2
    size = 1 if problem.penalty else max(1, int(_ENTRIES_AT_ONCE / entries))
    # A power of two fills the batches of a compiled solver.
    size = 2 ** int(np.log2(min(size, max(1, _VALUES_AT_ONCE // data.shape[1]))))

    def refine(chunk: Array) -> None:
        if len(cold := chunk[~warm[chunk]]):
            readable = problem.is_exact(data[cold], settings.robust) & (not settings.noise.stated)
            solution.exact[cold] = readable | (curves.count == 0)
        kinds = solution.exact[chunk] + 2 * warm[chunk]
        for kind in np.unique(kinds):
            rows = chunk[kinds == kind]
            fit = empty(len(rows))
            fit[:] = solution[rows]
            solution[rows] = _run(Batch(problem, data[rows], settings, fit, pinned), warm[rows[0]])

    chunks = [todo[first : first + size] for first in range(0, len(todo), size)]
    list((overlapped if size >= _MANY_ROWS else map)(refine, chunks))
    return solution


def rows_with_matrices(k: int) -> int:
    """Return the most samples of `k` coefficients for which `invert` keeps the matrices."""
    return max(1, int(_MATRIX_ENTRIES / k**2)) if k > 8 else sys.maxsize


def _run(batch: Batch, warm: bool) -> Solution:
    if not (warm or batch.exact):
        batch.fit.nuisance, batch.fit.smoothness, batch.fit.active = batch.curves.sketch(
            batch.problem.readings(batch.tame), residuals.quantile(batch.tame, 0.5), batch.unit
        )
    batch.start(warm)
    while len(rows := np.flatnonzero(batch.busy)):
        batch.spent[rows] += 1
        kinds = 2 * batch.fit.level[rows] + (batch.spent[rows] >= _MAX_ITERATIONS)
        for kind in np.unique(kinds):
            _iterate(batch, rows[kinds == kind], kind // 2, last=bool(kind % 2))
    return batch.fit


def _iterate(batch: Batch, rows: Array, level: int, last: bool) -> None:
    columns = np.flatnonzero(batch.fit.active[rows].any(axis=0))
    dear, early = batch.dear(rows, level), batch.horizon[rows] < batch.data.shape[1]
    local = linearise(batch, rows, level, columns, dear)
    marginal, used = tune(batch, rows, local, columns)
    step = local.step(marginal, np.full(len(rows), MAX_RADIUS))
    gain = local.cost(local.residual, 0 * step) - local.cost(local.remainder(step), step)
    size = np.maximum(local.length(step), np.abs(step[:, batch.k :]).max(axis=1, initial=0))
    batch.used[rows] = used
    slight = np.abs(gain) < local.tolerance(used) * np.where(batch.stalled[rows], 20, 1)
    batch.stalled[rows] = False
    # Many nuisance weights may still creep when the coefficients have come to rest.
    creeping = np.abs(gain) < 0.02 * used
    slight |= creeping & (quadratic(marginal.information, step[:, : batch.k]) < 0.01)
    slight |= (local.length(step) < 1e-5) & (np.abs(gain) < 0.1 * local.weight.sum(axis=1))
    # Such a step is taken on trust, since linearising errs by its square, and kept columns by
    # its product with their staleness.
    trusted = (size < 1e-6) & (size * batch.reuse.stale[rows] < _STALE_ERROR)
    trusted |= slight & (local.length(step) < 0.02)
    settled = trusted | (np.abs(gain) < 1e-3) | (slight & isinstance(local, PenalisedLocal))
    idle = dear & ~settled & (np.abs(gain) < 0.1 * local.weight.sum(axis=1)) & (not last)
    climbed = climb_early(batch, rows, level, local, idle)
    stuck = (
        ~settled & ~climbed & (last | batch.hopeless(rows, level, local, step, len(columns) + 3))
    )
    stuck |= _search(batch, rows, level, columns, local, marginal, ~(settled | climbed | stuck))
    batch.fit.unconverged[rows] = stuck & ~slight & (local.length(step) > 1e-3)
    # The early part of a run has only to bring the rest within reach.
    batch.extend(rows[early & (settled | stuck | (gain < used) | (batch.spent[rows] >= 6))], level)
    done = (settled | stuck) & ~early
    if done.any():
        step = step * trusted[:, None]
        settle(batch, rows[done], level, columns, local[done], step[done], used[done], last)


def _search(
    batch: Batch,
    rows: Array,
    level: int,
    columns: Array,
    local: Local,
    marginal: Marginal,
    todo: Array,
) -> Array:
    """Shrink the steps of `todo` until the cost falls. Mark the rows where it never does."""
    todo, blamed = todo.copy(), np.zeros(len(rows), bool)
    before = local.cost(local.residual, np.zeros_like(local.pull))
    for retry in range(_MAX_RETRIES):
        if not todo.any():
            break
        step = local.step(marginal, batch.radius[rows], 0.5**retry)
        theta = batch.moved(rows[todo], columns, step[todo])
        residual = batch.misfit(rows[todo], theta, level)
        trial = np.zeros_like(local.residual)
        trial[todo] = np.nan_to_num(residual, posinf=0)
        better = (local.cost(trial, step) < before)[todo] & ~np.isinf(residual[:, 0])
        if not retry and batch.reuse.kept:
            failed = todo.copy()
            failed[todo] = ~better
            blamed = _blame_reuse(batch, rows, local, step, trial, todo, failed)
        batch.accept(rows[todo][better], theta[better], residual[better])
        grown = np.minimum(2 * batch.radius[rows[todo]], MAX_RADIUS)
        shrunk = np.maximum(0.35 * local.length(step)[todo], 1e-9)
        if isinstance(local, PenalisedLocal):
            # Single cells can swing to and fro, each time for a fraction of the promised gain.
            promised = before - local.cost(local.remainder(step), step)
            gained = before - local.cost(trial, step)
            grown = np.where((gained < 0.3 * promised)[todo], shrunk, grown)
            batch.stalled[rows[todo]] = (
                better & (gained < 0.5 * local.tolerance(batch.used[rows]))[todo]
            )
        batch.radius[rows[todo]] = np.where(better, grown, shrunk)
        todo[np.flatnonzero(todo)[better]] = False
        batch.radius[rows[blamed]], todo[blamed] = 2.0, False  # They try again with fresh ones.
    return todo


def _blame_reuse(
    batch: Batch, rows: Array, local: Local, step: Array, trial: Array, todo: Array, failed: Array
) -> Array:
    """Drop the kept columns that served badly. Mark the rows whose step failed for that reason."""
    predicted, blamed = local.remainder(step), np.zeros(len(rows), bool)
    wrong = local.rss(trial - predicted) > 0.1 * local.rss(local.residual - predicted)
    for i in np.flatnonzero(todo & (wrong | (failed & (local.length(step) > 1e-3)))):
        blamed[i] = batch.reuse.forget(rows[i], batch.fit.theta(rows[[i]])[0]) & failed[i]
    return blamed
