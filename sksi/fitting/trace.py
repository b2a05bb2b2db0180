"""What fitted steps selected, read from the steps themselves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.compose import TransformedTargetRegressor

from .. import tables
from .._compat import is_search
from ..columns import Columns
from ..numerics.jit import Array
from ..protocol import Filling
from ..roles import Named, Role, flatten, roles_of, steps_of
from .loop import Progress

_PATH_MODELS = (linear_model.ElasticNetCV, linear_model.LassoCV)
_DENSE_MODELS = (
    linear_model.BayesianRidge,
    linear_model.HuberRegressor,
    linear_model.LinearRegression,
    linear_model.Ridge,
    linear_model.RidgeCV,
)


@dataclass(frozen=True)
class Trace:
    """The kept `rows` with their `labels`, the final `columns`, and how y was filled."""

    rows: Array
    columns: Columns
    labels: Array | None
    filling: Filling | None
    fit_intercept: bool


def may_select(predictor: Any) -> bool:
    """Whether a last step's zero coefficients, if it has any, are a choice of features."""
    if type(predictor) in _DENSE_MODELS:
        return bool(getattr(predictor, "positive", False))
    if isinstance(predictor, TransformedTargetRegressor):
        return predictor.regressor is not None and may_select(predictor.regressor)
    module = type(predictor).__module__
    return is_search(predictor) or not module.startswith("sklearn.") or "linear_model" in module


def nonzero(predictor: Any) -> Array:
    """A mask of the coefficients in use; empty for a model without coefficients."""
    if isinstance(predictor, TransformedTargetRegressor):
        return nonzero(predictor.regressor_)
    sizes = np.abs(np.ravel(getattr(predictor, "coef_", ())))
    # Coordinate descent leaves rounding at the top of an automatic grid, where nothing is in use,
    # and on the copy of a column that it uses.
    automatic = isinstance(predictor, _PATH_MODELS) and not np.ndim(predictor.alphas)
    if automatic and predictor.alpha_ == _top_of_grid(predictor):
        return np.zeros(len(sizes), dtype=bool)
    return sizes > 1e-14 * sizes.max(initial=0.0)


def _top_of_grid(predictor: Any) -> float:
    """Each l1_ratio has a grid of its own."""
    ratios = list(np.atleast_1d(getattr(predictor, "l1_ratio", 1.0)))
    chosen = ratios.index(getattr(predictor, "l1_ratio_", 1.0))
    return float(np.atleast_2d(predictor.alphas_)[chosen, 0])


def has_intercept(steps: list[Named]) -> bool:
    """Whether the tested least-squares fit has an intercept: as the last step that says."""
    settings = (getattr(step, "fit_intercept", None) for _, step in reversed(steps))
    if steps and roles_of(steps[-1:]) == [Role.PREDICTOR]:
        return bool(getattr(steps[-1][1], "fit_intercept", True))
    return bool(next((setting for setting in settings if setting is not None), True))


def fitted_steps(estimator: Any) -> list[Named]:
    """The flat steps, with each fitted search replaced by its winner."""
    steps: list[Named] = []
    for name, step in flatten(steps_of(estimator)):
        winner = getattr(step, "best_estimator_", None) if is_search(step) else None
        steps += [(name, step)] if winner is None else fitted_steps(winner)
    return steps


def trace_columns(estimator: Any, X: Any) -> Columns:
    """The columns that the fitted steps leave."""
    steps, columns = fitted_steps(estimator), Columns.of(X)
    for position, ((_, step), role) in enumerate(zip(steps, roles_of(steps))):
        if role is Role.SELECTOR:
            columns = columns.take(step.get_support())
        elif role is Role.TRANSFORMER and position + 1 < len(steps):
            following = steps[position + 1][1]
            width = getattr(following, "n_features_in_", len(columns.ids))
            columns = columns.after(step, width, getattr(following, "feature_names_in_", None))
        elif role is Role.PREDICTOR and may_select(step):
            used = nonzero(step)
            columns = columns.take(used) if len(used) == len(columns.ids) else columns
        if not len(columns.ids):
            break
    return columns


def trace_own_fit(pipeline: Any, progress: Progress, X: Any) -> Trace:
    """The trace of a fit by `fit_steps`."""
    columns, intercept = trace_columns(pipeline, X), has_intercept(fitted_steps(pipeline))
    labels = None if progress.labels is None else progress.labels.copy()
    return Trace(progress.rows, columns, labels, progress.filling, intercept)


def trace_stock_fit(estimator: Any, X: Any) -> Trace:
    """The trace of a fit that dropped no row."""
    steps, labels = fitted_steps(estimator), None
    if roles_of(steps[-1:]) == [Role.CLUSTERER]:
        labels = getattr(steps[-1][1], "labels_", None)
        if labels is None and hasattr(estimator, "predict"):
            labels = estimator.predict(tables.private_copy(X))
    rows, columns = np.arange(tables.n_rows(X)), trace_columns(estimator, X)
    labels = None if labels is None else np.array(labels)
    return Trace(rows, columns, labels, None, has_intercept(steps))


def final_table(steps: list[Named], X: Any, stop: int | None = None) -> Any:
    """X as it reaches the clusterer, the predictor, or the step at position `stop`."""
    X = tables.private_copy(X)  # A step with copy=False writes to its input.
    for (_, step), role in zip(steps[:stop], roles_of(steps)):
        if role in (Role.SELECTOR, Role.TRANSFORMER):
            X = step.transform(X)
    return X
