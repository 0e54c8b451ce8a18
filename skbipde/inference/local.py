"""The least-squares problem of a batch of samples, linearised about their current unknowns."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from skbipde._typing import Array
from skbipde.inference import linear
from skbipde.inference.jacobian import Jacobian
from skbipde.inference.linear import diagonal, quadratic, times


@dataclass
class Local:
    """Minimise Σ weight·(residual − J δ)² / noise² plus the priors, over the step δ.

    The first k unknowns are the coefficients, and the rest are nuisance weights. Residuals, noise
    and weights are in units of each sample's amplitude. A missing residual is 0, with weight 0.
    """

    jacobian: Jacobian
    residual: Array
    weight: Array
    normal: Array  # J W Jᵀ
    pull: Array  # J W r
    noise: Array
    metric: Array
    room: Array  # (n, 2, k): the distances to the lower and the upper bounds.
    z: Array
    z_precision: Array
    #: The coefficients' prior, and their distance from its mean.
    precision: Array
    deviation: Array

    def __getitem__(self, rows: Array) -> Self:
        if rows.all():
            return replace(self)
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        kinds: Any = (np.ndarray, Jacobian)
        return replace(self, **{k: v[rows] for k, v in values.items() if isinstance(v, kinds)})

    @property
    def k(self) -> int:
        """The number of coefficients."""
        return self.metric.shape[1]

    @property
    def negligible(self) -> Array:
        """The information that finite differences and round-off alone could produce."""
        effect = (diagonal(self.normal)[:, : self.k] / diagonal(self.metric)).max(axis=1)
        return (1e-18 * self.weight.sum(axis=1) + 1e-12 * effect) / self.noise**2

    def project(self, residual: Array) -> Array:
        """Return J W `residual`."""
        return self.jacobian.pull(self.weight * residual)

    def rss(self, residual: Array) -> Array:
        """Return the weighted sum of squares."""
        return np.einsum("nm,nm,nm->n", self.weight, residual, residual)

    def remainder(self, step: Array) -> Array:
        """Predict the residual after `step`."""
        return self.residual - self.jacobian.push(step)

    def after(self, step: Array) -> Self:
        """Return the problem as linearising predicts it after `step`."""
        d_coef, residual = step[:, : self.k], self.remainder(step)
        return replace(
            self,
            residual=residual,
            pull=self.project(residual),
            room=self.room - d_coef[:, None],
            z=self.z + step[:, self.k :],
            deviation=self.deviation + d_coef,
        )

    def misfit(self, residual: Array, step: Array) -> Array:
        """Return the `cost` without the coefficients' prior."""
        z = self.z + step[:, self.k :]
        return self.rss(residual) / self.noise**2 + (self.z_precision * z**2).sum(axis=1)

    def cost(self, residual: Array, step: Array) -> Array:
        """Return twice the negative log posterior after `step`, which leaves `residual`."""
        deviation = self.deviation + step[:, : self.k]
        return self.misfit(residual, step) + quadratic(self.precision, deviation)

    def tolerance(self, used: Array) -> Array:
        """Return a gain in cost that is slight, with `used` unknowns in use."""
        return 0.02 + 1e-5 * self.weight.sum(axis=1)

    def rounds(self) -> int:
        """Return how often to retune the noise level and the priors for each Jacobian."""
        return 4 if self.z.size else 2

    def least_noise(self) -> Array:
        """Return the lowest noise level that may be believed before the next step."""
        return np.zeros_like(self.noise)

    def marginal(self, loosen: float = 1.0) -> "Marginal":
        """Eliminate the nuisance unknowns, with their prior variance multiplied by `loosen`."""
        k, variance = self.k, self.noise[:, None] ** 2
        normal, pull = self.normal / variance[:, None], self.pull / variance
        # The 1e-4 keeps a constant that no measurement sees from moving.
        diagonal(normal)[:, k:] += self.z_precision / loosen + 1e-4
        covariance = np.zeros_like(normal[:, k:, k:])
        for unknowns, _, _ in self.jacobian.blocks:  # No block sees the weights of another.
            own = slice(unknowns[k] - k, unknowns[-1] + 1 - k) if len(unknowns) > k else slice(0)
            covariance[:, own, own] = linear.inverse(normal[:, k:, k:][:, own, own])
        z_step = times(covariance, pull[:, k:] - self.z_precision * self.z / loosen)
        response = covariance @ normal[:, k:, :k]
        return Marginal(
            normal[:, :k, :k] - normal[:, :k, k:] @ response if response.size else normal,
            pull[:, :k] - times(normal[:, :k, k:], z_step),
            covariance,
            z_step,
            response,
        )

    def step(self, marginal: "Marginal", radius: Array, caution: Any = 1.0) -> Array:
        """Return the best step within the bounds and `radius`.

        `caution` shortens the part of the nuisance step that does not follow the coefficients.
        """
        d_coef = self.coef_step(marginal, radius)
        d_z = caution * marginal.z_step - times(marginal.response, d_coef)
        return np.concatenate([d_coef, d_z], axis=1)

    def coef_step(self, marginal: "Marginal", radius: Array) -> Array:
        """Return the coefficients' part of `step`."""
        return linear.bounded_step(
            marginal.information + self.precision,
            marginal.gradient - times(self.precision, self.deviation),
            self.metric,
            self.negligible,
            (self.room[:, 0], self.room[:, 1]),
            radius,
        )

    def blur(self, marginal: "Marginal") -> tuple[Array, Array]:
        """Return the variance that the coefficients pass to each weight, and how many are seen."""
        directions, information = linear.spectrum(
            marginal.information + self.precision, self.metric, self.negligible
        )
        variance = np.divide(1, information, out=0 * information, where=information > 0)
        knock_on = ((marginal.response @ directions) ** 2 * variance[:, None]).sum(axis=2)
        return knock_on, (information > 0).sum(axis=1)

    def retune(self, step: Array, used: Array) -> None:
        """Adapt the coefficients' prior to `step`. That of a population is fixed."""

    def in_deviations(self, marginal: "Marginal", shift: Array) -> Array:
        """Return the largest part of `shift`, in standard deviations."""
        covariance = linear.spectrum(marginal.information, self.metric, self.negligible).covariance
        return np.sqrt((shift**2 / diagonal(covariance)).max(axis=1))

    def length(self, step: Array) -> Array:
        """Return the size of a step's coefficient part, where 1 is as large as the answer."""
        return np.sqrt(quadratic(self.metric, step[:, : self.k]).clip(0))


@dataclass
class Marginal:
    """What the data say about the coefficients, and how the nuisance unknowns follow them."""

    information: Array
    gradient: Array
    z_covariance: Array
    z_step: Array
    response: Array
