"""What a fit keeps, what a table allocates, and what it leaves for later."""

import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes
from sklearn.ensemble import IsolationForest
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.preprocessing import StandardScaler

import sksi
from sksi.exceptions import TooLargeError
from sksi.inference.regions.exact import ExactRoute


def _pipeline(*first):
    columns = make_column_transformer((StandardScaler(), ["a", "b", "c"]))
    return sksi.make_pipeline(*first, columns, SelectKBest(f_regression, k=2), Ridge())


@pytest.mark.parametrize(
    "make",
    [
        _pipeline,
        lambda: _pipeline(sksi.Randomizer(random_state=0)),
        lambda: sksi.SIGridSearchCV(_pipeline(), {"selectkbest__k": [1, 2]}, cv=3),
    ],
    ids=["pipeline", "randomizer", "search"],
)
def test_remove_data_leaves_no_training_value_in_a_pickle(make):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(200, 3)), columns=list("abc"))
    X["email"] = [f"person{i}@example.org" for i in range(200)]
    y = X.a + random.normal(size=200)
    model = make().fit(X, y)
    secrets = [b"person7@example.org", X.a[7].tobytes(), y[7].tobytes()]
    assert all(secret in pickle.dumps(model) for secret in secrets)
    predicted = model.predict(X)
    model.summary()

    stored = pickle.dumps(model.remove_data())

    assert not any(secret in stored for secret in secrets)
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), predicted)
    for call in (model.test, model.summary):
        with pytest.raises(sksi.CannotTestError, match="remove_data"):
            call()
    assert len(model.fit(X, y).summary().to_frame())


def test_a_table_takes_few_copies_of_X():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(200_000, 30)), random.normal(size=200_000)
    model = sksi.make_pipeline(StandardScaler(), Ridge()).fit(X, y)
    tracemalloc.start()
    try:
        model.summary()
        assert tracemalloc.get_traced_memory()[1] < 3.5 * X.nbytes
    finally:
        tracemalloc.stop()


def test_estimates_stay_accurate_on_an_ill_conditioned_design():
    random = np.random.default_rng(0)
    X = random.normal(size=(30_000, 4))
    X[:, 1] = X[:, 0] + 1e-5 * X[:, 1]
    X[:, 2] += 1e6
    y = X @ [1.0, 2.0, 3.0, 4.0] + 1e-6 * random.normal(size=len(X))
    table = sksi.make_pipeline(LinearRegression()).fit(X, y).summary().to_frame()
    expected = sm.OLS(y - y.mean(), X - X.mean(axis=0)).fit(method="qr").params
    np.testing.assert_allclose(table.estimate, expected, rtol=1e-6)


def test_a_randomizer_refuses_a_sparse_table_that_would_not_fit():
    X = sparse.eye(20_000, 50_000, format="csr")
    with pytest.raises(TooLargeError, match="SKSI_MEMORY_LIMIT_GB"):
        sksi.make_pipeline(sksi.Randomizer(), KMeans(2)).fit(X)


def test_a_detector_scores_its_rows_only_when_tested(monkeypatch):
    X = np.random.default_rng(0).normal(size=(12_000, 3))
    X[5, 1] = 12
    detector = IsolationForest(n_estimators=20, random_state=0)
    flagged = np.flatnonzero(clone(detector).fit_predict(X) == -1)
    with monkeypatch.context() as patch:
        patch.setattr(IsolationForest, "score_samples", None)
        model = sksi.make_pipeline(detector).fit(X)
    table = pickle.loads(pickle.dumps(model)).summary().to_frame()
    assert set(table["sample"]) == set(flagged)
    assert table["sample"][table.pvalue.idxmin()] == 5


def test_a_first_regression_table_compiles_nothing():
    program = """
import numpy as np, sksi
from numba.core.dispatcher import Dispatcher
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
Dispatcher.compile = None
random = np.random.default_rng(0)
X, y = random.normal(size=(300, 4)), random.poisson(2, 300)
for last, y in [(Ridge(), y), (LogisticRegression(), y > 1), (PoissonRegressor(), y)]:
    print(len(sksi.make_pipeline(last).fit(X, y).summary().to_frame()))
"""
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [b"4"] * 3


@pytest.mark.parametrize(
    ("cause", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (None, SystemError)]
)
def test_an_interruption_that_compiled_code_wrapped_is_unwrapped(cause, raised, blobs, monkeypatch):
    def wrapped(*arguments):
        raise SystemError("returned a result with an exception set") from cause

    fitted = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(blobs)
    monkeypatch.setattr(sksi.SIKMeans, "fit", wrapped)
    monkeypatch.setattr(ExactRoute, "_observe", wrapped)
    for call in (fitted.test, lambda: fitted.fit(blobs)):
        with pytest.raises(raised):
            call()


def test_a_printed_summary_of_a_lasso_passes_through_few_files():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    fitted, entered = sksi.make_pipeline(StandardScaler(), Lasso(1.0)).fit(X, y), set()
    sys.setprofile(lambda frame, *_: entered.add(frame.f_code.co_filename))
    try:
        repr(fitted.summary())
    finally:
        sys.setprofile(None)
    assert 0 < sum(Path(x).is_relative_to(sksi.__path__[0]) for x in entered) <= 35
