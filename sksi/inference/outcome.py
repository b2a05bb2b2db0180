"""Do the clusters differ in something that they were not made from?

That needs no valley and no correction for the clustering. The outcome is regressed on the clusters,
and every pair of them is compared.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ..data import responses, tables
from ..data.columns import Columns
from ..data.responses import coded
from ..data.rows import Sampling, by_position
from ..diagnostics.columns import order_notes
from ..diagnostics.leakage import refuse_clustered
from ..diagnostics.rows import duplicate_rows, duplicates_note, with_duplicates
from ..exceptions import CannotTestError
from ..fitting.declared import described_steps
from ..fitting.record import Arguments, FitRecord
from ..fitting.trace import Trace
from ..numerics.jit import Array
from ..results.result import Names, Note, Result, Scale, Severity, statement
from .regression.cox import Cox
from .regression.families import Binomial, Gaussian, Multinomial
from .settings import Settings

#: An outcome of text with more values is taken for names or notes.
_MOST_CLASSES = 20
_NOT_FOR_OUTCOMES = ("hypothesis", "features", "clusters", "samples", "sigma", "target", "method")
#: These notes of a regression would speak of features, of which there are none here.
_ABOUT_FEATURES = ("full-model", "tested-model", "baseline", "lost-effect")


class OutcomeModel:
    """The regression of an outcome on a fit's clusters, as a `record` with its `settings`."""

    def __init__(self, fit: FitRecord, settings: Settings) -> None:
        if (labels := fit.trace.labels) is None:
            raise CannotTestError("outcome compares clusters, and this fit has none.")
        if idle := [name for name in _NOT_FOR_OUTCOMES if settings.is_set(name)]:
            raise CannotTestError(f"outcome compares every pair of clusters: leave out {idle}.")
        y, self._name, position = _read(settings.outcome, fit.X)
        self._given = settings.outcome if position is None else tables.column(fit.X, position)
        self._notes = refuse_clustered(fit, y, position)
        is_known = np.ones(len(y), bool) if responses.is_survival(y) else ~np.asarray(pd.isna(y))
        is_used = (labels >= 0) & is_known[fit.trace.rows]
        rows, self._clusters = fit.trace.rows[is_used], labels[is_used]
        if len(np.unique(self._clusters)) < 2:
            raise CannotTestError("Fewer than two clusters have rows with this outcome.")
        self._y, self._labels = y[rows], fit.trace.label_names
        self._n_left_out = len(y) - len(rows)
        self._steps = described_steps(Pipeline(list(fit.fitted)))
        present, codes = np.unique(self._clusters, return_inverse=True)
        names = [f"#{x}" for x in present]
        X = pd.DataFrame({"cluster": pd.Categorical.from_codes(codes, names, ordered=True)})
        trace = Trace(np.arange(len(rows)), Columns.of(X), None, None, True)
        weights, family = fit.arguments.weights(fit.X), _family(self._y)
        self._weights = np.ones(len(rows)) if weights is None else weights[rows]
        given = {} if weights is None else {"sample_weight": self._weights}
        arguments = Arguments(given, by_step=({},))
        self.record = FitRecord(None, X, self._y, trace, arguments=arguments, family=family)
        sampling = Sampling.read(fit.X, groups=settings.groups, time=settings.time)
        groups = fit.arguments.groups(fit.X) if settings.groups is None else sampling.groups
        groups = None if groups is None else groups[rows]
        # The clusters' dummies cannot show which rows are duplicates.
        values = responses.as_survival(self._y)[1] if family == Cox.name else coded(self._y)[0]
        used = np.unique(fit.trace.columns.used_inputs)
        clustered = tables.take_columns(tables.take_rows(fit.X, rows), used[used >= 0])
        duplicates = duplicate_rows(clustered, values)
        merged = with_duplicates(groups, duplicates) if settings.leaves_rows_open else None
        if merged is not None:
            groups = merged
            self._notes.append(duplicates_note(cast(Array, duplicates)))
        self.settings = replace(
            settings,
            outcome=None,
            method="simultaneous",
            contrasts="pairwise",
            groups=settings.groups if groups is None else groups,
            time=sampling.take(rows).times,
        )
        if family == Gaussian.name and settings.estimate == "auto":
            self.settings = replace(self.settings, covariance="robust")

    def as_clusters(self, result: Result) -> Result:
        """Word the regression's result as one about clusters."""
        columns = dict(result.columns)
        first = [int(x.partition("#")[2]) for x in columns.pop("feature")]
        second = [int(x.partition("#")[2]) for x in columns.pop("baseline")]
        keys = {"cluster_a": self._named(first), "cluster_b": self._named(second)}
        extras = {}
        if not (responses.is_survival(self._y) or result.scale.classes[2:]):
            y = responses.as_classes(self._y)[0] if result.scale.classes else self._y.astype(float)
            sums, totals = (np.bincount(self._clusters, x * self._weights) for x in (y, 1.0))
            kind = "share" if result.scale.classes else "mean"
            means = sums / np.maximum(totals, 1e-300)
            extras = {f"{kind}_a": means[first].tolist(), f"{kind}_b": means[second].tolist()}
        text = "Every pair of clusters was compared in {name}, which the clustering did not use"
        left_out = "The test leaves out {count} rows that have no cluster, or no outcome."
        notes = [self._reworded(note) for note in result.notes if note.code not in _ABOUT_FEATURES]
        notes += self._notes + order_notes(self._given, len(result.scale.classes))
        if self._n_left_out:
            notes.append(Note("rows-left-out", left_out, Severity.PRINTED, count=self._n_left_out))
        return replace(
            result,
            hypothesis="outcome",
            keys=(*keys, *result.keys[2:]),
            columns=keys | columns | extras,
            extras=tuple(extras),
            scale=result.scale._replace(unit=self._unit(result.scale)),
            tested=statement("tested", text, name=self._name),
            guarantee=result.guarantee._replace(condition="valid however the clusters were found"),
            notes=tuple(notes),
            steps=self._steps,
            sizes={k: count for k, count in result.sizes.items() if k != "features"}
            | {"clusters": len(np.unique(self._clusters))},
        )

    def _unit(self, scale: Scale) -> str:
        if scale.ratio is None:
            return f"difference in {self._name}"
        title = scale.ratio.replace("_", " ")
        if len(scale.classes) == 2 and scale.classes[1] == 1:
            return f"{title} of {self._name}"
        if len(scale.classes) == 2:
            return f"{title} that {self._name} is {scale.classes[1]!r}"
        return f"{title} of each outcome" if scale.classes else title

    def _reworded(self, note: Note) -> Note:
        """Let a note name the clusters, and not their dummies."""
        note = deepcopy(note)
        for names in note.values.values():
            if isinstance(names, Names) and all("#" in str(x) for x in names.items):
                found = self._named([int(x.partition("#")[2]) for x in names.items])
                names.items = [f"cluster {x}" for x in found]
        if "candidates" in note.values:
            note.values["candidates"] = "pairs"
        return note

    def _named(self, clusters: list[int]) -> list[Any]:
        return clusters if self._labels is None else [self._labels[c] for c in clusters]


