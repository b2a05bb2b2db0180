"""Estimates of the covariance of X, for tests of clusters and of flagged rows.

The simple ones ignore the clusters, or pool the two that are tested. The default is the covariance
within the components of a Gaussian mixture, which the valleys between the clusters start.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri
from sklearn.base import clone
from sklearn.utils.extmath import randomized_svd

from ...data import tables
from ...data.design import center, residuals
from ...data.rows import square_on_rows
from ...diagnostics.columns import has_few_values, some_rows
from ...exceptions import CannotTestError
from ...numerics.jit import Array
from ...results.result import Note, Severity
from .. import noise as noise_models
from ..noise import CommonNoise, Noise, NoiseModel, Parts, Projected, Separable, Subject
from ..settings import Settings
from .assumptions import has_copula_null, require_suited
from .data import ObservedClusters, one_hot
from .inliers import gross_limit
from .valleys import Separation
from .valleys.tree import LOOSE

_ALL_ROWS = Note(
    "covariance",
    "The covariance is the sample covariance of all rows, which includes any true differences "
    "between clusters.",
)
_IF_CORRELATED = Note(
    "independent-features",
    "The features are assumed independent. If they are correlated, p-values can be far too small.",
    Severity.PRINTED,
    advice="The default covariance allows for correlation.",
)


def sample_covariance(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    data = observed.data
    return CommonNoise(_of_all_rows(data.centered), [_ALL_ROWS], data.n_rows - 3)


def diagonal_covariance(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    notes = [_IF_CORRELATED, Note("covariance", "Each feature's variance is its sample variance.")]
    return CommonNoise(noise_models.independent_features(observed.data.X), notes)


class PairVariances(NoiseModel):
    """Each feature's variance within the tested clusters together."""

    def __init__(self, observed: ObservedClusters, subject: Subject, settings: Settings) -> None:
        if subject is not Subject.CLUSTERS:
            raise CannotTestError('covariance="pair" needs two clusters. For outliers, use "auto".')
        self._X = observed.data.X
        text = (
            "Each variance is the sample variance of the tested clusters together. That "
            "understates it if they are only part of a larger group."
        )
        self.notes = [_IF_CORRELATED, Note("covariance", text, Severity.PRINTED)]

    def around(self, weights: Array, rows: Array) -> Noise:
        return noise_models.independent_features(self._X[rows])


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
    noise = noise_models.known_noise(settings.sigma, covariance, data.n_rows, labels)
    return noise_models.taken_as_known(noise.reordered(np.argsort(order)) if extended else noise)


