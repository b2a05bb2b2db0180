"""Time and memory of one call."""

import time
import tracemalloc

import numpy as np


def seconds(run, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_megabytes(run):
    """NumPy's and numba's allocations both go through Python's tracer."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
