"""Comparisons that move with z: where polynomials change sign, and what holds until then."""

import math

import numpy as np

from .jit import Array, compiled, inlined

# Where a polynomial next changes sign. Coefficients run from the constant term up.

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


@inlined
def tighten(
    margin: float, slope: float, curvature: float, noise: float, lower: float, upper: float
) -> tuple[float, float]:
    """Shrink offsets `lower` <= 0 <= `upper` until margin + slope·h + curvature·h² stays >= 0.

    A polynomial that is all `noise` is a tie along the whole line, and bounds nothing.
    """
    width = max(upper, -lower)
    if margin > noise + width * (abs(slope) + width * abs(curvature)):
        return lower, upper  # Most margins cannot close within the offsets so far.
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
    return _march(polynomial, x, sign, bend, lower), _march(polynomial, x, sign, bend, upper)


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
    derivatives, roots = [polynomial], [0.0][:0]
    for degree in range(len(polynomial) - 1, 1, -1):
        derivatives.append(derivatives[-1][1:] * np.arange(1, degree + 1))
    for derivative in derivatives[::-1]:
        turns, roots, left = roots, roots[:0], -reach
        turns.append(reach)
        for right in turns:
            rising = evaluate(derivative, right)[0] > 0.0
            if rising != (evaluate(derivative, left)[0] > 0.0):
                roots.append(_root_between(derivative, left, right, rising))
            left = right
    return np.array(roots)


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


# Make an algorithm's comparisons at z while keeping the interval on which they all hold.


class Bracket:
    """The interval around `z` on which every comparison made through it has the same answer.

    Quantities are polynomials in z, given as an array with one row per power (constant first)
    and one column per quantity.

    Parameters
    ----------
    z : float
        Where the comparisons are made.

    Attributes
    ----------
    lower, upper : float
        The interval so far.

    References
    ----------
    Duy and Takeuchi (2022). More powerful conditional selective inference for generalized lasso by
    parametric programming. Journal of Machine Learning Research 23(300), 1-37.

    Examples
    --------
    >>> import sksi
    >>> bracket = sksi.Bracket(z=0.0)
    >>> bracket.positive([[2.0, -3.0], [1.0, 1.0]]).tolist()  # 2 + z, and z - 3.
    [True, False]
    >>> bracket.lower, bracket.upper
    (-2.0, 3.0)
    """

    __slots__ = ("lower", "upper", "z")

    def __init__(self, z: float) -> None:
        self.z = float(z)
        self.lower, self.upper = -math.inf, math.inf

    def meet(self, lower: float, upper: float) -> None:
        """Intersect with an interval that was found elsewhere."""
        self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)

    def _checked(self, polynomials: Array, n_terms: int | None = None) -> Array:
        polynomials = np.ascontiguousarray(polynomials, dtype=float)
        if polynomials.ndim != 2 or len(polynomials) != (n_terms or len(polynomials) or 1):
            raise ValueError(
                f"Polynomials must have the shape ({n_terms or 'n_powers'}, n_quantities), with "
                f"the constants in the first row, but have the shape {polynomials.shape}."
            )
        if len(polynomials) > 3 and self.upper - self.lower == math.inf:
            raise ValueError(
                f"Polynomials of shape {polynomials.shape} have degree {len(polynomials) - 1}: "
                "each row is a power of z. Transpose them, or first bound the bracket with meet()."
            )
        return polynomials

    def positive(self, polynomials: Array, noise: float = 0.0, origin: float = 0.0) -> Array:
        """Which quantities exceed zero by more than `noise`. Powers are of z - `origin`."""
        x, lower, upper = self.z - origin, self.lower - origin, self.upper - origin
        mask, lower, upper = _positive(self._checked(polynomials), x, float(noise), lower, upper)
        self.meet(lower + origin, upper + origin)
        return mask

    def magnitudes(self, polynomials: Array, origin: float = 0.0) -> Array:
        """The absolute values, as polynomials."""
        return np.where(self.positive(polynomials, origin=origin), polynomials, -polynomials)

    def largest(self, polynomials: Array, k: int, origin: float = 0.0) -> Array:
        """A mask of the `k` largest quantities. Of tied ones the first wins."""
        polynomials = self._checked(polynomials)
        x = self.z - origin
        order = _ranking_keys(polynomials, x).argsort(kind="stable")
        lower, upper = _separate(polynomials, x, order, k, self.lower - origin, self.upper - origin)
        self.meet(lower + origin, upper + origin)
        mask = np.zeros(len(order), dtype=bool)
        mask[order[:k]] = True
        return mask

    def largest_magnitude(self, lines: Array, k: int) -> Array:
        """A mask of the `k` linear quantities that are largest in absolute value."""
        start, slope = self._checked(lines, 2)
        value = start + self.z * slope
        return self.largest(np.array([value**2, 2 * value * slope, slope**2]), k, self.z)


