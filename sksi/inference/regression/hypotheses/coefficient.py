"""Is a selected feature's coefficient zero?"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from sklearn.preprocessing import StandardScaler

from ....data.lineage import SCALERS
from ....exceptions import CannotTestError, OnlyInFullModel
from ....numerics.jit import Array
from ....results.notes import Names, Note, Severity
from ....results.result import Scale
from ...core.event import Event
from ...core.hypothesis import Hypothesis, MeanHypothesis
from ...core.noise import Subject
from ...core.statistic import Statistic
from ..baselines import baseline_levels, sets_with_baseline
from ..data import RegressionData
from ..fixed_effects import fixed_effects
from .base import RegressionKind
from .coefficient_notes import (
    baseline_notes,
    fixed_effect_notes,
    heavy_row_notes,
    near_duplicate_notes,
)

_COLLINEAR = "The columns [{columns}] are collinear: constant, or sums of others, on the kept rows."


class Coefficient(RegressionKind):
    name = "coefficient"
    subject = Subject.COEFFICIENTS
    if_empty = "No feature was selected, so there is nothing to test."
    settings: ClassVar[tuple[str, ...]] = ("features", "units", "target")
    keys: tuple[str, ...] = ("feature",)

    @staticmethod
    def is_default(data: RegressionData) -> bool:
        return data.subgroups is None and data.reports_features

    def hypotheses(self) -> list[Hypothesis]:
        columns = self.observed.line.columns
        asked = list(filter(self._has_own_row, self._asked_positions()))
        sets = sets_with_baseline(self.observed.design)
        if sets and self.chosen.target == "auto":
            raise OnlyInFullModel("dummies for every level of a category")
        self._baselines = {dummies[0] for dummies in sets}
        positions = [j for j in asked if j not in self._baselines]
        self._tested = determined = [j for j in positions if self._model.is_determined[j]]
        if len(determined) < len(positions) and (
            not (determined or self._has_other_rows) or self.chosen.features is not None
        ):
            raise CannotTestError(
                f"{_COLLINEAR.format(columns=self._collinear(positions, 30))} Drop duplicate and "
                "constant columns, or select fewer features than rows."
            )
        if self.chosen.units == "input" and (bent := self._bent()):
            raise CannotTestError(
                f'units="input" needs features that were only shifted and scaled, and '
                f"{Names(bent)} were mixed or bent on the way, as by PCA, log1p or a power. "
                'Name the others in features, or pass units="auto".'
            )
        outcomes = self.observed.model.outcomes
        self.keys = ("feature", "outcome") if outcomes[1:] else ("feature",)
        return [
            MeanHypothesis(
                {"feature": columns.labels[j], "outcome": name}, partial(self._build, j, outcome)
            )
            for j in determined
            for outcome, name in enumerate(outcomes)
        ]

    @property
    def _has_other_rows(self) -> bool:
        return not all(map(self._has_own_row, self._asked_positions()))

    def _has_own_row(self, position: int) -> bool:
        return True

    def single_combinations(self) -> Array:
        positions = [*filter(self._has_own_row, np.flatnonzero(self._model.is_determined).tolist())]
        positions = [j for j in positions if j not in self._fixed_effects]
        chosen = np.eye(len(self.observed.line.columns.ids))[positions]
        return np.kron(np.eye(len(self.observed.model.outcomes)), chosen)

    def _bent(self) -> list[Any]:
        """The tested features that are not an input column in other units."""
        columns = self.observed.line.columns.take(np.array(self._tested, dtype=int))
        return columns.labels[np.isnan(columns.scales)].tolist()

    def _build(self, position: int, outcome: int) -> tuple[Statistic, Event]:
        weights = self._scale(position) * self._model.weights([position], outcome)
        return self._combination(weights, [position]), self._event_for([position])

    def _combination(self, weights: Array, positions: list[int]) -> Statistic:
        """Return the statistic of some columns' effect, which has no test if one is fixed."""
        statistic = self._contrast(weights).combination()
        is_fixed = not self._fixed_effects.isdisjoint(positions)
        return replace(statistic, std_error=0.0) if is_fixed else statistic

    @cached_property
    def _fixed_effects(self) -> set[int]:
        return fixed_effects(self.observed, self.chosen)

    @cached_property
    def _baseline_levels(self) -> dict[int, list[Any]]:
        found = baseline_levels(self.observed.design, self.observed.data.record.X)
        return {j: found[j] for j in self._tested if j in found}

    def tested(self) -> Note:
        return self._tested_model()

    def scale(self) -> Scale:
        labels = self.observed.line.columns.labels.tolist()
        return self._scale_with(self._baseline_levels, {j: labels[j] for j in self._tested})

    def notes(self) -> list[Note]:
        joint = {j for block in self.joint_blocks.values() for j in block.positions}
        idle = [j for j in self._tested if j in self._fixed_effects]
        return [
            *near_duplicate_notes(self.observed, [j for j in self._tested if j not in joint]),
            *fixed_effect_notes(self.observed.line.columns, idle),
            *heavy_row_notes(self.observed, self._variance_shares()),
            *baseline_notes(self.observed, self._baseline_levels),
            *self._of_collinear(),
            *super().notes(),
            *self._of_units(),
        ]

    def _variance_shares(self) -> Iterator[tuple[object, Array]]:
        labels = self.observed.line.columns.labels.tolist()
        for j in self._tested if self.chosen.groups is None else ():
            weights = self._model.weights([j])
            noise = self.noise.around(weights, ~np.isnan(self._model.response))
            moved = getattr(noise, "robust", noise).covary(weights, np.zeros(1, int), np.ones(1))
            yield labels[j], self._model.by_row((weights * moved)[:, 0])

    def _of_units(self) -> list[Note]:
        columns, data = self.observed.line.columns, self.observed.data
        factors = columns.scales / self.observed.model_scales
        scaled = [j for j in self._tested if np.isfinite(factors[j]) and factors[j] != 1]
        if self.chosen.units != "model" and (bent := self._bent()):
            text = (
                "Coefficients are per unit of the input columns; but those of {columns} are "
                "per unit of what the steps made."
            )
            return [Note("units", text, Severity.PRINTED, columns=Names(bent))]
        if not scaled:
            return []
        if self.chosen.units != "model":
            text = "Coefficients are per unit of the input columns."
            return [Note("units", text, Severity.PRINTED)]
        others = tuple(set(SCALERS) - {StandardScaler})
        unit = "scaled unit" if data.has_step(others) else "standard deviation"
        which = "The coefficients" + " of {columns}" * (len(scaled) < len(self._tested))
        text = f'Pass units="input" for the columns\' own units. {which} are per {unit}.'
        return [Note("units", text, Severity.PRINTED, columns=Names(columns.labels[scaled]))]

    def _of_collinear(self) -> list[Note]:
        asked = [j for j in self.observed.reported if j not in self._baselines]
        asked = list(filter(self._has_own_row, asked))
        if not asked or self._model.is_determined[asked].all():
            return []
        text = f"{_COLLINEAR} They get no row."
        return [Note("collinear", text, Severity.PRINTED, columns=self._collinear(asked))]

    def _collinear(self, positions: list[int], most: int = 10) -> Names:
        if not self.observed.data.wants_full_model:  # Name the partners too.
            positions = [j for j in self.observed.reported if j not in self._baselines]
        tangled = [j for j in positions if not self._model.is_determined[j]]
        return Names(self.observed.line.columns.labels[tangled], most, 6 * most)
