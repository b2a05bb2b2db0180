"""What a fit keeps so that it can be tested later."""

from dataclasses import dataclass
from typing import Any

from ..numerics.jit import Array
from .trace import Trace

#: Raise this when a pickled record or result changes shape, and migrate in `__setstate__`.
FORMAT_VERSION = 1


class Versioned:
    """Pickles carry the format's version, and one from a later release is refused."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("format_version")) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release of "
                f"sksi reads up to format {FORMAT_VERSION}. Upgrade sksi."
            )
        vars(self).update(state)


@dataclass(frozen=True)
class FitRecord(Versioned):
    """A private copy of the data, what was selected, and how to fit again.

    Attributes
    ----------
    template : estimator
        An unfitted, seeded copy of the pipeline, or of the search with its splits as ``cv``.
    scores : ndarray of shape (n_candidates, n_splits), or None
        For a search, the scores that chose the winner.
    refusal : str or None
        Why this fit cannot be tested, if it cannot.
    """

    template: Any
    X: Any
    y: Any
    trace: Trace
    scores: Array | None = None
    refusal: str | None = None


def argument_refusal(params: dict[str, Any]) -> str | None:
    names = sorted(name for name, value in params.items() if value is not None)
    if not names:
        return None
    return (
        f"The fit was given {', '.join(names)}, and the test cannot account for sample weights or "
        "other fit arguments. Fit without them; for unequal noise in y, pass test(covariance=...)."
    )
