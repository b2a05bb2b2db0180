"""Rows in time order."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.preprocessing import OneHotEncoder
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi

from ..net import on
from .runner import Setting
from .trials import LEVEL


def series(random, n, rho, width=6, lag=1):
    """Stationary autoregressive columns of unit variance; or random walks, if `rho` is 1."""
    shocks = random.normal(size=(n + 300, width)) * ((1 - rho**2) ** 0.5 or 1)
    return lfilter([1], [1, *[0] * (lag - 1), -rho], shocks, axis=0)[300:]


def _outcome(summary, is_null=slice(None)):
    return {"findings": bool((summary.to_frame().pvalue[is_null] <= LEVEL).any())}


def _seasons(random, n, period=12):
    return np.sin(2 * np.pi * (np.arange(n)[:, None] / period + random.random(6)))


def _with_faint_memory(random, n, rho, share):
    """Only a share of y's noise is as lasting as the features, which a check can miss."""
    table = series(random, n, rho)
    table[:, 0] = share**0.5 * table[:, 0] + (1 - share) ** 0.5 * random.normal(size=n)
    return table


def _in_bursts(random, n):
    """Skewed features, and long-tailed noise. All are wild at the same times."""
    table = np.exp(series(random, n, 0.4))
    table[:, 0] = random.standard_t(4, n)
    return table * np.exp(0.5 * series(random, n, 0.9, 1))


def _with_policy(random, n, rho, start):
    """The only feature is a dummy that is set from this share of the series on."""
    return np.column_stack([series(random, n, rho, 1), np.arange(n) >= start * n])


def _in_runs(random, n_units, size, own):
    """Units follow each other. Features vary within them by this much of their `own`."""
    table = random.normal(size=(n_units * size, 6)) * [1, *[own] * 5]
    return table + np.repeat(random.normal(size=(n_units, 6)), size, axis=0)


SERIES = {
    "independent, 200 rows": lambda r: series(r, 200, 0.0),
    "ρ = 0.4, 300 rows": lambda r: series(r, 300, 0.4),
    "ρ = 0.65, 600 rows": lambda r: series(r, 600, 0.65),
    "ρ = 0.96 in 8% of the noise, 500 rows": lambda r: _with_faint_memory(r, 500, 0.96, 0.08),
    "ρ = 0.85 in 30% of the noise, 160 rows": lambda r: _with_faint_memory(r, 160, 0.85, 0.3),
    "skewed, in bursts, 400 rows": lambda r: _in_bursts(r, 400),
    "ρ = 0.8, 200 rows": lambda r: series(r, 200, 0.8),
    "ρ = 0.95, 200 rows": lambda r: series(r, 200, 0.95),
    "ρ = 0.95, 1,000 rows": lambda r: series(r, 1000, 0.95),
    "ρ = 0.7 at a lag of 12, 480 rows": lambda r: series(r, 480, 0.7, lag=12),
    "fixed seasons, 480 rows": lambda r: series(r, 480, 0.5) + _seasons(r, 480),
    "random walks, 400 rows": lambda r: series(r, 400, 1.0),
    "trends, 400 rows": lambda r: series(r, 400, 0.3) + np.linspace(0, 3, 400)[:, None],
    "ρ = 0.5, 40 rows": lambda r: series(r, 40, 0.5, 3),
    "a policy in the last eighth, ρ = 0.6": lambda r: _with_policy(r, 192, 0.6, 0.88),
    "a policy in the last eighth, a random walk": lambda r: _with_policy(r, 192, 1.0, 0.88),
    "a policy from the middle, ρ = 0.95": lambda r: _with_policy(r, 100, 0.95, 0.5),
    "a policy in the last tenth, ρ = 0.8, then thrice the spread": lambda r: (
        _with_policy(r, 200, 0.8, 0.9) * np.where(np.arange(200)[:, None] < 180, 1, [3, 1])
    ),
    "an event of six rows, ρ = 0.7": lambda r: np.c_[
        series(r, 120, 0.7, 1), np.arange(120) // 6 == 9
    ],
    "a linear trend, ρ = 0.9": lambda r: np.c_[series(r, 200, 0.9, 1), np.arange(200)],
    "10 units in runs of 40": lambda r: _in_runs(r, 10, 40, 1.0),
    "12 series of very unequal size, end to end": lambda r: np.vstack(
        [r.lognormal() * series(r, 20, 0.9, 3) for _ in range(12)]
    ),
    "40 units in runs, features of the units": lambda r: _in_runs(r, 40, 10, 0.0),
}


def series_trial(make, kind, time, random):
    table = make(random)
    X, y, last = table[:, 1:], table[:, 0], LinearRegression()
    if kind == "counts":
        y, last = random.poisson(np.exp(1 + 0.5 * y)), PoissonRegressor()
    if kind == "yes or no":
        y, last = 2 * y + random.logistic(size=len(y)) > 0, LogisticRegression()
    if kind == "three classes":
        y, last = np.digitize(2 * y + random.logistic(size=len(y)), [-1, 1]), LogisticRegression()
    if kind == "survival times":
        times, ends = random.exponential(np.exp(y)), random.exponential(2, len(y))
        y, last = Surv.from_arrays(times < ends, np.minimum(times, ends)), CoxPHSurvivalAnalysis()
    return _outcome(sksi.make_pipeline(last).fit(X, y).summary(time=time))


