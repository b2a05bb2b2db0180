"""The table of marginal tests: corrected over all the candidates, and shown for some."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from ...data import matrices, tables
from ...data.columns import name_prefixes
from ...data.features import copies_of
from ...data.times import TIME_BLOCKS
from ...exceptions import CannotTestError
from ...numerics.jit import Array
from ...results import sources
from ...results.corrections import adjust
from ...results.notes import Names, Note, Severity, Shown, plain_values, statement, unanswered
from ...results.result import SMALLEST, UNTESTED, Guarantee, Result, Scale, Volcano
from ..core.lookup import chosen_features
from ..core.settings import Settings
from ..fit_notes import assumed_rows, step_names
from ..regression.departures import departures
from ..table import with_labels
from .association import Associations, with_constant
from .checks import failed_checks, sparse_notes, twin_notes
from .data import MarginalData
from .effects import MOST_FITS, Effects, Outcome

_GUARANTEES = {
    "fwer": Guarantee("whatever was selected", covers_table=True),
    "fdr": Guarantee(
        "whatever was selected",
        covers_table=True,
        promise="the p-values are adjusted for the false discovery rate",
    ),
}
_CORRECTIONS = {"fwer": "holm", "fdr": "benjamini-hochberg"}
#: A class, or a number of events, below this has no variance to speak of.
_FEWEST = 3
_SMALL_CLASS = 20


def marginal_test(data: MarginalData, settings: Settings, notes: list[Note]) -> Result:
    """Test each candidate alone. `settings` has the groups as numbers."""
    model, tested = data.model.take(data.rows), np.flatnonzero(~data.is_covariate)
    covariates = with_constant(
        matrices.block(data.X, np.arange(len(data.rows)), np.flatnonzero(data.is_covariate))
    )
    if (
        not len(tested)
        or len(data.rows) < covariates.shape[1] + 5
        or np.ptp(model.outcome_values) == 0
    ):
        raise CannotTestError("A marginal test needs a feature, a y that varies, and five rows.")
    groups = None if settings.groups is None else settings.groups[data.rows]
    members = _members(data)
    outcomes = [Outcome(model, member, data.X, covariates, groups) for member in members]
    pvalues = np.array([outcome.found.pvalues(settings.alternative) for outcome in outcomes])
    is_tested = np.array([outcome.found.is_tested for outcome in outcomes]) & ~data.is_covariate
    _refuse_y(data, outcomes[0], pvalues[0])

    shown = _shown(data, settings, _adjusted(pvalues, is_tested, settings))
    effects = [outcome.effects(shown) for outcome in outcomes]
    for row, (estimates, errors, dfs) in zip(pvalues, effects):
        again = Associations(estimates, errors, dfs, errors.max(axis=0))
        raised = np.where(np.isnan(estimates), 0.0, again.pvalues(settings.alternative))
        row[shown] = np.maximum(row[shown], raised)
    adjusted = _adjusted(pvalues := np.maximum(pvalues, SMALLEST), is_tested, settings)
    is_listed = np.ones((len(shown), len(members)), dtype=bool)
    if settings.error_rate == "fdr" and settings.features is None:
        is_listed = _level(settings) >= adjusted[:, shown].T
    # Benjamini and Yekutieli (2005) widen the intervals by the share that was listed.
    count = max(int(np.sum(adjusted <= _level(settings))), 1) if settings.error_rate == "fdr" else 1
    columns = _sizes(data, settings, shown, effects, count / max(is_tested.sum(), 1))
    columns |= {"pvalue": adjusted[:, shown], "pvalue_naive": pvalues[:, shown]}
    columns["method"] = np.where(is_tested[:, shown], "marginal", UNTESTED)
    places, of_outcome = np.nonzero(is_listed)
    keys = {"feature": data.candidate_columns.labels[shown[places]].tolist()}
    if members[1:]:
        keys["outcome"] = [model.classes[members[k] or 0] for k in of_outcome]
    text = f"Only the {MOST_FITS} strongest features get an estimate. Name any others in features."
    notes += [Note("unfitted", text, Severity.PRINTED)] * bool(np.isnan(columns["estimate"]).any())
    is_found = (adjusted[:, shown] <= _level(settings)).any(axis=0)
    found = shown[is_found][np.argsort(pvalues[:, shown[is_found]].min(axis=0), kind="stable")]
    notes += [*failed_checks(data, settings, outcomes[0], found), *sparse_notes(data, found)]
    notes += twin_notes(data, found)
    sizes = {"rows": len(data.rows), "features": int(is_tested.any(axis=0).sum())}
    return Result(
        hypothesis="marginal",
        keys=tuple(keys),
        columns=with_labels(keys, data.record.X)
        | {name: plain_values(x.T[is_listed].tolist()) for name, x in columns.items()},
        tested=statement("tested", "Each feature was tested alone, for an association with y"),
        guarantee=_GUARANTEES[settings.error_rate],
        assumptions=assumed_rows(settings),
        notes=unanswered([*departures(data), *_notes(data, settings, len(places)), *notes]),
        scale=Scale(None if model.classes else model.ratio),
        confidence_level=settings.confidence_level,
        alternative=settings.alternative,
        steps=step_names(data),
        sizes=sizes | model.sizes,
        prefixes=tuple(name_prefixes(data.parts)),
        volcano=_volcano(data, outcomes, pvalues, is_tested, adjusted <= _level(settings)),
    )


def _level(settings: Settings) -> float:
    return 1 - (settings.confidence_level or 0.95)


def _members(data: MarginalData) -> list[int | None]:
    """List the classes that are each tested against the others; or None, if y has no classes."""
    model = data.model.take(data.rows)
    counts = [int(np.sum(model.y == k)) for k in range(len(model.classes))]
    found: list[int | None] = [k for k, count in enumerate(counts) if count >= _FEWEST]
    if model.classes and len(found) < 2:
        raise CannotTestError(f"A marginal test needs two classes of at least {_FEWEST} rows.")
    return [None] if not model.classes else found[1:] if len(counts) == 2 else found


def _adjusted(pvalues: Array, is_tested: Array, settings: Settings) -> Array:
    found = np.ones(pvalues.shape)
    found[is_tested] = adjust(pvalues[is_tested], _CORRECTIONS[settings.error_rate])[0]
    return found


def _refuse_y(data: MarginalData, outcome: Outcome, pvalues: Array) -> None:
    rows, best = np.arange(len(data.rows)), np.argsort(pvalues)[:3]
    block = matrices.block(data.X, rows, best)
    forms = [form[data.rows] for form in data.model.forms_of_y()]
    if (stray := np.any([copies_of(y, block) for y in forms], axis=0)).any():
        names = Names(data.candidate_columns.labels[best[stray]])
        raise CannotTestError(f"Drop {names} from X, and fit again: it is y itself.")


def _shown(data: MarginalData, settings: Settings, adjusted: Array) -> Array:
    """Return the columns that get a row: those named, or the discoveries, or those selected."""
    if settings.features is not None:
        found = np.array(chosen_features(settings.features, data.candidate_columns, data))
    elif settings.error_rate == "fdr":
        found = np.flatnonzero((adjusted <= _level(settings)).any(axis=0))
    else:
        found = data.selected
    return np.asarray(found[~data.is_covariate[found]])


def _sizes(
    data: MarginalData, settings: Settings, shown: Array, effects: list[Effects], share: float
) -> dict[str, Array]:
    """Return the estimates and intervals by outcome and column, at a `share` of the level."""
    estimates, errors, dfs = (np.array(part) for part in zip(*effects))
    scales = data.candidate_columns.scales[shown]
    scales = np.where(np.isnan(scales) | (settings.units == "model"), 1.0, scales)
    scales = 1 / scales if data.model.classes else scales
    found = {"estimate": estimates * scales, "std_error": errors.max(axis=1) * np.abs(scales)}
    if settings.confidence_level is None:
        return found
    is_one_sided = settings.alternative in ("less", "greater")
    tail = _level(settings) * share / (1 if is_one_sided else 2)
    reach = (-stdtrit(dfs, tail) * errors).max(axis=1) * np.abs(scales)
    found["ci_low"] = found["estimate"] - (np.inf if settings.alternative == "less" else reach)
    found["ci_high"] = found["estimate"] + (np.inf if settings.alternative == "greater" else reach)
    return found


def _volcano(
    data: MarginalData, outcomes: list[Outcome], pvalues: Array, is_tested: Array, is_found: Array
) -> Volcano:
    effects, labels = np.array([x.overview for x in outcomes]), data.candidate_columns.labels
    if data.model.classes:
        effects = effects / np.nan_to_num(data.candidate_columns.scales, nan=1.0)
    names = np.broadcast_to(labels, pvalues.shape)
    if (given := tables.column_labels(data.record.X)) is not None:
        names = np.vectorize(lambda x: x if isinstance(x, str) else given[x], [object])(names)
    return Volcano(
        "difference in means" if data.model.classes else "correlation with y",
        *(plain_values(x[is_tested].tolist()) for x in (names, effects, pvalues, is_found)),
    )


def _notes(data: MarginalData, settings: Settings, n_listed: int) -> list[Note]:
    text = (
        "These are associations one at a time, and not effects given the other features: one "
        "may only go with another that matters."
    )
    notes = [Note("one-at-a-time", text, Severity.FINDING)]
    values: dict[str, Any] = {}
    if classes := data.model.classes:
        values = {"event": classes[1], "other": classes[0]}
        text = "The estimate is the feature's mean for y = {event!r}, less that for y = {other!r}."
        if classes[2:]:
            text = "The estimate is the feature's mean for that outcome, less that for the others."
        notes.append(Note("marginal-estimate", text, Severity.FINDING, **values))
        sizes = np.bincount(data.model.take(data.rows).y.astype(int))
        if (least := int(sizes[sizes > 0].min())) < _SMALL_CLASS:
            text = "One class has only {count} rows, so even large differences are often missed."
            notes.append(Note("small-class", text, Severity.FINDING, count=least))
    else:
        text = "The effect is that of the feature in a model of y on it alone."
        if data.is_covariate.any():
            text = "The effect is that of the feature in a model of y on it and the covariates."
        notes.append(Note("marginal-estimate", text, Severity.PRINTED))
    if settings.groups is not None and (count := len(np.unique(settings.groups))) <= TIME_BLOCKS:
        text = "With only {count} groups or blocks of time, even strong findings are often missed."
        notes.append(Note("few-groups", text, Severity.FINDING, count=count))
    if data.is_covariate.any():
        names = Names(data.candidate_columns.labels[data.is_covariate], 5)
        text = "Each is adjusted for the covariates {names}."
        notes.append(Note("covariates", text, Severity.PRINTED, Shown.EVERYWHERE, names=names))
    if data.n_gaps:
        text = "Missing entries ({count:,}) count as their column's mean, which shrinks estimates."
        notes.append(Note("filled", text, Severity.PRINTED, Shown.EVERYWHERE, count=data.n_gaps))
    how = (
        "Each feature's association with y was tested by regressing it on y's residuals. The "
        "larger p-value of the usual and the robust t-test was corrected over all the candidate "
        "features, by "
    )
    if settings.error_rate == "fdr":
        notes.append(statement("marginal", how + "the method of {sources}.", sources.BENJAMINI))
        text = "Discoveries were sought among all the candidates, selected or not."
        text = text if n_listed else "There is no discovery among the candidates."
        notes += [Note("discoveries", text, Severity.FINDING)] * (settings.features is None)
        text = (
            "The intervals are widened for being those of discoveries: on average, at most "
            "{share:.0%} of them miss."
        )
        of_intervals = Note("fcr", text, Severity.PRINTED, Shown.EVERYWHERE, share=_level(settings))
        return notes + [of_intervals] * bool(settings.confidence_level and n_listed)
    how += "Holm's method ({sources}), and the intervals by Bonferroni's."
    text = 'For the discoveries among all the candidates, pass error_rate="fdr".'
    return [*notes, statement("marginal", how, sources.HOLM), Note("fdr", text, Severity.PRINTED)]
