"""The data of a test in which X is random, and the clusters or flagged rows that a fit found."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from ...adapters.preprocessing import apply_leading, imputes_mean
from ...data import matrices, tables
from ...data.annotated import ExpressionScale, labelled
from ...data.columns import Columns, Lineage
from ...data.design import Design, residuals
from ...data.responses import coded
from ...design.terms import MOST_LEVELS, dummies
from ...diagnostics.rows import duplicate_rows, with_duplicates
from ...exceptions import CannotTestError
from ...fitting.record import FitRecord
from ...fitting.roles import Role, flatten, is_skipped, nested
from ...fitting.trace import ENCODERS, Trace, encoded_columns
from ...numerics.jit import Array
from ...numerics.partitions import holds_groups, same_partition
from ...protocol import Goal, Line
from ...results.result import Note
from ..data import REMOVED, Event, FittedData, Observed, goal_of_features, identity_of, row_states
from ..regions.monte_carlo import Refitter
from ..settings import Settings, as_list
from .valleys import Separation
from .valleys.tree import LEVEL


class ClusteringData(FittedData):
    """Leading steps that work row by row, such as log1p, are already applied to `table`.

    Attributes
    ----------
    has_new_units : bool
        Whether the leading steps did more than pick columns.
    described : ndarray of int
        The columns of `X` that the settings ask for, whether or not they were selected.
    valley_level : float
        The significance level at which clusters count as separate.
    categories : list of int
        The columns of `table` that the steps read as categories, and so without any noise.
    traced : Columns or None
        Those of `table` that reached the last step, if the record tells and a test needs no more.
    denies_groups : bool
        Whether the caller has stated that equal rows are independent too.
    """

    y_is_random = False

    def __init__(self, record: FitRecord, settings: Settings) -> None:
        super().__init__(record, settings)
        self.has_new_units, self.denies_groups = False, settings.groups is False
        # These tests run no step, and so can leave text to an encoder.
        self._only_valleys = settings.method == "valley" and not (self.draw or self.is_by_hand)
        self._may_have_text = (
            bool(self.draw) or self.is_by_hand or settings.method in ("simultaneous", "valley")
        )
        self.traced = record.trace.columns if self._only_valleys else None
        if settings.method != "simultaneous" or not self.has_step(ENCODERS):
            self._apply_leading_steps()
        self.categories = list(record.randomized.categories) if record.randomized else []
        if self._only_valleys:
            self.categories = encoded_columns(self.candidates[record.winner].steps, self.table)
        self.width, self.valley_level = len(self.columns.ids), settings.alpha or LEVEL
        self._dropped, self.described = np.empty((self.n_rows, 0)), np.empty(0, dtype=int)
        self._add_unselected(settings)

    def _apply_leading_steps(self) -> None:
        design = Design.of(self.table)
        for shared in zip(*(c.steps[: self._noised_from] for c in self.candidates)):
            name, step = shared[0]
            if shared[1:] and len({(key, identity_of(other)) for key, other in shared}) > 1:
                break
            if (applied := apply_leading(step, design)) is None:
                break
            design, self.leading[name] = applied
            if not is_skipped(self.leading[name]):
                break
        self.table, self.columns = design.table, design.columns
        self.has_new_units = bool(np.isnan(self.columns.scales).any())
        if self.traced and self.leading:
            self.traced = self._among_leading(self.traced)
        if (self.columns.sources < 0).any():  # They made new columns, which now are the input.
            keeps_names = self._only_valleys and tables.column_names(self.record.X) is not None
            made_columns = Columns.of(self.table)
            self.columns = Columns.labelled(self.columns.labels) if keeps_names else made_columns
        self.candidates = [
            replace(c, steps=flatten((k, self.leading.get(k, step)) for k, step in c.steps))
            for c in self.candidates
        ]

    def _among_leading(self, final: Columns) -> Columns | None:
        """The columns that the leading steps made of those inputs that the `final` ones use."""
        sources, made = self.columns.sources, Columns.labelled(self.columns.labels)
        if (sources < 0).any() or len(set(sources.tolist())) < len(sources):
            # A refit can tell which of them were kept, unless it would have to read text.
            reads_text = self.has_step(ENCODERS) or not tables.numeric_columns(self.table).all()
            return made if reads_text else None
        return made.take(np.isin(sources, final.used_inputs))

    def _add_unselected(self, settings: Settings) -> None:
        """Add the input columns that did not reach the clusterer to those that can be tested.

        First come the dummies of categories: of the encoded ones, and of any that are asked for.
        """
        kept, always = self.columns, self.categories
        if settings.hypothesis == "term" and self.is_by_hand:
            always = always + np.flatnonzero(~tables.numeric_columns(self.table)).tolist()
        asks = settings.include_unselected or settings.features is not None
        if not (asks or always):
            return
        is_category = ~tables.numeric_columns(self.table) | np.isin(kept.ids, self.categories)
        wanted = _asked_categories(kept, settings) | np.isin(np.arange(self.width), always)
        for j in np.flatnonzero(is_category & wanted).tolist():
            self._add_dummies(tables.column(self.table, j), kept.labels[j], kept.terms[j], settings)
        if asks:
            self._add_dropped(kept, settings)
        is_added = np.arange(len(self.columns.ids)) >= self.width
        self.described = np.flatnonzero(_asked(self.columns, settings) if asks else is_added)

    def _add_dropped(self, kept: Columns, settings: Settings) -> None:
        """Add the dropped numeric columns, if any is asked for, and the dropped categories."""
        X, given, offset = self.record.X, Columns.of(self.record.X), 0
        is_left = np.isin(given.ids, kept.terms)
        if not np.array_equal(kept.input_labels, given.labels):  # Only names can tell.
            if settings.include_unselected and given.labels.dtype != object:
                raise CannotTestError(
                    "include_unselected cannot tell which columns a leading function kept. Pass a "
                    "DataFrame, or pick the columns with a ColumnTransformer."
                )
            is_left = np.isin(given.labels.astype(object), kept.labels.astype(object))
            offset, labels = len(kept.ids), [*kept.labels, *given.labels]
            self.columns = replace(self.columns, input_labels=np.array(labels, dtype=object))
        numeric = tables.numeric_columns(X)
        dropped = np.flatnonzero(numeric & ~is_left)
        if _asked(given, settings)[dropped].any():
            values = tables.as_floats(tables.take_columns(X, dropped))
            self._add(values, given.labels[dropped], offset + dropped, are_inputs=True)
        for j in np.flatnonzero(~numeric & ~is_left & _asked_categories(given, settings)).tolist():
            self._add_dummies(tables.column(X, j), given.labels[j], offset + j, settings)

    def _add_dummies(self, column: Any, name: Any, term: int, settings: Settings) -> None:
        values, levels = dummies(column, MOST_LEVELS)
        if not levels and settings.features is not None and name in as_list(settings.features):
            raise CannotTestError(
                f"{name!r} has over {MOST_LEVELS} levels, too many to test. Merge sparse ones."
            )
        labels = [f"{name}_{level}" for level in levels]
        self._add(values, labels, np.full(len(levels), term), are_inputs=False)

    def _add(self, values: Array, labels: Iterable[Any], terms: Array, are_inputs: bool) -> None:
        """Append columns, each made from the input column that `terms` has for it."""
        old, self._dropped = self.columns, np.hstack([self._dropped, values])
        self.columns = replace(
            old,
            ids=np.arange(len(old.ids) + len(terms)),
            labels=np.array([*old.labels, *labels], old.labels.dtype if are_inputs else object),
            sources=np.append(old.sources, np.where(are_inputs, terms, -1)),
            lineage=Lineage(np.append(old.terms, terms), np.append(old.scales, [1.0] * len(terms))),
        )

    @cached_property
    def X(self) -> Array:
        """The random matrix, with NaN where an entry is missing.

        Columns that a leading step dropped follow those of `table`, if the settings ask for any.
        """
        X = tables.numbers_only(self.table) if self._may_have_text else tables.as_floats(self.table)
        if self.draw and not self.is_by_hand and np.isinf(X).any():
            X = np.where(np.isinf(X).any(axis=0), 0.0, X)  # The Randomizer saw them dropped.
        if X.ndim != 2 or np.isinf(X).any() or np.isinf(self._dropped).any():
            raise CannotTestError("X must be a table without infinities, after any leading steps.")
        return np.hstack([X, self._dropped]) if self._dropped.size else X

    @cached_property
    def matrix(self) -> Any:
        """The numbers of `X`, as a sparse matrix if the table is sparse."""
        if not tables.is_sparse(self.table) or self._dropped.size:
            return self.X
        matrix = labelled(tables.bare(self.table))
        return matrix if np.isfinite(matrices.stored_values(matrix).sum(dtype=float)) else self.X

    @cached_property
    def expression_scale(self) -> ExpressionScale | None:
        """The scale that the expression values are on, or None unless the rows are cells."""
        base = None if self.leading else self.record.log_base  # Those steps may take their own.
        return ExpressionScale.of(self.matrix, base) if self.record.of_cells else None

    @cached_property
    def centered(self) -> Array:
        return residuals(self.X)

    @cached_property
    def is_text(self) -> Array:
        """For each column of X, whether it holds text or categories, and is not tested itself."""
        is_text = ~tables.numeric_columns(self.table)
        is_text[self.categories] = True
        return np.append(is_text, np.zeros(self._dropped.shape[1], bool))

    @cached_property
    def unnoised_levels(self) -> dict[int, Array]:
        """For each category that the clustering saw without noise, the rows' levels, or -1.

        Nothing says which ones a clustering by hand used, so all that have few levels count.
        """
        columns = np.flatnonzero(self.is_text).tolist() if self.is_by_hand else self.categories
        found = {j: coded(tables.column(self.table, j))[0] for j in columns}
        return {j: x for j, x in found.items() if not self.is_by_hand or x.max() < MOST_LEVELS}

    @cached_property
    def has_missing(self) -> Array:
        """For each column of X, whether an entry is missing."""
        if tables.is_sparse(self.matrix):
            return np.zeros(self.matrix.shape[1], dtype=bool)
        return np.asarray(np.isnan(self.X.sum(axis=0)))

    @cached_property
    def is_imputed(self) -> Array:
        """For each column of X, whether missing values are imputed by its mean, or left out."""
        imputes = all(any(map(imputes_mean, nested(c.steps))) for c in self.candidates)
        is_input = self.columns.ids < self.width if self._dropped.size else True
        return (imputes and not self._only_valleys) & is_input & self.has_missing

    @property
    def has_clusters(self) -> bool:
        return self.record.trace.labels is not None

    def clean_values(self) -> Array:
        return self.X[:, : self.width]

    @cached_property
    def seen(self) -> tuple[Array, Array | None]:
        X = self.clean_values()
        if self.draw:
            X = tables.as_floats(tables.like(self.table, self.draw.applied(X)))
        y = None if self.record.y is None else tables.floats_or_none(self.record.y)
        return np.ascontiguousarray(X), None if y is None else y.ravel()

    def root(self, with_holdout: bool = False) -> Design:
        rows, columns = np.arange(self.n_rows), Columns.labelled(self.columns.labels[: self.width])
        holdout = Design(lambda: self.seen[0], rows, columns) if with_holdout else None
        return Design(lambda: self.seen[0], rows, columns, holdout)

    def line(self, root: Design, slope: Array | None = None) -> Line:
        slope = None if slope is None else np.ascontiguousarray(slope[:, : self.width])
        return Line(root, slope, y=self.seen[1])

    def fit_arguments(self, line: Line, z: float) -> tuple[Any, Any]:
        return tables.like(self.table, line.at(z)[0]), self.record.y


def _asked_categories(columns: Columns, settings: Settings) -> Array:
    """A mask of the columns that ``features`` names, also by one level; for terms, all."""
    if settings.features is None:
        wants_all = settings.include_unselected and settings.hypothesis == "term"
        return np.full(len(columns.ids), wants_all)
    names = [name for name in as_list(settings.features) if isinstance(name, str)]
    of_level = [any(name.startswith(f"{label}_") for name in names) for label in columns.labels]
    return _asked(columns, settings) | np.array(of_level, dtype=bool)


def _asked(columns: Columns, settings: Settings) -> Array:
    if settings.features is None:
        return np.ones(len(columns.ids), dtype=bool)
    masks = [columns.matching(feature) for feature in as_list(settings.features)]
    if (columns.sources < 0).any():  # A category's name also stands for its dummies.
        names = [name for name in as_list(settings.features) if isinstance(name, str)]
        masks.append(np.array([label in names for label in columns.term_labels], dtype=bool))
    return np.any([np.zeros(len(columns.ids), dtype=bool), *masks], axis=0)


@dataclass(frozen=True, eq=False)
class ClusteringEvent(Event):
    """Beside the rows, the input features and some clusters must be the same.

    Attributes
    ----------
    features : ndarray of int
        The input columns that must be selected; with `only_these_features`, no others may be.
    partition : ndarray of int or None
        The clusters that must come out whole, numbered from 0, with -1 for the other rows.
    """

    features: Array
    partition: Array | None = None
    only_these_features: bool = True

    def _matches(self, line: Line) -> bool:
        if self.only_these_features:
            if not np.array_equal(line.columns.inputs, self.features):
                return False
        elif not np.isin(self.features, line.columns.inputs).all():
            return False
        if not self._rows_match(states := row_states(line, len(self.keep))):
            return False
        if self.partition is None:
            return True
        return line.labels is not None and holds_groups(states, self.partition, True)

    def _feature_goal(self, line: Line, is_last: bool, transformer_follows: bool) -> Goal:
        return goal_of_features(line, self.features, is_last and self.only_these_features)

    def _row_goal(
        self, line: Line, role: Role, no_remover_follows: bool, clusterer_follows: bool
    ) -> Goal:
        if role is not Role.CLUSTERER:
            return super()._row_goal(line, role, no_remover_follows, clusterer_follows)
        keep, flag = self.keep[line.rows], self.flag[line.rows]
        if not no_remover_follows:
            flag = np.zeros_like(keep) if self.removed is None else flag & ~self.removed[line.rows]
        partition = None if self.partition is None else self.partition[line.rows]
        return Goal(keep, flag, partition, closed=no_remover_follows)


def partition_into(states: Array, clusters: Iterable[int]) -> Array:
    """These clusters numbered from 0, and -1 for every other row."""
    partition = np.full(len(states), -1, dtype=np.int64)
    for number, cluster in enumerate(clusters):
        partition[states == cluster] = number
    return partition


@dataclass(frozen=True)
class ObservedClusters(Observed):
    """The clusters, flagged rows and features that a fit found.

    With `merged_clusters`, a cluster stands for all of the list that it is in. The `remedies`
    say why another test than the first choice is run.
    """

    data: ClusteringData
    merged_clusters: list[list[int]] | None = None
    remedies: tuple[Note, ...] = ()

    @staticmethod
    def _as_traced(line: Line, trace: Trace) -> Line | None:
        if trace.labels is None:
            return line
        if line.labels is None or not same_partition(line.labels, trace.labels):
            return None
        return line.replace(labels=trace.labels)

    @classmethod
    def without_replay(cls, data: FittedData) -> Self:
        """Read the selection for a route that moves nothing, refitting only if the record must."""
        if data.draw is not None or data.is_by_hand:
            return cls.as_recorded(data)
        data, trace = cast(ClusteringData, data), data.record.trace
        if data.traced is None:
            return Refitter(data).observe(cls, with_holdout=False)
        design = Design(lambda: None, trace.rows, data.traced)
        return cls(data, Line(design, labels=trace.labels), True)

    @property
    def separation(self) -> Separation:
        """The valleys between the clusters. Every route of a test shares them."""
        data, level, batches = self.data, self.data.valley_level, self.data.record.batches
        return data.memo(
            "separation",
            lambda: Separation(
                data.matrix, self.moved_columns, self.states, level, batches, self.duplicates
            ),
        )

    @property
    def duplicates(self) -> Array | None:
        """A number for each row that its duplicates share, if those are enough to matter."""

        def find() -> Array | None:
            X, columns = self.data.matrix, self.moved_columns
            X = X if len(columns) == X.shape[1] else X[:, columns]
            return with_duplicates(None, duplicate_rows(X))

        return None if self.data.denies_groups else self.data.memo("duplicates", find)

    @property
    def moved_columns(self) -> Array:
        """The numeric columns of X that reached the last step."""
        inputs, terms = self.line.columns.inputs, self.line.columns.terms
        if self.data.categories and (terms >= 0).all():  # Dummies are no new mix of the columns.
            inputs = np.unique(terms)
        return inputs[~self.data.is_text[inputs]]

    @property
    def tested_columns(self) -> Array:
        """The `moved_columns`, and then the others that the settings ask for."""
        moved, described = self.moved_columns, self.data.described
        return np.append(moved, np.setdiff1d(described[~self.data.is_text[described]], moved))

    def whole_selection(self) -> ClusteringEvent:
        """Return the event that the fit finds the same outliers, features and partition."""
        states, partition = self.states, None
        if self.line.labels is not None:
            partition = partition_into(states, np.unique(states[states >= 0]))
        features = self.line.columns.inputs
        return ClusteringEvent(states >= 0, states < 0, states == REMOVED, features, partition)


def varies(X: Array) -> Array:
    """A mask of the columns that take several values, beside any missing ones."""
    return np.fmax.reduce(X) > np.fmin.reduce(X)


def one_hot(codes: Array) -> Array:
    """A column of zeros and ones for each code that occurs."""
    return 1.0 * (codes[:, None] == np.unique(codes))
