"""Plots of effects: intervals, curves and volcanoes.

The parts that all the displays share come first. matplotlib is imported only when a plot is drawn.
"""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from ..numerics.jit import Array
from . import frames
from .result import Curve, Volcano, percent, without_prefixes
from .table import feature_name, interval_text, pvalue_column, pvalue_label, row_name

SELECTIVE, NAIVE, NEUTRAL, FAINT = "#0072B2", "#D55E00", "#666666", "#E4E4E4"
#: A user's names are never read as mathematics.
PLAIN = {"parse_math": False, "usetex": False}
#: Smaller p-values of a test are drawn like this one.
SMALLEST_DRAWN = 1e-12


class Display:
    """Keeps the axes that it drew on, as ``ax_`` and ``figure_``."""

    def _axes(self, ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
        if ax is None:
            ax = _new_figure(size).subplots()
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return ax

    def _name_rows(self, ax: Any, names: list[str]) -> None:
        """Name the rows, from the top down."""
        ax.set_yticks(range(len(names)), names, **PLAIN)
        ax.set_ylim(len(names) - 0.4, -0.6)

    def _nothing(self, ax: Any, message: str = "Nothing was selected") -> Self:
        ax = self._axes(ax, (6.4, 1.5))
        ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return self


def _new_figure(size: tuple[float, float]) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or sksi's extra 'plot'.") from error
    return plt.figure(figsize=size, layout="constrained")


@dataclass(eq=False, repr=False)
class _RowsDisplay(Display):
    """Rows of a table, one above the other: what `ForestDisplay` and `EffectsDisplay` both draw."""

    frame: pd.DataFrame
    confidence_level: float | None
    n_rows: int | None = None

    def _label_rows(self, ax: Any, rows: pd.DataFrame, effect: str, word: str = "") -> None:
        """Write each row's name to the left, and its effect, interval and p-value to the right."""
        self._name_rows(ax, _row_names(rows))
        (column, own_word), texts = pvalue_column(rows), []
        numbers = rows.reindex(columns=[effect, "ci_low", "ci_high", column]).to_numpy(float)
        for estimate, low, high, pvalue in numbers:
            size = interval_text(estimate, low, high, not effect.startswith("estimate"))
            parts = filter(None, [size, pvalue_label(pvalue, word or own_word)])
            texts.append(", ".join(parts) or "no test")
        side = ax.secondary_yaxis("right")
        side.set_yticks(range(len(rows)), texts, fontsize="small", color=NEUTRAL)
        side.tick_params(length=0)
        side.spines["right"].set_visible(False)

    def _say_if_cut(self, ax: Any, **style: Any) -> None:
        if self.n_rows and self.n_rows > len(self.frame):
            ax.set_title(f"{len(self.frame)} of {self.n_rows} rows", **style)


def _draw_intervals(
    ax: Any, values: Array, spanned: Array, is_ratio: bool = False, dots: str = "estimate"
) -> None:
    """Draw `values`: the estimates, lower ends and upper ends. Beyond the axis are arrows.

    The axis reaches the null value and all that is finite in `spanned`, which has ratios as
    logarithms.
    """
    spanned = np.append(spanned[np.isfinite(spanned)], 0.0)
    margin = 0.05 * (np.ptp(spanned) or 1.0)
    left, right = spanned.min() - margin, spanned.max() + margin
    ax.locator_params(axis="x", nbins=5)
    # Each tick has its own power of ten, since a shared one would run into the axis's label.
    ax.xaxis.set_major_formatter(lambda x, _: f"{x if abs(x) > 1e-9 * margin else 0:g}")
    if is_ratio:
        left, right = np.exp(np.clip([left, right], -200, 200))
        _ratio_axis(ax, right / left)
    (estimate, low, high), heights = values, np.arange(values.shape[1])
    ends = np.clip([low, high], left, right)
    ax.hlines(heights, *ends, color=SELECTIVE, linewidth=2, label="selective")
    ax.plot(ends[0][low < left], heights[low < left], "<", color=SELECTIVE)
    ax.plot(ends[1][high > right], heights[high > right], ">", color=SELECTIVE)
    ax.plot(estimate, heights, "o", color=SELECTIVE, markersize=5, label=dots)
    ax.axvline(float(is_ratio), color=NEUTRAL, linestyle=":")
    ax.set_xlim(left, right)


def _ratio_axis(ax: Any, span: float) -> None:
    """Make the axis logarithmic, with ticks such as 0.5, 1 and 2. Its ends differ `span`-fold."""
    from matplotlib import ticker

    ax.set_xscale("log")
    subs, most = ((1, 2, 5), 9) if span < 300 else ((1,), 5)
    locator = ticker.MaxNLocator(5) if span < 4 else ticker.LogLocator(subs=subs, numticks=most)
    ax.xaxis.set(major_locator=locator, minor_locator=ticker.NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def _draw_pvalues(ax: Any, rows: pd.DataFrame) -> None:
    """Draw the p-values and any naive ones, with the smaller to the right."""
    column, heights = pvalue_column(rows)[0], np.arange(len(rows))
    pvalues = rows.reindex(columns=[column, "pvalue_naive"]).to_numpy(float).T
    selective, naive = pvalues = np.maximum(pvalues, SMALLEST_DRAWN)
    label = "selective" if column == "pvalue" else "selective, adjusted"
    ax.plot(selective, heights, "o", color=SELECTIVE, label=label, zorder=3)
    if not np.isnan(naive).all():
        ax.hlines(heights, naive, selective, color=FAINT, zorder=1)
        ax.plot(naive, heights, "x", color=NAIVE, label="naive, not adjusted")
    ax.axvline(0.05, color=NEUTRAL, linestyle=":")
    ax.set(xscale="log", xlim=(1.5, np.nanmin(pvalues, initial=0.01) / 3), xlabel="p-value")


def _by_effect(rows: pd.DataFrame, effect: str) -> pd.DataFrame:
    """Put the largest effects first, within each outcome or comparison of clusters."""
    keys = rows.filter(["outcome", "cluster_a", "cluster_b"]).astype(str).sum(axis=1)
    return rows.iloc[np.lexsort((-rows[effect], pd.factorize(keys, sort=True)[0]))]


def _row_names(rows: pd.DataFrame) -> list[str]:
    """A long name, such as a rule, takes several lines."""
    names = map(row_name, rows.to_dict("records"), rows.index)
    return [textwrap.fill(name, 40, break_long_words=False) for name in names]


def _height(rows: pd.DataFrame) -> float:
    """Return the inches that these rows need."""
    n_lines = 1 + max(name.count("\n") for name in _row_names(rows))
    return max(0.34, 0.08 + 0.17 * n_lines) * len(rows) + 0.1


#: If rows differ in size by more than this, one axis would flatten some of them to dots.
_UNLIKE_ROWS = 50.0


@dataclass(eq=False, repr=False)
class ForestDisplay(_RowsDisplay):
    """Forest plot of a test: its selective intervals beside the naive ones.

    Make one with `from_result`, or with ``result.plot()``. A result without intervals shows its two
    p-values, and after `SelectiveTestResult.adjust` the adjusted ones. The axis is in the table's
    units, unless rows differ fiftyfold in size: each is then drawn in its own standard errors.

    Parameters
    ----------
    frame : DataFrame
        Rows of `SelectiveTestResult.to_frame`.
    confidence_level : float or None
        That of the intervals. None draws p-values.
    n_rows : int, optional
        How many rows the whole table has.
    with_naive : bool, default=True
        Whether the estimate, give or take its standard errors, is the naive interval.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    See Also
    --------
    EffectsDisplay : The intervals of a summary, on the scale on which they are reported.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.ForestDisplay.from_result(pipeline.test(confidence_level=0.95))
    """

    with_naive: bool = True

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None, max_rows: int = 30) -> Self:
        """Draw a `SelectiveTestResult`: at most `max_rows` rows, those of smallest p-value."""
        frame = frames.tested_frame(result._result)
        if "feature" in frame:
            frame["feature"] = frames.plain_names(frame["feature"], result._result.prefixes)
        frame = frame.sort_values("pvalue", kind="stable")[:max_rows]
        frame = _by_effect(frame, "estimate") if result.confidence_level else frame
        with_naive = result._result.has_plain_estimates and not any(result.degrees_of_freedom)
        return cls(frame, result.confidence_level, len(result), with_naive).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        frame, level = self.frame, self.confidence_level
        if frame.empty:
            return self._nothing(ax)
        ax = self._axes(ax, (9.0, 1.3 + _height(frame)))
        effect = "estimate_adjusted" if "estimate_adjusted" in frame else "estimate"
        if level and "ci_low" in frame and frame["estimate"].notna().any():
            self._intervals(ax, effect, level)
        else:
            _draw_pvalues(ax, frame)
        self._label_rows(ax, frame, effect)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
        self._say_if_cut(ax, pad=28)
        return self

    def _intervals(self, ax: Any, effect: str, level: float) -> None:
        frame = self.frame
        estimate, errors = frame[["estimate", "std_error"]].to_numpy().T
        sizes = np.array([errors, abs(estimate) + 2 * errors])[:, errors > 0]
        is_mixed = sizes.size and (sizes.max(axis=1) > _UNLIKE_ROWS * sizes.min(axis=1)).all()
        unit = np.where(errors > 0, errors, 1.0) if is_mixed else 1.0
        values = frame[[effect, "ci_low", "ci_high"]].to_numpy().T / unit
        half = stats.norm.ppf((1 + level) / 2) * errors
        naive = np.array([estimate - half, estimate + half]) / unit

        # Selective intervals can be huge or infinite, so the naive ones set the scale.
        lowest, highest = np.nanmin(naive, initial=0.0), np.nanmax(naive, initial=0.0)
        room = (highest - lowest) or 1.0
        spanned = np.append(naive, np.clip(values, lowest - room, highest + room))
        dots = "estimate" if effect == "estimate" else "adjusted estimate"
        _draw_intervals(ax, values, spanned, dots=dots)
        if self.with_naive:
            heights = np.arange(len(frame)) + 0.28
            ax.hlines(heights, *naive, color=NAIVE, label="naive")
            ax.plot(estimate / unit, heights, "|", color=NAIVE)
        what = "estimate in each row's standard errors" if is_mixed else "estimate"
        caveat = ", not adjusted" if "pvalue_adjusted" in frame else ""
        ax.set_xlabel(f"{what}\n({percent(level)} intervals{caveat})")


#: Features whose effects differ in size by more than this are in unlike units.
_UNLIKE_UNITS = 10.0
_CURVES_PER_ROW = 3


@dataclass(eq=False, repr=False)
class EffectsDisplay(_RowsDisplay):
    """Plot of a summary: one row for each effect, with its interval and p-value.

    Make one with `from_summary`, or with ``summary.plot()``. The largest effects come first, and
    ratios get a logarithmic axis. Features whose units differ tenfold get another axis.

    Parameters
    ----------
    frame : DataFrame
        Rows of `Summary.to_frame`.
    confidence_level : float or None
        That of the intervals.
    n_rows : int, optional
        How many rows the whole table has.
    unit : str, optional
        What every row measures. It labels the one axis that they then share.
    curves : sequence, optional
        Those of splines and polynomials. On a new figure, each is drawn in place of its row.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
        Those of the rows, from the top.
    curve_axes_ : list of matplotlib Axes
        One for each curve.
    ax_ : matplotlib Axes
        The last of them all.
    figure_ : matplotlib Figure

    See Also
    --------
    ForestDisplay : Selective intervals beside the naive ones.
    VolcanoDisplay : The summary of a marginal test.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import LogisticRegression
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> model = sksi.make_pipeline(LogisticRegression()).fit(X[["bmi", "bp"]], y > 150)
    >>> sksi.EffectsDisplay.from_summary(model.summary()).ax_.get_xscale()
    'log'
    """

    unit: str | None = None
    curves: Sequence[Curve] = ()

    def __post_init__(self) -> None:
        self._effect = frames.effect_name(self.frame)
        self._title, self._kind, self._word = self.unit or self._effect.replace("_", " "), "", "p"

    @classmethod
    def from_summary(cls, summary: Any, *, ax: Any = None, max_rows: int = 20) -> Self:
        """Draw a `Summary`: at most `max_rows` rows, those of smallest p-value."""
        result = summary._result
        frame = frames.shown_frame(result, max_rows)
        frame = frame[frame[frames.effect_name(frame)].notna() | frame["pvalue"].notna()]
        shown, level = frames.leading_rows(result, frame, max_rows), result.confidence_level
        if "feature" in shown and "sample" not in shown:  # Outliers come by p-value.
            shown = _by_effect(shown, frames.effect_name(frame))
        curves = [x for x in result.curves if x.feature in set(shown.get("feature", ()))]
        display = cls(shown, level, len(frame), result.scale.unit, curves)
        display._title, display._kind = frames.effect_title(result, frame), result.interval_kind
        display._word = "adjusted p" if result.correction else "p"
        return display.plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which then holds every row; or on a new figure."""
        if self.frame.empty:
            return self._nothing(ax)
        self.curve_axes_: list[Any] = []
        if ax is None:
            self._lay_out(panels := self._panels())
        else:
            panels, self.axes_ = [self.frame], [self._axes(ax)]
        has_effects = any(rows[self._effect].notna().any() for rows in panels)
        for ax, rows in zip(self.axes_, panels):
            values, linear = self._effects(rows)
            if has_effects:
                # Panels are centred on the null value, so that it is one line through them all.
                spanned = np.append(linear, -linear) if panels[1:] else linear
                _draw_intervals(ax, values, spanned, is_ratio=self._effect != "estimate")
            else:  # Terms of several columns have only p-values.
                _draw_pvalues(ax, rows)
            self._label_rows(ax, rows, self._effect, self._word)
        if has_effects:
            level = self.frame["ci_low"].notna().any() and self.confidence_level
            intervals = f", with {self._kind} {percent(level)} intervals" if level else ""
            self.ax_.set_xlabel(textwrap.fill(self._title + intervals, 60), **PLAIN)
        if panels:
            self._say_if_cut(self.axes_[0])
        return self

    def _panels(self) -> list[pd.DataFrame]:
        """Split the rows that are not curves into those that can share an axis."""
        rows = self.frame
        if self.curves:
            rows = rows[~rows["feature"].isin([curve.feature for curve in self.curves])]
        if rows.empty or self.unit or "feature" not in rows:
            return [rows] if len(rows) else []
        # The levels of all categories are in the same units.
        records = rows.to_dict("records")
        units = ["" if row.get("baseline") else repr(row["feature"]) for row in records]
        sizes = pd.DataFrame(abs(self._effects(rows)[1]).T).replace(np.inf, np.nan).max(axis=1)
        sizes = sizes.groupby(np.array(units)).transform("max").fillna(0.0).to_numpy()
        panels, is_left = [], np.ones(len(rows), dtype=bool)
        while is_left.any():
            is_alike = is_left & ((_UNLIKE_UNITS * sizes >= sizes[is_left].max()) | (sizes == 0))
            panels.append(rows[is_alike])
            is_left &= ~is_alike
        return panels

    def _effects(self, rows: pd.DataFrame) -> tuple[Array, Array]:
        """Return the effects and their intervals' ends; and the same with ratios as logarithms."""
        values = rows[[self._effect, "ci_low", "ci_high"]].to_numpy(float).T
        with np.errstate(divide="ignore"):
            return values, values if self._effect == "estimate" else np.log(values)

    def _lay_out(self, panels: list[pd.DataFrame]) -> None:
        """Make a figure, with the curves drawn above empty axes for the `panels`."""
        heights, n_down = list(map(_height, panels)), math.ceil(len(self.curves) / _CURVES_PER_ROW)
        inches = [2.6 * n_down, 0.8 + sum(heights) + 0.3 * len(panels) if panels else 0.0]
        figure = upper = lower = _new_figure((8.5, sum(inches)))
        if self.curves and panels:
            upper, lower = figure.subfigures(2, height_ratios=inches)
        n_across = min(len(self.curves), _CURVES_PER_ROW)
        for number, curve in enumerate(self.curves):
            self.curve_axes_.append(self._axes(upper.add_subplot(n_down, n_across, number + 1)))
            self._draw_curve(self.ax_, curve)
        grid = lower.subplots(len(panels), height_ratios=heights) if panels else ()
        self.axes_ = [self._axes(ax) for ax in np.ravel(grid)]
        self.figure_ = figure

    def _draw_curve(self, ax: Any, curve: Curve) -> None:
        ax.fill_between(curve.x, curve.low, curve.high, color=SELECTIVE, alpha=0.2, linewidth=0)
        ax.plot(curve.x, curve.estimate, color=SELECTIVE)
        # A band that flares where rows are few would flatten the curve, so it may leave the axes.
        reach = max(np.ptp(curve.estimate), np.median(np.subtract(curve.high, curve.low)))
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, min(curve.estimate) - reach), min(top, max(curve.estimate) + reach))
        ax.axhline(0.0, color=NEUTRAL, linestyle=":")
        ax.locator_params(nbins=5)
        title = pvalue_label(self.frame["pvalue"][self.frame["feature"] == curve.feature].min())
        if curve.outcome is not None:
            title += f", outcome {curve.outcome}"
        ax.set_title(title, fontsize="small", color=NEUTRAL, **PLAIN)
        ax.set_xlabel(textwrap.fill(feature_name(curve.feature), 30), **PLAIN)
        what = "difference" if self._effect == "estimate" else f"log {self._effect}"
        band = percent(self.confidence_level or 0.95)
        ax.set_ylabel(f"{what.replace('_', ' ')} from the mean,\nwith a {band} band")


