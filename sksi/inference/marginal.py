"""Each candidate feature by itself: the test for a table with more columns than rows.

Among thousands of columns, Student's t-test fails where a small class has the larger variance, and
Welch's where counts are skewed. Each is conservative where the other fails, so the larger error
counts. Where rows are exchangeable, permutations of y give that statistic's null distribution.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtri, gammaln, stdtr, stdtrit

from ..data import matrices, tables
from ..data.columns import name_prefixes
from ..data.design import Design, center
from ..data.rows import time_blocks
from ..design.candidates import users_step
from ..design.matching import signatures
from ..design.terms import with_levels
from ..diagnostics import rows as series
from ..diagnostics.columns import copies_of
from ..exceptions import CannotTestError, StepFailedError
from ..feature_selection.linear import kept_columns
from ..fitting.declared import may_select, nonzero
from ..fitting.record import FitRecord
from ..fitting.roles import Role, roles_of, transforming
from ..numerics.jit import Array
from ..numerics.least_squares import orthonormal_basis, summing
from ..results import result, sources
from ..results.frames import IN_MEANS
from ..results.result import Names, Note, Result, Severity, Shown, plain_values, statement
from .hypothesis import chosen_features
from .regression.data import UnselectedData
from .settings import Settings

#: A small stratum's variance may be as large as its upper confidence limit at this level.
_DOUBT = 0.01
#: So many columns get a fit of their own.
_MOST_FITS = 500
#: The order of the rows is checked on so many columns, which may get so many blocks of time.
_MOST_CHECKED, _FINER_BLOCKS = 100, (12, 16, 32)
#: A class, or a number of events, below this has no variance to speak of.
_FEWEST = 3
#: A class's mean of an amount needs so many rows above zero.
_FEW_NONZERO = 15
#: The most permutations and the fewest, with the observed order; and the products they may take.
_MOST_PERMUTATIONS, _FEWEST_PERMUTATIONS, _MOST_PRODUCTS = 1000, 100, 5 * 10**9
#: Beside its products, a permutation costs as much as so many more rows and columns would.
_OVERHEAD = 500
#: If a column's standard deviation is so many times the usual one, the columns' units differ.
_UNLIKE_UNITS = 30.0


class MarginalData(UnselectedData):
    """The features that a fit was offered, each of which is tested alone.

    Attributes
    ----------
    rows : ndarray of int
        Those that were kept, and have a y and a weight. `kept_model` has their y.
    X : ndarray or sparse matrix
        The candidates on those rows, with `n_missing` values imputed by their columns' means.
    is_covariate : ndarray of bool
        The columns that no selector could drop. The others are tested given these.
    selected : ndarray of int
        The columns that the fit chose; or all, if it mixed them.
    """

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        final = design = self.offered.final
        if not tables.is_sparse(final.table):
            design = with_levels(final, self.codes_in(self.offered), record.X)
        X = design.X if design is not final else tables.bare(final.table).tocsr()
        self.candidate_columns, self.selected = design.columns, self._selected(X, design)
        is_used = np.isin(design.rows, record.trace.rows)
        is_used &= (self.model.row_weights > 0)[design.rows]
        self.rows, X = design.rows[is_used], X if is_used.all() else X[np.flatnonzero(is_used)]
        self.X, self.n_missing = _mean_imputed(X)
        self.kept_model = self.model.take(self.rows)
        # Covariates are named in a selector's ``keep``, or pass a selector by in another branch.
        self.is_covariate = np.isin(design.columns.terms, list(self.offered.passing_by - {-1}))
        for _, step in transforming(self.candidates[record.winner].steps):
            if hasattr(step, "selection_interval") and getattr(step, "keep", None) is not None:
                unread = Design(lambda: None, design.rows, design.columns)
                self.is_covariate |= kept_columns(step.keep, unread)
                break

    def checked_table(self) -> tuple[Any, Array]:
        return self.X, self.rows

    def dense(self, columns: Array) -> Array:
        return matrices.block(self.X, np.arange(len(self.rows)), columns)

    def _selected(self, X: Any, design: Design) -> Array:
        """Find the last step's columns among the candidates: by name, or else by their values."""
        chosen, labels = self.record.trace.columns, pd.Index(design.columns.labels)
        fitted, everything = list(self.record.fitted), np.arange(len(labels))
        later = [x for name, x in transforming(fitted) if name not in self.offered.blind]
        is_named = pd.Index(chosen.labels).isin(labels).all()
        is_named &= all(hasattr(x, "get_feature_names_out") for x in later)
        if is_named or not len(chosen.ids):
            return np.flatnonzero(labels.isin(chosen.labels))
        table = self.offered.last_blind.table
        with suppress(StepFailedError), users_step():
            for step in later:
                table = step.transform(tables.private_copy(table))
            table = table if sparse.issparse(table) else tables.numbers_only(tables.typed(table))
            last = fitted[-1][1]
            is_predictor = roles_of(fitted[-1:]) == [Role.PREDICTOR]
            if is_predictor and may_select(last) and len(nonzero(last)):
                table = table[:, np.flatnonzero(nonzero(last))]
            return _copies_among(table, X)
        if (chosen.terms >= 0).all():
            return np.flatnonzero(np.isin(design.columns.terms, chosen.terms))
        return everything


