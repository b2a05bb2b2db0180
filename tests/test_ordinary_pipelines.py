"""Ordinary pipelines get the right answer, or a refusal with the right reason."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.cluster import AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor, make_column_selector
from sklearn.decomposition import NMF, PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import pairwise_distances
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import sksi

from .strategies import name_of

pytestmark = pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
OLS = lm.LinearRegression()
QUICK = {"sigma": 1, "n_draws": 10, "random_state": 0}


def route(fitted, **settings):
    return sksi.SelectiveTest(**QUICK | settings).run_one(fitted, 0).to_frame().method[0]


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


class Binned(StratifiedKFold):
    def split(self, X, y, groups=None):
        return super().split(X, pd.qcut(y, 4, labels=False))


def test_a_splitter_that_reads_y(regression):
    assert route(sksi.make_pipeline(lm.LassoCV(alphas=3, cv=Binned(3))).fit(*regression)) != "exact"
    search = sksi.SIGridSearchCV(lm.Lasso(), {"alpha": [0.1, 0.2]}, cv=Binned(3))
    with pytest.raises(ValueError, match="Binned depend on y"):
        search.fit(*regression).test()


def test_steps_that_no_replay_matches_leave_the_exact_route(regression):
    X, y = regression
    wide = np.random.default_rng(0).normal(size=(60, 91))
    for step, data, reason in [
        (lm.LassoLars(0.1, positive=True), (X, y), "positive=True"),
        (fs.SelectPercentile(fs.f_regression, percentile=30), (wide, y), "rounding decides"),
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


@pytest.mark.parametrize(
    "step",
    [
        AgglomerativeClustering(metric="precomputed", linkage="complete"),
        SpectralClustering(2, affinity="precomputed"),
    ],
    ids=name_of,
)
def test_a_distance_matrix_is_refused(blobs, step):
    with pytest.raises(ValueError, match="Pass the table of features"):
        sksi.make_pipeline(step).fit(pairwise_distances(blobs)).test()


def test_a_pipeline_inside_something_that_chose(regression):
    inner, alphas = sksi.make_pipeline(lm.Lasso(0.1)), [0.05, 0.2]
    piped = GridSearchCV(Pipeline([("m", inner)]), {"m__lasso__alpha": alphas})
    wrapped = GridSearchCV(TransformedTargetRegressor(inner), {"regressor__lasso__alpha": alphas})
    for fitted, reason in [
        (piped.fit(*regression).best_estimator_[-1], "chosen by GridSearchCV"),
        (wrapped.fit(*regression).best_estimator_.regressor_, "chosen by GridSearchCV"),
        (make_pipeline(fs.SelectKBest(fs.f_regression, k=2), inner).fit(*regression)[-1], "saw y"),
    ]:
        with pytest.raises(ValueError, match=reason):
            fitted.test()


def test_a_remover_inside_a_stock_container_warns(regression):
    with pytest.warns(UserWarning, match="rows to drop"):
        make_pipeline(sksi.make_pipeline(sksi.CookDistanceRemover()), OLS).fit(*regression)


def test_labels_that_are_not_names(blobs):
    X = pd.DataFrame(blobs, columns=[1, 2, 3])
    pipeline = sksi.make_pipeline(KMeans(2))
    table = pipeline.fit(X).test().to_frame()
    assert table[["feature", "feature_label"]].values.tolist() == [[0, 1], [1, 2], [2, 3]]
    assert "feature_label" not in pipeline.fit(pd.DataFrame(blobs)).test().to_frame()
    for column in (pd.date_range("2024", periods=60), pd.to_timedelta(np.arange(60), "D")):
        with pytest.raises(ValueError, match=r"not numeric: \['when'\]"):
            pipeline.fit(X.set_axis([*"abc"], axis=1).assign(when=column))


@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_cannot_be_moved_names_its_step(blobs, regression):
    counts = sksi.make_pipeline(NMF(2, random_state=0), KMeans(2)).fit(np.maximum(blobs, 0))
    with pytest.raises(ValueError, match=r"step 'nmf'.*Negative values"):
        counts.test(**QUICK)
    assert route(counts.fit(blobs + 4)) == "monte-carlo"  # It fails only far along the line.
    labels = sksi.make_pipeline(fs.SelectFromModel(lm.LogisticRegression()), OLS)
    with pytest.raises(ValueError, match=r"step 'selectfrommodel'.*Unknown label type"):
        labels.fit(regression[0], regression[1] > 0).test(**QUICK)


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


class Mine(sksi.SIPipeline):
    def __init__(self, alpha=0.1):
        self.alpha = alpha
        super().__init__([("lasso", lm.Lasso(alpha))])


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


@pytest.mark.skipif(not hasattr(Pipeline, "set_callbacks"), reason="They begin with 1.9.")
def test_callbacks_hear_of_a_fit_with_a_remover_and_not_of_a_test(regression):
    logs, steps = [Log(), Log()], [("drop", sksi.CookDistanceRemover(99)), ("ols", OLS)]
    Pipeline(steps).set_callbacks(logs[0]).fit(*regression)
    route(sksi.SIPipeline(steps).set_callbacks(logs[1]).fit(*regression), method="monte-carlo")
    assert logs[0].tasks == logs[1].tasks and "fit-transform-drop" in logs[1].tasks


class Careless(sksi.BaseRemover):
    def __init__(self, flat=True):
        self.flat = flat

    def selection_interval(self, line, z):
        X, slope = line.centered()
        bracket, excess = sksi.Bracket(z), np.array([X - 2, slope])
        over = bracket.positive(excess.reshape(2, -1) if self.flat else excess).reshape(X.shape)
        return sksi.Selection(bracket.lower, bracket.upper, rows=1 - over.any(axis=1))


def test_mistakes_in_ones_own_step(blobs):
    with pytest.raises(AssertionError, match="rows to an array of booleans"):
        sksi.check_selection_interval(Careless(), blobs)
    with pytest.raises(ValueError, match=r"have the shape \(2, 60, 3\)"):
        Careless(flat=False).fit(blobs)
    with pytest.raises(ValueError, match="Transpose"):
        sksi.Bracket(0).positive(np.ones((60, 2)))
    assert_allclose(sksi.Bracket(0).positive([[1, -1], [1, 1]]), [True, False])
