"""Plots, in the style of scikit-learn's displays. matplotlib is imported when one is drawn."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from . import tables
from .numerics import intervals
from .numerics.jit import Array
from .numerics.laws import Chi, Law, Normal
from .numerics.truncated import total, zone_edges

_SELECTIVE, _NAIVE, _NEUTRAL = "#0072B2", "#D55E00", "#666666"
#: A user's names are never read as mathematics.
_PLAIN = {"parse_math": False, "usetex": False}


class _Display:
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


def _row_name(row: dict[str, Any], position: Any) -> str:
    parts = []
    if "feature" in row:
        feature = row["feature"]
        parts.append(feature if isinstance(feature, str) else f"feature {feature}")
    if "cluster_a" in row:
        parts.append(f"{row['cluster_a']} vs {row['cluster_b']}")
    if "sample" in row:
        parts.append(f"row {row.get('sample_label', row['sample'])}")
    return ", ".join(parts) or f"contrast {position}"


class ForestDisplay(_Display):
    """Selective beside naive intervals; or, for a result without intervals, the two p-values.

    Parameters
    ----------
    frame : DataFrame
        The rows to draw.
    confidence_level : float or None
    """

    def __init__(self, frame: pd.DataFrame, confidence_level: float | None) -> None:
        self.frame, self.confidence_level = frame, confidence_level

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None, max_rows: int = 30) -> Self:
        """Draw a `SelectiveTestResult`: at most `max_rows` rows, those of smallest p-value."""
        frame = result.to_frame().nsmallest(max_rows, "pvalue").sort_index()
        return cls(frame, result.confidence_level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        frame = self.frame
        if frame.empty:
            return self._nothing(ax)
        ax, heights = self._axes(ax, (7.0, 1.4 + 0.34 * len(frame))), np.arange(len(frame))
        if self.confidence_level is None:
            self._pvalues(ax, heights)
        else:
            self._intervals(ax, heights, self.confidence_level)
        names = [_row_name(row, i) for i, row in zip(frame.index, frame.to_dict("records"))]
        ax.set_yticks(heights, names, **_PLAIN)
        ax.set_ylim(len(frame) - 0.4, -0.6)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        return self

    def _pvalues(self, ax: Any, heights: Array) -> None:
        floor = 1e-12
        selective, naive = (self.frame[c].clip(lower=floor) for c in ("pvalue", "pvalue_naive"))
        ax.hlines(heights, naive, selective, color="#DDDDDD", zorder=1)
        ax.plot(selective, heights, "o", color=_SELECTIVE, label="selective", zorder=3)
        ax.plot(naive, heights, "x", color=_NAIVE, label="naive")
        ax.axvline(0.05, color=_NEUTRAL, linestyle=":")
        ax.set_xscale("log")
        ax.set_xlabel(f"p-value (dotted: 0.05; values below {floor:g} are drawn there)")

    def _intervals(self, ax: Any, heights: Array, level: float) -> None:
        estimate, low, high = (self.frame[c].to_numpy() for c in ("estimate", "ci_low", "ci_high"))
        half = stats.norm.ppf((1 + level) / 2) * self.frame["std_error"].to_numpy()
        naive = np.concatenate([estimate - half, estimate + half, [0.0]])
        # Selective intervals can be huge or infinite: they end in arrows, and do not set the scale.
        room = np.ptp(naive) or 1.0
        left = max(min(low.min(), naive.min()), naive.min() - room) - 0.03 * room
        right = min(max(high.max(), naive.max()), naive.max() + room) + 0.03 * room
        rows = heights - 0.14
        ends = np.clip([low, high], left, right)
        ax.hlines(rows, *ends, color=_SELECTIVE, linewidth=2, label="selective")
        ax.plot(ends[0][low < left], rows[low < left], "<", color=_SELECTIVE)
        ax.plot(ends[1][high > right], rows[high > right], ">", color=_SELECTIVE)
        ax.plot(estimate, rows, "o", color=_SELECTIVE, markersize=4)
        ax.hlines(rows + 0.28, estimate - half, estimate + half, color=_NAIVE, label="naive")
        ax.axvline(0, color=_NEUTRAL, linestyle=":")
        ax.set_xlabel(f"estimate, with {100 * level:g}% intervals")


class RegionDisplay(_Display):
    """One test's truncation region, its null density and the observed statistic.

    Parameters
    ----------
    row : dict
        The row of the result.
    region : ndarray of shape (k, 2)
    law : Normal or Chi
    alternative, name : str
    """

    def __init__(
        self, row: dict[str, Any], region: Array, law: Law, alternative: str, name: str
    ) -> None:
        self.row, self.region, self.law = row, region, law
        self.alternative, self.name = alternative, name

    @classmethod
    def from_result(cls, result: Any, row: int = 0, *, ax: Any = None) -> Self:
        """Draw the test at position `row` of a `SelectiveTestResult`."""
        if not len(result):
            return cls({}, intervals.EMPTY, Normal(), result.alternative, "").plot(ax)
        record, df = result.to_frame().to_dict("records")[row], result.degrees_of_freedom[row]
        law = Chi(df) if df else Normal()
        name = _row_name(record, row)
        return cls(record, result.regions[row], law, result.alternative, name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if not (self.region[:, 1] > self.region[:, 0]).any():
            return self._nothing(ax, "There is no region to draw")
        ax, law, unit = self._axes(ax), self.law, self.row["std_error"]
        z, region = self.row["estimate"] / unit, self.region / unit
        left, right = max(min(z - 2, law.mode - 4), law.lowest), max(z + 2, law.mode + 4)
        grid = np.linspace(left, right, 400)
        ax.plot(grid * unit, np.exp(law.log_density(grid)), color=_NAIVE, label="naive null")
        log_mass = float(total(law.log_mass(region[:, 0], region[:, 1])))
        edges = zone_edges(law, z, self.alternative)
        if self.alternative == "equal-tailed":
            below = float(total(law.log_mass(region[:, 0], np.minimum(region[:, 1], z))))
            edges = zone_edges(law, z, "less" if below < log_mass - np.log(2) else "greater")
        for position, (start, stop) in enumerate(intervals.clip(region, left, right)):
            x = np.union1d(np.linspace(start, stop, 200), np.clip(edges[1:3], start, stop))
            density, hidden = np.exp(law.log_density(x) - log_mass), "_" * (position > 0)
            ax.axvspan(
                start * unit, stop * unit, color="#EEEEEE", zorder=0, label=hidden + "region"
            )
            ax.plot(x * unit, density, color=_SELECTIVE, label=hidden + "selective null")
            tail = (x <= edges[1]) | (x >= edges[2])
            ax.fill_between(x * unit, density, where=tail, color=_SELECTIVE, alpha=0.35, lw=0)
        ax.axvline(self.row["estimate"], color="black", label="observed", linewidth=1)
        pvalues = f"p = {self.row['pvalue']:.2g} (naive {self.row['pvalue_naive']:.2g})"
        ax.set_title(f"{self.name}: {pvalues}", **_PLAIN)
        ax.set(xlabel="estimate", ylabel="density per standard error", ylim=(0, None))
        ax.margins(x=0)
        ax.legend(framealpha=1)
        return self


class FeatureDisplay(_Display):
    """One feature's distribution in each cluster, with the p-values of its differences.

    Parameters
    ----------
    values, labels : ndarray of shape (n_samples,)
    tests : DataFrame
        The result's rows for this feature.
    name : str
    """

    def __init__(self, values: Array, labels: Array, tests: pd.DataFrame, name: str) -> None:
        self.values, self.labels, self.tests, self.name = values, labels, tests, name

    @classmethod
    def from_result(
        cls, result: Any, X: Any, labels: Any, feature: str | int, *, ax: Any = None
    ) -> Self:
        """Draw `feature`, as the result names it, from `X` and the pipeline's ``labels_``."""
        frame = result.to_frame()
        if "cluster_a" not in frame or "feature" not in frame:
            raise ValueError("This plot needs a result with one row per feature and cluster pair.")
        tests = frame[frame["feature"] == feature]
        if tests.empty:
            tested = frame["feature"].unique().tolist()
            raise ValueError(f"Feature {feature!r} was not tested. These were: {tested}.")
        column = (
            X[feature] if isinstance(feature, str) else tables.take_columns(X, np.array([feature]))
        )
        values = tables.as_floats(column).ravel()
        return cls(values, np.asarray(labels), tests, _row_name({"feature": feature}, 0)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, random = self._axes(ax), np.random.default_rng(0)
        shown = (self.labels >= 0) & ~np.isnan(self.values)
        clusters = np.unique(self.labels[shown])
        for cluster in clusters:
            values = self.values[shown & (self.labels == cluster)]
            jitter = random.uniform(-0.2, 0.2, len(values))
            ax.plot(cluster + jitter, values, ".", color=_SELECTIVE, alpha=0.35)
            ax.hlines(values.mean(), cluster - 0.3, cluster + 0.3, color="black", zorder=3)
        top, step = self.values[shown].max(), 0.13 * (np.ptp(self.values[shown]) or 1.0)
        for level, test in enumerate(self.tests.itertuples(), start=1):
            against_rest = isinstance(test.cluster_b, str)
            ends = [test.cluster_a, test.cluster_a if against_rest else test.cluster_b]
            height = top + step * (1 if against_rest else level)
            ax.plot(ends, [height, height], "|-", color=_NEUTRAL)
            text = f"{'vs rest: ' * against_rest}p = {test.pvalue:.2g}"
            ax.annotate(
                text, (np.mean(ends), height), (0, 3), textcoords="offset points", ha="center"
            )
        ax.margins(y=0.08)
        ax.set(xticks=clusters, xlabel="cluster")
        ax.set_ylabel(self.name, **_PLAIN)
        return self


class QQDisplay(_Display):
    """p-values against uniform quantiles. Under the null, valid ones are not below the band.

    Parameters
    ----------
    pvalues : ndarray
    naive : ndarray, optional
    """

    def __init__(self, pvalues: Array, naive: Array | None = None) -> None:
        self.pvalues, self.naive = pvalues, naive

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None) -> Self:
        """Draw a `SelectiveTestResult`."""
        return cls(result.pvalues, result.to_frame()["pvalue_naive"].to_numpy()).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if not (n := len(self.pvalues)):
            return self._nothing(ax)
        ax, ranks = self._axes(ax, (4.8, 4.6)), np.arange(1, n + 1)
        expected = ranks / (n + 1)
        band = stats.beta.ppf([[0.025], [0.975]], ranks, n + 1 - ranks)
        ax.fill_between(expected, *band, color="#E4E4E4", label="95% band")
        ax.plot([0, 1], [0, 1], color=_NEUTRAL, linewidth=0.8)
        ax.plot(expected, np.sort(self.pvalues), ".", color=_SELECTIVE, label="selective")
        if self.naive is not None:
            ax.plot(expected, np.sort(self.naive), "x", color=_NAIVE, markersize=3, label="naive")
        ax.set(xlabel="uniform quantile", ylabel="p-value", aspect="equal")
        ax.legend(frameon=False, loc="upper left")
        return self
