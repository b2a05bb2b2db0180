"""Likelihoods of a linear predictor: their expansions, and Newton's method.

scikit-learn's models take no offset, and do not give their curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import null_space

from ..exceptions import CannotTestError
from .distributions import Distribution, Normal
from .jit import Array
from .least_squares import stretches, weighted_product, whitening

#: Below this share of the usual information in some direction, the fit is running to infinity.
_NO_INFORMATION = 1e-11
_RIDGE = 1e-5


@dataclass(frozen=True)
class QuadraticApproximation:
    """A log-likelihood to second order at `predictor`, which leaves out any offset.

    Attributes
    ----------
    residuals, variances : ndarray
        The gradient, and the diagonal of the curvature. Both are zero where y is missing.
    gains : ndarray or float
        How far a residual moves for one unit of y.
    multipliers : ndarray or float
        How far it moves for one event: a row's weight, unless that is its exposure.
    skews : ndarray or None
        For labels and counts: the slope of the log variance, which is also a row's skewness.
    variance_slope : float or None
        That slope for any other y that can be zero, whose dispersion is not known.
    is_reduced : bool
        Whether this fit is penalised, since the likelihood has no maximum.
    """

    predictor: Array
    residuals: Array
    variances: Array
    log_likelihood: float
    gains: Array | float = 1.0
    multipliers: Array | float = 1.0
    skews: Array | None = None
    is_reduced: bool = False
    variance_slope: float | None = None

    #: Whether the curvature is diagonal, so that rows have a leverage.
    is_diagonal: ClassVar[bool] = True

    @property
    def n_rows(self) -> int:
        return len(self.predictor)

    @property
    def is_counted(self) -> Array:
        """A mask of the rows that have a say in the likelihood."""
        return np.asarray(self.variances.reshape(-1, self.n_rows).any(axis=0))

    @property
    def has_firth(self) -> bool:
        return self.skews is not None or self.variance_slope is not None

    def hessian_product(self, columns: Array) -> Array:
        """The negative Hessian in the linear predictor, times some columns."""
        return self.variances[:, None] * columns

    def information(self, basis: Array) -> Array:
        if self.is_diagonal:
            return weighted_product(basis, self.variances, basis)
        return basis.T @ self.hessian_product(basis)

    @property
    def working_response(self) -> Array:
        """The response whose weighted regression is the next Newton step; if penalised, the fit."""
        fitted = self.hessian_product(self.predictor[:, None])[:, 0]
        return fitted if self.is_reduced else fitted + self.residuals

    def scores(self, contrasts: Array) -> Array:
        """Each row's share of the gradient along some contrasts."""
        return self.residuals[:, None] * contrasts

    def pooled(self, multipliers: Array) -> Array:
        """The gradient with each row's share multiplied: the transpose of `scores`."""
        return self.residuals * multipliers

    def n_events(self, contrasts: Array) -> Array:
        """How many events, in effect, carry each contrast. Even odds are not rare."""
        if self.skews is None:
            return np.full(contrasts.shape[1], np.inf)
        moved = (contrasts.T * self.multipliers) ** 2
        variances = self.variances / np.where(self.multipliers, self.multipliers, 1.0)
        return (moved @ variances) ** 2 / np.maximum(moved**2 @ (variances * self.skews**2), 1e-300)

    def skewness(self, contrast: Array) -> float:
        if self.skews is None:
            return 0.0
        moved = contrast * self.multipliers
        shares = moved * contrast * self.variances
        return float(shares @ (moved * self.skews) / shares.sum() ** 1.5)

    def leverage(self, basis: Array) -> Array:
        turn = whitening(basis, self.variances)
        parts = (basis[rows] @ turn for rows in stretches(*basis.shape))
        return self.variances * np.concatenate([np.einsum("ij,ij->i", x, x) for x in parts])

    def log_determinant_gradient(self, basis: Array) -> Array:
        """That of the log determinant of the information, in the linear predictor."""
        slopes = self.variance_slope if self.skews is None else self.skews
        return self.leverage(basis) * np.asarray(slopes)

    def whitened(self, basis: Array) -> Array:
        """A basis of the same span, in which the information is the identity."""
        return np.linalg.solve(np.linalg.cholesky(self.information(basis)), basis.T).T


Likelihood = Callable[[Array], QuadraticApproximation]


def maximize(at: Likelihood, basis: Array, start: Array) -> QuadraticApproximation:
    """The maximum-likelihood fit in the span of the orthonormal `basis`, by Newton's method.

    If there is no maximum, it is Firth's (1993) fit, which adds half the log determinant of the
    information. Where the variance does not fall with the mean, a faint ridge stops the fit far
    out instead, with a huge variance there.
    """
    fit = _newton(at, basis, start, False) or _newton(at, basis, start, True)
    if fit is None:
        raise CannotTestError(
            "The model cannot be fitted to the selected features: there are too few events for so "
            "many. Select fewer."
        )
    return fit


