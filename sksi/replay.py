"""Run a sequence of steps at one z, and find how far z can move before anything changes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .exceptions import NotExactError, StepFailedError
from .fitting.roles import Named, Role
from .numerics import intervals, partitions
from .protocol import Goal, Line, Selection

#: An interval, and the data that come out on it; None where they cannot be the observed ones.
Outcome = tuple[float, float, Line | None]

_FITTING_METHODS = ("fit_resample", "fit_transform", "fit_predict", "_get_support_mask")


@dataclass(frozen=True, eq=False)
class Stage:
    """A step that has `selection_interval`, at its place in a pipeline."""

    name: str
    role: Role
    step: Any


StagesOf = Callable[[list[Named]], list[Stage]]
Guide = Callable[[Stage, Line], Goal | None]


def follows_protocol(step: Any) -> bool:
    """Whether `selection_interval` is there, and no subclass has changed the fit it describes."""
    for cls in type(step).__mro__:
        if "selection_interval" in vars(cls):
            return True
        # scikit-learn wraps fit_transform anew in every subclass.
        methods = filter(None, map(vars(cls).get, _FITTING_METHODS))
        if "fit" in vars(cls) or not all(hasattr(method, "__wrapped__") for method in methods):
            return False
    return False


def replay(stages: Sequence[Stage], line: Line, z: float, guide: Guide | None = None) -> Outcome:
    """Run the stages. With a `guide`, stop at the first whose output misses its goal."""
    lower, upper = -math.inf, math.inf
    for stage in stages:
        if not len(line.design.columns.ids):
            break
        key = (stage, guide is None)
        known = line.latest.get(key)
        if known is None or not known[0] < z < known[1]:
            known = line.latest[key] = _advance(stage, line, z, guide and guide(stage, line))
        lower, upper = max(lower, known[0]), min(upper, known[1])
        if known[2] is None:
            return lower, upper, None
        line = known[2] if known[2] is not _UNCHANGED else line
    return lower, upper, line


# A line that cached itself would be freed only by the cycle collector, and lines can be large.
_UNCHANGED: Any = object()


def _advance(stage: Stage, line: Line, z: float, goal: Goal | None) -> Outcome:
    try:
        if stage.role is Role.REMOVER and line.labels is not None:
            selection = _within_clusters(stage.step, line, z)
        elif goal is not None and (shortcut := _from_region(stage, line, z, goal)) is not None:
            return shortcut
        else:
            selection = select(stage.step, line, z)
    except StepFailedError:
        return -math.inf, math.inf, None
    except NotExactError as error:
        raise NotExactError(f"step {stage.name!r}: {error}") from error
    wanted = not selection.fails and (goal is None or _meets(selection, goal))
    after = _apply(selection, line) if wanted else None
    return selection.lower, selection.upper, _UNCHANGED if after is line else after


def select(step: Any, line: Line, z: float) -> Selection:
    """A step's selection, which is not redone while its interval still holds z."""
    known = line.latest.get(id(step))
    if known is None or not known.lower < z < known.upper:
        known = line.latest[id(step)] = step.selection_interval(line, z).checked(step, line)
    return known


def _from_region(stage: Stage, line: Line, z: float, goal: Goal) -> Outcome | None:
    """The outcome, if the step's whole region settles it."""
    if not hasattr(stage.step, "selection_region"):
        return None
    region = line.latest.get((stage, "region"))
    if region is None:
        region = line.latest[stage, "region"] = stage.step.selection_region(line, goal)
    if region is None:
        found = stage.step.rules_out(line, z, goal) if hasattr(stage.step, "rules_out") else None
        return found and (*found, None)
    lower, upper, inside = intervals.locate(region.intervals, z)
    if inside and region.labels is None:
        return None
    if inside and _meets(Selection(labels=region.labels), goal):
        return lower, upper, line.with_labels(region.labels)
    return lower, upper, None


def _within_clusters(remover: Any, line: Line, z: float) -> Selection:
    def split() -> list[tuple[Any, Line]]:
        assert line.labels is not None
        unlabelled = line.replace(labels=None)
        masks = [line.labels == label for label in range(line.labels.max() + 1)]
        return [(mask, unlabelled.keep_rows(mask)) for mask in masks if mask.any()]

    lower, upper, kept = -math.inf, math.inf, np.ones(len(line.rows), dtype=bool)
    for mask, cluster in line.memo("clusters", split):
        selection = select(remover, cluster, z)
        lower, upper = max(lower, selection.lower), min(upper, selection.upper)
        if selection.fails:
            return Selection(lower, upper, fails=True)
        kept[mask] = selection.rows
    return Selection(lower, upper, rows=kept)


def _meets(selection: Selection, goal: Goal) -> bool:
    if selection.labels is not None:
        if goal.groups is not None:
            return partitions.holds_groups(selection.labels, goal.groups, goal.closed)
        kept: Any = selection.labels >= 0
    else:
        kept = selection.features if selection.rows is None else selection.rows
    return kept is None or not np.count_nonzero(np.where(kept, goal.drop, goal.keep))


def _apply(selection: Selection, line: Line) -> Line | None:
    if selection.rows is not None:
        return line.keep_rows(selection.rows) if np.count_nonzero(selection.rows) else None
    if selection.features is not None:
        return line.keep_columns(selection.features)
    if selection.labels is not None:
        return line.with_labels(selection.labels)
    return selection.output or line
