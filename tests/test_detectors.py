"""Detectors of any library, DBSCAN's noise, and the names of flagged rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pyod.models.knn import KNN
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.cluster import DBSCAN
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

import sksi

X = np.random.default_rng(0).normal(size=(200, 3))
X[0, 1] = 12


def findings(summary):
    return summary.to_frame().query("pvalue < 0.05")["sample"].tolist()


def test_pyod_marks_outliers_by_one():
    detector = KNN(contamination=0.05).fit(X)
    table = sksi.report(detector, X)["outliers"]
    assert table.to_frame()["sample"].tolist() == np.flatnonzero(detector.labels_).tolist()
    assert findings(table) == [0]
    np.testing.assert_array_equal(sksi.make_pipeline(detector).fit_predict(X), detector.labels_)
    trimmed = sksi.make_pipeline(detector, LinearRegression()).fit(X, X[:, 0])
    np.testing.assert_array_equal(trimmed.inlier_mask_, detector.labels_ == 0)


@pytest.mark.parametrize("marks", [(1, 0), (True, False), (-1, 0), ("odd", "fine")])
def test_an_unknown_convention_is_refused(marks):
    class Detector(OutlierMixin, BaseEstimator):
        def fit(self, X, y=None):
            return self

        def predict(self, X):
            return np.where(X[:, 1] > 2, *marks)

    with pytest.raises(sksi.CannotTestError, match="not known which"):
        sksi.report(Detector(), X)


@pytest.mark.parametrize("clusterer", [DBSCAN, sksi.SIDBSCAN])
def test_one_cluster_and_noise_make_a_detector(clusterer):
    fitted = sksi.make_pipeline(clusterer(1.3)).fit(X)
    noise = np.flatnonzero(fitted.labels_ < 0).tolist()
    for summary in fitted.summary(), fitted.test().summary():
        assert summary.to_frame()["sample"].tolist() == noise and findings(summary) == [0]
    assert list(sksi.report(clusterer(1.3), X)) == ["outliers"]


def test_noise_is_judged_by_the_cluster_that_suits_it():
    """Row 0 lies between two groups. The small group's own stray rows are no findings."""
    groups = np.vstack([0.5 * X[1:], 0.5 * X[1:], X[1:40] + 30 * np.eye(3)[0]])
    groups[:199] += np.random.default_rng(1).normal(size=(199, 3)) / 2
    found = sksi.report(DBSCAN(1.3), np.vstack([[15, 0, 0], groups]))
    assert list(found) == ["clusters", "outliers"]
    assert len(found["outliers"].to_frame()) > 1 and findings(found["outliers"]) == [0]


@pytest.mark.parametrize("statistic", ["kth", "mean"])
@pytest.mark.parametrize("table", [X, X.round()], ids=["distinct", "tied"])
def test_the_neighbour_remover_predicts_what_it_dropped(statistic, table):
    model = sksi.make_pipeline(sksi.KNNRemover(5, 1.0, statistic))
    marks = model.fit_predict(table)
    assert set(marks) == {-1, 1} and (model.predict(table) == marks).all()
    assert (model[0].fit_predict(table) == marks).all()
    assert len(model.test(method="exact", sigma=1.0, samples=[0])) == 1


def test_the_neighbour_remover_scores_new_rows_until_its_data_are_removed():
    model = sksi.make_pipeline(StandardScaler(), sksi.KNNRemover(5, 2.0)).fit(X[50:])
    known, new = model[0].transform(X[50:]), model[0].transform(X[:50])
    expected = NearestNeighbors(n_neighbors=5).fit(known).kneighbors(new)[0][:, -1]
    np.testing.assert_allclose(model.score_samples(X[:50]), -expected)
    np.testing.assert_allclose(model.decision_function(X[:50]), 2 - expected)
    assert known[7, 0].tobytes() not in pickle.dumps(model.remove_data())
    with pytest.raises(ValueError, match="keeps no rows"):
        model.predict(X)


@pytest.mark.parametrize("index", [None, range(0, 400, 2), [f"row {i}" for i in range(200)]])
def test_every_frame_names_a_row_by_the_same_label(index):
    table = X if index is None else pd.DataFrame(X, index)
    detector = sksi.make_pipeline(sksi.KNNRemover(5, 1.5)).fit(table)
    trimmed = sksi.make_pipeline(sksi.CookDistanceRemover()).fit(table, X[:, 1] ** 2)
    for fitted in detector, trimmed:
        expected = np.array(index or range(200))[~fitted.inlier_mask_].tolist()
        for result in fitted.test(), fitted.summary():
            assert result.to_frame().sample_label.tolist() == expected
