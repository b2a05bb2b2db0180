"""When the convex hulls of two moving sets of rows overlap."""

from itertools import combinations

import numpy as np
from scipy.optimize import linprog

from ..numerics.geometry import Geometry
from ..numerics.intervals import EMPTY
from ..numerics.jit import Array

#: Far above the solver's tolerance, so that what is left out surely overlaps.
_SAFETY = 1e-3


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
    coordinates = np.vstack([X[first], -X[second], slope[first[0]] - slope[second[0]]]) / scale
    totals = np.zeros((2, len(coordinates)))
    totals[0, : len(first)] = totals[1, len(first) : -1] = 1.0
    objective = np.zeros(len(coordinates))
    bounds = np.tile([0.0, np.inf], (len(coordinates), 1))
    bounds[-1, 0] = -np.inf
    ends = []
    for objective[-1] in (1.0, -1.0):
        solution = linprog(
            objective,
            A_eq=np.vstack([coordinates.T, totals]),
            b_eq=np.append(np.zeros(X.shape[1]), [1.0, 1.0]),
            bounds=bounds,
            options={"presolve": False},
        )
        if solution.status != 0:
            return EMPTY
        ends.append(solution.x[-1])
    margin = _SAFETY * (ends[1] - ends[0]) + 1e-6
    return np.array([[ends[0] + margin, ends[1] - margin]]) if ends[1] - ends[0] > 1e-3 else EMPTY
