"""Coverage of score_interval, and how often it or compare_models finds what is not there."""

import re
import sys
from functools import cache, partial

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.metrics import get_scorer, get_scorer_names, make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sksi

from . import planted, runner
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
DEPENDENT = {
    0: 0.4,
    0.3: 0.6,
    0.8: 1.5,
    0.99: 5.0,
    "runs of ten by unit": 1.5,
    "every row three times": 0.9,
    "random walks of 40 rows": 5.0,
}


def _rows(model, scoring, X, y):
    if isinstance(model, GridSearchCV):
        model = clone(model).set_params(scoring=scoring)
    table = sksi.score_interval(model, X, y, scoring=scoring, progress=False).to_frame()
    return clone(model), table.iloc[0], table.iloc[2]


def _verdict(score, truth):
    """Intervals that are withheld count neither as covering nor as missing."""
    if np.isnan(score.ci_low):
        return {"withheld": True, "covered": np.nan, "too high": np.nan}
    covered = score.ci_low - 1e-12 <= truth <= score.ci_high + 1e-12
    return {"withheld": False, "covered": covered, "too high": truth < score.ci_low}


def coverage_trial(model, scoring, n, response, random):
    """The true score is that of the estimator's own fit, on 40,000 new rows."""
    X, y = planted.draw(random, n, **response)
    model, score, gain = _rows(model, scoring, X, y)
    truth = get_scorer(scoring)(model.fit(X, y), *planted.draw(random, 40_000, **response))
    return _verdict(score, truth) | {
        "power": gain.pvalue <= 0.05,
        "length": score.ci_high - score.ci_low,
    }


def long_tail_trial(columns, random):
    """Rain, in columns 6 and 13, has a kurtosis of 300: a hundred rows seldom show its tail."""
    (X, y), (new_X, new_y) = planted.draw(random, 100), planted.draw(random, 40_000)
    summary = sksi.score_interval(Ridge(), X[:, columns], y)
    truth = Ridge().fit(X[:, columns], y).score(new_X[:, columns], new_y)
    return _verdict(summary.to_frame().iloc[0], truth)


def lognormal_trial(sigma, link, n, random):
    X = np.exp(sigma * random.normal(size=(20_000 + n, 3)))
    y = link(X[:, 0]) + random.normal(size=len(X))
    truth = Ridge().fit(X[:n], y[:n]).score(X[n:], y[n:])
    return _verdict(sksi.score_interval(Ridge(), X[:n], y[:n]).to_frame().iloc[0], truth)


#: The scorers by family. The largest error, and averages over a row's labels, are refused.
FAMILIES = {
    "partitions": "mutual_info|rand_score|completeness|fowlkes|homogeneity|v_measure",
    "likelihood ratios": "likelihood_ratio",
    "ranks": "roc_auc|average_precision|top_k",
    "probabilities": "brier|log_loss",
    "amounts": "error|r2|variance|deviance|pinball",
    "labels": "",
}
_WITHOUT_FORMULA = "ratio|d2|top_k|ovo|ovr_w|matt|jaccard_mi|explained|percent|log_error|pinball"
_QUESTIONS = ("covered", "false gains, test set", "false gains, five folds")
PINBALL = make_scorer(mean_pinball_loss, alpha=0.9, greater_is_better=False)


def family_of(name):
    return next(family for family, words in FAMILIES.items() if re.search(words, name))


def _rows_for(name, random, n, strength):
    """Three columns of the weather; and a skewed amount, a class of 30%, or three classes."""
    X, y = planted.draw(random, n, strength=strength)
    if family_of(name) == "amounts":
        return X[:, :3], np.exp(y / 3)
    has_three = re.search("macro|micro|weighted|ovo|ovr|top_k", name)
    return X[:, :3], np.digitize(
        y / np.hypot(1, 0.8 * strength), [0, 0.85] if has_three else [0.52]
    )


@cache
def _fitted(name, strength):
    """A model that was fitted to 300 rows, its scorer, and its score on 200,000 new rows."""
    random, model = np.random.default_rng(0), GaussianNB()
    if family_of(name) == "amounts":
        model = TransformedTargetRegressor(
            Ridge(), func=np.log, inverse_func=np.exp, check_inverse=False
        )
    if family_of(name) in ("labels", "partitions", "likelihood ratios"):
        model = DecisionTreeClassifier(max_leaf_nodes=40, random_state=0)  # It guesses every class.
    scoring = PINBALL if name == "pinball" else name
    model.fit(*_rows_for(name, random, 300, strength))
    return model, scoring, get_scorer(scoring)(model, *_rows_for(name, random, 200_000, strength))


