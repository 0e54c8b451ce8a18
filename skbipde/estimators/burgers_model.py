"""The problem u_t + γ u u_x = ν u_xx, as inference sees it."""

from dataclasses import replace
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.estimators import burgers_clues, evolution_clues, weak_form
from skbipde.estimators.checks import check_bounds, is_number, is_word, require
from skbipde.estimators.evolution_model import EvolutionModel
from skbipde.estimators.limits import step_limit
from skbipde.estimators.timeline import read_timeline
from skbipde.inference import residuals
from skbipde.inference.samples import Samples
from skbipde.layers.burgers import CompactBurgers
from skbipde.layers.compact_derivative import MIN_POINTS

_FACTORS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_MAX_POINTS = 4200  # The finest grid that is chosen unasked.


class BurgersModel(EvolutionModel):
    """The compact scheme, on ever finer grids with ever more steps."""

    usual_suspects = (
        "The equation may lack a term that the data have, such as a reaction or a source. Also "
        "check domain, dt, p, gamma and boundary, and that X is (n_samples, n_snapshots, n_x) with "
        'time running forward. Correlated noise and spikes (try loss="huber") have the same effect.'
    )

    def __init__(self, params: dict[str, Any], shape: tuple[int, ...]) -> None:
        self.gamma = params["gamma"]
        fit_gamma = is_word(self.gamma, "fit")
        require(fit_gamma or is_number(self.gamma), "gamma", self.gamma, 'a number or "fit"')
        self.names = ["nu", "gamma"] if fit_gamma else ["nu"]
        timeline = read_timeline(params, shape, MIN_POINTS, (128,))
        super().__init__(params, timeline, len(self.names), edge_terms=64)
        if self.edges.fluxes:
            raise ValueError(
                f"boundary gives a flux on {list(self.edges.fluxes)}, but the Burgers solvers take "
                "only values there. Use PDEInverseRegressor, with Convection and Diffusion."
            )
        self._set_bounds(params["bounds"])
        self._set_ladder(params["oversample"])
        self.affine(0)  # Built now, so that a start state that does not fit is reported at once.

    def _set_bounds(self, bounds: Any) -> None:
        lower, upper = check_bounds(bounds, self.names)
        if upper[0] <= 0:
            raise ValueError(f"bounds keep nu at or below {upper[0]:g}, but it must be positive.")
        # Beyond this ν, even the longest wave dies out between two snapshots.
        ceiling = 0.5 * np.ptp(self.grid.domain) ** 2 / np.diff(self.times).min()
        if upper[0] == np.inf and lower[0] < ceiling:
            upper[0] = ceiling
        self.lower, self.upper = np.r_[max(lower[0], 0.0), lower[1:]], upper

    def _set_ladder(self, oversample: int | str) -> None:
        ends = int(not self.grid.periodic)
        base = self.grid.size - ends
        if isinstance(oversample, str):
            # Finely sampled data are often smooth, and the cost grows as the cube of the points.
            cells = [n for n in (128, 256, 512, 1024, 2048) if 1.6 * n <= base and base > 320]
            cells += [base] + [base * f for f in _FACTORS[1:] if base * f <= _MAX_POINTS]
            cells.append(3 * cells[-1] // 2)
            self.substeps = [max(1, round(n / cells[0])) for n in cells]
        else:
            cells, self.substeps = (
                [base * oversample, 2 * base * oversample],
                [oversample, 2 * oversample],
            )
        self.grids = [replace(self.grid, shape=n + ends) for n in cells]
        self.tolerances = 2e-6 * np.array(self.substeps[:-1]) ** 1.5

    def _decoder(self, level: int, sensors: Array) -> CompactBurgers:
        grid, steps = self.grids[level], (self.substeps[level], step_limit(self.params))
        return CompactBurgers(grid, self.times, self.gamma, sensors, *steps, name="decoder")

    def trainer(self) -> CompactBurgers:
        """Return a solver over one unit of time, which each exercise stretches to its own."""
        options: Any = {"max_steps": step_limit(self.params), "name": "trainer"}
        return self._once(
            "trainer", lambda: CompactBurgers(self.grid, (0, 1), self.gamma, **options)
        )

    def exercises(self, states: Array, rng: np.random.Generator) -> tuple[tuple[Array, ...], Array]:
        """Ask for the snapshot `p` after a random one."""
        conditions, clock, target = self.pairs(states, rng)
        return (conditions, clock[:, :1]), target

    def metric(self, coef: Array, data: Array) -> Array:
        """Measure changes relative to ν and γ, or to what has a faint effect where they vanish."""
        length, span = np.ptp(self.grid.domain), np.ptp(self.times)
        unit, nu = residuals.amplitude(data), coef[:, 0]
        gamma = np.abs(coef[:, 1] if self.gamma == "fit" else self.gamma)
        nu_scale = nu + 1e-4 * gamma * unit * length + 1e-9 * length**2 / span
        scales = np.stack([nu_scale, gamma + 10 * nu_scale / (unit * length)], axis=1)
        k = len(self.names)
        return np.eye(k) / scales[:, :k, None] ** 2

    def effort(self, coef: Array, data: Array, level: int) -> Array:
        """Return the cost of the time steps that each row needs."""
        return self.decoder(level).effort(coef, np.nan_to_num(data))

    def too_long(self, coef: Array, values: Array) -> str:
        """Say how many steps the cheapest of `coef` needs, if even that is too many."""
        coef = coef[np.isfinite(coef).all(axis=1)]
        needed, most = self.decoder(0).steps(coef, np.nan_to_num(values).reshape(1, -1))
        if not len(coef) or needed.min() <= most:
            return ""
        return (
            f"At nu = {coef[needed.argmin(), 0]:.3g}, the solver would need {needed.min():.3g} "
            f"time steps, but max_steps is {most:,}. Raise max_steps, or lower oversample. For a "
            "very viscous run, PDEInverseRegressor takes far longer steps."
        )

    def exercise_effort(self, coef: Array, data: Array) -> Array:
        """Return the cost of the steps between two snapshots, taking few to be needed."""
        return np.full(len(coef), 10.0 * self.grid.size)

    def _regress(self, data: Array) -> weak_form.Regression:
        gamma = None if self.gamma == "fit" else self.gamma
        return weak_form.regress(self.filled(data), self.grid.axes[0], self.times, gamma)

    def guesses(self, data: Array) -> Array:
        """Propose the weak form's answer, and one viscous enough for the data's grid."""
        nu, gamma, unexplained = self._regress(data)
        # Where the regression fails, its ν means little, and a large one is slow to try.
        modest = 0.05 * np.ptp(self.grid.domain) ** 2 / np.ptp(self.times)
        nu = np.where(unexplained > 0.1, np.minimum(nu, modest), nu)
        smooth = np.abs(gamma) * residuals.amplitude(data) * self.grid.spacing[0] / 2
        candidates = [np.maximum(nu, smooth / 20), np.where(nu < smooth, smooth, np.nan)]
        return np.stack([np.c_[value, gamma][:, : len(self.names)] for value in candidates])

    def screen(self, X: Samples) -> None:
        """Refuse one run of shape (n_t, n_x) that would be read as flat pairs."""

        def unexplained() -> bool:
            pairs = self._regress(X[:64])
            return bool(np.median(pairs.unexplained) > 0.1 or np.median(pairs.nu) < 0)

        evolution_clues.refuse_one_run(self, X, unexplained)

    def explain(self, sample: Array, failed: bool = False) -> list[str]:
        """List the causes of trouble that one sample shows signs of."""
        return evolution_clues.explain(
            self, sample, failed, lambda: burgers_clues.particular(self, sample)
        )