def fitted_covariance(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    """The covariance that a scikit-learn estimator finds in the complete rows."""
    estimator, X = settings.covariance, observed.data.X
    matrix = getattr(clone(estimator).fit(X[~np.isnan(X).any(axis=1)]), "covariance_", None)
    if matrix is None:
        raise ValueError(f"covariance={estimator!r} has no covariance_ after it is fitted.")
    noise = Separable(
        matrix=noise_models.checked_matrix(matrix, [X.shape[1]], "The estimated covariance")
    )
    text = "The covariance is estimated by {estimator}, on all rows."
    return CommonNoise(noise, [Note("covariance", text, estimator=type(estimator).__name__)])


# The default covariance: that within the mixture components which hold the tested rows.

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
                if ready is None:
                    products.append(matrix.T @ (factor[:, :width].T @ columns))
                else:
                    products.append(ready.T @ columns)
            return np.array(variances), np.array(products)

        return project


def _of_all_rows(centered: Array, n_rows: int | None = None) -> Noise:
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
        require_suited(observed, subject, settings)
        data, states, line = observed.data, observed.states, observed.line
        compares_clusters = subject is Subject.CLUSTERS
        separation = observed.separation if compares_clusters else None
        components = line.memo("components", lambda: Components(data.X, states, separation))
        n_components, n_gross = components.memberships.shape[1], int(components.gross.sum())
        self._all_rows = self._noise = _of_all_rows(data.centered)
        self.most_features = data.n_rows - n_gross - n_components - 2
        self.notes = [_ALL_ROWS]
        if n_components > 1:
            self._noise = _within_components(data.X, states, components)
            how = "pooled over" if components.are_alike else "estimated within each of"
            what = (
                "distinct components" if components.are_apart else "components of unequal variance"
            )
            text = f"The covariance is {how} {{count}} {what}."
            self.notes = [Note("covariance", text, count=n_components)]
        elif n_gross:
            self._noise = _of_all_rows(residuals(data.X[~components.gross]), data.n_rows)
        if n_gross:
            text = "The covariance is estimated without the gross outliers (n = {count})."
            self.notes.append(Note("gross-rows", text, count=n_gross))
        # Of the noise in a cluster that is made of such rows, nothing else is known.
        clusters = np.unique(states[components.gross & (states >= 0) & compares_clusters])
        unknown = [c for c in clusters if components.gross[states == c].mean() > 0.5]
        self._unknown = np.isin(states, unknown)

    def for_joint_test(self, n_features: int) -> NoiseModel:
        """The covariance of all rows, if this one has too few degrees of freedom to be inverted."""
        if self.most_features is None or n_features <= self.most_features:
            return self
        simpler = CommonNoise(self._all_rows, [_ALL_ROWS], len(self._unknown) - 3)
        simpler.assumes = self.assumes
        return simpler

    def around(self, weights: Array, rows: Array) -> Noise:
        squares = (weights**2).sum(axis=1)
        return self._all_rows if squares[self._unknown].sum() > 0.1 * squares.sum() else self._noise


def _within_components(X: Array, states: Array, components: "Components") -> PartwiseCovariance:
    """Each component's source is a matrix F whose FᵀF is its scatter."""
    rows, memberships = components.rows, components.memberships
    likeliest, weights = memberships.argmax(axis=1), memberships / memberships.sum(axis=0)
    masks, count = [likeliest == h for h in np.unique(likeliest)], memberships.shape[1]
    # From the first row, so that a constant column has no rounding error to pass for variance.
    factors = [np.empty((own.sum() + count, X.shape[1])) for own in masks]
    means = np.zeros((count, X.shape[1]))
    for factor, own in zip(factors, masks):
        means += weights[own].T @ np.subtract(X[rows[own]], X[rows[0]], out=factor[:-count])
    for factor, own in zip(factors, masks):
        shares = memberships[own]
        factor[:-count] -= shares @ means
        # Uncertainty about which component a row is in adds to the variance.
        uncertainty, axes = np.linalg.eigh(np.diag(shares.sum(axis=0)) - shares.T @ shares)
        factor[-count:] = (axes * np.sqrt(np.where(uncertainty > 1e-9, uncertainty, 0.0))).T @ means
    df = np.sum(masks, axis=1) - 1.0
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
    counts = (states[rows] == clusters[:, None]) @ memberships[:, np.unique(likeliest)]
    counts += 1e-9 * df  # For a cluster without a complete inlier.
    shares, mode_index = counts / counts.sum(axis=1, keepdims=True), counts.argmax(axis=1)
    is_whole = (shares.max(axis=1) > _WHOLE) & (counts.max(axis=1) > _WHOLE * (df[mode_index] + 1))
    is_whole &= components.are_apart & (df[mode_index] < _ROWS_PER_FEATURE * X.shape[1])
    return PartwiseCovariance(factors, Parts(part, shares @ shrinkage, is_whole, pooled))


UNNOISED_CATEGORIES = (
    "A step reads categories or dates, which get no noise. Only the default test of clusters "
    "allows for that, given up to 60 columns and levels, and three times as many rows. Use it "
    "without sigma or covariance, leave those columns out, or turn dates into numbers first."
)


def within_mode_copula(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> NoiseModel:
    """The covariance within modes. The route adds the test under a copula, if one can be fitted."""
    model = WithinModeCovariance(observed, subject, settings)
    if has_copula_null(observed, settings):
        model.assumes = "a Gaussian copula within each group"
    elif observed.data.categories:
        raise CannotTestError(UNNOISED_CATEGORIES)
    return model


def from_mixed_rows(observed: ObservedClusters, subject: Subject, settings: Settings) -> NoiseModel:
    """No covariance is ever formed: thinning works on the rows themselves."""
    require_suited(observed, subject, settings)
    text = "The covariance is estimated within each well-separated group."
    return CommonNoise(Separable(), [Note("covariance", text)])


# The mixture components behind the clusters.
#
# Pooling within the fitted clusters understates the noise, because clustering cuts even one
# Gaussian into tight parts. A mixture's likelihood does not fall for that: its components overlap
# as much as the data do.

#: With fewer rows per feature, some direction separates any partition.
_ROWS_PER_FEATURE = 5
#: How far the log-likelihood must exceed BIC's penalty. BIC alone errs too often on few rows.
_EVIDENCE = 2.0
_NO_VARIANCE = 1e-6
#: With more features, components are sought in the leading principal components.
_MOST_FEATURES = 40
#: How often equal covariances are taken for unequal, by each of two tests.
_UNEQUAL_LEVEL = 0.05


class Components:
    """The parts of X within which the noise is estimated: its modes, and parts of larger variance.

    They are found from the complete rows of X, and from labels that are negative outside clusters.

    Attributes
    ----------
    gross : ndarray of bool
        Rows that no Gaussian would produce.
    rows : ndarray of int
        The other complete rows.
    memberships : ndarray of shape (len(rows), n_components)
    are_alike : bool
        Whether the components can share one covariance.
    are_apart : bool
        Whether valleys lie between all the modes, and not only a change of variance.
    """

    def __init__(self, X: Array, labels: Array, separation: Separation | None) -> None:
        """Without a `separation`, all inliers are one component."""
        self.rows = np.flatnonzero(~np.isnan(X.sum(axis=1)))
        self.gross, self.are_alike, self.are_apart = np.zeros(len(X), dtype=bool), True, True
        self.memberships = np.ones((len(self.rows), 1))
        if len(self.rows) < 10:
            return
        coordinates, is_reduced = _coordinates(X, self.rows, labels)
        if (gross := gross_outliers(coordinates, labels[self.rows])).any():
            self.gross[self.rows[gross]], self.rows = True, self.rows[~gross]
            self.memberships = self.memberships[~gross]
            coordinates, is_reduced = _coordinates(X, self.rows, labels)
        if separation is not None and coordinates.shape[1]:
            self._find_components(coordinates, labels[self.rows], separation)
            self.are_alike &= not is_reduced  # A few components cannot vouch for each feature.

    def _find_components(self, X: Array, labels: Array, separation: Separation) -> None:
        self.memberships = by_valleys = _between_valleys(X, self.rows, separation)
        mode_index = by_valleys.argmax(axis=1)
        if by_valleys.shape[1] > 1 and _are_alike(X, mode_index):
            return
        columns = []
        for rows in (mode_index == mode for mode in np.unique(mode_index)):
            parts = _by_variance(X[rows], labels[rows])
            columns.append(np.zeros((len(X), parts.shape[1])))
            columns[-1][rows] = parts
        self.memberships = np.hstack(columns)
        if (count := self.memberships.shape[1]) > 1:
            self.are_alike, self.are_apart = False, count == len(columns)
            refined = _with_own_covariances(_whitened(X), self.memberships)[0]
            if refined.sum(axis=0).min() >= 2 and _agree(refined, self.memberships):
                self.memberships = refined


def _between_valleys(X: Array, rows: Array, separation: Separation) -> Array:
    """Memberships. A faint valley will do if a mixture of the modes beats one Gaussian by BIC."""
    white = _whitened(X)
    for modes in separation.at(LOOSE), separation.modes:
        sides = one_hot(modes.mode_index[rows])
        if (count := sides.shape[1]) > 1:
            memberships, gain = _with_one_covariance(white, sides)
            penalty = (count - 1) * (white.shape[1] + 1) * math.log(len(X)) / 2
            if gain > penalty + _EVIDENCE and _agree(memberships, sides):
                return memberships
    return one_hot(separation.far_modes.mode_index[rows])


def _agree(first: Array, second: Array) -> bool:
    """Whether each component has kept most of its rows."""
    return bool(((first * second).sum(axis=0) > 0.6 * second.sum(axis=0)).all())


def _coordinates(X: Array, rows: Array, labels: Array) -> tuple[Array, bool]:
    """The continuous columns, or their leading components; and whether it is the components."""
    sample = rows[some_rows(len(rows), 5000)]
    usable = np.flatnonzero(~has_few_values(X[sample[some_rows(len(sample))]]))
    if len(usable) <= min(len(rows) / _ROWS_PER_FEATURE, _MOST_FEATURES):
        return center(X[np.ix_(rows, usable)]), False
    part = center(X[np.ix_(sample, usable)])
    # In units of the deviation within clusters, what parts them stands out.
    members = labels[sample, None] == np.unique(labels[sample])
    between = (members.T @ part) ** 2 / members.sum(axis=0)[:, None]
    squares, n_clusters = np.einsum("ij,ij->j", part, part), members.shape[1]
    scale = np.sqrt(np.maximum(squares - between.sum(axis=0), 1e-3 * squares))
    part /= scale
    count = min(len(usable), len(rows) // (2 * _ROWS_PER_FEATURE), max(10, 2 * n_clusters), 30)
    directions = np.zeros((X.shape[1], count))
    directions[usable] = (randomized_svd(part, count, n_iter=2, random_state=0)[2] / scale).T
    return center((X @ directions)[rows]), True


def _are_alike(X: Array, components: Array) -> bool:
    """Bartlett's test of the components' sizes, and Box's of their whole covariances."""
    parts = [center(X[components == component]) for component in np.unique(components)]
    parts = [part for part in parts if len(part) > 1]
    if len(parts) < 2:
        return True
    df, white = np.array([len(part) - 1 for part in parts]), _whitened(np.vstack(parts))
    d, k = white.shape[1], len(parts)
    parts = np.split(white * math.sqrt(df.sum() / len(white)), np.cumsum(df + 1)[:-1])
    covariances = np.array([part.T @ part / (len(part) - 1) for part in parts])
    sizes = np.maximum(np.trace(covariances, axis1=1, axis2=2) / d, 1e-300)
    if chdtrc(k - 1, -d * df @ np.log(sizes)) < _UNEQUAL_LEVEL:
        return False
    if df.min() <= d:
        return True
    shrink = ((1 / df).sum() - 1 / df.sum()) * (2 * d * d + 3 * d - 1) / (6 * (d + 1) * (k - 1))
    statistic = -(1 - shrink) * df @ np.linalg.slogdet(covariances)[1]
    return bool(chdtrc((k - 1) * d * (d + 1) / 2, statistic) >= _UNEQUAL_LEVEL)


def _by_variance(X: Array, labels: Array) -> Array:
    """A wide part and the rest, or one part. A part of a Gaussian varies less than the whole."""
    (n, d), variances, whole = X.shape, X.var(axis=0), np.ones((len(X), 1))
    clusters = np.flatnonzero(np.bincount(labels[labels >= 0], minlength=1) >= 5)
    if n < 2 * d + 10 or not variances.all():
        return whole
    wide = np.zeros(n, dtype=bool)
    for cluster in clusters:
        rows = labels == cluster
        df, ratios = rows.sum() - 1, X[rows].var(axis=0, ddof=1) / variances
        chance = min(d * chdtrc(df, df * ratios.max()), chdtrc(d * df, df * ratios.sum()))
        wide |= rows & (chance < 0.05 / len(clusters))
    if not 0 < wide.sum() < n - 5:
        return whole
    memberships, gain = _with_own_covariances(_whitened(X), 1.0 * np.column_stack([wide, ~wide]))
    # BIC's penalty for a centre, a size and a share; and what a free shape gains by chance.
    enough = gain > (d + 2) * math.log(n) / 2 + d * (d + 1) / 2 + _EVIDENCE
    return memberships if enough and memberships.sum(axis=0).min() >= _fewest_rows(n) else whole


def _with_one_covariance(white: Array, memberships: Array) -> tuple[Array, float]:
    """The mixture with a shared covariance, and its log-likelihood less that of one Gaussian.

    Whitened rows have covariance I, so the shared one is I less a term of low rank.
    """
    n, gain = len(white), -math.inf
    # A row for each component, since NumPy is slow to reduce a short last axis.
    shares, columns = np.ascontiguousarray(memberships.T), np.ascontiguousarray(white.T)
    for _ in range(200):
        counts = shares.sum(axis=1) + 1e-9
        means = shares @ white / counts[:, None]
        factor = np.sqrt(counts / n)[:, None] * means
        variances, axes = np.linalg.eigh(factor @ factor.T)
        within = np.maximum(1 - variances, _NO_VARIANCE)
        projector = factor.T @ (axes / np.sqrt(within))
        directions = means + means @ projector @ projector.T
        inner, projections = directions @ means.T, directions @ columns
        scores = projections + (np.log(counts / n) - inner.diagonal() / 2)[:, None]
        shares, likelihood = _normalized(scores)
        previous, gain = gain, likelihood - n * ((projector**2).sum() + np.log(within).sum()) / 2
        if gain - previous < 1e-5 * n:
            break
    if within.min() <= _NO_VARIANCE:  # The components sit on the levels of a discrete feature.
        gain = -math.inf
    return shares.T, gain


def _normalized(scores: Array) -> tuple[Array, float]:
    """From log densities, a row for each component: the memberships, and the log-likelihood."""
    top = scores.max(axis=0)
    shares = np.exp(scores - top)
    totals = shares.sum(axis=0)
    return shares / totals, float((top + np.log(totals)).sum())


def _with_own_covariances(white: Array, memberships: Array) -> tuple[Array, float]:
    """The mixture refitted with a covariance for each component, and its gain over one Gaussian.

    A few rows' worth of the shared shape keep a small component's covariance invertible.
    """
    (n, d), gain = white.shape, -math.inf
    for _ in range(40):
        counts = memberships.sum(axis=0) + 1e-9
        deviations = [white - mean for mean in memberships.T @ white / counts[:, None]]
        scatters = np.array([(x * m[:, None]).T @ x for x, m in zip(deviations, memberships.T)])
        shared = scatters.sum(axis=0) / n + _NO_VARIANCE * np.eye(d)
        sizes = np.einsum("ij,kji->k", np.linalg.inv(shared), scatters) / (d * counts)
        scores = np.empty(memberships.shape[::-1])
        for k, x in enumerate(deviations):
            prior = (d + 2) * max(sizes[k], 1e-3) * shared
            factor = np.linalg.cholesky((scatters[k] + prior) / (counts[k] + d + 2))
            distances = ((np.linalg.inv(factor) @ x.T) ** 2).sum(axis=0)
            scores[k] = np.log(counts[k] / n) - np.log(factor.diagonal()).sum() - distances / 2
        shares, likelihood = _normalized(scores)
        memberships, previous, gain = shares.T, gain, likelihood + n * d / 2
        if gain - previous < 1e-4 * n:
            break
    return memberships, gain


def _whitened(X: Array) -> Array:
    """Coordinates with mean zero and covariance I."""
    X = center(X)
    norms = np.linalg.norm(X, axis=0)
    left, singular, _ = np.linalg.svd(X / np.where(norms > 0, norms, 1.0), full_matrices=False)
    return math.sqrt(len(X)) * left[:, singular > 1e-7]


def _fewest_rows(n: int) -> float:
    """The size from which a cluster may be a group of its own."""
    return min(max(3, 0.05 * n), 20)


#: If more rows are that far out, they are part of the noise.
_MOST_GROSS = 0.15


def gross_outliers(X: Array, labels: Array) -> Array:
    """Grow a core of inliers until every other row is too far from it and every cluster.

    Starting from a core, and not from all rows, keeps outliers from hiding each other.
    """
    X, n = _whitened(X), len(X)
    d, none = X.shape[1], np.zeros(n, dtype=bool)
    if not d or n < 3 * d + 5:
        return none
    sizes = np.bincount(labels[labels >= 0], minlength=1)
    clusters = [labels == label for label in np.flatnonzero(sizes >= max(5, _fewest_rows(n)))]
    centers = np.array([np.median(X[rows], axis=0) for rows in [~none, *clusters]])

    def distances(factor: Array) -> Array:
        rows, anchors = X @ factor, centers @ factor
        squares = (rows**2).sum(axis=1)[:, None] - 2 * rows @ anchors.T + (anchors**2).sum(axis=1)
        # A wide cluster's rows are judged by its own variance.
        medians = np.array([np.median(squares[own, k]) for k, own in enumerate(clusters, 1)])
        return (squares / np.maximum([1.0, *(medians / chdtri(d, 0.5) * 1.5)], 1.0)).min(axis=1)

    first = distances(np.eye(d))
    core = first <= np.quantile(first, 1 - _MOST_GROSS)
    while not core.all():
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(X[core].T)))
        limit = gross_limit(n, int(core.sum()), d)
        near = distances(axes / np.sqrt(np.maximum(variances, 1e-12))) <= limit
        if not near[~core].any():
            break
        core |= near
    return ~core
