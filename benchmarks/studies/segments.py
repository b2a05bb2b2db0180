"""Segments in tables that have none, with columns of any shape."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.base import clone
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sksi

from .. import datasets
from .runner import Setting
from .trials import LEVEL

ENCODER = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")


def segmented(X, random, *steps, k=3, clusterer=None):
    noise = sksi.Randomizer(random_state=int(random.integers(2**31)))
    last = clusterer or KMeans(k, random_state=0)
    return sksi.make_pipeline(noise, *steps, StandardScaler(), last).fit(X)


def findings(result):
    """A table whose clusters have a valley is counted apart: a column may have one of its own."""
    apart = len(result.separate_groups) > 1
    holm = result.adjust("holm").to_frame().pvalue_adjusted.min() <= LEVEL
    rows = np.mean(result.pvalues <= LEVEL)
    return {"rows": rows * (not apart), "tables, after Holm": holm and not apart, "a valley": apart}


def null_table(make, n, random, **options):
    return findings(segmented(make(random, n), random, **options).test(clusters="rest"))


def shuffled(table, random, n):
    return np.column_stack(
        [random.choice(column, n, replace=n > len(column)) for column in table.T]
    )


def redrawn(table, random, n):
    """With the columns' own values and rank correlations."""
    correlation = 2 * np.sin(np.pi / 6 * pd.DataFrame(table).corr("spearman").to_numpy())
    shares = norm.cdf(random.multivariate_normal(np.zeros(len(correlation)), correlation, n))
    return np.take_along_axis(np.sort(table, axis=0), (shares * len(table)).astype(int), axis=0)


MADE_UP = {
    "flat": lambda r, n: r.random((n, 4)),
    "exponential": lambda r, n: r.exponential(size=(n, 4)),
    "0/1": lambda r, n: 1.0 * (r.random((n, 5)) < [0.1, 0.3, 0.5, 0.5, 0.8]),
}


def beside(random):
    """The clusters of a skewed group are compared, with another group far away."""
    X = random.exponential(size=(900, 4))
    X[600:, :2] += 15
    fitted = segmented(X, random)
    cut = np.flatnonzero(np.bincount(fitted.labels_[:600], minlength=3) > 30)
    if len(cut) != 2:
        return None
    result = fitted.test(clusters=[cut])
    result.separate_groups = [g for g in result.separate_groups if set(g) & set(cut)]
    return findings(result)


def with_category(random):
    latent = random.normal(size=(1000, 3)) + random.normal(size=(1000, 1))
    X = pd.DataFrame(
        {"a": np.exp(latent[:, 0] / 2), "b": latent[:, 1], "c": random.choice([*"pqr"], 1000)}
    )
    X["d"] = np.where(latent[:, 2] > 0.5, "yes", "no")
    encoder = make_column_transformer((OneHotEncoder(), ["c", "d"]), remainder=StandardScaler())
    model = sksi.make_pipeline(sksi.Randomizer(random_state=0), encoder, KMeans(3, random_state=0))
    return findings(model.fit(X).test(hypothesis="term", clusters="rest"))


def with_related_category(is_ordered, n, random):
    """Its levels are ranges of one more column of the cloud, or the largest of several."""
    latent = 1.2 * random.normal(size=(n, 1)) + random.normal(size=(n, 8))
    count = random.integers(3, 6)
    if is_ordered:
        cuts = np.quantile(latent[:, 3], np.linspace(0, 1, count + 1)[1:-1])
        levels = np.digitize(latent[:, 3], cuts)
    else:
        tastes = latent[:, 3:] + latent[:, :3] @ random.normal(0, 0.5, (3, 5))
        levels = tastes[:, :count].argmax(axis=1)
    X = pd.DataFrame(np.exp(latent[:, :3] / 3), columns=[*"abc"])
    return X.assign(kind=random.permutation([*"pqrst"])[levels])


def encoded(is_ordered, n, random):
    X = with_related_category(is_ordered, n, random)
    return findings(segmented(X, random, clone(ENCODER)).test(clusters="rest"))


def ready_made_dummies(is_ordered, random, n):
    return pd.get_dummies(with_related_category(is_ordered, n, random), dtype=float)


def rare_levels(random):
    """A related category with levels of 13% and 2%, beside a skewed and a rounded column."""
    latent = random.normal(size=(500, 1)) + random.normal(size=(500, 4))
    X = pd.DataFrame({"a": np.exp(latent[:, 0] / 2), "b": latent[:, 1].round(), "c": latent[:, 2]})
    levels = np.digitize(latent[:, 3], np.quantile(latent[:, 3], [0.85, 0.98]))
    X["kind"] = random.permutation([*"pqr"])[levels]
    return findings(segmented(X, random, clone(ENCODER)).test(clusters="rest"))


