"""All the features that a pipeline offered to its selectors."""

import warnings
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer

from ...adapters.blind import fit_transform, is_blind
from ...adapters.parts import without_selectors
from ...data.design import Design
from ...fitting.roles import Role, roles_of
from ..data import Candidate, FittedData


def full_design(data: FittedData) -> Design | None:
    """The widest numeric table that any candidate makes before it first selects by y."""
    made: dict[str, Design | None] = {}
    for candidate in data.candidates:
        steps = _blind_transformers(candidate)
        key = repr([(type(step), step.get_params()) for step in steps])
        if key not in made:
            made[key] = _apply(steps, data.regressors)
    designs = [design for design in made.values() if design is not None]
    return max(designs, key=lambda design: len(design.columns.ids), default=None)


def _blind_transformers(candidate: Candidate) -> list[Any]:
    steps = []
    for (_, step), role in zip(candidate.steps, roles_of(candidate.steps)):
        if role is Role.TRANSFORMER and is_blind(step):
            steps.append(step)
        elif type(step) is ColumnTransformer:
            return [*steps, without_selectors(step)]
        elif role not in (Role.IMPUTER, Role.REMOVER) and not is_blind(step):
            break
        elif role is Role.SELECTOR:
            steps.append(step)
    return steps


def _apply(steps: list[Any], design: Design) -> Design | None:
    """The widest finite table along the way: PCA or a selector may drop part of the signal."""
    widest = None
    for step in [None, *steps]:
        try:
            with warnings.catch_warnings(action="ignore"):
                design = design if step is None else fit_transform(step, design)[1]
            usable = design.X.ndim == 2 and np.isfinite(design.X).all()
        except (ValueError, MemoryError):
            continue
        if usable and (widest is None or len(design.columns.ids) >= len(widest.columns.ids)):
            widest = design
    return widest
