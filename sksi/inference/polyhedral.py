"""Inference after any rule of the form A·y ≤ b (Lee et al., 2016)."""

import math
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import check_array

from ..numerics.jit import Array
from ..results import sources
from ..results.result import GIVEN_THE_SELECTION, Result, statement
from ..results.summary import SelectiveTestResult
from .answers import Answers, Contrast, common_columns, remark_notes
from .noise import given_noise_of_y
from .regions.exact import exact_row
from .regions.line_search import Oracle
from .selective_test import SelectiveTest, with_regions


def polyhedral_test(
    y: Any,
    A: Any,
    b: Any,
    eta: Any,
    *,
    sigma: float | None = None,
    covariance: Any = None,
    alternative: str = "two-sided",
    confidence_level: float | None = None,
) -> SelectiveTestResult:
    """Test ``eta @ E[y] = 0`` for a Gaussian `y`, given that ``A @ y <= b``.

    Parameters
    ----------
    y : array-like of shape (n,)
    A : array-like of shape (m, n)
    b : array-like of shape (m,)
    eta : array-like of shape (n,) or (n_contrasts, n)
    sigma : float, optional
        The known standard deviation of independent errors.
    covariance : array-like of shape (n, n), optional
        The known covariance. Give this or `sigma`.
    alternative : {"two-sided", "equal-tailed", "less", "greater"}, default="two-sided"
    confidence_level : float, optional

    Returns
    -------
    SelectiveTestResult
        With one row per contrast.

    References
    ----------
    Lee, Sun, Sun and Taylor (2016). Exact post-selection inference, with application to the lasso.
    https://doi.org/10.1214/15-AOS1371

    Examples
    --------
    >>> import sksi
    >>> result = sksi.polyhedral_test([2.3], A=[[-1]], b=[-2], eta=[1], sigma=1)  # Given y ≥ 2.
    >>> result.pvalues.round(2).tolist()
    [0.47]
    """
    settings = SelectiveTest(
        alternative=alternative, confidence_level=confidence_level, conditioning="interval"
    )
    settings.check()
    if (sigma is None) == (covariance is None):
        raise ValueError("Pass either sigma or covariance: one y cannot estimate its variance.")
    floats = partial(check_array, dtype=float, ensure_min_samples=0, ensure_min_features=0)
    y, b = (floats(np.ravel(x)[None], input_name=name)[0] for x, name in ((y, "y"), (b, "b")))
    A, eta = floats(np.atleast_2d(A), input_name="A"), floats(np.atleast_2d(eta), input_name="eta")
    if A.shape != (len(b), len(y)) or eta.shape[1] != len(y):
        raise ValueError(
            f"For y of length {len(y)} and b of length {len(b)}, A must have shape "
            f"{(len(b), len(y))} and eta {len(y)} columns; they have {A.shape} and {eta.shape}."
        )
    slack = b - A @ y
    violated = np.flatnonzero(slack < -1e-12 * (np.abs(A) @ np.abs(y) + np.abs(b)))
    if len(violated):
        raise ValueError(f"y does not satisfy A @ y <= b: rows {violated.tolist()} are violated.")
    noise, rows = given_noise_of_y(sigma, covariance, len(y)), []
    for weights in eta:
        statistic = Contrast.of_vector(y, weights[:, None], noise).combination()
        if statistic.std_error == 0:
            raise ValueError("eta @ y has no variance: eta is zero, or the covariance is singular.")
        piece = _piece(A, np.maximum(slack, 0.0), statistic.slope[:, 0])
        rows.append(exact_row(statistic, piece, settings))
    answers = Answers.of_rows(np.arange(len(rows)), rows)
    how = (
        "Tests were conditional on linear constraints on a normal y of known variance ({sources})."
    )
    result = Result(
        hypothesis="contrast",
        keys=(),
        columns=common_columns(answers, np.full(len(rows), "exact", dtype=object), settings),
        tested=statement("tested", "The contrasts were tested"),
        guarantee=GIVEN_THE_SELECTION,
        notes=(statement("polyhedral", how, sources.LEE), *remark_notes(answers)),
        confidence_level=confidence_level,
        alternative=alternative,
    )
    result.raise_warnings()
    return with_regions(result, answers)


def _piece(A: Array, slack: Array, slope: Array) -> Oracle:
    rates = A @ slope
    rates[np.abs(rates) <= 1e-13 * (np.abs(A) @ np.abs(slope))] = 0.0
    lower = (slack[rates < 0] / rates[rates < 0]).max(initial=-math.inf)
    upper = (slack[rates > 0] / rates[rates > 0]).min(initial=math.inf)

    def oracle(z: float) -> tuple[float, float, bool]:
        if z < lower:
            return -math.inf, lower, False
        return (upper, math.inf, False) if z > upper else (lower, upper, True)

    return oracle
