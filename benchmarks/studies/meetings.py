"""Where two features meet, and once rejected too many true nulls."""

from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import sksi

from .runner import Setting
from .trials import LEVEL, one_row


def wide(n_groups, with_weights, random):
    """150 features and 100 rows. X and y vary mostly between groups, but are unrelated."""
    groups = np.arange(100) % n_groups
    X = 0.9 * random.normal(size=(n_groups, 150))[groups] + 0.45 * random.normal(size=(100, 150))
    y = 0.84 * random.normal(size=n_groups)[groups] + 0.55 * random.normal(size=100)
    weights = {"last__sample_weight": random.lognormal(size=100)} if with_weights else {}
    model = sksi.SIPipeline([("best", sksi.ForwardSelector(2)), ("last", LinearRegression())])
    settings = {"groups": groups} if n_groups < 100 else {}
    row = one_row(model.fit(X, y, **weights), int(random.integers(2**31)), alpha=LEVEL, **settings)
    return {"sksi": row.pvalue <= LEVEL, "naive": row.pvalue_naive <= LEVEL}


def small_leaves(family, random):
    X, y = random.normal(size=(300, 3)), random.normal(size=300)
    steps = sksi.Randomizer(family=family), DecisionTreeRegressor(max_leaf_nodes=4)
    table = sksi.make_pipeline(*steps).fit(X, y).test(hypothesis="subgroup").to_frame()
    if (small := table[table.n_rows.between(2, 9)]).empty:
        return None
    row = small.iloc[random.integers(len(small))]
    return {"sksi": row.pvalue <= LEVEL, "naive": row.pvalue_naive <= LEVEL}


def wide_term(n_levels, n_groups, random, n_classes=None, n=400):
    """A category without an effect. It varies within the groups, which have effects on y."""
    groups, last = np.arange(n) % n_groups, LinearRegression()
    X, y = random.permutation(n)[:, None] % n_levels, random.normal(size=n)
    y += random.normal(size=n_groups)[groups]
    if n_classes:
        y, last = y.argsort().argsort() * n_classes // n, LogisticRegression(max_iter=2)
    model = sksi.make_pipeline(OneHotEncoder(drop="first"), last).fit(X, y)
    settings = {"groups": groups} if n_groups < n else {"covariance": "robust"}
    return {"sksi": model.summary(hypothesis="term", **settings).to_frame().pvalue[0] <= LEVEL}


def settings():
    trials = {
        "wide, 10 groups": partial(wide, 10, False),
        "wide, 20 groups": partial(wide, 20, False),
        "wide, 50 groups": partial(wide, 50, False),
        "wide, weights": partial(wide, 100, True),
        "a term of 12 levels, 12 groups": partial(wide_term, 12, 12),
        "a term of 8 levels, 10 groups": partial(wide_term, 8, 10),
        "a term of 12 levels, 15 groups": partial(wide_term, 12, 15),
        "a term of 4 levels, 12 groups, 4 classes": partial(wide_term, 4, 12, n_classes=4),
        "a term of 12 levels, 36 rows, HC3": partial(wide_term, 12, 36, n=36),
        "leaves of 2 to 9 rows, noised y": partial(small_leaves, "gaussian"),
        "leaves of 2 to 9 rows, held rows": partial(small_leaves, "rows"),
    }
    for name, trial in trials.items():
        yield Setting("where features meet, null", name, trial)
