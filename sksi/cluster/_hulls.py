"""When the convex hulls of two moving sets of rows overlap."""

from itertools import combinations

import numpy as np

from ..numerics.geometry import Geometry
from ..numerics.intervals import EMPTY
from ..numerics.jit import Array
from ..numerics.simplex import extremes

#: How nearly two mixtures must agree, in standard deviations; and a margin far above that, so that
#: what is left out surely overlaps.
_EXACT, _SAFETY = 1e-10, 1e-6


def moving_pairs(geometry: Geometry, groups: Array) -> list[tuple[Array, Array]]:
    """Pairs of row sets, each rigid and within one group, that are large enough to overlap."""
    rigid = []
    for group in np.unique(groups[groups >= 0]):
        rows = np.flatnonzero(groups == group)
        rigid.append(rows[geometry.group[rows] == np.bincount(geometry.group[rows]).argmax()])
    return [
        (first, second)
        for first, second in combinations(rigid, 2)
        if geometry.group[first[0]] != geometry.group[second[0]]
        and len(first) + len(second) > 3 * geometry.static.shape[1]
    ]


def overlap(X: Array, slope: Array, first: Array, second: Array) -> Array:
    """The interval, if any, on which some mixture of `first` equals one of `second`."""
    scale = X.std(axis=0)
    scale[scale == 0] = 1.0
    rows = np.vstack([X[first] - X[first].mean(axis=0), X[first].mean(axis=0) - X[second]]) / scale
    velocity = (slope[first[0]] - slope[second[0]]) / scale
    if not (speed := np.linalg.norm(velocity)):
        return EMPTY
    # The mixtures must agree across the motion. Their distance along it says when they meet.
    along = rows @ velocity / speed
    across = rows @ np.linalg.svd(velocity[None])[2][1:].T
    is_first = np.arange(len(rows)) < len(first)
    A = np.vstack([across.T, is_first, ~is_first])
    # Nudged off zero, so that pivots make progress. The check below allows for it.
    b = np.append(np.random.default_rng(0).uniform(0, _EXACT / 10, len(A) - 2), [1.0, 1.0])
    mixtures = np.array(extremes(np.ascontiguousarray(A), b, along))
    if not np.abs(mixtures @ A.T - b).max() < _EXACT:
        return EMPTY
    last, start = -(mixtures @ along) / speed
    margin = _SAFETY * (last - start) + _SAFETY
    return np.array([[start + margin, last - margin]]) if last - start > 1e-3 else EMPTY
