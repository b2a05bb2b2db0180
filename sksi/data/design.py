"""The observed feature table at some point of a pipeline, with what is computed from it."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..numerics.homotopy import GramRows
from ..numerics.jit import Array
from ..numerics.least_squares import CHUNK, NEGLIGIBLE, factorized, gram_of
from . import tables
from .columns import Columns

_T = TypeVar("_T")
_CACHED_VALUES = 500_000


class Memo:
    """A place to keep work. Subsets are many, so only the latest of them are kept."""

    def __init__(self, size: int) -> None:
        self._values: dict[Hashable, Any] = {}
        self._subsets: dict[Hashable, Any] = {}
        self._capacity = min(64, max(2, _CACHED_VALUES // max(size, 1)))

    def memo(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """The value that `build` returned when `key` was first asked for."""
        if key not in self._values:
            self._values[key] = build()
        return self._values[key]

    def recent(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Like `memo`, for keys that are too many to keep them all."""
        value = self._subsets.pop(key, None)
        if value is None:
            value = build()
            if len(self._subsets) >= self._capacity:
                del self._subsets[next(iter(self._subsets))]
        self._subsets[key] = value
        return value


def center(values: Array) -> Array:
    """Subtract each column's mean. A constant column becomes exactly zero."""
    shifted = values - values[:1]
    shifted -= shifted.sum(axis=0) / max(len(shifted), 1)
    return shifted


def correlations(first: Array, second: Array) -> Array:
    """Return those of each column of one table (a row) with each of another. A constant has 0."""
    first, second = center(first), center(second)
    sizes = np.outer(lengths(first), lengths(second))
    return np.asarray(first.T @ second / np.maximum(sizes, 1e-300))


def lengths(X: Array) -> Array:
    """Return each column's Euclidean length, without a copy of X."""
    return np.sqrt(np.einsum("ij,ij->j", X, X))


def third_moment(deviations: Array) -> Array:
    """The skewness of centred columns."""
    squares = deviations * deviations
    return (squares * deviations).mean(axis=0) / np.maximum(squares.mean(axis=0), 1e-200) ** 1.5


def residuals(X: Array) -> Array:
    """X less its column means, with missing entries left missing."""
    missing = np.isnan(X)
    if not missing.any():
        return center(X)
    first = X[(~missing).argmax(axis=0), np.arange(X.shape[1])]
    shifted = X - first
    return shifted - np.nansum(shifted, axis=0) / np.maximum((~missing).sum(axis=0), 1)


