"""The cost of the refit functions, beside a search and hidimstat: python -m benchmarks.refits."""

import warnings

import numpy as np
import pandas as pd
from hidimstat import LOCOCV
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV, KFold

import sksi

from .measure import seconds
from .report import markdown
from .studies import planted

BOOSTER = HistGradientBoostingRegressor(max_iter=60, max_depth=4, early_stopping=False)
FOREST = RandomForestRegressor(20)


def ratio(ours, theirs):
    """The median of three ratios, each from two runs that follow each other."""
    return float(np.median([seconds(ours) / seconds(theirs) for _ in range(3)]))


def rows():
    X = planted.numbers("modeldata", "concrete").iloc[:, :-1]
    y = planted.signal(X, False) + np.random.default_rng(0).normal(size=len(X))
    X = X.to_numpy()
    for model, grid in [
        (Lasso(0.05), {"alpha": np.geomspace(0.001, 1, 20)}),
        (BOOSTER, {"max_depth": [2, 4, 6], "learning_rate": [0.05, 0.1, 0.3]}),
        (FOREST, {"min_samples_leaf": [1, 10], "max_features": [0.5, 1.0]}),
    ]:
        search, folds = GridSearchCV(model, grid), KFold(5, shuffle=True, random_state=0)
        yield {
            "Model": type(model).__name__,
            "Candidates": int(np.prod(list(map(len, grid.values())))),
            "`score_interval`, in runs of the search": ratio(
                lambda s=search: sksi.score_interval(s, X, y, progress=False),
                lambda s=search: clone(s).fit(X, y),
            ),
            "`feature_importance`, in runs of `LOCOCV`": ratio(
                lambda m=model: sksi.feature_importance(m, X, y, progress=False),
                lambda m=model, cv=folds: LOCOCV(clone(m), cv=cv).fit_importance(X, y),
            ),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(markdown(pd.DataFrame(rows())))
