"""A result as a table to read: on a screen, or in a paper."""

import base64
import html
import math
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import frames, words
from .result import Note, Result, Segments, Severity, Shown, rounded, short_pvalue

# Blocks of a document, and how Markdown, LaTeX and HTML write them. Text always stays text.


class Table(NamedTuple):
    """A table for a paper. Its first `n_keys` columns name a row, and the others hold numbers."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    n_keys: int
    notes: list[str]


class Markup:
    """Writes each kind of block in one language."""

    def escape(self, text: str) -> str:
        raise NotImplementedError

    def heading(self, text: str) -> str:
        raise NotImplementedError

    def paragraph(self, text: str) -> str:
        return self.escape(text)

    def table(self, table: Table) -> str:
        raise NotImplementedError


class Markdown(Markup):
    def escape(self, text: str) -> str:
        text = re.sub(r"[\\`*_\[\]|$~#]", r"\\\g<0>", " ".join(text.split()))
        return re.sub(r"<(?! )", "&lt;", text.replace("&", "&amp;"))

    def heading(self, text: str) -> str:
        return f"## {self.escape(text)}"

    def table(self, table: Table) -> str:
        rules = [":--" if j < table.n_keys else "--:" for j in range(len(table.header))]
        header, *rows = ([*map(self.escape, row)] for row in (table.header, *table.rows))
        lines = "\n".join(f"| {' | '.join(row)} |" for row in (header, rules, *rows))
        notes = "\n".join(f"- {self.escape(note)}" for note in table.notes)
        return joined([self.escape(table.caption), lines * bool(rows), notes])


class Latex(Markup):
    """Tables need the package booktabs."""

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

    def heading(self, text: str) -> str:
        return rf"\subsection*{{{self.escape(text)}}}"

    def table(self, table: Table) -> str:
        columns = "".join(self._column(table, j) for j in range(len(table.header)))
        header, *rows = (
            " & ".join(map(self.escape, row)) + r" \\" for row in (table.header, *table.rows)
        )
        body = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *rows]
        body += [r"\bottomrule", r"\end{tabular}"]
        notes = [rf"{self.escape(note)}\par" for note in table.notes]
        return "\n".join(
            [
                r"\begin{table}[htbp]",
                r"\centering\small",
                rf"\caption{{{self.escape(table.caption)}}}\smallskip",
                *(body if rows else []),
                r"\par\smallskip\begin{minipage}{\linewidth}\footnotesize",
                *notes,
                r"\end{minipage}",
                r"\end{table}",
            ]
        )

    def _column(self, table: Table, position: int) -> str:
        if position >= table.n_keys:
            return "r"
        is_long = any(len(row[position]) > self._LONG for row in table.rows)
        return rf"p{{{0.42 / table.n_keys:.2f}\linewidth}}" if is_long else "l"


class Html(Markup):
    _STYLE = (
        "body{font:16px/1.45 system-ui,sans-serif;max-width:54em;margin:2em auto;padding:0 1em}"
        "table{border-collapse:collapse;border-block:2px solid;margin:.7em 0}"
        "thead{border-bottom:1px solid}th,td{padding:.2em .7em}"
        "td{font-variant-numeric:tabular-nums}ul{font-size:.9em}img{max-width:100%}"
    )

    def escape(self, text: str) -> str:
        return html.escape(text)

    def heading(self, text: str) -> str:
        return f"<h2>{self.escape(text)}</h2>"

    def paragraph(self, text: str) -> str:
        return f"<p>{self.escape(text)}</p>"

    def table(self, table: Table) -> str:
        def row(tag: str, cells: list[str]) -> str:
            sides = ["left" if j < table.n_keys else "right" for j in range(len(cells))]
            tagged = (
                f'<{tag} style="text-align:{side}">{self.escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells)
            )
            return f"<tr>{''.join(tagged)}</tr>\n"

        body = "".join(row("td", cells) for cells in table.rows)
        grid = f"<table>\n<thead>{row('th', table.header)}</thead>\n<tbody>\n{body}</tbody></table>"
        notes = "".join(f"<li>{self.escape(note)}</li>" for note in table.notes)
        return self.section([self.paragraph(table.caption), grid * bool(body), f"<ul>{notes}</ul>"])

    def section(self, blocks: Iterable[str]) -> str:
        """Wrap blocks so that a notebook does not read their dollar signs as mathematics."""
        return joined(['<div class="tex2jax_ignore mathjax_ignore">', *blocks, "</div>"])

    def image(self, png: bytes, description: str) -> str:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        return f'<img alt="{self.escape(description)}" src="{source}">'

    def document(self, title: str, blocks: Iterable[str]) -> str:
        """Return a whole page. It is ASCII, so it can be saved in any encoding."""
        head = f'<meta charset="utf-8"><title>{self.escape(title)}</title>'
        page = (
            f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}<style>{self._STYLE}</style></head>\n'
            f"<body>\n<h1>{self.escape(title)}</h1>\n{joined(blocks)}\n</body>\n</html>\n"
        )
        return page.encode("ascii", "xmlcharrefreplace").decode()


def joined(blocks: Iterable[str]) -> str:
    """Put a blank line between blocks, leaving out the empty ones."""
    return "\n\n".join(filter(None, blocks))


# What fits on a screen of a test or a summary, as plain text and as HTML.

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
        table, call = segment_profile(result.segments, _LEADING_ROWS), None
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


def segment_profile(segments: Segments, most: int) -> pd.DataFrame:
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


# A summary as a table for a paper: few digits, an interval in one cell, and notes below.

_HEADINGS = {
    "cluster_a": "Cluster",
    "cluster_b": "Against",
    "baseline": "Against",
    "sample": "Row",
    **{f"{kind}_a": f"Its {kind}" for kind in ("mean", "share")},
    **{f"{kind}_b": f"Other's {kind}" for kind in ("mean", "share")},
}
#: These notes tell the analyst what else to try, which is nothing for a paper.
_HINTS = ("fdr", "marginal", "segments", "cure", "time-dummies", "id-column", "named-features")
#: An analyst knows these things of their own pipeline, and a paper's reader does not.
_FOR_READERS = ("unselected", "shapes", "weighted")
#: Numbers are rounded to units, unless their interval is so wide that even the hundreds are noise.
_MOST_DECIMALS, _WHOLE_THOUSANDS, _LARGEST = 6, -3, 1e13
#: Beyond this, or its inverse, the limit of a ratio only says that there is none to speak of.
_NO_LIMIT = 1e4


def paper_table(result: Result, max_rows: int | None) -> Table:
    """Lay out a result. Beyond `max_rows`, only the smallest p-values are kept."""
    notes = [
        "Warning: " * (note.severity is Severity.WARNING) + note.text(result.prefixes, in_full=True)
        for note in words.summary_notes(result)
        if (note.severity > Severity.BACKGROUND or note.code in _FOR_READERS)
        and note.code not in _HINTS
    ]
    caption = words.headline(result)
    caption += f" There were {words.listed(words.sizes(result))}." * bool(result.sizes)
    if result.segments:
        profile = segment_profile(result.segments, max_rows or len(result.segments.features))
        if len(profile) <= len(result.segments.features):
            notes.append("These are the features that differ most.")
        header = ["Feature", *(f"Cluster {name}" for name in result.segments.clusters)]
        return Table(caption, header, profile.astype(str).to_numpy().tolist(), 1, notes)
    frame = frames.shown_frame(result, max_rows or math.inf, max_rows or math.inf)
    if frames.has_folded_tests(result, frame):
        notes.append("A line for many dummies has the least of their p-values.")
    if max_rows is not None and len(frame) > max_rows:
        which = "first rows" if result.is_ranked else "smallest p-values"
        notes.append(f"These are the {max_rows} {which} of {len(frame):,}.")
        frame = frames.leading_rows(result, frame, max_rows)
    notes += [f"The test assumes {result.assumptions}."] * bool(result.assumptions)
    frame = frames.with_heights(result, frame)
    keys, numbers = _keys(frame, result), _numbers(frame, result)
    headings, columns = zip(*keys, *numbers)
    return Table(caption, list(headings), list(map(list, zip(*columns))), len(keys), notes)


def _keys(frame: pd.DataFrame, result: Result) -> list[tuple[str, list[str]]]:
    names = [x for x in frame if x in (*result.keys, "baseline", "rule")]
    cells = {name: [_label(value) for value in frame[name]] for name in names}
    for row, step in enumerate(frame.get("per", ())):
        cells[names[0]][row] += f", per {step:,.10g}" * (step > 0 and step != 1)
    return [(_heading(x), column) for x, column in cells.items() if any(column) or x == names[0]]


def _numbers(frame: pd.DataFrame, result: Result) -> list[tuple[str, list[str]]]:
    effect, widths = frames.effect_name(frame), frame["ci_high"] - frame["ci_low"]
    found = [
        (_heading(name), [_extra(value) for value in frame[name]])
        for name in result.extras
        if name != "rule"
    ]
    title = frames.effect_title(result, frame)
    heading = title[0].upper() + title[1:]
    if result.confidence_level and frame["ci_low"].notna().any():
        heading += f" ({100 * result.confidence_level:g}% CI)"
    rows = zip(frame[effect], frame["ci_low"], frame["ci_high"], widths)
    found.append((heading, [_interval(*row, is_ratio=effect != "estimate") for row in rows]))
    found = [(heading, column) for heading, column in found if any(column)]
    is_fdr = result.volcano is not None and result.guarantee.promise
    side = " (one-sided)" * (result.alternative in ("less", "greater"))
    return [
        *found,
        ("p (FDR)" if is_fdr else f"p{side}", [pvalue_text(p) for p in frame["pvalue"]]),
    ]


def pvalue_text(pvalue: float) -> str:
    """Round a p-value for a paper, but never to zero, to one, or up to 0.05."""
    if math.isnan(pvalue):
        return ""
    if pvalue < 0.001 or pvalue > 0.99:
        return "< 0.001" if pvalue < 0.001 else "> 0.99"
    if 0.0495 <= pvalue < 0.05:
        return f"{math.floor(1e4 * pvalue) / 1e4:.4f}"
    return f"{pvalue:.{3 if pvalue < 0.1 else 2}f}"


def _interval(effect: float, low: float, high: float, width: float, is_ratio: bool) -> str:
    """Give the three numbers the same decimals: two or three digits of the interval's width."""
    is_usual = 1 / _NO_LIMIT < effect < _NO_LIMIT
    if is_ratio and is_usual and (low < 1 / _NO_LIMIT or high > _NO_LIMIT):
        low_end = "near 0" if low < 1 / _NO_LIMIT else rounded(low)
        high_end = f"over {_NO_LIMIT:,.0f}" if high > _NO_LIMIT else rounded(high)
        return f"{rounded(effect)} ({low_end} to {high_end})"
    scale = width if 0 < width < math.inf else abs(effect)
    if is_ratio:
        scale = min(scale, low if low > 0 else effect)
    decimals = 1 - math.floor(math.log10(scale / 2)) if 0 < scale < math.inf else 0
    decimals = decimals if decimals <= _WHOLE_THOUSANDS else max(decimals, 0)
    # An end that is near no effect should not be rounded onto it.
    gap = min(abs(low - is_ratio), abs(high - is_ratio))
    decimals += sum(0 < gap < 0.5 * 10.0 ** -(decimals + more) for more in range(2))

    def text(value: float) -> str:
        if not math.isfinite(value) or decimals > _MOST_DECIMALS or abs(value) >= _LARGEST:
            return rounded(value, width)
        places = decimals
        if (
            is_ratio and value >= 10 and high > 2 * low
        ):  # Such a limit has no more than three digits.
            places = min(decimals, max(2 - math.floor(math.log10(value)), 0))
        return f"{round(value, places):z,.{max(places, 0)}f}"

    return text(effect) + f" ({text(low)} to {text(high)})" * (width > 0)


def _extra(value: Any) -> str:
    if not isinstance(value, float):
        return _label(value)
    return f"{value:#.3g}" if 0 < abs(value) < 99 else rounded(value)


def _label(value: Any) -> str:
    if isinstance(value, tuple):
        return " + ".join(map(str, value))
    return "" if value is None else str(value)


def _heading(name: str) -> str:
    name = _HEADINGS.get(name, name.replace("_", " "))
    return name[0].upper() + name[1:]
