"""Signs that the rows are not independent: duplicates, autocorrelation, seasons and trends."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, ndimage, sparse
from scipy.stats import rankdata

from ..data import tables
from ..data.design import center
from ..data.rows import TIME_BLOCKS
from ..data.tables import value_codes
from ..numerics.jit import Array
from ..numerics.least_squares import orthonormal_basis, summing
from ..results.result import Names, Note, Severity
from .columns import WorkingModel, count_values

#: With fewer distinct rows than this, repeats are the cells of a small design.
_FEWEST_DISTINCT = 30
#: Repeats of X are a matter of chance if more than this share of them differ in y.
_MOST_CONFLICTS = 0.1
#: Copying repeats more than this share of the distinct rows.
_FEW_COPIED = 0.02


def find_copies(X: Any, target: Array) -> tuple[Array | None, int]:
    """Return a number for each row that its copies share, and how many rows repeat another.

    There are no such numbers if the repeats look like chance. In a table of a few categories,
    independent rows often agree in X, but then they often differ in y.
    """
    of_X, of_y = _row_codes(X), _row_codes(target)
    of_both = _row_codes(np.column_stack([of_X, of_y]))
    n_distinct = of_both.max() + 1
    n_repeats = int(len(of_both) - n_distinct)
    if not n_repeats or n_distinct < _FEWEST_DISTINCT:
        return None, n_repeats
    if of_y.max() + 1 > n_distinct / 2:  # Only rounding makes a continuous y repeat by chance.
        return (None if _are_ties(of_X, of_both, target) else of_both), n_repeats
    n_conflicts = n_distinct - (of_X.max() + 1)
    are_copies = n_conflicts <= _MOST_CONFLICTS * np.sum(np.bincount(of_X) > 1)
    return (of_X if are_copies else None), n_repeats


def are_many_copied(codes: Array) -> bool:
    """Tell whether many rows recur. One that does, such as a day of zeros, is only a tie."""
    counts = np.bincount(codes)
    return bool(np.sum(counts > 1) > max(_FEW_COPIED * np.count_nonzero(counts), 1))


def is_coarse(X: Any) -> bool:
    """Tell whether every column has few values, so that unrelated rows can agree in all."""
    if len(getattr(X, "shape", ())) != 2 or sparse.issparse(X):
        return False
    columns = (tables.column(X, position) for position in range(tables.n_columns(X)))
    return all(value_codes(column).max() < _FEWEST_DISTINCT for column in columns)


def _are_ties(of_X: Array, of_both: Array, target: Array) -> bool:
    """Tell whether rows that agree in X are about as often one step apart in y as equal."""
    y = np.reshape(target, (len(target), -1))[:, -1]
    _, firsts, counts = np.unique(of_both, return_index=True, return_counts=True)
    order = firsts[np.lexsort((y[firsts], of_X[firsts]))]
    step = np.nanmin(np.diff(np.unique(y)), initial=np.inf)
    n_near = np.sum((np.diff(of_X[order]) == 0) & (np.diff(y[order]) < 1.5 * step))
    return bool(n_near >= np.sum(counts > 1) / 2)


def _row_codes(table: Any) -> Array:
    """Number the distinct rows of a table from 0, in order of appearance."""
    if sparse.issparse(table):
        table = table.tocsr().sorted_indices()
        parts = zip(*(np.split(part, table.indptr[1:-1]) for part in (table.indices, table.data)))
        keys = np.array([where.tobytes() + what.tobytes() for where, what in parts], dtype=object)
        return np.asarray(pd.factorize(keys)[0])
    if isinstance(table, np.ndarray) and table.ndim > 2:
        table = table.reshape(len(table), -1)
    if len(getattr(table, "shape", ())) < 2:
        return value_codes(table)
    codes = np.zeros(tables.n_rows(table), dtype=np.int64)
    for position in range(tables.n_columns(table)):
        values = value_codes(tables.column(table, position))
        codes = pd.factorize(codes * (values.max() + 1) + values)[0]
        if codes.max() + 1 == len(codes):
            break
    return codes


# Signs that the rows are not independent: copies, and residuals that follow their order.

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
    shuffled = np.random.default_rng(0).permutation(of_y)
    of_both, by_chance = (pd.factorize(of_X * (of_y.max() + 1) + x)[0] for x in (of_y, shuffled))
    conflicts, expected = of_both.max() - of_X.max(), by_chance.max() - of_X.max()
    widest = X[:2000, np.ptp(X[:2000], axis=0).argmax()]
    is_fine = len(np.unique(widest)) > min(of_X.max(), 2000) / 2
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
    return [note] if pairs > _INFLATION * len(y) and are_many_copied(of_both) else []


def order_notes(
    model: WorkingModel, y: Array, groups: Array | None, times: Array | None
) -> list[Note]:
    """Check the residuals along the times of the rows, or without times along their order."""
    if times is not None:
        return _series_notes(model, times[model.rows])
    residuals, contrasts = model.residuals[:, None], model.contrasts[:, model.judged]
    labels, raw = model.columns.labels[model.judged], model.raw[:, model.judged]
    # Rows that were sorted by y resemble their neighbours through y alone, which does no harm.
    of_y = orthonormal_basis(center(np.column_stack([y, (ranks := rankdata(y)), ranks**2])))
    contrasts, unsorted = (x - of_y @ (of_y.T @ x) for x in (contrasts, center(raw)))
    groups = None if groups is None else groups[model.rows]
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
    return (
        [Note("row-order", text, Severity.WARNING, names=Names(names, 3, 25))] if len(names) else []
    )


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
    return [Note("trend", text, Severity.WARNING, names=Names(names, 3, 35))] if len(names) else []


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


# What blocks of time cannot see: seasons and trends in y, and dependence across their ends.

#: A series drifts if its two slowest waves are this many times as strong as the next eighteen.
_DRIFT, SLOW_WAVES = 7.0, 20
#: A season's wave is this many times as strong as the median of those around it.
_SEASON, _NEIGHBOURS = 20.0, 21
#: A model holds a wave if it explains this share. The wave's frequency is only estimated.
_HELD = 0.85
#: So many waves are sought, at frequencies that are so many times finer than Fourier's.
_MOST_WAVES, _FINER = 6, 8
#: The usual blocks of time are halved into so many, of at least so many times each.
FINER_BLOCKS, _SHORTEST_BLOCK = (2 * TIME_BLOCKS, 4 * TIME_BLOCKS), 5
#: Shorter blocks may cut off this much more of the covariance, as a share of the rows' variance.
_MOST_CUT = 0.1


class Calendar(NamedTuple):
    """A part of the linear predictor that follows the time, and that the model leaves out.

    `period` is that of the strongest season, in steps of time, or None for a trend.
    """

    values: Array
    period: float | None


def drifts(series: Array, times_as_plain: float = 1.0) -> Array:
    """Return a mask of the columns whose slowest waves stand out, as those of a trend do."""
    waves = fft.dct(series, axis=0)[1 : SLOW_WAVES + 1] ** 2
    return np.asarray(waves[:2].mean(axis=0) > times_as_plain * _DRIFT * waves[2:].mean(axis=0))


def means_by_time(values: Array, times: Array) -> Array:
    """Return the centred series of the means of some columns at each time."""
    sums = summing(times)
    means = sums @ values / np.diff(sums.indptr)[:, None]
    return np.asarray(means - means.mean(axis=0))


def most_blocks(residuals: Array, contrast: Array, times: Array) -> int:
    """Return into how many blocks a contrast's series can be cut, without losing its covariance."""
    series = np.column_stack([residuals, contrast])
    series = means_by_time(series, np.unique(times, return_inverse=True)[1])
    n, found = len(series), TIME_BLOCKS
    covariances = fft.irfft(np.abs(fft.rfft(series, 2 * n, axis=0)) ** 2, axis=0)[:n]
    products, lags = covariances.prod(axis=1), np.arange(n) / n
    for count in FINER_BLOCKS:
        # Of the pairs of times at some lag, these shares lie in different blocks.
        parted = np.minimum(count * lags, 1) - np.minimum(TIME_BLOCKS * lags, 1)
        if n < _SHORTEST_BLOCK * count or not 2 * products @ parted < _MOST_CUT * products[0]:
            break
        found = count
    return found


