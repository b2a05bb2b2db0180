"""Counts, and the Poisson model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr
from sklearn.linear_model import PoissonRegressor

from ...fitting.draws import DiscreteDraw, Draw
from ...numerics.jit import Array
from ...numerics.likelihood import Expansion
from ..note import Note, Weight
from .base import Model, NullSampler

#: How often Poisson counts are taken for overdispersed.
_DISPERSION_LEVEL = 0.01


class Poisson(Model):
    name, title = "poisson", "Poisson"
    holdout = 0.3
    estimators = (PoissonRegressor,)

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        return isinstance(predictor, PoissonRegressor)

    def at(self, predictor: Array) -> Expansion:
        linear, y = predictor + self.offset, np.nan_to_num(self.y)
        means = ~np.isnan(self.y) * np.exp(np.minimum(linear, 300.0))
        likelihood = y @ linear - means.sum()
        return Expansion(predictor, y - means, means, likelihood, skews=np.ones(len(y)))

    def level(self) -> float:
        return float(np.log(max(float(np.nanmean(self.y)), 0.1)) - np.mean(self.offset))

    def n_events(self) -> float:
        return float(np.nansum(self.y))

    def overdispersion(self, basis: Callable[[], Array]) -> float:
        """By Dean's score test."""
        fit = self.fit(span := basis())
        means = fit.variances
        excess = fit.residuals**2 - np.nan_to_num(self.y) + fit.leverage(span) * means
        if ndtr(-excess.sum() / np.sqrt(2 * means @ means)) > _DISPERSION_LEVEL:
            return 1.0
        return float(1 + excess.sum() / means.sum())

    def draw(self, X: Any, holdout: float, random: np.random.Generator) -> Draw:
        whole = np.nan_to_num(self.y)
        if (whole < 0).any() or (whole != np.round(whole)).any():
            raise ValueError(
                "A Randomizer thins counts for a Poisson model, and y has values that are not "
                "whole numbers from 0 up. Pass the counts themselves, and not rates."
            )
        seen = random.binomial(whole.astype(int), 1 - holdout) + 0 * self.y
        return DiscreteDraw(self.name, holdout, seen)

    def given(self, seen: Array, holdout: float) -> Self:
        return replace(self, y=self.y - seen, offset=float(np.log(holdout)))

    def null_sampler(self, y: Any, spread: Callable[[], float], intercept: bool) -> NullSampler:
        rate, values = np.nanmean(self.y) if intercept else 1.0, self.y
        return lambda random: random.poisson(rate, len(values)) + 0 * values

    def notes(self) -> list[Note]:
        return [Note("Take exp of an estimate for the ratio of mean counts.", Weight.PRINTED)]
