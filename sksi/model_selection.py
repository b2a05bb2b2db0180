"""Searches over parameters that can be tested."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from ._compat import BaseSearchCV
from .data import responses
from .exceptions import warn
from .fitting.draws import RowDraw
from .fitting.record import Params, Reading, Record, Recorder
from .fitting.roles import enclosing_search, flatten, grids_of, nested, regresses, steps_of
from .fitting.splitters import RememberedSplits, follows_the_data
from .fitting.state import HANDED_DRAW, restored_on_error, seeded, setting, silence, swapped
from .fitting.trace import Trace, trace_stock_fit
from .inference.plan import with_facts
from .inference.selective_test import Testable
from .numerics.jit import Array
from .pipeline import SIPipeline, served
from .randomizer import Noised, noised_once

_OF_THE_WINNER = "Call the winner's ``{}``. X may be AnnData."


class _TestedSearch(Testable, BaseSearchCV):
    """A search that keeps its data, splits and candidates."""

    _record: Record

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Search as scikit-learn does, and keep the data and the splits for `test`."""
        self._validate_params()
        recorder = Recorder(X, y, params)
        X, params = recorder.X, recorder.params
        with restored_on_error(self), seeded(self, nested([self.estimator, grids_of(self)])):
            cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
            splitter = RememberedSplits(cv)
            with swapped(self, cv=None):
                recorder.start(self)
            self._is_noised = False
            searched, seen, draw = self._noised(X, y, params, splitter)
            scoring = self._scoring_for(y)
            with swapped(self, estimator=searched, cv=splitter, scoring=scoring):
                super().fit(*seen, **params)
            if self.refit and searched is not self.estimator:
                # The search ran without the Randomizer. Its winner needs one, to be tested.
                winner = clone(self.estimator).set_params(**clone(self.best_params_, safe=False))
                with setting(HANDED_DRAW, draw):
                    self.best_estimator_ = winner.fit(X, y, **_without_groups(params))
                if hasattr(winner, "feature_names_in_"):
                    self.feature_names_in_ = winner.feature_names_in_
            self._is_noised = draw is not None
            if recorder.template is not None:
                fixed = {"cv": splitter.splits, "n_jobs": None, "return_train_score": False}
                recorder.template = self._as_grid(recorder.template).set_params(**fixed)
        moving = self._folds_move(cv, *seen, params.get("groups"))
        record = recorder.finish(
            self,
            partial(self._read, moving is not None),
            refusal=self._refusal() or recorder.arguments.refusal,
            scores=self._deciding_scores(),
            winner=getattr(self, "best_index_", 0),
            moving_folds=moving if searched is self.estimator else None,
        )
        self._record, self._layer = with_facts(record), recorder.layer
        _warn_of_unclustered_rows(getattr(self._record, "trace", None))
        if self.refit and isinstance(self.best_estimator_, SIPipeline):
            self.best_estimator_._record, self.best_estimator_._layer = self._record, self._layer
        return self

    def _noised(self, X: Any, y: Any, params: Params, splitter: RememberedSplits) -> Noised:
        """As `noised_once`. Whole groups are held back only if the folds can spare enough."""
        for given in (params, _without_groups(params)):
            searched, seen, draw = noised_once(self.estimator, grids_of(self), X, y, given)
            splitter.seen = ~draw.held if isinstance(draw, RowDraw) else None
            if given.get("groups") is None or splitter.spares_enough(*seen, given["groups"]):
                break
        return searched, seen, draw

    @property
    def best_score_(self) -> float:
        """As in scikit-learn. After a `Randomizer` it is that on the noised data, and warns."""
        if "best_score_" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute 'best_score_'")
        if self._is_noised:
            warn(
                "noised-scores",
                "Score the winner on new rows before you report it: after a Randomizer, "
                "best_score_ and cv_results_ are scores on the noised data, or on some of the "
                "rows.",
            )
        return vars(self)["best_score_"]

    @best_score_.setter
    def best_score_(self, score: float) -> None:
        self.__dict__["best_score_"] = score

    def _serving(self) -> Any:
        return super()

    predict = served("predict", _OF_THE_WINNER)
    predict_proba = served("predict_proba", _OF_THE_WINNER)
    predict_log_proba = served("predict_log_proba", _OF_THE_WINNER)
    decision_function = served("decision_function", _OF_THE_WINNER)
    score_samples = served("score_samples", _OF_THE_WINNER)
    transform = served("transform", _OF_THE_WINNER)

    def score(self, X: Any, y: Any = None, **params: Any) -> float:
        """As in scikit-learn. X may be AnnData."""
        return super().score(self._table(X, params.pop("layer", None)), y, **params)

    def _as_grid(self, template: Any) -> Any:
        """A grid search over the candidates that this one tried."""
        if isinstance(self, GridSearchCV):
            return template
        grid = [{k: [v] for k, v in drawn.items()} for drawn in self.cv_results_["params"]]
        shared = template.get_params(deep=False).keys() & SIGridSearchCV._get_param_names()
        settings = {name: getattr(template, name) for name in shared}
        search = SIGridSearchCV(param_grid=clone(grid, safe=False), **settings)
        silence(search)
        return search

    def _folds_move(self, cv: Any, X: Any, y: Any, groups: Any) -> str | None:
        """The obstacle to a replay, if the folds would change with the data."""
        if not self.refit or is_classifier(self.estimator):
            return None
        of_y = regresses(flatten(steps_of(self.best_estimator_)))
        if not follows_the_data(cv, X, y, groups, of_y):
            return None
        return f"the folds of {type(cv).__name__}, which depend on {'y' if of_y else 'X'}"

    def _read(self, folds_move: bool, X: Any) -> Reading:
        if (record := getattr(self.best_estimator_, "_record", None)) is None:
            return trace_stock_fit(self.best_estimator_, X), None
        if record.randomized and folds_move:
            return record.trace, replace(record.randomized, opaque=True)
        return record.trace, record.randomized

    def _scoring_for(self, y: Any) -> Any:
        if self.scoring is None or y is None or not responses.has_missing(y):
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

    def _refusal(self) -> str | None:
        if not self.refit:
            return "With refit=False the search selects no model to test. Set refit=True."
        if outer := enclosing_search(self):
            return f"This search was itself chosen by {outer}. Put all the choices in one grid."
        on_rows = any(hasattr(x, "fit_resample") for x in nested([self.estimator, grids_of(self)]))
        if on_rows and not isinstance(self.estimator, SIPipeline):
            return (
                "A stock Pipeline ignores removers, imputers and a Randomizer. Search over an "
                "SIPipeline."
            )
        return None


