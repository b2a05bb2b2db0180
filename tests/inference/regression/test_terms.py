"""The test of all the columns made from one input column."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from statsmodels.stats.anova import anova_lm

import sksi
from sksi import make_pipeline
from tests.lines import check_region, mover
from tests.patients import FRONTS, TABLE, Y, coefficient_weights, encoded, seen


@pytest.mark.parametrize("drop", ["first", None])
def test_with_nothing_selected_a_term_is_the_f_test(drop):
    fitted = make_pipeline(encoded(StandardScaler(), drop), LinearRegression()).fit(TABLE, Y)
    table = fitted.test(hypothesis="term", covariance="constant").to_frame().set_index("feature")
    model = smf.ols("y ~ " + " + ".join(TABLE), TABLE.assign(y=Y)).fit()
    assert_allclose(table.pvalue, anova_lm(model, typ=2)["PR(>F)"][[*TABLE]], rtol=1e-6)
    logistic = make_pipeline(encoded(StandardScaler(), drop), LogisticRegression()).fit(
        TABLE, Y > 0.3
    )
    model = smf.logit("y ~ " + " + ".join(TABLE), TABLE.assign(y=1 * (Y > 0.3))).fit(disp=0)
    pvalue = logistic.test(hypothesis="term", features="city").pvalues[0]
    assert pvalue == pytest.approx(float(model.wald_test_terms(scalar=True).table.pvalue["city"]))


@FRONTS
def test_the_region_of_a_term(front):
    selector = sksi.LassoSelector(0.01)
    fitted = make_pipeline(*front, encoded(), clone(selector), LinearRegression()).fit(TABLE, Y)
    X, support = encoded().fit_transform(TABLE), fitted[-2].support_
    assert support[-2:].all()
    weights = coefficient_weights(X[:, support], slice(-3, -1))
    along = np.linalg.pinv(weights) @ (weights @ Y) / np.linalg.norm(weights @ Y)
    check_region(
        fitted.test(hypothesis="term", features="city", sigma=1, tol=0),
        lambda shift: seen(front, TABLE, Y) + shift * along,
        lambda y: all(selector.fit(X, y).support_ == support),
        lowest=0,
    )


def test_in_the_full_model_the_same_dummies_of_the_term_must_be_selected():
    random = np.random.default_rng(1)
    X = pd.DataFrame({"k": random.choice([*"abcd"], 150), "x": random.normal(size=150)})
    y = random.normal(size=150)
    dummies = make_column_transformer((OneHotEncoder(drop="first"), ["k"]), remainder="passthrough")
    fitted = sksi.make_pipeline(dummies, Lasso(0.025, tol=1e-12)).fit(X, y)
    design, chosen = fitted[0].transform(X), fitted[-1].coef_[:3] != 0
    check_region(
        fitted.test(hypothesis="term", target="full", features=["k"], sigma=1, tol=0),
        mover(y, np.linalg.pinv(np.c_[design, np.ones(150)])[chosen.argmax()]),
        lambda y: np.array_equal(Lasso(0.025, tol=1e-12).fit(design, y).coef_[:3] != 0, chosen),
    )
