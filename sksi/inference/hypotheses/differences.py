"""The difference between the means of two sets of rows of X."""

import numpy as np

from ...numerics.jit import Array
from ..data import FittedData
from ..noise import NoiseModel
from ..statistic import Contrast


def mean_difference(
    first: Array, second: Array, features: Array, data: FittedData, noise: NoiseModel, rows: Array
) -> Contrast:
    """`rows` are all those that the test involves."""
    weights = _weights(first, second, features, data)
    return Contrast.of(data.centered, weights, features, noise.around(weights, rows))


def _weights(first: Array, second: Array, features: Array, data: FittedData) -> Array:
    """Row weights for one mask's mean less the other's: a column per feature if any is missing."""
    plain = (first / first.sum() - second / second.sum())[:, None]
    if not data.has_gaps[features].any():
        return plain
    present = ~np.isnan(data.X[:, features])
    if data.fills_with_mean:  # A filled entry passes its weight on to the observed ones.
        return present * (
            plain + (plain * ~present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
        )
    sides = [mask[:, None] & present for mask in (first, second)]
    counts = [side.sum(axis=0) for side in sides]
    weights = sides[0] / np.maximum(counts[0], 1) - sides[1] / np.maximum(counts[1], 1)
    return weights * ((counts[0] > 0) & (counts[1] > 0))
