"""Sensitivity analyses, each of which is a second test that a finding must pass.

They are for an imputed confounder, an omitted nonlinearity, a shared season or trend, and
non-normal errors in the few rows that determine an estimate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from scipy.special import fdtrc, stdtrit

from ..data import tables
from ..data.design import center, lengths
from ..data.rows import time_blocks
from ..numerics.jit import Array
from ..numerics.least_squares import group_residuals, orthonormal_basis, summing
from ..numerics.spectrum import Spectrum
from ..results.result import Names, Note, Severity, Shown
from .columns import WorkingModel, weighted_deviations
from .rows import are_nonstationary, calendar_columns

#: A bias of this many standard errors turns 5% of false findings into 6%.
_BIAS = 0.3
#: Beyond this robust χ² on up to three degrees of freedom, a column's effect is nonlinear.
_CURVED = 12.0
#: A nonlinearity may be mistaken for an effect whose variance it would raise by this share.
_COLLINEAR = 0.1
#: A column that the shapes of another explain so fully is itself a curve of that one.
_OWN_CURVE = 0.98
#: From this skewness or excess kurtosis of an estimate on, its tails are not a t distribution's.
_SKEWED, _HEAVY = 0.15, 0.3
#: The bootstrap draws so often for so many of the heaviest rows. The sum of the rest is Gaussian.
_DRAWS, _HEAVIEST = 20_000, 100


#: The family's own variance; that times an estimated dispersion; or the sandwich.
Variance = Literal["own", "scaled", "robust"]


class Verdict(NamedTuple):
    """A sensitivity analysis: its p-value, and for a single effect the ends of an interval.

    `cause` is a key of `_REMEDIES`, and `columns` are those that it is about.
    """

    cause: str
    pvalue: float
    low: float = math.nan
    high: float = math.nan
    columns: tuple[Any, ...] = ()


#: What a finding was tested again with.
_REMEDIES = {
    "imputed": "only the complete cases of {columns}",
    "curved": "nonlinear terms in {columns}",
    "calendar": "terms for the season or trend",
    "trend": "the series differenced or prewhitened",
    "non-gaussian": "a residual bootstrap, since the errors are not normal",
}


def sensitivity_notes(failed: list[tuple[Any, Verdict]], of_adjusted: bool = False) -> list[Note]:
    """Say which findings, by name, failed which sensitivity analyses; or did so once adjusted."""
    notes, shown = [], ~Shown.IN_TEST if of_adjusted else Shown.EVERYWHERE
    what = "The adjusted p" if of_adjusted else "The p-value"
    endings = (".",) if of_adjusted else ("; the interval covers both fits.", ".")
    for cause, remedy in _REMEDIES.items():
        if found := [(name, verdict) for name, verdict in failed if verdict.cause == cause]:
            names = Names(dict.fromkeys(name for name, _ in found), 3, 25)
            columns = Names(dict.fromkeys(x for _, each in found for x in each.columns), 3, 25)
            text = f"{what} of {{names}} is from a sensitivity analysis with {remedy}"
            texts = tuple(text + ending for ending in endings)
            values = {"cause": cause, "names": names, "columns": columns}
            notes.append(Note("rival", texts, Severity.FINDING, shown, **values))
    return notes


@dataclass
class SensitivityAnalysis:
    """The second tests of one `model` of the input `table`, whose `markers` mean missing values.

    `groups` and `times` are those of the input's rows. A second test has the same kind of
    `variance` as the first, so that only the change of model can undo a finding. If `resamples`,
    that variance is an estimate that takes the errors to be approximately normal.
    """

    model: WorkingModel
    table: Any
    markers: list[Any]
    groups: Array | None
    times: Array | None
    variance: Variance
    resamples: bool
    _refits: dict[Any, WorkingModel] = field(default_factory=dict)

    def verdicts(self, loadings: Array, level: float) -> Iterator[Verdict]:
        """Test the effects with these `loadings` on the columns, once for each analysis."""
        model, labels = self.model, self.model.columns.labels
        own = loadings.any(axis=0)
        for cause, is_suspect, refit in (
            ("imputed", self._is_biased_by_imputation[:, own].any(axis=1), self._complete_rows),
            ("curved", self._is_confounded[:, own].any(axis=1) & ~own, self._with_curves),
            ("calendar", np.full(len(labels), self._calendar.any()), self._with_calendar),
            (
                "trend",
                self._is_nonstationary & own.any(where=self._is_nonstationary),
                self._differenced,
            ),
        ):
            if is_suspect.any():
                if (key := (cause, is_suspect.tobytes())) not in self._refits:
                    self._refits[key] = self._whitened(refit(np.asarray(is_suspect)))
                found = self._wald_test(self._refits[key], loadings, level)
                # A column that is itself a function of the calendar is not confounded by it.
                if cause != "calendar" or found[2] != math.inf:
                    yield Verdict(cause, *found, columns=tuple(labels[is_suspect]))
        contrast = model.contrasts @ loadings[0]
        if self.resamples and len(loadings) == 1 and self._has_odd_tails(contrast):
            yield Verdict("non-gaussian", *_bootstrap_test(model, contrast, level))

    def _wald_test(
        self, model: WorkingModel, loadings: Array, level: float
    ) -> tuple[float, float, float]:
        """Return Wald's p-value, and for one effect an interval."""
        width, basis = loadings.shape[1], orthonormal_basis(model.X)
        contrasts, df = model.contrasts[:, :width] @ loadings.T, len(model.z) - basis.shape[1] - 1
        tolerance = 1e-3 * np.abs(loadings).max()
        if df < 1 or not np.allclose(contrasts.T @ model.X[:, :width], loadings, 1e-3, tolerance):
            return 1.0, -math.inf, math.inf  # The effect is not estimable in this model.
        shares = self._shares(model, contrasts, basis)
        df = df if self.groups is None else min(df, len(shares) - 1)
        estimates, errors = model.z @ contrasts, np.maximum(lengths(shares), 1e-300)
        correlation = (shares / errors).T @ (shares / errors)
        solved, _, rank, _ = np.linalg.lstsq(correlation, estimates / errors, 1e-10)
        reach = -stdtrit(df, level / 2) * errors[0] if len(errors) == 1 else math.nan
        pvalue = float(fdtrc(rank, df, solved @ (estimates / errors) / rank))
        return pvalue, estimates[0] - reach, estimates[0] + reach

    def _shares(self, model: WorkingModel, contrasts: Array, basis: Array) -> Array:
        """Return a matrix whose cross products are the covariance of some contrasts."""
        residuals = model.residuals
        pooled = contrasts * (residuals @ residuals / (len(basis) - basis.shape[1] - 1)) ** 0.5
        if self.variance != "robust":
            return contrasts if self.variance == "own" else pooled
        if self.groups is not None:
            sums = summing(self.groups[model.rows])
            return sums @ (contrasts * group_residuals(basis, residuals, sums, model.z)[:, None])
        free = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0.05)
        shares = contrasts * (residuals / free)[:, None]
        if self.times is None:
            return shares
        # Whitening leaves a step only a few rows, and the ends of runs are still correlated.
        by_block = summing(time_blocks(self.times[model.rows])) @ shares
        factors = np.max([lengths(x) for x in (shares, pooled, by_block)], axis=0)
        return np.asarray(pooled * factors / np.maximum(lengths(pooled), 1e-300))

    @cached_property
    def _is_missing(self) -> Array:
        """Where the input had no value for each column."""
        model, missing = self.model, np.zeros(self.model.X.shape, dtype=bool)
        if (is_known := model.columns.terms >= 0).any():
            sources, places = np.unique(model.columns.terms[is_known], return_inverse=True)
            inputs = tables.take_columns(tables.take_rows(self.table, model.rows), sources)
            frame = tables.as_pandas(inputs)
            missing[:, is_known] = (frame.isna() | frame.isin(self.markers)).to_numpy()[:, places]
        return missing

    @cached_property
    def _is_biased_by_imputation(self) -> Array:
        """By imputed column and by effect: whether the imputation biases the effect."""
        model, width = self.model, self.model.X.shape[1]
        found, shares = np.zeros((width, width), dtype=bool), self._is_missing.mean(axis=0)
        has_rows = (shares > 0) & (shares < 1 - (width + 10) / len(model.z))
        for k in np.flatnonzero(has_rows).tolist():
            missing, terms = self._is_missing[:, k], model.columns.terms
            known = np.column_stack([model.X[:, terms != terms[k]], model.roots])
            predicted = known @ np.linalg.lstsq(known[~missing], model.X[~missing, k])[0]
            slope = abs(model.slopes[k]) + model.errors[k]
            bias = slope * (missing * (predicted - model.X[:, k])) @ model.contrasts
            found[k] = (np.abs(bias) > _BIAS * model.errors) & (terms != terms[k])
        return found

    def _complete_rows(self, is_imputed: Array) -> WorkingModel:
        model, kept = self.model, ~self._is_missing[:, is_imputed].any(axis=1)
        roots = model.roots[kept]
        X = weighted_deviations(model.X[kept] / roots[:, None], roots)
        z = weighted_deviations(np.c_[model.z[kept] / roots], roots)
        X *= lengths(X) > 1e-9 * lengths(model.X)  # A missing indicator is now constant.
        return replace(model, rows=model.rows[kept], roots=roots, X=X, z=z[:, 0])

    @cached_property
    def _nonlinear_terms(self) -> Array:
        return _nonlinear_terms(self.model.raw.T[self.model.is_measured], self.model.roots)

    @cached_property
    def _is_confounded(self) -> Array:
        """By column and by effect: whether a curve in the first could pass for the second.

        That is so if y plainly has the curve, or if the two are collinear. A test of y alone misses
        curves that are strong enough to make a finding.
        """
        model, (n, width) = self.model, self.model.X.shape
        found, sizes = np.zeros((width, width), dtype=bool), lengths(model.X)
        flat = self._nonlinear_terms.reshape(-1, n)
        all_shifts = (products := flat @ model.X) @ (model.contrasts.T @ model.contrasts)
        explained, all_left = products / sizes, all_shifts @ -model.X.T
        all_left += flat
        variances = np.maximum(lengths(model.contrasts) ** 2, 1e-300)
        for place, k in enumerate(np.flatnonzero(model.is_measured).tolist()):
            part = slice(3 * place, 3 * place + 3)
            left, shifts = all_left[part], all_shifts[part]
            sums, scores = left @ model.residuals, left * model.residuals
            is_curved = sums @ np.linalg.lstsq(scores @ scores.T, sums, 1e-8)[0] > _CURVED
            solved = np.linalg.lstsq(left @ left.T, shifts, 1e-8)[0]
            gains = (shifts * solved).sum(axis=0) / variances
            is_moved = is_curved & (np.abs(sums @ solved) > _BIAS * model.errors)
            found[k] = is_moved | (gains > _COLLINEAR + 12 / (n - width))
            found[k] &= (explained[part] ** 2).sum(axis=0) < _OWN_CURVE
        terms = model.columns.terms
        return np.asarray(found & ((terms[:, None] != terms) | (terms < 0)))

    def _with_curves(self, is_curved: Array) -> WorkingModel:
        bases = self._nonlinear_terms[is_curved[self.model.is_measured]].reshape(
            -1, len(self.model.z)
        )
        return replace(self.model, X=np.hstack([self.model.X, bases.T[:, bases.any(axis=1)]]))

    @cached_property
    def _calendar(self) -> Array:
        if self.times is None:
            return self.model.X[:, :0]
        return calendar_columns(self.model, self.times[self.model.rows])

    def _with_calendar(self, _: Array) -> WorkingModel:
        return replace(self.model, X=np.hstack([self.model.X, self._calendar]))

    @cached_property
    def _is_one_series(self) -> bool:
        return self.times is not None and self.times.max() + 1 == len(self.times)

    def _whitened(self, model: WorkingModel) -> WorkingModel:
        """For a single series, return the model whose fit is generalized least squares."""
        if not self._is_one_series:
            return model
        order = np.argsort(cast(Array, self.times)[model.rows])
        X = np.column_stack([model.X, model.roots])[order]
        spectrum = Spectrum.fit(model.residuals[order], orthonormal_basis(X), len(X))
        X, z = (spectrum.filtered(x, -0.5) for x in (X, model.z[order, None]))
        return replace(model, rows=model.rows[order], X=X, z=z[:, 0])

    @cached_property
    def _is_nonstationary(self) -> Array:
        """No variance allows for a dependence that lasts through all the rows.

        One series is always tested again, since whitening changes little unless it has that.
        """
        model = self.model
        if self.times is None or self._is_one_series:
            return np.full(model.X.shape[1], self._is_one_series)
        return are_nonstationary(model.residuals, model.contrasts, self.times[model.rows])

    def _differenced(self, _: Array) -> WorkingModel:
        """Return the model of the changes, within each unit of a panel."""
        if self._is_one_series:  # It is whitened instead.
            return self.model
        model, times, groups = self.model, cast(Array, self.times), cast(Array, self.groups)
        units = groups[model.rows] * (not np.array_equal(groups, time_blocks(times)))
        order = np.lexsort((times[model.rows], units))
        is_within = np.diff(units[order]) == 0
        X = np.diff((model.X / model.roots[:, None])[order], axis=0)[is_within]
        z = np.diff((model.z / model.roots)[order])[is_within]
        rows = model.rows[order][1:][is_within]
        return replace(model, rows=rows, roots=np.ones(len(z)), X=center(X), z=center(z))

    def _has_odd_tails(self, contrast: Array) -> bool:
        """Tell whether an estimate rests on too few rows for the central limit theorem."""
        residuals = self.model.residuals / self.model.residuals.std()
        shares, n = contrast / np.linalg.norm(contrast), len(contrast)
        skew, kurtosis = np.mean(residuals**3), np.mean(residuals**4) - 3
        is_skewed = abs(skew) > 3 * (6 / n) ** 0.5 and abs(skew * np.sum(shares**3)) > _SKEWED
        has_tails = abs(kurtosis) > 3 * (24 / n) ** 0.5
        return bool(is_skewed or (has_tails and abs(kurtosis) * np.sum(shares**4) > _HEAVY))


