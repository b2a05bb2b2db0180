"""The model of y on all the candidate features, which no selection has had a say in."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.preprocessing import FunctionTransformer

from ...data import tables
from ...data.columns import Columns
from ...data.design import Design, center, residuals
from ...design.candidates import Candidates, Evidence, is_encoder, is_usable, users_step
from ...design.matching import Span, copies_of, id_columns, ordered_like
from ...design.terms import (
    as_regressors,
    coded_categories,
    declared_codes,
    dummy_sets,
    high_rows,
    merged_twins,
    with_levels,
    with_unseen_levels,
)
from ...exceptions import CannotTestError, StepFailedError
from ...feature_selection.linear import kept_columns
from ...fitting.declared import (
    has_intercept,
    is_linear,
    may_select,
    missing_marker,
    nonzero,
    wrappers_and_model,
)
from ...fitting.loop import inliers
from ...fitting.record import FitRecord
from ...fitting.roles import (
    CONTAINERS,
    Named,
    Role,
    ignores_y,
    is_supervised_selector,
    nested,
    parts_of,
    requires_y,
    roles_of,
    transforming,
)
from ...numerics.jit import Array
from ...protocol import Line
from ...results.result import Names
from ..data import NoFullModel, TooWide, identity_of
from ..settings import Settings
from .data import EVENTS_PER_FEATURE, FEWEST_EVENTS_PER_FEATURE, RegressionData, rough_rank

# Whether the rows that a fit kept depend on y. A model of all the candidates forbids that.


def step_that_picks_rows_by_y(
    steps: list[Named], counts_fillings: bool = False, blind: Collection[str] = ()
) -> str | None:
    """Name the first remover, or if asked imputer of y, whose choice may depend on y in any way.

    The steps named in `blind` were seen to do without y.
    """
    has_selected = False
    for (name, step), role in zip(steps, roles_of(steps)):
        reads_y = name not in blind and _may_read_y(step, role)
        if role is Role.REMOVER and (reads_y or has_selected):
            return name
        if role is Role.IMPUTER and has_selected and counts_fillings:
            return name
        has_selected |= reads_y and role is not Role.IMPUTER
    return None


def _may_read_y(step: Any, role: Role) -> bool:
    """Only sksi's own steps are believed when they deny it. A detector is never given y."""
    if ignores_y(step) or (role is Role.REMOVER and not hasattr(step, "fit_resample")):
        return False
    return not hasattr(step, "selection_interval") or any(map(requires_y, nested(step)))


def harmless_sampler(steps: list[Named], record: FitRecord, is_logistic: bool) -> str | None:
    """Return the `identity_of` the only remover, if it is a sampler that does a test no harm.

    It does none if it keeps the same rows without y. In a logistic model, nor if it keeps them
    whatever X is: sampling by class changes only the intercept (Prentice and Pyke, 1979).
    """
    removers = [j for j, role in enumerate(roles_of(steps)) if role is Role.REMOVER]
    if len(removers) != 1 or record.randomized is not None:
        return None
    step = steps[removers[0]][1]
    if hasattr(step, "selection_interval") or not hasattr(step, "fit_resample"):
        return None
    earlier = transforming(steps[: removers[0] + 1])
    walk = Candidates(earlier, Design.of(record.X), Evidence(record.y))
    X, order = walk.last_blind.table, np.random.default_rng(0).permutation(len(record.y))
    trials = [(X, None)] * (len(walk.blind) == len(earlier))
    for table, y in trials + [(tables.shuffled(X, order), record.y)] * is_logistic:
        with suppress(StepFailedError), users_step():
            kept = inliers(clone(step), tables.private_copy(table), y, {})
            if np.array_equal(np.flatnonzero(kept), record.trace.rows):
                return identity_of(step)
    return None


# A fit as the tests read it that hold whatever was selected, and so follow no selection.


