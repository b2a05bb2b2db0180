"""Each row's nearest centre, and how far z can move before that changes.

From one piece of the line to the next, the centres barely move. So each row keeps its `gap`: how
much further its second-nearest centre was than its nearest, when the centres stood at `anchors`.
Only rows whose gap may have closed since are looked at again, as in Hamerly's k-means.
"""

import math

import numpy as np

from ..numerics.jit import Array, compiled, vectorized
from ..numerics.roots import TIE, tighten

#: With more than this share of rows in doubt, it is quicker to look at all and measure anew.
_MOST_IN_DOUBT = 0.3


@compiled
def relabel(
    rows: Array, axes: Array, norms: Array, d: int, rank: int, speed: float, typical: float,
    z: float, centers: Array, labels: Array, sums: Array, sizes: Array, gaps: Array,
    anchors: Array, work: Array, chosen: Array,
) -> tuple[float, float, bool]:  # fmt: skip
    """The offsets of z within which the labels hold, and whether any changed.

    The last row of `anchors` starts with the z at which they were set, and the last piece's width.
    """
    noise, state = 4 * TIE * typical, anchors[-1]
    closed = drift(centers, anchors, d, rank, speed, z) + 1e-5 * math.sqrt(typical)  # And rounding.
    lower, upper, changed, seen, width = -np.inf, np.inf, False, -np.inf, state[1]
    while labels[0] > 0 and width < np.inf:
        limit = closed + 4 * speed * width
        count = _in_doubt(gaps, seen, limit, chosen)
        if count > _MOST_IN_DOUBT * len(labels):
            break
        _score_some(rows, chosen[:count], centers, d, rank, z, work)
        lower, upper, moved = _assign(
            work, chosen[:count], noise, rows, labels, sums, sizes, gaps, lower, upper
        )
        changed, reach = changed or moved, max(upper, -lower)
        if reach <= width:
            state[1] = 2 * reach
            return lower, upper, changed
        seen, width = limit, reach
    for row in range(len(labels)):
        chosen[row] = row
    _score_all(axes, centers, d, rank, z, work)
    lower, upper, moved = _assign(
        work, chosen, noise, rows, labels, sums, sizes, gaps, lower, upper
    )
    _measure(work, axes, norms, d, rank, z, gaps)
    for cluster in range(len(centers)):
        for axis in range(d + rank):
            anchors[cluster, axis] = _position(centers[cluster], axis, d, rank, z)
    state[0], state[1] = z, 2 * max(upper, -lower)
    return lower, upper, changed or moved


@compiled
def _position(point: Array, axis: int, d: int, rank: int, z: float) -> float:
    return point[axis] if axis < d else point[axis] + z * point[axis + rank]


@compiled
def drift(centers: Array, anchors: Array, d: int, rank: int, speed: float, z: float) -> float:
    """How far any gap can have closed: by two centres' motion, and by twice the row's own."""
    first, second = 0.0, 0.0
    for cluster in range(len(centers)):
        square = 0.0
        for axis in range(d + rank):
            square += (_position(centers[cluster], axis, d, rank, z) - anchors[cluster, axis]) ** 2
        first, second = max(first, square), max(second, min(first, square))
    return math.sqrt(first) + math.sqrt(second) + 2 * speed * abs(z - anchors[-1, 0])


@compiled
def _in_doubt(gaps: Array, seen: float, limit: float, chosen: Array) -> int:
    count = 0
    for row in range(len(gaps)):
        chosen[count] = row
        count += (seen < gaps[row]) & (gaps[row] <= limit)
    return count


@vectorized
def _measure(
    work: Array, axes: Array, norms: Array, d: int, rank: int, z: float, gaps: Array
) -> None:
    """Set the gaps from the scores. The slopes and curvatures in `work` are overwritten."""
    n, first, second = len(gaps), work[1, 0], work[2, 0]
    first.fill(np.inf)
    second.fill(np.inf)
    for cluster in range(work.shape[1]):
        values = work[0, cluster]
        for row in range(n):
            second[row] = min(second[row], max(first[row], values[row]))
            first[row] = min(first[row], values[row])
    for axis in range(d, d + rank):
        starts, speeds = axes[axis], axes[axis + rank]
        for row in range(n):
            square = (starts[row] + z * speeds[row]) ** 2
            first[row] += square
            second[row] += square
    for row in range(n):
        near, far = max(first[row] + norms[row], 0.0), max(second[row] + norms[row], 0.0)
        gaps[row] = math.sqrt(far) * (1 - 1e-6) - math.sqrt(near)


