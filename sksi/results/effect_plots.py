"""Plots of effects: intervals, curves and volcanoes. matplotlib is imported when one is drawn."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from ..numerics.jit import Array
from .frames import effect_name, effect_title, leading_rows, shown_frame
from .result import Curve, Volcano, rounded, without_prefixes

# What the displays share.

SELECTIVE, NAIVE, NEUTRAL = "#0072B2", "#D55E00", "#666666"
#: A user's names are never read as mathematics.
PLAIN = {"parse_math": False, "usetex": False}


class Display:
    """Keeps the axes that it drew on, as ``ax_`` and ``figure_``."""

    def _axes(self, ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib: install it, or sksi's extra 'plot'."
            ) from error
        if ax is None:
            _, ax = plt.subplots(figsize=size, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return ax

    def _nothing(self, ax: Any, message: str = "Nothing was selected") -> Self:
        ax = self._axes(ax, (6.4, 1.5))
        ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return self


def pvalue_column(frame: pd.DataFrame) -> tuple[str, str]:
    """The p-values to show, which after `adjust` are the adjusted ones; and what to call them."""
    return ("pvalue_adjusted", "adjusted p") if "pvalue_adjusted" in frame else ("pvalue", "p")


def side_name(side: Any) -> str:
    return "+".join(map(str, side)) if isinstance(side, tuple) else str(side)


def pair_name(first: Any, second: Any) -> str:
    return f"{side_name(first)} vs {side_name(second)}"


def row_name(row: dict[str, Any], position: Any) -> str:
    parts = []
    if "feature" in row:
        feature = row.get("feature_label", row["feature"])
        parts.append(feature if isinstance(feature, str) else f"feature {feature}")
    parts += [
        str(row[key])
        for key in ("quantity", "model", "outcome", "rule" if "rule" in row else "subgroup")
        if key in row
    ]
    if "cluster_a" in row:
        parts.append(pair_name(row["cluster_a"], row["cluster_b"]))
    if "sample" in row:
        parts.append(f"row {row.get('sample_label', row['sample'])}")
    return ", ".join(parts) or f"contrast {position}"


# A summary's effects with their intervals, in their own units.

#: If effects differ in size by more than this, one axis would flatten some of them to dots.
_UNLIKE_UNITS = 10.0
_NAME_WIDTH, _SMALLEST_DRAWN = 40, 1e-100


class EffectsDisplay(Display):
    """One row for each effect, with its interval and p-value. Ratios get a logarithmic axis.

    Where the features' units differ tenfold, each feature or category gets an axis of its own.

    Parameters
    ----------
    frame : DataFrame
        Rows of `Summary.to_frame`.
    confidence_level : float or None
    n_rows : int, optional
        How many rows the whole table has.
    unit : str, optional
        What every row measures. It labels the one axis that they then share.
    curves : sequence, optional
        Those of splines and polynomials. On a new figure, each is drawn in place of its row.

    Attributes
    ----------
    axes_ : list of Axes
        From the top. ``ax_`` is the last.
    curve_axes_ : list of Axes
        One for each curve.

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

    def __init__(
        self,
        frame: pd.DataFrame,
        confidence_level: float | None,
        n_rows: int | None = None,
        unit: str | None = None,
        curves: Sequence[Curve] = (),
    ) -> None:
        self.curves = curves
        self.frame, self.confidence_level, self.unit = frame, confidence_level, unit
        self.n_rows, self._effect = n_rows or len(frame), effect_name(frame)
        self._title = unit or self._effect.replace("_", " ")

    @classmethod
    def from_summary(cls, summary: Any, *, ax: Any = None, max_rows: int = 20) -> Self:
        """Draw a `Summary`: at most `max_rows` rows, those of smallest p-value."""
        result = summary._result
        frame = shown_frame(result, max_rows)
        frame = frame[frame[effect_name(frame)].notna() | frame["pvalue"].notna()]
        shown, level = leading_rows(result, frame, max_rows), result.confidence_level
        curves = [x for x in result.curves if x.feature in set(shown.get("feature", ()))]
        display = cls(shown, level, len(frame), result.scale.unit, curves)
        display._title = effect_title(result, frame)
        return display.plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which then holds every row; or on a new figure."""
        if self.frame.empty:
            return self._nothing(ax)
        curves, self.curve_axes_ = self.curves if ax is None else (), []
        rows = self.frame
        if curves:
            rows = rows[~rows["feature"].isin([curve.feature for curve in curves])]
        panels = [] if rows.empty else [rows] if ax is not None or self.unit else self._panels(rows)
        lines = 1 + max(name.count("\n") for name in _names(self.frame))
        heights = [max(0.34, 0.08 + 0.17 * lines) * len(panel) + 0.1 for panel in panels]
        parts = [height_of(curves), (0.8 + sum(heights) + 0.3 * len(panels)) * bool(panels)]
        self.axes_ = [self._axes(ax, (8.5, sum(parts)))]
        if curves or panels[1:]:
            self.ax_.remove()
            figure = upper = lower = self.figure_
            if curves and panels:
                upper, lower = figure.subfigures(2, height_ratios=parts)
            self.curve_axes_ = draw_curves(upper, curves, self.frame, self.confidence_level)
            grid = lower.subplots(len(panels), height_ratios=heights) if panels else ()
            self.axes_ = [self._axes(panel_axes) for panel_axes in np.ravel(grid)]
            self.ax_, self.figure_ = [*self.curve_axes_, *self.axes_][-1], figure
        if not panels:
            return self
        has_effects = rows[self._effect].notna().any()
        for panel_axes, panel in zip(self.axes_, panels):
            if has_effects:
                self._draw_effects(panel_axes, panel, is_centered=bool(panels[1:]))
            else:
                _draw_pvalues(panel_axes, panel)
            self._label_rows(panel_axes, panel)
        label = self._title if has_effects else "p-value"
        if self.confidence_level and self.frame["ci_low"].notna().any():
            label += f", with {100 * self.confidence_level:g}% intervals"
        self.ax_.set_xlabel(label, **PLAIN)
        if self.n_rows > len(self.frame):
            self.axes_[0].set_title(f"{len(self.frame)} of {self.n_rows} rows")
        return self

    def _panels(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        if "feature" not in rows:
            return [rows]
        values = rows[[self._effect, "ci_low", "ci_high"]].astype(float)
        with np.errstate(divide="ignore"):
            values = values if self._effect == "estimate" else np.log(values)
        # The levels of a category are in the same units. They have one baseline.
        units = [
            repr((row.get("baseline") or "", "" if row.get("baseline") else row["feature"]))
            for row in rows.to_dict("records")
        ]
        sizes = values.abs().replace(np.inf, np.nan).max(axis=1).groupby(np.array(units)).max()
        if not sizes.max() > _UNLIKE_UNITS * sizes[sizes > 0].min():
            return [rows]
        return [part for _, part in rows.groupby(np.array(units), sort=False)]

    def _draw_effects(self, ax: Any, rows: pd.DataFrame, is_centered: bool) -> None:
        """Panels are centred on zero, so that it is one line through them all."""
        is_ratio, heights = self._effect != "estimate", np.arange(len(rows))
        values = rows[[self._effect, "ci_low", "ci_high"]].to_numpy(float).T
        with np.errstate(divide="ignore"):
            linear = np.log(values) if is_ratio else values
        known = np.append(linear[np.isfinite(linear)], 0.0)
        known = np.append(known, -known) if is_centered else known
        margin = 0.05 * (np.ptp(known) or 1.0)
        limits = np.array([known.min() - margin, known.max() + margin])
        left, right = np.exp(np.clip(limits, -200, 200)) if is_ratio else limits
        effect, (low, high) = values[0], np.clip(values[1:], left, right)
        if is_ratio:
            ax.set_xscale("log")
            _plain_ticks(ax, left, right)
        else:
            ax.locator_params(axis="x", nbins=5)
        ax.hlines(heights, low, high, color=SELECTIVE, linewidth=2)
        ax.plot(low[values[1] < left], heights[values[1] < left], "<", color=SELECTIVE)
        ax.plot(high[values[2] > right], heights[values[2] > right], ">", color=SELECTIVE)
        ax.plot(effect, heights, "o", color=SELECTIVE, markersize=5)
        ax.axvline(float(is_ratio), color=NEUTRAL, linestyle=":")
        ax.set_xlim(left, right)

    def _label_rows(self, ax: Any, rows: pd.DataFrame) -> None:
        heights, records = np.arange(len(rows)), rows.to_dict("records")
        ax.set_ylim(len(rows) - 0.4, -0.6)
        ax.set_yticks(heights, _names(rows), **PLAIN)
        side = ax.secondary_yaxis("right")
        side.set_yticks(heights, list(map(self._numbers, records)), fontsize="small", color=NEUTRAL)
        side.tick_params(length=0)
        side.spines["right"].set_visible(False)

    def _numbers(self, row: dict[str, Any]) -> str:
        width = row["ci_high"] - row["ci_low"]
        effect, low, high = (rounded(row[x], width) for x in (self._effect, "ci_low", "ci_high"))
        parts = [
            effect + f" ({low} to {high})" * bool(low),
            f"p = {row['pvalue']:.2g}" * (row["pvalue"] >= 0),
        ]
        return ", ".join(filter(None, parts))


def _draw_pvalues(ax: Any, rows: pd.DataFrame) -> None:
    """For terms of several columns, which have no one effect. Smaller ones lie to the right."""
    pvalues = np.maximum(rows["pvalue"].to_numpy(float), _SMALLEST_DRAWN)
    ax.set_xscale("log")
    ax.plot(pvalues, np.arange(len(rows)), "o", color=SELECTIVE, markersize=5)
    ax.axvline(0.05, color=NEUTRAL, linestyle=":")
    ax.set_xlim(1.5, np.fmin.reduce(pvalues, initial=0.01) / 3)


def _names(rows: pd.DataFrame) -> list[str]:
    """A dummy's baseline follows its name, and a long rule takes several lines."""
    names = []
    for position, row in zip(rows.index, rows.to_dict("records")):
        if row.get("baseline"):
            row["feature"] = f"{row['feature']} vs {row['baseline']}"
        if (step := row.get("per", 1)) > 0 and step != 1:
            row["feature"] = f"{row['feature']}, per {step:,.10g}"
        if row.get("outcome") == "":
            del row["outcome"]
        if "cluster_a" in row:
            row["cluster_a"] = f"cluster {side_name(row['cluster_a'])}"
        if "outcome" in row:
            row["outcome"] = f"outcome {row['outcome']}"
        names.append(textwrap.fill(row_name(row, position), _NAME_WIDTH, break_long_words=False))
    return names


