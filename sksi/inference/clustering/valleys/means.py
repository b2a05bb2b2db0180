"""Differences between separate modes, where the clustering acts only through rows in the valleys.

They get Welch's test, with a correction for the bias from the cut, and a bound on what is left.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit
from scipy.stats import kurtosis

from ....data import matrices
from ....data.design import center, third_moment
from ....numerics.jit import Array
from .tree import Modes, Split


class Estimates(NamedTuple):
    """An estimate for each feature, with its variance on `df` degrees of freedom and bias bound."""

    center: Array
    variance: Array
    bias_bound: Array
    df: Array

    @classmethod
    def normal(cls, center: Array, variance: Array) -> "Estimates":
        """Unbiased estimates with a known variance."""
        return cls(center, variance, np.zeros(len(center)), np.full(len(center), np.inf))

    def plus(self, exact: "Estimates") -> "Estimates":
        """The sum with an independent estimate that has no bias, and a known variance."""
        variance = self.variance + exact.variance
        share = np.maximum(self.variance / np.maximum(variance, 1e-300), 1e-3)
        return Estimates(self.center + exact.center, variance, self.bias_bound, self.df / share**2)

    def take(self, features: Array) -> "Estimates":
        return Estimates(*(part[features] for part in self))


def largest_pvalues(estimates: list[Estimates], alternative: str) -> Array:
    """Return each feature's largest p-value over some estimates, all of which must reject."""
    found = []
    for estimate, variance, bias_bound, df in estimates:
        size = {"less": -estimate, "greater": estimate}.get(alternative, np.abs(estimate))
        tails = stdtr(df, (bias_bound - size) / np.sqrt(np.where(variance > 0, variance, 1.0)))
        tails *= 1 if alternative in ("less", "greater") else 2
        found.append(np.where(variance > 0, np.minimum(tails, 1.0), 1.0))
    return np.max(found, axis=0)


def widest_intervals(
    estimates: list[Estimates], alternative: str, level: float | None
) -> tuple[Array, Array]:
    """Return the ends of the intervals that cover those of all the estimates."""
    unbounded = np.full(len(estimates[0].center), np.inf)
    if level is None:
        return -unbounded, unbounded
    size = (1 - level) / (1 if alternative in ("less", "greater") else 2)
    centers, variances, bias_bounds, dfs = np.transpose(estimates, (1, 0, 2))
    reaches = np.where(variances > 0, bias_bounds - stdtrit(dfs, size) * np.sqrt(variances), np.inf)
    return (
        -unbounded if alternative == "less" else (centers - reaches).min(axis=0),
        unbounded if alternative == "greater" else (centers + reaches).max(axis=0),
    )


@dataclass(frozen=True)
class Sample:
    """The moments of every feature in some rows."""

    count: Array
    share_nonzero: Array
    mean: Array
    variance: Array
    third: Array

    @classmethod
    def of(cls, sums: Array) -> "Sample":
        count = sums[0]
        share, mean, second, third = sums[1:5] / np.maximum(count, 1)
        variance = np.where(second - mean**2 > 1e-13 * second, second - mean**2, 0.0)
        third = third - 3 * mean * second + 2 * mean * mean * mean
        return cls(count, share, mean, variance * count / np.maximum(count - 1, 1), third)


def welch(samples: list[Sample], weights: Array) -> Estimates:
    """A contrast Σ w·mean, with the variance Σ w²s²/n and Satterthwaite's degrees of freedom."""
    counts, means = np.array([s.count for s in samples]), np.array([s.mean for s in samples])
    parts = weights[:, None] ** 2 * [s.variance for s in samples] / np.maximum(counts, 1)
    variance, contrast = parts.sum(axis=0), weights @ means
    df = variance**2 / np.maximum((parts**2 / np.maximum(counts - 1, 1)).sum(axis=0), 1e-300)
    # A feature that parts the sides perfectly has no variance within them. It gets that which one
    # row of the other value would give the smaller side.
    is_perfect = (variance == 0) & (np.abs(contrast) > 1e-9 * np.abs(means).max(axis=0))
    smaller = np.maximum(np.minimum((weights > 0) @ counts, (weights < 0) @ counts), 1)
    variance = np.where(is_perfect, (contrast / smaller) ** 2, variance) * (counts > 1).all(axis=0)
    df = np.where(is_perfect, smaller - 1, df)
    return Estimates(contrast, variance, np.zeros(len(contrast)), np.maximum(df, 1.0))


