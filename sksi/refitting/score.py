"""How well does a model predict new rows? Its score against the null model, and its calibration."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit
from sklearn.utils import get_tags

from .._compat import scorer_params
from ..design.candidates import users_step
from ..exceptions import CannotTestError, StepFailedError
from ..fitting.roles import is_search, last_step
from ..numerics.jit import Array
from ..results import sources
from ..results.result import SMALLEST, Curve, Guarantee, Note, Severity, adjust, statement
from ..results.summary import Summary
from .crossfit import CrossFit, Outcome, Row, as_summary, failure_notes
from .estimators import (
    candidates_of,
    deciding_scoring,
    fit_arguments,
    models_of,
    rows_fitted,
    thawed,
    title_of,
    with_refit,
)
from .folds import Estimate, scored_rows, thinned
from .metrics import is_loss, is_of_pairs, read_scoring
from .sample import Options, Sample, read_sample

_ROUNDING = 1e-12
_DRAWS = 2000
#: A candidate that lies so many of the winner's standard errors below it is no rival.
_REACH = 8.0
#: More independent parts than this are pooled before they are drawn from.
_MOST_PARTS = 1000
#: One prediction dominates if it has this share of their variance, and this square of z.
_DOMINANT_SHARE, _DOMINANT_SQUARE = 0.1, 16.0
#: If classes are those of whole groups, each class needs so many groups.
_FEWEST_OF_CLASS = 8
#: DeLong's symmetric interval holds if the rarer class has so many rows' worth of wrong pairs.
_FEWEST_WRONG = 10
FEW_CASES = 2 * _FEWEST_WRONG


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
    params: dict[str, Any] | None = None,
    confidence_level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Summary:
    """Estimate how well a model predicts new rows: by cross-validation, or on a test set.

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
    cv : int, splitter, list of splits or "prefit", optional
        The default is a search's own, or else five folds. A number of folds is drawn at random,
        with classes spread evenly and groups kept whole. With ``"prefit"``, or for a
        ``FrozenEstimator``, the rows are a test set, and the fitted model is scored as it is.
    groups : array-like or str, optional
        The rows that belong together, such as one patient's, or the column of X that says so.
        By default, duplicate rows count as one group. False says that the rows are independent.
    sample_weight : array-like, optional
        Weights for the scores, and for the fits where the estimator takes them.
    time : bool, array-like or str, optional
        True if the rows are in time order; or their times, or the column of X that has them. Each
        fold then trains on earlier rows only. That is the default if the index has dates. Rows that
        prove autocorrelated are left out in eight blocks. False says that they are no series.
    params : dict, optional
        Further arguments of ``fit``, as in ``cross_validate``. Those with a value for each row are
        split with the folds. An ``eval_set`` must hold none of these rows.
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
        its 95% interval lies above zero. An interval that cannot hold is NaN, and a note says why.
        A loss is negative in the frame, and is printed and exported with its usual sign.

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
    options = Options.read(locals(), [estimator])
    estimator = thawed(estimator) if options.is_prefit else estimator
    is_tuned = is_search(estimator) and not options.is_prefit
    sample = read_sample([estimator], X, y, options)
    wanted = [options.scoring_for(estimator)]
    if is_tuned and (deciding := deciding_scoring(estimator)) != wanted[0]:
        wanted.append(deciding)
    metrics = [read_scoring(each, models_of(estimator), sample) for each in wanted]
    fits = CrossFit(estimator, sample, metrics, options)
    outcomes, failures, listed = _fit_candidates(fits, estimator)
    rows, notes = _quantities(fits, list(outcomes.values()), estimator)
    table = pd.DataFrame(rows, dtype=float) + 0.0  # No zero keeps a minus sign.
    table.insert(0, "quantity", ["score", "baseline", "gain"])

    notes += failure_notes("the candidate {names}", failures)
    text = "The null model was the best prediction that ignores the features."
    if table["pvalue"].notna().any():
        text += " The p-value for an improvement on it is twice the one-sided one."
    notes.append(statement("null-model", text))
    text = "Standard errors came from the score's influence function ({sources})."
    if not options.is_prefit and table["ci_low"].notna().any():
        text += (
            " The intervals were widened for the instability of the fit, and for the gain from "
            "training on all the data, both estimated by refitting to 20% fewer observations."
        )
    if table[["ci_low", "pvalue"]].notna().any(axis=None):
        notes.append(statement("score-interval", text, source_of(fits)))
    if listed:
        text = "The score was corrected for the tuning by bootstrap bias correction ({sources})."
        notes.append(statement("choice", text, sources.TSAMARDINOS, count=listed))
    elif is_tuned:
        text = "The whole search was run again on each training set (nested cross-validation)."
        notes.append(statement("nested", text))
    condition = "valid for new data" if sample.groups is None else "valid for new groups"
    if sample.times is not None:
        condition = "valid for " + ("later times" if sample.is_forecast else "new blocks of data")
    condition += ", despite the tuning" if is_tuned else ""
    how = "measured on a test set" if options.is_prefit else "cross-validated"
    text = f"The {{metric}} of {{model}} was {how}, and compared with that of the null model"
    tested = statement("tested", text, model=title_of(estimator), metric=fits.metrics[0].title)
    guarantee = Guarantee(condition, covers_table=True, has_one_test=True)
    fields = {"hypothesis": "score", "tested": tested, "guarantee": guarantee}
    fields |= {"is_loss": is_loss(fits.metrics[0])}
    return as_summary(fits, [estimator], table, fits.metrics[0].title, notes, **fields)


