"""The contract between a step and the test: a line of data goes in, a selection comes out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from .data.columns import Columns
from .data.design import Design, Memo, center
from .numerics.bracket import Bracket
from .numerics.jit import Array
from .numerics.neighbors import Geometry

__all__ = ["Bracket", "Filling", "Goal", "Line", "Region", "Selection", "SelectiveStep"]


@dataclass(frozen=True)
class Filling:
    """Missing responses as a linear map of observed ones: y[missing] = left @ right @ y[sources].

    `missing` and `sources` are input positions. Two factors keep the map small.
    """

    missing: Array
    sources: Array
    left: Any
    right: Any

    def apply(self, y: Array) -> Array:
        filled = y.copy()
        filled[self.missing] = self.left @ (self.right @ y[self.sources])
        return filled

    def adjoint(self, weights: Array) -> Array:
        """The weights on observed responses that equal `weights` on the imputed ones."""
        moved = weights.copy()
        moved[self.missing] = 0.0
        moved[self.sources] += self.right.T @ (self.left.T @ weights[self.missing])
        return moved


class Line(Memo):
    """The data that reach a step, as a function of z: X + X_slope·z and y + y_slope·z.

    The observed data are at z = 0, and z is in standard errors. At most one of the slopes is set.
    Treat every array as read-only. ``line.memo(key, build)`` keeps work between calls.

    Attributes
    ----------
    X : ndarray of shape (n_samples, n_features)
        The features at z = 0.
    X_slope : ndarray of the same shape, or None when X stands still
        How far each entry moves for one unit of z.
    y, y_slope : ndarray of shape (n_samples,), or None
        The same for the response.
    labels : ndarray or None
        The clusters, once a clusterer has run.

    References
    ----------
    Duy and Takeuchi (2022). More powerful conditional selective inference for generalized lasso by
    parametric programming. Journal of Machine Learning Research 23(300), 1-37.

    Examples
    --------
    >>> import sksi
    >>> import numpy as np
    >>> from sksi.data.design import Design
    >>> line = sksi.Line(Design.of(np.array([[1.0], [3.0]])), X_slope=np.array([[1.0], [0.0]]))
    >>> line.at(0.5)[0].tolist()
    [[1.5], [3.0]]
    """

    def __init__(
        self,
        design: Design,
        X_slope: Array | None = None,
        y: Array | None = None,
        y_slope: Array | None = None,
        labels: Array | None = None,
        filling: Filling | None = None,
        holdout_slope: Array | None = None,
    ) -> None:
        super().__init__(len(design.rows) * len(design.columns.ids))
        self.design, self.X_slope, self.y, self.y_slope = design, X_slope, y, y_slope
        self.labels, self.filling, self.holdout_slope = labels, filling, holdout_slope
        self.latest: dict[Any, Any] = {}

    @property
    def X(self) -> Array:
        return self.design.X

    @property
    def rows(self) -> Array:
        return self.design.rows

    @property
    def columns(self) -> Columns:
        return self.design.columns

    def at(self, z: float) -> tuple[Array, Array | None]:
        """X and y at `z`."""
        X = self.X if self.X_slope is None else self.X + z * self.X_slope
        return X, self.y if self.y is None or self.y_slope is None else self.y + z * self.y_slope

    def centered(self) -> tuple[Array, Array]:
        """X and its slope, each less its column means. A slope that is not set is zero here."""
        X = self.design.centered
        return X, np.zeros_like(X) if self.X_slope is None else center(self.X_slope)

    @cached_property
    def geometry(self) -> Geometry:
        """The centred rows as moving points."""
        return Geometry.of(self.design.centered, self.X_slope)

    @cached_property
    def plain_response(self) -> Array:
        """y and its slope as two rows."""
        assert self.y is not None
        slope = np.zeros(len(self.y)) if self.y_slope is None else self.y_slope
        return np.array([self.y, slope], float)

    def response(self, fit_intercept: bool) -> Array:
        """The same, centred if there is an intercept, and with the design's weights."""
        key = ("response", fit_intercept)
        return self.memo(key, lambda: self.design.prepared(self.plain_response.T, fit_intercept).T)

    def correlations(self, fit_intercept: bool) -> Array:
        """Xᵀy and its slope as two rows."""
        key, design = ("correlations", fit_intercept), self.design
        return self.memo(key, lambda: self.response(fit_intercept) @ design.matrix(fit_intercept))

    def replace(self, **changes: Any) -> "Line":
        names = ("design", "X_slope", "y", "y_slope", "labels", "filling", "holdout_slope")
        return Line(*(changes.get(name, self.__dict__[name]) for name in names))

    def keep_rows(self, mask: Array) -> "Line":
        key = mask.tobytes()
        if b"\0" not in key:
            return self
        return self.recent(("rows", key), lambda: self.on_rows(self.design.keep_rows(mask), mask))

    def on_rows(self, design: Design, index: Array) -> "Line":
        """The line on `design`, which holds the rows `index` of this one's."""
        of_rows = (self.X_slope, self.y, self.y_slope, self.labels)
        X_slope, y, y_slope, labels = (None if x is None else x[index] for x in of_rows)
        return Line(design, X_slope, y, y_slope, labels, self.filling, self.holdout_slope)

    def keep_columns(self, mask: Array) -> "Line":
        key = mask.tobytes()
        if b"\0" not in key:
            return self

        def build() -> "Line":
            slope = None if self.X_slope is None else self.X_slope[:, mask]
            held_out = None if self.holdout_slope is None else self.holdout_slope[:, mask]
            design = self.design.take_columns(mask.nonzero()[0])
            return Line(design, slope, self.y, self.y_slope, self.labels, self.filling, held_out)

        return self.recent(("columns", key), build)

    def with_labels(self, labels: Array) -> "Line":
        return self.recent(("labels", labels.tobytes()), lambda: self.replace(labels=labels))