@dataclass(eq=False, repr=False)
class CalibrationDisplay(Display):
    """Calibration plot: a class's observed proportion against its predicted probability."""

    curve: Curve
    confidence_level: Any

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, curve = self._axes(ax, (4.8, 4.8)), self.curve
        top = 1.03 * max(*curve.x, *curve.high)
        ax.plot([0, top], [0, top], color=NEUTRAL, linestyle=":")
        ax.vlines(curve.x, curve.low, curve.high, color=SELECTIVE)
        ax.plot(curve.x, curve.estimate, "o-", color=SELECTIVE, markersize=5, linewidth=0.7)
        ax.set_xlabel(f"predicted probability of class {curve.outcome}", **PLAIN)
        ax.set_ylabel(f"observed proportion, with {percent(self.confidence_level)} intervals")
        return self


#: A label needs so much of the plot's height to itself.
_LABEL_HEIGHT = 0.055
#: Each of so many letters of a label needs so much of one side of the plot.
_MOST_LETTERS, _PER_LETTER = 25, 0.022


@dataclass(eq=False, repr=False)
class VolcanoDisplay(Display):
    """Volcano plot of a marginal test: each candidate feature's effect against its p-value.

    Make one with `from_summary`, or with ``summary.plot()``. The strongest findings are named.

    Parameters
    ----------
    volcano : Volcano
        The names, effects and uncorrected p-values, and which of them are findings.
    prefixes : tuple of str, optional
        What is left off the start of the names.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    See Also
    --------
    EffectsDisplay : The intervals of the rows with the smallest p-values.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.linear_model import RidgeClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> summary = sksi.make_pipeline(RidgeClassifier()).fit(X, y).summary(target="marginal")
    >>> sksi.VolcanoDisplay.from_summary(summary).ax_.get_xlabel()
    'standardised difference in means'
    """

    volcano: Volcano
    prefixes: tuple[str, ...] = ()

    @classmethod
    def from_summary(cls, summary: Any, *, ax: Any = None, max_labels: int = 10) -> Self:
        """Draw the `Summary` of a test with ``target="marginal"``."""
        if summary._result.volcano is None:
            raise ValueError('A volcano needs the table of summary(target="marginal").')
        return cls(summary._result.volcano, summary._result.prefixes).plot(ax, max_labels)

    def plot(self, ax: Any = None, max_labels: int = 10) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, volcano = self._axes(ax, (7.5, 4.8)), self.volcano
        x, y = np.array(volcano.effects), -np.log10(volcano.pvalues)
        is_found = np.array(volcano.is_found, dtype=bool)
        kinds = (~is_found, NEUTRAL, "not significant"), (is_found, SELECTIVE, "significant")
        for rows, color, name in kinds:
            label = f"{name} ({rows.sum():,})"
            ax.scatter(x[rows], y[rows], 8, color, alpha=0.6, lw=0, label=label, rasterized=True)
        named = np.argsort(-y)[: min(max_labels, is_found.sum())]
        names = [feature_name(without_prefixes(volcano.features[j], self.prefixes)) for j in named]
        edge, top = 1.06 * np.abs(x).max(initial=1e-9), 1.08 * y.max(initial=1.0)
        reach = edge / (1 - _PER_LETTER * min(max(map(len, names), default=0), _MOST_LETTERS))
        ax.set(xlim=(-reach, reach), ylim=(0, top), ylabel="−log₁₀ p, unadjusted")
        ax.set_xlabel(volcano.effect, **PLAIN)
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, markerscale=2)
        style, ceilings = {"va": "center", "fontsize": "small", **PLAIN}, {False: top, True: top}
        for j, name in zip(named, names):
            is_right = bool(x[j] > 0)
            ceilings[is_right] = height = min(y[j], ceilings[is_right] - _LABEL_HEIGHT * top)
            if height > 0:
                place, side = edge * np.sign(x[j]), "left" if is_right else "right"
                ax.plot([x[j], place], [y[j], height], color=NEUTRAL, linewidth=0.5)
                ax.text(place, height, name[:_MOST_LETTERS], ha=side, **style)
        return self
