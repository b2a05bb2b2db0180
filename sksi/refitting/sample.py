"""What the user passes to a refit function, read once: the rows and the options."""

from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from itertools import product
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from ..data import responses, tables
from ..data.rows import FEWEST_GROUPS, Sampling, by_position, index_units, named_column
from ..design.candidates import usable_input, users_step
from ..diagnostics import rows as checks
from ..diagnostics.columns import order_notes
from ..exceptions import CannotTestError, StepFailedError
from ..fitting.declared import implied_time
from ..fitting.roles import Wrapper, flatten, held_by, last_step, steps_of
from ..numerics.jit import Array
from ..results.result import Names, Note, Severity
from .estimators import check_estimator, deciding_scoring, models_of, seeded_copy, thawed

Task = Literal["regression", "classification", "survival"]
#: The positions of some of X's columns.
Columns = tuple[int, ...]
FEWEST_ROWS = 20
#: A longer list among the arguments of fit has values, and no validation sets.
_MOST_SETS = 20
#: So many rows on either side show whether a table jumps at some row.
_WINDOW = 5
#: A column has a trend within the classes from this z-score on.
_TREND = 2.5
#: As `time`, this says that another part of a report has found the rows to be autocorrelated.
FOUND_IN_ORDER = object()


@dataclass(frozen=True, eq=False)
class Options:
    """How to score a model, on which folds, and with how many workers. See `score_interval`."""

    scoring: Any
    cv: Any
    groups: Any
    sample_weight: Any
    time: Any
    params: dict[str, Any] | None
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
        if not isinstance(self.params, dict | None):
            raise TypeError(f"params must be a dict of arguments of fit, but is {self.params!r}.")

    @property
    def is_prefit(self) -> bool:
        return isinstance(self.cv, str) and self.cv == "prefit"

    @classmethod
    def read(cls, arguments: dict[str, Any], estimators: list[Any]) -> Self:
        """Pick the options from a function's `arguments`.

        Frozen estimators mean ``cv="prefit"``, and groups among the `params` are the `groups`.
        """
        options = cls(**{each.name: arguments[each.name] for each in fields(cls)})
        params, X = dict(options.params or {}), arguments["X"]
        if isinstance(name := options.sample_weight, str):
            options = replace(options, sample_weight=named_column(X, X, name, "sample_weight")[1])
        if options.cv is None and estimators and all(thawed(x) is not x for x in estimators):
            options = replace(options, cv="prefit")
        if options.is_prefit and params:
            raise ValueError('params are for fit, and with cv="prefit" nothing is fitted.')
        if options.groups is None and "groups" in params:
            options = replace(options, groups=params.pop("groups"), params=params)
        return options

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
    groups, labels : ndarray or None
        The user's groups: as numbers, and as splitters get them.
    times : ndarray or None
        The rank of each row's time.
    is_forecast : bool
        Whether those are real times, and not just an order in which neighbouring rows are alike.
    gap : int
        In such an order, no fit learns from rows this near to one that it is scored on.
    duplicates : ndarray or None
        If there are any: the sets of rows that even a splitter of the user's may not part.
    batches : ndarray or None
        For a scorer: the rows that it leaves out together. None straddles two independent parts.
    params : dict
        Further arguments of ``fit``.
    obstacle : str or None
        Why no interval of a model's score can hold, if the rows alone show that.
    """

    X: Any
    y: Any
    task: Task
    target: Array
    classes: list[Any]
    weights: Array | None
    units: Array
    groups: Array | None
    labels: Array | None
    times: Array | None
    is_forecast: bool = False
    gap: int = 0
    duplicates: Array | None = None
    batches: Array | None = None
    notes: tuple[Note, ...] = ()
    params: dict[str, Any] = field(default_factory=dict)
    obstacle: str | None = None

    def __len__(self) -> int:
        return len(self.units)

    def __sizeof__(self) -> int:
        # Dask sends an argument once per worker only if it knows it to be large.
        return 10_000 + 8 * len(self) * tables.n_columns(self.X)

    def batches_of(self, rows: Array) -> Array:
        """Number the batches of these rows from 0."""
        assert self.batches is not None
        return np.unique(self.batches[rows], return_inverse=True)[1]

    def class_counts(self, rows: Array) -> Array:
        """Count the distinct ones of these rows in each class that has any."""
        counts = np.bincount(self.strata, np.bincount(rows, minlength=len(self)) > 0)
        return np.asarray(counts[counts > 0])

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


def read_sample(estimators: list[Any], X: Any, y: Any, options: Options) -> Sample:
    """Check supervised estimators and their data, and find the rows that belong together."""
    for estimator in estimators:
        check_estimator(estimator, options.is_prefit)
    X = _as_table(X)
    task, target, classes = read_target(models_of(estimators[0])[0], X, y)
    if len(target) < FEWEST_ROWS:
        raise CannotTestError(f"{len(target)} are too few rows: a score needs {FEWEST_ROWS}.")
    if options.is_prefit and classes:
        target, classes = _among_known_classes(target, classes, estimators)
    time = implied_time(X, [estimators, options.cv]).time if options.time is None else options.time
    time = None if (is_ordered := time is FOUND_IN_ORDER) else time
    sampling = Sampling.read(X, groups=options.groups, time=time, weights=options.sample_weight)
    groups, times = sampling.groups, sampling.times
    if groups is None and times is not None and not sampling.denies_groups:
        groups = index_units(X, times)
        if groups is None:
            checks.require_units(times)
    y = np.asarray(y) if isinstance(y, list | tuple) else tables.indexable(y)
    units = np.arange(len(target)) if groups is None else groups
    labels = None if groups is None else _labels(options.groups, X, groups)
    sample = Sample(X, y, task, target, classes, sampling.weights, units, groups, labels, times)
    sample = replace(sample, params=options.params or {}, notes=(*order_notes(y, len(classes)),))
    sample = replace(sample, is_forecast=times is not None)
    for name, value in sample.params.items():
        if _holds_rows(value, sample):
            raise CannotTestError(
                f"{name} in params holds rows that are to be scored, and a fit that stops early by "
                "them scores too well. Set its rows aside, and leave them out of X and y."
            )
    received = [X] if options.is_prefit else _received(estimators, X, y)
    if (leaked := _copy_of_y(X, sample)) and any(_copy_of_y(x, sample) for x in received):
        text, names = "The feature {names} is y itself (target leakage).", Names(leaked, 1, 30)
        note = Note("y-in-table", text, Severity.WARNING, names=names, advice="Drop it from X.")
        sample = replace(sample, notes=(note, *sample.notes))
    if sampling.denies_groups:
        return sample
    return _with_remedies(sample, received, (is_ordered or None) if time is None else False)


def _among_known_classes(target: Array, classes: list[Any], models: list[Any]) -> tuple[Array, Any]:
    """Number a test set's classes among those of the fitted models, some of which it may lack."""
    known = [np.asarray(x.classes_).tolist() for x in models if hasattr(x, "classes_")] or [classes]
    if new := [name for name in classes if not all(name in each for each in known)]:
        raise CannotTestError(f"y has the classes {new[:5]}, which a model was not fitted to.")
    every = list(dict.fromkeys(name for each in known for name in each))
    return np.array([every.index(name) for name in classes])[target], every


