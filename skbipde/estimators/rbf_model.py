"""Burgers' equation through the meshless layer, whose seeds the encoder places."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skbipde._backend import keras
from skbipde._typing import Array, Tensor
from skbipde.estimators.burgers_model import BurgersModel
from skbipde.estimators.checks import is_count, require
from skbipde.estimators.limits import step_limit
from skbipde.inference.encoders import fixed_dense
from skbipde.layers.rbf import RBFBurgers

_POINTS_PER_SEED = 4
_MAX_SEEDS = 200
# Shapes, in widths of a seed's cell. Sharper ones converge slowly, and flatter ones lose rank.
_FLATNESS = (1.0, 6.0)
_CROWDING = 3.0  # The logarithm of a cell's width stays within this of its start.


class RBFModel(BurgersModel):
    """Level 0 has the encoder's seeds, and level 1 checks it with twice as many.

    Evenly spaced seeds cannot follow a front, so the survey before training uses the grid solver.
    """

    finer_advice = (
        "Raise N_s, or train for more epochs. For a front sharper than the measurements, use "
        "BurgersViscosityEstimator."
    )
    #: Gives the encoder's seeds and shapes (n, 2 N_s) for flat samples, once it is trained.
    tune: Callable[[Array], Array]

    def __init__(self, params: dict[str, Any], shape: tuple[int, ...]) -> None:
        self.N_s = params["N_s"]
        valid = is_count(self.N_s) and 2 <= self.N_s <= _MAX_SEEDS
        require(valid, "N_s", self.N_s, f"an integer from 2 to {_MAX_SEEDS}")
        super().__init__(params, shape)
        self.n_tuning = 2 * self.N_s
        self._surveyor = BurgersModel({**params, "oversample": "auto"}, shape)

    def surveyor(self) -> BurgersModel:
        """Return the same problem with the grid solver."""
        return self._surveyor

    def _set_ladder(self, oversample: int | str) -> None:
        ends = int(not self.grid.periodic)
        base, least = self.grid.size - ends, _POINTS_PER_SEED * self.N_s - 1
        if isinstance(oversample, str):
            cells = min(base * -(-least // base), max(least, 320))
        elif (cells := base * oversample) <= self.N_s:
            raise ValueError(
                f"oversample={oversample} gives {cells + ends} collocation points, too few for "
                f'N_s={self.N_s}. Raise it, or set it to "auto".'
            )
        self.grids = [replace(self.grid, shape=n * cells + ends) for n in (1, 2)]
        self.tolerances = np.array([0.01])

    def _decoder(self, level: int, sensors: Array) -> RBFBurgers:
        N_s, grid = self.N_s * (level + 1), self.grids[level]
        steps: Any = {"substeps": 2 + level, "max_steps": step_limit(self.params)}
        return RBFBurgers(grid, self.times, N_s, self.gamma, sensors, **steps, name="decoder")

    def trainer(self) -> RBFBurgers:
        """Return a solver over one unit of time, which each exercise stretches to its own."""
        grid, seen = self.grids[0], self.grid.points
        return self._once(
            "trainer", lambda: RBFBurgers(grid, (0, 1), self.N_s, self.gamma, seen, name="trainer")
        )

    def exercises(self, states: Array, rng: np.random.Generator) -> tuple[tuple[Array, ...], Array]:
        """Ask for the snapshot `p` after a random one, which is given at the collocation points."""
        (conditions, stretch), target = super().exercises(states, rng)
        start, edges = np.split(conditions, [self.grid.size], axis=1)
        return (np.c_[self.refine(start, self.grids[0]), edges], stretch), target

    def tuning(self, x: Tensor) -> Tensor:
        """Give each seed a cell of the domain, and a shape in proportion to that cell's width.

        The seeds then keep their order and stay inside, and zeros space them evenly.
        """
        n, (lower, upper) = self.N_s, self.grid.domain[0]
        eye, zero, length = np.eye(n), np.zeros(n), upper - lower
        tame = fixed_dense("tame", x, np.eye(2 * n, n) / _CROWDING, zero, "tanh")
        share = fixed_dense("cells", tame, _CROWDING * eye, zero, "softmax")
        place = fixed_dense("place", x, np.eye(2 * n, n, -n), zero, "sigmoid")
        flatness = fixed_dense("flatness", place, np.ptp(_FLATNESS) * eye, zero + _FLATNESS[0])
        seeds = fixed_dense(
            "seeds", share, length * (np.triu(np.ones((n, n))) - eye / 2), zero + lower
        )
        relative = keras.layers.Multiply(dtype="float64", name="relative")([share, flatness])
        # A function sharper than the collocation points would slip between them.
        shapes = fixed_dense("shapes", relative, length * eye, zero + self.grids[0].spacing)
        return keras.layers.Concatenate(dtype="float64", name="basis")([seeds, shapes])

    def _inputs(self, theta: Array, data: Array, level: int) -> tuple[Array, Array]:
        coef, conditions = super()._inputs(theta, data, level)
        seeds, shapes = np.split(self.tune(data), 2, axis=1)
        if level:
            offset = np.gradient(seeds, axis=1) / 4
            seeds, shapes = np.c_[seeds - offset, seeds + offset], np.tile(0.6 * shapes, 2)
        return np.c_[coef, seeds, shapes], conditions
