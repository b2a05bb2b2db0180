"""A table for a paper says what its rows are, in sensible digits and as plain text."""

import base64
import html
import re
import warnings
from html.parser import HTMLParser

import category_encoders as ce
import imblearn.pipeline
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from imblearn.over_sampling import SMOTE
from sklearn.cluster import KMeans
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import (
    Binarizer,
    FunctionTransformer,
    StandardScaler,
)
from sklearn.tree import DecisionTreeRegressor

import sksi
from sksi.results.table import interval_text, pvalue_text
from tests.messages import in_methods

from .data import BLOBS, ODD_NAMES, WIDE, X, Y


@pytest.mark.parametrize(
    ("pvalue", "text"),
    [(1e-300, "< 0.001"), (0.0014, "0.001"), (0.04996, "0.0499"), (0.384, "0.38"), (1, "> 0.99")],
)
def test_pvalues_are_rounded_for_a_paper(pvalue, text):
    assert pvalue_text(pvalue) == text


def test_a_limit_is_not_rounded_onto_the_null_value():
    assert interval_text(1.5, 1.001, 2.25, is_ratio=True) == "1.50 (1.001 to 2.25)"
    assert interval_text(1.5, 0.004, 3.0) == "1.5 (0.004 to 3.0)"
    assert interval_text(-0.95, -1.0, 1.29) == "-0.95 (-1.00 to 1.29)"


@pytest.mark.parametrize("scale", [1e-9, 1, 1e4])
def test_a_cell_holds_the_estimate_and_its_interval(scale):
    summary = sksi.make_pipeline(Ridge()).fit(X, scale * Y).summary()
    lines = [line for line in summary.to_markdown().splitlines() if line.startswith("|")][2:]
    for line, row in zip(lines, summary.to_frame().itertuples(), strict=True):
        cell = re.fullmatch(r"\| \w \| (\S+) \((\S+) to (\S+)\) \| .* \|", line)
        found = [float(x.replace(",", "")) for x in cell.groups()]
        expected = [row.estimate, row.ci_low, row.ci_high]
        assert found == pytest.approx(expected, abs=(row.ci_high - row.ci_low) / 30)


def test_a_long_table_says_what_it_leaves_out():
    summary = sksi.make_pipeline(Ridge()).fit(WIDE, Y).summary(target="marginal")
    count = np.sum(summary.to_frame().pvalue < 0.05)
    assert f"40 smallest p-values of 203, with {count} below 0.05" in summary.to_markdown()
    assert summary.to_html(max_rows=None).count("</tr>") == 204


def test_names_stay_text_and_the_page_holds_its_plots():
    found = sksi.report(Ridge(), X.set_axis(ODD_NAMES, axis=1), Y)
    texts, parser, figures = [], HTMLParser(), plt.get_fignums()
    parser.handle_data = texts.append
    parser.feed(page := found.to_html())
    assert set(ODD_NAMES) <= set(texts) and "<b>" not in page + found._repr_html_()
    images = re.findall(r'src="data:image/png;base64,([^"]+)"', page)
    assert [base64.b64decode(x)[1:4] for x in images] == [b"PNG"] * 2 and page.count("src=") == 2
    assert plt.get_fignums() == figures
    assert r"| x \| &lt;b>y&lt;/b> |" in found.to_markdown()
    for name in (r"a\_b \% c &", r"x $|$ $<$b$>$y", r"\$1 \& \{\textbackslash{}alpha\} &"):
        assert name in found.to_latex()


def test_intervals_and_pvalues_say_in_which_sense_they_hold():
    fitted = sksi.make_pipeline(SelectKBest(f_regression, k=2), Ridge()).fit(X, Y)
    conditional = fitted.test(confidence_level=0.9)
    for summary, intervals, pvalues in [
        (fitted.summary(), "in units of the response (simultaneous 95% CI)", "simultaneous"),
        (conditional.summary(), "(pointwise 90% CI) | p (pointwise)", "simultaneous"),
        (conditional.adjust("bh").summary(), "(pointwise 90% CI) | p (pointwise)", "FDR"),
        (fitted.summary(target="marginal", error_rate="fdr"), "(FCR-adjusted 95% CI)", "FDR"),
        (sksi.score_interval(Ridge(), X, Y), "R² (pointwise 95% CI)", "pointwise"),
    ]:
        assert f"{intervals} | p ({pvalues}) |" in summary.to_markdown()


