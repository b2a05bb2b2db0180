"""Does one feature's mean differ between two clusters?"""

from functools import partial
from itertools import pairwise

import numpy as np

from ..data import FittedData
from ..event import Event
from ..note import Note
from ..statistic import Statistic
from .base import Hypothesis, MeanHypothesis
from .clusters import ClusterKind
from .differences import Comparison
from .pairs import Pair, clusters_between


class FeatureDifference(ClusterKind):
    name = "feature-difference"

    @staticmethod
    def is_default(data: FittedData) -> bool:
        return data.has_clusters

    def hypotheses(self) -> list[Hypothesis]:
        comparisons = {pair: self._comparison(pair) for pair in self._pairs}
        return [self._one(*item, j) for item in comparisons.items() for j in self._features]

    def _one(self, pair: Pair, comparison: Comparison, feature: int) -> Hypothesis:
        path: tuple[int, ...] = ()
        if self.chosen.merge_adjacent:
            values = self.observed.data.centered[:, feature]
            path = tuple(clusters_between(values, self._states, pair))
        keys, build = self._keys(pair, feature), partial(self._build, feature, path[1:-1])
        if not path[2:]:
            return MeanHypothesis(keys, partial(build, pair), difference=(comparison, feature))
        parts = tuple(partial(build, Pair((a,), (b,))) for a, b in pairwise(path))
        return MeanHypothesis(keys, partial(build, pair), parts)

    def _build(self, feature: int, path: tuple[int, ...], pair: Pair) -> tuple[Statistic, Event]:
        features = np.array([feature])
        return self._contrast(features, pair, path).combination(), self._event(pair, features)

    def notes(self) -> list[Note]:
        text = (
            "Where clusters lie between the two, the p-value merges those of adjacent pairs, "
            "and has no region or interval."
        )
        return super().notes() + [Note(text)] * self.chosen.merge_adjacent
