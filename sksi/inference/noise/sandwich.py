"""The noise of a model's residuals: as its family has it, or as the rows show it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.jit import Array
from ...numerics.laws import Law, rebuilt
from ...numerics.likelihood import Expansion
from .base import NoiseModel
from .forms import Noise

#: If fewer rows or events carry a contrast, their residuals may all be small by chance.
_FEW = 30


@dataclass(frozen=True)
class Curvature(Noise):
    """The family's own covariance, times `dispersion`."""

    expansion: Expansion
    dispersion: float = 1.0
    df: float = math.inf

    def covariance(self, weights: Array, features: Array) -> Array:
        return self.dispersion * self.expansion.information(weights)

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self.dispersion * self.expansion.curved((weights @ loadings)[:, None])

    def law(self, z: float, dims: int = 0) -> Law:
        return rebuilt(z, dims, self.df)


@dataclass(frozen=True)
class Sandwich(Noise):
    """Each row's share of the gradient, times itself."""

    expansion: Expansion
    df: float = math.inf

    def covariance(self, weights: Array, features: Array) -> Array:
        scores = self.expansion.scores(weights)
        return scores.T @ scores

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self.expansion.pooled(self.expansion.scores(weights) @ loadings)[:, None]

    def law(self, z: float, dims: int = 0) -> Law:
        return rebuilt(z, dims, self.df)


class RobustVariance(NoiseModel):
    """HC3, but never below the family's own variance where few rows or events carry it."""

    def __init__(self, expansion: Expansion, basis: Array) -> None:
        free = 1 - expansion.leverage(basis)
        jackknifed = expansion.residuals / np.where(free > 1e-6, free, np.inf)
        self._sandwich, self.notes = Sandwich(replace(expansion, residuals=jackknifed)), []
        self._df = max(np.count_nonzero(expansion.variances) - basis.shape[1], 1)
        dispersion = expansion.residuals @ expansion.residuals / expansion.variances.sum()
        self._own = Curvature(
            expansion, dispersion * np.count_nonzero(expansion.variances) / self._df
        )

    def around(self, weights: Array, rows: Array) -> Noise:
        expansion = self._own.expansion
        even, actual = (
            weights * expansion.curved(weights),
            self._sandwich.expansion.scores(weights) ** 2,
        )
        df = min(effective_df(even, actual, self._df), max(expansion.n_events(weights).min(), 1.0))
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = actual.sum(axis=0) / (self._own.dispersion * even.sum(axis=0))
        if df < _FEW and (ratios < 1).any():
            return Curvature(expansion, self._own.dispersion * max(np.nanmax(ratios), 1.0), df)
        return replace(self._sandwich, df=df)


def effective_df(even: Array, actual: Array, most: float) -> float:
    """Satterthwaite's, from each row's share of some variances: as expected, and as observed."""
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = [part.sum(axis=0) ** 2 / (part**2).sum(axis=0) for part in (even, actual)]
    # A squared residual's square is three times the variance's, on average.
    least = np.nanmin([*counts[0], *(3 * counts[1]), most])
    return max(float(least) / even.shape[1] ** 0.5, 1.0)
