"""Hybrid inference, whose intervals have a bounded length (Andrews, Kitagawa and McCloskey, 2024).

Scheffé's bound, |z| ≤ √χ²(rank of the candidates), holds for the statistics of all submodels at
once, but for a chance β. The test conditions on it too, and reports β + (1 - β)·p.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import dropwhile

import numpy as np
from scipy.special import chdtrc, chdtri, stdtrit

from ...data.columns import SCALERS
from ...data.design import center
from ...design.matching import positions_among
from ...exceptions import CannotTestError
from ...fitting.roles import Role, roles_of
from ...numerics.least_squares import orthonormal_basis
from ...results import sources
from ...results.result import SMALLEST, Note, Severity, Shown, statement
from ..answers import Row, Statistic
from ..settings import Settings
from .data import RegressionData, step_that_picks_rows_by_y
from .model import ObservedRegression

_CHANCE = 0.005


class Hybrid:
    """Conditions on Scheffé's bound too. `rank` is that of all the candidate features."""

    notes: tuple[Note, ...] = (
        statement(
            "hybrid",
            "The tests were also conditional on a simultaneous bound (the hybrid method; "
            "{sources}), and so hold on average over selections.",
            sources.ANDREWS,
        ),
        Note(
            "hybrid",
            "Hybrid p-values and intervals hold on average over the selections that could have "
            "been made, and not for each one alone.",
            Severity.PRINTED,
            Shown.IN_TEST,
        ),
    )

    def __init__(self, observed: ObservedRegression, settings: Settings) -> None:
        data, line = observed.data, observed.line
        level, alpha = settings.confidence_level, settings.alpha
        if obstacle := _obstacle(data, level):
            raise CannotTestError(obstacle)
        designs = [chain[-1] for chain in data.candidate_designs]
        X = np.hstack([design.X[line.rows] for design in designs])
        if len(line.columns.ids):
            labels = np.concatenate([design.columns.labels for design in designs])
            positions_among(line.design, X, labels, 'conditioning="hybrid"')
        self.settings = replace(
            settings,
            confidence_level=level and level / (1 - _CHANCE),
            alpha=alpha and max(alpha - _CHANCE, 1e-12) / (1 - _CHANCE),
        )
        rank = orthonormal_basis(center(X) if observed.fit_intercept else X).shape[1]
        self.rank = max(rank, 1)

    def row(self, statistic: Statistic, conditional: Callable[[Statistic], Row]) -> Row:
        reach = float(chdtri(self.rank, _CHANCE) ** 0.5)
        if (df := statistic.distribution.residual_df) < np.inf:
            reach = max(reach, -stdtrit(df, _CHANCE / 2))
        bounded = replace(statistic.distribution, reach=reach)
        row = conditional(replace(statistic, distribution=bounded))
        if abs(statistic.z) >= reach and row.pvalue < 0.5:
            tail = max(float(chdtrc(self.rank, statistic.z**2)), row.pvalue_naive, SMALLEST)
            row.pvalue = row.pvalue_lower = tail
        else:
            row.pvalue = _CHANCE + (1 - _CHANCE) * row.pvalue
            row.pvalue_lower = _CHANCE + (1 - _CHANCE) * row.pvalue_lower
        if (row.ci_low, row.ci_high) == (-np.inf, np.inf):  # A tie leaves only the bound.
            row.ci_low = row.estimate - reach * row.std_error
            row.ci_high = row.estimate + reach * row.std_error
        return row


def suits_hybrid(data: RegressionData, level: float | None) -> bool:
    """Tell, without a replay, whether the hybrid test holds for a fit at this confidence level."""
    steps = data.candidates[data.record.winner].steps
    later = dropwhile(lambda pair: pair[1] is Role.TRANSFORMER, zip(steps, roles_of(steps)))
    may_transform = any(
        role is Role.TRANSFORMER and type(x) not in SCALERS for (_, x), role in later
    )
    is_nonlinear = may_transform and np.isnan(data.record.trace.columns.scales).any()
    return not is_nonlinear and _obstacle(data, level) is None


def _obstacle(data: RegressionData, level: float | None) -> str | None:
    """Say why the bound fails. It covers every choice of features, but no removal or imputation."""
    for candidate in data.candidates:
        if name := step_that_picks_rows_by_y(candidate.steps, counts_imputers=True):
            return (
                f'conditioning="hybrid" does not hold after step {name!r}, which drops or imputes '
                "rows by y. Put a Randomizer first, which bounds the intervals too."
            )
    if not all(data.candidate_designs):
        return (
            'conditioning="hybrid" needs all the candidate features as complete numbers. '
            "Encode and impute them before the first selector."
        )
    if level is not None and level >= 1 - _CHANCE:
        return f"Hybrid intervals need a confidence_level below {1 - _CHANCE}."
    return None
