"""Dummies for every level of a category. One level of each is the baseline of the others."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data import tables
from ...data.design import Design
from ...data.features import MOST_LEVELS
from ...data.labels import coded
from ...numerics.jit import Array

_RARE = 30


def high_rows(X: Array) -> tuple[Array, Array]:
    """Find which columns have two values, as dummies do, and where each has the greater.

    A constant column has it everywhere, and a column of more values nowhere.
    """
    first = X[:: max(len(X) // 50, 1)]
    may_be = ((first.max(axis=0) == first) | (first.min(axis=0) == first)).all(axis=0)
    high, is_dummy = np.zeros(X.shape, dtype=bool), np.zeros(X.shape[1], dtype=bool)
    if may_be.any():
        high, low = X.max(axis=0) == X, X.min(axis=0) == X
        is_dummy = (high ^ low).all(axis=0)
        high &= is_dummy | high.all(axis=0)
    return high, is_dummy


def dummy_sets(X: Array) -> list[list[int]]:
    """The runs of neighbouring dummies of which every row has exactly one, with the baseline first.

    That is the first level; or the commonest, if comparisons with the first would rest on few rows.
    """
    high, is_dummy = high_rows(X)
    varying, found, start = np.flatnonzero(~high.all(axis=0)).tolist(), [], 0
    if not is_dummy.any():
        return []
    rows_of, covered, stop = np.ascontiguousarray(high.T), np.zeros(len(X), dtype=bool), 0
    while start < len(varying):
        while (
            stop < len(varying) and is_dummy[j := varying[stop]] and not covered[rows_of[j]].any()
        ):
            covered, stop = covered | rows_of[j], stop + 1
        if covered.all():
            dummies, sizes = varying[start:stop], rows_of[varying[start:stop]].sum(axis=1)
            is_rare = sizes[0] < min(_RARE, sizes.max() / 5)
            found.append([dummies.pop(int(sizes.argmax()) if is_rare else 0), *dummies])
            covered, start = np.zeros(len(X), dtype=bool), stop
        else:  # The run loses its first column, and may then take more.
            covered, start = covered & ~rows_of[varying[start]], start + 1
            stop = max(stop, start)
    return found


def merged_twins(design: Design) -> Design:
    """Let one column stand for flags that steps made alike, as of gaps in the same rows."""
    columns = design.columns
    is_made = (columns.sources < 0) & (columns.terms >= 0) & ~columns.traced.curve_sets.astype(bool)
    is_made &= np.bincount(columns.terms + 1, is_made)[columns.terms + 1] == 1  # No category's.
    if np.count_nonzero(is_made) < 2 or not np.isfinite(design.X[:, is_made]).all():
        return design
    made = np.flatnonzero(is_made)
    high, is_flag = high_rows(design.X[:, made])
    is_flag[[j for dummies in dummy_sets(design.X[:, made]) for j in dummies]] = False
    twins: dict[bytes, list[int]] = {}
    for j in np.flatnonzero(is_flag):
        twins.setdefault(high[:, j].tobytes(), []).append(made[j])
    labels, is_kept = columns.labels.astype(object), np.ones(len(columns.ids), dtype=bool)
    for first, *others in twins.values():
        labels[first], is_kept[others] = " & ".join(map(str, labels[[first, *others]])), False
    if is_kept.all():
        return design
    return Design(
        lambda: design.X[:, is_kept], design.rows, replace(columns, labels=labels).take(is_kept)
    )


def with_unseen_levels(design: Design, table: Any, is_held: Array) -> Design:
    """Give a dummy to each level that only held-back rows have, which no encoder could learn."""
    X, columns = design.X, design.columns
    made = columns.terms[(columns.sources < 0) & (columns.terms >= 0)]
    for term in np.flatnonzero(np.bincount(made) > 1).tolist():
        codes, levels = coded(tables.take_rows(tables.column(table, term), design.rows))
        high, is_dummy = high_rows(X[:, (of_term := np.flatnonzero(columns.terms == term))])
        if not (is_dummy | high.all(axis=0)).all() or high[:, is_dummy].sum(axis=1).max() > 1:
            continue
        unseen = np.setdiff1d(codes[~high[:, is_dummy].any(axis=1)], codes[~is_held])
        end = of_term[-1] + 1
        X = np.insert(X, [end] * len(unseen), codes[:, None] == unseen, axis=1)
        columns = columns.take(np.insert(np.arange(len(columns.ids)), end, [end - 1] * len(unseen)))
        names = [f"{columns.term_labels[end - 1]}_{[*levels, 'missing'][code]}" for code in unseen]
        columns.labels[end : end + len(unseen)] = names
    return Design(lambda: X, design.rows, columns)


def against_baselines(design: Design, sets: list[list[int]], has_intercept: bool) -> Design:
    """The design with the first dummy of each set at zero, so that no column changes its place.

    Without an intercept, the first set stands in for one, and stays whole.
    """
    sets = sets[0 if has_intercept else 1 :]
    if not sets:
        return design
    X = design.X.copy()
    X[:, [dummies[0] for dummies in sets]] = 0.0
    found = Design(lambda: X, design.rows, design.columns, design.holdout)
    found.memo("dummy sets", lambda: sets)
    return found


def sets_with_baseline(design: Design) -> list[list[int]]:
    """Return the sets of dummies that `against_baselines` found, each with its baseline first."""
    return design.memo("dummy sets", list)


def in_contrast_coding(design: Design, table: Any, high: Array, is_dummy: Array) -> Array:
    """Return a mask of the columns that an encoder made, and not one for each level.

    Helmert's contrasts and backward differences are such, and compare no level with a baseline.
    `table` is the input. A flag for its gaps may overlap with the level that filled them.
    """
    columns = design.columns
    is_made = (columns.sources < 0) & (columns.terms >= 0) & ~high.all(axis=0)
    is_made &= ~columns.traced.curve_sets.astype(bool)
    found = np.zeros(len(is_made), dtype=bool)
    for term in np.flatnonzero(np.bincount(columns.terms[is_made]) > 1).tolist():
        made = is_made & (columns.terms == term)
        is_known = ~np.asarray(pd.isna(tables.column(table, term)))[design.rows]
        found[made] = not is_dummy[made].all() or (high[:, made].sum(axis=1)[is_known] > 1).any()
    return found


def baseline_levels(design: Design, table: Any) -> dict[int, list[Any]]:
    """Return, for each dummy, the levels of its input column that it is compared with.

    They are those of the rows in which no dummy of that column is set. `table` is the input.
    """
    if not len(design.columns.ids):
        return {}
    columns, (high, is_dummy) = design.columns, high_rows(design.X)
    # Dummies that the user made are columns of the input, with names of their own.
    found = {
        j: [columns.labels[dummies[0]]]
        for dummies in sets_with_baseline(design)
        for j in dummies[1:]
    }
    is_made = is_dummy & (columns.sources < 0) & (columns.terms >= 0)
    is_made &= ~in_contrast_coding(design, table, high, is_dummy)
    for term in np.unique(columns.terms[is_made]).tolist():
        dummies = np.flatnonzero(is_made & (columns.terms == term))
        codes, levels = coded(tables.column(table, term))
        codes, is_set = codes[design.rows], high[:, dummies].any(axis=1)
        left = np.setdiff1d(codes[~is_set], codes[is_set])
        if len(left) == 1 or (len(left) and len(levels) <= MOST_LEVELS):
            found |= {
                j: [levels[c] if c >= 0 else "missing" for c in left] for j in dummies.tolist()
            }
    return found
