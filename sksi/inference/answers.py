"""A test statistic, the row that its test gives, and many rows as columns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from enum import IntFlag, auto
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from ..numerics import intervals
from ..numerics.distributions import Distribution, Normal, SimultaneousBound, plain_pvalue
from ..numerics.jit import Array
from ..numerics.truncated import confidence_interval, median_unbiased, pvalue_bounds
from ..results import sources
from ..results.result import SMALLEST, UNTESTED, Names, Note, Severity, Shown, statement
from ..results.sources import Source
from .noise import Noise
from .settings import Settings


@dataclass(frozen=True)
class Statistic:
    """`estimate / std_error` follows `distribution` under the null.

    Attributes
    ----------
    slope : ndarray of shape (n, d)
        How the data move when the statistic rises by one standard error.
    span : tuple
        The offsets, in standard errors, outside which the statistic would be another one.
    weights : ndarray or None
        Those of the rows, if the statistic is one weighted sum.
    joint_weights : ndarray or None
        A column of them for each sum, if it is the length of several.
    parts : tuple of Statistic
        Some single directions of several sums. A simultaneous test tries those too.
    """

    estimate: float
    std_error: float
    distribution: Distribution
    slope: Array
    span: tuple[float, float] = (-math.inf, math.inf)
    weights: Array | None = None
    joint_weights: Array | None = None
    parts: tuple["Statistic", ...] = ()

    @property
    def z(self) -> float:
        return self.estimate / self.std_error if self.std_error else 0.0


def weighted_sums(values: Array, weights: Array, features: Array) -> Array:
    """The features' weighted sums. Missing entries have no weight."""
    if weights.shape[1] == 1 and 2 * len(features) > values.shape[1]:  # Spare a copy of X.
        sums = (weights[:, 0] @ values)[features]
        if not np.isnan(sums).any():
            return sums
    return (weights * np.nan_to_num(values[:, features])).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Contrast:
    """Weighted `sums` of some `features` of the random data. y is a table of one column.

    `weights` has a column of row weights for each feature, or one column for all.
    """

    weights: Array
    features: Array
    sums: Array
    noise: Noise

    @classmethod
    def of(cls, values: Array, weights: Array, features: Array, noise: Noise) -> "Contrast":
        return cls(weights, features, weighted_sums(values, weights, features), noise)

    @classmethod
    def of_vector(cls, y: Array, weights: Array, noise: Noise) -> "Contrast":
        return cls.of(y[:, None], weights, np.zeros(weights.shape[1], dtype=int), noise)

    def combination(self, loadings: Array | None = None, has_line: bool = True) -> Statistic:
        """The statistic ηᵀy of the sums combined by `loadings`, or of the only sum.

        Its standard error is √(ηᵀΣη), and the data move by Ση / √(ηᵀΣη) for each one. That leaves
        fixed all that is independent of the statistic (Lee, Sun, Sun and Taylor, 2016).
        """
        loadings = np.ones(1) if loadings is None else loadings
        variance = float(loadings @ self.noise.covariance(self.weights, self.features) @ loadings)
        std_error = math.sqrt(max(variance, 0.0))
        slope = np.empty((0, 0))
        if has_line:
            slope = self.noise.covary(self.weights, self.features, loadings / (std_error or 1.0))
        estimate = float(self.sums @ loadings)
        distribution = self.noise.distribution(estimate / (std_error or 1.0))
        weights = self.weights[:, 0] if len(loadings) == 1 else None
        return Statistic(estimate, std_error, distribution, slope, weights=weights)

    def length(self) -> Statistic:
        """The sums' Euclidean length, tested through the Mahalanobis one given its direction."""
        covariance = self.noise.covariance(self.weights, self.features)
        scale = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        scale[scale == 0] = np.inf
        eigenvalues, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        real = eigenvalues > 1e-10
        whitened = (self.sums / scale) @ vectors[:, real] / np.sqrt(eigenvalues[real])
        length, distance = float(np.linalg.norm(whitened)), float(np.linalg.norm(self.sums))
        distribution = self.noise.distribution(length, max(int(real.sum()), 1))
        if length == 0:
            return Statistic(distance, 0.0, distribution, np.empty((0, 0)))
        loadings = vectors[:, real] @ (whitened / np.sqrt(eigenvalues[real])) / scale / length
        slope = self.noise.covary(self.weights, self.features, loadings)
        span = (-length, math.inf)
        return Statistic(distance, distance / length, distribution, slope, span, None, self.weights)


