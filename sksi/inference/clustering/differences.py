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
from . import hypotheses
from .assumptions import is_default, misfit, remedy_notes
from .data import ClusteringData, ObservedClusters
from .hypotheses import ClusterKind, Difference, FeatureRows, JointDifference, Members, Pair

_USE_LOGS = "Pass log-normalised values, by layer or use_raw."
#: For each scale of expression but the logarithm: what follows from it, and what to do.
_SCALE_NOTES = {
    "linear": (
        "The values look like counts, whose means depend on sequencing depth. The fold change is "
        "the ratio of the means.",
        "Normalise them and take log1p first.",
    ),
    "scaled": ("There are no fold changes, since each gene is scaled to unit variance.", _USE_LOGS),
    "centred": ("There are no fold changes or shares, since some values are negative.", _USE_LOGS),
}


class FeatureDifference(ClusterKind):
    """Tests whether one feature's mean differs between two clusters."""

    name = "feature-difference"
    title = "Differences between the clusters' means"
    has_differences = True

    @staticmethod
    def is_default(data: ClusteringData) -> bool:
        return not data.record.is_detector

    def hypotheses(self) -> list[Hypothesis]:
        found: list[Hypothesis] = []
        features = list(zip(self._names(), self._features.tolist()))
        for pair in self._pairs:
            comparison, clusters = self._comparison(pair), self._keys(pair)
            for name, j in features:
                keys, path = {"feature": name, **clusters}, []
                if self.chosen.merge_adjacent:
                    values = self.observed.data.centered[:, j]
                    path = hypotheses.clusters_between(values, self._states, pair)
                build = partial(self._build, tuple(path[1:-1]), j)
                whole = partial(build, pair)
                if len(path) > 2:  # The row also merges the tests of the clusters in between.
                    parts = tuple(partial(build, Pair((a,), (b,))) for a, b in pairwise(path))
                    found.append(MeanHypothesis(keys, whole, parts))
                else:
                    found.append(Difference(keys, whole, comparison=comparison, feature=j))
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

    def _build(self, path: tuple[int, ...], feature: int, pair: Pair) -> tuple[Statistic, Event]:
        features = np.array([feature])
        contrast = self._comparison(pair, path).contrast(features, self.observed.data, self.noise)
        return contrast.combination(), self._event(pair, features)

    def columns(self, answers: Answers) -> dict[str, Array]:
        """For cells: scanpy's fold change, and the share of each side that has the gene.

        Each is given only where the scale gives it a meaning.
        """
        if (scale := self.observed.data.expression_scale) is None:
            return {}
        separation = self.observed.separation
        found = defaultdict[str, Array](lambda: np.full(len(answers.position), np.nan))
        modes = separation.modes if self.observed.merged_clusters else separation.far_modes
        means = separation.means(modes)
        for comparison, (positions, features) in self.by_comparison(answers.position).items():
            rows = np.searchsorted(answers.position, positions)
            first, second = means.sides(*comparison.labels(self._states))
            if not scale.is_scaled:
                ratio = scale.log2_fold_change(*(means.origin + x.mean for x in (first, second)))
                is_known = (first.count > 0) & (second.count > 0)
                found["log2_fold_change"][rows] = np.where(is_known, ratio, np.nan)[features]
            if scale.kind != "centred":
                for name, side in ("share_a", first), ("share_b", second):
                    shares = np.where(side.count > 0, side.share_nonzero, np.nan)
                    found[name][rows] = shares[features]
        return found

    def notes(self) -> list[Note]:
        notes = super().notes()
        if self.chosen.merge_adjacent:
            how = "P-values of adjacent clusters were merged by their harmonic mean ({sources})."
            notes.append(statement("merged", how, sources.VOVK))
        scale = self.observed.data.expression_scale
        if scale is not None and scale.kind in _SCALE_NOTES:
            text, advice = _SCALE_NOTES[scale.kind]
            notes.append(Note(f"{scale.kind}-expression", text, Severity.PRINTED, advice=advice))
        elif scale is not None:
            text = "Fold changes take the values to be log(1 + x), to base {base}."
            base = "e" if scale.base == np.e else f"{scale.base:g}"
            notes.append(Note("log-base", text, base=base))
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
        text = "Categorical columns were not tested: {columns}."
        advice = 'Test them with hypothesis="term", or name them in features.'
        if self.merges_equal_keys:
            text, advice = f"{text} They have over {MOST_LEVELS} levels.", ""
        columns = Names(data.columns.labels[left_out], 4)
        return [Note("text-left-out", text, Severity.PRINTED, columns=columns, advice=advice)]


class Shares(FeatureDifference):
    """Tests a column as a whole: for a category, whether any level's share differs."""

    name = "term"
    title = "Differences between the clusters, column by column,"
    needs = "a regressor, a classifier or a clusterer as the last step"
    settings = hypotheses.PAIR_SETTINGS
    merges_equal_keys = True

    def _names(self) -> list[Any]:
        columns = self.observed.data.columns.take(self._features)
        pairs = zip(columns.labels.tolist(), columns.term_labels, columns.sources)
        return [term if source < 0 else label for label, term, source in pairs]

    def columns(self, answers: Answers) -> dict[str, Array]:
        return {}

    def notes(self) -> list[Note]:
        if len(set(names := self._names())) == len(names):
            return super().notes()
        text = "A categorical column's estimate is the total variation distance between clusters."
        note = Note("shares", text, Severity.PRINTED, advice="Name it in features to test a level.")
        how = "A categorical column got the smallest Bonferroni-adjusted p-value of its levels."
        return [*super().notes(), note, statement("shares", how)]


class ClusterDifference(ClusterKind):
    """Tests the distance between two clusters' means (Gao, Bien and Witten, 2022).

    Given its direction, the Mahalanobis length of the difference has a truncated chi distribution.
    """

    name = "cluster-difference"
    title = "Distances between the clusters' means"
    settings = hypotheses.PAIR_SETTINGS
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
        features, found = self._features, list[Hypothesis]()
        for pair in self._pairs if n_features else ():
            keys, build, rows = self._keys(pair), partial(self._build, pair), self._comparison(pair)
            found.append(JointDifference(keys, build, comparison=rows, features=features))
        return found

    def checked(self, answers: Answers) -> tuple[Answers, list[Note]]:
        """If the noise model does not suit the data, only a valley vouches for a distance."""
        observed, modes = self.observed, self.observed.separation.modes.members
        if not (is_default(self.chosen) and (found := misfit(observed, self.subject, self.chosen))):
            return answers, []
        sides = [own.comparison for own in self.at(answers.position).values()]
        is_open = np.array([not own.by_mode(self._states, modes)[0].any() for own in sides], bool)
        cut = answers.take(is_open)
        blank = Answers.of(cut.position, estimate=cut.estimate, remarks=Remark.ONE_GROUP)
        notes = remedy_notes("Only clusters with evidence of separation were compared", found)
        return Answers.joined([answers.take(~is_open), blank]), notes

    def _build(self, pair: Pair) -> tuple[Statistic, Event]:
        named = None if self.chosen.features is None else self._features
        contrast = self._comparison(pair).contrast(self._features, self.observed.data, self.noise)
        return contrast.length(), self._event(pair, named)
