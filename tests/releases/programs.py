"""Small programs against the public API, as users of the last release could have written them.

A program is never edited once a release has stored it: add another. This file is also run by that
release's code, so at import it touches nothing of sksi but the package's name.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn import linear_model as lm
from sklearn import model_selection as ms
from sklearn.cluster import DBSCAN, KMeans
from sklearn.compose import make_column_transformer
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest, RandomForestRegressor
from sklearn.feature_selection import RFE, SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sksi

# NumPy promises that this generator's numbers never change.
RANDOM, N = np.random.RandomState(0), 120
X = RANDOM.normal(size=(N, 4))
SIGNAL = 0.8 * X[:, 0] - 0.5 * X[:, 1]
Y = SIGNAL + RANDOM.normal(size=N)
Y_WITH_GAPS = np.where(np.arange(N) % 15, Y, np.nan)
Y_WITH_OUTLIER = Y + 6 * (np.arange(N) == 7)
Y_UNEQUAL = SIGNAL + np.exp(X[:, 2]) * RANDOM.normal(size=N)
EVENTS = RANDOM.logistic(size=N) < 2 * SIGNAL
RISK = pd.Series(pd.Categorical(np.where(EVENTS, "high", "low"), ["low", "high"], ordered=True))
RARE_EVENTS = np.quantile(Y, 0.88) < Y
CLASSES = np.array(["low", "mid", "top"])[np.digitize(Y + RANDOM.normal(size=N), [-0.7, 0.7])]
COUNTS = RANDOM.poisson(np.exp(1 + 0.5 * SIGNAL))
# Less dispersed than Poisson counts, so that every release thins them.
STEADY_COUNTS = np.random.RandomState(1).binomial(20, 0.15 * np.exp(0.4 * SIGNAL))
AMOUNTS = 20 + 3 * Y
WEIGHTS, PATIENTS = RANDOM.uniform(0.5, 2, N), np.arange(N) // 4
TIMES = RANDOM.exponential(np.exp(-SIGNAL))
SURVIVAL = np.array(list(zip(TIMES < 2, np.minimum(TIMES, 2))), [("died", bool), ("time", float)])
FRAME = pd.DataFrame(X, columns=["age", "dose", "size", "rank"])
FRAME["job"] = np.array(["clerk", "farmer", "nurse"], dtype=object)[RANDOM.randint(3, size=N)]
CLOUD = RANDOM.normal(size=(40, 3))
BLOBS = RANDOM.normal(size=(90, 3)) + 7 * np.eye(3)[np.arange(90) % 3]
SPIKED = CLOUD + 6 * (np.arange(40) == 3)[:, None] * [1, 0, 0]

KNOWN = {"sigma": 1.0, "confidence_level": 0.9}
SAMPLED = {"n_draws": 20, "random_state": 0}


@dataclass(frozen=True)
class Program:
    """`fit` makes what a user stores, and `test` gets a result from that."""

    fit: Callable
    settings: dict = field(default_factory=dict)
    ask: Callable = lambda fitted, **settings: fitted.test(progress=False, **settings)

    def make(self):
        with warnings.catch_warnings(action="ignore"):
            return self.fit()

    def test(self, fitted, **settings):
        with warnings.catch_warnings(action="ignore"):
            return self.ask(fitted, **self.settings | settings)


PROGRAMS = {}


def add(name, fit, ask=Program.ask, **settings):
    assert name not in PROGRAMS
    PROGRAMS[name] = Program(fit, settings, ask)


def pipe(*steps):
    return sksi.make_pipeline(*steps)


def noised(*steps, **parameters):
    return pipe(sksi.Randomizer(random_state=0, **parameters), *steps)


def ols():
    return lm.LinearRegression()


def lasso(alpha=0.15):
    return lm.Lasso(alpha, tol=1e-10)


def logistic():
    return lm.LogisticRegression()


def forward():
    return sksi.ForwardSelector(2)


def kmeans(k=2):
    return KMeans(k, n_init=1, random_state=0)


def encoder():
    numbers = (StandardScaler(), ["age", "dose"])
    return make_column_transformer(numbers, (OneHotEncoder(drop="first"), ["job"]))


def search(estimator, cv=3, **parameters):
    return sksi.SIGridSearchCV(estimator, {"lasso__alpha": [0.1, 0.3]}, cv=cv, **parameters)


def cox(name="CoxPHSurvivalAnalysis", **parameters):
    from sksurv import linear_model

    return getattr(linear_model, name)(**parameters)


# Regressions.
add("lasso", lambda: pipe(lasso()).fit(X, Y), **KNOWN)
add("lasso, estimated noise", lambda: pipe(StandardScaler(), lasso()).fit(X, Y))
add("lasso, one piece", lambda: pipe(lasso()).fit(X, Y), conditioning="interval", sigma=1.0)
add("lasso, covariance", lambda: pipe(lasso()).fit(X, Y), covariance=np.diag(WEIGHTS))
add("LassoCV", lambda: pipe(lm.LassoCV(alphas=[0.05, 0.2], cv=3, tol=1e-10)).fit(X, Y), sigma=1)
add(
    "named steps",
    lambda: sksi.SIPipeline([("last", lasso())]).fit(FRAME.iloc[:, :4], Y),
    sigma=1,
)
add("dummies", lambda: pipe(encoder(), lasso(0.05)).fit(FRAME, Y), sigma=1.0)
add("nothing selected", lambda: pipe(sksi.LassoSelector(9.0), ols()).fit(X, Y), sigma=1.0)
for name, selector in {
    "ForwardSelector": forward,
    "LarsSelector": lambda: sksi.LarsSelector(2),
    "LassoSelector": lambda: sksi.LassoSelector(0.15),
    "MarginalScreening": lambda: sksi.MarginalScreening(2),
    "SelectKBest": lambda: SelectKBest(f_regression, k=2),
    "SelectFromModel": lambda: SelectFromModel(lasso()),
    "RFE": lambda: RFE(ols(), n_features_to_select=2),
    "SelectionUnion": lambda: sksi.SelectionUnion([("a", forward()), ("b", sksi.LarsSelector(1))]),
    "SelectionIntersection": lambda: sksi.SelectionIntersection(
        [("a", forward()), ("b", sksi.MarginalScreening(3))]
    ),
}.items():
    add(name, lambda s=selector: pipe(s(), ols()).fit(X, Y), **KNOWN)
for name, remover in {
    "CookDistanceRemover": lambda: sksi.CookDistanceRemover(),
    "DFFITSRemover": lambda: sksi.DFFITSRemover(),
    "MeanShiftRemover": lambda: sksi.MeanShiftRemover(0.03),
}.items():
    add(name, lambda r=remover: pipe(r(), forward(), ols()).fit(X, Y_WITH_OUTLIER), sigma=1.0)
add(
    "outlying response",
    lambda: pipe(sksi.CookDistanceRemover(), ols()).fit(X, Y_WITH_OUTLIER),
    hypothesis="outlier",
    sigma=1.0,
)
add("TargetImputer", lambda: pipe(sksi.TargetImputer(), lasso()).fit(X, Y_WITH_GAPS), sigma=1.0)
add("Monte Carlo", lambda: pipe(lasso()).fit(X, Y), method="monte-carlo", sigma=1, **SAMPLED)
add("unequal spread", lambda: pipe(lasso()).fit(X, Y_UNEQUAL), covariance="robust")
add("input units", lambda: pipe(encoder(), lasso(0.05)).fit(FRAME, Y), units="input")
add("term", lambda: pipe(encoder(), ols()).fit(FRAME, Y), hypothesis="term")
add("kept feature", lambda: pipe(sksi.ForwardSelector(2, keep=[3]), ols()).fit(X, Y))
add("full target", lambda: pipe(lasso()).fit(X, Y), target="full", confidence_level=0.9)
add("hybrid", lambda: pipe(lasso()).fit(X, Y), conditioning="hybrid", confidence_level=0.9)
add("groups", lambda: pipe(lasso()).fit(X, Y), groups=PATIENTS)
add("weights", lambda: pipe(lasso()).fit(X, Y, lasso__sample_weight=WEIGHTS))

# Other families.
add("logistic", lambda: pipe(forward(), logistic()).fit(X, EVENTS), confidence_level=0.9)
add("logistic, ordered y", lambda: pipe(logistic()).fit(X, RISK))
add("logistic, rare y", lambda: pipe(forward(), logistic()).fit(X, RARE_EVENTS))
add("Poisson", lambda: pipe(forward(), lm.PoissonRegressor()).fit(X, COUNTS), **SAMPLED)
add("multinomial", lambda: pipe(logistic()).fit(X, CLASSES))
add(
    "multinomial, ordered y",
    lambda: pipe(logistic()).fit(
        X, pd.Series(pd.Categorical(CLASSES, ["top", "mid", "low"], True))
    ),
)
add("Cox", lambda: pipe(cox()).fit(X, SURVIVAL))
add("Cox lasso", lambda: pipe(cox("CoxnetSurvivalAnalysis", alphas=[0.1])).fit(X, SURVIVAL))
add(
    "rates",
    lambda: pipe(forward(), lm.PoissonRegressor()).fit(
        X, COUNTS / WEIGHTS, poissonregressor__sample_weight=WEIGHTS
    ),
)
for name, step, last, settings in (
    ("gamma", forward, lm.GammaRegressor, {}),
    ("gamma, sigma", forward, lm.GammaRegressor, {"sigma": 3.0}),
    ("gamma after a lasso", lambda: SelectFromModel(lasso(0.5)), lm.GammaRegressor, {}),
    ("gamma after RFE", lambda: RFE(ols(), n_features_to_select=2), lm.GammaRegressor, {}),
    ("gamma after a remover", lambda: sksi.CookDistanceRemover(), lm.GammaRegressor, {}),
    ("Tweedie", lambda: SelectFromModel(lasso(0.5)), lambda: lm.TweedieRegressor(power=1.5), {}),
    (
        "Tweedie of power 1",
        lambda: SelectFromModel(lasso(0.5)),
        lambda: lm.TweedieRegressor(power=1),
        {},
    ),
):
    add(
        name,
        lambda s=step, m=last: pipe(s(), m()).fit(X, AMOUNTS),
        features=[1],
        n_draws=100,
        random_state=0,
        **settings,
    )
add(
    "gamma, outlier",
    lambda: pipe(sksi.CookDistanceRemover(), lm.GammaRegressor()).fit(X, 20 + Y_WITH_OUTLIER),
    hypothesis="outlier",
    samples=[7],
    sigma=1.0,
    **SAMPLED,
)
add(
    "gamma search",
    lambda: sksi.SIGridSearchCV(
        pipe(forward(), lm.GammaRegressor()),
        {"forwardselector__n_features_to_select": [1, 2]},
        cv=2,
    ).fit(X, AMOUNTS),
    features=[0],
    **SAMPLED,
)

# Searches.
add("search", lambda: search(pipe(lasso())).fit(X, Y), **KNOWN)
add(
    "search of a stock estimator",
    lambda: sksi.SIGridSearchCV(lasso(), {"alpha": [0.1, 0.3]}, cv=3).fit(X, Y),
    sigma=1.0,
)
add(
    "search with gaps in y",
    lambda: search(pipe(sksi.TargetImputer(), lasso()), scoring="neg_mean_squared_error").fit(
        X, Y_WITH_GAPS
    ),
    sigma=1.0,
)
add("winner of a search", lambda: search(pipe(lasso())).fit(X, Y).best_estimator_, sigma=1.0)
add(
    "randomized search",
    lambda: sksi.SIRandomizedSearchCV(
        pipe(lasso()), {"lasso__alpha": stats.uniform(0.1, 0.2)}, n_iter=2, cv=3, random_state=0
    ).fit(X, Y),
)
for count in (4, 30):
    add(
        f"search with {count} groups",
        lambda k=count: search(pipe(lasso()), ms.GroupKFold(3)).fit(X, Y, groups=np.arange(N) % k),
    )
add(
    "search with few groups, sigma",
    lambda: search(pipe(lasso()), ms.LeaveOneGroupOut()).fit(X, Y, groups=np.arange(N) % 3),
    sigma=1.0,
)
for name, scorer in (
    ("Calinski-Harabasz", lambda: sksi.calinski_harabasz_scorer),
    ("silhouette", lambda: sksi.silhouette_scorer),
):
    add(
        f"search by {name}",
        lambda s=scorer: sksi.SIGridSearchCV(
            pipe(sksi.SIAgglomerativeClustering()),
            {"siagglomerativeclustering__n_clusters": [2, 3]},
            scoring=s(),
            cv=sksi.FullData(),
        ).fit(CLOUD),
        features=[0],
        clusters=[(0, 1)],
        sigma=1.0,
        **SAMPLED,
    )

# Clusters and outliers.
for name, steps in {
    "SIKMeans": lambda: [sksi.SIKMeans(2, n_init=1, random_state=0)],
    "KMeans, scaled": lambda: [StandardScaler(), kmeans()],
    "SIAgglomerativeClustering": lambda: [sksi.SIAgglomerativeClustering(2)],
    "KNNRemover": lambda: [sksi.KNNRemover(3, 2.5), kmeans()],
    "TopVarianceSelector": lambda: [sksi.TopVarianceSelector(2), kmeans()],
    "SIVarianceThreshold": lambda: [sksi.SIVarianceThreshold(0.5), kmeans()],
    "CorrelationThreshold": lambda: [sksi.CorrelationThreshold(0.2), kmeans()],
}.items():
    add(name, lambda s=steps: pipe(*s()).fit(CLOUD), **KNOWN)
add(
    "shared generator",
    lambda: pipe(KMeans(2, n_init=1, random_state=np.random.RandomState(0))).fit(CLOUD),
    sigma=1,
)
add("PCA, k-means", lambda: pipe(PCA(2), kmeans()).fit(CLOUD), features=[0], sigma=1, **SAMPLED)
add("whole clusters", lambda: pipe(kmeans()).fit(CLOUD), hypothesis="cluster-difference", sigma=1)
add("dip", lambda: pipe(kmeans()).fit(CLOUD), hypothesis="multimodality")
add("merged", lambda: pipe(kmeans(3)).fit(CLOUD), merge_adjacent=True, features=[0], sigma=1.0)
add("sample covariance", lambda: pipe(kmeans()).fit(CLOUD), covariance="sample")
add("diagonal covariance", lambda: pipe(kmeans()).fit(CLOUD), covariance="diagonal")
add("pair covariance", lambda: pipe(kmeans()).fit(CLOUD), covariance="pair")
add("covariance estimator", lambda: pipe(kmeans()).fit(CLOUD), covariance=LedoitWolf())
add("one cloud", lambda: pipe(kmeans()).fit(CLOUD))
add("blobs", lambda: pipe(kmeans(3)).fit(BLOBS), features=[0])
add(
    "SIDBSCAN",
    lambda: pipe(sksi.SIDBSCAN(2.0, min_samples=3)).fit(SPIKED),
    hypothesis="outlier",
    **KNOWN,
)
add(
    "outlying feature",
    lambda: pipe(DBSCAN(2.0, min_samples=3)).fit(SPIKED),
    hypothesis="outlier-feature",
)
add(
    "isolation forest",
    lambda: pipe(IsolationForest(n_estimators=3, contamination=0.03, random_state=0)).fit(SPIKED),
    sigma=1.0,
    n_draws=6,
    random_state=0,
)
add("separation", lambda: pipe(kmeans(3)).fit(BLOBS), hypothesis="separation")
add(
    "compare_clusters",
    lambda: (BLOBS, np.arange(90) % 3),
    lambda data, **settings: sksi.compare_clusters(*data, **settings),
    clusters="rest",
    confidence_level=0.9,
)
add(
    "compare_clusters, batch",
    lambda: (BLOBS + 3 * (np.arange(90) < 40)[:, None], np.arange(90) % 3),
    lambda data, **settings: sksi.compare_clusters(*data, **settings),
    batch=np.arange(90) < 40,
)


def scaled_cells(logged):
    """AnnData is made anew, so that no pickle depends on its version."""
    from anndata import AnnData

    cells = AnnData(logged)
    cells.raw = cells.copy()
    cells.X = StandardScaler().fit_transform(logged)
    return cells


add(
    "compare_clusters, use_raw",
    lambda: np.log1p(np.random.RandomState(1).poisson(1 + 30 * np.eye(3, 6)[np.arange(90) % 3])),
    lambda X, **settings: sksi.compare_clusters(scaled_cells(X), np.arange(90) % 3, **settings),
    use_raw=True,
    clusters="rest",
)

# After a Randomizer: each kind of draw.
add("noised y", lambda: noised(lasso()).fit(X, Y), confidence_level=0.9)
add("noised y, thinning", lambda: noised(lasso()).fit(X, Y), method="thinning", **KNOWN)
add("noised y, unequal spread", lambda: noised(lasso()).fit(X, Y_UNEQUAL))
add(
    "noised y, forest",
    lambda: noised(SelectFromModel(RandomForestRegressor(3, random_state=0)), ols()).fit(X, Y),
)
add("noised y, search", lambda: search(noised(lasso())).fit(X, Y))
add("noised y, gamma", lambda: noised(forward(), lm.GammaRegressor()).fit(X, AMOUNTS), sigma=3.0)
add("flipped labels", lambda: noised(forward(), logistic()).fit(X, EVENTS))
add("flipped ordered labels", lambda: noised(logistic()).fit(X, RISK))
add(
    "flipped labels, search",
    lambda: sksi.SIGridSearchCV(
        noised(forward(), logistic()), {"logisticregression__C": [0.1, 1]}, cv=2
    ).fit(X, EVENTS),
)
add("flipped rare labels", lambda: noised(forward(), logistic()).fit(X, RARE_EVENTS))
add("thinned counts", lambda: noised(forward(), lm.PoissonRegressor()).fit(X, STEADY_COUNTS))
add("held rows", lambda: noised(lasso(), family="rows").fit(X, Y), confidence_level=0.9)
add("held groups", lambda: noised(lasso()).fit(X, Y, randomizer__groups=PATIENTS))
add("held rows, classes", lambda: noised(forward(), logistic()).fit(X, CLASSES))
add("held rows, Cox", lambda: noised(forward(), cox()).fit(X, SURVIVAL))
add("held rows, gamma", lambda: noised(forward(), lm.GammaRegressor()).fit(X, AMOUNTS))
add(
    "Poisson tree",
    lambda: noised(forward(), DecisionTreeRegressor(criterion="poisson", max_depth=2)).fit(
        X, COUNTS
    ),
)
add(
    "Poisson tree, noised y",
    lambda: noised(
        forward(), DecisionTreeRegressor(criterion="poisson", max_depth=2), family="gaussian"
    ).fit(X, COUNTS),
)
for name, tree, y in (
    ("tree", DecisionTreeRegressor, Y),
    ("tree of labels", DecisionTreeClassifier, EVENTS),
):
    add(
        f"subgroups of a {name}",
        lambda tree=tree, y=y: noised(tree(max_leaf_nodes=2, random_state=0)).fit(X, y),
        hypothesis="subgroup",
    )
for name, count, settings in (
    ("", 30, {}),
    (", sigma", 30, {"sigma": 1.0}),
    (", exact", 30, {"method": "exact"}),
    (", four groups", 4, {}),
    (", six groups", 6, {}),
):
    add(
        f"noised grouped search{name}",
        lambda k=count: search(noised(lasso()), ms.GroupKFold(4)).fit(
            X, Y, groups=np.arange(N) % k
        ),
        **settings,
    )
add(
    "noised grouped search, binomial",
    lambda: sksi.SIGridSearchCV(
        noised(forward(), logistic(), family="binomial"),
        {"logisticregression__C": [0.1, 1]},
        cv=ms.GroupKFold(2),
    ).fit(X, EVENTS, groups=PATIENTS),
)
add("noised X", lambda: noised(kmeans()).fit(CLOUD), **KNOWN)
add("noised X, default", lambda: noised(GaussianMixture(2, random_state=0)).fit(CLOUD))
add("noised X, outliers", lambda: noised(sksi.KNNRemover(3, 3.0)).fit(SPIKED), sigma=1.0)
add("noised X, categories", lambda: noised(encoder(), kmeans()).fit(FRAME), hypothesis="term")


# A Randomizer on its own.
def alone(*data, **parameters):
    randomizer = sksi.Randomizer(random_state=0, **parameters)
    randomizer.fit_resample(*data)
    return randomizer


def wide_and_sparse():
    """Large enough for noise that mixes the rows."""
    random = np.random.RandomState(1)
    places = random.randint(1001, size=6000), np.minimum(random.randint(4000, size=6000), 2000)
    return sparse.csr_matrix((random.exponential(size=6000), places), shape=(1001, 2001))


add("alone, X", lambda: alone(CLOUD), labels=np.arange(40) % 2, sigma=1.0)
add("alone, y", lambda: alone(X, Y), support=[0, 1])
add("alone, labels", lambda: alone(X, EVENTS), support=[0, 1])
add("alone, ordered labels", lambda: alone(X, RISK), support=[0, 1])
add("alone, counts", lambda: alone(X, STEADY_COUNTS, family="poisson"), support=[0, 1])
add("alone, rows", lambda: alone(X, Y, PATIENTS), support=[0, 1])
add("alone, subgroups", lambda: alone(X, Y), labels=1 * (X[:, 0] > 0))
add("alone, wide", lambda: alone(wide_and_sparse()), labels=np.arange(1001) % 2, features=[2000])

# The simultaneous test, and summaries.
add("simultaneous", lambda: pipe(lasso()).fit(X, Y), method="simultaneous", confidence_level=0.9)
add(
    "summary, dummies",
    lambda: pipe(encoder(), forward(), logistic()).fit(FRAME, EVENTS),
    lambda fitted: fitted.summary(),
)
add(
    "summary, flagged rows",
    lambda: pipe(sksi.KNNRemover(3, 3.0)).fit(SPIKED),
    lambda fitted: fitted.summary(),
)

for name in (
    "lasso; LassoCV; dummies; nothing selected; RFE; SelectionUnion; CookDistanceRemover; "
    "TargetImputer; unequal spread; weights; logistic; logistic, rare y; Poisson; multinomial; "
    "Cox; Cox lasso; rates; gamma; Tweedie; search; randomized search; "
    "search with 30 groups; KMeans, scaled; one cloud; blobs; SIDBSCAN; isolation forest; "
    "noised y; noised y, forest; flipped labels; thinned counts; held rows; held groups; "
    "subgroups of a tree; noised X, default; noised X, categories"
).split("; "):
    add(f"summary() of {name}", PROGRAMS[name].fit, lambda fitted: fitted.summary())
for name, fit, settings in (
    ("a wide table", lambda: pipe(forward(), ols()).fit(CLOUD.reshape(12, 10), Y[:12]), {}),
    ("terms", PROGRAMS["term"].fit, {"hypothesis": "term"}),
    ("groups", PROGRAMS["lasso"].fit, {"groups": PATIENTS, "alternative": "greater"}),
    ("the selected model", PROGRAMS["lasso"].fit, {"target": "selected"}),
    ("valleys", PROGRAMS["blobs"].fit, {"hypothesis": "separation"}),
):
    add(f"summary() of {name}", fit, lambda fitted, **given: fitted.summary(**given), **settings)
add(
    "summary() of an adjusted result",
    PROGRAMS["logistic"].fit,
    lambda fitted: fitted.test(confidence_level=0.9).adjust("bh").summary(),
)

add(
    "summary() of curves",
    lambda: pipe(PolynomialFeatures(2), ols()).fit(X[:, :2], Y),
    lambda fitted, **given: fitted.summary(**given),
    hypothesis="effect",
)

for name, fit, settings in (
    ("each feature alone", PROGRAMS["lasso"].fit, {"target": "marginal"}),
    ("pairs of levels", PROGRAMS["dummies"].fit, {"contrasts": "pairwise"}),
    ("a series", PROGRAMS["lasso"].fit, {"time": True}),
    ("an outcome", PROGRAMS["blobs"].fit, {"outcome": Y[:90]}),
):
    add(f"summary() of {name}", fit, lambda fitted, **given: fitted.summary(**given), **settings)

# Tests by refitting.
add("feature_importance", lambda: ols(), lambda model: sksi.feature_importance(model, X, Y))
add(
    "score_interval",
    lambda: GridSearchCV(Ridge(), {"alpha": [1, 30]}),
    lambda search: sksi.score_interval(search, X, Y),
)
add(
    "compare_models",
    lambda: {"plain": ols(), "shrunk": Ridge(100)},
    lambda models: sksi.compare_models(models, X, Y, groups=PATIENTS),
)
add(
    "report",
    lambda: sksi.report(Ridge(), X, Y),
    lambda found: found["coefficients"],
)

# Other things that can be stored.
add(
    "SelectiveTest",
    lambda: (sksi.SelectiveTest(sigma=1.0, alternative="greater"), pipe(lasso()).fit(X, Y)),
    lambda pair: pair[0].run(pair[1]).adjust("holm"),
)
add(
    "polyhedral_test",
    lambda: [2.3, 0.4],
    lambda y: sksi.polyhedral_test(y, [[-1, 0]], [-2], [1, 0], **KNOWN),
)
add(
    "check_calibration",
    lambda: pipe(forward(), ols()).fit(X, Y),
    lambda fitted: sksi.check_calibration(fitted, 4, random_state=0, sigma=1.0),
)

# Fits that pickle a class or a function which no other program does.
add(
    "flipped labels, L1",
    lambda: noised(lm.SGDClassifier("log_loss", penalty="l1", alpha=0.1, random_state=0)).fit(
        X, EVENTS
    ),
)
add(
    "remove_data",
    lambda: (pipe(lasso()).fit(X, Y).remove_data(), pipe(lasso()).fit(X, Y)),
    lambda pair, **given: pair[1].test(
        features=np.flatnonzero(pair[0][-1].coef_).tolist(), **given
    ),
)
add(
    "detector on many rows",
    lambda: pipe(IsolationForest(n_estimators=3, contamination=0.03, random_state=0)).fit(
        np.tile(SPIKED, (251, 1)) + np.arange(10_040)[:, None] % 251 / 64
    ),
    lambda fitted: fitted.summary(),
)


def sparse_cells():
    from anndata import AnnData

    return AnnData(sparse.csr_matrix(np.maximum(BLOBS, 0)))


add("alone, sparse cells", lambda: alone(sparse_cells()), labels=np.arange(90) % 3)
add(
    "report of a search",
    lambda: sksi.report(GridSearchCV(Ridge(), {"alpha": [1, 30]}), X, Y),
    lambda found: found["models"],
)
add(
    "report of clusters",
    lambda: sksi.report(kmeans(), CLOUD),
    lambda found: found["clusters"],
)
add(
    "new rows",
    lambda: sksi.KNNRemover(3),
    lambda detector: sksi.novelty_test(detector, SPIKED, SPIKED[:5] * 2),
)
for part in "score", "calibration":
    add(
        f"report of a test set, {part}",
        lambda: sksi.report(
            lm.LogisticRegression().fit(X, Y > 0), X[::-1], Y[::-1] > 1, cv="prefit"
        ),
        lambda found, part=part: found[part],
    )
