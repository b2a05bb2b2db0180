"""What the current columns are called, and which input columns they come from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.compose import ColumnTransformer
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from .numerics.jit import Array
from .tables import column_names, n_columns


@dataclass(frozen=True)
class Columns:
    """The columns at some point of a pipeline.

    Attributes
    ----------
    ids : ndarray
        Positions among the outputs of the last step that made new columns.
    labels : ndarray
        What a result calls them: names, or input positions where the input had no names.
    sources : ndarray
        Their input positions, or -1 for a column that is not one input column.
    mixed : ndarray or None
        The input positions that reached the first step that made such columns.
    """

    ids: Array
    labels: Array
    sources: Array
    mixed: Array | None = None

    @classmethod
    def of(cls, table: Any) -> "Columns":
        positions, names = np.arange(n_columns(table)), column_names(table)
        return cls(positions, positions if names is None else names, positions)

    @property
    def inputs(self) -> Array:
        """The input positions that are still in use."""
        return self.sources if self.mixed is None else self.mixed

    def take(self, mask: Array) -> "Columns":
        return Columns(self.ids[mask], self.labels[mask], self.sources[mask], self.mixed)

    def after(self, step: Any, width: int, names: Array | None) -> "Columns":
        """The columns that a fitted transformer made: `width` of them, perhaps with `names`."""
        if width == len(self.ids) and is_one_to_one(step):
            return self
        incoming = np.array([x if isinstance(x, str) else f"x{x}" for x in self.labels], object)
        known = getattr(step, "feature_names_in_", incoming)
        if names is None:
            names = _names_out(step, known, width)
        positions = {name: position for position, name in enumerate(known)}
        origins = np.array([positions.get(name, -1) for name in _origins(step, names)], dtype=int)
        sources = np.where(origins >= 0, self.sources[origins], -1)
        if (sources < 0).any():
            return Columns(np.arange(width), names, sources, self.inputs)
        repeated = len(set(origins)) < width
        return Columns(np.arange(width), names if repeated else self.labels[origins], sources)


def is_one_to_one(step: Any) -> bool:
    """Whether each column that comes out is made from the one that went in at its place."""
    if isinstance(step, Pipeline):
        return all(is_one_to_one(inner) for _, inner in step.steps)
    if isinstance(step, FunctionTransformer):
        elementwise = step.func is None or isinstance(step.func, np.ufunc)
        return elementwise or step.feature_names_out == "one-to-one"
    if isinstance(step, SimpleImputer | KNNImputer):
        return not step.add_indicator
    return step is None or isinstance(step, OneToOneFeatureMixin | str)


def _names_out(step: Any, incoming: Array, width: int) -> Array:
    if isinstance(step, ColumnTransformer):
        names = _column_transformer_names(step, incoming)
    else:
        names = _reported_names(step, incoming)
    if names is None or len(names) != width:
        names = np.array([f"{type(step).__name__.lower()}{j}" for j in range(width)], object)
    return names


def _reported_names(step: Any, incoming: Array) -> Array | None:
    try:
        return np.asarray(step.get_feature_names_out(incoming), dtype=object)
    except (AttributeError, TypeError, ValueError):
        return None


def _column_transformer_names(step: ColumnTransformer, incoming: Array) -> Array | None:
    """Its own names, or ours where a part such as log1p reports none."""
    names = _reported_names(step, incoming)
    if names is not None:
        return names
    found: list[str] = []
    for name, part, chosen in step.transformers_:
        block = step.output_indices_[name]
        width = block.stop - block.start
        if width:
            picked = _picked(incoming, chosen)
            same = len(picked) == width and is_one_to_one(part)
            found += [f"{name}__{x}" for x in (picked if same else _names_out(part, picked, width))]
    return np.array(found, dtype=object)


def _picked(incoming: Array, chosen: Any) -> Array:
    if isinstance(chosen, slice):
        first, last, names = chosen.start, chosen.stop, list(incoming)
        first = names.index(first) if isinstance(first, str) else first
        last = names.index(last) + 1 if isinstance(last, str) else last
        return incoming[first : last : chosen.step]
    chosen = np.atleast_1d(chosen)
    return incoming[chosen] if chosen.dtype.kind in "biu" else chosen.astype(object)


def _origins(step: Any, names: Array) -> list[str]:
    """The names without the prefix that a ColumnTransformer gives them."""
    if isinstance(step, ColumnTransformer) and step.verbose_feature_names_out is True:
        return [name.split("__", 1)[-1] for name in names]
    return list(names)
