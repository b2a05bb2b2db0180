"""Estimates of the variance of y: the model's own, one for all rows, or a sandwich."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import betaincinv, chdtrc, fdtri, ndtr
from sklearn.neighbors import NearestNeighbors

from ...data.rows import square_on_rows
from ...diagnostics.sensitivity import Variance
from ...exceptions import CannotTestError
from ...fitting.draws import Draw
from ...numerics import least_squares
from ...numerics.distributions import Distribution, null_distribution
from ...numerics.jit import Array
from ...numerics.least_squares import FullModel, orthonormal_basis, summing, weighted_basis
from ...numerics.likelihood import QuadraticApproximation
from ...results.result import Note, Severity, Shown, statement
from .. import noise as noise_models
from ..noise import CommonNoise, Noise, NoiseModel, RowVariances, SmoothLine, Subject
from ..settings import Settings
from .data import RegressionData, UnselectedData
from .model import LeastSquares, ObservedRegression
from .robust import Robust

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


@dataclass(frozen=True)
class Sandwich(Noise):
    """The sandwich variance Σ_g (Σ_{i in g} wᵢrᵢ)² of a contrast w, from residuals r (White, 1980).

    Each g is one row, or the rows that `sums` adds up (Liang and Zeger, 1986). The residuals are
    jackknifed; or if rows have no leverage, each share is inflated by its own part of the
    contrast's information. The covariance is multiplied by `factor`.
    """

    approximation: QuadraticApproximation
    sums: Any = None
    df: float = math.inf
    factor: float = 1.0

    def _summed(self, values: Array) -> Array:
        return values if self.sums is None else self.sums @ values

    def expected(self, weights: Array) -> Array:
        """Each share's variance, if the rows were independent and as the family has them."""
        parts = weights * (fit := self.approximation).hessian_product(weights)
        if not fit.is_diagonal:
            parts = np.abs(parts).reshape(-1, fit.n_rows, parts.shape[1]).sum(axis=0)
        return self._summed(parts)

    def _inflation(self, weights: Array) -> Array:
        if self.approximation.is_diagonal:
            return np.full((1, 1), self.factor**0.5)
        expected = self.expected(weights)
        leverage = (expected / expected.sum(axis=0)).max(axis=1, keepdims=True)
        return self.factor**0.5 / np.maximum(1 - leverage, 0.05)

    def shares(self, weights: Array) -> Array:
        return self._summed(self.approximation.scores(weights)) * self._inflation(weights)

    def covariance(self, weights: Array, features: Array) -> Array:
        shares = self.shares(weights)
        return shares.T @ shares

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        shares = self.shares(weights) @ loadings * self._inflation(weights)[:, 0]
        shares = shares if self.sums is None else self.sums.T @ shares
        return self.approximation.pooled(shares)[:, None]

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


class Standardized(NamedTuple):
    """A fit on the rows that it has `seen`, each divided by the `sds` that the model expects."""

    seen: Array
    sds: Array
    y: Array
    residuals: Array
    leverage: Array


def contrast_rank(weights: Array) -> int:
    """How many of the contrasts are not sums of others."""
    return 1 if weights.shape[1] == 1 else orthonormal_basis(weights).shape[1]


def quasi_variance(fit: QuadraticApproximation, n_coefficients: int) -> ModelBasedVariance:
    """The family's covariance, times Pearson's estimate of the dispersion."""
    count = int(np.count_nonzero(fit.variances))
    df, variances = max(count - n_coefficients, 1), np.where(fit.variances, fit.variances, np.inf)
    if fit.skews is not None:  # One surprising event would swamp Pearson's mean.
        variances = fit.variances.sum() / count
    return ModelBasedVariance(fit, np.sum(fit.residuals**2 / variances) / df, df)