def within_batches(first: Array, second: Array) -> list[Sample]:
    """Two samples, reweighted to the same mix of batches, so that no batch's shift parts them.

    Each argument has one side's sums for every batch. A batch with m and n rows on the two sides
    has a weight h in proportion to mn / (m + n), as in a model with a term for each batch. A side's
    `count` is then 1 / Σ h²/n, and is 0 if no batch holds both sides.
    """
    weights = first[:, 0] * second[:, 0] / np.maximum(first[:, 0] + second[:, 0], 1)
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    found = []
    for sums in first, second:
        own, whole = Sample.of(sums.swapaxes(0, 1)), Sample.of(sums.sum(axis=0))
        shares = weights**2 / np.maximum(own.count, 1)
        count = weights.any(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
        # One row has no variance of its own, so that of all batches together is used.
        variances = np.where(own.count > 1, own.variance, whole.variance)
        nonzero, mean = ((weights * part).sum(axis=0) for part in (own.share_nonzero, own.mean))
        variance, third = ((shares * part).sum(axis=0) * count for part in (variances, own.third))
        found.append(Sample(count, nonzero, mean, variance, third))
    return found


# The bias from the cut.
#
# By Stein's identity, cutting at a valley moves a group's mean of a feature by the density of rows
# there, times the feature's covariance with their position. That holds for Gaussian noise, and
# skewed or heavy-tailed noise can move it several times as far. So the bias is bounded by a
# multiple of the correction.

#: The kernel's width, in the group's own standard deviations.
_KERNEL = 0.5
#: The bias bound, in sizes of the correction: for Gaussian noise, for each unit of squared skewness
#: towards the valley, for each unit of excess kurtosis, and at most. They were chosen on lognormal,
#: Pareto and contaminated Gaussian noise.
_SYMMETRIC_BOUND, _PER_SKEW, _PER_KURTOSIS, _LARGEST_BOUND = 1.0, 3.5, 1.0, 12.0
#: A group's variance is at least that of so many typical rows among its own.
_UNSEEN = 3


class _Edge:
    """Where one group meets one valley: its rows' distances, and their density at zero."""

    def __init__(self, distances: Array) -> None:
        # One gross value far from the valley would set the covariances and the kurtosis alone.
        distances = np.minimum(distances, np.sort(distances)[-2:][0])
        width = _KERNEL * distances.std() + 1e-300
        kernel = np.exp(-0.5 * np.minimum(distances / width, 40.0) ** 2) / (2 * np.pi) ** 0.5
        self.distances, self.density = distances, float(2 * kernel.mean() / width)
        #: In standard deviations: how far the cut moves a feature that follows the position.
        self.overlap = float(self.density * distances.std())


def edges_of(split: Split, modes: Modes) -> dict[int, _Edge]:
    """For each group on either side of a valley."""
    own = modes.mode_index[split.rows]
    return {mode: _Edge(np.abs(split.positions[own == mode])) for mode in np.unique(own).tolist()}


def _centered(values: Array, batches: Array) -> Array:
    return values - (np.bincount(batches, values) / np.maximum(np.bincount(batches), 1))[batches]


class ModeMeans:
    """Sums over the rows that share a cluster, mode and batch. X is read once, and stays sparse."""

    def __init__(self, matrix: Any, modes: Modes, labels: Array, batches: Array, is_used: Array):
        self.modes, labels = modes, np.maximum(labels, -1)
        self.origin, self._n_batches = matrices.origin_of(matrix), int(batches.max()) + 1
        # The labels that are read: without the rows that have none, and with them.
        self._labels = range(labels.max() + 1), range(min(labels.min(), 0), labels.max() + 1)
        self._sums: dict[tuple[int, int, int], Array] = {}
        self._samples: dict[tuple[frozenset[int], int | None], Sample] = {}
        self._corrections = np.zeros((2, len(modes.members), matrix.shape[1]))
        edges = [edges_of(split, modes) for split in modes.splits]
        moved: list[dict[int, tuple[_Edge, Array]]] = [{} for _ in edges]
        for mode in np.unique(modes.mode_index).tolist():
            rows = np.flatnonzero((modes.mode_index == mode) & is_used)
            own = {valley: beside[mode] for valley, beside in enumerate(edges) if mode in beside}
            own = {valley: edge for valley, edge in own.items() if edge.overlap > 1e-3 / len(rows)}
            centered = [_centered(edge.distances, batches[rows]) for edge in own.values()]
            weights = np.reshape(centered, (-1, len(rows))).T
            products = np.zeros((len(own), matrix.shape[1]))
            cells = labels[rows] * self._n_batches + batches[rows]
            for cell in np.unique(cells).tolist():
                inside, (label, batch) = cells == cell, divmod(cell, self._n_batches)
                sums = matrices.column_sums(matrix, rows[inside], weights[inside])
                self._sums[label, mode, batch] = sums[:5].copy()
                products += sums[5:]
            whole = self.of_mode(mode)
            incomplete = np.flatnonzero(whole.count < len(rows))
            is_missing = np.isnan(matrices.block(matrix, rows, incomplete))
            products[:, incomplete] += weights.T @ is_missing * whole.mean[incomplete]
            for (valley, edge), covariance in zip(own.items(), products / len(rows)):
                # The cut itself has taken the tail, and with it part of the covariance.
                kept = max(1 - edge.density * edge.distances.mean(), 0.4)
                moved[valley][mode] = edge, covariance / kept
        for beside in filter(None, moved):
            self._correct(beside)

    def _correct(self, edges: dict[int, tuple[_Edge, Array]]) -> None:
        """The rows in a valley come from all the groups around it."""
        shares = np.array([edge.density * len(edge.distances) for edge, _ in edges.values()])
        covariances = np.abs([covariance for _, covariance in edges.values()])
        around = shares @ covariances / (shares.sum() or 1)
        skew = np.min([third_moment(center(e.distances)) for e, _ in edges.values()], initial=0.0)
        # With heavy tails, rows jump the valley without adding to its density.
        tails = max(0.0, *(kurtosis(edge.distances) for edge, _ in edges.values()))
        bound = min(_SYMMETRIC_BOUND + _PER_SKEW * skew**2 + _PER_KURTOSIS * tails, _LARGEST_BOUND)
        for mode, (edge, covariance) in edges.items():
            self._corrections[0, mode] += edge.density * covariance
            size = np.maximum(np.abs(covariance), around)
            self._corrections[1, mode] += bound * edge.density * size

    def _by_batch(self, labels: Collection[int], modes: Collection[int] | None = None) -> Array:
        """The sums of the rows that have one of the labels, and lie in one of the modes."""
        found = np.zeros((self._n_batches, 5, len(self.origin)))
        for (label, mode, batch), sums in self._sums.items():
            if label in labels and (modes is None or mode in modes):
                found[batch] += sums
        return found

    def sample(self, labels: Collection[int], mode: int | None = None) -> Sample:
        """The moments of the rows that have some labels; in one mode, or in all."""
        if (key := (frozenset(labels), mode)) not in self._samples:
            sums = self._by_batch(labels, None if mode is None else [mode])
            self._samples[key] = Sample.of(sums.sum(axis=0))
        return self._samples[key]

    def sides(self, first: Collection[int], second: Collection[int]) -> list[Sample]:
        """Those of two sets of labels, to be compared: within batches, if there are any."""
        if self._n_batches == 1:
            return [self.sample(first), self.sample(second)]
        return within_batches(self._by_batch(first), self._by_batch(second))

    def of_mode(self, mode: int) -> Sample:
        """The moments of the rows that lie in a mode, including those that have no label."""
        return self.sample(self._labels[-1], mode)

    def contrasts(self, weights: Array) -> list[Estimates]:
        """Of the groups' means. If some rows have no label, without them and with them.

        They may be the groups' tails, and leaving them out is then a selection too.
        """
        return [self._contrast(weights, labels) for labels in dict.fromkeys(self._labels)]

    def _contrast(self, weights: Array, labels: range) -> Estimates:
        bias, bias_bound = weights @ self._corrections[0], np.abs(weights) @ self._corrections[1]
        if self._n_batches == 1:
            samples = [self.sample(labels, mode) for mode in np.flatnonzero(weights).tolist()]
            weights = weights[weights != 0]
        else:
            sides = weights > 0, weights < 0
            samples = within_batches(*(self._by_batch(labels, np.flatnonzero(s)) for s in sides))
            weights = np.array([1.0, -1.0])
        counts = np.maximum([sample.count for sample in samples], 1)
        means, variances, thirds = np.stack([(s.mean, s.variance, s.third) for s in samples], 1)
        # A small group may happen to hold no value but zero, and is not that precise.
        pooled = (counts * variances).sum(axis=0) / counts.sum(axis=0)
        variances = np.maximum(variances, _UNSEEN * pooled / np.maximum(counts, _UNSEEN))
        plain = welch([replace(s, variance=v) for s, v in zip(samples, variances)], weights)
        # The variance of a skewed feature depends on its mean. Taking it two thirds of the way to
        # the null's mean agrees with the likelihood ratio.
        slope = (counts * thirds).sum(axis=0) / np.maximum(pooled * counts.sum(axis=0), 1e-300)
        shortfalls = (counts * means).sum(axis=0) / counts.sum(axis=0) - means
        near_null = weights**2 @ (np.maximum(variances + 2 / 3 * slope * shortfalls, 0.0) / counts)
        variance = np.maximum(plain.variance, near_null) * (counts > 1).all(axis=0)
        return Estimates(plain.center - bias, variance, bias_bound, plain.df)
