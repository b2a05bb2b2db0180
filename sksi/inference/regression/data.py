"""The data of a test in which y is random."""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from ... import exceptions
from ...adapters.cross_validation import Weights
from ...adapters.registry import Adapter
from ...data import tables
from ...data.columns import LINEAR_SCALERS, Columns
from ...data.design import Design
from ...design import candidates
from ...design import terms as levels
from ...design.candidates import Candidates, Evidence
from ...design.matching import positions_among, signatures
from ...design.terms import Terms, is_category, rough_features
from ...diagnostics.columns import copies_of, id_columns, ordered_like
from ...diagnostics.rows import duplicate_rows
from ...exceptions import CannotTestError, OtherModelError, StepFailedError
from ...fitting import declared, roles
from ...fitting.loop import inliers
from ...fitting.record import FitRecord
from ...fitting.roles import Named, Role, roles_of, transforming
from ...numerics.jit import Array
from ...protocol import Line
from ...results.result import Names
from ..data import Candidate, FittedData, identity_of
from ..settings import Settings
from .cox import Cox
from .families import Binomial, Family, Gaussian, Multinomial, Poisson, Tweedie
from .robust import robust_model

#: By name. A fit has the first that suits it.
FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Cox, Multinomial, Binomial, Poisson, Tweedie, Gaussian)
}


def family_of(predictor: Any, y: Any) -> type[Family]:
    """The family of a last step; or without one, that which y suggests."""
    return next(family for family in FAMILIES.values() if family.suits(predictor, y))


MOST_SUBGROUPS = 200
#: A model other than least squares needs so many events for each feature.
EVENTS_PER_FEATURE = 10
#: Down to so many, the simultaneous test still holds its level. See the study of few events.
FEWEST_EVENTS_PER_FEATURE = 5
#: Beyond so many columns, they are counted before any work is spent on their rank.
_MANY_COLUMNS = 500


