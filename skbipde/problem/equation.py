"""Read an equation: its unknowns, and where each stands among the coefficients."""

import inspect
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.problem.functions import evaluate
from skbipde.problem.terms import Term
from skbipde.problem.unknown import Unknown


@dataclass(frozen=True)
class Slot:
    """An unknown, and the columns that its coefficients take."""

    unknown: Unknown
    columns: slice
    names: list[str]
    positive: bool


def count_unknowns(equation: Any, n_dims: int) -> int:
    """Check an equation, and return the number of its unknown coefficients."""
    return sum(unknown.count(n_dims) for unknown in _find_unknowns(equation)[0].values())


def read_unknowns(equation: Any, n_dims: int) -> dict[str, Slot]:
    """Check an equation, and return its unknowns by name, in the order written."""
    (found, positive), slots, first = _find_unknowns(equation), {}, 0
    for name, unknown in found.items():
        names = unknown.names(n_dims)
        slots[name] = Slot(unknown, slice(first, first + len(names)), names, name in positive)
        first += len(names)
    return slots


def _find_unknowns(equation: Any) -> tuple[dict[str, Unknown], set[str]]:
    """Return the unknowns by name, and the names of those that must be positive."""
    if not isinstance(equation, Term):
        raise ValueError(
            f"equation must be a sum of terms, such as Diffusion(Unknown('D')) + Advection(1.0), "
            f"but got {equation!r:.60}."
        )
    found: dict[str, Unknown] = {}
    positive = set()
    for term in equation.terms():
        for key, value in term.coefficients().items():
            where = f"{key} in {type(term).__name__}"
            if isinstance(value, Unknown):
                value.functions()
                if repr(found.setdefault(value.name, value)) != repr(value):
                    raise ValueError(
                        f'Two different unknowns are named "{value.name}". Rename one, or use the '
                        "same Unknown in both terms to share it."
                    )
                positive |= {value.name} if key in term.positive else set()
            elif not (callable(value) or (isinstance(value, Real) and np.isfinite(float(value)))):
                raise ValueError(
                    f"{where} must be a finite number, a function of position or an Unknown, but "
                    f"got {value!r:.60}."
                )
            elif key in term.positive and isinstance(value, Real) and float(value) < 0:
                raise ValueError(
                    f"{where} is {value}, but it must not be negative. For a term that sharpens u, "
                    "use Derivative(2, c), beside a higher one that damps it."
                )
    return found, positive


def is_timed(value: Any) -> bool:
    """Say whether `value` is a function whose first argument is named t."""
    try:
        return callable(value) and next(iter(inspect.signature(value).parameters), "") == "t"
    except (TypeError, ValueError):
        return False


def in_time(function: Any, times: Array, points: Array, name: str, timed: bool = False) -> Array:
    """Evaluate a number, f(x[, y]) or f(t[, x[, y]]), with shape (len(times), len(points))."""
    if not (timed or is_timed(function)):
        return np.tile(evaluate(function, points, name), (len(times), 1))
    alone = is_timed(function) and len(inspect.signature(function).parameters) == 1
    return np.array(
        [
            evaluate(lambda *x, t=t: function(t, *x[: 0 if alone else None]), points, name, "t, ")
            for t in times
        ]
    )
