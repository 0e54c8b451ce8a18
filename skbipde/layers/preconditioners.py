"""Approximate inverses of the flux stencil, for conjugate gradients.

A smooth D is nearly the Laplacian, which is diagonal in a separable basis. A rough D takes
multigrid, which costs some tens of iterations at any contrast, and more on very oblong cells.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from skbipde._backend import tf
from skbipde._typing import Tensor
from skbipde.layers import stencil
from skbipde.layers.stencil import contract, only, part
from skbipde.problem.grid import Grid

_DAMPING = 0.8
_STRETCH = 1.6  # Merged points are twice as far apart. A little less is safer at a jump.


class Spectrum(NamedTuple):
    """The Laplacian's eigenvectors along each axis, its eigenvalues, and its diagonal."""

    vectors: tuple[Tensor, ...]
    values: Tensor
    diagonal: Tensor

    @classmethod
    def of(cls, grid: Grid, flux: Any) -> "Spectrum":
        """Diagonalise the Laplacian. `flux` marks the ends of each axis that are sealed."""
        vectors, values, diagonal, volume = [], np.zeros(()), np.zeros(()), np.ones(())
        for widths, h, (low, high) in zip(grid.widths, grid.spacing, flux, strict=True):
            mass = widths[1 - low : len(widths) - 1 + high] / h
            root = np.sqrt(mass)
            line, modes = eigh_tridiagonal(np.full(len(mass), 2.0), -1 / (root[1:] * root[:-1]))
            vectors.append(tf.constant(modes / root[:, None]))
            values, diagonal = np.add.outer(values, line / h**2), diagonal + 2 / h**2
            volume = np.multiply.outer(volume, mass)
        return cls(tuple(vectors), tf.constant(values), tf.constant(diagonal * volume))

    def prepare(self, faces: tuple[Tensor, ...]) -> Callable[[Tensor], Tensor]:
        """Return the inverse of the Laplacian, scaled by D^-½ on both sides."""
        scaling = tf.sqrt(self.diagonal / stencil.diagonal(faces))

        def precondition(r: Tensor) -> Tensor:
            r *= scaling
            for axis, vectors in enumerate(self.vectors, -len(faces)):
                r = contract(r, vectors, axis)
            r /= self.values
            for axis, vectors in enumerate(self.vectors, -len(faces)):
                r = contract(r, tf.transpose(vectors), axis)
            return scaling * r

        return precondition


class Multigrid(NamedTuple):
    """For each level, the axes along which neighbours merge in pairs."""

    plan: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, grid: Grid, flux: Any) -> "Multigrid":
        """Merge the closest neighbours first, since Jacobi smooths only along those."""
        shape, spacing, plan = np.array(grid.shape) - 2 + np.sum(flux, axis=1), grid.spacing, []
        while (shape > 1).any():
            merge = (shape > 1) & (spacing < 1.5 * spacing[shape > 1].min())
            shape, spacing = np.where(merge, (shape + 1) // 2, shape), spacing * (1 + merge)
            plan.append(tuple((np.flatnonzero(merge) - grid.n_dims).tolist()))
        return cls(tuple(plan))

    def prepare(self, faces: tuple[Tensor, ...]) -> Callable[[Tensor], Tensor]:
        """Return one V-cycle, whose coarse problems sum the conductances between merged points."""
        levels = [faces]
        for axes in self.plan:
            levels.append(_coarsen(levels[-1], axes))
        inverses = [1 / stencil.diagonal(level) for level in levels]

        def cycle(r: Tensor, depth: int = 0) -> Tensor:
            if depth == len(self.plan):
                return inverses[depth] * r
            relax, fine = _DAMPING * inverses[depth], levels[depth]
            u = relax * r
            coarse = r - stencil.apply(fine, u)
            for axis in self.plan[depth]:
                coarse = _merge(coarse, axis)
            coarse = cycle(coarse, depth + 1)
            for axis in self.plan[depth]:
                coarse = _split(coarse, axis, r.shape[axis])
            u += coarse
            return u + relax * (r - stencil.apply(fine, u))

        return cycle


def _merge(array: Tensor, axis: int) -> Tensor:
    array = stencil.pad(array, only(axis, (0, array.shape[axis] % 2), -axis))
    return part(array, axis, 0, None, 2) + part(array, axis, 1, None, 2)


def _split(array: Tensor, axis: int, n: int) -> Tensor:
    shape = [-1, *array.shape[1:]]
    shape[axis] *= 2
    return part(tf.reshape(tf.stack([array, array], axis), shape), axis, n)


def _coarsen(faces: tuple[Tensor, ...], axes: tuple[int, ...]) -> tuple[Tensor, ...]:
    coarse = []
    for own, face in enumerate(faces, -len(faces)):
        for axis in axes:
            if axis == own:
                face = tf.concat([part(face, axis, 0, -1, 2), part(face, axis, -1, None)], axis)
                face /= _STRETCH
            else:
                face = _merge(face, axis)
        coarse.append(face)
    return tuple(coarse)
