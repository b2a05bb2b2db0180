"""DBSCAN."""

from typing import Any, Self

import numpy as np
from sklearn.cluster import DBSCAN

from ..exceptions import NotExactError
from ..fitting.state import restored_on_error
from ..numerics.intervals import complement
from ..numerics.jit import Array
from ..numerics.neighbors import isolation
from ..protocol import Goal, Line, Region, Selection
from ._neighbor_graph import NeighborGraph
from .prototypes import NearestMemberMixin, Prototypes


class SIDBSCAN(NearestMemberMixin, DBSCAN):
    """scikit-learn's ``DBSCAN``, with the `selection_interval` protocol.

    It takes the same parameters and finds the same labels. `transform` gives the distance to each
    cluster's nearest core sample. Tests are exact for the Euclidean metric.

    Examples
    --------
    >>> import sksi
    >>> X = [[0.0], [0.1], [0.3], [5.0], [5.2], [9.0]]
    >>> sksi.SIDBSCAN(0.5, min_samples=2).fit(X).predict([[5.1], [7.0]]).tolist()
    [1, -1]
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster, as ``DBSCAN`` does."""
        with restored_on_error(self):
            super().fit(X, y, sample_weight=sample_weight)
            self._remember(X, self.core_sample_indices_)
        return self

    def predict(self, X: Any) -> Array:
        """The label of the nearest core sample, or -1 if that is further than ``eps``."""
        return self._nearest(X, self.eps)

    def _metric_params(self) -> dict[str, Any]:
        power = {"p": self.p} if self.metric == "minkowski" and self.p is not None else {}
        return (self.metric_params or {}) | power

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The partition, on the longest interval on which it stays the same."""
        lower, upper, labels = self._graph(line).partition(z)
        return Selection(lower, upper, labels=labels)

    def selection_region(self, line: Line, goal: Goal) -> Region:
        """Leave out every z at which rows that are always core touch what they must not."""
        graph = self._graph(line)
        first, second = graph.ends.T
        core = graph.always_core
        wrong = (core[first] & goal.drop[second]) | (core[second] & goal.drop[first])
        if goal.groups is not None:
            left, right = goal.groups[first], goal.groups[second]
            apart = (left != right) & (goal.closed | ((left >= 0) & (right >= 0)))
            wrong |= core[first] & core[second] & apart
        return Region(complement(graph.spans[wrong]))

    def prototypes(self, line: Line, z: float, labels: Array) -> Prototypes:
        """The core samples."""
        cores = line.memo(
            (self, "cores"), lambda: isolation(line.geometry, self.min_samples - 1, self.eps)
        )
        lower, upper, core = cores.unflagged(z)
        slopes = np.zeros_like(line.X) if line.X_slope is None else line.X_slope
        return Prototypes(lower, upper, line.X[core], slopes[core], labels[core], self.eps)

    def _graph(self, line: Line) -> NeighborGraph:
        squared = self.metric == "sqeuclidean"
        minkowski = self.metric in ("minkowski", "p") and self.p in (None, 2)
        if self.metric_params or not (squared or minkowski or self.metric in ("euclidean", "l2")):
            raise NotExactError(f"metric={self.metric!r} with these options is not Euclidean")
        limit = self.eps if squared else self.eps**2
        return line.memo(self, lambda: NeighborGraph(line.geometry, limit, self.min_samples))
