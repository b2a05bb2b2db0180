"""Tests of a statistic, given its noised value. Every function takes whole tables at once."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .jit import Array


@dataclass(frozen=True)
class Thinned:
    """In standard errors: the statistic `z` was selected as z + `score` / `information`.

    `information` is the reciprocal variance of that noise. Then z - `score` is independent of the
    selection, with the variance 1 + `information`. `df` is that of an estimated standard error.
    """

    z: Array
    score: Array
    information: Array
    df: float = np.inf

    def _cdf(self, x: Array) -> Array:
        return ndtr(x) if self.df == np.inf else stdtr(self.df, x)

    def pvalues(self, alternative: str, shift: Array | float = 0.0) -> Array:
        spread, distance = np.sqrt(1 + self.information), self.z - shift
        held_out = (distance - self.score) / spread
        below, above = self._cdf(held_out), self._cdf(-held_out)
        if alternative == "two-sided":  # The other tail begins at z's mirror image.
            mirrored = held_out - 2 * distance * spread
            return np.where(distance > 0, above + self._cdf(mirrored), below + self._cdf(-mirrored))
        return {"less": below, "greater": above}.get(alternative, 2 * np.minimum(below, above))

    def intervals(self, alternative: str, level: float) -> tuple[Array, Array]:
        """The shifts that the test accepts."""
        size = (1 - level) / (1 if alternative in ("less", "greater") else 2)
        quantile = -(ndtri(size) if self.df == np.inf else stdtrit(self.df, size))
        center, reach = self.z - self.score, quantile * np.sqrt(1 + self.information)
        if alternative == "two-sided":
            farthest = np.abs(self.score) + reach
            return self._end(-farthest, 1 - level), self._end(farthest, 1 - level)
        unbounded = np.full(len(center), np.inf)
        return (
            -unbounded if alternative == "less" else center - reach,
            unbounded if alternative == "greater" else center + reach,
        )

    def _end(self, rejected: Array, size: float) -> Array:
        """By bisection: the two-sided p-value is 1 at z, and falls to either side."""
        accepted = np.zeros(len(rejected))
        for _ in range(45):
            middle = (accepted + rejected) / 2
            holds = self.pvalues("two-sided", self.z + middle) >= size
            accepted, rejected = (
                np.where(holds, middle, accepted),
                np.where(holds, rejected, middle),
            )
        return self.z + rejected
