"""The covariance within clusters, for those clusters that are plainly real.

Pooling within the fitted clusters understates the noise, because clustering cuts even one
Gaussian into tight parts. A mixture's likelihood does not fall for that: its components overlap
as much as the data do. So the clusters only start a mixture with one shared covariance, which is
kept if it beats a single Gaussian by BIC and has a valley between every two components.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...design import center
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
_SMALLEST_SHARE, _MOST_COMPONENTS, _NO_SPREAD = 0.05, 10, 1e-6


class Mixture(NamedTuple):
    """A fit to whitened rows. `gain` is its log-likelihood less that of one Gaussian."""

    memberships: Array
    weights: Array
    distances: Array
    #: Each row's inner product with each centre, and the centres' own, under the shared covariance.
    projections: Array
    inner: Array
    gain: float


def within_real_clusters(X: Array, labels: Array) -> tuple[Array, int] | None:
    """The shared covariance and the number of components, or None if there is only one.

    Rows labelled below zero start in no component but count in the fit, so that removing outliers
    cannot shrink the estimate.
    """
    complete = ~np.isnan(X).any(axis=1)
    X, labels = center(X[complete]), labels[complete]
    (n, d), sizes = X.shape, np.bincount(labels[labels >= 0], minlength=1)
    clusters = np.argsort(-sizes, kind="stable")[:_MOST_COMPONENTS]
    clusters = clusters[sizes[clusters] >= max(3, _SMALLEST_SHARE * n)]
    if len(clusters) < 2 or n < ROWS_PER_FEATURE * d:
        return None
    norms = np.linalg.norm(X, axis=0)
    left, singular, _ = np.linalg.svd(X / np.where(norms > 0, norms, 1.0), full_matrices=False)
    white = math.sqrt(n) * left[:, singular > 1e-7]
    memberships, best, best_score = 1.0 * (labels[:, None] == clusters), None, EVIDENCE
    while (k := memberships.shape[1]) > 1:
        fit = _expectation_maximization(white, memberships)
        score = fit.gain - (k - 1) * (white.shape[1] + 1) * math.log(n) / 2
        if score > best_score and _has_valleys(fit):
            best, best_score = fit, score
        first, second = np.unravel_index(np.argmin(fit.distances + 1e300 * np.eye(k)), (k, k))
        memberships = fit.memberships.copy()
        memberships[:, first] += memberships[:, second]
        memberships = np.delete(memberships, second, axis=1)
    if best is None:
        return None
    between, k = best.memberships.T @ X / np.sqrt(n * best.weights)[:, None], len(best.weights)
    return (X.T @ X - between.T @ between) / (n - k), k


def _expectation_maximization(white: Array, memberships: Array) -> Mixture:
    """Whitened rows have covariance I, so the shared one is I less a term of low rank."""
    n, gain = len(white), -math.inf
    for _ in range(200):
        counts = memberships.sum(axis=0) + 1e-9
        means, weights = memberships.T @ white / counts[:, None], counts / counts.sum()
        factor = np.sqrt(counts / n)[:, None] * means
        spread, axes = np.linalg.eigh(factor @ factor.T)
        within = np.maximum(1 - spread, _NO_SPREAD)
        projector = factor.T @ (axes / np.sqrt(within))
        rows, centers = white @ projector, means @ projector
        inner = means @ means.T + centers @ centers.T
        projections = white @ means.T + rows @ centers.T
        scores = projections + np.log(weights) - inner.diagonal() / 2
        top = scores.max(axis=1, keepdims=True)
        memberships = np.exp(scores - top)
        totals = memberships.sum(axis=1, keepdims=True)
        memberships /= totals
        previous = gain
        gain = (top + np.log(totals)).sum() - ((rows**2).sum() + n * np.log(within).sum()) / 2
        if gain - previous < 1e-5 * n:
            break
    if within.min() <= _NO_SPREAD:  # The components sit on the levels of a discrete feature.
        gain = -math.inf
    squared = inner.diagonal()[:, None] + inner.diagonal() - 2 * inner
    distances = np.sqrt(np.abs(squared))
    return Mixture(memberships, memberships.mean(axis=0), distances, projections, inner, gain)


def _has_valleys(fit: Mixture) -> bool:
    if fit.weights.min() < _SMALLEST_SHARE:
        return False
    for a, b in combinations(range(len(fit.weights)), 2):
        # Positions on the line from centre a to centre b, in standard deviations.
        distance, offset = fit.distances[a, b], fit.inner[a, b] - fit.inner[a, a]
        if distance < 2:  # Two Gaussians this close have a single peak.
            return False
        positions = (fit.projections[:, b] - fit.projections[:, a] - offset) / distance
        near = np.abs(positions[:, None] - [0, distance / 2, distance]) < _WINDOW
        first, middle, last = fit.memberships[:, [a, b]].sum(axis=1) @ near
        if min(first, last) - middle < VALLEY * math.sqrt(min(first, last) + middle):
            return False
    return True
