"""Fit steps in order while rows drop out, which scikit-learn's own loop cannot do."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier, is_regressor
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_memory, validate_data

from .._compat import Tasks
from ..base import BaseSelector
from ..data import responses, tables
from ..data.columns import Columns, columns_of, reaching
from ..exceptions import OR_REFIT, CannotTestError
from ..numerics.jit import Array
from ..protocol import Filling
from .declared import may_select, nonzero
from .draws import Draw
from .record import Arguments, route
from .roles import FIT_TIME, Named, Role, acts_on_rows, fitted_steps, flatten, regresses, roles_of
from .trace import columns_reaching, final_table, finds_subgroups

#: From this size on, scoring every row with an outlier detector is put off until it is needed.
_MANY_ROWS = 10_000


@dataclass
class Progress:
    """The data on their way through a fit.

    Attributes
    ----------
    rows : ndarray
        The input positions of the rows that are left.
    held : ndarray
        Those of the rows that a Randomizer keeps from the steps.
    labels : ndarray or None
        Their clusters.
    constant : estimator or None
        What stands in for the final regressor when no feature is left.
    twin : estimator or None
        What predicts for the last step, if the noised y that it saw is on another scale.
    """

    X: Any
    y: Any
    rows: Array
    labels: Array | None = None
    filling: Filling | None = None
    constant: Any = None
    held: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    twin: Any = None
    fitted: list[tuple[str, Any]] = field(default_factory=list)


def needs_own_fit(steps: list[Named]) -> bool:
    """Whether a step may drop rows, fill responses or leave no feature without failing."""
    return any(
        acts_on_rows(step) or (hasattr(step, "selection_interval") and hasattr(step, "get_support"))
        for _, step in flatten(steps)
    )


def can_score_later(steps: list[Named], X: Any) -> bool:
    """Whether a large table ends in an outlier detector, and no other step needs our own fit."""
    *earlier, (_, last) = flatten(steps) or [("", None)]
    is_plain = hasattr(last, "predict") and not hasattr(last, "fit_resample")
    is_large = getattr(X, "shape", (0,))[0] > _MANY_ROWS
    has_clusters = Role.CLUSTERER in roles_of(flatten(steps))
    is_detector = is_plain and acts_on_rows(last)
    return is_large and is_detector and not (needs_own_fit(earlier) or has_clusters)


def fit_steps(
    pipeline: Pipeline, X: Any, y: Any, params: dict[str, Any], is_branch: bool = False
) -> Progress:
    """Fit the pipeline's steps in place. A branch may end with no row or no feature."""
    steps, n_input = flatten(pipeline.steps), tables.n_rows(X)
    roles, arguments = roles_of(steps), route(pipeline, "fit", params)
    seen, draw = noised_response(steps, X, y, params)
    holds_rows = draw is not None and draw.holds_rows
    # The steps before a Randomizer that holds back rows get them all, but not their y.
    progress = Progress(X, None if holds_rows else seen, np.arange(n_input))
    given = columns_of(X)
    with Tasks.of(pipeline, len(steps), progress) as tasks:
        for position, ((name, step), role) in enumerate(zip(steps, roles)):
            started, is_last = time.perf_counter(), position == len(steps) - 1
            if role is Role.RANDOMIZER and draw and draw.holds_rows:
                _hold_back(draw.hidden_rows(n_input), y, progress)
            elif role is Role.PREDICTOR and draw is not None and not _chooses(step, draw):
                _give_back(X, y, progress)
            kwargs = _current(arguments.get(name, {}), pipeline, progress, n_input)
            traced = partial(_columns, list(progress.fitted), given, progress.X)
            with tasks.step(name, step, is_last, progress), reaching(traced):
                step = _fit_one(pipeline, (name, step), role, is_last, progress, kwargs)
            if role is Role.PREDICTOR and draw and draw.is_discrete and _chooses(step, draw):
                progress.twin = _clean_twin(step, progress.X, _clean_response(y, progress), kwargs)
            if pipeline.verbose:
                label = f" (step {position + 1} of {len(steps)}) Processing {name}"
                print(f"[Pipeline] {label:.>45}, total={time.perf_counter() - started:6.1f}s")
            if not len(progress.rows) and not (is_branch and is_last):
                raise ValueError(f"Step {name!r} removed every row. Loosen its threshold: {step!r}")
            if role is Role.SELECTOR and not is_last and not np.any(step.get_support()):
                if not is_branch:
                    clean = _clean_response(y, progress)
                    progress.constant = _without_features(name, steps[-1][1], X, clean)
                break
            if role in (Role.SELECTOR, Role.TRANSFORMER):
                progress.fitted.append((name, step))
    progress.rows = np.union1d(progress.rows, progress.held)
    return progress


