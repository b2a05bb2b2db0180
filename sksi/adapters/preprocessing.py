"""Steps that never look at y, and transformers that map a line of X to a line."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler

from ..data import tables
from ..data.columns import Columns, Lineage
from ..data.design import Design
from ..exceptions import NotExactError, StepFailedError
from ..fitting.loop import inliers
from ..fitting.roles import Role, flatten
from ..fitting.trace import encodes
from ..numerics.jit import Array
from ..protocol import Line, Selection
from ..replay import StagesOf, replay

#: Leading steps that work row by row and learn nothing. They define the data that are tested.
_STATELESS = (FunctionTransformer, Normalizer)


def fit_transform(step: Any, design: Design, **arguments: Any) -> tuple[Any, Design]:
    """A fitted clone of a transformer, and the design that it makes."""
    fitted = clone(step)
    table = fitted.fit_transform(tables.private_copy(design.table), None, **arguments)
    columns = design.columns.after(fitted, tables.n_columns(table), tables.column_names(table))
    return fitted, design.transformed(table, columns, fitted.transform)


class Refitted:
    """A blind step, fitted once to each table that reaches it. Only the kept rows move it."""

    def __init__(self, step: Any, role: Role, weights: Array | None = None) -> None:
        self._step, self._role, self._weights = step, role, weights

    def selection_interval(self, line: Line, z: float) -> Selection:
        made = line.design.memo(self, lambda: self._fit(line.design))
        return made if isinstance(made, Selection) else Selection(output=line.replace(design=made))

    def _fit(self, design: Design) -> Selection | Design:
        weighting = {} if self._weights is None else {"sample_weight": self._weights[design.rows]}
        try:
            with warnings.catch_warnings(action="ignore"):  # The user's own fit has warned.
                if self._role is Role.REMOVER:
                    return Selection(rows=inliers(clone(self._step), design.table, None, weighting))
                if self._role is Role.SELECTOR:
                    fitted = clone(self._step).fit(design.table, **weighting)
                    return Selection(features=fitted.get_support())
                return fit_transform(self._step, design, **weighting)[1]
        except (ValueError, TypeError, LookupError) as error:
            raise StepFailedError(str(error)) from error


class BlockTransformer(ColumnTransformer):
    """The part of a ColumnTransformer that learns, on columns that are already in order."""


def apply_leading(step: Any, design: Design) -> tuple[Design, Any] | None:
    """The design after the step's fixed part, and the step that is left. None if it has none."""
    learned: dict[str, list[Any]] = {}
    if type(step) in _STATELESS:
        fixed = step
    elif type(step) is ColumnTransformer and not _picks_by_value(step, design.table):
        fixed, learned = _split(step)
    else:
        return None
    fitted, after = fit_transform(fixed, design)
    if not _works_by_row(fitted, design.table, after.table):
        return None
    if _holds_objects(after.table) or encodes(step):
        after = design.transformed(_as_given(after, design), after.columns, fitted.transform)
    elif (after.columns.sources < 0).all() and _treats_columns_alike(fitted, design.table):
        after = design.transformed(after.table, design.columns, fitted.transform)
    if not any(learned.values()):
        return after, "passthrough"
    # The name "remainder" is reserved.
    blocks = [
        (f"{name}.", Pipeline(learned[name]) if learned.get(name) else "passthrough", block)
        for name, block in fitted.output_indices_.items()
        if block.stop > block.start
    ]
    weights = {f"{name}.": weight for name, weight in (step.transformer_weights or {}).items()}
    return after, BlockTransformer(blocks, transformer_weights=weights or None)


def _picks_by_value(step: ColumnTransformer, table: Any) -> bool:
    """Whether a function that picks columns reads more than their names and types."""
    for _, _, chosen in step.transformers:
        if callable(chosen) and type(chosen) is not make_column_selector:
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = map(chosen, _with_other_values(table))
                    if len({repr(list(each) if np.ndim(each) else each) for each in found}) > 1:
                        return True
            except (ValueError, TypeError, LookupError, ArithmeticError):
                return True
    return False


