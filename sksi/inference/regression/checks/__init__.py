"""Cheap checks of what a table of coefficients assumes. Each that fails gives a warning."""

from ....results.notes import Note
from ...core.settings import Settings
from ..fixed_effects import fixed_effects
from ..observed import ObservedRegression
from ..working import WorkingModel
from .columns import curve_notes, determined_notes, imputation_notes, lost_direction_notes
from .dependence import copy_notes, order_notes

#: With fewer rows, no check could tell anything.
_FEWEST_ROWS = 30
_MOST_OUTCOMES = 3


def failed_checks(observed: ObservedRegression, settings: Settings) -> list[Note]:
    """Return one warning for each kind of check that fails, those of dependence first."""
    if not len(observed.line.columns.ids) or len(observed.model.counted) < _FEWEST_ROWS:
        return []
    # A covariance that the user gave says how the rows depend on each other.
    checks_rows = settings.estimate is not None
    found = {note.code: note for note in _of_copies(observed, settings) if checks_rows}
    idle = observed.line.columns.labels[sorted(fixed_effects(observed, settings))]
    for outcome in range(min(len(observed.model.outcomes), _MOST_OUTCOMES)):
        model = WorkingModel.of(observed, outcome, settings.time is not None).without_tests(idle)
        found |= {note.code: note for note in lost_direction_notes(model)}
        is_exact = not model.residuals @ model.residuals > 1e-16 * (model.z @ model.z)
        if is_exact or not len(model.judged) or len(model.z) < model.X.shape[1] + 10:
            continue
        notes = (
            order_notes(model, observed.data.model.outcome_values[model.rows], settings)
            * checks_rows
        )
        notes += imputation_notes(model, observed.data.record.X)
        for note in notes + curve_notes(model) + determined_notes(model):
            found.setdefault(note.code, note)
    return list(found.values())


def _of_copies(observed: ObservedRegression, settings: Settings) -> list[Note]:
    data, rows = observed.data, observed.line.rows
    X = observed.design.X if data.full_design is None else data.full_design.X
    groups = None if settings.groups is None else settings.groups[rows]
    return copy_notes(X if len(X) == len(rows) else X[rows], observed.model.outcome_values, groups)
