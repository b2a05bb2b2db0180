"""Rows as points that move with z, in coordinates that make distances cheap."""

import math
from typing import NamedTuple

import numpy as np

from .jit import Array, compiled, vectorized


class Geometry(NamedTuple):
    """Row i sits at (static[i], start[i] + velocity[i]·z), in orthogonal coordinates.

    The slope of a tested line usually has rank one, so nearly everything is static. Rows of one
    `group` share a velocity: their distances never change.
    """

    static: Array
    start: Array
    velocity: Array
    group: Array
    basis: Array

    @classmethod
    def of(cls, X: Array, slope: Array | None) -> "Geometry":
        """Split X + slope·z. X should be centred, to keep rounding small."""
        n, d = X.shape
        if slope is None or not slope.any():
            none = np.empty((n, 0))
            static = np.require(X, requirements=["C", "W"])
            return cls(static, none, none, np.zeros(n, dtype=np.int64), np.empty((0, d)))
        slope = np.require(slope, requirements=["C", "W"])
        group, firsts = _equal_rows(slope)
        distinct = slope[firsts]
        _, singular, directions = np.linalg.svd(distinct, full_matrices=False)
        basis = np.ascontiguousarray(directions[singular > 1e-13 * singular[0]])
        start = X @ basis.T
        static = np.ascontiguousarray(X - start @ basis)
        return cls(static, start, (distinct @ basis.T)[group], group, basis)


@compiled
def _equal_rows(slope: Array) -> tuple[Array, Array]:
    """Group ids and each group's first row. Past a few groups, rows are left on their own."""
    n, d = slope.shape
    group, firsts = np.empty(n, dtype=np.int64), np.empty(n, dtype=np.int64)
    count = 0
    for row in range(n):
        group[row] = count
        for candidate in range(min(count, 64)):
            column = 0
            while column < d and slope[row, column] == slope[firsts[candidate], column]:
                column += 1
            if column == d:
                group[row] = candidate
                break
        if group[row] == count:
            firsts[count] = row
            count += 1
    return group, firsts[:count]


@vectorized
def squared_distance(points: Array, i: int, j: int) -> float:
    """The squared distance between two rows of `points`."""
    total = 0.0
    for column in range(points.shape[1]):
        total += (points[i, column] - points[j, column]) ** 2
    return total


@compiled
def approach(
    static: Array, start: Array, velocity: Array, i: int, j: int
) -> tuple[float, float, float]:
    """(closest, when, speed): two rows' squared distance is closest + speed·(z - when)²."""
    speed, drift = 0.0, 0.0
    for axis in range(start.shape[1]):
        relative = velocity[i, axis] - velocity[j, axis]
        speed += relative * relative
        drift += relative * (start[i, axis] - start[j, axis])
    when = -drift / speed if speed > 0.0 else 0.0
    closest = squared_distance(static, i, j)
    for axis in range(start.shape[1]):
        relative = velocity[i, axis] - velocity[j, axis]
        closest += (start[i, axis] - start[j, axis] + when * relative) ** 2
    return closest, when, speed


@compiled
def within(closest: float, when: float, speed: float, limit: float) -> tuple[float, float]:
    """The interval on which an `approach` stays at or below `limit`, given that it gets there."""
    half_width = math.sqrt((limit - closest) / speed) if speed > 0.0 else np.inf
    return when - half_width, when + half_width
