"""Which genes, which arm, and whether segments differ in an outcome."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn import linear_model as lm
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectKBest, f_regression
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from statsmodels.stats.multicomp import pairwise_tukeyhsd
from statsmodels.stats.multitest import multipletests

import sksi
from benchmarks import net
from benchmarks.studies import questions, runner
from sksi import CannotTestError, make_pipeline
from tests.messages import has_note

pytestmark = pytest.mark.filterwarnings("ignore")
RANDOM = np.random.default_rng(0)
IS_CASE, NOISE = np.arange(100) < 50, RANDOM.normal(size=100)
GENES = pd.DataFrame(RANDOM.normal(size=(100, 300))).add_prefix("g")
GENES.iloc[:, :4] += 2 * IS_CASE[:, None]
Y, BEST = GENES.g5 + NOISE, SelectKBest(f_regression, k=6)
ARM = np.repeat([*"abcd"], [120, 100, 100, 80])
CLOUD = pd.DataFrame(RANDOM.normal(size=(400, 3)) * [2, 1, 1], columns=["spend", "visits", "age"])
CHURNED = RANDOM.random(400) < np.where(CLOUD.spend < 0, 0.3, 0.07)


def marginal(*steps, X=GENES, y=Y, **settings):
    summary = make_pipeline(*steps).fit(X, y).summary(target="marginal", **settings)
    return summary.result.to_frame().set_index("feature")


def test_classes_get_their_difference_in_means_and_far_out_the_t_tests_pvalue():
    table = marginal(StandardScaler(), BEST, lm.LogisticRegression(), y=IS_CASE)
    sides = GENES[table.index][IS_CASE], GENES[table.index][~IS_CASE]
    assert_allclose(table.estimate, sides[0].mean() - sides[1].mean())
    welch = stats.ttest_ind(*sides)  # With classes of one size, Welch's t is the same.
    assert_allclose(table.std_error, table.estimate / welch.statistic)
    assert_allclose(table.pvalue_naive[:4], welch.pvalue[:4])
    assert_allclose(table.pvalue[:4], welch.pvalue[:4] * 300, rtol=0.02)
    assert table.index[table.pvalue < 0.01].tolist() == ["g0", "g1", "g2", "g3"]
    assert ((table.ci_low > 0) | (table.ci_high < 0)).sum() == 4


@pytest.mark.parametrize(("error_rate", "method"), [("fwer", "holm"), ("fdr", "fdr_bh")])
def test_the_correction_is_over_all_the_candidates(error_rate, method):
    fitted = make_pipeline(BEST, lm.LogisticRegression()).fit(GENES, IS_CASE)
    summary = fitted.summary(target="marginal", error_rate=error_rate, groups=np.arange(100) // 2)
    expected = pd.Series(multipletests(summary._result.volcano.pvalues, method=method)[1], [*GENES])
    table = summary.to_frame()
    assert_allclose(table.pvalue, expected[table.feature])
    assert error_rate == "fwer" or set(table.feature) == set(expected.index[expected <= 0.05])
    assert len(summary.plot().ax_.texts) == (expected <= 0.05).sum()
    plt.close("all")


def test_slopes_are_those_of_each_feature_with_the_covariates():
    counts = RANDOM.poisson(np.exp(0.5 * Y))
    times = Surv.from_arrays(NOISE < 1, np.exp(-Y))
    columns = make_column_transformer((net.SELECTORS[3], [*GENES][1:]), remainder="passthrough")
    both = sm.add_constant(GENES[["g5", "g0"]])
    poisson = sm.GLM(counts, both, sm.families.Poisson()).fit().params["g5"]
    cox = sm.PHReg(np.exp(-Y), GENES[["g5"]], NOISE < 1).fit().params[0]
    for steps, y, expected in [
        ([columns, lm.Ridge()], Y, sm.OLS(Y, both).fit().params["g5"]),
        ([sksi.ForwardSelector(2, keep=["g0"]), lm.PoissonRegressor()], counts, poisson),
        ([CoxPHSurvivalAnalysis(10.0)], times, cox),
    ]:
        table = marginal(*steps, y=y)
        row = table.loc[[name for name in table.index if name.endswith("g5")]].iloc[0]
        assert row.estimate == pytest.approx(expected, 1e-5) and row.pvalue_naive < 0.01


@pytest.mark.parametrize("settings", [{}, {"groups": np.arange(100) // 4}])
def test_a_sparse_table_gets_the_numbers_of_the_dense_one(settings):
    X = np.maximum(GENES.to_numpy(), 0)
    dense, thin = (marginal(BEST, lm.Ridge(), X=x, **settings) for x in (X, sparse.csr_array(X)))
    pd.testing.assert_frame_equal(dense, thin)


def test_summary_goes_marginal_only_where_it_has_no_other_table():
    refused = make_pipeline(RFE(lm.LogisticRegression(), step=0.5), lm.LogisticRegression())
    assert 'target="marginal"' in refused.fit(GENES, IS_CASE).summary().call
    kept = make_pipeline(BEST, lm.LinearRegression()).fit(GENES, Y).summary()
    assert "marginal" not in kept.call and has_note(kept, "marginal")


def test_y_left_among_the_genes_is_refused():
    with pytest.raises(CannotTestError, match="'copy'"):
        marginal(BEST, lm.Ridge(), X=GENES.assign(copy=2 * Y))


@pytest.mark.parametrize("drop", [None, "first"])
def test_pairwise_intervals_are_tukeys(drop):
    y = (ARM >= "c") + np.random.default_rng(1).normal(size=400)
    fitted = make_pipeline(OneHotEncoder(drop=drop), lm.Ridge()).fit(pd.DataFrame({"arm": ARM}), y)
    table = fitted.summary(contrasts="pairwise", covariance="constant").to_frame()
    tukey = pairwise_tukeyhsd(y, ARM)
    assert [*zip(table.baseline, table.feature)][3] == ("b", "arm_c")
    assert_allclose(table.estimate, tukey.meandiffs)
    assert_allclose(table.ci_high - table.ci_low, np.ptp(tukey.confint, axis=1), 0.02)


def test_pairs_of_ready_made_dummies_get_odds_ratios():
    X = pd.get_dummies(pd.DataFrame({"arm": ARM}), drop_first=True, dtype=float)
    fitted = make_pipeline(lm.LogisticRegression()).fit(X, CHURNED)
    table = fitted.summary(contrasts="pairwise").to_frame()
    odds = pd.Series(CHURNED).groupby(ARM).agg(lambda x: x.mean() / (1 - x.mean()))
    assert len(table) == 6 and table.odds_ratio.iloc[-1] == pytest.approx(odds["d"] / odds["c"])
    with pytest.raises(CannotTestError, match=r'"pairwise".*category'):
        make_pipeline(lm.Ridge()).fit(CLOUD, NOISE.repeat(4)).summary(contrasts="pairwise")


def test_segments_are_compared_in_an_outcome_that_they_did_not_read():
    steps = make_column_transformer(("passthrough", [*CLOUD])), KMeans(2, random_state=0)
    fitted = make_pipeline(*steps).fit(CLOUD.assign(churned=CHURNED))
    table = fitted.summary(outcome="churned").to_frame()
    shares = pd.Series(CHURNED).groupby(fitted.labels_).mean()
    assert_allclose(table[["share_a", "share_b"]].iloc[0], shares[[1, 0]])
    assert table.pvalue[0] < 1e-4
    by_hand = sksi.compare_clusters(CLOUD, fitted.labels_, outcome=CHURNED).summary().to_frame()
    assert by_hand.pvalue[0] == pytest.approx(table.pvalue[0])


@pytest.mark.parametrize(
    "outcome",
    [
        "spend",
        np.exp(CLOUD.spend).round(4),
        CLOUD.spend > 1,
        pd.cut(CLOUD.spend, 3).astype(str),
        CLOUD.spend + 3 * CLOUD.age,
        Surv.from_arrays(CHURNED, np.exp(CLOUD.spend)),
    ],
)
def test_an_outcome_that_was_clustered_is_refused_in_any_form(outcome):
    fitted = make_pipeline(KMeans(2, random_state=0)).fit(CLOUD)
    with pytest.raises(CannotTestError, match=r"outcome.*clustering.*'spend'"):
        fitted.summary(outcome=outcome)
    with pytest.raises(CannotTestError, match=r"outcome.*clustering.*'spend'"):
        sksi.compare_clusters(CLOUD, fitted.labels_, outcome=outcome)


@pytest.mark.parametrize("name", ["a class of ten", "50 groups"])
def test_few_null_tables_have_a_finding(name):
    [setting] = (x for x in questions.settings() if x.name == name)
    assert runner.run(setting, 80).findings.sum() <= 9
