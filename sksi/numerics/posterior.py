"""Where the clean rows would lie on average, given their noised values, in a Gaussian copula.

Each row starts a Markov chain at its own clean value. If the copula holds, that is a draw from the
chain's law, and so is every later state. The clean row less the chain's mean then has mean zero,
whatever was made of the noised rows, and however slowly the chain mixes.
"""

import math

import numpy as np

from .copula import Copula
from .jit import Array, vectorized

#: About so many entries are updated in all, within these numbers of sweeps.
_UPDATES, _FEWEST_SWEEPS, _MOST_SWEEPS = 1_500_000, 15, 100
#: Columns that move together also move along their leading components.
_COMPONENTS = 3
#: The share of a latent value's spread that a proposal draws anew.
_STEP = 0.75


def posterior_residuals(
    X: Array, noise: Array, noise_precision: Array, is_fixed: Array, random: np.random.Generator
) -> Array:
    """X less its mean given ``X + noise``, and given the columns that are fixed. Gaps give zero."""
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
    spreads = 1 / np.sqrt(np.diag(precision))
    for i in range(n):
        x, z, pull = X[i].copy(), latent[i], pulls[i]
        for sweep in range(sweeps):
            for j in range(d):
                away = 0.0
                for k in range(d):
                    away += precision[j, k] * z[k]
                new = z[j] - (1 - kept) * away * spreads[j] ** 2
                new += _STEP * spreads[j] * random.standard_normal()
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
                    gain += (
                        -np.inf
                        if is_fixed[j] and moves[j] != 0
                        else moves[j] * (pull[j] - total / 2)
                    )
                if random.standard_exponential() > -gain:
                    for j in range(d):
                        x[j], z[j], pull[j] = (
                            x[j] + moves[j],
                            z[j] + step * ways[way, j],
                            pull[j] - turned[j],
                        )
            if sweep >= burn:
                for j in range(d):
                    if not math.isnan(x[j]):
                        residuals[i, j] += (X[i, j] - x[j]) / (sweeps - burn)
    return residuals
