"""Which columns a model needs."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline as with_sampler
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.signal import lfilter
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.datasets import load_diabetes
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    QuantileRegressor,
    Ridge,
)
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    cross_val_predict,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor
from skrub import TableVectorizer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from xgboost import XGBRegressor

import sksi
from sksi import feature_importance
from sksi.fitting.declared import is_linear, quantile_of, rebalances
from tests.messages import has_note, is_first, is_printed, note, what_was_tested
from tests.refitting.data import CLASSES, COUNTS, LINE, SURVIVAL, YES, N, X, Y, found, table

BOOSTING = {"n_estimators": 25, "learning_rate": 0.3, "max_depth": 3, "n_jobs": 1}


def test_the_size_is_the_rise_in_loss_of_plain_refits():
    folds = KFold(5, shuffle=True, random_state=1)
    whole = (LINE - cross_val_predict(LinearRegression(), X, LINE, cv=folds)) ** 2
    summary = feature_importance(LinearRegression(), X, LINE, cv=folds)
    row = summary.result.to_frame().iloc[0]
    without = cross_val_predict(LinearRegression(), X.drop(columns="a"), LINE, cv=folds)
    rises = (LINE - without) ** 2 - whole
    assert_allclose([row.estimate, row.std_error], [rises.mean(), stats.sem(rises)])
    margin = stats.t.isf(0.025, row.df) * 2**0.5 * stats.sem(rises)
    assert_allclose([row.ci_high - row.estimate, row.estimate - row.ci_low], margin)
    assert row.df <= N - 1 and row.pvalue_adjusted >= row.pvalue
    assert f" {rises.mean() / (LINE.var(ddof=0) - whole.mean()):.0%} " in repr(summary)


def test_a_booster_finds_what_a_regression_finds_and_its_intervals_agree():
    booster = LGBMRegressor(**BOOSTING, verbose=-1)
    summary = feature_importance(booster, *load_diabetes(return_X_y=True, as_frame=True))
    rows = table(summary)
    assert (rows.pvalue[["bmi", "s5"]] < 0.001).all() and {"bp", "sex"} <= found(summary)
    assert ((rows.ci_low > 0) == (rows.pvalue < 0.05)).all()
    assert rows.estimate.between(rows.ci_low, rows.ci_high).all()


def test_an_interaction_is_found_and_a_proxy_is_not_even_with_little_noise():
    noise = np.random.default_rng(1).normal(size=(2, N))
    y = X.a * X.b + 2 * (X.c > 0.3) + 0.1 * noise[0]
    booster = LGBMRegressor(**BOOSTING, min_child_samples=5, verbose=-1)
    assert found(feature_importance(booster, X.assign(d=X.c + 0.3 * noise[1]), y)) == set("abc")


def test_a_proxy_of_a_category_adds_nothing_to_it():
    random = np.random.default_rng(1)
    towns, levels = np.arange(N) % 30, random.normal(size=30)
    proxy = levels[towns] + 0.5 * random.normal(size=N)
    y, places = (
        levels[towns] + 0.5 * X.d,
        pd.DataFrame({"town": pd.Categorical(towns), "proxy": proxy}),
    )
    dummies = make_column_transformer((OneHotEncoder(), ["town"]), remainder="passthrough")
    summary = feature_importance(make_pipeline(dummies, Ridge(10)), places, y)
    assert found(summary) == {"town"}


class Counted(DecisionTreeRegressor):
    fits = 0

    def fit(self, X, y):
        Counted.fits += 1
        return super().fit(X, y)


def test_a_column_that_the_model_ignores_is_no_finding_and_costs_no_fit():
    Counted.fits = 0
    rows = table(feature_importance(Counted(max_depth=1), X, 5 * X.a + X.b))
    assert Counted.fits == 10 and rows.pvalue["b"] == 1 and rows.estimate["b"] == 0


def test_class_weights_do_not_make_noise_a_finding():
    model = LGBMClassifier(**BOOSTING, class_weight="balanced", verbose=-1)
    summary = feature_importance(model, X, LINE > 2)
    assert found(summary) == {"a"} and (table(summary).ci_low[1:] <= 0).all()
    assert what_was_tested(summary)["metric"] == "AUC"
    assert rebalances(LogisticRegression(class_weight={0: 1, 1: 5}))
    assert not rebalances(LGBMClassifier(scale_pos_weight=1, is_unbalance=False))


def test_a_quantile_model_needs_the_column_that_sets_the_spread():
    y = np.where(X.b > 0, 3, 0.3) * X.d
    model = LGBMRegressor(**BOOSTING, objective="quantile", alpha=0.8, verbose=-1)
    summary = feature_importance(model, X[["a", "b"]], y)
    assert found(summary) == {"b"} and "pinball loss at 0.8" in what_was_tested(summary)["metric"]
    null = mean_pinball_loss(y, np.full(N, np.quantile(y, 0.8)), alpha=0.8)
    assert_allclose(float(note(summary, "own-loss")["null"]), null, 0.01)


@pytest.mark.parametrize(
    ("model", "quantile"),
    [
        (GradientBoostingRegressor(), None),
        (GradientBoostingRegressor(loss="quantile", alpha=0.2), 0.2),
        (HistGradientBoostingRegressor(loss="quantile", quantile=0.7), 0.7),
        (QuantileRegressor(quantile=0.3, alpha=0.1), 0.3),
        (XGBRegressor(objective="reg:quantileerror", quantile_alpha=0.6), 0.6),
        (LGBMRegressor(objective="quantile"), 0.9),
        (LGBMRegressor(objective="l1"), 0.5),
        (RandomForestRegressor(criterion="absolute_error"), 0.5),
    ],
)
def test_the_quantile_that_a_model_declares(model, quantile):
    assert quantile_of(model) == quantile


def test_trees_that_start_from_a_line_are_not_linear():
    assert not is_linear(GradientBoostingRegressor(init=LinearRegression()))


@pytest.mark.parametrize(
    ("cv", "groups"),
    [(PredefinedSplit(np.where(np.arange(N) % 3, -1, 0)), None), (GroupKFold(6), np.arange(N) % 6)],
)
def test_a_search_whose_folds_leave_none_to_spare(cv, groups):
    search = GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=cv)
    assert found(feature_importance(search, X[["a", "b"]], LINE, groups=groups)) == {"a"}
    assert search.cv.get_n_splits() == (1 if groups is None else 6)


@pytest.mark.parametrize(
    ("model", "y", "needed", "loss"),
    [
        (LGBMRegressor(**BOOSTING, verbose=-1), Y, "ab", "squared error"),
        (XGBRegressor(**BOOSTING), Y, "ab", "squared error"),
        (LGBMClassifier(**BOOSTING, verbose=-1), CLASSES, "a", "Brier"),
        (with_sampler(SMOTE(), LogisticRegression()), LINE > 1, "a", "AUC"),
        (LinearSVC(), YES, "a", "AUC"),
        (LinearSVC(), CLASSES, "a", "accuracy"),
        (PoissonRegressor(alpha=0), COUNTS, "a", "Poisson deviance"),
        (CoxPHSurvivalAnalysis(), SURVIVAL, "a", "concordance"),
        (
            TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp),
            np.exp(LINE / 5),
            "a",
            "squared",
        ),
        (GridSearchCV(DecisionTreeRegressor(), {"max_depth": [1, 5]}, cv=3), Y, "ab", "squared"),
        (sksi.make_pipeline(SelectKBest(f_regression, k=2), Ridge()), LINE, "a", "squared"),
    ],
)
def test_any_estimator(model, y, needed, loss):
    summary = feature_importance(model, X, y)
    assert found(summary) == set(needed) and loss in what_was_tested(summary)["metric"]


@pytest.mark.parametrize(
    "convert", [np.asarray, sparse.csr_array, pl.from_pandas, lambda X: X.to_numpy().tolist()]
)
def test_any_container(convert):
    expected = table(feature_importance(Ridge(tol=1e-12), X, LINE))
    assert_allclose(table(feature_importance(Ridge(tol=1e-12), convert(X), LINE)), expected, 1e-5)


def test_columns_keep_their_types_and_gaps():
    mixed = X[["a", "c"]].assign(
        shop=pd.Categorical(np.where(X.b > 0, "north", "south")),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(N) % 9, "D"),
        size=pd.array(np.where(X.d > 1, None, np.arange(N) % 7), dtype="Int64"),
    )
    before, y = mixed.copy(), LINE + 3 * (X.b > 0)
    model = make_pipeline(TableVectorizer(), LGBMRegressor(**BOOSTING, verbose=-1))
    assert found(feature_importance(model, mixed, y, cv=KFold(2))) == {"a", "shop"}
    pd.testing.assert_frame_equal(mixed, before)


def test_a_column_of_text():
    reviews = X[["c"]].assign(text=np.where(X.a > 0, "a fine meal", "a poor meal"))
    words = make_column_transformer((CountVectorizer(), "text"), remainder="passthrough")
    assert found(feature_importance(make_pipeline(words, Ridge()), reviews, LINE)) == {"text"}


def test_a_proxy_of_a_text_adds_nothing_to_it():
    words = np.random.default_rng(1).integers(40, size=(N, 8))
    praise = np.sum(words < 10, axis=1)
    reviews = pd.DataFrame({"text": [" ".join(f"w{k}" for k in row) for row in words]})
    counts = make_column_transformer((CountVectorizer(), "text"), remainder="passthrough")
    model = make_pipeline(counts, Ridge(30))
    assert found(feature_importance(model, reviews.assign(stars=praise + X.a), praise + X.b)) == {
        "text"
    }


def test_features_by_name_position_or_set():
    every = table(feature_importance(Ridge(), X, LINE)).estimate
    some = table(feature_importance(Ridge(), X, LINE, features=["c", 0])).estimate
    assert_allclose(some, every[["c", "a"]])
    sets = feature_importance(Ridge(), X, LINE, features={"first": ["a", "b"], "last": ["d"]})
    assert found(sets) == {"first"} and table(sets).estimate["last"] == every["d"]
    with pytest.raises(ValueError, match=r"features.*\['e'\]"):
        feature_importance(Ridge(), X, LINE, features=["e"])


def test_correlated_columns_are_tested_together():
    twins = X.assign(twin=2 * X.a + 0.01 * X.d.to_numpy()[::-1])
    summary = feature_importance(Ridge(), twins, LINE)
    rows = summary.result.to_frame().set_index("feature")
    assert not found(summary)
    assert rows.set_pvalue.dropna().index.tolist() == ["a", "twin"] and rows.set_pvalue.max() < 1e-6
    assert is_printed(summary, "joint-rows") and list(rows.index) == list(twins)
    assert list(summary.to_frame()) == ["feature", "estimate", "ci_low", "ci_high", "pvalue"]
    assert "a + twin" in repr(summary) and "| a + twin | " in summary.to_markdown()
    drawn = summary.plot().frame
    assert drawn.feature.iloc[0] == "a + twin" and drawn.estimate.is_monotonic_decreasing


def test_noise_that_steadies_a_forest_is_no_finding():
    random = np.random.default_rng(1)
    pair = random.normal(size=(1500, 2))
    y = 0.3 * pair[:, 0] + random.normal(size=1500)
    summary = feature_importance(RandomForestRegressor(10), pair, y, features=[1])
    assert not found(summary) and table(summary).ci_low[1] <= 0


class Brittle(Ridge):
    def fit(self, X, y):
        if not X["a"].std() > 1e-9:
            raise RuntimeError("no spread in {a}")
        return super().fit(X, y)


def test_a_fit_that_fails_is_named_and_is_no_evidence():
    summary = feature_importance(Brittle(), X, LINE)
    assert is_first(summary, "failed", names=["a"], fold=1)
    assert table(summary).pvalue.isna().tolist() == [True, False, False, False]
    assert "RuntimeError: no spread in {a}" in summary.notes[0]


def test_a_summary_after_a_curved_model_says_so_first():
    fitted = sksi.make_pipeline(DecisionTreeRegressor(max_depth=2)).fit(X, Y)
    summary = fitted.summary()
    assert is_first(summary, "not-linear", name="DecisionTreeRegressor") and len(table(summary))
    for linear, y in [(LinearSVC(), YES), (TransformedTargetRegressor(), LINE), (Ridge(), LINE)]:
        assert not has_note(sksi.make_pipeline(linear).fit(X, y).summary(), "not-linear")


def test_sorted_classes_have_no_importance_if_the_columns_drift():
    drift, y = np.linspace(0, 5, len(X))[:, None], np.arange(len(X)) < len(X) / 2
    with pytest.raises(sksi.CannotTestError, match="sorted by outcome"):
        feature_importance(LogisticRegression(), X.to_numpy() + drift, y)


def test_a_series_of_brief_dependence_keeps_its_power():
    *columns, noise = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=(4, 1000)))
    y = 0.3 * columns[0] + noise
    pvalues = feature_importance(Ridge(), np.transpose(columns), y, time=True).to_frame().pvalue
    assert pvalues[0] < 1e-4 and pvalues[1:].min() > 0.05  # Eight blocks give 0.015.


def test_classes_of_whole_groups_are_tested_between_the_groups():
    groups, flagged = np.repeat(np.arange(12), 15), 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        X = random.normal(size=(12, 4))[groups] + 0.5 * random.normal(size=(len(groups), 4))
        summary = sksi.feature_importance(LogisticRegression(), X, groups < 6, groups=groups)
        flagged += (summary.to_frame().pvalue <= 0.2).any()
    assert flagged <= 12
    X[:, 0] += 6 * (groups < 6)
    summary = sksi.feature_importance(LogisticRegression(), X, groups < 6, groups=groups)
    assert summary.to_frame().pvalue[0] < 0.05


@pytest.fixture
def random():
    return np.random.default_rng(0)


def proxies(random):
    """Yield tables, each with a mean of y that takes a whole block of terms to adjust for."""
    first, second = random.integers(8, size=(2, 600))
    yield (
        pd.DataFrame({"a": first, "b": second}).astype(str),
        random.normal(size=(8, 8))[first, second],
    )
    many = pd.DataFrame(random.normal(size=(100, 50))).add_prefix("x")
    yield many, many.sum(axis=1) / 7
    whole = random.normal(size=2000)
    gaps = pd.DataFrame({"a": whole, "b": whole + random.normal(size=2000)})
    gaps.loc[::3, "a"] = np.nan
    yield gaps, gaps.a.fillna(gaps.b)


def test_a_proxy_of_cells_of_a_total_or_of_filled_gaps_adds_nothing(random):
    levels = OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_exclude="number")
    model = make_pipeline(make_column_transformer(levels, remainder=SimpleImputer()), Ridge())
    for others, mean in proxies(random):
        y, others["proxy"] = (mean + 0.5 * random.normal(size=len(mean)) for _ in range(2))
        assert feature_importance(model, others, y, features=["proxy"]).to_frame().pvalue[0] > 0.01


def test_a_shops_trait_adds_nothing_to_the_shop(random):
    shops, levels = random.integers(100, size=300), random.normal(size=100)
    trait = (levels + 0.5 * random.normal(size=100))[shops]
    y, rows = levels[shops] + random.normal(size=300), {"shop": shops.astype(str), "trait": trait}
    dummies = OneHotEncoder(handle_unknown="ignore"), ["shop"]
    model = make_pipeline(make_column_transformer(dummies, remainder="passthrough"), Ridge())
    assert feature_importance(model, pd.DataFrame(rows), y).to_frame().pvalue[1] == 1


def test_a_column_by_which_a_booster_knows_a_panels_units_is_no_finding(random):
    units, times = np.divmod(np.arange(1200), 40)
    rows = pd.DataFrame({"a": random.normal(size=1200), "name": random.normal(size=30)[units]})
    y = rows.a + random.normal(size=30)[units] + random.normal(size=1200)
    model = LGBMRegressor(n_estimators=25, learning_rate=0.2, n_jobs=1, verbose=-1)
    assert found(feature_importance(model, rows, y, groups=units, time=times)) == {"a"}


def test_an_effect_within_groups_keeps_its_power_beside_their_dummies(random):
    units = np.arange(300) // 30
    rows = pd.DataFrame({"a": random.normal(size=300), "unit": units.astype(str)})
    y = rows.a + 2 * random.normal(size=10)[units] + random.normal(size=300)
    dummies = OneHotEncoder(handle_unknown="ignore"), ["unit"]
    model = make_pipeline(make_column_transformer(dummies, remainder="passthrough"), Ridge())
    assert feature_importance(model, rows, y, groups=units).to_frame().pvalue[0] < 0.001


def test_only_a_wide_table_assumes_sparsity(random):
    wide = random.normal(size=(60, 80))
    for rows, is_assumed in ((wide, True), (wide[:, :20], False)):
        summary = feature_importance(Ridge(), rows, wide[:, :2].sum(axis=1), features=[0])
        assert ("sparsity" in summary.methods) == is_assumed


def test_a_dummy_that_the_others_determine_adds_nothing(random):
    makes, size = random.integers(6, size=800), random.normal(size=800)
    rows = pd.get_dummies(makes, prefix="make").astype(float).assign(size=size)
    y = 3 * (makes == 0) * size + makes + 0.3 * random.normal(size=800)
    table = feature_importance(LGBMRegressor(**BOOSTING, verbose=-1), rows, y).to_frame()
    assert (table.pvalue[:6] == 1).all()
    assert table.pvalue[6] < 0.001


def test_a_marker_of_whole_groups_is_found_beside_their_covariates(random):
    patients = np.arange(400) // 10
    y = patients % 2
    rows = np.c_[2 * y + random.normal(size=400), random.normal(size=(40, 4))[patients]]
    assert found(feature_importance(LogisticRegression(), rows, y, groups=patients)) == {0}


def test_a_proxy_of_the_weekend_adds_nothing_to_a_date(random):
    dates = pd.Timestamp("2020") + pd.to_timedelta(random.integers(1500, size=2000), "D")
    y, proxy = ((dates.dayofweek > 4) + 0.5 * random.normal(size=2000) for _ in range(2))
    weekdays = FunctionTransformer(lambda x: x.assign(date=x.date.dt.dayofweek))
    rows = pd.DataFrame({"date": dates, "proxy": proxy})
    assert found(feature_importance(make_pipeline(weekdays, Ridge()), rows, y)) == {"date"}
