"""Target leakage: did an outcome go into the clustering, perhaps under another name or form?"""

import warnings
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from ..data import responses, tables
from ..data.responses import coded
from ..design.matching import level_codes
from ..design.terms import rough_features
from ..exceptions import CannotTestError
from ..fitting.record import FitRecord
from ..fitting.roles import ignores_y, is_search, transforming
from ..fitting.trace import columns_that_matter
from ..numerics.jit import Array
from ..results.result import Names, Note, statement
from .columns import some_rows
from .rows import duplicate_rows

#: From this correlation on, two columns are one but for rounding.
_SAME = 0.999
#: Only a table up to this width is searched for anything but a plain copy.
_MOST_COLUMNS = 500


def refuse_clustered(fit: FitRecord, outcome: Any, position: int | None) -> list[Note]:
    """Refuse an outcome that the clustering read. `position` is its own in X, if it is there."""
    is_survival = responses.is_survival(outcome)
    forms = responses.as_survival(outcome) if is_survival else [_numbers(outcome)]
    labels, used = tables.given_labels(fit.X), np.unique(fit.trace.columns.used_inputs)
    is_by_hand = fit.template is None
    used = np.setdiff1d(used[used >= 0], [position] if is_by_hand and position is not None else [])
    steps = transforming(list(fit.fitted))
    reads_y = is_search(fit.template) or not all(ignores_y(step) for _, step in steps)
    fitted_y = _numbers(fit.y)[:, None] if reads_y and np.ndim(fit.y) == 1 else None
    for y in forms:
        suspects = _restating(fit.X, used, y)
        if len(suspects) and not is_by_hand and isinstance(fit.X, pd.DataFrame):
            suspects = np.array(columns_that_matter(list(fit.fitted), fit.X, suspects.tolist()))
        if len(suspects):
            _refuse(f"it is {Names(labels[suspects], 4)}, or is derived from it")
        if fitted_y is not None and len(_restating(fitted_y, np.arange(1), y)):
            _refuse("it is the y that the steps were fitted to")
    if not is_by_hand or position is None:
        return []
    if _explains_labels(fit, used, position):
        _refuse(f"the labels depend on {labels[position]!r} beyond what the other columns explain")
    text = "There was no evidence that the labels had been derived from the column {name}."
    return [statement("outcome-in-table", text, name=Names([labels[position]], 1, 25))]


def _refuse(why: str) -> NoReturn:
    raise CannotTestError(
        f"This outcome went into the clustering: {why}. Clusters always differ in what they were "
        "made from. Cluster without it, or leave out outcome to test the clustered columns."
    )


def _numbers(values: Any) -> Array:
    if np.asarray(values).dtype.kind in "biuf":
        return tables.as_floats(values).ravel()
    codes = coded(values)[0]
    return np.where(codes < 0, np.nan, codes)


def _restating(X: Any, used: Array, y: Array) -> Array:
    """Return the `used` columns that y repeats, cuts into classes, relabels, or is a sum of."""
    rows = np.flatnonzero(~np.isnan(y))
    rows = rows[some_rows(len(rows), 5000)]
    table, y = tables.take_columns(tables.take_rows(X, rows), used), y[rows]
    if len(used) and len(rows) and (duplicates := duplicate_rows(table, y)) is not None:
        rows = np.unique(duplicates, return_index=True)[1]  # A duplicate row repeats any outcome.
        table, y = tables.take_rows(table, rows), y[rows]
    if not len(used) or len(rows) < 10 or np.ptp(y) == 0:
        return used[:0]
    if sparse.issparse(table) or len(used) > _MOST_COLUMNS:
        numbers = table if sparse.issparse(table) else np.nan_to_num(tables.numbers_only(table))
        return used[np.abs(_correlations(numbers, y)) > _SAME]
    table = tables.typed(table)
    numbers, is_numeric = tables.numbers_only(table), tables.numeric_columns(table)
    found = [
        _is_sorted_by(x, y) if is_numeric[j] else _is_relabelled(level_codes(table, j), y)
        for j, x in enumerate(numbers.T)
    ]
    return used[found] if any(found) else used[_summands(numbers, y)]


def _correlations(X: Any, y: Array) -> Array:
    y, means = y - y.mean(), np.ravel(X.mean(axis=0))
    squares = np.ravel((X.multiply(X) if sparse.issparse(X) else X * X).sum(axis=0))
    sizes = np.sqrt(np.maximum(squares - len(y) * means**2, 0.0))
    return np.asarray(X.T @ y / np.where(sizes > 0, sizes, np.inf) / np.linalg.norm(y))


def _is_sorted_by(x: Array, y: Array) -> bool:
    """Tell whether y rises or falls with a column, or is constant on a few stretches of it."""
    x, y = x[~np.isnan(x)], y[~np.isnan(x)]
    if len(x) < 10 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return False
    if abs(np.corrcoef(rankdata(x), rankdata(y))[0, 1]) > _SAME:
        return True
    ordered, n_values = y[np.lexsort((y, x))], len(np.unique(y))
    is_cut = int(np.count_nonzero(np.diff(ordered))) < n_values < len(y) / 5
    return _is_relabelled(pd.factorize(x)[0], y, must_repeat=not is_cut)


def _is_relabelled(codes: Array, y: Array, must_repeat: bool = True) -> bool:
    """Tell whether y has one value at each level, which chance cannot do if the levels repeat."""
    n_levels = len(np.unique(codes))
    is_function = len(np.unique(np.column_stack([codes, y]), axis=0)) == n_levels
    rarer = len(y) - np.unique(y, return_counts=True)[1].max()
    return bool(is_function and rarer >= 3 and (n_levels <= len(y) / 2 or not must_repeat))


def _summands(numbers: Array, y: Array) -> Array:
    """Return a mask of the columns of which y is a weighted sum, if it is one."""
    is_complete = np.isfinite(numbers).all(axis=1)
    X, y = numbers[is_complete], y[is_complete]
    if len(y) < 2 * X.shape[1] + 10:
        return np.zeros(X.shape[1], dtype=bool)
    X, y = X - X.mean(axis=0), y - y.mean()
    X = X / np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    weights = np.linalg.lstsq(X, y)[0]
    is_sum = np.sum((y - X @ weights) ** 2) < (1 - _SAME**2) * (y @ y)
    return np.asarray(is_sum & (np.abs(weights) > 0.01 * np.linalg.norm(y)))


def _explains_labels(fit: FitRecord, others: Array, position: int) -> bool:
    """Tell whether labels that were made by hand are far better predicted with a column."""
    assert fit.trace.labels is not None
    rows = np.flatnonzero(fit.trace.labels >= 0)
    is_used = np.isin(np.arange(tables.n_rows(fit.X)), rows[some_rows(len(rows), 3000)])
    if not len(others) or len(others) > _MOST_COLUMNS:
        return not len(others)
    labels, errors = fit.trace.labels[is_used], []
    for columns in (others, np.append(others, position)):
        X = scale(rough_features(tables.take_columns(fit.X, columns), is_used))
        with warnings.catch_warnings(action="ignore"):  # Labels that are told apart never converge.
            errors.append(np.sum(LogisticRegression(C=1e3).fit(X, labels).predict(X) != labels))
    return bool(errors[0] > 2 * errors[1] + 5)