class RegressionData(FittedData):
    """X is fixed, in whatever form it came, and y is read as its family reads it.

    Attributes
    ----------
    model : Family
        The response on all the rows. `y` is its numbers.
    subgroups : Subgroups or None
        A tree's leaves or the user's own, if the test is of those and not of features.
    tested_rows : ndarray of int
        Those that the fit kept. The full model takes back any that a step removed by y.
    wants_full_model : bool
        Whether coefficients are those in the model with all the candidate features.
    reports_features : bool
        Whether features are what the fit found. If a remover comes last, its flagged rows are.
    """

    y_is_random = True

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        self.last_steps = [declared.last_predictor(x.steps) for x in self.candidates]
        self.model = self._read_model()
        self.y, self.is_linear = self.model.y, self.model.is_linear
        self.tested_rows, self.picks_rows_by_y = record.trace.rows, False
        self._steps_saw_part = self.holds_rows  # A subclass may go on to test all the rows.
        self.tests_terms = settings.hypothesis == "term"
        self.wants_full_model = settings.target == "full"
        tests_subgroups = settings.hypothesis == "subgroup"
        randomized = record.randomized if tests_subgroups or self.is_by_hand else None
        self.subgroups = randomized.subgroups if randomized else None
        ends_in_remover = Role.REMOVER in self.roles and Role.PREDICTOR not in self.roles
        self.reports_features = self.holds_rows or not (ends_in_remover and self.is_linear)

    def _read_model(self) -> Family:
        """The response in its family, with the weights if the last step got them."""
        family, y = FAMILIES[self.record.family or ""], self.record.y
        y = declared.response_for(self.last_steps[self.record.winner], y)
        y = declared.transformed(y, self.transformations) if self.transformations else y
        suited = (x for x in self.last_steps[::-1] if x is not None and family.suits(x, y))
        model = family.read(y, next(suited, self.last_steps[0]))
        is_unweighted = any(
            step is not None and candidate.steps[-1][0] not in candidate.weighted
            for step, candidate in zip(self.last_steps, self.candidates)
        )
        weights = self._step_weights
        return model if weights is None or is_unweighted else model.weighted(weights.values)

    @cached_property
    def _step_weights(self) -> Weights | None:
        arguments = self.record.arguments
        weights = arguments.weights(self.record.X)
        return None if weights is None else Weights(weights, arguments.weighs_scores)

    @cached_property
    def transformations(self) -> list[Any]:
        """Those that the last step applies to y, if the tested model applies them too."""
        found = [declared.transformations_of_y(candidate.steps) for candidate in self.candidates]
        is_searched = len(set(map(repr, found))) > 1 or self.searched & {"func", "transformer"}
        # A test that moves or noises y needs it in the form that the steps got.
        is_clean = self.holds_rows or isinstance(self, UnselectedData)
        return [] if is_searched or not is_clean else found[0]

    @cached_property
    def searched(self) -> set[str]:
        """The names of the parameters that any search varies, without those of their steps."""
        searches = [part for part in (self.record.template, *self.parts) if roles.is_search(part)]
        return {key.split("__")[-1] for x in searches for key in roles.varied_parameters(x)}

    @property
    def n_counted(self) -> int:
        """The number of rows with a y and a weight."""
        return len(self.model.counted)

    def is_one_series(self, times: Array) -> bool:
        """Tell whether each time has one row, with one residual that an autoregression can fit."""
        has_residuals = self.model.has_intercept and not self.model.outcomes[1:]
        return has_residuals and times.max() + 1 == len(times)

    def shortage(self, n_features: int, events_each: int = EVENTS_PER_FEATURE) -> str | None:
        """Say what there is too little of for a test of so many features, if anything."""
        is_short = self.n_counted - n_features < max(10, n_features / 4)
        events = self.model.take(self.tested_rows).n_events()
        if not is_short and (self.is_linear or events >= events_each * n_features):
            return None
        unit = "events" if not self.is_linear and events < events_each * n_features else "rows"
        return f"there are too few {unit} for all {n_features} candidate features"

    @property
    def has_wide_selection(self) -> bool:
        """Whether the selected model plainly has more columns than its rows can bear."""
        columns = self.record.trace.columns
        if (rank := rough_rank(columns)) and not self.is_linear:
            return self.shortage(rank) is not None
        return max(len(np.unique(columns.terms)), rank) + 3 > self.n_counted

    def adapter(self) -> Adapter:
        linearized = None if self.is_linear else self.model.replay
        return Adapter(True, linearized, self._step_weights, self.record.arguments.groups_of_folds)

    @property
    def can_be_refitted(self) -> bool:
        return super().can_be_refitted and self.subgroups is None

    @cached_property
    def is_unselected(self) -> bool:
        """Whether y had no say in the tested model, so that no test of it is truncated."""
        [steps, *others] = (candidate.steps for candidate in self.candidates)
        return not (others or self.draw) and all(
            roles.ignores_y(step) or (role is Role.PREDICTOR and not declared.may_select(step))
            for (_, step), role in zip(steps, roles_of(steps))
        )

    @property
    def may_select_by_y(self) -> bool:
        """Whether conditioning may cost anything. Steps that only read X leave it nothing to do."""
        steps = self.candidates[0].steps
        return bool(self.draw or self.is_search) or any(
            declared.may_select(step) if role is Role.PREDICTOR else _may_read_y(step, role)
            for (_, step), role in zip(steps, roles_of(steps))
        )

    def clean_values(self) -> Array:
        return self.y

    @cached_property
    def seen(self) -> tuple[Any, Array]:
        return self.table, self.draw.applied(self.y) if self.draw else self.y

    def root(self, with_holdout: bool = False) -> Design:
        root = self._regressors
        return Design(lambda: self.table, root.rows, root.columns, root) if with_holdout else root

    @cached_property
    def _regressors(self) -> Design:
        """The input as one `Design`, so that the route and the noise model share work on it."""
        table = self.table
        return Design(lambda: table, np.arange(self.n_rows), Columns.labelled(self.columns.labels))

    def line(self, root: Design, slope: Array | None = None) -> Line:
        return Line(root, y=self.seen[1], y_slope=None if slope is None else slope[:, 0])

    def fit_arguments(self, line: Line, z: float) -> tuple[Any, Any]:
        return self.table, line.plain_response[0] + z * line.plain_response[1]

    @cached_property
    def subgroup_codes(self) -> Array:
        """Each input row's subgroup, or -1."""
        codes = np.full(self.n_rows, -1)
        if self.subgroups is not None:
            codes[self.record.trace.rows] = self.subgroups.codes
        return codes

    @cached_property
    def subgroup_dummies(self) -> Array:
        """A dummy for each subgroup, on all the rows."""
        if len(found := np.unique(self.subgroup_codes)) > MOST_SUBGROUPS:
            raise CannotTestError(
                f"There are {len(found)} subgroups, and a test takes up to {MOST_SUBGROUPS}. "
                "Limit the tree, as with max_leaf_nodes or min_samples_leaf."
            )
        return 1.0 * (self.subgroup_codes[:, None] == found)

    def offered_to(self, candidate: Candidate, rows: Array | None = None) -> Candidates:
        """Return what a candidate's steps make of the input without y.

        Given the `rows` that the fit kept, the winner's steps are as they were fitted, and get only
        those rows if any step follows a remover. Otherwise all are fitted anew, to all the rows.
        """
        steps = transforming(candidate.steps)

        def build() -> Candidates:
            design, evidence = self._regressors, Evidence(self.record.y)
            if rows is None:
                return Candidates(steps, design, evidence)
            in_order = roles_of(roles.opened(candidate.steps))
            earlier = takewhile(lambda role: role is not Role.REMOVER, in_order)
            n_earlier = sum(role in (Role.SELECTOR, Role.TRANSFORMER) for role in earlier)
            is_cut = len(rows) < self.n_rows and n_earlier < len(steps)
            if is_cut:
                design = design.take_rows(rows, None)
            if candidate is self.candidates[self.record.winner]:
                fitted = dict(self.record.fitted)
                has_others = (
                    is_cut or self._steps_saw_part or len(rows) > len(self.record.trace.rows)
                )
                evidence = Evidence(self.record.y, fitted, not has_others)
            probes = Design(lambda: self._probes, np.empty(0, dtype=int), design.columns)
            root = Design(lambda: design.table, design.rows, design.columns, probes)
            return Candidates(steps, root, evidence)

        # How a selector is set changes nothing of what it is offered.
        key = [
            name if roles.is_supervised_selector(x) else (name, identity_of(x)) for name, x in steps
        ]
        return self.memo((rows is None or len(rows), *key), build)

    @cached_property
    def offered(self) -> Candidates:
        """What the fitted steps made without y."""
        return self.offered_to(self.candidates[self.record.winner], self.tested_rows)

    @cached_property
    def _probes(self) -> Any:
        """Rows along which the input's curves can be drawn."""
        curved = candidates.curved_inputs(self.offered.final.columns)
        return candidates.probe_rows(self.record.X, curved)

    @cached_property
    def candidate_designs(self) -> list[list[Design]]:
        """For each different candidate, the numeric tables on the way to its first selector."""
        walks = dict.fromkeys(map(self.offered_to, self.candidates))
        return [list(filter(candidates.is_usable, walk.chain)) for walk in walks]

    @cached_property
    def full_design(self) -> Design | None:
        """The regressors of the model whose residuals estimate the error variance.

        It is the widest of the `candidate_designs`, as PCA may drop part of the signal, and without
        a copy of y that was left in the table.
        """
        designs = [design for chain in self.candidate_designs for design in reversed(chain)]
        widest = max(designs, key=lambda design: len(design.columns.ids), default=None)
        if self.subgroups is not None:  # They explain part of y too.
            features = rough_features(self.table if widest is None else widest.X, y=self.y)
            return Design.of(np.hstack([features, self.subgroup_dummies]))
        if widest is None:
            has_text = self.is_by_hand and (self.record.trace.columns.sources < 0).any()
            return Design.of(rough_features(self.table, y=self.y)) if has_text else None
        stray = copies_of(self.y, widest.X)
        stray[stray] = ~np.isin(widest.columns.terms[stray], self.record.trace.columns.terms)
        return widest.take_columns(np.flatnonzero(~stray)) if stray.any() else widest

    @cached_property
    def duplicates(self) -> Array | None:
        """The `duplicate_rows` of the columns that a model may receive, among the counted rows."""
        X, rows = self.checked_table()
        if (found := duplicate_rows(X, self.model.outcome_values[rows])) is None:
            return None
        codes = found.max() + 1 + np.arange(self.n_rows)
        codes[rows] = found
        return np.asarray(pd.factorize(codes)[0])

    def checked_table(self) -> tuple[Any, Array]:
        X = self.table if self.full_design is None else self.full_design.X
        rows = np.flatnonzero(self.model.row_weights)
        return X if len(rows) == self.n_rows else tables.take_rows(X, rows), rows

    def with_other_candidates(self, selected: Design) -> tuple[Design, list[list[int]]]:
        """Return the columns as they reach the last step, and then the candidates that did not.

        With them come the sets of dummies for every level, as the candidates' order has them.
        """
        if not all(self.candidate_designs):
            raise CannotTestError(
                'target="full" needs all the candidate features as complete numbers. Encode and '
                "impute them before the first selector."
            )
        table, *varied = (chain[-1] for chain in self.candidate_designs)
        if any(not np.array_equal(x.columns.labels, table.columns.labels) for x in varied):
            raise CannotTestError(
                'target="full" needs one set of candidate features, and the search varies them. '
                "Fix the steps that make features, or use the default target."
            )
        rows = selected.rows
        has_fewer_rows = self._steps_saw_part or len(self.record.trace.rows) < self.n_rows
        if has_fewer_rows and candidates.is_usable(self.offered.chain[-1]):
            table = self.offered.chain[-1]  # Its steps learnt from those rows alone.
        table = table.take_rows(np.searchsorted(table.rows, rows), None)
        chosen = positions_among(selected, table.X, table.columns.labels, 'target="full"')
        others = np.setdiff1d(np.flatnonzero(~copies_of(self.y[rows], table.X)), chosen)
        n_rows = np.count_nonzero(self.model.row_weights[rows] + np.isnan(self.y[rows]))
        if (width := len(chosen) + len(others)) > n_rows - 3:
            raise CannotTestError(
                f'target="full" needs more rows than candidate features, and has {n_rows} for '
                f'{width}. Use the default target, or conditioning="hybrid".'
            )
        places = {j: place for place, j in enumerate([*chosen.tolist(), *others.tolist()])}
        sets = [x for x in Terms(table, None).full_sets() if set(x) <= places.keys()]
        sets = [[places[j] for j in dummies] for dummies in sets]
        # Of two levels either may be the baseline, since that changes only the sign.
        sets = [x[::-1] if len(x) == 2 and x[0] < len(chosen) <= x[1] else x for x in sets]
        X = np.hstack([selected.X, table.X[:, others]])
        parts = [selected.columns, table.columns.take(others)]
        return Design(lambda: X, rows, Columns.joined(parts, ["", ""], table.columns)), sets


