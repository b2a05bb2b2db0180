"""One feature in each cluster."""

from typing import Any, Self

import numpy as np
import pandas as pd

from ..data import tables
from ..data.alignment import on_rows
from ..data.annotated import unwrapped
from ..data.labels import as_cluster_labels
from ..numerics.jit import Array
from .base import NEUTRAL, PLAIN, SELECTIVE, Display, pair_name, pvalue_column, row_name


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
