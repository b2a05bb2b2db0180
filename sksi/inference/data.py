"""A fit as a test reads it: its data, what it selected, and the event of selecting that again."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.model_selection import ParameterGrid
from sklearn.neighbors import KNeighborsTransformer, RadiusNeighborsTransformer

from ..adapters.registry import Adapter
from ..data import tables
from ..data.columns import Columns
from ..data.design import Design, Memo
from ..exceptions import CannotTestError
from ..fitting import roles
from ..fitting.declared import described_steps
from ..fitting.draws import GaussianDraw
from ..fitting.record import FitRecord, Randomized
from ..fitting.roles import Named, Role, flatten, nested, steps_of
from ..fitting.trace import ENCODERS, Trace
from ..numerics.jit import Array
from ..protocol import Goal, Line
from ..replay import Guide, Stage
from ..results.result import plain_values
from .settings import Settings


@dataclass(frozen=True)
class Candidate:
    """One pipeline that the fit may have chosen, with its flat `steps`.

    `arguments` names the fit arguments that each step got.
    """

    estimator: Any
    steps: list[Named]
    arguments: dict[str, list[str]]

    @property
    def weighted(self) -> frozenset[str]:
        """The names of the steps that got ``sample_weight``."""
        return frozenset(name for name, got in self.arguments.items() if "sample_weight" in got)


class FittedData(Memo, ABC):
    """What tests of a random y and of a random X both need. A subclass serves each.

    A Randomizer is not among the candidates' steps: they run on the noised data, which `seen` has.

    Attributes
    ----------
    table : array-like
        The input of the `candidates`, without noise. It has `width` columns.
    columns : Columns
        Those that can be tested, traced to the user's input.
    is_linear : bool
        Whether the random part takes any real values, so that a test can move it and refit.
    leading : dict
        For each step that is already applied to `table`, by its flat name, what is left of it.
    """

    y_is_random: ClassVar[bool]
    is_linear = True

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(1)
        self.record, self.is_search = record, roles.is_search(record.template)
        self.draw = record.randomized.draw if record.randomized else None
        self.table, self.columns = record.X, Columns.of(record.X)
        self.leading: dict[str, Any] = {}
        self.n_rows, self.width = tables.n_rows(record.X), len(self.columns.ids)
        estimators = candidate_estimators(record.template)
        routed = zip(estimators, record.arguments.by_step or repeat({}))
        self.candidates = [Candidate(x, flatten(steps_of(x)), arguments) for x, arguments in routed]
        self.roles = {role for c in self.candidates for role in roles.roles_of(c.steps)}
        moves_X = not self.y_is_random and settings.method not in ("simultaneous", "valley")
        for candidate in self.candidates:
            _refuse_unaccountable(candidate.steps, moves_X, record.randomized)
        self._noised_from = roles.randomizer_position(steps := self.candidates[0].steps)
        self._randomizer = None if self._noised_from is None else steps[self._noised_from][0]
        for candidate in self.candidates:
            candidate.steps[:] = [x for x in candidate.steps if x[0] != self._randomizer]

    @property
    def is_by_hand(self) -> bool:
        """Whether the user made the selection, outside any pipeline."""
        return self.record.template is None

    @property
    def holds_rows(self) -> bool:
        """Whether the test is on rows that a Randomizer held back."""
        return self.draw is not None and self.draw.holds_rows

    @property
    def can_be_refitted(self) -> bool:
        """Whether the steps show all that was chosen."""
        return not (self.is_by_hand or (self.record.randomized and self.record.randomized.opaque))

    def has_step(self, kinds: type | tuple[type, ...]) -> bool:
        return any(isinstance(part, kinds) for part in self.parts)

    @cached_property
    def parts(self) -> list[Any]:
        """Every estimator in the candidates' steps, also those inside others."""
        return list(nested([candidate.steps for candidate in self.candidates]))

    @cached_property
    def gaussian_draw(self) -> GaussianDraw | None:
        """The Gaussian noise that a Randomizer added to the random part, if it added any."""
        return None if self.draw is None else self.draw.as_gaussian(self.clean_values)

    @property
    def step_names(self) -> tuple[str, ...]:
        """The fitted steps, in words."""
        winner = self.candidates[self.record.winner].estimator
        return () if self.is_by_hand else described_steps(winner)

    def with_labels(self, keys: dict[str, list[Any]]) -> dict[str, list[Any]]:
        """The key columns, each followed by the labels that X has for its positions."""
        X, columns = self.record.X, {}
        labels = {"sample": tables.row_labels(X), "feature": tables.column_labels(X)}
        for name, values in keys.items():
            columns[name] = plain_values(values)
            # Steps name the new columns that they make.
            if (known := labels.get(name)) is not None:
                named = [key if isinstance(key, str) else known[key] for key in values]
                columns[f"{name}_label"] = plain_values(named)
        return columns

    def template(self, seed: int | None = None) -> Any:
        """An unfitted copy of the user's estimator that starts from `table`.

        It has the Randomizer only if it is given a `seed` for it.
        """
        template, changes = clone(self.record.template), clone(self.leading, safe=False)
        if (name := self._randomizer) is not None:
            changes |= {name: "passthrough"} if seed is None else {f"{name}__random_state": seed}
        if changes:
            (template.estimator if self.is_search else template).set_params(**changes)
        return template

    @abstractmethod
    def clean_values(self) -> Array:
        """The random part, as a Randomizer got it."""

    @property
    @abstractmethod
    def seen(self) -> tuple[Any, Any]:
        """The table and the response that the steps were fitted to."""

    @abstractmethod
    def root(self, with_holdout: bool = False) -> Design:
        """The design that the candidates start from; perhaps with every row also held out."""

    @abstractmethod
    def line(self, root: Design, slope: Array | None = None) -> Line:
        """The data that the steps see, with the random part moving along `slope` or still."""

    @abstractmethod
    def fit_arguments(self, line: Line, z: float) -> tuple[Any, Any]:
        """X and y at a point of a line, in the containers that the user's estimator expects."""

    def adapter(self) -> Adapter:
        """What replays the steps along a line."""
        return Adapter(self.y_is_random)


