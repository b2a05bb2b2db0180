"""Rival explanations of a finding, each with the test that the finding must then survive.

A confounder's gaps were filled; a curve was taken for a line; two series share a season or
wander; or a few rows of noise that is far from Gaussian happen to lie where a rare column is set.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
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
from .rows import calendar_columns, wander_together

#: A bias of this many standard errors turns 5% of false findings into 6%.
_BIAS = 0.3
#: Beyond this robust χ² on up to three degrees of freedom, a column has a curve.
_CURVED = 12.0
#: A curve may be mistaken for an effect whose variance it would raise by this share.
_TANGLED = 0.1
#: A column that the shapes of another explain so fully is itself a curve of that one.
_OWN_CURVE = 0.98
#: From this skewness or excess kurtosis of an estimate on, its tails are not a t distribution's.
_SKEWED, _HEAVY = 0.15, 0.3
#: The bootstrap draws so often for so many of the heaviest rows. The sum of the rest is Gaussian.
_DRAWS, _HEAVIEST = 20_000, 100


#: The family's own variance; that times an estimated dispersion; or the sandwich.
Variance = Literal["own", "scaled", "robust"]


class Verdict(NamedTuple):
    """A rival's test: its p-value, and for a single effect the ends of an interval.

    `cause` is a key of `_REMEDIES`, and `columns` are those that it is about.
    """

    cause: str
    pvalue: float
    low: float = math.nan
    high: float = math.nan
    columns: tuple[Any, ...] = ()


#: What a finding was tested again with.
_REMEDIES = {
    "imputed": "only the rows in which {columns} had no gap",
    "curved": "a curve in {columns}",
    "calendar": "terms for the season or trend of y",
    "trend": "the changes over time, which a lasting dependence cannot explain",
    "non-gaussian": "a bootstrap of the residuals, which are far from Gaussian",
}


def rival_notes(failed: list[tuple[Any, Verdict]]) -> list[Note]:
    """Say which findings, by name, did not survive which tests."""
    notes = []
    for cause, remedy in _REMEDIES.items():
        if found := [(name, verdict) for name, verdict in failed if verdict.cause == cause]:
            names = Names(dict.fromkeys(name for name, _ in found), 3, 25)
            columns = Names(dict.fromkeys(x for _, each in found for x in each.columns), 3, 25)
            text = f"The p-value of {{names}} is that of a second test, with {remedy}."
            values = {"cause": cause, "names": names, "columns": columns}
            notes.append(Note("rival", text, Severity.FINDING, Shown.EVERYWHERE, **values))
    return notes


class Rivals:
    """The rival explanations in one `model` of the input `table`, whose gaps may have `markers`.

    `groups` and `times` are those of the input's rows. A second test has the same kind of
    `variance` as the first, so that nothing but the rival can undo a finding. If `resamples`, that
    variance is an estimate that takes the noise to be roughly Gaussian.
    """

    def __init__(
        self,
        model: WorkingModel,
        table: Any,
        markers: list[Any],
        groups: Array | None,
        times: Array | None,
        variance: Variance,
        resamples: bool,
    ) -> None:
        self._model, self._table, self._groups, self._times = model, table, groups, times
        self._markers, self._variance, self._resamples = markers, variance, resamples
        self._refits: dict[Any, WorkingModel] = {}

    def verdicts(self, loadings: Array, level: float) -> Iterator[Verdict]:
        """Test the effects with these `loadings` on the columns, once for each rival."""
        model, labels = self._model, self._model.columns.labels
        own = loadings.any(axis=0)
        for cause, is_rival, refit in (
            ("imputed", self._is_biased_by_gaps[:, own].any(axis=1), self._complete_rows),
            ("curved", self._is_tangled[:, own].any(axis=1) & ~own, self._with_curves),
            ("calendar", np.full(len(labels), self._calendar.any()), self._with_calendar),
            ("trend", self._wanders & own.any(where=self._wanders), self._differenced),
        ):
            if is_rival.any():
                if (key := (cause, is_rival.tobytes())) not in self._refits:
                    self._refits[key] = self._whitened(refit(np.asarray(is_rival)))
                found = self._wald_test(self._refits[key], loadings, level)
                # A column that is itself a function of the calendar has no rival in it.
                if cause != "calendar" or found[2] != math.inf:
                    yield Verdict(cause, *found, columns=tuple(labels[is_rival]))
        contrast = model.contrasts @ loadings[0]
        if self._resamples and len(loadings) == 1 and self._has_odd_tails(contrast):
            yield Verdict("non-gaussian", *_bootstrap_test(model, contrast, level))

    def _wald_test(
        self, model: WorkingModel, loadings: Array, level: float
    ) -> tuple[float, float, float]:
        """Return Wald's p-value, and for one effect an interval."""
        width, basis = loadings.shape[1], orthonormal_basis(model.X)
        contrasts, df = model.contrasts[:, :width] @ loadings.T, len(model.z) - basis.shape[1] - 1
        tolerance = 1e-3 * np.abs(loadings).max()
        if df < 1 or not np.allclose(contrasts.T @ model.X[:, :width], loadings, 1e-3, tolerance):
            return 1.0, -math.inf, math.inf  # The rival leaves this effect no estimate.
        shares = self._shares(model, contrasts, basis)
        df = df if self._groups is None else min(df, len(shares) - 1)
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
        if self._variance != "robust":
            return contrasts if self._variance == "own" else pooled
        if self._groups is not None:
            sums = summing(self._groups[model.rows])
            return sums @ (contrasts * group_residuals(basis, residuals, sums, model.z)[:, None])
        free = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0.05)
        shares = contrasts * (residuals / free)[:, None]
        if self._times is None:
            return shares
        # Whitening leaves a step only a few rows, and the ends of runs still go together.
        by_block = summing(time_blocks(self._times[model.rows])) @ shares
        factors = np.max([lengths(x) for x in (shares, pooled, by_block)], axis=0)
        return np.asarray(pooled * factors / np.maximum(lengths(pooled), 1e-300))

    @cached_property
    def _gaps(self) -> Array:
        """Where the input had no value for each column."""
        model, gaps = self._model, np.zeros(self._model.X.shape, dtype=bool)
        if (is_known := model.columns.terms >= 0).any():
            sources, places = np.unique(model.columns.terms[is_known], return_inverse=True)
            inputs = tables.take_columns(tables.take_rows(self._table, model.rows), sources)
            frame = tables.as_pandas(inputs)
            gaps[:, is_known] = (frame.isna() | frame.isin(self._markers)).to_numpy()[:, places]
        return gaps

    @cached_property
    def _is_biased_by_gaps(self) -> Array:
        """By filled column and by effect: whether other values than predicted were filled in."""
        model, width = self._model, self._model.X.shape[1]
        found, shares = np.zeros((width, width), dtype=bool), self._gaps.mean(axis=0)
        has_rows = (shares > 0) & (shares < 1 - (width + 10) / len(model.z))
        for k in np.flatnonzero(has_rows).tolist():
            gaps, terms = self._gaps[:, k], model.columns.terms
            known = np.column_stack([model.X[:, terms != terms[k]], model.roots])
            predicted = known @ np.linalg.lstsq(known[~gaps], model.X[~gaps, k])[0]
            slope = abs(model.slopes[k]) + model.errors[k]
            bias = slope * (gaps * (predicted - model.X[:, k])) @ model.contrasts
            found[k] = (np.abs(bias) > _BIAS * model.errors) & (terms != terms[k])
        return found

    def _complete_rows(self, is_filled: Array) -> WorkingModel:
        model, kept = self._model, ~self._gaps[:, is_filled].any(axis=1)
        roots = model.roots[kept]
        X, z = (
            weighted_deviations(x[kept] / roots[:, None], roots) for x in (model.X, np.c_[model.z])
        )
        X *= lengths(X) > 1e-9 * lengths(model.X)  # An indicator of the gaps is now constant.
        return replace(model, rows=model.rows[kept], roots=roots, X=X, z=z[:, 0])

    @cached_property
    def _bends(self) -> Array:
        return _bends(self._model.raw.T[self._model.is_measured], self._model.roots)

    @cached_property
    def _is_tangled(self) -> Array:
        """By column and by effect: whether a curve in the first could pass for the second.

        That is so if y plainly has the curve, or if the two are alike. A test of y alone would miss
        curves that are strong enough to make a finding.
        """
        model, (n, width) = self._model, self._model.X.shape
        found, sizes = np.zeros((width, width), dtype=bool), lengths(model.X)
        flat = self._bends.reshape(-1, n)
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
            found[k] = is_moved | (gains > _TANGLED + 12 / (n - width))
            found[k] &= (explained[part] ** 2).sum(axis=0) < _OWN_CURVE
        terms = model.columns.terms
        return np.asarray(found & ((terms[:, None] != terms) | (terms < 0)))

    def _with_curves(self, is_curved: Array) -> WorkingModel:
        bends = self._bends[is_curved[self._model.is_measured]].reshape(-1, len(self._model.z))
        return replace(self._model, X=np.hstack([self._model.X, bends.T[:, bends.any(axis=1)]]))

    @cached_property
    def _calendar(self) -> Array:
        model = self._model
        if self._times is None:
            return model.X[:, :0]
        return calendar_columns(model, self._times[model.rows])

    def _with_calendar(self, _: Array) -> WorkingModel:
        return replace(self._model, X=np.hstack([self._model.X, self._calendar]))

    @cached_property
    def _is_one_series(self) -> bool:
        return self._times is not None and self._times.max() + 1 == len(self._times)

    def _whitened(self, model: WorkingModel) -> WorkingModel:
        """For a single series, return the model whose fit is generalized least squares."""
        if not self._is_one_series:
            return model
        order = np.argsort(cast(Array, self._times)[model.rows])
        X = np.column_stack([model.X, model.roots])[order]
        spectrum = Spectrum.fit(model.residuals[order], orthonormal_basis(X), len(X))
        X, z = (spectrum.filtered(x, -0.5) for x in (X, model.z[order, None]))
        return replace(model, rows=model.rows[order], X=X, z=z[:, 0])

    @cached_property
    def _wanders(self) -> Array:
        """No variance allows for a dependence that lasts through all the rows.

        One series is always tested again, since whitening changes little unless it has that.
        """
        model = self._model
        if self._times is None or self._is_one_series:
            return np.full(model.X.shape[1], self._is_one_series)
        return wander_together(model.residuals, model.contrasts, self._times[model.rows])

    def _differenced(self, _: Array) -> WorkingModel:
        """Return the model of the changes, within each unit of a panel."""
        if self._is_one_series:  # It is whitened instead.
            return self._model
        model, times = self._model, cast(Array, self._times)
        groups = cast(Array, self._groups)
        units = groups[model.rows] * (not np.array_equal(groups, time_blocks(times)))
        order = np.lexsort((times[model.rows], units))
        is_within = np.diff(units[order]) == 0
        X, z = (
            np.diff((x.T / model.roots).T[order], axis=0)[is_within] for x in (model.X, model.z)
        )
        rows = model.rows[order][1:][is_within]
        return replace(model, rows=rows, roots=np.ones(len(z)), X=center(X), z=center(z))

    def _has_odd_tails(self, contrast: Array) -> bool:
        """Many rows average the noise's shape out. A rare or extreme column rests on few."""
        residuals = self._model.residuals / self._model.residuals.std()
        shares, n = contrast / np.linalg.norm(contrast), len(contrast)
        skew, kurtosis = np.mean(residuals**3), np.mean(residuals**4) - 3
        is_skewed = abs(skew) > 3 * (6 / n) ** 0.5 and abs(skew * np.sum(shares**3)) > _SKEWED
        has_tails = abs(kurtosis) > 3 * (24 / n) ** 0.5
        return bool(is_skewed or (has_tails and abs(kurtosis) * np.sum(shares**4) > _HEAVY))