def _read(outcome: Any, X: Any) -> tuple[Any, str, int | None]:
    """Return an outcome's values, what to call it, and its position if it is a column of X."""
    position, name = None, outcome if isinstance(outcome, str) else getattr(outcome, "name", None)
    if isinstance(outcome, str):
        if outcome not in (labels := tables.given_labels(X).tolist()):
            raise ValueError(f"outcome={outcome!r} is not a column of X, which has {labels[:20]}.")
        outcome = tables.column(X, position := labels.index(outcome))
    outcome = by_position(outcome, X, "outcome")
    if not responses.is_survival(outcome):
        series = pd.Series(outcome if isinstance(outcome, pd.Series) else np.ravel(outcome))
        if series.dtype.kind in "mM":
            raise CannotTestError("outcome holds dates or durations. Turn them into numbers.")
        is_number = series.dtype.kind in "iuf"
        outcome = tables.as_floats(series) if is_number else series.to_numpy(dtype=object)
    return outcome, repr(name) if isinstance(name, str) else "the outcome", position


def _family(y: Any) -> str:
    if responses.is_survival(y):
        return Cox.name
    if (count := len(coded(y)[1])) < 2:
        raise CannotTestError("The outcome has the same value in every row.")
    if y.dtype == object and count > _MOST_CLASSES:
        raise CannotTestError(f"The outcome has {count} classes. Merge them, or pass numbers.")
    return Binomial.name if count == 2 else Multinomial.name if y.dtype == object else Gaussian.name
