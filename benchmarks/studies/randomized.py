"""After a Randomizer: the level, the power, and what the holdout costs the selection."""

from functools import partial

import numpy as np
from scipy import stats
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn.cluster import DBSCAN, KMeans
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import StandardScaler

import sksi
from sksi import Randomizer

from .. import datasets, pipelines
from . import noise, trials, unequal
from .runner import Setting

OLS = lm.LinearRegression()


def noised(*steps, holdout="auto"):
    return sksi.make_pipeline(Randomizer(holdout), *steps)


def groups(random, n, d=5, gap=0.0, correlation=0.0, k=3, law=None):
    """k groups, all `gap` apart in the first k features. Returns X and its means."""
    means = gap / np.sqrt(2) * np.eye(k, d)[np.arange(n) % k]
    errors = noise.draw(law, random, (n, d)) if law else noise.correlated(random, n, d, correlation)
    return means + errors, means


def two_groups(random, n, gap, d=5):
    means = gap * np.outer(np.arange(n) % 2, np.eye(d)[0])
    return means + random.normal(size=(n, d)), means


def log_counts(random, n, d=200):
    """One population of cells that differ in depth. Every gene has one mean in all of them."""
    rates = random.lognormal(0, 0.3, (n, 1)) * random.lognormal(0.5, 1, d)
    counts = random.poisson(rates * random.gamma(5, 0.2, (n, d)))
    return np.log1p(500 * counts / counts.sum(axis=1, keepdims=True)), np.zeros((n, d))


def difference(pipeline, make, random, feature=None, rows=None, **settings):
    """One feature and pair of clusters, against their true difference.

    With `rows`, only clusters that lie mostly in that share of the first rows count.
    """
    X, means = make(random)
    labels = (fitted := trials.fit(pipeline, X)).labels_
    clusters = np.unique(labels[labels >= 0])
    if rows:
        clusters = [c for c in clusters if np.median(np.flatnonzero(labels == c)) < rows * len(X)]
    if len(clusters) < 2:
        return None
    a, b = random.choice(clusters, 2, replace=False)
    j = random.integers(X.shape[1]) if feature is None else feature
    truth = means[labels == a, j].mean() - means[labels == b, j].mean()
    return unequal.measured(fitted, truth, random, clusters=[(a, b)], features=[j], **settings)


def any_null(pipeline, make, random, **settings):
    outcome = trials.rejections(pipeline, [make(random)[0]], random, **settings)
    return outcome and {"default": outcome["sksi"], "naive": outcome["naive"]}


def _nulls(n):
    kmeans, rows = noised(KMeans(3)), partial(groups, n=n)
    wide = partial(unequal.wide_group, n=n, spread=3)
    many = partial(rows, d=400 if n == 100 else 1700, correlation=0.1)
    yield "correlated noise", partial(difference, kmeans, partial(rows, correlation=0.8))
    finely = partial(rows, gap=6, correlation=0.5)
    yield "3 groups cut into 5, correlated", partial(difference, noised(KMeans(5)), finely)
    yield "a wide group cut in two", partial(difference, kmeans, wide, rows=1 / 3)
    yield (
        "a null feature beside groups",
        partial(difference, kmeans, partial(rows, gap=4), feature=4),
    )
    yield "groups 3 apart, intervals", partial(difference, kmeans, partial(rows, gap=3), feature=0)
    yield "PCA, d above n", partial(difference, noised(PCA(10), KMeans(3)), many)
    counts = partial(log_counts, n=n)
    yield "log-normalised counts", partial(difference, noised(PCA(10), KMeans(3)), counts)
    grid = {"kmeans__n_clusters": [2, 3, 4]}
    search = sksi.SIGridSearchCV(
        kmeans, grid, scoring=sksi.calinski_harabasz_scorer, cv=sksi.FullData()
    )
    yield "a search over k", partial(any_null, search, rows)
    yield "cluster-difference", partial(any_null, kmeans, rows, hypothesis="cluster-difference")

    forest = fs.SelectFromModel(RandomForestRegressor(10, max_depth=4, max_features=0.3))
    plain = partial(unequal.plain, n=n, d=10, coefficients=[3 / np.sqrt(n)] * 2)
    best, first = noised(fs.SelectKBest(fs.f_regression, k=2), OLS), {"among": slice(1)}
    spread = partial(unequal.growing_spread, n=n)
    lasso = noised(lm.Lasso(1 / np.sqrt(n)))
    search = sksi.SIGridSearchCV(lasso, {"lasso__alpha": np.array([0.5, 1, 2]) / np.sqrt(n)}, cv=3)
    yield "a forest selects features", partial(unequal.coefficient, noised(forest, OLS), plain)
    yield "the lasso, regions", partial(unequal.coefficient, lasso, plain)
    yield "y with unequal noise, regions", partial(unequal.coefficient, best, spread, **first)
    yield (
        "y with unequal noise, thinning",
        partial(unequal.coefficient, best, spread, **first, method="thinning"),
    )
    yield "a search over the lasso", partial(unequal.coefficient, search, plain)


