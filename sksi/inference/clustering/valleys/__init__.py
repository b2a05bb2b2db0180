"""Valleys between clusters. One notion serves the test of them, markers, and the noise model.

`nodes` prepares the coordinates, `density` tests one valley, `tree` splits the clusters at valleys
into modes, and `means` compares the modes' features.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ....numerics.jit import Array
from .means import ModeMeans, edges_of
from .nodes import SortedData
from .tree import LEVEL, LOOSE, Modes, Split, split_clusters

#: Up to this overlap, groups are far apart. Gaussian ones are from about 4.4 standard deviations.
_FAR = 0.1


class Separation:
    """The valleys between the clusters in some `columns` of a matrix.

    `labels` are negative outside clusters. With `batches`, numbered from 0, a valley must show
    within them. The columns `label_copies` are left out, as in `SortedData`. Of rows that share a
    number in `duplicates`, only the first `is_distinct`, and counts.
    """

    def __init__(
        self,
        matrix: Any,
        columns: Array,
        labels: Array,
        level: float = LEVEL,
        batches: Array | None = None,
        duplicates: Array | None = None,
    ) -> None:
        self.clusters, self.level = np.unique(labels[labels >= 0]).tolist(), level
        self._matrix, self._labels, self.root = matrix, labels, None
        self._means: dict[tuple[Split, ...], ModeMeans] = {}
        self.batches = np.zeros(len(labels), dtype=int) if batches is None else batches
        self._batches_of = {x: set(np.unique(self.batches[labels == x])) for x in self.clusters}
        # Each row's first duplicate stands for it in the splits.
        self.label_copies, self._firsts = np.empty(0, dtype=int), np.arange(len(labels))
        if duplicates is not None:
            self._firsts = np.unique(duplicates, return_index=True)[1][duplicates]
            lost = np.flatnonzero(~np.isin(labels, labels[self._firsts]))
            self._firsts[lost] = lost  # A cluster of nothing but other clusters' rows keeps them.
        self.is_distinct = self._firsts == np.arange(len(labels))
        if len(self.clusters) > 1:
            data = SortedData(matrix, columns, labels, self.batches, self.is_distinct)
            self.label_copies = data.label_copies
            rows, clusters = np.arange(len(data.order)), np.arange(len(self.clusters))
            self.root = split_clusters(data, rows, clusters, 1.0, 0.0, max(level, LOOSE))

    def share_batch(self, first: int, second: int) -> bool:
        """Whether some batch holds rows of both clusters."""
        return bool(self._batches_of[first] & self._batches_of[second])

    def _cut(self, holds: Callable[[Split], bool]) -> Modes:
        splits = list(self.root.descend(holds)) if self.root else []
        found = {tuple(self.clusters): self._firsts}
        for split in splits:
            del found[tuple(sorted(split.sides[0] + split.sides[1]))]
            for side, own in enumerate(split.sides):
                found[tuple(own)] = split.rows[(split.positions > 0) == side]
        mode_index, members = np.zeros(len(self._firsts), dtype=int), sorted(found)
        for mode, key in enumerate(members):
            mode_index[found[key]] = mode
        return Modes(splits, [list(key) for key in members if key], mode_index[self._firsts])

    def at(self, level: float) -> Modes:
        return self._cut(lambda split: split.pvalue <= level)

    @cached_property
    def modes(self) -> Modes:
        """The sets of clusters that significant valleys part."""
        return self.at(self.level)

    @cached_property
    def far_modes(self) -> Modes:
        """The `modes`, joined again where many rows lie in the valley between them."""
        edges = {split: edges_of(split, self.modes).values() for split in self.modes.splits}
        return self._cut(lambda x: x in edges and max(edge.overlap for edge in edges[x]) <= _FAR)

    @cached_property
    def valleys(self) -> dict[tuple[int, int], Split]:
        """For each pair of clusters that some candidate parts, the split that does."""
        splits = self.root.descend(lambda split: True) if self.root else ()
        return {(min(pair), max(pair)): split for split in splits for pair in product(*split.sides)}

    def means(self, modes: Modes) -> ModeMeans:
        if (key := tuple(modes.splits)) not in self._means:
            rows = self._labels, self.batches, self.is_distinct
            self._means[key] = ModeMeans(self._matrix, modes, *rows)
        return self._means[key]


def pictures(
    separation: Separation, labels: Array, name: Callable[[list[int]], Any]
) -> list[dict[str, Any]]:
    """As plain numbers: a histogram of each significant valley, and each mode's best candidate."""
    shown, found = separation.modes.splits, []
    for split in filter(None, [separation.root, *(part for x in shown for part in x.parts)]):
        sides = [np.isin(labels[split.rows], side) for side in split.sides]
        unit = np.sqrt(np.mean([split.positions[side].var() for side in sides])) or 1.0
        positions = split.positions / unit
        ends = np.quantile(positions[sides[0]], 0.005), np.quantile(positions[sides[1]], 0.995)
        edges = np.linspace(*ends, int(np.clip(1.5 * len(positions) ** 0.5, 20, 60)))
        sets = *sides, ~(sides[0] | sides[1])
        picture = {
            "sides": [name(side) for side in split.sides],
            "edges": edges.tolist(),
            "counts": [np.histogram(positions[rows], edges)[0].tolist() for rows in sets],
            "valley": (split.windows[1] / unit).tolist(),
            "pvalue": split.pvalue,
            "is_shown": split in shown,
        }
        found.append(picture)
    return found
