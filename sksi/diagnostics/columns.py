"""Checks of columns: the shape of each, and what a model of them misses or cannot tell apart."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri
from scipy.stats import skewtest

from ..data.columns import Columns
from ..data.design import center, correlations, lengths, third_moment
from ..data.responses import declared_order
from ..exceptions import CannotTestError
from ..numerics.jit import Array
from ..numerics.least_squares import NEGLIGIBLE
from ..results.result import Names, Note, Severity


@dataclass(frozen=True)
class WorkingModel:
    """Least squares of `z` on `X`, both centred and multiplied by the `roots` of their weights.

    For a model with a link, that is the last step of Newton's method, for one outcome.

    Attributes
    ----------
    rows, positions : ndarray of int
        Those of its rows in the input, and of its columns in the design.
    raw : ndarray
        The columns as they were.
    is_tested : ndarray of bool
        The columns that have a row in the table.
    """

    rows: Array
    positions: Array
    columns: Columns
    raw: Array
    roots: Array
    X: Array
    z: Array
    is_tested: Array

    def prepared(self, columns: Array) -> Array:
        """Centre and weight more columns, as those of `X` are."""
        return weighted_deviations(columns, self.roots)

    @cached_property
    def _precision(self) -> Array:
        sizes = np.where((sizes := lengths(self.X)) > 0, sizes, np.inf)
        correlation = self.X.T @ self.X / sizes / sizes[:, None]
        return np.asarray(np.linalg.pinv(correlation, 1e-11, True) / sizes / sizes[:, None])

    @cached_property
    def contrasts(self) -> Array:
        """For each column, the row weights that give its coefficient."""
        return self.X @ self._precision

    @cached_property
    def is_determined(self) -> Array:
        return np.asarray(np.abs(np.einsum("ij,ij->j", self.contrasts, self.X) - 1) < 1e-4)

    @cached_property
    def slopes(self) -> Array:
        return self.z @ self.contrasts

    @cached_property
    def residuals(self) -> Array:
        return self.z - self.X @ self.slopes

    @cached_property
    def errors(self) -> Array:
        """The coefficients' standard errors, for independent, homoskedastic errors."""
        variance = self.residuals @ self.residuals / max(len(self.z) - self.X.shape[1] - 1, 1)
        return np.sqrt(np.maximum(variance * self._precision.diagonal(), 1e-300))

    @property
    def is_checkable(self) -> bool:
        """Whether it has a tested column, and residuals enough to be checked."""
        is_exact = not self.residuals @ self.residuals > 1e-16 * (self.z @ self.z)
        return bool(len(self.judged) and len(self.z) >= self.X.shape[1] + 10 and not is_exact)

    @cached_property
    def judged(self) -> Array:
        """The positions of the tested columns that have a coefficient of their own."""
        return np.flatnonzero(self.is_tested & self.is_determined)

    @cached_property
    def is_measured(self) -> Array:
        """Whether each column has over two values, and is no part of a spline or a polynomial."""
        counts = count_values(np.sort(self.raw[some_rows(len(self.z))], axis=0))
        return np.asarray((counts > 2) & ~self.columns.is_curved)


def weighted_deviations(columns: Array, roots: Array) -> Array:
    """Return columns less their weighted means, and times the `roots` of the weights."""
    return np.asarray(roots[:, None] * (columns - roots**2 @ columns / (roots @ roots)))


#: Beyond this robust χ² on up to three degrees of freedom, a lost direction explains y.
_CURVED = 22.0
#: A direction of the columns that is smaller than this is only the error of their arithmetic.
_ROUNDING = 1e-14


