"""The variance of labels and counts, which follows from their mean; and when it does not."""

import numpy as np

from ...numerics.jit import Array
from ...numerics.likelihood import Expansion
from ...numerics.residuals import orthonormal_basis
from ..note import Note, Weight
from ..observed import Observed
from ..settings import Settings
from .base import NoiseModel, Subject, Uniform
from .sandwich import Curvature, RobustVariance

_EVENTS_PER_FEATURE = 10

#: Beyond this ratio of variance to mean, the counts kept back follow those that were seen.
_MOST_AFTER_THINNING = 1.5


def family_variance(observed: Observed, subject: Subject, settings: Settings) -> NoiseModel:
    expansion, data = observed.expansion, observed.data
    assert expansion is not None
    notes, robust = _fit_notes(observed, expansion), settings.estimate == "robust"
    if (ratio := observed.model.overdispersion(lambda: _full_basis(observed))) > 1:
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
    how = '"robust" (HC3)' if robust else f"those of the {observed.model.name} model"
    notes.insert(0, Note(f"The variances of y are {how}."))
    model = (
        RobustVariance(expansion, observed.basis) if robust else Uniform(Curvature(expansion), [])
    )
    model.notes = notes
    return model


def _fit_notes(observed: Observed, expansion: Expansion) -> list[Note]:
    events, n_features = observed.model.n_events(), len(observed.line.columns.ids)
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


def _full_basis(observed: Observed) -> Array:
    """With the features that were not selected, whose signal would pass for spread."""
    rows, basis, design = observed.line.rows, observed.basis, observed.data.full_design
    if design is None or len(design.columns.ids) >= len(rows) / 5:
        return basis
    return orthonormal_basis(np.column_stack([basis, design.X[rows], np.ones(len(rows))]))
