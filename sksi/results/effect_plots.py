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
from .result import Curve, Volcano, percent, rounded, without_prefixes
from .table import feature_name, pair_name, per_step, pvalue_column, pvalue_label, row_name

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


def _draw_intervals(
    ax: Any, heights: Array, values: Array, limits: Any, null: float = 0.0, dots: str = "estimate"
) -> None:
    """`values` holds the estimates, lower ends and upper ends. Beyond `limits` are arrows."""
    estimate, low, high = values
    left, right = limits
    ends = np.clip([low, high], left, right)
    ax.hlines(heights, *ends, color=SELECTIVE, linewidth=2, label="selective")
    ax.plot(ends[0][low < left], heights[low < left], "<", color=SELECTIVE)
    ax.plot(ends[1][high > right], heights[high > right], ">", color=SELECTIVE)
    estimate = np.where((left < estimate) & (estimate < right), estimate, np.nan)
    ax.plot(estimate, heights, "o", color=SELECTIVE, markersize=5, label=dots)
    ax.axvline(null, color=NEUTRAL, linestyle=":")


def _draw_pvalues(ax: Any, pvalues: Array, label: str = "selective") -> None:
    ax.set_xscale("log")
    ax.plot(pvalues, np.arange(len(pvalues)), "o", color=SELECTIVE, label=label, zorder=3)
    ax.axvline(0.05, color=NEUTRAL, linestyle=":")


def _write_numbers(ax: Any, rows: pd.DataFrame, effect: str) -> None:
    """Write each row's effect, interval and p-value to the right of the axes."""
    column, word = pvalue_column(rows)
    texts = []
    for estimate, low, high, pvalue in rows[[effect, "ci_low", "ci_high", column]].to_numpy(float):
        text, lower, upper = (rounded(x, high - low) for x in (estimate, low, high))
        if lower:
            text = f"{text} ({lower} to {upper})".lstrip()
        texts.append(", ".join(filter(None, [text, pvalue_label(pvalue, word)])))
    side = ax.secondary_yaxis("right")
    side.set_yticks(range(len(rows)), texts, fontsize="small", color=NEUTRAL)
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)


#: If rows differ in size by more than this, one axis would flatten some of them to dots.
_UNLIKE_ROWS = 50.0


