"""The compiled loops of k-means along the line: assignment, iterations and seeding."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.bracket import TIE, tighten
from ..numerics.jit import Array, compiled, vectorized
from ..numerics.neighbors import Geometry, squared_distance
from ..numerics.partitions import canonical

# Each row's nearest centre, and how far z can move before that changes.
#
# From one piece of the line to the next, the centres barely move. So each row keeps its `gap`: how
# much further its second-nearest centre was than its nearest, when the centres stood at `anchors`.
# Only rows whose gap may have closed since are looked at again, as in Hamerly's k-means.

#: With more than this share of rows in doubt, it is quicker to look at all and measure anew.
_MOST_IN_DOUBT = 0.3


@compiled
def relabel(
    rows: Array, axes: Array, norms: Array, d: int, rank: int, speed: float, typical: float,
    z: float, centers: Array, labels: Array, sums: Array, sizes: Array, gaps: Array,
    anchors: Array, work: Array, chosen: Array,
) -> tuple[float, float, bool]:  # fmt: skip
    """The offsets of z within which the labels hold, and whether any changed.

    The last row of `anchors` starts with the z at which they were set, and the last piece's width.
    """
    noise, state = 4 * TIE * typical, anchors[-1]
    closed = drift(centers, anchors, d, rank, speed, z) + 1e-5 * math.sqrt(typical)  # And rounding.
    lower, upper, changed, seen, width = -np.inf, np.inf, False, -np.inf, state[1]
    while labels[0] > 0 and width < np.inf:
        limit = closed + 4 * speed * width
        count = _in_doubt(gaps, seen, limit, chosen)
        if count > _MOST_IN_DOUBT * len(labels):
            break
        _score_some(rows, chosen[:count], centers, d, rank, z, work)
        lower, upper, moved = _assign(
            work, chosen[:count], noise, rows, labels, sums, sizes, gaps, lower, upper
        )
        changed, reach = changed or moved, max(upper, -lower)
        if reach <= width:
            state[1] = 2 * reach
            return lower, upper, changed
        seen, width = limit, reach
    for row in range(len(labels)):
        chosen[row] = row
    _score_all(axes, centers, d, rank, z, work)
    lower, upper, moved = _assign(
        work, chosen, noise, rows, labels, sums, sizes, gaps, lower, upper
    )
    _measure(work, axes, norms, d, rank, z, gaps)
    for cluster in range(len(centers)):
        for axis in range(d + rank):
            anchors[cluster, axis] = _position(centers[cluster], axis, d, rank, z)
    state[0], state[1] = z, 2 * max(upper, -lower)
    return lower, upper, changed or moved


@compiled
def _position(point: Array, axis: int, d: int, rank: int, z: float) -> float:
    return point[axis] if axis < d else point[axis] + z * point[axis + rank]


@compiled
def drift(centers: Array, anchors: Array, d: int, rank: int, speed: float, z: float) -> float:
    """How far any gap can have closed: by two centres' motion, and by twice the row's own."""
    first, second = 0.0, 0.0
    for cluster in range(len(centers)):
        square = 0.0
        for axis in range(d + rank):
            square += (_position(centers[cluster], axis, d, rank, z) - anchors[cluster, axis]) ** 2
        first, second = max(first, square), max(second, min(first, square))
    return math.sqrt(first) + math.sqrt(second) + 2 * speed * abs(z - anchors[-1, 0])


@compiled
def _in_doubt(gaps: Array, seen: float, limit: float, chosen: Array) -> int:
    count = 0
    for row in range(len(gaps)):
        chosen[count] = row
        count += (seen < gaps[row]) & (gaps[row] <= limit)
    return count


@vectorized
def _measure(
    work: Array, axes: Array, norms: Array, d: int, rank: int, z: float, gaps: Array
) -> None:
    """Set the gaps from the scores. The slopes and curvatures in `work` are overwritten."""
    n, first, second = len(gaps), work[1, 0], work[2, 0]
    first.fill(np.inf)
    second.fill(np.inf)
    for cluster in range(work.shape[1]):
        values = work[0, cluster]
        for row in range(n):
            second[row] = min(second[row], max(first[row], values[row]))
            first[row] = min(first[row], values[row])
    for axis in range(d, d + rank):
        starts, speeds = axes[axis], axes[axis + rank]
        for row in range(n):
            square = (starts[row] + z * speeds[row]) ** 2
            first[row] += square
            second[row] += square
    for row in range(n):
        near, far = max(first[row] + norms[row], 0.0), max(second[row] + norms[row], 0.0)
        gaps[row] = math.sqrt(far) * (1 - 1e-6) - math.sqrt(near)


@vectorized
def _score_all(axes: Array, centers: Array, d: int, rank: int, z: float, work: Array) -> None:
    """|centre|² - 2·row·centre for every pair: value, slope and curvature at z."""
    n = axes.shape[1]
    for cluster in range(len(centers)):
        center = centers[cluster]
        values, slopes, bends = work[0, cluster], work[1, cluster], work[2, cluster]
        length = 0.0
        for axis in range(d):
            length += center[axis] ** 2
        inner = center[d + 2 * rank :]
        values.fill(length)
        slopes.fill(0.0)
        bends.fill(0.0)
        for row in range(len(inner)):
            values[row] -= 2 * inner[row]
        for axis in range(0 if len(inner) else d):
            weight, coordinate = 2 * center[axis], axes[axis]
            for row in range(n):
                values[row] -= weight * coordinate[row]
        for axis in range(d, d + rank):
            speed = center[axis + rank]
            place, starts, speeds = center[axis] + z * speed, axes[axis], axes[axis + rank]
            for row in range(n):
                position = starts[row] + z * speeds[row]
                values[row] += place * (place - 2 * position)
                slopes[row] += 2 * (speed * (place - position) - place * speeds[row])
                bends[row] += speed * (speed - 2 * speeds[row])


@vectorized
def _score_some(
    rows: Array, chosen: Array, centers: Array, d: int, rank: int, z: float, work: Array
) -> None:
    """The same for the `chosen` rows, in the first places of `work`."""
    has_inner = centers.shape[1] > d + 2 * rank
    for cluster in range(len(centers)):
        length = 0.0
        for axis in range(d):
            length += centers[cluster, axis] ** 2
        for place in range(len(chosen)):
            row, inner, slope, bend = chosen[place], 0.0, 0.0, 0.0
            if has_inner:
                inner = centers[cluster, d + 2 * rank + row]
            else:
                for axis in range(d):
                    inner += centers[cluster, axis] * rows[row, axis]
            value = length - 2 * inner
            for axis in range(d, d + rank):
                speed, own = centers[cluster, axis + rank], rows[row, axis + rank]
                center, position = centers[cluster, axis] + z * speed, rows[row, axis] + z * own
                value += center * (center - 2 * position)
                slope += 2 * (speed * (center - position) - center * own)
                bend += speed * (speed - 2 * own)
            work[0, cluster, place] = value
            work[1, cluster, place], work[2, cluster, place] = slope, bend


@compiled
def _assign(
    work: Array, chosen: Array, noise: float, rows: Array, labels: Array, sums: Array,
    sizes: Array, gaps: Array, lower: float, upper: float,
) -> tuple[float, float, bool]:  # fmt: skip
    """Give the `chosen` rows their nearest centre, and narrow the offsets to where that holds."""
    values, slopes, bends = work[0], work[1], work[2]
    width, changed = max(upper, -lower), False
    for place in range(len(chosen)):
        row = chosen[place]
        best = labels[row] - 1
        # Most rows keep their label by a margin that cannot close within the interval so far.
        safe = best >= 0
        if safe:
            for cluster in range(len(sizes)):
                slope = abs(slopes[cluster, place] - slopes[best, place])
                bend = abs(bends[cluster, place] - bends[best, place])
                margin = values[cluster, place] - values[best, place]
                safe &= (margin > noise + width * (slope + width * bend)) | (cluster == best)
        if safe:
            continue
        old, best = best, 0
        for cluster in range(1, len(sizes)):
            if values[cluster, place] < values[best, place] - noise:
                best = cluster
        for cluster in range(len(sizes)):
            lower, upper = tighten(
                values[cluster, place] - values[best, place],
                slopes[cluster, place] - slopes[best, place],
                bends[cluster, place] - bends[best, place],
                noise, lower, upper,
            )  # fmt: skip
        width = max(upper, -lower)
        if best != old:
            labels[row], gaps[row], changed = best + 1, -1.0, True
            add_row(sums, sizes, best, rows[row], 1.0)
            if old >= 0:
                add_row(sums, sizes, old, rows[row], -1.0)
    return lower, upper, changed


@compiled
def add_row(sums: Array, sizes: Array, cluster: int, row: Array, weight: float) -> None:
    sizes[cluster] += weight
    target = sums[cluster]
    for column in range(len(row)):
        target[column] += weight * row[column]


# scikit-learn's Lloyd iterations along the line.
#
# Every iteration is a level that keeps its centres, its labels and the interval on which they hold.
# When z leaves one level's interval a row or two change sides, and the levels after it are redone
# only for as long as their centres differ from before.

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


# scikit-learn's greedy k-means++, with its random numbers fixed and its rows moving.


def plus_plus(points: Points, first: int, uniforms: Array, z: float) -> tuple[float, float, Array]:
    """The interval on which the same rows are picked as seeds, and those rows."""
    lower, upper, seeds = _plus_plus(*points.geometry[:3], points.gram, first, uniforms, float(z))
    return z + lower, z + upper, seeds


@compiled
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


@compiled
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