@dataclass
class RobustVariance(NoiseModel):
    """The jackknife sandwich of any family: HC3 (MacKinnon and White, 1985), or CR3 for groups.

    Attributes
    ----------
    most_df : float
        The residual degrees of freedom.
    fit : Standardized or None
        What a joint test is pooled from, if the rows are independent.
    floor : ModelBasedVariance or None
        Where few events carry a contrast, their residuals may all be small by chance. The variance
        is then no less than this one, the family's own.
    smoothing : tuple or None
        After a Randomizer: the `basis` and the `added` variances of a `SmoothLine`.
    """

    sandwich: Sandwich
    most_df: float
    fit: Standardized | None
    floor: ModelBasedVariance | None = None
    smoothing: tuple[Array, Array] | None = None

    def around(self, weights: Array, rows: Array) -> Noise:
        if (floor := self.floor) is None:
            robust = self.sandwich.for_contrast(weights, self.most_df)
            return robust if self.smoothing is None else SmoothLine(robust, *self.smoothing)
        n_events = max(2 * float(floor.approximation.n_events(weights).min()), 1.0)
        by_row = robust = self.sandwich.for_contrast(weights, min(self.most_df, n_events))
        if robust.sums is not None:
            by_row = replace(robust, sums=None).for_contrast(weights, n_events)
        if by_row.df >= FEW_ROWS and not floor.approximation.is_reduced:
            return robust
        own = floor.covariance(weights, rows).diagonal()
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = robust.covariance(weights, rows).diagonal() / own
        if not (ratios < 1).any():
            return robust
        dispersion = floor.dispersion * max(np.nanmax(ratios), 1.0)
        return replace(floor, dispersion=dispersion, df=robust.df)

    def pooled(self, weights: Array, rows: Array) -> Noise:
        noise = self.around(weights, rows)
        if self.fit is None or not is_rough(noise, weights):
            return noise
        return PooledVariance.of(noise, weights[self.fit.seen] * self.fit.sds[:, None], self.fit)


def kind_of_variance(noise: NoiseModel) -> Variance:
    """Say whether a model of the noise is a sandwich, and if not whether its scale is estimated."""
    if isinstance(noise, CommonNoise):
        return "own" if getattr(noise.noise, "df", math.inf) == math.inf else "scaled"
    return "scaled" if isinstance(noise, ConstantVariance) else "robust"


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
        return "heteroskedasticity-robust (HC3)"
    return f"cluster-robust (CR3, {len(np.unique(groups[is_counted]))} groups)"


def _robust_tests(groups: Array | None) -> str:
    return f"({'HC3' if groups is None else 'CR3'} standard errors; Satterthwaite t or F tests)"


def is_rough(noise: Noise, weights: Array) -> bool:
    """Tell whether a covariance has under two degrees of freedom for each of several contrasts."""
    count = weights.shape[1]
    return count > 1 and noise.distribution(0.0, count).residual_df < 2 * count


@dataclass(frozen=True)
class PooledVariance(Noise):
    """The covariance `shape` under which the contrasts' squared length is `dims` times an F.

    Wald's statistic divides each direction by its own estimated variance. With forty levels of ten
    rows each, those are so unsteady that no effect could pass. Two other tests are run here, and
    the larger p-value counts, since each holds where the other fails:

    - The usual sum of squares over the mean of those variances, with Box's degrees of freedom
      (Brunner, Dette and Munk, 1997). It bears skewed errors, but not a high-variance row with a
      direction to itself.
    - The robust score test, whose residuals are those without the term. There such a row can add no
      more than 1, but many small levels of skewed errors add up.
    """

    robust: Noise
    shape: Array
    dims: int
    df: float

    @classmethod
    def of(cls, robust: Noise, weights: Array, fit: Standardized) -> "PooledVariance":
        """Pool the `robust` noise of some contrasts, which have these `weights` on a fit's y."""
        _, _, y, residuals, leverage = fit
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
        share = max(betaincinv(df / 2, dims / 2, chdtrc(len(sums), score)), 1e-200)
        most = df / dims * (1 / share - 1)
        total = max(total, sums @ sums / max(most, 1e-300))
        return cls(robust, weights.T @ weights * total / dims, dims, float(df))

    def covariance(self, weights: Array, features: Array) -> Array:
        return self.shape

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        return self.robust.covary(weights, features, loadings)

    def distribution(self, z: float, dims: int = 0) -> Distribution:
        return null_distribution(z, self.dims, self.df)


#: How often the tested contrasts take a constant variance for unequal.
_CONTRAST_LEVEL = 0.08
_NEIGHBORS = 10
#: The truncated t is exact if the selection never reads the residuals. A remover does, and so does
#: any selector of a wide table. Holding them still along the line then understates the variance
#: by about z² / df, and a selected null has z² up to about this.
_ALLOWANCE = 6.0
_TOO_FEW_ROWS = "There are too few observed rows to estimate the variance. Pass sigma."


