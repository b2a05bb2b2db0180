"""What a regression's test made of the steps, and where its reader should take care."""

from typing import Any, cast

import numpy as np
from scipy.special import chdtrc
from sklearn.linear_model import LinearRegression

from ...fitting.declared import is_linear
from ...fitting.roles import Role
from ...fitting.sparsity import may_select
from ...fitting.subgroups import is_tree
from ...numerics.jit import Array
from ...numerics.rounding import rounded
from ...results.notes import Names, Note, Severity, Shown, statement
from ..core.answers import Answers
from ..core.settings import Settings
from ..core.shapes import count_values, is_skewed
from .data import RegressionData
from .departures import departures

#: Weights that multiply a mean's variance by this (Kish's design effect) are very uneven.
_UNEVEN = 3.0
#: With so few degrees of freedom, a corrected interval nearly doubles, or grows by a quarter.
_FEW_DF, _SOME_DF = 4, 10


def step_notes(data: RegressionData) -> list[Note]:
    of_features = [*_of_tested_model(data), *_of_other_model(data), *_of_searched_model(data)]
    of_features += departures(data)
    return [*of_features * (data.subgroups is None), *_of_class_weights(data), *_of_weights(data)]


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


def _of_searched_model(data: RegressionData) -> list[Note]:
    """The tested model must be fixed before y is seen, so it cannot follow a search's winner."""
    if not (varied := sorted(data.searched & {"power", "link", "ties", "objective"})):
        return []
    text = (
        "Fix {names} beforehand to test the winner's own model: the tested {model} model does not "
        "follow the search."
    )
    return [
        Note("model-searched", text, Severity.FINDING, names=Names(varied), model=data.model.title)
    ]


def other_models(data: RegressionData) -> list[str]:
    """The names of the last steps whose own model is not the tested one."""
    others = [step for step in data.last_steps if step is not None and not data.model.is_own(step)]
    return sorted({type(step).__name__ for step in others})


def _of_other_model(data: RegressionData) -> list[Note]:
    if not (names := ", ".join(other_models(data)[:2])):
        return []
    if data.is_linear and data.has_stand_in:
        text = (
            "Read the estimates as differences, and not log ratios: least squares is tested, as "
            "these steps or settings have no test of {names}'s own model."
        )
        return [Note("least-squares-instead", text, Severity.WARNING, names=names)]
    text = (
        "Do not read these as the coefficients of {names}: the tested model is {model}, linear in "
        "the selected features."
    )
    notes = [
        Note(
            "other-model",
            text,
            Severity.PRINTED,
            Shown.IN_TEST,
            names=names,
            model=data.model.title,
        )
    ]
    if curved := sorted({type(x).__name__ for x in data.last_steps if not is_linear(x)}):
        text = (
            "This table is not that of your {name}, but of a linear model. For the features that "
            "yours needs, use sksi.feature_importance."
        )
        notes.append(Note("not-linear", text, Severity.WARNING, Shown.IN_SUMMARY, name=curved[0]))
    if any(map(is_tree, data.last_steps)):
        first = "put a Randomizer first, and " * (data.record.randomized is None)
        text = f'For the leaves of the tree, {first}ask for hypothesis="subgroup".'
        notes.append(Note("leaves", text, Severity.PRINTED))
    return notes


def _of_class_weights(data: RegressionData) -> list[Note]:
    if not any(getattr(part, "class_weight", None) is not None for part in data.parts):
        return []
    text = "Read the estimates as unweighted: the tested model ignores class_weight."
    return [Note("class-weight-ignored", text, Severity.PRINTED)]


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


def response_shape_notes(data: RegressionData) -> list[Note]:
    """A note if least squares is used on a y that is plainly not Gaussian."""
    y = data.y[~np.isnan(data.y), None]
    if len(np.unique(y)) == 2:
        text = (
            "End the pipeline in LogisticRegression for odds ratios: y has only two values, so "
            "these p-values are approximate, and need many rows of each."
        )
    elif is_skewed(y, np.zeros(len(y)))[0]:
        text = (
            "Consider testing log(y), or PoissonRegressor for counts: y is strongly skewed, so "
            "these p-values are approximate, and poor where few rows carry a coefficient."
        )
    else:
        return []
    return [Note("shape-of-y", text, Severity.PRINTED)]


def lost_effect_notes(
    data: RegressionData, settings: Settings, names: list[Any], answers: Answers
) -> list[Note]:
    """Why a coefficient beyond four standard errors is not significant, and what would answer."""
    is_large = chdtrc(np.maximum(answers.dims, 1), answers.z**2) < chdtrc(1, 16)
    lost = np.flatnonzero(is_large & (answers.pvalue > 0.05))
    if not (names and len(lost)) or settings.alternative in ("less", "greater"):
        return []
    is_carried, weights = (answers.pvalue_naive[lost] > 0.01).all(), data.model.weights
    if is_carried and weights is not None and np.mean(weights**2) > _UNEVEN * weights.mean() ** 2:
        why, cure = "a few large weights carry it", "Cap them, or leave weights out"
    elif is_carried:
        why, cure = "very few rows carry its variance", "Check those rows, or merge rare levels"
    elif settings.method == "simultaneous":
        why, cure = "few rows carry it, or the candidates are many", "Merge rare levels"
    elif Role.REMOVER in data.roles and data.draw is None:
        why, cure = "the removal used it up", "Use a Randomizer and summary()"
    elif data.draw is not None:
        why, cure = "the selection used it up", "Use summary(), or a larger holdout"
    elif settings.target == "full":
        why, cure = "it was only just selected", "Use summary(), or a Randomizer"
    else:
        why, cure = "the selection used it up", 'Use summary(), or target="full"'
    text = f"Do not read the large p-value of {{names}} as no effect: {why}. {cure}."
    return [
        Note("lost-effect", text, Severity.FINDING, names=Names([names[i] for i in lost], 4, 40))
    ]


def few_df_notes(settings: Settings, names: list[Any], answers: Answers) -> list[Note]:
    """Give the range of estimated degrees of freedom, and name the effects that have hardly any."""
    is_single = (answers.dims == 0) & (answers.std_error > 0) & np.isfinite(answers.df)
    if not (names and is_single.any()) or not (answers.df[is_single] % 1).any():
        return []
    dfs = answers.df[is_single]
    span = " to ".join(dict.fromkeys(map(rounded, (dfs.min(), dfs.max()))))
    notes = [
        statement("satterthwaite", "Satterthwaite's degrees of freedom were {span}.", span=span)
    ]
    if settings.time is None and np.median(dfs) < _SOME_DF:
        text = "The degrees of freedom (Satterthwaite's) are only {span}, so intervals are wide."
        notes = [Note("satterthwaite", text, Severity.PRINTED, Shown.EVERYWHERE, span=span)]
    if len(weak := np.flatnonzero(is_single & (answers.df < _FEW_DF) & (answers.pvalue > 0.05))):
        few = "rows" if settings.groups is None else "groups"
        few = few if settings.time is None else "stretches of time"
        text = (
            f"Only a few {few} carry {{names}} (under {_FEW_DF} degrees of freedom), so such an "
            "interval is very wide, and no sign of no effect."
        )
        weakest = Names(dict.fromkeys(names[i] for i in weak), 3, 30)
        notes.append(Note("few-df", text, Severity.FINDING, names=weakest))
    return notes
