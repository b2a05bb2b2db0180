"""The compiled loops of k-means along the line: assignment, iterations and seeding."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.bracket import TIE, tighten
from ..numerics.jit import Array, compiled, inlined, vectorized
from ..numerics.neighbors import Geometry, squared_distance
from ..numerics.partitions import canonical

# Each row's nearest centre, and how far z can move before that changes.
#
# From one piece of the line to the next, the centres barely move. So each row keeps its `gap`: at
# least how much further its second-nearest centre was than its nearest, when the centres stood at
# `anchors`. Only rows whose gap may have closed since are looked at again, as in Hamerly's k-means.
# A gap is only a bound, so it is measured in single precision, less all that rounding could add.

#: With more than this share of rows in doubt, it is quicker to measure all the gaps anew.
_MOST_IN_DOUBT = 0.025


@inlined
def relabel(
    rows: Array, axes: Array, norms: Array, d: int, rank: int, speed: float, unit: float,
    typical: float, z: float, centers: Array, labels: Array, sums: Array, sizes: Array,
    gaps: Array, anchors: Array, work: Array, chosen: Array, lower: float, upper: float,
) -> tuple[float, float, bool]:  # fmt: skip
    """Narrow the offsets of z to where the labels hold, and tell whether any changed.

    The last row of `anchors` starts with the z at which they were set.
    """
    rounding = 1e-5 * math.sqrt(abs(typical))
    closed = drift(centers, anchors, d, rank, speed, z) + rounding
    if _count_below(gaps, closed / unit) > _MOST_IN_DOUBT * len(labels):
        _measure(axes, norms, centers, labels, d, rank, unit, z, work, gaps)
        for cluster in range(len(centers)):
            for axis in range(d + rank):
                anchors[cluster, axis] = _position(centers, cluster, axis, d, rank, z)
        anchors[-1, 0], closed = z, rounding
    # The rows nearest to a boundary come first: they make the interval too short for the rest.
    changed, seen, width = False, -np.inf, min(max(upper, -lower), 0.05)
    while True:
        limit = (closed + 4 * speed * width) / unit
        count = _in_doubt(gaps, seen, limit, chosen)
        lower, upper, moved = _assign(
            rows, chosen[:count], centers, d, rank, z, 4 * TIE * typical, labels, sums, sizes,
            gaps, lower, upper,
        )  # fmt: skip
        changed, reach = changed or moved, max(upper, -lower)
        if reach <= width or not speed:
            return lower, upper, changed
        seen, width = limit, min(reach, 4 * width) if limit < 1 else reach


@inlined
def _position(centers: Array, cluster: int, axis: int, d: int, rank: int, z: float) -> float:
    return centers[cluster, axis] + (0.0 if axis < d else z * centers[cluster, axis + rank])


@vectorized
def drift(centers: Array, anchors: Array, d: int, rank: int, speed: float, z: float) -> float:
    """How far any gap can have closed: by two centres' motion, and by twice the row's own."""
    first, second = 0.0, 0.0
    for cluster in range(len(centers)):
        square = 0.0
        for axis in range(d + rank):
            square += (_position(centers, cluster, axis, d, rank, z) - anchors[cluster, axis]) ** 2
        first, second = max(first, square), max(second, min(first, square))
    return math.sqrt(first) + math.sqrt(second) + 2 * speed * abs(z - anchors[-1, 0])


@inlined
def _count_below(gaps: Array, limit: float) -> int:
    count, rounded = 0, np.float32(limit)
    for row in range(len(gaps)):
        count += gaps[row] <= rounded
    return count


@inlined
def _in_doubt(gaps: Array, seen: float, limit: float, chosen: Array) -> int:
    """List the rows whose gap is above `seen` and within `limit`, skipping eight at a time."""
    flags, count = np.zeros((len(gaps) + 7) // 8 * 8, np.bool_), 0
    above, within = np.float32(seen), np.float32(limit)
    for row in range(len(gaps)):
        flags[row] = (above < gaps[row]) & (gaps[row] <= within)
    for block, has_any in enumerate(flags.view(np.uint64)):
        if has_any:
            for row in range(8 * block, 8 * block + 8):
                chosen[count] = row
                count += flags[row]
    return count


@vectorized
def _measure(
    axes: Array, norms: Array, centers: Array, labels: Array, d: int, rank: int, unit: float,
    z: float, work: Array, gaps: Array,
) -> None:  # fmt: skip
    """Set each row's gap, or -1 unless its own centre is surely the nearest."""
    k, n, single, width = len(centers), len(gaps), np.float32, d + 2 * rank
    skipped = d if centers.shape[1] > width else 0  # Inner products stand in for these axes.
    weights, longest = np.zeros((k, len(axes)), single), 1e-20
    # Each centre's row of `work` sums up |centre|² - 2·row·centre.
    for cluster in range(k):
        length = 0.0
        for axis in range(d + rank):
            place = _position(centers, cluster, axis, d, rank, z) / unit
            length += place**2
            if axis >= skipped:
                weights[cluster, axis - skipped] = -2 * place
            if axis >= d:
                weights[cluster, axis + rank - skipped] = -2 * place * z
        longest = max(longest, length)
        for row in range(work.shape[1]):
            work[cluster, row] = length
        for row in range(centers.shape[1] - width):
            work[cluster, row] -= 2 / unit**2 * centers[cluster, width + row]
    for a in range(0, len(axes), 4):  # Four axes at a time, since this waits for memory.
        for cluster in range(k):
            w0, w1 = weights[cluster, a], weights[cluster, a + 1]
            w2, w3 = weights[cluster, a + 2], weights[cluster, a + 3]
            for row in range(work.shape[1]):
                pair = w0 * axes[a, row] + w1 * axes[a + 1, row]
                work[cluster, row] += pair + w2 * axes[a + 2, row] + w3 * axes[a + 3, row]
    own, other = work[k], work[k + 1]
    own.fill(np.inf)
    other.fill(np.inf)
    for cluster in range(k):
        for row in range(n):
            value, mine, least = work[cluster, row], own[row], other[row]
            is_own = labels[row] == np.int32(cluster + 1)
            own[row] = value if is_own else mine
            other[row] = least if is_own | (least < value) else value
    # No sum has more terms than this, or terms that add up to over 4·(size + longest).
    precision = single((len(axes) + 12) * 2.0**-22)
    for row in range(n):
        size = norms[0, row] + single(z * z) * norms[2, row]
        norm, error = size + single(z) * norms[1, row], precision * (size + single(longest))
        gap = np.sqrt(other[row] + norm - error) - np.sqrt(own[row] + norm + error)
        gaps[row] = gap if gap > 0 else single(-1.0)


