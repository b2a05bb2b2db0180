"""The null rejection rate of every other route, and of the main ones on tied data."""

from functools import partial

import numpy as np
from sklearn import cluster
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.impute import SimpleImputer
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler

import sksi
from sksi import make_pipeline

from .. import pipelines
from . import noise
from .runner import Setting
from .trials import LEVEL, rejections

OLS, KMEANS = lm.LinearRegression(), cluster.KMeans(3)
ESTIMATED = {"estimated noise": {"sigma": None}}


def null_trial(estimator, random, n=60, d=4, holes=0.0, gaps=0, tied=False, both=True, **settings):
    X, y = random.normal(size=(n, d)), random.normal(size=n)
    X[random.random((n, d)) < holes] = np.nan
    y[:gaps] = np.nan
    X, y = map(noise.rounded, (X, y)) if tied else (X, y)
    data = [X, y] if estimator.__sklearn_tags__().estimator_type == "regressor" else [X]

    def choose(fitted):
        all_noise = hasattr(fitted, "labels_") and fitted.labels_.max() < 0
        return None if all_noise else {}

    known = {"sigma": float(np.sqrt(1 + tied / 48))} if both else {}
    outcome = rejections(
        estimator, data, random, ESTIMATED if both else {}, choose, **known, **settings
    )
    if outcome and not both:
        return {"estimated noise": outcome["sksi"], "naive": outcome["naive"]}
    return outcome


def largest_mean_trial(random):
    y = random.normal(size=10)
    winner = np.eye(10)[y.argmax()]
    A = np.delete(np.eye(10) - winner, y.argmax(), axis=0)
    row = sksi.polyhedral_test(y, A, np.zeros(9), winner, sigma=1).to_frame().iloc[0]
    return {"sksi": row.pvalue <= LEVEL, "naive": row.pvalue_naive <= LEVEL}


def cluster_search(step, name, values, **options):
    options = {"cv": sksi.FullData(), "scoring": sksi.calinski_harabasz_scorer, **options}
    return sksi.SIGridSearchCV(sksi.SIPipeline([("c", step)]), {f"c__{name}": values}, **options)


def tree(linkage, **options):
    return make_pipeline(sksi.SIAgglomerativeClustering(3, linkage=linkage, **options))


