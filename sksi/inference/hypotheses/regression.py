"""Least-squares coefficients on the kept rows and selected features, and removed responses."""

from functools import partial
from typing import Any

import numpy as np

from ...numerics.jit import Array
from ..noise import Noise
from ..statistic import Statistic, vector_statistic
from ..target import Target
from .base import Hypothesis, Observed, chosen_features, chosen_samples


class RegressionHypotheses:
    """Builds the tests of one fitted regression."""

    def __init__(self, observed: Observed, noise: Noise, settings: Any) -> None:
        self._observed, self._noise, self._settings = observed, noise, settings
        self._target, line = observed.whole_selection(), observed.line
        # Row j turns the kept responses into coefficient j.
        self._estimator = np.empty((0, len(line.rows)))
        if len(line.columns.ids):
            if not np.isfinite(line.X).all():
                raise ValueError(
                    "The selected features contain NaN or infinity, so they have no least-squares "
                    "coefficients. Add an imputer to the pipeline."
                )
            basis, solver = line.design.svd(observed.fit_intercept)
            self._estimator = solver @ basis.T

    def coefficients(self) -> list[Hypothesis]:
        columns, data = self._observed.line.columns, self._observed.data
        positions = chosen_features(self._settings.features, columns.labels, columns.sources, data)
        if positions:
            self._refuse_collinear()
        return [
            Hypothesis({"feature": columns.labels[j]}, partial(self._build, self._estimator[j]))
            for j in positions
        ]

    def outliers(self) -> list[Hypothesis]:
        """A row whose response was imputed has nothing observed to test."""
        assert self._observed.data.y is not None
        testable = (self._observed.states < 0) & ~np.isnan(self._observed.data.y)
        samples = chosen_samples(self._settings.samples, np.flatnonzero(testable))
        return [Hypothesis({"sample": i}, partial(self._prediction_error, i)) for i in samples]

    def _prediction_error(self, sample: int) -> tuple[Statistic, Target]:
        line, intercept = self._observed.line, self._observed.fit_intercept
        prediction = np.full(len(line.rows), intercept / len(line.rows))
        if len(line.columns.ids):
            assert line.design.holdout is not None
            row = line.design.holdout.X[sample]
            prediction += (row - line.X.mean(axis=0) if intercept else row) @ self._estimator
        return self._build(-prediction, sample)

    def _build(self, on_kept: Array, sample: int | None = None) -> tuple[Statistic, Target]:
        line, y = self._observed.line, self._observed.data.y
        assert y is not None
        weights = np.zeros(len(y))
        weights[line.rows] = on_kept
        if line.filling is not None:
            weights = line.filling.adjoint(weights)
        if sample is not None:
            weights[sample] += 1.0
        if self._observed.fit_intercept and abs(weights.sum()) <= 1e-9 * np.abs(weights).sum():
            y = y - np.nanmean(y)  # It changes nothing but the rounding, for a large offset.
        return vector_statistic(y, weights, self._noise), self._target

    def _refuse_collinear(self) -> None:
        line, intercept = self._observed.line, self._observed.fit_intercept
        if line.design.svd(intercept)[0].shape[1] == len(line.columns.ids):
            return
        # A coefficient is determined when the estimator returns it from its own column.
        matrix = line.design.matrix(intercept)
        recovered = np.einsum("jn,nj->j", self._estimator, matrix)
        tangled = line.columns.labels[np.abs(recovered - 1) > 1e-6].tolist()
        shown = f"{tangled[:30]}{' and more' * (len(tangled) > 30)}"
        raise ValueError(
            f"The selected features {shown} are collinear{' with the intercept or' * intercept} "
            f"among themselves on the {len(line.rows)} kept rows, so their coefficients are not "
            "determined. Drop duplicate and constant columns, use OneHotEncoder(drop='first'), or "
            "select fewer features than rows."
        )
