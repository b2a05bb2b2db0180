"""The planner, which decides what to run before any of it is run.

It reads the steps and the shape of the data, and never a p-value or a clock. Only the data can
still change a plan: a route that cannot follow some step hands over to the next, and the last to
one of the `FALLBACKS`. The manual's page of what is supported is generated from the lists here.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..data import tables
from ..data.columns import Columns
from ..data.rows import FEWEST_HELD, Sampling, index_units, require_enough, time_blocks
from ..diagnostics import rows
from ..diagnostics.rows import AutocorrelatedError
from ..exceptions import (
    ADD_RANDOMIZER,
    OR_REFIT,
    CannotTestError,
    NoFullModel,
    NotExactError,
    OnlyInFullModel,
    OtherModelError,
    TooLargeError,
    TooSlowError,
    TooWide,
)
from ..fitting.declared import implied_time, last_predictor
from ..fitting.draws import OF_X
from ..fitting.record import FitRecord, NoRecord
from ..fitting.roles import Named, flatten, is_search, regresses, steps_of
from ..numerics.jit import Array
from ..results.result import Note, Severity, Shown, obstacle_notes
from .clustering.assumptions import UnsuitedError
from .clustering.data import ClusteringData
from .clustering.differences import FeatureDifference
from .clustering.outliers import Outlier
from .data import FittedData, candidate_estimators
from .hypothesis import Kind, Request
from .marginal import MarginalData
from .noise import NoiseEstimator, Subject
from .outcome import OutcomeModel
from .regression import data as regression
from .regression.cox import Cox
from .regression.data import FullModelData, RegressionData, SubmodelData
from .regression.families import Gaussian
from .regression.hybrid import suits_hybrid
from .regression.hypotheses import Coefficient, Term
from .rules import (
    SECOND_VALLEY,
    Route,
    choose_kind,
    choose_noise,
    choose_routes,
    idle_setting_notes,
)
from .settings import Settings

_Record = TypeVar("_Record", bound=FitRecord | NoRecord)
_LEVEL = 0.95
#: Each hybrid p-value includes a chance of 0.005, so from ten rows on Holm's would all be 0.05.
_MOST_HYBRID_ROWS = 9
_MARGINAL = {"target": "marginal", "units": "auto"}
#: The settings that only a test of several features together can follow.
_NOT_MARGINAL = ("hypothesis", "method", "conditioning", "contrasts", "sigma", "covariance")


@dataclass(frozen=True)
class Plan:
    """The test to run. Its `settings` have the groups as numbers, and the times as ranks.

    Attributes
    ----------
    kind, routes
        What is asked, and the routes to try in order, each with its estimator of the noise. A
        marginal test has neither.
    notes : list of Note
        On settings and groups that have no effect, and on why this test was chosen.
    chosen : dict
        The settings that the planner chose, over those that it was given.
    call : str or None
        For a summary, the call of ``test`` that gives the same numbers.
    outcome : OutcomeModel or None
        If the plan is that of a regression on clusters: what words its result.
    checks_order : bool
        Whether nothing has settled yet if the rows are a series.
    is_shared : bool
        Whether its routes leave a share of the level to a second test.
    second : Plan or None
        That test, unless it needs only the first one's estimates.
    """

    data: FittedData
    settings: Settings
    kind: type[Kind] | None
    routes: list[tuple[Route, NoiseEstimator]]
    notes: list[Note]
    chosen: dict[str, Any]
    call: str | None = None
    outcome: OutcomeModel | None = None
    checks_order: bool = False
    is_shared: bool = False
    second: "Plan | None" = None


class Planner:
    """Plans the test of a fit, or raises the `CannotTestError` that says why it has none.

    Given what the user `stated` to ``summary()``, it chooses the other settings itself. Each
    reading of the data is built once, for the rules and for the test.
    """

    def __init__(
        self, record: FitRecord, settings: Settings, stated: dict[str, Any] | None = None
    ) -> None:
        self.record, self.settings = completed(record), settings
        self.is_summary, self.stated = stated is not None, dict(stated or {})
        if settings.hypothesis == "auto":  # To ask for the default leaves the choice to the rules.
            self.stated.pop("hypothesis", None)

    def plan(self) -> Plan:
        if not self.is_summary:
            return self._plan({})
        rule = next(rule for rule in RECOMMENDATIONS if rule.applies(self))
        return self._recommend(rule.choose(self))

    def after(self, failed: Plan, obstacle: CannotTestError) -> Plan:
        """Return the plan that takes over from one which met an `obstacle`, or refuse."""
        if isinstance(obstacle, AutocorrelatedError):
            return self._as_series(failed)
        for rule in FALLBACKS:
            if isinstance(obstacle, rule.obstacles) and rule.applies(self, failed):
                with suppress(CannotTestError):  # The first obstacle is what the user can mend.
                    plan = rule.plan(self, failed)
                    if isinstance(obstacle, TooSlowError):
                        effect = "A quicker test was used"
                        said = obstacle_notes(effect, obstacle, Severity.FINDING, Shown.IN_TEST)
                        plan = replace(plan, notes=[*said, *plan.notes])
                    return plan
        if not isinstance(obstacle, NotExactError):
            raise obstacle
        raise NotExactError(self._refusal(failed, obstacle)) from obstacle

    def instead(self, failed: Plan, **chosen: str) -> Plan:
        """Plan again with some other settings, for the same call and with the same notes."""
        return replace(self._plan(failed.chosen | chosen), notes=failed.notes, call=failed.call)

    def _as_series(self, failed: Plan) -> Plan:
        """Held-back rows are correlated with those that the steps saw, so all rows are tested."""
        chosen = failed.chosen | {"time": np.arange(tables.n_rows(self.record.X))}
        said, model, runs = rows.AUTOCORRELATED, cast(RegressionData, failed.data).model, None
        if self.settings.groups is None and not (
            self.record.arguments.has("groups") or model.classes
        ):
            runs = rows.sorted_runs(self.record.X, model.outcome_values)
        if runs is not None:
            chosen, said = failed.chosen | {"groups": runs, "time": False}, rows.SORTED_RUNS
        is_split = (draw := failed.data.draw) is not None and not draw.is_gaussian
        if is_split and failed.settings.method == "auto" and failed.kind:
            chosen["method"] = "simultaneous"
        try:
            plan = self._plan(chosen)
        except CannotTestError as refusal:
            cause = "After this Randomizer, only the full model can." if is_split else refusal
            raise CannotTestError(
                f"The rows are autocorrelated, and this test cannot allow for it. {cause} If the "
                "rows were only sorted, pass time=False."
            ) from refusal
        kept = [note for note in failed.notes if note.code in ("too-wide", "marginal")]
        return replace(plan, notes=[said, *plan.notes, *kept], call=failed.call)

    def _refusal(self, failed: Plan, obstacle: NotExactError) -> str:
        is_own_choice = self.is_summary and "method" not in self.stated and not self.is_randomized
        if is_own_choice and self.is_regression:
            return (
                f"There is no quick, valid test of this fit: {self.why_not_full_model}, and the "
                f"selected model has none because of {obstacle}. {ADD_RANDOMIZER} {OR_REFIT}"
            )
        if isinstance(obstacle, TooSlowError):
            return f"There is no quick test of this, and none was started because of {obstacle}."
        if failed.settings.method == "exact" and not isinstance(obstacle, OnlyInFullModel):
            return (
                f'No exact test is possible, because of {obstacle}. Use method="auto" or '
                '"monte-carlo", or replace that step.'
            )
        data = failed.data
        model = f" in this {data.model.title} model" if isinstance(data, RegressionData) else ""
        return (
            f"The selection{model} cannot be accounted for, because of {obstacle}. {ADD_RANDOMIZER}"
        )

    def _recommend(self, chosen: dict[str, Any]) -> Plan:
        """Plan a summary. What the user stated wins over what a rule has `chosen`."""
        chosen = chosen | self.stated
        if chosen.get("hypothesis") not in ("separation", "multimodality"):
            chosen.setdefault("confidence_level", _LEVEL)
        plan = self._plan({name: x for name, x in chosen.items() if name not in self.stated})
        is_of_features = plan.kind is None or _asks(plan, Coefficient, Term)
        if self.is_regression and is_of_features and self.may_go_marginal:
            text = "Each estimate is adjusted for the other features in the model."
            advice = 'To test each alone, which may find more, pass target="marginal".'
            note = Note("marginal", text, Severity.PRINTED, advice=advice)
            if plan.kind is None:
                text = "No model of all the features can be tested: {why}."
                note = Note("too-wide", text, Severity.FINDING, why=self.why_not_full_model)
            plan = replace(plan, notes=[*plan.notes, note])
        arguments = ", ".join(f"{name}={_as_code(value)}" for name, value in chosen.items())
        return replace(plan, call=f"test({arguments})")

    def _plan(self, chosen: dict[str, Any], data: FittedData | None = None) -> Plan:
        settings = replace(self.settings, **chosen)
        if settings.outcome is not None:
            model = OutcomeModel(self.record, settings)
            return replace(Planner(model.record, model.settings).plan(), outcome=model)
        data, kind, routes = data or self.read(settings), None, list[tuple[Route, NoiseEstimator]]()
        if isinstance(data, FullModelData):
            target = "full" if settings.target == "auto" else settings.target
            settings = replace(settings, method="simultaneous", target=target)
        if not isinstance(data, MarginalData):
            kind = choose_kind(data, settings)
        of_coefficients = kind is None or kind.subject is Subject.COEFFICIENTS
        is_open = of_coefficients and not settings.states_noise and settings.time is None
        implied = implied_time(self.record.X, self.record.template).time if is_open else None
        if implied is not None and data.draw and not data.draw.is_gaussian:
            # What the Randomizer kept back is correlated with what the steps saw.
            if settings.method == "auto" and kind and issubclass(kind, (Coefficient, Term)):
                return self._plan(chosen | {"method": "simultaneous"})
        elif implied is not None:
            settings = replace(settings, time=implied)
        is_open &= settings.time is None and settings.leaves_rows_open
        if isinstance(cox := getattr(data, "model", None), Cox):
            is_open &= not rows.is_by_follow_up(cox.times)
        settings, notes = with_dependence(data, settings, of_coefficients)
        if kind is not None:
            offered = choose_routes(request := Request(data, kind, settings))
            routes = [(route, choose_noise(request, route)) for route in offered]
            notes += idle_setting_notes(settings, offered, kind)
        elif settings.time is not None and (settings.groups != time_blocks(settings.time)).any():
            raise CannotTestError(
                'target="marginal" cannot allow for both groups and time. If the groups account '
                "for the rows' order, pass time=False."
            )
        plan = Plan(data, settings, kind, routes, notes, chosen, checks_order=is_open)
        return self._with_second_test(plan) if kind and settings.is_default else plan

    def _with_second_test(self, plan: Plan) -> Plan:
        """Add a test of the same rows that needs no conditioning, where there is one."""
        data, kind, second = plan.data, cast(type[Kind], plan.kind), None
        simultaneous = plan.chosen | {"method": "simultaneous", "target": "full"}
        with suppress(CannotTestError):
            if _asks(plan, Coefficient, Term) and cast(RegressionData, data).may_select_by_y:
                if plan.settings.target == "full":
                    second = self._plan(simultaneous, self.required_full_model())
                else:
                    full = None if isinstance(self.full_model, NoFullModel) else self.full_model
                    second = self._plan(
                        simultaneous, SubmodelData(self.record, self.settings, full)
                    )
            elif kind is FeatureDifference and not (data.draw or data.is_by_hand):
                second = self._plan(plan.chosen | {"method": "valley"})
                second = replace(second, routes=[(SECOND_VALLEY, second.routes[0][1])])
            elif kind is Outlier:
                second = self._plan(plan.chosen | {"method": "simultaneous"})
        is_shared = second is not None or kind.subject is Subject.ROWS
        return replace(plan, is_shared=is_shared, second=second)

    def read(self, settings: Settings) -> FittedData:
        """Return the data that a test with these settings works on."""
        if settings.target == "marginal":
            if not self.is_regression:
                raise CannotTestError('target="marginal" needs a regressor or a classifier.')
            if idle := [name for name in _NOT_MARGINAL if settings.is_set(name)]:
                raise CannotTestError(f'target="marginal" has only one test: leave out {idle}.')
            return MarginalData(self.record, settings)
        if not self.is_regression:
            return ClusteringData(self.record, settings)
        if settings.asks_for_full_model:
            return self.required_full_model()
        is_of_leaves = settings.hypothesis == "subgroup"
        return RegressionData(self.record, settings) if is_of_leaves else self.selected_model

    @cached_property
    def selected_model(self) -> RegressionData:
        return RegressionData(self.record, self.settings)

    @cached_property
    def full_model(self) -> FullModelData | NoFullModel:
        """The model of all candidate features, or the refusal that says why it has no test."""
        try:
            return FullModelData(self.record, self.settings)
        except NoFullModel as refusal:
            return refusal

    def required_full_model(self) -> FullModelData:
        if isinstance(self.full_model, NoFullModel):
            raise self.full_model
        return self.full_model

    @property
    def is_regression(self) -> bool:
        """Whether y is the random part, and not X."""
        return self.record.family != OF_X

    @property
    def is_randomized(self) -> bool:
        return self.record.randomized is not None

    def allows(self, **choices: tuple[Any, ...]) -> bool:
        """Tell whether each of these settings is among its choices, if the user stated it."""
        return all(self.stated[name] in choices[name] for name in choices if name in self.stated)

    @property
    def has_leaves(self) -> bool:
        randomized = self.record.randomized
        is_open = self.allows(hypothesis=("auto", "subgroup"))
        return bool(randomized and randomized.subgroups and is_open)

    @property
    def asks_of_features(self) -> bool:
        """Whether the table's rows are features, and not flagged rows or subgroups."""
        if self.settings.hypothesis != "auto":
            return self.settings.hypothesis in ("coefficient", "term", "effect")
        if self._allows_full_model and isinstance(self.full_model, FullModelData):
            return self.full_model.reports_features
        return self.selected_model.reports_features

    @property
    def _allows_full_model(self) -> bool:
        return self.allows(
            method=("simultaneous",),
            target=("auto", "full"),
            conditioning=("auto", "selection"),
            hypothesis=("auto", "coefficient", "term", "effect"),
        )

    @property
    def why_not_full_model(self) -> str | None:
        """A clause that says why the simultaneous test is not chosen, or None if it is."""
        if not self._allows_full_model:
            return "the settings rule out the simultaneous test"
        if "method" in self.stated or self.settings.contrasts == "pairwise":
            return None
        if isinstance(self.full_model, NoFullModel):
            return self.full_model.cause
        if self.full_model.lack or self.asks_of_features:
            return self.full_model.lack
        return "what it found are rows, and not features"

    @property
    def may_go_marginal(self) -> bool:
        """Whether the full model fails for want of rows, and the settings leave the target open."""
        if {"target", *_NOT_MARGINAL} & self.stated.keys() or not self.asks_of_features:
            return False
        data = self.full_model
        return isinstance(data, TooWide) if isinstance(data, NoFullModel) else bool(data.lack)


