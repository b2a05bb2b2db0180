"""The estimated noise: unequal groups and variances, few rows, and data that are not Gaussian."""

import warnings
from unittest.mock import ANY

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.decomposition import PCA
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

import sksi
from sksi.numerics.distributions import Studentized
from sksi.numerics.truncated import pvalue_bounds
from tests.lines import check_region, difference, mover
from tests.messages import has_note, is_first, note, warns


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("n", [7, 12, 200])
def test_with_nothing_selected_constant_variance_is_the_t_test(n):
    X, y = normal(n, 4), normal(n, seed=1)
    y += X[:, 0]
    fitted, ols = sksi.make_pipeline(LinearRegression()).fit(X, y), sm.OLS(y, sm.add_constant(X))
    table = fitted.test(covariance="constant", confidence_level=0.9).to_frame()
    assert_allclose(table.pvalue, ols.fit().pvalues[1:], rtol=1e-6)
    assert_allclose(table[["ci_low", "ci_high"]], ols.fit().conf_int(0.1)[1:], rtol=1e-6)


def test_robust_standard_errors_are_hc3_and_auto_says_which_it_used():
    X, errors = normal(300, 3), normal(300, seed=1)
    pipeline, y = sksi.make_pipeline(LinearRegression()), errors * np.exp(0.6 * X[:, 0])
    result = pipeline.fit(X, y).test()
    expected = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC3").bse[1:]
    assert_allclose(result.to_frame().std_error, expected)
    assert is_first(result, "variance") and "HC3" in note(result, "variance")["how"]
    assert is_first(pipeline.fit(X, errors).test(), "variance", sigma=ANY)


@pytest.mark.parametrize(("df", "z", "start"), [(5, 2.5, 2.0), (3, 40.0, 39.0), (400, 30.0, 1.0)])
def test_the_truncated_t_is_the_law_on_the_sphere(df, z, start):
    radius = mpmath.sqrt(z * z + df)

    def mass(lower):
        grid = mpmath.linspace(lower, radius, 200)
        return mpmath.quad(lambda t: (1 - (t / radius) ** 2) ** (df / 2 - 1), grid)

    region, none = np.array([[start, np.inf]]), np.empty((0, 2))
    pvalue = pvalue_bounds(Studentized(df, z), z, region, none, "greater")[1]
    assert pvalue == pytest.approx(float(mpmath.re(mass(z) / mass(start))), rel=1e-5)


def test_strong_signal_does_not_pass_for_noise_in_a_wide_table():
    X = normal(60, 200)
    y = X[:, :3] @ [3, -3, 2] + normal(60, seed=1)
    assert sksi.make_pipeline(Lasso(0.3)).fit(X, y).test(features=[0, 1]).pvalues.max() < 0.01


def test_a_wide_group_that_is_cut_in_two_has_its_own_variance():
    X, wide = normal(300, 2), np.arange(300) < 150
    X[wide] = 3 * X[wide] + [40, 0]
    fitted = sksi.make_pipeline(KMeans(3, random_state=0)).fit(X)
    halves, sizes = np.unique(fitted.labels_[wide], return_counts=True)
    row = fitted.test(clusters=[halves], features=[1]).to_frame().iloc[0]
    assert row.std_error == pytest.approx(X[wide, 1].std(ddof=1) * (1 / sizes).sum() ** 0.5, 0.02)


def test_gross_outliers_do_not_count_as_noise():
    X = normal(100, 3)
    X[:5] += 30 * normal(5, 3, seed=1)
    fitted = sksi.make_pipeline(sksi.KNNRemover(3, 9.0), KMeans(2, random_state=0)).fit(X)
    given = fitted.test(covariance=np.cov(X[5:].T))
    assert_allclose(fitted.test().to_frame().pvalue_conditional, given.pvalues)


def test_one_note_names_every_column_that_is_not_gaussian():
    random = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "fine": random.normal(size=300),
            "flag": random.integers(2, size=300),
            "amount": random.lognormal(size=300),
            "floor": np.maximum(random.normal(size=300), 0),
        }
    )
    fitted = sksi.make_pipeline(StandardScaler(), KMeans(2, random_state=0)).fit(X)
    assert has_note(fitted.test(), "unsuited", columns=["flag", "amount", "floor"])
    with warns("not-gaussian", columns=["flag"]):
        result = fitted.fit(X[["fine", "flag"]]).test(conditioning="interval", method="exact")
    assert not has_note(result, "covariance", count=ANY)


def test_duplicates_contradict_a_named_test_and_unequal_gaussian_groups_do_not():
    X, pipeline = normal(200, 3), sksi.make_pipeline(KMeans(2, random_state=0))
    X[:20, 0] += 8
    with warnings.catch_warnings(action="error"):
        pipeline.fit(X).test(conditioning="interval", method="exact")
    with warns("not-gaussian", cause="duplicate rows"):
        pipeline.fit(np.vstack([X, X])).test(conditioning="interval", method="exact")


@pytest.mark.parametrize(
    "steps",
    [[StandardScaler()], [RobustScaler()], [MinMaxScaler((0, 8))], [StandardScaler(), PCA()]],
)
def test_after_a_scaler_an_outlier_does_not_depend_on_units(steps):
    X = normal(100, 2)
    X[7, 0] = 12
    pipeline = sksi.make_pipeline(*steps, sksi.KNNRemover(3, 4.0))
    first, second = (
        pipeline.fit(X * [1, unit]).test(samples=[7], n_draws=30, random_state=0).to_frame()
        for unit in (1, 1000)
    )
    assert_allclose(first[["estimate", "pvalue"]], second[["estimate", "pvalue"]], rtol=1e-6)


def test_a_spike_in_one_feature_is_found_and_named():
    X = load_wine(as_frame=True).data
    X.loc[20, "ash"] += 10 * X.ash.std()
    fitted = sksi.make_pipeline(StandardScaler(), sksi.KNNRemover(5, 4.0)).fit(X)
    for conditioning in "auto", "selection":
        result = fitted.test(hypothesis="outlier-feature", samples=[20], conditioning=conditioning)
        table = result.adjust("bonferroni").to_frame()
        assert len(table) == 13 and table.feature[table.pvalue_adjusted < 0.05].tolist() == ["ash"]


def test_the_region_of_one_feature_of_an_outlier():
    X, pipeline = normal(40, 3), sksi.make_pipeline(sksi.KNNRemover(2, 1.3))
    kept = pipeline.fit(X).inlier_mask_
    sample, contrast = np.flatnonzero(~kept)[0], np.zeros_like(X)
    contrast[:, 1] = difference(np.arange(40) == sample, kept)
    result = pipeline.test(
        hypothesis="outlier-feature", samples=[sample], features=[1], sigma=1, tol=0
    )
    check_region(
        result, mover(X, contrast), lambda X: np.array_equal(pipeline.fit(X).inlier_mask_, kept)
    )