def full_model(
    data: RegressionData, fit_intercept: bool, n_selected: int = 0, groups: Array | None = None
) -> FullModel:
    """Least squares on all the candidate features, whose residuals estimate the error variance.

    The selected model would not do: it was chosen for having small residuals.
    """
    seen, design = data.model.row_weights > 0, data.full_design
    if seen.sum() < 3:
        raise CannotTestError(_TOO_FEW_ROWS)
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


def response_variance(
    observed: ObservedRegression, subject: Subject, settings: Settings
) -> NoiseModel:
    """The variance of a numeric y: constant, robust, or constant unless the residuals deny it."""
    data, groups, estimate = observed.data, settings.groups, settings.estimate
    seen, of_coefficients = data.model.row_weights > 0, subject is Subject.COEFFICIENTS
    roots = _roots(data.model.row_weights[seen])
    width = len(observed.line.columns.ids)
    model = _fitted(observed, roots) or full_model(data, observed.fit_intercept, width, groups)
    is_plain = groups is None and data.model.weights is None and data.subgroups is None
    is_checked = is_plain and of_coefficients and estimate == "auto"
    is_unequal = _is_heteroskedastic(observed, model) if is_checked else estimate != "constant"
    if estimate == "robust" and not of_coefficients:
        raise CannotTestError(
            'covariance="robust" cannot test outliers: one row cannot tell a large variance '
            "from a wrong mean. Pass the rows' variances as an n×n covariance."
        )
    noise: NoiseModel
    values: dict[str, Any] = {"source": "the model with all features"}
    if model.is_sparse:
        values["source"] = "the strongest features of this wide table"
    if (observed.states[seen] < 0).any():
        values["source"] += ", including the removed rows"
    if is_unequal and of_coefficients:
        noise = _least_squares_sandwich(observed, model, roots, groups)
        noise.assumes = f"approximately normal errors {_robust_tests(groups)}"
        values["how"] = robust_name(groups, seen)
        text = "There were signs of heteroskedasticity, so the" if is_checked else "The"
        text += " standard errors are {how}, from {source}."
    elif is_unequal:  # Heteroskedasticity that no check could show already makes false outliers.
        growth = _local_growth(model, data.model.y[seen] * roots - model.residuals)
        noise = ConstantVariance(observed, model, roots, growth)
        noise.assumes = "approximately normal errors (log-linear model of the variance; t tests)"
        text = "Each row's variance is from a log-linear model of the residuals of {source}."
    else:
        noise = ConstantVariance(observed, model, roots)
        values |= {"sigma": model.variance**0.5, "df": model.df}
        text = "The residual standard deviation is {sigma:.4g} ({df} df), from {source}."
    noise.notes = [Note("variance", text, Severity.BACKGROUND, Shown.EVERYWHERE, **values)]
    return noise


class ConstantVariance(NoiseModel):
    """One variance for all the rows, from the residuals of the full `model`.

    Each row's may be raised by a `growth` of its own.
    """

    assumes = "approximately normal, homoskedastic errors (classical t or F tests)"

    def __init__(
        self,
        observed: ObservedRegression,
        model: FullModel,
        roots: Array,
        growth: Array | float = 1.0,
    ) -> None:
        self._model, self._roots, self._growth = model, roots, growth
        self._seen = observed.data.model.row_weights > 0
        self._reads_residuals = model.is_sparse or (observed.states[self._seen] < 0).any()
        self._of_all: Noise | None = None
        if isinstance(observed.data, UnselectedData) and not model.is_sparse:
            self._of_all = self._beyond(np.empty((len(roots), 0)))

    def around(self, weights: Array, rows: Array) -> Noise:
        # After a remover the contrast reaches into the residuals, and must not count twice.
        even = _at(weights, self._seen)
        return self._of_all or self._beyond(self._model.beyond(even / self._roots[:, None]))

    def _beyond(self, extra: Array) -> Noise:
        """Return the noise, from the residuals beyond some `extra` columns."""
        residuals, df = self._model.without(extra), self._model.df - extra.shape[1]
        if df < 1:
            raise CannotTestError(_TOO_FEW_ROWS)
        variance = residuals @ residuals / df * (1 + self._reads_residuals * _ALLOWANCE / df)
        variances = np.full(len(self._seen), variance)
        variances[self._seen] *= self._growth / self._roots**2
        return RowVariances(variances, df)


