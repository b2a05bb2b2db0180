"""scikit-learn's greedy k-means++, with its random numbers fixed and its rows moving."""

import numpy as np

from ..numerics.geometry import squared_distance
from ..numerics.jit import Array, compiled
from ..numerics.roots import TIE, tighten
from ._lloyd import Points


def plus_plus(points: Points, first: int, uniforms: Array, z: float) -> tuple[float, float, Array]:
    """The interval on which the same rows are picked as seeds, and those rows."""
    lower, upper, seeds = _plus_plus(*points.geometry[:3], points.gram, first, uniforms, float(z))
    return z + lower, z + upper, seeds


@compiled
def _distances(
    static: Array, start: Array, velocity: Array, gram: Array, seed: int, z: float, out: Array
) -> None:
    """Each row's squared distance to `seed`: its value, slope and curvature at z."""
    for row in range(len(static)):
        if len(gram):
            value = max(gram[row, row] + gram[seed, seed] - 2 * gram[seed, row], 0.0)
        else:
            value = squared_distance(static, row, seed)
        slope, bend = 0.0, 0.0
        for axis in range(start.shape[1]):
            speed = velocity[row, axis] - velocity[seed, axis]
            offset = start[row, axis] - start[seed, axis] + z * speed
            value, slope, bend = value + offset**2, slope + 2 * offset * speed, bend + speed**2
        out[row, 0], out[row, 1], out[row, 2] = value, slope, bend


@compiled
def _at_least(
    larger: Array, smaller: Array, scale: float, lower: float, upper: float
) -> tuple[float, float]:
    """Keep `larger` at or above `scale` times `smaller`; a negative scale turns that around."""
    sign, factor = (1.0, scale) if scale >= 0 else (-1.0, -scale)
    return tighten(
        sign * (larger[0] - factor * smaller[0]),
        sign * (larger[1] - factor * smaller[1]),
        sign * (larger[2] - factor * smaller[2]),
        TIE * (larger[0] + smaller[0]),
        lower,
        upper,
    )


@compiled
def _plus_plus(
    static: Array, start: Array, velocity: Array, gram: Array, first: int, uniforms: Array, z: float
) -> tuple[float, float, Array]:
    n, (n_more, n_trials) = len(static), uniforms.shape
    seeds = np.full(n_more + 1, first)
    closest, trial, best = np.empty((n, 3)), np.empty((n, 3)), np.empty((n, 3))
    running = np.zeros((n + 1, 3))
    potential, best_potential = np.empty(3), np.empty(3)
    lower, upper = -np.inf, np.inf
    _distances(static, start, velocity, gram, first, z, closest)
    for center in range(n_more):
        for row in range(n):
            for power in range(3):
                running[row + 1, power] = running[row, power] + closest[row, power]
        for attempt in range(n_trials):
            share, pick = uniforms[center, attempt], 0
            while pick < n - 1 and running[pick + 1, 0] < share * running[n, 0]:
                pick += 1
            lower, upper = _at_least(running[pick + 1], running[n], share, lower, upper)
            lower, upper = _at_least(running[pick], running[n], -share, lower, upper)
            _distances(static, start, velocity, gram, pick, z, trial)
            potential.fill(0.0)
            for row in range(n):
                margin = trial[row, 0] - closest[row, 0]
                slope, bend = trial[row, 1] - closest[row, 1], trial[row, 2] - closest[row, 2]
                sign, width = (1.0 if margin >= 0 else -1.0), max(upper, -lower)
                if not abs(margin) > width * (abs(slope) + width * abs(bend)):
                    noise = TIE * running[n, 0] / n
                    lower, upper = tighten(
                        abs(margin), sign * slope, sign * bend, noise, lower, upper
                    )
                for power in range(3):
                    if margin >= 0:
                        trial[row, power] = closest[row, power]
                    potential[power] += trial[row, power]
            better = attempt == 0 or potential[0] < best_potential[0] * (1 - TIE)
            if attempt:
                lower, upper = _at_least(
                    potential, best_potential, -1.0 if better else 1.0, lower, upper
                )
            if better:
                seeds[center + 1] = pick
                best, trial = trial, best
                best_potential, potential = potential, best_potential
        closest, best = best, closest
    return lower, upper, seeds
