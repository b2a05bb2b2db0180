"""Which rows a test takes to belong together, and where it cannot."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ...data.times import read_times, time_blocks
from ...data.weights import FEWEST_HELD, read_groups, require_enough
from ...exceptions import CannotTestError, warn
from ...fitting.record import FitRecord
from ...fitting.roles import flatten, steps_of
from ...numerics.jit import Array
from ...results.notes import Note, Severity, Shown
from ..core.data import FittedData
from ..core.settings import Settings
from ..regression.data import RegressionData


def with_dependence(
    data: FittedData, settings: Settings, of_coefficients: bool
) -> tuple[Settings, list[Note]]:
    """Return the settings with `groups` as numbers and `time` as ranks, and notes on them.

    Without groups, the blocks of time are the groups.
    """
    groups, notes = choose_groups(data, settings, of_coefficients)
    if (times := read_times(settings.time, data.record.X)) is None:
        return replace(settings, groups=groups, time=None), notes
    blocks = time_blocks(times)
    choose_groups(data, replace(settings, groups=blocks), of_coefficients, "time")
    text = (
        "The rows are taken as a series: the variance is that between {count} or more blocks of "
        "adjacent times" + ", and between the groups" * (groups is not None) + "."
    )
    count = len(np.unique(blocks))
    notes.append(Note("time", text, Severity.PRINTED, Shown.EVERYWHERE, count=count))
    text = "With a dummy for each time, the usual test of a panel is by groups alone: time=False."
    notes += [Note("time-dummies", text, Severity.PRINTED, Shown.IN_SUMMARY)] * (groups is not None)
    notes += panel_notes(times) * (groups is None and settings.groups is not False)
    return replace(settings, groups=blocks if groups is None else groups, time=times), notes


def panel_notes(times: Array) -> list[Note]:
    """Warn of times that repeat, for rows without groups: blocks of time cut through each unit."""
    text = (
        "Pass the units as groups if this is a panel, or else groups=False: many rows share their "
        "time, and units that recur would make p-values too small."
    )
    return [Note("panel", text, Severity.WARNING)] * bool(len(times) >= 1.5 * (times.max() + 1))


def groups_and_times(record: FitRecord, settings: Settings) -> tuple[Array | None, Array | None]:
    """Return the groups and the times that the settings, or else the fit, were given."""
    groups = None if settings.groups is not None else record.arguments.groups(record.X)
    if settings.groups is not None and settings.groups is not False:
        groups = read_groups(settings.groups, record.X)
    return groups, read_times(settings.time, record.X)


def choose_groups(
    data: FittedData, settings: Settings, of_coefficients: bool, name: str = "groups"
) -> tuple[Array | None, list[Note]]:
    """Return the settings' groups, or else the fit's; or a warning that they are not used.

    Groups that the user gave to the test or to a Randomizer are a demand, and an obstacle to them
    is an error. Those that were only given to a splitter are an offer, and it is a warning.
    """
    record, is_asked = data.record, settings.groups is not None
    if settings.groups is False:
        text = "No rows were taken to belong together (groups=False), whatever their order."
        shown = Shown.EVERYWHERE
        return None, [Note("no-groups", text, Severity.BACKGROUND, shown)] * of_coefficients
    if not (is_asked or record.arguments.has("groups")):
        return None, []
    if not of_coefficients:
        obstacle = (
            "Tests of clusters and outliers take the rows to be independent, and cannot use "
            f"{name}."
        )
        obstacle += " Average each group's rows and test those, or test within each group." * (
            name == "groups"
        )
    elif settings.gives_noise or settings.estimate == "constant":
        obstacle = f"Leave sigma and covariance alone to use {name}: they say what the noise is."
    else:
        try:
            return _usable_groups(data, settings), []
        except CannotTestError as error:
            if is_asked or not _are_for_folds(data):
                raise
            return None, _unused(
                "The test takes the rows to be independent, so p-values may be too small: it "
                f"cannot use the groups of the folds. {error} Pass groups=False to accept that."
            )
    if is_asked:
        raise CannotTestError(obstacle)
    if of_coefficients and settings.gives_noise:
        return None, []
    return None, _unused(f"The fit was given groups. {obstacle}")


def _unused(explanation: str) -> list[Note]:
    """Warn at length, and leave a note that is short enough for a printout."""
    warn(explanation)
    text = "The fit's groups were not used: the test takes the rows to be independent."
    return [Note("groups-unused", text, Severity.FINDING, Shown.EVERYWHERE)]


def _are_for_folds(data: FittedData) -> bool:
    steps = flatten(steps_of(data.candidates[0].estimator))
    return not data.is_by_hand and data.record.arguments.groups_are_for_folds(steps)


def _usable_groups(data: FittedData, settings: Settings) -> Any:
    record, is_asked, draw = data.record, settings.groups is not None, data.draw
    groups: Any = (
        read_groups(settings.groups, record.X) if is_asked else record.arguments.groups(record.X)
    )
    if draw and draw.reveals_part_of(groups):
        raise CannotTestError(
            "The Randomizer let the steps see part of each group, which tells of the rest. Give it "
            'the groups, as in fit(X, y, randomizer__groups=groups), with family="auto" or "rows".'
        )
    counts = cast(RegressionData, data).model.row_weights > 0
    require_enough(len(np.unique(groups[counts])), " with a weight and a y")
    held = groups[draw.hidden_rows(len(groups)) & counts] if draw else ()
    if 0 < (count := len(np.unique(held))) < FEWEST_HELD:
        raise CannotTestError(
            f"Too few groups were held back: {count}, and a test needs {FEWEST_HELD}."
        )
    return groups
