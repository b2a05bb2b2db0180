"""The papers' pipelines. Thresholds that they leave open are set so that every step acts."""

import numpy as np
from scipy.stats import chi2
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

import sksi

NO_INTERCEPT = {"fit_intercept": False}


def typical_distance(share, d):
    """The distance within which this share of pairs of standard normal rows fall."""
    return float(np.sqrt(2 * chi2.ppf(share, d)))


def option1(n=100, d=10, neighbors=1.5):
    """With so few `neighbors` within eps, pure noise breaks into several small clusters."""
    eps = typical_distance(neighbors / n, 0.85 * d)
    return sksi.make_pipeline(
        sksi.KNNRemover(3, typical_distance(25 / n, d)),
        sksi.SIVarianceThreshold(0.8),
        sksi.SIDBSCAN(eps, min_samples=4),
        sksi.KNNRemover(2, 1.1 * eps, statistic="mean"),
    )


def option2(n=100, d=10):
    return sksi.make_pipeline(
        sksi.KNNRemover(3, typical_distance(25 / n, d)),
        sksi.SelectionIntersection(
            [("variance", sksi.SIVarianceThreshold(0.8)), ("corr", sksi.CorrelationThreshold(0.85))]
        ),
        sksi.SIKMeans(3, init="random", n_init=1),
    )


def _last_steps(combination):
    branches = [
        ("forward", sksi.ForwardSelector(3, **NO_INTERCEPT)),
        ("lasso", sksi.LassoSelector(0.08, **NO_INTERCEPT)),
    ]
    return [("select", combination(branches)), ("ols", LinearRegression(**NO_INTERCEPT))]


def _screening():
    return "screen", sksi.MarginalScreening(5, normalize=False, **NO_INTERCEPT)


def op1(screen_first=False):
    """With `screen_first`, the paper's op3, for more features than rows."""
    middle = [("outliers", sksi.MeanShiftRemover(0.02, **NO_INTERCEPT)), _screening()]
    middle = middle[::-1] if screen_first else middle
    return sksi.SIPipeline(
        [("impute", sksi.TargetImputer()), *middle, *_last_steps(sksi.SelectionUnion)]
    )


def op2():
    return sksi.SIPipeline(
        [
            ("impute", sksi.TargetImputer("regression", **NO_INTERCEPT)),
            _screening(),
            ("outliers", sksi.CookDistanceRemover(3.0, **NO_INTERCEPT)),
            *_last_steps(sksi.SelectionIntersection),
        ]
    )


def search(cv=None):
    """The search over 16 settings of op1 and 16 of op2, on two folds."""
    shared = {
        "screen__k": [3, 5],
        "select__forward__n_features_to_select": [2, 3],
        "select__lasso__alpha": [0.08, 0.12],
    }
    grid = [
        {"outliers__alpha": [0.02, 0.018], **shared},
        {"steps": [op2().steps], "outliers__threshold": [2.0, 3.0], **shared},
    ]
    cv = cv or KFold(2, shuffle=True)
    return sksi.SIGridSearchCV(op1(), grid, cv=cv, scoring="neg_mean_squared_error")
