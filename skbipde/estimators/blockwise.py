"""Invert any number of samples a block at a time, on joblib's workers if there are any."""

import pickle
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from skbipde._typing import Array
from skbipde.estimators.fitted import Fitted
from skbipde.inference.refinement import rows_with_matrices
from skbipde.inference.samples import Rows
from skbipde.inference.solution import Solution

_VALUES_AT_ONCE, _ROWS_AT_ONCE = 2**20, 2048

#: From the problem, a block's whole solution and its samples, to a row for each sample.
Measure = Callable[[Any, Solution, Array], Array]


def solve(
    estimator: Any, data: Rows, measure: Measure | None = None, refine: bool = True
) -> tuple[Solution, Array]:
    """Return a summary of the solution, and whatever `measure` takes from it while it is whole."""
    fitted, n = estimator._fitted, len(data)
    workers = min(n, effective_n_jobs(estimator.n_jobs)) if n > 1 else 1
    size = min(_VALUES_AT_ONCE // data.shape[1], rows_with_matrices(len(fitted.problem.names)))
    size = max(1, min(size, _ROWS_AT_ONCE, -(-n // workers)))
    blocks = (data[first : first + size] for first in range(0, n, size))
    if workers == 1:
        parts = [_solve(fitted, block, measure, refine) for block in blocks]
    else:
        # As bytes, it is rebuilt once in each worker and never in a scheduler on the way.
        saved = pickle.dumps(wrap_non_picklable_objects(estimator, keep_wrapper=False))
        parts = Parallel(estimator.n_jobs)(
            delayed(_solve_saved)(saved, block, measure, refine) for block in blocks
        )
    solutions, values = zip(*parts, strict=True)
    return Solution.join(list(solutions)), np.concatenate(values)


def _solve(
    fitted: Fitted, block: Array, measure: Measure | None, refine: bool
) -> tuple[Solution, Array]:
    solution = fitted.invert(block, refine)
    return solution.summary(), measure(fitted.problem, solution, block) if measure else np.empty(0)


def _solve_saved(saved: bytes, *args: Any) -> tuple[Solution, Array]:
    return _solve(_opened(saved), *args)


@lru_cache(maxsize=1)
def _opened(saved: bytes) -> Fitted:
    return pickle.loads(saved)._fitted


def reconstruction(problem: Any, solution: Solution, data: Array) -> Array:
    """Measure the solver's solutions, with a row of NaN where there is none."""
    return solution.rowwise(problem.solve, data)


def squares(problem: Any, solution: Solution, data: Array) -> Array:
    """Measure the sums of squares (n, 2) that the solution and the baseline leave."""
    baseline, u = problem.baseline(data), reconstruction(problem, solution, data)
    # A sample with no solution is explained no better than by the baseline.
    guesses = np.where(np.isnan(u), baseline, u), baseline
    return np.transpose(
        [np.nansum((data - g) ** 2 * problem.informative(False), 1) for g in guesses]
    )
