"""Rows of XᵀX, computed when they are first needed, and Cholesky factors that grow by a row."""

import math

import numpy as np

from .jit import Array, compiled

#: A column whose squared distance from the span of others is below this share lies in that span.
COLLINEAR = 1e-11
_ALL_AT_ONCE = 256


class GramRows:
    """`rows[slot[j]]` is the j-th row of XᵀX, or `slot[j]` is -1 until `require(j)`."""

    def __init__(self, X: Array) -> None:
        self._X = X
        d = X.shape[1]
        if d <= _ALL_AT_ONCE:
            self.rows, self.slot, self._count = X.T @ X, np.arange(d), d
            self.diagonal = self.rows.diagonal().copy()
        else:
            self.rows, self.slot, self._count = np.empty((32, d)), np.full(d, -1), 0
            self.diagonal = np.einsum("ij,ij->j", X, X)

    def require(self, feature: int, likely: Array | None = None) -> None:
        """Compute a row, and with it those of the features that are most `likely` to follow."""
        if self.slot[feature] >= 0:
            return
        wanted = np.array([feature])
        if likely is not None:  # One pass over X costs about the same for one row or a dozen.
            runners_up = np.argpartition(np.where(self.slot < 0, -likely, np.inf), 11)[:11]
            wanted = np.union1d(wanted, runners_up[self.slot[runners_up] < 0])
        end = self._count + len(wanted)
        if end > len(self.rows):
            self.rows = np.concatenate([self.rows, np.empty_like(self.rows)])
        self.rows[self._count : end] = self._X[:, wanted].T @ self._X
        self.slot[wanted] = np.arange(self._count, end)
        self._count = end

    def take(self, features: Array) -> Array:
        """The rows of `features`."""
        for feature in features:
            self.require(feature)
        return self.rows[self.slot[features]]


@compiled
def extend_cholesky(factor: Array, row: Array, active: Array, size: int, ridge: float) -> bool:
    """Add feature `active[size]`, whose Gram row is `row`. False if it is collinear."""
    diagonal = row[active[size]] + ridge
    remainder = diagonal
    for i in range(size):
        value = row[active[i]]
        for j in range(i):
            value -= factor[i, j] * factor[size, j]
        factor[size, i] = value / factor[i, i]
        remainder -= factor[size, i] ** 2
    if remainder <= COLLINEAR * diagonal:
        return False
    factor[size, size] = math.sqrt(remainder)
    return True


@compiled
def solve_cholesky(factor: Array, vector: Array, size: int) -> None:
    """Solve in place with the leading `size` rows of a Cholesky factor."""
    for i in range(size):
        for j in range(i):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for j in range(i):
            vector[j] -= factor[i, j] * vector[i]
