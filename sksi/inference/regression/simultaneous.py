"""Simultaneous inference: a bound for all the coefficients of the full model at once.

It holds for whichever of them anything picked: a forest, a search, or a person. So it needs no
refits. The guarantee is family-wise, on average over selections, and not given one.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtrc, fdtri, stdtr, stdtrit

from ...data import tables
from ...data.design import center
from ...design.candidates import N_POINTS, curved_inputs, quantile_rows, users_step
from ...design.terms import Block
from ...exceptions import CannotTestError, StepFailedError
from ...numerics.distributions import SimultaneousBound
from ...numerics.jit import Array
from ...protocol import Line
from ...results import result
from ...results.result import Curve, Height, Note, Severity, Shown, statement
from ..answers import Answers, Profile, Statistic, bound_statement, is_two_sided, simultaneous_rows
from ..hypothesis import Answered, Request
from .data import FullModelData, SubmodelData
from .hypotheses import Effect, ModelKind
from .model import ObservedRegression
from .robust import Robust
from .variances import contrast_rank


def simultaneous_test(request: Request) -> Answered:
    """Test the selected features in the full model, against a bound for all the candidates."""
    data, settings = cast(FullModelData, request.data), request.settings
    observed, profile = _observed(data)
    positions = request.positions(asked := request.ask(observed))
    bound = _bound_for(asked, data.n_other_candidates)
    statistics = (hypothesis.build()[0] for hypothesis in asked.at(positions).values())
    answers = Answers.of_rows(positions, simultaneous_rows(statistics, bound, settings, profile))
    notes, curves, averages = _notes(request, observed, bound), list[Curve](), list[Any]()
    listed = {hypothesis.keys["feature"] for hypothesis in asked.listed}
    if blocks := {k: x for k, x in asked.joint_blocks.items() if x.is_curve and k in listed}:
        level = bound.level_of_each(1 - (settings.confidence_level or 0.95))
        curves += _curves(asked, blocks, level)
        if isinstance(asked, Effect) and not observed.model.outcomes[1:]:
            averages += _average_effects(asked, blocks, level)
    if averages:
        text = "A column with interactions has its average marginal effect, and one joint p-value."
        notes.append(Note("average-effects", text, Severity.PRINTED, _WITH_SIZES))
    if curves:
        text = "A curve has one joint p-value, and compares its outer deciles with its median."
        advice = "See it whole with .plot()."
        notes.append(Note("curve-sizes", text, Severity.PRINTED, Shown.IN_SUMMARY, advice=advice))
    sizes: dict[str, Any] = {"curves": tuple(curves), "average_effects": tuple(averages)}
    return Answered(asked, answers, notes, result.WHATEVER_WAS_SELECTED, **sizes)


class ScheffeBound(SimultaneousBound):
    """Scheffé's bound for every contrast in a space of `count` dimensions: t² ≤ count · F."""

    def __init__(self, count: int, two_sided: bool, df: float = math.inf) -> None:
        super().__init__(count, two_sided)
        self._df, self._tails = min(df, 1e7), 1 + two_sided

    def adjusted(self, pvalues: Array) -> Array:
        t = np.maximum(-stdtrit(self._df, np.clip(pvalues / self._tails, 1e-150, 0.5)), 0.0)
        return np.asarray(fdtrc(self.count, self._df, t**2 / self.count))

    def level_of_each(self, level: float) -> float:
        t = (self.count * fdtri(self.count, self._df, 1 - level)) ** 0.5
        return max(float(self._tails * stdtr(self._df, -t)), 1e-150)


def submodel_test(request: Request) -> Answered:
    """Test the selected features in their own model, by the best of three tests that share a level.

    Two are bounds for all submodels: Scheffé's, and Bonferroni's over those of the same size. Both
    are far too strict for an effect that hardly depends on the selection. So the third accepts a
    bound for the candidates alone, if the feature passes it in the full model too.
    """
    data, level = cast(SubmodelData, request.data), request.settings.confidence_level
    settings = replace(request.settings, confidence_level=level and 1 - (1 - level) / 3)
    observed, profile = _observed(data)
    positions, two_sided = request.positions(asked := request.ask(observed)), is_two_sided(settings)
    shared = [SimultaneousBound(x, two_sided) for x in (data.n_coefficients, data.n_directions)]
    rows = []
    for statistic in (hypothesis.build()[0] for hypothesis in asked.at(positions).values()):
        scheffe = ScheffeBound(data.n_directions, two_sided, statistic.distribution.residual_df)
        rows += [
            simultaneous_rows([statistic], x, settings, profile)[0] for x in (scheffe, *shared)
        ]
    best, by_size, alone = (Answers.of_rows(positions, rows[i::3]) for i in range(3))
    best = best.or_better(by_size)
    with suppress(CannotTestError):
        if data.full_model is not None and (alone.pvalue < best.pvalue).any():
            in_full = simultaneous_test(replace(request, data=data.full_model, settings=settings))
            full = in_full.matched(asked, alone)
            both = alone.weakened(full.pvalue, full.ci_low, full.ci_high)
            is_opposed = (alone.estimate * full.estimate < 0) & (alone.dims == 0)
            best = best.or_better(both.changed(is_opposed, pvalue=1.0))
    best = best._replace(pvalue=np.minimum(3 * best.pvalue, 1.0))
    return Answered(asked, best, [], result.WHATEVER_WAS_SELECTED)


