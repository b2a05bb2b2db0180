"""A sign that rows depend on their neighbours, read from the data and not from any fit.

A flexible model learns what neighbours share, so its own residuals would not show it.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ..data import tables
from ..numerics.jit import Array
from ..numerics.residuals import orthonormal_basis
from ..results.notes import Names, Note, Severity

_FEWEST_ROWS, _MOST_ROWS, _MOST_COLUMNS, _MOST_LEVELS = 30, 5000, 50, 10
#: Both autocorrelations must be this many standard errors, and inflate a variance by a quarter.
_PLAINLY, _LEAST_PRODUCT = 3.7, 1 / 9


def row_order_notes(X: Any, y: Array) -> list[Note]:
    """Warn if both a column and what the columns leave of y are alike in neighbouring rows."""
    if len(getattr(X, "shape", ())) != 2 or tables.is_sparse(X):
        return []
    rows = np.flatnonzero(~np.isnan(y))[:_MOST_ROWS]
    if len(rows) < _FEWEST_ROWS:
        return []
    width = min(tables.n_columns(X), _MOST_COLUMNS, len(rows) // 10)
    part = tables.take_rows(tables.take_columns(X, np.arange(width)), rows)
    ranks = rankdata(np.nan_to_num(tables.numbers_only(part)), axis=0)
    of_y, steps = rankdata(y[rows])[:, None], np.diff(ranks, axis=0)
    is_sorted = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    # Rows that were sorted by y, by a column or by a category are alike through that alone.
    keys = [_dummies(tables.column(part, j)) for j in range(width)]
    keys += [ranks[:, is_sorted] ** power for power in (1, 2, 3)]
    left = _neighbour_correlations(of_y, [ranks, *keys])[0]
    of_columns = _neighbour_correlations(ranks, [of_y, of_y**2, _dummies(y[rows]), *keys])
    is_plain = np.minimum(left, of_columns) > _PLAINLY / len(rows) ** 0.5
    names = tables.given_labels(X)[:width][is_plain & (left * of_columns > _LEAST_PRODUCT)]
    text = (
        "Pass time=True for a series, groups for units, or groups=False if neither: neighbouring "
        "rows are alike in y and {names}, which flatters a model."
    )
    return [Note("row-order", text, Severity.WARNING, names=Names(names, 2, 18))] * bool(len(names))


def _dummies(values: Any) -> Array:
    """Return a column for each level, or none if there are many."""
    codes, levels = pd.factorize(pd.Series(values).astype(str), use_na_sentinel=False)
    return 1.0 * (codes[:, None] == np.arange(len(levels) * (len(levels) <= _MOST_LEVELS)))


def _neighbour_correlations(values: Array, known: list[Array]) -> Array:
    """Return each column's autocorrelation at lag one, beyond what the `known` columns explain."""
    design = np.hstack(known)
    basis = orthonormal_basis(design - design.mean(axis=0))
    values = values - values.mean(axis=0)
    left = values - basis @ (basis.T @ values)
    squares = (left**2).sum(axis=0) + 1e-9 * (values**2).sum(axis=0) + 1e-300
    return np.asarray((left[1:] * left[:-1]).sum(axis=0) / squares)
