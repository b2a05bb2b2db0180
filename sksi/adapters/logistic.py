"""The steps of a logistic pipeline, with y taken as a vector of real numbers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import feature_selection as stock
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from .._compat import l1_share
from ..data import tables
from ..data.design import Design
from ..exceptions import NotExactError, StepFailedError
from ..feature_selection.lasso import solve
from ..feature_selection.linear import LinearFit
from ..numerics.gram import GramRows
from ..numerics.homotopy import ElasticNetPath, Penalty
from ..numerics.jit import Array
from ..numerics.likelihood import Likelihood
from ..protocol import Line
from .linear_models import NonZero
from .parameters import require_declared
from .selectors import FromModel
from .sums import through_sums
from .tolerance import tighter

#: How far a solver may stop from the optimum, in standard errors of the gradient.
_CLOSE = 0.1


def logistic_step(step: Any, likelihood: Callable[[Design], Likelihood]) -> Any:
    """The replay of a step that reads labels. `likelihood` is theirs, on a design's rows."""
    wraps = type(step) is stock.SelectFromModel and step.importance_getter in ("auto", "coef_")
    model = step.estimator if wraps else step
    if type(model) is not LogisticRegression or not l1_share(model):
        return through_sums(step, (stock.f_regression, stock.f_classif))
    require_declared(model)
    lasso = LogisticLasso(model, likelihood)
    return FromModel(step, lasso) if wraps else NonZero(lasso)


@dataclass(frozen=True)
class _Quadratic:
    """The weighted lasso that has the penalised fit as its solution."""

    predictor: Array
    regressors: Array
    gram: GramRows
    correlations: Array
    gains: Array | float


@dataclass(frozen=True, eq=False)
class LogisticLasso:
    """LogisticRegression with an L1 penalty, expanded at its fit (Taylor and Tibshirani, 2018)."""

    step: LogisticRegression
    likelihood: Callable[[Design], Likelihood]

    @property
    def fit_intercept(self) -> bool:
        return bool(self.step.fit_intercept)

    @property
    def _penalty(self) -> Penalty:
        share = l1_share(self.step)
        return Penalty(share / self.step.C, (1 - share) / self.step.C)

    def predictor(self, line: Line) -> Array:
        """The log-odds of the penalised fit to the observed labels."""
        return self._quadratic(line).predictor

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        def path() -> ElasticNetPath:
            quadratic = self._quadratic(line)
            slope = (quadratic.gains * line.plain_response[1]) @ quadratic.regressors
            return ElasticNetPath(quadratic.gram, np.array([quadratic.correlations, slope]), False)

        fit = solve(line.memo(self, path), z, self._penalty)
        features = fit.active < len(line.columns.ids)
        return fit._replace(active=fit.active[features], series=fit.series[:, features])

    def _quadratic(self, line: Line) -> _Quadratic:
        return line.design.memo(self, lambda: self._expand(line.design, line.plain_response[0]))

    def _expand(self, design: Design, y: Array) -> _Quadratic:
        try:
            with warnings.catch_warnings(action="ignore"):
                fitted = clone(self.step).fit(tables.private_copy(design.table), y, design.weights)
        except ValueError as error:
            raise StepFailedError(str(error)) from error
        X, beta, intercept = design.X, fitted.coef_[0].astype(float), np.sum(fitted.intercept_)
        at = self.likelihood(design)(X @ beta + intercept)
        if self.fit_intercept and self.step.solver == "liblinear":  # It penalises the intercept.
            X = np.column_stack([X, np.full(len(X), self.step.intercept_scaling)])
            beta = np.append(beta, intercept / self.step.intercept_scaling)
        elif self.fit_intercept:
            X = X - at.variances @ X / at.variances.sum()
        weighted, (lasso, ridge, *_) = X * np.sqrt(at.variances)[:, None], self._penalty
        gram, gradient = GramRows(weighted), at.residuals @ X - ridge * beta
        # What the solver left undone is held fixed, so that the user's fit is the solution.
        inside = np.minimum(np.abs(gradient), np.maximum(2 * lasso - np.abs(gradient), 0.0))
        balanced = np.where(beta != 0, lasso * np.sign(beta), inside * np.sign(gradient))
        if (np.abs(balanced - gradient) > _CLOSE * np.sqrt(gram.diagonal) + 1e-9).any():
            raise NotExactError(f"its solver stops far from the optimum; {tighter(self.step)}")
        return _Quadratic(
            at.predictor, X, gram, weighted @ beta @ weighted + ridge * beta + balanced, at.gains
        )
