"""What can be read from an estimator or a search without fitting it, and seeded copies of it."""

from collections import Counter
from typing import Any

from sklearn import get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import ParameterGrid, ParameterSampler
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._compat import lists_its_candidates
from ..exceptions import CannotTestError
from ..fitting.roles import Wrapper, grids_of, held_by, is_search, last_step, nested
from ..fitting.state import silence


def check_estimator(estimator: Any) -> None:
    """Refuse what is no estimator, and a step that keeps an earlier fit however it is cloned."""
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise TypeError(f"Pass an estimator, such as Ridge(), and not {estimator!r}.")
    if str(objective := getattr(last_step(estimator), "objective", "")).startswith("survival"):
        raise CannotTestError(
            f"With objective={objective!r}, y codes censoring. Use a model of scikit-survival's y."
        )
    for part in nested(estimator):
        if isinstance(part, FrozenEstimator) or getattr(part, "prefit", False) is True:
            raise CannotTestError(
                f"{type(part).__name__} keeps a fit that may have seen the rows to be scored. Let "
                "it be fitted anew; or, if it was fitted to other data, apply it to X beforehand."
            )


def seeded_copy(estimator: Any, seed: int) -> Any:
    """Return a quiet, unfitted copy, with a seed wherever ``random_state`` was None."""
    copy = clone(estimator, safe=False)
    silence(copy)
    for number, part in enumerate(nested(copy)):
        if getattr(part, "__dict__", {}).get("random_state", 0) is None:
            part.random_state = seed + number
    return copy


def title_of(estimator: Any) -> str:
    """Name an estimator by its last step, and by any search around it."""
    names = " and ".join(dict.fromkeys(type(last_step(m)).__name__ for m in models_of(estimator)))
    return f"{type(estimator).__name__} over {names}" if is_search(estimator) else names


def fit_arguments(estimator: Any, **given: Any) -> dict[str, Any]:
    """Return those of ``sample_weight`` and ``groups`` that `fit` takes, under its keywords."""
    return {
        keyword: values
        for name, values in given.items()
        if values is not None and (keyword := fit_keyword(estimator, name))
    }


def fit_keyword(estimator: Any, name: str) -> str | None:
    """Return the keyword by which `fit` takes "sample_weight" or "groups", if it takes them."""
    if get_config()["enable_metadata_routing"]:
        is_routed = get_routing_for_object(estimator).consumes("fit", [name])
        return name if is_routed or has_fit_parameter(estimator, name) else None
    if isinstance(estimator, Pipeline):
        step_name, step = estimator.steps[-1]
        keyword = fit_keyword(step, name) if hasattr(step, "fit") else None
        return keyword and f"{step_name}__{keyword}"
    if name == "groups" and is_search(estimator):
        return name if splits_by_groups(getattr(estimator, "cv", None)) else None
    if (inner := held_by(estimator, Wrapper.SEARCH | Wrapper.TARGET)) is not estimator:
        return fit_keyword(inner, name)
    if name == "groups" and not splits_by_groups(getattr(estimator, "cv", None)):
        return None
    return name if has_fit_parameter(estimator, name) else None


def splits_by_groups(cv: Any) -> bool:
    """Tell whether a splitter reads the groups of the rows."""
    return hasattr(cv, "split") and bool(get_routing_for_object(cv).consumes("split", ["groups"]))


def models_of(estimator: Any) -> list[Any]:
    """List what an estimator may end up as. A search's own estimator may be only a placeholder."""
    inner = held_by(estimator, Wrapper.SEARCH)
    if inner is estimator or not getattr(inner, "steps", None):
        return [estimator]
    name, last = inner.steps[-1]
    others = [step for grid in grids_of(estimator) for step in grid.get(name, [last])]
    return [clone(inner).set_params(**{name: step}) for step in others] or [estimator]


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
    models = [clone(search.estimator).set_params(**clone(each, safe=False)) for each in settings]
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


def deciding_scoring(search: Any) -> Any:
    """Return the scoring by which a search chooses, or None if it leaves that to the estimator."""
    scoring = getattr(search, "scoring", None) if is_search(search) else None
    if not isinstance(scoring, list | tuple | set | dict):
        return scoring
    named = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
    # Where no score is named as the one that decides, the first stands for them all.
    first = min(scoring) if isinstance(scoring, set) else next(iter(scoring))
    return named[search.refit if isinstance(search.refit, str) else first]


def with_refit(search: Any) -> Any:
    """Return a search that ends by fitting its winner, and so can predict."""
    if not is_search(search) or getattr(search, "refit", True):
        return search
    return clone(search).set_params(refit=True, scoring=deciding_scoring(search))
