"""Which reading of a flagged row is off, beside columns that could mislead."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_iris
from sklearn.ensemble import IsolationForest
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from benchmarks.studies import anomalies
from benchmarks.studies.anomalies import COLUMNS, HuntingDetector
from sksi.inference.clustering.inliers import GaussianFit, PowerTransform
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


def hunted(X, **settings):
    return sksi.make_pipeline(HuntingDetector()).fit(X).summary(**settings)


def findings(summary):
    return summary.to_frame().query("pvalue <= 0.05").set_index("sample")


@pytest.mark.parametrize("columns", ["t₃", "t₅", "gamma", "exponential", "lognormal"])
def test_long_tails_make_no_findings_and_hide_no_gross_spike(columns):
    random = np.random.default_rng(0)
    assert sum(anomalies.clean_trial(columns, (300, 6), random)["findings"] for _ in range(30)) <= 4
    X = COLUMNS[columns](random, (300, 6))
    X[7, 2] = 3000
    assert findings(flagged(X)).feature[7] == 2


def test_a_slight_tail_makes_the_default_test_simultaneous():
    random = np.random.default_rng(0)
    trials = pd.DataFrame(filter(None, (anomalies.default_trial("t₅", random) for _ in range(30))))
    assert trials.findings.sum() <= 4 and trials.conditional.mean() < 0.3


@pytest.mark.parametrize("beside", ["lognormal", "Cauchy beside Gaussian", "counts"])
def test_other_columns_do_not_hide_a_typo(beside):
    random = np.random.default_rng(0)
    X = pd.DataFrame(COLUMNS[beside](random, (2200, 3))).add_prefix("x")
    X["born"] = np.r_[1893, random.normal(1969, 11.7, 2199).clip(1940, 1996).round()]
    row = findings(flagged(X)).loc[0]
    assert row.feature == "born" and row.ci_low < 1893 - 1969 < row.ci_high < 0


def test_a_column_without_a_variance_gets_no_pvalue():
    X = COLUMNS["Cauchy beside Gaussian"](np.random.default_rng(0), (1000, 3))
    summary = hunted(X, hypothesis="outlier-feature")
    table = summary.to_frame()
    assert has_note(summary, "few-values", columns=[0])
    assert set(table.feature[table.pvalue.notna()]) == {1, 2}


def test_a_clump_of_outliers_does_not_hide_itself(sensors):
    sensors.iloc[:30] = 0.2 * sensors.iloc[:30] + 12
    table = hunted(sensors).to_frame()
    assert (table["sample"] < 30).any() and ((table.pvalue <= 0.05) == (table["sample"] < 30)).all()


def test_a_large_second_population_is_ordinary():
    fitted = sksi.make_pipeline(IsolationForest(random_state=0)).fit(load_iris().data)
    assert (~fitted.inlier_mask_[:50]).any() and findings(fitted.summary()).empty


def test_readings_that_are_off_together_are_found_as_a_whole_row():
    X = COLUMNS["Gaussian"](np.random.default_rng(0), (500, 12))
    X[3] = 3 * (-1) ** np.arange(12) * 0.7
    row = findings(hunted(X)).loc[3]
    assert row.feature == "whole row" and np.isnan(row.ci_low)
    assert findings(hunted(X, hypothesis="outlier-feature")).empty


def test_the_classic_tables_have_their_gross_outliers():
    table = anomalies.published_outliers()
    found = dict(zip(table.Table.str.partition(",")[0], table.Found))
    assert [found[x] for x in ("hbk", "starsCYG", "telef", "Animals2")] == [14, 4, 6, 3]
    assert found["bushfire"] >= 7 and found["milk"] >= 1


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_an_interval_leaves_out_zero_just_where_its_test_rejects(alternative, level):
    X = COLUMNS["lognormal, 5% missing"](np.random.default_rng(0), (300, 3))
    X[:12, 0], X[12:24, 1] = np.geomspace(30, 3000, 12), -np.geomspace(0.1, 10, 12)
    settings = {"alternative": alternative, "confidence_level": level}
    table = hunted(X, hypothesis="outlier-feature", **settings).to_frame()
    is_found = table.pvalue < 1 - level
    assert is_found.any() and (((table.ci_low > 0) | (table.ci_high < 0)) == is_found).all()


def test_units_and_origins_change_nothing():
    X = COLUMNS["lognormal"](np.random.default_rng(0), (300, 3))
    X[0, 0] = 500
    ours, theirs = (hunted(x).to_frame() for x in (X, 1e6 - X * [1e-3, 1, 1e3]))
    np.testing.assert_allclose(ours.pvalue, theirs.pvalue, rtol=0.05)


def test_residuals_are_the_externally_studentized_ones(sensors):
    X = sensors.to_numpy(copy=True)
    X[5, 1] += 9
    fit = GaussianFit(X, np.arange(3), np.arange(200) == 5, X.size, True)
    found = fit.judge(X, np.arange(200), 0.01)
    for rows in np.arange(200), np.delete(np.arange(200), 5):
        fit = sm.OLS(X[rows, 1], sm.add_constant(X[rows][:, [0, 2]])).fit()
        expected = pd.Series(fit.get_influence().resid_studentized_external, rows)
        rows = [5] if 5 in rows else rows
        z = (found.estimate / found.std_error)[rows, 1]
        np.testing.assert_allclose(z, expected[rows], atol=1e-5)


def test_a_straightened_column_can_be_turned_back():
    X = np.random.default_rng(0).lognormal(size=(300, 2)) * [1, -1]
    transform = PowerTransform.of(X, 1.5)
    assert (transform.power < 0.3).all()
    np.testing.assert_allclose(transform.undo(transform.apply(X - 1)), X - 1)


def test_a_simultaneous_table_is_not_adjusted_twice(sensors):
    sensors.loc[5, "v"] += 9
    table = hunted(sensors).result.adjust("holm").to_frame()
    assert table.pvalue_adjusted.equals(table.pvalue)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", [-999, 1e12, 9.97e36])
@pytest.mark.parametrize("columns", [["u"], ["u", "v", "w"]])
def test_a_code_for_a_missing_value_is_found(sensors, code, columns):
    sensors.loc[5, columns] = code
    assert findings(hunted(sensors)).index.tolist() == [5]


@pytest.mark.parametrize("n_rows", [11, 12, 19, 20, 30])
def test_a_gross_spike_in_a_small_table_is_no_skew(sensors, n_rows):
    sensors.loc[5, "w"] = 30
    assert findings(hunted(sensors.head(n_rows))).feature.to_dict() == {5: "w"}


def test_a_mostly_missing_column_does_not_weaken_the_others(sensors):
    sensors.loc[5, "v"] += 6
    X = sensors.assign(rare=sensors.pop("w").where(sensors.index >= 175))
    ours, theirs = (findings(hunted(x)) for x in (X, sensors))
    assert ours.estimate[5] == theirs.estimate[5]


def test_an_identity_that_many_rows_break_makes_no_findings(sensors):
    sensors["paid"] = sensors.u + sensors.pop("w") / 2 * (sensors.index % 10 == 0)
    assert findings(hunted(sensors)).empty
