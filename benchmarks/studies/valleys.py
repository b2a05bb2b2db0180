"""Separate groups, and the markers between them."""

from functools import partial
from random import Random

import numpy as np
from scipy.stats import ortho_group
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph

import sksi

from .runner import Setting
from .trials import LEVEL


def leiden(X, k):
    import igraph

    graph = igraph.Graph(
        len(X), np.transpose(kneighbors_graph(X, 15).nonzero()).tolist()
    ).simplify()
    igraph.set_random_number_generator(Random(0))
    return np.array(graph.community_leiden("modularity", resolution=k / 4).membership)


CLUSTERERS = {
    "k-means": lambda X, k: KMeans(k, random_state=0).fit_predict(X),
    "Ward": lambda X, k: AgglomerativeClustering(k).fit_predict(X),
    "mixture": lambda X, k: GaussianMixture(k, random_state=0).fit_predict(X),
    "spectral": lambda X, k: SpectralClustering(
        k, affinity="nearest_neighbors", random_state=0
    ).fit_predict(X),
    "HDBSCAN": lambda X, k: HDBSCAN(5 * k, min_samples=3, copy=True).fit_predict(X[:, :3]),
    "Leiden": leiden,
}


def rotated(random, X):
    return X @ ortho_group.rvs(X.shape[1], random_state=random)


def correlated(random, n, d):
    return 0.7 * (random.normal(size=(n, d)) + random.normal(size=(n, 1)))


def counts(random, n, d):
    depths = random.lognormal(0, 0.3, (n, 1))
    return np.log1p(random.poisson(depths * random.lognormal(0, 1, d)))


CLOUDS = {
    "Gaussian": correlated,
    "flat": lambda r, n, d: 12**0.5 * r.random((n, d)),
    "skewed": lambda r, n, d: r.lognormal(0, 0.7, (n, d)),
    "mixed-up skewed": lambda r, n, d: rotated(r, r.exponential(size=(n, d))),
    "discrete": lambda r, n, d: (
        1.0 * np.digitize(correlated(r, n, d), [[0.3], [-1, 0, 1]][r.integers(2)])
    ),
    "counts": counts,
}


def clustered(X, clusterer, k):
    return CLUSTERERS[clusterer](
        PCA(10, random_state=0).fit_transform(X) if X.shape[1] > 30 else X, k
    )


def false_split(random, cloud=None, clusterer=None, d=None, beside=False):
    """What is not given is drawn. With `beside`, a second real group lies ten away."""
    cloud, clusterer = cloud or random.choice([*CLOUDS]), clusterer or random.choice([*CLUSTERERS])
    n, d = random.choice([100, 300, 600]), d or random.choice([2, 2, 5, 20])
    X, truth = CLOUDS[cloud](random, n, d), beside * (np.arange(n) % 3 == 0)
    X += 10 * X.std() * truth[:, None] * (np.arange(d) < 2)
    labels = clustered(X, clusterer, random.integers(2, 6) + beside)
    if labels.max() < 1:
        return None
    groups = sksi.compare_clusters(X, labels, hypothesis="separation").separate_groups
    homes = [{truth[labels == label].mean() > 0.5 for label in group} for group in groups]
    return {"false splits": sum(map(len, homes)) > len(set().union(*homes))}


def true_split(n, shift, random):
    X = random.normal(size=(n, 10))
    X[::2, :4] += shift / 2
    result = sksi.compare_clusters(X, clustered(X, "k-means", 2), hypothesis="separation")
    return {"found": result.pvalues[0] <= LEVEL}


NOISES = {
    "Gaussian": lambda r, shape: r.normal(size=shape),
    "gamma": lambda r, shape: r.gamma(2, 0.5**0.5, shape),
    "lognormal": lambda r, shape: r.lognormal(0, 0.75, shape) / 1.15,
}


def null_marker(noise, n, shift, share, random):
    """The third feature shares noise with the two that part the groups."""
    parts = NOISES[noise](random, (n, 6))
    X = 0.7 * parts[:, :5] + 0.7 * parts[:, 5:]
    X[:, :2] += shift * (random.random((n, 1)) < share)
    result = sksi.compare_clusters(X, clustered(X, "k-means", 2), features=[2])
    if len(result.separate_groups) < 2:
        return None
    return {
        "valley": result.pvalues[0] <= LEVEL,
        "naive": result.to_frame().pvalue_naive[0] <= LEVEL,
    }


def wide_markers(make, random):
    """100 of 1,000 features differ. One of the others is tested; power is after Bonferroni."""
    X = make(random)
    table = sksi.compare_clusters(X, clustered(X, "k-means", 2)).to_frame()
    found, naive = (
        np.mean(table[name][:100] <= LEVEL / 1000) for name in ("pvalue", "pvalue_naive")
    )
    return {
        "valley": np.mean(table.pvalue[100:] <= LEVEL),
        "naive": np.mean(table.pvalue_naive[100:] <= LEVEL),
        "markers found": found,
        "by the naive test": naive,
    }


def shifted(random):
    X = random.normal(size=(300, 1000))
    X[:150, :100] += random.uniform(0.3, 1.5, 100)
    return X


def small_group(random):
    rates = np.tile(random.lognormal(-1.5, 1.5, 1000), (300, 1))
    rates[:30, :100] = 3 * rates[:30, :100] + 1
    return np.log1p(random.poisson(rates))


def settings():
    table = "separation, null"
    for name in CLUSTERERS:
        yield Setting(table, name, partial(false_split, clusterer=name))
    for name in CLOUDS:
        yield Setting(table, f"{name} columns", partial(false_split, cloud=name))
    for name in ("spectral", "HDBSCAN", "Leiden"):
        yield Setting(
            table,
            f"{name}, 2 flat columns",
            partial(false_split, cloud="flat", clusterer=name, d=2),
        )
    yield Setting(table, "200 features", partial(false_split, d=200))
    wide = partial(false_split, clusterer="k-means", d=2000)
    yield Setting(table, "2,000 features of counts, k-means", partial(wide, cloud="counts"))
    yield Setting(table, "beside a real group", partial(false_split, beside=True))
    for n, shift in (400, 3), (1600, 3), (100, 4), (400, 4), (40, 6):
        yield Setting(
            "separation, power", f"{shift} apart, n={n}", partial(true_split, n, shift), 500
        )
    for noise in NOISES:
        for n, shift, share in (5000, 3, 0.5), (5000, 5, 0.5), (500, 4, 0.5), (2000, 5, 0.1):
            name = f"{noise} noise, shift {shift}, n={n}, {share:.0%} in one group"
            yield Setting(
                "valley markers, null", name, partial(null_marker, noise, n, shift, share)
            )
    for name, make in ("300 × 1,000", shifted), ("counts, 30 cells against 270", small_group):
        yield Setting("valley markers, wide", name, partial(wide_markers, make), 100)
