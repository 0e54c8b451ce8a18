"""The steady diffusion layer."""

from typing import Any, NamedTuple

import numpy as np

from skbipde._backend import batched, compiled, keras, tf
from skbipde._typing import Array, Tensor
from skbipde.layers import elliptic
from skbipde.layers.decoder import Decoder, as_tensors, sample
from skbipde.problem.bases import as_basis
from skbipde.problem.functions import evaluate_on
from skbipde.problem.grid import Grid
from skbipde.problem.interpolation import Stencil


class _Operators(NamedTuple):
    basis: Tensor
    offset: Tensor
    source: Tensor
    spacing: Tensor
    edge_slot: Tensor
    modes: elliptic.Spectrum | None
    probe: Stencil


@keras.saving.register_keras_serializable("skbipde")
class FiniteDifferencePoisson(Decoder):
    """Solve ∇·(D∇u) = −f with Dirichlet boundary values, where D = offset + Σ coef · basis.

    Second-order finite differences, with D averaged from the grid points onto the faces. One
    dimension is solved by running sums, and more by preconditioned conjugate gradients, whose
    iteration count grows with the roughness of D. The gradient is one adjoint solve.

    The inputs are ``coef`` (n, k) and the boundary values (n, len(grid.edge)), at the points
    ``grid.points[grid.edge]``. The output is (n, \\*grid.shape), or (n, m) with `sensors`.

    Parameters
    ----------
    grid : Grid
        The solver's grid.
    source : float, callable or array of the grid's shape, default=0.0
        The source f.
    basis : Basis, list of callables, or array of shape (k, grid.size), optional
        The functions that make up D. By default, a constant.
    offset : float, callable or array of the grid's shape, default=0.0
        The known part of D.
    sensors : array of shape (m,) or (m, n_dims), optional
        Where to report the solution. By default, on the grid.
    **kwargs
        Passed to `keras.layers.Layer`.
    """

    order = 2

    def __init__(
        self,
        grid: Grid,
        source: Any = 0.0,
        basis: Any = None,
        offset: Any = 0.0,
        sensors: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, sensors, **kwargs)
        if grid.periodic:
            raise ValueError("The Poisson layer needs boundary values. Pass a non-periodic Grid.")
        if not isinstance(basis, np.ndarray):
            basis = as_basis(basis).evaluate(grid.points, grid.domain)
        self.basis = np.array(basis, dtype=float).reshape(-1, grid.size)
        self.source = evaluate_on(source, grid, grid.points, "source")
        self.offset = evaluate_on(offset, grid, grid.points, "offset")
        self.n_coef, self.n_conditions = len(self.basis), len(grid.edge)
        self.solution_shape = grid.shape if self.sensors is None else (len(self.sensors),)
        slot = np.zeros(grid.size, np.int32)  # Slot 0 is the zero that interior points take.
        slot[grid.edge] = 1 + np.arange(len(grid.edge))
        self.operators = _Operators(
            tf.constant(self.basis),
            tf.constant(self.offset),
            tf.constant(self.source.reshape(1, *grid.shape)),
            tf.constant(grid.spacing),
            tf.constant(slot.reshape(grid.shape)),
            elliptic.spectrum(grid),
            as_tensors(self.probe),
        )

    @staticmethod
    def kernel(operators: Any, coef: Tensor, *conditions: Tensor) -> Tensor:
        """Solve with D held above zero, so that a poor proposal still has a gradient."""
        faces = []
        for face in _faces(operators, coef):
            size = tf.reduce_mean(tf.abs(face), list(range(1, len(face.shape))), keepdims=True)
            faces.append(face + tf.stop_gradient(tf.maximum(face, 1e-4 * size) - face))
        return _sampled(operators, _field(operators, tuple(faces), operators.source, conditions[0]))

    def solve(self, coef: Array, conditions: Array) -> Array:
        """Return the flat solutions, or NaN for a row whose D is not positive."""
        return batched(lambda *a: self.probe(self._on_grid(*a)), self.grid.size, coef, conditions)

    def differentiate(
        self, coef: Array, conditions: Array, rows: Array, d_coef: Array, d_conditions: Array
    ) -> Array:
        """Return exact directional derivatives, at one solve for each."""
        u = batched(self._on_grid, self.grid.size, coef, conditions)

        def tangent(rows: Array, d_coef: Array, d_edge: Array) -> Array:
            du = _respond(self.operators, coef[rows], d_edge, np.zeros(()), d_coef, u[rows])
            return self.probe(du.numpy())

        return batched(tangent, self.grid.size, rows, d_coef, d_conditions)

    def _on_grid(self, coef: Array, edge: Array) -> Array:
        still = np.zeros((len(coef), self.grid.size))
        return _respond(self.operators, coef, edge, np.ones(()), 0 * coef, still).numpy()

    def _forward(self, coef: Tensor, conditions: Tensor) -> Tensor:
        return _layer_solve(self.operators, coef, conditions)

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments, with functions as their values on the grid."""
        arrays = {name: getattr(self, name).tolist() for name in ("source", "basis", "offset")}
        return {**super().get_config(), **arrays}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Rebuild a layer from `get_config`."""
        return super().from_config({**config, "basis": np.array(config["basis"])})


