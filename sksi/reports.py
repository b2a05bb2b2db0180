"""`report`, which chooses the tests that apply to an estimator, and gathers their tables."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from .data import responses, tables
from .data.rows import Sampling, misalignment
from .design.candidates import users_step
from .diagnostics.rows import AUTOCORRELATED
from .exceptions import CannotTestError, StepFailedError, warning_once
from .fitting import roles
from .fitting.declared import implied_time, is_linear, rebalances
from .fitting.record import FitRecord, record_of
from .fitting.roles import Role, Wrapper, is_search, last_step
from .inference.selective_test import SelectiveTest, Testable, shortage_of_rows
from .model_selection import SIGridSearchCV, SIRandomizedSearchCV
from .pipeline import SIPipeline, make_pipeline
from .refitting import estimators
from .refitting.comparison import compare_models
from .refitting.importance import feature_importance
from .refitting.metrics import proper_scoring
from .refitting.sample import FOUND_IN_ORDER, Options, order_of_rows, read_target
from .refitting.score import calibration, score_interval
from .results.report import Report
from .results.result import Names, listed
from .results.summary import Summary

#: Importance takes some refits for each column, which is not started unasked for more than these.
_MOST_COLUMNS = 100
_SEARCHES = {GridSearchCV: SIGridSearchCV, RandomizedSearchCV: SIRandomizedSearchCV}
#: Predictions that differ by a smaller share of their spread are the same, but for rounding.
_SAME = 1e-4
_WHY = "Yours was fitted to other data, or has no random_state."
_MOST_CLASSES = 6


@warning_once()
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
    params: dict[str, Any] | None = None,
    confidence_level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> Report:
    """Run every test that applies to an estimator, and gather the tables.

    A model of y gets ``"score"``, and a search also ``"models"``. A linear one gets
    ``"coefficients"``, or on a wide table ``"marginal"``; any other gets ``"importance"``. A
    clusterer gets ``"clusters"``, and with y ``"outcome"``. Flagged or noise rows get
    ``"outliers"``. With ``cv="prefit"``, a fitted model gets ``"score"`` on a test set, and for its
    probabilities ``"calibration"``.

    Parameters
    ----------
    estimator : estimator
        Of any library, fitted or not. Copies of it are fitted, and it is left as it was.
    X, y : array-like
        All the rows, unless ``cv="prefit"``. For a clusterer, y is an outcome that it does not see.
    scoring, cv, groups, sample_weight, time, params
        As for `score_interval`.
    confidence_level, random_state, n_jobs, progress
        As for `score_interval`. If any part finds the rows to be a series, all take them as one.
        An estimator of sksi's brings the groups and weights that it was fitted with.
        A classifier's default is the Brier score, or the AUC if it lacks probabilities or
        rebalances the classes.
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
    if settings.get("error_rate") == "fdr":
        settings.setdefault("target", "marginal")
    SelectiveTest(**{name: x for name, x in settings.items() if name != "features"}).check()
    options = Options.read(locals(), [estimator])
    estimator = estimators.thawed(estimator) if options.is_prefit else estimator
    estimators.check_estimator(estimator, options.is_prefit)
    X = tables.without_arrow(X)
    draft = _Draft(estimator, X, y, _settled(options, estimator, X))
    steps = roles.flatten(roles.steps_of(roles.held_by(estimator, Wrapper.SEARCH)))
    if roles.regresses(steps):
        draft.add_parts_of_model(settings)
    elif options.is_prefit:
        raise CannotTestError("Only a model of y has a test set. For a detector, see novelty_test.")
    elif Role.CLUSTERER in roles.roles_of(steps):
        draft.add_parts_of_clusterer(settings)
    elif Role.REMOVER in roles.roles_of(steps):
        if y is not None:
            draft.remarks.append("An outlier detector does not use y.")
            draft.y = None
        draft.add_summary("outliers", **settings)
        draft.compare(_prediction_remark)
    else:
        name = type(last_step(estimator)).__name__
        raise CannotTestError(f"{name} neither predicts y, nor clusters, nor flags outliers.")
    if not draft.parts:
        raise CannotTestError(" ".join(dict.fromkeys(draft.omitted.values())))
    description = _describe(estimator, X, draft.y, options.is_prefit)
    if draft.options.sample_weight is not None:
        description += " The observations were weighted."
    of_rows = {"y": y, "groups": groups, "sample_weight": sample_weight}
    doubts = [text for name, x in of_rows.items() if (text := misalignment(x, X, name))]
    return Report(description, draft.parts, draft.omitted, doubts, draft.remarks)