def _holds_rows(value: Any, sample: Sample) -> bool:
    """Tell whether an argument of fit has more of the rows of X or y than chance ties explain."""
    if isinstance(value, list | tuple):
        parts = value[:_MOST_SETS]
        has_y = any(hasattr(x, "dtype") and np.array_equal(x, sample.y) for x in parts)
        return has_y or any(_holds_rows(x, sample) for x in parts)
    if hasattr(value, "get_label"):
        raise CannotTestError(
            f"A {type(value).__name__} in params cannot be checked for rows that are to be scored. "
            "Pass its table and its y."
        )
    shape, n = tuple(getattr(value, "shape", [])), len(sample)
    if shape[1:] and shape[1:] == getattr(sample.X, "shape", ())[1:]:
        both = tables.stacked(sample.X, value)
        if hasattr(sample.X, "columns") and both.shape[1] > shape[1]:  # Only the names differ.
            both = np.concatenate([sample.X, value])
    elif len(shape) == 1 and sample.task == "regression" and shape != (n,):
        both = np.append(sample.target, value)  # Its table may have been transformed.
    else:
        return False
    ours, theirs = np.split(checks.row_codes(both), [n])
    by_chance = np.mean(np.bincount(ours)[ours] > 1) * len(theirs)
    is_all = np.array_equal(ours, theirs)
    return is_all or bool(np.isin(theirs, ours).sum() > by_chance + 4 * by_chance**0.5)


