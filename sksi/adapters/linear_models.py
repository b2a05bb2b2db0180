"""scikit-learn's linear regressors along the line, and the parameters that a replay knows."""

import inspect
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn import cluster, compose, feature_selection, impute, preprocessing
from sklearn import linear_model as stock
from sklearn.base import clone

from ..data import tables
from ..data.design import Design
from ..exceptions import NotExactError, StepFailedError
from ..feature_selection import forward, lars, lasso
from ..feature_selection.linear import LinearFit, LinearModel
from ..numerics.jit import Array
from ..protocol import Line, Selection
from .cross_validation import CrossValidatedLasso

#: scikit-learn ends a LARS path when the largest mean inner product is this near its target.
_LARS_FLOOR = float(np.finfo(np.float32).eps)
#: Iterative solvers are replayed at their optimum. That needs them to get close to it.
ITERATIVE = (stock.ElasticNet, stock.ElasticNetCV, stock.LassoCV, stock.LogisticRegression)
#: Coordinate descent stops relative to the largest coefficient. It is checked when y's standard
#: deviation is so many times the residuals', since the other coefficients may then be far off.
_DOMINANT = 8.0
#: How far the fitted values may lie from the optimum's, in residual standard deviations. An error
#: in the lasso moves its zeros, and so counts for more than one in a dense fit.
_CLOSE_LASSO, _CLOSE_DENSE = 0.003, 0.05


def linear_model(step: Any) -> LinearModel:
    """The replay of a stock regressor. Options that change its solution are refused."""
    kind = type(step)
    require_declared(step)
    _refuse(isinstance(getattr(step, "precompute", None), np.ndarray), "a precomputed Gram matrix")
    if kind in (stock.LinearRegression, stock.Ridge):
        solver = getattr(step, "solver", "auto")
        _refuse(solver not in ("auto", "svd", "cholesky"), f"solver={solver!r}")
        return Converged(_LeastSquares(step), step)
    if kind in (stock.Lasso, stock.ElasticNet, stock.LassoCV, stock.ElasticNetCV):
        early = step.tol > 1e-3 or step.max_iter < 100
        _refuse(early, f"a solver that stops this early; {tighter(step)}")
        ratios = np.atleast_1d(getattr(step, "l1_ratio", 1.0))
        _refuse(ratios.min() == 0 or getattr(step, "alpha", 1) == 0, "a lasso penalty of zero")
        if kind in (stock.LassoCV, stock.ElasticNetCV):
            return CrossValidatedLasso(step)
        model = lasso.LassoSelector(step.alpha, step.l1_ratio, step.positive, step.fit_intercept)
        return Converged(model, step)
    if kind in (stock.Lars, stock.OrthogonalMatchingPursuit):
        return _Greedy(step)
    if kind is stock.LassoLars:
        _refuse(step.alpha < 1e-5, "an alpha this close to the solver's tolerance")
        _refuse(step.max_iter < 500, "a path that is cut short")
        return _LassoLars(step.alpha, step.fit_intercept)
    raise NotExactError(f"{kind.__name__} has no exact test")


def _refuse(condition: Any, option: str) -> None:
    if condition:
        raise NotExactError(f"the exact test does not cover {option}")


@dataclass(frozen=True, eq=False)
class NonZero:
    """A last step that selects by leaving coefficients at zero."""

    model: LinearModel

    def selection_interval(self, line: Line, z: float) -> Selection:
        return self.model.linear_fit(line, z).selection(len(line.columns.ids))


class _Replay:
    """The model of a stock regressor, which a subclass fits along the line."""

    def __init__(self, step: Any) -> None:
        self.step, self.fit_intercept = step, step.fit_intercept


