"""Tests and confidence intervals from a truncated distribution (Lee et al., 2016).

The region may be only partly known. The p-value is then bounded from both sides (Shiraishi, Miwa,
Duy and Takeuchi, 2024).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from .distributions import Distribution
from .jit import Array

ALTERNATIVES = ("two-sided", "equal-tailed", "less", "greater")


def zone_edges(distribution: Distribution, z: float, alternative: str) -> Array:
    """The edges of three zones: the lower tail, the values less extreme than z, the upper tail."""
    lower = upper = z
    if alternative == "two-sided" and not distribution.dims:
        mirror = 2 * distribution.center - z
        lower, upper = min(z, mirror), max(z, mirror)
    elif alternative == "less":
        upper = math.inf
    elif alternative != "equal-tailed":
        lower = -math.inf
    center, reach = distribution.center, distribution.reach
    return np.clip([-math.inf, lower, upper, math.inf], center - reach, center + reach)


def beyond_reach(distribution: Distribution, z: float, alternative: str) -> float | None:
    """The p-value, 0 or 1, if z is where the distribution has no mass."""
    if abs(z - distribution.center) < distribution.reach * (1 - 1e-9):
        return None
    if alternative == "greater" or (alternative == "two-sided" and distribution.dims):
        return float(z < distribution.center)
    return float(alternative == "less" and z > distribution.center)


def total(log_masses: Array) -> Array:
    """The log of the summed masses of each column."""
    return np.logaddexp.reduce(log_masses, axis=0, initial=-np.inf)


def _share(part: float, rest: float) -> float:
    """part / (part + rest), from logs. With no mass at all, the cautious answer is 1."""
    if rest == -math.inf:
        return 1.0
    return math.exp(part - np.logaddexp(part, rest))


def bounds_from_masses(known: Array, unknown: Array, alternative: str) -> tuple[float, float]:
    """The least and greatest p-value, from each zone's known and undecided log mass."""
    most = np.logaddexp(known, unknown)
    if alternative == "equal-tailed":
        least = min(_share(known[0], most[2]), _share(known[2], most[0]))
        greatest = min(_share(most[0], known[2]), _share(most[2], known[0]))
        return min(1.0, 2 * least), min(1.0, 2 * greatest)
    return _share(np.logaddexp(*known[::2]), most[1]), _share(np.logaddexp(*most[::2]), known[1])


def pvalue_bounds(
    distribution: Distribution, z: float, region: Array, unexplored: Array, alternative: str
) -> tuple[float, float]:
    """The least and greatest p-value, however the `unexplored` intervals turn out."""
    if (pvalue := beyond_reach(distribution, z, alternative)) is not None:
        return pvalue, pvalue
    edges = zone_edges(distribution, z, alternative)
    masses = distribution.zone_masses(np.concatenate([region, unexplored]), edges)
    known, unknown = masses[: len(region)], masses[len(region) :]
    return bounds_from_masses(total(known), total(unknown), alternative)


#: Past this many standard errors from the estimate, an end is reported as infinite.
_FARTHEST = 1e6


def tails_of_ends(distribution: Distribution, alternative: str) -> tuple[str, str]:
    """The alternatives whose p-values decide the lower and the upper end."""
    if alternative == "two-sided" and not distribution.dims:
        return "two-sided", "two-sided"
    return "greater", "less"


def confidence_interval(
    distribution: Distribution,
    z: float,
    region: Array,
    unexplored: Array,
    alternative: str,
    level: float,
) -> tuple[float, float]:
    """The hull of the shifts that the test accepts, however `unexplored` turns out."""
    intervals = np.concatenate([region, unexplored])

    def excess(shift: float, tail: str, size: float) -> float:
        return pvalue_bounds(distribution.shifted(shift), z, region, unexplored, tail)[1] - size

    size = 1 - level
    if alternative == "two-sided" and not distribution.dims:
        # The p-value peaks where z's mirror image meets an edge of the region.
        middles = (z + intervals[np.isfinite(intervals)]) / 2
        peaks = np.array([*map(distribution.centering, middles), 0.0])
        start = distribution.centering(z)
        two_sided = partial(excess, tail="two-sided", size=size)
        return _outermost(two_sided, start, peaks, -1.0), _outermost(two_sided, start, peaks, 1.0)
    if alternative == "equal-tailed":
        size /= 2
    lower, upper = -math.inf, math.inf
    if alternative != "less":
        lower = _monotone_end(lambda shift: excess(shift, "greater", size), z, -1.0)
    if alternative in ("less", "equal-tailed"):
        upper = _monotone_end(lambda shift: excess(shift, "less", size), z, 1.0)
    return (min(lower, z) if alternative == "two-sided" else lower), upper


def median_unbiased(
    distribution: Distribution, z: float, region: Array, unexplored: Array
) -> float:
    """The shift that makes z the median. A length is never negative."""

    def excess(shift: float) -> float:
        bounds = pvalue_bounds(distribution.shifted(shift), z, region, unexplored, "greater")
        return sum(bounds) / 2 - 0.5

    return max(_monotone_end(excess, distribution.centering(z), -1.0), distribution.lowest)


def _outermost(excess: Callable[[float], float], z: float, peaks: Array, direction: float) -> float:
    """The root beyond the last of the `peaks` in `direction` that is accepted, or beyond z."""
    distances, rejected = direction * (peaks - z), None
    for distance in [*np.unique(distances[(distances > 0) & (distances < _FARTHEST)])[::-1], 0.0]:
        peak = z + direction * distance
        if not distance or excess(peak) >= 0:
            break
        rejected = peak
    if rejected is None:
        return _monotone_end(excess, peak, direction)
    return float(brentq(excess, peak, rejected, xtol=1e-10))


def _monotone_end(excess: Callable[[float], float], start: float, direction: float) -> float:
    """The root of a function that falls in `direction`."""
    accepted = excess(start) >= 0
    heading = direction if accepted else -direction
    near, step = start, 1.0
    while step <= _FARTHEST:
        far = start + heading * step
        if (excess(far) >= 0) != accepted:
            return float(brentq(excess, near, far, xtol=1e-10))
        near, step = far, 3 * step
    return direction * math.inf if accepted else near
