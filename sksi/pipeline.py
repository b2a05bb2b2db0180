"""A pipeline that keeps what a test of its selection needs, and lets steps drop rows."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn import pipeline as stock
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_consistent_length

from .base import warn_of_ignored_rows
from .data import responses, tables
from .fitting import roles
from .fitting.loop import Progress, can_score_later, needs_own_fit
from .fitting.record import FitRecord, Randomized, Reading, Record, Recorder
from .fitting.roles import FIT_TIME, Named, Role, acts_on_rows, are_named, flatten, roles_of
from .fitting.state import needs_integer, restored_on_error, seeded, snapshot, tapped
from .fitting.trace import UnscoredTrace, trace_of, trace_stock_fit
from .inference.plan import with_facts
from .inference.selective_test import Testable
from .numerics.jit import Array
from .randomizer import check_placement

_AS_IN_PIPELINE = "As ``Pipeline.{}``, for every row of X, with no remover and no noise."


def served(name: str, doc: str = _AS_IN_PIPELINE) -> Any:
    """A method that also takes AnnData, and runs on what its estimator's ``_serving`` returns."""

    def method(self: Any, X: Any, *, layer: str | None = None, **params: Any) -> Any:
        return getattr(self._serving(), name)(self._table(X, layer), **params)

    method.__name__, method.__qualname__, method.__doc__ = name, name, doc.format(name)
    return available_if(lambda self: getattr(self._serving(), name))(method)


