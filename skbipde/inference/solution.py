"""The settings and the result of inverting samples."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from skbipde._typing import Array
from skbipde.inference.noise import NoiseModel


@dataclass(frozen=True)
class Population:
    """A Gaussian description of the training samples' coefficients."""

    mean: Array
    precision: Array


@dataclass(frozen=True)
class Settings:
    """Everything besides a sample that its answer depends on."""

    noise: NoiseModel = field(default_factory=NoiseModel)
    population: Population | None = None
    robust: bool = False
    first_level: int = 0
    #: The strength of the penalty on a typical training sample, and the `alpha` that it amounts to.
    strength: float = 1.0
    alpha: float = 0.0


@dataclass
class Solution:
    """One row for each sample. Values are in the user's units."""

    coef: Array
    #: In a lean solution, which has no room for matrices, this is only the diagonal.
    covariance: Array
    #: The data's own information and log-likelihood gradient, for pooling samples.
    information: Array
    gradient: Array
    #: The nuisance unknowns, their prior (see `curves`), and whether the sample needs none.
    nuisance: Array
    smoothness: Array
    active: Array
    exact: Array
    level: Array
    #: The strength of any penalty, and the `alpha` that it amounts to.
    strength: Array
    alpha: Array
    #: The noise level used, the residual's root mean square, and the residual's degrees of freedom.
    noise: Array
    rms: Array
    dof: Array
    #: The residual as a fraction of the sample's variation, and the part of it that looks random.
    relative_misfit: Array
    random_part: Array
    #: The expected square of the coefficients' error, where 1 is as large as the answer.
    blur: Array
    #: The column of a lone wild value, or −1.
    wild: Array
    #: The least determined change in the coefficients, as shares of a unit vector.
    weakest: Array
    #: −1 or 1 for each coefficient that presses on its lower or upper bound.
    pressing: Array
    #: The coefficients that take part in a change that the data do not see at all.
    unseen: Array
    misfit: Array
    #: Whether the residual looks like noise, but more of it than the user stated.
    noisier: Array
    undetermined: Array
    unconverged: Array
    unresolved: Array
    unusual: Array

    @classmethod
    def empty(cls, n: int, k: int, n_nuisance: int, n_curves: int, lean: bool = False) -> Self:
        """Return a solution of zeros."""
        shapes: dict[str, Any] = {"nuisance": (n_nuisance,), "smoothness": (n_curves, 2)}
        shapes |= dict.fromkeys(("coef", "gradient", "weakest", "pressing", "unseen"), (k,))
        shapes |= {"covariance": (k, k), "information": (k, k), "active": (n_nuisance,)}
        if lean:
            shapes |= {"covariance": (k,), "information": (0,)}
        flags = ["active", "exact", "unseen", "misfit", "undetermined"]
        flags += ["unconverged", "unresolved", "unusual", "noisier"]
        types: dict[str, type] = {"level": int, "wild": int, **dict.fromkeys(flags, bool)}
        names = [each.name for each in fields(cls)]
        return cls(*(np.zeros((n, *shapes.get(f, ())), types.get(f, float)) for f in names))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Put solutions end to end."""
        return cls(
            **{name: np.concatenate([vars(p)[name] for p in parts]) for name in vars(parts[0])}
        )

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{name: value[rows].copy() for name, value in vars(self).items()})

    def __setitem__(self, rows: Any, other: Self) -> None:
        for name, value in vars(self).items():
            if value.ndim == getattr(other, name).ndim:
                value[rows] = getattr(other, name)
        if self.lean:
            self.covariance[rows] = other.variance

    def summary(self) -> Self:
        """Return a lean solution with no nuisance unknowns: what is reported, and no more."""
        bulk = ("information", "gradient", "nuisance", "smoothness", "active")
        nothing: Any = dict.fromkeys(bulk, np.empty((len(self.coef), 0)))
        return replace(self, covariance=self.variance.copy(), **nothing)

    @property
    def lean(self) -> bool:
        """Whether the matrices were left out."""
        return self.covariance.ndim == 2

    @property
    def variance(self) -> Array:
        """A writable view of each coefficient's variance."""
        return self.covariance if self.lean else np.einsum("nii->ni", self.covariance)

    @property
    def failed(self) -> Array:
        """Which samples have no solution at all."""
        return np.isnan(self.coef[:, 0])

    @property
    def on_bound(self) -> Array:
        """Which samples press on a bound."""
        return np.abs(self.pressing).sum(axis=1) > 0

    def theta(self, rows: Array) -> Array:
        """Return the unknowns of `rows`, which are all exact or all not."""
        if self.exact[rows].all():
            return self.coef[rows]
        return np.concatenate([self.coef[rows], self.nuisance[rows]], axis=1)

    def rowwise(self, function: Callable[..., Array], data: Array) -> Array:
        """Apply ``function(theta, data, level)`` to the solved samples. Other rows are NaN."""
        result = None
        kinds = 2 * self.level + self.exact
        for kind in np.unique(kinds[~self.failed]):
            rows = np.flatnonzero((kinds == kind) & ~self.failed)
            part = function(self.theta(rows), data[rows], kind // 2)
            if result is None:
                result = np.full((len(data), part.shape[1]), np.nan)
            result[rows] = part
        return np.full(data.shape, np.nan) if result is None else result
