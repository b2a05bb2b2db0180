"""Steps that select in a logistic or other model, replayed in its quadratic approximation."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import feature_selection as stock
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from .._compat import l1_share
from ..base import BaseStep
from ..data import tables
from ..data.design import Design
from ..exceptions import NotExactError, StepFailedError
from ..feature_selection.filters import MarginalScreening
from ..feature_selection.forward import ForwardSelector
from ..feature_selection.lars import LarsSelector
from ..feature_selection.lasso import LassoSelector, solve
from ..feature_selection.linear import LinearFit
from ..numerics.homotopy import ElasticNetPath, GramRows, Penalty
from ..numerics.jit import Array
from ..numerics.likelihood import Likelihood, QuadraticApproximation
from ..protocol import Line
from ..replay import follows_protocol
from .linear_models import NonZero, require_declared, tighter
from .selectors import BestScores, FromModel

#: Steps that read y only through sums over many rows, which are nearly Gaussian in any family.
_THROUGH_SUMS = (ForwardSelector, LarsSelector, LassoSelector, MarginalScreening)
#: How far a solver may stop from the optimum, in standard errors of the gradient.
_CLOSE = 0.1


def unsupervised_step(step: Any, reason: str) -> Any:
    """The step itself, if it is sksi's and never reads y."""
    if isinstance(step, BaseStep) and not step.reads_y and follows_protocol(step):
        return step
    raise NotExactError(reason)


def through_sums(step: Any, scores: tuple[Any, ...] = (stock.f_regression,)) -> Any:
    """The step's replay. `scores` are the functions that rank features as the correlation does."""
    if type(step) in _THROUGH_SUMS:
        return step
    if type(step) not in (stock.SelectKBest, stock.SelectPercentile):
        return unsupervised_step(step, "its choice is not a linear function of sums of y")
    if step.score_func not in scores:
        raise NotExactError(f"it scores by {getattr(step.score_func, '__name__', 'a function')}")
    return BestScores(step)


class Solution(NamedTuple):
    """A penalised fit. The square of `root` is the information of the `regressors`."""

    coefficients: Array
    penalty: Penalty
    approximation: QuadraticApproximation
    regressors: Array
    root: Array


@dataclass(frozen=True, eq=False)
class QuadraticLasso(ABC):
    """A penalised likelihood, as the lasso that it is to second order.

    See Taylor and Tibshirani (2018). A subclass says how to read its `step`'s fit.
    """

    step: Any

    @abstractmethod
    def _solution(self, design: Design, y: Array) -> Solution:
        """The penalised fit to the observed y."""

    @property
    def fit_intercept(self) -> bool:
        return bool(getattr(self.step, "fit_intercept", True))

    def predictor(self, line: Line) -> Array:
        """The linear predictor of the penalised fit to the observed y."""
        return self._quadratic(line)[0].approximation.predictor

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        solution, gram, correlations = self._quadratic(line)

        def path() -> ElasticNetPath:
            slope = (solution.approximation.gains * line.plain_response[1]) @ solution.regressors
            return ElasticNetPath(gram, np.array([correlations, slope]), False)

        fit = solve(line.memo(self, path), z, solution.penalty)
        features = fit.active < len(line.columns.ids)
        return fit._replace(active=fit.active[features], series=fit.series[:, features])

    def _fitted(self, design: Design, *arguments: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return clone(self.step).fit(tables.private_copy(design.table), *arguments)
        except (ValueError, ArithmeticError) as error:
            raise StepFailedError(str(error)) from error

    def _quadratic(self, line: Line) -> tuple[Solution, GramRows, Array]:
        return line.design.memo(self, lambda: self._expand(line.design, line.plain_response[0]))

    def _expand(self, design: Design, y: Array) -> tuple[Solution, GramRows, Array]:
        """The lasso that has the penalised fit as its solution."""
        beta, (lasso, ridge, *_), at, X, root = solution = self._solution(design, y)
        gram, gradient = GramRows(root), at.residuals @ X - ridge * beta
        # What the solver left undone is held fixed, so that the user's fit is the solution.
        inside = np.minimum(np.abs(gradient), np.maximum(2 * lasso - np.abs(gradient), 0.0))
        balanced = np.where(beta != 0, lasso * np.sign(beta), inside * np.sign(gradient))
        if (np.abs(balanced - gradient) > _CLOSE * np.sqrt(gram.diagonal) + 1e-9).any():
            raise NotExactError(f"its solver stops far from the optimum; {tighter(self.step)}")
        return solution, gram, root @ beta @ root + ridge * beta + balanced


def logistic_step(step: Any, likelihood: Callable[[Design], Likelihood]) -> Any:
    """The replay of a step that reads labels, as reals. `likelihood` is theirs, on some rows."""
    wraps = type(step) is stock.SelectFromModel and step.importance_getter in ("auto", "coef_")
    model = step.estimator if wraps else step
    if type(model) is not LogisticRegression or not l1_share(model):
        return through_sums(step, (stock.f_regression, stock.f_classif))
    require_declared(model)
    lasso = LogisticLasso(model, likelihood)
    return FromModel(step, lasso) if wraps else NonZero(lasso)


@dataclass(frozen=True, eq=False)
class LogisticLasso(QuadraticLasso):
    """LogisticRegression with an L1 penalty."""

    likelihood: Callable[[Design], Likelihood]

    def _solution(self, design: Design, y: Array) -> Solution:
        fitted, share = self._fitted(design, y, design.weights), l1_share(self.step)
        X, beta, intercept = design.X, fitted.coef_[0].astype(float), np.sum(fitted.intercept_)
        at = self.likelihood(design)(X @ beta + intercept)
        if self.fit_intercept and self.step.solver == "liblinear":  # It penalises the intercept.
            X = np.column_stack([X, np.full(len(X), self.step.intercept_scaling)])
            beta = np.append(beta, intercept / self.step.intercept_scaling)
        elif self.fit_intercept:
            X = X - at.variances @ X / at.variances.sum()
        penalty = Penalty(share / self.step.C, (1 - share) / self.step.C)
        return Solution(beta, penalty, at, X, X * np.sqrt(at.variances)[:, None])