def _plain_ticks(ax: Any, left: float, right: float) -> None:
    """Ratios such as 0.5, 1 and 2, and not powers of ten."""
    from matplotlib import ticker

    if right / left < 4:
        locator: Any = ticker.MaxNLocator(5)
    else:
        locator = ticker.LogLocator(
            subs=(1, 2, 5) if right / left < 300 else (1,), numticks=9 if right / left < 300 else 5
        )
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


# The fitted curves of splines and polynomials, each with its band.

_PER_ROW, _ROW_HEIGHT = 3, 2.6


def height_of(curves: Sequence[Curve]) -> float:
    """Return the inches that these curves need."""
    return _ROW_HEIGHT * math.ceil(len(curves) / _PER_ROW)


def draw_curves(
    figure: Any, curves: Sequence[Curve], frame: pd.DataFrame, level: float | None
) -> list[Any]:
    """Draw each curve on new axes, titled by its p-value in a summary's `frame`."""
    effect, width, found = effect_name(frame), min(len(curves), _PER_ROW), []
    label = "difference" if effect == "estimate" else f"log {effect.replace('_', ' ')}"
    for number, curve in enumerate(curves):
        ax = figure.add_subplot(math.ceil(len(curves) / width), width, number + 1)
        ax.fill_between(curve.x, curve.low, curve.high, color=SELECTIVE, alpha=0.2, linewidth=0)
        ax.plot(curve.x, curve.estimate, color=SELECTIVE)
        # A band that flares where rows are few would flatten the curve, so it may leave the axes.
        reach = max(np.ptp(curve.estimate), np.median(np.subtract(curve.high, curve.low)))
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, min(curve.estimate) - reach), min(top, max(curve.estimate) + reach))
        ax.axhline(0.0, color=NEUTRAL, linestyle=":")
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(nbins=5)
        title = f"p = {frame.loc[frame['feature'] == curve.feature, 'pvalue'].min():.2g}"
        title += "" if curve.outcome is None else f", outcome {curve.outcome}"
        ax.set_title(title, fontsize="small", color=NEUTRAL, **PLAIN)
        ax.set_xlabel(textwrap.fill(row_name({"feature": curve.feature}, number), 30), **PLAIN)
        if number % width == 0:
            ax.set_ylabel(f"{label} from the mean,\nwith a {100 * (level or 0.95):g}% band")
        found.append(ax)
    return found


