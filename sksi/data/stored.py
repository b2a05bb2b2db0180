"""Data that were stored with a draw, by a release that read them otherwise."""

from typing import Any

import numpy as np

from . import tables


def as_read_in_format_2(data: tuple[Any, Any], X_was_noised: bool) -> tuple[Any, Any]:
    """Codes made of digits got noise, and flipped labels were coded in sorted order."""
    X, y = data
    if not X_was_noised:
        return X, np.asarray(y)
    codes = tables.code_columns(X)
    if len(codes):
        X = tables.with_values(X, codes, tables.as_floats(tables.take_columns(X, codes)))
    return X, y
