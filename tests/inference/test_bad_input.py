"""An error that names the cause, or an empty result where that is the true answer."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sksi
from sksi import CannotTestError
from sksi.exceptions import StepFailedError, TooLargeError
from tests.messages import has_note, is_printed
from tests.strategies import name_of


@pytest.fixture
def clustered(blobs):
    return sksi.make_pipeline(sksi.TopVarianceSelector(2), sksi.SIKMeans(3, random_state=0)).fit(
        blobs
    )


@pytest.mark.parametrize(
    ("settings", "error", "value"),
    [
        ({"clusters": [(0, 7)]}, CannotTestError, r"cluster 7.*\[0, 1, 2\]"),
        ({"clusters": [(1, 1)]}, ValueError, r"clusters.*\(1, 1\)"),
        ({"clusters": "all"}, ValueError, "\"rest\".*'all'"),
        (
            {"features": [2], "hypothesis": "outlier", "sigma": 1},
            CannotTestError,
            "2 .*not selected",
        ),
        ({"features": ["height"]}, CannotTestError, "'height'.*unknown"),
        ({"features": [0.5]}, ValueError, r"features.* 0\.5"),
        ({"samples": [0]}, CannotTestError, "samples.*'feature-difference'"),
        ({"covariance": np.eye(2)}, ValueError, r"\(3, 3\).*\(180, 180\).*\(2, 2\)"),
        ({"covariance": (np.eye(3), np.eye(3))}, ValueError, r"rows.*\(60, 60\).*\(3, 3\)"),
        ({"covariance": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, ValueError, "eigenvalue"),
        ({"covariance": np.triu(np.ones((3, 3)))}, ValueError, "symmetric"),
        ({"covariance": np.full((3, 3), np.nan)}, ValueError, "NaN"),
        ({"covariance": "full"}, ValueError, "covariance.*'full'"),
        ({"sigma": [1, 2]}, ValueError, r"sigma.* 3 .*\[1, 2\]"),
        ({"sigma": 0}, ValueError, "sigma.*positive"),
        ({"sigma": 1, "covariance": np.eye(3)}, ValueError, "sigma.*covariance.*both"),
        ({"hypothesis": "coefficient"}, CannotTestError, "'coefficient'.*regressor"),
        ({"hypothesis": "outlier", "samples": [0]}, CannotTestError, "Sample 0"),
        ({"alternative": "both"}, ValueError, "alternative.*'both'"),
        ({"confidence_level": 95}, ValueError, "confidence_level.* 95"),
        ({"tol": -1}, ValueError, "tol.* -1"),
        ({"n_draws": 0}, ValueError, r"n_draws.* 0\b"),
        ({"merge_adjacent": True, "clusters": "rest"}, CannotTestError, 'clusters="rest".*between'),
    ],
)
def test_bad_settings(clustered, settings, error, value):
    with pytest.raises(error, match=value):
        clustered.test(**settings)


def test_nothing_fitted(blobs):
    for unfitted in (sksi.make_pipeline(KMeans()), sksi.SIGridSearchCV(KMeans(), {})):
        with pytest.raises(NotFittedError, match=r"\bfit\b.*\btest\b"):
            unfitted.test()
    with pytest.raises(TypeError, match="SIPipeline"):
        sksi.SelectiveTest().run(make_pipeline(KMeans(2)).fit(blobs))


@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_non_finite_X(blobs, value, message):
    blobs[3, 1] = value
    with pytest.raises(ValueError, match=message):
        sksi.make_pipeline(sksi.KNNRemover(), KMeans(2)).fit(blobs)


@pytest.mark.parametrize(
    "first", [sksi.KNNRemover(), StandardScaler(), sksi.SIKMeans(2)], ids=name_of
)
def test_text_columns_are_named(penguins, first):
    with pytest.raises(ValueError, match=r"numeric.*\['species', 'island', 'sex'\]"):
        sksi.make_pipeline(first, KMeans(2)).fit(penguins.dropna())


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (sksi.KNNRemover(threshold=0.01), r"'knnremover'.*threshold=0\.01"),
        (sksi.SIVarianceThreshold(99), "threshold 99"),
        (sksi.KNNRemover(n_neighbors=0), "n_neighbors"),
        (sksi.SelectionUnion([]), r"SelectionUnion.*\(name, step\)"),
        (
            sksi.SelectionUnion([("a", sksi.KNNRemover()), ("b", sksi.TopVarianceSelector())]),
            "SelectionUnion.*remover.*selector",
        ),
        (
            sksi.SelectionUnion([("a", sksi.make_pipeline(PCA(), sksi.TopVarianceSelector(1)))]),
            "'a'.*new col",
        ),
    ],
    ids=name_of,
)
def test_bad_steps(blobs, first, message):
    with pytest.raises(ValueError, match=message):
        sksi.make_pipeline(first, KMeans(2)).fit(blobs)


def test_true_answers_that_are_empty(blobs, regression):
    nothing = sksi.make_pipeline(sksi.LassoSelector(99), StandardScaler(), LinearRegression())
    for fitted in (
        sksi.make_pipeline(DBSCAN(99)).fit(blobs),
        sksi.make_pipeline(DBSCAN(0.01)).fit(blobs),
        sksi.make_pipeline(sksi.KNNRemover(threshold=99)).fit(blobs),
        sksi.make_pipeline(Lasso(99)).fit(*regression),
        nothing.fit(*regression),
    ):
        result = fitted.test(confidence_level=0.9).adjust()
        assert len(result) == len(result.regions) == len(result.to_frame()) == 0
        assert "0 tests" in repr(result) and "0 tests" in result._repr_html_()
        assert all(result.plot(kind).ax_.texts for kind in ("forest", "region", "qq"))
    np.testing.assert_allclose(nothing.predict(regression[0]), regression[1].mean())
    with pytest.raises(ValueError, match="features"):
        nothing.predict(regression[0][:, :2])


@pytest.mark.parametrize("extra", ["copy", "sum", "constant"])
def test_collinear_columns_are_named(regression, extra):
    X = pd.DataFrame(regression[0][:, :3], columns=["a", "b", "c"])
    X["d"] = {"copy": X.a, "sum": X.a + X.b, "constant": 2.0}[extra]
    names = {"copy": "'a', 'd'", "sum": "'a', 'b', 'd'", "constant": "'d'"}[extra]
    fitted = sksi.make_pipeline(LinearRegression()).fit(X, regression[1])
    with pytest.raises(CannotTestError, match=rf"\[{names}\].*collinear"):
        fitted.test(features=["d"])
    result = fitted.test(sigma=1)
    assert has_note(result, "collinear", columns=[name for name in X if repr(name) in names])
    plain = sksi.make_pipeline(LinearRegression()).fit(X[["a", "b", "c"]], regression[1])
    expected = plain.test(sigma=1, features=[name for name in "abc" if repr(name) not in names])
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())


def test_dummies_for_every_level_are_tested_against_a_baseline(regression):
    X = np.column_stack([regression[0], np.eye(3)[np.arange(60) % 3]])
    every, dropped = (
        sksi.make_pipeline(LinearRegression()).fit(own, regression[1]).test(target="selected")
        for own in (X, np.delete(X, 5, axis=1))
    )
    assert every.pvalues == pytest.approx(dropped.pvalues) and is_printed(
        every, "baseline", levels=[5]
    )


def test_bad_regressions(regression):
    X, y = regression
    with pytest.raises(StepFailedError, match=r"\[7\].*leverage"):
        sksi.CookDistanceRemover().fit(np.column_stack([X, np.arange(60) == 7]), y)
    with pytest.raises(StepFailedError, match=r"DFFITSRemover.*n_samples=6"):
        sksi.DFFITSRemover().fit(X[:6], y[:6])
    with pytest.raises(ValueError, match="TargetImputer"):
        sksi.make_pipeline(Lasso()).fit(X, np.where(y > 1, np.nan, y))
    with pytest.raises(StepFailedError, match=r"response.*missing"):
        sksi.TargetImputer().fit(X, y * np.nan)
    with pytest.raises(CannotTestError, match=r"rows.*sigma"):
        sksi.make_pipeline(LinearRegression()).fit(X[:2, :1], y[:2]).test()
    with pytest.raises(CannotTestError, match=r"y .*\(60, 2\)"):
        sksi.make_pipeline(LinearRegression()).fit(X, np.column_stack([y, y])).test()
    with pytest.raises(CannotTestError, match="noise in X"):
        sksi.make_pipeline(LinearRegression()).fit(X, y).test(covariance="pair")


class Erratic(ClusterMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.labels_ = np.random.randint(2, size=len(X))
        return self


def test_what_cannot_be_accounted_for(blobs, regression):
    X, y = regression
    prefit = SelectFromModel(Lasso(0.1).fit(X, y), prefit=True)
    grid = {"alpha": [0.1, 0.2]}
    for fitted, error, value in [
        (sksi.make_pipeline(Erratic()).fit(blobs), sksi.NotExactError, "random_state.*state"),
        (
            sksi.make_pipeline(prefit, LinearRegression()).fit(X, y),
            CannotTestError,
            "'selectfrommodel'.*outside",
        ),
        (
            sksi.make_pipeline(SimpleImputer(missing_values=0), KMeans(2)).fit(blobs),
            CannotTestError,
            "missing_values=0.*NaN",
        ),
        (sksi.make_pipeline(StandardScaler()).fit(blobs), CannotTestError, "nothing to test"),
        (sksi.SIGridSearchCV(Lasso(), grid, refit=False).fit(X, y), CannotTestError, "refit=True"),
        (
            sksi.SIGridSearchCV(Lasso(), grid, cv=StratifiedKFold(2)).fit(X, 1.0 * (y > 0)),
            sksi.NotExactError,
            "StratifiedKFold",
        ),
    ]:
        with pytest.raises(error, match=value):
            fitted.test(**{"target": "selected"} if value == "StratifiedKFold" else {})
    with pytest.raises(sksi.NotExactError, match="'pca'"):
        sksi.make_pipeline(PCA(2), KMeans(2)).fit(blobs).test(method="exact")


@pytest.mark.parametrize("step", [AgglomerativeClustering(3), DBSCAN(3.0)], ids=name_of)
def test_too_large_a_problem_is_refused_with_advice(step, monkeypatch):
    X = np.random.default_rng(0).normal(size=(600, 2)) + 20 * (np.arange(600) % 2)[:, None]
    fitted = sksi.make_pipeline(step).fit(X)
    monkeypatch.setenv("SKSI_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(TooLargeError, match=r"GB.*\brows\b"):
        fitted.test()
