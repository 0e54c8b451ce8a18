"""Steady solutions and their derivatives, on NumPy arrays, for refinement."""

from collections.abc import Iterator
from copy import copy
from functools import partial
from math import prod
from typing import Any

import numpy as np

from skbipde._backend import batched, compiled, in_halves
from skbipde._typing import Array, Tensor
from skbipde.layers import elliptic, stencil
from skbipde.layers.conduction import Conduction
from skbipde.layers.sides import Sides
from skbipde.layers.slabs import Slabs
from skbipde.problem.interpolation import Stencil

_VALUES_AT_ONCE = 2**17  # Larger arrays fall out of the processor's cache.
_FACTOR_ENTRIES = 4e7


def blocks(count: int, size: int, least: int = 1) -> Iterator[slice]:
    """Split `count` rows of `size` values each into blocks that suit the cache."""
    step = max(least, 2 ** int(np.log2(1 + _VALUES_AT_ONCE // max(size, 1))))  # As `batched` likes.
    return (slice(first, first + step) for first in range(0, count, step))


def _iterate(preconditioner: Any, faces: Any, f: Tensor, tolerance: Tensor) -> Tensor:
    solve = partial(compiled(elliptic.iterate), preconditioner)
    return in_halves(lambda faces, f: solve(faces, f, tolerance), faces, f)


class Systems:
    """The linear systems of n media. `direct` asks for a factorisation where that pays."""

    def __init__(
        self, conduction: Conduction, sides: Sides, preconditioner: Any, direct: bool, coef: Array
    ) -> None:
        self.conduction, self.sides, self.preconditioner = conduction, sides, preconditioner
        self.direct = direct
        self._slabs: Slabs | None = None
        with np.errstate(all="ignore"):
            self.D = conduction.diffusivity(coef)
            inner = conduction.inner_faces(self.D)
            #: Which media have a solution. The others are solved as if D were 1.
            self.sound = conduction.is_sound(self.D, inner)
        if not self.sound.all():
            self.D[~self.sound] = 1
            inner = conduction.inner_faces(self.D)
        self.faces = sides.close(conduction.widen([face[:, None] for face in inner]))

    def select(self, rows: Any) -> "Systems":
        """Return the systems of some of the media. A lone one is shared, with its factorisation."""
        if len(self.D) == 1:
            return self
        chosen = copy(self)
        chosen.D, chosen.sound, chosen._slabs = self.D[rows], self.sound[rows], None
        chosen.faces = tuple(face[rows] for face in self.faces)
        return chosen

    def inverse(self, f: Array, tolerance: float = elliptic.TOLERANCE) -> Array:
        """Solve for `f`, of shape (n, n_columns, *box). One medium serves any n."""
        if len(self.faces) == 1:
            return elliptic.integrate(self.faces[0], f)
        faces, box = [face[:, 0] for face in self.faces], f.shape[2:]
        columns = f.reshape(len(self.D), -1, *box)
        slab = prod(box) // max(box)
        affordable = self.direct and prod(box) * slab <= _FACTOR_ENTRIES
        if self._slabs or (affordable and (slab <= 300 or columns.shape[1] >= 16)):
            self._slabs = self._slabs or Slabs(faces)
            return self._slabs(columns).reshape(f.shape)

        def run(owner: Array, rhs: Array) -> Array:
            own = tuple(face[owner] for face in faces)
            return compiled(_iterate, xla=False)(
                self.preconditioner, own, rhs, np.float64(tolerance)
            )

        owner = np.repeat(np.arange(len(self.D)), columns.shape[1])
        return batched(run, prod(box) // 4 + 1, owner, f.reshape(-1, *box)).reshape(f.shape)

    def solve(self, load: Array, edge: Array, tolerance: float = elliptic.TOLERANCE) -> Array:
        """Return u (n, E, *grid.shape), with NaN for a medium that has none."""
        u = self.sides.field(self.faces, load, edge, partial(self.inverse, tolerance=tolerance))
        u[np.broadcast_to(~self.sound, len(u))] = np.nan
        return u

    def tangent(self, u: Array, d_coef: Array, d_edge: Array) -> Array:
        """Return the change in `u` along each direction, for one medium or for one each."""
        change = self.conduction.widen(self.conduction.tangent(self.D, d_coef))
        full = stencil.pad(u, self.sides.flux)
        load = stencil.divergence([c[:, None] for c in change], full)
        return self.solve(load, d_edge, elliptic.SLOPE_TOLERANCE)

    def gradients(self, u: Array, probe: Stencil) -> tuple[Array, Array]:
        """Differentiate one medium's readings, by one adjoint solve for each sensor.

        Return the derivatives in the coefficients (E, m, k), and in the boundary values (m, c),
        which are the same for every experiment.
        """
        sides, shape, n_dims = self.sides, u.shape[2:], len(self.faces)
        full, by_coef, by_edge = stencil.pad(u[0], sides.flux), [], []
        for rows in blocks(len(probe.nodes), prod(shape), least=16):
            nodes = probe.nodes[rows]
            seeds = np.zeros((len(nodes), prod(shape)))
            np.add.at(seeds, (np.arange(len(nodes))[:, None], nodes), probe.weight[rows])
            seeds = seeds.reshape(-1, *shape) - (0 if sides.volume is None else sides.volume)
            adjoint = self.inverse(stencil.crop(seeds, sides.fixed)[None])[0]
            by_edge.append(sides.edge_adjoint([face[0] for face in self.faces], seeds, adjoint))
            slopes = [self._slope(stencil.surround(adjoint, n_dims), i) for i in range(-n_dims, 0)]
            by_coef.append([self._pull(slopes, each) for each in full])
        return np.concatenate(by_coef, axis=1), np.concatenate(by_edge)

    def _slope(self, full: Array, axis: int) -> Array:
        n_dims = len(self.faces)
        outer = stencil.only(axis, self.sides.flux[axis], n_dims)
        return stencil.crop(stencil.jump(full, axis, n_dims), outer)

    def _pull(self, slopes: list[Array], u: Array) -> Array:
        weights = [slope * -self._slope(u, i) for i, slope in enumerate(slopes, -len(slopes))]
        return self.conduction.adjoint(self.D, weights)
