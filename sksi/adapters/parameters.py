"""What the exact route knows of each parameter of the stock classes that it replays."""

import inspect
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn import cluster, compose, feature_selection, impute, linear_model, preprocessing

from ..exceptions import NotExactError


class Declared(NamedTuple):
    """A parameter in none of these, as from a later scikit-learn, counts as `default_only`.

    Attributes
    ----------
    modelled : set of str
        The adapter replays them, or itself refuses the values that it cannot.
    harmless : set of str
        They do not change what is selected.
    default_only : set of str
        Any other value leaves the exact route.
    """

    modelled: frozenset[str]
    harmless: frozenset[str]
    default_only: frozenset[str]


def _declare(modelled: str, harmless: str = "", default_only: str = "") -> Declared:
    return Declared(*(frozenset(names.split()) for names in (modelled, harmless, default_only)))


_DESCENT = "fit_intercept positive precompute tol max_iter"
_LASSO = _declare(f"alpha l1_ratio {_DESCENT}", "copy_X random_state selection", "warm_start")
_LASSO_CV = _declare(
    f"alphas n_alphas eps l1_ratio cv {_DESCENT}", "copy_X n_jobs random_state selection verbose"
)
_LARS = ("copy_X fit_path random_state verbose", "eps jitter")

DECLARED: dict[type, Declared] = {
    cluster.AgglomerativeClustering: _declare(
        "n_clusters metric linkage distance_threshold connectivity",
        "memory compute_full_tree compute_distances",
    ),
    cluster.DBSCAN: _declare(
        "eps min_samples metric metric_params p", "algorithm leaf_size n_jobs"
    ),
    cluster.KMeans: _declare(
        "n_clusters init n_init max_iter tol random_state", "algorithm copy_x verbose"
    ),
    compose.ColumnTransformer: _declare(
        "transformers remainder transformer_weights",
        "sparse_threshold n_jobs verbose verbose_feature_names_out force_int_remainder_cols",
    ),
    feature_selection.RFE: _declare(
        "estimator n_features_to_select step importance_getter", "verbose"
    ),
    feature_selection.SelectFromModel: _declare(
        "estimator threshold max_features importance_getter", "norm_order", "prefit"
    ),
    feature_selection.SelectKBest: _declare("score_func k"),
    feature_selection.SelectPercentile: _declare("score_func percentile"),
    feature_selection.VarianceThreshold: _declare("threshold"),
    impute.SimpleImputer: _declare(
        "strategy add_indicator missing_values", "copy fill_value keep_empty_features"
    ),
    linear_model.ElasticNet: _LASSO,
    linear_model.ElasticNetCV: _LASSO_CV,
    linear_model.Lars: _declare("n_nonzero_coefs fit_intercept precompute", *_LARS),
    linear_model.Lasso: _LASSO,
    linear_model.LassoCV: _LASSO_CV,
    linear_model.LassoLars: _declare(
        "alpha max_iter fit_intercept precompute", _LARS[0], f"{_LARS[1]} positive"
    ),
    linear_model.LinearRegression: _declare("fit_intercept tol", "copy_X n_jobs", "positive"),
    linear_model.LogisticRegression: _declare(
        "penalty C l1_ratio fit_intercept intercept_scaling solver tol max_iter",
        "n_jobs random_state verbose",
        "class_weight dual multi_class warm_start",
    ),
    linear_model.OrthogonalMatchingPursuit: _declare(
        "n_nonzero_coefs fit_intercept precompute", "", "tol"
    ),
    linear_model.Ridge: _declare(
        "alpha fit_intercept solver tol max_iter", "copy_X random_state", "positive"
    ),
    preprocessing.StandardScaler: _declare("with_mean with_std", "copy"),
}


@cache
def defaults(kind: type) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(kind).parameters.items()}


def require_declared(step: Any) -> None:
    """Raise NotExactError if the replay would ignore a parameter that has been set."""
    kind = next((base for base in type(step).__mro__ if base in DECLARED), None)
    if kind is None:
        return
    known = DECLARED[kind].modelled | DECLARED[kind].harmless
    for name, default in defaults(kind).items():
        value = getattr(step, name, default)
        if name not in known and value is not default and (np.ndim(value) or value != default):
            raise NotExactError(f"the exact route does not cover {name}={value!r}")
