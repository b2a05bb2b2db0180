"""What can be read from an estimator or a search without fitting it, and seeded copies of it."""

from collections import Counter
from inspect import signature
from numbers import Real
from typing import Any, NamedTuple

from sklearn import get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import ParameterGrid, ParameterSampler
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._compat import lists_its_candidates
from ..exceptions import CannotTestError
from ..fitting.declared import objective_of
from ..fitting.roles import (
    Wrapper,
    flatten,
    grids_of,
    held_by,
    is_search,
    last_step,
    nested,
    steps_of,
    unwrap,
    winner_of,
)
from ..fitting.state import silence


def check_estimator(estimator: Any, is_prefit: bool = False) -> None:
    """Refuse what is no estimator; and for refits, a step that keeps an earlier fit."""
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise TypeError(f"Pass an estimator, such as Ridge(), and not {estimator!r}.")
    objective = objective_of(last_step(estimator))
    if objective.is_cox or objective.name.lower().startswith("survival"):
        raise CannotTestError(
            f"With objective={objective.name!r}, y codes censoring. Use a model of "
            "scikit-survival's y."
        )
    for part in () if is_prefit else nested(estimator):
        if isinstance(part, FrozenEstimator) or getattr(part, "prefit", False) is True:
            raise CannotTestError(
                f"{type(part).__name__} keeps a fit that may have seen the rows to be scored. Let "
                "it be fitted anew; or, if it was fitted to other data, apply it to X beforehand."
            )


def thawed(estimator: Any) -> Any:
    """Return the fitted model in a ``FrozenEstimator``, or else the estimator itself."""
    return estimator.estimator if isinstance(estimator, FrozenEstimator) else estimator


def rows_fitted(estimator: Any) -> float | None:
    """Return the number of rows that a fitted estimator's first step has seen, if it says so."""
    first = flatten(steps_of(winner_of(estimator)))[0][1]
    if hasattr(first, "tree_") and hasattr(first, "criterion"):
        return int(first.tree_.n_node_samples[0])
    names = ("n_samples_seen_", "n_samples_fit_", "_n_samples")
    counts = (getattr(first, name, None) for name in names)
    return next((float(count) for count in counts if isinstance(count, Real)), None)


def unfitted(value: Any) -> Any:
    """Clone an estimator, also one that copies its parameters, which ``clone`` objects to."""
    try:
        return clone(value, safe=False)
    except RuntimeError:
        if isinstance(value, list | tuple):
            return type(value)(map(unfitted, value))
        return type(value)(**{k: unfitted(x) for k, x in value.get_params(deep=False).items()})


def seeded_copy(estimator: Any, seed: int) -> Any:
    """Return a quiet, unfitted copy, with a seed wherever ``random_state`` was None."""
    copy = unfitted(estimator)
    silence(copy)
    for number, part in enumerate(nested(copy)):
        if getattr(part, "__dict__", {}).get("random_state", 0) is None:
            part.random_state = seed + number
    return copy


def title_of(estimator: Any) -> str:
    """Name an estimator by its last step."""
    names = " and ".join(dict.fromkeys(type(last_step(m)).__name__ for m in models_of(estimator)))
    return f"{names} (tuned)" if is_search(estimator) else names


def fit_arguments(estimator: Any, **given: Any) -> dict[str, Any]:
    """Return those of ``sample_weight`` and ``groups`` that `fit` takes, under its keywords."""
    passed = {name: values for name, values in given.items() if values is not None}
    return {key: passed[name] for name in passed for key in fit_keywords(estimator, name)}


def fit_keywords(estimator: Any, name: str) -> list[str]:
    """List the keywords by which `fit` takes "sample_weight" or "groups"."""
    if get_config()["enable_metadata_routing"]:
        is_routed = get_routing_for_object(estimator).consumes("fit", [name])
        return [name] if is_routed or has_fit_parameter(estimator, name) else []
    if isinstance(estimator, Pipeline):
        # Only our own pipeline tells its later steps which rows a sampler has kept.
        if not hasattr(estimator, "summary") and any(hasattr(x, "fit_resample") for x in estimator):
            return []
        steps = estimator.steps if name == "groups" else estimator.steps[-1:]
        fitted = [(prefix, step) for prefix, step in steps if hasattr(step, "fit")]
        return [f"{prefix}__{key}" for prefix, step in fitted for key in fit_keywords(step, name)]
    inner = held_by(estimator, Wrapper.SEARCH | Wrapper.TARGET)
    found = [] if inner is estimator else fit_keywords(inner, name)
    if name == "groups":
        cv, hands_on = getattr(estimator, "cv", None), is_search(estimator)
        return [*found, name] if splits_by_groups(cv) or (hands_on and is_own(cv)) else found
    if inner is not estimator or has_fit_parameter(estimator, name):
        return found if inner is not estimator else [name]
    # An ensemble or a wrapper hands further keywords on to its members.
    is_open = any(x.kind is x.VAR_KEYWORD for x in signature(estimator.fit).parameters.values())
    members = [part for part in [*nested(estimator)][1:] if hasattr(part, "fit")]
    takes = is_open and members and all(fit_keywords(part, name) == [name] for part in members)
    return [name] if takes else []


