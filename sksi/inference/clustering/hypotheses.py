"""What the hypotheses about clusters and flagged rows share.

Most are contrasts between the means of two sets of rows of X. Each is tested given that the
pipeline finds the same outliers, features and clusters (Miyata et al., 2026).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.preprocessing import StandardScaler

from ...data import matrices, tables
from ...design.terms import MOST_LEVELS, dummies
from ...exceptions import CannotTestError
from ...numerics.jit import Array
from ...results.result import Names, Note, Segments, Severity, Shown, listed
from ..answers import Contrast
from ..hypothesis import Kind, MeanHypothesis, chosen_features
from ..noise import NoiseModel, Subject
from ..settings import Settings
from .assumptions import misfit_notes
from .data import ClusteringData, ClusteringEvent, ObservedClusters, partition_into
from .valleys import Separation, pictures
from .valleys.means import Sample


@dataclass(frozen=True, eq=False)
class Comparison:
    """Masks of two sets of rows whose means are compared, and of all `rows` in the test."""

    first: Array
    second: Array
    rows: Array

    @property
    def weights(self) -> Array:
        """One column of row weights, for every feature that has no missing entry."""
        return (self.first / self.first.sum() - self.second / self.second.sum())[:, None]

    def labels(self, states: Array) -> tuple[set[int], set[int]]:
        """Return the clusters that each side's rows belong to."""
        first, second = (set(np.unique(states[s]).tolist()) for s in (self.first, self.second))
        return first, second

    def by_mode(self, states: Array, modes: list[list[int]]) -> tuple[Array, Array]:
        """The weights split into one for each mode, and what is left of them for each row."""
        within, between = self.weights[:, 0], np.zeros(len(modes))
        for position, clusters in enumerate(modes):
            rows = np.isin(states, clusters)
            between[position] = within[rows].sum()
            within[rows] -= within[rows].mean()
        return between * (np.abs(between) > 1e-12), within * (np.abs(within) > 1e-9 / len(states))

    def contrast(self, features: Array, data: ClusteringData, noise: NoiseModel) -> Contrast:
        weights = self.weights
        if data.has_missing[features].any():
            present = ~np.isnan(data.X[:, features])
            # An imputed entry passes its weight on to the observed ones.
            passed_on = (weights * ~present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
            sides = [mask[:, None] & present for mask in (self.first, self.second)]
            first, second = (side / np.maximum(side.sum(axis=0), 1) for side in sides)
            left_out = (first - second) * (first.any(axis=0) & second.any(axis=0))
            weights = np.where(data.is_imputed[features], present * (weights + passed_on), left_out)
        return Contrast.of(data.centered, weights, features, noise.around(weights, self.rows))


@dataclass(slots=True, kw_only=True)
class Difference(MeanHypothesis):
    """One feature has the same mean on both sides. A route may answer many of these at once."""

    comparison: Comparison
    feature: int


@dataclass(slots=True, kw_only=True)
class JointDifference(MeanHypothesis):
    """All of some features have the same means on both sides."""

    comparison: Comparison
    features: Array


class FeatureRows(NamedTuple):
    """Some rows of a table that share a comparison: their positions, and the feature of each."""

    positions: Array
    features: Array

    def take(self, mask: Array) -> "FeatureRows":
        return FeatureRows(self.positions[mask], self.features[mask])


Members = dict[Comparison, FeatureRows]


REST = "rest"
PAIR_SETTINGS = ("features", "clusters", "include_unselected")


class Pair(NamedTuple):
    """Two sets of clusters, by number. With `against_rest`, the second is all the others."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    against_rest: bool = False


class Labels:
    """The clusters that have rows, and what the user calls them."""

    def __init__(self, states: Array, names: list[Any] | None) -> None:
        self.numbers = np.unique(states[states >= 0]).tolist()
        self._names = {c: c if names is None else names[c] for c in self.numbers}
        self._numbers = {name: c for c, name in self._names.items()}

    def name(self, clusters: Iterable[int]) -> Any:
        """Return the user's label for one cluster, or a tuple of labels for several."""
        names = tuple(self._names[cluster] for cluster in clusters)
        return names[0] if len(names) == 1 else names

    def pairs(self, wanted: Any, merged: list[list[int]]) -> list[Pair]:
        """The pairs that the setting ``clusters`` names.

        Each side grows to the lists of `merged` clusters that it touches, if those differ.
        """
        if wanted is None:
            sides = merged if len(merged) > 1 else [[cluster] for cluster in self.numbers]
            return [Pair(tuple(a), tuple(b)) for a, b in combinations(sides, 2)]
        if not isinstance(wanted, str):
            given = list(wanted) if _is_list(wanted) else [wanted]
            is_one_pair = len(given) == 2 and not all(map(_is_list, given))
            pairs = [self._pair(pair) for pair in ([given] if is_one_pair else given)]
        elif wanted == REST:
            pairs = [self._against_rest((c,)) for c in self.numbers if len(self.numbers) > 1]
        else:
            raise ValueError(f'clusters must be a list of label pairs or "rest", not {wanted!r}.')
        return list(dict.fromkeys(self._grown(pair, merged) if merged else pair for pair in pairs))

    def _grown(self, pair: Pair, merged_clusters: list[list[int]]) -> Pair:
        first, second = (
            tuple(sorted(c for whole in merged_clusters if set(whole) & set(side) for c in whole))
            for side in pair[:2]
        )
        if pair.against_rest:
            return self._against_rest(first) if len(first) < len(self.numbers) else pair
        return pair if set(first) & set(second) else Pair(first, second)

    def _pair(self, given: Any) -> Pair:
        if _is_list(given) and len(sides := list(given)) == 2:
            first, second = self._side(sides[0]), sides[1]
            is_rest = isinstance(second, str) and second == REST and REST not in self._numbers
            pair = self._against_rest(first) if is_rest else Pair(first, self._side(second))
            if pair.first and pair.second and not set(pair.first) & set(pair.second):
                return pair
        raise ValueError(
            "clusters takes pairs of two different labels, or of two lists that share none, not "
            f"{given!r}."
        )

    def _against_rest(self, first: tuple[int, ...]) -> Pair:
        return Pair(first, tuple(c for c in self.numbers if c not in first), True)

    def _side(self, given: Any) -> tuple[int, ...]:
        labels = list(given) if _is_list(given) else [given]
        for label in labels:
            if _is_list(label) or label not in self._numbers:
                known = list(self._numbers)
                raise CannotTestError(f"There is no cluster {label!r}. The labels are {known}.")
        return tuple(sorted({self._numbers[label] for label in labels}))


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def clusters_between(values: Array, states: Array, pair: Pair) -> list[int]:
    """The clusters from the first of the pair to the second, by their mean of `values`."""
    if pair.against_rest or len(pair.first + pair.second) > 2:
        raise CannotTestError(
            'clusters="rest", and a set of clusters, have no clusters in between. Name pairs of '
            "labels."
        )
    present, ends = ~np.isnan(values), pair.first + pair.second
    means = {
        int(c): values[inside].mean() if (inside := present & (states == c)).any() else np.nan
        for c in np.unique(states[states >= 0])
    }
    first, last = means[ends[0]], means[ends[1]]
    inner = [c for c in means if c not in ends and min(first, last) <= means[c] <= max(first, last)]
    return [ends[0], *sorted(inner, key=lambda c: abs(means[c] - first)), ends[1]]


class KindOfX(Kind):
    """A question about the rows of a random X."""

    y_is_random = False
    observed_type = ObservedClusters
    observed: ObservedClusters

    def by_comparison(self, positions: Array) -> Members:
        """Group the hypotheses at these positions that are differences in a single feature."""
        found: dict[Comparison, list[tuple[int, int]]] = {}
        for position, hypothesis in self.at(positions).items():
            if isinstance(hypothesis, Difference):
                found.setdefault(hypothesis.comparison, []).append((position, hypothesis.feature))
        return {comparison: FeatureRows(*np.transpose(rows)) for comparison, rows in found.items()}

    def assumption_notes(self) -> list[Note]:
        is_gaussian = self.noise.is_gaussian
        return misfit_notes(self.observed, self.subject, self.chosen) if is_gaussian else []

    def step_notes(self, holds_scale: bool | None) -> list[Note]:
        data, notes = self.observed.data, unit_notes(self.observed.data)
        if holds_scale is not None and data.has_step(StandardScaler):
            how = "held fixed" if holds_scale else "refitted with the other steps"
            text = "The standardisation is {how}. Each estimate is in its feature's own units."
            notes.append(Note("scaler", text, how=how))
        if data.has_missing.any():
            how = "imputed by the column's mean" if data.is_imputed.any() else "left out"
            text = "In the tested means, missing values are {how}."
            notes.append(Note("missing-entries", text, how=how))
        return notes


#: The sizes of more clusters than this are not listed.
_MOST_LISTED = 12


class ClusterKind(KindOfX):
    """A question about pairs of clusters."""

    subject: ClassVar[Subject] = Subject.CLUSTERS
    needs = "a clusterer, followed by nothing but outlier removers"
    if_empty = "There is no pair of clusters to compare."
    settings: ClassVar[tuple[str, ...]] = (*PAIR_SETTINGS, "merge_adjacent")
    keys: tuple[str, ...] = ("feature", "cluster_a", "cluster_b")

    def __init__(self, observed: ObservedClusters, noise: NoiseModel, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        self._states, self._whole = observed.states, observed.whole_selection()
        self._labels = Labels(self._states, observed.data.record.trace.label_names)
        self._pairs = self._labels.pairs(settings.clusters, observed.merged_clusters or [])
        self._features = chosen_inputs(settings.features, observed.tested_columns, observed.data)

    @staticmethod
    def applies(data: ClusteringData) -> bool:
        return data.has_clusters

    def _keys(self, pair: Pair, feature: int | None = None) -> dict[str, Any]:
        named = {} if feature is None else {"feature": self.observed.data.columns.labels[feature]}
        second = REST if pair.against_rest else self._labels.name(pair.second)
        return named | {"cluster_a": self._labels.name(pair.first), "cluster_b": second}

    def _comparison(self, pair: Pair, path: tuple[int, ...] = ()) -> Comparison:
        """Find the two sides' rows. `path` has the other clusters that a merged test involves."""
        first, second = np.isin(self._states, pair.first), np.isin(self._states, pair.second)
        return Comparison(first, second, first | second | np.isin(self._states, path))

    def _event(self, pair: Pair, features: Array | None) -> ClusteringEvent:
        """Return the event that a test of this pair is conditioned on.

        `features` are those that define the contrast, if not all the selected ones do.
        """
        if self.chosen.conditioning != "hypothesis":
            return self._whole
        clusters = pair.first if pair.against_rest else pair.first + pair.second
        event = replace(
            self._whole,
            keep=self._comparison(pair).rows,
            flag=self._whole.flag & pair.against_rest,
            removed=None,
            partition=partition_into(self._states, clusters),
        )
        if features is None:
            return event
        selected = np.intersect1d(features, event.features)
        return replace(event, features=selected, only_these_features=False)

    @property
    def separate_groups(self) -> list[list[Any]]:
        members = self.observed.separation.modes.members
        return [[self._labels.name([cluster]) for cluster in group] for group in members]

    def sizes(self) -> dict[str, int]:
        numbers = self._labels.numbers if len(self._labels.numbers) <= _MOST_LISTED else ()
        sizes = {f"in cluster {self._labels.name([k])}": np.sum(self._states == k) for k in numbers}
        sizes["in none"] = np.sum(self._states < 0)
        return super().sizes() | {name: int(count) for name, count in sizes.items() if count}

    def segments(self) -> Segments | None:
        """Describe clusters that the valley test does not separate, without p-values.

        That is by their means of the features, and their shares of the levels of any category.
        """
        data, merged, labels = self.observed.data, self.observed.merged_clusters, self._labels
        if merged is None or len(merged) != 1 or len(merged[0]) < 2:
            return None
        members = [np.flatnonzero(self._states == cluster) for cluster in labels.numbers]
        names = data.columns.labels[self._features].tolist()
        moments = [_moments(data.matrix, self._features, members)]
        for j in np.flatnonzero(data.is_text).tolist():
            values, levels = dummies(tables.column(data.table, j), MOST_LEVELS)
            made = [f"{data.columns.labels[j]}_{level}" for level in levels]
            if made and not set(made) & set(names):
                names += made
                moments.append(_moments(values, np.arange(len(levels)), members))
        counts, means, sds = (np.hstack(parts).tolist() for parts in zip(*moments))
        clusters, sizes = [labels.name([c]) for c in labels.numbers], list(map(len, members))
        caveats = group_notes(self.observed, labels.name) + unit_notes(data)
        return Segments(clusters, sizes, names, sds, means, counts, caveats)

    def pictures(self) -> list[dict[str, Any]]:
        return pictures(self.observed.separation, self._states, self._labels.name)

    def notes(self) -> list[Note]:
        groups = self.separate_groups
        if sum(map(len, groups)) < 2:
            return []
        joins = any(group[1:] for group in groups)
        within = " None was shown within a group." if joins else ""
        wordings = [
            "Gaps in the density divide the clusters into {count} groups: {named}." + within,
            "There are {count} separate groups.",
        ]
        if not groups[1:]:
            wordings = ["A test for gaps in the density gave no evidence of separate groups."]
        if joins and self.subject is Subject.CLUSTERS and self.observed.merged_clusters is None:
            caution = " Means can also differ along a continuous gradient."
            wordings = [wording + caution for wording in wordings]
        named = listed(["+".join(map(str, group)) for group in groups])
        values = {"groups": groups, "count": len(groups), "named": named}
        note = Note("groups", tuple(wordings), Severity.FINDING, **values)
        return [note, *group_notes(self.observed, self._labels.name)]


def chosen_inputs(wanted: Any, among: Array, data: ClusteringData) -> Array:
    """The `wanted` ones `among` some columns of X."""
    return among[chosen_features(wanted, data.columns.take(among), data)]


def _moments(matrix: Any, columns: Array, members: list[Array]) -> tuple[Array, Array, Array]:
    sums = [matrices.column_sums(matrix, rows) for rows in members]
    counts, _, totals, squares, _ = np.transpose(sums, (1, 0, 2))[:, :, columns]
    everyone = np.maximum(counts.sum(axis=0), 1)
    variances = squares.sum(axis=0) / everyone - (totals.sum(axis=0) / everyone) ** 2
    means = matrices.origin_of(matrix)[columns] + totals / np.where(counts, counts, np.nan)
    return counts, means, np.sqrt(np.maximum(variances, 0.0))


def unit_notes(data: ClusteringData) -> list[Note]:
    if not data.has_new_units:
        return []
    text = "The features are the output of {steps}, and are in its units."
    return [Note("new-units", text, Severity.PRINTED, steps=", ".join(data.leading))]


def group_notes(observed: ObservedClusters, name: Callable[[list[int]], Any]) -> list[Note]:
    """How the valleys were sought, also if none was found. `name` labels clusters."""
    data, separation, notes = observed.data, observed.separation, [*observed.remedies]
    if observed.duplicates is not None:
        text = "The valley test counts duplicate rows once: {count:,} rows repeat another."
        count = np.count_nonzero(~separation.is_distinct)
        notes.append(Note("duplicates", text, Severity.PRINTED, Shown.EVERYWHERE, count=count))
    if data.record.batches is not None:
        text = (
            "The valley test and the comparisons were stratified by {count} batches. Clusters that "
            "share no batch cannot be tested for separation, and were pooled."
        )
        count = separation.batches.max() + 1
        notes.append(Note("batches", text, Severity.PRINTED, Shown.EVERYWHERE, count=count))
    elif data.expression_scale is not None and not data.expression_scale.is_scaled:
        notes += _depth_notes(separation, name)
    if unused := [*separation.label_copies, *(data.categories if data.traced else ())]:
        text = "The valley test left out {columns}, as categorical or as repeating the labels."
        columns = Names(data.columns.labels[unused].tolist(), 3, 30)
        notes.append(Note("not-searched", text, Severity.PRINTED, columns=columns))
    if data.record.fell_back_on_raw:
        text = "The unscaled expression values were tested."
        advice = "They are those of .raw. Pass use_raw=False to test the scaled X."
        notes.append(Note("raw-values", text, Severity.PRINTED, advice=advice))
    return notes


#: Groups differ in depth if one has this many times the other's detected genes, or total.
_DEEPER = 1.15
#: They differ mainly in depth if it explains this share of their squared differences.
_MAINLY = 0.5
_LEVELS, _GENES_PER_LEVEL = 20, 25


def _depth_notes(separation: Separation, name: Callable[[list[int]], Any]) -> list[Note]:
    """Name two modes that differ mainly in sequencing depth, which may be acting as a batch."""
    if len(members := separation.modes.members) < 2:
        return []
    means = separation.means(separation.modes)
    pairs = [
        (first, second)
        for first, second in combinations(members, 2)
        if _share_from_depth(means.sample(first), means.sample(second), means.origin) > _MAINLY
    ]
    if not pairs:
        return []
    text = " differ mainly in sequencing depth, or in the number of detected genes."
    named = "Some groups, such as {a} and {b}," if pairs[1:] else "Groups {a} and {b}"
    first, second = map(name, pairs[0])
    values = {"a": first, "b": second, "advice": "If that is a batch effect, pass batch."}
    return [Note("depth", (named + text, "Some groups" + text), Severity.FINDING, **values)]


def _share_from_depth(first: Sample, second: Sample, origin: Array) -> float:
    """Depth moves all genes of one level of expression alike, and a cell type moves its own few.

    So this is the R² of the genes' differences on their level in the shallower group, after taking
    away what sampling noise adds.
    """
    sizes = np.array([(s.share_nonzero.sum(), (origin + s.mean).sum()) for s in (first, second)])
    ratios = np.log(np.maximum(sizes[0], 1e-300) / np.maximum(sizes[1], 1e-300))
    if np.abs(ratios).max() < np.log(_DEEPER) or len(origin) < _GENES_PER_LEVEL:
        return 0.0
    shallow, deep = (first, second) if ratios.sum() < 0 else (second, first)
    differences = deep.mean - shallow.mean
    noise = sum(s.variance / np.maximum(s.count, 1) for s in (first, second))
    order = np.argsort(origin + shallow.mean, kind="stable")
    levels = np.array_split(order, min(len(order) // _GENES_PER_LEVEL, _LEVELS))
    explained = sum(len(genes) * differences[genes].mean() ** 2 for genes in levels)
    total = (differences**2 - noise).sum()
    return float(explained / total) if total > 0 else 0.0
