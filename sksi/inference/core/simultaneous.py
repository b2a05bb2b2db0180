"""Rows that hold for all the candidates at once, and so after any choice among them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.special import stdtrit

from ...numerics.max_z import SimultaneousBound
from ...results import sources
from ...results.notes import Note, statement
from ...results.result import SMALLEST
from ...results.sources import Source
from .row import Remark, Row
from .rows import untested
from .settings import Settings
from .statistic import Statistic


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
