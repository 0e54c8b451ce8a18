"""A batch of Jacobians, stored as the blocks that are not zero."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skbipde._typing import Array
from skbipde.inference.linear import times


@dataclass
class Jacobian:
    """Each block holds some unknowns, a slice of the measurements, and values (n, j, m).

    The slices are disjoint and in order. Every block holds the coefficients, and then a run of
    nuisance weights of its own.
    """

    size: int
    blocks: list[tuple[Array, slice, Array]]

    @classmethod
    def dense(cls, values: Array) -> Self:
        """Wrap whole matrices (n, j, m)."""
        return cls(values.shape[1], [(np.arange(values.shape[1]), slice(None), values)])

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.size, [(j, part, values[rows]) for j, part, values in self.blocks])

    def rescale(self, unit: Array, steps: Array) -> None:
        """Divide by each sample's `unit` (n,), and by the coefficients' `steps` (n, k)."""
        for _, _, values in self.blocks:
            np.nan_to_num(values, copy=False)
            values /= unit[:, None, None]
            values[:, : steps.shape[1]] /= steps[:, :, None]

    def gram(self, weight: Array) -> Array:
        """Return J W Jᵀ."""
        total = None
        for j, part, values in self.blocks:
            weighted = values * np.sqrt(weight[:, None, part])
            product = weighted @ weighted.swapaxes(1, 2)
            if len(self.blocks) == 1:
                return product
            total = np.zeros((len(weight), self.size, self.size)) if total is None else total
            total[:, j[:, None], j] += product
        return np.asarray(total)

    def pull(self, residual: Array) -> Array:
        """Return J `residual`."""
        total = np.zeros((len(residual), self.size))
        for j, part, values in self.blocks:
            total[:, j] += times(values, residual[:, part])
        return total

    def push(self, step: Array) -> Array:
        """Return the change in the solution that `step` makes."""
        parts = [(step[:, None, j] @ values)[:, 0] for j, _, values in self.blocks]
        return np.concatenate(parts, axis=1)
