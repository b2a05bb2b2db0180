"""The untruncated laws of the test statistics, with masses in log space."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, log_ndtr, xlogy

from .jit import Array

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_NEGLIGIBLE_DROP = 45.0


@dataclass(frozen=True)
class Normal:
    """The normal law with unit variance and mean `shift`."""

    shift: float = 0.0
    lowest = -math.inf

    @property
    def mode(self) -> float:
        return self.shift

    def shifted(self, shift: float) -> "Normal":
        return Normal(shift)

    def log_density(self, z: Array) -> Array:
        return -0.5 * (z - self.shift) ** 2 - _LOG_SQRT_2PI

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
class Chi:
    """The length of a normal vector in `df` dimensions, given its direction.

    `shift` is the mean's component in that direction. Masses are normalised for a shift of zero;
    otherwise only their ratios have meaning.
    """

    df: int
    shift: float = 0.0
    lowest = 0.0

    @property
    def mode(self) -> float:
        root = math.sqrt(self.shift**2 + 4 * (self.df - 1))
        if self.shift < 0:
            return 2 * (self.df - 1) / (root - self.shift)
        return (self.shift + root) / 2

    def shifted(self, shift: float) -> "Chi":
        return replace(self, shift=shift)

    def log_density(self, z: Array) -> Array:
        constant = (self.df / 2 - 1) * math.log(2) + gammaln(self.df / 2)
        return xlogy(self.df - 1, z) - 0.5 * (z - self.shift) ** 2 - constant

    def log_mass(self, lower: Array, upper: Array) -> Array:
        """The log mass of each interval; minus infinity for an empty one.

        The incomplete gamma function underflows in far tails, cancels on narrow intervals and
        has no shift. The density is log-concave, so quadrature around its peak does all three.
        """
        mass = np.full(lower.shape, -np.inf)
        lower = np.maximum(lower, 0.0)
        real = lower < upper
        lower, upper = lower[real, None], upper[real, None]
        peak = np.clip(self.mode, lower, upper)
        base = np.maximum(peak, 1e-150)
        power = self.df - 1

        def log_ratio(offset: Array) -> Array:
            growth = power * np.log1p(offset / base) if power else 0.0
            return growth - offset * (peak - self.shift + offset / 2)

        slope = np.abs(power / base - peak + self.shift)
        left = _reach(slope, 1 + power / base**2)
        right = _reach(slope, 1.0)
        for _ in range(8):  # Newton's method, from outside, for where the density has died.
            descent = np.minimum(power / (base + right) - peak - right + self.shift, -1e-300)
            closer = right - (log_ratio(right) + _NEGLIGIBLE_DROP) / descent
            right = np.where((closer > 0) & (closer < right), closer, right)
        total = np.zeros(len(peak))
        for extent in (-np.minimum(left, peak - lower), np.minimum(right, upper - peak)):
            heights = np.exp(log_ratio(extent * (_NODES + 1) / 2))
            total += np.abs(extent[:, 0]) / 2 * (heights @ _WEIGHTS)
        mass[real] = self.log_density(peak[:, 0]) + np.log(total)
        return mass


def _reach(slope: Array, curvature: Array | float) -> Array:
    """How far a log density with this slope and curvature takes to become negligible."""
    return 2 * _NEGLIGIBLE_DROP / (slope + np.sqrt(slope**2 + 2 * curvature * _NEGLIGIBLE_DROP))


Law = Normal | Chi
