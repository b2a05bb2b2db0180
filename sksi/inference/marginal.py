"""Each candidate feature by itself: the test for a table with more columns than rows.

Among thousands of columns, the usual t-test fails where a small class is the noisier, and Welch's
where counts are skewed. Each is cautious where the other fails, so the larger error counts. Where
rows are exchangeable, permutations of y give that statistic's distribution under no association.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtri, gammaln, stdtr, stdtrit

from ..data import matrices, tables
from ..data.columns import name_prefixes
from ..data.design import Design, center
from ..data.matrices import row_chunks
from ..data.rows import time_blocks
from ..design.candidates import users_step
from ..design.matching import signatures
from ..design.terms import with_levels
from ..diagnostics.columns import copies_of
from ..diagnostics.rows import (
    SLOW_WAVES,
    AutocorrelatedError,
    drifts,
    is_autocorrelated,
    means_by_time,
    most_blocks,
    wander_together,
)
from ..exceptions import CannotTestError, StepFailedError
from ..feature_selection.linear import kept_columns
from ..fitting.declared import may_select, nonzero
from ..fitting.record import FitRecord
from ..fitting.roles import Role, roles_of, transforming
from ..numerics.jit import Array
from ..numerics.least_squares import orthonormal_basis, summing
from ..results import sources
from ..results.result import (
    SMALLEST,
    UNTESTED,
    Guarantee,
    Names,
    Note,
    Result,
    Scale,
    Severity,
    Shown,
    Volcano,
    adjust,
    plain_values,
    statement,
    unanswered,
)
from .hypothesis import chosen_features
from .regression.data import UnselectedData
from .regression.families import Family
from .settings import Settings

#: A small stratum's variance may be as large as its upper confidence limit at this level.
_DOUBT = 0.01


class Associations(NamedTuple):
    """For each column: its sum with the residuals, and the standard errors of that by both tests.

    `errors` and `dfs` have a row for each test. `lengths` are the columns' beyond the covariates.
    """

    sums: Array
    errors: Array
    dfs: Array
    lengths: Array

    @property
    def is_tested(self) -> Array:
        return np.asarray(self.lengths > 0)

    def pvalues(self, alternative: str) -> Array:
        size = _directed(self.sums, alternative)
        tails = stdtr(self.dfs, -size / np.maximum(self.errors, 1e-300)).max(axis=0)
        tails *= 1 if alternative in ("less", "greater") else 2
        return np.where(self.is_tested, tails, 1.0)


def _directed(values: Array, alternative: str) -> Array:
    return -values if alternative == "less" else values if alternative == "greater" else abs(values)


def associations(X: Any, residuals: Array, covariates: Array, groups: Array | None) -> Associations:
    """Regress each column of X, dense or sparse, on the `residuals` and the `covariates`.

    Those are orthonormal, include the constant, and are orthogonal to the residuals.
    """
    basis = np.column_stack([covariates, residuals / np.linalg.norm(residuals)])
    sums = None if groups is None else summing(groups)
    units = _Units(basis, residuals, sums)
    X = X.tocsc() if sparse.issparse(X) else X
    height = len(residuals) if not sparse.issparse(X) else X.nnz / X.shape[1] + basis.shape[1]
    height = max(height, 0 if sums is None else sums.shape[0])
    parts = [units.test(X[:, chunk]) for chunk in row_chunks(X.shape[1], 8 * height)]
    return Associations(*(np.concatenate(part, axis=-1) for part in zip(*parts)))


class _Units:
    """The independent rows or groups, in two strata: those that weigh most, and the others."""

    def __init__(self, basis: Array, residuals: Array, sums: Any) -> None:
        self._basis, self._residuals, self._sums = basis, residuals, sums
        shares = residuals**2 if sums is None else sums @ residuals**2
        if sums is None:  # HC2, which for two classes is Welch's variance.
            self._factors = 1 / np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0.05)
        else:
            self._factors = 1 / np.maximum(1 - shares / shares.sum(), 0.05) ** 2
        is_heavy = shares >= shares.mean() * (1 - 1e-9)
        self._strata = 1.0 * np.array([x for x in (is_heavy, ~is_heavy) if (shares * x).any()])
        counts = (self._strata @ shares) ** 2 / (self._strata @ shares**2)
        self._dfs = np.maximum(counts - 1, 1.0)[:, None]
        self._df = max(len(shares) - (basis.shape[1] if sums is None else 2), 1)

    def test(self, X: Any) -> tuple[Array, Array, Array, Array]:
        X = X.astype(float) if sparse.issparse(X) else X - X.mean(axis=0, dtype=float)
        squares = X.multiply(X) if sparse.issparse(X) else X * X
        slopes, totals = (X.T @ self._basis).T, np.ravel(squares.sum(axis=0))
        beyond = totals - (slopes[:-1] ** 2).sum(axis=0)
        left = np.maximum(beyond - slopes[-1] ** 2, 0.0)
        if self._sums is None:
            usual = left / self._df * (self._residuals @ self._residuals)
            robust = self._by_row(X, squares, slopes)
        else:
            usual, robust = self._by_group(X, slopes)
        # Welch's degrees of freedom are too many just where the heavy stratum seems quiet.
        doubted = robust.copy()
        doubted[0] *= self._dfs[0] / chdtri(self._dfs[0], 1 - _DOUBT)
        df = doubted.sum(axis=0) ** 2 / np.maximum((doubted**2 / self._dfs).sum(axis=0), 1e-300)
        dfs = np.array([np.full(len(df), self._df), np.clip(df, 1.0, self._df)])
        lengths = np.sqrt(np.where(beyond > 1e-10 * totals, beyond, 0.0))
        sums = slopes[-1] * np.linalg.norm(self._residuals)
        return sums, np.sqrt([usual, robust.sum(axis=0)]), dfs, lengths

    def _by_row(self, X: Any, squares: Any, slopes: Array) -> Array:
        """Return each stratum's Σ r²e², from sums over X alone, so that X can stay sparse."""
        found, basis = [], self._basis
        for weights in self._strata * self._factors * self._residuals**2:
            weighted = weights[:, None] * basis
            products = 2 * (X.T @ weighted).T - basis.T @ weighted @ slopes
            found.append(squares.T @ weights - (slopes * products).sum(axis=0))
        return np.maximum(found, 0.0)

    def _by_group(self, X: Any, slopes: Array) -> tuple[Array, Array]:
        """Return the variance if the groups' means had one spread, and each stratum's sandwich."""
        sizes, sums = np.diff(self._sums.indptr), self._sums

        def left(weights: Any) -> Array:
            summed = weights @ X
            summed = summed.toarray() if sparse.issparse(summed) else summed
            return np.asarray(summed - weights @ self._basis @ slopes)

        spread = (left(sums) ** 2 / sizes[:, None] ** 2).sum(axis=0) / self._df
        scores = left(sparse.csr_array(sums.multiply(self._residuals)))
        usual = spread * np.sum((sums @ self._residuals) ** 2)
        return usual, (self._strata * self._factors) @ scores**2


