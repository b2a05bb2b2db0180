"""The planner, which decides what to run before any of it is run."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from sklearn.linear_model import ElasticNetCV, LassoCV

from .._compat import is_search
from ..data.columns import Columns
from ..data.rows import FEWEST_HELD, read_groups, read_times, require_enough, time_blocks
from ..exceptions import OR_REFIT, CannotTestError, NotExactError, OnlyInFullModel, warn
from ..fitting.declared import last_predictor
from ..fitting.draws import OF_X
from ..fitting.record import FitRecord, NoRecord
from ..fitting.roles import Named, flatten, regresses, steps_of
from ..fitting.splitters import implied_time
from ..numerics.jit import Array
from ..results.result import Note, Severity, Shown
from ..results.words import as_refusal
from .clustering.data import ClusteringData
from .clustering.differences import ClusterDifference, FeatureDifference, Shares
from .clustering.markers import FarValleyRoute, ValleyRoute
from .clustering.modality import ClusterSeparation, DipRoute, Multimodality, SeparationRoute
from .clustering.noise import (
    UNNOISED_CATEGORIES,
    PairVariances,
    WithinModeCovariance,
    diagonal_covariance,
    fitted_covariance,
    from_mixed_rows,
    known_covariance,
    sample_covariance,
    within_mode_copula,
)
from .clustering.outliers import (
    EveryReading,
    OrdinaryRows,
    Outlier,
    OutlierFeature,
    ReadingsRoute,
    WorstReading,
)
from .clustering.thinning import ClusterThinningRoute, mixes_rows
from .data import ADD_RANDOMIZER, FittedData, NoFullModel, TooWide, candidate_estimators
from .hypothesis import Kind, Route
from .noise import NoiseEstimator, Subject, distribution_free
from .regions.exact import ExactRoute
from .regions.monte_carlo import MonteCarloRoute
from .regions.thinning import ThinningRoute
from .regression.data import (
    EVENTS_PER_FEATURE,
    FAMILIES,
    FEWEST_EVENTS_PER_FEATURE,
    RegressionData,
    family_of,
    rough_rank,
)
from .regression.families import Gaussian
from .regression.full_model import FullModelData, MarginalData
from .regression.held_out import FissionRoute, SplitRoute
from .regression.hybrid import suits_hybrid
from .regression.hypotheses import Coefficient, Effect, Pairwise, ResponseOutlier, Term
from .regression.linearized import LinearizedRoute
from .regression.notes import departures
from .regression.series import SeriesVariance
from .regression.simultaneous import SimultaneousRoute
from .regression.subgroups import Subgroup
from .regression.variances import ResponseVariance, family_variance, known_variance
from .settings import Settings

# What a fit settles for every later test: the family of y, and where its arguments went.

_Record = TypeVar("_Record", bound=FitRecord | NoRecord)


def with_facts(record: _Record) -> _Record:
    """The `completed` record; or as it is, since `fit` must not fail for the sake of a test."""
    if isinstance(record, FitRecord) and not record.refusal:
        with suppress(ValueError, TypeError):
            return cast(_Record, completed(record))
    return record


def completed(record: FitRecord) -> FitRecord:
    """Return the record with the family of y, and with where each argument of the fit went."""
    if record.family is not None:
        return record
    estimators = candidate_estimators(record.template)
    search = record.template if is_search(record.template) else None
    arguments = record.arguments
    return replace(
        record,
        family=_family(record, [flatten(steps_of(estimator)) for estimator in estimators]),
        arguments=arguments if arguments.by_step else arguments.routed(estimators, search),
    )


def _family(record: FitRecord, candidates: list[list[Named]]) -> str:
    """Name the family of y: the Randomizer's, or the most demanding among the candidates."""
    draw = record.randomized and record.randomized.draw
    if draw.family == OF_X if draw else not any(map(regresses, candidates)):
        return OF_X
    found = {
        Gaussian if last is None else family_of(last, record.y)
        for last in map(last_predictor, candidates)
    }
    if draw and len(found) > 1:
        raise CannotTestError(
            f"The search mixes the models {sorted(f.title for f in found)}, and a Randomizer's "
            "one draw of noise suits only one of them. Search within one family."
        )
    return draw.family if draw else next(k for k, family in FAMILIES.items() if family in found)


# What the planner's rules look at: a fit, the kind of hypothesis, and the settings.


class Fit:
    """A fit's record, and its data as tests read them. Each reading is built only once."""

    def __init__(self, record: FitRecord) -> None:
        self.record = completed(record)
        self._regressions: dict[tuple[bool, ...], RegressionData] = {}
        self._full_models: dict[bool, FullModelData] = {}
        self._refusals: dict[tuple[bool, bool], NoFullModel] = {}

    @property
    def is_regression(self) -> bool:
        """Whether y is the random part, and not X."""
        return self.record.family != OF_X

    def read(self, settings: Settings) -> FittedData:
        """Return the data that a test with these settings works on."""
        if not self.is_regression:
            return ClusteringData(self.record, settings)
        if settings.method != "simultaneous":
            return self.regression(settings)
        if isinstance(found := self.full_model(settings), NoFullModel):
            raise found
        return found

    def regression(self, settings: Settings) -> RegressionData:
        """Return the data for a test of the model that was selected."""
        key = RegressionData.reading(settings)
        if key not in self._regressions:
            self._regressions[key] = RegressionData(self.record, settings)
        return self._regressions[key]

    def full_model(self, settings: Settings) -> FullModelData | NoFullModel:
        """Return the model of all candidate features, or the refusal that says why it has none."""
        tests_terms = settings.hypothesis == "term"
        # A table that is too wide for the default is refused early, but may be asked for by name.
        asked = tests_terms, settings.method == "simultaneous"
        if tests_terms not in self._full_models and asked not in self._refusals:
            try:
                self._full_models[tests_terms] = FullModelData(self.record, settings)
            except NoFullModel as refusal:
                self._refusals[asked] = refusal
        return self._full_models.get(tests_terms) or self._refusals[asked]