def summarized(X, k):
    model = sksi.make_pipeline(clone(ENCODER), StandardScaler(), KMeans(k, random_state=0))
    return model.fit(X).summary().result


def one_cloud_without_noise(is_ordered, random):
    result = summarized(with_related_category(is_ordered, 500, random), 3)
    return {"split": len(result.separate_groups) > 1}


def shares_without_noise(shares, random):
    """Two groups with the same shares of a category, which the clusterer reads."""
    a = random.normal(size=600) + 6 * (random.random(600) < 0.3)
    kind = random.choice([*"pqr"], 600, p=shares)
    result = summarized(pd.DataFrame({"a": a, "b": random.exponential(size=600), "kind": kind}), 8)
    if len(result.separate_groups) == 1:
        return {"split": False}
    table = result.to_frame()
    return {
        "split": True,
        "a share differs": (table.pvalue[table.feature.str.contains("kind")] <= LEVEL).mean(),
    }


def joint(random):
    fitted = segmented(MADE_UP["exponential"](random, 2000), random)
    return findings(fitted.test(hypothesis="cluster-difference"))


def power(n, width, random):
    X = random.normal(size=(n, 8))
    X[::2, :width] += 3 / width**0.5
    fitted = segmented(X, random, k=2)
    return {
        name: fitted.test(features=[0], **settings).pvalues[0] <= LEVEL
        for name, settings in {"default": {}, "gaussian": {"covariance": "gaussian"}}.items()
    }


def gave_way(result):
    return any(note.code == "unsuited" for note in result._result.notes)


def whole_table(make, is_noised, random, k=2):
    """Whether the default test has any finding; and the test that is run if it is named."""
    steps = [sksi.Randomizer(random_state=int(random.integers(2**31)))] * is_noised
    fitted = sksi.make_pipeline(*steps, KMeans(k, n_init=1, random_state=0)).fit(make(random))
    default = fitted.test()
    named = fitted.test(method="thinning" if is_noised else "exact")
    least = (x.adjust("holm").to_frame().pvalue_adjusted.min() for x in (default, named))
    found = {name: own <= LEVEL for name, own in zip(("findings", "named"), least)}
    return found | {"gave way": gave_way(default)}


def gammas(shape, n, random):
    return random.gamma(shape, size=(n, 2))


def sums(shape, n, random):
    return random.gamma(shape, size=(n, 3)) @ np.array([[1, 1, 0], [1, -1, 1], [0, 1, 1]])


def skewed_factor(n, d, random):
    return random.gamma(2, size=(n, 1)) / 2 + random.normal(size=(n, d))


def wide(skew, n, d, random):
    """Lognormal columns that move together."""
    return np.exp(skew * (0.55 * random.normal(size=(n, 1)) + 0.84 * random.normal(size=(n, d))))


def two_groups(draw, gap, share, random):
    X = getattr(random, draw)(size=(400, 2))
    X[: int(400 * share)] += gap / 2**0.5
    return X


