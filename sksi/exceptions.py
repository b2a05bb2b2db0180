"""The errors and warnings that sksi raises."""


class NotExactError(ValueError):
    """A step cannot say exactly how its output changes along the line.

    With ``method="auto"`` the test turns to Monte Carlo instead of raising this.
    """


class StepFailedError(ValueError):
    """A step cannot be fitted to the rows and columns that reach it, whatever z is."""


class SelectiveInferenceWarning(UserWarning):
    """A p-value is less precise or powerful than was asked for, or rests on a doubtful setting."""
