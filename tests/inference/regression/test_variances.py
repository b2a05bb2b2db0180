"""Columns and rows that must not make a variance too small."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.preprocessing import FunctionTransformer

import sksi
from sksi import Randomizer, make_pipeline
from tests.three_columns import X, Y


class Features(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def transform(self, X):
        return X[[*"abc"]]


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)]])
@pytest.mark.parametrize(
    "picker",
    [
        make_column_transformer(("passthrough", [*"abc"])),
        FunctionTransformer(lambda X: X[[*"abc"]]),
        Features(),
    ],
)
def test_a_dropped_column_sets_no_noise(front, picker):
    model = make_pipeline(*front, picker, LinearRegression())
    options = {"method": "thinning"} if front else {"n_draws": 10, "random_state": 0}
    alone = model.fit(X, Y).test(**options)
    beside = model.fit(X.assign(later=Y + 0.1 * X.b**2), Y).test(**options)
    assert_allclose(beside.pvalues, alone.pvalues)


def test_y_left_in_the_table_sets_no_noise():
    results = [Randomizer(random_state=0).fit(T, Y).test(support=["b"]) for T in (X, X.assign(y=Y))]
    assert_allclose(results[1].pvalues, results[0].pvalues)


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
def test_a_dummy_of_one_row_has_a_variance():
    random, pvalues = np.random.default_rng(0), []
    for _ in range(60):
        y = random.negative_binomial(2, 0.3, 400)
        fitted = make_pipeline(PoissonRegressor()).fit(X.assign(one=np.arange(400) == 0), y)
        pvalues.append(fitted.test(features="one").pvalues[0])
    assert np.mean(np.less(pvalues, 0.05)) <= 0.05


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
def test_after_a_selection_a_skewed_count_has_its_exact_tail():
    """Given the total, the count in ten of 400 rows is binomial. The normal tail is 1e-9."""
    y = np.r_[np.full(10, 1.0), np.arange(390) % 4 == 0] + (np.arange(400) < 2)
    fitted = make_pipeline(sksi.MarginalScreening(1), PoissonRegressor())
    result = fitted.fit(1.0 * (np.arange(400) < 10)[:, None], y).test(alternative="greater")
    law = stats.binom(y.sum(), 10 / 400)
    assert law.sf(12) < result.pvalues[0] < law.sf(11)
    assert result.plot("region").law.center > 0


def test_a_gross_value_in_an_unselected_column_does_not_inflate_a_robust_error():
    random = np.random.default_rng(0)
    table = random.normal(size=(100, 11))
    y = table[:, 0] + random.normal(size=100)
    table[np.arange(10), np.arange(1, 11)] = 200
    fitted = sksi.make_pipeline(sksi.ForwardSelector(1), LinearRegression()).fit(table, y)
    expected = sm.OLS(y, sm.add_constant(table[:, 0])).fit(cov_type="HC3").bse[1]
    error = fitted.test(covariance="robust").to_frame().std_error[0]
    assert error == pytest.approx(expected, rel=0.15)


def test_the_variance_says_whether_it_used_the_removed_rows():
    random = np.random.default_rng(0)
    table = random.normal(size=(200, 3))
    fitted = sksi.make_pipeline(sksi.KNNRemover(threshold=0.9), LinearRegression())
    fitted.fit(table, table[:, 0] + random.normal(size=200))
    conditional = fitted.test(covariance="constant").summary().methods
    simultaneous, df = fitted.summary(covariance="constant").methods, fitted.inlier_mask_.sum() - 4
    assert "(196 df)" in conditional and "including the removed rows" in conditional
    assert f"({df} df)" in simultaneous and "including the removed rows" not in simultaneous
