"""Choosing among clusterings."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.metrics import calinski_harabasz_score, silhouette_score
from sklearn.model_selection import BaseCrossValidator

from ..data import tables
from ..data.annotated import unwrapped
from ..data.responses import as_cluster_labels
from ..fitting.record import FitRecord
from ..fitting.roles import fitted_steps
from ..fitting.trace import final_table
from ..numerics.jit import Array


def calinski_harabasz_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """The Calinski-Harabasz index, as a ``scoring`` that `SIGridSearchCV` can test exactly.

    It is computed on the features that the clusterer sees, without noise rows. An `SIPipeline`
    that is scored on its own training rows, or a clusterer without ``predict``, gives its
    ``labels_``; otherwise the rows are labelled by ``predict``.

    Returns
    -------
    float
        The index, or 0 where there are fewer than two clusters or only clusters of one row.

    References
    ----------
    Caliński and Harabasz (1974). A dendrite method for cluster analysis. Communications in
    Statistics 3, 1-27.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> options = {"scoring": sksi.calinski_harabasz_scorer, "cv": sksi.FullData()}
    >>> kmeans, grid = sksi.SIKMeans(random_state=0), {"n_clusters": [2, 3]}
    >>> sksi.SIGridSearchCV(kmeans, grid, **options).fit(X).best_params_
    {'n_clusters': 3}
    """
    return _score(calinski_harabasz_score, estimator, X, 0.0)


def silhouette_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """The mean silhouette, as a ``scoring``, on the same rows and features as that index.

    A search by it is tested by Monte Carlo, or after a `Randomizer` by thinning.

    Returns
    -------
    float
        The score, or -1 where there are fewer than two clusters or only clusters of one row.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> options = {"scoring": sksi.silhouette_scorer, "cv": sksi.FullData()}
    >>> kmeans, grid = sksi.SIKMeans(random_state=0), {"n_clusters": [2, 3]}
    >>> sksi.SIGridSearchCV(kmeans, grid, **options).fit(X).best_params_
    {'n_clusters': 2}
    """
    return _score(silhouette_score, estimator, X, -1.0)


def _score(metric: Callable[[Array, Array], float], estimator: Any, X: Any, worst: float) -> float:
    record, X = getattr(estimator, "_record", None), unwrapped(X)
    if isinstance(record, FitRecord) and tables.are_equal(record.X, X):
        labels = estimator.labels_
    elif hasattr(estimator, "predict"):
        labels = estimator.predict(X)
    else:
        labels = fitted_steps(estimator)[-1][1].labels_
        if len(labels) != tables.n_rows(X):
            raise ValueError(
                "This clusterer cannot label held-out rows. Use its SI subclass, which can, or "
                "score on the full data with cv=sksi.FullData()."
            )
    labels = as_cluster_labels(labels)[0]
    clustered = labels >= 0
    if not 1 < len(np.unique(labels[clustered])) < np.count_nonzero(clustered):
        return worst
    features = tables.as_floats(final_table(fitted_steps(estimator), X))
    return float(metric(features[clustered], labels[clustered]))


class FullData(BaseCrossValidator):
    """A splitter with one split, which trains and scores on every row.

    Pass it as ``cv`` to choose among clusterings by an internal index, such as
    `calinski_harabasz_scorer`. It takes no parameters.

    References
    ----------
    Caliński and Harabasz (1974). A dendrite method for cluster analysis. Communications in
    Statistics 3, 1-27.

    Examples
    --------
    >>> import sksi
    >>> next(sksi.FullData().split([[0], [1], [2]]))
    (array([0, 1, 2]), array([0, 1, 2]))
    """

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield all the rows, twice."""
        rows = np.arange(tables.n_rows(X))
        yield rows, rows

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """One."""
        return 1
