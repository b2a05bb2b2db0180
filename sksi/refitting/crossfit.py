"""The rows, the folds and the metrics of one call, and all the fits that are made on them."""

import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.parallel import delayed

from ..data import tables
from ..data.rows import TIME_BLOCKS
from ..data.tables import with_donors
from ..design.candidates import require_row_order
from ..diagnostics.rows import AUTOCORRELATED
from ..exceptions import CannotTestError, warn
from ..fitting.roles import fitted_steps, is_search, nested, winner_of
from ..numerics.jit import Array
from ..progress import duration, progress_bar, streaming
from ..results.result import Names, Note, Result, Severity, Shown, events_named, statement
from ..results.summary import SelectiveTestResult, Summary
from .estimators import fit_arguments, seeded_copy, title_of
from .folds import (
    Estimate,
    Fold,
    Split,
    Variance,
    as_folds,
    default_splits,
    given_splits,
    in_batches,
    independent_parts,
    leak_of,
    scored_rows,
    unscored,
    with_duplicates_together,
)
from .metrics import Metric, Scorer
from .sample import Columns, Options, Sample

Returned = TypeVar("Returned")
#: The number of the first fold on which a fit failed, and its error.
Failure = tuple[int, str]
Complaint = tuple[str, type[Warning], str, int]

_FOLDS = 5
#: Work that is expected to take more seconds than this is announced.
_LONG = 60.0
#: A model that cannot predict more than this share of a fold's rows has failed.
_MOST_UNPREDICTABLE = 0.1
#: So many rows show whether a step reorders them.
_WATCHED = 500

_OF_UNSEEN_LEVELS = (
    " A fit has not seen the levels of later rows or of held-out groups, such as their years or "
    'names: an encoder needs handle_unknown="ignore".'
)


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


def tuned_models(estimator: Any, outcomes: list[Outcome]) -> list[Any]:
    """List what to refit on each fold: a search's winner there, or else the estimator."""
    return [estimator if outcome.tuned is None else outcome.tuned for outcome in outcomes]