def _bends(columns: Array, roots: Array) -> Array:
    """Return for each row of `columns` an orthonormal basis of its ranks, theirs and its squares.

    They are centred and weighted. Where two of the three are alike, one is left at zero.
    """
    bends, shapes = np.empty((len(columns), 3, len(roots))), np.empty((3, n := len(roots)))
    shares = roots**2 / (roots @ roots)
    for values, found in zip(columns, bends):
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
    return bends


def _bootstrap_test(
    model: WorkingModel, contrast: Array, level: float
) -> tuple[float, float, float]:
    """Compare an estimate with those from the null model's residuals, drawn at random."""
    estimate, random = float(model.z @ contrast), np.random.RandomState(0)
    # Sorted, so that the order of the rows does not matter.
    noise = np.sort(center(model.residuals + contrast * estimate / (contrast @ contrast)))
    weights = contrast[np.argsort(-np.abs(contrast))]
    heavy, light = weights[:_HEAVIEST], weights[_HEAVIEST:]
    sums = noise[random.randint(len(noise), size=(_DRAWS, len(heavy)))] @ heavy
    sums += random.standard_normal(_DRAWS) * noise.std() * np.linalg.norm(light)
    reach = float(np.quantile(np.abs(sums), 1 - level))
    return float(np.mean(np.abs(sums) >= abs(estimate))), estimate - reach, estimate + reach
