"""scikit-learn's Lloyd iterations along the line.

Every iteration is a level that keeps its centres, its labels and the interval on which they hold.
When z leaves one level's interval a row or two change sides, and the levels after it are redone
only for as long as their centres differ from before.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.geometry import Geometry
from ..numerics.jit import Array, compiled
from ..numerics.partitions import canonical
from ..numerics.roots import TIE, tighten
from ._assignment import add_row, drift, relabel

_GO_ON, _SAME_LABELS, _SMALL_SHIFT = 0, 1, 2


class Points:
    """The rows as [static | start | velocity | inner products], all of which a centre averages.

    With many features, a centre's inner products with the rows are cheaper to average than to
    compute. They are kept only when they take no more room than a few copies of X.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        static, start, velocity = geometry[:3]
        n, d = static.shape
        self.gram = static @ static.T if d >= 24 and n <= 16 * d else np.empty((0, 0))
        coordinates = np.hstack([static, start, velocity])
        self.axes = np.ascontiguousarray(coordinates.T)
        self.rows = np.hstack([coordinates, self.gram]) if len(self.gram) else coordinates
        self.rows = np.ascontiguousarray(self.rows)
        self.norms = (static**2).sum(axis=1)
        self.speed = float(np.sqrt((velocity**2).sum(axis=1).max()))
        moving = velocity - velocity.mean(axis=0)
        fixed = (static**2).sum() + (start**2).sum()
        #: The sum of squares about the mean, and about the origin, as quadratics in z.
        self.spread = np.array([fixed, 2 * (start * moving).sum(), (moving**2).sum()])
        self.total = np.array([fixed, 2 * (start * velocity).sum(), (velocity**2).sum()])

    def place(self, centers: Array) -> Array:
        """Points that stand still, in the layout of `rows`."""
        start = centers @ self.geometry.basis.T
        static = centers - start @ self.geometry.basis
        inner = static @ self.geometry.static[: len(self.gram)].T
        return np.hstack([static, start, np.zeros_like(start), inner])


class _Levels(NamedTuple):
    """What each iteration holds, along the first axis."""

    centers: Array
    sums: Array
    sizes: Array
    #: Labels plus one; zero before the first visit.
    labels: Array
    #: Empty when the level must be redone.
    intervals: Array
    #: Why the iterations stop here, if they do.
    stops: Array
    #: See `relabel`.
    gaps: Array
    anchors: Array

    @classmethod
    def empty(cls, count: int, n_clusters: int, n: int, width: int) -> "_Levels":
        return cls(
            np.zeros((count, n_clusters, width)),
            np.zeros((count, n_clusters, width)),
            np.zeros((count, n_clusters)),
            np.zeros((count, n), dtype=np.int32),
            np.zeros((count, 2)),
            np.zeros(count, dtype=np.int64),
            np.zeros((count, n)),
            np.zeros((count, n_clusters + 1, width + 1)),
        )

    def doubled(self) -> "_Levels":
        return _Levels(*(np.concatenate([part, np.zeros_like(part)]) for part in self))


class LloydRun:
    """One start of k-means. `labels` and `inertia` belong to the last `move_to`."""

    def __init__(self, points: Points, n_clusters: int, max_iter: int, tol: float) -> None:
        self._points, self._max_iter = points, int(max_iter)
        n, width = points.rows.shape
        self._d, self._rank = points.geometry.static.shape[1], points.geometry.start.shape[1]
        self._tolerance = tol * points.spread / (n * self._d)
        self._levels = _Levels.empty(16, n_clusters, n, width)
        self._work, self._chosen = np.empty((3, n_clusters, n)), np.empty(n, dtype=np.int64)
        self._interval, self._last = (0.0, 0.0), 0
        self._labels: Array | None = None
        self.inertia = np.zeros(3)

    def start_from(self, centers: Array) -> None:
        if not np.array_equal(centers, self._levels.centers[0]):
            self._levels.centers[0], self._levels.intervals[0] = centers, 0.0
            self._interval = (0.0, 0.0)

    def move_to(self, z: float) -> tuple[float, float]:
        """Bring every level up to date, and return the interval on which they all hold."""
        points = self._points
        while not self._interval[0] < z < self._interval[1]:
            last, lower, upper, changed = _iterate(
                points.rows, points.axes, points.norms, self._d, self._rank, points.speed,
                points.total, self._tolerance, self._max_iter, float(z), *self._levels,
                self._work, self._chosen, self.inertia,
            )  # fmt: skip
            if changed or last != self._last:
                self._labels = None
            if last >= 0:
                self._interval, self._last = (lower, upper), last
                break
            self._levels = self._levels.doubled()
        return self._interval

    @property
    def labels(self) -> Array:
        if self._labels is None:
            self._labels = canonical(self._levels.labels[self._last])
        return self._labels

    def centers(self, basis: Array) -> tuple[Array, Array]:
        """The final centres and their slopes, in the coordinates of the centred X."""
        d, rank, centers = self._d, self._rank, self._levels.centers[self._last]
        start, velocity = centers[:, d : d + rank], centers[:, d + rank : d + 2 * rank]
        return centers[:, :d] + start @ basis, velocity @ basis


