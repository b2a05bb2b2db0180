"""The notes of a test of clusters: on the columns' shapes, the rows, the groups, and cells."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse, stats
from sklearn.utils.extmath import randomized_svd

from ...data import matrices
from ...data.annotated import ExpressionScale
from ...data.design import center, residuals
from ...diagnostics.columns import (
    count_values,
    has_few_values,
    is_flat,
    is_piled,
    is_skewed,
    some_rows,
)
from ...numerics.jit import Array
from ...results.result import Names, Note, Severity, Shown
from ..settings import Settings
from .data import ClusteringData, ObservedClusters, varies
from .valleys import Separation
from .valleys.means import Sample
from .valleys.nodes import Scaling
from .valleys.tree import LOOSE

# Columns that are plainly not Gaussian.

#: Among more columns than this, their shapes average out, unless the columns move together.
_AVERAGING = 200
#: So many leading components are then checked, and fail beyond this z-score.
_COMPONENTS, _PLAINLY = 3, 3.0
#: With fewer rows, skew that makes p-values too small often goes unseen.
_ROWS_TO_SEE_SKEW = 60


def gaussian_test_notes(
    observed: ObservedClusters, settings: Settings, of_clusters: bool
) -> list[Note]:
    """For a test that needs Gaussian noise: a warning if there is a reason to doubt that."""
    data, notes = observed.data, _non_gaussian_notes(observed, of_clusters)
    lacks_copula = of_clusters and data.draw is not None and settings.is_model_free
    if lacks_copula and not notes and data.n_rows < _ROWS_TO_SEE_SKEW:
        text = (
            'Pass covariance="gaussian" if the columns are roughly Gaussian. If not, p-values can '
            "be too small: {count} rows are too few to see their shapes, or allow for them."
        )
        return [Note("shapes-unseen", text, Severity.WARNING, count=data.n_rows)]
    return notes


def _has_gaussian_components(observed: ObservedClusters) -> bool:
    """Whether the leading principal components, within modes, have a Gaussian's shape."""
    matrix, rows = observed.data.matrix, some_rows(observed.data.n_rows, 5000)
    if len(rows) < 20:
        return True
    sums = matrices.column_sums(matrix, rows, np.empty((len(rows), 0)), matrices.origin_of(matrix))
    columns, scales = Scaling.of(sums, observed.moved_columns)
    X = matrices.block(matrix, rows, columns) / scales
    mode_index = observed.separation.far_modes.mode_index[rows]
    within = np.vstack([residuals(X[mode_index == mode]) for mode in np.unique(mode_index)])
    if not (within := np.nan_to_num(within, copy=False).astype(np.float32)).any():
        return True
    scores = randomized_svd(within, _COMPONENTS, n_iter=2, random_state=0)[0]
    z = [test(scores.astype(float)).statistic for test in (stats.skewtest, stats.kurtosistest)]
    return not (np.abs(z) > _PLAINLY).any()


