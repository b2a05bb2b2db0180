"""k-means along the line: its seeding and iterations, replayed (Chen and Witten, 2023)."""

import copy
import math
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.cluster import KMeans
from sklearn.utils import check_random_state

from ..exceptions import NotExactError, StepFailedError
from ..fitting.state import restored_on_error
from ..numerics.bracket import TIE, Bracket, evaluate, tighten
from ..numerics.intervals import EMPTY, complement
from ..numerics.jit import Array, compiled, inlined, vectorized
from ..numerics.neighbors import Geometry, squared_distance
from ..numerics.partitions import canonical, same_partition
from ..protocol import Goal, Line, Prototypes, Region, Selection

#: Finding where two hulls overlap costs about as much as walking this many pieces.
_PIECES_PER_OVERLAP = 3


class SIKMeans(KMeans):
    """scikit-learn's ``KMeans``, with the `selection_interval` protocol.

    It takes the same parameters and finds the same labels. Tests replay its seeding, iterations,
    stopping rule and choice among starts, and are exact unless ``init`` is a function.

    Parameters
    ----------
    n_clusters, init, n_init, max_iter, tol, verbose, random_state, copy_x, algorithm
        As for ``sklearn.cluster.KMeans``.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each training row.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centres. The other attributes are also those of ``KMeans``.

    References
    ----------
    Chen and Witten (2023). Selective inference for k-means clustering. Journal of Machine Learning
    Research 24(152), 1-41.

    Examples
    --------
    >>> import sksi
    >>> X = [[0.0], [0.1], [0.3], [5.0], [5.2], [9.0]]
    >>> sksi.SIKMeans(2, init=[[0], [6]]).fit(X).labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    """

    _ignores_y = True

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster, as ``KMeans`` does."""
        with restored_on_error(self):
            return super().fit(X, y, sample_weight=sample_weight)

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The partition, on the interval where every start takes the same path."""
        bracket, best = self._replay(line).best_run(z)
        return Selection(bracket.lower, bracket.upper, labels=best.labels)

    def selection_region(self, line: Line, goal: Goal) -> Region | None:
        """Leave out every z at which two required clusters overlap.

        However it stops, k-means labels by the nearest centre, so its clusters are convex.
        """
        if goal.groups is None or line.X_slope is None:
            return None
        groups, slope = goal.groups, line.X_slope
        pairs = line.memo((self, "pairs", id(goal)), lambda: moving_pairs(line.geometry, groups))
        if not pairs or self._replay(line).n_pieces < _PIECES_PER_OVERLAP * len(pairs):
            return None
        overlaps = [overlap(line.design.centered, slope, *pair) for pair in pairs]
        return Region(complement(np.concatenate(overlaps)))

    def prototypes(self, line: Line, z: float, labels: Array) -> Prototypes:
        """The centres."""
        bracket, best = self._replay(line).best_run(z)
        centers, slopes = best.centers(line.geometry.basis)
        centers = centers + line.X.mean(axis=0)
        return Prototypes(bracket.lower, bracket.upper, centers, slopes, np.arange(len(centers)))

    def _replay(self, line: Line) -> "_Replay":
        return line.memo(self, lambda: _Replay(self, line))


def n_starts(model: KMeans) -> int:
    """The parameter ``n_init``, with scikit-learn's reading of ``"auto"``."""
    if model.n_init != "auto":
        return int(model.n_init)
    return 10 if isinstance(model.init, str) and model.init == "random" else 1


