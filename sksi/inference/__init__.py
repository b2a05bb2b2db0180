"""From a fitted pipeline to p-values."""

from ..results.summary import SelectiveTestResult, Summary
from .polyhedral import polyhedral_test
from .selective_test import SelectiveTest

__all__ = ["SelectiveTest", "SelectiveTestResult", "Summary", "polyhedral_test"]
