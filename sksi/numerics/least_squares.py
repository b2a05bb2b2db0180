"""Least squares on tall or wide tables, and what its residuals say of the errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.special import ndtr

from .jit import Array

#: So many numbers are worked on at a time. A smaller table is worked on whole.
CHUNK = 500_000
#: So many fit in a processor's cache, with their products.
_CACHED = 40_000
#: From this ratio of its eigenvalues on, XᵀX keeps ten digits. Below it, QR is used.
_WELL_CONDITIONED = 1e-6
#: A direction with a smaller singular value, among columns of length one, is rounding.
NEGLIGIBLE = 1e-7


def stretches(n: int, width: int) -> list[slice]:
    """Cut n rows into stretches that are cheap to copy, and long enough for a fast product."""
    size = max(_CACHED // max(width, 1), min(width, 2000), 1)
    return [slice(start, start + size) for start in range(0, n, size)]


def column_blocks(n: int, width: int) -> list[slice]:
    """Cut the columns of a table of n rows into about fifteen blocks, unless it is small."""
    size = max(CHUNK // max(n, 1), width // 15, 1)
    return [slice(start, start + size) for start in range(0, width, size)]


def weighted_product(left: Array, weights: Array | None, right: Array) -> Array:
    """Return leftᵀ·diag(weights)·right."""
    if weights is None:
        return np.asarray(left.T @ right)
    found = np.zeros((left.shape[1], right.shape[1]))
    is_square = left is right and weights.min(initial=0.0) >= 0
    for rows in stretches(*right.shape):
        part = (np.sqrt(weights[rows, None]) if is_square else weights[rows, None]) * right[rows]
        # BLAS takes half the time for a product of a matrix with itself.
        found += (part if is_square else left[rows]).T @ part
    return found


def centered_stretches(X: Array, is_centered: bool = True) -> Iterator[tuple[slice, Array]]:
    """Yield X in stretches, less its means. A constant column is exactly zero."""
    parts = stretches(*X.shape)
    if not is_centered:
        yield from ((rows, X[rows]) for rows in parts)
        return
    means = sum((X[rows] - X[:1]).sum(axis=0) for rows in parts) / len(X)
    for rows in parts:
        part = X[rows] - X[:1]
        part -= means
        yield rows, part


def gram_of(X: Array, is_centered: bool) -> Array:
    """Return XᵀX, of the centred columns if asked."""
    return np.asarray(sum(part.T @ part for _, part in centered_stretches(X, is_centered)))


def factorized(X: Array, gram: Array, is_centered: bool) -> tuple[Array, Array]:
    """Return an orthonormal basis of X's span, and what turns its coordinates into coefficients.

    The basis has one more column, of length one and constant, for an intercept.
    """
    varying = np.flatnonzero(gram.diagonal() > 0)
    lengths = np.sqrt(gram.diagonal()[varying])
    squares, axes = np.linalg.eigh(gram[np.ix_(varying, varying)] / lengths / lengths[:, None])
    if len(varying) and squares[0] > _WELL_CONDITIONED * squares[-1]:
        singular = np.sqrt(squares)
    else:
        triangle = np.empty((0, len(varying)))
        for _, part in centered_stretches(X, is_centered):
            stacked = np.vstack([triangle, part[:, varying] / lengths])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        _, singular, turned = np.linalg.svd(triangle, full_matrices=False)
        axes = turned.T
    is_real = singular > NEGLIGIBLE
    solver = np.zeros((X.shape[1], np.count_nonzero(is_real)))
    solver[varying] = axes[:, is_real] / singular[is_real] / lengths[:, None]
    basis = np.full((len(X), solver.shape[1] + 1), len(X) ** -0.5)
    for rows, part in centered_stretches(X, is_centered):
        basis[rows, :-1] = part @ solver
    return basis, solver


def whitening(basis: Array, weights: Array) -> Array:
    """Return what turns an orthonormal basis into one that is so under these row weights."""
    squares, axes = np.linalg.eigh(weighted_product(basis, weights, basis))
    is_real = squares > 1e-15 * squares.max(initial=0.0)
    return np.asarray(axes[:, is_real] / np.sqrt(squares[is_real]))


def weighted_basis(basis: Array, roots: Array) -> Array:
    """Return an orthonormal basis of the span of an orthonormal one, with each row times a root."""
    turned = basis @ whitening(basis, roots**2)
    turned *= roots[:, None]
    return np.asarray(turned)


#: The smallest reciprocal condition number of XᵀX at which the normal equations are used.
_CHOLESKY_CONDITION = 1e-8
#: Forward selection gives up after this many steps that do not improve its criterion.
_PATIENCE = 10


@dataclass(frozen=True)
class FullModel:
    """A least-squares fit with all the signal in it, whose residuals estimate the errors.

    `basis` is orthonormal, and includes any intercept. `is_sparse` says that there were too many
    features, and that the model has the strong ones.
    """

    basis: Array
    residuals: Array
    is_sparse: bool

    @classmethod
    def fit(
        cls,
        X: Array,
        y: Array,
        fit_intercept: bool,
        fewest_df: int = 1,
        roots: Array | None = None,
        n_independent: int | None = None,
    ) -> "FullModel":
        """X must be centred if there is an intercept, and multiplied by any `roots` of weights.

        `n_independent` is the number of groups, if rows come in groups.
        """
        n, d = X.shape
        roots = np.ones(n) if roots is None else roots
        y = roots * (y - np.average(y, weights=roots**2) if fit_intercept else y)
        # Beyond twice the rows, repeated columns are unlikely to leave any degree of freedom.
        basis = orthonormal_basis(X) if d <= 2 * n else None
        is_sparse = basis is None or n - fit_intercept - basis.shape[1] < fewest_df
        if basis is None or is_sparse:
            basis = _strong_features(X, y, n_independent or n)
        residuals = y - basis @ (y @ basis)
        if fit_intercept:
            basis = np.column_stack([basis, roots / np.linalg.norm(roots)])
        return cls(basis, residuals, is_sparse)

    @property
    def df(self) -> int:
        return len(self.basis) - self.basis.shape[1]

    @property
    def variance(self) -> float:
        return float(self.residuals @ self.residuals) / max(self.df, 1)

    @cached_property
    def leverage(self) -> Array:
        return np.einsum("ij,ij->i", self.basis, self.basis)

    @property
    def is_free(self) -> Array:
        """The rows that the fit does not pass through whatever y is."""
        return self.leverage < 1 - 1e-9

    @property
    def sizes(self) -> Array:
        """The absolute residuals over √(1 - leverage), which are comparable between rows."""
        return np.abs(self.residuals) / np.sqrt(np.where(self.is_free, 1 - self.leverage, 1.0))

    @property
    def jackknifed(self) -> Array:
        """Each row's residual from the fit without it; or the usual size, if there is none."""
        free = self.is_free
        inflated = self.residuals / np.where(free, 1 - self.leverage, 1.0)
        return np.where(free, inflated, self.variance**0.5)

    def without(self, extra: Array) -> Array:
        """The residuals when the orthonormal columns `extra` join the model."""
        return self.residuals - extra @ (self.residuals @ extra)

    def beyond(self, weights: Array) -> Array:
        """An orthonormal basis of what the columns of `weights` add to the model."""
        weights = weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300)
        outside = weights - self.basis @ (self.basis.T @ weights)
        left, singular, _ = np.linalg.svd(outside, full_matrices=False)
        return left[:, singular > 1e-6]