def _received(estimators: list[Any], X: Any, y: Any) -> list[Any]:
    """List the tables that the models make use of: X, without what their steps drop unread."""
    chains = [flatten(steps_of(held_by(each, Wrapper.SEARCH))) for each in estimators]
    found = []
    for steps in {repr(steps[:-1]): steps for steps in chains}.values():
        with suppress(StepFailedError), users_step():  # The fits will say what is wrong.
            found.append(usable_input([(name, seeded_copy(x, 0)) for name, x in steps], X, y))
    return [*{id(table): table for table in found}.values()] or [X]


def _with_remedies(sample: Sample, received: list[Any], is_ordered: bool | None) -> Sample:
    """Keep autocorrelated neighbours together, and duplicates. `is_ordered` is None if unknown."""
    # A dropped id hides duplicates in X, and a few coarse columns hide them among their ties.
    suspects = [*received, sample.X] if received[0] is not sample.X else received
    found = (checks.duplicate_rows(table, sample.target) for table in suspects)
    duplicates = next((codes for codes in found if codes is not None), None)
    values = 1.0 * sample.target.reshape(len(sample), -1)[:, -1]
    is_new = True if duplicates is None else ~pd.Index(duplicates).duplicated()
    outcomes = [values := np.where(sample.can_be_scored & is_new, values, np.nan)]
    if sample.task == "survival" and is_ordered is not False:
        # Censoring can hide a dependence in the times themselves.
        events, ends = sample.target.T
        is_ordered = False if checks.is_by_follow_up(ends) else is_ordered
        residuals = responses.martingale_residuals(events, ends, np.zeros(len(ends)))
        outcomes.append(np.where(np.isnan(values), np.nan, residuals))
    if is_ordered is None:
        pairs = product(received, outcomes)
        is_ordered = any(checks.follows_order(table, y, sample.groups) for table, y in pairs)
    runs = None
    if is_ordered and sample.groups is None and not sample.classes:
        runs = checks.sorted_runs(sample.X, values)
    if runs is not None:
        notes = (*sample.notes, checks.SORTED_RUNS)
        sample = replace(sample, units=runs, groups=runs, labels=runs, notes=notes)
    elif is_ordered:
        times, drifts = order_of_rows(sample.X, sample.task, sample.target)
        gap = checks.shared_memory(sample.X, values)
        sample = replace(sample, times=times, gap=gap, notes=(*sample.notes, checks.AUTOCORRELATED))
        if drifts:
            why = "the rows are sorted by outcome, and the features drift with their order"
            sample = replace(sample, obstacle=f"{why}. If the order is arbitrary, pass time=False.")
    return sample if duplicates is None else _with_duplicates(sample, duplicates)


def order_of_rows(X: Any, task: Task, target: Array) -> tuple[Array, bool]:
    """Rank the rows by their place; or within their class, if the classes come one by one.

    Tell also whether that ranking may hide a drift across the classes. It always may for a count or
    an amount, whose classes are none and some: such a series could be one that sets in.
    """
    classes, places = target.reshape(len(target), -1)[:, 0], pd.Series(np.arange(len(target)))
    if task == "regression":
        has_any = classes > np.nanmin(classes)
        classes = 1.0 * has_any * (0.1 < has_any.mean() < 0.9)
    if not 0 < np.count_nonzero(np.diff(classes)) < len(np.unique(classes)):
        return places.to_numpy(), False
    ranks = places.groupby(classes).rank(pct=True).rank(method="first").to_numpy(int) - 1
    drifts = task == "regression" or (not tables.is_sparse(X) and _drifts_across(classes, X))
    return ranks, drifts


def _drifts_across(classes: Array, X: Any) -> bool:
    """Tell whether columns drift, and jump no more between sorted classes than within them."""
    ranks = pd.DataFrame(tables.numbers_only(tables.typed(X))).rank()
    places, borders = pd.Series(np.arange(len(classes))), np.flatnonzero(np.diff(classes)) + 1
    within, order = (x - x.groupby(classes).transform("mean") for x in (ranks, places))
    has_trend = within.corrwith(order).abs() * len(classes) ** 0.5 > _TREND
    columns = 1.0 * classes, within.fillna(0.0).to_numpy(), places.to_numpy()
    if not (has_trend | checks.are_nonstationary(*columns)).any():
        return False
    steps = ranks.rolling(_WINDOW, min_periods=1).mean().diff(_WINDOW).shift(1 - _WINDOW)
    jumps = ((steps / steps.std()) ** 2).sum(axis=1).to_numpy()
    is_within = np.abs(np.arange(len(jumps))[:, None] - borders).min(axis=1) >= _WINDOW
    return bool(jumps[borders].mean() <= np.quantile(jumps[is_within], 0.95))


