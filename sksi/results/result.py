"""The one type that every engine returns. Tables, text and plots are all made from it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..exceptions import warn
from .corrections import adjust
from .notes import Note, Severity, Shown

#: No p-value is reported as zero.
SMALLEST = float(np.finfo(float).tiny)
#: The column ``method`` has this in a row that got no test. Its p-value is 1.
UNTESTED = "untested"


class Guarantee(NamedTuple):
    """The sense in which a table's p-values and intervals hold.

    Attributes
    ----------
    condition : str
        The words that end the sentence "The p-values hold, ...".
    covers_table : bool
        Whether they hold for all the rows at once, and so need no correction.
    is_conditional : bool
        Whether each interval allows for a selection that has biased its plain estimate.
    has_one_test : bool
        Whether only one row has a p-value, and each interval is for its own row.
    promise : str or None
        What holds, in words, if it is none of the above.
    """

    condition: str
    covers_table: bool = False
    is_conditional: bool = False
    has_one_test: bool = False
    promise: str | None = None


WHATEVER_WAS_SELECTED = Guarantee("whatever was selected", covers_table=True)
GIVEN_THE_SELECTION = Guarantee("given what was selected", is_conditional=True)
ON_AVERAGE = Guarantee("on average over what could have been selected", is_conditional=True)
DESPITE_THE_CLUSTERING = Guarantee("although the clusters came from these data")


class Scale(NamedTuple):
    """How a table's estimates are reported.

    Attributes
    ----------
    ratio : str or None
        What exp of an estimate is called, such as ``odds_ratio``, if estimates are logarithms.
    classes : tuple
        The classes whose odds are compared. The first is the reference.
    baselines : tuple of pairs
        Each dummy's name, with the levels that it is compared with.
    unit : str or None
        What the estimates measure, if that is the same for every row.
    steps : tuple of pairs
        Each measured feature's name, with a power of ten that is a step within its range.
    categories : tuple of pairs
        Each dummy's name, with that of its category.
    forms : tuple of pairs
        The name of each input column that the steps bent, with a pattern such as ``"log({})"``.
    """

    ratio: str | None = None
    classes: tuple[Any, ...] = ()
    baselines: tuple[tuple[Any, list[Any]], ...] = ()
    unit: str | None = None
    steps: tuple[tuple[Any, float], ...] = ()
    categories: tuple[tuple[Any, Any], ...] = ()
    forms: tuple[tuple[Any, str], ...] = ()


class Height(NamedTuple):
    """How much higher a curve is at `x` than at the `median`, with a simultaneous interval."""

    x: float
    median: float
    estimate: float
    low: float
    high: float


class Curve(NamedTuple):
    """A term's part in the linear predictor of an `outcome`, less its mean, at some values `x`.

    The band from `low` to `high` holds along the whole curve, and for the whole table. The
    `heights` give its size in two numbers, at the first and the last decile.
    """

    feature: Any
    outcome: Any
    x: list[float]
    estimate: list[float]
    low: list[float]
    high: list[float]
    heights: tuple[Height, ...] = ()


class Volcano(NamedTuple):
    """All the candidates of a marginal test, with their uncorrected p-values.

    `effect` says what the `effects` are.
    """

    effect: str
    features: list[Any]
    effects: list[float]
    pvalues: list[float]
    is_found: list[bool]


class Segments(NamedTuple):
    """Clusters that no valley parts. A summary describes them, and tests nothing.

    Attributes
    ----------
    clusters, sizes : list
        Each cluster's label, and its number of rows.
    features, spreads : list
        Each feature's name, and its standard deviation.
    means, counts : list of lists
        For each cluster and feature: the mean, and the number of rows in it.
    caveats : list of Note
        The notes that bear on the description. The others are about the tests.
    """

    clusters: list[Any]
    sizes: list[int]
    features: list[Any]
    spreads: list[float]
    means: list[list[float]]
    counts: list[list[float]]
    caveats: list[Note]


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A table of tests, with all that is needed to report it. Pickles hold it.

    Attributes
    ----------
    hypothesis : str
        A short name for what each row asks.
    keys : tuple of str
        The columns that identify a row. A column ``<key>_label`` has the user's name for a key.
    columns : dict of lists
        The keys, ``estimate`` and ``pvalue``; and where a method has them, ``std_error``, ``df``,
        ``ci_low``, ``ci_high`` and more. They are plain lists, which every pandas can open.
    extras : tuple of str
        The columns that a summary shows between the keys and the estimate.
    tested : Note
        A clause, without a full stop, that says what was tested.
    assumptions : str
        The words that follow "The test assumes".
    correction : str or None
        The key in `corrections.CORRECTIONS` of what made the column ``pvalue_adjusted``.
    dims : list of int
        For each row, the degrees of freedom of a chi statistic, or 0 for a signed one.
    steps : tuple of str
        The classes of the fitted steps.
    sizes : dict
        What the test counted, by its plural noun, such as ``{"rows": 442}``.
    prefixes : tuple of str
        What steps put before the columns' names, such as ``num__``. A summary leaves these out.
    has_plain_estimates : bool
        Whether the estimates and standard errors are those of the naive test.
    is_ranked : bool
        Whether the first rows matter most, and not those with the smallest p-values.
    """

    hypothesis: str
    keys: tuple[str, ...]
    columns: dict[str, list[Any]]
    tested: Note
    guarantee: Guarantee
    assumptions: str = ""
    notes: tuple[Note, ...] = ()
    extras: tuple[str, ...] = ()
    scale: Scale = field(default_factory=Scale)
    confidence_level: float | None = None
    alternative: str = "two-sided"
    correction: str | None = None
    dims: list[int] = field(default_factory=list)
    steps: tuple[str, ...] = ()
    sizes: dict[str, int] = field(default_factory=dict)
    prefixes: tuple[str, ...] = ()
    segments: Segments | None = None
    curves: tuple[Curve, ...] = ()
    volcano: Volcano | None = None
    has_plain_estimates: bool = True
    is_ranked: bool = False

    def __len__(self) -> int:
        return len(self.columns["pvalue"])

    @property
    def holds_for_whole_table(self) -> bool:
        return self.guarantee.covers_table or self.correction is not None

    def adjusted(self, method: str) -> Self:
        """A copy with the column ``pvalue_adjusted``, corrected over all the rows."""
        pvalues, name = adjust(np.array(self.columns["pvalue"], dtype=float), method)
        columns = self.columns | {"pvalue_adjusted": pvalues.tolist()}
        return replace(self, columns=columns, correction=name)

    def notes_shown(self, where: Shown) -> list[Note]:
        """The notes that appear in one place, in the order in which they were made."""
        notes = list(self.notes)
        if self.correction is not None:
            text = "pvalue_adjusted is corrected by {name} over {count} rows."
            values = {"name": self.correction, "count": len(self)}
            notes.append(Note("correction", text, Severity.PRINTED, Shown.IN_TEST, **values))
        return [note for note in notes if where in note.shown]

    def raise_warnings(self, where: Shown = Shown.IN_TEST) -> None:
        """Raise the warnings of a test; or those that its summary has beside them."""
        for note in self.notes_shown(where):
            is_new = where is Shown.IN_TEST or Shown.IN_TEST not in note.shown
            if note.severity is Severity.WARNING and is_new:
                warn(note.text(self.prefixes))