def noised_response(
    steps: list[Named], X: Any, y: Any, params: dict[str, Any]
) -> tuple[Any, Draw | None]:
    """y as every one of these flat steps gets it, also those before a Randomizer; and its draw."""
    roles = roles_of(steps)
    if Role.RANDOMIZER not in roles or not regresses(steps):
        return y, None
    if y is None:
        raise ValueError("This pipeline requires y to be passed, but the target y is None.")
    randomizer = steps[roles.index(Role.RANDOMIZER)][1]
    return randomizer._noised_response(X, y, steps, Arguments.of(params)), randomizer._draw


def _current(
    kwargs: dict[str, Any], pipeline: Pipeline, progress: Progress, n_input: int
) -> dict[str, Any]:
    """Per-row arguments follow the dropped rows, and `transform_input` the transformers."""
    current = dict(kwargs)
    for key, value in kwargs.items():
        if key not in (pipeline.transform_input or ()):
            if np.ndim(value) and tables.n_rows(value) == n_input:
                current[key] = tables.take_rows(value, progress.rows)
        elif progress.fitted:
            apply = Pipeline(progress.fitted).transform
            current[key] = tuple(map(apply, value)) if isinstance(value, tuple) else apply(value)
    return current


def _columns(steps: list[Named], given: Callable[[], Columns], X: Any) -> Columns:
    """The columns of X, which these fitted steps made, traced to the input."""
    return columns_reaching(steps, given(), X)


# One step of each role.


def _fit_one(
    pipeline: Pipeline,
    named: Named,
    role: Role,
    is_last: bool,
    progress: Progress,
    kwargs: dict[str, Any],
) -> Any:
    """The fitted step, which is a clone if the pipeline has a memory."""
    name, step = named
    if role is Role.REMOVER:
        _remove(step, progress, kwargs)
    elif role is Role.IMPUTER:
        _impute(step, progress)
    elif role is Role.RANDOMIZER:
        step._meet(progress.X)
        if not regresses(flatten(pipeline.steps)):
            progress.X = step._noised_table(progress.X, flatten(pipeline.steps))
    elif role is Role.CLUSTERER:
        progress.labels = _cluster(step, progress, kwargs)
    elif is_last:
        step.fit(progress.X, progress.y, **kwargs)
    else:
        return _transform(pipeline, name, step, progress, kwargs)
    return step


def _remove(step: Any, progress: Progress, kwargs: dict[str, Any]) -> None:
    if progress.labels is None:
        kept = inliers(step, progress.X, progress.y, kwargs)
    else:
        kept = _inliers_within_clusters(step, progress.X, progress.y, kwargs, progress.labels)
        progress.labels = progress.labels[kept]
    progress.rows = progress.rows[kept]
    if kept.any() and not kept.all():
        progress.X = tables.take_rows(progress.X, np.flatnonzero(kept))
        progress.y = tables.take_rows(progress.y, np.flatnonzero(kept))


def _impute(step: Any, progress: Progress) -> None:
    _, progress.y = step.fit_resample(progress.X, progress.y)
    if (local := step.filling_) is not None:
        missing, sources = progress.rows[local.missing], progress.rows[local.sources]
        progress.filling = Filling(missing, sources, local.left, local.right)


def _cluster(step: Any, progress: Progress, kwargs: dict[str, Any]) -> Array:
    if hasattr(step, "fit_predict"):
        return np.asarray(step.fit_predict(progress.X, progress.y, **kwargs))
    step.fit(progress.X, progress.y, **kwargs)
    labels = getattr(fitted_steps(step)[-1][1], "labels_", None)
    return np.asarray(step.predict(progress.X) if labels is None else labels)


