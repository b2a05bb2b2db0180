"""Is a flagged row unlike the others: as a whole, in one feature, or given its other values?

The first two tests condition on what was flagged (Phu, Loc and Duy, 2025). The last is simultaneous
over all the rows and their cells, and so holds for any detector.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...data.columns import SCALERS
from ...data.design import center
from ...diagnostics.columns import some_rows
from ...diagnostics.rows import distinct_rows
from ...exceptions import CannotTestError
from ...fitting.roles import Role
from ...numerics.jit import Array
from ...results import sources
from ...results.result import (
    SMALLEST,
    WHATEVER_WAS_SELECTED,
    Names,
    Note,
    Severity,
    Shown,
    statement,
)
from ..answers import Answers, Contrast, Remark, Statistic, is_two_sided, weighted_sums
from ..data import Event
from ..hypothesis import Answered, Hypothesis, MeanHypothesis, Request, chosen_samples
from ..noise import CommonNoise, NoiseModel, Subject
from ..settings import Settings
from .assumptions import remedy_notes
from .data import ClusteringData, ObservedClusters, varies
from .hypotheses import Comparison, Difference, KindOfX, chosen_inputs
from .inliers import Inliers, Judged, fewest_rows


class RowKind(KindOfX):
    """A question about flagged rows."""

    subject = Subject.ROWS
    needs = "an outlier remover or a clusterer, and no regressor"
    if_empty = "No row was flagged, so there is nothing to test."
    settings = ("features", "samples")
    keys: tuple[str, ...] = ("sample", "feature")

    @staticmethod
    def applies(data: ClusteringData) -> bool:
        return data.has_clusters or Role.REMOVER in data.roles


class Outlier(RowKind):
    """Tests a row's difference from the mean of the unflagged rows (Phu, Loc and Duy, 2025).

    In one feature the statistic is the difference. In d features it is Σⱼ |differenceⱼ| / d, and
    the test also conditions on the signs.
    """

    name = "outlier"
    title = "The flagged observations"
    needs = "an outlier remover, a clusterer or a regressor of a numeric y"
    keys: tuple[str, ...] = ("sample",)

    def __init__(self, observed: ObservedClusters, noise: NoiseModel, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        self._usual = observed.states >= 0
        if not self._usual.any():
            raise CannotTestError(
                "Every row is noise, so there is nothing to compare an outlier with. Raise eps, or "
                "lower min_samples."
            )
        self._features = chosen_inputs(settings.features, observed.moved_columns, observed.data)
        flagged = np.flatnonzero(~self._usual)
        self._samples = chosen_samples(settings.samples, flagged) if len(self._features) else []
        self._event = replace(observed.whole_selection(), removed=None, partition=None)

    def hypotheses(self) -> list[Hypothesis]:
        return [MeanHypothesis({"sample": i}, partial(self._build, i)) for i in self._samples]

    def n_possible_tests(self) -> int:
        """Any row could have been flagged, with any signs."""
        return len(self._usual) << min(max(len(self._features) - 1, 0), 500)

    def _comparison(self, sample: int) -> Comparison:
        alone = np.arange(len(self._usual)) == sample
        return Comparison(alone, self._usual, self._usual | alone)

    def _contrast(self, sample: int, features: Array) -> Contrast:
        return self._comparison(sample).contrast(features, self.observed.data, self.noise)

    @cached_property
    def _scales(self) -> Array:
        """How much one unit of each feature counts: as much as it does after the scalers."""
        data, columns = self.observed.data, self.observed.line.columns
        scales = np.full(data.X.shape[1], np.nan)
        scales[columns.terms[columns.terms >= 0]] = np.abs(columns.scales[columns.terms >= 0])
        if np.isfinite(scales[self._features]).all():
            return scales[self._features]
        if not data.has_step(SCALERS):
            return np.ones(len(self._features))
        sds = np.nanstd(data.centered[:, self._features], axis=0)
        return 1 / np.where(sds > 0, sds, 1.0)

    def notes(self) -> list[Note]:
        if len(self._features) < 2:
            return []
        units = "the input's units" if (self._scales == 1).all() else "scaled units"
        text = "A deviation is from the unflagged mean, averaged over {count} features in {units}."
        advice = 'Use hypothesis="outlier-feature" to find a spike in one feature.'
        values = {"count": len(self._features), "units": units, "advice": advice}
        return [Note("mean-difference", text, Severity.PRINTED, **values)]

    def _build(self, sample: int) -> tuple[Statistic, Event]:
        contrast = self._contrast(sample, self._features)
        sums, data = contrast.sums, self.observed.data
        if len(sums) == 1:
            return contrast.combination(), self._event
        if data.draw is not None:  # The signs are chosen too, and so come from the noised data.
            sums = weighted_sums(data.seen[0], contrast.weights, self._features)
        statistic = contrast.combination(np.sign(sums) * self._scales / len(sums))
        rates = weighted_sums(statistic.slope, contrast.weights, self._features)
        zeros = -sums[rates != 0] / rates[rates != 0]  # Where a difference changes its sign.
        lower, upper = zeros[zeros <= 0].max(initial=-np.inf), zeros[zeros >= 0].min(initial=np.inf)
        return replace(statistic, span=(float(lower), float(upper))), self._event


class OutlierFeature(Outlier):
    """Tests one feature of a flagged row against its mean in the unflagged rows."""

    name = "outlier-feature"
    title = "The values of the flagged rows"
    needs = RowKind.needs
    keys = ("sample", "feature")

    def hypotheses(self) -> list[Hypothesis]:
        data, comparisons = self.observed.data, {i: self._comparison(i) for i in self._samples}
        return [
            Difference(
                {"sample": i, "feature": data.columns.labels[j]},
                partial(self._of_feature, i, j),
                comparison=comparison,
                feature=j,
            )
            for i, comparison in comparisons.items()
            for j in self._features
            if not np.isnan(data.X[i, j])
        ]

    def n_possible_tests(self) -> int:
        return len(self._usual) * len(self._features)

    def _of_feature(self, sample: int, feature: int) -> tuple[Statistic, Event]:
        return self._contrast(sample, np.array([feature])).combination(), self._event

    def notes(self) -> list[Note]:
        text = "The estimate is the row's value minus the mean of the unflagged rows."
        return [Note("row-difference", text)]


#: A model of the inliers is fitted to at most so many.
_MOST_ROWS = 20_000
#: The share of the level that goes to whole rows. Their cells get the rest.
_OF_WHOLE_ROWS = 0.2
WHOLE_ROW = "whole row"
#: Under a t with fewer degrees of freedom, even a value ten deviations out is seldom significant.
_HEAVY = 5.0
#: A column that the others predict but for this share of its variance may be only their rounding.
_ROUNDING = 1e-3


class InlierModels(CommonNoise):
    """The models of the inliers: one for each cluster that is large enough, or one for all.

    Attributes
    ----------
    used, tested : ndarray of int
        The numeric columns that do not repeat others, and those of them that a model describes.
    n_cells : int
        How many entries the tested columns have.
    """

    assumes = "unimodal inliers, with t-distributed tails after a power transformation"
    is_gaussian = False

    def __init__(self, observed: ObservedClusters, subject: Subject, settings: Settings) -> None:
        data, states = observed.data, observed.states
        used = np.flatnonzero(~data.is_text & varies(data.X))
        some = some_rows(data.n_rows, _MOST_ROWS)
        is_collinear = _follows_from_earlier(data.X[np.ix_(some, used)])
        if is_collinear.any():  # Some rows rule it out for most tables, but cannot prove it.
            is_collinear = _follows_from_earlier(data.X[:, used])
        self.used, self._X = used[~is_collinear], data.X[:, used[~is_collinear]]
        distinct = np.arange(data.n_rows) if data.denies_groups else distinct_rows(self._X)
        sizes = np.bincount(states[distinct][states[distinct] >= 0])
        clusters = np.flatnonzero(sizes >= fewest_rows(len(self.used)))
        self._models = []
        for is_member in [states == label for label in clusters] or [states >= 0]:
            rows = distinct[(is_member | (states < 0))[distinct]]
            rows = rows[some_rows(len(rows), _MOST_ROWS)]
            model = Inliers(self._X[rows], states[rows] < 0, max(self._X.size, 1))
            self._models += [(pd.Index(rows), model)] if model.fits else []
        if not self._models:
            raise CannotTestError(
                "The test of flagged rows needs five rows, and a continuous column: one with many "
                "distinct values, no large point mass, and a finite variance."
            )
        fits = [fit for _, model in self._models for fit in model.fits]
        is_tested = np.isin(np.arange(len(self.used)), np.hstack([x.columns for x in fits]))
        self.tested = self.used[is_tested]
        self.n_cells = int((~np.isnan(self._X[:, is_tested])).sum())
        alone = [j for x in fits if not (x.is_joint and x.columns[1:].size) for j in x.columns]
        is_joint = len(set(alone)) < len(self.tested)
        how = "its prediction from the other columns" if is_joint else "its column's centre"
        if self._models[1:]:
            how += ", in the cluster that fits the row best"
        text = "A deviation is the value minus {how}"
        text += "; for {columns}, minus the centre." if is_joint and alone else "."
        names = Names(dict.fromkeys(data.columns.labels[self.used[alone]]), 3, 25)
        self.notes = [Note("reading", text, Severity.PRINTED, how=how, columns=names)]
        for code, columns, why in (
            ("collinear", used[is_collinear], "as collinear with earlier columns"),
            ("few-values", self.used[~is_tested], "for few values, a point mass or heavy tails"),
        ):
            if names := data.columns.labels[columns].tolist():
                text = f"Not tested, {why}: {{columns}}."
                self.notes.append(Note(code, text, Severity.PRINTED, columns=Names(names)))

    def judge(self, samples: Array, chance: float) -> Judged:
        """Judge each of these rows by the model under which it is least unusual."""
        X = self._X[samples]
        found = [model.judge(X, rows.get_indexer(samples), chance) for rows, model in self._models]
        least = [np.fmin.reduce(np.c_[x.below, x.above, x.further], axis=1) for x in found]
        best = np.argmax(least, axis=0), np.arange(len(X))
        return Judged(*(np.array(field)[best] for field in zip(*found)))

    def jumps(self, samples: Array) -> Array:
        """Return how far each stray entry of these rows is from its column's median; or else zero.

        It strays if it lies further outside the usual range than that is long. In a column that is
        stuck at one value, others that repeat are the levels of a sparse category, and no jumps.
        """
        some, X = self._X[some_rows(len(self._X), _MOST_ROWS)], self._X[samples]
        low, middle, high = np.nanquantile(some, [0.02, 0.5, 0.98], axis=0)
        is_far = (high > low) & (np.abs(X - (low + high) / 2) > 1.5 * (high - low))
        for j in np.flatnonzero(np.sum(np.abs(some - middle) > 0, 0) <= max(0.02 * len(some), 1)):
            others = self._X[np.abs(self._X[:, j] - middle[j]) > 0, j]
            is_far[:, j] |= len(np.unique(others)) == len(others)
        return np.nan_to_num((X - middle) * is_far)


def _follows_from_earlier(X: Array) -> Array:
    """A mask of the columns that are sums of earlier ones in every row, up to rounding.

    A total, or a value in another unit, repeats a spike, and so would explain it away.
    """
    X, found = X[~np.isnan(X).any(axis=1)], np.zeros(X.shape[1], dtype=bool)
    if len(X) < fewest_rows(X.shape[1]):
        return found
    basis, triangle = np.linalg.qr(X := center(X))
    left, sizes = triangle.diagonal() ** 2, np.einsum("ij,ij->j", X, X)
    # Errors of rounding are flat, up to √3 times their root mean square. A spike is far larger.
    is_flat = np.abs(basis).max(axis=0) * math.sqrt(len(X)) < 3
    return np.asarray((sizes > 0) & (left < np.where(is_flat, _ROUNDING, 1e-16) * sizes))


class EveryCell(RowKind):
    """One row for each flagged row and column. There may be millions, so they are made as arrays.

    Attributes
    ----------
    answers : Answers
        Those of all the rows, under Bonferroni's bound for every cell of the table.
    """

    name = "outlier-feature"
    title = "The values of the flagged rows, each given the rest of its row,"
    only_method = "simultaneous"
    noise: InlierModels

    def __init__(self, observed: ObservedClusters, noise: InlierModels, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        data, flagged = observed.data, np.flatnonzero(observed.states < 0)
        samples = np.array(chosen_samples(settings.samples, flagged), dtype=int)
        tails = 1 + is_two_sided(settings)
        factor = self.n_possible_tests()
        found = noise.judge(samples, (1 - (settings.confidence_level or 0.95)) / tails / factor)
        one_sided = {"less": found.below, "greater": found.above}
        naive = one_sided.get(settings.alternative, 2 * np.minimum(found.below, found.above))
        asked = chosen_inputs(settings.features, noise.tested, data)
        naive[:, ~np.isin(noise.used, asked)] = np.nan
        jumps = noise.jumps(samples) * np.isnan(naive) * (settings.features is None)
        # The last column is of the whole row, which has no direction.
        has_whole = settings.features is None and tails == 2
        whole = found.further if has_whole else np.full(len(samples), np.nan)
        bounds = np.c_[naive * factor, whole * data.n_rows / _OF_WHOLE_ROWS]
        is_jump = np.c_[jumps != 0, np.zeros(len(samples), dtype=bool)]
        rows, columns = cells = self._shown(bounds, is_jump)

        def column(of_cells: Array, of_rows: Any = np.nan) -> Array:
            return np.c_[of_cells, np.broadcast_to(of_rows, len(samples))][cells]

        names = np.array([*data.columns.labels[noise.used].tolist(), WHOLE_ROW], dtype=object)
        self._samples, self._features = samples[rows], names[columns]
        self._values = column(data.X[np.ix_(samples, noise.used)])
        self.answers = Answers.of(
            np.arange(len(rows)),
            estimate=(estimate := column(np.where(jumps, jumps, found.estimate), found.distance)),
            estimate_adjusted=estimate,
            std_error=column(found.std_error),
            df=column(found.df),
            pvalue=np.clip(np.nan_to_num(bounds[cells], nan=1.0), SMALLEST, 1.0),
            pvalue_naive=np.nan_to_num(column(naive, whole), nan=1.0),
            ci_low=-np.inf if settings.alternative == "less" else column(found.low),
            ci_high=np.inf if settings.alternative == "greater" else column(found.high),
            remarks=is_jump[cells] * int(Remark.NO_MODEL),
        )

    def _shown(self, bounds: Array, is_jump: Array) -> tuple[Array, ...]:
        """Return the rows and columns of the cells to list, given their bounds on the p-values."""
        return np.nonzero((~np.isnan(bounds) | is_jump)[:, :-1])

    def hypotheses(self) -> list[Hypothesis]:
        return [Hypothesis(dict(zip(self.keys, x))) for x in zip(*self.key_columns().values())]

    def values(self, answers: Answers) -> tuple[float, ...]:
        return tuple(self._values[answers.position].tolist())

    def n_possible_tests(self) -> int:
        """The cells, and as many more as stand for the level of the whole rows."""
        return math.ceil(self.noise.n_cells / (1 - _OF_WHOLE_ROWS))

    def key_columns(self) -> dict[str, list[Any]]:
        return {"sample": self._samples.tolist(), "feature": self._features.tolist()}

    def notes(self) -> list[Note]:
        text = "That of a whole row is its robust Mahalanobis distance from the inliers."
        notes = [Note("whole-row", text, Severity.PRINTED)] if WHOLE_ROW in self._features else []
        if (df := np.fmin.reduce(self.answers.df, initial=np.inf)) < _HEAVY:
            text = "The fitted tails are heavy (t, from {df:.1f} df), so the test has little power."
            notes.append(Note("heavy-tails", text, Severity.FINDING, df=df))
        return notes


class WorstCell(EveryCell):
    """One row for each flagged row: its most unusual value, or the row as a whole."""

    name = "outlier"
    title = "Each flagged observation and its most extreme value"

    def _shown(self, bounds: Array, is_jump: Array) -> tuple[Array, ...]:
        # A jump, which has no test, is named unless another value is plainly off.
        order = np.where(is_jump, 0.05, np.nan_to_num(bounds, nan=np.inf))
        order[order[:, -1] > 0.5, -1] = np.inf  # A cell says more than an unremarkable distance.
        rows = np.flatnonzero(np.isfinite(order).any(axis=1))
        return rows, order[rows].argmin(axis=1)


def cellwise_test(request: Request) -> Answered:
    """Test each row and each cell against a bound for all of them."""
    asked = request.ask(ObservedClusters.as_recorded(request.data))
    how = (
        "Skewed columns were power-transformed, and the inliers were fitted robustly, starting "
        "from the minimum covariance determinant ({sources}). Studentized residuals were referred "
        "to t distributions fitted to each column's tails. Inference was simultaneous "
        "over all observations and values (Bonferroni's bound), whichever were flagged."
    )
    text = "The tests are simultaneous over all {count} cells of the data."
    notes = [
        statement("simultaneous", how, sources.RAYMAEKERS, sources.ROUSSEEUW),
        Note("simultaneous", text, Severity.PRINTED, Shown.IN_TEST, count=asked.noise.n_cells),
        *remedy_notes("A robust test replaced the conditional one", request.obstacle),
    ]
    answers = asked.answers.take(request.positions(asked))
    return Answered(asked, answers, notes, WHATEVER_WAS_SELECTED)
