"""Estimates of the covariance of X."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from sklearn.base import clone

from ...data import tables
from ...data.design import residuals
from ...data.rows import square_on_rows
from ...diagnostics.columns import has_few_values, some_rows
from ...exceptions import CannotTestError
from ...fitting.draws import GaussianDraw
from ...numerics.jit import Array
from ...results.result import Note, Severity
from ..noise import (
    CommonNoise,
    Noise,
    NoiseModel,
    Parts,
    Projected,
    Separable,
    Subject,
    checked_matrix,
    distribution_free,
    independent_features,
    known_noise,
    taken_as_known,
)
from ..settings import Settings
from .components import ROWS_PER_FEATURE, Components
from .copula import posterior_residuals
from .data import ObservedClusters
from .notes import dummy_notes
from .valleys.means import Estimates

# The default covariance of X: that within the mixture components which hold the tested rows.

ALL_ROWS = (
    "The covariance is the sample covariance of all rows. It counts any real differences between "
    "clusters as noise."
)
#: A component's covariance is mixed with this many rows' worth of the components' common shape.
_PRIOR_ROWS = 4
#: A component with fewer rows is never taken to be narrower than the average.
_FEW_ROWS = 10
#: A cluster and a component are the same if they share this much of each.
_WHOLE = 0.9


@dataclass(frozen=True, eq=False)
class PartwiseCovariance(Noise):
    """Rows in parts, whose sources of covariance are factors[h]ᵀfactors[h]."""

    factors: list[Array]
    layout: Parts

    def covariance(self, weights: Array, features: Array) -> Array:
        total = np.zeros((len(features), len(features)))
        for factor, shares in zip(self.factors, self.layout.mixing[self.layout.of_rows].T):
            columns = factor[:, features]
            total += weights.T @ (shares[:, None] * weights) * (columns.T @ columns)
        return total

    def covary(self, weights: Array, features: Array, loadings: Array) -> Array:
        mixing, part = self.layout.mixing, self.layout.of_rows
        if weights.shape[1] == 1:  # Equal rows stay equal to the last bit.
            ways = np.array([factor[:, features] @ loadings @ factor for factor in self.factors])
            return weights * (mixing @ ways)[part]
        total = np.zeros((len(weights), self.factors[0].shape[1]))
        for factor, shares in zip(self.factors, mixing[part].T):
            total += shares[:, None] * weights * loadings @ (factor[:, features].T @ factor)
        return total

    def parts(self, n_rows: int) -> Parts:
        return self.layout

    def projected(self, matrix: Array, n_features: int) -> Projected:
        width = len(matrix)
        # With more features to ask for than rows, it pays to multiply the rows first.
        early = [f[:, :width] @ matrix if len(f) < n_features else None for f in self.factors]

        def project(features: Array) -> tuple[Array, Array]:
            variances, products = [], []
            for factor, ready in zip(self.factors, early):
                columns = factor[:, features]
                variances.append(np.einsum("ij,ij->j", columns, columns))
                products.append(
                    matrix.T @ (factor[:, :width].T @ columns)
                    if ready is None
                    else ready.T @ columns
                )
            return np.array(variances), np.array(products)

        return project


def of_all_rows(centered: Array, n_rows: int | None = None) -> Noise:
    """The sample covariance of some rows, as the noise of `n_rows`."""
    if np.isnan(centered.sum()):
        return Separable(residuals=centered)
    part = np.zeros(n_rows or len(centered), dtype=int)
    return PartwiseCovariance([centered], Parts(part, np.array([[1 / (len(centered) - 1)]])))


class WithinModeCovariance(NoiseModel):
    """Each cluster has the covariance of the `Components` that its rows are in.

    The covariance within the fitted clusters would be too small, since clustering cuts even one
    Gaussian into tight parts; and that of all rows counts real differences as noise.
    """

    def __init__(self, observed: ObservedClusters, subject: Subject, settings: Settings) -> None:
        data, states = observed.data, observed.states
        compares_clusters = subject is Subject.CLUSTERS
        components = Components.of(observed, seek_components=compares_clusters)
        n_components, n_gross = components.memberships.shape[1], int(components.gross.sum())
        self._all_rows = self._noise = of_all_rows(data.centered)
        self.most_features = data.n_rows - n_gross - n_components - 2
        self.notes = [Note("covariance", ALL_ROWS)]
        if n_components > 1:
            self._noise = _within_components(data.X, states, components)
            how = "They spread alike, and share one covariance"
            if not components.are_alike:
                how = "Each cluster has the covariance of the group that it lies in"
            what = "plainly separate groups" if components.are_apart else "parts of unequal spread"
            text = f"The data fall into {{count}} {what}. {how}."
            self.notes = [Note("covariance", text, count=n_components)]
        elif n_gross:
            self._noise = of_all_rows(residuals(data.X[~components.gross]), data.n_rows)
        if n_gross:
            rows = f"{{count}} row{'s' * (n_gross > 1)}"
            text = f"The noise is estimated without {rows} too far out for Gaussian noise."
            self.notes.append(Note("gross-rows", text, count=n_gross))
        # Of the noise in a cluster that is made of such rows, nothing else is known.
        clusters = np.unique(states[components.gross & (states >= 0) & compares_clusters])
        unknown = [c for c in clusters if components.gross[states == c].mean() > 0.5]
        self._unknown, self._n_own_notes = np.isin(states, unknown), len(self.notes)

    def for_joint_test(self, n_features: int) -> NoiseModel:
        """The covariance of all rows, if this one has too few degrees of freedom to be inverted."""
        if self.most_features is None or n_features <= self.most_features:
            return self
        notes = [Note("covariance", ALL_ROWS), *self.notes[self._n_own_notes :]]
        simpler = CommonNoise(self._all_rows, notes, len(self._unknown) - 3)
        simpler.assumes, simpler.is_gaussian = self.assumes, self.is_gaussian
        return simpler

    def around(self, weights: Array, rows: Array) -> Noise:
        squares = (weights**2).sum(axis=1)
        return self._all_rows if squares[self._unknown].sum() > 0.1 * squares.sum() else self._noise


def _within_components(X: Array, states: Array, components: Components) -> PartwiseCovariance:
    factors, df = _factors(X, components)
    memberships = components.memberships[:, np.unique(components.memberships.argmax(axis=1))]
    pooled = np.full(len(df), 1 / df.sum())
    if components.are_alike:
        return PartwiseCovariance(factors, Parts(np.zeros(len(X), dtype=int), pooled[None]))
    squares = np.array([np.einsum("ij,ij->j", factor, factor) for factor in factors])
    average = pooled @ squares
    sizes = (squares[:, average > 0] / average[average > 0]).mean(axis=1) / np.maximum(df, 1)
    few = df < _FEW_ROWS
    shape = np.outer(np.where(few, np.maximum(sizes, 1.0), sizes), pooled)
    prior = np.where(few, _FEW_ROWS, _PRIOR_ROWS)[:, None]
    shrinkage = (np.eye(len(df)) + prior * shape) / (df[:, None] + prior)
    clusters, part = np.unique(states, return_inverse=True)
    counts = (states[components.rows] == clusters[:, None]) @ memberships
    counts += 1e-9 * df  # For a cluster without a complete, ordinary row.
    shares, mode_index = counts / counts.sum(axis=1, keepdims=True), counts.argmax(axis=1)
    is_whole = (shares.max(axis=1) > _WHOLE) & (counts.max(axis=1) > _WHOLE * (df[mode_index] + 1))
    is_whole &= components.are_apart & (df[mode_index] < ROWS_PER_FEATURE * X.shape[1])
    return PartwiseCovariance(factors, Parts(part, shares @ shrinkage, is_whole, pooled))


def _factors(X: Array, components: Components) -> tuple[list[Array], Array]:
    """For each component, a matrix F whose FᵀF is its scatter; and its degrees of freedom."""
    rows, memberships = components.rows, components.memberships
    spread = np.zeros((memberships.shape[1], len(X)))
    spread[:, rows] = memberships.T / memberships.sum(axis=0)[:, None]
    origin, likeliest = X[rows[0]], memberships.argmax(axis=1)
    parts = [rows[likeliest == component] for component in np.unique(likeliest)]
    # From the first row, so that a constant column has no rounding error to pass for variance.
    factors = [np.empty((len(part_rows) + len(spread), X.shape[1])) for part_rows in parts]
    means = np.zeros((len(spread), X.shape[1]))
    for factor, part_rows in zip(factors, parts):
        np.subtract(X[part_rows], origin, out=factor[: len(part_rows)])
        means += spread[:, part_rows] @ factor[: len(part_rows)]
    for factor, part_rows, component in zip(factors, parts, np.unique(likeliest)):
        shares = memberships[likeliest == component]
        factor[: len(part_rows)] -= shares @ means
        # Uncertainty about which component a row is in is spread too.
        uncertainty, axes = np.linalg.eigh(np.diag(shares.sum(axis=0)) - shares.T @ shares)
        factor[len(part_rows) :] = (
            axes * np.sqrt(np.where(uncertainty > 1e-9, uncertainty, 0.0))
        ).T @ means
    return factors, np.array([len(part_rows) - 1.0 for part_rows in parts])


# The simple estimates of the covariance of X.

_IF_CORRELATED = Note(
    "independent-features",
    "Use the default covariance unless the features are independent: if they are correlated, "
    "p-values can be far too small.",
    Severity.PRINTED,
)


def sample_covariance(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    data = observed.data
    return CommonNoise(of_all_rows(data.centered), [Note("covariance", ALL_ROWS)], data.n_rows - 3)


def diagonal_covariance(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    notes = [_IF_CORRELATED, Note("covariance", "Each feature's variance is its sample variance.")]
    return CommonNoise(independent_features(observed.data.X), notes)


class PairVariances(NoiseModel):
    """Each feature's variance within the tested clusters together."""

    def __init__(self, observed: ObservedClusters, subject: Subject, settings: Settings) -> None:
        if subject is not Subject.CLUSTERS:
            raise CannotTestError(
                'covariance="pair" needs two clusters. It does not apply to outliers.'
            )
        self._X = observed.data.X
        how = "Each variance is estimated within the tested clusters together."
        self.notes = [_IF_CORRELATED, Note("covariance", how)]
        if self._may_understate(observed, isinstance(settings.clusters, str)):
            text = (
                'Use the default covariance: covariance="pair" leaves out rows that may be of the '
                "same group. That can understate the noise, and make p-values too small."
            )
            self.notes.append(Note("pair-understates", text, Severity.WARNING))

    def _may_understate(self, observed: ObservedClusters, against_rest: bool) -> bool:
        """Whether the rows of a test may be a slice of a group, and so vary less than it does."""
        labels = observed.states
        n_clusters = len(np.unique(labels[labels >= 0]))
        if n_clusters < 2:
            return False
        if (labels < 0).any():
            return True
        if n_clusters == 2 or against_rest:
            return False
        return Components.of(observed).memberships.shape[1] < n_clusters

    def around(self, weights: Array, rows: Array) -> Noise:
        return independent_features(self._X[rows])