def _with_other_values(table: Any) -> Iterator[Any]:
    """The table, no rows of it, and tables of the same types with very different numbers."""
    yield tables.private_copy(table)
    yield tables.take_rows(table, np.arange(0))
    random, numeric = np.random.default_rng(0), np.flatnonzero(tables.numeric_columns(table))
    for size in (0.0, 1e-6, 1.0, 1.0, 1e6):
        shape = (tables.n_rows(table), len(numeric))
        values = size * random.normal(size=shape) * random.lognormal(0, 2, len(numeric))
        yield tables.with_values(table, numeric, values, keep_types=True)


def _split(step: ColumnTransformer) -> tuple[ColumnTransformer, dict[str, list[Any]]]:
    """Cut each part where it starts to learn."""
    learned: dict[str, list[Any]] = {}

    def fixed_part(name: str, part: Any) -> Any:
        if isinstance(part, str):
            return part
        named = [(f"step{i}", inner) for i, (_, inner) in enumerate(flatten([(name, part)]))]
        fixed = list(takewhile(lambda each: type(each[1]) in _STATELESS, named))
        learned[name] = named[len(fixed) :]
        return Pipeline(fixed) if fixed else "passthrough"

    parts = [(name, fixed_part(name, part), chosen) for name, part, chosen in step.transformers]
    remainder = fixed_part("remainder", step.remainder)
    fixed = clone(step).set_params(transformers=parts, remainder=remainder)
    if any(learned.values()):
        fixed.transformer_weights = None
    return fixed, learned