def _settled(options: Options, estimator: Any, X: Any) -> Options:
    """Read the arguments that the parts would each read differently, or only once."""
    cv, given = options.cv, {"groups": options.groups, "sample_weight": options.sample_weight}
    record = getattr(estimator, "_record", None)
    if isinstance(record, FitRecord) and not options.is_prefit:
        for key, values in record.arguments.params.items():
            if given.get(name := key.rpartition("__")[2], ()) is None:
                if not tables.are_equal(tables.without_arrow(record.X), X):
                    raise CannotTestError(
                        f"Pass {name}: your model was fitted with them, to other rows. If these "
                        "have none, pass an unfitted clone of it."
                    )
                given[name] = values
    return replace(options, cv=list(cv) if isinstance(cv, Iterator) else cv, **given)


class _Draft:
    """The arguments of one call, and the report as far as it is made."""

    def __init__(self, estimator: Any, X: Any, y: Any, options: Options) -> None:
        self.estimator, self.X, self.y, self.options = estimator, X, y, options
        self.makers: dict[str, Callable[[], Summary]] = {}
        self.parts: dict[str, Summary] = {}
        self.omitted: dict[str, str] = {}
        self.remarks: list[str] = []
        self.obstacle, self.order = "", dict[str, Any]()

    def add_parts_of_model(self, given: dict[str, Any]) -> None:
        if self.y is None:
            raise CannotTestError("This estimator predicts y, so pass y too.")
        time, why = implied_time(self.X, [self.estimator, self.options.cv])
        if self.options.time is None and time is not None:
            self.options = replace(self.options, time=time)
            remark = f"The rows were taken as a time series, since {why}. If not, pass time=False."
            self.remarks.append(remark)
        scoring = self.options.scoring_for(self.estimator)
        models = estimators.models_of(self.estimator)
        if scoring is None and is_classifier(models[0]):
            scoring = proper_scoring(models, len(responses.as_classes(self.y)[1]))
            if scoring == "neg_brier_score" and rebalances(self.estimator):
                scoring = "roc_auc"  # Its probabilities are off on purpose.
        self.add_refits("score", score_interval, scoring=scoring)
        if self.options.is_prefit:
            if is_classifier(models[0]) and hasattr(self.estimator, "predict_proba"):
                self.add_refits("calibration", calibration)
            if given:
                self.remarks.append(f"No coefficient was tested. Not used: {Names(given)}.")
            return
        if is_search(self.estimator):
            self.add_refits("models", compare_models, scoring=scoring)
        settings = dict(given)
        if isinstance(given.get("features"), dict):  # Only the importance takes sets of columns.
            del settings["features"]
        has_slopes = all(is_linear(last_step(x)) for x in models)
        has_many_columns = _n_columns(self.X) > _MOST_COLUMNS
        is_marginal = settings.get("target") == "marginal"
        if has_slopes and not is_marginal:
            self.add_coefficients(settings)
        elif is_marginal or has_many_columns:
            self.add_summary("marginal", **{"target": "marginal"} | settings)
        elif idle := sorted(settings.keys() - {"features"}):
            self.remarks.append(f"The model has no coefficients. Not used: {Names(idle)}.")
        if not (has_slopes and self.parts.keys() & {"coefficients", "marginal"}):
            if has_many_columns and "features" not in given:
                self.omitted["importance"] = (
                    f"There are over {_MOST_COLUMNS} variables. Name some in features."
                )
            else:
                self.add_refits("importance", feature_importance, features=given.get("features"))
        codes = {note.code for part in self.parts.values() for note in part._result.notes}
        gain = self.parts["score"].result.pvalues[-1] if "score" in self.parts else 0.0
        if "fixed-effects" in codes and not gain < 1 - self.options.confidence_level:
            for key in [key for key in ("score", "models") if self.parts.pop(key, None)]:
                self.omitted[key] = "A model with fixed effects cannot predict new groups or times."
        self.compare(_prediction_remark)

    def add_coefficients(self, settings: dict[str, Any]) -> None:
        """Test all the features together where the rows allow it, and otherwise each alone."""
        is_named = "features" in settings and "contrasts" not in settings
        if is_named and settings.get("target") == "full":  # Only these were asked, and so count.
            settings = {"method": "auto"} | settings
        why, is_mild = None, False
        with suppress(CannotTestError):  # The part for the coefficients will say why.
            why, is_mild = shortage_of_rows(self.testable(), self.of_rows | settings)
        if not why or is_mild:
            method = {"method": "simultaneous"} if is_mild else {}
            self.add_summary("coefficients", **method | settings)
        if why and "coefficients" not in self.parts:
            self.remarks.append(
                f"Each feature was tested alone, since {why}. To adjust them for each other, "
                "report a model of fewer columns, chosen without looking at y."
            )
            self.add_summary("marginal", **{"target": "marginal"} | settings)

    def add_parts_of_clusterer(self, settings: dict[str, Any]) -> None:
        outcome, self.y = settings.pop("outcome", self.y), None
        self.compare(_adopt_numbering)
        has_outliers = has_one_cluster = False
        with suppress(CannotTestError):  # The part for the clusters will say why.
            record = record_of(self.testable())
            has_outliers = record.trace.has_outliers(tables.n_rows(self.X))
            has_one_cluster = record.is_detector
        if not has_one_cluster:
            self.add_summary("clusters", **settings)
        if "clusters" in self.omitted and self.of_rows.keys() & {"groups", "time"}:
            # Clusters with no valley are only described, which needs no independent rows.
            with suppress(CannotTestError):
                if (profiles := self.testable().summary(**settings))._result.segments:
                    self.parts["clusters"] = profiles
                    del self.omitted["clusters"]
        if has_outliers:
            own = settings if has_one_cluster else {}
            self.add_summary("outliers", **{"hypothesis": "outlier"} | own)
        if outcome is not None:
            self.add_summary("outcome", outcome=outcome)

    def add_refits(self, key: str, test: Callable[..., Summary], **given: Any) -> None:
        self.add(key, lambda: test(self.estimator, self.X, self.y, **vars(self.options) | given))

    def add_summary(self, key: str, **settings: Any) -> None:
        settings = {"random_state": self.options.random_state} | settings
        self.add(key, lambda: self.testable().summary(**self.of_rows | settings))

    def add(self, key: str, make: Callable[[], Summary]) -> None:
        self.makers[key] = make
        try:
            self.parts[key] = make()
        except CannotTestError as refusal:
            self.parts.pop(key, None)
            self.omitted[key] = str(refusal)
            return
        is_open = self.y is not None and self.options.time is None
        if is_open and AUTOCORRELATED in self.parts[key]._result.notes:
            model = estimators.models_of(self.estimator)[0]
            times, drifts = order_of_rows(self.X, *read_target(model, self.X, self.y)[:2])
            if drifts:  # Each part then finds that for itself, and gives what it can.
                return
            self.options, self.order = replace(self.options, time=FOUND_IN_ORDER), {"time": times}
            for earlier in [name for name in self.parts if name != key]:
                self.add(earlier, self.makers[earlier])

    @property
    def of_rows(self) -> dict[str, Any]:
        """The settings of ``summary()`` that every part shares."""
        given = {x: getattr(self.options, x) for x in ("groups", "time", "confidence_level")}
        return {name: value for name, value in given.items() if value is not None} | self.order

    @cached_property
    def refit(self) -> Any:
        """A fitted, seeded copy of the estimator: one of our classes, where that fits the same."""
        seed = int(self.options.generator().integers(2**30))
        estimator = estimators.with_refit(self.estimator)
        try:
            return self._fit(_as_ours(estimators.seeded_copy(estimator, seed)))
        except StepFailedError as error:  # SIPipeline takes no step that makes rows, such as SMOTE.
            self.obstacle = f" {error.__cause__}"
        return self._fit(estimators.seeded_copy(estimator, seed))

    def _fit(self, model: Any) -> Any:
        weights, groups = self.options.sample_weight, self.options.groups
        if groups is False or (
            isinstance(groups, str) and estimators.fit_keywords(model, "groups")
        ):
            groups = Sampling.read(self.X, groups=groups).groups
        arguments = estimators.fit_arguments(model, sample_weight=weights, groups=groups)
        params = self.options.params or {}
        if isinstance(model, Pipeline) > isinstance(self.estimator, Pipeline) and not _is_routed():
            params = {f"{model.steps[0][0]}__{name}": x for name, x in params.items()}
        with users_step():  # A step may write into what it gets.
            return model.fit(*deepcopy((self.X, self.y)), **arguments | params)

    def testable(self) -> Any:
        """Return the refit, unless it has no ``summary()``, or that would ignore the weights."""
        refit, has_weights = self.refit, self.options.sample_weight is not None
        if not isinstance(refit, Testable):
            for sampler in (x for x in roles.nested(refit) if hasattr(x, "sampling_strategy")):
                raise CannotTestError(
                    f"{type(sampler).__name__} resamples the rows, which no test can follow. With "
                    'class_weight="balanced" in its place, there is one.'
                )
            name = type(refit).__name__
            raise CannotTestError(f"sksi cannot follow how this {name} is fitted.{self.obstacle}")
        if has_weights and not estimators.fit_keywords(refit, "sample_weight"):
            raise CannotTestError(f"{type(last_step(refit)).__name__} takes no sample_weight.")
        return refit

    def compare(self, remark_on: Callable[[Any, Any, Any], str | None]) -> None:
        """Compare the estimator with its refit, if it is fitted."""
        try:
            check_is_fitted(self.estimator)
            if remark := remark_on(self.estimator, self.refit, self.X):
                self.remarks.append(remark)
        except NotFittedError:
            pass
        except CannotTestError as error:
            self.remarks.append(f"The model could not be refitted to all the rows. {error}")


