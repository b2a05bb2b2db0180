"""The tails of the inliers: a t distribution for each side of each column.

A few hundred rows leave its degrees of freedom ν and its scale uncertain, and the far tail depends
on both. So a tail's probability is a posterior predictive one: an average over both.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri, softmax, stdtr, stdtrit

from ...numerics.jit import Array

#: The values of 1 / ν, and those of a side's median size over its column's observed one.
_INVERSES, _MEDIANS = np.linspace(0.03, 1, 20) ** 2, np.exp(np.linspace(-0.6, 0.6, 25))
#: In medians: the edges of the bins that are fitted, and then sizes for the far tail.
_SIZES = np.append(np.arange(0, 12, 0.25), np.geomspace(12, 1e12, 80))
#: The prior's scale for 1 / ν. With it, even a few dozen rows hold the level for a t₅.
_OF_SHAPES = 0.17
#: The prior of the scales, and how many rows a studentized residual's usual size is worth.
_OF_SCALES, _PRIOR_ROWS = np.exp(-0.5 * (np.log(_MEDIANS) / 0.25) ** 2), 20
#: A size of so many times the Gaussian critical value may be an outlier's, and is not fitted.
_SPIKE = 1.25
#: The heaviest tails are ruled out, up to this posterior probability.
_INCREDIBLE = 0.01
#: More rows count as this many, since no real tail is exactly that of a t.
_MOST_ROWS = 2000


@cache
def _survival() -> Array:
    """By ν, scale and size: the chance that a value on one side is larger."""
    df = 1 / _INVERSES[:, None, None]
    return np.asarray(2 * stdtr(df, -_SIZES * stdtrit(df, 0.75) / _MEDIANS[:, None]))


class Tails:
    """The tails of some columns of residuals, which may have missing values and outliers.

    They are fitted to the entries of a core. Rows beyond it that are then no surprise join those,
    so that a tail which only goes on is told from outliers that stand apart.

    Parameters
    ----------
    is_core : ndarray of bool
        The residuals to start from: those of each column that are within its `ceilings`.
    sds : ndarray
        What each column's standard deviation should be.
    n_tests : int
        How many values will be judged, and so how far out inliers lie.

    Attributes
    ----------
    inverse : ndarray
        For each column, the posterior mean of 1 / ν on its heavier side.
    """

    def __init__(
        self, residuals: Array, is_core: Array, ceilings: Array, sds: Array, n_tests: int
    ) -> None:
        core = np.where(is_core, residuals, np.nan)
        self._centers, count = np.nanmedian(core, axis=0), is_core.sum(axis=0)
        medians = np.nanmedian(np.abs(core - self._centers), axis=0)
        usual = _PRIOR_ROWS * sds * ndtri(0.75)
        self._units = (count * medians + usual) / (count + _PRIOR_ROWS)
        sizes = (residuals - self._centers) / self._units
        spike = _SPIKE * ndtri(0.025 / n_tests) / ndtri(0.25)
        limits = np.minimum((ceilings - self._centers) / self._units, spike) * np.ones((2, 1))
        # A small table follows its prior, which would soon take in its outliers.
        surprise = max(200 / sizes.size, 0.1) / 2 / n_tests
        for _ in range(3):
            likelihood = _likelihood(np.where(is_core, sizes, np.nan), limits)
            weights = _posterior(likelihood, float(np.median(count)))
            self.inverse = (weights.sum(axis=3) @ _INVERSES).max(axis=0)
            self._logs = np.log(np.tensordot(weights, _survival()) / 2 + 1e-300)
            reach = np.abs(self.limits(surprise) - self._centers) / self._units
            limits, last = np.maximum(limits, reach), limits
            is_beyond = (sizes < -limits[0]) | (sizes > limits[1])
            is_joining = ~is_core & ~np.isnan(sizes) & ~is_beyond.any(axis=1, keepdims=True)
            if not is_joining.any() and (limits == last).all():
                break
            is_core = is_core | is_joining

    def chances(self, residuals: Array) -> Array:
        """Return the chances of an inlier's residual below each of these, and above it."""
        sizes, far = (residuals - self._centers) / self._units, np.empty(residuals.shape)
        for j, own in enumerate(np.log1p(np.abs(sizes.T))):
            lower, upper = (np.interp(own, np.log1p(_SIZES), side) for side in self._logs[:, j])
            far[:, j] = np.exp(np.where(sizes[:, j] > 0, upper, lower))
        return np.where([sizes <= 0, sizes > 0], far, 1 - far)

    def limits(self, chance: float) -> Array:
        """Return, for the lower and the upper side, the residuals passed with this chance."""
        height, places = -np.log(chance), np.log1p(_SIZES)
        sizes = [[np.interp(height, -logs, places) for logs in side] for side in self._logs]
        return np.asarray(self._centers + np.expm1(sizes) * self._units * [[-1], [1]])


def _likelihood(sizes: Array, limits: Array) -> Array:
    """By side, column, ν and scale: that of the binned sizes, given that they are within limits."""
    lasts = np.maximum(np.searchsorted(_SIZES, limits) - 1, 1)
    edges, above = _SIZES[: lasts.max() + 1], _survival()[..., : lasts.max() + 1]
    # An exact zero, as in a column that is the sum of others, says nothing of a tail.
    counts = np.array([[np.histogram(x[x > 1e-3], edges)[0] for x in s.T] for s in (-sizes, sizes)])
    counts = counts * (np.arange(lasts.max()) < lasts[..., None]) * min(_MOST_ROWS / len(sizes), 1)
    logs = np.tensordot(counts, np.log(1e-300 - np.diff(above)), (2, 2))
    logs -= counts.sum(axis=2)[..., None, None] * np.log1p(-above.transpose(2, 0, 1)[lasts])
    return np.asarray(softmax(logs, axis=(2, 3)) + 1e-200)


def _posterior(likelihood: Array, n: float) -> Array:
    """Let each side learn from its column's other side, and each ν from the other columns.

    Half of a side's prior is the other side's posterior. The prior of ν counts as one more column.
    """

    def normalized(weights: Array) -> Array:
        return np.asarray(weights / weights.sum(axis=(-2, -1), keepdims=True))

    # Any tail is possible, and very few rows studentize to heavy ones.
    own = np.exp(-0.5 * _INVERSES**2 / (_OF_SHAPES**2 + (1.2 / n) ** 2)) + 0.003
    own *= np.gradient(_INVERSES)
    shapes = np.zeros((likelihood.shape[1], len(_INVERSES)))
    for _ in range(8):
        of_others = np.maximum(shapes.sum(axis=0) - shapes, 0) + own / own.sum()
        prior = normalized(of_others[..., None] * _OF_SCALES)
        weights = normalized(likelihood * (normalized(likelihood * prior)[::-1] + prior))
        shapes = weights.sum(axis=3).mean(axis=0)
    # Far enough out the heaviest tail would decide, however unlikely it is.
    is_credible = weights.sum(axis=3)[..., ::-1].cumsum(axis=2)[..., ::-1] > _INCREDIBLE
    return normalized(weights * is_credible[..., None])
