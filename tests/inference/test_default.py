"""The default test: its second test, its limit on work, and the robust fit after a removal."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.ensemble import IsolationForest, RandomForestRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import sksi
from sksi import make_pipeline
from sksi.inference.regions.monte_carlo import Refitter
from tests.messages import has_note

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 6))
Y = X[:, 0] + 0.2 * X[:, 1] + RANDOM.normal(size=300)
APART = X + 1.7 * (np.arange(300) < 150)[:, None]
SPIKED = X + 9 * np.outer(np.arange(300) == 7, np.eye(6)[2])


def trimmed(y=Y, X=X, **arguments):
    return make_pipeline(sksi.CookDistanceRemover(), Lasso(0.02)).fit(X, y, **arguments)


FITS = {
    "lasso": lambda: make_pipeline(Lasso(0.02)).fit(X, Y),
    "removal": trimmed,
    "logistic": lambda: make_pipeline(sksi.ForwardSelector(3), LogisticRegression()).fit(X, Y > 0),
    "noised": lambda: make_pipeline(sksi.Randomizer(random_state=0), Lasso(0.02)).fit(X, Y),
    "clusters": lambda: make_pipeline(KMeans(2, random_state=0)).fit(APART),
    "rows": lambda: make_pipeline(sksi.KNNRemover(3, threshold=2.7)).fit(SPIKED),
    "responses": lambda: make_pipeline(sksi.CookDistanceRemover()).fit(
        X, Y + SPIKED[:, 2] - X[:, 2]
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_the_default_keeps_the_papers_pvalue_and_finds_what_is_overwhelming(name):
    fitted = FITS[name]()
    table = fitted.test(confidence_level=0.95).to_frame()
    papers = fitted.test(conditioning="selection").to_frame()
    assert "pvalue_conditional" not in papers
    np.testing.assert_allclose(table.pvalue_conditional, papers.pvalue, rtol=2e-3)
    is_weak = table.pvalue_naive > 1e-3
    expected = np.minimum(table.pvalue_conditional / 0.99, 1)
    np.testing.assert_allclose(table.pvalue[is_weak], expected[is_weak])
    assert 0 < table.pvalue[table.pvalue_naive.idxmin()] < 1e-3
    assert np.isfinite(table[["ci_low", "ci_high"]]).all(axis=None)
    assert ((table.ci_low * table.ci_high > 0) == (table.pvalue < 0.05)).all()
    assert table.estimate_adjusted.between(table.ci_low, table.ci_high).all()


def test_the_second_test_is_the_better_bound_for_all_submodels():
    # The choice between the twins uses up the evidence, and the full model cannot tell them apart.
    twins = np.c_[X, X[:, 0] + 1e-3 * X[:, 1] ** 2]
    fitted = make_pipeline(sksi.MarginalScreening(1), LinearRegression()).fit(twins, Y)
    row = fitted.test(confidence_level=0.95).to_frame().iloc[0]
    model = sm.OLS(Y, sm.add_constant(twins[:, row.feature])).fit()
    scheffe = stats.f.sf(model.tvalues[1] ** 2 / 7, 7, model.df_resid)
    expected = 300 * min(scheffe, 7 * 7 * model.pvalues[1])
    assert row.pvalue == pytest.approx(
        min(expected, row.pvalue_conditional / 0.99), rel=1e-4, abs=0
    )
    reach = stats.t.isf(0.0005 / 3 / 49 / 2, model.df_resid) * model.bse[1]
    low, high = model.params[1] - reach, model.params[1] + reach
    assert low - 1e-5 <= row.ci_low < row.ci_high <= high + 1e-5


def test_no_effect_is_lost_that_both_the_selected_and_the_full_model_show():
    random = np.random.default_rng(0)
    wide = random.normal(size=(1000, 25))
    y = 0.18 * wide[:, :8].sum(axis=1) + random.normal(size=1000)
    table = trimmed(y, wide).test(confidence_level=0.95).to_frame().set_index("feature")
    full = sm.RLM(y, sm.add_constant(wide)).fit().tvalues[1:]
    plain = table.loc[np.flatnonzero(full > 5.3)]
    assert (plain.pvalue_conditional > 0.05).any()
    assert (plain.pvalue < 0.05).all()
    assert (plain.ci_low > 0).all()
    assert (table.pvalue.loc[8:] > 0.05).all()


def test_an_effect_in_the_full_model_alone_is_no_finding():
    # The last column is a suppressor. Without it, the others have no effect at all.
    hidden = sm.OLS(Y - X[:, 0], sm.add_constant(X)).fit().resid
    table, y = np.c_[X, X.sum(axis=1) + 0.02 * hidden], hidden + X[::-1, 0]
    fitted = make_pipeline(sksi.MarginalScreening(2), LinearRegression()).fit(table, y)
    assert (fitted.summary().to_frame().pvalue < 1e-9).all()
    found = fitted.test().to_frame()
    np.testing.assert_allclose(found.pvalue, found.pvalue_conditional / 0.99)


def test_the_second_test_is_not_adjusted_twice():
    twins = np.c_[X, X[:, 0] + 1e-3 * X[:, 1] ** 2]
    y = Y + 2 * X[:, 2] + 2 * X[:, 3]
    result = make_pipeline(sksi.MarginalScreening(3), LinearRegression()).fit(twins, y).test()
    table = result.adjust("bonferroni").to_frame()
    is_second = table.pvalue < table.pvalue_conditional
    assert is_second.any()
    np.testing.assert_allclose(table.pvalue_adjusted[is_second], table.pvalue[is_second])
    assert (table.pvalue_adjusted[~is_second] > table.pvalue[~is_second]).all()


@pytest.mark.parametrize("given", [{"sigma": 1}, {"covariance": "constant"}, {"method": "exact"}])
def test_a_named_test_has_no_second(given):
    assert "pvalue_conditional" not in trimmed().test(**given).to_frame()


def test_separate_groups_differ_in_every_shifted_feature():
    table = FITS["clusters"]().test().to_frame()
    assert table.pvalue.max() < 1e-6 < table.pvalue_conditional.max()


@pytest.mark.parametrize(
    ("steps", "data", "method"),
    [
        ([SelectFromModel(RandomForestRegressor(50, random_state=0))], (X, Y), "simultaneous"),
        ([IsolationForest(random_state=0)], (SPIKED,), "simultaneous"),
        ([GaussianMixture(3, n_init=10, random_state=0)], (APART,), "valley"),
        (
            [LassoCV(alphas=10, eps=0.1, tol=1e-10, max_iter=10**5)],
            (RANDOM.normal(size=(40, 3000)), Y[:40]),
            None,
        ),
    ],
)
def test_long_work_gives_way_to_a_quick_route(steps, data, method, monkeypatch):
    monkeypatch.setattr(Refitter, "keeps", lambda *_: pytest.fail("The test made refits."))
    if method is None:
        data = data[0], data[1] + 5 * data[0][:, 0]
    result = make_pipeline(*steps).fit(*data).test()
    assert has_note(result, "obstacle") and result.pvalues.min() < 0.01
    assert method in set(result.to_frame().method) if method else result._result.volcano


def test_long_work_is_for_those_who_ask(monkeypatch):
    fitted = make_pipeline(GaussianMixture(2, n_init=50, random_state=0)).fit(X)
    with pytest.raises(sksi.CannotTestError, match='conditioning="selection"'):
        fitted.test(hypothesis="cluster-difference")
    monkeypatch.setattr(Refitter, "keeps", lambda *_: True)
    with pytest.warns(sksi.SelectiveInferenceWarning):
        result = fitted.test(hypothesis="cluster-difference", conditioning="selection")
    assert set(result.to_frame().method) == {"monte-carlo"}


def test_a_summary_after_a_removal_is_near_hubers_fit_to_all_the_rows():
    summary = make_pipeline(sksi.CookDistanceRemover(), LinearRegression()).fit(X, Y).summary()
    table, huber = summary.result.to_frame(), sm.RLM(Y, sm.add_constant(X)).fit()
    np.testing.assert_allclose(table.estimate, huber.params[1:], atol=0.3 * huber.bse.min())
    np.testing.assert_allclose(table.std_error, huber.bse[1:], rtol=0.25)
    assert has_note(summary, "robust") and summary._result.sizes["observations"] == 300


@pytest.mark.parametrize("leverage", [0, 8])
def test_gross_errors_neither_hide_an_effect_nor_make_one(leverage):
    is_bad = np.arange(300) % 20 == 3
    wrong = X + leverage * np.outer(is_bad, np.eye(6)[4])
    model = make_pipeline(sksi.CookDistanceRemover(), LinearRegression())
    table = model.fit(wrong, Y + 1e4 * is_bad).summary().to_frame()
    assert table.estimate[0] == pytest.approx(1, abs=0.15) and table.pvalue[0] < 1e-10
    assert table.pvalue[2:].min() > 0.05


def test_the_robust_fit_does_not_depend_on_what_was_removed():
    groups, weights = np.arange(300) % 50, 1 + np.arange(300) % 3
    steps = [sksi.CookDistanceRemover(), StandardScaler(), LinearRegression()]
    search = sksi.SIGridSearchCV(
        make_pipeline(*steps), {"cookdistanceremover__threshold": [0.01, 9]}
    )
    first, second = (
        model.fit(X, Y, linearregression__sample_weight=weights).summary(groups=groups).to_frame()
        for model in (make_pipeline(*steps), search)
    )
    pd.testing.assert_frame_equal(first, second)
    assert not np.allclose(
        first.estimate, make_pipeline(*steps).fit(X, Y).summary().to_frame().estimate
    )


def test_rows_that_x_alone_removed_stay_out_of_the_robust_fit():
    steps = sksi.KNNRemover(3, threshold=2.7), sksi.CookDistanceRemover(), LinearRegression()
    fitted = make_pipeline(*steps).fit(SPIKED, Y)
    assert fitted.summary()._result.sizes["observations"] == fitted[0].inlier_mask_.sum() < 300


def test_the_advice_on_a_lost_effect_works():
    y = 0.27 * X[:, :4].sum(axis=1) + np.random.default_rng(1).normal(size=300)
    result, summary = trimmed(y).test(), trimmed(y).summary()
    [note] = [x for x in result._result.notes if x.code == "lost-effect"]
    assert (summary.to_frame().set_index("feature").pvalue[note.values["names"].items] < 0.05).all()
    assert not has_note(summary, "lost-effect")


@pytest.mark.parametrize("interaction_only", [True, False])
def test_a_column_with_interactions_has_its_average_marginal_effect(interaction_only):
    frame = pd.DataFrame({"dose": 5 + 3 * X[:, 0], "age": 40 + 10 * X[:, 1], "male": X[:, 2] > 0})
    frame, products = 1.0 * frame, PolynomialFeatures(interaction_only=interaction_only)
    model = make_pipeline(StandardScaler(), products, StandardScaler(), LinearRegression())
    table = model.fit(frame, Y + X[:, 0] * X[:, 1]).summary().to_frame().set_index("feature")

    def mean_at(**values):
        return model.predict(frame.assign(**values)).mean()

    slope = mean_at(dose=frame.dose + 0.5) - mean_at(dose=frame.dose - 0.5)
    assert table.estimate["dose"] == pytest.approx(slope)
    assert table.estimate["male"] == pytest.approx(mean_at(male=1.0) - mean_at(male=0.0))
    assert table.ci_low["dose"] < 1 / 3 < table.ci_high["dose"]
    corners = [(-1) ** (a + b) * mean_at(dose=1.0 * a, age=1.0 * b) for a in (0, 1) for b in (0, 1)]
    assert table.estimate["dose age"] == pytest.approx(sum(corners))


def test_an_interval_stays_that_of_the_filled_response():
    gappy = np.where(np.arange(300) % 4 == 0, np.nan, Y + X[:, 0])
    steps = sksi.TargetImputer(), sksi.MarginalScreening(2), LinearRegression()
    fitted = make_pipeline(*steps).fit(X, gappy)
    row, papers = (
        fitted.test(confidence_level=0.95, conditioning=x).to_frame().iloc[0]
        for x in ("auto", "selection")
    )
    ends = ["ci_low", "ci_high"]
    np.testing.assert_allclose(np.float64(row[ends]), np.float64(papers[ends]), atol=0.01)


def test_the_default_says_that_its_second_test_is_robust():
    assert has_note(trimmed().test(), "robust") and not has_note(FITS["lasso"]().test(), "robust")


def test_a_few_tied_rows_are_no_robust_finding():
    counts = 1.0 * np.random.default_rng(2).poisson(0.5, 300)
    is_set = np.isin(np.arange(300), np.flatnonzero(counts == 0)[::20][:8])
    model = make_pipeline(sksi.CookDistanceRemover(), LinearRegression())
    assert model.fit(np.c_[is_set, X[:, 0]], counts).summary().to_frame().pvalue[0] > 0.05


def test_an_exact_line_with_gross_errors_is_found():
    y = X @ np.arange(6.0) + 50 * (np.arange(300) % 30 == 0)
    model = make_pipeline(sksi.CookDistanceRemover(), LinearRegression())
    np.testing.assert_allclose(model.fit(X, y).summary().to_frame().estimate, range(6), atol=1e-6)


@pytest.mark.parametrize("clusters", [None, "rest"])
def test_a_cluster_that_is_part_of_a_group_differs_from_other_groups(clusters):
    X = make_blobs(300, centers=[[0, 0], [8, 0]], random_state=0)[0]
    fitted = sksi.make_pipeline(KMeans(3, random_state=0)).fit(X)
    table = fitted.test(clusters=clusters, confidence_level=0.95).to_frame()
    is_real = table.estimate.abs() > 4
    assert table.pvalue_conditional[is_real].max() > 0.1 > 1e-20 > table.pvalue[is_real].max()
    assert (table.pvalue[~is_real] > 0.05).all()
    assert ((table.ci_low * table.ci_high > 0) == is_real).all()


def test_the_intervals_of_clusters_within_one_group_are_bounded():
    fitted = make_pipeline(KMeans(3, random_state=0)).fit(X[:60, :3])
    table = fitted.test(confidence_level=0.95).to_frame()
    papers = fitted.test(confidence_level=0.9505, conditioning="selection").to_frame()
    reach = table.std_error * stats.chi2.isf(1e-7, 60) ** 0.5
    assert (papers.ci_high - papers.ci_low > 2 * reach).any()
    assert (table.ci_high - table.ci_low <= 2 * reach + 1e-9).all()
    assert ((table.ci_low * table.ci_high > 0) == (table.pvalue < 0.05)).all()


def test_conditioning_alone_makes_no_finding_of_a_weak_effect():
    tables = []
    for noise in np.random.default_rng(1).normal(size=(25, 300)):
        tables.append(trimmed(noise).test(confidence_level=0.95).to_frame())
    odd = pd.concat(tables).query("pvalue_conditional < 0.049 and pvalue_naive > 0.05")
    assert len(odd) and (odd.pvalue >= odd.pvalue_naive).all()
    assert ((odd.ci_low < 0) & (odd.ci_high > 0)).all()
