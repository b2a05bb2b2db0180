"""What a study estimated, held fixed or approximated, in words."""

from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

from ..fitting.state import nested
from ..fitting.trace import may_select
from ..roles import Role, roles_of
from .study import Study

_ITERATIVE = {"ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"}


def study_notes(study: Study) -> list[str]:
    data, notes = study.data, list(study.plan.notes)
    parts = list(nested([candidate.steps for candidate in data.candidates]))
    if data.is_search:
        notes.append(
            f"The test accounts for the search over {len(data.candidates)} candidates, on the "
            "folds that it used."
        )
    if data.leading:
        notes.append(f"The tested features are those that {', '.join(data.leading)} made.")
    if data.y_is_random:
        return notes + _regression_notes(study, parts)
    if any(type(part) is StandardScaler for part in parts):
        held = study.refits is None or study.refits.holds_scale
        how = "held fixed at its fitted scale" if held else "refitted with the other steps"
        notes.append(f"StandardScaler is {how}. Estimates are in the input's units.")
    if np.isnan(data.X).any():
        how = "count as their column's mean" if data.fills_with_mean else "are left out"
        notes.append(f"In the tested means, missing entries {how}.")
    return notes


def _regression_notes(study: Study, parts: list[Any]) -> list[str]:
    notes, steps = [], study.data.candidates[0].steps
    last, roles = steps[-1][1], roles_of(steps)
    plain = type(last).__name__ == "LinearRegression" and not may_select(last)
    if Role.TRANSFORMER in study.data.roles or (roles[-1] is Role.PREDICTOR and not plain):
        notes.append(
            "The tested model is least squares, without a penalty, on the selected features "
            "as they reach the last step."
        )
    if study.exact and _ITERATIVE & {type(part).__name__ for part in parts}:
        notes.append("Coordinate descent is replayed at its exact optimum, not to its tol.")
    assert study.data.y is not None
    if study.kind == "outlier" and np.isnan(study.data.y[study.observed.states < 0]).any():
        notes.append("Removed rows whose response was imputed have no test.")
    return notes
