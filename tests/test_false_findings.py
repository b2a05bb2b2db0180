"""Ordinary uses that must not give a p-value that is too small, or a number that misleads."""

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.cluster import DBSCAN, KMeans
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_blobs
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import Lasso, LinearRegression, PoissonRegressor, QuantileRegressor
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, SplineTransformer

import sksi
from sksi import Randomizer, SelectiveInferenceWarning, make_pipeline

from .printing import printed
from .test_logistic import lasso

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(400, 3)), columns=[*"abc"])
Y = X.a + RANDOM.normal(size=400)
COUNTS = RANDOM.poisson(np.exp(2 + 0.3 * X.a))


class Features(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def transform(self, X):
        return X[[*"abc"]]


@pytest.mark.parametrize("front", [[], [Randomizer(random_state=0)]])
@pytest.mark.parametrize(
    "picker",
    [
        make_column_transformer(("passthrough", [*"abc"])),
        FunctionTransformer(lambda X: X[[*"abc"]]),
        Features(),
    ],
)
def test_a_dropped_column_sets_no_noise(front, picker):
    model = make_pipeline(*front, picker, LinearRegression())
    options = {"method": "thinning"} if front else {"n_draws": 10, "random_state": 0}
    alone = model.fit(X, Y).test(**options)
    beside = model.fit(X.assign(later=Y + 0.1 * X.b**2), Y).test(**options)
    assert_allclose(beside.pvalues, alone.pvalues)


def test_y_left_in_the_table_sets_no_noise():
    results = [Randomizer(random_state=0).fit(T, Y).test(support=["b"]) for T in (X, X.assign(y=Y))]
    assert_allclose(results[1].pvalues, results[0].pvalues)


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
def test_a_dummy_of_one_row_has_a_variance():
    random, pvalues = np.random.default_rng(0), []
    for _ in range(60):
        y = random.negative_binomial(2, 0.3, 400)
        fitted = make_pipeline(PoissonRegressor()).fit(X.assign(one=np.arange(400) == 0), y)
        pvalues.append(fitted.test(features="one").pvalues[0])
    assert np.mean(np.less(pvalues, 0.05)) <= 0.05


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
def test_after_a_selection_a_skewed_count_has_its_exact_tail():
    """Given the total, the count in ten of 400 rows is binomial. The normal tail is 1e-9."""
    y = np.r_[np.full(10, 1.0), np.arange(390) % 4 == 0] + (np.arange(400) < 2)
    fitted = make_pipeline(sksi.MarginalScreening(1), PoissonRegressor())
    result = fitted.fit(1.0 * (np.arange(400) < 10)[:, None], y).test(alternative="greater")
    law = stats.binom(y.sum(), 10 / 400)
    assert law.sf(12) < result.pvalues[0] < law.sf(11)
    assert result.plot("region").law.center > 0


def test_skewed_noise_on_few_rows_warns():
    y = np.random.default_rng(0).lognormal(size=400)
    with pytest.warns(SelectiveInferenceWarning, match="'rare': the noise is skewed"):
        make_pipeline(LinearRegression()).fit(X.assign(rare=np.arange(400) < 4), y).test()


def test_a_joint_test_with_known_noise_follows_the_exact_density():
    data = np.random.default_rng(1).normal(size=(200, 20))
    noised = (randomizer := Randomizer(random_state=0)).fit_resample(data)[0]
    labels = KMeans(2, random_state=0).fit_predict(noised)
    weights = (labels == 0) / (labels == 0).sum() - (labels == 1) / (labels == 1).sum()
    weights /= np.linalg.norm(weights)
    z, offsets, heights = np.linalg.norm(weights @ data), np.linspace(-2, 2, 200), []
    for offset in offsets:
        moved = data + offset * np.outer(weights, weights @ data / z)
        added = stats.multivariate_normal(cov=np.cov(moved.T) / 9).logpdf(noised - moved).sum()
        heights.append(added + stats.chi(20).logpdf(z + offset))
    density = np.exp(heights - np.max(heights))
    result = randomizer.test(labels, sigma=1, hypothesis="cluster-difference")
    assert result.pvalues[0] == pytest.approx(density[100:].sum() / density.sum(), abs=0.01)


def test_a_rerun_keeps_the_draw_until_the_data_or_parameters_change():
    randomizer = Randomizer()
    first = randomizer.fit_resample(X)[0]
    assert first.equals(randomizer.fit_resample(X.copy())[0])
    assert not first.equals(randomizer.set_params(random_state=1).fit_resample(X)[0])
    assert randomizer.fit_resample(X[:9])[0].shape == (9, 3)


def test_a_search_and_its_winner_see_one_draw():
    state = np.random.RandomState(0)
    pipeline = make_pipeline(Randomizer(random_state=state), Lasso())
    cv = ShuffleSplit(2, random_state=state)
    search = sksi.SIGridSearchCV(pipeline, {"lasso__alpha": [0.1]}, cv=cv).fit(X, Y)
    seen = Randomizer(random_state=0).fit_resample(X, Y)[1]
    assert_allclose(search.best_estimator_[-1].coef_, Lasso(0.1).fit(X, seen).coef_)
    with pytest.warns(SelectiveInferenceWarning, match="scores on the noised data"):
        assert search.best_score_ < 1
    mixed = sksi.SIGridSearchCV(pipeline, {"lasso": [PoissonRegressor(), LinearRegression()]})
    with pytest.raises(ValueError, match="mixes the models"):
        mixed.fit(X, COUNTS).test()


def test_anndata_keeps_donors_and_drops_what_the_clean_values_made():
    cells = anndata.AnnData(X.rename(index=str))
    cells.obs["donor"], cells.obs["leiden"] = ["p", "q"] * 200, (X.a > 0).to_numpy()
    cells.var["highly_variable"], cells.var["gene_ids"] = True, [*"xyz"]
    noisy, _ = (randomizer := Randomizer(random_state=0)).fit_resample(cells)
    assert list(noisy.var) == ["gene_ids"] and "donor" in noisy.obs
    for labels in (noisy.obs["leiden"], noisy.obs["leiden"].to_numpy()):
        with pytest.warns(SelectiveInferenceWarning, match="there before the noise"):
            randomizer.test(labels)


@pytest.mark.parametrize("last", [lasso(1.0), GridSearchCV(lasso(), {"C": [1.0, 10.0]})])
def test_probabilities_are_those_of_the_clean_labels(last):
    y = Y > 2.3
    fitted = make_pipeline(Randomizer(family="binomial", random_state=0), last).fit(X, y)
    assert fitted.predict_proba(X)[:, 1].mean() == pytest.approx(y.mean(), rel=0.15)


def test_predicted_counts_are_those_of_the_clean_y():
    search = GridSearchCV(PoissonRegressor(), {"alpha": [0.01, 0.1]})
    fitted = make_pipeline(Randomizer(random_state=0), search).fit(X, COUNTS)
    assert fitted.predict(X).mean() == pytest.approx(COUNTS.mean(), rel=1e-3)


def test_flagged_rows_and_a_winner_made_of_noise_are_named():
    fitted = make_pipeline(Randomizer(random_state=0), IsolationForest(n_estimators=9)).fit(X)
    assert "predict() judges clean rows" in printed(fitted.test())
    blobs = make_blobs(300, centers=[[0, 0], [10, 0], [0, 10]], random_state=0)[0]
    options = {"scoring": sksi.calinski_harabasz_scorer, "cv": sksi.FullData()}
    with pytest.warns(SelectiveInferenceWarning, match="of the rows noise"):
        sksi.SIGridSearchCV(DBSCAN(), {"eps": [0.2, 0.25, 0.3, 1.5]}, **options).fit(blobs)


def test_a_dropped_dummy_changes_the_printed_baseline():
    job = pd.DataFrame({"job": np.repeat([*"abc"], [10, 130, 260])})
    y = 2.0 * (job.job == "c") + X.b
    model = make_pipeline(OneHotEncoder(drop="first"), Lasso(0.1))
    assert "'job' with 'a', 'b' together" in printed(model.fit(job, y).test())
    assert "baseline" not in printed(model.set_params(lasso=LinearRegression()).fit(job, y).test())


def test_the_printout_says_what_its_numbers_are():
    fitted = make_pipeline(Randomizer(random_state=0), QuantileRegressor(alpha=0)).fit(X, Y)
    assert "QuantileRegressor: the tested model is least squares" in printed(fitted.test())
    term = make_pipeline(SplineTransformer(), LinearRegression()).fit(X, Y).test(hypothesis="term")
    table = term.to_frame()
    assert_allclose(table.pvalue_naive, stats.f.sf(table.F, table.n_columns, table.df), rtol=1e-5)
    assert f"{table.estimate[0]:.3g}" not in repr(term)
    table = make_pipeline(LinearRegression()).fit(X, Y * np.exp(X.b)).test().to_frame()
    assert_allclose(
        table.pvalue_naive, 2 * stats.t.sf(abs(table.estimate / table.std_error), table.df)
    )


def test_a_typo_is_named_by_its_row():
    model, labelled = make_pipeline(LinearRegression()), X.set_axis(X.index + 1000)
    assert "Check row" not in printed(model.fit(labelled, Y.to_numpy()).test())
    labelled.iloc[7, 0] = 66
    assert "Check row 1007:" in printed(model.fit(labelled, Y.to_numpy()).test())
    assert_array_equal(model.support_, True)
