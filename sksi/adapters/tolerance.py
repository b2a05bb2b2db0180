"""Iterative solvers are replayed at their optimum. That needs them to get close to it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import linear_model as stock
from sklearn.base import clone

from ..data import tables
from ..exceptions import NotExactError
from ..feature_selection.linear import LinearFit, LinearModel
from ..protocol import Line

ITERATIVE = (stock.ElasticNet, stock.ElasticNetCV, stock.LassoCV, stock.LogisticRegression)
#: Coordinate descent stops relative to the largest coefficient. It is checked when y spreads this
#: many times as far as the residuals, since the other coefficients may then be far off.
_DOMINANT = 8.0
#: How far the fitted values may lie from the optimum's, in residual standard deviations. An error
#: in the lasso moves its zeros, and so counts for more than one in a dense fit.
_CLOSE_LASSO, _CLOSE_DENSE = 0.003, 0.05


def tighter(step: Any) -> str:
    """The setting that brings a solver to its optimum."""
    iterations = ", max_iter=100_000" * hasattr(step, "max_iter")
    return f"{type(step).__name__}(tol=1e-10{iterations}) restores the exact route"


@dataclass(frozen=True, eq=False)
class Converged:
    """A model whose stock solver is checked on the observed data.

    Least squares and ridge regression are solved iteratively only for sparse X.
    """

    model: LinearModel
    step: Any

    @property
    def fit_intercept(self) -> bool:
        return self.model.fit_intercept

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        fit = self.model.linear_fit(line, z)
        if line.y_slope is None and (
            isinstance(self.step, ITERATIVE) or tables.is_sparse(line.design.table)
        ):
            line.memo(self, lambda: self._check(line, fit))
        return fit

    def _check(self, line: Line, fit: LinearFit) -> None:
        X, y = line.design.matrix(self.fit_intercept), line.response(self.fit_intercept)[0]
        optimum = X[:, fit.active] @ fit.series[0]
        spread = np.sqrt(np.sum((y - optimum) ** 2) / max(len(y) - len(fit.active) - 1, 1))
        is_lasso = isinstance(self.step, ITERATIVE)
        if is_lasso and np.sqrt(np.mean(y**2)) < _DOMINANT * spread:
            return
        limit = (_CLOSE_LASSO if is_lasso else _CLOSE_DENSE) * spread + 1e-9 * np.linalg.norm(y)
        with warnings.catch_warnings(action="ignore"):
            table = tables.private_copy(line.design.table)
            found = clone(self.step).fit(table, line.y, sample_weight=line.design.weights).coef_
        if np.linalg.norm(X @ found - optimum) > limit:
            raise NotExactError(
                "its solver stops far from the optimum, so that the replay does not reproduce the "
                f"fit; {tighter(self.step)}"
            )
