"""The rows, the folds and the metrics of one call, and all the fits that are made on them."""

import textwrap
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from numbers import Integral
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.model_selection import PredefinedSplit
from sklearn.utils.parallel import delayed

from .._compat import params_of_rows
from ..data import tables
from ..data.rows import TIME_BLOCKS
from ..design.candidates import require_row_order, users_step
from ..exceptions import CannotTestError, StepFailedError, warn
from ..fitting.declared import described_steps, search_space
from ..fitting.roles import fitted_steps, is_search, nested, winner_of
from ..numerics.jit import Array, interruption_behind
from ..progress import duration, progress_bar, streaming
from ..results.result import Names, Note, Result, Scale, Severity, Shown, events_named, statement
from ..results.summary import SelectiveTestResult, Summary
from . import folds
from .estimators import (
    fit_arguments,
    fit_keywords,
    seeded_copy,
    splits_by_groups,
    title_of,
    unfitted,
)
from .folds import Estimate, Fold
from .metrics import Formula, Metric, Scorer, accuracy, auc, fewest_rows
from .sample import Columns, Options, Sample

#: A fit to make: an estimator, its fold, and the columns to do without, each with the row at whose
#: value it is held.
Refit = tuple[Any, Fold, dict[int, int]]
#: The number of the first fold on which a fit failed, and its error.
Failure = tuple[int, str]

#: Work that is expected to take more seconds than this is announced.
_LONG = 60.0
#: A model that cannot predict more than this share of a fold's rows has failed.
_MOST_UNPREDICTABLE = 0.1
#: So many rows show whether a step reorders them.
_WATCHED = 500
#: A column is averaged out of the predictions over these of its quantiles.
_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


class Probe(NamedTuple):
    """Asks how a model's predictions, as `reading` observes them, depend on sets of columns."""

    reading: Formula
    column_sets: Sequence[Columns]


@dataclass(eq=False)
class Outcome:
    """What came of a `Refit`.

    Attributes
    ----------
    observed : list of ndarray
        What each metric observed. It is empty if the fit failed.
    predicted : list of ndarray
        For a `Probe`: the predictions, and then those that are averaged over each set of columns.
        Otherwise those of a regression.
    held : list of ndarray
        For a `Probe`: what the first metric observed with each set held at a middle value.
    unfaithful : list of int
        The positions of the metrics whose formula does not give the user's own score.
    tuned : estimator
        An unfitted copy of the estimator or, for a search, of its winner.
    error : str or None
        Why the fit failed.
    unpredictable : list of int
        If the model failed only on a few rows, such as those of an unseen category: these rows.
    complaints : list of tuple
        The text, class, file and line of each warning that the estimator gave.
    seconds, winner_seconds : float
        How long this took, and how long the fit alone took: for a search, that of its winner.
    """

    observed: list[Array] = field(default_factory=list)
    predicted: list[Array] = field(default_factory=list)
    held: list[Array] = field(default_factory=list)
    unfaithful: list[int] = field(default_factory=list)
    tuned: Any = None
    error: str | None = None
    unpredictable: list[int] = field(default_factory=list)
    complaints: list[tuple[str, type[Warning], str, int]] = field(default_factory=list)
    seconds: float = 0.0
    winner_seconds: float = 0.0