def _nonlinear_terms(columns: Array, roots: Array) -> Array:
    """Return for each row of `columns` an orthonormal basis of its ranks, theirs and its squares.

    They are centred and weighted. Where two of the three are collinear, one is left at zero.
    """
    bases, shapes = np.empty((len(columns), 3, len(roots))), np.empty((3, n := len(roots)))
    shares = roots**2 / (roots @ roots)
    for values, found in zip(columns, bases):
        ordered = values[order := np.argsort(values)]
        ends = np.flatnonzero(np.r_[True, ordered[1:] > ordered[:-1], True])
        shapes[0, order] = np.repeat((ends[:-1] + ends[1:] + 1) / (2 * n) - 0.5, np.diff(ends))
        shapes[1], shapes[2] = shapes[0] ** 2, (values - values.mean()) ** 2
        shapes -= (shapes @ shares)[:, None]
        shapes *= roots
        sizes = np.sqrt((products := shapes @ shapes.T).diagonal())
        squares, axes = np.linalg.eigh(products / sizes / sizes[:, None])
        turn = (axes / np.sqrt(np.where(squares > 1e-14, squares, np.inf))).T / sizes
        np.matmul(turn, shapes, out=found)
    return bases


def _bootstrap_test(
    model: WorkingModel, contrast: Array, level: float
) -> tuple[float, float, float]:
    """Compare an estimate with those from the null model's residuals, drawn at random."""
    estimate, random = float(model.z @ contrast), np.random.RandomState(0)
    # Sorted, so that the order of the rows does not matter.
    errors = np.sort(center(model.residuals + contrast * estimate / (contrast @ contrast)))
    weights = contrast[np.argsort(-np.abs(contrast))]
    heavy, light = weights[:_HEAVIEST], weights[_HEAVIEST:]
    sums = errors[random.randint(len(errors), size=(_DRAWS, len(heavy)))] @ heavy
    sums += random.standard_normal(_DRAWS) * errors.std() * np.linalg.norm(light)
    reach = float(np.quantile(np.abs(sums), 1 - level))
    return float(np.mean(np.abs(sums) >= abs(estimate))), estimate - reach, estimate + reach
