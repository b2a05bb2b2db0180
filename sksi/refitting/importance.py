"""Which input columns does a model need? A test of each, and the rise in loss without it."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse.csgraph import connected_components

from ..data import responses, tables
from ..data.rows import column_positions, places_of
from ..exceptions import CannotTestError
from ..fitting.declared import is_huber, objective_of, quantile_of, rebalances
from ..fitting.roles import is_search, last_step
from ..numerics.jit import Array
from ..results import result, sources
from ..results.result import UNTESTED, Guarantee, Names, Note, Severity, rounded, statement
from ..results.summary import Summary
from .covariance import CovarianceTest, is_too_wide
from .crossfit import CrossFit, Failure, Outcome, Probe, Row, as_summary, failure_notes
from .estimators import models_of, title_of, with_refit
from .folds import INFLATION, Estimate, scored_rows
from .metrics import default_loss, read_scoring
from .sample import Columns, Options, Sample, read_sample

#: The test reads at most so many rows, or of each class its part of them.
_MOST_TESTED = 50_000
#: Survival times are compared within so many strata of predicted risk.
_RISK_STRATA = 8
_GUARANTEE = Guarantee("specific to this learning algorithm")


def feature_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    features: Any = None,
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
    """Test which input columns a model needs, and measure the rise in loss without each.

    A small p-value says that the model uses the column, and that the column tells something about
    y which the other columns do not. The estimator, fitted or not, is left as it was.

    Parameters
    ----------
    estimator : estimator
        Any regressor, classifier or survival model, also a pipeline or a search.
    X, y : array-like
        As the estimator's ``fit`` takes them.
    features : list or dict, optional
        The columns to test, by name or position; or named sets of them, such as
        ``{"size": ["height", "weight"]}``. The default is each column.
    scoring : str or callable, optional
        The scale of the estimates. The default is a search's own, or else
        the loss that a regressor declares, or the Brier score. It is the AUC with class weights or
        resampling, and the concordance for survival.
    cv, groups, sample_weight, time, params, confidence_level, random_state, n_jobs, progress
        As for `score_interval`.

    Returns
    -------
    Summary
        A row for each ``feature``. Its ``estimate`` is the rise in loss, or fall in score, without
        it. The p-values are corrected by Holm's method, and an interval lies above zero only if its
        p-value is significant. The printed table and the plot also have correlated feature groups.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> table = sksi.feature_importance(Ridge(), X[["age", "bmi", "s5"]], y).to_frame()
    >>> table.feature[table.pvalue < 0.05].tolist()
    ['bmi', 's5']
    """
    options = Options.read(locals(), [estimator])
    if options.is_prefit:
        raise CannotTestError('Importance needs refits: no FrozenEstimator, and no cv="prefit".')
    sample = read_sample([estimator], X, y, options)
    if sample.obstacle:
        raise CannotTestError(f"No feature can be tested, since {sample.obstacle}")
    rows = _read_features(features, sample.X)
    scoring, estimator = options.scoring_for(estimator), with_refit(estimator)
    model = min(models_of(estimator), key=lambda each: hasattr(each, "predict_proba"))
    reading = default_loss(model, sample)
    if scoring is None and reading.reads == "probabilities" and rebalances(estimator):
        scoring = "roc_auc"  # Its probabilities are off on purpose, and overfitting mends them.
    if scoring is None and sample.task == "regression" and is_huber(last_step(model)):
        scoring = "neg_mean_absolute_error"  # A gross error would swamp the squared one.
    is_usual = sample.task != "regression" or quantile_of(last_step(model)) is not None
    if scoring is None and not (is_usual or (loss := objective_of(last_step(model))).is_known):
        raise CannotTestError(f"The model's loss, {loss.name}, is not known. Pass it as scoring.")
    metric = reading if scoring is None else read_scoring(scoring, [model], sample)
    fits = CrossFit(estimator, sample, [metric], options, is_nested=True)
    sets = _correlated_groups(sample.X, list(rows.values()))
    probe = Probe(reading, column_sets := list(dict.fromkeys([*rows.values(), *sets])))
    [whole] = fits.fit_each({"": estimator}, estimator, len(column_sets), probe)[0].values()
    metric = fits.metrics[0]
    pvalues = dict(zip(column_sets, _pvalues(fits, whole, column_sets, model)))
    rises, failures = _rises(fits, whole, pvalues)

    # The rows and the correlated groups are corrected as one family.
    pvalues |= dict.fromkeys(failures, 1.0)
    adjusted = dict(zip(pvalues, result.adjust(np.array([*pvalues.values()]), "holm")[0].tolist()))
    found = {each: _row(fits, rises[each], pvalues[each], adjusted[each]) for each in rises}
    found |= dict.fromkeys(failures, Row(pvalue=1.0))
    table = pd.DataFrame([found[each] for each in rows.values()])
    table.insert(0, "feature", pd.Series(result.plain_values(list(rows)), dtype=object))
    table["pvalue_adjusted"] = [adjusted[each] for each in rows.values()]
    table["method"] = [UNTESTED if each in failures else "refit" for each in rows.values()]
    if sets:
        owner: dict[Columns, Columns] = {(j,): each for each in sets for j in each}
        of_set = [owner.get(each) for each in rows.values()]
        table["set"] = [np.nan if s is None else float(sets.index(s)) for s in of_set]
        table["set_estimate"] = [np.nan if s is None else found[s].estimate for s in of_set]
        table["set_pvalue"] = [np.nan if s is None else adjusted[s] for s in of_set]

    labels = tables.given_labels(sample.X)
    names = {each: " + ".join(map(str, labels[list(each)])) for each in sets}
    names |= {each: name for name, each in rows.items()}
    notes = failure_notes("the fit without {names}", {names[c]: f for c, f in failures.items()})
    joint_rows = []
    for each in (x for x in sets if x not in failures and x not in rows.values()):
        row = found[each]
        joint_rows.append((names[each], row.estimate, row.ci_low, row.ci_high, adjusted[each]))
    if joint_rows:
        text = "A row with + tests correlated features jointly, since they can mask each other."
        notes.append(Note("joint-rows", text, Severity.PRINTED))
    if raised := [names[x] for x, rise in rises.items() if found[x].estimate != rise.value]:
        text = "The estimate of {names} was not positive, and was raised to agree with the test."
        notes.append(Note("raised", text, Severity.PRINTED, names=Names(raised)))
    gain, note = _gain(fits, whole)
    notes += [note, _method(is_search(estimator), sample.times is not None)]
    text = (
        "Each feature was tested for association with the response, given the others. Its "
        "importance is the {change} {metric} of {model} without it (LOCO)"
    )
    change = "increase in" if metric.ceiling == 0 else "decrease in"
    tested = statement(
        "tested", text, model=title_of(estimator), change=change, metric=metric.title
    )
    fields = {"hypothesis": "importance", "tested": tested, "guarantee": _GUARANTEE}
    fields |= {"joint_rows": tuple(joint_rows), "gain": gain, "correction": "holm"}
    if is_too_wide(sample):
        fields["also_assumes"] = ", and that few features or principal components matter (sparsity)"
    return as_summary(fits, [estimator], table, f"{change} {metric.title}", notes, **fields)


def _read_features(features: Any, X: Any) -> dict[Any, Columns]:
    """Return the positions of the columns that each row of the table stands for."""
    if not tables.has_columns(X):
        raise CannotTestError("X has no columns to leave out. Pass a table.")
    labels = tables.given_labels(X).tolist()
    if len(set(labels)) < len(labels):
        raise ValueError("Several columns of X have the same name. Rename them.")
    known = places_of(labels)

    def positions(wanted: Any) -> Columns:
        items = column_positions(wanted, X, "features")
        are_keys = [isinstance(x, str | Integral) and not isinstance(x, bool) for x in items]
        if unknown := [x for x, is_key in zip(items, are_keys) if not (is_key and x in known)]:
            raise ValueError(f"features has {unknown[:5]}, which are no columns of X.")
        return tuple(dict.fromkeys(known[item] for item in items))

    if isinstance(features, dict):
        found = {name: positions(wanted) for name, wanted in features.items()}
    else:
        chosen = range(len(labels)) if features is None else positions(features)
        found = {labels[position]: (position,) for position in chosen}
    if not found or not all(found.values()):
        raise ValueError("features must name at least one column, and so must each of its sets.")
    return found


def _pvalues(
    fits: CrossFit, whole: list[Outcome], column_sets: list[Columns], model: Any
) -> Iterator[float]:
    """Test each set of columns, on each row's mean held-out prediction."""
    sample, scored = fits.sample, scored_rows(fits.folds)
    rows = fits.random.permutation(np.unique(scored))
    classes = sample.strata[rows] * (sample.task == "classification")
    places = pd.Series(rows).groupby(classes).cumcount().to_numpy()
    rows = np.sort(rows[np.argsort(places, kind="stable")[:_MOST_TESTED]])
    counts = np.bincount(scored)[rows]

    def predictions(position: int) -> Array:
        found = np.concatenate([each.predicted[position] for each in whole])
        # Of two classes, the second says it all.
        found = found.reshape(len(scored), -1)[:, len(sample.classes) == 2 :]
        return np.column_stack([np.bincount(scored, x)[rows] / counts for x in found.T])

    test = CovarianceTest(sample, rows, fits.variance, predictions(0))
    for position, columns in enumerate(column_sets, 1):
        averaged = predictions(position)
        y = _response(sample, rows, averaged[:, 0], last_step(model))
        yield test.pvalue(columns, y, averaged)


