"""How well does a model predict new rows? Its score, with an interval, against the null model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor

from ..exceptions import CannotTestError
from ..fitting.roles import is_search
from ..numerics.jit import Array
from ..results import sources
from ..results.result import SMALLEST, Guarantee, Note, Severity, statement
from ..results.summary import Summary
from .crossfit import CrossFit, Outcome, Row, as_summary, failure_notes
from .estimators import candidates_of, deciding_scoring, models_of, title_of, with_refit
from .folds import Estimate, scored_rows, thinned
from .metrics import Formula, accuracy, metric_for, score_title
from .sample import Options, read_sample

_ROUNDING = 1e-12
_DRAWS = 2000
#: A candidate that lies so many of the winner's standard errors below it is no rival.
_REACH = 8.0
#: More independent parts than this are pooled before they are drawn from.
_MOST_PARTS = 1000


def score_interval(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    scoring: Any = None,
    cv: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    confidence_level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Summary:
    """Estimate how well a model, fitted to all these rows, predicts new ones.

    A search's score is corrected for its choice, at little more than the cost of the search. The
    estimator, fitted or not, is left as it was.

    Parameters
    ----------
    estimator : estimator
        Any regressor, classifier or survival model, also a pipeline or a search.
    X, y : array-like
        As the estimator's ``fit`` takes them.
    scoring : str or callable, optional
        One of scikit-learn's names, ``"concordance"``, or ``scorer(estimator, X, y)``. Higher is
        better, so a loss is negative. The default is a search's own, or else that of ``score``.
    cv : int, splitter or list of splits, optional
        The default is a search's own, or else five folds. A number of folds is drawn at random,
        with classes spread evenly and groups kept whole.
    groups : array-like or str, optional
        The rows that belong together, such as one patient's, or the column of X that says so.
        By default, duplicate rows count as one group. False says that the rows are independent.
    sample_weight : array-like, optional
        Weights for the scores, and for the fits where the estimator takes them.
    time : bool, array-like or str, optional
        True if the rows are in time order; or their times, or the column of X that has them. Each
        fold then trains on earlier rows only. That is the default if the index has dates, or if
        neighbouring rows are autocorrelated. False says that they are no series.
    confidence_level : float, default=0.95
    random_state : int, RandomState, Generator or None, default=0
        Seeds the folds, and any step whose own ``random_state`` is None.
    n_jobs : int, optional
        The number of joblib workers. It does not change the numbers.
    progress : bool or "auto", default="auto"
        Announce long work and show a bar; with ``"auto"``, after a few seconds.

    Returns
    -------
    Summary
        A row for each ``quantity``: the ``"score"``, the ``"baseline"`` of the null model, and
        their difference, the ``"gain"``. Only the gain has a p-value, which is below 0.05 where
        its 95% interval lies above zero.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GridSearchCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> search = GridSearchCV(Ridge(), {"alpha": [0.01, 0.1, 1]})
    >>> sksi.score_interval(search, X, y).to_frame().round(1)
       quantity  estimate  ci_low  ci_high  pvalue
    0     score       0.5     0.4      0.6     NaN
    1  baseline       0.0     0.0      0.0     NaN
    2      gain       0.5     0.4      0.6     0.0
    """
    options = Options(
        scoring, cv, groups, sample_weight, time, confidence_level, random_state, n_jobs, progress
    )
    sample = read_sample([estimator], X, y, options)
    wanted = [options.scoring_for(estimator)]
    if is_search(estimator) and (deciding := deciding_scoring(estimator)) != wanted[0]:
        wanted.append(deciding)
    metrics = [metric_for(each, models_of(estimator), sample) for each in wanted]
    fits = CrossFit(estimator, sample, metrics, options)
    listed = candidates_of(estimator, fits.random) if fits.follows_search else None
    outcomes, failures = fits.fit_each(listed or {"": with_refit(estimator)}, estimator, later=1)
    rows, notes = _quantities(fits, list(outcomes.values()))
    table = pd.DataFrame(rows, dtype=float) + 0.0  # No zero keeps a minus sign.
    table.insert(0, "quantity", ["score", "baseline", "gain"])

    notes += failure_notes("the candidate {names}", failures)
    text = (
        "Standard errors came from each row's influence on the score ({sources}). Refits on a "
        "fifth fewer rows measured the models' own noise, which was added to the variance, and "
        "their gain from more rows, which was added to the upper limit. The baseline was the best "
        "guess that ignores X, and the gain's one-sided p-value was doubled."
    )
    notes.append(statement("score-interval", text, sources.BAYLE))
    if listed:
        text = (
            "The score was corrected for the choice among {count} candidates, by choosing on "
            "random halves of the held-out predictions and scoring on the others ({sources})."
        )
        notes.append(statement("choice", text, sources.TSAMARDINOS, count=len(listed)))
    elif is_search(estimator):
        text = "The whole search was run again on each training set (nested cross-validation)."
        notes.append(statement("nested", text))
    condition = "on new data" if sample.groups is None else "on new groups"
    condition = condition if sample.times is None else "on later rows"
    if is_search(estimator):
        corrected = "corrected for the search's choice"
        condition = corrected if condition == "on new data" else f"{condition}, {corrected}"
    text = "{model} was scored by {metric}, against the best guess that ignores X"
    unit = score_title(metrics[0])
    tested = statement("tested", text, model=title_of(estimator), metric=unit)
    guarantee = Guarantee(condition, covers_table=True, has_one_test=True)
    fields = {"hypothesis": "score", "tested": tested, "guarantee": guarantee}
    return as_summary(fits, table, unit, notes, **fields)


def _quantities(fits: CrossFit, candidates: list[list[Outcome]]) -> tuple[list[Row], list[Note]]:
    """Return the score, the baseline and the gain. The last metric chooses among the candidates."""
    metric, variance = fits.metrics[0], fits.variance
    reported = [fits.score(outcomes) for outcomes in candidates]
    deciding = [fits.score(each, 1) for each in candidates] if fits.metrics[1:] else reported
    best = int(np.argmax([estimate.value for estimate in deciding]))
    score, baseline = reported[best], null_score(fits)
    null = baseline or Estimate(0.0, np.zeros(len(fits.sample)))
    learning, instability = _response_to_rows(fits, candidates[best])
    # The rows are each other's training data, which counts the fits' own noise a second time.
    of_score, of_gain = (variance.error(each) ** 2 for each in (score, score - null))
    inflation = 1 + min(instability / of_gain, 1.0) if of_gain else 1.0
    value, to_score, to_gain = _corrected_for_choice(fits, deciding, reported, null, inflation)
    of_counts = 0.0
    if isinstance(metric, Formula) and metric.reads == "labels":
        # One more correct label may add so much. A score with no hits at all has that error.
        counts = _class_counts(fits)
        of_counts = float(1 / (counts.sum() if metric.compute is accuracy else counts.min())) ** 2
    error = (of_score + min(instability, of_score) + to_score + of_counts) ** 0.5
    if not (metric.is_share or error or value == metric.ceiling):
        raise CannotTestError(
            f"The {metric.title} is {value:.3g} whichever rows are left out, so its error "
            "cannot be estimated. Use a scoring that depends on every row."
        )
    rows, notes = [_bounded(fits, value, error, variance.df_of(score), learning)], []
    if candidates[1:]:
        text = "The best of the {count} candidates{by} scored {naive:.3g} before the correction."
        by = f" by the search's {fits.metrics[1].title[:40]}" if fits.metrics[1:] else ""
        values = {"count": len(reported), "by": by}
        notes.append(Note("uncorrected", text, Severity.PRINTED, naive=score.value, **values))
    if baseline is None:
        text = "There is no baseline: {metric} cannot score a guess that ignores X."
        notes.append(Note("no-baseline", text, Severity.FINDING, metric=metric.title[:80]))
        return [*rows, Row(), Row()], notes
    rows.append(_bounded(fits, baseline.value, variance.error(baseline), variance.df_of(baseline)))
    error, df = (inflation * of_gain + to_gain + of_counts) ** 0.5, variance.df_of(score - null)
    return [*rows, _gain(fits, rows[0], rows[1], error, df, learning)], notes


def _class_counts(fits: CrossFit) -> Array:
    """Count the scored rows of each class that has any."""
    counts = np.bincount(fits.sample.strata[np.unique(scored_rows(fits.folds))])
    return np.asarray(counts[counts > 0])


def _gain(
    fits: CrossFit, score: Row, baseline: Row, error: float, df: float, learning: float
) -> Row:
    """Test the gain. Its error is widened as far as the score's interval is on its lower side."""
    value, tail = score.estimate - baseline.estimate, (1 + fits.options.confidence_level) / 2
    reach = stats.t.ppf(tail, df)
    lower_error = (score.estimate - score.ci_low) / stats.t.ppf(tail, score.df)
    is_known = baseline.std_error <= _ROUNDING  # The gain is then the score, shifted.
    high = score.ci_high - baseline.estimate if is_known else value + reach * error + learning
    if (ceiling := fits.metrics[0].ceiling) is not None:
        high = min(high, ceiling - baseline.ci_low)
    # A perfect score shows no spread between rows, and is uncertain all the same.
    added = (error**2 + max(lower_error**2 - score.std_error**2, 0.0)) ** 0.5
    rounding = _ROUNDING * abs(score.estimate)
    if score.std_error > rounding:
        error = float(np.clip(error * lower_error / score.std_error, error, added))
    else:
        error = added
    is_moot = error <= rounding and abs(value) <= rounding
    pvalue = 1.0 if is_moot else 2 * stats.t.sf(value / max(error, SMALLEST**0.5), df)
    return Row(value, error, df, value - reach * error, high, np.clip(pvalue, SMALLEST, 1))