def scorer_trial(name, question, random):
    """One scorer on 100 rows: a test set with signal or of noise, or cross-validation of noise."""
    strength = 1.5 * (question == "covered")
    model, scoring, truth = _fitted(name, strength)
    X, y = _rows_for(name, random, 100, strength)
    cv = 5 if question == "false gains, five folds" else "prefit"
    try:
        table = sksi.score_interval(model, X, y, scoring=scoring, cv=cv, progress=False).to_frame()
    except sksi.CannotTestError:
        return {"withheld": True}
    found = table.pvalue[2] <= 0.05
    if strength:
        return _verdict(table.iloc[0], truth) | {"power": found}
    return {question: found}


def every_scorer(options):
    """Measure each scorer, and show the worst of each family. Those without a formula are slow."""
    rows = []
    names = [
        x for x in [*get_scorer_names(), "pinball"] if not x.endswith(("samples", "max_error"))
    ]
    for name in names[:1] if options.quick else names:
        rows.append(row := {"Scorer": name, "Family": family_of(name)})
        is_slow = re.search(_WITHOUT_FORMULA, name)
        counts = (
            (50, 50, 25)
            if row["Family"] == "partitions"
            else (100, 50, 50)
            if is_slow
            else (600, 200, 100)
        )
        for question, count in zip(_QUESTIONS, counts):
            count = min(max(1 if options.quick else count, options.at_least), options.at_most)
            run = partial(scorer_trial, name, question)
            setting = Setting("every scorer", f"{name}, {question}", run)
            row |= (100 * runner.run(setting, count, options.cache, options.jobs).mean()).to_dict()
        row["Data sets"] = ", ".join(map(str, counts))
        print(row, file=sys.stderr)
    table = pd.DataFrame(rows).groupby(["Family", "Data sets"])
    columns = {"Scorers": ("Scorer", "count"), "covered": ("covered", "mean")}
    columns |= {"least covered": ("covered", "min"), "power": ("power", "median")}
    columns |= {f"most {question}": (question, "max") for question in _QUESTIONS[1:]}
    return table.agg(**columns).round(1).reset_index()


def prefit_trial(scoring, n, case, random):
    """Harder test sets: a high AUC, a rare class, groups, weights, and long-tailed errors."""
    response = {"rare class": RARE, "high AUC": YES_NO | {"strength": 4}}.get(case, YES_NO)
    response, model = (response, LogisticRegression()) if "auc" in scoring else ({}, Ridge())

    def rows(random, n):
        X, y = planted.draw(random, n, **response)
        y = y + random.standard_t(5, n) if case == "long-tailed errors" else y
        weights = np.exp(0.5 * X[:, 0]) if case == "weights" else np.ones(n)
        return X[:, :3], y, weights

    if (key := (scoring, case)) not in _TRUTHS:
        X, y, weights = rows(np.random.default_rng(0), 400_000)
        model.fit(X[:300], y[:300])
        _TRUTHS[key] = model, get_scorer(scoring)(model, X, y, sample_weight=weights)
    (model, truth), (X, y, weights) = _TRUTHS[key], rows(random, n)
    given = {"sample_weight": weights} if case == "weights" else {}
    if case == "20 groups":  # A group's rows share all but a little noise in X.
        given = {"groups": (groups := random.permutation(n) % 20)}
        X, y = X[groups] + 1e-3 * random.normal(size=X.shape), y[groups]
    if np.ptp(y) == 0:
        return None
    table = sksi.score_interval(model, X, y, scoring=scoring, cv="prefit", **given).to_frame()
    return _verdict(table.iloc[0], truth) | {"power": table.pvalue[2] <= 0.05}


_TRUTHS = {}


