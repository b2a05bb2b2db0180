"""Which clusters are separate: split them at their plainest valley, and go on within each side."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from ....numerics.jit import Array
from ....numerics.least_squares import orthonormal_basis
from . import density
from .density import Axis, Moments, Valley, count_valley, nearest_rows
from .nodes import Node, SortedData, components

#: The level of `separate_groups`; and that up to which the search goes on, for the noise model.
LEVEL, LOOSE = 0.05, 0.5
FEWEST_ROWS = 4
#: A valley with a smaller z-score on all the rows is not worth cross-fitting.
PROMISING = 2.0
#: So much of each side's rows must lie on their own side of the valley.
_AGREEMENT = 0.7
#: A slight bend makes only a shallow valley: one whose depth is at most its strength and this.
_BEYOND_BEND = 0.35


class Cut(NamedTuple):
    """A valley between the clusters in a `mask` and the others of a node.

    Attributes
    ----------
    positions : ndarray
        How far each of the node's rows is from the valley: positive on the side of the mask.
    windows : ndarray of shape (3, 2)
        The edges of the stretches that were compared, as positions.
    pvalue : float
        Corrected for the other cuts that were tried in this node.
    """

    mask: Array
    positions: Array
    windows: Array
    pvalue: float
    depth: float


class Profile(NamedTuple):
    """Rows along an axis, measured from its plainest valley, whose z-score is `score`."""

    score: float
    positions: Array
    windows: Array

    @classmethod
    def along(cls, axis: Axis, positions: Array, used: Array | slice = slice(None)) -> "Profile":
        """From the `used` rows. The score is -inf if the two sides leave no room for a valley."""
        score, windows = axis.windows(positions[used])
        if score == -np.inf:
            return cls(score, positions, windows)
        # The middle window's lowest point, by a kernel wide enough not to settle in a chance gap.
        low, high = windows[1]
        grid, width = np.linspace(low, high, 21), (high - low) / 3
        counts, edges = np.histogram(positions[used], 60, (low - 3 * width, high + 3 * width))
        kernel = np.exp(-0.5 * ((grid[:, None] - (edges[1:] + edges[:-1]) / 2) / width) ** 2)
        floor = grid[np.argmin(kernel @ (counts + 1e-9 * np.linspace(-1, 1, 60) ** 2))]
        return cls(score, positions - floor, windows - floor)


def candidate_masks(node: Node) -> list[Array]:
    """Each cluster, and each branch of a tree of the centres, against the rest."""
    sizes = node.moments.size
    masks = list(np.eye(len(sizes), dtype=bool))
    if len(sizes) > 3:
        for first, second, *_ in linkage(node.centers, "average")[:-1].astype(int):
            masks.append(masks[first] | masks[second])
    distinct = {(mask ^ mask[0]).tobytes(): mask for mask in masks}.values()
    return [mask for mask in distinct if min(sizes @ mask, sizes @ ~mask) >= FEWEST_ROWS]


def parts_the_sides(node: Node, mask: Array, positions: Array) -> bool:
    """Whether the valley runs between the clusters, and not through them."""
    labelled, sizes = node.parts >= 0, node.moments.size
    parts = node.parts[labelled]
    agreeing = np.bincount(parts, (positions[labelled] > 0) == mask[parts], len(mask))
    return bool((2 * agreeing >= sizes).all()) and all(
        agreeing[side].sum() >= _AGREEMENT * sizes[side].sum() for side in (mask, ~mask)
    )


def bend_pvalues(
    node: Node, Z: Array, profile: Profile, valley: Valley, used: Array | bool = True
) -> tuple[float, float]:
    """Two tests that a valley is only a bend's. One must reject, and both are 0 without a bend.

    The first repeats the valley's counts, less the most that can have piled up, and suits a deep
    valley. The second is `crossing_pvalue`. The `profile` was counted on the `used` rows, in the
    coordinates Z. A bend is judged in the node's own, in which a curve is filled evenly.
    """
    positions, windows = np.where(used & ~node.strays, profile.positions, np.inf), profile.windows
    strength, basis = density.bend(node.Z, positions, windows)
    strength = max(strength, float(node.is_bent))
    if not strength or valley.depth > strength + _BEYOND_BEND:
        return 0.0, 0.0
    crossing = density.crossing_pvalue(node.Z @ basis, positions, windows, strength)
    return density.piled_pvalue(valley, Z, positions, windows), crossing


# A valley along one straight line, through all of a node's rows.

#: The most candidates that are counted. All of them count in the correction.
_FINALISTS = 3
#: From this z-score on a valley is beyond doubt, and the emptiest is taken first.
_CERTAIN = 6.0
#: Later splits inherit a p-value, so above this one the other finalists are counted too.
_AMPLE = 1e-5
#: The distances between neighbours had no part in ranking the candidates, and their test has a
#: margin. So it is not corrected for the candidates, but gets at most this share of the level.
_BEND_SHARE = 0.5


def straight_cut(node: Node, seen: Node, share: float) -> tuple[Cut | None, bool]:
    """The plainest of the candidates, in the coordinates in which the node is `seen`.

    Pooling many clusters on each side gives the most power. Also returns whether the counts showed
    a valley that a bend could explain.
    """
    masks, best, met_bend, level = candidate_masks(seen), None, False, LEVEL * share
    proposals = filter(None, (_propose(seen, mask) for mask in masks))
    for _, mask, profile in sorted(proposals, key=lambda proposal: -proposal[0])[:_FINALISTS]:
        if best is not None and profile.score < PROMISING:
            break
        valley = count_valley(seen.Z, node.sides(mask), node.batches, level / len(masks))
        pvalue = counted = valley.pvalue * len(masks)
        if counted <= LOOSE:
            piled, crossing = bend_pvalues(node, seen.Z, profile, valley)
            pvalue = max(counted, min(piled * len(masks), crossing * max(share / _BEND_SHARE, 1.0)))
            met_bend |= counted <= level < pvalue
        if best is None or pvalue < best.pvalue:
            best = Cut(mask, profile.positions, profile.windows, pvalue, valley.depth)
        if pvalue <= _AMPLE:
            break
    return best, met_bend


def _propose(node: Node, mask: Array) -> tuple[float, Array, Profile] | None:
    """A candidate's rank, and its valley on all rows; or None if that does not part its sides."""
    axis = Axis.between(sides := node.moments.mixed(np.array([~mask, mask], dtype=float)))
    profile = Profile.along(axis, node.Z @ axis.direction)
    if profile.score == -np.inf or not parts_the_sides(node, mask, profile.positions):
        return None
    if profile.score <= _CERTAIN:
        return profile.score, mask, profile
    near = np.count_nonzero(np.abs(profile.positions) < axis.sds.min() / 2) + 0.01
    return _CERTAIN + sides.size.min() / near, mask, profile


