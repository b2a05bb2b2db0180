"""Tests on what a Randomizer kept back of y: some rows, or part of each label or count.

The selection has not seen it, so the ordinary Wald test of its own model is valid.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ...data.rows import FEWEST_HELD
from ...exceptions import CannotTestError, OnlyInFullModel
from ...fitting.draws import Draw
from ...fitting.roles import Role
from ...numerics.jit import Array
from ...results.result import Note, Severity, statement
from ..answers import Answers, row_given, untested
from ..hypothesis import Answered, Request
from ..regions.thinning import FISSION
from .model import ObservedRegression

#: Rare levels that happen not to be held back have fewer than this share of the other rows.
_MANY_IN_LOST_LEVELS = 0.15


def fission_test(request: Request) -> Answered:
    """Data fission (Leiner, Duan, Wasserman and Ramdas, 2025).

    Given flipped labels or thinned counts, y follows its own family again, with an offset.
    """
    whole = _as_observed(request)
    return _wald_test(request, replace(whole, given=request.data.draw), whole, [FISSION])


def splitting_test(request: Request) -> Answered:
    """Data splitting: the model is fitted to the rows that were held back."""
    data, groups, whole = request.data, request.settings.groups, _as_observed(request)
    is_held = cast(Draw, data.draw).hidden_rows(data.n_rows)[whole.line.rows]
    held_out = replace(whole, line=whole.line.keep_rows(is_held))
    _require_fixed_effects(whole, is_held)
    rows = held_out.line.rows[held_out.model.row_weights > 0]
    n_units = len(rows if groups is None else np.unique(groups[rows]))
    if n_units < FEWEST_HELD or len(rows) < held_out.basis.shape[1] + 3:
        raise CannotTestError(
            "Too few rows or groups were held back for the selected features. Raise the "
            "Randomizer's holdout, or select fewer."
        )
    how = "Tests used only the rows that the selection had not seen (data splitting)."
    text = "The estimates use only the {count} held-back rows, and the naive p-values use all."
    if Role.REMOVER in data.roles:
        text += " No held-back row was removed as an outlier."
    notes = [
        statement("splitting", how),
        Note("splitting", text, Severity.PRINTED, count=len(rows)),
    ]
    return _wald_test(request, held_out, whole, notes)


def _as_observed(request: Request) -> ObservedRegression:
    """Return the selected model without its imputed responses, which are no observations."""
    recorded = ObservedRegression.as_recorded(request.data)
    return replace(recorded, line=recorded.line.replace(filling=None))


def _wald_test(
    request: Request, held_out: ObservedRegression, whole: ObservedRegression, notes: list[Note]
) -> Answered:
    """Test the model of what was `held_out`. The naive p-values are those of the `whole`."""
    positions = request.positions(asked := request.ask(held_out.fitted()))
    naive, rows = {str(h.keys): h for h in request.ask(whole.fitted()).listed}, []
    for hypothesis in asked.at(positions).values():
        rows.append(row := row_given(hypothesis.build()[0], request.settings))
        statistic = naive[str(hypothesis.keys)].build()[0]
        row.pvalue_naive = untested(statistic, request.settings.alternative).pvalue_naive
    return Answered(asked, Answers.of_rows(positions, rows), notes, has_plain_estimates=False)


def _require_fixed_effects(whole: ObservedRegression, is_held: Array) -> None:
    """A dummy of a level that only held-back rows have could never be selected.

    The sign of that is the mirror image: selected dummies of levels that only the others have.
    """
    if whole.data.subgroups is not None or not len(whole.line.columns.ids) or not is_held.any():
        return
    high, is_dummy = whole.terms.is_set, whole.terms.is_dummy & ~whole.terms.is_baseline
    selected = np.arange(len(is_dummy)) < len(whole.line.columns.ids)
    if (is_dummy & ~high[~is_held].any(axis=0)).any():  # The full model has them.
        return
    lost = high[~is_held][:, selected & is_dummy & ~high[is_held].any(axis=0)]
    if lost.shape[1] > 1 and lost.any(axis=1).mean() > _MANY_IN_LOST_LEVELS:
        raise OnlyInFullModel(
            "fixed effects that the held-back groups of rows lack, since no step saw their "
            'levels; Randomizer(family="gaussian") keeps them, for a numeric y'
        )
