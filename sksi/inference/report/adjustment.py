"""Corrections for testing many hypotheses."""

from collections.abc import Callable

import numpy as np
from scipy.stats import false_discovery_control

from ...numerics.jit import Array


def _step_factors(pvalues: Array, accumulate: Callable[[Array], Array]) -> Array:
    order = np.argsort(pvalues)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return adjusted


_METHODS: dict[str, Callable[[Array], Array]] = {
    "holm": lambda p: _step_factors(p, np.maximum.accumulate),
    "bonferroni": lambda p: p * len(p),
    "hochberg": lambda p: _step_factors(p, lambda x: np.minimum.accumulate(x[::-1])[::-1]),
    "benjamini-yekutieli": lambda p: false_discovery_control(p, method="by"),
    "benjamini-hochberg": lambda p: false_discovery_control(p, method="bh"),
}
_ALIASES = {
    "by": "benjamini-yekutieli",
    "fdr-by": "benjamini-yekutieli",
    "bh": "benjamini-hochberg",
    "fdr-bh": "benjamini-hochberg",
}


def adjust(pvalues: Array, method: str) -> tuple[Array, str]:
    """The adjusted p-values, and the method's full name."""
    name = str(method).lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    if name not in _METHODS:
        raise ValueError(f"method must be one of {tuple(_METHODS)}, but is {method!r}.")
    return np.minimum(_METHODS[name](pvalues), 1.0) if len(pvalues) else pvalues, name