def with_constant(covariates: Array) -> Array:
    """Return an orthonormal basis of some columns and the constant."""
    constant = np.full((len(covariates), 1), len(covariates) ** -0.5)
    return np.hstack([constant, orthonormal_basis(covariates - covariates.mean(axis=0))])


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
    for chunk in row_chunks(len(columns), n + 8 * count):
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


#: So many columns get a fit of their own.
MOST_FITS = 500
#: The order of the rows is checked on so many columns, which may get so many blocks of time.
_MOST_CHECKED, _FINER_BLOCKS = 100, (12, 16, 32)


class Effects(NamedTuple):
    """Some features' estimates, with the standard errors and degrees of freedom of two tests."""

    estimates: Array
    errors: Array
    dfs: Array


class Outcome:
    """One response, and its association with every column, given the `covariates`.

    For classes it is one of them against the others, and the effects are differences in the
    columns' means. Otherwise they are the columns' coefficients in the family's model.
    """

    def __init__(
        self, model: Family, member: int | None, X: Any, covariates: Array, groups: Array | None
    ) -> None:
        self._model, self._X, self._covariates, self._groups = model, X, covariates, groups
        self._indicator = None if member is None else 1.0 * (model.y == member)
        self._weights = model.row_weights
        if self._indicator is None:
            residuals = model.fit(covariates[:, int(not model.has_intercept) :]).residuals
        else:
            residuals = self._weights * self._beyond(self._indicator[:, None])[:, 0]
        self.residuals = residuals - covariates @ (covariates.T @ residuals)
        self.found: Associations = associations(X, self.residuals, covariates, groups)

    @property
    def log_orders(self) -> float:
        """The logarithm of the number of distinct orders of y."""
        y = self._model.outcome_values if self._indicator is None else self._indicator
        return float(gammaln(len(y) + 1) - gammaln(np.unique(y, return_counts=True)[1] + 1).sum())

    def use_finer_blocks(self, times: Array) -> None:
        """Give the strongest columns more degrees of freedom, where their dependence is brief.

        Each keeps the largest variance that any of the blocks of time show.
        """
        best = np.argsort(self.found.pvalues("two-sided"))[:_MOST_CHECKED]
        _, errors, dfs, _ = self.found
        X = self.unexplained(best)
        most = np.array([most_blocks(self.residuals, x, times, _FINER_BLOCKS) for x in X.T])
        most = np.minimum(most, np.median(most))  # One column can seem brief by chance.
        for count in _FINER_BLOCKS:
            if len(brief := best[most >= count]):
                blocks = time_blocks(times, count)
                finer = associations(self._X[:, brief], self.residuals, self._covariates, blocks)
                errors[:, brief] = np.maximum(errors[:, brief], finer.errors)
                dfs[:, brief] = finer.dfs

    def unexplained(self, positions: Array) -> Array:
        """Return some columns, less their classes' means: sorted classes make no series."""
        X = center(matrices.block(self._X, np.arange(len(self.residuals)), positions))
        if self._indicator is None:
            return X
        basis = orthonormal_basis(np.column_stack([self._covariates, self.residuals]))
        return np.asarray(X - basis @ (basis.T @ X))

    def _beyond(self, columns: Array) -> Array:
        weighted = self._weights[:, None] * self._covariates
        slopes = np.linalg.lstsq(weighted.T @ self._covariates, weighted.T @ columns)[0]
        return np.asarray(columns - self._covariates @ slopes)

    @property
    def overview(self) -> Array:
        """Every column's effect, as far as it needs no fit: a difference, or else a correlation."""
        if self._indicator is not None:
            return np.asarray(self.found.sums / (self.residuals @ self._indicator))
        lengths = np.where(self.found.is_tested, self.found.lengths, np.inf)
        return np.asarray(self.found.sums / lengths / np.linalg.norm(self.residuals))

    def effects(self, positions: Array) -> Effects:
        """Estimate some columns' effects, with errors that agree with their tests.

        A coefficient that needs a fit of its own is NaN, unless it is among the strongest.
        """
        sums, errors, dfs, _ = (part[..., positions] for part in self.found)
        if self._indicator is not None:
            size = self.residuals @ self._indicator
            return Effects(sums / size, errors / size, dfs)
        lengths, robust = self.found.lengths[positions], np.zeros(len(positions))
        estimates = np.where(lengths > 0, sums / np.maximum(lengths**2, 1e-300), 0.0)
        if not (self._model.is_linear and self._model.weights is None):
            estimates[lengths > 0] = np.nan
        rows, sizes = np.arange(len(self.residuals)), np.abs(sums) / np.maximum(errors[1], 1e-300)
        n_fits = min(MOST_FITS, np.sum(lengths > 0))
        strongest = np.argsort(-np.where(lengths > 0, sizes, -1))[:n_fits]
        X = self._X[:, positions[strongest]]
        X = X.tocsc() if sparse.issparse(X) else X
        for j, place in enumerate(strongest.tolist()):
            column = X[:, [j]].toarray() if sparse.issparse(X) else X[rows, j, None]
            estimates[place], robust[place] = self._fitted(self._beyond(column))
        errors = errors * np.abs(estimates) / np.maximum(np.abs(sums), 1e-300)
        errors[1] = np.maximum(errors[1], robust)
        return Effects(estimates, errors, dfs)

    def _fitted(self, column: Array) -> tuple[float, float]:
        """Return a column's coefficient, and its sandwich error, given the covariates."""
        column = column - self._covariates @ (self._covariates.T @ column)
        length = float(np.linalg.norm(column))
        others = self._covariates[:, int(not self._model.has_intercept) :]
        basis = np.hstack([column / length, others])
        fit = self._model.fit(basis)
        shares = fit.scores(basis @ np.linalg.pinv(fit.information(basis))[:, :1])
        shares = shares if self._groups is None else summing(self._groups) @ shares
        return float(fit.predictor @ basis[:, 0]) / length, float(np.linalg.norm(shares)) / length