def _newton(
    at: Likelihood, basis: Array, start: Array, reduced: bool
) -> QuadraticApproximation | None:
    fit = at(start)
    usual = fit.variances.mean()
    uses_firth = reduced and fit.has_firth
    ridge = _RIDGE * usual * (reduced and not uses_firth)
    dispersion = 1.0
    if uses_firth and fit.skews is None:  # Pearson's estimate, around the constant.
        seen = fit.variances > 0
        dispersion = float(np.mean(fit.residuals[seen] ** 2 / fit.variances[seen]))

    def objective(fit: QuadraticApproximation) -> float:
        prior = dispersion * np.linalg.slogdet(fit.information(basis))[1] if uses_firth else 0.0
        penalty = ridge * np.sum((fit.predictor - start) ** 2)
        return float(fit.log_likelihood + (prior - penalty) / 2)

    for _ in range(1000 if reduced else 100):
        information = fit.information(basis) + ridge * np.eye(basis.shape[1])
        if not np.linalg.eigvalsh(information).min(initial=np.inf) > _NO_INFORMATION * usual:
            return None
        residuals = fit.residuals - ridge * (fit.predictor - start)
        if uses_firth:  # The gradient of Jeffreys' prior.
            residuals = residuals + dispersion * fit.log_determinant_gradient(basis) / 2
        step = basis @ np.linalg.solve(information, basis.T @ residuals)
        if np.abs(step).max() < (1e-6 if reduced else 1e-9):
            return replace(fit, is_reduced=reduced)
        current, share = objective(fit), 1.0
        while True:
            trial = at(fit.predictor + share * step)
            if objective(trial) - current >= -1e-12 * abs(current) or share < 1e-9:
                break
            share /= 2
        fit = trial
    return replace(fit, is_reduced=True) if reduced else None


# The distribution of a skewed sum of labels or counts, given the other sufficient statistics.
#
# It is an exponential family in the tested coefficient, and the profile likelihood gives its
# density (the double saddlepoint of Barndorff-Nielsen and Cox, 1979). After a selection, the far
# tail decides a p-value, and there the normal distribution can be off by orders of magnitude.

_MOST_KNOTS = 80
#: The profile is followed this many standard errors beyond both the estimate and zero.
_REACH = 6.0


@dataclass(frozen=True, eq=False)
class SaddlepointDistribution(Distribution):
    """The normal distribution, times a factor whose logarithm is linear between the `knots`.

    Attributes
    ----------
    heights : ndarray
        The log density at the knots, for a shift of zero.
    shifts : ndarray
        Those that would centre the distribution on each knot.
    """

    knots: Array
    heights: Array
    shifts: Array

    @property
    def table(self) -> list[list[float]]:
        """Plain numbers, which open in every release."""
        return [self.knots.tolist(), self.heights.tolist(), self.shifts.tolist()]

    @property
    def center(self) -> float:
        return _extended(self.shift, self.shifts, self.knots)

    def centering(self, z: float) -> float:
        return _extended(z, self.knots, self.shifts)

    def log_mass(self, lower: Array, upper: Array) -> Array:
        """The sum over the pieces between knots, on each of which it is a weighted normal mass."""
        factor = self.heights + self.knots**2 / 2
        slopes = np.diff(factor) / np.diff(self.knots)
        means = self.shift + slopes
        weights = factor[:-1] - slopes * self.knots[:-1] + (means**2 - self.shift**2) / 2
        edges = np.concatenate([[-np.inf], self.knots[1:-1], [np.inf]])
        starts = np.maximum(lower[..., None], edges[:-1])
        stops = np.minimum(upper[..., None], edges[1:])
        masses = Normal().log_mass(starts - means, stops - means)
        return np.logaddexp.reduce(masses + weights, axis=-1)


def _extended(x: float, xs: Array, ys: Array) -> float:
    """Interpolated, and beyond the ends with a slope of one."""
    return float(np.interp(x, xs, ys) + x - np.clip(x, xs[0], xs[-1]))


def saddlepoint_distribution(
    at: Likelihood,
    basis: Array,
    fit: QuadraticApproximation,
    loadings: Array,
    z: float,
    error: float,
) -> SaddlepointDistribution:
    """The distribution of the coefficient ``loadings @ predictor``, in units of `error`.

    Its estimate is observed at `z`, and `fit` is the maximum-likelihood fit.
    """
    own = loadings @ basis
    others, direction = basis @ null_space(own[None]), basis @ own / (own @ own)
    direction *= error  # One standard error of the coefficient.
    start = loadings @ fit.predictor / error
    points = []
    for sign in (-1.0, 1.0):
        current, shift, height = fit, start, 0.0
        least_step = abs(start) / (_MOST_KNOTS / 2) if sign * start < 0 else 0.0
        for count in range(_MOST_KNOTS):
            # A Newton step in the other coefficients, and the way on that allows for them.
            products = current.hessian_product(others)
            sums = np.column_stack([others.T @ current.residuals, products.T @ direction])
            steps = np.linalg.lstsq(others.T @ products, sums, 1e-10)[0]
            correction, way = others @ steps[:, 0], direction - others @ steps[:, 1]
            current = at(current.predictor + correction / max(np.abs(correction).max(), 1.0))
            information = max(float(current.information(way[:, None])[0, 0]), 1e-12)
            if count or sign > 0:
                points.append((shift, z - way @ current.residuals, information))
            step = max(min(0.4 / information**0.5, 0.6 / information), least_step)
            height += step * information**0.5 * (sign * shift > 0)
            if height > _REACH or (sign * shift > 0 and current.n_events(way[:, None])[0] < 0.5):
                break
            step = min(step, 1 / np.abs(way).max())  # No row's predictor leaps.
            current, shift = at(current.predictor + sign * step * way), shift + sign * step
    shifts, knots, informations = np.array(sorted(points)).T
    rising = np.append(True, knots[1:] > np.maximum.accumulate(knots)[:-1] + 1e-6)
    shifts, knots, informations = shifts[rising], knots[rising], informations[rising]
    fall = np.append(0.0, np.cumsum(np.diff(knots) * (shifts[1:] + shifts[:-1]) / 2))
    return SaddlepointDistribution(knots, -fall - np.log(informations) / 2, shifts)
