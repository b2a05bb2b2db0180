"""What each setting of a test does."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.covariance import LedoitWolf
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from tests.messages import codes, is_first, note, warns, wording

NOISE = np.random.default_rng(1).normal(size=(60, 3))
SIGMA = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.1], [0.2, 0.1, 1.5]])


@pytest.fixture(scope="module")
def fitted():
    X = pd.DataFrame(NOISE, columns=["a", "b", "c"])
    return sksi.make_pipeline(sksi.KNNRemover(2, 1.3), KMeans(3, random_state=0)).fit(X)


@pytest.mark.parametrize("hypothesis", ["feature-difference", "cluster-difference", "outlier"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"sigma": 2}, {"covariance": 4 * np.eye(3)}),
        ({"sigma": {"c": 3, "a": 1, "b": 2}}, {"sigma": [1, 2, 3]}),
        ({"covariance": SIGMA}, {"covariance": (np.eye(60), SIGMA)}),
        (
            {"covariance": (np.eye(60) + 0.3, SIGMA)},
            {"covariance": np.kron(np.eye(60) + 0.3, SIGMA)},
        ),
        (
            {"covariance": SIGMA},
            {"covariance": pd.DataFrame(SIGMA[::-1, ::-1], [*"cba"], [*"cba"])},
        ),
        ({"covariance": "sample"}, {"covariance": np.cov(NOISE.T)}),
        ({"covariance": "auto"}, {"covariance": "sample"}),
        ({"covariance": "diagonal"}, {"sigma": NOISE.std(axis=0, ddof=1)}),
        ({"covariance": LedoitWolf()}, {"covariance": LedoitWolf().fit(NOISE).covariance_}),
    ],
)
def test_equal_forms_of_the_noise(fitted, hypothesis, first, second):
    one, other = (
        fitted.test(hypothesis=hypothesis, tol=1e-7, conditioning="selection", **noise)
        for noise in (first, second)
    )
    assert len(one)
    assert_allclose(one.pvalues, other.pvalues, rtol=1e-6)


def test_the_default_covariance_leaves_out_plainly_real_differences():
    X = NOISE + 12 * np.eye(3)[np.arange(60) % 3]
    fitted = sksi.make_pipeline(KMeans(4, random_state=0)).fit(X)
    table, sizes = fitted.test(features=[0]), np.bincount(fitted.labels_)
    assert is_first(table, "covariance", count=3) and "distinct" in wording(table, "covariance")
    sigma = table.to_frame().std_error[0] / np.sqrt(1 / sizes[0] + 1 / sizes[1])
    true_groups = pd.Series(X[:, 0]).groupby(np.arange(60) % 3)
    assert sigma == pytest.approx(true_groups.var().mean() ** 0.5, rel=1e-6)


def test_the_pair_variance_says_what_it_leaves_out(fitted):
    result = fitted.test(covariance="pair", features=[0])
    assert "understates" in wording(result, "covariance")


def test_the_variance_of_y_is_the_full_models(regression):
    X, y = regression
    y[:4] = np.nan
    pipeline = sksi.make_pipeline(sksi.TargetImputer(), sksi.ForwardSelector(1), LinearRegression())
    for n in (60, 25):
        residuals = y[4:n] - LinearRegression().fit(X[4:n], y[4:n]).predict(X[4:n])
        sigma = np.sqrt((residuals**2).sum() / (n - 4 - 6))
        pipeline.fit(X[:n], y[:n])
        estimated, known = pipeline.test(covariance="constant"), pipeline.test(sigma=sigma)
        assert_allclose(estimated.to_frame().std_error, known.to_frame().std_error)


@pytest.mark.parametrize(("gap", "rank"), [(1.0, 6), (1e-3, 6), (1e-6, 6), (0.0, 5)])
def test_the_variance_of_y_is_right_up_to_collinearity(regression, gap, rank):
    X, y = regression
    extra = np.random.default_rng(0).normal(size=len(y))
    spanning = np.column_stack([X, extra])[:, :rank]
    residuals = y - LinearRegression().fit(spanning, y).predict(spanning)
    sigma = np.sqrt((residuals**2).sum() / (len(y) - 1 - rank))
    pipeline = sksi.make_pipeline(sksi.MarginalScreening(1), LinearRegression())
    pipeline.fit(np.column_stack([X, X[:, -1] + gap * extra]), y)
    estimated = pipeline.test(covariance="constant").to_frame()
    known = pipeline.test(sigma=sigma).to_frame()
    assert_allclose(estimated.std_error, known.std_error, rtol=1e-9)


def test_alternatives_fit_together(fitted):
    less, greater, both = (
        fitted.test(
            alternative=side, tol=0, confidence_level=level, conditioning="selection"
        ).to_frame()
        for side, level in (("less", 0.95), ("greater", 0.95), ("equal-tailed", 0.9))
    )
    assert_allclose(less.pvalue + greater.pvalue, 1)
    assert_allclose(both.pvalue, 2 * np.minimum(less.pvalue, greater.pvalue))
    assert_allclose([both.ci_low, both.ci_high], [greater.ci_low, less.ci_high], rtol=1e-6)
    assert_allclose(greater.pvalue_naive, stats.norm.sf(greater.estimate / greater.std_error))


@pytest.mark.parametrize("hypothesis", ["feature-difference", "cluster-difference"])
def test_stopping_early_gives_the_whole_lines_interval(fitted, hypothesis):
    quick, whole = (
        fitted.test(hypothesis=hypothesis, confidence_level=0.9, tol=tol).to_frame()
        for tol in (1e-4, 0)
    )
    assert_allclose(
        quick[["ci_low", "ci_high"]], whole[["ci_low", "ci_high"]], rtol=1e-2, atol=1e-3
    )
    assert ((quick.ci_low <= quick.estimate) & (quick.estimate <= quick.ci_high)).all()
    assert_array_equal(quick.pvalue < 0.1, (quick.ci_low > 0) | (quick.ci_high < 0))


def test_every_way_of_stopping_leaves_an_upper_bound(fitted):
    exact = fitted.test(tol=0).pvalues
    decided = fitted.test(alpha=0.3).to_frame()
    assert_array_equal(decided.pvalue <= 0.3, exact <= 0.3)
    with warns("budget"):
        short = fitted.test(max_pieces=3).to_frame()
    for table in (decided, short):
        assert ((table.pvalue_lower <= exact + 1e-12) & (exact <= table.pvalue + 1e-12)).all()


def test_conditioning_on_less_gives_larger_regions():
    fitted = sksi.make_pipeline(KMeans(5, random_state=0)).fit(NOISE[:30, :2])
    modes = ("interval", "selection", "hypothesis")
    regions = [fitted.test(conditioning=mode, tol=0).regions for mode in modes]
    sizes = np.array([[np.diff(np.arctan(region)).sum() for region in each] for each in regions])
    assert (np.diff(sizes, axis=0) >= -1e-9).all() and (
        np.diff(sizes, axis=0).sum(axis=1) > 0
    ).all()


def test_pairs_and_the_rest(fitted):
    forward, backward = fitted.test(clusters=[(0, 2), (2, 0)], features="b").to_frame().itertuples()
    assert forward.estimate == pytest.approx(-backward.estimate)
    assert forward.pvalue == pytest.approx(backward.pvalue, rel=2e-3)
    table, labels = fitted.test(clusters="rest", features="a").to_frame(), fitted.labels_
    assert table.cluster_a.tolist() == [0, 1, 2] and set(table.cluster_b) == {"rest"}
    assert table.estimate[0] == pytest.approx(
        NOISE[labels == 0, 0].mean() - NOISE[labels > 0, 0].mean()
    )


@pytest.mark.parametrize(("k", "factor"), [(2, 1), (3, 2), (4, np.e * np.log(3))])
def test_merging_adjacent_tests(k, factor):
    X = (NOISE[:, 0] + 6 * (np.arange(60) % k))[:, None]
    fitted = sksi.make_pipeline(AgglomerativeClustering(k)).fit(X)
    order = fitted.labels_[:k]
    direct = fitted.test(clusters=list(itertools.pairwise(order)), sigma=3, tol=0).pvalues
    merged = fitted.test(clusters=[order[[0, -1]]], merge_adjacent=True, sigma=3, tol=0).pvalues
    assert_allclose(merged, min(1, factor * stats.hmean(direct)))


def test_outliers_of_a_single_cluster_keep_their_row_labels():
    X = pd.DataFrame(NOISE, index=[f"row {i}" for i in range(60)], copy=True)
    X.iloc[5] += 7
    fitted = sksi.make_pipeline(DBSCAN(3.0)).fit(X)
    table = fitted.test(hypothesis="outlier", sigma=1).to_frame()
    assert table[["sample", "sample_label"]].values.tolist() == [[5, "row 5"]]
    assert table.pvalue[0] < 1e-6


def test_leading_steps_define_the_features_and_scaling_does_not():
    X = pd.DataFrame(np.exp(NOISE * [1, 2, 0.5]), columns=["a", "b", "c"])
    kmeans = KMeans(2, random_state=0)
    logged = sksi.make_pipeline(FunctionTransformer(np.log1p), StandardScaler(), kmeans).fit(X)
    by_hand = sksi.make_pipeline(clone(kmeans)).fit(StandardScaler().fit_transform(np.log1p(X)))
    logged, by_hand = logged.test(method="exact"), by_hand.test(method="exact")
    assert_allclose(logged.pvalues, by_hand.pvalues, rtol=1e-6)
    scale = np.log1p(X).std(ddof=0)
    assert_allclose(logged.to_frame().estimate, by_hand.to_frame().estimate * scale.to_numpy())
    assert logged.to_frame().feature.tolist() == list(X)
    assert codes(logged)[-1] == "scaler" and "fixed" in note(logged, "scaler")["how"]


def test_the_dip_test_is_not_fooled_by_rounding():
    X = np.round(2 * np.random.default_rng(0).normal(size=(300, 2))) / 2
    result = sksi.make_pipeline(KMeans(2, random_state=0)).fit(X).test(hypothesis="multimodality")
    assert (result.pvalues > 0.05).all() and set(result.to_frame().method) == {"dip"}


def test_the_largest_of_several_means():
    y = np.array([2.9, 0.3, 2.5, -1.0])
    A = np.eye(4)[1:] - np.eye(4)[0]
    result = sksi.polyhedral_test(y, A, np.zeros(3), np.eye(4)[0], sigma=1)
    assert_allclose(result.regions[0], [[2.5, np.inf]])
    assert_allclose(result.pvalues, stats.norm.sf(2.9) / stats.norm.sf(2.5))
    with pytest.raises(ValueError, match=r"rows \[0, 1, 2\]"):
        sksi.polyhedral_test(y, -A, np.zeros(3), np.eye(4)[0], sigma=1)
    with pytest.raises(ValueError, match=r"A .*\(2, 4\).*\(3, 4\)"):
        sksi.polyhedral_test(y, A, np.zeros(2), np.eye(4)[0], sigma=1)


def test_the_progress_bar(fitted, capsys):
    fitted.test(progress=False)
    assert not capsys.readouterr().err
    fitted.test(progress=True)
    assert "0/9" in capsys.readouterr().err
