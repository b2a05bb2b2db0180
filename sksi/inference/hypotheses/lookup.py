"""The features and rows that a user's settings name."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from ...numerics.jit import Array
from ..data import FittedData
from ..observed import Observed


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
