"""What any release stored opens, and what the last one ran gives the same numbers."""

import json
import pickle
import re
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from sklearn.base import BaseEstimator, clone

import sksi
from sksi._pickles import _MOVED
from sksi.fitting.draws import Draw
from sksi.inference.regression.data import FAMILIES
from sksi.inference.rules import HYPOTHESES, METHODS
from tests import DATA
from tests.releases import corpus, programs
from tests.releases.corrections import CORRECTED, OWN_NUMBERS, REFUSED, REWORDED
from tests.releases.programs import PROGRAMS

STORED = corpus.archives()
RUNNING = [name for name in PROGRAMS if name not in REFUSED]

#: Its rows now have no p-value.
UNTESTED = {"alone, wide"}
STORE_NEXT = "Store it: python -m tests.releases.corpus next"


def as_released(name, fitted):
    """A program's result; where the default now has a second test, with the step of upgrading."""
    result = PROGRAMS[name].test(fitted)
    if "pvalue_conditional" in corpus.table_of(result):
        return PROGRAMS[name].test(fitted, conditioning="selection")
    return result


@cache
def today(name):
    fitted = PROGRAMS[name].make()
    return fitted, as_released(name, fitted)


def differences(result, stored):
    return corpus.differences(corpus.table_of(result), stored)


def expected_table(name):
    """The table of the last release, unless it was corrected since."""
    release = corpus.UNRELEASED if name in CORRECTED else corpus.LAST_RELEASE
    for own in (release, corpus.UNRELEASED):
        if name in (archive := STORED.get((own, corpus.OLDEST_SKLEARN), {})):
            return archive[name].table
    pytest.fail(STORE_NEXT)


@pytest.mark.parametrize("name", RUNNING)
def test_a_program_gives_what_the_last_release_gave(name):
    assert not differences(today(name)[1], expected_table(name))
    if name in CORRECTED:
        released = STORED[corpus.LAST_RELEASE, corpus.OLDEST_SKLEARN][name]
        assert differences(today(name)[1], released.table)


@pytest.mark.parametrize("name", REFUSED)
def test_a_program_without_a_valid_test_is_refused(name):
    with pytest.raises(sksi.CannotTestError):
        today(name)


@pytest.mark.parametrize("name", PROGRAMS)
def test_what_any_release_stored_opens_and_can_be_tested_again(name):
    for release, stored in ((key, own[name]) for key, own in STORED.items() if name in own):
        fitted, result = stored.load()
        assert not differences(result, stored.table) and repr(result)
        assert stored.notes is None or result.notes == [REWORDED.get(x, x) for x in stored.notes]
        if isinstance(fitted, BaseEstimator):
            assert repr(clone(fitted))
        if name not in REFUSED:
            # An old fit keeps the noise that it drew, and the arguments that it knew of.
            again = as_released(name, pickle.loads(pickle.dumps(fitted)))
            tables = (stored.table, expected_table(name))
            is_known = not all(differences(again, table) for table in tables)
            assert is_known != ((release[0], name) in OWN_NUMBERS), release


@pytest.mark.parametrize("release", STORED, ids="-".join)
def test_stored_results_are_shown_and_adjusted(release):
    results = [own.load()[1] for name, own in STORED[release].items() if name not in UNTESTED]
    kinds = {getattr(result, "hypothesis", None): result for result in results}
    for result in kinds.values():
        assert result.plot().ax_
        if hasattr(result, "adjust"):
            assert "<table" in result.adjust()._repr_html_()
            assert result.summary().to_frame().pvalue.between(0, 1).any() and repr(result.summary())
    plt.close("all")


def test_every_class_that_is_pickled_today_is_in_the_corpus():
    stored = [own.pickled for release in STORED.values() for own in release.values()]
    known = set().union(*map(corpus.names_in, stored))
    named = set().union(*(corpus.names_in(pickle.dumps(today(name))) for name in RUNNING))
    assert named <= known, STORE_NEXT
    assert {f"{draw.__module__}.{draw.__name__}" for draw in Draw.__subclasses__()} <= named


def test_only_paths_that_a_pickle_names_are_kept():
    releases = map(corpus.read, corpus.STORED.glob("*-sklearn*"))  # Of any scikit-learn.
    stored = [own.pickled for release in releases for own in release.values()]
    stored += [path.read_bytes() for path in DATA.glob("*.pickle")]
    assert {f"sksi.{old}" for old in _MOVED} <= set().union(*map(corpus.names_in, stored))


def test_released_names_and_arguments_are_still_there():
    released, current = json.loads(corpus.API.read_text()), corpus.public_api()
    # Neither was in the manual: only a test makes a result, and only the planner asked this.
    del released["SelectiveTestResult.__init__"], released["SelectiveTest.asks_for_least_squares"]
    assert not released.keys() - current.keys()
    assert not {name for name, own in released.items() if not set(own) <= set(current[name])}


def test_the_programs_use_the_whole_api():
    source = Path(programs.__file__).read_text()
    # Displays, errors and the parts of a step that a user writes hold no fit and no result.
    others = "Display|Error|Warning|Result|Report|Summary|"
    others += "^Base|^Bracket|^Line|^Selection$|selection_interval"
    assert not [x for x in sksi.__all__ if f"sksi.{x}" not in source and not re.search(others, x)]
    tables = [own.table for release in STORED.values() for own in release.values()]
    assert set(METHODS) - {"auto"} <= {x for table in tables for x in table.get("method", ())}
    asked = {program.settings.get("hypothesis", "auto") for program in PROGRAMS.values()}
    assert set(HYPOTHESES) - {"coefficient", "feature-difference"} <= asked
    records = [getattr(own.load()[0], "_record", None) for own in STORED["8336101", "1.7"].values()]
    assert set(FAMILIES) <= {r.randomized.draw.family for r in records if r and r.randomized}


PYTHON = re.compile(r"\w=\S|\w\(\)|sksi\.|\b[a-z]+_[a-z]+_?\b")
ADVICE = re.compile(r"(?:^|[.:;] |- )(?:Pass|Use|Put|Drop|Take|Keep|Try|Set|Name|Check|Read|To) ")


@pytest.mark.filterwarnings("ignore")
def test_no_table_for_a_paper_has_python_or_advice():
    found = set()
    for name in RUNNING:
        if isinstance(result := today(name)[1], sksi.SelectiveTestResult):
            result = result.summary()
        if isinstance(result, sksi.Summary):
            lines = f"{result.to_markdown()}\n{result.methods}".replace("\\", "").splitlines()
            words = (re.sub(r"'[^' ]*'", "", x) for x in lines if not x.startswith("|"))
            found |= {x for x in words if PYTHON.search(x) or ADVICE.search(x)}
    assert not found
