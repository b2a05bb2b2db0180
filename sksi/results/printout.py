"""What fits on a screen of a test or a summary, as plain text and as HTML."""

import html
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.rounding import rounded, short_pvalue
from . import frames, words
from .notes import Note, Severity, Shown
from .result import Result, Segments

#: A table of more than the first number of rows is cut to the second.
_MOST_ROWS, _LEADING_ROWS = 30, 20
_MOST_NOTES, WIDTH, _CELL_WIDTH = 3, 88, 30
_OF_FOLDED = (
    "A line for many dummies has the least of their p-values: .to_frame() has each, and "
    'summary(hypothesis="term") tests them together.'
)


@dataclass(frozen=True)
class Printout:
    """A title, a table, the notes that matter most and a footer, in that order.

    Attributes
    ----------
    code : str or None
        A last line that is never wrapped, so that it can be copied.
    style : dict
        Arguments of both `DataFrame.to_string` and `DataFrame.to_html`.
    cell_width : int or None
        Plain text cuts longer cells to so many characters.
    pointer : str
        A sentence after the footer, on where to find the rest.
    """

    title: str
    table: pd.DataFrame
    notes: list[str]
    footer: list[str]
    code: str | None = None
    style: dict[str, Any] = field(default_factory=lambda: {"index": False})
    cell_width: int | None = None
    pointer: str = ""

    @property
    def _last_words(self) -> str:
        return " ".join([*self.footer, self.pointer]).strip()

    def text(self) -> str:
        lines = textwrap.wrap(self.title, WIDTH)
        if len(self.table):
            lines.append(self.table.to_string(max_colwidth=self.cell_width, **self.style))
        lines += [*bullets(self.notes), *textwrap.wrap(self._last_words, WIDTH)]
        return "\n".join([*lines, self.code] if self.code else lines)

    def html(self) -> str:
        table = self.table.to_html(escape=True, **self.style) if len(self.table) else ""
        items = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        last = "".join(f"<p>{html.escape(x)}</p>" for x in (self._last_words, self.code) if x)
        # The classes stop notebooks from reading dollar signs in names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{html.escape(self.title)}</strong></p>{table}<ul>{items}</ul>{last}</div>"
        )


def bullets(notes: list[str]) -> list[str]:
    """Return the lines of a list of notes."""
    wrapper = textwrap.TextWrapper(WIDTH, initial_indent="- ", subsequent_indent="  ")
    return [line for note in notes for line in wrapper.wrap(note)]


def of_test(result: Result) -> Printout:
    """The printout of a test, which has nearly all of its columns."""
    frame, notes = frames.full_frame(result), result.notes_shown(Shown.IN_TEST)
    texts, footer = _weighty(words.by_severity(notes), ()), _assumptions(result)
    if more := len(texts[_MOST_NOTES:]):
        footer.append(f"See .notes for {more} more, and for how this was tested.")
    elif len(texts) < len(notes):
        footer.append("See .notes for how this was tested.")
    methods = map(str, dict.fromkeys(result.columns.get("method", ())))
    details = [f"{len(result)} test{'s' * (len(result) != 1)}", *methods, result.alternative]
    if result.confidence_level is not None:
        details.append(f"{100 * result.confidence_level:g}% intervals")
    frame = frame.drop(columns=["method", "pvalue_lower"], errors="ignore").dropna(
        axis=1, how="all"
    )
    sizes = [name for name in frame if name.startswith(("estimate", "std_error", "ci_"))]
    frame.loc[frames.has_several_columns(result), sizes] = np.nan
    frame = frames.without_mirror(frame, result)
    if len(frame) > _MOST_ROWS:
        frame = frame.nsmallest(_LEADING_ROWS, "pvalue")
        footer.insert(
            0, f"Use .to_frame() for every row: these are the {len(frame)} smallest p-values."
        )
    pvalues = frame.columns.intersection(["pvalue", "pvalue_adjusted"])
    frame.loc[frames.is_untested(result)[frame.index], pvalues] = np.nan
    return Printout(
        f"Selective test of {result.hypothesis} ({', '.join(details)})",
        frame,
        texts[:_MOST_NOTES],
        footer,
        style={"float_format": "{:.3g}".format, "na_rep": ""},
        cell_width=None if "rule" in frame else _CELL_WIDTH,  # Rules differ at their ends.
    )


def of_summary(result: Result, call: str | None) -> Printout:
    """The printout of a summary. `call` is the code that gives the same numbers."""
    texts, footer = _weighty(words.summary_notes(result), result.prefixes), []
    if result.segments:
        table, call = profile(result.segments, _LEADING_ROWS), None
        if len(result.segments.features) > _LEADING_ROWS:
            footer.append("These features differ most: use .to_frame() for all.")
    else:
        frame = frames.shown_frame(result, _MOST_ROWS)
        if frames.has_folded_tests(result, frame):
            footer.append(_OF_FOLDED)
        if len(frame) > _MOST_ROWS:
            frame = frames.leading_rows(result, frame, _LEADING_ROWS)
            which = "first rows" if result.is_ranked else "smallest p-values"
            footer.append(f"These are the {len(frame)} {which} of {len(result)} in .to_frame().")
        footer += ["A ratio is for the step in the column per."] * ("per" in frame)
        table = _as_text(frames.with_heights(result, frame))
        footer += _assumptions(result)
    more = len(texts[_MOST_NOTES:])
    pointer = f"See .notes{f' for {more} more' * bool(more)}, and .methods for a paper."
    code = call and f"Same numbers: {call}"
    return Printout(
        words.headline(result), table, texts[:_MOST_NOTES], footer, code, pointer=pointer
    )


def _weighty(notes: list[Note], prefixes: tuple[str, ...]) -> list[str]:
    return [note.text(prefixes) for note in notes if note.severity > Severity.BACKGROUND]


def _assumptions(result: Result) -> list[str]:
    return [f"Assumes {result.assumptions}."] if result.assumptions else []


def profile(segments: Segments, most: int) -> pd.DataFrame:
    """A column for each cluster, and a row for each of the features that differ most."""
    means, sizes = np.array(segments.means), np.array(segments.sizes)
    rows = [["share of rows", *(f"{share:.0%}" for share in sizes / sizes.sum())]]
    rows += [
        [segments.features[j], *(rounded(x, np.ptp(means[:, j])) for x in means[:, j])]
        for j in frames.plainest_features(segments, most)
    ]
    return pd.DataFrame(rows, columns=["cluster", *map(str, segments.clusters)])


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A reported frame with its numbers rounded, and without sizes that no row has."""
    text, sizes = frame.astype(object), [frames.effect_name(frame), "ci_low", "ci_high"]
    widths = frame["ci_high"] - frame["ci_low"]
    for name in sizes:
        text[name] = list(map(rounded, frame[name], widths))
    for name in frame.select_dtypes(float).columns.difference([*sizes, "pvalue"]):
        text[name] = [rounded(value, widths.median()) for value in frame[name]]
    if "per" in frame:
        text["per"] = ["" if math.isnan(step) else f"{step:,.10g}" for step in frame["per"]]
    text["pvalue"] = [short_pvalue(p) for p in frame["pvalue"]]
    return text.loc[:, (text != "").any() | ~text.columns.isin(sizes)]
