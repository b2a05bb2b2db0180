"""A table's rows, one above the other."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from ..numerics.jit import Array
from .base import NAIVE, NEUTRAL, PLAIN, SELECTIVE, Display, pvalue_column, row_name

#: If standard errors differ by more than this, one axis would flatten some rows to dots.
_UNLIKE_UNITS = 8.0


class ForestDisplay(Display):
    """Selective beside naive intervals; or, for a result without intervals, the two p-values.

    After `SelectiveTestResult.adjust` it shows the adjusted p-values. Rows in very different
    units are each drawn in their own standard errors, with their numbers beside them.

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
        with_naive = result._has_plain_estimates and not any(result.degrees_of_freedom)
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
        names = [row_name(row, i) for i, row in zip(frame.index, frame.to_dict("records"))]
        ax.set_yticks(heights, names, **PLAIN)
        ax.set_ylim(len(frame) - 0.4, -0.6)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        if self.n_rows > len(frame):
            ax.set_title(f"{len(frame)} of {self.n_rows} rows: the smallest p-values", pad=28)
        return self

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
        real = errors[errors > 0]
        is_mixed = len(real) and real.max() > _UNLIKE_UNITS * real.min()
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
        ax.plot(estimate, rows, "o", color=SELECTIVE, markersize=4)
        if self.with_naive:
            ax.hlines(rows + 0.28, estimate - half, estimate + half, color=NAIVE, label="naive")
        ax.axvline(0, color=NEUTRAL, linestyle=":")
        what = "estimate in each row's standard errors" if is_mixed else "estimate"
        caveat = ", not adjusted" * ("pvalue_adjusted" in self.frame)
        ax.set_xlabel(f"{what}\n({100 * level:g}% intervals{caveat})")

    def _numbers(self, ax: Any, heights: Array) -> None:
        column, word = pvalue_column(self.frame)
        texts = [
            f"{_short(estimate)} ({_short(low)} to {_short(high)}), {word} = {pvalue:.2g}"
            for estimate, low, high, pvalue in self.frame[
                ["estimate", "ci_low", "ci_high", column]
            ].to_numpy()
        ]
        side = ax.secondary_yaxis("right")
        side.set_yticks(heights, texts, fontsize="small", color=NEUTRAL)
        side.tick_params(length=0)
        side.spines["right"].set_visible(False)


def _short(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
