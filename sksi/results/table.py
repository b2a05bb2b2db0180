"""A result for its reader: its words, its methods paragraph, and one table with four writers."""

import html
import math
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._version import __version__
from . import frames
from .result import (
    CORRECTIONS,
    UNTESTED,
    Note,
    Result,
    Severity,
    Shown,
    listed,
    percent,
    rounded,
    statement,
)

WIDTH = 88
_OF_SEGMENTS = (
    "A test for gaps in the density gave no evidence that these clusters are separate groups. "
    "Their sizes and means are descriptive, and no difference is tested."
)
#: The codes of the statements on what the pipeline did, which come before those on the tests.
_OF_PIPELINE = ("steps", "search", "gaps", "removed")
_OF_VALLEYS = ("valleys", "unsuited")
_SIMULTANEOUS_ALREADY = (
    "A p-value from the unconditional test is simultaneous already, and was not adjusted again."
)
#: A headline names what the variances allow for, by the codes of the notes that say so.
_DEPENDENCE = {
    "time": "autocorrelation",
    "autocorrelation": "autocorrelation",
    "sorted-runs": "autocorrelation",
    "duplicates": "duplicate rows",
}


def headline(result: Result, cells: pd.DataFrame | None = None) -> str:
    """Say what was tested, and how the table holds: in brief, above a paper's labelled `cells`."""
    if result.segments:
        return _OF_SEGMENTS
    codes = {note.code for note in result.notes}
    allowed = " and ".join(dict.fromkeys(x for code, x in _DEPENDENCE.items() if code in codes))
    tested = result.tested.text() + (f", allowing for {allowed}" if allowed else "")
    if cells is not None and not result.guarantee.promise:
        marks = {"intervals": " CI)", "p-values": "p ("}
        what = listed([x for x, mark in marks.items() if any(mark in name for name in cells)])
        return f"{tested}." + (f" The {what} are {result.guarantee.condition}." if what else "")
    return f"{tested}. {_promise(result)}"


def _promise(result: Result) -> str:
    pvalues = result.pvalue_kind
    if result.correction is not None:
        pvalues = f"adjusted by {CORRECTIONS[result.correction].title}"
    promise = f"p-values are {pvalues}"
    if level := result.confidence_level:
        intervals, kind = f"{percent(level)} confidence intervals", result.interval_kind
        promise += f", and the {intervals} {kind}"
        promise = f"p-values and {intervals} are {kind}" if kind == pvalues else promise
    promise = (result.guarantee.promise or promise).removeprefix("the ")
    return f"The {promise}; they are {result.guarantee.condition}."


def summary_notes(result: Result) -> list[Note]:
    """The notes of a summary, with the most severe first."""
    notes = result.notes_shown(Shown.IN_SUMMARY)
    if result.segments:  # The notes between these two severities are about the tests.
        warnings = [note for note in notes if note.severity is Severity.WARNING]
        background = [note for note in notes if note.severity is Severity.BACKGROUND]
        text = (
            "Clustering makes means differ even in one population. To test the differences, put a "
            "Randomizer before the clusterer."
        )
        is_unsuited = any(note.code == "unsuited" for note in notes)  # No Randomizer would help.
        advice = [] if is_unsuited else [Note("segments", text, Severity.PRINTED)]
        return [*warnings, *result.segments.caveats, *advice, *background]
    if any(note.code == "fixed-effects" for note in notes):  # It says why rows have no variance.
        notes = [note for note in notes if note.code != "constant"]
    if result.scale.ratio and (classes := result.scale.classes):
        event = "each outcome" if classes[2:] else "{event!r}"
        what = "shares and odds" if "share_a" in result.extras else "odds"
        text = f"The {what} are those of {event}, against {{reference!r}}."
        odds = Note("odds", text, Severity.PRINTED, event=classes[1], reference=classes[0])
        notes.insert(0, odds)
    if result.guarantee.is_conditional and result.has_plain_estimates and result.confidence_level:
        text = "The intervals allow for the selection, and the estimates do not."
        notes.append(Note("biased-estimates", text, Severity.PRINTED))
    return sorted(notes, key=lambda note: -note.severity)