def splits_by_groups(cv: Any) -> bool:
    """Tell whether a splitter reads the groups of the rows."""
    return hasattr(cv, "split") and bool(get_routing_for_object(cv).consumes("split", ["groups"]))


def is_own(cv: Any) -> bool:
    """Tell whether a splitter is the user's own, which gets y and any groups as they were given."""
    return hasattr(cv, "split") and not type(cv).__module__.startswith("sklearn.")


def models_of(estimator: Any) -> list[Any]:
    """List what an estimator may end up as. A search's own estimator may be only a placeholder."""
    inner = held_by(estimator, Wrapper.SEARCH)
    if inner is estimator or not getattr(inner, "steps", None):
        return [estimator]
    name, last = inner.steps[-1]
    others = [step for grid in grids_of(estimator) for step in grid.get(name, [last])]
    return [unfitted(inner).set_params(**{name: step}) for step in others] or [estimator]


def candidates_of(search: Any, random: Any) -> dict[str, Any] | None:
    """Return a search's candidates by name, or None if it chooses them as it goes."""
    if not lists_its_candidates(search):
        return None
    if hasattr(search, "param_grid"):
        settings = list(ParameterGrid(search.param_grid))
    elif hasattr(search, "cv_results_"):
        settings = list(search.cv_results_["params"])
    else:
        state = clone(search.random_state, safe=False)
        state = int(random.integers(2**30)) if state is None else state
        sampler = ParameterSampler(search.param_distributions, search.n_iter, random_state=state)
        settings = list(sampler)
    models = [unfitted(search.estimator).set_params(**clone(x, safe=False)) for x in settings]
    # A candidate is named by its parameters, without their steps where that is unambiguous.
    endings = {key: key.rpartition("__")[2] for setting in settings for key in setting}
    uses = Counter(endings.values())
    short = {key: ending if uses[ending] == 1 else key for key, ending in endings.items()}
    names = [
        ", ".join(f"{short[key]}={_text(value)}" for key, value in setting.items()) or "as given"
        for setting in settings
    ]
    uses = Counter(names)
    return {x if uses[x] == 1 else f"{x} (#{i})": models[i] for i, x in enumerate(names)}


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return " ".join(str(getattr(value, "__name__", value)).split())


class _OneScore(NamedTuple):
    """Picks the score with this `name` from those that a scorer returns."""

    scorer: Any
    name: str

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        found = self.scorer(*arguments, **keywords)
        return found[self.name] if isinstance(found, dict) else found

    def __repr__(self) -> str:
        return self.name


def deciding_scoring(search: Any) -> Any:
    """Return the scoring by which a search chooses, or None if it leaves that to the estimator."""
    scoring = getattr(search, "scoring", None) if is_search(search) else None
    if callable(scoring) and isinstance(refit := getattr(search, "refit", None), str):
        return _OneScore(scoring, refit)
    if not isinstance(scoring, list | tuple | set | dict):
        return scoring
    named = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
    # Where no score is named as the one that decides, the first stands for them all.
    first = min(scoring) if isinstance(scoring, set) else next(iter(scoring))
    return named[search.refit if isinstance(search.refit, str) else first]


def own_scoring(estimator: Any) -> Any:
    """Return the scoring that ``score`` uses, if a search on the way to the last step sets one."""
    scorings = map(deciding_scoring, unwrap(estimator, Wrapper.PIPELINE | Wrapper.SEARCH))
    return next(filter(None, scorings), None)


def with_refit(search: Any) -> Any:
    """Return a search that ends by fitting its winner, and so can predict."""
    if not is_search(search) or getattr(search, "refit", True):
        return search
    return unfitted(search).set_params(refit=True, scoring=deciding_scoring(search))
