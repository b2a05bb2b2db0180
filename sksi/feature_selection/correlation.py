"""Features by their correlation with each other."""

from numbers import Real
from typing import ClassVar

import numpy as np

from .._compat import Interval
from ..base import BaseSelector, TimelineMixin
from ..numerics.bracket import squared_norms
from ..numerics.intervals import union
from ..numerics.jit import Array, compiled
from ..numerics.roots import TIE, evaluate, real_roots
from ..numerics.timeline import Timeline
from ..protocol import Line

_BLOCK = 256
_REACH = 1e12


class CorrelationThreshold(TimelineMixin, BaseSelector):
    """Drop each feature that is strongly correlated with any earlier one, kept or not.

    Parameters
    ----------
    threshold : float, default=0.9
        The largest absolute Pearson correlation allowed. A constant column correlates with none.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> sksi.CorrelationThreshold(0.9).fit(X).get_support().tolist()
    [True, True, True, False]
    """

    _parameter_constraints: ClassVar = {"threshold": [Interval(Real, 0, 1, closed="both")]}

    def __init__(self, threshold: float = 0.9) -> None:
        self.threshold = threshold

    def _discarded(self, line: Line) -> Timeline:
        X, slope = line.centered()
        norms = np.sqrt((X * X + slope * slope).sum(axis=0))
        norms[norms == 0] = 1.0
        X, slope = X / norms, slope / norms
        variances, limit = squared_norms(X, slope), self.threshold**2 * (1 + TIE)
        spans = [np.empty((0, 3))]
        for first in range(0, X.shape[1], _BLOCK):
            block = slice(first, first + _BLOCK)
            covariances = np.zeros((3, *X[0, block].shape, X.shape[1]))
            covariances[0] = X[:, block].T @ X
            if line.X_slope is not None:
                covariances[1] = X[:, block].T @ slope + slope[:, block].T @ X
                covariances[2] = slope[:, block].T @ slope
            for row in range(covariances.shape[1]):
                found = union(_too_correlated(covariances, variances, row, first + row, limit))
                spans.append(np.column_stack([np.full(len(found), first + row), found]))
        return Timeline(X.shape[1], np.concatenate(spans))


@compiled
def _too_correlated(
    covariances: Array, variances: Array, row: int, feature: int, limit: float
) -> Array:
    """The intervals on which covariance² - limit·variance·variance > 0, for earlier features."""
    spans, count = np.empty((3 * feature, 2)), 0
    quartic = np.empty(5)
    for other in range(feature):
        quartic.fill(0.0)
        for i in range(3):
            for j in range(3):
                quartic[i + j] += covariances[i, row, other] * covariances[j, row, other]
                quartic[i + j] -= limit * variances[i, feature] * variances[j, other]
        moves = variances[2, feature] > 0.0 or variances[2, other] > 0.0
        roots = real_roots(quartic, _REACH) if moves else quartic[:0]
        start, positive = -np.inf, evaluate(quartic, -_REACH)[0] > 0.0
        for position in range(len(roots) + 1):
            stop = roots[position] if position < len(roots) else np.inf
            if positive:
                spans[count, 0], spans[count, 1] = start, stop
                count += 1
            start, positive = stop, not positive
    return spans[:count]