def source_of(fits: CrossFit) -> Any:
    """Return the reference for these standard errors."""
    if not fits.options.is_prefit:
        return sources.BAYLE
    return sources.DELONG if fits.variance.by_class else sources.HAMPEL


def suits_delong(fits: CrossFit, value: float) -> bool:
    """Tell whether a score is a test set's AUC, and far enough from 0 and 1 to be normal."""
    if not fits.variance.by_class or len(fits.sample.classes) > 2:
        return False
    rarest = fits.sample.class_counts(scored_rows(fits.folds)).min()
    return bool(rarest * min(value, 1 - value) >= _FEWEST_WRONG)


def _fit_candidates(fits: CrossFit, estimator: Any) -> tuple[dict[Any, Any], dict[Any, Any], int]:
    """Fit a search's candidates, and count them, if that replays its choice; or else the whole."""
    listed = candidates_of(estimator, fits.random) if fits.follows_search else None
    if listed and _weights_as_we_do(estimator, fits.sample):
        outcomes, failures = fits.fit_each(listed, estimator, later=1)
        if not hasattr(estimator, "best_index_"):
            return outcomes, failures, len(listed)
        # The two may differ by chance, in their folds or their seeds.
        scores = {name: fits.score(each, -1) for name, each in outcomes.items()}
        if theirs := scores.get([*listed][estimator.best_index_ % len(listed)]):
            gap = max(scores.values(), key=lambda score: score.value) - theirs
            if gap.value <= 3 * fits.variance.error(gap):
                return outcomes, failures, len(listed)
    whole = estimator if fits.options.is_prefit else with_refit(estimator)
    return *fits.fit_each({"": whole}, estimator, later=1), 0


def _weights_as_we_do(search: Any, sample: Sample) -> bool:
    """Tell whether a search gives its scorer the sample's weights, and nothing else."""
    given = fit_arguments(search, sample_weight=sample.weights, groups=sample.labels)
    with suppress(StepFailedError), users_step():
        passed = scorer_params(search, given | sample.params)
        return [x is sample.weights for x in passed] == [True] * (sample.weights is not None)
    return False


def require_own_rows(fits: CrossFit, model: Any, refitted: Estimate) -> None:
    """Refuse to cross-validate unasked a fitted model that plainly was not fitted to these rows."""
    last = last_step(model)  # A Gaussian process predicts from its prior, if it is not fitted.
    is_prior = not (get_tags(last).requires_fit or hasattr(last, "n_features_in_"))
    if fits.options.cv is not None or is_prior:
        return
    sample, why = fits.sample, None
    counts = (None, len(sample), sample.row_weights.sum(), np.sum(sample.can_be_scored))
    if (count := rows_fitted(model)) not in counts and count % 1 == 0:
        why = f"it has seen {count:,.0f}, and these are {len(sample):,}"
    elif sample.weights is None and not sample.params and (outcomes := fits.as_it_is(model)):
        gap = refitted - (own := fits.score(outcomes))
        if gap.value > max(4 * fits.variance.error(gap), 2 * fits.variance.error(refitted)):
            why = f"it scores {own.value:.3g} on them, and its refits score {refitted.value:.3g}"
    if why:
        raise CannotTestError(
            f'{title_of(model)} was not fitted to these rows: {why}. Pass cv="prefit" to score it '
            "as it is, on a test set; or cv=5 to refit and cross-validate it on these rows."
        )