class CrossFit:
    """Fits estimators on folds, and scores them by the first of the `metrics`.

    Parameters
    ----------
    search : estimator
        If this is a search, its ``cv`` is the default.
    is_nested : bool
        Whether that search is itself to be run in each fold.

    Attributes
    ----------
    follows_search : bool
        Whether the search's own folds are sound, so that its choice can be replayed on these.
    variance : Variance
        That of scores on the folds as they now are.
    """

    def __init__(
        self,
        search: Any,
        sample: Sample,
        metrics: list[Metric],
        options: Options,
        is_nested: bool = False,
    ) -> None:
        self.metrics, self.options, self.random = metrics, options, options.generator()
        self._scores: dict[tuple[Any, ...], Estimate] = {}
        self._warned: set[tuple[Any, ...]] = set()
        cv, self.follows_search = folds.read_cv(options.cv, search, sample, is_nested, self.random)
        self._splits = folds.default_splits(sample, cv, self.random) if isinstance(cv, int) else cv
        self._given = sample
        self._lay_out()

    def _lay_out(self) -> None:
        """Make the folds; and for a scorer, the batches."""
        sample, splits = self._given, self._splits
        if needs_batches := any(isinstance(metric, Scorer) for metric in self.metrics):
            sample = folds.in_batches(sample, splits, self.random)
        can_be_scored = sample.can_be_scored
        self.n_offered = sum(can_be_scored[test].sum() for _, test in splits)
        self.sample, self.folds = sample, folds.as_folds(splits, sample, self.random)
        self.variance = self._variance()  # It refuses too few groups, early.
        if needs_batches:  # They are the cells in which the variance's parts cross.
            parts = self.variance.parts
            self.sample = replace(sample, batches=parts[0] * (parts[-1].max() + 1) + parts[-1])

    @property
    def is_auc(self) -> bool:
        return getattr(self.metrics[0], "compute", None) is auc

    def _variance(self) -> folds.Variance:
        by_class = self.is_auc and self.options.is_prefit
        return folds.Variance(self.sample, folds.scored_rows(self.folds), by_class)

    def fit_each(
        self, models: dict[Any, Any], blamed: Any, later: int = 0, probe: Probe | None = None
    ) -> tuple[dict[Any, list[Outcome]], dict[Any, Failure]]:
        """Fit each model on each fold. Up to so many more fits to a fold are to come `later`.

        Return by name the outcomes of the sound models, and the failures of the others. If all of
        them fail, the error names the estimator that is `blamed`.

        A row that a model cannot predict, such as one of an unseen category, leaves its fold's
        test, and that fold is fitted again. If a formula proves not to be the user's own score, all
        starts anew with that.
        """
        done: dict[tuple[Any, Fold], Outcome] = {}
        # One fit goes first, to time the rest; and one model, to find such rows cheaply.
        for names, n_folds in (([*models][:1], 1), ([*models][:1], None), ([*models], None)):
            while jobs := [job for job in product(names, self.folds[:n_folds]) if job not in done]:
                outcomes = self.make([(models[name], fold, {}) for name, fold in jobs], probe)
                done |= zip(jobs, outcomes)
                if wrong := {k for outcome in outcomes for k in outcome.unfaithful}:
                    listed: Any = enumerate(self.metrics)
                    self.metrics = [x.stands_for if k in wrong else x for k, x in listed]
                    self._lay_out()
                    return self.fit_each(models, blamed, later, probe)
                if len(done) == 1 and not self.options.is_prefit:
                    self._announce(outcomes[0], models[names[0]], len(models), later)
                unpredictable: dict[Fold, list[int]] = {fold: [] for fold in self.folds}
                for (_, fold), outcome in zip(jobs, outcomes):
                    unpredictable[fold] += outcome.unpredictable
                left = (folds.unscored(f, self.sample, rows) for f, rows in unpredictable.items())
                self.folds = [fold for fold in left if len(fold.test)]
        if not self.folds:
            raise CannotTestError(f"{title_of(blamed)} cannot predict these rows.")
        found = {name: [done[name, fold] for fold in self.folds] for name in models}
        failures = {name: why for name, each in found.items() if (why := self.failure(each))}
        if len(failures) == len(models):
            number, error = next(iter(failures.values()))
            if "unknown categor" in error:
                error += ' An encoder needs handle_unknown="ignore" for levels that a fit lacks.'
            where = "on the test set" if self.options.is_prefit else f"in fold {number}"
            raise CannotTestError(f"{title_of(blamed)} failed {where}. {error}")
        if len(folds.scored_rows(self.folds)) < self.n_offered:
            self.variance = self._variance()
        return {name: each for name, each in found.items() if name not in failures}, failures

    def make(self, refits: list[Refit], probe: Probe | None = None) -> list[Outcome]:
        """Make these fits, in order. The outcomes are the same for any number of workers."""
        tasks = (delayed(make_fit)(each, probe, self.sample, self.metrics) for each in refits)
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

    def score(self, outcomes: list[Outcome], metric: int = 0) -> Estimate:
        """Score one estimator's outcomes on all the folds, by one of the metrics."""
        if (key := (metric % len(self.metrics), *outcomes)) not in self._scores:
            observed = [outcome.observed[metric] for outcome in outcomes]
            self._scores[key] = self.metrics[metric].estimate(self.sample, self.folds, observed)
        return self._scores[key]

    def baseline(self, outcomes: list[Outcome]) -> Estimate | None:
        """Score the best null model, beside the model of these outcomes; if there is one."""
        return self.metrics[0].baseline(self.sample, self.folds, [x.observed[0] for x in outcomes])

    def fewest_rows(self, outcomes: list[Outcome]) -> float:
        """Count the fewest rows that some part of one estimator's score rests on."""
        observed = [outcome.observed[0] for outcome in outcomes]
        return fewest_rows(self.metrics[0], self.sample, self.folds, observed)

    def step(self, outcomes: list[Outcome]) -> float:
        """Return how much one more correct label may add. A score with no hits has that error."""
        if not (isinstance(metric := self.metrics[0], Formula) and metric.reads == "labels"):
            return 0.0
        n_scored = self.sample.class_counts(folds.scored_rows(self.folds)).sum()
        return 1 / (n_scored if metric.compute is accuracy else self.fewest_rows(outcomes))

    def as_it_is(self, model: Any) -> list[Outcome]:
        """Observe a model on each fold without fitting it. Return nothing if it cannot predict."""
        with suppress(StepFailedError), users_step():
            tests = ((tables.take_rows(self.sample.X, x.test), x.test) for x in self.folds)
            return [Outcome(_observe(self.metrics[:1], model, *x, self.sample)) for x in tests]
        return []

    @property
    def training_share(self) -> float:
        """The mean share of the rows that a fit learns from."""
        return float(np.mean([len(fold.train) for fold in self.folds]) / len(self.sample))

    def _announce(self, first: Outcome, estimator: Any, n_estimators: int, n_later: int) -> None:
        """Warn of long work. A search's later fits are of its winner alone."""
        seconds = len(self.folds) * (n_estimators * first.seconds + n_later * first.winner_seconds)
        seconds /= effective_n_jobs(self.options.n_jobs)
        if seconds > _LONG and self.options.progress:
            warn(
                "many-fits",
                f"This needs up to {len(self.folds) * (n_estimators + n_later):,} fits of "
                f"{title_of(estimator)}, and may take {duration(seconds)}. Pass n_jobs=-1 to use "
                "every core.",
            )


