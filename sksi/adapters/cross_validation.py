"""Cross-validation along the line: held-out errors, a search's scores, and LassoCV."""

import math
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.metrics import get_scorer

from ..cluster.kmeans import SIKMeans
from ..cluster.scoring import calinski_harabasz_scorer
from ..data.design import center
from ..exceptions import NotExactError, NotNumericError, StepFailedError
from ..feature_selection.lasso import elastic_net_path, solve
from ..feature_selection.linear import LinearFit, LinearModel
from ..fitting.roles import Role
from ..fitting.splitters import folds_of, follows_the_data
from ..numerics.bracket import TIE, Bracket, squared_norms, tighten
from ..numerics.homotopy import SERIES_TERMS, Penalty
from ..numerics.jit import Array, compiled, vectorized
from ..protocol import Line
from ..replay import Stage, replay

#: A candidate's score on one fold of a search is a ratio of two quadratics in z, such as this.
ONE = np.array([1.0, 0.0, 0.0])
_NO_FEATURES = LinearFit.empty(-math.inf, math.inf)
#: A moving ridge is expanded in windows of this ratio, which lie on a lattice fixed in advance.
_WINDOW_RATIO = 1.2
#: In standard errors. Further from its origin a series would lose digits.
_WIDEST_WINDOW = 1e4


@dataclass(frozen=True, eq=False)
class Weights:
    """The sample weights of the input's rows, and whether a search also scores with them."""

    values: Array
    in_scores: bool = False

    def on(self, line: Line) -> Line:
        design = line.design.memo(self, lambda: line.design.weighted(self.values, self.in_scores))
        return line.memo(self, lambda: line.replace(design=design))


def split(line: Line, train: Array, test: Array) -> Line:
    """The line on the `train` rows, with the `test` rows as its holdout."""
    whole, key = line.design, ("split", train.tobytes(), test.tobytes())
    design = whole.memo(key, lambda: whole.take_rows(train, whole.take_rows(test, None)))
    fold = line.on_rows(design, train)
    fold.holdout_slope = None if line.X_slope is None else line.X_slope[test]
    return fold


def validation_error(line: Line, response: Array, fit_intercept: bool, fit: LinearFit) -> Array:
    """The sum of squared errors on the holdout, in powers of z - `fit.origin`.

    `response` is the holdout's y and its slope.
    """
    design, holdout = line.design, line.design.holdout
    assert holdout is not None

    def held_out(values: Array, seen: Array) -> Array:
        values = (values - design.means(seen) if fit_intercept else values).T
        return np.ascontiguousarray(values if holdout.weights is None else values * holdout.roots)

    key = ("holdout", fit_intercept)
    X = design.memo(key, lambda: held_out(holdout.X, design.X))
    y = line.memo(key, lambda: held_out(response.T, line.plain_response.T))
    return _squared_error(X, y, fit.active, np.ascontiguousarray(fit.series), fit.origin)


@vectorized
def _squared_error(
    columns: Array, response: Array, active: Array, series: Array, origin: float
) -> Array:
    n_terms, m = len(series), response.shape[1]
    residuals = np.zeros((n_terms, m))
    for row in range(m):
        residuals[0, row] = response[0, row] + origin * response[1, row]
        residuals[1, row] = response[1, row]
    for position in range(len(active)):
        column = columns[active[position]]
        for power in range(n_terms):
            for row in range(m):
                residuals[power, row] -= series[power, position] * column[row]
    # A power series is cut where it has already summed to rounding error.
    error = np.zeros(max(3, n_terms))
    for first in range(n_terms):
        for second in range(min(n_terms, len(error) - first)):
            total = 0.0
            for row in range(m):
                total += residuals[first, row] * residuals[second, row]
            error[first + second] += total
    return error


class Score(NamedTuple):
    """`numerator / denominator` on an interval. Without a numerator, the candidate fails there."""

    lower: float
    upper: float
    numerator: Array | None = None
    denominator: Array = ONE


def score_name(scoring: Any, y_is_random: bool) -> str:
    """Which exact score a search's `scoring` is."""
    if y_is_random:
        for name in ("r2", "neg_mean_squared_error"):
            if scoring in (None, name) or repr(scoring) == repr(get_scorer(name)):
                return name
    elif scoring is None:
        return "inertia"
    elif scoring is calinski_harabasz_scorer:
        return "calinski-harabasz"
    raise NotExactError(f"the search's scoring, {getattr(scoring, '__name__', scoring)!r}")


