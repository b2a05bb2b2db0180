"""Which clusters are compared."""

from itertools import combinations
from typing import Any

import numpy as np

from ...numerics.jit import Array

REST = "rest"
Pair = tuple[int, Any]


def cluster_pairs(wanted: Any, states: Array) -> list[Pair]:
    """The pairs to compare. The second of a pair may be REST."""
    clusters = np.unique(states[states >= 0]).tolist()
    if wanted is None or isinstance(wanted, str):
        if wanted not in (None, REST):
            raise ValueError(f'clusters must be a list of label pairs or "rest", not {wanted!r}.')
        if wanted is None or len(clusters) < 2:
            return list(combinations(clusters, 2))
        return [(cluster, REST) for cluster in clusters]
    pairs = list(wanted) if np.iterable(wanted) else [wanted]
    if len(pairs) == 2 and not any(np.ndim(part) for part in pairs):
        pairs = [pairs]
    for pair in pairs:
        if np.ndim(pair) != 1 or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"clusters takes pairs of two different labels, not {pair!r}.")
        for label in pair[:1] if pair[1] == REST and len(clusters) > 1 else pair:
            if label not in clusters:
                raise ValueError(f"There is no cluster {label!r}. The labels are {clusters}.")
    return list(dict.fromkeys((int(a), b if b == REST else int(b)) for a, b in pairs))


def clusters_between(values: Array, states: Array, pair: Pair) -> list[int]:
    """The clusters from the first of the pair to the second, by their mean of `values`."""
    if pair[1] == REST:
        raise ValueError('clusters="rest" has no clusters in between. Name pairs of labels.')
    present = ~np.isnan(values)
    means = {
        int(c): values[inside].mean() if (inside := present & (states == c)).any() else np.nan
        for c in np.unique(states[states >= 0])
    }
    first, last = means[pair[0]], means[pair[1]]
    inner = [c for c in means if c not in pair and min(first, last) <= means[c] <= max(first, last)]
    return [pair[0], *sorted(inner, key=lambda c: abs(means[c] - first)), pair[1]]
