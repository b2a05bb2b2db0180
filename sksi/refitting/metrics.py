"""From a `scoring` to a score, with the influence of every held-out prediction on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.linear_model import GammaRegressor, PoissonRegressor, TweedieRegressor
from sklearn.metrics import get_scorer

from .._compat import is_negated_loss
from ..data import tables
from ..data.matrices import row_chunks
from ..exceptions import CannotTestError
from ..fitting.declared import objective_of, quantile_of
from ..fitting.roles import last_step, winner_of
from ..numerics.jit import Array
from .folds import Estimate, Fold, scored_rows
from .sample import Sample

#: A score, and the influence of every prediction on it.
Scored = tuple[float, Array]
#: Added to a count that may be zero, so that a ratio of nothing to nothing is zero.
_TINY = 1e-14


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The predictions of all folds, one fold after another. The weights add up to one.

    A classifier's predictions have a column for each class. `folds` has the positions of each fold.
    """

    truth: Array
    predictions: Array
    weights: Array
    folds: list[Array]

    @property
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
    """Score by "precision", "recall" or "f1": of one class, or as a "macro" or "weighted" mean."""
    indicators = held.indicators
    occurs = (indicators if kind == "recall" else indicators + held.predictions).any(axis=0)
    recall_share = {"precision": 0.0, "f1": 0.5, "recall": 1.0}[kind]

    def combine(means: Array) -> Array:
        hits, actual, predicted = means.reshape(3, -1)
        each = hits / (recall_share * actual + (1 - recall_share) * predicted + _TINY)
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
    ceiling : float
        The score of perfect predictions.
    is_share : bool
        Whether the score also cannot fall below zero.
    quantile : float
        The null model of a regression predicts this quantile of y, or the mean if that is better.
    """

    title: str
    reads: Literal["values", "labels", "probabilities", "ranking"]
    compute: Callable[[HeldOut], Scored]
    ceiling: float = 0.0
    is_share: bool = False
    quantile: float = 0.5

    def observe(self, model: Any, X: Any, rows: Array, sample: Sample) -> Array:
        """Return the model's predictions for X, which holds these `rows` of the sample."""
        if self.reads == "values":
            values = np.asarray(model.predict(X), dtype=float).reshape(len(rows))
            # A survival model predicts either risks, or times.
            is_risk = getattr(last_step(winner_of(model)), "_predict_risk_score", True)
            return -values if sample.task == "survival" and not is_risk else values
        classes = pd.Index(sample.classes, dtype=object)
        if self.reads == "labels":
            labels = np.asarray(model.predict(X), dtype=object).reshape(len(rows))
            positions = classes.get_indexer(labels)
            return np.where(positions < 0, np.nan, positions)
        has_margin = self.reads == "ranking" and hasattr(model, "decision_function")
        if has_margin and (len(classes) == 2 or not hasattr(model, "predict_proba")):
            values = np.asarray(model.decision_function(X))
            values = np.column_stack([-values, values]) if values.ndim == 1 else values
        else:
            values = np.asarray(model.predict_proba(X))
        by_class = np.zeros((len(rows), len(classes)))
        by_class[:, classes.get_indexer(np.asarray(model.classes_, dtype=object))] = values
        return by_class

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

    def baseline(self, sample: Sample, folds: list[Fold]) -> Estimate:
        """Return the score of the best null model, which predicts the mean, say, or one class."""
        rows = scored_rows(folds)
        truth, weights = sample.target[rows], sample.row_weights[rows]
        guesses: list[Any] = [0.0]
        if sample.task == "regression":
            quantile = np.quantile(truth, self.quantile, weights=weights, method="inverted_cdf")
            guesses = [np.average(truth, weights=weights), quantile]
        elif sample.task == "classification":
            # As labels, the classes' shares stand for guessing at random with those chances.
            guesses = [np.bincount(truth, weights, len(sample.classes)) / weights.sum()]
            guesses += list(np.eye(len(sample.classes))) if self.reads == "labels" else []
        found = [self.estimate(sample, folds, [np.repeat([x], len(rows), 0)]) for x in guesses]
        best = max(found, key=lambda each: np.nan_to_num(each.value, nan=-np.inf))
        is_zero = self.ceiling == 1 and abs(best.value) < 1e-12  # As for R², but for rounding.
        return Estimate(0.0, np.zeros(len(sample))) if is_zero else best


@dataclass(frozen=True, eq=False)
class Scorer:
    """Any function of a model, X and y. Its error comes from leaving out one batch at a time."""

    title: str
    scorer: Callable[..., float]
    ceiling: float | None = None
    reads = "model"
    is_share = False

    def observe(self, model: Any, X: Any, rows: Array, sample: Sample) -> Array:
        """Return the score of all these rows, and then that without each of their batches."""
        batches = sample.batches_of(rows)
        left_out = range(-1, batches.max() + 1) if batches.any() else [-1]
        scores = []
        for kept in (np.flatnonzero(batches != batch) for batch in left_out):
            extra = {} if sample.weights is None else {"sample_weight": sample.weights[rows[kept]]}
            y = tables.take_rows(sample.y, rows[kept])
            scores.append(float(self.scorer(model, tables.take_rows(X, kept), y, **extra)))
        return np.array(scores)

    def estimate(self, sample: Sample, folds: list[Fold], observed: list[Array]) -> Estimate:
        """Average the folds' scores, and share each batch's influence among its rows."""
        total = sample.row_weights[scored_rows(folds)].sum()
        fold_weights = [sample.row_weights[fold.test].sum() for fold in folds]
        value = float(np.average([scores[0] for scores in observed], weights=fold_weights))
        influence = np.zeros(len(sample))
        for fold, scores in zip(folds, observed):
            weights, batches = sample.row_weights[fold.test], sample.batches_of(fold.test)
            shares = np.bincount(batches, weights) / weights.sum()
            # For a mean over rows, this is exactly how far the batch's mean is from the fold's.
            gaps = (scores[0] - scores[-len(shares) :]) * (1 - shares) / shares
            gaps += scores[0] - value - shares @ gaps
            influence += np.bincount(fold.test, weights * gaps[batches] / total, len(sample))
        return Estimate(value, influence)


