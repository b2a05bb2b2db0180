"""Leading steps that work row by row and learn nothing. They define the data that are tested."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer

from .. import tables
from ..design import Design
from ..roles import flatten
from .blind import fit_transform

_STATELESS = (FunctionTransformer, Normalizer)


class BlockTransformer(ColumnTransformer):
    """The part of a ColumnTransformer that learns, on columns that are already in order."""


def apply_leading(step: Any, design: Design) -> tuple[Design, Any] | None:
    """The design after the step's fixed part, and the step that is left. None if it has none."""
    learned: dict[str, list[Any]] = {}
    if type(step) in _STATELESS:
        fixed = step
    elif type(step) is ColumnTransformer:
        fixed, learned = _split(step)
    else:
        return None
    fitted, after = fit_transform(fixed, design)
    if not _works_by_row(fitted, design.table, after.table):
        return None
    if not any(learned.values()):
        return after, "passthrough"
    blocks = [
        (name, Pipeline(learned[name]) if learned[name] else "passthrough", block)
        for name, block in fitted.output_indices_.items()
        if block.stop > block.start
    ]
    return after, BlockTransformer(blocks, transformer_weights=step.transformer_weights)


def _split(step: ColumnTransformer) -> tuple[ColumnTransformer, dict[str, list[Any]]]:
    """Cut each part where it starts to learn."""
    learned: dict[str, list[Any]] = {}

    def fixed_part(name: str, part: Any) -> Any:
        steps = [] if isinstance(part, str) else [inner for _, inner in flatten([(name, part)])]
        named = [(f"step{position}", inner) for position, inner in enumerate(steps)]
        cut = next(
            (i for i, inner in enumerate(steps) if type(inner) not in _STATELESS), len(steps)
        )
        learned[name] = named[cut:]
        return Pipeline(named[:cut]) if cut else part if isinstance(part, str) else "passthrough"

    parts = [(name, fixed_part(name, part), chosen) for name, part, chosen in step.transformers]
    remainder = fixed_part("remainder", step.remainder)
    fixed = clone(step).set_params(transformers=parts, remainder=remainder)
    if any(learned.values()):
        fixed.transformer_weights = None
    return fixed, learned


def _works_by_row(fitted: Any, table: Any, output: Any) -> bool:
    """A function may centre or rank its input. Then some rows alone come out differently."""
    whole = tables.as_floats(output)
    n = len(whole)
    for rows in (np.arange(n)[::-2], np.arange(n // 3 + 1), np.array([n // 2])):
        try:
            part = tables.as_floats(fitted.transform(tables.take_rows(table, rows)))
        except (ValueError, LookupError):
            return False
        if part.shape != whole[rows].shape:
            return False
        if not np.allclose(part, whole[rows], rtol=1e-10, atol=0, equal_nan=True):
            return False
    return True
