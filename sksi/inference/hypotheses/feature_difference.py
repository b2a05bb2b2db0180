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
from .pairs import Pair, clusters_between


class FeatureDifference(ClusterKind):
    name = "feature-difference"

    @staticmethod
    def is_default(data: FittedData) -> bool:
        return data.has_clusters

    def hypotheses(self) -> list[Hypothesis]:
        return [self._one(pair, feature) for pair in self._pairs for feature in self._features]

    def _one(self, pair: Pair, feature: int) -> Hypothesis:
        path: tuple[int, ...] = ()
        if self.chosen.merge_adjacent:
            values = self.observed.data.centered[:, feature]
            path = tuple(clusters_between(values, self._states, pair))
        build = partial(self._build, feature, path[1:-1])
        parts = tuple(partial(build, step) for step in pairwise(path)) if path[2:] else ()
        return MeanHypothesis(self._keys(pair, feature), partial(build, pair), parts)

    def _build(self, feature: int, path: tuple[int, ...], pair: Pair) -> tuple[Statistic, Event]:
        features = np.array([feature])
        return self._contrast(features, pair, path).combination(), self._event(pair, features)

    def notes(self) -> list[Note]:
        text = (
            "Where clusters lie between the two, the p-value merges those of adjacent pairs, "
            "and has no region or interval."
        )
        return [Note(text)] if self.chosen.merge_adjacent else []
