"""Which reading of a flagged row is off, beside columns that could mislead."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from tests.messages import has_note, is_first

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
    summary = flagged(sensors)
    assert summary.to_frame().pvalue.min() > 0.05
    assert is_first(summary, "typos", names=["score"], rows=[5])


def test_leading_steps_may_drop_columns_and_take_logarithms(sensors):
    sensors.loc[5, "v"] += 9
    X = pd.concat([pd.Series(map(str, range(200)), name="id"), np.exp(sensors)], axis=1)
    summary = flagged(X, make_column_transformer((FunctionTransformer(np.log), ["u", "v", "w"])))
    np.testing.assert_allclose(summary.to_frame().estimate, flagged(sensors).to_frame().estimate)
    assert has_note(summary, "reading-rescaled")
