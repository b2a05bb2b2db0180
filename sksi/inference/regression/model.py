"""The regression that a fit selected, and the unpenalised model of it that is tested."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit

from ...data.design import Design, center
from ...data.rows import time_blocks
from ...design.terms import Terms
from ...diagnostics.columns import WorkingModel, count_values, some_rows, weighted_deviations
from ...diagnostics.rows import follows_order, is_autocorrelated
from ...exceptions import CannotTestError
from ...fitting.draws import Draw
from ...fitting.trace import Trace
from ...numerics.jit import Array
from ...numerics.least_squares import CHUNK, column_blocks, orthonormal_basis, weighted_product
from ...numerics.likelihood import QuadraticApproximation
from ...protocol import Goal, Line
from ..data import REMOVED, Event, Observed, goal_of_features, row_states
from ..noise import NoiseModel
from ..settings import Settings
from .data import FullModelData, RegressionData
from .families import Family

#: A check needs no more rows, columns or outcomes. The rows come in a few unbroken stretches.
CHECKED_ROWS, _STRETCHES, _MOST_COLUMNS, _MOST_OUTCOMES = 10_000, 10, 100, 3


@dataclass(frozen=True, eq=False)
class RegressionEvent(Event):
    """The event that the rows, the imputation of y and the regressors are as `observed`.

    Attributes
    ----------
    needed : tuple or None
        If given, only the columns with these `column_keys` must be selected, among any others.
    term : frozenset of int
        No other column that is made from these inputs may be: that would make another hypothesis.
    """

    observed: Line
    fit_intercept: bool
    needed: tuple[Any, ...] | None = None
    term: frozenset[int] = frozenset()

    def matches(self, line: Line | None, fit_intercept: bool) -> bool:
        return fit_intercept == self.fit_intercept and super().matches(line, fit_intercept)

    def _matches(self, line: Line) -> bool:
        if self.needed is not None:
            if not set(self.needed) <= set(column_keys(line)) or self._barred(line).any():
                return False
        elif not np.array_equal(line.columns.ids, self.observed.columns.ids):
            return False
        return (
            self._rows_match(row_states(line, len(self.keep)))
            and _same_filling(line, self.observed, len(self.keep))
            and (self.needed is not None or _same_design(line, self.observed))
        )

    def _feature_goal(self, line: Line, is_last: bool, transformer_follows: bool) -> Goal | None:
        if transformer_follows:
            return None  # The columns will be made anew.
        if self.needed is None:
            return goal_of_features(line, self.observed.columns.ids, is_last)
        keep = np.array([key in self.needed for key in column_keys(line)])
        return Goal(keep, self._barred(line) & is_last)

    def _barred(self, line: Line) -> Array:
        if not self.term:
            return np.zeros(len(line.columns.ids), dtype=bool)
        columns = zip(line.columns.traced.parents, column_keys(line))
        return np.array([x >= self.term and k not in (self.needed or ()) for x, k in columns], bool)


def column_keys(line: Line) -> list[Any]:
    """What identifies each column, whichever others were selected: its input position, or name."""
    columns = line.columns
    return [j if j >= 0 else name for j, name in zip(columns.sources.tolist(), columns.labels)]


def _same_filling(line: Line, observed: Line, n_rows: int) -> bool:
    if line.filling is observed.filling:
        return True
    probe = np.random.default_rng(0).normal(size=n_rows)
    first, second = (x.filling.apply(probe) if x.filling else probe for x in (line, observed))
    return bool(np.allclose(first[line.rows], second[line.rows], rtol=0, atol=1e-8))


def _same_design(line: Line, observed: Line) -> bool:
    if line.design is observed.design or not len(line.columns.ids):
        return True
    scale = np.abs(observed.X).max(axis=0)
    return bool((np.abs(line.X - observed.X) <= 1e-7 * scale).all())


@dataclass(frozen=True)
class ObservedRegression(Observed):
    """The selected features on the kept rows.

    Attributes
    ----------
    approximation : QuadraticApproximation or None
        That of the log-likelihood, on the routes that do not move a Gaussian y.
    given : Draw or None
        If set, the model is that of y given the flipped labels or thinned counts of this draw.
    """

    data: RegressionData
    approximation: QuadraticApproximation | None = None
    given: Draw | None = None

    @classmethod
    def as_recorded(cls, data: Any) -> Self:
        if data.subgroups is None:
            return super().as_recorded(data)
        design = Design.of(data.subgroup_dummies).take_rows(data.record.trace.rows, None)
        return cls(data, Line(design), True)

    @staticmethod
    def _as_traced(line: Line, trace: Trace) -> Line | None:
        return line if line.columns.is_like(trace.columns) else None

    @cached_property
    def model(self) -> Family:
        """The response on the kept rows."""
        model = self.data.model
        if self.given is not None:
            model = model.given(self.given.applied(model.y), self.given.holdout)
        return model if len(self.line.rows) == len(model.y) else model.take(self.line.rows)

    def fitted(self) -> Self:
        """A copy with the log-likelihood approximated at its maximum."""
        return replace(self, approximation=self.model.fit(self.basis))

    @cached_property
    def likelihood(self) -> QuadraticApproximation:
        """The `approximation`; or without one, that at the maximum."""
        return self.approximation or self.model.fit(self.basis)

    @cached_property
    def terms(self) -> Terms:
        """What the columns of the tested model are. The selected features come first."""
        return self.line.memo("terms", self._read_terms)

    def _read_terms(self) -> Terms:
        data, design, width = self.data, self.line.design, len(self.line.columns.ids)
        is_full = isinstance(data, FullModelData)
        if width and not (is_full or np.isfinite(design.X).all()):
            raise CannotTestError(
                "The selected features contain NaN or infinity, so they have no coefficients. Add "
                "an imputer to the pipeline."
            )
        if width and data.wants_full_model and not is_full:
            design, sets = data.with_other_candidates(design)
            terms = Terms(design, data.record.X)
        else:
            sets = (terms := Terms(design, data.record.X)).full_sets()
            if sets and not is_full and design.svd(self.fit_intercept)[0].shape[1] == width:
                sets = []  # Each has a coefficient as it stands.
        if not data.tests_terms:  # A term's test takes all its dummies, and needs no baseline.
            terms.choose_baselines(sets, self.fit_intercept)
        return terms

    @property
    def design(self) -> Design:
        """The regressors of the tested model."""
        return self.terms.regressors

    @cached_property
    def reported(self) -> list[int]:
        """The columns of `line` that a table shows, unless the user names others."""
        if not isinstance(self.data, FullModelData):
            return list(range(len(self.line.columns.ids)))
        chosen = set(self.data.selected.tolist())
        # A selected baseline has no row of its own, and so stands for the other levels.
        return sorted(chosen.union(*(x for x in self.terms.sets if x[0] in chosen)))

    @cached_property
    def model_scales(self) -> Array:
        """What turns their coefficients into those per unit of the last step's columns."""
        data = self.data
        width = len(self.line.columns.ids)
        return data.model_scales if isinstance(data, FullModelData) else np.ones(width)

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis of the `design`, and last of any intercept; for each outcome."""
        n, has_constant = len(self.line.rows), self.fit_intercept and self.model.has_intercept
        if not len(self.line.columns.ids):
            return self.for_each_outcome(np.full((n, int(has_constant)), n**-0.5))
        if has_constant:
            return self.for_each_outcome(self.design.basis_with_constant())
        return self.for_each_outcome(self.design.svd(self.fit_intercept)[0])

    def for_each_outcome(self, matrix: Array) -> Array:
        """Repeat a matrix in diagonal blocks, one for each linear predictor of the model."""
        count = len(self.model.outcomes)
        return matrix if count == 1 else np.kron(np.eye(count), matrix)

    def on_input_rows(self, on_kept: Array) -> Array:
        """A value for each kept row, with zeros put in for the removed rows."""
        if len(on_kept) == self.data.n_rows:
            return on_kept
        values = np.zeros(self.data.n_rows)
        values[self.line.rows] = on_kept
        return values

    def is_autocorrelated(self, groups: Array | None) -> bool:
        if not len(self.line.columns.ids) or self.data.subgroups is not None:
            return False
        if (draw := self.data.draw) and not draw.is_gaussian:  # What it kept back shows too little.
            table, rows = self.data.checked_table()
            units = None if groups is None else groups[rows]
            return follows_order(table, self.data.model.outcome_values[rows], units)
        for outcome in range(min(len(self.model.outcomes), _MOST_OUTCOMES)):
            model = working_model(self, outcome)
            y = self.data.model.outcome_values[model.rows]
            units = None if groups is None else groups[model.rows]
            columns = model.contrasts[:, model.judged] / model.roots[:, None]
            if model.is_checkable and is_autocorrelated(
                model.residuals, columns, model.raw, y, units
            ):
                return True
        return False

    def fixed_effects(self, settings: Settings) -> set[int]:
        """Find the dummies that are set in only one group, or in one block of time."""
        if settings.groups is None:
            return set()
        has_blocks = settings.time is not None and not self.data.is_one_series(settings.time)
        blocks = [time_blocks(settings.time)] if has_blocks else []
        return self.terms.fixed_effects([settings.groups, *blocks])

    def whole_selection(self) -> RegressionEvent:
        """Return the event that the fit keeps the same rows and the same features."""
        removed = self.states == REMOVED
        return RegressionEvent(~removed, removed, removed, self.line, self.fit_intercept)


class LeastSquares:
    """The tested model's unpenalised coefficients, as weighted sums of a response.

    For a logistic or Poisson model they are one Newton step from where it is expanded, which is
    weighted least squares.

    Attributes
    ----------
    loadings : ndarray of shape (n_features, n_basis)
        Row j turns the kept responses' sums over the basis, times any weights, into coefficient
        j. The rows of several outcomes follow each other.
    response : ndarray
        For every input row; or the working response of an approximation, for the kept ones.
    """

    def __init__(self, observed: ObservedRegression) -> None:
        self._observed, line, approximation = observed, observed.line, observed.approximation
        self._weights = observed.model.weights if approximation is None else None
        self.response = observed.data.y if approximation is None else approximation.working_response
        self.loadings = np.empty((0, observed.basis.shape[1]))
        self._block = slice(0, 0), np.empty(0)
        self._is_regular = True
        if len(line.columns.ids):
            basis, solver = observed.basis, observed.design.svd(observed.fit_intercept)[1]
            inverse = np.eye(basis.shape[1])
            if approximation is not None or self._weights is not None:
                information = self._product(basis, basis)
                inverse = np.linalg.pinv(information, 1e-15, True)
                self._is_regular = np.abs(inverse).max() * np.abs(information).max() < 1e8
                identity = np.eye(len(inverse))
                self._is_regular &= np.allclose(inverse @ information, identity, 0, 1e-7)
            of_selected = solver[: len(line.columns.ids)]
            blocks = np.split(inverse, len(observed.model.outcomes))
            self.loadings = np.vstack([of_selected @ block[: solver.shape[1]] for block in blocks])

    @classmethod
    def of(cls, observed: ObservedRegression) -> "LeastSquares":
        """Made once, for the hypotheses, the noise model and the route."""
        key = "least squares", id(observed.approximation), id(observed.given)
        return observed.line.memo(key, lambda: cls(observed))

    def _hessian_product(self, columns: Array) -> Array:
        approximation = self._observed.approximation
        if approximation is not None:
            return approximation.hessian_product(columns)
        return columns if self._weights is None else self._weights[:, None] * columns

    def _product(self, left: Array, right: Array) -> Array:
        """Return leftᵀ·H·right, for the curvature H of the likelihood."""
        approximation = self._observed.approximation
        if approximation is not None and not approximation.is_diagonal:
            return np.asarray(left.T @ approximation.hessian_product(right))
        weights = self._weights if approximation is None else approximation.variances
        return weighted_product(left, weights, right)

    @property
    def estimator(self) -> Array:
        """A row of weights on the kept responses for each coefficient. It is as large as X."""
        return self.loadings @ self._observed.basis.T

    def _estimator_row(self, position: int) -> Array:
        """Return one row of the `estimator`. Its neighbours are made with it, and kept."""
        if not self._block[0].start <= position < self._block[0].stop:
            blocks = column_blocks(len(self._observed.basis), len(self.loadings))
            block = next(block for block in blocks if position < block.stop)
            self._block = block, np.empty(0)  # The last one is freed first.
            self._block = block, self.loadings[block] @ self._observed.basis.T
        return np.asarray(self._block[1][position - self._block[0].start])

    @cached_property
    def is_determined(self) -> Array:
        """Whether each coefficient is: the estimator then returns it from its own column."""
        observed, found = self._observed, [np.empty(0)]
        if not len(observed.line.columns.ids):
            return np.empty(0, dtype=bool)
        X, count = observed.line.X, len(observed.model.outcomes)
        solver = observed.design.svd(observed.fit_intercept)[1]
        if self._is_regular and np.count_nonzero(solver.any(axis=1)) == solver.shape[1]:
            return np.asarray(solver[: X.shape[1]].any(axis=1))  # None but constants are collinear.
        for block in column_blocks(*X.shape):
            columns = np.zeros((count * len(X), X[:, block].shape[1]))
            columns[: len(X)] = center(X[:, block]) if observed.fit_intercept else X[:, block]
            sums = self._product(observed.basis, columns)
            found.append(np.einsum("jk,kj->j", self.loadings[: X.shape[1]][block], sums))
        return np.asarray(np.abs(np.concatenate(found) - 1) <= 1e-6)

    def covariance(self, combinations: Array, noise: NoiseModel) -> Array:
        """Return the covariance of some combinations of the coefficients, which are its rows."""
        loadings, basis = combinations @ self.loadings, self._observed.basis
        approximation, has_y = self._observed.approximation, ~np.isnan(self.response)
        is_diagonal = approximation is None or approximation.is_diagonal
        is_small = len(basis) * len(loadings) <= CHUNK or not is_diagonal
        sample = loadings if is_small else loadings[:1]
        weights = np.column_stack([self.on_all_rows(row) for row in sample @ basis.T])
        around, first = noise.around(weights, has_y), np.zeros(1, dtype=int)
        if is_small:
            return around.of_sums(weights)
        factors = self.on_all_rows(np.ones(len(basis)))[:, None]
        variances = (factors * around.covary(factors, first, np.ones(1)))[:, 0]
        variances = variances if approximation else variances[self._observed.line.rows]
        return np.asarray(loadings @ weighted_product(basis, variances, basis) @ loadings.T)

    def on_all_rows(self, on_kept: Array) -> Array:
        """Weights on the kept and imputed responses, as weights on the observed ones."""
        if self._observed.approximation is not None:
            return on_kept
        on_kept = on_kept if self._weights is None else on_kept * self._weights
        weights, filling = self._observed.on_input_rows(on_kept), self._observed.line.filling
        return weights if filling is None else filling.adjoint(weights)

    def by_row(self, values: Array) -> Array:
        """Values beside the `response`, on the input's rows."""
        if (approximation := self._observed.approximation) is None:
            return values
        return self._observed.on_input_rows(values.reshape(-1, approximation.n_rows).sum(axis=0))

    def weights(self, positions: list[int], outcome: int = 0) -> Array:
        """Return a column of row weights for each of these coefficients."""
        start = outcome * len(self._observed.line.columns.ids)
        return np.array([self.on_all_rows(self._estimator_row(start + j)) for j in positions]).T

    def joint_weights(self, positions: list[int]) -> Array:
        """The weights of some coefficients for all outcomes, to be tested together.

        For a full set of dummies, they are those of the shortest coefficients that fit.
        """
        if self.is_determined[positions].all():
            outcomes = range(len(self._observed.model.outcomes))
            return np.hstack([self.weights(positions, outcome) for outcome in outcomes])
        matrix = self._observed.design.X
        if self._observed.fit_intercept:
            matrix = np.column_stack([center(matrix), np.ones(len(matrix))])
        tested = matrix[:, positions]
        others = orthonormal_basis(np.delete(matrix, positions, axis=1))
        tested, others = map(self._observed.for_each_outcome, (tested, others))
        products = self._hessian_product(others)
        size = np.vdot(tested, self._hessian_product(tested))
        tested = tested - others @ np.linalg.lstsq(others.T @ products, products.T @ tested)[0]
        squares, axes = np.linalg.eigh(tested.T @ self._hessian_product(tested))
        estimator = tested @ (axes / np.where(squares > 1e-13 * size, squares, np.inf)) @ axes.T
        return np.column_stack([self.on_all_rows(column) for column in estimator.T])