class Remark(IntFlag):
    """What can qualify a row. A row may have several of these."""

    CONSTANT = auto()
    TIE = auto()
    BUDGET = auto()
    DRAWS = auto()
    ONE_GROUP = auto()
    NO_SHARED_BATCH = auto()
    NO_VALUES = auto()
    TIED_VALUES = auto()
    SPREAD_VALUES = auto()
    NO_MODEL = auto()


#: A row with one of these remarks got no test.
WITHOUT_TEST = Remark.CONSTANT | Remark.ONE_GROUP | Remark.NO_SHARED_BATCH | Remark.NO_VALUES
WITHOUT_TEST |= Remark.NO_MODEL
_NO_TEST = "There is no test in {where} {rows}: "
#: The note that each remark leaves on the `rows` that have it.
_REMARK_TEXTS = {
    Remark.CONSTANT: _NO_TEST + "the statistic has no variance.",
    Remark.TIE: "In {where} {rows}, p = 1: the data lie on the boundary of the selection event.",
    Remark.BUDGET: "The line search stopped early in {where} {rows}, so p is an upper bound.",
    Remark.DRAWS: "The Monte Carlo error of the p-value is large in {where} {rows}.",
    Remark.ONE_GROUP: _NO_TEST + "there is no evidence of separate groups.",
    Remark.NO_SHARED_BATCH: _NO_TEST + "no batch holds both sides.",
    Remark.NO_VALUES: _NO_TEST + "one side has only missing values.",
    Remark.TIED_VALUES: "Tied values make the dip test somewhat liberal in {where} {rows}.",
    Remark.SPREAD_VALUES: "In {where} {rows}, rounded values were jittered within their rounding.",
}
_REMARK_ADVICE = {
    Remark.TIE: "A Randomizer breaks such ties.",
    Remark.BUDGET: "Raise max_pieces to tighten it.",
    Remark.DRAWS: "Raise n_draws to reduce it.",
    Remark.ONE_GROUP: "A Randomizer allows a test, if the columns suit it.",
}
_NORMAL = Normal()


@dataclass(slots=True)
class Row:
    """One test. Its region, its interval and its adjusted estimate are in the estimate's units.

    `cost` counts the refits, or the pieces of the line, that it took.
    """

    estimate: float
    std_error: float
    pvalue_naive: float = 1.0
    pvalue_lower: float = 1.0
    pvalue: float = 1.0
    ci_low: float = -math.inf
    ci_high: float = math.inf
    estimate_adjusted: float = math.nan
    region: Array = field(default_factory=lambda: intervals.EMPTY)
    distribution: Distribution = _NORMAL
    cost: int = 0
    remarks: int = 0


def untested(statistic: Statistic, alternative: str) -> Row:
    """The row before any conditioning, with p = 1."""
    row = Row(statistic.estimate, statistic.std_error, distribution=statistic.distribution)
    if statistic.std_error > 0:
        law = statistic.distribution
        row.pvalue_naive = plain_pvalue(statistic.z, law.dims, law.residual_df, alternative)
    return row


def row_given(
    statistic: Statistic, settings: Settings, region: Array = intervals.WHOLE_LINE
) -> Row:
    """The test of a statistic that is truncated to a known `region`; by default, the usual test."""
    row = untested(statistic, settings.alternative)
    if not statistic.std_error > 0:
        return replace(row, remarks=Remark.CONSTANT)
    test = (statistic.distribution, statistic.z, region, intervals.EMPTY, settings.alternative)
    row.pvalue = row.pvalue_lower = max(pvalue_bounds(*test)[1], SMALLEST)
    if settings.confidence_level is not None:
        ends = confidence_interval(*test, settings.confidence_level)
        row.estimate_adjusted = median_unbiased(*test[:4]) * row.std_error
        row.ci_low, row.ci_high = (ends[0] * row.std_error, ends[1] * row.std_error)
    return row


_OF_ROW = tuple(field.name for field in fields(Row))
_TYPES: dict[str, type] = {"position": int, "dims": int, "cost": int, "remarks": int}
_TYPES |= {"region": object, "distribution": object}


