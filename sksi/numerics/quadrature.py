"""Masses of laws that have no usable closed form, in log space.

A law is integrated over a variable w in which it has one peak and no edge. `Shape` says which law,
and may multiply it by the chance that the statistic plus Gaussian noise falls in a window.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import Array, compiled

GAUSSIAN, SPHERE = 0, 1
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NEGLIGIBLE_DROP = 36.0
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Shape(NamedTuple):
    """The density of t is that of t - `shift`, times t to the `power`.

    On the `SPHERE`, (t - shift)² plus the residual sum of squares is fixed at its value for
    t = `observed`.
    """

    kind: int
    shift: float
    power: float = 0.0
    df: float = 0.0
    observed: float = 0.0
    blur: float = 0.0


@compiled
def _log_ndtr(x: float) -> float:
    if x > -30.0:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    r = 1 / (x * x)
    series = r * (-1 + r * (3 + r * (-15 + r * (105 - 945 * r))))
    return -0.5 * x * x - math.log(-x) - _LOG_SQRT_2PI + math.log1p(series)


@compiled
def _log_window(t: float, lower: float, upper: float, blur: float) -> float:
    near, far = min(upper - t, t - lower) / blur, min(lower - t, t - upper) / blur
    width = (upper - lower) / blur
    if width * (1 - far) < 1e-4:  # The two tails would cancel.
        return math.log(width) - 0.5 * (far + width / 2) ** 2 - _LOG_SQRT_2PI
    top = _log_ndtr(near)
    return top if far == -np.inf else top + math.log(-math.expm1(_log_ndtr(far) - top))


@compiled
def _to_w(shape: Shape, t: float) -> tuple[float, float]:
    """w, and its derivative by t."""
    if shape.kind == GAUSSIAN:
        return t - shape.shift, 1.0
    x = shape.observed - shape.shift
    large = math.sqrt(x * x + shape.df) + abs(x)
    small = shape.df / large
    below = (large if x > 0 else small) + (t - shape.observed)
    above = (small if x > 0 else large) - (t - shape.observed)
    if below <= 0 or above <= 0:
        return (-np.inf if below <= 0 else np.inf), 1.0
    return 0.5 * math.log(below / above), 0.5 * (1 / below + 1 / above)


@compiled
def _log_integrand(shape: Shape, w: float, lower: float, upper: float) -> float:
    if shape.kind == GAUSSIAN:
        t, value = shape.shift + w, -0.5 * w * w
    else:
        log_cosh = abs(w) + math.log1p(math.exp(-2 * abs(w))) - math.log(2.0)
        t, value = 0.0, -shape.df * log_cosh
        if shape.power > 0 or shape.blur > 0:
            radius = math.sqrt((shape.observed - shape.shift) ** 2 + shape.df)
            t = shape.shift + radius * math.tanh(w)
    if shape.power > 0:
        value += shape.power * math.log(max(t, 1e-300))
    if shape.blur > 0:
        value += _log_window(t, lower, upper, shape.blur)
    return value


@compiled
def _peak(shape: Shape, left: float, right: float, lower: float, upper: float) -> float:
    if shape.power == 0 and shape.blur == 0:
        return min(max(0.0, left), right)
    # It lies between the peaks of the factors, or not far beyond.
    low, high = -20.0, 20.0 + math.sqrt(shape.power)
    for edge in (lower, upper, 0.0):
        if shape.kind == GAUSSIAN and math.isfinite(edge):
            low, high = min(low, edge - shape.shift), max(high, edge - shape.shift + high)
    low, high = min(max(low, left), right), max(min(high, right), left)
    share = (3 - math.sqrt(5.0)) / 2
    first, second = low + share * (high - low), high - share * (high - low)
    f_first = _log_integrand(shape, first, lower, upper)
    f_second = _log_integrand(shape, second, lower, upper)
    f_low = _log_integrand(shape, low, lower, upper)
    f_high = _log_integrand(shape, high, lower, upper)
    for _ in range(120):
        if max(f_first, f_second) - min(f_low, f_high) < 0.5 and max(f_low, f_high) < (
            max(f_first, f_second) + 0.5
        ):
            break
        if f_first > f_second:
            high, f_high, second, f_second = second, f_second, first, f_first
            first = low + share * (high - low)
            f_first = _log_integrand(shape, first, lower, upper)
        else:
            low, f_low, first, f_first = first, f_first, second, f_second
            second = high - share * (high - low)
            f_second = _log_integrand(shape, second, lower, upper)
    return first if f_first > f_second else second


@compiled
def _panel(shape: Shape, a: float, b: float, top: float, lower: float, upper: float) -> float:
    total = 0.0
    for node in range(len(_NODES)):
        w = a + (b - a) * (_NODES[node] + 1) / 2
        total += _WEIGHTS[node] * math.exp(min(_log_integrand(shape, w, lower, upper) - top, 50.0))
    return total * abs(b - a) / 2


@compiled
def _log_integral(shape: Shape, start: float, stop: float, lower: float, upper: float) -> float:
    """Panels run outwards from the peak, each as long as its two halves agree with it."""
    left, right = _to_w(shape, start)[0], _to_w(shape, stop)[0]
    if not (start < stop and lower < upper) or left == np.inf or right == -np.inf:
        return -np.inf
    if right - left < 1e-7:  # The difference has lost its digits. The density barely changes.
        middle, rate = _to_w(shape, (start + stop) / 2)
        ends = [_log_integrand(shape, end, lower, upper) for end in (left, right)]
        if abs(ends[0] - ends[1]) < 1e-4 or left == right:
            return _log_integrand(shape, middle, lower, upper) + math.log(rate * (stop - start))
    peak = _peak(shape, left, right, lower, upper)
    top, total = _log_integrand(shape, peak, lower, upper), 0.0
    precision = 1e-9 + 1e-14 * abs(top)
    for limit in (left, right):
        here, height = peak, top
        step = math.copysign(2.0 / math.sqrt(max(shape.df, 1.0)), limit - peak)
        for _ in range(400):
            if here == limit or height < top - _NEGLIGIBLE_DROP:
                break
            there = limit if abs(step) >= abs(limit - here) else here + step
            next_height = _log_integrand(shape, there, lower, upper)
            divisible = abs(there - here) > 1e-14 * (1 + abs(here))
            # A power of t vanishes at zero, smoothly: there the drop says nothing.
            if divisible and height - next_height > 12 and (shape.power == 0 or there != left):
                step = (there - here) / 4
                continue
            middle = (here + there) / 2
            mass = _panel(shape, here, middle, top, lower, upper)
            mass += _panel(shape, middle, there, top, lower, upper)
            error = abs(mass - _panel(shape, here, there, top, lower, upper))
            if divisible and (error > 100 * precision * (total + mass) or total + mass == 0):
                step = (there - here) / 2
                continue
            total, step, here, height = total + mass, 2 * (there - here), there, next_height
    return top + math.log(total)


@compiled
def log_masses(shape: Shape, starts: Array, stops: Array, lowers: Array, uppers: Array) -> Array:
    """Up to one constant: the log mass from each start to each stop, for each window."""
    masses = np.empty(len(starts))
    for i in range(len(starts)):
        masses[i] = _log_integral(shape, starts[i], stops[i], lowers[i], uppers[i])
    return masses


@compiled
def log_densities(shape: Shape, values: Array, lower: float, upper: float) -> Array:
    """The log density at each value, with the constant of `log_masses`."""
    densities = np.full(len(values), -np.inf)
    for i in range(len(values)):
        w, rate = _to_w(shape, values[i])
        if math.isfinite(w):
            densities[i] = _log_integrand(shape, w, lower, upper) + math.log(rate)
    return densities
