"""The p-values after a Randomizer, against their definitions."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.linear_model import Lasso, LinearRegression

import sksi
from sksi.inference.clustering.thinning import ClusterThinningRoute
from sksi.numerics.distributions import null_distribution
from sksi.numerics.truncated import ALTERNATIVES, pvalue_bounds
from tests.lines import check_region, difference, mover

SIGMA = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.1], [0.2, 0.1, 1.5]])


def clustered(X, k=3):
    randomizer = sksi.Randomizer(0.2, random_state=0)
    noised = randomizer.fit_resample(X)[0]
    return sksi.make_pipeline(randomizer, KMeans(k, random_state=0)).fit(X), noised


def test_thinning_is_the_normal_law_given_the_noised_statistic(blobs):
    fitted, noised = clustered(blobs)
    weights = difference(fitted.labels_ == 0, fitted.labels_ == 1)
    precision, size = np.linalg.inv(np.cov(blobs.T) / 4), weights @ weights
    for j in range(3):
        b, z, variance = SIGMA[j] / SIGMA[j, j], weights @ blobs[:, j], size * SIGMA[j, j]
        u = z + b @ precision @ (weights @ (noised - blobs)) / (b @ precision @ b)
        share = variance / (variance + size / (b @ precision @ b))
        law = stats.norm(share * u, np.sqrt(variance * (1 - share)))
        expected = [law.sf(abs(z)) + law.cdf(-abs(z)), 2 * min(law.cdf(z), law.sf(z))]
        for alternative, pvalue in zip(ALTERNATIVES, [*expected, law.cdf(z), law.sf(z)]):
            settings = {"covariance": SIGMA, "alternative": alternative}
            assert_allclose(fitted.test(clusters=[(0, 1)], features=j, **settings).pvalues, pvalue)


@pytest.mark.parametrize("settings", [{}, {"covariance": "sample"}, {"sigma": [1, 2, 3]}])
@pytest.mark.parametrize("hypothesis", ["feature-difference", "outlier-feature"])
def test_the_whole_table_at_once_is_each_row_alone(blobs, settings, hypothesis, monkeypatch):
    X = 3 * blobs + np.random.default_rng(1).normal(size=(60, 3)) * (np.arange(60) % 3)[:, None] * 2
    steps = [sksi.Randomizer(random_state=0), sksi.KNNRemover(2, 6.0), KMeans(4, random_state=0)]
    fitted, settings = sksi.make_pipeline(*steps).fit(X), settings | {"hypothesis": hypothesis}
    settings |= {"method": "thinning", "confidence_level": 0.9}
    together = fitted.test(**settings).to_frame().select_dtypes(float)
    monkeypatch.setattr(ClusterThinningRoute, "_together", lambda *arguments: [])
    assert len(together)
    assert_allclose(together, fitted.test(**settings).to_frame().select_dtypes(float), rtol=1e-7)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("method", ["thinning", "exact"])
def test_an_interval_ends_where_the_test_rejects(regression, method, alternative):
    fitted = sksi.make_pipeline(sksi.Randomizer(random_state=0), Lasso(0.05)).fit(*regression)
    settings = {"method": method, "alternative": alternative, "tol": 0}
    for position, row in fitted.test(**settings).to_frame().iterrows():
        if 1e-4 < row.pvalue < 0.999:
            table = fitted.test(confidence_level=1 - row.pvalue, **settings).to_frame()
            ends = table.loc[position, ["ci_low", "ci_high"]].to_numpy(float)
            assert np.abs(ends).min() < 1e-6
            assert np.isfinite(ends).sum() == (1 if alternative in ("less", "greater") else 2)


@pytest.mark.parametrize(
    ("z", "dims", "blur", "offset", "region"),
    [
        (2.1, 0, 0.5, 0.3, [[-np.inf, -2.5], [1.9, 2.6]]),
        (30.0, 0, 0.5, -1.0, [[28.0, np.inf]]),
        (-25.0, 0, 0.05, 0.02, [[-25.2, -24.999], [40.0, 41.0]]),
        (12.0, 4, 0.3, 0.5, [[11.5, 13.0]]),
    ],
)
def test_the_region_law_agrees_with_direct_integration(z, dims, blur, offset, region):
    def density(t):
        chance = sum(
            mpmath.ncdf((upper + offset - t) / blur) - mpmath.ncdf((lower + offset - t) / blur)
            if t > lower
            else mpmath.ncdf((t - lower - offset) / blur) - mpmath.ncdf((t - upper - offset) / blur)
            for lower, upper in region
        )
        return mpmath.exp((z * z - t * t) / 2) * chance * t ** max(dims - 1, 0)

    def mass(lower, upper):
        grid = np.union1d(np.linspace(lower, upper, 60), z + np.linspace(-1, 1, 41))
        return mpmath.quad(density, grid[(lower <= grid) & (grid <= upper)].tolist(), maxdegree=3)

    size, lowest = abs(z), 0.0 if dims else -45.0
    tails = mass(size, 45.0) + (0 if dims else mass(lowest, -size))
    expected = tails / (tails + mass(max(lowest, -size), size))
    law = null_distribution(0.0, dims, blur=blur, offset=offset)
    pvalue = pvalue_bounds(law, z, np.array(region), np.empty((0, 2)), "two-sided")[1]
    assert pvalue == pytest.approx(float(expected), rel=1e-5)


def test_the_region_route_follows_refits_of_the_noised_y(regression):
    X, y = regression
    randomizer = sksi.Randomizer(random_state=0)
    noised = randomizer.fit_resample(X, y)[1]
    fitted = sksi.make_pipeline(randomizer, sksi.ForwardSelector(3), LinearRegression()).fit(X, y)
    support = fitted.support_
    weights = np.linalg.pinv(np.column_stack([X[:, support], np.ones(60)]))[2]
    result = fitted.test(features=np.flatnonzero(support)[2], sigma=1, tol=0)
    selector = sksi.ForwardSelector(3)
    check_region(
        result, mover(noised, weights), lambda y: all(selector.fit(X, y).support_ == support)
    )

    row, t = result.to_frame().iloc[0], np.linspace(-12, 12, 240_001)
    blur = (residual_variance(X, y) / 4) ** 0.5
    edges = (result.regions[0] + weights @ (noised - y)) / row.std_error
    density = stats.norm.pdf(t) * np.diff(stats.norm.cdf(edges[..., None], t, blur), axis=1).sum(
        (0, 1)
    )
    expected = density[np.abs(t) >= abs(row.estimate / row.std_error)].sum() / density.sum()
    assert row.pvalue == pytest.approx(expected, rel=1e-3)


def residual_variance(X, y):
    residuals = y - LinearRegression().fit(X, y).predict(X)
    return residuals @ residuals / (len(y) - X.shape[1] - 1)


def test_the_region_route_follows_refits_of_the_noised_X(blobs):
    fitted, noised = clustered(blobs, 4)
    contrast = np.outer(difference(fitted.labels_ == 0, fitted.labels_ == 1), [0, 0, 1])
    result = fitted.test(clusters=[(0, 1)], features=[2], sigma=1, method="exact", tol=0)

    def is_selected(X):
        labels = KMeans(4, random_state=0).fit_predict(X)
        return len({*zip(labels, fitted.labels_)}) == 4

    check_region(result, mover(noised, contrast), is_selected)


def test_thinning_a_length_is_a_tilted_chi(blobs):
    X = np.random.default_rng(0).normal(size=(60, 3))
    fitted, noised = clustered(X)
    weights = difference(fitted.labels_ == 0, fitted.labels_ == 1)
    root = np.linalg.inv(np.linalg.cholesky(np.cov(X.T))) / np.linalg.norm(weights)
    clean, seen = root @ (weights @ X), root @ (weights @ noised)
    z, t = np.linalg.norm(clean), np.linspace(0, 20, 400_001)
    density = t**2 * stats.norm.pdf(t) * stats.norm.pdf(seen @ clean / z, t, 0.5)
    result = fitted.test(hypothesis="cluster-difference", clusters=[(0, 1)], covariance="sample")
    assert result.pvalues[0] == pytest.approx(density[t >= z].sum() / density.sum(), rel=1e-3)


def test_monte_carlo_after_a_randomizer_finds_the_exact_answer(regression):
    fitted = sksi.make_pipeline(sksi.Randomizer(random_state=0), Lasso(0.1)).fit(*regression)
    sampled = fitted.test(method="monte-carlo", n_draws=100, random_state=0)
    assert_allclose(sampled.pvalues, fitted.test(method="exact").pvalues, rtol=0.05)
