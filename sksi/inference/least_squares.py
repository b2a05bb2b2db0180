"""The tested model of a regression: the selected features on the kept rows, without a penalty."""

from functools import cached_property

import numpy as np

from ..data.design import center
from ..numerics.jit import Array
from ..numerics.residuals import orthonormal_basis
from .observed import Observed


class LeastSquares:
    """Coefficients as weighted sums of a response.

    For a logistic or Poisson model they are one Newton step from where it is expanded, which is
    weighted least squares.

    Attributes
    ----------
    estimator : ndarray of shape (n_features, n_kept)
        Row j turns the kept responses into coefficient j.
    response : ndarray
        For every input row.
    """

    def __init__(self, observed: Observed) -> None:
        self._observed, line, expansion = observed, observed.line, observed.expansion
        assert observed.data.y is not None
        self.response, self._precisions = observed.data.y, np.ones(len(line.rows))
        if expansion is not None:
            self.response = observed.on_input_rows(expansion.working_response)
            self._precisions = expansion.variances
        self.estimator = np.empty((0, len(line.rows)))
        if len(line.columns.ids):
            basis, solver = observed.basis, line.design.svd(observed.fit_intercept)[1]
            coordinates = basis.T
            if expansion is not None:
                coordinates = np.linalg.solve(basis.T * self._precisions @ basis, basis.T)
            self.estimator = solver @ coordinates[: solver.shape[1]]

    @cached_property
    def is_determined(self) -> Array:
        """Whether each coefficient is: the estimator then returns it from its own column."""
        matrix = self._observed.line.design.matrix(self._observed.fit_intercept)
        return np.abs(np.einsum("jn,nj->j", self.estimator * self._precisions, matrix) - 1) <= 1e-6

    def on_all_rows(self, on_kept: Array) -> Array:
        """Weights on the kept and filled responses, as weights on the observed ones."""
        weights, filling = self._observed.on_input_rows(on_kept), self._observed.line.filling
        return weights if filling is None else filling.adjoint(weights)

    def weights(self, positions: list[int]) -> Array:
        """One column for each of these coefficients."""
        return np.column_stack([self.on_all_rows(self.estimator[j]) for j in positions])

    def joint_weights(self, positions: list[int]) -> Array:
        """The same, or, for such as a full set of dummies, for the least coefficients that fit."""
        if self.is_determined[positions].all():
            return self.weights(positions)
        matrix, roots = self._observed.line.X, np.sqrt(self._precisions)[:, None]
        if self._observed.fit_intercept:
            matrix = np.column_stack([center(matrix), np.ones(len(matrix))])
        own, others = roots * matrix[:, positions], roots * np.delete(matrix, positions, axis=1)
        span = orthonormal_basis(others)
        left, singular, right = np.linalg.svd(own - span @ (span.T @ own), full_matrices=False)
        singular[singular <= 1e-7 * np.linalg.norm(own)] = np.inf
        estimator = (left / singular @ right) / np.where(roots > 0, roots, np.inf)
        return np.column_stack([self.on_all_rows(column) for column in estimator.T])
