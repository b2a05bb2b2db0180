"""Coverage of score_interval, and how often it or compare_models finds what is not there."""

from functools import partial

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sksi

from . import planted
from .assumptions import series
from .importance import BOOSTING
from .runner import Setting


def trees(n_leaves, n_seeds, cv=5):
    """A search among trees that differ in their size, and in the columns that they try."""
    grid = {
        "min_samples_leaf": np.geomspace(2, 25, n_leaves).astype(int),
        "random_state": range(n_seeds),
    }
    return GridSearchCV(DecisionTreeClassifier(max_features=0.3, max_depth=5), grid, cv=cv)


LASSOS = GridSearchCV(Lasso(), {"alpha": np.geomspace(0.003, 0.5, 10)})
BOOSTER = LGBMRegressor(**BOOSTING | {"max_depth": 6, "n_estimators": 60})
YES_NO, RARE, CURVED = {"threshold": 0}, {"threshold": 2}, {"is_linear": False}
#: The model, the score, the number of rows, and how y is made.
COVERAGE = [
    ("ridge", Ridge(), "r2", 100, {}),
    ("ridge", Ridge(), "neg_mean_absolute_error", 5000, {}),
    ("ridge, by a callable", Ridge(), "explained_variance", 300, {}),
    ("booster", BOOSTER, "r2", 100, CURVED),
    ("booster", BOOSTER, "neg_mean_squared_error", 5000, CURVED),
    ("forest", RandomForestRegressor(10, max_features=0.5), "r2", 500, CURVED),
    ("logistic", LogisticRegression(), "accuracy", 100, YES_NO),
    ("logistic", LogisticRegression(), "roc_auc", 100, YES_NO),
    ("logistic, nearly separable", LogisticRegression(), "roc_auc", 100, YES_NO | {"strength": 8}),
    ("logistic", LogisticRegression(), "neg_log_loss", 100, YES_NO),
    ("logistic", LogisticRegression(), "neg_brier_score", 5000, YES_NO),
    ("logistic, class of 6%", LogisticRegression(), "average_precision", 500, RARE),
    ("logistic, class of 6%", LogisticRegression(), "f1", 500, RARE),
    ("logistic, class of 6%", LogisticRegression(), "balanced_accuracy", 500, RARE),
    ("10 lassos", LASSOS, "r2", 100, {}),
    ("10 lassos", LASSOS, "r2", 5000, {}),
    ("20 trees", trees(4, 5), "accuracy", 100, YES_NO),
    ("20 trees", trees(4, 5), "roc_auc", 1000, YES_NO | CURVED),
    ("200 trees", trees(5, 40, 3), "accuracy", 100, YES_NO),
]
ON_NOISE = [
    ("ridge", Ridge(1000), "r2", 100, {}),
    ("discriminant", LinearDiscriminantAnalysis(), "roc_auc", 200, YES_NO),
    ("discriminant", LinearDiscriminantAnalysis(), "balanced_accuracy", 200, YES_NO),
    (
        "booster, class of 6%",
        LGBMClassifier(**BOOSTING),
        "average_precision",
        500,
        {"threshold": 1.55},
    ),
    ("20 trees", trees(4, 5), "roc_auc", 100, YES_NO),
    ("200 trees", trees(5, 40, 3), "balanced_accuracy", 100, YES_NO),
]
#: An autocorrelation, or another way for rows to depend; and the effect whose power is measured.
DEPENDENT = {0: 0.4, 0.3: 0.6, 0.8: 1.5, "runs of ten by unit": 1.5, "every row three times": 0.9}


def _rows(model, scoring, X, y):
    if isinstance(model, GridSearchCV):
        model = clone(model).set_params(scoring=scoring)
    table = sksi.score_interval(model, X, y, scoring=scoring, progress=False).to_frame()
    return clone(model), table.iloc[0], table.iloc[2]


def coverage_trial(model, scoring, n, response, random):
    """The true score is that of the estimator's own fit, on 40,000 new rows."""
    X, y = planted.draw(random, n, **response)
    model, score, gain = _rows(model, scoring, X, y)
    truth = get_scorer(scoring)(model.fit(X, y), *planted.draw(random, 40_000, **response))
    return {
        "covered": score.ci_low <= truth <= score.ci_high,
        "too high": truth < score.ci_low,
        "power": gain.pvalue <= 0.05,
        "length": score.ci_high - score.ci_low,
    }