def _is_routed() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def _as_ours(estimator: Any) -> Any:
    if isinstance(estimator, Testable):
        return estimator
    if kind := _SEARCHES.get(type(estimator)):
        search = kind(**estimator.get_params(deep=False))
        if isinstance(search.estimator, Pipeline):
            search.estimator = _as_ours(search.estimator)
        return search
    if not isinstance(estimator, Pipeline):
        if _is_routed() and has_fit_parameter(estimator, "sample_weight"):
            estimator.set_fit_request(sample_weight=True)  # Alone, it would not have had to ask.
        return make_pipeline(estimator)
    # imbalanced-learn's pipeline lets steps drop rows, as ours does, and the stock one does not.
    drops_rows = any(hasattr(part, "fit_resample") for part in roles.nested(estimator.steps))
    is_stock = type(estimator) is Pipeline and not drops_rows
    if is_stock or type(estimator).__module__.startswith("imblearn."):
        return SIPipeline(estimator.steps)
    return estimator


def _prediction_remark(fitted: Any, refit: Any, X: Any) -> str | None:
    """Say so if the user's fitted model and its refit predict differently."""
    methods = ("predict_proba", "decision_function", "predict")
    if not (shared := [x for x in methods if hasattr(fitted, x) and hasattr(refit, x)]):
        return None
    X, gap = tables.indexable(X), np.inf
    with suppress(StepFailedError), users_step():  # It may have been fitted to other columns.
        theirs = np.asarray(getattr(fitted, shared[0])(tables.private_copy(X)))
        ours = np.asarray(getattr(refit, shared[0])(tables.private_copy(X)))
        if theirs.shape == ours.shape and ours.dtype.kind == "f":
            gap = np.sqrt(np.mean((theirs - ours) ** 2) / (np.var(ours, axis=0).mean() or 1.0))
        elif theirs.shape == ours.shape:
            gap = np.mean(theirs != ours)
    remark = f"This report is of a refit, whose predictions differ from the given model's. {_WHY}"
    return remark if gap > _SAME else None


