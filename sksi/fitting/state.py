"""Temporary changes to estimators: seeds for one fit, and undoing a fit that failed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.utils import check_random_state


def nested(value: Any) -> Iterator[Any]:
    """Every estimator and splitter in `value`, through parameters, lists and grids."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from nested(item)
    elif isinstance(value, dict):
        yield from nested(list(value.values()))
    elif not isinstance(value, type) and (hasattr(value, "fit") or hasattr(value, "get_n_splits")):
        yield value
        for name, parameter in list(getattr(value, "__dict__", {}).items()):
            if not name.startswith("_") and not name.endswith("_"):
                yield from nested(parameter)


@contextmanager
def restored_on_error(estimator: Any) -> Iterator[None]:
    """If the block raises, put the estimator and those inside it back as they were."""
    saved = [(part, dict(vars(part))) for part in nested(estimator) if hasattr(part, "__dict__")]
    try:
        yield
    except BaseException:
        for part, state in saved:
            vars(part).clear()
            vars(part).update(state)
        raise


@contextmanager
def seeded(estimator: Any) -> Iterator[None]:
    """Within the block, everything that has ``random_state=None`` has a seed instead."""
    seeds = set()
    for part in nested(estimator):
        parameters = getattr(part, "__dict__", {})
        if isinstance(parameters.get("cv"), Iterator):
            part.cv = list(part.cv)  # A generator could be neither copied nor replayed.
        if parameters.get("random_state", 0) is None:
            part.random_state = int(check_random_state(None).randint(2**31 - 1))
            seeds.add(part.random_state)
    try:
        yield
    finally:
        # Look again: with `memory`, a pipeline has swapped its steps for fitted clones.
        for part in nested(estimator) if seeds else ():
            seed = getattr(part, "__dict__", {}).get("random_state")
            if isinstance(seed, int) and seed in seeds:
                part.random_state = None


@contextmanager
def swapped(estimator: Any, **values: Any) -> Iterator[None]:
    """Within the block, the estimator has these parameters."""
    originals = {name: getattr(estimator, name) for name in values}
    vars(estimator).update(values)
    try:
        yield
    finally:
        vars(estimator).update(originals)
