"""What sksi needs from scikit-learn beyond its public API."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import _safe_indexing as safe_indexing
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils._repr_html.estimator import _VisualBlock as VisualBlock
from sklearn.utils.metaestimators import _BaseComposition as BaseComposition

__all__ = [
    "BaseComposition",
    "BaseSearchCV",
    "Interval",
    "StrOptions",
    "VisualBlock",
    "safe_indexing",
]


def lists_its_candidates(search: Any) -> bool:
    """Whether a search fixes all its candidates beforehand, and takes the one that scores best."""
    stock = (GridSearchCV._run_search, RandomizedSearchCV._run_search)
    return getattr(type(search), "_run_search", None) in stock and not callable(search.refit)


def is_negated_loss(scorer: Any) -> bool:
    """Whether a scorer is one of scikit-learn's losses, whose sign it has turned."""
    origin = getattr(getattr(scorer, "_score_func", None), "__module__", None) or ""
    return getattr(scorer, "_sign", 1) == -1 and origin.startswith("sklearn.")


def l1_share(classifier: Any) -> float:
    """The lasso's largest share of a linear classifier's penalty. 1.8 changed how that is set."""
    penalty = getattr(classifier, "penalty", "deprecated")
    if penalty not in ("elasticnet", "deprecated"):
        return float(penalty == "l1")
    ratios = getattr(classifier, "l1_ratio", None) or getattr(classifier, "l1_ratios", None)
    if ratios is None or isinstance(ratios, str) or getattr(classifier, "C", 1) == math.inf:
        return 0.0
    return float(np.max(ratios))


def forget_callbacks(estimator: Any) -> None:
    getattr(estimator, "__dict__", {}).pop("_skl_callbacks", None)


class Tasks:
    """Tells a pipeline's callbacks of each step's fit, as ``Pipeline.fit`` does from 1.9 on."""

    def __init__(self, pipeline: Any = None, context: Any = None) -> None:
        self._pipeline, self._context = pipeline, context

    @classmethod
    @contextmanager
    def of(cls, pipeline: Any, n_steps: int, data: Any) -> Iterator["Tasks"]:
        """`data` has the attributes X and y, as they are at each moment."""
        if not hasattr(pipeline, "_init_callback_context"):
            yield cls()
            return
        from sklearn.callback._callback_support import callback_management_context

        with callback_management_context(pipeline):
            context = pipeline._init_callback_context(max_subtasks=n_steps)
            context.call_on_fit_task_begin(estimator=pipeline, X=data.X, y=data.y)
            yield cls(pipeline, context)
            context.call_on_fit_task_end(estimator=pipeline, X=data.X, y=data.y)

    @contextmanager
    def step(self, name: str, step: Any, is_last: bool, data: Any) -> Iterator[None]:
        if self._context is None:
            yield
            return
        task_name = "fit-final-estimator" if is_last else f"fit-transform-{name}"
        task = self._context.subcontext(task_name=task_name)
        with task.propagate_callback_context(step):
            task.call_on_fit_task_begin(estimator=self._pipeline, X=data.X, y=data.y)
            yield
            task.call_on_fit_task_end(estimator=self._pipeline, X=data.X, y=data.y)
