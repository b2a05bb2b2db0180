"""What a fit keeps so that it can be tested later: its data, its arguments and its selection."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing

from .._pickles import Versioned
from ..data import responses, rows, tables
from ..data.annotated import is_annotated, stated_log_base, unwrapped
from ..data.columns import Columns
from ..design.candidates import require_row_order
from ..design.terms import as_regressors
from ..exceptions import CannotTestError
from ..numerics.jit import Array
from . import roles, state
from .draws import OF_X, Draw
from .roles import Named, adds_noise, fitted_steps, flatten, nested, steps_of
from .trace import Subgroups, Trace, columns_after, columns_that_matter, final_table, selected_table

Params = dict[str, Any]
#: The arguments of a fit, beside X and y, that a test can account for.
_KINDS = ("sample_weight", "groups")

#: The attributes of sksi's estimators that hold something of each row.
_OF_THE_ROWS = (
    "_draw",
    "_arguments",
    "_earlier_labels",
    "held_mask_",
    "filling_",
    "_training_rows",
)
_REMOVED = "Its training rows were dropped by remove_data(), and a test needs them. Fit it again."
_LABEL_ALL = "Label every row of X by the same rule: the rows that were held back are tested."


@dataclass(frozen=True)
class Arguments:
    """What `fit` was given, and where it went.

    Attributes
    ----------
    params : dict
        As `fit` got them.
    uses_routing : bool
        Whether scikit-learn's metadata routing was on.
    by_step : tuple of dict, or None
        For each candidate pipeline: the arguments that each step got, by the step's flat name.
    weighs_scores : bool
        Whether a search's scorer got the weights.
    """

    params: dict[str, Any] = field(default_factory=dict)
    uses_routing: bool = False
    by_step: tuple[dict[str, list[str]], ...] | None = None
    weighs_scores: bool = False

    @classmethod
    def of(cls, params: dict[str, Any]) -> "Arguments":
        given = {name: value for name, value in params.items() if value is not None}
        return cls(given, bool(get_config()["enable_metadata_routing"]))

    def kept(self) -> "Arguments":
        """A private copy of those that a test reads."""
        params = {k: tables.private_copy(x) for k, x in self.params.items() if _kind(k) in _KINDS}
        return replace(self, params=params)

    @property
    def refusal(self) -> str | None:
        if others := sorted(name for name in self.params if _kind(name) not in _KINDS):
            return (
                f"The fit was given {', '.join(others)}, and the test can account for no fit "
                "arguments but sample_weight and groups. Fit without them."
            )
        return None

    def weights(self, X: Any) -> Array | None:
        return self._one("sample_weight", rows.read_weights, X)

    def groups(self, X: Any) -> Array | None:
        return self._one("groups", rows.read_groups, X)

    @property
    def groups_of_folds(self) -> Array | None:
        """Return the groups with their given labels, since a splitter may go by their order."""
        return np.asarray(self.params["groups"]) if "groups" in self.params else None

    def has(self, kind: str) -> bool:
        return any(_kind(name) == kind for name in self.params)

    def _one(self, kind: str, read: Any, X: Any) -> Array | None:
        found = [read(value, X) for name, value in self.params.items() if _kind(name) == kind]
        if any(not np.array_equal(other, found[0]) for other in found):
            raise CannotTestError(f"The steps were given different {kind}. Give them all the same.")
        return found[0] if found else None

    def refit(self, estimator: Any, X: Any, y: Any) -> Any:
        """Fit a record's template. A search's folds are fixed there, and need no groups."""
        with config_context(enable_metadata_routing=self.uses_routing):
            return estimator.fit(X, y, **self._for_steps_of(estimator))

    def routed(self, candidates: list[Any], search: Any) -> "Arguments":
        """A copy that knows where each argument went, in these pipelines and the search."""
        with config_context(enable_metadata_routing=self.uses_routing):
            by_step = tuple(map(self._by_step, candidates))
            weighs_scores = search is not None and "sample_weight" in self.params
            if weighs_scores and self.uses_routing:
                router = search.get_metadata_routing()
                routed = router.route_params(caller="fit", params=self.params)
                weighs_scores = "sample_weight" in routed["scorer"]["score"]
        return replace(self, by_step=by_step, weighs_scores=weighs_scores)

    def _for_steps_of(self, estimator: Any) -> dict[str, Any]:
        """The parameters, less any groups that only a search's splitter takes."""
        routes_groups = self.uses_routing and "groups" in self.params
        if routes_groups and get_routing_for_object(estimator).consumes("fit", ["groups"]):
            return self.params
        return {name: value for name, value in self.params.items() if name != "groups"}

    def _by_step(self, estimator: Any) -> dict[str, list[str]]:
        if not (params := self._for_steps_of(estimator)):
            return {}
        if not isinstance(estimator, Pipeline):
            return {name: sorted(map(_kind, params)) for name, _ in flatten(steps_of(estimator))}
        if self.uses_routing:
            taken = get_routing_for_object(estimator).consumes("fit", params)
            params = {name: params[name] for name in taken}
        routed = route(estimator, "fit", params)
        return {name: sorted(map(_kind, keywords)) for name, keywords in routed.items() if keywords}


