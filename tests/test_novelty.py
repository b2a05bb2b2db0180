"""Conformal p-values for new rows."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pyod.models.ecod import ECOD
from scipy import signal, sparse, stats
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.ensemble import IsolationForest
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import OneClassSVM

import sksi
from tests.messages import has_note

RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.lognormal(size=(800, 3)), RANDOM.lognormal(size=(400, 3))
NEW[:40] = RANDOM.lognormal(5, 0.2, size=(40, 3))
NEAREST = sksi.KNNRemover(1)


class FirstColumn(BaseEstimator):
    def fit(self, X, y=None):
        return self

    def score_samples(self, X):
        return -X[:, 0]


@pytest.mark.parametrize(
    "detector",
    [
        IsolationForest(n_estimators=30),
        GaussianMixture(2),
        ECOD(),
        make_pipeline(StandardScaler(), LocalOutlierFactor()),
        sksi.make_pipeline(StandardScaler(), sksi.KNNRemover()),
    ],
    ids=lambda x: type(x).__name__,
)
def test_anomalies_are_found_at_the_level_and_the_detector_is_left_alone(detector):
    before = pickle.dumps(detector)
    table = sksi.novelty_test(detector, X, NEW).to_frame()
    assert list(table) == ["sample", "sample_label", "score", "pvalue", "pvalue_adjusted"]
    assert (table.pvalue_adjusted[:40] <= 0.05).all() and (table.pvalue[40:] <= 0.05).mean() < 0.09
    np.testing.assert_allclose(table.pvalue_adjusted, stats.false_discovery_control(table.pvalue))
    assert pickle.dumps(detector) == before
    pd.testing.assert_frame_equal(sksi.novelty_test(detector, X, NEW).to_frame(), table)


def test_a_pvalue_is_a_rank_in_which_ties_count():
    table = sksi.novelty_test(FirstColumn(), np.ones((98, 1)), [[0], [1], [2]]).to_frame()
    assert table.pvalue.tolist() == [1, 1, 1 / 50]


def null_rate(known, new):
    return (sksi.novelty_test(NEAREST, known, new).to_frame().pvalue <= 0.05).mean()


def test_duplicate_known_rows_make_no_findings():
    assert null_rate(RANDOM.permutation(np.tile(X, (3, 1))), NEW[40:]) < 0.09


def test_a_series_is_halved_in_runs_and_a_sorted_table_is_not():
    noise = np.random.default_rng(1).normal(size=(8000, 4))
    assert null_rate(*np.split(signal.lfilter([1], [1, -0.97], noise, axis=0), 2)) < 0.09
    alike = X + X[:, :1]
    found = sksi.novelty_test(NEAREST, alike[np.argsort(-X[:, 0])], NEW)
    assert not has_note(found, "autocorrelation")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, sparse.csr_array, np.ndarray.tolist])
def test_every_kind_of_table_gives_the_same(kind):
    ours, theirs = (sksi.novelty_test(NEAREST, f(X), f(NEW)) for f in (kind, np.array))
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())


def test_categories_and_texts_are_left_to_the_pipeline():
    known = pd.DataFrame({"kind": RANDOM.choice([*"ab"], 100), "size": X[:100, 0] / 100})
    new = pd.DataFrame({"kind": [*"az"], "size": 0.01}, index=["<b>", "$x$"])
    encoder = OneHotEncoder(handle_unknown="ignore")
    steps = make_column_transformer((encoder, ["kind"]), remainder="passthrough"), NEAREST
    found = sksi.novelty_test(sksi.make_pipeline(*steps), known, new)
    assert found.to_frame().query("pvalue < 0.05").sample_label.tolist() == ["$x$"]
    assert "<b>" not in found.to_html() and "p (FDR)" in found.to_markdown()
    texts = [" ".join(RANDOM.choice(["red", "green", "blue"], 6)) for _ in range(100)]
    found = sksi.novelty_test(make_pipeline(CountVectorizer(), OneClassSVM()), texts, ["red " * 40])
    assert found.to_frame().pvalue.item() == 1 / 51


def test_it_says_how_small_a_pvalue_can_be_and_can_be_drawn_cited_and_stored():
    found = pickle.loads(pickle.dumps(sksi.novelty_test(NEAREST, X, NEW)))
    assert has_note(found, "resolution", least=1 / 401, needed=20)
    assert "Bates et al. 2023" in found.methods and "pvalue_adjusted" in repr(found)
    counts = [len(dots.get_offsets()) for dots in found.plot().ax_.collections]
    assert sum(counts) == 400 and counts[2] == (found.to_frame().pvalue_adjusted <= 0.05).sum()
    plt.close("all")


FRAME = pd.DataFrame(X, columns=[*"abc"])


@pytest.mark.parametrize(
    ("detector", "known", "new", "cause"),
    [
        (NEAREST, X[:39], NEW, "39 distinct rows"),
        (NEAREST, X, NEW[:0], "no rows"),
        (NEAREST, X, NEW[:, :2], "columns of X"),
        (NEAREST, X, NEW[0], "columns of X"),
        (NEAREST, FRAME, FRAME[[*"acb"]], "columns of X"),
        (NEAREST, FRAME, NEW, "columns of X"),
        (NEAREST, X, NEW * np.nan, "NaN"),
        (FirstColumn(), X, NEW * np.nan, "every row a score"),
        (KMeans(2), X, NEW, "no score_samples"),
        (FrozenEstimator(GaussianMixture().fit(X)), X, NEW, "keeps a fit"),
    ],
)
def test_bad_input_is_refused_with_its_cause(detector, known, new, cause):
    with pytest.raises(ValueError, match=cause):
        sksi.novelty_test(detector, known, new)


def recurring_states(random, n):
    rows, recurs = random.normal(size=(n, 3)), random.random(n) < 0.15
    states = 4 + np.random.default_rng(5).normal(size=(20, 3)) / 2
    rows[recurs] = states[random.integers(20, size=recurs.sum())]
    return rows


def sorted_sites(random, n):
    site = np.sort(random.choice(3, n, p=[0.6, 0.36, 0.04]))
    return random.normal(size=(n, 3)) + np.array([[0, 0, 0], [3, 0, 0], [0, 5, 5]])[site]


@pytest.mark.parametrize("draw", [recurring_states, sorted_sites])
def test_the_level_holds_if_known_rows_recur_or_come_site_by_site(draw):
    random, detector = np.random.default_rng(0), IsolationForest(n_estimators=30)
    found = [sksi.novelty_test(detector, draw(random, 1000), draw(random, 500)) for _ in range(8)]
    assert 0 < np.mean([each.to_frame().pvalue <= 0.05 for each in found]) < 0.065


def test_a_polars_table_stays_one():
    logged = FunctionTransformer(lambda frame: frame.select(pl.all().log()))
    found = sksi.novelty_test(make_pipeline(logged, NEAREST), pl.DataFrame(X), pl.DataFrame(NEW))
    expected = sksi.novelty_test(NEAREST, np.log(X), np.log(NEW))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def test_a_remover_after_a_clusterer_knows_every_cluster():
    blobs = RANDOM.normal(size=(90, 2)) / 2 + 10 * (np.arange(90) % 3)[:, None]
    fitted = sksi.make_pipeline(KMeans(3, random_state=0), sksi.KNNRemover()).fit(blobs)
    assert fitted[-1].predict([*blobs[:3], [5, 5]]).tolist() == [1, 1, 1, -1]