@vectorized
def _score_all(axes: Array, centers: Array, d: int, rank: int, z: float, work: Array) -> None:
    """|centre|² - 2·row·centre for every pair: value, slope and curvature at z."""
    n = axes.shape[1]
    for cluster in range(len(centers)):
        center = centers[cluster]
        values, slopes, bends = work[0, cluster], work[1, cluster], work[2, cluster]
        length = 0.0
        for axis in range(d):
            length += center[axis] ** 2
        inner = center[d + 2 * rank :]
        values.fill(length)
        slopes.fill(0.0)
        bends.fill(0.0)
        for row in range(len(inner)):
            values[row] -= 2 * inner[row]
        for axis in range(0 if len(inner) else d):
            weight, coordinate = 2 * center[axis], axes[axis]
            for row in range(n):
                values[row] -= weight * coordinate[row]
        for axis in range(d, d + rank):
            speed = center[axis + rank]
            place, starts, speeds = center[axis] + z * speed, axes[axis], axes[axis + rank]
            for row in range(n):
                position = starts[row] + z * speeds[row]
                values[row] += place * (place - 2 * position)
                slopes[row] += 2 * (speed * (place - position) - place * speeds[row])
                bends[row] += speed * (speed - 2 * speeds[row])


@vectorized
def _score_some(
    rows: Array, chosen: Array, centers: Array, d: int, rank: int, z: float, work: Array
) -> None:
    """The same for the `chosen` rows, in the first places of `work`."""
    has_inner = centers.shape[1] > d + 2 * rank
    for cluster in range(len(centers)):
        length = 0.0
        for axis in range(d):
            length += centers[cluster, axis] ** 2
        for place in range(len(chosen)):
            row, inner, slope, bend = chosen[place], 0.0, 0.0, 0.0
            if has_inner:
                inner = centers[cluster, d + 2 * rank + row]
            else:
                for axis in range(d):
                    inner += centers[cluster, axis] * rows[row, axis]
            value = length - 2 * inner
            for axis in range(d, d + rank):
                speed, own = centers[cluster, axis + rank], rows[row, axis + rank]
                center, position = centers[cluster, axis] + z * speed, rows[row, axis] + z * own
                value += center * (center - 2 * position)
                slope += 2 * (speed * (center - position) - center * own)
                bend += speed * (speed - 2 * own)
            work[0, cluster, place] = value
            work[1, cluster, place], work[2, cluster, place] = slope, bend


@compiled
def _assign(
    work: Array, chosen: Array, noise: float, rows: Array, labels: Array, sums: Array,
    sizes: Array, gaps: Array, lower: float, upper: float,
) -> tuple[float, float, bool]:  # fmt: skip
    """Give the `chosen` rows their nearest centre, and narrow the offsets to where that holds."""
    values, slopes, bends = work[0], work[1], work[2]
    width, changed = max(upper, -lower), False
    for place in range(len(chosen)):
        row = chosen[place]
        best = labels[row] - 1
        # Most rows keep their label by a margin that cannot close within the interval so far.
        safe = best >= 0
        if safe:
            for cluster in range(len(sizes)):
                slope = abs(slopes[cluster, place] - slopes[best, place])
                bend = abs(bends[cluster, place] - bends[best, place])
                margin = values[cluster, place] - values[best, place]
                safe &= (margin > noise + width * (slope + width * bend)) | (cluster == best)
        if safe:
            continue
        old, best = best, 0
        for cluster in range(1, len(sizes)):
            if values[cluster, place] < values[best, place] - noise:
                best = cluster
        for cluster in range(len(sizes)):
            lower, upper = tighten(
                values[cluster, place] - values[best, place],
                slopes[cluster, place] - slopes[best, place],
                bends[cluster, place] - bends[best, place],
                noise, lower, upper,
            )  # fmt: skip
        width = max(upper, -lower)
        if best != old:
            labels[row], gaps[row], changed = best + 1, -1.0, True
            add_row(sums, sizes, best, rows[row], 1.0)
            if old >= 0:
                add_row(sums, sizes, old, rows[row], -1.0)
    return lower, upper, changed


@compiled
def add_row(sums: Array, sizes: Array, cluster: int, row: Array, weight: float) -> None:
    sizes[cluster] += weight
    target = sums[cluster]
    for column in range(len(row)):
        target[column] += weight * row[column]
