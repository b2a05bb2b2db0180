"""Data fission for clusters and flagged rows, after a Randomizer (Leiner et al., 2025).

Differences in single features are tested together, by a few matrix products. A difference within
one mode must also stand out under a Gaussian copula, which allows columns of any shape.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy.special import ndtr

from ...data import matrices
from ...data.design import residuals
from ...diagnostics.columns import has_few_values, some_rows
from ...exceptions import NotExactError
from ...fitting.draws import GaussianDraw, MixingDraw
from ...numerics.jit import Array
from ...results.result import Note, statement
from ..answers import Answers, weighted_sums
from ..noise import Noise, NoiseModel, Subject
from ..regions.line_route import require_noise_along
from ..regions.thinning import Thinned, ThinningRoute
from ..settings import Settings
from .assumptions import has_copula_null, require_suited
from .copula import posterior_residuals
from .data import ClusteringData, ObservedClusters, one_hot, varies
from .hypotheses import Comparison, JointDifference, KindOfX, Members
from .noise import WithinModeCovariance
from .valleys.means import Estimates, largest_pvalues, widest_intervals
from .valleys.tree import Modes


class ClusterThinningRoute(ThinningRoute):
    """Tests differences in single features together, and the other hypotheses one by one."""

    observed: ObservedClusters

    def answer(self, asked: KindOfX, positions: Array) -> Answers:
        members = asked.by_comparison(positions)
        answers = Answers.joined(self._together(members, asked.noise) if members else [])
        if len(rest := np.setdiff1d(positions, answers.position)):
            answers = Answers.joined([answers, super().answer(asked, rest)])
        return _with_copula_test(asked, answers) if self._has_copula_test() else answers

    def _has_copula_test(self) -> bool:
        of_clusters = self.kind.subject is Subject.CLUSTERS
        return of_clusters and has_copula_null(self.observed, self.settings)

    def _together(self, members: Members, model: NoiseModel) -> Iterator[Answers]:
        observed, has_missing = self.observed, self.observed.data.has_missing
        weights = [comparison.weights[:, 0] for comparison in members]
        if self.kind.has_differences and mixes_rows(observed.data, self.settings):
            features, found = np.arange(len(has_missing)), _mixed_differences(observed, weights)
        else:
            features = np.unique(np.concatenate([rows.features for rows in members.values()]))
            features = features[~has_missing[features]]
            is_known = self.settings.noise_is_not_of_the_rows
            found = _gaussian_differences(observed.data, model, weights, features, is_known)
        for position, rows in enumerate(members.values()):
            if position in found:
                rows = rows.take(~has_missing[rows.features])
                thinned = found[position].take(np.searchsorted(features, rows.features))
                yield thinned.answers(rows.positions, self.settings)

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        notes = super().notes(answers, obstacle)
        return [*notes, COPULA] if self._has_copula_test() else notes


# Many differences at once. Each function maps the position of a vector of row weights to its test.

_BLOCK = 256


def held_out_differences(
    observed: ObservedClusters, settings: Settings, weights: list[Array]
) -> dict[int, Estimates]:
    """What was kept back of each contrast that sums to zero in every far mode, in all features."""
    if mixes_rows(data := observed.data, settings):
        require_suited(observed, Subject.CLUSTERS, settings)
        found = _mixed_differences(observed, weights)
    else:
        model = WithinModeCovariance(observed, Subject.CLUSTERS, settings)
        found = _gaussian_differences(data, model, weights, np.arange(data.X.shape[1]), False)
    return {
        i: Estimates.normal(estimate - score * error, error**2 * (1 + information))
        for i, (estimate, error, score, information, _) in found.items()
    }


def _gaussian_differences(
    data: ClusteringData, model: NoiseModel, weights: list[Array], features: Array, is_known: bool
) -> dict[int, Thinned]:
    """The differences in some features, but for those whose noise has dependent rows.

    The scores are those of `_as_selected`, but no slope is built: each is a few outer products.
    """
    if (draw := data.gaussian_draw) is None or not len(features):
        return {}
    by_noise: dict[int, tuple[Noise, list[int]]] = {}
    for position, vector in enumerate(weights):
        noise = model.around(vector[:, None], vector != 0)
        by_noise.setdefault(id(noise), (noise, []))[1].append(position)
    found = {}
    for noise, positions in by_noise.values():
        if (parts := noise.parts(data.n_rows)) is None:
            continue
        sides = {}  # The parts that have weight, their summed squares, and their sums of the noise.
        for i in positions:
            involved = np.unique(parts.of_rows[weights[i] != 0])
            split = weights[i] * (parts.of_rows == involved[:, None])
            sides[i] = involved, (split**2).sum(axis=1), draw.sums(split)
            estimates = weighted_sums(data.centered, weights[i][:, None], features)
            found[i] = Thinned(estimates, *np.zeros((3, len(features))))
        project = noise.projected(draw.inverse, len(features))
        for start in range(0, len(features), _BLOCK):
            block = slice(start, start + _BLOCK)
            variances, directions = project(features[block])
            if is_known:
                columns = noise.projected(np.eye(len(draw.inverse)), 0)(features[block])[1]
                require_noise_along(draw, columns[0].T, directions[0].T)
            inner = np.einsum("hrj,grj->hgj", directions, directions)
            part_variances, mixing = parts.mixing @ variances, parts.directions(variances)
            lengths = np.einsum("phj,hgj,pgj->pj", mixing, inner, mixing, optimize=True)
            for i, (involved, squares, sums) in sides.items():
                variance = squares @ part_variances[involved]
                divisor = np.where(variance > 0, variance, np.inf)
                score = np.einsum("hpj,phj->j", sums @ directions, mixing[involved])
                found[i].std_error[block] = np.sqrt(np.maximum(variance, 0.0))
                found[i].score[block] = score / np.sqrt(divisor)
                found[i].information[block] = squares @ lengths[involved] / divisor
    return found


def mixes_rows(data: ClusteringData, settings: Settings) -> bool:
    """Whether the noise is a mix of the rows, so that differences need no model of it."""
    is_mixing = data.draw is not None and data.draw.mixes_rows
    return is_mixing and settings.is_model_free and not data.has_missing.any()


def _mixed_differences(observed: ObservedClusters, weights: list[Array]) -> dict[int, Thinned]:
    """The differences in every feature, after noise that mixes the rows.

    Each far mode has its own covariance, and X stays sparse. To move a row along a covariance of
    the rows is to change its weights in the mix, so the score is one more contrast of X.
    """
    draw, modes = cast(MixingDraw, observed.data.draw), observed.separation.far_modes
    mode_index, means, rows = modes.mode_index, observed.separation.means(modes), np.array(weights)
    members = one_hot(mode_index)
    df = np.maximum(members.sum(axis=0) - 1, 1)
    mixed = sum(
        rows[:, mixed_rows] @ (mix * (mode_index[mixed_rows, None] == mode_index))
        for mixed_rows, mix in draw.weights()
    )
    mixed = (mixed - mixed @ members / members.sum(axis=0) @ members.T) / (members @ df * draw.size)
    contrasts = np.vstack([rows, mixed]).T
    sums = matrices.column_sums(observed.data.matrix, np.arange(len(mode_index)), contrasts)
    within = np.array([means.of_mode(h).variance for h in np.unique(mode_index)])
    squares = rows**2 @ members
    variances = squares @ within
    divisors = np.where(variances > 0, variances, np.inf)
    estimates, scores = np.split(sums[5:], 2)
    information = squares / (df * draw.size**2) @ within / divisors
    tests = map(Thinned, estimates, np.sqrt(variances), scores / np.sqrt(divisors), information)
    return dict(enumerate(tests))


# The test under a copula: each mode is one Gaussian copula with the columns' own margins.
#
# The Gaussian test is kept beside it, and the larger p-value counts. Where modes overlap, only the
# Gaussian test holds for a feature that has no difference.

COPULA = statement(
    "copula",
    "Clusters without evidence of separation were also compared under a Gaussian copula with "
    "empirical margins, and the larger of the two p-values was reported.",
)


def _with_copula_test(asked: KindOfX, answers: Answers) -> Answers:
    """The answers with their p-values raised, and their intervals widened, to the copula's."""
    observed = asked.observed
    alternative, level = asked.chosen.alternative, asked.chosen.confidence_level
    # The rows are the p-values, the two ends, and the estimates. NaN changes nothing.
    other = np.full((4, len(answers.position)), np.nan)
    for comparison, (positions, features) in asked.by_comparison(answers.position).items():
        if not (versions := [x.take(features) for x in copula_estimates(observed, comparison)]):
            continue
        rows, part = np.searchsorted(answers.position, positions), versions[0]
        if np.isfinite(part.df).any():  # Partly between groups.
            low, high = widest_intervals(versions, alternative, level)
            other[:, rows] = largest_pvalues(versions, alternative), low, high, part.center
            continue
        estimates, errors = answers.estimate[rows], answers.std_error[rows]
        errors = errors + (errors == 0)
        information = np.maximum(part.variance / errors**2 - 1, 0.0)
        thinned = Thinned(estimates, errors, (estimates - part.center) / errors, information)
        low, high = errors * thinned.intervals(alternative, level)
        other[:, rows] = np.minimum(thinned.pvalues(alternative), 1.0), low, high, part.center
    for row, hypothesis in enumerate(asked.at(answers.position).values()):
        if isinstance(hypothesis, JointDifference):
            pvalue = _joint_pvalue(observed, hypothesis.comparison, hypothesis.features)
            other[:2, row] = pvalue, 0.0 if pvalue > 1 - (level or 1.0) else np.nan
    return answers.weakened(*other)


