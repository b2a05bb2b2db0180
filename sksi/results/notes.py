"""What a test tells its user beside the numbers. A note is data until it is shown."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Flag, IntEnum
from typing import Any

import numpy as np

from .sources import Source

_NUMPY_SCALARS = (np.number, np.str_, np.bool_)
_MOST_IN_FULL = 20


class Severity(IntEnum):
    """How much a note matters. A printout has the weightiest notes, and never the background."""

    BACKGROUND = 0
    PRINTED = 1
    FINDING = 2
    #: It is also raised as a `SelectiveInferenceWarning`, and follows the methods paragraph.
    WARNING = 3


class Shown(Flag):
    """Where a note appears: in the notes of a test or of its summary, or in the methods."""

    IN_TEST = 1
    IN_SUMMARY = 2
    IN_METHODS = 4
    IN_NOTES = IN_TEST | IN_SUMMARY
    EVERYWHERE = IN_NOTES | IN_METHODS


@dataclass(init=False)
class Names:
    """Columns, rows or levels in a message, which lists up to `most` within `width` characters."""

    items: list[Any]
    most: int
    width: int

    def __init__(self, items: Iterable[Any], most: int = 10, width: int = 45) -> None:
        self.items, self.most, self.width = plain_values(list(items)), most, width

    def text(self, prefixes: Sequence[str] = (), in_full: bool = False) -> str:
        most = _MOST_IN_FULL if in_full else self.most
        shown = [repr(without_prefixes(name, prefixes)) for name in self.items[:most]]
        while not in_full and len(shown) > 1 and len(", ".join(shown)) > self.width:
            shown.pop()
        more = len(self.items) - len(shown)
        return ", ".join(shown) + f" and {more} more" * bool(more)

    def __str__(self) -> str:
        return self.text()


@dataclass(init=False)
class Note:
    """A sentence or two that fit two printed lines. Any advice comes first.

    Parameters
    ----------
    code : str
        Names the kind of note, whatever its wording.
    templates : str or tuple of str
        Wordings for `str.format`, of which the first that fits is used. They hold no text of the
        user's. The field ``{sources}`` cites the `sources`.
    **values
        What the fields stand for: numbers, words and `Names`.
    """

    code: str
    templates: tuple[str, ...]
    severity: Severity
    shown: Shown
    sources: tuple[Source, ...]
    values: dict[str, Any]

    def __init__(
        self,
        code: str,
        templates: str | tuple[str, ...],
        severity: Severity = Severity.BACKGROUND,
        shown: Shown = Shown.IN_NOTES,
        sources: tuple[Source, ...] = (),
        /,
        **values: Any,
    ) -> None:
        self.code, self.severity, self.shown, self.sources = code, severity, shown, sources
        self.templates = (templates,) if isinstance(templates, str) else templates
        self.values = dict(zip(values, plain_values(list(values.values()))))

    def __hash__(self) -> int:
        return hash((self.code, self.templates))

    def with_values(self, values: dict[str, Any]) -> "Note":
        """Return the same note about other things."""
        return Note(self.code, self.templates, self.severity, self.shown, self.sources, **values)

    def text(self, prefixes: Sequence[str] = (), in_full: bool = False) -> str:
        """The note in words, with the `prefixes` taken off the names in it.

        For a paper it is given `in_full`: in its first wording, and with long lists of names.
        """
        fields = {
            name: value.text(prefixes, in_full) if isinstance(value, Names) else value
            for name, value in self.values.items()
        }
        fields["sources"] = "; ".join(source.citation for source in self.sources)
        texts = [template.format_map(fields) for template in self.templates]
        return next(
            (text for text in texts if in_full or len(textwrap.wrap(text, 86)) <= 2), texts[-1]
        )


#: A note with one of these codes answers the other kind, which is then left out.
_ANSWERED = {"no-groups": "row-order", "lost-effect": "few-df"}


def unanswered(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Return each note once, without the doubts that another note has settled."""
    found = dict.fromkeys(notes)
    settled = {_ANSWERED.get(note.code) for note in found}
    return tuple(note for note in found if note.code not in settled)


def statement(code: str, template: str, /, *sources: Source, **values: Any) -> Note:
    """A sentence, of any length, that says in the methods paragraph what was run."""
    return Note(code, template, Severity.BACKGROUND, Shown.IN_METHODS, sources, **values)


def obstacle_notes(effect: str, obstacle: Exception | None, severity: Severity) -> list[Note]:
    """Why a test took another route. Each cure in the error, after a semicolon, is a note too."""
    if obstacle is None:
        return []
    cause, *cures = str(obstacle).split("; ")
    return [
        Note("obstacle", "{effect}, because of {cause}.", severity, effect=effect, cause=cause),
        *(Note("cure", "{cure}.", severity, cure=cure[0].upper() + cure[1:]) for cure in cures),
    ]


def without_prefixes(name: Any, prefixes: Sequence[str]) -> Any:
    """A column's name without prefixes, such as ``num__``, at the start of any of its words."""
    if not (prefixes and isinstance(name, str)):
        return name
    return re.sub(rf"(?<![\w-])(?:{'|'.join(map(re.escape, prefixes))})+", "", name)


def plain_values(values: list[Any]) -> list[Any]:
    """The values with Python's scalars for NumPy's, so that they open in every version of it."""
    if not any(issubclass(kind, _NUMPY_SCALARS) for kind in set(map(type, values))):
        return list(values)
    return [x.item() if isinstance(x, _NUMPY_SCALARS) else x for x in values]
