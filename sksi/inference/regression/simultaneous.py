"""Simultaneous inference: a bound for all the coefficients of the full model at once.

It holds for whichever of them anything picked: a forest, a search, or a person. So it needs no
refits. The guarantee is for the whole table, on average over selections, and not given one.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...data.design import Design
from ...exceptions import NotExactError
from ...numerics.jit import Array
from ...numerics.max_z import SimultaneousBound
from ...protocol import Line
from ...results.notes import Names, Note, Severity, Shown, obstacle_notes, statement
from ...results.result import WHATEVER_WAS_SELECTED, Curve
from ..core.answers import Answers
from ..core.route import Route
from ..core.simultaneous import bound_statement, is_two_sided, simultaneous_rows
from .baselines import dummy_sets, sets_with_baseline
from .curves import curves_of
from .full_model import FullModelData
from .hypotheses.base import RegressionKind
from .least_squares import LeastSquares
from .likelihood_ratio import LikelihoodProfile
from .observed import ObservedRegression


@dataclass(frozen=True)
class ObservedFullModel(ObservedRegression):
    """The full model, whose `line` has all candidates. A table shows the selected ones."""

    data: FullModelData

    @cached_property
    def design(self) -> Design:
        return self._with_baselines(self.line.design, dummy_sets(self.line.X))

    @property
    def reported(self) -> list[int]:
        """A selected baseline has no row of its own, and so stands for the other levels."""
        chosen = set(self.data.selected.tolist())
        for dummies in sets_with_baseline(self.design):
            chosen |= set(dummies) if dummies[0] in chosen else set()
        return sorted(chosen)

    @cached_property
    def model_scales(self) -> Array:
        return self.data.model_scales


class SimultaneousRoute(Route):
    method = "simultaneous"
    guarantee = WHATEVER_WAS_SELECTED
    data: FullModelData
    observed: ObservedFullModel

    def _observe(self) -> ObservedFullModel:
        data = self.data
        observed = ObservedFullModel(data, Line(data.design), data.fit_intercept)
        return observed if data.is_linear else observed.fitted()

    def answer(self, asked: RegressionKind, positions: Array) -> Answers:
        self._bound = self._bound_for(asked)
        statistics = (hypothesis.build()[0] for hypothesis in asked.at(positions).values())
        profile = None if self.data.is_linear else partial(LikelihoodProfile, self.observed)
        rows = simultaneous_rows(statistics, self._bound, self.settings, profile)
        return Answers.of_rows(positions, rows)

    def curves(self, asked: RegressionKind) -> tuple[Curve, ...]:
        listed = {hypothesis.keys["feature"] for hypothesis in asked.listed}
        blocks = {k: x for k, x in asked.joint_blocks.items() if x.is_curve and k in listed}
        if not blocks:
            return ()
        level = self._bound.level_of_each(1 - (self.settings.confidence_level or 0.95))
        fit = LeastSquares.of(self.observed)
        return tuple(curves_of(self.data, fit, asked.noise, blocks, level))

    def _bound_for(self, asked: RegressionKind) -> SimultaneousBound:
        fit, outcomes = LeastSquares.of(self.observed), range(len(self.observed.model.outcomes))
        singles = asked.single_combinations()
        n_others = self.data.n_other_candidates * (len(outcomes) if len(singles) else 1)
        count = len(singles) + len(asked.joint_blocks) + n_others
        if not len(singles) or self.settings.groups is not None:
            # A few groups cannot show how many estimates go together.
            return SimultaneousBound(max(count, 1), is_two_sided(self.settings))
        covariance = fit.covariance(singles, asked.noise)
        errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        correlation = covariance / errors / errors[:, None]
        np.fill_diagonal(correlation, 1.0)
        return SimultaneousBound(count, is_two_sided(self.settings), correlation)

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        data, count = self.data, self._bound.count
        text = (
            "p-values and intervals hold for all {count} candidates at once, and so for the whole "
            "table. They hold on average over selections, and not given this one."
        )
        notes = [
            bound_statement(self._bound, "candidate features"),
            Note("simultaneous", text, Severity.PRINTED, Shown.IN_TEST, count=count),
        ]
        if not data.is_linear:
            text = (
                "Wald's statistic gave way to the likelihood ratio wherever that was smaller, so "
                "an interval need not be symmetric."
            )
            notes.append(statement("likelihood-ratio", text))
        if obstacle is not None:
            text = "The test is simultaneous, in the full model, as the selected one has no test."
            notes.append(Note("full-model-instead", text, Severity.FINDING))
            notes += obstacle_notes("It has none", obstacle, Severity.BACKGROUND)
        if self.settings.features is not None and self.settings.contrasts != "pairwise":
            text = (
                'If you chose these features before seeing the data, test(target="full") is '
                "sharper: these p-values allow for all {count} candidates."
            )
            notes.append(Note("named-features", text, Severity.FINDING, count=count))
        shown = [*self.observed.reported, *(x[0] for x in sets_with_baseline(self.observed.design))]
        if len(others := np.delete(data.design.columns.labels, shown)):
            text = "The estimates are unpenalised, and adjusted for the unselected {names} too."
            note = Note("unselected", text, names=Names(others))
            notes += [note] * (self.settings.features is None)
        if not data.has_own_features:
            text = "The table has the features as they were before any step that reads y."
            notes.append(Note("earlier-features", text, Severity.PRINTED))
        if left_out := len(data.record.trace.rows) - len(data.design.rows):
            text = "The test leaves out {count} rows in which y or a feature is missing."
            notes.append(
                Note("rows-left-out", text, Severity.PRINTED, Shown.EVERYWHERE, count=left_out)
            )
        return notes
