"""Null tables of pipelines composed at random, and joint tests of terms under unequal spread."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import sksi

from .. import net
from ..net import on
from .assumptions import series
from .runner import Setting
from .trials import LEVEL


def composed_trial(effect, random):
    """A refusal counts as no table, and so as neither a finding nor a miss."""
    trial = net.compose(random, effect)
    if isinstance(summary := net.summary_of(trial), sksi.CannotTestError):
        return {"refused": 1}
    table = summary.to_frame()
    is_found, is_true = table.pvalue <= LEVEL, (table.feature == "b") & bool(effect)
    outcome = {"refused": 0, "false tables": (is_found & ~is_true).any()}
    outcome |= {"power": (is_found & is_true).any()} if effect else {}
    return outcome | {"not statsmodels' table": bool(net.faults(trial, summary))}


EVEN, UNEVEN = [10] * 40, [2] * 15 + [5] * 10 + [30] * 10
#: The sizes of a category's levels, and the noise, given each row's x and the size of its level.
CATEGORIES = {
    "40 levels of 10, spread follows x": (EVEN, lambda x, size, e: np.exp(0.6 * x) * e),
    "the same, lognormal": (EVEN, lambda x, size, e: np.exp(0.6 * x) * (np.exp(e) - 1.65) / 2),
    "levels of 2 to 30, small ones noisy": (UNEVEN, lambda x, size, e: (10 / size) ** 0.5 * e),
    "10 noisy levels of one row, 10 of 30": (
        [1] * 10 + [30] * 10,
        lambda x, size, e: (1 + (size == 1)) * np.exp(0.5 * x) * e,
    ),
    "40 levels of 10, overdispersed counts": (EVEN, None),
}


def category_trial(sizes, noise, random):
    shop = np.repeat(np.arange(len(sizes)), sizes)
    X = pd.DataFrame({"shop": shop.astype(str), "x": random.normal(size=len(shop))})
    dummies = OneHotEncoder(drop="first", sparse_output=False), ["shop"]
    columns, found = make_column_transformer(dummies, remainder="passthrough"), {}
    for name, effect in (("rejected", 0.0), ("power", 0.5)):
        means, last = effect * random.normal(size=len(sizes))[shop], LinearRegression()
        if noise is None:
            y = random.negative_binomial(1, 1 / (1 + np.exp(1 + means + 0.3 * X.x)))
            last = PoissonRegressor(solver="newton-cholesky")
        else:
            y = means + noise(X.x, np.array(sizes)[shop], random.normal(size=len(shop)))
        summary = sksi.make_pipeline(columns, last).fit(X, y).summary(hypothesis="term")
        found[name] = summary.result.to_frame().pvalue_naive[0] <= LEVEL
    return found


def spline_trial(is_skewed, random):
    """The spread grows where the rows are few, which is where a spline's last pieces lie."""
    X, found = random.normal(size=(400, 2)), {}
    spread = np.exp(0.5 * X[:, 0])
    curve = 0.3 * X[:, 0] ** 2
    X[:, 0] = np.exp(X[:, 0]) if is_skewed else X[:, 0]
    for name, means in (("rejected", 0.0), ("power", curve)):
        model = sksi.make_pipeline(SplineTransformer(), LinearRegression())
        summary = model.fit(X, means + spread * random.normal(size=400)).summary()
        found[name] = summary.result.to_frame().pvalue_naive[0] <= LEVEL
        found.setdefault("band or sizes miss zero", _misses_zero(summary))
    return found


def series_spline_trial(rho, has_labels, random):
    """Eight blocks of time have few degrees of freedom left for a spline's six columns."""
    table, found = series(random, 400, rho, 3), {}
    for name, means in (("rejected", 0.0), ("power", 0.5 * table[:, 1] ** 2)):
        y, last = means + table[:, 0], LinearRegression()
        if has_labels:
            y, last = 2 * y + random.logistic(size=400) > 1, LogisticRegression()
        model = sksi.make_pipeline(on([0], SplineTransformer()), last).fit(table[:, 1:], y)
        summary = model.summary(time=True)
        found[name] = summary.result.to_frame().pvalue_naive[0] <= LEVEL
        found.setdefault("band or sizes miss zero", _misses_zero(summary))
    return found


def _misses_zero(summary):
    """Look at the first curve alone, at the level that the table's bound leaves for it."""
    curve = summary._result.curves[0]
    ends = [*zip(curve.low, curve.high), *((x.low, x.high) for x in curve.heights)]
    return any(low > 0 or high < 0 for low, high in ends)


def settings():
    yield Setting("composed pipelines", "no effect", partial(composed_trial, 0.0))
    yield Setting("composed pipelines", "one effect", partial(composed_trial, 0.2), 400)
    for name, (sizes, noise) in CATEGORIES.items():
        yield Setting("whole terms", name, partial(category_trial, sizes, noise), 500)
    for name, is_skewed in (("Gaussian", False), ("lognormal", True)):
        yield Setting(
            "whole terms", f"spline of a {name} column", partial(spline_trial, is_skewed), 500
        )
    for rho, has_labels in ((0.3, False), (0.8, False), (0.8, True)):
        name = f"spline in a series, ρ = {rho}" + ", yes or no" * has_labels
        yield Setting("whole terms", name, partial(series_spline_trial, rho, has_labels), 500)