def methods_paragraph(*results: Result) -> str:
    """What was run, for a paper; then any warnings; then the references."""
    said = [[*_methods(result)] for result in results]
    references = {source.reference for notes in said for x in notes for source in x.sources}
    texts = [
        {x.text(result.prefixes, in_full=True): x.code for x in notes}
        for result, notes in zip(results, said)
    ]
    # The pipeline is described once, as it was last fitted. What all parts share comes last.
    opening = {code: x for each in texts for x, code in each.items() if code in _OF_PIPELINE}
    texts = [{x: code for x, code in each.items() if code not in opening} for each in texts]
    shared = [x for x in texts[0] if texts[1:] and all(x in each for each in texts)]
    blocks = [[opening[code] for code in _OF_PIPELINE if code in opening]]
    blocks += [[x for x in each if x not in shared] for each in texts]
    blocks.append([*shared, f"The software was sksi {__version__}."])
    paragraphs = [" ".join(block) for block in blocks if block]
    paragraphs = paragraphs if texts[1:] else [" ".join(paragraphs)]
    if warnings := warnings_of(*results, in_full=True):
        paragraphs.append("\n".join(["Warnings", *warnings]))
    if references:
        paragraphs.append("\n".join(["References", *sorted(references)]))
    return "\n\n".join(paragraphs)


def _methods(result: Result) -> Iterator[Note]:
    if result.steps:
        text = "The pipeline's steps were" if result.steps[1:] else "The estimator was"
        yield statement("steps", text + " {steps}.", steps=listed(result.steps))
    notes = result.notes_shown(Shown.IN_METHODS)
    if result.segments:
        yield from (note for note in notes if note.code in (*_OF_PIPELINE, *_OF_VALLEYS))
        return
    yield statement("tested", "{tested}.", tested=result.tested.text())
    if result.sizes:
        yield statement("sizes", "{sizes}", sizes=_sizes(result).strip())
    yield from (note for note in notes if note.shown is Shown.IN_METHODS)
    if result.correction is not None and len(result) > 1:
        correction = CORRECTIONS[result.correction]
        text = f"P-values were adjusted for multiple testing by {correction.title}"
        text += " ({sources})" if correction.sources else ""
        text += f"; intervals were {result.interval_kind}." if result.confidence_level else "."
        text += f" {_SIMULTANEOUS_ALREADY}" if result.familywise_bounds else ""
        yield statement("correction", text, *correction.sources)
    yield from (note for note in notes if note.shown is not Shown.IN_METHODS)
    if tail := {"less": "lower", "greater": "upper"}.get(result.alternative):
        yield statement("one-sided", "The tests were one-sided, in the {tail} tail.", tail=tail)
    if result.assumptions:
        yield statement("assumptions", "The test assumes {what}.", what=result.assumptions)


def warnings_of(*results: Result, in_full: bool) -> list[str]:
    """Return the warnings of some summaries, each once."""
    texts = (
        note.text(result.prefixes, in_full)
        for result in results
        for note in result.notes_shown(Shown.IN_SUMMARY)
        if note.severity is Severity.WARNING
    )
    return list(dict.fromkeys(texts))


def _sizes(result: Result) -> str:
    """Return a further sentence on what a test counted, with a space before it."""
    counts = {x: f"{n:,} {x.removesuffix('s') if n == 1 else x}" for x, n in result.sizes.items()}
    parts = [counts.pop(x) for x in list(counts) if x.startswith(("in ", "with "))]
    if parts:
        counts["observations"] += f" ({listed(parts)})"
    return f" The analysis used {listed([*counts.values()])}." if counts else ""


class Table(NamedTuple):
    """A caption, a grid of cells, a list of notes and a footer, in that order.

    Attributes
    ----------
    n_keys : int
        So many columns name a row, and Markdown and LaTeX align them left.
    code : str
        A last line that is never wrapped, so that it can be copied.
    """

    caption: str
    cells: pd.DataFrame
    notes: list[str]
    n_keys: int = 0
    footer: str = ""
    code: str = ""

    def grid(self) -> list[list[str]]:
        """Return the header, and then each row, as text."""
        return [list(self.cells), *self.cells.map(_cell_text).to_numpy().tolist()]


#: Numbers are rounded to units, unless their interval is so wide that even the hundreds are noise.
_WHOLE_THOUSANDS = -3
_MOST_DECIMALS, _LARGEST = 6, 1e13
#: Beyond this, or its inverse, the limit of a ratio only says that there is none to speak of.
_NO_LIMIT = 1e4


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return rounded(value)
    return f"({', '.join(map(str, value))})" if isinstance(value, tuple) else str(value)


