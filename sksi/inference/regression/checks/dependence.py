"""Signs that the rows are not independent: copies, and residuals that follow their order."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ....data.copies import are_many_copied
from ....data.design import center
from ....numerics.jit import Array
from ....numerics.residuals import orthonormal_basis
from ....results.notes import Names, Note, Severity
from ...core.settings import Settings
from ..calendar import SLOW_WAVES, calendar_effects, drifts, means_by_time
from ..working import WorkingModel

#: Variances that are too small by this factor turn 5% of false tables into about 10%.
_INFLATION = 1.25
#: An autocorrelation counts from this z-score on, at lags up to a day of hours.
_PLAINLY, _MOST_LAG = 3.7, 24
#: Blocks hold their level if the series is this many times as long as the scores' memory.
_MEMORIES = 55


def copy_notes(X: Array, y: Array, groups: Array | None) -> list[Note]:
    """Warn of rows that repeat others in the features and in y, more than chance would have it."""
    mix = np.random.default_rng(0).normal(size=X.shape[1]) / np.maximum(np.ptp(X[:1000], axis=0), 1)
    of_X = pd.factorize(np.einsum("ij,j->i", X, mix))[0]  # BLAS would round equal rows unequally.
    if of_X.max() + 1 > 0.95 * len(y) or of_X.max() < 30:
        return []
    of_y = pd.factorize(y, use_na_sentinel=False)[0]
    of_both, by_chance = (
        pd.factorize(of_X * (of_y.max() + 1) + x)[0]
        for x in (of_y, np.random.default_rng(0).permutation(of_y))
    )
    conflicts, expected = of_both.max() - of_X.max(), by_chance.max() - of_X.max()
    is_fine = (
        len(np.unique(X[:2000].T[np.ptp(X[:2000], axis=0).argmax()])) > min(of_X.max(), 2000) / 2
    )
    if conflicts > expected / 4 or not (expected >= 10 or is_fine):
        return []
    pairs = np.sum(np.bincount(of_both) ** 2)
    if groups is not None:  # Copies within one group are allowed for.
        within = pd.factorize(of_both * (groups.max() + 1) + groups)[0]
        pairs -= np.sum(np.bincount(within) ** 2) - len(y)
    text = (
        "Drop duplicated rows, or pass groups that keep them together: {count:,} rows repeat "
        "others, as after a join, so p-values are too small."
    )
    note = Note("copies", text, Severity.WARNING, count=int(len(y) - of_both.max() - 1))
    return [note] * bool(pairs > _INFLATION * len(y) and are_many_copied(of_both))


def order_notes(model: WorkingModel, y: Array, settings: Settings) -> list[Note]:
    """Check the residuals along the times of the rows, or without times along their order."""
    if settings.time is not None:
        return _series_notes(model, settings.time[model.rows])
    residuals, contrasts = model.residuals[:, None], model.contrasts[:, model.judged]
    labels, raw = model.columns.labels[model.judged], model.raw[:, model.judged]
    # Rows that were sorted by y resemble their neighbours through y alone, which does no harm.
    of_y = orthonormal_basis(center(np.column_stack([y, (ranks := rankdata(y)), ranks**2])))
    contrasts, unsorted = (x - of_y @ (of_y.T @ x) for x in (contrasts, center(raw)))
    groups = None if settings.groups is None else settings.groups[model.rows]
    is_inflated = _inflation(residuals, contrasts, groups) > _INFLATION
    if groups is None and len(y) > 4 * SLOW_WAVES and drifts(residuals, 2)[0]:
        is_inflated |= drifts(unsorted, 2) & ~_is_clock(raw)
    order = np.argsort(-np.abs(model.slopes / model.errors)[model.judged][is_inflated])
    return _row_order_notes(labels[is_inflated][order])


def _row_order_notes(names: Array) -> list[Note]:
    text = (
        "Pass time=True for a series, groups for units, or groups=False if neither: neighbouring "
        "rows are alike, so doubt small p-values of {names}."
    )
    return [Note("row-order", text, Severity.WARNING, names=Names(names, 3, 25))] * bool(len(names))


def _autocorrelations(series: Array, lag: int, is_counted: Array | float = 1.0) -> Array:
    products = np.einsum("ij,ij->j", series[lag:], series[:-lag] * np.c_[is_counted])
    return np.asarray(products / np.maximum(np.einsum("ij,ij->j", series, series), 1e-300))


def _inflation(residuals: Array, contrasts: Array, groups: Array | None) -> Array:
    """Return how many times too small each variance is, for the lags that plainly matter."""
    n, excess, chance = len(residuals), np.zeros(contrasts.shape[1]), 0.0
    if groups is not None and np.mean(groups[1:] == groups[:-1]) > 0.5:
        return excess + 1  # Neighbours are mostly of one group, which allows for them.
    for lag in range(1, min(_MOST_LAG, n // 8) + 1):
        is_apart = 1.0 if groups is None else 1.0 * (groups[lag:] != groups[:-lag])
        products = residuals[lag:, 0] * residuals[:-lag, 0] * is_apart
        if abs(products.sum()) > _PLAINLY * np.linalg.norm(products):
            share = max(np.mean(is_apart), 1e-9)
            of_residuals = _autocorrelations(residuals, lag, is_apart)
            chance += 4 * float(of_residuals[0]) ** 2 / share / n
            excess += 2 * of_residuals * _autocorrelations(contrasts, lag, is_apart) / share
    return np.asarray(1 + excess * (excess > _PLAINLY * chance**0.5))


def _is_clock(raw: Array) -> Array:
    """Return a mask of the columns that only rise or fall, as a date or a sort key does."""
    steps = np.diff(raw, axis=0)
    slack = 1e-9 * np.ptp(raw, axis=0)
    return np.asarray((steps >= -slack).all(axis=0) | (steps <= slack).all(axis=0))


def _series_notes(model: WorkingModel, times: Array) -> list[Note]:
    """Blocks of time allow for no dependence that lasts from one block into all the others."""
    labels, contrasts = model.columns.labels[model.judged], model.contrasts[:, model.judged]
    wanders, notes = _wander_together(model.residuals, contrasts, times), []
    for effect in calendar_effects(model, times):
        bias = np.abs((model.roots * effect.values) @ contrasts)
        is_biased = bias > np.maximum(2 * model.errors, np.abs(model.slopes) / 3)[model.judged]
        if effect.period is None:
            wanders |= is_biased & ~_is_clock(model.raw[np.argsort(times)][:, model.judged])
        elif (is_biased := is_biased & model.is_measured[model.judged]).any():  # Not its dummies.
            text = (
                "Add dummies for the season: y and {names} both repeat every {period:.3g} steps, "
                "which alone makes them seem related."
            )
            values = {"names": Names(labels[is_biased], 3, 35), "period": effect.period}
            notes.append(Note("season", text, Severity.WARNING, **values))
    return _trend_notes(labels[wanders]) + notes


def _wander_together(residuals: Array, contrasts: Array, times: Array) -> Array:
    """Return a mask of the contrasts whose scores remember their past for too long."""
    series = means_by_time(np.column_stack([residuals, contrasts]), times)
    of_y, *of_columns = _autocorrelations(series, 1)
    together = np.clip(of_y * np.array(of_columns), 1e-9, None)
    return np.asarray((len(series) * -np.log(together) < _MEMORIES) & (together > 0.5))


def _trend_notes(names: Array) -> list[Note]:
    text = (
        "Model the changes from row to row, by .diff(): y and {names} trend or wander, and any "
        "two such series seem related."
    )
    return [Note("trend", text, Severity.WARNING, names=Names(names, 3, 35))] * bool(len(names))


def marginal_order_notes(
    y: Array, residuals: Array, X: Array, labels: Array, groups: Array | None, times: Array | None
) -> list[Note]:
    """Check some columns that were each tested alone, against the `residuals` of y."""
    X = center(X)
    beyond = X - np.outer(residuals, residuals @ X / (residuals @ residuals))
    if times is not None:
        if (n_times := len(np.unique(times))) <= SLOW_WAVES:
            return []
        series = means_by_time(np.column_stack([residuals, X]), times)
        has_trend = drifts(series) & (n_times > 4 * SLOW_WAVES)
        wanders = _wander_together(residuals, X, times) | (has_trend[0] & has_trend[1:])
        return _trend_notes(labels[wanders])
    n_runs = np.count_nonzero(np.diff(y)) + 1
    if n_runs == len(np.unique(y)) < len(y) / 2 or _is_clock(y[:, None])[0]:
        return []  # The rows were sorted by y.
    return _row_order_notes(labels[_inflation(residuals[:, None], beyond, groups) > _INFLATION])
