"""Which input columns does a model need? Leave-one-covariate-out (LOCO) importance."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse.csgraph import connected_components

from ..data import tables
from ..data.rows import column_positions, places_of
from ..exceptions import CannotTestError
from ..fitting.roles import is_search
from ..numerics.jit import Array
from ..results import result, sources
from ..results.result import UNTESTED, Guarantee, Names, Note, Severity, rounded, statement
from ..results.summary import Summary
from ..results.table import interval_text
from .crossfit import CrossFit, Failure, Outcome, Row, as_summary, failure_notes
from .estimators import models_of, title_of, with_refit
from .folds import INFLATION, Estimate, Variance
from .metrics import default_loss, read_scoring
from .sample import Columns, Options, read_sample

_REPEATS = 2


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
    rows = _read_features(features, sample.X)
    scoring, estimator = options.scoring_for(estimator), with_refit(estimator)
    if scoring is None:
        metric = default_loss(models_of(estimator)[0], sample)
    else:
        metric = read_scoring(scoring, sample)
    fits = CrossFit(estimator, sample, [metric], options, _REPEATS)
    sets = _correlated_groups(sample.X, list(rows.values()))
    column_sets = list(dict.fromkeys([*rows.values(), *sets]))
    [whole] = fits.fit_each({"": estimator}, estimator, len(column_sets), column_sets)[0].values()
    rises, by_refit, failures = _rises(fits, whole, column_sets)

    # The rows and the correlated groups are corrected as one family.
    pvalues = np.array([rise.pvalue for rise in rises.values()])
    adjusted = dict(zip(rises, result.adjust(pvalues, "holm")[0]))
    table = pd.DataFrame([rises[each] for each in rows.values()])
    table.insert(0, "feature", pd.Series(result.plain_values(list(rows)), dtype=object))
    table["pvalue_refit"] = [by_refit.get(each, 1.0) for each in rows.values()]
    table["pvalue_adjusted"] = [adjusted[each] for each in rows.values()]
    table["method"] = [UNTESTED if each in failures else "refit" for each in rows.values()]
    if sets:
        owner: dict[Columns, Columns] = {(j,): each for each in sets for j in each}
        of_set = [owner.get(each) for each in rows.values()]
        table["set"] = [np.nan if s is None else float(sets.index(s)) for s in of_set]
        table["set_estimate"] = [np.nan if s is None else rises[s].estimate for s in of_set]
        table["set_pvalue"] = [np.nan if s is None else adjusted[s] for s in of_set]

    labels, score = tables.given_labels(sample.X), fits.score(whole).value
    names = {each: " + ".join(map(str, labels[list(each)])) for each in sets}
    names |= {each: name for name, each in rows.items()}
    notes = failure_notes("the fit without {names}", {names[c]: f for c, f in failures.items()})
    for each in sorted(set(sets) - set(failures), key=lambda each: (adjusted[each], each)):
        notes.append(_group_note(labels[list(each)], rises[each], adjusted[each]))
    change, value = ("rise in", -score) if metric.ceiling == 0 else ("fall in", score)
    text = "For scale: with every feature, the {metric} in these folds was {value}."
    values = {"metric": metric.title[:80], "value": rounded(value)}
    notes.append(Note("own-loss", text, Severity.PRINTED, **values))
    text = (
        "A feature was left out by holding it at its median or commonest value. The differences "
        "in held-out score were given a t-test ({sources}). Shuffling the feature in the held-out "
        "rows had to lower the score too, and the larger p-value was reported. For the intervals "
        "the variance was doubled, since the folds share their rows."
    )
    if is_search(estimator):
        text += " The search was run on each training set, and its choice kept for the refits."
    notes.append(statement("leave-one-out", text, sources.LEI, sources.BAYLE))
    text = "{model} was refitted without each feature, for the {change} {metric}"
    model, guarantee = title_of(estimator), Guarantee("for this learner")
    tested = statement("tested", text, model=model, change=change, metric=metric.title)
    fields = {"hypothesis": "importance", "tested": tested, "guarantee": guarantee}
    unit = f"{change} {metric.title} without it"
    return as_summary(fits, table, unit, notes, **fields, alternative="greater", correction="holm")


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


def _rises(
    fits: CrossFit, whole: list[Outcome], column_sets: list[Columns]
) -> tuple[dict[Columns, Row], dict[Columns, float], dict[Columns, Failure]]:
    """Test how much worse a model predicts without each set of columns.

    Return also the p-value of each rise alone, and the fold and the error of any set that failed.
    """
    typical = {j: tables.typical_row(fits.sample.X, j) for columns in column_sets for j in columns}
    refits = [
        (outcome.tuned, fold, {j: typical[j] for j in columns})
        for columns in column_sets
        for outcome, fold in zip(whole, fits.folds)
    ]
    outcomes, score, variance = iter(fits.make(refits)), fits.score(whole), fits.variance
    rises, by_refit, failures = {}, {}, {}
    for position, columns in enumerate(column_sets):
        ablated = [next(outcomes) for _ in fits.folds]
        if failure := fits.failure(ablated):
            rises[columns], failures[columns] = Row(pvalue=1.0), failure
            continue
        rise = score - fits.score(ablated)
        error, df = variance.error(rise), variance.df_of(rise)
        margin = INFLATION**0.5 * error * stats.t.ppf((1 + fits.options.confidence_level) / 2, df)
        by_refit[columns] = _upper_tail(rise, variance)
        # Take the larger p-value: a column of noise can steady a forest, but shuffles harmlessly.
        harm = score - fits.score([Outcome([outcome.shuffled[position]]) for outcome in whole])
        pvalue = max(by_refit[columns], _upper_tail(harm, variance))
        low, high = rise.value - margin, rise.value + margin
        rises[columns] = Row(rise.value, error, df, low, high, pvalue)
    return rises, by_refit, failures


def _upper_tail(estimate: Estimate, variance: Variance) -> float:
    if not (error := variance.error(estimate)) > 0:
        return 1.0
    return max(float(stats.t.sf(estimate.value / error, variance.df_of(estimate))), result.SMALLEST)


def _group_note(labels: Any, rise: Row, pvalue: float) -> Note:
    together = "Together: {rise}, p = {pvalue:.2g}."
    wordings = (
        f"{{names}} stand in for each other, so each may seem unneeded. {together}",
        f"{{names}} stand in for each other. {together}",
        f"{{count}} columns stand in for each other: see .result. {together}",
    )
    size = interval_text(rise.estimate, rise.ci_low, rise.ci_high)
    values = {"names": Names(labels, 10, 85), "count": len(labels), "rise": size, "pvalue": pvalue}
    return Note("stand-ins", wordings, Severity.FINDING, **values)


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
