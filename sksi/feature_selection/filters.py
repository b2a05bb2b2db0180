"""Filter methods: features by their variance, their correlations, or their association with y."""

from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.feature_selection import VarianceThreshold

from .._compat import Interval
from ..base import BaseSelector, TimelineMixin, require_fixed_X
from ..data.design import lengths
from ..exceptions import NotExactError
from ..fitting.state import restored_on_error
from ..numerics.bracket import TIE, Bracket, evaluate, real_roots, squared_norms
from ..numerics.intervals import union
from ..numerics.jit import Array, compiled
from ..numerics.neighbors import Timeline
from ..protocol import Line, Selection
from .linear import RegressionSelector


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

    Attributes
    ----------
    variances_ : ndarray of shape (n_features,)
        The variance of each feature.

    References
    ----------
    Miyata, Shiraishi, Nishino and Takeuchi (2026). Statistical testing framework for clustering
    pipelines by selective inference. arXiv:2603.18413.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> sksi.SIVarianceThreshold(0.5).fit(X).get_support().tolist()
    [True, False, True, True]
    """

    _ignores_y = True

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
        A mask of the selected features.

    References
    ----------
    Miyata, Shiraishi, Nishino and Takeuchi (2026). Statistical testing framework for clustering
    pipelines by selective inference. arXiv:2603.18413.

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
        A mask of the selected features.

    References
    ----------
    Miyata, Shiraishi, Nishino and Takeuchi (2026). Statistical testing framework for clustering
    pipelines by selective inference. arXiv:2603.18413.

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
            covariances = np.zeros((*X[0, block].shape, X.shape[1], 3))
            covariances[..., 0] = X[:, block].T @ X
            if line.X_slope is not None:
                covariances[..., 1] = X[:, block].T @ slope + slope[:, block].T @ X
                covariances[..., 2] = slope[:, block].T @ slope
            for feature, row in enumerate(covariances, first):
                found = union(_too_correlated(row, variances, feature, limit))
                spans.append(np.column_stack([np.full(len(found), feature), found]))
        return Timeline(X.shape[1], np.concatenate(spans))


@compiled
def _too_correlated(covariances: Array, variances: Array, feature: int, limit: float) -> Array:
    """The intervals on which covariance² - limit·variance·variance > 0, for earlier features."""
    spans, count, quartic = np.empty((3 * feature, 2)), 0, np.empty(5)
    for other in range(feature):
        quartic.fill(0.0)
        for i, j in np.ndindex(3, 3):
            quartic[i + j] += covariances[other, i] * covariances[other, j]
            quartic[i + j] -= limit * variances[i, feature] * variances[j, other]
        moves = variances[2, feature] > 0.0 or variances[2, other] > 0.0
        roots = real_roots(quartic, _REACH) if moves else quartic[:0]
        start, positive = -np.inf, evaluate(quartic, -_REACH)[0] > 0.0
        for stop in np.append(roots, np.inf):
            if positive:
                spans[count, 0], spans[count, 1] = start, stop
                count += 1
            start, positive = stop, not positive
    return spans[:count]


def marginal_scores(line: Line, fit_intercept: bool, normalize: bool) -> Array:
    """Each column's inner product with y, and its slope."""
    require_fixed_X(line)
    scores = line.correlations(fit_intercept)
    if not normalize:
        return scores
    matrix = line.design.matrix(fit_intercept)
    norms = line.design.memo(("lengths", fit_intercept), lambda: lengths(matrix))
    return scores / np.where(norms > 0, norms, 1.0)


class MarginalScreening(RegressionSelector):
    """Keep the `k` features whose inner product with y is largest in absolute value.

    Parameters
    ----------
    k : int, default=10
        With no more features than this, all are kept. Of tied features the first wins.
    normalize : bool, default=True
        Scale the columns to unit length first, which ranks them by correlation.
    fit_intercept : bool, default=True
        Centre the columns and y first.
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
    Fan and Lv (2008). Sure independence screening for ultrahigh dimensional feature space. Journal
    of the Royal Statistical Society B 70, 849-911.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> sksi.MarginalScreening(2).fit(X, y).get_feature_names_out().tolist()
    ['bmi', 's5']
    """

    _parameter_constraints: ClassVar = {
        "k": [Interval(Integral, 1, None, closed="left")],
        "normalize": ["boolean"],
        **RegressionSelector._parameter_constraints,
    }

    def __init__(
        self, k: int = 10, normalize: bool = True, fit_intercept: bool = True, keep: Any = None
    ) -> None:
        self.k = k
        self.normalize = normalize
        self.fit_intercept = fit_intercept
        self.keep = keep

    def _select(self, line: Line, z: float) -> Selection:
        bracket = Bracket(z)
        scores = marginal_scores(line, self.fit_intercept, self.normalize)
        kept = bracket.largest_magnitude(scores, self.k)
        return Selection(bracket.lower, bracket.upper, features=kept)
