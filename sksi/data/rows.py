"""What comes with a table's rows or columns, and how it is matched to them.

y, weights, groups and times go by position, as in scikit-learn. Cluster labels and covariances,
which no fit sees, go by label. Where the two ways disagree, there is a warning.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from ..exceptions import CannotTestError, warn
from ..numerics.jit import Array
from . import annotated, tables

#: A variance between groups, or between times, needs so many of them.
FEWEST_GROUPS = 5
#: Of the rows or groups that a Randomizer holds back, a test needs so many.
FEWEST_HELD = FEWEST_GROUPS - 1
#: The variance of rows in time order is that between so many blocks of adjacent rows.
TIME_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were sampled: which belong together, in what order, and with what weights.

    Attributes
    ----------
    groups : ndarray of int, or None
        Each row's group, numbered from 0 in order of appearance.
    times : ndarray of int, or None
        The rank of each row's time, from 0. Equal times have equal ranks.
    weights : ndarray of float, or None
    denies_groups : bool
        Whether the caller said ``groups=False``: that no rows belong together.
    """

    groups: Array | None = None
    times: Array | None = None
    weights: Array | None = None
    denies_groups: bool = False

    @classmethod
    def read(cls, X: Any, *, groups: Any = None, time: Any = None, weights: Any = None) -> Self:
        """Check and read a caller's `groups`, `time` and `sample_weight` for the rows of X."""
        return cls(
            times=read_times(time, X),
            groups=None if groups is None or groups is False else read_groups(groups, X),
            weights=None if weights is None else read_weights(weights, X),
            denies_groups=groups is False,
        )

    def take(self, rows: Array) -> "Sampling":
        """Keep some rows, by a mask or their positions. Groups and times are numbered anew."""
        return Sampling(
            None if self.groups is None else pd.factorize(self.groups[rows])[0],
            None if self.times is None else pd.factorize(self.times[rows], sort=True)[0],
            None if self.weights is None else self.weights[rows],
            self.denies_groups,
        )


def read_groups(groups: Any, table: Any) -> Array:
    """Numbers from 0, in order of appearance. `groups` may name a column of the table.

    Labels that differ only in case or space name one group.
    """
    groups = _one_grouping(groups, tables.n_rows(table))
    if isinstance(groups, str):
        groups = _by_name(groups, table, "groups")
    codes, names = pd.factorize(np.asarray(pd.Series(by_position(groups, table, "groups"))))
    if names.dtype == object:  # To join two groups in error costs only power, unlike to split one.
        tidy = pd.Series(["".join(str(name).casefold().split()) or None for name in names])
        codes, names = pd.factorize(tidy.reindex(codes))
    if count := np.sum(codes < 0):
        raise CannotTestError(f"groups is missing or blank for {count} rows. Drop or label them.")
    require_enough(len(names))
    return np.asarray(codes)


def _one_grouping(groups: Any, n_rows: int) -> Any:
    is_short = isinstance(groups, list | tuple) and 0 < len(groups) < min(n_rows, FEWEST_GROUPS)
    is_list = is_short and all(isinstance(x, str) or np.ndim(x) for x in groups)
    are_several = len(groups) > 1 if is_list else np.ndim(groups) == 2 and np.shape(groups)[1] > 1
    if are_several or isinstance(groups, pd.MultiIndex):
        raise CannotTestError(
            "groups takes one grouping: two-way clustering is available only with time. For a "
            "panel, pass groups=X.index.get_level_values(0), time=X.index.get_level_values(1). "
            "Otherwise pass the outer of nested groupings, or enter one as fixed effects."
        )
    return groups[0] if is_list else groups


def require_enough(count: int, which: str = "", noun: str = "groups") -> None:
    if count < FEWEST_GROUPS:
        raise CannotTestError(
            f"There are too few {noun}{which}: {count}, and a cluster-robust variance needs "
            f"{FEWEST_GROUPS}. Put them in the model as dummies, and test without {noun}."
        )


def stratified_order(units: Array, strata: Array, random: np.random.Generator) -> Array:
    """Shuffle the units, numbered from 0, and sort them by the rarest stratum of their rows."""
    rarity = np.argsort(np.argsort(np.bincount(strata), kind="stable"))[strata]
    rarest = np.full(units.max() + 1, rarity.max())
    np.minimum.at(rarest, units, rarity)
    return np.lexsort((random.random(len(rarest)), rarest))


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
    if isinstance(time, str):
        time = _by_name(time, table, "time", index_times(table) if time == "index" else None)
    values = pd.Series(np.asarray(by_position(time, table, "time")))
    if n_missing := values.isna().sum():
        raise CannotTestError(f"time is missing for {n_missing} rows. Drop them, or date them.")
    if values.dtype.kind == "O" and any(isinstance(value, str) for value in values):
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
        if len(unread := values[dates.isna()]):
            raise ValueError(
                f"time has text whose order is not known, such as {unread.iloc[0]!r}. Pass dates "
                "or numbers, as from pd.to_datetime with a format."
            )
        values = dates
    return np.asarray(pd.factorize(values, sort=True)[0])


