"""Covariates that a selector must keep."""

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler

import sksi
from sksi import make_pipeline
from sksi.exceptions import StepFailedError
from tests.lines import check_region, mover
from tests.patients import FRONTS, NUMBERS, TABLE, Y, coefficient_weights, encoded, seen


@FRONTS
@pytest.mark.parametrize(
    "selector",
    [
        sksi.MarginalScreening(2),
        sksi.ForwardSelector(2),
        sksi.LarsSelector(2),
        sksi.LassoSelector(0.03),
    ],
    ids=type,
)
def test_kept_columns_are_regressed_out_and_tested(selector, front):
    X = TABLE[NUMBERS]
    steps = [StandardScaler(), clone(selector).set_params(keep=["dose", 0]), LinearRegression()]
    fitted, scaled = make_pipeline(*front, *steps).fit(X, Y), StandardScaler().fit_transform(X)
    beyond = scaled[:, 2:] - LinearRegression().fit(scaled[:, :2], scaled[:, 2:]).predict(
        scaled[:, :2]
    )

    def is_selected(y):
        return all(selector.fit(beyond, y).support_ == fitted.support_[2:])

    assert fitted.support_[:2].all() and is_selected(seen(front, X, Y))
    for position, name in enumerate(X.columns[fitted.support_]):
        weights = coefficient_weights(scaled[:, fitted.support_], position)
        result = fitted.test(features=name, sigma=1, tol=0)
        check_region(result, mover(seen(front, X, Y), weights), is_selected)


def test_keep_follows_a_name_through_encoders_and_other_selectors():
    selectors = [sksi.MarginalScreening(3, keep=["city"]), sksi.ForwardSelector(1, keep="city")]
    pipeline = make_pipeline(encoded(StandardScaler()), *selectors, LinearRegression())
    exact = pipeline.fit(TABLE, Y).test(method="exact", features="city")
    assert exact.to_frame().feature.tolist() == ["cat__city_Oslo", "cat__city_Rome"]
    sampled = pipeline.test(method="monte-carlo", features="city", n_draws=60, random_state=0)
    assert_allclose(sampled.pvalues, exact.pvalues, rtol=0.1)
    with pytest.raises(StepFailedError, match=r"keep .*'town'"):
        pipeline.set_params(forwardselector__keep=["town"]).fit(TABLE, Y)