@dataclass(frozen=True)
class Request:
    """A test that is asked for, with the facts about it that several rules need."""

    data: FittedData
    kind: type[Kind]
    settings: Settings

    @property
    def is_simultaneous(self) -> bool:
        return self.settings.method == "simultaneous"

    @property
    def holds_rows(self) -> bool:
        return self.data.draw is not None and self.data.draw.holds_rows

    @property
    def noises_labels_or_counts(self) -> bool:
        return self.data.draw is not None and self.data.draw.is_discrete

    @property
    def is_slow_to_replay(self) -> bool:
        """Whether a wide table is cross-validated, so that the choice changes at every turn."""
        validates = self.data.is_search or self.data.has_step((LassoCV, ElasticNetCV))
        return validates and self.data.width > self.data.n_rows

    @property
    def has_clean_labels(self) -> bool:
        """Whether the user made the clusters from X itself, as for `compare_clusters`."""
        return self.data.is_by_hand and self.data.draw is None

    @property
    def asks_for_valleys(self) -> bool:
        method = self.settings.method
        return method == "valley" or (method == "auto" and self.has_clean_labels)

    @property
    def may_use_valleys(self) -> bool:
        return self.kind.has_differences and self.settings.is_model_free


# Which kind of hypothesis a test asks.

#: ``hypothesis="auto"`` is the first of these that is the default for the fit, or else "outlier".
KINDS: tuple[type[Kind], ...] = (
    Coefficient,
    Term,
    Effect,
    Subgroup,
    FeatureDifference,
    Shares,
    ClusterDifference,
    ClusterSeparation,
    Multimodality,
    ResponseOutlier,
    WorstReading,
    EveryReading,
    Outlier,
    OutlierFeature,
)

HYPOTHESES = ("auto", *dict.fromkeys(kind.name for kind in KINDS))


def choose_kind(data: FittedData, settings: Settings) -> type[Kind]:
    """Return the kind that the settings name, or else the fit's default; or refuse."""
    name = settings.hypothesis
    kinds = [kind for kind in KINDS if kind.y_is_random == data.y_is_random]
    kinds = [kind for kind in kinds if kind.only_method in (None, settings.method)]
    if name == "auto":
        name = next((kind.name for kind in kinds if kind.is_default(data)), Outlier.name)
    kind = next((kind for kind in kinds if kind.name == name and kind.applies(data)), None)
    if kind is None:
        needs = [kind.needs for kind in KINDS if kind.name == name][-1]
        raise CannotTestError(f"There is nothing to test: hypothesis={name!r} needs {needs}.")
    if settings.contrasts == "pairwise" and issubclass(kind, Coefficient):
        kind = Pairwise
    if settings.conditioning == "hybrid" and kind.subject is not Subject.COEFFICIENTS:
        raise CannotTestError(
            f'conditioning="hybrid" is for coefficients, and not hypothesis={name!r}.'
        )
    of_some = {*Pairwise.settings, *(name for other in KINDS for name in other.settings)}
    for setting in sorted(of_some - set(kind.settings)):
        if settings.is_set(setting):
            raise CannotTestError(f"The setting {setting} does not apply to hypothesis={name!r}.")
    return kind


# Which rows a test takes to belong together, and where it cannot.


def with_dependence(
    data: FittedData, settings: Settings, of_coefficients: bool
) -> tuple[Settings, list[Note]]:
    """Return the settings with `groups` as numbers and `time` as ranks, and notes on them.

    Without groups, the blocks of time are the groups.
    """
    groups, notes = choose_groups(data, settings, of_coefficients)
    if (times := read_times(settings.time, data.record.X)) is None:
        return replace(settings, groups=groups, time=None), notes
    blocks = time_blocks(times)
    choose_groups(data, replace(settings, groups=blocks), of_coefficients, "time")
    text = (
        "The rows are taken as a series: the variance is that between {count} or more blocks of "
        "adjacent times" + ", and between the groups" * (groups is not None) + "."
    )
    count = len(np.unique(blocks))
    notes.append(Note("time", text, Severity.PRINTED, Shown.EVERYWHERE, count=count))
    text = "With a dummy for each time, the usual test of a panel is by groups alone: time=False."
    notes += [Note("time-dummies", text, Severity.PRINTED, Shown.IN_SUMMARY)] * (groups is not None)
    notes += panel_notes(times) * (groups is None and settings.groups is not False)
    return replace(settings, groups=blocks if groups is None else groups, time=times), notes


def panel_notes(times: Array) -> list[Note]:
    """Warn of times that repeat, for rows without groups: blocks of time cut through each unit."""
    text = (
        "Pass the units as groups if this is a panel, or else groups=False: many rows share their "
        "time, and units that recur would make p-values too small."
    )
    return [Note("panel", text, Severity.WARNING)] * bool(len(times) >= 1.5 * (times.max() + 1))


def groups_and_times(record: FitRecord, settings: Settings) -> tuple[Array | None, Array | None]:
    """Return the groups and the times that the settings, or else the fit, were given."""
    groups = None if settings.groups is not None else record.arguments.groups(record.X)
    if settings.groups is not None and settings.groups is not False:
        groups = read_groups(settings.groups, record.X)
    return groups, read_times(settings.time, record.X)


