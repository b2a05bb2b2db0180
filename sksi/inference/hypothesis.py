"""What every kind of hypothesis provides, and every route that tests one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from sklearn.linear_model import ElasticNetCV, LassoCV

from ..data.columns import Columns
from ..diagnostics.rows import AutocorrelatedError
from ..exceptions import CannotTestError, NotExactError
from ..numerics.jit import Array
from ..results import result
from ..results.result import Curve, Names, Note, statement
from .answers import Answers, Row, Statistic
from .data import Event, FittedData, Observed
from .noise import NoiseEstimator, NoiseModel, Subject, distribution_free
from .settings import Settings, as_list

#: Builds a statistic and its conditioning event. Late, since a slope is as large as the data.
Build = Callable[[], tuple[Statistic, Event]]


@dataclass(slots=True)
class Hypothesis:
    """One row of the result. `keys` are its identifying columns."""

    keys: dict[str, Any]


@dataclass(slots=True)
class MeanHypothesis(Hypothesis):
    """A contrast of the true means is zero.

    Attributes
    ----------
    parts : tuple of callable
        If given, the row's p-value merges the p-values of these tests.
    effects, outcomes : tuple
        In a regression: the loadings, by column, of each effect that is tested; and which of the
        model's outcomes they are for.
    """

    build: Build
    parts: tuple[Build, ...] = ()
    effects: tuple[dict[int, float], ...] = ()
    outcomes: tuple[int, ...] = (0,)

    @property
    def tests(self) -> tuple[Build, ...]:
        return self.parts or (self.build,)


class Conditioning(Protocol):
    """A further event that each row is conditioned on, with the `settings` that this leaves."""

    settings: Settings
    notes: tuple[Note, ...]

    def row(self, statistic: Statistic, conditional: Callable[[Statistic], Row]) -> Row: ...


class Kind(ABC):
    """The hypotheses of one kind about one fit.

    Attributes
    ----------
    name : str
        Its value of ``hypothesis``.
    y_is_random : bool
    observed_type : type
        The subclass of `Observed` that it reads.
    title : str
        What its rows test, as the subject of a sentence.
    needs, if_empty : str
        What a pipeline must have for it, and why a table may have no row.
    settings, keys : tuple of str
        The settings that apply to some kinds only, and the columns that identify a row.
    only_method : str or None
        The one method that asks this, in place of another kind of the same name.
    needs_removed_rows : bool
        Whether the removed rows must be carried through the transformers too.
    has_differences : bool
        Whether each row is one feature's difference between two sets of clusters.
    merges_equal_keys : bool
        Whether hypotheses with the same keys make one row, by Bonferroni's correction.
    """

    name: ClassVar[str]
    subject: ClassVar[Subject]
    y_is_random: ClassVar[bool]
    observed_type: ClassVar[type[Observed]]
    title: ClassVar[str]
    needs: ClassVar[str]
    if_empty: ClassVar[str]
    settings: ClassVar[tuple[str, ...]]
    keys: tuple[str, ...]
    only_method: ClassVar[str | None] = None
    needs_removed_rows: ClassVar[bool] = False
    has_differences: ClassVar[bool] = False
    merges_equal_keys: ClassVar[bool] = False

    def __init__(self, observed: Observed, noise: NoiseModel, settings: Settings) -> None:
        self.observed, self.noise, self.chosen = observed, noise, settings

    @staticmethod
    @abstractmethod
    def applies(data: Any) -> bool:
        """Whether the fit has what this kind `needs`, given that the same part is random."""

    @staticmethod
    def is_default(data: Any) -> bool:
        return False

    @staticmethod
    def conditioning(observed: Any, settings: Settings) -> Conditioning | None:
        return None

    @abstractmethod
    def hypotheses(self) -> list[Hypothesis]:
        """Make one hypothesis for each row of the table."""

    @cached_property
    def listed(self) -> list[Any]:
        """The `hypotheses`, made once."""
        return self.hypotheses()

    def at(self, positions: Array) -> dict[int, Any]:
        """Some of the hypotheses, by their positions in the table."""
        return {position: self.listed[position] for position in positions.tolist()}

    def key_columns(self) -> dict[str, list[Any]]:
        """The columns that identify the hypotheses."""
        hypotheses = self.listed  # Making them may change the keys.
        return {key: [hypothesis.keys[key] for hypothesis in hypotheses] for key in self.keys}

    def by_keys(self) -> list[list[int]]:
        """The positions of the hypotheses, in lists that share their keys."""
        found: dict[tuple[Any, ...], list[int]] = {}
        for position, keys in enumerate(zip(*self.key_columns().values())):
            found.setdefault(keys, []).append(position)
        return list(found.values())

    @property
    def separate_groups(self) -> list[list[Any]] | None:
        return None

    def pictures(self) -> list[dict[str, Any]]:
        """What a plot of the valleys needs."""
        return []

    def columns(self, answers: Answers) -> dict[str, Array]:
        """The columns that only this kind's table has."""
        return {}

    def values(self, answers: Answers) -> tuple[float, ...]:
        """If each row is of one entry of the data: those entries."""
        return ()

    def tested(self) -> Note:
        """The clause that opens a summary."""
        return statement("tested", "{title} were tested", title=self.title)

    def scale(self) -> result.Scale:
        return result.Scale()

    def sizes(self) -> dict[str, int]:
        """The counts that a methods paragraph gives."""
        return {"observations": self.observed.data.n_rows}

    def segments(self) -> result.Segments | None:
        """A description that takes the place of the tests in a summary."""
        return None

    def notes(self) -> list[Note]:
        """Return the notes that say how to read the table."""
        return []

    def n_possible_tests(self) -> int:
        """How many statistics a row's own was picked from, if that can be counted; or else 0."""
        return 0

    @cached_property
    def retested(self) -> dict[int, float]:
        """By position: the p-values that `checked` got from sensitivity analyses."""
        return {}

    def checked(self, answers: Answers) -> tuple[Answers, list[Note]]:
        """Return the rows after any sensitivity analyses, and notes on those."""
        return answers, []

    def assumption_notes(self) -> list[Note]:
        """Return notes on where the data are plainly not as the noise model has them."""
        return []

    @abstractmethod
    def step_notes(self, holds_scale: bool | None) -> list[Note]:
        """What the test made of the pipeline's steps. `holds_scale` is the route's."""

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        """Notes on the finished rows, whose features have these `names`."""
        return []