class UnselectedData(RegressionData):
    """Clean y, on rows that y had no say in, with all the features that the fit was offered."""

    _follows_selection_in_y, is_unselected = False, True

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        self.draw, self.subgroups, self.wants_full_model = None, None, True
        if Role.REMOVER in self.roles:
            self._check_rows()

    @cached_property
    def fit_intercept(self) -> bool:
        """Whether any candidate has one. A model that followed the winner would depend on y."""
        return any(
            has_intercept([(name, wrappers_and_model(step)[-1]) for name, step in candidate.steps])
            for candidate in self.candidates
        )

    def _check_rows(self) -> None:
        winner = self.candidates[self.record.winner]
        is_logistic = bool(self.model.classes) and self.model.has_intercept and self.fit_intercept
        sampler = harmless_sampler(winner.steps, self.record, is_logistic)
        for candidate in (winner, *self.candidates):  # The winner's walk has the fitted steps.
            steps = [named for named in candidate.steps if identity_of(named[1]) != sampler]
            blind = self.offered_to(candidate, self.record.trace.rows).blind
            if name := step_that_picks_rows_by_y(steps, blind=blind):
                raise NoFullModel(
                    f"the full model does not hold after {name!r}, whose rows depend on y"
                )

    def codes_in(self, offered: Candidates, received: Design | None = None) -> Array:
        """Return a mask of the candidates whose numbers are only the codes of some levels."""
        final = offered.final
        are_codes = np.isin(final.columns.terms, list(offered.recoded))
        models = [model for model in self.last_steps if model is not None]
        if not all(map(is_linear, models)):
            are_codes |= coded_categories(final, self.record.X)
            are_codes |= received is not None and declared_codes(final, received, models)
        return are_codes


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

    @cached_property
    def lack(self) -> str | None:
        """A clause on the rows or events that are too few for all the candidates, if any are."""
        width = len(self.design.columns.ids)
        if not (self.shortage(width) and self.shortage(self.rank)):
            return None
        is_limited = self.rank < width / 2  # By the distinct rows.
        return self.shortage(width if is_limited else self.rank)

    @property
    def is_bearable(self) -> bool:
        """Whether it still has a test despite that `lack`.

        A few rows of large counts, as in a table of rates, have their family's variance.
        """
        has_counts = not self.is_linear and self.model.n_events() >= EVENTS_PER_FEATURE * self.rank
        return has_counts or not self.shortage(self.rank, FEWEST_EVENTS_PER_FEATURE)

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
        if shortage and not settings.asks_for_full_model:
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
            received = received_by_last_step(list(self.record.fitted), offered)
        design = self._regressors_of(offered, received)
        if self.record.randomized and self.record.randomized.draw.holds_rows:
            is_held = self.record.randomized.draw.hidden_rows(self.n_rows)[design.rows]
            design = with_unseen_levels(design, self.record.X, is_held)
        if received is None:
            use = Use.by_labels(traced, design.columns)
        else:
            last = self.record.fitted[-1][1]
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


class Use(NamedTuple):
    """What a fit made of a design's columns.

    Attributes
    ----------
    is_chosen : ndarray of bool
        Those that the last step uses, or that its columns are made from.
    scales : ndarray
        What turns each one's coefficient into that per unit of the last step's column.
    are_copies : bool
        Whether each column of the last step is one of them, in any units.
    """

    is_chosen: Array
    scales: Array
    are_copies: bool

    @classmethod
    def by_labels(cls, chosen: Columns, columns: Columns) -> "Use":
        """Read a selection that no fitted step shows, such as one made by hand."""
        is_chosen = pd.Index(columns.labels).isin(chosen.labels)
        is_chosen |= np.isin(columns.terms, chosen.sources[chosen.sources >= 0])
        return cls(is_chosen, np.ones(len(is_chosen)), True)


def _numeric(design: Design) -> Design:
    """Return a design with a dummy for each level of its text."""
    X, columns = as_regressors(design.table, design.columns, gaps_are_levels=True)
    return Design(lambda: X, design.rows, columns)


