"""Several classes, survival times and subgroups, with skewed features and rare dummies."""

from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sksi

from .runner import Setting
from .trials import LEVEL, fit, one_row


def features(random, n):
    """The first has an effect."""
    return np.hstack(
        [random.normal(size=(n, 4)), random.lognormal(size=(n, 4)), random.random((n, 4)) < 0.05]
    )


def classes(random, X):
    return (np.outer(X[:, 0], [0, 0.5, 0.5]) + random.gumbel(size=(len(X), 3))).argmax(axis=1)


def survival(random, X):
    times, ends = random.exponential(np.exp(-0.5 * X[:, 0])), random.exponential(1.5, len(X))
    return np.rec.fromarrays([times < ends, np.minimum(times, ends)])


def steps_for(name, n):
    from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

    front = [sksi.Randomizer(), sksi.ForwardSelector(3)]
    return {
        "three classes, Randomizer": (classes, [*front, LogisticRegression()]),
        "Cox, Randomizer": (survival, [*front, CoxPHSurvivalAnalysis(alpha=0.1)]),
        "Cox lasso": (
            survival,
            [StandardScaler(), CoxnetSurvivalAnalysis(alphas=[n**-0.5], l1_ratio=1.0)],
        ),
    }[name]


def coefficient(name, n, random):
    X, (draw, steps) = features(random, n), steps_for(name, n)
    fitted = fit(sksi.make_pipeline(*steps), X, draw(random, X))
    if fitted is None or not fitted.support_[0] or fitted.support_.sum() < 2:
        return None
    pick, null = int(random.integers(2**31)), random.choice(np.flatnonzero(fitted.support_)[1:])
    try:
        row = one_row(fitted, pick, features=[null], alpha=LEVEL)
    except ValueError:  # A rare dummy has none of the held rows.
        return None
    real = one_row(fitted, pick, features=[0], confidence_level=0.95)
    truth = 0.5 * (X[:, 0].std() if name == "Cox lasso" else 1.0)
    return {
        "default": row.pvalue <= LEVEL,
        "intervals miss": not real.ci_low <= truth <= real.ci_high,
        "naive": row.pvalue_naive <= LEVEL,
    }


def subgroup(response, n, random):
    """Nulls are from a y without structure, and intervals from one with a step and a slope."""
    X, found = features(random, n), {}
    tree = DecisionTreeClassifier if response == "yes-or-no" else DecisionTreeRegressor
    for name, signal in {
        "default": np.zeros(n),
        "intervals miss": (X[:, 0] > 0) + 0.3 * X[:, 1],
    }.items():
        means = expit(signal - 1) if response == "yes-or-no" else signal
        noise = random.normal(size=n) if response == "numeric" else random.exponential(size=n) - 1
        y = random.random(n) < means if response == "yes-or-no" else means + noise
        fitted = sksi.make_pipeline(sksi.Randomizer(), tree(max_depth=2, min_samples_leaf=10)).fit(
            X, y
        )
        row = one_row(
            fitted, int(random.integers(2**31)), hypothesis="subgroup", confidence_level=0.95
        )
        inside = fitted[-1].apply(X) == row.subgroup
        truth = means[inside].mean() - means[~inside].mean()
        found[name] = (
            not row.ci_low <= truth <= row.ci_high if signal.any() else row.pvalue <= LEVEL
        )
        found.setdefault("naive", row.pvalue_naive <= LEVEL)
    return found


def settings():
    for n in (200, 1000):
        for name in ("three classes, Randomizer", "Cox, Randomizer", "Cox lasso"):
            yield Setting("outcomes, null", f"{name}, n={n:,}", partial(coefficient, name, n))
        for response in ("numeric", "skewed", "yes-or-no"):
            yield Setting(
                "outcomes, null", f"subgroups, {response}, n={n:,}", partial(subgroup, response, n)
            )
