"""What a p-value costs, as ratios measured in one run: python -m benchmarks.speed --help."""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold

import sksi

from . import datasets, everyday, pipelines
from .measure import peak_megabytes, seconds
from .report import markdown


@dataclass
class Case:
    name: str
    n: int
    make_data: Any
    estimator: Any

    def fitted(self, n):
        """The fitted SIPipeline, its data, and the estimator whose fit is the unit."""
        data = self.make_data(np.random.default_rng(0), n)
        plain = self.estimator(n) if callable(self.estimator) else self.estimator
        pipeline = plain if isinstance(plain, sksi.SIPipeline) else sksi.make_pipeline(plain)
        return clone(pipeline).fit(*data), data, plain


def blobs(separation):
    return lambda random, n: (datasets.blobs(random, n, separation=separation),)


def regression(d, **options):
    return lambda random, n: datasets.regression(random, n, d, **options)


def dbscan(n):
    """min_samples is 10 at n=2,000. It grows with n, or the blobs would join."""
    return DBSCAN(2.4, min_samples=n // 200)


def knn_dbscan(n):
    return sksi.make_pipeline(sksi.KNNRemover(5, 3.0), dbscan(n))


KMEANS = KMeans(3, init="random", n_init=1, random_state=0)
CASES = [
    Case("option1", 200, blobs(7), lambda n: pipelines.option1(n, neighbors=15)),
    Case("option2", 200, blobs(4), pipelines.option2),
    Case("k-means", 500, blobs(4), KMEANS),
    Case("k-means", 2000, blobs(4), KMEANS),
    Case("Ward", 2000, blobs(4), AgglomerativeClustering(3)),
    Case("DBSCAN", 2000, blobs(7), dbscan),
    Case("k-NN, DBSCAN", 2000, blobs(7), knn_dbscan),
    Case("Lasso, d=5,000", 1000, regression(5000, signal=0.3, n_true=20, missing=0), Lasso(0.14)),
    Case("op1, d=160", 1600, regression(160, signal=0.2), pipelines.op1()),
    Case("op2, d=160", 1600, regression(160, signal=0.2), pipelines.op2()),
]


def single_tests(fitted):
    """One function per hypothesis, among the three largest clusters."""
    pairs = [{}]
    if hasattr(fitted, "labels_"):
        largest = np.argsort(-np.bincount(fitted.labels_[fitted.labels_ >= 0]))[:3]
        pairs = [{"clusters": [pair]} for pair in combinations(largest, 2)]
    return [
        lambda pair=pair, j=j: fitted.test(features=[j], progress=False, **pair)
        for pair in pairs
        for j in np.flatnonzero(fitted.support_)
    ]


def against_fits(cases):
    for case in cases:
        fitted, data, plain = case.fitted(case.n)
        tests = single_tests(fitted)
        tests[0]()
        fit = seconds(lambda: clone(plain).fit(*data), 9)  # noqa: B023
        times = [seconds(test) for test in tests]
        start, table = time.perf_counter(), fitted.test(progress=False)
        per_row = (time.perf_counter() - start) / len(table)
        yield {
            "One p-value": case.name,
            "n": case.n,
            "Median, fits": np.median(times) / fit,
            "Slowest, fits": max(times) / fit,
            "Per row of a table, fits": per_row / fit,
            "Median, ms": 1e3 * np.median(times),
            "Peak MB": peak_megabytes(tests[np.argsort(times)[len(times) // 2]]),
        }


def growth(cases):
    for case in cases:
        measured = []
        for n in (case.n, 10 * case.n):
            tests = single_tests(case.fitted(n)[0])
            tests = tests[:: max(len(tests) // 3, 1)][:3]
            tests[0]() if n == case.n else None
            times = [seconds(test) for test in tests]
            measured.append((np.median(times), peak_megabytes(tests[int(np.argmin(times))])))
        (before, small), (after, large) = measured
        yield {
            "Ten times the rows": case.name,
            "n": 10 * case.n,
            "Seconds": after,
            "Time grows by": after / before,
            "Peak MB": large,
            "Memory grows by": large / small,
        }


def without_clusters():
    """k-means at its slowest. Times are of the processor, and fits are timed between the tests."""
    for n, d, k in (500, 10, 4), (2000, 10, 4), (2000, 2, 3), (1000, 30, 3), (5000, 10, 4):
        X = np.random.default_rng(0).normal(size=(n, d))
        fitted = sksi.make_pipeline(KMeans(k, random_state=0)).fit(X)
        fitted.test(features=[0], clusters=[(0, 1)], progress=False)
        fits, elapsed, rows = [], 0.0, 0
        for feature in range(min(d, 3)):
            start = time.process_time()
            rows += len(fitted.test(features=[feature], progress=False))
            elapsed += time.process_time() - start
            for _ in range(10):
                start = time.process_time()
                clone(fitted).fit(X)
                fits.append(time.process_time() - start)
        yield {
            "Without clusters": f"`KMeans({k})` on {n:,} × {d}",
            "Rows": rows,
            "Seconds": elapsed,
            "Fits a row": elapsed / rows / np.median(fits),
        }


def rival_case(name, random):
    """Our test of the first hypothesis, and the data for theirs."""
    if name == "anomaly":
        X = random.normal(size=(100, 5))
        fitted = sksi.make_pipeline(DBSCAN(2, min_samples=10)).fit(X)
        sample = int(fitted.labels_.argmin())
        settings = {"hypothesis": "outlier", "samples": [sample], "sigma": 1}
        return lambda: fitted.test(**settings), {"X": X, "sample": sample}
    X, y = datasets.regression(random, *((100, 10) if name == "search" else (200, 20)))
    splits = list(KFold(2).split(X))
    fitted = (pipelines.search(splits) if name == "search" else getattr(pipelines, name)()).fit(
        X, y
    )
    selected = np.flatnonzero(getattr(fitted, "best_estimator_", fitted).support_)
    data = {"X": X, "y": y, "folds": [test for _, test in splits]}
    return (lambda: fitted.test(features=selected[:1], sigma=1)) if len(selected) else None, data


def against_rivals(si4pipeline, si_clad):
    rivals = [("op1", si4pipeline), ("op2", si4pipeline), ("search", si4pipeline)]
    for name, python in [*rivals, ("anomaly", si_clad)]:
        ours, theirs = [], []
        for seed in range(3 if python else 0):
            test, data = rival_case(name, np.random.default_rng(seed))
            if test is None:
                continue
            with tempfile.TemporaryDirectory() as folder:
                np.savez(path := Path(folder) / "data.npz", **data)
                command = [python, Path(__file__).with_name("rivals.py"), name, path]
                run = subprocess.run(command, capture_output=True, text=True, check=False)
            if run.returncode == 0:  # They fail on some ordinary data sets.
                test()
                theirs.append(json.loads(run.stdout.splitlines()[-1])["seconds"])
                ours.append(seconds(test, 5))
        if ours:
            yield {
                "Beside si4pipeline or si-clad": name,
                "Data sets": len(ours),
                "Theirs, s": np.median(theirs),
                "Ours, ms": 1e3 * np.median(ours),
                "Median ratio": np.median(np.divide(theirs, ours)),
            }


def against_lassoinf():
    """Intervals after a lasso on noised y, given its signs: the one problem that both solve."""
    from lassoinf import LassoInference

    for n, d in (200, 20), (1000, 100):
        X, y = datasets.regression(np.random.default_rng(0), n, d, signal=0.3, missing=0)
        alpha, noise = 1.5 / n**0.5, sksi.Randomizer(holdout=0.2, random_state=0)
        model = sksi.make_pipeline(noise, Lasso(alpha, tol=1e-10)).fit(X, y)
        noisy, X = clone(noise).fit_resample(X, y)[1], X - X.mean(axis=0)
        beta, gram = model[-1].coef_, X.T @ X
        penalty, far = np.full(d, n * alpha), np.full(d, np.inf)
        problem = beta, gram @ beta - X.T @ noisy, gram, penalty, -far, far, X.T @ y, gram
        theirs = partial(LassoInference, *problem, scalar_noise=np.var(noisy - y))
        ours = partial(model.test, sigma=1, confidence_level=0.95, alternative="equal-tailed")
        signs, whole = partial(ours, conditioning="interval"), ours().to_frame()
        other, same = theirs().summary_, signs().to_frame()
        length = (other.upper_conf - other.lower_conf).to_numpy()
        yield {
            "Beside lassoinf": f"n={n:,}, d={d}",
            "Selected": len(same),
            "Time, given the signs": seconds(signs, 5) / seconds(theirs, 5),
            "Time, default": seconds(ours, 5) / seconds(theirs, 5),
            "Length, given the signs": np.median((same.ci_high - same.ci_low) / length),
            "Length, default": np.median((whole.ci_high - whole.ci_low) / length),
        }


def with_two_workers(name, fitted, **settings):
    settings["progress"] = False
    fitted.test(**settings | {"n_jobs": 2, "conditioning": "interval"})  # Start the workers.
    runs = [partial(fitted.test, n_jobs=jobs, **settings) for jobs in (1, 2)]
    one, two = np.median([[seconds(run) for run in runs] for _ in range(3)], axis=0)
    return {"On two cores": name, "One core, s": one, "Two cores, s": two, "Speed-up": one / two}


def tables(with_pbmc):
    yield with_two_workers("k-means, n=2,000, 30 rows", CASES[3].fitted(2000)[0])
    if with_pbmc:
        X, _ = datasets.pbmc(200)
        for name, step in (
            ("Ward", AgglomerativeClustering(3)),
            ("k-means", KMeans(3, random_state=0)),
        ):
            fitted = sksi.make_pipeline(step).fit(X)
            yield with_two_workers(f"PBMC, {name}, 200 genes", fitted, clusters=[(0, 1)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["fits", "everyday", "k-means", "markers", "growth", "tables", "rivals", "lassoinf"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--only", default="", help="only the cases whose name starts so")
    parser.add_argument("--data", help="a folder with the marketing file")
    parser.add_argument("--pbmc", action="store_true", help="add the PBMC tables; needs scanpy")
    parser.add_argument("--si4pipeline", help="a Python that has si4pipeline 1.0.1")
    parser.add_argument("--si-clad", help="a Python that has si-clad 0.0.2")
    options = parser.parse_args()
    np.random.seed(0)
    warnings.simplefilter("ignore", sksi.SelectiveInferenceWarning)
    cases = [case for case in CASES if case.name.startswith(options.only)]
    rows = {
        "fits": against_fits(cases),
        "everyday": everyday.whole_tables(options.data),
        "k-means": without_clusters(),
        "markers": everyday.markers(),
        "growth": growth(cases),
        "tables": tables(options.pbmc),
        "rivals": against_rivals(options.si4pipeline, options.si_clad),
        "lassoinf": against_lassoinf(),
    }
    for part in options.parts:
        print(markdown(pd.DataFrame(list(rows[part]))), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