class _Replay:
    """Every start of one fit, with the random numbers that scikit-learn would draw."""

    def __init__(self, model: SIKMeans, line: Line) -> None:
        (n, d), k, init = line.X.shape, model.n_clusters, model.init
        if callable(init):
            raise NotExactError("its init is a function")
        if n < k or (not isinstance(init, str) and np.shape(init) != (k, d)):
            raise StepFailedError("k-means has too few rows, or centres of the wrong shape")
        self._points, self.n_pieces = Points(line.geometry), 0
        n_init = n_starts(model) if isinstance(init, str) else 1
        self._runs = [LloydRun(self._points, k, model.max_iter, model.tol) for _ in range(n_init)]
        random, uniform = check_random_state(copy.deepcopy(model.random_state)), np.ones(n) / n
        for run in self._runs:
            if not isinstance(init, str):
                run.start_from(self._points.place(np.asarray(init, float) - line.X.mean(axis=0)))
            elif init == "random":
                run.start_from(self._points.rows[random.choice(n, k, replace=False, p=uniform)])
            else:
                first = random.choice(n, p=uniform)
                run.seed_with(first, random.uniform(size=(k - 1, 2 + int(np.log(k)))))

    def best_run(self, z: float) -> tuple[Bracket, "LloydRun"]:
        self.n_pieces += 1
        bracket = Bracket(z)
        for run in self._runs:
            bracket.meet(*run.move_to(bracket.z))
        best = self._runs[0]
        for run in self._runs[1:]:
            if not same_partition(run.labels, best.labels):
                gain = best.inertia - run.inertia
                if bracket.positive(gain[:, None], 1e-12 * best.inertia[0])[0]:
                    best = run
        return bracket, best


# scikit-learn's Lloyd iterations along the line.
#
# Every iteration is a level that keeps its centres, its labels, and the interval on which it and
# all before it hold. When z leaves that, a row or two change sides, and the levels from there on
# are redone. Each need only look as far along the line as those before it hold, seldom far.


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
        self.rows = np.ascontiguousarray(np.hstack([coordinates, self.gram.reshape(n, -1)]))
        self.speed = float(np.sqrt((velocity**2).sum(axis=1).max()))
        fixed = (static**2).sum(axis=1) + (start**2).sum(axis=1)
        moving = velocity - velocity.mean(axis=0)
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
    #: Whether the centres move so little from here that the iterations stop.
    settled: Array
    #: See `_relabel`.
    gaps: Array
    anchors: Array


class LloydRun:
    """One start of k-means. `labels` and `inertia` belong to the last `move_to`."""

    def __init__(self, points: Points, n_clusters: int, max_iter: int, tol: float) -> None:
        self._points, self._max_iter = points, int(max_iter)
        n, width = points.rows.shape
        self._d, self._rank = points.geometry.static.shape[1], points.geometry.start.shape[1]
        self._tolerance = tol * points.spread / (n * self._d)
        self._levels = _Levels(
            centers=np.zeros((16, n_clusters, width)),
            sums=np.zeros((16, n_clusters, width)),
            sizes=np.zeros((16, n_clusters)),
            labels=np.zeros((16, n), dtype=np.int32),
            intervals=np.zeros((16, 2)),
            settled=np.zeros(16, dtype=bool),
            gaps=np.zeros((16, n), dtype=np.float32),
            anchors=np.zeros((16, n_clusters + 1, width + 1)),
        )
        self._work = _aligned(n_clusters + 2, n)
        self._chosen = np.empty(n + 1, dtype=np.int32)
        self._last, self.labels, self.inertia = 0, np.zeros(n, dtype=np.int64), np.zeros(3)
        # For k-means++: its draws, and the interval on which its seeds hold.
        self._draws: tuple[int, Array] | None = None
        self._seeded = (-np.inf, np.inf)

    def start_from(self, centers: Array) -> None:
        if not np.array_equal(centers, self._levels.centers[0]):
            self._levels.centers[0], self._levels.intervals[:] = centers, 0.0

    def seed_with(self, first: int, uniforms: Array) -> None:
        """Start from the rows that k-means++ picks with these random numbers."""
        self._draws, self._seeded = (first, uniforms), (0.0, 0.0)

    def move_to(self, z: float) -> tuple[float, float]:
        """Bring every level up to date, and return the interval on which they all hold."""
        points = self._points
        if self._draws and not self._seeded[0] < z < self._seeded[1]:
            self._seeded, seeds = _plus_plus(points.geometry, points.gram, *self._draws, z)
            self.start_from(points.rows[seeds])
        lower, upper = self._levels.intervals[self._last].tolist()
        if not lower < z < upper:
            while (last := _iterate(
                points.rows, points.axes, points.norms, self._d, self._rank, points.speed,
                points.unit, points.total, self._tolerance, self._max_iter, z, *self._levels,
                self._work, self._chosen, self.inertia,
            )) < 0:  # fmt: skip
                doubled = (np.concatenate([part, np.zeros_like(part)]) for part in self._levels)
                self._levels = _Levels(*doubled)
            self._last, self.labels = last, canonical(self._levels.labels[last])
            lower, upper = self._levels.intervals[last].tolist()
        return max(lower, self._seeded[0]), min(upper, self._seeded[1])

    def centers(self, basis: Array) -> tuple[Array, Array]:
        """The final centres and their slopes, in the coordinates of the centred X."""
        d, rank, centers = self._d, self._rank, self._levels.centers[self._last]
        start, velocity = centers[:, d : d + rank], centers[:, d + rank : d + 2 * rank]
        return centers[:, :d] + start @ basis, velocity @ basis