class CrossFit:
    """Fits estimators on folds, and scores them by the first of the `metrics`.

    Parameters
    ----------
    search : estimator
        If this is a search, its ``cv`` is the default.
    n_repeats : int
        How often the cross-validation is repeated, unless a splitter says where the rows go.

    Attributes
    ----------
    follows_search : bool
        Whether the search's own folds are sound, so that its choice can be replayed on these.
    """

    def __init__(
        self,
        search: Any,
        sample: Sample,
        metrics: list[Metric],
        options: Options,
        n_repeats: int = 1,
    ) -> None:
        self.sample, self.options = sample, options
        self._warned: set[tuple[Any, ...]] = set()
        self.random, self.follows_search = options.generator(), True
        splits, n_folds = self._given_splits(search, n_repeats)
        needs_batches = any(isinstance(metric, Scorer) for metric in metrics)
        if needs_batches and splits is None:  # A later repeat splits the first one's batches.
            splits = default_splits(sample, n_folds, 1, self.random)
            self.sample = in_batches(sample, splits, self.random)
            if sample.times is None:
                splits += default_splits(self.sample, n_folds, n_repeats - 1, self.random)
        elif needs_batches and splits:
            self.sample = in_batches(sample, splits, self.random)
        splits = splits or default_splits(sample, n_folds, n_repeats, self.random)
        self.folds = as_folds(splits, self.sample, self.random)
        self._n_offered = sum(sample.can_be_scored[test].sum() for _, test in splits)
        if not self.folds:
            raise CannotTestError("No fold has rows of a class that its training rows also have.")
        parts = independent_parts(self.sample, self.folds) if needs_batches else []
        self.metrics = [m.on_batches(parts) if isinstance(m, Scorer) else m for m in metrics]
        self.variance()  # It refuses too few groups before any work.

    def _given_splits(self, search: Any, n_repeats: int) -> tuple[list[Split] | None, int]:
        """Return the user's or the search's splits; or else, how many folds to make."""
        sample, cv, seed = self.sample, self.options.cv, int(self.random.integers(2**30))
        splits = None
        if is_search(search):
            inner = getattr(search, "cv", None) or _FOLDS
            found = given_splits(inner, sample, seed)
            leak = leak_of(found, sample)
            self.follows_search = not leak
            if cv is None and isinstance(inner, Integral) and (leak or n_repeats > 1):
                cv = inner
            elif cv is None and not leak:
                splits = found
        if isinstance(cv, Integral):
            if int(cv) < 2:
                raise ValueError(f"cv must be at least 2 folds, but is {cv}.")
            return None, int(cv)
        if cv is not None:
            splits = given_splits(cv, sample, seed)
        if splits:
            splits = with_duplicates_together(splits, sample, self.random)
        if splits and (leak := leak_of(splits, sample)):
            cure = "a splitter such as GroupKFold"
            if sample.times is not None:
                cure = "a TimeSeriesSplit; or time=False, if the rows are no series"
            found_out = " Neighbouring rows are autocorrelated." * (AUTOCORRELATED in sample.notes)
            raise CannotTestError(
                f"The folds of cv {leak}, so every score would be too good.{found_out} Leave cv "
                f"out, or pass {cure}."
            )
        return splits, _FOLDS

    def fit_each(
        self, estimators: list[Any], n_later: int = 0, shuffles: tuple[Columns, ...] = ()
    ) -> list[list[Outcome]]:
        """Fit each estimator on each fold. `n_later` more fits to a fold are still to come.

        A row that a model cannot predict, such as one of an unseen category, leaves its fold's
        test, and that fold is fitted again.
        """
        done: dict[tuple[int, Fold], Outcome] = {}
        # One fit goes first, to time the rest; and one estimator, to find such rows cheaply.
        for n_estimators, n_folds in ((1, 1), (1, None), (len(estimators), None)):
            while jobs := [
                (position, fold)
                for position in range(n_estimators)
                for fold in self.folds[:n_folds]
                if (position, fold) not in done
            ]:
                refits = [Refit(estimators[i], fold, shuffles=shuffles) for i, fold in jobs]
                done |= zip(jobs, outcomes := self.make(refits))
                if len(done) == 1:
                    self._announce(outcomes[0], estimators[0], len(estimators), n_later)
                self._unscore((fold, outcome) for (_, fold), outcome in zip(jobs, outcomes))
        return [[done[i, fold] for fold in self.folds] for i in range(len(estimators))]

    def fit_rivals(
        self, models: dict[Any, Any], blamed: Any, n_later: int = 0
    ) -> tuple[dict[Any, list[Outcome]], dict[Any, Failure]]:
        """Return by name the outcomes of the sound models, and the failures of the others.

        If all of them fail, the error names the estimator that is `blamed`.
        """
        outcomes = dict(zip(models, self.fit_each(list(models.values()), n_later)))
        failures = {name: found for name, each in outcomes.items() if (found := self.failure(each))}
        if len(failures) == len(models):
            self.require_success(blamed, next(iter(outcomes.values())))
        return {name: each for name, each in outcomes.items() if name not in failures}, failures

    def make(self, refits: list[Refit]) -> list[Outcome]:
        """Make these fits, in order. The outcomes are the same for any number of workers."""
        tasks = (delayed(make_fit)(refit, self.sample, self.metrics) for refit in refits)
        outcomes = []
        with progress_bar(len(refits), "fit", len(refits) > 1 and self.options.progress) as bar:
            for outcome in streaming(self.options.n_jobs)(tasks):
                outcomes.append(outcome)
                bar.update()
        for complaint in (each for outcome in outcomes for each in outcome.complaints):
            if complaint[1:] not in self._warned:  # Once is enough, though every fit gives it.
                self._warned.add(complaint[1:])
                warnings.warn_explicit(*complaint)
        return outcomes

    def failure(self, outcomes: list[Outcome]) -> Failure | None:
        """Say where and how one estimator's fits first failed, if any did."""
        for fold, outcome in zip(self.folds, outcomes):
            if outcome.error is not None:
                return fold.number, outcome.error
        for position, metric in enumerate(self.metrics):
            if not np.isfinite(self.score(outcomes, position).value):
                text = f"The {metric.title} is not defined for its predictions, or for such folds."
                return self.folds[0].number, text
        return None

    def require_success(self, estimator: Any, outcomes: list[Outcome]) -> None:
        """Refuse an estimator that has a `failure`."""
        if failure := self.failure(outcomes):
            fold, error = failure
            advice = _OF_UNSEEN_LEVELS if "unknown categor" in error else ""
            raise CannotTestError(f"{title_of(estimator)} failed in fold {fold}. {error}{advice}")

    def score(self, outcomes: list[Outcome], metric: int = 0) -> Estimate:
        """Score one estimator's outcomes on all the folds, by one of the metrics."""
        observed = [outcome.observed[metric] for outcome in outcomes]
        return self.metrics[metric].estimate(self.sample, self.folds, observed)

    def variance(self) -> Variance:
        """Return the variance of scores on the folds as they now are."""
        return Variance(self.sample, self.folds)

    @property
    def training_share(self) -> float:
        """The mean share of the rows that a fit learns from."""
        return float(np.mean([len(fold.train) for fold in self.folds]) / len(self.sample))

    def notes_on_rows(self) -> list[Note]:
        """Say how many predictions were left out, once the folds have settled."""
        if not (count := int(self._n_offered - len(scored_rows(self.folds)))):
            return []
        text = (
            "{count:,} of {total:,} predictions were not scored: their folds had not trained on "
            "their class or category."
        )
        values = {"count": count, "total": self._n_offered}
        return [Note("unscored", text, Severity.PRINTED, Shown.EVERYWHERE, **values)]

    def _unscore(self, outcomes: Iterable[tuple[Fold, Outcome]]) -> None:
        rows: dict[Fold, list[int]] = {}
        for fold, outcome in outcomes:
            rows.setdefault(fold, []).extend(outcome.unpredictable)
        changed = (unscored(f, self.sample, rows[f]) if rows.get(f) else f for f in self.folds)
        self.folds = [fold for fold in changed if len(fold.test)]

    def _announce(self, first: Outcome, estimator: Any, n_estimators: int, n_later: int) -> None:
        """Warn of long work. A search's later fits are of its winner alone."""
        later = n_later * (first.seconds if first.tuned is None else first.winner_seconds)
        seconds = len(self.folds) * (n_estimators * first.seconds + later)
        seconds /= effective_n_jobs(self.options.n_jobs)
        if seconds > _LONG and self.options.progress:
            warn(
                "many-fits",
                f"This needs {len(self.folds) * (n_estimators + n_later):,} fits of "
                f"{title_of(estimator)}, and may take {duration(seconds)}. Pass n_jobs=-1 to use "
                "every core.",
            )