def make_fit(refit: Refit, probe: Probe | None, sample: Sample, metrics: list[Metric]) -> Outcome:
    """Fit and observe. The estimator's errors and warnings are handed back, and not raised."""
    estimator, fold, without = refit
    start, state = perf_counter(), np.random.get_state()
    np.random.seed(fold.seed)  # NumPy's global generator serves steps without a random_state.
    with warnings.catch_warnings(record=True) as caught:
        try:
            if without:
                outcome = _ablated(refit, sample, metrics)
            else:
                outcome = _whole(estimator, fold, probe, sample, metrics)
        except StepFailedError as failure:
            outcome = Outcome(error=str(failure))
        finally:
            np.random.set_state(state)
    complaints = [(str(x.message), x.category, x.filename, x.lineno) for x in caught]
    return replace(outcome, complaints=complaints, seconds=perf_counter() - start)


def _whole(
    estimator: Any, fold: Fold, probe: Probe | None, sample: Sample, metrics: list[Metric]
) -> Outcome:
    """Fit to all the columns, and observe the test rows."""
    X, train, test, start = sample.X, fold.train, fold.test, perf_counter()
    model, watched = estimator, (train if len(train) else test)[:_WATCHED]
    if len(train):
        model = _fitted(estimator, fold, sample, tables.take_rows(X, train))
    seconds = getattr(model, "refit_time_", perf_counter() - start)
    require_row_order(fitted_steps(model), tables.take_rows(X, watched))
    try:
        outcome = Outcome(_observe(metrics, model, tables.take_rows(X, test), test, sample))
    except StepFailedError as failure:
        return Outcome(error=str(failure), unpredictable=_unpredictable_rows(model, sample, test))
    for position, (metric, observed) in enumerate(zip(metrics, outcome.observed)):
        if fold.number == 1 and not metric.is_faithful(model, sample, test, observed):
            outcome.unfaithful.append(position)
    if probe:
        outcome.predicted, outcome.held = _probed(model, fold, probe, sample, metrics[0])
    elif sample.task == "regression" and isinstance(metrics[0], Scorer):
        outcome.predicted = [np.ravel(_calling_user(model.predict, tables.take_rows(X, test)))]
    elif sample.task == "regression":
        outcome.predicted = outcome.observed[:1]
    if is_search(model) and winner_of(model) is not model:
        estimator = winner_of(model)
    tuned = unfitted(estimator) if len(train) else None
    return replace(outcome, tuned=tuned, winner_seconds=seconds)


