"""Do two clusters differ: in one feature's mean, in a category's shares, or at all?

The first is the test of Hivert et al. and of Miyata et al. (2026), and the last that of Gao, Bien
and Witten (2022).
"""

from collections import defaultdict
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...design.terms import MOST_LEVELS
from ...exceptions import CannotTestError
from ...numerics.jit import Array
from ...results import sources
from ...results.result import Names, Note, Severity, statement
from ..answers import Answers, Remark, Statistic
from ..data import Event
from ..hypothesis import Hypothesis, MeanHypothesis
from ..noise import NoiseModel
from ..settings import Settings
from .assumptions import is_default, misfit, remedy_notes
from .data import ClusteringData, ObservedClusters
from .hypotheses import (
    ClusterKind,
    Comparison,
    Difference,
    FeatureRows,
    JointDifference,
    Members,
    Pair,
    clusters_between,
)
from .notes import marker_columns, scale_notes


class FeatureDifference(ClusterKind):
    """Tests whether one feature's mean differs between two clusters."""

    name = "feature-difference"
    title = "Differences between the clusters' means"
    has_differences = True

    @staticmethod
    def is_default(data: ClusteringData) -> bool:
        return data.has_clusters

    def hypotheses(self) -> list[Hypothesis]:
        found: list[Hypothesis] = []
        features = self._features.tolist()
        names = self._names()
        for pair in self._pairs:
            comparison, clusters = self._comparison(pair), self._keys(pair)
            rows = zip([{"feature": name, **clusters} for name in names], features)
            if self.chosen.merge_adjacent:
                found += [self._merged(keys, pair, comparison, j) for keys, j in rows]
                continue
            build = partial(self._build, (), pair)
            found += [
                Difference(keys, partial(build, j), comparison=comparison, feature=j)
                for keys, j in rows
            ]
        return found

    # A table of markers can have a million rows, so these two make no object for each.

    def key_columns(self) -> dict[str, list[Any]]:
        names = self._names()
        columns = {"feature": names * len(self._pairs), "cluster_a": [], "cluster_b": []}
        for pair in self._pairs:
            for key, label in self._keys(pair).items():
                columns[key] += [label] * len(names)
        return columns

    def by_comparison(self, positions: Array) -> Members:
        if self.chosen.merge_adjacent:
            return super().by_comparison(positions)
        width = len(self._features)
        starts = np.searchsorted(positions, width * np.arange(1, len(self._pairs)))
        return {
            self._comparison(pair): FeatureRows(rows, self._features[rows % width])
            for pair, rows in zip(self._pairs, np.split(positions, starts))
            if len(rows)
        }

    def _names(self) -> list[Any]:
        return self.observed.data.columns.labels[self._features].tolist()

    def _merged(
        self, keys: dict[str, Any], pair: Pair, comparison: Comparison, feature: int
    ) -> Hypothesis:
        """Make a hypothesis that also merges the tests of any clusters between the two."""
        values = self.observed.data.centered[:, feature]
        path = tuple(clusters_between(values, self._states, pair))
        build = partial(self._build, path[1:-1], pair, feature)
        if not path[2:]:
            return Difference(keys, build, comparison=comparison, feature=feature)
        steps = (Pair((a,), (b,)) for a, b in pairwise(path))
        return MeanHypothesis(
            keys, build, tuple(partial(self._build, path[1:-1], s, feature) for s in steps)
        )

    def _build(self, path: tuple[int, ...], pair: Pair, feature: int) -> tuple[Statistic, Event]:
        features = np.array([feature])
        contrast = self._comparison(pair, path).contrast(features, self.observed.data, self.noise)
        return contrast.combination(), self._event(pair, features)

    def columns(self, answers: Answers) -> dict[str, Array]:
        """For cells: scanpy's fold change, and the share of each side that has the gene."""
        if (scale := self.observed.data.expression_scale) is None:
            return {}
        separation = self.observed.separation
        found = defaultdict[str, Array](lambda: np.full(len(answers.position), np.nan))
        modes = separation.modes if self.observed.merged_clusters else separation.far_modes
        means = separation.means(modes)
        for comparison, (positions, features) in self.by_comparison(answers.position).items():
            first, second = means.sides(*comparison.labels(self._states))
            for name, values in marker_columns(scale, first, second, means.origin).items():
                found[name][np.searchsorted(answers.position, positions)] = values[features]
        return found

    def notes(self) -> list[Note]:
        notes = super().notes()
        if self.chosen.merge_adjacent:
            how = (
                "The p-values of adjacent clusters were merged by their harmonic mean ({sources})."
            )
            notes.append(statement("merged", how, sources.VOVK))
        if (scale := self.observed.data.expression_scale) is not None:
            notes += scale_notes(scale)
        return notes + self._left_out_notes()

    def _left_out_notes(self) -> list[Note]:
        """Name the columns that get no row, since nothing says which text a clustering used."""
        data = self.observed.data
        if not (data.is_by_hand or data.traced) or self.chosen.features is not None:
            return []
        terms = data.columns.terms
        left_out = data.is_text & ~np.isin(terms, terms[self._features])
        if not left_out.any():
            return []
        text = "Text columns were left out: {columns}."
        if self.merges_equal_keys:
            text += f" They have over {MOST_LEVELS} levels."
        else:
            text += ' Test them with hypothesis="term", or name them in features.'
        columns = Names(data.columns.labels[left_out], 4)
        return [Note("text-left-out", text, Severity.PRINTED, columns=columns)]


