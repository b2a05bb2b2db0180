"""Distances between rows that move with z, and the nearest neighbours among them."""

import math
from typing import NamedTuple

import numpy as np

from .bracket import TIE, quadratic_roots, tighten
from .jit import Array, compiled, inlined, vectorized

# Rows as points that move with z, in coordinates that make distances cheap.


class Geometry(NamedTuple):
    """Row i sits at (static[i], start[i] + velocity[i]·z), in orthogonal coordinates.

    The slope of a tested line usually has rank one, so nearly everything is static. Rows of one
    `group` share a velocity: their distances never change.
    """

    static: Array
    start: Array
    velocity: Array
    group: Array
    basis: Array

    @classmethod
    def of(cls, X: Array, slope: Array | None) -> "Geometry":
        """Split X + slope·z. X should be centred, to keep rounding small."""
        n, d = X.shape
        if slope is None or not slope.any():
            none = np.empty((n, 0))
            static = np.require(X, requirements=["C", "W"])
            return cls(static, none, none, np.zeros(n, dtype=np.int64), np.empty((0, d)))
        ids: dict[bytes, int] = {}  # Adding zero gives -0.0 the bytes of 0.0.
        group = np.array([ids.setdefault(row.tobytes(), len(ids)) for row in slope + 0.0])
        distinct = slope[np.unique(group, return_index=True)[1]]
        _, singular, directions = np.linalg.svd(distinct, full_matrices=False)
        basis = np.ascontiguousarray(directions[singular > 1e-13 * singular[0]])
        start = X @ basis.T
        static = np.ascontiguousarray(X - start @ basis)
        return cls(static, start, (distinct @ basis.T)[group], group, basis)


@vectorized
def squared_distance(points: Array, i: int, j: int) -> float:
    """The squared distance between two rows of `points`."""
    total = 0.0
    for column in range(points.shape[1]):
        total += (points[i, column] - points[j, column]) ** 2
    return total


@inlined
def approach(geometry: Geometry, i: int, j: int) -> tuple[float, float, float]:
    """(closest, when, speed): two rows' squared distance is closest + speed·(z - when)²."""
    start, velocity, speed, drift = geometry.start, geometry.velocity, 0.0, 0.0
    for axis in range(start.shape[1]):
        relative = velocity[i, axis] - velocity[j, axis]
        speed += relative * relative
        drift += relative * (start[i, axis] - start[j, axis])
    when = -drift / speed if speed > 0.0 else 0.0
    closest = squared_distance(geometry.static, i, j)
    for axis in range(start.shape[1]):
        relative = velocity[i, axis] - velocity[j, axis]
        closest += (start[i, axis] - start[j, axis] + when * relative) ** 2
    return closest, when, speed


@compiled
def within(closest: float, when: float, speed: float, limit: float) -> tuple[float, float]:
    """The interval on which an `approach` stays at or below `limit`, given that it gets there."""
    half_width = math.sqrt((limit - closest) / speed) if speed > 0.0 else np.inf
    return when - half_width, when + half_width


# Items that are flagged on intervals of z: the whole history of a thresholding step.


class Timeline:
    """When each of `n_items` rows or features is flagged.

    `spans` has one row (item, start, stop) per open interval. One item's spans must not overlap.
    """

    def __init__(self, n_items: int, spans: Array) -> None:
        self.n_items = n_items
        self.items = spans[:, 0].astype(np.intp)
        self.starts, self.stops = spans[:, 1].copy(), spans[:, 2].copy()
        times = np.concatenate([self.starts, self.stops, [-np.inf, np.inf]])
        self._order = np.argsort(times)
        self._times = times[self._order]

    @classmethod
    def where_positive(cls, quadratics: Array, or_zero: bool = False) -> "Timeline":
        """Flag each item while its column of `quadratics` is positive."""
        spans = _positive_spans(np.ascontiguousarray(quadratics), or_zero)
        return cls(quadratics.shape[1], spans)

    def unflagged(self, z: float) -> tuple[float, float, Array]:
        """The interval around `z` on which no flag changes, and a mask of the items without."""
        mask = np.ones(self.n_items, dtype=bool)
        mask[self.items[(self.starts < z) & (z <= self.stops)]] = False
        position = self._times.searchsorted(z)
        return float(self._times[position - 1]), float(self._times[position]), mask

    def region(self, unflagged: Array, flagged: Array) -> Array:
        """Where the items of the first mask are all unflagged and those of the second flagged."""
        harm = unflagged[self.items].astype(np.intp) - flagged[self.items]
        changes = np.concatenate([harm, -harm, [0, 0]])[self._order]
        fine = np.count_nonzero(flagged) + np.cumsum(changes)[:-1] == 0
        wide = self._times[:-1] < self._times[1:]
        edges = np.append(self._times[:-1][wide], np.inf)
        padded = np.concatenate([[False], fine[wide], [False]])
        return edges[padded[1:] != padded[:-1]].reshape(-1, 2)


@compiled
def _positive_spans(quadratics: Array, or_zero: bool) -> Array:
    spans = np.empty((2 * quadratics.shape[1], 3))
    count = 0
    for item in range(quadratics.shape[1]):
        constant, linear, quadratic = quadratics[0, item], quadratics[1, item], quadratics[2, item]
        first, second = quadratic_roots(constant, linear, quadratic)
        far_left = quadratic or -linear or constant  # The first term that is not zero decides.
        start, positive = -np.inf, far_left > 0.0 or (or_zero and far_left == 0.0)
        for stop in (first, second, np.inf):
            if positive and start < stop:
                spans[count, 0], spans[count, 1], spans[count, 2] = item, start, stop
                count += 1
            start, positive = stop, not positive
    return spans[:count]


