"""The linearised problem of fields that a penalty regularises."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from skbipde._typing import Array
from skbipde.inference.cholesky import Factor, boxed_step
from skbipde.inference.linear import diagonal, quadratic
from skbipde.inference.local import Local, Marginal
from skbipde.inference.penalty import Penalty


@dataclass
class PenalisedLocal(Local):
    """The penalty is the coefficients' prior, and `deviation` holds the coefficients themselves.

    It makes the problem positive definite, so Cholesky factors take the place of eigenvectors.
    """

    penalty: Penalty
    strength: Array
    #: The step to where the penalty's quadratic touches it, and the bounds that were met there.
    ahead: Array
    held: Array
    _latest: tuple[Any, Array, list[Factor]] | None = field(default=None, init=False)

    @property
    def ridge(self) -> Array:
        """A precision (n, k) that keeps a direction which nothing sees from moving."""
        return diagonal(self.metric) * (1e-6 + 1e-2 * self.negligible[:, None] / self.k)

    def cost(self, residual: Array, step: Array) -> Array:
        """Return twice the negative log posterior after `step`, which leaves `residual`."""
        energy = [
            self.penalty.energy(coef + change, self.penalty.size(coef))
            for coef, change in zip(self.deviation, step[:, : self.k], strict=True)
        ]
        return self.misfit(residual, step) + self.strength * energy

    def after(self, step: Array) -> Self:
        """Return the problem as linearising predicts it after `step`."""
        return replace(super().after(step), ahead=0 * self.ahead)

    def tolerance(self, used: Array) -> Array:
        """Return a gain in cost that is slight beside the spread of so many unknowns."""
        return super().tolerance(used) + 0.01 * used

    def coef_step(self, marginal: Marginal, radius: Array) -> Array:
        """Return the Newton step within the bounds, shortened to `radius`."""
        step = self._newton(marginal)[0]
        return step * (radius / np.maximum(self.length(step), radius))[:, None]

    def _newton(self, marginal: Marginal) -> tuple[Array, list[Factor]]:
        if self._latest is None or self._latest[0] is not marginal:
            self._latest = None
            steps, factors, ridge = np.zeros_like(self.deviation), [], self.ridge
            for i, coef in enumerate(self.deviation):
                curvature = self.penalty.curvature(coef + self.ahead[i], self.penalty.size(coef))
                precision = self.strength[i] * curvature
                gradient = marginal.gradient[i] - precision @ coef
                steps[i], factor = boxed_step(
                    marginal.information[i],
                    precision,
                    ridge[i],
                    gradient,
                    self.room[i],
                    self.held[i],
                )
                factors.append(factor)
            self._latest = marginal, steps, factors
        return self._latest[1:]

    def blur(self, marginal: Marginal) -> tuple[Array, Array]:
        """Return the variance that they pass to each weight, and how many the data determine."""
        covariance = _stack([factor.inverse() for factor in self._newton(marginal)[1]])
        knock_on = ((marginal.response @ covariance) * marginal.response).sum(axis=2)
        return knock_on, np.einsum("nij,nij->n", covariance, marginal.information)

    def retune(self, step: Array, used: Array) -> None:
        """Choose the strength, and move the penalty's quadratic to the end of `step`."""
        self.ahead, weight = step[:, : self.k], self.weight.sum(axis=1) / self.noise**2
        for i, coef in enumerate(self.deviation):
            size = self.penalty.size(coef)
            self.strength[i] = self.penalty.strength(coef + self.ahead[i], size, used[i], weight[i])

    def rounds(self) -> int:
        """Return how often to retune for each Jacobian: once, where that costs more than one."""
        return 1 if self.k > 2 * self.weight.shape[1] else super().rounds()

    def least_noise(self) -> Array:
        """Lower the noise level by degrees: a linearised field could explain almost anything."""
        return np.sqrt(self.rss(self.residual) / self.weight.sum(axis=1).clip(1)) / 4

    def in_deviations(self, marginal: Marginal, shift: Array) -> Array:
        """Return the root mean square of `shift` over that of the coefficients' error."""
        spread = np.einsum("nij,nij->n", self.covariance(marginal.information), self.metric)
        return np.sqrt(quadratic(self.metric, shift) / spread.clip(1e-300))

    def covariance(self, information: Array) -> Array:
        """Return the posterior covariance, with the bounds ignored."""
        rows = zip(information, self.deviation, self.strength, self.ridge, strict=True)
        return _stack([self.penalty.covariance(*row) for row in rows])

    def overshoot(self, marginal: Marginal) -> Array:
        """Return the relative change that a step would make, were there no bounds."""
        free = replace(
            self, room=np.ones_like(self.room) * np.array([[-np.inf], [np.inf]]), held=0 * self.held
        )
        return free._newton(marginal)[0] * np.sqrt(diagonal(self.metric) * self.k)


def _stack(matrices: list[Array]) -> Array:
    return matrices[0][None] if len(matrices) == 1 else np.stack(matrices)
