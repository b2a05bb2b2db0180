"""By default, autocorrelated rows are left out in blocks, and duplicates count as one group."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi
from benchmarks.studies.assumptions import series
from sksi import CannotTestError, compare_models, score_interval
from tests.messages import has_note, printed
from tests.refitting.data import LINE, N, X, found, table
from tests.refitting.test_folds import NEAREST, every_function

SERIES = series(np.random.default_rng(0), N, 0.95)
THRICE = np.random.default_rng(0).permutation(np.arange(N) % 100)
NOISE = np.random.default_rng(1).normal(size=N)


def same(first, second):
    pd.testing.assert_frame_equal(table(first), table(second))


@every_function
def test_autocorrelated_rows_are_left_out_in_blocks(function):
    summary = function(KNeighborsRegressor(), SERIES[:, 1:], SERIES[:, 0])
    assert has_note(summary, "autocorrelation") and "for autocorrelation" in printed(summary)
    assert "each of 8 folds" in summary.methods and " predictions" not in summary.methods


def test_the_blocks_are_those_of_an_unshuffled_kfold_less_their_neighbours():
    data, loss = (
        (KNeighborsRegressor(), SERIES[:296, 1:], SERIES[:296, 0]),
        "neg_mean_squared_error",
    )
    summary = score_interval(*data, scoring=loss)
    gap = int(re.search(r"without the (\d+) neighbours", summary.methods)[1])
    splits = [(x[(x < y[0] - gap) | (x > y[-1] + gap)], y) for x, y in KFold(8).split(data[1])]
    plain = cross_val_score(*data, cv=splits, scoring=loss)
    assert table(summary).estimate.iloc[0] == pytest.approx(plain.mean())
    same(summary, score_interval(*data, scoring=loss, cv=KFold(8)))
    assert not found(summary)


def test_subjects_in_runs_are_not_recognised_across_a_blocks_border():
    random, count = np.random.default_rng(0), 0
    for _ in range(20):
        subjects = np.repeat(np.arange(12), random.integers(20, 60, 12))
        rows = random.normal(size=(12, 8))[subjects] + 0.4 * random.normal(size=(len(subjects), 8))
        count += bool(found(score_interval(KNeighborsClassifier(), rows, subjects < 6)))
    assert count <= 3


@pytest.mark.parametrize("is_fitted", [False, True])
def test_gaps_that_leave_no_row_to_train_on_are_refused(is_fitted):
    y, rows = np.arange(N) * 6 // N, series(np.random.default_rng(0), N, 0.8)
    rows = rows + 9 * np.random.default_rng(1).normal(size=(6, rows.shape[1]))[y]
    model = KNeighborsClassifier().fit(rows, y) if is_fitted else KNeighborsClassifier()
    with pytest.raises(CannotTestError, match="far enough from a fold"):
        score_interval(model, rows, y)
    assert found(score_interval(model, rows, y, time=False))


def test_a_few_units_are_found_although_a_linear_fit_absorbs_them():
    random, units = np.random.default_rng(0), np.arange(400) // 100
    for _ in range(5):
        rows = 2 * random.normal(size=(4, 9))[units] + 0.4 * random.normal(size=(400, 9))
        assert has_note(score_interval(NEAREST, rows[:, 1:], rows[:, 0]), "autocorrelation")


@pytest.mark.parametrize("case", ["overlapping returns", "weights"])
def test_prewhitening_makes_no_importance(case):
    random, count = np.random.default_rng(0), 0
    for walks in random.normal(size=(12, N + 25, 4)).cumsum(axis=1):
        rows, y, weights = walks[:, 1:], walks[:, 0], random.lognormal(size=N + 25)
        if case != "weights":
            now, weights = np.arange(20, N + 20), None
            rows, y = np.transpose([y[now] - y[now - k] for k in (1, 5, 20)]), y[now + 5] - y[now]
        count += bool(found(sksi.feature_importance(Ridge(), rows, y, sample_weight=weights)))
    assert count <= 1


@pytest.mark.parametrize("time", [None, True])
def test_unrelated_random_walks_are_of_no_importance(time):
    walks = np.random.default_rng(0).normal(size=(20, N, 6)).cumsum(axis=1)
    tables = (table(sksi.feature_importance(NEAREST, x[:, 1:], x[:, 0], time=time)) for x in walks)
    assert sum((x.pvalue < 0.05).any() for x in tables) <= 1
    x = walks[0]
    related = sksi.feature_importance(Ridge(), x[:, 1:], x[:, 0] + x[:, 1], time=time)
    assert table(related).pvalue.iloc[0] < 1e-3


@pytest.mark.parametrize("n_each", [1, 5])
def test_subjects_in_order_of_follow_up_are_no_series_unless_they_recur(n_each):
    random, year = np.random.default_rng(0), np.linspace(0, 3, N)
    lives = random.exponential(2, N) * np.exp(X.a.to_numpy())
    y = Surv.from_arrays(lives < 3.1 - year, np.minimum(lives, 3.1 - year))
    order = np.repeat(np.argsort(y["time"])[::n_each], n_each)
    rows = X.assign(b=year).iloc[order] + 0.01 * random.normal(size=X.shape)
    fitted = sksi.make_pipeline(CoxPHSurvivalAnalysis()).fit(rows, y[order])
    for summary in (score_interval(CoxPHSurvivalAnalysis(), rows, y[order]), fitted.summary()):
        codes = {note.code for note in summary._result.notes}
        assert codes.isdisjoint({"autocorrelation", "sorted-runs"}) == (n_each == 1)


@pytest.mark.parametrize("stated", [{"time": False}, {"groups": False}])
def test_what_the_caller_states_wins(stated):
    dated = pd.DataFrame(SERIES[:, 1:], pd.date_range("2020", periods=N))
    for rows in (SERIES[:, 1:], dated)[: 1 + ("time" in stated)]:  # Dates are no groups.
        assert found(score_interval(KNeighborsRegressor(), rows, SERIES[:, 0], **stated))


def test_folds_that_a_series_cannot_have_are_refused_with_the_cause():
    with pytest.raises(CannotTestError, match=r"autocorrelated.*time=False"):
        score_interval(Ridge(), SERIES[:, 1:], SERIES[:, 0], cv=KFold(shuffle=True))


def test_a_strong_effect_is_no_autocorrelation():
    data = Ridge(), *load_diabetes(return_X_y=True)
    same(score_interval(*data), score_interval(*data, time=False))


@every_function
def test_dates_in_the_index_are_the_times(function):
    dates = pd.date_range("2020", periods=N)[np.random.default_rng(0).permutation(N)]
    summary = function(Ridge(), X.set_axis(dates), LINE.to_numpy())
    same(summary, function(Ridge(), X, LINE, time=dates))
    assert "for autocorrelation" in printed(summary)


def test_a_panel_needs_its_units():
    units, times = np.arange(N) % 30, np.arange(N) // 30
    with pytest.raises(CannotTestError, match="panel"):
        score_interval(Ridge(), X, LINE, time=times)
    assert found(score_interval(Ridge(), X, LINE, time=times, groups=False))
    index = pd.MultiIndex.from_arrays([units, pd.date_range("2020", periods=10)[times]])
    same(
        score_interval(Ridge(), X.set_axis(index), LINE.to_numpy()),
        score_interval(Ridge(), X, LINE, time=times, groups=units),
    )


@pytest.mark.parametrize("copies", [2, 12])
def test_duplicates_do_not_hide_a_series(copies):
    rows = np.repeat(SERIES, copies, axis=0)
    summary = score_interval(KNeighborsRegressor(), rows[:, 1:], rows[:, 0])
    assert has_note(summary, "duplicates") and has_note(summary, "autocorrelation")
    assert not found(summary)


def test_sorted_classes_do_not_hide_a_series_and_are_in_every_fold():
    y, rows = np.arange(N) < N / 2, series(np.random.default_rng(0), N, 0.8)
    summary = score_interval(KNeighborsClassifier(), rows, y)
    assert has_note(summary, "autocorrelation") and not found(summary)
    summary = score_interval(LogisticRegression(), rows + 2 * y[:, None], y)
    assert found(summary) and not has_note(summary, "unscored")


@pytest.mark.parametrize(
    "drop",
    [
        make_column_transformer(("passthrough", list("abcd"))),
        FunctionTransformer(lambda rows: rows.drop(columns="id")),
    ],
)
def test_an_id_that_is_dropped_hides_no_duplicates(drop):
    rows, y = X.iloc[THRICE], NOISE[THRICE]
    model, with_id = make_pipeline(drop, NEAREST), rows.assign(id=range(N))
    same(score_interval(model, with_id, y), score_interval(NEAREST, rows, y))
    assert has_note(compare_models({"all": Ridge(), "some": model}, with_id, y), "duplicates")


def test_duplicate_documents_and_sparse_rows():
    words = np.random.default_rng(0).integers(200, size=(100, 8))
    documents = [" ".join(f"w{word}" for word in words[row]) for row in THRICE]
    counts = sparse.csr_array(CountVectorizer().fit_transform(documents))
    for steps, rows in (([CountVectorizer()], documents), ([], counts)):
        model = make_pipeline(*steps, LogisticRegression())
        summary = score_interval(model, rows, NOISE[THRICE] > 0)
        assert has_note(summary, "duplicates", count=200) and not found(summary)


@pytest.mark.parametrize("cv", [None, GroupKFold(4)])
def test_duplicates_join_the_groups_that_they_lie_in(cv):
    data = NEAREST, X.iloc[THRICE], NOISE[THRICE]
    summary = score_interval(*data, groups=2 * (THRICE % 20) + np.arange(N) % 2, cv=cv)
    assert has_note(summary, "duplicates") and "20 groups" in summary.methods
    assert table(summary).estimate["score"] < 0
    with pytest.raises(CannotTestError, match=r"duplicate.* groups"):
        score_interval(*data, groups=np.arange(N) % 30, cv=cv)


@pytest.mark.parametrize("given", [{"time": True}, {"cv": TimeSeriesSplit(4)}])
def test_a_later_duplicate_is_not_predicted_from_an_earlier_one(given):
    summary = score_interval(NEAREST, X.iloc[THRICE], NOISE[THRICE], **given)
    assert has_note(summary, "duplicates") and table(summary).estimate["score"] < 0
