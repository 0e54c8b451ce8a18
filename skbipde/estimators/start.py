"""The start state of a time-dependent sample, as a series whose weights can be fitted."""

from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from skbipde._typing import Array
from skbipde.problem.grid import Grid

_MAX_TERMS = {1: 192, 2: 28}  # Along one axis, and in the sum of the indices of two.


class StartSeries:
    """A Fourier series on a periodic domain, and otherwise a Chebyshev series.

    In one dimension it meets the stated `ends`, which map 0 or −1 to a value.
    """

    def __init__(self, grid: Grid, ends: dict[int, float]) -> None:
        self.grid, self.ends, most = grid, ends, _MAX_TERMS[grid.n_dims]
        if grid.periodic:
            ranges = [range(min(most, n - 1) | 1) for n in grid.shape]
        else:
            ranges = [range(len(ends), min(most, 3 * n // 2)) for n in grid.shape]
        index = np.array([each for each in product(*ranges) if sum(each) <= most])
        degrees = ((index + 1) // 2 if grid.periodic else index).sum(axis=1)
        order = np.argsort(degrees, kind="stable")
        self.index, self.degrees = index[order], degrees[order]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the part (p,) that meets the stated ends, and the functions (p, q)."""
        known, functions = np.zeros(len(points)), np.ones((len(points), len(self.index)))
        for x, domain, index in zip(points.T, self.grid.domain, self.index.T, strict=True):
            s = np.interp(x, domain, (-1, 1))
            if self.grid.periodic:
                functions *= np.cos(np.pi * (np.outer(s, (index + 1) // 2) - index % 2 / 2))
            else:
                functions *= chebvander(s, index.max())[:, index]
        for end, value in self.ends.items():
            sign = 1 if end else -1
            share = (1 + sign * s) / 2 if len(self.ends) == 2 else np.ones(len(points))
            known += value * share
            functions -= np.outer(share, sign**self.degrees)
        return known, functions
