"""The survey's solutions of a small training set, so that `predict` need not find them again."""

import hashlib
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from skbipde._typing import Array
from skbipde.inference.solution import Solution

_MOST = 4
_FEW_COEFFICIENTS = 64  # The matrices of more would swell a saved estimator.
_KEPT = ("coef", "nuisance", "smoothness", "active", "exact", "level", "strength")


def digest(values: Array) -> bytes:
    """Return a fingerprint of an array of floats."""
    return hashlib.blake2b(np.ascontiguousarray(values).data).digest()


@dataclass(frozen=True)
class Memory:
    """Each remembered sample's fingerprint, and the unknowns that its refinement ended with."""

    keys: list[bytes]
    unknowns: dict[str, Array]

    @classmethod
    def of(cls, data: Array, solution: Solution) -> Self:
        """Remember the solved samples, if they are few."""
        rows = np.flatnonzero(~solution.failed & (len(data) <= _MOST))
        kept = vars(solution) if solution.coef.shape[1] <= _FEW_COEFFICIENTS else _KEPT
        return cls([digest(data[i]) for i in rows], {n: getattr(solution, n)[rows] for n in kept})

    @property
    def complete(self) -> bool:
        """Whether the solutions are whole, and not only something to go on from."""
        return self.unknowns.keys() == {each.name for each in fields(Solution)}

    def recall(self, data: Array) -> tuple[Array, Solution | None]:
        """Return which rows of `data` are remembered, and what is known of their solution."""
        keys = [digest(row) for row in data] if self.keys else []
        rows = np.array([i for i, key in enumerate(keys) if key in self.keys], int)
        if not len(rows):
            return rows, None
        sizes = (self.unknowns[name].shape[1] for name in ("coef", "nuisance", "smoothness"))
        start = Solution.empty(len(rows), *sizes, lean=not self.complete)  # type: ignore[misc]
        for name, values in self.unknowns.items():
            getattr(start, name)[:] = values[[self.keys.index(keys[i]) for i in rows]]
        return rows, start
