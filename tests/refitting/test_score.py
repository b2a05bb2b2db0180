"""A model's score, and a search's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import loguniform
from sklearn import metrics
from sklearn.dummy import DummyClassifier
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    RandomizedSearchCV,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import Pipeline
from sklearn.tree import DecisionTreeClassifier
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge
from xgboost import XGBRegressor

import sksi
from sksi import CannotTestError, score_interval
from sksi.refitting import metrics as formulas
from tests.messages import codes, in_methods, is_first, what_was_tested
from tests.refitting.data import CLASSES, COUNTS, LINE, SURVIVAL, YES, N, X, table

FOLDS = KFold(5)
WEIGHTS = np.random.default_rng(1).uniform(0.2, 3, N)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    ("scoring", "model", "y", "method"),
    [
        *(
            (name, Ridge(), LINE, "predict")
            for name in (
                "r2",
                "neg_mean_squared_error",
                "neg_root_mean_squared_error",
                "neg_mean_absolute_error",
            )
        ),
        ("neg_mean_poisson_deviance", PoissonRegressor(), COUNTS, "predict"),
        *(
            (name, LogisticRegression(), YES, "predict")
            for name in ("accuracy", "f1", "precision", "recall")
        ),
        *(
            (name, LogisticRegression(), CLASSES, "predict")
            for name in ("balanced_accuracy", "f1_macro", "f1_weighted")
        ),
        ("neg_log_loss", LogisticRegression(), CLASSES, "predict_proba"),
        ("neg_brier_score", LogisticRegression(), YES, "predict_proba"),
        ("average_precision", LogisticRegression(), YES, "decision_function"),
    ],
)
def test_a_score_is_scikit_learns_on_the_held_out_predictions(scoring, model, y, method, weights):
    arguments = {} if weights is None else {"sample_weight": weights}
    predictions = cross_val_predict(model, X, y, cv=FOLDS, method=method, params=arguments)
    scorer = metrics.get_scorer(scoring)
    predictions = predictions[:, 1] if scoring == "neg_brier_score" else predictions
    expected = scorer._sign * scorer._score_func(y, predictions, **scorer._kwargs, **arguments)
    rows = table(score_interval(model, X, y, scoring=scoring, cv=FOLDS, **arguments))
    assert_allclose(rows.estimate["score"], expected)
    assert_allclose(rows.estimate["gain"], rows.estimate["score"] - rows.estimate["baseline"])
    assert (rows.ci_low <= rows.estimate + 1e-12).all() and (
        rows.estimate <= rows.ci_high + 1e-12
    ).all()
    assert (rows.pvalue["gain"] < 0.05) == (rows.ci_low["gain"] > 0)


@pytest.mark.parametrize(
    ("model", "y", "scoring"),
    [(LogisticRegression(), YES, "roc_auc"), (CoxPHSurvivalAnalysis(), SURVIVAL, None)],
)
def test_scores_of_pairs_are_near_the_mean_of_the_folds(model, y, scoring):
    rows = table(score_interval(model, X, y, scoring=scoring, cv=FOLDS))
    expected = cross_val_score(model, X, y, scoring=scoring, cv=FOLDS).mean()
    assert_allclose(rows.estimate[:2], [expected, 0.5], atol=0.002)


@pytest.mark.parametrize(
    "formula",
    [
        formulas.brier,
        formulas.auc,
        lambda held: formulas.average_precision(held, 1),
        lambda held: formulas.of_confusion(held, "f1", "macro"),
    ],
)
def test_a_rows_influence_is_the_slope_in_its_weight(formula):
    chances, folds = 1 / (1 + np.exp(-X.a.to_numpy())), [np.arange(N)]

    def scored(weights):
        predictions = np.column_stack([1 - chances, chances])
        return formula(
            formulas.HeldOut(YES.to_numpy(int), predictions, weights / weights.sum(), folds)
        )

    value, influence = scored(WEIGHTS)
    slopes = [(scored(WEIGHTS * (1 + 1e-6 * row))[0] - value) / 1e-6 for row in np.eye(N)[:10]]
    assert_allclose(influence[:10], slopes, rtol=1e-3, atol=1e-8)


def test_a_callable_agrees_with_its_formula():
    def mine(model, X, y):
        return -np.abs(model.predict(X) - y).mean()

    named, called = (
        score_interval(Ridge(), X, LINE, scoring=scoring, cv=FOLDS).result.to_frame()
        for scoring in ("neg_mean_absolute_error", mine)
    )
    assert_allclose(called.estimate[0], named.estimate[0])
    assert_allclose(called.estimate[1:], named.estimate[1:], rtol=0.03)
    assert_allclose(called.std_error, named.std_error, rtol=0.3)  # It has fifty batches.


def test_a_callable_that_cannot_score_a_guess_has_no_baseline():
    summary = score_interval(Ridge(), X, LINE, scoring=lambda m, X, y: m.score(X, y) - m.alpha)
    assert table(summary).estimate.isna().tolist() == [False, True, True]
    assert "no-baseline" in codes(summary)


def test_the_luck_of_a_search_on_noise_is_taken_out():
    search = GridSearchCV(DummyClassifier(strategy="uniform"), {"random_state": range(30)}, cv=2)
    summary = score_interval(search, X[:100], np.arange(100) % 2)
    best = search.fit(X[:100], np.arange(100) % 2).best_score_
    rows = table(summary)
    assert is_first(summary, "uncorrected", naive=pytest.approx(best))
    assert rows.estimate["score"] < best - 0.04
    assert rows.ci_low["score"] < 0.5 and rows.pvalue["gain"] > 0.05


class Counted(Ridge):
    fits = 0

    def fit(self, X, y):
        Counted.fits += 1
        return super().fit(X, y)


def test_a_search_costs_one_more_fit_for_each_fold():
    Counted.fits = 0
    score_interval(GridSearchCV(Counted(), {"alpha": [0.1, 1, 10, 100]}, cv=3), X, LINE)
    assert Counted.fits == 4 * 3 + 3


def test_a_searchs_own_scoring_decides_whatever_is_reported():
    def prefers_the_worst(model, X, y):
        return -model.score(X, y)

    search = GridSearchCV(Ridge(), {"alpha": [1, 1e6]}, scoring=prefers_the_worst)
    assert table(score_interval(search, X, LINE, scoring="r2")).ci_high["score"] < 0.1
    several = GridSearchCV(
        Ridge(), {"alpha": [1, 1e6]}, scoring=["r2", "explained_variance"], refit="r2"
    )
    assert what_was_tested(score_interval(several, X, LINE))["metric"] == "R²"


@pytest.mark.parametrize(
    ("search", "is_nested"),
    [
        (HalvingGridSearchCV(Ridge(), {"alpha": [1, 1e6]}, cv=2), True),
        (GridSearchCV(Ridge(), {"alpha": [1, 1e6]}, cv=2, refit=lambda results: 0), True),
        (RandomizedSearchCV(Ridge(), {"alpha": loguniform(0.1, 10)}, n_iter=3), False),
        (sksi.SIGridSearchCV(sksi.make_pipeline(Ridge()), {"ridge__alpha": [1, 1e6]}), False),
        (GridSearchCV(Ridge(), {"alpha": [1, 1e6]}, refit=False), False),
    ],
)
def test_only_a_search_that_adapts_is_nested(search, is_nested):
    summary, plain = score_interval(search, X, LINE), table(score_interval(Ridge(), X, LINE))
    assert in_methods(summary, "nested") == is_nested != in_methods(summary, "choice")
    assert abs(table(summary).estimate["score"] - plain.estimate["score"]) < 0.02


def test_a_candidate_that_fails_is_named_and_left_out():
    summary = score_interval(GridSearchCV(Ridge(), {"alpha": [-1, 1]}), X, LINE)
    assert is_first(summary, "failed", names=["alpha=-1"], fold=1)
    assert_allclose(table(summary), table(score_interval(Ridge(), X, LINE, cv=FOLDS)))
    with pytest.raises(CannotTestError, match=r"Ridge.*fold 1\b"):
        score_interval(Ridge(-1), X, LINE)


@pytest.mark.parametrize("scoring", ["accuracy", "roc_auc", "f1"])
def test_a_perfect_score_is_still_uncertain(scoring):
    apart = X[["a"]] + 10.0 * (X[["a"]] > 0)
    rows = table(score_interval(DecisionTreeClassifier(), apart, X.a > 0, scoring=scoring))
    assert 0.9 < rows.ci_low["score"] < 0.995 and rows.ci_high["score"] == pytest.approx(1)
    assert 0 < rows.pvalue["gain"] < 1e-6


@pytest.mark.parametrize("scoring", ["accuracy", "balanced_accuracy", "f1"])
def test_a_model_without_hits_has_an_interval_and_no_gain(scoring):
    rows = table(score_interval(DummyClassifier(), X, X.c > 1.5, scoring=scoring))
    assert rows.ci_high["score"] > rows.estimate["score"] + 0.01 and rows.pvalue["gain"] == 1


def test_a_survival_model_that_predicts_times():
    expected = cross_val_score(IPCRidge(), X, SURVIVAL, cv=FOLDS).mean()
    found = table(score_interval(IPCRidge(), X, SURVIVAL, cv=FOLDS)).estimate["score"]
    assert found > 0.7 and abs(found - expected) < 0.002


def test_a_search_over_a_placeholder():
    grid = {"model": [LogisticRegression(), DecisionTreeClassifier()]}
    search = GridSearchCV(Pipeline([("model", "passthrough")]), grid, scoring="accuracy")
    summary = score_interval(search, X, CLASSES)
    assert what_was_tested(summary) == {
        "model": "LogisticRegression and DecisionTreeClassifier (tuned)",
        "metric": "accuracy",
    }
    assert table(sksi.feature_importance(search, X, CLASSES, features="a")).pvalue["a"] < 1e-6


def test_a_callables_error_allows_for_the_shares_of_the_classes():
    named, called = (
        score_interval(LogisticRegression(), X, YES, scoring=scoring).result.to_frame().std_error
        for scoring in ("f1", metrics.make_scorer(metrics.f1_score))
    )
    assert_allclose(called[1], named[1], rtol=0.3)


def test_what_has_no_score():
    with pytest.raises(CannotTestError, match=r"scoring.*few rows"):
        score_interval(Ridge(), X, LINE, cv=KFold(N), scoring="explained_variance")
    with pytest.raises(CannotTestError, match="objective='survival:cox'"):
        score_interval(XGBRegressor(objective="survival:cox"), X, LINE)
