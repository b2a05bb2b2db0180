"""What the current columns are called, which input columns they come from, and in what units.

A `Lineage` is read from each fitted transformer. `Columns` chains them through a pipeline.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import preprocessing as stock
from sklearn.base import OneToOneFeatureMixin
from sklearn.compose import ColumnTransformer
from sklearn.impute import KNNImputer, MissingIndicator, SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline

from .._compat import safe_indexing
from ..numerics.jit import Array
from .tables import column_names, n_columns

#: They divide each column by their ``scale_``.
_DIVIDERS = (stock.StandardScaler, stock.RobustScaler, stock.MaxAbsScaler)
LINEAR_SCALERS = (*_DIVIDERS, stock.MinMaxScaler)
SCALERS = (*LINEAR_SCALERS, stock.PowerTransformer, stock.QuantileTransformer)


class Lineage(NamedTuple):
    """Where each output column of a transformer comes from, and in what units.

    Attributes
    ----------
    origins : ndarray of int
        The one incoming column that it is made from, or -1.
    factors : ndarray
        How far it moves for one unit of that column, or for one dummy; NaN if that varies.
    are_flags : ndarray of bool, or False
        Whether it is 0 or 1 in any units, so that earlier scalers do not count.
    curves : ndarray of frozenset, or None
        For a piece of a spline, a power or a product: the incoming columns whose curve it shapes.
    """

    origins: Array
    factors: Array
    are_flags: Any = False
    curves: Array | None = None

    @classmethod
    def same(cls, width: int, factors: Any = 1.0) -> "Lineage":
        return cls(np.arange(width), np.full(width, factors, dtype=float))

    def then(self, later: "Lineage") -> "Lineage":
        """The lineage through this transformer, and then through a `later` one."""
        known = later.origins >= 0
        origins = np.where(known, self.origins[later.origins], -1)
        earlier = np.where(later.are_flags, 1.0, self.factors[later.origins])
        flags = later.are_flags | self.flags[later.origins]
        if self.curves is None and later.curves is None:
            return Lineage(origins, later.factors * earlier, flags)
        parents, inherited = self.parents, self.curve_sets
        curves = [
            frozenset().union(*parents[list(made)]) if made else inherited[j] if j >= 0 else made
            for made, j in zip(later.curve_sets, later.origins)
        ]
        return Lineage(origins, later.factors * earlier, flags, _sets(curves))

    def take(self, chosen: Array) -> "Lineage":
        """Keep some columns, by a mask or their positions."""
        curves = None if self.curves is None else self.curves[chosen]
        return Lineage(self.origins[chosen], self.factors[chosen], False, curves)

    @classmethod
    def joined(cls, parts: list["Lineage"]) -> "Lineage":
        """Put the outputs of transformers side by side, which all got the same columns."""
        fields = zip(*((part.origins, part.factors, part.flags) for part in parts))
        has_curves = any(part.curves is not None for part in parts)
        curves = np.concatenate([part.curve_sets for part in parts]) if has_curves else None
        origins, factors, flags = map(np.concatenate, fields)
        return cls(origins, factors, flags, curves)

    @property
    def curve_sets(self) -> Array:
        """The `curves`, with an empty set for each column that is part of none."""
        return _sets([()] * len(self.origins)) if self.curves is None else self.curves

    @property
    def parents(self) -> Array:
        """For each column, the set of incoming ones that it is known to be made from."""
        pairs = zip(self.curve_sets, self.origins.tolist())
        return _sets([curve or ([origin] if origin >= 0 else []) for curve, origin in pairs])

    @property
    def flags(self) -> Array:
        return np.broadcast_to(self.are_flags, self.origins.shape)


def _sets(members: list[Any]) -> Array:
    return np.fromiter(map(frozenset, members), dtype=object, count=len(members))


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
    lineage : Lineage
        From the input to these columns.
    input_labels : ndarray
        The labels of all the input's columns.
    """

    ids: Array
    labels: Array
    sources: Array
    mixed: Array | None
    lineage: Lineage
    input_labels: Array

    @classmethod
    def of(cls, table: Any) -> "Columns":
        names = column_names(table)
        return cls.labelled(np.arange(n_columns(table)) if names is None else names)

    @classmethod
    def labelled(cls, labels: Array) -> "Columns":
        positions = np.arange(len(labels))
        return cls(positions, labels, positions, None, Lineage.same(len(labels)), labels)

    @classmethod
    def joined(cls, parts: list["Columns"], prefixes: list[str], incoming: "Columns") -> "Columns":
        """Side by side, named as a ColumnTransformer's outputs are."""
        labels = np.concatenate([part.labels for part in parts])
        sources = np.concatenate([part.sources for part in parts])
        is_new = (sources < 0).any()
        if is_new or len(set(sources)) < len(sources):
            pairs = zip(prefixes, parts)
            names = [prefix + name_of(label) for prefix, part in pairs for label in part.labels]
            labels = np.array(names, dtype=object)
        mixed = incoming.inputs if is_new else None
        lineage = Lineage.joined([part.traced for part in parts])
        return cls(np.arange(len(labels)), labels, sources, mixed, lineage, incoming.input_labels)

    @property
    def terms(self) -> Array:
        """The one input column that each is made from, as a dummy is from its category; or -1."""
        return self.lineage.origins

    @property
    def scales(self) -> Array:
        """How far each moves for one unit of its input column; NaN where that varies."""
        return self.lineage.factors

    @property
    def traced(self) -> Lineage:
        """The `lineage` as a later step inherits it, to which a dummy is just a number."""
        return self.lineage._replace(are_flags=False)

    @property
    def is_curved(self) -> Array:
        """A mask of the pieces of splines, the powers and the products."""
        curves = self.lineage.curves
        return np.zeros(len(self.ids), dtype=bool) if curves is None else curves.astype(bool)

    @property
    def inputs(self) -> Array:
        """The input positions that are still in use."""
        return self.sources if self.mixed is None else self.mixed

    @property
    def used_inputs(self) -> Array:
        """The `terms` if each column has one, and otherwise the `inputs`, which may be too many."""
        return self.terms if (self.terms >= 0).all() else self.inputs

    def take(self, mask: Array) -> "Columns":
        lineage = self.traced.take(mask)
        ids, labels, sources = self.ids[mask], self.labels[mask], self.sources[mask]
        return Columns(ids, labels, sources, self.mixed, lineage, self.input_labels)

    @property
    def term_labels(self) -> list[Any]:
        """The label of each column's term; its own if it is made from several."""
        inputs = self.input_labels.tolist()
        return [label if j < 0 else inputs[j] for label, j in zip(self.labels.tolist(), self.terms)]

    def matching(self, feature: Any) -> Array:
        """The column of this name; else those made from the input of this name or position."""
        if not isinstance(feature, str):
            return np.asarray(self.terms == feature) & (self.terms >= 0)
        is_named = self.labels.astype(object) == feature
        return is_named if is_named.any() else np.array(self.term_labels, dtype=object) == feature

    def is_like(self, other: "Columns") -> bool:
        """Whether both come from the same inputs, as far as both know."""
        known = (self.terms >= 0) & (other.terms >= 0)
        return np.array_equal(self.terms[known], other.terms[known])

    def after(self, step: Any, width: int | None, names: Array | None) -> "Columns":
        """The columns that a fitted transformer made: `width` of them, perhaps with `names`."""
        if width is None:  # As many as it says that it makes; or as many as it gets.
            reported = _reported_names(step, getattr(step, "feature_names_in_", None))
            width = len(self.ids if reported is None else reported)
        lineage = self.traced.then(lineage_of(step, len(self.ids), width))
        named = self._named_after(step, width, names)
        # Where the step's class says nothing, a column that kept its name has kept its origin.
        origins = np.where(lineage.origins < 0, named.sources, lineage.origins)
        return replace(named, lineage=lineage._replace(origins=origins))

    def _named_after(self, step: Any, width: int, names: Array | None) -> "Columns":
        if width == len(self.ids) and is_one_to_one(step):
            return self
        incoming = np.array([name_of(label) for label in self.labels], object)
        known = getattr(step, "feature_names_in_", incoming)
        known = np.asarray(known, object) if np.shape(known) == incoming.shape else incoming
        names = _names_out(step, known, width) if names is None else np.asarray(names, object)
        positions = {name: position for position, name in enumerate(known)}
        has_prefix = isinstance(step, ColumnTransformer) and step.verbose_feature_names_out is True
        plain = [name.split("__", 1)[-1] for name in names] if has_prefix else names
        origins = np.array([positions.get(name, -1) for name in plain], dtype=int)
        sources = np.where(origins >= 0, self.sources[origins], -1)
        mixed = self.inputs if (sources < 0).any() else None
        labels = self.labels[origins] if mixed is None and len(set(origins)) == width else names
        return replace(self, ids=np.arange(width), labels=labels, sources=sources, mixed=mixed)