def _as_code(value: Any) -> str:
    """Write a setting as code. An array is left for the reader to fill in."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if hasattr(value, "tolist"):
        value = value.tolist() if np.ndim(value) == 0 else np.asarray(value)[:60].tolist()
    return text if len(text := repr(value)) <= 60 and "\n" not in text else "..."


class Recommendation(NamedTuple):
    """A test, which `what` describes, and when ``summary()`` runs it. `choose` has its settings."""

    when: str
    applies: Callable[[Planner], object]
    what: str
    choose: Callable[[Planner], dict[str, Any]]


def _full_model(planner: Planner) -> dict[str, Any]:
    regression.refuse_another_model(data := planner.required_full_model())
    return {"method": "simultaneous", **_rows_and_units(planner, data.design.columns)}


def _selected_model(planner: Planner) -> dict[str, Any]:
    selected, stated = planner.record.trace.columns, planner.stated
    chosen = _rows_and_units(planner, selected)
    if planner.asks_of_features:
        regression.refuse_another_model(planner.selected_model, planner.why_not_full_model)
    if "method" in stated or planner.is_randomized:
        return chosen
    chosen["method"] = "exact" if planner.selected_model.is_linear else "linearized"
    if (
        planner.asks_of_features
        and stated.get("hypothesis", chosen.get("hypothesis")) in (None, "coefficient")
        and planner.allows(target=("auto", "selected"))
        and len(selected.ids) <= _MOST_HYBRID_ROWS
        and suits_hybrid(planner.selected_model, stated.get("confidence_level", _LEVEL))
    ):
        chosen["conditioning"] = "hybrid"
    return chosen


def _against_rest(planner: Planner, **chosen: Any) -> dict[str, Any]:
    has_rest = planner.allows(
        hypothesis=("auto", "feature-difference", "term", "cluster-difference")
    )
    is_pairwise = planner.settings.merge_adjacent or not has_rest
    return chosen if is_pairwise else {"clusters": "rest", **chosen}


def _rows_and_units(planner: Planner, columns: Columns) -> dict[str, str]:
    """Ask for whole curves, and for the input's units. ``"input"`` would refuse a component."""
    if not planner.asks_of_features:
        return {}
    chosen = {"hypothesis": "effect"} if columns.is_curved.any() else {}
    return chosen | {"units": "auto" if np.isnan(columns.scales).any() else "input"}