def _faces(ops: _Operators, coef: Tensor, known: bool = True) -> tuple[Tensor, ...]:
    D = coef @ ops.basis + (ops.offset if known else 0.0)
    return elliptic.face_values(tf.reshape(D, (-1, *ops.edge_slot.shape)), ops.spacing)


def _field(ops: _Operators, faces: tuple[Tensor, ...], source: Tensor, edge: Tensor) -> Tensor:
    """Solve on the whole grid, for a source given on the whole grid."""
    # Solving for the departure from the mean boundary value keeps the digits of u near 300.
    level = tf.reduce_mean(edge, axis=1, keepdims=True)
    u = tf.gather(tf.pad(edge - level, [[0, 0], [1, 0]]), ops.edge_slot, axis=1)
    if min(ops.edge_slot.shape) > 2:
        f = elliptic.interior(source) + elliptic.divergence(faces, u)
        u += elliptic.pad(elliptic.solve(ops.modes, faces, f))
    return u + tf.reshape(level, (-1,) + (1,) * len(faces))


def _sampled(ops: _Operators, u: Tensor) -> Tensor:
    return sample(ops.probe, tf.reshape(u, (-1, ops.offset.shape[0])))


def _checked_field(ops: _Operators, coef: Tensor, source: Tensor, edge: Tensor) -> Tensor:
    faces = _faces(ops, coef)
    axes = list(range(1, len(faces) + 1))
    positive = tf.reduce_all([tf.reduce_all(c > 0, axes, keepdims=True) for c in faces], axis=0)
    positive &= tf.reshape(
        tf.reduce_all(coef @ ops.basis + ops.offset >= 0, 1), (-1, *[1] * len(axes))
    )
    u = _field(ops, tuple(tf.where(positive, c, tf.ones_like(c)) for c in faces), source, edge)
    return tf.where(positive, u, tf.constant(np.nan, u.dtype))


# A user's model may leave the batch size open, which `compiled` does not allow.
@tf.function(jit_compile=True, autograph=False)
def _layer_solve(ops: _Operators, coef: Tensor, edge: Tensor) -> Tensor:
    return _sampled(ops, _checked_field(ops, coef, ops.source, edge))


@compiled
def _respond(
    ops: _Operators, coef: Tensor, edge: Tensor, strength: Tensor, d_coef: Tensor, u: Tensor
) -> Tensor:
    """Solve with the source strength · f + ∇·(δD∇u), so that tangents share the solve's code."""
    flow = elliptic.divergence(
        _faces(ops, d_coef, known=False), tf.reshape(u, (-1, *ops.edge_slot.shape))
    )
    source = strength * ops.source + elliptic.pad(flow) if min(flow.shape[1:]) else ops.source
    return tf.reshape(_checked_field(ops, coef, source, edge), u.shape)
