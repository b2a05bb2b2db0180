"""A fitted model as a small weighted regression, on which its assumptions are checked."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.columns import Columns
from ...numerics.jit import Array
from ..core.shapes import count_values, some_rows
from .least_squares import LeastSquares
from .observed import ObservedRegression

#: A check needs no more rows or columns. The rows come in a few unbroken stretches.
_MOST_ROWS, _STRETCHES, _MOST_COLUMNS = 10_000, 10, 100


@dataclass(frozen=True)
class WorkingModel:
    """Least squares of `z` on `X`, both centred and multiplied by the `roots` of their weights.

    For a model with a link, that is the last step of Newton's method, for one outcome.

    Attributes
    ----------
    rows : ndarray of int
        Their positions in the input.
    raw : ndarray
        The columns as they were.
    is_tested : ndarray of bool
        The columns that have a row in the table.
    """

    rows: Array
    columns: Columns
    raw: Array
    roots: Array
    X: Array
    z: Array
    is_tested: Array

    @classmethod
    def of(cls, observed: ObservedRegression, outcome: int, is_whole: bool) -> "WorkingModel":
        """Return that of one outcome, made once. Unless it `is_whole`, it may skip some rows."""
        key = "working model", outcome, is_whole, id(observed.approximation), id(observed.given)
        return observed.line.memo(key, lambda: cls._made(observed, outcome, is_whole))

    @classmethod
    def _made(cls, observed: ObservedRegression, outcome: int, is_whole: bool) -> "WorkingModel":
        design, fit, n = observed.design, observed.likelihood, len(observed.line.rows)
        part = slice(outcome * n, (outcome + 1) * n)
        variances = fit.variances[part]
        rows = np.flatnonzero(variances > 1e-9 * variances.max())
        if len(rows) > _MOST_ROWS and not is_whole:
            length = _MOST_ROWS // _STRETCHES
            starts = np.linspace(0, len(rows) - length, _STRETCHES).astype(int)
            rows = rows[(starts[:, None] + np.arange(length)).ravel()]
        is_tested = np.isin(np.arange(len(design.columns.ids)), observed.reported)
        counts = count_values(np.sort(design.X[rows[some_rows(len(rows))]], axis=0))
        chosen = np.sort(np.lexsort((~is_tested, counts < 3))[:_MOST_COLUMNS])
        raw, roots = design.X[np.ix_(rows, chosen)], np.sqrt(variances[rows])
        varies = np.ptp(raw, axis=0) > 0
        chosen, raw = chosen[varies], raw[:, varies]
        X = _prepared(raw, roots)
        predictor = fit.predictor[part][rows]
        if len(design.columns.ids) > _MOST_COLUMNS:  # Keep only the part of these columns.
            predictor = raw @ _slopes(observed, chosen, outcome)
        z = _prepared((predictor + fit.residuals[part][rows] / roots**2)[:, None], roots)[:, 0]
        columns = design.columns.take(chosen)
        return cls(design.rows[rows], columns, raw, roots, X, z, is_tested[chosen])

    def without_tests(self, labels: Array) -> "WorkingModel":
        """Return the model in which the columns with these labels only adjust the others."""
        is_idle = np.isin(self.columns.labels, labels)
        return replace(self, is_tested=self.is_tested & ~is_idle) if is_idle.any() else self

    def prepared(self, columns: Array) -> Array:
        """Centre and weight more columns, as those of `X` are."""
        return _prepared(columns, self.roots)

    @cached_property
    def _precision(self) -> Array:
        lengths = np.linalg.norm(self.X, axis=0)
        correlation = self.X.T @ self.X / lengths / lengths[:, None]
        return np.asarray(np.linalg.pinv(correlation, 1e-11, True) / lengths / lengths[:, None])

    @cached_property
    def contrasts(self) -> Array:
        """For each column, the row weights that give its coefficient."""
        return self.X @ self._precision

    @cached_property
    def is_determined(self) -> Array:
        return np.asarray(np.abs(np.einsum("ij,ij->j", self.contrasts, self.X) - 1) < 1e-4)

    @cached_property
    def slopes(self) -> Array:
        return self.z @ self.contrasts

    @cached_property
    def residuals(self) -> Array:
        return self.z - self.X @ self.slopes

    @cached_property
    def errors(self) -> Array:
        """The coefficients' standard errors, for independent rows of one spread."""
        variance = self.residuals @ self.residuals / max(len(self.z) - self.X.shape[1] - 1, 1)
        return np.sqrt(np.maximum(variance * self._precision.diagonal(), 1e-300))

    @cached_property
    def judged(self) -> Array:
        """The positions of the tested columns that have a coefficient of their own."""
        return np.flatnonzero(self.is_tested & self.is_determined)

    @cached_property
    def is_measured(self) -> Array:
        """Whether each column takes many values, and is no piece of a curve."""
        counts = count_values(np.sort(self.raw[some_rows(len(self.z))], axis=0))
        return np.asarray((counts > 4) & ~self.columns.traced.curve_sets.astype(bool))


def _prepared(columns: Array, roots: Array) -> Array:
    return np.asarray(roots[:, None] * (columns - roots**2 @ columns / (roots @ roots)))


def _slopes(observed: ObservedRegression, positions: Array, outcome: int) -> Array:
    fit = LeastSquares.of(observed)
    is_selected = positions < len(observed.line.columns.ids)
    slopes = np.zeros(len(positions))
    weights = fit.weights(positions[is_selected].tolist() or [0], outcome)
    slopes[is_selected] = (np.nan_to_num(fit.response) @ weights)[: is_selected.sum()]
    return slopes
