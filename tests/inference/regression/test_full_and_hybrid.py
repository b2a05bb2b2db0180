"""The full target, hybrid intervals, adjusted estimates, and noise that follows the spread."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import sksi
from sksi import Randomizer, make_pipeline
from tests import DATA
from tests.lines import check_region, mover
from tests.messages import is_printed, note

CASES = json.loads((DATA / "full_lasso.json").read_text())["cases"]
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 6)) + 0.5 * RANDOM.normal(size=(120, 1))
Y = X[:, :3] @ [0.8, -0.7, 0.2] + RANDOM.normal(size=120)
#: Two strong features, so close that the choice between them uses up the evidence.
TIED = np.linalg.qr(X[:, :2] - X[:, :2].mean(axis=0))[0]
CLOSE = TIED @ [9.0, 8.99]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_full_target_is_rosi(case):
    lasso = sksi.LassoSelector(case["lambda"] / len(case["y"]))
    fitted, rosi = make_pipeline(lasso, LinearRegression()).fit(case["X"], case["y"]), case["rosi"]
    result = fitted.test(target="full", sigma=case["sigma"], alternative="equal-tailed", tol=0)
    table = result.to_frame()
    assert_allclose(table[["estimate", "std_error"]].T, [rosi["estimate"], rosi["sd"]], rtol=1e-6)
    assert_allclose(table.pvalue, rosi["pvalue"], atol=0.004)
    # R's solver stops early: its edges are as good as its p-values.
    gaps = [region.ravel()[1:3] for region in result.regions]
    misses = np.transpose(gaps) - [rosi["lower_trunc"], rosi["upper_trunc"]]
    assert np.abs(misses / rosi["sd"]).max() < 0.004


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(sksi.ForwardSelector(3), LinearRegression()),
        make_pipeline(SelectKBest(f_regression, k=4), Lasso(0.05, tol=1e-12)),
        make_pipeline(LassoCV(alphas=8, cv=3, tol=1e-12)),
        sksi.SIGridSearchCV(make_pipeline(Lasso(tol=1e-12)), {"lasso__alpha": [0.03, 0.2]}, cv=2),
    ],
)
def test_the_full_region_follows_refits(estimator):
    def is_selected(y):
        fitted = clone(estimator).fit(X, y)
        return getattr(fitted, "best_estimator_", fitted).support_[2]

    result = estimator.fit(X, Y).test(target="full", features=[2], sigma=1, tol=0)
    check_region(result, mover(Y, np.linalg.pinv(sm.add_constant(X))[3]), is_selected)


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)]])
def test_full_estimates_are_those_of_all_the_candidates_in_the_last_steps_units(front):
    steps = [*front, sksi.MarginalScreening(2), StandardScaler()]
    fitted = make_pipeline(*steps, LinearRegression()).fit(X, Y)
    slopes = sm.OLS(Y, sm.add_constant(X)).fit().params[1:]
    assert_allclose(
        fitted.test(target="full").to_frame().estimate, (slopes * X.std(axis=0))[fitted.support_]
    )
    if not front:
        fitted = make_pipeline(*steps, LogisticRegression()).fit(X, Y > 0)
        slopes = sm.Logit(Y > 0, sm.add_constant(X)).fit(disp=0).params[1:]
        assert_allclose(
            fitted.test(target="full", units="input").to_frame().estimate, slopes[fitted.support_]
        )


def test_a_selector_without_a_replay_needs_few_refits():
    selector = SelectKBest(lambda X, y: f_regression(X, y)[0], k=3)
    options = {"target": "full", "sigma": 1, "random_state": 0}
    sampled = make_pipeline(selector, LinearRegression()).fit(X, Y).test(**options)
    exact = (
        make_pipeline(SelectKBest(f_regression, k=3), LinearRegression()).fit(X, Y).test(**options)
    )
    assert_allclose(sampled.pvalues, exact.pvalues, rtol=0.15)
    assert note(sampled, "refits")["count"] < 3 * 70


@pytest.mark.parametrize(
    ("steps", "rows", "settings", "value"),
    [
        ([sksi.ForwardSelector(2)], 7, {"target": "full"}, '"full".* 7 for 6'),
        ([sksi.ForwardSelector(3), PCA(2)], 120, {"target": "full"}, "\"full\".*'pca0', 'pca1'"),
        (
            [sksi.ForwardSelector(3), PCA(2)],
            120,
            {"conditioning": "hybrid"},
            "\"hybrid\".*'pca0', 'pca1'",
        ),
        (
            [sksi.CookDistanceRemover()],
            120,
            {"conditioning": "hybrid"},
            "\"hybrid\".*'cookdistanceremover'",
        ),
    ],
)
def test_what_does_not_hold_is_refused(steps, rows, settings, value):
    with pytest.raises(sksi.CannotTestError, match=value):
        make_pipeline(*steps, LinearRegression()).fit(X[:rows], Y[:rows]).test(**settings)


def test_a_lost_effect_is_explained_and_the_other_settings_answer():
    fitted = make_pipeline(sksi.MarginalScreening(1), LinearRegression()).fit(TIED, CLOSE)
    lost = fitted.test(sigma=1, confidence_level=0.95)
    assert lost.pvalues[0] > 0.5 and is_printed(lost, "lost-effect", names=[0])
    hybrid = fitted.test(sigma=1, confidence_level=0.95, conditioning="hybrid")
    row, bound = hybrid.to_frame().iloc[0], stats.chi(2).isf(0.005)
    assert row.pvalue == pytest.approx(stats.chi(2).sf(9)) and is_printed(hybrid, "hybrid")
    assert 9 - bound <= row.ci_low < row.ci_high <= 9 + bound


@pytest.mark.parametrize("method", ["exact", "monte-carlo"])
def test_within_its_bound_the_hybrid_is_a_truncated_normal(method):
    y = TIED @ [2.8, 2.0]
    fitted = make_pipeline(sksi.MarginalScreening(1), LinearRegression()).fit(TIED, y)
    options = {"sigma": 1, "alternative": "greater", "tol": 0}
    (_, below), (above, _) = fitted.test(**options).regions[0]
    law, bound = stats.norm(), stats.chi(2).isf(0.005)
    share = (law.sf(2.8) - law.sf(bound)) / (
        law.sf(above) + law.cdf(max(below, -bound)) - 2 * law.sf(bound)
    )
    found = fitted.test(conditioning="hybrid", method=method, random_state=0, **options)
    row = found.to_frame().iloc[0]
    assert (
        row.pvalue_lower - 1e-9
        <= 0.005 + 0.995 * share
        <= row.pvalue + 1e-9
        < 1.02 * row.pvalue_lower
    )


def test_the_adjusted_estimate_makes_the_observed_one_a_median():
    row = sksi.polyhedral_test([2.3], [[-1]], [-2], [1], sigma=1, confidence_level=0.9).to_frame()
    shift = row.estimate_adjusted[0]
    assert stats.truncnorm(2 - shift, np.inf, shift).median() == pytest.approx(2.3)


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)]])
def test_adjusted_estimates_lie_inside_their_intervals(front, blobs):
    for fitted in (
        make_pipeline(*front, Lasso(0.05)).fit(X, Y),
        make_pipeline(*front, sksi.SIKMeans(4, random_state=0)).fit(blobs),
    ):
        table = fitted.test(confidence_level=0.9).to_frame()
        assert table.estimate_adjusted.between(table.ci_low, table.ci_high).all()
        assert "estimate_adjusted" not in fitted.test().to_frame()


def test_unequal_spread_costs_thinning_only_the_holdout():
    random = np.random.default_rng(0)
    X = random.normal(size=(3000, 4))
    y = X.sum(axis=1) + np.exp(0.7 * X[:, 0]) * random.normal(size=3000)
    selector = SelectFromModel(DecisionTreeRegressor(max_depth=4), threshold=-np.inf)
    fitted = make_pipeline(Randomizer(random_state=0), selector, LinearRegression()).fit(X, y)
    table = fitted.test(
        confidence_level=0.95, alternative="equal-tailed", method="thinning"
    ).to_frame()
    assert_allclose((table.ci_high - table.ci_low) / (3.92 * table.std_error), 5**0.5, rtol=0.05)
