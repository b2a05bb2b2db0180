"""Splitters: whether their folds depend on the data, and one that remembers its folds."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import model_selection as stock
from sklearn.utils.metadata_routing import get_routing_for_object

from ..data import tables
from ..data.rows import FEWEST_HELD
from ..numerics.jit import Array
from .roles import is_stock
from .state import seeded

BLIND_SPLITTERS = (
    "KFold RepeatedKFold ShuffleSplit LeaveOneOut LeavePOut PredefinedSplit TimeSeriesSplit "
    "GroupKFold GroupShuffleSplit LeaveOneGroupOut LeavePGroupsOut"
).split()


def folds_of(cv: Any, X: Any, y: Any, groups: Any = None) -> list[list[list[int]]]:
    """The folds of a copy, so that a generator in the splitter stays where it is."""
    extra = {} if groups is None else {"groups": groups}
    folds = stock.check_cv(copy.deepcopy(cv)).split(X, y, **extra)
    return [[np.asarray(part).tolist() for part in fold] for fold in folds]


def follows_the_data(cv: Any, X: Any, y: Any, groups: Any, y_is_random: bool) -> bool:
    """Whether the folds change, or fail, when the rows of the random part change places."""
    if is_stock(cv, BLIND_SPLITTERS) or not hasattr(cv, "split"):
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


class RememberedSplits:
    """A splitter that remembers its splits, which ``GridSearchCV`` does not.

    With `seen`, it splits only those rows. The splits are positions among all of them.
    """

    seen: Array | None = None

    def __init__(self, cv: Any) -> None:
        self.cv, self.splits = cv, list[tuple[Array, Array]]()

    def split(self, X: Any, y: Any = None, **params: Any) -> Iterator[tuple[Array, Array]]:
        rows = np.arange(tables.n_rows(X))
        are_listed = isinstance(getattr(self.cv, "cv", None), list)  # As check_cv wraps them.
        if self.seen is not None and not (are_listed or isinstance(self.cv, stock.PredefinedSplit)):
            rows = np.flatnonzero(self.seen)
            X, y = tables.take_rows(X, rows), tables.take_rows(y, rows)
            params = {name: tables.take_rows(value, rows) for name, value in params.items()}
        self.splits = [(rows[train], rows[test]) for train, test in self.cv.split(X, y, **params)]
        if (seen := self.seen) is not None:
            self.splits = [(train[seen[train]], test[seen[test]]) for train, test in self.splits]
        return iter(self.splits)

    def get_n_splits(self, X: Any = None, y: Any = None, **params: Any) -> int:
        if self.seen is None:
            return self.cv.get_n_splits(X, y, **params)
        return len(list(copy.deepcopy(self).split(X, y, **params)))

    def spares_enough(self, X: Any, y: Any, groups: Any) -> bool:
        """Whether the `seen` rows can still be split, and the others have groups enough to test."""
        if self.seen is None:
            return True
        try:
            self.get_n_splits(X, y, groups=groups)
        except ValueError:
            return False
        return len(set(np.asarray(groups)[~self.seen].ravel().tolist())) >= FEWEST_HELD

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.cv)
