"""The variance of labels and counts, which follows from their mean; and when it does not."""

import numpy as np
from scipy.special import ndtr

from ...families import Family
from ...numerics.glm import Expansion, fit_glm
from ...numerics.jit import Array
from ...numerics.residuals import orthonormal_basis
from ..note import Note, Weight
from ..observed import Observed
from ..settings import Settings
from .base import NoiseModel, Subject, Uniform
from .forms import RowVariances
from .full_design import full_design

_EVENTS_PER_FEATURE = 10
#: How often Poisson counts are taken for overdispersed.
_DISPERSION_LEVEL = 0.01
#: Beyond this ratio of variance to mean, the counts kept back follow those that were seen.
_MOST_AFTER_THINNING = 1.5


def family_variance(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    expansion, data = observed.expansion, observed.data
    assert expansion is not None
    notes, robust = _fit_notes(observed, expansion), settings.estimate == "robust"
    if data.family is Family.POISSON and (ratio := _overdispersion(observed)) > 1:
        finding = f"the counts vary {ratio:.3g} times as much as Poisson counts do"
        if data.draw is not None and ratio > _MOST_AFTER_THINNING:
            raise ValueError(
                f"The counts are overdispersed: {finding}, so thinning keeps nothing "
                "independent back. Take out the Randomizer and select by MarginalScreening, "
                "or keep it and end in LinearRegression on log1p(y)."
            )
        robust = settings.estimate != "constant"
        advice = "Trust these p-values only on many rows, as the variances are robust ones"
        if not robust:
            advice = 'Leave covariance="auto", or the p-values are too small'
        notes.append(Note(f"{advice}. y is overdispersed: {finding}.", Weight.WARNING))
    variances = expansion.variances
    if robust:
        free = np.maximum(1 - expansion.leverage(observed.basis), 1e-6)
        variances = (expansion.residuals / free) ** 2
    how = '"robust" (HC3)' if robust else f"those of the {data.family.value} model"
    notes.insert(0, Note(f"The variances of y are {how}."))
    return Uniform(RowVariances(observed.on_input_rows(variances)), notes)


def _fit_notes(observed: Observed, expansion: Expansion) -> list[Note]:
    assert observed.data.y is not None
    y, n_features = observed.data.y[observed.line.rows], len(observed.line.columns.ids)
    events = np.nansum(y)
    if observed.data.family is Family.BINOMIAL:
        events = min(events, np.nansum(1 - y))
    texts = []
    if expansion.is_reduced:
        texts.append(
            "Select fewer features if you need their sizes: together they predict some outcomes "
            "perfectly (separation), so the usual estimates are infinite. These are Firth's "
            "bias-reduced ones, with rough p-values."
        )
    if events < _EVENTS_PER_FEATURE * n_features:
        texts.append(
            f"Select fewer features: {events:.0f} events are few for {n_features}. With under "
            f"{_EVENTS_PER_FEATURE} events a feature, p-values and intervals are only rough."
        )
    return [Note(text, Weight.WARNING) for text in texts]


def _overdispersion(observed: Observed) -> float:
    """The ratio of variance to mean, if it is plainly above 1; else 1. By Dean's score test."""
    assert observed.data.y is not None
    rows, basis, design = observed.line.rows, observed.basis, full_design(observed.data)
    if design is not None and len(design.columns.ids) < len(rows) / 5:
        basis = orthonormal_basis(np.column_stack([basis, design.X[rows], np.ones(len(rows))]))
    y = observed.data.y[rows]
    fit = fit_glm(basis, y, binary=False)
    means: Array = fit.variances
    excess = fit.residuals**2 - np.nan_to_num(y) + fit.leverage(basis) * means
    if ndtr(-excess.sum() / np.sqrt(2 * means @ means)) > _DISPERSION_LEVEL:
        return 1.0
    return float(1 + excess.sum() / means.sum())
