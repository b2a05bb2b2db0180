"""What can make a marginal test's findings false, or fewer. Only the findings are checked."""

import numpy as np
from scipy import sparse

from ...data import matrices
from ...numerics.jit import Array
from ...results.notes import Names, Note, Severity
from ..core.settings import Settings
from ..regression.checks.dependence import copy_notes, marginal_order_notes
from .data import MarginalData
from .effects import MOST_FITS, Outcome

#: The order of the rows is checked on so many of the strongest findings, if there are so many rows.
_MOST_CHECKED, _FEWEST_ROWS = 20, 30
_FEW_NONZERO = 10


def failed_checks(
    data: MarginalData, settings: Settings, outcome: Outcome, found: Array
) -> list[Note]:
    """Warn of copied rows, and of findings that follow their order. The strongest come first."""
    if not len(found := found[:_MOST_CHECKED]) or len(data.rows) < _FEWEST_ROWS:
        return []
    groups, times = (x if x is None else x[data.rows] for x in (settings.groups, settings.time))
    y, X = (
        data.model.outcome_values[data.rows],
        matrices.block(data.X, np.arange(len(data.rows)), found),
    )
    labels = data.candidate_columns.labels[found]
    copies = [] if sparse.issparse(data.X) else copy_notes(data.X, y, groups)
    return copies + marginal_order_notes(y, outcome.residuals, X, labels, groups, times)


def sparse_notes(data: MarginalData, found: Array) -> list[Note]:
    """Name the findings whose mean in some class rests on a few large values, or on none.

    The class's largest values may then have been missed, which no variance can show.
    """
    model, found = data.model.take(data.rows), found[:MOST_FITS]
    if not (model.classes and len(found)):
        return []
    is_thin = np.zeros(len(found), dtype=bool)
    rows = np.arange(len(data.rows))
    for part in matrices.row_chunks(len(found), len(rows)):
        values = matrices.block(data.X, rows, found[part])
        is_above = values > values.min(axis=0)
        is_amount = (is_above & (values < values.max(axis=0))).any(axis=0)
        for member in np.unique(model.y):
            counts, size = is_above[model.y == member].sum(axis=0), np.sum(model.y == member)
            is_thin[part] |= is_amount & (counts < min(_FEW_NONZERO, size / 2))
    text = (
        "One class is nearly all zeros in {names}. The association holds, but a rare large value "
        "there would change the difference in means."
    )
    names = Names(data.candidate_columns.labels[found[is_thin]], 2, 25)
    return [Note("mostly-zero", text, Severity.FINDING, names=names)] * bool(is_thin.any())


def twin_notes(data: MarginalData, found: Array) -> list[Note]:
    """Count the findings that are one column under several names."""
    probe = np.random.default_rng(0).normal(size=len(data.rows))
    marks = np.ravel(probe @ data.X[:, found])
    count = len(found) - len(np.unique(np.round(marks / (np.abs(marks).max(initial=0) or 1), 12)))
    text = "Of the {total} features that were found, {count} are exact copies of another."
    return [Note("twins", text, Severity.FINDING, total=len(found), count=count)] * bool(count)
