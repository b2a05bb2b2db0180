"""A table as plain regressors, where a rough model of y is all that is needed."""

from typing import Any

import numpy as np

from ..numerics.jit import Array
from . import tables
from .design import center, residuals
from .labels import coded

_MOST_LEVELS = 50


def rough_features(table: Any, rows: Array) -> Array:
    """Numbers with their gaps filled, and categories as dummies; centred on a mask of `rows`."""
    n = tables.n_rows(table)
    try:
        numbers = tables.numbers_only(table).reshape(n, -1)
    except (ValueError, MemoryError):  # Such as documents.
        return np.empty((rows.sum(), 0))
    parts = [np.nan_to_num(residuals(np.where(np.isinf(numbers), np.nan, numbers)))]
    for position in np.flatnonzero(~tables.numeric_columns(table)).tolist():
        codes, levels = coded(tables.column(table, position))
        if len(levels) <= min(_MOST_LEVELS, n / 5):
            parts.append(1.0 * (codes[:, None] == np.arange(len(levels))))
    return center(np.hstack(parts)[rows])


def copies_of(y: Array, X: Array) -> Array:
    """A mask of the columns that are y itself, in any units: it is easily left in the table."""
    seen = ~np.isnan(y)
    X, y = center(X[seen]), center(y[seen])
    sizes = np.einsum("ij,ij->j", X, X) * (y @ y)
    return np.asarray((len(y) > 3) & (sizes > 0) & ((y @ X) ** 2 >= (1 - 1e-9) * sizes))