# A table's rows, one above the other.

#: If rows differ in size by more than this, one axis would flatten some of them to dots.
_UNLIKE_ROWS = 50.0


class ForestDisplay(Display):
    """Selective beside naive intervals; or, for a result without intervals, the two p-values.

    After `SelectiveTestResult.adjust` it shows the adjusted p-values. The axis is in the table's
    units, unless rows differ fiftyfold in size: each is then drawn in its own standard errors.

    Parameters
    ----------
    frame : DataFrame
        The rows to draw.
    confidence_level : float or None
    n_rows : int, optional
        How many rows the whole table has.
    with_naive : bool, default=True
        Whether the estimate, give or take its standard errors, is the naive interval.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.ForestDisplay.from_result(pipeline.test(confidence_level=0.95))
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        confidence_level: float | None,
        n_rows: int | None = None,
        with_naive: bool = True,
    ) -> None:
        self.frame, self.confidence_level = frame, confidence_level
        self.n_rows, self.with_naive = n_rows or len(frame), with_naive

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None, max_rows: int = 30) -> Self:
        """Draw a `SelectiveTestResult`: at most `max_rows` rows, those of smallest p-value."""
        frame = result.to_frame().nsmallest(max_rows, "pvalue").sort_index()
        with_naive = result._result.has_plain_estimates and not any(result.degrees_of_freedom)
        return cls(frame, result.confidence_level, len(result), with_naive).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        frame, level = self.frame, self.confidence_level
        if frame.empty:
            return self._nothing(ax)
        size = (7.0 if level is None else 9.0, 1.4 + 0.34 * len(frame))
        ax, heights = self._axes(ax, size), np.arange(len(frame))
        if level is None:
            self._pvalues(ax, heights)
        else:
            self._intervals(ax, heights, level)
            self._numbers(ax, heights)
        self._names(ax, heights)
        ax.set_ylim(len(frame) - 0.4, -0.6)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
        if self.n_rows > len(frame):
            ax.set_title(f"{len(frame)} of {self.n_rows} rows: the smallest p-values", pad=28)
        return self

    def _names(self, ax: Any, heights: Array) -> None:
        """A comparison of clusters is named once, at the first of its rows."""
        rows, pairs = self.frame, []
        if "cluster_a" in rows and "feature" in rows:
            pairs = list(map(pair_name, rows["cluster_a"], rows["cluster_b"]))
            rows = rows.drop(columns=["cluster_a", "cluster_b"])
        names = [row_name(row, i) for i, row in zip(rows.index, rows.to_dict("records"))]
        for i, pair in enumerate(pairs):
            if not i or pair != pairs[i - 1]:
                names[i] = f"{pair}:  {names[i]}"
                ax.axhline(i - 0.5, color="#DDDDDD", linewidth=0.8, zorder=0)
        ax.set_yticks(heights, names, **PLAIN)

    def _pvalues(self, ax: Any, heights: Array) -> None:
        floor, column = 1e-12, pvalue_column(self.frame)[0]
        selective, naive = (self.frame[c].clip(lower=floor) for c in (column, "pvalue_naive"))
        labels = ("selective", "naive")
        if column != "pvalue":
            labels = ("selective, adjusted", "naive, not adjusted")
        ax.hlines(heights, naive, selective, color="#DDDDDD", zorder=1)
        ax.plot(selective, heights, "o", color=SELECTIVE, label=labels[0], zorder=3)
        ax.plot(naive, heights, "x", color=NAIVE, label=labels[1])
        ax.axvline(0.05, color=NEUTRAL, linestyle=":")
        ax.set_xscale("log")
        ax.set_xlabel(f"p-value (dotted: 0.05; values below {floor:g} are drawn there)")

    def _intervals(self, ax: Any, heights: Array, level: float) -> None:
        errors = self.frame["std_error"].to_numpy()
        sizes = np.array([errors, self.frame["estimate"].abs() + 2 * errors])[:, errors > 0]
        is_mixed = sizes.size and (sizes.max(axis=1) > _UNLIKE_ROWS * sizes.min(axis=1)).all()
        unit = np.where(errors > 0, errors, 1.0) if is_mixed else 1.0
        columns = ("estimate", "ci_low", "ci_high")
        estimate, low, high = (self.frame[c].to_numpy() / unit for c in columns)
        half = stats.norm.ppf((1 + level) / 2) * errors / unit
        naive = np.concatenate([estimate - half, estimate + half, [0.0]])
        # Selective intervals can be huge or infinite: they end in arrows, and do not set the scale.
        room = np.ptp(naive) or 1.0
        left = max(min(low.min(), naive.min()), naive.min() - room) - 0.03 * room
        right = min(max(high.max(), naive.max()), naive.max() + room) + 0.03 * room
        rows, ends = heights - 0.14 * self.with_naive, np.clip([low, high], left, right)
        ax.hlines(rows, *ends, color=SELECTIVE, linewidth=2, label="selective")
        ax.plot(ends[0][low < left], rows[low < left], "<", color=SELECTIVE)
        ax.plot(ends[1][high > right], rows[high > right], ">", color=SELECTIVE)
        adjusted = self.frame.get("estimate_adjusted", self.frame["estimate"]).to_numpy() / unit
        adjusted = np.where((left < adjusted) & (adjusted < right), adjusted, np.nan)
        word = "adjusted estimate" if "estimate_adjusted" in self.frame else "estimate"
        ax.plot(adjusted, rows, "o", color=SELECTIVE, markersize=5, label=word)

        if self.with_naive:
            ax.hlines(rows + 0.28, estimate - half, estimate + half, color=NAIVE, label="naive")
            ax.plot(estimate, rows + 0.28, "|", color=NAIVE)

        ax.axvline(0, color=NEUTRAL, linestyle=":")
        what = "estimate in each row's standard errors" if is_mixed else "estimate"
        caveat = ", not adjusted" * ("pvalue_adjusted" in self.frame)
        ax.set_xlabel(f"{what}\n({100 * level:g}% intervals{caveat})")

    def _numbers(self, ax: Any, heights: Array) -> None:
        column, word = pvalue_column(self.frame)
        centre = "estimate_adjusted" if "estimate_adjusted" in self.frame else "estimate"
        texts = [
            f"{_short(estimate)} ({_short(low)} to {_short(high)}), {word} = {pvalue:.2g}"
            for estimate, low, high, pvalue in self.frame[
                [centre, "ci_low", "ci_high", column]
            ].to_numpy()
        ]
        side = ax.secondary_yaxis("right")
        side.set_yticks(heights, texts, fontsize="small", color=NEUTRAL)
        side.tick_params(length=0)
        side.spines["right"].set_visible(False)


def _short(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


# Every candidate's effect against its p-value.

#: A label needs so much of the plot's height to itself.
_LABEL_HEIGHT = 0.055


class VolcanoDisplay(Display):
    """A point for each candidate feature of a marginal test. The strongest findings are named.

    Parameters
    ----------
    volcano : Volcano
        The names, effects and uncorrected p-values, and which of them are findings.
    prefixes : tuple of str, optional
        What is left off the start of the names.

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

    def __init__(self, volcano: Volcano, prefixes: tuple[str, ...] = ()) -> None:
        self.volcano, self.prefixes = volcano, prefixes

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
        ceilings = {False: top, True: top}
        for j in np.argsort(-y)[: min(max_labels, is_found.sum())]:
            is_right = bool(x[j] > 0)
            ceilings[is_right] = height = min(y[j], ceilings[is_right] - _LABEL_HEIGHT * top)
            if height > 0:
                name = without_prefixes(volcano.features[j], self.prefixes)
                ax.annotate(
                    str(name)[:25] if isinstance(name, str) else f"feature {name}",
                    (x[j], y[j]),
                    (0.73 * reach * np.sign(x[j]), height),
                    ha="left" if is_right else "right",
                    va="center",
                    fontsize="small",
                    arrowprops={"arrowstyle": "-", "color": NEUTRAL, "lw": 0.5},
                    **PLAIN,
                )
        return self