class Design(Memo):
    """X at z = 0. Every hypothesis of a test shares it, and so shares its factorizations.

    Attributes
    ----------
    rows : ndarray
        The rows' positions in the pipeline's input.
    columns : Columns
    holdout : Design or None
        Validation rows, which go through every change of columns and lose no rows.
    weights : ndarray or None
        Those of the rows, for a step that is fitted with them.
    """

    def __init__(
        self,
        table: Callable[[], Any],
        rows: Array,
        columns: Columns,
        holdout: "Design | None" = None,
        floats: Callable[[], Array] | None = None,
        weights: Array | None = None,
    ) -> None:
        super().__init__(len(rows) * len(columns.ids))
        self._table, self._floats = table, floats
        self.rows, self.columns, self.holdout, self.weights = rows, columns, holdout, weights

    @classmethod
    def of(cls, table: Any) -> "Design":
        return cls(lambda: table, np.arange(tables.n_rows(table)), Columns.of(table))

    @cached_property
    def table(self) -> Any:
        """The data in the user's container, text columns included."""
        return self._table()

    @cached_property
    def X(self) -> Array:
        return self._floats() if self._floats else tables.as_floats(self.table)

    @cached_property
    def centered(self) -> Array:
        return center(self.X)

    def matrix(self, fit_intercept: bool) -> Array:
        """The regressors, with the intercept projected out if there is one."""
        if self.weights is None:
            return self.centered if fit_intercept else self.X
        return self.memo(("matrix", fit_intercept), lambda: self.prepared(self.X, fit_intercept))

    def prepared(self, columns: Array, fit_intercept: bool) -> Array:
        """Columns centred and multiplied by root weights, so that plain least squares fits them."""
        if self.weights is None:
            return center(columns) if fit_intercept else columns
        shifted = columns - columns[:1]
        return self.roots[:, None] * (shifted - self.means(shifted) if fit_intercept else columns)

    def means(self, columns: Array) -> Array:
        if self.weights is None:
            return columns.mean(axis=0)
        return self.weights @ columns / self.weights.sum()

    @cached_property
    def roots(self) -> Array:
        """The square roots of the weights, after these are scaled to a mean of one."""
        weights = np.ones(len(self.rows)) if self.weights is None else self.weights
        return np.sqrt(weights / weights.mean())

    def weighted(self, weights: Array, holdout_too: bool = False) -> "Design":
        """`weights` are those of all the input's rows."""
        holdout = self.holdout.weighted(weights) if self.holdout and holdout_too else self.holdout
        own = weights[self.rows]
        return Design(lambda: self.table, self.rows, self.columns, holdout, lambda: self.X, own)

    def gram(self, fit_intercept: bool) -> GramRows:
        return self.memo(("gram", fit_intercept), lambda: GramRows(self.matrix(fit_intercept)))

    def cross_products(self, fit_intercept: bool) -> Array:
        """Return XᵀX for the unweighted columns, which are centred if there is an intercept."""
        return self.memo(("products", fit_intercept), lambda: gram_of(self.X, fit_intercept))

    def svd(self, fit_intercept: bool) -> tuple[Array, Array]:
        """(basis, solver): an orthonormal basis of the regressors' span, and the matrix that
        turns coordinates in it into coefficients. Rank does not depend on the columns' units.
        """
        basis, solver = self._factors(fit_intercept)
        return basis[:, :-1], solver

    def basis_with_constant(self) -> Array:
        """Return the basis of the centred regressors, and last the constant of length one."""
        return self._factors(True)[0]

    def _factors(self, fit_intercept: bool) -> tuple[Array, Array]:
        def build() -> tuple[Array, Array]:
            n, width = self.X.shape
            if self.weights is None and n * width > CHUNK and n > 2 * width:
                return factorized(self.X, self.cross_products(fit_intercept), fit_intercept)
            matrix = self.matrix(fit_intercept)
            norms = lengths(matrix)
            norms[norms == 0] = 1.0
            left, singular, right = np.linalg.svd(matrix / norms, full_matrices=False)
            rank = np.count_nonzero(singular > NEGLIGIBLE)
            basis = np.column_stack([left[:, :rank], np.full(n, n**-0.5)])
            return basis, right[:rank].T / singular[:rank] / norms[:, None]

        return self.memo(("svd", fit_intercept), build)

    def take_rows(self, positions: Array, holdout: "Design | None") -> "Design":
        def table() -> Any:
            return tables.take_rows(self.table, positions)

        rows = self.rows[positions]
        weights = None if self.weights is None else self.weights[positions]
        return Design(table, rows, self.columns, holdout, lambda: self.X[positions], weights)

    def keep_rows(self, mask: Array) -> "Design":
        key = ("rows", mask.tobytes())
        return self.recent(key, lambda: self.take_rows(np.flatnonzero(mask), self.holdout))

    def take_columns(self, positions: Array) -> "Design":
        def table() -> Any:
            return tables.take_columns(self.table, positions)

        def floats() -> Array:
            if "X" in vars(self) or tables.numeric_columns(self.table, coded=True).all():
                return self.X.take(positions, axis=1)
            return tables.as_floats(table())  # The other columns may be text.

        def build() -> "Design":
            columns = self.columns.take(positions)
            holdout = self.holdout and self.holdout.take_columns(positions)
            return Design(table, self.rows, columns, holdout, floats, self.weights)

        return self.recent(("columns", positions.tobytes()), build)

    def transformed(self, table: Any, columns: Columns, transform: Callable[..., Any]) -> "Design":
        """The same rows with new columns. The holdout gets `transform` when it is needed."""
        holdout = None
        if (old := self.holdout) is not None:
            holdout = Design(lambda: transform(tables.private_copy(old.table)), old.rows, columns)
        return Design(lambda: table, self.rows, columns, holdout)
