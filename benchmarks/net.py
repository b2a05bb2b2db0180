"""Pipelines composed at random from several libraries, each with its design built by hand."""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import category_encoders
import numpy as np
import pandas as pd
import skrub
import statsmodels.api as sm
from feature_engine import discretisation, encoding, imputation, outliers, selection
from imblearn.under_sampling import RandomUnderSampler, TomekLinks
from mlxtend.feature_selection import SequentialFeatureSelector
from sklearn import feature_selection as select
from sklearn import linear_model as linear
from sklearn import preprocessing as prepare
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.tree import DecisionTreeRegressor

import sksi

LEVELS = ["east", "north", "south", "west"]


class HomeMade(TransformerMixin, BaseEstimator):
    """Learns `learn(X, y)`, and returns `apply(X, learnt)`. Its tags tell nothing."""

    def __init__(self, learn=None, apply=None):
        self.learn, self.apply = learn, apply

    def fit(self, X, y=None):
        self.learnt_ = self.learn and self.learn(X, y)
        return self

    def transform(self, X):
        return self.apply(X, self.learnt_)


class Choice(NamedTuple):
    """A step, and what it does to the table of candidates, in plain pandas."""

    step: object
    by_hand: Callable = lambda X: X


def on(columns, step):
    parts = make_column_transformer((step, columns), remainder="passthrough")
    return parts.set_params(verbose_feature_names_out=False).set_output(transform="pandas")


def _without_later(X):
    return X.drop(columns="later")


def _filled(X):
    return X.fillna({"gappy": X.gappy.mean()})


def _predicted(X):
    return X.assign(gappy=IterativeImputer().fit_transform(X[["a", "gappy"]])[:, 1])


def _dummies(X):
    return pd.get_dummies(X, columns=["shop"], dtype=float)


def _spline(X):
    pieces = prepare.SplineTransformer(4).fit_transform(X[["c"]])
    return X.drop(columns="c").assign(**{f"piece{j}": x for j, x in enumerate(pieces.T)})


def _squares(X):
    return X.assign(c2=X.c**2, d2=X.d**2, **{"c d": X.c * X.d})


def _standardized(X):
    scaled = (X - X.mean()) / X.std(ddof=0)
    scaled.attrs["units"] = X.std(ddof=0).to_dict()
    return scaled


def _strongest(X, y):
    return X.corrwith(y.astype(float)).abs().nlargest(3).index


def _strongest_positions(X, y):
    return np.argsort([-abs(np.corrcoef(x, 1.0 * y)[0, 1]) for x in np.asarray(X, float).T])[:3]


def _level_means(X, y):
    return pd.Series(np.asarray(y, float)).groupby(X.shop.to_numpy()).mean()


def _stump(X, y):
    return DecisionTreeRegressor(max_depth=2).fit(np.asarray(X, float), y)