def index_times(table: Any) -> pd.Index | None:
    """Return the dates or periods that label a table's rows, also as one level of a panel's."""
    index = getattr(table, "index", None)
    if not isinstance(index, pd.Index):
        return None
    levels = map(index.get_level_values, range(index.nlevels))
    dated = (x for x in levels if x.inferred_type in ("datetime64", "period", "date"))
    found = next(dated, None)
    return pd.DatetimeIndex(found) if found is not None and found.dtype == object else found


def time_blocks(times: Array, count: int = TIME_BLOCKS) -> Array:
    """Cut rows into blocks of adjacent times and about equal size. Equal times stay together."""
    require_enough(len(np.unique(times)), noun="times")
    return np.searchsorted(np.sort(times), times) * count // len(times)


def read_weights(weights: Any, table: Any) -> Array:
    if np.ndim(weights) == 0:
        weights = np.full(tables.n_rows(table), weights)
    weights = by_position(weights, table, "sample_weight")
    values = np.array(tables.as_floats(weights, "sample_weight"))
    if not np.isfinite(values).all() or (values < 0).any() or np.count_nonzero(values) < 3:
        raise CannotTestError(
            "sample_weight must not be missing, infinite or negative, and needs at least 3 rows "
            "above zero."
        )
    return values


def _by_name(name: str, table: Any, what: str, default: Any = None) -> Any:
    """The table's column of this name; or else that level of its index, or else the default."""
    if name in getattr(getattr(table, "index", None), "names", ()):
        default = table.index.get_level_values(name)
    if default is None or tables.has_column(table, name):
        return named_column(table, table, name, what)[1]
    return default


def has_one_for_each_row(values: Any, table: Any) -> bool:
    """Whether the values are a vector, or a single column, as long as the table."""
    return np.shape(values) in ((tables.n_rows(table),), (tables.n_rows(table), 1))


def _one_for_each_row(values: Any, table: Any, name: str, advice: str = "") -> Any:
    if not has_one_for_each_row(values, table):
        raise ValueError(
            f"{name} must have one entry for each of the {tables.n_rows(table)} rows, but has "
            f"shape {np.shape(values)}. {advice}".strip()
        )
    return tables.column(values, 0) if np.ndim(values) == 2 else values


def by_position(values: Any, table: Any, name: str) -> Any:
    """One value for each row of the table, in the order given."""
    values = _one_for_each_row(values, table, name)
    warn_if_misaligned(values, table, name)
    return values


def warn_if_misaligned(values: Any, table: Any, name: str) -> None:
    if text := misalignment(values, table, name):
        warn("misaligned", text, name=name)


def misalignment(values: Any, table: Any, name: str) -> str | None:
    """Say how the index of some values disagrees with a table's, if it does.

    An index of 0, 1, 2, ... says nothing, unless the other has the same labels reordered.
    """
    if (both := _indexes(values, table)) is None or len(both[0]) != len(both[1]):
        return None
    if _is_reordering(*both):
        advice = f"Pass {name}.loc[X.index] if its labels are meant, or {name}.to_numpy()"
    elif any(labels.equals(pd.RangeIndex(len(labels))) for labels in both):
        return None
    else:
        advice = f"Check that {name} is of the same rows as X"
    return f"The index of {name} is not that of X, and it was read by position. {advice}."


def on_rows(values: Any, table: Any, name: str, advice: str = "") -> Any:
    """One value for each row of the table: by label where both have labels."""
    values, n = _one_for_each_row(values, table, name, advice), tables.n_rows(table)
    if (both := _indexes(values, table)) is None:
        return values
    labels, index = both
    counts_up, is_match = labels.equals(pd.RangeIndex(n)), _is_reordering(labels, index)
    if not (counts_up or is_match):
        raise ValueError(
            f"The index of {name} is not that of X. Give both the same index, or pass an array in "
            "the order of X's rows."
        )
    # A Series that was never given an index has a RangeIndex. One that was sorted has not.
    by_label = is_match and not (counts_up and isinstance(labels, pd.RangeIndex))
    if is_match and (counts_up or isinstance(index, pd.RangeIndex)):
        warn(
            "counting-index",
            f"{name} was read by {'label' if by_label else 'position'}: of its index and X's, one "
            "is 0, 1, 2, ..., and the other is that reordered. Use X's index, or pass an array.",
            by_label=by_label,
        )
    return values.reindex(index) if by_label else values