class Answers(NamedTuple):
    """A table's rows by column: each field of `Row`, a position and the degrees of freedom.

    `df` are those of the estimated variance, and `dims` those of a chi statistic. A table of
    markers can have a million rows.
    """

    position: Array
    df: Array
    dims: Array
    estimate: Array
    std_error: Array
    pvalue_naive: Array
    pvalue_lower: Array
    pvalue: Array
    ci_low: Array
    ci_high: Array
    estimate_adjusted: Array
    region: Array
    distribution: Array
    cost: Array
    remarks: Array

    @classmethod
    def of(cls, positions: Array, **columns: Any) -> Self:
        """Make rows from arrays, or from values that all share. The defaults are those of `Row`."""
        blank = Row(np.nan, np.nan)
        values = {name: getattr(blank, name) for name in _OF_ROW} | {"df": np.inf, "dims": 0}
        values |= {"position": positions, "pvalue_lower": columns.get("pvalue", 1.0), **columns}
        return cls(**{name: _column(name, x, len(positions)) for name, x in values.items()})

    @classmethod
    def of_rows(cls, positions: Array, rows: list[Row]) -> Self:
        values = {name: [getattr(row, name) for row in rows] for name in _OF_ROW}
        values["df"] = [row.distribution.residual_df for row in rows]
        values["dims"] = [row.distribution.dims for row in rows]
        arrays: Any = {
            k: np.fromiter(x, _TYPES.get(k, float), len(rows)) for k, x in values.items()
        }
        return cls(position=np.asarray(positions, dtype=int), **arrays)

    @classmethod
    def joined(cls, parts: Iterable["Answers"]) -> "Answers":
        """Join several sets of answers, in the order of their positions."""
        whole = cls(*map(np.concatenate, zip(cls.of_rows(np.empty(0), []), *parts)))
        is_sorted = (np.diff(whole.position) > 0).all()
        return whole if is_sorted else whole.take(np.argsort(whole.position))

    @property
    def z(self) -> Array:
        """The estimates in standard errors; 0 where there is no variance."""
        return self.estimate / np.where(self.std_error == 0, np.inf, self.std_error)

    def take(self, rows: Any) -> "Answers":
        return Answers(*(column[rows] for column in self))

    def row(self, index: int) -> Row:
        return Row(*(getattr(self, name).item(index) for name in _OF_ROW))

    def changed(self, mask: Array, **values: Any) -> Self:
        """A copy with other `values` in the rows of a mask."""
        return self._replace(**{k: np.where(mask, x, getattr(self, k)) for k, x in values.items()})

    def or_better(self, other: "Answers") -> Self:
        """The rows with the p-values and intervals of `other`, where its p-values are smaller."""
        values = {name: getattr(other, name) for name in ("pvalue", "ci_low", "ci_high")}
        return self.changed(other.pvalue < self.pvalue, **values)

    def weakened(self, pvalue: Any, low: Any, high: Any, adjusted: Any = np.nan) -> Self:
        """The rows if another test must reject too: with the larger p-values and wider ends."""
        return (
            self.changed((pvalue > self.pvalue) & ~np.isnan(adjusted), estimate_adjusted=adjusted)
            .changed(pvalue > self.pvalue, pvalue=pvalue)
            .changed(pvalue > self.pvalue_lower, pvalue_lower=pvalue)
            .changed(low < self.ci_low, ci_low=low)
            .changed(high > self.ci_high, ci_high=high)
        )


def _column(name: str, values: Any, count: int) -> Array:
    if _TYPES.get(name) is object:  # A region is an array itself, and must not be spread out.
        values = np.fromiter([values], object)
    return np.broadcast_to(np.asarray(values, _TYPES.get(name, float)), count)


def any_level(levels: Answers) -> Answers:
    """A category's one row, from the rows of its levels' shares. Two levels are one test."""
    if (count := len(levels.position)) == 1:
        return levels
    pvalues = {}
    for name in ("pvalue", "pvalue_lower", "pvalue_naive"):
        column = getattr(levels, name)
        pvalues[name] = min(count * column.min(), 1.0) if count > 2 else column.max()
    estimate, remarks = np.abs(levels.estimate).sum() / 2, np.bitwise_and.reduce(levels.remarks)
    row = Answers.of(levels.position[:1], estimate=estimate, remarks=remarks, **pvalues)
    return row.changed(np.array(True), ci_low=math.nan, ci_high=math.nan)


def common_columns(answers: Answers, methods: Array, settings: Settings) -> dict[str, list[Any]]:
    """The columns that every kind of hypothesis has. `methods` names each row's route."""
    names = ["estimate", "std_error", "pvalue", "pvalue_lower", "pvalue_naive"]
    if settings.confidence_level is not None:
        names += ["estimate_adjusted", "ci_low", "ci_high"]
    if (answers.df < np.inf).any():
        names.append("df")
    columns = {name: getattr(answers, name).tolist() for name in names}
    is_untested = (answers.remarks & int(WITHOUT_TEST) > 0) & (answers.pvalue == 1)
    columns["method"] = np.where(is_untested, np.array(UNTESTED, dtype=object), methods).tolist()
    if (methods == "monte-carlo").any():
        columns["mc_error"] = (answers.pvalue - answers.pvalue_lower).tolist()
    return columns


