"""Whatever a stock step's parameters, a region labelled exact is that of stock refits."""

import numpy as np
import pytest
from sklearn import cluster
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sksi
from sksi.adapters.linear_models import DECLARED, HARMLESS, defaults
from sksi.numerics.partitions import canonical
from tests.lines import check_region, difference, mover

pytestmark = pytest.mark.filterwarnings("ignore")
BOTH = (True, False)
#: Values to draw from, by parameter, and by class where a name has several meanings.
VALUES = {
    **dict.fromkeys("fit_intercept copy_X copy_x copy fit_path with_mean".split(), BOTH),
    **dict.fromkeys("compute_distances keep_empty_features".split(), BOTH),
    **dict.fromkeys("positive warm_start add_indicator prefit".split(), (False,) * 4 + (True,)),
    **dict.fromkeys("memory connectivity metric_params distance_threshold".split(), (None,)),
    "alpha": [0.05, 0.2],
    "alphas": [6, [0.03, 0.1, 0.3]],
    "l1_ratio": [0.4, 1.0],
    "precompute": BOTH,
    "tol": [1e-13],
    "max_iter": [10**6],
    "random_state": [0, 1],
    "selection": ["cyclic", "random"],
    "n_jobs": [None, 1],
    "verbose": [0],
    "cv": [2, KFold(3, shuffle=True, random_state=np.random.RandomState(0))],
    "eps": [np.finfo(float).eps] * 4 + [0.1],
    "jitter": [None] * 4 + [0.1],
    "n_nonzero_coefs": [2, 4],
    "solver": ["auto", "svd", "cholesky", "lsqr"],
    "score_func": [fs.f_regression],
    "k": [2, 3],
    "percentile": [10, 30, 50, 70],
    "estimator": [lm.LinearRegression(), lm.Ridge(3.0)],
    "threshold": [None, "median", "0.5*mean", 0.2],
    "max_features": [None, 2],
    "norm_order": [1, 2, np.inf],
    "importance_getter": ["auto", "coef_"],
    "n_features_to_select": [None, 2, 0.4],
    "step": [1, 3, 0.3],
    "n_clusters": [2, 3],
    "init": ["random", "k-means++"],
    "n_init": ["auto", 2],
    "metric": ["euclidean"] * 3 + ["manhattan"],
    "linkage": ["ward", "average", "single", "complete"],
    "compute_full_tree": ["auto", True, False],
    "min_samples": [2, 3],
    "p": [None, 2],
    "leaf_size": [2, 30],
    "with_std": [False],
    "strategy": ["mean"] * 3 + ["median"],
    "missing_values": [np.nan],
    "fill_value": [None, 3],
    (lm.LinearRegression, "tol"): [1e-6, 1e-14, 0.3],
    (lm.OrthogonalMatchingPursuit, "tol"): [None],
    (lm.LassoCV, "eps"): [0.02, 0.1],
    (lm.ElasticNetCV, "eps"): [0.02, 0.1],
    (lm.ElasticNetCV, "l1_ratio"): [0.5, [0.1, 1.0]],
    (cluster.KMeans, "tol"): [0.0, 1e-4, 0.05],
    (cluster.KMeans, "max_iter"): [2, 300],
    (cluster.KMeans, "algorithm"): ["lloyd", "elkan"],
    (cluster.DBSCAN, "eps"): [1.2, 1.6],
    (cluster.DBSCAN, "algorithm"): ["auto", "brute", "kd_tree", "ball_tree"],
    (fs.VarianceThreshold, "threshold"): [0.0, 0.8],
}
REGRESSORS = [kind for kind in DECLARED if hasattr(kind, "predict") and "linear_model" in str(kind)]
REGRESSORS.remove(lm.LogisticRegression)
SELECTORS = [fs.SelectKBest, fs.SelectPercentile, fs.SelectFromModel, fs.RFE]
CLUSTERERS = [cluster.KMeans, cluster.DBSCAN, cluster.AgglomerativeClustering]
BEFORE_CLUSTERERS = [fs.VarianceThreshold, SimpleImputer, StandardScaler]


@pytest.mark.parametrize("kind", DECLARED, ids=lambda kind: kind.__name__)
def test_every_parameter_of_the_installed_class_is_declared(kind):
    assert set(defaults(kind)) <= set(" ".join([*DECLARED[kind], HARMLESS]).split())


