"""A Gaussian copula: each column has its own distribution, and rises with a latent normal one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from ...numerics.jit import Array, vectorized
from ...numerics.least_squares import orthonormal_basis

#: A tie of fewer rows than this share keeps a random order.
_LARGE_TIE = 0.02
_SWEEPS = 15


@dataclass(frozen=True)
class Copula:
    """Each column rises with a `latent` standard normal one, and those have a `precision`."""

    latent: Array
    precision: Array

    @classmethod
    def fit(cls, X: Array, random: np.random.Generator) -> "Copula":
        """Tied and missing entries have their latent values drawn given the other columns.

        Ranks alone would understate the association of two binary columns.
        """
        n, d = X.shape
        latent, cells = np.empty((d, n)), {}
        for j, column in enumerate(X.T):
            # For each entry, the share of the column that lies below it, and that is not above it.
            present = np.sort(column[~(missing := np.isnan(column))])
            count = max(len(present), 1)
            lower = ~missing * present.searchsorted(column) / count
            upper = np.where(missing, 1, present.searchsorted(column, "right") / count)
            latent[j] = ndtri(np.clip(random.uniform(lower, upper), 0.2 / n, 1 - 0.2 / n))
            if len(rows := np.flatnonzero(upper - lower > max(_LARGE_TIE, 1.5 / n))):
                cells[j] = rows, ndtri(lower[rows]), ndtri(upper[rows])
        for _ in range(_SWEEPS if cells else 0):
            precision = _precision(latent)
            for j, (rows, lower, upper) in cells.items():
                sd = precision[j, j] ** -0.5
                means = (latent[j] - sd**2 * precision[j] @ latent)[rows]
                signs = np.where(lower > means, -1.0, 1.0)  # ndtr is precise in its left tail only.
                low, high = (ndtr(signs * (end - means) / sd) for end in (lower, upper))
                shares = np.clip(low + random.random(len(rows)) * (high - low), 1e-300, 1 - 1e-16)
                latent[j, rows] = np.clip(means + signs * sd * ndtri(shares), lower, upper)
        return cls(np.ascontiguousarray(latent.T), _precision(latent))

    @property
    def pvalue_of_symmetry(self) -> float:
        """Mardia's test that the latent rows are skewed in no direction, as Gaussian ones are."""
        basis = orthonormal_basis(self.latent - self.latent.mean(axis=0))
        n, d = basis.shape
        statistic = n**2 * sum(np.sum((basis.T * column @ basis) ** 2) for column in basis.T) / 6
        # The ranks have made each column symmetric by itself.
        return float(chdtrc(max(d * (d + 1) * (d + 2) // 6 - d, 1), statistic))


def _precision(latent: Array) -> Array:
    correlation = np.atleast_2d(np.corrcoef(latent))
    return np.linalg.inv(0.999 * correlation + 0.001 * np.eye(len(latent)))


# Where the clean rows would lie on average, given their noised values, in a Gaussian copula.
#
# Each row starts a Markov chain at its own clean value. If the copula holds, that is a draw from
# the chain's law, and so is every later state. The clean row less the chain's mean then has mean
# zero, whatever was made of the noised rows, and however slowly the chain mixes.

#: About so many entries are updated in all, within these numbers of sweeps.
_UPDATES, _FEWEST_SWEEPS, _MOST_SWEEPS = 1_500_000, 15, 100
#: Columns that move together also move along their leading components.
_COMPONENTS = 3
#: The share of a latent value's standard deviation that a proposal draws anew.
_STEP = 0.75


def posterior_residuals(
    X: Array, noise: Array, noise_precision: Array, is_fixed: Array, random: np.random.Generator
) -> Array:
    """X less its mean given ``X + noise``, and the fixed columns. Missing values give zero."""
    copula, (n, d) = Copula.fit(X, random), X.shape
    variances, axes = np.linalg.eigh(np.linalg.inv(copula.precision))
    leading = np.flatnonzero(variances > 1.3)[-_COMPONENTS:]
    ways, readers = ((axes * variances**power)[:, leading].T.copy() for power in (0.5, -0.5))
    ordered, counts = np.sort(X.T, axis=1), np.count_nonzero(~np.isnan(X), axis=0)
    sweeps = int(np.clip(_UPDATES // (n * d), _FEWEST_SWEEPS, _MOST_SWEEPS))
    arrays = (X, copula.latent, noise @ noise_precision, ordered, copula.precision, noise_precision)
    X, latent, pulls, ordered, precision, noise_precision = map(np.ascontiguousarray, arrays)
    return _chains(
        X, latent, pulls, ordered, counts, precision, noise_precision, is_fixed, ways, readers,
        sweeps, random,
    )  # fmt: skip


@vectorized
def _value(ordered: Array, j: int, count: int, latent: float) -> float:
    return ordered[j, min(int(0.5 * math.erfc(-latent * 0.5**0.5) * count), count - 1)]


@vectorized
def _chains(
    X: Array, latent: Array, pulls: Array, ordered: Array, counts: Array, precision: Array,
    noise_precision: Array, is_fixed: Array, ways: Array, readers: Array, sweeps: int,
    random: np.random.Generator,
) -> Array:  # fmt: skip
    """A proposal keeps the copula's law, so the noise alone decides whether it is taken.

    `pulls` is each row's noise times its precision.
    """
    n, d = X.shape
    residuals, moves, turned = np.zeros((n, d)), np.empty(d), np.empty(d)
    kept, burn = math.sqrt(1 - _STEP**2), sweeps // 5
    sds = 1 / np.sqrt(np.diag(precision))
    for i in range(n):
        x, z, pull = X[i].copy(), latent[i], pulls[i]
        for sweep in range(sweeps):
            for j in range(d):
                away = 0.0
                for k in range(d):
                    away += precision[j, k] * z[k]
                new = z[j] - (1 - kept) * away * sds[j] ** 2
                new += _STEP * sds[j] * random.standard_normal()
                move = 0.0 if math.isnan(x[j]) else _value(ordered, j, counts[j], new) - x[j]
                if move != 0:
                    gain = move * (pull[j] - move * noise_precision[j, j] / 2)
                    if is_fixed[j] or (gain < 0 and random.standard_exponential() < -gain):
                        continue
                    x[j] += move
                    for k in range(d):
                        pull[k] -= noise_precision[j, k] * move
                z[j] = new
            for way in range(len(ways)):
                step, gain = _STEP * random.standard_normal(), 0.0
                for k in range(d):
                    step -= (1 - kept) * readers[way, k] * z[k]
                for j in range(d):
                    new = z[j] + step * ways[way, j]
                    moves[j] = (
                        0.0 if math.isnan(x[j]) else _value(ordered, j, counts[j], new) - x[j]
                    )
                for j in range(d):
                    total = 0.0
                    for k in range(d):
                        total += noise_precision[j, k] * moves[k]
                    turned[j] = total
                    is_barred = is_fixed[j] and moves[j] != 0
                    gain += -np.inf if is_barred else moves[j] * (pull[j] - total / 2)
                if random.standard_exponential() > -gain:
                    for j in range(d):
                        x[j] += moves[j]
                        z[j] += step * ways[way, j]
                        pull[j] -= turned[j]
            if sweep >= burn:
                for j in range(d):
                    if not math.isnan(x[j]):
                        residuals[i, j] += (X[i, j] - x[j]) / (sweeps - burn)
    return residuals
