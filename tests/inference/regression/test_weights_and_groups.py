"""Weights, exposures, rows in groups, and rows that are held back."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    Lasso,
    LassoCV,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import GroupKFold, LeaveOneGroupOut
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sksi
from sksi import (
    CannotTestError,
    Randomizer,
    SIGridSearchCV,
    SIPipeline,
    make_pipeline,
)
from sksi.inference.regression.families import Poisson
from tests.inference.regression.test_logistic import lasso
from tests.lines import check_region, mover
from tests.messages import is_first, note, printed, warns

RANDOM = np.random.default_rng(0)
GROUPS = RANDOM.integers(60, size=600)
X = RANDOM.normal(size=(600, 4)) + RANDOM.normal(size=(60, 4))[GROUPS]
SIGNAL = 0.3 * X[:, 0] + 0.1 * X[:, 1] + 0.4 * RANDOM.normal(size=60)[GROUPS]
Y, WEIGHTS = SIGNAL + RANDOM.normal(size=600), RANDOM.uniform(1, 6, 600)
DESIGN, LOG = sm.add_constant(X), sm.families.links.Log()
FAMILIES = {
    "gaussian": (LinearRegression(), Y, sm.families.Gaussian()),
    "logistic": (
        LogisticRegression(),
        1 * (RANDOM.random(600) < expit(SIGNAL)),
        sm.families.Binomial(),
    ),
    "poisson": (PoissonRegressor(), RANDOM.poisson(np.exp(SIGNAL)), sm.families.Poisson()),
    "gamma": (GammaRegressor(), RANDOM.gamma(3, np.exp(SIGNAL)), sm.families.Gamma(LOG)),
    "tweedie": (
        TweedieRegressor(power=1.5),
        RANDOM.gamma(RANDOM.poisson(np.exp(SIGNAL / 2))),
        sm.families.Tweedie(LOG, 1.5),
    ),
}


def fit(last, y, weights=None, *front):
    named = [(f"s{i}", step) for i, step in enumerate(front)]
    return SIPipeline([*named, ("last", clone(last))]).fit(X, y, last__sample_weight=weights)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize(
    ("weights", "groups"), [(WEIGHTS, None), (None, GROUPS), (WEIGHTS, GROUPS)]
)
@pytest.mark.parametrize("name", FAMILIES)
def test_with_nothing_selected_it_is_statsmodels_robust_fit(name, weights, groups):
    last, y, family = FAMILIES[name]
    table = fit(last, y, weights).test(groups=groups).to_frame()

    def reference(rows):
        own = None if weights is None else weights[rows]
        return sm.GLM(y[rows], DESIGN[rows], family, var_weights=own).fit(tol=1e-13, cov_type="HC1")

    expected = reference(GROUPS >= 0)
    errors = expected.bse
    if groups is not None:  # Its own cluster variance has no correction for few groups.
        errors = np.linalg.norm(
            [reference(groups != g).params - expected.params for g in range(60)], axis=0
        )
    assert_allclose(table.estimate, expected.params[1:], rtol=1e-5)
    assert_allclose(table.std_error, errors[1:], rtol=0.15)
    if weights is not None:
        assert_allclose(
            fit(last, y, 37 * weights).test(groups=groups).pvalues, table.pvalue, rtol=1e-6
        )


@pytest.mark.parametrize("groups", [GROUPS, GROUPS // 10, np.arange(600)])
def test_the_variance_is_the_jackknife_over_groups(groups):
    def slopes(rows):
        return LinearRegression().fit(X[rows], Y[rows], WEIGHTS[rows]).coef_

    changes = [slopes(groups != group) - slopes(groups >= 0) for group in np.unique(groups)]
    table = fit(LinearRegression(), Y, WEIGHTS).test(groups=groups).to_frame()
    assert_allclose(table.std_error, np.linalg.norm(changes, axis=0), rtol=1e-6)
    assert table.df.max() < len(changes)


def test_a_dummy_of_one_group_is_no_finding():
    fitted = make_pipeline(LinearRegression()).fit(np.c_[X, GROUPS == 0], Y + 3 * (GROUPS == 0))
    assert fitted.test(groups=GROUPS).pvalues[-1] > 0.05 > fitted.test().pvalues[-1]


@pytest.mark.parametrize(
    ("estimator", "names"),
    [
        (make_pipeline(Lasso(0.1, tol=1e-12)), ["lasso"]),
        (
            make_pipeline(StandardScaler(), ElasticNet(0.2, tol=1e-12)),
            ["standardscaler", "elasticnet"],
        ),
        (make_pipeline(LassoCV(alphas=6, cv=2, tol=1e-12)), ["lassocv"]),
        (make_pipeline(RFE(Ridge(900), n_features_to_select=2), Ridge()), ["rfe", "ridge"]),
        (make_pipeline(sksi.ForwardSelector(2), LinearRegression()), ["linearregression"]),
        (
            SIGridSearchCV(make_pipeline(Lasso(tol=1e-12)), {"lasso__alpha": [0.02, 0.2]}, cv=2),
            ["lasso"],
        ),
        (SIGridSearchCV(Lasso(tol=1e-12), {"alpha": [0.02, 0.2]}, cv=2), [""]),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring")
def test_weighted_regions_follow_refits(estimator, names):
    params = {f"{name}__sample_weight".lstrip("_"): WEIGHTS for name in names}

    def selected(y):
        return clone(estimator).fit(X, y, **params)._record.trace.columns.ids.tolist()

    kept, roots = selected(Y), np.sqrt(WEIGHTS)
    scale = (
        StandardScaler().fit(X, sample_weight=WEIGHTS).scale_ if "standardscaler" in names else 1
    )
    contrast = roots * np.linalg.pinv(roots[:, None] * sm.add_constant((X / scale)[:, kept]))[-1]
    result = estimator.fit(X, Y, **params).test(features=kept[-1:], sigma=1, tol=0)
    check_region(result, mover(Y, contrast), lambda y: selected(y) == kept, n_edges=3)


def test_weights_reach_routed_steps_refits_and_a_logistic_lasso():
    expected = fit(Lasso(0.1), Y, WEIGHTS).test()
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(Lasso(0.1).set_fit_request(sample_weight=True)).fit(
            X, Y, sample_weight=WEIGHTS
        )
    assert_allclose(routed.test().pvalues, expected.pvalues)
    sampled = routed.test(method="monte-carlo", features=1, n_draws=80, random_state=0)
    assert_allclose(sampled.pvalues, expected.pvalues[1], rtol=0.05)
    assert len(fit(lasso(0.01, tol=1e-8), FAMILIES["logistic"][1], WEIGHTS).test(groups=GROUPS))


@pytest.mark.parametrize("last", [PoissonRegressor(), TweedieRegressor(power=1)])
def test_rates_with_their_exposure_are_counts_with_an_offset(last):
    counts = np.random.default_rng(1).poisson(WEIGHTS * np.exp(0.1 * X[:, 0]))
    expected = sm.GLM(counts, DESIGN, sm.families.Poisson(), exposure=WEIGHTS).fit(tol=1e-13)
    for unit, scale in (1, 1), (365, 1), (1, 0.37):
        assert_allclose(
            fit(last, unit * counts / WEIGHTS, scale * WEIGHTS).test().pvalues,
            expected.pvalues[1:],
            rtol=1e-5,
        )
    assert_allclose(*(fit(last, unit * counts / WEIGHTS).test().pvalues for unit in (1, 365)))


def test_the_groups_of_a_search_or_a_column_are_used():
    search = SIGridSearchCV(make_pipeline(Lasso()), {"lasso__alpha": [1e-3]}, cv=GroupKFold(3))
    expected = fit(LinearRegression(), Y).test(groups=GROUPS).to_frame().std_error
    assert_allclose(search.fit(X, Y, groups=GROUPS).test().to_frame().std_error, expected)
    table = pd.DataFrame(X, np.arange(600) + 5, [*"abcd"]).assign(patient=GROUPS.astype(str))
    fitted = make_pipeline(
        make_column_transformer(("passthrough", [*"abcd"])), LinearRegression()
    ).fit(table, Y)
    for groups in ("patient", ["patient"], table.patient):
        assert_allclose(fitted.test(groups=groups).to_frame().std_error, expected)


def test_held_rows_are_unseen_and_give_the_ordinary_test():
    selector = SelectFromModel(RandomForestRegressor(5, random_state=0), threshold="median")
    fitted = make_pipeline(Randomizer(random_state=0), selector, LinearRegression())
    held = fitted.fit(X, Y, randomizer__groups=GROUPS)[0].held_mask_
    assert fitted[0].family_ == "rows" and not set(GROUPS[held]) & set(GROUPS[~held])
    assert_allclose(
        selector.estimator_.feature_importances_,
        clone(selector).fit(X[~held], Y[~held]).estimator_.feature_importances_,
    )
    assert fitted.inlier_mask_.all()
    assert_allclose(fitted[-1].coef_, LinearRegression().fit(X[:, fitted.support_], Y).coef_)
    plain = (
        make_pipeline(LinearRegression())
        .fit(X[held][:, fitted.support_], Y[held])
        .test(groups=GROUPS[held])
    )
    alone = Randomizer(random_state=0)
    assert_array_equal(alone.fit_resample(X, Y, GROUPS)[1], Y[~held])
    for result in (fitted.test(), alone.test(support=fitted.support_)):
        assert_allclose(result.to_frame().std_error, plain.to_frame().std_error)


@pytest.mark.parametrize(
    "cv", [GroupKFold(3), LeaveOneGroupOut(), [(np.arange(300), np.arange(300, 600))]]
)
def test_a_search_never_scores_on_held_rows(cv):
    pipeline, groups = make_pipeline(Randomizer(random_state=0), Lasso()), GROUPS // 5
    search = SIGridSearchCV(pipeline, {"lasso__alpha": [0.01, 0.1]}, cv=cv)
    scores = search.fit(X, Y, groups=groups, lasso__sample_weight=WEIGHTS).cv_results_[
        "mean_test_score"
    ]
    result = search.test()
    assert is_first(result, "variance") and "6 groups" in note(result, "variance")["how"]
    changed = np.where(search.best_estimator_[0].held_mask_, 99, Y)
    search.fit(X, changed, groups=groups, lasso__sample_weight=WEIGHTS)
    assert_allclose(search.cv_results_["mean_test_score"], scores)


def test_auto_holds_back_rows_for_rare_events_and_overdispersed_counts():
    rare = np.quantile(Y, 0.96) < Y
    fitted = fit(
        LogisticRegression(), rare, None, Randomizer(random_state=0), sksi.ForwardSelector(1)
    )
    assert rare[fitted[0].held_mask_].sum() == rare.sum() / 2
    counts = RANDOM.negative_binomial(1, 1 / (1 + np.exp(1 + 0.5 * X[:, 0])))
    fitted = fit(
        PoissonRegressor(), counts, None, Randomizer(random_state=0), sksi.ForwardSelector(1)
    )
    assert fitted[0].family_ == "rows" and fitted.test().to_frame().estimate[0] == pytest.approx(
        0.5, abs=0.15
    )


@pytest.mark.parametrize(
    ("fitted", "settings", "error", "value"),
    [
        (lambda: fit(Ridge(), Y), {"groups": GROUPS % 3}, CannotTestError, r"groups: 3\b"),
        (lambda: fit(Ridge(), Y), {"groups": GROUPS[1:]}, ValueError, r"groups.* 600 .*\(599,\)"),
        (
            lambda: fit(Ridge(), Y),
            {"groups": np.where(GROUPS, GROUPS, np.nan)},
            CannotTestError,
            "groups.* 15 rows",
        ),
        (lambda: fit(Ridge(), Y), {"groups": "patient"}, ValueError, "groups='patient'"),
        (lambda: fit(Ridge(), Y), {"groups": GROUPS, "sigma": 1}, CannotTestError, "sigma.*groups"),
        (
            lambda: fit(DummyRegressor(), Y, np.r_[-1, WEIGHTS[1:]]),
            {},
            CannotTestError,
            "sample_weight.*negative",
        ),
        (lambda: fit(KMeans(2), None), {"groups": GROUPS}, CannotTestError, "clusters.*groups"),
        (lambda: fit(KMeans(2), None, WEIGHTS), {}, CannotTestError, "clusters.*sample_weight"),
        (
            lambda: fit(Ridge(), Y, None, Randomizer(family="rows")),
            {"groups": GROUPS},
            CannotTestError,
            "randomizer__groups",
        ),
        (
            lambda: fit(lasso(), Y > 0, None, Randomizer()),
            {"groups": GROUPS},
            CannotTestError,
            "randomizer__groups",
        ),
    ],
)
def test_bad_input(fitted, settings, error, value):
    with pytest.raises(error, match=value):
        fitted().test(**settings)


@pytest.mark.parametrize("start", [0, 5])
@pytest.mark.parametrize(("shift", "is_reordered"), [(0, True), (1, False)])
def test_y_weights_and_groups_go_by_position_with_a_warning(start, shift, is_reordered):
    table, index = pd.DataFrame(X, np.arange(600) + start + shift), np.arange(600)[::-1] + start
    model = SIPipeline([("last", Ridge())])
    expected = fit(Ridge(), Y, WEIGHTS).test(groups=GROUPS).pvalues
    y, weights, groups = (pd.Series(values, index) for values in (Y, WEIGHTS, GROUPS))
    with warns("misaligned", name="groups") as caught:
        result = model.fit(table, y, last__sample_weight=weights).test(groups=groups)
    assert_allclose(result.pvalues, expected)
    assert_allclose(model[-1].coef_, Ridge().fit(table, y, weights).coef_)
    assert len(caught) == 3
    assert all((".loc[X.index]" in str(each.message)) == is_reordered for each in caught)


def test_relative_variances_are_caught():
    with warns("given-noise-small"):
        fit(Ridge(), 100 * Y).test(covariance=np.diag(1 / WEIGHTS))


def grouped_search(*front, count, cv=None, last=None, y=Y):
    last, grid = (Lasso(), {"lasso__alpha": [1e-3]}) if last is None else (last, {})
    search = SIGridSearchCV(make_pipeline(*front, last), grid, cv=cv or LeaveOneGroupOut())
    return search.fit(X, y, groups=np.arange(600) % count)


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)], [Randomizer(family="rows")]])
def test_few_groups_for_a_splitter_are_refused_unless_denied(front):
    search = grouped_search(*front, count=4)
    with pytest.raises(sksi.CannotTestError, match=r"groups: 4.*groups=False"):
        search.test()
    with warnings.catch_warnings(action="error"):
        assert len(search.test(groups=False))


def test_groups_can_be_switched_off():
    expected = fit(LinearRegression(), Y).test().to_frame().std_error
    assert_allclose(grouped_search(count=6).test(groups=False).to_frame().std_error, expected)


@pytest.mark.parametrize(
    ("count", "folds", "family"), [(6, 3, "gaussian"), (10, 8, "gaussian"), (10, 5, "rows")]
)
def test_groups_are_held_back_only_if_the_folds_can_spare_them(count, folds, family):
    search = grouped_search(Randomizer(random_state=0), count=count, cv=GroupKFold(folds))
    assert search.best_estimator_[0].family_ == family
    assert "independence between groups" in printed(search.test())


def test_held_groups_take_known_noise():
    search = grouped_search(Randomizer(random_state=0), count=20, cv=GroupKFold(3))
    held, groups = search.best_estimator_[0].held_mask_, np.arange(600) % 20
    blocks, solver = np.eye(600) + 0.5 * (groups[:, None] == groups), np.linalg.pinv(DESIGN[held])
    for noise, covariance in ({"sigma": 2}, 4 * np.eye(600)), ({"covariance": blocks}, blocks):
        errors = np.sqrt(np.diag(solver @ covariance[np.ix_(held, held)] @ solver.T))
        table = search.test(**noise).to_frame()
        assert_allclose(table[["estimate", "std_error"]].T, [(solver @ Y[held])[1:], errors[1:]])
    with pytest.raises(CannotTestError, match=r"covariance.*held back"):
        search.test(covariance=np.eye(600) + 0.1)
    assert_allclose(
        search.test(method="exact").pvalues, search.test(conditioning="selection").pvalues
    )


def test_flipped_labels_in_a_grouped_search_are_refused():
    flipper = Randomizer(family="binomial", random_state=0)
    search = grouped_search(flipper, count=20, cv=GroupKFold(3), last=LogisticRegression(), y=Y > 0)
    with pytest.raises(sksi.CannotTestError, match="randomizer__groups"):
        search.test()


@pytest.mark.parametrize("encoder_first", [True, False])
def test_fixed_effects_of_held_back_groups_give_the_estimate_within_groups(encoder_first):
    level = np.random.default_rng(0).normal(size=60)[GROUPS]
    table, y = pd.DataFrame({"x": level + X[:, 3], "firm": GROUPS.astype(str)}), 2 * level + Y
    dummies = OneHotEncoder(drop="first", sparse_output=False, handle_unknown="ignore")
    steps = [make_column_transformer(("passthrough", ["x"]), (dummies, ["firm"]))]
    steps.insert(encoder_first, Randomizer(random_state=0))
    within = sm.OLS(y, pd.get_dummies(table, dtype=float)).fit().params["x"]
    with warnings.catch_warnings(action="ignore"):
        fitted = make_pipeline(*steps, Lasso(0.001)).fit(table, y, randomizer__groups=GROUPS)
        result = fitted.test(features=["x"])
    assert result.to_frame().estimate[0] == pytest.approx(within)
    assert "fixed effects" in note(result, "obstacle")["cause"]
    with pytest.raises(sksi.NotExactError, match="fixed effects"):
        fitted.test(target="selected")


def test_groups_are_counted_after_the_weights():
    with pytest.raises(CannotTestError, match=r"groups.*weight.*: 1\b"):
        fit(LinearRegression(), Y, 1.0 * (GROUPS == 0)).test(groups=GROUPS)


@pytest.mark.parametrize("groups", [["a", "b"], [GROUPS, GROUPS % 7], np.c_[GROUPS, GROUPS % 7]])
def test_two_groupings_are_refused_as_that(groups):
    with pytest.raises(CannotTestError, match="two-way"):
        fit(LinearRegression(), Y).test(groups=groups)


def test_a_cross_table_is_told_to_repeat_its_rows():
    table = np.array([[a, b] for a in range(6) for b in (0, 1)], dtype=float)
    fitted = make_pipeline(Ridge()).fit(
        table[:, :1], table[:, 1], ridge__sample_weight=range(40, 52)
    )
    with warns("frequency-weights"):
        fitted.test()


def test_calibration_draws_counts_at_their_exposures():
    exposures = 500 * WEIGHTS
    rates = np.random.default_rng(0).poisson(0.003 * exposures) / exposures
    model = Poisson(rates).weighted(exposures)
    drawn = model.null_sampler(rates, None, True)(np.random.default_rng(1)) * exposures
    assert_allclose(drawn, drawn.round(), atol=1e-6)
    assert drawn.mean() == pytest.approx(0.003 * exposures.mean(), rel=0.1)
