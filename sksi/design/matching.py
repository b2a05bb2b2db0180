"""Columns that are known by their values: copies in other units, sums of others, and y itself."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data import tables
from ..data.columns import Columns, Lineage, name_of
from ..data.design import Design, center, correlations, lengths, residuals
from ..exceptions import CannotTestError
from ..numerics.jit import Array
from ..results.result import Names

#: Columns whose squared correlation is this near to 1 are the same, even if one is float32.
_ROUNDING = 1e-9
#: A share of a column's length that is only rounding, also in float32.
_ROUNDED_LENGTH = 1e-5


def slopes_between(before: Array, after: Array) -> Array:
    """Return the slope of each column of `after` (a row) on each of `before` that it rescales.

    Other pairs get NaN. Rows in which either is missing do not count, so an imputed copy is a copy.
    """
    x, z = (np.nan_to_num(residuals(np.where(np.isinf(v), np.nan, v))) for v in (before, after))
    has_x, has_z = np.isfinite(before) * 1.0, np.isfinite(after) * 1.0
    products, of_x, of_z = z.T @ x, (x**2).sum(axis=0)[None], (z**2).sum(axis=0)[:, None]
    least_x, least_z = 1e-12 * of_x, 1e-12 * of_z
    if not (has_x.all() and has_z.all()):
        counts, sum_x, sum_z = np.maximum(has_z.T @ has_x, 1), has_z.T @ x, z.T @ has_x
        products = products - sum_x * sum_z / counts
        of_x, of_z = has_z.T @ x**2 - sum_x**2 / counts, (z**2).T @ has_x - sum_z**2 / counts
    is_copy = (of_x > least_x) & (of_z > least_z) & (products**2 >= (1 - _ROUNDING) * of_x * of_z)
    return np.where(is_copy, products / np.where(is_copy, of_x, 1.0), np.nan)


def signatures(X: Any) -> Array:
    """Sum up each column in one angle, which shifting and scaling it do not change.

    That matches columns where their pairs are too many to try. X may be sparse or incomplete.
    """
    probes = center(np.random.default_rng(0).normal(size=(X.shape[0], 2)))
    sums = np.abs((X if sparse.issparse(X) else np.nan_to_num(residuals(X))).T @ probes)
    return np.where(sums[:, 1] > 1e-12, np.arctan2(sums[:, 0], sums[:, 1]), 0.0)


def level_codes(table: Any, position: int) -> Array:
    """Number the values of a column from 0. All missing values are one more."""
    values = pd.Series(np.asarray(tables.column(table, position)))
    is_plain = pd.api.types.infer_dtype(values) not in ("mixed", "mixed-integer")
    return np.asarray(pd.factorize(values if is_plain else values.map(repr))[0]) + 1


def follow_levels(values: Array, codes: Array) -> Array:
    """Return a mask of the columns that have one value for each of the `codes`."""
    examples = np.zeros(codes.max() + 1, dtype=int)
    examples[codes] = np.arange(len(codes))
    expected = values[examples[codes]]
    return np.asarray(np.isclose(values, expected, 1e-6, 0, equal_nan=True).all(axis=0))


def traced_by_values(before: Any, incoming: Columns, after: Any, made: Columns) -> Columns:
    """Complete the lineage of the columns that a step `made`, from the tables on either side.

    A column may be an incoming one in other units, or follow its levels, as a dummy does.
    """
    known = made.traced
    is_open = np.isnan(known.factors) & ~known.curve_sets.astype(bool)
    too_wide = max(len(incoming.ids), len(made.ids)) > tables.n_rows(after)
    if too_wide or not is_open.any() or len(getattr(before, "shape", ())) != 2:
        return made
    before, after = map(tables.typed, (before, after))
    wanted = np.flatnonzero(is_open & tables.numeric_columns(after))
    names = [name_of(label) for label in made.labels[wanted]]
    found = _lineage(before, incoming, tables.numbers_only(after)[:, wanted], names)
    through, is_found = incoming.traced.then(found), found.origins >= 0
    places, through = wanted[is_found], through.take(is_found)
    origins, factors, curves = known.origins.copy(), known.factors.copy(), known.curve_sets.copy()
    origins[places], factors[places] = through.origins, through.factors
    curves[places] = through.curve_sets
    lineage = Lineage(origins, factors, False, curves if curves.astype(bool).any() else None)
    is_copy = is_found & ~found.flags & np.isfinite(found.factors)
    places, copied = wanted[is_copy], incoming.take(found.origins[is_copy])
    # A step that returns a bare array loses the names of the columns that it only passes on.
    is_unnamed = pd.Index(getattr(after, "columns", ())).inferred_type != "string"
    is_made_up = np.array([str(label)[-1:].isdigit() for label in made.labels[places]], bool)
    chosen = is_unnamed & is_made_up & ~pd.Index(copied.labels).duplicated(keep=False)
    chosen &= ~np.isin(copied.labels.astype(str), made.labels.astype(str))
    labels, sources = made.labels.astype(object), made.sources.copy()
    labels[places[chosen]], sources[places[chosen]] = copied.labels[chosen], copied.sources[chosen]
    return replace(made, lineage=lineage, labels=labels, sources=sources)


def _lineage(before: Any, incoming: Columns, values: Array, names: list[str]) -> Lineage:
    """Trace columns of numbers. Where several inputs would do, a name decides, or fewer levels."""
    slopes = slopes_between(tables.numbers_only(before), values)
    follows, sizes = np.zeros(slopes.shape, dtype=bool), np.zeros(len(incoming.ids))
    for j in range(len(incoming.ids)):
        codes = level_codes(before, j)
        codes = codes if codes.max() <= len(codes) / 2 else np.sign(codes)  # Only NaN repeats.
        follows[:, j], sizes[j] = follow_levels(values, codes), codes.max()
    follows &= (values != values[:1]).any(axis=0)[:, None]
    inputs = [name_of(label) for label in incoming.labels]
    named = np.reshape([len(x) * (x in name) for name in names for x in inputs], slopes.shape)
    merit = 2.0 * named + np.isfinite(slopes) - sizes / (sizes.max() + 1)
    merit = np.where(np.isfinite(slopes) | follows, merit, -np.inf)
    best, rows = merit.argmax(axis=1), np.arange(len(names))
    is_dummy = np.isin(values, (0, 1)).all(axis=0) & ~np.isclose(slopes[rows, best], 1)
    are_flags = is_dummy | ~tables.numeric_columns(before)[best]
    is_known = np.isfinite(merit[rows, best])
    factors = np.where(are_flags & is_known, 1.0, slopes[rows, best])
    return Lineage(np.where(is_known, best, -1), factors, are_flags & is_known)


@dataclass(frozen=True)
class Span:
    """How some columns are made of the columns of a design.

    Attributes
    ----------
    copies : ndarray of int
        For each, the design's column of which it is a copy in other units, or -1.
    slopes : ndarray
        How far a copy moves for one unit of its original.
    uses : ndarray of bool
        A row for each, with the design's columns that it is a weighted sum of.
    is_outside : ndarray of bool
        Those that are no such sum, or that have values where the design's are missing.
    """

    copies: Array
    slopes: Array
    uses: Array
    is_outside: Array

    @classmethod
    def of(cls, made: Design, design: Design, has_intercept: bool = True) -> "Span":
        """Express the columns that were `made` by those of the `design`, on the same rows."""
        is_complete = np.isfinite(design.X).all(axis=1) & np.isfinite(made.X).all(axis=1)
        raw_X, raw_Z = design.X[is_complete], made.X[is_complete]
        X, Z = (center(raw_X), center(raw_Z)) if has_intercept else (raw_X, raw_Z)
        pairs = slopes_between(raw_X, raw_Z)
        named_alike = made.columns.labels.astype(str)[:, None] == design.columns.labels.astype(str)
        copies = (np.isfinite(pairs) * (1 + (pairs > 0) + 2 * named_alike)).argmax(axis=1)
        slopes = np.nan_to_num(pairs[np.arange(len(copies)), copies])
        rounding = _ROUNDED_LENGTH * (lengths(Z) + 0.1 * lengths(raw_Z))
        is_copy = (slopes != 0) & (lengths(Z - slopes * X[:, copies]) <= 4 * rounding)
        uses = is_copy[:, None] & (copies[:, None] == np.arange(X.shape[1]))
        is_outside = np.zeros(len(copies), dtype=bool)
        if (others := np.flatnonzero(~is_copy & (lengths(Z) > 0))).size:
            scaled = X / np.maximum(lengths(X), 1e-300)
            weights = np.linalg.lstsq(scaled, Z[:, others], 1e-9)[0]
            is_outside[others] = lengths(Z[:, others] - scaled @ weights) > rounding[others]
            uses[others] = (np.abs(weights) > rounding[others]).T
        if not is_complete.all():
            is_missing = np.isnan(design.X[~is_complete]) * 1.0 @ uses.T > 0
            is_outside |= (is_missing & np.isfinite(made.X[~is_complete])).any(axis=0)
        return cls(np.where(is_copy, copies, -1), slopes, uses, is_outside)


def positions_among(selected: Design, X: Array, labels: Array, purpose: str) -> Array:
    """Find each selected column among the columns of X, whatever its units."""
    likeness = np.abs(correlations(selected.X, X))
    named_alike = selected.columns.labels.astype(object)[:, None] == labels.astype(object)
    # An imputer that was fitted to fewer rows imputes slightly different values.
    is_near = (likeness > 0.999) | (np.ptp(selected.X, axis=0) == 0)[:, None]
    matches = (likeness > 1 - _ROUNDING) | (named_alike & is_near)
    if not matches.any(axis=1).all():
        made = Names(selected.columns.labels[~matches.any(axis=1)].tolist(), 5)
        raise CannotTestError(
            f"{purpose} needs a choice among fixed features, and {made} were transformed after a "
            "step had read y. Move that step before the selectors."
        )
    return np.asarray((matches * (1 + named_alike)).argmax(axis=1))