def _local_growth(model: FullModel, fitted: Array) -> Array:
    """Return how many times the mean variance each row's may be, if that is more than once.

    It is a log-linear model of the residuals' sizes, plus a standard error. Logarithms keep an
    outlier from excusing itself.
    """
    shapes = np.column_stack([model.basis, (fitted - fitted.mean()) ** 2, np.ones(len(fitted))])
    basis, logs = orthonormal_basis(shapes), np.log(model.sizes + 0.1 * np.median(model.sizes))
    trend = basis @ (logs @ basis)
    errors = np.std(logs - trend) * np.linalg.norm(basis, axis=1)
    return np.asarray(np.maximum(np.exp(2 * (trend + errors)) / np.exp(2 * trend).mean(), 1.0))


def _least_squares_sandwich(
    observed: ObservedRegression, model: FullModel, roots: Array, groups: Array | None
) -> RobustVariance:
    """Make it from the full `model`, as the selected one was chosen for its small residuals."""
    data, seen = observed.data, observed.data.model.row_weights > 0
    removed, y, squares = observed.states[seen] < 0, data.model.y[seen], model.jackknifed**2
    if groups is None and not isinstance(data, UnselectedData):
        squares *= _own_leverage_factors(observed, model, roots)
    plain_total = squares[~removed].sum()
    if removed.any() and not removed.all():
        _share_out(squares, removed, model.basis)
    if data.subgroups is not None:
        _floor_small_parts(squares, data.subgroup_codes[seen])
    residuals, sums, fit, smoothing = np.zeros(len(seen)), None, None, None
    if groups is None:
        residuals[seen] = np.copysign(np.sqrt(squares), model.residuals) / roots
        fit = Standardized(seen, 1 / roots, y * roots, model.residuals, model.leverage)
    else:  # The kept rows' residuals grow by what the removed ones have shared out.
        growth, sums = squares[~removed].sum() / (plain_total or 1.0), summing(groups)
        plain = roots * (y - data.model.mean)
        of_seen = sums if seen.all() else summing(groups[seen])
        jackknifed = least_squares.group_residuals(model.basis, model.residuals, of_seen, plain)
        residuals[seen] = jackknifed / roots
        residuals *= growth**0.5
    if data.gaussian_draw is not None and not model.is_sparse:
        basis = np.zeros((len(seen), model.basis.shape[1]))
        basis[seen] = model.basis * roots[:, None]
        smoothing = basis, data.gaussian_draw.row_scales**2 * seen
    sandwich = Sandwich(QuadraticApproximation(residuals, residuals, 1.0 * seen, 0.0), sums)
    if isinstance(data.model, Robust):  # Without a floor, a few tied rows would have no variance.
        own = replace(sandwich.approximation, variances=np.zeros(len(seen)))
        own.variances[seen] = roots**-2
        return RobustVariance(sandwich, model.df, fit, ModelBasedVariance(own, model.variance))
    return RobustVariance(sandwich, model.df, fit, smoothing=smoothing)


def _own_leverage_factors(observed: ObservedRegression, model: FullModel, roots: Array) -> Array:
    """Limit one of HC3's two divisions by 1 - h to twice that for the selected model's leverage.

    The full model's would blow up a row that is extreme only in a column which was not selected.
    """
    seen, leverage = observed.data.model.row_weights > 0, model.leverage.copy()
    is_kept = np.isin(np.flatnonzero(seen), observed.line.rows)
    basis = weighted_basis(observed.basis[seen[observed.line.rows]], roots[is_kept])
    leverage[is_kept] = np.minimum(np.einsum("ij,ij->i", basis, basis), leverage[is_kept])
    ratios = 2 * (1 - model.leverage) / np.maximum(1 - leverage, 1e-12)
    return np.where(model.is_free, np.minimum(ratios, 1.0), 1.0)


