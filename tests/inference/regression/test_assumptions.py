"""Rows in time order."""

import numpy as np
import pandas as pd
import pytest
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
        (lm.LinearRegression(), Y),
        (lm.LogisticRegression(), Y > 0),
        (lm.LogisticRegression(), np.digitize(Y, [-0.5, 0.5])),
        (lm.PoissonRegressor(), np.round(np.exp(Y))),
        (lm.GammaRegressor(), np.exp(Y)),
        (CoxPHSurvivalAnalysis(), Surv.from_arrays(Y < 1, np.exp(Y))),
    ],
)
def test_time_is_at_least_the_variance_of_eight_blocks_in_every_family(last, y):
    by_time, *by_blocks = (
        fitted(y=y, last=last).test(method="simultaneous", **x).to_frame()
        for x in ({"time": True}, *({"groups": np.arange(400) * k // 400} for k in (8, 16, 32)))
    )
    is_coarse = by_time.df == by_blocks[0].df
    errors = np.maximum.accumulate([x.std_error for x in by_blocks])
    assert np.isclose(errors, by_time.std_error).any(axis=0).all() and is_coarse.mean() > 0.5
    np.testing.assert_allclose(by_time.pvalue[is_coarse], by_blocks[0].pvalue[is_coarse])


def test_a_brief_dependence_gets_the_degrees_of_freedom_of_more_blocks(random):
    model = fitted(y=random.normal(size=400), X=random.normal(size=(400, 3)))
    by_time, *by_blocks = (
        model.test(method="simultaneous", **x).to_frame()
        for x in ({"time": True}, *({"groups": np.arange(400) * k // 400} for k in (8, 16, 32)))
    )
    np.testing.assert_allclose(by_time.df, by_blocks[-1].df)
    np.testing.assert_allclose(by_time.std_error, np.max([x.std_error for x in by_blocks], axis=0))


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
    assert not has_note(unordered, "time") and "blocks" not in unordered._result.assumptions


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