def test_a_loss_is_written_with_its_usual_sign_and_kept_negative_in_the_frame():
    def numbers(summary, name):
        line = next(x for x in summary.to_markdown().splitlines() if x.startswith(f"| {name} |"))
        return [float(x) for x in re.findall(r"-?\d+\.\d+", line.rsplit("|", 2)[0])]

    loss = {"scoring": "neg_mean_squared_error"}
    frame = (summary := sksi.score_interval(Ridge(), X, Y, **loss)).to_frame()
    score, _, gain = frame[["estimate", "ci_low", "ci_high"]].to_numpy()
    assert "negative" not in summary.to_markdown() and score.max() < 0
    assert numbers(summary, "Model") == pytest.approx(-score[[0, 2, 1]], abs=0.06)
    assert numbers(summary, "Improvement") == pytest.approx(gain, abs=0.06)
    summary = sksi.compare_models({"good": Ridge(), "bad": Ridge(300)}, X, Y, **loss)
    bad = summary.to_frame()[["score", "estimate", "ci_high", "ci_low"]].to_numpy()[1]
    assert numbers(summary, "bad") == pytest.approx(-bad, abs=0.06) and bad.max() < 0


def test_a_report_raises_and_prints_a_warning_once():
    search = GridSearchCV(DecisionTreeRegressor(), {"max_depth": [1, 2]}, cv=3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = sksi.report(search, X.assign(leak=Y), Y)
    assert len(found) == 3 and [each.message._code for each in caught] == ["y-in-table"]
    assert repr(found).count("leakage") == 1


def test_a_sampler_is_named_to_the_analyst_and_a_paper_has_no_advice():
    model = imblearn.pipeline.make_pipeline(SMOTE(random_state=0), LogisticRegression())
    found = sksi.report(model, X, Y > 1, cv=3)
    assert "SMOTE" in found.omitted["coefficients"] and "class_weight" in repr(found)
    assert "class_weight" in found._repr_html_() and "weight" not in found.to_markdown()
    assert "coefficients" in sksi.report(LogisticRegression(class_weight="balanced"), X, Y > 1)


@pytest.mark.parametrize(
    ("steps", "name"),
    [
        ([FunctionTransformer(np.log)], "log(a)"),
        ([FunctionTransformer(np.log1p)], "log(1 + a)"),
        ([FunctionTransformer(np.log), StandardScaler()], "log(a), scaled"),
        ([FunctionTransformer(np.tanh)], "a, transformed"),
        ([StandardScaler()], "a"),
    ],
)
def test_a_bent_column_is_named_for_what_it_became(steps, name):
    summary = sksi.make_pipeline(*steps, Ridge()).fit(np.exp(X), Y).summary()
    assert f"| {name} |" in summary.to_markdown() and summary.to_frame().feature[0] == "a"


def test_a_ratio_near_one_is_shown_for_a_larger_step_and_the_event_is_named():
    labels = np.where(X.b < Y, "yes", "no")
    summary = sksi.make_pipeline(LogisticRegression()).fit(X * [2e4, 1, 1], labels).summary()
    shown = re.search(r"\| a, per 10,000 \| (\S+) ", summary.to_markdown())[1]
    assert float(shown) == pytest.approx(summary.to_frame().odds_ratio[0] ** 1e4, rel=0.03)
    assert f"{np.sum(labels == 'yes')} events ('yes')" in summary.to_markdown()


def test_the_opening_counts_missing_values():
    table = X.assign(a=X.a.mask(X.index < 7), c=X.c.mask(X.index.isin([0, 50])))
    found = sksi.report(make_pipeline(SimpleImputer(), Ridge()), table, Y)
    assert found.description.endswith("from 8 of the observations, in 'a', 'c'.")


def test_odds_are_named_for_their_event_in_every_heading():
    home = pd.Series(np.where(Y > 0, "housed", "homeless"), name="homeless")
    outcome = sksi.report(KMeans(3), BLOBS, home)["outcome"]
    odds = sksi.make_pipeline(LogisticRegression()).fit(X, home).summary()
    for summary, words in ((outcome, "that 'homeless' is 'housed'"), (odds, "of 'housed'")):
        assert f"Odds ratio {words} (simultaneous 95% CI)" in summary.to_markdown()
        assert f"odds ratio {words}" in summary.plot().ax_.get_xlabel().replace("\n", " ")
    plt.close("all")


def test_a_papers_table_says_what_the_selector_left_out():
    fitted = sksi.make_pipeline(SelectKBest(f_regression, k=1), Ridge()).fit(X, Y)
    assert "also adjusted for 'b', 'c'." in fitted.summary().to_markdown()
    named = sksi.make_pipeline(Ridge()).fit(X, Y).test(features=["b"]).summary()
    assert "also adjusted for 'a', 'c'." in named.to_markdown()


def test_a_ratio_that_nothing_bounds_is_written_in_words():
    table = X.assign(rare=(np.arange(120) % 40 == 0) & (Y > 0))
    weights = np.where(np.arange(120) == 80, 30, 1)
    fitted = sksi.make_pipeline(LogisticRegression())
    with warnings.catch_warnings(action="ignore"):
        fitted.fit(table, Y > 0, logisticregression__sample_weight=weights)
        text = fitted.summary().to_markdown()
    assert "to over 10,000)" in text and "e+" not in text


def test_a_short_event_in_a_series_has_few_degrees_of_freedom():
    table = X.assign(event=1.0 * (np.abs(np.arange(120) - 59.5) < 3))
    summary = sksi.make_pipeline(Ridge()).fit(table, Y).summary(time=True)
    assert summary.result.to_frame().df.iloc[-1] < table.event.sum() + 1 and in_methods(
        summary, "satterthwaite"
    )


def test_a_paper_has_the_whole_list_of_names_that_a_printout_cuts():
    names = [f"a_rather_long_name_of_a_column_{k}" for k in range(5)]
    table = pd.DataFrame(X[["a"]].to_numpy() + 0.1 * WIDE[:, 3:8], columns=names)
    found = sksi.feature_importance(Ridge(), table, Y, cv=3)
    assert "+ 4 more" in repr(found) and " + ".join(names) in html.unescape(found.to_html())


@pytest.mark.parametrize("encoder", [ce.BackwardDifferenceEncoder(), ce.HelmertEncoder()])
def test_contrasts_that_are_no_dummies_get_no_baseline(encoder):
    fitted = sksi.make_pipeline(encoder, Ridge()).fit(pd.DataFrame({"x": [*"abcd"] * 30}), Y)
    assert "baseline" not in fitted.summary().to_frame()
    with pytest.raises(sksi.CannotTestError, match="OneHotEncoder"):
        fitted.summary(contrasts="pairwise")


def test_numbered_dummies_and_a_cut_column_say_what_they_are():
    table = pd.DataFrame({"x": [3, 1, 2] * 40, "age": np.arange(120) % 60 + 20})
    dummies = sksi.make_pipeline(ce.OneHotEncoder(cols=["x"]), Ridge()).fit(table[["x"]], Y)
    assert "x_2 (level 1)" in repr(dummies.summary(contrasts="pairwise"))
    cut = sksi.make_pipeline(Binarizer(threshold=65), Ridge()).fit(table[["age"]], Y)
    assert "age ≥ 66" in repr(cut.summary())


def test_the_name_of_y_is_no_unit():
    logarithm = np.log(Y.abs().rename("price"))
    assert "price" not in sksi.make_pipeline(Ridge()).fit(X, logarithm).summary().to_markdown()


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((39.2, -10_200, 10_300), "39 (-10,000 to 10,000)"),
        ((-25.9, -2766, 0.738), "-26 (-2,766 to 0.74)"),
        ((-716, -1200, 29_000), "-720 (-1,200 to 29,000)"),
    ],
)
def test_a_far_limit_rounds_no_other_number_away(numbers, text):
    assert interval_text(*numbers) == text


