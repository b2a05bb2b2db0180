"""Which clusters are separate groups, and what marks them."""

import pickle

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

from sksi import CannotTestError, Randomizer, compare_clusters, make_pipeline
from sksi.fitting.draws import MixingDraw
from tests.messages import is_printed, warns

RANDOM = np.random.default_rng(0)
TRUTH = np.repeat([0, 1, 2], [300, 100, 100])
X = pd.DataFrame(RANDOM.normal(size=(500, 4)) + 12 * np.eye(4)[TRUTH], columns=[*"abcd"])
#: The first group is cut in two.
LABELS = np.where((TRUTH == 0) & (X.d > 0), 3, TRUTH)


@pytest.fixture(scope="module")
def cells():
    random, types = np.random.default_rng(0), np.arange(240) % 3
    rates = np.tile(random.lognormal(-1, 1, 300), (3, 1)) + 4 * np.kron(np.eye(3, 30), np.ones(10))
    found = anndata.AnnData(sparse.csr_matrix(np.log1p(random.poisson(rates[types]))))
    found.var_names = [f"gene{j}" for j in range(300)]
    found.obs["leiden"] = pd.Categorical(np.where(np.arange(240) % 6 == 0, 3, types).astype(str))
    return found


def test_a_cut_is_no_valley():
    result = compare_clusters(X, LABELS, hypothesis="separation")
    pvalues = result.to_frame().set_index(["cluster_a", "cluster_b"]).pvalue
    assert result.separate_groups == [[0, 3], [1], [2]]
    assert pvalues[0, 3] > 0.05 and pvalues.drop((0, 3)).max() < 1e-10
    assert is_printed(result, "groups", groups=[[0, 3], [1], [2]])
    assert pickle.loads(pickle.dumps(result.adjust())).separate_groups == result.separate_groups
    assert len(result.plot().axes_) >= 2
    plt.close("all")


def test_flags_and_left_out_rows_make_no_valley():
    flags = 1.0 * (RANDOM.normal(size=(2000, 1)) + 0.5 * RANDOM.normal(size=(2000, 2)) > 0)
    cloud = RANDOM.normal(size=(2000, 2))
    trimmed = np.where(np.abs(cloud[:, 0]) < 0.4, -1, cloud[:, 0] > 0)
    for table, labels in ((flags, flags[:, 0]), (cloud, trimmed)):
        assert compare_clusters(table, labels).separate_groups == [[0, 1]]


def test_far_apart_it_is_the_ordinary_test_of_the_groups():
    table = compare_clusters(X, LABELS, features="d", confidence_level=0.9).to_frame()
    assert table.cluster_a.tolist() == [(0, 3), (0, 3), 1] and set(table.method) == {"valley"}
    welch = stats.ttest_ind(X.d[TRUTH == 0], X.d[TRUTH == 1], equal_var=False)
    assert_allclose(table.loc[0, ["pvalue", "pvalue_naive"]].astype(float), welch.pvalue, rtol=0.02)
    ends = table.loc[0, ["ci_low", "ci_high"]].astype(float)
    assert_allclose(ends, welch.confidence_interval(0.9), atol=0.003)


def test_two_clusters_of_one_group_get_one_and_advice():
    result = compare_clusters(X, LABELS, clusters=[(0, 3)])
    assert (result.pvalues == 1).all() and is_printed(result, "one-group")


def test_the_cut_through_a_valley_is_allowed_for():
    """The second feature has no true difference, but shares its noise with the first."""
    noise = np.random.default_rng(0).normal(size=(20_000, 2)) @ [[1, 0.8], [0, 0.6]]
    table = noise + np.outer(np.arange(20_000) % 2, [4, 0])
    row = compare_clusters(table, table[:, 0] > 2, features=[1]).to_frame().iloc[0]
    assert row.pvalue_naive < 1e-3 and row.pvalue > 0.05


def test_auto_takes_the_valley_only_between_far_groups_and_for_estimated_noise():
    fitted = make_pipeline(PCA(4), KMeans(4, random_state=0)).fit(X)
    options = {"features": "a", "n_draws": 8, "random_state": 0}
    with warns("draws"):
        assert fitted.test(**options).to_frame().method.value_counts().to_dict() == {
            "monte-carlo": 5,
            "valley": 1,
        }
    fitted = make_pipeline(Randomizer(random_state=0), KMeans(4, random_state=0)).fit(X)
    assert fitted.test(features="a").to_frame().method.value_counts().to_dict() == {
        "valley": 5,
        "thinning": 1,
    }
    assert set(fitted.test(sigma=1).to_frame().method) == {"thinning"}
    exact = make_pipeline(KMeans(3, random_state=0)).fit(X).test(features="a")
    assert set(exact.to_frame().method) == {"exact"} and len(exact.separate_groups) == 3
    assert len(fitted.test(hypothesis="separation")) == 6


