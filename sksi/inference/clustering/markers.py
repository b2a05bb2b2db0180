"""Feature differences between separate modes, with no refits and no added noise.

A cluster against the rest is (cluster - its mode) + (its mode - the rest). The second part gets
Welch's test, with a bound on the bias from rows in the valley. After a Randomizer, the first part
is thinned.
"""

from dataclasses import replace

import numpy as np

from ...numerics.jit import Array
from ...results.result import DESPITE_THE_CLUSTERING, Note, Severity, statement
from ..answers import Answers, Remark
from ..hypothesis import Answered, Request
from ..regions.thinning import FISSION
from .data import ObservedClusters
from .hypotheses import Comparison, FeatureRows, KindOfX, Members
from .modality import VALLEYS
from .noise import has_copula_null
from .notes import gaussian_test_notes
from .thinning import (
    COPULA,
    copula_estimates,
    either_rejects,
    estimated_rows,
    pvalues_of,
    skewed_cloud_notes,
    within_modes,
)
from .valleys.means import Estimates, ModeMeans, overlap, welch

#: Beyond this overlap, skewed noise can outgrow the bound on the bias.
_CROWDED = 0.2


class ValleyRoute:
    """Compares whole modes: a cluster stands for all those that no valley parts from it."""

    _has_thinned = False

    def __init__(self, request: Request) -> None:
        self.data, self.settings = request.data, request.settings
        self.observed = self._observe()

    @classmethod
    def run(cls, request: Request) -> Answered:
        """The function that a plan calls."""
        route = cls(request)
        positions = request.positions(asked := request.ask(route.observed))
        answers = route.answer(asked, positions)
        is_complete = len(answers.position) == len(positions)
        return Answered(asked, answers, route.notes(answers), DESPITE_THE_CLUSTERING, is_complete)

    def _observe(self) -> ObservedClusters:
        observed = ObservedClusters.without_replay(self.data)
        self._modes, self._states = observed.separation.modes, observed.states
        return replace(observed, merged_clusters=self._modes.members)

    def answer(self, asked: KindOfX, positions: Array) -> Answers:
        members = asked.by_comparison(positions)
        self._parts = {c: c.by_mode(self._states, self._modes.members) for c in members}
        if not (members := self._answerable(members)):
            return Answers.joined([])
        means, thinned = self.observed.separation.means(self._modes), self._thinned(list(members))
        self._has_thinned = bool(thinned)
        return Answers.joined(
            self._tests(c, rows, means, thinned.get(c)) for c, rows in members.items()
        )

    def _answerable(self, members: Members) -> Members:
        return members

    def _thinned(self, comparisons: list[Comparison]) -> dict[Comparison, Estimates]:
        """The tests of their parts within modes, where there are any."""
        return {}

    def _tests(
        self, comparison: Comparison, rows: FeatureRows, means: ModeMeans, thinned: Estimates | None
    ) -> Answers:
        first, second = means.sides(*comparison.labels(self._states))
        plain = welch([first, second], np.array([1.0, -1.0])).take(rows.features)
        answers = self._beside(plain, comparison, rows, means, thinned)
        if not (is_empty := (first.count * second.count)[rows.features] == 0).any():
            return answers
        shares_batch = self.data.record.batches is None or first.count.any()
        why = Remark.NO_VALUES if shares_batch else Remark.NO_SHARED_BATCH
        blank = Answers.of(rows.positions[is_empty], df=answers.df[is_empty], remarks=why)
        return Answers.joined([answers.take(~is_empty), blank])

    def _beside(
        self,
        plain: Estimates,
        comparison: Comparison,
        rows: FeatureRows,
        means: ModeMeans,
        thinned: Estimates | None,
    ) -> Answers:
        """The tests that go with the `plain` differences."""
        settings, (between, within), (positions, features) = (
            self.settings,
            self._parts[comparison],
            rows,
        )
        if within.any() and not thinned:
            untested = estimated_rows(positions, plain, np.ones(len(features)), [], settings)
            return untested._replace(remarks=np.full(len(features), Remark.ONE_GROUP))
        readings = [across.take(features) for across in means.contrasts(between)]
        pvalues = pvalues_of(readings, settings.alternative)
        if not thinned:
            return estimated_rows(positions, plain, pvalues, readings, settings)
        # What marks a group marks a cluster of it too, if the cluster's own rows agree. To be like
        # the rest, a cluster would have to be a group apart, whose naive test then holds.
        as_its_group = [(reading, 2) for reading in (*readings, plain)]
        readings = [across.plus(thinned.take(features)) for across in readings]
        if has_copula_null(self.observed, settings):
            readings += [x.take(features) for x in copula_estimates(self.observed, comparison)]
        on_its_own = [*((reading, 2) for reading in readings), (plain, 1)]
        pvalues, low, high = either_rejects([as_its_group, on_its_own], settings)
        rows_found = estimated_rows(positions, plain, pvalues, readings, settings)
        adjusted = np.clip(rows_found.estimate_adjusted, low, high)
        return rows_found._replace(ci_low=low, ci_high=high, estimate_adjusted=adjusted)

    def notes(self, answers: Answers) -> list[Note]:
        how = (
            "Separate groups were compared by Welch's test, with a bound on the bias from rows in "
            "the valley."
        )
        text = "Between separate groups, the test allows for the rows that lie in the valley."
        notes = [VALLEYS, statement("welch", how), Note("valley", text)]
        if self._has_thinned and has_copula_null(self.observed, self.settings):
            notes += [FISSION, COPULA, *skewed_cloud_notes(self.observed, answers)]
        elif self._has_thinned:
            notes += [FISSION, *gaussian_test_notes(self.observed, self.settings, True)]
        if any(overlap(split, self._modes) > _CROWDED for split in self._modes.splits):
            text = (
                "Confirm weak differences after a Randomizer: many rows lie in a valley between "
                "the groups, so with skewed noise a p-value can be too small."
            )
            notes.append(Note("crowded-valley", text, Severity.WARNING))
        return notes


class FarValleyRoute(ValleyRoute):
    """Compares the clusters themselves, and only across valleys that are nearly empty."""

    def _observe(self) -> ObservedClusters:
        observed = ObservedClusters.without_replay(self.data)
        self._modes, self._states = observed.separation.far_modes, observed.states
        return observed

    def _answerable(self, members: Members) -> Members:
        """The rows that cross a valley, provided that any part within a mode can be thinned."""
        data, found = self.observed.data, {}
        can_thin = data.draw is not None and (
            not data.categories or has_copula_null(self.observed, self.settings)
        )
        for comparison, rows in members.items():
            between, within = self._parts[comparison]
            kept = rows.take(can_thin & ~data.has_gaps[rows.features]) if within.any() else rows
            if between.any() and len(kept.positions):
                found[comparison] = kept
        return found

    def _thinned(self, comparisons: list[Comparison]) -> dict[Comparison, Estimates]:
        if not (cut := [c for c in comparisons if self._parts[c][1].any()]):
            return {}
        weights = [self._parts[comparison][1] for comparison in cut]
        return dict(zip(cut, within_modes(self.observed, self.settings, weights)))
