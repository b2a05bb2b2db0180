"""What a regression's test made of the steps, and where its reader should take care."""

from collections import Counter
from typing import Any, cast

import numpy as np
from scipy.special import chdtrc
from sklearn.linear_model import LinearRegression

from ...data import tables
from ...data.columns import Columns
from ...diagnostics.columns import count_values, order_notes
from ...fitting.declared import is_linear, is_tree, may_select
from ...fitting.roles import Role
from ...numerics.jit import Array
from ...results.result import Names, Note, Severity, Shown, rounded, statement
from ..answers import Answers
from ..settings import Settings
from .data import RegressionData
from .model import ObservedRegression

#: Weights that multiply a mean's variance by this (Kish's design effect) are very uneven.
_UNEVEN = 3.0
#: With so few degrees of freedom, a corrected interval grows by a quarter.
_SOME_DF = 10


def step_notes(data: RegressionData) -> list[Note]:
    notes = [*_of_tested_model(data), *_of_other_model(data)] if data.subgroups is None else []
    if any(getattr(part, "class_weight", None) is not None for part in data.parts):
        text = "The estimates are unweighted: the tested model ignores the class weights."
        notes.append(Note("class-weight-ignored", text, Severity.PRINTED, Shown.EVERYWHERE))
    return notes + order_notes(data.record.y, len(data.model.classes)) + _of_weights(data)


def _of_tested_model(data: RegressionData) -> list[Note]:
    is_plain = Role.TRANSFORMER not in data.roles and all(
        step is None or (type(step) is LinearRegression and not may_select(step))
        for step in data.last_steps
    )
    which = "the selected features as they reach the last step"
    if data.wants_full_model:
        which = "all the candidate features"
    text = "The tested model is {model}, without a penalty, on {which}."
    note = Note("tested-model", text, model=data.model.title, which=which)
    return [] if is_plain and data.is_linear else [note]


def other_models(data: RegressionData) -> list[str]:
    """The names of the last steps whose own model is not the tested one."""
    others = [step for step in data.last_steps if step is not None and not data.model.is_own(step)]
    return sorted({type(step).__name__ for step in others})


def _of_other_model(data: RegressionData) -> list[Note]:
    if not (names := ", ".join(other_models(data)[:2])):
        return []
    text = "These are not the coefficients of {names}, but those of a {model} model."
    values = {"names": names, "model": data.model.title}
    notes = [Note("other-model", text, Severity.PRINTED, Shown.IN_TEST, **values)]
    if curved := sorted({type(x).__name__ for x in data.last_steps if not is_linear(x)}):
        text = "The table is of a linear model, and not of the fitted {name}."
        values = {"name": curved[0], "advice": "For that model's own, use sksi.feature_importance."}
        notes.append(Note("not-linear", text, Severity.FINDING, Shown.IN_SUMMARY, **values))
    if any(map(is_tree, data.last_steps)):
        advice = 'For those, ask for hypothesis="subgroup" after a Randomizer.'
        notes.append(Note("leaves", "The leaves were not tested.", Severity.PRINTED, advice=advice))
    return notes


def _of_weights(data: RegressionData) -> list[Note]:
    if not data.record.arguments.has("sample_weight"):
        return []
    if data.model.weights is None:
        text = "The estimates are unweighted: the last step was fitted without the sample weights."
        return [Note("unweighted", text, Severity.PRINTED)]
    text = "The weights are not frequencies: each row is one observation, whatever its weight."
    advice = "If they count identical rows, repeat those rows instead."
    severity = Severity.WARNING if _is_cross_table(data) else Severity.BACKGROUND
    return [
        Note("weighted", "The tested model is weighted.", Severity.BACKGROUND, Shown.EVERYWHERE),
        Note("frequency-weights", text, severity, advice=advice),
    ]


def _is_cross_table(data: RegressionData) -> bool:
    """Whether the weights are whole numbers, and the rows are distinct pairings of a few values."""
    weights = cast(Array, data.record.arguments.weights(data.record.X))
    if (weights % 1).any() or weights[weights > 0].mean() < 2 or data.full_design is None:
        return False
    table = np.column_stack([data.full_design.X, data.y])
    has_few_values = (count_values(np.sort(table, axis=0)) <= len(table) / 2).all()
    return bool(has_few_values and len(np.unique(table, axis=0)) == len(table))


