"""Covariates that stay in, terms, units, sets of clusters, other columns, and more searches."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import loguniform
from sklearn.base import clone
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.metrics import silhouette_score
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, OneHotEncoder, StandardScaler
from statsmodels.stats.anova import anova_lm

import sksi
from sksi import make_pipeline

from .lines import check_region, difference, mover

RANDOM = np.random.default_rng(0)
NUMBERS = ["age", "dose", "a", "b", "c", "d"]
TABLE = pd.DataFrame(
    (RANDOM.normal(size=(90, 6)) + RANDOM.normal(size=(90, 1))) * [10, 0.1, 1, 1, 1, 1],
    columns=NUMBERS,
).assign(city=RANDOM.choice(["Oslo", "Rome", "Lima"], 90))
Y = (0.05 * TABLE.age + 0.5 * TABLE.a + (TABLE.city == "Oslo") + RANDOM.normal(size=90)).to_numpy()
FRONTS = pytest.mark.parametrize("front", [[], [sksi.Randomizer(random_state=0)]], ids=len)


def encoded(numbers="passthrough", drop="first"):
    return ColumnTransformer(
        [("num", numbers, NUMBERS), ("cat", OneHotEncoder(drop=drop), ["city"])]
    )


def seen(front, X, y=None):
    return clone(front[0]).fit_resample(X, y)[y is not None] if front else X if y is None else y


def coefficient_weights(X, position):
    return np.linalg.pinv(np.column_stack([X, np.ones(len(X))]))[position]


@FRONTS
@pytest.mark.parametrize(
    "selector",
    [
        sksi.MarginalScreening(2),
        sksi.ForwardSelector(2),
        sksi.LarsSelector(2),
        sksi.LassoSelector(0.03),
    ],
    ids=type,
)
def test_kept_columns_are_regressed_out_and_tested(selector, front):
    X = TABLE[NUMBERS]
    steps = [StandardScaler(), clone(selector).set_params(keep=["dose", 0]), LinearRegression()]
    fitted, scaled = make_pipeline(*front, *steps).fit(X, Y), StandardScaler().fit_transform(X)
    beyond = scaled[:, 2:] - LinearRegression().fit(scaled[:, :2], scaled[:, 2:]).predict(
        scaled[:, :2]
    )

    def is_selected(y):
        return all(selector.fit(beyond, y).support_ == fitted.support_[2:])

    assert fitted.support_[:2].all() and is_selected(seen(front, X, Y))
    for position, name in enumerate(X.columns[fitted.support_]):
        weights = coefficient_weights(scaled[:, fitted.support_], position)
        result = fitted.test(features=name, sigma=1, tol=0)
        check_region(result, mover(seen(front, X, Y), weights), is_selected)


def test_keep_follows_a_name_through_encoders_and_other_selectors():
    selectors = [sksi.MarginalScreening(3, keep=["city"]), sksi.ForwardSelector(1, keep="city")]
    pipeline = make_pipeline(encoded(StandardScaler()), *selectors, LinearRegression())
    exact = pipeline.fit(TABLE, Y).test(method="exact", features="city")
    assert exact.to_frame().feature.tolist() == ["cat__city_Oslo", "cat__city_Rome"]
    sampled = pipeline.test(method="monte-carlo", features="city", n_draws=60, random_state=0)
    assert_allclose(sampled.pvalues, exact.pvalues, rtol=0.1)
    with pytest.raises(ValueError, match="keep has 'town', which is not among"):
        pipeline.set_params(forwardselector__keep=["town"]).fit(TABLE, Y)


@FRONTS
@pytest.mark.parametrize(
    "part",
    [
        SelectKBest(f_regression, k=2),
        stock_pipeline(StandardScaler(), SelectFromModel(Lasso(0.03, tol=1e-12)), MinMaxScaler()),
    ],
    ids=type,
)
def test_a_column_transformer_that_selects_is_exact(part, front):
    parts = [("genes", part, [*"dcba"]), ("cat", OneHotEncoder(drop="first"), ["city"])]
    columns = ColumnTransformer(parts, remainder="passthrough")
    fitted = make_pipeline(*front, clone(columns), LinearRegression()).fit(TABLE, Y)
    names, design = fitted[-2].get_feature_names_out(), fitted[-2].transform(TABLE)
    assert fitted.test().to_frame().feature.tolist() == names.tolist()
    for position in (0, 1, len(names) - 1):
        check_region(
            fitted.test(features=names[position], sigma=1, tol=0),
            mover(seen(front, TABLE, Y), coefficient_weights(design, position)),
            lambda y: np.array_equal(columns.fit(TABLE, y).get_feature_names_out(), names),
            n_edges=2,
        )


def test_a_search_over_a_column_transformer_that_selects():
    columns = make_column_transformer(
        (SelectKBest(f_regression), [*"abcd"]), ("passthrough", ["age"])
    )
    grid = {"columntransformer__selectkbest__k": [1, 2, 3]}
    search = sksi.SIGridSearchCV(make_pipeline(columns, LinearRegression()), grid, cv=3)
    names = search.fit(TABLE, Y).best_estimator_[0].get_feature_names_out()
    check_region(
        search.test(features="a", sigma=1, tol=0),
        mover(Y, coefficient_weights(search.best_estimator_[0].transform(TABLE), 0)),
        lambda y: np.array_equal(
            clone(search).fit(TABLE, y).best_estimator_[0].get_feature_names_out(), names
        ),
        n_edges=2,
    )


@pytest.mark.parametrize("drop", ["first", None])
def test_with_nothing_selected_a_term_is_the_f_test(drop):
    fitted = make_pipeline(encoded(StandardScaler(), drop), LinearRegression()).fit(TABLE, Y)
    table = fitted.test(hypothesis="term", covariance="constant").to_frame().set_index("feature")
    model = smf.ols("y ~ " + " + ".join(TABLE), TABLE.assign(y=Y)).fit()
    assert_allclose(table.pvalue, anova_lm(model, typ=2)["PR(>F)"][[*TABLE]], rtol=1e-6)
    logistic = make_pipeline(encoded(StandardScaler(), drop), LogisticRegression()).fit(
        TABLE, Y > 0.3
    )
    model = smf.logit("y ~ " + " + ".join(TABLE), TABLE.assign(y=1 * (Y > 0.3))).fit(disp=0)
    with pytest.warns(sksi.SelectiveInferenceWarning, match="events are few"):
        pvalue = logistic.test(hypothesis="term", features="city").pvalues[0]
    assert pvalue == pytest.approx(float(model.wald_test_terms(scalar=True).table.pvalue["city"]))


@FRONTS
def test_the_region_of_a_term(front):
    selector = sksi.LassoSelector(0.01)
    fitted = make_pipeline(*front, encoded(), clone(selector), LinearRegression()).fit(TABLE, Y)
    X, support = encoded().fit_transform(TABLE), fitted[-2].support_
    assert support[-2:].all()
    weights = coefficient_weights(X[:, support], slice(-3, -1))
    along = np.linalg.pinv(weights) @ (weights @ Y) / np.linalg.norm(weights @ Y)
    check_region(
        fitted.test(hypothesis="term", features="city", sigma=1, tol=0),
        lambda shift: seen(front, TABLE, Y) + shift * along,
        lambda y: all(selector.fit(X, y).support_ == support),
        lowest=0,
    )


@FRONTS
@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_coefficients_in_the_inputs_units(front, method):
    settings = {
        "method": method,
        "n_draws": 20,
        "random_state": 0,
        "confidence_level": 0.9,
        "features": ["age", "city"],
    }
    steps = [encoded(stock_pipeline(SimpleImputer(), MinMaxScaler())), StandardScaler()]
    scaled = make_pipeline(*front, *steps, LinearRegression()).fit(TABLE, Y)
    plain = make_pipeline(*front, encoded(), LinearRegression()).fit(TABLE, Y).test(**settings)
    table = scaled.test(units="input", **settings).to_frame()
    assert table.feature.tolist() == ["num__age", "cat__city_Oslo", "cat__city_Rome"]
    assert_allclose(table.select_dtypes(float), plain.to_frame().select_dtypes(float), 1e-6, 1e-12)
    assert "per " not in " ".join(plain.notes)


def test_the_result_says_when_coefficients_are_per_standard_deviation():
    fitted = make_pipeline(StandardScaler(), LinearRegression()).fit(TABLE[NUMBERS], Y)
    assert "per standard deviation" in " ".join(repr(fitted.test()).split())
    with pytest.raises(ValueError, match="'pca0', 'pca1' were mixed or bent"):
        make_pipeline(PCA(2), LinearRegression()).fit(TABLE[NUMBERS], Y).test(units="input")


def same_partition(clusterer, labels):
    return lambda X: len({*zip(clusterer.fit_predict(X), labels)}) == len({*labels})


@FRONTS
def test_sets_of_clusters(blobs, front):
    fitted = make_pipeline(*front, AgglomerativeClustering(4)).fit(blobs)
    labels, settings = fitted.labels_, {"features": 2, "sigma": 1, "method": "exact", "tol": 0}
    result = fitted.test(clusters=[(0, [1, 2])], **settings)
    contrast = np.outer(difference(labels == 0, np.isin(labels, [1, 2])), [0, 0, 1])
    assert result.to_frame().estimate[0] == pytest.approx((contrast * blobs).sum())
    check_region(
        result,
        mover(seen(front, blobs), contrast),
        same_partition(AgglomerativeClustering(4), labels),
    )
    rest = fitted.test(clusters=([0, 3], "rest"), **settings)
    assert_allclose(fitted.test(clusters=[([3, 0], [1, 2])], **settings).pvalues, rest.pvalues)
    for clusters, words in (
        ([(0, [0, 1])], "share none"),
        ([(0, [1, 7])], "no cluster 7"),
        ([(0, [])], "pairs"),
    ):
        with pytest.raises(ValueError, match=words):
            fitted.test(clusters=clusters)


@pytest.mark.parametrize("where", ["none", "before", "after"])
def test_columns_that_did_not_reach_the_clusterer(where):
    picker, noise = (
        make_column_transformer(("passthrough", ["b", "a"])),
        sksi.Randomizer(random_state=0),
    )
    steps = {"none": [picker], "before": [noise, picker], "after": [picker, noise]}[where]
    fitted = make_pipeline(*steps, KMeans(2, random_state=0)).fit(TABLE)
    table = fitted.test(include_unselected=True).to_frame().set_index("feature")
    means = TABLE[NUMBERS].groupby(fitted.labels_).mean()
    assert sorted(table.index) == sorted(NUMBERS) and len(fitted.test()) == 2
    assert_allclose(table.estimate, (means.loc[0] - means.loc[1])[table.index])
    assert_allclose(fitted.test(features="c").pvalues, table.pvalue["c"])
    if where != "before":
        covariance, X = TABLE[NUMBERS].cov().to_numpy(), TABLE[["b", "a"]].to_numpy()
        weights = difference(fitted.labels_ == 0, fitted.labels_ == 1)
        slope = np.outer(weights / (weights @ weights), covariance[4, [3, 2]] / covariance[4, 4])
        X = seen(steps[1:], X)
        check_region(
            fitted.test(features="c", covariance=covariance, method="exact", tol=0),
            lambda shift: X + shift * slope,
            same_partition(KMeans(2, random_state=0), fitted.labels_),
        )


def test_a_column_that_a_selector_dropped_can_describe_the_clusters():
    X = TABLE[["a", "b", "dose"]].to_numpy()
    pipeline = make_pipeline(sksi.TopVarianceSelector(2), AgglomerativeClustering(2))
    labels = pipeline.fit(X).labels_
    contrast = np.outer(difference(labels == 0, labels == 1), [0, 0, 1])
    result = pipeline.test(features=2, covariance="sample", tol=0)
    check_region(
        result,
        mover(X, contrast, np.kron(np.eye(90), np.cov(X.T))),
        lambda X: same_partition(pipeline, labels)(X) and not pipeline.support_[2],
    )


@FRONTS
def test_a_randomized_search_is_the_grid_of_its_draws(regression, front):
    X, y = regression
    pipeline, space = make_pipeline(*front, Lasso(tol=1e-10)), {"lasso__alpha": loguniform(0.01, 1)}
    search = sksi.SIRandomizedSearchCV(pipeline, space, n_iter=3, cv=3, random_state=0).fit(X, y)
    stock = RandomizedSearchCV(pipeline[-1:], space, n_iter=3, cv=3, random_state=0)
    support, noised = search.best_estimator_.support_, seen(front, X, y)
    assert search.cv_results_["params"] == stock.fit(X, noised).cv_results_["params"]
    check_region(
        search.test(features=0, sigma=1, tol=0),
        mover(noised, coefficient_weights(X[:, support], 0)),
        lambda y: all((stock.fit(X, y).best_estimator_[-1].coef_ != 0) == support),
        n_edges=2,
    )


@FRONTS
def test_the_silhouette_chooses_the_number_of_clusters(blobs, front):
    pipeline, grid = (
        make_pipeline(*front, KMeans(random_state=0)),
        {"kmeans__n_clusters": [2, 3, 4]},
    )
    search = sksi.SIGridSearchCV(pipeline, grid, scoring=sksi.silhouette_scorer, cv=sksi.FullData())
    labels = search.fit(blobs).best_estimator_.labels_
    assert_array_equal(np.unique(labels), [0, 1, 2])
    assert search.best_score_ == pytest.approx(silhouette_score(seen(front, blobs), labels))
    table = search.test(clusters=[(0, 1)], features=2, n_draws=40, random_state=0).to_frame()
    assert table.method[0] == ("valley" if front else "monte-carlo") and table.pvalue[0] > 0.05


def test_columns_that_a_function_dropped():
    picked = make_pipeline(FunctionTransformer(lambda X: X[["b", "a"]]), KMeans(2, random_state=0))
    features = picked.fit(TABLE).test(include_unselected=True).to_frame().feature
    assert sorted(features) == sorted(NUMBERS)
    sliced = make_pipeline(FunctionTransformer(lambda X: X[:, 3:]), KMeans(2, random_state=0))
    with pytest.raises(ValueError, match="cannot tell which columns"):
        sliced.fit(TABLE[NUMBERS].to_numpy()).test(include_unselected=True)
