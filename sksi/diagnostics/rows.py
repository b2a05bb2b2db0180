"""Are the rows independent? One detector for duplicates, and one for autocorrelation.

Every test shares them, and applies the remedy: duplicates count as one group, and autocorrelated
rows are a series. Neither check depends on the other.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from ..data import tables
from ..data.design import center, lengths
from ..data.rows import TIME_BLOCKS
from ..data.tables import value_codes
from ..exceptions import CannotTestError
from ..numerics.jit import Array
from ..numerics.least_squares import orthonormal_basis, summing
from ..results.result import Note, Severity, Shown
from .columns import WorkingModel, count_values, some_rows

#: Variances that are too small by this factor turn 5% of false tables into about 7%.
_INFLATION = 1.1
#: With fewer distinct rows than this, repeats are the cells of a small design.
_FEWEST_DISTINCT = 20
#: Repeats of X are a matter of chance if more than this share of them differ in y.
_MOST_CONFLICTS = 0.1
#: An autocorrelation counts from these z-scores on: at lag one, and up to a day of hours.
_AT_LAG_ONE, _AT_ANY_LAG, _MOST_LAG = 2.6, 3.7, 24
#: A faint dependence in long runs shows only in the sum over so many lags.
_POOLED_LAGS = 10
#: Blocks hold their level if the series is this many times as long as the scores' memory.
_MEMORIES = 55
#: Runs are independent enough if each is this many times as long as any column's memory.
_MEMORIES_IN_RUN = 6
#: An autocorrelation, or a product of two, that is too faint to matter.
_FAINT = 0.02
#: With fewer rows no check could tell anything, and with fewer than the second only smoothness.
FEWEST_CHECKED, _FEWEST_LAGGED = 16, 30
#: In so few rows, y and a column are a series if their autocorrelations have this product; or the
#: last one, if a trend was taken out of them.
_SHORT, _SMOOTH, _DETRENDED = 100, 0.45, 0.25
_MOST_ROWS, _MOST_COLUMNS, _MOST_LEVELS = 5000, 50, 10

AUTOCORRELATED = Note(
    "autocorrelation",
    "The data were autocorrelated in the order in which they are listed.",
    Severity.FINDING,
    Shown.EVERYWHERE,
    advice="That is allowed for. Pass time=False if the rows were only sorted.",
)
SORTED_RUNS = Note(
    "sorted-runs",
    "The data were sorted by the response and autocorrelated, so runs of them were the groups.",
    Severity.FINDING,
    Shown.EVERYWHERE,
)


class AutocorrelatedError(CannotTestError):
    """A test has found that its rows are a series. The planner then plans for that."""


def duplicate_rows(X: Any, y: Array | None = None) -> Array | None:
    """Return a number for each row that its duplicates share; or None, if repeats are only ties.

    In a table of few values, independent rows often agree in X, but then often differ in y. X may
    be a frame, a sparse matrix or a list of documents. Without y, its finest column serves as one.
    """
    if y is None:
        # Splitting copies the table, which is wasted if no row repeats.
        if row_codes(X).max() + 1 == tables.n_rows(X) or (split := _finest_column(X)) is None:
            return None
        X, y = split
    if (of_X := row_codes(X)).max() + 1 == len(of_X):
        return None
    of_both = _paired(of_X, of_y := row_codes(y))
    if not _FEWEST_DISTINCT <= (n_distinct := of_both.max() + 1) < len(of_X):
        return None
    if of_y.max() + 1 > n_distinct / 2:  # Only rounding makes a continuous y repeat by chance.
        # So does a pile, such as the zeros of an amount. The other rows must then repeat too.
        rest = of_both[np.bincount(of_y)[of_y] < 0.1 * len(of_y)]
        is_piled = len(of_y) > len(rest) and len(np.unique(rest)) > 0.95 * len(rest)
        return None if is_piled or _are_ties(of_X, of_both, y) else of_both
    conflicts = of_both.max() - of_X.max()
    by_chance = _paired(of_X, np.random.default_rng(0).permutation(of_y)).max() - of_X.max()
    is_rare = conflicts <= min(_MOST_CONFLICTS * np.sum(np.bincount(of_X) > 1), by_chance / 4)
    if not is_rare or (_is_coarse(X) and (by_chance < 10 or _is_crowded(X, of_X))):
        return None
    return of_X


def with_duplicates(groups: Array | None, duplicates: Array | None) -> Array | None:
    """Return groups that keep duplicates together; or None, if the variances do without."""
    if duplicates is None:
        return None
    units = np.arange(len(duplicates)) if groups is None else groups
    # One row that often recurs, such as a day of zeros, is only a tie.
    pairs = np.sum(np.sort(np.bincount(duplicates))[:-1] ** 2)
    within = np.sum(np.sort(np.bincount(_paired(duplicates, units)))[:-1] ** 2)
    if pairs - within <= (_INFLATION - 1) * len(units):
        return None
    links = sparse.csr_array((np.ones(len(units)), (units, duplicates)))
    return np.asarray(pd.factorize(connected_components(links @ links.T)[1][units])[0])


def distinct_rows(X: Any) -> Array:
    """Return the positions of all rows but those that repeat another, if such rows matter."""
    if (duplicates := with_duplicates(None, duplicate_rows(X))) is None:
        return np.arange(tables.n_rows(X))
    return np.sort(np.unique(duplicates, return_index=True)[1])


def duplicates_note(duplicates: Array) -> Note:
    """Say that these duplicates were allowed for."""
    text = "Each set of duplicate rows was treated as one group: {count:,} rows repeat another."
    count = len(duplicates) - len(np.unique(duplicates))
    return Note("duplicates", text, Severity.PRINTED, Shown.EVERYWHERE, count=count)


def _finest_column(X: Any) -> tuple[Any, Array] | None:
    """Split off the column with most distinct values, as numbers."""
    if not hasattr(X, "shape") or tables.n_columns(X) < 2:
        return None
    if tables.is_sparse(X):
        X = tables.bare(X).tocsc()
        return X[:, 1::2], row_codes(X[:, ::2])
    some = tables.take_rows(X, some_rows(tables.n_rows(X), 200))
    counts = count_values(np.sort(tables.numbers_only(tables.typed(some)), axis=0))
    column = tables.floats_or_none(tables.column(X, finest := int(counts.argmax())))
    others = tables.take_columns(X, np.delete(np.arange(len(counts)), finest))
    return None if column is None else (others, column)


def _is_coarse(X: Any) -> bool:
    """Tell whether every column has few values, so that unrelated rows can agree in all."""
    if len(getattr(X, "shape", ())) != 2 or tables.is_sparse(X):
        return False
    some = tables.take_rows(X, some_rows(tables.n_rows(X), 2000))
    most = max(30, tables.n_rows(some) / 10)
    return all(value_codes(tables.column(some, j)).max() < most for j in range(X.shape[1]))


def _is_crowded(X: Any, of_X: Array) -> bool:
    """Tell whether distinct rows often agree in all but a few columns, as chance ties would."""
    most = tables.take_columns(X, np.flatnonzero(np.arange(tables.n_columns(X)) % 5))
    return bool(row_codes(most).max() < 0.95 * of_X.max())


def _are_ties(of_X: Array, of_both: Array, target: Array) -> bool:
    """Tell whether rows that agree in X are about as often one step apart in y as equal."""
    y = np.reshape(target, (len(target), -1))[:, -1]
    _, firsts, counts = np.unique(of_both, return_index=True, return_counts=True)
    order = firsts[np.lexsort((y[firsts], of_X[firsts]))]
    step = np.nanmin(np.diff(np.unique(1.0 * y)), initial=np.inf)
    n_near = np.sum((np.diff(of_X[order]) == 0) & (np.diff(y[order]) < 1.5 * step))
    return bool(n_near >= np.sum(counts > 1) / 2)


def _paired(first: Array, second: Array) -> Array:
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def row_codes(table: Any) -> Array:
    """Number the distinct rows of a table from 0, in order of appearance."""
    if len(getattr(table := tables.bare(table), "shape", ())) < 2:
        return value_codes(table)
    if sparse.issparse(table):
        mix = np.random.default_rng(0).normal(size=table.shape[1])
        return value_codes(table.tocsr().sorted_indices() @ mix)
    if isinstance(table, np.ndarray) and table.dtype.kind in "biuf":
        table = table.reshape(len(table), -1)
        scales = np.nan_to_num(np.abs(table[:1000] * 1.0), posinf=0).max(axis=0) + 1e-300
        scales[scales <= 1e-99] = 1.0
        mix = np.random.default_rng(0).normal(size=len(scales)) / scales
        # BLAS would round equal rows unequally.
        if np.isfinite(marks := np.einsum("ij,j->i", table, mix)).all():
            return value_codes(marks)
    codes = np.zeros(tables.n_rows(table), dtype=np.int64)
    for position in range(tables.n_columns(table)):
        codes = _paired(codes, value_codes(tables.column(table, position)))
        if codes.max() + 1 == len(codes):
            break
    return codes


def is_autocorrelated(
    residuals: Array,
    columns: Array,
    table: Array,
    y: Array,
    groups: Array | None,
    *,
    is_flexible: bool = False,
) -> bool:
    """Tell whether the rows' order makes the variance of some column's effect plainly too small.

    That takes both the `residuals` of y and one of the `columns`, which are made from the `table`,
    to follow the order. Neighbours in one of the `groups` are allowed for already. Rows that were
    sorted by their own values are autocorrelated through those alone, which does no harm.

    A fit to few rows can absorb the dependence, and so can one to any number if it `is_flexible`.
    """
    n, residuals = len(y), residuals[:, None]
    if n < FEWEST_CHECKED or (groups is not None and np.mean(groups[1:] == groups[:-1]) > 0.9):
        return False
    if groups is not None and not (is_first := np.r_[True, groups[1:] != groups[:-1]]).all():
        # The rows of one run would repeat the same evidence, so one stands for them.
        firsts = (x[is_first] for x in (residuals[:, 0], columns, table, y, groups))
        return is_autocorrelated(*firsts)
    of_y, is_key = _shapes(y[:, None]), _are_sort_keys(np.column_stack([table, y]))
    may_absorb = (is_flexible or n <= _SHORT) and not is_key[-1] and groups is None
    if may_absorb and _wander_together(table, y, table[:, is_key[:-1]]):
        return True
    if n < _FEWEST_LAGGED:
        return False
    if _is_running_total(y):
        return True
    # Rows with any of an amount may come first. A step there is the model's, and no dependence.
    has_any = 1.0 * (table > table.min(axis=0))
    is_step = is_clock(has_any) & (np.minimum(has_any.mean(axis=0), 1 - has_any.mean(axis=0)) > 0.1)
    if is_step.any():
        residuals = _beyond(residuals, [table, has_any[:, is_step]])
    keys = table[:, is_key[:-1]]
    has_clock = (count_values(np.sort(keys, axis=0))[is_clock(keys)] > _MOST_LEVELS).any()
    known = [of_y, _shapes(keys)] if is_key[-1] or has_clock else [of_y]
    if _inflates(residuals, columns, known, groups):
        return True
    if _share_autocorrelation(residuals, _beyond(columns, [*known, keys, residuals]), groups):
        return True
    if is_key[-1] or not has_clock:
        return False
    # The column that sorts the rows may be a date. A mere curve in it leaves only slow waves.
    waves = np.cos(np.pi * np.outer((np.arange(n) + 0.5) / n, np.arange(1, min(n // 8, 10) + 1)))
    return _inflates(_beyond(residuals, [waves, _shapes(keys)]), columns, [of_y], groups)


def _wander_together(table: Array, y: Array, keys: Array) -> bool:
    """Tell whether y and a column are both smooth. Residuals may show nothing of that."""
    is_coarse = count_values(np.sort(table, axis=0)) <= _MOST_LEVELS
    known = [_shapes(keys), table[:, is_coarse]]
    of_y, *of_columns = _autocorrelations(_beyond(np.column_stack([y, table]), known), 1)
    has_trend = (count_values(np.sort(keys, axis=0)) > _MOST_LEVELS).any()
    return bool(of_y * max(*of_columns, 0.0) > (_DETRENDED if has_trend else _SMOOTH))


def _shapes(values: Array) -> Array:
    return np.hstack([values, ranks := rankdata(values, axis=0), ranks**2])


def _are_sort_keys(table: Array) -> Array:
    """Return a mask of the columns by which the rows are sorted, each within ties of the last."""
    steps, found = np.diff(table, axis=0), np.zeros(table.shape[1], dtype=bool)
    while len(steps) >= len(table) / 4:
        rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
        moves, n_runs = rises + falls, len(table) - len(steps)
        # The dummy of a sorted category rises and falls once in each run.
        is_sorted = (np.minimum(rises, falls) == 0) | (moves <= min(2 * n_runs, len(steps) / 10))
        if not (is_sorted := is_sorted & (moves > 0)).any():
            break
        found[key := np.where(is_sorted, moves, np.inf).argmin()] = True
        steps = steps[steps[:, key] == 0]
    return found


def _inflates(residuals: Array, columns: Array, known: list[Array], groups: Array | None) -> bool:
    """Look for autocorrelation in the residuals, and in what is not `known` of the columns."""
    n, beyond = len(residuals), _beyond(columns, known)
    excess, chance, threshold = np.zeros(columns.shape[1]), 0.0, _AT_LAG_ONE
    for lag in range(1, min(_MOST_LAG, n // 8) + 1):
        is_apart = 1.0 if groups is None else 1.0 * (groups[lag:] != groups[:-lag])
        products = residuals[lag:, 0] * residuals[:-lag, 0] * is_apart
        if abs(products.sum()) > threshold * np.linalg.norm(products):
            share = max(np.mean(is_apart), 1e-9)
            of_residuals = _autocorrelations(residuals, lag, is_apart)
            chance += 4 * float(of_residuals[0]) ** 2 / share / n
            excess += 2 * of_residuals * _autocorrelations(beyond, lag, is_apart) / share
        threshold = _AT_ANY_LAG
    least = -ndtri(ndtr(-_AT_LAG_ONE) / max(len(excess) / 5, 1)) * chance**0.5
    if groups is None and n > 4 * SLOW_WAVES and drifts(residuals, 2)[0]:
        excess[drifts(beyond, 2) & ~is_clock(columns)] = np.inf
    return bool((excess > max(_INFLATION - 1, least)).any())


def _share_autocorrelation(residuals: Array, columns: Array, groups: Array | None) -> bool:
    """Pool the evidence of many columns, each of which may show too little of its own.

    The columns must be orthogonal to the residuals, or their scores would share a mean.
    """
    if not (scores := residuals * columns[:, columns.any(axis=0)]).size:
        return False
    scores /= np.maximum(lengths(scores), 1e-300) * len(scores.T) ** 0.5
    products = np.zeros(n := len(scores))
    for lag in range(1, min(_POOLED_LAGS, n // 8) + 1):
        # Centred columns, and scores that sum to zero, have this negative autocorrelation.
        bias = (1 + _autocorrelations(residuals, lag)[0]) / n
        found = np.einsum("ij,ij->i", scores[lag:], scores[:-lag]) + bias / n
        products[lag:] += found if groups is None else found * (groups[lag:] != groups[:-lag])
        if products.sum() > max(_AT_ANY_LAG * np.linalg.norm(products), (_INFLATION - 1) / 4):
            return True
    return False


def follows_order(X: Any, y: Array, groups: Array | None) -> bool:
    """Check a table for autocorrelation by a rough linear model of y.

    A flexible model learns what neighbours share, so its own residuals would not show it.
    """
    rows = np.flatnonzero(~np.isnan(y))[:_MOST_ROWS]
    if len(getattr(X, "shape", ())) != 2 or len(rows) < FEWEST_CHECKED:
        return False
    width = min(tables.n_columns(X), _MOST_COLUMNS, len(rows) // 10)
    part = tables.typed(tables.take_columns(tables.take_rows(X, rows), np.arange(width)))
    ranks = rankdata(np.nan_to_num(tables.numbers_only(part)), axis=0)
    # Sorting by a column or by a category makes a harmless autocorrelation.
    keys = [ranks[:, is_clock(ranks)] ** power for power in (1, 2, 3)]
    for codes in (value_codes(tables.column(part, j)) for j in range(width)):
        if codes.max() < _MOST_LEVELS:
            keys.append(1.0 * (codes[:, None] == np.arange(codes.max() + 1)))
    residuals = _beyond(rankdata(y[rows])[:, None], [ranks, *keys])[:, 0]
    groups = None if groups is None else groups[rows]
    is_sorted = _are_sort_keys(np.column_stack([ranks, y[rows]]))[-1]
    columns = ranks if is_sorted else _beyond(ranks, keys)
    return is_autocorrelated(residuals, columns, ranks, y[rows], groups, is_flexible=True)


def sorted_runs(X: Any, y: Array) -> Array | None:
    """Cut rows that were sorted by y into √n runs; or return None, if they may be a series.

    Such a y steps one way through many values, and mostly ties with its neighbour. The variance of
    a series would take that rise for a trend, and so every effect for chance.
    """
    if tables.is_sparse(X) or not tables.has_columns(X):  # Its columns' memory cannot be checked.
        return None
    steps, n = np.sign(np.diff(y[np.isfinite(y)])), len(y)
    n_moves, n_runs = np.count_nonzero(steps), round(n**0.5)
    if not (_MOST_LEVELS < n_moves < len(steps) / 2 and abs(steps.sum()) > 0.9 * n_moves):
        return None
    if (first := _largest_autocorrelation(X, range(1, 2))) > np.exp(-_MEMORIES_IN_RUN / n_runs):
        return None
    chance = _AT_LAG_ONE * (1 + first) / (1 - first) / (n_runs * min(n, _MOST_ROWS)) ** 0.5
    lasts = _largest_autocorrelation(X, range(n_runs // 2, n_runs)) > _FAINT + chance
    return None if lasts else np.arange(n) * n_runs // n


def _is_running_total(y: Array) -> bool:
    """Tell whether y moves one way, by unequal steps that are far more even than a sort leaves."""
    steps = np.diff(1.0 * y)
    steps *= np.sign(np.nansum(steps))  # The newest row may come first.
    smaller, larger = np.sort([steps[1:], steps[:-1]], axis=0)
    return bool(np.mean((2 * smaller > larger) & (smaller < 0.999 * larger)) > 2 / 3)


def has_autocorrelated_column(X: Any) -> bool:
    """Tell whether a column is plainly autocorrelated, beyond the trend that a sort would give."""
    if tables.is_sparse(X) or not tables.has_columns(X):
        return False
    chance = _AT_ANY_LAG / min(tables.n_rows(X), _MOST_ROWS) ** 0.5
    return bool(_largest_autocorrelation(X, range(1, 2)) > 0.2 + chance)


def shared_memory(X: Any, y: Array) -> int:
    """Return for how many rows both y and a column stay alike: up to a fifth of all the rows."""
    if tables.is_sparse(X) or not tables.has_columns(X):
        return len(y) // 20  # Its columns' memory cannot be checked.
    columns = _detrended_ranks(tables.take_rows(X, rows := some_rows(len(y), _MOST_ROWS)))
    series = np.column_stack([center(rankdata(np.nan_to_num(y[rows]))), columns[:, :_MOST_COLUMNS]])
    found = _autocovariances(series)[: len(rows) // 5]
    found /= np.maximum(found[0], 1e-300)
    is_alike = found[:, 0] * found[:, 1:].max(axis=1, initial=0.0) > _FAINT
    return int(np.argmin(np.append(is_alike, False))) * len(y) // len(rows)


def is_by_follow_up(times: Array) -> bool:
    """Tell whether subjects are listed by their own survival times, and so are no series."""
    return bool(is_clock(times)) and len(np.unique(times)) > 0.8 * len(times)


def _autocovariances(series: Array) -> Array:
    power = np.abs(fft.rfft(series, 2 * len(series), axis=0)) ** 2
    return np.asarray(fft.irfft(power, axis=0)[: len(series)])


def _detrended_ranks(X: Any) -> Array:
    ranks = rankdata(np.nan_to_num(tables.numbers_only(tables.typed(X))), axis=0)
    return _beyond(ranks[:, ~is_clock(ranks)], [_shapes(np.arange(float(len(ranks)))[:, None])])


def _largest_autocorrelation(X: Any, lags: range) -> float:
    residuals = _detrended_ranks(tables.take_rows(X, np.arange(min(tables.n_rows(X), _MOST_ROWS))))
    return float(np.mean([_autocorrelations(residuals, x) for x in lags], axis=0).max(initial=0.0))


def _beyond(values: Array, known: list[Array]) -> Array:
    """Return what some `known` columns leave of others. Where that is only rounding, it is zero."""
    basis, values = orthonormal_basis(center(np.hstack(known))), center(values)
    left = values - basis @ (basis.T @ values)
    return np.asarray(left * (lengths(left) > 1e-6 * lengths(values)))


def _autocorrelations(series: Array, lag: int, is_counted: Array | float = 1.0) -> Array:
    products = np.einsum("ij,ij->j", series[lag:], series[:-lag] * np.c_[is_counted])
    return np.asarray(products / np.maximum(np.einsum("ij,ij->j", series, series), 1e-300))


def is_clock(raw: Array) -> Array:
    """Return a mask of the columns that only rise or fall, as a date or a sort key does."""
    steps = np.diff(raw, axis=0)
    slack = 1e-9 * np.ptp(raw, axis=0)
    return np.asarray((steps >= -slack).all(axis=0) | (steps <= slack).all(axis=0))


def require_units(times: Array) -> None:
    """Refuse times that repeat, for rows without groups: blocks of time cut through each unit."""
    if len(times) >= 1.5 * (times.max() + 1):
        raise CannotTestError(
            f"{len(times):,} rows share {times.max() + 1:,} times, as in a panel, and units that "
            "recur would make p-values too small. Pass the units as groups; or groups=False, if "
            "no unit recurs."
        )


def are_nonstationary(residuals: Array, contrasts: Array, times: Array) -> Array:
    """Return a mask of the contrasts whose scores are too persistent for blocks of time."""
    series = means_by_time(np.column_stack([residuals, contrasts]), times)
    of_y, *of_columns = _autocorrelations(series, 1)
    together = np.clip(of_y * np.array(of_columns), 1e-9, None)
    return np.asarray((len(series) * -np.log(together) < _MEMORIES) & (together > 0.5))


#: A series has a trend if its two slowest waves are this many times as strong as the next eighteen.
_DRIFT, SLOW_WAVES = 7.0, 20
#: A season's wave is this many times as strong as the median of those around it.
_SEASON, _NEIGHBOURS = 20.0, 21
#: A model holds a wave if it explains this share. The wave's frequency is only estimated.
_HELD = 0.85
#: So many waves are sought, at frequencies that are so many times finer than Fourier's.
_MOST_WAVES, _FINER = 6, 8
#: A series whose dependence is brief can be cut into so many blocks.
FINER_BLOCKS = (12, 24, 48, 96)
#: A block has at least so many times.
_SHORTEST_BLOCK = 5
#: Shorter blocks may cut off this much more of the covariance, as a share of the rows' variance.
_MOST_CUT = 0.1


def drifts(series: Array, times_as_plain: float = 1.0) -> Array:
    """Return a mask of the columns whose slowest waves stand out, as those of a trend do."""
    waves = fft.dct(series, axis=0)[1 : SLOW_WAVES + 1] ** 2
    return np.asarray(waves[:2].mean(axis=0) > times_as_plain * _DRIFT * waves[2:].mean(axis=0))


def means_by_time(values: Array, times: Array) -> Array:
    """Return the centred series of the means of some columns at each time."""
    sums = summing(times)
    means = sums @ values / np.diff(sums.indptr)[:, None]
    return np.asarray(means - means.mean(axis=0))


def most_blocks(residuals: Array, contrast: Array, times: Array, counts: tuple[int, ...]) -> int:
    """Return into how many blocks a contrast's series can be cut, without losing its covariance."""
    series = np.column_stack([residuals, contrast])
    series = means_by_time(series, np.unique(times, return_inverse=True)[1])
    n, found = len(series), TIME_BLOCKS
    products, lags = _autocovariances(series).prod(axis=1), np.arange(n) / n
    for count in counts:
        # Of the pairs of times at some lag, these shares lie in different blocks.
        parted = np.minimum(count * lags, 1) - np.minimum(TIME_BLOCKS * lags, 1)
        if n < _SHORTEST_BLOCK * count or not 2 * products @ parted < _MOST_CUT * products[0]:
            break
        found = count
    return found