def _copies_among(received: Any, X: Any) -> Array:
    """Return the columns of X that were received, in any units; or all, if some were not copies."""
    marks, wanted = signatures(X), signatures(received)
    order = np.argsort(marks)
    places = np.searchsorted(marks[order], wanted[:, None] * [1 - 1e-6, 1 + 1e-6])
    if (places[:, 0] == places[:, 1])[wanted > 0].any():
        return np.arange(X.shape[1])
    near = [order[start:stop] for start, stop in places]
    nearest = (x[np.abs(marks[x] - mark).argmin()] for x, mark in zip(near, wanted) if len(x))
    return np.unique(np.fromiter(nearest, int))


def _mean_imputed(X: Any) -> tuple[Any, int]:
    values = X.data if sparse.issparse(X) else X
    if np.isfinite(values.sum()):
        return X, 0
    if sparse.issparse(X) or np.isinf(values).any():
        raise CannotTestError("The features have infinite or missing values. Impute them.")
    missing = np.isnan(X)
    means = np.nansum(X, axis=0) / np.maximum(len(X) - missing.sum(axis=0), 1)
    return np.where(missing, means, X), int(missing.sum())


class Associations(NamedTuple):
    """For each column: its sum with the residuals, and the standard errors of that by both tests.

    `errors` and `dfs` have a row for each test. `lengths` are the columns' beyond the covariates,
    and 0 where there is nothing to test.
    """

    sums: Array
    errors: Array
    dfs: Array
    lengths: Array

    def pvalues(self, alternative: str) -> Array:
        size = _directed(self.sums, alternative) / np.maximum(self.errors, 1e-300)
        tails = stdtr(self.dfs, -size).max(axis=0) * _n_tails(alternative)
        return np.where(self.lengths > 0, tails, 1.0)


def _directed(values: Array, alternative: str) -> Array:
    return -values if alternative == "less" else values if alternative == "greater" else abs(values)


def _n_tails(alternative: str) -> int:
    return 1 if alternative in ("less", "greater") else 2


