"""The methods that every estimator has."""

import warnings
from abc import ABC, abstractmethod
from copy import deepcopy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data

from skbipde._random import generator
from skbipde._typing import Array
from skbipde.estimators import checks, persistence
from skbipde.estimators.fitted import Fitted
from skbipde.inference.diagnosis import Diagnosis, standard_deviation

if TYPE_CHECKING:
    from skbipde.inference.solution import Solution


class BiPDEEstimator(RegressorMixin, BaseEstimator, ABC):
    """An encoder trained through a PDE solver, whose answers the same solver refines.

    A subclass has a constructor, which stores the parameters, and builds its problem.
    """

    refine: bool
    warm_start: bool
    random_state: Any
    _fitted: Fitted

    @staticmethod
    @abstractmethod
    def _problem(params: dict[str, Any], shape: tuple[int, ...]) -> Any:
        """Describe the problem for rows of X that have `shape`. TensorFlow loads here."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train the encoder through the solver, with no labels.

        Parameters
        ----------
        X : array of shape (n_samples, ...)
            Measured solutions, with NaN where a value is missing. One sample is enough.
        y : array, optional
            Checked, and never learned from.

        Returns
        -------
        self
            The fitted estimator. If `fit` raises an error, any earlier fit is kept.
        """
        params = deepcopy(self.get_params(deep=False))
        checks.check_shared(params)
        array = checks.check_data(X, self)
        checks.check_unused_target(y, array)
        problem = self._problem(params, array.shape[1:])
        problem.screen(array)
        previous = getattr(self, "_fitted", None) if self.warm_start else None
        fitted, found = Fitted.train(params, problem, array, generator(self.random_state), previous)
        _warn(found)
        validate_data(self, X if hasattr(X, "columns") else array, skip_check_array=True)
        self._adopt(fitted)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Estimate each sample's coefficients.

        Parameters
        ----------
        X : array of shape (n_samples, ...)
            Measured solutions, laid out as in `fit`.
        return_std : bool, default=False
            Also return standard deviations. These need the solver, even with ``refine=False``.

        Returns
        -------
        coef : ndarray of shape (n_samples,) or (n_samples, k)
            The coefficients, ordered as `coef_names_`.
        std : ndarray, shaped like `coef`
            Only with `return_std`. It is infinite for what the data cannot determine.
        """
        data = self._check(X)
        if not return_std:
            return _squeeze(self._answer(data))
        solution = self._solution(data)
        return _squeeze(solution.coef), _squeeze(standard_deviation(solution))

    def predict_joint(self, X: Any, return_std: bool = False) -> Any:
        """Estimate one set of coefficients from all the samples, always through the solver.

        Parameters
        ----------
        X : array of shape (n_samples, ...)
            Samples that share their coefficients: replicates, or the pairs of one run.
        return_std : bool, default=False
            Also return standard deviations, which take the samples' noise to be independent.

        Returns
        -------
        coef : ndarray of shape (k,)
            The coefficients, ordered as `coef_names_`.
        std : ndarray of shape (k,)
            Only with `return_std`.
        """
        data = self._check(X)
        answer, found = self._fitted.joint(data)
        _warn(found)
        return (answer.coef[0], standard_deviation(answer)[0]) if return_std else answer.coef[0]

    def reconstruct(self, X: Any) -> Array:
        """Return the solver's solution for each sample: denoised, with the gaps filled.

        Parameters
        ----------
        X : array of shape (n_samples, ...)
            Measured solutions, laid out as in `fit`.

        Returns
        -------
        ndarray, shaped like `X`
            The solutions at the coefficients that `predict` gives.
        """
        data = self._check(X)
        self._answer(data)
        u = self._fitted.reconstruct(data, self.refine)
        if not self.refine and np.isnan(u).any():
            raise ValueError(
                "The solver has no solution at the encoder's answer for sample "
                f"{np.isnan(u).any(axis=1).argmax()}. Set refine=True, or train for longer."
            )
        return u.reshape(np.shape(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the R² of the coefficients or, without `y`, of the reconstruction.

        The label-free score pools all the measured values. For a steady problem it is relative to
        each sample's mean, and for a time-dependent one to its first snapshot, so that it scores
        the change over the whole sample. Scoring gives no warnings about the fit.

        Parameters
        ----------
        X : array of shape (n_samples, ...)
            Measured solutions, laid out as in `fit`.
        y : array of shape (n_samples,) or (n_samples, k), optional
            The true coefficients.
        sample_weight : array of shape (n_samples,), optional
            The weight of each sample.

        Returns
        -------
        float
            The score, at most 1.
        """
        data = self._check(X)
        if y is not None:
            coef = self._fitted.invert(data).coef if self.refine else self._fitted.propose(data)
            return float(r2_score(y, _squeeze(coef), sample_weight=sample_weight))
        weight = np.ones(len(data))
        if sample_weight is not None:
            weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
            check_consistent_length(data, weight)
            valid = weight.ndim == 1 and weight.min() >= 0 and weight.any()
            checks.require(valid, "sample_weight", sample_weight, "non-negative, and not all zero")
        problem = self._fitted.problem
        baseline, u = problem.baseline(data), self._fitted.reconstruct(data, self.refine)
        # A sample with no solution is explained no better than by the baseline.
        error, total = (
            weight @ np.nansum((data - guess) ** 2 * problem.informative(False), axis=1)
            for guess in (np.where(np.isnan(u), baseline, u), baseline)
        )
        return float(1 - error / total) if total > 0 else 0.0

    def diagnose(self, X: Any) -> Diagnosis:
        """Report each sample's refined answer, and whether to believe it.

        Parameters
        ----------
        X : array of shape (n_samples, ...)
            Measured solutions, laid out as in `fit`.

        Returns
        -------
        Diagnosis
            A printable report. It holds the warnings, and does not raise them.
        """
        data = self._check(X)
        return self._fitted.diagnose(data)

    def _field(
        self, X: Any, field: Any, at: Array | None, return_std: bool, columns: slice = slice(None)
    ) -> Any:
        """Return the field of some `columns` of the answer, on its grid or at the points `at`."""
        data, points = self._check(X), field.grid.points if at is None else at
        shape = (len(data), *(field.grid.shape if at is None else [len(at)]))

        def values(coef: Array) -> Array:
            return field.values(coef[:, columns], points).reshape(shape)

        if not return_std:
            return values(self._answer(data))
        solution, std = self._fitted.deviation(
            data,
            lambda coef, cov: field.deviation(coef[:, columns], cov[:, columns, columns], points),
        )
        _warn(self._fitted.findings(data, solution))
        refined = values(solution.coef)
        answer = refined if self.refine else values(self._answer(data))
        return answer, np.hypot(std.reshape(shape), answer - refined)

    def _adopt(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.encoder_ = fitted.learned.network.model
        self.decoder_ = fitted.problem.decoder(fitted.learned.settings.first_level)
        self.history_ = fitted.learned.history
        self.coef_names_ = list(fitted.problem.names)
        self.noise_ = fitted.learned.settings.noise.level

    def _check(self, X: Any) -> Array:
        """Return the samples of `X` as flat rows."""
        check_is_fitted(self)
        checks.require(isinstance(self.refine, bool | np.bool_), "refine", self.refine, "a bool")
        if hasattr(X, "columns") and len(self._fitted.row_shape) == 1:
            validate_data(self, X, reset=False, skip_check_array=True)
        array, shape = checks.check_data(X, self), self._fitted.problem.shape
        if not hasattr(X, "columns") and array.ndim == 2 and len(self._fitted.row_shape) == 1:
            validate_data(self, array, reset=False, skip_check_array=True)
        if array.shape[1:] not in (shape, (np.prod(shape),)):
            raise ValueError(
                f"Each sample of X has shape {array.shape[1:]}, but {type(self).__name__} was "
                f"fitted on samples of shape {shape}. Pass X with shape (n_samples, "
                f"{', '.join(map(str, shape))}), as X[None] for one sample, or fit again."
            )
        self._fitted.problem.screen(array)
        return array.reshape(len(array), -1)

    def _answer(self, data: Array) -> Array:
        """Return the coefficients (n, k) by the route that `refine` chooses, with its warnings."""
        if self.refine:
            return self._solution(data).coef
        coef, found = self._fitted.encode(data)
        _warn(found)
        return coef

    def _solution(self, data: Array) -> "Solution":
        """Return the answers with their covariance, and give the warnings."""
        solution = self._fitted.invert(data)
        _warn(self._fitted.findings(data, solution))
        if not self.refine:
            # The encoder's distance from the refined answer is an error on top of the noise's.
            coef = self._answer(data)
            solution.variance[...] += (coef - solution.coef) ** 2
            solution.coef = coef
        return solution

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.regressor_tags.poor_score = True  # It never learns from y.
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return persistence.dump(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        fitted = persistence.load(self, state, self._problem)
        if fitted is not None:
            self._adopt(fitted)


def _squeeze(coef: Array) -> Array:
    return coef[:, 0] if coef.shape[1] == 1 else coef


def _warn(found: list[Warning]) -> None:
    for warning in found:
        warnings.warn(warning, stacklevel=checks.caller_level())
