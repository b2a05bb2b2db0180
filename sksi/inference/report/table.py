"""From tested rows to a result."""

from typing import Any

import numpy as np

from ...data import tables
from ...exceptions import NotExactError, warn
from ...numerics.laws import described
from ...numerics.saddlepoint import Tilted
from ..hypotheses import Hypothesis, Kind
from ..note import Note, Weight, listed
from ..result import SelectiveTestResult
from ..routes.base import Remark, Route, Row
from ..settings import Settings
from .notes import pipeline_notes


def report(
    route: Route,
    asked: Kind,
    hypotheses: list[Hypothesis],
    rows: list[Row],
    obstacle: NotExactError | None,
) -> SelectiveTestResult:
    X, keys = route.data.record.X, {}
    labels = {"sample": tables.row_labels(X), "feature": tables.column_labels(X)}
    for name in asked.keys:
        keys[name] = [hypothesis.keys[name] for hypothesis in hypotheses]
        if (known := labels.get(name)) is not None:  # Steps name the new columns that they make.
            keys[f"{name}_label"] = [k if isinstance(k, str) else known[k] for k in keys[name]]
    notes = [*asked.noise.notes, *asked.notes(), *pipeline_notes(route)]
    notes += route.notes(rows, obstacle)
    if not rows:
        notes.append(Note(asked.if_empty, Weight.PRINTED))
    result = assemble(keys, rows, route.method, notes, asked.name, asked.chosen)
    z = np.array([row.estimate / (row.std_error or np.inf) for row in rows])
    extra = asked.columns(z, np.array(result.degrees_of_freedom))
    result._columns |= {name: values.tolist() for name, values in extra.items()}
    result._has_plain_estimates = route.has_plain_estimates
    return result


def assemble(
    keys: dict[str, list[Any]],
    rows: list[Row],
    method: str,
    notes: list[Note],
    kind: str,
    settings: Settings,
) -> SelectiveTestResult:
    """The result of some rows, with a note for each remark on them. Raises the warnings."""
    names = ("estimate", "std_error", "pvalue", "pvalue_lower", "pvalue_naive")
    columns = keys | {name: [getattr(row, name) for row in rows] for name in names}
    if settings.confidence_level is not None:
        columns["ci_low"], columns["ci_high"] = ([row.interval[i] for row in rows] for i in (0, 1))
    if any(row.law.residual_df < np.inf for row in rows):
        columns["df"] = [row.law.residual_df for row in rows]
    columns["method"] = [method] * len(rows)
    if method == "monte-carlo":
        columns["mc_error"] = [row.pvalue - row.pvalue_lower for row in rows]
    for remark in Remark:
        if affected := [i for i, row in enumerate(rows) if remark in row.remarks]:
            where = f"row{'s' * (len(affected) > 1)} {listed(affected)}"
            notes = [*notes, Note(remark.value.text.format(where), remark.value.weight)]
    for note in notes:
        if note.weight is Weight.WARNING:
            warn(note.text)
    result = SelectiveTestResult(
        columns,
        [note.text for note in notes],
        kind,
        regions=[row.region for row in rows],
        degrees_of_freedom=[row.law.dims for row in rows],
        confidence_level=settings.confidence_level,
        alternative=settings.alternative,
    )
    result._background = [note.text for note in notes if note.weight is Weight.BACKGROUND]
    if any(len(row.region) for row in rows):
        result._laws = [described(row.law) for row in rows]
        result._tilts = {
            i: row.law.table for i, row in enumerate(rows) if isinstance(row.law, Tilted)
        }
    return result
