"""Features by greedy forward selection."""

import math
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from .._compat import Interval
from ..numerics.bracket import tighten
from ..numerics.homotopy import COLLINEAR
from ..numerics.jit import Array, compiled
from ..protocol import Line
from .linear import LinearFit, SparseModelSelector, stepwise_fit


class ForwardSelector(SparseModelSelector):
    """Add, one at a time, the feature that most lowers the residual sum of squares.

    It stops early when no feature can lower it. Of tied features the first wins.

    Parameters
    ----------
    n_features_to_select : int, default=5
        The most features to add.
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
    Tibshirani, Taylor, Lockhart and Tibshirani (2016). Exact post-selection inference for
    sequential regression procedures. Journal of the American Statistical Association 111, 600-620.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> sksi.ForwardSelector(2, keep=["age"]).fit(X, y).get_feature_names_out().tolist()
    ['age', 'bmi', 's5']
    """

    _parameter_constraints: ClassVar = {
        "n_features_to_select": [Interval(Integral, 1, None, closed="left")],
        **SparseModelSelector._parameter_constraints,
    }

    def __init__(
        self, n_features_to_select: int = 5, fit_intercept: bool = True, keep: Any = None
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.fit_intercept = fit_intercept
        self.keep = keep

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        """The least-squares fit, on the interval where features enter in the same order."""
        return greedy_fit(line, z, self.n_features_to_select, self.fit_intercept, by_gain=True)


def greedy_fit(line: Line, z: float, n_steps: int, fit_intercept: bool, by_gain: bool) -> LinearFit:
    """Choose by the gain in fit, or by the inner product with the residual (matching pursuit)."""
    n_steps, diagonal = min(int(n_steps), *line.X.shape), line.design.gram(fit_intercept).diagonal
    return stepwise_fit(_greedy, line, float(z), fit_intercept, diagonal, n_steps, by_gain)


@compiled
def _greedy(
    gram: Array, slot: Array, inner: Array, z: float, diagonal: Array, n_steps: int, by_gain: bool
) -> tuple[int, float, float, Array, Array]:
    """Gram-Schmidt on the Gram matrix. Returns a missing Gram row, or -1, and the fit."""
    d = len(diagonal)
    residual, remainder = inner.copy(), diagonal.copy()
    loadings, series = np.zeros((n_steps, d)), np.zeros((2, n_steps))
    active, values, slopes = np.empty(n_steps, dtype=np.int64), np.empty(d), np.empty(d)
    lower, upper, noise, size = -np.inf, np.inf, 0.0, 0
    while size < n_steps:
        best, top = -1, 0.0
        for j in range(d):
            weight = 0.0
            if remainder[j] > COLLINEAR * diagonal[j]:
                weight = 1 / math.sqrt(remainder[j]) if by_gain else 1.0
            slopes[j] = weight * residual[1, j]
            values[j] = weight * residual[0, j] + z * slopes[j]
            if abs(values[j]) > top + max(noise, 1e-11 * top):
                best, top = j, abs(values[j])
        if best < 0:
            break
        if slot[best] < 0:
            return best, lower, upper, active, series
        if size == 0:
            noise = 1e-13 * top
        rate = slopes[best] if values[best] > 0 else -slopes[best]
        for j in range(d):
            for sign in (1.0, -1.0):
                margin, tie = top - sign * values[j], max(noise, 1e-11 * top)
                lower, upper = tighten(margin, rate - sign * slopes[j], 0.0, tie, lower, upper)
        length = math.sqrt(remainder[best])
        for power in range(2):
            series[power, size] = residual[power, best] / length
        for j in range(d):
            loading = gram[slot[best], j]
            for earlier in range(size):
                loading -= loadings[earlier, best] * loadings[earlier, j]
            loadings[size, j] = loading / length
            remainder[j] -= loadings[size, j] ** 2
            for power in range(2):
                residual[power, j] -= loadings[size, j] * series[power, size]
        remainder[best], active[size] = 0.0, best
        size += 1
    for i in range(size - 1, -1, -1):
        for power in range(2):
            for later in range(i + 1, size):
                series[power, i] -= loadings[i, active[later]] * series[power, later]
            series[power, i] /= loadings[i, active[i]]
    return -1, lower, upper, active[:size], series[:, :size]