RECOMMENDATIONS = (
    Recommendation(
        "A clusterer, with `outcome`",
        lambda planner: planner.settings.outcome is not None,
        "Every pair of clusters, simultaneous",
        lambda planner: {},
    ),
    Recommendation(
        '`target="marginal"`',
        lambda planner: planner.settings.target == "marginal",
        "Each feature alone, over all the candidates",
        lambda planner: _MARGINAL,
    ),
    Recommendation(
        "A single tree, after a `Randomizer`",
        lambda planner: planner.has_leaves and planner.allows(method=("auto", "thinning")),
        "Its subgroups; Holm",
        lambda planner: {"hypothesis": "subgroup"},
    ),
    Recommendation(
        "A model of y, with rows or events enough for all candidates",
        lambda planner: planner.is_regression and planner.why_not_full_model is None,
        "The full model, simultaneous, in input units; an M-estimate, if rows were removed by y",
        _full_model,
    ),
    Recommendation(
        "A model of y with too few rows even for the selected features",
        lambda planner: (
            planner.is_regression
            and planner.may_go_marginal
            and (
                planner.selected_model.has_wide_selection
                or any(regression.departures(planner.selected_model))
            )
        ),
        "Each feature alone, over all the candidates",
        lambda planner: _MARGINAL,
    ),
    Recommendation(
        "Any other model of y",
        lambda planner: planner.is_regression,
        "After exact steps or a `Randomizer`: the selected model, hybrid where that holds; Holm. "
        "Otherwise each feature alone if the rows are too few, or else an error",
        _selected_model,
    ),
    Recommendation(
        "Any outlier detector, also a clusterer that finds one cluster and noise",
        lambda planner: (
            (planner.record.is_detector and planner.allows(hypothesis=("auto",)))
            or planner.record.trace.labels is None
            or planner.settings.hypothesis in ("outlier", "outlier-feature")
        ),
        "Its flagged rows, simultaneous over all rows and features",
        lambda planner: {"method": "simultaneous"} if planner.settings.is_model_free else {},
    ),
    Recommendation(
        "A clusterer after a `Randomizer`, or with settings that ask for a test of the pipeline",
        lambda planner: (
            planner.is_randomized
            or not planner.settings.is_model_free
            or not planner.allows(
                method=("valley",), hypothesis=("auto", "feature-difference", "term", "separation")
            )
        ),
        "Each cluster against the rest; Holm",
        _against_rest,
    ),
    Recommendation(
        "Any other clusterer",
        lambda planner: True,
        'Each separate group against the rest, by `method="valley"`; Holm',
        partial(_against_rest, method="valley"),
    ),
)


