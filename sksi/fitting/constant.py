"""What predicts when the selectors have left no feature."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import validate_data

from ..data import responses, tables
from ..numerics.jit import Array


class ConstantModel(RegressorMixin, BaseEstimator):
    """Least squares without features. X is the pipeline's input, and only its columns are read."""

    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any) -> "ConstantModel":
        validate_data(self, X, skip_check_array=True)
        self.intercept_ = responses.as_response(y).mean() if self.fit_intercept else 0.0
        return self

    def predict(self, X: Any) -> Array:
        validate_data(self, X, skip_check_array=True, reset=False)
        return np.full(tables.n_rows(X), self.intercept_)
