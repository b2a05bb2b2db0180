"""The notes say what a reader could not tell from the numbers."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.cluster import DBSCAN
from sklearn.datasets import make_blobs
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import Lasso, LinearRegression, QuantileRegressor
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import sksi
from sksi import Randomizer, make_pipeline
from tests.messages import has_note, is_printed, warns
from tests.three_columns import X, Y


def test_flagged_rows_and_a_winner_made_of_noise_are_named():
    fitted = make_pipeline(Randomizer(random_state=0), IsolationForest(n_estimators=9)).fit(X)
    assert is_printed(fitted.test(), "flagged-with-noise")
    blobs = make_blobs(300, centers=[[0, 0], [10, 0], [0, 10]], random_state=0)[0]
    options = {"scoring": sksi.calinski_harabasz_scorer, "cv": sksi.FullData()}
    with warns("mostly-noise"):
        sksi.SIGridSearchCV(DBSCAN(), {"eps": [0.2, 0.25, 0.3, 1.5]}, **options).fit(blobs)


def test_a_dropped_dummy_changes_the_printed_baseline():
    job = pd.DataFrame({"job": np.repeat([*"abc"], [10, 130, 260])})
    y = 2.0 * (job.job == "c") + X.b
    model = make_pipeline(OneHotEncoder(drop="first"), Lasso(0.1))
    assert is_printed(
        model.fit(job, y).test(), "merged-baseline", column=["job"], levels=["a", "b"]
    )
    unselected = model.set_params(lasso=LinearRegression()).fit(job, y).test()
    assert not has_note(unselected, "merged-baseline") and not has_note(unselected, "baseline")


def test_the_printout_says_what_its_numbers_are():
    fitted = make_pipeline(Randomizer(random_state=0), QuantileRegressor(alpha=0)).fit(X, Y)
    assert is_printed(
        fitted.test(), "other-model", names="QuantileRegressor", model="least squares"
    )
    term = make_pipeline(SplineTransformer(), LinearRegression()).fit(X, Y).test(hypothesis="term")
    table = term.to_frame()
    dims = table.get("df_numerator", table.n_columns)
    assert_allclose(table.pvalue_naive, stats.f.sf(table.F, dims, table.df), rtol=1e-5)
    assert f"{table.estimate[0]:.3g}" not in repr(term)
    table = make_pipeline(LinearRegression()).fit(X, Y * np.exp(X.b)).test().to_frame()
    assert_allclose(
        table.pvalue_naive, 2 * stats.t.sf(abs(table.estimate / table.std_error), table.df)
    )
