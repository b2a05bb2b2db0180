"""The compiled loops of agglomerative clustering along the line."""

import math
from typing import Any

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial import KDTree

from ..data.matrices import check_memory
from ..exceptions import StepFailedError
from ..numerics.bracket import TIE, Bracket, squared_norms, tighten
from ..numerics.intervals import WHOLE_LINE, complement
from ..numerics.jit import Array, compiled
from ..numerics.neighbors import Geometry, approach, within
from ..numerics.partitions import canonical
from ..protocol import Goal

# The merges that an agglomerative clustering makes before it stops.

WARD, CENTROID, MEDIAN, AVERAGE, WEIGHTED, SINGLE, COMPLETE = range(7)
_CODES = {
    "ward": WARD,
    "centroid": CENTROID,
    "median": MEDIAN,
    "average": AVERAGE,
    "weighted": WEIGHTED,
    "single": SINGLE,
    "complete": COMPLETE,
}
_SCIPY_METRICS = {"l2": "euclidean", "l1": "cityblock", "manhattan": "cityblock"}


def check_tree_fits(n: int) -> None:
    check_memory(8.0 * n**2, f"Hierarchical clustering of {n} rows", "Use fewer rows, or k-means")


def linkage_matrix(X: Array, linkage: str, metric: Any) -> Array:
    """SciPy's full tree, which is also the one that scikit-learn cuts."""
    check_tree_fits(len(X))
    return hierarchy.linkage(X, linkage, _SCIPY_METRICS.get(metric, metric))


class MergeTree:
    """Rows are nodes 0 to n - 1, and merge t makes node n + t.

    Attributes
    ----------
    children : ndarray of shape (n_merges, 2)
    heights : ndarray
        Each merge's dissimilarity, in squared units. A distance threshold counts as one more
        height, which every pair that is left must exceed.
    rooted : bool
        Whether the linkage averages plain distances, and so is not quadratic in z.
    """

    def __init__(
        self,
        merges: Array,
        linkage: str,
        squared_metric: bool,
        n_clusters: int | None,
        threshold: float | None,
    ) -> None:
        self.n_rows = n = len(merges) + 1
        if n_clusters is None:
            n_merges = int(np.argmax(np.append(merges[:, 2] >= threshold, True)))
            heights = np.append(merges[:n_merges, 2], threshold or 0.0)
        elif n_clusters > n:
            raise StepFailedError(f"Cannot make {n_clusters} clusters of {n} rows.")
        else:
            n_merges = n - n_clusters
            heights = merges[:n_merges, 2].copy()
        self.linkage = _CODES[linkage]
        self.rooted = self.linkage in (AVERAGE, WEIGHTED) and not squared_metric
        self.children = np.ascontiguousarray(merges[:n_merges, :2], dtype=np.int64)
        self.heights = heights if squared_metric else heights**2
        self.labels = canonical(_roots(self.children, n))

    def stays_within(self, groups: Array) -> bool:
        """Whether every merge joins rows of one group."""
        group_of = np.empty(self.n_rows, dtype=np.int64)
        group_of[self.labels] = groups
        return bool((group_of[self.labels] == groups).all())


@compiled
def _roots(children: Array, n: int) -> Array:
    roots = np.arange(n + len(children))
    for merge in range(len(children) - 1, -1, -1):
        for child in children[merge]:
            roots[child] = roots[n + merge]
    return roots[:n]


# The interval on which a tree keeps its merges, however the rows move.
#
# Dissimilarities go through the Lance-Williams update as (value, slope, curvature) at z.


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


# The whole region of a tree whose merges each join rows that move together.
#
# The heights are then constants, and the tree holds wherever no two clusters that exist at the same
# time come closer than the highest merge made during that time. There are O(n²) such pairs.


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


# A cheap proof that a tree cannot give the wanted clusters.
#
# Unless a linkage can merge lower after higher, two rows that are each other's nearest neighbour
# merge with each other before either merges with anything else.


def wrong_pair_interval(X: Array, slope: Array, z: float, goal: Goal) -> tuple[float, float] | None:
    """An interval around z on which two rows that must stay apart are such a pair."""
    assert goal.groups is not None
    moved, groups, rows = X + z * slope, goal.groups, np.arange(len(X))
    distances, neighbors = KDTree(moved).query(moved, k=2)
    nearest = neighbors[:, 1]
    must_merge = (groups >= 0) & (np.bincount(groups + 1)[groups + 1] > 1)
    apart = (groups[nearest] != groups) & (goal.closed | (groups[nearest] >= 0))
    wrong = np.flatnonzero(must_merge & apart & (nearest[nearest] == rows))
    if not len(wrong):
        return None
    first = wrong[distances[wrong, 1].argmin()]
    pair, bracket = (first, nearest[first]), Bracket(z)
    for row, partner in (pair, pair[::-1]):
        squares = squared_norms((X - X[row]).T, (slope - slope[row]).T)
        leads = np.delete(squares - squares[:, [partner]], pair, axis=1)
        if not bracket.positive(leads, 1e-12 * np.median(squares[0])).all():
            return None
    return bracket.lower, bracket.upper