def whitened_cut(node: Node) -> Cut | None:
    """The straight search in whitened coordinates, which no linear map of the columns changes.

    It sees a gap along a direction of small variance. The labels may have followed a chance gap in
    any direction, so every row counts as a place where one was sought.
    """
    n, afresh = len(node.rows), node.moved(node.Z)  # A poor direction shows bends that are none.
    cut, _ = straight_cut(afresh, node.moved(orthonormal_basis(node.Z) * n**0.5), node.share / n)
    return cut._replace(pvalue=cut.pvalue * n) if cut and cut.pvalue * n < 1 else None


# Valleys between neighbouring clusters, for a group that no single straight line cuts off.
#
# Each pair is tested on all the rows in a tube around their two centres, whatever their labels. A
# tube is convex, so the part of a log-concave density that lies in it is log-concave too.

#: Two clusters touch unless their means are over this many summed standard deviations apart.
_TOUCHING = 3.5
#: The share of the pair's own rows that the tube holds.
_TUBE = 0.95
#: Up to three clusters are left to the straight search, unless their standard deviations along
#: the coordinates differ by this factor.
_UNEVEN = 2.5
#: The labels may have followed a chance gap, which no fold can undo. So a valley counts as if it
#: held so many more rows.
_PADDING = 2


def neighbour_cut(node: Node) -> Cut | None:
    """Join neighbours with no valley between them. If they do not all join, cut off one set.

    The cut has the largest p-value along its border. If k clusters are one group, some k - 1 pairs
    link them all, and a false cut must reject one of those. So k - 1 is Bonferroni's factor.
    """
    sizes, totals, products = node.moments
    large, squares = np.flatnonzero(sizes >= 2 * FEWEST_ROWS), np.einsum("kii->i", products)
    # Each coordinate's standard deviation within clusters, but never nearly zero.
    within = np.maximum(squares - (totals * node.centers).sum(axis=0), 1e-6 * squares)
    sds = np.sqrt(within / max(sizes.sum(), 1)) + 1e-100
    if len(large) < (2 if sds.max() > _UNEVEN * sds.min() else 4):
        return None
    # Standardising shrinks the columns that part many clusters, until distances are mostly noise.
    scaled, factor = node.moved(node.Z / sds), 2 * (len(large) - 1)
    are_neighbours = _neighbours(scaled, large)
    border = cache(partial(_border, node, scaled, LEVEL * node.share / factor))
    mask = np.arange(len(sizes)) == large[sizes[large].argmax()]
    pending = np.flatnonzero(mask).tolist()
    while pending:
        inner = pending.pop()
        for outer in np.flatnonzero(are_neighbours[inner] & ~mask).tolist():
            if border(inner, outer) is None:
                mask[outer] = True
                pending.append(outer)
    pairs = np.argwhere(are_neighbours & mask[:, None] & ~mask).tolist()
    borders = {(a, b): found for a, b in pairs if (found := border(a, b))}
    if not borders:
        return None
    positions = _positions(scaled, large[mask[large]], large[~mask[large]], borders)
    # A tiny cluster shows no valley on any side, and would link all its neighbours.
    for tiny in np.flatnonzero(sizes < 2 * FEWEST_ROWS):
        mask[tiny] = 2 * (positions[node.parts == tiny] > 0).sum() > sizes[tiny]
    if not parts_the_sides(node, mask, positions):
        return None
    weakest = max(borders.values(), key=lambda own: own.pvalue)
    return weakest._replace(mask=mask, positions=positions, pvalue=weakest.pvalue * factor)


