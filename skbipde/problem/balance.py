"""With a flux on every side, a steady state exists only if as much flows out as in."""

from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.problem.functions import evaluate
from skbipde.problem.grid import AXES, Grid
from skbipde.problem.sources import density


def check_balance(sources: list[Any], fluxes: dict[str, Any], grid: Grid) -> None:
    """Refuse sources that the `fluxes` through the sides do not balance, to quadrature error."""
    grids = [grid]
    if not any(isinstance(q, np.ndarray) for q in fluxes.values()):
        counts = {1: (301, 1000), 2: (61, 200), 3: (17, 40)}[grid.n_dims]
        grids += [Grid(grid.domain, (n,) * grid.n_dims) for n in counts]
    through = [np.concatenate([_flow(each, *item) for item in fluxes.items()]) for each in grids]
    for number, source in enumerate(sources):
        made = [density(source, grid, each) * each.volumes for each in grids]
        net = np.array([a.sum() + b.sum() for a, b in zip(made, through, strict=True)])
        gross = np.abs(made[-1]).sum() + np.abs(through[-1]).sum()
        doubt = np.ptp(net[-2:]) if len(grids) > 1 else 0.05 * gross
        if abs(net[-1]) > 1e-3 * gross + doubt and abs(net[0]) > 1e-6 * gross:
            which = f" of experiment {number}" if len(sources) > 1 else ""
            raise ValueError(
                f"Every side has a Neumann condition, but the fluxes do not balance: the source"
                f"{which} adds {made[-1].sum():.4g} and the sides add {through[-1].sum():.4g}, so "
                "there is no steady state. Make the two sum to zero (a positive q flows in), or "
                "give one side a value or a Robin condition."
            )


def _flow(grid: Grid, side: str, q: Any) -> Array:
    index = grid.sides[side]
    area = grid.volumes[index] * 2 / grid.spacing[AXES.index(side[0])]
    return area * evaluate(q, grid.points[index], f"the flux on {side}")