@dataclass(eq=False, repr=False)
class ForestDisplay(Display):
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

    frame: pd.DataFrame
    confidence_level: float | None
    n_rows: int | None = None
    with_naive: bool = True

    def __post_init__(self) -> None:
        self.n_rows = self.n_rows or len(self.frame)

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None, max_rows: int = 30) -> Self:
        """Draw a `SelectiveTestResult`: at most `max_rows` rows, those of smallest p-value."""
        frame = result.to_frame()
        # A term of several columns has no one effect.
        effects = [name for name in frame if name.startswith(("estimate", "std_error", "ci_"))]
        frame.loc[frames.has_several_columns(result._result), effects] = np.nan
        frame = frame.nsmallest(max_rows, "pvalue").sort_index()
        with_naive = result._result.has_plain_estimates and not any(result.degrees_of_freedom)
        return cls(frame, result.confidence_level, len(result), with_naive).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        frame, level = self.frame, self.confidence_level
        if frame.empty:
            return self._nothing(ax)
        if "ci_low" not in frame or frame["estimate"].isna().all():
            level = None
        ax = self._axes(ax, (7.0 if level is None else 9.0, 1.4 + 0.34 * len(frame)))
        if level is None:
            self._pvalues(ax)
        else:
            self._intervals(ax, level)
        # A comparison of clusters is named once, at the first of its rows.
        keys, pairs = frame, []
        if "cluster_a" in frame and "feature" in frame:
            pairs = list(map(pair_name, frame["cluster_a"], frame["cluster_b"]))
            keys = frame.drop(columns=["cluster_a", "cluster_b"])
        names = list(map(row_name, keys.to_dict("records"), keys.index))
        for i, pair in enumerate(pairs):
            if not i or pair != pairs[i - 1]:
                names[i] = f"{pair}:  {names[i]}"
                ax.axhline(i - 0.5, color=FAINT, linewidth=0.8, zorder=0)
        self._name_rows(ax, names)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
        if self.n_rows and self.n_rows > len(frame):
            ax.set_title(f"{len(frame)} of {self.n_rows} rows: the smallest p-values", pad=28)
        return self

    def _pvalues(self, ax: Any) -> None:
        column, heights = pvalue_column(self.frame)[0], np.arange(len(self.frame))
        pvalues = self.frame.reindex(columns=[column, "pvalue_naive"]).to_numpy().T
        selective, naive = np.maximum(pvalues, SMALLEST_DRAWN)
        is_adjusted = column != "pvalue"
        _draw_pvalues(ax, selective, "selective, adjusted" if is_adjusted else "selective")
        if not np.isnan(naive).all():
            label = "naive, not adjusted" if is_adjusted else "naive"
            ax.hlines(heights, naive, selective, color=FAINT, zorder=1)
            ax.plot(naive, heights, "x", color=NAIVE, label=label)
        ax.set_xlabel(f"p-value (dotted: 0.05; values below {SMALLEST_DRAWN:g} are drawn there)")

    def _intervals(self, ax: Any, level: float) -> None:
        frame = self.frame
        estimate, errors = frame[["estimate", "std_error"]].to_numpy().T
        sizes = np.array([errors, abs(estimate) + 2 * errors])[:, errors > 0]
        is_mixed = sizes.size and (sizes.max(axis=1) > _UNLIKE_ROWS * sizes.min(axis=1)).all()
        unit = np.where(errors > 0, errors, 1.0) if is_mixed else 1.0
        effect = "estimate_adjusted" if "estimate_adjusted" in frame else "estimate"
        values = frame[[effect, "ci_low", "ci_high"]].to_numpy().T / unit
        half = stats.norm.ppf((1 + level) / 2) * errors
        naive = np.array([estimate - half, estimate + half]) / unit

        # Selective intervals can be huge or infinite, so the naive ones set the scale.
        lowest, highest = np.nanmin(naive, initial=0.0), np.nanmax(naive, initial=0.0)
        room = (highest - lowest) or 1.0
        left = max(np.nanmin(values[1], initial=lowest), lowest - room) - 0.03 * room
        right = min(np.nanmax(values[2], initial=highest), highest + room) + 0.03 * room
        heights, shift = np.arange(len(frame)), 0.14 if self.with_naive else 0.0
        dots = "estimate" if effect == "estimate" else "adjusted estimate"
        _draw_intervals(ax, heights - shift, values, (left, right), dots=dots)
        if self.with_naive:
            ax.hlines(heights + shift, *naive, color=NAIVE, label="naive")
            ax.plot(estimate / unit, heights + shift, "|", color=NAIVE)
        _write_numbers(ax, frame, effect)
        what = "estimate in each row's standard errors" if is_mixed else "estimate"
        caveat = ", not adjusted" if "pvalue_adjusted" in frame else ""
        ax.set_xlabel(f"{what}\n({percent(level)} intervals{caveat})")


#: If features differ in size by more than this, each gets an axis of its own.
_UNLIKE_UNITS = 10.0
_CURVES_PER_ROW = 3


