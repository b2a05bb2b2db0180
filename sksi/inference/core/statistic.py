"""A test statistic, and the line through the data along which only it changes."""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.distributions import Distribution
from ...numerics.jit import Array
from .covariance import Noise


@dataclass(frozen=True)
class Statistic:
    """`estimate / std_error` follows `distribution` under the null.

    Attributes
    ----------
    slope : ndarray of shape (n, d)
        How the data move when the statistic rises by one standard error.
    span : tuple
        The offsets, in standard errors, outside which the statistic would be another one.
    weights : ndarray or None
        Those of the rows, if the statistic is one weighted sum.
    joint_weights : ndarray or None
        A column of them for each sum, if it is the length of several.
    parts : tuple of Statistic
        Some single directions of several sums. A simultaneous test tries those too.
    """

    estimate: float
    std_error: float
    distribution: Distribution
    slope: Array
    span: tuple[float, float] = (-math.inf, math.inf)
    weights: Array | None = None
    joint_weights: Array | None = None
    parts: tuple["Statistic", ...] = ()

    @property
    def z(self) -> float:
        return self.estimate / self.std_error if self.std_error else 0.0


def weighted_sums(values: Array, weights: Array, features: Array) -> Array:
    """The features' weighted sums. Missing entries have no weight."""
    if weights.shape[1] == 1 and 2 * len(features) > values.shape[1]:  # Spare a copy of X.
        sums = (weights[:, 0] @ values)[features]
        if not np.isnan(sums).any():
            return sums
    return (weights * np.nan_to_num(values[:, features])).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Contrast:
    """Weighted `sums` of some `features` of the random data. y is a table of one column.

    `weights` has a column of row weights for each feature, or one column for all.
    """

    weights: Array
    features: Array
    sums: Array
    noise: Noise

    @classmethod
    def of(cls, values: Array, weights: Array, features: Array, noise: Noise) -> "Contrast":
        return cls(weights, features, weighted_sums(values, weights, features), noise)

    @classmethod
    def of_vector(cls, y: Array, weights: Array, noise: Noise) -> "Contrast":
        return cls.of(y[:, None], weights, np.zeros(weights.shape[1], dtype=int), noise)

    def combination(self, loadings: Array | None = None) -> Statistic:
        """The statistic ηᵀy of the sums combined by `loadings`, or of the only sum.

        Its standard error is √(ηᵀΣη), and the data move by Ση / √(ηᵀΣη) for each one. That leaves
        fixed all that is independent of the statistic (Lee, Sun, Sun and Taylor, 2016).
        """
        loadings = np.ones(1) if loadings is None else loadings
        variance = float(loadings @ self.noise.covariance(self.weights, self.features) @ loadings)
        std_error = math.sqrt(max(variance, 0.0))
        slope = self.noise.covary(self.weights, self.features, loadings / (std_error or 1.0))
        estimate = float(self.sums @ loadings)
        distribution = self.noise.distribution(estimate / (std_error or 1.0))
        weights = self.weights[:, 0] if len(loadings) == 1 else None
        return Statistic(estimate, std_error, distribution, slope, weights=weights)

    def length(self) -> Statistic:
        """The sums' Euclidean length, tested through the Mahalanobis one given its direction."""
        covariance = self.noise.covariance(self.weights, self.features)
        scale = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        scale[scale == 0] = np.inf
        eigenvalues, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        real = eigenvalues > 1e-10
        whitened = (self.sums / scale) @ vectors[:, real] / np.sqrt(eigenvalues[real])
        length, distance = float(np.linalg.norm(whitened)), float(np.linalg.norm(self.sums))
        distribution = self.noise.distribution(length, max(int(real.sum()), 1))
        if length == 0:
            return Statistic(distance, 0.0, distribution, np.empty((0, 0)))
        loadings = vectors[:, real] @ (whitened / np.sqrt(eigenvalues[real])) / scale / length
        slope = self.noise.covary(self.weights, self.features, loadings)
        span = (-length, math.inf)
        return Statistic(distance, distance / length, distribution, slope, span, None, self.weights)