def associations(X: Any, residuals: Array, covariates: Array, groups: Array | None) -> Associations:
    """Regress each column of X, dense or sparse, on the `residuals` and the `covariates`.

    Those are orthonormal, include the constant, and are orthogonal to the residuals. The
    independent rows or groups form two strata: those that weigh most, and the others.
    """
    size = np.linalg.norm(residuals)
    basis, sums = np.c_[covariates, residuals / size], None if groups is None else summing(groups)
    shares = basis[:, -1] ** 2 if sums is None else sums @ basis[:, -1] ** 2
    # Among nearly equal shares, one that is a little larger is no stratum of its own.
    middle = np.quantile(shares, 0.5, weights=shares, method="inverted_cdf")
    is_heavy = shares >= min(shares.mean(), middle) * (1 - 1e-9)
    strata = 1.0 * np.array([x for x in (is_heavy, ~is_heavy) if (shares * x).any()])
    X, parts = X.tocsc() if sparse.issparse(X) else X, []
    height = X.nnz / X.shape[1] + basis.shape[1] if sparse.issparse(X) else len(residuals)
    n_groups = 0 if sums is None else len(shares)
    for chunk in matrices.row_chunks(X.shape[1], 8 * max(height, n_groups)):
        x = X[:, chunk].astype(float)
        x = x if sparse.issparse(x) else x - x.mean(axis=0)
        squares = x.multiply(x) if sparse.issparse(x) else x * x
        slopes, totals = (x.T @ basis).T, np.ravel(squares.sum(axis=0))
        beyond = totals - (slopes[:-1] ** 2).sum(axis=0)
        if sums is None:
            pooled = beyond - slopes[-1] ** 2
            robust = _by_row(x, squares, slopes, basis, strata * shares)
        else:
            pooled, scores = _by_group(x, slopes, basis, sums)
            robust = strata / np.maximum(1 - shares, 0.05) ** 2 @ scores**2
        parts.append([slopes[-1], np.where(beyond > 1e-10 * totals, beyond, 0.0), pooled, *robust])
    found = np.hstack(parts)
    (slopes, beyond, pooled), robust = found[:3], found[3:]
    df = max(len(shares) - (basis.shape[1] if sums is None else 2), 1)
    own = np.maximum((strata @ shares) ** 2 / (strata @ shares**2) - 1, 1)
    # Welch's degrees of freedom are too many where the heavy stratum's variance seems small.
    doubted = robust.copy()
    doubted[0] *= own[0] / chdtri(own[0], 1 - _DOUBT)
    welch = doubted.sum(axis=0) ** 2 / np.maximum(1 / own @ doubted**2, 1e-300)
    errors = size * np.sqrt([np.maximum(pooled, 0.0) / df, robust.sum(axis=0)])
    dfs = np.array([np.full(len(welch), df), np.clip(welch, 1.0, df)])
    return Associations(size * slopes, errors, dfs, np.sqrt(beyond))


def _by_row(X: Any, squares: Any, slopes: Array, basis: Array, strata: Array) -> Array:
    """Return each stratum's Σ r²e², from sums over X alone, so that X can stay sparse."""
    # HC2, which for two classes is Welch's variance.
    factors, found = 1 / np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0.05), []
    for weights in strata * factors:
        weighted = weights[:, None] * basis
        products = 2 * (X.T @ weighted).T - basis.T @ weighted @ slopes
        found.append(squares.T @ weights - (slopes * products).sum(axis=0))
    return np.maximum(found, 0.0)


def _by_group(X: Any, slopes: Array, basis: Array, sums: Any) -> tuple[Array, Array]:
    """Return the sum of squares if the groups' means had one variance, and the groups' scores."""
    weighted = sparse.csr_array(sums.multiply(basis[:, -1]))
    totals, scores = (np.asarray(own @ X - own @ basis @ slopes) for own in (sums, weighted))
    means = totals / np.diff(sums.indptr)[:, None]
    return (means**2).sum(axis=0) * np.sum((sums @ basis[:, -1]) ** 2), scores


