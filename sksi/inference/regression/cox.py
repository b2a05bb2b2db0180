"""Survival times, and Cox's proportional hazards model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...adapters.linear_models import NonZero
from ...adapters.linearized import QuadraticLasso, Solution, unsupervised_step
from ...data import responses
from ...data.design import Design
from ...exceptions import CannotTestError, NotExactError
from ...fitting.declared import objective_of
from ...fitting.roles import Wrapper, held_by, predicts_survival
from ...numerics.homotopy import Penalty
from ...numerics.jit import Array
from ...numerics.least_squares import summing
from ...numerics.likelihood import QuadraticApproximation
from ...results.result import Note, Severity, Shown, statement
from .families import Family, ratio_note


class RiskSets:
    """Breslow's: one set for each distinct time, with all the rows that last until then."""

    def __init__(self, times: Array) -> None:
        self._sums, self._ranks = summing(times), np.unique(times, return_inverse=True)[1]

    def at(self, values: Array) -> Array:
        """For each set, the sum over the rows that end at its time."""
        return self._sums @ values

    def of_rows(self, by_set: Array) -> Array:
        """For each row, the value at its own time: the transpose of `at`."""
        return by_set[self._ranks]

    def at_risk(self, values: Array) -> Array:
        """For each set, the sum over its rows."""
        return np.cumsum((self._sums @ values)[::-1], axis=0)[::-1]

    def so_far(self, by_set: Array) -> Array:
        """For each row, the sum over the sets that it is in: the transpose of `at_risk`."""
        return np.cumsum(by_set, axis=0)[self._ranks]


class EfronRiskSets(RiskSets):
    """d tied events get d sets, in which each of them counts for 1, 1 - 1/d, ..., 1/d."""

    def __init__(self, times: Array, events: Array) -> None:
        super().__init__(times)
        counts = np.maximum(self._sums @ events, 1).astype(int)
        self._events, self._times = events, np.repeat(np.arange(len(counts)), counts)
        self._by_time, self._shares = summing(self._times), 1 / counts[self._times]
        places = np.arange(len(self._times)) - (np.cumsum(counts) - counts)[self._times]
        self._gone = places * self._shares

    def at(self, values: Array) -> Array:
        return _scaled(super().at(values)[self._times], self._shares)

    def of_rows(self, by_set: Array) -> Array:
        return super().of_rows(self._by_time @ _scaled(by_set, self._shares))

    def at_risk(self, values: Array) -> Array:
        tied = super().at(_scaled(values, self._events))[self._times]
        return super().at_risk(values)[self._times] - _scaled(tied, self._gone)

    def so_far(self, by_set: Array) -> Array:
        gone = super().of_rows(self._by_time @ _scaled(by_set, self._gone))
        return super().so_far(self._by_time @ by_set) - _scaled(gone, self._events)


def _scaled(values: Array, by_row: Array) -> Array:
    return (values.T * by_row).T


#: By name, since scikit-survival is never imported.
_LASSO, _PLAIN = "CoxnetSurvivalAnalysis", "CoxPHSurvivalAnalysis"
#: If the penalty ends below this share of the top of its path, that it moves with y is negligible.
_PATH_END = 0.02
#: If a larger share of those at risk has its event at once, Breslow's estimates shrink plainly.
_HEAVY_TIES = 0.15


@dataclass(frozen=True, kw_only=True)
class _Hazards(QuadraticApproximation):
    """`risks` are the rows' weighted hazard ratios, `totals` their sums over those at risk at each
    time, and `steps` the baseline hazard there. `variances` are the expected events.
    """

    times: RiskSets
    events: Array
    risks: Array
    totals: Array
    steps: Array

    is_diagonal = False

    def _means_at_risk(self, columns: Array) -> Array:
        return self.times.at_risk(self.risks[:, None] * columns) / self.totals[:, None]

    def hessian_product(self, columns: Array) -> Array:
        expected = self.times.so_far(self.steps[:, None] * self._means_at_risk(columns))
        return self.variances[:, None] * columns - self.risks[:, None] * expected

    def scores(self, contrasts: Array) -> Array:
        surprises = contrasts - self.times.of_rows(self._means_at_risk(contrasts))
        return self.events[:, None] * surprises - self.hessian_product(contrasts)

    def pooled(self, multipliers: Array) -> Array:
        times = self.times
        expected = self.steps * times.at_risk(multipliers * self.risks)
        excess = times.at(multipliers * self.events) - expected
        return multipliers * self.residuals - self.risks * times.so_far(excess / self.totals)

    def log_determinant_gradient(self, basis: Array) -> Array:
        # Each event adds the variance of the whitened rows among those at risk.
        vectors, so_far = self.whitened(basis), self.times.so_far
        squares, means = (vectors**2).sum(axis=1), self._means_at_risk(vectors)
        rest = 2 * (means**2).sum(axis=1) - self._means_at_risk(squares[:, None])[:, 0]
        products = (vectors * so_far(self.steps[:, None] * means)).sum(axis=1)
        return self.variances * squares + self.risks * (so_far(self.steps * rest) - 2 * products)


