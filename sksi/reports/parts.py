"""Which parts an estimator's report has."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from ..data.alignment import misalignment, named_column
from ..exceptions import CannotTestError, warn
from ..fitting.declared import is_linear
from ..fitting.roles import Role, flatten, regresses, roles_of, steps_of
from ..fitting.series import implied_time
from ..inference.selective_test import SelectiveTest, Shortage, shortage_of_rows
from ..inference.summary import Summary
from ..refitting import compare_models, feature_importance, score_interval
from ..refitting.estimators import check_estimator, is_any_search, last_step
from ..refitting.options import Options
from ..refitting.searches import models_of
from ..results.frames import is_untested
from ..results.notes import Note, Severity
from .description import describe, n_columns
from .document import Report
from .refit import (
    adopt_numbering,
    forgotten_arguments,
    is_fitted,
    prediction_remarks,
    refitted,
    require_testable,
)

#: Importance takes some refits for each column, which is not started unasked for more than these.
_MOST_COLUMNS = 100
_RARE = 0.25
_OF_ACCURACY = (
    'One class is rare, so accuracy says little. Consider scoring="roc_auc", also in any search.'
)
_OF_NAMED_FEATURES = (
    'If you named these features before seeing the data, add target="full" for a sharper test.'
)


def report(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    scoring: Any = None,
    cv: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    confidence_level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> Report:
    """Run every test that applies to an estimator, and gather the tables.

    A model of y gets ``"score"``, and a search also ``"models"``. A linear one gets
    ``"coefficients"``, or on a wide table ``"marginal"``; any other gets ``"importance"``. A
    clusterer gets ``"clusters"``, and with y ``"outcome"``. A detector gets ``"outliers"``.

    Parameters
    ----------
    estimator : estimator
        Of any library, fitted or not. Copies of it are fitted, and it is left as it was.
    X, y : array-like
        All the rows, and not a test set. For a clusterer, y is an outcome that it does not see.
    scoring, cv, groups, sample_weight, time, confidence_level, random_state, n_jobs, progress
        As for `score_interval`. Rows are taken to be in time order if their index has dates, or
        if the folds follow the time, unless ``time=False``.
    **settings
        For the part that `SIPipeline.summary` makes, such as ``contrasts="pairwise"`` or
        ``error_rate="fdr"``. ``features`` also applies to the importance. With ``target="full"``,
        the coefficients are corrected for those features alone.

    Returns
    -------
    Report
        A part that cannot be given says why. If none can, a `CannotTestError` is raised.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> list(sksi.report(Ridge(), X, y).keys())
    ['score', 'coefficients']
    """
    check_estimator(estimator)
    if settings.get("error_rate") == "fdr":
        settings.setdefault("target", "marginal")
    SelectiveTest(**{name: x for name, x in settings.items() if name != "features"}).check()
    options = Options(
        scoring, cv, groups, sample_weight, time, confidence_level, random_state, n_jobs, progress
    )
    options = _settled(options, X)
    draft = _Draft(estimator, X, y, options, settings)
    steps = flatten(steps_of(estimator.estimator if is_any_search(estimator) else estimator))
    if regresses(steps):
        _add_parts_of_model(draft)
    elif Role.CLUSTERER in roles_of(steps):
        _add_parts_of_clusterer(draft)
    elif Role.REMOVER in roles_of(steps):
        _add_parts_of_detector(draft)
    else:
        name = type(last_step(estimator)).__name__
        raise CannotTestError(f"{name} neither predicts y, nor clusters, nor flags outliers.")
    if not draft.parts:
        raise CannotTestError(" ".join(dict.fromkeys(draft.omitted.values())))
    description = describe(estimator, X, draft.y, is_classifier(estimator))
    description += " The rows were weighted." * (sample_weight is not None)
    for text in (doubts := forgotten_arguments(estimator, options)):
        warn(text)
    doubts += _misalignments(X, y=y, groups=groups, sample_weight=sample_weight)
    return Report(description, draft.parts, draft.omitted, doubts, draft.remarks)


def _settled(options: Options, X: Any) -> Options:
    """Read the arguments that the parts would each read differently, or only once."""
    cv, weights = options.cv, options.sample_weight
    return replace(
        options,
        cv=list(cv) if isinstance(cv, Iterator) else cv,
        sample_weight=named_column(X, X, weights, "sample_weight")[1]
        if isinstance(weights, str)
        else weights,
    )


def _misalignments(X: Any, **of_rows: Any) -> list[str]:
    found = (misalignment(values, X, name) for name, values in of_rows.items())
    return list(filter(None, found))


@dataclass
class _Draft:
    """The arguments of one call, and the report as far as it is made."""

    estimator: Any
    X: Any
    y: Any
    options: Options
    settings: dict[str, Any]
    parts: dict[str, Summary] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def refit(self) -> Any:
        return refitted(self.estimator, self.X, self.y, self.options)

    @property
    def of_rows(self) -> dict[str, Any]:
        """The settings of ``summary()`` that every part shares."""
        given = {name: getattr(self.options, name) for name in ("groups", "time")}
        given = {name: value for name, value in given.items() if value is not None}
        return given | {"confidence_level": self.options.confidence_level}

    def shortage(self, settings: dict[str, Any]) -> Shortage:
        try:
            require_testable(self.refit, self.options)
            return shortage_of_rows(self.refit, self.of_rows | settings)
        except CannotTestError:  # The part for the coefficients will say why.
            return Shortage()

    def compare(self, remarks_on: Callable[[Any, Any, Any], list[str]]) -> None:
        """Compare a fitted estimator with its refit."""
        try:
            if is_fitted(self.estimator):
                self.remarks += remarks_on(self.estimator, self.refit, self.X)
        except CannotTestError as error:
            self.remarks.append(f"Your model could not be refitted to all the rows. {error}")

    def add(self, key: str, make: Callable[[], Summary]) -> None:
        try:
            self.parts[key] = make()
        except CannotTestError as refusal:
            self.omitted[key] = str(refusal)

    def add_refits(self, key: str, test: Callable[..., Summary], **arguments: Any) -> None:
        arguments |= vars(self.options)
        self.add(key, lambda: test(self.estimator, self.X, self.y, **arguments))

    def add_summary(self, key: str, **settings: Any) -> None:
        def make() -> Summary:
            require_testable(self.refit, self.options)
            seed = self.options.random_state
            return self.refit.summary(**self.of_rows | {"random_state": seed} | settings)

        self.add(key, make)


def _add_parts_of_model(draft: _Draft) -> None:
    if draft.y is None:
        raise CannotTestError("This estimator predicts y, so pass y too.")
    _follow_time(draft)
    draft.add_refits("score", score_interval)
    if "score" in draft.parts and draft.parts["score"]._result.scale.unit == "accuracy":
        shares = pd.Series(np.ravel(draft.y)).value_counts(normalize=True)
        draft.remarks += [_OF_ACCURACY] * (len(shares) == 2 and float(shares.min()) < _RARE)
    if is_any_search(draft.estimator):
        draft.add_refits("models", compare_models)
    settings = dict(draft.settings)
    if isinstance(settings.get("features"), dict):  # Only the importance takes sets of columns.
        del settings["features"]
    has_coefficients = all(is_linear(last_step(x)) for x in models_of(draft.estimator))
    has_many_columns = n_columns(draft.X) > _MOST_COLUMNS
    is_marginal = settings.get("target") == "marginal"
    if has_coefficients and not is_marginal:
        _add_coefficients(draft, settings)
    elif is_marginal or has_many_columns:
        draft.add_summary("marginal", **{"target": "marginal"} | settings)
    elif idle := sorted(settings.keys() - {"features"}):
        draft.remarks.append(f"This model is not linear, so the settings {idle} were not used.")
    if not (has_coefficients and draft.parts.keys() & {"coefficients", "marginal"}):
        if has_many_columns and "features" not in draft.settings:
            draft.omitted["importance"] = (
                "It would refit the model for each of so many columns. Name some, or sets of "
                "them, in features."
            )
        else:
            features = draft.settings.get("features")
            draft.add_refits("importance", feature_importance, features=features)
    draft.compare(prediction_remarks)


def _add_coefficients(draft: _Draft, settings: dict[str, Any]) -> None:
    """Test all the features together where the rows allow it, and otherwise each alone."""
    is_named = "features" in settings and "contrasts" not in settings
    if is_named and settings.get("target") == "full":  # Only these were asked, so only these count.
        settings = {"method": "auto"} | settings
    elif is_named:
        draft.remarks.append(_OF_NAMED_FEATURES)
    why, is_mild = draft.shortage(settings)
    if not why or is_mild:
        method = {"method": "simultaneous"} if is_mild else {}
        draft.add_summary("coefficients", **method | settings)
        _qualify_score(draft)
    if why and "coefficients" not in draft.parts:
        draft.remarks.append(
            f"Each feature is tested alone, since {why}. To adjust them for each other, report a "
            "model of fewer columns, chosen without looking at y."
        )
        draft.add_summary("marginal", **{"target": "marginal"} | settings)


def _qualify_score(draft: _Draft) -> None:
    """Say so if groups are held out of a model that gives most of them a dummy of their own."""
    if not draft.parts.keys() >= {"score", "coefficients"}:
        return
    score, table = (draft.parts[key].result for key in ("score", "coefficients"))
    has_dummies = any(note.code == "fixed-effects" for note in table._result.notes)
    n_groups = score._result.sizes.get("groups", np.inf)
    is_series = draft.options.time is not None and draft.options.time is not False
    if has_dummies and not is_series and is_untested(table._result).sum() > n_groups / 2:
        text = (
            "Do not judge a model with fixed effects by this score: it is for new groups, whose "
            "dummies no fit has seen."
        )
        notes = (Note("unseen-groups", text, Severity.FINDING), *score._result.notes)
        score._result = replace(score._result, notes=notes)


def _follow_time(draft: _Draft) -> None:
    """Settle for all the parts whether the rows are a series, as ``summary()`` does for one."""
    time, why = implied_time(draft.X, [draft.estimator, draft.options.cv])
    if draft.options.time is None and time is not None:
        draft.options = replace(draft.options, time=time)
        remark = f"The rows are taken as a series, since {why}. If not, pass time=False."
        draft.remarks.append(remark)


def _add_parts_of_clusterer(draft: _Draft) -> None:
    outcome, draft.y = draft.settings.pop("outcome", draft.y), None
    draft.compare(adopt_numbering)
    draft.add_summary("clusters", **draft.settings)
    if "clusters" in draft.omitted and draft.of_rows.keys() & {"groups", "time"}:
        # Clusters with no valley are only described, which needs no independent rows.
        with suppress(CannotTestError):
            require_testable(draft.refit, draft.options)
            if (profiles := draft.refit.summary(**draft.settings))._result.segments:
                draft.parts["clusters"] = profiles
                del draft.omitted["clusters"]
    if outcome is not None:
        draft.add_summary("outcome", outcome=outcome)


def _add_parts_of_detector(draft: _Draft) -> None:
    if draft.y is not None:
        draft.remarks.append("An outlier detector does not use y.")
        draft.y = None
    draft.add_summary("outliers", **draft.settings)
    draft.compare(prediction_remarks)