def _observed(data: FullModelData) -> tuple[ObservedRegression, Any]:
    """Return the fitted model, and unless it is least squares what gives a statistic's profile."""
    observed = ObservedRegression(data, Line(data.design), data.fit_intercept)
    if data.is_linear:
        return observed, None
    observed = observed.fitted()
    return observed, partial(LikelihoodProfile, observed)


def _bound_for(asked: ModelKind, n_other_candidates: int) -> SimultaneousBound:
    singles, two_sided = asked.single_combinations(), is_two_sided(asked.chosen)
    n_each = len(asked.observed.model.outcomes) if len(singles) else 1
    count = len(singles) + len(asked.joint_blocks) + n_other_candidates * n_each
    if not len(singles) or asked.chosen.groups is not None or asked.chosen.time is not None:
        # A few groups cannot show the correlations of many estimates.
        return SimultaneousBound(max(count, 1), two_sided)
    covariance = asked.fit.covariance(singles, asked.noise)
    errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = covariance / errors / errors[:, None]
    np.fill_diagonal(correlation, 1.0)
    return SimultaneousBound(count, two_sided, correlation)


def _notes(request: Request, observed: ObservedRegression, bound: SimultaneousBound) -> list[Note]:
    data, count = cast(FullModelData, observed.data), bound.count
    text = (
        "The p-values and intervals are simultaneous over all {count} candidates. They hold on "
        "average over selections, and are not conditional on this one."
    )
    notes = [
        bound_statement(bound, "candidate features"),
        Note("simultaneous", text, Severity.PRINTED, Shown.IN_TEST, count=count),
    ]
    if not data.is_linear:
        text = "Each test used the smaller of the Wald and the likelihood-ratio statistic."
        notes.append(statement("likelihood-ratio", text))
    if request.obstacle is not None:
        text = "The test is simultaneous, in the full model, as the selected one has no test."
        notes.append(Note("full-model-instead", text, Severity.FINDING))
        notes += result.obstacle_notes("It has none", request.obstacle, Severity.BACKGROUND)
    if not data.has_own_features:
        text = "The table has the features as they were before any step that reads y."
        notes.append(Note("earlier-features", text, Severity.PRINTED))
    if data.picks_rows_by_y and not isinstance(data.model, Robust):
        text = (
            "The rows that were removed by y are included, since their removal would bias the test."
        )
        notes.append(Note("rows-taken-back", text, Severity.FINDING, Shown.EVERYWHERE))
    if left_out := len(data.tested_rows) - len(data.design.rows):
        text = "The test leaves out {count} observations with missing values."
        note = Note("rows-left-out", text, Severity.PRINTED, Shown.EVERYWHERE, count=left_out)
        notes.append(note)
    return notes


#: A log-likelihood that falls this nearly as a quadratic does needs no search.
_NEARLY = 0.995


class LikelihoodProfile(Profile):
    """The log-likelihood on the line along which a statistic changes, and nothing uncorrelated.

    Where few events carry a coefficient, it falls more slowly on one side than a quadratic, and
    Wald's p-value is too small there. Distances are in the statistic's own standard errors, so a
    robust variance carries over.
    """

    def __init__(self, observed: ObservedRegression, statistic: Statistic) -> None:
        self._model, fit = observed.model, observed.likelihood
        if statistic.joint_weights is None:
            way = np.asarray(statistic.weights)
            way = way * statistic.std_error / fit.information(way[:, None]).item()
        else:
            weights = statistic.joint_weights
            sums = fit.working_response @ weights
            way = weights @ np.linalg.lstsq(fit.information(weights), sums, 1e-12)[0] / statistic.z
        self._fit, self._way, self._curvature = fit, way, fit.information(way[:, None]).item()

    def distance(self, step: float) -> float:
        """The root of the deviance at `step` from the estimate; or the step, if that is less."""
        move: Array = step * self._way
        # The gradient is not zero at Firth's fit.
        tangent = self._fit.log_likelihood + self._fit.residuals @ move
        deviance = 2 * (tangent - self._model.log_likelihood(self._fit.predictor + move))
        return min(math.sqrt(deviance / self._curvature), abs(step)) if deviance > 0 else abs(step)

    def reach(self, critical: float) -> float:
        """The step, with the sign of `critical`, at which the `distance` is its size."""
        if (first := self.distance(critical)) > _NEARLY * abs(critical):
            return critical * abs(critical) / first
        near, far = critical, critical
        while math.isfinite(far) and self.distance(far) < abs(critical):
            near, far = far, 1.5 * far if abs(far) < 1e4 else math.copysign(math.inf, far)
        if far == near or not math.isfinite(far):
            return far
        return float(brentq(lambda step: self.distance(step) - abs(critical), near, far, rtol=1e-4))


