"""LassoCV as people run it: with its default tolerance, and with folds of groups."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold

import sksi
from tests.lines import check_region, mover
from tests.messages import warns


def line_of(X, y, used):
    return mover(y, np.linalg.pinv(np.c_[X[:, used], np.ones(len(X))])[0])


def test_it_stays_exact_where_its_tolerance_decided_between_two_penalties():
    random = np.random.default_rng(111)
    levels = [random.choice(5, 500, p=[0.05, 0.35, 0.25, 0.2, 0.15]) for _ in range(3)]
    X = np.hstack([np.eye(5)[own, 1:] for own in levels])
    y = (levels[0] > 1) + 0.5 * (levels[1] > 0) + random.normal(size=500)
    fitted = sksi.make_pipeline(LassoCV()).fit(X, y)
    used = fitted.support_
    with warns("solver-tolerance"):
        result = fitted.test(features=[int(used.argmax())], sigma=1, tol=0)
    row, region, move = result.to_frame().iloc[0], result.regions[0], line_of(X, y, used)
    assert row.method == "exact"
    shifts, ends = row.std_error * np.linspace(-3, 3, 25), region - row.estimate
    reported = np.array([((ends[:, 0] < x) & (x < ends[:, 1])).any() for x in shifts])
    default, optimum = (
        np.array([np.array_equal(lasso.fit(X, move(x)).coef_ != 0, used) for x in shifts])
        for lasso in (LassoCV(), LassoCV(tol=1e-10, max_iter=10**5))
    )
    # No region can follow the solver's every stop. This one must do better than its optimum's.
    assert reported[12] and np.sum(reported != default) < np.sum(optimum != default)


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
def test_folds_of_routed_groups(regression):
    (X, y), groups = regression, np.arange(60) * 7 % 11
    lasso = LassoCV(alphas=5, cv=GroupKFold(3), tol=1e-12, max_iter=10**5)
    with config_context(enable_metadata_routing=True):
        fitted = sksi.make_pipeline(lasso).fit(X, y, groups=groups)
        used = fitted.support_
        check_region(
            fitted.test(features=[0], sigma=1, tol=0),
            line_of(X, y, used),
            lambda y: np.array_equal(
                np.abs(clone(lasso).fit(X, y, groups=groups).coef_) > 1e-12, used
            ),
        )