def choose_groups(
    data: FittedData, settings: Settings, of_coefficients: bool, name: str = "groups"
) -> tuple[Array | None, list[Note]]:
    """Return the settings' groups, or else the fit's; or a warning that they are not used.

    Groups that the user gave to the test or to a Randomizer are a demand, and an obstacle to them
    is an error. Those that were only given to a splitter are an offer, and it is a warning.
    """
    record, is_asked = data.record, settings.groups is not None
    if settings.groups is False:
        text = "No rows were taken to belong together (groups=False), whatever their order."
        shown = Shown.EVERYWHERE
        return None, [Note("no-groups", text, Severity.BACKGROUND, shown)] * of_coefficients
    if not (is_asked or record.arguments.has("groups")):
        return None, []
    if not of_coefficients:
        obstacle = (
            "Tests of clusters and outliers take the rows to be independent, and cannot use "
            f"{name}."
        )
        obstacle += " Average each group's rows and test those, or test within each group." * (
            name == "groups"
        )
    elif settings.gives_noise or settings.estimate == "constant":
        obstacle = f"Leave sigma and covariance alone to use {name}: they say what the noise is."
    else:
        try:
            return _usable_groups(data, settings), []
        except CannotTestError as error:
            if is_asked or not _are_for_folds(data):
                raise
            return None, _unused(
                "The test takes the rows to be independent, so p-values may be too small: it "
                f"cannot use the groups of the folds. {error} Pass groups=False to accept that."
            )
    if is_asked:
        raise CannotTestError(obstacle)
    if of_coefficients and settings.gives_noise:
        return None, []
    return None, _unused(f"The fit was given groups. {obstacle}")


def _unused(explanation: str) -> list[Note]:
    """Warn at length, and leave a note that is short enough for a printout."""
    warn(explanation)
    text = "The fit's groups were not used: the test takes the rows to be independent."
    return [Note("groups-unused", text, Severity.FINDING, Shown.EVERYWHERE)]


def _are_for_folds(data: FittedData) -> bool:
    steps = flatten(steps_of(data.candidates[0].estimator))
    return not data.is_by_hand and data.record.arguments.groups_are_for_folds(steps)


def _usable_groups(data: FittedData, settings: Settings) -> Any:
    record, is_asked, draw = data.record, settings.groups is not None, data.draw
    groups: Any = (
        read_groups(settings.groups, record.X) if is_asked else record.arguments.groups(record.X)
    )
    if draw and draw.reveals_part_of(groups):
        raise CannotTestError(
            "The Randomizer let the steps see part of each group, which tells of the rest. Give it "
            'the groups, as in fit(X, y, randomizer__groups=groups), with family="auto" or "rows".'
        )
    counts = cast(RegressionData, data).model.row_weights > 0
    require_enough(len(np.unique(groups[counts])), " with a weight and a y")
    held = groups[draw.hidden_rows(len(groups)) & counts] if draw else ()
    if 0 < (count := len(np.unique(held))) < FEWEST_HELD:
        raise CannotTestError(
            f"Too few groups were held back: {count}, and a test needs {FEWEST_HELD}."
        )
    return groups


# Which routes a test takes, and in what order.

METHODS = ("auto", "exact", "monte-carlo", "valley", "thinning", "linearized", "simultaneous")


class MethodRule(NamedTuple):
    """The routes that suit a request, or the refusal that it gets.

    ``method="auto"`` tries the `routes` in order. Those `by_name` serve only if they are asked for.
    """

    when: str
    applies: Callable[[Request], object]
    routes: tuple[type[Route], ...] = ()
    by_name: tuple[type[Route], ...] = ()
    refusal: str | None = None


METHODS_FOR_Y = (
    MethodRule(
        '`method="simultaneous"`, for outliers, subgroups or `target="selected"`',
        lambda r: (
            r.is_simultaneous
            and (not issubclass(r.kind, (Coefficient, Term)) or r.settings.target == "selected")
        ),
        refusal='method="simultaneous" tests the coefficients or terms of the full model. Leave '
        "hypothesis and target alone, or method.",
    ),
    MethodRule(
        '`contrasts="pairwise"`, with any other method',
        lambda r: r.settings.contrasts == "pairwise" and not r.is_simultaneous,
        refusal='contrasts="pairwise" is tested in the full model. Leave method alone.',
    ),
    MethodRule('`method="simultaneous"`', lambda r: r.is_simultaneous, (SimultaneousRoute,)),
    MethodRule(
        "Outliers, after rows were held back",
        lambda r: r.holds_rows and r.kind.subject is Subject.ROWS,
        refusal="Rows that the steps saw without noise cannot be tested as outliers. Use "
        'Randomizer(family="gaussian"), or no Randomizer.',
    ),
    MethodRule("Rows were held back", lambda r: r.holds_rows, (SplitRoute,)),
    MethodRule(
        "Labels were flipped, or counts thinned",
        lambda r: r.noises_labels_or_counts,
        (FissionRoute,),
    ),
    MethodRule(
        "A model other than least squares", lambda r: not r.data.is_linear, (LinearizedRoute,)
    ),
    MethodRule(
        "Noised y, and subgroups, folds that read y, or a selection by hand",
        lambda r: not r.data.can_be_refitted,
        (ThinningRoute,),
    ),
    MethodRule(
        "Noised y, cross-validation, and more features than rows",
        lambda r: r.data.draw and r.is_slow_to_replay,
        (ThinningRoute,),
        by_name=(ExactRoute, MonteCarloRoute),
    ),
    MethodRule(
        "Noised y", lambda r: r.data.draw, (ExactRoute, ThinningRoute), by_name=(MonteCarloRoute,)
    ),
    MethodRule("Least squares", lambda r: True, (ExactRoute, MonteCarloRoute)),
)

