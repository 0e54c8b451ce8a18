"""A sum of terms, as inference sees it."""

from collections.abc import Callable
from copy import copy
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.estimators import evolution_clues, scouting
from skbipde.estimators.balance_fit import Balance
from skbipde.estimators.evolution_model import EvolutionModel
from skbipde.estimators.limits import step_limit
from skbipde.estimators.scouting import Plan
from skbipde.estimators.timeline import read_timeline
from skbipde.estimators.unknowns import Unknowns
from skbipde.inference.jacobian import Jacobian
from skbipde.inference.linear import diagonal
from skbipde.inference.samples import Rows, Samples
from skbipde.layers.evolution import Evolution, FiniteDifferenceEvolution, SpectralEvolution
from skbipde.problem.equation import count_unknowns
from skbipde.problem.functions import as_function, cell_averages, finite
from skbipde.problem.grid import Grid

_MAX_POINTS = {1: 2100, 2: 20_000}  # The finest grid that is chosen unasked.
_FRAMES = 600  # With more times than this, the coarsest solver reports at only this many.
_WEAK_VALUES = 6e4  # Of each sample, for its first guess.


class PDEModel(EvolutionModel):
    """The spectral solver serves a periodic domain, and finite differences any other."""

    imagines = True
    usual_suspects = (
        "The equation may lack a term that the data have. Also check domain, dt and boundary "
        '(by default "periodic"), and that X is (n_samples, n_snapshots, n_x) with time running '
        'forward. Correlated noise and spikes (try loss="huber") have the same effect.'
    )

    def __init__(self, params: dict[str, Any], shape: tuple[int, ...]) -> None:
        timeline = read_timeline(params, shape, min_points=4, sensor_cells=(64, 32))
        k = count_unknowns(params["equation"], timeline.grid.n_dims)
        super().__init__(params, timeline, k, edge_terms=256, timed=True)
        self.equation, known = params["equation"], np.array([0.0, 1.0])
        if self.initial is not None:
            self.initial = self._as_start(self.initial)
            stated = self.edges.count(self.grid, self.edges.stated)[self.grid.edge] > 0
            known = np.r_[self.stated_start(self.grid), self.edges.values(self.grid)[stated]]
        self.follow(Plan((known.min(), known.max() + (np.ptp(known) == 0))))
        self.trainer()  # Built now, so that a term that does not fit is reported at once.

    def _as_start(self, initial: Any) -> Any:
        """Turn an array, on the grid or at the sensors, into a function."""
        if self.sensors is None or callable(initial) or self.grid.n_dims > 1:
            return as_function(initial, self.grid, "initial")
        values, order = finite(initial, "initial"), np.argsort(self.sensors[:, 0])
        on_grid = self.params["grid_shape"] is not None and values.shape == self.grid.shape
        if on_grid or values.shape != order.shape:
            return as_function(initial, self.grid, "initial")
        return lambda x: np.interp(x, self.positions[order, 0], values[order])

    def stated_start(self, grid: Grid) -> Array:
        """Return the stated start state, with any step kept in its place between two points."""
        return cell_averages(self.initial, grid, "initial")

    def prepare(self, data: Rows, earlier: Any) -> dict[str, Any]:
        """Scout the training samples, and return the plan as plain data."""
        plan = scouting.scout(self, data)
        # The encoder's outputs for a function of u hold only on the range that it learned.
        self.follow(plan := replace(plan, u_range=earlier["u_range"]) if earlier else plan)
        return asdict(plan)

    def follow(self, plan: Any) -> None:
        """Take up a plan."""
        self.plan = plan = Plan(**plan) if isinstance(plan, dict) else plan
        self.unknowns = unknowns = Unknowns(self.equation, self.grid, plan.u_range)
        self.names, self.lower, self.upper = unknowns.names, unknowns.lower, unknowns.upper
        self.cut(plan.restarts)
        # Late values on a measured side should not be left out unless they must.
        self.drift = None if self.restarts else np.inf if self.edges.measured else 0.3
        self._set_ladder(self.params["oversample"], plan.points)

    def simulator(self) -> "PDEModel":
        """Return the same problem in one piece."""
        if not self.restarts:
            return self
        whole = copy(self)
        whole.follow(replace(self.plan, restarts=[]))
        return whole

    def _set_ladder(self, oversample: int | str, points: int) -> None:
        grid, ends = self.grid, int(not self.grid.periodic)
        cells, most = np.array(grid.shape) - ends, _MAX_POINTS[grid.n_dims]
        factors: list[Any] = [oversample, 2 * int(oversample if oversample != "auto" else 1)]
        if oversample == "auto":
            factors = [1.0] + [f for f in (2, 4, 8, 16) if grid.refined(f).size <= most]
            factors.append(factors[-1] * (2 if grid.n_dims == 1 else 1.5))
            least = points or (128 if cells[0] > 400 and not grid.periodic else np.inf)
            coarse = [n for n in 2 ** np.arange(5, 12) if least <= n <= cells[0] / 1.4]
            factors = [n / cells[0] for n in coarse if grid.n_dims == 1] + factors
        self.grids = [replace(grid, shape=np.rint(f * cells).astype(int) + ends) for f in factors]
        self.fineness = np.array(factors) / (factors[0] if oversample == "auto" else 1)
        self.tolerances = np.full(len(factors) - 1, 2e-5 if grid.periodic else 3e-4)

    def frames(self, level: int) -> Array:
        """Thin very dense times where measured sides add hundreds of columns to the Jacobian."""
        count, t = int(_FRAMES * self.fineness[level] ** 0.5), self.times
        if len(t) <= count or not self.edges.measured:
            return super().frames(level)
        # Follow the data's own density, and that of the sides' series, which crowds at the ends.
        even, places = np.linspace(0, 1, count), np.arange(len(t))
        density = places / places[-1] + 3 * np.arccos(1 - 2 * (t - t[0]) / np.ptp(t)) / np.pi
        return np.unique(np.interp(4 * even, density, places).round().astype(int))

    def _layer(self, grid: Grid, times: Array, sensors: Any, **settings: Any) -> Evolution:
        kind = SpectralEvolution if grid.periodic else FiniteDifferenceEvolution
        shared = {"boundary": self.params["boundary"], "u_range": self.plan.u_range}
        shared["max_steps"] = step_limit(self.params)
        return kind(
            grid, self.equation, times, sensors, span=self.times[[0, -1]], **shared, **settings
        )

    def _decoder(self, level: int, sensors: Array) -> Evolution:
        coarsest = 1e-6 if self.grid.periodic else 1e-5 * self.grid.n_dims**2
        tolerance = coarsest / self.fineness[level] ** 2.5
        grid, times = self.grids[level], self.times[self.frames(level)]
        return self._layer(
            grid, times, sensors, tolerance=tolerance, restarts=self.restarts, name="decoder"
        )

    def trainer(self) -> Evolution:
        """Return a solver over one unit of time, which each exercise stretches to its own."""
        return self._once(
            "trainer",
            lambda: self._layer(
                self.grid, np.array([0, 1.0]), None, tolerance=1e-4, name="trainer"
            ),
        )

    def exercises(self, states: Array, rng: np.random.Generator) -> tuple[tuple[Array, ...], Array]:
        """Ask for the snapshot `p` after a random one."""
        conditions, clock, target = self.pairs(states, rng)
        typical = self.unknowns.uniform(np.asarray(self.plan.typical)[None])
        scale = diagonal(self.metric(typical, states[:1])) ** -0.5
        return (conditions, clock, np.repeat(scale, len(states), axis=0)), target

    def solve(self, theta: Array, data: Array, level: int) -> Array:
        """Solve. Finite differences extrapolate from the level before, as Richardson did."""
        return self._extrapolated(partial(super().solve, theta, data), level)

    def states(self, theta: Array, data: Array, level: int) -> Array:
        """Return the solution on `grid`, extrapolated likewise."""
        return self._extrapolated(partial(super().states, theta, data), level)

    def _extrapolated(self, solve: Callable[[int], Array], level: int) -> Array:
        u = solve(level)
        if self.grid.periodic or not level:
            return u
        gain = (self.fineness[level] / self.fineness[level - 1]) ** 2
        return u + np.nan_to_num(u - solve(level - 1)) / (gain - 1)

    def jacobian(self, theta: Array, data: Array, level: int, steps: Array) -> Any:
        """Return the derivatives along `steps`. One march serves a weight of every segment."""
        k, q = len(self.names), len(self.start.degrees)
        if not self.restarts or steps.shape[1] == k:
            return super().jacobian(theta, data, level, steps)
        weights = steps[:, k:].reshape(len(steps), len(self.starts), q)
        shared = np.c_[steps[:, :k], weights.max(axis=1)]
        functions = self.affine(level)[1]
        summed = sum(functions[first : first + q] for first in range(0, functions.shape[0], q))
        values = self._directional(theta, data, level, shared, summed)
        place, slots = np.cumsum(steps.any(axis=0)) - 1, np.cumsum(shared.any(axis=0)) - 1
        borders = [len(self.positions) * i for i in (0, *np.subtract(self.restarts, self.lead))]
        blocks = []
        for number, part in enumerate(
            map(slice, borders, [*borders[1:], None]), -(self.initial is not None)
        ):
            own = np.flatnonzero(weights[:, number].any(axis=0) & (number >= 0))
            columns = np.r_[:k, k + number * q + own]
            block = values[:, slots[np.r_[:k, k + own]], part] * (steps[:, columns, None] > 0)
            blocks.append((place[columns], part, block))
        return Jacobian(place[-1] + 1, blocks)

    def metric(self, coef: Array, data: Array) -> Array:
        """Measure changes relative to each unknown, or to what has a faint effect."""
        return self.unknowns.metric(coef, np.asarray(self.plan.faint))

    def room(self, coef: Array) -> Array:
        """Return how far one step may go down and up."""
        reach = self.unknowns.reach(coef)
        return super().room(coef).clip(reach[:, :1], reach[:, 1:])

    def effort(self, coef: Array, data: Array, level: int) -> Array:
        """Return the cost of a typical march. The true number of steps is not known beforehand."""
        return np.full(len(coef), 5.0 * self.grids[level].size * max(100, len(self.frames(level))))

    def exercise_effort(self, coef: Array, data: Array) -> Array:
        """Return the cost of marching a nudged copy for each coefficient, by a few steps."""
        return np.full(len(coef), 50.0 * self.grid.size * (1 + len(self.names)))

    def too_long(self, coef: Array, values: Array) -> str:
        """Say how many steps a march is given. How many it needs is not known beforehand."""
        return (
            f"A march is given up after {int(self.decoder(0).operators.budget):,} time steps. If "
            "it should need more, raise max_steps."
        )

    def guesses(self, data: Array) -> Array:
        """Propose the weak form's answers, and what is typical of the training samples."""
        unknowns, typical = self.unknowns, np.asarray(self.plan.typical)
        size = np.abs(typical) + self.plan.faint
        balance = Balance(self, data, _WEAK_VALUES)
        coef = unknowns.uniform(scouting.weak_fit(self, balance, typical, size)[0])
        guesses = [coef, np.broadcast_to(unknowns.uniform(typical[None]), coef.shape)]
        if len(typical) < coef.shape[1] <= 32:
            size, free = diagonal(self.metric(coef, data)) ** -0.5, np.zeros(coef.shape[1], bool)
            guesses.append(
                balance.fit(np.asarray, coef, 100 * size, free, np.arange(len(coef)), 5)[0]
            )
        return np.stack(guesses)

    def screen(self, X: Samples) -> None:
        """Refuse one run read as flat pairs, and a periodic grid that repeats its end."""
        evolution_clues.refuse_one_run(self, X, lambda: True)
        if evolution_clues.repeats_its_end(self, X[:1]):
            raise ValueError(evolution_clues.REPEATED_END)

    def explain(self, sample: Array, failed: bool = False) -> list[str]:
        """List the causes of trouble that one sample shows signs of."""
        return evolution_clues.explain(
            self, sample, failed, lambda: evolution_clues.for_terms(self, sample)
        )
