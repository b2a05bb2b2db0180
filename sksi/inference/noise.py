"""The covariance of the noise, the models that estimate it, and noise that the user gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, cast

import numpy as np

from ..data.design import residuals
from ..data.rows import on_columns
from ..numerics.distributions import Distribution, null_distribution
from ..numerics.jit import Array
from ..results.result import Note
from .data import Observed
from .settings import Settings

#: Given features: each source's variances of them, and its covariances with them times a matrix.
Projected = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Parts:
    """Independent rows, each with the covariance Σₕ mixing[of_rows[i], h]·(source h).

    Attributes
    ----------
    is_whole : ndarray of bool, or None
        The parts that are a whole group, with too few rows to say how its features covary.
    pooled : ndarray, or None
        The mixing that such a part borrows that from.
    """

    of_rows: Array
    mixing: Array
    is_whole: Array | None = None
    pooled: Array | None = None

    def directions(self, variances: Array) -> Array:
        """By part, source and feature: how the sources mix in the direction that a row moves."""
        mixing = np.repeat(self.mixing[:, :, None], variances.shape[1], axis=2)
        if self.is_whole is not None and self.pooled is not None:
            average = self.pooled @ variances
            ratios = self.mixing[self.is_whole] @ variances / np.where(average > 0, average, np.inf)
            mixing[self.is_whole] = self.pooled[:, None] * ratios[:, None]
        return mixing


class Noise(ABC):
    """The covariance of the noise, used only through products, and never as an nd×nd matrix.

    `weights` has a column of row weights for each of `features`, or one column for all.
    `df` are the degrees of freedom of an estimated variance. For a regression, it is that of the
    errors.
    """

    df: float = math.inf

    @abstractmethod
    def covariance(self, weights: Array, features: Array) -> Array:
        """The covariance of the features' weighted sums, of shape (q, q)."""

    @abstractmethod
    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        """The covariance of every entry with the sums' combination, of shape (n, d)."""

    def of_sums(self, weights: Array) -> Array:
        """The `covariance` of some weighted sums of y."""
        return self.covariance(weights, np.zeros(weights.shape[1], dtype=int))

    def distribution(self, z: float, dims: int = 0) -> Distribution:
        """The null distribution of a combination, or of a length in `dims` dimensions."""
        return null_distribution(z, dims, self.df)

    def parts(self, n_rows: int) -> Parts | None:
        """The kinds of row, if rows are independent and of few kinds. `projected` needs them."""
        return None

    def projected(self, matrix: Array, n_features: int) -> Projected:
        """`matrix` has a row for each of the first columns. `n_features` will be asked for."""
        raise NotImplementedError


@dataclass(frozen=True)
class RowVariances(Noise):
    """Independent noise in a vector. With `df`, the variances are estimates."""

    variances: Array
    df: float = math.inf

    def covariance(self, weights: Array, features: Array) -> Array:
        return weights.T @ (self.variances[:, None] * weights)

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return (self.variances * (weights @ loadings))[:, None]


@dataclass(frozen=True)
class SmoothLine(Noise):
    """Robust noise after a Randomizer, whose added noise has the variances `added`, up to a factor.

    Squared residuals make a jagged line, along which little of the added noise is kept back. This
    is the line that keeps most, of those that move the estimate and every sum over `basis` alike.
    """

    robust: Noise
    basis: Array
    added: Array

    def covariance(self, weights: Array, features: Array) -> Array:
        return self.robust.covariance(weights, features)

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        directions = weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)
        span = np.hstack([self.basis, directions])
        moved = span.T @ self.robust.covary(weights, features, loadings)
        weighted = self.added[:, None] * span
        return weighted @ np.linalg.lstsq(span.T @ weighted, moved, rcond=1e-12)[0]

    def distribution(self, z: float, dims: int = 0) -> Distribution:
        return self.robust.distribution(z, dims)


@dataclass(frozen=True)
class Separable(Noise):
    """A covariance that is the Kronecker product of the rows' and the features'.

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

    def reordered(self, order: Array) -> "Separable":
        """Return a covariance that the user gave, with its features in another order."""
        if self.matrix is None:
            return replace(self, variances=cast(Array, self.variances)[order])
        return replace(self, matrix=self.matrix[np.ix_(order, order)])

    def row_variances(self, n_rows: int) -> Array:
        """The variance of each row's entry in the first feature."""
        factors = np.ones(n_rows) if self.rows is None else self.rows.diagonal()
        return factors * self._columns(np.zeros(1, dtype=int))[0, 0]

    def _columns(self, features: Array) -> Array:
        if self.matrix is not None:
            return self.matrix[:, features]
        if self.variances is not None:
            return self.variances[:, None] * (np.arange(len(self.variances))[:, None] == features)
        values = cast(Array, self.residuals)
        present = ~np.isnan(values)
        counts: Any = len(present)
        if not present.all():
            counts, values = present.T @ (1.0 * present[:, features]), np.nan_to_num(values)
        return values.T @ values[:, features] / np.maximum(counts - 1, 1)

    def parts(self, n_rows: int) -> Parts | None:
        return Parts(np.zeros(n_rows, dtype=int), np.ones((1, 1))) if self.rows is None else None

    def projected(self, matrix: Array, n_features: int) -> Projected:
        def project(features: Array) -> tuple[Array, Array]:
            columns = self._columns(features)
            return columns[features].diagonal()[None], (matrix.T @ columns[: len(matrix)])[None]

        return project

    def _across_rows(self, weights: Array) -> Array:
        return weights if self.rows is None else self.rows @ weights

    def covariance(self, weights: Array, features: Array) -> Array:
        return weights.T @ self._across_rows(weights) * self._columns(features)[features]

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        columns = self._columns(features)
        if weights.shape[1] == 1:  # An outer product keeps equal rows equal to the last bit.
            return self._across_rows(weights) * (columns @ loadings)
        return self._across_rows(weights * loadings) @ columns.T


