"""How much of the added noise lies along a line."""

import numpy as np
import pytest
from scipy import stats
from sklearn.cluster import KMeans

from sksi import Randomizer


def test_a_joint_test_with_known_noise_follows_the_exact_density():
    data = np.random.default_rng(1).normal(size=(200, 20))
    noised = (randomizer := Randomizer(random_state=0)).fit_resample(data)[0]
    labels = KMeans(2, random_state=0).fit_predict(noised)
    weights = (labels == 0) / (labels == 0).sum() - (labels == 1) / (labels == 1).sum()
    weights /= np.linalg.norm(weights)
    z, offsets, heights = np.linalg.norm(weights @ data), np.linspace(-2, 2, 200), []
    for offset in offsets:
        moved = data + offset * np.outer(weights, weights @ data / z)
        added = stats.multivariate_normal(cov=np.cov(moved.T) / 9).logpdf(noised - moved).sum()
        heights.append(added + stats.chi(20).logpdf(z + offset))
    density = np.exp(heights - np.max(heights))
    result = randomizer.test(labels, sigma=1, hypothesis="cluster-difference")
    assert result.pvalues[0] == pytest.approx(density[100:].sum() / density.sum(), abs=0.01)
