"""A check for authors of new steps."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.base import clone

from .adapters.registry import Adapter
from .data import tables
from .data.design import Design
from .fitting import record, state, trace
from .fitting.roles import Role, flatten, requires_y, roles_of
from .numerics.jit import Array
from .numerics.partitions import canonical
from .pipeline import SIPipeline
from .protocol import Line
from .replay import Stage, replay

_RELATIVE_MARGIN = 1e-3


def check_selection_interval(
    step: Any, X: Any, y: Any = None, *, n_lines: int = 6, random_state: Any = 0
) -> None:
    """Check a step's `selection_interval` against plain refits along random lines.

    At several z on each line, the interval must hold z, a refit anywhere in the interval must
    select what the step reported, and the interval must be the same from there.

    Parameters
    ----------
    step : estimator
        A remover, selector, imputer or clusterer; also a stock one that sksi adapts.
    X : array-like of shape (n_samples, n_features)
        Continuous data: exact ties make refits depend on rounding.
    y : array-like of shape (n_samples,), optional
        y moves if the step requires it, and otherwise X does.
    n_lines : int, default=6
    random_state : int, Generator or None, default=0

    Raises
    ------
    AssertionError
        Saying what failed, and where.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> sksi.check_selection_interval(sksi.TopVarianceSelector(2), X, n_lines=2)
    """
    random, X = np.random.default_rng(random_state), tables.as_floats(X)
    y = None if y is None else tables.as_response(y)
    pipeline = SIPipeline([("step", clone(step))])
    with state.seeded(pipeline):
        pipeline = clone(pipeline)
    steps = flatten(pipeline.steps)
    y_moves = Role.CLUSTERER not in roles_of(steps) and any(requires_y(s) for _, s in steps)
    if y_moves and y is None:
        raise ValueError(f"{type(step).__name__} requires y.")
    stages = Adapter(y_moves).stages(steps)
    for number in range(n_lines):
        slope = _random_slope(y[:, None] if y_moves and y is not None else X, number, random)
        moving = {"y_slope": slope[:, 0]} if y_moves else {"X_slope": slope}
        line = Line(Design.of(X), y=y).replace(**moving)
        for z in (0.0, *random.normal(scale=2.0, size=4)):
            _check_from(z, line, number, stages, pipeline)


def _check_from(z: float, line: Line, number: int, stages: list[Stage], pipeline: Any) -> None:
    try:
        lower, upper, output = replay(stages, line, z)
    except TypeError as error:
        raise AssertionError(str(error)) from error
    where = f"on line {number}, from z={z:.6g}, with the interval ({lower:.6g}, {upper:.6g})"
    if not lower <= z <= upper:
        raise AssertionError(f"The interval does not hold z, {where}.")
    first, last = max(lower, z - 50), min(upper, z + 50)
    shares = (_RELATIVE_MARGIN, 0.5, 1 - _RELATIVE_MARGIN) if last - first >= 1e-6 else ()
    for other in (z, *(first + share * (last - first) for share in shares)):
        refitted = None
        with suppress(ValueError):
            refitted = record.record_of(clone(pipeline).fit(*line.at(other))).trace
        if _selected(output) != _selected(refitted):
            raise AssertionError(f"A refit at z={other:.6g} selects something else, {where}.")
        # A new line and a new design remember nothing of the earlier calls.
        again = replay(stages, line.replace(design=Design.of(line.X)), other)[:2]
        if not np.allclose(np.arctan(again), np.arctan([lower, upper]), rtol=0, atol=1e-6):
            raise AssertionError(f"From z={other:.6g} the interval is {again} instead, {where}.")


def _random_slope(values: Array, number: int, random: np.random.Generator) -> Array:
    """In turn: two groups that move as bodies, as in most tests, and every entry on its own."""
    n, d = values.shape
    if number % 2:
        return random.normal(size=(n, d)) * np.nanstd(values, axis=0) / math.sqrt(n)
    groups = random.permutation(np.arange(n) % 3 - 1.0)
    return np.outer(groups, random.normal(size=d) * np.nanstd(values, axis=0)) / math.sqrt(n)


def _selected(output: Line | trace.Trace | None) -> tuple[Any, ...] | None:
    if output is None:
        return None
    labels = None if output.labels is None else canonical(output.labels).tolist()
    return output.rows.tolist(), output.columns.ids.tolist(), labels