@compiled
def _positive(
    polynomials: Array, x: float, noise: float, lower: float, upper: float
) -> tuple[Array, float, float]:
    mask = np.empty(polynomials.shape[1], dtype=np.bool_)
    for i in range(len(mask)):
        mask[i] = evaluate(polynomials[:, i], x)[0] > noise
        sign = 1.0 if mask[i] else -1.0
        lower, upper = keep_sign(polynomials[:, i], x, sign, noise, lower, upper)
    return mask, lower, upper


@compiled
def _ranking_keys(polynomials: Array, x: float) -> Array:
    """Negated values without their last bits, so that rounding cannot order a tie."""
    keys = np.empty(polynomials.shape[1])
    for i in range(len(keys)):
        mantissa, exponent = math.frexp(evaluate(polynomials[:, i], x)[0])
        keys[i] = -math.ldexp(np.rint(mantissa * 2.0**41), exponent - 41)
    return keys


@compiled
def _separate(
    polynomials: Array, x: float, order: Array, k: int, lower: float, upper: float
) -> tuple[float, float]:
    """Keep each of the first `k` quantities in `order` above all the others."""
    n_terms, count = polynomials.shape
    values, difference, steepest, most_bent = np.empty(count), np.empty(n_terms), 0.0, 0.0
    for i in range(count):
        values[i], slope = evaluate(polynomials[:, i], x)
        steepest = max(steepest, abs(slope))
        most_bent = max(most_bent, abs(polynomials[2, i]) if n_terms == 3 else 0.0)
    for winner in order[:k][::-1]:
        for loser in order[k:]:
            width, margin = max(upper - x, x - lower), values[winner] - values[loser]
            if n_terms <= 3 and margin > 2 * width * (steepest + width * most_bent):
                break  # The remaining losers are further behind still.
            for power in range(n_terms):
                difference[power] = polynomials[power, winner] - polynomials[power, loser]
            noise = TIE * (abs(values[winner]) + abs(values[loser]))
            lower, upper = keep_sign(difference, x, 1.0, noise, lower, upper)
    return lower, upper


def squared_norms(start: Array, slope: Array) -> Array:
    """The squared length of each column of start + slope·z, as quadratics."""
    return np.array(
        [(start * start).sum(axis=0), 2 * (start * slope).sum(axis=0), (slope * slope).sum(axis=0)]
    )


# Which of several sums of ratios of quadratics is the largest, and for how long.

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
    sums, best, noise = np.zeros(len(numerators)), -1, 0.0
    for candidate in range(len(sums)):
        size = 0.0
        for above, below in zip(numerators[candidate], denominators[candidate]):
            ratio = evaluate(above, z)[0] / evaluate(below, z)[0]
            sums[candidate] += ratio
            size += abs(ratio) if math.isfinite(ratio) else 0.0
        if not math.isnan(sums[candidate]) and (best < 0 or sums[candidate] > sums[best] + noise):
            best, noise = candidate, _TIED_SCORES * size
    if best < 0 or not math.isfinite(sums[best]):
        return max(best, 0), lower, upper
    for rival in range(len(sums)):
        if rival != best and math.isfinite(sums[rival]):
            # Terms over one denominator are subtracted first, so that equal scores cancel.
            differs = (denominators[best] != denominators[rival]).sum(axis=1) > 0
            lead = numerators[best] - numerators[rival] * ~differs.reshape(-1, 1)
            top = np.concatenate((lead, -numerators[rival][differs]))
            bottom = np.concatenate((denominators[best], denominators[rival][differs]))
            lower = _stay_positive(top, bottom, z, noise, lower)
            upper = _stay_positive(top, bottom, z, noise, upper)
    return best, lower, upper


@compiled
def _stay_positive(top: Array, bottom: Array, z: float, noise: float, limit: float) -> float:
    """Go toward `limit` in steps that a parabola under the sum proves to be safe."""
    direction = 1.0 if limit > z else -1.0
    for _ in range(2000):
        # Within this radius no denominator falls below a quarter of its value.
        radius = np.inf
        for below in bottom:
            if below[2] > 0.0:
                radius = min(radius, 0.5 * math.sqrt(evaluate(below, z)[0] / below[2]))
        value, slope, bend = 0.0, 0.0, 0.0
        for above, below in zip(top, bottom):
            (height, rise), (divisor, growth) = evaluate(above, z), evaluate(below, z)
            ratio = height / divisor
            rate = (rise - ratio * growth) / divisor
            second = above[2] - ratio * below[2] - rate * growth
            value, slope = value + ratio, slope + rate
            if below[2] > 0.0:
                bend -= 4 * (abs(second) + abs(rate) * below[2] * radius) / divisor
            else:
                bend += second / divisor
        if value <= noise and abs(slope) <= noise:
            return limit
        step = tighten(value, slope * direction, bend, 0.0, 0.0, radius)[1]
        if step >= abs(limit - z) or abs(z) > _ENDLESS:
            return limit
        z += direction * step
        if radius == np.inf or not step > 1e-14 * (1.0 + abs(z)):
            break
    return z