def rough_rank(columns: Columns) -> int:
    """Count the free columns of a large table without factorising it, or return 0 for a small one.

    Each category or spline is taken to have one column that is a sum of the others.
    """
    count = len(columns.ids) - int(np.sum(np.bincount(columns.terms + 1)[1:] > 1))
    return count if count > _MANY_COLUMNS else 0


class UnselectedData(RegressionData):
    """Clean y, on rows that y had no say in, with all the features that the fit was offered."""

    is_unselected = True

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        self.draw, self.subgroups, self.wants_full_model = None, None, True
        if Role.REMOVER in self.roles:
            self._take_back_rows()

    @cached_property
    def fit_intercept(self) -> bool:
        """Whether any candidate has one. A model that followed the winner would depend on y."""
        return any(
            declared.has_intercept(
                [(name, roles.wrappers_and_model(step)[-1]) for name, step in candidate.steps]
            )
            for candidate in self.candidates
        )

    def _take_back_rows(self) -> None:
        """Keep the rows that a step removed by y, since their removal would bias any estimate."""
        winner = self.candidates[self.record.winner]
        is_logistic = bool(self.model.classes) and self.model.has_intercept and self.fit_intercept
        sampler = harmless_sampler(winner.steps, self.record, is_logistic)
        for candidate in (winner, *self.candidates):  # The winner's walk has the fitted steps.
            steps = [named for named in candidate.steps if identity_of(named[1]) != sampler]
            blind = self.offered_to(candidate, self.record.trace.rows).blind
            if name := step_that_picks_rows_by_y(steps, blind=blind):
                earlier = list(takewhile(lambda named: named[0] != name, steps))
                # A search may vary the earlier removers too.
                self.tested_rows = _kept_by([] if self.is_search else earlier, self.record)
                self.picks_rows_by_y = True
                return

    def codes_in(self, offered: Candidates, received: Design | None = None) -> Array:
        """Return a mask of the candidates whose numbers are only the codes of some levels."""
        final = offered.final
        are_codes = np.isin(final.columns.terms, list(offered.recoded))
        models = [model for model in self.last_steps if model is not None]
        if not all(map(declared.is_linear, models)):
            are_codes |= levels.coded_categories(final, self.record.X)
            are_codes |= received is not None and levels.declared_codes(final, received, models)
        return are_codes