def _kind(name: str) -> str:
    return name.rpartition("__")[2]


def aligned(params: dict[str, Any], X: Any) -> dict[str, Any]:
    """Weights and groups without their labels, after a warning if those are not X's."""
    found = dict(params)
    for name, value in params.items():
        is_of_rows = _kind(name) in _KINDS and rows.has_one_for_each_row(value, X)
        if is_of_rows and tables.row_labels(X) is not None:
            found[name] = np.asarray(rows.by_position(value, X, _kind(name)))
    return found


def route(pipeline: Pipeline, method: str, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The fit arguments of each step, by its flat name."""
    if not params:
        return {}
    by_step: dict[str, dict[str, Any]] = {name: {} for name, _ in pipeline.steps}
    if get_config()["enable_metadata_routing"]:
        routed = process_routing(pipeline, method, **params)
        for name in by_step:
            for callee in ("fit", "fit_transform", "fit_predict"):
                by_step[name] |= routed.get(name, {}).get(callee, {})
    else:
        for key, value in params.items():
            name, _, argument = key.partition("__")
            if name not in by_step or not argument:
                raise ValueError(
                    f"SIPipeline.fit does not accept the {key} parameter. Address it to one of "
                    f"the steps {list(by_step)}, as in stepname__{argument or key}."
                )
            by_step[name][argument] = value
    flat: dict[str, dict[str, Any]] = {}
    for name, step in pipeline.steps:
        if roles.is_plain_pipeline(step):
            callee = method if step is pipeline.steps[-1][1] else "fit_transform"
            flat |= {f"{name}__{k}": v for k, v in route(step, callee, by_step[name]).items()}
        else:
            flat[name] = by_step[name]
    return flat


@dataclass(frozen=True)
class Randomized:
    """What a test without refits needs of a fit that had a Randomizer.

    Attributes
    ----------
    columns : Columns
        The final ones. If X was noised, they are traced from the table that was.
    design, with_removed : array-like or None
        If y was noised: the selected features on the kept rows, and if possible on all rows.
    opaque : bool
        Whether something chose that the template does not show, so that no refit can follow it.
    categories : tuple of int
        If X was noised: the columns that later steps read without noise.
    """

    draw: Draw
    columns: Columns
    design: Any = None
    with_removed: Any = None
    opaque: bool = False
    categories: tuple[int, ...] = ()
    subgroups: Subgroups | None = None

    @classmethod
    def of(cls, pipeline: Any, X: Any, trace: Trace) -> "Randomized | None":
        step = next((step for _, step in flatten(pipeline.steps) if adds_noise(step)), None)
        if step is None:
            return None
        steps, draw = fitted_steps(pipeline), step._draw
        if draw.family == OF_X:
            noised = getattr(step, "feature_names_in_", np.arange(step.n_features_in_))
            position = [other is step for _, other in steps].index(True)
            columns = columns_after(later := steps[position:], Columns.labelled(noised))
            text, read = np.intersect1d(step._text, columns.used_inputs), []
            if len(doubtful := np.setdiff1d(text, step._encoded)):
                table = final_table(steps, tables.take_rows(X, trace.rows), position)
                read = columns_that_matter(later, table, doubtful.tolist())
            categories = tuple(sorted({*step._encoded, *read}))
            return cls(draw, columns, opaque=bool(categories), categories=categories)
        try:
            design = selected_table(steps, tables.take_rows(X, trace.rows), trace.columns)
        except ValueError as error:
            advice = " Put an encoder before the Randomizer, so that it knows every category."
            raise ValueError(f"{error}.{advice if draw.holds_rows else ''}") from error
        leaves = Subgroups.of_tree(steps[-1][1], draw, design) if len(trace.columns.ids) else None
        with_removed = None
        if len(trace.rows) < tables.n_rows(X) and not draw.holds_rows:
            with suppress(ValueError):  # A removed row may have a category of its own.
                with_removed = selected_table(steps, X, trace.columns)
        return cls(draw, trace.columns, design, with_removed, draw.holds_rows, subgroups=leaves)


@dataclass(frozen=True)
class FitRecord(Versioned):
    """A private copy of the data, what was selected, and how to fit again.

    Attributes
    ----------
    template : estimator
        An unfitted, seeded copy of the pipeline, or of the search with its splits as ``cv``. None
        for a selection that was made outside any pipeline.
    scores : ndarray of shape (n_candidates, n_splits), or None
        For a search, the scores that chose the winner.
    refusal : str or None
        Why this fit cannot be tested, if it cannot.
    of_cells : bool
        Whether X came as AnnData.
    family : str or None
        The name of the model of y, or `OF_X` if X is the random part. The planner settles it.
    winner : int
        The position of the fitted pipeline among a search's candidates.
    moving_folds : str or None
        If a search's folds depend on the random part, so that no refit can hold them: which.
    log_base : float or None
        The base of the logarithm, if AnnData states one.
    batches, fell_back_on_raw
        For `compare_clusters`: each row's batch, from 0; and whether X is ``raw``, unasked.
    fitted : tuple
        The flat steps as they were fitted, of a search's winner.
    """

    template: Any
    X: Any
    y: Any
    trace: Trace
    scores: Array | None = None
    refusal: str | None = None
    randomized: Randomized | None = None
    of_cells: bool = False
    arguments: Arguments = Arguments()
    family: str | None = None
    winner: int = 0
    moving_folds: str | None = None
    batches: Array | None = None
    log_base: float | None = None
    fell_back_on_raw: bool = False
    fitted: tuple[Named, ...] = ()

    @property
    def is_detector(self) -> bool:
        """Whether a fit of X only flags rows: it has no clusters, or one and some outliers."""
        if (labels := self.trace.labels) is None:
            return True
        has_one = self.template is not None and len(np.unique(labels[labels >= 0])) == 1
        return has_one and self.trace.has_outliers(tables.n_rows(self.X))


@dataclass(frozen=True)
class NoRecord(Versioned):
    """Stands in for the record of a fit whose data or selection could not be kept."""

    refusal: str


Record = FitRecord | NoRecord
Reading = tuple[Trace, Randomized | None]


class Recorder:
    """Reads what a fit is given, copies it before the fit, and reads the selection after it.

    Whatever scikit-learn can fit must still fit, so a failure here is reported only by a test.

    Attributes
    ----------
    X, params
        What to fit with. AnnData has become a DataFrame of its `layer`.
    layer : str or None
    arguments : Arguments
    template : estimator or None
        An unfitted copy of the estimator, made by `start`.
    """

    def __init__(self, X: Any, y: Any, params: dict[str, Any]) -> None:
        self._fields: dict[str, Any] = {"of_cells": is_annotated(X), "log_base": stated_log_base(X)}
        self.layer = params.pop("layer", None)
        self.X, self._y = unwrapped(X, self.layer), y
        rows.warn_if_misaligned(y, self.X, "y")
        self.params = aligned(params, self.X)
        self.arguments = Arguments.of(self.params)
        self.template: Any = None

    def start(self, estimator: Any) -> None:
        """Copy the data and the estimator, which the fit may change."""
        self._fields["arguments"], self._failure = self.arguments.kept(), ""
        try:
            self._fields |= {"X": tables.private_copy(self.X), "y": tables.private_copy(self._y)}
            self.template = clone(estimator)
            state.silence(self.template)
        except (TypeError, RuntimeError, AttributeError, ValueError) as error:
            self._failure = f"The data or a step cannot be copied, which a test needs: {error}"

    def finish(self, fitted: Any, read: Callable[[Any], Reading], **more: Any) -> Record:
        """Complete the record once the estimator is `fitted`.

        `read` reads the selection, given the copy of X. `more` are other fields, as `refusal`.
        """
        if self._failure:
            return NoRecord(self._failure)
        try:
            trace, randomized = read(self._fields["X"])
            more["fitted"] = state.kept_steps(fitted)
        except (TypeError, LookupError, AttributeError, ValueError) as error:
            return NoRecord(more["refusal"] or f"What the steps selected cannot be traced: {error}")
        return FitRecord(self.template, trace=trace, randomized=randomized, **self._fields, **more)


def record_of(fitted: Any) -> FitRecord:
    """What the fit kept for testing, or an error that says why there is none."""
    if isinstance(fitted, FitRecord):
        return fitted
    if adds_noise(fitted):
        raise CannotTestError("A Randomizer alone selects nothing. Call its own test().")
    if not hasattr(fitted, "test"):
        raise TypeError(
            f"A {type(fitted).__name__} does not keep the data that it was fitted to. Use "
            "sksi.SIPipeline or sksi.SIGridSearchCV in its place."
        )
    record = getattr(fitted, "_record", None)
    if record is None:
        raise NotFittedError(
            f"This {type(fitted).__name__} is not fitted yet. Call fit before test. A slice of a "
            "fitted pipeline must be fitted itself."
        )
    if record.refusal:
        raise CannotTestError(record.refusal)
    require_row_order(list(record.fitted), record.X)
    return record


def forget_data(fitted: Any) -> None:
    """Drop all that sksi's own estimators keep of each row, in this one and in those inside it."""
    for part in nested([fitted, getattr(fitted, "best_estimator_", None)]):
        if type(part).__module__.startswith("sksi.") or hasattr(part, "remove_data"):
            for name in _OF_THE_ROWS:
                vars(part).pop(name, None)
            if "_record" in vars(part):
                part._record = NoRecord(_REMOVED)
            if adds_noise(part):
                part._clean = None
        if part is not fitted and hasattr(part, "best_estimator_"):
            forget_data(part)


def outside_record(X: Any, y: Any, draw: Draw, labels: Any, support: Any) -> FitRecord:
    """The record of `labels` or a `support` that were chosen from what a Randomizer returned."""
    columns = Columns.of(X)
    codes = names = design = subgroups = None
    if draw.family == OF_X:
        if support is not None:
            columns = columns.take(rows.support_mask(support, X))
        if labels is None:
            raise ValueError("X was noised, so pass labels: each row's cluster.")
        codes, names = responses.cluster_labels_of(labels, X)
    elif (support is None) == (labels is None):
        raise ValueError(
            "y was noised, so pass support, the selected features; or else labels, each row's "
            "subgroup. To test clusters, call fit_resample(X) without y."
        )
    elif labels is None:
        design, columns = _chosen_regressors(X, support)
    elif not draw.holds_rows:
        design, subgroups = X, Subgroups(*responses.cluster_labels_of(labels, X))
    else:
        coded = responses.as_cluster_labels(rows.on_rows(labels, X, "labels", _LABEL_ALL))
        design, subgroups = X, Subgroups(*coded)
        if (subgroups.codes[draw.hidden_rows(len(subgroups.codes))] < 0).all():
            raise CannotTestError(f"No row that was held back has a label. {_LABEL_ALL}")
    trace = Trace(np.arange(tables.n_rows(X)), columns, codes, None, True, names)
    randomized = Randomized(draw, columns, design, opaque=True, subgroups=subgroups)
    return FitRecord(None, X, y, trace, randomized=randomized)


def _chosen_regressors(X: Any, support: Any) -> tuple[Any, Columns]:
    """A text column stands for the dummies of all its levels but the first, or one is named."""
    columns, is_text = Columns.of(X), ~tables.numeric_columns(X)
    are_names = not isinstance(support, str) and all(isinstance(x, str) for x in np.ravel(support))
    names = [support] if isinstance(support, str) else list(support) if are_names else []
    made = [name for name in names if name not in columns.labels] if is_text.any() else []
    mask = rows.support_mask([x for x in names if x not in made] if made else support, X)
    if not made and not (mask & is_text).any():
        return tables.take_columns(X, np.flatnonzero(mask)), columns.take(mask)
    is_named = [any(x.startswith(f"{label}_") for x in made) for label in columns.labels]
    used = mask | (is_text & is_named)
    table, columns = as_regressors(tables.take_columns(X, np.flatnonzero(used)), columns.take(used))
    rows.support_mask([x for x in made if x not in columns.labels], X)  # It refuses unknown names.
    columns = replace(columns, ids=np.arange(len(columns.ids)))
    is_first = is_text[columns.terms] & np.append(True, np.diff(columns.terms) != 0)
    chosen = (mask[columns.terms] & ~is_first) | np.isin(columns.labels, made)
    return table[:, chosen], columns.take(chosen)


def clean_record(X: Any, labels: Any) -> FitRecord:
    """The record of clusters that were made from X itself. Used at once, it needs no copy."""
    X = X if hasattr(X, "shape") else np.asarray(X)
    if len(X.shape) != 2 or not X.shape[0] or not tables.numeric_columns(X).any():
        raise ValueError(f"X must have rows and numeric columns, but has shape {X.shape}.")
    codes, names = responses.cluster_labels_of(labels, X)
    trace = Trace(np.arange(len(codes)), Columns.of(X), codes, None, True, names)
    return FitRecord(None, X, None, trace)