_AMPLE_DF = 60
_WITH_SIZES = Shown.IN_SUMMARY | Shown.IN_METHODS


def _curves(asked: ModelKind, blocks: dict[Any, Block], level: float) -> Iterator[Curve]:
    """Yield each term's curve, less its mean, with a band at the error rate `level`."""
    data = cast(FullModelData, asked.observed.data)
    offered = data.offered.final
    inputs, along = curved_inputs(offered.columns), None
    wanted = {name: x for name, x in blocks.items() if len(x.inputs) == 1 and x.inputs <= {*inputs}}
    if wanted and offered.holdout is not None:
        with suppress(StepFailedError), users_step():  # A step may reject made-up rows.
            along = tables.numbers_only(tables.typed(offered.holdout.table))
    if along is None:
        return
    places = {label: j for j, label in enumerate(offered.columns.labels.tolist())}
    labels = data.design.columns.labels
    for name, block in wanted.items():
        [source] = block.inputs
        start = inputs.index(source) * N_POINTS
        x = tables.floats_or_none(tables.column(data.record.X, source))
        if x is None or not places.keys() >= set(labels[block.positions].tolist()):
            continue
        values = along[start : start + N_POINTS, [places[k] for k in labels[block.positions]]]
        x = x[quantile_rows(data.record.X, source)]
        outcomes = data.model.outcomes
        parts = np.split(asked.fit.joint_weights(block.positions), len(outcomes), axis=1)
        rank = contrast_rank(np.hstack(parts))
        for outcome, weights in zip(outcomes, parts):
            middle, margin = _band(asked, values - values.mean(axis=0), weights, rank, level)
            if len(np.unique(x)) > 2 and np.isfinite(margin).all() and margin.any():
                lines = (line.tolist() for line in (x, middle, middle - margin, middle + margin))
                heights = tuple(_heights(asked, x, values, weights, level / len(outcomes)))
                yield Curve(*result.plain_values([name, outcome]), *lines)._replace(heights=heights)


def _average_effects(
    asked: Effect, blocks: dict[Any, Block], level: float
) -> Iterator[tuple[Any, float, float, float]]:
    """Yield each term's name and average marginal effect, with an interval from its joint test."""
    fit, X = asked.fit, asked.observed.design.X
    for name, (_, loadings) in asked.average_slopes.items():
        if name not in blocks:
            continue
        rank = contrast_rank(weights := fit.joint_weights(blocks[name].positions))
        if rank == contrast_rank(center(X[:, blocks[name].positions])):  # No other term has a part.
            found = _band(asked, loadings[None], weights, rank, level)
            effect, margin = (float(x[0]) for x in found)
            yield result.plain_values([name])[0], effect, effect - margin, effect + margin


def _heights(
    asked: ModelKind, x: Array, values: Array, weights: Array, level: float
) -> Iterator[Height]:
    """Compare the curve at its first and last deciles with that at its median."""
    middle = N_POINTS // 2
    ends = [end for end in (N_POINTS // 10, -1 - N_POINTS // 10) if x[end] != x[middle]]
    if ends:
        found = _pointwise(asked, values[ends] - values[middle], weights, level)
        for end, height, margin in zip(ends, *found):
            yield Height(*map(float, (x[end], x[middle], height, height - margin, height + margin)))


def _band(
    asked: ModelKind, points: Array, weights: Array, rank: int, level: float
) -> tuple[Array, Array]:
    """Return the curve at some `points` of a term's columns, and how far the band reaches.

    That is Scheffé's band, unless the term's covariance is too rough for it.
    """
    around = asked.noise_around(weights)
    if (df := around.distribution(0.0, rank).residual_df) < _AMPLE_DF:
        return _pointwise(asked, points, weights, level)
    square = rank * fdtri(rank, min(df, 1e9), 1 - level)
    variances = np.maximum(np.einsum("ij,jk,ik->i", points, around.of_sums(weights), points), 0.0)
    return points @ (np.nan_to_num(asked.fit.response) @ weights), np.sqrt(square * variances)


def _pointwise(
    asked: ModelKind, points: Array, weights: Array, level: float
) -> tuple[Array, Array]:
    """Give each point its own variance, its own degrees of freedom, and its share of `level`."""
    margins, tail = [], level / 2 / len(np.unique(points, axis=0))
    for point in points:
        around = asked.noise_around(contrast := weights @ point[:, None])
        variance = max(around.of_sums(contrast).item(), 0.0)
        margins.append(-stdtrit(around.distribution(0.0).residual_df, tail) * variance**0.5)
    return points @ (np.nan_to_num(asked.fit.response) @ weights), np.array(margins)
