"""The layers that march any sum of terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skbipde._backend import compiled, keras, tf
from skbipde._typing import Array, Tensor
from skbipde.layers import serialisation
from skbipde.layers.adaptive import Course, march
from skbipde.layers.decoder import Decoder, to_tensors
from skbipde.layers.differences import Differences
from skbipde.layers.marching import NUDGE, check_times, edge_series
from skbipde.layers.rates import Rates, fingerprint
from skbipde.layers.spectral import Fourier
from skbipde.problem.boundaries import read_sides
from skbipde.problem.equation import read_unknowns
from skbipde.problem.grid import AXES, Grid
from skbipde.problem.terms import Term

_POINTS_PER_CALL = 2**13
_MAX_WORK, _OVERHEAD = 2e7, 200  # Point updates for one row, and the least that a step counts for.
_MOMENTS = 256  # At least this many, in the tables of functions of time.


class Evolution(Decoder):
    """What the two schemes share. Their docstrings give the parameters."""

    #: The order of accuracy in time.
    time_order: int

    def __init__(
        self,
        grid: Grid,
        equation: Term,
        times: Any,
        sensors: Any = None,
        *,
        boundary: Any = "data",
        tolerance: float = 1e-6,
        restarts: Any = (),
        u_range: Any = (0.0, 1.0),
        span: Any = None,
        max_steps: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, sensors, **kwargs)
        periodic = isinstance(self, SpectralEvolution)
        if grid.periodic != periodic or grid.n_dims > 2 or min(grid.shape) < 3:
            raise ValueError(
                f"{type(self).__name__} needs a {'' if periodic else 'non-'}periodic grid in one "
                f"or two dimensions, with at least 3 points along each, but got {grid}."
            )
        self.times, self.supports_jit = check_times(times), False
        self.n_coef = sum(len(slot.names) for slot in read_unknowns(equation, grid.n_dims).values())
        span = self.times[[0, -1]] if span is None else span
        self.settings = {
            "equation": equation,
            "times": self.times.tolist(),
            "boundary": boundary,
            "tolerance": float(tolerance),
            **{"restarts": list(map(int, restarts)), "u_range": list(map(float, u_range))},
            "span": list(map(float, span)),
            "max_steps": max_steps,
        }
        moments = int(max(_MOMENTS, 2 * len(self.times)) * max(1, 1e-6 / tolerance) ** 0.25)
        space = Fourier.of(grid) if periodic else Differences.of(grid, boundary, span, moments)
        state = space.state(tf.ones((2, *grid.shape), tf.float64), tf.constant(span, tf.float64))
        rates = fingerprint(Rates.of(equation, grid, span, moments, u_range), state, self.n_coef)
        if not periodic:
            _check_fluxes(rates, state, self.n_coef, read_sides(boundary, grid)[1])
        restart = np.full(len(self.times), -1, np.int32)
        restart[list(restarts)] = 1 + np.arange(len(restarts))
        timed = any(hasattr(c, "table") for own in rates.coefficients for c in own)
        limits = (
            # The estimate is of second order, and the scheme's own error is that much smaller.
            tolerance ** (3 / (self.time_order + 1)),
            np.ptp(span) / (32 if timed or (isinstance(space, Differences) and space.timed) else 1),
            max_steps or 4 * len(self.times) + _MAX_WORK / max(min(grid.size, 10_000), _OVERHEAD),
        )
        self.operators = Course(
            space,
            rates,
            to_tensors(self.probe),
            tf.constant(self.times),
            None if periodic else edge_series(self.times),
            tf.constant(grid.edge.astype(np.int32)),
            tf.constant(restart),
            *(tf.constant(limit, tf.float64) for limit in limits),
        )
        self.n_conditions = (1 + len(restarts)) * grid.size + (len(self.times) - 1) * len(grid.edge)
        shape = grid.shape if self.sensors is None else (len(self.sensors),)
        self.solution_shape = (len(self.times), *shape)

    @staticmethod
    def kernel(operators: Any, coef: Tensor, *conditions: Tensor) -> Tensor:
        """Solve for ``(conditions, clock, scale)``, by marching nudged copies beside each row.

        `clock` is as for `solve`, and `scale` (n, k) is the typical size of each coefficient.
        """
        state, clock, scale = conditions
        n, k = coef.shape

        @tf.custom_gradient
        def solve(coef: Tensor) -> tuple[Tensor, Any]:
            copies = tf.concat([coef + NUDGE * scale * row for row in np.eye(k + 1, k, -1)], axis=0)
            states, clocks = (tf.tile(part, (k + 1, 1)) for part in (state, clock))
            u = tf.reshape(
                march(operators, copies, states, clocks, np.tile(np.arange(n), k + 1)),
                (k + 1, n, -1),
            )

            def gradient(upstream: Tensor) -> Tensor:
                return tf.einsum("nm,knm->nk", upstream, u[1:] - u[0]) / (NUDGE * scale)

            return u[0], gradient

        return solve(coef)

    def solve(
        self, coef: Array, conditions: Array, clock: Any = (1.0, 0.0), scale: Any = None
    ) -> Array:
        """Return the flat solutions, with NaN from where one blows up or runs out of steps.

        A `clock` (stretch, origin), or one for each row, makes the times origin + stretch · times.
        """
        clock = np.broadcast_to(clock, (len(coef), 2)).astype(float)
        size, parts = self._batch(len(coef)), []
        for first in range(0, len(coef), size):
            rows = np.arange(first, min(first + size, len(coef)))
            parts.append(self._run(size, coef[rows], conditions[rows], clock[rows], rows - first))
        return np.concatenate(parts)

    def differentiate(
        self, coef: Array, conditions: Array, rows: Array, d_coef: Array, d_conditions: Array
    ) -> Array:
        """Return directional derivatives by differences of runs that share their time steps."""
        result = np.empty((len(rows), np.prod(self.solution_shape)))
        size = max(self._batch(len(rows) + len(coef)), 4)
        for chosen in _packed(rows, size):
            leaders, place = np.unique(rows[chosen], return_inverse=True)
            inputs = (
                np.concatenate([base[leaders], base[rows[chosen]] + NUDGE * change[chosen]])
                for base, change in ((coef, d_coef), (conditions, d_conditions))
            )
            leader = np.r_[np.arange(len(leaders)), place]
            u = self._run(size, *inputs, np.tile([1.0, 0], (len(leader), 1)), leader)
            result[chosen] = (u[len(leaders) :] - u[place]) / NUDGE
        return result

    def rate(self, coef: Array, u: Array, t: Array) -> Array:
        """Return u_t away from the sides, for rows of coefficients, states and times."""
        state = self.operators.space.state(tf.constant(u), tf.constant(t))
        return self.operators.rates.bind(tf.constant(coef)).total(state).numpy()

    def _batch(self, count: int) -> int:
        """Choose between two batch sizes, since each compiles on its own."""
        small = 1 if self.grid.size > 4000 else 8 if self.grid.size <= 130 else 4
        large = 2 ** int(
            np.log2(np.clip(_POINTS_PER_CALL / self.grid.size, 4 if small == 1 else 16, 64))
        )
        return small if count <= (12 * small if small > 1 else 2) else large

    def _run(self, size: int, *arrays: Array) -> Array:
        rows = np.minimum(np.arange(size), len(arrays[0]) - 1)
        return compiled(march)(self.operators, *(a[rows] for a in arrays)).numpy()[: len(arrays[0])]

    def _forward(self, coef: Tensor, conditions: Tensor) -> Tensor:
        clock = tf.zeros_like(conditions[:, :2]) + np.array([1.0, 0])
        return march(self.operators, coef, conditions, clock, tf.range(tf.shape(coef)[0]))

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments. Functions are saved as Keras saves them."""
        return {**super().get_config(), "settings": serialisation.dump(self.settings)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Rebuild a layer from `get_config`."""
        config = dict(config)
        return super().from_config({**serialisation.load(config.pop("settings")), **config})


@keras.saving.register_keras_serializable("skbipde")
class SpectralEvolution(Evolution):
    """March u_t = Σ terms on a periodic grid in one or two dimensions.

    Fourier collocation in space, with no de-aliasing. The stiff linear part is integrated exactly,
    and the rest by Krogstad's fourth-order exponential Runge-Kutta scheme. Each row chooses its own
    steps. A coefficient that varies widely is only partly absorbed, and costs many steps.

    The inputs are ``coef`` (n, k), for the unknowns in the order written, and the flat start state
    (n, grid.size). The output is (n, len(times), \\*grid.shape), or (n, len(times), m).

    Parameters
    ----------
    grid : Grid
        The solver's grid.
    equation : Term
        The sum of terms.
    times : array of shape (n_times,)
        Increasing times at which to report the solution. The start state is at the first.
    sensors : array of shape (m,) or (m, n_dims), optional
        Where to report the solution. By default, on the grid.
    tolerance : float, default=1e-6
        The error of one step, relative to the variation of u.
    restarts : list of int, optional
        Places in `times` where a further start state, appended to the input, takes over.
    u_range : (float, float), default=(0, 1)
        The domain of the basis of an unknown function of u.
    span : (float, float), optional
        When known functions of time are needed. By default, over `times`.
    max_steps : int, optional
        A row is given up after this many steps. By default, as many as take a few seconds.
    **kwargs
        Passed to `keras.layers.Layer`.
    """

    order, time_order = 8, 4  # Spectral on the grid, so the order is that of reading sensors.


@keras.saving.register_keras_serializable("skbipde")
class FiniteDifferenceEvolution(Evolution):
    """March u_t = Σ terms on a grid with sides, in one or two dimensions.

    Conservative second-order differences in space, for derivatives up to the second, and a
    third-order Rosenbrock-W scheme in time. Each row chooses its own steps. Advection is centred,
    so it needs \\|c\\| h / D below about 2 where u is steep.

    The inputs are ``coef`` (n, k) and ``conditions``: the flat start state, followed by the values
    at ``grid.points[grid.edge]`` at each later time, between which they follow a local polynomial.
    The output is as for `SpectralEvolution`.

    Parameters
    ----------
    grid, equation, times, sensors, tolerance, u_range, span, max_steps, **kwargs
        As for `SpectralEvolution`.
    boundary : Neumann, Robin, callable, or a dict of them by side, optional
        The flux sides, and those that follow a function g(t, x[, y]). The input's values there
        are ignored.
    """

    order, time_order = 2, 3


def _check_fluxes(rates: Rates, state: Any, n_coef: int, fluxes: dict[str, Any]) -> None:
    """Refuse a flux through a side that no term would carry."""
    parts = rates.bind(tf.ones((2, n_coef), tf.float64)).stiff(state)
    for side, pair in fluxes.items():
        carried = any((2, AXES.index(side[0])) in each for each in parts)
        if not carried and any(callable(value) or value for value in pair):
            raise ValueError(
                f"boundary gives a diffusive flux on {side}, but no term diffuses along {side[0]}. "
                "Add Diffusion, or give that side a value."
            )


def _packed(rows: Array, size: int) -> Iterator[Array]:
    """Split directions into batches of `size`, with room in each for the rows they belong to."""
    batch: list[int] = []
    owners: set[int] = set()
    for i in np.argsort(rows, kind="stable"):
        if len(batch) + len(owners) + 1 + (rows[i] not in owners) > size:
            yield np.array(batch)
            batch, owners = [], set()
        batch.append(i)
        owners.add(rows[i])
    if batch:
        yield np.array(batch)
