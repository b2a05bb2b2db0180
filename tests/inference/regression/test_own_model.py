"""summary() tests the model that the user fitted, or refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from feature_engine.selection import DropFeatures
from imblearn.over_sampling import RandomOverSampler
from imblearn.under_sampling import RandomUnderSampler
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import ensemble
from sklearn import linear_model as lm
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import RFE, SelectFromModel, SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import OrdinalEncoder, PolynomialFeatures, StandardScaler
from sklearn.semi_supervised import SelfTrainingClassifier
from xgboost import XGBRegressor

import sksi
from benchmarks import net
from benchmarks.net import HomeMade, on
from sksi import CannotTestError, make_pipeline
from sksi.exceptions import TooWide
from tests.messages import has_note, what_was_tested

pytestmark = pytest.mark.filterwarnings("ignore")
RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(300, 3)), columns=[*"abc"])
Y = X.b + RANDOM.normal(size=300)
COUNTS, SHOP = RANDOM.poisson(np.exp(0.5 * X.b)), RANDOM.integers(5, size=300)
LOGGED = TransformedTargetRegressor(lm.LinearRegression(), func=np.log, inverse_func=np.exp)
SMALL = {"n_estimators": 3, "n_jobs": 1}


def effects(*steps, X=X, y=Y):
    table = make_pipeline(*steps).fit(X, y).summary().to_frame().set_index("feature")
    return table.iloc[:, table.columns.get_loc("ci_low") - 1]


def slopes(X=X, y=Y, family=None):
    return sm.GLM(y, sm.add_constant(X), family).fit().params.drop("const")


@pytest.mark.parametrize("seed", range(60))
def test_a_random_pipeline_is_refused_by_name_or_equals_statsmodels(seed):
    trial = net.compose(np.random.default_rng(seed), 0.3)
    if isinstance(summary := net.summary_of(trial), CannotTestError):
        culprits = "discretiser", "tomeklinks", "'homemade", "polynomial", "the last step got"
        assert any(name in str(summary) for name in culprits)
        assert "feature_importance" in str(summary)
    else:
        assert not net.faults(trial, summary)


def test_most_random_pipelines_have_only_known_steps():
    outcomes = [
        net.summary_of(net.compose(np.random.default_rng(seed))) for seed in range(100, 120)
    ]
    assert sum(isinstance(x, sksi.Summary) for x in outcomes) >= 10


def test_a_home_made_selector_is_seen_although_y_is_sorted():
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(100, 30))).add_prefix("x")
    model = make_pipeline(net.SELECTORS[3], lm.LinearRegression())
    summary = model.fit(wide, pd.Series(np.repeat([0.0, 1.0], 50))).summary()
    assert "100 observations and 30 features" in summary.methods and len(summary.to_frame()) == 3


@pytest.mark.parametrize("first", [True, False])
def test_a_dropped_column_is_not_adjusted_for_also_after_a_selector(first):
    steps = [
        DropFeatures(["later"]),
        HomeMade(lambda X, y: y.mean(), lambda X, _: X.drop(columns="c")),
    ]
    found = effects(*steps[:: 1 if first else -1], lm.Ridge(), X=X.assign(later=Y + X.a))
    assert_allclose(found, slopes()[:2])


def test_a_step_that_reads_y_may_not_both_drop_and_make_columns():
    step = HomeMade(lambda X, y: y.mean(), lambda X, _: X[["a", "b"]] @ [[1, 1], [1, -1]])
    with pytest.raises(sksi.NotExactError, match=r"'homemade'.*'c'.*feature_importance"):
        effects(step, lm.Ridge())


def test_an_imputer_after_a_selector_fills_every_candidate():
    gappy = X.assign(b=X.b.mask(X.c > 1))
    keeps = HomeMade(lambda X, y: X.corrwith(y).abs().nlargest(1).index, lambda X, kept: X[kept])
    found = effects(keeps, SimpleImputer(), lm.Ridge(), X=gappy)
    assert found["b"] == pytest.approx(slopes(gappy.fillna(gappy.mean()))["b"])


def test_squares_of_the_selected_columns_get_the_selected_model():
    steps = SelectKBest(f_regression, k=2), PolynomialFeatures(), lm.LinearRegression()
    assert 'method="exact"' in make_pipeline(*steps).fit(X, Y).summary().call


def test_steps_inside_a_last_search_count():
    inner = stock_pipeline(make_column_transformer((StandardScaler(), ["a", "b"])), lm.Ridge())
    assert_allclose(effects(GridSearchCV(inner, {"ridge__alpha": [1, 2]})), slopes(X[["a", "b"]]))
    inner = stock_pipeline(PolynomialFeatures(), lm.Ridge())
    with pytest.raises(sksi.NotExactError, match="polynomialfeatures"):
        effects(GridSearchCV(inner, {"polynomialfeatures__degree": [2, 3]}))


def test_a_later_fit_of_a_shared_step_changes_no_table():
    selector = RFE(lm.LinearRegression(), n_features_to_select=1)
    fitted = make_pipeline(selector, lm.Ridge()).fit(X, Y)
    selector.fit(X, X.c)
    assert pickle.loads(pickle.dumps(fitted)).summary().to_frame().feature.tolist() == ["b"]


@pytest.mark.parametrize(
    "last",
    [
        RFE(lm.PoissonRegressor(), n_features_to_select=3),
        ensemble.HistGradientBoostingRegressor(loss="poisson", max_iter=3),
        ensemble.BaggingRegressor(lm.PoissonRegressor(), 2),
        XGBRegressor(objective="count:poisson", **SMALL),
        LGBMRegressor(objective="poisson", verbose=-1, **SMALL),
    ],
)
def test_a_declared_poisson_objective_gives_rate_ratios(last):
    expected = np.exp(slopes(y=COUNTS, family=sm.families.Poisson()))
    assert_allclose(effects(last, y=COUNTS).rename(None), expected, 1e-5)


def test_signed_times_give_hazard_ratios():
    times, died = np.exp(-Y), X.c > -0.5
    last = XGBRegressor(objective="survival:cox", **SMALL)
    expected = np.exp(sm.PHReg(times, X, died).fit().params)
    assert_allclose(effects(last, y=np.where(died, times, -times)), expected, 1e-4)


def test_a_log_target_is_tested_on_that_scale_or_not_at_all():
    fitted = make_pipeline(LOGGED).fit(X, np.exp(Y))
    assert_allclose(fitted.summary().to_frame().estimate, slopes())
    assert what_was_tested(fitted.summary())["response"] == "log(y)"
    assert_allclose(fitted.test().to_frame().estimate, slopes())
    with pytest.raises(sksi.CannotTestError, match="transformed y"):
        fitted.test(method="monte-carlo", n_draws=5)
    noised = make_pipeline(sksi.Randomizer(random_state=0), LOGGED).fit(X, np.exp(Y))
    assert noised.test().to_frame().estimate[1] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("last", "y", "cause"),
    [
        (lm.QuantileRegressor(quantile=0.9, alpha=0), Y, "'quantile'"),
        (XGBRegressor(objective=lambda y, x: (x - y, 1 + 0 * y), **SMALL), Y, "'<lambda>'"),
        (
            ensemble.VotingRegressor([("a", lm.Ridge()), ("b", lm.PoissonRegressor())]),
            COUNTS,
            "squared_error.*poisson",
        ),
        (SelfTrainingClassifier(lm.LogisticRegression()), np.where(X.c > 0, -1, Y > 0), "-1"),
        (CalibratedClassifierCV(stock_pipeline(PCA(1), lm.LogisticRegression())), Y > 0, "PCA"),
    ],
)
def test_a_model_that_is_not_known_is_refused(last, y, cause):
    with pytest.raises(CannotTestError, match=cause):
        effects(last, y=y)


@pytest.mark.parametrize(
    ("steps", "shop"),
    [
        ([ensemble.HistGradientBoostingRegressor(categorical_features=[3], max_iter=3)], SHOP),
        ([LGBMRegressor(verbose=-1, **SMALL)], pd.Categorical(SHOP)),
        ([on(["shop"], OrdinalEncoder()), ensemble.ExtraTreesRegressor(3)], SHOP.astype(str)),
    ],
)
def test_the_codes_of_a_category_become_dummies(steps, shop):
    y, dummies = Y + 2 * (SHOP == 2), pd.get_dummies(SHOP, "shop", drop_first=True, dtype=float)
    found = effects(*steps, X=X.assign(shop=shop), y=y)
    assert_allclose(found, slopes(X.join(dummies), y)[found.index])
    assert len(found) == 7


def test_a_linear_model_keeps_its_slope_on_codes():
    found = effects(on(["shop"], OrdinalEncoder()), lm.Ridge(), X=X.assign(shop=SHOP.astype(str)))
    assert found["shop"] == pytest.approx(slopes(X.assign(shop=SHOP))["shop"])


def test_a_declared_marker_is_a_gap():
    marked = X.assign(b=X.b.mask(X.c > 1, -999))
    found = effects(XGBRegressor(missing=-999, **SMALL), X=marked)
    assert_allclose(found, slopes(X[X.c <= 1], Y[X.c <= 1]))


def test_sampling_by_class_is_followed_and_added_rows_are_refused():
    fitted = make_pipeline(RandomUnderSampler(random_state=0), lm.LogisticRegression()).fit(
        X, Y > 1
    )
    kept = np.sort(fitted[0].sample_indices_)
    expected = slopes(X.iloc[kept], 1 * (Y > 1).iloc[kept], sm.families.Binomial())
    assert_allclose(np.log(fitted.summary().to_frame().odds_ratio), expected, 1e-5)
    with pytest.raises(CannotTestError, match=r"RandomOverSampler\.fit_resample.*added"):
        make_pipeline(RandomOverSampler(), lm.LogisticRegression()).fit(X, Y > 1)


def test_a_sampler_without_tags_is_not_taken_for_blind():
    class Trims(HomeMade):
        transform = None

        def fit_resample(self, X, y):
            return X[y.abs() < 1], y[y.abs() < 1]

    assert has_note(make_pipeline(Trims(), lm.Ridge()).fit(X, Y).summary(), "robust")


def test_a_selector_that_needs_counts_gets_rows_from_a_randomizer():
    forest = SelectFromModel(ensemble.RandomForestRegressor(3, criterion="poisson"))
    fitted = make_pipeline(sksi.Randomizer(random_state=0), forest, lm.Ridge()).fit(X, COUNTS)
    assert fitted[0].family_ == "rows"


def test_an_infinite_column_that_is_dropped_stops_no_randomizer():
    steps = sksi.Randomizer(random_state=0), make_column_transformer(("passthrough", [*"abc"]))
    fitted = make_pipeline(*steps, KMeans(2, random_state=0)).fit(X.assign(ratio=np.inf))
    assert set(fitted.summary().to_frame().feature) == {*"abc"}


def test_a_vocabulary_is_never_made_dense(monkeypatch):
    words = sparse.random(700, 2000, 0.01, "csr", random_state=0)
    fitted = make_pipeline(lm.LogisticRegression()).fit(words, np.arange(700) % 2)
    monkeypatch.setenv("SKSI_MEMORY_LIMIT_GB", "1e-6")
    assert 'target="marginal"' in fitted.summary().call
    with pytest.raises(TooWide, match=r"700 rows for 2,000.*feature_importance"):
        fitted.summary(method="simultaneous")


def test_a_step_before_a_sampler_keeps_what_it_learnt_from_all_the_rows():
    gappy, y = X.assign(b=X.b.mask(X.c > 1)), 1 * (Y > 1)
    steps = HomeMade(lambda X, y: y.mean(), lambda X, _: X), SimpleImputer(), RandomUnderSampler()
    fitted = make_pipeline(*steps, lm.LogisticRegression()).fit(gappy, y)
    kept = fitted.inlier_mask_
    expected = slopes(gappy.fillna(gappy.mean())[kept], y[kept], sm.families.Binomial())
    assert_allclose(np.log(fitted.summary().to_frame().odds_ratio), expected, 1e-5)
