"""Features by least angle regression."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from .._compat import Interval
from ..base import require_fixed_X
from ..numerics.gram import extend_cholesky, solve_cholesky
from ..numerics.jit import Array
from ..protocol import Bracket, Line
from .linear import LinearFit, SparseModelSelector


class LarsSelector(SparseModelSelector):
    """Keep the features that enter in the first steps of least angle regression.

    These are the features of scikit-learn's ``Lars(n_nonzero_coefs=n_steps)``. As there, a step
    in which a coefficient changes sign is followed by one that adds no feature.

    Parameters
    ----------
    n_steps : int, default=5
    fit_intercept : bool, default=True
    keep : list of str or int, optional
        Columns that are always in the model, unpenalised, and do not count towards the number to
        select. Positions are those in this step's input. In an `SIPipeline`, a name may also be
        that of an input column, which stands for all the columns made from it.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)
    """

    _parameter_constraints: ClassVar = {
        "n_steps": [Interval(Integral, 1, None, closed="left")],
        "fit_intercept": ["boolean"],
        "keep": ["array-like", str, Integral, None],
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
    """Follow the path until `n_steps` are taken or no inner product exceeds `floor`.

    Given the choices, every quantity on it is linear in z: arrays hold a start and a slope.
    """
    require_fixed_X(line)
    gram, inner = line.design.gram(fit_intercept), line.correlations(fit_intercept).copy()
    capacity = min(n_steps, len(gram.slot), len(line.rows)) + 1
    factor, active = np.empty((capacity, capacity)), np.empty(capacity, dtype=np.int64)
    signs, series = np.empty(capacity), np.zeros((2, capacity))
    waiting, bracket = np.arange(len(gram.slot)), Bracket(z)
    noise = 1e-11 * np.abs(inner[0] + z * inner[1]).max()
    size, taken, crossed = 0, 0, False
    while taken < n_steps and len(waiting):
        leader = waiting[bracket.largest_magnitude(inner[:, waiting], 1)][0]
        sign = 1.0 if bracket.positive(inner[:, [leader]], noise)[0] else -1.0
        level = sign * inner[:, [leader]]
        if not bracket.positive(level - [[floor], [0.0]], noise)[0]:
            break
        if not crossed:
            waiting, active[size], signs[size] = waiting[waiting != leader], leader, sign
            if not extend_cholesky(factor, gram.take(active[[size]])[0], active, size, 0.0):
                continue
            size += 1
        direction = signs[:size].copy()
        solve_cholesky(factor, direction, size)
        drift = direction @ gram.take(active[:size])
        step = _step_length(bracket, level, inner[:, waiting], drift[waiting], noise)
        zeros_at = -series[:, :size] / np.where(direction == 0, np.inf, direction)
        ahead = np.flatnonzero(bracket.positive(zeros_at))
        crossed = False
        if len(ahead):
            first = ahead[bracket.largest(-zeros_at[:, ahead], 1)]
            crossed = bool(bracket.positive(step - zeros_at[:, first])[0])
            signs[first] *= -1 if crossed else 1
        series[:, :size] += step * direction
        inner -= step * drift
        taken += 1
    return LinearFit(bracket.lower, bracket.upper, active[:size], series[:, :size])


def _step_length(bracket: Bracket, level: Array, inner: Array, drift: Array, noise: float) -> Array:
    """How far to go until another feature is as correlated, or the fit is least squares."""
    gaps = np.hstack([level, level - inner, level + inner])
    closing = np.concatenate([[1.0], 1 - drift, 1 + drift])
    possible = closing > 1e-11
    gaps, closing = gaps[:, possible], closing[possible]
    steps = (gaps / closing)[:, bracket.positive(gaps, noise)]
    return steps[:, bracket.largest(-steps, 1)]
