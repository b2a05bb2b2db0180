"""The curve of a spline or a polynomial: its simple shapes, and a band along the whole of it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import fdtri, stdtrit
from scipy.stats import rankdata

from ...adapters.candidates import users_step
from ...data import tables
from ...data.design import center
from ...data.probes import N_POINTS, curved_inputs, quantile_rows
from ...exceptions import StepFailedError
from ...numerics.jit import Array
from ...results.notes import plain_values
from ...results.result import Curve, Height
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
    """Yield each term's curve, less its mean, with a band at the error rate `level`."""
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
            if len(np.unique(x)) > 2 and np.isfinite(margin).all() and margin.any():
                lines = (line.tolist() for line in (x, middle, middle - margin, middle + margin))
                heights = tuple(_heights(x, values, weights, fit, noise, level / len(outcomes)))
                yield Curve(*plain_values([name, outcome]), *lines)._replace(heights=heights)


def _heights(
    x: Array, values: Array, weights: Array, fit: LeastSquares, noise: NoiseModel, level: float
) -> Iterator[Height]:
    """Compare the curve at its first and last deciles with that at its median."""
    middle = N_POINTS // 2
    ends = [end for end in (N_POINTS // 10, -1 - N_POINTS // 10) if x[end] != x[middle]]
    if ends:
        found = _pointwise(values[ends] - values[middle], weights, fit, noise, level)
        for end, height, margin in zip(ends, *found):
            yield Height(*map(float, (x[end], x[middle], height, height - margin, height + margin)))


def _band(
    points: Array, weights: Array, fit: LeastSquares, noise: NoiseModel, rank: int, level: float
) -> tuple[Array, Array]:
    """Return the curve at some `points` of a term's columns, and how far the band reaches.

    That is Scheffé's band, unless the term's covariance is too rough for it.
    """
    around = noise.around(weights, ~np.isnan(fit.response))
    if (df := around.distribution(0.0, rank).residual_df) < _AMPLE_DF:
        return _pointwise(points, weights, fit, noise, level)
    covariance = around.covariance(weights, np.zeros(weights.shape[1], dtype=int))
    square = rank * fdtri(rank, min(df, 1e9), 1 - level)
    variances = np.maximum(np.einsum("ij,jk,ik->i", points, covariance, points), 0.0)
    return points @ (np.nan_to_num(fit.response) @ weights), np.sqrt(square * variances)


def _pointwise(
    points: Array, weights: Array, fit: LeastSquares, noise: NoiseModel, level: float
) -> tuple[Array, Array]:
    """Give each point its own variance, its own degrees of freedom, and its share of `level`."""
    margins, tail = [], level / 2 / len(np.unique(points, axis=0))
    for point in points:
        contrast = weights @ point[:, None]
        around = noise.around(contrast, ~np.isnan(fit.response))
        variance = max(around.covariance(contrast, np.zeros(1, dtype=int)).item(), 0.0)
        margins.append(-stdtrit(around.distribution(0.0).residual_df, tail) * variance**0.5)
    return points @ (np.nan_to_num(fit.response) @ weights), np.array(margins)