class FullModelData(UnselectedData):
    """The fit, read as one without a selection: clean y, on all the features that it was offered.

    Attributes
    ----------
    design : Design
        The candidate features, on the rows that were kept and are complete.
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
        self._restrict()
        width = len(self.design.columns.ids)
        if self.n_counted < width + 3 and self.n_counted < self.rank + 3:
            self._refuse_width(self.design.columns.terms)
        if self.picks_rows_by_y and self.is_linear:
            self.model = robust_model(self.model, self.full_design.X, self.fit_intercept)
            self.y = self.model.y

    def _restrict(self) -> None:
        """Leave out the columns that the tested model does not have."""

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
            raise exceptions.TooWide(shortage)

    def _refuse_width(self, terms: Array) -> NoReturn:
        inputs, counts = np.unique(terms, return_counts=True)
        if ids := id_columns(self.record.X, inputs[(inputs >= 0) & (counts > self.n_counted / 2)]):
            raise CannotTestError(
                f"Drop {Names(ids)} from X, and fit again: it differs in every row, as an id "
                "does, and its dummies leave no rows for a test."
            )
        raise exceptions.TooWide(
            f"the full model needs more rows than candidate features, and has {self.n_counted:,} "
            f"rows for {len(terms):,}"
        )

    def _read_design(self) -> None:
        """Build the design without y, and check it against what the last step really got."""
        offered, traced = self.offered, self.record.trace.columns
        received = None
        if len(traced.ids) and self.record.fitted:
            received = candidates.received_by_last_step(list(self.record.fitted), offered)
        design = self._regressors_of(offered, received)
        if self.record.randomized and self.record.randomized.draw.holds_rows:
            is_held = self.record.randomized.draw.hidden_rows(self.n_rows)[design.rows]
            design = levels.with_unseen_levels(design, self.record.X, is_held)
        if received is None:
            use = candidates.Use.by_labels(traced, design.columns)
        else:
            last = self.record.fitted[-1][1]
            use = candidates.checked_use(received, last, design, self.fit_intercept)
        design = self._complete_rows(design)
        is_kept = ~self._restates_y(design, use.is_chosen)
        self.design = design if is_kept.all() else design.take_columns(np.flatnonzero(is_kept))
        self.selected = np.flatnonzero(use.is_chosen[is_kept])
        self.model_scales = use.scales[is_kept]
        self.has_own_features = use.are_copies or received is offered.final

    def _regressors_of(self, offered: Candidates, received: Design | None = None) -> Design:
        """Return the candidates as numbers, with dummies for what the last step takes as levels."""
        are_codes = self.codes_in(offered, received)
        return levels.merged_indicators(levels.with_levels(offered.final, are_codes, self.record.X))

    def _complete_rows(self, design: Design) -> Design:
        """Drop the removed rows, and those with a missing value, however the last step marks it."""
        is_complete = np.isfinite(design.X).all(axis=1) & ~np.isnan(self.y[design.rows])
        is_complete &= np.isin(design.rows, self.tested_rows)
        for marker in filter(np.isfinite, set(map(declared.missing_marker, self.last_steps))):
            is_complete &= ~(np.equal(design.X, marker) & ~Terms(design, None).is_dummy).any(axis=1)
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
            raise CannotTestError(
                f"Drop {Names(named)} from X, and fit again: it is y itself, or y in another form."
            )
        return np.asarray(stray)

    def _count_others(self) -> int:
        """Models that differ only in their columns' units are one. Those on other rows are not."""
        if not self.is_search:
            return 0
        keys, fingerprints = [], dict[Candidates, tuple[float, ...]]()
        for candidate in self.candidates:
            if (offered := self.offered_to(candidate, self.tested_rows)) not in fingerprints:
                fingerprints[offered] = tuple(signatures(self._regressors_of(offered).X).round(5))
            steps = zip(candidate.steps, roles_of(candidate.steps))
            removers = [identity_of(step) for (_, step), role in steps if role is Role.REMOVER]
            keys.append((fingerprints[offered], *([] if self.picks_rows_by_y else removers)))
        return sum(len(key[0]) for key in set(keys) - {keys[self.record.winner]})