def _works_by_row(fitted: Any, table: Any, output: Any) -> bool:
    """A function may centre or rank its input. Then some rows alone come out differently."""
    whole = _numbers(output)
    n = len(whole)
    for rows in (np.arange(n)[::-2], np.arange(n // 3 + 1), np.array([n // 2])):
        try:
            part = _numbers(fitted.transform(tables.take_rows(table, rows)))
        except (ValueError, LookupError):
            return False
        seen = whole[rows]
        if part.shape != seen.shape or not np.allclose(part, seen, 1e-10, 0, equal_nan=True):
            return False
    return True


def _treats_columns_alike(fitted: Any, table: Any) -> bool:
    """Whether a function's output follows its columns when they are moved, as a log's does."""
    if type(fitted) is not FunctionTransformer or not isinstance(table, np.ndarray):
        return False
    rows, order = table[:20], np.roll(np.arange(table.shape[1]), 1)
    whole = _numbers(fitted.transform(rows.copy()))
    shuffled = _numbers(fitted.transform(rows[:, order].copy()))
    return whole.shape == rows.shape and np.allclose(whole[:, order], shuffled, equal_nan=True)


def _as_given(after: Design, before: Design) -> Any:
    """The table `after`, where columns that only passed through have their own types again."""
    if tables.is_sparse(after.table):
        return after.table
    table = tables.with_inferred_types(after.table)
    positions = {source: j for j, source in enumerate(before.columns.sources.tolist())}
    for j, (source, scale) in enumerate(zip(after.columns.sources.tolist(), after.columns.scales)):
        if source >= 0 and scale == 1 and table is not after.table:
            table.isetitem(j, np.asarray(tables.column(before.table, positions[source])))
    return table


def _holds_objects(table: Any) -> bool:
    return getattr(table, "dtype", None) == "O"


def _numbers(table: Any) -> Array:
    return tables.numbers_only(tables.typed(table) if _holds_objects(table) else table)


def _fitted(adapter: Any, step: Any, design: Design) -> tuple[Any, Design]:
    """The stock step, fitted to the observed values as floats."""

    def floats(part: Design) -> Design:
        holdout = part.holdout and floats(part.holdout)
        return Design(lambda: part.X, part.rows, part.columns, holdout)

    return design.memo(adapter, lambda: fit_transform(step, floats(design)))


class HeldScaler:
    """StandardScaler, held at the scale of the observed values as an estimated covariance is.

    With `observed`, the table that reached it in the fit, other rows do not change that scale.
    """

    def __init__(self, scaler: StandardScaler, observed: Design | None = None) -> None:
        self.scaler, self._observed = scaler, observed

    def selection_interval(self, line: Line, z: float) -> Selection:
        scale, design = line.design.memo((self, "held"), lambda: self._scaled(line.design))
        slope = None if line.X_slope is None else line.X_slope / scale
        held_out = None if line.holdout_slope is None else line.holdout_slope / scale
        return Selection(output=line.replace(design=design, X_slope=slope, holdout_slope=held_out))

    def _scaled(self, design: Design) -> tuple[Any, Design]:
        fitted, scaled = _fitted(self, self.scaler, design)
        if self._observed is not None and self._observed is not design:
            held, _ = _fitted(self, self.scaler, self._observed)
            ids = (design.columns.ids, self._observed.columns.ids)
            _, here, there = np.intersect1d(*ids, return_indices=True)
            for name in ("mean_", "scale_"):
                if getattr(fitted, name) is not None:
                    getattr(fitted, name)[here] = getattr(held, name)[there]
            table = fitted.transform(design.X, copy=True)
            scaled = design.transformed(table, design.columns, fitted.transform)
        return 1.0 if fitted.scale_ is None else fitted.scale_, scaled


def imputes_mean(step: Any) -> bool:
    return type(step) is SimpleImputer and step.strategy == "mean" and not step.add_indicator


class MeanImputer:
    """SimpleImputer with the mean, which moves with the observed entries."""

    def __init__(self, imputer: SimpleImputer) -> None:
        if not imputes_mean(imputer):
            raise NotExactError("only the mean, without an indicator, is linear in the data")
        self._imputer = imputer

    def selection_interval(self, line: Line, z: float) -> Selection:
        missing = np.isnan(line.X)
        if missing.all(axis=0).any():
            raise NotExactError("a column has no observed value")
        _, design = _fitted(self, self._imputer, line.design)
        if line.X_slope is None:
            return Selection(output=line.replace(design=design))
        drift = np.where(missing, 0.0, line.X_slope).sum(axis=0) / (~missing).sum(axis=0)
        held_out = line.holdout_slope
        if held_out is not None and line.design.holdout is not None:
            held_out = np.where(np.isnan(line.design.holdout.X), drift, held_out)
        slope = np.where(missing, drift, line.X_slope)
        return Selection(output=line.replace(design=design, X_slope=slope, holdout_slope=held_out))


class Blocks:
    """A ColumnTransformer's scalers and imputers, each on its own block of columns."""

    def __init__(self, step: BlockTransformer, stages_of: StagesOf) -> None:
        if step.transformer_weights:
            raise NotExactError("it has transformer_weights")
        self._blocks = [  # A refusal then names the part as the user does.
            (block, stages_of([(name.removesuffix("."), x) for _, x in flatten([(name, part)])]))
            for name, part, block in step.transformers
        ]
        roles = {stage.role for _, stages in self._blocks for stage in stages}
        if roles - {Role.TRANSFORMER}:
            raise NotExactError("it selects inside a block")

    def selection_interval(self, line: Line, z: float) -> Selection:
        parts: list[Any] = []
        for block, stages in self._blocks:
            mask = np.zeros(len(line.columns.ids), dtype=bool)
            mask[block] = True
            parts.append(replay(stages, line.keep_columns(mask), z)[2])

        def build() -> Design:
            scales = np.concatenate([part.columns.scales for part in parts])
            columns = replace(line.columns, lineage=Lineage(line.columns.terms, scales))
            return side_by_side([part.design for part in parts], line.design, columns)

        slopes = {
            name: np.hstack([getattr(part, name) for part in parts])
            for name in ("X_slope", "holdout_slope")
            if getattr(line, name) is not None
        }
        return Selection(output=line.replace(design=line.design.memo(self, build), **slopes))


def side_by_side(parts: list[Any], incoming: Design, columns: Columns) -> Design:
    """Join the designs that some branches made of the `incoming` one, and their holdouts."""
    held = incoming.holdout
    holdout = held and side_by_side([part.holdout for part in parts], held, columns)
    return Design(lambda: np.hstack([part.X for part in parts]), incoming.rows, columns, holdout)