# One fit on one fold. This is the only place that calls the user's estimator or scorer.


class _UserError(Exception):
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
        except _UserError as failure:
            outcome = Outcome(error=str(failure), unpredictable=failure.rows)
    complaints = [(str(x.message), x.category, x.filename, x.lineno) for x in caught]
    return replace(outcome, complaints=complaints, seconds=perf_counter() - start)


def _whole(refit: Refit, sample: Sample, metrics: list[Metric]) -> Outcome:
    """Fit to all the columns, and observe the test rows as they are and with columns shuffled."""
    train, test = refit.fold.train, refit.fold.test
    model = _fitted(refit, sample, with_donors(sample.X, train, {}))
    require_row_order(fitted_steps(model), tables.take_rows(sample.X, train[:_WATCHED]))
    try:
        X = with_donors(sample.X, test, {})
        observed = [_observed(metric, model, X, test, sample) for metric in metrics]
    except _UserError as failure:
        raise _UserError(str(failure), _unpredictable_rows(model, sample, test)) from failure
    # Values from the training rows are of no category that the model has not seen.
    donors = np.random.default_rng(refit.fold.seed).choice(train, len(test))
    tests = (with_donors(sample.X, test, dict.fromkeys(each, donors)) for each in refit.shuffles)
    shuffled = [_observed(metrics[0], model, X, test, sample) for X in tests]
    if not is_search(model) or (winner := winner_of(model)) is model:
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
        except _UserError as failure:
            failures.append(failure)
    raise failures[0]


