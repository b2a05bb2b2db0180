"""The variance of labels and counts, which follows from their mean; and when it does not."""

import numpy as np

from ....exceptions import CannotTestError
from ....fitting.draws import Draw
from ....numerics.jit import Array
from ....numerics.likelihood import QuadraticApproximation
from ....numerics.residuals import orthonormal_basis
from ....results.notes import Note, Severity, Shown, statement
from ...core.noise import CommonNoise, NoiseModel, Subject
from ...core.settings import Settings
from ..baselines import sets_with_baseline
from ..data import EVENTS_PER_FEATURE
from ..observed import ObservedRegression
from .sandwich import FEW_ROWS, ModelBasedVariance, RobustVariance, quasi_variance, robust_name

#: Beyond this ratio of variance to mean, the counts kept back follow those that were seen.
_MOST_AFTER_THINNING = 1.5


def family_variance(
    observed: ObservedRegression, subject: Subject, settings: Settings
) -> NoiseModel:
    """The family's own variance function where it has one and the data agree; else a sandwich."""
    approximation, model, draw = observed.likelihood, observed.model, observed.data.draw
    notes, has_own = (
        _fit_notes(observed, approximation),
        model.has_own_variance and settings.groups is None,
    )
    if has_own and (ratio := model.overdispersion(lambda: _full_basis(observed))) > 1:
        has_own = False
        notes += _overdispersion_notes(ratio, draw, settings.estimate != "constant")
    elif has_own and draw and draw.holds_rows and model.may_be_overdispersed:
        has_own = False  # The rows that are held back may be too few to show it.
    noise: NoiseModel
    if settings.estimate == "constant" or (has_own and settings.estimate == "auto"):
        how, shown = f"those of the {model.title} model", Shown.IN_NOTES  # It is assumed below.
        model_based = (
            ModelBasedVariance(approximation)
            if model.has_own_variance
            else quasi_variance(approximation, observed.basis.shape[1])
        )
        noise = CommonNoise(model_based, [])
        notes += _few_rows_notes(observed) * (settings.estimate == "auto")
        noise.assumes = f"the variances of the {model.title} model"
    else:
        groups = None if settings.groups is None else settings.groups[observed.line.rows]
        how, shown = robust_name(groups, approximation.is_counted), Shown.EVERYWHERE
        noise = RobustVariance(approximation, observed.basis, groups, model.constant())
        text = "Where few rows carried an estimate, its variance was at least the model's own."
        notes.append(statement("variance-floor", text))
    note = Note("variance", "The variances of y are {how}.", Severity.BACKGROUND, shown, how=how)
    noise.notes = [note, *notes]
    return noise


def _overdispersion_notes(ratio: float, draw: Draw | None, is_robust: bool) -> list[Note]:
    finding = "the counts vary {ratio:.3g} times as much as Poisson counts do"
    if draw and draw.is_discrete and ratio > _MOST_AFTER_THINNING:
        raise CannotTestError(
            f"The counts are overdispersed: {finding.format(ratio=ratio)}, so thinning keeps "
            'nothing independent back. Use Randomizer(family="rows").'
        )
    if is_robust and draw and draw.holds_rows:
        return [Note("overdispersed", f"y is overdispersed: {finding}.", ratio=ratio)]
    advice = 'Leave covariance="auto", or the p-values are too small'
    if is_robust:
        advice = "Trust these p-values only on many rows, as the variances are robust ones"
    text = f"{advice}. y is overdispersed: {finding}."
    return [Note("overdispersed", text, Severity.WARNING, ratio=ratio)]


def _few_rows_notes(observed: ObservedRegression) -> list[Note]:
    """Warn if too few rows are left over for the check of overdispersion to find any."""
    left = len(observed.model.counted) - observed.basis.shape[1]
    text = (
        'Pass covariance="robust", or "constant" if the counts are Poisson: {count} spare rows '
        "cannot show overdispersion, which would make p-values too small."
    )
    note = Note("few-rows-of-counts", text, Severity.WARNING, count=left)
    return [note] * (observed.model.may_be_overdispersed and left < FEW_ROWS)


def _fit_notes(observed: ObservedRegression, approximation: QuadraticApproximation) -> list[Note]:
    if observed.data.subgroups is not None:  # Each mean stands on its own.
        return []
    events, n_features = observed.model.n_events(), len(observed.design.columns.ids)
    n_features -= len(sets_with_baseline(observed.design))
    notes = []
    if approximation.is_reduced:
        text = (
            "Read the sizes as only rough: the features predict some outcomes perfectly "
            "(separation), so the usual estimates are infinite. "
        )
        text += "Firth's are given." if approximation.has_firth else "Their p-values are near 1."
        notes.append(Note("separation", text, Severity.WARNING))
    if events < EVENTS_PER_FEATURE * n_features:
        text = (
            "Select fewer features: {events:.0f} events are few for {features}. With under "
            f"{EVENTS_PER_FEATURE} events a feature, p-values and intervals are only rough."
        )
        notes.append(Note("few-events", text, Severity.WARNING, events=events, features=n_features))
    return notes


def _full_basis(observed: ObservedRegression) -> Array:
    """A basis with the unselected features too, whose signal would pass for overdispersion."""
    rows, basis, design = observed.line.rows, observed.basis, observed.data.full_design
    has_all = observed.data.is_unselected and observed.fit_intercept
    if has_all or design is None or len(design.columns.ids) >= len(rows) / 5:
        return basis
    return orthonormal_basis(np.column_stack([basis, design.X[rows], np.ones(len(rows))]))