def _response_to_rows(fits: CrossFit, outcomes: list[Outcome]) -> tuple[float, float]:
    """Refit on a fifth fewer rows, to see what the last rows add and how unsteady the fit is.

    Return how much the model may gain from training on all rows, and the part of its score's
    variance that is noise in the fitted models.
    """
    folds = [thinned(fold, fits.sample) for fold in fits.folds]
    fewer = fits.make([(outcome.tuned, fold, {}) for outcome, fold in zip(outcomes, folds)])
    if fits.failure(fewer):
        return 0.0, np.inf
    change = fits.score(outcomes) - fits.score(fewer)
    learning = max(change.value, 0.0) * np.log(fits.training_share) / np.log(0.8)
    # The change has a quarter of that variance in a smooth loss, and half or more in hits.
    factor = 2 if fits.metrics[0].reads == "labels" else 4
    return float(learning), factor * fits.variance.error(change) ** 2


def null_score(fits: CrossFit) -> Estimate | None:
    """Score the best null model; or return None if the scorer cannot score any."""
    sample, metric = fits.sample, fits.metrics[0]
    if isinstance(metric, Formula):
        return metric.baseline(sample, fits.folds)
    guesses: list[Any] = [DummyRegressor(), DummyRegressor(strategy="median")]
    if sample.task == "classification":
        guesses = [DummyClassifier(), DummyClassifier(strategy="stratified")]
        guesses += [DummyClassifier(strategy="constant", constant=[c]) for c in sample.classes]
    outcomes = [fits.make([(guess, fold, {}) for fold in fits.folds]) for guess in guesses]
    scores = [fits.score(each) for each in outcomes if not fits.failure(each)]
    return max(scores, key=lambda estimate: estimate.value, default=None)


