"""Which covariance a clustering or outlier test uses."""

from typing import Any

import numpy as np

from ..numerics.jit import Array
from .data import FittedData
from .mixture import within_real_clusters
from .noise import Noise, Separable, fitted_noise, independent_features, known_noise, residuals

_NOTES = {
    "auto": "The data fall into {} plainly separate groups. The covariance is estimated within "
    "them, and is taken to be the same in each.",
    "sample": "The covariance is the sample covariance of all rows. It counts real differences "
    "between clusters as noise, which makes the test conservative.",
    "diagonal": "Each feature's variance is its sample variance, and features are taken to be "
    "independent. If they are correlated, p-values can be far too small.",
    "pair": "Each variance is estimated within the tested clusters together, and features are "
    "taken to be independent. If they are correlated, p-values can be far too small.",
}
ROWS_LEFT_OUT = (
    'covariance="pair" leaves out other clusters or removed rows that are not plainly separate '
    "from the tested ones. It can then understate the noise, which makes p-values too small. "
    "The default covariance does not."
)


class NoiseOfX:
    """The noise for each hypothesis. Only ``"pair"`` depends on which clusters are tested.

    Attributes
    ----------
    note : str
    kind : str or None
        The name of the built-in estimate, if it is one.
    """

    def __init__(self, data: FittedData, sigma: Any, covariance: Any, labels: Array | None) -> None:
        """`labels` are the clusters over all rows, if it is clusters that are compared."""
        self._X = data.X
        self._noise: Noise | None = None
        self.kind = covariance if isinstance(covariance, str) and sigma is None else None
        if self.kind is not None:
            if data.n_rows < 3:
                raise ValueError("There are too few rows to estimate the noise. Pass sigma.")
            self._estimate(self.kind, labels)
        elif hasattr(covariance, "fit"):
            self._noise = fitted_noise(covariance, data.X)
            self.note = f"The covariance is estimated by {type(covariance).__name__}, on all rows."
        else:
            self._noise = known_noise(sigma, covariance, data.n_rows, data.columns.labels)
            self.note = "The noise covariance is taken as known."

    def _estimate(self, kind: str, labels: Array | None) -> None:
        if kind == "auto":
            mixture = None if labels is None else within_real_clusters(self._X, labels)
            if mixture is not None:
                self._noise = Separable(matrix=mixture[0])
                self.note = _NOTES[kind].format(mixture[1])
                return
            self.kind = kind = "sample"
        self.note = _NOTES[kind]
        if kind == "sample":
            self._noise = Separable(residuals=residuals(self._X))
        elif kind == "diagonal":
            self._noise = independent_features(self._X)

    def may_understate(self, labels: Array, against_rest: bool) -> bool:
        """Whether the rows of a test may be a slice of a group, and so vary less than it does."""
        n_clusters = len(np.unique(labels[labels >= 0]))
        if self.kind != "pair" or n_clusters < 2:
            return False
        if (labels < 0).any():
            return True
        if n_clusters == 2 or against_rest:
            return False
        mixture = within_real_clusters(self._X, labels)
        return mixture is None or mixture[1] < n_clusters

    def among(self, rows: Array) -> Noise:
        """The noise for a test that compares the masked rows among themselves."""
        return self._noise or independent_features(self._X[rows])