def test_an_undeclared_parameter_leaves_the_exact_route(regression, monkeypatch):
    fitted = sksi.make_pipeline(lm.Lasso(0.1, selection="random")).fit(*regression)
    declared = DECLARED[lm.Lasso]
    monkeypatch.setitem(DECLARED, lm.Lasso, declared._replace(harmless="random_state"))
    with pytest.raises(sksi.NotExactError, match="selection='random'"):
        fitted.test(method="exact")


def drawn(kind, random):
    names = [name for name in defaults(kind) if name != "n_alphas"]
    options = {name: VALUES.get((kind, name)) or VALUES[name] for name in names}
    return clone(kind(**{name: v[random.integers(len(v))] for name, v in options.items()}))


def table(random, shape, wide=40):
    X = random.normal(size=(30, wide if shape == "wide" else 5))
    if shape == "correlated":
        X += 2 * random.normal(size=(30, 1))
    y = X[:, 0] - 0.7 * X[:, 1] + random.normal(size=30)
    return X * ([1, 30, 0.02, 1, 300] if shape == "badly scaled" else 1), y


def support(steps, X, y):
    try:
        fitted = clone(make_pipeline(*steps)).fit(X.copy(), y.copy())
    except ValueError:
        return []
    model = getattr(fitted[0], "estimator_", None)
    if isinstance(model, lm.LassoCV | lm.ElasticNetCV):
        # The largest penalty is defined to leave nothing, but rounding can leave 1e-19.
        model.coef_[np.abs(model.coef_) < 1e-17] = 0.0
    return np.flatnonzero(fitted[0].get_support()).tolist()


@pytest.mark.parametrize("kind", REGRESSORS + SELECTORS, ids=lambda kind: kind.__name__)
def test_regression_steps(kind):
    random, checked = np.random.default_rng(0), 0
    for shape in ("plain", "badly scaled", "correlated", "wide") * 2:
        step, (X, y) = drawn(kind, random), table(random, shape)
        selector = fs.SelectFromModel(step, threshold="0.6*mean") if kind in REGRESSORS else step
        steps = [selector, lm.LinearRegression()]
        if getattr(step, "prefit", False) or not 0 < len(seen := support(steps, X, y)) < 25:
            continue
        fitted = sksi.make_pipeline(*map(clone, steps)).fit(X.copy(), y)
        try:
            result = fitted.test(features=seen[-1], sigma=1, tol=0, method="exact")
        except sksi.NotExactError:
            continue
        move = mover(y, np.linalg.pinv(X[:, seen] - X[:, seen].mean(axis=0))[-1])
        check_region(result, move, lambda moved: support(steps, X, moved) == seen, n_edges=2)  # noqa: B023
        checked += 1
    assert checked >= 2


def partition(steps, X):
    try:
        fitted = clone(make_pipeline(*steps)).fit(X.copy())
    except ValueError:
        return None
    kept = fitted[0].get_support().tolist() if hasattr(fitted[0], "get_support") else None
    return canonical(fitted[-1].labels_).tolist(), kept


@pytest.mark.parametrize("kind", CLUSTERERS + BEFORE_CLUSTERERS, ids=lambda kind: kind.__name__)
def test_clustering_steps(kind):
    random, checked = np.random.default_rng(0), 0
    for shape in ("plain", "badly scaled", "correlated", "wide") * 3:
        steps, X = [drawn(kind, random)], table(random, shape)[0]
        steps += [cluster.AgglomerativeClustering()] * (kind in BEFORE_CLUSTERERS)
        if (seen := partition(steps, X)) is None or max(seen[0]) < 1:
            continue
        fitted = sksi.make_pipeline(*map(clone, steps)).fit(X.copy())
        feature, labels = fitted.support_.argmax(), fitted.labels_
        try:
            result = fitted.test(features=feature, clusters=(0, 1), sigma=1, tol=0, method="exact")
        except sksi.NotExactError:
            continue
        contrast = np.outer(difference(labels == 0, labels == 1), np.eye(X.shape[1])[feature])
        check_region(result, mover(X, contrast), lambda A: partition(steps, A) == seen, n_edges=2)  # noqa: B023
        checked += 1
    assert checked >= 2