METHODS_FOR_X = (
    MethodRule(
        "A fit with sample_weight",
        lambda r: r.data.record.arguments.has("sample_weight"),
        refusal="A test of clusters or outliers cannot account for sample_weight. Fit without it.",
    ),
    MethodRule(
        '`method="simultaneous"`, for clusters',
        lambda r: r.is_simultaneous and r.kind.subject is not Subject.ROWS,
        refusal='method="simultaneous" tests coefficients and flagged rows. For clusters, use '
        'method="valley", or summary().',
    ),
    MethodRule(
        '`method="simultaneous"`, for flagged rows', lambda r: r.is_simultaneous, (ReadingsRoute,)
    ),
    MethodRule(
        "Multimodality or separation, with an interval, one tail or known noise",
        lambda r: (
            r.kind.subject in (Subject.SHAPES, Subject.VALLEYS)
            and (
                r.settings.confidence_level
                or r.settings.alternative != "two-sided"
                or (r.settings.gives_noise and r.kind.subject is Subject.VALLEYS)
            )
        ),
        refusal="A test of a dip or a valley takes no interval, alternative, or known noise.",
    ),
    MethodRule("Multimodality", lambda r: r.kind.subject is Subject.SHAPES, (DipRoute,)),
    MethodRule("Separation", lambda r: r.kind.subject is Subject.VALLEYS, (SeparationRoute,)),
    MethodRule(
        '`method="valley"` or `compare_clusters`, with sigma, covariance or merge_adjacent',
        lambda r: r.kind.has_differences and r.asks_for_valleys and not r.settings.is_model_free,
        refusal='method="valley" takes no sigma, covariance or merge_adjacent.',
    ),
    MethodRule(
        'Differences in features, by `method="valley"` or `compare_clusters`',
        lambda r: r.kind.has_differences and r.asks_for_valleys,
        (ValleyRoute,),
    ),
    MethodRule(
        "Any other hypothesis or method in `compare_clusters`",
        lambda r: r.has_clean_labels,
        refusal='Clusters of the clean data have no test of this. Ask for hypothesis="separation" '
        'or "feature-difference", with the default method; or cluster the data from a '
        "Randomizer, and call its test(labels=...).",
    ),
    MethodRule(
        "Noised X, and differences in features with the default covariance",
        lambda r: r.data.draw and r.may_use_valleys,
        (FarValleyRoute, ClusterThinningRoute),
        by_name=(ExactRoute, MonteCarloRoute),
    ),
    MethodRule(  # The regions of clusters are narrow, and so gain little over thinning.
        "Noised X, and clusters; or outliers that are slow or impossible to replay",
        lambda r: (
            r.data.draw
            and (
                r.kind.subject is Subject.CLUSTERS
                or r.is_slow_to_replay
                or not r.data.can_be_refitted
            )
        ),
        (ClusterThinningRoute,),
        by_name=(ExactRoute, MonteCarloRoute),
    ),
    MethodRule(
        "Noised X, and outliers",
        lambda r: r.data.draw,
        (ExactRoute, ClusterThinningRoute),
        by_name=(MonteCarloRoute,),
    ),
    MethodRule(
        "Differences in features, with the default covariance",
        lambda r: r.may_use_valleys,
        (ExactRoute, FarValleyRoute, MonteCarloRoute),
    ),
    MethodRule("Anything else", lambda r: True, (ExactRoute, MonteCarloRoute)),
)


def choose_routes(request: Request) -> tuple[type[Route], ...]:
    """Return the routes of the first rule that applies, or refuse as that rule says."""
    data, method = request.data, request.settings.method
    rules = METHODS_FOR_Y if data.y_is_random else METHODS_FOR_X
    rule = next(rule for rule in rules if rule.applies(request))
    if rule.refusal:
        raise CannotTestError(rule.refusal)
    offered = [*rule.routes, *rule.by_name * data.can_be_refitted]
    if named := tuple(route for route in offered if route.method == method):
        return named
    # The test of least squares on held-back rows is as exact as any, and the dip has no other.
    is_as_good = request.holds_rows and data.is_linear and method in ("exact", "monte-carlo")
    if method == "auto" or is_as_good or offered == [DipRoute]:
        return rule.routes
    methods = ["auto", *dict.fromkeys(route.method for route in offered)]
    advice = f" For thinning: {ADD_RANDOMIZER}" * (method == "thinning")
    raise CannotTestError(f"method={method!r} does not apply here. Use one of {methods}.{advice}")


def idle_setting_notes(
    settings: Settings, routes: tuple[type[Route], ...], kind: type[Kind]
) -> list[Note]:
    """Warn of the settings that none of the routes can use."""
    used = {name for route in routes for name in route.uses}
    if settings.conditioning == "hybrid" and "hybrid" in used:
        used.add("conditioning")
    if settings.method in (route.method for route in routes):
        used.add("method")
    if kind.subject in (Subject.CLUSTERS, Subject.SHAPES, Subject.VALLEYS):
        used.add("alpha")  # It is also the level of the valleys.
    tuning = ("method", "conditioning", "n_draws", "tol", "alpha", "max_pieces")
    idle = [name for name in tuning if settings.is_set(name) and name not in used]
    methods = " or ".join(dict.fromkeys(repr(route.method) for route in routes))
    text = "Leave out {names}: the method here is {methods}, where that has no effect."
    note = Note("idle-settings", text, Severity.WARNING, names=", ".join(idle), methods=methods)
    return [note] if idle else []


