"""What every family of hypotheses provides."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ...numerics.jit import Array
from ...protocol import Line
from ..data import FittedData
from ..statistic import Statistic
from ..target import REMOVED, Target, row_states


@dataclass(frozen=True)
class Observed:
    """What the fit selected."""

    data: FittedData
    line: Line
    fit_intercept: bool

    @property
    def states(self) -> Array:
        """For each input row: its cluster, in the user's numbering, or a negative number."""
        return row_states(self.line, self.data.n_rows)

    def whole_selection(self) -> Target:
        """The same outliers, features and partition."""
        line, states, regression = self.line, self.states, self.data.y_is_random
        return Target(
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


#: Builds a statistic and its conditioning event. Late, since a slope is as large as the data.
Build = Callable[[], tuple[Statistic, Target]]


@dataclass(frozen=True)
class Hypothesis:
    """One row of the result.

    Attributes
    ----------
    keys : dict
        The row's identifying columns.
    build : callable
    parts : list of callable
        If given, the row's p-value merges the p-values of these tests.
    """

    keys: dict[str, Any]
    build: Build
    parts: tuple[Build, ...] = ()


def as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def chosen_features(wanted: Any, labels: Array, sources: Array, data: FittedData) -> list[int]:
    """Where the `wanted` names or input positions are among the selected features."""
    if wanted is None:
        return list(range(len(labels)))
    positions = []
    for feature in as_list(wanted):
        if isinstance(feature, bool | np.bool_) or not isinstance(feature, str | Integral):
            raise ValueError(f"features takes names or input positions, not {feature!r}.")
        found = np.flatnonzero(
            labels.astype(object) == feature if isinstance(feature, str) else sources == feature
        )
        if not len(found):
            shown = ", ".join(map(repr, labels[:20].tolist())) + ", ..." * (len(labels) > 20)
            known = data.knows_feature(feature)
            problem = "was not selected, so it has no test" if known else "is unknown"
            raise ValueError(f"Feature {feature!r} {problem}. The selected features are [{shown}].")
        positions.append(int(found[0]))
    return list(dict.fromkeys(positions))


def chosen_inputs(wanted: Any, observed: Observed) -> Array:
    """The tested columns of a random X."""
    inputs, columns = observed.line.columns.inputs, observed.data.columns
    labels, sources = columns.labels[inputs], columns.sources[inputs]
    return inputs[chosen_features(wanted, labels, sources, observed.data)]


def chosen_samples(wanted: Any, flagged: Array) -> list[int]:
    """The tested outliers."""
    if wanted is None:
        return flagged.tolist()
    samples = as_list(wanted)
    for sample in samples:
        if isinstance(sample, bool) or not isinstance(sample, Integral) or sample not in flagged:
            raise ValueError(
                f"Sample {sample!r} is not the position of a row that can be tested as an "
                f"outlier. Those are {flagged[:20].tolist()}{', ...' * (len(flagged) > 20)}."
            )
    return list(dict.fromkeys(map(int, samples)))


def difference_weights(first: Array, second: Array, features: Array, data: FittedData) -> Array:
    """Row weights for one mask's mean less the other's: a column per feature if any is missing."""
    plain = (first / first.sum() - second / second.sum())[:, None]
    present = ~np.isnan(data.X[:, features])
    if present.all():
        return plain
    if data.fills_with_mean:  # A filled entry passes its weight on to the observed ones.
        return present * (
            plain + (plain * ~present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
        )
    sides = [mask[:, None] & present for mask in (first, second)]
    counts = [side.sum(axis=0) for side in sides]
    weights = sides[0] / np.maximum(counts[0], 1) - sides[1] / np.maximum(counts[1], 1)
    return weights * ((counts[0] > 0) & (counts[1] > 0))
