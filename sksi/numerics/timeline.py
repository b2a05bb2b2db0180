"""Items that are flagged on intervals of z: the whole history of a thresholding step."""

import numpy as np

from .jit import Array, compiled
from .roots import quadratic_roots


class Timeline:
    """When each of `n_items` rows or features is flagged.

    `spans` has one row (item, start, stop) per open interval. One item's spans must not overlap.
    """

    def __init__(self, n_items: int, spans: Array) -> None:
        self.n_items = n_items
        self.items = spans[:, 0].astype(np.intp)
        self.starts, self.stops = spans[:, 1].copy(), spans[:, 2].copy()
        times = np.concatenate([self.starts, self.stops, [-np.inf, np.inf]])
        self._order = np.argsort(times)
        self._times = times[self._order]

    @classmethod
    def where_positive(cls, quadratics: Array, or_zero: bool = False) -> "Timeline":
        """Flag each item while its column of `quadratics` is positive."""
        spans = _positive_spans(np.ascontiguousarray(quadratics), or_zero)
        return cls(quadratics.shape[1], spans)

    def unflagged(self, z: float) -> tuple[float, float, Array]:
        """The interval around `z` on which no flag changes, and a mask of the items without."""
        mask = np.ones(self.n_items, dtype=bool)
        mask[self.items[(self.starts < z) & (z <= self.stops)]] = False
        position = self._times.searchsorted(z)
        return float(self._times[position - 1]), float(self._times[position]), mask

    def region(self, unflagged: Array, flagged: Array) -> Array:
        """Where the items of the first mask are all unflagged and those of the second flagged."""
        harm = unflagged[self.items].astype(np.intp) - flagged[self.items]
        changes = np.concatenate([harm, -harm, [0, 0]])[self._order]
        fine = np.count_nonzero(flagged) + np.cumsum(changes)[:-1] == 0
        wide = self._times[:-1] < self._times[1:]
        edges = np.append(self._times[:-1][wide], np.inf)
        padded = np.concatenate([[False], fine[wide], [False]])
        return edges[padded[1:] != padded[:-1]].reshape(-1, 2)


@compiled
def _positive_spans(quadratics: Array, or_zero: bool) -> Array:
    spans = np.empty((2 * quadratics.shape[1], 3))
    count = 0
    for item in range(quadratics.shape[1]):
        constant, linear, quadratic = quadratics[0, item], quadratics[1, item], quadratics[2, item]
        first, second = quadratic_roots(constant, linear, quadratic)
        if quadratic != 0.0:
            positive = quadratic > 0.0
        elif linear != 0.0:
            positive = linear < 0.0
        else:
            positive = constant > 0.0 or (or_zero and constant == 0.0)
        start = -np.inf
        for stop in (first, second, np.inf):
            if positive and start < stop:
                spans[count, 0], spans[count, 1], spans[count, 2] = item, start, stop
                count += 1
            start, positive = stop, not positive
    return spans[:count]
