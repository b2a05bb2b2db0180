"""The untruncated distributions of the test statistics, with masses in log space."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtr, chdtrc, fdtr, fdtrc, log_ndtr, ndtr, ndtri, stdtr

from .jit import Array, compiled

# Masses of laws that have no usable closed form, in log space.
#
# A law is integrated over a variable w in which it has one peak and no edge. `Shape` says which
# law, and may multiply it by the chance that the statistic plus Gaussian noise falls in a window.

_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(8)
_LAST_PANEL_DROP = 36.0
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Shape(NamedTuple):
    """The density of t is that of t - `shift`, times t to the `power`.

    With infinite `df`, that is the normal density. Otherwise t lies on a sphere: (t - shift)² plus
    the residual sum of squares is fixed at its value for t = `observed`.
    """

    shift: float
    power: float
    df: float
    observed: float
    blur: float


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
    if shape.df == np.inf:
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
    if shape.df == np.inf:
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
        if shape.df == np.inf and math.isfinite(edge):
            low, high = min(low, edge - shape.shift), max(high, edge - shape.shift + high)
    low, high = min(max(low, left), right), max(min(high, right), left)
    share = (3 - math.sqrt(5.0)) / 2  # A golden-section search.
    first, second = low + share * (high - low), high - share * (high - low)
    points = (low, first, second, high)
    f_low, f_first, f_second, f_high = [_log_integrand(shape, w, lower, upper) for w in points]
    for _ in range(120):
        inner = max(f_first, f_second)
        if inner - min(f_low, f_high) < 0.5 and max(f_low, f_high) < inner + 0.5:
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
    for node, weight in zip(_PANEL_NODES, _PANEL_WEIGHTS):
        height = _log_integrand(shape, a + (b - a) * (node + 1) / 2, lower, upper)
        total += weight * math.exp(min(height - top, 50.0))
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
    width = 2.0 if shape.df == np.inf else 2.0 / math.sqrt(max(shape.df, 1.0))
    for limit in (left, right):
        here, height, step = peak, top, math.copysign(width, limit - peak)
        for _ in range(400):
            if here == limit or height < top - _LAST_PANEL_DROP:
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


_FEW_NODES, _FEW_WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True, eq=False, kw_only=True)
class Distribution:
    """A statistic's distribution, in standard errors, when its mean is moved by `shift`.

    Attributes
    ----------
    reach : float
        The statistic is taken to lie within this distance of the centre.
    dims : int
        The dimension of a length, whose large values alone count against the null; otherwise 0.
    residual_df : float
        The degrees of freedom of an estimated standard error.
    blur, offset : float
        The standard deviation of the noise that the selected statistic has beyond the tested one,
        and how far the two lie apart.
    """

    shift: float = 0.0
    reach: float = math.inf
    dims, residual_df, blur, offset = 0, math.inf, 0.0, 0.0

    @property
    def lowest(self) -> float:
        return 0.0 if self.dims else -math.inf

    @property
    def mode(self) -> float:
        return self.center

    @property
    def center(self) -> float:
        """A two-sided test measures the distance from here."""
        return self.shift

    def centering(self, z: float) -> float:
        """The shift that puts the centre at `z`."""
        return z

    def shifted(self, shift: float) -> Self:
        return replace(self, shift=shift)

    @property
    def shape(self) -> Shape:
        """The distribution as `log_masses` takes it."""
        raise NotImplementedError("Gaussian noise is added only to a Gaussian statistic.")

    def log_mass(self, lower: Array, upper: Array) -> Array:
        """The log mass of each interval; minus infinity for an empty one."""
        return self._log_mass_given(lower, upper, np.array(-np.inf), np.array(np.inf))

    def _log_mass_given(self, start: Array, stop: Array, lower: Array, upper: Array) -> Array:
        """The log chance of lying from start to stop, and with the blur from lower to upper."""
        ends = np.array(np.broadcast_arrays(np.maximum(start, self.lowest), stop, lower, upper))
        return log_masses(self.shape, *ends.reshape(4, -1)).reshape(ends.shape[1:])

    def zone_masses(self, intervals: Array, edges: Array) -> Array:
        """The log chance of being selected in each interval and tested in each of three zones."""
        lower, upper = intervals[:, :1] + self.offset, intervals[:, 1:] + self.offset
        if self.blur:
            return self._log_mass_given(edges[:-1], edges[1:], lower, upper)
        return self.log_mass(np.maximum(lower, edges[:-1]), np.minimum(upper, edges[1:]))

    def log_density_given(self, z: Array, region: Array) -> Array:
        """The log density where the selection falls in `region`, up to the region's mass."""
        stop = z + 1e-9 * (1 + np.abs(z))  # It is the mass of a narrow cell, over its width.
        lower, upper = region[:, :1] + self.offset, region[:, 1:] + self.offset
        if self.blur:
            masses = np.logaddexp.reduce(self._log_mass_given(z, stop, lower, upper))
        else:
            masses = np.where(((lower <= z) & (z <= upper)).any(0), self.log_mass(z, stop), -np.inf)
        return masses - np.log(stop - z)

    def source_of(self, zone: Array) -> tuple[float, float, float]:
        """The densest point and the bounds of the stretch of line that gives mass to a zone."""
        return self.mode, zone[0], zone[1]


