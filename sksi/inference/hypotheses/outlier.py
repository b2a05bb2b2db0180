"""Is a flagged row of X unlike the mean of the rows that were not flagged?"""

import math
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from ...numerics.jit import Array
from ..data import FittedData
from ..event import Event
from ..noise import NoiseModel, Subject
from ..observed import Observed
from ..settings import Settings
from ..statistic import Contrast, Statistic, weighted_sums
from .base import Hypothesis, Kind, MeanHypothesis
from .differences import mean_difference
from .lookup import chosen_inputs, chosen_samples


class Outlier(Kind):
    """In one dimension the statistic is the difference; in more, the mean absolute difference."""

    name = "outlier"
    subject = Subject.ROWS
    needs = "an outlier remover, a clusterer or a regressor"
    if_empty = "No row was flagged, so there is nothing to test."
    settings = ("features", "samples")
    keys: ClassVar[tuple[str, ...]] = ("sample",)

    def __init__(self, observed: Observed, noise: NoiseModel, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        self._usual = observed.states >= 0
        if not self._usual.any():
            raise ValueError(
                "Every row is noise, so there is nothing to compare an outlier with. Raise eps, or "
                "lower min_samples."
            )
        self._features = chosen_inputs(settings.features, observed)
        flagged = np.flatnonzero(~self._usual)
        self._samples = chosen_samples(settings.samples, flagged) if len(self._features) else []
        self._event = replace(observed.whole_selection(), removed=None, groups=None)

    @staticmethod
    def applies(data: FittedData) -> bool:
        return data.flags_rows and not data.y_is_random

    def hypotheses(self) -> list[Hypothesis]:
        return [MeanHypothesis({"sample": i}, partial(self._build, i)) for i in self._samples]

    def _contrast(self, sample: int, features: Array) -> Contrast:
        alone, usual = np.arange(len(self._usual)) == sample, self._usual
        return mean_difference(
            alone, usual, features, self.observed.data, self.noise, usual | alone
        )

    def _build(self, sample: int) -> tuple[Statistic, Event]:
        contrast = self._contrast(sample, self._features)
        sums = contrast.sums
        if len(sums) == 1:
            return contrast.combination(), self._event
        statistic = contrast.combination(np.sign(sums) / len(sums))
        rates = weighted_sums(statistic.slope, contrast.weights, self._features)
        return replace(statistic, span=_same_signs(sums, rates)), self._event


def _same_signs(values: Array, rates: Array) -> tuple[float, float]:
    zeros = -values[rates != 0] / rates[rates != 0]
    return float(zeros[zeros <= 0].max(initial=-math.inf)), float(
        zeros[zeros >= 0].min(initial=math.inf)
    )
