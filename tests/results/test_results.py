"""Tables, text and plots."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.linear_model import LinearRegression

import sksi
from tests.messages import is_printed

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
    assert list(fitted.test().to_frame()) == [*keys, *COLUMNS, "method", "pvalue_conditional"]
    table = fitted.test(hypothesis="cluster-difference", confidence_level=0.9).to_frame()
    assert list(table) == [*keys[1:], *COLUMNS, "estimate_adjusted", "ci_low", "ci_high", "method"]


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
    result = sksi.polyhedral_test(
        norm.isf([0.02, 0.005, 0.015]), np.empty((0, 3)), [], np.eye(3), sigma=1
    )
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
    assert "no evidence" in repr(honest) and "rejected" in honest.plot().ax_.get_title()
    overconfident = sksi.check_calibration(fitted, 60, random_state=0, sigma=0.3)
    assert "The rate exceeds" in repr(overconfident)
    model = sksi.make_pipeline(sksi.ForwardSelector(1), LinearRegression()).fit(*regression)
    first, second = (sksi.check_calibration(model, 30, random_state=1) for _ in range(2))
    assert_allclose(first.pvalues, second.pvalues)
    assert first.interval[0] <= 0.05


def texts_of(display):
    display.figure_.canvas.draw()
    return " ".join(text.get_text() for text in display.figure_.findobj(plt.Text))


def test_the_forest_says_what_it_leaves_out_and_draws_adjusted_pvalues(fitted):
    result = fitted.test().adjust("bonferroni")
    assert "4 of 9 rows" in texts_of(result.plot(max_rows=4))
    display = result.plot()
    assert " rows" not in texts_of(display)
    expected = result.to_frame().pvalue_adjusted.clip(lower=1e-12).sort_values()
    assert_allclose(display.ax_.lines[0].get_xdata(), expected)
    assert "adjusted p = " in texts_of(fitted.test(confidence_level=0.9).adjust().plot())


def test_grams_do_not_flatten_millimetres(penguins):
    pipeline = sksi.make_pipeline(sksi.Randomizer(random_state=0), KMeans(2, random_state=0))
    ax = pipeline.fit(penguins.dropna().iloc[:, 2:6]).test(confidence_level=0.9).plot().ax_
    widths = [np.ptp(segment[:, 0]) for segment in ax.collections[0].get_segments()]
    assert min(widths) > 0.05 * np.ptp(ax.get_xlim())


def test_the_narrow_region_of_a_strong_effect_fills_the_plot():
    result = sksi.polyhedral_test([30.0], [[1.0], [-1.0]], [30.02, -29.97], [1.0], sigma=1)
    ax = result.plot("region").ax_
    assert np.ptp(ax.get_xlim()) < 0.2 and "30 standard errors to the left" in ax.get_xlabel()


@pytest.mark.parametrize("front", [[], [sksi.Randomizer(random_state=0)]], ids=len)
def test_the_shaded_area_is_the_pvalue(regression, front):
    fitted = sksi.make_pipeline(*front, sksi.ForwardSelector(3), LinearRegression())
    result = fitted.fit(regression[0][:12], regression[1][:12]).test(tol=0)
    row = result.to_frame().iloc[position := result.pvalues.argmax()]
    curve = next(x for x in result.plot("region", row=position).ax_.lines if "sel" in x.get_label())
    z, density = curve.get_xdata() / row.std_error, curve.get_ydata()
    in_tails = np.abs(z) >= abs(row.estimate / row.std_error)
    assert np.trapezoid(density * in_tails, z) == pytest.approx(row.pvalue, abs=0.01)


def test_the_marker_plot_picks_each_clusters_features():
    X = np.random.default_rng(0).normal(size=(300, 400))
    X[:, :6] += 6 * np.repeat(np.eye(3), 2, axis=1)[np.arange(300) % 3]
    X = pd.DataFrame(X, columns=[*NAMES, *map(str, range(397))])
    randomizer = sksi.Randomizer(random_state=0).fit(X)
    labels = np.array(NAMES)[np.arange(300) % 3]
    result = randomizer.test(labels=labels, clusters="rest").adjust()
    display = result.plot("markers", n_features=2)
    assert set(display.features) == set(X.columns[:6]) and "6 of 400 features" in texts_of(display)
    assert "vs rest" in texts_of(sksi.FeatureDisplay.from_result(result, X, labels, NAMES[1]))


def test_printing_keeps_to_the_notes_that_call_for_action(fitted):
    result = fitted.test()
    assert result.notes and result.notes[0][:30] not in repr(result) and ".notes" in repr(result)
    assert is_printed(fitted.test(covariance="diagonal"), "independent-features")
