"""A yes-or-no y, and the logistic model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, logit
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

from ....adapters.logistic import logistic_step
from ....data import responses
from ....fitting.draws import DiscreteDraw, Draw, flip_probability
from ....fitting.roles import estimator_type
from ....numerics.jit import Array
from ....numerics.likelihood import QuadraticApproximation
from ....results.notes import Note, Severity, Shown
from ....results.words import events_named
from .base import Family, NullSampler

#: Flipped labels drown an event that is rarer. See the study of held-out rows.
_RARE = 0.15


class Binomial(Family):
    """The logistic model of a yes-or-no y: log(μ / (1 - μ)) = Xβ."""

    name, title = "binomial", "logistic"
    can_be_noised, holdout = True, 0.36
    estimators = (LogisticRegression, LogisticRegressionCV)

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        if predictor is None:
            return responses.n_classes(y) == 2
        return estimator_type(predictor) == "classifier"

    @classmethod
    def read(cls, y: Any, predictor: Any) -> Self:
        return cls(*responses.as_events(y))

    def written(self, y: Any, values: Array) -> Any:
        return responses.relabelled(y, self.y, values)

    def at(self, predictor: Array) -> QuadraticApproximation:
        linear, weights, y = predictor + self.offset, self.row_weights, np.nan_to_num(self.y)
        means, likelihood = expit(linear), weights @ (y * linear + log_expit(-linear))
        residuals, variances = weights * (y - means), weights * means * expit(-linear)
        return QuadraticApproximation(
            predictor, residuals, variances, likelihood, weights, weights, 1 - 2 * means
        )

    def means(self, predictor: Array) -> Array:
        return np.asarray(expit(predictor))

    def null_predictor(self) -> float:
        return float(logit(np.clip(self.mean, 1e-3, 1 - 1e-3)))

    def replay(self, step: Any) -> Any:
        return logistic_step(step, lambda on: replace(self.take(on.rows), weights=on.weights).at)

    @property
    def sizes(self) -> dict[str, int]:
        return {events_named(self.classes[1]): int(self.counted.sum())}

    def n_events(self) -> float:
        return float(min(self.counted.sum(), (1 - self.counted).sum()))

    def prefers_rows(self, X: Any) -> bool:
        return not _RARE <= self.mean <= 1 - _RARE

    def strata(self) -> Array:
        return np.nan_to_num(self.y).astype(int)

    def draw(self, X: Any, holdout: float, random: np.random.Generator) -> Draw:
        flipped = random.random(len(self.y)) < flip_probability(holdout)
        return DiscreteDraw(self.name, holdout, np.where(flipped, 1 - self.y, self.y))

    def given(self, seen: Array, holdout: float) -> Self:
        """Given ỹ, flipped with chance ε, y is logistic with offset (2ỹ - 1)·log(1/ε - 1)."""
        flip = flip_probability(holdout)
        return replace(self, offset=np.nan_to_num(2 * seen - 1) * np.log((1 - flip) / flip))

    def null_sampler(self, y: Any, spread: Callable[[], float], intercept: bool) -> NullSampler:
        chance = np.nanmean(self.y) if intercept else 0.5
        return lambda random: self.written(y, (random.random(len(self.y)) < chance) + 0 * self.y)

    @property
    def ratio(self) -> str | None:
        return "odds_ratio"

    def notes(self) -> list[Note]:
        other, event = self.classes
        text = (
            "Take exp of an estimate for the odds ratio of the event {event!r}, against {other!r}."
        )
        return [Note("ratio", text, Severity.PRINTED, Shown.IN_TEST, event=event, other=other)]
