"""Columns of any shape after a Randomizer, and the shares of categories."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_iris, load_wine
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sksi
from sksi import Randomizer, make_pipeline
from sksi.inference.clustering.copula import Copula, posterior_residuals
from tests.messages import is_printed, warns

RANDOM = np.random.default_rng(0)
SIZES = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]


def segments(X, *steps, k=3):
    steps = steps or [StandardScaler()]
    return make_pipeline(Randomizer(random_state=0), *steps, KMeans(k, random_state=0)).fit(X)


def least(result):
    return result.adjust("holm").to_frame().pvalue_adjusted.min()


def test_the_chain_finds_the_mean_given_the_noised_value():
    random = np.random.default_rng(0)
    X, noise = random.exponential(size=(2000, 1)), random.normal(0, 0.4, (2000, 1))
    chances = stats.norm.pdf(X + noise, X.T, 0.4)
    expected = X - chances @ X / chances.sum(axis=1, keepdims=True)
    found = posterior_residuals(X, noise, np.array([[0.4**-2]]), np.array([False]), random)
    assert np.std(found - expected) < 0.25 * expected.std()
    assert abs(np.mean((found - expected)[X + noise < 0])) < 0.01


def test_two_flags_keep_their_latent_correlation():
    latent = RANDOM.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 5000)
    fitted = Copula.fit(1.0 * (latent > [0, 0.5]), np.random.default_rng(0))
    assert np.corrcoef(fitted.latent.T)[0, 1] == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize("hypothesis", ["feature-difference", "cluster-difference"])
@pytest.mark.parametrize("draw", ["exponential", "uniform"])
def test_the_default_finds_no_segments_where_the_gaussian_test_does(draw, hypothesis):
    fitted = segments(getattr(np.random.default_rng(0), draw)(size=(10_000, 3)))
    with warnings.catch_warnings(action="error"):
        assert least(fitted.test(hypothesis=hypothesis)) > 0.05
    with warns("not-gaussian", columns=[0, 1, 2]):
        assert least(fitted.test(hypothesis=hypothesis, covariance="gaussian")) < 0.001


def test_real_groups_still_differ(penguins):
    for X in (load_iris().data, penguins[SIZES].dropna()):
        assert least(segments(X).test(clusters="rest")) < 0.001


def test_few_rows_on_a_horseshoe_are_not_told_from_a_bend():
    X = load_wine().data
    summary = make_pipeline(StandardScaler(), KMeans(3, random_state=0)).fit(X).summary()
    assert len(summary.result.separate_groups) == 1
    with warns("not-gaussian"):
        assert least(segments(X).test(clusters="rest", covariance="gaussian")) < 0.001


def test_the_exact_route_gives_way_for_flat_columns_that_were_clustered():
    X = pd.DataFrame({"flat": RANDOM.random(300), "fine": RANDOM.normal(size=300)})
    picker = make_column_transformer((StandardScaler(), ["flat", "fine"]))
    fitted = make_pipeline(picker, KMeans(2, random_state=0)).fit(X.assign(flag=X.fine > 0))
    result = fitted.test(include_unselected=True, conditioning="interval")
    assert is_printed(result, "unsuited", columns=["flat"])


@pytest.mark.parametrize("encoded", [[], ["island", "year"]])
def test_a_category_is_tested_by_level_and_as_a_whole(penguins, encoded):
    X = penguins.dropna()
    columns = make_column_transformer(
        (StandardScaler(), SIZES), *[(OneHotEncoder(), encoded)] * bool(encoded)
    )
    fitted = segments(X, columns, k=2)
    levels = fitted.test(features=["island"]).to_frame()
    shares = pd.crosstab(X.island, fitted.labels_, normalize="columns")
    assert levels.feature.tolist() == [f"island_{name}" for name in shares.index]
    assert_allclose(levels.estimate, shares[0] - shares[1])
    whole = (
        fitted.test(hypothesis="term", features=["island", "sex"]).to_frame().set_index("feature")
    )
    assert whole.pvalue["island"] == pytest.approx(3 * levels.pvalue.min())
    assert whole.pvalue["island"] < 1e-6 < 0.05 < whole.pvalue["sex"]
    if encoded:
        assert fitted[1].transformers_[1][1].categories_[1].tolist() == [2007, 2008, 2009]
        assert fitted.test(hypothesis="term").to_frame().feature.tolist() == [*SIZES, *encoded]
        with pytest.raises(sksi.CannotTestError, match=r"categories.*sigma"):
            fitted.test(sigma=1)


def test_categories_of_given_clusters_and_those_that_a_leading_step_dropped(penguins):
    X = penguins.dropna()
    result = sksi.compare_clusters(X.drop(columns="year"), "species", hypothesis="term")
    table = result.to_frame()
    assert set(table.feature) == {*SIZES, "island", "sex"}
    steps = [make_column_transformer(("passthrough", SIZES)), Randomizer(random_state=0)]
    fitted = make_pipeline(*steps, StandardScaler(), KMeans(2, random_state=0)).fit(X)
    assert fitted.test(features="island_Dream").pvalues[0] < 1e-6
    with pytest.raises(sksi.CannotTestError, match=r"'name'.* 50 levels"):
        fitted.fit(X.assign(name=X.index.astype(str))).test(features="name")


def test_segments_made_of_a_category_alone_are_no_finding():
    X = pd.DataFrame({"a": 0.1 * RANDOM.normal(size=500), "job": RANDOM.choice([*"pq"], 500)})
    fitted = segments(
        X, make_column_transformer((OneHotEncoder(), ["job"]), remainder="passthrough"), k=2
    )
    table = fitted.test().to_frame()
    assert table.estimate.abs().max() == pytest.approx(1) and table.pvalue.min() > 0.05


def test_an_interval_holds_zero_only_if_its_pvalue_is_large(penguins):
    fitted = segments(penguins[SIZES].dropna(), k=5)
    table = fitted.test(clusters="rest", confidence_level=0.95).to_frame()
    table = table[table.method == "valley"]
    assert not ((table.pvalue <= 0.05) & (table.ci_low < 0) & (table.ci_high > 0)).any()
    assert not ((table.pvalue > 0.05) & ((table.ci_low > 0) | (table.ci_high < 0))).any()
    assert table.estimate.between(table.ci_low, table.ci_high).all()