def _quantities(
    fits: CrossFit, candidates: list[list[Outcome]], estimator: Any
) -> tuple[list[Row], list[Note]]:
    """Return the score, the baseline and the gain. The last metric chooses among the candidates."""
    metric, variance = fits.metrics[0], fits.variance
    reported = [fits.score(outcomes) for outcomes in candidates]
    deciding = _deciding(fits, candidates, reported)
    best = int(np.argmax([estimate.value for estimate in deciding]))
    score, baseline = reported[best], fits.baseline(candidates[best])
    require_own_rows(fits, estimator, score)
    null = baseline or Estimate(0.0, np.zeros(len(fits.sample)))
    learning, instability = _response_to_rows(fits, candidates[best])
    # The rows are each other's training data, which counts the fits' own noise a second time.
    gain = score - null
    of_score, of_gain = (variance.error(each) ** 2 for each in (score, gain))
    inflation = 1 + min(instability / of_gain, 1.0) if of_gain else 1.0
    value, to_score, to_gain = _corrected_for_choice(fits, deciding, reported, null, inflation)
    of_counts, rarest = fits.step(candidates[best]) ** 2, fits.fewest_rows(candidates[best])
    error = (of_score + min(instability, of_score) + to_score + of_counts) ** 0.5
    if not (_is_share(metric) or error or value == metric.ceiling):
        raise CannotTestError(
            f"The {metric.title} is {value:.3g} whichever rows are left out, so its error "
            "cannot be estimated. Use a scoring that depends on every row."
        )
    dfs = [np.inf if suits_delong(fits, value) else variance.df_of(x) for x in (score, gain)]
    rows, notes = [_bounded(fits, value, error, dfs[0], rarest, learning)], []
    if candidates[1:]:
        text = "The best of the {count} candidates{by} scored {shown:.3g} before the correction."
        by = f" by the search's {fits.metrics[1].title[:40]}" if fits.metrics[1:] else ""
        shown = -score.value if is_loss(metric) else score.value
        values = {"count": len(reported), "by": by, "shown": shown}
        notes.append(Note("uncorrected", text, Severity.PRINTED, naive=score.value, **values))
    if baseline is None:
        text = "There is no comparison with a null model, since {metric} cannot score one."
        notes.append(Note("no-baseline", text, Severity.FINDING, metric=metric.title[:80]))
        rows += [Row(), Row()]
    else:
        rarest = fits.sample.class_counts(scored_rows(fits.folds)).min()
        rows.append(_bounded(fits, null.value, variance.error(null), variance.df_of(null), rarest))
        error = (inflation * of_gain + to_gain + of_counts) ** 0.5
        rows.append(_gain(fits, rows[0], rows[1], error, dfs[1], learning))
    if fits.options.is_prefit and metric.ceiling == 0:
        rows[:2] = map(_stretched, rows[:2])
    why, keeps_test = _obstacle(fits, candidates[best])
    if why:
        notes.append(no_interval(why))
        rows = [Row(x.estimate, pvalue=x.pvalue if keeps_test else np.nan) for x in rows]
    return rows, notes


def _deciding(
    fits: CrossFit, candidates: list[list[Outcome]], reported: list[Estimate]
) -> list[Estimate]:
    """Score the candidates so that the search's winner, by the mean over its folds, is the best."""
    if not candidates[1:]:
        return reported
    metric, sample = fits.metrics[-1], fits.sample
    pooled = [fits.score(each, 1) for each in candidates] if fits.metrics[1:] else reported
    means = np.zeros(len(candidates))
    for fold, outcomes in zip(fits.folds, zip(*candidates)):
        means += [metric.estimate(sample, [fold], x.observed[-1:]).value for x in outcomes]
    if np.isnan(means).any() or np.argmax(means) == np.argmax([x.value for x in pooled]):
        return pooled
    return [replace(x, value=mean) for x, mean in zip(pooled, means / len(fits.folds))]


