"""Steps that drop columns."""

from .filters import (
    CorrelationThreshold,
    MarginalScreening,
    SIVarianceThreshold,
    TopVarianceSelector,
)
from .forward import ForwardSelector
from .lars import LarsSelector
from .lasso import LassoSelector

__all__ = [
    "CorrelationThreshold",
    "ForwardSelector",
    "LarsSelector",
    "LassoSelector",
    "MarginalScreening",
    "SIVarianceThreshold",
    "TopVarianceSelector",
]