def chosen_features(wanted: Any, columns: Columns, data: FittedData) -> list[int]:
    """Return the positions, among the selected `columns`, of the `wanted` features."""
    if wanted is None:
        return list(range(len(columns.ids)))
    positions = []
    for feature in as_list(wanted):
        if isinstance(feature, bool | np.bool_) or not isinstance(feature, str | Integral):
            raise ValueError(f"features takes names or input positions, not {feature!r}.")
        if not len(found := np.flatnonzero(columns.matching(feature))):
            known = Columns.of(data.record.X).matching(feature).any()
            problem = "was not selected, so it has no test" if known else "is unknown"
            raise CannotTestError(
                f"Feature {feature!r} {problem}. The selected features are "
                f"[{Names(columns.labels.tolist(), 20, 400)}]."
            )
        positions += found.tolist()
    return list(dict.fromkeys(positions))


def chosen_samples(wanted: Any, flagged: Array) -> list[int]:
    """Return the flagged rows that are to be tested."""
    if wanted is None:
        return flagged.tolist()
    samples = as_list(wanted)
    for sample in samples:
        if isinstance(sample, bool) or not isinstance(sample, Integral) or sample not in flagged:
            raise CannotTestError(
                f"Sample {sample!r} is not the position of a row that can be tested as an "
                f"outlier. Those are [{Names(flagged.tolist(), 20, 400)}]."
            )
    return list(dict.fromkeys(map(int, samples)))