# When moving points are far from their k nearest neighbours. Memory is linear in the points.


def isolation(geometry: Geometry, k: int, radius: float, mean: bool = False) -> Timeline:
    """When each point's k-th, or root mean square, neighbour distance exceeds `radius`."""
    n, limit = len(geometry.group), float(radius) ** 2 * (1 + TIE)
    if k == 0:
        return Timeline(n, np.empty((0, 3)))
    find = _mean_spans if mean else _kth_spans
    return Timeline(n, np.array(find(geometry, int(k), limit)).reshape(-1, 3))


@compiled
def _flag(spans: list[float], row: int, start: float, stop: float) -> None:
    if start >= stop:
        return
    if len(spans) and spans[-3] == row and spans[-1] >= start:
        spans[-1] = stop
    else:
        spans.extend((float(row), start, stop))


@compiled
def _kth_spans(geometry: Geometry, k: int, limit: float) -> list[float]:
    group, n, spans = geometry.group, len(geometry.group), [0.0][:0]
    arrivals, departures = np.empty(n), np.empty(n)
    for row in range(n):
        needed = k
        for other in range(n):
            if group[other] == group[row] and other != row:
                needed -= approach(geometry, row, other)[0] <= limit
                if needed == 0:
                    break
        if needed == 0:
            continue  # Neighbours that move with the row keep it, wherever z is.
        count = 0
        for other in range(n):
            if group[other] != group[row]:
                closest, when, speed = approach(geometry, row, other)
                if closest <= limit:
                    arrivals[count], departures[count] = within(closest, when, speed, limit)
                    count += 1
        arrivals[:count].sort()
        departures[:count].sort()
        # Enough are present between an arrival and the departure that many places earlier.
        since = -np.inf
        for last in range(needed - 1, count):
            if arrivals[last] < departures[last - needed + 1]:
                _flag(spans, row, since, arrivals[last])
                since = departures[last - needed + 1]
        _flag(spans, row, since, np.inf)
    return spans


@compiled
def _insert(values: Array, items: Array, value: float, item: int) -> None:
    """Keep `values` the smallest seen so far, in rising order."""
    position = len(values) - 1
    if value < values[position]:
        while position > 0 and value < values[position - 1]:
            values[position], items[position] = values[position - 1], items[position - 1]
            position -= 1
        values[position], items[position] = value, item


@compiled
def _mean_spans(geometry: Geometry, k: int, limit: float) -> list[float]:
    group, n, spans = geometry.group, len(geometry.group), [0.0][:0]
    budget = k * limit
    nearest, members = np.empty(k), np.zeros(k, dtype=np.int64)
    paths = np.zeros((n + k, 3))
    for row in range(n):
        nearest.fill(np.inf)
        for other in range(n):
            if group[other] == group[row] and other != row:
                _insert(nearest, members, approach(geometry, row, other)[0], other)
        if nearest.sum() <= budget:
            continue
        # The candidates: the nearest that move with the row, and others that can displace them.
        count, useful = 0, min(nearest[-1], budget)
        for distance in nearest:
            if distance <= budget:
                paths[count, 0], paths[count, 1], paths[count, 2] = distance, 0.0, 0.0
                count += 1
        first, last = np.inf, -np.inf
        for other in range(n):
            if group[other] != group[row]:
                closest, when, speed = approach(geometry, row, other)
                if closest <= useful:
                    paths[count, 0], paths[count, 1], paths[count, 2] = closest, when, speed
                    count += 1
                    arrival, departure = within(closest, when, speed, useful)
                    first, last = min(first, arrival), max(last, departure)
        if count < k or first >= last:
            _flag(spans, row, -np.inf, np.inf)
            continue
        z, last = max(first, -1e12), min(last, 1e12)
        _flag(spans, row, -np.inf, z if z > -1e12 else -np.inf)
        while z < last:
            probe = z + 1e-11 * (1 + abs(z))
            too_far, step = _mean_exceeds(paths[:count], probe, budget, nearest, members)
            stop = probe + step if probe + step < last else (last if last < 1e12 else np.inf)
            if too_far:
                _flag(spans, row, z if z > -1e12 else -np.inf, stop)
            z = stop
        _flag(spans, row, z, np.inf)
    return spans


@compiled
def _mean_exceeds(
    paths: Array, z: float, budget: float, nearest: Array, members: Array
) -> tuple[bool, float]:
    """Whether the k smallest squared distances exceed `budget`, and how long that must last."""
    values, slopes = np.empty(len(paths)), np.empty(len(paths))
    nearest.fill(np.inf)
    for i in range(len(paths)):
        closest, offset, speed = paths[i, 0], z - paths[i, 1], paths[i, 2]
        values[i], slopes[i] = closest + speed * offset**2, 2 * speed * offset
        _insert(nearest, members, values[i], i)
    chosen = np.zeros(len(paths), dtype=np.bool_)
    excess, slope, bend = -budget, 0.0, 0.0
    for i in members:
        chosen[i] = True
        excess, slope, bend = excess + values[i], slope + slopes[i], bend + paths[i, 2]
    sign = 1.0 if excess > 0.0 else -1.0
    step = tighten(sign * excess, sign * slope, sign * bend, 0.0, 0.0, np.inf)[1]
    for i in members:
        for j in range(len(paths)):
            if not chosen[j]:
                margin, bend = values[j] - values[i], paths[j, 2] - paths[i, 2]
                step = tighten(margin, slopes[j] - slopes[i], bend, TIE * values[j], 0.0, step)[1]
    return excess > 0.0, step
