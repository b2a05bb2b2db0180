"""Agglomerative clustering along the line (Gao, Bien and Witten, 2022)."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial import KDTree
from sklearn.cluster import AgglomerativeClustering
from sklearn.utils.validation import validate_data

from .._compat import StrOptions
from ..base import NearestMemberMixin
from ..data import tables
from ..data.matrices import check_memory
from ..exceptions import NotExactError, StepFailedError
from ..fitting.state import restored_on_error
from ..numerics.bracket import TIE, Bracket, squared_norms, tighten
from ..numerics.intervals import EMPTY, WHOLE_LINE, complement, locate
from ..numerics.jit import Array, compiled, inlined
from ..numerics.neighbors import Geometry, approach, within
from ..numerics.partitions import canonical
from ..protocol import Goal, Line, Prototypes, Region, Selection

_STOCK_LINKAGES = {"ward", "complete", "average", "single"}


class SIAgglomerativeClustering(NearestMemberMixin, AgglomerativeClustering):
    """scikit-learn's ``AgglomerativeClustering``, with the `selection_interval` protocol.

    It takes the same parameters and finds the same labels, and adds SciPy's linkages
    ``"centroid"``, ``"median"`` and ``"weighted"``. The first two can merge lower after higher:
    they stop at the first merge that reaches ``distance_threshold``.

    `transform` gives the distance to each cluster's nearest member. Tests are exact for the
    metrics ``"euclidean"`` and ``"sqeuclidean"``, without ``connectivity``.

    Parameters
    ----------
    linkage : str, default="ward"
        ``"ward"``, ``"complete"``, ``"average"``, ``"single"``, or one of those three of SciPy's.
    n_clusters, distance_threshold, metric, connectivity
        As for ``sklearn.cluster.AgglomerativeClustering``, and so are the other parameters.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each training row.
    children_ : ndarray of shape (n_samples - 1, 2)
        The merges. The other attributes are also those of ``AgglomerativeClustering``.

    References
    ----------
    Gao, Bien and Witten (2022). Selective inference for hierarchical clustering. Journal of the
    American Statistical Association. https://doi.org/10.1080/01621459.2022.2116331

    Examples
    --------
    >>> import sksi
    >>> X = [[0.0], [0.1], [0.3], [5.0], [5.2], [9.0]]
    >>> model = sksi.SIAgglomerativeClustering(2, linkage="centroid").fit(X)
    >>> bool(model.predict([[6.0]])[0] == model.labels_[-1])
    True
    """

    _parameter_constraints: ClassVar = {
        **AgglomerativeClustering._parameter_constraints,
        "linkage": [StrOptions(_STOCK_LINKAGES | {"centroid", "median", "weighted"})],
    }

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster, as ``AgglomerativeClustering`` does."""
        with restored_on_error(self):
            self._validate_params()
            X = tables.indexable(X)
            if self.connectivity is None and self.linkage != "single" and np.ndim(X) == 2:
                check_tree_fits(tables.n_rows(X))
            if self.linkage in _STOCK_LINKAGES:
                super().fit(X, y)
            else:
                self._fit_with_scipy(validate_data(self, X, ensure_min_samples=2))
            self._remember(X, np.arange(len(self.labels_)))
        return self

    def _fit_with_scipy(self, X: Array) -> None:
        if (self.n_clusters is None) == (self.distance_threshold is None):
            raise ValueError("Set exactly one of n_clusters and distance_threshold.")
        if self.connectivity is not None or self.metric == "precomputed":
            raise ValueError(f"linkage={self.linkage!r} takes no connectivity or distance matrix.")
        if self.linkage != "weighted" and self.metric not in ("euclidean", "l2"):
            raise ValueError(f"linkage={self.linkage!r} needs metric='euclidean'.")
        tree = MergeTree(X, self)
        self.labels_, merges = tree.labels, tree.merges
        self.children_, self.n_clusters_ = merges[:, :2].astype(int), int(self.labels_.max()) + 1
        self.n_leaves_, self.n_connected_components_ = len(X), 1
        if self.compute_distances or self.distance_threshold is not None:
            self.distances_ = merges[:, 2]

    def predict(self, X: Any) -> Array:
        """The label of the nearest training row."""
        return self._nearest(X, np.inf)

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The partition, on the interval where the same clusters merge in the same order."""
        tree, geometry = self._tree(line, z), line.geometry
        if move_as_bodies(tree.labels, geometry):
            lower, upper, inside = locate(rigid_region(tree, geometry), z)
            if not inside:  # A tie, which the tree resolved by rounding.
                lower = upper = z
        else:
            lower, upper = merge_order_interval(tree, geometry, z)
        return Selection(lower, upper, labels=tree.labels)

    def selection_region(self, line: Line, goal: Goal) -> Region | None:
        """Every z at which the goal's clusters come out, if each of them moves as one body.

        They come out exactly when no merge joins one of them to anything else. The merges are
        then those of the bodies on their own, whose heights do not depend on z (Gao et al.).
        """
        geometry = line.geometry
        if goal.groups is None or not goal.closed or not move_as_bodies(goal.groups + 1, geometry):
            return None
        tree = self._tree(line, 0.0)
        if not move_as_bodies(tree.labels, geometry):
            # The rows or columns are not the observed ones. Set the bodies far apart instead.
            gap = 4 * len(line.rows) * np.linalg.norm(np.ptp(line.X, axis=0))
            gap += 4 * max(self.distance_threshold or 0.0, 1.0 if gap == 0 else 0.0)
            tree = MergeTree(np.column_stack([line.X, gap * geometry.group]), self)
            if not move_as_bodies(tree.labels, geometry):
                return Region(EMPTY)
        return Region(rigid_region(tree, geometry), tree.labels)

    def rules_out(self, line: Line, z: float, goal: Goal) -> tuple[float, float] | None:
        """Where clusters that do not move as bodies pass through each other, pieces are tiny."""
        if goal.groups is None or self.linkage in ("centroid", "median") or len(line.rows) < 3:
            return None
        self._require_euclidean()
        return wrong_pair_interval(*line.memo("centered", line.centered), z, goal)

    def prototypes(self, line: Line, z: float, labels: Array) -> Prototypes:
        """The training rows."""
        slopes = np.zeros_like(line.X) if line.X_slope is None else line.X_slope
        return Prototypes(-np.inf, np.inf, line.X, slopes, labels)

    def _require_euclidean(self) -> None:
        if self.connectivity is not None:
            raise NotExactError("it has a connectivity")
        if self.metric not in ("euclidean", "l2", "sqeuclidean"):
            raise NotExactError(f"metric={self.metric!r} is not Euclidean")

    def _tree(self, line: Line, z: float) -> "MergeTree":
        self._require_euclidean()
        if len(line.rows) < 2:
            raise StepFailedError("Clustering needs two rows.")
        if z == 0 or line.X_slope is None:
            return line.design.memo(self, lambda: MergeTree(line.X, self))
        return MergeTree(line.at(z)[0], self)


# The merges that an agglomerative clustering makes before it stops.

WARD, CENTROID, MEDIAN, AVERAGE, WEIGHTED, SINGLE, COMPLETE = range(7)
_LINKAGES = ("ward", "centroid", "median", "average", "weighted", "single", "complete")
_SCIPY_METRICS = {"l2": "euclidean", "l1": "cityblock", "manhattan": "cityblock"}


def check_tree_fits(n: int) -> None:
    check_memory(8.0 * n**2, f"Hierarchical clustering of {n} rows", "Use fewer rows, or k-means")


class MergeTree:
    """Rows are nodes 0 to n - 1, and merge t makes node n + t.

    Attributes
    ----------
    merges : ndarray
        SciPy's full tree, which is also the one that scikit-learn cuts.
    children : ndarray of shape (n_merges, 2)
    heights : ndarray
        Each merge's dissimilarity, in squared units. A distance threshold counts as one more
        height, which every pair that is left must exceed.
    rooted : bool
        Whether the linkage averages plain distances, and so is not quadratic in z.
    """

    def __init__(self, X: Array, model: AgglomerativeClustering) -> None:
        check_tree_fits(n := len(X))
        metric = _SCIPY_METRICS.get(model.metric, model.metric)
        self.merges = merges = hierarchy.linkage(X, model.linkage, metric)
        n_clusters, threshold = model.n_clusters, model.distance_threshold
        if n_clusters is None:
            n_merges = int(np.argmax(np.append(merges[:, 2] >= threshold, True)))
            heights = np.append(merges[:n_merges, 2], threshold or 0.0)
        elif n_clusters > n:
            raise StepFailedError(f"Cannot make {n_clusters} clusters of {n} rows.")
        else:
            n_merges = n - n_clusters
            heights = merges[:n_merges, 2].copy()
        self.linkage = _LINKAGES.index(model.linkage)
        self.rooted = self.linkage in (AVERAGE, WEIGHTED) and metric != "sqeuclidean"
        self.children = np.ascontiguousarray(merges[:n_merges, :2], dtype=np.int64)
        self.heights = heights if metric == "sqeuclidean" else heights**2
        roots = np.arange(n + n_merges)
        roots[self.children] = roots[n:, None].copy()
        for _ in range(n.bit_length()):  # Each node goes from its parent to twice as far up.
            roots = roots[roots]
        self.labels = canonical(roots[:n])


def move_as_bodies(labels: Array, geometry: Geometry) -> bool:
    """Whether the rows of each label move together."""
    group_of = np.empty(labels.max() + 1, dtype=np.int64)
    group_of[labels] = geometry.group
    return bool((group_of[labels] == geometry.group).all())


# The interval on which a tree keeps its merges, however the rows move.
#
# Dissimilarities go through the Lance-Williams update as (value, slope, curvature) at z.


def merge_order_interval(tree: MergeTree, geometry: Geometry, z: float) -> tuple[float, float]:
    """How far z can move while every comparison behind `tree` keeps its answer."""
    n = len(tree.labels)
    check_memory(24.0 * n**2, f"Replaying a tree of {n} rows", "Use fewer rows, or k-means")
    table = np.empty((n, n, 3))
    ranking = np.argsort(tree.heights, kind="stable")

    def offsets(at: float) -> tuple[float, float]:
        _fill(geometry, float(at), tree.rooted, table)
        return _compare(table, tree.children, ranking, tree.heights, tree.linkage, tree.rooted)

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
def _fill(geometry: Geometry, z: float, rooted: bool, table: Array) -> None:
    """Rows' squared distances; or their distances, with a curvature that bounds them above."""
    for i in range(len(table)):
        for j in range(i):
            closest, when, bend = approach(geometry, i, j)
            value, slope = closest + bend * (z - when) ** 2, 2 * bend * (z - when)
            if rooted:
                value = math.sqrt(value)
                slope, bend = slope / max(2 * value, 1e-100), bend / max(2 * value, 1e-100)
            for power, term in enumerate((value, slope, bend)):
                table[i, j, power] = table[j, i, power] = term


