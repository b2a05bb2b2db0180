"""summary() on null tables: how often any row is a finding.

Nothing is selected, so the table has every candidate. No selector, even one that hunts for the
smallest p-value, can have a finding where that table has none.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn import linear_model as lm
from sklearn.dummy import DummyClassifier, DummyRegressor
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi

from .runner import Setting


@cache
def design(name):
    """Real columns, with dummies of rare levels, and the residuals of their own response."""
    from statsmodels import datasets

    if name == "marriages":
        table = datasets.fair.load_pandas().data.sample(800, random_state=0)
        y, categories = table.pop("affairs"), ["educ", "occupation", "occupation_husb"]
    elif name == "voters":
        table = datasets.anes96.load_pandas().data[["TVnews", "popul", "age", "educ", "income"]]
        y, categories = table.pop("TVnews"), ["educ", "income"]
    else:
        table = datasets.star98.load_pandas().data.iloc[:, [0, *range(2, 13)]]
        y, categories = table.pop("NABOVE"), []
    X = pd.get_dummies(table, columns=categories, drop_first=True, dtype=float).to_numpy()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X, y.to_numpy() - lm.LinearRegression().fit(X, y).predict(X)


def survival(random, n):
    times, ends = random.exponential(size=n), random.exponential(2, n)
    return np.rec.fromarrays([times < ends, np.minimum(times, ends)], names="event,time")


def cox():
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    return CoxPHSurvivalAnalysis(alpha=10, n_iter=1)


def logistic():
    return lm.LogisticRegression(max_iter=2)  # The test fits its own model.


RESPONSES = {
    "Gaussian noise": (lm.Ridge, lambda random, e: random.normal(size=len(e))),
    "own residuals, signs flipped": (
        lm.Ridge,
        lambda random, e: e * random.choice([-1, 1], len(e)),
    ),
    "own residuals, shuffled": (lm.Ridge, lambda random, e: random.permutation(e)),
    "lognormal noise": (lm.Ridge, lambda random, e: random.lognormal(size=len(e))),
    "t₃ noise": (lm.Ridge, lambda random, e: random.standard_t(3, len(e))),
    "logistic": (logistic, lambda random, e: random.random(len(e)) < 0.45),
    "multinomial": (logistic, lambda random, e: random.integers(3, size=len(e))),
    "Poisson": (lm.PoissonRegressor, lambda random, e: random.poisson(0.8, len(e))),
    "overdispersed counts": (
        lm.PoissonRegressor,
        lambda random, e: random.negative_binomial(1, 0.3, len(e)),
    ),
    "gamma": (lm.GammaRegressor, lambda random, e: random.gamma(1.5, size=len(e))),
    "Cox": (cox, lambda random, e: survival(random, len(e))),
}


#: Every response is drawn on the marriages' columns, and some on others too.
MORE_DESIGNS = {
    "own residuals, signs flipped": ("voters", "schools"),
    "lognormal noise": ("voters",),
    "logistic": ("voters",),
}


def outcome(test):
    return {"findings": bool((test().to_frame().pvalue <= 0.05).any())}


def regression_trial(name, response, random, with_weights=False, with_groups=False):
    (X, residuals), (last, draw), arguments = design(name), RESPONSES[response], {}
    y, groups = draw(random, residuals), None
    if with_weights:
        arguments["last__sample_weight"] = np.exp(0.7 * X[:, 0].clip(-2, 2))
    if with_groups:  # Neighbours in the first column share part of their noise.
        groups = np.argsort(np.argsort(X[:, 0], kind="stable")) // 20
        y = y + random.normal(size=len(y))[groups]
    fitted = sksi.SIPipeline([("last", last())]).fit(X, y, **arguments)
    return outcome(partial(fitted.summary, method="simultaneous", groups=groups))


def few_events_trial(kind, n, d, effect, random):
    """Five events for each feature. Two have effects; others are skewed, rare, or like those."""
    X = random.normal(size=(n, d))
    X[:, 2::3], X[:, 3::3] = np.exp(X[:, 2::3]), random.random(X[:, 3::3].shape) < 0.1
    X[:, 4] += X[:, 0]
    risk, share, last = effect * (X[:, 0] + X[:, 1]), 5 * d / n, lm.LogisticRegression()
    if kind == "Cox":
        times = random.exponential(size=n) / np.exp(risk)
        end, last = np.quantile(times, share), CoxPHSurvivalAnalysis(1.0)
        y = Surv.from_arrays(times <= end, np.minimum(times, end))
    else:
        cuts = [1 - share] if kind == "logistic" else [share, 1 - share]
        y = np.digitize(z := risk + random.logistic(size=n), np.quantile(z, cuts))
    table = sksi.make_pipeline(last).fit(X, y).summary(method="simultaneous").to_frame()
    is_found, is_true = table.pvalue <= 0.05, table.feature < 2
    return {"false tables": is_found[~is_true].any(), "power": is_found[is_true].mean()}


def rates_trial(spread, random):
    """Ten rows of about a hundred counts and four features. Each row's rate has its own factor."""
    X, model = random.normal(size=(10, 4)), sksi.make_pipeline(lm.PoissonRegressor())
    means = 100 * random.lognormal(0, spread, 10)
    found = outcome(partial(model.fit(X, random.poisson(means)).summary, method="simultaneous"))
    model.fit(X, random.poisson(means * np.exp(0.2 * X[:, 0])))
    return found | {"power": model.summary(method="simultaneous").to_frame().pvalue[0] <= 0.05}


