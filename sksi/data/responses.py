"""Responses, and labels of classes and clusters, in whatever container and type they come."""

import re
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ..exceptions import CannotTestError, warn
from ..numerics.jit import Array
from . import tables
from .rows import on_rows

#: What a missing label becomes when it is turned into text.
_UNKNOWN = ("nan", "None", "<NA>")


def coded(labels: Any) -> tuple[Array, list[Any]]:
    """Positions among the sorted values, and -1 where one is missing.

    Ordered categories keep their order.
    """
    codes, levels = pd.factorize(_values(labels), sort=True)
    names = levels.tolist()
    order = [name for name in declared_order(labels) if name in names]
    return _renumbered(codes, names, order) if order else (codes, names)


def _values(labels: Any) -> Array:
    """NumPy would turn the missing entries of a list of strings into text."""
    if isinstance(labels, list | tuple):
        return pd.DataFrame(list(labels)).to_numpy().ravel()
    return np.asarray(labels).ravel()


def declared_order(labels: Any) -> list[Any]:
    """The levels of ordered categories; and none for any other labels."""
    if isinstance(labels, pd.DataFrame):
        labels = labels.iloc[:, 0]
    if isinstance(labels, np.ndarray | pd.Series | pd.Index | pd.Categorical):
        dtype: Any = labels.dtype
        return list(dtype.categories) if getattr(dtype, "ordered", False) else []
    dtype = getattr(nw.from_native(labels, series_only=True, pass_through=True), "dtype", None)
    return list(dtype.categories) if isinstance(dtype, nw.Enum) else []


def _renumbered(codes: Array, names: list[Any], kept: list[Any]) -> tuple[Array, list[Any]]:
    numbers = {name: number for number, name in enumerate(kept)}
    return np.array([*(numbers.get(name, -1) for name in names), -1])[codes], kept


def observed_rows(X: Any, y: Any, weights: Any = None) -> tuple[Any, Array, Any]:
    """X, y and the weights without the rows whose response is missing."""
    y = tables.as_response(y)
    rows = np.flatnonzero(~np.isnan(y))
    return tables.take_rows(X, rows), y[rows], tables.take_rows(weights, rows)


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
    return not is_survival(y) and bool(np.any(pd.isna(np.asarray(y))))


def is_text(y: Any) -> bool:
    """Whether y holds labels that are not numbers, even when read as such."""
    if np.asarray(y).dtype.kind in "biuf":
        return False
    return not tables.numeric_columns(pd.DataFrame({"y": coded(y)[1]}), coded=True).all()


def is_survival(y: Any) -> bool:
    return getattr(getattr(y, "dtype", None), "names", None) is not None


def as_survival(y: Any) -> tuple[Array, Array]:
    """The events and the times of scikit-survival's structured array."""
    fields = [y[name] for name in y.dtype.names] if is_survival(y) else []
    if len(fields) != 2 or fields[0].dtype != bool or not np.isfinite(fields[1]).all():
        raise CannotTestError(
            "A survival y is a structured array of two fields: whether the event happened, as "
            "booleans, and then the time, none missing. sksurv.util.Surv makes one."
        )
    return fields[0].astype(float), fields[1].astype(float)


def as_classes(y: Any) -> tuple[Array, list[Any]]:
    """Each row's position among the classes, and the classes.

    They are sorted, as ``classes_`` is, so that the signs of a binary model are those of its
    ``coef_``. More than two ordered categories keep their order, and so their baseline.
    """
    codes, classes = coded(y)
    if len(classes) == 2:
        codes, classes = coded(np.asarray(y))
    if len(codes) != len(y):
        raise CannotTestError(f"y must be a single column, but has shape {np.shape(y)}.")
    return np.where(codes < 0, np.nan, codes), classes


def as_events(y: Any) -> tuple[Array, list[Any]]:
    """A y of two classes as 0 and 1, and the classes. The second is the event."""
    codes, classes = as_classes(y)
    if len(classes) != 2:
        shown = ", ".join(map(repr, classes[:5])) + (", ..." if len(classes) > 5 else "")
        raise CannotTestError(
            f"A logistic model needs two classes in y, and there are {len(classes)}: {shown}. "
            f"Compare one class with the others, as in y == {[*classes, 1][0]!r}."
        )
    return codes, classes


