"""Where a polynomial next changes sign. Coefficients run from the constant term up."""

import math

import numpy as np

from .jit import Array, compiled

#: Two numbers this close, relative to their size, are a tie and not a difference.
TIE = 1e-12


@compiled
def quadratic_roots(constant: float, linear: float, quadratic: float) -> tuple[float, float]:
    """The points of sign change in rising order, padded with infinity."""
    scale = max(abs(constant), abs(linear), abs(quadratic))
    if scale == 0.0:
        return np.inf, np.inf
    c, b, a = constant / scale, linear / scale, quadratic / scale
    if a == 0.0:
        return (-c / b if b != 0.0 else np.inf), np.inf
    discriminant = b * b - 4.0 * a * c
    if discriminant <= 0.0:
        return np.inf, np.inf
    half = -0.5 * (b + math.copysign(math.sqrt(discriminant), b))
    return min(half / a, c / half), max(half / a, c / half)


@compiled
def tighten(
    margin: float, slope: float, curvature: float, noise: float, lower: float, upper: float
) -> tuple[float, float]:
    """Shrink offsets `lower` <= 0 <= `upper` until margin + slope·h + curvature·h² stays >= 0.

    A polynomial that is all `noise` is a tie along the whole line, and bounds nothing.
    """
    if margin <= noise and abs(slope) <= noise:
        return (lower, upper) if curvature >= -noise else (0.0, 0.0)
    for root in quadratic_roots(max(margin, 0.0), slope, curvature):
        if root > 0.0 or (root == 0.0 and slope < 0.0):
            upper = min(upper, root)
        else:
            lower = max(lower, root)
    return lower, upper


@compiled
def evaluate(polynomial: Array, x: float) -> tuple[float, float]:
    """A polynomial's value and derivative."""
    value, slope = 0.0, 0.0
    for power in range(len(polynomial) - 1, -1, -1):
        slope = slope * x + value
        value = value * x + polynomial[power]
    return value, slope


@compiled
def keep_sign(
    polynomial: Array, x: float, sign: float, noise: float, lower: float, upper: float
) -> tuple[float, float]:
    """Shrink `lower` <= x <= `upper` until sign·polynomial stays >= 0.

    Above degree two the bounds must be finite.
    """
    value, slope = evaluate(polynomial, x)
    if len(polynomial) <= 3:
        curvature = polynomial[2] if len(polynomial) == 3 else 0.0
        below, above = tighten(sign * value, sign * slope, sign * curvature, noise, -np.inf, np.inf)
        return max(lower, x + below), min(upper, x + above)
    if abs(value) <= noise and abs(slope) <= noise:
        return lower, upper
    reach = max(abs(lower), abs(upper))
    bend = 0.0
    for power in range(len(polynomial) - 1, 1, -1):
        bend = bend * reach + 0.5 * power * (power - 1) * abs(polynomial[power])
    return (
        _march(polynomial, x, sign, bend, lower),
        _march(polynomial, x, sign, bend, upper),
    )


@compiled
def _march(polynomial: Array, x: float, sign: float, bend: float, limit: float) -> float:
    """Go toward `limit` in steps that a parabola under the polynomial proves to be safe."""
    direction = 1.0 if limit > x else -1.0
    for _ in range(500):
        value, slope = evaluate(polynomial, x)
        step = tighten(sign * value, sign * slope * direction, -bend, 0.0, 0.0, np.inf)[1]
        if step >= abs(limit - x):
            return limit
        x += direction * step
        if step <= 1e-14 * (1.0 + abs(x)):
            break
    return x


@compiled
def real_roots(polynomial: Array, reach: float) -> Array:
    """Every sign change within ±`reach`, found between those of the derivative."""
    degree = len(polynomial) - 1
    roots, previous = np.empty(degree + 1), np.empty(degree + 1)
    count = 0
    for order in range(degree - 1, -1, -1):
        derivative = np.empty(degree + 1 - order)
        for power in range(len(derivative)):
            derivative[power] = polynomial[power + order]
            for factor in range(power + 1, power + order + 1):
                derivative[power] *= factor
        roots, previous = previous, roots
        previous[count] = reach
        n_brackets, count, left = count + 1, 0, -reach
        for right in previous[:n_brackets]:
            rising = evaluate(derivative, right)[0] > 0.0
            if rising != (evaluate(derivative, left)[0] > 0.0):
                roots[count] = _root_between(derivative, left, right, rising)
                count += 1
            left = right
    return roots[:count]


@compiled
def _root_between(polynomial: Array, left: float, right: float, rising: bool) -> float:
    x = min(max(0.0, left), right)
    for _ in range(200):
        value, slope = evaluate(polynomial, x)
        if (value > 0.0) == rising:
            right = x
        else:
            left = x
        newton = x - value / slope
        if abs(newton - x) <= 1e-15 * abs(x) or right - left <= 1e-15 * abs(x):
            break
        # Halving on a log-like scale crosses a bracket of many decades quickly.
        halfway = math.sinh(0.5 * (math.asinh(left) + math.asinh(right)))
        x = newton if left < newton < right and abs(newton - x) < 0.05 * (1 + abs(x)) else halfway
    return x
