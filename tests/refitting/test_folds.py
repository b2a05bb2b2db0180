"""What the three refit functions share: folds, groups, time, weights, workers and printing."""

import pickle

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import ExtraTreeRegressor

import sksi
from sksi import CannotTestError, score_interval
from sksi.refitting import crossfit
from tests.messages import codes, has_note, in_methods, warns
from tests.refitting.data import CLASSES, LINE, N, X, table

NEAREST, GROUPS = KNeighborsRegressor(1), np.arange(N) % 60


def against_a_ridge(model, X, y, **settings):
    return sksi.compare_models({"model": model, "<b>$ridge$</b>": Ridge()}, X, y, **settings)


every_function = pytest.mark.parametrize(
    "function", [sksi.feature_importance, score_interval, against_a_ridge]
)


@every_function
def test_the_numbers_are_the_same_on_every_call_and_the_model_is_untouched(function):
    model, state = ExtraTreeRegressor(max_depth=3).fit(X, LINE), np.random.get_state()[1].copy()
    before, first = pickle.dumps(model), table(function(model, X, LINE))
    assert first.equals(table(function(model, X, LINE, n_jobs=2)))
    assert not first.equals(table(function(model, X, LINE, random_state=1)))
    assert pickle.dumps(model) == before and (np.random.get_state()[1] == state).all()


def test_on_dask():
    with (
        Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None),
        joblib.parallel_config("dask"),
    ):
        spread = score_interval(Ridge(), X, LINE, n_jobs=2)
    assert table(spread).equals(table(score_interval(Ridge(), X, LINE)))


@every_function
def test_a_summary_prints_plots_and_pickles(function):
    summary = function(Ridge(100), X, LINE)
    assert repr(pickle.loads(pickle.dumps(summary))) == repr(summary)
    assert "<b>" not in summary._repr_html_() and "Bayle" in summary.methods
    display = summary.plot()
    display.figure_.canvas.draw()
    assert len(display.axes_) == 1 and len(display.ax_.get_yticks()) == len(table(summary))
    plt.close("all")


def twins():
    """Noise, in which the five rows of a group are nearly the same."""
    return X.to_numpy()[GROUPS] + 1e-3 * X.to_numpy(), X.c.to_numpy()[::-1][GROUPS] + 1e-3 * X.d


def test_groups_shape_the_folds_and_the_variance():
    assert table(score_interval(NEAREST, *twins())).ci_low["score"] > 0.9
    assert table(score_interval(NEAREST, *twins(), groups=GROUPS)).estimate["score"] < 0
    folds = list(GroupKFold(5).split(X, groups=GROUPS))
    apart, together = (
        score_interval(Ridge(), *twins(), cv=folds, groups=groups, scoring="neg_mean_squared_error")
        .result.to_frame()
        .std_error[1]
        for groups in (None, GROUPS)
    )
    assert_allclose(together / apart, 5**0.5, rtol=0.02)


@pytest.mark.parametrize("cv", [None, KFold(5)])
@pytest.mark.parametrize("scoring", [None, "explained_variance"])
def test_copies_of_rows_stay_in_one_fold(cv, scoring):
    summary = score_interval(
        NEAREST, X.iloc[GROUPS], X.c[::-1].to_numpy()[GROUPS], cv=cv, scoring=scoring
    )
    assert table(summary).estimate["score"] < 0 and has_note(summary, "duplicates")


def test_folds_that_leak_are_refused_or_replaced():
    with pytest.raises(CannotTestError, match=r"cv.* groups"):
        score_interval(NEAREST, *twins(), groups=GROUPS, cv=KFold(5))
    with pytest.raises(CannotTestError, match=r"cv.* later"):
        score_interval(Ridge(), X, LINE, time=True, cv=KFold(5))
    search = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [1, 100]})
    leaky = score_interval(search, *twins(), groups=GROUPS)
    sound = score_interval(search.set_params(cv=GroupKFold(4)), *twins(), groups=GROUPS)
    assert in_methods(leaky, "nested") and not in_methods(sound, "nested")
    assert table(leaky).estimate["score"] < table(sound).estimate["score"] - 0.3  # It picks 1.


def test_splits_that_duplicates_empty_are_refused():
    rows, halves = np.arange(2 * N) % N, [(np.arange(N), np.arange(N, 2 * N))]
    with pytest.raises(CannotTestError, match=r"Duplicate rows.* cv"):
        score_interval(Ridge(), X.to_numpy()[rows], LINE.to_numpy()[rows], cv=halves, time=True)


class Interrupted(Ridge):
    """It fails as a compiled loop does on Ctrl-C."""

    def fit(self, X, y):
        raise SystemError from KeyboardInterrupt()


def test_a_wrapped_interrupt_is_no_failed_fit():
    with pytest.raises(KeyboardInterrupt):
        against_a_ridge(Interrupted(), X, LINE)