def _probed(
    model: Any, fold: Fold, probe: Probe, sample: Sample, metric: Metric
) -> tuple[list[Array], list[Array]]:
    """Predict the test rows with each set of columns at some values from the training rows.

    Those are of no category that the model has not seen.
    """

    def observe(metric: Metric, rows: Array, donors: dict[int, Array]) -> Array:
        X = tables.with_donors(sample.X, rows, donors)
        return _observe([metric], model, X, rows, sample)[0]

    def numbers(found: Array) -> Array:
        is_labels = probe.reading.reads == "labels"
        return np.eye(len(sample.classes))[found.astype(int)] if is_labels else found

    test, middle = fold.test, len(_QUANTILES) // 2
    predicted, held = [numbers(observe(probe.reading, test, {}))], []
    for columns in probe.column_sets:
        keys = tables.sort_keys(tables.column(sample.X, columns[0]))[fold.train]
        places = np.argsort(keys, kind="stable")[(_QUANTILES * len(keys)).astype(int)]
        donors = np.repeat(fold.train[places], len(test))
        found = observe(probe.reading, np.resize(test, len(donors)), dict.fromkeys(columns, donors))
        each, donors = np.split(found, len(places)), np.split(donors, len(places))[middle]
        # As a mean change, it is exactly the prediction if the model ignores the columns.
        predicted.append(predicted[0] + np.mean(numbers(np.array(each)) - predicted[0], axis=0))
        is_same, at_middle = metric is probe.reading, dict.fromkeys(columns, donors)
        held.append(each[middle] if is_same else observe(metric, test, at_middle))
    return predicted, held


def _ablated(refit: Refit, sample: Sample, metrics: list[Metric]) -> Outcome:
    """Hold columns constant or, for a model that cannot take that, such as Cox's, drop them."""
    estimator, fold, without = refit

    def held(rows: Array) -> Any:
        donors = {column: np.full(len(rows), row) for column, row in without.items()}
        return tables.with_donors(sample.X, rows, donors)

    def dropped(rows: Array) -> Any:
        kept = np.setdiff1d(np.arange(tables.n_columns(sample.X)), list(without))
        return tables.take_columns(tables.take_rows(sample.X, rows), kept)

    failures = []
    for table_of in (held, dropped):
        try:
            with warnings.catch_warnings(action="ignore"):  # Steps complain of a constant column.
                model = _fitted(estimator, fold, sample, table_of(fold.train))
                return Outcome(_observe(metrics, model, table_of(fold.test), fold.test, sample))
        except StepFailedError as failure:
            failures.append(failure)
    raise failures[0]


def _observe(metrics: list[Metric], model: Any, X: Any, rows: Array, sample: Sample) -> list[Array]:
    found = [_calling_user(metric.observe, model, X, rows, sample) for metric in metrics]
    if not all(np.isfinite(values).all() for values in found):
        raise StepFailedError("Its predictions or scores are missing or infinite.")
    return found


def _fitted(estimator: Any, fold: Fold, sample: Sample, X: Any) -> Any:
    model, rows = seeded_copy(estimator, fold.seed), fold.train
    for part in nested(model):
        cv: Any = getattr(part, "__dict__", {}).get("cv")
        cv = list(cv.split()) if isinstance(cv, PredefinedSplit) else cv
        if isinstance(cv, list | tuple) and not any(isinstance(x, Integral) for x in cv):
            # These splits list positions among all the rows. The fit needs them among its own.
            every = np.arange(len(sample))
            splits = [tuple(np.flatnonzero(np.isin(rows, every[x])) for x in split) for split in cv]
            part.cv = [split for split in splits if all(map(len, split))]
        elif sample.groups is not None and splits_by_groups(cv) and hasattr(cv, "n_splits"):
            cv.n_splits = min(cv.n_splits, len(np.unique(sample.groups[rows])))
    given = fit_arguments(model, sample_weight=sample.weights, groups=sample.labels)
    arguments = params_of_rows(sample.X, given | sample.params, rows)
    _calling_user(model.fit, X, tables.take_rows(sample.y, rows), **arguments)
    return model