@inlined
def _exceeds(
    larger: Array, smaller: Array, rooted: bool, lower: float, upper: float
) -> tuple[float, float]:
    margin, slope, bend = larger[0] - smaller[0], larger[1] - smaller[1], larger[2] - smaller[2]
    noise, least_bend = TIE * (abs(larger[0]) + abs(smaller[0])), -smaller[2]
    if margin <= noise and abs(slope) <= noise and abs(bend) <= noise:
        return lower, upper
    # A convex function lies above its tangent, so its curvature may be left out.
    return tighten(margin, slope, least_bend if rooted else bend, noise, lower, upper)


@compiled
def _compare(
    table: Array, children: Array, ranking: Array, levels: Array, linkage: int, rooted: bool
) -> tuple[float, float]:
    """Keep the heights in their `ranking`, and each pair above the highest of its lifetime."""
    n, n_steps = len(table), len(ranking)
    slot = np.arange(n + len(children))
    sizes, born, alive = np.ones(n), np.zeros(n, dtype=np.int64), np.ones(n, dtype=np.bool_)
    heights, highest = np.zeros((n_steps, 3)), np.zeros(n_steps, dtype=np.int64)
    lower, upper = -np.inf, np.inf
    for step in range(n_steps):
        a = b = -1
        heights[step, 0] = math.sqrt(levels[-1]) if rooted else levels[-1]
        if step < len(children):
            a, b = slot[children[step, 0]], slot[children[step, 1]]
            for power in range(3):
                heights[step, power] = table[a, b, power]
        for earlier in range(step + 1):
            if earlier == step or levels[step] >= levels[highest[earlier]]:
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
    # A merge is a node with a centre, which moves as a row does. `_fill_nodes` sets these.
    nodes = Geometry._make(np.concatenate([part, part[: len(children)]]) for part in geometry)
    shapes = _fill_nodes(nodes, children, tree.linkage, tree.rooted)
    found = _too_close(nodes, shapes, children, heights * (1 - TIE), tree.linkage, tree.rooted)
    return complement(np.array(found))