@compiled
def _iterate(
    rows: Array, axes: Array, norms: Array, d: int, rank: int, speed: float, unit: float,
    total: Array, tolerance: Array, max_iter: int, z: float, centers: Array, sums: Array,
    sizes: Array, labels: Array, intervals: Array, settled: Array, gaps: Array, anchors: Array,
    work: Array, chosen: Array, inertia: Array,
) -> int:  # fmt: skip
    """Redo the levels that do not hold at z. Returns the last, or -1 if more are needed."""
    typical, first = evaluate(total, z)[0] / len(rows), 0
    lower, upper = -np.inf, np.inf
    while intervals[first, 0] < z < intervals[first, 1]:
        lower, upper, first = intervals[first, 0] - z, intervals[first, 1] - z, first + 1
    for level in range(first, len(centers) - 1):
        now, then, own = centers[level], centers[level + 1], labels[level]
        # If the run has taken another path, the level before is a better start.
        distance = _drift(now, anchors[level], d, rank, speed, z)
        if level and _drift(now, anchors[level - 1], d, rank, speed, z) < 0.7 * distance:
            for table in (sums.reshape(len(sums), -1), anchors.reshape(len(sums), -1), sizes):
                _copy(table, level)
            _copy(labels, level)
            _copy(gaps, level)
        summed, counts = sums[level], sizes[level]
        lower, upper = _relabel(
            rows, axes, norms, d, rank, speed, unit, typical, z, now, own, summed, counts,
            gaps[level], anchors[level], work, chosen, lower, upper,
        )  # fmt: skip
        lower, upper = _average(rows, d, rank, z, own, summed, counts, now, then, lower, upper)
        repeats = level > 0 and not (own != labels[level - 1]).sum()
        if not repeats:
            settled[level], lower, upper = _is_small(now, then, d, rank, z, tolerance, lower, upper)
        intervals[level, 0], intervals[level, 1] = z + lower, z + upper
        intervals[level + 1, 0] = intervals[level + 1, 1] = 0.0
        # Unless the labels repeated, scikit-learn assigns the rows once more after it stops.
        if repeats or level == max_iter or (level > 0 and settled[level - 1]):
            _inertia(now, summed, counts, d, rank, total, inertia)
            return level
    return -1


@inlined
def _copy(table: Array, level: int) -> None:
    """Give a level what the one before it has."""
    source, target = table[level - 1], table[level]
    for position in range(len(source)):
        target[position] = source[position]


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
            far = int(np.argmax(distances[:, 0]))
            for other in distances:
                if other[0] >= 0:
                    lower, upper = _at_least(distances[far], other, 1.0, lower, upper)
            distances[far, 0] = -1.0
            _add_row(sums, sizes, labels[far] - 1, rows, far, -1.0)
            _add_row(sums, sizes, cluster, rows, far, 1.0)
    for cluster in range(len(sizes)):
        source = cluster if sizes[cluster] > 0 else np.argmax(sizes)
        # scikit-learn copies the largest cluster before it has divided that by its size.
        share = 1.0 if source > cluster else 1 / sizes[source]
        for column in range(sums.shape[1]):
            new[cluster, column] = sums[source, column] * share
    return lower, upper


