"""The mixture components behind some clusters, and the gross outliers that belong to none."""

import math

import numpy as np
from scipy.special import chdtrc, chdtri, fdtri
from sklearn.utils.extmath import randomized_svd

from ...data.design import center
from ...diagnostics.columns import has_few_values, some_rows
from ...numerics.jit import Array
from .data import ObservedClusters
from .valleys import Separation
from .valleys.tree import LOOSE

# Gaussian mixtures that the groups only start.
#
# Pooling within the fitted clusters understates the noise, because clustering cuts even one
# Gaussian into tight parts. A mixture's likelihood does not fall for that: its components overlap
# as much as the data do.

#: With fewer rows per feature, some direction separates any partition.
ROWS_PER_FEATURE = 5
#: How far the log-likelihood must exceed BIC's penalty. BIC alone errs too often on few rows.
EVIDENCE = 2.0
_NO_SPREAD = 1e-6


def whitened(X: Array) -> Array:
    """Coordinates with mean zero and covariance I."""
    X = center(X)
    norms = np.linalg.norm(X, axis=0)
    left, singular, _ = np.linalg.svd(X / np.where(norms > 0, norms, 1.0), full_matrices=False)
    return math.sqrt(len(X)) * left[:, singular > 1e-7]


def fewest_rows(n: int) -> float:
    """The size from which a cluster may be a group of its own."""
    return min(max(3, 0.05 * n), 20)


def with_one_covariance(white: Array, memberships: Array) -> tuple[Array, float]:
    """The mixture with a shared covariance, and its log-likelihood less that of one Gaussian.

    Whitened rows have covariance I, so the shared one is I less a term of low rank.
    """
    n, gain = len(white), -math.inf
    # A row for each component, since NumPy is slow to reduce a short last axis.
    shares, columns = np.ascontiguousarray(memberships.T), np.ascontiguousarray(white.T)
    for _ in range(200):
        counts = shares.sum(axis=1) + 1e-9
        means = shares @ white / counts[:, None]
        factor = np.sqrt(counts / n)[:, None] * means
        spread, axes = np.linalg.eigh(factor @ factor.T)
        within = np.maximum(1 - spread, _NO_SPREAD)
        projector = factor.T @ (axes / np.sqrt(within))
        directions = means + means @ projector @ projector.T
        inner, projections = directions @ means.T, directions @ columns
        scores = projections + (np.log(counts / n) - inner.diagonal() / 2)[:, None]
        shares, likelihood = _normalized(scores)
        previous, gain = gain, likelihood - n * ((projector**2).sum() + np.log(within).sum()) / 2
        if gain - previous < 1e-5 * n:
            break
    if within.min() <= _NO_SPREAD:  # The components sit on the levels of a discrete feature.
        gain = -math.inf
    return shares.T, gain


def _normalized(scores: Array) -> tuple[Array, float]:
    """From log densities, a row for each component: the memberships, and the log-likelihood."""
    top = scores.max(axis=0)
    shares = np.exp(scores - top)
    totals = shares.sum(axis=0)
    return shares / totals, float((top + np.log(totals)).sum())


def with_own_covariances(white: Array, memberships: Array) -> tuple[Array, float]:
    """The mixture refitted with a covariance for each component, and its gain over one Gaussian.

    A few rows' worth of the shared shape keep a small component's covariance invertible.
    """
    (n, d), gain = white.shape, -math.inf
    for _ in range(40):
        counts = memberships.sum(axis=0) + 1e-9
        deviations = [white - mean for mean in memberships.T @ white / counts[:, None]]
        scatters = np.array([(x * m[:, None]).T @ x for x, m in zip(deviations, memberships.T)])
        shared = scatters.sum(axis=0) / n + _NO_SPREAD * np.eye(d)
        sizes = np.einsum("ij,kji->k", np.linalg.inv(shared), scatters) / (d * counts)
        scores = np.empty(memberships.shape[::-1])
        for k, x in enumerate(deviations):
            prior = (d + 2) * max(sizes[k], 1e-3) * shared
            factor = np.linalg.cholesky((scatters[k] + prior) / (counts[k] + d + 2))
            distances = ((np.linalg.inv(factor) @ x.T) ** 2).sum(axis=0)
            scores[k] = np.log(counts[k] / n) - np.log(factor.diagonal()).sum() - distances / 2
        shares, likelihood = _normalized(scores)
        memberships, previous, gain = shares.T, gain, likelihood + n * d / 2
        if gain - previous < 1e-4 * n:
            break
    return memberships, gain


#: With more features, components are sought in the leading principal components.
_MOST_FEATURES = 40
#: How often a Gaussian table has a row that is taken for a gross outlier.
_GROSS_LEVEL = 1e-3
#: If more rows are that far out, they are part of the noise.
_MOST_GROSS = 0.15
#: How often equal covariances are taken for unequal, by each of two tests.
_UNEQUAL_LEVEL = 0.05


