"""From a `scoring` to a score, with the influence of every held-out prediction on it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar
from scipy.special import softmax, xlogy
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegressionCV,
    PoissonRegressor,
    TweedieRegressor,
)
from sklearn.metrics import get_scorer, median_absolute_error

from .._compat import score_range
from ..data import tables
from ..data.matrices import row_chunks
from ..design.candidates import users_step
from ..exceptions import CannotTestError, StepFailedError
from ..fitting.declared import objective_of, quantile_of
from ..fitting.roles import Wrapper, last_step, unwrap, winner_of
from ..numerics.jit import Array
from .estimators import own_scoring
from .folds import Estimate, Fold, scored_rows
from .sample import Sample

#: A score, and the influence of every prediction on it.
Scored = tuple[float, Array]
#: Added to a count that may be zero, so that a ratio of nothing to nothing is zero.
_TINY = 1e-14
#: A formula is checked on so many rows. Models that predict in float32 need this tolerance.
_CHECKED, _TOLERANCE = 2000, 1e-4
#: The best constant is sought on so many rows, and random guesses are drawn so often.
_SEARCHED, _DRAWS = 20_000, 20


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The predictions of all folds, one fold after another. The weights add up to one.

    A classifier's predictions have a column for each class. `folds` has the positions of each fold.
    """

    truth: Array
    predictions: Array
    weights: Array
    folds: list[Array]

    @cached_property
    def indicators(self) -> Array:
        """For each row, a one in the column of its class."""
        return np.equal.outer(self.truth, np.arange(self.predictions.shape[1])).astype(float)


def of_means(held: HeldOut, columns: list[Array], combine: Callable[[Array], Array]) -> Scored:
    """Score by a smooth function of the means of some columns, with the delta method."""
    values = np.column_stack(columns)
    means = held.weights @ values
    # A tiny imaginary step gives each derivative to rounding error.
    steps = 1e-20 * np.where(means == 0, 1.0, np.abs(means))
    gradient = np.array([combine(means + 1j * step).imag for step in np.diag(steps)]) / steps
    return float(combine(means)), held.weights * ((values - means) @ gradient)


def mean_loss(held: HeldOut, losses: Array) -> Scored:
    """Score by the negative mean of each row's loss."""
    mean = float(held.weights @ losses)
    return -mean, held.weights * (mean - losses)


def deviances(y: Array, mean: Array, power: float) -> Array:
    """Return each row's Tweedie deviance: the squared error at power 0, and Poisson's at 1."""
    if power == 0:
        return (y - mean) ** 2
    mean = np.where(mean > 0, mean, np.nan)
    if power == 1:
        return 2 * (xlogy(y, y / mean) - y + mean)
    if power == 2:
        return 2 * (np.log(mean / y) + y / mean - 1)
    first, second = 1 - power, 2 - power
    return 2 * (y**second / (first * second) - y * mean**first / first + mean**second / second)


def deviance(held: HeldOut, power: float) -> Scored:
    return mean_loss(held, deviances(held.truth, held.predictions, power))


def explained_deviance(held: HeldOut, power: float) -> Scored:
    """Score by the share of the mean's deviance that the predictions remove. Power 0 gives R²."""
    mean = np.full(len(held.truth), held.weights @ held.truth)
    columns = [deviances(held.truth, guess, power) for guess in (held.predictions, mean)]
    return of_means(held, columns, lambda means: 1 - means[0] / means[1])


def rmse(held: HeldOut) -> Scored:
    return of_means(held, [(held.truth - held.predictions) ** 2], lambda means: -(means[0] ** 0.5))


def absolute_error(held: HeldOut) -> Scored:
    return mean_loss(held, np.abs(held.truth - held.predictions))


