"""What the user passes to a refit function, read once: the rows, the columns and the options."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from ..data import responses, tables
from ..data.rows import Sampling, by_position, column_positions, places_of
from ..data.tables import value_codes
from ..diagnostics.rows import (
    AUTOCORRELATED,
    duplicate_rows,
    duplicates_note,
    follows_order,
    require_units,
    with_duplicates,
)
from ..exceptions import CannotTestError
from ..fitting.declared import implied_time
from ..fitting.roles import last_step
from ..numerics.jit import Array
from ..results.result import Names, Note, Severity
from .estimators import check_estimator, deciding_scoring, models_of

Task = Literal["regression", "classification", "survival"]
#: The positions of some of X's columns.
Columns = tuple[int, ...]
FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False)
class Options:
    """How to score a model, on which folds, and with how many workers. See `score_interval`."""

    scoring: Any
    cv: Any
    groups: Any
    sample_weight: Any
    time: Any
    confidence_level: float
    random_state: Any
    n_jobs: int | None
    progress: bool | str

    def __post_init__(self) -> None:
        level = self.confidence_level
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(f"confidence_level must be between 0 and 1, but is {level!r}.")
        if self.progress not in (True, False, "auto"):
            raise ValueError(f'progress must be True, False or "auto", but is {self.progress!r}.')

    def scoring_for(self, estimator: Any) -> Any:
        """Return the caller's scoring, or else a search's own; or None."""
        return deciding_scoring(estimator) if self.scoring is None else self.scoring

    def generator(self) -> np.random.Generator:
        """Return the source of every random choice."""
        if isinstance(self.random_state, np.random.RandomState):
            return np.random.default_rng(self.random_state.randint(2**31 - 1))
        return np.random.default_rng(self.random_state)


@dataclass(frozen=True, eq=False)
class Sample:
    """X and y as the estimator takes them, with what the folds and the scores need to know.

    Attributes
    ----------
    target : ndarray
        y as numbers: its values, the positions of its classes, or columns of events and times.
    units : ndarray
        Rows with the same number stay in one fold: they are a group, or duplicates.
    groups : ndarray or None
        The user's groups, numbered in the order of their labels, for splitters that read them.
    times : ndarray or None
        The rank of each row's time.
    """

    X: Any
    y: Any
    task: Task
    target: Array
    classes: list[Any]
    weights: Array | None
    units: Array
    groups: Array | None
    times: Array | None
    notes: tuple[Note, ...]

    def __len__(self) -> int:
        return len(self.units)

    def __sizeof__(self) -> int:
        # Dask sends an argument once per worker only if it knows it to be large.
        return 10_000 + 8 * len(self) * tables.n_columns(self.X)

    @property
    def row_weights(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def can_be_scored(self) -> Array:
        """A mask of the rows that have a response, and a weight above zero."""
        return (self.row_weights > 0) & ~np.isnan(self.target.reshape(len(self), -1)[:, 0])

    @property
    def strata(self) -> Array:
        """Each row's class, or whether it had an event; all zero for a regression."""
        if self.task == "regression":
            return np.zeros(len(self), dtype=int)
        return self.target if self.task == "classification" else self.target[:, 0].astype(int)

    @property
    def has_duplicates(self) -> bool:
        """Whether the units are sets of duplicate rows."""
        return self.groups is None and self.units.max() + 1 < len(self)


def read_sample(estimators: list[Any], X: Any, y: Any, options: Options) -> Sample:
    """Check supervised estimators and their data, and find the rows that belong together."""
    for estimator in estimators:
        check_estimator(estimator)
    X, time = _as_table(X), options.time
    time = implied_time(X, [*estimators, options.cv]).time if time is None else time
    task, target, classes = _read_target(models_of(estimators[0])[0], X, y)
    if len(target) < FEWEST_ROWS:
        raise CannotTestError(
            f"There are too few rows to hold some out: {len(target)}, and {FEWEST_ROWS} are needed."
        )
    sampling = Sampling.read(X, groups=options.groups, time=time, weights=options.sample_weight)
    notes, values = _notes_on_leaks(X, target, task), 1.0 * target.reshape(len(target), -1)[:, -1]
    if options.groups is None and sampling.times is not None:
        require_units(sampling.times)
    units = np.arange(len(target)) if sampling.groups is None else sampling.groups
    if not sampling.denies_groups and (duplicates := duplicate_rows(X, target)) is not None:
        merged = with_duplicates(sampling.groups, duplicates)
        notes += [] if merged is None else [duplicates_note(duplicates)]
        units = duplicates if sampling.groups is None else units if merged is None else merged
    if time is None and not sampling.denies_groups and follows_order(X, values, units):
        sampling, notes = replace(sampling, times=np.arange(len(target))), [*notes, AUTOCORRELATED]
    y = np.asarray(y) if isinstance(y, list | tuple) else tables.indexable(y)
    groups = None if sampling.groups is None else _in_label_order(options.groups, X, units)
    weights, times = sampling.weights, sampling.times
    return Sample(X, y, task, target, classes, weights, units, groups, times, tuple(notes))


