"""Marker tables of many cells, against scanpy: python -m benchmarks.cells [pbmc3k.h5ad]."""

import sys
import time
import tracemalloc
import warnings

import anndata
import numpy as np
import pandas as pd
import scanpy
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

import sksi

from .report import markdown


def simulated(n, d, k=20):
    """Log counts with 5% non-zeros, from k types that each have 100 genes turned up."""
    random, types = np.random.default_rng(0), np.arange(n) * k // n
    rates = np.tile(random.lognormal(-3.75, 1.3, d), (k, 1))
    for own in rates:
        own[random.choice(d, 100, replace=False)] += 1
    blocks = [
        sparse.csr_matrix(np.log1p(random.poisson(rates[types[start]], (250, d)), dtype="f4"))
        for start in range(0, n, 250)
    ]
    cells = anndata.AnnData(sparse.vstack(blocks, "csr"))
    cells.obs["type"] = pd.Categorical(types.astype(str))
    return cells


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def existing_labels(n):
    cells = simulated(n, 20_000)
    result, own = timed(sksi.compare_clusters, cells, "type", clusters="rest")
    _, theirs = timed(scanpy.tl.rank_genes_groups, cells, "type", method="t-test")
    tracemalloc.start()
    sksi.compare_clusters(cells, "type", clusters="rest")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    copies = peak / (cells.X.data.nbytes + cells.X.indices.nbytes)
    groups = len(result.separate_groups)
    return {
        "Cells": n,
        "Groups": groups,
        "sksi, s": own,
        "scanpy, s": theirs,
        "Ratio": own / theirs,
        "Copies of X": copies,
    }


def randomized(name, cells, k):
    randomizer = sksi.Randomizer(random_state=0)
    (noisy, _), noising = timed(randomizer.fit_resample, cells)
    widest = noisy.X[:, np.argsort(-noisy.X.var(axis=0))[:2000]]
    labels = KMeans(k, random_state=0).fit_predict(PCA(30, random_state=0).fit_transform(widest))
    _, testing = timed(randomizer.test, labels, clusters="rest")
    return {"Table": name, "Clusters": k, "Noising, s": noising, "Testing, s": testing}


def main(path=None):
    warm = simulated(1000, 2500, 2)
    sksi.compare_clusters(warm, "type")
    scanpy.tl.rank_genes_groups(warm, "type", method="t-test")
    print(markdown(pd.DataFrame(map(existing_labels, (10_000, 100_000))).round(1)), end="\n\n")
    rows = [randomized("10,000 × 14,000", simulated(10_000, 14_000, 8), 10)]
    if path:
        cells = scanpy.read_h5ad(path)
        scanpy.pp.normalize_total(cells, target_sum=1e4)
        rows.append(randomized("pbmc3k", scanpy.pp.log1p(cells, copy=True), 10))
    print(markdown(pd.DataFrame(rows).round(1)))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(*sys.argv[1:])