class MarginalData(UnselectedData):
    """The features that a fit was offered, each of which is tested alone.

    Attributes
    ----------
    rows : ndarray of int
        Those that were kept, and have a y and a weight.
    X : ndarray or sparse matrix
        The candidates on those rows, with gaps filled by their means. There were `n_gaps`.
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
        self.candidate_columns = design.columns
        self.selected = self._selected(X, design)
        is_used = np.isin(design.rows, record.trace.rows)
        is_used &= (self.model.row_weights > 0)[design.rows]
        self.rows, X = design.rows[is_used], X if is_used.all() else X[np.flatnonzero(is_used)]
        self.X, self.n_gaps = _filled(X)
        self.is_covariate = self._covariates(design)

    def checked_table(self) -> tuple[Any, Array]:
        return self.X, self.rows

    @property
    def is_exchangeable(self) -> bool:
        """Whether no covariate, weight, exposure or duplicate ties a row to its y."""
        model = self.model.take(self.rows)
        differ = self.is_covariate.any() or np.ptp(model.row_weights) or np.ptp(model.offset)
        return not differ and self.duplicates is None

    def _covariates(self, design: Design) -> Array:
        """They are named in a selector's ``keep``, or pass a selector by in another branch."""
        found = pd.Index(design.columns.terms).isin(self.offered.passing_by - {-1})
        for _, step in transforming(self.candidates[self.record.winner].steps):
            if hasattr(step, "selection_interval") and getattr(step, "keep", None) is not None:
                found |= kept_columns(step.keep, Design(lambda: None, design.rows, design.columns))
                break
        return np.asarray(found)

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


