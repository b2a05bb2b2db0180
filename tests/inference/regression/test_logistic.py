"""Logistic and Poisson models, linearized and after a Randomizer."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_selection import (
    RFECV,
    SelectFromModel,
    SelectKBest,
    SelectPercentile,
    f_regression,
    mutual_info_classif,
)
from sklearn.linear_model import Lasso, LogisticRegression, LogisticRegressionCV, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import sksi
from sksi import Randomizer, make_pipeline
from tests.lines import check_region
from tests.messages import has_note, warns

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 6)) + 0.5 * RANDOM.normal(size=(300, 1))
EVENTS = 1 * (RANDOM.random(300) < expit(0.6 * X[:, 0] - 0.4 * X[:, 1] - 0.8))
COUNTS = RANDOM.poisson(np.exp(0.5 + 0.3 * X[:, 0]))


def lasso(C=0.1, solver="liblinear", l1_ratio=1.0, **settings):
    if tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8):
        settings["penalty"] = "l1" if l1_ratio == 1 else "elasticnet"
        l1_ratio = None if l1_ratio == 1 else l1_ratio
    return LogisticRegression(C=C, solver=solver, l1_ratio=l1_ratio, random_state=0, **settings)


@pytest.mark.parametrize(
    ("last", "y", "family"),
    [
        (LogisticRegression(), EVENTS, sm.families.Binomial()),
        (RandomForestClassifier(3), EVENTS, sm.families.Binomial()),
        (PoissonRegressor(), COUNTS, sm.families.Poisson()),
    ],
)
def test_with_nothing_selected_it_is_the_wald_test(last, y, family):
    table = make_pipeline(last).fit(X, y).test(confidence_level=0.95).to_frame()
    wald = sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-13)
    expected = np.column_stack([wald.params, wald.bse, wald.pvalues, wald.conf_int()])[1:]
    assert_allclose(table[["estimate", "std_error", "pvalue", "ci_low", "ci_high"]], expected, 1e-5)
    assert set(table.method) == {"linearized"}


def test_labels_may_be_any_two_values():
    pipeline, y = (
        make_pipeline(lasso()),
        pd.Series(np.where(EVENTS, "ill", "well"), dtype="category"),
    )
    coded, named = pipeline.fit(X, 1 - EVENTS).test(), pipeline.fit(X, y).test()
    assert_allclose(named.pvalues, coded.pvalues)
    assert has_note(named, "ratio", event="well", other="ill")
    flipped = (randomizer := Randomizer(random_state=0)).fit_resample(X, y)[1]
    assert flipped.dtype == y.dtype and flipped.index.equals(y.index)
    assert (
        randomizer.flip_probability_ == pytest.approx(0.1) and 0.05 < (flipped != y).mean() < 0.15
    )


def expanded(model):
    """The weights, the working response and the design of a fit's Newton step."""
    predictor, active = model.decision_function(X), model.coef_[0] != 0
    weights = expit(predictor) * expit(-predictor)
    working = predictor + (EVENTS - expit(predictor)) / weights
    return weights, working, np.column_stack([X[:, active], np.ones(300)])


def test_one_piece_and_equal_tails_is_the_test_of_taylor_and_tibshirani():
    fitted = make_pipeline(lasso(0.15, "saga", tol=1e-12, max_iter=10**5)).fit(X, EVENTS)
    weights, working, design = expanded(fitted[-1])
    signs = np.append(np.sign(fitted[-1].coef_[0][fitted.support_]), 0)
    covariance = np.linalg.inv(design.T * weights @ design)
    step = covariance @ design.T @ (weights * working)
    penalized = step - covariance @ signs / 0.15
    table = fitted.test(conditioning="interval", alternative="equal-tailed").to_frame()
    for j, row in table.iterrows():
        error = covariance[j, j] ** 0.5
        zeros = -(penalized / covariance[j] * error)[:-1]
        z = step[j] / error
        limits = zeros[zeros < 0].max(initial=-np.inf), zeros[zeros > 0].min(initial=np.inf)
        law = stats.truncnorm(z + limits[0], z + limits[1])
        assert_allclose([row.estimate, row.std_error], [step[j], error])
        assert row.pvalue == pytest.approx(2 * min(law.cdf(z), law.sf(z)), rel=1e-5)