def _non_gaussian_notes(observed: ObservedClusters, of_clusters: bool) -> list[Note]:
    """A warning that names the columns which made the selection and are plainly not Gaussian."""
    data, columns = observed.data, observed.moved_columns
    is_wide = of_clusters and len(columns) > _AVERAGING
    # Both the route and the noise model may ask.
    if is_wide and data.memo("gaussian components", lambda: _has_gaussian_components(observed)):
        return []
    rows = some_rows(data.n_rows)
    if is_wide:
        columns = columns[some_rows(len(columns), 2000)]
    X = matrices.block(data.matrix, rows, columns)
    is_used = varies(X)
    X, columns = X[:, is_used], columns[is_used]
    if not len(columns):
        return []
    few = has_few_values(X)
    piled = is_piled(X) & ~few
    filled = _filled(X)
    # Flagged rows are cut from the tail, and are no cluster.
    skewed = is_skewed(filled, np.maximum(observed.states[rows], 0)) & ~few & ~piled
    mode_index = observed.separation.at(LOOSE).mode_index[rows] if data.has_clusters else 0 * rows
    within = np.vstack([center(filled[mode_index == mode]) for mode in np.unique(mode_index)])
    faults = {"few values": few, "piled up at a bound": piled, "skewed": skewed}
    faults["flat"] = is_flat(within) & ~few & ~piled & ~skewed
    names = {
        fault: data.columns.labels[columns[found]].tolist()
        for fault, found in faults.items()
        if found.any()
    }
    if not names:
        return []
    if is_wide:
        text = (
            'Use method="valley". Neither the columns nor their leading components are Gaussian, '
            "so p-values between clusters of one group can be too small."
        )
        return [Note("not-gaussian", text, Severity.WARNING)]
    if of_clusters and data.draw is None:
        advice = 'Put a Randomizer first, or use method="valley"'
    elif of_clusters:
        advice = 'Use the default covariance with fewer columns, or method="valley"'
    elif (skewed & _are_amounts(filled)).any():
        advice = "Take log1p of amounts"
    else:
        advice = "Read a small p-value as only 'not Gaussian'"
    # The warning names each fault's columns if they fit, and a note for each fault names more.
    start = "{advice}. Not Gaussian, so p-values can be too small:"
    count = sum(map(len, names.values()))
    fields = {f"columns_{i}": Names(found, 6) for i, found in enumerate(names.values())}
    findings = "; ".join(f"{{{field}}} ({fault})" for field, fault in zip(fields, names))
    noun = "columns" if count > 1 else "column"
    wordings = f"{start} {findings}.", f"{start} {{count}} {noun}. See .notes."
    notes = [Note("not-gaussian", wordings, Severity.WARNING, advice=advice, count=count, **fields)]
    for fault, found in names.items():
        text = "Not Gaussian ({fault}): {columns}."
        notes.append(Note("shape", text, fault=fault, columns=Names(found, 10, 100)))
    return notes


def skew_notes(data: ClusteringData, columns: Array) -> list[Note]:
    """A warning that names the columns whose long side would pass for outliers."""
    X = _filled(data.X[np.ix_(some_rows(data.n_rows), columns)])
    if not (skewed := is_skewed(X, np.zeros(len(X))) | is_piled(X)).any():
        return []
    is_amount = skewed & _are_amounts(X) & (X.mean(axis=0) > np.median(X, axis=0))
    names = Names(data.columns.labels[columns[is_amount if is_amount.any() else skewed]].tolist())
    text = "Take log1p of amounts: {names} are skewed, so their p-values can be too small."
    if not is_amount.any():
        text = "Read small p-values of {names} as only 'not Gaussian': those columns are skewed."
    return [Note("skewed-readings", text, Severity.WARNING, names=names)]


def _filled(X: Array) -> Array:
    return np.where(np.isnan(X), np.nanmedian(X, axis=0), X) if np.isnan(X).any() else X


def _are_amounts(X: Array) -> Array:
    """A mask of the columns whose range suits a logarithm."""
    return (X.min(axis=0) >= 0) & (X.max(axis=0) > 20)


# Duplicate rows.

_DUPLICATES = 0.2


def duplicate_notes(data: ClusteringData, columns: Array) -> list[Note]:
    """A warning if many rows are duplicates, judged by the 50 columns that take most values."""
    rows = some_rows(data.n_rows, 300)
    if sparse.issparse(data.matrix):  # Only its fullest columns can take many values.
        filled = np.bincount(data.matrix[rows].indices, minlength=data.matrix.shape[1])[columns]
        columns = columns[np.sort(np.argsort(-filled, kind="stable")[:1000])]
    sample = matrices.block(data.matrix, rows, columns)
    chosen = np.argsort(-count_values(np.sort(sample, axis=0)), kind="stable")[:50]
    X = matrices.block(data.matrix, np.arange(data.n_rows), columns[chosen])
    if not X.size or (share := _duplicate_share(X)) <= _DUPLICATES:
        return []
    text = (
        "Drop repeated records: {share:.0%} of the rows are duplicates, and the test counts each "
        "as new evidence."
    )
    return [Note("repeated-rows", text, Severity.WARNING, share=share)]


def _duplicate_share(X: Array) -> float:
    """The share of rows that repeat an earlier one, beyond what the columns' ties explain."""
    X, random = np.nan_to_num(X[some_rows(len(X), 20_000)]), np.random.default_rng(0)
    mix = random.random(X.shape[1])
    # Summed row by row: a matrix product may round equal rows differently.
    real, by_chance = (
        1 - len(np.unique((table * mix).sum(axis=1))) / len(X)
        for table in (X, random.permuted(X, axis=0))
    )
    return real if by_chance < 0.02 else 0.0