def _obstacle(fits: CrossFit, outcomes: list[Outcome]) -> tuple[str | None, bool]:
    """Say why these rows cannot show how much a score varies; and whether its gain has a test."""
    sample = fits.sample
    if sample.task == "regression":
        y = sample.target[scored_rows(fits.folds)]
        predictions = np.concatenate([each.predicted[0] for each in outcomes])
        far = np.argmax(squares := (predictions - predictions.mean()) ** 2)
        # A far prediction does no harm while other rows have such a y.
        others, ratio = np.delete(y, far), max(_DOMINANT_SHARE * len(y), _DOMINANT_SQUARE)
        is_beyond = not others.min() <= predictions[far] <= others.max()
        if is_beyond and squares[far] > ratio * squares.mean():
            why = (
                "one prediction lies far beyond the others, and new ones may be more extreme. "
                "Winsorize the heavy-tailed columns, or take their logarithm."
            )
            return why, bool((y[far] - predictions[far]) ** 2 < (y[far] - y.mean()) ** 2)
    return obstacle_in_rows(sample), False


def obstacle_in_rows(sample: Sample) -> str | None:
    """Say why these rows cannot show how much any model's score varies, if they cannot."""
    if sample.groups is not None and sample.classes:
        cells = np.zeros((sample.groups.max() + 1, len(sample.classes)), dtype=bool)
        cells[sample.groups, sample.target] = True
        counts = cells.sum(axis=0)
        if cells.sum(axis=1).mean() < 1.5 and counts[counts > 0].min() < _FEWEST_OF_CLASS:
            return f"classes vary by group, and one has under {_FEWEST_OF_CLASS} groups"
    return sample.obstacle


def no_interval(why: str) -> Note:
    """Give the cause, which a sentence of advice may follow."""
    cause, _, advice = why.partition(". ")
    return Note(
        "no-interval", f"There is no interval, since {cause}.", Severity.FINDING, advice=advice
    )


def _is_share(metric: Any) -> bool:
    return (metric.floor, metric.ceiling) == (0, 1)


def _gain(
    fits: CrossFit, score: Row, baseline: Row, error: float, df: float, learning: float
) -> Row:
    """Test the gain. Its error is widened as far as the score's interval is on its lower side."""
    value, tail = score.estimate - baseline.estimate, (1 + fits.options.confidence_level) / 2
    reach = stats.t.ppf(tail, df)
    lower_error = (score.estimate - score.ci_low) / stats.t.ppf(tail, score.df)
    is_known = baseline.std_error <= _ROUNDING  # The gain is then the score, shifted.
    high = score.ci_high - baseline.estimate if is_known else value + reach * error + learning
    high = min(high, fits.metrics[0].ceiling - baseline.ci_low)
    # A perfect score shows no spread between rows, and is uncertain all the same.
    added = (error**2 + max(lower_error**2 - score.std_error**2, 0.0)) ** 0.5
    rounding = _ROUNDING * abs(score.estimate)
    if score.std_error > rounding:
        error = float(np.clip(error * lower_error / score.std_error, error, added))
    else:
        error = added
    is_moot = value <= rounding
    pvalue = 1.0 if is_moot else 2 * stats.t.sf(value / max(error, SMALLEST**0.5), df)
    low = max(value - reach * error, min(fits.metrics[0].floor - baseline.ci_high, 0.0))
    return Row(value, error, df, low, high, np.clip(pvalue, SMALLEST, 1))