class Outcome:
    """One response, and its association with every column, given the `covariates`.

    For classes it is the `member` against the others, and the effects are differences in the
    columns' means. Otherwise they are the columns' coefficients in the family's model.
    """

    def __init__(
        self, data: MarginalData, member: int, covariates: Array, groups: Array | None
    ) -> None:
        self._data, self._covariates, self._groups = data, covariates, groups
        self._model = model = data.kept_model
        self.member = member
        self._others = covariates[:, int(not model.has_intercept) :]
        self.y = 1.0 * (model.y == member) if model.classes else model.outcome_values
        if model.classes:
            residuals = model.row_weights * self._beyond(self.y)
        else:
            residuals = model.fit(self._others).residuals
        self.residuals = residuals - covariates @ (covariates.T @ residuals)
        self.found = associations(data.X, self.residuals, covariates, groups)

    def _beyond(self, column: Array) -> Array:
        weighted = self._model.row_weights * self._covariates.T
        slopes = np.linalg.lstsq(weighted @ self._covariates, weighted @ column)[0]
        return np.asarray(column - self._covariates @ slopes)

    def _unexplained(self, columns: Array) -> Array:
        """Return some columns, less their classes' means: sorted classes make no series."""
        X = center(self._data.dense(columns))
        if not self._model.classes:
            return X
        basis = orthonormal_basis(np.column_stack([self._covariates, self.residuals]))
        return np.asarray(X - basis @ (basis.T @ X))

    def use_finer_blocks(self, times: Array) -> None:
        """Give the strongest columns more degrees of freedom, where their dependence is brief.

        Each keeps the largest variance that any of the blocks of time show.
        """
        best = np.argsort(self.found.pvalues("two-sided"))[:_MOST_CHECKED]
        X, (_, errors, dfs, _) = self._unexplained(best), self.found
        most = np.array([series.most_blocks(self.residuals, x, times, _FINER_BLOCKS) for x in X.T])
        most = np.minimum(most, np.median(most))  # One column can seem brief by chance.
        for count in _FINER_BLOCKS:
            if len(brief := best[most >= count]):
                X, blocks = self._data.X[:, brief], time_blocks(times, count)
                finer = associations(X, self.residuals, self._covariates, blocks)
                errors[:, brief] = np.maximum(errors[:, brief], finer.errors)
                dfs[:, brief] = finer.dfs

    def nonstationary(self, columns: Array, times: Array) -> Array:
        """Return the columns that share a trend with y, which no block of time can show."""
        if (n_times := len(np.unique(times))) <= series.SLOW_WAVES:
            return columns[:0]
        is_found = np.zeros(len(columns), dtype=bool)
        for part in matrices.row_chunks(len(columns), len(times)):
            X = self._unexplained(columns[part])
            means = series.means_by_time(np.column_stack([self.residuals, X]), times)
            trends = series.drifts(means) & (n_times > 4 * series.SLOW_WAVES)
            trending = series.are_nonstationary(self.residuals, X, times)
            is_found[part] = trending | (trends[0] & trends[1:])
        return np.asarray(columns[is_found])

    @property
    def overview(self) -> Array:
        """Every column's effect, as far as it needs no fit: a difference, or else a correlation."""
        sums, _, _, lengths = self.found
        if self._model.classes:
            scales = np.nan_to_num(self._data.candidate_columns.scales, nan=1.0)
            return np.asarray(sums / (self.residuals @ self.y) / scales)
        lengths = np.where(lengths > 0, lengths, np.inf)
        return np.asarray(sums / lengths / np.linalg.norm(self.residuals))

    def effects(self, columns: Array) -> Associations:
        """Put some columns' effects in place of the sums, with errors that agree with their tests.

        A coefficient that needs a fit of its own is NaN, unless it is among the strongest.
        """
        sums, errors, dfs, lengths = (part[..., columns] for part in self.found)
        if self._model.classes:
            size = self.residuals @ self.y
            return Associations(sums / size, errors / size, dfs, lengths)
        estimates = np.where(lengths > 0, sums / np.maximum(lengths**2, 1e-300), 0.0)
        if not (self._model.is_linear and self._model.weights is None):
            estimates[lengths > 0] = np.nan
        sizes = np.where(lengths > 0, np.abs(sums) / np.maximum(errors[1], 1e-300), -1)
        strongest = np.argsort(-sizes)[: min(_MOST_FITS, np.sum(lengths > 0))]
        robust = np.zeros(len(columns))
        for part in matrices.row_chunks(len(strongest), len(self.y)):
            for place, x in zip(strongest[part], self._data.dense(columns[strongest[part]]).T):
                estimates[place], robust[place] = self._fitted(x)
        errors = errors * np.abs(estimates) / np.maximum(np.abs(sums), 1e-300)
        errors[1] = np.maximum(errors[1], robust)
        return Associations(estimates, errors, dfs, lengths)

    def _fitted(self, column: Array) -> tuple[float, float]:
        """Return a column's coefficient, and its sandwich error, given the covariates."""
        column = self._beyond(column)
        column -= self._covariates @ (self._covariates.T @ column)
        length = float(np.linalg.norm(column))
        fit = self._model.fit(basis := np.column_stack([column / length, self._others]))
        shares = fit.scores(basis @ np.linalg.pinv(fit.information(basis))[:, :1])
        shares = shares if self._groups is None else summing(self._groups) @ shares
        return float(fit.predictor @ basis[:, 0]) / length, float(np.linalg.norm(shares)) / length


