"""What any test says of the fit itself: its steps, its search, its Randomizer and its rows."""

import numpy as np

from ..data.features import id_columns
from ..fitting.record import FitRecord
from ..fitting.roles import adds_noise, flatten, steps_of
from ..results import sources
from ..results.notes import Names, Note, Severity, Shown, statement
from .core.data import FittedData
from .core.hypothesis import Kind
from .core.noise import NoiseModel, Subject
from .core.route import Route
from .core.settings import Settings


def fit_notes(route: Route, asked: Kind) -> list[Note]:
    """The notes and statements on the fit that a route has tested."""
    # In a series, a column that counts the rows is a trend.
    data, notes = route.data, _id_notes(route.data.record) * (route.settings.time is None)
    if data.is_search:
        text = "A search by cross-validation chose among {count} candidate pipelines."
        notes.append(statement("search", text, count=len(data.candidates)))
    if route.kind.subject in (Subject.SHAPES, Subject.VALLEYS):
        return notes
    follows_selection = not route.guarantee.covers_table
    if data.is_search and follows_selection:
        text = (
            "The test accounts for the search over {count} candidates, on the folds that it used."
        )
        text += " Its scores are on the noised data." * (data.draw is not None)
        shown, count = Shown.EVERYWHERE, len(data.candidates)
        notes.append(Note("search-followed", text, Severity.BACKGROUND, shown, count=count))
    notes += asked.step_notes(route.holds_scale)
    if data.draw is None:
        return notes
    if follows_selection:
        values = {"seen": data.draw.what_was_seen, "holdout": data.draw.holdout}
        text = (
            "Use one seed, and choose nothing by looking at the clean data. The selection saw "
            "{seen}, with holdout={holdout:g}."
        )
        notes.append(Note("one-seed", text, **values))
        if data.draw.holds_rows:
            text = "A random {holdout:.0%} of the rows was kept back from the selection."
            notes.append(statement("randomizer", text, **values))
        else:
            text = (
                "The selection saw {seen}, with {holdout:.0%} of the information kept back "
                "({sources})."
            )
            notes.append(statement("randomizer", text, sources.TIAN, **values))
    if route.kind.subject is Subject.ROWS:
        text = (
            "Take the flagged rows from inlier_mask_ or labels_: they were flagged on the noised "
            "data. predict() judges clean rows, and may flag others."
        )
        notes.append(Note("flagged-with-noise", text, Severity.PRINTED))
    return notes


def _id_notes(record: FitRecord) -> list[Note]:
    terms = record.trace.columns.terms
    if not (ids := id_columns(record.X, np.unique(terms[terms >= 0]))):
        return []
    text = "Drop {columns} if it is an id: it was used as a feature, and differs in every row."
    return [Note("id-column", text, Severity.FINDING, columns=Names(ids))]


def assumed_rows(settings: Settings) -> str:
    """Say how the test takes the rows to depend on each other."""
    if settings.time is not None:
        return "nearly independent blocks of time"
    if settings.groups is not None:
        return "independent groups of rows"
    if settings.gives_noise and isinstance(settings.covariance, tuple | list | np.ndarray):
        return "rows that depend on each other only as covariance says"
    return "independent rows"


def assumptions(settings: Settings, noises: list[NoiseModel]) -> str:
    """Say what the test takes the rows and the noise to be."""
    return f"{assumed_rows(settings)}, and {' or '.join(dict.fromkeys(x.assumes for x in noises))}"


def step_names(data: FittedData) -> tuple[str, ...]:
    """The classes of the fitted steps, each with that of the estimator that it wraps."""
    if data.is_by_hand:
        return ()
    names = []
    for _, step in flatten(steps_of(data.candidates[data.record.winner].estimator)):
        if hasattr(step, "fit") and not adds_noise(step):
            inner = getattr(step, "estimator", None)
            names.append(type(step).__name__ + f" of {type(inner).__name__}" * (inner is not None))
    return tuple(names)