def copula_estimates(observed: ObservedClusters, comparison: Comparison) -> list[Estimates]:
    """The comparison's estimates in every feature; none if it lies wholly across valleys."""
    separation = observed.separation
    between, within = comparison.by_mode(observed.states, separation.modes.members)
    if not within.any():
        return []
    part = _copula_contrast(observed, within)
    if not between.any():
        return [part]
    return [across.plus(part) for across in separation.means(separation.modes).contrasts(between)]


def _joint_pvalue(observed: ObservedClusters, comparison: Comparison, features: Array) -> float:
    """That of a joint difference, in the direction in which the noised clusters differ."""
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
    part = _copula_contrast(observed, within, loadings)
    return float(ndtr(-part.center[0] / np.sqrt(part.variance[0]))) if part.variance[0] else 1.0


# What is held out under the copula.
#
# Thinning holds out x - Kε of each row, where ε is the added noise, and K makes that independent of
# the noised row x + ε if x is Gaussian. Here x is replaced by x - E[x | x + ε] under the copula.
# That has mean zero given the noised row, and so whichever rows the clusters took.


def _copula_contrast(
    observed: ObservedClusters, weights: Array, combinations: Array | None = None
) -> Estimates:
    """A weighted sum of the held-out rows, in each feature or in some combinations of them.

    The weights sum to zero in every mode. The variance is the larger of the empirical and the
    Gaussian one.
    """
    data, modes = observed.data, observed.separation.modes
    width = (data.X if combinations is None else combinations).shape[1]
    center, empirical, gaussian = np.zeros((3, width))
    for rows, values, factor in data.memo("copula null", lambda: _held_out(data, modes)):
        if combinations is not None:
            values, factor = values @ combinations, factor @ combinations
        own = weights[rows]
        center += own @ values
        empirical += own**2 @ values**2
        gaussian += own @ own * np.einsum("ij,ij->j", factor, factor)
    return Estimates.normal(center, np.maximum(empirical, gaussian))


