"""Tables of markers: the scale of expression, depth, and awkward columns or rows."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.preprocessing import StandardScaler

import sksi
from benchmarks.studies.valleys import NOISES, shared
from sksi import CannotTestError, compare_clusters
from tests.messages import codes, has_note, is_printed, overlong

KIND = np.repeat(["a", "b"], 200)
#: The first ten genes are four times as high in the first kind.
COUNTS = np.random.default_rng(0).poisson(1 + 3 * np.outer(KIND == "a", np.arange(40) < 10))
SHARES = np.c_[(COUNTS[:200] > 0).mean(axis=0), (COUNTS[200:] > 0).mean(axis=0)]


@pytest.fixture
def cells():
    return AnnData(1.0 * COUNTS, obs=pd.DataFrame({"kind": KIND}).rename(index=str))


def markers(cells, **settings):
    result = compare_clusters(cells, "kind", clusters=[("a", "b")], **settings)
    assert not overlong(result)
    return result, result.to_frame()


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("base", [None, 2, 10])
def test_fold_changes_are_scanpys_in_any_base(cells, base, is_sparse):
    cells.X = sparse.csr_matrix(cells.X) if is_sparse else cells.X
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells, base=base)
    sc.tl.rank_genes_groups(cells, "kind", method="t-test")
    theirs = sc.get.rank_genes_groups_df(cells, "a").set_index("names").logfoldchanges
    assert_allclose(markers(cells)[1].log2_fold_change, theirs[cells.var_names], atol=1e-4)
    del cells.uns["log1p"]  # The values tell the base too.
    assert_allclose(markers(cells)[1].log2_fold_change, theirs[cells.var_names], atol=1e-4)


@pytest.mark.parametrize("is_normalised", [False, True])
def test_counts_get_the_ratio_of_their_means_and_advice(cells, is_normalised):
    if is_normalised:
        sc.pp.normalize_total(cells)
    counts = cells.layers["counts"] = cells.X.copy()
    sc.pp.log1p(cells)
    result, table = markers(cells, layer="counts")
    ratios = counts[:200].mean(axis=0) / counts[200:].mean(axis=0)
    assert_allclose(table.log2_fold_change, np.log2(ratios), atol=1e-6)
    assert is_printed(result, "linear-expression")


@pytest.mark.parametrize("zero_center", [True, False])
def test_scaled_values_get_no_false_columns(cells, zero_center):
    sc.pp.log1p(cells)
    sc.pp.scale(cells, zero_center=zero_center)
    result, table = markers(cells)
    assert "log2_fold_change" not in table
    assert is_printed(result, "centred-expression" if zero_center else "scaled-expression")
    if zero_center:
        assert "share_a" not in table
    else:
        assert_allclose(table[["share_a", "share_b"]], SHARES)


def test_raw_is_read_if_asked_or_if_the_values_are_scaled(cells):
    sc.pp.log1p(cells)
    logged, cells.raw = markers(cells)[1], cells.copy()
    cells = cells[:, :30].copy()
    assert len(markers(cells)[1]) == 30
    pd.testing.assert_frame_equal(markers(cells, use_raw=True)[1], logged)
    sc.pp.scale(cells)
    result, table = markers(cells)
    pd.testing.assert_frame_equal(table, logged)
    assert_allclose(table[["share_a", "share_b"]], SHARES)
    assert is_printed(result, "raw-values") and len(markers(cells, use_raw=False)[1]) == 30
    result.to_anndata(cells, "kind")
    assert cells.uns["rank_genes_groups"]["params"]["use_raw"]


@pytest.mark.parametrize(
    ("settings", "error", "value"),
    [
        ({"use_raw": True}, ValueError, r"use_raw=True.* \.raw"),
        ({"use_raw": "yes"}, ValueError, "use_raw.*'yes'"),
        ({"use_raw": True, "layer": "counts"}, ValueError, "layer.*use_raw"),
        ({"features": ["no gene"]}, CannotTestError, "'no gene'"),
    ],
)
def test_bad_settings_are_named(cells, settings, error, value):
    with pytest.raises(error, match=value):
        compare_clusters(cells, "kind", **settings)


def sequenced(rates):
    counts = np.random.default_rng(1).poisson(rates)
    return AnnData(np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True)))


def test_depth_is_named_and_a_batch_removes_it():
    profile, run = np.random.default_rng(0).lognormal(-1, 1.5, 500), np.arange(400) % 2
    cells = sequenced(np.outer(1 + 2 * run, profile))
    cells.obs["run"] = run
    result = compare_clusters(cells, run)
    assert len(result.separate_groups) == 2 and is_printed(result, "depth", a=0, b=1)
    within = compare_clusters(cells, run, batch="run")
    assert within.separate_groups == [[0, 1]] and not (within.pvalues < 1).any()
    assert not overlong(result) + overlong(within)
    types = compare_clusters(sequenced(profile + 3 * np.outer(run, np.arange(500) < 30)), run)
    assert (
        len(types.separate_groups) == 2
        and not has_note(types, "depth")
        and "linear-expression" not in codes(types)
    )


def test_a_column_that_parts_the_groups_perfectly_is_the_best_marker(penguins):
    birds = penguins.dropna()
    labels = 1 * (birds.species == "Gentoo")
    X = birds.filter(regex="_mm|_g").assign(flag=labels, constant=1.0)
    table = compare_clusters(X, labels).to_frame().set_index("feature")
    assert table.pvalue.idxmin() == "flag" and table.estimate["flag"] == pytest.approx(-1)
    assert table.method["constant"] == "untested" and table.pvalue["constant"] == 1


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
def test_text_columns_are_named_and_the_advice_works(penguins):
    birds = penguins.dropna().drop(columns="year")
    assert is_printed(
        compare_clusters(birds, "species"), "text-left-out", columns=["island", "sex"]
    )
    terms = compare_clusters(birds, "species", hypothesis="term")
    assert {"island", "sex"} <= set(terms.to_frame().feature)
    assert not has_note(terms, "text-left-out") and not has_note(terms, "not-searched")


def test_a_row_without_a_test_is_marked_and_printed_blank():
    arm = np.repeat([0, 1], 200)
    result = compare_clusters(np.random.default_rng(0).normal(arm)[:, None], arm)
    row = result.to_frame().iloc[0]
    assert (row.method, row.pvalue) == ("untested", 1) and row.pvalue_naive < 1e-10
    assert "1" not in repr(result).splitlines()[2].split()[4:]


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("noise", ["lognormal", "Pareto(4)", "contaminated"])
def test_the_bound_on_the_bias_holds_for_skewed_and_heavy_noise(noise):
    """The third feature has no difference, but shares noise with those that part the groups."""
    random, rows = np.random.default_rng(0), []
    for _ in range(20):
        X = shared(NOISES[noise], random, 2000)
        X[:200, :2] += 5
        rows.append(compare_clusters(X, X[:, :2].sum(axis=1) > 8, features=[2]).to_frame())
    table = pd.concat(rows).query("method == 'valley'")
    assert (table.pvalue < 0.05).sum() <= 3 and (table.pvalue_naive < 0.05).sum() >= 12


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("covariance", ["auto", "diagonal", "pair"])
def test_notes_fit_two_lines_and_still_name_the_columns(covariance):
    random = np.random.default_rng(0)
    X = pd.DataFrame(np.c_[random.lognormal(size=(200, 3)), random.integers(2, size=(200, 3))])
    X = X.add_prefix("a_long_name_of_a_column_")
    fitted = sksi.make_pipeline(StandardScaler(), KMeans(3, random_state=0)).fit(X)
    result = fitted.test(covariance=covariance, conditioning="interval", clusters=[(0, 1)])
    code = "unsuited" if covariance == "auto" else "not-gaussian"
    assert not overlong(result) and has_note(result, code, columns=list(X))


def test_one_gross_value_far_from_the_valley_erases_no_marker():
    random = np.random.default_rng(0)
    table = random.normal(size=(600, 2)) + 5 * (np.arange(600) < 80)[:, None]
    table[0, 0] = 45
    fitted = sksi.make_pipeline(KMeans(2, random_state=0)).fit(table)
    assert (fitted.summary().to_frame().pvalue < 0.001).all()
