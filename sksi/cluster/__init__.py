"""scikit-learn's clusterers, with the `selection_interval` protocol."""

from .agglomerative import SIAgglomerativeClustering
from .dbscan import SIDBSCAN
from .kmeans import SIKMeans

__all__ = ["SIDBSCAN", "SIAgglomerativeClustering", "SIKMeans"]
