"""What a user is told, read by codes and values, so that the words are free to change.

A `result` here is a test's result, a summary or a report.
"""

import textwrap
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

import sksi
from sksi.results.result import Names, Shown
from sksi.results.table import _methods, summary_notes


def notes(result):
    """The notes behind ``result.notes``, in order. Of a report, only those of its parts."""
    if isinstance(result, sksi.Report):
        return [each for part in result.values() for each in notes(part)]
    if isinstance(result, sksi.Summary):
        return summary_notes(result._result)
    return result._result.notes_shown(Shown.IN_TEST)


def codes(result):
    return [each.code for each in notes(result)]


def note(result, code):
    """The values of the only note with this code."""
    return _plain(_only(result, code).values)


def wording(result, code):
    """The text of the only note with this code, for a difference that no value holds."""
    return _only(result, code).text()


def has_note(result, code, /, **values):
    return bool(_matching(notes(result), code, values))


def is_first(result, code, /, **values):
    return bool(_matching(notes(result)[:1], code, values))


def is_printed(result, code, /, **values):
    """Whether there is such a note, and the printout has room for it."""
    return any(
        _is_within(each.text(prefixes), repr(result))
        for part in _parts(result)
        for each in _matching(notes(part), code, values)
        for prefixes in ((), part._result.prefixes)
    )


def in_methods(result, code, /, **values):
    """Whether the methods paragraph has such a sentence."""
    return any(
        _is_within(each.text(part._result.prefixes), result.methods)
        for part in _parts(result)
        for each in _matching(_methods(part._result), code, values)
    )


def what_was_tested(summary):
    """The values of the clause that opens both the printout and the methods."""
    tested = summary._result.tested
    # A line may break after a hyphen.
    assert printed(summary).replace("- ", "-").startswith(tested.text())
    assert tested.text() in summary.methods
    return _plain(tested.values)


def failed_checks(report):
    """The warnings that open a report."""
    return report._failed_checks()


@contextmanager
def warns(code, /, match=None, **values):
    """Expect a warning. `match` is for a value that only its text carries."""
    with pytest.warns(sksi.SelectiveInferenceWarning, match=match) as caught:
        yield caught
    ours = [w.message for w in caught if w.category is sksi.SelectiveInferenceWarning]
    found = [(each._code, _plain(each._values)) for each in ours]
    assert any(own == code and values.items() <= held.items() for own, held in found), found


def printed(result):
    """The printout on one line."""
    return " ".join(repr(result).split())


def overlong(result):
    """The notes that run past two printed lines."""
    return [text for text in result.notes if len(textwrap.wrap(text, 86)) > 2]


def _parts(result):
    return result.values() if isinstance(result, sksi.Report) else [result]


def _plain(values):
    return {name: x.items if isinstance(x, Names) else x for name, x in values.items()}


def _only(result, code):
    (found,) = {each for each in notes(result) if each.code == code}
    return found


def _matching(candidates, code, values):
    found = [each for each in candidates if each.code == code]
    # Otherwise a check that a note is absent would pass for ever, once its code was renamed.
    assert found or f'"{code}"' in _source(), f"There is no note {code!r}, nor such a code."
    return [each for each in found if values.items() <= _plain(each.values).items()]


def _is_within(text, page):
    """Lines may break at spaces and at hyphens."""
    return "".join(text.split()) in "".join(page.split())


@cache
def _source():
    return "".join(path.read_text("utf-8") for path in Path(sksi.__file__).parent.rglob("*.py"))
