"""Features by their variance."""

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.feature_selection import VarianceThreshold

from .._compat import Interval
from ..base import BaseSelector, TimelineMixin
from ..exceptions import NotExactError
from ..fitting.state import restored_on_error
from ..numerics.bracket import squared_norms
from ..numerics.jit import Array
from ..numerics.timeline import Timeline
from ..protocol import Bracket, Line, Selection


def _variances(line: Line) -> Array:
    """Each column's variance, as a quadratic in z."""
    if np.isnan(line.X).any():
        raise NotExactError("it is given missing values; impute them first")
    return squared_norms(*line.centered()) / len(line.rows)


class SIVarianceThreshold(TimelineMixin, VarianceThreshold):
    """scikit-learn's ``VarianceThreshold``, with the `selection_interval` protocol.

    Parameters
    ----------
    threshold : float, default=0.0
        Features whose variance (with divisor n) is no larger are dropped.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> sksi.SIVarianceThreshold(0.5).fit(X).get_support().tolist()
    [True, False, True, True]
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the variances, as ``VarianceThreshold`` does."""
        with restored_on_error(self):
            return super().fit(X, y)

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The kept features, on the interval where no variance crosses the threshold."""
        selection = super().selection_interval(line, z)
        selection.fails = selection.features is None or not selection.features.any()
        return selection

    def _discarded(self, line: Line) -> Timeline:
        shortfall = -_variances(line)
        shortfall[0] += self.threshold
        return Timeline.where_positive(shortfall, or_zero=True)


class TopVarianceSelector(BaseSelector):
    """Keep the `k` features of largest variance.

    Parameters
    ----------
    k : int, default=10
        With no more features than this, all are kept. Of tied features the first wins.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> sksi.TopVarianceSelector(2).fit(X).get_support().tolist()
    [True, False, True, False]
    """

    _parameter_constraints: ClassVar = {"k": [Interval(Integral, 1, None, closed="left")]}

    def __init__(self, k: int = 10) -> None:
        self.k = k

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The kept features, on the interval where no other overtakes one of them."""
        bracket = Bracket(z)
        kept = bracket.largest(line.memo("variances", lambda: _variances(line)), self.k)
        return Selection(bracket.lower, bracket.upper, features=kept)
