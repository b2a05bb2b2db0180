"""The whole region of a tree whose merges each join rows that move together.

The heights are then constants, and the tree holds wherever no two clusters that exist at the same
time come closer than the highest merge made during that time. There are O(n²) such pairs.
"""

import math

import numpy as np

from ..numerics.geometry import Geometry, approach, within
from ..numerics.intervals import WHOLE_LINE, complement
from ..numerics.jit import Array, compiled
from ..numerics.roots import TIE
from ._merge_tree import AVERAGE, COMPLETE, MEDIAN, SINGLE, WARD, WEIGHTED, MergeTree


def rigid_region(tree: MergeTree, geometry: Geometry) -> Array:
    """Every z at which `tree` is the result."""
    if not len(tree.heights) or not geometry.group.any():
        return WHOLE_LINE
    # Single linkage is settled by the rows alone, which all meet the highest merge.
    single = tree.linkage == SINGLE
    children = tree.children[:0] if single else tree.children
    heights = tree.heights.max(keepdims=True) if single else tree.heights
    nodes = _nodes(*geometry[:4], children, tree.linkage, tree.rooted)
    layout = _layout(children, tree.n_rows)
    found = _too_close(*nodes, *layout, children, heights * (1 - TIE), tree.linkage, tree.rooted)
    return complement(found)


@compiled
def _nodes(
    static: Array, start: Array, velocity: Array, group: Array,
    children: Array, linkage: int, rooted: bool,
) -> tuple[Array, Array, Array, Array, Array, Array]:  # fmt: skip
    """Each node's centre, group, size, and the spread that its linkage adds to a distance."""
    n, total = len(static), len(static) + len(children)
    statics, starts = np.empty((total, static.shape[1])), np.empty((total, start.shape[1]))
    velocities, groups = np.empty((total, start.shape[1])), np.empty(total, dtype=np.int64)
    sizes, spreads = np.ones(total, dtype=np.int64), np.zeros(total)
    for node in range(total):
        if node < n:
            left, right, share = node, node, 0.5
        else:
            left, right = children[node - n, 0], children[node - n, 1]
            sizes[node] = sizes[left] + sizes[right]
            share = 0.5 if linkage in (MEDIAN, WEIGHTED) else sizes[left] / sizes[node]
            if linkage in (AVERAGE, WEIGHTED) and not rooted:
                apart = approach(statics, starts, velocities, left, right)[0]
                spreads[node] = share * spreads[left] + (1 - share) * (
                    spreads[right] + share * apart
                )
        groups[node] = group[node] if node < n else groups[left]
        _mix(static if node < n else statics, left, right, share, statics[node])
        _mix(start if node < n else starts, left, right, share, starts[node])
        _mix(velocity if node < n else velocities, left, left, 0.5, velocities[node])
    return statics, starts, velocities, groups, sizes, spreads


@compiled
def _mix(points: Array, left: int, right: int, share: float, out: Array) -> None:
    for axis in range(len(out)):
        out[axis] = points[right, axis] + share * (points[left, axis] - points[right, axis])


@compiled
def _layout(children: Array, n: int) -> tuple[Array, Array, Array]:
    """The rows in an order that keeps each node's together, where each node begins, and depths."""
    total = n + len(children)
    sizes, begins = np.ones(total, dtype=np.int64), np.full(total, -1, dtype=np.int64)
    for merge in range(len(children)):
        sizes[n + merge] = sizes[children[merge, 0]] + sizes[children[merge, 1]]
    order, depths, used = np.empty(n, dtype=np.int64), np.zeros(total, dtype=np.int64), 0
    for node in range(total - 1, -1, -1):
        if begins[node] < 0:
            begins[node] = used
            used += sizes[node]
        if node < n:
            order[begins[node]] = node
        else:
            left, right = children[node - n, 0], children[node - n, 1]
            begins[left], begins[right] = begins[node], begins[node] + sizes[left]
            depths[left] = depths[right] = depths[node] + 1
    return order, begins, depths