def working_model(
    observed: ObservedRegression, outcome: int, most: int = CHECKED_ROWS, is_paired: bool = False
) -> WorkingModel:
    """Return that of one outcome, on at `most` so many rows. It is made once.

    If `is_paired`, one of several classes is set against the baseline, without the others' rows.
    """
    most = min(most, len(observed.line.rows))
    is_paired &= len(observed.model.outcomes) > 1
    key = "working model", outcome, most, is_paired, id(observed.approximation), id(observed.given)
    return observed.line.memo(key, lambda: _working_model(observed, outcome, most, is_paired))


def _working_model(
    observed: ObservedRegression, outcome: int, most: int, is_paired: bool
) -> WorkingModel:
    design, fit, n = observed.design, observed.likelihood, len(observed.line.rows)
    part = slice(outcome * n, (outcome + 1) * n)
    variances, residuals = fit.variances[part], fit.residuals[part]
    if is_paired:
        y, chances = observed.model.y, expit(fit.predictor[part])
        weights = observed.model.row_weights * np.isin(y, (0, outcome + 1))
        variances, residuals = weights * chances * (1 - chances), weights * ((y > 0) - chances)
    rows = np.flatnonzero(variances > 1e-9 * variances.max())
    if len(rows) > most:
        length = most // _STRETCHES
        starts = np.linspace(0, len(rows) - length, _STRETCHES).astype(int)
        rows = rows[(starts[:, None] + np.arange(length)).ravel()]
    is_tested = np.isin(np.arange(len(design.columns.ids)), observed.reported)
    counts = count_values(np.sort(design.X[rows[some_rows(len(rows))]], axis=0))
    chosen = np.sort(np.lexsort((~is_tested, counts < 3))[:_MOST_COLUMNS])
    raw, roots = design.X[np.ix_(rows, chosen)], np.sqrt(variances[rows])
    varies = np.ptp(raw, axis=0) > 0
    chosen, raw = chosen[varies], raw[:, varies]
    X = weighted_deviations(raw, roots)
    predictor = fit.predictor[part][rows]
    if len(design.columns.ids) > _MOST_COLUMNS:  # Keep only the part of these columns.
        predictor = raw @ _slopes(observed, chosen, outcome)
    z = weighted_deviations(np.c_[predictor + residuals[rows] / roots**2], roots)[:, 0]
    columns = design.columns.take(chosen)
    return WorkingModel(design.rows[rows], chosen, columns, raw, roots, X, z, is_tested[chosen])


def _slopes(observed: ObservedRegression, positions: Array, outcome: int) -> Array:
    fit = LeastSquares.of(observed)
    is_selected = positions < len(observed.line.columns.ids)
    slopes = np.zeros(len(positions))
    weights = fit.weights(positions[is_selected].tolist() or [0], outcome)
    slopes[is_selected] = (np.nan_to_num(fit.response) @ weights)[: is_selected.sum()]
    return slopes
