"""Which familiar function a step applied to a column, as read from the values."""

import numpy as np

from ..numerics.jit import Array

_FUNCTIONS = {
    "{}": np.positive,
    "log({})": np.log,
    "log(1 + {})": np.log1p,
    "log10({})": np.log10,
    "log2({})": np.log2,
    "sqrt({})": np.sqrt,
}


def form_of(before: Array, after: Array) -> str:
    """Return a pattern for the name of a column that was `before`, and is now `after`."""
    is_known, found = np.isfinite(before), "{}, transformed"
    before, after = before[is_known], after[is_known]
    if len(np.unique(before)) < 2:
        return found
    for pattern, function in _FUNCTIONS.items():
        with np.errstate(all="ignore"):
            made = function(before)
            ratio = np.std(after) / np.std(made)
            if np.ptp(after - made) < 1e-5 * np.ptp(after):
                return pattern
            if np.ptp(after - ratio * made) < 1e-5 * np.ptp(after) and "transformed" in found:
                found = f"{pattern}, scaled"
    return found