@compiled
def _too_close(
    static: Array, start: Array, velocity: Array, group: Array, sizes: Array, spreads: Array,
    order: Array, begins: Array, depths: Array,
    children: Array, heights: Array, linkage: int, rooted: bool,
) -> Array:  # fmt: skip
    """Intervals on which some pair would merge out of turn. Each pair is met when one ends."""
    n = len(order)
    alive, place, n_alive = np.arange(len(group)), np.arange(len(group)), n
    highest = np.zeros(len(heights))  # The highest merge from each step up to now.
    found, count = np.empty((64, 2)), 0
    for step in range(len(heights)):
        for earlier in range(step, -1, -1):
            if highest[earlier] >= heights[step]:
                break
            highest[earlier] = heights[step]
        is_last = step == len(heights) - 1
        for turn in range(n_alive if is_last else 2):
            node = alive[n_alive - 1] if is_last else children[step, turn]
            n_alive -= 1
            alive[place[node]], place[alive[n_alive]] = alive[n_alive], place[node]
            for other in alive[:n_alive]:
                if group[other] == group[node]:
                    continue
                height = limit = highest[max(max(node, other) - n + 1, 0)]
                if linkage == WARD:
                    limit *= 0.5 * (sizes[node] + sizes[other]) / (sizes[node] * sizes[other])
                limit -= spreads[node] + spreads[other]
                closest, when, speed = approach(static, start, velocity, node, other)
                if closest >= limit:
                    continue
                lower, upper = within(closest, when, speed, limit)
                if _covered(found, count, lower, upper):
                    continue
                if (rooted or linkage == COMPLETE) and max(node, other) >= n:
                    # The centres' distance only bounds these linkages from below.
                    rows = order[begins[node] : begins[node] + sizes[node]]
                    others = order[begins[other] : begins[other] + sizes[other]]
                    pair = (rows, others, depths[node] + depths[other], linkage, math.sqrt(height))
                    lower = _crossing(static, start, velocity, depths, *pair, lower, upper)
                    if lower >= upper:
                        continue
                    upper = _crossing(static, start, velocity, depths, *pair, upper, lower)
                found, count = _record(found, count, lower, upper)
        if not is_last:
            alive[n_alive], place[n + step] = n + step, n_alive
            n_alive += 1
    return found[:count]


@compiled
def _covered(found: Array, count: int, lower: float, upper: float) -> bool:
    for i in range(count):  # noqa: SIM110 (numba has no generators)
        if found[i, 0] <= lower and upper <= found[i, 1]:
            return True
    return False


@compiled
def _record(found: Array, count: int, lower: float, upper: float) -> tuple[Array, int]:
    """Add an interval to a list of disjoint ones."""
    result, kept = found if count < len(found) else np.empty((2 * count, 2)), 0
    for i in range(count):
        if found[i, 0] <= upper and lower <= found[i, 1]:
            lower, upper = min(lower, found[i, 0]), max(upper, found[i, 1])
        else:
            result[kept, 0], result[kept, 1] = found[i, 0], found[i, 1]
            kept += 1
    result[kept, 0], result[kept, 1] = lower, upper
    return result, kept + 1


@compiled
def _crossing(
    static: Array, start: Array, velocity: Array, depths: Array, rows: Array, others: Array,
    depth: int, linkage: int, height: float, z: float, limit: float,
) -> float:  # fmt: skip
    """The first point from z toward `limit` where the linkage falls to `height`, or `limit`.

    A mean or maximum of distances is convex in z, so Newton's method never steps past it.
    """
    direction = 1.0 if limit > z else -1.0
    for _ in range(100):
        value, slope = 0.0, 0.0
        for i in rows:
            for j in others:
                closest, when, speed = approach(static, start, velocity, i, j)
                distance = math.sqrt(closest + speed * (z - when) ** 2)
                rate = speed * (z - when) / distance if distance > 0.0 else 0.0
                if linkage != COMPLETE:
                    weight = 1 / (len(rows) * len(others))
                    if linkage == WEIGHTED:
                        weight = 0.5 ** (depths[i] + depths[j] - depth)
                    value, slope = value + weight * distance, slope + weight * rate
                elif distance > value:
                    value, slope = distance, rate
        if value <= height * (1 + 1e-14):
            break
        if slope * direction >= 0.0 or (value - height) / abs(slope) >= abs(limit - z):
            return limit
        z -= (value - height) / slope
    return z