def relabelled(y: Any, events: Array, wanted: Array) -> Any:
    """y in its own type, with the labels that `wanted` codes as `events` codes y."""
    examples = np.array([np.argmax(events == code) for code in (0, 1)])
    rows = np.where(np.isnan(wanted), np.arange(len(wanted)), examples[np.where(wanted == 1, 1, 0)])
    return tables.shuffled(y, rows)


def as_numbers(y: Any) -> Array:
    """For a step that needs numbers: y itself, its labels' codes, or events less those expected."""
    if is_survival(y):
        events, times = as_survival(y)
        ranks = np.unique(times, return_inverse=True)[1]
        at_risk = np.cumsum(np.bincount(ranks)[::-1])[::-1]
        return events - np.cumsum(np.bincount(ranks, events) / at_risk)[ranks]
    return as_classes(y)[0] if is_text(y) else tables.as_response(y)


def as_cluster_labels(labels: Any) -> tuple[Array, list[Any] | None]:
    """Integers, with -1 for no cluster; and what each is called, unless it is called that."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind == "i":
        return labels.copy(), None
    codes, names = coded(labels)
    if all(type(name) in (int, float) and name % 1 == 0 and name < 2**31 for name in names):
        return np.array([*names, -1], dtype=int)[codes], None
    kept = [name for name in names if not _marks_no_cluster(name)]
    if all(isinstance(name, str) and name.isdecimal() for name in kept):  # As Leiden's are.
        kept.sort(key=int)
    return _renumbered(codes, names, kept)


def _marks_no_cluster(name: Any) -> bool:
    """A negative or missing label, also after it was turned into text."""
    if isinstance(name, str):
        return name in _UNKNOWN or re.fullmatch(r"-\d+(\.0)?", name) is not None
    return isinstance(name, int | float) and name < 0


def cluster_labels_of(labels: Any, table: Any) -> tuple[Array, list[Any] | None]:
    """`as_cluster_labels`, for labels that a user passes beside a table."""
    advice = "Give a row that was left out the label -1, or None."
    labels = on_rows(labels, table, "labels", advice)
    codes, names = as_cluster_labels(labels)
    if count := sum(isinstance(x, str) and x == "None" for x in _values(labels)[codes < 0]):
        warn(
            "none-label",
            f"The {count} rows labelled 'None' were read as having no label, and are in no "
            "comparison. Rename 'None' if it is a cluster.",
            count=count,
        )
    return codes, names


def batches_of(batch: Any, table: Any) -> Array:
    """Each row's batch, numbered from 0."""
    codes, names = coded(on_rows(batch, table, "batch"))
    if (codes < 0).any():
        raise ValueError(f"batch is missing in {(codes < 0).sum()} rows. Give each row a batch.")
    if len(names) > max(len(codes) / 2, 1):
        raise CannotTestError(
            f"batch has {len(names)} values in {len(codes)} rows, so there is little to compare "
            "within a batch. Pass labels such as the run or donor, and not a measurement."
        )
    return codes


def column_named_like(given: Any, table: Any) -> dict[str, Array]:
    """The codes of the table's column that is named as the `given` Series, if it has labels."""
    name, names = getattr(given, "name", None), tables.column_names(table)
    if not isinstance(name, str) or names is None or name not in names.tolist():
        return {}
    codes = pd.factorize(_values(table[name]))[0]
    return {name: codes} if codes.max() < len(codes) / 4 else {}


def earlier_source(given: Any, codes: Array | None, earlier: dict[str, Array]) -> str | None:
    """The column of `earlier` whose groups these labels repeat, perhaps merged or in part.

    Clear groups are found again in noised data, so labels with a name of their own must share it.
    """
    name = getattr(given, "name", None)
    for source, old in earlier.items():
        if codes is None or name not in (None, source):
            continue
        pairs = np.unique(np.column_stack([old, codes])[codes >= 0], axis=0)
        if 1 < len(pairs) == len(np.unique(pairs[:, 0])):
            return source
    return None


def martingale_residuals(events: Array, times: Array, strata: Array) -> Array:
    """Return each row's event, less Nelson and Aalen's cumulative hazard within its stratum."""
    table = pd.DataFrame({"event": events, "time": times, "stratum": strata})
    at_risk = table.groupby("stratum").time.rank(method="max", ascending=False)
    steps = (table.event / at_risk).groupby([table.stratum, table.time]).sum()
    hazards = steps.groupby("stratum").cumsum().loc[zip(table.stratum, table.time)]
    return np.asarray(events - hazards.to_numpy())
