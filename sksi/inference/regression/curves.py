"""The curve of a spline or a polynomial: its simple shapes, and a band along the whole of it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import fdtri
from scipy.stats import rankdata

from ...adapters.candidates import users_step
from ...data import tables
from ...data.design import center
from ...data.probes import N_POINTS, curved_inputs, quantile_rows
from ...exceptions import StepFailedError
from ...numerics.jit import Array
from ...results.notes import plain_values
from ...results.result import Curve
from ..core.noise import NoiseModel
from .full_model import FullModelData
from .least_squares import LeastSquares
from .observed import ObservedRegression
from .terms import Block
from .variances.sandwich import contrast_rank

_AMPLE_DF = 60


def shape_contrasts(observed: ObservedRegression, fit: LeastSquares, block: Block) -> list[Array]:
    """Return the combinations of a term's coefficients that best show a trend, and a bend.

    Both are in the ranks of its input column, so that no few rows carry them.
    """
    [source], rows = block.inputs, observed.line.rows
    if (x := tables.floats_or_none(tables.column(observed.data.record.X, source))) is None:
        return []
    ranks = rankdata(x[rows], nan_policy="omit")
    ranks = np.nan_to_num(ranks / np.nanmean(ranks) - 1)
    shapes = center(np.column_stack([ranks, ranks**2]))
    weights = moved = fit.joint_weights(block.positions)
    if observed.approximation is None:
        shapes = np.column_stack([observed.on_input_rows(shape) for shape in shapes.T])
    else:
        moved = observed.approximation.hessian_product(weights)
    sums = moved.T @ observed.for_each_outcome(shapes)
    return list((weights @ np.linalg.lstsq(moved.T @ weights, sums, 1e-13)[0]).T)


def curves_of(
    data: FullModelData,
    fit: LeastSquares,
    noise: NoiseModel,
    blocks: dict[Any, Block],
    level: float,
) -> Iterator[Curve]:
    """Yield each term's curve, less its mean, with Scheffé's band at the error rate `level`."""
    offered = data.offered.final
    inputs, along = curved_inputs(offered.columns), None
    wanted = {name: x for name, x in blocks.items() if len(x.inputs) == 1 and x.inputs <= {*inputs}}
    if wanted and offered.holdout is not None:
        with suppress(StepFailedError), users_step():  # A step may reject made-up rows.
            along = tables.numbers_only(tables.typed(offered.holdout.table))
    if along is None:
        return
    places = {label: j for j, label in enumerate(offered.columns.labels.tolist())}
    labels = data.design.columns.labels
    for name, block in wanted.items():
        [source] = block.inputs
        start = inputs.index(source) * N_POINTS
        x = tables.floats_or_none(tables.column(data.record.X, source))
        if x is None or not places.keys() >= set(labels[block.positions].tolist()):
            continue
        values = along[start : start + N_POINTS, [places[k] for k in labels[block.positions]]]
        x = x[quantile_rows(data.record.X, source)]
        outcomes = data.model.outcomes
        parts = np.split(fit.joint_weights(block.positions), len(outcomes), axis=1)
        rank = contrast_rank(np.hstack(parts))
        for outcome, weights in zip(outcomes, parts):
            middle, margin = _band(values - values.mean(axis=0), weights, fit, noise, rank, level)
            if len(np.unique(x)) > 2 and np.isfinite(margin).all():
                lines = (line.tolist() for line in (x, middle, middle - margin, middle + margin))
                yield Curve(*plain_values([name, outcome]), *lines)


def _band(
    points: Array, weights: Array, fit: LeastSquares, noise: NoiseModel, rank: int, level: float
) -> tuple[Array, Array]:
    """Return the curve at some `points` of a term's columns, and how far the band reaches."""
    rows = ~np.isnan(fit.response)
    around = noise.around(weights, rows)
    covariance = around.covariance(weights, np.zeros(weights.shape[1], dtype=int))
    df: Any = around.distribution(0.0, rank).residual_df
    if df < _AMPLE_DF:  # A few rows at one end of the curve should not widen all of the band.
        at_points = (noise.around(weights @ point[:, None], rows) for point in points)
        df = np.array([each.distribution(0.0).residual_df for each in at_points])
    square = rank * fdtri(rank, np.minimum(df, 1e9), 1 - level)
    variances = np.maximum(np.einsum("ij,jk,ik->i", points, covariance, points), 0.0)
    return points @ (np.nan_to_num(fit.response) @ weights), np.sqrt(square * variances)
