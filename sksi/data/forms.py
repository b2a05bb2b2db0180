"""What the steps made of an input column, as read from the values."""

from typing import Any

import numpy as np
import pandas as pd

from ..numerics.jit import Array
from . import tables
from .design import Design

UNCHANGED = "{}"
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
    term, is_made = columns.terms[position], columns.sources[position] < 0
    has_own_units = not np.isnan(columns.scales[position])
    is_flag = len(pd.unique(after[:_ENOUGH_ROWS])) <= 2 and len(pd.unique(after)) == 2
    if term < 0 or tables.is_sparse(X) or (not is_flag and (is_made or has_own_units)):
        return UNCHANGED
    values = tables.take_rows(tables.column(X, term), design.rows)
    if is_made:  # Some encoders number their dummies, whatever the levels are.
        levels = pd.unique(np.asarray(values)[after == after.max()])
        label, level = str(columns.labels[position]), str(levels[0]).removesuffix(".0")
        is_numbered = label.rpartition("_")[2].isdigit() and not label.endswith(f"_{level}")
        is_misnamed = is_numbered and len(levels) == 1 and not pd.isna(levels[0])
        return f"{UNCHANGED} (level {level})" if is_misnamed else UNCHANGED
    if (before := tables.floats_or_none(values)) is None:
        return UNCHANGED
    if is_flag and len(np.unique(before[np.isfinite(before)])) > 2:
        cut = np.nanmin(before[after == after.max()])
        is_cut = not (before[after < after.max()] >= cut).any()
        return f"{UNCHANGED} ≥ {cut:.4g}" if is_cut else f"{UNCHANGED}, transformed"
    some = slice(None, None, max(len(after) // _ENOUGH_ROWS, 1))
    return UNCHANGED if has_own_units else _function_of(before[some], after[some] / scale)


def _function_of(before: Array, after: Array) -> str:
    is_known, found = np.isfinite(before), "{}, transformed"
    before, after = before[is_known], after[is_known]
    if len(np.unique(before)) < 2:
        return found
    for pattern, function in _FUNCTIONS.items():
        with np.errstate(all="ignore"):
            made = function(before)
            ratio = np.std(after) / np.std(made)
            if np.ptp(after - made) < 1e-5 * np.ptp(after):
                return pattern
            if np.ptp(after - ratio * made) < 1e-5 * np.ptp(after) and "transformed" in found:
                found = f"{pattern}, scaled"
    return found
