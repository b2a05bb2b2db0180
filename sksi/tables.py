"""Arrays, DataFrames and sparse matrices, handled alike."""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._compat import safe_indexing
from ._limits import check_memory
from .numerics.jit import Array


def indexable(table: Any) -> Any:
    """The table itself, unless all that it can do is turn into an array."""
    opaque = not hasattr(table, "shape") and hasattr(table, "__array__")
    return np.asarray(table) if opaque else table


def n_rows(table: Any) -> int:
    return int(table.shape[0]) if hasattr(table, "shape") else len(table)


def n_columns(table: Any) -> int:
    """The width of a table. Anything flat, such as a list of documents, is one column."""
    shape = table.shape if hasattr(table, "shape") else np.shape(table[:1])
    return int(shape[1]) if len(shape) > 1 else 1


def column_names(table: Any) -> Array | None:
    """The column names, when there are some and all are strings, as scikit-learn requires."""
    names = list(getattr(table, "column_names", None) or getattr(table, "columns", ()))
    if names and all(isinstance(name, str) for name in names):
        return np.array(names, dtype=object)
    return None


def column_labels(table: Any) -> list[Any] | None:
    """A DataFrame's labels, when they are neither names nor its positions."""
    if not isinstance(table, pd.DataFrame) or column_names(table) is not None:
        return None
    labels = table.columns.tolist()
    return None if labels == list(range(len(labels))) else labels


def row_labels(table: Any) -> Array | None:
    return table.index.to_numpy() if isinstance(table, pd.DataFrame) else None


def private_copy(table: Any) -> Any:
    """A copy that later changes to `table` cannot reach."""
    table = indexable(table)
    return np.array(table) if isinstance(table, np.ndarray) else copy.deepcopy(table)


def take_rows(table: Any, positions: Array) -> Any:
    if table is None:
        return None
    return safe_indexing(table.tocsr() if sparse.issparse(table) else table, positions)


def take_columns(table: Any, positions: Array) -> Any:
    if sparse.issparse(table):
        table = table.tocsc()
    elif not hasattr(table, "shape"):
        table = np.asarray(table)
    return safe_indexing(table, positions, axis=1)


def as_floats(table: Any, name: str = "X") -> Array:
    """A dense float array, with NaN for missing values, or an error that names text columns."""
    if sparse.issparse(table):
        check_memory(
            8.0 * table.shape[0] * table.shape[1],
            f"A dense copy of the sparse {name}",
            "Keep fewer rows or columns",
        )
        table = table.toarray()
    if isinstance(table, pd.DataFrame) and any(dtype.kind in "mM" for dtype in table.dtypes):
        require_numeric(table, name)
    try:
        if isinstance(table, pd.DataFrame | pd.Series):
            return table.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(table, dtype=float)
    except (TypeError, ValueError) as error:
        require_numeric(table, name)
        raise ValueError(f"{name} must hold numbers only: {error}") from error


def require_numeric(table: Any, name: str = "X") -> None:
    """Raise an error that names a DataFrame's text columns, if it has any."""
    if complaint := text_complaint(table, name):
        raise ValueError(complaint)


def text_complaint(table: Any, name: str = "X") -> str | None:
    if not hasattr(table, "dtypes"):
        return None
    text = [table.columns[j] for j in np.flatnonzero(~numeric_columns(table))]
    if not text:
        return None
    return (
        f"{name} has columns that are not numeric: {text}. Drop them, or encode them in a "
        "ColumnTransformer at the start of the pipeline."
    )


def numeric_columns(table: Any) -> Array:
    """A mask of the columns that hold numbers. Only a DataFrame can have others."""
    if isinstance(table, pd.DataFrame):
        kinds = (dtype.kind for dtype in table.dtypes)
        return np.array(
            [kind in "biuf" or _is_numeric(table.iloc[:, j]) for j, kind in enumerate(kinds)], bool
        )
    if column_names(table) is None or not hasattr(table, "dtypes"):
        return np.ones(n_columns(table), dtype=bool)
    return np.array([_is_numeric(table[name]) for name in table.columns], dtype=bool)


def _is_numeric(column: Any) -> bool:
    if re.match("(?i)date|time|duration|period", str(column.dtype)):
        return False
    try:
        np.asarray(column, dtype=float)
    except (TypeError, ValueError):
        return False
    return True


def as_response(y: Any) -> Array:
    """One float per row, NaN where the response is missing."""
    values = as_floats(y, "y")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"y must be a single column, but has shape {values.shape}.")
    if np.isinf(values).any():
        raise ValueError("y contains infinity. Drop those rows, or mark them as missing with NaN.")
    return values


def observed_rows(X: Any, y: Any, weights: Any = None) -> tuple[Any, Array, Any]:
    """X, y and the weights without the rows whose response is missing."""
    y = as_response(y)
    rows = np.flatnonzero(~np.isnan(y))
    return take_rows(X, rows), y[rows], take_rows(weights, rows)


def is_float32(table: Any) -> bool:
    dtypes = list(table.dtypes) if hasattr(table, "dtypes") else [getattr(table, "dtype", None)]
    return all(str(dtype).lower() == "float32" for dtype in dtypes)


def like(table: Any, values: Array) -> Any:
    """`values` with the column names and float width of `table`, for refitting."""
    if is_float32(table):
        values = values.astype(np.float32)
    names = column_names(table)
    return values if names is None else pd.DataFrame(values, columns=names)


def with_values(table: Any, positions: Array, values: Array, keep_types: bool = False) -> Any:
    """A table of the same kind, labels and other columns, with `values` in those at `positions`."""
    if isinstance(table, pd.DataFrame):
        if len(positions) == table.shape[1] and not keep_types:
            return pd.DataFrame(values, index=table.index, columns=table.columns, copy=False)
        table = table.copy()
        for position, column in zip(positions, values.T):
            dtype = table.dtypes.iloc[position]
            if keep_types and dtype.kind != "O":
                whole = dtype.kind in "biu"
                column = pd.array((np.abs(column) % 2).astype(int) if whole else column).astype(
                    dtype
                )
            table.isetitem(position, column)
        return table
    if hasattr(table, "with_columns"):  # polars
        old = [table.to_series(int(position)) for position in positions]
        return table.with_columns([type(c)(c.name, new) for c, new in zip(old, values.T)])
    names = column_names(table)
    return values if names is None else pd.DataFrame(values, columns=names)