# Warnings about categories after a Randomizer, where the copula cannot allow for them.


def unnoised_notes(observed: ObservedClusters, has_copula: bool) -> list[Note]:
    """For clusters that were made by hand after a Randomizer: text that the test leaves aside."""
    data = observed.data
    if not data.is_by_hand or data.draw is None:
        return []
    offered, categories = observed.line.columns.inputs, list(data.unnoised_levels)
    text = np.setdiff1d(offered[data.is_text[offered]], categories if has_copula else [])
    if not len(text):
        return []
    names = data.columns.labels[text].tolist()
    note = (
        "Name the clustered columns in support. If {columns} had a part, p-values can be far too "
        "small: text and dates get no noise."
    )
    # Dates and names are in most tables, and are seldom clustered.
    severity = Severity.WARNING if np.isin(text, categories).any() else Severity.PRINTED
    return [Note("unnoised-text", note, severity, columns=Names(names, 3, 30))]


def dummy_notes(observed: ObservedClusters) -> list[Note]:
    """A warning if two noised flags exclude each other, as no two columns of a copula do."""
    data, columns = observed.data, observed.moved_columns
    X = data.X[np.ix_(some_rows(data.n_rows), columns)]
    is_flag = ((X == 0) | (X == 1)).all(axis=0)
    together = X[:, is_flag].T @ X[:, is_flag]
    ones = np.diag(together)
    # The two dummies of a yes-or-no column are one flag.
    is_plain = (np.outer(ones, ones) >= 10 * len(X)) & (ones + ones[:, None] < len(X))
    if not (found := ((together == 0) & is_plain).any(axis=0)).any():
        return []
    names = data.columns.labels[columns[is_flag][found]].tolist()
    text = (
        "Encode categories after the Randomizer: {columns} look like dummies, and with those "
        "p-values can be too small."
    )
    return [Note("noised-dummies", text, Severity.WARNING, columns=Names(names, 3, 35))]


# What a reader of the features and of the separate groups must know.


def unit_notes(data: ClusteringData) -> list[Note]:
    if not data.has_new_units:
        return []
    text = "The features are those that {steps} made, and in their units."
    return [Note("new-units", text, Severity.PRINTED, steps=", ".join(data.leading))]


def group_notes(observed: ObservedClusters, name: Callable[[list[int]], Any]) -> list[Note]:
    """How the valleys were sought, also if there is only one group. `name` labels clusters."""
    data, separation, notes = observed.data, observed.separation, []
    if separation.is_joined_by_bend:
        text = (
            "Some clusters were left together because they lie along a curve. Seen from one "
            "side the rows thin out between them, but the bend alone could cause that."
        )
        notes.append(Note("bend", text, Severity.PRINTED))
    if data.record.batches is not None:
        notes += _batch_notes(separation, name)
    elif data.expression_scale is not None and not data.expression_scale.is_scaled:
        notes += _depth_notes(separation, name)
    if copies := data.columns.labels[separation.label_copies].tolist():
        text = (
            "Drop {columns} if it holds the clusters' labels: it is constant in each cluster, and "
            "was left out of the search for valleys."
        )
        notes.append(Note("label-copy", text, Severity.FINDING, columns=Names(copies, 3, 30)))
    if data.traced and data.categories:
        text = "Gaps were sought in the numeric columns alone, and not between categories."
        notes.append(Note("numeric-gaps-only", text, Severity.PRINTED))
    if data.record.fell_back_on_raw:
        text = "The values are those of .raw, since X is scaled. use_raw=False tests X itself."
        notes.append(Note("raw-values", text, Severity.PRINTED))
    return notes


def _batch_notes(separation: Separation, name: Callable[[list[int]], Any]) -> list[Note]:
    text = (
        "Valleys were sought, and features compared, within {count} batches. "
        "A difference is averaged over the batches that hold both sides."
    )
    count = separation.batches.max() + 1
    note = Note("batches", text, Severity.PRINTED, Shown.EVERYWHERE, count=count)
    pairs = (pair for mode in separation.modes.members for pair in combinations(mode, 2))
    if (pair := next((two for two in pairs if not separation.share_batch(*two)), None)) is None:
        return [note]
    text = (
        "Do not read {} as alike: they are one group only because they share no batch, and "
        "what differs between them counts as the batches'."
    )
    wordings = text.format("clusters {a} and {b}"), text.format("joined clusters")
    first, second = (name([cluster]) for cluster in pair)
    return [Note("unshared-batch", wordings, Severity.FINDING, a=first, b=second), note]