def lost_effect_notes(
    data: RegressionData, settings: Settings, names: list[Any], answers: Answers, failed: list[Any]
) -> list[Note]:
    """Say why a coefficient beyond four standard errors that `failed` no check has a large p."""
    is_large = chdtrc(np.maximum(answers.dims, 1), answers.z**2) < chdtrc(1, 16)
    large = np.flatnonzero(is_large & (answers.pvalue > 0.05))
    lost = [i for i in large if names[i] not in failed]
    if not lost or settings.alternative in ("less", "greater"):
        return []
    is_carried, weights = (answers.pvalue_naive[lost] > 0.01).all(), data.model.weights
    why, advice = "conditioning leaves little power", ""
    if is_carried and weights is not None and np.mean(weights**2) > _UNEVEN * weights.mean() ** 2:
        why = "a few large weights determine it"
    elif is_carried:
        why = "its variance has very few degrees of freedom"
    elif settings.method == "simultaneous":
        why = "few rows determine it, or the candidates are many"
    elif data.full_design and not data.shortage(len(data.full_design.columns.ids)):
        advice = "The fit's summary() does not condition."
    text = f"The result for {{names}} is inconclusive despite a large estimate: {why}."
    named = Names([names[i] for i in lost], 4, 40)
    return [Note("lost-effect", text, Severity.FINDING, names=named, advice=advice)]


def df_notes(settings: Settings, answers: Answers) -> list[Note]:
    """Give the range of the degrees of freedom, if they were estimated."""
    dfs = answers.df[(answers.dims == 0) & (answers.std_error > 0) & np.isfinite(answers.df)]
    if not (dfs % 1).any():
        return []
    span = " to ".join(dict.fromkeys(map(rounded, (dfs.min(), dfs.max()))))
    if settings.time is None and np.median(dfs) < _SOME_DF:
        text = "The degrees of freedom (Satterthwaite's) are only {span}, so intervals are wide."
        return [Note("satterthwaite", text, Severity.PRINTED, Shown.EVERYWHERE, span=span)]
    text = "Satterthwaite's degrees of freedom were {span}."
    return [statement("satterthwaite", text, span=span)]


#: At this correlation, collinearity makes a standard error five times as large.
_NEAR_DUPLICATE = 0.98


def baseline_notes(observed: ObservedRegression, levels: dict[int, list[Any]]) -> list[Note]:
    """Say what the dummies are compared with. `levels` has that for each tested one."""
    terms, labels = observed.design.columns.terms, tables.given_labels(observed.data.record.X)
    notes = []
    if merged := {labels[terms[j]]: others for j, others in levels.items() if others[1:]}:
        (name, others), *more = merged.items()
        text = "The baseline of {column} pools the levels {levels}."
        text += " So do those of {more} more categories." if more else ""
        values = {"column": Names([name]), "levels": Names(others, 6, 30), "more": len(more)}
        notes.append(Note("merged-baseline", text, Severity.PRINTED, Shown.IN_TEST, **values))
    sets = [dummies for dummies in observed.terms.sets if levels.keys() & set(dummies)]
    if sets:
        firsts = Names(levels[next(j for j in dummies if j in levels)][0] for dummies in sets)
        text = "Every level has a dummy, so one serves as the baseline: {levels}."
        notes.append(Note("baseline", text, Severity.PRINTED, Shown.IN_TEST, levels=firsts))
    return notes


def near_duplicate_notes(observed: ObservedRegression, tested: list[int]) -> list[Note]:
    """Name columns that are so collinear that each adds little, however much both do."""
    if not tested or len(observed.design.columns.ids) < 2:
        return []
    products, labels = observed.design.cross_products(True), observed.design.columns.labels.tolist()
    lengths = np.sqrt(np.maximum(products.diagonal(), 1e-300))
    likeness = np.abs(products[tested] / lengths / lengths[tested, None])
    likeness[np.arange(len(tested)), tested] = 0.0
    best = zip(tested, likeness.argmax(axis=1).tolist(), likeness.max(axis=1))
    pairs = {(min(j, k), max(j, k)): r for j, k, r in best if r > _NEAR_DUPLICATE}
    if not pairs:
        return []
    closest = sorted(pairs, key=pairs.__getitem__)[::-1]
    names = Names(dict.fromkeys(labels[j] for pair in closest for j in pair), 12, 60)
    text = "Nearly collinear pairs inflate the standard errors of {names}."
    advice = "Keep one of each pair."
    return [Note("near-duplicates", text, Severity.FINDING, names=names, advice=advice)]


def fixed_effect_notes(columns: Columns, idle: list[int]) -> list[Note]:
    """Name the dummies that got no test; or their category, if it has several such."""
    terms, labels = columns.term_labels, columns.labels.tolist()
    counts = Counter(terms[j] for j in idle)
    names = dict.fromkeys(terms[j] if counts[terms[j]] > 2 else labels[j] for j in idle)
    text = "Fixed effects of a group or a period are adjusted for, and not tested: {names}."
    note = Note("fixed-effects", text, Severity.FINDING, names=Names(names, 2, 45))
    return [note] if len(names) else []