def square_on_rows(matrix: Any, table: Any) -> Any:
    """A matrix that has the table's row labels on both sides, in their order."""
    both = _indexes(matrix, table)
    if both and all(_is_reordering(labels, table.index) for labels in matrix.axes):
        order = on_rows(pd.Series(np.arange(len(matrix)), matrix.index), table, "covariance")
        matrix = matrix.loc[:, matrix.index].iloc[order.to_numpy(), order.to_numpy()]
    return matrix


def _indexes(values: Any, table: Any) -> tuple[pd.Index, pd.Index] | None:
    """The pandas indexes of the values and of the table, if both have one and they differ."""
    index = getattr(table, "index", None)
    if not isinstance(values, pd.Series | pd.DataFrame) or not isinstance(index, pd.Index):
        return None
    return None if values.index.equals(index) else (values.index, index)


def _is_reordering(labels: pd.Index, index: pd.Index) -> bool:
    return bool(len(labels) == len(index) and labels.is_unique and labels.isin(index).all())


def on_columns(values: Any, labels: Array, name: str) -> Any:
    """A mapping, Series or square DataFrame in the order of the column `labels`, if it has them."""
    if not isinstance(values, pd.Series | pd.DataFrame | Mapping):
        return values
    axes: Any = [values] if isinstance(values, Mapping) else values.axes
    if absent := [label for label in labels if not all(label in keys for keys in axes)]:
        both_named = isinstance(labels[0], str) and all(isinstance(key, str) for key in axes[0])
        if both_named or isinstance(values, Mapping):
            raise ValueError(f"{name} has no entry for the features {absent}.")
        return values
    if isinstance(values, pd.DataFrame):
        return values.loc[list(labels), list(labels)]
    return [values[label] for label in labels]


def column_positions(wanted: Any, table: Any, name: str) -> list[Any]:
    """`wanted`, with positions in place of any labels that are not names, such as years."""
    items = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if (labels := tables.column_labels(table)) is None or not all(x in labels for x in items):
        return items
    found = [labels.index(item) for item in items]
    are_positions = all(isinstance(x, Integral) and 0 <= int(x) < len(labels) for x in items)
    if are_positions and found != items and not isinstance(wanted, pd.Index):
        warn(
            "read-as-positions",
            f"{name} was read as positions, and X's column labels are numbers that differ from "
            f"their positions. Pass pd.Index({items}) if labels are meant.",
        )
        return items
    return found


def places_of(labels: Iterable[Any]) -> dict[Any, int]:
    """The position of each column, by its name if it has one, and by that position."""
    places: dict[Any, int] = {}
    for position, label in enumerate(labels):
        places[position] = position
        if isinstance(label, str):
            places[label] = position
    return places


def support_mask(support: Any, table: Any) -> Array:
    """The columns that a mask, names, labels or positions pick."""
    labels, d = tables.given_labels(table), tables.n_columns(table)
    if np.asarray(support).dtype.kind == "b":
        if np.shape(support) != (d,):
            raise ValueError(f"A mask for support needs {d} entries, but has {np.size(support)}.")
        return np.asarray(on_columns(support, labels, "support"), dtype=bool)
    wanted, known = column_positions(support, table, "support"), places_of(labels)
    if unknown := [x for x in wanted if x not in known]:
        raise ValueError(f"support has {unknown}, which are not names or positions of X's columns.")
    if d > 2 and len(wanted) == d and set(wanted) <= {0, 1}:
        raise ValueError("support looks like a mask of 0 and 1. Pass booleans, or positions.")
    return np.isin(np.arange(d), [known[x] for x in wanted])


def named_column(given: Any, table: Any, name: str, what: str) -> tuple[Any, Any]:
    """The `table` without that column, and its values. For AnnData, it is a column of ``obs``."""
    source: Any = getattr(given, "obs", None) if annotated.is_annotated(given) else table
    names = [] if (known := tables.column_names(source)) is None else known.tolist()
    if name not in names:
        where = "obs" if annotated.is_annotated(given) else "X"
        raise ValueError(f"{what}={name!r} is not a column of {where}, which has {names[:20]}.")
    if source is table:
        table = tables.take_columns(table, np.flatnonzero(np.array(names, dtype=object) != name))
    return table, source[name]


def index_units(table: Any, times: Array) -> Array | None:
    """Return the units of a panel whose index has two levels, of which one is its `times`."""
    index = getattr(table, "index", None)
    if not isinstance(index, pd.MultiIndex) or index.nlevels != 2:
        return None
    levels = [pd.factorize(index.get_level_values(level))[0] for level in (0, 1)]
    others = [codes for codes in levels if not np.array_equal(codes, pd.factorize(times)[0])]
    return read_groups(others[0], table) if len(others) == 1 else None
