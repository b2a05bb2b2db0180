"""Refuse a step that puts out its rows in another order, which parts them from their y."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.preprocessing import FunctionTransformer

from ..data import tables
from ..data.design import Design
from ..exceptions import CannotTestError, StepFailedError
from .roles import CONTAINERS, Named, nested, parts_of, transforming
from .state import users_step

#: Two columns with fewer distinct values may hold the same ones by chance.
_FEWEST_VALUES = 10


def require_row_order(fitted: list[Named], X: Any) -> None:
    """Take X through fitted flat steps, as far as any is the user's own, and watch its rows."""
    steps = transforming(fitted)
    with suppress(StepFailedError):  # Whoever needs that step's output will say so.
        while any(map(_is_foreign, nested([step for _, step in steps]))):
            name, step = steps.pop(0)
            for part in parts_of(step, X, name) if type(step) in CONTAINERS else ():
                require_row_order(part.steps, part.input_of(Design.of(X)).table)
            with users_step():
                before, X = X, step.transform(tables.private_copy(X))
                is_moved = _is_foreign(step) and _are_moved(before, X)
            if is_moved:
                raise CannotTestError(
                    f"Step {name!r} puts out the rows in another order, so they no longer match y "
                    "or the rows of X. Sort the data before the pipeline, or keep their order."
                )


def _is_foreign(step: Any) -> bool:
    if isinstance(step, FunctionTransformer):
        return not (step.func is None or isinstance(step.func, np.ufunc))
    return hasattr(step, "transform") and not type(step).__module__.startswith(
        ("sklearn.", "sksi.")
    )


def _are_moved(before: Any, after: Any) -> bool:
    """Tell whether the rows' labels, or some column's values, come out in another order."""
    if all(isinstance(x, pd.DataFrame | pd.Series) for x in (before, after)):
        old, new = (x.index.get_level_values(-1) for x in (before, after))
        is_reset = new.equals(pd.RangeIndex(len(new)))
        if not (is_reset or new.equals(old)) and new.sort_values().equals(old.sort_values()):
            return True
    given, made = _by_values(before), _by_values(after)
    # A lag also moves the values, but keeps them in sequence.
    return any(
        not any(column in 2 * other for column in made[key] for other in given[key])
        for key in given.keys() & made.keys()
    )


def _by_values(table: Any) -> dict[bytes, list[bytes]]:
    """List the columns under their sorted values, where these are enough to know a column by."""
    found: dict[bytes, list[bytes]] = {}
    for column in () if tables.is_sparse(table) else tables.numbers_only(tables.typed(table)).T:
        ordered = np.sort(column := np.nan_to_num(column).astype(np.float32))
        # Ids, ranks and balanced designs are symmetric, and share their values with each other.
        if len(np.unique(ordered)) >= _FEWEST_VALUES and np.ptp(ordered + ordered[::-1]):
            found.setdefault(ordered.tobytes(), []).append(column.tobytes())
    return found
