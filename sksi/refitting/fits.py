"""One fit on one fold. This is the only place that calls the user's estimator or scorer."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit

from ..data import tables
from ..data.donors import with_donors
from ..fitting.state import nested
from ..numerics.jit import Array
from .columns import Columns
from .estimators import fit_keyword, is_any_search, seeded_copy
from .folds import Fold
from .metrics import Metric
from .sample import Sample

Returned = TypeVar("Returned")
Complaint = tuple[str, type[Warning], str, int]
#: A model that cannot predict more than this share of a fold's rows has failed.
_MOST_UNPREDICTABLE = 0.1


@dataclass(frozen=True, eq=False)
class Refit:
    """A fit to make.

    Attributes
    ----------
    without : dict
        The columns to do without, each with the row at whose value it is held.
    shuffles : tuple
        For each of these sets of columns, the model also predicts with that set shuffled.
    """

    estimator: Any
    fold: Fold
    without: dict[int, int] = field(default_factory=dict)
    shuffles: tuple[Columns, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """What came of a `Refit`.

    Attributes
    ----------
    observed : list of ndarray
        What each metric observed. It is empty if the fit failed.
    shuffled : list of ndarray
        What the first metric observed with each set of columns shuffled.
    tuned : estimator or None
        For a search, an unfitted copy of its winner.
    error : str or None
        Why the fit failed.
    unpredictable : list of int
        If the model failed only on a few rows, such as those of an unseen category: these rows.
    complaints : list of tuple
        The text, class, file and line of each warning that the estimator gave.
    seconds, winner_seconds : float
        How long this took, and how long a search took to fit its winner.
    """

    observed: list[Array] = field(default_factory=list)
    shuffled: list[Array] = field(default_factory=list)
    tuned: Any = None
    error: str | None = None
    unpredictable: list[int] = field(default_factory=list)
    complaints: list[Complaint] = field(default_factory=list)
    seconds: float = 0.0
    winner_seconds: float = 0.0


class _Failure(Exception):
    """The user's estimator or scorer raised an error, which this one quotes."""

    def __init__(self, message: str, rows: list[int] | None = None) -> None:
        super().__init__(message)
        self.rows = rows or []


def make_fit(refit: Refit, sample: Sample, metrics: list[Metric]) -> Outcome:
    """Fit and observe. The estimator's errors and warnings are handed back, and not raised."""
    start = perf_counter()
    with _global_seed(refit.fold.seed), warnings.catch_warnings(record=True) as caught:
        try:
            outcome = (_ablated if refit.without else _whole)(refit, sample, metrics)
        except _Failure as failure:
            outcome = Outcome(error=str(failure), unpredictable=failure.rows)
    complaints = [(str(x.message), x.category, x.filename, x.lineno) for x in caught]
    return replace(outcome, complaints=complaints, seconds=perf_counter() - start)


def _whole(refit: Refit, sample: Sample, metrics: list[Metric]) -> Outcome:
    """Fit to all the columns, and observe the test rows as they are and with columns shuffled."""
    train, test = refit.fold.train, refit.fold.test
    model = _fitted(refit, sample, with_donors(sample.X, train, {}))
    try:
        X = with_donors(sample.X, test, {})
        observed = [_observed(metric, model, X, test, sample) for metric in metrics]
    except _Failure as failure:
        raise _Failure(str(failure), _unpredictable_rows(model, sample, test)) from failure
    # Values from the training rows are of no category that the model has not seen.
    donors = np.random.default_rng(refit.fold.seed).choice(train, len(test))
    tests = (with_donors(sample.X, test, dict.fromkeys(each, donors)) for each in refit.shuffles)
    shuffled = [_observed(metrics[0], model, X, test, sample) for X in tests]
    winner = getattr(model, "best_estimator_", None) if is_any_search(model) else None
    if winner is None:
        return Outcome(observed, shuffled)
    seconds = getattr(model, "refit_time_", 0.0)
    return Outcome(observed, shuffled, clone(winner), winner_seconds=seconds)


def _ablated(refit: Refit, sample: Sample, metrics: list[Metric]) -> Outcome:
    """Hold columns constant or, for a model that cannot take that, such as Cox's, drop them."""
    train, test = refit.fold.train, refit.fold.test

    def held(rows: Array) -> Any:
        donors = {column: np.full(len(rows), row) for column, row in refit.without.items()}
        return with_donors(sample.X, rows, donors)

    def dropped(rows: Array) -> Any:
        kept = np.setdiff1d(np.arange(tables.n_columns(sample.X)), list(refit.without))
        return tables.take_columns(tables.take_rows(sample.X, rows), kept)

    failures = []
    for table_of in (held, dropped):
        try:
            with warnings.catch_warnings(action="ignore"):  # Steps complain of a constant column.
                model, X = _fitted(refit, sample, table_of(train)), table_of(test)
                return Outcome([_observed(metric, model, X, test, sample) for metric in metrics])
        except _Failure as failure:
            failures.append(failure)
    raise failures[0]


def _observed(metric: Metric, model: Any, X: Any, rows: Array, sample: Sample) -> Array:
    values = _calling_user(metric.observe, model, X, rows, sample)
    if not np.isfinite(values).all():
        raise _Failure("Its predictions or scores are missing or infinite.")
    return values


def _fitted(refit: Refit, sample: Sample, X: Any) -> Any:
    model, rows = seeded_copy(refit.estimator, refit.fold.seed), refit.fold.train
    for part in nested(model):
        if (splits := _fixed_splits(getattr(part, "__dict__", {}).get("cv"))) is not None:
            part.cv = _within(splits, rows, len(sample))
    arguments = {
        keyword: values[rows]
        for name, values in (("sample_weight", sample.weights), ("groups", sample.groups))
        if values is not None and (keyword := fit_keyword(model, name))
    }
    _calling_user(partial(model.fit, **arguments), X, tables.take_rows(sample.y, rows))
    return model


def _fixed_splits(cv: Any) -> list[Any] | None:
    """Return the splits of a `cv` that lists positions among all the rows."""
    if isinstance(cv, PredefinedSplit):
        return list(cv.split())
    is_listed = isinstance(cv, list | tuple) and not any(isinstance(x, Integral) for x in cv)
    return list(cv) if is_listed else None


def _within(splits: list[Any], rows: Array, n_rows: int) -> list[tuple[Array, ...]]:
    """Restrict splits of all the rows to these rows, as positions among them."""
    everything = np.arange(n_rows)
    found = [tuple(np.flatnonzero(np.isin(rows, everything[x])) for x in split) for split in splits]
    return [split for split in found if all(map(len, split))]


def _unpredictable_rows(model: Any, sample: Sample, test: Array) -> list[int]:
    """Find the rows on which ``predict`` fails, by halving. Return none if they are many."""
    pending, found = [test], list[int]()
    while pending and len(found) <= max(_MOST_UNPREDICTABLE * len(test), 2):
        rows = pending.pop()
        try:
            _calling_user(model.predict, tables.take_rows(sample.X, rows))
        except _Failure:
            if len(rows) == 1:
                found.append(int(rows[0]))
            else:
                pending += np.array_split(rows, 2)
    return [] if pending else found


def _calling_user(function: Callable[..., Returned], *arguments: Any) -> Returned:
    try:
        return function(*arguments)
    except Exception as error:
        raise _Failure(f"{type(error).__name__}: {' '.join(str(error).split())}") from error


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator for steps that have no ``random_state``, and restore it."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)