def repeated(times, gap, random):
    """600 rows, of which each comes so many times."""
    X = random.normal(size=(600 // times, 2))
    X[::2, 0] += gap
    X = np.repeat(X, times, axis=0)
    labels = KMeans(3, n_init=1, random_state=0).fit_predict(X)
    results = (sksi.compare_clusters(X, labels, groups=groups) for groups in (None, False))
    least = (x.adjust("holm").to_frame().pvalue_adjusted.min() for x in results)
    return {name: own <= LEVEL for name, own in zip(("findings", "groups=False"), least)}


def rare_outcome(size, zeros, random):
    """An amount that is mostly zero. For power, the small cluster gets three deviations more."""
    labels = np.repeat([0, 1, 2], [size, 200, 200])
    X = random.normal(size=(len(labels), 2)) + 5 * labels[:, None]
    y = random.lognormal(size=len(X)) * (random.random(len(X)) >= zeros)
    outcomes = {"findings": y, "power": y + y.std() * (labels == 0) * random.uniform(2, 4, len(X))}
    return {
        name: sksi.compare_clusters(X, labels, outcome=own).pvalues.min() <= LEVEL
        for name, own in outcomes.items()
    }


WITHOUT_GROUPS = {
    "Gaussian, n=200": (lambda r: r.normal(size=(200, 2)), False),
    "exponential, n=200": (partial(gammas, 1, 200), False),
    "gamma(3), n=200": (partial(gammas, 3, 200), False),
    "gamma(2), n=25": (partial(gammas, 2, 25), False),
    "gamma(2), n=60": (partial(gammas, 2, 60), False),
    "Randomizer, Gaussian, n=1,500": (lambda r: r.normal(size=(1500, 3)), True),
    "Randomizer, sums of exponentials, n=1,500": (partial(sums, 1, 1500), True),
    "Randomizer, sums of gamma(8), n=300": (partial(sums, 8, 300), True),
    "Randomizer, a skewed factor, 1,000 × 20": (partial(skewed_factor, 1000, 20), True),
    "Randomizer, dummies, n=3,000": (lambda r: ready_made_dummies(False, r, 3000), True),
    "Randomizer, Gaussian, 300 × 80": (partial(wide, 1e-4, 300, 80), True),
    "Randomizer, faintly skewed, 300 × 80": (partial(wide, 0.045, 300, 80), True),
    "Randomizer, skewed, 300 × 250": (partial(wide, 0.15, 300, 250), True),
    "Randomizer, skewed, 21 × 4": (partial(wide, 0.5, 21, 4), True),
}


def real_tables(folder):
    customers = datasets.read(folder, "marketing_campaign").dropna()
    amounts = np.log1p(customers[["Income", "MntWines", "MntMeatProducts", "MntGoldProds"]])
    mixed = customers[["Recency", "Kidhome", "Response", "MntWines", "Income", "Year_Birth"]]
    wine = datasets.read(folder, "winequality-white").drop(columns="quality")
    return {"marketing amounts": amounts, "marketing mixed": mixed, "wine": wine}


def settings(folder):
    makers = dict(MADE_UP)
    for name, table in real_tables(folder).items() if folder else ():
        for how in (shuffled, redrawn):
            makers[f"{name}, {how.__name__}"] = partial(how, table.to_numpy(float))
    table = "segments, null"
    for name, make in makers.items():
        for n in (200, 2000, 20_000):
            yield Setting(table, f"{name}, n={n:,}", partial(null_table, make, n), 500)
    ward = partial(null_table, MADE_UP["exponential"], 500, clusterer=AgglomerativeClustering(3))
    yield Setting(table, "exponential, Ward, n=500", ward, 500)
    yield Setting(table, "a skewed group beside another", beside, 500)
    yield Setting(table, "encoded categories, terms", with_category, 500)
    for name, is_ordered in ("ordered", True), ("unordered", False):
        for n in (500, 3000):
            trial = partial(encoded, is_ordered, n)
            yield Setting(table, f"a related {name} category, n={n:,}", trial, 300)
    yield Setting(table, "a related category with rare levels, n=500", rare_levels, 300)
    yield Setting(table, "exponential, cluster-difference", joint, 500)
    table = "categories without a Randomizer"
    for name, is_ordered in ("ordered", True), ("unordered", False):
        trial = partial(one_cloud_without_noise, is_ordered)
        yield Setting(table, f"one cloud, a related {name} category", trial, 500)
    for name, shares in ("even", [1 / 3] * 3), ("rare", [0.8, 0.17, 0.03]):
        trial = partial(shares_without_noise, shares)
        yield Setting(table, f"two groups, the same {name} levels in both", trial, 500)
    for n, width in (400, 4), (1600, 4), (1600, 1):
        yield Setting(
            "segments, power",
            f"3 apart in {width} of 8 features, n={n:,}",
            partial(power, n, width),
            500,
        )
    for name, (make, is_noised) in WITHOUT_GROUPS.items():
        yield Setting("giving way, null", name, partial(whole_table, make, is_noised))
    for draw, gap, share in ("normal", 4, 0.5), ("normal", 3, 0.25), ("exponential", 4, 0.5):
        for is_noised in (False, True):
            name = f"{'Randomizer, ' * is_noised}{draw}, {share:.0%} of 400 rows {gap} apart"
            trial = partial(whole_table, partial(two_groups, draw, gap, share), is_noised)
            yield Setting("giving way, power", name, trial, 200)
    for times, gap in (2, 0), (20, 0), (2, 5), (10, 8):
        name = f"{f'two groups {gap} apart' if gap else 'one cloud'}, rows {times} times"
        yield Setting("duplicate rows in clusters", name, partial(repeated, times, gap))
    for size, zeros in (5, 0.8), (10, 0.9), (40, 0.9):
        trial = partial(rare_outcome, size, zeros)
        yield Setting("a small cluster's outcome", f"{size} rows, {zeros:.0%} zeros", trial)