@compiled
def _fill_nodes(nodes: Geometry, children: Array, linkage: int, rooted: bool) -> tuple[Array, ...]:
    """Return each node's size, the spread that its linkage adds to a distance, and its depth.

    Also the rows in an order that keeps each node's together, and where in that each node begins.
    """
    total, n = len(nodes.group), len(nodes.group) - len(children)
    sizes, spreads = np.ones(total, dtype=np.int64), np.zeros(total)
    for node in range(n, total):
        left, right = children[node - n]
        sizes[node], nodes.group[node] = sizes[left] + sizes[right], nodes.group[left]
        share = 0.5 if linkage in (MEDIAN, WEIGHTED) else sizes[left] / sizes[node]
        if linkage in (AVERAGE, WEIGHTED) and not rooted:
            apart = approach(nodes, left, right)[0]
            spreads[node] = share * spreads[left] + (1 - share) * (spreads[right] + share * apart)
        for points in (nodes.static, nodes.start, nodes.velocity):
            _mix(points, left, right, share, node)
    order, begins, depths, used = np.arange(n), np.full(total, -1), np.zeros_like(sizes), 0
    for node in range(total - 1, -1, -1):
        if begins[node] < 0:
            begins[node] = used
            used += sizes[node]
        if node < n:
            order[begins[node]] = node
        else:
            left, right = children[node - n]
            begins[left], begins[right] = begins[node], begins[node] + sizes[left]
            depths[left] = depths[right] = depths[node] + 1
    return sizes, spreads, depths, order, begins