def _is_heteroskedastic(observed: ObservedRegression, model: FullModel) -> bool:
    """Whether the residuals' size depends on a tested weight, a feature or the fitted value."""
    seen, design = observed.data.model.row_weights > 0, observed.data.full_design
    free, sizes = model.is_free, model.sizes
    if model.df < least_squares.FEWEST_DF or not model.variance > 0:
        return False

    kept = free & (observed.states[seen] >= 0)
    parts = [(observed.data.y[seen] - model.residuals)[:, None]]
    if design is not None and not model.is_sparse:
        parts.append(_at(design.X, seen))
    if least_squares.is_heteroskedastic(parts, sizes, free):
        return True
    n_selected = len(observed.line.columns.ids)
    if not n_selected:
        return False
    if model.is_sparse:  # Features were selected for being like these residuals.
        extra = model.beyond(LeastSquares.of(observed).weights(list(range(n_selected)))[seen])
        left = 1 - model.leverage - (extra**2).sum(axis=1)
        sizes = np.abs(model.without(extra)) / np.sqrt(np.maximum(left, 1e-9))
    fit, positions = LeastSquares.of(observed), list(range(n_selected))
    parts_of_fit = least_squares.column_blocks(len(observed.line.rows), n_selected)
    blocks = (_at(fit.weights(positions[block]), seen) for block in parts_of_fit)
    rise = max(least_squares.trends(weights, sizes, kept, False)[1].max() for weights in blocks)
    return bool(n_selected * ndtr(-rise) < _CONTRAST_LEVEL)


def _at(values: Array, rows: Array) -> Array:
    return values if rows.all() else values[rows]


def _floor_small_parts(squares: Array, parts: Array) -> None:
    """Raise a small subgroup's squared residuals to the usual size: a tree picks similar rows."""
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


#: Beyond this ratio of variance to mean, the counts kept back follow those that were seen.
_MOST_AFTER_THINNING = 1.5
#: Up to this ratio, the family's own variance makes few false findings.
_MILD_DISPERSION = 1.2


def family_variance(
    observed: ObservedRegression, subject: Subject, settings: Settings
) -> NoiseModel:
    """The family's own variance function where it has one and the data agree; else a sandwich."""
    approximation, model, draw = observed.likelihood, observed.model, observed.data.draw
    notes, width = _separation_notes(observed), observed.basis.shape[1]
    has_own = model.has_own_variance and settings.groups is None
    if has_own and (ratio := model.overdispersion(lambda: _full_basis(observed))) > 1:
        has_own = False
        notes.append(_overdispersion_note(ratio, draw, settings.estimate != "constant"))
    elif has_own and model.may_be_overdispersed:
        # Few rows, or those that are held back, may not show it.
        has_own = len(model.counted) - width >= FEW_ROWS and not (draw and draw.holds_rows)
    noise: NoiseModel
    if settings.estimate == "constant" or (has_own and settings.estimate == "auto"):
        how, shown = f"those of the {model.title} model", Shown.IN_NOTES  # It is assumed below.
        quasi = quasi_variance(approximation, width)
        is_unsure = model.may_be_overdispersed and settings.estimate == "auto" and _is_unsure(quasi)
        if model.has_own_variance and is_unsure:
            how = f"{how}, with an estimated dispersion of {quasi.dispersion:.3g}"
        is_own = model.has_own_variance and not is_unsure
        noise = CommonNoise(ModelBasedVariance(approximation) if is_own else quasi, [])
        noise.assumes = f"a correctly specified {model.title} model (model-based standard errors)"
    else:
        groups = None if settings.groups is None else settings.groups[observed.line.rows]
        how, shown = robust_name(groups, approximation.is_counted), Shown.EVERYWHERE
        noise = _family_sandwich(observed, groups)
        noise.assumes = f"a large sample {_robust_tests(groups)}"
        text = (
            "Where few rows determined an estimate, its variance was at least the model-based one."
        )
        notes.append(statement("variance-floor", text))
    note = Note("variance", "The standard errors are {how}.", Severity.BACKGROUND, shown, how=how)
    noise.notes = [note, *notes]
    return noise


def _is_unsure(quasi: ModelBasedVariance) -> bool:
    """Tell whether the residuals leave room for a dispersion that would matter."""
    most = quasi.dispersion * (1 + 1.645 * (2 / quasi.df) ** 0.5)
    return quasi.dispersion > 1 and most > _MILD_DISPERSION


