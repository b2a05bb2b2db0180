"""Curves and categories are tested as wholes, and read as an analyst expects."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import skrub
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import (
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from benchmarks.net import on
from benchmarks.studies import own_model, runner
from sksi import make_pipeline
from tests.messages import has_note

pytestmark = pytest.mark.filterwarnings("ignore")
RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"age": RANDOM.uniform(30, 60, 400), "dose": RANDOM.uniform(10, 12, 400)})
NOISE, SHOP = RANDOM.normal(size=400), RANDOM.choice([*"ensw"], 400)
BENT = ((X.age - 45) / 10) ** 2


def test_a_polynomial_is_tested_with_its_interactions():
    fitted = make_pipeline(PolynomialFeatures(), lm.Ridge()).fit(X, y := 0.02 * X.age + NOISE)
    table = fitted.summary(covariance="constant").result.to_frame().set_index("feature")
    whole, rest = (
        smf.ols(formula, X.assign(y=y)).fit()
        for formula in ("y ~ age * dose + I(age**2) + I(dose**2)", "y ~ dose + I(dose**2)")
    )
    assert table.index.tolist() == ["age", "dose", "age dose"]
    assert table.pvalue_naive["age"] == pytest.approx(whole.compare_f_test(rest)[1], 1e-4)
    assert table.estimate["age dose"] == pytest.approx(whole.params["age:dose"], 1e-5)


def test_a_spline_is_one_row_beside_plain_ones_and_its_band_holds_the_curve():
    steps = on(["age"], SplineTransformer()), lm.Ridge()
    summary = make_pipeline(*steps).fit(X, BENT + X.dose + NOISE).summary()
    table = summary.to_frame().set_index("feature")
    assert table.pvalue["age"] < 1e-10 and np.isnan(table.estimate["age"])
    assert table.ci_low["dose"] < 1 < table.ci_high["dose"]
    [curve] = summary._result.curves
    truth = ((np.array(curve.x) - 45) / 10) ** 2
    assert (curve.low < truth - truth.mean()).all() and (truth - truth.mean() < curve.high).all()
    assert np.median(np.subtract(curve.high, curve.low)) < 1
    display = summary.plot()
    assert [ax.get_xlabel() for ax in display.curve_axes_] == ["age"] and len(display.axes_) == 1
    plt.close("all")


@pytest.mark.parametrize(
    "name", ["40 levels of 10, spread follows x", "10 noisy levels of one row, 10 of 30"]
)
def test_a_category_of_many_levels_holds_its_level_and_has_power(name):
    [setting] = (x for x in own_model.settings() if x.name == name)
    outcomes = runner.run(setting, 60)
    assert outcomes.rejected.sum() <= 6 and outcomes.power.mean() > 0.4


def test_ready_made_dummies_are_one_term():
    table, y = pd.get_dummies(X.assign(shop=SHOP), dtype=float), NOISE + 0.3 * (SHOP == "s")
    found = (
        make_pipeline(lm.Ridge()).fit(table, y).summary(hypothesis="term", covariance="constant")
    )
    expected = (
        smf.ols("y ~ age + dose + shop", X.assign(shop=SHOP, y=y))
        .fit()
        .wald_test_terms(scalar=True)
    )
    pvalue = found.result.to_frame().set_index("feature").pvalue_naive["shop"]
    assert pvalue == pytest.approx(expected.table.pvalue["shop"], 1e-5)


def test_another_librarys_dummies_are_in_the_inputs_units_after_a_scaler():
    table, y = X.assign(shop=SHOP), NOISE + 2 * (SHOP == "s")
    fitted = make_pipeline(skrub.TableVectorizer(), StandardScaler(), lm.Ridge()).fit(table, y)
    expected = smf.ols("y ~ age + dose + shop", table.assign(y=y)).fit().params
    found = fitted.summary().to_frame().set_index("feature")
    assert_allclose(found.estimate[["age", "shop_s"]], expected[["age", "shop[T.s]"]], 1e-4)
    assert found.baseline["shop_s"] == "e"


def test_twin_indicators_share_one_row():
    gaps = np.arange(400) % 3 == 0
    fitted = make_pipeline(SimpleImputer(add_indicator=True), lm.Lasso(0.01))
    table = fitted.fit(X.mask(np.c_[gaps, gaps]), 3 * gaps + NOISE).summary().to_frame()
    row = table.set_index("feature").loc["missingindicator_age & missingindicator_dose"]
    filled = X.mask(np.c_[gaps, gaps]).fillna(X[~gaps].mean()).assign(gaps=gaps, y=3 * gaps + NOISE)
    expected = smf.ols("y ~ age + dose + gaps", filled).fit().params["gaps[T.True]"]
    assert row.estimate == pytest.approx(expected)


def test_many_dummies_print_as_one_line_and_keep_their_rows():
    unit = np.arange(400) % 50
    table, y = X.assign(unit=unit.astype(str)), 5 * np.sin(unit) + NOISE
    steps = on(["unit"], OneHotEncoder(drop="first", sparse_output=False)), lm.Ridge()
    summary = make_pipeline(*steps).fit(table, y).summary()
    assert "unit (49 dummies)" in str(summary) and "dose" in str(summary)
    assert len(summary.to_frame()) == 51 and len(summary.plot().frame) == 3
    plt.close("all")


def test_a_mistyped_class_is_not_the_baseline():
    y = np.where(X.dose + NOISE > 11, "yes", "no").astype(object)
    y[5] = "Yes "
    summary = make_pipeline(StandardScaler(), lm.LogisticRegression()).fit(X, y).summary()
    assert has_note(summary, "odds", reference="no") and summary.to_frame().pvalue.min() < 1e-4


@pytest.mark.parametrize(("unit", "overflows"), [(1e-2, False), (1e-5, True)])
def test_an_enormous_ratio_is_per_a_stated_step(unit, overflows):
    model, y = make_pipeline(StandardScaler(), lm.LogisticRegression()), X.dose + NOISE > 11
    plain, summary = model.fit(X, y).summary().to_frame(), model.fit(X * unit, y).summary()
    assert " per " in str(summary) and "inf" not in str(summary).split()
    table = summary.to_frame()
    assert ("per" in table) == overflows
    per_unit = np.log(table.odds_ratio) / table.get("per", 1)
    assert_allclose(per_unit * unit, np.log(plain.odds_ratio), 1e-5)