def short_pvalue(pvalue: float, digits: int = 2) -> str:
    """Round a p-value for a screen, or give a bound where a float holds no smaller one."""
    if math.isnan(pvalue):
        return ""
    return "<1e-300" if pvalue < 1e-300 else f"{pvalue:.{digits}g}"


def pvalue_text(pvalue: float) -> str:
    """Round a p-value for a paper, but never to zero, to one, or up to 0.05."""
    if math.isnan(pvalue):
        return ""
    if pvalue < 0.001 or pvalue > 0.99:
        return "< 0.001" if pvalue < 0.001 else "> 0.99"
    if 0.0495 <= pvalue < 0.05:
        return f"{math.floor(1e4 * pvalue) / 1e4:.4f}"
    return f"{pvalue:.{3 if pvalue < 0.1 else 2}f}"


def interval_text(
    effect: float, low: float, high: float, is_ratio: bool = False, usual: float = math.nan
) -> str:
    """Give all three the same decimals: two or three digits of their width, or a `usual` one."""
    is_usual = 1 / _NO_LIMIT < effect < _NO_LIMIT
    if is_ratio and is_usual and (low < 1 / _NO_LIMIT or high > _NO_LIMIT):
        low_end = "near 0" if low < 1 / _NO_LIMIT else rounded(low)
        high_end = f"over {_NO_LIMIT:,.0f}" if high > _NO_LIMIT else rounded(high)
        return f"{rounded(effect)} ({low_end} to {high_end})"
    width = high - low
    scale = usual if 0 < usual < math.inf else width if 0 < width < math.inf else abs(effect)
    if is_ratio:
        scale = min(scale, 1.0 if is_usual else effect)
    decimals = 1 - math.floor(math.log10(scale / 2)) if 0 < scale < math.inf else 0
    decimals = decimals if decimals <= _WHOLE_THOUSANDS else max(decimals, 0)
    if decimals == 0 and abs(effect) < 10 and not width >= 200:  # One digit is too few.
        decimals = 1
    if not (width > 0 or 0 < usual < math.inf):
        return rounded(effect)
    # No end should be rounded onto the estimate, or onto the null value.
    decimals += _more_decimals(min(abs(effect - low), abs(high - effect)) / 2, decimals)

    def text(value: float) -> str:
        if not math.isfinite(value) or decimals > _MOST_DECIMALS or abs(value) >= _LARGEST:
            return rounded(value, width)
        if width >= 200 and not is_ratio and 0 < abs(value) < 10.0 ** (1 - decimals):
            return rounded(float(f"{value:.2g}"))  # A far limit must not round the others away.
        if is_ratio and 0 < value < 10.0 ** (1 - decimals):
            return f"{value:#.2g}"
        places = decimals + (value != effect) * _more_decimals(abs(value - is_ratio), decimals)
        if is_ratio and value >= 10 and high > 2 * low:  # Such a limit has three digits at most.
            places = min(decimals, max(2 - math.floor(math.log10(value)), 0))
        return f"{round(value, places):z,.{max(places, 0)}f}"

    return f"{text(effect)} ({text(low)} to {text(high)})" if width > 0 else text(effect)


def _more_decimals(gap: float, decimals: int) -> int:
    return sum(0 < gap < 0.5 * 10.0 ** -(decimals + more) for more in range(2))


def per_step(step: float) -> str:
    """Return what follows a feature's name if its ratio is for another step than one unit."""
    return f", per {step:,.10g}" if step > 0 and step != 1 else ""


def pvalue_column(frame: pd.DataFrame) -> tuple[str, str]:
    """The p-values to show, which after `adjust` are the adjusted ones; and what to call them."""
    return ("pvalue_adjusted", "adjusted p") if "pvalue_adjusted" in frame else ("pvalue", "p")


def pvalue_label(pvalue: float, word: str = "p") -> str:
    """Such as "p = 0.012". It is blank where there was no test."""
    text = short_pvalue(pvalue)
    return text and f"{word} = {text}".replace("= <", "< ")


