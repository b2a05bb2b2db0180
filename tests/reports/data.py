"""Small tables that the tests of reports share."""

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs
from sklearn.tree import DecisionTreeRegressor

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(120, 3)), columns=list("abc"))
Y = 2 * X.a + RANDOM.normal(size=120)
WIDE = np.column_stack([X, RANDOM.normal(size=(120, 200))])
BLOBS = make_blobs(120, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)[0]
ODD_NAMES = ["a_b % c", "x | <b>y</b>", r"$1 & {\alpha}"]


def tree():
    return DecisionTreeRegressor(max_depth=2, random_state=0)


def same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


def units():
    random, groups = np.random.default_rng(0), np.arange(240) // 10
    values = random.normal(size=(24, 3))[groups] + 0.4 * random.normal(size=(240, 3))
    return pd.DataFrame(values[:, 1:], columns=["a", "b"]), values[:, 0], groups
