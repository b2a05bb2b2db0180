"""Ways in which a column is not Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksi.diagnostics.columns import kurtosis_z_score


@pytest.mark.parametrize("n", [20, 100, 1000])
def test_the_z_score_of_a_kurtosis_is_scipys(n):
    random = np.random.default_rng(0)
    X = np.c_[random.normal(size=n), random.random(n), random.laplace(size=n), np.arange(n) % 2]
    found = kurtosis_z_score(stats.kurtosis(X, fisher=False), n)
    assert_allclose(found, stats.kurtosistest(X).statistic)