@dataclass(eq=False, repr=False)
class EffectsDisplay(Display):
    """Plot of a summary: one row for each effect, with its interval and p-value.

    Make one with `from_summary`, or with ``summary.plot()``. Ratios get a logarithmic axis. Where
    the features' units differ tenfold, each feature or category gets an axis of its own.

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

    frame: pd.DataFrame
    confidence_level: float | None
    n_rows: int | None = None
    unit: str | None = None
    curves: Sequence[Curve] = ()

    def __post_init__(self) -> None:
        self.n_rows = self.n_rows or len(self.frame)
        self._effect = frames.effect_name(self.frame)
        self._title = self.unit or self._effect.replace("_", " ")

    @classmethod
    def from_summary(cls, summary: Any, *, ax: Any = None, max_rows: int = 20) -> Self:
        """Draw a `Summary`: at most `max_rows` rows, those of smallest p-value."""
        result = summary._result
        frame = frames.shown_frame(result, max_rows)
        frame = frame[frame[frames.effect_name(frame)].notna() | frame["pvalue"].notna()]
        shown, level = frames.leading_rows(result, frame, max_rows), result.confidence_level
        curves = [x for x in result.curves if x.feature in set(shown.get("feature", ()))]
        display = cls(shown, level, len(frame), result.scale.unit, curves)
        display._title = frames.effect_title(result, frame)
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
        if not panels:
            return self
        has_effects = any(rows[self._effect].notna().any() for rows in panels)
        for ax, rows in zip(self.axes_, panels):
            if has_effects:
                self._draw_effects(ax, rows, is_centered=len(panels) > 1)
            else:  # Terms of several columns have only p-values. Smaller ones lie to the right.
                pvalues = np.maximum(rows["pvalue"].to_numpy(float), 1e-100)
                _draw_pvalues(ax, pvalues)
                ax.set_xlim(1.5, np.fmin.reduce(pvalues, initial=0.01) / 3)
            self._name_rows(ax, _summary_names(rows))
            _write_numbers(ax, rows, self._effect)
        label = self._title if has_effects else "p-value"
        if self.confidence_level and self.frame["ci_low"].notna().any():
            label += f", with {percent(self.confidence_level)} intervals"
        self.ax_.set_xlabel(label, **PLAIN)
        if self.n_rows and self.n_rows > len(self.frame):
            self.axes_[0].set_title(f"{len(self.frame)} of {self.n_rows} rows")
        return self

    def _panels(self) -> list[pd.DataFrame]:
        """Split the rows that are not curves into those that can share an axis."""
        rows = self.frame
        if self.curves:
            rows = rows[~rows["feature"].isin([curve.feature for curve in self.curves])]
        if rows.empty or self.unit or "feature" not in rows:
            return [rows] if len(rows) else []
        # The levels of a category are in the same units. They have one baseline.
        units = [
            repr([row["baseline"]] if row.get("baseline") else row["feature"])
            for row in rows.to_dict("records")
        ]
        sizes = pd.DataFrame(abs(self._linear(rows)).T).replace(np.inf, np.nan).max(axis=1)
        sizes = sizes.groupby(np.array(units)).max()
        if not sizes.max() > _UNLIKE_UNITS * sizes[sizes > 0].min():
            return [rows]
        return [part for _, part in rows.groupby(np.array(units), sort=False)]

    def _linear(self, rows: pd.DataFrame) -> Array:
        """Return the effects and their intervals' ends, with ratios as logarithms."""
        values = rows[[self._effect, "ci_low", "ci_high"]].to_numpy(float).T
        with np.errstate(divide="ignore"):
            return values if self._effect == "estimate" else np.log(values)

    def _lay_out(self, panels: list[pd.DataFrame]) -> None:
        """Make a figure, with the curves drawn above empty axes for the `panels`."""
        lines = 1 + max(name.count("\n") for name in _summary_names(self.frame))
        heights = [max(0.34, 0.08 + 0.17 * lines) * len(rows) + 0.1 for rows in panels]
        n_down = math.ceil(len(self.curves) / _CURVES_PER_ROW)
        inches = [2.6 * n_down, 0.8 + sum(heights) + 0.3 * len(panels) if panels else 0.0]
        figure = upper = lower = _new_figure((8.5, sum(inches)))
        if self.curves and panels:
            upper, lower = figure.subfigures(2, height_ratios=inches)
        n_across = min(len(self.curves), _CURVES_PER_ROW)
        for number, curve in enumerate(self.curves):
            self.curve_axes_.append(self._axes(upper.add_subplot(n_down, n_across, number + 1)))
            self._draw_curve(self.ax_, curve, has_ylabel=number % n_across == 0)
        grid = lower.subplots(len(panels), height_ratios=heights) if panels else ()
        self.axes_ = [self._axes(ax) for ax in np.ravel(grid)]
        self.figure_ = figure

    def _draw_effects(self, ax: Any, rows: pd.DataFrame, is_centered: bool) -> None:
        """Panels are centred on the null value, so that it is one line through them all."""
        linear, is_ratio = self._linear(rows), self._effect != "estimate"
        known = np.append(linear[np.isfinite(linear)], 0.0)
        known = np.append(known, -known) if is_centered else known
        margin = 0.05 * (np.ptp(known) or 1.0)
        limits = np.array([known.min() - margin, known.max() + margin])
        if is_ratio:
            limits = np.exp(np.clip(limits, -200, 200))
            _ratio_axis(ax, limits[1] / limits[0])
        else:
            ax.locator_params(axis="x", nbins=5)
        values = rows[[self._effect, "ci_low", "ci_high"]].to_numpy(float).T
        _draw_intervals(ax, np.arange(len(rows)), values, limits, null=float(is_ratio))
        ax.set_xlim(*limits)

    def _draw_curve(self, ax: Any, curve: Curve, has_ylabel: bool) -> None:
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
        if has_ylabel:
            what = "difference" if self._effect == "estimate" else f"log {self._effect}"
            band = percent(self.confidence_level or 0.95)
            ax.set_ylabel(f"{what.replace('_', ' ')} from the mean,\nwith a {band} band")