@dataclass(frozen=True)
class Studentized(Distribution):
    """A normal statistic, or a length in `dims` dimensions, over an estimated standard error.

    Its square plus the residual sum of squares is held at the `observed` value. That is exact
    after a selection that never reads the residuals. Untruncated, it gives the t or the F test.
    With infinite `residual_df` the standard error is known, and a length has the chi distribution.

    A length is taken given its direction, and `shift` is the mean's component in that direction.
    Only the ratios of masses have meaning.
    """

    residual_df: float = math.inf
    observed: float = 0.0
    dims: int = 0

    @property
    def mode(self) -> float:
        if not self.dims:
            return self.shift
        root = math.sqrt(self.shift**2 + 4 * (self.dims - 1))
        if self.shift < 0:
            return 2 * (self.dims - 1) / (root - self.shift)
        return (self.shift + root) / 2

    @property
    def shape(self) -> Shape:
        numbers = (self.shift, max(self.dims - 1, 0), self.residual_df, self.observed, 0)
        return Shape(*map(float, numbers))


class Normal(Studentized):
    """The normal distribution with unit variance, whose masses need nothing compiled."""

    def log_mass(self, lower: Array, upper: Array) -> Array:
        """The log mass of each interval; minus infinity for an empty one."""
        mass = np.full(lower.shape, -np.inf)
        real = lower < upper
        lower, upper = lower[real], upper[real]
        width = upper - lower
        # Mirror into the left tail, where log_ndtr keeps its relative precision.
        near = np.minimum(upper - self.shift, self.shift - lower)
        far = np.minimum(lower - self.shift, self.shift - upper)
        log_near = log_ndtr(near)
        narrow = width * np.minimum(1 - far, 1e100) < 0.1
        ratio = np.where(narrow, -1.0, log_ndtr(far) - log_near)
        found = log_near + np.log(-np.expm1(ratio))
        if narrow.any():  # The two tails would cancel: integrate the density instead.
            half = width[narrow, None] / 2
            middle, offsets = far[narrow, None] + half, half * _FEW_NODES
            bumps = np.exp(-offsets * (middle + offsets / 2)) @ _FEW_WEIGHTS
            found[narrow] = np.log(half[:, 0] * bumps) - middle[:, 0] ** 2 / 2 - _LOG_SQRT_2PI
        mass[real] = found
        return mass


@dataclass(frozen=True)
class RandomizedDistribution(Distribution):
    """A statistic that follows `base`, when the selection saw it with Gaussian noise added.

    The noise has the standard deviation `blur`, and was `offset`. Intervals on the line are those
    of the noised statistic less `offset`, so that the observation is at the same place in both.
    """

    base: Distribution
    blur: float = 0.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        vars(self).update(dims=self.base.dims, residual_df=self.base.residual_df)  # It is frozen.

    @property
    def mode(self) -> float:
        return self.base.shifted(self.shift).mode - self.offset

    @property
    def shape(self) -> Shape:
        return self.base.shifted(self.shift).shape._replace(blur=float(self.blur))

    def source_of(self, zone: Array) -> tuple[float, float, float]:
        densest = min(max(self.mode + self.offset, zone[0]), zone[1]) - self.offset
        return densest, -math.inf, math.inf


def described(distribution: Distribution) -> tuple[float, float, float]:
    """What `null_distribution` needs beside `dims`, as plain numbers that open in every release."""
    return float(distribution.residual_df), float(distribution.blur), float(distribution.offset)


def null_distribution(
    z: float, dims: int, df: float = math.inf, blur: float = 0.0, offset: float = 0.0
) -> Distribution:
    base = Studentized(df, z, dims) if dims or df < math.inf else Normal()
    return RandomizedDistribution(base, blur, offset) if blur else base


