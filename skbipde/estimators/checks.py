"""Checks of parameters and data that all estimators share."""

import inspect
import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import check_array, check_consistent_length

from skbipde._typing import Array
from skbipde.inference.samples import Samples, blocks


def is_count(value: Any) -> bool:
    """Say whether `value` is a positive whole number."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def is_number(value: Any) -> bool:
    """Say whether `value` is a finite real number."""
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def is_word(value: Any, *words: str) -> bool:
    """Say whether `value` is one of `words`, even if it is an array."""
    return isinstance(value, str) and value in words


def require(valid: Any, name: str, value: Any, expected: str) -> None:
    """Refuse a parameter that is not `valid`."""
    if not valid:
        raise ValueError(f"{name} must be {expected}, but got {value!r:.80}.")


def check_shared(params: dict[str, Any]) -> None:
    """Check whichever of the estimators' common parameters are in `params`."""
    rules: dict[str, tuple[Any, str]] = {
        "noise": (
            lambda v: is_word(v, "auto") or (is_number(v) and v >= 0),
            '"auto" or a standard deviation, zero or more',
        ),
        "loss": (lambda v: is_word(v, "mse", "mae", "huber"), '"mse", "mae" or "huber"'),
        "epochs": (lambda v: is_word(v, "auto") or is_count(v), '"auto" or a positive integer'),
        "oversample": (lambda v: is_word(v, "auto") or is_count(v), '"auto" or a positive integer'),
        "batch_size": (is_count, "a positive integer"),
        "learning_rate": (
            lambda v: is_word(v, "auto") or (is_number(v) and v > 0),
            '"auto" or a positive number',
        ),
        "validation_fraction": (lambda v: is_number(v) and 0 <= v < 1, "at least 0 and below 1"),
        "refine": (lambda v: isinstance(v, bool | np.bool_), "True or False"),
        "warm_start": (lambda v: isinstance(v, bool | np.bool_), "True or False"),
        "verbose": (lambda v: isinstance(v, Integral | np.bool_), "an integer or a bool"),
        "n_jobs": (
            lambda v: v is None or (isinstance(v, Integral) and v != 0),
            "None or a nonzero integer",
        ),
        "max_memory": (lambda v: isinstance(v, Real) and float(v) > 0, "a positive number of GB"),
        "max_steps": (
            lambda v: is_word(v, "auto") or (is_number(v) and v >= 1),
            '"auto" or a positive number',
        ),
    }
    for name, (rule, expected) in rules.items():
        if name in params:
            require(rule(params[name]), name, params[name], expected)


def check_penalty(params: dict[str, Any], k: int) -> tuple[str | None, float | None]:
    """Return the kind of penalty on `k` coefficients and its weight, or None for "auto"."""
    kind, alpha = params["penalty"], params["alpha"]
    require(
        kind is None or is_word(kind, "smooth", "tv"), "penalty", kind, 'None, "smooth" or "tv"'
    )
    valid = is_word(alpha, "auto") or (is_number(alpha) and alpha >= 0)
    require(valid, "alpha", alpha, '"auto" or a weight, zero or more')
    return (kind if k > 1 and alpha != 0 else None), (None if alpha == "auto" else float(alpha))


def check_data(X: Any, estimator: Any) -> Samples:
    """Check `X` block by block. An array is never copied whole, since it may not fit in memory."""
    mask = np.ma.getmaskarray(X) if np.ma.isMaskedArray(X) else None
    X = X if mask is None else np.ma.getdata(X)
    options = {"allow_nd": True, "input_name": "X", "estimator": estimator}
    real = type(X) in (np.ndarray, np.memmap) and X.dtype.kind in "biuf"
    if not (real and X.ndim > 1 and X.size):
        X = check_array(X, dtype=np.float64, ensure_all_finite=False, **options)
    data, empty = Samples(X, mask), list[int]()
    with np.errstate(all="ignore"):
        for rows in blocks(data):
            if not ((block := data[rows]).size and np.isfinite(np.einsum("ij->", block))):
                if np.isinf(block).any():
                    check_array(block, ensure_all_finite="allow-nan", **options)
                empty.extend(rows.start + np.flatnonzero(np.isnan(block).all(axis=1)))
    if empty:
        raise ValueError(
            f"Sample {empty[0]} of X is all NaN or empty ({len(empty)} such in all), so it holds "
            "no measurement to invert. Drop such samples first."
        )
    return data


def check_unused_target(y: Any, X: Array) -> None:
    """Check `y` as scikit-learn would, though nothing is learned from it."""
    if y is None:
        return
    y = check_array(y, ensure_2d=False, input_name="y")
    check_consistent_length(X, y)
    if y.shape[1:] == (1,):
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. y is only checked, and "
            "never learned from, so it can be left out.",
            DataConversionWarning,
            stacklevel=caller_level(),
        )


def check_bounds(bounds: Any, names: list[str]) -> tuple[Array, Array]:
    """Return the lower and upper limits from one (low, high) pair, or one for each coefficient."""
    k = len(names)
    try:
        pairs = np.array((None, None) if bounds is None else bounds, dtype=object)
        pairs = np.broadcast_to(pairs, (k, 2)) if pairs.shape in ((2,), (k, 2)) else pairs[0][0][0]
        lower = np.array([-np.inf if low is None else float(low) for low, _ in pairs])
        upper = np.array([np.inf if high is None else float(high) for _, high in pairs])
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"bounds={bounds!r:.80} does not suit the {k} coefficient(s) {names[:8]}. Pass one "
            "(low, high) pair for all, or a list with one pair for each. None means no limit."
        ) from None
    if not (lower < upper).all():
        j = int(np.argmin(lower < upper))
        raise ValueError(
            f"bounds for {names[j]} are crossed or empty: ({lower[j]:g}, {upper[j]:g}). Give the "
            "lower bound first, and below the upper one."
        )
    return lower, upper


def check_coef(coef: Any, names: list[str]) -> Array:
    """Return coefficients with shape (n, k), from what `predict` or `predict_joint` gives."""
    array, k = np.array(coef, dtype=float, ndmin=1), len(names)
    if array.ndim == 1:
        array = array[:, None] if k == 1 else array[None]
    if array.ndim != 2 or array.shape[1] != k or not len(array) or not np.isfinite(array).all():
        raise ValueError(
            f"coef must hold finite values of {names[:8]}, with shape (n, {k}), but got shape "
            f"{np.shape(coef)}: {coef!r:.60}."
        )
    return array


def caller_level() -> int:
    """Return the `stacklevel` that points a warning at the first caller outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skbipde."):
        frame, level = frame.f_back, level + 1
    return level