@compiled
def _iterate(
    rows: Array, axes: Array, norms: Array, d: int, rank: int, speed: float, total: Array,
    tolerance: Array, max_iter: int, z: float, centers: Array, sums: Array, sizes: Array,
    labels: Array, intervals: Array, stops: Array, gaps: Array, anchors: Array, work: Array,
    chosen: Array, inertia: Array,
) -> tuple[int, float, float, bool]:  # fmt: skip
    """The level with the final labels (-1 if more are needed), the interval, and if they moved."""
    lower, upper, level = -np.inf, np.inf, 0
    typical = (total[0] + z * (total[1] + z * total[2])) / len(rows)
    while True:
        if level + 1 >= len(centers):
            return -1, lower, upper, True
        changed = False
        if not intervals[level, 0] < z < intervals[level, 1]:
            inherits = level > 0 and (
                drift(centers[level], anchors[level - 1], d, rank, speed, z)
                < 0.7 * drift(centers[level], anchors[level], d, rank, speed, z)
            )
            if inherits:  # The run has taken another path, and the level before is a better start.
                _copy_level(level, sums, sizes, labels, gaps, anchors)
            below, above, changed = relabel(
                rows, axes, norms, d, rank, speed, typical, z, centers[level], labels[level],
                sums[level], sizes[level], gaps[level], anchors[level], work, chosen,
            )  # fmt: skip
            changed = changed or inherits
            below, above, moved = _average(
                rows, d, rank, z, labels[level], sums[level], sizes[level],
                centers[level], centers[level + 1], below, above,
            )  # fmt: skip
            if moved or changed:
                intervals[level + 1, 0] = intervals[level + 1, 1] = 0.0
            stops[level] = _SAME_LABELS
            if level == 0 or _differ(labels[level], labels[level - 1]):
                stops[level], below, above = _shift_is_small(
                    centers[level], centers[level + 1], d, rank, z, tolerance, below, above
                )
            intervals[level, 0], intervals[level, 1] = z + below, z + above
        lower, upper = max(lower, intervals[level, 0]), min(upper, intervals[level, 1])
        # Unless the labels repeated, scikit-learn assigns the rows once more after it stops.
        done = level == max_iter or (level > 0 and stops[level - 1] == _SMALL_SHIFT)
        if done or stops[level] == _SAME_LABELS:
            _inertia(centers[level], sums[level], sizes[level], d, rank, total, inertia)
            return level, lower, upper, changed
        level += 1


@compiled
def _copy_level(
    level: int, sums: Array, sizes: Array, labels: Array, gaps: Array, anchors: Array
) -> None:
    _copy(sums[level - 1].ravel(), sums[level].ravel())
    _copy(anchors[level - 1].ravel(), anchors[level].ravel())
    _copy(sizes[level - 1], sizes[level])
    _copy(labels[level - 1], labels[level])
    _copy(gaps[level - 1], gaps[level])


@compiled
def _copy(source: Array, target: Array) -> None:
    for position in range(len(source)):
        target[position] = source[position]


