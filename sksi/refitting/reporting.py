"""What the refit functions' results have in common: their notes, sizes and assumptions."""

import textwrap
from typing import Any

import numpy as np

from ..data.times import TIME_BLOCKS
from ..inference.result import SelectiveTestResult
from ..inference.summary import Summary
from ..results.notes import Names, Note, Severity, statement
from ..results.result import Result
from ..results.words import events_named
from .crossfit import CrossFit
from .folds import scored_rows


def as_summary(fits: CrossFit, notes: list[Note], **fields: Any) -> Summary:
    """Complete a method's result with what its folds say, and raise its warnings."""
    sample, n_rows = fits.sample, len(np.unique(scored_rows(fits.folds)))
    sizes = {"rows": len(sample)} | ({"scored rows": n_rows} if n_rows < len(sample) else {})
    if sample.task == "survival" or len(sample.classes) == 2:
        sizes[events_named(sample.classes[1]) if sample.classes else "events"] = int(
            sample.strata.sum()
        )
    if sample.groups is not None:
        sizes["groups"] = int(sample.groups.max() + 1)
    assumptions = "independent rows" if sample.groups is None else "independent groups of rows"
    if sample.times is not None:
        assumptions = "that rows far apart in time are independent, and that nothing drifts"
    result = Result(
        notes=(*fits.notes, *notes, *fits.notes_on_rows(), *_statements(fits)),
        assumptions=assumptions,
        sizes=sizes,
        confidence_level=fits.options.confidence_level,
        **fields,
    )
    result.raise_warnings()
    return Summary(SelectiveTestResult._of(result))


def failure_notes(what: str, failures: dict[Any, tuple[int, str]]) -> list[Note]:
    """Warn of the fits that failed, by name. `what` has the field ``{names}`` for them."""
    if not failures:
        return []
    (name, (fold, error)), names = next(iter(failures.items())), Names(failures, 3, 40)
    values = {"names": _shortened(name), "fold": fold, "error": textwrap.shorten(error, 85)}
    return [
        Note(
            "failed",
            f"No test: {what} failed, first in fold {{fold}}.",
            Severity.WARNING,
            names=names,
            fold=fold,
        ),
        Note("failure", ("{names}, fold {fold}: {error}"), Severity.FINDING, **values),
    ]


def _shortened(name: Any) -> str:
    return textwrap.shorten(repr(name), 50)


def _statements(fits: CrossFit) -> list[Note]:
    sample = fits.sample
    text = "Every step was refitted on each of {count} training sets, and scored on rows left out"
    if sample.times is not None:
        text += (
            " that came later. Standard errors were from up to {blocks} blocks of adjacent times"
        )
        text += ", and from the groups." if sample.groups is not None else "."
    elif sample.groups is not None:
        text += ". Groups stayed whole, in the folds and in the standard errors."
    else:
        text += "."
    text += " Rows were weighted." * (sample.weights is not None)
    return [statement("folds", text, count=len(fits.folds), blocks=TIME_BLOCKS)]