def calendar_effects(model: WorkingModel, times: Array) -> Iterator[Calendar]:
    """Yield the seasons and the trend that y plainly has, as fitted beside the model's columns."""
    steps = np.unique(times, return_inverse=True)[1]
    if steps.max() <= SLOW_WAVES:
        return
    series = means_by_time(np.column_stack([model.z, model.residuals]), times)
    frequencies = [x for x in _frequencies(series) if not _is_modelled(model, steps, x)]
    line = np.linspace(-1, 1, len(series))[steps]
    angles = 2 * np.pi * np.outer(steps, frequencies)
    trend = np.column_stack([line, line**2])[:, : 2 * drifts(series).any()]
    columns = model.prepared(np.column_stack([np.sin(angles), np.cos(angles), trend]))
    if not columns.shape[1]:
        return
    left = columns - model.X @ (model.contrasts.T @ columns)
    # What the model already holds, as by dummies for the months, gets no weight.
    ridge = 1e-4 * np.diag(np.maximum((columns**2).sum(axis=0), 1e-300))
    weights = np.linalg.solve(left.T @ left + ridge, model.residuals @ left)
    parts, count = columns * weights / model.roots[:, None], 2 * len(frequencies)
    if count:
        yield Calendar(parts[:, :count].sum(axis=1), 1 / frequencies[0])
    if trend.shape[1]:
        yield Calendar(parts[:, count:].sum(axis=1), None)


