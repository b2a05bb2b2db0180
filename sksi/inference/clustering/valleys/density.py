"""Is there a valley between two sets of rows? No projection of a log-concave density has one.

Most of the rows choose a direction and three windows along it, and the others are counted in them.
Without a valley, the middle window is at least as dense as the emptier of its neighbours.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import betainc, chdtrc, ndtr, pdtr
from sklearn.neighbors import NearestNeighbors

from ....numerics.jit import Array, compiled

_BINS, _FOLDS = 64, 10
#: The windows lie within this many standard deviations of each side's mean.
_REACH = 2.5
#: Between these multiples of the level the luck of the folds could decide, so the counts of several
#: repeats are averaged.
_UNDECIDED, _REPEATS = (0.01, 5.0), 4


class Moments(NamedTuple):
    """Of some rows: how many, their sum, and the sum of their outer products."""

    size: Array
    total: Array
    products: Array

    @classmethod
    def by_part(cls, Z: Array, parts: Array, n_parts: int) -> "Moments":
        order = np.argsort(parts, kind="stable")
        ends = np.searchsorted(parts[order], np.arange(n_parts + 1))
        blocks = [Z[order[start:stop]] for start, stop in pairwise(ends)]
        totals, products = [b.sum(axis=0) for b in blocks], [b.T @ b for b in blocks]
        return cls(np.diff(ends), np.array(totals), np.array(products))

    def mixed(self, weights: Array) -> "Moments":
        """Sums over the parts."""
        return Moments(*(np.tensordot(weights, part, 1) for part in self))


class Axis(NamedTuple):
    """A direction, and along it the means and standard deviations of the two sides."""

    direction: Array
    means: Array
    sds: Array

    @classmethod
    def between(cls, sides: Moments) -> "Axis":
        """Fisher's, shrunk towards the line between the means when there are few rows."""
        return cls.each(Moments(*(part[None] for part in sides)))[0]

    @classmethod
    def each(cls, sides: Moments) -> list["Axis"]:
        """`between`, for each entry along a first axis of the moments."""
        counts, k = np.maximum(sides.size, 1)[..., None], sides.total.shape[-1]
        means = sides.total / counts
        scatters = sides.products - (counts * means)[..., None] * means[..., None, :]
        within = scatters.sum(axis=1)
        ridge = (6 * k / counts.sum(axis=(1, 2)) + 1e-9) * np.einsum("fii->f", within) / k + 1e-12
        shrunk = within + ridge[:, None, None] * np.eye(k)
        directions = np.linalg.solve(shrunk, (means[:, 1] - means[:, 0])[..., None])[..., 0]
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        squares = np.einsum("fsij,fi,fj->fs", scatters, directions, directions) / counts[..., 0]
        centers = np.einsum("fsi,fi->fs", means, directions)
        return list(map(cls, directions, centers, np.sqrt(np.maximum(squares, 0.0))))

    def windows(self, positions: Array) -> tuple[float, Array]:
        """How plain the best valley is, as a z-score; and the edges of its three windows."""
        (left, right), sds = self.means.tolist(), self.sds.tolist()
        low, high = left - _REACH * sds[0], right + _REACH * sds[1]
        width = (high - low) / _BINS
        if not width > 0:
            return -np.inf, np.zeros((3, 2))
        first, last = int((left - low) / width), int((right - low) / width)
        blur = 1.4 * min(sds) * len(positions) ** -0.2 / width
        score, bins = _best_windows(positions, low, width, first, min(last, _BINS - 1), blur)
        return score, low + width * bins