@inlined
def _is_small(
    old: Array, new: Array, d: int, rank: int, z: float, limit: Array, lower: float, upper: float
) -> tuple[bool, float, float]:
    """Whether the centres' squared shift is within a `limit`, and the offsets where that holds."""
    (value, slope), bend = evaluate(limit, z), limit[2]
    for cluster in range(len(old)):
        shift = _separation(old[cluster], new[cluster], d, rank, z)
        value, slope, bend = value - shift[0], slope - shift[1], bend - shift[2]
    sign = -1.0 if value < 0 else 1.0
    lower, upper = tighten(sign * value, sign * slope, sign * bend, 0.0, lower, upper)
    return sign > 0, lower, upper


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


# Each row's nearest centre, and how far z can move before that changes.
#
# From one piece of the line to the next, the centres barely move. So each row keeps its `gap`: at
# least how much further its second-nearest centre was than its nearest, when the centres stood at
# `anchors`. Only rows whose gap may have closed since are looked at again, as in Hamerly's k-means.
# A gap is only a bound, so it is measured in single precision, less all that rounding could add.

#: With more than this share of rows in doubt, it is quicker to measure all the gaps anew.
_MOST_IN_DOUBT = 0.025


@inlined
def _relabel(
    rows: Array, axes: Array, norms: Array, d: int, rank: int, speed: float, unit: float,
    typical: float, z: float, centers: Array, labels: Array, sums: Array, sizes: Array,
    gaps: Array, anchors: Array, work: Array, chosen: Array, lower: float, upper: float,
) -> tuple[float, float]:  # fmt: skip
    """Narrow the offsets of z to where the labels hold.

    The last row of `anchors` starts with the z at which they were set.
    """
    rounding = 1e-5 * math.sqrt(abs(typical))
    closed = _drift(centers, anchors, d, rank, speed, z) + rounding
    if (gaps <= np.float32(closed / unit)).sum() > _MOST_IN_DOUBT * len(labels):
        _measure(axes, norms, centers, labels, d, rank, unit, z, work, gaps)
        for cluster in range(len(centers)):
            for axis in range(d + rank):
                anchors[cluster, axis] = _position(centers, cluster, axis, d, rank, z)
        anchors[-1, 0], closed = z, rounding
    # The rows nearest to a boundary come first: they make the interval too short for the rest.
    seen, width = -np.inf, min(max(upper, -lower), 0.05)
    while True:
        limit = (closed + 4 * speed * width) / unit
        count = _in_doubt(gaps, seen, limit, chosen)
        lower, upper = _assign(
            rows, chosen[:count], centers, d, rank, z, 4 * TIE * typical, labels, sums, sizes,
            gaps, lower, upper,
        )  # fmt: skip
        reach = max(upper, -lower)
        if reach <= width or not speed:
            return lower, upper
        seen, width = limit, min(reach, 4 * width) if limit < 1 else reach


@inlined
def _position(centers: Array, cluster: int, axis: int, d: int, rank: int, z: float) -> float:
    return centers[cluster, axis] + (0.0 if axis < d else z * centers[cluster, axis + rank])


@vectorized
def _drift(centers: Array, anchors: Array, d: int, rank: int, speed: float, z: float) -> float:
    """How far any gap can have closed: by two centres' motion, and by twice the row's own."""
    first, second = 0.0, 0.0
    for cluster in range(len(centers)):
        square = 0.0
        for axis in range(d + rank):
            square += (_position(centers, cluster, axis, d, rank, z) - anchors[cluster, axis]) ** 2
        first, second = max(first, square), max(second, min(first, square))
    return math.sqrt(first) + math.sqrt(second) + 2 * speed * abs(z - anchors[-1, 0])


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
) -> tuple[float, float]:  # fmt: skip
    """Give the `chosen` rows their nearest centre, and narrow the offsets to where that holds."""
    k, has_inner = len(centers), centers.shape[1] > d + 2 * rank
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
        for cluster in range(k):
            margin = scores[cluster, 0] - scores[best, 0]
            slope, bend = scores[cluster, 1] - scores[best, 1], scores[cluster, 2] - scores[best, 2]
            if cluster != best:
                lower, upper = tighten(margin, slope, bend, noise, lower, upper)
        if best + 1 != labels[row]:
            _add_row(sums, sizes, best, rows, row, 1.0)
            if labels[row]:
                _add_row(sums, sizes, labels[row] - 1, rows, row, -1.0)
            labels[row], gaps[row] = best + 1, -1.0
    return lower, upper