def permuted_statistics(X: Any, columns: Array, residuals: Array, count: int) -> Array:
    """Return the columns' t statistics for the residuals, and below for permutations of them.

    The error is the larger of the usual and the robust one. Each is given as t / sqrt(1 + t²), so
    that perfect associations tie, whatever the rounding.
    """
    n, found = len(residuals), []
    y = np.tile(residuals / np.linalg.norm(residuals), (count, 1))
    y[1:] = np.random.default_rng(0).permuted(y[1:], axis=1)
    weights = y**2 / np.maximum(1 - 1 / n - y**2, 0.05)
    weighted = weights * y
    for chunk in matrices.row_chunks(len(columns), n + 8 * count):
        x = center(matrices.block(X, np.arange(n), columns[chunk]))
        slopes, squares = y @ x, x**2
        usual = (squares.sum(axis=0) - slopes**2) / (n - 2)
        robust = weights @ squares - slopes * (2 * (weighted @ x) - slopes * (weighted[0] @ y[0]))
        found.append(slopes / np.sqrt(slopes**2 + np.maximum(usual, robust)))
    return np.hstack([np.empty((count, 0)), *found])


def permutation_pvalues(statistics: Array, error_rate: str) -> tuple[Array, Array]:
    """Return each column's own p-value, and that among all the columns. The first row is observed.

    For "fwer" the second is step-down max-T. For "fdr" it pools the columns' permutations, and is
    yet to be adjusted.
    """
    observed = statistics[0] - 1e-12
    own, order = (statistics >= observed).mean(axis=0), np.argsort(observed)
    if error_rate == "fdr":
        return own, 1 - np.searchsorted(np.sort(statistics, axis=None), observed) / statistics.size
    shares = (np.maximum.accumulate(statistics[:, order], axis=1) >= observed[order]).mean(axis=0)
    return own, np.maximum.accumulate(shares[::-1])[::-1][np.argsort(order)]


class Candidates:
    """The p-values of every outcome and column, from `n_orders` orders of y and from the t-tests.

    Permutations go no lower than 1 / `n_orders` for each outcome. Beyond that the t-tests take
    over, which they do everywhere if the observed order is the only one.
    """

    def __init__(self, data: MarginalData, settings: Settings, outcomes: list[Outcome]) -> None:
        self.level = 1 - (settings.confidence_level or 0.95)
        self.is_fdr = settings.error_rate == "fdr"
        self.of_t_tests = np.array([x.found.pvalues(settings.alternative) for x in outcomes])
        self.is_tested = np.array([x.found.lengths > 0 for x in outcomes]) & ~data.is_covariate
        self.n_orders = 1 if settings.groups is not None else _n_orders(data, outcomes)
        self._own, self._among_all = np.ones((2, *self.is_tested.shape))
        for k, outcome in enumerate(outcomes if self.n_orders > 1 else ()):
            columns = np.flatnonzero(self.is_tested[k])
            found = permuted_statistics(data.X, columns, outcome.residuals, self.n_orders)
            self._own[k, columns], self._among_all[k, columns] = permutation_pvalues(
                _directed(found, settings.alternative), settings.error_rate
            )

    def corrected(self, pvalues: Array) -> Array:
        found, method = np.ones(pvalues.shape), "benjamini-hochberg" if self.is_fdr else "holm"
        found[self.is_tested] = result.adjust(pvalues[self.is_tested], method)[0]
        return found

    def naive(self) -> Array:
        is_least = self._own * self.n_orders < 1 + 1e-6
        return np.where(is_least, np.minimum(self._own, self.of_t_tests), self._own)

    def adjusted(self) -> Array:
        n_outcomes = len(self._own)
        found = self.corrected(self._among_all) if self.is_fdr else n_outcomes * self._among_all
        is_least = found * self.n_orders < n_outcomes + 1e-6
        return np.minimum(found, np.where(is_least, self.corrected(self.of_t_tests), 1.0))

    def findings(self) -> Array:
        """Return the columns that are significant for some outcome."""
        return np.flatnonzero((self.adjusted() <= self.level).any(axis=0))


def _n_orders(data: MarginalData, outcomes: list[Outcome]) -> int:
    """Permute y, if the rows are exchangeable, and the table is neither too large nor too small."""
    (n, d), model = data.X.shape, data.kept_model
    count = _MOST_PRODUCTS // (len(outcomes) * (n + _OVERHEAD) * (d + _OVERHEAD))
    differ = data.is_covariate.any() or np.ptp(model.row_weights) or np.ptp(model.offset)
    if count < _FEWEST_PERMUTATIONS or differ or data.duplicates is not None:
        return 1
    # Three rows against three have too few orders for any finding.
    ties = max(gammaln(np.unique(x.y, return_counts=True)[1] + 1).sum() for x in outcomes)
    has_orders = gammaln(n + 1) - ties > np.log(_MOST_PERMUTATIONS)
    return min(count, _MOST_PERMUTATIONS) if has_orders else 1