class Valley(NamedTuple):
    """`depth` is the share by which the middle window is less dense than the emptier side.

    The `tally` is that of `_tally`.
    """

    pvalue: float
    depth: float
    tally: Array

    @classmethod
    def of(cls, flanks: Array, middles: Array, expected: Array) -> "Valley":
        tally = np.array([flanks, middles, expected])
        # A batch that lies mostly to the left and one that lies to the right would sum to a valley.
        # So the emptier flanks of all the batches are added up, and then the fuller ones.
        order = np.argsort(expected - middles, axis=0)
        flanks, middles, expected = np.take_along_axis(tally, order[None], axis=1).sum(axis=2)
        if not flanks.all():
            return cls(1.0, 0.0, tally)
        chances = expected / (middles + flanks)
        # Mid-p values: taking the larger of the two is caution enough.
        tails = betainc(flanks, middles + 1, 1 - chances) / 2
        if middles[0]:
            tails += betainc(flanks + 1, middles, 1 - chances) / 2
        ratios = middles / flanks * (1 - chances) / chances
        return cls(float(tails.max()), max(1 - float(ratios.max()), 0.0), tally)

    def padded(self, n_rows: int) -> "Valley":
        """The same windows, had the middle one held so many more rows."""
        flanks, middles, expected = self.tally
        growth = n_rows / np.maximum((flanks + middles).sum(axis=1, keepdims=True), 1)
        return Valley.of(flanks, middles + growth * (flanks + middles), expected * (1 + growth))


def count_valley(Z: Array, sides: Array, batches: Array, level: float) -> Valley:
    """Test for a valley between two sides, by cross-fitted counts in three windows.

    If the middle window is as dense as a flanking one, its share of their rows is binomial, with
    the chance that their widths give. The p-value is the larger of the two flanks' lower tails.

    Parameters
    ----------
    Z : ndarray of shape (n, k)
    sides : ndarray
        0 or 1; or -1 for a row without a label, which is only counted.
    batches : ndarray of int
        Numbered from 0. A valley must show within batches, and not only in their mixture.
    level : float
        What the p-value will be compared with. Near it, more care is taken.
    """
    random = np.random.default_rng(0)
    valley = Valley.of(*_tally(Z, sides, batches, random))
    if not _UNDECIDED[0] < valley.pvalue / level < _UNDECIDED[1]:
        return valley
    more = [_tally(Z, sides, batches, random) for _ in range(_REPEATS - 1)]
    return Valley.of(*np.mean([valley.tally, *more], axis=0))


def _tally(Z: Array, sides: Array, batches: Array, random: np.random.Generator) -> Array:
    """For each flank and batch: the flank's count, the middle's, and the middle's if it were as
    dense as the flank. The rows are split into folds once.
    """
    folds, n_batches = random.permutation(len(Z)) % _FOLDS, batches.max() + 1
    tally = np.zeros((3, 2, n_batches))
    for fold, axis in enumerate(_axes_without_each_fold(Z, sides, folds)):
        held, positions = folds == fold, Z @ axis.direction
        windows, own = axis.windows(positions[~held])[1], positions[held]
        inside = (windows[:, :1] <= own) & (own < windows[:, 1:])
        found = np.array([np.bincount(batches[held], rows, n_batches) for rows in inside])
        widths = windows[:, 1:] - windows[:, :1] + 1e-300
        tally[0] += found[::2]
        tally[1] += found[1]
        tally[2] += (found[1] + found[::2]) * (widths[1] / (widths[1] + widths[::2]))
    return tally


def _axes_without_each_fold(Z: Array, sides: Array, folds: Array) -> list[Axis]:
    """Each is fitted twice: a row whose label and side of the valley disagree then counts half."""
    # The moments are by side, and then by fold.
    moments = Moments.by_part(Z, np.where(sides < 0, -1, sides * _FOLDS + folds), 2 * _FOLDS)
    others = np.eye(2)[:, :, None] * (1 - np.eye(_FOLDS))[:, None, None]
    training = moments.mixed(others.reshape(_FOLDS, 2, -1))
    for fold, axis in enumerate(Axis.each(training)):
        positions, is_used = Z @ axis.direction, folds != fold
        middle = axis.windows(positions[is_used])[1][1].sum() / 2
        strays = is_used & (sides >= 0) & ((positions > middle) != sides)
        rows, shares = Z[strays], 0.5 - sides[strays]  # What the second side gains of each.
        for part, gain in zip(training, (shares.sum(), shares @ rows, shares * rows.T @ rows)):
            part[fold, 0] -= gain
            part[fold, 1] += gain
    return Axis.each(training)


