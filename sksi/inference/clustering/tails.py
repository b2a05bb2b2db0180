"""How long the tails of ordinary readings are: as those of a t distribution, on either side."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from ...numerics.jit import Array

#: A residual of so many times the critical value is a spike, and no part of a tail.
_SPIKE = 1.25
#: The values of 1 / ν that are tried, and those of the median size over the observed one.
_INVERSES, _MEDIANS = np.linspace(1e-3, 0.5, 21), np.exp(np.linspace(-0.3, 0.3, 13))
_QUARTILES = stdtrit(1 / _INVERSES, 0.75)
_BINS, _FEWEST_ROWS = 24, 10
#: In log-likelihood: what a t must gain over a Gaussian; one standard error; a one-sided 95% bound.
_EVIDENCE, _ONE_ERROR, _BOUND = 1.0, 0.5, 1.35
#: A skewed side looks like a t of fewer than three degrees of freedom, but ends far sooner.
_LONGEST_ALONE = 1 / 3


class Tails(NamedTuple):
    """For the lower and the upper side of each column: 1 / ν, and the scale."""

    inverse: Array
    scale: Array

    @classmethod
    def of(cls, residuals: Array) -> Self:
        """Take the longest of several estimates, from residuals in standard deviations.

        One has the same kurtosis, 3 + 6 / (ν - 4). That misses skew, and tails so long that they
        pass for spikes. So ν is also fitted by likelihood: to each side of each column, to that
        side of all columns, and to all sides.
        """
        tail = 0.025 / residuals.size
        limit = -_SPIKE * ndtri(tail) / ndtri(0.75)
        excess = np.tile(_excess_kurtosis(residuals, limit), (2, 1))
        inverse = excess / (6 + 4 * excess)
        scale = np.sqrt(1 - 2 * inverse)
        own, scales = _profiles(residuals, limit)
        alone, both = own[..., _INVERSES < _LONGEST_ALONE], own.sum(axis=(0, 1), keepdims=True)
        alike = alone.sum(axis=1, keepdims=True)
        for profile, slack in (alone, 0.0), (alike, _ONE_ERROR), (both, _BOUND):
            best = profile.max(axis=2, keepdims=True)
            is_likely = (profile >= best - slack) & (best > profile[..., :1] + _EVIDENCE)
            last = (is_likely * np.arange(profile.shape[2])).max(axis=2)
            fitted = np.take_along_axis(scales, last[..., None], 2)[..., 0] * (last > 0)
            reach = scale * stdtrit(1 / np.maximum(inverse, 1e-9), tail)
            is_longer = fitted * stdtrit(1 / _INVERSES[last], tail) < reach
            inverse = np.where(is_longer, _INVERSES[last], inverse)
            scale = np.where(is_longer, fitted, scale)
        return cls(inverse, scale)


def _profiles(residuals: Array, limit: float) -> tuple[Array, Array]:
    """By side, column and ν: the log-likelihood of sizes up to `limit` medians, and its scale."""
    edges, units = np.linspace(0, limit, _BINS + 1), _MEDIANS / _QUARTILES[:, None]
    below = stdtr(1 / _INVERSES[:, None, None], edges / units[..., None])
    logs = np.log(np.diff(below) / (below[..., -1:] - 0.5) + 1e-300)
    profiles, scales = np.zeros((2, 2, residuals.shape[1], len(_INVERSES)))
    for side, j in np.ndindex(profiles.shape[:2]):
        sizes = residuals[:, j] * (2 * side - 1)
        if len(sizes := sizes[sizes > 0]) >= _FEWEST_ROWS:
            fits = logs @ np.histogram(sizes / (median := np.median(sizes)), edges)[0]
            profiles[side, j] = fits.max(axis=1)
            scales[side, j] = median * _MEDIANS[fits.argmax(axis=1)] / _QUARTILES
    return profiles, scales


def _excess_kurtosis(residuals: Array, limit: float) -> Array:
    """For each column: its own, as far as that is certain, or else that of all.

    Leaving out the spikes makes it too low, and one standard error is added for that.
    """
    n, squares = len(residuals), (residuals - np.median(residuals, axis=0)) ** 2
    usual = np.median(squares, axis=0)
    is_spike = (squares > limit**2 * usual) & (usual > 0)
    squares = np.where(is_spike, usual / ndtri(0.75) ** 2, squares)
    with np.errstate(invalid="ignore", divide="ignore"):
        kurtosis = (squares**2).mean(axis=0) / squares.mean(axis=0) ** 2
    excess, error = np.nan_to_num(kurtosis - 3 * (n - 1) / (n + 1)), math.sqrt(24 / n)
    return np.maximum(excess - error, max(excess.mean() + error / math.sqrt(len(excess)), 0.0))
