"""A flagged row of X against the mean of the rows that were not flagged."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...numerics.jit import Array
from ..noise import residuals
from ..noise_of_X import NoiseOfX
from ..statistic import Statistic, linear_statistic, weighted_sums
from ..target import Target
from .base import Hypothesis, Observed, chosen_inputs, chosen_samples, difference_weights


def row_outliers(observed: Observed, noise: NoiseOfX, settings: Any) -> list[Hypothesis]:
    """In one dimension the statistic is the difference; in more, the mean absolute difference."""
    if noise.kind == "pair":
        raise ValueError('covariance="pair" needs two clusters. It does not apply to outliers.')
    usual = observed.states >= 0
    if not usual.any():
        raise ValueError(
            "Every row is noise, so there is nothing to compare an outlier with. Raise eps, or "
            "lower min_samples."
        )
    features, values = chosen_inputs(settings.features, observed), residuals(observed.data.X)
    target = replace(observed.whole_selection(), removed=None, groups=None)

    def build(sample: int) -> tuple[Statistic, Target]:
        alone = np.arange(len(usual)) == sample
        weights = difference_weights(alone, usual, features, observed.data)
        sums = weighted_sums(values[:, features], weights)
        loadings = np.sign(sums) / len(sums) if len(sums) > 1 else np.ones(1)
        statistic = linear_statistic(sums, weights, features, loadings, noise.among(usual | alone))
        if len(sums) > 1:
            rates = weighted_sums(statistic.slope[:, features], weights)
            statistic = replace(statistic, span=_same_signs(sums, rates))
        return statistic, target

    samples = chosen_samples(settings.samples, np.flatnonzero(~usual)) if len(features) else []
    return [Hypothesis({"sample": sample}, partial(build, sample)) for sample in samples]


def _same_signs(values: Array, rates: Array) -> tuple[float, float]:
    zeros = -values[rates != 0] / rates[rates != 0]
    return float(zeros[zeros <= 0].max(initial=-math.inf)), float(
        zeros[zeros >= 0].min(initial=math.inf)
    )
