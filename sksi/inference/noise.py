"""The noise's covariance, used only through products: never as an nd×nd matrix of our making."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..design import center
from ..numerics.jit import Array


class Noise(Protocol):
    """`weights` has a column of row weights for each of `features`, or one column for all."""

    def covariance(self, weights: Array, features: Array) -> Array:
        """The covariance of the features' weighted sums, of shape (q, q)."""

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        """The covariance of every entry with the sums' combination, of shape (n, d)."""


@dataclass(frozen=True)
class Separable:
    """rows ⊗ features.

    Attributes
    ----------
    rows : ndarray or None
        None for independent rows.
    variances, matrix, residuals : ndarray or None
        One of them gives the features' covariance. From `residuals`, with NaN where an entry is
        missing, only the needed columns of it are ever computed.
    """

    rows: Array | None = None
    variances: Array | None = None
    matrix: Array | None = None
    residuals: Array | None = None

    def _columns(self, features: Array) -> Array:
        if self.matrix is not None:
            return self.matrix[:, features]
        if self.variances is not None:
            return self.variances[:, None] * (np.arange(len(self.variances))[:, None] == features)
        assert self.residuals is not None
        present = ~np.isnan(self.residuals)
        counts: Any = len(present)
        values = self.residuals
        if not present.all():
            counts, values = present.T @ (1.0 * present[:, features]), np.nan_to_num(values)
        return values.T @ values[:, features] / np.maximum(counts - 1, 1)

    def _spread(self, weights: Array) -> Array:
        return weights if self.rows is None else self.rows @ weights

    def covariance(self, weights: Array, features: Array) -> Array:
        return weights.T @ self._spread(weights) * self._columns(features)[features]

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        columns = self._columns(features)
        if weights.shape[1] == 1:  # An outer product keeps equal rows equal to the last bit.
            return self._spread(weights) * (columns @ loadings)
        return self._spread(weights * loadings) @ columns.T


@dataclass(frozen=True)
class Dense:
    """The user's nd×nd matrix, viewed with shape (n, d, n, d)."""

    tensor: Array

    def _with_sums(self, weights: Array, features: Array) -> Array:
        weights = np.broadcast_to(weights, (len(weights), len(features)))
        return np.stack([self.tensor[..., j] @ w for j, w in zip(features, weights.T)], axis=-1)

    def covariance(self, weights: Array, features: Array) -> Array:
        return (weights[:, :, None] * self._with_sums(weights, features)[:, features]).sum(axis=0)

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self._with_sums(weights, features) @ loadings


def residuals(X: Array) -> Array:
    """X less its column means, with missing entries left missing."""
    missing = np.isnan(X)
    if not missing.any():
        return center(X)
    first = X[(~missing).argmax(axis=0), np.arange(X.shape[1])]
    shifted = X - first
    return shifted - np.nansum(shifted, axis=0) / np.maximum((~missing).sum(axis=0), 1)


def independent_features(X: Array) -> Separable:
    """Each feature's sample variance, and no correlation."""
    counts = np.maximum((~np.isnan(X)).sum(axis=0) - 1, 1)
    return Separable(variances=np.nansum(residuals(X) ** 2, axis=0) / counts)


def known_noise(sigma: Any, covariance: Any, n: int, labels: Array) -> Noise:
    """The noise of an n×d matrix, from `sigma` or from an array or pair of arrays."""
    d = len(labels)
    if sigma is not None:
        return Separable(variances=_standard_deviations(sigma, labels) ** 2)
    if isinstance(covariance, tuple | list) and len(covariance) == 2 and _is_pair(covariance):
        rows, features = covariance
        return Separable(
            rows=None if rows is None else checked_matrix(rows, [n], "The rows' covariance"),
            matrix=np.eye(d) if features is None else _feature_matrix(features, labels, [d]),
        )
    matrix = _feature_matrix(covariance, labels, [d, n * d])
    return Separable(matrix=matrix) if len(matrix) == d else Dense(matrix.reshape(n, d, n, d))


def fitted_noise(estimator: Any, X: Array) -> Noise:
    """The covariance that a scikit-learn estimator finds in the complete rows."""
    matrix = getattr(clone(estimator).fit(X[~np.isnan(X).any(axis=1)]), "covariance_", None)
    if matrix is None:
        raise ValueError(f"covariance={estimator!r} has no covariance_ after it is fitted.")
    return Separable(matrix=checked_matrix(matrix, [X.shape[1]], "The estimated covariance"))


def _is_pair(parts: Any) -> bool:
    return all(part is None or np.ndim(part) == 2 for part in parts)


def _require_names(names: Any, labels: Array, what: str) -> None:
    if absent := [label for label in labels if label not in names]:
        raise ValueError(f"{what} has no entry for the features {absent}.")


def _standard_deviations(sigma: Any, labels: Array) -> Array:
    if isinstance(sigma, Mapping) or (isinstance(sigma, pd.Series) and _named(sigma, labels)):
        _require_names(sigma, labels, "sigma")
        sigma = [sigma[label] for label in labels]
    try:
        values = np.broadcast_to(np.asarray(sigma, dtype=float), len(labels))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"sigma must be one number or {len(labels)} of them, but is {sigma!r}."
        ) from error
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"sigma must be positive and finite, but is {sigma!r}.")
    return values


def _named(table: Any, labels: Array) -> bool:
    return isinstance(labels[0], str) and all(isinstance(name, str) for name in table.index)


def _feature_matrix(matrix: Any, labels: Array, sizes: list[int]) -> Array:
    if isinstance(matrix, pd.DataFrame) and _named(matrix, labels):
        _require_names(matrix.index.intersection(matrix.columns), labels, "covariance")
        matrix = matrix.loc[labels, labels]
    return checked_matrix(matrix, sizes, "covariance")


def checked_matrix(matrix: Any, sizes: list[int], what: str) -> Array:
    """A symmetric, positive semi-definite matrix of one of the given sizes."""
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a numeric matrix: {error}") from error
    shapes = [(size, size) for size in sizes]
    if matrix.shape not in shapes:
        expected = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{what} must have shape {expected}, but has shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{what} contains NaN or infinity.")
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = scale.max() or 1.0
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError(f"{what} must be symmetric and positive semi-definite; it is asymmetric.")
    correlation.flat[:: len(matrix) + 1] += 1e-7
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{what} must be positive semi-definite, but has a negative eigenvalue."
        ) from None
    return matrix
