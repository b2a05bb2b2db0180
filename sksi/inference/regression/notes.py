"""What a regression's test made of the steps, and where its reader should take care."""

from collections import Counter
from typing import Any, cast

import numpy as np
from scipy.special import chdtrc
from sklearn.linear_model import LinearRegression

from ...data import tables
from ...data.columns import Columns
from ...diagnostics.columns import count_values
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
    notes = []
    if data.subgroups is None:
        notes = [*_of_tested_model(data), *_of_other_model(data)]
    if any(getattr(part, "class_weight", None) is not None for part in data.parts):
        text = "Read the estimates as unweighted: the tested model ignores class_weight."
        notes.append(Note("class-weight-ignored", text, Severity.PRINTED))
    return notes + _of_weights(data)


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
    text = (
        "Do not read these as the coefficients of {names}: the tested model is {model}, linear in "
        "the selected features."
    )
    values = {"names": names, "model": data.model.title}
    notes = [Note("other-model", text, Severity.PRINTED, Shown.IN_TEST, **values)]
    if curved := sorted({type(x).__name__ for x in data.last_steps if not is_linear(x)}):
        text = (
            "This table is not that of your {name}, but of a linear model. For the features that "
            "yours needs, use sksi.feature_importance."
        )
        notes.append(Note("not-linear", text, Severity.FINDING, Shown.IN_SUMMARY, name=curved[0]))
    if any(map(is_tree, data.last_steps)):
        text = 'For the leaves of the tree, ask for hypothesis="subgroup" after a Randomizer.'
        notes.append(Note("leaves", text, Severity.PRINTED))
    return notes


def _of_weights(data: RegressionData) -> list[Note]:
    if not data.record.arguments.has("sample_weight"):
        return []
    if data.model.weights is not None:
        text = (
            "If the weights count identical rows, repeat those rows instead: each row is read as "
            "one observation, whatever its weight."
        )
        severity = Severity.WARNING if _is_cross_table(data) else Severity.BACKGROUND
        how = "The tested model is weighted by sample_weight."
        return [
            Note("weighted", how, Severity.BACKGROUND, Shown.EVERYWHERE),
            Note("frequency-weights", text, severity),
        ]
    text = "Read the estimates as unweighted: the last step got no sample_weight."
    return [Note("unweighted", text, Severity.PRINTED)]


def _is_cross_table(data: RegressionData) -> bool:
    """Whether the weights are whole numbers, and the rows are distinct pairings of a few values."""
    weights = cast(Array, data.record.arguments.weights(data.record.X))
    if (weights % 1).any() or weights[weights > 0].mean() < 2 or data.full_design is None:
        return False
    table = np.column_stack([data.full_design.X, data.y])
    has_few_values = (count_values(np.sort(table, axis=0)) <= len(table) / 2).all()
    return bool(has_few_values and len(np.unique(table, axis=0)) == len(table))


def lost_effect_notes(
    data: RegressionData,
    settings: Settings,
    names: list[Any],
    answers: Answers,
    rivalled: list[Any],
) -> list[Note]:
    """Why a coefficient beyond four standard errors is not significant."""
    is_large = chdtrc(np.maximum(answers.dims, 1), answers.z**2) < chdtrc(1, 16)
    large = np.flatnonzero(is_large & (answers.pvalue > 0.05)) if names else ()
    lost = [i for i in large if names[i] not in rivalled]
    if not lost or settings.alternative in ("less", "greater"):
        return []
    is_carried, weights = (answers.pvalue_naive[lost] > 0.01).all(), data.model.weights
    why, shown = "conditioning on the selection used up the evidence", Shown.IN_NOTES
    if is_carried and weights is not None and np.mean(weights**2) > _UNEVEN * weights.mean() ** 2:
        why = "a few large weights carry it"
    elif is_carried:
        why = "very few rows carry its variance"
    elif settings.method == "simultaneous":
        why = "few rows carry it, or the candidates are many"
    elif data.full_design and not data.shortage(len(data.full_design.columns.ids)):
        why, shown = f"{why}. summary() needs no conditioning", Shown.IN_TEST
    text = f"Do not read the large p-value of {{names}} as no effect: {why}."
    named = Names([names[i] for i in lost], 4, 40)
    return [Note("lost-effect", text, Severity.FINDING, shown, names=named)]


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


#: At this correlation, a twin makes a standard error five times as large.
_NEAR_DUPLICATE = 0.98
_MOST_PAIRS = 6


def baseline_notes(observed: ObservedRegression, levels: dict[int, list[Any]]) -> list[Note]:
    """Say what the dummies are compared with. `levels` has that for each tested one."""
    terms, labels = observed.design.columns.terms, tables.given_labels(observed.data.record.X)
    notes = []
    if merged := {labels[terms[j]]: others for j, others in levels.items() if others[1:]}:
        (name, others), *more = merged.items()
        text = "Mind the baseline: a dummy compares its level of {column} with {levels} together."
        text += " summary() lists {more} more." if more else ""
        values = {"column": Names([name]), "levels": Names(others, 6, 30), "more": len(more)}
        notes.append(Note("merged-baseline", text, Severity.PRINTED, Shown.IN_TEST, **values))
    sets = [dummies for dummies in observed.terms.sets if levels.keys() & set(dummies)]
    if sets:
        firsts = Names(levels[next(j for j in dummies if j in levels)][0] for dummies in sets)
        text = "Every level has a dummy, so one serves as the baseline: {levels}."
        notes.append(Note("baseline", text, Severity.PRINTED, Shown.IN_TEST, levels=firsts))
    return notes


def near_duplicate_notes(observed: ObservedRegression, tested: list[int]) -> list[Note]:
    """Name columns that are so alike that each adds little, however much both do."""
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
    closest = sorted(pairs, key=pairs.__getitem__)[::-1][:_MOST_PAIRS]
    names = {f"column_{j}": Names([labels[j]]) for pair in closest for j in pair}
    fields = [f"{{column_{j}}} and {{column_{k}}}" for j, k in closest]
    wordings = tuple(
        f"Keep one of two near duplicates, which hide each other: {'; '.join(fields[:count])}"
        + (f"; {len(pairs) - count} more pairs" if count < len(pairs) else "")
        + "."
        for count in range(len(fields), 0, -1)
    )
    return [Note("near-duplicates", wordings, Severity.FINDING, **names)]


def fixed_effect_notes(columns: Columns, idle: list[int]) -> list[Note]:
    """Name the dummies that got no test; or their category, if it has several such."""
    terms, labels = columns.term_labels, columns.labels.tolist()
    counts = Counter(terms[j] for j in idle)
    names = dict.fromkeys(terms[j] if counts[terms[j]] > 2 else labels[j] for j in idle)
    text = (
        "Dummies of one group or one stretch of time have no test, and only adjust the other "
        "estimates: {names}."
    )
    note = Note("fixed-effects", text, Severity.FINDING, names=Names(names, 2, 45))
    return [note] if len(names) else []
