"""The sentences that open a report: what was fitted, and to what."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data import responses, tables
from ..fitting.roles import steps_of
from ..refitting.estimators import is_any_search
from ..refitting.searches import title_of
from ..results.words import listed

_MOST_CLASSES, _MOST_GAPPY = 6, 3


def describe(estimator: Any, X: Any, y: Any, has_classes: bool) -> str:
    """Name the steps, and count the rows, the columns, and the events or classes."""
    inner = estimator.estimator if is_any_search(estimator) else estimator
    earlier = list(dict.fromkeys(_names(steps_of(inner)[:-1])))
    model = title_of(estimator) + f", after {listed(earlier)}," * bool(earlier)
    data = f"{tables.n_rows(X):,} rows"
    if count := n_columns(X):
        data += f" of {count:,} column{'s' * (count != 1)}"
    if isinstance(name := getattr(y, "name", None), str) and name:
        data += f", to predict {name!r}"
    if y is not None and responses.is_survival(y):
        data += f", with {int(responses.as_survival(y)[0].sum()):,} events"
    elif has_classes:
        codes, classes = responses.as_classes(y)
        counts = pd.Series(codes).value_counts()
        named = [f"{counts.get(k, 0):,} of class {name!r}" for k, name in enumerate(classes)]
        data += f", in {len(classes)} classes" if named[_MOST_CLASSES:] else f": {listed(named)}"
    return f"{model} was fitted to {data}.{_gaps(X)}"


def _gaps(X: Any) -> str:
    """Count the rows with missing values, and name the columns that have most."""
    if not n_columns(X) or tables.is_sparse(X):
        return ""
    is_missing = np.asarray(pd.isna(tables.as_pandas(X) if hasattr(X, "columns") else X))
    if not (count := int(is_missing.any(axis=1).sum())):
        return ""
    counts, labels = is_missing.sum(axis=0), tables.given_labels(X).tolist()
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    named = [f"{counts[j]:,} in {labels[j]!r}" for j in order[:_MOST_GAPPY]]
    named += [f"others in {len(order) - len(named)} more"] * (len(order) > len(named))
    return f" Values are missing from {count:,} of the rows: {listed(named)}."


def n_columns(X: Any) -> int:
    """Count the columns of a table. A list of texts has none."""
    shape: Any = getattr(X, "shape", ())
    return int(shape[1]) if len(shape) == 2 else 0


def _names(steps: list[Any]) -> Iterator[str]:
    """Yield the classes of the steps that do the work, and not of those that only hold them."""
    for _, step, *_ in steps:
        parts = [
            getattr(step, name, None) for name in ("steps", "transformers", "transformer_list")
        ]
        if inner := next((part for part in parts if isinstance(part, list)), None):
            yield from _names([*inner, ("", getattr(step, "remainder", None))])
        elif hasattr(step, "fit"):
            yield type(step).__name__
