"""Which method and noise a fit gets, and the settings that have no effect there."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from sksi import Randomizer, make_pipeline
from sksi.inference import rules
from sksi.inference.regression.data import FullModelData, RegressionData
from sksi.inference.regression.hybrid import Hybrid
from tests.messages import warns
from tests.three_columns import X, Y


def noised(*steps, **parameters):
    return make_pipeline(Randomizer(random_state=0, **parameters), *steps)


@pytest.mark.parametrize(
    ("pipeline", "y", "idle"),
    [
        (noised(Lasso(0.1), family="rows"), Y, {"conditioning": "interval"}),
        (noised(Lasso(0.1), family="rows"), Y, {"conditioning": "hybrid"}),
        (noised(Lasso(0.1), family="rows"), Y, {"n_draws": 10}),
        (noised(Lasso(0.1), family="rows"), Y, {"method": "exact"}),
        (noised(LogisticRegression()), Y > 0, {"tol": 0, "alpha": 0.1}),
        (noised(Lasso(0.1)), Y, {"n_draws": 10}),
        (noised(KMeans(2, random_state=0)), None, {"conditioning": "hypothesis"}),
    ],
)
def test_a_setting_without_effect_warns(pipeline, y, idle):
    expected = pipeline.fit(X, y).test(conditioning="selection").pvalues
    with warns("idle-settings", names=", ".join(idle)):
        assert_allclose(pipeline.test(**{"conditioning": "selection", **idle}).pvalues, expected)


def test_a_setting_that_some_route_may_use_does_not_warn():
    with warnings.catch_warnings(action="error"):
        assert len(make_pipeline(Lasso(0.1)).fit(X, Y).test(n_draws=10, tol=0, alpha=0.1))
        assert len(noised(Lasso(0.1)).fit(X, Y).test(method="thinning", conditioning="hybrid"))


def test_every_method_that_can_be_named_has_a_route():
    listed = [*rules.METHODS_FOR_Y, *rules.METHODS_FOR_X]
    served = {route.method for rule in listed for route in (*rule.routes, *rule.by_name)}
    assert served == {*rules.METHODS, "dip"} - {"auto"}


def test_outliers_after_held_rows_are_refused_with_advice_that_works():
    steps = [sksi.CookDistanceRemover(), LinearRegression()]
    with pytest.raises(sksi.CannotTestError, match='family="gaussian"'):
        noised(*steps, family="rows").fit(X, Y).test(hypothesis="outlier")
    assert len(noised(*steps, family="gaussian").fit(X, Y).test(hypothesis="outlier"))


@pytest.mark.parametrize("learns", [[SimpleImputer()], [SimpleImputer(), PCA(3)]])
def test_the_candidates_are_those_that_the_fit_made_from_its_rows(learns):
    gaps = X.mask(np.random.default_rng(0).random(X.shape) < 0.15)
    fitted = noised(*learns, Lasso(0.2), family="rows").fit(gaps, Y)
    held, chosen = fitted[0].held_mask_, fitted[-1].coef_ != 0
    expected = LinearRegression().fit(fitted[1:-1].transform(gaps[held]), Y[held]).coef_
    assert not chosen.all()
    assert_allclose(fitted.test(target="full").to_frame().estimate, expected[chosen])


def test_a_refit_gets_the_groups_that_were_routed_to_a_step():
    with config_context(enable_metadata_routing=True):
        fitted = make_pipeline(LassoCV(alphas=5, cv=GroupKFold(3)))
        fitted.fit(X, Y, groups=np.arange(len(Y)) // 10)
    assert (
        fitted.test(features=["a"], method="monte-carlo", n_draws=20, random_state=0).pvalues[0]
        < 1e-6
    )


WIDE = np.random.default_rng(1).normal(size=(30, 40))


@pytest.mark.parametrize(
    ("owner", "name", "table"),
    [(FullModelData, "_read_design", X), (Hybrid, "__init__", WIDE)],
)
def test_a_fault_in_one_route_does_not_become_anothers_table(owner, name, table, monkeypatch):
    def fault(*arguments):
        raise ValueError("operands could not be broadcast together")

    fitted = make_pipeline(sksi.ForwardSelector(2), LinearRegression()).fit(table, Y[: len(table)])
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(ValueError, match="broadcast") as caught:
        fitted.summary()
    assert not isinstance(caught.value, sksi.CannotTestError)


def test_a_summary_reads_the_regression_once(monkeypatch):
    readings, read = [], RegressionData.__init__
    monkeypatch.setattr(
        RegressionData, "__init__", lambda *arguments: readings.append(read(*arguments))
    )
    make_pipeline(Lasso(0.1)).fit(X, Y).summary()
    assert len(readings) == 1


@pytest.mark.parametrize(
    ("before", "after", "is_hybrid"),
    [
        ([], [], True),
        ([], [StandardScaler()], True),
        ([FunctionTransformer(np.tanh)], [StandardScaler()], True),
        ([], [FunctionTransformer(np.tanh)], False),
        ([], [sksi.CookDistanceRemover()], False),
    ],
)
def test_a_summary_is_hybrid_where_that_test_holds(before, after, is_hybrid):
    fitted = make_pipeline(*before, sksi.ForwardSelector(2), *after, LinearRegression())
    fitted.fit(WIDE, Y[:30] + 3 * WIDE[:, 0])
    with warnings.catch_warnings(action="ignore"):
        assert ("hybrid" in fitted.summary().call) == is_hybrid
        if not is_hybrid:
            with pytest.raises(sksi.CannotTestError, match="hybrid"):
                fitted.test(conditioning="hybrid")
