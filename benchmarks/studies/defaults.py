"""The default test() beside the conditional test alone, and summary() after a removal by y."""

from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.cluster import KMeans
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

import sksi

from .runner import Setting
from .trials import LEVEL, fit, one_row

N_ROWS = 200
NOISES = {
    "Gaussian noise": lambda r, X: r.normal(size=len(X)),
    "t₃ noise": lambda r, X: r.standard_t(3, len(X)),
    "5% gross errors": lambda r, X: r.normal(size=len(X)) + 15 * (r.random(len(X)) < 0.05),
    "lognormal noise": lambda r, X: r.lognormal(size=len(X)),
    "unequal spread": lambda r, X: r.normal(size=len(X)) * np.exp(0.5 * X[:, 5]),
}


def table(noise, random, effect):
    """Eight correlated columns, of which two matter. A number as `noise` is a leverage's shift."""
    X = 0.8 * random.normal(size=(N_ROWS, 8)) + 0.6 * random.normal(size=(N_ROWS, 1))
    y = effect * (X[:, 0] - X[:, 1]) + NOISES.get(noise, NOISES["Gaussian noise"])(random, X)
    if noise not in NOISES:
        is_bad = random.random(N_ROWS) < 0.05
        X[is_bad, 4] += noise
        y[is_bad] += 1.5 * noise
    return X, y


def robust_trial(noise, arguments, random):
    X, y = table(noise, random, 0.35)
    groups, weights = None, None
    if arguments:  # Forty groups share a part of the noise and of a column.
        groups, weights = random.permutation(N_ROWS) // 5, random.uniform(0.3, 3, N_ROWS)
        y, X[:, 3] = y + random.normal(size=40)[groups], X[:, 3] + random.normal(size=40)[groups]
    model = sksi.make_pipeline(sksi.CookDistanceRemover(), LinearRegression())
    model.fit(X, y, **({"linearregression__sample_weight": weights} if arguments else {}))
    found = model.summary(groups=groups).to_frame().pvalue.to_numpy() <= LEVEL
    return {"findings": found[2:].any(), "power": found[:2].mean()}


def _outcome(row):
    if row is None:
        return None
    conditional = row.get("pvalue_conditional", row.pvalue)
    return {"default": row.pvalue <= LEVEL, "conditional": conditional <= LEVEL}


def coefficient_trial(steps, noise, is_null, random):
    """One selected feature is tested: one without an effect, or one with."""
    X, y = table("Gaussian noise" if noise == "labels" else noise, random, 0.8)
    if noise == "labels":
        y = random.random(N_ROWS) < expit(X[:, 0] - X[:, 1])
    fitted = fit(sksi.make_pipeline(*steps), X, y)
    if fitted is None or not fitted.support_[2:].any() or not fitted.support_[:2].all():
        return None
    feature = int(random.choice(np.flatnonzero(fitted.support_)[2:])) if is_null else 0
    return _outcome(one_row(fitted, 0, features=[feature], alpha=LEVEL, conditioning="auto"))


def suppressor_trial(n, width, count, random):
    """Only the last column lets the others tell anything of y, and it is never selected.

    So every coefficient is large in the full model, and zero in the selected one. Only the
    second test's findings are counted.
    """
    X = 0.5 * random.normal(size=(n, width)) + random.normal(size=(n, 1))
    known = np.c_[X, np.ones(n)]
    hidden = (drawn := random.normal(size=n)) - known @ np.linalg.lstsq(known, drawn)[0]
    X = np.c_[X, X @ random.choice([-1, 1], width) + 0.01 * hidden]
    y = 0.4 * hidden + random.normal(size=n)
    fitted = sksi.make_pipeline(sksi.ForwardSelector(count), LinearRegression()).fit(X, y)
    table = fitted.test(progress=False).to_frame()
    is_second = table.pvalue < np.minimum(table.pvalue_conditional, LEVEL)
    return None if fitted.support_[-1] else {"false tables": is_second.any()}


def cluster_trial(shift, feature, random):
    """Half of the rows are shifted in the first three of four features."""
    X = random.normal(size=(300, 4))
    X[:150, :3] += shift
    fitted = fit(sksi.make_pipeline(KMeans(2, random_state=0)), X)
    return _outcome(one_row(fitted, 0, features=[feature], alpha=LEVEL, conditioning="auto"))


def outlier_trial(df, random):
    y, X = random.standard_t(df, (100, 4))[:, 0], random.normal(size=(100, 3))
    fitted = fit(sksi.make_pipeline(sksi.CookDistanceRemover()), X, y)
    pick = int(random.integers(2**31))
    return _outcome(fitted and one_row(fitted, pick, alpha=LEVEL, conditioning="auto"))


def settings():
    names = {name: name for name in NOISES} | {f"bad leverage, {x} SD out": x for x in (3, 5)}
    for name, noise in names.items():
        yield Setting("robust fit", name, partial(robust_trial, noise, False))
    yield Setting("robust fit", "groups and weights", partial(robust_trial, "t₃ noise", True))
    removal = [sksi.CookDistanceRemover(), Lasso(0.05)]
    cases = {f"Cook's distance, lasso, {name}": (removal, noise) for name, noise in names.items()}
    cases["lasso"] = [Lasso(0.05)], "Gaussian noise"
    cases["forward, logistic"] = [sksi.ForwardSelector(4), LogisticRegression()], "labels"
    nulls = {name: partial(coefficient_trial, *case, True) for name, case in cases.items()} | {
        "k-means, one cloud": partial(cluster_trial, 0.0, 0),
        "k-means, two groups": partial(cluster_trial, 2.5, 3),
        "flagged responses": partial(outlier_trial, 1e9),
        "flagged responses, t₅": partial(outlier_trial, 5),
    }
    for name, trial in nulls.items():
        yield Setting("default test, null", name, trial)
    for sizes in ((2000, 12, 6), (2000, 40, 8)):
        name = "{1} columns, {2} selected".format(*sizes)
        yield Setting("default test, a suppressor", name, partial(suppressor_trial, *sizes))
    for name in ("lasso", "Cook's distance, lasso, Gaussian noise"):
        trial = partial(coefficient_trial, *cases[name], False)
        yield Setting("default test, power", name, trial, 200)
    yield Setting("default test, power", "k-means, two groups", partial(cluster_trial, 2.5, 0), 200)
