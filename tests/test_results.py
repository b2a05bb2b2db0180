"""Tables, text and plots."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.linear_model import LinearRegression

import sksi

NAMES = ["<b>bold</b>", r"$\undefined$", "a & b"]
COLUMNS = ["estimate", "std_error", "pvalue", "pvalue_lower", "pvalue_naive"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fitted(blobs):
    return sksi.make_pipeline(KMeans(3, random_state=0)).fit(pd.DataFrame(blobs, columns=NAMES))


def test_columns(fitted):
    keys = ["feature", "cluster_a", "cluster_b"]
    assert list(fitted.test().to_frame()) == [*keys, *COLUMNS, "method"]
    table = fitted.test(hypothesis="cluster-difference", confidence_level=0.9).to_frame()
    assert list(table) == [*keys[1:], *COLUMNS, "ci_low", "ci_high", "method"]


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bonferroni", [0.12, 0.03, 0.09]),
        ("holm", [0.06, 0.03, 0.06]),
        ("hochberg", [0.04, 0.03, 0.04]),
        ("bh", [0.04, 0.03, 0.04]),
        ("benjamini-yekutieli", np.multiply([0.04, 0.03, 0.04], 11 / 6)),
    ],
)
def test_adjustments(method, expected):
    result = sksi.SelectiveTestResult({"pvalue": [0.04, 0.01, 0.03]}, [], "coefficient")
    assert_allclose(result.adjust(method).to_frame().pvalue_adjusted, expected)
    assert "pvalue_adjusted" not in result.to_frame()
    with pytest.raises(ValueError, match="holm"):
        result.adjust("sidak")


def test_names_stay_text(fitted, blobs):
    result = fitted.test(confidence_level=0.9)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;bold" in result._repr_html_()
    X = pd.DataFrame(blobs, columns=NAMES)
    displays = [
        result.plot(),
        fitted.test().plot(),
        result.plot("region", row=1),
        sksi.FeatureDisplay.from_result(result, X, fitted.labels_, NAMES[1]),
    ]
    for display in displays:
        display.figure_.savefig(io.BytesIO(), format="png")  # As mathematics, the name would raise.
        ax = display.ax_
        texts = [ax.get_title(), ax.get_ylabel(), *(t.get_text() for t in ax.get_yticklabels())]
        assert any(NAMES[1] in text for text in texts)


@pytest.mark.parametrize(
    "settings",
    [
        {"hypothesis": "cluster-difference", "confidence_level": 0.9},
        {"hypothesis": "multimodality"},
        {"alternative": "equal-tailed", "clusters": "rest"},
        {"merge_adjacent": True, "confidence_level": 0.9},
    ],
)
def test_every_result_prints_and_plots_on_given_axes(fitted, settings):
    result = fitted.test(**settings)
    assert f"{len(result)} tests" in repr(result)
    for kind in ("forest", "region", "qq"):
        _, ax = plt.subplots()
        assert result.plot(kind, ax=ax).ax_ is ax
        assert ax.lines or ax.texts


def test_five_hundred_rows_fit_on_a_screen():
    X = np.random.default_rng(0).normal(size=(12, 500))
    result = sksi.make_pipeline(AgglomerativeClustering(2)).fit(X).test()
    lines = repr(result).splitlines()
    assert len(result) == 500 and len(lines) <= 30 and max(map(len, lines)) <= 100
    assert len(result.plot().ax_.get_yticklabels()) == 30


def test_check_calibration(fitted, regression):
    honest = sksi.check_calibration(fitted, 60, random_state=0)
    assert honest.interval[0] <= 0.05 < honest.naive_rejection_rate
    assert "No evidence" in repr(honest) and "rejected" in honest.plot().ax_.get_title()
    overconfident = sksi.check_calibration(fitted, 60, random_state=0, sigma=0.3)
    assert "More than the nominal rate" in repr(overconfident)
    model = sksi.make_pipeline(sksi.ForwardSelector(1), LinearRegression()).fit(*regression)
    first, second = (sksi.check_calibration(model, 30, random_state=1) for _ in range(2))
    assert_allclose(first.pvalues, second.pvalues)
    assert first.interval[0] <= 0.05
