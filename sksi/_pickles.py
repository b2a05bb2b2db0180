"""Pickles of earlier releases: where their classes have moved, and how their fields are migrated.

All of this runs while a pickle is loaded, so that no other module knows of any earlier format.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from enum import Enum, StrEnum
from types import ModuleType
from typing import Any, cast

import numpy as np

from .data import responses, tables
from .data.columns import Columns, Lineage
from .fitting.draws import OF_X, DiscreteDraw, Draw
from .fitting.roles import is_search
from .fitting.state import kept_steps
from .results import result, sources
from .results.result import Guarantee, Note, Result, Scale, Segments, Severity, Shown, statement

#: Raise this when a pickled class moves, or its fields change in shape or meaning.
FORMAT_VERSION = 6

#: Each path that only pickles name, with the place of that class or function today.
_MOVED = {
    "_moved.Family": "_pickles.Family",
    "columns.Columns": "data.columns.Columns",
    "data.lineage.Lineage": "data.columns.Lineage",
    "families.Family": "_pickles.Family",
    "feature_selection.correlation.CorrelationThreshold": "CorrelationThreshold",
    "feature_selection.screening.MarginalScreening": "MarginalScreening",
    "feature_selection.variance.SIVarianceThreshold": "SIVarianceThreshold",
    "feature_selection.variance.TopVarianceSelector": "TopVarianceSelector",
    "fitting.arguments.Arguments": "fitting.record.Arguments",
    "fitting.constant.ConstantModel": "fitting.loop.ConstantModel",
    "fitting.randomness.Recorded": "fitting.state.Recorded",
    "fitting.subgroups.Subgroups": "fitting.trace.Subgroups",
    "inference.result.SelectiveTestResult": "SelectiveTestResult",
    "inference.summary.Summary": "Summary",
    "lineage.Lineage": "data.columns.Lineage",
    "model_selection._RememberedSplits": "fitting.splitters.RememberedSplits",
    "reports.document.Report": "Report",
    "results.notes.Names": "results.result.Names",
    "results.notes.Note": "results.result.Note",
    "results.notes.Severity": "results.result.Severity",
    "results.notes.Shown": "results.result.Shown",
    "scoring.FullData": "FullData",
    "scoring.calinski_harabasz_scorer": "calinski_harabasz_scorer",
    "scoring.silhouette_scorer": "silhouette_scorer",
}


class Family(StrEnum):
    """How format 2 names the family of a draw."""

    X = "X"
    GAUSSIAN = "gaussian"
    BINOMIAL = "binomial"
    POISSON = "poisson"


def register_moved_paths() -> None:
    """Let pickle find what has moved. All of sksi must have been imported."""
    for old, new in _MOVED.items():
        path, name = f"sksi.{old}".rsplit(".", 1)
        setattr(sys.modules.setdefault(path, ModuleType(path)), name, _found_at(new))


def _found_at(place: str) -> Any:
    """A class or function of sksi, also of a module that imports this one."""
    path, name = f"sksi.{place}".rsplit(".", 1)
    return getattr(sys.modules[path], name)


class Versioned:
    """Its pickles carry the format's version. Earlier ones are migrated, and later ones refused."""

    def __getstate__(self) -> dict[str, Any]:
        state = cast(dict[str, Any], super().__getstate__() or {})
        return state | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("format_version", 0)) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release of "
                f"sksi reads up to format {FORMAT_VERSION}. Upgrade sksi."
            )
        getattr(super(), "__setstate__", vars(self).update)(state)
        if version < FORMAT_VERSION:
            for owner in type(self).__mro__:
                if migrate := _MIGRATIONS.get(owner.__name__):
                    migrate(self, version)


def _migrate_record(record: Any, version: int) -> None:
    """A missing field is told by its absence, and only a change of meaning by the version.

    Up to format 5, an old object that was saved again got the new version, and kept its old fields.
    """
    fields = vars(record)
    fields["fitted"] = fields.get("fitted") or ()
    winner = fields.pop("best_index", fields.get("winner"))
    if winner is None and record.scores is not None:
        winner = int(np.nan_to_num(record.scores.mean(axis=1), nan=-np.inf).argmax())
    fields["winner"] = winner or 0
    columns = vars(record.trace.columns)
    if columns.get("lineage") is None:
        columns["lineage"] = Lineage(columns["sources"], np.full(len(columns["ids"]), np.nan))
    if columns.get("input_labels") is None:
        columns["input_labels"] = Columns.of(record.X).labels
    if record.randomized is not None:
        fields["X"], draw = _as_meant(record.X, record.y, record.randomized.draw, version)
        fields["randomized"] = replace(record.randomized, draw=draw)
    elif version < 5:  # It took every unknown objective for least squares.
        fields["family"] = None


