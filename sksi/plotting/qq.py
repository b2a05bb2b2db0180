"""p-values against uniform quantiles."""

from typing import Any, Self

import numpy as np
from scipy import stats

from ..numerics.jit import Array
from .base import NAIVE, NEUTRAL, SELECTIVE, Display


class QQDisplay(Display):
    """p-values against uniform quantiles. Under the null, valid ones are not below the band.

    Parameters
    ----------
    pvalues : ndarray
    naive : ndarray, optional

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.QQDisplay.from_result(pipeline.test())
    """

    def __init__(self, pvalues: Array, naive: Array | None = None) -> None:
        self.pvalues, self.naive = pvalues, naive

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None) -> Self:
        """Draw a `SelectiveTestResult`."""
        return cls(result.pvalues, result.to_frame()["pvalue_naive"].to_numpy()).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if not (n := len(self.pvalues)):
            return self._nothing(ax)
        ax, ranks = self._axes(ax, (4.8, 4.6)), np.arange(1, n + 1)
        expected = ranks / (n + 1)
        band = stats.beta.ppf([[0.025], [0.975]], ranks, n + 1 - ranks)
        ax.fill_between(expected, *band, color="#E4E4E4", label="95% band")
        ax.plot([0, 1], [0, 1], color=NEUTRAL, linewidth=0.8)
        ax.plot(expected, np.sort(self.pvalues), ".", color=SELECTIVE, label="selective")
        if self.naive is not None:
            ax.plot(expected, np.sort(self.naive), "x", color=NAIVE, markersize=3, label="naive")
        ax.set(xlabel="uniform quantile", ylabel="p-value", aspect="equal")
        ax.legend(frameon=False, loc="upper left")
        return self
