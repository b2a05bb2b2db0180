"""Differences between clusters: in one feature, or in all of them."""

from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from ...numerics.jit import Array
from ..noise import residuals
from ..noise_of_X import NoiseOfX
from ..statistic import Statistic, length_statistic, linear_statistic, weighted_sums
from ..target import Target
from .base import Hypothesis, Observed, chosen_inputs, difference_weights, groups_of

REST = "rest"
Pair = tuple[int, Any]


def cluster_pairs(wanted: Any, states: Array) -> list[Pair]:
    """The pairs to compare. The second of a pair may be REST."""
    clusters = np.unique(states[states >= 0]).tolist()
    if wanted is None or isinstance(wanted, str):
        if wanted not in (None, REST):
            raise ValueError(f'clusters must be a list of label pairs or "rest", not {wanted!r}.')
        if wanted is None or len(clusters) < 2:
            return list(combinations(clusters, 2))
        return [(cluster, REST) for cluster in clusters]
    pairs = list(wanted) if np.iterable(wanted) else [wanted]
    if len(pairs) == 2 and not any(np.ndim(part) for part in pairs):
        pairs = [pairs]
    for pair in pairs:
        if np.ndim(pair) != 1 or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"clusters takes pairs of two different labels, not {pair!r}.")
        for label in pair[:1] if pair[1] == REST and len(clusters) > 1 else pair:
            if label not in clusters:
                raise ValueError(f"There is no cluster {label!r}. The labels are {clusters}.")
    return list(dict.fromkeys((int(a), b if b == REST else int(b)) for a, b in pairs))


def clusters_between(values: Array, states: Array, pair: Pair) -> list[int]:
    """The clusters from the first of the pair to the second, by their mean of `values`."""
    if pair[1] == REST:
        raise ValueError('clusters="rest" has no clusters in between. Name pairs of labels.')
    present = ~np.isnan(values)
    means = {
        int(c): values[inside].mean() if (inside := present & (states == c)).any() else np.nan
        for c in np.unique(states[states >= 0])
    }
    first, last = means[pair[0]], means[pair[1]]
    inner = [c for c in means if c not in pair and min(first, last) <= means[c] <= max(first, last)]
    return [pair[0], *sorted(inner, key=lambda c: abs(means[c] - first)), pair[1]]


class ClusterHypotheses:
    """Builds the tests of one fitted clustering."""

    def __init__(self, observed: Observed, noise: NoiseOfX, settings: Any) -> None:
        self._observed, self._noise, self._settings = observed, noise, settings
        self._states, self._whole = observed.states, observed.whole_selection()
        self._pairs = cluster_pairs(settings.clusters, self._states)
        self._features = chosen_inputs(settings.features, observed)
        self._values = residuals(observed.data.X)

    def feature_differences(self) -> list[Hypothesis]:
        hypotheses = []
        for pair in self._pairs:
            for feature in self._features:
                path = list(pair)
                if self._settings.merge_adjacent:
                    path = clusters_between(self._values[:, feature], self._states, pair)
                build = partial(self._build, np.array([feature]), False, path)
                parts = tuple(partial(build, step) for step in pairwise(path))
                label = self._observed.data.columns.labels[feature]
                keys = {"feature": label, "cluster_a": pair[0], "cluster_b": pair[1]}
                hypotheses.append(Hypothesis(keys, partial(build, pair), parts if path[2:] else ()))
        return hypotheses

    def cluster_differences(self) -> list[Hypothesis]:
        n_rows, n_features = len(self._states), len(self._features)
        if self._pairs and self._noise.kind == "sample" and n_features > n_rows - 3:
            raise ValueError(
                f"The sample covariance of {n_features} features cannot be inverted with {n_rows} "
                "rows. Select fewer features, pass sigma or covariance, or test feature by feature."
            )
        return [
            Hypothesis(
                {"cluster_a": pair[0], "cluster_b": pair[1]},
                partial(self._build, self._features, True, list(pair), pair),
            )
            for pair in (self._pairs if n_features else ())
        ]

    def _members(self, cluster: Any, other: Any) -> Array:
        if cluster == REST:
            return (self._states >= 0) & (self._states != other)
        return self._states == cluster

    def _build(
        self, features: Array, as_length: bool, involved: list[Any], pair: Pair
    ) -> tuple[Statistic, Target]:
        first, second = self._members(*pair), self._members(*pair[::-1])
        weights = difference_weights(first, second, features, self._observed.data)
        sums = weighted_sums(self._values[:, features], weights)
        noise = self._noise.among(first | second | np.isin(self._states, involved[1:-1]))
        if as_length:
            statistic = length_statistic(sums, weights, features, noise)
        else:
            statistic = linear_statistic(sums, weights, features, np.ones(1), noise)
        if self._settings.conditioning != "hypothesis":
            return statistic, self._whole
        against_rest = pair[1] == REST
        target = replace(
            self._whole,
            keep=first | second,
            flag=self._whole.flag & against_rest,
            removed=None,
            groups=groups_of(self._states, pair[:1] if against_rest else pair),
        )
        if not as_length or self._settings.features is not None:
            target = replace(target, features=features, only_these_features=False)
        return statistic, target
