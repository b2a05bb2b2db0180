"""DBSCAN along the line: each pair of rows is an edge on one interval, so sort and sweep."""

from typing import Any, Self

import numpy as np
from sklearn.cluster import DBSCAN

from ..base import NearestMemberMixin
from ..data.matrices import check_memory
from ..exceptions import NotExactError
from ..fitting.state import restored_on_error
from ..numerics.bracket import TIE
from ..numerics.intervals import complement
from ..numerics.jit import Array, compiled
from ..numerics.neighbors import Geometry, approach, isolation, within
from ..numerics.partitions import renumber
from ..protocol import Goal, Line, Prototypes, Region, Selection

_BYTES_PER_EDGE = 120


class SIDBSCAN(NearestMemberMixin, DBSCAN):
    """scikit-learn's ``DBSCAN``, with the `selection_interval` protocol.

    It takes the same parameters and finds the same labels. `transform` gives the distance to each
    cluster's nearest core sample. Tests are exact for the Euclidean metric.

    Parameters
    ----------
    eps, min_samples, metric, metric_params, algorithm, leaf_size, p, n_jobs
        As for ``sklearn.cluster.DBSCAN``.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each training row, or -1 for noise.
    core_sample_indices_ : ndarray of shape (n_core_samples,)
        The positions of the core samples. The other attributes are also those of ``DBSCAN``.

    References
    ----------
    Ester, Kriegel, Sander and Xu (1996). A density-based algorithm for discovering clusters in
    large spatial databases with noise. KDD, 226-231.

    Phu, Loc and Duy (2025). Statistical inference for clustering-based anomaly detection.
    arXiv:2504.18633.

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

    def _graph(self, line: Line) -> "NeighborGraph":
        squared = self.metric == "sqeuclidean"
        minkowski = self.metric in ("minkowski", "p") and self.p in (None, 2)
        if self.metric_params or not (squared or minkowski or self.metric in ("euclidean", "l2")):
            raise NotExactError(f"metric={self.metric!r} with these options is not Euclidean")
        limit = self.eps if squared else self.eps**2
        return line.memo(self, lambda: NeighborGraph(line.geometry, limit, self.min_samples))


class NeighborGraph:
    """Every pair whose squared distance ever falls to `limit`, and when."""

    def __init__(self, geometry: Geometry, limit: float, min_samples: int) -> None:
        n, count = len(geometry.group), 64 * len(geometry.group)
        while True:
            ends, spans = np.empty((count, 2), dtype=np.int64), np.empty((count, 2))
            count = _find_edges(geometry, limit * (1 + TIE), ends, spans)
            if count <= len(ends):
                break
            check_memory(
                count * _BYTES_PER_EDGE, "DBSCAN's neighbour graph", "Lower eps, or use fewer rows"
            )
        self.ends, self.spans = ends[:count], spans[:count]
        self._min_neighbors = int(min_samples) - 1
        moving = np.isfinite(self.spans[:, 0])
        lasting = np.bincount(self.ends[~moving].ravel(), minlength=n)
        self.always_core = lasting >= self._min_neighbors
        # Slot 2e + side stands for one end of edge e, or for one end of its span.
        self._incident = np.argsort(self.ends.ravel(), kind="stable")
        self._offsets = np.append(0, np.bincount(self.ends.ravel(), minlength=n).cumsum())
        events = np.flatnonzero(np.repeat(moving, 2))
        self._events = events[np.argsort(self.spans.ravel()[events])]
        self._times = self.spans.ravel()[self._events]

    def partition(self, z: float) -> tuple[float, float, Array]:
        """The longest interval around `z` with the same partition, and that partition."""
        active = (self.spans[:, 0] < z) & (z <= self.spans[:, 1])
        graph = (self.ends.ravel(), self._incident, self._offsets, self._min_neighbors)
        position = int(self._times.searchsorted(z))
        lower, _ = _sweep(*graph, active.copy(), self._events, self._times, position - 1, -1)
        upper, labels = _sweep(*graph, active, self._events, self._times, position, 1)
        return lower, upper, labels


@compiled
def _find_edges(geometry: Geometry, limit: float, ends: Array, spans: Array) -> int:
    """Fill in as many edges as there is room for, and count them all."""
    count = 0
    for i in range(len(geometry.group)):
        for j in range(i):
            closest, when, speed = approach(geometry, i, j)
            if closest <= limit:
                if count < len(ends):
                    ends[count, 0], ends[count, 1] = i, j
                    spans[count, 0], spans[count, 1] = within(closest, when, speed, limit)
                count += 1
    return count


@compiled
def _label(
    ends: Array, incident: Array, offsets: Array, min_neighbors: int, active: Array, degree: Array
) -> tuple[Array, Array]:
    """scikit-learn's labels, and for each row the edge through which it got its label."""
    n = len(degree)
    labels, through = np.full(n, -1, dtype=np.int64), np.full(n, -1, dtype=np.int64)
    queue, label = np.empty(n, dtype=np.int64), 0
    for seed in range(n):
        if labels[seed] >= 0 or degree[seed] < min_neighbors:
            continue
        labels[seed], queue[0], head, tail = label, seed, 0, 1
        while head < tail:
            row = queue[head]
            head += 1
            for slot in incident[offsets[row] : offsets[row + 1]]:
                if active[slot >> 1] and labels[ends[slot ^ 1]] < 0:
                    other = ends[slot ^ 1]
                    labels[other], through[other] = label, slot >> 1
                    if degree[other] >= min_neighbors:
                        queue[tail] = other
                        tail += 1
        label += 1
    return labels, through


@compiled
def _sweep(
    ends: Array, incident: Array, offsets: Array, min_neighbors: int, active: Array,
    events: Array, times: Array, position: int, direction: int,
) -> tuple[float, Array]:  # fmt: skip
    """The first event that changes the partition, and the partition before it."""
    degree = np.zeros(len(offsets) - 1, dtype=np.int64)
    for slot in range(len(ends)):
        degree[ends[slot]] += active[slot >> 1]
    labels, through = _label(ends, incident, offsets, min_neighbors, active, degree)
    partition, stale = renumber(labels), False
    while 0 <= position < len(events):
        edge, time = events[position] >> 1, times[position]
        active[edge] = not active[edge]
        for slot in (2 * edge, 2 * edge + 1):
            row, other = ends[slot], ends[slot ^ 1]
            was_core = degree[row] >= min_neighbors
            degree[row] += 1 if active[edge] else -1
            # Most events change no label, and only the others are worth a new search.
            if was_core != (degree[row] >= min_neighbors):
                stale = True
            elif active[edge]:
                stale |= was_core and not 0 <= labels[other] <= labels[row]
            else:
                stale |= through[row] == edge
        position += direction
        if 0 <= position < len(events) and abs(times[position] - time) <= TIE * (1 + abs(time)):
            continue
        if stale:
            labels, through = _label(ends, incident, offsets, min_neighbors, active, degree)
            if (renumber(labels) != partition).any():
                return time, partition
            stale = False
    return direction * np.inf, partition
