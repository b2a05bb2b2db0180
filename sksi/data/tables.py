"""Arrays, DataFrames and sparse matrices, handled alike.

narwhals reads the frames of polars, Arrow and other libraries. Those of pandas are read directly,
since they have an index and may have labels that repeat or are not strings.
"""

import copy
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._compat import safe_indexing
from ..exceptions import CannotTestError, NotNumericError
from ..numerics.jit import Array
from .annotated import unwrapped
from .matrices import NamedMatrix, densified

#: How the names of types begin, in pandas and in narwhals.
_TIME_TYPES = ("date", "time", "duration", "period")
_TEXT_TYPES = ("str", "categor", "enum")


def _framed(table: Any) -> Any:
    """A frame of polars, Arrow or the like as narwhals' DataFrame. Anything else as it is."""
    if isinstance(table, np.ndarray | pd.DataFrame):
        return table
    return nw.from_native(table, eager_only=True, pass_through=True)


def _is_opaque(table: Any) -> bool:
    """Whether all that it can do is turn into an array."""
    return not hasattr(table, "shape") and hasattr(table, "__array__")


def indexable(table: Any, layer: str | None = None) -> Any:
    """The table itself if it can be indexed. AnnData becomes a DataFrame, and others an array."""
    table = unwrapped(table, layer)
    return np.asarray(table) if _is_opaque(table) else table


def without_arrow(table: Any) -> Any:
    """An Arrow table as pandas', for the steps: a ColumnTransformer cannot put out Arrow."""
    return table.to_pandas() if nw.dependencies.is_pyarrow_table(table) else table


def bare(table: Any) -> Any:
    """A sparse matrix without its labels. Anything else as it is."""
    return table.values if isinstance(table, NamedMatrix) else table


def header(table: Any) -> Any:
    """What scikit-learn can read the columns from."""
    if isinstance(table, NamedMatrix):
        return pd.DataFrame(np.empty((0, table.shape[1])), columns=table.columns)
    return table


def is_sparse(table: Any) -> bool:
    return bool(sparse.issparse(bare(table)))


def private_copy(table: Any) -> Any:
    """A copy that later changes to `table` cannot reach."""
    is_array = isinstance(table, np.ndarray) or _is_opaque(table)
    return np.array(table) if is_array else copy.deepcopy(table)


def are_equal(first: Any, second: Any) -> bool:
    """Whether two tables, or responses, hold the same values in the same order."""
    first, second = bare(first), bare(second)
    if first is None or second is None:
        return first is second
    if n_rows(first) != n_rows(second):
        return False
    if sparse.issparse(first) and sparse.issparse(second):
        return first.shape == second.shape and not (first != second).nnz
    if hasattr(first, "equals") and type(first) is type(second):
        return bool(first.equals(second))
    first, second = (as_floats(x) if sparse.issparse(x) else np.asarray(x) for x in (first, second))
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def has_columns(table: Any) -> bool:
    """Whether it has two axes, unlike a list or a Series of documents."""
    return len(getattr(table, "shape", ())) == 2


def n_rows(table: Any) -> int:
    return int(table.shape[0]) if hasattr(table, "shape") else len(table)


def n_columns(table: Any) -> int:
    """The width of a table. Anything flat, such as a list of documents, is one column."""
    shape = table.shape if hasattr(table, "shape") else np.shape(table[:1])
    return int(shape[1]) if len(shape) > 1 else 1


def column_names(table: Any) -> Array | None:
    """The column names, when there are some and all are strings, as scikit-learn requires."""
    names = list(getattr(_framed(table), "columns", ()))
    are_text = names and all(isinstance(name, str) for name in names)
    return np.array(names, dtype=object) if are_text else None


def has_column(table: Any, label: Any) -> bool:
    return label in getattr(_framed(table), "columns", ())


def column_labels(table: Any) -> list[Any] | None:
    """A DataFrame's labels, when they are neither names nor its positions."""
    if not isinstance(table, pd.DataFrame) or column_names(table) is not None:
        return None
    labels = table.columns.tolist()
    return None if labels == list(range(len(labels))) else labels


def given_labels(table: Any) -> Array:
    """What the user calls the columns: their names, other labels, or positions."""
    if (names := column_names(table)) is not None:
        return names
    return np.fromiter(column_labels(table) or range(n_columns(table)), dtype=object)


def row_labels(table: Any) -> Array | None:
    return table.index.to_numpy() if isinstance(table, pd.DataFrame | NamedMatrix) else None


def take_rows(table: Any, positions: Array) -> Any:
    table = bare(table).tocsr() if is_sparse(table) else table
    return None if table is None else safe_indexing(table, positions)