def marginal_test(
    data: MarginalData, settings: Settings, notes: list[Note], checks_order: bool
) -> Result:
    """Test each candidate alone. `settings` has the groups as numbers."""
    model, labels = data.kept_model, data.candidate_columns.labels
    groups, times = (None if x is None else x[data.rows] for x in (settings.groups, settings.time))
    outcomes = _outcomes(data, groups)
    if times is not None:
        for outcome in outcomes:
            outcome.use_finer_blocks(times)
    tests = Candidates(data, settings, outcomes)
    block = data.dense(best := np.argsort(tests.of_t_tests[0])[:3])
    if (is_y := np.any([copies_of(y[data.rows], block) for y in data.model.forms_of_y()], 0)).any():
        names = Names(labels[best[is_y]])
        raise CannotTestError(f"Drop {names} from X, and fit again: it is y itself.")
    if len(found := tests.findings()) and checks_order:
        X = data.dense(np.argsort(tests.of_t_tests.min(axis=0))[:_MOST_CHECKED])
        if series.is_autocorrelated(outcomes[0].residuals, X, X, model.outcome_values, groups):
            raise series.AutocorrelatedError
    if times is not None and len(trending := outcomes[0].nonstationary(found, times)):
        tests.is_tested[:, trending] = False
        text = "There is no test of {names}: both that and y are non-stationary."
        values = {
            "names": Names(labels[trending], 3, 35),
            "advice": "Test their first differences.",
        }
        notes = [*notes, Note("trend", text, Severity.FINDING, Shown.IN_NOTES, **values)]

    # The columns that get a row: those named, or the discoveries, or those selected.
    shown = tests.findings() if tests.is_fdr else data.selected
    if settings.features is not None:
        shown = np.array(chosen_features(settings.features, data.candidate_columns, data))
    shown = shown[~data.is_covariate[shown]]
    columns = _columns(data, settings, tests, outcomes, shown)
    lists_all = not tests.is_fdr or settings.features is not None
    is_listed = lists_all | (columns["pvalue"] <= tests.level).T
    places, of_outcome = np.nonzero(is_listed)
    table = {name: x.T[is_listed] for name, x in columns.items()}
    keys = {"feature": labels[shown[places]].tolist()}
    if outcomes[1:]:
        keys["outcome"] = [model.classes[outcomes[k].member] for k in of_outcome]
    notes = [*_notes(data, settings, tests, len(places)), *notes, *_blanks(table, keys["feature"])]
    how = ", by permutation" if tests.n_orders > 1 else ""
    promise = "the p-values are adjusted for the false discovery rate" if tests.is_fdr else None
    return Result(
        hypothesis="marginal",
        keys=tuple(keys),
        columns=data.with_labels(keys) | {name: x.tolist() for name, x in table.items()},
        tested=statement(
            "tested", f"Each feature's marginal association with the response was tested{how}"
        ),
        guarantee=result.WHATEVER_WAS_SELECTED._replace(promise=promise),
        assumptions=settings.assumed_rows,
        notes=tuple(dict.fromkeys(notes)),
        scale=result.Scale(None if model.classes else model.ratio),
        confidence_level=settings.confidence_level,
        alternative=settings.alternative,
        steps=data.step_names,
        sizes={"observations": len(data.rows), "features": int(tests.is_tested.any(0).sum())}
        | model.sizes,
        prefixes=tuple(name_prefixes(data.parts)),
        volcano=_volcano(data, tests, outcomes),
    )


def _outcomes(data: MarginalData, groups: Array | None) -> list[Outcome]:
    """Return y itself; or the classes, each of which is tested against the others."""
    model, given = data.kept_model, center(data.dense(np.flatnonzero(data.is_covariate)))
    covariates = np.c_[np.full(len(given), len(given) ** -0.5), orthonormal_basis(given)]
    is_small = len(given) < covariates.shape[1] + 5
    if data.is_covariate.all() or is_small or np.ptp(model.outcome_values) == 0:
        raise CannotTestError("A marginal test needs a feature, a y that varies, and five rows.")
    members = [k for k in range(len(model.classes)) if np.sum(model.y == k) >= _FEWEST]
    if model.classes and len(members) < 2:
        raise CannotTestError(f"A marginal test needs two classes of at least {_FEWEST} rows.")
    return [Outcome(data, k, covariates, groups) for k in (members if model.classes[2:] else [1])]


