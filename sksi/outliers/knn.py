"""Outliers by distance to the nearest neighbours."""

from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree
from sklearn.utils.validation import check_is_fitted

from .._compat import Interval, StrOptions
from ..base import BaseRemover, TimelineMixin
from ..data import tables
from ..numerics.bracket import TIE
from ..numerics.jit import Array
from ..numerics.neighbors import Timeline, isolation
from ..protocol import Line


class KNNRemover(TimelineMixin, BaseRemover):
    """Drop rows that are far from their nearest neighbours.

    After a clusterer, neighbours are sought within each cluster. A row that has fewer than
    `n_neighbors` other rows to choose from is dropped.

    It also judges new rows, as scikit-learn's detectors do. For that it keeps the training rows,
    until a pipeline's ``remove_data`` drops them.

    Parameters
    ----------
    n_neighbors : int, default=5
        The number of neighbours, not counting the row itself.
    threshold : float, default=3.0
        A Euclidean distance, like DBSCAN's ``eps``. Rows whose statistic exceeds it are dropped.
    statistic : {"kth", "mean"}, default="kth"
        The distance to the last of the neighbours, or the root mean square distance to them all.

    Attributes
    ----------
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows that are kept.

    References
    ----------
    Ramaswamy, Rastogi and Shim (2000). Efficient algorithms for mining outliers from large data
    sets. ACM SIGMOD Record 29, 427-438.

    Examples
    --------
    >>> import sksi
    >>> X = [[0.0], [0.1], [0.3], [5.0], [5.2], [9.0]]
    >>> sksi.KNNRemover(1, threshold=1.0).fit(X).inlier_mask_.tolist()
    [True, True, True, True, True, False]
    """

    _parameter_constraints: ClassVar = {
        "n_neighbors": [Interval(Integral, 1, None, closed="left")],
        "threshold": [Interval(Real, 0, None, closed="left")],
        "statistic": [StrOptions({"kth", "mean"})],
    }

    def __init__(
        self, n_neighbors: int = 5, threshold: float = 3.0, statistic: str = "kth"
    ) -> None:
        self.n_neighbors = n_neighbors
        self.threshold = threshold
        self.statistic = statistic

    def _discarded(self, line: Line) -> Timeline:
        return isolation(line.geometry, self.n_neighbors, self.threshold, self.statistic == "mean")

    def _observed_line(self, X: Any, y: Any) -> Line:
        line = super()._observed_line(X, y)
        self._training_rows = np.array(line.X)
        return line

    def score_samples(self, X: Any) -> Array:
        """Return minus the statistic, so that a lower score is more unusual.

        One training row that equals the row counts as the row itself, and as no neighbour.
        """
        check_is_fitted(self)
        if not hasattr(self, "_training_rows"):  # A pipeline would reword a NotFittedError.
            raise ValueError("This KNNRemover keeps no rows to compare with. Fit it again.")
        X = tables.as_floats(self._validate(X, reset=False))
        distances = KDTree(self._training_rows).query(X, self.n_neighbors + 1)[0]
        distances = np.where(distances[:, :1] == 0, distances[:, 1:], distances[:, :-1])
        if self.statistic == "kth":
            return -distances[:, -1]
        return np.asarray(-np.sqrt(np.mean(distances**2, axis=1)))

    def decision_function(self, X: Any) -> Array:
        """Return how far the statistic is below the threshold. Outliers get negative values."""
        return self.score_samples(X) + float(self.threshold) * (1 + TIE / 2)

    def predict(self, X: Any) -> Array:
        """Return -1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)
