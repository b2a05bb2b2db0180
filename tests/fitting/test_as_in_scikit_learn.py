"""Subclasses, random numbers, memory and callbacks work as in a stock Pipeline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline, make_pipeline

import sksi
from tests.strategies import name_of

pytestmark = pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")

OLS = lm.LinearRegression()


QUICK = {"sigma": 1, "n_draws": 10, "random_state": 0}


def route(fitted, **settings):
    return sksi.SelectiveTest(**QUICK | settings).run_one(fitted, 0).to_frame().method[0]


class Mine(sksi.SIPipeline):
    def __init__(self, alpha=0.1):
        self.alpha = alpha
        super().__init__([("lasso", lm.Lasso(alpha))])


class Log:
    def __init__(self):
        self.tasks = []

    def setup(self, estimator, context):
        self.tasks.append("setup")

    def teardown(self, estimator, context):
        self.tasks.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.tasks.append(context.task_name)

    def on_fit_task_end(self, estimator, context):
        pass


def test_labels_that_are_not_names(blobs):
    X = pd.DataFrame(blobs, columns=[1, 2, 3])
    pipeline = sksi.make_pipeline(KMeans(2))
    table = pipeline.fit(X).test().to_frame()
    assert table[["feature", "feature_label"]].values.tolist() == [[0, 1], [1, 2], [2, 3]]
    assert "feature_label" not in pipeline.fit(pd.DataFrame(blobs)).test().to_frame()
    for column in (pd.date_range("2024", periods=60), pd.to_timedelta(np.arange(60), "D")):
        with pytest.raises(ValueError, match=r"numeric.*\['when'\]"):
            pipeline.fit(X.set_axis([*"abc"], axis=1).assign(when=column))


def test_a_subclass_with_its_own_parameters(regression):
    plain = sksi.make_pipeline(lm.Lasso(0.1)).fit(*regression)
    assert_array_equal(clone(Mine()).fit(*regression).test().pvalues, plain.test().pvalues)


@pytest.mark.parametrize(
    ("steps", "method"),
    [
        ([KMeans(4)], "exact"),
        ([PCA(2, svd_solver="randomized"), KMeans(4)], "monte-carlo"),
        ([KMeans(4), lm.LassoCV(alphas=[0.01, 0.03], cv=KFold(2, shuffle=True))], "exact"),
        ([fs.RFE(RandomForestRegressor(2), n_features_to_select=3), OLS], "monte-carlo"),
    ],
    ids=name_of,
)
@pytest.mark.parametrize("shared", [False, True])
def test_random_numbers_are_those_of_a_stock_pipeline(steps, method, shared, regression):
    found = []
    for make in (make_pipeline, sksi.make_pipeline):
        np.random.seed(0)
        pipeline, generator = clone(make(*steps)), np.random.RandomState(1) if shared else None
        names = [name for name in pipeline.get_params() if name.endswith("random_state")]
        pipeline.set_params(**dict.fromkeys(names, generator)).fit(*regression)
        found.append([*pipeline.predict(regression[0]), np.random.rand()])
        assert all(pipeline.get_params()[name] is generator for name in names)
    assert_array_equal(*found)
    assert route(pipeline) == method


def test_memory_hits_and_a_test_leaves_it_alone(regression, tmp_path, capsys):
    for _ in range(3):
        pipeline = sksi.make_pipeline(PCA(3), OLS, memory=str(tmp_path), verbose=True)
        pipeline.fit(*regression)
    assert len(list(tmp_path.rglob("output.pkl"))) == 1 and pipeline[0].random_state is None
    options = {"cv": 2, "scoring": "neg_mean_absolute_error"}
    search = sksi.SIGridSearchCV(pipeline, {"pca__n_components": [2, 3]}, **options)
    search.fit(*regression)
    before = len(list(tmp_path.rglob("output.pkl"))), capsys.readouterr()
    assert route(search) == "monte-carlo"
    assert len(list(tmp_path.rglob("output.pkl"))) == before[0] and not capsys.readouterr().out


@pytest.mark.skipif(not hasattr(Pipeline, "set_callbacks"), reason="They begin with 1.9.")
def test_callbacks_hear_of_a_fit_with_a_remover_and_not_of_a_test(regression):
    logs, steps = [Log(), Log()], [("drop", sksi.CookDistanceRemover(99)), ("ols", OLS)]
    Pipeline(steps).set_callbacks(logs[0]).fit(*regression)
    route(sksi.SIPipeline(steps).set_callbacks(logs[1]).fit(*regression), method="monte-carlo")
    assert logs[0].tasks == logs[1].tasks and "fit-transform-drop" in logs[1].tasks