@inlined
def _add_row(sums: Array, sizes: Array, cluster: int, rows: Array, row: int, weight: float) -> None:
    sizes[cluster] += weight
    for column in range(rows.shape[1]):
        sums[cluster, column] += weight * rows[row, column]


# scikit-learn's greedy k-means++, with its random numbers fixed and its rows moving.


@inlined
def _distances(geometry: Geometry, gram: Array, seed: int, z: float, out: Array) -> None:
    """Each row's squared distance to `seed`: its value, slope and curvature at z."""
    static, start, velocity = geometry[:3]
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
    sign = 1.0 if scale >= 0 else -1.0
    margin, slope = sign * larger[0] - scale * smaller[0], sign * larger[1] - scale * smaller[1]
    bend = sign * larger[2] - scale * smaller[2]
    return tighten(margin, slope, bend, TIE * (larger[0] + smaller[0]), lower, upper)


@compiled
def _plus_plus(
    geometry: Geometry, gram: Array, first: int, uniforms: Array, z: float
) -> tuple[tuple[float, float], Array]:
    """The interval on which the same rows are picked as seeds, and those rows."""
    n, (n_more, n_trials) = len(geometry.group), uniforms.shape
    seeds = np.full(n_more + 1, first)
    closest, trial, best = np.empty((n, 3)), np.empty((n, 3)), np.empty((n, 3))
    running = np.zeros((n + 1, 3))
    potential, best_potential = np.empty(3), np.empty(3)
    lower, upper = -np.inf, np.inf
    _distances(geometry, gram, first, z, closest)
    for center in range(n_more):
        for row in range(n):
            for power in range(3):
                running[row + 1, power] = running[row, power] + closest[row, power]
        for attempt in range(n_trials):
            share = uniforms[center, attempt]
            pick = int(np.searchsorted(running[1:n, 0], share * running[n, 0]))
            lower, upper = _at_least(running[pick + 1], running[n], share, lower, upper)
            lower, upper = _at_least(running[pick], running[n], -share, lower, upper)
            _distances(geometry, gram, pick, z, trial)
            potential.fill(0.0)
            for row in range(n):
                margin = trial[row, 0] - closest[row, 0]
                slope, bend = trial[row, 1] - closest[row, 1], trial[row, 2] - closest[row, 2]
                sign, noise = (1.0 if margin >= 0 else -1.0), TIE * running[n, 0] / n
                lower, upper = tighten(abs(margin), sign * slope, sign * bend, noise, lower, upper)
                for power in range(3):
                    if margin >= 0:
                        trial[row, power] = closest[row, power]
                    potential[power] += trial[row, power]
            better = attempt == 0 or potential[0] < best_potential[0] * (1 - TIE)
            if attempt:
                scale = -1.0 if better else 1.0
                lower, upper = _at_least(potential, best_potential, scale, lower, upper)
            if better:
                seeds[center + 1] = pick
                best, trial = trial, best
                best_potential, potential = potential, best_potential
        closest, best = best, closest
    return (z + lower, z + upper), seeds


# When the convex hulls of two moving sets of rows overlap.

#: How nearly two mixtures must agree, in standard deviations; and a margin far above that, so that
#: what is left out surely overlaps.
_EXACT, _SAFETY = 1e-10, 1e-6


