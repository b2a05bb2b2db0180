"""Do the rows and columns suit a test that needs Gaussian noise, or a Gaussian copula?

If they plainly do not, the default test gives way to one that needs neither. A test that the caller
has named is run, with a warning.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.extmath import randomized_svd

from ...data import matrices
from ...data.design import residuals
from ...diagnostics import columns as shapes
from ...exceptions import NotExactError
from ...numerics.jit import Array
from ...results.result import Names, Note, Severity, Shown
from ..noise import Subject
from ..settings import Settings
from .copula import Copula
from .data import ObservedClusters, varies
from .inliers import Inliers
from .valleys.nodes import Scaling
from .valleys.tree import LOOSE

#: With more, a copula is slow and ill determined, and no one column's shape decides the clusters.
_MOST_COLUMNS = 60
_ROWS_PER_COLUMN = 3
#: Among more columns than this, their shapes average out, unless the columns move together.
_AVERAGING = 200
#: So many leading components are then checked, and fail beyond this z-score, or at this multiple
#: of the size that chance gives them.
_COMPONENTS, _PLAINLY, _TOGETHER = 3, 3.0, 1.5
#: How often a check of all columns together rejects data that suit the test.
_LEVEL = 0.01
#: Mardia's test detects skewness long before it does harm, and takes unequal groups for it.
_MARDIA_LEVEL = 1e-8
#: With fewer rows, one column's skew often goes unseen. A copula is judged by at most the second.
_FEW_ROWS, _MOST_ROWS = 60, 20_000
#: Beyond this estimate of 1 / ν, a column has the tails of a t distribution.
_HEAVY = 0.14


class UnsuitedError(NotExactError):
    """The data do not suit a model of the noise in X, for a `cause` that lies in some `columns`."""

    def __init__(self, cause: str, columns: Iterable[Any] = ()) -> None:
        super().__init__(cause)
        self.cause, self.columns = cause, Names(columns, 3, 30)

    def note(self, code: str, start: str, severity: Severity, **values: str) -> Note:
        text = start + ", because of {cause}" + (": {columns}." if self.columns.items else ".")
        found = {"cause": self.cause, "columns": self.columns}
        return Note(code, text, severity, Shown.EVERYWHERE, **found, **values)


def has_copula_null(observed: ObservedClusters, settings: Settings) -> bool:
    """Whether the settings leave the noise open, and the table is narrow enough for a copula."""
    data = observed.data
    if settings.estimate != "auto" or settings.sigma is not None:
        return False
    if data.draw is None or not data.draw.is_gaussian:
        return False
    width = np.count_nonzero(~data.is_text[: data.width])
    width += sum(max(levels.max(), 0) for levels in data.unnoised_levels.values())
    return bool(width <= _MOST_COLUMNS) and all(
        len(rows) >= _ROWS_PER_COLUMN * width + 10 for rows in observed.separation.modes.cut_rows()
    )


def is_default(settings: Settings) -> bool:
    """Whether the caller has named neither the noise nor the method."""
    return settings.is_model_free and settings.method == "auto"


def require_suited(observed: ObservedClusters, subject: Subject, settings: Settings) -> None:
    """Make the default test give way if it must. A distance has no other, and withholds rows."""
    can_give_way = is_default(settings) and settings.hypothesis != "cluster-difference"
    if can_give_way and (found := misfit(observed, subject, settings)):
        raise found
    if settings.is_default and subject is Subject.ROWS and len(names := _heavy_tailed(observed)):
        raise UnsuitedError("non-Gaussian columns", names)


def _heavy_tailed(observed: ObservedClusters) -> Array:
    """Name the columns with a skew or a heavy tail. Even a slight one makes false outliers."""
    rows, columns = shapes.some_rows(observed.data.n_rows, _MOST_ROWS), observed.moved_columns
    X, labels = observed.data.X[np.ix_(rows, columns)], observed.data.columns.labels[columns]
    is_heavy = np.zeros(len(columns), dtype=bool)
    for fit in Inliers(X, observed.states[rows] < 0, max(X.size, 1)).fits:
        is_heavy[fit.columns] = (fit.transform.power < 1) | (fit.tails.inverse[:-1] > _HEAVY)
    return labels[is_heavy]


def remedy_notes(remedy: str, obstacle: object) -> list[Note]:
    """Say what was done because of an `obstacle`, if that was the data's misfit."""
    if not isinstance(obstacle, UnsuitedError):
        return []
    return [obstacle.note("unsuited", remedy, Severity.FINDING)]


def misfit_notes(observed: ObservedClusters, subject: Subject, settings: Settings) -> list[Note]:
    """A warning if the data contradict the test that the caller has named."""
    if is_default(settings) or not (found := misfit(observed, subject, settings)):
        return []
    start = "These p-values can be too small"
    return [found.note("not-gaussian", start, Severity.WARNING, advice="Use the default test.")]


