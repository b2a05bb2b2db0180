"""Models against the best of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict

from sksi import CannotTestError, compare_models
from sksi.refitting.comparison import _smallest_pvalues
from tests.messages import is_first
from tests.refitting.data import LINE, YES, X, found, table


def test_two_models_get_a_paired_t_test_with_twice_the_variance():
    models = {"shrunk": Ridge(150), "plain": Ridge()}
    shrunk, plain = ((LINE - cross_val_predict(m, X, LINE)) ** 2 for m in models.values())
    summary = compare_models(models, X, LINE, scoring="neg_mean_squared_error", cv=KFold(5))
    row = summary.result.to_frame().iloc[1]
    assert row.model == "shrunk" and table(summary).estimate["plain"] == 0
    error = 2**0.5 * stats.sem(plain - shrunk)
    assert_allclose([row.score, row.estimate], [-shrunk.mean(), np.mean(plain - shrunk)])
    assert_allclose(
        [row.std_error, row.pvalue], [error, 2 * stats.t.cdf(row.estimate / error, row.df)]
    )
    assert_allclose(row.ci_high - row.estimate, error * stats.t.ppf(0.975, row.df))


def test_independent_models_get_tukeys_bound():
    smallest, n_pairs = _smallest_pvalues(np.eye(6), np.random.default_rng(0))
    tukey = stats.studentized_range.ppf(0.95, 6, np.inf) / 2**0.5
    assert n_pairs == 15
    assert_allclose(stats.norm.isf(np.quantile(smallest, 0.05) / 2), tukey, rtol=0.02)


def test_a_search_stands_for_its_candidates():
    search = GridSearchCV(LogisticRegression(), {"C": [1e-6, 0.01, 1, 1]}, cv=3)
    rows = table(summary := compare_models(search, X, YES))
    assert_allclose(sorted(rows.score), sorted(search.fit(X, YES).cv_results_["mean_test_score"]))
    assert "C=1e-06" in found(summary) and rows.index.is_unique
    assert ((rows.pvalue < 0.05) == (rows.ci_high < 0)).all()


def test_a_long_table_prints_its_best_models():
    summary = compare_models(GridSearchCV(Ridge(), {"alpha": range(1, 4000, 100)}, cv=2), X, LINE)
    assert " alpha=1 " in repr(summary) and "alpha=3901" not in repr(summary)


def test_a_model_that_fails_gets_no_test():
    models = {"broken": Ridge(-1), "mean": DummyRegressor(), "ridge": Ridge()}
    rows = table(summary := compare_models(models, X, LINE))
    assert is_first(summary, "failed", names=["broken"])
    assert rows.index.tolist() == ["ridge", "mean", "broken"] and rows.loc["broken"].isna().all()


@pytest.mark.parametrize(
    ("models", "error", "words"),
    [
        ([Ridge(), Ridge()], TypeError, "dict"),
        ({"one": Ridge()}, CannotTestError, "two.*score_interval"),
        ({"one": Ridge(), "class": Ridge}, TypeError, "<class .*Ridge'>"),
        ({"one": Ridge(), "two": LogisticRegression()}, CannotTestError, "classifiers.*regressors"),
    ],
)
def test_what_cannot_be_compared(models, error, words):
    with pytest.raises(error, match=words):
        compare_models(models, X, YES)
