"""The data of a test in which y is random."""

from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from ..._compat import is_search
from ...adapters.cross_validation import Weights
from ...adapters.registry import Adapter
from ...data.columns import Columns
from ...data.design import Design
from ...design.candidates import Candidates, Evidence, curved_inputs, is_usable, probe_rows
from ...design.matching import copies_of
from ...design.terms import rough_features
from ...exceptions import CannotTestError
from ...fitting.declared import (
    last_predictor,
    may_select,
    response_for,
    transformations_of_y,
    transformed,
)
from ...fitting.record import FitRecord
from ...fitting.roles import (
    Role,
    ignores_y,
    is_supervised_selector,
    opened,
    roles_of,
    transforming,
    varied_parameters,
)
from ...numerics.jit import Array
from ...protocol import Line
from ..data import Candidate, FittedData, identity_of
from ..settings import Settings
from .cox import Cox
from .families import Binomial, Family, Gaussian, Multinomial, Poisson, Tweedie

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
    wants_full_model : bool
        Whether coefficients are those in the model with all the candidate features.
    reports_features : bool
        Whether features are what the fit found. If a remover comes last, its flagged rows are.
    """

    y_is_random = True

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        self.last_steps = [last_predictor(candidate.steps) for candidate in self.candidates]
        self.model = self._read_model()
        self.y, self.is_linear = self.model.y, self.model.is_linear
        self.tests_terms = settings.hypothesis == "term"
        self.wants_full_model = settings.target == "full"
        tests_subgroups = settings.hypothesis == "subgroup"
        randomized = record.randomized if tests_subgroups or self.is_by_hand else None
        self.subgroups = randomized.subgroups if randomized else None
        ends_in_remover = Role.REMOVER in self.roles and Role.PREDICTOR not in self.roles
        holds_rows = self.draw is not None and self.draw.holds_rows
        self.reports_features = holds_rows or not (ends_in_remover and self.is_linear)

    def _read_model(self) -> Family:
        """The response in its family, with the weights if the last step got them."""
        family, y = FAMILIES[self.record.family or ""], self.record.y
        y = response_for(self.last_steps[self.record.winner], y)
        y = transformed(y, self.transformations) if self.transformations else y
        suited = (
            step for step in self.last_steps[::-1] if step is not None and family.suits(step, y)
        )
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

    @property
    def _follows_selection_in_y(self) -> bool:
        """Whether the test moves or noises y, and so needs it in the form that the steps got."""
        return not (self.draw and self.draw.holds_rows)

    @cached_property
    def transformations(self) -> list[Any]:
        """Those that the last step applies to y, if the tested model applies them too."""
        found = [transformations_of_y(candidate.steps) for candidate in self.candidates]
        is_searched = len(set(map(repr, found))) > 1 or self.searched & {"func", "transformer"}
        return [] if is_searched or self._follows_selection_in_y else found[0]

    @cached_property
    def searched(self) -> set[str]:
        """The names of the parameters that any search varies, without those of their steps."""
        searches = [part for part in (self.record.template, *self.parts) if is_search(part)]
        return {key.split("__")[-1] for search in searches for key in varied_parameters(search)}

    @property
    def n_counted(self) -> int:
        """The number of rows with a y and a weight."""
        return len(self.model.counted)

    def shortage(self, n_features: int, events_each: int = EVENTS_PER_FEATURE) -> str | None:
        """Say what there is too little of for a test of so many features, if anything."""
        is_short = self.n_counted - n_features < max(10, n_features / 4)
        events = self.model.take(self.record.trace.rows).n_events()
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
            ignores_y(step) or (role is Role.PREDICTOR and not may_select(step))
            for (_, step), role in zip(steps, roles_of(steps))
        )

    def clean_values(self) -> Array:
        return self.y

    @cached_property
    def seen(self) -> tuple[Any, Array]:
        return self.table, self.draw.applied(self.y) if self.draw else self.y

    def root(self, with_holdout: bool = False) -> Design:
        if not with_holdout:
            return self._regressors
        shared = self._regressors
        return Design(lambda: self.table, shared.rows, shared.columns, shared)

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

    @property
    def _holds_rows(self) -> bool:
        return self.record.randomized is not None and self.record.randomized.draw.holds_rows

    @property
    def has_fewer_rows(self) -> bool:
        """Whether some steps were fitted without rows that were removed or held back."""
        return self._holds_rows or len(self.record.trace.rows) < self.n_rows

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
            roles = takewhile(lambda x: x is not Role.REMOVER, roles_of(opened(candidate.steps)))
            n_earlier = sum(role in (Role.SELECTOR, Role.TRANSFORMER) for role in roles)
            is_cut = len(rows) < self.n_rows and n_earlier < len(steps)
            if is_cut:
                design = design.take_rows(rows, None)
            if candidate is self.candidates[self.record.winner]:
                fitted = dict(self.record.fitted)
                evidence = Evidence(self.record.y, fitted, not (is_cut or self._holds_rows))
            probes = Design(lambda: self._probes, np.empty(0, dtype=int), design.columns)
            root = Design(lambda: design.table, design.rows, design.columns, probes)
            return Candidates(steps, root, evidence)

        # How a selector is set changes nothing of what it is offered.
        key = [name if is_supervised_selector(x) else (name, identity_of(x)) for name, x in steps]
        return self.memo((rows is None, *key), build)

    @cached_property
    def offered(self) -> Candidates:
        """What the fitted steps made without y."""
        return self.offered_to(self.candidates[self.record.winner], self.record.trace.rows)

    @cached_property
    def _probes(self) -> Any:
        """Rows along which the input's curves can be drawn."""
        return probe_rows(self.record.X, curved_inputs(self.offered.final.columns))

    @cached_property
    def candidate_designs(self) -> list[list[Design]]:
        """For each different candidate, the numeric tables on the way to its first selector."""
        walks = dict.fromkeys(map(self.offered_to, self.candidates))
        return [list(filter(is_usable, walk.chain)) for walk in walks]

    @cached_property
    def full_design(self) -> Design | None:
        """The regressors of the model whose residuals estimate the noise.

        It is the widest of the `candidate_designs`, as PCA may drop part of the signal, and without
        a copy of y that was left in the table.
        """
        designs = [design for chain in self.candidate_designs for design in reversed(chain)]
        widest = max(designs, key=lambda design: len(design.columns.ids), default=None)
        if self.subgroups is not None:  # They explain part of y too.
            features = rough_features(
                self.table if widest is None else widest.X, np.ones(self.n_rows, bool)
            )
            return Design.of(
                np.hstack([features[:, ~copies_of(self.y, features)], self.subgroup_dummies])
            )
        if widest is None and self.is_by_hand and (self.record.trace.columns.sources < 0).any():
            features = rough_features(self.table, np.ones(self.n_rows, bool))  # Text was chosen.
            return Design.of(features[:, ~copies_of(self.y, features)])
        if widest is None:
            return None
        stray = copies_of(self.y, widest.X)
        stray[stray] = ~np.isin(widest.columns.terms[stray], self.record.trace.columns.terms)
        return widest.take_columns(np.flatnonzero(~stray)) if stray.any() else widest


def rough_rank(columns: Columns) -> int:
    """Count the free columns of a large table without factorising it, or return 0 for a small one.

    Each category or spline is taken to have one column that is a sum of the others.
    """
    count = len(columns.ids) - int(np.sum(np.bincount(columns.terms + 1)[1:] > 1))
    return count if count > _MANY_COLUMNS else 0