@dataclass(eq=False)
class RegressionScore:
    """R² or the negated mean squared error, on the holdout's observed responses."""

    stages: list[Stage]
    model: LinearModel
    name: str
    allows_empty: bool
    weights: Weights | None

    def at(self, fold: Line, response: Array, z: float) -> Score:
        before = [stage for stage in self.stages if stage.role is not Role.PREDICTOR]
        lower, upper, line = replay(before, fold, z)
        if line is None or not response.size or not (len(line.columns.ids) or self.allows_empty):
            return Score(lower, upper)
        line = self.weights.on(line) if self.weights else line
        holdout = line.design.holdout
        assert holdout is not None
        try:
            _ = holdout.X
        except ValueError:  # The user's steps refuse these rows, which may have a new category.
            return Score(lower, upper)
        try:
            fit = self.model.linear_fit(line, z) if len(line.columns.ids) else _NO_FEATURES
        except (StepFailedError, NotNumericError, np.linalg.LinAlgError):
            return Score(lower, upper)
        if len(fit.series) > 2:
            raise NotExactError("a search around an elastic net whose own grid moves with y")
        error = validation_error(line, response, self.model.fit_intercept, fit)
        lower, upper = max(lower, fit.lower), min(upper, fit.upper)
        if self.name != "r2":
            return Score(lower, upper, error / -response.shape[1])
        total = fold.memo("total", lambda: squared_norms(*holdout.prepared(response.T, True).T))
        if total[0] == 0 and response.shape[1] > 1:
            raise NotExactError("R² on a fold whose responses are all equal")
        return Score(lower, upper, total - error if total[0] else ONE * np.nan, total)


class ClusteringScore:
    """k-means' own score, or the Calinski-Harabasz index."""

    def __init__(self, stages: list[Stage], name: str, knows_its_rows: bool) -> None:
        roles = [stage.role for stage in stages]
        if Role.CLUSTERER not in roles:
            raise NotExactError("a search whose candidates do not cluster")
        cut = roles.index(Role.CLUSTERER)
        self._stages, self._cut, self._clusterer = stages, cut, stages[cut].step
        self._is_inertia, self._knows_its_rows = name == "inertia", knows_its_rows
        has_score = isinstance(self._clusterer, SIKMeans) or not self._is_inertia
        if not (has_score and hasattr(self._clusterer, "prototypes")):
            raise NotExactError(f"step {stages[cut].name!r} has no exact score or prediction")

    def at(self, fold: Line, response: Array, z: float) -> Score:
        lower, upper, final = replay(self._stages, fold, z)
        if final is None or final.labels is None:
            return Score(lower, upper)
        assert fold.design.holdout is not None
        own_labels = self._knows_its_rows and np.array_equal(fold.design.holdout.rows, fold.rows)
        if own_labels and not self._is_inertia:
            slope = np.zeros_like(final.X) if final.X_slope is None else final.X_slope
            return Score(lower, upper, *_calinski_harabasz(final.X, slope, final.labels))
        # What entered and left the clusterer. The replay above has cached both.
        line, clustered = (replay(self._stages[: self._cut + i], fold, z)[2] for i in (0, 1))
        assert line and clustered and line.design.holdout
        X = np.ascontiguousarray(line.design.holdout.X)
        slope = np.zeros_like(X) if line.holdout_slope is None else line.holdout_slope.copy()
        known = self._clusterer.prototypes(line, z, clustered.labels)
        points = (np.array(known.points, order="C"), np.array(known.slopes, order="C"))
        below, above, nearest, inertia = _nearest(X, slope, *points, known.radius**2, float(z))
        lower, upper = max(lower, known.lower, z + below), min(upper, known.upper, z + above)
        if self._is_inertia:
            return Score(lower, upper, -inertia)
        labels = np.append(known.labels, -1)[nearest]
        return Score(lower, upper, *_calinski_harabasz(X, slope, labels))


def _calinski_harabasz(X: Array, slope: Array, labels: Array) -> tuple[Array, Array]:
    clustered = labels >= 0
    _, labels = np.unique(labels[clustered], return_inverse=True)
    members = labels == np.arange(labels.max(initial=-1) + 1)[:, None]
    k, n = members.shape
    if not 1 < k < n:
        return 0 * ONE, ONE
    both = np.array([center(X[clustered]), center(slope[clustered])])
    means = (members / members.sum(axis=1, keepdims=True) @ both)[:, labels]
    between = squared_norms(*means.reshape(2, -1))
    within = squared_norms(*(both - means).reshape(2, -1))
    if within[2] <= TIE * between[2]:  # The clusters move as bodies, but for rounding.
        within[1:] = 0.0
    return (between * (n - k) / (k - 1), within) if within[0] > 0 else (ONE, ONE)


