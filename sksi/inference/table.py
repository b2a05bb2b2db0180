"""From the answers of a test's routes to its result."""

from typing import Any, NamedTuple

import numpy as np

from ..data import tables
from ..data.columns import name_prefixes
from ..exceptions import NotExactError
from ..numerics.distributions import described
from ..numerics.jit import Array
from ..numerics.saddlepoint import SaddlepointDistribution
from ..results.notes import Names, Note, Severity, plain_values, unanswered
from ..results.result import UNTESTED, Result
from .core.answers import Answers
from .core.hypothesis import Kind
from .core.merging import any_level
from .core.route import Route
from .core.row import REMARK_NOTES, WITHOUT_TEST
from .core.settings import Settings
from .fit_notes import assumptions, fit_notes, step_names
from .result import SelectiveTestResult


class Answered(NamedTuple):
    """A route, the hypotheses as it asked them, and the rows that it gave."""

    route: Route
    asked: Kind
    answers: Answers


def tabulate(
    parts: list[Answered], obstacle: NotExactError | None, plan_notes: list[Note]
) -> SelectiveTestResult:
    """The result of the routes that answered. `obstacle` stopped a route before them."""
    route, asked, _ = parts[-1]
    answers, keys = Answers.joined(part.answers for part in parts), asked.key_columns()
    methods = np.empty(len(keys[asked.keys[0]]), dtype=object)
    notes = asked.failed_checks()
    notes += [
        n for part in parts for n in (*part.asked.noise.notes, *part.asked.assumption_notes())
    ]
    notes += [*asked.notes(), *fit_notes(route, asked), *route.conditioning.notes, *plan_notes]
    for part in parts:
        methods[part.answers.position] = part.route.method
        notes += part.route.notes(part.answers, obstacle)
    if asked.merges_equal_keys:
        masks = (np.isin(answers.position, positions) for positions in asked.by_keys())
        answers = Answers.joined(any_level(answers.take(mask)) for mask in masks if mask.any())
    if len(answers.position) < len(methods):
        keys = {key: [values[i] for i in answers.position] for key, values in keys.items()}
    notes += asked.row_notes(keys.get("feature", []), answers)
    if not len(answers.position):
        notes.append(Note("empty", asked.if_empty, Severity.PRINTED))
    columns = with_labels(keys, route.data.record.X)
    columns |= common_columns(answers, methods[answers.position], asked.chosen)
    columns |= {name: values.tolist() for name, values in asked.columns(answers).items()}
    result = Result(
        hypothesis=asked.name,
        keys=asked.keys,
        columns=columns,
        tested=asked.tested(),
        guarantee=route.conditioning.guarantee or route.guarantee,
        assumptions=assumptions(route.settings, [part.asked.noise for part in parts]),
        notes=unanswered([*notes, *remark_notes(answers)]),
        scale=asked.scale(),
        confidence_level=asked.chosen.confidence_level,
        alternative=asked.chosen.alternative,
        dims=answers.dims.tolist(),
        steps=step_names(route.data),
        sizes=asked.sizes(),
        prefixes=tuple(name_prefixes(route.data.parts)),
        segments=asked.segments(),
        curves=route.curves(asked),
        has_plain_estimates=route.has_plain_estimates,
    )
    found = with_regions(result, answers)
    found.separate_groups, found._valleys = asked.separate_groups, asked.pictures()
    return found


def with_labels(keys: dict[str, list[Any]], X: Any) -> dict[str, list[Any]]:
    """The key columns, each followed by the labels that X has for its positions."""
    labels, columns = {"sample": tables.row_labels(X), "feature": tables.column_labels(X)}, {}
    for name, values in keys.items():
        columns[name] = plain_values(values)
        if (known := labels.get(name)) is not None:  # Steps name the new columns that they make.
            named = [key if isinstance(key, str) else known[key] for key in values]
            columns[f"{name}_label"] = plain_values(named)
    return columns


def common_columns(answers: Answers, methods: Array, settings: Settings) -> dict[str, list[Any]]:
    """The columns that every kind of hypothesis has. `methods` names each row's route."""
    names = ["estimate", "std_error", "pvalue", "pvalue_lower", "pvalue_naive"]
    names += ["estimate_adjusted", "ci_low", "ci_high"] * (settings.confidence_level is not None)
    names += ["df"] * bool((answers.df < np.inf).any())
    columns = {name: getattr(answers, name).tolist() for name in names}
    is_untested = (answers.remarks & int(WITHOUT_TEST) > 0) & (answers.pvalue == 1)
    columns["method"] = np.where(is_untested, np.array(UNTESTED, dtype=object), methods).tolist()
    if (methods == "monte-carlo").any():
        columns["mc_error"] = (answers.pvalue - answers.pvalue_lower).tolist()
    return columns


def remark_notes(answers: Answers) -> list[Note]:
    """Make one note for each remark that some rows have."""
    notes = []
    for remark, (text, severity) in REMARK_NOTES.items():
        if rows := np.flatnonzero(answers.remarks & int(remark)).tolist():
            code, where = str(remark.name).lower().replace("_", "-"), "rows" if rows[1:] else "row"
            notes.append(
                Note(code, text.format(where=where + " {rows}"), severity, rows=Names(rows, 5))
            )
    return notes


def with_regions(result: Result, answers: Answers) -> SelectiveTestResult:
    """Return the result with what a plot of its regions needs."""
    found = SelectiveTestResult._of(result)
    if any(map(len, answers.region)):
        found.regions, found._laws = (
            answers.region.tolist(),
            [*map(described, answers.distribution)],
        )
        found._tilts = {
            row: law.table
            for row, law in enumerate(answers.distribution)
            if isinstance(law, SaddlepointDistribution)
        }
    return found
