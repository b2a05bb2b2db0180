"""Every pair of the levels of a category, from the dummies that a design has for it."""

from collections.abc import Iterator
from itertools import combinations, groupby
from typing import Any, NamedTuple

import numpy as np

from ...data import tables
from ...data.columns import name_of
from ...data.design import Design
from ...data.labels import coded
from ...numerics.jit import Array
from .baselines import high_rows, in_contrast_coding


class Level(NamedTuple):
    """A category's level, as a row's `label` and as a `baseline`, with its dummy if it has one."""

    label: Any
    baseline: Any
    position: int | None


def categories_of(design: Design, X: Any) -> list[list[Level]]:
    """List the levels of each category whose dummies exclude each other. X is the input."""
    columns, (high, is_dummy) = design.columns, high_rows(design.X)
    is_dummy = is_dummy & ~in_contrast_coding(design, X, high, is_dummy)
    is_curved = np.isin(columns.terms, [j for x in columns.traced.curve_sets for j in x])
    is_made = (columns.sources < 0) & (columns.terms >= 0)

    def category(j: int) -> Any:
        """Dummies that the user made share the start of their names."""
        return (
            columns.terms[j]
            if is_made[j]
            else name_of(columns.labels[j]).rpartition("_")[0] or (j,)
        )

    found = []
    for key, members in groupby(np.flatnonzero(is_dummy & ~is_curved).tolist(), category):
        dummies = list(members)
        if high[:, dummies].sum(axis=1).max() > 1:
            continue
        if is_made[dummies[0]]:
            found.append(_levels_of_input(design, dummies, high, tables.column(X, key)))
        elif dummies[1:]:
            levels = [Level(columns.labels[j], columns.labels[j], j) for j in dummies]
            is_left = not high[:, dummies].any(axis=1).all()
            found.append([Level(None, f"other {key}", None)] * is_left + levels)
    return [levels for levels in found if levels[1:]]


def _levels_of_input(design: Design, dummies: list[int], high: Array, values: Any) -> list[Level]:
    codes, names = coded(values)
    codes, names = codes[design.rows], [*names, "missing"]

    def name(rows: Array) -> Any:
        present = np.unique(codes[rows])
        return names[present[0]] if len(present) == 1 else f"{len(present)} other levels"

    levels = [Level(design.columns.labels[j], name(high[:, j]), j) for j in dummies]
    is_left = np.asarray(~high[:, dummies].any(axis=1))
    return [Level(None, name(is_left), None), *levels] if is_left.any() else levels


def pairs_of(levels: list[Level]) -> Iterator[tuple[Level, Level]]:
    """Yield each level with every one before it, which is its baseline."""
    return ((later, earlier) for earlier, later in combinations(levels, 2))
