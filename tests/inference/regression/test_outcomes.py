"""Several classes, survival times and subgroups."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import (
    GammaRegressor,
    Lasso,
    LogisticRegression,
    TweedieRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi
from sksi import Randomizer, make_pipeline
from sksi.inference.regression.cox import Cox
from tests import DATA
from tests.inference.regression.test_logistic import lasso
from tests.messages import has_note, is_printed

CASES = json.loads((DATA / "cox_lasso.json").read_text())["cases"]
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(400, 4))
CODES = (np.outer(X[:, 0], [0, 0.8, -0.5]) + RANDOM.gumbel(size=(400, 3))).argmax(axis=1)
CLASSES = np.array(["a", "b", "c"])[CODES]
TIMES, EVENTS = np.ceil(40 * RANDOM.exponential(np.exp(-0.5 * X[:, 0]))), RANDOM.random(400) < 0.7
SURVIVAL = Surv.from_arrays(EVENTS, TIMES)
COLUMNS = ["estimate", "std_error", "pvalue", "ci_low", "ci_high"]


def test_several_classes_are_mnlogit():
    fitted, expected = (
        make_pipeline(LogisticRegression()).fit(X, CLASSES),
        sm.MNLogit(CODES, sm.add_constant(X)).fit(disp=0),
    )
    table = fitted.test().to_frame()
    assert table.outcome.tolist() == ["b", "c"] * 4
    for name, values in zip(COLUMNS, (expected.params, expected.bse, expected.pvalues)):
        assert_allclose(table[name], values[1:].ravel(), rtol=1e-5)
    both = expected.wald_test(np.eye(10)[[2, 7]], scalar=True)
    assert_allclose(fitted.test(hypothesis="term", features=1).pvalues, both.pvalue, rtol=1e-5)
    robust = sm.MNLogit(CODES, sm.add_constant(X)).fit(disp=0, cov_type="HC0").bse[1:].ravel()
    assert_allclose(fitted.test(groups=np.arange(400)).to_frame().std_error, robust, rtol=0.05)


def test_survival_is_phreg_with_ties():
    fitted, expected = (
        make_pipeline(CoxPHSurvivalAnalysis()).fit(X, SURVIVAL),
        sm.PHReg(TIMES, X, EVENTS).fit(),
    )
    table = fitted.test(confidence_level=0.95).to_frame()
    wanted = np.column_stack([expected.params, expected.bse, expected.pvalues, expected.conf_int()])
    assert_allclose(table[COLUMNS], wanted, rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).test().pvalues, table.pvalue)


def test_cox_scores_are_the_effects_of_each_rows_weight():
    def gradient(weights):
        return Cox(1.0 * EVENTS, times=TIMES, weights=weights).at(0.3 * X[:, 0]).residuals @ X

    fit, multipliers = Cox(1.0 * EVENTS, times=TIMES).at(0.3 * X[:, 0]), X[:, 3]
    expected = (gradient(1 + 1e-6 * multipliers) - gradient(1 - 1e-6 * multipliers)) / 2e-6
    assert_allclose(
        [multipliers @ fit.scores(X), fit.pooled(multipliers) @ X], [expected] * 2, rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("case", CASES[:2], ids=lambda case: case["name"])
def test_the_cox_lasso_agrees_with_r(case):
    y, alpha = Surv.from_arrays(case["status"], case["time"]), case["lambda"] / len(case["time"])
    fitted = make_pipeline(CoxnetSurvivalAnalysis(alphas=[alpha], l1_ratio=1.0, tol=1e-14)).fit(
        np.array(case["X"]), y
    )
    result = fitted.test(conditioning="interval", alternative="equal-tailed")
    table, one_sided = result.to_frame(), np.array(case["pvalue"])
    assert_array_equal(table.feature, case["selected"])
    assert_allclose(
        table[["estimate", "std_error"]].T, [case["estimate_onestep"], case["sd"]], rtol=1e-4
    )
    ends = np.sort(np.vstack(result.regions) * np.array(case["signs"])[:, None])
    ends = np.where(ends > 1e7, np.inf, ends)  # So far out, the search takes the line as settled.
    assert_allclose(ends.T, np.array([case["vlo"], case["vup"]], float), rtol=1e-3)
    assert_allclose(table.pvalue, 2 * np.minimum(one_sided, 1 - one_sided), rtol=1e-3)


@pytest.mark.parametrize(
    ("steps", "y"),
    [
        ([sksi.ForwardSelector(2), LogisticRegression()], CLASSES),
        ([lasso(0.05, "saga")], CLASSES),
        ([sksi.ForwardSelector(2), CoxPHSurvivalAnalysis()], SURVIVAL),
        ([GridSearchCV(CoxnetSurvivalAnalysis(), {"alphas": [[0.1], [0.2]]})], SURVIVAL),
    ],
)
def test_what_is_refused_works_after_a_randomizer(steps, y):
    with pytest.raises(sksi.NotExactError, match=r"sksi\.Randomizer\(random_state=0\)"):
        make_pipeline(*steps).fit(X, y).test(target="selected")
    assert set(make_pipeline(*steps).fit(X, y).test().to_frame().method) == {"simultaneous"}
    fitted = make_pipeline(Randomizer(random_state=0), *steps).fit(X, y)
    assert (
        fitted.support_.sum() < 4 and fitted.test(hypothesis="term", features=0).pvalues[0] < 1e-3
    )
    assert len(fitted.test(target="full", features=0))


def test_few_events_heavy_ties_and_separation_are_named():
    cox = make_pipeline(CoxPHSurvivalAnalysis(alpha=1))
    with pytest.raises(sksi.CannotTestError, match=r"events: 3\b"):
        cox.fit(X, Surv.from_arrays(np.arange(400) < 3, TIMES)).test()
    assert has_note(cox.fit(X, Surv.from_arrays(EVENTS, np.ceil(TIMES / 40))).test(), "heavy-ties")
    result = cox.fit(np.c_[X[:, 0], ~EVENTS & (X[:, 1] > 1)], SURVIVAL).test()
    table = result.to_frame()
    assert has_note(result, "separation") and table.pvalue[0] < 1e-6 and table.std_error.max() < 3


@pytest.mark.parametrize(
    ("last", "y"),
    [
        (LogisticRegression(), CLASSES),
        (CoxPHSurvivalAnalysis(), SURVIVAL),
        (GammaRegressor(), TIMES),
    ],
)
def test_calibration_simulates_each_family(last, y):
    fitted = make_pipeline(Randomizer(), sksi.MarginalScreening(1), last).fit(X, y)
    checked = sksi.check_calibration(fitted, 40, random_state=0)
    assert len(checked.pvalues) == 40 and checked.interval[0] <= 0.05


CUSTOMERS = pd.DataFrame(
    {"income": RANDOM.lognormal(10, 0.5, 1000).round(), "job": RANDOM.choice([*"pqr"], 1000)}
)
SPENT = 2.0 * (CUSTOMERS.income > 25_000) + (CUSTOMERS.job == "q") + RANDOM.normal(size=1000)


@pytest.mark.parametrize(
    ("tree", "y"), [(DecisionTreeRegressor, SPENT), (DecisionTreeClassifier, SPENT > 1)]
)
def test_a_leafs_rule_picks_its_rows_from_the_input(tree, y):
    logs = stock_pipeline(FunctionTransformer(np.log), StandardScaler())
    columns = make_column_transformer((logs, ["income"]), (OneHotEncoder(), ["job"]))
    with pytest.raises(sksi.CannotTestError, match=r"sksi\.Randomizer\(random_state=0\)"):
        make_pipeline(columns, tree(max_depth=2)).fit(CUSTOMERS, y).test(hypothesis="subgroup")
    fitted = make_pipeline(Randomizer(random_state=0), columns, tree(max_depth=2)).fit(CUSTOMERS, y)
    result, leaves = (
        fitted.test(hypothesis="subgroup", confidence_level=0.999),
        fitted[-1].apply(columns.transform(CUSTOMERS)),
    )
    for row in result.to_frame().to_dict("records"):
        inside = CUSTOMERS.eval(row["rule"])
        assert_array_equal(inside, leaves == row["subgroup"])
        tested = inside & getattr(fitted[0], "held_mask_", True)
        assert row["n_rows"] == tested.sum() and row["mean"] == pytest.approx(y[tested].mean())
        assert row["ci_low"] < y[inside].mean() - y[~inside].mean() < row["ci_high"]
    assert result.pvalues.min() < 1e-10 and result.plot().ax_


@pytest.mark.parametrize(("family", "y"), [("auto", SPENT), ("auto", SPENT > 1), ("rows", SPENT)])
def test_subgroups_by_hand(family, y):
    randomizer = Randomizer(family=family, random_state=0).fit(CUSTOMERS, y)
    table = randomizer.test(labels=CUSTOMERS.job[::-1], confidence_level=0.999).to_frame()
    difference = y[CUSTOMERS.job == "q"].mean() - y[CUSTOMERS.job != "q"].mean()
    assert table.subgroup.tolist() == [*"pqr"] and table.pvalue[1] < 0.05
    assert table.ci_low[1] < difference < table.ci_high[1]


def test_a_tree_of_a_long_tailed_y_gets_held_out_rows():
    random, pvalues = np.random.default_rng(0), []
    for seed in range(60):
        tree = DecisionTreeRegressor(max_depth=2, min_samples_leaf=10, random_state=0)
        model = make_pipeline(Randomizer(random_state=seed), tree)
        model.fit(X, random.exponential(size=len(X)))
        assert model[0].family_ == "rows"
        pvalues += list(model.test(hypothesis="subgroup").pvalues)
    assert np.mean(np.array(pvalues) < 0.05) < 0.09
    assert model.fit(X, random.normal(size=len(X)))[0].family_ == "gaussian"


def test_a_poisson_tree_never_gets_negative_counts():
    counts = np.random.default_rng(0).poisson(np.where(X[:, 0] > 0, 6, 3))
    tree = DecisionTreeRegressor(criterion="poisson", max_leaf_nodes=2)
    fitted = make_pipeline(Randomizer(random_state=0), tree).fit(X, counts)
    assert fitted[0].family_ == "rows" and fitted.test(hypothesis="subgroup").pvalues.max() < 1e-6
    # Asked for by name, the noise is for the selectors. The tree has seen y, and has no test.
    fitted.set_params(randomizer__family="gaussian").fit(X, counts)
    assert_allclose(fitted.predict(X), clone(tree).fit(X, counts).predict(X))
    assert fitted.test(features=0).pvalues[0] < 1e-6
    with pytest.raises(sksi.CannotTestError, match=r"'subgroup'.*Randomizer"):
        fitted.test(hypothesis="subgroup")


@pytest.mark.parametrize("last", [GammaRegressor(), TweedieRegressor(power=1)])
def test_a_gamma_model_is_tested_as_itself_or_not_at_all(last):
    after_lasso = make_pipeline(SelectFromModel(Lasso(0.01)), last).fit(X, TIMES)
    own = make_pipeline(last).fit(X, TIMES).test(method="simultaneous", features=0).to_frame()
    assert_allclose(after_lasso.test(features=0).to_frame().estimate, own.estimate)
    with pytest.raises(sksi.CannotTestError, match=r"mean.*sigma"):
        make_pipeline(sksi.ForwardSelector(2), last).fit(X, TIMES).test(sigma=30.0)
    trimmed = make_pipeline(sksi.CookDistanceRemover(), last).fit(X, TIMES)
    assert_allclose(trimmed.test(features=0).to_frame().estimate, own.estimate)


@pytest.mark.parametrize(
    ("y", "is_ordinal"),
    [
        (pd.Series(pd.Categorical(CLASSES, [*"cab"], ordered=True)), True),
        (pl.Series(CLASSES, dtype=pl.Enum([*"cab"])), True),
        (pd.Series(pd.Categorical(CLASSES)), False),
        (pd.Series(pd.Categorical(np.where(CODES, "b", "a"), [*"abc"], ordered=True)), False),
    ],
)
def test_an_ordered_y_is_told_that_its_order_was_not_used(y, is_ordinal):
    summary = make_pipeline(LogisticRegression()).fit(X, y).summary()
    assert is_printed(summary, "order-ignored") == is_ordinal
    assert ("OrderedModel" in repr(summary)) == is_ordinal
    assert "OrderedModel" not in summary.to_markdown()
