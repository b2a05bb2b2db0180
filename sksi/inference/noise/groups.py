"""The real groups behind some clusters, and the rows that belong to none."""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, chdtri, fdtri
from sklearn.utils.extmath import randomized_svd

from ...data.design import center
from ...numerics.jit import Array
from ..observed import Observed
from .diagnostics import has_few_values, some_rows
from .mixture import (
    EVIDENCE,
    ROWS_PER_FEATURE,
    fewest_rows,
    merged,
    separate_groups,
    whitened,
    with_own_covariances,
)

#: Given rows and their labels: memberships of parts, or None.
Divide = Callable[[Array, Array], Array | None]

#: With more features, groups are sought in the leading principal components.
_MOST_FEATURES = 40
#: How often a Gaussian table has a row that is taken for a gross outlier.
_GROSS_LEVEL = 1e-3
#: If more rows are that far out, they are part of the noise.
_MOST_GROSS = 0.15
#: How often equal covariances are taken for unequal, by each of two tests.
_UNEQUAL_LEVEL = 0.05


class Grouping:
    """Found from the complete rows of X, and from labels that are negative outside clusters.

    Attributes
    ----------
    gross : ndarray of bool
        Rows that no Gaussian would produce.
    rows : ndarray of int
        The other complete rows.
    memberships : ndarray of shape (len(rows), n_groups)
    are_alike : bool
        Whether the groups can share one covariance.
    """

    def __init__(self, X: Array, labels: Array, seek_groups: bool = True) -> None:
        self.rows = np.flatnonzero(~np.isnan(X.sum(axis=1)))
        self.gross, self.are_alike = np.zeros(len(X), dtype=bool), True
        self.memberships = self._by_valleys = np.ones((len(self.rows), 1))
        if len(self.rows) < 10:
            return
        coordinates, is_reduced = _coordinates(X, self.rows, labels)
        if (gross := _gross_outliers(coordinates, labels[self.rows])).any():
            self.gross[self.rows[gross]], self.rows = True, self.rows[~gross]
            self.memberships = self._by_valleys = self.memberships[~gross]
            coordinates, is_reduced = _coordinates(X, self.rows, labels)
        if seek_groups and coordinates.shape[1]:
            found = _groups(coordinates, labels[self.rows])
            if is_reduced and found[0].shape[1] == 1:  # A few wide features may hold the groups.
                found = _groups(_coordinates(X, self.rows, None)[0], labels[self.rows])
            self.memberships, self.are_alike, self._by_valleys = found
            # A few components cannot vouch for each of many features.
            self.are_alike &= not is_reduced

    @classmethod
    def of(cls, observed: Observed, seek_groups: bool = True) -> "Grouping":
        build = partial(cls, observed.data.X, observed.states, seek_groups)
        return observed.line.memo(("grouping", seek_groups), build)

    @property
    def are_apart(self) -> bool:
        """Whether valleys lie between all the groups, and not only a change of spread."""
        return self._by_valleys.shape[1] == self.memberships.shape[1]

    def without_valleys(self, labels: Array) -> list[list[int]]:
        """The sets of several clusters that lie mostly between the same valleys."""
        clusters = np.unique(labels[labels >= 0])
        homes = ((labels[self.rows] == clusters[:, None]) @ self._by_valleys).argmax(axis=1)
        sets = [clusters[homes == home].tolist() for home in np.unique(homes)]
        return sorted(members for members in sets if len(members) > 1)