class Fallback(NamedTuple):
    """Another plan, which `what` describes, for one that met any of these `obstacles`."""

    when: str
    applies: Callable[[Planner, Plan], object]
    what: str
    plan: Callable[[Planner, Plan], Plan]
    obstacles: tuple[type[Exception], ...] = (NotExactError,)


def _asks(plan: Plan, *kinds: type[Kind]) -> bool:
    return plan.kind is not None and issubclass(plan.kind, kinds)


def _in_full_model(planner: Planner, failed: Plan) -> Plan:
    if lack := planner.required_full_model().lack:
        raise TooWide(lack)
    plan = planner._plan(failed.chosen | {"method": "simultaneous"})
    # Settings that tune the conditional test were no mistake, and get no warning.
    idle = None if failed.settings.is_set("conditioning") else "idle-settings"
    return replace(plan, notes=[x for x in plan.notes if x.code != idle], call=failed.call)


def _without_normality(planner: Planner, failed: Plan) -> Plan:
    of_rows = failed.kind is not None and failed.kind.subject is Subject.ROWS
    return planner.instead(failed, method="simultaneous" if of_rows else "valley")


FALLBACKS = (
    Fallback(
        "Clusters or flagged rows by default: duplicate rows, columns that are not Gaussian, or "
        "over a minute of work",
        lambda planner, _: not planner.is_regression,
        '`method="valley"`; for flagged rows, `"simultaneous"`',
        _without_normality,
        (UnsuitedError, TooSlowError),
    ),
    Fallback(
        "Coefficients or terms by default, with rows or events enough for all candidates",
        lambda _, plan: _asks(plan, Coefficient, Term) and plan.settings.method == "auto",
        '`method="simultaneous"`',
        _in_full_model,
        (NotExactError, OtherModelError),
    ),
    Fallback(
        "Dummies for every level, with the default target",
        lambda _, plan: _asks(plan, Coefficient) and plan.settings.target == "auto",
        '`target="selected"`, against a baseline',
        partial(Planner.instead, target="selected"),
        (OnlyInFullModel,),
    ),
    Fallback(
        "`summary()`, with too few rows for all candidates; also if memory is short",
        lambda planner, plan: (
            planner.is_summary and _asks(plan, Coefficient, Term) and planner.may_go_marginal
        ),
        "Each feature alone",
        lambda planner, _: planner._recommend(_MARGINAL),
        (NotExactError, TooLargeError),
    ),
    Fallback(
        "Over a minute of work by default, with too few rows for all candidates",
        lambda planner, plan: plan.settings.target == "auto" and planner.may_go_marginal,
        "Each feature alone",
        lambda planner, failed: planner._plan(failed.chosen | {"target": "marginal"}),
        (TooSlowError,),
    ),
)