def received_by_last_step(fitted: list[Named], offered: Candidates) -> Design:
    """Return the real input of the last step, or refuse a step that is not understood."""
    later = [named for named in transforming(fitted) if named[0] not in offered.blind]
    return _followed(later, offered.last_blind, offered)


def checked_use(received: Design, last: Any, design: Design, has_intercept: bool) -> Use:
    """Return what the fitted `last` step uses of a design; or refuse, if it got anything else."""
    made, width = _numeric(received), len(received.columns.ids)
    is_in_use = np.ones(width, dtype=bool)
    if roles_of([("last", last)]) == [Role.PREDICTOR] and may_select(last):
        is_in_use = used if len(used := nonzero(last)) == width else is_in_use
    is_in_use, scales = is_in_use[made.columns.ids], np.ones(len(design.columns.ids))
    if made.X.shape == design.X.shape and (
        np.shares_memory(made.X[:1], design.X[:1]) or np.array_equal(made.X, design.X, True)
    ):
        return Use(is_in_use, scales, True)
    span = Span.of(made, design, has_intercept)
    if span.is_outside.any():
        raise NoFullModel(
            f"the last step got {Names(made.columns.labels[span.is_outside], 3)} from steps that "
            "follow a choice by y, and no model of all the candidate features has that"
        )
    is_copy, terms = is_in_use & (span.copies >= 0), design.columns.terms
    scales[span.copies[is_copy]] = 1 / span.slopes[is_copy]
    is_mixed = span.uses[is_in_use & ~is_copy].any(axis=0)
    # A sum of dummies stands for them all, even one that has no weight in it.
    is_mixed |= np.isin(terms, terms[is_mixed & (terms >= 0)])
    return Use(span.uses[is_copy].any(axis=0) | is_mixed, scales, not is_mixed.any())


def _followed(steps: list[Named], design: Design, offered: Candidates) -> Design:
    """Take a design through fitted steps, and check each that the candidates did not go through."""
    for name, step in steps:
        culprit = f"step {name!r} ({type(step).__name__})"
        try:
            with users_step():
                table = step.transform(tables.private_copy(design.table))
        except StepFailedError as error:
            raise NoFullModel(f"{culprit} cannot transform its own input: {error}") from error
        columns = design.columns.after(step, tables.n_columns(table), tables.column_names(table))
        made = design.transformed(table, columns, step.transform)
        is_known = name in offered.applied or is_supervised_selector(step) or is_encoder(step)
        if name in offered.opened:
            for part in parts_of(step, design.table, name):
                if not all(x in offered.applied or _is_passthrough(y) for x, y in part.steps):
                    _followed(part.steps, part.input_of(design), offered)
        elif not is_known and (fault := _fault(step, _numeric(design), _numeric(made))):
            raise NoFullModel(f"{culprit} {fault}")
        design = made
    return design


def _is_passthrough(step: Any) -> bool:
    """A fitted ColumnTransformer has this in place of the word "passthrough"."""
    return type(step) is FunctionTransformer and step.func is None


def _fault(step: Any, before: Design, after: Design) -> str | None:
    """Say why a step's input does not hold the candidates, if it does not.

    A step that reads y may keep some of its columns, or make weighted sums of them all.
    """
    span = Span.of(after, before)
    cause = "follows a choice by y" if ignores_y(step) else "reads y, or is random,"
    if span.is_outside.any():
        names = Names(after.columns.labels[span.is_outside], 3)
        return f"{cause} and makes new values in {names}, so its candidate features are not known"
    is_used = np.isin(before.columns.ids, before.columns.ids[span.uses.any(axis=0)])
    is_dropped = ~is_used & (np.nanmax(before.X, axis=0) > np.nanmin(before.X, axis=0))
    only_keeps = ((span.copies >= 0) | ~span.uses.any(axis=1)).all()
    if is_dropped.any() and (ignores_y(step) or type(step) in CONTAINERS or not only_keeps):
        names = Names(before.columns.labels[is_dropped], 3)
        return f"{cause} and drops {names}, which may never have been candidates"
    return None


