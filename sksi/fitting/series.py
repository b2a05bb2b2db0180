"""Whether a fit's rows are a series, when the user has not said."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import TimeSeriesSplit

from ..data.times import index_times
from ..data.weights import FEWEST_GROUPS
from .state import nested


class ImpliedTime(NamedTuple):
    """The argument `time` that a fit implies, or None; and a clause that says `why`."""

    time: Any = None
    why: str = ""


def implied_time(X: Any, estimators: Any) -> ImpliedTime:
    """Take the rows as a series if their index has dates, or the folds follow their order."""
    dates = index_times(X)
    if dates is not None and not dates.hasnans and dates.nunique() >= FEWEST_GROUPS:
        is_in_order = dates.is_monotonic_increasing and dates.is_unique
        return ImpliedTime(bool(is_in_order) or "index", "their index has dates")
    if folds_follow_time(estimators):
        return ImpliedTime(True, "the folds follow their order")
    return ImpliedTime()


def folds_follow_time(estimators: Any) -> bool:
    """Tell whether a splitter, or a search's listed splits, train only on earlier rows."""
    for part in nested(estimators):
        splits = getattr(part, "cv", None)
        if isinstance(part, TimeSeriesSplit) or (
            isinstance(splits, list)
            and splits[1:]
            and all(np.max(train) < np.min(test) for train, test in splits)
        ):
            return True
    return False