CHI, OUTLIER = {"hypothesis": "cluster-difference"}, {"hypothesis": "outlier"}
DIP = {"hypothesis": "multimodality", "both": False}
DENSE = cluster.DBSCAN(1.0, min_samples=3)
K_BEST = Pipeline([("best", fs.SelectKBest(fs.f_regression)), ("ols", OLS)])
LINKAGES = ("ward", "single", "complete", "average", "centroid", "median", "weighted")
EXACT = [
    *[(f"{linkage} linkage", tree(linkage), {}) for linkage in LINKAGES],
    ("Ward, cluster-difference", tree("ward"), CHI),
    ("k-means, cluster-difference", make_pipeline(KMEANS), CHI),
    ("DBSCAN, cluster-difference", make_pipeline(DENSE), CHI),
    ("k-means, against the rest", make_pipeline(KMEANS), {"clusters": "rest"}),
    ("option2, hypothesis conditioning", pipelines.option2(60, 4), {"conditioning": "hypothesis"}),
    ("scaler, k-means", make_pipeline(StandardScaler(), KMEANS), {}),
    (
        "imputer (10% missing), scaler, k-means",
        make_pipeline(SimpleImputer(), StandardScaler(), KMEANS),
        {"holes": 0.1},
    ),
    ("top variance, k-means", make_pipeline(sksi.TopVarianceSelector(2), KMEANS), {}),
    (
        'k-NN removal, k-means, d=2, with `covariance="pair"`',
        make_pipeline(sksi.KNNRemover(3, 0.6), cluster.KMeans(2)),
        {"covariance": "pair", "both": False, "d": 2},
    ),
    ("dip after k-means", make_pipeline(cluster.KMeans(5)), DIP),
    ("dip after DBSCAN", make_pipeline(DENSE), DIP),
    ("dip after DBSCAN, d=1", make_pipeline(cluster.DBSCAN(0.12, min_samples=3)), {**DIP, "d": 1}),
    ("dip after option1", pipelines.option1(60, 4), DIP),
    ("k-NN outliers", make_pipeline(sksi.KNNRemover(3, 2.0)), {}),
    ("removed responses", make_pipeline(sksi.DFFITSRemover(), OLS), OUTLIER),
    ("Lasso", make_pipeline(lm.Lasso(0.1)), {}),
    ("ElasticNet", make_pipeline(lm.ElasticNet(0.2)), {}),
    ("Lars", make_pipeline(lm.Lars(n_nonzero_coefs=2)), {}),
    ("LassoLars", make_pipeline(lm.LassoLars(0.1)), {}),
    (
        "nearest imputation (10% missing), LarsSelector",
        make_pipeline(sksi.TargetImputer("nearest"), sksi.LarsSelector(2), OLS),
        {"gaps": 6},
    ),
    (
        "SelectPercentile",
        make_pipeline(fs.SelectPercentile(fs.f_regression, percentile=50), OLS),
        {},
    ),
    ("matching pursuit", make_pipeline(lm.OrthogonalMatchingPursuit(n_nonzero_coefs=2)), {}),
    ("RFE", make_pipeline(fs.RFE(OLS), OLS), {}),
    ("SelectFromModel(Ridge)", make_pipeline(fs.SelectFromModel(lm.Ridge()), OLS), {}),
    (
        "Cook, polynomials, Lasso",
        make_pipeline(sksi.CookDistanceRemover(), PolynomialFeatures(), lm.Lasso(0.1)),
        {},
    ),
    ("LassoCV", make_pipeline(lm.LassoCV(alphas=20, cv=3)), {}),
    ("positive LassoCV", make_pipeline(lm.LassoCV(alphas=20, cv=3, positive=True)), {}),
    ("ElasticNetCV", make_pipeline(lm.ElasticNetCV(alphas=10, cv=3)), {}),
    ("search over SelectKBest", sksi.SIGridSearchCV(K_BEST, {"best__k": [1, 2, 3]}, cv=3), {}),
    ("search over k, Calinski-Harabasz", cluster_search(KMEANS, "n_clusters", [2, 3]), {"n": 40}),
    (
        "search over seeds, held-out inertia",
        cluster_search(KMEANS, "random_state", [0, 1], cv=2, scoring=None),
        {"n": 40},
    ),
]
FEW_DRAWS = {"n_draws": 60, "both": False}
SAMPLED = [
    ("PCA, k-means, d=40", make_pipeline(PCA(2), KMEANS), {"d": 40}),
    ("PCA, k-means, cluster-difference", make_pipeline(PCA(2), KMEANS), CHI),
    ("MinMaxScaler, k-means", make_pipeline(MinMaxScaler(), KMEANS), {}),
    ("GaussianMixture", make_pipeline(GaussianMixture(2)), {}),
    ("SpectralClustering", make_pipeline(cluster.SpectralClustering(2)), {}),
    ("HDBSCAN", make_pipeline(cluster.HDBSCAN(3, copy=True)), {"d": 2}),
    ("IsolationForest outliers", make_pipeline(IsolationForest(n_estimators=5)), {}),
    ("LassoLarsIC", make_pipeline(lm.LassoLarsIC()), {}),
    (
        "search over k, silhouette",
        cluster_search(KMEANS, "n_clusters", [2, 3], scoring=sksi.silhouette_scorer),
        {},
    ),
]
TIED = [
    ("k-means", make_pipeline(KMEANS), {}),
    ("Ward", tree("ward"), {}),
    ("Ward, cluster-difference", tree("ward"), CHI),
    ("complete linkage", tree("complete"), {}),
    ("single linkage", tree("single"), {}),
    ("DBSCAN", make_pipeline(DENSE), {}),
    ("DBSCAN outliers", make_pipeline(cluster.DBSCAN(1.5)), OUTLIER),
    ("k-NN outliers, d=1", make_pipeline(sksi.KNNRemover(5, 0.4)), {"d": 1}),
    ("option1", pipelines.option1(60, 4), {}),
    ("option2", pipelines.option2(60, 4), {}),
    ("dip", tree("ward"), {"hypothesis": "multimodality"}),
    ("op1", pipelines.op1(), {"d": 8}),
    ("op2", pipelines.op2(), {"d": 8}),
    ("Lasso", make_pipeline(lm.Lasso(0.1)), {}),
    ("PCA, k-means", make_pipeline(PCA(2), KMEANS), {}),
]


#: Fewer data sets for the routes that are slow.
COUNTS = {
    "LassoCV": 1000,
    "positive LassoCV": 1000,
    "ElasticNetCV": 500,
    "search over SelectKBest": 1000,
    "search over k, Calinski-Harabasz": 1000,
    "search over seeds, held-out inertia": 1000,
    "PCA, k-means, d=40": 1000,
    "PCA, k-means": 500,
}


def settings():
    groups = [
        ("other exact routes, null", EXACT, {}, 1000),
        ("Monte Carlo null", SAMPLED, FEW_DRAWS, 200),
        ("tied null", TIED, {**FEW_DRAWS, "tied": True}, 1000),
    ]
    for table, cases, shared, count in groups:
        for name, estimator, options in cases:
            trial = partial(null_trial, estimator, **shared, **options)
            yield Setting(table, name, trial, COUNTS.get(name, count))
    name = "`polyhedral_test`, the largest of 10 means"
    yield Setting("other exact routes, null", name, largest_mean_trial)