def _response(sample: Sample, rows: Array, averaged: Array, model: Any) -> Array:
    """Return y as columns whose means the model is after, beyond its `averaged` prediction."""
    y = sample.target[rows]
    if sample.task == "classification":
        return np.eye(len(sample.classes))[y, len(sample.classes) == 2 :]
    if sample.task == "regression":
        return _as_the_loss_sees(y, averaged, model)[:, None]
    strata = np.ceil(_RISK_STRATA * pd.Series(averaged).rank(pct=True).to_numpy())
    return responses.martingale_residuals(y[:, 0], y[:, 1], strata)[:, None]


def _as_the_loss_sees(y: Array, averaged: Array, model: Any) -> Array:
    """Return a numeric y, or its residuals: their signs, Huber's, or Pearson's."""
    if quantile_of(model) is not None:
        return 1.0 * (y > averaged)
    objective, errors = objective_of(model), y - averaged
    if is_huber(model):
        limit = 2 * np.median(np.abs(errors))
        return np.clip(errors, -limit, limit) if limit else y
    if objective.power and averaged.min() > 0:
        return np.asarray(errors / averaged ** (objective.power / 2))
    return y


def _rises(
    fits: CrossFit, whole: list[Outcome], pvalues: dict[Columns, float]
) -> tuple[dict[Columns, Estimate], dict[Columns, Failure]]:
    """Measure how much worse a model predicts without each set of columns, or say why it failed.

    It is refitted only if the test finds the columns, or if holding them constant does harm.
    """
    score, failures = fits.score(whole), {}
    held = ([Outcome([each.held[k]]) for each in whole] for k in range(len(pvalues)))
    rises = {columns: score - fits.score(outcomes) for columns, outcomes in zip(pvalues, held)}
    level = 1 - fits.options.confidence_level
    is_idle = {x: rise.value <= 2 * fits.variance.error(rise) for x, rise in rises.items()}
    used = [columns for columns in rises if pvalues[columns] <= level or not is_idle[columns]]
    typical = {j: tables.typical_row(fits.sample.X, j) for columns in used for j in columns}
    refits = [
        (outcome.tuned, fold, {j: typical[j] for j in columns})
        for columns in used
        for outcome, fold in zip(whole, fits.folds)
    ]
    outcomes = iter(fits.make(refits))
    for columns in used:
        if failure := fits.failure(ablated := [next(outcomes) for _ in fits.folds]):
            failures[columns] = failure
            del rises[columns]
        else:
            rises[columns] = score - fits.score(ablated)
    return rises, failures