def season_trial(random):
    """Nine years of months, with a dummy for each. All series have seasons, and July is high."""
    table, month = series(random, 108, 0.4) + _seasons(random, 108), np.arange(108) % 12
    X = pd.DataFrame(table[:, 1:]).add_prefix("x").assign(month=month)
    dummies = on(["month"], OneHotEncoder(drop="first", sparse_output=False))
    model = sksi.make_pipeline(dummies, LinearRegression())
    summary = model.fit(X, table[:, 0] + 4 * (month == 6)).summary(time=True)
    found = summary.to_frame().set_index("feature").pvalue
    return _outcome(summary, found.index.str.startswith("x")) | {"power": found.month_6 <= LEVEL}


def marginal_trial(rho, time, random):
    """Fifty null columns, each tested alone; and for power, one that goes with y."""
    table = series(random, 400, rho, 51)
    model = sksi.make_pipeline(DummyRegressor())
    found = _outcome(model.fit(table[:, 1:], table[:, 0]).summary(target="marginal", time=time))
    summary = model.fit(table[:, 1:], table[:, 0] + table[:, 1]).summary(
        target="marginal", time=time
    )
    return found | {"power": summary.to_frame().pvalue[0] <= LEVEL}


def panel_trial(random):
    """Thirty units on forty dates. Each has its own series, and they share one more."""
    own = series(random, 40, 0.8, 180).reshape(40, 30, 6)
    table = (own + series(random, 40, 0.5)[:, None] + random.normal(size=(30, 6))).reshape(-1, 6)
    time, groups = np.divmod(np.arange(1200), 30)
    fitted = sksi.make_pipeline(LinearRegression()).fit(table[:, 1:], table[:, 0])
    return _outcome(fitted.summary(time=time, groups=groups))


def fixed_effects_trial(is_baseline_alone, random):
    """Twenty units of ten rows, with a dummy for each; or in regions, the first of one unit."""
    unit = np.arange(200) // 10
    own = series(random, 10, 0.6, 80).reshape(10, 20, 4).swapaxes(0, 1).reshape(200, 4)
    table = own + random.normal(size=(20, 4))[unit]
    levels = np.digitize(unit, [1, 7, 13]) if is_baseline_alone else unit
    X = pd.DataFrame(table[:, 1:], columns=[*"abc"]).assign(level=levels.astype(str))
    dummies = on(["level"], OneHotEncoder(drop="first", sparse_output=False))
    model = sksi.make_pipeline(dummies, LinearRegression())
    return _outcome(model.fit(X, table[:, 0]).summary(groups=unit))


def cost_trial(effect, random):
    X = random.normal(size=(400, 5))
    fitted = sksi.make_pipeline(LinearRegression()).fit(
        X, effect * X[:, 0] + random.normal(size=400)
    )
    rows = {f"time={x}": fitted.summary(time=x).to_frame().iloc[0] for x in (False, True)}
    lengths = [row.ci_high - row.ci_low for row in rows.values()]
    found = {f"power, {name}": row.pvalue <= LEVEL for name, row in rows.items()}
    return found | {"ratio of lengths": lengths[1] / lengths[0]}


def settings():
    for name, make in SERIES.items():
        yield Setting("time order", name, partial(series_trial, make, "numbers", True))
    for kind in ("counts", "yes or no"):
        make = partial(series, n=400, rho=0.8)
        yield Setting(
            "time order", f"{kind}, ρ = 0.8, 400 rows", partial(series_trial, make, kind, True)
        )
    for kind, rho in itertools.product(("three classes", "survival times"), (0.4, 0.8)):
        trial = partial(series_trial, partial(series, n=600, rho=rho), kind, True)
        yield Setting("time order", f"{kind}, ρ = {rho}, 600 rows", trial)
    for kind in "three classes", "survival times":
        name = "40 units in runs, features of the units"
        yield Setting(
            "time order", f"{kind}, {name}", partial(series_trial, SERIES[name], kind, True)
        )
    yield Setting("time order", "seasons with their dummies, 108 rows", season_trial)
    yield Setting("time order", "panel, 30 units on 40 dates", panel_trial)
    for name, is_alone in (("a dummy for each unit", False), ("a baseline of one unit", True)):
        yield Setting("time order", f"groups, {name}", partial(fixed_effects_trial, is_alone))
    for time, rho in itertools.product((None, True), (0.0, 0.7, 1.0)):
        name = ("random walks" if rho == 1 else f"ρ = {rho:g}") + ", with time" * bool(time)
        yield Setting("marginal in a series", name, partial(marginal_trial, rho, time), 400)
    for effect in (0.15, 0.2, 0.3):
        yield Setting("cost of time", f"effect of {effect}", partial(cost_trial, effect), 400)
