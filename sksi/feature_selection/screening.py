"""Features by their marginal association with y."""

from numbers import Integral
from typing import ClassVar

import numpy as np

from .._compat import Interval
from ..base import BaseSelector, require_fixed_X
from ..numerics.jit import Array
from ..protocol import Bracket, Line, Selection


def marginal_scores(line: Line, fit_intercept: bool, normalize: bool) -> Array:
    """Each column's inner product with y, and its slope."""

    def build() -> Array:
        require_fixed_X(line)
        scores = line.correlations(fit_intercept)
        if normalize:
            matrix = line.design.matrix(fit_intercept)
            norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
            scores = scores / np.where(norms > 0, norms, 1.0)
        return scores

    return line.memo(("marginal scores", fit_intercept, normalize), build)


class MarginalScreening(BaseSelector):
    """Keep the `k` features whose inner product with y is largest in absolute value.

    Parameters
    ----------
    k : int, default=10
        With no more features than this, all are kept. Of tied features the first wins.
    normalize : bool, default=True
        Scale the columns to unit length first, which ranks them by correlation.
    fit_intercept : bool, default=True
        Centre the columns and y first.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)
    """

    reads_y = True
    _parameter_constraints: ClassVar = {
        "k": [Interval(Integral, 1, None, closed="left")],
        "normalize": ["boolean"],
        "fit_intercept": ["boolean"],
    }

    def __init__(self, k: int = 10, normalize: bool = True, fit_intercept: bool = True) -> None:
        self.k = k
        self.normalize = normalize
        self.fit_intercept = fit_intercept

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The kept features, on the interval where no other overtakes one of them."""
        bracket = Bracket(z)
        scores = marginal_scores(line, self.fit_intercept, self.normalize)
        kept = bracket.largest_magnitude(scores, self.k)
        return Selection(bracket.lower, bracket.upper, features=kept)
