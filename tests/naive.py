"""Every step written the slow, obvious way, or taken from scikit-learn and SciPy.

Nothing here runs sksi's code: its estimators are read only for their parameters.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist
from sklearn import cluster, linear_model
from sklearn.base import clone
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import Pipeline

import sksi


@dataclass(frozen=True)
class State:
    X: np.ndarray
    y: np.ndarray | None
    rows: np.ndarray
    columns: np.ndarray
    labels: np.ndarray | None = None

    def keep_rows(self, mask):
        y, labels = (None if part is None else part[mask] for part in (self.y, self.labels))
        return replace(self, X=self.X[mask], y=y, rows=self.rows[mask], labels=labels)

    def keep_columns(self, mask):
        return replace(self, X=self.X[:, mask], columns=self.columns[mask])

    @property
    def clusters(self):
        if self.labels is None:
            return None
        return {frozenset(self.rows[self.labels == label]) for label in set(self.labels) - {-1}}

    @property
    def usual(self):
        return frozenset(self.rows if self.labels is None else self.rows[self.labels >= 0])

    @property
    def selection(self):
        return tuple(self.rows), tuple(self.columns), self.clusters


def with_intercept(X, step):
    return np.column_stack([np.ones(len(X)), X]) if step.fit_intercept else X


def least_squares(X, y):
    return np.linalg.lstsq(X, y)[0]


def knn(step, X, y):
    if len(X) <= step.n_neighbors:
        return np.zeros(len(X), dtype=bool)
    nearest = np.sort(cdist(X, X), axis=1)[:, 1 : step.n_neighbors + 1]
    score = nearest[:, -1] if step.statistic == "kth" else np.sqrt((nearest**2).mean(axis=1))
    return score <= step.threshold


def influence(step, X, y):
    """Both measures from their definitions: by leaving each row out."""
    X = with_intercept(X, step)
    n, p = X.shape
    if n <= p + isinstance(step, sksi.DFFITSRemover):
        raise ValueError("No rows are left for the variance.")
    fitted, leverage = X @ least_squares(X, y), np.diag(X @ np.linalg.pinv(X))
    kept = []
    for i in range(n):
        others = np.arange(n) != i
        without = X @ least_squares(X[others], y[others])
        if isinstance(step, sksi.CookDistanceRemover):
            distance = ((fitted - without) ** 2).sum() / (p * ((y - fitted) ** 2).sum() / (n - p))
            kept.append(distance <= step.threshold / n)
        else:
            variance = ((y - without)[others] ** 2).sum() / (n - p - 1)
            squared = (fitted[i] - without[i]) ** 2 / (variance * leverage[i])
            kept.append(squared <= step.threshold * p / (n - p))
    return np.array(kept)


def penalized_support(X, y, **parameters):
    """Coordinate descent can stop before a coefficient of 1e-6 enters; its gradient shows it."""
    assert parameters.pop("keep", None) is None
    model = linear_model.ElasticNet(**parameters, tol=1e-13, max_iter=10**6).fit(X, y)
    pull = X.T @ (y - model.predict(X)) / len(X)
    is_due = (pull if model.positive else np.abs(pull)) > model.alpha * model.l1_ratio
    return (model.coef_ != 0) | is_due


def mean_shift(step, X, y):
    X = with_intercept(X, step)
    projector = np.eye(len(X)) - X @ np.linalg.pinv(X)
    parameters = {"alpha": step.alpha, "l1_ratio": 1, "fit_intercept": False}
    return ~penalized_support(projector, projector @ y, **parameters)


def top(scores, k):
    return np.isin(np.arange(len(scores)), np.argsort(-scores, kind="stable")[:k])


def screening(step, X, y):
    if step.fit_intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    return top(np.abs(X.T @ y) / (np.linalg.norm(X, axis=0) if step.normalize else 1), step.k)


def forward(step, X, y):
    chosen = []

    def error(j):
        design = with_intercept(X[:, [*chosen, j]], step)
        return ((y - design @ least_squares(design, y)) ** 2).sum()

    for _ in range(min(step.n_features_to_select, X.shape[1])):
        chosen.append(min(set(range(X.shape[1])) - set(chosen), key=error))
    return np.isin(np.arange(X.shape[1]), chosen)


def lasso(step, X, y):
    return penalized_support(X, y, **step.get_params())


def lars(step, X, y):
    model = linear_model.Lars(n_nonzero_coefs=step.n_steps, fit_intercept=step.fit_intercept)
    return model.fit(X, y).coef_ != 0


def correlation(step, X, y):
    return ~np.tril(np.abs(np.atleast_2d(np.corrcoef(X.T))) > step.threshold, -1).any(axis=1)


def agglomerative(step, X):
    if step.linkage in ("ward", "single", "complete", "average"):
        return cluster.AgglomerativeClustering(**step.get_params()).fit_predict(X)
    members = {i: [i] for i in range(len(X))}
    for node, (a, b, height, _) in enumerate(linkage(X, step.linkage, step.metric), len(X)):
        if len(members) == step.n_clusters or height >= (step.distance_threshold or np.inf):
            break
        members[node] = members.pop(a) + members.pop(b)
    labels = np.empty(len(X), dtype=int)
    for label, rows in enumerate(members.values()):
        labels[rows] = label
    return labels


def impute(step, X, y):
    y, seen = y.copy(), ~np.isnan(y)
    if step.strategy == "mean":
        y[~seen] = y[seen].mean()
    elif step.strategy == "nearest":
        metric = step.metric.replace("manhattan", "cityblock")
        y[~seen] = y[seen][cdist(X[~seen], X[seen], metric).argmin(axis=1)]
    else:
        X = with_intercept(X, step)
        y[~seen] = X[~seen] @ least_squares(X[seen], y[seen])
    return y


REMOVERS = {
    sksi.KNNRemover: knn,
    sksi.CookDistanceRemover: influence,
    sksi.DFFITSRemover: influence,
    sksi.MeanShiftRemover: mean_shift,
}
SELECTORS = {
    sksi.SIVarianceThreshold: lambda s, X, y: VarianceThreshold(s.threshold).fit(X).get_support(),
    sksi.TopVarianceSelector: lambda s, X, y: top(X.var(axis=0), s.k),
    sksi.CorrelationThreshold: correlation,
    sksi.MarginalScreening: screening,
    sksi.ForwardSelector: forward,
    sksi.LassoSelector: lasso,
    sksi.LarsSelector: lars,
}
CLUSTERERS = {
    sksi.SIKMeans: lambda s, X: cluster.KMeans(**s.get_params()).fit_predict(X),
    sksi.SIDBSCAN: lambda s, X: cluster.DBSCAN(**s.get_params()).fit_predict(X),
    sksi.SIAgglomerativeClustering: agglomerative,
}


def removes_rows(step):
    return removes_rows(step.steps[-1][1]) if hasattr(step, "steps") else type(step) in REMOVERS


def kept_rows(step, state):
    if type(step) in REMOVERS:
        return REMOVERS[type(step)](step, state.X, state.y)
    if isinstance(step, Pipeline):
        last = apply(Pipeline(step.steps[:-1]), state)
        survivors = last.rows[kept_rows(step.steps[-1][1], last)] if last.X.size else last.rows
        return np.isin(state.rows, survivors)
    masks = [kept_rows(branch, state) for _, branch in step.steps]
    return (np.all if isinstance(step, sksi.SelectionUnion) else np.any)(masks, axis=0)


def apply(step, state):
    if not len(state.columns) or step == "passthrough":
        return state
    if isinstance(step, Pipeline):
        for _, inner in step.steps:
            state = apply(inner, state)
        return state
    if removes_rows(step):
        labels = np.zeros(len(state.rows)) if state.labels is None else state.labels
        kept = np.ones(len(labels), dtype=bool)
        for label in set(labels) - {-1}:
            part = replace(state.keep_rows(labels == label), labels=None)
            kept[labels == label] = kept_rows(step, part)
        if not kept.any():
            raise ValueError("Every row was removed.")
        return state.keep_rows(kept)
    if isinstance(step, sksi.SelectionUnion | sksi.SelectionIntersection):
        masks = [np.isin(state.columns, apply(branch, state).columns) for _, branch in step.steps]
        return state.keep_columns(
            (np.any if isinstance(step, sksi.SelectionUnion) else np.all)(masks, 0)
        )
    if type(step) in SELECTORS:
        return state.keep_columns(SELECTORS[type(step)](step, state.X, state.y))
    if type(step) in CLUSTERERS:
        return replace(state, labels=CLUSTERERS[type(step)](step, state.X))
    if isinstance(step, sksi.TargetImputer):
        return replace(state, y=impute(step, state.X, state.y))
    return apply_stock(step, state)


def apply_stock(step, state):
    if type(step) in (linear_model.LinearRegression, linear_model.Ridge):
        return state
    fitted = clone(step).fit(state.X, state.y)
    if hasattr(fitted, "get_support"):
        return state.keep_columns(fitted.get_support())
    if hasattr(fitted, "labels_"):
        return replace(state, labels=fitted.labels_)
    if hasattr(fitted, "coef_"):
        return state.keep_columns(np.abs(fitted.coef_) > 1e-13)
    X = fitted.transform(state.X)
    same = X.shape == state.X.shape
    return replace(state, X=X, columns=state.columns if same else np.arange(X.shape[1]))


def run(pipeline, X, y=None):
    """The final state, or None where fitting fails."""
    try:
        return apply(pipeline, State(X, y, np.arange(len(X)), np.arange(X.shape[1])))
    except ValueError:
        return None
