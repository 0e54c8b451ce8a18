"""Run the forward model for given coefficients."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.checks import caller_level, check_coef, check_shared, is_word
from skbipde.estimators.fitted import Fitted
from skbipde.exceptions import ConvergenceWarning
from skbipde.inference import residuals
from skbipde.inference.samples import Rows
from skbipde.problem.grid import as_box


def simulate(problem: Any, coef: Any, fitted: Fitted | None, data: Rows | None) -> Array:
    """Return flat solutions, with the measured side conditions of `data` or of the training set."""
    problem, coef = problem.simulator(), check_coef(coef, problem.names)
    level = fitted.learned.settings.first_level if fitted else 0
    if data is not None and len(data) != len(coef) and 1 not in (len(data), len(coef)):
        raise ValueError(
            f"coef has {len(coef)} rows and X has {len(data)}. Pass equally many, or one of either."
        )
    n = max(len(coef), 1 if data is None else len(data))
    coef = np.broadcast_to(coef, (n, coef.shape[1]))
    if not problem.curves or (data is None and problem.floating):
        levels = np.zeros((n, len(problem.curves)))
        return _converged(problem, np.c_[coef, levels], np.empty((n, 0)), level)
    if fitted is None or (data is None and fitted.reference is None):
        reason = "it is not fitted" if fitted is None else "its training samples differ in them"
        raise ValueError(
            "This estimator reads boundary values or a start state from the data, and "
            f"{reason}. State them with boundary and initial, or fit it and call simulate(coef, X)."
        )
    if data is None and fitted.reference is not None:
        sample, nuisance = (np.repeat(part, n, axis=0) for part in fitted.reference)
        return _converged(problem, np.c_[coef, nuisance], sample, level)
    assert data is not None
    rows = np.arange(n) % len(data)
    solution = fitted.invert(data[:])[rows]
    solution.coef[:], solution.level[:] = coef, level
    return solution.rowwise(lambda *args: _converged(problem, *args), data[rows])


def simulate_from(
    build: Callable[..., Any],
    params: dict[str, Any],
    fitted: Fitted | None,
    coef: Any,
    initial: Any,
    times: Any,
) -> Array:
    """Return time-dependent solutions (n, n_times, ...) from a stated start state."""
    check_shared(params)
    initial = params["initial"] if initial is None else initial
    if is_word(initial, "data"):
        raise ValueError("The start state is not known. Pass initial, as a function or an array.")
    if times is None:
        times = params["times"] if fitted is None else fitted.problem.timeline.times
    if times is None:
        raise ValueError("The times are not known yet. Pass times, or call fit first.")
    if params["sensors"] is not None:
        space: Any = (len(params["sensors"]),)
    elif np.ndim(initial):
        space, params = (
            np.shape(initial)[-len(as_box(params["domain"])) :],
            {**params, "grid_shape": None},
        )
    elif fitted is not None or params["grid_shape"] is not None:
        space = fitted.problem.shape[1:] if fitted else np.ravel(params["grid_shape"]).tolist()
    else:
        raise ValueError("The grid is not known yet. Set grid_shape, or pass initial as an array.")
    problem = build(
        {**params, "initial": initial, "times": times, "p": 1}, (np.size(times), *space)
    )
    if fitted is not None and fitted.plan:
        problem.follow({**fitted.plan, "points": 0, "restarts": []})
    problem, coef = problem.simulator(), check_coef(coef, problem.names)
    still = np.zeros((len(coef), sum(map(len, problem.curves))))
    u = _converged(problem, np.c_[coef, still], np.empty((len(coef), 0)), 0)
    return u.reshape(-1, *problem.shape)


def _converged(problem: Any, theta: Array, data: Array, level: int) -> Array:
    """Solve on finer grids until each row stops changing. A native scheme is taken as it is."""
    theta = theta[:, : len(problem.names) + sum(map(len, problem.curves))]
    u = problem.solve(theta, data, level)
    rows, change = np.arange(len(u)), np.zeros(len(u))
    for finer in range(level + 1, 0 if problem.native else len(problem.tolerances)):
        new = problem.solve(theta[rows], data[rows], finer)
        gap = np.abs(new - u[rows]) * problem.informative(False)
        change[rows] = gap.max(axis=1) / residuals.amplitude(new)
        solved = np.isfinite(new).all(axis=1)
        # A row that the finer solver cannot afford keeps the answer it has.
        spent = ~solved & np.isfinite(u[rows]).all(axis=1)
        u[rows[solved]] = new[solved]
        rows = rows[~spent & ~(change[rows] < 5 * problem.tolerances[finer])]
        if not len(rows):
            break
    if np.isnan(u).any():
        row = int(np.isnan(u).any(axis=1).argmax())
        values = dict(zip(problem.names, theta[row].tolist(), strict=False))
        conditions = problem.conditions(theta[[row]], data[[row]], level)
        steps = problem.too_long(theta[[row], : len(values)], conditions)
        raise ValueError(
            f"There is no solution for {values}: the diffusivity is not positive everywhere, or "
            "the solve diverged or needs too many steps. Check the coefficients and their units. "
            f"{steps}".strip()
        )
    if (change > 0.01).any():
        text = (
            "The finest grid does not resolve the solution: it still differs from the one before "
            f"by {np.nanmax(change):.2g} of the signal. Set oversample to a larger number."
        )
        warnings.warn(text, ConvergenceWarning, stacklevel=caller_level())
    return u
