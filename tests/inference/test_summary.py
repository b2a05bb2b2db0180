"""summary(): a table to report, for any pipeline."""

import pickle
import re
from inspect import signature

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.cluster import KMeans
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import IsolationForest, RandomForestRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi
from benchmarks import stock
from sksi.results.table import _OF_SEGMENTS
from tests.messages import has_note, in_methods, is_printed, note, printed, what_was_tested

pytestmark = pytest.mark.filterwarnings("ignore")
PIPELINES = stock.pipelines()


@pytest.mark.parametrize("name", PIPELINES)
def test_every_stock_pipeline_gets_a_table_and_the_call_that_repeats_it(name):
    model, data = PIPELINES[name]
    X, y = stock.table(data)
    summary = model.fit(X[::2], y if y is None else y[::2]).summary()
    table = summary.to_frame()
    if has_note(summary, "segments"):
        assert table.pvalue.isna().all() and table.mean_a.notna().all()
    else:
        assert list(table)[-3:] == ["ci_low", "ci_high", "pvalue"]
        assert table.pvalue.dropna().between(0, 1, "right").all() and table.pvalue.notna().any()
    assert len(table) and "__" not in printed(summary)
    assert printed(pickle.loads(pickle.dumps(summary))) == printed(summary)
    again = eval(summary.call, {"test": model.test, "sksi": sksi})
    pd.testing.assert_frame_equal(again.summary().to_frame(), table)


def test_dummies_for_every_level_are_those_of_a_formula():
    X, y = stock.table("masses")
    table = stock.encoded(Ridge()).fit(X, y).summary().to_frame().set_index("feature")
    right = smf.ols("y ~ " + " + ".join(X), X.assign(y=y)).fit().params.drop("Intercept")
    right.index = right.index.str.replace("[T.", "_").str.rstrip("]")
    assert table.estimate.to_dict() == pytest.approx(right.to_dict())
    assert table.baseline[["species_Gentoo", "sex_male"]].tolist() == ["Adelie", "female"]
    assert table.pvalue["species_Gentoo"] < 1e-6


def test_a_rare_first_level_is_no_baseline():
    X = pd.DataFrame({"roof": ["clay"] + ["slate"] * 40 + ["tile"] * 80})
    y = np.random.default_rng(0).normal(size=121)
    table = stock.encoded(Ridge()).fit(X, y).summary().to_frame()
    assert table.feature.tolist() == ["roof_clay", "roof_slate"] and {*table.baseline} == {"tile"}


def test_ratios_are_in_input_units_and_drawn_on_a_log_axis():
    X, y = stock.table("affairs")
    summary = stock.scaled(SelectKBest(k=3), LogisticRegression()).fit(X, y).summary()
    table = summary.to_frame().set_index("feature")
    right = smf.logit("y ~ " + " + ".join(X), X.assign(y=1 * y)).fit(disp=0).params
    assert table.odds_ratio.to_numpy() == pytest.approx(np.exp(right[table.index]))
    assert ((table.ci_low > 1) | (table.ci_high < 1)).equals(table.pvalue < 0.05)
    assert summary.plot().ax_.get_xscale() == "log" and "Hothorn" in summary.methods
    plt.close("all")


def test_the_first_line_says_that_a_forest_was_not_what_was_tested(regression):
    fitted = sksi.make_pipeline(RandomForestRegressor(3)).fit(*regression)
    assert what_was_tested(fitted.summary())["others"] == "RandomForestRegressor"


def test_near_duplicates_are_named(regression):
    X, y = pd.DataFrame(regression[0], columns=[*"abcde"]), regression[1]
    fitted = sksi.make_pipeline(Ridge()).fit(X.assign(charge=(17 * X.a).round()), y)
    assert is_printed(fitted.summary(), "near-duplicates", names=["a", "charge"])


def test_a_wide_table_gets_the_selected_model_or_each_feature_alone():
    random = np.random.default_rng(0)
    X = random.normal(size=(30, 40))
    y = 3 * X[:, 0] + random.normal(size=30)
    summary = sksi.make_pipeline(SelectKBest(f_regression, k=2), Ridge()).fit(X, y).summary()
    assert "hybrid" in summary.call and "Holm" in printed(summary)
    steps = [SelectFromModel(RandomForestRegressor(3), max_features=2), Ridge()]
    alone = sksi.make_pipeline(*steps).fit(X, y).summary()
    assert "marginal" in alone.call and is_printed(alone, "too-wide")
    assert "30 rows for 40" in note(alone, "too-wide")["why"]
    with pytest.raises(sksi.NotExactError, match=r"'selectfrommodel'.*sksi\.Randomizer"):
        sksi.make_pipeline(*steps).fit(X, y).summary(target="selected")
    after = sksi.make_pipeline(sksi.Randomizer(random_state=0), *steps).fit(X, y).summary()
    assert len(after.to_frame()) == 2


def test_settings_override_its_choices(regression):
    fitted = sksi.make_pipeline(Lasso(0.1)).fit(*regression)
    summary = fitted.summary(target="selected", conditioning="selection", confidence_level=0.8)
    assert summary.result.pvalues == pytest.approx(
        fitted.test(conditioning="selection").pvalues, rel=1e-2
    )
    assert "80% confidence intervals" in printed(summary)


def test_segments_of_one_cloud_are_described_and_not_tested():
    X = pd.DataFrame(np.random.default_rng(0).lognormal(size=(300, 2)), columns=["a", "b"])
    fitted = stock.scaled(KMeans(3, random_state=0)).fit(X)
    summary = fitted.summary()
    table = summary.to_frame()
    assert has_note(summary, "segments") and table.pvalue.isna().all()
    assert printed(summary).startswith(_OF_SEGMENTS)
    assert table.mean_a.to_numpy() == pytest.approx(X.groupby(fitted.labels_).mean().stack())


