"""A summary's effects with their intervals, in their own units."""

import textwrap
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ..numerics.rounding import rounded
from ..results.frames import effect_name, effect_title, leading_rows, shown_frame
from ..results.result import Curve
from .base import NEUTRAL, PLAIN, SELECTIVE, Display, row_name, side_name
from .curves import draw_curves, height_of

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