@dataclass(frozen=True)
class Request:
    """A test that is asked for, as the planner's rules and then a route see it.

    A route is a function from this to what it has `Answered`. It raises NotExactError if it cannot
    follow some step, and the plan's next route takes over.

    Attributes
    ----------
    estimate_noise : callable
        The one that the planner chose for this route.
    pick : float or None
        If only one row is wanted, as in a simulation: how far down the table it is.
    answered : tuple of ndarray
        The positions of the hypotheses that earlier routes have tested.
    obstacle : NotExactError or None
        What stopped an earlier route.
    checks_order : bool
        Whether autocorrelation is to be sought, and raised as an `AutocorrelatedError`.
    """

    data: FittedData
    kind: type[Kind]
    settings: Settings
    estimate_noise: NoiseEstimator = distribution_free
    pick: float | None = None
    answered: tuple[Array, ...] = ()
    obstacle: NotExactError | None = None
    checks_order: bool = False

    def ask(self, observed: Observed) -> Any:
        """Return the hypotheses about what a route observed, as a `kind`."""
        if self.checks_order and observed.is_autocorrelated(self.settings.groups):
            raise AutocorrelatedError
        noise = self.estimate_noise(observed, self.kind.subject, self.settings)
        return self.kind(observed, noise, self.settings)

    def positions(self, asked: Kind) -> Array:
        """Return the positions of the hypotheses that are still to be tested."""
        positions = np.arange(len(asked.key_columns()[asked.keys[0]]))
        if self.pick is not None and len(positions):
            rows = asked.by_keys() if asked.merges_equal_keys else positions[:, None].tolist()
            positions = np.array(rows[int(self.pick * len(rows))])
        for earlier in self.answered:
            positions = np.setdiff1d(positions, earlier, assume_unique=True)
        return positions

    @property
    def is_simultaneous(self) -> bool:
        return self.settings.method == "simultaneous"

    @property
    def is_slow_to_replay(self) -> bool:
        """Whether a wide table is cross-validated, so that the choice changes at every turn."""
        validates = self.data.is_search or self.data.has_step((LassoCV, ElasticNetCV))
        return validates and self.data.width > self.data.n_rows

    @property
    def has_clean_labels(self) -> bool:
        """Whether the user made the clusters from X itself, as for `compare_clusters`."""
        return self.data.is_by_hand and self.data.draw is None

    @property
    def asks_for_valleys(self) -> bool:
        method = self.settings.method
        return method == "valley" or (method == "auto" and self.has_clean_labels)

    @property
    def may_use_valleys(self) -> bool:
        return self.kind.has_differences and self.settings.is_model_free


class Answered(NamedTuple):
    """The hypotheses as a route asked them, and the rows that it gave.

    Attributes
    ----------
    notes : list of Note
        A `statement` of what was run, and any others.
    guarantee : Guarantee
        The sense in which the p-values hold.
    is_complete : bool
        False if some rows are left to the plan's next route.
    holds_scale : bool or None
        Whether a StandardScaler is held at its fitted scale, on a route that moves what it sees.
    has_plain_estimates : bool
        Whether the estimates and standard errors are those of the naive test.
    """

    asked: Kind
    answers: Answers
    notes: list[Note]
    guarantee: result.Guarantee = result.GIVEN_THE_SELECTION
    is_complete: bool = True
    holds_scale: bool | None = None
    has_plain_estimates: bool = True
    curves: tuple[Curve, ...] = ()
    average_effects: tuple[tuple[Any, float, float, float], ...] = ()

    def matched(self, asked: Kind, answers: Answers) -> Answers:
        """Return, for each of another test's `answers`, the row with the same keys, or a blank."""

        def keys(kind: Kind, rows: Answers) -> list[tuple[Any, ...]]:
            columns = kind.key_columns()
            return [tuple(columns[x][i] for x in asked.keys) for i in rows.position.tolist()]

        places = {x: i for i, x in enumerate(keys(self.asked, self.answers))}
        rows = np.array([places.get(x, -1) for x in keys(asked, answers)], dtype=int)
        blank = Answers.of(np.array([self.answers.position.max(initial=0) + 1]))
        return Answers.joined([self.answers, blank]).take(rows)
