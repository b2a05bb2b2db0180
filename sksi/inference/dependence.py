"""Which rows a test takes to belong together, and where it cannot."""

from typing import Any

import numpy as np

from ..data.weights import read_groups
from ..exceptions import warn
from ..fitting.draws import DiscreteDraw, RowDraw
from ..fitting.record import FitRecord
from ..numerics.jit import Array
from .settings import Settings


def tested_groups(record: FitRecord, settings: Settings, of_coefficients: bool) -> Array | None:
    """The settings' groups, or else the fit's. A test that cannot use them says so."""
    is_asked = settings.groups is not None
    if not is_asked and not record.arguments.has("groups"):
        return None
    if not of_coefficients:
        obstacle = (
            "Tests of clusters and outliers take the rows to be independent, and cannot use "
            "groups. Average each group's rows and test those, or test within each group."
        )
    elif settings.gives_noise or settings.estimate == "constant":
        obstacle = "Leave sigma and covariance alone to use groups: they say what the noise is."
    else:
        groups = (
            read_groups(settings.groups, record.X)
            if is_asked
            else record.arguments.groups(record.X)
        )
        _check_draw(record, groups)
        return groups
    if is_asked:
        raise ValueError(obstacle)
    if not (of_coefficients and settings.gives_noise):
        warn(f"The fit was given groups. {obstacle}")
    return None


def _check_draw(record: FitRecord, groups: Any) -> None:
    draw = record.randomized and record.randomized.draw
    splits_groups = (
        isinstance(draw, RowDraw) and np.isin(groups[draw.held], groups[~draw.held]).any()
    )
    if splits_groups or isinstance(draw, DiscreteDraw):
        raise ValueError(
            "The Randomizer let the steps see part of each group, which tells of the rest. Give it "
            'the groups, as in fit(X, y, randomizer__groups=groups), with family="auto" or "rows".'
        )
