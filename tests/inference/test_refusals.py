"""Fits that no test can account for are refused, with the right reason."""

import numpy as np
import pytest
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.cluster import AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import NMF
from sklearn.metrics import pairwise_distances
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline

import sksi
from tests.strategies import name_of

pytestmark = pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")

OLS = lm.LinearRegression()

QUICK = {"sigma": 1, "n_draws": 10, "random_state": 0}


def route(fitted, **settings):
    return sksi.SelectiveTest(**QUICK | settings).run_one(fitted, 0).to_frame().method[0]


@pytest.mark.parametrize(
    "step",
    [
        AgglomerativeClustering(metric="precomputed", linkage="complete"),
        SpectralClustering(2, affinity="precomputed"),
    ],
    ids=name_of,
)
def test_a_distance_matrix_is_refused(blobs, step):
    with pytest.raises(sksi.CannotTestError, match="='precomputed'"):
        sksi.make_pipeline(step).fit(pairwise_distances(blobs)).test()


def test_a_pipeline_inside_something_that_chose(regression):
    inner, alphas = sksi.make_pipeline(lm.Lasso(0.1)), [0.05, 0.2]
    piped = GridSearchCV(Pipeline([("m", inner)]), {"m__lasso__alpha": alphas})
    wrapped = GridSearchCV(TransformedTargetRegressor(inner), {"regressor__lasso__alpha": alphas})
    for fitted, reason in [
        (piped.fit(*regression).best_estimator_[-1], r"\bGridSearchCV"),
        (wrapped.fit(*regression).best_estimator_.regressor_, r"\bGridSearchCV"),
        (
            make_pipeline(fs.SelectKBest(fs.f_regression, k=2), inner).fit(*regression)[-1],
            r"\['selectkbest'\]",
        ),
    ]:
        with pytest.raises(sksi.CannotTestError, match=reason):
            fitted.test()


def test_a_remover_inside_a_stock_container_warns(regression):
    with pytest.warns(UserWarning, match="rows to drop"):
        make_pipeline(sksi.make_pipeline(sksi.CookDistanceRemover()), OLS).fit(*regression)


@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_cannot_be_moved_names_its_step(blobs, regression):
    counts = sksi.make_pipeline(NMF(2, random_state=0), KMeans(2)).fit(np.maximum(blobs, 0))
    with pytest.raises(sksi.CannotTestError, match=r"'nmf'.*Negative values"):
        counts.test(**QUICK)
    assert route(counts.fit(blobs + 4)) == "monte-carlo"  # It fails only far along the line.
    labels = sksi.make_pipeline(fs.SelectFromModel(lm.LogisticRegression()), OLS)
    with pytest.raises(sksi.CannotTestError, match=r"'selectfrommodel'.*Unknown label type"):
        labels.fit(regression[0], regression[1] > 0).test(**QUICK)
