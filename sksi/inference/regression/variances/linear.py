"""Estimates of the variance of a numeric y: one for all rows, or one for each."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr
from sklearn.neighbors import NearestNeighbors

from ....data.design import Design, center, third_moment
from ....exceptions import CannotTestError
from ....numerics.factors import column_blocks, weighted_basis
from ....numerics.jackknife import group_residuals, summing
from ....numerics.jit import Array
from ....numerics.likelihood import QuadraticApproximation
from ....numerics.residuals import FullModel
from ....numerics.spread import FEWEST_DF, is_heteroscedastic, trends
from ....results.notes import Names, Note, Severity, Shown
from ...core.covariance import Noise, RowVariances, SmoothLine
from ...core.noise import NoiseModel, Subject
from ...core.settings import Settings
from ..data import RegressionData
from ..least_squares import LeastSquares
from ..observed import ObservedRegression
from ..unselected import UnselectedData
from .pooled import PooledVariance, is_rough
from .sandwich import FEW_ROWS, Sandwich, effective_df, robust_name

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
