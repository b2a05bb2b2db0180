"""Agglomerative clustering along the line (Gao, Bien and Witten, 2022)."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.cluster import AgglomerativeClustering
from sklearn.utils.validation import validate_data

from .._compat import StrOptions
from ..base import NearestMemberMixin
from ..data import tables
from ..exceptions import NotExactError, StepFailedError
from ..fitting.state import restored_on_error
from ..numerics.intervals import EMPTY, locate
from ..numerics.jit import Array
from ..protocol import Goal, Line, Prototypes, Region, Selection
from ._merges import (
    MergeTree,
    check_tree_fits,
    linkage_matrix,
    merge_order_interval,
    rigid_region,
    wrong_pair_interval,
)

_STOCK_LINKAGES = {"ward", "complete", "average", "single"}


class SIAgglomerativeClustering(NearestMemberMixin, AgglomerativeClustering):
    """scikit-learn's ``AgglomerativeClustering``, with the `selection_interval` protocol.

    It takes the same parameters and finds the same labels, and adds SciPy's linkages
    ``"centroid"``, ``"median"`` and ``"weighted"``. The first two can merge lower after higher:
    they stop at the first merge that reaches ``distance_threshold``.

    `transform` gives the distance to each cluster's nearest member. Tests are exact for the
    metrics ``"euclidean"`` and ``"sqeuclidean"``, without ``connectivity``.

    Parameters
    ----------
    linkage : str, default="ward"
        ``"ward"``, ``"complete"``, ``"average"``, ``"single"``, or one of those three of SciPy's.
    n_clusters, distance_threshold, metric, connectivity
        As for ``sklearn.cluster.AgglomerativeClustering``, and so are the other parameters.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each training row.
    children_ : ndarray of shape (n_samples - 1, 2)
        The merges. The other attributes are also those of ``AgglomerativeClustering``.

    References
    ----------
    Gao, Bien and Witten (2022). Selective inference for hierarchical clustering. Journal of the
    American Statistical Association. https://doi.org/10.1080/01621459.2022.2116331

    Examples
    --------
    >>> import sksi
    >>> X = [[0.0], [0.1], [0.3], [5.0], [5.2], [9.0]]
    >>> model = sksi.SIAgglomerativeClustering(2, linkage="centroid").fit(X)
    >>> bool(model.predict([[6.0]])[0] == model.labels_[-1])
    True
    """

    _parameter_constraints: ClassVar = {
        **AgglomerativeClustering._parameter_constraints,
        "linkage": [StrOptions(_STOCK_LINKAGES | {"centroid", "median", "weighted"})],
    }

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster, as ``AgglomerativeClustering`` does."""
        with restored_on_error(self):
            self._validate_params()
            X = tables.indexable(X)
            if self.connectivity is None and self.linkage != "single" and np.ndim(X) == 2:
                check_tree_fits(tables.n_rows(X))
            if self.linkage in _STOCK_LINKAGES:
                super().fit(X, y)
            else:
                self._fit_with_scipy(validate_data(self, X, ensure_min_samples=2))
            self._remember(X, np.arange(len(self.labels_)))
        return self

    def _fit_with_scipy(self, X: Array) -> None:
        if (self.n_clusters is None) == (self.distance_threshold is None):
            raise ValueError("Set exactly one of n_clusters and distance_threshold.")
        if self.connectivity is not None or self.metric == "precomputed":
            raise ValueError(f"linkage={self.linkage!r} takes no connectivity or distance matrix.")
        if self.linkage != "weighted" and self.metric not in ("euclidean", "l2"):
            raise ValueError(f"linkage={self.linkage!r} needs metric='euclidean'.")
        merges = linkage_matrix(X, self.linkage, self.metric)
        self.labels_ = self._cut(merges).labels
        self.children_, self.n_clusters_ = merges[:, :2].astype(int), int(self.labels_.max()) + 1
        self.n_leaves_, self.n_connected_components_ = len(X), 1
        if self.compute_distances or self.distance_threshold is not None:
            self.distances_ = merges[:, 2]

    def predict(self, X: Any) -> Array:
        """The label of the nearest training row."""
        return self._nearest(X, np.inf)

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The partition, on the interval where the same clusters merge in the same order."""
        tree, geometry = self._tree(line, z), line.geometry
        if tree.stays_within(geometry.group):
            lower, upper, inside = locate(rigid_region(tree, geometry), z)
            if not inside:  # A tie, which the tree resolved by rounding.
                lower = upper = z
        else:
            lower, upper = merge_order_interval(tree, geometry, z)
        return Selection(lower, upper, labels=tree.labels)

    def selection_region(self, line: Line, goal: Goal) -> Region | None:
        """Every z at which the goal's clusters come out, if each of them moves as one body.

        They come out exactly when no merge joins one of them to anything else. The merges are
        then those of the bodies on their own, whose heights do not depend on z (Gao et al.).
        """
        if goal.groups is None or not goal.closed:
            return None
        bodies, geometry = goal.groups + 1, line.geometry
        speed_of = np.zeros(bodies.max() + 1, dtype=np.int64)
        speed_of[bodies] = geometry.group
        if (speed_of[bodies] != geometry.group).any():
            return None
        tree = self._tree(line, 0.0)
        if not tree.stays_within(geometry.group):
            # The rows or columns are not the observed ones. Set the bodies far apart instead.
            gap = 4 * len(bodies) * np.linalg.norm(np.ptp(line.X, axis=0))
            gap += 4 * max(self.distance_threshold or 0.0, 1.0 if gap == 0 else 0.0)
            apart = np.column_stack([line.X, gap * geometry.group])
            tree = self._cut(linkage_matrix(apart, self.linkage, self.metric))
            if not tree.stays_within(geometry.group):
                return Region(EMPTY)
        return Region(rigid_region(tree, geometry), tree.labels)

    def rules_out(self, line: Line, z: float, goal: Goal) -> tuple[float, float] | None:
        """Where clusters that do not move as bodies pass through each other, pieces are tiny."""
        if goal.groups is None or self.linkage in ("centroid", "median") or len(line.rows) < 3:
            return None
        self._require_euclidean()
        return wrong_pair_interval(*line.memo("centered", line.centered), z, goal)

    def prototypes(self, line: Line, z: float, labels: Array) -> Prototypes:
        """The training rows."""
        slopes = np.zeros_like(line.X) if line.X_slope is None else line.X_slope
        return Prototypes(-np.inf, np.inf, line.X, slopes, labels)

    def _require_euclidean(self) -> None:
        if self.connectivity is not None:
            raise NotExactError("it has a connectivity")
        if self.metric not in ("euclidean", "l2", "sqeuclidean"):
            raise NotExactError(f"metric={self.metric!r} is not Euclidean")

    def _tree(self, line: Line, z: float) -> MergeTree:
        self._require_euclidean()

        def build() -> MergeTree:
            if len(line.rows) < 2:
                raise StepFailedError("Clustering needs two rows.")
            return self._cut(linkage_matrix(line.at(z)[0], self.linkage, self.metric))

        return line.design.memo(self, build) if z == 0 or line.X_slope is None else build()

    def _cut(self, merges: Array) -> MergeTree:
        squared = self.metric == "sqeuclidean"
        return MergeTree(merges, self.linkage, squared, self.n_clusters, self.distance_threshold)
