"""Columns that are not what the model takes them for: filled gaps, curves, and sums of others."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ....data import tables
from ....numerics.factors import NEGLIGIBLE
from ....numerics.jit import Array
from ....numerics.residuals import orthonormal_basis
from ....results.notes import Names, Note, Severity
from ..working import WorkingModel

#: A bias of this many standard errors turns 5% of false findings into 8%.
_BIAS = 0.5
#: Beyond this robust χ² on up to three degrees of freedom, a column plainly has a curve.
_CURVED = 22.0
#: A curve matters if it explains this share of the residuals, or of another column's effect.
_MISSED, _TAKEN_UP = 0.2, 0.5
#: Others nearly determine a column if they make its variance so many times as large.
_INFLATED, _NEAR_DUPLICATE = 100.0, 0.98
#: A direction of the columns that is smaller than this is only the error of their arithmetic.
_ROUNDING = 1e-14


def imputation_notes(model: WorkingModel, X: Any) -> list[Note]:
    """Warn if a column's filled gaps leave a part of its effect to a tested column.

    The bias is that from filling in other values than the other columns predict.
    """
    terms, biased = model.columns.terms, {}
    for k in np.flatnonzero(model.is_measured & (terms >= 0)).tolist():
        gaps = np.asarray(pd.isna(tables.column(X, terms[k])))[model.rows]
        others = np.delete(np.arange(len(terms)), k)
        if not 0.02 < gaps.mean() < 1 - (len(terms) + 10) / len(gaps) or not len(others):
            continue
        known = np.column_stack([model.X[:, others], model.roots])
        inverse = np.linalg.pinv(known[~gaps])
        weights = inverse @ model.X[~gaps, k]
        errors = np.std((known @ weights - model.X[:, k])[~gaps]) * np.linalg.norm(inverse, axis=1)
        is_related = np.insert((np.abs(weights) > 3 * errors)[:-1], k, False)
        bias = model.slopes[k] * (gaps * (known @ weights - model.X[:, k])) @ model.contrasts
        is_biased = is_related & (np.abs(bias) > _BIAS * model.errors)
        if abs(model.slopes[k]) > 2 * model.errors[k] and is_biased[model.judged].any():
            biased[k] = model.judged[is_biased[model.judged]]
    text = (
        "Fill {gappy} by IterativeImputer, or drop its rows with gaps: as they were filled, "
        "part of its effect goes to {names}."
    )
    labels = model.columns.labels
    return [
        Note(
            "imputed",
            text,
            Severity.WARNING,
            gappy=Names([labels[k]]),
            names=Names(labels[x], 2, 30),
        )
        for k, x in biased.items()
    ]


def curve_notes(model: WorkingModel) -> list[Note]:
    """Warn of a curve that explains much of the residuals, or what seems another's effect."""
    found, residuals = {}, model.residuals
    for k in np.flatnonzero(model.is_measured).tolist():
        ranks = rankdata(model.raw[:, k]) / len(residuals) - 0.5
        square = (model.raw[:, k] - model.raw[:, k].mean()) ** 2
        bends = orthonormal_basis(model.prepared(np.column_stack([ranks, ranks**2, square])))
        shifts = model.contrasts.T @ bends
        left = bends - model.X @ shifts
        sums, scores = residuals @ left, residuals[:, None] * left
        if (size := sums @ np.linalg.pinv(scores.T @ scores, 1e-8) @ sums) < _CURVED:
            continue
        slopes = np.linalg.pinv(left.T @ left, 1e-8) @ sums
        is_found = np.abs(model.slopes) > 2 * model.errors
        is_taken_up = is_found & ((shifts @ slopes) * model.slopes > _TAKEN_UP * model.slopes**2)
        victims = np.setdiff1d(model.judged[is_taken_up[model.judged]], k)
        if len(victims) or sums @ slopes > _MISSED * (residuals @ residuals):
            found[k] = size, victims
    if not found:
        return []
    worst, labels = max(found, key=lambda k: found[k][0]), model.columns.labels
    text = "Give {name} a curve, as by SplineTransformer: a line plainly does not fit it"
    victims = found[worst][1]
    text += ", and what it misses goes to {names}." if len(victims) else "."
    names = {"name": Names([labels[worst]]), "names": Names(labels[victims], 2, 30)}
    return [Note("curved", text, Severity.WARNING, **names)]


def determined_notes(model: WorkingModel) -> list[Note]:
    """Warn of a column that seems idle only because several others nearly add up to it."""
    lengths = np.linalg.norm(model.X, axis=0)
    inflation = (np.linalg.norm(model.contrasts, axis=0) * lengths) ** 2
    is_hidden = model.is_measured & (np.abs(model.slopes) < 3 * model.errors)
    for j in sorted(model.judged[is_hidden[model.judged]], key=lambda j: -inflation[j])[:1]:
        likeness = np.abs(model.X.T @ model.X[:, j]) / lengths / lengths[j]
        # A pair of near duplicates has a note of its own.
        if inflation[j] > _INFLATED and np.sort(likeness)[-2] < _NEAR_DUPLICATE:
            weights: Array = np.abs(model.contrasts.T @ model.contrasts[:, j]) * lengths
            partners = [k for k in np.argsort(-weights) if k != j and weights[k] > weights[j] / 10]
            text = (
                "Drop {name}, or one of {names}, whichever you do not study: they nearly determine "
                "it, which hides effects."
            )
            labels = model.columns.labels
            names = {"name": Names([labels[j]]), "names": Names(labels[partners], 4, 35)}
            return [Note("determined", text, Severity.WARNING, **names)]
    return []


def lost_direction_notes(model: WorkingModel) -> list[Note]:
    """Warn if columns that were taken as collinear differ after all, in a way that explains y.

    The powers of a column that lies far from zero, such as a year, do.
    """
    if model.is_determined.all() or len(model.z) < model.X.shape[1] + 10:
        return []
    X = model.X / np.linalg.norm(model.X, axis=0)
    directions, sizes, loadings = np.linalg.svd(X, full_matrices=False)
    is_real = sizes > _ROUNDING
    residuals = model.z - directions[:, is_real] @ (model.z @ directions[:, is_real])
    is_lost = is_real & (sizes <= NEGLIGIBLE)
    lost = directions[:, is_lost]
    matters = (model.z @ lost) ** 2 > _CURVED * (residuals**2 @ lost**2)
    is_tangled = (np.abs(loadings[is_lost][matters]) > 0.01).any(axis=0)
    names = dict.fromkeys(np.array(model.columns.term_labels, dtype=object)[is_tangled])
    text = (
        "Centre {names} before taking powers: those are so alike that one was lost to rounding, "
        "and it explains y. The whole table can be wrong."
    )
    return [Note("lost-power", text, Severity.WARNING, names=Names(names, 2, 25))] * bool(names)
