"""Fit steps in order while rows drop out, which scikit-learn's own loop cannot do."""

import time
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier, is_regressor
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_memory, validate_data

from .._compat import fit_tasks
from ..base import BaseSelector
from ..data import responses, tables
from ..data.columns import Columns
from ..exceptions import OR_REFIT, CannotTestError
from ..numerics.jit import Array
from ..protocol import Filling
from . import declared, state
from .draws import Draw
from .record import Arguments, Params, route
from .roles import (
    FIT_TIME,
    Named,
    Role,
    acts_on_rows,
    fitted_steps,
    flagged_by,
    flatten,
    is_pyod,
    regresses,
    roles_of,
)
from .trace import columns_after, final_table, finds_subgroups

#: From this size on, scoring every row with an outlier detector is put off until it is needed.
_MANY_ROWS = 10_000


def needs_own_fit(steps: list[Named]) -> bool:
    """Whether a step may drop rows, impute responses or leave no feature without failing."""
    return any(
        acts_on_rows(step) or (hasattr(step, "selection_interval") and hasattr(step, "get_support"))
        for _, step in flatten(steps)
    )


def can_score_later(steps: list[Named], X: Any) -> bool:
    """Whether a large table ends in an outlier detector, and no other step needs our own fit."""
    *earlier, (_, last) = flatten(steps) or [("", None)]
    is_plain = hasattr(last, "predict") and not (hasattr(last, "fit_resample") or is_pyod(last))
    is_large = getattr(X, "shape", (0,))[0] > _MANY_ROWS
    has_clusters = Role.CLUSTERER in roles_of(flatten(steps))
    is_detector = is_plain and acts_on_rows(last)
    return is_large and is_detector and not (needs_own_fit(earlier) or has_clusters)


