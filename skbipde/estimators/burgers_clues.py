"""Signs in the data of the usual mistakes with Burgers' equation."""

from typing import TYPE_CHECKING

import numpy as np

from skbipde._typing import Array
from skbipde.estimators import evolution_clues, weak_form
from skbipde.layers.compact_derivative import MIN_POINTS

if TYPE_CHECKING:
    from skbipde.estimators.burgers_model import BurgersModel


def particular(model: "BurgersModel", sample: Array) -> str:
    """Name a fault that the weak form reveals, or none."""
    runs = model.filled(sample[None])
    nu, gamma, unexplained = (
        v[0] for v in weak_form.regress(runs, model.grid.axes[0], model.times)
    )
    if _looks_transposed(model, runs, unexplained):
        return evolution_clues.TRANSPOSED
    if unexplained < 0.1 and nu < 0 and (model.gamma == "fit" or gamma * model.gamma <= 0):
        return evolution_clues.REVERSED
    if model.gamma != "fit" and unexplained < 0.01 and abs(gamma - model.gamma) > 0.1 * abs(gamma):
        return (
            f"The data suggest gamma near {gamma:.3g}, not {model.gamma:g}. Check dt, p and "
            'domain, or set gamma="fit". A term that the equation lacks, such as a reaction, '
            "can do this too."
        )
    return evolution_clues.FLAT if model.timeline.flat and unexplained >= 0.01 else ""


def _looks_transposed(model: "BurgersModel", runs: Array, unexplained: float) -> bool:
    if model.sensors is not None or runs.shape[1] < MIN_POINTS:
        return False
    x, t = (np.linspace(0, 1, n) for n in runs.shape[1:])
    swapped = weak_form.regress(runs.swapaxes(1, 2), x, t)
    return bool(swapped.unexplained[0] < min(0.05, 0.2 * unexplained))
