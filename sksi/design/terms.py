"""The terms of a design: which of its columns are dummies, levels or curves, and of what."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, groupby, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import tables
from ..data.columns import Columns, name_of
from ..data.design import Design, center, residuals
from ..data.responses import coded
from ..exceptions import OR_REFIT, CannotTestError, NotNumericError, TooLargeError
from ..fitting.declared import declared_categories
from ..numerics.jit import Array
from .matching import follow_levels, level_codes

# The terms of a design: which of its columns are tested together.


class Block(NamedTuple):
    """The columns of one term.

    Attributes
    ----------
    inputs : frozenset of int
        The input columns that it is of: one, or several for an interaction. Empty if unknown.
    positions : list of int
        Every column that is made from all of those inputs, and so its interactions too.
    is_curve : bool
        Whether a spline, a power or a product is among them.
    """

    inputs: frozenset[int]
    positions: list[int]
    is_curve: bool = False


def blocks_of(columns: Columns, X: Array, joins_dummies: bool) -> dict[Any, Block]:
    """Return the terms by name, in the order of their first columns. `X` holds the columns.

    With `joins_dummies`, input columns that are the dummies of one category are one term.
    """
    lineage, labels, names = columns.traced, columns.labels.tolist(), columns.term_labels
    parents, is_curved = lineage.parents, lineage.curve_sets.astype(bool)
    sets = {j: x for x in _ready_made(columns, X) for j in x} if joins_dummies else {}
    members: dict[frozenset[int], list[int]] = {}
    for j, inputs in enumerate(parents):
        members.setdefault(inputs, []).append(j)
    products = [inputs for inputs in members if len(inputs) > 1]
    found: dict[Any, Block] = {}
    for j, inputs in enumerate(parents):
        if j in sets:
            found.setdefault(stem_of([labels[k] for k in sets[j]]), Block(frozenset(), sets[j]))
        elif not inputs and (lineage.curves is None or np.ptp(X[:, j]) > 0):  # Not a bias column.
            found.setdefault(labels[j], Block(inputs, [])).positions.append(j)
        elif inputs and j == members[inputs][0]:
            wider = [k for other in products if inputs < other for k in members[other]]
            positions = sorted([*members[inputs], *wider])
            name = names[j] if len(inputs) == 1 else _product_name(columns, inputs, positions)
            found[name] = Block(inputs, positions, bool(is_curved[positions].any()))
    return found


def _ready_made(columns: Columns, X: Array) -> list[list[int]]:
    """Find the sets of dummies that were columns of the input, as ``get_dummies`` makes them."""
    is_input = (columns.sources >= 0) & (columns.traced.curves is None)
    places = np.flatnonzero(is_input)
    return [sorted(places[x].tolist()) for x in dummy_sets(X[:, places])] if len(places) else []


def stem_of(labels: list[Any]) -> str:
    """Name a category after its dummies, such as "shop" for "shop_north" and "shop_south"."""
    start = "".join(x[0] for x in takewhile(lambda x: len(set(x)) == 1, zip(*map(str, labels))))
    stem = start[: max(start.rfind(mark) for mark in "_=. ")] if set(start) & set("_=. ") else ""
    return stem.rstrip("_") or f"{name_of(labels[-1])} and its other levels"


def _product_name(columns: Columns, inputs: frozenset[int], positions: list[int]) -> Any:
    if len(positions) == 1:
        return columns.labels[positions[0]]
    return " ".join(name_of(columns.input_labels[j]) for j in sorted(inputs))


# Dummies for every level of a category. One level of each is the baseline of the others.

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
    is_made = (columns.sources < 0) & (columns.terms >= 0) & ~columns.is_curved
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
    is_made &= ~columns.is_curved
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


# Every pair of the levels of a category, from the dummies that a design has for it.


class Level(NamedTuple):
    """A category's level, as a row's `label` and as a `baseline`, with its dummy if it has one."""

    label: Any
    baseline: Any
    position: int | None


def categories_of(design: Design, X: Any) -> list[list[Level]]:
    """List the levels of each category whose dummies exclude each other. X is the input."""
    columns, (high, is_dummy) = design.columns, high_rows(design.X)
    is_dummy = is_dummy & ~in_contrast_coding(design, X, high, is_dummy)
    is_curved = np.isin(columns.terms, [j for x in columns.traced.curve_sets for j in x])
    is_made = (columns.sources < 0) & (columns.terms >= 0)

    def category(j: int) -> Any:
        """Dummies that the user made share the start of their names."""
        return (
            columns.terms[j]
            if is_made[j]
            else name_of(columns.labels[j]).rpartition("_")[0] or (j,)
        )

    found = []
    for key, members in groupby(np.flatnonzero(is_dummy & ~is_curved).tolist(), category):
        dummies = list(members)
        if high[:, dummies].sum(axis=1).max() > 1:
            continue
        if is_made[dummies[0]]:
            found.append(_levels_of_input(design, dummies, high, tables.column(X, key)))
        elif dummies[1:]:
            levels = [Level(columns.labels[j], columns.labels[j], j) for j in dummies]
            is_left = not high[:, dummies].any(axis=1).all()
            found.append([Level(None, f"other {key}", None)] * is_left + levels)
    return [levels for levels in found if levels[1:]]


def _levels_of_input(design: Design, dummies: list[int], high: Array, values: Any) -> list[Level]:
    codes, names = coded(values)
    codes, names = codes[design.rows], [*names, "missing"]

    def name(rows: Array) -> Any:
        present = np.unique(codes[rows])
        return names[present[0]] if len(present) == 1 else f"{len(present)} other levels"

    levels = [Level(design.columns.labels[j], name(high[:, j]), j) for j in dummies]
    is_left = np.asarray(~high[:, dummies].any(axis=1))
    return [Level(None, name(is_left), None), *levels] if is_left.any() else levels


def pairs_of(levels: list[Level]) -> Iterator[tuple[Level, Level]]:
    """Yield each level with every one before it, which is its baseline."""
    return ((later, earlier) for earlier, later in combinations(levels, 2))


# What the steps made of an input column, as read from the values.

UNCHANGED, _TRANSFORMED = "{}", "{}, transformed"
_ENOUGH_ROWS = 1000
_FUNCTIONS = {
    UNCHANGED: np.positive,
    "log({})": np.log,
    "log(1 + {})": np.log1p,
    "log10({})": np.log10,
    "log2({})": np.log2,
    "sqrt({})": np.sqrt,
}


def form_of(X: Any, design: Design, position: int, scale: float) -> str:
    """Return a pattern for the name of a design's column, whose unit is `scale`. X is the input."""
    columns, after = design.columns, design.X[:, position]
    term, label = columns.terms[position], str(columns.labels[position])
    some = slice(None, None, max(len(after) // _ENOUGH_ROWS, 1))
    is_flag = len(pd.unique(after[some])) <= 2 and len(pd.unique(after)) == 2
    has_own_units = not np.isnan(columns.scales[position])
    if term < 0 or tables.is_sparse(X):
        return UNCHANGED

    def values(rows: Any) -> Any:
        return tables.take_rows(tables.column(X, term), design.rows[rows])

    if columns.sources[position] < 0:
        is_numbered = is_flag and label.rpartition("_")[2].isdigit()
        return _level_of(label, values(after == after.max())) if is_numbered else UNCHANGED
    if (has_own_units and not is_flag) or (before := tables.floats_or_none(values(some))) is None:
        return UNCHANGED
    if is_flag and len(np.unique(before[np.isfinite(before)])) > 2:
        low, high = (tables.as_floats(values(after == end)) for end in (after.min(), after.max()))
        cut = np.nanmin(high)
        return _TRANSFORMED if (low >= cut).any() else f"{UNCHANGED} ≥ {cut:.4g}"
    return UNCHANGED if has_own_units else _function_of(before, after[some] / scale)


def _level_of(label: str, values: Any) -> str:
    """Name a dummy's level, if its label ends in another number, as some encoders' labels do."""
    first, *others = pd.unique(np.asarray(values))
    level = str(first).removesuffix(".0")
    is_plain = others or pd.isna(first) or label.endswith(f"_{level}")
    return UNCHANGED if is_plain else f"{UNCHANGED} (level {level})"


def _function_of(before: Array, after: Array) -> str:
    """Name the function that turns one column into the other, if it is a familiar one."""
    is_known, found = np.isfinite(before), _TRANSFORMED
    before, after = before[is_known], after[is_known]
    if len(np.unique(before)) < 2:
        return found
    for pattern, function in _FUNCTIONS.items():
        with np.errstate(all="ignore"):
            made = function(before)
            ratio = np.std(after) / np.std(made)
            if np.ptp(after - made) < 1e-5 * np.ptp(after):
                return pattern
            if np.ptp(after - ratio * made) < 1e-5 * np.ptp(after) and found == _TRANSFORMED:
                found = f"{pattern}, scaled"
    return found


# A table as plain regressors, where a rough model of y is all that is needed.

#: Text with more values than this is taken for names or notes.
MOST_LEVELS = 50


def rough_features(table: Any, rows: Array) -> Array:
    """Numbers with their gaps filled, and categories as dummies; centred on a mask of `rows`."""
    n = tables.n_rows(table)
    try:
        numbers = tables.numbers_only(table).reshape(n, -1)
    except (NotNumericError, TooLargeError):  # Such as documents.
        return np.empty((rows.sum(), 0))
    parts = [np.nan_to_num(residuals(np.where(np.isinf(numbers), np.nan, numbers)))]
    for position in np.flatnonzero(~tables.numeric_columns(table)).tolist():
        parts.append(
            np.nan_to_num(dummies(tables.column(table, position), min(MOST_LEVELS, n / 5))[0])
        )
    return center(np.hstack(parts)[rows])


def dummies(column: Any, most: float) -> tuple[Array, list[Any]]:
    """One for each level, with NaN where it is missing, and the levels; or none, if too many."""
    codes, levels = coded(column)
    if len(levels) > most:
        levels = []
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(len(levels))), levels


def as_regressors(
    table: Any, columns: Columns, are_codes: Any = False, gaps_are_levels: bool = False
) -> tuple[Array, Columns]:
    """Return the table as numbers, with a dummy for each level of any text; and its columns.

    The columns in the mask `are_codes` count as text, whatever they hold. The ``ids`` of the new
    columns are the positions of the old ones.
    """
    columns = replace(columns, ids=np.arange(len(columns.ids)))
    if not np.any(are_codes):
        with suppress(NotNumericError):
            return tables.as_floats(table).reshape(tables.n_rows(table), -1), columns
    table = tables.typed(table)
    blocks, labels, are_numbers = [], [], tables.numeric_columns(table) & ~np.asarray(are_codes)
    for j, is_numeric in enumerate(are_numbers.tolist()):
        entries, label = tables.column(table, j), columns.labels[j]
        if is_numeric:
            blocks.append(tables.as_floats(entries)[:, None])
            labels.append(label)
            continue
        values, levels = _dummies_of(entries, label)
        if gaps_are_levels and (gaps := np.isnan(values[:, 0])).any():
            values, levels = np.column_stack([np.nan_to_num(values), gaps]), [*levels, "missing"]
        blocks.append(values)
        labels += [f"{label}_{level}" for level in levels]
    widths = [block.shape[1] for block in blocks]
    is_new = np.repeat(~are_numbers, widths)
    made = columns.take(np.repeat(np.arange(len(widths)), widths))
    return np.hstack(blocks), replace(
        made,
        labels=np.array(labels, dtype=object),
        sources=np.where(is_new, -1, made.sources),
        lineage=made.traced._replace(factors=np.where(is_new, 1.0, made.scales)),
    )


def _dummies_of(column: Any, label: Any) -> tuple[Array, list[Any]]:
    values, levels = dummies(column, len(column) / 2)
    if not levels:
        raise CannotTestError(
            f"{label!r} has too many levels for a dummy of each. Merge its rare levels, or drop "
            f"it. {OR_REFIT}"
        )
    return values, levels


# Columns whose numbers only name the levels of a category, and so have no slope.


def is_category(table: Any, position: int) -> bool:
    """Tell whether an input column is text or categorical, with levels that repeat."""
    column = tables.column(table, position)
    if column.dtype.kind != "O":
        return False
    is_digits = column.dtype != "category" and tables.floats_or_none(column) is not None
    if is_digits and not any(isinstance(x, str) for x in column):
        return False
    most = MOST_LEVELS if is_digits else len(column) / 2
    return bool(2 < level_codes(table, position).max() <= most)


def coded_categories(design: Design, X: Any) -> Array:
    """Return a mask of the columns that each hold a whole category of the input X, as codes."""
    terms, found = design.columns.terms, np.zeros(len(design.columns.ids), dtype=bool)
    is_alone = np.bincount(terms + 1)[terms + 1] == 1
    is_text = np.append(~tables.numeric_columns(X) | (getattr(X, "dtype", None) == "O"), False)
    for j in np.flatnonzero(is_alone & is_text[terms]).tolist():
        if is_category(X, int(terms[j])):
            codes = level_codes(design.table, j)
            is_function = follow_levels(1.0 * codes[:, None], level_codes(X, terms[j])[design.rows])
            found[j] = is_function[0] and codes.max() > 2
    return found


def declared_codes(design: Design, received: Design, models: list[Any]) -> Array:
    """Return a mask of a design's columns that these models are told are categories.

    A parameter says so of the columns that the last step `received`, or their type does.
    """
    labels, types = tables.given_labels(received.table), getattr(received.table, "dtypes", None)
    is_declared = np.any([declared_categories(model, labels) for model in models], axis=0)
    if types is not None:
        is_declared |= [str(kind).lower().startswith(("categor", "enum")) for kind in types]
    declared, terms = received.columns.take(is_declared), design.columns.terms
    is_alone = (np.bincount(terms + 1)[terms + 1] == 1) & (terms >= 0)
    found = pd.Index(design.columns.labels).isin(declared.labels)
    found |= is_alone & np.isin(terms, declared.terms)
    for j in np.flatnonzero(found).tolist():  # The slope on two levels is their difference.
        found[j] = level_codes(design.table, j).max() > 2
    return np.asarray(found)


def with_levels(design: Design, are_codes: Array, X: Any) -> Design:
    """Return a design as numbers, with dummies for text and codes, named after X's levels."""
    table = tables.as_pandas(design.table).copy(deep=False) if are_codes.any() else design.table
    for j in np.flatnonzero(are_codes & (design.columns.terms >= 0)).tolist():
        entries = tables.take_rows(tables.column(X, design.columns.terms[j]), design.rows)
        if (named := _named_levels(level_codes(table, j), entries)) is not None:
            table.isetitem(j, named)
    values, columns = as_regressors(table, design.columns, are_codes, gaps_are_levels=True)
    return Design(lambda: values, design.rows, replace(columns, ids=np.arange(values.shape[1])))


def _named_levels(codes: Array, entries: Any) -> Any:
    """Name each code after the commonest level in it, or return None if they are not levels."""
    positions, levels = coded(entries)
    pairs = pd.DataFrame({"code": codes, "level": positions}).value_counts().reset_index()
    commonest = pairs.drop_duplicates("code").set_index("code").level
    if commonest.duplicated().any() or len(levels) > len(codes) / 2:
        return None
    named = pd.Series(codes).map(commonest).to_numpy()
    return pd.Categorical.from_codes(named, levels, ordered=True)