# Which model of the noise a route gets.

_ESTIMATES_OF_Y, _ESTIMATES_OF_X = (
    ("auto", "constant", "robust"),
    ("auto", "gaussian", "sample", "diagonal", "pair"),
)
COVARIANCES = tuple(dict.fromkeys([*_ESTIMATES_OF_X, *_ESTIMATES_OF_Y]))


class NoiseRule(NamedTuple):
    """A model of the noise, which `what` describes. With no `estimator`, `what` is a refusal."""

    when: str
    applies: Callable[[Request, type[Route]], object]
    what: str
    estimator: NoiseEstimator | None = None


NOISE_OF_Y = (
    NoiseRule(
        "Known noise, in a model other than least squares",
        lambda r, route: r.settings.gives_noise and not r.data.is_linear,
        "The variance of this y follows from its mean. Leave sigma and covariance alone, or pass "
        'covariance="robust". For an exposure, fit the rates with it as sample_weight.',
    ),
    NoiseRule(
        "A covariance of X",
        lambda r, route: (
            r.settings.estimate not in (None, *_ESTIMATES_OF_Y)
            or hasattr(r.settings.covariance, "fit")
        ),
        "This covariance describes noise in X, but in a regression y is random. Pass "
        '"auto", "constant", "robust", sigma, or an n×n array.',
    ),
    NoiseRule(
        "sigma, or a matrix", lambda r, route: r.settings.gives_noise, "As given", known_variance
    ),
    NoiseRule(
        "A model other than least squares, or rows held back",
        lambda r, route: r.holds_rows or not r.data.is_linear,
        "The family's own variance, if it has one; robust with groups, weights or overdispersion",
        family_variance,
    ),
    NoiseRule(
        "Least squares",
        lambda r, route: True,
        "One variance, from the full model; robust with groups, weights or unequal residuals",
        ResponseVariance,
    ),
)

NOISE_OF_X = (
    NoiseRule(
        "Flagged rows by the simultaneous test, with sigma or covariance",
        lambda r, route: (
            r.is_simultaneous and (r.settings.is_set("covariance") or r.settings.gives_noise)
        ),
        "The simultaneous test of flagged rows makes its own robust estimate of the covariance. "
        "Leave sigma and covariance alone.",
    ),
    NoiseRule(
        "Flagged rows by the simultaneous test",
        lambda r, route: r.is_simultaneous,
        "The covariance of all rows but the gross outliers",
        OrdinaryRows,
    ),
    NoiseRule(
        "A dip or a valley",
        lambda r, route: not route.needs_noise_model,
        "None is needed",
        distribution_free,
    ),
    NoiseRule(
        "A variance of y",
        lambda r, route: r.settings.estimate not in (None, *_ESTIMATES_OF_X),
        "This covariance describes noise in y, but in a clustering or outlier test X is random. "
        'Pass "auto", sigma, or a d×d array.',
    ),
    NoiseRule(
        "Thinning a table of over 2,000 columns, by default",
        lambda r, route: (
            route is ClusterThinningRoute
            and r.kind.has_differences
            and mixes_rows(cast(ClusteringData, r.data), r.settings)
        ),
        "That of each group of clusters far from the others",
        from_mixed_rows,
    ),
    NoiseRule(
        "Thinning clusters, by default",
        lambda r, route: (
            route is ClusterThinningRoute
            and r.kind.subject is Subject.CLUSTERS
            and r.settings.estimate == "auto"
            and not r.settings.gives_noise
        ),
        "The covariance within separate groups, and up to 60 columns a copula",
        within_mode_copula,
    ),
    NoiseRule(
        "Otherwise, a step that reads categories",
        lambda r, route: cast(ClusteringData, r.data).categories,
        UNNOISED_CATEGORIES,
    ),
    NoiseRule(
        "A covariance estimator",
        lambda r, route: hasattr(r.settings.covariance, "fit"),
        "Its estimate",
        fitted_covariance,
    ),
    NoiseRule(
        "sigma, or matrices", lambda r, route: r.settings.gives_noise, "As given", known_covariance
    ),
    NoiseRule(
        "Fewer than three rows",
        lambda r, route: r.data.n_rows < 3,
        "There are too few rows to estimate the noise. Pass sigma.",
    ),
    NoiseRule(
        '`"sample"`',
        lambda r, route: r.settings.estimate == "sample",
        "The covariance of all rows",
        sample_covariance,
    ),
    NoiseRule(
        '`"diagonal"`',
        lambda r, route: r.settings.estimate == "diagonal",
        "Each feature's variance",
        diagonal_covariance,
    ),
    NoiseRule(
        '`"pair"`',
        lambda r, route: r.settings.estimate == "pair",
        "Each feature's variance in the two clusters",
        PairVariances,
    ),
    NoiseRule(
        '`"auto"` or `"gaussian"`',
        lambda r, route: True,
        "The covariance within separate groups",
        WithinModeCovariance,
    ),
)


def choose_noise(request: Request, route: type[Route]) -> NoiseEstimator:
    """Return the estimator of the first rule that applies, or refuse as that rule says."""
    rules = NOISE_OF_Y if request.data.y_is_random else NOISE_OF_X
    rule = next(rule for rule in rules if rule.applies(request, route))
    if rule.estimator is None:
        raise CannotTestError(rule.what)
    is_series = request.settings.time is not None
    return partial(SeriesVariance, rule.estimator) if is_series else rule.estimator