@dataclass(slots=True)
class Selection:
    """A step's output at z, and an interval around z on which it stays the same.

    The interval need not be the longest one, but it must be the same from every z inside it.
    Set the one field that the step produces.

    Attributes
    ----------
    lower, upper : float
        The ends of the interval. By default it is the whole line.
    rows : ndarray of bool, optional
        The rows that a remover keeps.
    features : ndarray of bool, optional
        The columns that a selector keeps.
    labels : ndarray of int, optional
        A clusterer's partition, in any numbering, with -1 for noise.
    output : Line, optional
        The data after a step that maps a line to a line.
    fails : bool
        Whether fitting raises an error on this interval.

    Examples
    --------
    >>> import sksi
    >>> import numpy as np
    >>> sksi.Selection(lower=-1.5, features=np.array([True, False])).upper
    inf
    """

    lower: float = -math.inf
    upper: float = math.inf
    rows: Array | None = None
    features: Array | None = None
    labels: Array | None = None
    output: Line | None = None
    fails: bool = False

    def checked(self, step: Any, line: Line) -> "Selection":
        """The selection itself, or a TypeError if a step's author has filled it in wrongly."""
        n, d = len(line.design.rows), len(line.design.columns.ids)
        for name, kinds, size in (("rows", "b", n), ("features", "b", d), ("labels", "iu", n)):
            value = getattr(self, name)
            has_type = isinstance(value, np.ndarray) and value.dtype.kind in kinds
            if value is not None and not (has_type and value.shape == (size,)):
                raise TypeError(
                    f"{type(step).__name__}.selection_interval must set {name} to an array of "
                    f"{'booleans' if kinds == 'b' else 'integers'} of shape ({size},), but gave "
                    f"{type(value).__name__} of {np.asarray(value).dtype}, shape {np.shape(value)}."
                )
        return self


@dataclass(frozen=True)
class Goal:
    """What a step's output must satisfy for the pipeline to select what was observed.

    Attributes
    ----------
    keep, drop : ndarray of bool
        The rows or columns that must stay and go. For a clusterer, to go is to be noise.
    groups : ndarray of int, optional
        For a clusterer: each group, numbered from 0, must lie in a cluster of its own.
    closed : bool
        Whether those clusters must hold no other row.
    """

    keep: Array
    drop: Array
    groups: Array | None = None
    closed: bool = False


@dataclass(frozen=True)
class Region:
    """Intervals outside which a step cannot meet a goal.

    Attributes
    ----------
    intervals : ndarray of shape (k, 2)
    labels : ndarray, optional
        A clusterer's partition, if it is the same throughout the intervals.
    """

    intervals: Array
    labels: Array | None = None


@runtime_checkable
class SelectiveStep(Protocol):
    """A step that can be tested exactly.

    It may also have ``selection_region(line, goal)``, which returns a `Region`, so that the test
    skips everything else at once, or None, to be asked again later. In that case
    ``rules_out(line, z, goal)``, if it exists, may return an interval around z on which the goal
    cannot be met.
    """

    def selection_interval(self, line: Line, z: float) -> Selection:
        """What fitting would select on ``line.at(z)``. It reads parameters, not fitted state."""


class Prototypes(NamedTuple):
    """The moving points by which a clusterer labels new rows, on an interval of z.

    A row gets the label of the nearest, or -1 if that is further than `radius`.
    """

    lower: float
    upper: float
    points: Array
    slopes: Array
    labels: Array
    radius: float = np.inf
