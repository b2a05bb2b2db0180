"""What sksi needs from scikit-learn beyond its public API."""

import sys
from types import FrameType
from typing import Any

from sklearn.model_selection import GridSearchCV
from sklearn.utils import _safe_indexing as safe_indexing
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils._repr_html.estimator import _VisualBlock as VisualBlock
from sklearn.utils.metaestimators import _BaseComposition as BaseComposition

__all__ = [
    "BaseComposition",
    "Interval",
    "StrOptions",
    "VisualBlock",
    "enclosing_search",
    "is_search",
    "safe_indexing",
]

_BaseSearchCV = GridSearchCV.__mro__[1]


def is_search(estimator: Any) -> bool:
    """Whether this is any of scikit-learn's parameter searches."""
    return isinstance(estimator, _BaseSearchCV)


def enclosing_search(estimator: Any) -> str | None:
    """The name of the search that is now refitting `estimator` as its winner, if there is one.

    A search leaves no mark on its winner, which would then be tested as if it had been the only
    candidate. The call stack is the one place that knows.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_name == "fit":
            caller = frame.f_locals.get("self")
            if is_search(caller) and getattr(caller, "best_estimator_", None) is estimator:
                return type(caller).__name__
        frame = frame.f_back
    return None
