"""Outliers by distance to the nearest neighbours."""

from numbers import Integral, Real
from typing import ClassVar

from .._compat import Interval, StrOptions
from ..base import BaseRemover, TimelineMixin
from ..numerics.neighbors import Timeline, isolation
from ..protocol import Line


class KNNRemover(TimelineMixin, BaseRemover):
    """Drop rows that are far from their nearest neighbours.

    After a clusterer, neighbours are sought within each cluster. A row that has fewer than
    `n_neighbors` other rows to choose from is dropped.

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
