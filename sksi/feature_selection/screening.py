"""Features by their marginal association with y."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from .._compat import Interval
from ..base import require_fixed_X
from ..numerics.jit import Array
from ..protocol import Bracket, Line, Selection
from .keeping import RegressionSelector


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


class MarginalScreening(RegressionSelector):
    """Keep the `k` features whose inner product with y is largest in absolute value.

    Parameters
    ----------
    k : int, default=10
        With no more features than this, all are kept. Of tied features the first wins.
    normalize : bool, default=True
        Scale the columns to unit length first, which ranks them by correlation.
    fit_intercept : bool, default=True
        Centre the columns and y first.
    keep : list of str or int, optional
        Columns that are always in the model, unpenalised, and do not count towards the number to
        select. Positions are those in this step's input. In an `SIPipeline`, a name may also be
        that of an input column, which stands for all the columns made from it.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> sksi.MarginalScreening(2).fit(X, y).get_feature_names_out().tolist()
    ['bmi', 's5']
    """

    _parameter_constraints: ClassVar = {
        "k": [Interval(Integral, 1, None, closed="left")],
        "normalize": ["boolean"],
        **RegressionSelector._parameter_constraints,
    }

    def __init__(
        self, k: int = 10, normalize: bool = True, fit_intercept: bool = True, keep: Any = None
    ) -> None:
        self.k = k
        self.normalize = normalize
        self.fit_intercept = fit_intercept
        self.keep = keep

    def _select(self, line: Line, z: float) -> Selection:
        bracket = Bracket(z)
        scores = marginal_scores(line, self.fit_intercept, self.normalize)
        kept = bracket.largest_magnitude(scores, self.k)
        return Selection(bracket.lower, bracket.upper, features=kept)
