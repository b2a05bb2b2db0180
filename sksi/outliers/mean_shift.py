"""Outliers by an L1 penalty on one mean shift per row."""

from bisect import bisect_left
from numbers import Real
from typing import ClassVar

import numpy as np

from .._compat import Interval
from ..base import BaseRemover, require_fixed_X
from ..exceptions import NotExactError
from ..numerics.bracket import Bracket
from ..numerics.jit import Array
from ..protocol import Line, Selection


class MeanShiftRemover(BaseRemover):
    """Drop rows that get a shift u in the minimum of ``|y - Xβ - u|² / 2n + alpha·|u|₁``.

    This is Huber regression: a row is dropped when its residual exceeds ``n * alpha``.

    Parameters
    ----------
    alpha : float, default=0.02
        The penalty on the shifts, in the units of y. A larger one drops fewer rows.
    fit_intercept : bool, default=True
        Whether the regression has an intercept.

    Attributes
    ----------
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows that are kept.

    References
    ----------
    She and Owen (2011). Outlier detection using nonconvex penalized regression. Journal of the
    American Statistical Association 106, 626-639.

    Examples
    --------
    >>> import sksi
    >>> X, y = [[i] for i in range(9)], [0, 1.1, 2, 2.9, 4, 5.1, 6, 7, 20]
    >>> sksi.MeanShiftRemover(0.2).fit(X, y).inlier_mask_.nonzero()[0].tolist()
    [0, 1, 2, 3, 4, 5, 6, 7]
    """

    reads_y = True
    _parameter_constraints: ClassVar = {
        "alpha": [Interval(Real, 0, None, closed="neither")],
        "fit_intercept": ["boolean"],
    }

    def __init__(self, alpha: float = 0.02, fit_intercept: bool = True) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The kept rows, on the interval where the shifts keep their signs."""
        require_fixed_X(line)
        fit = line.memo(self, lambda: _HuberFit(line, self.alpha, self.fit_intercept))
        residuals = fit.residuals(z)
        # In units of the cutoff: a row is above +1, below -1, or kept.
        margins = np.concatenate([residuals, -residuals], axis=1)
        margins[0] -= 1.0
        bracket = Bracket(z)
        above, below = bracket.positive(margins, noise=1e-10).reshape(2, -1)
        return Selection(bracket.lower, bracket.upper, rows=~(above | below))


class _HuberFit:
    """Huber regression with cutoff one on an orthonormal basis, warm-started along the line."""

    def __init__(self, line: Line, alpha: float, fit_intercept: bool) -> None:
        design, response = line.design, line.response(fit_intercept) / (len(line.rows) * alpha)
        self._basis = design.basis_with_constant() if fit_intercept else design.svd(False)[0]
        self._plain = self._last = response - (response @ self._basis) @ self._basis.T

    def residuals(self, z: float) -> Array:
        """The residuals at the optimum and their slopes, for as long as the same rows stick out."""
        current = self._last[0] + z * self._last[1]
        for _ in range(500):
            signs = np.sign(current) * (np.abs(current) > 1)
            rows = self._basis[outside := signs.nonzero()[0]]
            hessian = np.eye(rows.shape[1]) - rows.T @ rows
            # Too few rows inside leave directions without curvature. The line search then
            # travels along them until another row comes in.
            hessian.flat[:: len(hessian) + 1] += 1e-14
            pull = -self._plain[:, outside]
            pull[0] += signs[outside]
            line = self._plain - np.linalg.solve(hessian, (pull @ rows).T).T @ self._basis.T
            target = line[0] + z * line[1]
            if np.abs(np.clip(target, -1, 1) - np.where(signs, signs, target)).max() <= 1e-10:
                self._last = line
                return line
            current += _line_search(current, target - current) * (target - current)
        raise NotExactError("the mean-shift fit has no unique optimum; raise alpha")


def _line_search(residuals: Array, direction: Array) -> float:
    """The step that minimises the Huber loss, whose derivative is piecewise linear."""
    moving = direction != 0
    residuals, direction = residuals[moving], direction[moving]
    ends = np.sort([(-1 - residuals) / direction, (1 - residuals) / direction], axis=0)
    knots = np.append(0.0, np.unique(ends[ends > 0]))

    def derivative(step: float) -> float:
        return float(np.clip(residuals + step * direction, -1, 1) @ direction)

    right = bisect_left(knots, 0.0, 1, len(knots) - 1, key=derivative)
    around = knots[right - 1 : right + 1]
    return float(np.interp(0.0, list(map(derivative, around)), around))
