"""Separate groups, and the markers between them."""

from functools import partial
from random import Random

import numpy as np
from scipy.stats import ortho_group
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.datasets import load_breast_cancer, make_circles, make_moons, make_s_curve
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph

import sksi

from .. import datasets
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


def noisy(random, X, spread, n_more=0):
    """With noise, and with more columns that hold nothing else."""
    X = np.c_[X, np.zeros((len(X), n_more))]
    return X + random.normal(0, spread, X.shape)


def on_circle(angles):
    return np.c_[np.cos(angles), np.sin(angles)]


def arc(random, n, span=np.pi, n_more=0):
    return noisy(random, on_circle(random.uniform(0, span, n)), random.uniform(0.03, 0.25), n_more)


def trajectory(random, n):
    times = random.uniform(size=(n, 1))
    return noisy(random, 3 * np.exp(-0.5 * ((times - np.linspace(-0.5, 1.5, 100)) / 0.15) ** 2), 1)


def cycle(random, n):
    lags = random.uniform(0, 2 * np.pi, (n, 1)) - np.linspace(0, 2 * np.pi, 100, endpoint=False)
    return noisy(random, 3 * np.exp(2 * (np.cos(lags) - 1)), 1)


def sheet(random, n):
    return noisy(random, np.c_[on_circle(random.uniform(0, np.pi, n)), 2 * random.random(n)], 0.05)


def helix(random, n):
    angles = random.uniform(0, 4 * np.pi, n)
    return noisy(random, np.c_[on_circle(angles), angles / 4], 0.1)


def branches(random, n):
    directions = on_circle(random.integers(3, size=n) * 2 * np.pi / 3)
    return rotated(random, noisy(random, random.random((n, 1)) * directions, 0.06, 3))


def bowl(random, n):
    points = random.normal(size=(n, 3))
    points[:, 2] = np.abs(points[:, 2])
    return noisy(random, points / np.linalg.norm(points, axis=1, keepdims=True), 0.05)


def counted_trajectory(random, n):
    lags = random.uniform(size=(n, 1)) - random.uniform(-0.3, 1.3, 200)
    return np.log1p(random.poisson(0.3 + 4 * np.exp(-0.5 * (lags / 0.2) ** 2)))


def heaped(random, n):
    """Answers in units, fives or tens."""
    steps = random.choice([1, 5, 10], (n, 3), p=random.dirichlet([2, 2, 2]))
    return np.round(random.normal(40, 8, (n, 3)) / steps) * steps


def along(curve, random, n):
    """Points spread evenly by length over a curve, which is given as many close points."""
    lengths = np.append(0, np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum())
    places = random.uniform(0, lengths[-1], n)
    return np.transpose([np.interp(places, lengths, column) for column in curve.T])


def wave(random, n):
    x = np.linspace(0, random.uniform(2, 4) * np.pi, 500)
    return noisy(random, along(np.c_[x, 2 * np.sin(x)], random, n), 0.2)


def spiral(random, n):
    angles = np.linspace(np.pi, 4 * np.pi, 500)
    return noisy(random, along(angles[:, None] * on_circle(angles), random, n), 0.5)


def horseshoe(random, n):
    corners = np.array([[0, 2], [0, 0], [1, 0], [1, 2]])
    return rotated(random, noisy(random, along(corners, random, n), 0.08, 2))


def cylinder(random, n):
    points = np.c_[on_circle(random.uniform(0, 2 * np.pi, n)), 3 * random.random(n)]
    return noisy(random, points, 0.08)


#: The last four were added after the constants of the search were fixed.
SHAPES = {
    "half circle": arc,
    "ring": partial(arc, span=2 * np.pi),
    "trajectory in 100 features": trajectory,
    "cycle in 100 features": cycle,
    "bent sheet": sheet,
    "S-shaped sheet": lambda r, n: make_s_curve(n, noise=0.05, random_state=r.integers(2**31))[0],
    "helix": helix,
    "three branches": branches,
    "bowl": bowl,
    "arc with one peak": lambda r, n: noisy(r, on_circle(r.normal(0, 0.9, n)), 0.1),
    "ring, turned in 10 features": lambda r, n: rotated(r, arc(r, n, 2 * np.pi, 8)),
    "trajectory in 200 counts": counted_trajectory,
    "heaped values": heaped,
    "wave": wave,
    "spiral": spiral,
    "horseshoe, turned in 4 features": horseshoe,
    "cylinder": cylinder,
}


def shape_split(shape, random):
    X = SHAPES[shape](random, n := random.choice([300, 1000, 2000]))
    labels = clustered(X, random.choice(["k-means", "Ward", "Leiden"]), random.integers(2, 9))
    split = len(sksi.compare_clusters(X, labels, hypothesis="separation").separate_groups) > 1
    return {"false splits": split, "of those with 300 rows": split if n == 300 else np.nan}