def _columns(
    data: MarginalData, settings: Settings, tests: Candidates, outcomes: list[Outcome], shown: Array
) -> dict[str, Array]:
    """Return the table's numbers by outcome and column. An estimate may raise its t-test's p."""
    effects = [outcome.effects(shown) for outcome in outcomes]
    for pvalues, own in zip(tests.of_t_tests, effects):
        pvalues[shown] = np.fmax(pvalues[shown], own.pvalues(settings.alternative))
    tests.of_t_tests = np.maximum(tests.of_t_tests, result.SMALLEST)
    estimates, errors, dfs, _ = map(np.array, zip(*effects))
    scales, pvalues = data.candidate_columns.scales[shown], tests.adjusted()[:, shown]
    scales = np.where(np.isnan(scales) | (settings.units == "model"), 1.0, scales)
    scales = 1 / scales if data.model.classes else scales
    estimates, errors = estimates * scales, errors * np.abs(scales)
    found = {"estimate": estimates, "std_error": errors.max(axis=1)}
    if settings.confidence_level:
        # Benjamini and Yekutieli (2005) widen the intervals by the share that their tests discover.
        count = np.sum(tests.corrected(tests.of_t_tests) <= tests.level) if tests.is_fdr else 1
        level = tests.level * max(count, 1) / max(tests.is_tested.sum(), 1)
        reach = (-stdtrit(dfs, level / _n_tails(settings.alternative)) * errors).max(axis=1)
        low = estimates - (np.inf if settings.alternative == "less" else reach)
        high = estimates + (np.inf if settings.alternative == "greater" else reach)
        agrees = ((low > 0) | (high < 0)) == (pvalues <= tests.level)
        ends = np.where(agrees & ~_mostly_zero(data, shown), [low, high], np.nan)
        found |= dict(zip(("ci_low", "ci_high"), ends))
    methods = np.where(tests.is_tested[:, shown], "marginal", result.UNTESTED)
    return found | {"pvalue": pvalues, "pvalue_naive": tests.naive()[:, shown], "method": methods}


def _mostly_zero(data: MarginalData, columns: Array) -> Array:
    """Return a mask of the columns whose mean in some class rests on a few large values, or none.

    The class's largest values may then have been missed, which no variance can show.
    """
    model, is_thin = data.kept_model, np.zeros(len(columns), dtype=bool)
    for part in matrices.row_chunks(len(columns), len(data.rows)) if model.classes else ():
        values = data.dense(columns[part])
        is_above = values > values.min(axis=0)
        is_amount = (is_above & (values < values.max(axis=0))).any(axis=0)
        for member in np.unique(model.y):
            counts, size = is_above[model.y == member].sum(axis=0), np.sum(model.y == member)
            is_thin[part] |= is_amount & (counts < min(_FEW_NONZERO, size / 2))
    return is_thin


def _volcano(data: MarginalData, tests: Candidates, outcomes: list[Outcome]) -> result.Volcano:
    names = np.broadcast_to(data.candidate_columns.labels, tests.is_tested.shape)
    if (given := tables.column_labels(data.record.X)) is not None:
        names = np.vectorize(lambda x: x if isinstance(x, str) else given[x], [object])(names)
    effects, is_found = np.array([x.overview for x in outcomes]), tests.adjusted() <= tests.level
    effect = "correlation with " + ("y" if data.model.is_linear else "the null model's residuals")
    if data.model.classes:
        scales = np.nan_to_num(data.candidate_columns.scales, nan=1.0)
        effect, sds = IN_MEANS, outcomes[0].found.lengths / np.abs(scales) / len(data.rows) ** 0.5
        if sds.max() > _UNLIKE_UNITS * np.median(sds[sds > 0]):
            effect, effects = f"standardised {effect}", effects / np.where(sds > 0, sds, np.inf)
    parts = (x[tests.is_tested].tolist() for x in (names, effects, tests.naive(), is_found))
    return result.Volcano(effect, *map(plain_values, parts))


