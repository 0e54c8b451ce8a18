"""The warnings that say when an answer cannot be trusted."""

from sklearn.exceptions import ConvergenceWarning

from skbipde._public import public

__all__ = ["BoundsWarning", "ConvergenceWarning", "IdentifiabilityWarning", "MisfitWarning"]


@public
class MisfitWarning(UserWarning):
    """The best solution of the stated equation misses the data by more than their noise."""


@public
class IdentifiabilityWarning(UserWarning):
    """The data cannot determine a coefficient, or a combination of coefficients."""


@public
class BoundsWarning(UserWarning):
    """An answer lies on a bound, and the data ask for a value beyond it."""