def plain_pvalue(z: float, dims: int, df: float, alternative: str) -> float:
    """Return the p-value of the t or F test, without any truncation. It needs nothing compiled."""
    if not dims:
        below, above = (ndtr(x) if df == math.inf else stdtr(df, x) for x in (z, -z))
    elif df == math.inf:
        below, above = chdtr(dims, z * z), chdtrc(dims, z * z)
    else:
        below, above = fdtr(dims, df, z * z / dims), fdtrc(dims, df, z * z / dims)
    if alternative == "greater" or (dims and alternative == "two-sided"):
        return float(above)
    return float(below if alternative == "less" else min(2 * below, 2 * above, 1.0))


_DRAWS = 1500
#: The effective number of statistics is found at these z, and is taken to be all beyond them.
_GRID = np.array([0.5, 1, 1.5, 2, 2.25, 2.5, 2.75, 3, 3.25, 3.5, 4, 4.5, 5, 6, 8, 12, 20, 37.0])


class SimultaneousBound:
    """From the p-value of one statistic to one that is simultaneous over `count` of them.

    That is P(max |Zⱼ| > z): the single-step max-T test of Hothorn, Bretz and Westfall (2008). The
    `correlation` of the first statistics may be known.

    Nothing is assumed of the others: they get Šidák's bound, 1 - (1 - p)^count, which holds for
    two-sided tests under any correlation. One-sided tests get Bonferroni's.
    """

    def __init__(self, count: int, two_sided: bool, correlation: Array | None = None) -> None:
        self.count, self.is_two_sided, self.n_correlated = count, two_sided, 0
        self._effective = np.full(len(_GRID), float(count))
        if correlation is not None and len(correlation) > 1:
            self.n_correlated, others = len(correlation), count - len(correlation)
            self._effective = others + _effective_counts(correlation, two_sided)

    def adjusted(self, pvalues: Array) -> Array:
        """The chance that any of the statistics has a p-value this small."""
        tails = 1 + self.is_two_sided
        z = -ndtri(np.clip(pvalues / tails, 1e-300, 1.0))
        found = np.interp(z, _GRID, self._effective, left=self.count) * pvalues
        # The rounding of the simulation must not let a larger p-value come out smaller.
        knots = tails * ndtr(-_GRID)
        floors = np.append(np.maximum.accumulate((self._effective * knots)[::-1])[::-1], 0.0)
        found = np.maximum(found, floors[np.searchsorted(_GRID, z)])
        if self.is_two_sided:
            sidak = -np.expm1(self.count * np.log1p(-np.minimum(pvalues, 1 - 1e-16)))
            found = np.minimum(found, sidak)
        return np.clip(found, pvalues, 1.0)

    def level_of_each(self, level: float) -> float:
        """The p-value that is `adjusted` to this level."""
        low, high = level / max(self.count, 1), level
        for _ in range(40):
            middle = (low * high) ** 0.5
            is_below = self.adjusted(np.array(middle)) <= level
            low, high = (middle, high) if is_below else (low, middle)
        return float(low)


def _effective_counts(correlation: Array, two_sided: bool) -> Array:
    """P(any Zⱼ exceeds z) / P(Z₁ exceeds z) on the grid, plus two standard errors.

    Each draw is made to exceed z in one coordinate, and counts 1 / (the number in which it does).
    That importance sampler (Owen, Maximov and Chertkov, 2019) keeps its relative precision far
    into the tail, where plain draws, or random directions, would come out too small.
    """
    # In an order, and with signs, that do not depend on how the statistics were listed.
    order = np.argsort(np.round((correlation**2).sum(axis=1), 9), kind="stable")
    correlation = correlation[np.ix_(order, order)]
    signs = np.where(two_sided & (correlation[-1] < -1e-9), -1.0, 1.0)
    correlation, random = correlation * signs * signs[:, None], np.random.RandomState(0)
    squares, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(np.maximum(squares, 0.0)) @ axes.T
    count = max(_DRAWS, len(root))
    free, pushed = random.standard_normal((count, len(root))) @ root, np.arange(count) % len(root)
    ways = correlation[pushed]
    free -= ways * free[np.arange(count), pushed, None]
    shares, found = (random.permutation(count) + 0.5) / count, []
    for z in _GRID:
        moved = free - ways * ndtri(shares * ndtr(-z))[:, None]
        weights = 1 / np.maximum(((np.abs(moved) if two_sided else moved) > z).sum(axis=1), 1)
        found.append(len(root) * min(weights.mean() + 2 * weights.std() / count**0.5, 1.0))
    return np.array(found)
