"""Hartigan's dip test between two clusters. It does not condition: a partition makes no gaps."""

import warnings
from typing import Any

import numpy as np

from ...numerics.jit import Array
from .base import Observed, chosen_inputs
from .clusters import Pair, cluster_pairs, clusters_between

#: Ties are spread when the values' spacing exceeds this many standard deviations, or when the
#: second-largest tie alone makes a dip beyond the 1% point, which is about 0.62 / √n.
_COARSE, _CRITICAL = 0.2, 0.62


def dip_tests(observed: Observed, settings: Any) -> tuple[list[dict[str, Any]], list[str]]:
    """The result's rows and notes."""
    try:
        from diptest import diptest
    except ImportError as error:
        raise ImportError(
            'hypothesis="multimodality" needs the diptest package, which is licensed under the '
            "GPL and so is not installed with sksi. Install diptest, or sksi's extra 'dip'."
        ) from error
    data, states, rows = observed.data, observed.states, []
    notes: dict[str, None] = {}
    for pair in cluster_pairs(settings.clusters, states):
        for feature in chosen_inputs(settings.features, observed):
            values, note = _untied(_tested_values(data.X[:, feature], states, pair))
            with warnings.catch_warnings(action="ignore"):  # Of sizes beyond its table.
                dip, pvalue = diptest(values) if len(values) > 3 else (0.0, 1.0)
            notes[note] = None
            keys = {"feature": data.columns.labels[feature], "cluster_a": pair[0]}
            pvalues = dict.fromkeys(("pvalue", "pvalue_lower", "pvalue_naive"), float(pvalue))
            rows.append(
                {**keys, "cluster_b": pair[1], "estimate": dip, "std_error": np.nan, **pvalues}
            )
    lead = "The estimate is the dip of the two clusters and those between them on that feature."
    return rows, [lead, *filter(None, notes)]


def _tested_values(column: Array, states: Array, pair: Pair) -> Array:
    """Removed and noise rows between the two clusters count: without them there would be a gap."""
    tested = np.isin(states, clusters_between(column, states, pair)) & ~np.isnan(column)
    if tested.any():
        tested |= (states < 0) & (column[tested].min() <= column) & (column <= column[tested].max())
    return column[tested]


def _untied(values: Array) -> tuple[Array, str]:
    """To the dip test every tie is a mode. Spread coarse ones over the values they stand for."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) in (1, len(values), 0):
        return values, ""
    spacing = float(np.median(np.diff(levels)))
    tie_dip = np.sort(counts)[-2] / (2 * len(values))
    if spacing <= _COARSE * values.std() and tie_dip <= _CRITICAL / np.sqrt(len(values)):
        return values, "Some values are tied, which makes the dip test somewhat too eager."
    spread = [
        level + spacing * ((np.arange(k) + 0.5) / k - 0.5) for level, k in zip(levels, counts)
    ]
    return np.concatenate(spread), "Coarsely rounded values were spread over their rounding cells."