class Components:
    """The parts of X within which the noise is estimated: its modes, and parts of wider spread.

    They are found from the complete rows of X, and from labels that are negative outside clusters.

    Attributes
    ----------
    gross : ndarray of bool
        Rows that no Gaussian would produce.
    rows : ndarray of int
        The other complete rows.
    memberships : ndarray of shape (len(rows), n_components)
    are_alike : bool
        Whether the components can share one covariance.
    are_apart : bool
        Whether valleys lie between all the modes, and not only a change of spread.
    """

    def __init__(self, X: Array, labels: Array, separation: Separation | None) -> None:
        """Without a `separation`, all ordinary rows are one component."""
        self.rows = np.flatnonzero(~np.isnan(X.sum(axis=1)))
        self.gross, self.are_alike, self.are_apart = np.zeros(len(X), dtype=bool), True, True
        self.memberships = np.ones((len(self.rows), 1))
        if len(self.rows) < 10:
            return
        coordinates, is_reduced = _coordinates(X, self.rows, labels)
        if (gross := gross_outliers(coordinates, labels[self.rows])).any():
            self.gross[self.rows[gross]], self.rows = True, self.rows[~gross]
            self.memberships = self.memberships[~gross]
            coordinates, is_reduced = _coordinates(X, self.rows, labels)
        if separation is not None and coordinates.shape[1]:
            self._find_components(coordinates, labels[self.rows], separation)
            self.are_alike &= not is_reduced  # A few components cannot vouch for each feature.

    @classmethod
    def of(cls, observed: ObservedClusters, seek_components: bool = True) -> "Components":
        def build() -> Components:
            return cls(
                observed.data.X, observed.states, observed.separation if seek_components else None
            )

        return observed.line.memo(("components", seek_components), build)

    def _find_components(self, X: Array, labels: Array, separation: Separation) -> None:
        self.memberships = by_valleys = _between_valleys(X, self.rows, separation)
        mode_index = by_valleys.argmax(axis=1)
        if by_valleys.shape[1] > 1 and _are_alike(X, mode_index):
            return
        columns = []
        for rows in (mode_index == mode for mode in np.unique(mode_index)):
            parts = _by_spread(X[rows], labels[rows])
            columns.append(np.zeros((len(X), 1 if parts is None else parts.shape[1])))
            columns[-1][rows] = 1.0 if parts is None else parts
        self.memberships = np.hstack(columns)
        if (count := self.memberships.shape[1]) > 1:
            self.are_alike, self.are_apart = False, count == len(columns)
            refined = with_own_covariances(whitened(X), self.memberships)[0]
            if refined.sum(axis=0).min() >= 2 and _agree(refined, self.memberships):
                self.memberships = refined


def _between_valleys(X: Array, rows: Array, separation: Separation) -> Array:
    """Memberships. A faint valley will do if a mixture of the modes beats one Gaussian by BIC."""
    white = whitened(X)
    for modes in separation.at(LOOSE), separation.modes:
        sides = _one_hot(modes.mode_index[rows])
        if (count := sides.shape[1]) > 1:
            memberships, gain = with_one_covariance(white, sides)
            penalty = (count - 1) * (white.shape[1] + 1) * math.log(len(X)) / 2
            if gain > penalty + EVIDENCE and _agree(memberships, sides):
                return memberships
    return _one_hot(separation.far_modes.mode_index[rows])


def _one_hot(mode_index: Array) -> Array:
    return 1.0 * (mode_index[:, None] == np.unique(mode_index))


def _agree(first: Array, second: Array) -> bool:
    """Whether each component has kept most of its rows."""
    return bool(((first * second).sum(axis=0) > 0.6 * second.sum(axis=0)).all())


