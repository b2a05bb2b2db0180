"""A step is replayed exactly only where that matches its fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import sksi

pytestmark = pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")

QUICK = {"sigma": 1, "n_draws": 10, "random_state": 0}


def route(fitted, **settings):
    return sksi.SelectiveTest(**QUICK | settings).run_one(fitted, 0).to_frame().method[0]


class Binned(StratifiedKFold):
    def split(self, X, y, groups=None):
        return super().split(X, pd.qcut(y, 4, labels=False))


@pytest.mark.parametrize(
    ("picks", "method"),
    [
        (lambda X: X.var().nlargest(2).index.tolist(), "monte-carlo"),
        (lambda X: X.columns[(X < 100).all()], "monte-carlo"),
        (lambda X: [name for name in X.columns if name != "c"], "exact"),
        (lambda X: X.select_dtypes("float64").columns, "exact"),
        (make_column_selector("a|b"), "exact"),
    ],
)
def test_columns_picked_by_value_are_picked_again(blobs, picks, method):
    steps = [ColumnTransformer([("some", "passthrough", picks)]), KMeans(2)]
    assert route(sksi.make_pipeline(*steps).fit(pd.DataFrame(blobs, columns=[*"abc"]))) == method


def test_a_splitters_generator_gives_the_same_folds_on_every_line(regression):
    seeded, drawing = (
        sksi.make_pipeline(lm.LassoCV(alphas=5, cv=KFold(3, shuffle=True, random_state=state)))
        for state in (0, np.random.RandomState(0))
    )
    expected = seeded.fit(*regression).test(sigma=1, method="exact").pvalues
    drawing.fit(*regression)
    for _ in range(2):
        assert_array_equal(drawing.test(sigma=1, method="exact").pvalues, expected)


def test_a_splitter_that_reads_y(regression):
    assert route(sksi.make_pipeline(lm.LassoCV(alphas=3, cv=Binned(3))).fit(*regression)) != "exact"
    search = sksi.SIGridSearchCV(lm.Lasso(), {"alpha": [0.1, 0.2]}, cv=Binned(3))
    with pytest.raises(sksi.NotExactError, match="Binned"):
        search.fit(*regression).test(target="selected")
    assert set(search.test().to_frame().method) == {"simultaneous"}


def test_steps_that_no_replay_matches_leave_the_exact_route(regression):
    X, y = regression
    wide = np.random.default_rng(0).normal(size=(60, 91))
    for step, data, reason in [
        (lm.LassoLars(0.1, positive=True), (X, y), "positive=True"),
        (fs.SelectPercentile(fs.f_regression, percentile=30), (wide, y), "91 .*percentile=30"),
        (lm.Lasso(0.1), (X + X[:, [4]], y + 100 * (X[:, 0] + X[:, 4])), r"Lasso\(tol=1e-10"),
    ]:
        with pytest.raises(sksi.NotExactError, match=reason):
            sksi.make_pipeline(step).fit(*data).test(method="exact")
    assert (
        route(sksi.make_pipeline(step.set_params(tol=1e-10, max_iter=10**5)).fit(*data)) == "exact"
    )


def test_a_step_that_overwrites_its_input(blobs):
    tables = [
        sksi.make_pipeline(StandardScaler(copy=copy), GaussianMixture(2, random_state=0))
        .fit(10 * blobs + 100)
        .test(features=[0], **QUICK)
        .to_frame()
        for copy in (True, False)
    ]
    pd.testing.assert_frame_equal(*tables)


def test_the_top_of_another_ratios_grid_is_not_an_empty_model():
    random = np.random.default_rng(16)
    X = random.normal(size=(40, 6)) + 0.5 * random.normal(size=(40, 1))
    y = 3 + X[:, :2] @ [0.3, -0.2] + random.normal(size=40)
    fitted = sksi.make_pipeline(lm.ElasticNetCV(l1_ratio=[0.1, 1.0], alphas=10, cv=3)).fit(X, y)
    assert fitted.support_.sum() == len(fitted.test(sigma=1, method="exact")) == 4


def test_a_kept_remainder(blobs):
    scaled = ("scaled", StandardScaler(), [0, 1])
    explicit, remainder = (
        sksi.make_pipeline(columns, GaussianMixture(2, random_state=0)).fit(blobs).test(**QUICK)
        for columns in (
            ColumnTransformer([scaled, ("rest", "passthrough", [2])]),
            ColumnTransformer([scaled], remainder="passthrough"),
        )
    )
    assert_array_equal(explicit.pvalues, remainder.pvalues)


def test_a_refusal_names_the_users_own_container_and_part(blobs):
    scaling = ColumnTransformer([("sizes", MinMaxScaler(), [0, 1])])
    fitted = sksi.make_pipeline(scaling, KMeans(2, random_state=0)).fit(blobs)
    with pytest.raises(sksi.NotExactError, match=r"\(ColumnTransformer\).*'sizes' \(MinMaxScaler"):
        fitted.test(method="exact")
