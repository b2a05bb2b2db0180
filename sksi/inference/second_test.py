"""The default test, which spends a hundredth of its level on a test that needs no conditioning.

Conditioning can use up all the evidence. So a row's p-value is min(p_conditional / 0.99,
100 p_second), and its interval is what both tests leave. That differs from the conditional test by
1%, unless the evidence is overwhelming. By Bonferroni's bound it holds on average over selections.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, stdtrit

from ..numerics.distributions import Distribution, SimultaneousBound, null_distribution
from ..numerics.jit import Array
from ..results.result import Note, Severity, Shown, statement
from .answers import Answers, Statistic, is_two_sided, simultaneous_rows
from .hypothesis import Answered, Kind
from .noise import Subject
from .settings import Settings

#: The second test's share of the level.
SHARE = 0.01
#: The level of a bound that only limits intervals. It takes nothing to speak of from the others.
_NEGLIGIBLE = 1e-7
_NAMES = {
    Subject.CLUSTERS: "Welch's test between groups separated by a gap in the density",
    Subject.ROWS: "a test that is simultaneous over all observations",
}


def at_share(settings: Settings, share: float) -> Settings:
    """Return the settings of a test that has this share of the level."""
    level, alpha = settings.confidence_level, settings.alpha
    alpha = alpha and alpha * (1 - SHARE)  # It also sets the valleys, which both tests must share.
    return replace(settings, confidence_level=level and 1 - share * (1 - level), alpha=alpha)


def second_answers(asked: Kind, answers: Answers, second: Answered | None) -> Answers:
    """Return, for each of the `answers`, the row of the `second` test that has the same keys.

    A flagged row's own estimate is also tested against a bound for all that could have been.
    """
    found = second.matched(asked, answers) if second else Answers.of(answers.position)
    if asked.subject is Subject.CLUSTERS:
        return _within_reach(
            _stretched(found, answers.estimate), answers, asked.observed.data.n_rows
        )
    if not (count := asked.n_possible_tests()):
        return _stretched(found, answers.estimate)
    settings, none = at_share(asked.chosen, SHARE / 2), np.empty((0, 0))

    def bounded(rows: Answers, laws: Iterable[Distribution], count: int) -> Answers:
        sizes = zip(rows.estimate, rows.std_error, laws)
        statistics = (Statistic(estimate, error, law, none) for estimate, error, law in sizes)
        bound = SimultaneousBound(count, is_two_sided(settings))
        return Answers.of_rows(answers.position, simultaneous_rows(statistics, bound, settings))

    own, other = bounded(answers, answers.distribution, count), found.pvalue
    if second:  # The columns have passed for Gaussian, so their tails are taken as estimated.
        laws = (null_distribution(z, 0, df) for z, df in zip(found.z, found.df))
        other = np.minimum(other, bounded(found, laws, second.asked.n_possible_tests()).pvalue)
    # That is another effect, whose interval says nothing of this one.
    return own._replace(pvalue=2 * np.minimum(own.pvalue, other))


def _stretched(second: Answers, estimate: Array) -> Answers:
    """Make the intervals hold for the first test's `estimate` too, whose rows or y may differ."""
    ends = np.array([second.ci_low, second.ci_high])
    ratio = estimate / np.where(second.estimate, second.estimate, np.nan)
    is_signed = (ends[0] > 0) | (ends[1] < 0)  # Such an interval must not come to hold zero.
    moved = np.where(is_signed, ends * ratio, ends + estimate - second.estimate)
    found = second._replace(ci_low=np.fmin(ends, moved)[0], ci_high=np.fmax(ends, moved)[1])
    is_opposed = (ratio < 0) & (second.dims == 0)
    return found.changed(is_opposed, pvalue=1.0, ci_low=-np.inf, ci_high=np.inf)


def _within_reach(second: Answers, first: Answers, n_rows: int) -> Answers:
    """Bound the intervals of clusters that no valley parts, by Scheffé's bound for all contrasts.

    Its level is too small to count, and so it is not used to reject.
    """
    reach = first.std_error * chdtri(n_rows, _NEGLIGIBLE) ** 0.5
    low, high = np.minimum(first.estimate - reach, 0), np.maximum(first.estimate + reach, 0)
    is_open = ~(np.isfinite(second.ci_low) | np.isfinite(second.ci_high))
    return second._replace(
        ci_low=np.where(is_open & np.isfinite(first.ci_low), low, second.ci_low),
        ci_high=np.where(is_open & np.isfinite(first.ci_high), high, second.ci_high),
    )


def combined(first: Answers, second: Answers, asked: Kind) -> tuple[Answers, list[Note]]:
    """Return the rows of both tests together, and the notes that say so."""
    others, level = np.minimum(second.pvalue / SHARE, 1.0), asked.chosen.confidence_level
    first = _no_stronger_than_naive(first, 1 - (level or 0.95))
    pvalue = np.minimum(first.pvalue / (1 - SHARE), others)
    lower = np.minimum(first.pvalue_lower / (1 - SHARE), others)
    is_decided = (others < 1) & (others <= lower)
    low, high = _intersection(first, second)
    is_outside = ~((low <= first.estimate_adjusted) & (first.estimate_adjusted <= high))
    adjusted = np.where(is_decided | is_outside, first.estimate, first.estimate_adjusted)
    adjusted = np.fmin(np.fmax(adjusted, low), high)
    disagrees = is_decided & (pvalue <= 1 - (level or 1.0)) & (low <= 0) & (high >= 0)
    both = first._replace(pvalue=pvalue, pvalue_lower=lower, estimate_adjusted=adjusted)
    both = both._replace(ci_low=low, ci_high=high).changed(is_decided, remarks=0)
    text = (
        "pvalue is the smaller of pvalue_conditional / 0.99 and 100 times that of an unconditional "
        "test. It holds on average over selections."
    )
    how = (
        "Since conditioning can exhaust the evidence for a strong effect, 99% of the significance "
        "level went to the conditional test, and 1% to {other}. This weighted Bonferroni "
        "combination holds on average over selections."
    )
    other = _NAMES.get(asked.subject, "an unconditional, simultaneous one")
    severity = Severity.PRINTED if is_decided.any() else Severity.BACKGROUND
    notes = [
        Note("second-test", text, severity, Shown.IN_TEST),
        statement("second-test", how, other=other),
    ]
    return both.changed(disagrees, ci_low=np.nan, ci_high=np.nan), notes


def _no_stronger_than_naive(rows: Answers, level: float) -> Answers:
    """Withdraw a finding that only the conditioning makes, by a near tie in the selection."""
    is_odd = (rows.pvalue <= level * (1 - SHARE)) & (rows.pvalue_naive > level)
    margin = rows.std_error * -stdtrit(np.minimum(rows.df, 1e7), level / 2)
    naive = rows.pvalue_naive, rows.estimate - margin, rows.estimate + margin, rows.estimate
    return rows.weakened(*(np.where(is_odd, x, np.nan) for x in naive))


def _intersection(first: Answers, second: Answers) -> tuple[Array, Array]:
    """Two intervals that miss each other give way to the second; if that has zero, to their gap."""
    has_second = np.isfinite(second.ci_low) | np.isfinite(second.ci_high)
    low = np.where(has_second, np.fmax(first.ci_low, second.ci_low), first.ci_low)
    high = np.where(has_second, np.fmin(first.ci_high, second.ci_high), first.ci_high)
    is_second = (low > high) & (second.ci_low * second.ci_high > 0)
    low, high = np.minimum(low, high), np.maximum(low, high)
    return np.where(is_second, second.ci_low, low), np.where(is_second, second.ci_high, high)
