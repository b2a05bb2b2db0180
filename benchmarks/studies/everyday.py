"""Covariates, terms, sets of clusters, other columns and more searches, on null data."""

from functools import partial

from scipy.stats import loguniform
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sksi

from . import noise, trials
from .runner import Setting

OLS = lm.LinearRegression()


def null_trial(estimator, random, n=100, with_y=True, coded=False, **settings):
    """Six correlated features; if `coded`, all are categories of four levels."""
    X = random.integers(4, size=(n, 6)) if coded else noise.correlated(random, n, 6, 0.5)
    data = [X, random.normal(size=n)] if with_y else [X]
    outcome = trials.rejections(estimator, data, random, **settings)
    return outcome and {"default": outcome["sksi"], "naive": outcome["naive"]}


def _cases(front):
    def pipeline(*steps):
        return sksi.make_pipeline(*front, *steps)

    for selector in (
        sksi.MarginalScreening(2),
        sksi.ForwardSelector(2),
        sksi.LarsSelector(2),
        sksi.LassoSelector(0.06),
    ):
        yield (
            f"`{type(selector).__name__}` with `keep`",
            pipeline(selector.set_params(keep=[0]), OLS),
            {},
        )
    parts = make_column_transformer(
        (fs.SelectKBest(fs.f_regression, k=2), slice(1, 6)), remainder="passthrough"
    )
    yield "a selector in a `ColumnTransformer`", pipeline(parts, OLS), {}
    dummies = pipeline(
        OneHotEncoder(drop="first", sparse_output=False), sksi.ForwardSelector(6), OLS
    )
    yield "terms", dummies, {"coded": True, "hypothesis": "term"}
    yield "the input's units", pipeline(StandardScaler(), lm.Lasso(0.06)), {"units": "input"}
    search = sksi.SIRandomizedSearchCV(
        pipeline(lm.Lasso()), {"lasso__alpha": loguniform(0.03, 0.2)}, n_iter=3, cv=3
    )
    yield "a randomized search", search, {}
    of_X = {"with_y": False}
    yield "sets of clusters", pipeline(KMeans(4)), of_X | {"clusters": [(0, [1, 2])]}
    picked = pipeline(make_column_transformer(("passthrough", [0, 1, 2])), KMeans(3))
    yield "unselected columns", picked, of_X | {"features": [3, 4, 5]}
    knn = pipeline(StandardScaler(), sksi.KNNRemover(3, 2.0))
    yield "outliers after a scaler", knn, of_X
    yield "one feature of an outlier", knn, of_X | {"hypothesis": "outlier-feature"}
    if front:  # Without one, it is among the Monte Carlo routes.
        options = {"scoring": sksi.silhouette_scorer, "cv": sksi.FullData()}
        search = sksi.SIGridSearchCV(pipeline(KMeans()), {"kmeans__n_clusters": [2, 3]}, **options)
        yield "a search by silhouette", search, of_X


def settings():
    for front, suffix in (([], ""), ([sksi.Randomizer()], ", after a `Randomizer`")):
        for name, estimator, options in _cases(front):
            yield Setting(
                "everyday null", name + suffix, partial(null_trial, estimator, **options), 1000
            )