def stacked(top: Any, bottom: Any) -> Any:
    """The rows of two tables with the same columns. Frames of two kinds become one of pandas."""
    if all(map(nw.dependencies.is_polars_dataframe, (top, bottom))) and top.schema == bottom.schema:
        return top.vstack(bottom)
    if is_sparse(top):
        return sparse.vstack([bare(top), sparse.csr_array(bare(bottom))], format="csr")
    if nw.dependencies.is_into_dataframe(top):
        return pd.concat([as_pandas(top), as_pandas(bottom)], ignore_index=True)
    return np.concatenate([top, as_floats(bottom) if is_sparse(bottom) else bottom])


def shuffled(values: Any, positions: Array) -> Any:
    """The values at `positions`, under the row labels as they were."""
    taken = take_rows(values, positions)
    return taken.set_axis(values.index) if isinstance(values, pd.Series | pd.DataFrame) else taken


def take_columns(table: Any, positions: Array) -> Any:
    table = bare(table).tocsc() if is_sparse(table) else table
    return safe_indexing(table if hasattr(table, "shape") else np.asarray(table), positions, axis=1)


def column(table: Any, position: int) -> Any:
    """One column, in its own type."""
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, position]
    taken = take_columns(table, np.array([position]))
    return np.asarray(taken.toarray() if sparse.issparse(taken) else taken).ravel()


def numeric_columns(table: Any, coded: bool = False) -> Array:
    """A mask of the columns that hold numbers. Only a DataFrame can have others.

    Text and categories that are made of digits count only if `coded`: scikit-learn converts them.
    """
    frame = _framed(table)
    if isinstance(frame, nw.DataFrame):
        return np.array([_is_numeric(each, coded) for each in frame.iter_columns()], dtype=bool)
    is_numeric = np.ones(n_columns(table), dtype=bool)
    if isinstance(frame, pd.DataFrame):
        for j, dtype in enumerate(frame.dtypes):
            is_numeric[j] = dtype.kind in "biuf" or _is_numeric(frame.iloc[:, j], coded)
    return is_numeric


def _is_numeric(column: Any, coded: bool) -> bool:
    dtype = str(column.dtype).lower()
    if dtype.startswith(_TIME_TYPES) or (dtype.startswith(_TEXT_TYPES) and not coded):
        return False
    if floats_or_none(column) is None:
        return False
    values = np.asarray(column)
    return coded or values.dtype.kind != "O" or not any(isinstance(x, str) for x in values)


def is_float32(table: Any) -> bool:
    table = _framed(bare(table))
    if isinstance(table, nw.DataFrame):
        return all(dtype == nw.Float32 for dtype in table.schema.dtypes())
    dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [getattr(table, "dtype", None)]
    return all(str(dtype).lower() == "float32" for dtype in dtypes)


def text_complaint(table: Any, name: str = "X") -> str | None:
    """Name a DataFrame's text columns, and say what to do about them; or None if it has none."""
    if not nw.dependencies.is_into_dataframe(table):
        return None
    text = [_framed(table).columns[j] for j in np.flatnonzero(~numeric_columns(table, coded=True))]
    advice = "Drop them, or encode them in a ColumnTransformer at the start of the pipeline."
    return f"{name} has columns that are not numeric: {text}. {advice}" if text else None


def require_numeric(table: Any, name: str = "X") -> None:
    """Raise an error that names a DataFrame's text columns, if it has any."""
    if complaint := text_complaint(table, name):
        raise NotNumericError(complaint)


def floats_or_none(values: Any) -> Array | None:
    """The values as floats, or None if NumPy cannot read them as numbers."""
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return None


def as_floats(table: Any, name: str = "X") -> Array:
    """A dense float array, with NaN for missing values, or an error that names text columns."""
    if is_sparse(table):
        table = densified(bare(table), name)
    if isinstance(table, pd.DataFrame) and any(dtype.kind in "mM" for dtype in table.dtypes):
        require_numeric(table, name)
    try:
        if isinstance(table, pd.DataFrame | pd.Series):
            return table.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(table, dtype=float)
    except (TypeError, ValueError) as error:
        require_numeric(table, name)
        raise NotNumericError(f"{name} must hold numbers only: {error}") from error


def numbers_only(table: Any) -> Array:
    """As floats, with zeros in place of the columns that are not numeric."""
    numeric = numeric_columns(table)
    if numeric.all():
        return as_floats(table)
    values = np.zeros((n_rows(table), len(numeric)))
    if numeric.any():
        values[:, numeric] = as_floats(take_columns(table, np.flatnonzero(numeric)))
    return values


def with_inferred_types(table: Any) -> Any:
    """An array of objects as a DataFrame, whose columns each have a type. Others as they are."""
    is_frame = nw.dependencies.is_into_dataframe(table)
    return table if is_frame else pd.DataFrame(table).infer_objects()


