"""Steps that drop columns."""

from .correlation import CorrelationThreshold
from .forward import ForwardSelector
from .lars import LarsSelector
from .lasso import LassoSelector
from .screening import MarginalScreening
from .variance import SIVarianceThreshold, TopVarianceSelector

__all__ = [
    "CorrelationThreshold",
    "ForwardSelector",
    "LarsSelector",
    "LassoSelector",
    "MarginalScreening",
    "SIVarianceThreshold",
    "TopVarianceSelector",
]
