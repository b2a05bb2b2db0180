"""SIGridSearchCV."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from . import tables
from ._compat import enclosing_search
from .fitting.randomness import seeded
from .fitting.record import FitRecord, NoRecord, Recorder, argument_refusal
from .fitting.splitters import follows_the_data
from .fitting.state import nested, restored_on_error, swapped
from .fitting.trace import Trace, trace_stock_fit
from .inference import SelectiveTest, SelectiveTestResult
from .numerics.jit import Array
from .pipeline import SIPipeline
from .roles import flatten, regresses, steps_of


class SIGridSearchCV(GridSearchCV):
    """scikit-learn's ``GridSearchCV``, with a `test` that accounts for the search.

    It takes the same parameters and gives the same results. The estimator may be an `SIPipeline`,
    a stock ``Pipeline`` or a single estimator. Rows with a missing response are not scored.

    Tests are exact for the default R², for ``"neg_mean_squared_error"``, for k-means' own score
    and for `calinski_harabasz_scorer`. Other scorers use Monte Carlo.
    """

    _record: FitRecord | NoRecord

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Search, as ``GridSearchCV.fit`` does, and keep the data and the splits for `test`."""
        self._validate_params()
        with restored_on_error(self), seeded(self, nested([self.estimator, self.param_grid])):
            splitter = _RememberedSplits(
                check_cv(self.cv, y, classifier=is_classifier(self.estimator))
            )
            with swapped(self, cv=None):
                recorder = Recorder(self, X, y)
            with swapped(self, cv=splitter, scoring=self._scoring_for(y)):
                super().fit(X, y, **params)
        if recorder.template is not None:
            recorder.template.set_params(cv=splitter.splits, n_jobs=None, return_train_score=False)
        refusal = self._refusal(splitter, X, y, params)
        self._record = recorder.finish(self._trace, refusal, self._deciding_scores())
        if self.refit and isinstance(self.best_estimator_, SIPipeline):
            self.best_estimator_._record = self._record
        return self

    def _trace(self, X: Any) -> Trace:
        own = getattr(self.best_estimator_, "_record", None)
        return own.trace if own else trace_stock_fit(self.best_estimator_, X)

    def test(self, **settings: Any) -> SelectiveTestResult:
        """Test what the search finally selected. ``best_estimator_.test()`` does the same.

        Parameters
        ----------
        **settings
            See `SelectiveTest`.
        """
        return SelectiveTest(**settings).run(self)

    def _scoring_for(self, y: Any) -> Any:
        if self.scoring is None or y is None or not np.any(pd.isna(np.asarray(y))):
            return self.scoring
        if isinstance(self.scoring, str) or callable(self.scoring):
            return _OnObserved(check_scoring(self.estimator, self.scoring))
        named = self.scoring if isinstance(self.scoring, dict) else {s: s for s in self.scoring}
        return {name: _OnObserved(check_scoring(self.estimator, s)) for name, s in named.items()}

    def _deciding_scores(self) -> Array | None:
        name = self.refit if self.multimetric_ else "score"
        if not isinstance(name, str):
            return None
        splits = range(self.n_splits_)
        return np.column_stack([self.cv_results_[f"split{i}_test_{name}"] for i in splits])

    def _refusal(
        self, splitter: "_RememberedSplits", X: Any, y: Any, params: dict[str, Any]
    ) -> str | None:
        if not self.refit:
            return "With refit=False the search selects no model to test. Set refit=True."
        if outer := enclosing_search(self):
            return f"This search was itself chosen by {outer}. Put all the choices in one grid."
        of_y = regresses(flatten(steps_of(self.best_estimator_)))
        if not is_classifier(self.estimator) and follows_the_data(
            splitter.cv, X, y, params.get("groups"), of_y
        ):
            return (
                f"The folds of {type(splitter.cv).__name__} depend on {'y' if of_y else 'X'}. Use "
                "a splitter that does not read the data, such as KFold, or add a Randomizer."
            )
        if not isinstance(self.estimator, SIPipeline) and any(
            hasattr(part, "fit_resample") for part in nested([self.estimator, self.param_grid])
        ):
            return "A stock Pipeline ignores removers and imputers. Search over an SIPipeline."
        return argument_refusal({name: v for name, v in params.items() if name != "groups"})


class _RememberedSplits:
    """A splitter that remembers its splits, which ``GridSearchCV`` does not."""

    def __init__(self, cv: Any) -> None:
        self.cv = cv
        self.splits: list[tuple[Array, Array]] = []

    def split(self, X: Any, *args: Any, **kwargs: Any) -> Iterator[tuple[Array, Array]]:
        rows = np.arange(tables.n_rows(X))
        self.splits = [
            (rows[train], rows[test]) for train, test in self.cv.split(X, *args, **kwargs)
        ]
        return iter(self.splits)

    def get_n_splits(self, *args: Any, **kwargs: Any) -> int:
        return self.cv.get_n_splits(*args, **kwargs)

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.cv)


@dataclass(frozen=True)
class _OnObserved:
    """A scorer that skips the rows whose response is missing."""

    scorer: Any

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        X, y, weights = tables.observed_rows(X, y, sample_weight)
        return self.scorer(
            estimator, X, y, **({} if weights is None else {"sample_weight": weights})
        )

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.scorer)
