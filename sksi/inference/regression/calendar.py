"""What blocks of time cannot see: seasons and trends in y, and dependence across their ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...data.design import center
from ...data.times import TIME_BLOCKS
from ...numerics.jackknife import summing
from ...numerics.jit import Array
from ...numerics.residuals import orthonormal_basis
from ..core.shapes import count_values
from .working import WorkingModel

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
