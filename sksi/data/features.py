"""A table as plain regressors, where a rough model of y is all that is needed."""

from typing import Any

import numpy as np

from ..numerics.jit import Array
from . import tables
from .design import center, residuals
from .labels import coded

#: Text with more values than this is taken for names or notes.
MOST_LEVELS = 50


def rough_features(table: Any, rows: Array) -> Array:
    """Numbers with their gaps filled, and categories as dummies; centred on a mask of `rows`."""
    n = tables.n_rows(table)
    try:
        numbers = tables.numbers_only(table).reshape(n, -1)
    except (ValueError, MemoryError):  # Such as documents.
        return np.empty((rows.sum(), 0))
    parts = [np.nan_to_num(residuals(np.where(np.isinf(numbers), np.nan, numbers)))]
    for position in np.flatnonzero(~tables.numeric_columns(table)).tolist():
        parts.append(
            np.nan_to_num(dummies(tables.column(table, position), min(MOST_LEVELS, n / 5))[0])
        )
    return center(np.hstack(parts)[rows])


def dummies(column: Any, most: float | None) -> tuple[Array, list[Any]]:
    """One for each level, with NaN where it is missing, and the levels; or none, if too many."""
    codes, levels = coded(column)
    if most is not None and len(levels) > most:
        levels = []
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(len(levels))), levels


def copies_of(y: Array, X: Array) -> Array:
    """A mask of the columns that are y itself, in any units: it is easily left in the table."""
    seen = ~np.isnan(y)
    X, y = center(X[seen]), center(y[seen])
    sizes = np.einsum("ij,ij->j", X, X) * (y @ y)
    return np.asarray((len(y) > 3) & (sizes > 0) & ((y @ X) ** 2 >= (1 - 1e-9) * sizes))
