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
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor
from skrub import TableVectorizer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from xgboost import XGBRegressor

import sksi
from sksi import feature_importance
from tests.messages import has_note, is_first, what_was_tested
from tests.refitting.data import CLASSES, COUNTS, LINE, SURVIVAL, YES, N, X, Y, found, table

BOOSTING = {"n_estimators": 25, "learning_rate": 0.3, "max_depth": 3, "n_jobs": 1}


def test_it_is_a_t_test_on_the_losses_of_plain_refits():
    folds = KFold(5, shuffle=True, random_state=1)
    whole = (LINE - cross_val_predict(LinearRegression(), X, LINE, cv=folds)) ** 2
    rows = feature_importance(LinearRegression(), X, LINE, cv=folds).result.to_frame()
    for row in rows.itertuples():
        without = cross_val_predict(LinearRegression(), X.drop(columns=row.feature), LINE, cv=folds)
        rises = (LINE - without) ** 2 - whole
        assert_allclose([row.estimate, row.std_error], [rises.mean(), stats.sem(rises)])
        assert_allclose(row.pvalue_refit, stats.t.sf(rises.mean() / stats.sem(rises), row.df))
        assert_allclose(
            row.ci_high - row.estimate, stats.t.isf(0.025, row.df) * 2**0.5 * stats.sem(rises)
        )
        assert row.df <= N - 1 and row.pvalue_adjusted >= row.pvalue >= row.pvalue_refit


@pytest.mark.parametrize(
    ("model", "y", "needed", "loss"),
    [
        (LGBMRegressor(**BOOSTING, verbose=-1), Y, "ab", "squared error"),
        (XGBRegressor(**BOOSTING), Y, "ab", "squared error"),
        (LGBMClassifier(**BOOSTING, verbose=-1), CLASSES, "a", "Brier"),
        (with_sampler(SMOTE(), LogisticRegression()), LINE > 1, "a", "Brier"),
        (LinearSVC(), YES, "a", "AUC"),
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


def test_features_by_name_position_or_set():
    every = table(feature_importance(Ridge(), X, LINE)).estimate
    some = table(feature_importance(Ridge(), X, LINE, features=["c", 0])).estimate
    assert_allclose(some, every[["c", "a"]])
    sets = feature_importance(Ridge(), X, LINE, features={"first": ["a", "b"], "last": ["d"]})
    assert found(sets) == {"first"} and table(sets).estimate["last"] == every["d"]
    with pytest.raises(ValueError, match=r"features.*\['e'\]"):
        feature_importance(Ridge(), X, LINE, features=["e"])


def test_columns_that_stand_in_for_each_other_are_tested_together():
    twins = X.assign(twin=2 * X.a + 0.01 * X.d.to_numpy()[::-1])
    summary = feature_importance(Ridge(), twins, LINE)
    rows = summary.result.to_frame().set_index("feature")
    assert not found(summary) and is_first(summary, "stand-ins", names=["a", "twin"])
    assert rows.set_pvalue.dropna().index.tolist() == ["a", "twin"] and rows.set_pvalue.max() < 1e-6


def test_noise_that_steadies_a_forest_is_no_finding():
    random = np.random.default_rng(1)
    pair = random.normal(size=(1500, 2))
    y = 0.3 * pair[:, 0] + random.normal(size=1500)
    summary = feature_importance(RandomForestRegressor(10), pair, y, features=[1])
    assert summary.result.to_frame().pvalue_refit[0] < 1e-4
    assert not found(summary)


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