def short_name(name: Any) -> Any:
    """Keep as many names of a correlated feature group as fit a narrow column."""
    parts = str(name).split(" + ")
    count = int(np.sum(np.cumsum([len(f"{x} + ") for x in parts]) <= 32)) or 1
    return " + ".join([*parts[:count], f"{len(parts) - count} more"]) if parts[count:] else name


def feature_name(feature: Any) -> str:
    """The name of a column, which may have only a position."""
    return feature if isinstance(feature, str) else f"feature {feature}"


def pair_name(first: Any, second: Any) -> str:
    """A name such as "0+3 vs rest"."""
    return f"{frames.side_name(first)} vs {frames.side_name(second)}"


def row_name(row: dict[str, Any], position: Any) -> str:
    """Name a row of a table by its keys and any baseline; or by its position, if it has none."""
    parts = [str(row[key]) for key in ("quantity", "model") if key in row]
    if "feature" in row:
        name = feature_name(row.get("feature_label", row["feature"]))
        against = f" vs {row['baseline']}" if row.get("baseline") else ""
        parts.append(name + against + per_step(row.get("per", 1)))
    if row.get("outcome", "") != "":
        parts.append(f"outcome {row['outcome']}")
    if "subgroup" in row:
        parts.append(str(row.get("rule", row["subgroup"])))
    if "cluster_a" in row:
        parts.append(f"cluster {pair_name(row['cluster_a'], row['cluster_b'])}")
    if "sample" in row:
        parts.append(f"row {row.get('sample_label', row['sample'])}")
    return ", ".join(parts) or f"contrast {position}"


#: A table of more than the first number of rows is cut to the second.
_MOST_ROWS, _LEADING_ROWS = 30, 20
_MOST_NOTES = 3


def printed_test(result: Result) -> Table:
    """Lay out a test, with nearly all of its columns."""
    frame = frames.tested_frame(result).drop(columns=["method", "pvalue_lower"], errors="ignore")
    frame = frame.loc[:, frame.notna().any() | (frame.columns == "pvalue")]
    if "sample" in frame and frame["sample"].equals(frame.get("sample_label")):
        frame = frame.drop(columns="sample_label")
    frame, footer = frames.without_mirror(result, frame), []
    if len(frame) > _MOST_ROWS:
        frame = frame.sort_values("pvalue", kind="stable")[:_LEADING_ROWS]
        which = "first rows" if frames.is_untested(result).all() else "smallest p-values"
        footer = [f"Use .to_frame() for every row: these are the {len(frame)} {which}."]
    for name in frame.filter(like="pvalue"):
        frame[name] = [short_pvalue(pvalue, 3) for pvalue in frame[name]]

    if result.assumptions:
        footer.append(f"Assumes {result.assumptions}.")
    notes = sorted(result.notes_shown(Shown.IN_TEST), key=lambda note: -note.severity)
    texts, n_more = _printed_notes(notes)
    if len(texts) < len(notes):
        more = f"for {n_more} more, and " if n_more else ""
        footer.append(f"See .notes {more}for how this was tested.")

    methods = [str(x) for x in dict.fromkeys(result.columns.get("method", ())) if x != UNTESTED]
    count = int(np.sum(~frames.is_untested(result)))
    details = [f"{count} test{'s' * (count != 1)}", *methods, result.alternative]
    caption = f"Selective test of {result.hypothesis} ({', '.join(details)})."
    caption += f" {_promise(replace(result, correction=None))}" if count else ""
    return Table(caption, frame.reset_index(names=""), texts, footer=" ".join(footer))


def printed_summary(result: Result, call: str | None = None, said: set[str] | None = None) -> Table:
    """Lay out a summary. `call` is the code that gives the same numbers.

    In a report, the notes that were `said` already are left out.
    """
    cells, footer = _shown_rows(result, _MOST_ROWS, _LEADING_ROWS, frames.MOST_DUMMIES)
    if footer:
        footer.append("Use .to_frame() for every row.")
    if not result.segments:
        cells = _rounded_frame(cells)
        if result.joint_rows:
            cells["feature"] = list(map(short_name, cells["feature"]))
        footer += [f"Assumes {result.assumptions}."] if result.assumptions else []
    notes = [x for x in summary_notes(result) if x.text(result.prefixes) not in (said or ())]
    texts, n_more = _printed_notes(notes, result.prefixes)
    texts += [f"One joint row is {x}." for x, *_ in result.joint_rows if short_name(x) != x]
    if said is None:
        more = f" for {n_more} more" if n_more else ""
        footer.append(f"See .notes{more}, and .methods for a paper.")
    code = f"Same numbers: {call}" if call and not result.segments else ""
    return Table(headline(result), cells, texts, footer=" ".join(footer), code=code)


