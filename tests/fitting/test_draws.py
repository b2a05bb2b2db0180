"""One draw of noise, and predictions on the scale of the clean y."""

import anndata
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LinearRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, ShuffleSplit

import sksi
from sksi import Randomizer, make_pipeline
from tests.inference.regression.test_logistic import lasso
from tests.messages import warns
from tests.three_columns import COUNTS, X, Y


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
    with warns("noised-scores"):
        assert search.best_score_ < 1
    mixed = sksi.SIGridSearchCV(pipeline, {"lasso": [PoissonRegressor(), LinearRegression()]})
    with pytest.raises(sksi.CannotTestError, match="'Poisson', 'least squares'"):
        mixed.fit(X, COUNTS).test()


def test_anndata_keeps_donors_and_drops_what_the_clean_values_made():
    cells = anndata.AnnData(X.rename(index=str))
    cells.obs["donor"], cells.obs["leiden"] = ["p", "q"] * 200, (X.a > 0).to_numpy()
    cells.var["highly_variable"], cells.var["gene_ids"] = True, [*"xyz"]
    noisy, _ = (randomizer := Randomizer(random_state=0)).fit_resample(cells)
    assert list(noisy.var) == ["gene_ids"] and "donor" in noisy.obs
    for labels in (noisy.obs["leiden"], noisy.obs["leiden"].to_numpy()):
        with warns("older-labels"):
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