def _with_duplicates(sample: Sample, duplicates: Array) -> Sample:
    """Keep duplicates in one fold, and in one of the parts that the variance is between."""
    if (merged := checks.with_duplicates(sample.groups, duplicates)) is None:
        is_plain = sample.groups is None and sample.times is None
        return replace(sample, units=duplicates, duplicates=duplicates) if is_plain else sample
    sample = replace(sample, notes=(*sample.notes, checks.duplicates_note(duplicates)))
    if sample.times is not None:  # A record is known from the time at which it first appears.
        first = pd.Series(sample.times).groupby(duplicates).transform("min")
        return replace(sample, times=first.to_numpy(), duplicates=duplicates)
    if merged.max() + 1 < FEWEST_GROUPS:
        raise CannotTestError(
            "Drop the duplicate rows: they lie in different groups, which they join into "
            f"{merged.max() + 1}, and a variance needs {FEWEST_GROUPS}."
        )
    groups = None if sample.groups is None else merged
    return replace(sample, units=merged, groups=groups, labels=groups, duplicates=merged)


def _as_table(X: Any) -> Any:
    X = tables.without_arrow(tables.indexable(X))
    if tables.is_sparse(X):
        return X.tocsr()
    if isinstance(X, list | tuple) and X and np.ndim(X[0]) == 1 and len(set(map(len, X))) == 1:
        array = np.asarray(X)
        return array if array.dtype.kind in "biuf" else np.array(X, dtype=object)
    return list(X) if isinstance(X, tuple) else X


def read_target(estimator: Any, X: Any, y: Any) -> tuple[Task, Array, list[Any]]:
    """Return what kind of y this estimator predicts, that y as numbers, and any classes."""
    if y is None:
        raise CannotTestError("y is None, and only a model that predicts y can be scored.")
    if get_tags(estimator).input_tags.pairwise:
        raise CannotTestError("X is a precomputed kernel or distance. Pass the features.")
    if np.ndim(y) == 2 and np.shape(y)[1] > 1:
        raise CannotTestError(f"y has {np.shape(y)[1]} columns. Test one response at a time.")
    if responses.is_survival(y):
        return "survival", np.column_stack(responses.as_survival(by_position(y, X, "y"))), []
    y = by_position(y, X, "y")
    if not is_classifier(estimator):
        kind = get_tags(estimator).estimator_type
        if kind not in (None, "regressor") or not hasattr(last_step(estimator), "predict"):
            raise CannotTestError(f"{type(last_step(estimator)).__name__} does not predict y.")
        values = tables.as_response(y)
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise CannotTestError("y is constant, so there is nothing to predict.")
        return "regression", values, []
    codes, classes = responses.as_classes(y)
    if n_missing := np.isnan(codes).sum():
        raise CannotTestError(f"y is missing in {n_missing} rows. Drop them.")
    if len(classes) < 2:
        raise CannotTestError("y has only one class, so there is nothing to predict.")
    return "classification", codes.astype(int), classes


def _labels(groups: Any, X: Any, codes: Array) -> Array:
    """Give each group its first label, so that a splitter makes the folds that it would."""
    is_column = isinstance(groups, str) and tables.has_column(X, groups)
    labels = np.ravel(X[groups] if is_column else groups)
    if len(labels) != len(codes):
        return codes
    return np.asarray(labels[~pd.Index(codes).duplicated()][codes])


def _copy_of_y(X: Any, sample: Sample) -> list[Any]:
    """Name the first column of X that is y itself, or that has its classes under other labels."""
    if sample.task == "survival" or not tables.has_columns(X) or tables.is_sparse(X):
        return []
    # The first rows rule out nearly every column, which matters in a wide table.
    starts = tables.as_pandas(tables.take_rows(X, np.arange(FEWEST_ROWS))).to_numpy().T
    start_of_y = sample.target[:FEWEST_ROWS]
    for position, start in enumerate(starts):
        if sample.task == "regression":
            numbers = tables.floats_or_none(start)
            may_be_y = numbers is not None and np.array_equal(numbers, start_of_y)
        else:
            may_be_y = len(set(map(str, start))) == len(set(start_of_y))
        codes = tables.value_codes(tables.column(X, position)) if may_be_y else None
        if codes is not None and np.array_equal(codes, tables.value_codes(sample.target)):
            return [tables.given_labels(X)[position]]
    return []
