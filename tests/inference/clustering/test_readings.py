"""Which reading of a flagged row is off, beside columns that could mislead."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from benchmarks.studies.simultaneous import TAILS, rows_trial
from tests.messages import has_note

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def sensors():
    u, v, w = np.random.default_rng(0).normal(size=(3, 200))
    return pd.DataFrame({"u": u, "v": 0.8 * u + 0.6 * v, "w": w})


def flagged(X, *first):
    return sksi.make_pipeline(*first, StandardScaler(), sksi.KNNRemover(5, 3.0)).fit(X).summary()


@pytest.mark.parametrize(
    "copy", [lambda X: X.u + X.v, lambda X: X.v / 10, lambda X: (10 * X.v).round()]
)
def test_a_column_that_repeats_a_spike_does_not_hide_it(sensors, copy):
    sensors.loc[5, "v"] += 9
    summary = flagged(sensors.assign(copy=copy))
    pd.testing.assert_frame_equal(summary.to_frame(), flagged(sensors).to_frame())
    assert has_note(summary, "collinear", columns=["copy"])


def test_a_twin_without_the_spike_is_kept(sensors):
    X = sensors.assign(twin=sensors.v)
    X.loc[5, "twin"] += 9
    row = flagged(X).to_frame().iloc[0]
    assert row["sample"] == 5 and abs(row.estimate) == pytest.approx(9, abs=0.01)


def test_a_typo_in_a_score_is_not_blamed_on_a_measurement(sensors):
    sensors["score"] = np.clip(np.round(sensors.u + 3), 1, 5)
    sensors.loc[5, "score"] = 55
    table = flagged(sensors).to_frame().set_index("sample")
    assert not (table.pvalue <= 0.05).any()
    assert (table.feature[5], table.estimate[5]) == ("score", pytest.approx(52))


def test_leading_steps_may_drop_columns_and_take_logarithms(sensors):
    sensors.loc[5, "v"] += 9
    X = pd.concat([pd.Series(map(str, range(200)), name="id"), np.exp(sensors)], axis=1)
    summary = flagged(X, make_column_transformer((FunctionTransformer(np.log), ["u", "v", "w"])))
    np.testing.assert_allclose(summary.to_frame().estimate, flagged(sensors).to_frame().estimate)
    assert has_note(summary, "new-units", steps="columntransformer")


@pytest.mark.parametrize("noise", ["t₃", "lognormal(1)"])
def test_long_tails_make_no_findings_and_hide_no_gross_spike(noise):
    random = np.random.default_rng(0)
    assert sum(rows_trial(noise, 300, 6, random)["findings"] for _ in range(30)) <= 4
    X = TAILS[noise](random, (300, 6))
    X[7, 2] = 3000
    row = flagged(X).to_frame().set_index("sample").loc[7]
    assert row.feature == 2 and row.pvalue < 0.05
