"""Thinning for clusters and flagged rows, where a table is a few matrix products."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from ...data import matrices
from ...diagnostics.columns import some_rows
from ...exceptions import NotExactError
from ...fitting.draws import MixingDraw
from ...numerics.jit import Array
from ...results.result import SMALLEST, Note, Severity, statement
from ..answers import Answers, Remark, weighted_sums
from ..noise import Noise, NoiseModel, Subject
from ..regions.thinning import Thinned, ThinningRoute, by_feature, thinned_answers
from ..settings import Settings
from .copula import Copula
from .data import ClusteringData, ObservedClusters
from .hypotheses import Comparison, JointDifference, KindOfX, Members
from .noise import CopulaNull, WithinModeCovariance, has_copula_null, modes_with_several_clusters
from .valleys.means import Estimates


class ClusterThinningRoute(ThinningRoute):
    observed: ObservedClusters

    def answer(self, asked: KindOfX, positions: Array) -> Answers:
        """Differences in single features are done together. The rest go one by one."""
        answers = self._together(asked.by_comparison(positions), asked.noise)
        if len(rest := np.setdiff1d(positions, answers.position)):
            answers = Answers.joined([answers, super().answer(asked, rest)])
        return with_copula_test(asked, answers) if self._has_copula_test else answers

    @property
    def _has_copula_test(self) -> bool:
        return self.kind.subject is Subject.CLUSTERS and has_copula_null(
            self.observed, self.settings
        )

    def _together(self, members: Members, model: NoiseModel) -> Answers:
        if not members:
            return Answers.joined([])
        observed, gaps = self.observed, self.observed.data.has_gaps
        features = np.unique(np.concatenate([rows.features for rows in members.values()]))
        features, weights = features[~gaps[features]], [c.weights[:, 0] for c in members]
        found: list[Differences | None]
        if self.kind.has_differences and mixes_rows(observed.data, self.settings):
            found = [mixed.take(features) for mixed in mixed_differences(observed, weights)]
        else:
            is_known = self.settings.noise_is_not_of_the_rows
            found = gaussian_differences(observed, model, weights, features, is_known)
        parts = []
        for rows, differences in zip(members.values(), found):
            if differences is not None:
                complete = rows.take(~gaps[rows.features])
                taken = differences.take(np.searchsorted(features, complete.features))
                parts.append(thinned_answers(complete.positions, *taken, self.settings))
        return Answers.joined(parts)

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        notes = super().notes(answers, obstacle)
        if self._has_copula_test:
            notes += [COPULA, *skewed_cloud_notes(self.observed, answers)]
        return notes


# After a Randomizer: many differences in single features at once.


class Differences(NamedTuple):
    """One contrast of the rows, in each of some features."""

    estimates: Array
    errors: Array
    thinned: Thinned

    @classmethod
    def of(
        cls, estimates: Array, variances: Array, scores: Array, information: Array
    ) -> "Differences":
        errors = np.sqrt(np.maximum(variances, 0.0))
        z = estimates / np.where(errors > 0, errors, np.inf)
        return cls(estimates, errors, Thinned(z, scores, information))

    def take(self, positions: Array) -> "Differences":
        parts = (self.estimates, self.errors**2, self.thinned.score, self.thinned.information)
        return self.of(*(part[positions] for part in parts))

    @property
    def held_out(self) -> Estimates:
        center = self.estimates - self.thinned.score * self.errors
        variance = self.errors**2 * (1 + self.thinned.information)
        return Estimates(center, variance, np.zeros(len(center)), np.full(len(center), np.inf))


def gaussian_differences(
    observed: ObservedClusters,
    model: NoiseModel,
    weights: list[Array],
    features: Array,
    is_known: bool,
) -> list[Differences | None]:
    """The thinned differences of each vector of row weights, in some features.

    One is None where the noise has rows that depend on each other.
    """
    data, found = observed.data, dict[int, Differences]()
    for noise, positions in _by_noise(model, weights):
        parts, vectors = noise.parts(data.n_rows), [weights[i] for i in positions]
        if parts is None or data.gaussian_draw is None or not len(features):
            continue
        added = by_feature(data.gaussian_draw, noise, parts, vectors, features, is_known)
        for position, vector, of_noise in zip(positions, vectors, added):
            sums = weighted_sums(data.centered, vector[:, None], features)
            found[position] = Differences.of(
                sums, of_noise.variances, of_noise.scores, of_noise.information
            )
    return [found.get(position) for position in range(len(weights))]


def _by_noise(model: NoiseModel, weights: list[Array]) -> list[tuple[Noise, list[int]]]:
    """The positions of the contrasts that have the same noise."""
    found: dict[int, tuple[Noise, list[int]]] = {}
    for position, vector in enumerate(weights):
        noise = model.around(vector[:, None], vector != 0)
        found.setdefault(id(noise), (noise, []))[1].append(position)
    return list(found.values())


def mixed_differences(observed: ObservedClusters, weights: list[Array]) -> list[Differences]:
    """The thinned differences in every feature, after noise that mixes the rows.

    Each far mode has its own covariance, and X stays sparse. To move a row along a covariance of
    the rows is to change its weights in the mix, so the score is one more contrast of X.
    """
    matrix, separation = observed.data.matrix, observed.separation
    draw = cast(MixingDraw, observed.data.draw)
    mode_index, means, rows = (
        separation.far_modes.mode_index,
        separation.far_means,
        np.array(weights),
    )
    members = 1.0 * (mode_index[:, None] == np.unique(mode_index))
    df = np.maximum(members.sum(axis=0) - 1, 1)
    mixed = sum(
        rows[:, mixed_rows] @ (mix * (mode_index[mixed_rows, None] == mode_index))
        for mixed_rows, mix in draw.weights()
    )
    mixed = (mixed - mixed @ members / members.sum(axis=0) @ members.T) / (members @ df * draw.size)
    sums = matrices.column_sums(
        matrix, np.arange(len(mode_index)), np.vstack([rows, mixed]).T, means.origin
    )
    within = np.array([means.of_mode(h, unlabelled=True).variance for h in np.unique(mode_index)])
    squares = rows**2 @ members
    variances = squares @ within
    divisors = np.where(variances > 0, variances, np.inf)
    estimates, scores = np.split(sums[5:], 2)
    information = squares / (df * draw.size**2) @ within / divisors
    return list(map(Differences.of, estimates, variances, scores / np.sqrt(divisors), information))


def mixes_rows(data: ClusteringData, settings: Settings) -> bool:
    """Whether `mixed_differences` can answer, without a model of the noise."""
    is_mixing = data.draw is not None and data.draw.mixes_rows
    return is_mixing and settings.is_model_free and not data.has_gaps.any()


def within_modes(
    observed: ObservedClusters, settings: Settings, weights: list[Array]
) -> list[Estimates]:
    """What was kept back of each contrast that sums to zero in every far mode, in all features."""
    if mixes_rows(observed.data, settings):
        return [differences.held_out for differences in mixed_differences(observed, weights)]
    model = WithinModeCovariance(observed, Subject.CLUSTERS, settings)
    features = np.arange(observed.data.X.shape[1])
    found = gaussian_differences(observed, model, weights, features, False)
    return [differences.held_out for differences in found if differences is not None]


# Thinning for columns of any shape: a difference must also stand out under a copula.
#
# The Gaussian test is kept beside it, and the larger p-value counts. Where modes overlap, only the
# Gaussian test holds for a feature that has no difference.

COPULA = statement(
    "copula",
    "A difference within one cloud was also tested under a Gaussian copula, in which each column "
    "keeps its distribution, and the larger p-value was reported.",
)


def with_copula_test(asked: KindOfX, answers: Answers) -> Answers:
    """The answers with their p-values raised, and their intervals widened, to the copula's."""
    observed, settings = asked.observed, asked.chosen
    # The rows are the p-values, the two ends, and the estimates. NaN changes nothing.
    other = np.full((4, len(answers.position)), np.nan)
    for comparison, (positions, features) in asked.by_comparison(answers.position).items():
        if readings := [part.take(features) for part in copula_estimates(observed, comparison)]:
            rows = np.searchsorted(answers.position, positions)
            other[:, rows] = _under_copula(readings, answers.take(rows), settings)
    for row, hypothesis in enumerate(asked.at(answers.position).values()):
        if isinstance(hypothesis, JointDifference):
            pvalue = _joint(observed, hypothesis.comparison, hypothesis.features)
            holds_zero = pvalue > 1 - (settings.confidence_level or 1.0)
            other[:2, row] = pvalue, 0.0 if holds_zero else np.nan
    return answers.weakened(*other)


