"""What a printout and a plot show."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_blobs
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import sksi
from sksi.results.result import GIVEN_THE_SELECTION, Note, Result, Severity, statement
from tests.messages import printed

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 3))
Y = X @ [1, 0.5, 0] + RANDOM.normal(size=200)
BLOBS, LABELS = make_blobs(300, 3, centers=10 * np.eye(3), random_state=0)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_three_notes_are_printed_and_the_weightiest_first():
    notes = [Note(text, text, Severity.PRINTED) for text in "abc"]
    result = sksi.SelectiveTestResult(
        Result(
            hypothesis="contrast",
            keys=(),
            columns={"estimate": [1.0], "pvalue": [1.0]},
            tested=statement("tested", "A contrast was tested"),
            guarantee=GIVEN_THE_SELECTION,
            notes=(*notes, Note("decisive", "decisive", Severity.FINDING)),
        )
    )
    shown = [line for line in repr(result).splitlines() if line.startswith("- ")]
    assert shown == ["- decisive", "- a", "- b"] and "1 more" in printed(result)
    assert len(result.notes) == 4 and result._repr_html_().count("<li>") == 3


def test_a_printout_says_what_was_assumed():
    lasso = sksi.make_pipeline(Lasso(0.1)).fit(X, Y)
    segments = sksi.make_pipeline(sksi.Randomizer(random_state=0), KMeans(2, random_state=0))
    for result, words in [
        (
            lasso.test(covariance="constant"),
            "independent observations, and approximately normal, homoskedastic errors",
        ),
        (lasso.test(sigma=1), "normal errors with the given covariance"),
        (lasso.test(groups=np.arange(200) // 2), "independence between groups"),
        (sksi.make_pipeline(LogisticRegression()).fit(X, Y > 0).test(), "specified logistic"),
        (segments.fit(X).test(), "a Gaussian copula"),
        (sksi.compare_clusters(BLOBS, LABELS), "unimodal"),
    ]:
        assert words in printed(result)


def test_rules_are_printed_whole():
    table = pd.DataFrame(X, columns=["a rather long name", "another long name", "noise"])
    tree = DecisionTreeRegressor(max_depth=2, random_state=0)
    fitted = sksi.make_pipeline(sksi.Randomizer(random_state=0), tree).fit(table, Y)
    result = fitted.test(hypothesis="subgroup")
    assert all(len(rule) > 30 and rule in printed(result) for rule in result.to_frame().rule[1:3])


def test_a_forest_shows_adjusted_estimates_in_the_units_of_the_table():
    result = sksi.make_pipeline(Lasso(0.1)).fit(X * [1, 12, 1], Y).test(confidence_level=0.9)
    lines = {line.get_label(): line for line in result.plot().ax_.lines}
    drawn = lines["adjusted estimate"].get_xdata()
    np.testing.assert_allclose(drawn, result.to_frame().estimate_adjusted)


def test_a_row_without_an_interval_leaves_the_rest_of_a_forest_drawn():
    frame = pd.DataFrame({"feature": ["curve", "line"], "estimate": [8.0, 0.9], "std_error": 0.1})
    frame = frame.assign(ci_low=[np.nan, 0.7], ci_high=[np.nan, 1.1], pvalue=[0.01, np.nan])
    ax = sksi.ForestDisplay(frame, 0.95).plot().ax_
    np.testing.assert_allclose(ax.collections[0].get_segments()[1][:, 0], [0.7, 1.1])
    numbers = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    assert numbers == ["8, p = 0.01", "0.90 (0.70 to 1.10)"]


def test_a_forest_draws_no_estimate_for_a_term_of_several_columns():
    table = pd.DataFrame({"site": [*"abcd"] * 50, "x": X[:, 0]})
    encode = make_column_transformer((OneHotEncoder(), ["site"]), remainder="passthrough")
    model = sksi.make_pipeline(encode, Ridge())
    ax = model.fit(table, Y).summary(hypothesis="term").result.plot().ax_
    dots = next(line for line in ax.lines if line.get_label().endswith("estimate"))
    assert np.isnan(dots.get_xdata()).tolist() == [False, True]
    assert ax.child_axes[0].get_yticklabels()[1].get_text().startswith("p = ")
    alone = model.fit(table[["site"]], Y).summary(hypothesis="term").result
    assert alone.plot().ax_.get_xscale() == "log"  # Only its p-value is left to draw.


@pytest.mark.parametrize("level", [None, 0.95])
def test_a_forest_needs_neither_intervals_nor_naive_pvalues(level):
    frame = pd.DataFrame({"feature": ["a", "b"], "estimate": 1.0, "pvalue": [0.01, 0.5]})
    ax = sksi.ForestDisplay(frame, level).plot().ax_
    np.testing.assert_allclose(ax.lines[0].get_xdata(), frame.pvalue)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["selective"]


def test_a_qq_plot_needs_no_naive_pvalues():
    assert sksi.feature_importance(Ridge(), X, Y).result.plot("qq").naive is None


def test_a_notebook_shows_the_words_of_the_printout():
    fitted = sksi.make_pipeline(Lasso(0.1)).fit(pd.DataFrame(X, columns=["<b>", "&", "c"]), Y)
    for shown in (fitted.test(confidence_level=0.9), fitted.summary()):
        text = html.unescape(re.sub("<[^>]*>", " ", shown._repr_html_()))
        assert text.split() == repr(shown).replace("\n- ", " ").split()


def test_a_forest_names_each_comparison():
    names = sksi.compare_clusters(BLOBS, LABELS).plot().ax_.get_yticklabels()
    assert len(names) == 9 and "feature 0, cluster 0 vs 1" in [name.get_text() for name in names]


def test_markers_can_show_fold_changes():
    result = sksi.compare_clusters(AnnData(np.abs(BLOBS) / 4), LABELS, clusters="rest")
    dots = result.plot("markers", color="log2_fold_change").ax_.collections[0]
    expected = result.to_frame().query("pvalue <= 0.05").log2_fold_change
    np.testing.assert_allclose(dots.get_array(), expected)
    with pytest.raises(ValueError, match=r"color.*'red'"):
        result.plot("markers", color="red")
