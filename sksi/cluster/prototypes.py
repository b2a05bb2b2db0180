"""`transform` and `predict` for clusterers whose clusters are sets of training rows."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.utils.validation import check_is_fitted, validate_data

from ..numerics.jit import Array


class Prototypes(NamedTuple):
    """The moving points by which a clusterer labels new rows, on an interval of z.

    A row gets the label of the nearest, or -1 if that is further than `radius`.
    """

    lower: float
    upper: float
    points: Array
    slopes: Array
    labels: Array
    radius: float = np.inf


class NearestMemberMixin(ClassNamePrefixFeaturesOutMixin, TransformerMixin):
    """The distance to a cluster is the distance to its nearest member."""

    metric: Any
    labels_: Array

    def _remember(self, X: Any, members: Array) -> None:
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        self._members = members
        self._member_rows = None if self.metric == "precomputed" else X[members]
        self._n_features_out = int(self.labels_.max()) + 1

    def _metric_params(self) -> dict[str, Any]:
        return {}

    def transform(self, X: Any) -> Array:
        """The distance from each row to each cluster, of shape (n_samples, n_clusters)."""
        return self._distances(X)

    def _distances(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        distances = np.empty((X.shape[0], self._n_features_out))
        for label in range(self._n_features_out):
            inside = self.labels_[self._members] == label
            if self._member_rows is None:
                distances[:, label] = X[:, self._members[inside]].min(axis=1)
            else:
                _, distances[:, label] = pairwise_distances_argmin_min(
                    X,
                    self._member_rows[inside],
                    metric=self.metric,
                    metric_kwargs=self._metric_params(),
                )
        return distances

    def _nearest(self, X: Any, radius: float) -> Array:
        distances = self._distances(X)
        if not distances.shape[1]:
            return np.full(len(distances), -1)
        return np.where(distances.min(axis=1) <= radius, distances.argmin(axis=1), -1)