def grid(random, side, gap, n_more=0):
    labels = np.repeat(np.arange(side**2), 100)
    return noisy(random, gap * np.c_[labels // side, labels % side], 1, n_more), labels


def one_column(random):
    X, labels = random.normal(size=(1000, 100)), np.arange(1000) % 2
    X[:, 0] += 8 * labels
    return X / X.std(axis=0), labels


PATTERNS = {
    "36 blobs, 6 apart": partial(grid, side=6, gap=6),
    "16 blobs in 2 of 10 columns, 8 apart": partial(grid, side=4, gap=8, n_more=8),
    "nested rings": lambda r: make_circles(
        500, noise=0.08, factor=0.4, random_state=r.integers(2**31)
    ),
    "two moons": lambda r: make_moons(500, noise=0.1, random_state=r.integers(2**31)),
    "one column of 100, 8 apart": one_column,
}


def all_found(pattern, random):
    X, labels = PATTERNS[pattern](random)
    groups = sksi.compare_clusters(X, labels, hypothesis="separation").separate_groups
    return {"found": len(groups) == labels.max() + 1}


def true_split(n, shift, random):
    X = random.normal(size=(n, 10))
    X[::2, :4] += shift / 2
    result = sksi.compare_clusters(X, clustered(X, "k-means", 2), hypothesis="separation")
    return {"found": result.pvalues[0] <= LEVEL}


def mixed(random, X):
    """Under a linear map that stretches some directions up to a hundred times more than others."""
    return rotated(random, rotated(random, X) * 10 ** random.uniform(-1, 1, X.shape[1]))


def whitened_split(random):
    """The clusterer sees whitened columns, and so can follow a chance gap in any direction."""
    cloud = CLOUDS[random.choice(["Gaussian", "flat", "skewed"])]
    X = mixed(random, cloud(random, random.choice([100, 300, 600]), random.choice([2, 5, 20])))
    clusterer = random.choice(["k-means", "Ward", "mixture", "spectral"])
    labels = clustered(PCA(whiten=True).fit_transform(X), clusterer, random.integers(2, 6))
    groups = sksi.compare_clusters(X, labels, hypothesis="separation").separate_groups
    return {"false splits": len(groups) > 1}


def hidden_split(n, shift, random):
    """The gap lies in five columns that share a factor with ten times the spread of their noise."""
    X, labels = random.normal(size=(n, 5)), np.arange(n) % 2
    X += 10 * random.normal(size=(n, 1)) + shift / 2 * np.outer(labels, [1, -1, 1, -1, 0])
    result = sksi.compare_clusters(X, labels, hypothesis="separation")
    return {"found": result.pvalues[0] <= LEVEL}


def contaminated(random, shape):
    """One value in twenty is five times as wide. The variance is 1."""
    return random.normal(size=shape) * np.where(random.random(shape) < 0.05, 5, 1) / 2.2**0.5


NOISES = {
    "Gaussian": lambda r, shape: r.normal(size=shape),
    "gamma": lambda r, shape: r.gamma(2, 0.5**0.5, shape),
    "lognormal": lambda r, shape: r.lognormal(0, 0.75, shape) / 1.15,
    "Pareto(4)": lambda r, shape: r.pareto(4, shape) * 4.5**0.5,
    "contaminated": contaminated,
}


def zero_inflated(random, shape):
    """Negative binomial counts, of which 40% are lost. The variance is 1."""
    return random.negative_binomial(2, 0.2, shape) * (random.random(shape) < 0.6) / 39.36**0.5


def multivariate_t(random, shape):
    """A row's values share one scale, so they are far out together. The variance is 1."""
    return random.normal(size=shape) * (2 / random.chisquare(4, (shape[0], 1))) ** 0.5


def shared(noise, random, n):
    parts = noise(random, (n, 6))
    return 0.7 * parts[:, :5] + 0.7 * parts[:, 5:]


def real_noise(table, random, n):
    """Five columns of a real table: its own rows, drawn with replacement."""
    columns = table[:, random.choice(table.shape[1], 5, replace=False)]
    return (columns / columns.std(axis=0))[random.integers(len(table), size=n)]


def other_noises(folder):
    """Those that the bound on the bias was not fitted to."""
    yield "t(3)", partial(shared, lambda r, shape: r.standard_t(3, shape) / 3**0.5)
    yield "Weibull(0.7)", partial(shared, lambda r, shape: r.weibull(0.7, shape) / 1.85)
    yield "multivariate t(4)", partial(shared, multivariate_t)
    yield "zero-inflated", partial(shared, zero_inflated)
    yield "breast cancer", partial(real_noise, load_breast_cancer().data)
    if folder:
        amounts = datasets.read(folder, "marketing_campaign").filter(regex="^Mnt|^Num")
        yield "marketing", partial(real_noise, amounts.to_numpy(float))
        wine = datasets.read(folder, "winequality-white").drop(columns="quality")
        yield "wine", partial(real_noise, wine.to_numpy(float))


def null_marker(noise, n, shift, share, random):
    """The third feature shares noise with the two that part the groups."""
    X = noise(random, n)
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


def settings(folder):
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
    yield Setting(table, "mixed columns, whitened for the clusterer", whitened_split)
    for name in SHAPES:
        yield Setting("separation, null shapes", name, partial(shape_split, name), 200)
    for name in PATTERNS:
        yield Setting("separation, patterns", name, partial(all_found, name), 20)
    for n, shift in (400, 3), (1600, 3), (100, 4), (400, 4), (40, 6):
        yield Setting(
            "separation, power", f"{shift} apart, n={n}", partial(true_split, n, shift), 500
        )
    for n, shift in (400, 4), (100, 6), (200, 6):
        name = f"{shift} apart across a shared factor, n={n}"
        yield Setting("separation, power", name, partial(hidden_split, n, shift), 200)
    noises = [("valley markers, null", name, partial(shared, own)) for name, own in NOISES.items()]
    noises += [("valley markers, null, other noise", *own) for own in other_noises(folder)]
    for table, kind, noise in noises:
        for n, shift, share in (5000, 3, 0.5), (5000, 5, 0.5), (500, 4, 0.5), (2000, 5, 0.1):
            name = f"{kind} noise, shift {shift}, n={n}, {share:.0%} in one group"
            yield Setting(table, name, partial(null_marker, noise, n, shift, share))
    for name, make in ("300 × 1,000", shifted), ("counts, 30 cells against 270", small_group):
        yield Setting("valley markers, wide", name, partial(wide_markers, make), 100)
