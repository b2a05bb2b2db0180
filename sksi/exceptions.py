"""The errors and warnings that sksi raises."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any

#: The frames of these files lie between the user's call and a warning.
_OWN_FILES = (os.path.dirname(__file__) + os.sep, contextlib.__file__)

#: What a refusal can always offer.
OR_REFIT = (
    "To test which columns your model needs, whatever its steps, use "
    "sksi.feature_importance(model, X, y)."
)
ADD_RANDOMIZER = (
    "Put a Randomizer first, and fit again: sksi.make_pipeline(sksi.Randomizer(random_state=0), "
    "<your steps>). After it, any step and any search can be tested."
)


class CannotTestError(ValueError):
    """No valid test of this fit, with these settings, is possible. The message names the cause.

    A malformed argument, such as a misspelt setting, is a plain ``ValueError`` instead.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> X, y = load_diabetes(return_X_y=True)
    >>> sksi.make_pipeline(Lasso()).fit(X, y).summary(groups=X[:, 1] > 0)
    Traceback (most recent call last):
    sksi.exceptions.CannotTestError: There are too few groups: 2, ...
    """


class NotExactError(CannotTestError):
    """A step cannot say exactly how its output changes along the line.

    With ``method="auto"`` the test turns to another method instead of raising this.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> from sklearn.decomposition import PCA
    >>> sksi.make_pipeline(PCA(2), sksi.SIKMeans(2)).fit(X).test(method="exact")
    Traceback (most recent call last):
    sksi.exceptions.NotExactError: No exact test is possible, because of step 'pca' ...
    """


class OnlyInFullModel(NotExactError):
    """The selected model has no test as it stands, on any route."""


class TooSlowError(NotExactError):
    """A route would take over a minute, and the caller has not asked for it."""


class OtherModelError(CannotTestError):
    """The model that would be tested is not the one that the last step declares."""


class StepFailedError(CannotTestError):
    """A step cannot be fitted to the rows and columns that reach it, whatever z is."""


class NotNumericError(CannotTestError):
    """A table that must hold numbers has text, dates or other objects."""


class TooLargeError(CannotTestError, MemoryError):
    """The work would need more memory than the limit allows."""


class SelectiveInferenceWarning(UserWarning):
    """A p-value is less precise or powerful than was asked for, or rests on a doubtful setting.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=sksi.SelectiveInferenceWarning):
    ...     pipeline.test(max_pieces=1)
    Traceback (most recent call last):
    sksi.exceptions.SelectiveInferenceWarning: ...
    """


class NoFullModel(CannotTestError):
    """The model of all the candidate features has no test. A `Randomizer` would give it another."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"There is no simultaneous test: {self.cause}. {ADD_RANDOMIZER} {OR_REFIT}"


class TooWide(NoFullModel):
    """There are too few rows or events for a model of all the candidate features."""

    def __str__(self) -> str:
        return f'{super().__str__()} To test each feature alone, pass target="marginal".'


def warn(code: str, message: str, /, **values: object) -> None:
    """Raise a `SelectiveInferenceWarning` at the user's own call, with a note's code and values."""
    warning = SelectiveInferenceWarning(message)
    vars(warning).update(_code=code, _values=values)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextlib.contextmanager
def warning_once() -> Iterator[None]:
    """Show each warning only once, however many fits and tests give it."""
    shown, show = set[tuple[type, str]](), warnings.showwarning

    def show_if_new(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if (key := (category, str(message))) not in shown:
            shown.add(key)
            show(message, category, *where)

    with warnings.catch_warnings():
        warnings.showwarning = show_if_new  # type: ignore[assignment]
        yield
