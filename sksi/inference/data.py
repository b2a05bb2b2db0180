"""A fit's record, read as a test sees it: which part is random, and the candidate pipelines."""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from .. import tables
from .._compat import is_search
from ..adapters.leading import apply_leading
from ..adapters.preprocessing import fills_with_mean
from ..columns import Columns
from ..design import Design, residuals
from ..fitting.record import FitRecord
from ..fitting.state import nested
from ..numerics.jit import Array
from ..protocol import Line
from ..roles import (
    Named,
    Role,
    flatten,
    is_skipped,
    regresses,
    roles_of,
    steps_of,
)
from .refusals import refuse_unaccountable


@dataclass(frozen=True)
class Candidate:
    """One pipeline that the fit may have chosen."""

    estimator: Any
    steps: list[Named]


class FittedData:
    """The data and steps to test. When X is random, the leading steps are already applied.

    Attributes
    ----------
    table : array-like
        The input of the `candidates`.
    columns : Columns
        Its columns, traced to the user's input.
    leading : dict
        For each step that was applied, by its flat name, what is left of it.
    """

    def __init__(self, record: FitRecord) -> None:
        self.record, self.is_search = record, is_search(record.template)
        estimators = [record.template]
        if self.is_search:
            base, grid = record.template.estimator, ParameterGrid(record.template.param_grid)
            estimators = [deepcopy(base).set_params(**deepcopy(params)) for params in grid]
        self.candidates = [Candidate(e, flatten(steps_of(e))) for e in estimators]
        self.roles = {role for c in self.candidates for role in roles_of(c.steps)}
        self.y_is_random = any(regresses(candidate.steps) for candidate in self.candidates)
        for candidate in self.candidates:
            refuse_unaccountable(candidate.steps, self.y_is_random)
        self.table, self.columns = record.X, Columns.of(record.X)
        self.leading: dict[str, Any] = {}
        self.n_rows, self.y = tables.n_rows(record.X), None
        if self.y_is_random:
            self.y = tables.as_response(record.y)
        else:
            self._apply_leading_steps()

    def _apply_leading_steps(self) -> None:
        design = Design.of(self.table)
        for shared in zip(*(candidate.steps for candidate in self.candidates)):
            name, step = shared[0]
            if len({(key, repr(_parameters(other))) for key, other in shared}) > 1:
                break
            if (applied := apply_leading(step, design)) is None:
                break
            design, self.leading[name] = applied
            if not is_skipped(self.leading[name]):
                break
        self.table, self.columns = design.table, design.columns
        if (self.columns.sources < 0).any():  # They made new columns, which now are the input.
            self.columns = Columns.of(self.table)
        self.candidates = [
            Candidate(c.estimator, flatten((k, self.leading.get(k, step)) for k, step in c.steps))
            for c in self.candidates
        ]

    @cached_property
    def X(self) -> Array:
        """The random matrix, with NaN where an entry is missing."""
        X = tables.as_floats(self.table)
        if X.ndim != 2 or np.isinf(X).any():
            raise ValueError("X must be a table without infinities, after any leading steps.")
        return X

    @cached_property
    def centered(self) -> Array:
        return residuals(self.X)

    @cached_property
    def has_gaps(self) -> Array:
        """For each column of X, whether an entry is missing."""
        return np.asarray(np.isnan(self.X).any(axis=0))

    @property
    def has_clusters(self) -> bool:
        return self.record.trace.labels is not None

    @property
    def flags_rows(self) -> bool:
        return self.has_clusters or Role.REMOVER in self.roles

    def has_step(self, kinds: type | tuple[type, ...]) -> bool:
        return any(isinstance(part, kinds) for part in nested([c.steps for c in self.candidates]))

    def line(self, root: Design, slope: Array | None = None) -> Line:
        """The data that the steps see, moving along `slope` or standing still."""
        if self.y_is_random:
            return Line(root, y=self.y, y_slope=None if slope is None else slope[:, 0])
        return Line(root, slope, y=_numeric_or_none(self.record.y))

    @cached_property
    def fills_with_mean(self) -> bool:
        """Whether missing entries count as their column's mean, and not as absent."""
        return all(any(map(fills_with_mean, nested(c.steps))) for c in self.candidates)

    def knows_feature(self, feature: Any) -> bool:
        """Whether the user's input has a column of this name or position."""
        given = Columns.of(self.record.X)
        return feature in (given.labels if isinstance(feature, str) else given.ids).tolist()

    def root(self, with_holdout: bool = False) -> Design:
        """The design that the candidates start from; perhaps with every row also held out."""
        table, rows = self.table if self.y_is_random else self.X, np.arange(self.n_rows)
        columns = Columns.labelled(self.columns.labels)
        holdout = Design(lambda: table, rows, columns) if with_holdout else None
        return Design(lambda: table, rows, columns, holdout)

    def template(self) -> Any:
        """An unfitted copy of the user's estimator that starts from `table`."""
        template = clone(self.record.template)
        if self.leading:
            pipeline = template.estimator if self.is_search else template
            pipeline.set_params(**clone(self.leading, safe=False))
        return template


def _numeric_or_none(y: Any) -> Array | None:
    try:
        return None if y is None else np.asarray(y, dtype=float).ravel()
    except (TypeError, ValueError):
        return None


def _parameters(step: Any) -> Any:
    return type(step), step.get_params() if hasattr(step, "get_params") else id(step)
