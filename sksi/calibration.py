"""Check a pipeline's p-values on null data that look like the user's."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import binomtest
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed

from ._pickles import Versioned
from .data import tables
from .exceptions import CannotTestError, SelectiveInferenceWarning
from .fitting.record import record_of
from .inference.plan import Planner
from .inference.regression.data import RegressionData
from .inference.regression.variances import full_model
from .inference.selective_test import SelectiveTest
from .inference.settings import Settings
from .numerics.jit import Array
from .results.selection_plots import QQDisplay


@dataclass(frozen=True, repr=False)
class CalibrationResult(Versioned):
    """One p-value from each null data set on which there was something to test.

    Attributes
    ----------
    pvalues : ndarray
        The selective p-values. They are uniform, or larger, if the test is valid.
    pvalues_naive : ndarray
        Those of the same hypotheses, from a test that ignores the selection.
    alpha : float
        The level at which rejections are counted.
    n_simulations : int
        The number of null data sets, including those with nothing to test.

    See Also
    --------
    check_calibration : Runs the simulations, and returns this.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> low, high = sksi.check_calibration(pipeline, n_simulations=20, random_state=0).interval
    >>> low < 0.05 < high
    True
    """

    pvalues: Array
    pvalues_naive: Array
    alpha: float
    n_simulations: int

    @property
    def rejection_rate(self) -> float:
        """The share of p-values at or below `alpha`."""
        return float(np.mean(self.pvalues <= self.alpha))

    @property
    def naive_rejection_rate(self) -> float:
        """The same for the p-values that ignore the selection."""
        return float(np.mean(self.pvalues_naive <= self.alpha))

    @property
    def interval(self) -> tuple[float, float]:
        """An exact 95% interval for the rejection rate."""
        rejected = int(np.sum(self.pvalues <= self.alpha))
        low, high = binomtest(rejected, len(self.pvalues)).proportion_ci()
        return float(low), float(high)

    def plot(self, ax: Any = None) -> QQDisplay:
        """A QQ plot of the p-values."""
        display = QQDisplay(self.pvalues, self.pvalues_naive).plot(ax)
        display.ax_.set_title(f"{self.rejection_rate:.1%} rejected at {self.alpha:g}")
        return display

    def __repr__(self) -> str:
        low, high = self.interval
        verdict = "The rate" if low > self.alpha else "There is no evidence that the rate"
        return (
            f"Null rejection rate at {self.alpha:g}: {self.rejection_rate:.1%} (95% interval "
            f"{low:.1%} to {high:.1%}); naive: {self.naive_rejection_rate:.1%}.\n"
            f"{len(self.pvalues)} of {self.n_simulations} null data sets had something to test. "
            f"{verdict} exceeds the nominal level."
        )


def check_calibration(
    fitted: Any,
    n_simulations: int = 200,
    *,
    alpha: float = 0.05,
    random_state: Any = None,
    n_jobs: int | None = None,
    **settings: Any,
) -> CalibrationResult:
    """Refit a pipeline to null data shaped like its own, and test one hypothesis each time.

    For a regression, X is kept and y is unrelated to it: Gaussian with the observed mean and the
    estimated variance, or labels or Poisson counts at the observed rate, given any exposures. In
    other models, y is shuffled. For clusters and outliers, the rows of X are drawn from one
    Gaussian with the data's mean and covariance.
    Missing values stay where they are. A known `sigma` or `covariance` is passed to the tests and
    not to the simulation, so the check also shows what a wrong one does.

    Parameters
    ----------
    fitted : SIPipeline or SIGridSearchCV
    n_simulations : int, default=200
    alpha : float, default=0.05
    random_state : int, RandomState or None
    n_jobs : int, optional
    **settings
        For `SelectiveTest`.

    Returns
    -------
    CalibrationResult

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> checked = sksi.check_calibration(pipeline, n_simulations=20, random_state=0)
    >>> checked.rejection_rate < checked.naive_rejection_rate
    True
    """
    test = SelectiveTest(**settings, alpha=alpha)
    test.check()
    if not isinstance(n_simulations, int | np.integer) or n_simulations < 1:
        raise ValueError(f"n_simulations must be a positive integer, but is {n_simulations!r}.")
    data = Planner(record_of(fitted), Settings()).read(Settings())
    seeds = check_random_state(random_state).randint(2**31 - 1, size=n_simulations)
    draw, test = _null_sampler(data), replace(test, alpha=None, progress=False)
    arguments = data.record.arguments

    def one_test(template: Any, seed: int) -> Any:
        """The selective and naive p-values, or the reason why there are none."""
        X, y = draw(random := np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=SelectiveInferenceWarning):
            try:
                refit = arguments.refit(clone(template), X, y)
            except ValueError as error:
                return str(error)
            try:
                frame = replace(test, random_state=seed).run_one(refit, random).to_frame()
            except CannotTestError as refusal:
                return str(refusal)
        if not len(frame):
            return "nothing was selected."
        return tuple(frame.loc[0, ["pvalue", "pvalue_naive"]])

    outcomes = Parallel(n_jobs)(delayed(one_test)(data.template(x), x) for x in seeds.tolist())
    pvalues = [outcome for outcome in outcomes if isinstance(outcome, tuple)]
    if not pvalues:
        raise CannotTestError(f"No null data set gave a p-value. For the first: {outcomes[0]}")
    selective, naive = np.array(pvalues).T
    return CalibrationResult(selective, naive, alpha, n_simulations)


def _null_sampler(data: Any) -> Callable[[np.random.Generator], tuple[Any, Any]]:
    """Return what draws X and y of one null data set: an unrelated y, or X from one Gaussian."""
    table, y = data.table, data.record.y
    if isinstance(data, RegressionData):
        response = data.model.null_sampler(
            y, lambda: full_model(data, True).variance ** 0.5, data.record.trace.fit_intercept
        )
        return lambda random: (table, response(random))
    centered, numeric = data.centered, np.flatnonzero(~data.is_text)
    factor = np.linalg.qr(np.nan_to_num(centered), mode="r") / np.sqrt(len(centered) - 1)
    means = data.X - centered  # NaN where X is missing.

    def draw(random: np.random.Generator) -> tuple[Any, Any]:
        noise = random.normal(size=(len(means), len(factor))) @ factor
        return tables.with_values(table, numeric, (means + noise)[:, numeric]), y

    return draw
