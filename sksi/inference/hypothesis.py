"""What every kind of hypothesis provides, and every route that tests one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from ..data.columns import Columns
from ..exceptions import CannotTestError, NotExactError
from ..numerics.jit import Array
from ..results.result import (
    GIVEN_THE_SELECTION,
    Curve,
    Guarantee,
    Names,
    Note,
    Scale,
    Segments,
    statement,
)
from .answers import Answers, Row, Statistic
from .data import Event, FittedData, Observed
from .noise import NoiseEstimator, NoiseModel, Subject
from .settings import Settings, as_list

# What every kind of hypothesis provides.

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
    """

    build: Build
    parts: tuple[Build, ...] = ()

    @property
    def tests(self) -> tuple[Build, ...]:
        return self.parts or (self.build,)


class Conditioning:
    """What a row is conditioned on beside its event. This base class adds nothing.

    Attributes
    ----------
    settings : Settings
        Those that the conditional test runs with.
    guarantee : Guarantee or None
        It takes the place of the route's.
    notes : tuple of Note
    """

    guarantee: Guarantee | None = None
    notes: tuple[Note, ...] = ()

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def row(self, statistic: Statistic, conditional: Callable[[Statistic], Row]) -> Row:
        return conditional(statistic)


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
    def conditioning(observed: Any, settings: Settings) -> Conditioning:
        return Conditioning(settings)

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

    def tested(self) -> Note:
        """The clause that opens a summary."""
        return statement("tested", "{title} were tested", title=self.title)

    def scale(self) -> Scale:
        return Scale()

    def sizes(self) -> dict[str, int]:
        """The counts that a methods paragraph gives."""
        return {"rows": self.observed.data.n_rows}

    def segments(self) -> Segments | None:
        """A description that takes the place of the tests in a summary."""
        return None

    def notes(self) -> list[Note]:
        """Return the notes that say how to read the table."""
        return []

    def failed_checks(self) -> list[Note]:
        """Return a warning for each assumption of the table that the data plainly break."""
        return []

    @abstractmethod
    def assumption_notes(self) -> list[Note]:
        """Return notes on where the data are plainly not as the noise model has them."""

    @abstractmethod
    def step_notes(self, holds_scale: bool | None) -> list[Note]:
        """What the test made of the pipeline's steps. `holds_scale` is the route's."""

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        """Notes on the finished rows, whose features have these `names`."""
        return []


# The features and rows that a user's settings name.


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


# What every route provides. `plan` says which route a test takes.


class Route(ABC):
    """A method of testing, which turns hypotheses into the rows of a table.

    It raises NotExactError if it finds that it cannot follow some step, and the plan's next route
    takes over.

    Attributes
    ----------
    method : str
        Its value of the setting, and of the column, ``method``.
    guarantee : Guarantee
        The sense in which its p-values hold.
    uses : tuple of str
        Which of the settings that tune a route have an effect on this one.
    needs_noise_model : bool
    holds_scale : bool or None
        Whether a StandardScaler is held at its fitted scale, on a route that moves what it sees.
    has_plain_estimates : bool
        Whether the estimates and standard errors are those of the naive test.
    """

    method: ClassVar[str]
    guarantee: ClassVar[Guarantee] = GIVEN_THE_SELECTION
    uses: ClassVar[tuple[str, ...]] = ()
    needs_noise_model: ClassVar[bool] = True
    holds_scale: bool | None = True
    has_plain_estimates = True

    def __init__(
        self, data: FittedData, kind: type[Kind], settings: Settings, estimate_noise: NoiseEstimator
    ) -> None:
        self.data, self.kind, self.settings = data, kind, settings
        self._estimate_noise, self.root = estimate_noise, data.root(kind.needs_removed_rows)
        self.observed, self.conditioning = self._observe(), Conditioning(settings)

    @abstractmethod
    def _observe(self) -> Observed:
        """What the fit selected, after any check that the route can reproduce it."""

    def ask(self, observed: Observed | None = None) -> Kind:
        """The hypotheses about what this route observed, or about another model of it."""
        observed = observed or self.observed
        noise = self._estimate_noise(observed, self.kind.subject, self.settings)
        return self.kind(observed, noise, self.settings)

    @abstractmethod
    def answer(self, asked: Any, positions: Array) -> Answers:
        """Test the hypotheses of a `Kind` at these positions. The next route gets any left out."""

    def curves(self, asked: Any) -> tuple[Curve, ...]:
        """Return the fitted curves of the terms that were asked, if their bands can be had."""
        return ()

    @abstractmethod
    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        """A `statement` of what was run, and any notes. `obstacle` stopped an earlier route."""