@dataclass(frozen=True, eq=False, kw_only=True)
class Cox(Family):
    """y is 1 for an event and 0 for a censored time. Ties are handled as the last step does."""

    times: Array
    uses_efron: bool = False

    name, title, ratio = "cox", "Cox", "hazard_ratio"
    has_intercept = False
    # Its skewness is only a rough figure, and is that of a Poisson model.
    most_skewness = 0.25

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        is_declared = predicts_survival(predictor) or objective_of(predictor).is_cox
        return is_declared or responses.is_survival(y)

    @classmethod
    def read(cls, y: Any, predictor: Any) -> Self:
        events, times = responses.as_survival(y)
        return cls(events, times=times, uses_efron=getattr(predictor, "ties", None) == "efron")

    @cached_property
    def _by_time(self) -> RiskSets:
        return EfronRiskSets(self.times, self.y) if self.uses_efron else RiskSets(self.times)

    def at(self, predictor: Array) -> QuadraticApproximation:
        """The partial log-likelihood: the sum over events of ηᵢ - log Σ(j at risk) exp ηⱼ."""
        times, weights, linear = self._by_time, self.row_weights, predictor - predictor.max()
        events, risks = weights * self.y, weights * np.exp(np.maximum(linear, -600.0))
        totals = np.maximum(times.at_risk(risks), 1e-300)
        steps = times.at(events) / totals
        expected = risks * times.so_far(steps)
        likelihood = events @ linear - times.at(events) @ np.log(totals)
        return _Hazards(
            predictor, events - expected, expected, likelihood, 1.0, weights, np.ones(len(risks)),
            times=times, events=events, risks=risks, totals=totals, steps=steps,
        )  # fmt: skip

    def fit(self, basis: Array) -> QuadraticApproximation:
        if self.n_events() <= basis.shape[1]:
            raise CannotTestError(
                f"There are too few events: {self.n_events():.0f}, among the tested rows, for "
                f"{basis.shape[1]} features. Select fewer."
            )
        return super().fit(basis)

    def replay(self, step: Any) -> Any:
        if type(step := held_by(step, Wrapper.SCORER, fitted=True)).__name__ != _LASSO:
            return unsupervised_step(step, f"it reads the survival times, and is no {_LASSO}")
        if step.normalize or step.penalty_factor is not None:
            raise NotExactError("the linearized test does not cover normalize or penalty_factor")
        return NonZero(_CoxLasso(step, self))

    @property
    def outcome_values(self) -> Array:
        return self.times

    def forms_of_y(self) -> list[Array]:
        return [self.y, self.times]

    @property
    def sizes(self) -> dict[str, int]:
        return {"events": int(self.counted.sum())}

    def n_events(self) -> float:
        return float(self.y.sum())

    def strata(self) -> Array:
        return self.y.astype(int)

    def is_own(self, predictor: Any) -> bool:
        return type(predictor).__name__ in (_LASSO, _PLAIN)

    def notes(self) -> list[Note]:
        text = "Proportional hazards were not checked. A time-varying hazard ratio is averaged."
        caveat = Note("proportional", text, Severity.PRINTED, Shown.IN_SUMMARY | Shown.IN_METHODS)
        ties = f"Tied times were handled by {'Efron' if self.uses_efron else 'Breslow'}'s method."
        notes = [ratio_note("the hazard ratio"), caveat, statement("ties", ties)]
        if self.uses_efron:
            return notes
        at_once = self._by_time.at(self.y)
        shares = (at_once > 1) * at_once / self._by_time.at_risk(np.ones(len(self.y)))
        if np.average(shares, weights=at_once) > _HEAVY_TIES:
            text = "Many times are tied, which biases Breslow's hazard ratios towards 1."
            advice = f'{_PLAIN}(ties="efron") has less bias.'
            notes.append(Note("heavy-ties", text, Severity.FINDING, advice=advice))
        return notes


@dataclass(frozen=True, eq=False)
class _CoxLasso(QuadraticLasso):
    """At the last penalty of its path, with which it predicts."""

    model: Cox

    def _solution(self, design: Design, y: Array) -> Solution:
        model = replace(self.model.take(design.rows), weights=None, uses_efron=False)
        fitted = self._fitted(design, np.rec.fromarrays([model.y > 0, model.times]))
        if self.step.alphas is None and fitted.alphas_[-1] > _PATH_END * fitted.alphas_[0]:
            raise NotExactError("its last penalty moves with y; pass alphas")
        total, share = len(design.rows) * float(fitted.alphas_[-1]), self.step.l1_ratio
        X, beta = design.centered, fitted.coef_[:, -1]
        at = model.at(X @ beta)
        squares, axes = np.linalg.eigh(at.information(X))
        root = (axes * np.sqrt(np.maximum(squares, 0.0))).T
        return Solution(beta, Penalty(total * share, total * (1 - share)), at, X, root)
