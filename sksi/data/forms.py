"""What the steps made of an input column, as read from the values."""

from typing import Any

import numpy as np
import pandas as pd

from ..numerics.jit import Array
from . import tables
from .design import Design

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