# What only tables of cells get: scanpy's columns, and notes on their scale and their depth.

#: Groups differ in depth if one has this many times the other's detected genes, or total.
_DEEPER = 1.15
#: They differ mainly in depth if it explains this share of their squared differences.
_MAINLY = 0.5
_LEVELS, _GENES_PER_LEVEL = 20, 25

_SCALE_NOTES = {
    "linear": "Normalise and take log1p first: these values look like counts, whose means follow "
    "depth and a few large cells. The fold change is the ratio of the means.",
    "scaled": "Pass log-normalised values, by layer or use_raw, for fold changes: these are "
    "scaled gene by gene.",
    "centred": "Pass log-normalised values, by layer or use_raw, for fold changes and shares of "
    "cells: these are scaled or centred, since some are negative.",
}


def marker_columns(
    scale: ExpressionScale, first: Sample, second: Sample, origin: Array
) -> dict[str, Array]:
    """The fold change and the shares of cells with a gene, where the scale gives them a meaning."""
    columns = {}
    if not scale.is_scaled:
        means = origin + first.mean, origin + second.mean
        is_known = (first.count > 0) & (second.count > 0)
        columns["log2_fold_change"] = np.where(is_known, scale.log2_fold_change(*means), np.nan)
    if scale.kind != "centred":
        for name, side in ("share_a", first), ("share_b", second):
            columns[name] = np.where(side.count > 0, side.share_nonzero, np.nan)
    return columns


def scale_notes(scale: ExpressionScale) -> list[Note]:
    if scale.kind in _SCALE_NOTES:
        return [Note(f"{scale.kind}-expression", _SCALE_NOTES[scale.kind], Severity.PRINTED)]
    base = "e" if scale.base == np.e else f"{scale.base:g}"
    text = "Fold changes take the values to be log(1 + x), to base {base}."
    return [Note("log-base", text, base=base)]


def _depth_notes(separation: Separation, name: Callable[[list[int]], Any]) -> list[Note]:
    """Name two modes that differ mainly in sequencing depth, which may be acting as a batch."""
    if len(members := separation.modes.members) < 2:
        return []
    means = separation.means(separation.modes)
    pairs = [
        (first, second)
        for first, second in combinations(members, 2)
        if _share_from_depth(means.sample(first), means.sample(second), means.origin) > _MAINLY
    ]
    if not pairs:
        return []
    text = (
        "Check for a batch, and pass it as batch: {} differ mainly in sequencing depth, or in "
        "the number of detected genes{}."
    )
    more = " (one of {count} such pairs)" if len(pairs) > 1 else ""
    wordings = text.format("groups {a} and {b}", more), text.format("some groups", "")
    first, second = map(name, pairs[0])
    return [Note("depth", wordings, Severity.FINDING, a=first, b=second, count=len(pairs))]


def _share_from_depth(first: Sample, second: Sample, origin: Array) -> float:
    """Depth moves all genes of one level of expression alike, and a cell type moves its own few.

    So this is the R² of the genes' differences on their level in the shallower group, after taking
    away what sampling noise adds.
    """
    sizes = np.array([(s.share_nonzero.sum(), (origin + s.mean).sum()) for s in (first, second)])
    ratios = np.log(np.maximum(sizes[0], 1e-300) / np.maximum(sizes[1], 1e-300))
    if np.abs(ratios).max() < np.log(_DEEPER) or len(origin) < _GENES_PER_LEVEL:
        return 0.0
    shallow, deep = (first, second) if ratios.sum() < 0 else (second, first)
    differences = deep.mean - shallow.mean
    noise = sum(s.variance / np.maximum(s.count, 1) for s in (first, second))
    order = np.argsort(origin + shallow.mean, kind="stable")
    levels = np.array_split(order, min(len(order) // _GENES_PER_LEVEL, _LEVELS))
    explained = sum(len(genes) * differences[genes].mean() ** 2 for genes in levels)
    total = (differences**2 - noise).sum()
    return float(explained / total) if total > 0 else 0.0