def moving_pairs(geometry: Geometry, groups: Array) -> list[tuple[Array, Array]]:
    """Pairs of row sets, each rigid and within one group, that are large enough to overlap."""
    rigid = []
    for group in np.unique(groups[groups >= 0]):
        rows = np.flatnonzero(groups == group)
        rigid.append(rows[geometry.group[rows] == np.bincount(geometry.group[rows]).argmax()])
    return [
        (first, second)
        for first, second in combinations(rigid, 2)
        if geometry.group[first[0]] != geometry.group[second[0]]
        and len(first) + len(second) > 3 * geometry.static.shape[1]
    ]


def overlap(X: Array, slope: Array, first: Array, second: Array) -> Array:
    """The interval, if any, on which some mixture of `first` equals one of `second`."""
    scale = X.std(axis=0)
    scale[scale == 0] = 1.0
    rows = np.vstack([X[first] - X[first].mean(axis=0), X[first].mean(axis=0) - X[second]]) / scale
    velocity = (slope[first[0]] - slope[second[0]]) / scale
    if not (speed := np.linalg.norm(velocity)):
        return EMPTY
    # The mixtures must agree across the motion. Their distance along it says when they meet.
    along = rows @ velocity / speed
    across = rows @ np.linalg.svd(velocity[None])[2][1:].T
    is_first = np.arange(len(rows)) < len(first)
    A = np.vstack([across.T, is_first, ~is_first])
    # Nudged off zero, so that pivots make progress. The check below allows for it.
    b = np.append(np.random.default_rng(0).uniform(0, _EXACT / 10, len(A) - 2), [1.0, 1.0])
    mixtures = extremes(A, b, along)
    if not np.abs(mixtures @ A.T - b).max() < _EXACT:
        return EMPTY
    last, start = -(mixtures @ along) / speed
    margin = _SAFETY * (last - start) + _SAFETY
    return np.array([[start + margin, last - margin]]) if last - start > 1e-3 else EMPTY


# Linear programs with few equations. SciPy's solver would spend most of its time setting up.

_SMALL = 1e-9


@compiled
def _pivot(tableau: Array, basis: Array, row: int, column: int) -> None:
    chosen = tableau[row]
    chosen /= chosen[column]
    for other in range(len(tableau)):
        target, factor = tableau[other], tableau[other, column]
        if other != row and factor != 0.0:
            for entry in range(len(chosen)):
                target[entry] -= factor * chosen[entry]
    basis[row] = column


@compiled
def _minimize(tableau: Array, basis: Array, costs: int) -> None:
    """Pivot until the reduced costs in row `costs` are not negative, or it has taken too long."""
    m, n = len(basis), tableau.shape[1] - 1
    for _ in range(50 * m):
        column = int(np.argmin(tableau[costs, :n]))
        row, least = -1, np.inf
        for candidate in range(m):
            entry = tableau[candidate, column]
            if entry > _SMALL and tableau[candidate, n] / entry < least:
                row, least = candidate, tableau[candidate, n] / entry
        if row < 0 or tableau[costs, column] > -_SMALL:
            return
        _pivot(tableau, basis, row, column)


def extremes(A: Array, b: Array, c: Array) -> Array:
    """The x ≥ 0 with A @ x = b ≥ 0 that make c @ x least and greatest, as two rows.

    The caller must check the equations: where they have no solution, these are merely the last try.
    """
    (m, n), equations = A.shape, np.column_stack([A, b])
    tableau = np.ascontiguousarray(np.vstack([equations, np.append(c, 0), -equations.sum(axis=0)]))
    basis, solutions = np.full(m, n), np.zeros((2, n + 1))
    _minimize(tableau, basis, m + 1)
    for row in np.flatnonzero(basis == n):  # An equation without a variable must not break later.
        column = int(np.abs(tableau[row, :n]).argmax())
        if abs(tableau[row, column]) > _SMALL:
            _pivot(tableau, basis, int(row), column)
    for x in solutions:
        _minimize(tableau, basis, m)
        x[basis] = np.maximum(tableau[:m, n], 0.0)
        tableau[m] *= -1
    return solutions[:, :n]