def _filled(X: Any) -> tuple[Any, int]:
    values = X.data if sparse.issparse(X) else X
    if np.isfinite(values.sum()):
        return X, 0
    if sparse.issparse(X) or np.isinf(values).any():
        raise CannotTestError(
            "The candidate features have infinite or missing values. Impute them."
        )
    gaps = np.isnan(X)
    means = np.nansum(X, axis=0) / np.maximum(len(X) - gaps.sum(axis=0), 1)
    return np.where(gaps, means, X), int(gaps.sum())


# The table of marginal tests: corrected over all the candidates, and shown for some.

_GUARANTEES = {
    "fwer": Guarantee("whatever was selected", covers_table=True),
    "fdr": Guarantee(
        "whatever was selected",
        covers_table=True,
        promise="the p-values are adjusted for the false discovery rate",
    ),
}
_CORRECTIONS = {"fwer": "holm", "fdr": "benjamini-hochberg"}
#: A class, or a number of events, below this has no variance to speak of.
_FEWEST = 3
#: A class's mean of an amount needs so many rows above zero.
_FEW_NONZERO = 15
#: The most permutations and the fewest, with the observed order; and the products they may take.
_MOST_PERMUTATIONS, _FEWEST_PERMUTATIONS, _MOST_PRODUCTS = 1000, 100, 5 * 10**9
#: Beside its products, a permutation costs as much as so many more rows and columns would.
_OVERHEAD = 500
_WESTFALL = sources.Source(
    "Westfall and Young 1993",
    "Westfall and Young (1993). Resampling-Based Multiple Testing: Examples and Methods for "
    "p-Value Adjustment. Wiley.",
)


