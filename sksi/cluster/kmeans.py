"""k-means along the line: its seeding and iterations, replayed (Chen and Witten, 2023)."""

import copy
from itertools import combinations
from typing import Any, Self

import numpy as np
from sklearn.cluster import KMeans
from sklearn.utils import check_random_state

from ..exceptions import NotExactError, StepFailedError
from ..fitting.state import restored_on_error
from ..numerics.bracket import Bracket
from ..numerics.intervals import EMPTY, complement
from ..numerics.jit import Array, compiled
from ..numerics.neighbors import Geometry
from ..numerics.partitions import same_partition
from ..protocol import Goal, Line, Prototypes, Region, Selection
from ._lloyd import LloydRun, Points, plus_plus

#: Finding where two hulls overlap costs about as much as walking this many pieces.
_PIECES_PER_OVERLAP = 3


class SIKMeans(KMeans):
    """scikit-learn's ``KMeans``, with the `selection_interval` protocol.

    It takes the same parameters and finds the same labels. Tests replay its seeding, iterations,
    stopping rule and choice among starts, and are exact unless ``init`` is a function.

    Parameters
    ----------
    n_clusters, init, n_init, max_iter, tol, verbose, random_state, copy_x, algorithm
        As for ``sklearn.cluster.KMeans``.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each training row.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centres. The other attributes are also those of ``KMeans``.

    References
    ----------
    Chen and Witten (2023). Selective inference for k-means clustering. Journal of Machine Learning
    Research 24(152), 1-41.

    Examples
    --------
    >>> import sksi
    >>> X = [[0.0], [0.1], [0.3], [5.0], [5.2], [9.0]]
    >>> sksi.SIKMeans(2, init=[[0], [6]]).fit(X).labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    """

    _ignores_y = True

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster, as ``KMeans`` does."""
        with restored_on_error(self):
            return super().fit(X, y, sample_weight=sample_weight)

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The partition, on the interval where every start takes the same path."""
        bracket, best = self._replay(line).best_run(z)
        return Selection(bracket.lower, bracket.upper, labels=best.labels)

    def selection_region(self, line: Line, goal: Goal) -> Region | None:
        """Leave out every z at which two required clusters overlap.

        However it stops, k-means labels by the nearest centre, so its clusters are convex.
        """
        if goal.groups is None or line.X_slope is None:
            return None
        groups, slope = goal.groups, line.X_slope
        pairs = line.memo((self, "pairs", id(goal)), lambda: moving_pairs(line.geometry, groups))
        if not pairs or self._replay(line).n_pieces < _PIECES_PER_OVERLAP * len(pairs):
            return None
        overlaps = [overlap(line.design.centered, slope, *pair) for pair in pairs]
        return Region(complement(np.concatenate(overlaps)))

    def prototypes(self, line: Line, z: float, labels: Array) -> Prototypes:
        """The centres."""
        bracket, best = self._replay(line).best_run(z)
        centers, slopes = best.centers(line.geometry.basis)
        centers = centers + line.X.mean(axis=0)
        return Prototypes(bracket.lower, bracket.upper, centers, slopes, np.arange(len(centers)))

    def _replay(self, line: Line) -> "_Replay":
        return line.memo(self, lambda: _Replay(self, line))


def n_starts(model: KMeans) -> int:
    """The parameter ``n_init``, with scikit-learn's reading of ``"auto"``."""
    if model.n_init != "auto":
        return int(model.n_init)
    return 10 if isinstance(model.init, str) and model.init == "random" else 1


class _Replay:
    """Every start of one fit, with the random numbers that scikit-learn would draw."""

    def __init__(self, model: SIKMeans, line: Line) -> None:
        (n, d), k, init = line.X.shape, model.n_clusters, model.init
        if callable(init):
            raise NotExactError("its init is a function")
        if n < k or (not isinstance(init, str) and np.shape(init) != (k, d)):
            raise StepFailedError("k-means has too few rows, or centres of the wrong shape")
        self._points = Points(line.geometry)
        self.n_pieces = 0
        n_init = n_starts(model) if isinstance(init, str) else 1
        self._runs = [LloydRun(self._points, k, model.max_iter, model.tol) for _ in range(n_init)]
        # For k-means++: each start's draws, and the interval on which its seeds hold.
        self._draws: list[tuple[int, Array]] = []
        self._seeded = [(np.inf, -np.inf)] * n_init
        random, uniform = check_random_state(copy.deepcopy(model.random_state)), np.ones(n) / n
        for run in self._runs:
            if not isinstance(init, str):
                run.start_from(self._points.place(np.asarray(init, float) - line.X.mean(axis=0)))
            elif init == "random":
                run.start_from(self._points.rows[random.choice(n, k, replace=False, p=uniform)])
            else:
                first = random.choice(n, p=uniform)
                self._draws.append((first, random.uniform(size=(k - 1, 2 + int(np.log(k))))))

    def best_run(self, z: float) -> tuple[Bracket, LloydRun]:
        self.n_pieces += 1
        bracket = Bracket(z)
        for position, run in enumerate(self._runs):
            if self._draws:
                lower, upper = self._seeded[position]
                if not lower < z < upper:
                    lower, upper, seeds = plus_plus(self._points, *self._draws[position], z)
                    self._seeded[position] = lower, upper
                    run.start_from(self._points.rows[seeds])
                bracket.meet(lower, upper)
            bracket.meet(*run.move_to(z))
        best = self._runs[0]
        for run in self._runs[1:]:
            if not same_partition(run.labels, best.labels):
                gain = best.inertia - run.inertia
                if bracket.positive(gain[:, None], 1e-12 * best.inertia[0])[0]:
                    best = run
        return bracket, best