@compiled
def _best_windows(
    positions: Array, low: float, width: float, first: int, last: int, blur: float
) -> tuple[float, Array]:
    """The middle lies between the bins `first` and `last`. Counts are blurred, so as not to chase
    chance gaps.
    """
    raw = np.zeros(_BINS)
    for position in positions:
        place = (position - low) / width
        if place >= 0 and place < _BINS:
            raw[int(place)] += 1
    kernel, sums = np.exp(-0.5 * (np.arange(_BINS) / max(blur, 0.5)) ** 2), np.zeros(_BINS + 1)
    for i in range(_BINS):
        value, weight = 0.0, 0.0
        for j in range(_BINS):
            value, weight = value + raw[j] * kernel[abs(i - j)], weight + kernel[abs(i - j)]
        sums[i + 1] = sums[i] + value / weight

    # For each side, edge and size: the root density of the fullest window beyond that edge.
    sizes, peaks = _BINS // 2, np.zeros((2, _BINS + 1))
    roots, starts = np.zeros((2, _BINS + 1, sizes)), np.zeros((2, _BINS + 1, sizes), np.int64)
    for side in range(2):
        for size in range(1, sizes):
            best, where = 0.0, 0
            for step in range(size, _BINS + 1):
                start = step - size if side == 0 else _BINS - step
                root = np.sqrt(max(sums[start + size] - sums[start], 0.0) / size)
                if root > best:
                    best, where = root, start
                edge = step if side == 0 else _BINS - step
                roots[side, edge, size], starts[side, edge, size] = best, where
                peaks[side, edge] = max(peaks[side, edge], best)

    top, bins, chosen = -np.inf, np.zeros((3, 2)), np.ones(2, np.int64)
    for begin in range(first + 1, last):
        for end in range(begin + 1, last + 1):
            middle, score = np.sqrt(max(sums[end] - sums[begin], 0.0) / (end - begin)), np.inf
            for side in range(2):
                edge, best = (begin, end)[side], -np.inf
                if score <= top or (top > 0 and peaks[side, edge] <= middle):
                    score = -np.inf  # This window cannot win.
                    break
                for size in range(1, sizes):
                    gap = roots[side, edge, size] - middle
                    # The square of a z-score, with its sign.
                    z = 4 * gap * abs(gap) * size * (end - begin) / (size + end - begin)
                    if z > best:
                        best, chosen[side] = z, size
                score = min(score, best)
            if score > top:
                top, bins[1, 0], bins[1, 1] = score, begin, end
                for side in range(2):
                    start = starts[side, (begin, end)[side], chosen[side]]
                    bins[2 * side, 0], bins[2 * side, 1] = start, start + chosen[side]
    return np.sign(top) * np.sqrt(abs(top)), bins


# Is a valley in a projection also one in the cloud itself?
#
# An evenly filled curve or sheet piles up wherever it turns away from the line that it is projected
# on. Between two such piles the projection dips, though the cloud does not thin out. So where the
# cloud is bent, a valley must also show in the distances from rows to their nearest neighbours,
# which no direction distorts.

#: How often a straight cloud is taken for a bent one.
_BEND_LEVEL = 0.02
#: The share of variance that slices explain in a bend too slight to matter, and in a full one.
_SLIGHT_BEND, _FULL_BEND = 0.01, 0.1
#: The squared offset, in standard deviations, by which the valley's own rows show a full bend.
_OFF_LINE = 0.5
#: A bend is sought between the outer windows, but among so many rows at least.
_BEND_ROWS = 200
_SLICES, _ROWS_PER_SLICE = 4, 15
#: Log densities along a fully bent, even cloud differ by up to this much, through its thickness.
_MARGIN = 0.4
#: A half circle is this much longer than a straight line with the same variance.
_CURL = 1.3
#: One row far out is no sign of a bend, so standard scores are clipped here.
_LARGEST_SCORE = 2.5
_FEWEST_ROWS, _STRAND_NEIGHBOURS = 4, 40
#: So many rows judge the density in a valley, if its middle window holds them.
_CROSSING_ROWS = 40
_NEIGHBOURS, _MOST_QUERIES, _MOST_ROWS = (10, 30), 500, 20_000