def candidate_estimators(template: Any) -> list[Any]:
    """The pipeline itself, or one copy for each candidate of a search."""
    if not roles.is_search(template):
        return [template]
    grid = ParameterGrid(template.param_grid)
    return [deepcopy(template.estimator).set_params(**deepcopy(params)) for params in grid]


def identity_of(step: Any) -> str:
    """A key that is equal for steps which would be fitted alike."""
    return repr((type(step), step.get_params() if hasattr(step, "get_params") else id(step)))


def _refuse_unaccountable(steps: list[Named], moves_X: bool, randomized: Randomized | None) -> None:
    """Refuse a pipeline that no method can account for."""
    made_distances = False
    parts = [(name, part, part is step) for name, step in steps for part in nested(step)]
    for name, part, is_step in parts:
        if isinstance(part, FrozenEstimator) or getattr(part, "prefit", False):
            raise CannotTestError(
                f"Step {name!r} was fitted outside the pipeline, so the test cannot account for "
                "what it saw. Let the pipeline fit it; or, if it was fitted on independent data, "
                "apply it to X beforehand."
            )
        if roles.adds_noise(part) and not (is_step and randomized):
            raise CannotTestError(
                f"Step {name!r} has a Randomizer where its noise cannot be followed. Make the "
                "Randomizer a step of the outermost SIPipeline, and keep it out of any grid."
            )
        for key in () if made_distances else ("metric", "affinity", "kernel", "dissimilarity"):
            if isinstance(value := getattr(part, key, None), str) and "precomputed" in value:
                raise CannotTestError(
                    f"Step {name!r} has {key}={value!r}, so X holds distances or similarities, "
                    "and a test needs the features that they came from. Pass the table of "
                    f"features as X, and name the {key} that the step should compute."
                )
        made_distances |= isinstance(part, KNeighborsTransformer | RadiusNeighborsTransformer)
        if moves_X and isinstance(part, ENCODERS) and not (randomized and randomized.categories):
            raise CannotTestError(
                f"{type(part).__name__} reads categories, which a test cannot move. Start the "
                "pipeline with sksi.Randomizer() and then a ColumnTransformer that encodes them; "
                "or pass the clusters to sksi.compare_clusters."
            )
        marker = part.missing_values if isinstance(part, SimpleImputer) else None
        if moves_X and isinstance(marker, int | float) and not np.isnan(marker):
            raise CannotTestError(
                f"SimpleImputer(missing_values={marker!r}) treats a number as missing, and the "
                "test moves every number. Mark missing entries with NaN."
            )


REMOVED, NOISE = -2, -1


def row_states(line: Line, n_rows: int) -> Array:
    """Return each input row's cluster (0 without a clusterer), or NOISE or REMOVED."""
    states = np.full(n_rows, REMOVED, dtype=np.int64)
    states[line.rows] = 0 if line.labels is None else np.maximum(line.labels, NOISE)
    return states