def median_error(held: HeldOut) -> Scored:
    """Score by the median absolute error. Two quantiles beside it give the density there."""
    errors, weights = np.abs(held.truth - held.predictions), held.weights
    median = median_absolute_error(
        errors, 0 * errors, sample_weight=weights if np.ptp(weights) else None
    )
    half = min(1.25 * np.linalg.norm(weights), 0.5)
    low, high = np.quantile(
        errors, [0.5 - half, 0.5 + half], weights=weights, method="inverted_cdf"
    )
    signs = np.sign(median - errors)
    return -float(median), weights * (signs - weights @ signs) * (high - low) / (4 * half)


def pinball(held: HeldOut, quantile: float) -> Scored:
    errors = held.truth - held.predictions
    return mean_loss(held, errors * (quantile - (errors < 0)))


def log_loss(held: HeldOut) -> Scored:
    chances = held.predictions[np.arange(len(held.truth)), held.truth]
    return mean_loss(held, -np.log(np.maximum(chances, np.finfo(float).eps)))


def brier(held: HeldOut) -> Scored:
    squares = np.sum((held.indicators - held.predictions) ** 2, axis=1)
    return mean_loss(held, squares / 2 if held.predictions.shape[1] == 2 else squares)


def accuracy(held: HeldOut) -> Scored:
    hits = held.predictions[np.arange(len(held.truth)), held.truth]
    return of_means(held, [hits], lambda means: means[0])


def of_confusion(held: HeldOut, kind: str, average: str | int) -> Scored:
    """Score by a ratio of hits, of one class or as a "macro" or "weighted" mean."""
    indicators = held.indicators
    occurs = (indicators if kind == "recall" else indicators + held.predictions).any(axis=0)
    recall_share = {"precision": 0.0, "recall": 1.0}.get(kind, 0.5)

    def combine(means: Array) -> Array:
        hits, actual, predicted = means.reshape(3, -1)
        each = hits / (recall_share * actual + (1 - recall_share) * predicted + _TINY)
        each = each / (2 - each) if kind == "jaccard" else each
        if isinstance(average, int):
            return each[average]
        return each @ actual if average == "weighted" else each[occurs].mean()

    return of_means(held, [indicators * held.predictions, indicators, held.predictions], combine)


def auc(held: HeldOut) -> Scored:
    """Score by the area under the ROC curve, as a mean over each class against the rest.

    Only rows of one fold are compared, since each fold's model has a scale of its own.
    """
    classes = [1] if held.predictions.shape[1] == 2 else np.unique(held.truth)
    values, influences = zip(*(_auc_of_class(held, position) for position in classes))
    return float(np.mean(values)), np.mean(influences, axis=0)


def _auc_of_class(held: HeldOut, position: int) -> Scored:
    right, pairs = np.zeros((2, len(held.truth)))
    for rows in held.folds:
        is_case, weights = held.truth[rows] == position, held.weights[rows]
        ranks = np.unique(held.predictions[rows, position], return_inverse=True)[1]
        cases, others = (np.bincount(ranks, weights * side) for side in (is_case, ~is_case))
        others_below = np.cumsum(others) - others / 2
        cases_above = cases.sum() - np.cumsum(cases) + cases / 2
        # Divided by its weight, each fold counts by its rows, and not by their square.
        total = weights.sum()
        right[rows] = weights * np.where(is_case, others_below[ranks], cases_above[ranks]) / total
        pairs[rows] = weights * np.where(is_case, others.sum(), cases.sum()) / total
    return _share_of_pairs(right, pairs)


def concordance(held: HeldOut) -> Scored:
    """Score by Harrell's concordance of risks with survival times, within each fold."""
    right, pairs = np.zeros((2, len(held.truth)))
    for rows in held.folds:
        events, times = held.truth[rows].T
        risks, weights = held.predictions[rows], held.weights[rows]
        failed = np.flatnonzero(events)
        for chunk in row_chunks(len(failed), len(rows)):
            first = failed[chunk, None]
            outlives = (times > times[first]) | ((times == times[first]) & (events == 0))
            counted = outlives * weights * weights[first] / weights.sum()
            agreeing = counted * (1 + np.sign(risks[first] - risks)) / 2
            for sums, values in ((pairs, counted), (right, agreeing)):
                sums[rows] += values.sum(axis=0)
                sums[rows[first[:, 0]]] += values.sum(axis=1)
    return _share_of_pairs(right, pairs)


