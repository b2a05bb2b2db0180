"""Outliers by their influence on a least-squares fit."""

from abc import abstractmethod
from numbers import Real
from typing import ClassVar

import numpy as np

from .._compat import Interval
from ..base import BaseRemover, TimelineMixin, require_fixed_X
from ..exceptions import StepFailedError
from ..numerics.jit import Array
from ..numerics.neighbors import Timeline
from ..protocol import Line


class _InfluenceRemover(TimelineMixin, BaseRemover):
    """Both measures compare a row's squared residual with a share of the residual sum."""

    reads_y = True
    _least_residual_df: ClassVar[int]
    _parameter_constraints: ClassVar = {
        "threshold": [Interval(Real, 0, None, closed="neither")],
        "fit_intercept": ["boolean"],
    }

    def __init__(self, threshold: float = 4.0, fit_intercept: bool = True) -> None:
        self.threshold = threshold
        self.fit_intercept = fit_intercept

    @abstractmethod
    def _weights(self, leverage: Array, n: int, p: int) -> Array:
        """Row i is dropped when weights[i]·residual[i]² exceeds the residual sum of squares."""

    def _discarded(self, line: Line) -> Timeline:
        require_fixed_X(line)
        basis, _ = line.design.svd(self.fit_intercept)
        weights = line.design.memo(self, lambda: self._checked_weights(basis, line.rows))
        response = line.response(self.fit_intercept)
        start, slope = response - (response @ basis) @ basis.T
        # What is left of a perfect fit, or of a slope that X explains, is only rounding.
        for residual, whole in ((start, response[0]), (slope, response[1])):
            if residual @ residual <= 1e-24 * (whole @ whole):
                residual[:] = 0.0
        squares = np.array([start * start, 2 * start * slope, slope * slope])
        return Timeline.where_positive(weights * squares - squares.sum(axis=1, keepdims=True))

    def _checked_weights(self, basis: Array, rows: Array) -> Array:
        name, n, p = type(self).__name__, len(basis), basis.shape[1] + self.fit_intercept
        if n < p + self._least_residual_df or p == 0:
            raise StepFailedError(
                f"{name} needs more rows than coefficients, but has n_samples={n} for {p}. "
                "Select features first, for example with MarginalScreening."
            )
        leverage = np.einsum("ij,ij->i", basis, basis) + self.fit_intercept / n
        if leverage.max() > 1 - 1e-9:
            raise StepFailedError(
                f"{name} cannot judge rows {rows[leverage > 1 - 1e-9].tolist()}: they have "
                "leverage one, so the fit passes through them whatever y is. Drop them, or the "
                "column that singles them out, such as the dummy of a category with one row."
            )
        return self._weights(leverage, n, p)


class CookDistanceRemover(_InfluenceRemover):
    """Drop rows whose Cook's distance exceeds ``threshold / n``.

    Parameters
    ----------
    threshold : float, default=4.0
        The cutoff, times the number of rows n. The default is the usual rule of 4 / n.
    fit_intercept : bool, default=True
        Whether the regression has an intercept.

    Attributes
    ----------
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows that are kept.

    References
    ----------
    Cook (1977). Detection of influential observation in linear regression. Technometrics 19, 15-18.

    Chen and Bien (2020). Valid inference corrected for outlier removal. Journal of Computational
    and Graphical Statistics 29, 323-334.

    Examples
    --------
    >>> import sksi
    >>> X, y = [[i] for i in range(9)], [0, 1.1, 2, 2.9, 4, 5.1, 6, 7, 20]
    >>> sksi.CookDistanceRemover().fit(X, y).inlier_mask_.nonzero()[0].tolist()
    [0, 1, 2, 3, 4, 5, 6, 7]
    """

    _least_residual_df = 1

    def _weights(self, leverage: Array, n: int, p: int) -> Array:
        return n * (n - p) * leverage / (self.threshold * p * (1 - leverage) ** 2)


class DFFITSRemover(_InfluenceRemover):
    """Drop rows whose squared DFFITS exceeds ``threshold * p / (n - p)``.

    p is the number of coefficients, the intercept included.

    Parameters
    ----------
    threshold : float, default=4.0
        The default is close to the usual cutoff of 2√(p / n) for the absolute DFFITS.
    fit_intercept : bool, default=True
        Whether the regression has an intercept.

    Attributes
    ----------
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows that are kept.

    References
    ----------
    Belsley, Kuh and Welsch (1980). Regression Diagnostics: Identifying Influential Data and Sources
    of Collinearity. Wiley.

    Examples
    --------
    >>> import sksi
    >>> X, y = [[i] for i in range(9)], [0, 1.1, 2, 2.9, 4, 5.1, 6, 7, 20]
    >>> sksi.DFFITSRemover().fit(X, y).inlier_mask_.nonzero()[0].tolist()
    [0, 1, 2, 3, 4, 5, 6, 7]
    """

    _least_residual_df = 2

    def _weights(self, leverage: Array, n: int, p: int) -> Array:
        cutoff = self.threshold * p / (n - p)
        return (n - p - 1) * leverage / (cutoff * (1 - leverage) ** 2) + 1 / (1 - leverage)