def _coordinates(X: Array, rows: Array, labels: Array) -> tuple[Array, bool]:
    """The continuous columns, or their leading components; and whether it is the components."""
    sample = rows[some_rows(len(rows), 5000)]
    usable = np.flatnonzero(~has_few_values(X[sample[some_rows(len(sample))]]))
    if len(usable) <= min(len(rows) / ROWS_PER_FEATURE, _MOST_FEATURES):
        return center(X[np.ix_(rows, usable)]), False
    part = center(X[np.ix_(sample, usable)])
    # In units of the spread within clusters, what parts them stands out.
    members = labels[sample, None] == np.unique(labels[sample])
    between = (members.T @ part) ** 2 / members.sum(axis=0)[:, None]
    squares, n_clusters = np.einsum("ij,ij->j", part, part), members.shape[1]
    scale = np.sqrt(np.maximum(squares - between.sum(axis=0), 1e-3 * squares))
    part /= scale
    count = min(len(usable), len(rows) // (2 * ROWS_PER_FEATURE), max(10, 2 * n_clusters), 30)
    directions = np.zeros((X.shape[1], count))
    directions[usable] = (randomized_svd(part, count, n_iter=2, random_state=0)[2] / scale).T
    return center((X @ directions)[rows]), True


def gross_limit(n: int, m: int, d: int) -> float:
    """Return the squared distance from m Gaussian rows in d columns that hardly any of n reach."""
    return float(d * (m * m - 1) / (m * (m - d)) * fdtri(d, m - d, 1 - _GROSS_LEVEL / n))


def gross_outliers(X: Array, labels: Array) -> Array:
    """Grow a core of ordinary rows until every other row is too far from it and every cluster.

    Starting from a core, and not from all rows, keeps outliers from hiding each other.
    """
    X, n = whitened(X), len(X)
    d, none = X.shape[1], np.zeros(n, dtype=bool)
    if not d or n < 3 * d + 5:
        return none
    sizes = np.bincount(labels[labels >= 0], minlength=1)
    clusters = [labels == label for label in np.flatnonzero(sizes >= max(5, fewest_rows(n)))]
    centers = np.array([np.median(X[rows], axis=0) for rows in [~none, *clusters]])

    def distances(factor: Array) -> Array:
        rows, anchors = X @ factor, centers @ factor
        squares = (rows**2).sum(axis=1)[:, None] - 2 * rows @ anchors.T + (anchors**2).sum(axis=1)
        # A wide cluster's rows are judged by its own spread.
        spreads = [
            np.median(squares[members, k + 1]) / chdtri(d, 0.5)
            for k, members in enumerate(clusters)
        ]
        return (squares / np.maximum([1.0, *np.multiply(spreads, 1.5)], 1.0)).min(axis=1)

    first = distances(np.eye(d))
    core = first <= np.quantile(first, 1 - _MOST_GROSS)
    while not core.all():
        m = int(core.sum())
        spread, axes = np.linalg.eigh(np.atleast_2d(np.cov(X[core].T)))
        limit = gross_limit(n, m, d)
        grown = core | (distances(axes / np.sqrt(np.maximum(spread, 1e-12))) <= limit)
        if grown.sum() == m:
            break
        core = grown
    return ~core


def _are_alike(X: Array, components: Array) -> bool:
    """Bartlett's test of the components' sizes, and Box's of their whole covariances."""
    parts = [center(X[components == component]) for component in np.unique(components)]
    parts = [part for part in parts if len(part) > 1]
    if len(parts) < 2:
        return True
    df, white = np.array([len(part) - 1 for part in parts]), whitened(np.vstack(parts))
    d, k = white.shape[1], len(parts)
    parts = np.split(white * math.sqrt(df.sum() / len(white)), np.cumsum(df + 1)[:-1])
    covariances = np.array([part.T @ part / (len(part) - 1) for part in parts])
    sizes = np.maximum(np.trace(covariances, axis1=1, axis2=2) / d, 1e-300)
    if chdtrc(k - 1, -d * df @ np.log(sizes)) < _UNEQUAL_LEVEL:
        return False
    if df.min() <= d:
        return True
    shrink = ((1 / df).sum() - 1 / df.sum()) * (2 * d * d + 3 * d - 1) / (6 * (d + 1) * (k - 1))
    statistic = -(1 - shrink) * df @ np.linalg.slogdet(covariances)[1]
    return bool(chdtrc((k - 1) * d * (d + 1) / 2, statistic) >= _UNEQUAL_LEVEL)


def _by_spread(X: Array, labels: Array) -> Array | None:
    """A wide part and the rest. A slice of one Gaussian never varies more than the whole."""
    (n, d), variances = X.shape, X.var(axis=0)
    clusters = np.flatnonzero(np.bincount(labels[labels >= 0], minlength=1) >= 5)
    if n < 2 * d + 10 or not variances.all():
        return None
    wide = np.zeros(n, dtype=bool)
    for cluster in clusters:
        rows = labels == cluster
        df, ratios = rows.sum() - 1, X[rows].var(axis=0, ddof=1) / variances
        chance = min(d * chdtrc(df, df * ratios.max()), chdtrc(d * df, df * ratios.sum()))
        wide |= rows & (chance < 0.05 / len(clusters))
    if not 0 < wide.sum() < n - 5:
        return None
    memberships, gain = with_own_covariances(whitened(X), 1.0 * np.column_stack([wide, ~wide]))
    # BIC's penalty for a centre, a size and a share; and what a free shape gains by chance.
    enough = gain > (d + 2) * math.log(n) / 2 + d * (d + 1) / 2 + EVIDENCE
    return memberships if enough and memberships.sum(axis=0).min() >= fewest_rows(n) else None