def refuse_lost_powers(model: WorkingModel) -> None:
    """Refuse if columns that were taken as collinear differ after all, in a way that explains y.

    The powers of a column that lies far from zero, such as a year, do.
    """
    if model.is_determined.all() or len(model.z) < model.X.shape[1] + 10:
        return
    X = model.X / np.linalg.norm(model.X, axis=0)
    directions, sizes, loadings = np.linalg.svd(X, full_matrices=False)
    is_real = sizes > _ROUNDING
    residuals = model.z - directions[:, is_real] @ (model.z @ directions[:, is_real])
    is_lost = is_real & (sizes <= NEGLIGIBLE)
    lost = directions[:, is_lost]
    matters = (model.z @ lost) ** 2 > _CURVED * (residuals**2 @ lost**2)
    is_tangled = (np.abs(loadings[is_lost][matters]) > 0.01).any(axis=0)
    if names := dict.fromkeys(np.array(model.columns.term_labels, dtype=object)[is_tangled]):
        raise CannotTestError(
            f"Centre {Names(names)} before taking powers, and fit again: the powers are so "
            "collinear that one was lost to rounding, and it is associated with y."
        )


#: A Likert scale has at most this many levels.
_FEW_VALUES = 7
#: The share of the rows that makes a pile at a bound.
_PILE = 0.1


def some_rows(n: int, most: int = 1000) -> Array:
    """Enough rows to judge a column's shape."""
    if n <= most:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, most, replace=False))


def count_values(ordered: Array) -> Array:
    return 1 + (np.diff(ordered, axis=0) > 0).sum(axis=0)


def has_few_values(X: Array) -> Array:
    """A mask of the columns that take only a few values, or one."""
    counts = count_values(np.sort(X, axis=0))
    return (counts == 1) | (counts <= np.minimum(_FEW_VALUES, (~np.isnan(X)).sum(axis=0) / 3))


def is_piled(X: Array) -> Array:
    """Whether many rows share the least or the greatest value, and far more than the next one."""
    piled, n = np.zeros(X.shape[1], dtype=bool), (~np.isnan(X)).sum(axis=0)
    for side in (X, -X):
        at_bound = side == np.fmin.reduce(side)
        beside = side == np.fmin.reduce(np.where(at_bound, np.inf, side))
        piled |= at_bound.sum(axis=0) >= np.maximum(np.maximum(_PILE * n, 5), beside.sum(axis=0))
    return piled


def _skewness(X: Array) -> Array:
    """Each column's skewness, with the furthest values pulled in, so that a spike is no skew."""
    ordered, places = np.sort(X, axis=0), (len(X) - 1) * np.array([0.02, 0.98])
    below, shares = places.astype(int), (places % 1)[:, None]
    ends = ordered[below] + shares * (ordered[below + 1] - ordered[below])  # Faster than quantile.
    return third_moment(center(np.clip(X, *ends)))


def is_skewed(X: Array, labels: Array) -> Array:
    """Gaussian groups of unequal size are skewed too, but not on their short side or within."""
    if len(X) < 30:
        return np.zeros(X.shape[1], dtype=bool)
    skewness = _skewness(X)
    skewed = np.abs(skewness) > 0.8 + math.sqrt(6 / len(X)) / 2
    if skewed.any():
        X = X[:, skewed] * np.sign(skewness[skewed])
        # The lower part of a Gaussian has a skewness near -0.9; that of an amount, near zero.
        lower = center(np.sort(X, axis=0)[: int(0.6 * len(X))])
        is_short = third_moment(lower) >= max(-0.45, 4.5 / math.sqrt(len(lower)) - 0.8)
        for label in np.unique(labels):
            X[labels == label] -= np.median(X[labels == label], axis=0)
        skewed[skewed] = is_short & (_skewness(X) > 0.3)
    return skewed


def is_flat(X: Array) -> Array:
    """A mask of the columns whose tails are lighter than a Gaussian's, by a test of kurtosis.

    Where most columns are, less evidence is asked of each.
    """
    if len(X) < 20:
        return np.zeros(X.shape[1], dtype=bool)
    squares = center(X) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        kurtosis = (squares * squares).mean(axis=0) / squares.mean(axis=0) ** 2
        z, flat = np.nan_to_num(kurtosis_z_score(kurtosis, len(X)), nan=-10.0), kurtosis < 2.4
    together = z.sum() / math.sqrt(len(z)) < -3.5
    return np.asarray(flat & (z < (-1.0 if together else ndtri(0.001 / len(z)))))


