"""The errors and warnings that sksi raises."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class NotExactError(ValueError):
    """A step cannot say exactly how its output changes along the line.

    With ``method="auto"`` the test turns to Monte Carlo instead of raising this.
    """


class StepFailedError(ValueError):
    """A step cannot be fitted to the rows and columns that reach it, whatever z is."""


class SelectiveInferenceWarning(UserWarning):
    """A p-value is less precise or powerful than was asked for, or rests on a doubtful setting."""


def warn(message: str) -> None:
    """Raise a `SelectiveInferenceWarning` at the user's own call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SelectiveInferenceWarning, stacklevel=level)
