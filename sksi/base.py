"""Base classes. A subclass writes `selection_interval`, and fitting is that at z = 0."""

import warnings
from abc import ABCMeta, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn import base as stock
from sklearn.feature_selection import SelectorMixin
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from ._pickles import Versioned
from .data import responses, tables
from .data.design import Design
from .exceptions import NotExactError
from .fitting.state import REACHING, columns_of, restored_on_error
from .numerics.jit import Array
from .numerics.neighbors import Timeline
from .protocol import Goal, Line, Region, Selection


class BaseStep(stock.BaseEstimator, metaclass=ABCMeta):
    """A step whose fit is its `selection_interval` on a line that stands still."""

    #: Set to True in a step that reads y.
    reads_y = False
    _read_y = staticmethod(tables.as_response)

    @abstractmethod
    def selection_interval(self, line: Line, z: float) -> Selection:
        """What fitting would select on ``line.at(z)``, and how far z can move before it changes."""

    @abstractmethod
    def _store(self, selection: Selection) -> None:
        """Set the fitted attributes."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Make the selection.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional

        Returns
        -------
        self
        """
        with restored_on_error(self):
            if hasattr(self, "_parameter_constraints"):
                self._validate_params()
            line = self._observed_line(X, y)
            self._store(self.selection_interval(line, 0.0).checked(self, line))
        return self

    def _observed_line(self, X: Any, y: Any) -> Line:
        tables.require_numeric(table := tables.indexable(X))
        X = tables.as_floats(validate_data(self, table, accept_sparse="csr", dtype=np.float64))
        design = Design.of(X)
        if getattr(self, "keep", None) is not None:  # Only then do names matter.
            columns = columns_of(table, REACHING.get())
            design = Design(lambda: table, design.rows, columns, floats=lambda: X)
        if not self.reads_y:
            return Line(design)
        y = self._response(X, y)
        if np.isnan(y).any():
            raise ValueError(
                f"y contains NaN, which {type(self).__name__} cannot use. Start the SIPipeline "
                "with sksi.TargetImputer(), or drop those rows."
            )
        return Line(design, y=y)

    def _response(self, X: Any, y: Any) -> Array:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = self._read_y(y)
        check_consistent_length(X, y)
        return y

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = self.reads_y
        return tags


def require_fixed_X(line: Line) -> None:
    """For steps that regress y on X, which are linear in y only."""
    if line.X_slope is not None:
        raise NotExactError("it regresses y on X, and X is the random part of this test")


class BaseSelector(Versioned, SelectorMixin, BaseStep):
    """Base class for a feature selector that can be tested exactly.

    A subclass writes `selection_interval`, which sets ``features``, and gets `fit` and `transform`.
    It sets ``reads_y = True`` if it needs y. `check_selection_interval` checks it against refits.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)
        A mask of the selected features.

    Examples
    --------
    >>> import sksi
    >>> import numpy as np
    >>> class FirstColumn(sksi.BaseSelector):
    ...     def selection_interval(self, line, z):  # The same at every z.
    ...         return sksi.Selection(features=np.arange(line.X.shape[1]) == 0)
    >>> FirstColumn().fit_transform([[1, 2], [3, 4]]).tolist()
    [[1], [3]]
    """

    _read_y = staticmethod(responses.as_numbers)

    def _store(self, selection: Selection) -> None:
        self.support_ = selection.features

    def _get_support_mask(self) -> Any:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class FitTimeStep(stock.OneToOneFeatureMixin, stock.TransformerMixin, BaseStep):
    """A step that acts through `fit_resample` while fitting, and lets new data through."""

    def transform(self, X: Any) -> Any:
        """Return X, so that predictions answer for every row."""
        check_is_fitted(self)
        checked = self._validate(X, reset=False)
        return X if hasattr(X, "columns") else checked

    def _validate(self, X: Any, reset: bool) -> Any:
        return validate_data(self, X, accept_sparse="csr", reset=reset)


def warn_of_ignored_rows(step: Any, finding: str) -> None:
    warnings.warn(
        f"{type(step).__name__} found {finding}, which fit_transform cannot act on. Use "
        "sksi.SIPipeline in place of every Pipeline around it, or call fit_resample.",
        stacklevel=4,
    )