Metric = Formula | Scorer


def score_title(metric: Metric) -> str:
    """Name a score. A loss has its sign turned, as in scikit-learn."""
    is_loss = isinstance(metric, Formula) and metric.ceiling == 0
    return f"negative {metric.title}" if is_loss else metric.title


_USUAL = {"regression": "r2", "classification": "accuracy", "survival": "concordance"}
_DEVIANCES = {0.0: "squared error", 1.0: "Poisson deviance", 2.0: "gamma deviance"}


def read_scoring(scoring: Any, sample: Sample) -> Metric:
    """Return the metric for one of scikit-learn's names, for "concordance", or for a callable."""
    if isinstance(scoring, str):
        if formula := _formulas(sample).get(scoring):
            return formula
        if scoring.endswith("max_error"):
            raise CannotTestError("The largest error has no true value. Choose an average.")
        scorer, title = get_scorer(scoring), scoring
    elif callable(scoring):
        is_stock = getattr(scoring, "__module__", "").startswith("sklearn.metrics.")
        if is_stock and hasattr(scoring, "__name__"):
            raise ValueError(f"scoring={scoring.__name__} is a metric. Wrap it in make_scorer.")
        scorer, title = scoring, getattr(scoring, "__name__", None) or repr(scoring)
    else:
        raise ValueError(f"scoring must be one name or one callable, but is {scoring!r}.")
    return Scorer(title, scorer, 0.0 if is_negated_loss(scorer) else None)


def metric_for(scoring: Any, estimators: list[Any], sample: Sample) -> Metric:
    """Read a `scoring`. None is what all the ``score`` methods measure, or else the usual score."""
    if scoring is not None:
        return read_scoring(scoring, sample)
    usual, own = read_scoring(_USUAL[sample.task], sample), list[Metric]()
    for model in map(last_step, estimators):
        origin = getattr(getattr(type(model), "score", None), "__module__", "sklearn")
        if not origin.startswith(("sklearn", "sksurv", "sksi", "imblearn")):
            own.append(Scorer(f"{type(model).__name__}.score", _by_score_method))
        elif isinstance(model, PoissonRegressor | GammaRegressor | TweedieRegressor):
            own.append(_explained(_deviance_power(model)))
        else:
            own.append(usual)
    return own[-1] if len({metric.title for metric in own}) == 1 else usual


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
    # Log loss is infinite where a forest is sure and wrong, and such rows would drown the rest.
    if hasattr(estimator, "predict_proba"):
        return formulas["neg_brier_score"]
    has_ranking = hasattr(estimator, "decision_function") and len(sample.classes) == 2
    return formulas["roc_auc" if has_ranking else "accuracy"]


def _by_score_method(model: Any, X: Any, y: Any, **weights: Any) -> float:
    return float(model.score(X, y, **weights))


def _deviance_power(estimator: Any) -> float:
    """Return the Tweedie power of the loss that a regressor declares: 1 for counts, or else 0."""
    return max(objective_of(last_step(estimator)).power or 0.0, 0.0)


def _deviance(power: float) -> Formula:
    title = _DEVIANCES.get(power, "Tweedie deviance")
    return Formula(f"mean {title}", "values", partial(deviance, power=power))


def _explained(power: float) -> Formula:
    title = f"share of {_DEVIANCES.get(power, 'Tweedie deviance')} explained" if power else "R²"
    return Formula(title, "values", partial(explained_deviance, power=power), 1.0)


def _formulas(sample: Sample) -> dict[str, Formula]:
    """List the scores that have a formula for this kind of y, by scikit-learn's names."""
    share = partial(Formula, ceiling=1.0, is_share=True)
    if sample.task == "survival":
        return {"concordance": share("concordance", "values", concordance)}
    if sample.task == "regression":
        return {
            "r2": _explained(0.0),
            "neg_mean_squared_error": _deviance(0.0),
            "neg_mean_poisson_deviance": _deviance(1.0),
            "neg_mean_gamma_deviance": _deviance(2.0),
            "neg_root_mean_squared_error": Formula("root mean squared error", "values", rmse),
            "neg_mean_absolute_error": Formula("mean absolute error", "values", absolute_error),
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
    for kind, title in (("f1", "F1"), ("precision", "precision"), ("recall", "recall")):
        found[f"{kind}_micro"] = found["accuracy"]
        for average in ("macro", "weighted"):
            compute = partial(of_confusion, kind=kind, average=average)
            found[f"{kind}_{average}"] = share(f"{average} {title}", "labels", compute)
        if is_binary:
            compute = partial(of_confusion, kind=kind, average=positive)
            found[kind] = share(f"{title} {of_class}", "labels", compute)
    if is_binary:
        compute = partial(average_precision, position=positive)
        found["average_precision"] = share(f"average precision {of_class}", "ranking", compute)
    return found
