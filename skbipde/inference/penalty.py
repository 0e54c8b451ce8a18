"""A roughness penalty on a field of many coefficients, and the algebra that goes with it.

The penalty is a prior, exp(−strength · energy / 2). Its strength maximises the evidence, by
MacKay's fixed-point iteration (1992). Total variation is handled by reweighted least squares.
Everything here is for one sample, whose matrices are dense in the k coefficients.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.inference.cholesky import Factor

_FLAT = 0.02  # Total variation is rounded off below this relative change across the domain.
#: The energy that a field is granted before the data are seen: for the estimate, and for the
#: error bars, which must not shrink to nothing where the data merely fail to show any variation.
_LEAST_ENERGY, _PLAUSIBLE_ENERGY = 1e-3, 0.3


@dataclass(frozen=True)
class Penalty:
    """The energy of a field, relative to its size, on a domain of unit volume."""

    #: The user's weight beside the mean square relative misfit, or None to choose it.
    alpha: float | None
    #: A smooth field's energy is cᵀ M c, with this matrix, which may be sparse.
    matrix: Any
    #: Otherwise it is twice the total variation: Σ |slopes @ c| / count.
    slopes: Any
    count: int
    #: The mean of each function, and the coefficients nearest to a field of 1 and to the offset.
    mean: Array
    one: Array
    offset: Array
    #: Whether the field is a logarithm, whose changes are relative already.
    log: bool

    def size(self, coef: Array) -> float:
        """Return what the field's variation is relative to."""
        return 1.0 if self.log else float(abs(self.mean @ (coef + self.offset)))

    def level_is_lost(self, coef: Array, information: Array, covariance: Array) -> bool:
        """Say whether the data leave the overall size of the field open."""
        doubling = self.one if self.log else coef + self.offset
        doubt = self.mean @ covariance @ self.mean / self.size(coef) ** 2
        return bool(doubling @ information @ doubling < 1 or doubt > 1)

    def energy(self, coef: Array, size: float) -> float:
        """Return the energy."""
        if self.slopes is None:
            return float(coef @ (self.matrix @ coef)) / size**2
        return 2 * float((np.hypot(self.slopes @ coef / size, _FLAT) - _FLAT).sum()) / self.count

    def curvature(self, coef: Array, size: float, covariance: Array | None = None) -> Any:
        """Return the matrix of the quadratic that touches the energy from above at `coef`.

        With a `covariance`, it touches at the slopes' root mean square, as in variational Bayes.
        """
        if self.slopes is None:
            return self.matrix / size**2
        square = (self.slopes @ coef) ** 2
        if covariance is not None:
            square = square + (self.slopes * (self.slopes @ covariance)).sum(axis=1)
        weight = 1 / (size**2 * self.count * np.sqrt(square / size**2 + _FLAT**2))
        return self.slopes.T @ (self.slopes * weight[:, None])

    def strength(self, coef: Array, size: float, used: float, weight: float) -> float:
        """Choose the strength, given how many coefficients the data determine.

        `weight` is the number of measurements over the square of their relative noise.
        """
        if self.alpha is not None:
            return self.alpha * weight
        return self._evidence(coef, size, used, _LEAST_ENERGY)

    def _evidence(self, coef: Array, size: float, used: float, granted: float) -> float:
        energy = self.energy(coef, size) / (1 if self.slopes is None else 2)
        return max(used, 1.0) / (energy + granted)

    def covariance(self, information: Array, coef: Array, strength: float, ridge: Array) -> Array:
        """Return the posterior covariance. `ridge` is a precision too faint to matter."""
        size, covariance = self.size(coef), None
        for _ in range(3):
            precision = strength * self.curvature(coef, size, covariance)
            covariance = Factor(information, precision, ridge).inverse()
            before, used = strength, float(np.vdot(covariance, information))
            if self.alpha is None:
                strength = min(strength, self._evidence(coef, size, used, _PLAUSIBLE_ENERGY))
            if self.slopes is None and strength > 0.8 * before:
                break
        return np.asarray(covariance)