def _adopt_numbering(fitted: Any, refit: Any, X: Any) -> str | None:
    """Give the refit's clusters the numbers of the user's, and say so if their rows differ."""
    try:
        with users_step():
            theirs, ours = _labels(fitted, X), _labels(refit, X)
    except StepFailedError:
        return f"This report is of a refit, whose clusters may not be the given ones. {_WHY}"
    shared = pd.crosstab(ours, theirs).drop(index=-1, columns=-1, errors="ignore")
    rows, columns = linear_sum_assignment(shared.to_numpy(), maximize=True)
    names = dict(zip(shared.index[rows].tolist(), shared.columns[columns].tolist()))
    unused = iter(range(theirs.max() + 1, theirs.max() + ours.max() + 3))
    numbers = [names[k] if k in names else next(unused) for k in range(ours.max() + 1)]
    if hasattr(refit, "_record") and numbers != list(range(len(numbers))):
        record = record_of(refit)
        refit._record = replace(record, trace=replace(record.trace, label_names=numbers))
    if not (count := int(np.sum(np.array([*numbers, -1])[ours] != theirs))):
        return None
    return (
        f"This report is of a refit, which puts {count:,} of the rows in other clusters than the "
        f"given model. {_WHY} To test your own labels, use sksi.compare_clusters(X, labels)."
    )


