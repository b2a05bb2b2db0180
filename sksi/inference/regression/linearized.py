"""Logistic and other models as weighted least squares (Taylor and Tibshirani, 2018).

Near the fit, the log-likelihood is quadratic and the sums Xᵀy are nearly Gaussian. So the exact
route applies to the working response, in a large sample.
"""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ...adapters.linearized import QuadraticLasso
from ...adapters.preprocessing import Refitted
from ...adapters.selectors import Weighted
from ...exceptions import NotExactError
from ...numerics.jit import Array
from ...numerics.likelihood import QuadraticApproximation, saddlepoint_distribution
from ...replay import replay
from ...results import sources
from ...results.result import Note, Severity, statement
from ..answers import Answers, Statistic
from ..regions.exact import ExactRoute
from .data import RegressionData
from .model import ObservedRegression

#: If the one Newton step ends further than this from the maximum, in standard errors, its
#: intervals miss too often.
_FAR = 0.75


class LinearizedRoute(ExactRoute):
    """The exact route, with a line on which y takes real values."""

    data: RegressionData
    observed: ObservedRegression

    def _observe(self) -> ObservedRegression:
        if self.data.is_search:
            raise NotExactError("the search, whose scores are not linear in y")
        observed = cast(ObservedRegression, super()._observe())
        self._most_likely = observed.model.fit(observed.basis)
        self._constant = observed.model.constant()
        self._selects = not all(
            isinstance(stage.step, Refitted) or not getattr(stage.step, "reads_y", True)
            for stage in self.chains[0]
        )
        self._penalized = None if self.data.wants_full_model else self._penalized_fit(observed)
        return replace(observed, approximation=self._penalized or self._most_likely)

    def _penalized_fit(self, observed: ObservedRegression) -> QuadraticApproximation | None:
        """The last lasso's, if the tested model is the one that it selected."""
        stages, basis = self.chains[0], observed.basis
        for position, stage in reversed(list(enumerate(stages))):
            if isinstance(model := getattr(stage.step, "model", None), QuadraticLasso):
                reaching = replay(stages[:position], self.data.line(self.root), 0.0)[2]
                if reaching is None or not np.array_equal(reaching.rows, observed.line.rows):
                    return None
                is_weighted = isinstance(stage.step, Weighted)
                if is_weighted != (observed.model.weights is not None):
                    return None
                line = stage.step.weights.on(reaching) if is_weighted else reaching
                predictor = model.predictor(line)
                predictor = predictor - predictor.mean() * (not observed.model.has_intercept)
                is_tested = np.allclose(basis @ (predictor @ basis), predictor, atol=1e-4)
                return observed.model.at(predictor) if is_tested else None
        return None

    def _as_selected(self, statistic: Statistic) -> Statistic:
        """The statistic with its line in the units of y, and a saddlepoint tail if it is skewed."""
        approximation, weights = self.observed.likelihood, statistic.weights
        if weights is not None and self._selects and statistic.distribution.residual_df == math.inf:
            skews = [fit.skewness(weights) for fit in (approximation, self._constant)]
            if np.abs(skews).max() > self.observed.model.most_skewness:
                loadings = approximation.hessian_product(weights[:, None])[:, 0]
                profile = (self.observed.model.at, self.observed.basis, self._most_likely, loadings)
                law = saddlepoint_distribution(*profile, statistic.z, statistic.std_error)
                statistic = replace(statistic, distribution=law)
        if not self._selects:
            return replace(statistic, slope=np.zeros((self.data.n_rows, 1)))
        slope = statistic.slope[:, 0] / np.where(approximation.gains, approximation.gains, np.inf)
        slope = self.observed.on_input_rows(slope[: approximation.n_rows])
        return replace(statistic, slope=slope[:, None])

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        how = (
            "Tests were conditional on {event}, in a quadratic approximation of the likelihood "
            "that holds for large samples ({sources})."
        )
        notes = [statement("linearized", how, sources.TAYLOR, event=self._event_in_words)]
        if self._penalized is not None:
            notes.append(Note("linearized", "Each estimate is one Newton step from the lasso's."))
        if self._falls_short and self.settings.confidence_level:
            text = "There are no intervals: the one-step estimates are far from maximum likelihood."
            advice = "For effect sizes, use summary()."
            notes.append(Note("step-falls-short", text, Severity.FINDING, advice=advice))
        return notes

    def answer(self, asked: Any, positions: Array) -> Answers:
        answers = super().answer(asked, positions)
        return answers.changed(np.array(self._falls_short), ci_low=math.nan, ci_high=math.nan)

    @property
    def _falls_short(self) -> bool:
        """Whether any contrast of the step is too many standard errors from the maximum."""
        start, basis = self._penalized, self.observed.basis
        if start is None or self._most_likely.is_reduced:
            return start is not None
        information = start.information(basis)
        step = np.linalg.solve(information, start.working_response @ basis)
        miss = step - self._most_likely.predictor @ basis
        return bool(np.sqrt(miss @ information @ miss) > _FAR)
