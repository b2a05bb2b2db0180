"""Estimates of the variance of y: the model's own, one for all rows, or a sandwich."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import betaincinv, chdtrc, fdtri, ndtr
from sklearn.neighbors import NearestNeighbors

from ...data.design import Design, center, third_moment
from ...data.rows import square_on_rows
from ...exceptions import CannotTestError
from ...fitting.draws import Draw
from ...numerics.distributions import Distribution, null_distribution
from ...numerics.jit import Array
from ...numerics.least_squares import (
    FEWEST_DF,
    FullModel,
    column_blocks,
    group_residuals,
    is_heteroscedastic,
    orthonormal_basis,
    summing,
    trends,
    weighted_basis,
)
from ...numerics.likelihood import QuadraticApproximation
from ...results.result import Names, Note, Severity, Shown, statement
from ..noise import (
    CommonNoise,
    Noise,
    NoiseModel,
    RowVariances,
    SmoothLine,
    Subject,
    given_noise_of_y,
    taken_as_known,
)
from ..settings import Settings
from .data import EVENTS_PER_FEATURE, RegressionData, UnselectedData
from .model import LeastSquares, ObservedRegression

# The noise of a model's residuals: as its family has it, or as the rows show it.

#: If fewer rows or events carry a contrast, their residuals may all be small by chance.
FEW_ROWS = 30


@dataclass(frozen=True)
class ModelBasedVariance(Noise):
    """The family's own covariance, times `dispersion`."""

    approximation: QuadraticApproximation
    dispersion: float = 1.0
    df: float = math.inf

    def covariance(self, weights: Array, features: Array) -> Array:
        return self.dispersion * self.approximation.information(weights)

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self.dispersion * self.approximation.hessian_product((weights @ loadings)[:, None])

    def distribution(self, z: float, dims: int = 0) -> Distribution:
        return null_distribution(z, dims, self.df)


@dataclass(frozen=True)
class Sandwich(Noise):
    """The sandwich variance Σ_g (Σ_{i in g} wᵢrᵢ)² of a contrast w, from residuals r (White, 1980).

    Each g is one row, or the rows that `sums` adds up (Liang and Zeger, 1986). With `by_contrast`,
    the residuals are not yet jackknifed, and each share is inflated by its own part of the
    contrast's information. The covariance is multiplied by `factor`.
    """

    approximation: QuadraticApproximation
    sums: Any = None
    by_contrast: bool = False
    df: float = math.inf
    factor: float = 1.0

    def _summed(self, values: Array) -> Array:
        return values if self.sums is None else self.sums @ values

    def expected(self, weights: Array) -> Array:
        """Each share's variance, if the rows were independent and as the family has them."""
        parts = weights * self.approximation.hessian_product(weights)
        return self._summed(
            np.abs(parts).reshape(-1, self.approximation.n_rows, parts.shape[1]).sum(axis=0)
        )

    def _inflation(self, weights: Array) -> Array:
        if not self.by_contrast:
            return np.full((1, 1), self.factor**0.5)
        expected = self.expected(weights)
        return self.factor**0.5 / np.maximum(
            1 - (expected / expected.sum(axis=0)).max(axis=1, keepdims=True), 0.05
        )

    def shares(self, weights: Array) -> Array:
        return self._summed(self.approximation.scores(weights)) * self._inflation(weights)

    def covariance(self, weights: Array, features: Array) -> Array:
        shares = self.shares(weights)
        return shares.T @ shares

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        shares = self.shares(weights) @ loadings * self._inflation(weights)[:, 0]
        return self.approximation.pooled(shares if self.sums is None else self.sums.T @ shares)[
            :, None
        ]

    def distribution(self, z: float, dims: int = 0) -> Distribution:
        return null_distribution(z, dims, self.df)

    def for_contrast(self, weights: Array, most_df: float) -> "Sandwich":
        """Return the variance, with the degrees of freedom of a joint test of these contrasts."""
        expected, squares = self.expected(weights), self.shares(weights) ** 2
        if self.sums is None:
            return replace(self, df=effective_df(expected, squares, most_df))
        n_groups = int(np.count_nonzero(self.sums @ self.approximation.is_counted))
        df = effective_df(expected, squares, min(most_df, n_groups - 1))
        if (k := contrast_rank(weights)) < 2:
            return replace(self, df=df)
        # A covariance of k sums from barely k groups is nearly singular, which Hotelling's T²
        # allows for. With m degrees of freedom, T² / k is m / (m - k + 1) times F(k, m - k + 1).
        parts = (expected / np.maximum(expected.sum(axis=0), 1e-300)).mean(axis=1)
        m = max(min(parts.sum() ** 2 / (parts @ parts), n_groups - 1), k)
        factor = m / (m - k + 1)
        if factor * fdtri(k, m - k + 1, 0.95) > fdtri(k, df, 0.95):
            return replace(self, df=min(df, m - k + 1), factor=factor)
        return replace(self, df=df)