def _neighbours(node: Node, large: Array) -> Array:
    """The pairs that touch, and those of a minimum spanning tree, which leaves no cluster out."""
    sizes, centers = node.moments.size[large], node.centers[large]
    covariances = node.moments.products[large] / sizes[:, None, None]
    covariances -= centers[:, :, None] * centers[:, None]
    gaps, lengths = centers - centers[:, None], squareform(pdist(centers)) + 1e-300
    sds = np.sqrt(np.maximum((gaps @ covariances * gaps).sum(axis=2), 0.0)) / lengths
    linked = minimum_spanning_tree(lengths).toarray() > 0
    linked |= lengths < _TOUCHING * (sds + sds.T)
    found = np.zeros((len(node.clusters),) * 2, dtype=bool)
    found[np.ix_(large, large)] = linked | linked.T
    return found


def _border(node: Node, scaled: Node, level: float, inner: int, outer: int) -> Cut | None:
    """The valley between two clusters, if it is significant. It is counted in the `scaled` node."""
    Z, sides = scaled.Z, np.select([node.parts == outer, node.parts == inner], [0, 1], -1)
    axis = Axis.between(Moments(*(part[[outer, inner]] for part in scaled.moments)))
    if not axis.means[1] > axis.means[0]:
        return None
    along, (start, end) = Z @ axis.direction, scaled.centers[[outer, inner]]
    shares = (along - axis.means[0]) / (axis.means[1] - axis.means[0])
    across = ((Z - start - shares[:, None] * (end - start)) ** 2).sum(axis=1)
    radius = max(np.quantile(across[sides == side], _TUBE) for side in (0, 1))
    low, high = axis.means + 3 * axis.sds * [-1, 1]
    tube = (across <= radius * (1 + 1e-9) + 1e-20) & (low <= along) & (along <= high)
    if not (profile := Profile.along(axis, along, tube)).score > PROMISING:
        return None
    valley = count_valley(Z[tube], sides[tube], node.batches[tube], level).padded(_PADDING)
    if valley.pvalue > level:
        return None
    # The tube's wall may cut a bent cloud, so rows outside it still count as neighbours.
    pvalue = max(valley.pvalue, min(bend_pvalues(node, Z, profile, valley, tube)))
    mask = np.arange(len(node.clusters)) == inner
    cut = Cut(mask, profile.positions, profile.windows, pvalue, valley.depth)
    return cut if pvalue <= level else None


def _positions(node: Node, inner: Array, outer: Array, borders: dict[Any, Cut]) -> Array:
    """From the valley between each row's nearest cluster on either side; or else from halfway."""
    squares, centers, rows = node.squared_distances(), node.centers, np.arange(len(node.Z))
    first, second = (own[squares[:, own].argmin(axis=1)] for own in (inner, outer))
    lengths = np.linalg.norm(centers[first] - centers[second], axis=1) + 1e-300
    positions = (squares[rows, second] - squares[rows, first]) / (2 * lengths)
    for (a, b), border in borders.items():
        positions = np.where((first == a) & (second == b), border.positions, positions)
    return positions


