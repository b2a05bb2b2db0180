"""Columns whose tails are so long that the rows at hand cannot show how far they reach."""

import numpy as np
import pandas as pd

from ..data import tables
from ..results.notes import Names, Note, Severity
from .sample import Sample

#: One row holds more than this share of such a column's sum of squares.
_MOST_IN_ONE_ROW = 1 / 3
#: A column of so few values is a dummy, or the change in one, and has no tail.
_MOST_LEVELS = 3


def long_tail_notes(sample: Sample) -> list[Note]:
    """Say that a regression's loss, which has no bound, may be larger on rows yet unseen."""
    X = sample.X
    if sample.task != "regression" or len(getattr(X, "shape", ())) != 2 or tables.is_sparse(X):
        return []
    positions = np.flatnonzero(tables.numeric_columns(X))
    values = pd.DataFrame(tables.as_floats(tables.take_columns(X, positions)))
    squares = (values - values.mean()) ** 2
    is_long = (squares.max() > _MOST_IN_ONE_ROW * squares.sum()).to_numpy()
    found = [j for j in np.flatnonzero(is_long) if values[j].nunique() > _MOST_LEVELS]
    text = (
        "Bound or log {names}: one row dominates it. A model that extrapolates may do worse on new "
        "rows than the interval says."
    )
    names = Names(tables.given_labels(X)[positions[found]], 3, 35)
    return [Note("long-tail", text, Severity.FINDING, names=names)] if found else []