def _migrate_fit(estimator: Any, version: int) -> None:
    """Up to format 4, the record of a pipeline or a search had no copies of the fitted steps."""
    if is_search(estimator):
        vars(estimator).setdefault("_is_noised", False)
    record = vars(estimator).get("_record")
    if record and not record.refusal and not record.fitted:
        estimator._record = replace(record, fitted=kept_steps(estimator))


def _migrate_randomizer(randomizer: Any, version: int) -> None:
    fields = vars(randomizer)
    for parameters in (fields, fields.get("_drawn_with") or {}):
        if parameters.get("family") == "binary":
            parameters["family"] = "binomial"
    if clean := fields.get("_clean"):
        for name in ("_drawn_with", "_earlier_labels", "_log_base"):
            fields.setdefault(name, None)
        fields.setdefault("_of_cells", False)
        fields.setdefault("_arguments", _found_at("fitting.record.Arguments")())
        # Formats 2 and 3 have no number here. Only the first names its family by an enum.
        version = version or (2 if isinstance(randomizer._draw.family, Enum) else 3)
        X, randomizer._draw = _as_meant(clean[0], clean[1], randomizer._draw, version)
        randomizer._clean = X, clean[1]
    if "_draw" in fields:
        randomizer._draw = replace(randomizer._draw, family=str(randomizer._draw.family))


def _as_meant(X: Any, y: Any, draw: Draw, version: int) -> tuple[Any, Draw]:
    """X and a Randomizer's draw, such that they mean today what they meant in that format."""
    draw = replace(draw, family=str(draw.family))
    if version < 3 and draw.family == OF_X:
        # Columns of digits, such as postcodes, were taken for numbers.
        codes = np.flatnonzero(tables.numeric_columns(X, coded=True) & ~tables.numeric_columns(X))
        if len(codes):
            X = tables.with_values(X, codes, tables.as_floats(tables.take_columns(X, codes)))
    if version == 3 and draw.family == "binomial" and isinstance(draw, DiscreteDraw):
        # 0 and 1 stood for the two labels in their declared order, which need not be sorted.
        is_reversed = responses.coded(y)[1] != responses.coded(np.asarray(y))[1]
        draw = replace(draw, seen=1 - draw.seen) if is_reversed else draw
    return X, draw


def _migrate_result(stored: Any, version: int) -> None:
    if version < 5:
        stored._result = _from_attributes(vars(stored))
        for name in _REPLACED:
            vars(stored).pop(name, None)


#: By the name of the class, or of one that it inherits from.
_MIGRATIONS: dict[str, Callable[[Any, int], Any]] = {
    "FitRecord": _migrate_record,
    "Randomizer": _migrate_randomizer,
    "RegressionSelector": lambda selector, version: vars(selector).setdefault("keep", None),
    "SelectiveTestResult": _migrate_result,
    "Testable": _migrate_fit,
}


# Results of formats 1 to 4, which kept their notes as text, read as a `Result`.
#
# Nothing else looks inside a note's text. The words matched here are those of the released formats,
# and so never change.

#: The attributes of those formats that the `Result` takes the place of.
_REPLACED = frozenset(
    {"_columns", "_reading", "_assumptions", "_has_plain_estimates", "_background", "_weights"}
    | {"notes", "hypothesis", "alternative", "confidence_level", "degrees_of_freedom"}
)
_KEYS = ("sample", "subgroup", "rule", "feature", "outcome", "cluster_a", "cluster_b")
_OF_CORRECTION = "pvalue_adjusted is corrected by "
_FOR_A_PAPER = (
    "The variance",
    "The spread",
    "The tested model is weighted",
    "The test leaves out",
    "The test accounts for the search",
    "Valleys were sought",
    "Tied times",
)
_SUBJECTS = {
    "feature-difference": "Differences between the clusters' means",
    "cluster-difference": "Distances between the clusters' means",
    "term": "Differences between the clusters, column by column,",
    "separation": "Valleys between the clusters",
    "multimodality": "Dips between the clusters",
    "outlier": "The flagged rows",
    "outlier-feature": "The readings of the flagged rows",
    "subgroup": "Differences between each subgroup's mean and that of the other rows",
    "coefficient": "The coefficients of the selected features",
}
#: Those formats do not say which simultaneous bound was used, and so none is named.
_METHODS: dict[str, tuple[Any, ...]] = {
    "exact": ("conditional on the selection, whose region was found exactly", sources.LEE),
    "monte-carlo": ("conditional on the selection, whose region was found by refits", sources.LEE),
    "linearized": ("conditional on the selection, in a quadratic approximation", sources.TAYLOR),
    "thinning": ("based on what a Randomizer had kept back from the selection", sources.LEINER),
    "valley": ("based on valleys in the density, with a level that is known from simulations",),
    "dip": ("dip tests", sources.HARTIGAN),
    "simultaneous": ("simultaneous over all the candidates",),
    "hybrid": ("also conditional on a simultaneous bound", sources.ANDREWS),
}