@pytest.mark.parametrize("solver", ["saga", "liblinear"])
@pytest.mark.parametrize(
    "wrap", [lambda m: [m], lambda m: [SelectFromModel(m), LogisticRegression()]]
)
def test_the_region_follows_refits_of_the_weighted_lasso(solver, wrap):
    model = lasso(0.15, solver, tol=1e-10, max_iter=10**5)
    fitted = make_pipeline(*wrap(model)).fit(X, EVENTS)
    weights, working, design = expanded(model.fit(X, EVENTS))
    contrast = np.linalg.solve(design.T * weights @ design, design.T)[-2]
    result = fitted.test(features=np.flatnonzero(fitted.support_)[-1], tol=0)
    regressors = np.column_stack([X, np.ones(300)]) if solver == "liblinear" else X
    refit = Lasso(
        1 / 0.15 / weights.sum(), fit_intercept=solver == "saga", tol=1e-13, max_iter=10**5
    )

    def is_selected(response):
        sizes = np.abs(refit.fit(regressors, response, weights).coef_[:6])
        return all((sizes > 1e-5 * (len(fitted) - 1)) == fitted.support_)  # SelectFromModel's cut.

    slope = contrast / (weights @ contrast**2)
    check_region(result, lambda shift: working + shift * slope, is_selected, method="linearized")


@pytest.mark.parametrize("selector", [SelectKBest(k=3), SelectPercentile(percentile=50)])
def test_the_region_of_a_screen_follows_refits(selector):
    fitted = make_pipeline(StandardScaler(), selector, LogisticRegression()).fit(X, EVENTS)
    design = sm.add_constant(StandardScaler().fit_transform(X)[:, fitted.support_])
    wald = sm.GLM(EVENTS, design, sm.families.Binomial()).fit(tol=1e-13)
    slope = wald.mu * (1 - wald.mu) * (design @ wald.cov_params()[3]) / wald.bse[3] ** 2
    result, refit = (
        fitted.test(features=np.flatnonzero(fitted.support_)[2], tol=0),
        SelectKBest(f_regression, k=3),
    )
    check_region(
        result,
        lambda shift: EVENTS + shift * slope,
        lambda y: all(refit.fit(X, y).get_support() == fitted.support_),
        method="linearized",
    )


def test_the_elastic_net():
    fitted = make_pipeline(lasso(0.05, "saga", 0.5)).fit(X, EVENTS)
    weights, working, design = expanded(fitted[-1])
    step = np.linalg.solve(design.T * weights @ design, design.T @ (weights * working))
    assert_allclose(fitted.test().to_frame().estimate, step[:-1])


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (make_pipeline(RFECV(LogisticRegression()), LogisticRegression()), "'rfecv'"),
        (make_pipeline(SelectKBest(mutual_info_classif, k=2), LogisticRegression()), "mutual_info"),
        (make_pipeline(sksi.CookDistanceRemover(), LogisticRegression()), "CookDistanceRemover"),
        (
            make_pipeline(SelectFromModel(GradientBoostingClassifier(n_estimators=5)), lasso()),
            "'selectfrommodel'",
        ),
        (make_pipeline(lasso(class_weight="balanced")), "class_weight"),
        (make_pipeline(lasso(1.0, "saga", max_iter=1)), "tol=1e-10"),
        (
            sksi.SIGridSearchCV(make_pipeline(lasso()), {"logisticregression__C": [0.1, 1]}),
            "search",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_what_is_refused_works_after_a_randomizer(estimator, words):
    with pytest.raises(sksi.NotExactError, match=rf"{words}.*sksi\.Randomizer\(random_state=0\)"):
        estimator.fit(X, EVENTS).test(target="selected")
    getattr(estimator, "estimator", estimator).steps.insert(
        0, ("noise", Randomizer(random_state=0))
    )
    table = estimator.fit(X, EVENTS).test().to_frame()
    assert len(table) and set(table.method) == {"thinning"}


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_cross_validated_ridge_selects_nothing():
    assert len(make_pipeline(LogisticRegressionCV()).fit(X, EVENTS).test()) == 6


def test_after_a_randomizer_the_test_is_a_model_with_an_offset():
    for y, last, family in (
        (EVENTS, LogisticRegression(), "binomial"),
        (COUNTS, PoissonRegressor(), "poisson"),
    ):
        randomizer = Randomizer(family=family, random_state=0)
        seen = randomizer.fit_resample(X, y)[1]
        fitted = make_pipeline(Randomizer(random_state=0), sksi.MarginalScreening(2), last).fit(
            X, y
        )
        assert_array_equal(fitted.support_, sksi.MarginalScreening(2).fit(X, seen).support_)
        design = sm.add_constant(X[:, fitted.support_])
        if family == "binomial":
            model = sm.GLM(y, design, sm.families.Binomial(), offset=(2 * seen - 1) * np.log(9))
        else:
            model = sm.GLM(
                y - seen, design, sm.families.Poisson(), offset=np.full(300, np.log(0.3))
            )
        own = {"covariance": "constant"}
        for result in (fitted.test(**own), randomizer.test(support=fitted.support_, **own)):
            assert_allclose(result.pvalues, model.fit(tol=1e-13).pvalues[1:], rtol=1e-5)
            naive = sm.GLM(y, design, model.family).fit(tol=1e-13).pvalues[1:]
            assert_allclose(result.to_frame().pvalue_naive, naive, rtol=1e-5)


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)]])
def test_separation_is_named_and_leaves_finite_estimates(front):
    fitted = make_pipeline(*front, LogisticRegression()).fit(X[:, :2], X[:, 0] > 0)
    table = (result := fitted.test()).to_frame()
    assert has_note(result, "separation")
    assert table.pvalue[0] < 0.05 and table.estimate.abs().max() < 200