class SubmodelData(FullModelData):
    """The model of only the selected candidates, on the full model's rows.

    Attributes
    ----------
    n_directions : int
        The dimension of the space in which the contrasts of all such models lie.
    n_coefficients : int
        The number of coefficients in all the models of this size, times the number of sizes.
    full_model : FullModelData or None
        That of all the candidates, if it has a test.
    """

    def __init__(self, record: FitRecord, settings: Settings, full: FullModelData | None) -> None:
        super().__init__(record, settings)
        self.full_model = full

    def _check_width(self, settings: Settings) -> None:
        if rough_rank(self.offered.final.columns) > self.n_counted:
            raise exceptions.TooWide("no bound for all its submodels would be of use")

    def _restrict(self) -> None:
        if not (self.has_own_features and len(self.selected)):
            raise exceptions.NoFullModel("the last step's features are not among the candidates")
        count, size = len(self.design.columns.ids) + self.n_other_candidates, len(self.selected)
        self.n_directions = min(count, self.n_counted) * (n_each := len(self.model.outcomes))
        self.n_coefficients = min(count * math.comb(count, size) * size * n_each, 10**100)
        self.design = self.design.take_columns(self.selected)
        self.model_scales = self.model_scales[self.selected]
        self.selected = np.arange(len(self.selected))


