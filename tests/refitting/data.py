"""A small table in which y follows a line in `a` and a U in `b`."""

import numpy as np
import pandas as pd

RANDOM = np.random.default_rng(0)
N = 300
X = pd.DataFrame(RANDOM.normal(size=(N, 4)), columns=list("abcd"))
LINE = 1.5 * X.a + RANDOM.normal(size=N)
Y = LINE + 1.5 * X.b**2
YES = LINE > 0
CLASSES = pd.Series(np.array(["low", "mid", "top"])[np.digitize(LINE, [-1, 1])])
COUNTS = RANDOM.poisson(np.exp(1 + 0.7 * X.a))
TIMES = RANDOM.exponential(np.exp(-1.5 * X.a))
SURVIVAL = np.array(list(zip(TIMES < 2, np.minimum(TIMES, 2))), [("died", bool), ("time", float)])


def table(summary):
    frame = summary.to_frame()
    return frame.set_index(frame.columns[0])


def found(summary):
    return set(table(summary).query("pvalue < 0.05").index)
