"""The record of a selection that was made outside any pipeline, from a Randomizer's data."""

from typing import Any

import numpy as np

from ..data import tables
from ..data.alignment import support_mask
from ..data.columns import Columns
from ..data.labels import cluster_labels_of
from .draws import OF_X, Draw
from .record import FitRecord, Randomized
from .trace import Trace


def outside_record(X: Any, y: Any, draw: Draw, labels: Any, support: Any) -> FitRecord:
    columns, rows = Columns.of(X), np.arange(tables.n_rows(X))
    if support is not None:
        columns = columns.take(support_mask(support, X))
    if draw.family == OF_X:
        if labels is None:
            raise ValueError("X was noised, so pass labels: each row's cluster.")
        codes, names = cluster_labels_of(labels, X)
        trace, design = Trace(rows, columns, codes, None, True, names), None
    else:
        if support is None or labels is not None:
            raise ValueError(
                "y was noised, so pass support, the selected features, and no labels. To test "
                "clusters, call fit_resample(X) without y."
            )
        trace, design = Trace(rows, columns, None, None, True), tables.take_columns(X, columns.ids)
    return FitRecord(None, X, y, trace, randomized=Randomized(draw, columns, design, opaque=True))
