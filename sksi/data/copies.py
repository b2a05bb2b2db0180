"""Rows that repeat other rows, as after a careless join, and so must stay in one fold."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..numerics.jit import Array
from . import tables

#: With fewer distinct rows than this, repeats are the cells of a small design.
_FEWEST_DISTINCT = 30
#: Repeats of X are a matter of chance if more than this share of them differ in y.
_MOST_CONFLICTS = 0.1
#: Copying repeats more than this share of the distinct rows.
_FEW_COPIED = 0.02


def find_copies(X: Any, target: Array) -> tuple[Array | None, int]:
    """Return a number for each row that its copies share, and how many rows repeat another.

    There are no such numbers if the repeats look like chance. In a table of a few categories,
    independent rows often agree in X, but then they often differ in y.
    """
    of_X, of_y = _row_codes(X), _row_codes(target)
    of_both = _row_codes(np.column_stack([of_X, of_y]))
    n_distinct = of_both.max() + 1
    n_repeats = int(len(of_both) - n_distinct)
    if not n_repeats or n_distinct < _FEWEST_DISTINCT:
        return None, n_repeats
    if of_y.max() + 1 > n_distinct / 2:  # Only rounding makes a continuous y repeat by chance.
        return (None if _are_ties(of_X, of_both, target) else of_both), n_repeats
    n_conflicts = n_distinct - (of_X.max() + 1)
    are_copies = n_conflicts <= _MOST_CONFLICTS * np.sum(np.bincount(of_X) > 1)
    return (of_X if are_copies else None), n_repeats


def are_many_copied(codes: Array) -> bool:
    """Tell whether many rows recur. One that does, such as a day of zeros, is only a tie."""
    counts = np.bincount(codes)
    return bool(np.sum(counts > 1) > max(_FEW_COPIED * np.count_nonzero(counts), 1))


def is_coarse(X: Any) -> bool:
    """Tell whether every column has few values, so that unrelated rows can agree in all."""
    if len(getattr(X, "shape", ())) != 2 or sparse.issparse(X):
        return False
    columns = (tables.column(X, position) for position in range(tables.n_columns(X)))
    return all(value_codes(column).max() < _FEWEST_DISTINCT for column in columns)


def _are_ties(of_X: Array, of_both: Array, target: Array) -> bool:
    """Tell whether rows that agree in X are about as often one step apart in y as equal."""
    y = np.reshape(target, (len(target), -1))[:, -1]
    _, firsts, counts = np.unique(of_both, return_index=True, return_counts=True)
    order = firsts[np.lexsort((y[firsts], of_X[firsts]))]
    step = np.nanmin(np.diff(np.unique(y)), initial=np.inf)
    n_near = np.sum((np.diff(of_X[order]) == 0) & (np.diff(y[order]) < 1.5 * step))
    return bool(n_near >= np.sum(counts > 1) / 2)


def _row_codes(table: Any) -> Array:
    """Number the distinct rows of a table from 0, in order of appearance."""
    if sparse.issparse(table):
        table = table.tocsr().sorted_indices()
        parts = zip(*(np.split(part, table.indptr[1:-1]) for part in (table.indices, table.data)))
        keys = np.array([where.tobytes() + what.tobytes() for where, what in parts], dtype=object)
        return np.asarray(pd.factorize(keys)[0])
    if isinstance(table, np.ndarray) and table.ndim > 2:
        table = table.reshape(len(table), -1)
    if len(getattr(table, "shape", ())) < 2:
        return value_codes(table)
    codes = np.zeros(tables.n_rows(table), dtype=np.int64)
    for position in range(tables.n_columns(table)):
        values = value_codes(tables.column(table, position))
        codes = pd.factorize(codes * (values.max() + 1) + values)[0]
        if codes.max() + 1 == len(codes):
            break
    return codes


def value_codes(values: Any) -> Array:
    """Number the distinct values of one column from 0. Missing values count as one value."""
    column = pd.Series(values if isinstance(values, list | pd.Series) else np.asarray(values))
    if column.dtype == object:  # Lists and dicts cannot be hashed.
        column = column.map(repr)
    return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])
