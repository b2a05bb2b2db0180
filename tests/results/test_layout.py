"""Plots are sorted, share an axis where the units allow, and have no labels that collide."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_breast_cancer, make_blobs
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

import sksi

CELLS, IS_BENIGN = load_breast_cancer(return_X_y=True, as_frame=True)
CELLS = CELLS.sample(300, random_state=0).add_prefix("cell ")
IS_BENIGN, SIZE = IS_BENIGN[CELLS.index], CELLS.iloc[:, 20]
BLOBS, LABELS = make_blobs(300, 6, centers=5, center_box=(-20, 20), random_state=0)
NAMES = np.array([f"cells of the type {name}" for name in "ABCDE"])[LABELS]


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def fit(*steps, y=SIZE, columns=slice(12)):
    return sksi.make_pipeline(*steps).fit(CELLS.iloc[:, columns], y)


def ticks(ax):
    return [label.get_text().split(" vs ")[0] for label in ax.get_yticklabels()]


def test_effects_are_sorted_and_only_unlike_units_get_another_axis():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"site": random.choice([*"abc"], 400), "sex": random.choice([*"fm"], 400)})
    X[["low", "high", "income"]] = random.normal(size=(400, 3)) * [1, 1, 1000]
    y = X.site.map({"a": 0, "b": 0.05, "c": 30}) + 0.2 * (X.sex == "m") + 12 * X.high - 9 * X.low
    y += X.income / 1000 + 0.1 * random.normal(size=400)
    dummies = OneHotEncoder(drop="first"), ["site", "sex"]
    encoder = make_column_transformer(dummies, remainder="passthrough")
    display = sksi.make_pipeline(encoder, Ridge()).fit(X, y).summary().plot()
    expected = [["site_c", "high", "sex_m", "site_b", "low"], ["income"]]
    assert list(map(ticks, display.axes_)) == expected


def test_a_forest_is_sorted_by_what_it_draws():
    fitted = fit(StandardScaler(), Lasso(0.05))
    assert fitted.test().plot().frame.pvalue.is_monotonic_increasing
    assert fitted.test(confidence_level=0.9).plot().frame.estimate.is_monotonic_decreasing


def marked(**settings):
    return sksi.compare_clusters(BLOBS, NAMES, **settings)


PLOTS = {
    "coefficients": lambda: fit(Ridge()).summary().plot(),
    "odds": lambda: fit(StandardScaler(), LogisticRegression(), y=IS_BENIGN).summary().plot(),
    "curves": lambda: fit(SplineTransformer(), Ridge(), columns=slice(1, 5)).summary().plot(),
    "forest": lambda: fit(StandardScaler(), Lasso(0.05)).test(confidence_level=0.95).plot(),
    "p-values": lambda: fit(StandardScaler(), Lasso(0.05)).test().plot(max_rows=3),
    "region": lambda: fit(StandardScaler(), Lasso(0.05)).test().plot("region"),
    "volcano": lambda: fit(Ridge(), columns=slice(20)).summary(target="marginal").plot(),
    "importance": lambda: sksi.feature_importance(Ridge(), CELLS.iloc[:, :8], SIZE, cv=3).plot(),
    "outliers": lambda: fit(IsolationForest(n_estimators=10, random_state=0)).summary().plot(),
    "clusters": lambda: sksi.make_pipeline(KMeans(5, random_state=0)).fit(BLOBS).summary().plot(),
    "markers": lambda: marked(clusters="rest").plot("markers"),
    "valleys": lambda: marked().plot("separation"),
    "pairs": lambda: sksi.FeatureDisplay.from_result(marked(), BLOBS, NAMES, 0),
    "rest": lambda: sksi.FeatureDisplay.from_result(marked(clusters="rest"), BLOBS, NAMES, 0),
    "new rows": lambda: sksi.novelty_test(sksi.KNNRemover(), BLOBS, 1.1 * BLOBS).plot(),
}


@pytest.mark.parametrize("name", PLOTS)
def test_no_labels_collide_or_leave_the_figure(name, monkeypatch):
    figure, boxes, draw = PLOTS[name]().figure_, {}, Text.draw
    figure.draw_without_rendering()

    def noted(text, renderer):
        if text.get_visible() and text.get_text().strip():
            boxes[text] = Text.get_window_extent(text, renderer).padded(-1)
        draw(text, renderer)

    figure.set_layout_engine("none")
    monkeypatch.setattr(Text, "draw", noted)
    figure.canvas.draw()
    pairs = itertools.combinations(boxes, 2)
    assert len(boxes) > 5 and not [(a, b) for a, b in pairs if boxes[a].overlaps(boxes[b])]
    assert not [x for x, box in boxes.items() if figure.bbox.count_contains(box.corners()) < 4]