@compiled
def _mix(points: Array, left: int, right: int, share: float, node: int) -> None:
    for j in range(points.shape[1]):
        points[node, j] = points[right, j] + share * (points[left, j] - points[right, j])


@compiled
def _too_close(
    nodes: Geometry, shapes: tuple[Array, ...], children: Array, heights: Array, linkage: int,
    rooted: bool,
) -> list[tuple[float, float]]:  # fmt: skip
    """Intervals on which some pair would merge out of turn. Each pair is met when one ends."""
    sizes, spreads, depths, order, begins = shapes
    n, group = len(order), nodes.group
    alive, place, n_alive = np.arange(len(group)), np.arange(len(group)), n
    highest = np.zeros(len(heights))  # The highest merge from each step up to now.
    found = [(0.0, 0.0)][:0]  # Disjoint intervals.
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
                closest, when, speed = approach(nodes, node, other)
                if closest >= limit:
                    continue
                lower, upper = within(closest, when, speed, limit)
                if _covered(found, lower, upper):
                    continue
                if (rooted or linkage == COMPLETE) and max(node, other) >= n:
                    # The centres' distance only bounds these linkages from below.
                    rows = order[begins[node] : begins[node] + sizes[node]]
                    others = order[begins[other] : begins[other] + sizes[other]]
                    pair = (rows, others, depths[node] + depths[other], linkage, math.sqrt(height))
                    lower = _crossing(nodes, depths, *pair, lower, upper)
                    if lower >= upper:
                        continue
                    upper = _crossing(nodes, depths, *pair, upper, lower)
                for first, last in found:
                    if first <= upper and lower <= last:
                        lower, upper = min(lower, first), max(upper, last)
                found = [(first, last) for first, last in found if last < lower or upper < first]
                found.append((lower, upper))
        if not is_last:
            alive[n_alive], place[n + step] = n + step, n_alive
            n_alive += 1
    return found


@inlined
def _covered(found: list[tuple[float, float]], lower: float, upper: float) -> bool:
    for first, last in found:  # noqa: SIM110 (numba has no generators)
        if first <= lower and upper <= last:
            return True
    return False


@compiled
def _crossing(
    geometry: Geometry, depths: Array, rows: Array, others: Array, depth: int, linkage: int,
    height: float, z: float, limit: float,
) -> float:  # fmt: skip
    """The first point from z toward `limit` where the linkage falls to `height`, or `limit`.

    A mean or maximum of distances is convex in z, so Newton's method never steps past it.
    """
    direction = 1.0 if limit > z else -1.0
    for _ in range(100):
        value, slope = 0.0, 0.0
        for i in rows:
            for j in others:
                closest, when, speed = approach(geometry, i, j)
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
