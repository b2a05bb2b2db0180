"""Fitted models on a test set; the null model; and the intervals that are withheld."""

import datetime
import pickle

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from catboost import CatBoostClassifier, Pool
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sksi
from sksi import CannotTestError, compare_models, score_interval
from tests.messages import has_note, printed
from tests.refitting.data import CLASSES, LINE, YES, N, X, found, table

RANDOM = np.random.default_rng(2)
NEW = X + RANDOM.normal(size=X.shape)
WEIGHTS = RANDOM.uniform(0.2, 3, N)
LOGISTIC, BAYES = LogisticRegression().fit(X, YES), GaussianNB().fit(X[:30], YES[:30])
PREFIT = {"cv": "prefit", "scoring": "roc_auc"}


def delong(*models):
    """Return the AUCs and their covariance, from all pairs of a case and a control."""
    scores = np.array([model.predict_proba(NEW)[:, 1] for model in models])
    wins = 1.0 * (scores[:, YES, None] > scores[:, None, ~YES])
    return wins.mean(axis=(1, 2)), sum(np.cov(wins.mean(k)) / wins.shape[3 - k] for k in (1, 2))


def test_aucs_get_delongs_interval_and_test():
    before, (aucs, covariance) = pickle.dumps(LOGISTIC), delong(LOGISTIC, BAYES)
    summary = score_interval(LOGISTIC, NEW, YES, **PREFIT)
    expected = aucs[0], *stats.norm.interval(0.95, aucs[0], covariance[0, 0] ** 0.5)
    assert_allclose(table(summary).iloc[0, :3], expected)
    assert "test set" in printed(summary) and "DeLong" in summary.methods
    frozen = score_interval(FrozenEstimator(LOGISTIC), NEW, YES, scoring="roc_auc")
    assert table(frozen).equals(table(summary)) and pickle.dumps(LOGISTIC) == before
    pair = table(compare_models({"a": LOGISTIC, "b": BAYES}, NEW, YES, **PREFIT))
    z = np.ptp(aucs) / (covariance.trace() - 2 * covariance[0, 1]) ** 0.5
    assert_allclose(pair.pvalue.iloc[1], 2 * stats.norm.sf(z))


def test_groups_and_weights():
    weighted = table(score_interval(LOGISTIC, NEW, YES, sample_weight=WEIGHTS, **PREFIT))
    expected = metrics.get_scorer("roc_auc")(LOGISTIC, NEW, YES, sample_weight=WEIGHTS)
    assert_allclose(weighted.estimate["score"], expected)
    rows = np.arange(3 * N) % N
    thrice = score_interval(LOGISTIC, NEW.iloc[rows], YES[rows], groups=rows, **PREFIT)
    assert_allclose(
        table(thrice).iloc[0], table(score_interval(LOGISTIC, NEW, YES, **PREFIT)).iloc[0], 0.01
    )


def test_a_test_set_may_lack_a_class_but_have_no_new_one():
    model, rows = LogisticRegression().fit(X, CLASSES), CLASSES != "mid"
    score = table(score_interval(model, NEW[rows], CLASSES[rows], cv="prefit")).estimate["score"]
    assert_allclose(score, model.score(NEW[rows], CLASSES[rows]))
    with pytest.raises(CannotTestError, match=r"classes.*'low'"):
        score_interval(LOGISTIC, NEW, CLASSES, cv="prefit")


def test_a_new_category_is_left_out_and_nothing_is_refitted():
    shops = np.where(X.a > 0, "north", "south")[:, None]
    model = make_pipeline(OneHotEncoder(), Ridge()).fit(shops, LINE)
    shops[7] = "new"
    summary = score_interval(model, shops, LINE, cv="prefit", groups=False)
    expected = model.score(np.delete(shops, 7, axis=0), LINE.drop(7))
    assert_allclose(table(summary).estimate["score"], expected)
    assert has_note(summary, "unscored", count=1)


def test_what_has_no_test_set():
    with pytest.raises(CannotTestError, match="NotFittedError"):
        score_interval(Ridge(), X, LINE, cv="prefit")
    with pytest.raises(CannotTestError, match="dict of fitted"):
        compare_models(GridSearchCV(Ridge(), {"alpha": [1, 2]}), X, LINE, cv="prefit")
    with pytest.raises(CannotTestError, match="refits"):
        sksi.feature_importance(LOGISTIC, X, YES, cv="prefit")
    with pytest.raises(ValueError, match="params"):
        score_interval(LOGISTIC, X, YES, cv="prefit", params={"sample_weight": WEIGHTS})


