"""Walk the line, piece by piece, until the p-value is pinned down. It knows nothing of steps.

The unexplored part bounds the p-value from both sides (Shiraishi, Miwa, Duy and Takeuchi, 2024).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...exceptions import NotExactError
from ...numerics import intervals, truncated
from ...numerics.jit import Array
from ...numerics.truncated import beyond_reach, bounds_from_masses, total, zone_edges
from ..answers import Statistic

#: Given an offset from the observed statistic: an interval around it, and if that is in the region.
Oracle = Callable[[float], tuple[float, float, bool]]

#: How far past a known edge to look, and the gap too narrow to be more than rounding. Both are in
#: standard errors, and grow with the offset. What a look skips is left open, not lost.
PROBE, SLIVER = 1e-7, 1e-9
#: Past this many standard errors from both zero and the observation, roots are rounding noise.
_HORIZON = 1e7


class LineSearch:
    """What is known of one region: the part found, and the `gaps` still open.

    Attributes
    ----------
    on_edge : bool
        Whether the observation is a tie, with the region on at most one side of it.
    out_of_budget : bool
    """

    def __init__(self, oracle: Oracle, statistic: Statistic, max_pieces: int) -> None:
        """The region is known to be empty outside the statistic's `span`."""
        self._oracle, self._distribution, self._z = oracle, statistic.distribution, statistic.z
        self._budget, self.n_pieces, self.out_of_budget = max_pieces, 0, False
        self._found: list[list[float]] = []
        self._gaps: list[tuple[float, float]] = []
        first, last = statistic.span
        self.on_edge = not (first < -SLIVER and last > SLIVER and self._surround(first, last))

    def _surround(self, first: float, last: float) -> bool:
        """Find the piece that holds the observation, or the two that meet at it."""
        lower, upper, inside = self._oracle(0.0)
        self.n_pieces += 1
        if lower < -SLIVER and upper > SLIVER:
            if not inside:
                raise NotExactError("the replay along the line, which does not reproduce the fit")
            self._close((first, last), [(max(lower, first), min(upper, last), True)])
            return True
        self._gaps = [(first, 0.0), (0.0, last)]
        self._walk((first, 0.0), 0.0, -SLIVER)
        self._walk((0.0, last), 0.0, SLIVER)
        lower, upper, inside = intervals.locate(intervals.union(self._found, 2 * SLIVER), 0.0)
        return inside and lower < -SLIVER and upper > SLIVER

    @property
    def region(self) -> Array:
        return intervals.union(self._found, 2 * SLIVER) + self._z

    def keep_only_first_piece(self) -> None:
        """Condition on the observation's own piece."""
        self._gaps = []

    def pvalue_bounds(
        self, alternative: str, tol: float, alpha: float | None = None, shift: float = 0.0
    ) -> tuple[float, float]:
        """Explore until the bounds agree to `tol`, or both lie on one side of `alpha`."""
        distribution = self._distribution.shifted(shift)
        if (pvalue := beyond_reach(distribution, self._z, alternative)) is not None:
            return pvalue, pvalue
        edges = zone_edges(distribution, self._z, alternative)
        while tol == 0 and alpha is None and self._gaps and not self._spent():  # All, outwards.
            gap = min(self._gaps, key=lambda gap: max(gap[0], -gap[1]))
            start, sign = (gap[0], 1.0) if gap[0] >= 0 else (gap[1], -1.0)
            self._walk(gap, start, start + sign * (4 + abs(start)))
        while True:
            found = len(self._found)
            pieces = np.array(self._found + self._gaps) + self._z
            masses = distribution.zone_masses(pieces, edges)
            known = total(masses[:found])
            lower, upper = bounds_from_masses(known, total(masses[found:]), alternative)
            decided = alpha is not None and (upper <= alpha or lower > alpha)
            if decided or upper - lower <= tol * upper or not self._gaps or self._spent():
                return lower, upper
            # What matters is a gap's mass against the known mass that it could be added to.
            everything = np.logaddexp.reduce(known)
            tails = known[::2] if alternative == "equal-tailed" else [np.logaddexp(*known[::2])] * 2
            effects = masses[found:] - np.maximum([tails[0], everything, tails[1]], -1e300)
            position, zone = divmod(int(effects.argmax()), 3)
            excess = effects[position, zone] - math.log(max(tol, 1e-6) / 8)
            source = distribution.source_of(edges[zone : zone + 2])
            self._explore(self._gaps[position], source, excess)

    def confidence_interval(self, alternative: str, level: float, tol: float) -> tuple[float, ...]:
        """Explore around the ends too: they lie where the null has almost no mass."""
        find = partial(truncated.confidence_interval, alternative=alternative, level=level)
        return self._settled(find, truncated.tails_of_ends(self._distribution, alternative), tol)

    def median_unbiased(self, tol: float) -> float:
        return self._settled(lambda *test: [truncated.median_unbiased(*test)], ["greater"], tol)[0]

    def _settled(self, find: Callable[..., Any], tails: Sequence[str], tol: float) -> Any:
        """`find` some shifts, and explore for their `tails`, until that needs no more pieces."""
        while True:
            before, unexplored = self.n_pieces, np.reshape(self._gaps, (-1, 2)) + self._z
            shifts = find(self._distribution, self._z, self.region, unexplored)
            for shift, tail in zip(shifts, tails):
                if math.isfinite(shift):
                    self.pvalue_bounds(tail, tol, shift=shift)
            if self.n_pieces == before:
                return shifts

    def _spent(self) -> bool:
        self.out_of_budget |= self.n_pieces >= self._budget
        return self.out_of_budget

    def _explore(self, gap: tuple[float, float], source: tuple[float, ...], excess: float) -> None:
        """Walk away from the densest point, until the rest is too light or is due a new look."""
        mode, lower, upper = (value - self._z for value in source)
        lower, upper = max(gap[0], lower), min(gap[1], upper)
        start = min(max(mode, lower, gap[0]), upper, gap[1])
        for end in gap:  # A walk from within rounding of an end toward it would cover nothing.
            if abs(end - start) <= SLIVER * (1 + abs(start)):
                start = end
        downward = start >= gap[1] or (start >= upper and start > gap[0])
        distance = abs(start - mode)
        length = math.sqrt(distance**2 + 2 * max(excess, 1.0)) - distance
        length = min(length, max(4.0, 0.5 * distance), max(upper - lower, SLIVER))
        self._walk(gap, start, start - length if downward else start + length)

    def _walk(self, gap: tuple[float, float], start: float, stop: float) -> None:
        """Cover the part of `gap` from `start` to `stop`, in order, since steps warm-start."""
        self._gaps.remove(gap)
        sign = 1.0 if stop > start or (stop == start and start < gap[1]) else -1.0
        # In mirrored coordinates the walk always runs upward.
        behind, end = (gap[0], gap[1]) if sign > 0 else (-gap[1], -gap[0])
        position, stop = sign * start, min(sign * stop, end)
        horizon, pieces = _HORIZON + abs(self._z), []
        while True:
            probe = position + min(PROBE * (1 + abs(position)), (end - position) / 2)
            lower, upper, inside = self._oracle(sign * probe)
            if sign < 0:
                lower, upper = -upper, -lower
            if not upper - lower > SLIVER * (1 + abs(probe)) or lower > probe:
                lower = min(lower, position)  # A degenerate piece must not stall the walk.
            if upper > horizon:
                upper = math.inf
            lower, upper = max(lower, behind), min(max(upper, probe), end)
            pieces.append((lower, upper, inside) if sign > 0 else (-upper, -lower, inside))
            behind = position = upper
            self.n_pieces += 1
            if position >= stop or end - position <= SLIVER or self.n_pieces >= self._budget:
                break
        self._close(gap, pieces if sign > 0 else pieces[::-1])

    def _close(self, gap: tuple[float, float], pieces: list[tuple[float, float, bool]]) -> None:
        """File sorted pieces, and reopen what they leave of `gap`."""
        reached, joins = gap[0], False
        for lower, upper, inside in [*pieces, (gap[1], gap[1], False)]:
            if lower > reached and lower - reached > SLIVER * (1 + min(abs(lower), abs(reached))):
                self._gaps.append((reached, lower))
                joins = False
            if inside and joins:
                self._found[-1][1] = upper
            elif inside:
                self._found.append([lower, upper])
            reached, joins = upper, inside