def _share_of_pairs(right: Array, pairs: Array) -> Scored:
    """Score by the share of pairs in the right order. Each pair is counted at both its rows."""
    share = right.sum() / pairs.sum()
    return float(share), 2 * (right - share * pairs) / pairs.sum()


def average_precision(held: HeldOut, position: int) -> Scored:
    """Score by the average precision of all folds together: that of a small fold is too high."""
    is_case = held.truth == position
    ranks = np.unique(-held.predictions[:, position], return_inverse=True)[1]
    cases = np.bincount(ranks, held.weights * is_case)
    flagged = np.cumsum(np.bincount(ranks, held.weights))
    precisions = np.cumsum(cases) / flagged
    value = cases @ precisions / cases.sum()
    # A row also changes the precision at every case that is ranked at or after it.
    gains, losses = (np.cumsum((cases * x / flagged)[::-1])[::-1][ranks] for x in (1, precisions))
    slopes = is_case * (precisions[ranks] - value + gains) - losses
    return float(value), held.weights * slopes / cases.sum()


@dataclass(frozen=True)
class Formula:
    """A score that is computed from the predictions of all folds. Higher is better.

    Attributes
    ----------
    floor, ceiling : float
        The range of the score.
    quantile : float or None
        The null model of a regression predicts this quantile of y, if not its mean.
    stands_for : Scorer or None
        The user's own way to this score. If their numbers differ, it is used instead.
    """

    title: str
    reads: Literal["values", "labels", "probabilities", "ranking"]
    compute: Callable[[HeldOut], Scored]
    ceiling: float = 0.0
    floor: float = -np.inf
    quantile: float | None = None
    stands_for: "Scorer | None" = None

    def observe(self, model: Any, X: Any, rows: Array, sample: Sample) -> Array:
        """Return the model's predictions for X, which holds these `rows` of the sample."""
        if self.reads == "values":
            values = np.asarray(model.predict(X), dtype=float).reshape(len(rows))
            # A survival model predicts either risks, or times.
            inner = unwrap(winner_of(model), Wrapper.PIPELINE | Wrapper.SEARCH | Wrapper.SCORER)[-1]
            return values if getattr(inner, "_predict_risk_score", True) else -values
        classes = pd.Index(sample.classes, dtype=object)
        if self.reads == "labels":
            codes, labels = pd.factorize(np.asarray(model.predict(X)).reshape(len(rows)))
            positions = np.append(classes.get_indexer(labels.astype(object)), -1)[codes]
            return np.where(positions < 0, np.nan, positions)
        # Of more than two classes, margins may be those between pairs.
        if self.reads == "ranking" and len(classes) == 2 and hasattr(model, "decision_function"):
            values = np.asarray(model.decision_function(X))
            values = np.column_stack([-values, values]) if values.ndim == 1 else values
        else:
            values = np.asarray(model.predict_proba(X))
        by_class = np.zeros((len(rows), len(classes)))
        by_class[:, classes.get_indexer(np.asarray(model.classes_, dtype=object))] = values
        return by_class

    def is_faithful(self, model: Any, sample: Sample, rows: Array, observed: Array) -> bool:
        """Tell whether some of these rows score as they do by the user's own way, if that works."""
        if self.stands_for is None:
            return True
        some, plain = slice(None, None, 1 + len(rows) // _CHECKED), replace(sample, weights=None)
        own = self.stands_for.attempt(model, plain, rows[some])
        ours = self.estimate(plain, [Fold(1, rows[:0], rows[some], 0)], [observed[some]]).value
        return not abs(own - ours) > _TOLERANCE * max(abs(own), self.ceiling)

    def estimate(self, sample: Sample, folds: list[Fold], observed: list[Array]) -> Estimate:
        """Score what was observed in each fold."""
        rows, predictions = scored_rows(folds), np.concatenate(observed)
        if self.reads == "labels" and predictions.ndim == 1:
            predictions = np.eye(len(sample.classes))[predictions.astype(int)]
        weights, ends = sample.row_weights[rows], np.cumsum([len(fold.test) for fold in folds])
        positions = np.split(np.arange(len(rows)), ends[:-1])
        held = HeldOut(sample.target[rows], predictions, weights / weights.sum(), positions)
        with np.errstate(all="ignore"):  # The caller refuses a score that is not finite.
            value, influence = self.compute(held)
        return Estimate(value, np.bincount(rows, influence, len(sample)))

    def baseline(self, sample: Sample, folds: list[Fold], observed: list[Array]) -> Estimate:
        """Return the score of the best null model, beside a model that gave what is `observed`."""
        if is_of_pairs(self):
            return Estimate(0.5, np.zeros(len(sample)))
        rows = scored_rows(folds)
        truth, weights = sample.target[rows], sample.row_weights[rows]
        if sample.classes:  # One row stands for each class. Labels are guessed with these chances.
            shares = np.bincount(truth, weights, len(sample.classes))
            truth, weights = np.flatnonzero(shares), shares[shares > 0]

        def value(guess: Any) -> float:
            held = HeldOut(truth, np.repeat([guess], len(truth), 0), weights / weights.sum(), [])
            with np.errstate(all="ignore"):
                return self.compute(held)[0]

        if sample.classes:
            guess = (
                _best_chances(value, shares) if self.reads == "labels" else shares / shares.sum()
            )
        elif self.compute is median_error:
            guess = _best_constant(value, truth, weights)
        elif self.quantile is None:
            guess = np.average(truth, weights=weights)
        else:
            guess = np.quantile(truth, self.quantile, weights=weights, method="inverted_cdf")
        found = [self.estimate(sample, folds, [np.repeat([guess], len(rows), 0)])]
        # The model's own predictions ignore X once they are shuffled within their folds. They then
        # still follow a drift in y, and have the luck of a random ranking.
        count = min(_DRAWS, _DRAWS * _SEARCHED // len(rows)) * (self.reads == "ranking")
        if count := max(count, 5 * (sample.times is not None and len(folds) > 1)):
            shuffle = np.random.default_rng(0).permutation
            drawn = [self.estimate(sample, folds, [*map(shuffle, observed)]) for _ in range(count)]
            found.append(Estimate(*(np.mean(x, axis=0) for x in zip(*map(astuple, drawn)))))
        best = max(found, key=lambda each: np.nan_to_num(each.value, nan=-np.inf))
        is_zero = self.ceiling == 1 and abs(best.value) < 1e-12  # As for R², but for rounding.
        return Estimate(0.0, np.zeros(len(sample))) if is_zero else best


def _best(value: Callable[[Any], float], guesses: list[Any]) -> Any:
    """Return the first guess that no later one beats by more than rounding."""
    values = np.nan_to_num([value(guess) for guess in guesses], nan=-1e300)
    return guesses[int(np.argmax(values >= values.max() - 1e-9 * abs(values.max())))]


def _best_constant(value: Callable[[Any], float], y: Array, weights: Array) -> float:
    """Maximise a `value` on a grid of y's quantiles, and then between two of them."""
    grid = np.unique([*np.quantile(y, np.linspace(0, 1, 15)), np.average(y, weights=weights)])
    place = _best(lambda k: value(grid[k]), [*range(len(grid))])
    ends = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
    options = {"xatol": 1e-3 * np.ptp(ends)}
    found = minimize_scalar(lambda x: -value(x), bounds=ends, options=options)
    return float(_best(value, [grid[place], found.x]))


def _best_chances(value: Callable[[Any], float], shares: Array) -> Array:
    """Maximise a `value` over the classes' chances: their `shares`, a sure class, or any others."""
    guesses = [shares := shares / shares.sum(), *np.eye(len(shares))]
    if np.ptp(np.nan_to_num([value(x) for x in (shares, softmax(shares), softmax(-shares))])):
        start = np.log(shares + 1e-9)
        options = {
            "initial_simplex": [start, *start + np.eye(len(start))],
            "maxfev": 25 * min(len(start), 12),
        }
        found = minimize(lambda x: -value(softmax(x)), start, method="Nelder-Mead", options=options)
        guesses.append(softmax(found.x))
    return np.asarray(_best(value, guesses))


class _Guess(BaseEstimator):
    """A null model for a scorer. It is scored by the `method` that scores the user's model."""

    def __init__(self, guess: Any, method: Any, classes_: Any = None, random: Any = None) -> None:
        self.guess, self.method, self.classes_, self.random = guess, method, classes_, random

    def __sklearn_tags__(self) -> Any:
        kind = DummyRegressor() if self.classes_ is None else DummyClassifier()
        return kind.__sklearn_tags__()

    def predict_proba(self, X: Any) -> Array:
        """Return the guessed chances; or random ones, which each class wins so often."""
        if self.random is None:
            return np.tile(self.guess, (tables.n_rows(X), 1))
        odds = self.guess / self.random.exponential(size=(tables.n_rows(X), len(self.guess)))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    def predict(self, X: Any) -> Array:
        if self.classes_ is None:
            return np.full(tables.n_rows(X), self.guess)
        return np.asarray(self.classes_[self.predict_proba(X).argmax(axis=1)])

    def decision_function(self, X: Any) -> Array:
        chances = self.predict_proba(X)
        return chances[:, 1] - chances[:, 0] if len(self.guess) == 2 else chances

    def score(self, X: Any, y: Any, **weights: Any) -> Any:
        return self.method(self, X, y, **weights)


@dataclass(frozen=True, eq=False)
class Scorer:
    """Any function of a model, X and y. Its error comes from leaving out one batch at a time.

    `method` is the ``score`` of the user's class of model, which such a function may call.
    """

    title: str
    scorer: Callable[..., float]
    floor: float = -np.inf
    ceiling: float = np.inf
    method: Any = None
    reads = "model"

    def of(self, model: Any, X: Any, rows: Array, sample: Sample) -> float:
        """Score a model on X, which holds these `rows` of the sample."""
        extra = {} if sample.weights is None else {"sample_weight": sample.weights[rows]}
        return float(self.scorer(model, X, tables.take_rows(sample.y, rows), **extra))

    def attempt(self, model: Any, sample: Sample, rows: Array, X: Any = None) -> float:
        """Score quietly. Return NaN if the scorer cannot score this model, or these rows."""
        with (
            suppress(StepFailedError),
            users_step(),
            config_context(skip_parameter_validation=True),
        ):
            return self.of(
                model, tables.take_rows(sample.X, rows) if X is None else X, rows, sample
            )
        return np.nan

    def is_faithful(self, *_: Any) -> bool:
        return True

    def observe(self, model: Any, X: Any, rows: Array, sample: Sample) -> Array:
        """Return the score of all these rows, and then how far each batch's is from it."""
        whole, batches = self.of(model, X, rows, sample), sample.batches_of(rows)
        shares = np.bincount(batches, sample.row_weights[rows]) / sample.row_weights[rows].sum()
        if len(shares) == 1:
            return np.array([whole, 0.0])
        is_large = len(rows) > _SEARCHED  # Each batch is then large enough to be scored alone.
        parts = (np.flatnonzero((batches == k) == is_large) for k in range(len(shares)))
        scores = np.array(
            [self.attempt(model, sample, rows[x], tables.take_rows(X, x)) for x in parts]
        )
        # For a mean over rows, both are exactly how far the batch's mean is from the fold's.
        gaps = scores - whole if is_large else (whole - scores) * (1 - shares) / shares
        # A batch that the scorer cannot do without counts as much as any.
        largest = np.abs(gaps[np.isfinite(gaps)]).max(initial=0.0)
        return np.append(whole, np.where(np.isfinite(gaps), gaps, largest))

    def baseline(self, sample: Sample, folds: list[Fold], observed: Any) -> Estimate | None:
        """Return the score of the best null model; or None, if the scorer cannot score any."""
        if sample.task == "survival":
            return None
        order = np.argsort(sample.classes)  # Scorers expect the classes to be sorted.
        classes, random = np.array(sample.classes)[order], np.random.default_rng(0)

        def model(guess: Any, random: Any = None) -> _Guess:
            if sample.classes:
                return _Guess(guess[order], self.method, classes, random)
            return _Guess(guess, self.method)

        def best_on(rows: Array) -> _Guess:
            rows = rows if len(rows) <= _SEARCHED else random.choice(rows, _SEARCHED, replace=False)
            X = tables.take_rows(sample.X, rows)
            y, weights = sample.target[rows], sample.row_weights[rows]

            def value(guess: Any) -> float:
                return self.attempt(model(guess), sample, rows, X)

            if sample.classes:
                return model(_best_chances(value, np.bincount(y, weights, len(classes))))
            return model(_best_constant(value, y, weights))

        # In a series, a model follows a drift in y even without X. So must the null model.
        common = best_on(scored_rows(folds)) if sample.times is None else None
        try:
            with users_step():
                tests = [(fold.test, tables.take_rows(sample.X, fold.test)) for fold in folds]
                scores = [self.observe(common or best_on(x), X, x, sample) for x, X in tests]
        except StepFailedError:
            return None
        best = self.estimate(sample, folds, scores)
        if sample.classes:  # Guesses at random may do better, as they do in a macro average.
            shares = np.bincount(sample.target, sample.row_weights, len(classes))
            count = int(np.clip(_DRAWS * _SEARCHED // 10 // len(sample), 3, _DRAWS // 2))
            for guess in (model(shares**power, random) for power in (0.5, 1, 2)):
                drawn = [[self.attempt(guess, sample, *x) for x in tests] for _ in range(count)]
                value, error = np.mean(drawn), np.std(np.mean(drawn, axis=1)) / (count - 1) ** 0.5
                if value - 3 * error > best.value:
                    best = replace(best, value=float(value))
        return best if np.isfinite(best.value) else None

    def estimate(self, sample: Sample, folds: list[Fold], observed: list[Array]) -> Estimate:
        """Average the folds' scores, and share each batch's influence among its rows."""
        total = sample.row_weights[scored_rows(folds)].sum()
        fold_weights = [sample.row_weights[fold.test].sum() for fold in folds]
        value = float(np.average([scores[0] for scores in observed], weights=fold_weights))
        influence = np.zeros(len(sample))
        for fold, scores in zip(folds, observed):
            weights, batches = sample.row_weights[fold.test], sample.batches_of(fold.test)
            shares = np.bincount(batches, weights) / weights.sum()
            gaps = scores[1:] + scores[0] - value - shares @ scores[1:]
            influence += np.bincount(fold.test, weights * gaps[batches] / total, len(sample))
        return Estimate(value, influence)


Metric = Formula | Scorer


def fewest_rows(metric: Metric, sample: Sample, folds: list[Fold], observed: list[Array]) -> float:
    """Count the rows of the rarest class; or for a precision, those predicted to be of a class.

    One row more or less can move a score of labels by the inverse of that.
    """
    counts = sample.class_counts(rows := scored_rows(folds))
    asked = getattr(getattr(metric, "compute", None), "keywords", {})
    if asked.get("kind") != "precision":
        return float(counts.min())
    classes = np.arange(len(sample.classes))
    predicted = np.bincount(np.concatenate(observed).astype(int), minlength=len(classes))
    shares = {"macro": 1 / len(classes), "weighted": counts.max() / counts.sum()}
    sizes = predicted * counts.sum() / len(rows)  # Repeated folds score a row several times.
    if asked["average"] in shares:
        return float(min(counts.min(), max(sizes.min(), 1) / shares[asked["average"]]))
    return float(min(counts.min(), max(sizes[asked["average"]], 1)))


def is_of_pairs(metric: Metric) -> bool:
    """Tell whether a score is the share of pairs of rows that are ranked rightly."""
    return isinstance(metric, Formula) and metric.compute in (auc, concordance)


def is_loss(metric: Metric) -> bool:
    """Tell whether a score is a loss with its sign turned, and is named as that loss."""
    return isinstance(metric, Formula) and metric.ceiling == 0


_USUAL = {"regression": "r2", "classification": "accuracy", "survival": "concordance"}
_DEVIANCES = {0.0: "squared error", 1.0: "Poisson deviance", 2.0: "gamma deviance"}


def read_scoring(scoring: Any, estimators: list[Any], sample: Sample) -> Metric:
    """Return the metric for one of scikit-learn's names, for "concordance", or for a callable.

    None is what the estimators' ``score`` measures; or the usual score, if they differ in that.
    """
    models = list(map(last_step, estimators))
    method = getattr(type(models[0]), "score", None)
    formulas, usual = _formulas(sample), _USUAL[sample.task]
    if scoring is None and any(of_searches := list(map(own_scoring, estimators))):
        scoring = of_searches[0] if of_searches.count(of_searches[0]) == len(models) else usual
    if scoring is None:
        likely = {(x := _likely_score(model, formulas, usual)).title: x for model in models}
        if len(likely) > 1 or any(getattr(type(x), "score", None) is not method for x in models):
            return formulas[usual]
        own = Scorer(f"{type(models[0]).__name__}.score", _by_score_method, method=method)
        return replace(likely.popitem()[1], stands_for=own)
    if isinstance(scoring, str):
        if scoring == "concordance" and scoring in formulas:
            return formulas[scoring]
        if scoring.endswith("max_error"):
            raise CannotTestError("The largest error has no true value. Choose an average.")
        own = Scorer(scoring, get_scorer(scoring), *score_range(get_scorer(scoring)))
        return replace(formulas[scoring], stands_for=own) if scoring in formulas else own
    if not callable(scoring):
        raise ValueError(f"scoring must be one name or one callable, but is {scoring!r}.")
    is_stock = getattr(scoring, "__module__", "").startswith("sklearn.metrics.")
    if is_stock and hasattr(scoring, "__name__"):
        raise ValueError(f"scoring={scoring.__name__} is a metric. Wrap it in make_scorer.")
    title = getattr(scoring, "__name__", None) or repr(scoring)
    return Scorer(title, scoring, *score_range(scoring), method)


def _likely_score(model: Any, formulas: dict[str, Formula], usual: str) -> Formula:
    """Guess what a model's ``score`` measures. The first fold will tell."""
    if isinstance(model, PoissonRegressor | GammaRegressor | TweedieRegressor):
        return _explained(_deviance_power(model))
    name = str(model.scoring) if isinstance(model, LogisticRegressionCV) else usual
    return formulas.get(name, formulas[usual])


def proper_scoring(models: list[Any], n_classes: int) -> str:
    """Name the score that shows most of what these classifiers know."""
    # Log loss is infinite where a forest is sure and wrong, and such rows would drown the rest.
    if all(hasattr(model, "predict_proba") for model in models):
        return "neg_brier_score"
    have_margins = all(
        hasattr(x, "decision_function") or hasattr(x, "predict_proba") for x in models
    )
    return "roc_auc" if have_margins and n_classes == 2 else "accuracy"


def default_loss(estimator: Any, sample: Sample) -> Formula:
    """Return the loss that a model declares, or a proper one; or else a score of ranks."""
    formulas = _formulas(sample)
    if sample.task == "survival":
        return formulas["concordance"]
    if sample.task == "regression":
        if (level := quantile_of(last_step(estimator))) is None:
            return _deviance(_deviance_power(estimator))
        if level == 0.5:
            return formulas["neg_mean_absolute_error"]
        title = f"mean pinball loss at {level:g}"
        return Formula(title, "values", partial(pinball, quantile=level), quantile=level)
    return formulas[proper_scoring([estimator], len(sample.classes))]


def _by_score_method(model: Any, X: Any, y: Any, **weights: Any) -> float:
    return float(model.score(X, y, **weights))


def _deviance_power(estimator: Any) -> float:
    """Return the Tweedie power of the loss that a regressor declares: 1 for counts, or else 0."""
    return max(objective_of(last_step(estimator)).power or 0.0, 0.0)


def _deviance(power: float) -> Formula:
    title = _DEVIANCES.get(power, "Tweedie deviance")
    return Formula(f"mean {title}", "values", partial(deviance, power=power))


def _explained(power: float) -> Formula:
    title = f"explained {_DEVIANCES.get(power, 'Tweedie deviance')} (D²)" if power else "R²"
    return Formula(title, "values", partial(explained_deviance, power=power), 1.0)


def _formulas(sample: Sample) -> dict[str, Formula]:
    """List the scores that have a formula for this kind of y, by scikit-learn's names."""
    share = partial(Formula, ceiling=1.0, floor=0.0)
    if sample.task == "survival":
        return {"concordance": share("concordance index", "values", concordance)}
    if sample.task == "regression":
        return {
            "r2": _explained(0.0),
            "neg_mean_squared_error": _deviance(0.0),
            "neg_mean_poisson_deviance": _deviance(1.0),
            "neg_mean_gamma_deviance": _deviance(2.0),
            "neg_root_mean_squared_error": Formula("root mean squared error", "values", rmse),
            "neg_mean_absolute_error": Formula(
                "mean absolute error", "values", absolute_error, quantile=0.5
            ),
            "neg_median_absolute_error": Formula("median absolute error", "values", median_error),
        }
    recall = partial(of_confusion, kind="recall", average="macro")
    found = {
        "accuracy": share("accuracy", "labels", accuracy),
        "balanced_accuracy": share("balanced accuracy", "labels", recall),
        "neg_log_loss": Formula("log loss", "probabilities", log_loss),
        "neg_brier_score": Formula("Brier score", "probabilities", brier),
        "roc_auc": share("AUC", "ranking", auc),
    }
    found["roc_auc_ovr"] = found["roc_auc"]
    is_binary = len(sample.classes) == 2
    # scikit-learn's positive class is the one labelled 1, wherever it comes.
    positive = sample.classes.index(1) if 1 in sample.classes else 1
    of_class = f"of class {sample.classes[positive]!r}"
    for kind in ("f1", "precision", "recall", "jaccard"):
        title = {"f1": "F1", "jaccard": "Jaccard index"}.get(kind, kind)
        if kind != "jaccard":
            found[f"{kind}_micro"] = found["accuracy"]
        for average in ("macro", "weighted"):
            compute = partial(of_confusion, kind=kind, average=average)
            found[f"{kind}_{average}"] = share(f"{average} {title}", "labels", compute)
        if is_binary:
            compute = partial(of_confusion, kind=kind, average=positive)
            found[kind] = share(f"{title} {of_class}", "labels", compute)
    if is_binary:
        for name in ("ovo", "ovo_weighted", "ovr_weighted"):
            found[f"roc_auc_{name}"] = found["roc_auc"]
        compute = partial(average_precision, position=positive)
        found["average_precision"] = share(f"average precision {of_class}", "ranking", compute)
    return found