def _transform(
    pipeline: Pipeline, name: str, step: Any, progress: Progress, kwargs: dict[str, Any]
) -> Any:
    if not hasattr(step, "transform"):
        raise TypeError(
            f"Step {name!r} ({type(step).__name__}) has no transform, so it can only come last or, "
            "if it is a clusterer, be followed by outlier removers."
        )
    y = progress.y
    reads_labels = isinstance(step, BaseSelector) and step.reads_y and is_classifier(pipeline)
    if reads_labels and y is not None and responses.n_classes(y) == 2:
        y = responses.as_events(y)[0]  # As the test will read it, whatever the two labels are.
    if pipeline.memory is None or name not in pipeline.named_steps:
        step, progress.X = _fit_transform(step, progress.X, y, kwargs)
    else:
        cached = check_memory(pipeline.memory).cache(_fit_transform)
        step, progress.X = cached(clone(step), progress.X, y, kwargs)
        pipeline.steps = [(key, step if key == name else old) for key, old in pipeline.steps]
    return step


def _fit_transform(step: Any, X: Any, y: Any, kwargs: dict[str, Any]) -> tuple[Any, Any]:
    if hasattr(step, "get_support"):
        step.fit(X, y, **kwargs)
        return step, step.transform(X) if np.any(step.get_support()) else None
    if hasattr(step, "fit_transform"):
        return step, step.fit_transform(X, y, **kwargs)
    return step, step.fit(X, y, **kwargs).transform(X)


# Which rows a remover keeps: an sksi step, an outlier detector, or anything with fit_resample.


def inliers(step: Any, X: Any, y: Any, kwargs: dict[str, Any]) -> Array:
    """Fit the step and return a mask of the rows that it keeps."""
    if not hasattr(step, "fit_resample"):
        if hasattr(step, "fit_predict"):
            return np.asarray(step.fit_predict(X, **kwargs)) != -1
        return np.asarray(step.fit(X, **kwargs).predict(X)) != -1
    if hasattr(step, "selection_interval"):
        step.fit(X, y, **kwargs)
        if hasattr(step, "inlier_mask_"):
            return np.asarray(step.inlier_mask_, dtype=bool)
    return _matched_rows(step, X, y, *step.fit_resample(X, y, **kwargs)[:2])


def _matched_rows(step: Any, X: Any, y: Any, kept_X: Any, kept_y: Any) -> Array:
    """Find the rows that a sampler returned, in any order, among those that it was given."""
    if hasattr(step, "inlier_mask_"):
        return np.asarray(step.inlier_mask_, dtype=bool)
    has_y = y is not None and kept_y is not None
    given, kept = _row_keys(X, y if has_y else None), _row_keys(kept_X, kept_y if has_y else None)
    # Of equal rows, imbalanced-learn's samplers say which they took.
    positions = np.asarray(getattr(step, "sample_indices_", ()), dtype=int)
    if len(positions) != len(kept) or not np.array_equal(given[positions], kept):
        positions = _numbered(given).get_indexer(_numbered(kept))
    if (positions < 0).any() or len(np.unique(positions)) < len(positions):
        raise CannotTestError(
            f"{type(step).__name__}.fit_resample added or changed rows, and a step of an "
            f"SIPipeline may only drop them. Put it in imbalanced-learn's Pipeline. {OR_REFIT}"
        )
    return np.isin(np.arange(len(given)), positions)


def _row_keys(X: Any, y: Any) -> Array:
    """Hash each row with its y, whatever container and type of number they come in."""
    parts = [tables.as_pandas(x).reset_index(drop=True) for x in (X, y) if x is not None]
    frame = pd.concat(parts, axis=1, ignore_index=True)
    types = {j: float if kind else str for j, kind in enumerate(tables.numeric_columns(frame))}
    return np.asarray(pd.util.hash_pandas_object(frame.astype(types), index=False))


def _numbered(keys: Array) -> pd.MultiIndex:
    """Tell equal keys apart by how often each has come before."""
    return pd.MultiIndex.from_arrays([keys, pd.Series(keys).groupby(keys).cumcount()])