@vectorized
def _assign(
    rows: Array, chosen: Array, centers: Array, d: int, rank: int, z: float, noise: float,
    labels: Array, sums: Array, sizes: Array, gaps: Array, lower: float, upper: float,
) -> tuple[float, float, bool]:  # fmt: skip
    """Give the `chosen` rows their nearest centre, and narrow the offsets to where that holds."""
    k, has_inner, changed = len(centers), centers.shape[1] > d + 2 * rank, False
    # |centre|² - 2·row·centre: value, slope and curvature at z; and |centre|²'s static part.
    scores = np.zeros((k, 4))
    for cluster in range(k):
        for axis in range(d):
            scores[cluster, 3] += centers[cluster, axis] ** 2
    for row in chosen:
        best = 0
        for cluster in range(k):
            inner, slope, bend = 0.0, 0.0, 0.0
            if has_inner:
                inner = centers[cluster, d + 2 * rank + row]
            else:
                for axis in range(d):
                    inner += centers[cluster, axis] * rows[row, axis]
            value = scores[cluster, 3] - 2 * inner
            for axis in range(d, d + rank):
                speed, own = centers[cluster, axis + rank], rows[row, axis + rank]
                center, position = centers[cluster, axis] + z * speed, rows[row, axis] + z * own
                value += center * (center - 2 * position)
                slope += 2 * (speed * (center - position) - center * own)
                bend += speed * (speed - 2 * own)
            scores[cluster, 0], scores[cluster, 1], scores[cluster, 2] = value, slope, bend
            best = cluster if value < scores[best, 0] - noise else best
        width = max(upper, -lower)
        for cluster in range(k):
            margin = scores[cluster, 0] - scores[best, 0]
            slope, bend = scores[cluster, 1] - scores[best, 1], scores[cluster, 2] - scores[best, 2]
            # Most margins cannot close within the interval so far.
            is_safe = margin > noise + width * (abs(slope) + width * abs(bend))
            if not (is_safe | (cluster == best)):
                lower, upper = tighten(margin, slope, bend, noise, lower, upper)
        if best + 1 != labels[row]:
            add_row(sums, sizes, best, rows, row, 1.0)
            if labels[row]:
                add_row(sums, sizes, labels[row] - 1, rows, row, -1.0)
            labels[row], gaps[row], changed = best + 1, -1.0, True
    return lower, upper, changed