@compiled
def _nearest(
    X: Array, slope: Array, points: Array, slopes: Array, limit: float, z: float
) -> tuple[float, float, Array, Array]:
    """Offsets within which each row keeps its nearest point; that point; the summed squares."""
    nearest, total = np.full(len(X), -1), np.zeros(3)
    local = np.empty((len(points) + 1, 3))
    lower, upper = -np.inf, np.inf
    for row in range(len(X)):
        # The radius acts as one more point, at a constant distance, which stands for noise.
        best = len(points)
        local[best, 0], local[best, 1], local[best, 2] = limit * (1 + 4 * TIE), 0.0, 0.0
        for point in range(len(points)):
            value, rate, bend = 0.0, 0.0, 0.0
            for axis in range(X.shape[1]):
                speed = slope[row, axis] - slopes[point, axis]
                offset = X[row, axis] - points[point, axis] + z * speed
                value, rate, bend = value + offset**2, rate + 2 * offset * speed, bend + speed**2
            local[point, 0], local[point, 1], local[point, 2] = value, rate, bend
            if value < local[best, 0] * (1 - TIE):
                best = point
        value, rate, bend = local[best, 0], local[best, 1], local[best, 2]
        for point in range(len(points) + (limit < np.inf)):
            lower, upper = tighten(
                local[point, 0] - value, local[point, 1] - rate, local[point, 2] - bend,
                TIE * value, lower, upper,
            )  # fmt: skip
        if best < len(points):
            nearest[row] = best
            total[0] += value - z * (rate - z * bend)
            total[1] += rate - 2 * z * bend
            total[2] += bend
    return lower, upper, nearest, total


@dataclass(frozen=True, eq=False)
class GroupedFolds:
    """A splitter with the `groups` of the input's rows, which metadata routing gave to it."""

    cv: Any
    groups: Array


class CrossValidatedLasso:
    """The model that a stock estimator refits with its best penalty.

    By default the penalties are fractions of max |Xᵀy|, so these change along the line too.
    """

    def __init__(self, step: Any) -> None:
        self.fit_intercept, self.positive, self.cv = step.fit_intercept, step.positive, step.cv
        alphas = step.alphas
        if alphas is None or isinstance(alphas, str):  # scikit-learn 1.7 and 1.8
            alphas = step.n_alphas if isinstance(step.n_alphas, Integral) else 100
        self.grid_moves = isinstance(alphas, Integral)
        self.grid_is_signed = self.positive and _positive_grid_is_signed()
        ratios = np.atleast_1d(getattr(step, "l1_ratio", 1.0)).astype(float)
        if self.grid_moves:  # In units of the largest inner product with y.
            grid = np.geomspace(1, step.eps, alphas) / ratios[:, None]
        else:
            grid = np.tile(np.sort(alphas)[::-1], (len(ratios), 1))
        if grid.min() <= 0:
            raise NotExactError("the exact test does not cover a penalty of zero")
        self.grid_size = grid.shape[1]
        self.lasso = (grid * ratios[:, None]).ravel()
        self.ridge = (grid * (1 - ratios[:, None])).ravel()

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        return line.memo(self, lambda: _Paths(self, line)).fit(z)


@cache
def _positive_grid_is_signed() -> bool:
    """Whether the top of a positive fit's grid ignores negative correlations, as it does in
    scikit-learn 1.9 and does not in 1.8.
    """
    y = np.array([1.0, -1.0, 1.0, -1.0])
    probe = LassoCV(alphas=1, cv=2, positive=True).fit(np.column_stack([y, -3 * y]), y)
    return bool(probe.alphas_.max() < 2)


def _splits(cv: Any, line: Line) -> list[tuple[Array, Array]]:
    cv, groups = (cv.cv, cv.groups[line.rows]) if isinstance(cv, GroupedFolds) else (cv, None)
    if follows_the_data(cv, line.X, line.y, groups, y_is_random=True):
        raise NotExactError("its folds depend on y")
    try:
        folds, rows = folds_of(cv, line.X, line.y, groups), np.arange(len(line.rows))
        splits = [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in folds]
    except (ValueError, IndexError) as error:
        raise StepFailedError(str(error)) from error
    if folds != folds_of(cv, line.X, line.y, groups):
        raise NotExactError("its folds change from call to call; seed the splitter")
    return splits