def _other_nulls():
    rows, knn = partial(groups, n=100), noised(StandardScaler(), sksi.KNNRemover(3, 2.3))
    for method in ("exact", "thinning"):
        for hypothesis in ("outlier", "outlier-feature"):
            yield (
                f"{hypothesis}, {method}",
                partial(any_null, knn, rows, hypothesis=hypothesis, method=method),
            )
    yield "k-means, regions", partial(any_null, noised(KMeans(3)), rows, method="exact")
    yield "DBSCAN's outliers", partial(any_null, noised(DBSCAN(2.0)), rows, hypothesis="outlier")
    apart = partial(groups, n=150, d=200, gap=15)
    yield "3 groups cut into 4, 150 × 200", partial(difference, noised(PCA(10), KMeans(4)), apart)
    forward = noised(sksi.ForwardSelector(2), OLS)
    for method in ("exact", "thinning"):
        for name, n, d in (("5 degrees of freedom", 14, 8), ("60 × 200", 60, 200)):
            make = partial(unequal.plain, n=n, d=d)
            yield f"{name}, {method}", partial(unequal.coefficient, forward, make, method=method)


def cluster_power(n, gap, random, holdouts):
    """The feature that tells two groups apart, and how well the clusters match them."""
    (X, means), outcome = two_groups(random, n, gap), {}
    for name, holdout in holdouts.items():
        pipeline = noised(KMeans(2), holdout=holdout) if holdout else sksi.make_pipeline(KMeans(2))
        fitted = pipeline.fit(X)
        outcome[name] = (
            fitted.test(features=[0], alpha=trials.LEVEL, progress=False).pvalues[0] <= trials.LEVEL
        )
        if len(holdouts) > 2:
            outcome[f"{name}, Rand"] = adjusted_rand_score(means[:, 0], fitted.labels_)
    return outcome


def regression_power(make_pipeline, signal, random):
    """The power for a true feature that was selected, and the interval's length in naive ones."""
    data, outcome = datasets.regression(random, 200, 20, signal), {}
    steps = make_pipeline().steps
    with_noise = sksi.SIPipeline([("noise", Randomizer()), *steps])
    for name, pipeline, method in [
        ("without", sksi.SIPipeline(steps), "auto"),
        ("regions", with_noise, "auto"),
        ("thinning", with_noise, "thinning"),
    ]:
        fitted = trials.fit(pipeline, *data)
        if (chosen := trials.true_features(3)(fitted)) is None:
            return None
        row = trials.one_row(
            fitted, int(random.integers(2**31)), method=method, confidence_level=0.95, **chosen
        )
        outcome[name] = row.pvalue <= trials.LEVEL
        outcome[f"{name}, length"] = (row.ci_high - row.ci_low) / row.std_error / 3.92
    return outcome


def holdout_of_y(holdout, random):
    """Of three true features in twenty: the share selected, and selected and significant."""
    X, y = datasets.regression(random, 200, 20, 0.25, missing=0)
    steps = [sksi.ForwardSelector(3), OLS]
    fitted = (noised(*steps, holdout=holdout) if holdout else sksi.make_pipeline(*steps)).fit(X, y)
    outcome = {"selected": fitted.support_[:3].mean()}
    for method in ("exact", "thinning") if holdout else ("exact",):
        table = fitted.test(method=method, alpha=trials.LEVEL).to_frame()
        outcome[f"found, {method}"] = (
            (table.feature < 3) & (table.pvalue <= trials.LEVEL)
        ).sum() / 3
    return outcome


def holdout_of_X(holdout, random):
    outcome = {}
    for name, n, d, gap in (
        ("100 × 5", 100, 5, 3),
        ("400 × 5", 400, 5, 3),
        ("200 × 400", 200, 400, 5),
    ):
        X, means = two_groups(random, n, gap, d)
        steps = [PCA(min(d, 5)), KMeans(2)]
        fitted = (noised(*steps, holdout=holdout) if holdout else sksi.make_pipeline(*steps)).fit(X)
        if holdout:
            outcome[f"{name}, power"] = fitted.test(features=[0]).pvalues[0] <= trials.LEVEL
        outcome[f"{name}, Rand"] = adjusted_rand_score(means[:, 0], fitted.labels_)
    return outcome


def _lasso():
    return sksi.make_pipeline(sksi.TargetImputer(), lm.Lasso(0.08))


def settings():
    for n in (100, 1600):
        for name, trial in _nulls(n):
            yield Setting("Randomizer, null", f"{name}, n={n}", trial, 1000)
    for name, trial in _other_nulls():
        yield Setting("Randomizer, null", name, trial, 1000)
    for name, law in (("flat", stats.uniform()), ("skewed", stats.expon())):
        for n in (100, 1600):
            trial = partial(difference, noised(KMeans(3)), partial(groups, n=n, d=2, law=law))
            yield Setting("Randomizer, other noise, null", f"{name} noise, n={n}", trial, 1000)
    for n in (100, 400, 1600):
        trial = partial(cluster_power, n, 3, holdouts={"without": None, "with": "auto"})
        yield Setting("Randomizer, cluster power", f"groups 3 apart, n={n}", trial, 300)
    for name, make, signal in (("op2", pipelines.op2, 0.4), ("lasso", _lasso, 0.3)):
        trial = partial(regression_power, make, signal)
        yield Setting("Randomizer, regression power", f"{name}, signal {signal}", trial, 300)
    for holdout in (None, 0.05, 0.1, 0.2, 0.3):
        yield Setting("holdout of X", str(holdout), partial(holdout_of_X, holdout), 200)
    for holdout in (None, 0.1, 0.2, 0.3, 0.5):
        yield Setting("holdout of y", str(holdout), partial(holdout_of_y, holdout), 300)
