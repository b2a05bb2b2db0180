"""The notes of a test of clusters: on how the valleys were sought, and on sequencing depth."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from ...numerics.jit import Array
from ...results.result import Names, Note, Severity, Shown
from .data import ClusteringData, ObservedClusters
from .valleys import Separation
from .valleys.means import Sample


def unit_notes(data: ClusteringData) -> list[Note]:
    if not data.has_new_units:
        return []
    text = "The features are those that {steps} made, and in their units."
    return [Note("new-units", text, Severity.PRINTED, steps=", ".join(data.leading))]


def group_notes(observed: ObservedClusters, name: Callable[[list[int]], Any]) -> list[Note]:
    """How the valleys were sought, also if there is only one group. `name` labels clusters."""
    data, separation, notes = observed.data, observed.separation, [*observed.remedies]
    if observed.duplicates is not None:
        text = "Each set of duplicate rows counts once for the valleys: {count:,} repeat another."
        count = np.count_nonzero(~separation.is_distinct)
        notes.append(Note("duplicates", text, Severity.PRINTED, Shown.EVERYWHERE, count=count))
    if data.record.batches is not None:
        text = (
            "Valleys were sought, and features compared, within {count} batches. Clusters that "
            "share no batch cannot be told apart, and count as one group."
        )
        count = separation.batches.max() + 1
        notes.append(Note("batches", text, Severity.PRINTED, Shown.EVERYWHERE, count=count))
    elif data.expression_scale is not None and not data.expression_scale.is_scaled:
        notes += _depth_notes(separation, name)
    if unused := [*separation.label_copies, *(data.categories if data.traced else ())]:
        text = "Valleys were sought without {columns}: categories, or copies of the labels."
        columns = Names(data.columns.labels[unused].tolist(), 3, 30)
        notes.append(Note("not-searched", text, Severity.PRINTED, columns=columns))
    if data.record.fell_back_on_raw:
        text = "The values are those of .raw, since X is scaled. use_raw=False tests X itself."
        notes.append(Note("raw-values", text, Severity.PRINTED))
    return notes


#: Groups differ in depth if one has this many times the other's detected genes, or total.
_DEEPER = 1.15
#: They differ mainly in depth if it explains this share of their squared differences.
_MAINLY = 0.5
_LEVELS, _GENES_PER_LEVEL = 20, 25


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