def _observed(metric: Metric, model: Any, X: Any, rows: Array, sample: Sample) -> Array:
    values = _calling_user(metric.observe, model, X, rows, sample)
    if not np.isfinite(values).all():
        raise _UserError("Its predictions or scores are missing or infinite.")
    return values


def _fitted(refit: Refit, sample: Sample, X: Any) -> Any:
    model, rows = seeded_copy(refit.estimator, refit.fold.seed), refit.fold.train
    for part in nested(model):
        if (splits := _fixed_splits(getattr(part, "__dict__", {}).get("cv"))) is not None:
            part.cv = _within(splits, rows, len(sample))
    given = fit_arguments(model, sample_weight=sample.weights, groups=sample.groups)
    arguments = {keyword: values[rows] for keyword, values in given.items()}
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
        except _UserError:
            if len(rows) == 1:
                found.append(int(rows[0]))
            else:
                pending += np.array_split(rows, 2)
    return [] if pending else found


def _calling_user(function: Callable[..., Returned], *arguments: Any) -> Returned:
    try:
        return function(*arguments)
    except Exception as error:
        raise _UserError(f"{type(error).__name__}: {' '.join(str(error).split())}") from error


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator for steps that have no ``random_state``, and restore it."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


# What the refit functions' results have in common: their notes, sizes and assumptions.


def as_summary(fits: CrossFit, notes: list[Note], **fields: Any) -> Summary:
    """Complete a method's result with what its folds say, and raise its warnings."""
    sample, n_rows = fits.sample, len(np.unique(scored_rows(fits.folds)))
    sizes = {"rows": len(sample)} | ({"scored rows": n_rows} if n_rows < len(sample) else {})
    if sample.task == "survival" or len(sample.classes) == 2:
        events = events_named(sample.classes[1]) if sample.classes else "events"
        sizes[events] = int(sample.strata.sum())
    if sample.groups is not None:
        sizes["groups"] = int(sample.groups.max() + 1)
    assumptions = "independent rows" if sample.groups is None else "independent groups of rows"
    if sample.times is not None:
        assumptions = "that rows far apart in time are independent, and that nothing drifts"
    result = Result(
        notes=(*sample.notes, *notes, *fits.notes_on_rows(), *_statements(fits)),
        assumptions=assumptions,
        sizes=sizes,
        confidence_level=fits.options.confidence_level,
        **fields,
    )
    result.raise_warnings()
    return Summary(SelectiveTestResult(result))


def failure_notes(what: str, failures: dict[Any, Failure]) -> list[Note]:
    """Name the fits that failed, with the first error. `what` has the field ``{names}``."""
    if not failures:
        return []
    (fold, error), names = next(iter(failures.values())), Names(failures, 3, 30)
    text, error = f"No test: {what} failed in fold {{fold}}. {{error}}", textwrap.shorten(error, 85)
    return [
        Note(
            "failed", text, Severity.FINDING, Shown.EVERYWHERE, names=names, fold=fold, error=error
        )
    ]


def _statements(fits: CrossFit) -> list[Note]:
    sample = fits.sample
    text = "Every step was refitted on each of {count} training sets, and scored on rows left out"
    if sample.times is not None:
        text += (
            " that came later. Standard errors were from up to {blocks} blocks of adjacent times"
        )
        text += ", and from the groups." if sample.groups is not None else "."
    elif sample.groups is not None:
        text += ". Groups stayed whole, in the folds and in the standard errors."
    else:
        text += "."
    if sample.weights is not None:
        text += " Rows were weighted in the scores, and in each fit that takes weights."
    code = "folds" if sample.times is None else "time"  # The heading goes by it.
    return [statement(code, text, count=len(fits.folds), blocks=TIME_BLOCKS)]
