"""The cost of the refit functions, beside a search and hidimstat: python -m benchmarks.refits."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.metrics import get_scorer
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
    from hidimstat import LOCOCV  # The other table needs no such package.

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


def test_sets():
    """A test set of a million rows, in runs of its prediction and scoring."""
    random = np.random.default_rng(0)
    X = random.normal(size=(1_000_000, 10))
    y = X[:, 0] + random.normal(size=len(X))
    for model, target, scorings in [
        (HistGradientBoostingClassifier(), 1 * (y > 0), ["roc_auc", "f1", "matthews_corrcoef"]),
        (BOOSTER, y, ["r2", "neg_mean_absolute_percentage_error"]),
        (LogisticRegression(), 1 * (y > 0), ["roc_auc", "accuracy"]),
    ]:
        model = clone(model).fit(X[:5000], target[:5000])
        for scoring in scorings:
            ours = partial(sksi.score_interval, model, X, target, scoring=scoring, cv="prefit")
            found = ratio(ours, partial(get_scorer(scoring), model, X, target))
            yield {"Model": type(model).__name__, "Scoring": scoring, "Runs of the scorer": found}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(markdown(pd.DataFrame(test_sets())))
    print(markdown(pd.DataFrame(rows())))
