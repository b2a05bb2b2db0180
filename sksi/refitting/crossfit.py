"""The rows, the folds and the metrics of one call, and all the fits that are made on them."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from ..exceptions import CannotTestError, warn
from ..fitting.series import folds_follow_time
from ..progress import duration, progress_bar, streaming
from ..results.notes import Note, Severity, Shown
from . import folds
from .columns import Columns
from .estimators import check_estimator, fit_keyword, is_any_search
from .fits import Outcome, Refit, make_fit
from .folds import Fold, Split
from .metrics import Metric, Scorer
from .options import Options
from .sample import Sample, read_sample
from .searches import models_of, title_of
from .variance import Estimate, Variance, independent_parts

_FOLDS = 5
#: Work that is expected to take more seconds than this is announced.
_LONG = 60.0

_OF_UNSEEN_LEVELS = (
    " A fit has not seen the levels of later rows or of held-out groups, such as their years or "
    'names: an encoder needs handle_unknown="ignore".'
)


def sample_for(estimators: list[Any], X: Any, y: Any, options: Options) -> Sample:
    """Check estimators and read their data. A ``TimeSeriesSplit`` says that rows are in order."""
    for estimator in estimators:
        check_estimator(estimator)
    is_series = options.time is None and folds_follow_time([*estimators, options.cv])
    time, model = True if is_series else options.time, models_of(estimators[0])[0]
    return read_sample(model, X, y, options.groups, options.sample_weight, time)


class CrossFit:
    """Fits estimators on folds, and scores them by the first of the `metrics`.

    Parameters
    ----------
    search : estimator
        If this is a search, its ``cv`` is the default.
    n_dealings : int
        How often the rows are dealt to folds, unless a splitter says where they go.

    Attributes
    ----------
    follows_search : bool
        Whether the search's own folds are sound, so that its choice can be replayed on these.
    notes : list of Note
    """

    def __init__(
        self,
        search: Any,
        sample: Sample,
        metrics: list[Metric],
        options: Options,
        n_dealings: int = 1,
    ) -> None:
        self.sample, self.options, self.notes = sample, options, list(sample.notes)
        self._warned: set[tuple[Any, ...]] = set()
        self.random, self.follows_search = options.generator(), True
        splits, n_folds = self._given_splits(search, n_dealings)
        needs_batches = any(isinstance(metric, Scorer) for metric in metrics)
        if needs_batches and splits is None:  # A later dealing is of the first one's batches.
            splits = folds.dealt_splits(sample, n_folds, 1, self.random)
            self.sample = folds.in_batches(sample, splits, self.random)
            if sample.times is None:
                splits += folds.dealt_splits(self.sample, n_folds, n_dealings - 1, self.random)
        elif needs_batches and splits:
            self.sample = folds.in_batches(sample, splits, self.random)
        splits = splits or folds.dealt_splits(sample, n_folds, n_dealings, self.random)
        self.folds = folds.as_folds(splits, self.sample, self.random)
        self._n_offered = sum(sample.can_be_scored[test].sum() for _, test in splits)
        if not self.folds:
            raise CannotTestError("No fold has rows of a class that its training rows also have.")
        parts = independent_parts(self.sample, self.folds) if needs_batches else []
        self.metrics = [m.on_batches(parts) if isinstance(m, Scorer) else m for m in metrics]
        Variance(self.sample, self.folds)  # It refuses too few groups before any work.

    def _given_splits(self, search: Any, n_dealings: int) -> tuple[list[Split] | None, int]:
        """Return the user's or the search's splits; or else, how many folds to deal."""
        sample, cv, seed = self.sample, self.options.cv, int(self.random.integers(2**30))
        splits = None
        if is_any_search(search):
            inner = getattr(search, "cv", None) or _FOLDS
            found = folds.given_splits(inner, sample, seed)
            if leak := folds.leak_of(found, sample):
                self.follows_search = False
                text = "Give the search a better cv: its folds {leak}. It was tested on others."
                self.notes.append(Note("leaky-search", text, Severity.FINDING, leak=leak))
            if cv is None and isinstance(inner, Integral) and (leak or n_dealings > 1):
                cv = inner
            elif cv is None and not leak:
                splits = found
        if isinstance(cv, Integral):
            if int(cv) < 2:
                raise ValueError(f"cv must be at least 2 folds, but is {cv}.")
            return None, int(cv)
        if cv is not None:
            splits = folds.given_splits(cv, sample, seed)
            if not sample.has_copies and (leak := folds.leak_of(splits, sample)):
                raise CannotTestError(
                    f"The folds of cv {leak}, so every score would be too good. Leave cv out, or "
                    "pass a splitter such as GroupKFold or TimeSeriesSplit."
                )
        if splits and sample.has_copies:
            splits = folds.with_copies_together(splits, sample, self.random)
        return splits, _FOLDS

    def fit_each(
        self, estimators: list[Any], n_later: int = 0, shuffles: tuple[Columns, ...] = ()
    ) -> list[list[Outcome]]:
        """Fit each estimator on each fold. `n_later` more fits to a fold are still to come.

        A row that a model cannot predict, such as one of an unseen category, leaves its fold's
        test, and that fold is fitted again.
        """
        self._note_unweighted(estimators)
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

    def failure(self, outcomes: list[Outcome]) -> tuple[int, str] | None:
        """Return the number of the first fold on which a fit failed, and its error."""
        for fold, outcome in zip(self.folds, outcomes):
            if outcome.error is not None:
                return fold.number, outcome.error
        for position, metric in enumerate(self.metrics):
            if not np.isfinite(self.score(outcomes, position).value):
                text = f"The {metric.title} is not defined for its predictions, or for such folds."
                return self.folds[0].number, text
        return None

    def failures(self, outcomes: dict[Any, list[Outcome]]) -> dict[Any, tuple[int, str]]:
        """Return the `failure` of each of these named models that has one."""
        return {name: found for name, each in outcomes.items() if (found := self.failure(each))}

    def require_success(self, estimator: Any, outcomes: list[Outcome]) -> None:
        """Refuse an estimator that has a `failure`."""
        if failure := self.failure(outcomes):
            raise CannotTestError(
                f"{title_of(estimator)} failed in fold {failure[0]}. {failure[1]}"
                + _OF_UNSEEN_LEVELS * ("unknown categor" in failure[1])
            )

    def score(self, outcomes: list[Outcome], metric: int = 0) -> Estimate:
        """Score one estimator's outcomes on all the folds, by one of the metrics."""
        observed = [outcome.observed[metric] for outcome in outcomes]
        return self.metrics[metric].estimate(self.sample, self.folds, observed)

    def notes_on_rows(self) -> list[Note]:
        """Say how many predictions were left out, once the folds have settled."""
        if not (count := int(self._n_offered - len(folds.scored_rows(self.folds)))):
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
        changed = (
            folds.unscored(f, self.sample, rows[f]) if rows.get(f) else f for f in self.folds
        )
        self.folds = [fold for fold in changed if len(fold.test)]

    def _announce(self, first: Outcome, estimator: Any, n_estimators: int, n_later: int) -> None:
        """Warn of long work. A search's later fits are of its winner alone."""
        later = n_later * (first.seconds if first.tuned is None else first.winner_seconds)
        seconds = len(self.folds) * (n_estimators * first.seconds + later)
        seconds /= effective_n_jobs(self.options.n_jobs)
        if seconds > _LONG and self.options.progress:
            warn(
                f"This needs {len(self.folds) * (n_estimators + n_later):,} fits of "
                f"{title_of(estimator)}, and may take {duration(seconds)}. Pass n_jobs=-1 to use "
                "every core."
            )

    def _note_unweighted(self, estimators: list[Any]) -> None:
        if self.sample.weights is not None and not all(
            fit_keyword(estimator, "sample_weight") for estimator in estimators
        ):
            text = "The weights count in the scores, but not in a fit that takes no sample_weight."
            self.notes.append(Note("unweighted-fit", text, Severity.FINDING, Shown.EVERYWHERE))