def _summary_names(rows: pd.DataFrame) -> list[str]:
    """A dummy's baseline follows its name, and a long rule takes several lines."""
    names = []
    for position, row in zip(rows.index, rows.to_dict("records")):
        if row.get("baseline"):
            row["feature"] = f"{row['feature']} vs {row['baseline']}"
        if step := per_step(row.get("per", 1)):
            row["feature"] = f"{row['feature']}{step}"
        if (outcome := row.pop("outcome", "")) != "":
            row["outcome"] = f"outcome {outcome}"
        if "cluster_a" in row:
            row["cluster_a"] = f"cluster {frames.side_name(row['cluster_a'])}"
        names.append(textwrap.fill(row_name(row, position), 40, break_long_words=False))
    return names


def _ratio_axis(ax: Any, span: float) -> None:
    """Make the axis logarithmic, with ticks such as 0.5, 1 and 2. Its ends differ `span`-fold."""
    from matplotlib import ticker

    ax.set_xscale("log")
    if span < 4:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    elif span < 300:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=9))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(numticks=5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


#: A label needs so much of the plot's height to itself.
_LABEL_HEIGHT = 0.055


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
    'difference in means'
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
        kinds = (~is_found, NEUTRAL, "others"), (is_found, SELECTIVE, "findings")
        for rows, color, name in kinds:
            label = f"{name} ({rows.sum():,})"
            ax.scatter(x[rows], y[rows], 8, color, alpha=0.6, lw=0, label=label, rasterized=True)
        reach, top = 1.45 * np.abs(x).max(initial=1e-9), 1.08 * y.max(initial=1.0)
        ax.set(xlim=(-reach, reach), ylim=(0, top), ylabel="−log₁₀ p, before the correction")
        ax.set_xlabel(volcano.effect, **PLAIN)
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, markerscale=2)
        line = {"arrowstyle": "-", "color": NEUTRAL, "lw": 0.5}
        style = {"va": "center", "fontsize": "small", "arrowprops": line, **PLAIN}
        ceilings = {False: top, True: top}
        for j in np.argsort(-y)[: min(max_labels, is_found.sum())]:
            is_right = bool(x[j] > 0)
            ceilings[is_right] = height = min(y[j], ceilings[is_right] - _LABEL_HEIGHT * top)
            if height > 0:
                name = feature_name(without_prefixes(volcano.features[j], self.prefixes))[:25]
                place = (0.73 * reach * np.sign(x[j]), height)
                ax.annotate(name, (x[j], y[j]), place, ha="left" if is_right else "right", **style)
        return self