def _method(tests: Candidates) -> Note:
    how, source = "Holm's method ({sources}), and the intervals by Bonferroni's.", sources.HOLM
    if tests.is_fdr:
        how, source = "the method of {sources}.", sources.BENJAMINI
    if tests.n_orders == 1:
        text = (
            "Each feature was regressed on the null model's residuals (a score test). The "
            "larger p-value of the classical and the heteroskedasticity-robust (HC2, or CR3 for "
            f"dependent rows) t-test was adjusted over all the candidate features, by {how}"
        )
        return statement("marginal", text, source)
    how = f"pooled over the candidate features, and adjusted by {how}"
    if not tests.is_fdr:
        how = "adjusted over the candidate features by step-down max-T ({sources})."
        source = sources.WESTFALL
    text = (
        "Each feature was regressed on the null model's residuals (a score test), with "
        "the larger of the classical and the HC2 standard error. The "
        f"p-values came from {{count:,}} permutations of y, and were {how} The intervals, and the "
        "p-values too small for the permutations to resolve, came from t distributions, with a "
        "correction over the same features."
    )
    return statement("marginal", text, source, count=tests.n_orders - 1)


def _notes(data: MarginalData, settings: Settings, tests: Candidates, count: int) -> Iterator[Note]:
    """For a table of `count` rows."""
    yield _method(tests)
    text = "These are marginal associations, and so may be confounded by the other features."
    yield Note("one-at-a-time", text, Severity.FINDING)
    given = Names(data.candidate_columns.labels[data.is_covariate], 5)
    if count and (classes := data.model.classes):
        text = "The estimate is the feature's mean in class {event!r}, less that in {other!r}."
        if classes[2:]:
            text = "The estimate is the feature's mean for that outcome, less that for the others."
        yield Note("marginal-estimate", text, Severity.FINDING, event=classes[1], other=classes[0])
    elif count:
        text = "Each estimate is from a separate {model} regression on that feature."
        title = data.model.title
        yield Note("marginal-estimate", text, Severity.PRINTED, Shown.EVERYWHERE, model=title)
    if given.items:
        text = "Each is adjusted for the covariates {names}."
        yield Note("covariates", text, Severity.PRINTED, Shown.EVERYWHERE, names=given)
    if data.n_missing:
        text = "Missing values ({count:,}) were mean-imputed, which shrinks the estimates."
        yield Note("filled", text, Severity.PRINTED, Shown.EVERYWHERE, count=data.n_missing)
    has_others = len(data.selected) < tests.is_tested.any(axis=0).sum()
    if has_others and not tests.is_fdr and settings.features is None:
        text = "These are the selected features. Of all candidates, {count:,} reached significance."
        yield Note("selected-only", text, Severity.FINDING, count=len(tests.findings()))
    if not tests.is_fdr:
        text = "The p-values are family-wise adjusted over all the candidates."
        advice = 'For the false discovery rate, pass error_rate="fdr".'
        yield Note("fdr", text, Severity.PRINTED, advice=advice)
    elif settings.features is None:
        text = "Discoveries were sought among all the candidates, selected or not."
        text = text if count else "No feature was significant at an FDR of {level:.0%}."
        yield Note("discoveries", text, Severity.FINDING, level=tests.level)
    if tests.is_fdr and settings.confidence_level and count:
        text = "The intervals control the false coverage rate at {share:.0%} (Benjamini-Yekutieli)."
        yield Note("fcr", text, Severity.PRINTED, Shown.EVERYWHERE, share=tests.level)


def _blanks(table: dict[str, Array], features: list[Any]) -> Iterator[Note]:
    """Say why some rows have no estimate, or no interval."""
    if (is_unfitted := np.isnan(table["estimate"])).any():
        text = "Only the {count} strongest features have an estimate."
        advice = "Name any others in features."
        yield Note("unfitted", text, Severity.PRINTED, count=_MOST_FITS, advice=advice)
    has_test = ~is_unfitted & (table["method"] != result.UNTESTED)
    if "ci_low" in table and (is_bare := np.isnan(table["ci_low"]) & has_test).any():
        text = "An interval is left out where it would be unreliable, or contradict the p-value."
        bare = Names(dict.fromkeys(compress(features, is_bare)), 2, 25)
        yield Note("mostly-zero", text, Severity.FINDING, Shown.EVERYWHERE, names=bare)
