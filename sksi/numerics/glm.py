"""Logistic and Poisson models with an offset, which scikit-learn's do not take."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from .jit import Array

#: Below this share of the usual information in some direction, the fit is running to infinity.
_NO_INFORMATION = 1e-11


@dataclass(frozen=True)
class Expansion:
    """A model at the linear `predictor`, which leaves out the offset.

    Attributes
    ----------
    residuals, variances : ndarray
        y less its mean, and its variance. Both are zero where y is missing.
    is_reduced : bool
        Whether this is Firth's fit, since the likelihood has no maximum.
    """

    predictor: Array
    residuals: Array
    variances: Array
    is_reduced: bool = False

    @classmethod
    def at(
        cls, predictor: Array, y: Array, binary: bool, offset: Array | float = 0.0
    ) -> "Expansion":
        linear, seen = predictor + offset, ~np.isnan(y)
        means = expit(linear) if binary else np.exp(np.minimum(linear, 300.0))
        variances = means * expit(-linear) if binary else means
        return cls(predictor, np.where(seen, y - means, 0.0), np.where(seen, variances, 0.0))

    @property
    def working_response(self) -> Array:
        """Its weighted regression is the next Newton step; or, after Firth's, that fit itself."""
        return self.variances * self.predictor + (not self.is_reduced) * self.residuals

    def leverage(self, basis: Array) -> Array:
        weighted = basis * np.sqrt(self.variances)[:, None]
        return (np.linalg.qr(weighted)[0] ** 2).sum(axis=1)


def fit_glm(basis: Array, y: Array, binary: bool, offset: Array | float = 0.0) -> Expansion:
    """The most likely model in the span of the orthonormal `basis`; without one, Firth's."""
    fit = _newton(basis, y, binary, offset, False) or _newton(basis, y, binary, offset, True)
    if fit is None:
        raise ValueError(
            "The model cannot be fitted to the selected features: there are too few events for so "
            "many. Select fewer."
        )
    return fit


def _newton(
    basis: Array, y: Array, binary: bool, offset: Array | float, reduced: bool
) -> Expansion | None:
    level = 0.0 if binary else np.log(max(float(np.nanmean(y)), 0.1)) - np.mean(offset)
    fit = Expansion.at(basis @ (basis.sum(axis=0) * level), y, binary, offset)
    for _ in range(1000 if reduced else 100):
        information = basis.T * fit.variances @ basis
        least = np.linalg.eigvalsh(information).min(initial=np.inf)
        if least < _NO_INFORMATION * (1.0 if binary else np.exp(level)):
            return None
        residuals = fit.residuals
        if reduced:  # The gradient of Jeffreys' prior.
            slopes = 0.5 - expit(fit.predictor + offset) if binary else 0.5
            residuals = residuals + fit.leverage(basis) * slopes
        step = basis @ np.linalg.solve(information, basis.T @ residuals)
        if np.abs(step).max() < (1e-6 if reduced else 1e-9):
            return Expansion(fit.predictor, fit.residuals, fit.variances, reduced)
        current, share = _objective(fit, basis, y, binary, offset, reduced), 1.0
        while True:
            trial = Expansion.at(fit.predictor + share * step, y, binary, offset)
            gain = _objective(trial, basis, y, binary, offset, reduced) - current
            if gain >= -1e-12 * abs(current) or share < 1e-9:
                break
            share /= 2
        fit = trial
    return Expansion(fit.predictor, fit.residuals, fit.variances, True) if reduced else None


def _objective(
    fit: Expansion, basis: Array, y: Array, binary: bool, offset: Array | float, reduced: bool
) -> float:
    linear = fit.predictor + offset
    likelihood = np.nansum(y * linear - (-log_expit(-linear) if binary else fit.variances))
    prior = np.linalg.slogdet(basis.T * fit.variances @ basis)[1] / 2 if reduced else 0.0
    return float(likelihood + prior)
