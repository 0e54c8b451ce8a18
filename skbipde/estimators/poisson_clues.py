"""Signs, in the problem or the data, of the usual mistakes with Poisson's equation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.model import is_constant
from skbipde.inference.refinement import invert
from skbipde.inference.solution import Settings
from skbipde.problem.bases import Separable
from skbipde.problem.boundaries import Robin
from skbipde.problem.functions import evaluate
from skbipde.problem.sources import PointSource

if TYPE_CHECKING:
    from skbipde.estimators.poisson_model import PoissonModel

_MANY = 24


def explain(model: "PoissonModel", sample: Array, failed: bool) -> list[str]:
    """List the causes of trouble that the problem or one sample shows signs of."""
    if failed:
        return [
            "No starting coefficients within the bounds make D positive everywhere. Check "
            "offset and bounds, or add a constant to the basis."
        ]
    causes, field, k = [], model.field, len(model.names)
    if not isinstance(field.basis, Separable):
        size = np.sqrt(field.power)
        if np.linalg.eigvalsh(field.gram / size / size[:, None])[0] < 1e-11:
            causes.append(
                "The basis functions are linearly dependent on this domain (identical, or nearly "
                "so). Remove the redundant ones."
            )
    if model.grid.size == 2:
        causes.append("The grid is too small: it has no interior point.")
    elif is_constant(sample):
        causes.append("u is constant, and with no gradient it says nothing about D.")
    elif _scale_is_free(model):
        causes.append(
            "The source is zero and only boundary values are given, so any multiple of D "
            "fits equally well. Give the source or the flux through a side, or fix the scale "
            "of D with an offset that the basis cannot change."
        )
    elif what := _wrong_sign(model, sample[None]):
        causes.append(
            f"The data fit far better with the opposite sign of the {what}. The equation here is "
            "∇·(D∇u) = −f" + (", and a positive flux q flows in." if model.edges.fluxes else ".")
        )
    elif k >= _MANY and model.penalty is None:
        causes.append(
            f"Nothing regularises the {k} coefficients, and few measurements can settle so many. "
            'Set penalty="smooth", or "tv" for a medium with sharp borders.'
        )
    return causes


def _scale_is_free(model: "PoissonModel") -> bool:
    field = model.field
    if model.trainer().driven or model.edges.exchange:
        return False
    if field.log:  # D can be scaled if the basis holds a constant,
        one = np.diff(field.nearest(np.exp([0.0, 1.0])), axis=0) @ field.functions
        return bool(np.abs(one - 1).max() < 1e-9)
    # or, without the logarithm, if it holds the offset.
    left = field.nearest(np.zeros(1)) @ field.functions + field.offset
    return bool(np.abs(left).max() <= 1e-9 * np.abs(field.offset).max())


def _wrong_sign(model: "PoissonModel", data: Array) -> str:
    """Name what the data would rather have the opposite of: the source, the flux or nothing."""
    params = {**model.params, "oversample": 1, "grid_shape": model.grid.shape}
    if len(model.names) >= _MANY:  # A constant shows the sign as well, and far sooner.
        params |= {"basis": None, "offset": 0.0, "log": False, "bounds": None, "penalty": None}
    sources, listed = list(map(_negative, model.sources)), model.trainer().source.ndim > 1
    fluxes = {side: Robin(alpha, _negative(q)) for side, (alpha, q) in model.edges.fluxes.items()}
    changes: dict[str, dict[str, Any]] = {}
    if model.trainer().source.any():
        changes["source"] = {"source": sources if listed else sources[0]}
    if any(callable(q) or q for _, q in model.edges.fluxes.values()):
        changes["flux"] = {"boundary": model.edges.stated | fluxes}
    if len(changes) == 2 and model.edges.floating:  # Either alone would not balance.
        changes = {"source and the flux": changes["source"] | changes["flux"]}
    ours = invert(type(model)(params, model.shape), data, Settings())
    for what, change in changes.items():
        theirs = invert(type(model)(params | change, model.shape), data, Settings())
        gain = ours.dof[0] * (ours.rms[0] ** 2 - theirs.rms[0] ** 2)
        if (gain > 25 * theirs.rms[0] ** 2 and not theirs.misfit[0]) or (
            theirs.rms[0] < 0.5 * ours.rms[0] and ours.misfit[0]
        ):
            return what
    return ""


def _negative(value: Any) -> Any:
    if isinstance(value, PointSource):
        return PointSource(value.at, -np.asarray(value.strength, dtype=float))
    return lambda *x: -evaluate(value, np.stack(x, axis=1), "source")