def _as_table(X: Any) -> Any:
    X = tables.without_arrow(tables.indexable(X))
    if tables.is_sparse(X):
        return X.tocsr()
    if isinstance(X, list | tuple) and X and np.ndim(X[0]) == 1 and len(set(map(len, X))) == 1:
        rows = np.asarray(X)
        return rows if rows.dtype.kind in "biuf" else np.array(X, dtype=object)
    return list(X) if isinstance(X, tuple) else X


def _read_target(estimator: Any, X: Any, y: Any) -> tuple[Task, Array, list[Any]]:
    if y is None:
        raise CannotTestError("y is None, and only a model that predicts y can be scored.")
    if get_tags(estimator).input_tags.pairwise:
        raise CannotTestError(
            "X is a precomputed kernel or distance, whose columns are rows too. Pass the features."
        )
    if np.ndim(y) == 2 and np.shape(y)[1] > 1:
        raise CannotTestError(f"y has {np.shape(y)[1]} columns. Test one response at a time.")
    if responses.is_survival(y):
        return "survival", np.column_stack(responses.as_survival(by_position(y, X, "y"))), []
    y = by_position(y, X, "y")
    if not is_classifier(estimator):
        kind = get_tags(estimator).estimator_type
        if kind not in (None, "regressor") or not hasattr(last_step(estimator), "predict"):
            raise CannotTestError(
                f"{type(last_step(estimator)).__name__} does not predict y. Pass a regressor, a "
                "classifier or a survival model."
            )
        values = responses.as_response(y)
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise CannotTestError("y is constant, so there is nothing to predict.")
        return "regression", values, []
    codes, classes = responses.as_classes(y)
    if n_missing := np.isnan(codes).sum():
        raise CannotTestError(f"y is missing in {n_missing} rows. Drop them.")
    if len(classes) < 2:
        raise CannotTestError("y has only one class, so there is nothing to predict.")
    return "classification", codes.astype(int), classes


def _in_label_order(groups: Any, X: Any, codes: Array) -> Array:
    """Number the groups as their labels sort, so that a splitter makes the folds that it would."""
    is_column = isinstance(groups, str) and tables.has_column(X, groups)
    labels = np.ravel(X[groups] if is_column else groups)
    return pd.factorize(labels, sort=True)[0] if len(labels) == len(codes) else codes


def _notes_on_leaks(X: Any, target: Array, task: Task) -> list[Note]:
    """Look for a column of X that is y itself, or that has its classes under other labels."""
    if task == "survival" or not tables.has_columns(X) or tables.is_sparse(X):
        return []
    # The first rows rule out nearly every column, which matters in a wide table.
    starts = np.asarray(tables.take_rows(X, np.arange(FEWEST_ROWS))).T
    start_of_y = target[:FEWEST_ROWS]
    for position, start in enumerate(starts):
        if task == "regression":
            numbers = tables.floats_or_none(start)
            may_be_y = numbers is not None and np.array_equal(numbers, start_of_y)
        else:
            may_be_y = len(set(map(str, start))) == len(set(start_of_y))
        if may_be_y and np.array_equal(
            value_codes(tables.column(X, position)), value_codes(target)
        ):
            text = "Drop {names} from X: it is y itself, so the model only has to copy it."
            names = Names([tables.given_labels(X)[position]], 1, 30)
            return [Note("y-in-table", text, Severity.WARNING, names=names)]
    return []


# Which columns each row of an importance table stands for.


def read_features(features: Any, X: Any) -> dict[Any, Columns]:
    """Return the positions of the columns that each row of an importance table stands for."""
    if not tables.has_columns(X):
        raise CannotTestError(
            "X has no columns to leave out. Pass a table, or ask score_interval whether the model "
            "predicts y at all."
        )
    labels = tables.given_labels(X).tolist()
    if len(set(labels)) < len(labels):
        raise ValueError("Several columns of X have the same name. Rename them.")
    found: dict[Any, Columns]
    if features is None:
        found = {label: (position,) for position, label in enumerate(labels)}
    elif isinstance(features, dict):
        found = {name: _positions(wanted, X, labels) for name, wanted in features.items()}
    else:
        found = {labels[position]: (position,) for position in _positions(features, X, labels)}
    if not found or not all(found.values()):
        raise ValueError("features must name at least one column, and so must each of its sets.")
    return found


def _positions(wanted: Any, X: Any, labels: list[Any]) -> Columns:
    known, items = places_of(labels), column_positions(wanted, X, "features")
    if unknown := [
        item
        for item in items
        if isinstance(item, bool) or not isinstance(item, str | Integral) or item not in known
    ]:
        raise ValueError(
            f"features has {unknown[:5]}, which are not names or positions of X's columns. Pass a "
            "list of columns, or a dict of such lists."
        )
    return tuple(dict.fromkeys(known[item] for item in items))