def test_a_pointwise_interval_stands_beside_its_own_pvalue():
    result = sksi.make_pipeline(SelectKBest(f_regression, k=2), Ridge()).fit(X, Y).test()
    lines = [x for x in result.summary().to_markdown().splitlines() if x.startswith("|")][2:]
    for line, row in zip(lines, result.adjust().to_frame().itertuples(), strict=True):
        assert line.endswith(f"| {pvalue_text(row.pvalue)} | {pvalue_text(row.pvalue_adjusted)} |")


def test_an_outlier_has_its_value_and_what_was_expected():
    table = X.assign(b=X.b.mask(X.index == 7, 25.0))
    summary = sksi.make_pipeline(sksi.KNNRemover(3, 9.0)).fit(table).summary()
    expected = 25 - summary.to_frame().estimate[0]
    assert f"| 7 | b | 25 | {expected:.3g} |" in summary.to_markdown()


def test_the_methods_give_the_settings_the_grid_and_the_clusters_sizes():
    steps = make_pipeline(SimpleImputer(strategy="median"), LogisticRegression(class_weight={1: 3}))
    search = GridSearchCV(steps, {"logisticregression__C": [0.1, 1]}, cv=3)
    methods = sksi.report(search, X, Y > 0).methods
    for words in ("median imputation", "class weight = 1: 3", "C = 0.1, 1", "sksi 0."):
        assert methods.count(words) == 1
    fitted = sksi.make_pipeline(KMeans(3, random_state=0)).fit(BLOBS)
    assert f"{np.sum(fitted.labels_ == 2)} in cluster 2" in fitted.test().summary().to_markdown()