OLS = linear.LinearRegression()
DROPS = [
    selection.DropFeatures(["later"]),
    skrub.DropCols(["later"]),
    on(["later"], "drop"),
    prepare.FunctionTransformer(_without_later),
    HomeMade(None, lambda X, _: _without_later(X)),
]
FILLS = [
    Choice(imputation.MeanMedianImputer("mean", ["gappy"]), _filled),
    Choice(HomeMade(lambda X, _: X.gappy.mean(), lambda X, x: X.fillna({"gappy": x})), _filled),
    Choice(on(["a", "gappy"], IterativeImputer()), _predicted),
    Choice(
        on(["gappy"], SimpleImputer(add_indicator=True)),
        lambda X: _filled(X).assign(missingindicator_gappy=1.0 * X.gappy.isna()),
    ),
]
ENCODERS = [
    on(["shop"], prepare.OneHotEncoder(sparse_output=False)),
    encoding.OneHotEncoder(drop_last=True),
    category_encoders.OneHotEncoder(cols=["shop"], use_cat_names=True),
    skrub.TableVectorizer(),
    prepare.FunctionTransformer(_dummies),
    on(["shop"], prepare.TargetEncoder(target_type="continuous")),
    encoding.MeanEncoder(),
    category_encoders.LeaveOneOutEncoder(cols=["shop"]),
    HomeMade(_level_means, lambda X, means: X.assign(shop=X.shop.map(means))),
]
BENDS = [
    Choice("passthrough"),
    Choice(prepare.StandardScaler().set_output(transform="pandas"), _standardized),
    Choice(on(["c"], prepare.SplineTransformer(4)), _spline),
    Choice(on(["c", "d"], prepare.PolynomialFeatures(include_bias=False)), _squares),
    Choice(HomeMade(None, lambda X, _: X.assign(d=np.log(X.d))), lambda X: X.assign(d=np.log(X.d))),
    Choice(
        outliers.Winsorizer("quantiles", "right", 0.05, variables=["d"]),
        lambda X: X.assign(d=X.d.clip(upper=X.d.quantile(0.95))),
    ),
]
SELECTORS = [
    "passthrough",
    select.SelectKBest(select.f_regression, k=3),
    select.RFE(OLS, n_features_to_select=3),
    HomeMade(_strongest, lambda X, kept: X[kept]),
    HomeMade(_strongest_positions, lambda X, kept: np.asarray(X, float)[:, kept]),
    SequentialFeatureSelector(OLS, k_features=2, cv=0),
    selection.SelectByShuffling(OLS, scoring="r2", cv=2, random_state=0),
    HomeMade(_stump, lambda X, tree: np.column_stack([X, tree.predict(np.asarray(X, float))])),
    discretisation.DecisionTreeDiscretiser(["a"], cv=2, param_grid={"max_depth": [2]}),
]
LATER = [
    *[Choice("passthrough")] * 3,
    Choice(prepare.MinMaxScaler()),
    Choice(prepare.FunctionTransformer(np.arcsinh), np.arcsinh),
]
ONLY_LATER = [PCA(1), prepare.PolynomialFeatures(include_bias=False)]
MODELS = {
    "number": [OLS, linear.Ridge(), linear.Lasso(0.01), DecisionTreeRegressor(max_depth=3)],
    "positive": [TransformedTargetRegressor(OLS, func=np.log, inverse_func=np.exp)],
    "count": [linear.PoissonRegressor(), select.RFE(linear.PoissonRegressor(), step=5)],
    "label": [linear.LogisticRegression()],
}
SAMPLERS = ["passthrough", "passthrough", RandomUnderSampler(random_state=0), TomekLinks()]
_FAMILIES = {"count": sm.families.Poisson(), "label": sm.families.Binomial()}


class Trial(NamedTuple):
    """A pipeline with its data. `design` is what it offers to its selectors."""

    pipeline: sksi.SIPipeline
    X: pd.DataFrame
    y: pd.Series
    kind: str
    design: pd.DataFrame


def _table(random, kind, effect, n=500):
    X = pd.DataFrame(random.normal(size=(n, 4)), columns=["a", "b", "c", "gappy"])
    X = X.assign(d=random.lognormal(0, 0.6, n), tied=random.poisson(2, n))
    X = X.assign(rare=1 * (random.random(n) < 0.08), shop=random.choice(LEVELS, n))
    X.loc[random.random(n) < 0.15, "gappy"] = np.nan
    signal = effect * X.b
    y = {
        "number": signal + random.normal(size=n),
        "positive": np.exp(signal + random.normal(size=n)),
        "count": pd.Series(random.poisson(np.exp(signal))),
        "label": 1 * (2 * signal + random.logistic(size=n) > 0.5),
    }[kind]
    X["later"] = X.a + (y - y.mean()) / y.std() + 0.3 * random.normal(size=n)
    order = np.argsort(y.to_numpy()) if random.random() < 0.5 else np.arange(n)
    labels = [order, np.arange(n)[::-1] * 7, [f"r{j}" for j in order]][random.integers(3)]
    return X.iloc[order, random.permutation(9)].set_axis(labels), y.iloc[order].set_axis(labels)


def compose(random, effect=0.0):
    """Return a `Trial`, in which only b has an effect, and the column `later` must be dropped."""

    def pick(options):
        return options[random.integers(len(options))]

    kind = pick(["number", "number", "positive", "count", "label"])
    X, y = _table(random, kind, effect)
    encoder = Choice(pick(ENCODERS), _dummies)
    front = [Choice(pick(DROPS), _without_later), pick(FILLS), encoder]
    choices = [*(front[j] for j in random.permutation(3)), pick(BENDS)]
    # The discretiser takes no labels, and RFE needs the two columns that shuffling may not leave.
    choices += [Choice(selector := pick(SELECTORS[: 8 if kind == "label" else 9]))]
    model = MODELS[kind][0] if selector is SELECTORS[6] else pick(MODELS[kind])
    may_mix = selector in SELECTORS[1:7] and random.random() < 0.2
    choices += [Choice(pick(ONLY_LATER)) if may_mix else pick(LATER)]
    model = MODELS[kind][0] if may_mix else model
    choices += [Choice(pick(SAMPLERS))] * (kind == "label") + [Choice(model)]
    design = X
    for choice in choices:
        design = choice.by_hand(design)
    steps = [clone(choice.step, safe=False) for choice in choices]
    return Trial(sksi.make_pipeline(*steps), X, y, kind, design)