# From a fit and settings to a plan, or to a refusal.
#
# Only the data can still change a plan: a route that cannot follow some step, or leaves some rows
# open, hands over to the next.

#: Makes the error for a plan whose routes could not follow the steps.
Refusal = Callable[[Request, NotExactError | None], NotExactError]


@dataclass(frozen=True)
class Plan:
    """The routes to try in order, each with its estimator of the noise.

    `notes` are on settings and groups that have no effect. `fallbacks` make the plans that may take
    over if every route meets a step that it cannot follow.
    """

    request: Request
    routes: list[tuple[type[Route], NoiseEstimator]]
    notes: list[Note]
    fallbacks: list[Callable[[], "Plan"]]

    def fallback(self) -> "Plan | None":
        """Return the first of the fallbacks that the planner does not refuse."""
        for make_plan in self.fallbacks:
            with suppress(CannotTestError):  # The first obstacle is what the user can mend.
                return make_plan()
        return None


def plan(fit: Fit, settings: Settings) -> Plan:
    """Decide how to test a fit, or raise the `CannotTestError` that says why it cannot be."""
    if settings.contrasts == "pairwise" and settings.method == "auto" and fit.is_regression:
        settings = replace(settings, method="simultaneous")
    if settings.method == "simultaneous" and settings.target == "auto" and fit.is_regression:
        settings = replace(settings, target="full")
    data = fit.read(settings)
    kind = choose_kind(data, settings)
    resolved, group_notes = with_dependence(data, settings, kind.subject is Subject.COEFFICIENTS)
    request = Request(data, kind, resolved)
    routes = choose_routes(request)
    return Plan(
        request,
        [(route, choose_noise(request, route)) for route in routes],
        group_notes + idle_setting_notes(request.settings, routes, kind),
        [partial(rule.plan, fit, settings) for rule in FALLBACKS if rule.applies(request)],
    )


def plan_marginal(fit: Fit, settings: Settings) -> tuple[MarginalData, Settings, list[Note]]:
    """Return the data, the settings and the notes of a test of each feature alone; or refuse."""
    if not fit.is_regression:
        raise CannotTestError('target="marginal" needs a regressor or a classifier as last step.')
    others = ("hypothesis", "method", "conditioning", "contrasts", "sigma", "covariance")
    if idle := [name for name in others if settings.is_set(name)]:
        raise CannotTestError(f'target="marginal" has one test of its own: leave out {idle}.')
    data = MarginalData(fit.record, settings)
    resolved, notes = with_dependence(data, settings, True)
    if resolved.time is not None and not np.array_equal(
        resolved.groups, time_blocks(resolved.time)
    ):
        raise CannotTestError('target="marginal" takes groups or time, and not both.')
    return data, resolved, notes


def _in_full_model(fit: Fit, settings: Settings) -> Plan:
    if not isinstance(data := fit.full_model(settings), FullModelData):
        raise data
    if not data.has_enough_rows:
        raise CannotTestError("There are too few rows or events for all the candidate features.")
    found = plan(fit, replace(settings, method="simultaneous"))
    if settings.is_set("conditioning"):
        return found
    # Settings that tune the conditional test were no mistake, and get no warning.
    return replace(found, notes=[note for note in found.notes if note.code != "idle-settings"])


class Fallback(NamedTuple):
    """Another plan, which `what` describes, for a fit whose steps no route can follow."""

    when: str
    applies: Callable[[Request], object]
    what: str
    plan: Callable[[Fit, Settings], Plan]


FALLBACKS = (
    Fallback(
        "Coefficients or terms by default, with rows or events enough for all candidates",
        lambda r: issubclass(r.kind, (Coefficient, Term)) and r.settings.method == "auto",
        '`method="simultaneous"`',
        _in_full_model,
    ),
    Fallback(
        "Dummies for every level, with the default target",
        lambda r: issubclass(r.kind, Coefficient) and r.settings.target == "auto",
        '`target="selected"`, against a baseline',
        lambda fit, settings: plan(fit, replace(settings, target="selected")),
    ),
)


def not_followed(request: Request, obstacle: NotExactError | None) -> NotExactError:
    """Return the error for a plan whose routes, and whose fallbacks, all met an obstacle."""
    data = request.data
    if request.settings.method == "exact" and not isinstance(obstacle, OnlyInFullModel):
        return NotExactError(
            f'No exact test is possible, because of {obstacle}. Use method="auto" or '
            '"monte-carlo", or replace that step.'
        )
    model = f" in this {data.model.title} model" if isinstance(data, RegressionData) else ""
    return NotExactError(
        f"The selection{model} cannot be accounted for, because of {obstacle}. {ADD_RANDOMIZER}"
    )


# Which settings ``summary()`` chooses.
#
# The rules read the steps and the shape of the data, and never a p-value or a clock.

_LEVEL = 0.95
#: Each hybrid p-value includes a chance of 0.005, so from ten rows on Holm's would all be 0.05.
_MOST_HYBRID_ROWS = 9


