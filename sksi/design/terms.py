"""The terms of a design: which of its columns are dummies, levels or curves, and of what.

`Terms` is the one table of that, as patsy's ``DesignInfo`` is. There is no formula to read it
from, so it comes from the columns' lineage and from their values.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import groupby, takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.preprocessing import PolynomialFeatures

from ..data import tables
from ..data.columns import Columns, name_of
from ..data.design import Design, center, residuals
from ..data.responses import coded
from ..diagnostics.columns import copies_of
from ..exceptions import OR_REFIT, CannotTestError, NotNumericError, TooLargeError
from ..fitting.declared import declared_categories
from ..numerics.jit import Array
from .matching import follow_levels, level_codes

#: Text with more values than this is taken for names or notes.
MOST_LEVELS = 50
#: A first level with fewer rows than this may be too rare to serve as the baseline.
_RARE = 30
_ENOUGH_ROWS, _MOST_FACTORS = 1000, 20
UNCHANGED, _TRANSFORMED = "{}", "{}, transformed"
_FUNCTIONS = {
    UNCHANGED: np.positive,
    "log({})": np.log,
    "log(1 + {})": np.log1p,
    "log10({})": np.log10,
    "log2({})": np.log2,
    "sqrt({})": np.sqrt,
}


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


class Level(NamedTuple):
    """A category's level, as a row's `label` and as a `baseline`, with its dummy if it has one."""

    label: Any
    baseline: Any
    position: int | None


class Terms:
    """What each column of a `design` stands for in the input `table`.

    Attributes
    ----------
    sources : ndarray of int
        The one input column that each is made from, or -1.
    is_made : ndarray of bool
        Those that a step made of that column, as it makes dummies, and did not just pass on.
    is_dummy, is_constant : ndarray of bool
        Those with two values, and with one.
    is_set : ndarray of bool of shape (n_rows, n_columns)
        Where each dummy has its greater value.
    sets : list of lists of int
        The dummies for every level of a category, each with the baseline that `regressors` leaves
        out first. There are none until `choose_baselines` is called.
    """

    def __init__(self, design: Design, table: Any) -> None:
        self.design, self.columns, self._table = design, design.columns, table
        self.sources, self.sets = self.columns.terms, list[list[int]]()
        self.is_made = (self.columns.sources < 0) & (self.sources >= 0)
        X = design.X if len(self.sources) else np.empty((len(design.rows), 0))
        some = X[:: max(len(X) // 50, 1)]  # A few rows rule out nearly every measured column.
        may_be = ((some.max(axis=0) == some) | (some.min(axis=0) == some)).all(axis=0)
        part, self.is_set = X[:, may_be], np.zeros(X.shape, dtype=bool)
        high, low = part.max(axis=0) == part, part.min(axis=0) == part
        self.is_dummy, self.is_constant = may_be.copy(), may_be.copy()
        self.is_dummy[may_be], self.is_constant[may_be] = (high ^ low).all(axis=0), high.all(axis=0)
        self.is_set[:, may_be] = high & self.is_dummy[may_be]

    def coded_input(self, source: int) -> tuple[Array, list[Any]]:
        """Return an input column's levels on the design's rows. The last is for missing values."""
        codes, levels = coded(tables.column(self._table, source))
        return codes[self.design.rows], [*levels, "missing"]

    def full_sets(self, among: Array | bool = True) -> list[list[int]]:
        """Find the runs of neighbouring dummies of which every row has exactly one.

        Each has a baseline first: its first level; or the commonest, if that one is rare.
        """
        varying, found = np.flatnonzero(among & ~self.is_constant).tolist(), list[list[int]]()
        if not self.is_dummy[varying].any():
            return found
        rows_of, start, stop = np.ascontiguousarray(self.is_set.T), 0, 0
        covered = np.zeros(len(self.is_set), dtype=bool)
        while start < len(varying):
            while stop < len(varying) and self.is_dummy[j := varying[stop]]:
                if covered[rows_of[j]].any():
                    break
                covered, stop = covered | rows_of[j], stop + 1
            if covered.all():
                dummies, sizes = varying[start:stop], rows_of[varying[start:stop]].sum(axis=1)
                is_rare = sizes[0] < min(_RARE, sizes.max() / 5)
                found.append([dummies.pop(int(sizes.argmax()) if is_rare else 0), *dummies])
                covered, start = np.zeros_like(covered), stop
            else:  # The run loses its first column, and may then take more.
                covered, start = covered & ~rows_of[varying[start]], start + 1
                stop = max(stop, start)
        return found

    def choose_baselines(self, sets: list[list[int]], has_intercept: bool) -> None:
        """Without an intercept, the first of the `sets` stands in for one, and stays whole."""
        self.sets = sets if has_intercept else sets[1:]

    @cached_property
    def is_baseline(self) -> Array:
        return np.isin(np.arange(len(self.sources)), [dummies[0] for dummies in self.sets])

    @cached_property
    def regressors(self) -> Design:
        """The design with each baseline's dummy at zero, so that no column changes its place."""
        if not self.sets:
            return self.design
        X = np.where(self.is_baseline, 0.0, self.design.X)
        return Design(lambda: X, self.design.rows, self.columns, self.design.holdout)

    @cached_property
    def _is_level(self) -> Array:
        """A mask of the dummies that compare one level with a baseline.

        Those of Helmert's contrasts or of backward differences do not. But a missing indicator may
        overlap with the level that was imputed.
        """
        found = self.is_dummy & ~self.is_baseline
        is_encoded = self.is_made & ~(self.is_constant | self.is_baseline | self.columns.is_curved)
        for source in np.flatnonzero(np.bincount(self.sources[is_encoded]) > 1).tolist():
            made = is_encoded & (self.sources == source)
            is_known = ~np.asarray(pd.isna(tables.column(self._table, source)))[self.design.rows]
            if not found[made].all() or (self.is_set[:, made].sum(axis=1)[is_known] > 1).any():
                found[made] = False
        return np.asarray(found)

    @cached_property
    def baselines(self) -> dict[int, list[Any]]:
        """For each dummy, the levels that it is compared with: those for which none is set."""
        # Dummies that the user made are columns of the input, with names of their own.
        found = {j: [self.columns.labels[first]] for first, *others in self.sets for j in others}
        is_level = self._is_level & self.is_made
        for source in np.unique(self.sources[is_level]).tolist():
            dummies = np.flatnonzero(is_level & (self.sources == source))
            (codes, levels), is_set = self.coded_input(source), self.is_set[:, dummies].any(axis=1)
            left = np.setdiff1d(codes[~is_set], codes[is_set])
            if len(left) == 1 or (len(left) and len(levels) - 1 <= MOST_LEVELS):
                found |= {j: [levels[code] for code in left] for j in dummies.tolist()}
        return found

    @cached_property
    def categories(self) -> list[list[Level]]:
        """The levels of each category whose dummies exclude each other, and are in no product."""
        labels, found = self.columns.labels, []
        is_curved = np.isin(self.sources, [j for x in self.columns.lineage.curve_sets for j in x])

        def category(j: int) -> Any:
            """Dummies that the user made share the start of their names."""
            stem = name_of(labels[j]).rpartition("_")[0]
            return self.sources[j] if self.is_made[j] else stem or (j,)

        for key, members in groupby(np.flatnonzero(self._is_level & ~is_curved).tolist(), category):
            counts = self.is_set[:, dummies := list(members)].sum(axis=1)
            names = [f"other {key}", *labels[dummies]]
            if self.is_made[dummies[0]]:
                names = self._level_names(key, [counts == 0, *self.is_set[:, dummies].T])
            levels = [Level(labels[j], name, j) for j, name in zip(dummies, names[1:])]
            if counts.max() == 1 and (self.is_made[dummies[0]] or dummies[1:]):
                found.append(levels if counts.all() else [Level(None, names[0], None), *levels])
        return [levels for levels in found if levels[1:]]

    def _level_names(self, source: int, masks: list[Array]) -> list[Any]:
        codes, levels = self.coded_input(source)
        found = (np.unique(codes[rows]) for rows in masks)
        return [levels[x[0]] if len(x) == 1 else f"{len(x)} other levels" for x in found]

    def fixed_effects(self, groupings: list[Array]) -> set[int]:
        """Find the dummies that are set in only one unit of some grouping of the input's rows.

        Such a dummy absorbs its unit's error, so it has no cluster-robust variance.
        """
        found, units = set(), [grouping[self.design.rows] for grouping in groupings]
        for position in np.flatnonzero(self.is_dummy).tolist():
            is_rarer = self.is_set[:, position] == self.is_set[0, position]
            is_rarer ^= is_rarer.mean() > 0.5
            if any(np.ptp(of_rows[is_rarer]) == 0 for of_rows in units):
                found.add(position)
        return found

    def blocks(self, width: int, joins_dummies: bool) -> dict[Any, Block]:
        """Return by name, and in their order, the terms of the first `width` columns.

        With `joins_dummies`, input columns that are the dummies of one category are one term.
        """
        columns = self.columns
        labels, names = columns.labels.tolist(), columns.term_labels
        has_curves, parents = columns.lineage.curves is not None, columns.lineage.parents[:width]
        is_input = (columns.sources >= 0) & (np.arange(len(labels)) < width)
        ready_made = self.full_sets(is_input) if joins_dummies and not has_curves else []
        sets = {j: sorted(dummies) for dummies in ready_made for j in dummies}
        members: dict[frozenset[int], list[int]] = {}
        for j, inputs in enumerate(parents):
            members.setdefault(inputs, []).append(j)
        products = [inputs for inputs in members if len(inputs) > 1]
        found: dict[Any, Block] = {}
        for j, inputs in enumerate(parents):
            if j in sets:
                found.setdefault(stem_of([labels[k] for k in sets[j]]), Block(frozenset(), sets[j]))
            elif not inputs and not (has_curves and self.is_constant[j]):  # Not a bias column.
                found.setdefault(labels[j], Block(inputs, [])).positions.append(j)
            elif inputs and j == members[inputs][0]:
                wider = [k for other in products if inputs < other for k in members[other]]
                positions, name = sorted([*members[inputs], *wider]), names[j]
                if len(inputs) > 1:
                    factors = (name_of(columns.input_labels[k]) for k in sorted(inputs))
                    name = " ".join(factors) if positions[1:] else labels[j]
                found[name] = Block(inputs, positions, bool(columns.is_curved[positions].any()))
        return found

    @cached_property
    def scales(self) -> Array:
        """How far each column moves for one unit of its input, or of a product of inputs."""
        found = self.columns.scales.copy()
        for j in np.flatnonzero(self.columns.is_curved).tolist():
            factors = self._factors(j)
            if 1 < len(factors) == len(self.columns.lineage.parents[j]):
                products = PolynomialFeatures(len(factors), interaction_only=True)
                if (weights := self._expansion(j, factors, products)) is not None:
                    sds = self.design.X[:, factors].std(axis=0)
                    found[j] = weights[-1] * np.prod(self.columns.scales[factors] / sds)
        return np.asarray(found)

    def average_slopes(self, block: Block) -> tuple[int, Array] | None:
        """Return a term's plain column, and how far each of its columns moves with that on average.

        That needs one plain column, and polynomials of which some are interactions.
        """
        plain = [j for j in block.positions if not self.columns.is_curved[j]]
        if len(plain) != 1 or all(
            len(self.columns.lineage.parents[j]) < 2 for j in block.positions
        ):
            return None
        slopes = np.array([self._average_slope(j, plain[0]) for j in block.positions])
        return (plain[0], slopes) if np.isfinite(slopes).all() else None

    def _average_slope(self, position: int, plain: int) -> float:
        factors = self._factors(position)
        for degree in (2, 3) if plain in factors and len(factors) <= _MOST_FACTORS else ():
            weights = self._expansion(position, factors, powers := PolynomialFeatures(degree))
            if weights is not None:
                low, high = (self._standardized(factors) for _ in range(2))
                own = low[:, place := factors.index(plain)]
                ends = (own.min(), own.max()) if self.is_dummy[plain] else (own - 1e-4, own + 1e-4)
                low[:, place], high[:, place] = ends
                rise = (powers.transform(high) - powers.transform(low)).mean(axis=0) @ weights
                return float(rise / (high - low)[0, place] / self.design.X[:, plain].std())
        return np.nan

    def _factors(self, position: int) -> list[int]:
        """List the plain columns of the inputs that a column is made from."""
        parents = self.columns.lineage.parents
        plain = np.flatnonzero(~self.columns.is_curved & ~self.is_constant).tolist()
        return [j for j in plain if parents[j] and parents[j] <= parents[position]]

    def _standardized(self, positions: list[int]) -> Array:
        deviations = center(self.design.X[:, positions])
        return np.asarray(deviations / deviations.std(axis=0))

    def _expansion(self, position: int, factors: list[int], powers: Any) -> Array | None:
        """Return a column's weights on some `powers` of its standardized factors, if it has any."""
        made, column = powers.fit_transform(self._standardized(factors)), self.design.X[:, position]
        weights = np.linalg.lstsq(made, column, 1e-10)[0]
        return weights if np.abs(made @ weights - column).max() <= 1e-5 * np.ptp(column) else None

    def form(self, position: int, scale: float) -> str:
        """Return a pattern, such as "log({})", for the name of a column whose unit is `scale`."""
        after, is_set = self.design.X[:, position], self.is_set[:, position]
        source, is_flag = self.sources[position], self.is_dummy[position]
        some = slice(None, None, max(len(after) // _ENOUGH_ROWS, 1))
        has_own_units = not np.isnan(self.columns.scales[position])
        if source < 0 or tables.is_sparse(self._table):
            return UNCHANGED

        def values(rows: Any) -> Any:
            return tables.take_rows(tables.column(self._table, source), self.design.rows[rows])

        if self.is_made[position]:
            label = str(self.columns.labels[position])
            is_numbered = is_flag and label.rpartition("_")[2].isdigit()
            return _level_of(label, values(is_set)) if is_numbered else UNCHANGED
        if has_own_units and not is_flag:
            return UNCHANGED
        if (before := tables.floats_or_none(values(some))) is None:
            return UNCHANGED
        if is_flag and len(np.unique(before[np.isfinite(before)])) > 2:
            low = tables.as_floats(values(~is_set))
            cut = np.nanmin(tables.as_floats(values(is_set)))
            return _TRANSFORMED if (low >= cut).any() else f"{UNCHANGED} ≥ {cut:.4g}"
        return UNCHANGED if has_own_units else _function_of(before, after[some] / scale)


def stem_of(labels: list[Any]) -> str:
    """Name a category after its dummies, such as "shop" for "shop_north" and "shop_south"."""
    start = "".join(x[0] for x in takewhile(lambda x: len(set(x)) == 1, zip(*map(str, labels))))
    stem = start[: max(start.rfind(mark) for mark in "_=. ")] if set(start) & set("_=. ") else ""
    return stem.rstrip("_") or f"{name_of(labels[-1])} and its other levels"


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


def rough_features(table: Any, rows: Array | None = None, y: Array | None = None) -> Array:
    """Mean-imputed numbers, and categories as dummies; centred on a mask of `rows`.

    Any copy of `y`, which has a value for each of those rows, is left out.
    """
    n = tables.n_rows(table)
    try:
        numbers = tables.numbers_only(table).reshape(n, -1)
    except (NotNumericError, TooLargeError):  # Such as documents.
        return np.empty((n if rows is None else rows.sum(), 0))
    parts = [residuals(np.where(np.isinf(numbers), np.nan, numbers))]
    for position in np.flatnonzero(~tables.numeric_columns(table)).tolist():
        parts.append(dummies(tables.column(table, position), min(MOST_LEVELS, n / 5))[0])
    features = center(np.nan_to_num(np.hstack(parts))[slice(None) if rows is None else rows])
    return features if y is None else features[:, ~copies_of(y, features)]


def dummies(column: Any, most: float) -> tuple[Array, list[Any]]:
    """One for each level, with NaN where it is missing, and the levels; or none, if too many."""
    codes, levels = coded(column)
    if len(levels) > most:
        levels = []
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(len(levels))), levels


def as_regressors(
    table: Any, columns: Columns, are_codes: Any = False, missing_is_level: bool = False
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
        values, levels = dummies(entries, len(entries) / 2)
        if not levels:
            raise CannotTestError(
                f"{label!r} has too many levels for a dummy of each. Merge its rare levels, or "
                f"drop it. {OR_REFIT}"
            )
        if missing_is_level and (absent := np.isnan(values[:, 0])).any():
            values, levels = np.column_stack([np.nan_to_num(values), absent]), [*levels, "missing"]
        blocks.append(values)
        labels += [f"{label}_{level}" for level in levels]
    widths = [block.shape[1] for block in blocks]
    is_new = np.repeat(~are_numbers, widths)
    made = columns.take(np.repeat(np.arange(len(widths)), widths))
    sources = np.where(is_new, -1, made.sources)
    lineage = made.traced._replace(factors=np.where(is_new, 1.0, made.scales))
    made = replace(made, labels=np.array(labels, dtype=object), sources=sources, lineage=lineage)
    return np.hstack(blocks), made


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
    values, columns = as_regressors(table, design.columns, are_codes, missing_is_level=True)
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


def merged_indicators(design: Design) -> Design:
    """Merge identical indicators that steps made, as of values missing in the same rows."""
    columns = design.columns
    is_made = (columns.sources < 0) & (columns.terms >= 0) & ~columns.is_curved
    is_made &= np.bincount(columns.terms + 1, is_made)[columns.terms + 1] == 1  # No category's.
    if np.count_nonzero(is_made) < 2 or not np.isfinite(design.X[:, is_made]).all():
        return design
    terms, identical = Terms(design, None), dict[bytes, list[int]]()
    in_sets = [j for dummies in terms.full_sets(is_made) for j in dummies]
    for j in np.setdiff1d(np.flatnonzero(is_made & terms.is_dummy), in_sets):
        identical.setdefault(terms.is_set[:, j].tobytes(), []).append(j)
    labels, is_kept = columns.labels.astype(object), np.ones(len(columns.ids), dtype=bool)
    for first, *others in identical.values():
        labels[first], is_kept[others] = " & ".join(map(str, labels[[first, *others]])), False
    columns = replace(columns, labels=labels).take(is_kept)
    return design if is_kept.all() else Design(lambda: design.X[:, is_kept], design.rows, columns)


def with_unseen_levels(design: Design, table: Any, is_held: Array) -> Design:
    """Give a dummy to each level that only held-back rows have, which no encoder could learn."""
    terms, X, columns = Terms(design, table), design.X, design.columns
    for source in np.flatnonzero(np.bincount(terms.sources[terms.is_made]) > 1).tolist():
        (codes, levels), is_own = terms.coded_input(source), terms.sources == source
        counts = terms.is_set[:, is_own].sum(axis=1)
        if not (terms.is_dummy | terms.is_constant)[is_own].all() or counts.max() > 1:
            continue
        unseen = np.setdiff1d(codes[counts == 0], codes[~is_held])
        end = np.flatnonzero(columns.terms == source)[-1] + 1
        X = np.insert(X, [end] * len(unseen), codes[:, None] == unseen, axis=1)
        columns = columns.take(np.insert(np.arange(len(columns.ids)), end, [end - 1] * len(unseen)))
        names = [f"{columns.term_labels[end - 1]}_{levels[code]}" for code in unseen]
        columns.labels[end : end + len(unseen)] = names
    return Design(lambda: X, design.rows, columns)
