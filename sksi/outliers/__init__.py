"""Steps that drop rows while fitting."""

from .influence import CookDistanceRemover, DFFITSRemover
from .knn import KNNRemover
from .mean_shift import MeanShiftRemover

__all__ = ["CookDistanceRemover", "DFFITSRemover", "KNNRemover", "MeanShiftRemover"]