def step_that_picks_rows_by_y(
    steps: list[Named], counts_imputers: bool = False, blind: Collection[str] = ()
) -> str | None:
    """Name the first remover, or if asked imputer of y, whose choice may depend on y in any way.

    The steps named in `blind` were seen to do without y.
    """
    has_selected = False
    for (name, step), role in zip(steps, roles_of(steps)):
        reads_y = name not in blind and _may_read_y(step, role)
        if role is Role.REMOVER and (reads_y or has_selected):
            return name
        if role is Role.IMPUTER and has_selected and counts_imputers:
            return name
        has_selected |= reads_y and role is not Role.IMPUTER
    return None


def _may_read_y(step: Any, role: Role) -> bool:
    """Only sksi's own steps are believed when they deny it. A detector is never given y."""
    if roles.ignores_y(step) or (role is Role.REMOVER and not hasattr(step, "fit_resample")):
        return False
    return not hasattr(step, "selection_interval") or any(map(roles.requires_y, roles.nested(step)))


def harmless_sampler(steps: list[Named], record: FitRecord, is_logistic: bool) -> str | None:
    """Return the `identity_of` the only remover, if it is a sampler that does a test no harm.

    It does none if it keeps the same rows without y. In a logistic model, nor if it keeps them
    whatever X is: sampling by class changes only the intercept (Prentice and Pyke, 1979).
    """
    removers = [j for j, role in enumerate(roles_of(steps)) if role is Role.REMOVER]
    if len(removers) != 1 or record.randomized is not None:
        return None
    step, earlier = steps[removers[0]][1], transforming(steps[: removers[0] + 1])
    if hasattr(step, "selection_interval") or not hasattr(step, "fit_resample"):
        return None
    walk = Candidates(earlier, Design.of(record.X), Evidence(record.y))
    X, order = walk.last_blind.table, np.random.default_rng(0).permutation(len(record.y))
    trials = [(X, None)] if len(walk.blind) == len(earlier) else []
    if is_logistic:
        trials.append((tables.shuffled(X, order), record.y))
    for table, y in trials:
        with suppress(StepFailedError):
            if np.array_equal(_kept(step, table, y), record.trace.rows):
                return identity_of(step)
    return None


