"""Plots of what was selected: clusters, their valleys, and a test's region and null density."""

import textwrap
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
from .effect_plots import (
    NAIVE,
    NEUTRAL,
    PLAIN,
    SELECTIVE,
    Display,
    pair_name,
    pvalue_column,
    row_name,
    side_name,
)

# One feature in each cluster.


class FeatureDisplay(Display):
    """One feature's distribution in each cluster, with the p-values of its differences.

    Parameters
    ----------
    values, labels : ndarray of shape (n_samples,)
    tests : DataFrame
        The result's rows for this feature.
    name : str

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> result, labels = pipeline.test(), pipeline.labels_
    >>> display = sksi.FeatureDisplay.from_result(result, X, labels, "petal width (cm)")
    """

    def __init__(self, values: Array, labels: Array, tests: pd.DataFrame, name: str) -> None:
        self.values, self.labels, self.tests, self.name = values, labels, tests, name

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
        frame, X = result.to_frame(), unwrapped(X, layer)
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
        labels = on_rows(labels, X, "labels")
        return cls(values, labels, tests, row_name({"feature": feature}, 0)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, random = self._axes(ax), np.random.default_rng(0)
        codes, names = as_cluster_labels(self.labels)
        shown = (codes >= 0) & ~np.isnan(self.values)
        places = {
            c if names is None else names[c]: c for c in np.unique(codes[codes >= 0]).tolist()
        }
        for place in np.unique(codes[shown]):
            values = self.values[shown & (codes == place)]
            jitter = random.uniform(-0.2, 0.2, len(values))
            ax.plot(place + jitter, values, ".", color=SELECTIVE, alpha=0.35)
            ax.hlines(values.mean(), place - 0.3, place + 0.3, color="black", zorder=3)
        self._brackets(ax, places, self.values[shown])
        ax.margins(y=0.08)
        ax.set_xticks(list(places.values()), list(map(str, places)), **PLAIN)
        ax.set_xlabel("cluster")
        ax.set_ylabel(self.name, **PLAIN)
        return self

    def _brackets(self, ax: Any, places: dict[Any, int], values: Array) -> None:
        top, step = values.max(), 0.13 * (np.ptp(values) or 1.0)
        column, word = pvalue_column(self.tests)
        for level, test in enumerate(self.tests.to_dict("records"), start=1):
            sides = [test["cluster_a"], test["cluster_b"]]
            labels = [x for side in sides for x in (side if isinstance(side, tuple) else [side])]
            ends, text = [places[x] for x in labels if x in places], f"{word} = {test[column]:.2g}"
            if len(ends) == 1:
                text, level = f"vs rest:\n{text}", 1
            elif len(labels) > 2:
                text = f"{pair_name(*sides)}: {text}"
            height = top + step * level
            ax.plot(sorted(ends), [height] * len(ends), "|-", color=NEUTRAL)
            middle = ((min(ends) + max(ends)) / 2, height)
            ax.annotate(text, middle, (0, 3), textcoords="offset points", ha="center", **PLAIN)


# Clusters by features, for a table of thousands of rows.

#: Dots stop growing at this p-value.
_SMALLEST = 1e-12
_COLORS = {
    "z": "difference, in\nstandard errors",
    "estimate": "difference",
    "log2_fold_change": "log2 fold change",
}


class MarkerDisplay(Display):
    """For each comparison of clusters, the features that mark it best, and how the others differ.

    A dot is a significant difference: the larger, the smaller its p-value, adjusted if the result
    is.

    Parameters
    ----------
    frame : DataFrame
        The result's rows for the features to draw.
    features : list
        Those, in order.
    alpha : float, default=0.05
    title : str, default=""
    color : {"z", "estimate", "log2_fold_change"}, default="z"
        What a dot's colour shows. ``"z"`` is the difference in standard errors.


    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.MarkerDisplay.from_result(pipeline.test(clusters="rest").adjust())
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        features: list[Any],
        alpha: float = 0.05,
        title: str = "",
        color: str = "z",
    ) -> None:
        self.frame, self.features, self.alpha, self.title = frame, features, alpha, title
        self.color = color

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
        frame, title = result.to_frame(), ""
        if "cluster_a" not in frame or "feature" not in frame:
            raise ValueError("This plot needs a result with one row per feature and cluster pair.")
        if color not in (known := ["z", *(name for name in _COLORS if name in frame)]):
            raise ValueError(f"color must be one of {known} for this result, but is {color!r}.")
        tested = frame["feature"].unique().tolist()
        if features is None:
            features = tested
            if len(tested) > n_features:
                features = _best(frame, n_features)
            if len(features) < len(tested):
                title = (
                    f"{len(features)} of {len(tested)} features: the best {n_features} of each row"
                )
        elif unknown := [feature for feature in features if feature not in tested]:
            raise ValueError(f"The features {unknown} were not tested.")
        return cls(
            frame[frame["feature"].isin(features)], list(features), alpha, title, color
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        frame = self.frame
        if frame.empty:
            return self._nothing(ax)
        rows, names = pd.factorize(_comparisons(frame))
        columns = pd.Index(self.features).get_indexer(frame["feature"])
        ax = self._axes(ax, (max(3.4 + 0.27 * len(self.features), 6.0), 2.6 + 0.34 * len(names)))
        column, word = pvalue_column(frame)
        pvalues, z = frame[column].to_numpy(), (frame["estimate"] / frame["std_error"]).to_numpy()
        z = z if self.color == "z" else np.nan_to_num(frame[self.color].to_numpy())
        found = pvalues <= self.alpha
        limit = np.quantile(np.abs(np.nan_to_num(z[found])), 0.95) if found.any() else 1.0
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": NEUTRAL, "lw": 0.4}
        dots = ax.scatter(columns[found], rows[found], _area(pvalues[found]), z[found], **style)
        ax.plot(
            columns[~found], rows[~found], ".", color="#BBBBBB", ms=3, label=f"> {self.alpha:g}"
        )
        for pvalue in (self.alpha, 1e-6, _SMALLEST):
            label = f"{'≤ ' * (pvalue == _SMALLEST)}{pvalue:g}"
            ax.scatter([], [], _area(pvalue), "white", edgecolors=NEUTRAL, label=label)
        ax.legend(title=word, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
        ax.figure.colorbar(dots, ax=ax, label=_COLORS[self.color], extend="both")
        ax.set_xticks(
            range(len(self.features)), list(map(str, self.features)), rotation=90, **PLAIN
        )
        ax.set_yticks(range(len(names)), names, **PLAIN)
        ax.set(xlim=(-0.7, len(self.features) - 0.3), ylim=(len(names) - 0.4, -0.6))
        ax.set_xlabel(self.title)
        return self


def _comparisons(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(map(pair_name, frame["cluster_a"], frame["cluster_b"]), index=frame.index)


def _best(frame: pd.DataFrame, count: int) -> list[Any]:
    eligible = frame[(frame["estimate"] > 0) | (frame["cluster_b"] != "rest")]
    groups = eligible.groupby(_comparisons(eligible), sort=False)
    best = [markers.nsmallest(count, "pvalue")["feature"].tolist() for _, markers in groups]
    return list(dict.fromkeys(feature for markers in best for feature in markers))


def _area(pvalues: Any) -> Any:
    return 14 + 11 * -np.log10(np.maximum(pvalues, _SMALLEST))


# The rows along each direction that parts clusters.


class SeparationDisplay(Display):
    """One histogram for each split of the clusters, with its valley shaded.

    Within a group, the best split that was not shown is drawn too, if there was a candidate.

    Parameters
    ----------
    splits : list of dict
        As a result keeps them.

    Attributes
    ----------
    axes_ : ndarray of Axes

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X, species = load_iris(return_X_y=True)
    >>> display = sksi.SeparationDisplay.from_result(sksi.compare_clusters(X, species))
    """

    def __init__(self, splits: list[dict[str, Any]]) -> None:
        self.splits = splits

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None, max_splits: int = 12) -> Self:
        """Draw the first `max_splits` of any test of clusters."""
        if result.separate_groups is None:
            raise ValueError("This plot needs a test of clusters.")
        return cls(list(result._valleys[:max_splits])).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw in the place of `ax`, or on a new figure."""
        if not (count := len(self.splits)):
            return self._nothing(ax, "No valley lies between any clusters")
        width = min(count, 3)
        height = -(-count // width)
        ax = self._axes(ax, (max(3.8 * width, 5.5), 0.6 + 2.6 * height))
        self.axes_ = np.array([ax])
        if count > 1:
            grid = ax.get_subplotspec().subgridspec(height, width)
            self.axes_ = np.array([self.figure_.add_subplot(grid[i]) for i in range(count)])
            ax.remove()
        for split_axes, split in zip(self.axes_[::-1], self.splits[::-1]):
            _draw(self._axes(split_axes), split)
        return self


def _draw(ax: Any, split: dict[str, Any]) -> None:
    edges, below = np.array(split["edges"]), np.zeros(len(split["edges"]) - 1)
    names = [*map(side_name, split["sides"]), "other rows"]
    for name, counts, color in zip(names, split["counts"], (SELECTIVE, NAIVE, NEUTRAL)):
        if color != NEUTRAL or sum(counts) > 0.02 * below.sum():
            label = " " + textwrap.shorten(name.replace("+", " + "), 28, placeholder=" …")
            ax.stairs(below + counts, edges, baseline=below, fill=True, color=color, label=label)
            below = below + counts
    ax.axvspan(*split["valley"], color="#E4E4E4", zorder=0)
    verdict = "Separate" if split["is_shown"] else "No clear gap"
    ax.set_title(f"{verdict}: p = {split['pvalue']:.2g}", fontsize="medium")
    ax.set(
        xlabel="standard deviations from the valley", ylabel="rows", ylim=(0, 1.55 * below.max())
    )
    for text in ax.legend(frameon=False, fontsize="small", loc="upper right").get_texts():
        text.set(**PLAIN)


# One test's region and null density.

#: The plot closes in on the selective null if that would take less than this share of its width.
_CLOSE_IN = 0.2


class RegionDisplay(Display):
    """The estimates that would have given the same selection, and the null density on them.

    Where those are few and far from zero, the plot closes in on them, and says where zero is.

    Parameters
    ----------
    row : dict
        The row of the result.
    region : ndarray of shape (k, 2)
    law : Distribution
    alternative, name : str

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.RegionDisplay.from_result(pipeline.test(), row=2)
    """

    def __init__(
        self,
        row: dict[str, Any],
        region: Array,
        law: Distribution,
        alternative: str,
        name: str,
    ) -> None:
        self.row, self.region, self.law = row, region, law
        self.alternative, self.name = alternative, name

    @classmethod
    def from_result(cls, result: Any, row: int = 0, *, ax: Any = None) -> Self:
        """Draw the test at position `row` of a `SelectiveTestResult`."""
        if not len(result):
            return cls({}, intervals.EMPTY, Normal(), result.alternative, "").plot(ax)
        record = result.to_frame().iloc[[row]].to_dict("records")[0]
        z = record["estimate"] / (record["std_error"] or 1.0)
        law = null_distribution(
            z, result.degrees_of_freedom[row], *(result._laws[row] if result._laws else ())
        )
        if table := result._tilts.get(row % len(result)):
            law = SaddlepointDistribution(
                np.array(table[0]), np.array(table[1]), np.array(table[2])
            )
        name = row_name(record, row)
        return cls(record, result.regions[row], law, result.alternative, name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if not (self.region[:, 1] > self.region[:, 0]).any():
            reason = ": thinning needs none" * (self.row.get("method") == "thinning")
            return self._nothing(ax, f"There is no region to draw{reason}")
        ax, unit = self._axes(ax), self.row["std_error"]
        z, region = self.row["estimate"] / unit, self.region / unit
        left, right, is_close = self._window(z, region)
        grid = self._grid(z, region, left, right)
        if not is_close:
            plain = getattr(self.law, "base", self.law)
            naive = self._density(plain, z, grid, intervals.WHOLE_LINE)
            ax.plot(grid * unit, naive, color=NAIVE, label="naive null")
        for position, ends in enumerate(intervals.clip(region, left, right) * unit):
            label = "_" * (position > 0) + "same selection"
            ax.axvspan(*ends, facecolor="#DCE9F2", edgecolor="#A9C7DC", zorder=0, label=label)
        density, edges = self._density(self.law, z, grid, region), self._tails(z, region)
        ax.plot(grid * unit, density, color=SELECTIVE, label="selective null")
        tail = (grid <= edges[1]) | (grid >= edges[2])
        ax.fill_between(grid * unit, density, where=tail, color=SELECTIVE, alpha=0.5, lw=0)
        ax.axvline(self.row["estimate"], color="black", label="observed", linewidth=1)
        pvalues = f"p = {self.row['pvalue']:.2g} (naive {self.row['pvalue_naive']:.2g})"
        ax.set_title(f"{self.name}: {pvalues}", parse_math=False, usetex=False)
        where = f" (zero is {abs(z):.3g} standard errors to the {'left' if z > 0 else 'right'})"
        ax.set(xlabel="estimate" + where * is_close, ylabel="density per standard error")
        ax.set(xlim=(left * unit, right * unit), ylim=(0, None))
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=6)
        ax.legend(framealpha=1)
        return self

    def _window(self, z: float, region: Array) -> tuple[float, float, bool]:
        """In standard errors; and whether it is a close view."""
        mode = getattr(self.law, "base", self.law).mode
        left, right = max(min(z - 2, mode - 4), self.law.lowest), max(z + 2, mode + 4)
        grid = self._grid(z, region, left, right)
        density = self._density(self.law, z, grid, region)
        seen = np.append(grid[density > 1e-3 * density.max()], z)
        room = 0.6 * np.ptp(seen)
        if not 0 < np.ptp(seen) < _CLOSE_IN * (right - left) or abs(z - mode) < 2 * room:
            return left, right, False
        return max(seen.min() - room, self.law.lowest), seen.max() + room, True

    def _grid(self, z: float, region: Array, left: float, right: float) -> Array:
        """Fine enough for every piece, with a point just outside each of its ends."""
        pieces, beyond = intervals.clip(region, left, right), 1e-9 * (right - left)
        parts = [np.linspace(left, right, 400), *(np.linspace(a, b, 200) for a, b in pieces)]
        parts += [(pieces + np.array([-beyond, beyond])).ravel(), self._tails(z, region)[1:3]]
        return np.unique(np.clip(np.concatenate(parts), left, right))

    def _tails(self, z: float, region: Array) -> Array:
        edges = zone_edges(self.law, z, self.alternative)
        if self.alternative != "equal-tailed":
            return edges
        below, _, above = total(self.law.zone_masses(region, edges))
        return zone_edges(self.law, z, "less" if below < above else "greater")

    @staticmethod
    def _density(law: Distribution, z: float, grid: Array, region: Array) -> Array:
        mass = np.logaddexp.reduce(total(law.zone_masses(region, zone_edges(law, z, "less"))))
        return np.exp(law.log_density_given(grid, region) - mass)


# p-values against uniform quantiles.


class QQDisplay(Display):
    """p-values against uniform quantiles. Under the null, valid ones are not below the band.

    Parameters
    ----------
    pvalues : ndarray
    naive : ndarray, optional

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> display = sksi.QQDisplay.from_result(pipeline.test())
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
        ax.plot([0, 1], [0, 1], color=NEUTRAL, linewidth=0.8)
        ax.plot(expected, np.sort(self.pvalues), ".", color=SELECTIVE, label="selective")
        if self.naive is not None:
            ax.plot(expected, np.sort(self.naive), "x", color=NAIVE, markersize=3, label="naive")
        ax.set(xlabel="uniform quantile", ylabel="p-value", aspect="equal")
        ax.legend(frameon=False, loc="upper left")
        return self