def _inliers_within_clusters(
    step: Any, X: Any, y: Any, kwargs: dict[str, Any], labels: Array
) -> Array:
    """Fit a clone to each cluster. Noise rows belong to none, and stay.

    The step itself takes on the last clone's fitted state, with a mask over all the rows.
    """
    kept, fitted = np.ones(len(labels), dtype=bool), None
    for label in np.unique(labels[labels >= 0]):
        rows, fitted = np.flatnonzero(labels == label), clone(step)
        own = {k: tables.take_rows(v, rows) if np.ndim(v) else v for k, v in kwargs.items()}
        kept[rows] = inliers(fitted, tables.take_rows(X, rows), tables.take_rows(y, rows), own)
    if fitted is not None:
        parameters = step.get_params(deep=False)
        vars(step).update({k: v for k, v in vars(fitted).items() if k not in parameters})
    if hasattr(step, "fit_resample"):
        step.inlier_mask_ = kept
    return kept


# What the last step learns from after a Randomizer, and what predicts in its place.


def _chooses(predictor: Any, draw: Draw) -> bool:
    """Features, or subgroups of the rows."""
    return may_select(predictor) or finds_subgroups(predictor, draw)


def _hold_back(held: Array, y: Any, progress: Progress) -> None:
    is_held = held[progress.rows]
    progress.held, progress.rows = progress.rows[is_held], progress.rows[~is_held]
    progress.X = tables.take_rows(progress.X, np.flatnonzero(~is_held))
    progress.y = tables.take_rows(y, progress.rows)


def _give_back(X: Any, y: Any, progress: Progress) -> None:
    """A last step that selects nothing may learn from the clean y, and from all the rows."""
    if len(progress.held) and not responses.has_missing(y):
        rows = np.union1d(progress.rows, progress.held)
        with suppress(ValueError):  # A held row may have a category of its own.
            steps = [*progress.fitted, ("last", ConstantModel())]
            progress.X = final_table(steps, tables.take_rows(X, rows))
            progress.rows = rows
    progress.y = _clean_response(y, progress)


def _clean_response(y: Any, progress: Progress) -> Any:
    """y without noise, filled as the steps filled it, on the kept rows."""
    if progress.filling is not None:
        y = progress.filling.apply(tables.as_response(y))
    return y if len(progress.rows) == tables.n_rows(y) else tables.take_rows(y, progress.rows)


def _clean_twin(last: Any, X: Any, y: Any, kwargs: dict[str, Any]) -> Pipeline:
    """The last step's winning model, fitted to the clean y on the features that it chose."""
    *front, (_, model) = fitted_steps(last)
    roles = roles_of([*front, ("", model)])
    steps = [named for named, role in zip(front, roles) if role not in FIT_TIME]
    X, used, twin = final_table([*steps, ("last", model)], X), nonzero(model), clone(model)
    if may_select(model) and len(used) == tables.n_columns(X) and not used.all():
        if used.any():
            positions = np.flatnonzero(used)
            picker = FunctionTransformer(tables.take_columns, kw_args={"positions": positions})
            steps, X = [*steps, ("chosen", picker)], picker.fit_transform(X)
        else:
            twin = DummyClassifier() if is_classifier(model) else DummyRegressor()
    weights = {k.rpartition("__")[2]: v for k, v in kwargs.items() if k.endswith("sample_weight")}
    named = [(f"step{position}", step) for position, (_, step) in enumerate(steps)]
    return Pipeline([*named, ("model", twin.fit(X, y, **weights))])


class ConstantModel(RegressorMixin, BaseEstimator):
    """Least squares without features. X is the pipeline's input, and only its columns are read."""

    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any) -> "ConstantModel":
        validate_data(self, X, skip_check_array=True)
        self.intercept_ = tables.as_response(y).mean() if self.fit_intercept else 0.0
        return self

    def predict(self, X: Any) -> Array:
        validate_data(self, X, skip_check_array=True, reset=False)
        return np.full(tables.n_rows(X), self.intercept_)


def _without_features(name: str, last: Any, X: Any, y: Any) -> ConstantModel:
    if not is_regressor(last):
        raise ValueError(f"Step {name!r} left no feature for the steps after it. Loosen it.")
    return ConstantModel(getattr(last, "fit_intercept", True)).fit(X, y)