# Noise in X that the user gives: as numbers, as matrices, or as a covariance estimator.


def known_covariance(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    data, covariance = observed.data, settings.covariance
    if isinstance(covariance, tuple | list) and len(covariance) == 2:
        covariance = square_on_rows(covariance[0], data.record.X), covariance[1]
    # With columns that a leading step dropped, the user counts them as they are in the input.
    extended = len(data.columns.ids) > data.width
    order = np.argsort(data.columns.terms, kind="stable") if extended else np.arange(data.width)
    labels = data.columns.labels[order]
    if (given := tables.column_labels(data.record.X)) and labels.dtype.kind == "i":
        labels = np.fromiter((given[j] for j in labels), dtype=object)
    noise = known_noise(settings.sigma, covariance, data.n_rows, labels)
    return taken_as_known(noise.reordered(np.argsort(order)) if extended else noise)


def fitted_covariance(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    """The covariance that a scikit-learn estimator finds in the complete rows."""
    estimator, X = settings.covariance, observed.data.X
    matrix = getattr(clone(estimator).fit(X[~np.isnan(X).any(axis=1)]), "covariance_", None)
    if matrix is None:
        raise ValueError(f"covariance={estimator!r} has no covariance_ after it is fitted.")
    noise = Separable(matrix=checked_matrix(matrix, [X.shape[1]], "The estimated covariance"))
    text = "The covariance is estimated by {estimator}, on all rows."
    return CommonNoise(noise, [Note("covariance", text, estimator=type(estimator).__name__)])


# The default noise of X after a Randomizer, where a copula allows for the columns' shapes.

_ONE_CLOUD = "one cloud of noise in each group (a Gaussian copula)"


def within_mode_copula(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    """The covariance within modes. The route adds the test under a copula, if one can be fitted."""
    model = WithinModeCovariance(observed, subject, settings)
    if has_copula_null(observed, settings):
        text = "Within a group, the null is one cloud, whose columns have their own distributions."
        model.notes += [Note("one-cloud", text), *dummy_notes(observed)]
        model.assumes, model.is_gaussian = _ONE_CLOUD, False
    elif observed.data.categories:
        raise CannotTestError(UNNOISED_CATEGORIES)
    return model


def from_mixed_rows(observed: ObservedClusters, subject: Subject, settings: Settings) -> NoiseModel:
    """No covariance is ever formed: `mixed_differences` works on the rows themselves."""
    model = distribution_free(observed, subject, settings)
    text = "Each group that is far from the others has its own covariance."
    model.notes.append(Note("covariance", text))
    model.assumes, model.is_gaussian = NoiseModel.assumes, True
    return model


UNNOISED_CATEGORIES = (
    "A step reads categories or dates, which get no noise. Only the default test of clusters "
    "allows for that, without sigma or covariance, and with up to 60 columns and levels, and three "
    "times as many rows. Or leave them out, or turn dates into numbers before the fit."
)


# The null after a Randomizer: each mode is one Gaussian copula with the columns' own margins.
#
# Thinning holds out x - Kε of each row, where ε is the added noise, and K makes that independent of
# the noised row x + ε if x is Gaussian. Here x is replaced by x - E[x | x + ε] under the copula.
# That
# has mean zero given the noised row, and so whichever rows the clusters took.

#: With more, a copula is slow and ill determined, and no one column's shape decides the clusters.
_MOST_COLUMNS = 60
_ROWS_PER_COLUMN = 3


@dataclass(frozen=True)
class ModeResiduals:
    """What is held out of each entry in the `rows` of one mode.

    Its covariance for Gaussian rows is spreadᵀspread + loadingsᵀloadings.
    """

    rows: Array
    held_out: Array
    spread: Array
    loadings: Array

    def variances(self, combinations: Array | None) -> Array:
        """The Gaussian variance of each held-out entry of a row, or of `combinations` of them."""
        parts = [
            part if combinations is None else part @ combinations
            for part in (self.spread, self.loadings)
        ]
        return np.sum([np.einsum("ij,ij->j", part, part) for part in parts], axis=0)


class CopulaNull:
    """The held-out residuals of every mode that was cut into several clusters."""

    def __init__(self, observed: ObservedClusters) -> None:
        data, draw = observed.data, cast(GaussianDraw, observed.data.gaussian_draw)
        noised, X = np.flatnonzero(draw.root.any(axis=0)), data.X
        root = draw.root[:, noised]
        parts = (_as_ordinal(levels, X[:, noised]) for levels in data.unnoised_levels.values())
        fixed = np.hstack([np.empty((len(X), 0)), *parts])
        precision = np.zeros((len(noised) + fixed.shape[1],) * 2)
        precision[: len(noised), : len(noised)] = draw.inverse[noised] @ draw.inverse[noised].T
        self._width, self._modes = X.shape[1], []
        for rows in modes_with_several_clusters(observed):
            table = np.hstack([X[np.ix_(rows, noised)], fixed[rows]])
            noise = np.hstack([draw.standard[rows] @ root, 0 * fixed[rows]])
            varying = np.flatnonzero(np.fmax.reduce(table) > np.fmin.reduce(table))
            left = np.zeros(table.shape)
            if len(varying):
                inner = precision[np.ix_(varying, varying)]
                # Of a column that is constant here, the noise is known, and tells of the others'.
                given = np.linalg.lstsq(inner, precision[varying] @ noise.T)[0].T
                random = np.random.default_rng(0)
                left[:, varying] = posterior_residuals(
                    table[:, varying], given, inner, varying >= len(noised), random
                )
            left = _centered_within(
                left, [varying[rows] for varying in data.unnoised_levels.values()]
            )
            smooth = np.flatnonzero(~has_few_values(table[some_rows(len(rows)), : len(noised)]))
            self._modes.append(_held_out(X, rows, noised, left[:, : len(noised)], smooth, root))

    @staticmethod
    def can_be_fitted(observed: ObservedClusters) -> bool:
        data = observed.data
        if data.draw is None or not data.draw.is_gaussian:
            return False
        width = np.count_nonzero(~data.is_text[: data.width])
        width += sum(max(levels.max(), 0) for levels in data.unnoised_levels.values())
        if width > _MOST_COLUMNS:
            return False
        return all(
            len(rows) >= _ROWS_PER_COLUMN * width + 10
            for rows in modes_with_several_clusters(observed)
        )

    @classmethod
    def of(cls, observed: ObservedClusters) -> "CopulaNull":
        return observed.data.memo("copula null", lambda: cls(observed))

    def contrast(self, weights: Array, combinations: Array | None = None) -> Estimates:
        """A weighted sum of the held-out rows, in each feature or in some combinations of them.

        The weights sum to zero in every mode. The variance is the larger of the empirical and the
        Gaussian one.
        """
        width = self._width if combinations is None else combinations.shape[1]
        center, observed, expected = np.zeros((3, width))
        for mode in self._modes:
            mode_weights = weights[mode.rows]
            held_out = mode.held_out if combinations is None else mode.held_out @ combinations
            center += mode_weights @ held_out
            observed += mode_weights**2 @ held_out**2
            expected += mode_weights @ mode_weights * mode.variances(combinations)
        return Estimates(
            center, np.maximum(observed, expected), np.zeros(width), np.full(width, np.inf)
        )


def _as_ordinal(levels: Array, X: Array) -> Array:
    """A category as its levels' ranks, and a dummy for each level but the two outermost.

    Each column of a copula must rise with a latent one. The dummy of "medium" does not, so dummies
    alone would miss how "low", "medium" and "high" go with the numbers X. The ranks are along the
    direction in which the levels' means of X differ most.
    """
    count, is_known = levels.max() + 1, levels >= 0
    members, order = levels[:, None] == np.arange(count), np.arange(count)
    if count > 2:
        scores = np.nan_to_num(residuals(X))
        scores /= np.maximum(scores.std(axis=0), 1e-300)
        roots = np.sqrt(members.sum(axis=0))
        leading = np.linalg.svd(members.T @ scores / roots[:, None], full_matrices=False)
        sign = np.sign(leading.Vh[0, np.abs(leading.Vh[0]).argmax()])
        order = np.argsort(sign * leading.U[:, 0] / roots)
    columns = np.column_stack([members @ np.argsort(order), members[:, order[1:-1]]])
    return np.where(is_known[:, None], columns, np.nan)[:, : max(count - 1, 0)]


def _centered_within(left: Array, categories: list[Array]) -> Array:
    """What is held out has mean zero at every level, which a copula ensures only roughly."""
    if not categories:
        return left
    members = np.hstack([levels[:, None] == np.unique(levels) for levels in categories]).astype(
        float
    )
    return left - members @ np.linalg.lstsq(members, left)[0]


def modes_with_several_clusters(observed: ObservedClusters) -> list[Array]:
    """The rows of each, by their side of the valleys: a stray would bend the copula."""
    modes = observed.separation.modes
    return [
        np.flatnonzero(modes.mode_index == mode)
        for mode, clusters in enumerate(modes.members)
        if clusters[1:]
    ]


def _held_out(
    X: Array, rows: Array, noised: Array, left: Array, smooth: Array, root: Array
) -> ModeResiduals:
    """A noised flag gives its clean value away, and so says nothing. It borrows from the others."""
    spread = np.nan_to_num(residuals(X[rows])) / np.sqrt(len(rows) - 1)
    scales = np.linalg.norm(root[:, smooth], axis=0)
    inverse = np.linalg.pinv(root[:, smooth] / scales, 1e-5) / scales[:, None]
    loadings = inverse.T @ (spread[:, noised[smooth]].T @ spread)
    held_out = left[:, smooth] @ inverse @ loadings
    held_out[:, noised] += left
    return ModeResiduals(rows, held_out, spread, loadings)


def has_copula_null(observed: ObservedClusters, settings: Settings) -> bool:
    """Whether the settings leave the noise open, and the table is narrow enough for a copula."""
    return (
        settings.estimate == "auto"
        and settings.sigma is None
        and CopulaNull.can_be_fitted(observed)
    )
