"""A summary in words: its headline, its notes, and its methods paragraph for a paper."""

from collections.abc import Iterable, Iterator

from .._version import __version__
from .frames import effect_name, reported_frame
from .result import CORRECTIONS, Note, Result, Severity, Shown, percent, statement

_OF_SEGMENTS = (
    "No clear gap lies between these clusters, so read them as slices of one cloud. They are "
    "described by their means and shares, and nothing is tested."
)
_TO_TEST_SEGMENTS = Note(
    "segments",
    "To test how they differ, put a Randomizer before the clusterer. Any cut through a cloud "
    "makes its slices differ in their means.",
    Severity.PRINTED,
)
_BIASED = "The intervals allow for the selection, and the estimates do not"


def headline(result: Result) -> str:
    """One sentence on what was tested, and on the sense in which the table holds."""
    if result.segments:
        return _OF_SEGMENTS
    intervals = result.confidence_level and f"{percent(result.confidence_level)} intervals"
    if result.guarantee.promise:
        promise = result.guarantee.promise
    elif result.guarantee.has_one_test:
        promise = f"the {intervals} hold for each row"
    elif result.correction is None:
        both = f"p-values and {intervals}" if intervals else "p-values"
        promise = f"the {both} hold for the whole table at once"
    else:
        promise = f"the p-values ({CORRECTIONS[result.correction].title}) hold for the whole table"
        if intervals:
            promise += f" and the {intervals} for each row"
    return f"{result.tested.text()}; {promise}, {result.guarantee.condition}."


def by_severity(notes: Iterable[Note]) -> list[Note]:
    """The notes with the most severe first, and otherwise in their order."""
    return sorted(notes, key=lambda note: -note.severity)


def summary_notes(result: Result) -> list[Note]:
    """The notes of a summary, with the most severe first."""
    notes = result.notes_shown(Shown.IN_SUMMARY)
    if result.segments:  # The notes between these two severities are about the tests.
        warnings = [note for note in notes if note.severity is Severity.WARNING]
        background = [note for note in notes if note.severity is Severity.BACKGROUND]
        return [*warnings, *result.segments.caveats, _TO_TEST_SEGMENTS, *background]
    if any(note.code == "fixed-effects" for note in notes):  # It says why rows have no variance.
        notes = [note for note in notes if note.code != "constant"]
    if result.scale.ratio and (classes := result.scale.classes):
        event = "each outcome" if classes[2:] else "{event!r}"
        what = "shares and odds" if "share_a" in result.extras else "odds"
        text = f"The {what} are those of {event}, against {{reference!r}}."
        odds = Note("odds", text, Severity.PRINTED, event=classes[1], reference=classes[0])
        notes.insert(0, odds)
    frame = reported_frame(result)
    effects = frame[effect_name(frame)]
    if ((effects < frame["ci_low"]) | (effects > frame["ci_high"])).any():
        text = f"{_BIASED}: that is why some lie outside their intervals."
        notes.insert(0, Note("estimates-outside", text, Severity.FINDING))
    elif result.guarantee.is_conditional and result.has_plain_estimates and result.confidence_level:
        notes.append(Note("biased-estimates", f"{_BIASED}.", Severity.PRINTED))
    # That the table is of another model than the user's matters more than any other warning.
    return by_severity(sorted(notes, key=lambda note: note.code != "not-linear"))


def methods_paragraph(*results: Result) -> str:
    """What was run, for a paper; then any warnings, to mend or to report; then the references."""
    paragraphs: list[str] = []
    references: set[str] = set()
    for result in results:
        said = [statement("segments", _OF_SEGMENTS)] if result.segments else [*_methods(result)]
        paragraphs.append(" ".join(note.text(result.prefixes) for note in said))
        references |= {source.reference for note in said for source in note.sources}
    paragraphs[-1] += f" The software was sksi {__version__}."
    if warnings := warnings_of(*results):
        paragraphs.append("\n".join(["Warnings, to mend or to report", *warnings]))
    if references:
        paragraphs.append("\n".join(["References", *sorted(references)]))
    return "\n\n".join(paragraphs)


def _methods(result: Result) -> Iterator[Note]:
    if result.steps:
        steps = ", ".join(result.steps)
        yield statement("steps", "The pipeline's steps were {steps}.", steps=steps)
    text = "{tested} ({sizes})." if result.sizes else "{tested}."
    yield statement("tested", text, tested=result.tested.text(), sizes=", ".join(sizes(result)))
    notes = result.notes_shown(Shown.IN_METHODS)
    yield from (note for note in notes if note.shown is Shown.IN_METHODS)
    if result.correction is not None:
        correction = CORRECTIONS[result.correction]
        text = f"P-values were corrected for the whole table by {correction.description}"
        text += "; intervals were not." if result.confidence_level else "."
        yield statement("correction", text, *correction.sources)
    yield from (note for note in notes if note.shown is not Shown.IN_METHODS)
    if tail := {"less": "lower", "greater": "upper"}.get(result.alternative):
        yield statement("one-sided", "The tests were one-sided, in the {tail} tail.", tail=tail)
    if result.assumptions:
        yield statement("assumptions", "The test assumes {what}.", what=result.assumptions)


def warnings_of(*results: Result) -> list[str]:
    """Return the warnings of some summaries, each once."""
    texts = (
        note.text(result.prefixes, in_full=True)
        for result in results
        for note in result.notes_shown(Shown.IN_SUMMARY)
        if note.severity is Severity.WARNING
    )
    return list(dict.fromkeys(texts))


# Phrases.


def sizes(result: Result) -> list[str]:
    """List what a test counted, such as "442 rows"."""
    return [f"{n:,} {x.removesuffix('s') if n == 1 else x}" for x, n in result.sizes.items()]


def listed(items: list[str]) -> str:
    """Join words as a sentence does: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def as_refusal(note: Note) -> str:
    """Word a warning of ``test()`` as the reason why ``summary()`` gives no table."""
    return f"There is no table of this fit's own model. {note.text()}"


def events_named(label: object) -> str:
    """Name the rows of the class that a yes-or-no model takes for the event."""
    return "events" if label == 1 else f"events ({label!r})"
