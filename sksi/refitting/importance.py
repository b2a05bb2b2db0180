"""Which input columns does a model need? Leave-one-covariate-out (LOCO) importance."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse.csgraph import connected_components

from ..data import tables
from ..data.tables import typical_row, value_codes
from ..fitting.roles import is_search
from ..numerics.jit import Array
from ..results import sources
from ..results.result import (
    SMALLEST,
    UNTESTED,
    Guarantee,
    Names,
    Note,
    Scale,
    Severity,
    adjust,
    plain_values,
    rounded,
    statement,
)
from ..results.summary import Summary
from .crossfit import CrossFit, Failure, Outcome, Refit, as_summary, failure_notes, tuned_models
from .estimators import models_of, title_of, with_refit
from .folds import INFLATION, Estimate, Variance
from .metrics import default_loss, read_scoring
from .sample import Columns, Options, read_features, read_sample

_REPEATS = 2


class Rise(NamedTuple):
    """How much worse a model predicts without some columns.

    `pvalue_refit` tests that rise alone. `pvalue` also requires that shuffling them does harm.
    """

    estimate: float = np.nan
    std_error: float = np.nan
    df: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    pvalue: float = 1.0
    pvalue_refit: float = 1.0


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
    confidence_level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Summary:
    """Test which input columns a model needs, by refitting it without each of them.

    The null hypothesis is about this learner: that it predicts new rows no worse without the
    column. It takes ten fits for each column. The estimator, fitted or not, is left as it was.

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
        The default is a search's own, or else a proper loss: the squared error, the deviance that
        the model minimises, or the Brier score. For survival it is the concordance.
    cv, groups, sample_weight, time, confidence_level, random_state, n_jobs, progress
        As for `score_interval`. With a number of folds, the cross-validation has two repeats.

    Returns
    -------
    Summary
        A row for each ``feature``. Its ``estimate`` is the rise in loss, or fall in score, without
        it. The p-values are one-sided, and corrected by Holm's method. Correlated feature groups
        are also tested as wholes, in the notes.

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
    options = Options(
        scoring, cv, groups, sample_weight, time, confidence_level, random_state, n_jobs, progress
    )
    sample = read_sample([estimator], X, y, options)
    rows = read_features(features, sample.X)
    scoring, estimator = options.scoring_for(estimator), with_refit(estimator)
    if scoring is None:
        metric = default_loss(models_of(estimator)[0], sample)
    else:
        metric = read_scoring(scoring, sample)
    fits = CrossFit(estimator, sample, [metric], options, _REPEATS)
    sets = _correlated_groups(sample.X, list(rows.values()))
    column_sets = list(dict.fromkeys([*rows.values(), *sets]))
    [whole] = fits.fit_each([estimator], len(column_sets), tuple(column_sets))
    fits.require_success(estimator, whole)
    rises, failures = _rises(fits, estimator, whole, column_sets)
    return _summary(fits, estimator, fits.score(whole).value, rows, sets, rises, failures)


def _rises(
    fits: CrossFit, estimator: Any, whole: list[Outcome], column_sets: list[Columns]
) -> tuple[dict[Columns, Rise], dict[Columns, Failure]]:
    """Test each set of columns, and return also the fold and the error of any that failed."""
    typical = {j: typical_row(fits.sample.X, j) for columns in column_sets for j in columns}
    refits = [
        Refit(model, fold, {j: typical[j] for j in columns})
        for columns in column_sets
        for model, fold in zip(tuned_models(estimator, whole), fits.folds)
    ]
    outcomes = iter(fits.make(refits))
    score, variance = fits.score(whole), fits.variance()
    rises, failures = {}, {}
    for position, columns in enumerate(column_sets):
        ablated = [next(outcomes) for _ in fits.folds]
        if failure := fits.failure(ablated):
            rises[columns], failures[columns] = Rise(), failure
            continue
        rise = score - fits.score(ablated)
        harm = score - fits.score([Outcome([outcome.shuffled[position]]) for outcome in whole])
        rises[columns] = _tested(rise, harm, variance, fits.options.confidence_level)
    return rises, failures


def _tested(rise: Estimate, harm: Estimate, variance: Variance, level: float) -> Rise:
    """Take the larger p-value: a column of noise can steady a forest, but shuffles harmlessly."""
    error, df = variance.error(rise), variance.df_of(rise)
    margin = INFLATION**0.5 * error * stats.t.ppf((1 + level) / 2, df)
    by_refit = _upper_tail(rise, variance)
    pvalue = max(by_refit, _upper_tail(harm, variance))
    return Rise(rise.value, error, df, rise.value - margin, rise.value + margin, pvalue, by_refit)