def _printed_notes(notes: list[Note], prefixes: tuple[str, ...] = ()) -> tuple[list[str], int]:
    """Return the first few notes that are not background, and the number of the others."""
    texts = [note.text(prefixes) for note in notes if note.severity > Severity.BACKGROUND]
    return texts[:_MOST_NOTES], len(texts[_MOST_NOTES:])


def _shown_rows(
    result: Result, most: int, n_kept: int, most_dummies: int
) -> tuple[pd.DataFrame, list[str]]:
    """Return a summary's rows, or `n_kept` of more than `most`; and say what is left out.

    Segments have a column for each cluster, and a row for each of the features that differ most.
    """
    if segments := result.segments:
        means, sizes = np.transpose(segments.means), np.array(segments.sizes)
        rows = [["n", *(f"{size:,} ({size / sizes.sum():.0%})" for size in sizes)]]
        for j in np.sort(frames.most_different_features(segments, n_kept)):
            texts = (interval_text(x, math.nan, math.nan, usual=np.ptp(means[j])) for x in means[j])
            rows.append([segments.features[j], *texts])
        said = ["These are the features that differ most."] if segments.features[n_kept:] else []
        return pd.DataFrame(rows, columns=["cluster", *map(str, segments.clusters)]), said
    frame, said = frames.shown_frame(result, most, most_dummies), []
    is_gone = ~np.isin(np.arange(len(result)), frame.index)
    if result.scale.categories and (is_gone & ~frames.is_untested(result)).any():
        said.append("A line for several dummy variables has the smallest of their p-values.")
    if len(frame) > most:
        which = "first rows" if result.is_ranked else "smallest p-values"
        found = f", with {np.sum(frame['pvalue'] < 0.05):,} below 0.05" * (not result.is_ranked)
        said.append(f"These are the {n_kept} {which} of {len(frame):,}{found}.")
        frame = frames.leading_rows(result, frame, n_kept)
    return frames.with_heights(result, frame), said


def _rounded_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Round a reported frame's numbers, and drop an effect or a limit that no row has."""
    cells = frame.astype(object)
    effects = [frames.effect_name(frame), "ci_low", "ci_high"]
    widths = frame["ci_high"] - frame["ci_low"]
    for name in effects:
        cells[name] = list(map(rounded, frame[name], widths))
    for name in frame.select_dtypes(float).columns.difference([*effects, "pvalue"]):
        cells[name] = [rounded(value, widths.quantile(0.5)) for value in frame[name]]
    if "per" in frame:
        cells["per"] = ["" if math.isnan(step) else f"{step:,.10g}" for step in frame["per"]]
    for name in frame.filter(like="pvalue"):
        cells[name] = list(map(short_pvalue, frame[name]))
    return cells.loc[:, (cells != "").any() | ~cells.columns.isin(effects)]


_HEADINGS = {
    "cluster_a": "Cluster",
    "cluster_b": "Reference",
    "baseline": "Reference",
    "sample": "Observation",
    **{f"{kind}_a": kind for kind in ("mean", "share")},
    **{f"{kind}_b": f"Reference {kind}" for kind in ("mean", "share")},
}
_QUANTITIES = {"score": "model", "baseline": "null model", "gain": "improvement"}
#: These notes tell the analyst what else to try, or what a paper's caption or methods say.
_HINTS = ("fdr", "marginal", "segments", "cure", "id-column", "named-features", "time", "unsuited")
#: An analyst knows these things of their own pipeline, and a paper's reader does not.
_FOR_READERS = ("unselected", "shapes", "weighted", "removed")


