"""Random steps and compositions of them."""

from hypothesis import strategies as st

import sksi

seeds = st.integers(0, 10**6)
small = st.integers(1, 3)


def among(*values):
    return st.sampled_from(values)


def combined(leaves, prefixes):
    """Leaves, or unions and intersections of them, nested or led by another step."""

    def join(kind, branches):
        return kind([(f"b{i}", branch) for i, branch in enumerate(branches)])

    def extend(inner):
        branch = inner | st.builds(sksi.make_pipeline, prefixes, inner)
        kinds = among(sksi.SelectionUnion, sksi.SelectionIntersection)
        return st.builds(join, kinds, st.lists(branch, min_size=2, max_size=2))

    return st.recursive(leaves, extend, max_leaves=3)


knn = st.builds(sksi.KNNRemover, small, among(1.8, 2.2, 2.6), among("kth", "mean"))
X_selectors = st.one_of(
    st.builds(sksi.SIVarianceThreshold, among(0.7, 1.0)),
    st.builds(sksi.TopVarianceSelector, among(2, 3)),
    st.builds(sksi.CorrelationThreshold, among(0.25, 0.5)),
)
kmeans = st.builds(
    sksi.SIKMeans,
    among(2, 3, 4),
    init=among("random", "k-means++"),
    n_init=among(1, 3),
    tol=among(0.0, 1e-4, 0.05),
    max_iter=among(2, 300),
    random_state=seeds,
)
dbscan = st.builds(sksi.SIDBSCAN, among(0.9, 1.2, 1.5), min_samples=among(2, 3))
LINKAGES = [
    *[(name, "euclidean") for name in ("ward", "single", "complete", "centroid", "median")],
    *[(name, m) for name in ("average", "weighted") for m in ("euclidean", "sqeuclidean")],
]
agglomerative = st.builds(
    lambda k, pair: sksi.SIAgglomerativeClustering(k, linkage=pair[0], metric=pair[1]),
    among(2, 3),
    among(*LINKAGES),
)
clustering_pipelines = st.builds(
    lambda before, clusterer, after: sksi.make_pipeline(*before, clusterer, *after),
    st.lists(combined(knn, X_selectors) | combined(X_selectors, knn), max_size=2),
    kmeans | dbscan | agglomerative,
    st.lists(knn, max_size=1),
)

intercept = {"fit_intercept": st.booleans()}
imputers = st.builds(
    sksi.TargetImputer,
    among("mean", "nearest", "regression"),
    among("euclidean", "manhattan", "chebyshev"),
    **intercept,
)
y_removers = st.one_of(
    st.builds(sksi.CookDistanceRemover, among(3.0, 5.0), **intercept),
    st.builds(sksi.DFFITSRemover, among(3.0, 5.0), **intercept),
    st.builds(sksi.MeanShiftRemover, among(0.04, 0.06), **intercept),
)
y_selectors = st.one_of(
    st.builds(sksi.MarginalScreening, among(2, 3, 4), st.booleans(), **intercept),
    st.builds(sksi.ForwardSelector, small, **intercept),
    st.builds(sksi.LassoSelector, among(0.05, 0.2), among(1.0, 0.5), st.booleans(), **intercept),
    st.builds(sksi.LarsSelector, among(2, 4), **intercept),
)
regression_steps = st.lists(
    st.one_of(
        combined(y_removers, y_selectors), combined(y_selectors, y_removers), knn, X_selectors
    ),
    min_size=1,
    max_size=3,
)


def name_of(steps):
    """A test id that is the same in every process, which a repr with an address is not."""
    if isinstance(steps, list):
        return "-".join(map(name_of, steps))
    return steps if isinstance(steps, str) else type(steps).__name__
