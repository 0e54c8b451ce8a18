"""What the problems on a grid share: a ladder of decoders, fed with read or fitted conditions."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skbipde._typing import Array
from skbipde.inference import residuals
from skbipde.inference.canvas import Canvas
from skbipde.inference.jacobian import Jacobian
from skbipde.inference.penalty import Penalty
from skbipde.inference.samples import Rows, Samples
from skbipde.layers.decoder import Decoder
from skbipde.problem.grid import Grid

_BUILDING = threading.RLock()  # Refinement asks for decoders from two threads.


class GridModel(ABC):
    """The forward model of an `~skbipde.inference.interface.InverseProblem`.

    A decoder's conditions are affine in the nuisance unknowns: a stated part, plus a weighted sum
    of the curves' functions. For an exact sample, the measured values take the place of the sum.
    """

    names: list[str]
    lower: Array
    upper: Array
    curves: list[Array]
    neighbours: Array
    tolerances: Array
    native: bool
    usual_suspects: str
    finer_advice = 'Raise oversample, or set it to "auto".'
    n_tuning = 0
    imagines = False
    drift: float | None = None
    #: Whether the only nuisance unknown is a constant that may be added to each solution.
    floating = False
    penalty: Penalty | None = None
    canvas: Canvas | None = None
    #: The shape of one sample.
    shape: tuple[int, ...]
    #: The grid of the data or, with sensors, the coarsest grid of the solver.
    grid: Grid
    sensors: Array | None
    #: The solver's grid at each level.
    grids: list[Grid]

    def __init__(self) -> None:
        self._cache: dict[Any, Any] = {}

    @abstractmethod
    def _decoder(self, level: int, sensors: Array) -> Decoder:
        """Build the solver of one level."""

    @abstractmethod
    def _affine(self, level: int) -> tuple[Array, Any]:
        """Return the stated part of the conditions (c,), and the curves' functions (q, c)."""

    @abstractmethod
    def _read(self, data: Array, level: int) -> Array:
        """Return the conditions (n, c) of exact samples."""

    @abstractmethod
    def guesses(self, data: Array) -> Array:
        """Propose coefficients from the data alone, with shape (n_guesses, n, k)."""

    @property
    def positions(self) -> Array:
        """Where the measurements are taken, with shape (m, n_dims)."""
        return self.grid.points if self.sensors is None else self.sensors

    @property
    def on_grid(self) -> bool:
        """Whether the measurements are taken on `grid`."""
        return self.sensors is None

    def surveyor(self) -> Any:
        """Return the problem that is solved before an encoder exists."""
        return self

    def simulator(self) -> Any:
        """Return the problem that `simulate` solves. Its curves are the first of this one's."""
        return self.surveyor()

    def prepare(self, data: Rows, earlier: Any) -> Any:
        """Learn what the problem needs from the training samples, and return it as plain data.

        `earlier` is that of a fit whose encoder goes on training, or None.
        """
        return None

    def follow(self, plan: Any) -> None:  # noqa: B027
        """Take up what `prepare` returned."""

    def screen(self, X: Samples) -> None:  # noqa: B027
        """Refuse `X`, as the user laid it out, if it clearly is not what that layout means."""

    def too_long(self, coef: Array, values: Array) -> str:
        """Say what is known of the time steps, where `coef` and such `values` had no solution."""
        return ""

    def followed(self) -> Array:
        """Mark the columns on a measured side that is too long for its curve to match."""
        return np.zeros(self.neighbours.size, bool)

    def wild(self, data: Array) -> Array:
        """Return the column of a spike that the side conditions would swallow, or −1."""
        return np.full(len(data), -1)

    def room(self, coef: Array) -> Array:
        """Return how far one step may go down and up: as far as the bounds."""
        return np.stack([self.lower, self.upper]) - coef[:, None]

    def decoder(self, level: int) -> Decoder:
        """Return the solver of one level, which reports at the measured positions."""
        return self._once(("decoder", level), lambda: self._decoder(level, self.positions))

    def affine(self, level: int) -> tuple[Array, Any]:
        """Return the stated part of the conditions, and the curves' functions, at one level."""
        return self._once(("affine", level), lambda: self._affine(level))

    def solve(self, theta: Array, data: Array, level: int) -> Array:
        """Return the solution at the measured positions and times."""
        return self.observed(self.decoder(level).solve(*self._inputs(theta, data, level)), level)

    def states(self, theta: Array, data: Array, level: int) -> Array:
        """Return the solution on `grid`, from its very start."""
        decoder = self.decoder(level)
        if self.sensors is not None:
            decoder = self._once(("states", level), lambda: self._decoder(level, self.grid.points))
        return self.observed(decoder.solve(*self._inputs(theta, data, level)), level, lead=True)

    def jacobian(self, theta: Array, data: Array, level: int, steps: Array) -> Any:
        """Return the derivatives along `steps`, for the columns that any row moves."""
        functions = self.affine(level)[1] if steps.shape[1] > len(self.names) else None
        return Jacobian.dense(self._directional(theta, data, level, steps, functions))

    def _directional(
        self, theta: Array, data: Array, level: int, steps: Array, functions: Any
    ) -> Array:
        """Differentiate along each coefficient, and along each of the conditions' `functions`."""
        k, moved, decoder = len(self.names), np.flatnonzero(steps.any(axis=0)), self.decoder(level)
        inputs, jacobian = (
            self._inputs(theta, data, level),
            np.zeros((len(theta), len(moved), data.shape[1])),
        )
        rows, places = np.nonzero(steps[:, moved])
        directions = np.zeros((len(rows), len(moved)))
        directions[np.arange(len(rows)), places] = steps[rows, moved[places]]
        d_conditions = np.broadcast_to(0.0, (len(rows), decoder.n_conditions))
        if functions is not None:
            d_conditions = directions[:, k:] @ functions[moved[k:] - k]
        d_coef = np.pad(directions[:, :k], ((0, 0), (0, decoder.n_coef - k)))
        slopes = decoder.differentiate(*inputs, rows, d_coef, d_conditions)
        jacobian[rows, places] = self.observed(slopes, level)
        return jacobian

    def conditions(self, theta: Array, data: Array, level: int) -> Array:
        """Return the decoder's second input."""
        nuisance = theta[:, len(self.names) :]
        if self.curves and not nuisance.size:
            return self._read(data, level)
        stated, functions = self.affine(level)
        return stated + nuisance @ functions

    def _inputs(self, theta: Array, data: Array, level: int) -> tuple[Array, Array]:
        return theta[:, : len(self.names)], self.conditions(theta, data, level)

    def observed(self, u: Array, level: int, lead: bool = False) -> Array:
        """Turn a decoder's output into flat samples. With `lead`, keep a stated start state."""
        return u

    def _once(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._cache:
            with _BUILDING:
                if key not in self._cache:
                    self._cache[key] = build()
        return self._cache[key]


def spatial_order(positions: Array) -> Array:
    """Arrange positions that fill a lattice on its axes, and any others so that most are near."""
    if positions.shape[1] == 1:
        return np.argsort(positions[:, 0], kind="stable")
    rounded = np.round(
        (positions - positions.min(axis=0)) / (np.ptp(positions, axis=0) + 1e-300), 6
    )
    ranks = np.array([np.unique(line, return_inverse=True)[1] for line in rounded.T])
    shape = ranks.max(axis=1) + 1
    if np.prod(shape) == len(positions) == len(np.unique(ranks, axis=1).T):
        return np.lexsort(ranks[::-1]).reshape(shape)
    return KDTree(positions, leafsize=1).indices


def roughness(lines: Array, order: int = 8) -> Array:
    """Return high-order differences along the last axis, flattened, scaled to equal any noise."""
    order = min(order, lines.shape[-1] - 1)
    return np.diff(lines, order).reshape(len(lines), -1) / np.sqrt(comb(2 * order, order))


def is_smooth(lines: Array, data: Array, spiky: bool, limit: Any = 1e-6) -> Array:
    """Say in which samples `lines` are complete and free of noise and, if `spiky`, of spikes."""
    rough, unit = roughness(lines), residuals.amplitude(data)
    smooth = np.isfinite(rough).all(axis=1) & (residuals.robust_rms(rough) < limit * unit)
    if spiky:
        smooth &= np.abs(rough).max(axis=1) < 1e-4 * unit
    return smooth & (lines.shape[-1] > 2)


def is_constant(sample: Array) -> bool:
    """Say whether a sample's values differ by no more than round-off."""
    seen = sample[np.isfinite(sample)]
    return bool(len(seen) > 1 and np.ptp(seen) <= 1e-14 * np.abs(seen).max())