def _coordinates(X: Array, rows: Array, labels: Array | None) -> tuple[Array, bool]:
    """The continuous columns, or their leading components; and whether it is the components.

    Without `labels`, components are taken in the columns' own units.
    """
    sample = rows[some_rows(len(rows), 5000)]
    usable = np.flatnonzero(~has_few_values(X[sample[some_rows(len(sample))]]))
    if len(usable) <= min(len(rows) / ROWS_PER_FEATURE, _MOST_FEATURES):
        return center(X[np.ix_(rows, usable)]), False
    part = center(X[np.ix_(sample, usable)])
    scale, n_clusters = np.ones(len(usable)), 1
    if labels is not None:  # In units of the spread within clusters, what parts them stands out.
        members = labels[sample, None] == np.unique(labels[sample])
        between = (members.T @ part) ** 2 / members.sum(axis=0)[:, None]
        squares, n_clusters = np.einsum("ij,ij->j", part, part), members.shape[1]
        scale = np.sqrt(np.maximum(squares - between.sum(axis=0), 1e-3 * squares))
    part /= scale
    count = min(len(usable), len(rows) // (2 * ROWS_PER_FEATURE), max(10, 2 * n_clusters), 30)
    directions = np.zeros((X.shape[1], count))
    directions[usable] = (randomized_svd(part, count, n_iter=2, random_state=0)[2] / scale).T
    return center((X @ directions)[rows]), True


def _gross_outliers(X: Array, labels: Array) -> Array:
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
            np.median(squares[own, k + 1]) / chdtri(d, 0.5) for k, own in enumerate(clusters)
        ]
        return (squares / np.maximum([1.0, *np.multiply(spreads, 1.5)], 1.0)).min(axis=1)

    first = distances(np.eye(d))
    core = first <= np.quantile(first, 1 - _MOST_GROSS)
    while not core.all():
        m = int(core.sum())
        spread, axes = np.linalg.eigh(np.atleast_2d(np.cov(X[core].T)))
        limit = d * (m * m - 1) / (m * (m - d)) * fdtri(d, m - d, 1 - _GROSS_LEVEL / n)
        grown = core | (distances(axes / np.sqrt(np.maximum(spread, 1e-12))) <= limit)
        if grown.sum() == m:
            break
        core = grown
    return ~core


def _groups(X: Array, labels: Array) -> tuple[Array, bool, Array]:
    """Memberships, whether the groups are alike, and the memberships that valleys alone give."""
    found = separate_groups(X, labels)
    if found is not None and _are_alike(X, found.argmax(axis=1)):
        return found, True, found
    memberships = np.ones((len(X), 1))
    if found is not None:
        # One shared covariance sees false valleys in a wide group, and none between narrow ones.
        memberships = _divided(X, labels, _confirmed(X, found), _by_valley)
    by_valleys, memberships = memberships, _divided(X, labels, memberships, _by_spread)
    if memberships.shape[1] == 1:
        return memberships, True, by_valleys
    refined = with_own_covariances(whitened(X), memberships)[0]
    memberships = refined if refined.sum(axis=0).min() >= 2 else memberships
    return memberships, False, by_valleys


def _are_alike(X: Array, groups: Array) -> bool:
    """Bartlett's test of the groups' sizes, and Box's of their whole covariances."""
    parts = [center(X[groups == group]) for group in np.unique(groups)]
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


def _confirmed(X: Array, memberships: Array) -> Array:
    """Merge each two groups that are not separate when they are looked at alone."""
    while (k := memberships.shape[1]) > 2:
        groups = memberships.argmax(axis=1)
        for pair in combinations(range(k), 2):
            rows = np.isin(groups, pair)
            if not _far_apart(X[rows], groups[rows] == pair[0]) and (
                _by_valley(X[rows], groups[rows]) is None
            ):
                memberships = merged(memberships, *pair)
                break
        else:
            break
    return memberships


def _far_apart(X: Array, first: Array) -> bool:
    """Whether two sets of rows leave a gap as wide as themselves, on the line between them."""
    if first.all() or not first.any():
        return False
    positions = X @ (X[first].mean(axis=0) - X[~first].mean(axis=0))
    gap = positions[first].min() - positions[~first].max()
    return bool(gap > 2 * max(positions[first].std(), positions[~first].std()))


def _divided(X: Array, labels: Array, memberships: Array, divide: Divide) -> Array:
    """Each group replaced by the parts, if any, that `divide` finds in its own rows."""
    groups, columns = memberships.argmax(axis=1), []
    for group in np.unique(groups):
        rows = groups == group
        parts = divide(X[rows], labels[rows])
        columns.append(np.zeros((len(X), 1 if parts is None else parts.shape[1])))
        columns[-1][rows] = 1.0 if parts is None else parts
    return np.hstack(columns)


def _by_valley(X: Array, labels: Array) -> Array | None:
    if len(X) < ROWS_PER_FEATURE * X.shape[1]:
        if len(X) < 10:
            return None
        X = _coordinates(X, np.arange(len(X)), labels)[0]
    return separate_groups(X, labels) if X.shape[1] else None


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
