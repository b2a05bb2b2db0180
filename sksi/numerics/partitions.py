"""Partitions, compared without regard to their label numbers."""

import numpy as np

from .jit import Array, compiled


@compiled
def renumber(labels: Array) -> Array:
    """`canonical`, for compiled callers."""
    renumbered, count = np.full(len(labels), -1), 0
    numbers = np.full(max(labels.max(), 0) + 1 if len(labels) else 0, -1)
    for row in range(len(labels)):
        if labels[row] >= 0:
            if numbers[labels[row]] < 0:
                numbers[labels[row]] = count
                count += 1
            renumbered[row] = numbers[labels[row]]
    return renumbered


def canonical(labels: Array) -> Array:
    """Number the clusters in order of first appearance. Negative labels become -1."""
    return renumber(np.ascontiguousarray(labels, dtype=np.int64))


def same_partition(first: Array, second: Array) -> bool:
    """Whether two labellings have the same clusters and the same noise."""
    return canonical(first).tobytes() == canonical(second).tobytes()


@compiled
def holds_groups(labels: Array, groups: Array, closed: bool) -> bool:
    """Whether each group (ids from 0; -1 is free) lies in a cluster of its own.

    With `closed`, those clusters must hold no other row.
    """
    cluster_of = np.full(len(labels), -1, dtype=np.int64)
    group_of = np.full(len(labels), -1, dtype=np.int64)
    for row in range(len(labels)):
        group, label = groups[row], labels[row]
        if group >= 0:
            if label < 0:
                return False
            if cluster_of[group] < 0 and group_of[label] < 0:
                cluster_of[group], group_of[label] = label, group
            elif cluster_of[group] != label:
                return False
    if closed:
        for row in range(len(labels)):
            if groups[row] < 0 <= labels[row] and group_of[labels[row]] >= 0:
                return False
    return True