@dataclass(frozen=True)
class Dense(Noise):
    """The user's nd×nd matrix, viewed with shape (n, d, n, d)."""

    tensor: Array

    def reordered(self, order: Array) -> "Dense":
        """Return this covariance with its features in another order."""
        return Dense(self.tensor[:, order][..., order])

    def _with_sums(self, weights: Array, features: Array) -> Array:
        weights = np.broadcast_to(weights, (len(weights), len(features)))
        return np.stack([self.tensor[..., j] @ w for j, w in zip(features, weights.T)], axis=-1)

    def covariance(self, weights: Array, features: Array) -> Array:
        return (weights[:, :, None] * self._with_sums(weights, features)[:, features]).sum(axis=0)

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self._with_sums(weights, features) @ loadings


def independent_features(X: Array) -> Separable:
    """Estimate each feature's sample variance, and take the features to be uncorrelated."""
    counts = np.maximum((~np.isnan(X)).sum(axis=0) - 1, 1)
    return Separable(variances=np.nansum(residuals(X) ** 2, axis=0) / counts)


class Subject(Enum):
    """What a kind of hypothesis compares. It decides what may count as noise."""

    COEFFICIENTS = "coefficients"
    CLUSTERS = "clusters"
    ROWS = "rows"
    SHAPES = "shapes"
    VALLEYS = "valleys"


class NoiseModel(ABC):
    """The noise of one table. It is sent to workers, so it holds arrays and no steps.

    Attributes
    ----------
    notes : list of Note
    assumes : str
        What it takes the noise to be, in a few words that every printout shows.
    is_gaussian : bool
        Whether a test with it is valid only for noise that is roughly Gaussian.
    most_features : int or None
        How many features an estimate can test jointly.
    """

    notes: list[Note]
    assumes = "normal errors with an estimated covariance"
    is_gaussian = True
    most_features: int | None = None

    @abstractmethod
    def around(self, weights: Array, rows: Array) -> Noise:
        """The noise for a contrast with these `weights`, in a test that involves `rows`."""

    def pooled(self, weights: Array, rows: Array) -> Noise:
        """The noise for a joint test of these contrasts that is not truncated to any region."""
        return self.around(weights, rows)

    def for_joint_test(self, n_features: int) -> "NoiseModel":
        """Return this model, or a simpler one if only that can test so many features jointly."""
        return self


class CommonNoise(NoiseModel):
    """A model of the noise that is the same for every hypothesis."""

    def __init__(self, noise: Noise, notes: list[Note], most_features: int | None = None) -> None:
        self.noise, self.notes, self.most_features = noise, notes, most_features

    def around(self, weights: Array, rows: Array) -> Noise:
        return self.noise


#: Makes the model of one table's noise, from an `Observed` of the right kind.
NoiseEstimator = Callable[[Any, Subject, Settings], NoiseModel]


def distribution_free(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    """The placeholder for a route that needs no model of the noise."""
    model = CommonNoise(Separable(), [])
    model.assumes, model.is_gaussian = "a unimodal distribution within each group", False
    return model


def taken_as_known(noise: Noise, *notes: Note) -> NoiseModel:
    """The model of noise that the user gives: as numbers, matrices or a covariance estimator."""
    model = CommonNoise(noise, list(notes))
    model.assumes = "normal errors with the given covariance (z or χ² tests)"
    return model


def given_noise_of_y(sigma: Any, covariance: Any, n: int) -> Separable:
    """Known noise in a vector, as that of an n×1 matrix."""
    if sigma is None:
        rows = checked_matrix(covariance, [n], "covariance")
        return Separable(rows=rows, variances=np.ones(1))
    if np.ndim(sigma):
        raise ValueError(
            "sigma must be one number when y is the random part. For unequal variances, pass "
            "covariance=np.diag(variances)."
        )
    return Separable(variances=_standard_deviations(sigma, np.zeros(1, dtype=int)) ** 2)


def known_noise(sigma: Any, covariance: Any, n: int, labels: Array) -> Separable | Dense:
    """The noise of an n×d matrix, from `sigma` or from an array or pair of arrays."""
    d = len(labels)
    if sigma is not None:
        return Separable(variances=_standard_deviations(sigma, labels) ** 2)
    has_two = isinstance(covariance, tuple | list) and len(covariance) == 2
    if has_two and all(part is None or np.ndim(part) == 2 for part in covariance):
        rows, features = covariance
        features = np.eye(d) if features is None else on_columns(features, labels, "covariance")
        rows = None if rows is None else checked_matrix(rows, [n], "The rows' covariance")
        return Separable(rows=rows, matrix=checked_matrix(features, [d], "covariance"))
    matrix = checked_matrix(on_columns(covariance, labels, "covariance"), [d, n * d], "covariance")
    return Separable(matrix=matrix) if len(matrix) == d else Dense(matrix.reshape(n, d, n, d))


def _standard_deviations(sigma: Any, labels: Array) -> Array:
    sigma = on_columns(sigma, labels, "sigma")
    try:
        values = np.broadcast_to(np.asarray(sigma, dtype=float), len(labels))
    except (TypeError, ValueError) as error:
        message = f"sigma must be one number or {len(labels)} of them, but is {sigma!r}."
        raise ValueError(message) from error
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"sigma must be positive and finite, but is {sigma!r}.")
    return values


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
        message = f"{what} must be positive semi-definite, but has a negative eigenvalue."
        raise ValueError(message) from None
    return matrix
