"""Models of the noise, one a file, and the choice among them."""

from collections.abc import Callable

from ..observed import Observed
from ..settings import Settings
from .base import NoiseModel, Subject
from .diagnostics import duplicate_notes, misfit_notes
from .grouped import GroupCovariance
from .known import given_noise, wrong_side
from .of_events import family_variance
from .of_X import PairVariances, diagonal_covariance, sample_covariance
from .of_y import ResponseVariance

__all__ = ["COVARIANCES", "NoiseModel", "Subject", "choose_noise"]

Estimate = Callable[[Observed, Subject, Settings], NoiseModel]

_OF_Y = ("auto", "constant", "robust")
#: The estimates that ``covariance`` can name, when X is random.
_OF_X: dict[str, Estimate] = {
    "auto": GroupCovariance,
    "gaussian": GroupCovariance,
    "sample": sample_covariance,
    "diagonal": diagonal_covariance,
    "pair": PairVariances,
}
COVARIANCES = tuple(dict.fromkeys([*_OF_X, *_OF_Y]))


def choose_noise(
    observed: Observed, subject: Subject, settings: Settings, checks_shape: bool = True
) -> NoiseModel:
    """The model, with notes on where the data do not fit it."""

    model = _model(observed, subject, settings)
    model.notes += duplicate_notes(observed) if not observed.data.y_is_random else []
    model.notes += misfit_notes(observed, subject is Subject.CLUSTERS) if checks_shape else []
    return model


def _model(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    data = observed.data
    if settings.gives_noise:
        model = given_noise(observed, settings)
        if not hasattr(settings.covariance, "fit"):
            model.assumes = "Gaussian noise of the given size"
        return model
    of_y: Estimate = ResponseVariance if observed.expansion is None else family_variance
    estimates = dict.fromkeys(_OF_Y, of_y) if data.y_is_random else _OF_X
    if settings.estimate not in estimates:
        raise wrong_side(settings.estimate, data)
    if data.n_rows < 3 and not data.y_is_random:
        raise ValueError("There are too few rows to estimate the noise. Pass sigma.")
    return estimates[settings.estimate](observed, subject, settings)
