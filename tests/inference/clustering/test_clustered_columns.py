"""Valleys are sought in the columns that were clustered, on the scale that they had."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline as chained
from sklearn.preprocessing import FunctionTransformer, Normalizer, OneHotEncoder, StandardScaler

import sksi
from sksi import compare_clusters, make_pipeline
from tests.messages import has_note, is_first, is_printed, overlong, warns

RANDOM = np.random.default_rng(0)
CLOUD = pd.DataFrame(RANDOM.normal(size=(600, 4)) + RANDOM.normal(size=(600, 1)), columns=[*"abcd"])
SIDE = np.arange(600) % 2
APART = CLOUD.assign(a=CLOUD.a + 12 * SIDE)


def kmeans(k):
    return KMeans(k, random_state=0)


def test_labels_that_were_left_in_the_table_make_no_valley():
    X = CLOUD.assign(cluster=kmeans(4).fit_predict(CLOUD))
    result = compare_clusters(X, X.cluster)
    assert result.separate_groups == [[0, 1, 2, 3]] and not overlong(result)
    assert is_printed(result.summary(), "not-searched", columns=["cluster"])


@pytest.mark.parametrize("later", [[], [PCA(2)]])
def test_a_column_that_the_pipeline_dropped_makes_no_valley(later):
    X = CLOUD.assign(other=np.sign(CLOUD.sum(axis=1)) * 10 + RANDOM.normal(size=600))
    picker = make_column_transformer((StandardScaler(), [*"abcd"]))
    fitted = make_pipeline(picker, *later, kmeans(2)).fit(X)
    assert len(compare_clusters(X, fitted.labels_).separate_groups) == 2
    assert fitted.summary().result.separate_groups == [[0, 1]]


def test_a_summary_is_on_the_scale_of_a_leading_log_also_beside_an_encoder():
    X = np.exp(APART).assign(shop=RANDOM.choice([1, 2, 3], 600), name="unused")
    logs = chained(FunctionTransformer(np.log), StandardScaler())
    front = make_column_transformer((logs, ["a"]), (OneHotEncoder(), ["shop"]))
    fitted = make_pipeline(front, kmeans(2)).fit(X)
    summary = fitted.summary()
    table = summary.to_frame().query("cluster_a == 0").set_index("feature")
    means = pd.get_dummies(X[["a", "shop"]].assign(a=APART.a), columns=["shop"])
    means = means.groupby(fitted.labels_).mean()
    assert_allclose(table.estimate[means.columns], means.loc[0] - means.loc[1])
    assert len(table) == 4 and is_printed(summary, "new-units", steps="columntransformer")
    assert not has_note(summary, "text-left-out")
    assert has_note(summary, "not-searched", columns=["shop"])
    assert "OneHotEncoder" in summary.methods and "k-means with k = 2" in summary.methods
    assert not overlong(summary)


def test_one_group_keeps_the_note_that_its_clusters_share_no_batch():
    assert is_first(compare_clusters(APART, SIDE, batch=SIDE).summary(), "batches", count=2)


def test_a_column_that_one_side_never_recorded_has_no_estimate():
    result = compare_clusters(APART.assign(d=APART.d.where(SIDE == 0)), SIDE)
    row = result.to_frame().set_index("feature").loc["d"]
    assert np.isnan(row.estimate) and row.method == "untested"
    assert is_printed(result, "no-values", rows=[3])


def test_a_cluster_called_none_is_not_dropped_in_silence():
    with warns("none-label", count=200):
        compare_clusters(CLOUD, np.array(["None", "Low", "High"])[np.arange(600) % 3])


def test_positions_count_the_column_of_the_labels():
    X = APART.assign(side=SIDE)[["side", *"abcd"]]
    assert compare_clusters(X, "side", features=[2]).to_frame().feature.tolist() == ["b"]


def test_a_stock_search_over_a_mixture_is_a_clusterer_after_a_randomizer():
    search = GridSearchCV(GaussianMixture(random_state=0), {"n_components": [1, 2]})
    fitted = make_pipeline(sksi.Randomizer(random_state=0), search).fit(APART)
    assert fitted.summary().result.separate_groups == [[0], [1]]


@pytest.fixture
def cells():
    levels = np.exp(np.random.default_rng(0).normal(size=(2, 30)))
    return sc.AnnData(np.random.default_rng(1).gamma(5, 1, (600, 30)) * levels[SIDE])


def test_every_way_in_reads_the_base_of_the_logarithm(cells):
    sc.pp.log1p(cells, base=2)
    fitted, randomizer = make_pipeline(kmeans(2)).fit(cells), sksi.Randomizer(random_state=0)
    first, second = (2 ** cells.X[fitted.labels_ == own].mean(axis=0) - 1 for own in (0, 1))
    for result in fitted.test(method="valley"), randomizer.fit(cells).test(labels=fitted.labels_):
        assert_allclose(result.to_frame().log2_fold_change, np.log2(first / second), atol=1e-6)


def test_genes_keep_their_names_through_a_function_of_an_array(cells):
    log = FunctionTransformer(lambda X: np.log1p(1e4 * X))
    cells.var_names = [f"gene{j}" for j in range(30)]
    fitted = make_pipeline(Normalizer("l1"), log, sksi.Randomizer(random_state=0), kmeans(2))
    assert fitted.fit(cells).test().to_frame().feature.tolist() == cells.var_names.tolist()