def with_dependence(
    data: FittedData, settings: Settings, of_coefficients: bool
) -> tuple[Settings, list[Note]]:
    """Return the settings with `groups` as numbers and `time` as ranks, and notes on them.

    Without groups, blocks of time are the groups, unless the errors get an autoregression.
    """
    sampling = Sampling.read(data.record.X, groups=settings.groups, time=settings.time)
    groups, times, notes = sampling.groups, sampling.times, list[Note]()
    if groups is not None:
        _require_usable("groups", groups, data, settings, of_coefficients)
    elif not sampling.denies_groups:
        groups = _groups_of_fit(data, settings, of_coefficients)
    elif of_coefficients:
        text = "The analyst declared that the rows form no groups."
        notes.append(Note("no-groups", text, Severity.BACKGROUND, Shown.EVERYWHERE))
    if groups is None and times is not None and not sampling.denies_groups:
        groups = index_units(data.record.X, times)
        if groups is None and of_coefficients:
            rows.require_units(times)
    if of_coefficients and settings.leaves_rows_open:
        duplicates = cast(RegressionData, data).duplicates
        if (merged := rows.with_duplicates(groups, duplicates)) is not None:
            groups, note = merged, rows.duplicates_note(cast(Array, duplicates))
            try:
                _require_usable("groups", groups, data, settings, of_coefficients)
            except CannotTestError as refusal:
                advice = "Drop the duplicate rows, which must count as groups."
                raise CannotTestError(f"{advice} {refusal}") from refusal
            notes.append(note)
    if times is None:
        return replace(settings, groups=groups, time=None), notes
    blocks = time_blocks(times)
    _require_usable("time", blocks, data, settings, of_coefficients)
    how = f"clustered by {len(np.unique(blocks))} or more consecutive blocks"
    text = "The standard errors allow for autocorrelation, and were {how}"
    text += "." if groups is None else " and clustered by group."
    if not isinstance(data, MarginalData) and cast(RegressionData, data).is_one_series(times):
        how = "from a sum of AR(1) processes fitted to the residuals"
    elif groups is None:
        groups = blocks
    notes.append(Note("time", text, Severity.PRINTED, Shown.EVERYWHERE, how=how))
    return replace(settings, groups=groups, time=times), notes