def _labels(model: Any, X: Any) -> Any:
    """Predict each row's cluster where that is possible, since the rows may be in another order."""
    if hasattr(model, "predict"):
        return np.asarray(model.predict(deepcopy(X)))
    model = roles.winner_of(model)
    holder: Any = model if isinstance(model, Testable) else last_step(model)
    return np.asarray(holder.labels_).reshape(tables.n_rows(X))


def _describe(estimator: Any, X: Any, y: Any, is_prefit: bool) -> str:
    """Name the model, and count the rows, the columns, the events or classes, and any gaps."""
    model = estimators.title_of(estimator)
    data = f"{tables.n_rows(X):,} observations"
    if count := _n_columns(X):
        data += f" of {count:,} {'variable' if count == 1 else 'variables'}"
    if isinstance(name := getattr(y, "name", None), str) and name:
        data += f", with the response {name!r}"
    if responses.is_survival(y):
        data += f", with {int(responses.as_survival(y)[0].sum()):,} events"
    elif is_classifier(estimator):
        codes, classes = responses.as_classes(y)
        counts = pd.Series(codes).value_counts()
        named = [f"{counts.get(k, 0):,} of class {name!r}" for k, name in enumerate(classes)]
        data += f", in {len(classes)} classes" if named[_MOST_CLASSES:] else f": {listed(named)}"
    gaps = ""
    if _n_columns(X) and not tables.is_sparse(X):
        is_missing = np.asarray(pd.isna(tables.as_pandas(X) if hasattr(X, "columns") else X))
        if count := int(is_missing.any(axis=1).sum()):
            names = Names(tables.given_labels(X)[is_missing.any(axis=0)], 12, 200)
            gaps = f" Values are missing from {count:,} of the observations, in {names}."
    return f"{model} was {'tested on' if is_prefit else 'fitted to'} {data}.{gaps}"


def _n_columns(X: Any) -> int:
    """Count the columns of a table. A list of texts has none."""
    return tables.n_columns(X) if tables.has_columns(X) else 0