COLUMNS = {
    "Gaussian": lambda r, shape: r.normal(size=shape) + r.normal(size=(shape[0], 1)),
    "skewed": lambda r, shape: r.lognormal(0, 1.5, shape),
    "heavy-tailed": lambda r, shape: r.standard_t(2, shape),
    "sparse": lambda r, shape: r.poisson(3, shape) * (r.random(shape) < r.random(shape[1]) / 3),
    "tied": lambda r, shape: r.binomial(2, r.random(shape[1]), shape),
}
OUTCOMES = {
    "a class of 8": lambda r: r.permutation(64) < 8,
    "a class of 3": lambda r: r.permutation(64) < 3,
    "classes of 4, 12 and 48": lambda r: np.digitize(r.permutation(64), [4, 16]),
    "a skewed number": lambda r: r.lognormal(size=64),
}


def wide_table(kinds, random):
    return 1.0 * np.hstack([COLUMNS[kind](random, (64, 200 // len(kinds))) for kind in kinds])


def each_alone(X, y, **settings):
    last = DummyRegressor() if y.dtype == float else DummyClassifier()
    return sksi.make_pipeline(last).fit(X, y).summary(target="marginal", **settings).to_frame()


def permutation_trial(kinds, response, error_rate, random):
    table = each_alone(wide_table(kinds, random), OUTCOMES[response](random), error_rate=error_rate)
    return {"findings": (table.pvalue <= 0.05).any()}


def small_class_trial(kinds, spread, random):
    """Ten more columns are three standard deviations higher in a class of eight.

    In that class, the noise of the other columns is `spread` times as wide.
    """
    X, y = wide_table(kinds, random), OUTCOMES["a class of 8"](random)
    X[y] *= spread
    table = each_alone(np.c_[random.normal(size=(64, 10)) + 3 * y[:, None], X], y)
    is_found, truth = table.pvalue <= 0.05, 3 * (table.feature < 10)
    return {
        "power": is_found[truth > 0].mean(),
        "findings without a shift": is_found[truth == 0].any(),
        "an interval misses": ((table.ci_low > truth) | (table.ci_high < truth)).any(),
        "intervals left out, of the ten": table.ci_low[truth > 0].isna().mean(),
    }


def permutation_settings():
    table, every = "permutations, null", [*COLUMNS]
    for kind in COLUMNS:
        trial = partial(permutation_trial, [kind], "a class of 8", "fwer")
        yield Setting(table, f"{kind} columns, a class of 8", trial)
    for response in [*OUTCOMES][1:]:
        trial = partial(permutation_trial, every, response, "fwer")
        yield Setting(table, f"all five, {response}", trial)
    for response in "a class of 8", "a skewed number":
        trial = partial(permutation_trial, every, response, "fdr")
        yield Setting(table, f"all five, {response}, discoveries", trial)
    for name, kinds, spread in (
        ("beside Gaussian columns", ["Gaussian"], 1),
        ("beside all five", every, 1),
        ("beside Gaussian columns with three times the spread", ["Gaussian"], 3),
    ):
        yield Setting("permutations, power", name, partial(small_class_trial, kinds, spread))


def settings():
    yield from permutation_settings()
    for spread in (0.0, 0.05, 0.1, 0.3):
        yield Setting(
            "small tables of rates", f"rates vary by {spread:.0%}", partial(rates_trial, spread)
        )
    for kind, n, d, effect in (
        ("logistic", 120, 12, 1.0),
        ("logistic", 400, 8, 1.0),
        ("logistic", 250, 25, 1.5),
        ("multinomial", 240, 8, 1.0),
        ("Cox", 150, 12, 0.7),
    ):
        trial = partial(few_events_trial, kind, n, d, effect)
        yield Setting("few events", f"{kind}, {n} × {d}", trial)
    table = "simultaneous, null"
    for response in RESPONSES:
        for name in ("marriages", *MORE_DESIGNS.get(response, ())):
            yield Setting(table, f"{response}; {name}", partial(regression_trial, name, response))
    for response, option in (
        ("lognormal noise", "weights"),
        ("logistic", "weights"),
        ("Gaussian noise", "groups"),
    ):
        trial = partial(regression_trial, "marriages", response, **{f"with_{option}": True})
        yield Setting(table, f"{response}, {option}; marriages", trial)
