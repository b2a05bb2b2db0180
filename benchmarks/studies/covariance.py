"""Candidates for the default covariance of X, each tried on the same k-means fits."""

from functools import partial

import numpy as np
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.covariance import LedoitWolf

import sksi

from . import noise, trials
from .runner import Setting


def pooled(X, groups):
    """The covariance about each group's own mean."""
    means = np.array(
        [X[groups == group].mean(axis=0) for group in range(groups.max() + 1) if group in groups]
    )
    residuals = X - means[np.unique(groups, return_inverse=True)[1]]
    return residuals.T @ residuals / (len(X) - len(means))


def trial(n, d, k, random, gap=0.0, correlation=0.0, wanted=trials.is_null, law=None):
    """Three true groups `gap` apart in the first three features, or none."""
    means = gap / np.sqrt(2) * np.eye(3, d)[np.arange(n) % 3]
    X, fresh = (
        means
        + (noise.draw(law, random, (n, d)) if law else noise.correlated(random, n, d, correlation))
        for _ in range(2)
    )
    fitted = sksi.make_pipeline(KMeans(k)).fit(X)
    if (chosen := trials.differences(means, random, wanted)(fitted)) is None:
        return None
    (a, b), labels = chosen["clusters"][0], fitted.labels_
    candidates = {
        "known": correlation + (1 - correlation) * np.eye(d),
        "auto": "auto",
        "sample": "sample",
        "diagonal": "diagonal",
        "pair": "pair",
        "Ledoit-Wolf": LedoitWolf(store_precision=False),
        "pair pooled": pooled(X, np.where(labels == b, a, labels)),
        "held out": np.cov(fresh.T),
    }
    return {
        name: trials.one_row(fitted, 0, covariance=value, alpha=0.05, **chosen).pvalue <= 0.05
        for name, value in candidates.items()
    }


def length_trial(n, d, random):
    pipeline = sksi.make_pipeline(KMeans(3))
    data, variants = [noise.correlated(random, n, d)], {"sample": {"covariance": "sample"}}
    outcome = trials.rejections(pipeline, data, random, variants, hypothesis="cluster-difference")
    return {"auto": outcome["sksi"], "sample": outcome["sample"]}


def settings():
    nulls = [
        ("independent, n=30, d=2", (30, 2, 3), {}),
        ("correlated at 0.8, n=60, d=5", (60, 5, 3), {"correlation": 0.8}),
        ("3 groups 6 apart cut into 5", (90, 3, 5), {"gap": 6}),
        ("null feature beside groups 5 apart", (90, 5, 3), {"gap": 5}),
        ("n=40, d=36", (40, 36, 3), {}),
        ("n=40, d=100, correlated at 0.3", (40, 100, 3), {"correlation": 0.3}),
        ("uniform noise, n=100, d=2", (100, 2, 2), {"law": stats.uniform()}),
        ("exponential noise, n=100, d=2", (100, 2, 3), {"law": stats.expon()}),
    ]
    for name, sizes, options in nulls:
        yield Setting("covariance null", name, partial(trial, *sizes, **options), 1000)
    for n, d in ((40, 20), (40, 36)):
        name = f"cluster-difference, n={n}, d={d}"
        yield Setting("covariance null", name, partial(length_trial, n, d))
    for gap in (3, 4, 5):
        power = partial(trial, 90, 3, 3, gap=gap, wanted=trials.is_real)
        yield Setting("covariance power", f"groups {gap} apart, n=90, d=3", power, 500)
