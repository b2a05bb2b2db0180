"""Estimates of the covariance of X."""

import numpy as np

from ...numerics.jit import Array
from ..note import Note, Weight
from ..observed import Observed
from ..settings import Settings
from .base import NoiseModel, Subject, Uniform
from .forms import Noise, Separable, independent_features
from .mixture import within_real_clusters

_IF_CORRELATED = (
    "Use the default covariance unless the features are independent: if they are correlated, "
    "p-values can be far too small. "
)


def group_covariance(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    if subject is Subject.CLUSTERS and (
        mixture := within_real_clusters(observed.data.X, observed.states)
    ):
        note = Note(
            f"The data fall into {mixture[1]} plainly separate groups. The covariance is "
            "estimated within them, and is taken to be the same in each."
        )
        return Uniform(Separable(matrix=mixture[0]), [note])
    return sample_covariance(observed, subject, settings)


def sample_covariance(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    note = Note(
        "The covariance is the sample covariance of all rows. It counts real differences between "
        "clusters as noise, which costs power."
    )
    return Uniform(Separable(residuals=observed.data.centered), [note], observed.data.n_rows - 3)


def diagonal_covariance(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    note = Note(_IF_CORRELATED + "Each feature's variance is its sample variance.", Weight.PRINTED)
    return Uniform(independent_features(observed.data.X), [note])


class PairVariances(NoiseModel):
    """Each feature's variance within the tested clusters together."""

    def __init__(self, observed: Observed, subject: Subject, settings: Settings) -> None:
        if subject is not Subject.CLUSTERS:
            raise ValueError('covariance="pair" needs two clusters. It does not apply to outliers.')
        self._X = observed.data.X
        how = "Each variance is estimated within the tested clusters together."
        self.notes = [Note(_IF_CORRELATED + how, Weight.PRINTED)]
        if self._may_understate(observed.states, isinstance(settings.clusters, str)):
            text = (
                'Use the default covariance: covariance="pair" leaves out other clusters or '
                "removed rows that are not plainly separate from the tested ones. It can then "
                "understate the noise, which makes p-values too small."
            )
            self.notes.append(Note(text, Weight.WARNING))

    def _may_understate(self, labels: Array, against_rest: bool) -> bool:
        """Whether the rows of a test may be a slice of a group, and so vary less than it does."""
        n_clusters = len(np.unique(labels[labels >= 0]))
        if n_clusters < 2:
            return False
        if (labels < 0).any():
            return True
        if n_clusters == 2 or against_rest:
            return False
        mixture = within_real_clusters(self._X, labels)
        return mixture is None or mixture[1] < n_clusters

    def around(self, weights: Array, rows: Array) -> Noise:
        return independent_features(self._X[rows])