@inlined
def add_row(sums: Array, sizes: Array, cluster: int, rows: Array, row: int, weight: float) -> None:
    sizes[cluster] += weight
    for column in range(rows.shape[1]):
        sums[cluster, column] += weight * rows[row, column]


# scikit-learn's Lloyd iterations along the line.
#
# Every iteration is a level that keeps its centres, its labels, and the interval on which it and
# all before it hold. When z leaves that, a row or two change sides, and the levels from there on
# are redone. Each need only look as far along the line as those before it hold, seldom far.

_GO_ON, _SAME_LABELS, _SMALL_SHIFT = 0, 1, 2


def _aligned(count: int, n: int) -> Array:
    """Rows of at least n zeros in single precision, which start and end on whole cache lines."""
    size = count * (width := (n + 63) // 64 * 64)
    memory = np.zeros(size + 16, dtype=np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:size].reshape(count, width)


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
        self.rows = np.hstack([coordinates, self.gram]) if len(self.gram) else coordinates
        self.rows = np.ascontiguousarray(self.rows)
        self.speed = float(np.sqrt((velocity**2).sum(axis=1).max()))
        fixed, moving = (
            (static**2).sum(axis=1) + (start**2).sum(axis=1),
            velocity - velocity.mean(axis=0),
        )
        norms = np.array([fixed, 2 * (start * velocity).sum(axis=1), (velocity**2).sum(axis=1)])
        #: The sum of squares about the mean, and about the origin, as quadratics in z.
        self.spread = np.array([fixed.sum(), 2 * (start * moving).sum(), (moving**2).sum()])
        self.total = norms.sum(axis=1)
        #: The coordinates and squared norms in single precision, in a `unit` that suits its range.
        self.unit = math.sqrt(fixed.mean() + self.speed**2) or 1.0
        axes = coordinates[:, d if len(self.gram) else 0 :].T
        self.axes = _aligned((len(axes) + 3) // 4 * 4, n)
        self.axes[: len(axes), :n] = axes / self.unit
        self.norms = (norms / self.unit**2).astype(np.float32)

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
            np.zeros((count, n), dtype=np.float32),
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
        self._work = _aligned(n_clusters + 2, n)
        self._chosen = np.empty(n + 1, dtype=np.int32)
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
                points.unit, points.total, self._tolerance, self._max_iter, float(z),
                *self._levels, self._work, self._chosen, self.inertia,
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
    rows: Array, axes: Array, norms: Array, d: int, rank: int, speed: float, unit: float,
    total: Array, tolerance: Array, max_iter: int, z: float, centers: Array, sums: Array,
    sizes: Array, labels: Array, intervals: Array, stops: Array, gaps: Array, anchors: Array,
    work: Array, chosen: Array, inertia: Array,
) -> tuple[int, float, float, bool]:  # fmt: skip
    """The level with the final labels (-1 if more are needed), the interval, and if they moved."""
    lower, upper, level = -np.inf, np.inf, 0
    typical = (total[0] + z * (total[1] + z * total[2])) / len(rows)
    while True:
        if level + 1 >= len(centers):
            return -1, lower, upper, True
        changed = False
        if not intervals[level, 0] < z < intervals[level, 1]:
            now, then, own = centers[level], centers[level + 1], labels[level]
            inherits = level > 0 and (
                drift(now, anchors[level - 1], d, rank, speed, z)
                < 0.7 * drift(now, anchors[level], d, rank, speed, z)
            )
            if inherits:  # The run has taken another path, and the level before is a better start.
                _copy_level(level, sums, sizes, labels, gaps, anchors)
            below, above, changed = relabel(
                rows, axes, norms, d, rank, speed, unit, typical, z, now, own, sums[level],
                sizes[level], gaps[level], anchors[level], work, chosen, lower - z, upper - z,
            )  # fmt: skip
            changed = changed or inherits
            below, above = _average(
                rows, d, rank, z, own, sums[level], sizes[level], now, then, below, above
            )
            intervals[level + 1, 0] = intervals[level + 1, 1] = 0.0
            stops[level] = _SAME_LABELS
            if level == 0 or _differ(own, labels[level - 1]):
                stops[level], below, above = _shift_is_small(
                    now, then, d, rank, z, tolerance, below, above
                )
            intervals[level, 0], intervals[level, 1] = z + below, z + above
        lower, upper = max(lower, intervals[level, 0]), min(upper, intervals[level, 1])
        # Unless the labels repeated, scikit-learn assigns the rows once more after it stops.
        done = level == max_iter or (level > 0 and stops[level - 1] == _SMALL_SHIFT)
        if done or stops[level] == _SAME_LABELS:
            _inertia(centers[level], sums[level], sizes[level], d, rank, total, inertia)
            return level, lower, upper, changed
        level += 1


@inlined
def _copy_level(
    level: int, sums: Array, sizes: Array, labels: Array, gaps: Array, anchors: Array
) -> None:
    _copy(sums.reshape(len(sums), -1), level)
    _copy(anchors.reshape(len(anchors), -1), level)
    _copy(sizes, level)
    _copy(labels, level)
    _copy(gaps, level)


@inlined
def _copy(table: Array, level: int) -> None:
    source, target = table[level - 1], table[level]
    for position in range(len(source)):
        target[position] = source[position]


@inlined
def _differ(first: Array, second: Array) -> bool:
    differ = False
    for row in range(len(first)):
        differ |= first[row] != second[row]
    return differ


@inlined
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


@inlined
def _average(
    rows: Array, d: int, rank: int, z: float, labels: Array, sums: Array, sizes: Array,
    old: Array, new: Array, lower: float, upper: float,
) -> tuple[float, float]:  # fmt: skip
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
            add_row(sums, sizes, labels[far] - 1, rows, far, -1.0)
            add_row(sums, sizes, cluster, rows, far, 1.0)
    for cluster in range(len(sizes)):
        source = cluster if sizes[cluster] > 0 else np.argmax(sizes)
        # scikit-learn copies the largest cluster before it has divided that by its size.
        share = 1.0 if source > cluster else 1 / sizes[source]
        for column in range(sums.shape[1]):
            new[cluster, column] = sums[source, column] * share
    return lower, upper


@inlined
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


@inlined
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


# scikit-learn's greedy k-means++, with its random numbers fixed and its rows moving.


def plus_plus(points: Points, first: int, uniforms: Array, z: float) -> tuple[float, float, Array]:
    """The interval on which the same rows are picked as seeds, and those rows."""
    lower, upper, seeds = _plus_plus(*points.geometry[:3], points.gram, first, uniforms, float(z))
    return z + lower, z + upper, seeds


@inlined
def _distances(
    static: Array, start: Array, velocity: Array, gram: Array, seed: int, z: float, out: Array
) -> None:
    """Each row's squared distance to `seed`: its value, slope and curvature at z."""
    for row in range(len(static)):
        if len(gram):
            value = max(gram[row, row] + gram[seed, seed] - 2 * gram[seed, row], 0.0)
        else:
            value = squared_distance(static, row, seed)
        slope, bend = 0.0, 0.0
        for axis in range(start.shape[1]):
            speed = velocity[row, axis] - velocity[seed, axis]
            offset = start[row, axis] - start[seed, axis] + z * speed
            value, slope, bend = value + offset**2, slope + 2 * offset * speed, bend + speed**2
        out[row, 0], out[row, 1], out[row, 2] = value, slope, bend


@inlined
def _at_least(
    larger: Array, smaller: Array, scale: float, lower: float, upper: float
) -> tuple[float, float]:
    """Keep `larger` at or above `scale` times `smaller`; a negative scale turns that around."""
    sign, factor = (1.0, scale) if scale >= 0 else (-1.0, -scale)
    return tighten(
        sign * (larger[0] - factor * smaller[0]),
        sign * (larger[1] - factor * smaller[1]),
        sign * (larger[2] - factor * smaller[2]),
        TIE * (larger[0] + smaller[0]),
        lower,
        upper,
    )


@compiled
def _plus_plus(
    static: Array, start: Array, velocity: Array, gram: Array, first: int, uniforms: Array, z: float
) -> tuple[float, float, Array]:
    n, (n_more, n_trials) = len(static), uniforms.shape
    seeds = np.full(n_more + 1, first)
    closest, trial, best = np.empty((n, 3)), np.empty((n, 3)), np.empty((n, 3))
    running = np.zeros((n + 1, 3))
    potential, best_potential = np.empty(3), np.empty(3)
    lower, upper = -np.inf, np.inf
    _distances(static, start, velocity, gram, first, z, closest)
    for center in range(n_more):
        for row in range(n):
            for power in range(3):
                running[row + 1, power] = running[row, power] + closest[row, power]
        for attempt in range(n_trials):
            share, pick = uniforms[center, attempt], 0
            while pick < n - 1 and running[pick + 1, 0] < share * running[n, 0]:
                pick += 1
            lower, upper = _at_least(running[pick + 1], running[n], share, lower, upper)
            lower, upper = _at_least(running[pick], running[n], -share, lower, upper)
            _distances(static, start, velocity, gram, pick, z, trial)
            potential.fill(0.0)
            for row in range(n):
                margin = trial[row, 0] - closest[row, 0]
                slope, bend = trial[row, 1] - closest[row, 1], trial[row, 2] - closest[row, 2]
                sign, width = (1.0 if margin >= 0 else -1.0), max(upper, -lower)
                if not abs(margin) > width * (abs(slope) + width * abs(bend)):
                    noise = TIE * running[n, 0] / n
                    lower, upper = tighten(
                        abs(margin), sign * slope, sign * bend, noise, lower, upper
                    )
                for power in range(3):
                    if margin >= 0:
                        trial[row, power] = closest[row, power]
                    potential[power] += trial[row, power]
            better = attempt == 0 or potential[0] < best_potential[0] * (1 - TIE)
            if attempt:
                lower, upper = _at_least(
                    potential, best_potential, -1.0 if better else 1.0, lower, upper
                )
            if better:
                seeds[center + 1] = pick
                best, trial = trial, best
                best_potential, potential = potential, best_potential
        closest, best = best, closest
    return lower, upper, seeds
