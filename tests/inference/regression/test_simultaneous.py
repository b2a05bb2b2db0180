"""The bound for all the coefficients of the full model."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

import sksi
from benchmarks.studies import anomalies, runner, simultaneous
from sksi.numerics.distributions import SimultaneousBound
from tests.messages import has_note, is_printed

pytestmark = pytest.mark.filterwarnings("ignore")
SETTINGS = {setting.name: setting for setting in [*simultaneous.settings(), *anomalies.settings()]}


def whole(model, X, y, **settings):
    return model.fit(X, y).test(method="simultaneous", **settings).to_frame()


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("rho", [0.0, 0.5, 0.95])
def test_the_bound_is_that_of_equally_correlated_statistics(rho, two_sided):
    """Given their common part, they are independent."""
    z, (common, weights) = np.array([2.0, 3.1, 4.2]), np.polynomial.hermite_e.hermegauss(200)
    below = stats.norm(rho**0.5 * common[:, None], (1 - rho) ** 0.5).cdf
    right = 1 - weights @ (below(z) - two_sided * below(-z)) ** 12 / weights.sum()
    bound = SimultaneousBound(12, two_sided, rho + (1 - rho) * np.eye(12))
    ratios = bound.adjusted((1 + two_sided) * stats.norm.sf(z)) / right
    assert ((ratios > 0.995) & (ratios < 1.1)).all()


def test_a_row_is_the_same_whatever_was_selected_and_in_any_order(regression):
    X, y = regression
    every = whole(sksi.make_pipeline(Ridge()), X, y)
    two = whole(sksi.make_pipeline(SelectKBest(f_regression, k=2), Ridge()), X, y)
    assert two.pvalue.tolist() == every.pvalue[two.feature].tolist()
    assert whole(sksi.make_pipeline(Ridge()), X[:, ::-1], y).pvalue[::-1].tolist() == pytest.approx(
        every.pvalue.tolist()
    )
    plain = sm.OLS(y, sm.add_constant(X)).fit().pvalues[1:]
    assert ((plain < every.pvalue) & (every.pvalue <= 5.0001 * plain)).all()


def test_a_search_over_columns_counts_them_all(regression):
    model = sksi.make_pipeline(PolynomialFeatures(include_bias=False), LinearRegression())
    search = sksi.SIGridSearchCV(model, {"polynomialfeatures__degree": [1, 2]}).fit(*regression)
    assert has_note(search.test(method="simultaneous"), "simultaneous", count=25)


def test_a_rare_dummy_gets_the_likelihood_ratio_where_wald_would_be_too_eager():
    x, y = 1.0 * (np.arange(2000) < 2), 1.0 * (np.arange(2000) % 2)
    y[:2], y[2:] = (2, 3), np.random.default_rng(0).permutation(y[2:])
    model = sksi.make_pipeline(PoissonRegressor())
    row = whole(model, x[:, None], y, confidence_level=0.95).iloc[0]
    fit = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit()
    assert row.pvalue == pytest.approx(stats.chi2.sf(fit.null_deviance - fit.deviance, 1), rel=0.02)
    assert row.pvalue > 10 * row.pvalue_naive and row.ci_low < fit.conf_int()[1, 0]
    edge = whole(model, x[:, None], y, confidence_level=1 - row.pvalue).iloc[0]
    assert edge.ci_low == pytest.approx(0, abs=1e-3)


def test_arms_against_a_control_get_dunnetts_test():
    random, arms = np.random.default_rng(0), np.arange(80) % 5
    y = 0.35 * arms + random.normal(size=80)
    model = sksi.make_pipeline(OneHotEncoder(drop="first"), LinearRegression())
    table = whole(model, arms[:, None], y, covariance="constant", confidence_level=0.95)
    right = stats.dunnett(*(y[arms == k] for k in range(1, 5)), control=y[arms == 0])
    np.testing.assert_allclose(table.pvalue, right.pvalue, rtol=0.06, atol=2e-4)
    np.testing.assert_allclose(table.ci_low, right.confidence_interval().low, atol=0.02)


def test_it_takes_over_where_there_was_no_test_and_says_so(regression):
    X, y = regression[0][:, :2], regression[1] > 0
    search = sksi.SIGridSearchCV(LogisticRegression(), {"C": [0.1, 1]}, cv=2)
    result = search.fit(X, y).test()
    assert is_printed(result, "full-model-instead")


def test_rows_that_were_dropped_by_y_are_taken_back(regression):
    fitted = sksi.make_pipeline(sksi.CookDistanceRemover(), Ridge()).fit(*regression)
    result = fitted.test(method="simultaneous")
    assert result._result.sizes["observations"] == 60 > fitted.inlier_mask_.sum()


@pytest.mark.parametrize("name", ["Poisson; marriages", "Gaussian, 300 × 6"])
def test_few_null_tables_have_a_finding(name):
    assert runner.run(SETTINGS[name], 60).findings.sum() <= stats.binom(60, 0.05).ppf(0.999)