def paper_table(result: Result, max_rows: int | None) -> Table:
    """Lay out a summary for a paper. Beyond `max_rows`, only the smallest p-values are kept."""
    notes = []
    for note in summary_notes(result):
        is_wanted = note.severity > Severity.BACKGROUND or note.code in _FOR_READERS
        is_in_heading = note.code == "odds" and not (result.scale.classes[2:] or result.extras)
        if is_wanted and note.code not in _HINTS and not is_in_heading:
            text = note.text(result.prefixes, in_full=True)
            notes.append(f"Warning: {text}" if note.severity is Severity.WARNING else text)
    most = sys.maxsize if max_rows is None else max_rows
    frame, left_out = _shown_rows(result, most, most, most)
    if result.segments:
        frame.columns = ["Feature", *(f"Cluster {name}" for name in frame.columns[1:])]
        return Table(
            headline(result) + _sizes(result), frame.astype(str), notes + left_out, n_keys=1
        )
    is_in_own_units = frames.effect_title(result, frame) in (frames.IN_MEANS, "deviation")
    if is_in_own_units and len(frame.get("feature", ())) and not result.values:
        notes.append("Each estimate is in the units of its own feature.")
    assumed = [f"The test assumes {result.assumptions}."] if result.assumptions else []
    if result.hypothesis == "score" and frame["estimate"][1] == 0 and not frame["ci_low"][1] < 0:
        frame = frame[:1].assign(pvalue=frame["pvalue"][2])  # The score is its own improvement.
        notes.insert(0, "The null model scores 0.")
    cells, n_keys = _paper_cells(result, frame)
    if {x for x in result.familywise_bounds if 0.001 <= x < 1} & {*frame["pvalue"]}:
        notes.append(_SIMULTANEOUS_ALREADY)
    caption = headline(result, cells) + _sizes(result)
    return Table(caption, cells, notes + left_out + assumed, n_keys)


