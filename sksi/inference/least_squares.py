"""The tested model of a regression: the selected features on the kept rows, without a penalty."""

from functools import cached_property

import numpy as np

from ..numerics.jit import Array
from .observed import Observed


class LeastSquares:
    """Coefficients as weighted sums of the observed responses.

    Attributes
    ----------
    estimator : ndarray of shape (n_features, n_kept)
        Row j turns the kept responses into coefficient j.
    """

    def __init__(self, observed: Observed) -> None:
        self._observed, line = observed, observed.line
        self.estimator = np.empty((0, len(line.rows)))
        if len(line.columns.ids):
            if not np.isfinite(line.X).all():
                raise ValueError(
                    "The selected features contain NaN or infinity, so they have no least-squares "
                    "coefficients. Add an imputer to the pipeline."
                )
            basis, solver = line.design.svd(observed.fit_intercept)
            self.estimator = solver @ basis.T

    @cached_property
    def is_determined(self) -> Array:
        """Whether each coefficient is: the estimator then returns it from its own column."""
        matrix = self._observed.line.design.matrix(self._observed.fit_intercept)
        return np.abs(np.einsum("jn,nj->j", self.estimator, matrix) - 1) <= 1e-6

    def on_all_rows(self, on_kept: Array) -> Array:
        """Weights on the kept and filled responses, as weights on the observed ones."""
        line = self._observed.line
        weights = np.zeros(self._observed.data.n_rows)
        weights[line.rows] = on_kept
        return weights if line.filling is None else line.filling.adjoint(weights)

    def weights(self, positions: list[int]) -> Array:
        """One column for each of these coefficients."""
        return np.column_stack([self.on_all_rows(self.estimator[j]) for j in positions])