def calendar_columns(model: WorkingModel, times: Array) -> Array:
    """Return columns for the seasons and the trend that y plainly has, and the model lacks."""
    steps = np.unique(times, return_inverse=True)[1]
    found = [np.empty((len(steps), 0))]
    if steps.max() <= SLOW_WAVES:
        return found[0]
    series = means_by_time(np.column_stack([model.z, model.residuals]), times)
    for angles in 2 * np.pi * np.outer(_frequencies(series), steps):
        found.append(model.prepared(np.column_stack([np.sin(angles), np.cos(angles)])))
    if drifts(series).any():
        line = np.linspace(-1, 1, len(series))[steps, None]
        found += [model.prepared(line), model.prepared(line**2)]
    held = orthonormal_basis(model.X[:, _is_of_calendar(model, steps)])
    return np.hstack([x for x in found if np.sum((held.T @ x) ** 2) <= _HELD * np.sum(x**2)])


def _is_of_calendar(model: WorkingModel, steps: Array) -> Array:
    """Return a mask of the model's own trends and waves, and of coarse columns such as a year.

    A measured column that follows the season does not count: it is what the season confounds.
    """
    series = means_by_time(model.raw, steps)
    # A pure wave is, at each time, one multiple of the sum of its neighbours, plus a constant.
    middle, sums = center(series[1:-1]), center(series[2:] + series[:-2])
    fits = np.einsum("ij,ij->j", middle, sums) ** 2
    is_pure = fits > (1 - 1e-9) * (middle**2).sum(axis=0) * (sums**2).sum(axis=0)
    counts = count_values(np.sort(model.raw, axis=0))
    return np.asarray(is_pure | (counts <= max(len(series) / 10, 2)))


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