class _Paths:
    """A path for each penalty and fold, of which only the stale ones are solved again."""

    def __init__(self, model: CrossValidatedLasso, line: Line) -> None:
        self._model, self._n = model, len(line.rows)
        self._inner = line.correlations(model.fit_intercept) / self._n
        splits = line.design.memo((model, "splits"), lambda: _splits(model.cv, line))
        self._folds = [(split(line, a, b), line.plain_response[:, b]) for a, b in splits]
        options = (model.fit_intercept, model.positive)
        self._refit = elastic_net_path(line, *options)
        self._paths = [
            [elastic_net_path(fold, *options) for fold, _ in self._folds] for _ in model.lasso
        ]
        self._is_series = model.grid_moves and model.ridge.any()
        shape = (len(model.lasso), len(splits))
        self._errors = np.zeros((*shape, SERIES_TERMS if self._is_series else 3))
        self._lower, self._upper = np.zeros(shape), np.zeros(shape)
        self._unit = Penalty(0.0, 0.0, lower=0.0, upper=0.0)
        self._fit: tuple[int, LinearFit | None] = (-1, None)

    def fit(self, z: float) -> LinearFit:
        jumped = not self._unit.lower < z < self._unit.upper
        if jumped:
            self._unit, self._fit = self._grid_unit(z), (-1, None)
        if self._unit.lasso == self._unit.lasso_slope == 0:
            return LinearFit.empty(self._unit.lower, self._unit.upper)
        for position, fold in _stale(self._lower, self._upper, float(z), bool(jumped)).tolist():
            self._update(position, fold, z)
        bracket, origin = Bracket(z), self._unit.origin
        lower, upper, gains = _over_folds(self._lower, self._upper, self._errors)
        bracket.meet(lower, upper)
        gains = gains if self._unit.lasso_slope else gains[:3]
        best = int(bracket.largest(gains, 1, origin).argmax())
        if self._model.grid_moves and best % self._model.grid_size == 0:
            return LinearFit.empty(bracket.lower, bracket.upper)  # As the top is defined.
        chosen, fit = self._fit
        if fit is None or chosen != best or not fit.lower < z < fit.upper:
            fit = solve(self._refit, z, self._penalty(best, self._n))
            self._fit = best, fit
        bracket.meet(fit.lower, fit.upper)
        return LinearFit(bracket.lower, bracket.upper, fit.active, fit.series, origin)

    def _grid_unit(self, z: float) -> Penalty:
        """The unit of the grid around z, as the lasso part of a penalty."""
        if not self._model.grid_moves:
            return Penalty(1.0, 0.0)
        bracket = Bracket(z)
        mirrored = np.zeros((2, 1)) if self._model.grid_is_signed else -self._inner
        candidates = np.hstack([mirrored, self._inner])
        start, slope = map(float, candidates[:, bracket.largest(candidates, 1).argmax()])
        origin = 0.0
        if abs(slope) <= 1e-11 * np.abs(self._inner[1]).max():  # The contrast leaves it alone.
            slope = 0.0
        if self._is_series and slope != 0:
            ends = _window(start, slope, z)
            bracket.meet(*ends)
            origin = (ends[0] + ends[1]) / 2
        value = start + slope * origin
        return Penalty(value, 0.0, slope, 0.0, origin, bracket.lower, bracket.upper)

    def _penalty(self, position: int, n: int) -> Penalty:
        unit = self._unit
        lasso = n * float(self._model.lasso[position])
        ridge = n * float(self._model.ridge[position])
        return Penalty(
            lasso * unit.lasso, ridge * unit.lasso, lasso * unit.lasso_slope,
            ridge * unit.lasso_slope, unit.origin, unit.lower, unit.upper,
        )  # fmt: skip

    def _update(self, position: int, fold: int, z: float) -> None:
        line, response = self._folds[fold]
        path = self._paths[position][fold]
        if position and self._lower[position, fold] == self._upper[position, fold] == 0:
            path.copy_from(self._paths[position - 1][fold])
        fit = solve(path, z, self._penalty(position, len(line.rows)))
        error = validation_error(line, response, self._model.fit_intercept, fit)
        self._errors[position, fold] = 0.0
        self._errors[position, fold, : len(error)] = error / response.shape[1]
        self._lower[position, fold], self._upper[position, fold] = fit.lower, fit.upper


@compiled
def _stale(lower: Array, upper: Array, z: float, everything: bool) -> Array:
    """The penalties and folds whose fit does not hold at z."""
    return np.argwhere((lower >= z) | (upper <= z) | everything)


@compiled
def _over_folds(lower: Array, upper: Array, errors: Array) -> tuple[float, float, Array]:
    """Where all fits hold, and each penalty's negated error, with a row for each power of z."""
    gains = np.zeros((errors.shape[2], errors.shape[0]))
    for position in range(errors.shape[0]):
        for fold in range(errors.shape[1]):
            for power in range(errors.shape[2]):
                gains[power, position] -= errors[position, fold, power]
    return lower.max(), upper.min(), gains


def _window(start: float, slope: float, z: float) -> tuple[float, float]:
    """The cell around z of a lattice that is laid on the unit's values, not on z."""
    cell = math.floor(math.log(max(start + slope * z, 1e-300), _WINDOW_RATIO))
    first, last = sorted((_WINDOW_RATIO**power - start) / slope for power in (cell, cell + 1))
    width = (last - first) / math.ceil((last - first) / _WIDEST_WINDOW)
    first += width * math.floor((z - first) / width)
    return first, first + width