def test_a_model_of_other_rows_is_not_refitted_unasked():
    scaled = make_pipeline(StandardScaler(), LogisticRegression()).fit(X[:200], YES[:200])
    for model, y in ((LOGISTIC, X.b > 0), (scaled, YES)):
        with pytest.raises(CannotTestError, match=r'cv="prefit".*cv=5'):
            score_interval(model, X, y)
        with pytest.raises(CannotTestError, match=r'cv="prefit".*cv=5'):
            compare_models({"fitted": model, "other": GaussianNB()}, X, y)
        summary = score_interval(model, X, y, cv=5)
        assert table(summary).equals(table(score_interval(clone(model), X, y)))
        assert "cross-validated" in printed(summary)


def test_calibration_is_that_of_two_logistic_regressions():
    report, odds = sksi.report(LOGISTIC, NEW, YES, cv="prefit"), LOGISTIC.decision_function(NEW)
    assert list(report) == ["score", "calibration"] and "Brier" in repr(report)
    fits = [
        sm.GLM(1.0 * YES.to_numpy(), design, sm.families.Binomial(), offset).fit(cov_type="HC0")
        for design, offset in ((np.ones(N), odds), (sm.add_constant(odds), None))
    ]
    rows = report["calibration"].result.to_frame()
    assert_allclose(rows.estimate, [fit.params[-1] for fit in fits], atol=1e-5)
    assert_allclose(rows.std_error, [fit.bse[-1] for fit in fits], rtol=0.01)
    assert found(report["calibration"]) == {"slope"}
    assert "predicted probability" in report.plot()["calibration"].ax_.get_xlabel()
    assert "slope" in pickle.loads(pickle.dumps(report)).to_latex()
    plt.close("all")


AMOUNTS = np.exp(X.b.to_numpy())


@pytest.mark.parametrize(
    ("scoring", "best"),
    [
        (
            metrics.make_scorer(metrics.mean_pinball_loss, alpha=0.9, greater_is_better=False),
            np.quantile(AMOUNTS, 0.9, method="inverted_cdf"),
        ),
        (
            "neg_mean_absolute_percentage_error",
            np.quantile(AMOUNTS, 0.5, weights=1 / AMOUNTS, method="inverted_cdf"),
        ),
        ("neg_mean_squared_log_error", np.expm1(np.log1p(AMOUNTS).mean())),
    ],
)
def test_the_null_model_is_the_best_constant_under_the_scorer(scoring, best):
    model, scorer = Ridge(1e4).fit(X, AMOUNTS), metrics.get_scorer(scoring)
    rows = table(score_interval(model, X, AMOUNTS, cv="prefit", scoring=scoring))
    assert_allclose(
        rows.estimate["baseline"], -scorer._score_func(AMOUNTS, [best] * N, **scorer._kwargs), 1e-3
    )


def test_the_null_model_guesses_labels_with_the_best_chances():
    y, chances = X.b > 0.5, np.linspace(0, 1, 1001)
    pairs = ((y.mean(), chances), (1 - y.mean(), 1 - chances))
    best = sum(2 * share**2 * guess / (share + guess) for share, guess in pairs).max()
    named, called = (
        table(score_interval(LOGISTIC, X, y, cv="prefit", scoring=scoring)).estimate["baseline"]
        for scoring in ("f1_weighted", metrics.make_scorer(metrics.f1_score, average="weighted"))
    )
    assert_allclose(named, best, rtol=1e-4)
    assert_allclose(called, best, atol=0.015)


def test_a_drifting_base_rate_is_no_gain_in_average_precision():
    random = np.random.default_rng(0)
    noise, y = random.normal(size=(8000, 2)), random.random(8000) < np.linspace(0.05, 0.4, 8000)
    model = LinearDiscriminantAnalysis()
    rows = table(score_interval(model, noise, y, scoring="average_precision", time=True))
    assert rows.estimate["score"] > y[1600:].mean() + 0.02 and abs(rows.estimate["gain"]) < 0.02


def test_limits_stay_within_the_range():
    y = np.digitize(X.a[:90], [-0.4, 0.4])
    rows = table(score_interval(LogisticRegression(), X[:90], y, scoring="roc_auc_ovo", cv=2))
    assert rows.ci_low["score"] < rows.estimate["score"] <= rows.ci_high["score"] <= 1


def test_intervals_that_cannot_hold_are_withheld():
    groups, drift = np.arange(N) % 8, np.linspace(0, 5, N)[:, None]
    for summary in (
        score_interval(Ridge(), X.assign(a=X.a.mask(X.index == 5, 30.0)), LINE),
        score_interval(GaussianNB(), X, groups % 2, groups=groups, scoring="roc_auc"),
        score_interval(GaussianNB(), X.to_numpy() + drift, np.arange(N) < N / 2),
    ):
        assert has_note(summary, "no-interval") and table(summary).estimate.notna().all()
        assert table(summary)[["ci_low", "ci_high", "pvalue"]].isna().all(axis=None)
        summary.plot()
    plt.close("all")


