"""Which of several sums of ratios of quadratics is the largest, and for how long."""

import math

import numpy as np

from .jit import Array, compiled
from .roots import tighten

_TIED_SCORES = 1e-11
_ENDLESS = 1e9


@compiled
def leader(
    numerators: Array, denominators: Array, z: float, lower: float, upper: float
) -> tuple[int, float, float]:
    """The first largest sum at z, and the part of (`lower`, `upper`) around z where it leads.

    Both arrays have shape (candidates, terms, 3), and each denominator is a squared norm. A NaN
    sum never leads, unless all are NaN.
    """
    n_candidates, n_terms, _ = numerators.shape
    sums, sizes = np.zeros(n_candidates), np.zeros(n_candidates)
    best = -1
    for candidate in range(n_candidates):
        for term in range(n_terms):
            ratio = _at(numerators[candidate, term], z) / _at(denominators[candidate, term], z)
            sums[candidate] += ratio
            sizes[candidate] += abs(ratio) if math.isfinite(ratio) else 0.0
        if not math.isnan(sums[candidate]) and (
            best < 0 or sums[candidate] > sums[best] + _TIED_SCORES * sizes[best]
        ):
            best = candidate
    if best < 0 or not math.isfinite(sums[best]):
        return max(best, 0), lower, upper
    top, bottom = np.empty((2 * n_terms, 3)), np.empty((2 * n_terms, 3))
    for rival in range(n_candidates):
        if rival == best or not math.isfinite(sums[rival]):
            continue
        count = 0
        for term in range(n_terms):
            # Terms over one denominator are subtracted first, so that equal scores cancel.
            shared = True
            for power in range(3):
                shared &= denominators[best, term, power] == denominators[rival, term, power]
                top[count, power] = numerators[best, term, power]
                bottom[count, power] = denominators[best, term, power]
            if not shared:
                count += 1
            for power in range(3):
                mine = top[count, power] if shared else 0.0
                top[count, power] = mine - numerators[rival, term, power]
                bottom[count, power] = denominators[rival, term, power]
            count += 1
        noise = _TIED_SCORES * sizes[best]
        lower = _stay_positive(top[:count], bottom[:count], z, noise, lower)
        upper = _stay_positive(top[:count], bottom[:count], z, noise, upper)
    return best, lower, upper


@compiled
def _at(quadratic: Array, z: float) -> float:
    return quadratic[0] + z * (quadratic[1] + z * quadratic[2])


@compiled
def _stay_positive(top: Array, bottom: Array, z: float, noise: float, limit: float) -> float:
    """Go toward `limit` in steps that a parabola under the sum proves to be safe."""
    direction = 1.0 if limit > z else -1.0
    for _ in range(2000):
        # Within this radius no denominator falls below a quarter of its value.
        radius = np.inf
        for term in range(len(top)):
            if bottom[term, 2] > 0.0:
                radius = min(radius, 0.5 * math.sqrt(_at(bottom[term], z) / bottom[term, 2]))
        value, slope, bend = 0.0, 0.0, 0.0
        for term in range(len(top)):
            below, below_slope = _at(bottom[term], z), bottom[term, 1] + 2 * z * bottom[term, 2]
            ratio = _at(top[term], z) / below
            rate = (top[term, 1] + 2 * z * top[term, 2] - ratio * below_slope) / below
            second = top[term, 2] - ratio * bottom[term, 2] - rate * below_slope
            value, slope = value + ratio, slope + rate
            if bottom[term, 2] > 0.0:
                bend -= 4 * (abs(second) + abs(rate) * bottom[term, 2] * radius) / below
            else:
                bend += second / below
        if value <= noise and abs(slope) <= noise:
            return limit
        step = tighten(value, slope * direction, bend, 0.0, 0.0, radius)[1]
        if step >= abs(limit - z) or abs(z) > _ENDLESS:
            return limit
        z += direction * step
        if radius == np.inf or not step > 1e-14 * (1.0 + abs(z)):
            break
    return z
