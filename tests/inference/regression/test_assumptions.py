"""Rows in time order."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from sklearn import linear_model as lm
from sklearn.model_selection import TimeSeriesSplit
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi
from benchmarks.studies import assumptions, runner
from sksi import CannotTestError, make_pipeline
from tests.messages import has_note

pytestmark = pytest.mark.filterwarnings("ignore")
SETTINGS = {setting.name: setting for setting in assumptions.settings()}
SERIES = assumptions.series(np.random.default_rng(0), 400, 0.8, 4)
X, Y = pd.DataFrame(SERIES[:, 1:], columns=[*"abc"]), SERIES[:, 0]
BY_DAY = {"time": "day", "groups": False}
DAYS = pd.date_range("2020-01-01", periods=400)


def fitted(X=X, y=Y, last=None):
    return make_pipeline(last or lm.LinearRegression()).fit(X, y)


@pytest.mark.parametrize(
    ("last", "y"),
    [
        (lm.LogisticRegression(), np.digitize(Y, [-0.5, 0.5])),
        (CoxPHSurvivalAnalysis(), Surv.from_arrays(Y < 1, np.exp(Y))),
    ],
)
def test_classes_and_survival_times_get_at_least_the_variance_of_eight_blocks(last, y):
    by_time, by_block = (
        fitted(y=y, last=last).test(method="simultaneous", **x).to_frame()
        for x in ({"time": True}, {"groups": np.arange(400) // 50})
    )
    ratios = by_time.std_error / by_block.std_error  # Finer blocks may show more.
    assert ratios.min() == pytest.approx(1)


@pytest.mark.parametrize(
    ("last", "y"),
    [
        (lm.LinearRegression(), Y),
        (lm.LogisticRegression(), Y > 0),
        (lm.PoissonRegressor(), np.round(np.exp(Y))),
        (lm.GammaRegressor(), np.exp(Y)),
    ],
)
def test_a_series_has_at_least_the_robust_variance_of_its_rows(last, y):
    by_time, by_row = (
        fitted(y=y, last=last).test(method="simultaneous", **x).to_frame().std_error
        for x in ({"time": True}, {"time": False, "covariance": "robust"})
    )
    assert (by_time >= by_row * (1 - 1e-9)).all() and by_time.mean() > 1.2 * by_row.mean()


def autoregression(random, n, rho):
    return lfilter([1], [1, -rho], random.normal(size=n + 200))[200:]


def test_a_late_policy_gets_the_variance_of_autoregressive_errors(random):
    policy = 1.0 * (np.arange(4000) >= 3600)
    y = autoregression(random, 4000, 0.6) + policy
    row = fitted(policy[:, None], y).test(time=True).to_frame().iloc[0]
    weights = np.where(policy, 1 / 400, -1 / 3600)
    variance = weights @ toeplitz(0.6 ** np.arange(4000) / (1 - 0.36)) @ weights
    assert row.std_error == pytest.approx(variance**0.5, rel=0.2)
    assert row.pvalue < 1e-4


def test_a_policy_is_seldom_found_in_a_random_walk(random):
    policy = 1.0 * (np.arange(192) >= 168)[:, None]
    models = (fitted(policy, autoregression(random, 192, 1.0)) for _ in range(60))
    assert np.mean([model.summary().to_frame().pvalue[0] < 0.05 for model in models]) < 0.15


def test_a_shared_trend_is_no_finding_and_hides_no_effect(random):
    table = random.normal(size=(300, 3)) + np.linspace(0, 10, 300)[:, None]
    summary = fitted(table[:, :2], table[:, 2] + table[:, 0]).summary(time=True)
    assert (summary.to_frame().pvalue < 0.05).tolist() == [True, False]
    assert has_note(summary, "rival")


def test_rows_with_any_of_an_amount_may_come_first(random):
    amount = np.r_[random.exponential(size=600), np.zeros(1400)]
    y = (amount > 0) + random.normal(size=2000)
    summary = fitted(np.c_[amount, random.normal(size=2000)], y).summary()
    assert not has_note(summary, "autocorrelation")


def test_dates_and_folds_of_a_series_are_read_in_any_row_order():
    expected, order = fitted().summary(time=True).to_frame(), np.random.permutation(400)
    shuffled = fitted(X.set_axis(DAYS).iloc[order], Y[order])
    search = sksi.SIGridSearchCV(lm.Ridge(), {"alpha": [1, 2]}, cv=TimeSeriesSplit()).fit(X, Y)
    for model in (shuffled, search, fitted(last=lm.RidgeCV(cv=TimeSeriesSplit()))):
        summary = model.summary()
        pd.testing.assert_frame_equal(summary.to_frame(), expected)
        assert eval(f"model.{summary.call}").pvalues == pytest.approx(expected.pvalue)
    assert "time" not in fitted().summary().call
    unordered = shuffled.summary(time=False)
    assert not has_note(unordered, "time")


def test_a_panel_has_at_least_the_variance_of_its_groups_and_of_its_times():
    index = pd.MultiIndex.from_product([range(10), DAYS[:40]], names=["unit", "day"])
    model = fitted(X.set_axis(index))
    both, *others = (
        model.test(method="simultaneous", **x).to_frame().std_error
        for x in ({"groups": "unit", "time": "day"}, {"groups": "unit"}, BY_DAY)
    )
    assert (both >= np.maximum(*others) * (1 - 1e-9)).all()
    with pytest.raises(CannotTestError, match=r"get_level_values\(0\), time="):
        model.summary(groups=index)


@pytest.mark.parametrize(
    "name", ["ρ = 0.8, 200 rows", "fixed seasons, 480 rows", "trends, 400 rows"]
)
def test_few_null_series_have_a_finding(name):
    assert runner.run(SETTINGS[name], 100).findings.sum() <= 10


def test_clusters_refuse_time():
    with pytest.raises(CannotTestError, match=r"clusters.*\btime\b"):
        make_pipeline(sksi.SIKMeans(2)).fit(X).summary(time=True)


@pytest.fixture
def random():
    return np.random.default_rng(0)
