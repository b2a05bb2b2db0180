"""Sets of intervals, held as sorted arrays of shape (k, 2)."""

import numpy as np

from .jit import Array

WHOLE_LINE = np.array([[-np.inf, np.inf]])
EMPTY = np.empty((0, 2))


def union(intervals: Array | list[list[float]], gap: float = 0.0) -> Array:
    """Sort intervals and join those that overlap, or nearly: within `gap`, relative to 1 + |z|."""
    intervals = np.asarray(intervals, dtype=float).reshape(-1, 2)
    if len(intervals) < 2:
        return intervals
    intervals = intervals[np.argsort(intervals[:, 0])]
    starts, reached = intervals[:, 0], np.maximum.accumulate(intervals[:, 1])
    slack = gap * (1 + np.minimum(np.abs(starts[1:]), 1e300))
    breaks = np.flatnonzero(starts[1:] > reached[:-1] + slack)
    return np.column_stack([starts[np.append(0, breaks + 1)], reached[np.append(breaks, -1)]])


def complement(intervals: Array) -> Array:
    """The rest of the line, for intervals in any order."""
    rest = np.concatenate([[-np.inf], union(intervals).ravel(), [np.inf]]).reshape(-1, 2)
    return rest[rest[:, 0] < rest[:, 1]]


def clip(intervals: Array, lower: float, upper: float) -> Array:
    """The part between `lower` and `upper`."""
    clipped = np.minimum(np.maximum(intervals, lower), upper)
    return clipped[clipped[:, 0] < clipped[:, 1]]


def locate(intervals: Array, z: float) -> tuple[float, float, bool]:
    """The interval or the gap that holds `z`, and whether it is an interval."""
    edges = intervals.ravel()
    position = int(edges.searchsorted(z))
    lower = edges[position - 1] if position else -np.inf
    upper = edges[position] if position < len(edges) else np.inf
    return float(lower), float(upper), position % 2 == 1
