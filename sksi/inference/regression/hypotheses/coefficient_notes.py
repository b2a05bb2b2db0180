"""What a reader of a regression's table could not tell from its numbers."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ....data import tables
from ....data.columns import Columns
from ....numerics.jit import Array
from ....results.notes import Names, Note, Severity, Shown
from ..baselines import sets_with_baseline
from ..observed import ObservedRegression

#: So few rows, among at least so many, should not carry most of a variance.
_FEW_ROWS, _MANY_ROWS = 3, 50
#: At this correlation, a twin makes a standard error five times as large.
_NEAR_DUPLICATE = 0.98
_MOST_PAIRS = 6


def baseline_notes(observed: ObservedRegression, levels: dict[int, list[Any]]) -> list[Note]:
    """Say what the dummies are compared with. `levels` has that for each tested one."""
    terms, labels = observed.design.columns.terms, tables.given_labels(observed.data.record.X)
    notes = []
    if merged := {labels[terms[j]]: others for j, others in levels.items() if others[1:]}:
        (name, others), *more = merged.items()
        text = "Mind the baseline: a dummy compares its level of {column} with {levels} together."
        text += " summary() lists {more} more." * bool(more)
        values = {"column": Names([name]), "levels": Names(others, 6, 30), "more": len(more)}
        notes.append(Note("merged-baseline", text, Severity.PRINTED, Shown.IN_TEST, **values))
    sets = [
        dummies for dummies in sets_with_baseline(observed.design) if levels.keys() & set(dummies)
    ]
    if sets:
        firsts = Names(levels[next(j for j in dummies if j in levels)][0] for dummies in sets)
        text = "Every level has a dummy, so one serves as the baseline: {levels}."
        notes.append(Note("baseline", text, Severity.PRINTED, Shown.IN_TEST, levels=firsts))
    return notes


def near_duplicate_notes(observed: ObservedRegression, tested: list[int]) -> list[Note]:
    """Name columns that are so alike that each adds little, however much both do."""
    if not tested or len(observed.design.columns.ids) < 2:
        return []
    products, labels = observed.design.cross_products(True), observed.design.columns.labels.tolist()
    lengths = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    likeness = np.abs(products[tested] / lengths / lengths[tested, None])
    likeness[np.arange(len(tested)), tested] = 0.0
    best = zip(tested, likeness.argmax(axis=1).tolist(), likeness.max(axis=1))
    pairs = {(min(j, k), max(j, k)): r for j, k, r in best if r > _NEAR_DUPLICATE}
    if not pairs:
        return []
    closest = sorted(pairs, key=pairs.__getitem__)[::-1][:_MOST_PAIRS]
    names = {f"column_{j}": Names([labels[j]]) for pair in closest for j in pair}
    fields = [f"{{column_{j}}} and {{column_{k}}}" for j, k in closest]
    wordings = tuple(
        f"Keep one of two near duplicates, which hide each other: {'; '.join(fields[:count])}"
        + f"; {len(pairs) - count} more pairs" * (count < len(pairs))
        + "."
        for count in range(len(fields), 0, -1)
    )
    return [Note("near-duplicates", wordings, Severity.FINDING, **names)]


def fixed_effect_notes(columns: Columns, idle: list[int]) -> list[Note]:
    """Name the dummies that got no test; or their category, if it has several such."""
    terms, labels = columns.term_labels, columns.labels.tolist()
    counts = Counter(terms[j] for j in idle)
    names = dict.fromkeys(terms[j] if counts[terms[j]] > 2 else labels[j] for j in idle)
    text = (
        "Dummies of one group or one stretch of time have no test, and only adjust the other "
        "estimates: {names}."
    )
    note = Note("fixed-effects", text, Severity.FINDING, names=Names(names, 2, 45))
    return [note] * bool(len(names))


def heavy_row_notes(
    observed: ObservedRegression, shares: Iterable[tuple[object, Array]]
) -> list[Note]:
    """Name rows that carry a coefficient. `shares` has each row's part in each variance."""
    features, heavy = [], set()
    for feature, parts in shares:
        if len(parts) < _MANY_ROWS or not parts.max() > parts.sum() / 6 > 0:
            continue
        top = np.argsort(-parts)[:_FEW_ROWS]
        if parts[top].sum() > 2 / 3 * parts.sum():
            features.append(feature)
            heavy |= {int(row) for row in top if parts[row] > 0.15 * parts.sum()}
    if not features:
        return []
    labels, rows = tables.row_labels(observed.data.record.X), sorted(heavy)
    names = Names(rows if labels is None else labels[rows].tolist(), 5, 25)
    subject = "rows {rows}: they carry" if rows[1:] else "row {rows}: it carries"
    text = f"Check {subject} most of the variance of {{features}}, as a typo would."
    return [Note("heavy-rows", text, Severity.PRINTED, rows=names, features=Names(features, 5))]