def _unpredictable_rows(model: Any, sample: Sample, test: Array) -> list[int]:
    """Find the rows on which ``predict`` fails, by halving. Return none if they are many."""
    pending, found = [test], list[int]()
    while pending and len(found) <= max(_MOST_UNPREDICTABLE * len(test), 2):
        rows = pending.pop()
        try:
            _calling_user(model.predict, tables.take_rows(sample.X, rows))
        except StepFailedError:
            if len(rows) == 1:
                found.append(int(rows[0]))
            else:
                pending += np.array_split(rows, 2)
    return [] if pending else found


def _calling_user(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call the user's estimator or scorer. Unlike in `users_step`, its warnings are heard."""
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        failure = StepFailedError(f"{type(error).__name__}: {' '.join(str(error).split())}")
        raise interruption_behind(error) or failure from error


class Row(NamedTuple):
    """One row of a method's table."""

    estimate: float = np.nan
    std_error: float = np.nan
    df: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    pvalue: float = np.nan


def as_summary(
    fits: CrossFit,
    models: list[Any],
    table: pd.DataFrame,
    unit: str,
    notes: list[Note],
    **fields: Any,
) -> Summary:
    """Complete a table, whose first column is its key, with what its folds say; and warn."""
    sample, scored = fits.sample, folds.scored_rows(fits.folds)
    notes = [*sample.notes, *notes]
    if count := int(fits.n_offered - len(scored)):
        text = (
            "{count:,} of {total:,} predictions were not scored: the model had not been trained "
            "on their class or category."
        )
        values = {"count": count, "total": fits.n_offered}
        notes.append(Note("unscored", text, Severity.PRINTED, Shown.EVERYWHERE, **values))

    sizes, n_scored = {"observations": len(sample)}, int(sample.class_counts(scored).sum())
    if n_scored < len(sample):
        sizes["with a held-out prediction"] = n_scored
    if sample.task == "survival" or len(sample.classes) == 2:
        events = events_named(sample.classes[1]) if sample.classes else "events"
        sizes[events] = int(sample.strata.sum())
    assumptions, how, is_prefit = "independent observations", ".", fits.options.is_prefit
    if sample.groups is not None:
        sizes["groups"] = int(sample.groups.max() + 1)
        assumptions = "independence between groups"
        how = ". Standard errors were cluster-robust"
        how += "." if is_prefit else ", and no group was split between folds."
    if sample.times is not None:
        assumptions = "weak dependence between neighbouring observations"
        how = " that came later (rolling origin)" if sample.is_forecast else " a block at a time"
        how += f", without the {sample.gap - 1} neighbours on each side" * (sample.gap > 1)
        how = "" if is_prefit else how
        how += ". Standard errors were clustered by up to {blocks} consecutive blocks"
        how += "." if sample.groups is None else ", and by group."
    if sample.weights is not None:
        takes = [not is_prefit and bool(fit_keywords(x, "sample_weight")) for x in models]
        where = "the fits" if all(takes) else "those fits that take weights"
        how += f" The weights were used in the scores{f' and {where}' if any(takes) else ' alone'}."
    text = "Every step was refitted in each of {count} folds, and scored on held-out data"
    if is_prefit:
        text = "Nothing was refitted"
        assumptions += ", and a test set that played no part in fitting or tuning"
    code = "folds" if sample.times is None else "time"  # The heading goes by it.
    notes.append(statement(code, text + how, count=len(fits.folds), blocks=TIME_BLOCKS))

    if not models[1:]:
        fields["steps"] = described_steps(winner_of(models[0]) if is_prefit else models[0])
        if space := not is_prefit and is_search(models[0]) and search_space(models[0]):
            notes.append(statement("search", "The search space was {space}.", space=space))
    fields |= {"sizes": sizes, "confidence_level": fits.options.confidence_level}
    assumptions += fields.pop("also_assumes", "")
    fields |= {"notes": tuple(notes), "assumptions": assumptions, "scale": Scale(unit=unit)}
    result = Result(keys=(table.columns[0],), columns=table.to_dict("list"), **fields)
    result.raise_warnings()
    return Summary(SelectiveTestResult(result))


def failure_notes(what: str, failures: dict[Any, Failure]) -> list[Note]:
    """Name the fits that failed, with the first error. `what` has the field ``{names}``."""
    if not failures:
        return []
    fold, error = next(iter(failures.values()))
    text = f"No test: {what} failed in fold {{fold}}."
    values = {"names": Names(failures, 3, 30), "fold": fold, "advice": textwrap.shorten(error, 85)}
    return [Note("failed", text, Severity.FINDING, Shown.EVERYWHERE, **values)]