def _from_attributes(stored: Mapping[str, Any]) -> Result:
    """The result that a `SelectiveTestResult` of those formats held in its attributes."""
    columns = {name: result.plain_values(values) for name, values in stored["_columns"].items()}
    reading, hypothesis = stored.get("_reading", {}), stored["hypothesis"]
    methods = list(dict.fromkeys(columns.get("method") or reading.get("methods", ())))
    if reading.get("is_hybrid"):
        methods.append("hybrid")
    named = [text.split()[4] for text in stored["notes"] if text.startswith(_OF_CORRECTION)]
    sizes = {"observations": reading.get("n_rows"), "features": reading.get("n_features")}
    classes, baselines = tuple(reading.get("classes", ())), tuple(reading.get("baselines", ()))
    segments = None
    if "segments" in reading:
        caveats = [_note(text, Severity.PRINTED, Shown.IN_SUMMARY) for text in reading["caveats"]]
        segments = Segments(**reading["segments"], caveats=caveats)
    return Result(
        hypothesis=hypothesis,
        keys=tuple(key for key in _KEYS if key in columns),
        columns=columns,
        tested=_note(_tested(hypothesis, methods, reading), Severity.BACKGROUND, Shown.IN_METHODS),
        guarantee=_guarantee(hypothesis, methods),
        assumptions=stored.get("_assumptions", "").removeprefix("Assumes ").removesuffix("."),
        notes=(*_statements(methods, reading), *_notes(stored, reading)),
        scale=Scale(reading.get("ratio"), classes, baselines),
        confidence_level=stored["confidence_level"],
        alternative=stored["alternative"],
        correction=named[-1] if named else None,
        dims=stored["degrees_of_freedom"],
        steps=tuple(reading.get("steps", ())),
        sizes={noun: count for noun, count in sizes.items() if count},
        prefixes=tuple(reading.get("prefixes", ())),
        segments=segments,
        has_plain_estimates=stored.get("_has_plain_estimates", True),
    )


def _note(text: str, severity: Severity, shown: Shown) -> Note:
    return Note("stored", "{text}", severity, shown, text=text)


def _notes(stored: Mapping[str, Any], reading: Mapping[str, Any]) -> Iterator[Note]:
    for text in stored["notes"]:
        if text.startswith(_OF_CORRECTION):
            continue
        severity = Severity(stored.get("_weights", {}).get(text, Severity.PRINTED))
        if text in stored.get("_background", ()):
            severity = Severity.BACKGROUND
        for_paper = Shown.IN_METHODS if text.startswith(_FOR_A_PAPER) else Shown(0)
        yield _note(text, severity, Shown.IN_TEST | for_paper)
        if text not in reading.get("said_by_summary", ()):
            plain = result.without_prefixes(text, reading.get("prefixes", ()))
            yield _note(plain, severity, Shown.IN_SUMMARY)


def _tested(hypothesis: str, methods: list[str], reading: Mapping[str, Any]) -> str:
    if "model" in reading and hypothesis in ("coefficient", "term"):
        family = "" if reading["model"] == "least squares" else f" ({reading['model']})"
        others = ", ".join(reading["other_models"])
        instead = f", not the {others}," if others else ""
        which = "all the candidate" if reading["is_full"] else "the selected"
        return f"A linear{family} model{instead} was tested on {which} features"
    if "simultaneous" in methods:
        which = "The most unusual" if hypothesis == "outlier" else "Each"
        return f"{which} reading of each flagged row was tested, given its other readings"
    return f"{_SUBJECTS.get(hypothesis, 'The contrasts')} were tested"


def _guarantee(hypothesis: str, methods: list[str]) -> Guarantee:
    if "simultaneous" in methods or hypothesis == "separation":
        return result.WHATEVER_WAS_SELECTED
    if set(methods) <= {"valley", "dip", result.UNTESTED}:
        return result.DESPITE_THE_CLUSTERING
    return result.ON_AVERAGE if "hybrid" in methods else result.GIVEN_THE_SELECTION


def _statements(methods: list[str], reading: Mapping[str, Any]) -> Iterator[Note]:
    if reading.get("randomizer") and "simultaneous" not in methods:
        seen, holdout = reading["randomizer"]
        text = "The selection saw {seen}, with {holdout:.0%} kept back."
        yield statement("randomizer", text, seen=seen, holdout=holdout)
    for method in filter(_METHODS.__contains__, methods):
        how, *cited = _METHODS[method]
        text = "Tests were {how} ({sources})." if cited else "Tests were {how}."
        yield statement(method, text, *cited, how=how)
