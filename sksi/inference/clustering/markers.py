"""Feature differences between separate modes, with no refits and no added noise.

A cluster against the rest is (cluster - its mode) + (its mode - the rest). The second part gets
Welch's test, with a bound on the bias from rows in the valley. After a Randomizer, the first part
is thinned.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...numerics.jit import Array
from ...results.result import DESPITE_THE_CLUSTERING, SMALLEST, Note, statement
from ..answers import Answers, Remark
from ..hypothesis import Answered, Request
from ..regions.thinning import FISSION
from .assumptions import has_copula_null, remedy_notes
from .data import ObservedClusters
from .hypotheses import Comparison, FeatureRows, KindOfX
from .modality import VALLEYS
from .thinning import COPULA, copula_estimates, held_out_differences
from .valleys.means import Estimates, ModeMeans, largest_pvalues, welch, widest_intervals
from .valleys.tree import Modes


class _Compared(NamedTuple):
    """A comparison and its rows of the table, with its weights split as by `Comparison.by_mode`.

    `held_out` is what a Randomizer kept back of the part `within` modes.
    """

    comparison: Comparison
    rows: FeatureRows
    between: Array
    within: Array
    held_out: Estimates | None = None


def valley_test(request: Request) -> Answered:
    """Compare whole modes: a cluster stands for all those that no valley parts from it."""
    observed = _observe(request)
    modes = observed.separation.modes
    asked = request.ask(replace(observed, merged_clusters=modes.members))
    positions = request.positions(asked)
    return _answered(asked, positions, modes, _split(asked, positions, modes))


def far_valley_test(request: Request) -> Answered:
    """Compare the clusters themselves, and only across valleys that are nearly empty.

    A row is left to the next route if it has a part within a mode that cannot be thinned.
    """
    observed, settings = _observe(request), request.settings
    data, modes = observed.data, observed.separation.far_modes
    positions = request.positions(asked := request.ask(observed))
    can_thin = data.draw is not None and (
        not data.categories or has_copula_null(observed, settings)
    )
    whole, cut = [], []
    for part in _split(asked, positions, modes):
        if not part.between.any():
            continue
        if not part.within.any():
            whole.append(part)
        elif (is_kept := can_thin & ~data.has_gaps[part.rows.features]).any():
            cut.append(part._replace(rows=part.rows.take(is_kept)))
    if cut:
        held_out = held_out_differences(observed, settings, [part.within for part in cut])
        cut = [part._replace(held_out=held_out.get(i)) for i, part in enumerate(cut)]
    return _answered(asked, positions, modes, whole + cut)


def _observe(request: Request) -> ObservedClusters:
    remedies = remedy_notes("Only groups that a valley parts were compared", request.obstacle)
    return replace(ObservedClusters.without_replay(request.data), remedies=tuple(remedies))


def _split(asked: KindOfX, positions: Array, modes: Modes) -> list[_Compared]:
    return [
        _Compared(comparison, rows, *comparison.by_mode(asked.observed.states, modes.members))
        for comparison, rows in asked.by_comparison(positions).items()
    ]


def _answered(asked: KindOfX, positions: Array, modes: Modes, parts: list[_Compared]) -> Answered:
    observed, settings = asked.observed, asked.chosen
    answers = Answers.joined(_rows(asked, part, observed.separation.means(modes)) for part in parts)
    how = (
        "Separate groups were compared by Welch's test, with a bound on the bias from rows in the "
        "valley."
    )
    text = "Between separate groups, the test allows for the rows that lie in the valley."
    notes = [VALLEYS, statement("welch", how), Note("valley", text)]
    if any(part.held_out is not None for part in parts):
        notes += [FISSION, COPULA] if has_copula_null(observed, settings) else [FISSION]
    is_complete = len(answers.position) == len(positions)
    return Answered(asked, answers, notes, DESPITE_THE_CLUSTERING, is_complete)


def _rows(asked: KindOfX, part: _Compared, means: ModeMeans) -> Answers:
    """One comparison's rows, with the naive test's estimates, and no p-value below that test's."""
    positions, features = part.rows
    first, second = means.sides(*part.comparison.labels(asked.observed.states))
    plain = welch([first, second], np.array([1.0, -1.0])).take(features)
    naive = largest_pvalues([plain], asked.chosen.alternative)
    if part.within.any() and part.held_out is None:
        test: dict[str, Any] = {"df": plain.df, "remarks": Remark.ONE_GROUP}
    else:
        test = _test(asked, part, means, plain)
        test["pvalue"] = np.clip(np.maximum(test["pvalue"], naive), SMALLEST, 1.0)
        test["remarks"] = np.where(plain.variance == 0, Remark.CONSTANT, 0)
    errors = np.sqrt(plain.variance)
    answers = Answers.of(
        positions, estimate=plain.center, std_error=errors, pvalue_naive=naive, **test
    )
    if not (is_empty := (first.count * second.count)[features] == 0).any():
        return answers
    shares_batch = asked.observed.data.record.batches is None or first.count.any()
    why = Remark.NO_VALUES if shares_batch else Remark.NO_SHARED_BATCH
    blank = Answers.of(positions[is_empty], df=answers.df[is_empty], remarks=why)
    return Answers.joined([answers.take(~is_empty), blank])


def _test(asked: KindOfX, part: _Compared, means: ModeMeans, plain: Estimates) -> dict[str, Any]:
    """The columns of the test that allows for the clustering, beside the `plain` differences."""
    observed, settings, features = asked.observed, asked.chosen, part.rows.features
    alternative, level = settings.alternative, settings.confidence_level
    readings = [across.take(features) for across in means.contrasts(part.between)]
    if part.held_out is None:
        pvalues, adjusted = largest_pvalues(readings, alternative), readings[0].center
        low, high = widest_intervals(readings, alternative, level)
    else:
        # What marks a group marks a cluster of it too, if the cluster's own rows agree. To be like
        # the rest, a cluster would have to be a group apart, whose naive test then holds.
        as_its_group = [(reading, 2) for reading in (*readings, plain)]
        readings = [across.plus(part.held_out.take(features)) for across in readings]
        if has_copula_null(observed, settings):
            readings += [x.take(features) for x in copula_estimates(observed, part.comparison)]
        on_its_own = [*((reading, 2) for reading in readings), (plain, 1)]
        pvalues, low, high = _either_rejects([as_its_group, on_its_own], alternative, level)
        adjusted = np.clip(readings[0].center, low, high)
    estimates = {"estimate_adjusted": adjusted, "df": readings[0].df}
    return {"pvalue": pvalues, "ci_low": low, "ci_high": high, **estimates}


def _either_rejects(
    tests: list[list[tuple[Estimates, int]]], alternative: str, level: float | None
) -> tuple[Array, Array, Array]:
    """Return the p-values of a test that rejects if any of these does, and the ends that it keeps.

    Each rejects a value that all its readings reject on the same side. A reading comes with the
    factor by which its p-value is raised, so that the tests share the level.
    """
    pvalues, lows, highs = [], [], []
    for readings in tests:
        each = [factor * largest_pvalues([x], alternative) for x, factor in readings]
        agree = np.ptp([np.sign(x.center) for x, _ in readings], axis=0) == 0
        pvalues.append(np.where(agree, np.max(each, axis=0), 1.0))
        ends = [
            widest_intervals([x], alternative, level and 1 - (1 - level) / factor)
            for x, factor in readings
        ]
        lows.append(np.min(ends, axis=0)[0])
        highs.append(np.max(ends, axis=0)[1])
    return np.min(pvalues, axis=0), np.max(lows, axis=0), np.min(highs, axis=0)
