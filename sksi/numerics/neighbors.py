"""When moving points are far from their k nearest neighbours. Memory is linear in the points."""

import numpy as np

from .geometry import Geometry, approach, within
from .jit import Array, compiled
from .roots import TIE, tighten
from .timeline import Timeline


def isolation(geometry: Geometry, k: int, radius: float, mean: bool = False) -> Timeline:
    """When each point's k-th, or root mean square, neighbour distance exceeds `radius`."""
    n, limit = len(geometry.group), float(radius) ** 2 * (1 + TIE)
    if k == 0:
        return Timeline(n, np.empty((0, 3)))
    find = _mean_spans if mean else _kth_spans
    return Timeline(n, np.array(find(*geometry[:4], int(k), limit)).reshape(-1, 3))


@compiled
def _flag(spans: list[float], row: int, start: float, stop: float) -> None:
    if start >= stop:
        return
    if len(spans) and spans[-3] == row and spans[-1] >= start:
        spans[-1] = stop
    else:
        for value in (float(row), start, stop):
            spans.append(value)


@compiled
def _kth_spans(
    static: Array, start: Array, velocity: Array, group: Array, k: int, limit: float
) -> list[float]:
    n = len(group)
    spans = [0.0][:0]
    arrivals, departures = np.empty(n), np.empty(n)
    for row in range(n):
        needed = k
        for other in range(n):
            if group[other] == group[row] and other != row:
                needed -= approach(static, start, velocity, row, other)[0] <= limit
                if needed == 0:
                    break
        if needed == 0:
            continue  # Neighbours that move with the row keep it, wherever z is.
        count = 0
        for other in range(n):
            if group[other] != group[row]:
                closest, when, speed = approach(static, start, velocity, row, other)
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
def _mean_spans(
    static: Array, start: Array, velocity: Array, group: Array, k: int, limit: float
) -> list[float]:
    n = len(group)
    spans = [0.0][:0]
    budget = k * limit
    nearest, members = np.empty(k), np.zeros(k, dtype=np.int64)
    paths = np.zeros((n + k, 3))
    for row in range(n):
        nearest.fill(np.inf)
        for other in range(n):
            if group[other] == group[row] and other != row:
                _insert(nearest, members, approach(static, start, velocity, row, other)[0], other)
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
                closest, when, speed = approach(static, start, velocity, row, other)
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