@dataclass(frozen=True, eq=False)
class Event(ABC):
    """The selection event: what a refit must select again to count as like the user's fit.

    A subclass adds the requirements on features and clusters.

    Attributes
    ----------
    keep : ndarray of bool
        The input rows that must be neither removed nor noise.
    flag : ndarray of bool
        Those that must be one or the other.
    removed : ndarray of bool or None
        Exactly which of them must be removed.
    """

    keep: Array
    flag: Array
    removed: Array | None

    def matches(self, line: Line | None, fit_intercept: bool) -> bool:
        """Whether a pipeline's output meets the event. None stands for a fit that failed."""
        return line is not None and line.memo(self, lambda: self._matches(line))

    @abstractmethod
    def _matches(self, line: Line) -> bool: ...

    def _rows_match(self, states: Array) -> bool:
        if np.where(states < 0, self.keep, self.flag).any():
            return False
        return self.removed is None or not ((states == REMOVED) != self.removed).any()

    def guide(self, stages: list[Stage]) -> Guide:
        """For each stage, what its output must satisfy whatever the later stages do."""
        later = {stage: [other.role for other in stages[i + 1 :]] for i, stage in enumerate(stages)}

        def goal(stage: Stage, line: Line) -> Goal | None:
            roles = later[stage]
            if stage.role in (Role.SELECTOR, Role.PREDICTOR):
                is_last = Role.SELECTOR not in roles and Role.PREDICTOR not in roles
                place = (is_last, Role.TRANSFORMER in roles)
                return line.memo((self, *place), lambda: self._feature_goal(line, *place))
            if stage.role in (Role.REMOVER, Role.CLUSTERER):
                key = (stage.role, Role.REMOVER not in roles, Role.CLUSTERER in roles)
                return line.memo((self, *key), lambda: self._row_goal(line, *key))
            return None

        return goal

    @abstractmethod
    def _feature_goal(self, line: Line, is_last: bool, transformer_follows: bool) -> Goal | None:
        """The goal of a selector, which `is_last` if no other follows it."""

    def _row_goal(
        self, line: Line, role: Role, no_remover_follows: bool, clusterer_follows: bool
    ) -> Goal:
        """Return what a remover's output must satisfy for this event to hold."""
        keep, flag = self.keep[line.rows], self.flag[line.rows]
        nothing = np.zeros_like(keep)
        if self.removed is not None:
            removed = self.removed[line.rows]
            return Goal(~removed, removed if no_remover_follows else nothing)
        if line.labels is not None:
            flag = flag & (line.labels >= 0)
        return Goal(keep, flag if no_remover_follows and not clusterer_follows else nothing)


def goal_of_features(line: Line, features: Array, drops_others: bool) -> Goal:
    """Keep the columns of the line whose ids are among the `features`."""
    ids = line.columns.ids
    wanted = np.zeros(max(ids[-1], features.max(initial=0)) + 1, dtype=bool)
    wanted[features] = True
    keep = wanted[ids]
    return Goal(keep, ~keep if drops_others else np.zeros_like(keep))


@dataclass(frozen=True)
class Observed(ABC):
    """The observed selection. `line` holds the data that leave the last step."""

    data: FittedData
    line: Line
    fit_intercept: bool

    @classmethod
    def as_recorded(cls, data: FittedData) -> Self:
        """The selection as the record has it, with no replay and no refit."""
        trace, kept = data.record.trace, data.record.randomized
        if kept is None:
            design = Design(lambda: None, trace.rows, trace.columns)
            return cls(data, Line(design, labels=trace.labels), trace.fit_intercept)
        holdout = None
        if kept.with_removed is not None:
            holdout = Design(lambda: kept.with_removed, np.arange(data.n_rows), kept.columns)
        design = Design(lambda: kept.design, trace.rows, kept.columns, holdout)
        line = Line(design, labels=trace.labels, filling=trace.filling)
        return cls(data, line, trace.fit_intercept)

    @classmethod
    def if_reproduced(cls, data: FittedData, line: Line | None, fit_intercept: bool) -> Self | None:
        """The output of a replay or a refit, if it is what the user got."""
        trace = data.record.trace
        if line is None or not np.array_equal(line.rows, trace.rows):
            return None
        if not np.array_equal(line.columns.ids, trace.columns.ids):
            return None
        line = cls._as_traced(line, trace)
        return None if line is None else cls(data, line, fit_intercept)

    @staticmethod
    @abstractmethod
    def _as_traced(line: Line, trace: Trace) -> Line | None:
        """The line in the user's own numbering, or None if it differs from the trace."""

    def is_autocorrelated(self, groups: Array | None) -> bool:
        """Whether the order of the rows makes this model's variances too small."""
        return False

    @cached_property
    def states(self) -> Array:
        """For each input row: its cluster, in the user's numbering, or a negative number."""
        return row_states(self.line, self.data.n_rows)
