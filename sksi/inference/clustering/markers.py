"""Feature differences between separate modes, with no refits and no added noise.

A cluster against the rest is (cluster - its mode) + (its mode - the rest). The second part gets
Welch's test, with a bound on the bias from rows in the valley. After a Randomizer, the first part
is thinned.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...numerics.jit import Array
from ...results.result import DESPITE_THE_CLUSTERING, SMALLEST, statement
from ..answers import Answers, Remark
from ..hypothesis import Answered, Request
from ..regions.thinning import FISSION
from .assumptions import has_copula_null, remedy_notes
from .data import ObservedClusters
from .hypotheses import Comparison, FeatureRows, KindOfX, Members
from .modality import VALLEYS
from .thinning import COPULA, copula_estimates, held_out_differences
from .valleys.means import Estimates, largest_pvalues, welch, widest_intervals
from .valleys.tree import Modes

#: For some comparisons: what a Randomizer kept back of their part within modes.
HeldOut = dict[Comparison, Estimates]


def valley_test(request: Request) -> Answered:
    """Compare whole modes: clusters that the valley test does not separate are pooled."""
    observed = _observe(request)
    modes = observed.separation.modes
    asked = request.ask(replace(observed, merged_clusters=modes.members))
    positions = request.positions(asked)
    return _answered(asked, positions, modes, asked.by_comparison(positions), {})


def second_valley_test(request: Request) -> Answered:
    """Compare the clusters themselves, each by the whole mode that it lies in."""
    observed = _observe(request)
    positions = request.positions(asked := request.ask(observed))
    members = asked.by_comparison(positions)
    return _answered(asked, positions, observed.separation.modes, members, {})


def far_valley_test(request: Request) -> Answered:
    """Compare the clusters themselves, and only across valleys that are nearly empty.

    A row is left to the next route if it has a part within a mode that cannot be thinned.
    """
    observed, settings = _observe(request), request.settings
    data, modes = observed.data, observed.separation.far_modes
    positions = request.positions(asked := request.ask(observed))
    is_noised = data.draw is not None
    can_thin = is_noised and (not data.categories or has_copula_null(observed, settings))
    members, cut = {}, {}
    for comparison, rows in asked.by_comparison(positions).items():
        between, within = comparison.by_mode(observed.states, modes.members)
        if between.any() and not within.any():
            members[comparison] = rows
        elif between.any() and (is_kept := can_thin & ~data.has_missing[rows.features]).any():
            members[comparison], cut[comparison] = rows.take(is_kept), within
    found = held_out_differences(observed, settings, list(cut.values())) if cut else {}
    held_out = {comparison: found[i] for i, comparison in enumerate(cut) if i in found}
    return _answered(asked, positions, modes, members, held_out)


def _observe(request: Request) -> ObservedClusters:
    remedy = "The valley test replaced the conditional test"
    remedies = remedy_notes(remedy, request.obstacle)
    return replace(ObservedClusters.without_replay(request.data), remedies=tuple(remedies))


def _answered(
    asked: KindOfX, positions: Array, modes: Modes, members: Members, held_out: HeldOut
) -> Answered:
    answers = Answers.joined(_rows(asked, modes, *member, held_out) for member in members.items())
    how = (
        "Separate groups were compared by Welch's t-test (Satterthwaite's degrees of freedom), "
        "with a bound on the bias from misassigned rows in the valley between them."
    )
    notes = [VALLEYS, statement("welch", how)]
    if held_out:
        notes += [FISSION, COPULA] if has_copula_null(asked.observed, asked.chosen) else [FISSION]
    is_complete = len(answers.position) == len(positions)
    return Answered(asked, answers, notes, DESPITE_THE_CLUSTERING, is_complete)


def _rows(
    asked: KindOfX, modes: Modes, comparison: Comparison, rows: FeatureRows, held_out: HeldOut
) -> Answers:
    """One comparison's rows, with the naive test's estimates, and no p-value below that test's."""
    observed, settings, (positions, features) = asked.observed, asked.chosen, rows
    alternative, level = settings.alternative, settings.confidence_level
    between, within = comparison.by_mode(observed.states, modes.members)
    means = observed.separation.means(modes)
    first, second = means.sides(*comparison.labels(observed.states))
    plain = welch([first, second], np.array([1.0, -1.0])).take(features)
    naive, errors = largest_pvalues([plain], alternative), np.sqrt(plain.variance)
    columns: dict[str, Any] = {"estimate": plain.center, "std_error": errors, "pvalue_naive": naive}
    if not between.any():
        columns |= {"df": plain.df, "remarks": Remark.ONE_GROUP}
    else:
        estimates = [across.take(features) for across in means.contrasts(between)]
        tests = [[(x, 1) for x in estimates]]
        if within.any():
            # What marks a group marks a cluster of it too, if the cluster's own rows agree. To be
            # like the rest, a cluster would have to be a group apart, whose naive test then holds.
            tests = [[(x, 2) for x in (*estimates, plain)]]
        if comparison in held_out:
            estimates = [across.plus(held_out[comparison].take(features)) for across in estimates]
            if has_copula_null(observed, settings):
                estimates += [x.take(features) for x in copula_estimates(observed, comparison)]
            tests.append([*((x, 2) for x in estimates), (plain, 1)])
        pvalues, low, high = _either_rejects(tests, alternative, level)
        adjusted = np.clip(estimates[0].center, low, high)
        columns["pvalue"] = np.clip(np.maximum(pvalues, naive), SMALLEST, 1.0)
        columns["remarks"] = np.where(plain.variance == 0, Remark.CONSTANT, 0)
        columns.update(ci_low=low, ci_high=high, estimate_adjusted=adjusted, df=estimates[0].df)
    answers = Answers.of(positions, **columns)
    if not (is_empty := (first.count * second.count)[features] == 0).any():
        return answers
    shares_batch = observed.data.record.batches is None or first.count.any()
    why = Remark.NO_VALUES if shares_batch else Remark.NO_SHARED_BATCH
    blank = Answers.of(positions[is_empty], df=answers.df[is_empty], remarks=why)
    return Answers.joined([answers.take(~is_empty), blank])


def _either_rejects(
    tests: list[list[tuple[Estimates, int]]], alternative: str, level: float | None
) -> tuple[Array, Array, Array]:
    """Return the p-values of a test that rejects if any of these does, and the ends that it keeps.

    Each rejects a value that all its estimates reject on the same side. An estimate comes with the
    factor by which its p-value is raised, so that the tests share the level.
    """
    pvalues, lows, highs = [], [], []
    for estimates in tests:
        each = [factor * largest_pvalues([x], alternative) for x, factor in estimates]
        agree = np.ptp([np.sign(x.center) for x, _ in estimates], axis=0) == 0
        pvalues.append(np.where(agree, np.max(each, axis=0), 1.0))
        ends = [
            widest_intervals([x], alternative, level and 1 - (1 - level) / factor)
            for x, factor in estimates
        ]
        lows.append(np.min(ends, axis=0)[0])
        highs.append(np.max(ends, axis=0)[1])
    return np.min(pvalues, axis=0), np.max(lows, axis=0), np.min(highs, axis=0)
