"""What inference needs to know about an inverse problem. Nothing here is specific to a PDE."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from skbipde._typing import Array
from skbipde.inference.canvas import Canvas
from skbipde.inference.jacobian import Jacobian
from skbipde.inference.penalty import Penalty


class InverseProblem(Protocol):
    """A forward model with unknown coefficients and, perhaps, unknown side conditions.

    `data` is always (n, m), one flat sample to a row, with NaN where a value is missing.

    A row of `theta` holds the k coefficients. If the sample is exact, that is all, and its side
    conditions are read from `data`. Otherwise the nuisance unknowns follow, in the units of the
    data: the weights of each curve in `curves`, such as a start state or one side's values.

    A `level` indexes a ladder of ever finer solvers, of which the last only checks the others.
    """

    #: The shape of one sample.
    shape: tuple[int, ...]
    #: The name and the limits of each coefficient.
    names: list[str]
    lower: Array
    upper: Array
    #: For each curve, the degree of each of its functions, in increasing order.
    curves: list[Array]
    #: The columns of `data`, arranged on axes so that adjacent entries are measured side by side.
    neighbours: Array
    #: For each level but the last, the relative error in a coefficient that is small enough.
    tolerances: Array
    #: Whether level 0 is a scheme that may well have produced the data.
    native: bool
    #: If a sample may be fitted from its early snapshots on, how far from the data, relative to the
    #: signal, the solution may stray in those. Otherwise None.
    drift: float | None
    #: Whether training should add samples that the solver makes, to those it is given.
    imagines: bool
    #: What to check when the model misses the data and `explain` finds nothing.
    usual_suspects: str
    #: How to get a finer solver.
    finer_advice: str
    #: How many settings of the solver itself, such as seeds, the encoder gives beside the answer.
    #: If any, ``tuning(x)`` makes them of order-one network outputs, by standard Keras layers.
    n_tuning: int
    #: What regularises the coefficients of a rich field.
    penalty: Penalty | None
    #: How a rich field lies in space. None for a few coefficients.
    canvas: Canvas | None

    @property
    def on_grid(self) -> bool:
        """Whether a sample is measured at the points of the level-0 grid."""

    def surveyor(self) -> "InverseProblem":
        """Return the same problem with a solver that needs no tuning, and so no encoder."""

    def is_exact(self, data: Array, spiky: bool) -> Array:
        """Say which samples are so clean and complete that their side conditions can be read."""

    def informative(self, exact: bool) -> Array:
        """Mark the columns of `data` that test the solution, and are not simply copied into it."""

    def followed(self) -> Array:
        """Mark the columns of `data` on a measured side that is too long for its curve to match."""

    def guesses(self, data: Array) -> Array:
        """Propose coefficients from the data alone, with shape (n_guesses, n, k)."""

    def readings(self, data: Array) -> Iterator[tuple[Array, Array]]:
        """For each curve, give its functions (p, q) at p points and the values (n, p) near them."""

    def metric(self, coef: Array, data: Array) -> Array:
        """Return (n, k, k) matrices in which a change of length 1 is as large as the answer."""

    def room(self, coef: Array) -> Array:
        """Return how far (n, 2, k) one step may go down and up, which is within the bounds."""

    def effort(self, coef: Array, data: Array, level: int) -> Array:
        """Estimate the cost of each solve, in updates of one grid point."""

    def exercise_effort(self, coef: Array, data: Array) -> Array:
        """Estimate the same for one exercise in training."""

    def solve(self, theta: Array, data: Array, level: int) -> Array:
        """Return the solutions (n, m), with NaN in a row that has none, or from where it ends."""

    def jacobian(self, theta: Array, data: Array, level: int, steps: Array) -> Jacobian:
        """Return the derivatives along `steps`, for the columns that any row moves.

        `steps` is shaped like `theta`: each unknown's typical size, or 0 to skip it.
        """

    def wild(self, data: Array) -> Array:
        """Return the column of a spike that the side conditions would swallow, or −1."""

    def explain(self, sample: Array, failed: bool = False) -> list[str]:
        """List the causes of trouble that a sample shows signs of, or of having no solution."""

    def decoder(self, level: int) -> Any:
        """Return the solver of one level, which reports at the measured positions."""

    def conditions(self, theta: Array, data: Array, level: int) -> Array:
        """Return the second input of that solver."""

    def trainer(self) -> Any:
        """Return the level-0 decoder that training runs through."""

    def states(self, theta: Array, data: Array, level: int) -> Array:
        """Return each sample's full solution on the level-0 grid, flattened."""

    def exercises(self, states: Array, rng: np.random.Generator) -> tuple[tuple[Array, ...], Array]:
        """Cut from each state the conditions for the trainer's kernel, and the output to match."""
