"""One list of properties, over fits in which every two features meet.

SKSI_PAIRS=10 runs ten such sets of fits, and not one.
"""

import os
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from statsmodels.duration.hazard_regression import PHReg

from benchmarks import pairs
from docs.supported import LATE_REFUSALS
from sksi.inference.rules import METHODS_FOR_Y

pytestmark = pytest.mark.filterwarnings("ignore")
LISTED = [rule.refusal for rule in METHODS_FOR_Y if rule.refusal]
LISTED += [refusal.words for refusal in LATE_REFUSALS]


def is_likely_a_table(case):
    """A refusal checks little, so a second set covers the pairs without the plain ones."""
    needs_all = case.target in ("full", "simultaneous") or case.selector == "none"
    if case.hypothesis == "subgroup":
        return case.randomizer != "none" and case.family != "multinomial" and case.target == "auto"
    is_followed = (
        case.randomizer != "none" or case.family == "gaussian" or case.target == "simultaneous"
    )
    return not (case.shape == "wide" and needs_all) and (is_followed or not case.search)


SEEDS = range(int(os.environ.get("SKSI_PAIRS", "1")))
CASES = [case for seed in SEEDS for case in pairs.covering(seed)]
CASES += [case for seed in SEEDS for case in pairs.covering(seed, is_likely_a_table)]


def every(wanted=lambda case: True):
    return pytest.mark.parametrize("case", list(filter(wanted, CASES)), ids=str)


def outcome(case, fitted, data):
    """The table, or the listed words of its refusal."""
    try:
        return fitted.test(n_draws=4, **case.settings(data)).to_frame()
    except ValueError as error:
        words = [x for x in LISTED if x in str(error)]
        assert words, str(error)
        return words[0]


@cache
def plain(case):
    data = case.data(np.random.default_rng(0), effect=0.7)
    fitted = case.fit(data)
    return data, fitted, outcome(case, fitted, data)


def assert_same(table, expected):
    """Whatever the rows are called. Monte Carlo's draws go by their names."""
    if isinstance(table, str) or isinstance(expected, str):
        assert str(table) == str(expected)
        return
    names = ["pvalue_naive", "estimate", "std_error", "df", "n_rows", "mean", "F"]
    names += ["pvalue"] * ("monte-carlo" not in set(expected.method))
    table, expected = (
        own.filter(names).sort_values(names[:2], ignore_index=True) for own in (table, expected)
    )
    pd.testing.assert_frame_equal(table, expected, rtol=5e-3, atol=1e-300)


def test_every_pair_that_can_be_fitted_is_there():
    random = np.random.default_rng(1)
    possible = set().union(*(pairs.random_case(random).pairs for _ in range(3000)))
    assert possible <= set().union(*(case.pairs for case in CASES))


def test_most_cases_give_a_table_and_so_check_something():
    tables = [not isinstance(plain(case)[2], str) for case in CASES if is_likely_a_table(case)]
    assert np.mean(tables) > 0.75


@every()
def test_it_gives_a_table_or_a_listed_refusal_also_from_a_pickle(case):
    data, fitted, table = plain(case)
    if not isinstance(table, str):
        assert table.pvalue.between(0, 1, "right").all() and np.isfinite(table.estimate).all()
    assert_same(outcome(case, pickle.loads(pickle.dumps(fitted)), data), table)


@every(lambda case: case.container != "numpy")
def test_any_container_equals_numpy(case):
    data, _, table = plain(case)
    assert_same(outcome(case, case.fit(data, data.X), data), table)


@every()
def test_columns_may_be_renamed_reordered_and_rescaled(case):
    data, _, table = plain(case)
    order = np.append(np.arange(1, data.X.shape[1])[::-1], 0)
    X = case.table(data.X[:, order] * np.where(order > 0, 1000, 1), prefix="other")
    changed = outcome(case, case.fit(data, X, category=len(order) - 1), data)
    if case.hypothesis == "coefficient" and not isinstance(changed, str):
        factors = np.where(
            changed.feature.astype(str).str.fullmatch(rf"dummies.*|\D*{len(order) - 1}"), 1, 1000
        )
        changed[["estimate", "std_error"]] = changed[["estimate", "std_error"]].mul(factors, axis=0)
    assert_same(changed, table)


@every(
    lambda case: (
        case.weights
        and case.selector in ("none", "lasso", "tree")  # The others take no weights.
        and case.randomizer != "noise"  # More rows get other noise.
        and not case.search
    )  # Its scores are not weighted.
)
def test_a_row_of_zero_weight_is_a_dropped_row(case):
    data, _, table = plain(case)
    more = case.data(np.random.default_rng(1))
    more = replace(more, weights=0 * more.weights, groups=more.groups + 20)
    both = pairs.Data(
        *(np.concatenate([a, b[:50]]) for a, b in zip(vars(data).values(), vars(more).values()))
    )
    assert_same(outcome(case, case.fit(both), both), table)


@every(
    lambda case: (
        (case.selector, case.shape) == ("none", "tall")
        and case.hypothesis != "subgroup"
        and case.randomizer in ("none", "rows")
    )
)
def test_with_no_selection_it_equals_statsmodels(case):
    data, fitted, _ = plain(case)
    table = outcome(replace(case, hypothesis="coefficient", target="auto"), fitted, data)
    X, rows = data.X, np.ones(len(data.X), dtype=bool)
    if case.container != "sparse":
        X = np.column_stack([X[:, 0] == 1, X[:, 0] == 2, X[:, 1:]])
    if case.randomizer == "rows":
        rows = getattr(fitted, "best_estimator_", fitted)[0].held_mask_
    right = reference(case, X[rows], data.y[rows], data.weights[rows] ** case.weights)
    assert_allclose(table.estimate, right[0], rtol=1e-4)
    if case.family in ("binomial", "multinomial", "cox") and not (case.weights or case.groups):
        assert_allclose(table.std_error, right[1], rtol=1e-4)


def reference(case, X, y, weights):
    """Coefficients and their standard errors, without the intercept."""
    if case.family == "cox":
        fit = PHReg(y["time"], X, y["event"]).fit()
        return fit.params, fit.bse
    if case.family == "multinomial" and not case.weights:
        fit = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
        return fit.params[1:].ravel(), fit.bse[1:].ravel()
    if case.family == "multinomial":  # statsmodels has no weights for it.
        coef = LogisticRegression(C=1e12, tol=1e-12, solver="newton-cg").fit(X, y, weights).coef_
        return (coef[1:] - coef[0]).T.ravel(), None
    log = [sm.families.links.Log()] * (case.family == "gamma")
    family = getattr(sm.families, case.family.capitalize())(*log)
    fit = sm.GLM(y, sm.add_constant(X), family, var_weights=weights).fit(tol=1e-12)
    return fit.params[1:], fit.bse[1:]
