import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClusterMixin, TransformerMixin
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.metrics import silhouette_score
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from tests.messages import note, warns

pytestmark = pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 3)) + np.outer(np.arange(40) % 2, [3, 0, 0])
Y = np.where(np.arange(40) == 5, np.nan, 0.4 * X[:, 0] + RANDOM.normal(size=40))
WARD = [StandardScaler(), AgglomerativeClustering(3)]
LASSO = [sksi.TargetImputer(), sksi.CookDistanceRemover(), Lasso(0.05, tol=1e-12)]
PAIR = {"clusters": [(0, 1)]}


@pytest.mark.parametrize(
    ("steps", "settings"),
    [
        (WARD, {**PAIR, "conditioning": "hypothesis"}),
        (WARD, {**PAIR, "hypothesis": "cluster-difference"}),
        ([KMeans(2, random_state=0)], {"features": [0, 1], "alternative": "equal-tailed"}),
        ([DBSCAN(1.2, min_samples=4)], {"hypothesis": "outlier"}),
        (LASSO, {"features": [0], "alternative": "greater"}),
        (LASSO, {"hypothesis": "outlier"}),
    ],
)
def test_it_agrees_with_the_exact_route_within_its_stated_error(steps, settings):
    fitted = sksi.make_pipeline(*steps).fit(X, Y)
    settings = {**settings, "confidence_level": 0.9}
    exact = (
        sksi.SelectiveTest(method="exact", tol=0, **settings).run_one(fitted, 0).to_frame().iloc[0]
    )
    test = sksi.SelectiveTest(method="monte-carlo", random_state=0, **settings)
    sampled = test.run_one(fitted, 0).to_frame().iloc[0]
    assert (exact.method, sampled.method) == ("exact", "monte-carlo")
    assert sampled.pvalue_lower <= exact.pvalue <= sampled.pvalue
    assert sampled.mc_error < 0.25 * exact.pvalue
    ends = [np.float64(row[["ci_low", "ci_high"]]) for row in (sampled, exact)]
    assert_allclose(*ends, rtol=0.05, atol=0.1 * exact.std_error)


class AboveTheMean(ClusterMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.labels_ = (X[:, 0] > X[:, 0].mean()).astype(int)
        return self


class DropTheLargest(BaseEstimator):
    def fit_resample(self, X, y=None):
        return X[X[:, 1] < X[:, 1].max()], y


def test_a_users_own_classes():
    fitted = sksi.make_pipeline(DropTheLargest(), AboveTheMean()).fit(X)
    result = fitted.test(features=[0], sigma=1, random_state=0, n_draws=100)
    assert "'dropthelargest'" in note(result, "obstacle")["cause"]
    values, labels = X[fitted.inlier_mask_, 0], fitted.labels_[fitted.inlier_mask_]
    sides = [values[labels == 0].max(), values[labels == 1].min()]
    # The groups can close in until one of them reaches the mean, which stands still.
    room = min(abs(side - values.mean()) / np.mean(labels != i) for i, side in enumerate(sides))
    assert result.regions[0][0, 1] - result.to_frame().estimate[0] == pytest.approx(room, rel=1e-2)


class Doubled(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        self.n_features_in_ = X.shape[1]
        return self

    def transform(self, X):
        return 2 * X


def test_an_unknown_transformer_in_a_regression():
    steps, y = [sksi.ForwardSelector(1), LinearRegression()], np.nan_to_num(Y)
    row = sksi.make_pipeline(Doubled(), *steps).fit(X, y).test(sigma=1, random_state=0).to_frame()
    exact = sksi.make_pipeline(*steps).fit(X, y).test(sigma=1, tol=0).pvalues[0]
    assert row.method[0] == "monte-carlo" and row.pvalue_lower[0] <= exact <= row.pvalue[0]


def test_a_function_that_mixes_rows_is_not_a_leading_step():
    whitened = FunctionTransformer(lambda X: X / (1 + X.std(axis=0)))
    result = sksi.make_pipeline(whitened, KMeans(2)).fit(X).test(features=[0], n_draws=20)
    assert result.to_frame().method[0] == "monte-carlo"


def test_a_fit_that_the_replay_does_not_reproduce():
    correlated = X[:, [0]] + 0.02 * np.random.default_rng(0).normal(size=(40, 6))
    y = correlated[:, -1]  # The solver starts on the first column, and stops on its way here.
    fitted = sksi.make_pipeline(Lasso(0.05, tol=1e-3)).fit(correlated, y)
    exact = sksi.LassoSelector(0.05).fit(correlated, y).get_support()
    assert (fitted.support_ != exact).any()
    result = fitted.test(n_draws=20, random_state=0)
    assert len(result) == fitted.support_.sum()
    assert re.search("'lasso'.*solver", note(result, "obstacle")["cause"])
    with pytest.raises(sksi.NotExactError, match=r"'lasso'.*solver"):
        fitted.test(method="exact")


def test_a_search_with_any_scorer():
    def silhouette(estimator, X, y=None):
        return silhouette_score(X, estimator.predict(X))

    grid, options = {"n_clusters": [2, 3]}, {"cv": sksi.FullData(), "scoring": silhouette}
    search = sksi.SIGridSearchCV(KMeans(random_state=0), grid, **options).fit(X)
    result = search.test(features=[0], **PAIR, n_draws=20, random_state=0)
    assert "'silhouette'" in note(result, "obstacle")["cause"]


def test_it_is_never_zero_and_warns_of_too_few_draws():
    fitted = sksi.make_pipeline(PCA(2), KMeans(2)).fit(X)
    with warns("draws", rows=[0]):
        result = fitted.test(features=[0], sigma=0.3, n_draws=8, random_state=0)
    assert result.pvalues[0] > 0


def test_a_lasso_inside_a_target_transformer_still_selects():
    y = 10 * X[:, 0] + np.random.default_rng(0).normal(size=len(X))
    model = TransformedTargetRegressor(Lasso(0.2), transformer=StandardScaler())
    table = sksi.make_pipeline(model).fit(X, y).test(n_draws=40, random_state=0).to_frame()
    assert table.feature.tolist() == [0] and table.method.tolist() == ["monte-carlo"]
