"""Which covariance a clustering or outlier test uses."""

from typing import Any

from ..numerics.jit import Array
from .data import FittedData
from .noise import Noise, Separable, fitted_noise, independent_features, known_noise, residuals

_NOTES = {
    "sample": "The covariance is the sample covariance of all rows. It counts real differences "
    "between clusters as noise, which makes the test conservative.",
    "diagonal": "Each feature's variance is its sample variance, and features are taken to be "
    "independent. If they are correlated, p-values can be far too small.",
    "pair": "Each variance is estimated within the tested clusters together, and features are "
    "taken to be independent. If they are correlated, p-values can be far too small.",
}


class NoiseOfX:
    """The noise for each hypothesis. Only ``"pair"`` depends on which clusters are tested.

    Attributes
    ----------
    note : str
    kind : str or None
        The name of the built-in estimate, if it is one.
    """

    def __init__(self, data: FittedData, sigma: Any, covariance: Any) -> None:
        self._X = data.X
        self._noise: Noise | None = None
        self.kind = covariance if isinstance(covariance, str) and sigma is None else None
        if self.kind == "auto":
            self.kind = "sample"
        if self.kind is not None:
            self.note = _NOTES[self.kind]
            if data.n_rows < 3:
                raise ValueError("There are too few rows to estimate the noise. Pass sigma.")
            if self.kind == "sample":
                self._noise = Separable(residuals=residuals(data.X))
            elif self.kind == "diagonal":
                self._noise = independent_features(data.X)
        elif hasattr(covariance, "fit"):
            self._noise = fitted_noise(covariance, data.X)
            self.note = f"The covariance is estimated by {type(covariance).__name__}, on all rows."
        else:
            self._noise = known_noise(sigma, covariance, data.n_rows, data.columns.labels)
            self.note = "The noise covariance is taken as known."

    def among(self, rows: Array) -> Noise:
        """The noise for a test that compares the masked rows among themselves."""
        return self._noise or independent_features(self._X[rows])
