"""A table of clusters or flagged rows says what an analyst would see in the data."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris
from sklearn.ensemble import IsolationForest
from sklearn.preprocessing import StandardScaler
from skrub import TableVectorizer

from sksi import Randomizer, make_pipeline

pytestmark = pytest.mark.filterwarnings("ignore")
IRISES = load_iris(as_frame=True).data
X = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=[*"abc"])


@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_an_interval_leaves_out_zero_just_where_its_test_rejects(level):
    steps = Randomizer(random_state=0), StandardScaler(), KMeans(3, random_state=0)
    table = (
        make_pipeline(*steps).fit(IRISES).test(clusters="rest", confidence_level=level).to_frame()
    )
    assert (((table.ci_low > 0) | (table.ci_high < 0)) == (table.pvalue < 1 - level)).all()
    assert (table[["ci_low", "ci_high"]] != 0).all(axis=None)
    assert table.estimate.between(table.ci_low, table.ci_high).all()


def test_two_groups_are_printed_and_plotted_once():
    summary = make_pipeline(KMeans(2, random_state=0)).fit(IRISES).summary()
    assert str(summary).count("petal width") == repr(summary.result).count("petal width") == 1
    assert len(summary.to_frame()) == 8 and len(summary.plot().frame) == 4


def test_a_spike_in_a_stuck_sensor_is_named_and_gets_no_pvalue():
    model = make_pipeline(IsolationForest(contamination=0.02, random_state=0))
    row = (
        model.fit(X.assign(valve=50.0 * (X.index == 7)))
        .summary()
        .to_frame()
        .set_index("sample")
        .loc[7]
    )
    assert (row.feature, row.estimate) == ("valve", pytest.approx(50)) and np.isnan(row.pvalue)


def test_a_date_hides_no_gap():
    table = X.assign(a=X.a + 8 * (X.index < 200), day=pd.date_range("2020-01-01", periods=400))
    model = make_pipeline(TableVectorizer(), StandardScaler(), KMeans(2, random_state=0)).fit(table)
    assert model.summary().to_frame().query("feature == 'a'").pvalue.max() < 1e-6
