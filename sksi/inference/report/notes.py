"""What the test made of the pipeline's steps, in words."""

from sklearn.preprocessing import StandardScaler

from ...fitting.trace import may_select
from ...roles import Role, roles_of
from ..data import FittedData
from ..noise import Subject
from ..note import Note
from ..routes.base import Route


def pipeline_notes(route: Route) -> list[Note]:
    data, texts = route.data, []
    if route.kind.subject is Subject.SHAPES:
        return []
    if data.is_search:
        texts.append(
            f"The test accounts for the search over {len(data.candidates)} candidates, on the "
            "folds that it used."
        )
    if data.leading:
        texts.append(f"The tested features are those that {', '.join(data.leading)} made.")
    texts += _of_y(data) if data.y_is_random else _of_X(data, route.holds_scale)
    return [Note(text) for text in texts]


def _of_X(data: FittedData, holds_scale: bool) -> list[str]:
    texts = []
    if data.has_step(StandardScaler):
        how = "held fixed at its fitted scale" if holds_scale else "refitted with the other steps"
        texts.append(f"StandardScaler is {how}. A feature's estimate is in its own units.")
    if data.has_gaps.any():
        how = "count as their column's mean" if data.fills_with_mean else "are left out"
        texts.append(f"In the tested means, missing entries {how}.")
    return texts


def _of_y(data: FittedData) -> list[str]:
    steps = data.candidates[0].steps
    last, roles = steps[-1][1], roles_of(steps)
    plain = type(last).__name__ == "LinearRegression" and not may_select(last)
    if Role.TRANSFORMER in data.roles or (roles[-1] is Role.PREDICTOR and not plain):
        return [
            "The tested model is least squares, without a penalty, on the selected features "
            "as they reach the last step."
        ]
    return []