def pvalue_of_shapes(parts: list[Array]) -> float:
    """Test that some sets of centred rows are Gaussian, by all columns' skewness and kurtosis.

    The z-scores of two columns correlate as the third or fourth power of their own correlation.
    Satterthwaite's approximation allows for that in the sum of their squares.
    """
    total, mean, variance = 0.0, 0, 0.0
    for X in (part[:, some_rows(part.shape[1], 500)] for part in parts if len(part) >= 10):
        X = X[:, np.ptp(X, axis=0) > 0]
        X = X / X.std(axis=0)
        kurtosis = np.mean((X * X) ** 2, axis=0)
        z = np.append(skewtest(X).statistic, kurtosis_z_score(kurtosis, len(X)))
        squares = (X.T @ X / len(X)) ** 2
        total, mean = total + np.nansum(z**2), mean + len(z)
        variance += np.sum(squares**2 * squares * (1 + squares))
    return float(chdtrc(mean**2 / variance, total * mean / variance)) if variance else 1.0


def kurtosis_z_score(kurtosis: Array, n: int) -> Array:
    """Anscombe and Glynn's statistic. SciPy's ``kurtosistest`` costs as much as a small test."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standard = (kurtosis - 3 * (n - 1) / (n + 1)) / math.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    df = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    root = np.cbrt((1 - 2 / df) / (1 + standard * math.sqrt(2 / (df - 4))))
    return (1 - 2 / (9 * df) - root) / math.sqrt(2 / (9 * df))


#: Fewer rows may be in order by chance.
_FEWEST_ORDERED = 30
_SCREENED = 1000


def copies_of(y: Array, X: Array) -> Array:
    """A mask of the columns that are y itself, in any units: it is easily left in the table."""
    seen = ~np.isnan(y)
    rows = np.flatnonzero(seen)[:: max(len(y) // _SCREENED, 1)]
    if len(y) > 2 * _SCREENED and len(rows) > 3 and np.ptp(y[rows]):
        found = _are_copies(y[rows], X[rows])  # A few rows rule out nearly every column.
        found[found] = _are_copies(y[seen], X[:, found][seen])
        return found
    return _are_copies(y[seen], X[seen])


def _are_copies(y: Array, X: Array) -> Array:
    return np.asarray((len(y) > 3) & (correlations(y[:, None], X)[0] ** 2 >= 1 - 1e-9))


def ordered_like(y: Array, X: Array) -> Array:
    """A mask of the columns that sort the rows as y does, ties included, as its logarithm would."""
    order = np.argsort(y)
    found = np.arange(X.shape[1])
    for rows in (order[:: max(len(y) // _FEWEST_ORDERED, 1)], order):  # A few rule out most.
        steps = np.sign(np.diff(y[rows]))[:, None]
        directions = np.sign(np.diff(X[np.ix_(rows, found)], axis=0))
        found = found[(directions == steps).all(axis=0) | (directions == -steps).all(axis=0)]
    return np.isin(np.arange(X.shape[1]), found) & (len(y) >= _FEWEST_ORDERED and steps.any())


def id_columns(table: Any, positions: Array) -> list[Any]:
    """The names of those of a DataFrame's columns that count its rows, or have a text for each."""
    if not isinstance(table, pd.DataFrame) or len(table) < _FEWEST_ORDERED:
        return []
    kinds, found = [dtype.kind for dtype in table.dtypes], []
    for j in positions.tolist():
        if kinds[j] in "iuO" and (column := table.iloc[:, j]).iloc[:_FEWEST_ORDERED].is_unique:
            is_id = column.is_unique and (kinds[j] == "O" or column.is_monotonic_increasing)
            if is_id:
                found.append(table.columns[j])
    return found


def order_notes(y: Any, n_classes: int) -> list[Note]:
    """Tell a y of several ordered classes that they were taken as unordered."""
    text = "The order of the outcome's levels was not used: this is no ordinal model."
    advice = "For proportional odds, use statsmodels' OrderedModel."
    is_ordinal = n_classes > 2 and declared_order(y)
    return [Note("order-ignored", text, Severity.FINDING, advice=advice)] if is_ordinal else []
