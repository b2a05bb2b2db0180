"""The spectrum of a regression's errors, as a sum of autoregressions.

The cosine transform nearly decorrelates any stationary series, and leaves each frequency with the
variance of the spectrum there. So that is fitted to the transformed residuals, by Whittle's
likelihood, allowing for what the regression took out of each frequency.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from .jit import Array

#: The parts' memories are this many times apart. A season has at most so many steps.
_SPACING, _LONGEST_SEASON = 4.0, 60
#: Every one of so many low frequencies is fitted, and as many of the others.
_FITTED = 2000
_ITERATIONS = 100


def cosine_transform(series: Array) -> Array:
    return np.asarray(fft.dct(series, axis=0, norm="ortho"))


@dataclass(frozen=True)
class Spectrum:
    """A column of `parts` for each autoregression: its variance at each frequency.

    `information` is Fisher's, for the logarithms of the parts' sizes, times two.
    """

    parts: Array
    information: Array

    @classmethod
    def fit(cls, residuals: Array, basis: Array, longest: float) -> Self:
        """Fit what an orthonormal `basis` left of a series, with memories up to `longest` steps."""
        n, shapes = len(residuals), _autoregressions(residuals, max(longest, 2.0))
        step = max(n // _FITTED, 1)
        kept = np.r_[: min(_FITTED, n), _FITTED:n:step]
        counts = np.where(kept < _FITTED, 1.0, step)
        squares, waves = cosine_transform(residuals)[kept] ** 2, cosine_transform(basis)[kept]
        leverage = np.einsum("ij,ij->i", waves, waves)
        expected = shapes[kept] * (1 - 2 * leverage[:, None])
        for shape, column in zip(shapes[kept].T, expected.T):
            column += np.einsum("ij,ij->i", waves @ (waves.T * (counts * shape) @ waves), waves)
        expected = np.maximum(expected, 1e-12)
        counts *= np.maximum(1 - leverage - 1e-3, 0.0)
        sizes = np.full(shapes.shape[1], max(squares.sum(), 1e-100) / expected.sum())
        for _ in range(_ITERATIONS):  # These steps keep the sizes positive.
            inverse = 1 / np.maximum(expected @ sizes, 1e-150)
            sizes *= (counts * squares * inverse**2) @ expected / ((counts * inverse) @ expected)
        shares = expected * sizes * inverse[:, None]
        # The ridge leaves the size of a part that the residuals cannot show uncertain, but finite.
        return cls(shapes * sizes, shares.T * counts @ shares + 0.1 * np.eye(len(sizes)))

    def filtered(self, series: Array, power: float = 1.0) -> Array:
        """Multiply some columns by a power of the errors' covariance. That of -1/2 whitens them."""
        gains = np.maximum(self.parts.sum(axis=1, keepdims=True), 1e-150) ** power
        return np.asarray(fft.idct(gains * cosine_transform(series), axis=0, norm="ortho"))

    def df(self, weights: Array) -> float:
        """Satterthwaite's degrees of freedom for the variances of weighted sums: the fewest."""
        shares = self.parts.T @ cosine_transform(weights) ** 2
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        errors = np.sum(shares * np.linalg.solve(self.information, shares), axis=0)
        return max(1 / max(float(errors.max()), 1e-9), 1.0)


def _autoregressions(residuals: Array, longest: float) -> Array:
    """Return the spectra of white noise, of an alternation, of some memories and of a season."""
    n = len(residuals)
    memories = np.geomspace(1.5, longest, int(np.log(longest / 1.5) / np.log(_SPACING)) + 2)
    products = fft.irfft(np.abs(fft.rfft(residuals, 2 * n)) ** 2)
    peaks = -np.diff(products[1 : min(max(n // 4, 2), _LONGEST_SEASON) + 2], 2)
    correlations = np.r_[0.0, -0.5, np.exp(-1 / memories), 0.7]
    lags = np.r_[np.ones(len(correlations) - 1), 2 + peaks.argmax()]
    cosines = np.cos(np.pi / n * np.outer(np.arange(n), lags))
    return np.asarray((1 - correlations**2) / (1 + correlations**2 - 2 * correlations * cosines))
