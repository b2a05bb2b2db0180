"""What fitted steps selected, read from the steps themselves."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn import compose, preprocessing

from ..data import responses, tables
from ..data.columns import Columns, is_one_to_one
from ..numerics.jit import Array
from ..protocol import Filling
from . import declared, roles
from .draws import Draw
from .roles import Named, Role, fitted_steps, flatten, nested, regresses, roles_of

ENCODERS = (preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder)


@dataclass(frozen=True)
class Trace:
    """The kept `rows` with their `labels`, the final `columns`, and how y was imputed.

    Attributes
    ----------
    label_names : list or None
        What the clusters are called, if not by their numbers.
    last_selects : bool
        False if the last step turned out to have no coefficients that could be zero.
    """

    rows: Array
    columns: Columns
    labels: Array | None
    filling: Filling | None
    fit_intercept: bool
    label_names: list[Any] | None = None
    last_selects: bool = True

    def has_outliers(self, n_rows: int) -> bool:
        """Whether any of the input's rows was removed, or left as a clusterer's noise."""
        return len(self.rows) < n_rows or (self.labels is not None and bool(self.labels.min() < 0))


class UnscoredTrace(Trace):
    """The trace of a fit that ends in an outlier detector, which scores its rows only if asked.

    That costs several times the fit, and is wasted on a model that is never tested.
    """

    def __init__(self, trace: Trace, steps: list[Named], X: Any) -> None:
        vars(self).update({k: x for k, x in vars(trace).items() if k != "rows"}, _fit=(steps, X))

    @cached_property
    def rows(self) -> Array:
        steps, X = vars(self)["_fit"]
        detector = steps[-1][1]
        return np.flatnonzero(~roles.flagged_by(detector, detector.predict(final_table(steps, X))))


def trace_of(
    estimator: Any, X: Any, rows: Array, labels: Any = None, filling: Filling | None = None
) -> Trace:
    """Read the columns from a fitted estimator, given what its fit did to the rows."""
    steps = fitted_steps(estimator)
    columns = columns_after(steps, Columns.of(X))
    codes, names = (None, None) if labels is None else responses.as_cluster_labels(labels)
    last_selects = not len(columns.ids) or any(
        last is not steps[-1][1] or len(declared.nonzero(last)) > 0
        for _, last in flatten(roles.steps_of(estimator))[-1:]
    )
    return Trace(rows, columns, codes, filling, declared.has_intercept(steps), names, last_selects)


def trace_stock_fit(estimator: Any, X: Any) -> Trace:
    """The trace of a fit that dropped no row."""
    steps, labels = fitted_steps(estimator), None
    if roles_of(steps[-1:]) == [Role.CLUSTERER]:
        labels = getattr(steps[-1][1], "labels_", None)
        if labels is None and hasattr(estimator, "predict"):
            labels = estimator.predict(tables.private_copy(X))
    return trace_of(estimator, X, np.arange(tables.n_rows(X)), labels)


def columns_after(steps: list[Named], columns: Columns) -> Columns:
    """The columns that these fitted flat steps leave of `columns`.

    A last transformer counts only in a regression.
    """
    for position, ((_, step), role) in enumerate(zip(steps, roles_of(steps))):
        if role is Role.SELECTOR:
            columns = columns.take(np.asarray(step.get_support()))
        elif role is Role.TRANSFORMER and (position + 1 < len(steps) or regresses(steps)):
            following = steps[position + 1][1] if position + 1 < len(steps) else None
            width = getattr(following, "n_features_in_", None) or None
            columns = columns.after(step, width, getattr(following, "feature_names_in_", None))
        elif role is Role.PREDICTOR and declared.may_select(step):
            used = declared.nonzero(step)
            columns = columns.take(used) if len(used) == len(columns.ids) else columns
        if not len(columns.ids):
            break
    return columns


def final_table(steps: list[Named], X: Any, stop: int | None = None) -> Any:
    """X as it reaches the clusterer, the predictor, or the step at position `stop`."""
    X = tables.private_copy(X)  # A step with copy=False writes to its input.
    for (_, step), role in zip(steps[:stop], roles_of(steps)):
        if role in (Role.SELECTOR, Role.TRANSFORMER):
            X = step.transform(X)
    return X


def selected_table(steps: list[Named], X: Any, columns: Columns) -> Any:
    """The final `columns` of X, without those that the last step left at zero."""
    if not len(columns.ids):
        return np.empty((tables.n_rows(X), 0))
    table = final_table(steps, X)
    if tables.n_columns(table) == len(columns.ids):
        return table
    return tables.take_columns(table, np.flatnonzero(declared.nonzero(steps[-1][1])))


@dataclass(frozen=True)
class Subgroups:
    """A partition of the rows. `codes` has a subgroup, or -1, for each of the trace's rows.

    Attributes
    ----------
    names : list or None
        What they are called, if not by their codes.
    nodes : dict or None
        For a tree, whose codes are its leaves: the arrays of its splits.
    """

    codes: Array
    names: list[Any] | None = None
    nodes: dict[str, Array] | None = None

    @classmethod
    def of_tree(cls, tree: Any, draw: Draw, table: Any) -> "Subgroups | None":
        if not finds_subgroups(tree, draw):
            return None
        fields = ("children_left", "children_right", "feature", "threshold", "missing_go_to_left")
        nodes = {name: np.array(getattr(tree.tree_, name)) for name in fields}
        return cls(tree.apply(table), None, nodes)


def finds_subgroups(step: Any, draw: Draw) -> bool:
    """Whether it is a tree that learns from what the Randomizer lets through."""
    # Poisson's criterion cannot be fitted to a y that Gaussian noise has made negative.
    return declared.is_tree(step) and not (step.criterion == "poisson" and draw.is_gaussian)


def encoded_columns(later: list[Named], X: Any) -> list[int]:
    """The positions of the columns of X that an encoder among the steps `later` reads.

    They get no noise from a Randomizer. They are followed only as far as those steps keep the
    columns in their places.
    """
    for _, step in later:
        if isinstance(step, compose.ColumnTransformer) and encodes(step):
            parts = [part for part in roles.parts_of(step, X) if encodes(part.steps)]
            return sorted({j for part in parts for j in part.positions.tolist()})
        if hasattr(step, "low_cardinality"):  # skrub's TableVectorizer goes by the types.
            return np.flatnonzero(~tables.numeric_columns(X)).tolist()
        if encodes(step):
            return list(range(tables.n_columns(X)))
        if not is_one_to_one(step):
            break
    return []


def encodes(step: Any) -> bool:
    return any(isinstance(part, ENCODERS) for part in nested(step))


def columns_that_matter(later: list[Named], X: Any, among: list[int]) -> list[int]:
    """Return the columns, `among` some of a DataFrame's, that the fitted steps `later` use.

    A function may turn text or dates into numbers, or drop them, and does not say which. So each
    column is shuffled, to see whether the table that reaches the last step changes.
    """
    rows, found = np.arange(tables.n_rows(X)), []
    order = np.random.default_rng(0).permutation(rows)
    with warnings.catch_warnings(action="ignore"):  # The fit has warned.
        seen = final_table(later, X)
        for j in among:
            try:
                other = final_table(later, tables.with_donors(X, rows, {j: order}))
            except (ValueError, TypeError, LookupError):
                other = None
            if not tables.are_equal(seen, other):
                found.append(j)
    return found
