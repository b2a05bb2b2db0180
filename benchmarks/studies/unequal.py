"""The default test where the noise is unequal, the rows are few or the features many."""

import warnings
from functools import partial

import numpy as np
from scipy import stats
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.preprocessing import StandardScaler

import sksi
from sksi import make_pipeline

from .. import datasets
from . import trials
from .runner import Setting

OLS = lm.LinearRegression()
CLUSTERERS = {"k-means": KMeans(3), "Ward": AgglomerativeClustering(3)}


def wide_group(random, spread, distance=30.0, n=150, d=3, share=1 / 3):
    """The first rows are a group apart from the others, with this `spread` in each feature."""
    means, first = np.zeros((n, d)), np.arange(n) < share * n
    means[first, 0] = distance
    return means + random.normal(size=(n, d)) * np.where(first[:, None], spread, 1.0), means


def measured(fitted, truth, random, **settings):
    """Whether the default test rejects a true null, or its interval misses a real value."""
    level = {} if trials.is_null(truth) else {"confidence_level": 0.95}
    row = trials.one_row(fitted, int(random.integers(2**31)), **level, **settings)
    missed = not row.ci_low <= truth <= row.ci_high if level else row.pvalue <= trials.LEVEL
    naive = abs(row.estimate - truth) > stats.norm.ppf(0.975) * row.std_error
    return {"default": missed, "naive": naive}


def cut_group(pipeline, make, random, wanted=trials.is_null, first_only=True):
    """A difference between two clusters; if `first_only`, two that lie in the first group."""
    X, means = make(random)
    if (fitted := trials.fit(pipeline, X)) is None:
        return None
    own = [c for c in np.unique(fitted.labels_) if means[fitted.labels_ == c, 0].min() > 0]
    truths = trials.true_differences(fitted, means)
    keys = [k for k in truths if wanted(truths[k]) and (not first_only or {*k[:2]} <= {*own})]
    if not keys:
        return None
    a, b, j = key = keys[random.integers(len(keys))]
    return measured(fitted, truths[key], random, clusters=[(a, b)], features=[j])


def growing_spread(random, n=200, d=8, rate=0.5, signal=0.0):
    X = random.normal(size=(n, d))
    return X, signal * X[:, 0], random.normal(size=n) * np.exp(rate * X[:, 0])


def rare_category(random, n=200, ratio=3.0):
    X = 1.0 * (random.random((n, 8)) < 0.15)
    return X, np.zeros(n), random.normal(size=n) * (1 + (ratio - 1) * X[:, 0])


def plain(random, n, d, coefficients=()):
    X = random.normal(size=(n, d))
    return X, X[:, : len(coefficients)] @ np.array(coefficients, float), random.normal(size=n)


def coefficient(pipeline, make, random, among=slice(None), **settings):
    """One selected coefficient, out of the features `among`, against its true value."""
    X, means, errors = make(random)
    if (fitted := trials.fit(pipeline, X, means + errors)) is None:
        return None
    support, kept = trials.winner(fitted).support_, trials.winner(fitted).inlier_mask_
    options = np.intersect1d(np.flatnonzero(support), np.arange(len(support))[among])
    if not len(options) or support.sum() > kept.sum() - 2:
        return None
    feature = random.choice(options)
    design = np.column_stack([X[kept][:, support], np.ones(kept.sum())])
    truth = np.linalg.lstsq(design, means[kept])[0][support[:feature].sum()]
    return measured(fitted, truth, random, features=[feature], **settings)


def variance_power(pipeline, make, random):
    X, means, errors = make(random)
    variants = {name: {"covariance": name} for name in ("constant", "robust")}
    variants["known"] = {"sigma": 1}
    choose = trials.true_features(3)
    outcome = trials.rejections(pipeline, [X, means + errors], random, variants, choose)
    return outcome and {"default": outcome.pop("sksi"), **outcome}


def dominant_signal(size, random):
    """The default Lasso, on whichever route it takes. The features beside the signal are null."""
    X = random.normal(size=(60, 20)) + random.normal(size=(60, 1))
    fitted = make_pipeline(lm.Lasso(0.1)).fit(X, size * X[:, 0] + random.normal(size=60))
    if not fitted.support_[1:].any():
        return None
    feature = 1 + random.choice(np.flatnonzero(fitted.support_[1:]))
    row = trials.one_row(fitted, 0, features=[feature], n_draws=60)
    return {"default": row.pvalue <= trials.LEVEL, "naive": row.pvalue_naive <= trials.LEVEL}


def warns(make, random):
    fitted = make_pipeline(StandardScaler(), KMeans(2)).fit(make(random))
    with warnings.catch_warnings(record=True, action="always") as caught:
        trials.one_row(fitted, 0, conditioning="interval", method="exact")
    return {"warned": any(getattr(w.message, "_code", None) == "not-gaussian" for w in caught)}


def gaussian_groups(random, n, share, distance):
    return wide_group(random, 1.0, distance, n, 5, share)[0]