def _paper_cells(result: Result, frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Return the cells under their headings, and the number of columns that name a row."""
    names = [x for x in frame if x in (*result.keys, "baseline", "rule")]
    columns = {x: ["" if key is None else frames.side_name(key) for key in frame[x]] for x in names}
    if "quantity" in columns:
        columns["quantity"] = [_QUANTITIES.get(x, x).capitalize() for x in columns["quantity"]]
    for row, step in enumerate(frame.get("per", ())):
        columns[names[0]][row] += per_step(step)
    extras = [
        x for x in frame if x in (*result.extras, "share_of_gain", *frames.ENTRY) and x != "rule"
    ]
    columns |= {x: list(map(_cell_text, frame[x])) for x in extras}
    effect, title = frames.effect_name(frame), frames.effect_title(result, frame)
    rows = zip(frame[effect], frame["ci_low"], frame["ci_high"])
    widths = (frame["ci_high"] - frame["ci_low"]).where(lambda x: x > 0)
    # Rows in one unit share their decimals.
    usual = widths.quantile(0.5) if result.scale.unit and not result.scale.ratio else math.nan
    columns[effect] = [interval_text(*row, effect != "estimate", usual) for row in rows]
    columns = {x: column for x, column in columns.items() if any(column) or x in names[:1]}

    if result.confidence_level and frame["ci_low"].notna().any():
        title += f" ({result.interval_kind} {percent(result.confidence_level)} CI)"
    titles = [title if x == effect else _HEADINGS.get(x, x.replace("_", " ")) for x in columns]
    cells = pd.DataFrame(columns).set_axis([x[0].upper() + x[1:] for x in titles], axis=1)
    kinds = [result.pvalue_kind]
    sides = ", one-sided" if result.alternative in frames.ONE_SIDED else ""
    if result.correction and "pvalue_naive" in result.columns and not result.segments:
        # A pointwise interval agrees with the pointwise p-value.
        own = pd.Series(result.columns["pvalue"]).reindex(frame.index).where(frame["pvalue"] >= 0)
        frame = frame.assign(pvalue=own, pvalue_adjusted=frame["pvalue"])
        if len(result) == 1:
            frame, kinds = frame.drop(columns="pvalue_adjusted"), ["pointwise"]
    if "pvalue_adjusted" in frame:
        kinds.insert(0, "pointwise")
    for kind, name in zip(kinds, ["pvalue", "pvalue_adjusted"]):
        if frame[name].notna().any():
            cells[f"p ({kind}{sides})"] = list(map(pvalue_text, frame[name]))
    return cells, len(columns.keys() & names)


def plain_text(table: Table) -> str:
    """Write a table for a terminal."""
    wrap = partial(textwrap.wrap, width=WIDTH, break_on_hyphens=False)
    lines = wrap(table.caption)
    if len(table.cells):
        lines.append(table.cells.map(_cell_text).to_string(index=False))
    for note in table.notes:
        lines += wrap(note, initial_indent="- ", subsequent_indent="  ")
    lines += wrap(table.footer)
    return "\n".join([*lines, table.code] if table.code else lines)


class Markdown:
    """Writes Markdown with pipe tables."""

    def escape(self, text: str) -> str:
        text = re.sub(r"[\\`*_\[\]|$~#]", r"\\\g<0>", " ".join(text.split()))
        return re.sub(r"<(?! )", "&lt;", text.replace("&", "&amp;"))

    paragraph = escape

    def heading(self, text: str) -> str:
        return f"## {self.escape(text)}"

    def table(self, table: Table) -> str:
        header, *rows = ([*map(self.escape, row)] for row in table.grid())
        rules = [":--" if j < table.n_keys else "--:" for j in range(len(header))]
        grid = "\n".join(f"| {' | '.join(row)} |" for row in (header, rules, *rows))
        notes = "\n".join(f"- {self.escape(note)}" for note in table.notes)
        return joined([self.escape(table.caption), grid if rows else "", notes])


class Latex:
    """Writes LaTeX, whose tables need the package booktabs."""

    #: A column of longer names is wrapped.
    _LONG = 28
    _COMMANDS = str.maketrans(
        {sign: f"\\{sign}" for sign in "&%$#_{}"}
        | {sign: f"${sign}$" for sign in "<>|"}
        | {sign: f"{{{sign}}}" for sign in "[]*"}  # After \\, these would be its arguments.
        | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
        | {"`": r"\textasciigrave{}", "'": r"\textquotesingle{}", '"': r'\texttt{"}'}
        | {"≤": r"$\leq$", "≥": r"$\geq$", "χ": r"$\chi$", "ρ": r"$\rho$", "α": r"$\alpha$"}
    )

    def escape(self, text: str) -> str:
        text = " ".join(text.split()).translate(self._COMMANDS)
        return re.sub(r"(?<![^ (])-(?=\d)", "$-$", re.sub(r"-(?=-)", "-{}", text))

    paragraph = escape

    def heading(self, text: str) -> str:
        return rf"\subsection*{{{self.escape(text)}}}"

    def table(self, table: Table) -> str:
        lines = [r"\begin{table}[htbp]", r"\centering\small"]
        lines.append(rf"\caption{{{self.escape(table.caption)}}}\smallskip")
        header, *rows = (" & ".join(map(self.escape, row)) + r" \\" for row in table.grid())
        if rows:
            columns = ["r"] * table.cells.shape[1]
            for j in range(table.n_keys):
                is_long = max(map(len, table.cells.iloc[:, j])) > self._LONG
                columns[j] = rf"p{{{0.42 / table.n_keys:.2f}\linewidth}}" if is_long else "l"
            lines += [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\toprule", header, r"\midrule"]
            lines += [*rows, r"\bottomrule", r"\end{tabular}"]
        lines.append(r"\par\smallskip\begin{minipage}{\linewidth}\footnotesize")
        lines += [rf"{self.escape(note)}\par" for note in table.notes]
        return "\n".join([*lines, r"\end{minipage}", r"\end{table}"])


class Html:
    """Writes HTML, for a notebook or for a report's page."""

    def heading(self, text: str) -> str:
        return f"<h2>{html.escape(text)}</h2>"

    def paragraph(self, text: str) -> str:
        return f"<p>{html.escape(text)}</p>"

    def table(self, table: Table) -> str:
        grid = table.cells.map(_cell_text).to_html(index=False, border=0)
        grid = f'<div style="text-align:right">\n{grid}\n</div>' if len(table.cells) else ""
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in table.notes)
        ending = [self.paragraph(text) for text in (table.footer, table.code) if text]
        return self.section([self.paragraph(table.caption), grid, f"<ul>{notes}</ul>", *ending])

    def section(self, blocks: Iterable[str]) -> str:
        """Wrap blocks so that a notebook does not read their dollar signs as mathematics."""
        return joined(['<div class="tex2jax_ignore mathjax_ignore">', *blocks, "</div>"])


def joined(blocks: Iterable[str]) -> str:
    """Put a blank line between blocks, leaving out the empty ones."""
    return "\n\n".join(filter(None, blocks))