def marginal_test(
    data: MarginalData, settings: Settings, notes: list[Note], checks_order: bool
) -> Result:
    """Test each candidate alone. `settings` has the groups as numbers."""
    model, tested = data.model.take(data.rows), np.flatnonzero(~data.is_covariate)
    rows, given = np.arange(len(data.rows)), np.flatnonzero(data.is_covariate)
    covariates = with_constant(matrices.block(data.X, rows, given))
    if not len(tested) or len(rows) < covariates.shape[1] + 5 or np.ptp(model.outcome_values) == 0:
        raise CannotTestError("A marginal test needs a feature, a y that varies, and five rows.")
    groups = None if settings.groups is None else settings.groups[data.rows]
    members = _members(data)
    outcomes = [Outcome(model, member, data.X, covariates, groups) for member in members]
    for outcome in () if settings.time is None else outcomes:
        outcome.use_finer_blocks(settings.time[data.rows])
    pvalues = np.array([outcome.found.pvalues(settings.alternative) for outcome in outcomes])
    is_tested = np.array([outcome.found.is_tested for outcome in outcomes]) & ~data.is_covariate
    _refuse_y(data, outcomes[0], pvalues[0])

    permuted = _permuted(data, settings, outcomes, is_tested)
    adjusted = permuted.adjusted(_adjusted(pvalues, is_tested, settings))
    is_found = (adjusted <= _level(settings)).any(axis=0)
    if is_found.any() and checks_order:
        best = matrices.block(data.X, rows, np.argsort(pvalues.min(axis=0))[:_MOST_CHECKED])
        if is_autocorrelated(outcomes[0].residuals, best, best, model.outcome_values, groups):
            raise AutocorrelatedError
    if is_found.any() and settings.time is not None:
        wanders = _wanders(outcomes[0], np.flatnonzero(is_found), settings.time[data.rows])
        is_tested[:, wanders] = False
        if len(wanders):
            text = "{names} and y trend or wander, and so have no test. Test their .diff()."
            names = Names(data.candidate_columns.labels[wanders], 3, 35)
            notes = [*notes, Note("trend", text, Severity.FINDING, names=names)]
    shown = _shown(data, settings, permuted.adjusted(_adjusted(pvalues, is_tested, settings)))
    effects = [outcome.effects(shown) for outcome in outcomes]
    for row, (estimates, errors, dfs) in zip(pvalues, effects):
        again = Associations(estimates, errors, dfs, errors.max(axis=0))
        raised = np.where(np.isnan(estimates), 0.0, again.pvalues(settings.alternative))
        row[shown] = np.maximum(row[shown], raised)
    of_t_tests = _adjusted(pvalues := np.maximum(pvalues, SMALLEST), is_tested, settings)
    pvalues, adjusted = permuted.naive(pvalues), permuted.adjusted(of_t_tests)
    is_listed = np.ones((len(shown), len(members)), dtype=bool)
    if settings.error_rate == "fdr" and settings.features is None:
        is_listed = _level(settings) >= adjusted[:, shown].T
    # Benjamini and Yekutieli (2005) widen the intervals by the share that their tests discover.
    count = (
        max(int(np.sum(of_t_tests <= _level(settings))), 1) if settings.error_rate == "fdr" else 1
    )
    columns = _sizes(data, settings, shown, effects, count / max(is_tested.sum(), 1))
    columns |= {"pvalue": adjusted[:, shown], "pvalue_naive": pvalues[:, shown]}
    columns["method"] = np.where(is_tested[:, shown], "marginal", UNTESTED)
    places, of_outcome = np.nonzero(is_listed)
    keys = {"feature": data.candidate_columns.labels[shown[places]].tolist()}
    if members[1:]:
        keys["outcome"] = [model.classes[members[k] or 0] for k in of_outcome]
    text = f"Only the {MOST_FITS} strongest features get an estimate. Name any others in features."
    if np.isnan(columns["estimate"]).any():
        notes.append(Note("unfitted", text, Severity.PRINTED))
    if settings.confidence_level:
        excludes_zero = (columns["ci_low"] > 0) | (columns["ci_high"] < 0)
        disagrees = excludes_zero != (columns["pvalue"] <= _level(settings))
        is_left_out = (disagrees | _mostly_zero(data, shown)) & ~np.isnan(columns["estimate"])
        columns["ci_low"][is_left_out] = columns["ci_high"][is_left_out] = np.nan
        text = (
            "No interval for {names} both holds and agrees with the p-value. That is for any "
            "association, also one in spread alone."
        )
        names = Names(
            data.candidate_columns.labels[shown[(is_left_out.T & is_listed).any(axis=1)]], 2, 25
        )
        if names.items:
            notes.append(Note("no-interval", text, Severity.FINDING, Shown.EVERYWHERE, names=names))
    clause = "Each feature was tested alone, for an association with y"
    if permuted.n_orders > 1:
        clause = (
            "Each feature was tested alone by permutations, with no association with y as the null"
        )
    sizes = {"rows": len(data.rows), "features": int(is_tested.any(axis=0).sum())}
    return Result(
        hypothesis="marginal",
        keys=tuple(keys),
        columns=data.with_labels(keys)
        | {name: plain_values(x.T[is_listed].tolist()) for name, x in columns.items()},
        tested=statement("tested", clause),
        guarantee=_GUARANTEES[settings.error_rate],
        assumptions=settings.assumed_rows,
        notes=unanswered(
            [_method(settings, permuted.n_orders), *_notes(data, settings, len(places)), *notes]
        ),
        scale=Scale(None if model.classes else model.ratio),
        confidence_level=settings.confidence_level,
        alternative=settings.alternative,
        steps=data.step_names,
        sizes=sizes | model.sizes,
        prefixes=tuple(name_prefixes(data.parts)),
        volcano=_volcano(data, outcomes, pvalues, is_tested, adjusted <= _level(settings)),
    )


