"""Tests that hold for all the candidates at once, and so after any choice among them.

For standard normal Z₁, ..., Z_d, that is P(max |Zⱼ| > z): the single-step max-t test of Hothorn,
Bretz and Westfall (2008).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ..numerics.jit import Array
from ..results import sources
from ..results.result import SMALLEST, Note, statement
from ..results.sources import Source
from .answers import Remark, Row, Statistic, untested
from .settings import Settings

_DRAWS = 1500
#: The effective number of statistics is found at these z, and is taken to be all beyond them.
_GRID = np.array([0.5, 1, 1.5, 2, 2.25, 2.5, 2.75, 3, 3.25, 3.5, 4, 4.5, 5, 6, 8, 12, 20, 37.0])


class SimultaneousBound:
    """For `count` statistics. The `correlation` of the first of them may be known.

    Nothing is assumed of the others: they get Šidák's bound, 1 - (1 - p)^count, which holds for
    two-sided tests under any correlation. One-sided tests get Bonferroni's.
    """

    def __init__(self, count: int, two_sided: bool, correlation: Array | None = None) -> None:
        self.count, self.is_two_sided, self._tails = count, two_sided, 1 + two_sided
        self.n_correlated = 0
        self._effective = np.full(len(_GRID), float(count))
        if correlation is not None and len(correlation) > 1:
            self.n_correlated, others = len(correlation), count - len(correlation)
            self._effective = others + _effective_counts(correlation, two_sided)

    def adjusted(self, pvalues: Array) -> Array:
        """The chance that any of the statistics has a p-value this small."""
        z = -ndtri(np.clip(pvalues / self._tails, 1e-300, 1.0))
        found = np.interp(z, _GRID, self._effective, left=self.count) * pvalues
        # The rounding of the simulation must not let a larger p-value come out smaller.
        knots = self._tails * ndtr(-_GRID)
        floors = np.append(np.maximum.accumulate((self._effective * knots)[::-1])[::-1], 0.0)
        found = np.maximum(found, floors[np.searchsorted(_GRID, z)])
        if self._tails == 2:
            sidak = -np.expm1(self.count * np.log1p(-np.minimum(pvalues, 1 - 1e-16)))
            found = np.minimum(found, sidak)
        return np.clip(found, pvalues, 1.0)

    def level_of_each(self, level: float) -> float:
        """The p-value that is `adjusted` to this level."""
        low, high = level / max(self.count, 1), level
        for _ in range(40):
            middle = (low * high) ** 0.5
            is_below = self.adjusted(np.array(middle)) <= level
            low, high = (middle, high) if is_below else (low, middle)
        return float(low)


def _effective_counts(correlation: Array, two_sided: bool) -> Array:
    """P(any Zⱼ exceeds z) / P(Z₁ exceeds z) on the grid, plus two standard errors.

    Each draw is made to exceed z in one coordinate, and counts 1 / (the number in which it does).
    That importance sampler (Owen, Maximov and Chertkov, 2019) keeps its relative precision far
    into the tail, where plain draws, or random directions, would come out too small.
    """
    correlation, random = _canonical(correlation, two_sided), np.random.RandomState(0)
    squares, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(np.maximum(squares, 0.0)) @ axes.T
    count = max(_DRAWS, len(root))
    free, pushed = random.standard_normal((count, len(root))) @ root, np.arange(count) % len(root)
    ways = correlation[pushed]
    free -= ways * free[np.arange(count), pushed, None]
    shares, found = (random.permutation(count) + 0.5) / count, []
    for z in _GRID:
        moved = free - ways * ndtri(shares * ndtr(-z))[:, None]
        weights = 1 / np.maximum(((np.abs(moved) if two_sided else moved) > z).sum(axis=1), 1)
        found.append(len(root) * min(weights.mean() + 2 * weights.std() / count**0.5, 1.0))
    return np.array(found)


def _canonical(correlation: Array, two_sided: bool) -> Array:
    """In an order, and with signs, that do not depend on how the statistics were listed."""
    order = np.argsort(np.round((correlation**2).sum(axis=1), 9), kind="stable")
    correlation = correlation[np.ix_(order, order)]
    signs = np.where(two_sided & (correlation[-1] < -1e-9), -1.0, 1.0)
    return correlation * signs * signs[:, None]


class Profile(Protocol):
    """How far, in standard errors, a value is from the estimate in effect; and the inverse."""

    def distance(self, step: float) -> float: ...

    def reach(self, critical: float) -> float: ...


class _Quadratic:
    distance, reach = staticmethod(abs), staticmethod(float)


def simultaneous_rows(
    statistics: Iterable[Statistic],
    bound: SimultaneousBound,
    settings: Settings,
    profile_of: Callable[[Statistic], Profile] | None = None,
) -> list[Row]:
    """Give each statistic its t or F test, at the stricter level that the bound asks."""
    level = settings.confidence_level and bound.level_of_each(1 - settings.confidence_level)
    rows, singles = list[Row](), list[float]()
    for statistic in statistics:  # One at a time, since each holds a number for every row of X.
        rows.append(row := untested(statistic, settings.alternative))
        tried = [x for x in (statistic, *statistic.parts) if x.std_error > 0]
        if not tried:
            singles.append(1.0)
            row.remarks |= Remark.CONSTANT
            continue
        profiles: list[Profile] = [profile_of(x) if profile_of else _Quadratic() for x in tried]
        plain, careful = zip(*map(partial(_pvalues, settings.alternative), tried, profiles))
        row.pvalue_naive = min(len(tried) * min(plain), 1.0)
        singles.append(min(len(tried) * min(careful), 1.0))
        if level:
            row.ci_low, row.ci_high = _interval(row, level, settings.alternative, profiles[0])
            row.estimate_adjusted = row.estimate
    for row, pvalue in zip(rows, bound.adjusted(np.array(singles)).tolist()):
        row.pvalue = row.pvalue_lower = max(pvalue, SMALLEST)
    return rows


def _pvalues(alternative: str, statistic: Statistic, profile: Profile) -> tuple[float, float]:
    """Return a statistic's own p-value, and the larger of that and its profile's."""
    plain = untested(statistic, alternative).pvalue_naive
    if (distance := profile.distance(-statistic.z)) >= abs(statistic.z):
        return plain, plain
    nearer = replace(statistic, estimate=statistic.estimate * distance / abs(statistic.z))
    return plain, max(plain, untested(nearer, alternative).pvalue_naive)


def bound_statement(bound: SimultaneousBound, candidates: str) -> Note:
    """The sentence that names the bound which was used, over some `candidates`."""
    name, cited = "Bonferroni's bound", list[Source]()
    if bound.n_correlated:
        name, cited = "single-step max-t bound; {sources}", [sources.HOTHORN]
        if bound.n_correlated < bound.count:
            name += "; with Bonferroni's for the other tests and models"
    elif bound.is_two_sided:
        name, cited = "Šidák's bound; {sources}", [sources.SIDAK]
    text = (
        f"P-values and intervals were simultaneous over all {{candidates}} ({name}), and so hold "
        "whichever of them were selected. They are not conditional on this selection."
    )
    return statement("simultaneous", text, *cited, candidates=candidates, count=bound.count)


def is_two_sided(settings: Settings) -> bool:
    return settings.alternative not in ("less", "greater")


def _interval(row: Row, level: float, alternative: str, profile: Profile) -> tuple[float, float]:
    if row.distribution.dims:  # The length of several coefficients is no effect size.
        return math.nan, math.nan
    tail = level if alternative in ("less", "greater") else level / 2
    critical = -float(stdtrit(row.distribution.residual_df, tail))
    low = -math.inf if alternative == "less" else profile.reach(-critical)
    high = math.inf if alternative == "greater" else profile.reach(critical)
    return row.estimate + low * row.std_error, row.estimate + high * row.std_error
