"""The Randomizer as a step, in searches, and on its own."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sksi
from sksi import Randomizer, make_pipeline
from sksi.inference.regions import line_route
from tests.messages import has_note, warns, wording


def noise(**settings):
    return Randomizer(random_state=0, **settings)


def kmeans(k=3):
    return KMeans(k, random_state=0)


def assert_same(first, second, rtol=1e-6):
    columns = ["estimate", "std_error", "pvalue"]
    assert len(first)
    assert_allclose(first.to_frame()[columns], second.to_frame()[columns], rtol=rtol)


def test_the_noise_has_the_rows_covariance_and_spares_what_is_not_a_number():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(4000, 2)) @ [[1, 2], [0, 0.5]], columns=["a", "b"])
    X = X.assign(same=0.1, text="x").set_index(np.arange(4000)[::-1])
    X.iloc[3, 0] = np.nan
    before = X.copy()
    noisy, y = noise(holdout=0.2).fit_resample(X)
    pd.testing.assert_frame_equal(X, before)
    pd.testing.assert_frame_equal(noisy[["same", "text"]], X[["same", "text"]])
    assert y is None and noisy.isna().equals(X.isna())
    assert_allclose((noisy[["a", "b"]] - X[["a", "b"]]).cov(), X[["a", "b"]].cov() / 4, rtol=0.08)


def test_the_noise_is_not_the_data_that_the_same_seed_made():
    for random in (np.random.default_rng(0), np.random.RandomState(0)):
        X = random.normal(size=(2000, 1))
        assert abs(np.corrcoef(X.T, (noise().fit_resample(X)[0] - X).T)[0, 1]) < 0.08


def test_new_data_get_no_noise_and_a_last_regressor_gets_the_clean_y(regression):
    X, y = regression
    fitted = make_pipeline(noise(), sksi.ForwardSelector(2), LinearRegression()).fit(X, y)
    selected = X[:, fitted.support_]
    assert_allclose(fitted.predict(X), LinearRegression().fit(selected, y).predict(selected))
    lasso = make_pipeline(noise(), Lasso(0.1)).fit(X, y)
    assert_allclose(lasso[-1].coef_, Lasso(0.1).fit(*noise().fit_resample(X, y)).coef_)


@pytest.mark.parametrize(
    "steps",
    [
        [StandardScaler(), noise(), kmeans()],
        [sksi.KNNRemover(), noise(), kmeans()],
        [make_column_transformer((StandardScaler(), [0, 1])), noise(), kmeans()],
        [SelectKBest(f_regression, k=2), noise(), LinearRegression()],
        [sksi.TargetImputer(), noise(), LinearRegression()],
    ],
)
def test_it_must_come_before_what_learns(steps, regression):
    pipeline = make_pipeline(*steps)
    with pytest.raises(sksi.CannotTestError, match=r"' \(\w+\) learns.*Randomizer"):
        pipeline.fit(*regression)
    assert not hasattr(pipeline[0], "n_features_in_")


def test_a_pipeline_and_work_by_hand_give_the_same_table(blobs):
    X = pd.DataFrame(np.exp(blobs / 3), columns=["a", "b", "c"])
    fitted = make_pipeline(FunctionTransformer(np.log), noise(), PCA(2), kmeans()).fit(X)
    randomizer = noise()
    labels = stock_pipeline(PCA(2), kmeans()).fit_predict(randomizer.fit_resample(np.log(X))[0])
    result = fitted.test()
    assert_same(result, randomizer.test(labels=labels))
    assert set(result.to_frame().method) <= {"thinning", "valley"}
    assert_same(pickle.loads(pickle.dumps(fitted)).test(), result)
    assert_same(pickle.loads(pickle.dumps(randomizer)).test(labels=labels), result)


def test_labels_may_be_strings_or_categories(blobs):
    randomizer, X = noise(), pd.DataFrame(blobs, index=[f"r{i}" for i in range(60)])
    codes = kmeans().fit_predict(randomizer.fit_resample(X)[0])
    codes[0] = -1
    names = pd.Series(pd.Categorical.from_codes(codes, ["B", "NK", "T"]), index=X.index)
    result = randomizer.test(labels=names[::-1], clusters=[("T", ["B", "NK"])])
    assert_same(result, randomizer.test(labels=codes, clusters=[(2, [0, 1])]))
    assert result.to_frame().loc[0, ["cluster_a", "cluster_b"]].tolist() == ["T", ("B", "NK")]
    assert randomizer.test(labels=names, hypothesis="outlier").to_frame()["sample"].tolist() == [0]


def test_a_selection_by_hand(regression):
    X, y = pd.DataFrame(regression[0], columns=[*"abcde"]), regression[1]
    fitted = make_pipeline(noise(), sksi.ForwardSelector(2), LinearRegression()).fit(X, y)
    randomizer = noise().fit(X, y)
    for support in (fitted.support_, X.columns[fitted.support_], np.flatnonzero(fitted.support_)):
        by_hand = randomizer.test(support=support, method="thinning")
        assert_same(by_hand, fitted.test(method="thinning"))
    assert set(randomizer.test(support=[*X]).to_frame().method) == {"thinning"}


@pytest.mark.parametrize(
    ("with_y", "arguments", "error", "value"),
    [
        (False, {}, ValueError, "pass labels"),
        (False, {"labels": [0, 1]}, ValueError, r"labels.* 60 .*\(2,\)"),
        (
            False,
            {"labels": np.arange(60) % 2, "method": "exact"},
            sksi.CannotTestError,
            "method='exact'",
        ),
        (True, {}, ValueError, "pass support"),
        (True, {"support": ["z"]}, ValueError, r"support.*\['z'\]"),
        (True, {"support": [1, 0, 0, 1, 0]}, ValueError, "support.*mask"),
    ],
)
def test_bad_input_on_its_own(regression, with_y, arguments, error, value):
    with pytest.raises(error, match=value):
        noise().fit(*regression[: 1 + with_y]).test(**arguments)


@pytest.mark.parametrize(
    "steps",
    [
        [SelectFromModel(RandomForestRegressor(10, random_state=0)), LinearRegression()],
        [GridSearchCV(Lasso(), {"alpha": [0.05, 0.3]})],
        [sksi.TargetImputer(), sksi.CookDistanceRemover(), PCA(2), RandomForestRegressor(5)],
    ],
)
def test_any_regression_may_follow(steps, regression):
    table = make_pipeline(noise(), *steps).fit(*regression).test(confidence_level=0.9).to_frame()
    assert len(table) and np.isfinite(table[["ci_low", "ci_high"]]).all(axis=None)


def test_features_that_are_built_from_y_can_be_tested(regression):
    class Scores(PLSRegression):
        def fit_transform(self, X, y):
            return self.fit(X, y).transform(X)

    fitted = make_pipeline(noise(), Scores(2), LinearRegression()).fit(*regression)
    assert (fitted.test().pvalues < 0.05).tolist() == [True, False]


def test_a_stock_search_may_follow_but_not_surround(blobs):
    grid = {"n_clusters": [2, 3, 5]}
    search = GridSearchCV(kmeans(), grid, scoring=sksi.silhouette_scorer, cv=sksi.FullData())
    assert len(make_pipeline(noise(), search).fit(blobs).test()) == 9
    around = GridSearchCV(make_pipeline(noise(), kmeans()), {"kmeans__n_clusters": [2, 3]})
    with pytest.raises(sksi.CannotTestError, match=r"\bGridSearchCV"):
        around.fit(blobs).best_estimator_.test()


@pytest.mark.parametrize("seed", [0, None])
def test_a_search_draws_the_noise_once(blobs, regression, seed):
    X, y = regression
    pipeline, grid = make_pipeline(Randomizer(random_state=seed), Lasso()), [0.02, 0.1, 0.4]
    search = sksi.SIGridSearchCV(pipeline, {"lasso__alpha": grid}).fit(X, y)
    seen = search._record.randomized.draw.applied(y)
    stock = GridSearchCV(Lasso(), {"alpha": grid}).fit(X, seen)
    assert_allclose(search.cv_results_["mean_test_score"], stock.cv_results_["mean_test_score"])
    assert_allclose(search.best_estimator_[-1].coef_, stock.best_estimator_.coef_)
    assert set(search.test().to_frame().method) == {"exact"}

    steps = [FunctionTransformer(np.arcsinh), Randomizer(random_state=seed), kmeans()]
    search = sksi.SIGridSearchCV(make_pipeline(*steps), {"kmeans__n_clusters": [2, 3]}).fit(blobs)
    seen = search._record.randomized.draw.applied(np.arcsinh(blobs))
    stock = GridSearchCV(kmeans(), {"n_clusters": [2, 3]}).fit(seen)
    assert_allclose(search.cv_results_["mean_test_score"], stock.cv_results_["mean_test_score"])
    assert_array_equal(search.best_estimator_.labels_, stock.best_estimator_.labels_)
    assert len(search.test()) == len(search.test(method="exact", conditioning="interval")) == 9
    with pytest.raises(sksi.CannotTestError, match="'randomizer__holdout'"):
        clone(search).set_params(param_grid={"randomizer__holdout": [0.1, 0.2]}).fit(blobs)


@pytest.mark.parametrize(
    "grid", [{"first": [noise()]}, {"steps": [make_pipeline(noise(), Lasso()).steps]}]
)
def test_a_search_cannot_choose_the_randomizer(regression, grid):
    pipeline = sksi.SIPipeline([("first", "passthrough"), ("lasso", Lasso())])
    with pytest.raises(sksi.CannotTestError, match=r"Randomizer.*folds.*clean"):
        sksi.SIGridSearchCV(pipeline, grid).fit(*regression)


def test_text_missing_values_and_constants(penguins):
    X = penguins.iloc[:, 1:6].assign(same=0.3)
    numbers = make_column_transformer((SimpleImputer(), [*X.columns[1:]]))
    fitted = make_pipeline(noise(), numbers, StandardScaler(), PCA(3), kmeans()).fit(X)
    table = fitted.test(clusters="rest").to_frame()
    assert set(table.feature) == set(X.columns[1:])
    assert (table.pvalue[table.feature == "same"] == 1).all() and table.pvalue.min() < 1e-6
    encoder = make_column_transformer((OneHotEncoder(), ["island"]), remainder=SimpleImputer())
    with pytest.raises(sksi.CannotTestError, match=r"OneHotEncoder.*categories"):
        make_pipeline(encoder, kmeans()).fit(X).test()


def test_a_known_covariance_needs_noise_in_its_directions():
    fitted = make_pipeline(noise(), kmeans(2)).fit(np.random.default_rng(0).normal(size=(20, 30)))
    assert len(fitted.test()) == 30
    for method in ("thinning", "exact"):
        with pytest.raises(sksi.CannotTestError, match="singular"):
            fitted.test(sigma=1, method=method)


def test_a_note_tells_a_gradient_from_groups():
    X = np.random.default_rng(0).normal(size=(400, 2))
    pipeline = make_pipeline(noise(), kmeans(2))
    for shift, is_noted in ((np.linspace(0, 9, 400), True), (6.0 * (np.arange(400) % 2), False)):
        result = pipeline.fit(X + shift[:, None]).test()
        assert (has_note(result, "groups") and "gradient" in wording(result, "groups")) == is_noted


def test_a_long_monte_carlo_test_says_so_and_counts_refits(monkeypatch, capsys):
    monkeypatch.setattr(line_route, "_MOST_SECONDS", 0)
    cloud = np.random.default_rng(0).normal(size=(60, 3))  # Groups far apart would need no refits.
    fitted = make_pipeline(PCA(2), kmeans(2)).fit(cloud)
    with warns("long-test", match=r"about \d.*summary\(\)"):
        fitted.test(features=[0], n_draws=40, progress=True, random_state=0)
    assert "0/40" in (bar := capsys.readouterr().err) and "refit" in bar


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_anndata(blobs, form):
    frame = pd.DataFrame(blobs, index=[f"cell{i}" for i in range(60)], columns=["A", "B", "C"])
    adata = anndata.AnnData(frame)
    adata.X, adata.obsm["X_pca"] = form(blobs), blobs
    for steps in ([kmeans()], [noise(), PCA(2), kmeans()]):
        fitted = make_pipeline(*steps).fit(adata)
        assert_same(fitted.test(), make_pipeline(*steps).fit(frame).test())
        assert set(fitted.test().to_frame().feature) == {"A", "B", "C"}
        assert_array_equal(fitted.predict(adata), fitted.predict(frame))
    noisy, _ = noise().fit_resample(adata)
    assert_allclose(noisy.to_df(), noise().fit_resample(frame)[0])
    assert noisy.obs_names.equals(adata.obs_names) and not noisy.obsm


def test_calibration_draws_new_noise_each_time(blobs):
    fitted = make_pipeline(noise(), PCA(2), kmeans()).fit(blobs)
    checked = sksi.check_calibration(fitted, 100, random_state=0)
    assert checked.interval[0] <= 0.05 < checked.naive_rejection_rate


@pytest.mark.parametrize("name", ["sex", "sex_male"])
def test_on_its_own_it_encodes_a_text_column_that_was_chosen(penguins, name):
    X = penguins.dropna()
    y = X.pop("body_mass_g")
    (randomizer := sksi.Randomizer(family="rows", random_state=0)).fit_resample(X, y)
    table = randomizer.test(support=["flipper_length_mm", name]).summary().to_frame()
    design = np.c_[X.flipper_length_mm, X.sex == "male", np.ones(len(X))][randomizer.held_mask_]
    assert table.estimate.tolist() == pytest.approx(
        np.linalg.lstsq(design, y[randomizer.held_mask_])[0][:2]
    )
    assert table.feature[1] == "sex_male" and table.baseline[1] == "female"
    with pytest.raises(ValueError, match="sex_other"):
        randomizer.test(support=["sex_other"])