def _held_out(data: ClusteringData, modes: Modes) -> list[tuple[Array, Array, Array]]:
    """Fit a copula to each mode that was cut. Rows count by their side: a stray would bend it.

    Returns each mode's rows, their held-out values, and an F whose FᵀF is the covariance of those
    for Gaussian rows.
    """
    draw, X = cast(GaussianDraw, data.gaussian_draw), data.X
    noised, categories = np.flatnonzero(draw.root.any(axis=0)), data.unnoised_levels.values()
    root, width = draw.root[:, noised], len(noised)
    fixed = np.hstack([X[:, :0], *(_as_ordinal(levels, X[:, noised]) for levels in categories)])
    precision = np.zeros((width + fixed.shape[1],) * 2)
    precision[:width, :width] = draw.inverse[noised] @ draw.inverse[noised].T
    found = []
    for rows in modes.cut_rows():
        table = np.hstack([X[np.ix_(rows, noised)], fixed[rows]])
        noise = np.hstack([draw.standard[rows] @ root, 0 * fixed[rows]])
        left = np.zeros(table.shape)
        if len(free := np.flatnonzero(varies(table))):
            inner, random = precision[np.ix_(free, free)], np.random.default_rng(0)
            # Of a column that is constant here, the noise is known, and tells of the others'.
            given = np.linalg.lstsq(inner, precision[free] @ noise.T)[0].T
            left[:, free] = posterior_residuals(table[:, free], given, inner, free >= width, random)
        if categories:  # The mean is zero at every level, which a copula ensures only roughly.
            members = np.hstack([one_hot(levels[rows]) for levels in categories])
            left -= members @ np.linalg.lstsq(members, left)[0]
        # A noised flag gives its clean value away, and so says nothing. It borrows from the others.
        smooth = np.flatnonzero(~has_few_values(table[some_rows(len(rows)), :width]))
        scaled = np.nan_to_num(residuals(X[rows])) / np.sqrt(len(rows) - 1)
        scales = np.linalg.norm(root[:, smooth], axis=0)
        inverse = np.linalg.pinv(root[:, smooth] / scales, 1e-5) / scales[:, None]
        loadings = inverse.T @ (scaled[:, noised[smooth]].T @ scaled)
        values = left[:, smooth] @ inverse @ loadings
        values[:, noised] += left[:, :width]
        found.append((rows, values, np.vstack([scaled, loadings])))
    return found


def _as_ordinal(levels: Array, X: Array) -> Array:
    """A category as its levels' ranks, and a dummy for each level but the two outermost.

    Each column of a copula must rise with a latent one. The dummy of "medium" does not, so dummies
    alone would miss how "low", "medium" and "high" relate to the numbers X. The ranks are along the
    direction in which the levels' means of X differ most.
    """
    count, is_known = levels.max() + 1, levels >= 0
    members, order = levels[:, None] == np.arange(count), np.arange(count)
    if count > 2:
        scores = np.nan_to_num(residuals(X))
        scores /= np.maximum(scores.std(axis=0), 1e-300)
        roots = np.sqrt(members.sum(axis=0))
        leading = np.linalg.svd(members.T @ scores / roots[:, None], full_matrices=False)
        sign = np.sign(leading.Vh[0, np.abs(leading.Vh[0]).argmax()])
        order = np.argsort(sign * leading.U[:, 0] / roots)
    columns = np.column_stack([members @ np.argsort(order), members[:, order[1:-1]]])
    return np.where(is_known[:, None], columns, np.nan)[:, : max(count - 1, 0)]
