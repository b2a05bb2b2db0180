"""`Result`, the one type that every engine returns, and the records that it is made of.

Tables, text and plots are all made from a result. Pickles name the classes here, so their paths
and fields stay as they are.
"""

import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Flag, IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import false_discovery_control

from ..exceptions import warn
from ..numerics.jit import Array
from .sources import HOLM, Source

_NUMPY_SCALARS = (np.number, np.str_, np.bool_)
_MOST_IN_FULL = 20


class Severity(IntEnum):
    """How much a note matters. A printout has the most severe notes, and never the background."""

    BACKGROUND = 0
    PRINTED = 1
    FINDING = 2
    #: It is also raised as a `SelectiveInferenceWarning`, and follows the methods paragraph.
    WARNING = 3


class Shown(Flag):
    """Where a note appears: in the notes of a test or of its summary, or in the methods."""

    IN_TEST = 1
    IN_SUMMARY = 2
    IN_METHODS = 4
    IN_NOTES = IN_TEST | IN_SUMMARY
    EVERYWHERE = IN_NOTES | IN_METHODS


@dataclass(init=False)
class Names:
    """Columns, rows or levels in a message, which lists up to `most` within `width` characters."""

    items: list[Any]
    most: int
    width: int

    def __init__(self, items: Iterable[Any], most: int = 10, width: int = 45) -> None:
        self.items, self.most, self.width = plain_values(list(items)), most, width

    def text(self, prefixes: Sequence[str] = (), in_full: bool = False) -> str:
        most = _MOST_IN_FULL if in_full else self.most
        shown = [repr(without_prefixes(name, prefixes)) for name in self.items[:most]]
        while not in_full and len(shown) > 1 and len(", ".join(shown)) > self.width:
            shown.pop()
        more = len(self.items) - len(shown)
        return ", ".join(shown) + (f" and {more} more" if more else "")

    def __str__(self) -> str:
        return self.text()


@dataclass(init=False)
class Note:
    """A sentence or two that fit two printed lines, as data until shown.

    Parameters
    ----------
    code : str
        Names the kind of note, whatever its wording.
    templates : str or tuple of str
        Wordings for `str.format`, of which the first that fits is used. They hold no text of the
        user's. The field ``{sources}`` cites the `sources`.
    **values
        What the fields stand for: numbers, words and `Names`. The value ``advice`` is a sentence
        for the analyst, who is shown it after the note. A paper's reader is not.
    """

    code: str
    templates: tuple[str, ...]
    severity: Severity
    shown: Shown
    sources: tuple[Source, ...]
    values: dict[str, Any]

    def __init__(
        self,
        code: str,
        templates: str | tuple[str, ...],
        severity: Severity = Severity.BACKGROUND,
        shown: Shown = Shown.IN_NOTES,
        sources: tuple[Source, ...] = (),
        /,
        **values: Any,
    ) -> None:
        self.code, self.severity, self.shown, self.sources = code, severity, shown, sources
        self.templates = (templates,) if isinstance(templates, str) else templates
        self.values = dict(zip(values, plain_values(list(values.values()))))

    def __hash__(self) -> int:
        return hash((self.code, self.templates))

    def text(self, prefixes: Sequence[str] = (), in_full: bool = False) -> str:
        """The note in words, with the `prefixes` taken off the names in it.

        For a paper it is given `in_full`: in its first wording, with long lists of names, and
        without advice.
        """
        fields = {
            name: value.text(prefixes, in_full) if isinstance(value, Names) else value
            for name, value in self.values.items()
        }
        fields["sources"] = "; ".join(source.citation for source in self.sources)
        advice = "" if in_full else self.values.get("advice", "")
        for template in self.templates:
            text = f"{template.format_map(fields)} {advice}".strip()
            if in_full or len(textwrap.wrap(text, 86)) <= 2:
                break
        return text


def statement(code: str, template: str, /, *sources: Source, **values: Any) -> Note:
    """A sentence, of any length, that says in the methods paragraph what was run."""
    return Note(code, template, Severity.BACKGROUND, Shown.IN_METHODS, sources, **values)


def obstacle_notes(
    effect: str, obstacle: Exception | None, severity: Severity, shown: Shown = Shown.IN_NOTES
) -> list[Note]:
    """Why a test took another route. Each cure in the error, after a semicolon, is a note too."""
    if obstacle is None:
        return []
    cause, *cures = str(obstacle).split("; ")
    text, cures = "{effect}, because of {cause}.", [x[0].upper() + x[1:] for x in cures]
    notes = [Note("cure", "{cure}.", severity, shown, cure=cure) for cure in cures]
    return [Note("obstacle", text, severity, shown, effect=effect, cause=cause), *notes]


