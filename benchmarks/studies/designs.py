"""Regressions on designs that are drawn at random, to find what exceeds the level in silence."""

from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.preprocessing import StandardScaler

import sksi

from .runner import Setting
from .trials import LEVEL, fit, one_row


def with_leverage(random, shape):
    X = random.normal(size=shape)
    X[random.integers(shape[0], size=shape[1]), np.arange(shape[1])] = 12
    return X


COLUMNS = {
    "skewed": lambda r, shape: r.lognormal(0, r.uniform(0.5, 1.3), shape),
    "rare": lambda r, shape: 1.0 * (r.random(shape) < r.uniform(0.02, 0.1)),
    "collinear": lambda r, shape: r.normal(size=(shape[0], 1)) + 0.2 * r.normal(size=shape),
    "leveraged": with_leverage,
}
#: The last step, and y given the signal.
RESPONSES = {
    "Gaussian": (LinearRegression(), lambda r, s: s + r.normal(size=len(s))),
    "unequal": (LinearRegression(), lambda r, s: s + np.exp(s) * r.normal(size=len(s))),
    "skewed y": (LinearRegression(), lambda r, s: s + r.lognormal(size=len(s))),
    "labels": (LogisticRegression(), lambda r, s: r.random(len(s)) < expit(s - r.uniform(0, 2))),
    "counts": (PoissonRegressor(), lambda r, s: r.poisson(np.exp(s + r.uniform(-1.5, 2)))),
    "overdispersed": (
        PoissonRegressor(),
        lambda r, s: r.poisson(np.exp(s + 1) * r.exponential(size=len(s))),
    ),
}


def trial(columns, response, random):
    """The first column has an effect and is always kept. One of the others is tested."""
    n, d = random.choice([40, 100, 300]), random.choice([5, 20, 60])
    X = np.column_stack([random.normal(size=n), COLUMNS[columns](random, (n, d))])
    last, draw = RESPONSES[response]
    y = draw(random, 0.4 * X[:, 0])
    selector = [
        sksi.ForwardSelector(2, keep=[0]),
        sksi.MarginalScreening(2, keep=[0]),
        sksi.LassoSelector(1.5 * np.std(y) / n**0.5, keep=[0]),
        SelectKBest(f_regression, k=3),
    ][random.integers(4)]
    front = [sksi.Randomizer(random_state=int(random.integers(2**31)))] * int(random.integers(2))
    fitted = fit(sksi.make_pipeline(*front, StandardScaler(), selector, last), X, y)
    if fitted is None or not fitted.support_[0] or fitted.support_.sum() < 2:
        return None
    feature = int(random.choice(np.flatnonzero(fitted.support_)[1:]))
    try:
        row = one_row(fitted, 0, features=[feature], alpha=LEVEL)
    except ValueError:  # Refused, with its cause.
        return None
    return {"default": row.pvalue <= LEVEL, "naive": row.pvalue_naive <= LEVEL}


def settings():
    for columns in COLUMNS:
        for response in RESPONSES:
            name = f"{columns} columns, {response}"
            yield Setting("random designs, null", name, partial(trial, columns, response))
