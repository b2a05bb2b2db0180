"""Data as people have them give the result of the clean float array."""

from unittest.mock import ANY

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.datasets import load_diabetes
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.preprocessing import StandardScaler

import sksi
from sksi.inference.clustering.noise import _ALL_ROWS
from tests.inference.test_reference import MEASUREMENTS
from tests.messages import codes, has_note, is_first, note, notes, wording
from tests.strategies import name_of

NAMES = list("abcd")


def frame(X, **options):
    return pd.DataFrame(X, columns=NAMES, **options)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    "string index": lambda X: frame(X, index=[f"r{i}" for i in range(len(X))]),
    "shuffled index": lambda X: frame(X, index=np.arange(len(X))[::-1]),
    "duplicate index": lambda X: frame(X, index=np.arange(len(X)) % 3),
    "integer columns": pd.DataFrame,
    "nullable": lambda X: frame(X).astype({"a": "Int64", "b": "Float64"}),
    "polars": lambda X: pl.DataFrame(X, schema=NAMES),
    "lists": lambda X: X.tolist(),
    "integers": lambda X: X.astype(int),
    "float32": lambda X: X.astype(np.float32),
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "sparse": sparse.csr_matrix,
}


def whole_numbers():
    random = np.random.default_rng(0)
    X = np.rint(1000 * (random.normal(size=(50, 4)) + np.outer(np.arange(50) % 2, [3, 0, 0, 0])))
    return X, X[:, 0] / 1000 + random.normal(size=50)


def clustering(scale=1000.0):
    return sksi.make_pipeline(
        sksi.KNNRemover(2, 1.8 * scale),
        sksi.SIVarianceThreshold(0.5 * scale**2),
        sksi.CorrelationThreshold(0.8),
        KMeans(2, random_state=0),
    )


def regression(y_scale=1.0, X_scale=1000.0):
    branches = [
        ("lasso", sksi.LassoSelector(0.1 * y_scale * X_scale)),
        ("lars", sksi.LarsSelector(2)),
    ]
    return sksi.make_pipeline(
        sksi.TargetImputer("regression"),
        sksi.CookDistanceRemover(),
        sksi.MeanShiftRemover(0.035 * y_scale),
        sksi.SelectionUnion([*branches, ("forward", sksi.ForwardSelector(2))]),
        LinearRegression(),
    )


def pvalues(pipeline, *data, **settings):
    return pipeline.fit(*data).test(tol=0, method="exact", **settings).pvalues


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_X(form):
    X, y = whole_numbers()
    y[4] = np.nan
    assert_allclose(pvalues(clustering(), FORMS[form](X)), pvalues(clustering(), X), rtol=1e-6)
    assert_allclose(
        pvalues(regression(), FORMS[form](X), y), pvalues(regression(), X, y), rtol=1e-6
    )


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda y: y[:, None],
        lambda y: pd.Series(y, index=np.arange(50)[::-1]).astype("Float64"),
        lambda y: pd.DataFrame({"y": y}),
        lambda y: pl.Series(y).fill_nan(None),
        lambda y: [None if np.isnan(value) else value for value in y],
    ],
)
def test_forms_of_y(form):
    X, y = whole_numbers()
    y[4] = np.nan
    assert_allclose(pvalues(regression(), frame(X), form(y)), pvalues(regression(), X, y))


def test_boolean_columns():
    X, y = whole_numbers()
    pipeline = sksi.make_pipeline(sksi.ForwardSelector(2), LinearRegression())
    assert_allclose(pvalues(pipeline, X > 0, y), pvalues(pipeline, 1.0 * (X > 0), y))


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_change_no_pvalue(factor):
    X, y = whole_numbers()
    assert_allclose(pvalues(clustering(1000 * factor), X * factor), pvalues(clustering(), X), 1e-6)
    expected = pvalues(regression(), X, y)
    assert_allclose(pvalues(regression(y_scale=factor), X, y * factor), expected, 1e-6)
    assert_allclose(pvalues(regression(X_scale=1000 * factor), X * factor, y), expected, 1e-6)
    for step in (AgglomerativeClustering(2, linkage="average"), DBSCAN(1300, min_samples=3)):
        expected = pvalues(sksi.make_pipeline(step), X)
        step.set_params(**({"eps": 1300 * factor} if isinstance(step, DBSCAN) else {}))
        assert len(expected)
        assert_allclose(pvalues(sksi.make_pipeline(step), X * factor), expected, 1e-6)