def test_other_bad_input_gets_a_clear_answer():
    logistic, poisson = make_pipeline(LogisticRegression()), make_pipeline(PoissonRegressor())
    with pytest.raises(sksi.CannotTestError, match=r"classes.* 3: 0, 1, 2"):
        Randomizer(family="binomial").fit(X, np.arange(300) % 3)
    with pytest.raises(sksi.CannotTestError, match=r"mean.*sigma"):
        logistic.fit(X, EVENTS).test(sigma=1)
    spread = np.random.default_rng(0).negative_binomial(1, 0.2, 300)
    errors = (result := poisson.fit(X, spread).test()).to_frame().std_error
    assert has_note(result, "overdispersed")
    with warns("overdispersed"):
        poisson.test(covariance="constant")
    sandwich = sm.GLM(spread, sm.add_constant(X), sm.families.Poisson()).fit(cov_type="HC0").bse
    assert (errors > sandwich[1:]).all() and (errors < 1.1 * sandwich[1:]).all()
    with pytest.raises(sksi.CannotTestError, match="overdispersion"):
        make_pipeline(Randomizer(family="poisson"), PoissonRegressor()).fit(X, spread).test()
    with pytest.raises(sksi.CannotTestError, match="whole numbers"):
        make_pipeline(Randomizer(family="poisson"), PoissonRegressor()).fit(X, spread / 3)


@pytest.mark.parametrize(
    ("last", "y"), [(LogisticRegression(), EVENTS), (PoissonRegressor(), COUNTS)]
)
def test_calibration_simulates_the_family(last, y):
    fitted = make_pipeline(sksi.MarginalScreening(1), last).fit(X, y)
    checked = sksi.check_calibration(fitted, 100, random_state=0)
    assert (
        len(checked.pvalues) == 100 and checked.interval[0] <= 0.05 < checked.naive_rejection_rate
    )


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("C", [0.02, 0.1, 1.0])
def test_breast_cancer(C):
    fitted = make_pipeline(StandardScaler(), lasso(C))
    fitted.fit(*load_breast_cancer(return_X_y=True, as_frame=True))
    assert (
        len(pvalues := fitted.test(conditioning="selection").pvalues) == fitted.support_.sum()
        and pvalues.max() < 1
    )


def test_steps_that_never_see_y_need_no_randomizer():
    steps = [sksi.KNNRemover(3, 2.2), sksi.TopVarianceSelector(3), RandomForestClassifier(3)]
    fitted = make_pipeline(*steps).fit(X, EVENTS)
    kept = fitted.inlier_mask_
    wald = sm.Logit(EVENTS[kept], sm.add_constant(X[kept][:, fitted.support_])).fit(disp=0)
    assert not kept.all()
    assert_allclose(fitted.test().pvalues, wald.pvalues[1:], rtol=1e-5)


def test_a_stock_search_over_a_classifier_gets_flipped_labels():
    inner = Pipeline([("best", SelectKBest()), ("last", LogisticRegression())])
    search = GridSearchCV(inner, {"best__k": [1, 2]})
    fitted = make_pipeline(Randomizer(random_state=0), search).fit(X, EVENTS)
    assert fitted[0].family_ == "binomial"
    assert len(fitted.test()) == search.best_params_["best__k"]


def test_missing_labels_stay_missing_and_are_left_out():
    y = np.where(np.arange(300) < 20, np.nan, EVENTS)
    seen = (randomizer := Randomizer(random_state=0)).fit_resample(X, y)[1]
    offset = (2 * seen[20:] - 1) * np.log(9)
    model = sm.GLM(y[20:], sm.add_constant(X[20:, :2]), sm.families.Binomial(), offset=offset)
    assert np.isnan(seen[:20]).all()
    assert_allclose(
        randomizer.test(support=[0, 1], conditioning="selection").pvalues,
        model.fit().pvalues[1:],
        rtol=1e-4,
    )
