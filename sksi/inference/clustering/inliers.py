"""A robust model of the inliers of a table, which its outliers do not move.

Skewed columns get a power transformation, fitted to their central quantiles (Raymaekers and
Rousseeuw, 2021). A Gaussian is then fitted to a core, grown from a subset of minimum covariance
determinant (Rousseeuw and Van Driessen, 1999). `Tails` allows for heavy-tailed residuals.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import boxcox, fdtri, inv_boxcox, ndtr, ndtri
from scipy.stats import mode

from ...diagnostics.columns import has_few_values
from ...numerics.jit import Array
from .tails import Tails

#: The normal scores of the quantiles that a power is fitted to, and the powers that are tried.
_SCORES, _POWERS = np.linspace(-2, 2, 17), np.linspace(0, 1, 21)


class PowerTransform(NamedTuple):
    """For each column, a Box-Cox power of the distance from just beyond its short end.

    On the far side of the `knee`, an outer quantile, it goes on as a line. So it suits any units
    and any origin. A power of 1 leaves a column's shape as it is.
    """

    sign: Array
    knee: Array
    unit: Array
    power: Array

    @classmethod
    def of(cls, X: Array, doubt: float) -> Self:
        """Make the quantiles symmetric, in each column whose skew is clear by so many errors."""
        counts = (~np.isnan(X)).sum(axis=0)
        places = (ndtr(_SCORES)[:, None] * counts).astype(int)
        quantiles = np.take_along_axis(np.sort(X, axis=0), places, 0)
        is_skewed = np.abs(skew := _skew(quantiles)) > 0.1 + doubt / np.sqrt(counts)
        sign = np.where(is_skewed & (skew < 0), -1.0, 1.0)
        quantiles = np.sort(sign * quantiles, axis=0)
        gaps = quantiles - quantiles[0]
        unit = np.where(gaps[3:] > 0, gaps[3:], np.maximum(gaps[-1], 1e-9)).min(axis=0) / 2
        best = np.argmin([np.abs(_skew(boxcox(1 + gaps / unit, x))) for x in _POWERS], axis=0)
        return cls(sign, quantiles[0], unit, np.where(is_skewed, _POWERS[best], 1.0))

    def apply(self, X: Array) -> Array:
        steps = (self.sign * X - self.knee) / self.unit
        return self.sign * (boxcox(1 + np.maximum(steps, 0), self.power) + np.minimum(steps, 0))

    def undo(self, Z: Array) -> Array:
        Z = self.sign * Z
        steps = inv_boxcox(np.maximum(Z, 0), self.power) - 1 + np.minimum(Z, 0)
        return np.asarray(self.sign * (self.knee + self.unit * steps))


def _skew(quantiles: Array) -> Array:
    """How much they bend against the normal scores: for a lognormal, about its σ."""
    bend = _SCORES**2 - np.mean(_SCORES**2)
    slope = np.maximum(_SCORES @ quantiles / (_SCORES @ _SCORES), 1e-300)
    return np.asarray(2 * bend @ quantiles / (bend @ bend) / slope)


#: How often a Gaussian table has a row that is taken for a gross outlier.
_GROSS_LEVEL = 1e-3
#: So large a share of the rows that the detector did not flag is taken to be inliers.
_SUPPORT = 0.8
#: This share of its variance keeps a column finite that the others determine among the inliers.
_RIDGE = 1e-9


def gross_limit(n: int, m: int, d: int) -> float:
    """Return the squared distance from m Gaussian rows in d columns that hardly any of n reach."""
    return float(d * (m * m - 1) / (m * (m - d)) * fdtri(d, m - d, 1 - _GROSS_LEVEL / n))


def fewest_rows(d: int) -> int:
    """So many rows are needed to judge d columns jointly."""
    return max(3 * d + 2, 20)


def _scatter(away: Array) -> Array:
    scatter = away.T @ away
    return np.asarray(scatter + _RIDGE * np.diag(np.maximum(scatter.diagonal(), 1e-9)))


def _distances(Z: Array, rows: Array) -> tuple[Array, float]:
    """Return squared Mahalanobis distances from some rows, and those rows' log determinant."""
    away = Z - Z[rows].mean(axis=0)
    root = np.linalg.cholesky(_scatter(own := away[rows]) / (len(own) - 1))
    return ((away @ np.linalg.inv(root).T) ** 2).sum(axis=1), 2 * np.log(root.diagonal()).sum()