def noised_response(steps: list[Named], X: Any, y: Any, params: Params) -> tuple[Any, Draw | None]:
    """y as every one of these flat steps gets it, also those before a Randomizer; and its draw."""
    roles = roles_of(steps)
    if Role.RANDOMIZER not in roles or not regresses(steps):
        return y, None
    if y is None:
        raise ValueError("This pipeline requires y to be passed, but the target y is None.")
    randomizer = steps[roles.index(Role.RANDOMIZER)][1]
    return randomizer._noised_response(X, y, steps, Arguments.of(params)), randomizer._draw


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
        What replaces the final regressor when no feature is left.
    twin : estimator or None
        What predicts for the last step, if the noised y that it saw is on another scale.
    """

    labels: Array | None = None
    filling: Filling | None = None
    constant: Any = None
    twin: Any = None

    def __init__(self, pipeline: Pipeline, X: Any, y: Any) -> None:
        self._pipeline, self._steps = pipeline, flatten(pipeline.steps)
        self._input, self._clean_y, self._outer = X, y, state.REACHING.get()
        self.X, self.y = X, y
        self.rows, self.held = np.arange(tables.n_rows(X)), np.empty(0, dtype=int)
        self._fitted: list[Named] = []

    def fit(self, params: Params, is_branch: bool = False) -> Self:
        """Fit the pipeline's steps in place. A branch may end with no row or no feature."""
        steps, arguments = self._steps, route(self._pipeline, "fit", params)
        seen, draw = noised_response(steps, self._input, self._clean_y, params)
        # The steps before a Randomizer that holds back rows get them all, but not their y.
        self.y = None if draw and draw.holds_rows else seen
        with fit_tasks(self._pipeline, len(steps), self) as task:
            for position, ((name, step), role) in enumerate(zip(steps, roles_of(steps))):
                started, is_last = time.perf_counter(), position == len(steps) - 1
                needs_twin = False
                if draw and role is Role.RANDOMIZER and draw.holds_rows:
                    self._hold_back(draw)
                elif draw and role is Role.PREDICTOR:
                    if declared.may_select(step) or finds_subgroups(step, draw):
                        needs_twin = draw.is_discrete
                    else:
                        self._give_back()
                kwargs = self._current(arguments.get(name, {}))
                with task(name, step, is_last), state.setting(state.REACHING, self._columns):
                    step = self._fit_one(name, step, role, is_last, kwargs)
                if needs_twin:
                    self.twin = _clean_twin(step, self.X, self._clean_response(), kwargs)
                if self._pipeline.verbose:
                    label = f" (step {position + 1} of {len(steps)}) Processing {name}"
                    print(f"[Pipeline] {label:.>45}, total={time.perf_counter() - started:6.1f}s")
                if not len(self.rows) and not (is_branch and is_last):
                    raise ValueError(f"Step {name!r} removed every row. Loosen it: {step!r}")
                if role is Role.SELECTOR and not is_last and not np.any(step.get_support()):
                    self.constant = None if is_branch else self._without_features(name)
                    break
                if role in (Role.SELECTOR, Role.TRANSFORMER):
                    self._fitted.append((name, step))
        self.rows = np.union1d(self.rows, self.held)
        return self

    def _current(self, kwargs: Params) -> Params:
        """Per-row arguments follow the dropped rows, and `transform_input` the transformers."""
        current = dict(kwargs)
        for key, value in kwargs.items():
            if key not in (self._pipeline.transform_input or ()):
                if np.ndim(value) and tables.n_rows(value) == tables.n_rows(self._input):
                    current[key] = tables.take_rows(value, self.rows)
            elif self._fitted:
                apply, are_several = Pipeline(self._fitted).transform, isinstance(value, tuple)
                current[key] = tuple(map(apply, value)) if are_several else apply(value)
        return current

    def _columns(self) -> Columns:
        """The columns of X, which the fitted steps made, traced to the input."""
        following = SimpleNamespace(n_features_in_=tables.n_columns(self.X))
        given = state.columns_of(self._input, self._outer)
        return columns_after([*self._fitted, ("next", following)], given)

    def _fit_one(self, name: str, step: Any, role: Role, is_last: bool, kwargs: Any) -> Any:
        """The fitted step, which is a clone if the pipeline has a memory."""
        if role is Role.REMOVER:
            self._remove(step, kwargs)
        elif role is Role.IMPUTER:
            _, self.y = step.fit_resample(self.X, self.y)
            if (local := step.filling_) is not None:
                missing, sources = self.rows[local.missing], self.rows[local.sources]
                self.filling = Filling(missing, sources, local.left, local.right)
        elif role is Role.RANDOMIZER:
            step._meet(self.X)
            if not regresses(self._steps):
                self.X = step._noised_table(self.X, self._steps)
        elif role is Role.CLUSTERER and hasattr(step, "fit_predict"):
            self.labels = np.asarray(step.fit_predict(self.X, self.y, **kwargs))
        elif role is Role.CLUSTERER:
            step.fit(self.X, self.y, **kwargs)
            labels = getattr(fitted_steps(step)[-1][1], "labels_", None)
            self.labels = np.asarray(step.predict(self.X) if labels is None else labels)
        elif is_last:
            step.fit(self.X, self.y, **kwargs)
        else:
            return self._transform(name, step, kwargs)
        return step

    def _remove(self, step: Any, kwargs: Params) -> None:
        if self.labels is None:
            kept = inliers(step, self.X, self.y, kwargs)
        else:
            kept = _inliers_within_clusters(step, self.X, self.y, kwargs, self.labels)
            self.labels = self.labels[kept]
        self.rows = self.rows[kept]
        if kept.any() and not kept.all():
            self.X, self.y = (tables.take_rows(x, np.flatnonzero(kept)) for x in (self.X, self.y))

    def _transform(self, name: str, step: Any, kwargs: Params) -> Any:
        if not hasattr(step, "transform"):
            raise TypeError(
                f"Step {name!r} ({type(step).__name__}) has no transform, so it can only come last "
                "or, if it is a clusterer, be followed by outlier removers."
            )
        pipeline, y = self._pipeline, self.y
        reads_labels = isinstance(step, BaseSelector) and step.reads_y and is_classifier(pipeline)
        if reads_labels and y is not None and responses.n_classes(y) == 2:
            y = responses.as_events(y)[0]  # As the test will read it, whatever the two labels are.
        if pipeline.memory is None or name not in pipeline.named_steps:
            step, self.X = _fit_transform(step, self.X, y, kwargs)
        else:
            cached = check_memory(pipeline.memory).cache(_fit_transform)
            step, self.X = cached(clone(step), self.X, y, kwargs)
            pipeline.steps = [(key, step if key == name else old) for key, old in pipeline.steps]
        return step

    def _hold_back(self, draw: Draw) -> None:
        is_held = draw.hidden_rows(tables.n_rows(self._input))[self.rows]
        self.held, self.rows = self.rows[is_held], self.rows[~is_held]
        self.X = tables.take_rows(self.X, np.flatnonzero(~is_held))
        self.y = tables.take_rows(self._clean_y, self.rows)

    def _give_back(self) -> None:
        """A last step that selects nothing may learn from the clean y, and from all the rows."""
        if len(self.held) and not responses.has_missing(self._clean_y):
            rows, steps = np.union1d(self.rows, self.held), [*self._fitted, self._steps[-1]]
            with suppress(ValueError):  # A held row may have a category of its own.
                self.X, self.rows = final_table(steps, tables.take_rows(self._input, rows)), rows
        self.y = self._clean_response()

    def _clean_response(self) -> Any:
        """y without noise, imputed as the steps imputed it, on the kept rows."""
        y = self._clean_y
        if self.filling is not None:
            y = self.filling.apply(tables.as_response(y))
        return y if len(self.rows) == tables.n_rows(y) else tables.take_rows(y, self.rows)

    def _without_features(self, name: str) -> "ConstantModel":
        if not is_regressor(last := self._steps[-1][1]):
            raise ValueError(f"Step {name!r} left no feature for the steps after it. Loosen it.")
        constant = ConstantModel(getattr(last, "fit_intercept", True))
        return constant.fit(self._input, self._clean_response())