def test_a_large_offset_and_columns_far_apart():
    X, y = whole_numbers()
    assert_allclose(pvalues(clustering(), X + 1e9), pvalues(clustering(), X), 1e-6)
    # y + 1e9 is itself rounded, to seven decimals.
    assert_allclose(pvalues(regression(), X + 1e9, y + 1e9), pvalues(regression(), X, y), 1e-4)
    for steps in (
        [StandardScaler(), KMeans(2, random_state=0)],
        [
            sksi.DFFITSRemover(),
            sksi.MarginalScreening(3),
            sksi.ForwardSelector(2),
            LinearRegression(),
        ],
    ):
        pipeline = sksi.make_pipeline(*steps)
        assert_allclose(pvalues(pipeline, X * [1e-4, 1, 1e4, 1], y), pvalues(pipeline, X, y), 1e-6)


def test_constant_and_duplicate_columns():
    X, y = whole_numbers()
    padded = np.column_stack([X, np.full(50, 0.1), X[:, 0]])
    for selector in (sksi.LassoSelector(100), sksi.ForwardSelector(6), sksi.LarsSelector(3)):
        pipeline = sksi.make_pipeline(selector, LinearRegression())
        assert_allclose(pvalues(pipeline, padded, y), pvalues(pipeline, X, y), 1e-6)
    fitted = sksi.make_pipeline(KMeans(2, random_state=0)).fit(padded)
    result = fitted.test()
    assert result.pvalues[4] == 1 and note(result, "constant")["rows"] == [4]
    assert codes(result)[-2:] == ["constant", "second-test"]
    assert result.pvalues[5] == pytest.approx(result.pvalues[0])
    assert fitted.test(hypothesis="cluster-difference").degrees_of_freedom == [4]


def test_a_full_set_of_dummies():
    X, y = whole_numbers()
    X, y = np.column_stack([X / 1000, np.eye(3)[np.arange(50) % 3]]), y + 2 * (np.arange(50) % 3)
    assert pvalues(sksi.make_pipeline(Lasso(0.05)), X, y).size >= 3
    assert pvalues(sksi.make_pipeline(sksi.ForwardSelector(7), LinearRegression()), X, y).size == 6


def test_groups_do_not_cost_the_rows_that_a_joint_test_needs():
    X = np.random.default_rng(0).normal(size=(40, 37))
    X[:20] += 6
    fitted = sksi.make_pipeline(AgglomerativeClustering(2)).fit(X)
    single = fitted.test(features=[0])
    assert has_note(single, "covariance", count=2) and "distinct" in wording(single, "covariance")
    joint = fitted.test(hypothesis="cluster-difference")
    plain = fitted.test(hypothesis="cluster-difference", covariance="sample")
    np.testing.assert_allclose(joint.pvalues, plain.pvalues)
    assert _ALL_ROWS in notes(joint)
    assert not has_note(joint, "covariance", count=ANY)