def _core(Z: Array, is_flagged: Array) -> Array:
    """Return a mask of the rows that are no gross outliers, even if many of those lie together.

    The search starts among the unflagged rows, so a large second population stays in. That is why
    it is not scikit-learn's MinCovDet.
    """
    n, d = Z.shape
    size = max(int(_SUPPORT * (~is_flagged).sum()), min((n + d + 1) // 2, 3 * d + 5))

    def concentrated(squares: Array) -> tuple[float, Array]:
        last = math.inf
        while True:
            rows = np.lexsort((squares, is_flagged))[:size]
            squares, determinant = _distances(Z, rows)
            if not determinant < last - 1e-3:
                return determinant, rows
            last = determinant

    away = np.abs(Z - np.median(Z, axis=0))
    by_columns = ((away / (np.quantile(away, 0.75, axis=0) + 1e-9)) ** 2).sum(axis=1)
    starts = by_columns, _distances(Z, np.argsort(by_columns)[: max(size, (~is_flagged).sum())])[0]
    core = np.isin(np.arange(n), min(map(concentrated, starts), key=lambda x: x[0])[1])
    while (is_near := ~core & (_distances(Z, core)[0] <= gross_limit(n, core.sum(), d))).any():
        core |= is_near
    return core


def _core_of_each(Z: Array) -> Array:
    """Return a mask of the entries that are no gross outliers of their own columns."""
    away = np.abs(Z - np.nanmedian(Z, axis=0))
    limit = math.sqrt(gross_limit(len(Z), len(Z), 1)) / ndtri(0.5 + _SUPPORT / 2)
    return np.asarray(away <= limit * np.nanquantile(away, _SUPPORT, axis=0))


class Judged(NamedTuple):
    """Some rows' values, by row and column; NaN where a value has no test.

    Attributes
    ----------
    estimate, std_error : ndarray
        The value less its prediction, in its own units, and that over the studentized residual.
    df : ndarray
        The estimated degrees of freedom of its column's heavier tail.
    below, above : ndarray
        The chances that an inlier's value is lower, and higher.
    low, high : ndarray
        The value less the upper and the lower end of its prediction interval.
    distance, further : ndarray
        For each whole row: its Mahalanobis distance, and the chance of a larger one.
    """

    estimate: Array
    std_error: Array
    df: Array
    below: Array
    above: Array
    low: Array
    high: Array
    distance: Array
    further: Array


#: A column in which one value has this share of the rows has no tail that could be fitted.
_PILE = 0.4
#: Nor has one with a larger 1 / ν, and so no variance.
_HEAVIEST = 0.5


class GaussianFit:
    """One Gaussian fit to some `columns` of the inliers, with the tails of its residuals.

    Attributes
    ----------
    is_joint : bool
        Whether each value is predicted from the others, and not by its column's mean.
    is_core : ndarray of bool
        By row and column: the entries that it was fitted to.
    is_modelled : ndarray of bool
        The columns whose residuals have a tail that it can describe.
    """

    def __init__(
        self, X: Array, columns: Array, is_flagged: Array, n_tests: int, may_be_joint: bool
    ) -> None:
        X, d, self.columns = X[:, columns], len(columns), columns
        is_complete, self._spike = ~np.isnan(X).any(axis=1), ndtri(0.025 / n_tests) ** 2
        self.is_joint = may_be_joint and is_complete.sum() >= fewest_rows(d)

        def core_of(Z: Array) -> Array:
            if not self.is_joint:
                return _core_of_each(Z)
            core = np.zeros(Z.shape, dtype=bool)
            core[is_complete] = _core(Z[is_complete], is_flagged[is_complete])[:, None]
            return core

        away = X - np.nanmedian(X, axis=0)  # Without a point mass, half of it is not zero.
        self.is_core = core_of(away / np.nanmedian(np.abs(away), axis=0))
        # A needless power bends the lines between columns, which only a joint model uses.
        doubt = 1.5 if self.is_joint else 0.0
        for _ in range(3):  # The core and the powers depend on each other.
            self.transform = PowerTransform.of(np.where(self.is_core, X, np.nan), doubt)
            Z = self.transform.apply(X)
            if (self.transform.power == 1).all():
                break
            self.is_core = core_of(Z)
        self._sizes = self.is_core.sum(axis=0)
        self._mean = np.mean(Z, axis=0, where=self.is_core)
        away = np.where(self.is_core, Z - self._mean, 0.0)
        self._scatter = _scatter(away) if self.is_joint else (away**2).sum(axis=0) + 1e-18

        errors, sds, distances = self._residuals(Z, self.is_core)
        joint = d if self.is_joint else 1
        limit = gross_limit(len(X), int(np.median(self._sizes)), joint)
        self.tails = Tails(
            np.c_[errors / sds, distances],
            np.c_[self.is_core, self.is_core.any(axis=1)],
            np.sqrt([*[limit - joint + 1] * d, limit * d / joint]),
            np.sqrt([*[1.0] * d, 0.5]),
            n_tests,
        )
        # An identity that many rows break, as when most pay the list price, is a point mass too.
        sizes = np.abs(errors / sds)
        is_piled = (np.nanmedian(sizes, axis=0) < 0.01) & ((sizes > 1).mean(axis=0) > 0.02)
        self.is_modelled = (self.tails.inverse[:-1] < _HEAVIEST) & ~is_piled

    def _residuals(self, Z: Array, is_core: Array) -> tuple[Array, Array, Array]:
        """Return each entry's prediction error and its standard error, and each row's distance.

        A row of the core is left out of its own reference. In the distance, the worst value
        counts only up to its critical value: a spike has its own test, with its own column's tail.
        """
        away, m = Z - self._mean, self._sizes
        if self.is_joint:
            weighted, precision = self._weighted(away)
            whole = np.nansum(weighted * away, axis=1, keepdims=True)
            df = m - (~np.isnan(away)).sum(axis=1, keepdims=True) - is_core
        else:
            weighted, precision = away / self._scatter, 1 / self._scatter
            whole, df = weighted * away, m - 1 - is_core
        own = weighted**2 / precision
        leverage = 1 / m + np.maximum(whole - own, 0)
        room = np.maximum(np.where(is_core, 1 - leverage, 1.0), 1e-12)
        variance = np.where(is_core, np.maximum(1 - own / room, 1e-12) / room, 1 + leverage) / df
        errors, sds = weighted / precision / room, np.sqrt(variance / precision)
        total = np.minimum(np.nan_to_num((errors / sds) ** 2), self._spike).sum(axis=1)
        if self.is_joint:
            factor = df / np.where(is_core, np.maximum(1 - 1 / m - whole, 1e-12), 1 + 1 / m)
            worst = np.nan_to_num(factor * own).max(axis=1)
            total = (factor * whole)[:, 0] - np.maximum(worst - self._spike, 0)
        return errors, sds, np.sqrt(np.maximum(total, 0))

    def _weighted(self, away: Array) -> tuple[Array, Array]:
        """Multiply rows by the inverse scatter of the values that they have; and its diagonal."""
        weighted, diagonal = np.full((2, *away.shape), np.nan)
        patterns = [x.tobytes() for x in np.packbits(np.isnan(away), axis=1)]
        for rows in pd.Series(patterns).groupby(patterns).indices.values():
            present = np.flatnonzero(~np.isnan(away[rows[0]]))
            inverse = np.linalg.inv(self._scatter[np.ix_(present, present)])
            weighted[np.ix_(rows, present)] = away[np.ix_(rows, present)] @ inverse
            diagonal[np.ix_(rows, present)] = inverse.diagonal()
        return weighted, diagonal

    def judge(self, X: Array, places: Array, chance: float) -> Judged:
        """Judge rows, each of which has its place among the fitted ones, or else -1.

        An inlier's value passes each end of its prediction interval with this `chance`.
        """
        X, undo = X[:, self.columns], self.transform.undo
        Z, is_core = self.transform.apply(X), self.is_core[places] & (places >= 0)[:, None]
        errors, sds, distances = self._residuals(Z, is_core)
        below, above = self.tails.chances(np.c_[errors / sds, distances])
        high, low = (X - undo(Z - errors + sds * x[:-1]) for x in self.tails.limits(chance))
        estimate = X - undo(Z - errors)
        slopes = (undo(Z + 1e-6) - undo(Z)) / 1e-6
        std_error = sds * np.divide(estimate, errors, slopes, where=np.abs(errors) > 1e-6)
        further = above[:, -1] if len(self.columns) > 1 else np.ones(len(X))
        df = np.broadcast_to(1 / self.tails.inverse[:-1], X.shape)
        by_column = estimate, std_error, df, below[:, :-1], above[:, :-1], low, high
        return Judged(*by_column, distances, further)


class Inliers:
    """The model of the inliers among some rows, of which a detector has flagged some.

    A column that is mostly missing, or whose tails are too heavy given the others, is tried alone.
    One whose tails are still too heavy is left out, as is one with few values or a point mass.

    Attributes
    ----------
    fits : list of GaussianFit
        That of most columns, which also judges whole rows; and any of the columns tried alone.
    """

    def __init__(self, X: Array, is_flagged: Array, n_tests: int) -> None:
        counts = (~np.isnan(X)).sum(axis=0)
        is_piled = mode(X, nan_policy="omit").count >= _PILE * counts
        is_left = (counts >= 5) & ~has_few_values(X) & ~is_piled
        self.fits: list[GaussianFit] = []
        for may_be_joint in True, False:
            columns = np.flatnonzero(is_left & (counts >= may_be_joint * len(X) / 2))
            while len(columns):
                fit = GaussianFit(X, columns, is_flagged, n_tests, may_be_joint)
                is_left[columns] &= fit.is_joint
                if fit.is_modelled.all():
                    self.fits.append(fit)
                    break
                columns = columns[fit.is_modelled]
            is_left[columns] = False

    def judge(self, X: Array, places: Array, chance: float) -> Judged:
        """As `GaussianFit.judge`, for all the columns."""
        by_column = np.full((len(Judged._fields) - 2, *X.shape), np.nan)
        for fit in reversed(self.fits):
            *by_column[..., fit.columns], distance, further = fit.judge(X, places, chance)
        return Judged._make([*by_column, distance, further])