def _response_to_rows(fits: CrossFit, outcomes: list[Outcome]) -> tuple[float, float]:
    """Refit on a fifth fewer rows, to see what the last rows add and how unsteady the fit is.

    Return how much the model may gain from training on all rows, and the part of its score's
    variance that is noise in the fitted models.
    """
    if fits.options.is_prefit:
        return 0.0, 0.0
    folds = [thinned(fold, fits.sample) for fold in fits.folds]
    fewer = fits.make([(outcome.tuned, fold, {}) for outcome, fold in zip(outcomes, folds)])
    if fits.failure(fewer):
        return 0.0, np.inf
    change = fits.score(outcomes) - fits.score(fewer)
    learning = max(change.value, 0.0) * np.log(fits.training_share) / np.log(0.8)
    # The change has a quarter of that variance in a smooth loss, and half or more in hits.
    factor = 2 if fits.metrics[0].reads == "labels" else 4
    return float(learning), factor * fits.variance.error(change) ** 2


def _bounded(
    fits: CrossFit,
    value: float,
    error: float,
    df: float,
    rarest: float,
    learning: float | None = None,
) -> Row:
    """Return an interval that keeps within the score's range, and is longer towards its middle.

    The score rests on so few rows as the `rarest`. A model's interval, unlike a baseline's, reaches
    higher by what it may be `learning`.
    """
    metric, reach = fits.metrics[0], stats.t.ppf((1 + fits.options.confidence_level) / 2, df)
    ceiling, low, high = metric.ceiling, value - reach * error, value + reach * error
    is_perfect = learning is not None and value > 1 - _ROUNDING
    if np.isinf(df):
        pass  # DeLong's interval is symmetric.
    elif _is_share(metric) and (error > _ROUNDING or is_perfect):
        value, fewest = float(np.clip(value, 0, 1)), min(rarest, fits.variance.df + 1)
        is_inside = error > _ROUNDING and 0 < value < 1
        count = max(value * (1 - value) / error**2, fewest / 2) if is_inside else fewest
        if fits.options.is_prefit and is_of_pairs(metric) and rarest < FEW_CASES:
            count = min(count, 2 * rarest)  # So few cases do not show how much cases differ.
        elif fits.options.is_prefit and metric.reads == "ranking" and not fits.is_auc:
            count = min(count, rarest)  # Average precision is a mean over the cases alone.
        low, high = _wilson(value, reach**2 / count)
    elif np.isfinite(ceiling) and value < ceiling:  # A mean loss is skewed, and its logarithm less.
        gap = ceiling - value
        low, high = ceiling - gap * np.exp(np.array([1, -1]) * min(reach * error / gap, 50))
    return Row(
        value, error, df, max(low, metric.floor), min(max(high, value) + (learning or 0.0), ceiling)
    )


def _stretched(loss: Row) -> Row:
    """Widen a test set's interval towards large losses, the rarest of which it may have missed."""
    if not loss.estimate < 0:
        return loss
    reach = min(np.log(loss.ci_low / loss.estimate), 1.0)
    return loss._replace(ci_low=loss.ci_low * np.exp(reach**2))


def _wilson(share: float, pull: float) -> tuple[float, float]:
    """Return Wilson's interval. The `pull` is the squared critical value, over the count."""
    half = (pull * share * (1 - share) + pull**2 / 4) ** 0.5
    return (share + pull / 2 - half) / (1 + pull), (share + pull / 2 + half) / (1 + pull)


def _corrected_for_choice(
    fits: CrossFit, deciding: list[Estimate], reported: list[Estimate], null: Estimate, ratio: float
) -> tuple[float, float, float]:
    """Return the winner's score, and what the choice adds to its variance and to that of its gain.

    The winner is chosen again by the `deciding` scores on a random half of the rows, and judged by
    the `reported` ones on the other half, many times over (Tsamardinos, Greasidou and Borboudakis,
    2018). Only the rows' influences are resampled, so nothing is refitted. The scores' true
    variance is `ratio` times that between the rows.
    """
    if not reported[1:]:
        return reported[0].value, 0.0, 0.0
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


