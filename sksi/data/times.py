"""The times of rows."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import CannotTestError
from ..numerics.jit import Array
from . import tables
from .alignment import by_position, index_level, named_column
from .weights import FEWEST_GROUPS

#: The variance of rows in time order is that between so many blocks of adjacent rows.
TIME_BLOCKS = 8


def index_times(table: Any) -> pd.Index | None:
    """Return the dates or periods that label a table's rows, also as one level of a panel's."""
    index = getattr(table, "index", None)
    if not isinstance(index, pd.Index):
        return None
    levels = map(index.get_level_values, range(index.nlevels))
    dated = (x for x in levels if x.inferred_type in ("datetime64", "period", "date"))
    found = next(dated, None)
    return pd.DatetimeIndex(found) if found is not None and found.dtype == object else found


def read_times(time: Any, table: Any) -> Array | None:
    """Rank the rows' times from 0.

    `time` is True for the order of the rows, their times, or the name of a column. It may also
    name a level of the index, or be "index" for the dates there.
    """
    if time is None or time is False:
        return None
    if time is True:
        if (dates := index_times(table)) is not None and not dates.dropna().is_monotonic_increasing:
            raise CannotTestError(
                "time=True says that the rows are in time order, and the dates in their index are "
                'not. Pass time="index", or drop the index if its dates mean nothing.'
            )
        return np.arange(tables.n_rows(table))
    if isinstance(time, str) and time not in getattr(table, "columns", ()):
        time = index_level(table, time, index_times(table) if time == "index" else None)
    if isinstance(time, str):
        time = named_column(table, table, time, "time")[1]
    values = pd.Series(np.asarray(by_position(time, table, "time")))
    if n_missing := values.isna().sum():
        raise CannotTestError(f"time is missing for {n_missing} rows. Drop them, or date them.")
    if pd.api.types.infer_dtype(values) == "string":
        values = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
        if values.isna().any():
            raise ValueError("time is text, whose order is not known. Pass dates or numbers.")
    return np.asarray(pd.factorize(values, sort=True)[0])


def time_blocks(times: Array, count: int = TIME_BLOCKS) -> Array:
    """Cut rows into blocks of adjacent times and about equal size. Equal times stay together."""
    if (n_times := len(np.unique(times))) < FEWEST_GROUPS:
        raise CannotTestError(
            f"There are too few times: {n_times}, and their variance needs "
            f"{FEWEST_GROUPS}. Put so few in the model as dummies, and leave out time."
        )
    return np.searchsorted(np.sort(times), times) * count // len(times)
