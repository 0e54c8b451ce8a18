"""Signs in the data of the usual mistakes with any time-dependent equation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.balance_fit import Balance
from skbipde.estimators.model import is_constant, roughness
from skbipde.inference import residuals
from skbipde.inference.samples import Samples

if TYPE_CHECKING:
    from skbipde.estimators.evolution_model import EvolutionModel
    from skbipde.estimators.pde_model import PDEModel

REPEATED_END = (
    "The first and last positions hold the same values, but a periodic grid omits its upper end. "
    "Pass X[..., :-1], and likewise along any other axis."
)
REVERSED = (
    "The data sharpen where diffusion would smooth them, so time seems to be reversed. Put the "
    "earliest snapshot first."
)
TRANSPOSED = "The run looks transposed: pass X as (n_samples, n_snapshots, n_x)."
FLAT = (
    "Each row of this two-dimensional X was read as a flat pair of snapshots. If X is one run of "
    "shape (n_t, n_x), pass X[None], or make_pairs(X, p)."
)


def refuse_one_run(model: "EvolutionModel", data: Samples, unexplained: Callable[[], bool]) -> None:
    """Refuse one run (n_t, n_x) that would be read as flat pairs, which leave it `unexplained`."""
    if len(data.row_shape) != 1 or model.shape[0] != 2 or len(data) < 3:
        return
    X = data[:64]
    halves = np.median(residuals.rms(np.subtract(*np.split(X, 2, axis=1))))
    between = np.median(residuals.rms(np.diff(X, axis=0)))
    if halves >= max(0.3 * residuals.amplitude(X).max(), 3 * between) and unexplained():
        raise ValueError(
            f"A two-dimensional X is read as flat pairs of {X.shape[1] // 2} values each, but "
            "its rows follow each other closely and their halves do not, so it looks like one "
            "run of shape (n_t, n_x). Pass X[None], or make_pairs(X, p). If these are pairs, "
            "pass them with shape (n_samples, 2, n_x)."
        )


def repeats_its_end(model: "EvolutionModel", data: Array) -> bool:
    """Say whether periodic samples hold the upper end, and are not just symmetric or flat there."""
    if not model.grid.periodic or model.sensors is not None:
        return False
    for axis in range(2, 2 + model.grid.n_dims):
        u = np.moveaxis(np.nan_to_num(data).reshape(-1, *model.shape), axis, 0)
        ends, inner = np.abs(u[0] - u[-1]).max(), np.abs(u[1] - u[-2]).max()
        if inner > max(1e4 * ends, 1e-4 * u.std()):
            return True
    return False


def explain(
    model: "EvolutionModel", sample: Array, failed: bool, particular: Callable[[], str]
) -> list[str]:
    """List the causes of trouble that one sample shows, starting with any `particular` one."""
    if is_constant(sample):
        return ["u is constant, so it says nothing about the coefficients."]
    causes = [cause] if (cause := particular()) else []
    if not causes and repeats_its_end(model, sample[None]):
        causes.append(REPEATED_END)
    if not causes and _start_is_unresolved(model, sample):
        causes.append(
            "The first snapshot has a front that its grid does not resolve, so the start state is "
            "unknown there. State initial, or pass a run that begins while u is smooth."
        )
    if failed:
        guesses = model.guesses(sample[None])[:, 0].clip(model.lower, model.upper)
        causes.append(
            "Every trial diverged or needed too many time steps. Check the units of domain and dt, "
            f"the signs of the terms, and any bounds. {model.too_long(guesses, sample)}".strip()
        )
    return causes


def for_terms(model: "PDEModel", sample: Array) -> str:
    """Name a fault that the weak form of a sum of terms reveals, or none."""
    runs, unknowns = model.filled(sample[None]), model.unknowns
    if (
        model.grid.periodic
        and model.sensors is None
        and _jumps_at_the_seam(runs.reshape(-1, *model.grid.shape))
    ):
        return (
            'u jumps from one end of the domain to the other, but boundary is "periodic". Set it '
            'to "data", or state the conditions on the sides. A transposed run looks so too.'
        )

    def unexplained(data: Array) -> float:
        typical: Any = model.plan.typical
        start = typical + np.outer([0, 1e3], model.plan.faint)  # type: ignore[arg-type]
        fit = Balance(model, data, 3e4).fit
        return fit(
            unknowns.uniform, start, np.abs(start[1]), unknowns.positive, np.zeros(2, int), 12
        )[1].min()

    forward, even = (
        unexplained(sample[None]),
        np.ptp(np.diff(model.times)) < 1e-6 * np.ptp(model.times),
    )
    if (
        even
        and not model.lead
        and unexplained(model.runs(sample[None])[:, ::-1].reshape(1, -1)) < min(0.1, 0.3 * forward)
    ):
        return REVERSED
    return FLAT if model.timeline.flat and forward > 0.01 else ""


def _jumps_at_the_seam(u: Array) -> bool:
    for axis in range(1, u.ndim):
        bend = np.abs(np.diff(np.concatenate([u, u], axis), 2, axis))
        by_place = np.moveaxis(bend, axis, 0).reshape(bend.shape[axis], -1).mean(axis=1)
        n = u.shape[axis]
        if by_place[n - 2 : n].min() > 3 * by_place[: n - 2].max():
            return True
    return False


def _start_is_unresolved(model: "EvolutionModel", sample: Array) -> bool:
    if model.sensors is not None or model.initial is not None:
        return False
    rough = np.abs(roughness(sample[: model.grid.size].reshape(1, *model.grid.shape)))
    floor = 20 * residuals.robust_rms(rough)[0] + 1e-4 * residuals.amplitude(sample[None])[0]
    return bool((rough > floor).any())