def _row(fits: CrossFit, rise: Estimate, pvalue: float, adjusted: float) -> Row:
    """Give a rise an interval on the side of zero that its `adjusted` p-value shows."""
    error, df = fits.variance.error(rise), fits.variance.df_of(rise)
    level = 1 - fits.options.confidence_level
    margin = INFLATION**0.5 * error * stats.t.isf(level / 2, df)
    value, low = rise.value, min(rise.value - margin, 0.0)
    if adjusted < level:
        # A rise is the square of an effect. The test's z gives that effect's limit as a share of
        # it. The refits' noise may hide a rise of one standard error, or turn its sign.
        share = (1 - stats.norm.isf(level / 2) / stats.norm.isf(adjusted / 2)) ** 2
        value = value if value > 0 else share * error
        low = max(value - margin, share * min(value, error))
    return Row(*map(float, (value, error, df, low, max(value + margin, 0.0), pvalue)))


def _gain(fits: CrossFit, whole: list[Outcome]) -> tuple[float | None, Note]:
    """Return the gain over the null model, if it is clear enough to divide by; and a note."""
    metric, score, null = fits.metrics[0], fits.score(whole), fits.baseline(whole)
    sign = -1 if metric.ceiling == 0 else 1
    values = {"metric": metric.title[:80], "value": rounded(sign * score.value)}
    text = "With every feature the {metric} was {value}"
    if null is None or not (gain := score - null).value > 2 * fits.variance.error(gain):
        text += ". No shares are given, as its gain over the null model was not significant."
        return None, Note("own-loss", text, Severity.PRINTED, **values)
    text += ", and {null} for the null model. Shares are of the difference, and need not add up."
    values["null"] = rounded(sign * null.value)
    return gain.value, Note("own-loss", text, Severity.PRINTED, **values)