# Wide gaps that the straight search cannot see: in one column of many, or along a curve.
#
# Both searches have much freedom, so they accept only a valley that is nearly empty.

_LEAST_DEPTH = 0.8
#: A column is tried if the two sides' means are so many summed standard deviations apart.
_APART = 2.2
#: Curved gaps are sought among at most so many rows, by each one's few nearest neighbours.
_MOST_ROWS, _NEIGHBOURS = 2000, 5
#: If this share of the rows are nearest their own centre, straight lines part the clusters.
_CONVEX = 0.95
#: Two clusters touch if this share of the smaller one's links to its neighbours joins them.
_CONTACT = 0.02


def column_cut(node: Node) -> Cut | None:
    """In the column that parts a candidate's sides best. The leading components can miss it.

    Where the coordinates are the columns, the straight search has seen such a gap, and taken it for
    a bend's. No bend makes ties, so then only the columns that pile up at a bound are tried.
    """
    sums, masks = node.data.cluster_sums[node.clusters], candidate_masks(node)
    is_open = node.Z.shape[1] < sums.shape[2] or node.data.is_piled
    if not masks or not np.any(is_open):
        return None
    weights = np.array([[~mask, mask] for mask in masks], dtype=float)
    counts, totals, squares = np.moveaxis(np.tensordot(weights, sums, 1), (2, 1), (0, 1))
    means = totals / np.maximum(counts, 1)
    sds = np.sqrt(np.maximum(squares / np.maximum(counts, 1) - means**2, 0.0))
    # A constant on either side is a flag or an absent gene, whose ties are jittered over the gap.
    usable = (sds > 1e-6 * np.abs(means[1] - means[0])).all(axis=0) & (counts > 1).all(axis=0)
    apart = (means[1] - means[0]) / np.where(usable & is_open, sds.sum(axis=0), np.inf)
    candidate, column = np.unravel_index(np.abs(apart).argmax(), apart.shape)
    if abs(apart[candidate, column]) < _APART:
        return None
    positions = np.sign(apart[candidate, column]) * node.data.column(int(column))[node.rows]
    return _gap(node, masks[candidate], positions, apart.size)


def curved_cut(node: Node) -> Cut | None:
    """Between sets of clusters that hardly touch, such as a ring and what lies inside it.

    A row's position is half the difference between its distances from the two sides. The labels
    may have followed a chance gap, so every row counts as a place where one was sought.
    """
    labelled = np.flatnonzero(node.parts >= 0)
    nearest = node.squared_distances().argmin(axis=1)
    if len(labelled) < 8 * _NEIGHBOURS or np.mean((nearest == node.parts)[labelled]) > _CONVEX:
        return None
    anchors = np.random.default_rng(0).permutation(labelled)[:_MOST_ROWS]
    parts, k = node.parts[anchors], len(node.clusters)
    linked = parts[nearest_rows(node.Z[anchors], node.Z[anchors], _NEIGHBOURS + 1)[1][:, 1:]]
    links = np.bincount((k * parts[:, None] + linked).ravel(), minlength=k * k).reshape(k, k)
    totals = links.sum(axis=1)
    touches = links + links.T >= 2 * _CONTACT * np.minimum(totals, totals[:, None])
    sets = connected_components(touches, directed=False)[1]
    mask = sets == np.bincount(sets, totals).argmax()
    own = mask[parts]
    if min(own.sum(), (~own).sum()) <= 2 * _NEIGHBOURS:
        return None
    outer, inner = (_distances(node.Z, anchors[side]) for side in (~own, own))
    if (cut := _gap(node, mask, (outer - inner) / 2, len(node.rows))) is None:
        return None
    # Two ends of one curve also hardly touch: only one strand passes between them.
    valley = node.Z, cut.positions, cut.windows
    bridge, crossing = density.bridge_pvalue(*valley), density.crossing_pvalue(*valley)
    return cut._replace(pvalue=max(cut.pvalue, min(bridge, crossing * len(node.rows))))


def _distances(Z: Array, anchors: Array) -> Array:
    """Each row's mean distance from its nearest anchors, other than itself."""
    distances = nearest_rows(Z[anchors], Z, _NEIGHBOURS + 1)[0]
    distances[anchors, :-1] = distances[anchors, 1:]
    return distances[:, :-1].mean(axis=1)