def bend(Z: Array, positions: Array, windows: Array) -> tuple[float, Array]:
    """A bend's strength, from 0 for a straight cloud to 1, and columns that span the bend.

    They come from the rows near the valley, less their regression on the `positions`. In a
    straight cloud, those residuals are alike in all slices of one side. That is checked for their
    means and squares, along the coordinates and along their own principal axes.
    """
    inside = (windows[0, 0] <= positions) & (positions < windows[2, 1])
    inside[np.argsort(np.abs(positions), kind="stable")[:_BEND_ROWS]] = True
    inside &= np.isfinite(positions)
    rows, along, k = Z[inside], positions[inside], Z.shape[1]
    if k < 2 or len(rows) < 4 * _FEWEST_ROWS or not np.ptp(along):
        return 0.0, np.eye(k)
    rows, centered = rows - rows.mean(axis=0), along - along.mean()
    slope = centered @ rows / (centered @ centered)
    residuals = rows - np.outer(centered, slope)
    axes = np.hstack([np.eye(k), np.linalg.eigh(residuals.T @ residuals)[1]])
    axes = axes[:, (residuals @ axes).std(axis=0) > 1e-6 * along.std()]
    residuals = residuals @ axes
    strengths = np.maximum(*(_strengths(x, along, windows) for x in (residuals, residuals**2)))
    # Other coordinates would blur the distances, and favour the rows with the least noise.
    squares, principal = np.linalg.eigh(rows.T @ rows)
    long = principal[:, squares > 2 * np.median(squares)]
    bent = np.argsort(-strengths, kind="stable")[: max(np.count_nonzero(strengths >= 1), 1)]
    # Gram-Schmidt, without the unit vectors that add little to those before them.
    basis = slope[:, None] / np.linalg.norm(slope)
    for direction in *long.T, *axes.T[bent]:
        if (length := np.linalg.norm(new := direction - basis @ (direction @ basis))) > 0.3:
            basis = np.column_stack([basis, new / length])
    return min(strengths.max(initial=0.0), 1.0), basis if k > 3 else np.eye(k)


def piled_pvalue(valley: Valley, Z: Array, positions: Array, windows: Array) -> float:
    """Repeat a valley's counts, had each flank been as wide as the curve that it holds may be long.

    Rows spread evenly over a straight length L have the variance L²/12 along it.
    """
    factors, (flanks, middles, expected) = np.ones((2, 1)), valley.tally
    for side, window in enumerate(windows[::2]):
        if len(rows := Z[_within(positions, window)]) > 1:
            variance = max(np.linalg.eigvalsh(np.atleast_2d(np.cov(rows.T)))[-1], 0.0)
            factors[side] = max(_CURL * np.sqrt(12 * variance) / (window[1] - window[0]), 1.0)
    chances = expected / np.maximum(expected + (flanks + middles - expected) * factors, 1e-300)
    return Valley.of(flanks, middles, (flanks + middles) * chances).pvalue


def _within(positions: Array, window: Array) -> Array:
    return np.flatnonzero((window[0] <= positions) & (positions < window[1]))


