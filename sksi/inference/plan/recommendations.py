"""Which settings ``summary()`` chooses.

The rules read the steps and the shape of the data, and never a p-value or a clock.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...data.columns import Columns
from ...exceptions import OR_REFIT, CannotTestError, NotExactError
from ...fitting.series import implied_time
from ...results.notes import Note, Severity
from ...results.words import as_refusal
from ..core.refusals import ADD_RANDOMIZER, NoFullModel, TooWide
from ..core.settings import Settings
from ..regression.data import (
    EVENTS_PER_FEATURE,
    FEWEST_EVENTS_PER_FEATURE,
    RegressionData,
    rough_rank,
)
from ..regression.departures import departures
from ..regression.full_model import FullModelData
from ..regression.hybrid import suits_hybrid
from .planner import Refusal, not_followed
from .request import Fit, Request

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
    chosen = {"hypothesis": "effect"} if columns.traced.curve_sets.astype(bool).any() else {}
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