class Permuted(NamedTuple):
    """By outcome and column: the p-values from `n_orders` orders of y, alone and corrected.

    They go no lower than 1 / `n_orders` for each outcome. Beyond that the t-tests' take over, which
    they do everywhere if the observed order is the only one.
    """

    n_orders: int
    own: Array
    corrected: Array

    def naive(self, of_t_tests: Array) -> Array:
        is_least = self.own * self.n_orders < 1 + 1e-6
        return np.where(is_least, np.minimum(self.own, of_t_tests), self.own)

    def adjusted(self, of_t_tests: Array) -> Array:
        is_least = self.corrected * self.n_orders < len(self.corrected) + 1e-6
        return np.where(is_least, np.minimum(self.corrected, of_t_tests), self.corrected)


def _permuted(
    data: MarginalData, settings: Settings, outcomes: list[Outcome], is_tested: Array
) -> Permuted:
    """Permute y, if the rows are exchangeable, and the table is neither too large nor too small."""
    (n, d), (own, among_all) = data.X.shape, np.ones((2, *is_tested.shape))
    products = len(outcomes) * (n + _OVERHEAD) * (d + _OVERHEAD)
    count = min(_MOST_PRODUCTS // products, _MOST_PERMUTATIONS)
    # Three rows against three have too few orders for any finding.
    has_orders = all(outcome.log_orders > np.log(_MOST_PERMUTATIONS) for outcome in outcomes)
    is_exchangeable = settings.groups is None and data.is_exchangeable
    if count < _FEWEST_PERMUTATIONS or not has_orders or not is_exchangeable:
        return Permuted(1, own, among_all)
    for k, outcome in enumerate(outcomes):
        columns = np.flatnonzero(is_tested[k])
        found = permuted_statistics(data.X, columns, outcome.residuals, count)
        own[k, columns], among_all[k, columns] = permutation_pvalues(
            _directed(found, settings.alternative), settings.error_rate
        )
    if settings.error_rate == "fdr":
        return Permuted(count, own, _adjusted(among_all, is_tested, settings))
    return Permuted(count, own, np.minimum(len(outcomes) * among_all, 1.0))


def _level(settings: Settings) -> float:
    return 1 - (settings.confidence_level or 0.95)


def _members(data: MarginalData) -> list[int | None]:
    """List the classes that are each tested against the others; or None, if y has no classes."""
    model = data.model.take(data.rows)
    counts = [int(np.sum(model.y == k)) for k in range(len(model.classes))]
    found: list[int | None] = [k for k, count in enumerate(counts) if count >= _FEWEST]
    if model.classes and len(found) < 2:
        raise CannotTestError(f"A marginal test needs two classes of at least {_FEWEST} rows.")
    return [None] if not model.classes else found[1:] if len(counts) == 2 else found


def _adjusted(pvalues: Array, is_tested: Array, settings: Settings) -> Array:
    found = np.ones(pvalues.shape)
    found[is_tested] = adjust(pvalues[is_tested], _CORRECTIONS[settings.error_rate])[0]
    return found


def _refuse_y(data: MarginalData, outcome: Outcome, pvalues: Array) -> None:
    rows, best = np.arange(len(data.rows)), np.argsort(pvalues)[:3]
    block = matrices.block(data.X, rows, best)
    forms = [form[data.rows] for form in data.model.forms_of_y()]
    if (stray := np.any([copies_of(y, block) for y in forms], axis=0)).any():
        names = Names(data.candidate_columns.labels[best[stray]])
        raise CannotTestError(f"Drop {names} from X, and fit again: it is y itself.")


def _shown(data: MarginalData, settings: Settings, adjusted: Array) -> Array:
    """Return the columns that get a row: those named, or the discoveries, or those selected."""
    if settings.features is not None:
        found = np.array(chosen_features(settings.features, data.candidate_columns, data))
    elif settings.error_rate == "fdr":
        found = np.flatnonzero((adjusted <= _level(settings)).any(axis=0))
    else:
        found = data.selected
    return np.asarray(found[~data.is_covariate[found]])


def _sizes(
    data: MarginalData, settings: Settings, shown: Array, effects: list[Effects], share: float
) -> dict[str, Array]:
    """Return the estimates and intervals by outcome and column, at a `share` of the level."""
    estimates, errors, dfs = (np.array(part) for part in zip(*effects))
    scales = data.candidate_columns.scales[shown]
    scales = np.where(np.isnan(scales) | (settings.units == "model"), 1.0, scales)
    scales = 1 / scales if data.model.classes else scales
    found = {"estimate": estimates * scales, "std_error": errors.max(axis=1) * np.abs(scales)}
    if settings.confidence_level is None:
        return found
    is_one_sided = settings.alternative in ("less", "greater")
    tail = _level(settings) * share / (1 if is_one_sided else 2)
    reach = (-stdtrit(dfs, tail) * errors).max(axis=1) * np.abs(scales)
    found["ci_low"] = found["estimate"] - (np.inf if settings.alternative == "less" else reach)
    found["ci_high"] = found["estimate"] + (np.inf if settings.alternative == "greater" else reach)
    return found


def _volcano(
    data: MarginalData, outcomes: list[Outcome], pvalues: Array, is_tested: Array, is_found: Array
) -> Volcano:
    effects, labels = np.array([x.overview for x in outcomes]), data.candidate_columns.labels
    if data.model.classes:
        effects = effects / np.nan_to_num(data.candidate_columns.scales, nan=1.0)
    names = np.broadcast_to(labels, pvalues.shape)
    if (given := tables.column_labels(data.record.X)) is not None:
        names = np.vectorize(lambda x: x if isinstance(x, str) else given[x], [object])(names)
    return Volcano(
        "difference in means" if data.model.classes else "correlation with y",
        *(plain_values(x[is_tested].tolist()) for x in (names, effects, pvalues, is_found)),
    )


def _notes(data: MarginalData, settings: Settings, n_listed: int) -> list[Note]:
    text = (
        "These are associations one at a time, and not effects given the other features: one "
        "may only go with another that matters."
    )
    notes = [Note("one-at-a-time", text, Severity.FINDING)]
    values: dict[str, Any] = {}
    if classes := data.model.classes:
        values = {"event": classes[1], "other": classes[0]}
        text = "The estimate is the feature's mean for y = {event!r}, less that for y = {other!r}."
        if classes[2:]:
            text = "The estimate is the feature's mean for that outcome, less that for the others."
        notes.append(Note("marginal-estimate", text, Severity.FINDING, **values))
    else:
        text = "The effect is that of the feature in a model of y on it alone."
        if data.is_covariate.any():
            text = "The effect is that of the feature in a model of y on it and the covariates."
        notes.append(Note("marginal-estimate", text, Severity.PRINTED))
    if data.is_covariate.any():
        names = Names(data.candidate_columns.labels[data.is_covariate], 5)
        text = "Each is adjusted for the covariates {names}."
        notes.append(Note("covariates", text, Severity.PRINTED, Shown.EVERYWHERE, names=names))
    if data.n_gaps:
        text = "Missing entries ({count:,}) count as their column's mean, which shrinks estimates."
        notes.append(Note("filled", text, Severity.PRINTED, Shown.EVERYWHERE, count=data.n_gaps))
    if settings.error_rate == "fdr":
        text = "Discoveries were sought among all the candidates, selected or not."
        text = text if n_listed else "There is no discovery among the candidates."
        if settings.features is None:
            notes.append(Note("discoveries", text, Severity.FINDING))
        text = (
            "The intervals are widened for being those of discoveries: on average, at most "
            "{share:.0%} of them miss."
        )
        of_intervals = Note("fcr", text, Severity.PRINTED, Shown.EVERYWHERE, share=_level(settings))
        return [*notes, of_intervals] if settings.confidence_level and n_listed else notes
    text = 'For the discoveries among all the candidates, pass error_rate="fdr".'
    return [*notes, Note("fdr", text, Severity.PRINTED)]


def _method(settings: Settings, n_orders: int) -> Note:
    how, cited = "Holm's method ({sources}), and the intervals by Bonferroni's.", [sources.HOLM]
    if settings.error_rate == "fdr":
        how, cited = "the method of {sources}.", [sources.BENJAMINI]
    text = (
        "Each feature's association with y was tested by regressing it on y's residuals. The "
        "larger p-value of the usual and the robust t-test was corrected over all the candidate "
        f"features, by {how}"
    )
    if n_orders == 1:
        return statement("marginal", text, *cited)
    how = "pooled over the candidate features, and adjusted by the method of {sources}."
    if settings.error_rate == "fwer":
        how = "corrected over the candidate features by step-down max-T ({sources})."
        cited = [_WESTFALL]
    text = (
        "The statistic was t, with the larger of the usual and the robust standard error. Its "
        f"p-values came from {{count:,}} permutations of y, and were {how} The intervals, and the "
        "p-values too small for the permutations to resolve, came from t distributions, with a "
        "correction over the same features."
    )
    return statement("marginal", text, *cited, count=n_orders - 1)


def _wanders(outcome: Outcome, found: Array, times: Array) -> Array:
    """Return those of the `found` columns that drift together with y, which no block can show."""
    if (n_times := len(np.unique(times))) <= SLOW_WAVES:
        return found[:0]
    masks = []
    for part in matrices.row_chunks(len(found), len(times)):
        X = outcome.unexplained(found[part])
        series = means_by_time(np.column_stack([outcome.residuals, X]), times)
        has_trend = drifts(series) & (n_times > 4 * SLOW_WAVES)
        masks.append(wander_together(outcome.residuals, X, times) | (has_trend[0] & has_trend[1:]))
    return np.asarray(found[np.concatenate(masks)])


def _mostly_zero(data: MarginalData, columns: Array) -> Array:
    """Return a mask of the columns whose mean in some class rests on a few large values, or none.

    The class's largest values may then have been missed, which no variance can show.
    """
    model, rows = data.model.take(data.rows), np.arange(len(data.rows))
    is_thin = np.zeros(len(columns), dtype=bool)
    for part in matrices.row_chunks(len(columns), len(rows)) if model.classes else ():
        values = matrices.block(data.X, rows, columns[part])
        is_above = values > values.min(axis=0)
        is_amount = (is_above & (values < values.max(axis=0))).any(axis=0)
        for member in np.unique(model.y):
            counts, size = is_above[model.y == member].sum(axis=0), np.sum(model.y == member)
            is_thin[part] |= is_amount & (counts < min(_FEW_NONZERO, size / 2))
    return is_thin
