"""Logistic and Poisson models, linearized and after a Randomizer."""

from functools import partial

import numpy as np
import sklearn
from scipy.special import expit, logit
from sklearn import feature_selection as fs
from sklearn import linear_model as lm

import sksi
from sksi import Randomizer, make_pipeline

from . import noise, trials, unequal
from .runner import Setting

LOGISTIC, POISSON = lm.LogisticRegression(), lm.PoissonRegressor(alpha=0)
#: Above 6.5% on their first 1,000 data sets. More tell a fault from chance.
IN_DOUBT = ("lasso, real features, intervals, n=1000", "Randomizer, variance 1.3 times the mean")


def lasso(C, solver="liblinear"):
    is_old = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8)
    return lm.LogisticRegression(
        C=C, solver=solver, **{"penalty": "l1"} if is_old else {"l1_ratio": 1}
    )


def events(random, n, d=20, rate=0.5, effects=(), correlation=0.0):
    """X, the true means and y."""
    X = noise.correlated(random, n, d, correlation)
    means = expit(logit(rate) + X[:, : len(effects)] @ np.array(effects, float))
    return X, means, 1 * (random.random(n) < means)


def counts(random, n, d=20, effects=(), correlation=0.0, shape=None):
    X = noise.correlated(random, n, d, correlation)
    means = np.exp(0.5 + X[:, : len(effects)] @ np.array(effects, float))
    return X, means, random.poisson(means * (random.gamma(shape, 1 / shape, n) if shape else 1))


def projected(X, means, is_binary):
    """The coefficients of the model on X that is nearest to the true means."""
    if not is_binary:
        return lm.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(X, means).coef_
    model = lm.LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)
    labels, weights = np.repeat([1, 0], len(X)), np.append(means, 1 - means)
    return model.fit(np.vstack([X, X]), labels, weights).coef_[0]


def coefficient(pipeline, make, random, among=slice(None)):
    """Whether one selected coefficient is missed, and whether the test refused."""
    X, means, y = make(random)
    if (fitted := trials.fit(pipeline, X, y)) is None:
        return None
    support = trials.winner(fitted).support_
    if not len(options := np.intersect1d(np.flatnonzero(support), np.arange(len(support))[among])):
        return None
    feature = random.choice(options)
    truth = projected(X[:, support], means, y.max() == 1)[support[:feature].sum()]
    try:
        outcome = unequal.measured(fitted, truth * (abs(truth) > 1e-7), random, features=[feature])
    except ValueError:
        return {"default": False, "naive": False, "refused": True}
    return outcome | {"refused": False}


def _designs(n):
    """Each with the features that are tested, and the lasso's C."""
    rows, C, real = partial(events, n=n), 1.5 / np.sqrt(n), [6 / np.sqrt(n)] * 3
    yield "balanced", rows, slice(None), C
    yield "10% events", partial(rows, rate=0.1), slice(None), 1.7 * C
    yield "correlated", partial(rows, correlation=0.6), slice(None), 1.3 * C
    yield "beside real features", partial(rows, effects=real, correlation=0.3), slice(3, None), C
    yield "real features, intervals", partial(rows, effects=real), slice(3), C


def _logistic_nulls():
    for n in (200, 1000):
        for design, make, among, C in _designs(n):
            for name, steps in [
                ("lasso", [lasso(C)]),
                ("SelectKBest", [fs.SelectKBest(k=2), LOGISTIC]),
                ("Randomizer, lasso", [Randomizer(), lasso(C)]),
            ]:
                yield (
                    f"{name}, {design}, n={n}",
                    partial(coefficient, make_pipeline(*steps), make, among=among),
                )
    wide, strong = partial(events, n=200, d=400), partial(events, n=1000, effects=[1.5, -1, 1])
    for front, prefix in (([], ""), ([Randomizer()], "Randomizer, ")):
        for name, steps, make, among in [
            ("lasso, 200 × 400", [lasso(0.06)], wide, slice(None)),
            (
                "lasso, 200 × 400, beside real features",
                [lasso(0.06)],
                partial(wide, effects=[1, -1]),
                slice(2, None),
            ),
            ("lasso, beside strong features", [lasso(0.05)], strong, slice(3, None)),
            ("lasso, strong features, intervals", [lasso(0.05)], strong, slice(3)),
            ("saga, n=200", [lasso(0.1, "saga")], partial(events, n=200, rate=0.3), slice(None)),
            (
                "ForwardSelector, n=200",
                [sksi.ForwardSelector(3), LOGISTIC],
                partial(events, n=200),
                slice(None),
            ),
        ]:
            yield (
                prefix + name,
                partial(coefficient, make_pipeline(*front, *steps), make, among=among),
            )


def _poisson_nulls():
    for front, prefix in (([], ""), ([Randomizer()], "Randomizer, ")):
        pipeline = make_pipeline(*front, fs.SelectKBest(fs.f_regression, k=4), POISSON)
        for n in (200, 1000):
            real = partial(counts, n=n, effects=[0.3, -0.3], correlation=0.3)
            yield f"{prefix}no effect, n={n}", partial(coefficient, pipeline, partial(counts, n=n))
            yield (
                f"{prefix}beside real features, n={n}",
                partial(coefficient, pipeline, real, among=slice(2, None)),
            )
            yield (
                f"{prefix}real features, intervals, n={n}",
                partial(coefficient, pipeline, real, among=slice(2)),
            )
        for shape in (6, 1):
            make = partial(counts, n=200, shape=shape)
            yield (
                f"{prefix}variance {1 + 1.65 / shape:.1f} times the mean",
                partial(coefficient, pipeline, make),
            )


def holdout_of_labels(holdout, random):
    """Of three true features in twenty: the share selected and found; and accuracy on new rows."""
    X, _, y = events(random, 2400, effects=[0.5] * 3)
    front = [Randomizer(holdout)] if holdout else []
    if (fitted := trials.fit(make_pipeline(*front, lasso(0.06)), X[:400], y[:400])) is None:
        return None
    steps = [fs.SelectFromModel(lasso(0.06)), LOGISTIC]
    refitted = trials.fit(make_pipeline(*front, *steps), X[:400], y[:400])
    return refitted and _found(fitted) | {
        "accuracy": fitted.score(X[400:], y[400:]),
        "accuracy, refitted": refitted.score(X[400:], y[400:]),
    }


def holdout_of_counts(holdout, random):
    X, _, y = counts(random, 200, effects=[0.2] * 3)
    front = [Randomizer(holdout)] if holdout else []
    try:
        return _found(make_pipeline(*front, sksi.ForwardSelector(3), POISSON).fit(X, y))
    except ValueError:  # Taken for overdispersed.
        return None


def _found(fitted):
    table = fitted.test(alpha=trials.LEVEL).to_frame()
    found = ((table.feature < 3) & (table.pvalue <= trials.LEVEL)).sum() / 3
    return {"selected": fitted.support_[:3].mean(), "found": found}


def settings():
    for name, trial in _logistic_nulls():
        yield Setting("logistic null", name, trial, 5000 if name in IN_DOUBT else 1000)
    for name, trial in _poisson_nulls():
        yield Setting("Poisson null", name, trial, 5000 if name in IN_DOUBT else 1000)
    for flip in (0, 0.05, 0.1, 0.15, 0.2):
        trial = partial(holdout_of_labels, 4 * flip * (1 - flip))
        yield Setting("holdout of labels", f"{flip:.0%} flipped", trial, 300)
    for holdout in (None, 0.2, 0.3, 0.4, 0.5):
        yield Setting("holdout of counts", str(holdout), partial(holdout_of_counts, holdout), 300)
