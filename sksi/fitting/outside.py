"""The record of a selection that was made outside any pipeline, from a Randomizer's data."""

from typing import Any

import numpy as np
import pandas as pd

from ..data import tables
from ..data.columns import Columns
from ..data.labels import as_cluster_labels
from ..numerics.jit import Array
from .draws import OF_X, Draw
from .record import FitRecord, Randomized
from .trace import Trace


def outside_record(X: Any, y: Any, draw: Draw, labels: Any, support: Any) -> FitRecord:
    columns, rows = Columns.of(X), np.arange(tables.n_rows(X))
    if support is not None:
        columns = columns.take(_mask(support, columns))
    if draw.family == OF_X:
        if labels is None:
            raise ValueError("X was noised, so pass labels: each row's cluster.")
        codes, names = as_cluster_labels(_aligned(labels, X))
        trace, design = Trace(rows, columns, codes, None, True, names), None
    else:
        if support is None or labels is not None:
            raise ValueError(
                "y was noised, so pass support, the selected features, and no labels. To test "
                "clusters, call fit_resample(X) without y."
            )
        trace, design = Trace(rows, columns, None, None, True), tables.take_columns(X, columns.ids)
    return FitRecord(None, X, y, trace, randomized=Randomized(draw, columns, design, opaque=True))


def _aligned(labels: Any, X: Any) -> Any:
    n, index = tables.n_rows(X), getattr(X, "index", None)
    if np.ndim(labels) != 1 or len(labels) != n:
        raise ValueError(
            f"labels must have one entry for each of the {n} rows, but has shape "
            f"{np.shape(labels)}. Give a row that was left out the label -1, or None."
        )
    if not isinstance(labels, pd.Series) or not isinstance(index, pd.Index):
        return labels
    if labels.index.equals(index) or labels.index.equals(pd.RangeIndex(n)):
        return labels
    if not (labels.index.is_unique and index.isin(labels.index).all()):
        raise ValueError(
            "The index of labels is not that of X. Pass them in the order of its rows."
        )
    return labels.reindex(index)


def _mask(support: Any, columns: Columns) -> Array:
    wanted, d = np.atleast_1d(np.asarray(support)), len(columns.ids)
    if wanted.dtype.kind == "b":
        if wanted.shape != (d,):
            raise ValueError(f"A mask for support needs {d} entries, but has {wanted.size}.")
        return wanted
    known = columns.ids if wanted.dtype.kind in "iu" else columns.labels.astype(object)
    if unknown := [name for name in wanted.tolist() if name not in set(known.tolist())]:
        raise ValueError(f"support has {unknown}, which are not names or positions of X's columns.")
    if wanted.dtype.kind in "iu" and d > 2 and len(wanted) == d and wanted.max() <= 1:
        raise ValueError("support looks like a mask of 0 and 1. Pass booleans, or positions.")
    return np.isin(known, wanted.astype(known.dtype))