def contrast_rank(weights: Array) -> int:
    """How many of the contrasts are not sums of others."""
    if weights.shape[1] == 1:
        return 1
    return orthonormal_basis(weights).shape[1]


def quasi_variance(
    approximation: QuadraticApproximation, n_coefficients: int
) -> ModelBasedVariance:
    """The family's covariance, times Pearson's estimate of the dispersion."""
    count = int(np.count_nonzero(approximation.variances))
    df = max(count - n_coefficients, 1)
    squares = approximation.residuals**2 / np.where(
        approximation.variances, approximation.variances, np.inf
    )
    if approximation.skews is not None:  # One surprising event would swamp Pearson's mean.
        squares = approximation.residuals**2 / approximation.variances.sum() * count
    return ModelBasedVariance(approximation, squares.sum() / df, df)


class RobustVariance(NoiseModel):
    """The jackknife sandwich: HC3 (MacKinnon and White, 1985), or CR3 for `groups`.

    Each residual is divided by 1 - leverage. Where few events carry a contrast, their residuals may
    all be small by chance, so the variance is no less than the family's own.
    """

    assumes = "noise of any spread, in a large sample"

    def __init__(
        self,
        approximation: QuadraticApproximation,
        basis: Array,
        groups: Array | None,
        constant: QuadraticApproximation,
    ) -> None:
        self._own, self.notes = quasi_variance(approximation, basis.shape[1]), []
        self._basis = basis
        sums, residuals = None if groups is None else summing(groups), approximation.residuals
        if approximation.is_diagonal and sums is None:
            free = 1 - approximation.leverage(basis)
            residuals = residuals / np.where(free > 1e-6, free, np.inf)
        elif approximation.is_diagonal and groups is not None:
            roots = np.sqrt(approximation.variances)
            pearson, plain = (
                fit.residuals / np.sqrt(np.where(fit.variances, fit.variances, np.inf))
                for fit in (approximation, constant)
            )
            seen, residuals = roots > 0, np.zeros(len(roots))
            span = weighted_basis(basis if seen.all() else basis[seen], roots[seen])
            group_sums = summing(groups[seen])
            residuals[seen] = roots[seen] * group_residuals(
                span, pearson[seen], group_sums, plain[seen]
            )
        self._sandwich = Sandwich(
            replace(approximation, residuals=residuals), sums, not approximation.is_diagonal
        )

    def around(self, weights: Array, rows: Array) -> Noise:
        of_family, approximation = self._own, self._own.approximation
        n_events = max(2 * float(approximation.n_events(weights).min()), 1.0)
        robust = self._sandwich.for_contrast(weights, min(of_family.df, n_events))
        by_row = (
            robust
            if robust.sums is None
            else replace(robust, sums=None).for_contrast(weights, n_events)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = (robust.shares(weights) ** 2).sum(axis=0) / of_family.covariance(
                weights, rows
            ).diagonal()
        if (by_row.df < FEW_ROWS or approximation.is_reduced) and (ratios < 1).any():
            return ModelBasedVariance(
                approximation, of_family.dispersion * max(np.nanmax(ratios), 1.0), robust.df
            )
        return robust

    def pooled(self, weights: Array, rows: Array) -> Noise:
        noise, fit = self.around(weights, rows), self._own.approximation
        if self._sandwich.sums is not None or not fit.is_diagonal or not is_rough(noise, weights):
            return noise
        roots = np.sqrt(fit.variances[seen := fit.variances > 0])
        y, residuals = (values[seen] / roots for values in (fit.working_response, fit.residuals))
        leverage = fit.leverage(self._basis)[seen]
        return PooledVariance.of(noise, weights[seen] * roots[:, None], y, residuals, leverage)


def effective_df(even: Array, actual: Array, most: float) -> float:
    """Satterthwaite's degrees of freedom, (Σ sᵢ)² / Σ sᵢ², for a variance that is a sum of shares.

    The shares are those expected (`even`) or observed (`actual`), whichever gives fewer.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = [part.sum(axis=0) ** 2 / (part**2).sum(axis=0) for part in (even, actual)]
    # A squared residual's square is three times the variance's, on average.
    least = np.nanmin([*counts[0], *(3 * counts[1]), most])
    return max(float(least) / even.shape[1] ** 0.5, 1.0)


def robust_name(groups: Array | None, is_counted: Array) -> str:
    if groups is None:
        return '"robust": one for each row (HC3)'
    return f'"robust" for {len(np.unique(groups[is_counted]))} groups of rows (CR3)'


# A joint test of several contrasts whose robust covariance is too rough to invert.
#
# Wald's statistic divides each direction by its own estimated variance. With forty levels of ten
# rows
# each, those are so unsteady that no effect could pass. Two other tests are run here, and the
# larger
# p-value counts, since each holds where the other fails:
#
# - The usual sum of squares over the mean of those variances, with Box's degrees of freedom
# (Brunner,
#   Dette and Munk, 1997). It bears skewed noise, but not a noisy row that has a direction to
# itself.
# - The robust score test, whose residuals are those without the term. There such a row can add no
#   more than 1, but many small levels of skewed noise add up.


def is_rough(noise: Noise, weights: Array) -> bool:
    """Tell whether a covariance has under two degrees of freedom for each of several contrasts."""
    count = weights.shape[1]
    return count > 1 and noise.distribution(0.0, count).residual_df < 2 * count


@dataclass(frozen=True)
class PooledVariance(Noise):
    """The covariance `shape` under which the contrasts' squared length is `dims` times an F."""

    robust: Noise
    shape: Array
    dims: int
    df: float

    @classmethod
    def of(
        cls, robust: Noise, weights: Array, y: Array, residuals: Array, leverage: Array
    ) -> "PooledVariance":
        """Pool the `robust` noise of some contrasts of y in a model with these residuals.

        The rows must be scaled such that they would have one variance if the spread were equal.
        """
        basis, free = orthonormal_basis(weights), 1 - leverage
        sums, shares = y @ basis, np.einsum("ij,ij->i", basis, basis)
        usual = residuals @ residuals / max(free.sum(), 1.0)
        squares = np.where(free > 1e-9, residuals**2 / np.maximum(free, 1e-9), usual)
        covariance = basis.T @ (squares[:, None] * basis)
        total = max(float(np.trace(covariance)), 1e-300)
        dims = max(int(total**2 / max(np.sum(covariance**2), 1e-300)), 1)
        even, actual = (x.sum() ** 2 / max(x @ x, 1e-300) for x in (shares, shares * squares))
        # A squared residual's square is three times the variance's, on average.
        df = max(min(even * free.mean(), 3 * actual), 1.0)

        restricted = (residuals + basis @ sums) / np.sqrt(np.maximum(free + shares, 1e-9))
        score = sums @ np.linalg.lstsq(basis.T @ (restricted[:, None] ** 2 * basis), sums)[0]
        # This is the F whose p-value is that of the score test.
        most = (
            df
            / dims
            * (1 / max(betaincinv(df / 2, dims / 2, chdtrc(len(sums), score)), 1e-200) - 1)
        )
        total = max(total, sums @ sums / max(most, 1e-300))
        return cls(robust, weights.T @ weights * total / dims, dims, float(df))

    def covariance(self, weights: Array, features: Array) -> Array:
        return self.shape

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self.robust.covary(weights, features, loadings)

    def distribution(self, z: float, dims: int = 0) -> Distribution:
        return null_distribution(z, self.dims, self.df)


# Estimates of the variance of a numeric y: one for all rows, or one for each.

#: How often the tested contrasts take a constant variance for unequal.
_CONTRAST_LEVEL = 0.08
_NEIGHBORS = 10
#: From this skewness of an estimate on, its tails are not the t distribution's.
_SKEWED = 0.6
#: The truncated t is exact if the selection never reads the residuals. A remover does, and so does
#: any selector of a wide table. Holding them still along the line then understates the variance
#: by about z² / df, and a selected null has z² up to about this.
_ALLOWANCE = 6.0


def full_model(
    data: RegressionData,
    fit_intercept: bool,
    design: Design | None = None,
    n_selected: int = 0,
    groups: Array | None = None,
) -> FullModel:
    """Least squares on all the candidate features, whose residuals estimate the noise.

    The selected model would not do: it was chosen for having small residuals.
    """
    seen, design = data.model.row_weights > 0, design or data.full_design
    if seen.sum() < 3:
        raise CannotTestError(
            "There are too few observed rows to estimate the variance. Pass sigma."
        )
    weights, roots = data.model.weights, None
    if weights is not None:
        design, roots = design and design.weighted(weights), _roots(weights[seen])
    if design is not None and not seen.all():
        design = design.take_rows(np.flatnonzero(seen), None)
    X = np.empty((seen.sum(), 0)) if design is None else design.matrix(fit_intercept)
    # A wide table that happens to leave a few degrees of freedom is better treated as wide.
    fewest_df = 5 if X.shape[1] > max(20, 2 * n_selected) else 1
    n_groups = None if groups is None else len(np.unique(groups[seen]))
    return FullModel.fit(X, data.model.y[seen], fit_intercept, fewest_df, roots, n_groups)


def _fitted(observed: ObservedRegression, roots: Array) -> FullModel | None:
    """Return the full model from the tested one's own factors, if it is that one, and is tall."""
    if not isinstance(observed.data, UnselectedData) or len(roots) < len(observed.line.rows):
        return None
    basis, model = observed.basis, observed.model
    if len(basis) < 2 * basis.shape[1] + 10:
        return None
    if model.weights is not None:
        basis = weighted_basis(basis, roots)
    y = roots * (model.y - model.mean * observed.fit_intercept)
    return FullModel(basis, y - basis @ (y @ basis), False)


def _roots(weights: Array) -> Array:
    return np.sqrt(weights / weights.mean())


class ResponseVariance(NoiseModel):
    """The variance of y: constant, robust, or constant unless the residuals deny it."""

    def __init__(self, observed: ObservedRegression, subject: Subject, settings: Settings) -> None:
        data, design = observed.data, observed.data.full_design
        self._seen, self._groups = data.model.row_weights > 0, settings.groups
        self._roots = _roots(data.model.row_weights[self._seen])
        self._y = data.model.y[self._seen]
        self._is_in_span = isinstance(data, UnselectedData)
        self._model = _fitted(observed, self._roots) or full_model(
            data, observed.fit_intercept, design, len(observed.line.columns.ids), self._groups
        )
        is_by_design = (
            self._groups is not None or data.model.weights is not None or data.subgroups is not None
        )
        unequal = settings.estimate == "robust" or (
            settings.estimate == "auto"
            and (is_by_design or self._looks_unequal(observed, design, subject))
        )
        self._added = None if data.gaussian_draw is None else data.gaussian_draw.row_scales**2
        self._variances, self.notes = None, []
        self._has_removed = bool((observed.states[self._seen] < 0).any())
        if unequal and subject is Subject.COEFFICIENTS:
            self._variances = self._row_variances(observed)
            if self._groups is not None:
                self._blocks = self._by_group(observed, self._variances)
        elif settings.estimate == "robust":
            raise CannotTestError(
                'covariance="robust" cannot test outliers: one row cannot tell a large variance '
                "from a wrong mean. Pass the rows' variances as an n×n covariance."
            )
        self.assumes = (
            f"roughly Gaussian noise of {'one' if self._variances is None else 'any'} spread"
        )
        self.notes.append(self._described(settings.estimate == "auto" and not is_by_design))
        if unequal and self._variances is None:
            text = (
                "Transform y, or pass the rows' variances as covariance: the spread of y changes "
                "with the features, so ordinary rows where it is large can pass for outliers."
            )
            self.notes.append(Note("unequal-spread", text, Severity.WARNING))

        if subject is Subject.COEFFICIENTS and data.subgroups is None:
            self.notes += self._of_skew(observed)

    def _of_skew(self, observed: ObservedRegression) -> list[Note]:
        """Many rows average skewed noise out. A rare or extreme feature rests on few."""
        residuals, columns = self._model.residuals, observed.line.columns
        if (
            not len(columns.ids)
            or (skew := abs(third_moment(residuals))) < 1 + 5 / len(residuals) ** 0.5
        ):
            return []
        moments = np.concatenate([third_moment(weights) for weights in _in_blocks(observed)])
        skewed = skew * np.abs(moments) / observed.data.n_rows**0.5 > _SKEWED
        names = Names(columns.labels[skewed].tolist(), 5)
        text = (
            "Transform y, or doubt small p-values of {names}: the noise is skewed, and few "
            "rows carry those coefficients."
        )
        return [Note("skewed-noise", text, Severity.WARNING, names=names)] if skewed.any() else []

    def _described(self, was_chosen: bool) -> Note:
        model = self._model
        source = "the model with all features"
        if model.is_sparse:
            source = "a model with only the strongest features, as the table is wide"
        values: dict[str, Any] = {"source": source}
        if self._variances is None:
            text = (
                'The variance of y is taken as "constant" (sigma = {sigma:.4g}, on {df} degrees of '
                "freedom), from {source}."
            )
            values |= {"sigma": model.variance**0.5, "df": model.df}
        else:
            text = "The spread of y may differ between rows, so the" if was_chosen else "The"
            text += " variances are {how}, from {source}."
            values["how"] = robust_name(self._groups, self._seen)
        return Note("variance", text, Severity.BACKGROUND, Shown.EVERYWHERE, **values)

    def _looks_unequal(
        self, observed: ObservedRegression, design: Design | None, subject: Subject
    ) -> bool:
        """Whether the residuals' size goes with a tested weight, a feature or the fitted value."""
        model, seen = self._model, self._seen
        free, sizes = model.is_free, model.sizes
        if model.df < FEWEST_DF or not model.variance > 0:
            return False

        kept = free & (observed.states[seen] >= 0)
        rows = kept if subject is Subject.ROWS else free  # Outliers are not a change of spread.
        parts = [(observed.data.y[seen] - model.residuals)[:, None]]
        if design is not None and not model.is_sparse:
            parts += [design.X[:, block] for block in column_blocks(*design.X.shape)]
        blocks = (center(_at(x, seen) if len(x) == len(seen) else x) for x in parts)
        if is_heteroscedastic((_at(block, rows) for block in blocks), sizes[rows]):
            return True
        n_selected = len(observed.line.columns.ids)
        if subject is Subject.ROWS or not n_selected:
            return False
        if model.is_sparse:  # Features were selected for being like these residuals.
            extra = model.beyond(LeastSquares.of(observed).weights(list(range(n_selected)))[seen])
            left = 1 - model.leverage - (extra**2).sum(axis=1)
            sizes = np.abs(model.without(extra)) / np.sqrt(np.maximum(left, 1e-9))
        rise = max(
            trends(np.abs(_at(_at(weights, seen), kept)), sizes[kept]).max()
            for weights in _in_blocks(observed)
        )
        return bool(n_selected * ndtr(-rise) < _CONTRAST_LEVEL)

    def _row_variances(self, observed: ObservedRegression) -> Array:
        model = self._model
        squares = model.jackknifed**2
        removed = observed.states[self._seen] < 0
        if removed.any() and not removed.all():
            _share_out(squares, removed, model.basis)
        if observed.data.subgroups is not None:
            _floor_small_parts(squares, observed.data.subgroup_codes[self._seen])
        variances = np.zeros(len(self._seen))
        variances[self._seen] = squares / self._roots**2
        return variances

    def _by_group(self, observed: ObservedRegression, variances: Array) -> Sandwich:
        """The kept rows' residuals grow by what the removed ones would share out."""
        model, seen, roots = self._model, self._seen, self._roots
        plain = roots * (observed.data.model.y[seen] - observed.data.model.mean)
        adjusted = group_residuals(model.basis, model.residuals, summing(self._groups[seen]), plain)
        kept, residuals = observed.states[seen] >= 0, np.zeros(len(seen))
        growth = (variances[seen] * roots**2)[kept].sum() / (
            (model.jackknifed[kept] ** 2).sum() or 1.0
        )
        residuals[seen] = adjusted / roots * growth**0.5
        return Sandwich(
            QuadraticApproximation(residuals, residuals, 1.0 * seen, 0.0), summing(self._groups)
        )

    def _for_thinning(self, noise: Noise) -> Noise:
        if self._added is None or self._model.is_sparse:
            return noise
        return SmoothLine(noise, self._on_all_rows, self._added * self._seen)

    @cached_property
    def _on_all_rows(self) -> Array:
        basis = np.zeros((len(self._seen), self._model.basis.shape[1]))
        basis[self._seen] = self._model.basis * self._roots[:, None]
        return basis

    def around(self, weights: Array, rows: Array) -> Noise:
        model, seen = self._model, _at(weights, self._seen)
        if self._groups is not None:
            return self._for_thinning(self._blocks.for_contrast(weights, model.df))
        if self._variances is not None:
            df = effective_df(
                seen**2, seen**2 * _at(self._variances, self._seen)[:, None], model.df
            )
            return self._for_thinning(RowVariances(self._variances, df))
        if self._is_in_span and not model.is_sparse:
            return self._of_one_spread
        # After a remover the contrast reaches into the residuals, and must not count twice.
        return self._constant(model.beyond(seen / self._roots[:, None]))

    @cached_property
    def _of_one_spread(self) -> Noise:
        return self._constant(np.empty((len(self._roots), 0)))

    def _constant(self, extra: Array) -> Noise:
        """Return the noise of one spread, from the residuals beyond some `extra` columns."""
        model = self._model
        residuals, df = model.without(extra), model.df - extra.shape[1]
        if df < 1:
            raise CannotTestError(
                "There are too few observed rows to estimate the variance. Pass sigma."
            )
        variance = residuals @ residuals / df
        if model.is_sparse or self._has_removed:
            variance *= 1 + _ALLOWANCE / df
        variances = np.full(len(self._seen), variance)
        variances[self._seen] /= self._roots**2
        return RowVariances(variances, df)

    def pooled(self, weights: Array, rows: Array) -> Noise:
        noise = self.around(weights, rows)
        if self._variances is None or self._groups is not None or not is_rough(noise, weights):
            return noise
        even, model = weights[self._seen] / self._roots[:, None], self._model
        return PooledVariance.of(
            noise, even, self._y * self._roots, model.residuals, model.leverage
        )


def _at(values: Array, rows: Array) -> Array:
    return values if rows.all() else values[rows]


def _in_blocks(observed: ObservedRegression) -> Iterator[Array]:
    """Yield the row weights of all the coefficients, a few at a time."""
    positions = range(len(observed.line.columns.ids))
    for block in column_blocks(len(observed.line.rows), len(positions)):
        yield LeastSquares.of(observed).weights(list(positions[block]))


def _floor_small_parts(squares: Array, parts: Array) -> None:
    """Raise a small subgroup's squared residuals to the usual size: a tree picks rows alike."""
    usual = squares.mean()
    for part, size in zip(*np.unique(parts, return_counts=True)):
        if size < FEW_ROWS:
            squares[parts == part] += max(usual - squares[parts == part].mean(), 0.0)


def _share_out(squares: Array, removed: Array, coordinates: Array) -> None:
    """Let each removed row share its squared residual with its nearest kept rows.

    The kept rows are those with small residuals, and alone would understate the variance.
    """
    kept = np.flatnonzero(~removed)
    if not coordinates.shape[1]:
        coordinates = np.zeros((len(squares), 1))
    count = min(_NEIGHBORS, len(kept))
    finder = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(coordinates[kept])
    nearest = kept[finder.kneighbors(coordinates[removed], return_distance=False)]
    excess = np.maximum(squares[removed] - squares[nearest].mean(axis=1), 0.0) / count
    np.add.at(squares, nearest, excess[:, None])


# The variance of labels and counts, which follows from their mean; and when it does not.

#: Beyond this ratio of variance to mean, the counts kept back follow those that were seen.
_MOST_AFTER_THINNING = 1.5


def family_variance(
    observed: ObservedRegression, subject: Subject, settings: Settings
) -> NoiseModel:
    """The family's own variance function where it has one and the data agree; else a sandwich."""
    approximation, model, draw = observed.likelihood, observed.model, observed.data.draw
    notes, has_own = (
        _fit_notes(observed, approximation),
        model.has_own_variance and settings.groups is None,
    )
    if has_own and (ratio := model.overdispersion(lambda: _full_basis(observed))) > 1:
        has_own = False
        notes += _overdispersion_notes(ratio, draw, settings.estimate != "constant")
    elif has_own and draw and draw.holds_rows and model.may_be_overdispersed:
        has_own = False  # The rows that are held back may be too few to show it.
    noise: NoiseModel
    if settings.estimate == "constant" or (has_own and settings.estimate == "auto"):
        how, shown = f"those of the {model.title} model", Shown.IN_NOTES  # It is assumed below.
        model_based = (
            ModelBasedVariance(approximation)
            if model.has_own_variance
            else quasi_variance(approximation, observed.basis.shape[1])
        )
        noise = CommonNoise(model_based, [])
        notes += _few_rows_notes(observed) * (settings.estimate == "auto")
        noise.assumes = f"the variances of the {model.title} model"
    else:
        groups = None if settings.groups is None else settings.groups[observed.line.rows]
        how, shown = robust_name(groups, approximation.is_counted), Shown.EVERYWHERE
        noise = RobustVariance(approximation, observed.basis, groups, model.constant())
        text = "Where few rows carried an estimate, its variance was at least the model's own."
        notes.append(statement("variance-floor", text))
    note = Note("variance", "The variances of y are {how}.", Severity.BACKGROUND, shown, how=how)
    noise.notes = [note, *notes]
    return noise


def _overdispersion_notes(ratio: float, draw: Draw | None, is_robust: bool) -> list[Note]:
    finding = "the counts vary {ratio:.3g} times as much as Poisson counts do"
    if draw and draw.is_discrete and ratio > _MOST_AFTER_THINNING:
        raise CannotTestError(
            f"The counts are overdispersed: {finding.format(ratio=ratio)}, so thinning keeps "
            'nothing independent back. Use Randomizer(family="rows").'
        )
    if is_robust and draw and draw.holds_rows:
        return [Note("overdispersed", f"y is overdispersed: {finding}.", ratio=ratio)]
    advice = 'Leave covariance="auto", or the p-values are too small'
    if is_robust:
        advice = "Trust these p-values only on many rows, as the variances are robust ones"
    text = f"{advice}. y is overdispersed: {finding}."
    return [Note("overdispersed", text, Severity.WARNING, ratio=ratio)]


def _few_rows_notes(observed: ObservedRegression) -> list[Note]:
    """Warn if too few rows are left over for the check of overdispersion to find any."""
    left = len(observed.model.counted) - observed.basis.shape[1]
    text = (
        'Pass covariance="robust", or "constant" if the counts are Poisson: {count} spare rows '
        "cannot show overdispersion, which would make p-values too small."
    )
    note = Note("few-rows-of-counts", text, Severity.WARNING, count=left)
    return [note] * (observed.model.may_be_overdispersed and left < FEW_ROWS)


def _fit_notes(observed: ObservedRegression, approximation: QuadraticApproximation) -> list[Note]:
    if observed.data.subgroups is not None:  # Each mean stands on its own.
        return []
    events, n_features = observed.model.n_events(), len(observed.design.columns.ids)
    n_features -= len(observed.terms.sets)
    notes = []
    if approximation.is_reduced:
        text = (
            "Read the sizes as only rough: the features predict some outcomes perfectly "
            "(separation), so the usual estimates are infinite. "
        )
        text += "Firth's are given." if approximation.has_firth else "Their p-values are near 1."
        notes.append(Note("separation", text, Severity.WARNING))
    if events < EVENTS_PER_FEATURE * n_features:
        text = (
            "Select fewer features: {events:.0f} events are few for {features}. With under "
            f"{EVENTS_PER_FEATURE} events a feature, p-values and intervals are only rough."
        )
        notes.append(Note("few-events", text, Severity.WARNING, events=events, features=n_features))
    return notes


def _full_basis(observed: ObservedRegression) -> Array:
    """A basis with the unselected features too, whose signal would pass for overdispersion."""
    rows, basis, design = observed.line.rows, observed.basis, observed.data.full_design
    has_all = observed.data.is_unselected and observed.fit_intercept
    if has_all or design is None or len(design.columns.ids) >= len(rows) / 5:
        return basis
    return orthonormal_basis(np.column_stack([basis, design.X[rows], np.ones(len(rows))]))


# Noise in y that the user gives, as sigma or as a covariance of the rows.


def known_variance(
    observed: ObservedRegression, subject: Subject, settings: Settings
) -> NoiseModel:
    data = observed.data
    covariance = square_on_rows(settings.covariance, data.record.X)
    noise = given_noise_of_y(settings.sigma, covariance, data.n_rows)
    variances = noise.row_variances(data.n_rows)
    notes = _scale_notes(float(variances.mean()), observed)
    if observed.approximation is None:
        return taken_as_known(noise, *notes)
    # Only some rows are tested, and the statistic is then a sum of weight × y over those.
    rows, weights = observed.line.rows, observed.model.row_weights
    if noise.rows is None:
        return taken_as_known(RowVariances(variances[rows] * weights**2), *notes)
    is_held = cast(Draw, data.draw).hidden_rows(data.n_rows)
    if noise.rows[np.ix_(is_held, ~is_held)].any():
        raise CannotTestError(
            "By this covariance, the rows that were held back go with those that the steps saw. "
            'Give the Randomizer the groups, or use Randomizer(family="gaussian").'
        )
    held = weights[:, None] * noise.rows[np.ix_(rows, rows)] * weights
    return taken_as_known(replace(noise, rows=held), *notes)


def _scale_notes(given: float, observed: ObservedRegression) -> list[Note]:
    """Weights are easily passed for variances, but only say how those compare."""
    model = full_model(observed.data, observed.fit_intercept) if observed.data.n_rows > 30 else None
    if model is None or model.is_sparse or model.df < 20 or observed.model.weights is not None:
        return []
    if model.variance < 4 * given:
        return []
    text = (
        "Check sigma or covariance: y varies {ratio:.3g} times as much around "
        "its fit, so p-values may be far too small. For relative precisions, use sample_weight."
    )
    return [Note("given-noise-small", text, Severity.WARNING, ratio=model.variance / given)]
