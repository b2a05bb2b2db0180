"""From a fitted pipeline to p-values."""

from .polyhedral import polyhedral_test
from .result import SelectiveTestResult
from .selective_test import SelectiveTest

__all__ = ["SelectiveTest", "SelectiveTestResult", "polyhedral_test"]
