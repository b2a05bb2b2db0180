"""The elastic net, followed from one solution to the next as y moves along the line.

This is parametric programming, as in Duy and Takeuchi (2022).
"""

import math
from typing import NamedTuple

import numpy as np

from ..exceptions import NotExactError
from .bracket import evaluate, keep_sign
from .jit import Array, compiled

# Rows of XᵀX, computed when they are first needed, and Cholesky factors that grow by a row.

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

    def require(self, feature: int, likely: Array) -> None:
        """Compute a row, and with it those of the features that are most `likely` to follow."""
        # One pass over X costs about the same for one row or a dozen.
        runners_up = np.argpartition(np.where(self.slot < 0, -likely, np.inf), 11)[:11]
        wanted = np.union1d([feature], runners_up[self.slot[runners_up] < 0])
        end = self._count + len(wanted)
        if end > len(self.rows):
            self.rows = np.concatenate([self.rows, np.empty_like(self.rows)])
        self.rows[self._count : end] = self._X[:, wanted].T @ self._X
        self.slot[wanted] = np.arange(self._count, end)
        self._count = end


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


# The homotopy.
#
# The problem is to minimise βᵀ(G + ridge·I)β / 2 - cᵀβ + penalty·|β|₁, where G = XᵀX and c = Xᵀy.

_DONE, _STUCK = -1, -2

#: Terms that sum a series of ratio 0.1 to rounding error; see `Penalty`.
SERIES_TERMS = 15


class Penalty(NamedTuple):
    """Both penalties, linear in z - `origin`, on the interval from `lower` to `upper`.

    While the ridge stands still the solution is linear in z. When it moves, the solution is a
    power series, and the ridge must stay within a tenth of its value at the origin.
    """

    lasso: float
    ridge: float
    lasso_slope: float = 0.0
    ridge_slope: float = 0.0
    origin: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf


class ElasticNetPath:
    """Solutions along the line c = correlations[0] + correlations[1]·z."""

    def __init__(self, gram: GramRows, correlations: Array, positive: bool) -> None:
        self._gram, self._correlations, self._positive = gram, correlations, positive
        self._signs = np.zeros(d := correlations.shape[1])
        # Where the path stands: c, then β, then the lasso and ridge penalties.
        self._state = np.zeros(2 * d + 2)

    def copy_from(self, other: "ElasticNetPath") -> None:
        """Start from another path's solution for the same data."""
        self._signs[:], self._state[:] = other._signs, other._state

    def solve(self, z: float, penalty: Penalty) -> tuple[float, float, Array, Array]:
        """The interval on which the signs hold, the active features, and their coefficients.

        The coefficients are polynomials in z - `penalty.origin`, one per column.
        """
        gram, restarted, goal = self._gram, False, self._correlations[0] + z * self._correlations[1]
        while True:
            status, lower, upper, active, series = _solve(
                gram.rows, gram.slot, self._correlations, self._positive,
                self._signs, self._state, goal, z, *penalty,
            )  # fmt: skip
            if status == _DONE:
                return lower, upper, active, series
            if status >= 0:
                gram.require(status, np.abs(goal))
            elif restarted:
                raise NotExactError("the lasso path is degenerate")
            else:
                self._signs[:], self._state[:], restarted = 0.0, 0.0, True


@compiled
def _factorize(
    gram: Array, slot: Array, active: Array, first: int, size: int, ridge: float, factor: Array
) -> bool:
    for position in range(first, size):
        if not extend_cholesky(factor, gram[slot[active[position]]], active, position, ridge):
            return False
    return True


@compiled
def subtract_fit(gram: Array, slot: Array, active: Array, beta: Array, inner: Array) -> None:
    """Take the fit of the `active` features out of the `inner` products with y."""
    for feature, weight in zip(active, beta):
        row = gram[slot[feature]]
        for other in range(len(inner)):
            inner[other] -= weight * row[other]


