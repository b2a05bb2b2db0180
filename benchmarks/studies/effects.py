"""Regressions that keep their power: obvious effects in real tables, and the level of each way."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.datasets import load_diabetes
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import (
    Lasso,
    LassoCV,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import sksi

from .. import datasets
from .runner import Setting
from .trials import LEVEL, fit, one_row

FULL, HYBRID = {"target": "full"}, {"conditioning": "hybrid"}


def tables(folder):
    import statsmodels.api as sm

    found = {"diabetes": load_diabetes(return_X_y=True, as_frame=True)}
    frames = {
        "penguins": (datasets.penguins(), "body_mass_g"),
        "fair": (sm.datasets.fair.load_pandas().data, "rate_marriage"),
    }
    if folder:
        frames["concrete"] = datasets.read(folder, "concrete"), "strength"
        frames["wine"] = (
            pd.read_csv(f"{folder}/winequality-white.csv", sep=None, engine="python"),
            "quality",
        )
        frames["marketing"] = (
            datasets.read(folder, "marketing_campaign").query("Income < 2e5"),
            "MntWines",
        )
    for name, (frame, response) in frames.items():
        X = frame.dropna().select_dtypes("number")
        found[name] = X.loc[:, X.std() > 0].drop(columns=response), X[response]
    return found


def pipelines(y):
    lasso, noise = [StandardScaler(), Lasso(0.02 * y.std())], sksi.Randomizer(random_state=0)
    forest = SelectFromModel(
        RandomForestRegressor(10, max_depth=6, random_state=0), threshold="median"
    )
    selectors = [
        lasso,
        [sksi.ForwardSelector(6), LinearRegression()],
        [SelectKBest(f_regression, k=5), LinearRegression()],
    ]
    cook = [sksi.CookDistanceRemover(), *lasso]
    return {
        "a selector": (selectors, {}),
        'a selector, target="full"': (selectors, FULL),
        "a selector, hybrid": (selectors, HYBRID),
        "Randomizer, forest": ([[noise, forest, LinearRegression()]], {}),
        "Cook's distance, lasso": ([cook], {}),
        "Randomizer, Cook's distance, lasso": ([[noise, *cook]], {}),
    }


def obvious_effects(folder):
    """Count the coefficients beyond four standard errors, and those of them that get p > 0.05."""
    tests, summaries = {}, {}
    for X, y in tables(folder).values():
        for name, (options, settings) in pipelines(y).items():
            for steps in options:
                fitted = sksi.make_pipeline(*steps).fit(X, y)
                result = fitted.test(confidence_level=0.95, progress=False, **settings)
                tests.setdefault(name, []).append(result.to_frame())
                summaries.setdefault(name, []).append(fitted.summary().result.to_frame())
    rows = []
    for name, frames in tests.items():
        table, summary = pd.concat(frames), pd.concat(summaries[name])
        obvious, reported = (x[(x.estimate / x.std_error).abs() > 4] for x in (table, summary))
        conditional = obvious.get("pvalue_conditional", obvious.pvalue).fillna(obvious.pvalue)
        lengths = (table.ci_high - table.ci_low) / (3.92 * table.std_error)
        rows.append(
            {
                "Pipeline": name,
                "Obvious": len(obvious),
                "Lost by conditioning": (conditional > LEVEL).sum(),
                "Lost by test()": (obvious.pvalue > LEVEL).sum(),
                "Median length": round(lengths.median(), 2),
                "Longest": round(lengths.max(), 2),
                "Obvious in summary()": len(reported),
                "Lost by summary()": (reported.pvalue > LEVEL).sum(),
            }
        )
    return pd.DataFrame(rows)


RESPONSES = {
    "equal spread": lambda r, X, s: s + r.normal(size=len(s)),
    "unequal spread": lambda r, X, s: (
        s + np.exp(0.4 * X[:, 0] + 0.4 * X[:, 5]) * r.normal(size=len(s))
    ),
    "labels": lambda r, X, s: r.random(len(s)) < expit(s),
    "counts": lambda r, X, s: r.poisson(np.exp(s / 2)),
}


def trial(steps, response, settings, random):
    """A selected feature that has no effect of its own is tested.

    Its true coefficient is zero in the full model, and in any with the two real features.
    """
    X = 0.8 * random.normal(size=(300, 10)) + 0.6 * random.normal(size=(300, 1))
    y = RESPONSES[response](random, X, 0.6 * X[:, 0] - 0.6 * X[:, 1])
    fitted = fit(sksi.make_pipeline(*steps), X, y)
    if fitted is None or not fitted.support_[2:].any() or not fitted.support_[:2].all():
        return None
    feature = int(random.choice(np.flatnonzero(fitted.support_)[2:]))
    row = one_row(fitted, 0, features=[feature], alpha=LEVEL, **settings)
    return {"sksi": row.pvalue <= LEVEL, "naive": row.pvalue_naive <= LEVEL}


def settings():
    noise, last = sksi.Randomizer(), LinearRegression()
    forward, tree = (
        [sksi.ForwardSelector(3), last],
        SelectFromModel(DecisionTreeRegressor(max_depth=4), threshold="median"),
    )
    cases = {
        "full, lasso": ([Lasso(0.08)], FULL),
        "full, forward": (forward, FULL),
        "full, LassoCV": ([LassoCV(alphas=15, cv=3)], FULL),
        "full, Randomizer, forward": ([noise, *forward], FULL),
        "hybrid, forward": (forward, HYBRID),
        "hybrid, Randomizer, a tree selects": ([noise, tree, last], HYBRID),
        "Randomizer, forward": ([noise, *forward], {}),
        "Randomizer, a tree selects": ([noise, tree, last], {}),
        "Randomizer, Cook's distance, forward": ([noise, sksi.CookDistanceRemover(), *forward], {}),
    }
    table = "full and hybrid, null"
    for name, (steps, options) in cases.items():
        for response in ("equal spread", "unequal spread"):
            yield Setting(table, f"{name}, {response}", partial(trial, steps, response, options))
    for response, model in ("labels", LogisticRegression()), ("counts", PoissonRegressor()):
        for name, options in ("full", FULL), ("hybrid", HYBRID):
            yield Setting(
                table,
                f"{name}, forward, {response}",
                partial(trial, [forward[0], model], response, options),
            )
    sampled = partial(trial, [SelectKBest(correlations, k=5), last], "unequal spread", FULL)
    yield Setting(table, "full, Monte Carlo, unequal spread", sampled)


def correlations(X, y):
    """A score that has no exact replay."""
    return np.abs(np.linalg.lstsq(X - X.mean(axis=0), y)[0])
