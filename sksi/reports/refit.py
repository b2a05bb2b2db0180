"""A copy of the user's estimator that can be tested, and how its fit differs from theirs."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..adapters.candidates import users_step
from ..data import tables
from ..data.weights import read_groups
from ..exceptions import CannotTestError, StepFailedError
from ..fitting.record import record_of
from ..fitting.state import nested
from ..inference.testable import Testable
from ..model_selection import SIGridSearchCV, SIRandomizedSearchCV
from ..pipeline import SIPipeline, make_pipeline
from ..refitting.estimators import fit_keyword, is_any_search, last_step, seeded_copy
from ..refitting.options import Options
from ..refitting.searches import with_refit

_SEARCHES = {GridSearchCV: SIGridSearchCV, RandomizedSearchCV: SIRandomizedSearchCV}
#: Predictions that differ by a smaller share of their spread are the same, but for rounding.
_SAME = 1e-4
_OF_OTHER_COLUMNS = (
    "Your model was fitted to other columns, levels or classes than these. This report is of a "
    "refit to these."
)
_WHY = (
    "It was fitted to other rows or weights, or has no random_state. This report is of the refit."
)


def is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def refitted(estimator: Any, X: Any, y: Any, options: Options) -> Any:
    """Fit a seeded copy of an estimator, as one of our classes wherever that fits the same."""
    seed = int(options.generator().integers(2**30))
    with suppress(StepFailedError):  # SIPipeline takes no step that makes rows, such as SMOTE.
        return _fit(_as_ours(seeded_copy(with_refit(estimator), seed)), X, y, options)
    return _fit(seeded_copy(with_refit(estimator), seed), X, y, options)


def _fit(model: Any, X: Any, y: Any, options: Options) -> Any:
    arguments = {}
    if options.sample_weight is not None and (keyword := fit_keyword(model, "sample_weight")):
        arguments[keyword] = options.sample_weight
    has_groups = options.groups is not None and options.groups is not False
    if has_groups and (keyword := fit_keyword(model, "groups")):
        is_name = isinstance(options.groups, str)
        arguments[keyword] = read_groups(options.groups, X) if is_name else options.groups
    with users_step():  # A step may write into what it gets.
        return model.fit(*deepcopy((X, y)), **arguments)


def forgotten_arguments(estimator: Any, options: Options) -> list[str]:
    """Warn of groups or weights that one of our estimators was fitted with, and the call lacks."""
    arguments = getattr(getattr(estimator, "_record", None), "arguments", None)
    return [
        f"Pass {name} here too: your model was fitted with them, and this report is without."
        for name in ("groups", "sample_weight")
        if arguments and arguments.has(name) and getattr(options, name) is None
    ]


def require_testable(refit: Any, options: Options) -> None:
    """Refuse a refit that has no ``summary()``, or whose summary would ignore the weights."""
    if not isinstance(refit, Testable):
        raise CannotTestError(f"sksi cannot follow how this {type(refit).__name__} is fitted.")
    if options.sample_weight is not None and not fit_keyword(refit, "sample_weight"):
        raise CannotTestError(f"{type(last_step(refit)).__name__} takes no sample_weight.")


def _as_ours(estimator: Any) -> Any:
    if isinstance(estimator, Testable):
        return estimator
    if is_any_search(estimator):
        if (kind := _SEARCHES.get(type(estimator))) is None:
            return make_pipeline(estimator)
        search = kind(**estimator.get_params(deep=False))
        if isinstance(search.estimator, Pipeline):
            search.estimator = _as_ours(search.estimator)
        return search
    if not isinstance(estimator, Pipeline):
        return make_pipeline(estimator)
    # imbalanced-learn's pipeline lets steps drop rows, as ours does, and the stock one does not.
    drops_rows = any(hasattr(part, "fit_resample") for part in nested(estimator.steps))
    is_stock = type(estimator) is Pipeline and not drops_rows
    if is_stock or type(estimator).__module__.startswith("imblearn."):
        return SIPipeline(estimator.steps)
    return estimator


def prediction_remarks(fitted: Any, refit: Any, X: Any) -> list[str]:
    """Say so if the user's fitted model and its refit predict differently."""
    methods = ("predict_proba", "decision_function", "predict")
    for name in [x for x in methods if hasattr(fitted, x) and hasattr(refit, x)][:1]:
        try:
            with users_step():
                theirs, ours = (
                    np.asarray(getattr(model, name)(tables.private_copy(X)))
                    for model in (fitted, refit)
                )
        except StepFailedError:
            theirs, ours = np.empty(0), np.empty(1)
        if theirs.shape != ours.shape:
            return [_OF_OTHER_COLUMNS]
        if ours.dtype.kind != "f":
            gap, how = np.mean(theirs != ours), "in {:.2g}% of the rows"
        else:
            gap = np.sqrt(np.mean((theirs - ours) ** 2) / (np.var(ours, axis=0).mean() or 1.0))
            how = "by {:,.2f}% of their spread"
        if gap > _SAME:
            how = how.format(100 * gap)
            return [f"Your model's predictions differ from its refit's, {how}. {_WHY}"]
    return []


def adopt_numbering(fitted: Any, refit: Any, X: Any) -> list[str]:
    """Give the refit's clusters the numbers of the user's, and say so if their rows differ."""
    try:
        with users_step():
            theirs, ours = _labels(fitted, X), _labels(refit, X)
    except StepFailedError:
        return [f"Your clusters cannot be compared with those of the refit. {_WHY}"]
    shared = pd.crosstab(ours, theirs).drop(index=-1, columns=-1, errors="ignore")
    rows, columns = linear_sum_assignment(shared.to_numpy(), maximize=True)
    names = dict(zip(shared.index[rows].tolist(), shared.columns[columns].tolist()))
    unused = iter(range(theirs.max() + 1, theirs.max() + ours.max() + 3))
    numbers = [names[k] if k in names else next(unused) for k in range(ours.max() + 1)]
    if hasattr(refit, "_record") and numbers != list(range(len(numbers))):
        record = record_of(refit)
        refit._record = replace(record, trace=replace(record.trace, label_names=numbers))
    if not (count := int(np.sum(np.array([*numbers, -1])[ours] != theirs))):
        return []
    return [
        f"Your model and its refit put {count:,} of the rows in different clusters. {_WHY} To "
        "test your own labels, use sksi.compare_clusters(X, labels)."
    ]


def _labels(model: Any, X: Any) -> Any:
    """Predict each row's cluster where that is possible, since the rows may be in another order."""
    if hasattr(model, "predict"):
        return np.asarray(model.predict(deepcopy(X)))
    model = getattr(model, "best_estimator_", model)
    holder: Any = model if isinstance(model, Testable) else last_step(model)
    return np.asarray(holder.labels_).reshape(tables.n_rows(X))