def calibration(model: Any, X: Any, y: Any, **given: Any) -> Summary:
    """Test on a test set whether a classifier's probabilities are too high, or too extreme.

    The intercept and the slope are those of logistic regressions on its log-odds (Cox 1958).
    `given` has the arguments of `score_interval`.
    """
    options = Options(**given)
    if len((sample := read_sample([model], X, y, options)).classes) > 2:
        raise CannotTestError("Calibration is tested for two classes, and y has more.")
    fits = CrossFit(None, sample, [read_scoring("neg_brier_score", [model], sample)], options)
    [outcome], sample = fits.fit_each({"": model}, model)[0][""], fits.sample
    rows, variance, level = fits.folds[0].test, fits.variance, options.confidence_level
    chances, events = outcome.observed[0][:, 1], sample.target[rows]
    weights, nearest = sample.row_weights[rows], np.minimum(chances, 1 - chances)
    # A chance of 0 or 1, as a forest gives, is taken as half as far from that as the nearest other.
    edge = max(np.min(nearest, where=nearest > 0, initial=0.5) / 2, 1e-12)
    odds = logit(np.clip(chances, edge, 1 - edge))
    if any(odds[events == k].max() <= odds[events != k].min() for k in (0, 1)):
        raise CannotTestError("The probabilities are constant, or separate the classes perfectly.")

    def row(value: float, influence: Array, at: Array, ideal: float = 0.0) -> Row:
        estimate = Estimate(value, np.bincount(at, influence, len(sample)))
        error, df = max(variance.error(estimate), _ROUNDING), variance.df_of(estimate)
        margin = error * stats.t.ppf((1 + level) / 2, df)
        tail = stats.t.sf(abs(value - ideal) / error, df)
        return Row(value, error, df, value - margin, value + margin, max(2 * tail, SMALLEST))

    ones = np.ones((len(rows), 1))
    intercept = row(*_logistic(ones, odds, events, weights), rows)
    slope = row(*_logistic(np.column_stack([ones, odds]), 0.0, events, weights), rows, ideal=1.0)
    table = pd.DataFrame([intercept, slope])
    table.insert(0, "quantity", ["intercept", "slope"])
    table["pvalue_adjusted"] = adjust(table["pvalue"].to_numpy(), "holm")[0]

    bins = pd.Series(chances).rank(pct=True).to_numpy() * np.clip(len(rows) // 20, 3, 10)
    points, reach = [], stats.norm.ppf((1 + level) / 2)
    for at in pd.Series(bins).groupby(np.ceil(bins)).indices.values():
        shares = weights[at] / weights[at].sum()
        rate, count = shares @ events[at], float(len(set(sample.units[rows[at]])))
        if 0 < rate < 1:
            error = row(rate, shares * (events[at] - rate), rows[at]).std_error
            count = rate * (1 - rate) / error**2
        points.append((shares @ chances[at], rate, *_wilson(rate, reach**2 / count)))
    curve = Curve("calibration", sample.classes[1], *np.transpose(points).tolist())

    text = (
        "The intercept is below 0 if the probabilities are too high, and the slope below 1 if they "
        "are too extreme."
    )
    notes = [Note("calibration", text, Severity.PRINTED)]
    text = (
        "The slope was that of a logistic regression on the predicted log-odds, and the intercept "
        "that with the slope held at 1 ({sources}). Standard errors were sandwich estimates."
    )
    notes.append(statement("recalibration", text, sources.COX_1958))
    text = "The calibration intercept and slope for class {event!r} were tested against 0 and 1"
    fields = {"tested": statement("tested", text, event=sample.classes[1]), "curves": (curve,)}
    fields |= {"hypothesis": "calibration", "guarantee": Guarantee("valid for this fitted model")}
    return as_summary(fits, [model], table, "estimate", notes, correction="holm", **fields)


def _logistic(design: Array, offset: Any, events: Array, weights: Array) -> tuple[float, Array]:
    """Return the last coefficient of a logistic regression, and each row's influence on it."""

    def loss(coefficients: Array) -> tuple[float, Array]:
        odds = offset + design @ coefficients
        value = weights @ (np.logaddexp(0, odds) - events * odds)
        return value / weights.sum(), design.T @ (weights * (expit(odds) - events)) / weights.sum()

    found = minimize(loss, np.zeros(design.shape[1]), jac=True, tol=1e-9).x
    chances = expit(offset + design @ found)
    information = design.T @ (design * (weights * chances * (1 - chances))[:, None])
    pulls = design @ np.linalg.pinv(information)[-1]
    return float(found[-1]), weights * (events - chances) * pulls