@compiled
def _differ(first: Array, second: Array) -> bool:
    for row in range(len(first)):  # noqa: SIM110 (numba has no generators)
        if first[row] != second[row]:
            return True
    return False


@compiled
def _separation(
    first: Array, second: Array, d: int, rank: int, z: float
) -> tuple[float, float, float]:
    """Two points' squared distance: value, slope and curvature at z."""
    value, slope, bend = 0.0, 0.0, 0.0
    for axis in range(d):
        value += (first[axis] - second[axis]) ** 2
    for axis in range(d, d + rank):
        speed = first[axis + rank] - second[axis + rank]
        offset = first[axis] - second[axis] + z * speed
        value, slope, bend = value + offset**2, slope + 2 * offset * speed, bend + speed**2
    return value, slope, bend


@compiled
def _average(
    rows: Array, d: int, rank: int, z: float, labels: Array, sums: Array, sizes: Array,
    old: Array, new: Array, lower: float, upper: float,
) -> tuple[float, float, bool]:  # fmt: skip
    """Write the next centres. An emptied cluster takes the row furthest from its own centre."""
    if sizes.min() == 0:
        sums, sizes = sums.copy(), sizes.copy()
        distances = np.empty((len(rows), 3))
        for row in range(len(rows)):
            found = _separation(rows[row], old[labels[row] - 1], d, rank, z)
            distances[row, 0], distances[row, 1], distances[row, 2] = found
        negligible = 1e-24 * (old[:, : d + rank] ** 2).sum()
        empty = [cluster for cluster in range(len(sizes)) if sizes[cluster] == 0]
        for cluster in empty if distances[:, 0].max() > negligible else empty[:0]:
            far = np.argmax(distances[:, 0])
            value, slope, bend = distances[far, 0], distances[far, 1], distances[far, 2]
            for row in range(len(rows)):
                if distances[row, 0] >= 0:
                    lower, upper = tighten(
                        value - distances[row, 0], slope - distances[row, 1],
                        bend - distances[row, 2], TIE * value, lower, upper,
                    )  # fmt: skip
            distances[far, 0] = -1.0
            add_row(sums, sizes, labels[far] - 1, rows[far], -1.0)
            add_row(sums, sizes, cluster, rows[far], 1.0)
    moved = False
    for cluster in range(len(sizes)):
        source = cluster if sizes[cluster] > 0 else np.argmax(sizes)
        # scikit-learn copies the largest cluster before it has divided that by its size.
        share = 1.0 if source > cluster else 1 / sizes[source]
        for column in range(sums.shape[1]):
            mean = sums[source, column] * share
            moved |= mean != new[cluster, column]
            new[cluster, column] = mean
    return lower, upper, moved


@compiled
def _shift_is_small(
    old: Array, new: Array, d: int, rank: int, z: float, tolerance: Array,
    lower: float, upper: float,
) -> tuple[int, float, float]:  # fmt: skip
    value = -(tolerance[0] + z * (tolerance[1] + z * tolerance[2]))
    slope, bend = -(tolerance[1] + 2 * z * tolerance[2]), -tolerance[2]
    for cluster in range(len(old)):
        shift = _separation(old[cluster], new[cluster], d, rank, z)
        value, slope, bend = value + shift[0], slope + shift[1], bend + shift[2]
    sign = 1.0 if value > 0 else -1.0
    lower, upper = tighten(sign * value, sign * slope, sign * bend, 0.0, lower, upper)
    return (_GO_ON if value > 0 else _SMALL_SHIFT), lower, upper


@compiled
def _inertia(
    centers: Array, sums: Array, sizes: Array, d: int, rank: int, total: Array, out: Array
) -> None:
    for power in range(3):
        out[power] = total[power]
    for cluster in range(len(centers)):
        center, summed, size = centers[cluster], sums[cluster], sizes[cluster]
        for axis in range(d + rank):
            out[0] += center[axis] * (size * center[axis] - 2 * summed[axis])
        for axis in range(d, d + rank):
            speed, speeds = center[axis + rank], summed[axis + rank]
            out[1] += 2 * (speed * (size * center[axis] - summed[axis]) - center[axis] * speeds)
            out[2] += speed * (size * speed - 2 * speeds)