def without_prefixes(name: Any, prefixes: Sequence[str]) -> Any:
    """A column's name without prefixes, such as ``num__``, at the start of any of its words."""
    if not (prefixes and isinstance(name, str)):
        return name
    return re.sub(rf"(?<![\w-])(?:{'|'.join(map(re.escape, prefixes))})+", "", name)


def rounded(value: float, width: float = math.nan) -> str:
    """Three digits; or more, if it takes those to show a difference of `width`. NaN is blank."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    digits = 3
    if value and 0 < width < abs(value):
        digits = min(max(math.ceil(math.log10(abs(value) / width)) + 2, 3), 9)
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e13 else f"{value:.{digits}g}"


def percent(level: float) -> str:
    """Write a confidence level, such as "95%" or "97.5%"."""
    return f"{100 * level:g}%"


def plain_values(values: list[Any]) -> list[Any]:
    """The values with Python's scalars for NumPy's, so that they open in every version of it."""
    if not any(issubclass(kind, _NUMPY_SCALARS) for kind in set(map(type, values))):
        return list(values)
    return [x.item() if isinstance(x, _NUMPY_SCALARS) else x for x in values]


class Correction(NamedTuple):
    """A way to adjust p-values, with its name in a sentence and in a column's heading."""

    adjust: Callable[[Array], Array]
    title: str
    label: str
    sources: tuple[Source, ...] = ()


def _stepwise(pvalues: Array, is_step_up: bool = False) -> Array:
    """Holm's step-down adjustment, or Hochberg's step-up one, which has the same factors."""
    order = np.argsort(pvalues)
    scaled = pvalues[order] * np.arange(len(pvalues), 0, -1)
    if is_step_up:
        return np.minimum.accumulate(scaled[::-1])[::-1][np.argsort(order)]
    return np.maximum.accumulate(scaled)[np.argsort(order)]


_FDR = "Benjamini and {}'s method, for the false discovery rate"
CORRECTIONS = {
    "holm": Correction(_stepwise, "Holm's method", "simultaneous, Holm", (HOLM,)),
    "bonferroni": Correction(
        lambda p: p * len(p), "Bonferroni's method", "simultaneous, Bonferroni"
    ),
    "hochberg": Correction(
        partial(_stepwise, is_step_up=True), "Hochberg's method", "simultaneous, Hochberg"
    ),
    "benjamini-yekutieli": Correction(
        partial(false_discovery_control, method="by"), _FDR.format("Yekutieli"), "FDR"
    ),
    "benjamini-hochberg": Correction(false_discovery_control, _FDR.format("Hochberg"), "FDR"),
}
_ABBREVIATIONS = {"by": "benjamini-yekutieli", "bh": "benjamini-hochberg"}


def adjust(pvalues: Array, method: str) -> tuple[Array, str]:
    """The adjusted p-values, and the method's full name."""
    name = str(method).lower().replace("_", "-")
    name = _ABBREVIATIONS.get(name, name)
    if name not in CORRECTIONS:
        raise ValueError(f"method must be one of {tuple(CORRECTIONS)}, but is {method!r}.")
    return np.minimum(CORRECTIONS[name].adjust(pvalues), 1.0) if len(pvalues) else pvalues, name


#: No p-value is reported as zero.
SMALLEST = float(np.finfo(float).tiny)
#: The column ``method`` has this in a row that got no test. Its p-value is 1.
UNTESTED = "untested"
#: The hypothesis of `novelty_test`, whose rows have a score and two p-values, and no effect.
NOVELTY = "novelty"


class Guarantee(NamedTuple):
    """The sense in which a table's p-values and intervals hold.

    Attributes
    ----------
    condition : str
        The words that end the sentence "The p-values are ...".
    covers_table : bool
        Whether they are simultaneous, and so need no correction for multiple testing.
    is_conditional : bool
        Whether each interval allows for a selection that has biased its plain estimate.
    has_one_test : bool
        Whether only one row has a p-value, and the intervals are pointwise.
    promise : str or None
        What holds, in words, if it is none of the above.
    """

    condition: str
    covers_table: bool = False
    is_conditional: bool = False
    has_one_test: bool = False
    promise: str | None = None

    @property
    def is_simultaneous(self) -> bool:
        return self.covers_table and not self.has_one_test