def _groups_of_fit(data: FittedData, settings: Settings, of_coefficients: bool) -> Array | None:
    """Return the groups that the fit was given, as for its folds. A test must allow for them."""
    arguments = data.record.arguments
    if not arguments.has("groups") or (of_coefficients and settings.gives_noise):
        return None
    try:
        groups = cast(Array, arguments.groups(data.record.X))
        _require_usable("groups", groups, data, settings, of_coefficients)
    except CannotTestError as refusal:
        raise CannotTestError(
            f"The fit was given groups. {refusal} If its rows are independent, pass groups=False."
        ) from refusal
    return groups


def _require_usable(
    name: str, groups: Array, data: FittedData, settings: Settings, of_coefficients: bool
) -> None:
    """Refuse if a test cannot use the `groups` that come from the argument of this `name`."""
    if not of_coefficients:
        cure = " Average each group's rows and test those, or test within each group."
        raise CannotTestError(
            "Tests of clusters and outliers take the rows to be independent, and cannot use "
            f"{name}.{cure if name == 'groups' else ''}"
        )
    if settings.states_noise:
        raise CannotTestError(f"sigma and covariance fix the variance. To use {name}, omit them.")
    if data.draw and data.draw.reveals_part_of(groups):
        raise CannotTestError(
            "The Randomizer let the steps see part of each group, which leaks the rest. Give it "
            'the groups, as in fit(X, y, randomizer__groups=groups), with family="auto" or "rows".'
        )
    counts = cast(RegressionData, data).model.row_weights > 0
    require_enough(len(np.unique(groups[counts])), " with a weight and a y")
    held = groups[data.draw.hidden_rows(len(groups)) & counts] if data.draw else ()
    if 0 < (count := len(np.unique(held))) < FEWEST_HELD:
        raise CannotTestError(f"Only {count} groups were held back. A test needs {FEWEST_HELD}.")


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
    models = map(last_predictor, candidates)
    found = {Gaussian if last is None else regression.family_of(last, record.y) for last in models}
    if draw and len(found) > 1:
        raise CannotTestError(
            f"The search mixes the models {sorted(f.title for f in found)}, and a Randomizer's "
            "one draw of noise suits only one of them. Search within one family."
        )
    if draw:
        return draw.family
    return next(name for name, family in regression.FAMILIES.items() if family in found)