def test_a_cluster_of_one_row_and_more_features_than_rows():
    random = np.random.default_rng(0)
    X = random.normal(size=(15, 40))
    X[0] += 5
    fitted = sksi.make_pipeline(AgglomerativeClustering(2)).fit(X)
    assert sorted(np.bincount(fitted.labels_)) == [1, 14]
    assert np.isfinite(fitted.test(confidence_level=0.9).to_frame().pvalue).all()
    assert fitted.test(hypothesis="cluster-difference", sigma=1).pvalues[0] < 1e-6
    with pytest.raises(sksi.CannotTestError, match=r"40 features.* 15 rows"):
        fitted.test(hypothesis="cluster-difference")
    saturated = sksi.make_pipeline(sksi.LassoSelector(1e-4), LinearRegression())
    result = saturated.fit(X, random.normal(size=15)).test(
        tol=0, features=saturated.support_.argmax()
    )
    assert saturated.support_.sum() == 14 and 0 < result.pvalues[0] <= 1
    assert is_first(result, "variance") and "wide" in note(result, "variance")["source"]


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize(
    "steps",
    [
        [sksi.KNNRemover(3, 2.0), KMeans(3, random_state=0)],
        [sksi.TopVarianceSelector(2), DBSCAN(1.0, min_samples=6), sksi.KNNRemover(2, 1.0, "mean")],
        [AgglomerativeClustering(3)],
        [AgglomerativeClustering(3, linkage="single")],
        [AgglomerativeClustering(3, linkage="complete")],
        [sksi.CookDistanceRemover(), sksi.MarginalScreening(2), LinearRegression()],
        [sksi.MeanShiftRemover(0.025), sksi.LarsSelector(2), Lasso(0.05)],
    ],
    ids=name_of,
)
def test_likert_scores_give_no_pvalue_of_zero(steps):
    for seed in range(4):
        scores = np.random.default_rng(seed).integers(1, 6, size=(40, 4))
        scores[20:25] = scores[:5]
        fitted = sksi.make_pipeline(*steps).fit(scores[:, :3], scores[:, 3])
        hypothesis = "feature-difference" if hasattr(fitted, "labels_") else "auto"
        test = sksi.SelectiveTest(hypothesis=hypothesis, n_draws=30, random_state=0)
        assert (test.run_one(fitted, seed).pvalues > 1e-6).all()


def test_a_tie_at_the_edge_of_the_region_gives_one():
    X = np.array([[0.0], [1.0], [2.0], [3.0], [10.0], [11.0], [12.0]])
    fitted = sksi.make_pipeline(sksi.SIVarianceThreshold(), DBSCAN(1.0, min_samples=2)).fit(X)
    assert fitted.test(sigma=1).pvalues[0] < 1e-3
    result = sksi.polyhedral_test([2.0], [[1.0]], [2.0], [1.0], sigma=1, confidence_level=0.9)
    assert result.pvalues[0] == 1 and codes(result)[-1] == "tie"
    assert result.to_frame().ci_low[0] == -np.inf


def test_penguins_with_their_missing_rows(penguins):
    steps = [SimpleImputer(), StandardScaler(), KMeans(3, random_state=0)]
    fitted = sksi.make_pipeline(*steps).fit(penguins[MEASUREMENTS])
    table = fitted.test(method="exact").to_frame()
    means = (
        penguins[MEASUREMENTS].fillna(penguins[MEASUREMENTS].mean()).groupby(fitted.labels_).mean()
    )
    expected = [
        means.at[r.cluster_a, r.feature] - means.at[r.cluster_b, r.feature]
        for r in table.itertuples()
    ]
    assert_allclose(table.estimate, expected)
    assert table.pvalue.min() < 1e-3


def test_negating_y_mirrors_estimates_and_intervals():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    pipeline = sksi.make_pipeline(
        sksi.CookDistanceRemover(), sksi.LassoSelector(0.2), LinearRegression()
    )
    up, down = (
        pipeline.fit(X, sign * y).test(confidence_level=0.95).to_frame() for sign in (1, -1)
    )
    assert "bmi" in set(up.feature) and up.feature.equals(down.feature)
    assert_allclose(
        up[["estimate", "ci_low", "ci_high"]], -down[["estimate", "ci_high", "ci_low"]], 1e-3
    )
    assert_allclose(up.pvalue, down.pvalue, rtol=1e-3)