def _gap(node: Node, mask: Array, positions: Array, n_tried: int) -> Cut | None:
    """For positions that tend to be higher on the side of the mask."""
    axis = Axis.between(Moments.by_part(positions[:, None], sides := node.sides(mask), 2))
    profile = Profile.along(axis, positions)
    has_valley = axis.direction[0] > 0 and profile.score > -np.inf
    if not (has_valley and parts_the_sides(node, mask, profile.positions)):
        return None
    level = LEVEL * node.share / n_tried
    valley = count_valley(profile.positions[:, None], sides, node.batches, level)
    if valley.depth < _LEAST_DEPTH:
        return None
    return Cut(mask, profile.positions, profile.windows, valley.pvalue * n_tried, valley.depth)


#: The other ways to seek a valley. Each is tried only if those before it show none.
_LATER_SEARCHES = (neighbour_cut, column_cut, curved_cut, whitened_cut)


@dataclass(frozen=True, eq=False)
class Split:
    """Two sets of clusters, and the best valley between them.

    Attributes
    ----------
    rows, positions : ndarray
        All the rows on this side of the earlier valleys, and how far each is from this one.
    windows : ndarray of shape (3, 2)
        The edges of the stretches that were compared, as positions.
    pvalue : float
        Corrected for the other candidates and sets, and no less than that of an earlier split.
    parts : tuple
        The next split on either side, or None.
    """

    sides: tuple[list[int], list[int]]
    rows: Array
    positions: Array
    windows: Array
    pvalue: float
    depth: float
    parts: tuple["Split | None", "Split | None"] = (None, None)

    def descend(self, holds: Callable[["Split"], bool]) -> Iterator["Split"]:
        """This split and the later ones, as far as they hold."""
        if holds(self):
            yield self
            for part in filter(None, self.parts):
                yield from part.descend(holds)


def split_clusters(
    data: SortedData, rows: Array, clusters: Array, share: float, floor: float, most: float
) -> Split | None:
    """The best valley among some rows; and if p does not exceed `most`, those within its sides.

    None if the clusters are one, or no candidate has its sides on either side of a valley. The
    p-value is divided by this node's `share` of the level, and is at least the `floor`, which is
    that of the split that left these rows. The two sides divide the share by the number of splits
    that each could still make, so a side with one cluster wastes none of it.
    """
    if len(clusters) < 2 or not data.table.shape[1] or len(rows) < 2 * FEWEST_ROWS:
        return None
    node = Node(data, rows, clusters, components(data.table[rows], len(clusters)), share)
    if (cut := _best_cut(node)) is None:
        return None
    pvalue = min(max(cut.pvalue / share, floor), 1.0)
    del node  # Its coordinates would stay in memory all the way down.
    parts: list[Split | None] = [None, None]
    for side in (0, 1) if pvalue <= most else ():
        own_rows, own = rows[(cut.positions > 0) == side], clusters[cut.mask == side]
        own_share = share * (len(own) - 1) / max(len(clusters) - 2, 1)
        parts[side] = split_clusters(data, own_rows, own, own_share, pvalue, most)
    # Back to the user's rows and labels.
    names, order = data.names[clusters], np.argsort(data.order[rows])
    sides = sorted(names[~cut.mask].tolist()), sorted(names[cut.mask].tolist())
    rows, positions = data.order[rows[order]], cut.positions[order]
    return Split(sides, rows, positions, cut.windows, pvalue, cut.depth, (parts[0], parts[1]))


def _best_cut(node: Node) -> Cut | None:
    best, node.is_bent = straight_cut(node, node, node.share)
    if node.is_bent:
        best, _ = straight_cut(node, node, node.share)
    for search in _LATER_SEARCHES:
        if best is not None and best.pvalue <= LEVEL * node.share:
            break
        if (cut := search(node)) and (best is None or cut.pvalue < best.pvalue):
            best = cut
    return best


@dataclass(frozen=True, eq=False)
class Modes:
    """The sets of clusters that some `splits` leave.

    Attributes
    ----------
    mode_index : ndarray
        For each row, the set on whose side of the valleys it lies, whatever its label.
    """

    splits: list[Split]
    members: list[list[int]]
    mode_index: Array

    def cut_rows(self) -> list[Array]:
        """For each mode that was cut into several clusters, the rows on its side of the valleys."""
        cut = [mode for mode, clusters in enumerate(self.members) if len(clusters) > 1]
        return [np.flatnonzero(self.mode_index == mode) for mode in cut]