def drawn(law, random, n=200):
    return np.column_stack([law.rvs(n, random_state=random), random.normal(size=(n, 2))])


def _cluster_settings():
    cases = {
        "spread 3 to 1": partial(wide_group, spread=3),
        "spread 2 to 1": partial(wide_group, spread=2),
        "spread 5 to 1": partial(wide_group, spread=5),
        "spread 2 to 1, touching": partial(wide_group, spread=2, distance=8),
        "spread 5 to 1, in 20 rows": partial(wide_group, spread=5, share=0.13),
        "spread 3 to 1, d=40": partial(wide_group, spread=3, d=40),
        "a long thin group": partial(wide_group, spread=[1, 4, 0.3]),
    }
    for name, step in CLUSTERERS.items():
        for case, make in cases.items():
            yield f"{name}, {case}", partial(cut_group, make_pipeline(step), make)
    pipeline, make = make_pipeline(KMeans(3)), cases["spread 3 to 1"]
    across = partial(cut_group, pipeline, make, first_only=False)
    yield "k-means, spread 3 to 1, any null difference", across
    yield "k-means, spread 3 to 1, intervals", partial(across, wanted=trials.is_real)


def _regression_settings():
    best = make_pipeline(fs.SelectKBest(fs.f_regression, k=2), OLS)
    cook = make_pipeline(sksi.CookDistanceRemover(), sksi.ForwardSelector(2), OLS)
    forward, lasso = make_pipeline(sksi.ForwardSelector(2), OLS), make_pipeline(lm.Lasso(0.3))
    first, sparse = {"among": slice(1)}, partial(plain, n=60, d=200, coefficients=(3, -3, 2))
    for name, pipeline, make, options in [
        ("spread grows with a feature", best, growing_spread, first),
        ("spread grows slowly", best, partial(growing_spread, rate=0.2), first),
        ("spread grows, n=60", best, partial(growing_spread, n=60), first),
        ("spread grows, after Cook's distance", cook, growing_spread, first),
        ("spread grows, intervals", best, partial(growing_spread, signal=0.2), first),
        ("a rare category is noisier", best, rare_category, first),
        ("a rare category is a little noisier", best, partial(rare_category, ratio=1.5), first),
        ('constant spread, `"robust"`', best, partial(plain, n=200, d=8), {"covariance": "robust"}),
        ("5 degrees of freedom", forward, partial(plain, n=14, d=8), {}),
        ("15 degrees of freedom", forward, partial(plain, n=24, d=8), {}),
        (
            "5 degrees of freedom, intervals",
            forward,
            partial(plain, n=14, d=8, coefficients=[1]),
            {},
        ),
        ("5 degrees of freedom, lasso", lasso, partial(plain, n=14, d=8), {}),
        ("15 degrees of freedom, after Cook's distance", cook, partial(plain, n=24, d=8), {}),
        ("60 × 200, forward selection", forward, partial(plain, n=60, d=200), {}),
        ("60 × 200, lasso", lasso, partial(plain, n=60, d=200), {}),
        ("60 × 200, lasso, beside three real features", lasso, sparse, {"among": slice(3, None)}),
        ("60 × 200, lasso, intervals", lasso, sparse, {"among": slice(3)}),
    ]:
        yield name, partial(coefficient, pipeline, make, **options)
    for size in (10, 100):
        yield f"default `Lasso`, beside a coefficient of {size}", partial(dominant_signal, size)


def settings():
    for name, trial in _cluster_settings():
        yield Setting("unequal clusters, null", name, trial, 1000)
    for name, trial in _regression_settings():
        yield Setting("unequal responses, null", name, trial, 300 if "`Lasso`" in name else 1000)
    for name, step, make in [
        ("lasso, n=200", lm.Lasso(0.1), partial(plain, n=200, d=20, coefficients=[0.25] * 3)),
        ("lasso, n=50", lm.Lasso(0.2), partial(plain, n=50, d=10, coefficients=[0.5] * 3)),
        ("lasso, 60 × 200", lm.Lasso(0.3), partial(plain, n=60, d=200, coefficients=(3, -3, 2))),
    ]:
        yield Setting(
            "variance power", name, partial(variance_power, make_pipeline(step), make), 500
        )
    for name, make in [
        ("Gaussian, three equal groups", partial(datasets.blobs, n=150)),
        *[
            (
                f"Gaussian, {share:.0%} of {n} rows {distance} apart",
                partial(gaussian_groups, n=n, share=share, distance=distance),
            )
            for n, share, distance in ((50, 0.2, 6), (100, 0.1, 4), (100, 0.2, 10), (500, 0.1, 6))
        ],
        ("one exponential column", partial(drawn, stats.expon())),
        ("one lognormal column", partial(drawn, stats.lognorm(1))),
        ("one 0/1 column", partial(drawn, stats.bernoulli(0.3))),
        ("one uniform column", partial(drawn, stats.uniform())),
    ]:
        yield Setting("warnings", name, partial(warns, make), 500)
