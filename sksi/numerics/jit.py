"""The one way loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Array = np.ndarray[Any, Any]
_F = TypeVar("_F", bound=Callable[..., Any])


def _compile(function: _F, **options: Any) -> _F:
    # What is not set here, numba would take from whichever caller it happens to compile first.
    options = {"fastmath": False, "forceinline": False, **options}
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the home folder can hold the cache.
        return cast(_F, numba.njit(**options)(function))


def compiled(function: _F) -> _F:
    """Compile at the first call, and cache the result on disk where that is possible."""
    return _compile(function)


def inlined(function: _F) -> _F:
    """Like `compiled`, but copied into its callers, which saves counting references to arrays."""
    return _compile(function, forceinline=True)


def vectorized(function: _F) -> _F:
    """Like `inlined`, but sums may be reordered. Infinities keep their meaning."""
    return _compile(function, forceinline=True, fastmath={"reassoc", "contract", "nsz"})


def interruption_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    """Return the Ctrl-C that numba wrapped, as it does if one comes while a loop returns."""
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    return error if isinstance(error, KeyboardInterrupt) else None