def _kept(remover: Any, table: Any, y: Any = None) -> Array:
    with candidates.users_step():
        return np.flatnonzero(inliers(clone(remover), tables.private_copy(table), y, {}))


def _kept_by(steps: list[Named], record: FitRecord) -> Array:
    """Return the rows that some steps keep when they get no y."""
    design = Design.of(record.X)
    for place, role in enumerate(roles_of([*steps, ("last", LinearRegression())])):
        if role is Role.REMOVER:
            walk = Candidates(transforming(steps[: place + 1]), design, Evidence(record.y))
            design = design.take_rows(_kept(steps[place][1], walk.last_blind.table), None)
    return design.rows


def departures(data: RegressionData, of_objective: bool = True) -> Iterator[str]:
    """Say what to do about each thing that the last step declares, and a test cannot follow.

    Only a summary promises the step's own objective. ``test()`` names the model that it tests.
    """
    is_full = isinstance(data, UnselectedData)
    for candidate, model in zip(data.candidates, data.last_steps):
        if model is None:
            continue
        name, wrappers = type(model).__name__, roles.wrappers_and_model(candidate.steps[-1][1])
        if of_objective and not (objective := declared.objective_of(model)).is_known:
            yield f"The objective of {name}, {objective.name[:40]!r}, has no test of coefficients."
        # An ensemble or a calibrator may hide pipelines, whose columns nothing outside can see.
        for part in list(roles.nested(outer := wrappers[-1 if is_full else 0]))[1:]:
            if hasattr(part, "transform") and not (
                hasattr(part, "predict")
                or hasattr(part, "steps")
                or isinstance(part, LINEAR_SCALERS)
                or roles.is_supervised_selector(part)
            ):
                yield (
                    f"Move {type(part).__name__} out of {type(outer).__name__}, into the pipeline: "
                    "the test cannot see what it makes."
                )
        if declared.transformations_of_y(candidate.steps) and not data.transformations:
            yield (
                "Fit the pipeline to the transformed y itself: TransformedTargetRegressor models "
                "that, and these steps can be tested only on y as it was passed."
            )
        yield from () if is_full else _misread_numbers(data, model)


def _misread_numbers(data: RegressionData, model: Any) -> Iterator[str]:
    """The model of the selected columns takes each number at its face value."""
    columns, X, name = data.record.trace.columns, data.record.X, type(model).__name__
    are_codes = declared.declared_categories(model, columns.labels)
    if not declared.is_linear(model):
        are_codes |= np.array([j >= 0 and is_category(X, j) for j in columns.sources], bool)
    if are_codes.any():
        coded = Names(columns.labels[are_codes])
        yield f"Encode {coded} by OneHotEncoder: {name} reads categories, and a slope is tested."
    marker = declared.missing_marker(model)
    if marker and not np.isnan(marker) and (tables.numbers_only(X) == marker).any():
        yield f"Impute {marker:g}: {name} reads it as missing, and the test as a number."


def refuse_another_model(
    data: RegressionData, why_not_full_model: str | None = None, of_objective: bool = True
) -> None:
    """A table is of the model that the last step declares, or there is none."""
    if cause := next(departures(data, of_objective), None):
        if why_not_full_model:
            cause += f" A model of all the candidate features has no test: {why_not_full_model}."
        raise OtherModelError(f"This fit's own model has no table. {cause} {exceptions.OR_REFIT}")
