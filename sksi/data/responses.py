"""Responses, in whatever container and type they come."""

from typing import Any

import numpy as np
import pandas as pd

from ..numerics.jit import Array
from .labels import coded
from .tables import as_floats, numeric_columns, shuffled, take_rows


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


def like_response(y: Any, values: Array) -> Any:
    """`values` in the shape of y, with its index and name."""
    if isinstance(y, pd.DataFrame):
        return pd.DataFrame(values, index=y.index, columns=y.columns)
    if isinstance(y, pd.Series):
        return pd.Series(values, index=y.index, name=y.name)
    return values.reshape(np.shape(y))


def n_classes(y: Any) -> int:
    return len(coded(y)[1])


def has_missing(y: Any) -> bool:
    return bool(np.any(pd.isna(np.asarray(y))))


def as_events(y: Any) -> tuple[Array, list[Any]]:
    """1 for the later of y's two values and 0 for the other, as in scikit-learn; and those two."""
    codes, classes = coded(y)
    if len(codes) != len(y):
        raise ValueError(f"y must be a single column, but has shape {np.shape(y)}.")
    if len(classes) != 2:
        shown = ", ".join(map(repr, classes[:5])) + ", ..." * (len(classes) > 5)
        raise ValueError(
            f"A classifier's test needs two classes in y, and there are {len(classes)}: {shown}. "
            f"Compare one class with the others, as in y == {[*classes, 1][0]!r}."
        )
    return np.where(codes < 0, np.nan, codes), classes


def relabelled(y: Any, events: Array, wanted: Array) -> Any:
    """y in its own type, with the labels that `wanted` codes as `events` codes y."""
    examples = np.array([np.argmax(events == code) for code in (0, 1)])
    rows = np.where(np.isnan(wanted), np.arange(len(wanted)), examples[1 * (wanted == 1)])
    return shuffled(y, rows)


def as_numbers(y: Any) -> Array:
    """For a step that needs numbers: y itself, or the codes of its labels."""
    if np.asarray(y).dtype.kind in "biuf":
        return as_response(y)
    codes, classes = coded(y)
    if len(codes) == len(y) and any(isinstance(name, str) for name in classes):
        if len(classes) > 2 and numeric_columns(pd.DataFrame({"y": classes}), coded=True).all():
            return as_response(y)  # Numbers that were read as text.
        return np.where(codes < 0, np.nan, codes)
    return as_response(y)
