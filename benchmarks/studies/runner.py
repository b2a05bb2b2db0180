"""Run a setting's trials: seeded, in parallel, and resumed from what is already on disk."""

import json
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import binom

_CHUNK, _ATTEMPTS = 50, 2000


@dataclass(frozen=True)
class Setting:
    """`trial(random)` returns measurements by name, or None if there was nothing to test."""

    table: str
    name: str
    trial: Callable
    count: int = 1000

    @property
    def key(self):
        return zlib.crc32(f"{self.table}/{self.name}".encode())


def _one(setting, number):
    """A data set on which nothing is selected is drawn again: validity is given the selection."""
    random = np.random.default_rng([setting.key, number])
    np.random.seed(random.integers(2**32))
    with warnings.catch_warnings(action="ignore"):
        for _ in range(_ATTEMPTS):
            if (outcome := setting.trial(random)) is not None:
                return {name: float(value) for name, value in outcome.items()}
    raise RuntimeError(f"{setting.name}: nothing to test in {_ATTEMPTS} data sets.")


def _chunk(setting, numbers, cache):
    path = cache and cache / f"{setting.key}-{numbers.start}-{numbers.stop}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    outcomes = [_one(setting, number) for number in numbers]
    if path:
        path.with_suffix(".part").write_text(json.dumps(outcomes))
        path.with_suffix(".part").rename(path)
    return outcomes


def run(setting, count, cache=None, n_jobs=1):
    """One row per data set."""
    chunks = [range(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK)]
    parts = Parallel(n_jobs)(delayed(_chunk)(setting, numbers, cache) for numbers in chunks)
    return pd.DataFrame([outcome for part in parts for outcome in part])


def summary(setting, outcomes):
    """Rates in percent; lengths as medians."""
    row = {"Setting": setting.name, "Data sets": len(outcomes)}
    if "null" in setting.table:
        low, high = np.divide(binom(len(outcomes), 0.05).interval(0.95), len(outcomes))
        row["95% band"] = f"{100 * low:.1f} to {100 * high:.1f}"
    for name, values in outcomes.items():
        row[name] = values.median() if "length" in name else round(100 * values.mean(), 1)
    return row