class SIGridSearchCV(_TestedSearch, GridSearchCV):
    """scikit-learn's ``GridSearchCV``, with a `test` that accounts for the search.

    It takes the same parameters and gives the same results. The estimator may be an `SIPipeline`,
    a stock ``Pipeline`` or a single estimator. Rows with a missing response are not scored.
    ``best_estimator_.test()`` is the same as ``test()``.

    Tests are exact for the default R², for ``"neg_mean_squared_error"``, for k-means' own score
    and for `calinski_harabasz_scorer`. Other scorers use Monte Carlo. If the pipeline has a
    `Randomizer`, its noise is drawn once, before the folds, and any scorer is quick to test.

    Parameters
    ----------
    estimator : estimator
        A `Randomizer`, a remover or a `TargetImputer` in it must be a step of an `SIPipeline`.
    param_grid : dict or list of dict
        The values to try for each parameter. It cannot vary a `Randomizer`.
    scoring : str, callable, list, tuple or dict, default=None
        As in ``GridSearchCV``. Of several scores, the one that `refit` names decides.
    refit : bool, str or callable, default=True
        Whether to fit the winner to all the rows. Without that there is nothing to test.
    cv : int, splitter or iterable of splits, default=None
        Five folds by default. The splits are kept for the test.
    n_jobs, verbose, pre_dispatch, error_score, return_train_score
        As in ``GridSearchCV``.

    Attributes
    ----------
    best_estimator_ : estimator
        The winner, fitted to all the rows.
    best_score_ : float
        Its mean score over the folds. After a `Randomizer` that is on the noised data, and warns.
    best_params_, best_index_, cv_results_, n_splits_, scorer_, refit_time_
        As in ``GridSearchCV``.

    See Also
    --------
    score_interval : The winner's score, corrected for having been chosen.
    compare_models : Which candidates predict worse than the best.

    References
    ----------
    Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection
    pipelines by selective inference. ICML.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> search = sksi.SIGridSearchCV(Lasso(), {"alpha": [1.0, 2.0]}).fit(X, y)
    >>> search.best_params_, len(search.test())
    ({'alpha': 1.0}, 3)
    """


class SIRandomizedSearchCV(_TestedSearch, RandomizedSearchCV):
    """scikit-learn's ``RandomizedSearchCV``, tested as `SIGridSearchCV` is.

    The test holds the candidates that were drawn.

    Parameters
    ----------
    estimator : estimator
    param_distributions : dict or list of dict
        For each parameter, a distribution with ``rvs`` or a list of values.
    n_iter : int, default=10
        The number of candidates to draw.
    random_state : int, RandomState or None, default=None
        Seeds that draw.
    scoring, refit, cv, n_jobs, verbose, pre_dispatch, error_score, return_train_score
        As in `SIGridSearchCV`.

    Attributes
    ----------
    best_estimator_, best_score_, best_params_, best_index_, cv_results_, n_splits_
        As in `SIGridSearchCV`.

    References
    ----------
    Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection
    pipelines by selective inference. ICML.

    Examples
    --------
    >>> import sksi
    >>> from scipy.stats import uniform
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> search = sksi.SIRandomizedSearchCV(Lasso(), {"alpha": uniform(1, 1)}, n_iter=2)
    >>> bool(search.fit(X, y).test(features=["bmi"]).pvalues[0] < 0.05)
    True
    """


def _warn_of_unclustered_rows(trace: Trace | None) -> None:
    """Scores of a clustering leave out its noise rows, and so reward calling most rows noise."""
    if trace and trace.labels is not None and (share := np.mean(trace.labels < 0)) > 1 / 3:
        warn(
            "mostly-noise",
            f"Narrow the grid: its winner calls {share:.0%} of the rows noise. Scores leave those "
            "rows out, so a few tight specks can beat the real clusters.",
        )


def _without_groups(params: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in params.items() if name != "groups"}


@dataclass(frozen=True)
class _OnObserved:
    """A scorer that skips the rows whose response is missing."""

    scorer: Any

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        X, y, weights = responses.observed_rows(X, y, sample_weight)
        weighting = {} if weights is None else {"sample_weight": weights}
        return self.scorer(estimator, X, y, **weighting)

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.scorer)