def _fit_transform(step: Any, X: Any, y: Any, kwargs: Params) -> tuple[Any, Any]:
    if hasattr(step, "get_support"):
        step.fit(X, y, **kwargs)
        return step, step.transform(X) if np.any(step.get_support()) else None
    if hasattr(step, "fit_transform"):
        return step, step.fit_transform(X, y, **kwargs)
    return step, step.fit(X, y, **kwargs).transform(X)


def inliers(step: Any, X: Any, y: Any, kwargs: Params) -> Array:
    """Fit a remover, an outlier detector or any sampler. Return a mask of the rows it keeps."""
    if not hasattr(step, "fit_resample"):
        if is_pyod(step):  # Its predict would count each row as its own neighbour.
            return ~flagged_by(step, step.fit(X, **kwargs).labels_)
        if hasattr(step, "fit_predict"):
            return ~flagged_by(step, step.fit_predict(X, **kwargs))
        return ~flagged_by(step, step.fit(X, **kwargs).predict(X))
    if hasattr(step, "selection_interval"):
        step.fit(X, y, **kwargs)
        if hasattr(step, "inlier_mask_"):
            return np.asarray(step.inlier_mask_, dtype=bool)
    kept_X, kept_y = step.fit_resample(X, y, **kwargs)[:2]
    if hasattr(step, "inlier_mask_"):
        return np.asarray(step.inlier_mask_, dtype=bool)
    # Find the rows that the sampler returned, in any order, among those that it was given.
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


def _inliers_within_clusters(step: Any, X: Any, y: Any, kwargs: Params, labels: Array) -> Array:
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
    if hasattr(step, "_training_rows"):  # New rows are compared with those of every cluster.
        step._training_rows = tables.as_floats(X)[labels >= 0]
    if hasattr(step, "fit_resample"):
        step.inlier_mask_ = kept
    return kept


def _clean_twin(last: Any, X: Any, y: Any, kwargs: Params) -> Pipeline:
    """The last step's winning model, fitted to the clean y on the features that it chose."""
    *front, (_, model) = inner = fitted_steps(last)
    steps = [step for (_, step), role in zip(front, roles_of(inner)) if role not in FIT_TIME]
    X, used, twin = final_table(inner, X), declared.nonzero(model), clone(model)
    if declared.may_select(model) and len(used) == tables.n_columns(X) and not used.all():
        if used.any():
            positions = np.flatnonzero(used)
            picker = FunctionTransformer(tables.take_columns, kw_args={"positions": positions})
            steps, X = [*steps, picker], picker.fit_transform(X)
        else:
            twin = DummyClassifier() if is_classifier(model) else DummyRegressor()
    weights = {k.rpartition("__")[2]: v for k, v in kwargs.items() if k.endswith("sample_weight")}
    named = [(f"step{position}", step) for position, step in enumerate(steps)]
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
