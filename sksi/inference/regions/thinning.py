"""Tests after a Randomizer has added Gaussian noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ...data.design import residuals
from ...data.matrices import row_chunks
from ...exceptions import CannotTestError, NotExactError
from ...fitting.draws import OF_X, GaussianDraw
from ...numerics.distributions import RandomizedDistribution, null_distribution
from ...numerics.jit import Array
from ...results import sources
from ...results.result import SMALLEST, Note, Severity, obstacle_notes, statement
from ..answers import Answers, Remark, Row, Statistic, row_given, unconditional_row
from ..data import Event, FittedData, Observed
from ..noise import Noise, Parts
from ..settings import Settings
from .line_route import LineRoute, Test

# Tests of a statistic, given its noised value. Every function takes whole tables at once.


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


# Gaussian thinning: condition on all that the steps saw. That needs nothing of the steps.
#
# If they saw the statistic z with noise, as u, then z given u is normal, and independent of
# whatever they chose. This is data fission for a Gaussian mean.

FISSION = statement(
    "fission",
    "Tests used only the information that the selection had not seen (data fission; {sources}).",
    sources.LEINER,
)


class ThinningRoute(LineRoute):
    holds_scale = None

    def _observe(self) -> Observed:
        return self.kind.observed_type.as_recorded(self.data)

    def _as_selected(self, statistic: Statistic) -> Statistic:
        return as_selected(statistic, self.data, self.settings)

    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        law = statistic.distribution
        if law.dims or law.reach < np.inf:
            return _pinned_row(statistic, self.settings)
        information = getattr(law, "blur", np.inf) ** -2
        numbers = (statistic.estimate, statistic.std_error, statistic.z, law.offset * information)
        estimate, error, z, score = np.array(numbers)[:, None]
        thinned = Thinned(z, score, np.array([information]), law.residual_df)
        return thinned_answers(np.zeros(1), estimate, error, thinned, self.settings).row(0)

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        return [FISSION, *obstacle_notes("Thinning is used", obstacle, Severity.BACKGROUND)]


def _pinned_row(statistic: Statistic, settings: Settings) -> Row:
    """Given the very value that a noised statistic was selected at."""
    if not isinstance(statistic.distribution, RandomizedDistribution):
        return unconditional_row(statistic, settings)
    half = 1e-6 * statistic.distribution.blur
    return row_given(statistic, statistic.z + np.array([[-half, half]]), settings)


def thinned_answers(
    positions: Array, estimates: Array, errors: Array, thinned: Thinned, settings: Settings
) -> Answers:
    """The rows of many noised statistics at once, by the closed form of `Thinned`."""
    nothing, alternative, varies = np.zeros(len(errors)), settings.alternative, errors > 0
    ends = (nothing - np.inf, nothing + np.inf)
    if settings.confidence_level is not None:
        ends = thinned.intervals(alternative, settings.confidence_level)
    pvalues, units = np.clip(thinned.pvalues(alternative), SMALLEST, 1.0), errors + ~varies
    law = null_distribution(0.0, 0, thinned.df)
    return (
        Answers.of(positions, estimate=estimates, std_error=errors, distribution=law)
        .changed(
            varies,
            pvalue_naive=replace(thinned, score=nothing, information=nothing).pvalues(alternative),
            pvalue_lower=pvalues,
            pvalue=pvalues,
            ci_low=ends[0] * units,
            ci_high=ends[1] * units,
            estimate_adjusted=(thinned.z - thinned.score) * units,
            df=thinned.df,
        )
        .changed(~varies, remarks=Remark.CONSTANT)
    )


# How much of a Randomizer's noise lies along a statistic's line.
#
# The data move by a slope b, and the noise by -b, so that the steps see no change. In the noise's
# own standard coordinates, `score` is its inner product with b, and `information` is b's squared
# length.


def as_selected(statistic: Statistic, data: FittedData, settings: Settings) -> Statistic:
    """The statistic with the distribution that it had for steps that saw it with added noise.

    That is the selective distribution of Tian and Taylor (2018).
    """
    if (draw := data.gaussian_draw) is None:
        return statistic
    score, information = along(draw, statistic.slope, settings.noise_is_not_of_the_rows)
    if not information:
        return statistic
    dims = statistic.distribution.dims
    if dims and settings.gives_noise and draw.family == OF_X:
        more = through_covariance(draw, residuals(data.clean_values()), statistic.slope)
        score, information = score + more[0], max(information + more[1], information / 2)
    noised = RandomizedDistribution(statistic.distribution, information**-0.5, score / information)
    # A length cannot fall below zero, but with noise it can.
    return replace(statistic, distribution=noised, span=Statistic.span if dims else statistic.span)


def along(draw: GaussianDraw, slope: Array, is_known: bool) -> tuple[float, float]:
    """The score and the information of one slope."""
    score = information = 0.0
    for rows in row_chunks(*slope.shape):
        moved = slope[rows, : len(draw.inverse)]
        standard = moved @ draw.inverse
        if is_known:
            require_noise_along(draw, moved, standard)
        standard /= draw.row_scales[rows, None]
        score += float(np.einsum("ij,ij->", standard, draw.standard[rows]))
        information += float(np.einsum("ij,ij->", standard, standard))
    return score, information


def through_covariance(draw: GaussianDraw, X: Array, slope: Array) -> tuple[float, float]:
    """What the noise's own covariance adds to those: it is that of X, and so moves with X.

    These are the slope and the curvature that it adds to the log density of the noise. An estimate
    from the same rows allows for them by itself. Known noise does not.
    """
    n, width, noise = len(X), len(draw.inverse), draw.standard.astype(float)
    ratio, way = draw.holdout / (1 - draw.holdout) / (n - 1), slope[:, :width] @ draw.inverse
    moved = (np.nan_to_num(X[:, :width]) @ draw.inverse).T @ way
    change, excess = ratio * (moved + moved.T), noise.T @ noise - n * np.eye(len(moved))
    curvature = np.vdot(change, 2 * way.T @ noise + n / 2 * change)
    curvature += np.vdot(change @ change - ratio * way.T @ way, excess)
    return float(np.vdot(change, excess)) / 2, float(curvature)


def require_noise_along(draw: GaussianDraw, moved: Array, standard: Array) -> None:
    """An estimate from the same rows stays in the directions that have noise. Others may not."""
    scales = np.linalg.norm(draw.root, axis=0)
    if len(draw.root) < np.count_nonzero(scales):
        scales[scales == 0] = np.inf
        missed = np.abs((moved - standard @ draw.root) / scales).max()
        if missed > 1e-6 * np.abs(moved / scales).max():
            raise CannotTestError(
                "The Randomizer's noise has the covariance of the rows, which is singular here: "
                "there are more features than rows, or some are collinear. It keeps nothing back "
                "in the directions of this sigma or covariance. Use the default covariance."
            )


# The score and information of `added_noise`, for every feature of a comparison at once.

_BLOCK = 256


@dataclass
class NoiseAlong:
    """The variance, score and information of one comparison, in each of some features."""

    variances: Array
    scores: Array
    information: Array


def by_feature(
    draw: GaussianDraw,
    noise: Noise,
    parts: Parts,
    weights: list[Array],
    features: Array,
    is_known: bool,
) -> list[NoiseAlong]:
    """The added noise along the line of each vector of row weights, in each feature.

    No slope is built: each is a sum of a few outer products.
    """
    sides = [_Side.of(draw, parts, vector) for vector in weights]
    results = [NoiseAlong(*np.zeros((3, len(features)))) for _ in weights]
    for block, variances, directions in _blocks(draw, noise, features, is_known):
        inner = np.einsum("hrj,grj->hgj", directions, directions)
        part_variances = parts.mixing @ variances
        mixing = parts.directions(variances)
        lengths = np.einsum("phj,hgj,pgj->pj", mixing, inner, mixing, optimize=True)
        for side, result in zip(sides, results):
            variance = result.variances[block] = side.squares @ part_variances[side.parts]
            divisor = np.where(variance > 0, variance, np.inf)
            products = side.sums @ directions  # By source, part and feature.
            score = np.einsum("hpj,phj->j", products, mixing[side.parts])
            result.scores[block] = score / np.sqrt(divisor)
            result.information[block] = side.squares @ lengths[side.parts] / divisor
    return results


@dataclass(frozen=True)
class _Side:
    """For each part that has weight: the weights' summed squares, and their sum of the noise."""

    parts: Array
    squares: Array
    sums: Array

    @classmethod
    def of(cls, draw: GaussianDraw, parts: Parts, weights: Array) -> "_Side":
        involved = np.unique(parts.of_rows[weights != 0])
        split = weights * (parts.of_rows == involved[:, None])
        return cls(involved, (split**2).sum(axis=1), draw.sums(split))


def _blocks(
    draw: GaussianDraw, noise: Noise, features: Array, is_known: bool
) -> Iterator[tuple[slice, Array, Array]]:
    """For some features at a time: each source's variances, and its whitened covariances."""
    width = len(draw.inverse)
    project = noise.projected(draw.inverse, len(features))
    for start in range(0, len(features), _BLOCK):
        block = slice(start, start + _BLOCK)
        variances, directions = project(features[block])
        if is_known:
            columns = noise.projected(np.eye(width), 0)(features[block])[1]
            require_noise_along(draw, columns[0].T, directions[0].T)
        yield block, variances, directions
