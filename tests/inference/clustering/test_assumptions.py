"""Where the data do not suit a test of clusters or flagged rows, the default is another one."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris

from benchmarks.studies.segments import rare_outcome, sums, two_groups
from sksi import KNNRemover, Randomizer, compare_clusters, make_pipeline
from tests.messages import has_note, in_methods, is_printed, overlong, warns

pytestmark = pytest.mark.filterwarnings("error::sksi.SelectiveInferenceWarning")
rng = np.random.default_rng


def kmeans(X, *first, k=2):
    return make_pipeline(*first, KMeans(k, n_init=1, random_state=0)).fit(X)


def methods(result):
    return set(result.to_frame().method)


def has_finding(result):
    return result.adjust("holm").to_frame().pvalue_adjusted.min() <= 0.05


@pytest.mark.parametrize(("n", "most"), [(200, 1), (25, 4)])
def test_one_skewed_cloud_has_no_findings(n, most):
    tables = (rng(seed).exponential(size=(n, 2)) for seed in range(40))
    assert sum(has_finding(kmeans(X).test()) for X in tables) <= most


def test_skewed_groups_get_the_valley_test_and_the_table_says_so():
    fitted = kmeans(two_groups("exponential", 8, 0.5, rng(0)))
    result = fitted.test()
    assert methods(result) == {"valley"} and result.pvalues.max() < 1e-10
    assert_allclose(result.pvalues, fitted.test(method="valley").pvalues)
    assert is_printed(result, "unsuited") and in_methods(result.summary(), "unsuited")


@pytest.mark.parametrize("stated", [{"method": "exact"}, {"covariance": "gaussian"}, {"sigma": 1}])
def test_a_stated_test_is_run_with_a_warning(stated):
    with warns("not-gaussian", columns=[0, 1]):
        result = kmeans(rng(0).exponential(size=(200, 2))).test(**stated)
    assert methods(result) == {"exact"} and not overlong(result)


def test_gaussian_columns_keep_the_exact_test():
    assert methods(kmeans(two_groups("normal", 4, 0.5, rng(0))).test()) == {"exact"}


def test_a_distance_is_tested_only_across_a_valley():
    X = two_groups("exponential", 12, 0.25, rng(0))
    result = kmeans(X, k=3).test(hypothesis="cluster-difference")
    assert sorted(result.to_frame().method) == ["exact", "exact", "untested"]
    assert is_printed(result, "unsuited")


def test_a_lopsided_cloud_is_described_and_not_tested():
    fitted = kmeans(sums(1, 1500, rng(0)), Randomizer(random_state=0))
    assert methods(fitted.test()) == {"untested"}
    summary = fitted.summary()
    assert is_printed(summary, "unsuited") and summary.to_frame().pvalue.isna().all()


def test_flagged_rows_of_skewed_columns_get_the_simultaneous_test():
    fitted = make_pipeline(KNNRemover(3, 2.0)).fit(rng(0).lognormal(0, 0.7, (200, 3)))
    result = fitted.test()
    assert has_note(result, "unsuited")
    assert_allclose(result.pvalues, fitted.test(method="simultaneous").pvalues)


@pytest.mark.parametrize("gap", [0, 8])
def test_duplicate_rows_count_once(gap):
    X = rng(0).normal(size=(60, 2)) + gap * (np.arange(60) % 2)[:, None]
    copies = np.repeat(np.arange(60), rng(1).integers(5, 20, 60))
    fitted = kmeans(X[copies])
    labels = fitted.labels_[np.unique(copies, return_index=True)[1]]
    once = compare_clusters(X, labels)
    for result in compare_clusters(X[copies], fitted.labels_), fitted.test():
        assert_allclose(result.pvalues, once.pvalues)
        assert has_note(result, "duplicates", count=len(copies) - 60)
        assert has_finding(result) == bool(gap)
    assert not has_note(compare_clusters(X[copies], fitted.labels_, groups=False), "duplicates")


@pytest.mark.parametrize(
    "X",
    [
        load_iris().data,
        load_iris().data[:, 2:],
        two_groups("normal", 8, 0.5, rng(0)).round(),
        two_groups("normal", 8, 0.5, rng(0)).round(1),
        np.maximum(two_groups("normal", 8, 0.5, rng(0)), [-9, 1]).round(1),
    ],
)
def test_ties_are_no_duplicates(X):
    result = compare_clusters(X, kmeans(X).labels_)
    assert has_finding(result) and not has_note(result, "duplicates")


def test_a_small_cluster_of_zeros_differs_in_no_outcome_but_a_real_excess_does():
    trial = partial(rare_outcome, 10, 0.9, rng(0))
    with warnings.catch_warnings(action="ignore"):
        found = [trial() for _ in range(20)]
    assert sum(x["findings"] for x in found) <= 2 and sum(x["power"] for x in found) >= 18
