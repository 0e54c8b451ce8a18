"""Boundary conditions."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from sklearn.base import BaseEstimator

from skbipde.problem.grid import Grid


class Dirichlet(BaseEstimator):
    """The value of the solution on a side.

    Parameters
    ----------
    g : float, callable or "data", default=0.0
        A number, a function of the coordinates, or "data" for the measured values.
    """

    def __init__(self, g: Any = 0.0) -> None:
        self.g = g


def is_periodic(boundary: Any) -> bool:
    """Say whether `boundary` asks for a periodic domain."""
    return isinstance(boundary, str) and boundary == "periodic"


def stated_sides(boundary: Any, grid: Grid) -> dict[str, Any]:
    """Return the number or function on each side that has one. The other sides are measured."""
    if grid.periodic:
        return {}
    by_side = boundary if isinstance(boundary, Mapping) else dict.fromkeys(grid.sides, boundary)
    stated = {}
    for side, condition in by_side.items():
        if side not in grid.sides:
            raise ValueError(
                f"boundary names the side {side!r}, but this domain's sides are {list(grid.sides)}."
            )
        value = condition.g if isinstance(condition, Dirichlet) else condition
        if callable(value) or isinstance(value, Real):
            stated[side] = value
        elif not (isinstance(value, str) and value == "data"):
            raise ValueError(
                f'boundary holds {value!r:.60}. Use "data", a number, a function of the '
                f"coordinates, Dirichlet(g), or a dict of these by side, from {list(grid.sides)}. "
                'Only a time-dependent problem can be "periodic", and only as a whole.'
            )
    return stated