def _is_modelled(model: WorkingModel, steps: Array, frequency: float) -> bool:
    """Tell whether the model's dummies, or its own sines and cosines, hold a wave in any phase.

    A measured column that follows the season does not count: it is what the season confounds.
    """
    series = means_by_time(model.raw, steps)
    # A pure wave is, at each time, one multiple of the sum of its neighbours, plus a constant.
    middle, sums = center(series[1:-1]), center(series[2:] + series[:-2])
    fits = np.einsum("ij,ij->j", middle, sums) ** 2
    is_pure = fits > (1 - 1e-9) * (middle**2).sum(axis=0) * (sums**2).sum(axis=0)
    is_calendar = is_pure | (count_values(np.sort(model.raw, axis=0)) == 2)
    angles = 2 * np.pi * frequency * steps
    waves = model.prepared(np.column_stack([np.sin(angles), np.cos(angles)]))
    held = orthonormal_basis(model.X[:, is_calendar]).T @ waves
    return bool(np.sum(held**2) > _HELD * np.sum(waves**2))


def _frequencies(series: Array) -> list[float]:
    """Find the sharp peaks in the periodogram of any column, and take each out before the next."""
    n, found = len(series), list[float]()
    for _ in range(_MOST_WAVES):
        power = np.abs(fft.rfft(series, _FINER * n, axis=0)) ** 2
        around = ndimage.median_filter(power[::_FINER], (_NEIGHBOURS, 1), mode="mirror")
        ratios = power / np.maximum(np.repeat(around, _FINER, axis=0)[: len(power)], 1e-300)
        # A wave that repeats fewer than four times is a trend's.
        is_peak = (ratios > _SEASON) & (np.arange(len(power)) >= 4 * _FINER)[:, None]
        if not is_peak.any():
            break
        found.append(float((power * is_peak).max(axis=1).argmax() / (_FINER * n)))
        angles = 2 * np.pi * found[-1] * np.arange(n)
        waves = np.column_stack([np.sin(angles), np.cos(angles)])
        series = series - waves @ np.linalg.lstsq(waves, series, 1e-6)[0]
    return found


# A sign that rows depend on their neighbours, read from the data and not from any fit.
#
# A flexible model learns what neighbours share, so its own residuals would not show it.

_FEWEST_ROWS, _MOST_ROWS, _MOST_COLUMNS, _MOST_LEVELS = 30, 5000, 50, 10
#: Both autocorrelations must be this many standard errors, and inflate a variance by a quarter.
_PLAIN_LAG, _LEAST_PRODUCT = 3.7, 1 / 9


def row_order_notes(X: Any, y: Array) -> list[Note]:
    """Warn if both a column and what the columns leave of y are alike in neighbouring rows."""
    if len(getattr(X, "shape", ())) != 2 or tables.is_sparse(X):
        return []
    rows = np.flatnonzero(~np.isnan(y))[:_MOST_ROWS]
    if len(rows) < _FEWEST_ROWS:
        return []
    width = min(tables.n_columns(X), _MOST_COLUMNS, len(rows) // 10)
    part = tables.take_rows(tables.take_columns(X, np.arange(width)), rows)
    ranks = rankdata(np.nan_to_num(tables.numbers_only(part)), axis=0)
    of_y, steps = rankdata(y[rows])[:, None], np.diff(ranks, axis=0)
    is_sorted = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    # Rows that were sorted by y, by a column or by a category are alike through that alone.
    keys = [_dummies(tables.column(part, j)) for j in range(width)]
    keys += [ranks[:, is_sorted] ** power for power in (1, 2, 3)]
    left = _neighbour_correlations(of_y, [ranks, *keys])[0]
    of_columns = _neighbour_correlations(ranks, [of_y, of_y**2, _dummies(y[rows]), *keys])
    is_plain = np.minimum(left, of_columns) > _PLAIN_LAG / len(rows) ** 0.5
    names = tables.given_labels(X)[:width][is_plain & (left * of_columns > _LEAST_PRODUCT)]
    text = (
        "Pass time=True for a series, groups for units, or groups=False if neither: neighbouring "
        "rows are alike in y and {names}, which flatters a model."
    )
    return (
        [Note("row-order", text, Severity.WARNING, names=Names(names, 2, 18))] if len(names) else []
    )


def _dummies(values: Any) -> Array:
    """Return a column for each level, or none if there are many."""
    codes, levels = pd.factorize(pd.Series(values).astype(str), use_na_sentinel=False)
    return 1.0 * (codes[:, None] == np.arange(len(levels) * (len(levels) <= _MOST_LEVELS)))


def _neighbour_correlations(values: Array, known: list[Array]) -> Array:
    """Return each column's autocorrelation at lag one, beyond what the `known` columns explain."""
    design = np.hstack(known)
    basis = orthonormal_basis(design - design.mean(axis=0))
    values = values - values.mean(axis=0)
    left = values - basis @ (basis.T @ values)
    squares = (left**2).sum(axis=0) + 1e-9 * (values**2).sum(axis=0) + 1e-300
    return np.asarray((left[1:] * left[:-1]).sum(axis=0) / squares)


def panel_notes(times: Array) -> list[Note]:
    """Warn of times that repeat, for rows without groups: blocks of time cut through each unit."""
    if len(times) < 1.5 * (times.max() + 1):
        return []
    text = (
        "Pass the units as groups if this is a panel, or else groups=False: many rows share their "
        "time, and units that recur would make p-values too small."
    )
    return [Note("panel", text, Severity.WARNING)]
