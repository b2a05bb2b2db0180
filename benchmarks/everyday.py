"""Whole tables that users ask for: the slow cases, and markers for many cells."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_breast_cancer
from sklearn.decomposition import PCA
from sklearn.linear_model import Lars, LassoCV
from sklearn.preprocessing import StandardScaler

import sksi
from sksi import Randomizer, make_pipeline

from . import datasets
from .measure import peak_megabytes, seconds
from .studies.events import lasso


def _sparse_signal(n, d, coefficients):
    random = np.random.default_rng(0)
    X = random.normal(size=(n, d))
    return X, X[:, : len(coefficients)] @ coefficients + random.normal(size=n)


def _cases(folder):
    kmeans, noise = KMeans(4, random_state=0), Randomizer(random_state=0)
    if folder:
        customers = datasets.read(folder, "marketing_campaign").dropna()
        X = np.log1p(customers.filter(regex="^(Income|Recency|Mnt|Num)"))
        yield "Marketing data: scaler, `KMeans(4)`", [StandardScaler(), kmeans], [X], {}
        yield "The same after a `Randomizer`", [noise, StandardScaler(), kmeans], [X], {}
    X = np.random.default_rng(0).normal(size=(2000, 10))
    yield "`KMeans(4)` on 2,000 × 10 without clusters", [kmeans], [X], {"features": [0, 1, 2]}
    yield (
        "`Lars`, 25 steps on 30 × 70",
        [Lars(n_nonzero_coefs=25)],
        _sparse_signal(30, 70, [3, -3]),
        {},
    )
    wide = _sparse_signal(60, 200, [3, -3, 2])
    yield "`LassoCV` on 60 × 200, after a `Randomizer`", [noise, LassoCV()], wide, {}
    cancer = load_breast_cancer(return_X_y=True)
    yield "Breast cancer: scaler, L1 logistic", [StandardScaler(), lasso(1.0)], cancer, {}


def whole_tables(folder):
    for name, steps, data, settings in _cases(folder):
        with warnings.catch_warnings(action="ignore"):
            fitted = make_pipeline(*steps).fit(*data)
            sksi.SelectiveTest(**settings).run_one(fitted, 0)
            fit = seconds(lambda: clone(fitted).fit(*data), 5)  # noqa: B023
            start, table = time.perf_counter(), fitted.test(progress=False, **settings)
        elapsed = time.perf_counter() - start
        yield {
            "A whole table": name,
            "Rows": len(table),
            "Seconds": elapsed,
            "Fits a row": elapsed / len(table) / fit,
        }


def markers(n=50_000, d=2000):
    """Ten groups, each with twenty markers. Memory is in copies of X, beside the user's own."""
    import scanpy

    random = np.random.default_rng(0)
    X = random.normal(size=(n, d))
    X[:, :200] += 2 * np.repeat(np.eye(10), 20, axis=1)[np.arange(n) % 10]
    steps = [PCA(30, random_state=0), KMeans(10, random_state=0)]
    plain, pipeline = make_pipeline(*steps), make_pipeline(Randomizer(random_state=0), *steps)
    clone(pipeline).fit(X[:2000, :300]).test(clusters="rest")
    measured = {}

    def measure(name, run, held=0.0):
        start, peak = time.perf_counter(), peak_megabytes(run)
        measured[name] = time.perf_counter() - start, held + 1e6 * peak / X.nbytes

    def naive():
        labels = pd.DataFrame({"cluster": pd.Categorical(pipeline.labels_.astype(str))})
        cells = scanpy.AnnData(X, obs=labels.rename(index=str))
        with warnings.catch_warnings(action="ignore"):
            scanpy.tl.rank_genes_groups(cells, "cluster", method="t-test")

    measure("Fit, without a `Randomizer`", lambda: clone(plain).fit(X))
    measure("Fit", lambda: pipeline.fit(X))
    kept = (X.nbytes + pipeline._record.randomized.draw.standard.nbytes) / X.nbytes
    measure(f"All {10 * d:,} tests", lambda: pipeline.test(clusters="rest"), kept)
    measure("scanpy's naive `rank_genes_groups`", naive)
    for name, (elapsed, copies) in measured.items():
        yield {
            f"{n:,} × {d:,}": name,
            "Seconds": elapsed,
            "Fits": elapsed / measured["Fit"][0],
            "Copies of X": copies,
        }
