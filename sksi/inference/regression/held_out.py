"""Tests on what a Randomizer kept back of y: some rows, or part of each label or count.

The selection has not seen it, so the ordinary Wald test of its own model is valid.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import cast

import numpy as np

from ...data.rows import FEWEST_HELD
from ...design.terms import high_rows
from ...exceptions import CannotTestError, NotExactError, OnlyInFullModel
from ...fitting.draws import Draw
from ...fitting.roles import Role
from ...numerics.jit import Array
from ...results.result import Note, Severity, statement
from ..answers import Answers, unconditional_row, untested
from ..hypothesis import Kind, Route
from ..regions.thinning import FISSION
from .model import ObservedRegression

#: Rare levels that happen not to be held back have fewer than this share of the other rows.
_MANY_IN_LOST_LEVELS = 0.15


class HeldOutRoute(Route):
    """A subclass says what the model of the held-out part is."""

    method = "thinning"
    has_plain_estimates = False
    observed: ObservedRegression

    def _observe(self) -> ObservedRegression:
        recorded = ObservedRegression.as_recorded(self.data)
        # A filled response is no observation.
        self._whole = replace(recorded, line=recorded.line.replace(filling=None))
        return self._held_out(self._whole, cast(Draw, self.data.draw)).fitted()

    @abstractmethod
    def _held_out(self, whole: ObservedRegression, draw: Draw) -> ObservedRegression: ...

    def answer(self, asked: Kind, positions: Array) -> Answers:
        on_all_rows = {str(h.keys): h for h in self.ask(self._whole.fitted()).listed}
        rows = []
        for hypothesis in asked.at(positions).values():
            naive = on_all_rows[str(hypothesis.keys)].build()[0]
            rows.append(unconditional_row(hypothesis.build()[0], self.settings))
            rows[-1].pvalue_naive = untested(naive, self.settings.alternative).pvalue_naive
        return Answers.of_rows(positions, rows)


class FissionRoute(HeldOutRoute):
    """Data fission (Leiner, Duan, Wasserman and Ramdas, 2025).

    Given flipped labels or thinned counts, y follows its own family again, with an offset.
    """

    def _held_out(self, whole: ObservedRegression, draw: Draw) -> ObservedRegression:
        return replace(whole, given=draw)

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        text = (
            "This is data fission: estimates use only what was kept back, so the selection does "
            "not bias them."
        )
        return [FISSION, Note("fission", text)]


class SplitRoute(HeldOutRoute):
    """Data splitting: the model is fitted to the rows that were held back."""

    def _held_out(self, whole: ObservedRegression, draw: Draw) -> ObservedRegression:
        is_held = draw.hidden_rows(self.data.n_rows)[whole.line.rows]
        held = replace(whole, line=whole.line.keep_rows(is_held))
        self._require_fixed_effects(whole, is_held)
        rows, groups = held.line.rows[held.model.row_weights > 0], self.settings.groups
        self._n_rows = len(rows)
        n_units = len(rows if groups is None else np.unique(groups[rows]))
        if n_units < FEWEST_HELD or len(rows) < held.basis.shape[1] + 3:
            raise CannotTestError(
                "Too few rows or groups were held back for the selected features. Raise the "
                "Randomizer's holdout, or select fewer."
            )
        return held

    def _require_fixed_effects(self, whole: ObservedRegression, is_held: Array) -> None:
        """A dummy of a level that only held-back rows have could never be selected.

        The sign of that is the mirror image: selected dummies of levels that only the others have.
        """
        if whole.data.subgroups is not None or not len(whole.line.columns.ids) or not is_held.any():
            return
        high, is_dummy = high_rows(whole.design.X)
        selected = np.arange(len(is_dummy)) < len(whole.line.columns.ids)
        if (is_dummy & ~high[~is_held].any(axis=0)).any():  # The full model has them.
            return
        lost = high[~is_held][:, selected & is_dummy & ~high[is_held].any(axis=0)]
        if lost.shape[1] > 1 and lost.any(axis=1).mean() > _MANY_IN_LOST_LEVELS:
            raise OnlyInFullModel(
                "fixed effects that the held-back groups of rows lack, since no step saw their "
                'levels; Randomizer(family="gaussian") keeps them, for a numeric y'
            )

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        how = "Tests used only the rows that the selection had not seen (data splitting)."
        text = "This is data splitting: estimates use only the {count} rows that were held back."
        if Role.REMOVER in self.data.roles:
            text += " The remover saw only the other rows, so it dropped none of these."
        return [
            statement("splitting", how),
            Note("splitting", text, Severity.PRINTED, count=self._n_rows),
            Note("naive-on-all-rows", "pvalue_naive uses all the rows."),
        ]