WHATEVER_WAS_SELECTED = Guarantee("valid after any selection", covers_table=True)
GIVEN_THE_SELECTION = Guarantee("conditional on the selection", is_conditional=True)
ON_AVERAGE = Guarantee("corrected for the selection", is_conditional=True)
WITHOUT_SELECTION = Guarantee("those of a prespecified model")
DESPITE_THE_CLUSTERING = Guarantee("corrected for the clustering")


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
        The name of each input column that was transformed, with a pattern such as ``"log({})"``.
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

    The band from `low` to `high` is simultaneous, along the curve and over the table. The
    `heights` give the curve's size in two numbers, at the first and the last decile.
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
    """Clusters with no evidence of a valley between them. A summary only describes them.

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
        The key in `CORRECTIONS` of what made the column ``pvalue_adjusted``.
    sensitivity_pvalues : tuple of float
        For each row, that of its hardest sensitivity analysis, or 0. A correction covers these too.
    familywise_bounds : tuple of float
        For each row, a p-value that is simultaneous already, and so caps the adjusted one.
    dims : list of int
        For each row, the degrees of freedom of a chi statistic, or 0 for a signed one.
    steps : tuple of str
        The fitted steps, in words.
    values : tuple of float
        If each row's estimate is the deviation of one entry of the data: those entries.
    sizes : dict
        What the test counted, by its plural noun, such as ``{"observations": 442}``. A key that
        starts with "in" or "with" counts some of the observations.
    prefixes : tuple of str
        What steps put before the columns' names, such as ``num__``. A summary leaves these out.
    average_effects : tuple of tuples
        For each feature with interactions: its name, its average marginal effect and an interval.
    joint_rows : tuple of tuples
        For each correlated feature group: its name, estimate, interval and adjusted p-value.
    gain : float or None
        The model's gain over the null model, if the estimates are also shown as shares of it.
    has_plain_estimates : bool
        Whether the estimates and standard errors are those of the naive test.
    is_loss : bool
        Whether the scores are losses with their sign turned, which readers are shown as losses.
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
    sensitivity_pvalues: tuple[float, ...] = ()
    familywise_bounds: tuple[float, ...] = ()
    dims: list[int] = field(default_factory=list)
    steps: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    sizes: dict[str, int] = field(default_factory=dict)
    prefixes: tuple[str, ...] = ()
    segments: Segments | None = None
    curves: tuple[Curve, ...] = ()
    average_effects: tuple[tuple[Any, float, float, float], ...] = ()
    volcano: Volcano | None = None
    joint_rows: tuple[tuple[str, float, float, float, float], ...] = ()
    gain: float | None = None
    has_plain_estimates: bool = True
    is_loss: bool = False
    is_ranked: bool = False

    def __len__(self) -> int:
        return len(self.columns["pvalue"])

    @property
    def holds_for_whole_table(self) -> bool:
        """Whether the p-values allow for multiple testing, by themselves or by a correction."""
        return self.guarantee.covers_table or self.correction is not None

    @property
    def pvalue_kind(self) -> str:
        """Whether the reported p-values are "pointwise", "simultaneous" or for the "FDR"."""
        if self.correction is not None:
            label = CORRECTIONS[self.correction].label
            return label.partition(",")[0] if self.familywise_bounds else label
        if self.volcano and self.guarantee.promise:
            return "FDR"
        return "simultaneous" if self.guarantee.is_simultaneous else "pointwise"

    @property
    def interval_kind(self) -> str:
        """The same of the intervals. Those of discoveries control the false coverage rate."""
        if self.volcano and self.guarantee.promise:
            return "FCR-adjusted"
        return "simultaneous" if self.guarantee.is_simultaneous else "pointwise"

    def notes_shown(self, where: Shown) -> list[Note]:
        """The notes that appear in one place, in the order in which they were made."""
        notes = list(self.notes)
        if self.correction is not None:
            text = "pvalue_adjusted is corrected by {name} over {count} rows"
            text += ", and so are the sensitivity analyses." if self.sensitivity_pvalues else "."
            values = {"name": self.correction, "count": len(self)}
            notes.append(Note("correction", text, Severity.PRINTED, Shown.IN_TEST, **values))
        return [note for note in notes if where in note.shown]

    def raise_warnings(self, where: Shown = Shown.IN_TEST) -> None:
        """Raise the warnings of a test; or those that its summary has beside them."""
        for note in self.notes_shown(where):
            is_new = where is Shown.IN_TEST or Shown.IN_TEST not in note.shown
            if note.severity is Severity.WARNING and is_new:
                warn(note.code, note.text(self.prefixes), **note.values)


def listed(items: Sequence[str]) -> str:
    """Join words as a sentence does: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def events_named(label: object) -> str:
    """Name the rows of the class that a binary model takes for the event."""
    return "events" if label == 1 else f"events ({label!r})"
