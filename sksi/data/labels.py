"""Labels of classes and clusters, in whatever container and type they come."""

from typing import Any

import numpy as np
import pandas as pd

from ..numerics.jit import Array


def coded(values: Any) -> tuple[Array, list[Any]]:
    """Positions among the sorted values, and -1 where one is missing."""
    codes, levels = pd.factorize(np.asarray(values).ravel(), sort=True)
    return codes, levels.tolist()


def as_cluster_labels(labels: Any) -> tuple[Array, list[Any] | None]:
    """Integers, with -1 for no cluster; and what each is called, unless it is called that."""
    values = np.asarray(labels)
    if values.dtype.kind in "iu":
        return values.copy(), None
    codes, names = coded(values)
    if all(isinstance(name, int | float) and name % 1 == 0 for name in names) and not any(
        isinstance(name, bool) for name in names
    ):
        return np.array([*names, -1], dtype=int)[codes], None
    if all(isinstance(name, str) and name.isdecimal() for name in names):  # As Leiden's are.
        order = np.argsort([int(name) for name in names])
        codes, names = np.append(np.argsort(order), -1)[codes], [names[i] for i in order]
    return codes, names
