"""The interval on which a tree keeps its merges, however the rows move.

Dissimilarities go through the Lance-Williams update as (value, slope, curvature) at z.
"""

import math

import numpy as np

from ..data.limits import check_memory
from ..numerics.geometry import Geometry, approach
from ..numerics.jit import Array, compiled
from ..numerics.roots import TIE, tighten
from ._merge_tree import AVERAGE, CENTROID, COMPLETE, MEDIAN, SINGLE, WARD, MergeTree


def merge_order_interval(tree: MergeTree, geometry: Geometry, z: float) -> tuple[float, float]:
    """How far z can move while every comparison behind `tree` keeps its answer."""
    n = tree.n_rows
    check_memory(24.0 * n**2, f"Replaying a tree of {n} rows", "Use fewer rows, or k-means")
    table = np.empty((n, n, 3))
    ranking = np.argsort(tree.heights, kind="stable")
    threshold = math.sqrt(tree.heights[-1]) if tree.rooted else tree.heights[-1]

    def offsets(at: float) -> tuple[float, float]:
        _fill(*geometry[:3], float(at), tree.rooted, table)
        return _compare(table, tree.children, ranking, threshold, tree.linkage, tree.rooted)

    steps = offsets(z)
    edges = [z + steps[0], z + steps[1]]
    # A mean of plain distances is only bounded by parabolas. Stepping by those bounds converges
    # on the true edge like Newton's method, and never passes it.
    for side in range(2 if tree.rooted else 0):
        step = steps[side]
        for _ in range(200):
            if not 1e-13 * (1 + abs(edges[side])) < abs(step) < math.inf:
                break
            step = offsets(edges[side])[side]
            edges[side] += step
    return edges[0], edges[1]


@compiled
def _fill(
    static: Array, start: Array, velocity: Array, z: float, rooted: bool, table: Array
) -> None:
    """Rows' squared distances; or their distances, with a curvature that bounds them above."""
    for i in range(len(static)):
        for j in range(i):
            closest, when, bend = approach(static, start, velocity, i, j)
            value, slope = closest + bend * (z - when) ** 2, 2 * bend * (z - when)
            if rooted:
                value = math.sqrt(value)
                slope, bend = slope / max(2 * value, 1e-100), bend / max(2 * value, 1e-100)
            for power, term in enumerate((value, slope, bend)):
                table[i, j, power] = table[j, i, power] = term


@compiled
def _exceeds(
    larger: Array, smaller: Array, rooted: bool, lower: float, upper: float
) -> tuple[float, float]:
    # A convex function lies above its tangent, so its curvature may be left out.
    bend = (0.0 if rooted else larger[2]) - smaller[2]
    margin, slope, width = larger[0] - smaller[0], larger[1] - smaller[1], max(upper, -lower)
    noise = TIE * (abs(larger[0]) + abs(smaller[0]))
    tied = margin <= noise and abs(slope) <= noise and abs(larger[2] - smaller[2]) <= noise
    if tied or margin > width * (abs(slope) + width * abs(bend)):
        return lower, upper
    return tighten(margin, slope, bend, noise, lower, upper)


@compiled
def _compare(
    table: Array, children: Array, ranking: Array, threshold: float, linkage: int, rooted: bool
) -> tuple[float, float]:
    """Keep the heights in their `ranking`, and each pair above the highest of its lifetime."""
    n, n_steps = len(table), len(ranking)
    slot = np.arange(n + len(children))
    sizes, born, alive = np.ones(n), np.zeros(n, dtype=np.int64), np.ones(n, dtype=np.bool_)
    heights, highest = np.zeros((n_steps, 3)), np.zeros(n_steps, dtype=np.int64)
    ranks = np.empty(n_steps, dtype=np.int64)
    for rank in range(n_steps):
        ranks[ranking[rank]] = rank
    lower, upper = -np.inf, np.inf
    for step in range(n_steps):
        a = b = -1
        heights[step, 0] = threshold
        if step < len(children):
            a, b = slot[children[step, 0]], slot[children[step, 1]]
            for power in range(3):
                heights[step, power] = table[a, b, power]
        for earlier in range(step + 1):
            if earlier == step or ranks[step] > ranks[highest[earlier]]:
                highest[earlier] = step
        for i in range(n):
            if alive[i] and (i in (a, b) or step == n_steps - 1):
                alive[i] = False
                for j in range(n):
                    if alive[j] and not (i in (a, b) and j in (a, b)):
                        height = heights[highest[max(born[i], born[j])]]
                        lower, upper = _exceeds(table[i, j], height, rooted, lower, upper)
        if step < n_steps - 1:
            lower, upper = _merge(table, a, b, sizes, alive, linkage, lower, upper)
            slot[n + step], born[a], alive[a] = a, step + 1, True
    for rank in range(1, n_steps):
        larger, smaller = heights[ranking[rank]], heights[ranking[rank - 1]]
        lower, upper = _exceeds(larger, smaller, rooted, lower, upper)
    return lower, upper


@compiled
def _merge(
    table: Array, a: int, b: int, sizes: Array, alive: Array, linkage: int,
    lower: float, upper: float,
) -> tuple[float, float]:  # fmt: skip
    """Put the union of clusters a and b in a's place."""
    both = sizes[a] + sizes[b]
    for other in range(len(table)):
        if not alive[other]:
            continue
        first, second, between = 0.5, 0.5, 0.0
        if linkage in (SINGLE, COMPLETE):
            near, far = (a, b) if table[a, other, 0] <= table[b, other, 0] else (b, a)
            lower, upper = _exceeds(table[far, other], table[near, other], False, lower, upper)
            first = 1.0 if (near == a) == (linkage == SINGLE) else 0.0
            second = 1 - first
        elif linkage == WARD:
            between = -sizes[other] / (both + sizes[other])
            first = sizes[a] / (both + sizes[other]) - between
            second = sizes[b] / (both + sizes[other]) - between
        elif linkage in (AVERAGE, CENTROID):
            first, second = sizes[a] / both, sizes[b] / both
        if linkage in (CENTROID, MEDIAN):
            between = -first * second
        for power in range(3):
            table[a, other, power] = table[other, a, power] = (
                first * table[a, other, power]
                + second * table[b, other, power]
                + between * table[a, b, power]
            )
    sizes[a] = both
    return lower, upper
