"""Features that are right alone, and need care beside each other."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn import linear_model as lm
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, StandardScaler, TargetEncoder
from sklearn.tree import DecisionTreeRegressor

import sksi
from benchmarks.studies import meetings, runner
from sksi.results.result import GIVEN_THE_SELECTION
from tests.messages import has_note, in_methods, is_first, note, printed

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def random():
    return np.random.default_rng(0)


def dummies(last=None):
    return sksi.make_pipeline(OneHotEncoder(drop="first"), last or lm.LinearRegression())


def test_a_term_with_nearly_as_many_columns_as_groups_keeps_its_level():
    setting = next(x for x in meetings.settings() if x.name == "a term of 12 levels, 12 groups")
    assert runner.run(setting, 60).sksi.sum() <= stats.binom(60, 0.05).ppf(0.999)


def test_a_term_with_more_columns_than_groups_has_no_test_and_the_others_do(random):
    X = pd.DataFrame({"many": random.integers(12, size=400), "few": random.integers(2, size=400)})
    fitted = dummies().fit(X, 2 * X.few + random.normal(size=400))
    result = fitted.test(hypothesis="term", groups=np.arange(400) % 8)
    assert has_note(result, "wide-term", terms=["many"], count=8)
    assert result.pvalues[0] == 1 and result.pvalues[1] < 1e-4


def test_a_rare_level_does_not_drown_its_term(random):
    X = pd.DataFrame({"c": ["a", "a", *random.choice(list("bcd"), 598)]})
    fitted = dummies().fit(X, (X.c == "b") + random.normal(size=600))
    assert fitted.summary(hypothesis="term", covariance="robust").to_frame().pvalue[0] < 1e-3


def test_a_term_of_one_dummy_is_its_coefficient_and_one_of_two_has_no_size(random):
    X = pd.DataFrame({"sex": random.choice(["f", "m"], 400)})
    y = random.random(400) < 0.3 + 0.3 * (X.sex == "m")
    fitted = dummies(lm.LogisticRegression()).fit(X, y)
    term, own = (fitted.summary(hypothesis=x).to_frame() for x in ("term", "coefficient"))
    pd.testing.assert_frame_equal(term.drop(columns="feature"), own.drop(columns="feature"))
    fitted = sksi.make_pipeline(OneHotEncoder(), lm.Ridge()).fit(X, 1.0 * y)
    assert fitted.summary(hypothesis="term").to_frame().estimate.isna().all()


@pytest.mark.parametrize("is_inside", [False, True])
def test_the_full_model_does_not_follow_a_search_over_intercepts(random, is_inside):
    X, y = random.normal(3, 1, (60, 1)), random.normal(size=60)
    search = GridSearchCV if is_inside else sksi.SIGridSearchCV
    model = search(lm.LinearRegression(), {"fit_intercept": [True, False]}, cv=2)
    fitted = (sksi.make_pipeline(model) if is_inside else model).fit(X, y)
    assert model.best_params_ == {"fit_intercept": False}
    right = sm.OLS(y, sm.add_constant(X)).fit().pvalues[1]
    assert fitted.summary(covariance="constant").to_frame().pvalue[0] == pytest.approx(right)


def test_components_keep_their_sign_when_a_level_is_only_held_back(random):
    a, levels = random.normal(size=300), [f"z{i}" if i < 4 else "pq"[i % 2] for i in range(300)]
    X = pd.DataFrame({"a": a, "b": -a + random.normal(size=300), "c": levels})
    columns = make_column_transformer(
        (make_pipeline(StandardScaler(), PCA(1)), ["a", "b"]),
        (OneHotEncoder(drop="first", handle_unknown="ignore", sparse_output=False), ["c"]),
    )
    for seed in range(6):
        steps = sksi.Randomizer(family="rows", random_state=seed), columns, lm.LinearRegression()
        fitted = sksi.make_pipeline(*steps).fit(X, a + random.normal(size=300))
        estimate = fitted.summary().to_frame().estimate[0]
        assert estimate == pytest.approx(fitted[-1].coef_[0], abs=0.05)


@pytest.mark.parametrize("order", [1, -1])
def test_ranks_are_in_input_units_only_if_evenly_spaced(random, order):
    model = sksi.make_pipeline(*[OrdinalEncoder(), StandardScaler()][::order], lm.Ridge())
    X, y = random.choice([10, 20, 30], (200, 1)), random.normal(size=200)
    assert model.fit(X, y).summary().to_frame().estimate[0] == pytest.approx(
        np.polyfit(X[:, 0], y, 1)[0]
    )
    summary = model.fit(X**2, y).summary()
    assert is_first(summary, "units", columns=[0])


@pytest.mark.parametrize("kind", [int, str, "category"])
@pytest.mark.parametrize("in_columns", [False, True])
def test_codes_that_a_target_encoder_reads_are_categories(random, kind, in_columns):
    X = pd.DataFrame({"store": random.integers(1, 4, 300)})
    y, encoder = 2.0 * (X.store == 2) + random.normal(size=300), TargetEncoder()
    first = make_column_transformer((encoder, ["store"])) if in_columns else encoder
    table = sksi.make_pipeline(first, lm.Ridge()).fit(X.astype(kind), y).summary().to_frame()
    means = y.groupby(X.store).mean()
    np.testing.assert_allclose(table.estimate, means[[2, 3]] - means[1])


def test_rules_share_no_row_when_gaps_are_filled_from_other_columns(random):
    a = random.normal(size=300)
    X = pd.DataFrame(
        {"a": np.where(np.arange(300) % 3, a, np.nan), "b": a + random.normal(size=300)}
    )
    steps = sksi.Randomizer(random_state=0), KNNImputer(), DecisionTreeRegressor(max_leaf_nodes=2)
    rules = sksi.make_pipeline(*steps).fit(X, 3.0 * (a > 0) + random.normal(size=300)).summary()
    low, high = rules.to_frame().rule
    assert low.startswith("a <= ") and high == low.replace("<=", ">")


def test_leaves_that_no_held_back_group_reaches_do_not_stop_the_others():
    random, groups = np.random.default_rng(5), np.arange(300) // 10
    X = random.normal(size=(30, 3))[groups]
    y = random.normal(size=30)[groups] + 0.5 * random.normal(size=300)
    steps = sksi.Randomizer(random_state=5), DecisionTreeRegressor(max_leaf_nodes=4)
    table = (
        sksi.make_pipeline(*steps).fit(X, y, randomizer__groups=groups).summary().result.to_frame()
    )
    assert len(table) == 4 and (table.n_rows == 0).sum() >= 2


def test_a_summarys_words_follow_its_settings(random):
    X = pd.DataFrame(random.normal(size=(200, 2)), columns=["a", "b"])
    y, model = X.a + random.normal(size=200), sksi.make_pipeline(lm.Lasso(0.3))
    model.fit(X, y, lasso__sample_weight=random.uniform(1, 5, 200))
    summary = model.summary(alternative="less", features=np.array(["a"]))
    assert in_methods(summary, "one-sided", tail="lower") and in_methods(summary, "weighted")
    assert (
        "features=['a']" in summary.call
        and "selected" not in note(summary, "tested-model")["which"]
    )
    assert GIVEN_THE_SELECTION.condition not in printed(summary.result.adjust("holm").summary())
    with pytest.raises(sksi.CannotTestError, match="'y'"):
        model.fit(X.assign(y=y), y).summary()
