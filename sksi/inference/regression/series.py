"""The variance for rows in time order, alone or in a panel of groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...data.rows import time_blocks
from ...diagnostics.rows import FINER_BLOCKS, calendar_effects, most_blocks
from ...numerics.jit import Array
from ...results.result import Note, Severity, Shown, statement
from ..noise import Noise, NoiseEstimator, NoiseModel, Subject
from ..settings import Settings
from .model import LeastSquares, ObservedRegression, working_model

_OF_PATTERNS = Note(
    "patterns",
    "y has a trend or a season that the model may leave out. The square of the bias that it could "
    "give each estimate was added to the variance.",
    Severity.PRINTED,
    Shown.EVERYWHERE,
)
_OF_FINER_BLOCKS = statement(
    "finer-blocks",
    "Where the dependence is brief, an effect has the degrees of freedom of up to {count} blocks, "
    "and the largest variance that any of the blocks show.",
    count=FINER_BLOCKS[-1],
)


@dataclass(frozen=True)
class SummedNoise(Noise):
    """The sum of some covariances, times a `factor`."""

    summands: list[Noise]
    factor: float
    df: float

    def covariance(self, weights: Array, features: Array) -> Array:
        return np.asarray(self.factor * sum(x.covariance(weights, features) for x in self.summands))

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        parts = (part.covary(weights, features, loadings) for part in self.summands)
        return np.asarray(self.factor * sum(parts))


@dataclass(frozen=True)
class SharedNoise(Noise):
    """A pattern that all the rows share, whose sign could as well have been the other."""

    pattern: Array

    def covariance(self, weights: Array, features: Array) -> Array:
        return np.outer(self.pattern @ weights, self.pattern @ weights)

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return np.asarray(self.pattern[:, None] * (self.pattern @ weights @ loadings))


class SeriesVariance(NoiseModel):
    """The sandwich by blocks of time, plus the square of any bias from a season or a trend.

    In a panel, that by groups is added and that by both is taken off (Cameron, Gelbach and Miller,
    2011), down to the larger of the first two. A joint test gets their whole sum.

    One contrast of a single series gets the degrees of freedom of shorter blocks, if cutting those
    loses little of its covariance. Its variance is then the largest that any of the blocks show,
    since a faint but lasting dependence escapes that check.
    """

    def __init__(
        self,
        estimate: NoiseEstimator,
        observed: ObservedRegression,
        subject: Subject,
        settings: Settings,
    ) -> None:
        groupings = [blocks := time_blocks(settings.time)]
        if not np.array_equal(settings.groups, blocks):
            groupings = [settings.groups, blocks, settings.groups * (blocks.max() + 1) + blocks]
        self._observed, self._times = observed, settings.time
        self._estimate = lambda x: estimate(observed, subject, replace(settings, groups=x))
        self._models, self._finer = list(map(self._estimate, groupings)), dict[int, NoiseModel]()
        self.notes, self.assumes = self._models[0].notes, self._models[0].assumes
        if not groupings[1:]:
            self.notes = [*self.notes, _OF_FINER_BLOCKS]
        self._shared: list[Noise] = list(map(SharedNoise, _patterns(observed, settings.time)))
        if self._shared:
            self.notes = [*self.notes, _OF_PATTERNS]

    def around(self, weights: Array, rows: Array) -> Noise:
        parts = [model.around(weights, rows) for model in self._models]
        dfs = np.array([part.distribution(0.0).residual_df for part in parts[:2]])
        factor, df = 1.0, float(dfs.min())
        if parts[1:] and weights.shape[1] == 1:
            *sizes, of_both = (_variance(part, weights) for part in parts)
            total = max(sum(sizes) - of_both, *sizes, 1e-300)
            factor = total / max(sum(sizes), 1e-300)
            satterthwaite = total**2 / max(np.sum(np.square(sizes) / dfs), 1e-300)
            df = float(np.clip(satterthwaite, df, max(dfs)))
        elif weights.shape[1] == 1:
            parts += [model.around(weights, rows) for model in self._finer_models(weights)]
            df = max(df, parts[-1].distribution(0.0).residual_df)
            parts = [max(parts, key=lambda part: _variance(part, weights))]
        return SummedNoise([SummedNoise(parts[:2], factor, df), *self._shared], 1.0, df)

    def _finer_models(self, weights: Array) -> Iterator[NoiseModel]:
        """Yield the variances by ever shorter blocks, as long as those suit this contrast."""
        observed = self._observed
        if not len(observed.line.columns.ids):
            return
        contrast = LeastSquares.of(observed).by_row(weights[:, 0])
        outcomes = range(len(observed.model.outcomes))
        models = (working_model(observed, outcome, observed.data.n_rows) for outcome in outcomes)
        counts = (most_blocks(x.residuals, contrast[x.rows], self._times[x.rows]) for x in models)
        for count in FINER_BLOCKS[: np.searchsorted(FINER_BLOCKS, min(counts), "right")]:
            if count not in self._finer:
                self._finer[count] = self._estimate(time_blocks(self._times, count))
            yield self._finer[count]


def _variance(noise: Noise, weights: Array) -> float:
    return float(noise.covariance(weights, np.zeros(1, dtype=int)).item())


def _patterns(observed: ObservedRegression, times: Array) -> Iterator[Array]:
    """Yield what each season and trend adds to the response that the contrasts weigh."""
    rows, count = observed.line.rows, len(observed.model.outcomes)
    for outcome in range(count if len(observed.line.columns.ids) else 0):
        model = working_model(observed, outcome, observed.data.n_rows)
        for effect in calendar_effects(model, times[model.rows]):
            values = np.zeros((count, len(rows)))
            values[outcome, np.searchsorted(rows, model.rows)] = effect.values
            if (approximation := observed.approximation) is None:
                yield observed.on_input_rows(values[0])
            else:
                yield approximation.hessian_product(values.reshape(-1, 1))[:, 0]