def skewed_cloud_notes(observed: ObservedClusters, answers: Answers) -> list[Note]:
    """Warn if clusters of one mode differ, but that mode is skewed as no Gaussian copula is.

    Sums of skewed variables make such a cloud, and any slices of it would differ.
    """
    level = observed.data.valley_level
    if not (answers.pvalue <= level).any():
        return []
    for rows in modes_with_several_clusters(observed):
        X = observed.data.X[np.ix_(rows[some_rows(len(rows))], observed.moved_columns)]
        X = X[:, np.fmax.reduce(X) > np.fmin.reduce(X)]
        if X.shape[1] > 1 and Copula.fit(X, np.random.default_rng(0)).pvalue_of_symmetry < level:
            text = (
                'Trust only the separate groups of method="valley": the cloud is lopsided, and '
                "slices of one lopsided cloud also get small p-values."
            )
            return [Note("skewed-cloud", text, Severity.WARNING)]
    return []


def copula_estimates(observed: ObservedClusters, comparison: Comparison) -> list[Estimates]:
    """The comparison's estimates in every feature; none if it lies wholly across valleys."""
    separation = observed.separation
    between, within = comparison.by_mode(observed.states, separation.modes.members)
    if not within.any():
        return []
    part = CopulaNull.of(observed).contrast(within)
    if not between.any():
        return [part]
    return [across.plus(part) for across in separation.means(separation.modes).contrasts(between)]