def test_a_paper_says_why_a_part_is_missing():
    model = imblearn.pipeline.make_pipeline(SMOTE(random_state=0), LogisticRegression())
    assert "Coefficients: not given. SMOTE" in sksi.report(model, X, Y > 1, cv=3).to_markdown()


def test_ratios_and_scores_have_even_decimals():
    assert interval_text(0.5029, 0.0147, 9.139, is_ratio=True) == "0.50 (0.015 to 9.14)"
    assert interval_text(0.1949, 0.1854, 0.2053, usual=0.021) == "0.195 (0.185 to 0.205)"


def test_the_methods_give_no_value_that_a_search_replaces():
    steps = Pipeline([("scale", StandardScaler()), ("again", StandardScaler()), ("last", Ridge())])
    values = {"last__alpha": [1, 0.001, 0.01, 0.1, 100, 1000, 10]}
    methods = sksi.score_interval(GridSearchCV(steps, values, cv=2), X, Y).methods
    assert "penalty 1" not in methods and "7 values from 0.001 to 1000" in methods
    assert methods.count("StandardScaler") == 2
    models = {"last": [LinearRegression(), DecisionTreeRegressor(max_depth=2)]}
    methods = sksi.score_interval(GridSearchCV(steps, models, cv=2), X, Y).methods
    assert "Ridge" not in methods and "DecisionTreeRegressor (max depth = 2)" in methods


def test_a_gaussian_process_that_was_never_fitted_is_cross_validated():
    summary = sksi.score_interval(GaussianProcessRegressor(alpha=0.1), X[["a"]], np.sin(X.a))
    assert summary.to_frame().estimate[0] > 0.9


def test_a_column_that_is_judged_alone_is_named():
    table = X.assign(d=X.a.mask(X.index % 3 > 0) ** 2, b=X.b.mask(X.index == 7, 25.0))
    detector = sksi.make_pipeline(SimpleImputer(), sksi.KNNRemover(3, 9.0)).fit(table)
    assert "for 'd', minus the centre" in detector.summary().to_markdown()


def test_a_prespecified_effect_is_not_called_conditional():
    found = sksi.report(LogisticRegression(), X, Y > 0, features=["b"], target="full")
    assert "conditional" not in found.methods and "prespecified" in found.to_markdown()


def test_a_small_estimate_keeps_two_digits():
    assert interval_text(-1.5, -26.7, 2.7) == "-1.5 (-26.7 to 2.7)"
