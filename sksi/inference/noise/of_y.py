"""Which variance a regression test uses."""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri, stdtrit

from ...adapters.blind import fit_transform, is_blind
from ...design import Design
from ...numerics.jit import Array
from ...roles import Role, roles_of
from ..data import Candidate, FittedData
from ..note import Note
from ..observed import Observed
from ..settings import Settings
from .base import NoiseModel, Subject, Uniform
from .forms import Separable

#: With fewer residual degrees of freedom than these, the estimate is not used, or is widened.
_FEWEST, _ENOUGH = 10, 30
#: The smallest reciprocal condition number of XᵀX at which the normal equations are used.
_WELL_CONDITIONED = 1e-8


def constant_variance(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    variance, note = estimate_variance(observed.data, observed.data.root())
    return Uniform(Separable(variances=np.array([variance])), [Note(note)])


def estimate_variance(data: FittedData, root: Design) -> tuple[float, str]:
    """The full model's residual variance; never the selected model's, which is too small."""
    assert data.y is not None
    observed = np.flatnonzero(~np.isnan(data.y))
    residual = data.y[observed] - data.y[observed].mean()
    freedom, source = len(observed) - 1, "the sample variance of y, since too few rows are left "
    source += "over to estimate it from the full model. That is conservative when there is signal"
    if freedom < 2:
        raise ValueError("There are too few observed rows to estimate the variance. Pass sigma.")
    full = full_design(data, root)
    if full is not None and len(full.columns.ids) < len(observed):
        explained, rank = _projection(_on_rows(full, observed), residual)
        if freedom - rank >= _FEWEST:
            residual, freedom = residual - explained, freedom - rank
            source = "the residual variance of the model with all features, on the observed rows"
    variance = float(residual @ residual) / freedom
    note = f"The noise variance is {source} (sigma = {variance**0.5:.4g})."
    if freedom < _ENOUGH:
        factor = float(stdtrit(freedom, 0.975) / ndtri(0.975))
        variance *= factor**2
        note += f" With {freedom} degrees of freedom, sigma is widened by a factor {factor:.3f}."
    return variance, note


def _projection(design: Design, y: Array) -> tuple[Array, int]:
    """The least-squares fit of y on the centred columns, and their rank.

    The normal equations are many times faster than the SVD, which takes over near collinearity.
    """
    X = design.centered
    gram = X.T @ X
    norms = np.sqrt(gram.diagonal())
    if len(norms) and norms.all():
        gram /= np.outer(norms, norms)
        factor, failed = lapack.dpotrf(gram)
        if not failed and lapack.dpocon(factor, lapack.dlange("1", gram))[0] > _WELL_CONDITIONED:
            return X @ (lapack.dpotrs(factor, y @ X / norms)[0] / norms), len(norms)
    basis, _ = design.svd(True)
    return basis @ (y @ basis), basis.shape[1]


def _on_rows(design: Design, rows: Array) -> Design:
    return design if len(rows) == len(design.rows) else design.take_rows(rows, None)


def full_design(data: FittedData, root: Design) -> Design | None:
    """The widest numeric table that any candidate makes before it first selects by y."""
    made: dict[str, Design | None] = {}
    for candidate in data.candidates:
        steps = _blind_transformers(candidate)
        key = repr([(type(step), step.get_params()) for step in steps])
        if key not in made:
            made[key] = _apply(steps, root)
    designs = [design for design in made.values() if design is not None]
    return max(designs, key=lambda design: len(design.columns.ids), default=None)


def _blind_transformers(candidate: Candidate) -> list[Any]:
    steps = []
    for (_, step), role in zip(candidate.steps, roles_of(candidate.steps)):
        if role is Role.TRANSFORMER and is_blind(step):
            steps.append(step)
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
