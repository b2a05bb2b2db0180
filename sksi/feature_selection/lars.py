"""Features by least angle regression."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from .._compat import Interval
from ..numerics.bracket import TIE, tighten
from ..numerics.homotopy import extend_cholesky, solve_cholesky, subtract_fit
from ..numerics.jit import Array, compiled
from ..protocol import Line
from .linear import LinearFit, SparseModelSelector, stepwise_fit


class LarsSelector(SparseModelSelector):
    """Keep the features that enter in the first steps of least angle regression.

    These are the features of scikit-learn's ``Lars(n_nonzero_coefs=n_steps)``. As there, a step
    in which a coefficient changes sign is followed by one that adds no feature.

    Parameters
    ----------
    n_steps : int, default=5
        The most steps to take along the path.
    fit_intercept : bool, default=True
        Whether the regression has an intercept.
    keep : list of str or int, optional
        Columns that are always in the model, unpenalised, and do not count towards the number to
        select. Positions are those in this step's input. In an `SIPipeline`, a name may also be
        that of an input column, which stands for all the columns made from it.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)
        A mask of the selected features.

    References
    ----------
    Efron, Hastie, Johnstone and Tibshirani (2004). Least angle regression. The Annals of Statistics
    32, 407-499.

    Tibshirani, Taylor, Lockhart and Tibshirani (2016). Exact post-selection inference for
    sequential regression procedures. Journal of the American Statistical Association 111, 600-620.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> sksi.LarsSelector(2).fit(X, y).get_feature_names_out().tolist()
    ['bmi', 's5']
    """

    _parameter_constraints: ClassVar = {
        "n_steps": [Interval(Integral, 1, None, closed="left")],
        **SparseModelSelector._parameter_constraints,
    }

    def __init__(self, n_steps: int = 5, fit_intercept: bool = True, keep: Any = None) -> None:
        self.n_steps = n_steps
        self.fit_intercept = fit_intercept
        self.keep = keep

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        """The coefficients, on the interval where the path takes the same turns."""
        return lars_fit(line, z, self.n_steps, self.fit_intercept)


def lars_fit(
    line: Line, z: float, n_steps: int, fit_intercept: bool, floor: float = 0.0
) -> LinearFit:
    """Follow the path until `n_steps` are taken or no inner product exceeds `floor`."""
    capacity = min(int(n_steps), *line.X.shape) + 1
    return stepwise_fit(_lars, line, float(z), fit_intercept, int(n_steps), capacity, float(floor))


@compiled
def _exceeds(value: float, slope: float, noise: float, offsets: Array) -> bool:
    """Whether `value` is above `noise`. The `offsets` of z shrink to where its sign holds."""
    sign = 1.0 if value > noise else -1.0
    offsets[0], offsets[1] = tighten(sign * value, sign * slope, 0.0, noise, offsets[0], offsets[1])
    return sign > 0


@compiled
def _least(values: Array, slopes: Array, count: int, offsets: Array) -> int:
    """The position of the least of the first `count`; of tied ones, the first."""
    best = 0
    for i in range(1, count):
        if values[i] < values[best] - TIE * abs(values[best]):
            best = i
    for i in range(count):
        noise = TIE * (abs(values[i]) + abs(values[best]))
        margin, slope = values[i] - values[best], slopes[i] - slopes[best]
        offsets[0], offsets[1] = tighten(margin, slope, 0.0, noise, offsets[0], offsets[1])
    return best


@compiled
def _lars(
    gram: Array, slot: Array, start: Array, z: float, n_steps: int, capacity: int, floor: float
) -> tuple[int, float, float, Array, Array]:
    """Returns a missing Gram row, or -1, and the fit.

    Given the choices, every quantity on the path is linear in z: a value and a slope.
    """
    d = len(slot)
    inner, rates = start[0] + z * start[1], start[1].copy()
    factor, active = np.empty((capacity, capacity)), np.empty(capacity, dtype=np.int64)
    signs, series, waiting = np.empty(capacity), np.zeros((2, capacity)), np.ones(d, dtype=np.bool_)
    values, slopes, owners = np.empty(2 * d + 1), np.empty(2 * d + 1), np.empty(2 * d, np.int64)
    offsets, noise = np.array([-np.inf, np.inf]), 1e-11 * np.abs(inner).max()
    size, taken, crossed = 0, 0, False
    while taken < n_steps and waiting.any():
        count = 0
        for j in range(d):
            for sign in (1.0, -1.0):
                if waiting[j]:
                    values[count], slopes[count] = -sign * inner[j], -sign * rates[j]
                    owners[count] = j
                    count += 1
        best = _least(values, slopes, count, offsets)
        leader, level, level_rate = owners[best], -values[best], -slopes[best]
        if not _exceeds(level - floor, level_rate, noise, offsets):
            break
        if not crossed:
            if slot[leader] < 0:
                return leader, 0.0, 0.0, active, series
            waiting[leader], active[size], signs[size] = False, leader, 1.0 - 2.0 * (best % 2)
            if not extend_cholesky(factor, gram[slot[leader]], active, size, 0.0):
                continue
            size += 1
        direction, drift = signs[:size].copy(), np.zeros(d)
        solve_cholesky(factor, direction, size)
        subtract_fit(gram, slot, active[:size], -direction, drift)

        # Go until another feature is as correlated, or the fit is least squares.
        values[0], slopes[0], count = level, level_rate, 1
        for sign in (1.0, -1.0):
            for j in range(d):
                gap, rate = level - sign * inner[j], level_rate - sign * rates[j]
                closing = 1 - sign * drift[j]
                if waiting[j] and closing > 1e-11 and _exceeds(gap, rate, noise, offsets):
                    values[count], slopes[count] = gap / closing, rate / closing
                    count += 1
        best = _least(values, slopes, count, offsets)
        step, step_rate, count = values[best], slopes[best], 0

        # A coefficient that passes through zero on the way changes its sign.
        for position in range(size):
            pace = direction[position] if direction[position] else np.inf
            values[count], slopes[count] = -series[0, position] / pace, -series[1, position] / pace
            owners[count] = position
            count += _exceeds(values[count], slopes[count], 0.0, offsets)
        best = _least(values, slopes, count, offsets)
        lead, lead_rate = step - values[best], step_rate - slopes[best]
        crossed = count > 0 and _exceeds(lead, lead_rate, 0.0, offsets)
        if crossed:
            signs[owners[best]] *= -1
        for position in range(size):
            series[0, position] += step * direction[position]
            series[1, position] += step_rate * direction[position]
        inner, rates = inner - step * drift, rates - step_rate * drift
        taken += 1
    series[0] -= z * series[1]
    return -1, offsets[0], offsets[1], active[:size], series[:, :size]
