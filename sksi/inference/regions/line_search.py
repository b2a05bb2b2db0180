"""Walk the line, piece by piece, until the p-value is pinned down. It knows nothing of steps.

The unexplored part bounds the p-value from both sides (Shiraishi, Miwa, Duy and Takeuchi, 2024).
"""

import math
from collections.abc import Callable

import numpy as np

from ...exceptions import NotExactError
from ...numerics import intervals
from ...numerics.distributions import Distribution
from ...numerics.jit import Array
from ...numerics.truncated import (
    beyond_reach,
    bounds_from_masses,
    confidence_interval,
    median_unbiased,
    tails_of_ends,
    total,
    zone_edges,
)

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

    def __init__(
        self,
        oracle: Oracle,
        distribution: Distribution,
        z: float,
        span: tuple[float, float],
        max_pieces: int,
    ) -> None:
        """`span` holds the offsets outside which the region is known to be empty."""
        self._oracle, self._distribution, self._z = oracle, distribution, z
        self._budget = max_pieces
        self._found: list[list[float]] = []
        self._gaps = [(span[0], span[1])]
        self.n_pieces, self.out_of_budget = 0, False
        self.on_edge = not (span[0] < -SLIVER and span[1] > SLIVER) or not self._surround()

    def _surround(self) -> bool:
        """Find the piece that holds the observation, or the two that meet at it."""
        lower, upper, inside = self._oracle(0.0)
        self.n_pieces += 1
        if lower < -SLIVER and upper > SLIVER:
            if not inside:
                raise NotExactError("the replay along the line, which does not reproduce the fit")
            gap = self._gaps.pop()
            self._close(gap, [(max(lower, gap[0]), min(upper, gap[1]), True)])
            return True
        gap = self._gaps.pop()
        self._gaps = [(gap[0], 0.0), (0.0, gap[1])]
        self._walk(self._gaps[0], 0.0, -SLIVER)
        self._walk(next(gap for gap in self._gaps if gap[0] == 0.0), 0.0, SLIVER)
        lower, upper, inside = intervals.locate(intervals.union(self._offsets(), 2 * SLIVER), 0.0)
        return inside and lower < -SLIVER and upper > SLIVER

    def _offsets(self) -> Array:
        return np.array(self._found).reshape(-1, 2)

    @property
    def region(self) -> Array:
        return intervals.union(self._offsets(), 2 * SLIVER) + self._z

    @property
    def unexplored(self) -> Array:
        return np.array(self._gaps).reshape(-1, 2) + self._z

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
        if tol == 0 and alpha is None:
            self._walk_everything()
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
            self._explore(
                self._gaps[position], distribution.source_of(edges[zone : zone + 2]), excess
            )

    def confidence_interval(
        self, alternative: str, level: float, tol: float
    ) -> tuple[float, float]:
        """Explore around the ends too: they lie where the null has almost no mass."""
        while True:
            before = self.n_pieces
            ends = confidence_interval(
                self._distribution, self._z, self.region, self.unexplored, alternative, level
            )
            for end, tail in zip(ends, tails_of_ends(self._distribution, alternative)):
                if math.isfinite(end):
                    self.pvalue_bounds(tail, tol, shift=end)
            if self.n_pieces == before:
                return ends

    def median_unbiased(self, tol: float) -> float:
        while True:
            before = self.n_pieces
            shift = median_unbiased(self._distribution, self._z, self.region, self.unexplored)
            if math.isfinite(shift):
                self.pvalue_bounds("greater", tol, shift=shift)
            if self.n_pieces == before:
                return shift

    def _spent(self) -> bool:
        self.out_of_budget |= self.n_pieces >= self._budget
        return self.out_of_budget

    def _walk_everything(self) -> None:
        while self._gaps and not self._spent():
            gap = min(self._gaps, key=lambda gap: max(gap[0], -gap[1]))
            start = gap[0] if gap[0] >= 0 else gap[1]
            reach = math.copysign(4 + abs(start), 1.0 if gap[0] >= 0 else -1.0)
            self._walk(gap, start, start + reach)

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