# When the convex hulls of two moving sets of rows overlap.

#: How nearly two mixtures must agree, in standard deviations; and a margin far above that, so that
#: what is left out surely overlaps.
_EXACT, _SAFETY = 1e-10, 1e-6


def moving_pairs(geometry: Geometry, groups: Array) -> list[tuple[Array, Array]]:
    """Pairs of row sets, each rigid and within one group, that are large enough to overlap."""
    rigid = []
    for group in np.unique(groups[groups >= 0]):
        rows = np.flatnonzero(groups == group)
        rigid.append(rows[geometry.group[rows] == np.bincount(geometry.group[rows]).argmax()])
    return [
        (first, second)
        for first, second in combinations(rigid, 2)
        if geometry.group[first[0]] != geometry.group[second[0]]
        and len(first) + len(second) > 3 * geometry.static.shape[1]
    ]


def overlap(X: Array, slope: Array, first: Array, second: Array) -> Array:
    """The interval, if any, on which some mixture of `first` equals one of `second`."""
    scale = X.std(axis=0)
    scale[scale == 0] = 1.0
    rows = np.vstack([X[first] - X[first].mean(axis=0), X[first].mean(axis=0) - X[second]]) / scale
    velocity = (slope[first[0]] - slope[second[0]]) / scale
    if not (speed := np.linalg.norm(velocity)):
        return EMPTY
    # The mixtures must agree across the motion. Their distance along it says when they meet.
    along = rows @ velocity / speed
    across = rows @ np.linalg.svd(velocity[None])[2][1:].T
    is_first = np.arange(len(rows)) < len(first)
    A = np.vstack([across.T, is_first, ~is_first])
    # Nudged off zero, so that pivots make progress. The check below allows for it.
    b = np.append(np.random.default_rng(0).uniform(0, _EXACT / 10, len(A) - 2), [1.0, 1.0])
    mixtures = np.array(extremes(np.ascontiguousarray(A), b, along))
    if not np.abs(mixtures @ A.T - b).max() < _EXACT:
        return EMPTY
    last, start = -(mixtures @ along) / speed
    margin = _SAFETY * (last - start) + _SAFETY
    return np.array([[start + margin, last - margin]]) if last - start > 1e-3 else EMPTY


# Linear programs with few equations. SciPy's solver would spend most of its time setting up.

_SMALL = 1e-9


@compiled
def _pivot(tableau: Array, basis: Array, row: int, column: int) -> None:
    chosen, divisor = tableau[row], tableau[row, column]
    for entry in range(len(chosen)):
        chosen[entry] /= divisor
    for other in range(len(tableau)):
        target, factor = tableau[other], tableau[other, column]
        if other != row and factor != 0.0:
            for entry in range(len(chosen)):
                target[entry] -= factor * chosen[entry]
    basis[row] = column


@compiled
def _minimize(tableau: Array, basis: Array, costs: int) -> None:
    """Pivot until the reduced costs in row `costs` are not negative, or it has taken too long."""
    m, n = len(basis), tableau.shape[1] - 1
    for _ in range(50 * m):
        column = int(np.argmin(tableau[costs, :n]))
        row, least = -1, np.inf
        for candidate in range(m):
            entry = tableau[candidate, column]
            if entry > _SMALL and tableau[candidate, n] / entry < least:
                row, least = candidate, tableau[candidate, n] / entry
        if row < 0 or tableau[costs, column] > -_SMALL:
            return
        _pivot(tableau, basis, row, column)


@compiled
def _solution(tableau: Array, basis: Array) -> Array:
    x = np.zeros(tableau.shape[1] - 1)
    for row in range(len(basis)):
        if basis[row] >= 0:
            x[basis[row]] = max(tableau[row, -1], 0.0)
    return x


@compiled
def extremes(A: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """The x ≥ 0 with A @ x = b ≥ 0 that make c @ x least and greatest.

    The caller must check the equations: where they have no solution, these are merely the last try.
    """
    m, n = A.shape
    tableau, basis = np.zeros((m + 2, n + 1)), np.full(m, -1)
    for row in range(m):
        for column in range(n + 1):
            tableau[row, column] = A[row, column] if column < n else b[row]
            tableau[m + 1, column] -= tableau[row, column]
    for column in range(n):
        tableau[m, column] = c[column]
    _minimize(tableau, basis, m + 1)
    for row in range(m):  # An equation without a variable yet must not be broken later.
        column = int(np.argmax(np.abs(tableau[row, :n])))
        if basis[row] < 0 and abs(tableau[row, column]) > _SMALL:
            _pivot(tableau, basis, row, column)
    _minimize(tableau, basis, m)
    least = _solution(tableau, basis)
    for column in range(n + 1):
        tableau[m, column] = -tableau[m, column]
    _minimize(tableau, basis, m)
    return least, _solution(tableau, basis)