# The features that a regression could have selected, beside those that it did.


def full_model_design(data: RegressionData, line: Line) -> tuple[Design, list[list[int]]]:
    """The selected columns as they reach the last step, and then the other candidates.

    With it come the positions of each set of dummies for every level, with the baseline first.
    """
    table, purpose = _one_table(data), 'target="full"'
    X, columns = table.X[line.rows], table.columns
    if data.has_fewer_rows and is_usable(fitted := data.offered.chain[-1]):
        # Steps that learnt from fewer rows made other columns than they would make of all.
        X, columns = fitted.X[np.searchsorted(fitted.rows, line.rows)], fitted.columns
    others = ~copies_of(data.y[line.rows], X)
    others[selected := positions_among(line, X, columns.labels, purpose)] = False
    n_rows = np.count_nonzero(data.model.row_weights[line.rows] + np.isnan(data.y[line.rows]))
    if (width := others.sum() + len(line.columns.ids)) > n_rows - 3:
        raise CannotTestError(
            f"{purpose} needs more rows than candidate features, and has {n_rows} for "
            f'{width}. Use the default target, or conditioning="hybrid".'
        )
    both, order = np.hstack([line.X, X[:, others]]), np.append(selected, np.flatnonzero(others))
    places = {j: place for place, j in enumerate(order.tolist())}
    sets = [
        [places[j] for j in dummies] for dummies in dummy_sets(X) if set(dummies) <= places.keys()
    ]
    # Of two levels either may be the baseline, since that changes only the sign.
    sets = [
        dummies[::-1] if len(dummies) == 2 and dummies[0] < len(selected) <= dummies[1] else dummies
        for dummies in sets
    ]
    return Design(lambda: both, line.rows, columns.take(order)), sets


def _one_table(data: RegressionData) -> Design:
    tables = [chain[-1] for chain in data.candidate_designs if chain]
    if len(tables) < len(data.candidate_designs):
        raise CannotTestError(
            'target="full" needs all the candidate features as numbers without gaps. Encode and '
            "impute them before the first selector."
        )
    if any(not np.array_equal(table.columns.labels, tables[0].columns.labels) for table in tables):
        raise CannotTestError(
            'target="full" needs one set of candidate features, and the search varies them. Fix '
            "the steps that make features, or use the default target."
        )
    return tables[0]


def positions_among(line: Line, X: Array, labels: Array, purpose: str) -> Array:
    """Find each selected column among the columns of X, whatever its units."""
    scaled = [
        center(table) / np.maximum(np.linalg.norm(center(table), axis=0), 1e-300)
        for table in (line.X, X)
    ]
    likeness = np.abs(scaled[0].T @ scaled[1])
    named_alike = line.columns.labels.astype(object)[:, None] == labels.astype(object)
    # An imputer that was fitted to fewer rows fills in slightly other values.
    matches = (likeness > 1 - 1e-9) | (
        named_alike & ((likeness > 0.999) | ~scaled[0].any(axis=0)[:, None])
    )
    if not matches.any(axis=1).all():
        made = Names(line.columns.labels[~matches.any(axis=1)].tolist(), 5)
        raise CannotTestError(
            f"{purpose} needs a choice among fixed features, and {made} were made or bent after a "
            "step had read y. Move that step before the selectors."
        )
    return np.asarray((matches * (1 + named_alike)).argmax(axis=1))


# The candidates of a fit as one matrix, which may be sparse, with its covariates set apart.


