"""What sksi needs from scikit-learn beyond its public API."""

# Some names are imported only for other modules.
# ruff: noqa: F401
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import _safe_indexing as safe_indexing
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils._repr_html.estimator import _VisualBlock as VisualBlock
from sklearn.utils.metaestimators import _BaseComposition as BaseComposition
from sklearn.utils.validation import _check_method_params as params_of_rows


def lists_its_candidates(search: Any) -> bool:
    """Whether a search fixes all its candidates beforehand, and takes the one that scores best."""
    stock = (GridSearchCV._run_search, RandomizedSearchCV._run_search)
    picks_best = getattr(search, "_select_best_index", None) is BaseSearchCV._select_best_index
    is_listed = getattr(type(search), "_run_search", None) in stock
    return is_listed and picks_best and not callable(search.refit)


def scorer_params(search: Any, params: dict[str, Any]) -> list[Any]:
    """List those arguments of a search's ``fit`` that it hands on to its scorer."""
    return list(search._get_routed_params_for_fit(params).scorer.score.values())


def score_range(scorer: Any) -> tuple[float, float]:
    """The worst and the best score, if a scorer is made of one of scikit-learn's metrics."""
    metric = getattr(scorer, "_score_func", None)
    if not (getattr(metric, "__module__", None) or "").startswith("sklearn."):
        return -np.inf, np.inf
    name = getattr(metric, "__name__", "")
    if scorer._sign == -1:
        return -np.inf, 0.0
    if name in ("mutual_info_score", "dcg_score") or not name.endswith(("score", "corrcoef")):
        return 0.0, np.inf
    is_signed = name.startswith(("r2", "d2", "explained", "adjusted", "cohen", "matthews"))
    return -np.inf if is_signed or scorer._kwargs.get("adjusted") else 0.0, 1.0


def l1_share(classifier: Any) -> float:
    """The lasso's largest share of a linear classifier's penalty. 1.8 changed how that is set."""
    penalty = getattr(classifier, "penalty", "deprecated")
    if penalty not in ("elasticnet", "deprecated"):
        return float(penalty == "l1")
    ratios = getattr(classifier, "l1_ratio", None) or getattr(classifier, "l1_ratios", None)
    if ratios is None or isinstance(ratios, str) or getattr(classifier, "C", 1) == np.inf:
        return 0.0
    return float(np.max(ratios))


def forget_callbacks(estimator: Any) -> None:
    getattr(estimator, "__dict__", {}).pop("_skl_callbacks", None)


@contextmanager
def fit_tasks(pipeline: Any, n_steps: int, data: Any) -> Iterator[Any]:
    """Tell a pipeline's callbacks of each step's fit, as ``Pipeline.fit`` does from 1.9 on.

    It yields what makes a step's context. `data` has the attributes X and y, as they are at each
    moment.
    """
    if not hasattr(pipeline, "_init_callback_context"):
        yield lambda name, step, is_last: nullcontext()
        return
    from sklearn.callback._callback_support import callback_management_context

    @contextmanager
    def of_step(name: str, step: Any, is_last: bool) -> Iterator[None]:
        task = context.subcontext("fit-final-estimator" if is_last else f"fit-transform-{name}")
        with task.propagate_callback_context(step):
            task.call_on_fit_task_begin(estimator=pipeline, X=data.X, y=data.y)
            yield
            task.call_on_fit_task_end(estimator=pipeline, X=data.X, y=data.y)

    with callback_management_context(pipeline):
        context = pipeline._init_callback_context(max_subtasks=n_steps)
        context.call_on_fit_task_begin(estimator=pipeline, X=data.X, y=data.y)
        yield of_step
        context.call_on_fit_task_end(estimator=pipeline, X=data.X, y=data.y)