def test_a_report_leaves_out_the_score_of_fixed_effects():
    units = np.arange(N) % 30
    rows = np.column_stack(
        [X.a, OneHotEncoder(drop="first").fit_transform(units[:, None]).toarray()]
    )
    report = sksi.report(Ridge(), rows, 0.1 * LINE + X.d.to_numpy()[units], groups=units)
    assert list(report) == ["coefficients"] and "fixed effects" in report.omitted["score"]


def test_a_dominant_row_that_bears_the_model_out_keeps_the_test():
    far = X.assign(a=X.a.mask(X.index == 5, 8.0))
    summary = score_interval(Ridge(), far, LINE + 1.5 * (far.a - X.a))
    assert table(summary).ci_low.isna().all() and found(summary) == {"gain"}


def test_a_polars_table_with_dates_and_text():
    days = pl.date_range(datetime.date(2020, 1, 1), datetime.date(2020, 10, 26), eager=True)
    rows = pl.DataFrame({"day": days, "a": X.a.to_numpy(), "shop": CLASSES.tolist()})
    model = make_pipeline(FunctionTransformer(lambda rows: rows[["a"]].to_numpy()), Ridge())
    assert found(score_interval(model, rows, LINE.to_numpy(), time="day"))


def test_a_scorer_that_needs_the_few_rows_of_a_class():
    y, scorer = X.a > X.a.nlargest(7).min(), metrics.get_scorer("roc_auc_ovo")
    rows = table(score_interval(GaussianNB(), NEW, y, scoring=scorer, cv=3))
    assert rows.ci_low["score"] < rows.estimate["score"] < rows.ci_high["score"]


def test_a_searchs_own_scoring_is_used_for_the_baseline_and_not_against_other_models():
    search = GridSearchCV(LogisticRegression(), {"C": [1]}, scoring="roc_auc", cv=2)
    wrapped = make_pipeline(StandardScaler(), search).fit(X, YES)
    assert table(score_interval(wrapped, NEW, YES, cv="prefit")).estimate["baseline"] == 0.5
    models = {"search": clone(search).fit(X, YES), "same": LOGISTIC}
    scores = compare_models(models, NEW, YES, cv="prefit").to_frame().score
    assert_allclose(scores, LOGISTIC.score(NEW, YES))


def by_column(position, intercept):
    model = LogisticRegression().fit(np.eye(2), [0, 1])
    model.coef_, model.intercept_ = np.eye(2)[[position]], np.array([intercept])
    return model


def test_one_correct_flag_shows_no_precision():
    y = np.arange(200) % 3 == 0
    columns = np.outer(np.arange(200) == 0, [5.0, 5.0])
    rows = table(score_interval(by_column(0, -2), columns, 1 * y, cv="prefit", scoring="precision"))
    assert rows.estimate["score"] == pytest.approx(1)
    assert rows.ci_low["score"] < 1 / 3 < rows.pvalue["gain"]


@pytest.mark.parametrize(
    ("scoring", "n_cases", "intercept"),
    [("precision", 50, -2), ("recall", 5, 0), ("roc_auc", 5, 0)],
)
def test_a_few_cases_or_flags_do_not_part_equal_models(scoring, n_cases, intercept):
    random, y = np.random.default_rng(0), 1 * (np.arange(100) % (100 // n_cases) == 0)
    models = {name: by_column(name, intercept) for name in (0, 1)}
    tables = (
        compare_models(models, random.normal(size=(100, 2)), y, cv="prefit", scoring=scoring)
        for _ in range(100)
    )
    assert sum(each.to_frame().pvalue[1] < 0.05 for each in tables) <= 9


def test_models_are_not_compared_on_a_few_groups_of_each_class():
    groups = np.arange(200) // 20
    models, columns = {name: by_column(name, 0) for name in (0, 1)}, RANDOM.normal(size=(200, 2))
    summary = compare_models(models, columns, 1 * (groups < 3), groups=groups, cv="prefit")
    assert summary.to_frame().pvalue.isna().all() and has_note(summary, "no-interval")


def test_a_validation_set_that_is_y_or_cannot_be_read_is_refused():
    model = CatBoostClassifier(2, verbose=0, allow_writing_files=False)
    for validation, words in ([(2 * X + 1, YES)], "holds rows"), (Pool(NEW, YES), "A Pool"):
        with pytest.raises(CannotTestError, match=words):
            score_interval(model, X, YES, params={"eval_set": validation})


def test_weights_may_be_named():
    frame = pl.DataFrame({"a": X.iloc[:, 0].to_numpy(), "w": WEIGHTS})
    named, given = (score_interval(Ridge(), frame, LINE, sample_weight=x) for x in ("w", WEIGHTS))
    assert named.to_frame().equals(given.to_frame())
