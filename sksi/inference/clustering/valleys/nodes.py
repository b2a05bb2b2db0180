"""What the search for valleys reads: the rows and clusters, in few coordinates and untied."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator, default_rng
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from ....data import matrices
from ....data.design import center
from ....diagnostics.columns import has_few_values, is_piled, some_rows
from ....numerics.jit import Array
from ..copula import Copula
from .density import Moments

# Tied values, jittered so that rounding does not look like peaks with valleys between them.

_FEW_VALUES = 7
#: A heap holds this many times the rows of the values beside it, and so many standard errors more.
_HEAP_RATIO, _HEAP_SCORE = 1.5, 2.5
_FEWEST_HEAPS = 3


def untied(column: Array, random: Generator) -> Array:
    """Each tied value, drawn from the stretch that may have been rounded to it.

    Some people answer in units, and others in fives or tens. The excess of rows on such round
    numbers is jittered again, as a column of its own.
    """
    levels, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(levels) in (1, len(column)):
        return column
    gaps = np.diff(levels)
    if len(levels) > 2:  # A gap that is far wider than those beside it is not rounding.
        beside = np.maximum(np.append(0, gaps[:-1]), np.append(gaps[1:], 0))
        heavier = np.maximum(counts[1:], counts[:-1]) / np.minimum(counts[1:], counts[:-1])
        gaps = np.minimum(gaps, 3 * beside * heavier)
    # Two neighbours share their gap by their counts.
    above = gaps * counts[:-1] / (counts[:-1] + counts[1:])
    lower, upper = np.append(above[0], gaps - above), np.append(above, (gaps - above)[-1])
    jittered = column + (counts > 1)[which] * random.uniform(-lower[which], upper[which])
    if (excess := _heaped_counts(levels, counts)).any():
        heaped = random.random(len(column)) < (excess / counts)[which]
        jittered[heaped] = untied(column[heaped], random)
    return jittered


def _heaped_counts(levels: Array, counts: Array) -> Array:
    """For each value, by how many rows it stands above those beside it; zeros if not in heaps."""
    below, above = np.append(counts[1], counts[:-1]), np.append(counts[1:], counts[-2])
    beside = np.maximum(below, above)
    is_heap = counts - beside > _HEAP_SCORE * np.sqrt(counts + beside)
    is_heap &= counts > _HEAP_RATIO * beside
    is_heap[[0, -1]] = False  # A pile at a bound, such as the zeros of an amount, is no rounding.
    if len(heaps := levels[is_heap]) < _FEWEST_HEAPS:
        return np.zeros(len(levels))
    # Tight groups also stand out, but have no rows halfway between them.
    between = ~is_heap & (heaps[0] < levels) & (levels < heaps[-1])
    phases = np.interp(levels[between], heaps, np.arange(len(heaps))) % 1
    if counts[between] @ (np.abs(phases - 0.5) <= 0.26) <= counts[between].sum() / 4:
        return np.zeros(len(levels))
    return is_heap * (counts - (below + above) / 2)


# The few coordinates in which valleys are sought. The labels do not choose them.

#: Of a wider table, those that vary most are used.
_MOST_COLUMNS = 2000
#: A larger table is reduced once, to this many components, and not anew for each set of clusters.
_MOST_VALUES, _SHARED_COMPONENTS = 10_000_000, 50
_MOST_COMPONENTS, _ROWS_PER_COMPONENT = 30, 15
#: In a wider table ties average out, but for those of the few columns that vary most.
_NARROW, _LEADING = 60, 20


class Scaling(NamedTuple):
    """The columns that are used, widest first, and what each is divided by."""

    columns: Array
    scales: Array

    @classmethod
    def of(cls, sums: Array, columns: Array) -> "Scaling":
        """From the `matrices.column_sums` of all rows."""
        counts, nonzero, totals, squares = sums[:4, columns]
        counts = np.maximum(counts, 1)
        sds = np.sqrt(np.maximum(squares / counts - (totals / counts) ** 2, 0.0))
        varies = sds > 1e-7 * np.sqrt(squares / counts)
        if not varies.any():
            return cls(columns[:0], sds[:0])
        # Scaling would drown a few wide features, or blow up the rare genes.
        is_counts = varies.sum() > _NARROW and nonzero.sum() < 0.9 * counts.sum()
        share_units = is_counts or sds.max() < 8 * np.median(sds[varies])
        share_units &= varies.sum() > _MOST_COMPONENTS
        order = np.argsort(-sds.astype(np.float32), kind="stable")
        order = order[: min(varies.sum(), _MOST_COLUMNS)]
        return cls(columns[order], np.where(share_units, sds.max(), sds[order]))


def row_keys(matrix: Any, scaling: Scaling) -> Array:
    """A number for each row that depends on its values alone: a fixed random mix of them."""
    weights = np.zeros(matrix.shape[1])
    mix = default_rng(0).normal(size=len(scaling.columns))
    weights[scaling.columns] = mix / scaling.scales
    keys = np.empty(matrix.shape[0])
    for chunk in matrices.chunks_of(matrix, keys):
        part = matrix[chunk]
        # Not by BLAS, whose rounding depends on a row's position: equal rows need equal keys.
        keys[chunk] = part @ weights if sparse.issparse(part) else np.nansum(part * weights, axis=1)
    return keys


def continuous_table(matrix: Any, rows: Array, scaling: Scaling) -> Array:
    """The columns in comparable units, imputed, and without ties that look like modes."""
    (columns, scales), random = scaling, default_rng(0)
    if len(rows) * len(columns) > _MOST_VALUES:
        return _shared_components(matrix, rows, scaling, random)
    table = matrices.block(matrix, rows, columns)
    if (is_narrow := len(columns) <= _NARROW) and len(table) > 2 * len(columns):
        # Flags and ratings become their latent values: two that agree are not four clusters.
        steps = (np.diff(np.sort(table, axis=0), axis=0) > 0).sum(axis=0)
        if (few := steps < min(_FEW_VALUES, len(table) / 5)).any():
            latent = Copula.fit(table, random).latent
            table[:, few] = latent[:, few] * np.nanstd(table[:, few], axis=0)
    for j in np.flatnonzero(np.isnan(table).any(axis=0)):
        table[:, j] = imputed(table[:, j], random)
    for column in table.T[: None if is_narrow else _LEADING]:
        column[:] = untied(column, random)
    table = center(table) / scales
    return table if is_narrow else table.astype(np.float32)


def imputed(column: Array, random: Generator) -> Array:
    """With missing values drawn from the others. A constant in their place would be a peak."""
    missing, column = np.isnan(column), column.copy()
    column[missing] = random.choice(column[~missing], missing.sum())
    return column


def without_batch_shifts(table: Array, labels: Array, batches: Array) -> Array:
    """Less each batch's shift b, in the least-squares fit of row = cluster's mean + b.

    Centring each batch would also remove real differences, where batches hold the clusters in
    different shares. What could be either a cluster's or a batch's is taken to be the batch's.
    """
    if not batches.any():
        return table
    n_batches, labelled = batches.max() + 1, np.flatnonzero(labels >= 0)
    entries = np.tile(labelled, 2), np.append(batches[labelled], n_batches + labels[labelled])
    shape = len(table), n_batches + labels.max() + 1
    design = sparse.csr_matrix((np.ones(2 * len(labelled)), entries), shape)
    ridge = np.where(np.arange(design.shape[1]) < n_batches, 1e-8, 1e-3)
    effects = np.linalg.solve((design.T @ design).toarray() + np.diag(ridge), design.T @ table)
    return table - effects[batches].astype(table.dtype)


def components(table: Array, n_clusters: int) -> Array:
    """The leading principal components of some rows; or their columns, if those are few."""
    (n, d), table = table.shape, center(table)
    if d <= min(_MOST_COMPONENTS, n / 5):
        return table.astype(float)
    count = min(max(n // _ROWS_PER_COMPONENT, min(n_clusters, n // 5), 1), _MOST_COMPONENTS, d)
    if d <= 2 * _NARROW:
        return (table @ np.linalg.eigh(table.T @ table)[1][:, -count:]).astype(float)
    left, singular, _ = randomized_svd(table, count, n_iter=4, random_state=0)
    return (left * singular).astype(float)


def _shared_components(matrix: Any, rows: Array, scaling: Scaling, random: Generator) -> Array:
    (columns, scales), n = scaling, len(rows)
    sample = rows[random.choice(n, _MOST_VALUES // len(columns), replace=False)]
    # A sparse matrix has no missing values, and no offset that would cost digits.
    part = matrices.block(matrix, sample, columns, np.float32 if sparse.issparse(matrix) else float)
    part -= (means := np.nanmean(part, axis=0))
    part = np.nan_to_num(part / scales.astype(part.dtype), copy=False).astype(np.float32)
    axes = randomized_svd(part, _SHARED_COMPONENTS, n_iter=3, random_state=0)[2].T / scales[:, None]
    chunks = matrices.chunks_of(matrix, np.arange(matrix.shape[0]))
    if sparse.issparse(matrix):
        return np.vstack([matrix[c][:, columns] @ axes for c in chunks])[rows] - means @ axes
    return np.vstack([np.nan_to_num(matrix[c][:, columns] - means) @ axes for c in chunks])[rows]


# The rows and clusters, in an order that their values alone decide.


class SortedData:
    """Folds and draws go by position. Sorting first makes them the same for any order of the
    user's rows, and any names of the clusters and batches.

    Attributes
    ----------
    order : ndarray
        The user's row at each position. Only those that `is_used` marks have one.
    names : ndarray
        The user's label for each cluster, as numbered in `labels`.
    labels, batches : ndarray
        For the sorted rows. A label is -1 outside clusters.
    table : ndarray
        The sorted rows' `continuous_table`.
    cluster_sums : ndarray of shape (n_clusters, 3, n_columns)
        For each of the `columns`: the number of values, their sum, and the sum of their squares.
    label_copies : ndarray
        The given columns that are not among those, since they may only repeat the labels.
    """

    def __init__(
        self, matrix: Any, columns: Array, labels: Array, batches: Array, is_used: Array
    ) -> None:
        self._matrix, labels = matrix, np.maximum(labels, -1)
        present = np.unique(labels)
        members = (np.flatnonzero((labels == label) & is_used) for label in present)
        sums = np.array([matrices.column_sums(matrix, rows) for rows in members], order="C")
        self.label_copies = _label_copies(sums[present >= 0, :4], columns)
        self.columns = columns = columns[~np.isin(columns, self.label_copies)]
        scaling = Scaling.of(sums.sum(axis=0), columns)
        keys = row_keys(matrix, scaling)
        self.names, labels = _numbered_by_keys(labels, keys)
        batches = _numbered_by_keys(batches, keys)[1]
        order = np.lexsort((batches, labels, keys))
        self.order = order[is_used[order]]
        self.labels, self.batches = labels[self.order], batches[self.order]
        self.cluster_sums = sums[np.searchsorted(present, self.names)][:, [0, 2, 3]][..., columns]
        self.table = np.empty((len(labels), 0))
        if len(scaling.columns):
            table = continuous_table(matrix, self.order, scaling)
            self.table = without_batch_shifts(table, self.labels, self.batches)

    @cached_property
    def is_piled(self) -> Array:
        """For each of the `columns`: whether it has many values, and a pile of rows at a bound."""
        X = matrices.block(self._matrix, self.order[some_rows(len(self.order))], self.columns)
        return is_piled(X) & ~has_few_values(X)

    def column(self, position: int) -> Array:
        """One of the `columns`, prepared as those of the `table` are."""
        random, rows = default_rng(0), np.arange(self._matrix.shape[0])
        values = matrices.block(self._matrix, rows, self.columns[[position]])[self.order, 0]
        values = untied(imputed(values, random), random)
        centered = values[:, None] - values.mean()
        return without_batch_shifts(centered, self.labels, self.batches)[:, 0]


def _label_copies(sums: Array, columns: Array) -> Array:
    """The columns that are constant in each cluster, with three values or more.

    Labels that were left in the table would put a gap between any clusters. Two values make a flag,
    which is no valley anyway.
    """
    counts, _, totals, squares = np.moveaxis(sums[..., columns], 1, 0)
    means = totals / np.maximum(counts, 1)
    is_constant = (squares - totals * means <= 1e-10 * squares).all(axis=0)
    gaps = np.diff(np.sort(means[:, is_constant], axis=0), axis=0)
    found = columns[is_constant][(gaps > 1e-6 * gaps.sum(axis=0)).sum(axis=0) >= 2]
    return found if len(found) < len(columns) else found[:0]


def _numbered_by_keys(codes: Array, keys: Array) -> tuple[Array, Array]:
    """The codes from 0 up, in the order of their rows' mean key; and each row's place there."""
    kept = codes >= 0
    names, which = np.unique(codes[kept], return_inverse=True)
    order = np.argsort(np.bincount(which, keys[kept]) / np.bincount(which), kind="stable")
    numbers = np.full(len(codes), -1)
    numbers[kept] = np.argsort(order)[which]
    return names[order], numbers


class Node:
    """Some `clusters` that are still together, and all the `rows` on their side of the valleys.

    `Z` has those rows' coordinates. The nodes divide the chance of a false split, and `share` is
    this one's part of it. Once it `is_bent`, any valley in it may be a bend's, also where too few
    rows lie near the valley to show that.
    """

    def __init__(self, data: SortedData, rows: Array, clusters: Array, Z: Array, share: float):
        self.data, self.rows, self.clusters, self.Z, self.share = data, rows, clusters, Z, share
        self.is_bent, self.batches, labels = False, data.batches[rows], data.labels[rows]
        #: Each row's position in `clusters`, or -1.
        self.parts = np.where(np.isin(labels, clusters), np.searchsorted(clusters, labels), -1)
        #: The rows of clusters beyond an earlier valley. They are counted, but make no bend.
        self.strays = (self.parts < 0) & (labels >= 0)
        self.moments = Moments.by_part(Z, self.parts, len(clusters))
        self.centers = self.moments.total / np.maximum(self.moments.size, 1)[:, None]

    def moved(self, Z: Array) -> "Node":
        """The same rows in other coordinates."""
        return Node(self.data, self.rows, self.clusters, Z, self.share)

    def squared_distances(self) -> Array:
        """From each row to each centre, less the row's own squared length."""
        return (self.centers**2).sum(axis=1) - 2 * self.Z @ self.centers.T

    def sides(self, mask: Array) -> Array:
        """For each row: 1 if its cluster is in the `mask`, 0 if it is not, and -1 without one."""
        return np.where(self.parts < 0, -1, mask[self.parts])