class Shares(FeatureDifference):
    """Tests a column as a whole: for a category, whether any level's share differs."""

    name = "term"
    title = "Differences between the clusters, column by column,"
    needs = "a regressor, a classifier or a clusterer as the last step"
    settings = ("features", "clusters", "include_unselected")
    merges_equal_keys = True

    @staticmethod
    def is_default(data: ClusteringData) -> bool:
        return False

    def _names(self) -> list[Any]:
        columns = self.observed.data.columns.take(self._features)
        pairs = zip(columns.labels.tolist(), columns.term_labels, columns.sources)
        return [term if source < 0 else label for label, term, source in pairs]

    def columns(self, answers: Answers) -> dict[str, Array]:
        return {}

    def notes(self) -> list[Note]:
        text = (
            "A category's estimate is the share of a cluster's rows that must change level to "
            "match the other cluster. Name it in features to test each level."
        )
        if len(set(names := self._names())) == len(names):
            return super().notes()
        how = "A category's p-value was the smallest of its levels', with Bonferroni's correction."
        return [*super().notes(), Note("shares", text, Severity.PRINTED), statement("shares", how)]


class ClusterDifference(ClusterKind):
    """Tests the distance between two clusters' means (Gao, Bien and Witten, 2022).

    Given its direction, the Mahalanobis length of the difference has a truncated chi distribution.
    """

    name = "cluster-difference"
    title = "Distances between the clusters' means"
    settings = ("features", "clusters", "include_unselected")
    keys = ("cluster_a", "cluster_b")

    def __init__(self, observed: ObservedClusters, noise: NoiseModel, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        self.noise = noise.for_joint_test(len(self._features))

    def hypotheses(self) -> list[Hypothesis]:
        n_features, most = len(self._features), self.noise.most_features
        if self._pairs and most is not None and n_features > most:
            raise CannotTestError(
                f"The estimated covariance of {n_features} features cannot be inverted with "
                f"{most + 3} rows. Select fewer features, pass sigma or covariance, or "
                "test feature by feature."
            )
        pairs = self._pairs if n_features else ()
        return [
            JointDifference(
                self._keys(pair),
                partial(self._build, pair),
                comparison=self._comparison(pair),
                features=self._features,
            )
            for pair in pairs
        ]

    def checked(self, answers: Answers) -> tuple[Answers, list[Note]]:
        """If the noise model does not suit the data, only a valley vouches for a distance."""
        observed, modes = self.observed, self.observed.separation.modes.members
        if not (is_default(self.chosen) and (found := misfit(observed, self.subject, self.chosen))):
            return answers, []
        sides = [own.comparison for own in self.at(answers.position).values()]
        is_open = np.array([not own.by_mode(self._states, modes)[0].any() for own in sides], bool)
        cut = answers.take(is_open)
        blank = Answers.of(cut.position, estimate=cut.estimate, remarks=Remark.ONE_GROUP)
        notes = remedy_notes("Only clusters that a valley parts were tested", found)
        return Answers.joined([answers.take(~is_open), blank]), notes

    def _build(self, pair: Pair) -> tuple[Statistic, Event]:
        named = None if self.chosen.features is None else self._features
        contrast = self._comparison(pair).contrast(self._features, self.observed.data, self.noise)
        return contrast.length(), self._event(pair, named)
