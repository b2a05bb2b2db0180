"""Noise for the simulations, with unit variance."""

from functools import cache

import numpy as np
from scipy import stats
from scipy.optimize import brentq

#: Each family, and a bracket of its shape from nearly Gaussian to clearly not.
FAMILIES = {
    "skewnorm": (stats.skewnorm, 0.1, 10),
    "exponnorm": (stats.exponnorm, 0.1, 5),
    "gennorm, steep": (stats.gennorm, 1.99, 1),
    "gennorm, flat": (stats.gennorm, 2.01, 10),
    "t": (stats.t, 200, 4),
}


@cache
def family(name, distance=0.04):
    """The member whose 1-Wasserstein distance from the Gaussian is `distance`."""
    kind, near, far = FAMILIES[name]
    grid = np.linspace(-12, 12, 4001)

    def excess(shape):
        law = kind(shape)
        gap = law.cdf(law.mean() + law.std() * grid) - stats.norm.cdf(grid)
        return np.trapezoid(np.abs(gap), grid) - distance

    return kind(brentq(excess, near, far))


def draw(law, random, size):
    return (law.rvs(size, random_state=random) - law.mean()) / law.std()


def correlated(random, n, d, correlation=0.8):
    shared = random.normal(size=(n, 1))
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * random.normal(size=(n, d))


@cache
def decaying(size):
    """The covariance 2^-|i - j|, and its Cholesky factor."""
    matrix = 0.5 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return matrix, np.linalg.cholesky(matrix)


def rounded(values):
    """To half a standard deviation."""
    return np.round(2 * values) / 2
