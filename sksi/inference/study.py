"""One run of a test: the route, the observed selection, the noise and the hypotheses."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..exceptions import NotExactError, SelectiveInferenceWarning
from ..fitting.record import FitRecord
from ..numerics.partitions import same_partition
from ..protocol import Line
from ..roles import Role
from .data import FittedData
from .exact import ExactRoute
from .hypotheses.base import Hypothesis, Observed
from .hypotheses.clusters import ClusterHypotheses
from .hypotheses.outliers import row_outliers
from .hypotheses.regression import RegressionHypotheses
from .noise_of_X import ROWS_LEFT_OUT, NoiseOfX
from .noise_of_y import noise_of_y
from .refits import RefitRoute
from .statistic import Statistic

_APPLIES = {
    "coefficient": ("features",),
    "feature-difference": ("features", "clusters", "merge_adjacent"),
    "cluster-difference": ("features", "clusters"),
    "multimodality": ("features", "clusters", "merge_adjacent"),
    "outlier": ("features", "samples"),
}


@dataclass
class Plan:
    """All that a worker needs to rebuild a study. Random choices are already made."""

    record: FitRecord
    settings: Any
    seed: int
    #: A number in [0, 1) that picks the one hypothesis to test; None for all of them.
    pick: float | None = None
    #: Set once the exact route has turned out not to work.
    not_exact: str | None = None
    noise: Any = None
    notes: list[str] = field(default_factory=list)

    def picked(self, items: list[Any]) -> list[Any]:
        return items if self.pick is None else items[int(self.pick * len(items)) :][:1]

    def __sizeof__(self) -> int:
        # Dask sends an argument once per worker only if it knows it to be large.
        return 10_000 + 8 * len(self.record.trace.rows) * len(self.record.trace.columns.ids)


class Study:
    """Everything that the hypotheses of one test share."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.settings, self.data = plan, plan.settings, FittedData(plan.record)
        self.kind = self._hypothesis_kind()
        self._needs_holdout = self.data.y_is_random and self.kind == "outlier"
        self.root = self.data.root(self._needs_holdout)
        self.exact: ExactRoute | None = None
        self.refits: RefitRoute | None = None
        if self.kind == "multimodality":
            self.observed = self._observe_by_refit()
            return
        if self.settings.method != "monte-carlo" and plan.not_exact is None:
            try:
                self.observed = self._observe_exactly()
            except NotExactError as error:
                plan.not_exact = self.reason_to_sample(error)
        if self.exact is None:
            self.observed = self._observe_by_refit()
        self.hypotheses: list[Hypothesis] = plan.picked(self._hypotheses())

    def reason_to_sample(self, error: NotExactError) -> str:
        """Why Monte Carlo is used; or the error, where the user asked for an exact test."""
        if self.settings.method == "exact":
            raise NotExactError(
                f'No exact test is possible, because of {error}. Use method="auto" or '
                '"monte-carlo", or replace that step.'
            ) from error
        return str(error)

    def line(self, statistic: Statistic | None) -> Line:
        """The data along a statistic's line, or standing still."""
        slope = None if statistic is None else statistic.slope
        if self.data.y_is_random:
            return Line(self.root, y=self.data.y, y_slope=None if slope is None else slope[:, 0])
        y = self.data.record.y
        return Line(self.root, slope, y=_numeric_or_none(y))

    def _hypothesis_kind(self) -> str:
        data, kind = self.data, self.settings.hypothesis
        clusters = data.record.trace.labels is not None
        flags = clusters or Role.REMOVER in data.roles
        if kind == "auto":
            kind = "feature-difference" if clusters else "outlier"
            if data.y_is_random and (Role.PREDICTOR in data.roles or not flags):
                kind = "coefficient"
        needs, has = {
            "coefficient": ("a regressor as the last step", data.y_is_random),
            "outlier": (
                "an outlier remover, a clusterer or a regressor",
                flags or data.y_is_random,
            ),
        }.get(kind, ("a clusterer, followed by nothing but outlier removers", clusters))
        if not has:
            raise ValueError(f"There is nothing to test: hypothesis={kind!r} needs {needs}.")
        allowed = ("samples",) if kind == "outlier" and data.y_is_random else _APPLIES[kind]
        for name in ("features", "clusters", "samples", "merge_adjacent"):
            value = getattr(self.settings, name)
            if value is not None and value is not False and name not in allowed:
                raise ValueError(f"The setting {name} does not apply to hypothesis={kind!r}.")
        return kind

    def _observe_exactly(self) -> Observed:
        route = ExactRoute(self.data)
        observed = self._reproduced(*route.observe(self.line(None), self.data.record.scores))
        if observed is None:
            raise NotExactError(
                "the exact replay, which does not reproduce the fit (a loose solver tolerance, a "
                "tie broken by rounding, or a changed scikit-learn) of "
                + ", ".join(repr(stage.name) for stage in route.chains[0])
            )
        self.exact = route
        return observed

    def _observe_by_refit(self) -> Observed:
        self.refits = RefitRoute(self.data)
        observed = self._reproduced(*self.refits.observe(self._needs_holdout))
        recorded, scores = self.data.record.scores, self.refits.scores()
        if observed is None or not (
            recorded is None
            or scores is None
            or np.allclose(scores, recorded, 1e-4, equal_nan=True)
        ):
            raise ValueError(
                "Fitting the pipeline again to the same data does not reproduce the fit, so its "
                "selection cannot be accounted for. Give every step that draws random numbers a "
                "random_state, and let no step or scorer keep state between fits."
            )
        return observed

    def _reproduced(self, line: Line | None, fit_intercept: bool) -> Observed | None:
        """The replay's outcome with the user's own label numbers, if it is what the user got."""
        trace = self.data.record.trace
        if line is None or not np.array_equal(line.rows, trace.rows):
            return None
        if not np.array_equal(line.columns.ids, trace.columns.ids):
            return None
        if trace.labels is None:
            return Observed(self.data, line, fit_intercept)
        if line.labels is None or not same_partition(line.labels, trace.labels):
            return None
        return Observed(self.data, line.replace(labels=trace.labels), fit_intercept)

    def _hypotheses(self) -> list[Hypothesis]:
        plan, settings = self.plan, self.settings
        if plan.noise is None and self.data.y_is_random:
            plan.noise, note = noise_of_y(self.data, self.root, settings.sigma, settings.covariance)
            plan.notes.append(note)
        elif plan.noise is None:
            labels = None if self.kind == "outlier" else self.observed.states
            plan.noise = NoiseOfX(self.data, settings.sigma, settings.covariance, labels)
            plan.notes.append(plan.noise.note)
            against_rest = isinstance(settings.clusters, str)
            if labels is not None and plan.noise.may_understate(labels, against_rest):
                plan.notes.append(ROWS_LEFT_OUT)
                warnings.warn(ROWS_LEFT_OUT, SelectiveInferenceWarning, stacklevel=6)
        if self.data.y_is_random:
            regression = RegressionHypotheses(self.observed, plan.noise, settings)
            return regression.outliers() if self.kind == "outlier" else regression.coefficients()
        if self.kind == "outlier":
            return row_outliers(self.observed, plan.noise, settings)
        clusters = ClusterHypotheses(self.observed, plan.noise, settings)
        if self.kind == "cluster-difference":
            return clusters.cluster_differences()
        return clusters.feature_differences()


def _numeric_or_none(y: Any) -> Any:
    try:
        return None if y is None else np.asarray(y, dtype=float).ravel()
    except (TypeError, ValueError):
        return None
