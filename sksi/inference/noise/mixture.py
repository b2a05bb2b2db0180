"""Which clusters are plainly real: Gaussian mixtures that the clusters only start.

Pooling within the fitted clusters understates the noise, because clustering cuts even one
Gaussian into tight parts. A mixture's likelihood does not fall for that: its components overlap
as much as the data do.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...data.design import center
from ...numerics.jit import Array

#: With fewer rows per feature, some direction separates any partition.
ROWS_PER_FEATURE = 5
#: How far the log-likelihood must exceed BIC's penalty. BIC alone errs too often on few rows.
EVIDENCE = 2.0
#: By how many standard errors the count of rows halfway between two components must fall short of
#: the count at either. A mixture also fits skewed and flat noise better, but that has no valley.
VALLEY = 1.5
#: Rows are counted within this many standard deviations.
_WINDOW = 0.75
#: From this many standard deviations on, an empty middle is a valley even between few rows.
_FAR_APART = 8.0
_MOST_COMPONENTS, _NO_SPREAD = 30, 1e-6


class Mixture(NamedTuple):
    """A fit to whitened rows. `gain` is its log-likelihood less that of one Gaussian."""

    memberships: Array
    weights: Array
    distances: Array
    #: Each row's inner product with each centre, and the centres' own, under the shared covariance.
    projections: Array
    inner: Array
    gain: float


def whitened(X: Array) -> Array:
    """Coordinates with mean zero and covariance I."""
    X = center(X)
    norms = np.linalg.norm(X, axis=0)
    left, singular, _ = np.linalg.svd(X / np.where(norms > 0, norms, 1.0), full_matrices=False)
    return math.sqrt(len(X)) * left[:, singular > 1e-7]


def fewest_rows(n: int) -> float:
    """The size from which a cluster may be a group of its own."""
    return min(max(3, 0.05 * n), 20)


def separate_groups(X: Array, labels: Array) -> Array | None:
    """Each row's membership of each group, or None if there is only one.

    The groups are the components of a mixture with one shared covariance that beats a single
    Gaussian by BIC and has a valley between every two components. Rows labelled below zero start
    in no component but count in the fit, so that removing outliers cannot shrink the estimate.
    """
    (n, d), sizes = X.shape, np.bincount(labels[labels >= 0], minlength=1)
    clusters = np.argsort(-sizes, kind="stable")[:_MOST_COMPONENTS]
    clusters = clusters[sizes[clusters] >= fewest_rows(n)]
    if len(clusters) < 2 or n < ROWS_PER_FEATURE * d:
        return None
    white = whitened(X)
    memberships, best, best_score = 1.0 * (labels[:, None] == clusters), None, EVIDENCE
    while (k := memberships.shape[1]) > 1:
        fit = _expectation_maximization(white, memberships)
        score = fit.gain - (k - 1) * (white.shape[1] + 1) * math.log(n) / 2
        pairs = sorted(combinations(range(k), 2), key=lambda pair: fit.distances[pair])
        joined = next((pair for pair in pairs if not _has_valley(fit, *pair)), None)
        if score > best_score and joined is None:
            best, best_score = fit.memberships, score
        elif best is not None and score < best_score:  # Fewer components only lose more.
            break
        memberships = merged(fit.memberships, *(joined or pairs[0]))
    return best


def merged(memberships: Array, first: int, second: int) -> Array:
    memberships = memberships.copy()
    memberships[:, first] += memberships[:, second]
    return np.delete(memberships, second, axis=1)


def _expectation_maximization(white: Array, memberships: Array) -> Mixture:
    """Whitened rows have covariance I, so the shared one is I less a term of low rank."""
    n, gain = len(white), -math.inf
    # A row for each component, since NumPy is slow to reduce a short last axis.
    shares, columns = np.ascontiguousarray(memberships.T), np.ascontiguousarray(white.T)
    for _ in range(200):
        counts = shares.sum(axis=1) + 1e-9
        means = shares @ white / counts[:, None]
        factor = np.sqrt(counts / n)[:, None] * means
        spread, axes = np.linalg.eigh(factor @ factor.T)
        within = np.maximum(1 - spread, _NO_SPREAD)
        projector = factor.T @ (axes / np.sqrt(within))
        directions = means + means @ projector @ projector.T
        inner, projections = directions @ means.T, directions @ columns
        scores = projections + (np.log(counts / n) - inner.diagonal() / 2)[:, None]
        shares, likelihood = _normalized(scores)
        previous, gain = gain, likelihood - n * ((projector**2).sum() + np.log(within).sum()) / 2
        if gain - previous < 1e-5 * n:
            break
    if within.min() <= _NO_SPREAD:  # The components sit on the levels of a discrete feature.
        gain = -math.inf
    squared = inner.diagonal()[:, None] + inner.diagonal() - 2 * inner
    distances = np.sqrt(np.abs(squared))
    return Mixture(shares.T, shares.mean(axis=1), distances, projections.T, inner, gain)


def _normalized(scores: Array) -> tuple[Array, float]:
    """From log densities, a row for each component: the memberships, and the log-likelihood."""
    top = scores.max(axis=0)
    shares = np.exp(scores - top)
    totals = shares.sum(axis=0)
    return shares / totals, float((top + np.log(totals)).sum())


def _has_valley(fit: Mixture, a: int, b: int) -> bool:
    distance, offset = fit.distances[a, b], fit.inner[a, b] - fit.inner[a, a]
    n = len(fit.memberships)
    # Two Gaussians this close have a single peak.
    if distance < 2 or n * fit.weights[[a, b]].min() < fewest_rows(n) - 0.5:
        return False
    # Positions on the line from centre a to centre b, in standard deviations.
    positions = (fit.projections[:, b] - fit.projections[:, a] - offset) / distance
    near = np.abs(positions[:, None] - [0, distance / 2, distance]) < _WINDOW
    first, middle, last = fit.memberships[:, [a, b]].sum(axis=1) @ near
    if distance > _FAR_APART and middle < 0.5:
        return True
    return bool(min(first, last) - middle >= VALLEY * math.sqrt(min(first, last) + middle))


def with_own_covariances(white: Array, memberships: Array) -> tuple[Array, float]:
    """The mixture refitted with a covariance for each component, and its gain over one Gaussian.

    A few rows' worth of the shared shape keep a small component's covariance invertible.
    """
    (n, d), gain = white.shape, -math.inf
    for _ in range(40):
        counts = memberships.sum(axis=0) + 1e-9
        deviations = [white - mean for mean in memberships.T @ white / counts[:, None]]
        scatters = np.array([(x * m[:, None]).T @ x for x, m in zip(deviations, memberships.T)])
        shared = scatters.sum(axis=0) / n + _NO_SPREAD * np.eye(d)
        sizes = np.einsum("ij,kji->k", np.linalg.inv(shared), scatters) / (d * counts)
        scores = np.empty(memberships.shape[::-1])
        for k, x in enumerate(deviations):
            prior = (d + 2) * max(sizes[k], 1e-3) * shared
            factor = np.linalg.cholesky((scatters[k] + prior) / (counts[k] + d + 2))
            distances = ((np.linalg.inv(factor) @ x.T) ** 2).sum(axis=0)
            scores[k] = np.log(counts[k] / n) - np.log(factor.diagonal()).sum() - distances / 2
        shares, likelihood = _normalized(scores)
        memberships, previous, gain = shares.T, gain, likelihood + n * d / 2
        if gain - previous < 1e-4 * n:
            break
    return memberships, gain