def misfit(
    observed: ObservedClusters, subject: Subject, settings: Settings
) -> UnsuitedError | None:
    """Name what plainly breaks the model of the noise that these settings get, if anything does."""
    if observed.duplicates is not None:
        return UnsuitedError("duplicate rows")
    of_clusters = subject is Subject.CLUSTERS
    is_thinned = of_clusters and settings.method in ("auto", "thinning")
    if is_thinned and has_copula_null(observed, settings):
        return observed.data.memo("misfit", lambda: _of_copula(observed))
    return observed.data.memo("misfit", lambda: _of_gaussian(observed, of_clusters))


def _of_copula(observed: ObservedClusters) -> UnsuitedError | None:
    """No copula has mutually exclusive dummies, or the skew of sums of skewed variables."""
    data, columns = observed.data, observed.moved_columns
    for rows in observed.separation.modes.cut_rows():
        X = data.X[np.ix_(rows[shapes.some_rows(len(rows), _MOST_ROWS)], columns)]
        if len(dummies := columns[_are_dummies(X)]):
            return UnsuitedError("dummies made before the Randomizer", data.columns.labels[dummies])
        X, random = X[:, varies(X)], np.random.default_rng(0)
        if X.shape[1] > 1 and Copula.fit(X, random).pvalue_of_symmetry < _MARDIA_LEVEL:
            return UnsuitedError("multivariate skewness (Mardia's test)")
    return None


def _are_dummies(X: Array) -> Array:
    flags = np.flatnonzero(((X == 0) | (X == 1)).all(axis=0))
    together = X[:, flags].T @ X[:, flags]
    ones = np.diag(together)
    # The two dummies of a binary column are one indicator.
    is_plain = (np.outer(ones, ones) >= 10 * len(X)) & (ones + ones[:, None] < len(X))
    return flags[((together == 0) & is_plain).any(axis=0)]


def _of_gaussian(observed: ObservedClusters, of_clusters: bool) -> UnsuitedError | None:
    data, columns = observed.data, observed.moved_columns
    text = list(data.unnoised_levels) if of_clusters and data.draw else []
    if text := [j for j in text if not data.is_by_hand or j in observed.line.columns.inputs]:
        return UnsuitedError("text or dates, which got no noise", data.columns.labels[text])
    if of_clusters and len(columns) > _AVERAGING and _average_out(observed):
        return None
    rows, columns = shapes.some_rows(data.n_rows), columns[shapes.some_rows(len(columns), 2000)]
    X = matrices.block(data.matrix, rows, columns)
    X, columns = X[:, varies(X)], columns[varies(X)]
    if not len(columns):
        return None
    found, states = shapes.has_few_values(X) | shapes.is_piled(X), observed.states[rows]
    X = np.where(np.isnan(X), np.nanmedian(X, axis=0), X) if np.isnan(X).any() else X
    found |= shapes.is_skewed(X, np.maximum(states, 0))  # Flagged rows are a tail, and no cluster.
    if of_clusters:  # Light tails only make a test of outliers conservative.
        mode_index = observed.separation.at(LOOSE).mode_index[rows]
        within, order = np.vstack(_by_mode(X, mode_index)), np.argsort(mode_index, kind="stable")
        found |= shapes.is_flat(within) | shapes.is_skewed(within, np.maximum(states[order], 0))
    if found.any():
        return UnsuitedError("non-Gaussian columns", data.columns.labels[columns[found]])
    # Thinning adds up the slight faults of many columns, and few rows show no one column's.
    if of_clusters and (data.draw or len(rows) < _FEW_ROWS):
        parts = _by_mode(X[states >= 0], mode_index[states >= 0])
        # That p-value's far tail is too thin, and the more so with many columns.
        if shapes.pvalue_of_shapes(parts) < _LEVEL / np.sqrt(len(columns)):
            return UnsuitedError("non-Gaussian columns (by their joint skewness and kurtosis)")
    return None


def _by_mode(X: Array, mode_index: Array) -> list[Array]:
    return [residuals(X[mode_index == mode]) for mode in np.unique(mode_index)]


def _average_out(observed: ObservedClusters) -> bool:
    """Whether the leading principal components, within modes, are weak and of Gaussian shape."""
    matrix, rows = observed.data.matrix, shapes.some_rows(observed.data.n_rows, 5000)
    if len(rows) < 20:
        return True
    columns, scales = Scaling.of(matrices.column_sums(matrix, rows), observed.moved_columns)
    X = matrices.block(matrix, rows, columns) / scales
    within = np.vstack(_by_mode(X, observed.separation.far_modes.mode_index[rows]))
    if not (within := np.nan_to_num(within, copy=False).astype(np.float32)).any():
        return True
    scores, sizes, _ = randomized_svd(within, _COMPONENTS, n_iter=2, random_state=0)
    # Independent columns would reach the edge of Marchenko and Pastur's law.
    if sizes[0] > _TOGETHER * within.std() * np.sqrt(within.shape).sum():
        return False
    z = [test(scores.astype(float)).statistic for test in (stats.skewtest, stats.kurtosistest)]
    return not (np.abs(z) > _PLAINLY).any()