@compiled
def _follow(
    gram: Array, slot: Array, positive: bool, signs: Array, state: Array, goal: Array,
    lasso: float, ridge: float, active: Array, factor: Array,
) -> tuple[int, int]:  # fmt: skip
    """Move `state` straight to the goal. Returns a status, or a missing Gram row, and the size."""
    d = len(signs)
    c, beta = state[:d], state[d : 2 * d]
    size = 0
    for feature in range(d):
        if signs[feature] != 0.0:
            active[size], size = feature, size + 1
            # The old solution also solves the new ridge, for a c that is moved to match.
            c[feature] += (ridge - state[-1]) * beta[feature]
    state[-1] = ridge
    if size == 0:
        c[:], state[-2] = 0.0, lasso
    if not _factorize(gram, slot, active, 0, size, ridge, factor):
        return _STUCK, size
    value, rate = np.empty(len(active)), np.empty(len(active))
    blocked, last = np.zeros(d, dtype=np.bool_), -1
    for _ in range(100 + 20 * d):
        now, change = state[-2], lasso - state[-2]
        residual, drift = c.copy(), goal - c
        for position, feature in enumerate(active[:size]):
            value[position] = residual[feature] - now * signs[feature]
            rate[position] = drift[feature] - change * signs[feature]
        solve_cholesky(factor, value, size)
        solve_cholesky(factor, rate, size)
        subtract_fit(gram, slot, active[:size], value, residual)
        subtract_fit(gram, slot, active[:size], rate, drift)

        step, event, new_sign = 1.0, -1, 0.0
        for position, feature in enumerate(active[:size]):
            if signs[feature] * rate[position] < 0.0:
                distance = max(-value[position] / rate[position], 0.0)
                if distance < step and (feature != last or distance > 1e-12):
                    step, event = distance, feature
        for feature in range(d):
            if signs[feature] != 0.0 or blocked[feature]:
                continue
            for sign in (1.0, -1.0):
                closing = sign * drift[feature] - change
                if closing > 0.0 and (sign > 0.0 or not positive):
                    distance = max(now - sign * residual[feature], 0.0) / closing
                    # The slack lets the first of two equal columns enter.
                    if distance < step * (1 - 1e-11) and (feature != last or distance > 1e-12):
                        step, event, new_sign = distance, feature, sign

        c += step * (goal - c)
        for position in range(size):
            beta[active[position]] = value[position] + step * rate[position]
        state[-2] += step * change
        if event < 0:
            return _DONE, size
        if new_sign == 0.0:
            gone, size = (active[:size] == event).argmax(), size - 1
            for position in range(gone, size):
                active[position] = active[position + 1]
            signs[event], beta[event], blocked[:], last = 0.0, 0.0, False, event
            if not _factorize(gram, slot, active, gone, size, ridge, factor):
                return _STUCK, size
        elif slot[event] < 0:
            return event, size
        else:
            active[size] = event
            if extend_cholesky(factor, gram[slot[event]], active, size, ridge):
                signs[event], last = new_sign, event
                size += 1
            else:
                blocked[event] = True
    return _STUCK, size


@compiled
def _solve(
    gram: Array, slot: Array, correlations: Array, positive: bool, signs: Array, state: Array,
    goal: Array, z: float, lasso: float, ridge: float, lasso_slope: float, ridge_slope: float,
    origin: float, lower: float, upper: float,
) -> tuple[int, float, float, Array, Array]:  # fmt: skip
    d, x = len(signs), z - origin
    capacity = min(d, len(gram))
    active, factor = np.empty(capacity, dtype=np.int64), np.empty((capacity, capacity))
    status, size = _follow(
        gram, slot, positive, signs, state, goal,
        lasso + x * lasso_slope, ridge + x * ridge_slope, active, factor,
    )  # fmt: skip
    n_terms = 2 if ridge_slope == 0.0 else SERIES_TERMS
    series, residuals = np.zeros((n_terms, size)), np.zeros((n_terms, d))
    if status != _DONE:
        return status, lower, upper, active[:size], series
    if n_terms > 2:
        _factorize(gram, slot, active, 0, size, ridge, factor)
    bound = np.zeros(n_terms)
    bound[0], bound[1] = lasso, lasso_slope
    for feature in range(d):
        residuals[0, feature] = correlations[0, feature] + origin * correlations[1, feature]
        residuals[1, feature] = correlations[1, feature]
    for power in range(n_terms):
        for position, feature in enumerate(active[:size]):
            series[power, position] = residuals[power, feature] - bound[power] * signs[feature]
            if power > 0:
                series[power, position] -= ridge_slope * series[power - 1, position]
        solve_cholesky(factor, series[power], size)
        subtract_fit(gram, slot, active[:size], series[power], residuals[power])

    lower, upper = lower - origin, upper - origin
    for position in range(size):
        sign = signs[active[position]]
        lower, upper = keep_sign(series[:, position], x, sign, 0.0, lower, upper)
    noise, margin = 1e-9 * evaluate(bound, x)[0], np.empty(n_terms)
    for feature in range(d):
        for sign in (1.0, -1.0):
            if signs[feature] == 0.0 and (sign > 0.0 or not positive):
                for power in range(n_terms):
                    margin[power] = bound[power] - sign * residuals[power, feature]
                lower, upper = keep_sign(margin, x, 1.0, noise, lower, upper)
    return status, lower + origin, upper + origin, active[:size], series
