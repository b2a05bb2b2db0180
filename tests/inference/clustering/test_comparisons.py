"""Sets of clusters, and columns that did not make them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import FunctionTransformer

import sksi
from sksi import CannotTestError, make_pipeline
from tests.lines import check_region, difference, mover
from tests.patients import FRONTS, NUMBERS, TABLE, seen


def same_partition(clusterer, labels):
    return lambda X: len({*zip(clusterer.fit_predict(X), labels)}) == len({*labels})


@FRONTS
def test_sets_of_clusters(blobs, front):
    fitted = make_pipeline(*front, AgglomerativeClustering(4)).fit(blobs)
    labels, settings = fitted.labels_, {"features": 2, "sigma": 1, "method": "exact", "tol": 0}
    result = fitted.test(clusters=[(0, [1, 2])], **settings)
    contrast = np.outer(difference(labels == 0, np.isin(labels, [1, 2])), [0, 0, 1])
    assert result.to_frame().estimate[0] == pytest.approx((contrast * blobs).sum())
    check_region(
        result,
        mover(seen(front, blobs), contrast),
        same_partition(AgglomerativeClustering(4), labels),
    )
    rest = fitted.test(clusters=([0, 3], "rest"), **settings)
    assert_allclose(fitted.test(clusters=[([3, 0], [1, 2])], **settings).pvalues, rest.pvalues)
    for clusters, error, value in (
        ([(0, [0, 1])], ValueError, r"\(0, \[0, 1\]\)"),
        ([(0, [1, 7])], CannotTestError, "cluster 7"),
        ([(0, [])], ValueError, r"\(0, \[\]\)"),
    ):
        with pytest.raises(error, match=value):
            fitted.test(clusters=clusters)


@pytest.mark.parametrize("where", ["none", "before", "after"])
def test_columns_that_did_not_reach_the_clusterer(where):
    picker, noise = (
        make_column_transformer(("passthrough", ["b", "a"])),
        sksi.Randomizer(random_state=0),
    )
    steps = {"none": [picker], "before": [noise, picker], "after": [picker, noise]}[where]
    fitted = make_pipeline(*steps, KMeans(2, random_state=0)).fit(TABLE)
    table = fitted.test(include_unselected=True).to_frame().set_index("feature")
    means = TABLE[NUMBERS].groupby(fitted.labels_).mean()
    assert sorted(table.index) == sorted(NUMBERS) and len(fitted.test()) == 2
    assert_allclose(table.estimate, (means.loc[0] - means.loc[1])[table.index])
    assert_allclose(fitted.test(features="c").pvalues, table.pvalue["c"])
    if where != "before":
        covariance, X = TABLE[NUMBERS].cov().to_numpy(), TABLE[["b", "a"]].to_numpy()
        weights = difference(fitted.labels_ == 0, fitted.labels_ == 1)
        slope = np.outer(weights / (weights @ weights), covariance[4, [3, 2]] / covariance[4, 4])
        X = seen(steps[1:], X)
        check_region(
            fitted.test(features="c", covariance=covariance, method="exact", tol=0),
            lambda shift: X + shift * slope,
            same_partition(KMeans(2, random_state=0), fitted.labels_),
        )


def test_a_column_that_a_selector_dropped_can_describe_the_clusters():
    X = TABLE[["a", "b", "dose"]].to_numpy()
    pipeline = make_pipeline(sksi.TopVarianceSelector(2), AgglomerativeClustering(2))
    labels = pipeline.fit(X).labels_
    contrast = np.outer(difference(labels == 0, labels == 1), [0, 0, 1])
    result = pipeline.test(features=2, covariance="sample", tol=0)
    check_region(
        result,
        mover(X, contrast, np.kron(np.eye(90), np.cov(X.T))),
        lambda X: same_partition(pipeline, labels)(X) and not pipeline.support_[2],
    )


def test_columns_that_a_function_dropped():
    picked = make_pipeline(FunctionTransformer(lambda X: X[["b", "a"]]), KMeans(2, random_state=0))
    features = picked.fit(TABLE).test(include_unselected=True).to_frame().feature
    assert sorted(features) == sorted(NUMBERS)
    sliced = make_pipeline(FunctionTransformer(lambda X: X[:, 3:]), KMeans(2, random_state=0))
    with pytest.raises(CannotTestError, match=r"include_unselected.*DataFrame"):
        sliced.fit(TABLE[NUMBERS].to_numpy()).test(include_unselected=True)
