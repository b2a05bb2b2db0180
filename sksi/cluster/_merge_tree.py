"""The merges that an agglomerative clustering makes before it stops."""

from typing import Any

import numpy as np
from scipy.cluster import hierarchy

from ..data.limits import check_memory
from ..exceptions import StepFailedError
from ..numerics.jit import Array, compiled
from ..numerics.partitions import canonical

WARD, CENTROID, MEDIAN, AVERAGE, WEIGHTED, SINGLE, COMPLETE = range(7)
_CODES = {
    "ward": WARD,
    "centroid": CENTROID,
    "median": MEDIAN,
    "average": AVERAGE,
    "weighted": WEIGHTED,
    "single": SINGLE,
    "complete": COMPLETE,
}
_SCIPY_METRICS = {"l2": "euclidean", "l1": "cityblock", "manhattan": "cityblock"}


def check_tree_fits(n: int) -> None:
    check_memory(8.0 * n**2, f"Hierarchical clustering of {n} rows", "Use fewer rows, or k-means")


def linkage_matrix(X: Array, linkage: str, metric: Any) -> Array:
    """SciPy's full tree, which is also the one that scikit-learn cuts."""
    check_tree_fits(len(X))
    return hierarchy.linkage(X, linkage, _SCIPY_METRICS.get(metric, metric))


class MergeTree:
    """Rows are nodes 0 to n - 1, and merge t makes node n + t.

    Attributes
    ----------
    children : ndarray of shape (n_merges, 2)
    heights : ndarray
        Each merge's dissimilarity, in squared units. A distance threshold counts as one more
        height, which every pair that is left must exceed.
    rooted : bool
        Whether the linkage averages plain distances, and so is not quadratic in z.
    """

    def __init__(
        self,
        merges: Array,
        linkage: str,
        squared_metric: bool,
        n_clusters: int | None,
        threshold: float | None,
    ) -> None:
        self.n_rows = n = len(merges) + 1
        if n_clusters is None:
            n_merges = int(np.argmax(np.append(merges[:, 2] >= threshold, True)))
            heights = np.append(merges[:n_merges, 2], threshold or 0.0)
        elif n_clusters > n:
            raise StepFailedError(f"Cannot make {n_clusters} clusters of {n} rows.")
        else:
            n_merges = n - n_clusters
            heights = merges[:n_merges, 2].copy()
        self.linkage = _CODES[linkage]
        self.rooted = self.linkage in (AVERAGE, WEIGHTED) and not squared_metric
        self.children = np.ascontiguousarray(merges[:n_merges, :2], dtype=np.int64)
        self.heights = heights if squared_metric else heights**2
        self.labels = canonical(_roots(self.children, n))

    def stays_within(self, groups: Array) -> bool:
        """Whether every merge joins rows of one group."""
        group_of = np.empty(self.n_rows, dtype=np.int64)
        group_of[self.labels] = groups
        return bool((group_of[self.labels] == groups).all())


@compiled
def _roots(children: Array, n: int) -> Array:
    roots = np.arange(n + len(children))
    for merge in range(len(children) - 1, -1, -1):
        for child in children[merge]:
            roots[child] = roots[n + merge]
    return roots[:n]
