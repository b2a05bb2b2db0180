"""With X random: z is in the region exactly when a plain refit selects the same."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline as stock_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sksi
from sksi.data.design import Design
from sksi.numerics.partitions import same_partition
from tests import naive
from tests.lines import check_region, difference, mover, same_selection
from tests.strategies import LINKAGES, among, clustering_pipelines, name_of, seeds

N, D = 24, 4
FEATURES = 0.5 ** np.abs(np.subtract.outer(np.arange(D), np.arange(D)))
ROWS = 0.3 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
FULL = np.kron(np.eye(N), FEATURES)


def data(seed):
    X = np.random.default_rng(seed).normal(size=(N, D)) * [1.0, 0.9, 0.8, 1.1]
    X[: N // 2, 0] += 2.5
    return X


def fit_both(pipeline, X):
    observed = naive.run(pipeline, X)
    assume(observed is not None and len(observed.columns))
    pipeline.fit(X)
    assert np.flatnonzero(pipeline.inlier_mask_).tolist() == observed.rows.tolist()
    assert np.flatnonzero(pipeline.support_).tolist() == observed.columns.tolist()
    return observed


def check_feature_difference(pipeline, X, seed, conditioning="selection", rows=None, rest=False):
    observed = fit_both(pipeline, X)
    assume(len(observed.clusters) > 1)
    labels, feature = pipeline.labels_, observed.columns[seed % len(observed.columns)]
    a, b = np.unique(labels[labels >= 0])[:2]
    first, second = labels == a, (labels >= 0) & (labels != a) if rest else labels == b
    result = pipeline.test(
        features=[feature],
        clusters=[(a, "rest" if rest else b)],
        covariance=FEATURES if rows is None else (rows, FEATURES),
        conditioning=conditioning,
        tol=0,
    )
    contrast = np.outer(difference(first, second), np.eye(D)[feature])
    assert result.to_frame().estimate[0] == pytest.approx((contrast * X).sum())
    tested = {frozenset(np.flatnonzero(mask)) for mask in ([first] if rest else [first, second])}

    def same_hypothesis(moved):
        state = naive.run(pipeline, moved)
        if state is None or feature not in state.columns:
            return False
        return tested <= state.clusters and (not rest or state.usual == observed.usual)

    move = mover(X, contrast, FULL if rows is None else np.kron(rows, FEATURES))
    is_selected = same_selection(pipeline, observed)
    check_region(result, move, same_hypothesis if conditioning == "hypothesis" else is_selected)


@settings(max_examples=120)
@given(clustering_pipelines, seeds, among("selection", "hypothesis"), among(False, False, True))
def test_random_compositions(pipeline, seed, conditioning, rest):
    check_feature_difference(pipeline, data(seed), seed, conditioning, rest=rest)


@settings(max_examples=15)
@given(clustering_pipelines, seeds)
def test_correlated_rows(pipeline, seed):
    check_feature_difference(pipeline, data(seed), seed, rows=ROWS)


@pytest.mark.parametrize(("linkage", "metric"), LINKAGES)
@settings(max_examples=5)
@given(seed=seeds, by_threshold=among(False, True), conditioning=among("selection", "hypothesis"))
def test_every_linkage(linkage, metric, seed, by_threshold, conditioning):
    threshold = {"ward": 5.0, "single": 1.7, "complete": 4.2}.get(linkage, 2.7)
    threshold **= 2 if metric == "sqeuclidean" else 1
    size = (
        {"n_clusters": None, "distance_threshold": threshold} if by_threshold else {"n_clusters": 3}
    )
    step = sksi.SIAgglomerativeClustering(linkage=linkage, metric=metric, **size)
    check_feature_difference(sksi.make_pipeline(step), data(seed), seed, conditioning)


@pytest.mark.parametrize(
    "steps",
    [
        [KMeans(3, random_state=0)],
        [KMeans(3, init="random", random_state=1)],
        [KMeans(3, algorithm="elkan", random_state=2)],
        [KMeans(3, init=np.eye(3, D))],
        [KMeans(3, init=np.eye(3, D) * [[1], [1], [50]])],  # The far centre is emptied at once.
        [KMeans(4, init=np.eye(4, D) * [[1], [1], [50], [60]])],
        [DBSCAN(1.5, min_samples=2)],
        [DBSCAN(2.0, min_samples=2, metric="sqeuclidean")],
        [VarianceThreshold(0.8), AgglomerativeClustering(3)],
        [AgglomerativeClustering(3, linkage="average")],
    ],
    ids=name_of,
)
@settings(max_examples=4)
@given(seed=seeds)
def test_stock_steps(steps, seed):
    check_feature_difference(sksi.make_pipeline(*steps), data(seed), seed)


@pytest.mark.parametrize(("n", "d", "k"), [(240, 2, 2), (300, 3, 3), (40, 30, 3)])
def test_kmeans_shortcuts(n, d, k):
    """Many rows bring in the overlap of hulls, and many features the averaged inner products."""
    X = np.random.default_rng(n).normal(size=(n, d)) + 2.0 * np.eye(d)[np.arange(n) % k]
    pipeline = sksi.make_pipeline(sksi.SIKMeans(k, random_state=0)).fit(X)
    result = pipeline.test(features=[0], clusters=[(0, 1)], sigma=1, tol=0)
    contrast = np.outer(difference(pipeline.labels_ == 0, pipeline.labels_ == 1), np.eye(d)[0])
    is_selected = same_selection(pipeline, naive.run(pipeline, X))
    check_region(result, mover(X, contrast), is_selected, n_edges=20)


@pytest.mark.parametrize("scales", [1.0, 1e-30, 1e30, [1e5, 1e5, 1.0, 1.0, 1e-5]])
def test_kmeans_pieces_without_clusters(scales):
    """Every piece has the labels of a refit, though single precision picks the rows to look at."""
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 5)) * scales
    slope = 0.05 * np.outer(random.integers(-1, 2, len(X)), np.eye(5)[0]) * scales
    line, z = sksi.Line(Design.of(X), X_slope=slope), 0.0
    step = sksi.SIKMeans(4, random_state=0)
    for _ in range(60):
        piece = step.selection_interval(line, z)
        for share in (0.001, 0.999):
            moved = line.at(piece.lower + share * (piece.upper - piece.lower))[0]
            assert same_partition(KMeans(4, random_state=0).fit_predict(moved), piece.labels)
        z = piece.upper + 1e-7


@settings(max_examples=25)
@given(clustering_pipelines, seeds)
def test_cluster_difference(pipeline, seed):
    X = data(seed)
    observed = fit_both(pipeline, X)
    assume(len(observed.clusters) > 1)
    labels, columns = pipeline.labels_, observed.columns
    a, b = np.unique(labels[labels >= 0])[:2]
    result = pipeline.test(
        hypothesis="cluster-difference", clusters=[(a, b)], covariance=FEATURES, tol=0
    )
    weights, loadings = difference(labels == a, labels == b), np.zeros(D)
    gap = weights @ X[:, columns]
    loadings[columns] = np.linalg.solve(FEATURES[np.ix_(columns, columns)], gap)
    contrast = np.outer(weights, loadings * np.linalg.norm(gap) / (gap @ loadings[columns]))
    check_region(result, mover(X, contrast, FULL), same_selection(pipeline, observed), lowest=0)


@settings(max_examples=40)
@given(clustering_pipelines, seeds, among(1, D), among(False, True))
def test_outliers(pipeline, seed, d, removers_only):
    pipeline = sksi.make_pipeline(sksi.KNNRemover(2, 1.6)) if removers_only else pipeline
    X = data(seed)[:, :d] * (4 if d == 1 else 1)
    observed = fit_both(pipeline, X)
    usual, columns = np.isin(np.arange(N), list(observed.usual)), observed.columns
    assume(usual.any() and not usual.all())
    sample, features = int(np.argmin(usual)), FEATURES[:d, :d]
    result = pipeline.test(hypothesis="outlier", samples=[sample], covariance=features, tol=0)
    weights, signs = difference(np.arange(N) == sample, usual), np.zeros(d)
    signs[columns] = np.sign(weights @ X[:, columns]) / len(columns) if len(columns) > 1 else 1

    def is_selected(moved):
        state = naive.run(pipeline, moved)
        if len(columns) > 1 and (signs[columns] * (weights @ moved[:, columns]) < 0).any():
            return False
        return state and (state.usual, tuple(state.columns)) == (observed.usual, tuple(columns))

    check_region(
        result, mover(X, np.outer(weights, signs), np.kron(np.eye(N), features)), is_selected
    )


@pytest.mark.parametrize("in_column_transformer", [False, True])
@settings(max_examples=4)
@given(seed=seeds)
def test_leading_imputed_and_held_steps(in_column_transformer, seed):
    logs = data(seed) * [1, 3, 0.2, 1]
    missing = np.random.default_rng(seed).random(logs.shape) < 0.1
    logs[missing] = np.nan
    steps = [FunctionTransformer(np.log), SimpleImputer(), StandardScaler()]
    if in_column_transformer:
        steps = [ColumnTransformer([("all", stock_pipeline(*steps), [0, 1, 2, 3])])]
    pipeline = sksi.make_pipeline(*steps, KMeans(2, random_state=0)).fit(np.exp(logs))
    result = pipeline.test(features=[1], covariance=FEATURES, tol=0)

    def filled(values):
        return SimpleImputer().fit_transform(np.where(missing, np.nan, values))

    weights = difference(pipeline.labels_ == 0, pipeline.labels_ == 1)
    units = np.eye(N * D).reshape(-1, N, D)
    contrast = np.array([weights @ filled(unit)[:, 1] for unit in units])
    assert result.to_frame().estimate[0] == pytest.approx(weights @ filled(logs)[:, 1])
    scale, plain = filled(logs).std(axis=0), sksi.make_pipeline(KMeans(2, random_state=0))
    is_selected = same_selection(plain, naive.run(plain, filled(logs) / scale))
    check_region(result, mover(logs, contrast, FULL), lambda X: is_selected(filled(X) / scale))


@settings(max_examples=25)
@given(clustering_pipelines, seeds)
def test_a_piece_is_the_same_from_anywhere_inside(pipeline, seed):
    X = data(seed)
    assume(len(fit_both(pipeline, X).clusters) > 1)
    labels, feature = pipeline.labels_, pipeline.support_.argmax()
    a, b = np.unique(labels[labels >= 0])[:2]
    options = {"features": [feature], "covariance": FEATURES, "conditioning": "interval"}
    result = pipeline.test(clusters=[(a, b)], **options)
    ((lower, upper),), estimate = result.regions[0], result.to_frame().estimate[0]
    move = mover(X, np.outer(difference(labels == a, labels == b), np.eye(D)[feature]), FULL)
    for edge in (max(lower, estimate - 5), min(upper, estimate + 5)):
        again = pipeline.fit(move(0.9 * (edge - estimate)))
        pair = [again.labels_[labels == label][0] for label in (a, b)]
        region = again.test(clusters=[pair], **options).regions[0]
        np.testing.assert_allclose(np.arctan(region), np.arctan([[lower, upper]]), atol=1e-7)


@settings(max_examples=6)
@given(seeds)
def test_a_scaler_keeps_its_scale_when_other_rows_reach_it(seed):
    X, remover, ward = data(seed), sksi.KNNRemover(2, 2.0), AgglomerativeClustering(4)
    pipeline = sksi.make_pipeline(remover, StandardScaler(), ward).fit(X)
    held = sksi.make_pipeline(remover, FunctionTransformer(pipeline[1].transform), ward)
    first, second = pipeline.labels_ == 0, pipeline.labels_ == 1
    result = pipeline.test(
        features=[0], clusters=[(0, 1)], sigma=1, conditioning="hypothesis", tol=0
    )
    tested = {frozenset(np.flatnonzero(mask)) for mask in (first, second)}
    move = mover(X, np.outer(difference(first, second), np.eye(D)[0]))
    check_region(result, move, lambda moved: tested <= naive.run(held, moved).clusters)
