"""LassoCV as people run it: with its default tolerance, and with folds of groups."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold

import sksi
from tests.lines import check_region, mover


def line_of(X, y, used):
    return mover(y, np.linalg.pinv(np.c_[X[:, used], np.ones(len(X))])[0])


def test_it_is_not_exact_where_its_tolerance_decided_between_two_penalties():
    random = np.random.default_rng(111)
    levels = [random.choice(5, 500, p=[0.05, 0.35, 0.25, 0.2, 0.15]) for _ in range(3)]
    X = np.hstack([np.eye(5)[own, 1:] for own in levels])
    y = (levels[0] > 1) + 0.5 * (levels[1] > 0) + random.normal(size=500)
    fitted = sksi.make_pipeline(LassoCV()).fit(X, y)
    assert set(fitted.test().to_frame().method) == {"simultaneous"}
    with pytest.raises(sksi.NotExactError, match="tol"):
        fitted.test(method="exact")
    tight = sksi.make_pipeline(LassoCV(tol=1e-10, max_iter=10**5)).fit(X, y)
    assert tight.test(features=[int(tight.support_.argmax())]).to_frame().method[0] == "exact"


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