def _bounded(
    fits: CrossFit, value: float, error: float, df: float, learning: float | None = None
) -> Row:
    """Return an interval that keeps within the score's range, and is longer towards its middle.

    A model's interval, unlike a baseline's, reaches higher by what it may be `learning`.
    """
    metric, reach = fits.metrics[0], stats.t.ppf((1 + fits.options.confidence_level) / 2, df)
    ceiling = np.inf if metric.ceiling is None else metric.ceiling
    low, high = value - reach * error, value + reach * error
    if metric.is_share and (error > _ROUNDING or (learning is not None and value > 1 - _ROUNDING)):
        value = float(np.clip(value, 0, 1))
        fewest = min(_class_counts(fits).min(), fits.variance.df + 1)
        is_inside = error > _ROUNDING and 0 < value < 1
        count = max(value * (1 - value) / error**2, fewest / 2) if is_inside else fewest
        pull = reach**2 / count  # This is Wilson's interval.
        half = (pull * value * (1 - value) + pull**2 / 4) ** 0.5
        low, high = (value + pull / 2 - half) / (1 + pull), (value + pull / 2 + half) / (1 + pull)
    elif np.isfinite(ceiling) and value < ceiling:  # A mean loss is skewed, and its logarithm less.
        gap = ceiling - value
        low, high = ceiling - gap * np.exp(np.array([1, -1]) * min(reach * error / gap, 50))
    return Row(value, error, df, low, min(high + (learning or 0.0), ceiling))


def _corrected_for_choice(
    fits: CrossFit, deciding: list[Estimate], reported: list[Estimate], null: Estimate, ratio: float
) -> tuple[float, float, float]:
    """Return the winner's score, and what the choice adds to its variance and to that of its gain.

    The winner is chosen again by the `deciding` scores on a random half of the rows, and judged by
    the `reported` ones on the other half, many times over (Tsamardinos, Greasidou and Borboudakis,
    2018). Only the rows' influences are resampled, so nothing is refitted. The scores' true
    variance is `ratio` times that between the rows.
    """
    values = np.array([estimate.value for estimate in deciding])
    best = int(np.argmax(values))
    # A hopeless candidate's error may be so large that a half without its worst row would pick it.
    reach = _REACH * fits.variance.error(deciding[best]) or np.inf
    rivals = np.flatnonzero(values >= values[best] - reach)
    estimates = [*(deciding[i] for i in rivals), *(reported[i] for i in rivals), null]
    totals = np.column_stack([fits.variance.totals(estimate) for estimate in estimates])
    if len(totals) > _MOST_PARTS:
        totals = np.array([totals[start::_MOST_PARTS].sum(axis=0) for start in range(_MOST_PARTS)])
    # How far each score moves on a random half of the parts, and on the other half. These shifts
    # have the scores' own covariance, and a mean of exactly zero.
    shifts = fits.random.choice([-1.0, 1.0], (_DRAWS // 2, len(totals))) @ totals
    choosing, judging, of_null = np.split(np.vstack([shifts, -shifts]), [len(rivals), -1], axis=1)
    winners = np.argmax(values[rivals] + ratio**0.5 * choosing, axis=1)
    scores = np.array([reported[i].value for i in rivals])[winners]
    luck, of_best = judging[np.arange(len(winners)), winners], judging[:, rivals == best][:, 0]

    def added(shift: Array | float) -> float:
        return max(float(np.var(scores - luck + shift) - np.var(shift - of_best)), 0.0)

    return float(np.mean(scores - ratio**0.5 * luck)), added(0.0), added(of_null[:, 0])