def orthonormal_basis(X: Array) -> Array:
    """A basis of the columns' span: by Cholesky, which is fast, or near collinearity by SVD."""
    norms = np.sqrt(np.einsum("ij,ij->j", X, X))
    scaled = X[:, norms > 0] / norms[norms > 0]
    if 0 < scaled.shape[1] <= len(X):
        gram = scaled.T @ scaled
        factor, failed = lapack.dpotrf(gram)
        if not failed and lapack.dpocon(factor, lapack.dlange("1", gram))[0] > _CHOLESKY_CONDITION:
            return solve_triangular(factor, scaled.T, trans="T", check_finite=False).T
    left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
    return left[:, singular > 1e-7]


def _strong_features(X: Array, y: Array, n: int) -> Array:
    """A basis of the forward-selected model with the best extended BIC (Chen and Chen, 2008).

    A feature must beat the best of d chance correlations by a margin. Weak signal is left in the
    residuals, which errs on the safe side. Chance goes by the number `n` of independent units.
    """
    d = X.shape[1]
    lengths = np.einsum("ij,ij->j", X, X)
    remainder, inner, rss = lengths.copy(), y @ X, float(y @ y)
    basis = np.empty((len(X), min(n // 4, d)))
    score, best_score, best_size = 0.0, 0.0, 0
    for size in range(basis.shape[1]):
        gains = inner**2 / np.where(remainder > 1e-9 * lengths, remainder, np.inf)
        chosen = int(gains.argmax())
        if not 0 < gains[chosen] < rss or size - best_size >= _PATIENCE:
            break
        column = X[:, chosen] - basis[:, :size] @ (X[:, chosen] @ basis[:, :size])
        basis[:, size] = column = column / np.linalg.norm(column)
        loadings = column @ X
        inner, remainder = inner - loadings * (column @ y), remainder - loadings**2
        penalty = math.log(n) + 2 * math.log(d)
        score += -(n - size - 1) * math.log1p(-gains[chosen] / rss) - penalty
        rss -= gains[chosen]
        if score > best_score:
            best_score, best_size = score, size + 1
    return basis[:, :best_size]


#: Below this total leverage of a group, a short series gives its residuals.
_LIGHT = 0.2


def summing(groups: Array) -> sparse.csr_array:
    """The matrix that adds up each group's rows."""
    codes = np.unique(groups, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def group_residuals(basis: Array, residuals: Array, sums: sparse.csr_array, plain: Array) -> Array:
    """Return each group's residuals from the fit without that group (CR3), with no n×n matrix.

    `basis` is orthonormal, and `plain` are the residuals from a constant.
    Where one group alone decides a direction of the fit, it has no residual there. That direction
    then gets the size of a typical group's mean of y.
    """
    is_heavy = sums @ np.einsum("ij,ij->i", basis, basis) > _LIGHT
    found, term = residuals.copy(), residuals * (sums.T @ (1.0 * ~is_heavy))
    codes = sums.T.tocsr().indices
    while np.abs(term).max() > 1e-8 * np.abs(residuals).max():
        totals = sparse.csr_array((term[sums.indices], sums.indices, sums.indptr)) @ basis
        parts = (np.einsum("ij,ij->i", basis[x], totals[codes[x]]) for x in stretches(*basis.shape))
        term = np.concatenate(list(parts))
        found += term
    typical = np.sqrt(np.mean((sums @ plain) ** 2 / np.diff(sums.indptr)))
    for group in np.flatnonzero(is_heavy):
        rows = sums.indices[sums.indptr[group] : sums.indptr[group + 1]]
        axes, singular, _ = np.linalg.svd(basis[rows], full_matrices=False)
        free, along = 1 - singular**2, residuals[rows] @ axes
        inflated = np.where(free > 1e-8, along / np.maximum(free, 1e-8), typical)
        found[rows] += axes @ (inflated - along)
    return found


#: The level of the test for heteroskedasticity.
_LEVEL = 0.02
#: With fewer residual degrees of freedom, residuals say nothing of where the variance is large.
FEWEST_DF = 20


def trends(X: Array, sizes: Array, rows: Array, is_centered: bool = True) -> Array:
    """Return as z-scores the correlations of `sizes` with X's columns, and with their magnitudes.

    Only a mask of `rows` counts, but the columns are centred on all.
    """
    count, sums, squares = rows.sum(), np.zeros((2, 2, X.shape[1])), np.zeros(X.shape[1])
    weights = rows * np.array([np.ones(len(X)), sizes - sizes[rows].mean()])
    for stretch, part in centered_stretches(X, is_centered):
        sums[0] += weights[:, stretch] @ part
        sums[1] += weights[:, stretch] @ (part := np.abs(part))
        squares += weights[0, stretch] @ np.square(part, out=part)
    variances = squares - sums[:, 0] ** 2 / count
    norms = np.sqrt(np.where(variances > 1e-12 * squares, variances, np.inf))
    return np.asarray(count**0.5 * sums[:, 1] / norms / (np.linalg.norm(weights[1]) or np.inf))


def is_heteroskedastic(tables: list[Array], sizes: Array, rows: Array) -> bool:
    """Whether the `sizes` of some `rows` rise with any column, or towards both of its ends."""
    linear, at_ends = np.hstack([trends(X, sizes, rows) for X in tables])
    return bool(3 * len(linear) * ndtr(-max(np.abs(linear).max(), at_ends.max())) < _LEVEL)


def smooth_variances(model: FullModel) -> Array:
    """For each row, a variance that gives the coefficients nearly their robust covariance.

    It is a smooth function of the features, so that no row's own residual sets it.
    """
    basis, squares = model.basis, model.jackknifed**2
    (n, p), wanted = basis.shape, basis.T * squares @ basis
    variances = np.full(n, squares.mean())
    for _ in range(int(np.clip(4 * n / p**2, 1, 25))):
        turned = basis @ np.linalg.inv(basis.T * variances @ basis)
        target = np.einsum("ij,ij->i", turned @ wanted, turned)
        variances *= target / np.einsum("ij,ij->i", turned, basis)
        variances = np.maximum(variances, 0.02 * model.variance)
    return variances