def _method(has_search: bool, is_series: bool) -> Note:
    text = (
        "Importance was estimated by leave-one-covariate-out (LOCO) refits, with the feature held "
        "at its median or mode, and tested by a generalised covariance measure ({sources}). That "
        "correlates the response with functions of the feature, one of them learnt by the model, "
        "after adjusting both for the other features. A feature that the model did not use has "
        "p = 1, and no refit. The intervals are approximate: their variance was doubled, since "
        "the folds share their data, and the lower limit was set above zero, by inverting the "
        "test, where the adjusted p-value was significant."
    )
    if has_search:
        text += " The search was run on each training set, and its choice kept for the refits."
    if is_series:
        text += (
            " The test used up to 96 blocks, and in a single series had to hold when prewhitened."
        )
    return statement("leave-one-out", text, sources.SHAH, sources.LEI, sources.BAYLE)


#: Two columns are in one group from this association on, which is a correlation of ranks.
_ASSOCIATION = 0.8
#: A column with more levels than this is free text or an identifier.
_MOST_LEVELS = 30
_MOST_ROWS = 5000
_MOST_COLUMNS = 2000


def _correlated_groups(X: Any, tested: list[Columns]) -> list[Columns]:
    """Link the columns that are closely associated, alone or given the others, into groups.

    Only groups with a column that is `tested` on its own are returned. y plays no part.
    """
    alone = {columns[0] for columns in tested if len(columns) == 1}
    positions = list(range(tables.n_columns(X)))
    positions = positions if len(positions) <= _MOST_COLUMNS else sorted(alone)
    if not (alone and 1 < len(positions) <= _MOST_COLUMNS):
        return []
    rows = np.unique(np.linspace(0, tables.n_rows(X) - 1, _MOST_ROWS).astype(int))
    part = tables.take_rows(X, rows)
    bases = [_basis(tables.column(part, position)) for position in positions]
    widths = np.array([basis.shape[1] for basis in bases])
    stacked, owners = np.hstack(bases), np.repeat(np.eye(len(bases)), widths, axis=0)
    products = stacked.T @ stacked
    # This is a squared correlation, a correlation ratio or Cramér's V², as the types require.
    squares = owners.T @ products**2 @ owners / np.maximum(np.minimum.outer(widths, widths), 1)
    if len(products) < len(rows) / 5:
        # Dummies of one category, or parts of a total, are tied only given all of the others.
        precision = np.linalg.inv(products + 1e-6 * np.eye(len(products)))
        partial = precision**2 / np.outer(np.diag(precision), np.diag(precision))
        single = owners * (widths == 1)
        squares = np.maximum(squares, single.T @ partial @ single)
    count, labels = connected_components(squares >= _ASSOCIATION**2, directed=False)
    sets = [tuple(np.array(positions)[labels == label].tolist()) for label in range(count)]
    return [columns for columns in sets if len(columns) > 1 and alone.intersection(columns)]


def _basis(values: Any) -> Array:
    """Return centred orthonormal columns that span a column's ranks, or its dummies."""
    values = pd.Series(values).infer_objects()
    if values.dtype.kind in "biufmM":
        columns = values.rank(pct=True).to_numpy(float, na_value=0.5)[:, None]
    elif (codes := tables.value_codes(values)).max() < _MOST_LEVELS:
        columns = np.eye(codes.max() + 1)[codes]
    else:
        return np.empty((len(values), 0))
    axes, lengths, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return np.asarray(axes[:, lengths > 1e-8])
