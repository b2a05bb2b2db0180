"""Missing responses."""

from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from ._compat import StrOptions
from .base import FitTimeStep, require_fixed_X, warn_of_ignored_rows
from .data import tables
from .data.design import Design
from .exceptions import StepFailedError
from .numerics.jit import Array
from .protocol import Filling, Line, Selection

_SCIPY_METRICS = {"euclidean": "euclidean", "manhattan": "cityblock", "chebyshev": "chebyshev"}


class TargetImputer(FitTimeStep):
    """Impute missing responses, each by a linear function of the observed ones.

    Parameters
    ----------
    strategy : {"mean", "nearest", "regression"}, default="mean"
        The mean response, the response of the nearest row, or the least-squares prediction.
        Only ``"mean"`` leaves X unread, so only it accepts text and NaN in X.
    metric : {"euclidean", "manhattan", "chebyshev"}, default="euclidean"
        The distance for ``"nearest"``. Of equally near rows the first is used.
    fit_intercept : bool, default=True
        Whether ``"regression"`` has an intercept.

    Attributes
    ----------
    missing_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows whose response was imputed.
    filling_ : Filling or None
        The linear map, if any response was missing.

    References
    ----------
    Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection
    pipelines by selective inference. ICML.

    Examples
    --------
    >>> import sksi
    >>> sksi.TargetImputer().fit_resample([[0], [1], [2]], [1.0, None, 3.0])[1].tolist()
    [1.0, 2.0, 3.0]
    """

    reads_y = True
    fills_responses = True
    _parameter_constraints: ClassVar = {
        "strategy": [StrOptions({"mean", "nearest", "regression"})],
        "metric": [StrOptions(set(_SCIPY_METRICS))],
        "fit_intercept": ["boolean"],
    }

    def __init__(
        self, strategy: str = "mean", metric: str = "euclidean", fit_intercept: bool = True
    ) -> None:
        self.strategy = strategy
        self.metric = metric
        self.fit_intercept = fit_intercept

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The line with its responses imputed. No choice depends on z."""
        assert line.y is not None
        missing = np.isnan(line.y)
        if not missing.any():
            return Selection(output=line.replace())
        require_fixed_X(line)
        filling = line.design.memo(self, lambda: self._filling(line.design, missing))
        local = Filling(missing.nonzero()[0], (~missing).nonzero()[0], filling.left, filling.right)
        slope = None if line.y_slope is None else local.apply(line.y_slope)
        return Selection(output=line.replace(y=local.apply(line.y), y_slope=slope, filling=filling))

    def _filling(self, design: Design, missing: Array) -> Filling:
        n_missing, n_observed = np.count_nonzero(missing), np.count_nonzero(~missing)
        if not n_observed:
            raise StepFailedError("Every response is missing: there is nothing to impute from.")
        left, right = np.ones((n_missing, 1)), np.full((1, n_observed), 1 / n_observed)
        if self.strategy == "nearest":
            donors, metric = design.X[~missing], _SCIPY_METRICS[self.metric]
            nearest = [cdist(row[None], donors, metric).argmin() for row in design.X[missing]]
            left = sparse.eye_array(n_missing, format="csr")
            right = sparse.eye_array(n_observed, format="csr")[nearest]
        elif self.strategy == "regression":
            observed = design.take_rows(np.flatnonzero(~missing), None)
            basis, solver = observed.svd(self.fit_intercept)
            if self.fit_intercept:
                offsets = design.X[missing] - observed.X.mean(axis=0)
                left, right = np.hstack([left, offsets @ solver]), np.vstack([right, basis.T])
            else:
                left, right = design.X[missing] @ solver, basis.T
        return Filling(design.rows[missing], design.rows[~missing], left, right)

    def _observed_line(self, X: Any, y: Any) -> Line:
        if self.strategy != "mean":
            tables.require_numeric(X)
        checked = self._validate(X, reset=True)
        return Line(Design.of(checked), y=self._response(checked, y))

    def _validate(self, X: Any, reset: bool) -> Any:
        if self.strategy != "mean":
            return super()._validate(X, reset)
        anything = {"accept_sparse": "csr", "dtype": None, "ensure_all_finite": False}
        is_frame = hasattr(X, "columns")
        return validate_data(self, X, reset=reset, skip_check_array=is_frame, **anything)

    def _store(self, selection: Selection) -> None:
        assert selection.output is not None
        self.filling_ = selection.output.filling
        missing: Any = [] if self.filling_ is None else self.filling_.missing
        self.missing_mask_ = np.isin(selection.output.rows, missing)

    def fit_resample(self, X: Any, y: Any) -> tuple[Any, Array]:
        """Fit, and return X with a float copy of y in which nothing is missing."""
        filling = self.fit(X, y).filling_
        y = tables.as_response(y)
        return X, y.copy() if filling is None else filling.apply(y)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and return X. Warns if there were responses to impute."""
        if self.fit(X, y).filling_ is not None:
            warn_of_ignored_rows(self, f"{self.missing_mask_.sum()} missing responses")
        return self.transform(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = self.strategy == "mean"
        return tags