class _LeastSquares(_Replay):
    """Ridge, or LinearRegression, which drops the singular values below a cutoff."""

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        solver = line.design.memo(self, lambda: self._solver(line.design))
        series = line.memo(self, lambda: line.response(self.fit_intercept) @ solver)
        return LinearFit(-np.inf, np.inf, np.arange(series.shape[1]), series)

    def _solver(self, design: Design) -> Array:
        matrix, cutoff = design.matrix(self.fit_intercept), 1e-14
        if type(self.step) is stock.LinearRegression and not tables.is_sparse(design.table):
            precision = np.finfo(np.float32 if tables.is_float32(design.table) else float).eps
            cutoff = self.step.tol if _tol_is_a_cutoff() else max(matrix.shape) * float(precision)
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        singular[singular <= max(cutoff, 1e-15) * singular[0]] = np.inf
        alpha = float(np.squeeze(getattr(self.step, "alpha", 0.0)))
        ridge = alpha / (1.0 if design.weights is None else design.weights.mean())
        return left / (singular + ridge / singular) @ right


@cache
def _tol_is_a_cutoff() -> bool:
    """It is in scikit-learn 1.9. In 1.7 the cutoff is rounding error."""
    X = np.diag([1.0, 0.1])
    return bool(stock.LinearRegression(tol=0.5, fit_intercept=False).fit(X, [1, 1]).rank_ == 1)


class _Greedy(_Replay):
    """Lars or OrthogonalMatchingPursuit, which add a given number of features."""

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        n_steps, d = self.step.n_nonzero_coefs, len(line.columns.ids)
        if type(self.step) is stock.Lars:
            return lars.lars_fit(line, z, n_steps, self.fit_intercept, _LARS_FLOOR * len(line.rows))
        if (n_steps := n_steps or max(int(0.1 * d), 1)) > d:
            raise StepFailedError("There are fewer features than n_nonzero_coefs. Lower it.")
        return forward.greedy_fit(line, z, n_steps, self.fit_intercept, by_gain=False)


class _LassoLars:
    """The lasso, except that a knot within `_LARS_FLOOR` of alpha ends the path.

    The feature that enters or leaves at that knot is then zero, so a feature is kept only if the
    lasso keeps it on both sides of alpha.
    """

    def __init__(self, alpha: float, fit_intercept: bool) -> None:
        self.fit_intercept = fit_intercept
        sides = (alpha - _LARS_FLOOR, alpha + _LARS_FLOOR)
        self._sides = [lasso.LassoSelector(side, 1.0, False, fit_intercept) for side in sides]

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        below, above = (side.linear_fit(line, z) for side in self._sides)
        active, first, second = np.intersect1d(below.active, above.active, return_indices=True)
        series = (below.series[:, first] + above.series[:, second]) / 2
        lower, upper = max(below.lower, above.lower), min(below.upper, above.upper)
        return LinearFit(lower, upper, active, series)


def tighter(step: Any) -> str:
    """The setting that brings a solver to its optimum."""
    iterations = ", max_iter=100_000" if hasattr(step, "max_iter") else ""
    return f"{type(step).__name__}(tol=1e-10{iterations}) restores the exact test"


class Converged:
    """A model whose stock solver is checked on the observed data.

    Least squares and ridge regression are solved iteratively only for sparse X.
    """

    def __init__(self, model: LinearModel, step: Any) -> None:
        self.model, self.step, self.fit_intercept = model, step, model.fit_intercept

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        fit, is_lasso = self.model.linear_fit(line, z), isinstance(self.step, ITERATIVE)
        if line.y_slope is None and (is_lasso or tables.is_sparse(line.design.table)):
            line.memo(self, lambda: self._check(line, fit))
        return fit

    def _check(self, line: Line, fit: LinearFit) -> None:
        X, y = line.design.matrix(self.fit_intercept), line.response(self.fit_intercept)[0]
        optimum = X[:, fit.active] @ fit.series[0]
        sd = np.sqrt(np.sum((y - optimum) ** 2) / max(len(y) - len(fit.active) - 1, 1))
        is_lasso = isinstance(self.step, ITERATIVE)
        if is_lasso and np.sqrt(np.mean(y**2)) < _DOMINANT * sd:
            return
        limit = (_CLOSE_LASSO if is_lasso else _CLOSE_DENSE) * sd + 1e-9 * np.linalg.norm(y)
        with warnings.catch_warnings(action="ignore"):
            table = tables.private_copy(line.design.table)
            found = clone(self.step).fit(table, line.y, sample_weight=line.design.weights).coef_
        if np.linalg.norm(X @ found - optimum) > limit:
            raise NotExactError(f"its solver stops far from the optimum; {tighter(self.step)}")


