"""Is a flagged row unlike the others: as a whole, in one feature, or given its other readings?

The first two tests condition on what was flagged (Phu, Loc and Duy, 2025). The last is simultaneous
over all the readings of all the rows, and so holds for any detector.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr

from ...data import tables
from ...data.columns import SCALERS
from ...data.design import center
from ...diagnostics.columns import has_few_values, some_rows
from ...exceptions import CannotTestError
from ...fitting.roles import Role
from ...numerics.distributions import SimultaneousBound, null_distribution
from ...numerics.jit import Array
from ...results.result import WHATEVER_WAS_SELECTED, Names, Note, Severity, Shown, statement
from ..answers import (
    Answers,
    Contrast,
    Statistic,
    bound_statement,
    is_two_sided,
    simultaneous_rows,
    weighted_sums,
)
from ..data import Event
from ..hypothesis import Answered, Hypothesis, MeanHypothesis, Request, chosen_samples
from ..noise import Noise, NoiseModel, Subject
from ..settings import Settings
from .assumptions import remedy_notes
from .data import ClusteringData, ObservedClusters, varies
from .hypotheses import Comparison, Difference, KindOfX, chosen_inputs
from .noise import gross_limit, gross_outliers
from .tails import Tails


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
    title = "The flagged rows"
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
        spreads = np.nanstd(data.centered[:, self._features], axis=0)
        return 1 / np.where(spreads > 0, spreads, 1.0)

    def notes(self) -> list[Note]:
        if len(self._features) < 2:
            return []
        units = "the input's units" if (self._scales == 1).all() else "scaled units"
        text = (
            'Use hypothesis="outlier-feature" to find a spike in one feature. Here the estimate is '
            "the mean absolute difference of {count} features, in {units}."
        )
        return [
            Note("mean-difference", text, Severity.PRINTED, count=len(self._features), units=units)
        ]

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
    title = "The readings of the flagged rows"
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
        text = "The estimate is the row's value less the mean of the rows not flagged."
        return [Note("row-difference", text)]


#: With fewer rows for each column, a reading is judged on its own, and not given the others.
_ROWS_PER_COLUMN = 3
#: A column that the others predict but for this share of its variance may be only their rounding.
_ROUNDING = 1e-3
#: The unflagged rows have lost some of their spread, so a limit from them is raised by this factor.
_TRIMMED = 1.5


class OrdinaryRows(NoiseModel):
    """Each reading, less its regression on the row's other readings.

    The model is one Gaussian, fitted to all but the gross outliers.

    Attributes
    ----------
    used, columns : ndarray of int
        The columns that predict each other, and those that can be tested: not of a few values.
    """

    assumes = "ordinary readings with a Gaussian or a t distribution"
    is_gaussian = False

    def __init__(self, observed: ObservedClusters, subject: Subject, settings: Settings) -> None:
        data = observed.data
        used = np.flatnonzero(~data.is_text & varies(data.X))
        is_collinear = _follows_from_earlier(data.centered[:, used])
        self.used, self._collinear = used[~is_collinear], used[is_collinear]
        self._scales = np.nanstd(data.X[:, self.used], axis=0)
        self._X = data.centered[:, self.used] / self._scales
        self._is_tested = ~has_few_values(self._X[some_rows(data.n_rows)])
        self.columns = self.used[self._is_tested]
        rows = np.flatnonzero(~np.isnan(self._X).any(axis=1))
        self._is_joint = len(rows) >= _ROWS_PER_COLUMN * len(self.used) + 5
        if not len(self.columns) or data.n_rows < 5:
            raise CannotTestError(
                "The test of flagged rows needs five rows, and a column of measurements."
            )
        self._is_ordinary, self._is_flagged = np.ones(data.n_rows, dtype=bool), observed.states < 0
        if self._is_joint:
            gross = gross_outliers(self._X[np.ix_(rows, self._is_tested)], np.zeros(len(rows), int))
            self._is_ordinary = np.isin(np.arange(data.n_rows), rows[~gross])
            ordinary = self._X[self._is_ordinary]
            self._mean, self._size = ordinary.mean(axis=0), len(ordinary)
            self._scatter = (ordinary - self._mean).T @ (ordinary - self._mean)
        self._jumps = _jumps(self._X) * ~self._is_tested
        self._tails = Tails.of(self._residuals()[:, self._is_tested])
        self.notes = self._notes(data)

    def around(self, weights: Array, rows: Array) -> Noise:
        raise NotImplementedError("A reading has no line.")

    def readings(self, row: int) -> dict[int, Statistic]:
        """By column: the studentized residuals of a row, from the fit to the other ordinary rows.

        For Gaussian rows each has a t distribution, as an externally studentized residual does.
        Longer tails are taken for those of the t distribution that `Tails` has for that side.
        """
        present = np.flatnonzero(~np.isnan(self._X[row]) & (self._jumps[row] == 0))
        predict = self._given_others if self._is_joint else self._alone
        errors, variances, dfs = predict(row, present)
        found, places = {}, np.cumsum(self._is_tested) - 1
        for j, error, variance, df in zip(present.tolist(), errors, variances, dfs):
            if self._is_tested[j]:
                inverse, scale = (own[int(error > 0), places[j]] for own in self._tails)
                spread = scale * math.sqrt(variance) if df >= 1 else 0.0
                df = 1 / (1 / max(float(df), 1.0) + inverse)
                null = null_distribution(error / (spread or 1.0), 0, df)
                sizes = error * self._scales[j], spread * self._scales[j]
                found[int(self.used[j])] = Statistic(*sizes, null, np.empty((0, 0)))
        return found

    @cached_property
    def is_gross(self) -> Array:
        """A mask of the rows that, as a whole, lie too far from the others to be of their kind.

        Many outliers can make each other seem ordinary, so the unflagged rows are asked too.
        """
        X, is_complete = self._X[:, self._is_tested], ~np.isnan(self._X).any(axis=1)
        kept, found = X[is_complete & ~self._is_flagged], is_complete & ~self._is_ordinary
        if (m := len(kept)) < _ROWS_PER_COLUMN * (d := X.shape[1]) + 5:
            return np.asarray(found)
        away = np.nan_to_num(X - kept.mean(axis=0))
        squares = (away @ np.linalg.pinv(np.atleast_2d(np.cov(kept.T))) * away).sum(axis=1)
        limit = gross_limit(len(X), m, d)
        return np.asarray(found | (is_complete & (squares > _TRIMMED * limit)))

    def jumps(self, row: int) -> dict[int, Statistic]:
        """Return, by column, how far a row is off in one of few values. That has no test."""
        null, none = null_distribution(0.0, 0), np.empty((0, 0))
        return {
            int(self.used[j]): Statistic(self._jumps[row, j] * self._scales[j], 0.0, null, none)
            for j in np.flatnonzero(self._jumps[row])
        }

    def _given_others(self, row: int, present: Array) -> tuple[Array, Array, Array]:
        size, scatter = self._size, self._scatter[np.ix_(present, present)]
        away = (self._X[row] - self._mean)[present]
        if self._is_ordinary[row]:  # Take it out of its own reference.
            scatter = scatter - size / (size - 1) * np.outer(away, away)
            away, size = away * size / (size - 1), size - 1
        # The ridge keeps a column that is the sum of others, or constant but for this row, finite.
        precision = np.linalg.inv(scatter + 1e-9 * size * np.eye(len(present)))
        diagonal, weighted = precision.diagonal(), precision @ away
        leverage = 1 / size + np.maximum(away @ weighted - weighted**2 / diagonal, 0.0)
        df = size - len(present)
        return weighted / diagonal, (1 + leverage) / diagonal / df, np.full(len(present), df)

    def _alone(self, row: int, present: Array) -> tuple[Array, Array, Array]:
        others = np.delete(self._X[:, present], row, axis=0)
        sizes = np.maximum((~np.isnan(others)).sum(axis=0), 1)
        means = np.nansum(others, axis=0) / sizes
        variances = np.nansum((others - means) ** 2, axis=0) / np.maximum(sizes - 1, 1)
        return self._X[row, present] - means, variances * (1 + 1 / sizes), sizes - 1

    def _residuals(self) -> Array:
        """Those of each column, in standard deviations among the ordinary rows."""
        X = np.nan_to_num(self._X)
        if self._is_joint:
            X = self._X[~np.isnan(self._X).any(axis=1)] - self._mean
            precision = np.linalg.inv(self._scatter + 1e-9 * len(X) * np.eye(X.shape[1]))
            X = X @ precision * np.sqrt(self._size / precision.diagonal())
        return X

    def _notes(self, data: ClusteringData) -> list[Note]:
        how = "what the row's other readings predict for it"
        how = how if self._is_joint else "its column's mean: there are too few rows for more"
        text = "The estimate is the reading, minus {how}."
        notes = [Note("reading", text, Severity.PRINTED, how=how)]
        if collinear := data.columns.labels[self._collinear].tolist():
            text = "Left out, as sums or multiples of earlier columns: {columns}."
            notes.append(Note("collinear", text, Severity.PRINTED, columns=Names(collinear)))
        if left_out := data.columns.labels[self.used[~self._is_tested]].tolist():
            text = "Not tested, as they take too few values: {columns}."
            notes.append(Note("few-values", text, Severity.PRINTED, columns=Names(left_out)))
        return notes


def _follows_from_earlier(X: Array) -> Array:
    """A mask of the columns that are sums of earlier ones in every row, up to rounding.

    A total, or a reading in another unit, repeats a spike, and so would explain it away.
    """
    X, found = center(X[~np.isnan(X).any(axis=1)]), np.zeros(X.shape[1], dtype=bool)
    if len(X) < _ROWS_PER_COLUMN * X.shape[1] + 5:
        return found
    basis, triangle = np.linalg.qr(X)
    left, sizes = triangle.diagonal() ** 2, np.einsum("ij,ij->j", X, X)
    # Errors of rounding are flat, up to √3 times their root mean square. A spike is far larger.
    is_flat = np.abs(basis).max(axis=0) * math.sqrt(len(X)) < 3
    return np.asarray((sizes > 0) & (left < np.where(is_flat, _ROUNDING, 1e-16) * sizes))


def _jumps(X: Array) -> Array:
    """Return how far each stray entry is from its column's median, and zero for the others.

    It strays if it lies further outside the usual range than that is long. In a column that is
    stuck at one value, others that repeat are the levels of a rare flag, and no jumps.
    """
    low, middle, high = np.nanquantile(X, [0.02, 0.5, 0.98], axis=0)
    jumps = np.nan_to_num(X - middle)
    is_stuck = np.count_nonzero(jumps, axis=0) <= max(0.02 * len(X), 1)
    for j in np.flatnonzero(is_stuck):
        is_stuck[j] = len(np.unique(others := jumps[jumps[:, j] != 0, j])) == len(others)
    is_far = (high > low) & (np.abs(X - (low + high) / 2) > 1.5 * (high - low))
    return np.asarray(jumps * (is_stuck | is_far))


_PLAINLY_OFF = 5.0


@dataclass(slots=True)
class Reading(Hypothesis):
    """One entry of X is what the rest of its row predicts."""

    statistic: Statistic


class EveryReading(RowKind):
    """One row for each flagged row and column."""

    name = "outlier-feature"
    title = "Each reading"
    only_method = "simultaneous"
    noise: OrdinaryRows

    def hypotheses(self) -> list[Hypothesis]:
        data, flagged = self.observed.data, np.flatnonzero(self.observed.states < 0)
        columns = set(chosen_inputs(self.chosen.features, self.noise.columns, data).tolist())
        found: list[Hypothesis] = []
        for sample in chosen_samples(self.chosen.samples, flagged):
            readings = {j: x for j, x in self.noise.readings(sample).items() if j in columns}
            if self.chosen.features is None:
                readings |= self.noise.jumps(sample)
            found += (
                Reading({"sample": sample, "feature": data.columns.labels[j]}, readings[j])
                for j in self._shown(readings)
            )
        return found

    def _shown(self, readings: dict[int, Statistic]) -> list[int]:
        return list(readings)

    def tested(self) -> Note:
        text = "{title} of each flagged row was tested, given its other readings"
        return statement("tested", text, title=self.title)

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        """Readings that are off together explain each other, and hide a gross outlier."""
        samples = np.array([self.listed[i].keys["sample"] for i in answers.position], dtype=int)
        hidden = np.setdiff1d(samples, samples[answers.pvalue <= 0.05])
        hidden = hidden[self.noise.is_gross[hidden]].tolist()
        if self.chosen.features is not None or not hidden:
            return []
        labels = tables.row_labels(self.observed.data.record.X)
        text = (
            "A large p-value does not make row {rows} ordinary: it is far from the others, "
            "and readings or rows that are off together hide each other."
        )
        rows = Names(hidden if labels is None else labels[hidden].tolist(), 8, 20)
        return [Note("hidden-rows", text, Severity.FINDING, rows=rows)]


class WorstReading(EveryReading):
    """One row for each flagged row: that of its most unusual reading."""

    name = "outlier"
    title = "The most unusual reading"

    def _shown(self, readings: dict[int, Statistic]) -> list[int]:
        sign = {"less": -1.0, "greater": 1.0}.get(self.chosen.alternative)
        sizes = {j: abs(x.z) if sign is None else sign * x.z for j, x in readings.items()}
        # As normal scores, since the columns' tails differ. Beyond 37 those would be infinite.
        for j, x in readings.items():
            sizes[j] = min(-ndtri(stdtr(x.distribution.residual_df, -sizes[j])), 37 + abs(sizes[j]))
        # A jump in a column of few values is named, unless another reading is plainly off.
        sizes |= {j: _PLAINLY_OFF for j, x in readings.items() if x.estimate and not x.std_error}
        return sorted(sizes, key=sizes.__getitem__)[-1:]


def readings_test(request: Request) -> Answered:
    """Test each reading against a bound for all the readings of all the rows."""
    observed, settings = ObservedClusters.as_recorded(request.data), request.settings
    positions = request.positions(asked := request.ask(observed))
    count = int((~np.isnan(observed.data.X[:, asked.noise.columns])).sum())
    bound = SimultaneousBound(count, is_two_sided(settings))
    statistics = [reading.statistic for reading in asked.at(positions).values()]
    answers = Answers.of_rows(positions, simultaneous_rows(statistics, bound, settings))
    text = (
        "p-values and intervals hold for all {count} readings of all the rows at once, and so "
        "for the whole table."
    )
    notes = [
        bound_statement(bound, "rows and columns"),
        Note("simultaneous", text, Severity.PRINTED, Shown.IN_TEST, count=count),
        *remedy_notes("Each reading was tested with its column's own tails", request.obstacle),
    ]
    return Answered(asked, answers, notes, WHATEVER_WAS_SELECTED)
