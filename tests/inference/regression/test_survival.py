"""scikit-survival, as its own guide uses it."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from sksurv import datasets, metrics
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.preprocessing import OneHotEncoder
from sksurv.util import Surv
from statsmodels.duration.hazard_regression import PHReg

import sksi

X, Y = datasets.load_veterans_lung_cancer()
NUMBERS = X[["Age_in_years", "Karnofsky_score", "Months_from_Diagnosis"]]


def test_its_encoder_is_blind_to_y_and_makes_terms():
    fitted = sksi.make_pipeline(OneHotEncoder(), CoxPHSurvivalAnalysis()).fit(X, Y)
    by_hand = sksi.make_pipeline(CoxPHSurvivalAnalysis()).fit(OneHotEncoder().fit_transform(X), Y)
    pd.testing.assert_frame_equal(fitted.test().to_frame(), by_hand.test().to_frame())
    terms = fitted.test(hypothesis="term").to_frame()
    assert terms.feature.tolist() == list(X) and terms.n_columns.max() == 3
    assert fitted.summary().to_frame().baseline[1] == "adeno"


@pytest.mark.parametrize("front", [[], [sksi.Randomizer(random_state=0)]])
def test_a_scorer_around_a_model_changes_nothing(front):
    lasso = CoxnetSurvivalAnalysis(alphas=[2.0], l1_ratio=1.0)
    plain, wrapped = (
        sksi.make_pipeline(*front, last).fit(NUMBERS, Y).test().to_frame()
        for last in (lasso, metrics.as_concordance_index_ipcw_scorer(lasso))
    )
    pd.testing.assert_frame_equal(wrapped, plain)
    assert len(plain) < 3


def test_a_search_over_a_wrapped_pipeline():
    model = sksi.make_pipeline(OneHotEncoder(), CoxPHSurvivalAnalysis())
    wrapped = metrics.as_concordance_index_ipcw_scorer(model, tau=200)
    grid = {"estimator__coxphsurvivalanalysis__alpha": [0.1, 10]}
    table = sksi.SIGridSearchCV(wrapped, grid, cv=2).fit(X, Y).summary().to_frame()
    right = model.fit(X, Y).summary().to_frame()
    assert table.hazard_ratio.tolist() == pytest.approx(right.hazard_ratio.tolist())


@pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_ties_are_handled_as_the_model_handles_them(ties):
    months = np.ceil(Y["Survival_in_days"] / 60)
    model = sksi.make_pipeline(CoxPHSurvivalAnalysis(ties=ties))
    table = model.fit(NUMBERS, Surv.from_arrays(Y["Status"], months)).test().to_frame()
    right = PHReg(months, NUMBERS, Y["Status"], ties=ties).fit()
    assert table.estimate.tolist() == pytest.approx(right.params, rel=1e-5)
    assert table.std_error.tolist() == pytest.approx(right.bse, rel=1e-5)


def test_events_and_times_in_two_columns_are_told_of_surv():
    with pytest.raises(sksi.CannotTestError, match=r"sksurv\.util\.Surv"):
        sksi.make_pipeline(sksi.Randomizer(), CoxPHSurvivalAnalysis()).fit(NUMBERS, pd.DataFrame(Y))


@pytest.mark.parametrize(("rho", "is_brief"), [(0.3, True), (0.97, False)])
def test_a_series_has_more_degrees_of_freedom_if_its_dependence_is_brief(rho, is_brief):
    random = np.random.default_rng(0)
    frailty, *columns = stats.zscore(
        signal.lfilter([1], [1, -rho], random.normal(size=(3, 900))), 1
    )
    y = Surv.from_arrays(np.ones(900, bool), random.exponential(np.exp(frailty)))
    fitted = sksi.make_pipeline(CoxPHSurvivalAnalysis()).fit(np.transpose(columns), y)
    assert ((fitted.summary(time=True).result.to_frame().df > 12) == is_brief).all()
