"""The settings of a test, and running it."""

import uuid
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ..exceptions import NotExactError
from ..fitting.record import record_of
from ..numerics.truncated import ALTERNATIVES
from .parallel import evaluate_all
from .reporting import KEY_COLUMNS, dip_result, study_result
from .result import SelectiveTestResult
from .study import Plan, Study

_CHOICES = {
    "hypothesis": ("auto", *KEY_COLUMNS),
    "conditioning": ("selection", "hypothesis", "interval"),
    "alternative": ALTERNATIVES,
    "method": ("auto", "exact", "monte-carlo"),
}
_COVARIANCES = ("auto", "sample", "diagonal", "pair")


@dataclass(frozen=True, kw_only=True, eq=False)
class SelectiveTest:
    """p-values that account for what a fitted pipeline or search selected.

    ``SelectiveTest(**settings).run(fitted)`` is the same as ``fitted.test(**settings)``.

    Parameters
    ----------
    hypothesis : str, default="auto"
        ``"coefficient"``, ``"feature-difference"``, ``"cluster-difference"``, ``"outlier"`` or
        ``"multimodality"``. ``"auto"`` is the first after a regressor, the second after a
        clusterer, and otherwise ``"outlier"``.
    features : list of str or int, optional
        Test only these, by name or input position.
    clusters : list of pairs, or "rest", optional
        Compare only these labels, or each cluster with all the others. The default is every pair.
    samples : list of int, optional
        Test only these outliers, by row position.
    sigma : float or array-like, optional
        The known standard deviation of independent noise: one number, or one per feature.
    covariance : str, array-like, pair of arrays or estimator, default="auto"
        A d×d array (n×n for y); a pair ``(rows, features)`` for their Kronecker product; an nd×nd
        array over the entries of X row by row; a scikit-learn covariance estimator; or one of the
        estimates ``"auto"``, ``"sample"``, ``"diagonal"`` and ``"pair"``.
    conditioning : {"selection", "hypothesis", "interval"}, default="selection"
        Condition on the same outliers, features and partition; on only what defines the tested
        contrast, for the most power; or on the one piece of the line that holds the data, for
        the most speed.
    alternative : {"two-sided", "equal-tailed", "less", "greater"}, default="two-sided"
        ``"two-sided"`` is ``P(|Z| ≥ |z|)``, and ``"equal-tailed"`` is twice the smaller tail.
    method : {"auto", "exact", "monte-carlo"}, default="auto"
        ``"auto"`` is exact where every step allows it.
    n_draws : int, default=300
        The most refits that Monte Carlo spends on one hypothesis.
    random_state : int, RandomState or None, default=None
        Seeds the Monte Carlo draws.
    confidence_level : float, optional
        Adds intervals that invert the same test.
    merge_adjacent : bool, default=False
        Merge the tests of the adjacent clusters that lie between the two on that feature.
    tol : float, default=1e-3
        Stop when the p-value's bounds agree to this relative tolerance. 0 walks the whole line.
    alpha : float, optional
        Stop as soon as it is certain on which side of this level the p-value lies.
    max_pieces : int, default=1_000_000
        Stop, with a warning, after this many pieces of one line.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool or "auto", default="auto"
        Show a progress bar; with ``"auto"``, once the test has run for a few seconds.
    """

    hypothesis: str = "auto"
    features: Any = None
    clusters: Any = None
    samples: Any = None
    sigma: Any = None
    covariance: Any = "auto"
    conditioning: str = "selection"
    alternative: str = "two-sided"
    method: str = "auto"
    n_draws: int = 300
    random_state: Any = None
    confidence_level: float | None = None
    merge_adjacent: bool = False
    tol: float = 1e-3
    alpha: float | None = None
    max_pieces: int = 1_000_000
    n_jobs: int | None = None
    progress: bool | str = "auto"

    def check(self) -> None:
        """Raise ValueError for a setting that is not allowed."""
        choices: dict[str, tuple[Any, ...]] = {
            **_CHOICES,
            "progress": (True, False, "auto"),
            "merge_adjacent": (True, False),
        }
        if isinstance(self.covariance, str):
            choices["covariance"] = _COVARIANCES
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                self._reject(name, f"one of {allowed}")
        for name in ("confidence_level", "alpha"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
                self._reject(name, "None or a number between 0 and 1")
        if not (isinstance(self.tol, Real) and 0 <= float(self.tol) < 1):
            self._reject("tol", "a number from 0 up to 1")
        for name, least in (("n_draws", 2), ("max_pieces", 1)):
            if not (isinstance(getattr(self, name), Integral) and getattr(self, name) >= least):
                self._reject(name, f"an integer of at least {least}")
        if self.sigma is not None and not _is_auto(self.covariance):
            raise ValueError("Pass sigma or covariance, not both.")

    def _reject(self, name: str, expected: str) -> None:
        raise ValueError(f"{name} must be {expected}, but is {getattr(self, name)!r}.")

    def run(self, fitted: Any) -> SelectiveTestResult:
        """Test the data that `fitted` was fitted to. The estimator is not changed.

        Parameters
        ----------
        fitted : SIPipeline or SIGridSearchCV

        Returns
        -------
        SelectiveTestResult
        """
        return self._run(fitted, None)

    def run_one(self, fitted: Any, random_state: Any = None) -> SelectiveTestResult:
        """Like `run`, for one hypothesis picked at random: what a simulation needs.

        Parameters
        ----------
        fitted : SIPipeline or SIGridSearchCV
        random_state : int, Generator or None
        """
        return self._run(fitted, np.random.default_rng(random_state).random())

    def _run(self, fitted: Any, pick: float | None) -> SelectiveTestResult:
        self.check()
        # Merged p-values cannot be cut short at alpha one by one.
        settings = replace(self, alpha=None) if self.merge_adjacent else self
        plan = Plan(record_of(fitted), settings, self._seed(), pick)
        study = Study(plan)
        if study.kind == "multimodality":
            return dip_result(study)
        try:
            rows = evaluate_all(study)
        except NotExactError as error:  # Found only on the way along some line.
            plan.not_exact = study.reason_to_sample(error)
            study = Study(plan)
            rows = evaluate_all(study)
        return study_result(study, rows)

    def _seed(self) -> int:
        if hasattr(self.random_state, "integers"):
            return int(self.random_state.integers(2**31 - 1))
        if self.random_state is None:  # Fresh entropy, and NumPy's global state stays as it is.
            return uuid.uuid4().int >> 96
        return int(check_random_state(self.random_state).randint(2**31 - 1))


def _is_auto(covariance: Any) -> bool:
    return isinstance(covariance, str) and covariance == "auto"
