"""SIPipeline and SIGridSearchCV behave as scikit-learn's own classes do."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.cluster import DBSCAN, KMeans
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import RFE, SelectKBest, f_regression
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_html_repr

import sksi
from tests.messages import has_note
from tests.strategies import name_of

METHODS = ["predict", "transform", "predict_proba", "decision_function", "score_samples"]


def model():
    return sksi.SIPipeline(
        [
            ("scale", StandardScaler()),
            ("outliers", sksi.CookDistanceRemover()),
            ("select", sksi.LassoSelector(0.1)),
            ("ols", LinearRegression()),
        ]
    )


def named(X):
    return pd.DataFrame(X, columns=list("abcde")[: X.shape[1]])


@pytest.mark.parametrize(
    "steps",
    [
        [StandardScaler(), SelectKBest(f_regression, k=2), LinearRegression()],
        [make_pipeline(StandardScaler(), PCA(3)), "passthrough", LogisticRegression()],
        [KMeans(3, random_state=0), Lasso(0.1)],
        [PCA(2), KMeans(3, random_state=0)],
        [StandardScaler(), GaussianMixture(2, random_state=0)],
        [StandardScaler(), IsolationForest(n_estimators=5, random_state=0)],
        [StandardScaler(), DBSCAN(2)],
        [StandardScaler(), "passthrough"],
    ],
    ids=name_of,
)
def test_stock_steps_give_what_pipeline_gives(steps, regression):
    X, y = named(regression[0]), (regression[1] > 0).astype(int)
    stock = clone(make_pipeline(*steps))
    ours = sksi.SIPipeline(clone(stock).steps)
    for method in ("fit_transform", "fit_predict"):
        assert hasattr(ours, method) == hasattr(stock, method)
        if hasattr(stock, method):
            assert_array_equal(getattr(ours, method)(X, y), getattr(stock, method)(X, y))
    ours.fit(X, y), stock.fit(X, y)
    for method in [*METHODS, "score"]:
        assert hasattr(ours, method) == hasattr(stock, method)
        if hasattr(stock, method):
            data = (X, y) if method == "score" else (X,)
            assert_array_equal(getattr(ours, method)(*data), getattr(stock, method)(*data))


def test_the_last_step_sees_the_kept_rows_and_predicts_for_all(regression):
    X, y = regression
    fitted = model().fit(X, y)
    kept, support = fitted.inlier_mask_, fitted.support_
    assert 0 < kept.sum() < len(y)
    plain = LinearRegression().fit(X[kept][:, support], y[kept])
    assert_allclose(fitted.predict(X), plain.predict(X[:, support]))
    assert_allclose(fitted.test().to_frame().estimate, fitted[-1].coef_)
    assert fitted[:-1].transform(X).shape == (len(y), support.sum())
    with pytest.warns(UserWarning, match="rows to drop"):
        assert fitted[:-1].fit_transform(X, y).shape == (len(y), support.sum())


def test_removers_after_a_clusterer_work_within_clusters(blobs):
    pipeline = sksi.make_pipeline(sksi.SIKMeans(3, random_state=0), sksi.KNNRemover(2, 1.3))
    labels, plain = pipeline.fit_predict(blobs), KMeans(3, random_state=0).fit_predict(blobs)
    for cluster in range(3):
        alone = sksi.KNNRemover(2, 1.3).fit(blobs[plain == cluster]).inlier_mask_
        assert_array_equal(labels[plain == cluster], np.where(alone, cluster, -1))
    assert (labels == -1).any()
    assert_array_equal(pipeline[-1].inlier_mask_, pipeline.inlier_mask_)
    assert_array_equal(pipeline.predict(blobs), plain)


def test_a_stock_pipeline_warns_that_it_keeps_rows(regression):
    X, y = regression
    with pytest.warns(UserWarning, match="SIPipeline"):
        Pipeline(model().steps).fit(X, y)
    with pytest.warns(UserWarning, match="missing responses"):
        sksi.TargetImputer().fit_transform(X, np.where(y > 1, np.nan, y))


def test_nesting_and_passthrough_change_nothing(regression):
    flat, steps = model().fit(*regression), model().steps
    inner = [("first", sksi.SIPipeline(steps[:2])), ("skip", "passthrough")]
    nested = sksi.SIPipeline([*inner, ("second", sksi.SIPipeline(steps[2:]))]).fit(*regression)
    assert_allclose(nested.predict(regression[0]), flat.predict(regression[0]))
    assert_allclose(nested.test().pvalues, flat.test().pvalues)


def test_clone_slicing_and_set_params(regression):
    fitted = model().fit(*regression)
    before = fitted.test().pvalues
    assert isinstance(fitted[1:], sksi.SIPipeline)
    for unfitted in (clone(fitted), fitted[1:]):
        with pytest.raises(NotFittedError):
            unfitted.test()
    # A test is of the fit, whatever has been set since.
    assert_array_equal(fitted.set_params(select__alpha=0.5).test().pvalues, before)
    assert fitted.fit(*regression).support_.sum() < len(before)


def test_memory_and_verbose(regression, tmp_path, capsys):
    expected = model().fit(*regression).test().pvalues
    for _ in range(2):
        cached = model().set_params(memory=str(tmp_path), verbose=True).fit(*regression)
        assert "(step 2 of 4) Processing outliers" in capsys.readouterr().out
        assert_allclose(cached.test().pvalues, expected)
        assert not capsys.readouterr().out
    assert len(list(tmp_path.rglob("output.pkl"))) == 2


def test_feature_names_and_set_output(regression):
    X, y = named(regression[0]), regression[1]
    fitted = model().set_output(transform="pandas").fit(X, y)
    names = X.columns[fitted.support_].tolist()
    assert fitted[:-1].get_feature_names_out().tolist() == names
    assert fitted[:-1].transform(X).columns.tolist() == names
    assert fitted.test().to_frame().feature.tolist() == names
    assert_array_equal(fitted.test(features=["b", 0]).pvalues, fitted.test().pvalues[[1, 0]])
    assert fitted.feature_names_in_.tolist() == list(X)


def test_columns_are_traced_as_far_as_they_can_be(regression):
    X, y = named(regression[0]).assign(kind=list("xy") * 30), regression[1]
    picked = ColumnTransformer([("some", StandardScaler(), ["c", "a"])])
    fitted = sksi.make_pipeline(picked, sksi.ForwardSelector(1), LinearRegression()).fit(X, y)
    assert X.columns[fitted.support_].tolist() == fitted.test().to_frame().feature.tolist() == ["a"]
    encoded = ColumnTransformer([("cat", OneHotEncoder(drop="first"), ["kind"])])
    fitted = sksi.make_pipeline(encoded, LinearRegression()).fit(X, y)
    assert not hasattr(fitted, "support_")
    assert fitted.test().to_frame().feature.tolist() == ["cat__kind_y"]


def test_a_selector_that_predicts_is_still_a_selector(regression):
    alone = sksi.make_pipeline(RFE(LinearRegression())).fit(*regression)
    followed = sksi.make_pipeline(RFE(LinearRegression()), LinearRegression()).fit(*regression)
    assert_allclose(alone.test().pvalues, followed.test().pvalues)


@pytest.mark.parametrize("routing", [False, True])
def test_sample_weights_follow_the_rows(routing, regression):
    X, y = regression
    weights, pipeline = np.linspace(1, 3, len(y)), model().set_params(scale="passthrough")
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            pipeline[-1].set_fit_request(sample_weight=True)
        pipeline.fit(X, y, **{"sample_weight" if routing else "ols__sample_weight": weights})
        assert pipeline.predict(X).shape == y.shape
        assert clone(pipeline).fit(X, y).test().pvalues.size
    kept = pipeline.inlier_mask_
    plain = LinearRegression().fit(X[kept][:, pipeline.support_], y[kept], weights[kept])
    assert_allclose(pipeline[-1].coef_, plain.coef_)
    assert_allclose(pipeline.test().to_frame().estimate, plain.coef_)


def test_pickle_joblib_cross_validation_and_the_diagram(regression, tmp_path):
    fitted = model().fit(*regression)
    joblib.dump(fitted, tmp_path / "model")
    for loaded in (pickle.loads(pickle.dumps(fitted)), joblib.load(tmp_path / "model", "r")):
        assert_allclose(loaded.test().pvalues, fitted.test().pvalues)
    assert cross_val_score(model(), *regression, cv=3).min() > 0
    union = sksi.SelectionUnion([("one", sksi.ForwardSelector()), ("two", sksi.LarsSelector())])
    assert "LarsSelector" in estimator_html_repr(fitted.set_params(select=union))


def test_testing_changes_nothing_and_uses_a_private_copy(regression):
    X, y = regression
    fitted = model().fit(X, y)
    state, before = joblib.hash(fitted), fitted.test(confidence_level=0.9).to_frame()
    assert joblib.hash(fitted) == state
    X[:], y[:] = 0, 0
    pd.testing.assert_frame_equal(fitted.test(confidence_level=0.9).to_frame(), before)


@pytest.mark.parametrize("random_state", [None, np.random.RandomState(0)])
def test_the_seed_of_a_fit_is_kept(random_state):
    X = np.random.default_rng(0).normal(size=(60, 3))
    fitted = sksi.make_pipeline(KMeans(4, random_state=random_state)).fit(X)
    assert fitted[0].random_state is random_state
    assert_array_equal(fitted.test(method="exact").pvalues, fitted.test(method="exact").pvalues)


def test_a_failed_fit_leaves_the_last_one_in_place(regression):
    X, y = regression
    fitted = model().fit(X, y)
    state = joblib.hash(fitted)
    with pytest.raises(ValueError, match="TargetImputer"):
        fitted.fit(X[:, :3] + 5, np.where(y > 1, np.nan, y))
    assert joblib.hash(fitted) == state


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_gives_what_gridsearchcv_gives(routing, regression):
    X, y = regression
    grid = {"outliers": ["passthrough", sksi.DFFITSRemover()], "select__alpha": [0.02, 0.3, 9]}
    with sklearn.config_context(enable_metadata_routing=routing):
        ours, stock = (
            kind(model(), grid, cv=GroupKFold(3)).fit(X, y, groups=np.arange(60) % 7)
            for kind in (sksi.SIGridSearchCV, GridSearchCV)
        )
        assert_array_equal(ours.best_estimator_.test().pvalues, ours.test().pvalues)
    assert ours.best_params_ == stock.best_params_
    assert ours.cv_results_.keys() == stock.cv_results_.keys()
    assert_array_equal(ours.cv_results_["mean_test_score"], stock.cv_results_["mean_test_score"])
    assert_array_equal(ours.predict(X), stock.predict(X))
    assert has_note(ours.best_estimator_.test(), "search-followed", count=6)
    with pytest.raises(sksi.CannotTestError, match="SIGridSearchCV"):
        stock.best_estimator_.test()


def test_a_search_records_shuffled_and_generated_splits(regression):
    X, y = regression
    for cv in (KFold(3, shuffle=True), KFold(3).split(X)):
        search = sksi.SIGridSearchCV(model(), {"select__alpha": [0.02, 0.3]}, cv=cv).fit(X, y)
        assert getattr(search.cv, "random_state", None) is None
        loaded = pickle.loads(pickle.dumps(search))
        assert_array_equal(loaded.test(method="exact").pvalues, search.test(method="exact").pvalues)


def test_passthrough_and_dropped_branches(regression):
    branches = [("one", sksi.ForwardSelector(1)), ("two", "passthrough")]
    assert sksi.SelectionUnion(branches).fit(*regression).get_support().all()
    for step in (
        sksi.SelectionIntersection(branches),
        sksi.SelectionUnion([*branches[:1], ("x", "drop")]),
    ):
        fitted = sksi.make_pipeline(step, LinearRegression()).fit(*regression)
        alone = sksi.make_pipeline(branches[0][1], LinearRegression()).fit(*regression)
        assert_allclose(fitted.test().pvalues, alone.test().pvalues)


def test_what_cannot_be_recorded_still_fits():
    documents = (text for text in ["a cat", "a dog", "two cats", "two dogs"])
    fitted = sksi.make_pipeline(CountVectorizer(), LinearRegression()).fit(documents, [1, 1, 2, 2])
    assert fitted.predict(["two cats"]) == pytest.approx(2)
    with pytest.raises(sksi.CannotTestError, match=r"copied.*'generator'"):
        fitted.test()