class SIPipeline(Testable, stock.Pipeline):
    """A scikit-learn ``Pipeline`` that can test what it found.

    It takes the same parameters, and with stock steps it gives the same results. It also follows
    steps that drop rows or fill responses while fitting, takes any scikit-learn outlier detector
    as such a step, and lets removers follow a clusterer, to work within each cluster. After a
    `Randomizer`, any steps can be tested at the cost of this one fit.

    `fit` keeps a private copy of X and y, which is pickled with the pipeline until `remove_data` is
    called. X may be AnnData, with ``layer=`` in any method; the default for new data is the layer
    that was fitted.

    Parameters
    ----------
    steps : list of (str, estimator)
        The steps, in the order in which they are fitted.
    transform_input : list of str, default=None
        The arguments of `fit` that are transformed as X is, before the step that takes them. This
        needs metadata routing.
    memory : str or joblib.Memory, default=None
        Where to cache the fitted transformers.
    verbose : bool, default=False
        Whether to print the time that each step takes to fit.

    Attributes
    ----------
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        The input rows that no remover dropped.
    support_ : ndarray of bool of shape (n_features,)
        The selected input columns. Absent if a step such as PCA made new ones.
    labels_ : ndarray of shape (n_samples,)
        After a clusterer: each input row's cluster, or -1 for removed and noise rows.
    named_steps, classes_, n_features_in_, feature_names_in_
        As in ``Pipeline``.

    See Also
    --------
    make_pipeline : Names the steps after their classes.
    SIGridSearchCV : Tunes a pipeline, and accounts for that in its tests.

    References
    ----------
    Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection
    pipelines by selective inference. ICML.

    Miyata, Shiraishi, Nishino and Takeuchi (2026). Statistical testing framework for clustering
    pipelines by selective inference. https://arxiv.org/abs/2603.18413

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> result = sksi.SIPipeline([("lasso", Lasso(1.0))]).fit(X, y).test()
    >>> result.to_frame().feature.tolist()
    ['bmi', 'bp', 's5']
    """

    steps: list[Named]
    _record: Record

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Fit the steps in order, as ``Pipeline.fit`` does. If it fails, nothing is changed."""
        self._fit_and_record("fit", X, y, params)
        return self

    @available_if(lambda self: hasattr(self._serving(), "fit_transform"))
    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Fit, and transform every row of X. Warns if there were rows to drop or to fill."""
        result = self._fit_and_record("fit_transform", X, y, params)
        if isinstance(self._record, FitRecord):
            if dropped := np.count_nonzero(~self.inlier_mask_):
                warn_of_ignored_rows(self, f"{dropped} rows to drop")
            elif self._record.trace.filling is not None:
                warn_of_ignored_rows(self, "missing responses")
        return self.transform(X) if result is None else result

    @available_if(lambda self: self._serving().fit_predict)
    def fit_predict(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Fit, and return `labels_`; or an outlier detector's marks, such as -1 for outliers."""
        if (result := self._fit_and_record("fit_predict", X, y, params)) is not None:
            return result
        if roles.is_pyod(roles.last_step(self)) and not hasattr(self, "labels_"):
            return 1 - self.inlier_mask_
        return self.labels_ if hasattr(self, "labels_") else np.where(self.inlier_mask_, 1, -1)

    def _fit_and_record(self, method: str, X: Any, y: Any, params: dict[str, Any]) -> Any:
        """The stock method's result, or None if the steps needed a fit of our own."""
        self._validate_params()
        recorder = Recorder(X, y, params)
        X, params = recorder.X, recorder.params
        with restored_on_error(self), seeded(self, needs_integer(self)), _with_advice(X, y):
            self._layer = recorder.layer
            # A subclass may take other parameters. Its steps are what a test replays.
            recorder.start(SIPipeline(self.steps))
            result = progress = self._constant = self._twin = None
            with tapped(self.steps, getattr(recorder.template, "steps", None)):
                is_own = needs_own_fit(_flat_steps(self))
                if is_own and not (method == "fit" and can_score_later(self.steps, X)):
                    progress = self._fit_with_rows(X, y, params)
                else:
                    result = getattr(super(), method)(X, y, **params)
            refusal = recorder.arguments.refusal or _outer_refusal(self)
            record = recorder.finish(self, partial(self._read, progress), refusal=refusal)
            self._record = with_facts(record)
        return result

    def _read(self, progress: Progress | None, X: Any) -> Reading:
        if progress is None:
            trace = trace_stock_fit(self, X)
            if needs_own_fit(self.steps):
                trace = UnscoredTrace(trace, snapshot(flatten(self.steps)), X)
            return trace, None
        trace = trace_of(self, X, progress.rows, progress.labels, progress.filling)
        return trace, Randomized.of(self, X, trace)

    def _fit_with_rows(self, X: Any, y: Any, params: dict[str, Any]) -> Progress:
        self._validate_names([name for name, _ in self.steps])
        if self.transform_input is not None and not get_config()["enable_metadata_routing"]:
            raise ValueError("transform_input can be set only if metadata routing is enabled.")
        X, y = tables.indexable(X), tables.indexable(y)
        check_consistent_length(X, y)
        check_placement(flatten(self.steps), X)
        self.steps = list(self.steps)
        progress = Progress(self, X, y).fit(params)
        self._constant, self._twin = progress.constant, progress.twin
        return progress

    @property
    def inlier_mask_(self) -> Array:
        record = self._fitted_record("inlier_mask_")
        return np.isin(np.arange(tables.n_rows(record.X)), record.trace.rows)

    @property
    def support_(self) -> Array:
        record = self._fitted_record("support_")
        columns = record.trace.columns
        if (columns.sources < 0).any():
            raise AttributeError(
                "support_ is not available: a step made new columns. The selected ones are "
                f"{columns.labels.tolist()}."
            )
        return np.isin(np.arange(tables.n_columns(record.X)), columns.sources)

    @property
    def labels_(self) -> Array:
        record = self._fitted_record("labels_")
        if record.trace.labels is None:
            raise AttributeError("labels_ is available only after a clusterer.")
        dtype = np.result_type(record.trace.labels, np.int8)
        labels = np.full(tables.n_rows(record.X), -1, dtype=dtype)
        labels[record.trace.rows] = record.trace.labels
        names = record.trace.label_names
        return labels if names is None else np.array([*names, None], dtype=object)[labels]

    def _fitted_record(self, attribute: str) -> FitRecord:
        record = vars(self).get("_record")
        if not isinstance(record, FitRecord):
            reason = record.refusal if record else "The pipeline is not fitted."
            raise AttributeError(f"{attribute} is not available. {reason}")
        return record

    def _serving(self) -> Any:
        """A stock pipeline of the steps that act on new data."""
        if (constant := getattr(self, "_constant", None)) is not None:
            return stock.Pipeline([(self.steps[-1][0], constant)])
        steps = _flat_steps(self)
        if not any(acts_on_rows(step) for _, step in steps):
            return super()
        kinds = roles_of(steps)
        acting = [s for s, role in zip(steps, kinds) if role not in FIT_TIME]
        if kinds[-1] in FIT_TIME and Role.CLUSTERER not in kinds:
            acting.append(steps[-1])
        if twin := getattr(self, "_twin", None):
            acting[-1] = (acting[-1][0], twin)
        return stock.Pipeline(acting)

    predict = served("predict")
    predict_proba = served("predict_proba")
    predict_log_proba = served("predict_log_proba")
    decision_function = served("decision_function")
    score_samples = served("score_samples")
    transform = served("transform")
    inverse_transform = served("inverse_transform")

    @available_if(lambda self: self._serving().score)
    def score(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> float:
        """As ``Pipeline.score``. With a `TargetImputer`, on the rows whose y is observed."""
        X = self._table(X, params.pop("layer", None))
        if y is not None and Role.IMPUTER in roles_of(flatten(self.steps)):
            X, y, sample_weight = responses.observed_rows(X, y, sample_weight)
        return self._serving().score(X, y, sample_weight=sample_weight, **params)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """As ``Pipeline.get_feature_names_out``."""
        return self._serving().get_feature_names_out(input_features)

    def __sklearn_is_fitted__(self) -> bool:
        return self._serving().__sklearn_is_fitted__()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        steps = _flat_steps(self)
        if steps and acts_on_rows(steps[-1][1]) and Role.CLUSTERER in roles_of(steps):
            tags.estimator_type = "clusterer"
        if any(getattr(step, "reads_y", False) for _, step in steps):
            tags.target_tags.multi_output = False
        return tags


def make_pipeline(
    *steps: Any, memory: Any = None, transform_input: Any = None, verbose: bool = False
) -> SIPipeline:
    """An `SIPipeline` whose steps are named after their classes, as in scikit-learn.

    Examples
    --------
    >>> import sksi
    >>> list(sksi.make_pipeline(sksi.Randomizer(), sksi.SIKMeans(3)).named_steps)
    ['randomizer', 'sikmeans']
    """
    named = stock.make_pipeline(*steps).steps
    return SIPipeline(named, transform_input=transform_input, memory=memory, verbose=verbose)


@contextmanager
def _with_advice(X: Any, y: Any) -> Iterator[None]:
    """Add the fix to some of scikit-learn's errors."""
    try:
        yield
    except (ValueError, TypeError) as error:
        advice, text = None, str(error)
        has_gaps = "NaN" in text or "y must hold numbers" in text
        if has_gaps and y is not None and responses.has_missing(y) and responses.is_text(y):
            advice = "Drop the rows whose y is missing: labels cannot be imputed."
        elif re.search("could not convert string|DType|Timestamp|[Tt]imedelta|datetime", text):
            advice = tables.text_complaint(X)
        elif "Input y contains NaN" in text:
            advice = "Start the pipeline with sksi.TargetImputer(), or drop those rows."
        if advice is None:
            raise
        raise ValueError(f"{error}\n{advice}") from error


def _flat_steps(pipeline: SIPipeline) -> list[Named]:
    """The flat steps. Malformed ones are left to scikit-learn, which says what is wrong."""
    return flatten(pipeline.steps) if are_named(pipeline.steps) else []


def _outer_refusal(pipeline: SIPipeline) -> str | None:
    """Why a pipeline that was fitted inside another estimator cannot be tested on its own."""
    if search := roles.enclosing_search(pipeline):
        return (
            f"This pipeline was chosen by {search}, and a test that ignored that choice would give "
            "p-values that are too small. Use sksi.SIGridSearchCV, and call test() on it."
        )
    for outer in roles.enclosing_fits(pipeline):
        comes_last = isinstance(outer, stock.Pipeline) and outer.steps[-1][1] is pipeline
        steps = flatten(outer.steps[:-1]) if comes_last else []
        if earlier := [name for name, step in steps if roles.requires_y(step)]:
            return (
                f"This pipeline was fitted after the steps {earlier}, which saw y. Put all the "
                "steps in one SIPipeline, and call test() on that."
            )
    return None
