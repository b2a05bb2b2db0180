"""From the answers of a test's routes to its result."""

import math
from typing import Any

import numpy as np

from ..data import tables
from ..data.columns import name_prefixes
from ..design.matching import id_columns
from ..fitting.record import FitRecord
from ..fitting.roles import adds_noise, flatten, steps_of
from ..numerics.distributions import described
from ..numerics.jit import Array
from ..numerics.likelihood import SaddlepointDistribution
from ..results import sources
from ..results.result import (
    UNTESTED,
    Names,
    Note,
    Result,
    Severity,
    Shown,
    plain_values,
    statement,
    unanswered,
)
from ..results.summary import SelectiveTestResult
from .answers import REMARK_NOTES, WITHOUT_TEST, Answers
from .data import FittedData
from .hypothesis import Answered
from .noise import NoiseModel, Subject
from .settings import Settings


def tabulate(parts: dict[str, Answered], plan_notes: list[Note]) -> SelectiveTestResult:
    """The result of the routes that answered, which `parts` has by their methods."""
    last = [*parts.values()][-1]
    asked, data = last.asked, last.asked.observed.data
    answers, keys = Answers.joined(part.answers for part in parts.values()), asked.key_columns()
    methods = np.empty(len(keys[asked.keys[0]]), dtype=object)
    notes = asked.failed_checks()
    for part in parts.values():
        notes += [*part.asked.noise.notes, *part.asked.assumption_notes()]
    notes += [*asked.notes(), *_fit_notes(last), *plan_notes]
    for method, part in parts.items():
        methods[part.answers.position] = method
        notes += part.notes
    if asked.merges_equal_keys:
        masks = (np.isin(answers.position, positions) for positions in asked.by_keys())
        answers = Answers.joined(any_level(answers.take(mask)) for mask in masks if mask.any())
    if len(answers.position) < len(methods):
        keys = {key: [values[i] for i in answers.position] for key, values in keys.items()}
    notes += asked.row_notes(keys.get("feature", []), answers)
    if not len(answers.position):
        notes.append(Note("empty", asked.if_empty, Severity.PRINTED))
    columns = with_labels(keys, data.record.X)
    columns |= common_columns(answers, methods[answers.position], asked.chosen)
    columns |= {name: values.tolist() for name, values in asked.columns(answers).items()}
    result = Result(
        hypothesis=asked.name,
        keys=asked.keys,
        columns=columns,
        tested=asked.tested(),
        guarantee=last.guarantee,
        assumptions=assumptions(asked.chosen, [part.asked.noise for part in parts.values()]),
        notes=unanswered([*notes, *remark_notes(answers)]),
        scale=asked.scale(),
        confidence_level=asked.chosen.confidence_level,
        alternative=asked.chosen.alternative,
        dims=answers.dims.tolist(),
        steps=step_names(data),
        sizes=asked.sizes(),
        prefixes=tuple(name_prefixes(data.parts)),
        segments=asked.segments(),
        curves=last.curves,
        has_plain_estimates=last.has_plain_estimates,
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
    if settings.confidence_level is not None:
        names += ["estimate_adjusted", "ci_low", "ci_high"]
    if (answers.df < np.inf).any():
        names.append("df")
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
    found = SelectiveTestResult(result)
    if any(map(len, answers.region)):
        found.regions = answers.region.tolist()
        found._laws = [described(law) for law in answers.distribution]
        found._tilts = {
            row: law.table
            for row, law in enumerate(answers.distribution)
            if isinstance(law, SaddlepointDistribution)
        }
    return found


def any_level(levels: Answers) -> Answers:
    """A category's one row, from the rows of its levels' shares. Two levels are one test."""
    if (count := len(levels.position)) == 1:
        return levels
    pvalues = {
        name: min(count * column.min(), 1.0) if count > 2 else column.max()
        for name, column in levels._asdict().items()
        if name.startswith("pvalue")
    }
    return Answers.of(
        levels.position[:1],
        estimate=np.abs(levels.estimate).sum() / 2,
        ci_low=math.nan,
        ci_high=math.nan,
        remarks=np.bitwise_and.reduce(levels.remarks),
        **pvalues,
    )


# What any test says of the fit itself: its steps, its search, its Randomizer and its rows.


def _fit_notes(answered: Answered) -> list[Note]:
    """The notes and statements on the fit that a route has tested."""
    asked, data = answered.asked, answered.asked.observed.data
    # In a series, a column that counts the rows is a trend.
    notes = _id_notes(data.record) if asked.chosen.time is None else []
    if data.is_search:
        text = "A search by cross-validation chose among {count} candidate pipelines."
        notes.append(statement("search", text, count=len(data.candidates)))
    if asked.subject in (Subject.SHAPES, Subject.VALLEYS):
        return notes
    follows_selection = not answered.guarantee.covers_table
    if data.is_search and follows_selection:
        text = (
            "The test accounts for the search over {count} candidates, on the folds that it used."
        )
        if data.draw is not None:
            text += " Its scores are on the noised data."
        shown, count = Shown.EVERYWHERE, len(data.candidates)
        notes.append(Note("search-followed", text, Severity.BACKGROUND, shown, count=count))
    notes += asked.step_notes(answered.holds_scale)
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
    if asked.subject is Subject.ROWS:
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
            names.append(" of ".join(type(x).__name__ for x in (step, inner) if x is not None))
    return tuple(names)
