"""Decide whether the solver is fine enough, by comparing it with the next finer one."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skbipde._typing import Array
from skbipde.inference.interface import InverseProblem
from skbipde.inference.local import Local


@dataclass
class Comparison:
    """What the finer solver would change, row by row."""

    #: Whether it is worth using.
    needed: Array
    #: Whether doing without it is worth a warning.
    serious: Array
    #: The change in the coefficients, or 0 where the data side with the coarser solver.
    shift: Array
    #: The weighted sum of squares of the change in the solution.
    gap: Array

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.needed[rows], self.serious[rows], self.shift[rows], self.gap[rows])


def compare(
    problem: InverseProblem, local: Local, finer: Array, level: int, redundancy: Array
) -> Comparison:
    """Compare a converged fit with the residual `finer` that the next level leaves."""
    solved = ~np.isinf(finer[:, :1])
    finer = np.where(solved, np.nan_to_num(finer, posinf=0), local.residual)
    other = replace(local, residual=finer, pull=local.project(finer))
    radius, marginal = np.ones(len(finer)), local.marginal()
    here, there = local.step(marginal, radius), other.step(other.marginal(), radius)
    shift = (there - here)[:, : local.k]
    rss, gap = local.rss(local.residual), local.rss(finer - local.residual)

    sigmas = local.in_deviations(marginal, shift) / np.sqrt(redundancy)
    # A field absorbs most of the solver's error, so only the shift in the field counts.
    dominant, visible = (gap > 0.1 * rss) & (not problem.penalty), 0.5 if problem.penalty else 0.25
    needed = (local.length(shift) > problem.tolerances[level]) & ((sigmas > visible) | dominant)
    needed |= dominant & (gap > 1e-8 * local.weight.sum(axis=1))

    # Data that a coarse scheme produced are fitted best by that scheme.
    coarse = local.rss(local.remainder(here))
    fine = other.rss(other.remainder(there))
    worse = fine > 100 * coarse
    if problem.native and level == 0:
        margin = 9 * local.noise**2
        undecided = (fine > coarse - margin) & (local.length(shift) < 0.01)
        worse |= (redundancy == 1) & ((fine > coarse + margin) | undecided)
    needed &= ~worse
    serious = needed & (local.length(shift) > max(problem.tolerances[level], 1e-3))
    serious &= (sigmas > 1) | dominant
    return Comparison(needed, serious, shift * ~worse[:, None], gap * ~worse)
