"""The model of y on all the candidate features, which no selection has had a say in."""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from ...adapters.candidates import Candidates
from ...data import tables
from ...data.design import Design, residuals
from ...data.features import copies_of, id_columns, ordered_like
from ...exceptions import CannotTestError
from ...fitting.declared import missing_marker
from ...fitting.record import FitRecord
from ...fitting.roles import Role, roles_of
from ...numerics.jit import Array
from ...results.notes import Names
from ..core.data import identity_of
from ..core.refusals import TooWide
from ..core.settings import Settings
from .baselines import high_rows, merged_twins, with_unseen_levels
from .codes import with_levels
from .data import FEWEST_EVENTS_PER_FEATURE, rough_rank
from .received import Use, checked_use, received_by_last_step
from .unselected import UnselectedData


class StrayColumn(CannotTestError):
    """A column of X is no feature, but y itself or an id. No test can mend that."""


class FullModelData(UnselectedData):
    """The fit, read as one without a selection: clean y, on all the features that it was offered.

    Attributes
    ----------
    design : Design
        The candidate features, on the rows that were kept and have no gaps.
    selected : ndarray of int
        The columns that the fit chose, or made its own features from.
    model_scales : ndarray
        What turns each coefficient into that per unit of the last step's column.
    has_own_features : bool
        Whether each column of the last step is one of the design's, in any units.
    n_other_candidates : int
        The number of columns in the other full models, if a search varies them.
    """

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        self._check_width(settings)
        self._read_design()
        self.n_other_candidates = self._count_others()
        is_used = np.isin(np.arange(self.n_rows), self.design.rows)
        self.model = replace(self.model, y=np.where(is_used, self.y, np.nan))
        self.y = self.model.y
        width = len(self.design.columns.ids)
        if self.n_counted < width + 3 and self.n_counted < self.rank + 3:
            self._refuse_width(self.design.columns.terms)

    @cached_property
    def rank(self) -> int:
        """How many of the candidate features are not sums of others."""
        n, d = self.design.X.shape
        return d if d > 2 * n else self.design.svd(True)[1].shape[1]

    @property
    def has_enough_rows(self) -> bool:
        """Whether the rows, or the events, suffice for a test of all the candidates."""
        return not self.shortage(len(self.design.columns.ids)) or not self.shortage(self.rank)

    @cached_property
    def full_design(self) -> Design:
        if len(self.design.rows) == self.n_rows:
            return self.design
        X = np.zeros((self.n_rows, len(self.design.columns.ids)))
        X[self.design.rows] = self.design.X
        return Design.of(X)

    def _check_width(self, settings: Settings) -> None:
        """Refuse a table that is plainly too wide, such as one of words, before it is dense."""
        columns = self.offered.final.columns
        if (rank := rough_rank(columns)) and rank + 3 > self.n_counted:
            self._refuse_width(columns.terms)
        shortage = self.shortage(rank, FEWEST_EVENTS_PER_FEATURE) if rank else None
        if shortage and settings.method != "simultaneous":
            raise TooWide(shortage)

    def _refuse_width(self, terms: Array) -> NoReturn:
        inputs, counts = np.unique(terms, return_counts=True)
        if ids := id_columns(self.record.X, inputs[(inputs >= 0) & (counts > self.n_counted / 2)]):
            raise StrayColumn(
                f"Drop {Names(ids)} from X, and fit again: it differs in every row, as an id "
                "does, and its dummies leave no rows for a test."
            )
        raise TooWide(
            f"the full model needs more rows than candidate features, and has "
            f"{self.n_counted} for {len(terms)}"
        )

    def _read_design(self) -> None:
        """Build the design without y, and check it against what the last step really got."""
        offered, traced = self.offered, self.record.trace.columns
        received = None
        if len(traced.ids) and not self.is_by_hand:
            received = received_by_last_step(list(self.record.fitted or ()), offered)
        design = self._regressors_of(offered, received)
        if self.record.randomized and self.record.randomized.draw.holds_rows:
            is_held = self.record.randomized.draw.hidden_rows(self.n_rows)[design.rows]
            design = with_unseen_levels(design, self.record.X, is_held)
        if received is None:
            use = Use.by_labels(traced, design.columns)
        else:
            last = (self.record.fitted or ())[-1][1]
            use = checked_use(received, last, design, self.fit_intercept)
        design = self._complete_rows(design)
        is_kept = ~self._restates_y(design, use.is_chosen)
        self.design = design if is_kept.all() else design.take_columns(np.flatnonzero(is_kept))
        self.selected = np.flatnonzero(use.is_chosen[is_kept])
        self.model_scales = use.scales[is_kept]
        self.has_own_features = use.are_copies or received is offered.final

    def _regressors_of(self, offered: Candidates, received: Design | None = None) -> Design:
        """Return the candidates as numbers, with dummies for what the last step takes as levels."""
        return merged_twins(
            with_levels(offered.final, self.codes_in(offered, received), self.record.X)
        )

    def _complete_rows(self, design: Design) -> Design:
        """Drop the removed rows, and those with a gap, however the last step marks one."""
        is_complete = np.isfinite(design.X).all(axis=1) & ~np.isnan(self.y[design.rows])
        is_complete &= np.isin(design.rows, self.record.trace.rows)
        for marker in filter(np.isfinite, set(map(missing_marker, self.last_steps))):
            is_complete &= ~(np.equal(design.X, marker) & ~high_rows(design.X)[1]).any(axis=1)
        return design if is_complete.all() else design.take_rows(np.flatnonzero(is_complete), None)

    def _restates_y(self, design: Design, is_chosen: Array) -> Array:
        """Return a mask of the columns that are y or a part of it; or refuse, if one was used."""
        if len(design.rows) <= 3:
            return np.zeros(len(is_chosen), dtype=bool)
        forms = [form[design.rows] for form in self.model.forms_of_y()]
        stray = np.any([copies_of(y, design.X) | ordered_like(y, design.X) for y in forms], axis=0)
        terms, inputs = design.columns.terms, tables.given_labels(self.record.X)
        if (stray & (is_chosen | np.isin(terms, terms[is_chosen & (terms >= 0)]))).any():
            pairs = zip(terms[stray], design.columns.labels[stray])
            named = dict.fromkeys(inputs[j] if j >= 0 else label for j, label in pairs)
            raise StrayColumn(
                f"Drop {Names(named)} from X, and fit again: it is y itself, or y in another form."
            )
        return np.asarray(stray)

    def _count_others(self) -> int:
        """Models that differ only in their columns' units are one. Those on other rows are not."""
        if not self.is_search:
            return 0
        keys, fingerprints = [], dict[Candidates, tuple[float, ...]]()
        for candidate in self.candidates:
            if (offered := self.offered_to(candidate, self.record.trace.rows)) not in fingerprints:
                fingerprints[offered] = _fingerprint(self._regressors_of(offered).X)
            steps = zip(candidate.steps, roles_of(candidate.steps))
            removers = [identity_of(step) for (_, step), role in steps if role is Role.REMOVER]
            keys.append((fingerprints[offered], *removers))
        return sum(len(key[0]) for key in set(keys) - {keys[self.record.winner]})


def _fingerprint(X: Array) -> tuple[float, ...]:
    """Sum up each regressor in one number, which shifting and scaling it do not change."""
    X = np.nan_to_num(residuals(X))
    probe = np.random.default_rng(0).normal(size=len(X))
    return tuple(np.round(probe @ X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), 5))
