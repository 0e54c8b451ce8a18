"""Signs, in the problem or the data, of the usual mistakes with Poisson's equation."""

from typing import TYPE_CHECKING

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.model import is_constant
from skbipde.inference.refinement import invert
from skbipde.inference.solution import Settings

if TYPE_CHECKING:
    from skbipde.estimators.poisson_model import PoissonModel


def explain(model: "PoissonModel", sample: Array, failed: bool) -> list[str]:
    """List the causes of trouble that the problem or one sample shows signs of."""
    if failed:
        return [
            "No starting coefficients within the bounds make D positive everywhere. Check "
            "offset and bounds, or add a constant to the basis."
        ]
    causes, size = [], np.sqrt(model.gram.diagonal())
    unit = model.functions / size[:, None]
    if np.linalg.eigvalsh(unit @ unit.T / model.grid.size)[0] < 1e-11:
        causes.append(
            "The basis functions are linearly dependent on this domain (identical, or nearly "
            "so). Remove the redundant ones."
        )
    if model.grid.size == 2:
        causes.append("The grid is too small: it has no interior point.")
    elif is_constant(sample):
        causes.append("u is constant, and with no gradient it says nothing about D.")
    elif not model.trainer().source.any():
        known = model.offset - np.linalg.lstsq(unit.T, model.offset)[0] @ unit
        if np.abs(known).max() <= 1e-9 * np.abs(model.offset).max():
            causes.append(
                "The source is zero and only boundary values are given, so any multiple of D "
                "fits equally well. Give the source, or fix the scale of D with an offset "
                "that the basis cannot change."
            )
    elif _fits_better_with_opposite_source(model, sample[None]):
        causes.append(
            "The data fit far better with the opposite sign of the source. The equation "
            "here is ∇·(D∇u) = −f."
        )
    return causes


def _fits_better_with_opposite_source(model: "PoissonModel", data: Array) -> bool:
    params = {**model.params, "oversample": 1}
    opposite = {**params, "source": lambda *x: -model.known("source", np.stack(x, axis=1))}
    ours, theirs = (
        invert(type(model)(p, model.shape), data, Settings()) for p in (params, opposite)
    )
    gain = ours.dof[0] * (ours.rms[0] ** 2 - theirs.rms[0] ** 2)
    return bool(gain > 25 * theirs.rms[0] ** 2 and not theirs.misfit[0]) or bool(
        theirs.rms[0] < 0.3 * ours.rms[0] and ours.misfit[0]
    )