def typed(table: Any) -> Any:
    """Return a dense table in which each column has its own type, so that text can be told."""
    if is_sparse(table):
        return as_floats(table)
    if isinstance(table, np.ndarray) and table.ndim == 2 and table.dtype.kind in "biuf":
        return table
    return with_inferred_types(table if has_columns(table) else np.asarray(table))


def as_pandas(table: Any) -> pd.DataFrame:
    """Return any table as a pandas DataFrame, with the types of its columns."""
    table = _framed(typed(table))
    if isinstance(table, nw.DataFrame):  # Its to_pandas would need pyarrow.
        return pd.DataFrame({each.name: each.to_numpy() for each in table.iter_columns()})
    return pd.DataFrame(table)


def value_codes(values: Any) -> Array:
    """Number the distinct values of one column from 0. Missing values count as one value."""
    column = pd.Series(values if isinstance(values, list | pd.Series) else np.asarray(values))
    if column.dtype == object:  # Lists and dicts cannot be hashed.
        column = column.map(repr)
    return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])


def like(table: Any, values: Array) -> Any:
    """`values` with the column names and float width of `table`, for refitting."""
    if is_float32(table):
        values = values.astype(np.float32)
    names = column_names(table)
    return values if names is None else pd.DataFrame(values, columns=names)


def with_values(table: Any, positions: Array, values: Array, keep_types: bool = False) -> Any:
    """A table of the same kind, labels and other columns, with `values` in those at `positions`."""
    table, is_whole = without_arrow(table), len(positions) == n_columns(table)
    if isinstance(table, pd.DataFrame) and (keep_types or not is_whole):
        table = table.copy()
        for position, new in zip(positions, values.T):
            table.isetitem(position, _cast(new, table.dtypes.iloc[position]) if keep_types else new)
        return table
    if isinstance(table, pd.DataFrame | NamedMatrix):
        return pd.DataFrame(values, index=table.index, columns=table.columns, copy=False)
    if isinstance(frame := _framed(table), nw.DataFrame):
        named = zip((frame.columns[position] for position in positions), values.T)
        columns = [nw.new_series(name, new, backend=frame.implementation) for name, new in named]
        return frame.with_columns(columns).to_native()
    if is_whole:
        return values
    changed = np.array(as_floats(table))
    changed[:, positions] = values
    return changed


def _cast(values: Array, dtype: Any) -> Any:
    """Floats as a pandas column of this type. Integers and booleans become 0 and 1."""
    if dtype.kind == "O":
        return values
    if dtype.kind in "biu":
        values = (np.abs(values) % 2).astype(int)
    return pd.array(values).astype(dtype)


def with_donors(X: Any, rows: Array, donors: dict[int, Array]) -> Any:
    """Return these rows of X, with each column in `donors` taken from the rows listed there."""
    if not donors or not has_columns(X):
        return take_rows(X, donors.get(0, rows))
    part = take_rows(X, rows)
    if isinstance(X, np.ndarray):
        for position, sources in donors.items():
            part[:, position] = X[sources, position]
        return part
    if sparse.issparse(X):
        kept = np.setdiff1d(np.arange(X.shape[1]), list(donors))
        pieces = [part[:, kept], *(X[:, [j]][sources] for j, sources in donors.items())]
        return sparse.hstack(pieces, format="csr")[:, np.argsort([*kept, *donors])].sorted_indices()
    if isinstance(X, pd.DataFrame):
        part = part.copy()
        for position, sources in donors.items():
            part.isetitem(position, X.iloc[sources, position].set_axis(part.index))
        return part
    frame = _framed(X)
    columns = [frame[:, int(position)][sources] for position, sources in donors.items()]
    return _framed(part).with_columns(columns).to_native()


def sort_keys(values: Any) -> Array:
    """Return a column as floats that sort it, with NaN where missing. Levels are numbered."""
    values = pd.Series(values).infer_objects()
    if values.dtype.kind in "mM":
        values = (values - values.min()).dt.total_seconds()
    if values.dtype.kind in "biuf":
        return np.asarray(values.to_numpy(float, na_value=np.nan))
    return 1.0 * value_codes(values)


def typical_row(X: Any, position: int) -> int:
    """Return a row that holds the column's median or, if it is not numeric, its commonest value."""
    values = column(X, position)
    present = np.flatnonzero(~np.asarray(pd.isna(values)))
    if not len(present):
        return 0
    if values.dtype.kind in "iufmM":
        return int(present[np.argsort(np.asarray(values)[present])[len(present) // 2]])
    codes = value_codes(values)[present]
    return int(present[np.argmax(codes == np.bincount(codes).argmax())])


def as_response(y: Any) -> Array:
    """One float per row, NaN where the response is missing."""
    values = as_floats(y, "y")
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise CannotTestError(f"y must be a single column, but has shape {values.shape}.")
    if np.isinf(values).any():
        raise CannotTestError("y contains infinity. Drop those rows, or mark them with NaN.")
    return values
