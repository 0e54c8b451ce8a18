"""Signs in the data of the usual mistakes with Burgers' equation."""

from typing import TYPE_CHECKING

import numpy as np

from skbipde._typing import Array
from skbipde.estimators import weak_form
from skbipde.estimators.model import is_constant, roughness
from skbipde.inference import residuals
from skbipde.layers.compact_derivative import MIN_POINTS

if TYPE_CHECKING:
    from skbipde.estimators.burgers_model import BurgersModel


def screen(model: "BurgersModel", X: Array) -> None:
    """Refuse one run of shape (n_t, n_x) that would be read as flat pairs."""
    if X.ndim != 2 or model.shape[0] != 2 or len(X) < 3:
        return
    X = X[:64]
    halves = np.median(residuals.rms(np.subtract(*np.split(X, 2, axis=1))))
    if halves < max(
        0.3 * residuals.amplitude(X).max(), 3 * np.median(residuals.rms(np.diff(X, axis=0)))
    ):
        return
    pairs = weak_form.regress(*model.filled(X), None if model.gamma == "fit" else model.gamma)
    if np.median(pairs.unexplained) > 0.1 or np.median(pairs.nu) < 0:
        raise ValueError(
            f"A two-dimensional X is read as flat pairs of {model.shape[1]} values each, but "
            "its rows follow each other closely and their halves do not, so it looks like one "
            "run of shape (n_t, n_x). Pass X[None], or make_pairs(X, p). If these are pairs, "
            "pass them with shape (n_samples, 2, n_x)."
        )


def explain(model: "BurgersModel", sample: Array, failed: bool) -> list[str]:
    """List the causes of trouble that one sample shows signs of."""
    if is_constant(sample):
        return ["u is constant, so it says nothing about the coefficients."]
    runs, x, t = model.filled(sample[None])
    causes, (nu, gamma, unexplained) = [], (v[0] for v in weak_form.regress(runs, x, t))
    if _looks_transposed(model, runs, unexplained):
        causes.append("The run looks transposed: pass X as (n_samples, n_snapshots, n_x).")
    elif unexplained < 0.1 and (nu < 0 and (model.gamma == "fit" or gamma * model.gamma <= 0)):
        causes.append(
            "The data sharpen where viscosity would smooth them, so time seems to be "
            "reversed. Put the earliest snapshot first."
        )
    elif (
        model.gamma != "fit" and unexplained < 0.01 and abs(gamma - model.gamma) > 0.1 * abs(gamma)
    ):
        causes.append(
            f"The data suggest gamma near {gamma:.3g}, not {model.gamma:g}. Check dt, p and "
            'domain, or set gamma="fit". A term that the equation lacks, such as a reaction, '
            "can do this too."
        )
    elif model.timeline.flat and unexplained >= 0.01:
        causes.append(
            "Each row of this two-dimensional X was read as a flat pair of snapshots. If X is "
            "one run of shape (n_t, n_x), pass X[None], or make_pairs(X, p)."
        )
    elif (
        model.grid.periodic
        and model.sensors is None
        and np.allclose(runs[..., 0], runs[..., -1], 0, 1e-9 * runs.std())
    ):
        causes.append(
            "The first and last positions hold the same values, but a periodic grid omits "
            "its upper end. Pass X[..., :-1]."
        )
    elif _start_is_unresolved(model, sample):
        causes.append(
            "The first snapshot has a front that its grid does not resolve, so the start "
            "state is unknown there. Pass a run that begins while u is still smooth."
        )
    if failed:
        causes.append(
            "Every trial diverged or needed too many time steps. Check the units of domain "
            "and dt, and any bounds."
        )
    return causes


def _looks_transposed(model: "BurgersModel", runs: Array, unexplained: float) -> bool:
    if model.sensors is not None or runs.shape[1] < MIN_POINTS:
        return False
    x, t = (np.linspace(0, 1, n) for n in runs.shape[1:])
    swapped = weak_form.regress(runs.swapaxes(1, 2), x, t)
    return bool(swapped.unexplained[0] < min(0.05, 0.2 * unexplained))


def _start_is_unresolved(model: "BurgersModel", sample: Array) -> bool:
    if model.sensors is not None or model.initial is not None:
        return False
    rough = np.abs(roughness(sample[None, : model.grid.size]))
    floor = 20 * residuals.robust_rms(rough)[0] + 1e-4 * residuals.amplitude(sample[None])[0]
    return bool((rough > floor).any())
