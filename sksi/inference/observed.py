"""What the fit selected, on the rows and columns that a test works with."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.jit import Array
from ..numerics.partitions import same_partition
from ..protocol import Line
from .data import FittedData
from .event import REMOVED, Event, row_states


@dataclass(frozen=True)
class Observed:
    """`line` holds the data that leave the last step."""

    data: FittedData
    line: Line
    fit_intercept: bool

    @classmethod
    def if_reproduced(
        cls, data: FittedData, line: Line | None, fit_intercept: bool
    ) -> "Observed | None":
        """A replay's outcome with the user's own label numbers, if it is what the user got."""
        trace = data.record.trace
        if line is None or not np.array_equal(line.rows, trace.rows):
            return None
        if not np.array_equal(line.columns.ids, trace.columns.ids):
            return None
        if trace.labels is None:
            return cls(data, line, fit_intercept)
        if line.labels is None or not same_partition(line.labels, trace.labels):
            return None
        return cls(data, line.replace(labels=trace.labels), fit_intercept)

    @cached_property
    def states(self) -> Array:
        """For each input row: its cluster, in the user's numbering, or a negative number."""
        return row_states(self.line, self.data.n_rows)

    @property
    def moved_columns(self) -> Array:
        """The columns of a random X that reached the last step."""
        return self.line.columns.inputs

    def whole_selection(self) -> Event:
        """The same outliers, features and partition."""
        line, states, regression = self.line, self.states, self.data.y_is_random
        return Event(
            keep=states >= 0,
            flag=states < 0,
            removed=states == REMOVED,
            features=line.columns.ids if regression else line.columns.inputs,
            groups=None
            if line.labels is None
            else groups_of(states, np.unique(states[states >= 0])),
            regression=line if regression else None,
            fit_intercept=self.fit_intercept,
        )


def groups_of(states: Array, clusters: Iterable[int]) -> Array:
    groups = np.full(len(states), -1, dtype=np.int64)
    for group, cluster in enumerate(clusters):
        groups[states == cluster] = group
    return groups