def test_the_reading_that_is_off_is_named():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(300, 1)) + 0.1 * random.normal(size=(300, 4)))
    X = X.add_prefix("sensor ")
    X.loc[7, "sensor 2"] += 2  # Within the column's own range.
    fitted = sksi.make_pipeline(IsolationForest(contamination=0.1, random_state=0)).fit(X)
    found = fitted.summary().to_frame().query("pvalue < 0.05")
    assert found[["sample", "feature"]].to_numpy().tolist() == [[7, "sensor 2"]]
    assert found.ci_low.item() < 2 < found.ci_high.item()


def test_names_stay_text_in_html(regression):
    X = pd.DataFrame(regression[0], columns=["<script>", "<b>", "c", "d", "e"])
    page = sksi.make_pipeline(Ridge()).fit(X, regression[1]).summary()._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<b>" not in page


def with_dummies(*steps):
    text = (OneHotEncoder(), make_column_selector(dtype_exclude="number"))
    return sksi.make_pipeline(make_column_transformer(text, remainder=StandardScaler()), *steps)


def test_y_left_in_the_table_is_named_in_any_form(penguins):
    X = penguins.dropna()
    times = Surv.from_arrays(X.sex == "male", X.bill_length_mm)
    for column, y, last in [
        ("body_mass_g", np.log(X.body_mass_g), LinearRegression()),
        ("species", X.species, LogisticRegression()),
        ("bill_length_mm", times, CoxPHSurvivalAnalysis(alpha=1)),
    ]:
        with pytest.raises(sksi.CannotTestError, match=f"'{column}'.* y "):
            with_dummies(last).fit(X[[column, "bill_depth_mm"]], y).summary()


def test_an_id_is_named(regression):
    X, y = pd.DataFrame(regression[0]).add_prefix("x"), regression[1]
    forest = SelectFromModel(RandomForestRegressor(5, random_state=0))
    fitted = with_dummies(forest, LinearRegression()).fit(X.assign(name=X.index.astype(str)), y)
    with pytest.raises(sksi.CannotTestError, match=r"'name'.*\bid\b"):
        fitted.summary()
    for ids, is_noted in ((X.index, True), (X.index % 7, False)):
        summary = with_dummies(LinearRegression()).fit(X.assign(id=ids), y).summary()
        assert is_printed(summary, "id-column", columns=["id"]) == is_noted


def test_missing_labels_get_advice_that_suits_labels(penguins):
    X = penguins.dropna(subset="body_mass_g")
    for first in ([], [sksi.TargetImputer()]):
        with pytest.raises(ValueError, match=r"y is missing[^\n]*$"):
            sksi.make_pipeline(*first, LogisticRegression()).fit(X[["body_mass_g"]], X.sex)


def test_a_long_table_shows_the_smallest_pvalues_also_where_they_tie_at_one():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(200, 60))).add_prefix("x")
    fitted = sksi.make_pipeline(LinearRegression()).fit(X, random.normal(size=200))
    summary = fitted.test(confidence_level=0.95).summary()
    least = summary.result.to_frame().nsmallest(20, "pvalue").feature
    assert (summary.to_frame().pvalue == 1).sum() > 40
    assert set(re.findall(r"x\d+", printed(summary))) == set(least)
    assert set(summary.plot().frame.feature) == set(least)


def test_the_methods_name_the_steps_the_sizes_and_the_warnings(penguins):
    X = penguins.dropna()
    fitted = with_dummies(SelectFromModel(LinearSVC()), LogisticRegression())
    summary = fitted.fit(X[["island", "body_mass_g"]], X.species == "Gentoo").summary()
    encoder = "standardisation (StandardScaler), dummy coding (OneHotEncoder)"
    logistic = "logistic regression (LogisticRegression)"
    steps = f"{encoder}, SelectFromModel of LinearSVC and {logistic}"
    assert in_methods(summary, "steps", steps=steps)
    assert "333 observations, 119 events and 3 features" in summary.methods
    assert "Firth" in summary.methods


def test_terms_are_drawn_by_their_pvalues(penguins):
    X = penguins.dropna()
    fitted = with_dummies(LinearRegression()).fit(X[["island", "species"]], X.body_mass_g)
    summary = fitted.summary(hypothesis="term")
    ax = summary.plot().ax_
    assert ax.get_xlabel() == "p-value"
    assert ax.lines[0].get_xdata() == pytest.approx(summary.to_frame().pvalue.to_numpy())


def test_the_signature_of_summary_shows_the_settings():
    pipeline = sksi.make_pipeline(Ridge())
    assert signature(pipeline.summary).parameters == signature(pipeline.test).parameters


def test_a_paper_says_what_the_pipeline_did_to_the_rows():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(80, 2)), random.normal(size=80)
    y[:3], y[3] = np.nan, 9
    fitted = sksi.make_pipeline(
        sksi.TargetImputer(), sksi.CookDistanceRemover(), LinearRegression()
    )
    summary = fitted.fit(X, y).test().summary()
    assert f"({fitted.inlier_mask_[3:].sum()} with an observed response)" in summary.methods
    assert f"removed {(~fitted.inlier_mask_).sum()} of 80 observations" in summary.to_markdown()


def test_the_methods_give_what_a_search_chose_and_invent_no_selection(regression):
    search = sksi.SIGridSearchCV(Lasso(), {"alpha": [0.05, 50]}, cv=3).fit(*regression)
    assert in_methods(search.summary(), "steps", steps="the lasso with penalty 0.05 (Lasso)")
    plain = sksi.make_pipeline(LinearRegression()).fit(*regression).test(confidence_level=0.9)
    assert not in_methods(plain.summary(), "exact") and "selection" not in printed(plain.summary())