@dataclass(frozen=True)
class Situation:
    """A fit, and the settings that the user has `given`, which override any choice."""

    fit: Fit
    given: dict[str, Any]

    @cached_property
    def settings(self) -> Settings:
        return Settings(**self.given)

    @property
    def is_randomized(self) -> bool:
        return self.fit.record.randomized is not None

    def allows(self, **choices: tuple[Any, ...]) -> bool:
        """Tell whether each of these settings is among its choices, if the user gave it."""
        return all(self.given[name] in choices[name] for name in choices if name in self.given)

    @property
    def has_leaves(self) -> bool:
        randomized = self.fit.record.randomized
        return bool(
            randomized and randomized.subgroups and self.allows(hypothesis=("auto", "subgroup"))
        )

    @property
    def asks_of_features(self) -> bool:
        """Whether the table's rows are features, and not flagged rows or subgroups."""
        if self.settings.hypothesis != "auto":
            return self.settings.hypothesis in ("coefficient", "term", "effect")
        data = self.fit.full_model(self.settings) if self._allows_full_model else None
        if isinstance(data, FullModelData):
            return data.reports_features
        return self.fit.regression(self.settings).reports_features

    @property
    def _allows_full_model(self) -> bool:
        return self.allows(
            method=("simultaneous",),
            target=("auto", "full"),
            conditioning=("selection",),
            hypothesis=("auto", "coefficient", "term", "effect"),
        )

    @property
    def may_go_marginal(self) -> bool:
        """Whether the full model fails for want of rows, and the settings leave the target open."""
        named = {
            "target",
            "method",
            "hypothesis",
            "conditioning",
            "contrasts",
            "sigma",
            "covariance",
        }
        if named & self.given.keys() or not self.asks_of_features:
            return False
        data = self.fit.full_model(self.settings)
        return isinstance(data, TooWide) or not (
            isinstance(data, NoFullModel) or data.has_enough_rows
        )

    @property
    def bears_full_model(self) -> bool:
        """Whether a full model that is short of events, or only of rows, still has a test.

        A few rows of large counts, as in a table of rates, have their family's variance.
        """
        if not isinstance(data := self.fit.full_model(self.settings), FullModelData):
            return False
        has_counts = not data.is_linear and data.model.n_events() >= EVENTS_PER_FEATURE * data.rank
        return has_counts or not data.shortage(data.rank, FEWEST_EVENTS_PER_FEATURE)

    @property
    def has_wide_selection(self) -> bool:
        """Whether the selected model, too, plainly has more columns than its rows can bear."""
        data, columns = self.fit.regression(self.settings), self.fit.record.trace.columns
        if (rank := rough_rank(columns)) and not data.is_linear:
            return data.shortage(rank) is not None
        return len(np.unique(columns.terms)) + 3 > data.n_counted or rank + 3 > data.n_counted

    @cached_property
    def why_not_full_model(self) -> str | None:
        """A clause that says why the simultaneous test is not chosen, or None if it is."""
        if not self._allows_full_model:
            return "the settings rule out the simultaneous test"
        if "method" in self.given or self.settings.contrasts == "pairwise":
            return None
        if isinstance(data := self.fit.full_model(self.settings), NoFullModel):
            return data.cause
        if not data.has_enough_rows:
            is_limited = data.rank < len(data.design.columns.ids) / 2  # By the distinct rows.
            return data.shortage(len(data.design.columns.ids) if is_limited else data.rank)
        return None if self.asks_of_features else "what it found are rows, and not features"


@dataclass(frozen=True)
class Advice:
    """The settings for ``test()``, with `notes` for its summary.

    If no route can follow the steps, the advice `otherwise` is taken, or the `refusal` is raised.
    """

    settings: dict[str, Any]
    refusal: Refusal = not_followed
    otherwise: "Advice | None" = None
    notes: tuple[Note, ...] = ()

    @property
    def call(self) -> str:
        """The call of ``test`` as code. An array is left for the reader to fill in."""
        arguments = (f"{name}={_as_code(value)}" for name, value in self.settings.items())
        return f"test({', '.join(arguments)})"


class Recommendation(NamedTuple):
    """A test, which `what` describes, and the situation in which ``summary()`` runs it."""

    when: str
    applies: Callable[[Situation], object]
    what: str
    advise: Callable[[Situation], Advice]


def _as_code(value: Any) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if hasattr(value, "tolist"):
        value = value.tolist()
    return text if len(text := repr(value)) <= 60 and "\n" not in text else "..."


def _rows_and_units(case: Situation, columns: Columns) -> dict[str, str]:
    """Ask for whole curves, and for the input's units. ``"input"`` would refuse a component."""
    if not case.asks_of_features:
        return {}
    chosen = {"hypothesis": "effect"} if columns.is_curved.any() else {}
    return chosen | {"units": "auto" if np.isnan(columns.scales).any() else "input"}


def _refuse_another_model(data: RegressionData, why_not_full_model: str | None = None) -> None:
    """A table to report is of the model that the last step declares, or there is none."""
    if found := departures(data):
        cause = f" A model of all the candidate features has no test: {why_not_full_model}."
        raise CannotTestError(
            f"{as_refusal(found[0])}{cause * bool(why_not_full_model)} {OR_REFIT}"
        )


def _marginal(case: Situation) -> Advice:
    if "target" in case.given:
        return Advice({"target": "marginal", "units": "auto"})
    text = "No model of all the features can be tested: {why}."
    note = Note("too-wide", text, Severity.FINDING, why=case.why_not_full_model)
    return Advice({"target": "marginal", "units": "auto"}, notes=(note,))


def _full_model(case: Situation) -> Advice:
    if isinstance(data := case.fit.full_model(case.settings), NoFullModel):
        raise data
    _refuse_another_model(data)
    return Advice({"method": "simultaneous", **_rows_and_units(case, data.design.columns)})


