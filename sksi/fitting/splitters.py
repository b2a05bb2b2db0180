"""Whether a splitter's folds depend on the data."""

import copy
from typing import Any

import numpy as np
from sklearn import model_selection as stock

from ..data import tables
from .randomness import seeded

_BLIND = {
    stock.GroupKFold,
    stock.GroupShuffleSplit,
    stock.KFold,
    stock.LeaveOneGroupOut,
    stock.LeaveOneOut,
    stock.LeavePGroupsOut,
    stock.LeavePOut,
    stock.PredefinedSplit,
    stock.RepeatedKFold,
    stock.ShuffleSplit,
    stock.TimeSeriesSplit,
}


def folds_of(cv: Any, X: Any, y: Any, groups: Any = None) -> list[list[list[int]]]:
    """The folds of a copy, so that a generator in the splitter stays where it is."""
    extra = {} if groups is None else {"groups": groups}
    folds = stock.check_cv(copy.deepcopy(cv)).split(X, y, **extra)
    return [[np.asarray(part).tolist() for part in fold] for fold in folds]


def follows_the_data(cv: Any, X: Any, y: Any, groups: Any, y_is_random: bool) -> bool:
    """Whether the folds change, or fail, when the rows of the random part change places."""
    if type(cv) in _BLIND or not hasattr(cv, "split"):
        return False
    cv, state, n = copy.deepcopy(cv), np.random.get_state(), tables.n_rows(X)
    orders = [np.arange(n), np.arange(n)[::-1], np.random.default_rng(0).permutation(n)]
    found = []
    try:
        with seeded(cv):
            for order in orders:
                np.random.set_state(state)
                moved = tables.take_rows(y if y_is_random else X, order)
                found.append(folds_of(cv, *((X, moved) if y_is_random else (moved, y)), groups))
    except (ValueError, TypeError, LookupError):
        return True
    finally:
        np.random.set_state(state)
    return any(folds != found[0] for folds in found)
