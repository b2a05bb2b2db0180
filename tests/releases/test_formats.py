"""Pickles of formats 1 and 2 from outside the corpus, and the version that a pickle carries."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import sksi
from sksi import _pickles
from tests import DATA

PAPERS = {"conditioning": "selection"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_format_1_opens():
    """Pairs of a fitted estimator and its result, stored with scikit-learn 1.7.2."""
    stored = pickle.loads((DATA / "format-1.pickle").read_bytes())
    assert len(stored) == 3
    for fitted, result in stored:
        again = fitted.test(sigma=1, tol=0, confidence_level=0.9)
        assert set(again.to_frame()) >= set(result.to_frame()) and len(result.regions)
        np.testing.assert_allclose(again.pvalues, result.pvalues, rtol=1e-8)
        assert len(fitted.predict(np.zeros((2, 3)))) == 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_everything_else_in_format_1_opens():
    stored = pickle.loads((DATA / "format-1-more.pickle").read_bytes())
    for fitted, pvalues in stored["fits"]:
        np.testing.assert_allclose(stored["test"].run(fitted).pvalues, pvalues, rtol=1e-8)
        assert repr(clone(fitted)) and len(fitted.predict(np.zeros((2, 3)))) == 2
    for result, columns in stored["results"]:
        pd.testing.assert_frame_equal(result.to_frame(), pd.DataFrame(columns))
        assert result.notes[0][:30] in repr(result.adjust())
        assert result.plot("region").ax_ and result.plot().ax_
    assert "10 of 10 null data sets" in repr(stored["calibration"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_format_2_opens():
    stored = pickle.loads((DATA / "format-2.pickle").read_bytes())
    for fitted, settings, result in stored["fits"].values():
        again = fitted.test(confidence_level=0.9, **PAPERS | settings).to_frame()
        old = result.to_frame()
        pd.testing.assert_frame_equal(again[old.columns], old, rtol=1e-3)
        assert repr(result.adjust()) and result.plot().ax_
        assert repr(clone(fitted)) and len(fitted.predict(np.zeros((2, 3)))) == 2
    randomizer, labels, result = stored["alone"]
    np.testing.assert_allclose(randomizer.test(labels, sigma=1).pvalues, result.pvalues)
    randomizer, result = stored["counts"]
    np.testing.assert_allclose(randomizer.test(support=[0, 1], **PAPERS).pvalues, result.pvalues)
    assert len(stored["test"].run(stored["fits"]["lasso"][0]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_old_pickles_that_format_5_saved_again_open():
    stored = pickle.loads((DATA / "saved-again-in-format-5.pickle").read_bytes())
    for fitted, result in stored["format-1"]:
        again = fitted.test(sigma=1, tol=0, confidence_level=0.9)
        np.testing.assert_allclose(again.pvalues, result.pvalues, rtol=1e-8)
        assert repr(fitted.summary())
    for fitted, settings, result in stored["format-2"]["fits"].values():
        again = fitted.test(confidence_level=0.9, **PAPERS | settings)
        np.testing.assert_allclose(again.pvalues, result.pvalues, rtol=1e-3)
    assert b"Family" not in pickle.dumps(stored)


def test_a_moved_class_opens_before_sksi_is_imported():
    code = """
import pickle
for path in ("reports.document\\nReport", "results.notes\\nNote", "scoring\\nFullData"):
    print(pickle.loads(f"csksi.{path}\\n.".encode()).__name__)
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [
        b"Report",
        b"Note",
        b"FullData",
    ]


def test_a_stored_alias_becomes_its_family(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "FORMAT_VERSION", 5)
        stored = pickle.dumps(sksi.Randomizer(family="binary"))
    assert pickle.loads(stored).family == "binomial"


def test_attributes_that_a_pickle_lacks_are_added_on_loading(regression, monkeypatch):
    selector, randomizer = sksi.LassoSelector(), sksi.Randomizer(random_state=0).fit(*regression)
    expected = randomizer.test(support=[0]).pvalues
    del selector.keep, randomizer._arguments
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "FORMAT_VERSION", 3)
        stored = pickle.dumps((selector, randomizer))
    selector, randomizer = pickle.loads(stored)
    assert vars(selector)["keep"] is None
    np.testing.assert_array_equal(randomizer.test(support=[0]).pvalues, expected)


@pytest.mark.parametrize("kept", [sksi.Randomizer(), sksi.make_pipeline(sksi.Randomizer())])
def test_a_later_format_is_refused(kept, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "FORMAT_VERSION", _pickles.FORMAT_VERSION + 1)
        stored = pickle.dumps(kept)
    with pytest.raises(ValueError, match="Upgrade sksi"):
        pickle.loads(stored)
