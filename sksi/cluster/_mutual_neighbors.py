"""A cheap proof that a tree cannot give the wanted clusters.

Unless a linkage can merge lower after higher, two rows that are each other's nearest neighbour
merge with each other before either merges with anything else.
"""

import numpy as np
from scipy.spatial import KDTree

from ..numerics.bracket import Bracket, squared_norms
from ..numerics.jit import Array
from ..protocol import Goal


def wrong_pair_interval(X: Array, slope: Array, z: float, goal: Goal) -> tuple[float, float] | None:
    """An interval around z on which two rows that must stay apart are such a pair."""
    assert goal.groups is not None
    moved, groups, rows = X + z * slope, goal.groups, np.arange(len(X))
    distances, neighbors = KDTree(moved).query(moved, k=2)
    nearest = neighbors[:, 1]
    must_merge = (groups >= 0) & (np.bincount(groups + 1)[groups + 1] > 1)
    apart = (groups[nearest] != groups) & (goal.closed | (groups[nearest] >= 0))
    wrong = np.flatnonzero(must_merge & apart & (nearest[nearest] == rows))
    if not len(wrong):
        return None
    first = wrong[distances[wrong, 1].argmin()]
    pair, bracket = (first, nearest[first]), Bracket(z)
    for row, partner in (pair, pair[::-1]):
        squares = squared_norms((X - X[row]).T, (slope - slope[row]).T)
        leads = np.delete(squares - squares[:, [partner]], pair, axis=1)
        if not bracket.positive(leads, 1e-12 * np.median(squares[0])).all():
            return None
    return bracket.lower, bracket.upper
