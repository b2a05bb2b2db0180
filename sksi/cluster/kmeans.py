"""k-means."""

import copy
from typing import Any, Self

import numpy as np
from sklearn.cluster import KMeans
from sklearn.utils import check_random_state

from ..exceptions import NotExactError, StepFailedError
from ..fitting.state import restored_on_error
from ..numerics.intervals import complement
from ..numerics.jit import Array
from ..numerics.partitions import same_partition
from ..protocol import Bracket, Goal, Line, Region, Selection
from ._hulls import moving_pairs, overlap
from ._lloyd import LloydRun, Points
from ._seeding import plus_plus
from .prototypes import Prototypes

#: Finding where two hulls overlap costs about as much as walking this many pieces.
_PIECES_PER_OVERLAP = 3


class SIKMeans(KMeans):
    """scikit-learn's ``KMeans``, with the `selection_interval` protocol.

    It takes the same parameters and finds the same labels. Tests replay its seeding, iterations,
    stopping rule and choice among starts, and are exact unless ``init`` is a function.

    Examples
    --------
    >>> import sksi
    >>> X = [[0.0], [0.1], [0.3], [5.0], [5.2], [9.0]]
    >>> sksi.SIKMeans(2, init=[[0], [6]]).fit(X).labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    """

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
        n_init = model.n_init if isinstance(init, str) else 1
        if n_init == "auto":
            n_init = 10 if init == "random" else 1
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
