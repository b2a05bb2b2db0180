"""A level without events, in every family."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, PoissonRegressor, TweedieRegressor
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi
from sksi.inference.regression.data import family_of
from tests.messages import wording

RANDOM = np.random.default_rng(0)
SPARED = np.arange(300) < 60
X = np.column_stack([SPARED, RANDOM.normal(size=300)])
COUNTS = ~SPARED * RANDOM.poisson(1.0, 300)
TIMES = np.where(SPARED, 9, RANDOM.exponential(size=300)).round(1)
SURVIVAL = Surv.from_arrays(TIMES < 2, np.minimum(TIMES, 2))
OTHERS = np.random.default_rng(1).integers(2, size=300)
CASES = {
    "logistic": (LogisticRegression(), COUNTS > 0),
    "multinomial": (LogisticRegression(), np.where(COUNTS > 0, 2, OTHERS)),
    "Poisson": (PoissonRegressor(), COUNTS),
    "Poisson, amounts": (PoissonRegressor(), 0.37 * COUNTS**1.5),
    "Tweedie": (TweedieRegressor(power=1.5), 800 * RANDOM.gamma(COUNTS)),
    "Cox": (CoxPHSurvivalAnalysis(alpha=1), SURVIVAL),
    "Cox, Efron": (CoxPHSurvivalAnalysis(alpha=1, ties="efron"), SURVIVAL),
}


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("method", ["auto", "simultaneous"])
@pytest.mark.parametrize("name", CASES)
def test_it_is_a_finding(name, method):
    last, y = CASES[name]
    result = sksi.make_pipeline(last).fit(X, y).test(hypothesis="term", method=method)
    assert result.pvalues[0] < 0.01 < result.pvalues[1] and "Firth" in wording(result, "separation")


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_of_the_penalty(name):
    last, y = CASES[name]
    model, random = family_of(last, y).read(y, last), np.random.default_rng(1)
    basis = np.kron(np.eye(len(model.outcomes)), X)
    start, way = 0.3 * random.normal(size=(2, len(basis)))
    low, high = (
        np.linalg.slogdet(model.at(start + step * way).information(basis))[1]
        for step in (-1e-5, 1e-5)
    )
    slope = model.at(start).log_determinant_gradient(basis) @ way
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-5)