def _under_copula(
    readings: list[Estimates], gaussian: Answers, settings: Settings
) -> tuple[Array, ...]:
    """The p-values, interval ends and estimates of the rows that have these `gaussian` tests."""
    alternative = settings.alternative
    if np.isfinite((part := readings[0]).df).any():  # Partly between groups.
        return pvalues_of(readings, alternative), *widest_intervals(readings, settings), part.center
    estimates, errors = gaussian.estimate, gaussian.std_error + (gaussian.std_error == 0)
    information = np.maximum(part.variance / errors**2 - 1, 0.0)
    thinned = Thinned(estimates / errors, (estimates - part.center) / errors, information)
    ends = np.outer([-np.inf, np.inf], errors)
    if settings.confidence_level is not None:
        ends = np.array(thinned.intervals(alternative, settings.confidence_level)) * errors
    return np.minimum(thinned.pvalues(alternative), 1.0), *ends, part.center


def _joint(observed: ObservedClusters, comparison: Comparison, features: Array) -> float:
    """The p-value of a joint difference, in the direction in which the noised clusters differ."""
    between, within = comparison.by_mode(observed.states, observed.separation.modes.members)
    data = observed.data
    if between.any() or data.draw is None:
        return 0.0
    seen = data.centered.copy()
    seen[:, : data.width] = data.draw.applied(seen[:, : data.width])
    rows = observed.states >= 0
    loadings = np.zeros((seen.shape[1], 1))
    table = np.nan_to_num(seen[np.ix_(rows, features)])
    loadings[features, 0] = np.linalg.lstsq(table - table.mean(axis=0), within[rows])[0]
    part = CopulaNull.of(observed).contrast(within, loadings)
    return float(ndtr(-part.center[0] / np.sqrt(part.variance[0]))) if part.variance[0] else 1.0


# Rows of a table from estimates that follow a t distribution, but for a bias of bounded size.


def estimated_rows(
    positions: Array,
    plain: Estimates,
    pvalues: Array,
    readings: list[Estimates],
    settings: Settings,
) -> Answers:
    """Rows with the naive test's `plain` estimates, and with no p-value below that test's."""
    naive = pvalues_of([plain], settings.alternative)
    low, high = widest_intervals(readings, settings) if readings else (-np.inf, np.inf)
    return Answers.of(
        positions,
        estimate=plain.center,
        std_error=np.sqrt(plain.variance),
        pvalue_naive=naive,
        pvalue=np.clip(np.maximum(pvalues, naive), SMALLEST, 1.0),
        ci_low=low,
        ci_high=high,
        estimate_adjusted=readings[0].center if readings else np.nan,
        df=(readings or [plain])[0].df,
        remarks=(plain.variance == 0) * int(Remark.CONSTANT),
    )


def pvalues_of(readings: list[Estimates], alternative: str) -> Array:
    """Return each feature's largest p-value over the readings, all of which must reject."""
    found = []
    for center, variance, bias_bound, df in readings:
        size = {"less": -center, "greater": center}.get(alternative, np.abs(center))
        tails = stdtr(df, (bias_bound - size) / np.sqrt(np.where(variance > 0, variance, 1.0)))
        tails *= 1 if alternative in ("less", "greater") else 2
        found.append(np.where(variance > 0, np.minimum(tails, 1.0), 1.0))
    return np.max(found, axis=0)


def either_rejects(
    tests: list[list[tuple[Estimates, int]]], settings: Settings
) -> tuple[Array, Array, Array]:
    """Return the p-values of a test that rejects if any of these does, and the ends that it keeps.

    Each rejects a value that all its readings reject on the same side. A reading comes with the
    factor by which its p-value is raised, so that the tests share the level.
    """
    pvalues, lows, highs = [], [], []
    for readings in tests:
        each = [factor * pvalues_of([x], settings.alternative) for x, factor in readings]
        agree = np.ptp([np.sign(x.center) for x, _ in readings], axis=0) == 0
        pvalues.append(np.where(agree, np.max(each, axis=0), 1.0))
        level = settings.confidence_level
        ends = [
            widest_intervals(
                [x], replace(settings, confidence_level=level and 1 - (1 - level) / factor)
            )
            for x, factor in readings
        ]
        lows.append(np.min(ends, axis=0)[0])
        highs.append(np.max(ends, axis=0)[1])
    return np.min(pvalues, axis=0), np.max(lows, axis=0), np.min(highs, axis=0)


def widest_intervals(readings: list[Estimates], settings: Settings) -> tuple[Array, Array]:
    unbounded = np.full(len(readings[0].center), np.inf)
    if (level := settings.confidence_level) is None:
        return -unbounded, unbounded
    size = (1 - level) / (1 if settings.alternative in ("less", "greater") else 2)
    centers, variances, bias_bounds, dfs = np.transpose(readings, (1, 0, 2))
    reaches = np.where(variances > 0, bias_bounds - stdtrit(dfs, size) * np.sqrt(variances), np.inf)
    return (
        -unbounded if settings.alternative == "less" else (centers - reaches).min(axis=0),
        unbounded if settings.alternative == "greater" else (centers + reaches).max(axis=0),
    )