class Clock(Ridge):
    """It fails if it is asked about the past. The last column is the time."""

    def fit(self, X, y):
        self.last_ = X["t"].max()
        return super().fit(X, y)

    def predict(self, X):
        assert X["t"].min() > self.last_
        return super().predict(X)


@pytest.mark.parametrize("scoring", [None, "explained_variance"])
def test_time_shapes_the_folds_and_the_variance(scoring):
    series = X.assign(t=np.arange(N))
    mixed = series.sample(frac=1, random_state=0)
    for table_, settings in [
        (series, {"time": True}),
        (series, {"cv": TimeSeriesSplit(4)}),
        (series, {"time": True, "groups": GROUPS}),
        (mixed, {"time": "t"}),
    ]:
        summary = score_interval(Clock(), table_, LINE[table_.index], scoring=scoring, **settings)
        rows = summary.result.to_frame()
        assert (
            not has_note(summary, "unscored") and rows.df.max() <= 7.001 and rows.pvalue[2] < 0.01
        )


def test_rows_of_no_weight_count_for_nothing():
    weights = 1.0 * (np.arange(N) % 3 > 0)
    model, spoilt = make_pipeline(StandardScaler(), Ridge()), LINE + 50 * (1 - weights)
    first, second = (
        table(score_interval(model, X, y, sample_weight=weights, groups=GROUPS // 2))
        for y in (LINE, spoilt)
    )
    assert_allclose(first, second, atol=1e-9)
    with config_context(enable_metadata_routing=True):
        ridge = Ridge().set_fit_request(sample_weight=True)
        routed = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), ridge)
        assert_allclose(
            table(score_interval(routed, X, spoilt, sample_weight=weights, groups=GROUPS // 2)),
            first,
            atol=1e-9,
        )
    assert table(score_interval(NEAREST, X, spoilt, sample_weight=weights)).estimate["score"] < 0


@every_function
def test_a_category_that_a_fold_has_not_seen(function):
    shops = X.assign(shop=np.where(np.arange(N) == 7, "new", np.where(X.c > 0, "north", "south")))
    encode = make_column_transformer((OneHotEncoder(), ["shop"]), remainder="passthrough")
    models = {"a": make_pipeline(encode, Ridge()), "b": make_pipeline(encode, Ridge(100))}
    if function is against_a_ridge:
        summary = sksi.compare_models(models, shops, LINE)
    else:
        summary = function(models["a"], shops, LINE)
    assert "unscored" in codes(summary) and table(summary).estimate.notna().all()


def test_a_class_of_one_row():
    summary = score_interval(
        LogisticRegression(), X, CLASSES.mask(X.index == 3, "typo"), scoring="neg_log_loss"
    )
    assert "unscored" in codes(summary) and table(summary).pvalue["gain"] < 1e-6


@every_function
def test_y_left_in_the_table(function):
    with warns("y-in-table", names=["y"]):
        function(Ridge(10), X.assign(y=LINE), LINE)


def test_y_in_a_column_that_is_dropped():
    model = make_pipeline(make_column_transformer(("passthrough", ["a"])), Ridge())
    assert not has_note(score_interval(model, X.assign(y=LINE), LINE), "y-in-table")


@pytest.mark.parametrize(
    ("model", "y", "settings", "error", "value"),
    [
        (
            FrozenEstimator(Ridge().fit(X, LINE)),
            LINE,
            {"cv": 5},
            CannotTestError,
            "FrozenEstimator",
        ),
        (KMeans(2), LINE, {}, CannotTestError, "KMeans.*predict"),
        (Ridge(), None, {}, CannotTestError, "y .*None"),
        (Ridge(), X[["a", "b"]], {}, CannotTestError, "y .*2 columns"),
        (Ridge(), np.ones(N), {}, CannotTestError, "constant"),
        (Ridge(), LINE, {"groups": GROUPS % 3}, CannotTestError, r"groups: 3\b"),
        (Ridge(), LINE, {"cv": GroupKFold(3)}, ValueError, "GroupKFold.*groups="),
        (Ridge(), LINE, {"scoring": "neg_max_error"}, CannotTestError, "largest error"),
        (Ridge(), LINE, {"confidence_level": 95}, ValueError, "confidence_level.* 95"),
    ],
)
def test_bad_input(model, y, settings, error, value):
    with pytest.raises(error, match=value):
        score_interval(model, X, y, **settings)


def test_a_series_in_another_order_gets_a_warning():
    with warns("misaligned", name="y", match=r"y\.loc"):
        score_interval(Ridge(), X, LINE[::-1])


def test_long_work_is_announced_and_shown(monkeypatch, capsys):
    monkeypatch.setattr(crossfit, "_LONG", 0.0)
    with warns("many-fits", match=r"\b25 .*Ridge"):
        sksi.feature_importance(Ridge(), X, LINE, progress=True)
    assert "/5" in capsys.readouterr().err
