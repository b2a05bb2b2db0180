"""What the tests of anomalies cost, beside the detector's own work.

Run it with python -m benchmarks.anomalies.
"""

import time

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import LocalOutlierFactor

import sksi

from .report import markdown
from .studies.anomalies import labelled


def compared(name, ours, theirs, repeats):
    """Take the least processor time of each."""
    times = np.empty((repeats, 2))
    for repeat, (side, work) in ((i, x) for i in range(repeats) for x in enumerate((ours, theirs))):
        start = time.process_time()
        work()
        times[repeat, side] = time.process_time() - start
    own, other = times.min(axis=0)
    return {"Work": name, "Seconds": own, "The detector alone": other, "Ratio": own / other}


def of_table(contamination, X):
    forest = IsolationForest(contamination=contamination, random_state=0)
    return compared(
        f"Fit and `summary()` of 1,000,000 × 10, `contamination={contamination!r}`",
        lambda: sksi.make_pipeline(clone(forest)).fit(X).summary(),
        lambda: clone(forest).fit(X) if contamination != "auto" else clone(forest).fit_predict(X),
        1,
    )


def of_new_rows(name, detector):
    X, new = np.split(labelled(name)[0], [len(labelled(name)[0]) * 4 // 5])
    return compared(
        f"`novelty_test`, {type(detector).__name__}, {len(X):,} {name.partition(',')[0]}",
        lambda: sksi.novelty_test(detector, X, new),
        lambda: clone(detector).fit(X).score_samples(new),
        5,
    )


if __name__ == "__main__":
    table = np.random.default_rng(0).lognormal(size=(10**6, 10))
    rows = [of_table(contamination, table) for contamination in (0.01, "auto")]
    for name in "biopsies, malignant", "card holders, defaults":
        detectors = IsolationForest(random_state=0), LocalOutlierFactor(novelty=True)
        rows += [of_new_rows(name, detector) for detector in detectors]
    print(markdown(pd.DataFrame(rows)))
