"""From one hypothesis to one row of the result."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..numerics import intervals
from ..numerics.jit import Array
from ..numerics.truncated import pvalue_bounds
from .hypotheses.base import Build, Hypothesis
from .line_search import LineSearch, Oracle
from .monte_carlo import RegionSampler
from .statistic import Statistic
from .study import Study

#: Given which test (hypothesis, part) and offsets: which refits keep the selection.
RefitMany = Callable[[tuple[int, int], Array], Array]

_SMALLEST = float(np.finfo(float).tiny)
_FEW_DRAWS = 10

#: What can qualify a row. The first two are notes, the others also warnings.
REMARKS = {
    "constant": "the statistic has no variance, so p = 1",
    "tie": "the data lie exactly on an edge of the region (a tie), which has no width on one side "
    "or both, so p = 1",
    "budget": "the search stopped at max_pieces. The p-values are valid upper bounds; raise "
    "max_pieces to tighten them",
    "draws": "too few Monte Carlo draws kept the selection, or its region is too broken up, for a "
    "precise p-value; raise n_draws",
}
WARNED = ("budget", "draws")


@dataclass
class Row:
    """One test's outcome. The region and the interval are in the estimate's units."""

    estimate: float
    std_error: float
    pvalue_naive: float = 1.0
    pvalue_lower: float = 1.0
    pvalue: float = 1.0
    interval: tuple[float, float] = (-math.inf, math.inf)
    region: Array = field(default_factory=lambda: intervals.EMPTY)
    df: int = 0
    cost: int = 0
    remarks: set[str] = field(default_factory=set)


def untested(statistic: Statistic, alternative: str) -> Row:
    """The row before any conditioning, with p = 1."""
    row = Row(statistic.estimate, statistic.std_error, df=getattr(statistic.law, "df", 0))
    if statistic.std_error > 0:
        whole, none = intervals.WHOLE_LINE, intervals.EMPTY
        row.pvalue_naive = pvalue_bounds(statistic.law, statistic.z, whole, none, alternative)[1]
    return row


def exact_row(statistic: Statistic, oracle: Oracle, settings: Any) -> Row:
    row = untested(statistic, settings.alternative)
    search = LineSearch(oracle, statistic.law, statistic.z, statistic.span, settings.max_pieces)
    if search.on_edge:
        return _tied(row)
    if settings.conditioning == "interval":
        search.keep_only_first_piece()
    bounds = search.pvalue_bounds(settings.alternative, settings.tol, settings.alpha)
    if settings.confidence_level is not None:
        ends = search.confidence_interval(
            settings.alternative, settings.confidence_level, settings.tol
        )
        row.interval = (ends[0] * row.std_error, ends[1] * row.std_error)
        bounds = search.pvalue_bounds(settings.alternative, settings.tol, settings.alpha)
    row.pvalue_lower, row.pvalue = bounds[0], max(bounds[1], _SMALLEST)
    row.region, row.cost = search.region * row.std_error, search.n_pieces
    if search.out_of_budget:
        row.remarks.add("budget")
    return row


def _sampled_row(
    statistic: Statistic, keeps: Callable[[Array], Array], settings: Any, seed: list[int]
) -> Row:
    row, alternative = untested(statistic, settings.alternative), settings.alternative
    connected, level = settings.conditioning == "interval", settings.confidence_level
    sampler = RegionSampler(keeps, statistic.law, statistic.z, statistic.span, connected)
    if sampler.on_edge:
        return _tied(row)
    sampler.sample(settings.n_draws, alternative, settings.tol, level, seed)
    row.pvalue_lower, upper = sampler.pvalue_bounds(alternative)
    row.pvalue = max(upper, _SMALLEST)
    if level is not None:
        ends = sampler.confidence_interval(alternative, level)
        row.interval = (ends[0] * row.std_error, ends[1] * row.std_error)
    row.region, row.cost = sampler.region * row.std_error, sampler.n_refits
    error = row.pvalue - row.pvalue_lower
    if error > 0.01 * row.pvalue and (
        sampler.n_kept < _FEW_DRAWS or error > max(0.5 * row.pvalue, 0.01)
    ):
        row.remarks.add("draws")
    return row


def _tied(row: Row) -> Row:
    row.region = np.full((1, 2), row.estimate)
    row.remarks.add("tie")
    return row


def part_of(hypothesis: Hypothesis, part: int) -> Build:
    return (hypothesis.parts or (hypothesis.build,))[part]


def refit_here(study: Study, test: tuple[int, int], offsets: Array) -> Array:
    assert study.refits is not None
    statistic, target = part_of(study.hypotheses[test[0]], test[1])()
    line = study.line(statistic)
    return np.array([study.refits.keeps(line, target, z) for z in offsets], dtype=bool)


def evaluate(study: Study, index: int, refit_many: RefitMany | None = None) -> Row:
    """Test one of the study's hypotheses."""
    hypothesis = study.hypotheses[index]
    rows = [
        _evaluate_part(study, (index, part), refit_many)
        for part in range(len(hypothesis.parts) or 1)
    ]
    if not hypothesis.parts:
        return rows[0]
    merged = untested(hypothesis.build()[0], study.settings.alternative)
    merged.pvalue = harmonic_merge([row.pvalue for row in rows])
    merged.pvalue_lower = harmonic_merge([row.pvalue_lower for row in rows])
    merged.cost = sum(row.cost for row in rows)
    merged.remarks = set().union(*(row.remarks for row in rows))
    return merged


def _evaluate_part(study: Study, test: tuple[int, int], refit_many: RefitMany | None) -> Row:
    hypothesis, settings = study.hypotheses[test[0]], study.settings
    statistic, target = part_of(hypothesis, test[1])()
    if not statistic.std_error > 0:
        row = untested(statistic, settings.alternative)
        row.remarks.add("constant")
        return row
    if study.exact is not None:
        whole_pieces = settings.conditioning == "interval"
        oracle = study.exact.oracle(study.line(statistic), target, whole_pieces)
        return exact_row(statistic, oracle, settings)
    # Seeded by what is tested, so that a row does not depend on the others or on the workers.
    identity = zlib.crc32(str([str(key) for key in hypothesis.keys.values()]).encode())

    def keeps(offsets: Array) -> Array:
        return refit_many(test, offsets) if refit_many else refit_here(study, test, offsets)

    return _sampled_row(statistic, keeps, settings, [study.plan.seed, identity, test[1]])


def harmonic_merge(pvalues: list[float]) -> float:
    """A p-value that is valid under any dependence (Vovk and Wang, 2020)."""
    count = len(pvalues)
    # e·log(K) holds from three p-values on; for fewer it is too small.
    factor = count if count <= 2 else math.e * math.log(count)
    smallest = min(pvalues)
    if smallest == 0:
        return 0.0
    return min(1.0, factor * count * smallest / sum(smallest / pvalue for pvalue in pvalues))
