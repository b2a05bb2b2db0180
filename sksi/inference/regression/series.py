"""The variance for rows in time order, alone or in a panel of groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import cast

import numpy as np

from ...data.rows import TIME_BLOCKS, time_blocks
from ...diagnostics.rows import FINER_BLOCKS, most_blocks
from ...numerics.jit import Array
from ...numerics.least_squares import summing, weighted_basis
from ...numerics.spectrum import Spectrum
from ..noise import Noise, NoiseEstimator, NoiseModel, Subject
from ..settings import Settings
from .model import ObservedRegression
from .variances import RobustVariance, Standardized, full_model

#: The errors' memory lasts at most this share of the series. A sensitivity analysis tries more.
_LONGEST_MEMORY = 1 / 50
#: So many blocks of time show a dependence that is not stationary.
_BLOCKS = FINER_BLOCKS[0]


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
class StationaryNoise(Noise):
    """A series with this `spectrum` on some `rows`, in time order, times their `sds`."""

    spectrum: Spectrum
    rows: Array
    sds: Array

    def _product(self, weights: Array) -> Array:
        product = np.zeros(weights.shape)
        product[self.rows] = self.sds * self.spectrum.filtered(self.sds * weights[self.rows])
        return product

    def covariance(self, weights: Array, features: Array) -> Array:
        return np.asarray(weights.T @ self._product(weights))

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self._product(weights @ loadings[:, None])


class AutoregressiveVariance(NoiseModel):
    """The variance under fitted autoregressive errors, or any larger one that a sandwich shows.

    The sandwiches, by rows and by blocks of time, allow for heteroskedasticity, and units in runs.
    But they cannot tell the variance of an effect that only one stretch of time shows.
    """

    def __init__(self, by_row: RobustVariance, observed: ObservedRegression, times: Array) -> None:
        fit, self._by_row = cast(Standardized, by_row.fit), by_row
        if observed.approximation is None:
            width = len(observed.line.columns.ids)
            basis = full_model(observed.data, observed.fit_intercept, width).basis
        else:
            basis = weighted_basis(observed.basis[fit.seen], fit.sds)
            times = times[observed.line.rows]
        order = np.argsort(times[fit.seen])
        spectrum = Spectrum.fit(fit.residuals[order], basis[order], _LONGEST_MEMORY * len(order))
        rows = np.flatnonzero(fit.seen)[order]
        self._stationary = StationaryNoise(spectrum, rows, fit.sds[order, None])
        self._variance = fit.residuals @ fit.residuals / max(np.sum(1 - fit.leverage), 1.0)
        self._residuals, self._times = fit.residuals[order], times[rows]
        self.notes = []

        @cache
        def by_blocks(count: int) -> Noise:
            # The blocks' sums add up to zero, and a block's own fit makes its sum smaller still.
            sums, factor = summing(time_blocks(times, count)), (count / (count - 1)) ** 2
            return replace(by_row.sandwich, sums=sums, df=count - 1, factor=factor)

        self._by_blocks = by_blocks

    def around(self, weights: Array, rows: Array) -> Noise:
        stationary, by_row = self._stationary, self._by_row.around(weights, rows)
        scaled = stationary.sds * weights[stationary.rows]
        own = stationary.of_sums(weights)
        # Where the rows that carry an effect have a larger variance, so has all that they share.
        # Being autocorrelated, they show that variance with fewer degrees of freedom.
        factor = max(_ratio(by_row, weights, plain := self._variance * scaled.T @ scaled), 1.0)
        doubt = max(_ratio(stationary, weights, plain) * (1 - 1 / factor) ** 2, 1.0)
        df = max(min(stationary.spectrum.df(scaled), _df(by_row) / doubt), 1.0)
        if (ratio := _ratio(by_row, weights, own)) > factor:
            factor, df = ratio, min(df, _df(by_row))
        if (ratio := _ratio(self._by_blocks(_BLOCKS), weights, own)) > factor:
            # Where the dependence is brief, finer blocks show it too, and do so more steadily.
            counts = (most_blocks(self._residuals, x, self._times, FINER_BLOCKS) for x in scaled.T)
            finest = self._by_blocks(max(min(counts), _BLOCKS))
            factor, df = max(ratio, _ratio(finest, weights, own)), min(df, _df(finest))
        return SummedNoise([stationary], factor, df)


class BlockVariance(NoiseModel):
    """The sandwich `by` blocks of time, for a series whose residuals take no autoregression.

    Where the dependence is brief, it has the degrees of freedom of finer blocks.
    """

    def __init__(
        self, by: Callable[[Array], NoiseModel], observed: ObservedRegression, times: Array
    ) -> None:
        self._by = cache(lambda count: by(time_blocks(times, count)))
        self._times = times[observed.line.rows]
        self._residuals = observed.likelihood.residuals.reshape(-1, len(self._times))
        self.notes = self._by(TIME_BLOCKS).notes

    def around(self, weights: Array, rows: Array) -> Noise:
        by_outcome = zip(self._residuals, weights.reshape(*self._residuals.shape, -1))
        pairs = ((residuals, x) for residuals, own in by_outcome for x in own.T if x.any())
        count = min(
            (most_blocks(*x, self._times, FINER_BLOCKS) for x in pairs), default=TIME_BLOCKS
        )
        coarse, fine = (self._by(x).around(weights, rows) for x in (TIME_BLOCKS, count))
        return SummedNoise(
            [fine], max(_ratio(coarse, weights, fine.of_sums(weights)), 1.0), _df(fine)
        )


class SeriesVariance(NoiseModel):
    """The variance by time: of autoregressive errors, or else the sandwich by blocks of time.

    With groups, that by groups is added and that by both is taken off (Cameron, Gelbach and Miller,
    2011), down to the larger of the first two. A joint test gets their whole sum.
    """

    def __init__(
        self,
        estimate: NoiseEstimator,
        observed: ObservedRegression,
        subject: Subject,
        settings: Settings,
    ) -> None:
        def by(groups: Array | None) -> NoiseModel:
            robust = replace(settings, groups=groups, covariance="robust")
            return estimate(observed, subject, robust)

        groups, blocks = settings.groups, time_blocks(settings.time)
        if observed.data.is_one_series(settings.time):
            by_row = cast(RobustVariance, by(None))
            by_time = AutoregressiveVariance(by_row, observed, settings.time)
            self._models = [by_time] if groups is None else [by(groups), by_time, by_row]
            how = "autoregressive" if groups is None else "autoregressive and CR3"
        elif np.array_equal(groups, blocks):
            is_series = observed.approximation and settings.time.max() + 1 == len(blocks)
            self._models = [BlockVariance(by, observed, settings.time) if is_series else by(blocks)]
            how = "time-block CR3"
        else:
            self._models = [by(groups), by(blocks), by(groups * (blocks.max() + 1) + blocks)]
            how = "two-way CR3"
        self.notes = self._models[0].notes
        self.assumes = f"approximately normal estimates ({how} standard errors; t or F tests)"

    def around(self, weights: Array, rows: Array) -> Noise:
        parts = [model.around(weights, rows) for model in self._models]
        dfs = np.array(list(map(_df, parts[:2])))
        factor, df = 1.0, float(dfs.min())
        if parts[1:] and weights.shape[1] == 1:
            *sizes, of_both = (x.of_sums(weights).item() for x in parts)
            total = max(sum(sizes) - of_both, *sizes, 1e-300)
            factor = total / max(sum(sizes), 1e-300)
            satterthwaite = total**2 / max(np.sum(np.square(sizes) / dfs), 1e-300)
            df = float(np.clip(satterthwaite, df, max(dfs)))
        return SummedNoise(parts[:2], factor, df)


def _df(noise: Noise) -> float:
    return noise.distribution(0.0).residual_df


def _ratio(noise: Noise, weights: Array, covariance: Array) -> float:
    """Divide the contrasts' covariance by another, and average over the directions."""
    relative, _, rank, _ = np.linalg.lstsq(covariance, noise.of_sums(weights), 1e-12)
    return float(np.trace(relative) / max(rank, 1))
