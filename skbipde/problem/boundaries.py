"""Boundary conditions."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from sklearn.base import BaseEstimator

from skbipde._public import public
from skbipde.problem.grid import Grid


@public
class Dirichlet(BaseEstimator):
    """The value of the solution on a side.

    Parameters
    ----------
    g : float, callable or "data", default=0.0
        A number, a function of the coordinates, or "data" for the measured values.
    """

    def __init__(self, g: Any = 0.0) -> None:
        self.g = g


@public
class Neumann(BaseEstimator):
    """The flux through a side: D ∂u/∂n = q, along the outward normal.

    Parameters
    ----------
    q : float or callable, default=0.0
        A number or a function of the coordinates. A positive q flows in, and 0 is a sealed wall.
    """

    def __init__(self, q: Any = 0.0) -> None:
        self.q = q


@public
class Robin(BaseEstimator):
    """Exchange through a side: D ∂u/∂n + αu = q, along the outward normal.

    A wall that loses heat at the rate h (u − T) to surroundings at T is ``Robin(h, h * T)``.

    Parameters
    ----------
    alpha : float or callable, default=1.0
        The transfer coefficient α, which is not negative.
    q : float or callable, default=0.0
        A number or a function of the coordinates.
    """

    def __init__(self, alpha: Any = 1.0, q: Any = 0.0) -> None:
        self.alpha = alpha
        self.q = q


def is_periodic(boundary: Any) -> bool:
    """Say whether `boundary` asks for a periodic domain."""
    return isinstance(boundary, str) and boundary == "periodic"


def read_sides(boundary: Any, grid: Grid) -> tuple[dict[str, Any], dict[str, tuple[Any, Any]]]:
    """Return the sides with a stated value, and those with a flux, as (α, q).

    The sides in neither are measured.
    """
    if grid.periodic:
        return {}, {}
    by_side = boundary if isinstance(boundary, Mapping) else dict.fromkeys(grid.sides, boundary)
    stated, fluxes = {}, {}
    for side, condition in by_side.items():
        if side not in grid.sides:
            raise ValueError(
                f"boundary names the side {side!r}, but this domain's sides are {list(grid.sides)}."
            )
        value = condition.g if isinstance(condition, Dirichlet) else condition
        if isinstance(condition, Neumann | Robin):
            fluxes[side] = (getattr(condition, "alpha", 0.0), condition.q)
        elif isinstance(value, Real) or (callable(value) and not isinstance(value, type)):
            stated[side] = value
        elif not (isinstance(value, str) and value == "data"):
            raise ValueError(
                f'boundary holds {value!r:.60}. Use "data", a number, a function of the '
                "coordinates, Dirichlet(g), Neumann(q), Robin(alpha, q), or a dict of these by "
                f"side, from {list(grid.sides)}. Only a time-dependent problem can be "
                '"periodic", and only as a whole.'
            )
    return stated, fluxes