def long_tail_trial(columns, random):
    """Rain, in columns 6 and 13, has a kurtosis of 300: a hundred rows seldom show its tail."""
    (X, y), (new_X, new_y) = planted.draw(random, 100), planted.draw(random, 40_000)
    summary = sksi.score_interval(Ridge(), X[:, columns], y)
    truth = Ridge().fit(X[:, columns], y).score(new_X[:, columns], new_y)
    score = summary.to_frame().iloc[0]
    return {"covered": score.ci_low <= truth <= score.ci_high, "too high": truth < score.ci_low}


def noise_trial(model, scoring, n, response, random):
    gain = _rows(model, scoring, *planted.draw(random, n, strength=0, **response))[2]
    return {"significant gain": gain.pvalue <= 0.05}


class Columns(TransformerMixin, BaseEstimator):
    def __init__(self, start=0):
        self.start = start

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X[:, self.start : self.start + 3]


def comparison_trial(learner, count, n, random):
    """Each model has its own noisy readings of the three true columns. The last one's are worse."""
    X, y = planted.draw(random, n)
    spreads = [0.5] * count + [3.0]
    X = np.hstack([X[:, :3] + spread * random.normal(size=(n, 3)) for spread in spreads])
    models = {i: make_pipeline(Columns(3 * i), learner) for i in range(count + 1)}
    table = sksi.compare_models(models, X, y, progress=False).to_frame().set_index("model")
    apart = table.pvalue <= 0.05
    return {"equal models told apart": apart.drop(count).any(), "power": apart[count]}


def _dependent_rows(case, random):
    """Return 300 rows of noise and five columns, and the arguments that say how they depend."""
    if case == "every row three times":
        rows = random.permutation(np.arange(300) % 100)
        return random.normal(size=(100, 6))[rows], {"groups": rows}
    if case == "runs of ten by unit":
        units = np.arange(300) // 10
        table = 0.9 * random.normal(size=(30, 6))[units] + 0.4 * random.normal(size=(300, 6))
        return table, {"time": True}
    return series(random, 300, case, 6), {"time": True} if case else {"time": False}


def dependence_trial(test, case, effect, random):
    """The default call on rows that depend on each other, and the call that says how they do."""
    table, stated = _dependent_rows(case, random)
    X, noise = table[:, 1:], table[:, 0]

    def pvalues(model, y, **given):
        return test(model, X, y, progress=False, **given).to_frame().pvalue.dropna().to_numpy()

    y = noise + effect * X[:, 0]
    first = {"features": [0]} if test is sksi.feature_importance else {}
    return {
        "false tables": (pvalues(KNeighborsRegressor(), noise) <= 0.05).any(),
        "power": pvalues(Ridge(), y, **first)[0] <= 0.05,
        "power if stated": pvalues(Ridge(), y, **first, **stated)[0] <= 0.05,
    }


def settings():
    for test in (sksi.score_interval, sksi.feature_importance):
        for case, effect in DEPENDENT.items():
            name = case if isinstance(case, str) else f"autocorrelation {case}"
            run = partial(dependence_trial, test, case, effect)
            yield Setting("refits of dependent rows", f"{test.__name__}, {name}", run, 400)
    for table, trial, cases in (
        ("score coverage", coverage_trial, COVERAGE),
        ("score on noise", noise_trial, ON_NOISE),
    ):
        for name, model, scoring, n, response in cases:
            run = partial(trial, model, scoring, n, response)
            yield Setting(table, f"{name}, {scoring}, n={n}", run, 400)
    for name, left_out in (("all columns", []), ("without rain and visibility", [5, 6, 12, 13])):
        run = partial(long_tail_trial, np.delete(np.arange(17), left_out))
        yield Setting("score with long tails", f"ridge, r2, n=100, {name}", run, 1000)
    for name, learner, count, n in [
        ("ridges", Ridge(), 2, 100),
        ("ridges", Ridge(), 20, 500),
        ("unpruned trees", DecisionTreeRegressor(), 2, 500),
        ("nearest neighbours", KNeighborsRegressor(), 5, 500),
    ]:
        run = partial(comparison_trial, learner, count, n)
        yield Setting("model comparison", f"{count} {name}, n={n}", run, 400)