def _strengths(values: Array, positions: Array, windows: Array) -> Array:
    """For each column: how much its mean changes from slice to slice, by analysis of variance."""
    # Each column is tested twice: as it is, and in its squares.
    between, df, level = np.zeros(values.shape[1]), 0, _BEND_LEVEL / max(2 * values.shape[1], 1)
    scores = np.zeros(values.shape)
    for side in (positions < 0, positions >= 0):
        rows = np.flatnonzero(side)[np.argsort(positions[side])]
        if len(rows) < 2 * _FEWEST_ROWS:
            continue
        part = values[rows]
        scores[rows] = (part - part.mean(axis=0)) / (part.std(axis=0) + 1e-300)
        slices = np.array_split(rows, np.clip(len(rows) // _ROWS_PER_SLICE, 2, _SLICES))
        between += sum(scores[own].sum(axis=0) ** 2 / len(own) for own in slices)
        df += len(slices) - 1
    explained = (between - df) / len(values)
    is_bent = (chdtrc(max(df, 1), between) < level) & (explained > _SLIGHT_BEND)
    # A narrow bridge is too few rows to explain much, wherever it lies.
    bridge = np.clip(scores[_heart(positions, windows)], -_LARGEST_SCORE, _LARGEST_SCORE)
    offsets = (bridge.sum(axis=0) / max(len(bridge), 1)) ** 2
    is_off_line = (chdtrc(1, len(bridge) * offsets) < level) & (offsets > _OFF_LINE)
    return np.maximum(np.sqrt(np.where(is_bent, explained / _FULL_BEND, 0.0)), is_off_line)


def _heart(positions: Array, windows: Array) -> Array:
    """The rows in the central half of the middle window. The rest may be either side's fringes."""
    return _within(positions, windows[1] + np.diff(windows[1]) * [0.25, -0.25])


def crossing_pvalue(Z: Array, positions: Array, windows: Array, strength: float = 1.0) -> float:
    """Test that the cloud is as dense where it crosses a valley as on average at its two flanks.

    Where a cloud has m dimensions, a row's log density is -m·log(r) plus a constant, with r the
    distance to its k-th neighbour; and 1/m is the mean of log(r / r') over its nearer neighbours.
    Each window is judged by its denser half of rows, which lie on the cloud's ridge.
    """
    random = np.random.default_rng(0)
    if len(Z) > _MOST_ROWS:
        kept = random.choice(len(Z), _MOST_ROWS, replace=False)
        Z, positions = Z[kept], positions[kept]
    left, center, right = (_within(positions, window) for window in windows)
    # The rows in the valley's heart; or if those are few, the nearest ones around it too.
    count = max(len(_heart(positions, windows)), min(len(center), _CROSSING_ROWS), 2 * _FEWEST_ROWS)
    center = np.argsort(np.abs(positions - windows[1].mean()), kind="stable")[:count]
    first, middle, last = (random.permutation(own)[:_MOST_QUERIES] for own in (left, center, right))
    if min(len(first), len(last)) < 2:
        return 1.0
    k = min(int(np.clip(len(middle) // 4, *_NEIGHBOURS)), len(Z) - 1)
    distances = nearest_rows(Z, Z[np.concatenate([first, middle, last])], k + 1)[0][:, 1:]
    logs = np.log(np.maximum(distances, 1e-6 * distances.max() + 1e-300))
    dimension = 1 / max(np.mean(logs[:, -1:] - logs[:, :-1]), 1 / Z.shape[1])
    densities = -dimension * logs[:, k // 2 :].mean(axis=1)
    by_window = np.split(densities, [len(first), len(first) + len(middle)])
    levels, variances = np.transpose([_ridge(own, k) for own in by_window])
    weights = np.array([0.5, -1.0, 0.5])
    return float(ndtr((_MARGIN * strength - weights @ levels) / np.sqrt(weights**2 @ variances)))


def bridge_pvalue(Z: Array, positions: Array, windows: Array) -> float:
    """Test that one strand, as well filled as the flanks, crosses a valley somewhere.

    A strand with k rows within r of a row has k / 2r rows per unit of length. Those that cross
    the middle window are then a Poisson count, and lie together. The tail is multiplied by the
    number of neighbourhoods in the cloud, any of which could have been the sparse one.
    """
    random, width = np.random.default_rng(0), windows[1, 1] - windows[1, 0]
    flanks = [random.permutation(_within(positions, own))[:_MOST_QUERIES] for own in windows[::2]]
    if not (k := min(_STRAND_NEIGHBOURS, *map(len, flanks)) - 1) > 0:
        return 1.0
    radii = [np.median(nearest_rows(Z, Z[rows], k + 1)[0][:, -1]) for rows in flanks]
    radius = max(np.sqrt(np.prod(radii)), 1e-6 * width)
    expected, middle = k * width / (2 * radius), Z[_within(positions, windows[1])]
    reach = np.hypot(width, radius) / 2
    together = (cdist(middle[:_MOST_QUERIES], middle) <= reach).sum(axis=1).max(initial=0)
    return float(pdtr(together, expected) * len(Z) / k)


def _ridge(densities: Array, k: int) -> tuple[float, float]:
    """The mean of the upper half, and its variance: the Winsorised one of a trimmed mean, and the
    Poisson noise in the number of rows, which neighbours share. That counts three times, since the
    windows were put where these very rows are few or many.
    """
    n, upper = len(densities), np.sort(densities)[len(densities) // 2 :]
    return upper.mean(), 4 * np.maximum(densities, upper[0]).var() / n + 3 / (n + k / 2)


def nearest_rows(rows: Array, queries: Array, k: int) -> tuple[Array, Array]:
    """For each query, the distances to its k nearest `rows`, and their positions."""
    algorithm = "kd_tree" if rows.shape[1] <= 4 else "brute"
    return NearestNeighbors(n_neighbors=k, algorithm=algorithm).fit(rows).kneighbors(queries)
