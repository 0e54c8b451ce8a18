"""Keep the columns of a Jacobian for as long as they still describe the solution.

Steps with a slightly stale Jacobian lead to the same answer, since the residual is always fresh.
"""

from dataclasses import dataclass

import numpy as np

from skbipde._typing import Array
from skbipde.inference.interface import InverseProblem
from skbipde.inference.jacobian import Jacobian
from skbipde.inference.linear import quadratic

#: How far the unknowns may move from where the nuisance columns, and the others, were computed.
_NEAR, _SAME = 0.05, 1e-3
_FEW_COEFFICIENTS = 24


@dataclass
class _Columns:
    """One sample's columns: the coefficients', then those of the nuisance weights in `weights`."""

    values: Array
    weights: Array
    #: The unknowns when the weights' columns were computed, and when the coefficients' were.
    first: Array
    latest: Array
    level: int


class Reuse:
    """The kept columns of a batch, by row. `unit` is each row's amplitude."""

    def __init__(self, problem: InverseProblem, data: Array, unit: Array) -> None:
        self.problem, self.data, self.unit, self.k = problem, data, unit, len(problem.names)
        self.kept: dict[int, _Columns] = {}
        #: How far each row stood from where its latest Jacobian's first columns were computed.
        self.stale = np.zeros(len(data))

    def forget(self, row: int, theta: Array | None = None) -> bool:
        """Drop a row's columns, and say whether any came from elsewhere than `theta`."""
        old = self.kept.pop(row, None)
        return old is not None and not np.array_equal(old.first, theta)  # type: ignore[arg-type]

    def climb(self, row: int, gap: float) -> None:
        """Follow a row to the next level, whose solution differs by the root mean square `gap`."""
        if gap > _NEAR / 2.5:
            self.forget(row)
        elif gap < _SAME and row in self.kept:
            self.kept[row].level += 1

    def _distance(self, row: int, change: Array, metric: Array, whole: bool) -> float:
        """Measure a change in the coefficients, and by what it, or its weights, do to u."""
        old, k = self.kept[row], self.k
        moves = np.concatenate([change[:k] * whole, change[k + old.weights] / self.unit[row]])
        effect = moves @ old.values
        return max(float(quadratic(metric, change[:k])), effect @ effect / len(effect)) ** 0.5

    def jacobian(
        self, rows: Array, theta: Array, level: int, steps: Array, metric: Array, dear: Array
    ) -> Jacobian:
        """Differentiate along `steps`. The `dear` rows keep their nuisance columns for longer."""
        k, wanted, moved = self.k, steps.copy(), np.flatnonzero(steps.any(axis=0))
        distance = np.full(len(rows), np.inf)
        for i, row in enumerate(rows):
            if (old := self.kept.get(row)) is None:
                continue
            if old.level == level and k <= _FEW_COEFFICIENTS:
                distance[i] = self._distance(row, theta[i] - old.latest, metric[i], True)
            same = distance[i] < _SAME
            if same or (
                dear[i] and self._distance(row, theta[i] - old.first, metric[i], False) < _NEAR
            ):
                wanted[i, k + old.weights] = 0
                wanted[i, :k] *= not (same and not wanted[i, k:].any())
            else:
                del self.kept[row]

        values, fresh = None, np.asarray(wanted.any(axis=1))
        self.stale[rows] = np.where(fresh, 0, distance)
        if fresh.any():
            chosen = rows[fresh]
            jacobian = self.problem.jacobian(theta[fresh], self.data[chosen], level, wanted[fresh])
            jacobian.rescale(self.unit[chosen], steps[fresh, :k])
            if len(jacobian.blocks) > 1:
                return jacobian
            values = jacobian.blocks[0][2]
        if values is None or values.shape[:2] != (len(rows), len(moved)):
            new, values = values, np.zeros((len(rows), len(moved), self.data.shape[1]))
            if new is not None:
                values[np.ix_(fresh, wanted[:, moved].any(axis=0))] = new

        for i, row in enumerate(rows):
            if (old := self.kept.pop(row, None)) is not None:
                values[i, np.searchsorted(moved, k + old.weights)] = old.values[k:]
                if not fresh[i]:
                    values[i, :k], self.kept[row] = old.values[:k], old
                    continue
            if dear[i] or k <= _FEW_COEFFICIENTS:
                own, first = steps[i, moved] > 0, theta[i] if old is None else old.first
                columns = values[i] if own.all() else values[i, own]
                self.kept[row] = _Columns(columns, moved[own][k:] - k, first, theta[i], level)
        return Jacobian.dense(values)
