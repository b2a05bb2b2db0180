"""Input columns that describe clusters which they did not help to make."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data import tables
from ..data.columns import Columns
from ..data.lineage import Lineage
from ..numerics.jit import Array
from .settings import Settings, as_list


def with_unselected(columns: Columns, X: Any, settings: Settings) -> tuple[Columns, Array, Array]:
    """`columns` are what the leading steps left of X.

    Returns them, followed by the dropped numeric ones if any is asked for; the values of those;
    and the positions of all that are asked for.
    """
    given, width = Columns.of(X), len(columns.ids)
    if not settings.include_unselected and settings.features is None:
        return columns, np.empty((tables.n_rows(X), 0)), np.empty(0, dtype=int)
    is_left = np.isin(given.ids, columns.terms)
    same_input = np.array_equal(np.asarray(columns.input_labels), given.labels)
    if not same_input:  # Only names can tell.
        if settings.include_unselected and given.labels.dtype != object:
            raise ValueError(
                "include_unselected cannot tell which columns a leading function kept. Pass a "
                "DataFrame, or pick the columns with a ColumnTransformer."
            )
        is_left = np.isin(given.labels.astype(object), columns.labels.astype(object))
    dropped = given.take(tables.numeric_columns(X) & ~is_left)
    if not _asked(dropped, settings).any():
        dropped = dropped.take(dropped.ids < 0)
    values = np.empty((tables.n_rows(X), 0))
    if count := len(dropped.ids):
        values = tables.as_floats(tables.take_columns(X, dropped.ids))
        sources = dropped.sources if same_input else np.arange(width, width + count)
        columns = replace(
            columns,
            ids=np.arange(width + count),
            labels=np.append(columns.labels, dropped.labels),
            sources=np.append(columns.sources, sources),
            lineage=Lineage(
                np.append(columns.terms, dropped.terms if same_input else np.full(count, -1)),
                np.append(columns.scales, dropped.scales),
            ),
        )
    return columns, values, np.flatnonzero(_asked(columns, settings))


def _asked(columns: Columns, settings: Settings) -> Array:
    if settings.features is None:
        return np.ones(len(columns.ids), dtype=bool)
    masks = [columns.matching(feature) for feature in as_list(settings.features)]
    return np.any([np.zeros(len(columns.ids), dtype=bool), *masks], axis=0)
