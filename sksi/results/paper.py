"""A summary as a table for a paper: few digits, an interval in one cell, and notes below."""

import math
from typing import Any

import pandas as pd

from ..numerics.rounding import rounded
from . import frames, printout, words
from .markup import Table
from .notes import Severity
from .result import Result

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
        profile = printout.profile(result.segments, max_rows or len(result.segments.features))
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