def _upper_tail(estimate: Estimate, variance: Variance) -> float:
    if not (error := variance.error(estimate)) > 0:
        return 1.0
    return max(float(stats.t.sf(estimate.value / error, variance.df_of(estimate))), SMALLEST)


def _summary(
    fits: CrossFit,
    estimator: Any,
    score: float,
    rows: dict[Any, Columns],
    sets: list[Columns],
    rises: dict[Columns, Rise],
    failures: dict[Columns, Failure],
) -> Summary:
    """Correct the rows and the correlated groups as one family, and put them into words."""
    adjusted = dict(zip(rises, adjust(np.array([r.pvalue for r in rises.values()]), "holm")[0]))
    labels, metric = tables.given_labels(fits.sample.X), fits.metrics[0]
    columns = {"feature": plain_values(list(rows))}
    for name in Rise._fields:
        columns[name] = [float(getattr(rises[each], name)) for each in rows.values()]
    columns["pvalue_adjusted"] = [float(adjusted[each]) for each in rows.values()]
    columns["method"] = [UNTESTED if each in failures else "refit" for each in rows.values()]
    if sets:
        owner: dict[Columns, Columns] = {(j,): each for each in sets for j in each}
        of_set = [owner.get(each) for each in rows.values()]
        columns["set"] = [np.nan if s is None else float(sets.index(s)) for s in of_set]
        columns["set_estimate"] = [np.nan if s is None else rises[s].estimate for s in of_set]
        columns["set_pvalue"] = [np.nan if s is None else float(adjusted[s]) for s in of_set]
    names = {each: " + ".join(map(str, labels[list(each)])) for each in sets}
    names |= {each: name for name, each in rows.items()}
    change = "rise in" if metric.ceiling == 0 else "fall in"
    notes = failure_notes("the fit without {names}", {names[c]: f for c, f in failures.items()})
    notes += [
        _group_note(labels[list(each)], rises[each], adjusted[each])
        for each in sorted(set(sets) - set(failures), key=lambda each: (adjusted[each], each))
    ]
    text = "For scale: with every feature, the {metric} in these folds was {value}."
    value = rounded(-score if metric.ceiling == 0 else score)
    own_loss = Note("own-loss", text, Severity.PRINTED, metric=metric.title[:80], value=value)
    return as_summary(
        fits,
        [*notes, own_loss, _statement(estimator)],
        hypothesis="importance",
        keys=("feature",),
        columns=columns,
        tested=statement(
            "tested",
            "{model} was refitted without each feature, for the {change} {metric}",
            model=title_of(estimator),
            change=change,
            metric=metric.title,
        ),
        guarantee=Guarantee("for this learner"),
        scale=Scale(unit=f"{change} {metric.title} without it"),
        alternative="greater",
        correction="holm",
    )


def _group_note(labels: Any, rise: Rise, pvalue: float) -> Note:
    together = "Together: {estimate} ({low} to {high}), p = {pvalue:.2g}."
    return Note(
        "stand-ins",
        (
            f"{{names}} stand in for each other, so each may seem unneeded. {together}",
            f"{{names}} stand in for each other. {together}",
            f"{{count}} columns stand in for each other: see .result. {together}",
        ),
        Severity.FINDING,
        names=Names(labels, 10, 85),
        count=len(labels),
        estimate=rounded(rise.estimate),
        low=rounded(rise.ci_low),
        high=rounded(rise.ci_high),
        pvalue=pvalue,
    )


def _statement(estimator: Any) -> Note:
    text = (
        "A feature was left out by holding it at its median or commonest value. The differences "
        "in held-out score were given a t-test ({sources}). Shuffling the feature in the held-out "
        "rows had to lower the score too, and the larger p-value was reported. For the intervals "
        "the variance was doubled, since the folds share their rows."
    )
    if is_search(estimator):
        text += " The search was run on each training set, and its choice kept for the refits."
    return statement("leave-one-out", text, sources.LEI, sources.BAYLE)


# Correlated feature groups: columns that carry the same information, found without looking at y.

#: Two columns are in one group from this association on, which is a correlation of ranks.
_ASSOCIATION = 0.8
#: A column with more levels than this is free text or an identifier.
_MOST_LEVELS = 30
_MOST_ROWS = 5000
_MOST_COLUMNS = 2000


def _correlated_groups(X: Any, tested: list[Columns]) -> list[Columns]:
    """Link the columns that are closely associated, alone or given the others, into groups.

    Only groups with a column that is `tested` on its own are returned.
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
    elif (codes := value_codes(values)).max() < _MOST_LEVELS:
        columns = np.eye(codes.max() + 1)[codes]
    else:
        return np.empty((len(values), 0))
    axes, lengths, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return np.asarray(axes[:, lengths > 1e-8])