def summary_of(trial):
    """Fit and summarise; or return the refusal."""
    try:
        return trial.pipeline.fit(trial.X, trial.y).summary()
    except sksi.CannotTestError as refusal:
        return refusal


def received_by_last_step(trial):
    kept = trial.pipeline.inlier_mask_
    table = trial.X[kept]
    for _, step in trial.pipeline.steps[:-1]:
        table = step.transform(table) if hasattr(step, "transform") else table
    return np.asarray(table, float)


def _faults_of_selected(trial, received, y):
    """Compare the coefficients that do not depend on which collinear columns are left out."""
    used = np.ravel(getattr(trial.pipeline[-1], "coef_", np.ones(received.shape[1]))) != 0
    design = np.column_stack([np.ones(len(y)), received[:, used]])
    with warnings.catch_warnings(action="ignore"):
        slopes = sm.GLM(y, design, _FAMILIES.get(trial.kind)).fit().params
        table = trial.pipeline.test(target="selected").to_frame()
    is_found = np.isclose(table.estimate.to_numpy()[:, None], slopes, 1e-3, 1e-5).any(axis=1)
    return [f"estimate of {name}" for name in table.feature[~is_found]]


def faults(trial, summary):
    """List the ways in which a summary is not that of statsmodels on the design built by hand."""
    kept, received = trial.pipeline.inlier_mask_, received_by_last_step(trial)
    rows = kept | any(note.code == "rows-taken-back" for note in summary._result.notes)
    y = (np.log(trial.y) if trial.kind == "positive" else trial.y)[rows].to_numpy()
    design = sm.add_constant(trial.design[rows].astype(float))
    design = design.drop(columns="shop_east", errors="ignore")
    if "simultaneous" not in summary.call:  # The last step's own columns are tested, as they are.
        return _faults_of_selected(trial, received, y)
    with warnings.catch_warnings(action="ignore"):  # A spline's pieces add up to the constant.
        fit = sm.GLM(y, design.to_numpy(), _FAMILIES.get(trial.kind)).fit()
    seen = design[kept[rows]].to_numpy()
    rest = received - seen @ np.linalg.lstsq(seen, received)[0]
    found = ["span"] * bool((rest.std(axis=0) > 1e-4 * received.std(axis=0) + 1e-9).any())
    n_features = np.linalg.matrix_rank(design) - 1
    found += ["number of features"] * bool(summary._result.sizes.get("features") != n_features)
    # A column that a step has bent is in units of its own, and so are dummies.
    is_plain = not any(getattr(x, "func", None) is np.arcsinh for x in trial.pipeline)
    units = trial.design.attrs.get("units", {}) if is_plain else {}
    slopes = {x: slope / units.get(x, 1) for x, slope in zip(design.columns, fit.params)}
    slopes["shop_east"] = 0.0
    table = summary.to_frame()
    effects = table.iloc[:, table.columns.get_loc("ci_low") - 1]
    effects = np.log(effects) if trial.kind in _FAMILIES else effects
    for row, effect in zip(table.to_dict("records"), effects):
        name = re.sub(r"^x\d+$", "?", row["feature"])
        if name.startswith("shop"):
            expected = slopes[name] - slopes[f"shop_{row['baseline']}"]
        elif name in ("a", "b", "gappy", "tied", "rare", "missingindicator_gappy"):
            expected = slopes[name]
        else:
            found += [f"unknown row {name}"] * (name not in ("c", "d", "c d"))
            continue
        is_compared = is_plain or name in ("a", "b", "gappy", "tied")
        if is_compared and not np.isclose(effect, expected, 1e-3, 1e-5):
            found.append(f"estimate of {name}")
    return found
