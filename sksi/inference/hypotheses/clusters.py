"""What the kinds that compare clusters share."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...numerics.jit import Array
from ..data import FittedData
from ..event import Event
from ..noise import NoiseModel, Subject
from ..observed import Observed, groups_of
from ..settings import Settings
from ..statistic import Contrast
from .base import Kind
from .differences import mean_difference
from .lookup import chosen_inputs
from .pairs import REST, Pair, cluster_pairs


class ClusterKind(Kind):
    subject: ClassVar[Subject] = Subject.CLUSTERS
    needs = "a clusterer, followed by nothing but outlier removers"
    if_empty = "There is no pair of clusters to compare."
    settings: ClassVar[tuple[str, ...]] = ("features", "clusters", "merge_adjacent")
    keys: ClassVar[tuple[str, ...]] = ("feature", "cluster_a", "cluster_b")

    def __init__(self, observed: Observed, noise: NoiseModel, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        self._states, self._whole = observed.states, observed.whole_selection()
        self._pairs = cluster_pairs(settings.clusters, self._states)
        self._features = chosen_inputs(settings.features, observed)

    @staticmethod
    def applies(data: FittedData) -> bool:
        return data.has_clusters

    def _keys(self, pair: Pair, feature: int | None = None) -> dict[str, Any]:
        named = {} if feature is None else {"feature": self.observed.data.columns.labels[feature]}
        return named | {"cluster_a": pair[0], "cluster_b": pair[1]}

    def _members(self, cluster: Any, other: Any) -> Array:
        if cluster == REST:
            return (self._states >= 0) & (self._states != other)
        return self._states == cluster

    def _contrast(self, features: Array, pair: Pair, path: tuple[int, ...] = ()) -> Contrast:
        """`path` has the other clusters that a merged test involves."""
        first, second = self._members(*pair), self._members(*pair[::-1])
        rows = first | second | np.isin(self._states, path)
        return mean_difference(first, second, features, self.observed.data, self.noise, rows)

    def _event(self, pair: Pair, features: Array | None) -> Event:
        """`features` are those that define the contrast, if not all the selected ones do."""
        if self.chosen.conditioning != "hypothesis":
            return self._whole
        against_rest = pair[1] == REST
        event = replace(
            self._whole,
            keep=self._members(*pair) | self._members(*pair[::-1]),
            flag=self._whole.flag & against_rest,
            removed=None,
            groups=groups_of(self._states, pair[:1] if against_rest else pair),
        )
        if features is None:
            return event
        return replace(event, features=features, only_these_features=False)
