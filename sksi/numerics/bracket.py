"""Make an algorithm's comparisons at z while keeping the interval on which they all hold."""

import math

import numpy as np

from .jit import Array, compiled
from .roots import TIE, evaluate, keep_sign, tighten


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
        mask, lower, upper = _positive(
            self._checked(polynomials),
            self.z - origin,
            float(noise),
            self.lower - origin,
            self.upper - origin,
        )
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
        return self.largest(_local_squares(self._checked(lines, 2), self.z), k, self.z)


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
def _local_squares(lines: Array, z: float) -> Array:
    squares = np.empty((3, lines.shape[1]))
    for i in range(lines.shape[1]):
        value, slope = lines[0, i] + z * lines[1, i], lines[1, i]
        squares[0, i], squares[1, i], squares[2, i] = value * value, 2 * value * slope, slope**2
    return squares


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
    values, slopes, bends = np.empty(count), np.empty(count), np.zeros(count)
    steepest, most_bent = 0.0, 0.0
    for i in range(count):
        values[i], slopes[i] = evaluate(polynomials[:, i], x)
        if n_terms == 3:
            bends[i] = polynomials[2, i]
        steepest, most_bent = max(steepest, abs(slopes[i])), max(most_bent, abs(bends[i]))
    difference = np.empty(n_terms)
    for rank in range(min(k, count) - 1, -1, -1):
        winner = order[rank]
        for loser in order[k:]:
            margin = values[winner] - values[loser]
            noise = TIE * (abs(values[winner]) + abs(values[loser]))
            if n_terms > 3:
                for power in range(n_terms):
                    difference[power] = polynomials[power, winner] - polynomials[power, loser]
                lower, upper = keep_sign(difference, x, 1.0, noise, lower, upper)
                continue
            width = max(upper - x, x - lower)
            if margin > 2 * width * (steepest + width * most_bent):
                break  # The remaining losers are further behind still.
            slope, bend = slopes[winner] - slopes[loser], bends[winner] - bends[loser]
            below, above = tighten(margin, slope, bend, noise, -np.inf, np.inf)
            lower, upper = max(lower, x + below), min(upper, x + above)
    return lower, upper


def squared_norms(start: Array, slope: Array) -> Array:
    """The squared length of each column of start + slope·z, as quadratics."""
    return np.array(
        [(start * start).sum(axis=0), 2 * (start * slope).sum(axis=0), (slope * slope).sum(axis=0)]
    )
