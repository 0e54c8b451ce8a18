"""The meshless Burgers layer."""

from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import compiled, keras, tf
from skbipde._typing import Array, Tensor
from skbipde.layers.marching import BurgersDecoder, Clock, Scheme, count_steps, march, split
from skbipde.problem.grid import Grid

_RIDGE = 1e-9
_VALUES_AT_ONCE = 2**18  # Of the basis, in one march.


class _Operators(NamedTuple):
    clock: Clock
    #: The lower end of the domain, and its length.
    frame: Tensor
    #: The collocation points and the sensors, as fractions of the domain.
    points: Tensor
    sensors: Tensor
    weights: Tensor


class _Basis(NamedTuple):
    """Orthonormal combinations of the multiquadrics, then the straight lines of the two ends."""

    values: Tensor  # (n, points, functions)
    slopes: Tensor
    bends: Tensor
    at_sensors: Tensor


@keras.saving.register_keras_serializable("skbipde")
class RBFBurgers(BurgersDecoder):
    """March u_t + γ u u_x = ν u_xx in a basis of multiquadrics, √((x − seed)² + shape²).

    The step is the linearly implicit, second-order one of Xie and Li (2013). Its residual at the
    collocation points is projected on the basis, which one QR factorisation has made orthonormal.
    A ridge of 1e-9 in that factorisation sets aside whatever is redundant, so coinciding seeds and
    very flat shapes do no harm. Shapes should be no smaller than the gaps between the points.
    On a periodic domain of length L, x − seed becomes (L/π) sin(π (x − seed) / L).

    ``coef`` is ν, then γ if it is fitted, then the `N_s` seeds and their `N_s` shapes, all of them
    differentiable. ``conditions`` is the start state at `points`, followed, unless the domain is
    periodic, by the boundary values at each later time, as in `CompactBurgers`. The output is
    (n, len(times), m), the start included.

    Parameters
    ----------
    grid : Grid
        The domain, and the default collocation points.
    times : array of shape (n_times,)
        Increasing times at which to report the solution. The start state is at the first.
    N_s : int, default=20
        The number of seeds.
    gamma : float or "fit", default=1.0
        The value of γ, or "fit" to make it the second coefficient.
    sensors : array of shape (m,), optional
        Where to report the solution. By default, on the grid.
    points : array, optional
        Any cloud of collocation points, in place of the grid's.
    substeps : int, default=1
        Divides the time step, and is the least number of steps between two times.
    max_steps : int, optional
        As for `CompactBurgers`.
    **kwargs
        Passed to `keras.layers.Layer`.

    Attributes
    ----------
    points : ndarray
        The collocation points: sorted, distinct and, unless periodic, with both ends added.
    """

    order = 2
    xla = False  # TensorFlow's own QR and LU are far faster than XLA's.

    def __init__(
        self,
        grid: Grid,
        times: Any,
        N_s: int = 20,
        gamma: float | str = 1.0,
        sensors: Any = None,
        points: Any = None,
        substeps: int = 1,
        max_steps: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, times, gamma, sensors, substeps, max_steps, **kwargs)
        lower, upper = grid.domain[0]
        length = upper - lower
        cloud = grid.axes[0] if points is None else grid.locate(points, "points")[:, 0]
        self.points = np.unique(np.r_[cloud, () if grid.periodic else (lower, upper)])
        if not 1 <= N_s <= len(self.points) - 2:
            raise ValueError(
                f"N_s={N_s} does not suit {len(self.points)} collocation points. It must be at "
                "least 1, and fewer than the points inside the domain."
            )
        self.N_s = N_s
        self.n_coef += 2 * N_s
        self.n_conditions += len(self.points)
        place = (self.points - lower) / length
        beyond = (place[-1] - 1, place[0] + 1) if grid.periodic else (0, 1)
        padded = np.r_[beyond[0], place, beyond[1]]
        seen = grid.points if self.sensors is None else self.sensors
        # The step is stable at any size. These limits keep its error near 1e-4.
        limits = (1000 * substeps / length**2, 400 * substeps / length, 0)
        self.operators = _Operators(
            self._clock(limits, step_cost=max(300, len(place) * N_s**2 / 40)),
            tf.constant([lower, length], tf.float64),
            tf.constant(place),
            tf.constant((seen[:, 0] - lower) / length),
            tf.constant((padded[2:] - padded[:-2]) / 2),
        )

    @staticmethod
    def kernel(operators: Any, coef: Tensor, *conditions: Tensor) -> Tensor:
        """Solve for ``(conditions, stretch)``, where `stretch` (n, 1) multiplies the times."""
        state, stretch = conditions
        nu_gamma, rest = split(operators.clock, coef)
        steps = count_steps(operators.clock, nu_gamma * stretch, state)
        return _march(operators, _basis(operators, rest), nu_gamma * stretch, state, steps)

    def _run(self, nu_gamma: Array, rest: Array, conditions: Array, steps: Array) -> Array:
        # Runs whose difference is a derivative must share the very same basis, round-off included.
        distinct, which = np.unique(rest, axis=0, return_inverse=True)
        basis = [
            part.numpy()
            for part in compiled(_basis, xla=False, any_length=True)(self.operators, distinct)
        ]
        order = np.argsort(steps.sum(axis=1), kind="stable")
        run = compiled(_march, xla=False, any_length=True)
        u = np.empty((len(order), np.prod(self.solution_shape)))
        for rows in np.array_split(
            order, min(len(order), 1 + len(order) * basis[0][0].size // _VALUES_AT_ONCE)
        ):
            own = _Basis(*(part[which.ravel()[rows]] for part in basis))
            u[rows] = run(self.operators, own, nu_gamma[rows], conditions[rows], steps[rows])
        return u

    def _forward(self, coef: Tensor, conditions: Tensor) -> Tensor:
        return self.kernel(self.operators, coef, conditions, 1.0)

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain data."""
        return {**super().get_config(), "N_s": self.N_s, "points": self.points.tolist()}


def _basis(ops: _Operators, seeds_shapes: Tensor) -> _Basis:
    """Build the basis, with derivatives taken along the fraction of the domain."""
    seeds, shapes = tf.split(seeds_shapes[:, None, :] / ops.frame[1], 2, axis=2)
    seeds -= ops.frame[0] / ops.frame[1]
    periodic, p = ops.clock.edge_series is None, ops.points.shape[0]
    x = tf.concat([ops.points, ops.sensors], axis=0)[:, None]
    gap = x - seeds
    if periodic:
        square, half_slope = (
            (tf.sin(np.pi * gap) / np.pi) ** 2,
            tf.sin(2 * np.pi * gap) / (2 * np.pi),
        )
        half_bend = tf.cos(2 * np.pi * gap)
    else:
        square, half_slope, half_bend = gap**2, gap, 1.0
    values = tf.sqrt(square + shapes**2)
    slopes = half_slope / values
    bends = (half_bend - slopes**2) / values
    one = tf.ones_like(values[..., :1])
    if periodic:
        values, slopes, bends = (
            tf.concat([part, extra * one], 2)
            for part, extra in ((values, 1), (slopes, 0), (bends, 0))
        )
    else:
        # Subtracting its chord makes each function vanish at both ends.
        left, right = values[:, :1], values[:, p - 1 : p]
        values, slopes = values - left - (right - left) * x, slopes - (right - left)

    weighted = tf.sqrt(ops.weights)[:, None] * values[:, :p]
    ridge = _RIDGE * tf.eye(values.shape[2], batch_shape=tf.shape(values)[:1], dtype=tf.float64)
    _, triangle = tf.linalg.qr(tf.concat([weighted, ridge], axis=1))
    mixing = tf.linalg.triangular_solve(triangle, ridge / _RIDGE, lower=False)
    values, slopes, bends = values @ mixing, slopes[:, :p] @ mixing, bends[:, :p] @ mixing
    if not periodic:
        values = tf.concat([values, (1 - x) * one, x * one], axis=2)
        slopes = tf.concat([slopes, -one[:, :p], one[:, :p]], axis=2)
        bends = tf.pad(bends, [[0, 0], [0, 0], [0, 2]])
    return _Basis(values[:, :p], slopes, bends, values[:, p:])


def _march(
    ops: _Operators, basis: _Basis, nu_gamma: Tensor, conditions: Tensor, steps: Tensor
) -> Tensor:
    """The state is the weights of the orthonormal functions, then the two boundary values."""
    nu, gamma = nu_gamma[:, :1, None] / ops.frame[1] ** 2, nu_gamma[:, 1:, None] / ops.frame[1]
    periodic = ops.clock.edge_series is None
    width = basis.values.shape[2]
    free = width if periodic else width - 2
    project = tf.transpose(basis.values[..., :free], (0, 2, 1)) * ops.weights
    mass, diffusion = project @ basis.values, nu * (project @ basis.bends)
    # The ridge's rows make the free functions orthonormal, which keeps each step well posed.
    eye = tf.eye(free, dtype=tf.float64)

    def build(start: Tensor, level: Tensor) -> Scheme:
        def step(state: Tensor, s: Tensor, ds: Tensor, duration: Tensor, series: Any) -> Tensor:
            a, dt = state[..., None], (ds * duration)[..., None]
            u, u_x = basis.values @ a + level[..., None], basis.slopes @ a
            rate = diffusion @ a - gamma * (project @ (u * u_x))
            response = gamma * (project @ (u_x * basis.values + u * basis.slopes)) - diffusion
            matrix, change = dt / 2 * response, dt * rate
            if not periodic:
                moved = (tf.math.polyval(series[::-1], s + ds) - state[:, free:])[..., None]
                change -= (mass + matrix)[..., free:] @ moved
            # LU raises an error for the whole batch on NaN. The change carries the NaN on.
            square = matrix[..., :free]
            square = tf.where(tf.abs(square) < 1e12, square, tf.zeros_like(square)) + eye
            change = tf.linalg.solve(square, change)
            return state + (change if periodic else tf.concat([change, moved], axis=1))[..., 0]

        weights = project @ start[..., None]
        if not periodic:
            ends = tf.stack([start[:, :1], start[:, -1:]], axis=1)
            weights = tf.concat([weights - mass[..., free:] @ ends, ends], axis=1)
        return Scheme(weights[..., 0], step, lambda a: (basis.at_sensors @ a[..., None])[..., 0])

    return march(ops.clock, conditions, steps, build)