def test_a_cluster_has_its_groups_markers_and_not_those_of_the_cut():
    fitted = make_pipeline(Randomizer(random_state=0), KMeans(4, random_state=0)).fit(X)
    table = fitted.test(clusters="rest").to_frame().groupby("feature").pvalue
    assert table.max()["a"] < 1e-10 and table.min()["d"] > 0.01


def test_sparse_dense_and_layered_cells_agree_with_each_other_and_with_scanpy(cells, tmp_path):
    result = compare_clusters(cells, "leiden", clusters="rest")
    table = result.to_frame()
    assert result.separate_groups == [["0", "3"], ["1"], ["2"]]
    dense = compare_clusters(cells.to_df(), cells.obs.leiden[::-1], clusters="rest")
    layered = anndata.AnnData(obs=cells.obs, var=cells.var, layers={"log": cells.X.tocsc()})
    for other in (dense, compare_clusters(layered, "leiden", "log", clusters="rest")):
        assert_allclose(other.pvalues, result.pvalues, rtol=1e-3)
    own = table[table.cluster_a == "1"].set_index("feature")
    assert set(own.query("estimate > 0").pvalue.nsmallest(10).index) == {
        f"gene{j}" for j in range(10, 20)
    }
    scanpy.tl.rank_genes_groups(theirs := cells.copy(), "leiden", method="t-test", pts=True)
    expected = scanpy.get.rank_genes_groups_df(theirs, "1").set_index("names").loc[own.index]
    assert_allclose(own.log2_fold_change, expected.logfoldchanges, atol=1e-4)
    assert_allclose(own[["share_a", "share_b"]], expected[["pct_nz_group", "pct_nz_reference"]])
    result.to_anndata(theirs, "leiden")
    assert scanpy.get.rank_genes_groups_df(theirs, "0+3").names[0] in {
        f"gene{j}" for j in range(10)
    }
    assert scanpy.pl.rank_genes_groups_dotplot(theirs, n_genes=2, dendrogram=False, show=False)
    theirs.write_h5ad(tmp_path / "cells.h5ad")
    plt.close("all")


def test_a_sparse_table_is_never_made_dense(cells, monkeypatch):
    monkeypatch.setenv("SKSI_MEMORY_LIMIT_GB", "1e-9")
    assert len(compare_clusters(cells, "leiden", clusters="rest")) == 900


def test_a_mix_of_the_rows_has_their_covariance_and_gives_the_same_test(monkeypatch):
    """In a wide table the rows' weights in the mix are the noise's own coordinates."""
    monkeypatch.setattr(MixingDraw, "suits", staticmethod(lambda shape: True))
    tall = RANDOM.normal(size=(1500, 2)) @ [[1, 2], [0, 0.5]]
    added = Randomizer(0.2, random_state=0).fit_resample(tall)[0] - tall
    assert_allclose(np.cov(added.T), np.cov(tall.T) / 4, rtol=0.12)
    wide = RANDOM.normal(size=(40, 90))
    noisy = (randomizer := Randomizer(random_state=0)).fit_resample(wide)[0]
    labels = KMeans(2, random_state=0).fit_predict(noisy)
    factorized = randomizer.test(labels, covariance="sample")
    assert_allclose(randomizer.test(labels).pvalues, factorized.pvalues, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "settings", "error", "value"),
    [
        ((X, "leiden"), {}, ValueError, "labels='leiden'"),
        ((X, LABELS[1:]), {}, ValueError, r"labels.* 500 .*\(499,\)"),
        ((X, LABELS, "log"), {}, ValueError, "layer='log'.*AnnData"),
        ((X, LABELS), {"sigma": 1}, CannotTestError, '"valley".*sigma'),
        ((X, LABELS), {"method": "exact"}, CannotTestError, r"Randomizer.*test\(labels="),
        ((X.replace(X.a[0], np.inf), LABELS), {}, CannotTestError, "infinit"),
    ],
)
def test_bad_input(arguments, settings, error, value):
    with pytest.raises(error, match=value):
        compare_clusters(*arguments, **settings)


def test_gaps_text_and_labels_in_the_table():
    table = X.mask(RANDOM.random(X.shape) < 0.02).assign(
        name=np.arange(500).astype(str), segment=LABELS
    )
    result = compare_clusters(table, "segment", clusters=[(1, 2)])
    assert result.separate_groups == [[0, 3], [1], [2]]
    means = table.groupby("segment")[[*"abcd"]].mean()
    assert_allclose(result.to_frame().estimate, means.loc[1] - means.loc[2])
    assert (result.pvalues < 0.001).tolist() == [False, True, True, False]