def remark_notes(answers: Answers) -> list[Note]:
    """Make one note for each remark that some rows have."""
    notes = []
    for remark, text in _REMARK_TEXTS.items():
        if rows := np.flatnonzero(answers.remarks & int(remark)).tolist():
            code, where = str(remark.name).lower().replace("_", "-"), "rows" if rows[1:] else "row"
            severity = Severity.FINDING if remark in WITHOUT_TEST | Remark.TIE else Severity.WARNING
            if remark in Remark.TIED_VALUES | Remark.SPREAD_VALUES:
                severity = Severity.BACKGROUND
            values = {"rows": Names(rows, 5), "advice": _REMARK_ADVICE.get(remark, "")}
            notes.append(Note(code, text, severity, Shown.IN_NOTES, where=where, **values))
    return notes


class Profile:
    """How far, in standard errors, a value is from the estimate in effect; and the inverse.

    This base class is that of a quadratic log-likelihood.
    """

    def distance(self, step: float) -> float:
        return abs(step)

    def reach(self, critical: float) -> float:
        return critical


def simultaneous_rows(
    statistics: Iterable[Statistic],
    bound: SimultaneousBound,
    settings: Settings,
    profile_of: Callable[[Statistic], Profile] | None = None,
) -> list[Row]:
    """Give each statistic its t or F test, at the stricter level that the bound asks."""
    level = settings.confidence_level and bound.level_of_each(1 - settings.confidence_level)
    rows, singles = list[Row](), list[float]()
    for statistic in statistics:  # One at a time, since each holds a number for every row of X.
        rows.append(row := untested(statistic, settings.alternative))
        tried = [x for x in (statistic, *statistic.parts) if x.std_error > 0]
        if not tried:
            singles.append(1.0)
            row.remarks |= Remark.CONSTANT
            continue
        profiles = [profile_of(x) if profile_of else Profile() for x in tried]
        plain, careful = zip(*map(partial(_pvalues, settings.alternative), tried, profiles))
        row.pvalue_naive = min(len(tried) * min(plain), 1.0)
        singles.append(min(len(tried) * min(careful), 1.0))
        if level:
            row.ci_low, row.ci_high = _interval(row, level, settings.alternative, profiles[0])
            row.estimate_adjusted = row.estimate
    for row, pvalue in zip(rows, bound.adjusted(np.array(singles)).tolist()):
        row.pvalue = row.pvalue_lower = max(pvalue, SMALLEST)
    return rows


def _pvalues(alternative: str, statistic: Statistic, profile: Profile) -> tuple[float, float]:
    """Return a statistic's own p-value, and the larger of that and its profile's."""
    plain = untested(statistic, alternative).pvalue_naive
    if (distance := profile.distance(-statistic.z)) >= abs(statistic.z):
        return plain, plain
    nearer = replace(statistic, estimate=statistic.estimate * distance / abs(statistic.z))
    return plain, max(plain, untested(nearer, alternative).pvalue_naive)


def bound_statement(bound: SimultaneousBound, candidates: str) -> Note:
    """The sentence that names the bound which was used, over some `candidates`."""
    name, cited = "Bonferroni's bound", list[Source]()
    if bound.n_correlated:
        name, cited = "single-step max-T bound; {sources}", [sources.HOTHORN]
        if bound.n_correlated < bound.count:
            name += "; with Bonferroni's for the other tests and models"
    elif bound.is_two_sided:
        name, cited = "Šidák's bound; {sources}", [sources.SIDAK]
    text = (
        f"Inference was simultaneous over all {{candidates}} ({name}), and so holds whichever of "
        "them were selected. It is not conditional on this selection."
    )
    return statement("simultaneous", text, *cited, candidates=candidates, count=bound.count)


def is_two_sided(settings: Settings) -> bool:
    return settings.alternative not in ("less", "greater")


def _interval(row: Row, level: float, alternative: str, profile: Profile) -> tuple[float, float]:
    if row.distribution.dims:  # The length of several coefficients is no effect size.
        return math.nan, math.nan
    tail = level if alternative in ("less", "greater") else level / 2
    critical = -float(stdtrit(row.distribution.residual_df, tail))
    low = -math.inf if alternative == "less" else profile.reach(-critical)
    high = math.inf if alternative == "greater" else profile.reach(critical)
    return row.estimate + low * row.std_error, row.estimate + high * row.std_error