class Declared(NamedTuple):
    """A parameter in none of these, as from a later scikit-learn, counts as `default_only`.

    Attributes
    ----------
    modelled : str
        The adapter replays them, or itself refuses the values that it cannot.
    harmless : str
        They do not change what is selected. Nor do those in `HARMLESS`, in any class.
    default_only : str
        Any other value leaves the exact method.
    """

    modelled: str
    harmless: str = ""
    default_only: str = ""


HARMLESS = "copy copy_X copy_x memory n_jobs verbose"
_DESCENT = "l1_ratio fit_intercept positive precompute tol max_iter"
_LASSO = Declared(f"alpha {_DESCENT}", "random_state selection", "warm_start")
_LASSO_CV = Declared(f"alphas n_alphas eps cv {_DESCENT}", "random_state selection")
_LARS = Declared("n_nonzero_coefs fit_intercept precompute", "fit_path random_state", "eps jitter")

#: What the exact test knows of each parameter of the stock classes that it replays.
DECLARED: dict[type, Declared] = {
    cluster.AgglomerativeClustering: Declared(
        "n_clusters metric linkage distance_threshold connectivity",
        "compute_full_tree compute_distances",
    ),
    cluster.DBSCAN: Declared("eps min_samples metric metric_params p", "algorithm leaf_size"),
    cluster.KMeans: Declared("n_clusters init n_init max_iter tol random_state", "algorithm"),
    compose.ColumnTransformer: Declared(
        "transformers remainder transformer_weights",
        "sparse_threshold verbose_feature_names_out force_int_remainder_cols",
    ),
    feature_selection.RFE: Declared("estimator n_features_to_select step importance_getter"),
    feature_selection.SelectFromModel: Declared(
        "estimator threshold max_features importance_getter", "norm_order", "prefit"
    ),
    feature_selection.SelectKBest: Declared("score_func k"),
    feature_selection.SelectPercentile: Declared("score_func percentile"),
    feature_selection.VarianceThreshold: Declared("threshold"),
    impute.SimpleImputer: Declared(
        "strategy add_indicator missing_values", "fill_value keep_empty_features"
    ),
    stock.ElasticNet: _LASSO,
    stock.ElasticNetCV: _LASSO_CV,
    stock.Lars: _LARS,
    stock.Lasso: _LASSO,
    stock.LassoCV: _LASSO_CV,
    stock.LassoLars: Declared(
        "alpha max_iter fit_intercept precompute", _LARS.harmless, "eps jitter positive"
    ),
    stock.LinearRegression: Declared("fit_intercept tol", "", "positive"),
    stock.LogisticRegression: Declared(
        "penalty C l1_ratio fit_intercept intercept_scaling solver tol max_iter",
        "random_state",
        "class_weight dual multi_class warm_start",
    ),
    stock.OrthogonalMatchingPursuit: Declared(_LARS.modelled, "", "tol"),
    stock.Ridge: Declared("alpha fit_intercept solver tol max_iter", "random_state", "positive"),
    preprocessing.StandardScaler: Declared("with_mean with_std"),
}


@cache
def defaults(kind: type) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(kind).parameters.items()}


def require_declared(step: Any) -> None:
    """Raise NotExactError if the replay would ignore a parameter that has been set."""
    if (kind := next((base for base in type(step).__mro__ if base in DECLARED), None)) is None:
        return
    known = f"{DECLARED[kind].modelled} {DECLARED[kind].harmless} {HARMLESS}".split()
    for name, default in defaults(kind).items():
        value = getattr(step, name, default)
        if name not in known and value is not default and (np.ndim(value) or value != default):
            raise NotExactError(f"the exact test does not cover {name}={value!r}")
