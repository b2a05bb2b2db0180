"""A check for authors of new steps."""

import math
from typing import Any

import numpy as np
from sklearn.base import clone

from .adapters.registry import Adapter
from .data import tables
from .data.design import Design
from .fitting.record import record_of
from .fitting.roles import Role, flatten, requires_y, roles_of
from .fitting.state import seeded
from .numerics.jit import Array
from .numerics.partitions import canonical
from .pipeline import SIPipeline
from .protocol import Line
from .replay import replay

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
    with seeded(pipeline):
        pipeline = clone(pipeline)
    steps = flatten(pipeline.steps)
    y_moves = Role.CLUSTERER not in roles_of(steps) and any(requires_y(s) for _, s in steps)
    if y_moves and y is None:
        raise ValueError(f"{type(step).__name__} requires y.")
    stages = Adapter(y_moves).stages(steps)
    for number in range(n_lines):
        slope = _random_slope(y[:, None] if y_moves and y is not None else X, number, random)

        def line() -> Line:
            if y_moves:
                return Line(Design.of(X), y=y, y_slope=slope[:, 0])  # noqa: B023
            return Line(Design.of(X), slope, y)  # noqa: B023

        warm = line()
        for z in (0.0, *random.normal(scale=2.0, size=4)):
            try:
                lower, upper, output = replay(stages, warm, z)
            except TypeError as error:
                raise AssertionError(str(error)) from error
            where = (
                f"on line {number}, from z={z:.6g}, with the interval ({lower:.6g}, {upper:.6g})"
            )
            _require(lower <= z <= upper, f"The interval does not hold z, {where}")
            for other in (z, *_points_inside(lower, upper, z)):
                _require(
                    _describe(output) == _refit(pipeline, *warm.at(other)),
                    f"A refit at z={other:.6g} selects something else, {where}",
                )
                again = replay(stages, line(), other)[:2]
                _require(
                    np.allclose(np.arctan(again), np.arctan([lower, upper]), rtol=0, atol=1e-6),
                    f"From z={other:.6g} the interval is {again} instead, {where}",
                )


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message + ".")


def _random_slope(values: Array, number: int, random: np.random.Generator) -> Array:
    """In turn: two groups that move as bodies, as in most tests, and every entry on its own."""
    n, d = values.shape
    if number % 2:
        return random.normal(size=(n, d)) * np.nanstd(values, axis=0) / math.sqrt(n)
    groups = random.permutation(np.arange(n) % 3 - 1.0)
    return np.outer(groups, random.normal(size=d) * np.nanstd(values, axis=0)) / math.sqrt(n)


def _points_inside(lower: float, upper: float, z: float) -> list[float]:
    lower, upper = max(lower, z - 50), min(upper, z + 50)
    if upper - lower < 1e-6:
        return []
    shares = (_RELATIVE_MARGIN, 0.5, 1 - _RELATIVE_MARGIN)
    return [lower + share * (upper - lower) for share in shares]


def _summary(rows: Array, features: Array, labels: Array | None) -> tuple[Any, ...]:
    return rows.tolist(), features.tolist(), None if labels is None else canonical(labels).tolist()


def _describe(line: Line | None) -> tuple[Any, ...] | None:
    return None if line is None else _summary(line.rows, line.columns.ids, line.labels)


def _refit(pipeline: SIPipeline, X: Array, y: Array | None) -> tuple[Any, ...] | None:
    try:
        trace = record_of(clone(pipeline).fit(X, y)).trace
    except ValueError:
        return None
    return _summary(trace.rows, trace.columns.ids, trace.labels)
