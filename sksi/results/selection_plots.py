"""Plots of what was selected: clusters, their valleys, and a test's region and null density."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from ..data import tables
from ..data.annotated import unwrapped
from ..data.responses import as_cluster_labels
from ..data.rows import on_rows
from ..numerics import intervals
from ..numerics.distributions import Distribution, Normal, null_distribution
from ..numerics.jit import Array
from ..numerics.likelihood import SaddlepointDistribution
from ..numerics.truncated import total, zone_edges
from .effect_plots import FAINT, NAIVE, NEUTRAL, PLAIN, SELECTIVE, SMALLEST_DRAWN, Display
from .frames import members, side_name
from .table import feature_name, pair_name, pvalue_column, pvalue_label, row_name, short_pvalue


def _differences(result: Any) -> pd.DataFrame:
    """Return the table of a test that compares clusters feature by feature."""
    frame = result.to_frame()
    if "cluster_a" not in frame or "feature" not in frame:
        raise ValueError("This plot needs a result with one row per feature and cluster pair.")
    return frame


@dataclass(eq=False, repr=False)
class FeatureDisplay(Display):
    """Strip plot of one feature in each cluster, with the p-values of its differences.

    Make one with `from_result`.

    Parameters
    ----------
    values, labels : ndarray of shape (n_samples,)
        Each row's value of the feature, and its cluster.
    tests : DataFrame
        The result's rows for this feature.
    name : str
        The feature's name.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    See Also
    --------
    MarkerDisplay : Many features at once.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> result, labels = pipeline.test(), pipeline.labels_
    >>> display = sksi.FeatureDisplay.from_result(result, X, labels, "petal width (cm)")
    """

    values: Array
    labels: Array
    tests: pd.DataFrame
    name: str

    @classmethod
    def from_result(
        cls,
        result: Any,
        X: Any,
        labels: Any,
        feature: str | int,
        *,
        layer: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw `feature`, as the result names it, from `X` and the pipeline's ``labels_``."""
        frame, X = _differences(result), unwrapped(X, layer)
        tests = frame[frame["feature"] == feature]
        if tests.empty:
            tested = frame["feature"].unique().tolist()
            raise ValueError(f"Feature {feature!r} was not tested. These were: {tested}.")
        is_named = isinstance(feature, str)
        column = X[feature] if is_named else tables.take_columns(X, np.array([feature]))
        values = tables.as_floats(column).ravel()
        return cls(values, on_rows(labels, X, "labels"), tests, feature_name(feature)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        (codes, names), random = as_cluster_labels(self.labels), np.random.default_rng(0)
        shown = (codes >= 0) & ~np.isnan(self.values)
        clusters = np.unique(codes[codes >= 0]).tolist()
        ax = self._axes(ax, (max(6.4, 1.1 * len(clusters) + 1), 4.0 + 0.2 * len(self.tests)))
        places = {code if names is None else names[code]: code for code in clusters}
        for place in np.unique(codes[shown]):
            values = self.values[shown & (codes == place)]
            jitter = random.uniform(-0.2, 0.2, len(values))
            ax.plot(place + jitter, values, ".", color=SELECTIVE, alpha=0.35)
            ax.hlines(values.mean(), place - 0.3, place + 0.3, color="black", zorder=3)
        # A bracket above the dots spans the clusters of each test.
        top, step = self.values[shown].max(), 0.13 * (np.ptp(self.values[shown]) or 1.0)
        column, word = pvalue_column(self.tests)
        for level, test in enumerate(self.tests.to_dict("records"), start=1):
            sides = [test["cluster_a"], test["cluster_b"]]
            labels = [label for side in sides for label in members(side)]
            ends = [places[label] for label in labels if label in places]
            text = pvalue_label(test[column], word)
            if len(ends) == 1:
                text, level = f"vs rest:\n{text}", 1
            elif len(labels) > 2:
                text = f"{pair_name(*sides)}: {text}"
            height = top + step * level
            ax.plot(sorted(ends), [height] * len(ends), "|-", color=NEUTRAL)
            middle = ((min(ends) + max(ends)) / 2, height)
            ax.annotate(text, middle, (0, 3), textcoords="offset points", ha="center", **PLAIN)
        ax.margins(y=0.08)
        ax.set_xticks(list(places.values()), [textwrap.fill(str(x), 12) for x in places], **PLAIN)
        ax.set_xlabel("cluster")
        ax.set_ylabel(self.name, **PLAIN)
        return self


#: What a dot's colour can show, with the label of its bar.
_COLORS = {
    "z": "difference, in\nstandard errors",
    "estimate": "difference",
    "log2_fold_change": "log2 fold change",
}


@dataclass(eq=False, repr=False)
class MarkerDisplay(Display):
    """Dot plot of the features that best mark each comparison of clusters.

    Make one with `from_result`, or with ``result.plot("markers")``. A dot is a significant
    difference: the larger, the smaller its p-value, adjusted if the result is.

    Parameters
    ----------
    frame : DataFrame
        The result's rows for the features to draw.
    features : list
        Those features, in order.
    alpha : float, default=0.05
        The significance level.
    title : str, default=""
        Text below the features' names.
    color : {"z", "estimate", "log2_fold_change"}, default="z"
        What a dot's colour shows. ``"z"`` is the difference in standard errors.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    See Also
    --------
    FeatureDisplay : One feature's values in each cluster.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.MarkerDisplay.from_result(pipeline.test(clusters="rest").adjust())
    """

    frame: pd.DataFrame
    features: list[Any]
    alpha: float = 0.05
    title: str = ""
    color: str = "z"

    @classmethod
    def from_result(
        cls,
        result: Any,
        *,
        n_features: int = 4,
        features: list[Any] | None = None,
        alpha: float = 0.05,
        color: str = "z",
        ax: Any = None,
    ) -> Self:
        """Draw `features`, or the `n_features` of smallest p-value in each comparison.

        Against the rest, those are taken among the features that are higher in the cluster.
        """
        frame, title = _differences(result), ""
        if color not in (known := ["z", *(name for name in _COLORS if name in frame)]):
            raise ValueError(f"color must be one of {known} for this result, but is {color!r}.")
        tested = frame["feature"].unique().tolist()
        if features is None and len(tested) <= n_features:
            features = tested
        elif features is None:
            eligible = frame[(frame["estimate"] > 0) | (frame["cluster_b"] != "rest")]
            groups = eligible.groupby(_comparisons(eligible), sort=False)
            best = (rows.nsmallest(n_features, "pvalue")["feature"].tolist() for _, rows in groups)
            features = list(dict.fromkeys(feature for markers in best for feature in markers))
            share = f"{len(features)} of {len(tested)} features: the best {n_features} of each row"
            title = share if len(features) < len(tested) else ""
        elif unknown := [feature for feature in features if feature not in tested]:
            raise ValueError(f"The features {unknown} were not tested.")
        rows = frame[frame["feature"].isin(features)]
        return cls(rows, list(features), alpha, title, color).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        frame = self.frame
        if frame.empty:
            return self._nothing(ax)
        rows, names = pd.factorize(_comparisons(frame))
        columns = pd.Index(self.features).get_indexer(frame["feature"])
        ax = self._axes(ax, (max(3.4 + 0.27 * len(self.features), 6.0), 2.6 + 0.34 * len(names)))
        column, word = pvalue_column(frame)
        pvalues = frame[column].to_numpy()
        if self.color == "z":
            shades = (frame["estimate"] / frame["std_error"]).to_numpy()
        else:
            shades = np.nan_to_num(frame[self.color].to_numpy())
        found = pvalues <= self.alpha
        limit = np.quantile(np.abs(np.nan_to_num(shades[found])), 0.95) if found.any() else 1.0
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": NEUTRAL, "lw": 0.4}
        areas = _dot_area(pvalues[found])
        dots = ax.scatter(columns[found], rows[found], areas, shades[found], **style)
        label = f"> {self.alpha:g}"
        ax.plot(columns[~found], rows[~found], ".", color="#BBBBBB", ms=3, label=label)
        for pvalue in (self.alpha, 1e-6, SMALLEST_DRAWN):
            label = f"≤ {pvalue:g}" if pvalue == SMALLEST_DRAWN else f"{pvalue:g}"
            ax.scatter([], [], _dot_area(pvalue), "white", edgecolors=NEUTRAL, label=label)
        ax.legend(title=word, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
        ax.figure.colorbar(dots, ax=ax, label=_COLORS[self.color], extend="both")
        features = list(map(str, self.features))
        ax.set_xticks(range(len(features)), features, rotation=90, **PLAIN)
        ax.set(xlim=(-0.7, len(features) - 0.3), xlabel=self.title)
        self._name_rows(ax, list(names))
        return self


def _comparisons(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(map(pair_name, frame["cluster_a"], frame["cluster_b"]), index=frame.index)


def _dot_area(pvalues: Any) -> Any:
    return 14 + 11 * -np.log10(np.maximum(pvalues, SMALLEST_DRAWN))


@dataclass(eq=False, repr=False)
class SeparationDisplay(Display):
    """Histograms of the rows along each split of the clusters, with its valley shaded.

    Make one with `from_result`, or with ``result.plot("separation")``. Among clusters that were
    not shown to be separate, the best candidate for a split is drawn too.

    Parameters
    ----------
    splits : list of dict
        The histogram, valley and p-value of each split, as a result keeps them.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        One for each split.
    ax_ : matplotlib Axes
        The first of them.
    figure_ : matplotlib Figure

    See Also
    --------
    compare_clusters : Test clusters from their labels.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X, species = load_iris(return_X_y=True)
    >>> display = sksi.SeparationDisplay.from_result(sksi.compare_clusters(X, species))
    """

    splits: list[dict[str, Any]]

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None, max_splits: int = 12) -> Self:
        """Draw the first `max_splits` of any test of clusters."""
        if result.separate_groups is None:
            raise ValueError("This plot needs a test of clusters.")
        return cls(list(result._valleys[:max_splits])).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw in the place of `ax`, or on a new figure."""
        if not (count := len(self.splits)):
            return self._nothing(ax, "No evidence of a valley between any clusters")
        width = min(count, 3)
        height = math.ceil(count / width)
        ax = self._axes(ax, (max(3.8 * width, 5.5), 0.6 + 2.6 * height))
        self.axes_ = np.array([ax])
        if count > 1:
            grid = ax.get_subplotspec().subgridspec(height, width)
            self.axes_ = np.array([self.figure_.add_subplot(grid[i]) for i in range(count)])
            ax.remove()
        for split_axes, split in zip(self.axes_[::-1], self.splits[::-1]):
            _draw_split(self._axes(split_axes), split)
        return self


def _draw_split(ax: Any, split: dict[str, Any]) -> None:
    edges, below = np.array(split["edges"]), np.zeros(len(split["edges"]) - 1)
    names = [*map(side_name, split["sides"]), "other rows"]
    for name, counts, color in zip(names, split["counts"], (SELECTIVE, NAIVE, NEUTRAL)):
        if color != NEUTRAL or sum(counts) > 0.02 * below.sum():
            label = " " + textwrap.shorten(name.replace("+", " + "), 28, placeholder=" …")
            ax.stairs(below + counts, edges, baseline=below, fill=True, color=color, label=label)
            below = below + counts
    ax.axvspan(*split["valley"], color=FAINT, zorder=0)
    verdict = "Separate" if split["is_shown"] else "No evidence of a gap"
    ax.set_title(f"{verdict}: {pvalue_label(split['pvalue'])}", fontsize="medium")
    ax.set(xlabel="standard deviations from the valley", ylabel="rows")
    ax.set_ylim(0, 1.55 * below.max())
    for text in ax.legend(frameon=False, fontsize="small", loc="upper right").get_texts():
        text.set(**PLAIN)


#: The plot closes in on the selective null if that would take less than this share of its width.
_CLOSE_IN = 0.2


@dataclass(eq=False, repr=False)
class RegionDisplay(Display):
    """Plot of one test's truncation region, and of the null density on it.

    Make one with `from_result`, or with ``result.plot("region")``. The region holds the estimates
    that would have given the same selection, and the shaded tails are the p-value. Where it is
    narrow and far from zero, the plot closes in on it, and says where zero is.

    Parameters
    ----------
    row : dict
        The row of the result.
    region : ndarray of shape (k, 2)
        The ends of its intervals, in the units of the estimate.
    law : Distribution
        The null distribution before truncation, in standard errors.
    alternative, name : str
        The test's alternative, and the row's name.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    See Also
    --------
    polyhedral_test : The test for a selection that is given as linear inequalities.

    References
    ----------
    Lee, Sun, Sun and Taylor (2016). Exact post-selection inference, with application to the lasso.
    https://doi.org/10.1214/15-AOS1371

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.RegionDisplay.from_result(pipeline.test(), row=2)
    """

    row: dict[str, Any]
    region: Array
    law: Distribution
    alternative: str
    name: str

    @classmethod
    def from_result(cls, result: Any, row: int = 0, *, ax: Any = None) -> Self:
        """Draw the test at position `row` of a `SelectiveTestResult`."""
        if not len(result):
            return cls({}, intervals.EMPTY, Normal(), result.alternative, "").plot(ax)
        record = result.to_frame().iloc[[row]].to_dict("records")[0]
        law: Distribution
        if tilts := result._tilts.get(row % len(result)):
            law = SaddlepointDistribution(*np.array(tilts))
        else:
            z = record["estimate"] / (record["std_error"] or 1.0)
            parameters = result._laws[row] if result._laws else ()
            law = null_distribution(z, result.degrees_of_freedom[row], *parameters)
        name = row_name(record, row)
        return cls(record, result.regions[row], law, result.alternative, name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if not (self.region[:, 1] > self.region[:, 0]).any():
            reason = ": thinning needs none" if self.row.get("method") == "thinning" else ""
            return self._nothing(ax, f"There is no region to draw{reason}")
        ax, unit = self._axes(ax), self.row["std_error"]
        z, region = self.row["estimate"] / unit, self.region / unit
        law, edges = self.law, zone_edges(self.law, z, self.alternative)
        if self.alternative == "equal-tailed":
            below, _, above = total(law.zone_masses(region, edges))
            edges = zone_edges(law, z, "less" if below < above else "greater")
        # The axis is in standard errors. A first look at the density shows whether to close in.
        plain = getattr(law, "base", law)
        left, right = max(min(z - 2, plain.mode - 4), law.lowest), max(z + 2, plain.mode + 4)
        grid = _grid(region, edges, left, right)
        density = _density(law, z, grid, region)
        seen = np.append(grid[density > 1e-3 * density.max()], z)
        room = 0.6 * np.ptp(seen)
        is_close = 0 < np.ptp(seen) < _CLOSE_IN * (right - left) and abs(z - plain.mode) >= 2 * room
        if is_close:
            left, right = max(seen.min() - room, law.lowest), seen.max() + room
            grid = _grid(region, edges, left, right)
            density = _density(law, z, grid, region)
        else:
            naive = _density(plain, z, grid, intervals.WHOLE_LINE)
            ax.plot(grid * unit, naive, color=NAIVE, label="naive null")

        for position, ends in enumerate(intervals.clip(region, left, right) * unit):
            label = None if position else "same selection"
            ax.axvspan(*ends, facecolor="#DCE9F2", edgecolor="#A9C7DC", zorder=0, label=label)
        ax.plot(grid * unit, density, color=SELECTIVE, label="selective null")
        tail = (grid <= edges[1]) | (grid >= edges[2])
        ax.fill_between(grid * unit, density, where=tail, color=SELECTIVE, alpha=0.5, lw=0)
        ax.axvline(self.row["estimate"], color="black", label="observed", linewidth=1)
        pvalue, naive_pvalue = pvalue_label(self.row["pvalue"]), self.row["pvalue_naive"]
        ax.set_title(f"{self.name}: {pvalue} (naive {short_pvalue(naive_pvalue)})", **PLAIN)
        label = "estimate"
        if is_close:
            side = "left" if z > 0 else "right"
            label += f" (zero is {abs(z):.3g} standard errors to the {side})"
        ax.set(xlabel=label, ylabel="density per standard error")
        ax.set(xlim=(left * unit, right * unit), ylim=(0, None))
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=6)
        ax.legend(framealpha=1)
        return self


def _grid(region: Array, edges: Array, left: float, right: float) -> Array:
    """Return points that are dense in each piece of the region, and just outside its ends."""
    pieces, beyond = intervals.clip(region, left, right), 1e-9 * (right - left)
    parts = [np.linspace(left, right, 400), *(np.linspace(a, b, 200) for a, b in pieces)]
    parts += [(pieces + np.array([-beyond, beyond])).ravel(), edges[1:3]]
    return np.unique(np.clip(np.concatenate(parts), left, right))


def _density(law: Distribution, z: float, grid: Array, region: Array) -> Array:
    mass = np.logaddexp.reduce(total(law.zone_masses(region, zone_edges(law, z, "less"))))
    return np.exp(law.log_density_given(grid, region) - mass)


@dataclass(eq=False, repr=False)
class QQDisplay(Display):
    """Q-Q plot of p-values against the uniform distribution, with a pointwise 95% band.

    Make one with `from_result`, or with ``result.plot("qq")``. Under the null, valid p-values are
    seldom below the band.

    Parameters
    ----------
    pvalues : ndarray of shape (n_tests,)
        The selective p-values.
    naive : ndarray of shape (n_tests,), optional
        Those that ignore the selection.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    See Also
    --------
    check_calibration : Simulate p-values under the null.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.QQDisplay.from_result(pipeline.test())
    """

    pvalues: Array
    naive: Array | None = None

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None) -> Self:
        """Draw a `SelectiveTestResult`."""
        naive = result.to_frame().get("pvalue_naive")
        return cls(result.pvalues, None if naive is None else naive.to_numpy()).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if not (n := len(self.pvalues)):
            return self._nothing(ax)
        ax, ranks = self._axes(ax, (4.8, 4.6)), np.arange(1, n + 1)
        expected = ranks / (n + 1)
        band = stats.beta.ppf([[0.025], [0.975]], ranks, n + 1 - ranks)
        ax.fill_between(expected, *band, color=FAINT, label="95% band")
        ax.plot([0, 1], [0, 1], color=NEUTRAL, linewidth=0.8)
        ax.plot(expected, np.sort(self.pvalues), ".", color=SELECTIVE, label="selective")
        if self.naive is not None:
            ax.plot(expected, np.sort(self.naive), "x", color=NAIVE, markersize=3, label="naive")
        ax.set(xlabel="uniform quantile", ylabel="p-value", aspect="equal")
        ax.legend(frameon=False, loc="upper left")
        return self


@dataclass(eq=False, repr=False)
class NoveltyDisplay(Display):
    """The anomaly scores of new rows in their order, from the `frame` of a `novelty_test`."""

    frame: pd.DataFrame

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, frame = self._axes(ax, (7.5, 4.0)), self.frame
        is_small, is_found = frame["pvalue"] <= 0.05, frame["pvalue_adjusted"] <= 0.05
        for rows, color, name in (
            (~is_small, NEUTRAL, "p > 0.05"),
            (is_small & ~is_found, SELECTIVE, "p ≤ 0.05, pointwise"),
            (is_found, NAIVE, "discovery at an FDR of 5%"),
        ):
            style = {"lw": 0, "label": f"{name} ({rows.sum():,})", "rasterized": True}
            ax.scatter(np.flatnonzero(rows), frame["score"][rows], 12, color, **style)
        ax.set(xlabel="position among the new rows", ylabel="anomaly score")
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small")
        return self