class MarginalData(UnselectedData):
    """The features that a fit was offered, each of which is tested alone.

    Attributes
    ----------
    rows : ndarray of int
        Those that were kept, and have a y and a weight.
    X : ndarray or sparse matrix
        The candidates on those rows, with gaps filled by their means. There were `n_gaps`.
    is_covariate : ndarray of bool
        The columns that no selector could drop. The others are tested given these.
    selected : ndarray of int
        The columns that the fit chose; or all, if it mixed them.
    """

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        final = design = self.offered.final
        if not tables.is_sparse(final.table):
            design = with_levels(final, self.codes_in(self.offered), record.X)
        X = design.X if design is not final else tables.bare(final.table).tocsr()
        self.candidate_columns = design.columns
        self.selected = self._selected(X, design)
        is_used = (self.model.row_weights > 0)[design.rows] & np.isin(
            design.rows, record.trace.rows
        )
        self.rows, X = design.rows[is_used], X if is_used.all() else X[np.flatnonzero(is_used)]
        self.X, self.n_gaps = _filled(X)
        self.is_covariate = self._covariates(design)

    def _covariates(self, design: Design) -> Array:
        """They are named in a selector's ``keep``, or pass a selector by in another branch."""
        found = pd.Index(design.columns.terms).isin(self.offered.passing_by - {-1})
        for _, step in transforming(self.candidates[self.record.winner].steps):
            if hasattr(step, "selection_interval") and getattr(step, "keep", None) is not None:
                found |= kept_columns(step.keep, Design(lambda: None, design.rows, design.columns))
                break
        return np.asarray(found)

    def _selected(self, X: Any, design: Design) -> Array:
        """Find the last step's columns among the candidates: by name, or else by their values."""
        chosen, labels = self.record.trace.columns, pd.Index(design.columns.labels)
        fitted, everything = list(self.record.fitted), np.arange(len(labels))
        later = [x for name, x in transforming(fitted) if name not in self.offered.blind]
        is_named = pd.Index(chosen.labels).isin(labels).all()
        if not len(chosen.ids) or (
            is_named and all(hasattr(x, "get_feature_names_out") for x in later)
        ):
            return np.flatnonzero(labels.isin(chosen.labels))
        table = self.offered.last_blind.table
        with suppress(StepFailedError), users_step():
            for step in later:
                table = step.transform(tables.private_copy(table))
            table = table if sparse.issparse(table) else tables.numbers_only(tables.typed(table))
            last = fitted[-1][1]
            if (
                roles_of(fitted[-1:]) == [Role.PREDICTOR]
                and may_select(last)
                and len(nonzero(last))
            ):
                table = table[:, np.flatnonzero(nonzero(last))]
            return _copies_among(table, X)
        if (chosen.terms >= 0).all():
            return np.flatnonzero(np.isin(design.columns.terms, chosen.terms))
        return everything


def _copies_among(received: Any, X: Any) -> Array:
    """Return the columns of X that were received, in any units; or all, if some were not copies."""
    marks, wanted = _marks(X), _marks(received)
    order = np.argsort(marks)
    places = np.searchsorted(marks[order], wanted[:, None] * [1 - 1e-6, 1 + 1e-6])
    if (places[:, 0] == places[:, 1])[wanted > 0].any():
        return np.arange(X.shape[1])
    near = [order[start:stop] for start, stop in places]
    nearest = (x[np.abs(marks[x] - mark).argmin()] for x, mark in zip(near, wanted) if len(x))
    return np.unique(np.fromiter(nearest, int))


def _marks(X: Any) -> Array:
    """Sum up each column in one number, which shifting and scaling it do not change."""
    probes = np.random.default_rng(0).normal(size=(X.shape[0], 2))
    sums = np.abs((X if sparse.issparse(X) else _filled(X)[0]).T @ (probes - probes.mean(axis=0)))
    return np.where(sums[:, 1] > 1e-12, sums[:, 0] / np.maximum(sums[:, 1], 1e-12), 0.0)


def _filled(X: Any) -> tuple[Any, int]:
    values = X.data if sparse.issparse(X) else X
    if np.isfinite(values.sum()):
        return X, 0
    if sparse.issparse(X) or np.isinf(values).any():
        raise CannotTestError(
            "The candidate features have infinite or missing values. Impute them."
        )
    gaps = np.isnan(X)
    means = np.nansum(X, axis=0) / np.maximum(len(X) - gaps.sum(axis=0), 1)
    return np.where(gaps, means, X), int(gaps.sum())