def _family_sandwich(observed: ObservedRegression, groups: Array | None) -> RobustVariance:
    """Make it from the tested model's own residuals, with its own variance as the floor."""
    fit, basis, standardized = observed.likelihood, observed.basis, None
    seen, residuals = fit.variances > 0, fit.residuals.copy()
    sds = np.sqrt(fit.variances[seen])
    pearson = residuals[seen] / sds
    if fit.is_diagonal and groups is None:
        leverage = fit.leverage(basis)
        residuals /= np.where(leverage < 1 - 1e-6, 1 - leverage, np.inf)
        y = fit.working_response[seen] / sds
        standardized = Standardized(seen, sds, y, pearson, leverage[seen])
    elif fit.is_diagonal and groups is not None:
        null = observed.model.constant()
        plain = null.residuals / np.sqrt(np.where(null.variances, null.variances, np.inf))
        span, sums = weighted_basis(_at(basis, seen), sds), summing(groups[seen])
        residuals[seen] = sds * least_squares.group_residuals(span, pearson, sums, plain[seen])
        residuals[~seen] = 0.0
    floor, sums = quasi_variance(fit, basis.shape[1]), None if groups is None else summing(groups)
    sandwich = Sandwich(replace(fit, residuals=residuals), sums)
    return RobustVariance(sandwich, floor.df, standardized, floor)


def _overdispersion_note(ratio: float, draw: Draw | None, is_robust: bool) -> Note:
    finding = "The counts' variance is {ratio:.3g} times their mean (overdispersion)"
    if draw and draw.is_discrete and ratio > _MOST_AFTER_THINNING:
        raise CannotTestError(
            f"{finding.format(ratio=ratio)}, so thinning keeps nothing independent back. Use "
            'Randomizer(family="rows").'
        )
    if is_robust:
        text = f"{finding}, so the standard errors are robust."
        return Note("overdispersed", text, Severity.PRINTED, Shown.EVERYWHERE, ratio=ratio)
    text, advice = f"{finding}, so the p-values are too small.", 'Leave covariance="auto".'
    return Note("overdispersed", text, Severity.WARNING, ratio=ratio, advice=advice)


def _separation_notes(observed: ObservedRegression) -> list[Note]:
    fit = observed.likelihood
    if observed.data.subgroups is not None or not fit.is_reduced:
        return []
    text = "There is separation, so some maximum likelihood estimates are infinite. "
    text += "Firth's estimates are given." if fit.has_firth else "Their p-values are near 1."
    return [Note("separation", text, Severity.FINDING, Shown.EVERYWHERE)]


def _full_basis(observed: ObservedRegression) -> Array:
    """A basis with the unselected features too, whose signal would pass for overdispersion."""
    rows, basis, design = observed.line.rows, observed.basis, observed.data.full_design
    has_all = observed.data.is_unselected and observed.fit_intercept
    if has_all or design is None or len(design.columns.ids) >= len(rows) / 5:
        return basis
    return orthonormal_basis(np.column_stack([basis, design.X[rows], np.ones(len(rows))]))


def known_variance(
    observed: ObservedRegression, subject: Subject, settings: Settings
) -> NoiseModel:
    """The variance that the user gives, as sigma or as a covariance of the rows."""
    data = observed.data
    covariance = square_on_rows(settings.covariance, data.record.X)
    noise = noise_models.given_noise_of_y(settings.sigma, covariance, data.n_rows)
    variances = noise.row_variances(data.n_rows)
    notes = _scale_notes(float(variances.mean()), observed)
    if observed.approximation is None:
        return noise_models.taken_as_known(noise, *notes)
    # Only some rows are tested, and the statistic is then a sum of weight × y over those.
    rows, weights = observed.line.rows, observed.model.row_weights
    if noise.rows is None:
        return noise_models.taken_as_known(RowVariances(variances[rows] * weights**2), *notes)
    is_held = cast(Draw, data.draw).hidden_rows(data.n_rows)
    if noise.rows[np.ix_(is_held, ~is_held)].any():
        raise CannotTestError(
            "By this covariance, the rows that were held back depend on those that the steps saw. "
            'Give the Randomizer the groups, or use Randomizer(family="gaussian").'
        )
    held = weights[:, None] * noise.rows[np.ix_(rows, rows)] * weights
    return noise_models.taken_as_known(replace(noise, rows=held), *notes)


def _scale_notes(given: float, observed: ObservedRegression) -> list[Note]:
    """Weights are easily passed for variances, but only say how those compare."""
    model = full_model(observed.data, observed.fit_intercept) if observed.data.n_rows > 30 else None
    if model is None or model.is_sparse or model.df < 20 or observed.model.weights is not None:
        return []
    if model.variance < 4 * given:
        return []
    text = "The residual variance is {ratio:.3g} times the given one, so p-values may be too small."
    ratio, advice = model.variance / given, "For relative precisions, use sample_weight."
    return [Note("given-noise-small", text, Severity.WARNING, ratio=ratio, advice=advice)]
