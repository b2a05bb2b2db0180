"""What the selectors of a regression have in common."""

from abc import abstractmethod
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ..base import BaseSelector, require_fixed_X
from ..data import tables
from ..data.design import Design
from ..exceptions import StepFailedError
from ..numerics.homotopy import COLLINEAR
from ..numerics.jit import Array
from ..numerics.least_squares import orthonormal_basis
from ..protocol import Line, Selection


class RegressionSelector(BaseSelector):
    """Selects among the other columns, after those in `keep` are regressed out of them."""

    reads_y = True
    fit_intercept: bool
    #: Also the value in a step that was stored before it had this parameter.
    keep: Any = None
    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "fit_intercept": ["boolean"],
        "keep": ["array-like", str, Integral, None],
    }

    @abstractmethod
    def _select(self, line: Line, z: float) -> Selection:
        """The selection when no column must stay."""

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The kept features, on the interval where the step makes the same choices."""
        if self.keep is None:
            return self._select(line, z)
        require_fixed_X(line)
        kept, others = line.design.memo((self, "keep"), lambda: self._split(line.design))
        if kept.all():
            return Selection(features=kept)
        chosen = self._select(line.memo((self, "keep"), lambda: line.replace(design=others)), z)
        features = kept.copy()
        features[~kept] = chosen.features
        return Selection(chosen.lower, chosen.upper, features=features)

    def _split(self, design: Design) -> tuple[Array, Design]:
        kept, matrix = kept_columns(self.keep, design), design.matrix(self.fit_intercept)
        basis, others = orthonormal_basis(matrix[:, kept]), matrix[:, ~kept]
        beyond = others - basis @ (basis.T @ others)
        beyond[:, (beyond**2).sum(axis=0) <= COLLINEAR * (others**2).sum(axis=0)] = 0.0
        return kept, Design(lambda: beyond, design.rows, design.columns.take(~kept))


def kept_columns(keep: Any, design: Design) -> Array:
    """Return a mask of the columns that the parameter ``keep`` names."""
    columns, names = design.columns, tables.column_names(design.table)
    kept = np.zeros(len(columns.ids), dtype=bool)
    for feature in [keep] if isinstance(keep, str | Integral) else keep:
        if isinstance(feature, str):
            found = names == feature if names is not None and feature in names else None
            found = columns.matching(feature) if found is None else found
        elif isinstance(feature, Integral) and not isinstance(feature, bool):
            found = np.arange(len(kept)) == int(feature) + len(kept) * (int(feature) < 0)
        else:
            raise ValueError(f"keep takes names or positions, not {feature!r}.")
        if not found.any():
            known = columns.labels[:20].tolist() if isinstance(feature, str) else len(kept)
            raise StepFailedError(
                f"keep has {feature!r}, which is not among the columns that reach this step "
                f"({known}). If an earlier selector drops it, give that one keep too."
            )
        kept |= found
    return kept


class LinearFit(NamedTuple):
    """The non-zero coefficients of a linear model, on an interval of z.

    `series` has one column per `active` feature and one row per power of z - `origin`.
    """

    lower: float
    upper: float
    active: Array
    series: Array
    origin: float = 0.0

    @classmethod
    def empty(cls, lower: float, upper: float) -> "LinearFit":
        return cls(lower, upper, np.empty(0, dtype=np.int64), np.empty((2, 0)))

    def dense(self, n_features: int) -> Array:
        series = np.zeros((len(self.series), n_features))
        series[:, self.active] = self.series
        return series

    def selection(self, n_features: int) -> Selection:
        support = np.zeros(n_features, dtype=bool)
        support[self.active] = True
        return Selection(self.lower, self.upper, features=support)


def stepwise_fit(
    path: Callable[..., Any], line: Line, z: float, fit_intercept: bool, *options: Any
) -> LinearFit:
    """Run a compiled `path`, and again after each Gram row that it finds missing."""
    require_fixed_X(line)
    gram, inner = line.design.gram(fit_intercept), line.correlations(fit_intercept)
    while True:
        missing, lower, upper, active, series = path(gram.rows, gram.slot, inner, z, *options)
        if missing < 0:
            return LinearFit(z + lower, z + upper, active, series)
        gram.require(missing, np.abs(inner[0] + z * inner[1]))


class LinearModel(Protocol):
    @property
    def fit_intercept(self) -> bool: ...

    def linear_fit(self, line: Line, z: float) -> LinearFit: ...


class SparseModelSelector(RegressionSelector):
    """Keep the features that a linear model uses."""

    @abstractmethod
    def linear_fit(self, line: Line, z: float) -> LinearFit:
        """The model's coefficients around `z`."""

    def _select(self, line: Line, z: float) -> Selection:
        return self.linear_fit(line, z).selection(len(line.columns.ids))