class ResamplingMixin:
    """`fit_resample` and `fit_transform` for a step whose fit sets `inlier_mask_`."""

    inlier_mask_: Any

    def fit_resample(self: Any, X: Any, y: Any = None) -> tuple[Any, Any]:
        """Fit, and return X and y without the outliers."""
        with restored_on_error(self):
            kept = np.flatnonzero(self.fit(X, y).inlier_mask_)
            if not len(kept):
                raise ValueError(f"{self!r} removed every row. Loosen its threshold.")
        return tables.take_rows(X, kept), tables.take_rows(y, kept)

    def fit_transform(self: Any, X: Any, y: Any = None) -> Any:
        """Fit, and transform X without dropping a row. Warns if there were rows to drop."""
        mask = getattr(self.fit(X, y), "inlier_mask_", None)
        if mask is not None and not mask.all():
            warn_of_ignored_rows(self, f"{np.count_nonzero(~mask)} rows to drop")
        return self.transform(X)


class BaseRemover(ResamplingMixin, FitTimeStep):
    """Base class for an outlier remover that can be tested exactly.

    A subclass writes `selection_interval`, which sets ``rows``, and gets `fit_resample`. It sets
    ``reads_y = True`` if it needs y. Rows are dropped only while fitting: `transform` keeps all.

    Attributes
    ----------
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows that are kept.

    Examples
    --------
    >>> import sksi
    >>> import numpy as np
    >>> class FirstRow(sksi.BaseRemover):
    ...     def selection_interval(self, line, z):  # The same at every z.
    ...         return sksi.Selection(rows=np.arange(len(line.X)) > 0)
    >>> FirstRow().fit([[1], [2], [3]]).inlier_mask_.tolist()
    [False, True, True]
    """

    def _store(self, selection: Selection) -> None:
        self.inlier_mask_ = selection.rows

    def fit_predict(self, X: Any, y: Any = None) -> Array:
        """Fit, and return -1 for the rows that are dropped, and 1 for the others."""
        return np.where(self.fit(X, y).inlier_mask_, 1, -1)


class TimelineMixin(metaclass=ABCMeta):
    """The protocol for a step that can say at once when it discards each row or column."""

    @abstractmethod
    def _discarded(self, line: Line) -> Timeline:
        """The intervals of z on which each item is discarded."""

    def selection_interval(self, line: Line, z: float) -> Selection:
        """What fitting would select on ``line.at(z)``, and how far z can move before it changes."""
        lower, upper, kept = self._timeline(line).unflagged(z)
        if isinstance(self, BaseRemover):
            return Selection(lower, upper, rows=kept)
        return Selection(lower, upper, features=kept)

    def selection_region(self, line: Line, goal: Goal) -> Region:
        """Every z at which the goal is met."""
        return Region(self._timeline(line).region(goal.keep, goal.drop))

    def _timeline(self, line: Line) -> Timeline:
        stands_still = line.X_slope is None and not getattr(self, "reads_y", False)
        owner = line.design if stands_still else line
        return owner.memo(self, lambda: self._discarded(line))


class NearestMemberMixin(stock.ClassNamePrefixFeaturesOutMixin, stock.TransformerMixin):
    """`transform` and `predict` for a clusterer, by the distance to the nearest training rows."""

    metric: Any
    labels_: Array

    def _remember(self, X: Any, members: Array) -> None:
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        self._members = members
        self._member_rows = None if self.metric == "precomputed" else X[members]
        self._n_features_out = int(self.labels_.max()) + 1

    def _metric_params(self) -> dict[str, Any]:
        return {}

    def transform(self, X: Any) -> Array:
        """The distance from each row to each cluster, of shape (n_samples, n_clusters)."""
        return self._distances(X)

    def _distances(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        distances = np.empty((X.shape[0], self._n_features_out))
        metric = {"metric": self.metric, "metric_kwargs": self._metric_params()}
        for label in range(self._n_features_out):
            inside = self.labels_[self._members] == label
            if self._member_rows is None:
                distances[:, label] = X[:, self._members[inside]].min(axis=1)
            else:
                members = self._member_rows[inside]
                _, distances[:, label] = pairwise_distances_argmin_min(X, members, **metric)
        return distances

    def _nearest(self, X: Any, radius: float) -> Array:
        distances = self._distances(X)
        if not distances.shape[1]:
            return np.full(len(distances), -1)
        return np.where(distances.min(axis=1) <= radius, distances.argmin(axis=1), -1)