def lineage_of(step: Any, n_in: int, width: int) -> Lineage:
    """Trace the `width` outputs of a fitted transformer to its `n_in` inputs."""
    found, unknown = _traced(step, n_in), Lineage(np.full(width, -1), np.full(width, np.nan))
    return found if found and len(found.origins) == width else unknown


def _traced(step: Any, n_in: int) -> Lineage | None:
    if step is None or isinstance(step, str):
        return Lineage.same(0 if step == "drop" else n_in)
    if isinstance(step, Pipeline | ColumnTransformer | FeatureUnion):
        return _of_container(step, n_in)
    if hasattr(step, "get_support"):
        kept = np.flatnonzero(step.get_support())
        return Lineage(kept, np.ones(len(kept)))
    if isinstance(step, _DIVIDERS):
        return Lineage.same(n_in, 1.0 if step.scale_ is None else 1 / step.scale_)
    if isinstance(step, stock.MinMaxScaler):
        return Lineage.same(n_in, step.scale_)
    if isinstance(step, MissingIndicator):
        return Lineage(step.features_, np.ones(len(step.features_)), True)
    if isinstance(step, stock.Binarizer):
        return Lineage.same(n_in)._replace(are_flags=True)
    if hasattr(step, "keep_empty_features"):
        return _of_imputer(step, n_in)
    if isinstance(step, stock.PolynomialFeatures):
        powers = step.powers_
        origins = np.where((powers > 0).sum(axis=1) == 1, powers.argmax(axis=1), -1)
        curves = _sets([np.flatnonzero(row).tolist() if row.sum() > 1 else [] for row in powers])
        return Lineage(origins, np.where(powers.sum(axis=1) == 1, 1.0, np.nan), False, curves)
    if hasattr(step, "encoded_columns_"):
        return _of_survival_encoder(step)
    if isinstance(step, stock.SplineTransformer):
        origins = np.repeat(np.arange(n_in), step.n_features_out_ // n_in)
        curves = _sets(origins[:, None].tolist())
        return Lineage(origins, np.full(len(origins), np.nan), False, curves)
    if (counts := _expansion(step, n_in)) is not None:
        return Lineage(np.repeat(np.arange(n_in), counts), np.ones(sum(counts)), True)
    if isinstance(step, stock.Normalizer) or not is_one_to_one(step):
        return None
    if isinstance(step, stock.OrdinalEncoder):
        return Lineage.same(n_in, list(map(_ranks_per_unit, step.categories_)))
    keeps_units = hasattr(step, "fit_resample") or getattr(step, "func", 0) is None
    return Lineage.same(n_in, 1.0 if keeps_units else np.nan)


def _of_container(step: Any, n_in: int) -> Lineage | None:
    if isinstance(step, Pipeline):
        lineage = Lineage.same(n_in)
        for _, inner in step.steps:
            if (later := _traced(inner, len(lineage.origins))) is None:
                return None
            lineage = lineage.then(later)
        return lineage
    parts, weights = [Lineage.same(0)], step.transformer_weights or {}
    for name, inner, *chosen in getattr(step, "transformers_", None) or step.transformer_list:
        if not chosen:
            part = _traced(inner, n_in)
        elif (block := step.output_indices_[name]).stop > block.start:
            columns = picked_positions(step, chosen[0])
            made = lineage_of(inner, len(columns), block.stop - block.start)
            part = Lineage(columns, np.ones(len(columns))).then(made)
        else:
            continue
        if part is None:
            return None
        parts.append(part._replace(factors=part.factors * weights.get(name, 1.0)))
    return Lineage.joined(parts)


def _of_imputer(step: Any, n_in: int) -> Lineage:
    """Trace an imputer, which drops the columns that had no value and may add indicators."""
    names = getattr(step, "feature_names_in_", [f"x{j}" for j in range(n_in)])
    kept = np.flatnonzero(np.isin(names, step.get_feature_names_out()))
    origins = np.append(kept, step.indicator_.features_) if step.add_indicator else kept
    return Lineage(origins, np.ones(len(origins)), np.arange(len(origins)) >= len(kept))


def _of_survival_encoder(step: Any) -> Lineage:
    """scikit-survival's calls a dummy "column=level", and passes numbers through."""
    inputs = {name: j for j, name in enumerate(step.feature_names_in_)}
    dummies = {
        f"{name}={level}": inputs[name]
        for name, levels in step.categories_.items()
        for level in levels
    }
    origins = np.array([(inputs | dummies).get(name, -1) for name in step.encoded_columns_])
    return Lineage(origins, np.ones(len(origins)), np.isin(step.encoded_columns_, list(dummies)))


def _expansion(step: Any, n_in: int) -> Any:
    """How many dummies an encoder makes of each."""
    if isinstance(step, stock.KBinsDiscretizer) and step.encode != "ordinal":
        return step.n_bins_
    if not isinstance(step, stock.OneHotEncoder):
        return None
    rare = getattr(step, "infrequent_categories_", [None] * n_in)
    dropped = [None] * n_in if step.drop_idx_ is None else step.drop_idx_
    return [
        len(levels) - (0 if merged is None else len(merged) - 1) - (gone is not None)
        for levels, merged, gone in zip(step.categories_, rare, dropped)
    ]


def _ranks_per_unit(levels: Array) -> float:
    """The unit of text is one level. Numbers keep theirs only if they are evenly spaced."""
    if not all(isinstance(level, Real) for level in levels):
        return 1.0
    gaps = np.diff([level for level in levels.astype(float) if not np.isnan(level)])
    return 1.0 if not len(gaps) else 1 / gaps[0] if np.allclose(gaps, gaps[0], atol=0) else np.nan


def is_one_to_one(step: Any) -> bool:
    """Whether each column that comes out is made from the one that went in at its place."""
    if isinstance(step, Pipeline):
        return all(is_one_to_one(inner) for _, inner in step.steps)
    if isinstance(step, stock.FunctionTransformer):
        elementwise = step.func is None or isinstance(step.func, np.ufunc)
        return elementwise or step.feature_names_out == "one-to-one"
    if isinstance(step, SimpleImputer | KNNImputer):
        return not step.add_indicator
    return step is None or isinstance(step, OneToOneFeatureMixin | str)


def picked_positions(step: ColumnTransformer, chosen: Any) -> Array:
    """The positions of the columns that one part of a fitted ColumnTransformer takes."""
    names = getattr(step, "feature_names_in_", None)
    positions = pd.DataFrame(np.arange(step.n_features_in_)[None], columns=names)
    return np.array(safe_indexing(positions, chosen, axis=1), dtype=int).ravel()


def name_of(label: Any) -> str:
    """Return what scikit-learn calls a column, which may have only a position."""
    return label if isinstance(label, str) else f"x{label}"


def _names_out(step: Any, incoming: Array, width: int) -> Array:
    """Name a step's outputs, also where a part of it, such as log1p, reports no names."""
    names: Any = _reported_names(step, incoming)
    if names is None and isinstance(step, ColumnTransformer):
        names = []
        for name, part, chosen in step.transformers_:
            block = step.output_indices_[name]
            if count := block.stop - block.start:
                own = incoming[picked_positions(step, chosen)]
                same = len(own) == count and is_one_to_one(part)
                names += [f"{name}__{x}" for x in (own if same else _names_out(part, own, count))]
    if names is None or len(names) != width:
        names = [f"{type(step).__name__.lower()}{j}" for j in range(width)]
    return np.asarray(names, dtype=object)


def _reported_names(step: Any, incoming: Array | None) -> Array | None:
    try:
        return np.asarray(step.get_feature_names_out(incoming), dtype=object)
    except (AttributeError, TypeError, ValueError):
        return None


def name_prefixes(steps: list[Any]) -> list[str]:
    """What any ColumnTransformer or FeatureUnion among the steps puts before its outputs' names."""
    lists = (getattr(s, "transformers", None) or getattr(s, "transformer_list", ()) for s in steps)
    names = {f"{part[0]}__" for named_parts in lists for part in named_parts}
    return sorted(names | {"remainder__"}) if names else []
