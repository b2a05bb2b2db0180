"""Features by the lasso or the elastic net."""

from numbers import Real
from typing import Any, ClassVar

from .._compat import Interval
from ..base import require_fixed_X
from ..numerics.homotopy import ElasticNetPath, Penalty
from ..protocol import Line
from .linear import LinearFit, SparseModelSelector


def elastic_net_path(line: Line, fit_intercept: bool, positive: bool) -> ElasticNetPath:
    require_fixed_X(line)
    gram = line.design.gram(fit_intercept)
    return ElasticNetPath(gram, line.correlations(fit_intercept), bool(positive))


def solve(path: ElasticNetPath, z: float, penalty: Penalty) -> LinearFit:
    return LinearFit(*path.solve(float(z), penalty), penalty.origin)


class LassoSelector(SparseModelSelector):
    """Keep the features with a non-zero coefficient in the lasso or the elastic net.

    The optimum is found exactly, by homotopy. Of identical columns the first is used.

    Parameters
    ----------
    alpha : float, default=1.0
        The penalty, on the scale of scikit-learn's ``Lasso`` and ``ElasticNet``.
    l1_ratio : float, default=1.0
        The lasso's share of the penalty.
    positive : bool, default=False
        Allow no negative coefficient.
    fit_intercept : bool, default=True
        Whether the regression has an intercept.
    keep : list of str or int, optional
        Columns that are always in the model, unpenalised, and do not count towards the number to
        select. Positions are those in this step's input. In an `SIPipeline`, a name may also be
        that of an input column, which stands for all the columns made from it.

    Attributes
    ----------
    support_ : ndarray of bool of shape (n_features,)
        A mask of the selected features.

    References
    ----------
    Tibshirani (1996). Regression shrinkage and selection via the lasso. Journal of the Royal
    Statistical Society B 58, 267-288.

    Lee, Sun, Sun and Taylor (2016). Exact post-selection inference, with application to the lasso.
    The Annals of Statistics 44, 907-927.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> sksi.LassoSelector(1.0).fit(X, y).get_feature_names_out().tolist()
    ['bmi', 'bp', 's5']
    """

    _parameter_constraints: ClassVar = {
        "alpha": [Interval(Real, 0, None, closed="neither")],
        "l1_ratio": [Interval(Real, 0, 1, closed="right")],
        "positive": ["boolean"],
        **SparseModelSelector._parameter_constraints,
    }

    def __init__(
        self,
        alpha: float = 1.0,
        l1_ratio: float = 1.0,
        positive: bool = False,
        fit_intercept: bool = True,
        keep: Any = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.positive = positive
        self.fit_intercept = fit_intercept
        self.keep = keep

    def linear_fit(self, line: Line, z: float) -> LinearFit:
        """The coefficients, on the interval where they keep their signs."""
        path = line.memo(self, lambda: elastic_net_path(line, self.fit_intercept, self.positive))
        total = float(self.alpha) * len(line.rows)
        return solve(path, z, Penalty(total * self.l1_ratio, total * (1 - self.l1_ratio)))
