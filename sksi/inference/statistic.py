"""A test statistic, and the line through the data along which only it changes."""

import math
from dataclasses import dataclass

import numpy as np

from ..numerics.jit import Array
from ..numerics.laws import Chi, Law, Normal
from .noise import Noise


@dataclass(frozen=True)
class Statistic:
    """`estimate / std_error` follows `law` under the null.

    Attributes
    ----------
    slope : ndarray of shape (n, d)
        How the data move when the statistic rises by one standard error.
    span : tuple
        The offsets, in standard errors, outside which the statistic would be another one.
    """

    estimate: float
    std_error: float
    law: Law
    slope: Array
    span: tuple[float, float] = (-math.inf, math.inf)

    @property
    def z(self) -> float:
        return self.estimate / self.std_error if self.std_error else 0.0


def weighted_sums(values: Array, weights: Array) -> Array:
    """Each column's weighted sum. Missing entries have no weight."""
    return (weights * np.nan_to_num(values)).sum(axis=0)


def linear_statistic(
    sums: Array, weights: Array, features: Array, loadings: Array, noise: Noise
) -> Statistic:
    """The combination `loadings` of the features' weighted `sums`."""
    variance = float(loadings @ noise.covariance(weights, features) @ loadings)
    std_error = math.sqrt(max(variance, 0.0))
    slope = noise.covary(weights, features, loadings / (std_error or 1.0))
    return Statistic(float(sums @ loadings), std_error, Normal(), slope)


def vector_statistic(y: Array, weights: Array, noise: Noise) -> Statistic:
    """The weighted sum of a vector."""
    weights, first = weights[:, None], np.zeros(1, dtype=int)
    return linear_statistic(weighted_sums(y[:, None], weights), weights, first, np.ones(1), noise)


def length_statistic(sums: Array, weights: Array, features: Array, noise: Noise) -> Statistic:
    """The Euclidean length of `sums`, tested through its Mahalanobis length given its direction."""
    covariance = noise.covariance(weights, features)
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scale[scale == 0] = np.inf
    eigenvalues, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    real = eigenvalues > 1e-10
    whitened = (sums / scale) @ vectors[:, real] / np.sqrt(eigenvalues[real])
    length, distance = float(np.linalg.norm(whitened)), float(np.linalg.norm(sums))
    law = Chi(max(int(real.sum()), 1))
    if length == 0:
        return Statistic(distance, 0.0, law, np.empty((0, 0)))
    loadings = vectors[:, real] @ (whitened / np.sqrt(eigenvalues[real])) / scale / length
    slope = noise.covary(weights, features, loadings)
    return Statistic(distance, distance / length, law, slope, (-length, math.inf))