def _selected_model(case: Situation) -> Advice:
    selected = case.fit.record.trace.columns
    chosen = _rows_and_units(case, selected)
    if case.asks_of_features:
        _refuse_another_model(case.fit.regression(case.settings), case.why_not_full_model)
    text = 'To test each feature alone, which may find more, pass target="marginal".'
    notes = (Note("marginal", text, Severity.PRINTED),) * case.may_go_marginal
    otherwise = _marginal(case) if case.may_go_marginal else None
    if "method" in case.given or case.is_randomized:
        return Advice(chosen, not_followed, otherwise, notes)
    data = case.fit.regression(case.settings)
    chosen["method"] = "exact" if data.is_linear else "linearized"
    if (
        case.asks_of_features
        and case.given.get("hypothesis", chosen.get("hypothesis")) in (None, "coefficient")
        and case.allows(target=("auto", "selected"))
        and len(selected.ids) <= _MOST_HYBRID_ROWS
        and suits_hybrid(data, case.given.get("confidence_level", _LEVEL))
    ):
        chosen["conditioning"] = "hybrid"
    return Advice(chosen, partial(_no_quick_test, case), otherwise, notes)


def _no_quick_test(case: Situation, _: Request, obstacle: NotExactError | None) -> NotExactError:
    return NotExactError(
        f"There is no quick, valid test of this fit: {case.why_not_full_model}, and the selected "
        f"model has none because of {obstacle}. {ADD_RANDOMIZER} {OR_REFIT}"
    )


def _series(case: Situation) -> dict[str, Any]:
    """Return the time that the fit implies, where the test can allow for it."""
    time = implied_time(case.fit.record.X, case.fit.record.template).time
    is_open = not case.settings.gives_noise and case.settings.estimate != "constant"
    is_open &= case.settings.target != "marginal" or case.settings.groups is None
    if time is None or not (is_open and case.fit.is_regression and case.asks_of_features):
        return {}
    # Rows that were held back at random lie in every block. The check of their order then warns.
    return {} if case.is_randomized and case.why_not_full_model else {"time": time}


def _against_rest(case: Situation, **chosen: Any) -> Advice:
    is_pairwise = case.settings.merge_adjacent or not case.allows(
        hypothesis=("auto", "feature-difference", "term", "cluster-difference")
    )
    return Advice(chosen if is_pairwise else {"clusters": "rest", **chosen})


RECOMMENDATIONS = (
    Recommendation(
        "A clusterer, with `outcome`",
        lambda case: case.settings.outcome is not None,
        "Every pair of clusters, simultaneous",
        lambda case: Advice({}),
    ),
    Recommendation(
        '`target="marginal"`',
        lambda case: case.settings.target == "marginal",
        "Each feature alone, over all the candidates",
        _marginal,
    ),
    Recommendation(
        "A single tree, after a `Randomizer`",
        lambda case: case.has_leaves and case.allows(method=("auto", "thinning")),
        "Its subgroups; Holm",
        lambda case: Advice({"hypothesis": "subgroup"}),
    ),
    Recommendation(
        "A model of y, with rows or events enough for all candidates, and no rows dropped by y",
        lambda case: case.fit.is_regression and case.why_not_full_model is None,
        "The full model, simultaneous, in input units",
        _full_model,
    ),
    Recommendation(
        "A model of y with too few rows even for the selected features",
        lambda case: (
            case.fit.is_regression
            and case.may_go_marginal
            and (case.has_wide_selection or departures(case.fit.regression(case.settings)))
        ),
        "Each feature alone, over all the candidates",
        _marginal,
    ),
    Recommendation(
        "Any other model of y",
        lambda case: case.fit.is_regression,
        "After exact steps or a `Randomizer`: the selected model, hybrid where that holds; Holm. "
        "Otherwise each feature alone if the rows are too few, or else an error",
        _selected_model,
    ),
    Recommendation(
        "Any outlier detector",
        lambda case: (
            case.fit.record.trace.labels is None
            or case.settings.hypothesis in ("outlier", "outlier-feature")
        ),
        "Its flagged rows, simultaneous over all rows and features",
        lambda case: Advice({"method": "simultaneous"} if case.settings.is_model_free else {}),
    ),
    Recommendation(
        "A clusterer after a `Randomizer`, or with settings that ask for a test of the pipeline",
        lambda case: (
            case.is_randomized
            or not case.settings.is_model_free
            or not case.allows(
                method=("valley",), hypothesis=("auto", "feature-difference", "term", "separation")
            )
        ),
        "Each cluster against the rest; Holm",
        _against_rest,
    ),
    Recommendation(
        "Any other clusterer",
        lambda case: True,
        'Each separate group against the rest, by `method="valley"`; Holm',
        partial(_against_rest, method="valley"),
    ),
)


def recommend(fit: Fit, given: dict[str, Any]) -> Advice:
    """Return the advice of the first rule that applies, with the user's settings over its own."""
    # To ask for the default hypothesis is to leave the choice to the rules.
    given = {name: x for name, x in given.items() if name != "hypothesis" or x != "auto"}
    case = Situation(fit, given)
    return _completed(
        next(rule for rule in RECOMMENDATIONS if rule.applies(case)).advise(case), case
    )


def _completed(advice: Advice, case: Situation) -> Advice:
    settings = advice.settings | _series(case) | case.given
    if settings.get("hypothesis") not in ("separation", "multimodality"):
        settings.setdefault("confidence_level", _LEVEL)
    otherwise = advice.otherwise and _completed(advice.otherwise, case)
    return replace(advice, settings=settings, otherwise=otherwise)
