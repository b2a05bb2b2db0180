"""What selectors that fit a linear model have in common."""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from ..numerics.jit import Array
from ..protocol import Line, Selection
from .keeping import RegressionSelector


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
