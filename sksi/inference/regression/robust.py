"""A regression that gross errors in y or in X do not move, for a fit that removed rows by y.

It uses all the rows, so no removal can bias it. It is an M-estimate with Hampel's ψ, started from
Huber's, and with Mallows's weights against extreme X (Huber and Ronchetti, 2009, chapter 7). Its
pseudo-observations give it by least squares, so every test of least squares applies to it.
"""

from dataclasses import dataclass

import numpy as np

from ...data.design import center
from ...diagnostics.columns import some_rows
from ...numerics.jit import Array
from ...numerics.least_squares import orthonormal_basis, weighted_product
from ...results.result import Note, Severity, Shown, statement
from .families import Family, Gaussian

#: In standard deviations: ψ is linear up to the first, falls from the second, and ends at zero.
_HUBER, _FALLS, _REJECTS = 1.345, 2.0, 4.0
#: Beyond so many standard deviations from its median, a value of X lowers its row's weight.
_EXTREME = 2.5
#: The median size of a standard normal value.
_QUARTILE = 0.6745
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(Gaussian):
    """The pseudo-observations `y` of a robust fit to the `observed` response."""

    observed: Array

    title = "robust"

    @property
    def outcome_values(self) -> Array:
        return self.observed

    def notes(self) -> list[Note]:
        text = (
            "The outlier removal depended on the response, so the estimates are from a robust "
            "regression on all the data. They describe its bulk, and not its mean."
        )
        how = "The fit was an M-estimate, with Hampel's ψ and Mallows's weights."
        return [Note("robust", text, Severity.FINDING, Shown.EVERYWHERE), statement("robust", how)]


def robust_model(model: Family, X: Array, has_intercept: bool) -> Family:
    """Return the robust form of least squares on X; or that itself, if most of y is one value."""
    rows = np.flatnonzero(model.row_weights)
    X, y, ones = X[rows], model.y[rows], np.ones((len(rows), 1))
    basis = orthonormal_basis(np.hstack([center(X), ones]) if has_intercept else X)
    distances = _distances(X)
    central, weights = (
        model.row_weights[rows] / np.maximum(distances.max(axis=1) / limit, 1.0) ** 4
        for limit in (_EXTREME / 2, _EXTREME)
    )
    residuals, scale = _m_estimate(basis, y, central, weights)
    is_piled = np.mean(y == np.median(y)) > 0.5 and scale < 1e-6 * _typical_size(y - np.median(y))
    if is_piled or len(np.unique(y)) < 3:
        return model
    # Huber's ψ is nowhere smaller than Hampel's, so its variance errs on the safe side.
    slopes = _local_mean(_slopes(np.abs(residuals) / scale), basis, distances, weights)
    scores = np.clip(residuals, -_HUBER * scale, _HUBER * scale) / slopes
    pseudo, on_all = np.full(len(model.y), np.nan), np.zeros(len(model.y))
    pseudo[rows] = y - residuals + scores - _fitted(basis, scores, weights * slopes)
    on_all[rows] = weights * slopes
    return Robust(pseudo, observed=model.y).weighted(on_all)


def _typical_size(deviations: Array) -> float:
    """The median size of those that are not zero, so that a sparse or piled column has a scale."""
    sizes = np.abs(deviations[deviations != 0])
    return float(np.median(sizes)) if len(sizes) else np.inf


def _distances(X: Array) -> Array:
    """Return each value's distance from its column's median, in the scale of its own side."""
    deviations = X - np.median(X[some := some_rows(len(X), 20_000)], axis=0)
    for column in deviations.T:
        for side in (column > 0, column < 0):
            column[side] *= _QUARTILE / _typical_size(column[some] * side[some])
    return np.asarray(np.abs(deviations))


def _fitted(basis: Array, y: Array, weights: Array) -> Array:
    information = weighted_product(basis, weights, basis)
    return np.asarray(basis @ np.linalg.lstsq(information, (weights * y) @ basis, 1e-13)[0])


def _m_estimate(basis: Array, y: Array, central: Array, final: Array) -> tuple[Array, float]:
    """Return the residuals of iteratively reweighted least squares, and their scale.

    Huber's fit has weights that favour the `central` rows, so that no far cluster captures it.
    """
    residuals, scale = y - _fitted(basis, y, central), 0.0
    exact = basis.shape[1] / len(y)  # A robust fit can pass through this share of the rows.
    for redescends, weights in ((False, central), (True, final)):
        for _ in range(_MOST_STEPS):
            if not redescends:  # The second quantile keeps a scale where most of y is one value.
                half, most = np.quantile(np.abs(residuals), exact + (1 - exact) * np.r_[0.5, 0.9])
                scale = max(half / _QUARTILE, most / 4, 1e-100)
            sizes = np.abs(residuals) / scale
            shares = _HUBER / np.maximum(sizes, _HUBER)
            if redescends:
                shares *= np.clip((_REJECTS - sizes) / (_REJECTS - _FALLS), 1e-6, 1.0)
            step = _fitted(basis, residuals, weights * shares)
            residuals = residuals - step
            if np.abs(step).max() < 1e-5 * scale:
                break
    return residuals, float(scale)


def _slopes(sizes: Array) -> Array:
    """The derivative of Hampel's ψ."""
    is_falling = (sizes > _FALLS) & (sizes < _REJECTS)
    return np.asarray((sizes < _HUBER) - is_falling * _HUBER / (_REJECTS - _FALLS))


def _local_mean(slopes: Array, basis: Array, distances: Array, weights: Array) -> Array:
    """Smooth ψ's slope over X: where the errors' variance is larger, fewer rows steady the fit."""
    shapes = [np.ones((len(basis), 1)), basis, np.minimum(distances, _EXTREME)]
    span = orthonormal_basis(np.hstack(shapes))
    if 10 * span.shape[1] > len(span):
        span = span[:, :0]
    mean = np.average(slopes, weights=weights)
    return np.asarray(np.maximum(mean + _fitted(span, slopes - mean, weights), 0.1))