def calibration_trial(n, random):
    """The probabilities are right; or, for the power, their log-odds are twice too large."""
    X, model = planted.draw(random, n)[0][:, :3], LogisticRegression()
    model.classes_, model.coef_, model.intercept_ = (
        np.arange(2),
        np.full((1, 3), 0.7),
        np.array([-1.0]),
    )
    odds, noise = model.decision_function(X), random.logistic(size=n)
    right, extreme = (
        sksi.report(model, X, 1 * (share * odds > noise), cv="prefit")["calibration"].to_frame()
        for share in (1, 0.5)
    )
    return {
        "intercept covered": right.ci_low[0] <= 0 <= right.ci_high[0],
        "slope covered": right.ci_low[1] <= 1 <= right.ci_high[1],
        "false tables": (right.pvalue <= 0.05).any(),
        "power": extreme.pvalue[1] <= 0.05,
    }


def provoking_trial(case, effect, random):
    """Noise in which the classes are those of whole groups, or drift, or are sorted."""
    scoring, given, y = "roc_auc", {}, 1 * (np.arange(300) < 150)
    if case.endswith("groups"):
        groups = random.permutation(300) % int(case.split()[0])
        X = random.normal(size=(300, 3))[groups] + 0.1 * random.normal(size=(300, 3))
        y, given = groups % 2, {"groups": groups}
    elif case.endswith("subjects in runs"):
        count = int(case.split()[0])
        subjects = np.repeat(np.arange(count), random.integers(240 // count, 720 // count, count))
        X = random.normal(size=(count, 8))[subjects] + 0.4 * random.normal(size=(len(subjects), 8))
        y = 1 * (subjects < count / 2)
    elif case == "a drifting base rate":
        X, y = random.normal(size=(2000, 3)), random.random(2000) < np.linspace(0.1, 0.3, 2000)
        scoring, given = "average_precision", {"time": True}
    else:
        X = series(random, 300, float(case.split()[-1]), 3)

    def finds(X):
        table = sksi.score_interval(GaussianNB(), X, y, scoring=scoring, **given).to_frame()
        return table.pvalue[2] <= 0.05

    return {"false gains": finds(X), "power": finds(X + effect * y[:, None])}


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
    """Return rows of noise and five columns, and the arguments that say how they depend."""
    if case == "every row three times":
        rows = random.permutation(np.arange(300) % 100)
        return random.normal(size=(100, 6))[rows], {"groups": rows}
    if case == "random walks of 40 rows":
        return random.normal(size=(40, 6)).cumsum(axis=0), {"time": True}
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
    for sigma, link, n in [
        (1.5, np.log, 100),
        (1, np.log, 100),
        (1, np.log, 1000),
        (1, np.abs, 100),
    ]:
        name = (
            f"n={n}, lognormal columns, σ={sigma}, y follows {'log x' if link is np.log else 'x'}"
        )
        yield Setting(
            "score with long tails",
            f"ridge, r2, {name}",
            partial(lognormal_trial, sigma, link, n),
            400,
        )
    for scoring, n, case in [
        ("roc_auc", 100, "high AUC"),
        ("roc_auc", 100, "rare class"),
        ("roc_auc", 100, "weights"),
        ("roc_auc", 200, "20 groups"),
        ("roc_auc", 1000, "plain"),
        ("r2", 100, "long-tailed errors"),
        ("neg_mean_squared_error", 100, "long-tailed errors"),
        ("neg_mean_squared_error", 100, "weights"),
        ("neg_mean_squared_error", 200, "20 groups"),
    ]:
        run = partial(prefit_trial, scoring, n, case)
        yield Setting("test sets", f"{scoring}, n={n}, {case}", run, 3000 if n > 200 else 600)
    for n in (100, 1000):
        yield Setting("calibration of a test set", f"n={n}", partial(calibration_trial, n), 300)
    for case, effect in [
        ("8 groups", 2),
        ("16 groups", 2),
        ("12 subjects in runs", 2),
        ("20 subjects in runs", 2),
        ("a drifting base rate", 0.3),
        ("sorted classes, autocorrelation 0.5", 2),
        ("sorted classes, autocorrelation 0.9", 2),
        ("sorted classes, autocorrelation 0.995", 2),
    ]:
        yield Setting("score on provoking noise", case, partial(provoking_trial, case, effect), 200)
    for name, learner, count, n in [
        ("ridges", Ridge(), 2, 100),
        ("ridges", Ridge(), 20, 500),
        ("unpruned trees", DecisionTreeRegressor(), 2, 500),
        ("nearest neighbours", KNeighborsRegressor(), 5, 500),
    ]:
        run = partial(comparison_trial, learner, count, n)
        yield Setting("model comparison", f"{count} {name}, n={n}", run, 400)
