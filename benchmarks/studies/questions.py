"""Features one at a time, every pair of arms, and clusters against an outcome."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.preprocessing import OneHotEncoder
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

import sksi

from .runner import Setting
from .trials import LEVEL


@cache
def _counts(folder):
    """The raw counts of the 2,000 commonest genes of five cell lines."""
    import anndata
    from scipy import sparse

    X = anndata.read_h5ad(Path(folder) / "five_cell_lines.h5ad").X
    X = np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=float)
    genes = np.flatnonzero((X > 0).mean(axis=0) > 0.02)
    return X[:, np.random.default_rng(0).permutation(genes)[:2000]]


def genes(folder, random, n=100):
    """Some cells' real counts; or without a folder, skewed counts that go together."""
    if folder is None:
        return 1.0 * random.poisson(random.lognormal(size=(n, 1)) * random.lognormal(size=(n, 500)))
    return _counts(folder)[random.choice(len(_counts(folder)), n, replace=False)]


def _first(X, y):
    """A score that needs y and costs nothing. The studies look at all the candidates."""
    return len(y) - np.arange(X.shape[1])


def _pvalues(X, y, last, **settings):
    model = sksi.make_pipeline(SelectKBest(_first, k=1), last).fit(X, y)
    return model.summary(target="marginal", **settings)


def null_genes_trial(folder, case, random):
    X, last, settings = genes(folder, random), DummyClassifier(), {}
    y = np.arange(100) < (10 if "ten" in case else 50)
    if case.endswith("noisier"):  # The same means, with noise of half their size on top.
        X[y] *= random.gamma(4, 1 / 4, X[y].shape)
    if case.endswith("Gaussian"):
        X = random.normal(size=X.shape) * np.where(y, 3, 1)[:, None]
    if case == "a skewed number":
        y, last = random.lognormal(size=100), LinearRegression()
    if case == "overdispersed counts":
        y, last = random.negative_binomial(1, 0.3, 100), PoissonRegressor()
    if case == "survival":
        y = Surv.from_arrays(random.random(100) < 0.5, random.exponential(size=100))
        last = CoxPHSurvivalAnalysis(1.0)
    if case == "20 groups":
        settings["groups"] = groups = np.arange(100) // 5
        X = np.log1p(X) + random.normal(size=(20, X.shape[1]))[groups]
    volcano = _pvalues(X, y, last, **settings)._result.volcano
    discoveries = _pvalues(X, y, last, error_rate="fdr", **settings).to_frame()
    return {"findings": any(volcano.is_found), "discoveries": len(discoveries) > 0}


def zero_inflated_trial(random):
    """The classes have the same means, but in one a tenth of the rows hold all of each."""
    X, y = random.exponential(size=(100, 200)), np.arange(100) < 50
    X[y] *= 10 * (random.random(X[y].shape) < 0.1)
    summary = sksi.make_pipeline(DummyClassifier()).fit(X, y).summary(target="marginal")
    is_found = (summary.to_frame().pvalue <= LEVEL).any()
    is_noted = any(note.code == "mostly-zero" for note in summary._result.notes)
    return {"findings": is_found, "findings without a note": is_found > is_noted}


def true_genes_trial(folder, n_cases, random):
    """Fifty genes differ by a standard deviation and a half, on the logarithmic scale."""
    X, y = np.log1p(genes(folder, random)), np.arange(100) < n_cases
    X[:, :50] += 1.5 * X[:, :50].std(axis=0) * y[:, None]
    volcano = _pvalues(X, y, DummyClassifier())._result.volcano
    found = _pvalues(X, y, DummyClassifier(), error_rate="fdr").to_frame().feature
    holm = np.array(volcano.features)[volcano.is_found]
    return {
        "power": np.sum(holm < 50) / 50,
        "power of discoveries": np.sum(found < 50) / 50,
        "false share of discoveries": np.mean(found >= 50) if len(found) else 0.0,
    }


def arms_trial(kind, random):
    """Five arms of unequal size, beside a covariate. For power, the last arm is better."""
    arm, found = np.repeat([*"abcde"], [120, 100, 80, 60, 40]), {}
    X = pd.DataFrame({"arm": arm, "age": random.normal(size=400)})
    columns = make_column_transformer((OneHotEncoder(), ["arm"]), remainder="passthrough")
    for name, effect in (("findings", 0.0), ("power", 0.7)):
        means, last = 0.3 * X.age + effect * (arm == "e"), LinearRegression()
        y = means + random.normal(size=400) * (
            np.where(arm == "e", 2, 1) if "spread" in kind else 1
        )
        if kind == "yes or no":
            y, last = 2 * means + random.logistic(size=400) > 0, LogisticRegression()
        if kind == "counts":
            y, last = random.poisson(np.exp(means)), PoissonRegressor()
        if kind == "survival":
            y = Surv.from_arrays(random.random(400) < 0.7, random.exponential(np.exp(-means)))
            last = CoxPHSurvivalAnalysis(0.1)
        table = sksi.make_pipeline(columns, last).fit(X, y).summary(contrasts="pairwise").to_frame()
        found[name] = table.pvalue[table.feature != "age"].min() <= LEVEL
    return found


def outcome_trial(kind, random):
    """Four segments of a skewed cloud. For power, the outcome follows the first column."""
    X, groups, found = random.lognormal(0, 0.6, (500, 3)), np.arange(500) // 10, {}
    if kind == "50 groups":
        X = X * random.lognormal(0, 0.6, (50, 3))[groups]
    fitted = sksi.make_pipeline(KMeans(4, n_init=1)).fit(X)
    for name, effect in (("findings", 0.0), ("power", 0.6)):
        signal, noise = effect * np.log(X[:, 0]), random.normal(size=500)
        outcome = {
            "a number": signal + noise,
            "a skewed number": np.exp(signal + noise),
            "an event of 10%": 2 * signal + random.logistic(size=500) > 2.2,
            "three classes": np.array([*"abc"])[np.digitize(signal + noise, [-0.5, 0.7])],
            "survival": Surv.from_arrays(noise < 0.5, random.exponential(np.exp(-signal))),
            "50 groups": signal + noise + random.normal(size=50)[groups],
        }[kind]
        table = fitted.summary(outcome=outcome, groups=groups if kind == "50 groups" else None)
        found[name] = table.to_frame().pvalue.min() <= LEVEL
    return found


NULL_GENES = (
    "two classes of fifty; a class of ten; a class of ten, noisier; a class of ten, noisier, "
    "Gaussian; a skewed number; overdispersed counts; survival; 20 groups"
)
OUTCOMES = "a number; a skewed number; an event of 10%; three classes; survival; 50 groups"


def settings(folder=None):
    for case in NULL_GENES.split("; "):
        yield Setting("marginal", case, partial(null_genes_trial, folder, case))
    yield Setting("equal means", "one class is 90% zeros", zero_inflated_trial)
    for n_cases in (50, 10):
        trial = partial(true_genes_trial, folder, n_cases)
        yield Setting("marginal power", f"a class of {n_cases}", trial, 200)
    for kind in ("numbers", "unequal spread", "yes or no", "counts", "survival"):
        yield Setting("pairs of arms", kind, partial(arms_trial, kind))
    for kind in OUTCOMES.split("; "):
        yield Setting("outcome of clusters", kind, partial(outcome_trial, kind))
