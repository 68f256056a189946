"""An array of pixels or voxels in space, and how simplices lie among them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvfenicsx._jit import kernel, subroutine

# A point this near to a pixel's edge, over the size of the coordinates, lies on it.
_ROUND_OFF = 32 * np.finfo(float).eps
_DEPTH = 128  # boxes that wait to be halved: one for each bit of each axis
_MOST_PARTS = 3**6  # of a tetrahedron in a box: each of six planes leaves three of one


@dataclass(frozen=True, eq=False)
class Pixels:
    """`values[x, y, z]` between two corners. With two axes, they hold for all z.

    A *position* is a point in units of pixels from `lower`. A *box* is a (2, 3) array of the first
    and the last pixel along each axis.
    """

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.array(self.values.shape)

    @cached_property
    def tolerance(self) -> np.ndarray:
        """The round-off of a position along each axis."""
        sizes = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return _ROUND_OFF * sizes / (self.upper - self.lower) * self._counts[: len(sizes)]

    def positions(self, x: np.ndarray) -> np.ndarray:
        """(..., 3) Of (..., d) points. Those within round-off of an edge are put on it."""
        axes, result = len(self.lower), np.full((*x.shape[:-1], 3), 0.5)
        own = (x[..., :axes] - self.lower) * (self._counts[:axes] / (self.upper - self.lower))
        edges = np.rint(own)
        result[..., :axes] = np.where(np.abs(own - edges) <= self.tolerance, edges, own)
        return result

    def outside(self, positions: np.ndarray) -> np.ndarray:
        """A mask of the positions that no pixel covers."""
        return ((positions < 0) | (positions > self._counts)).any(axis=-1)

    def boxes(self, corners: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
        """Those around simplices with (n, vertex, 3) positions.

        Args:
            within: The boxes of their cells. A facet between two pixels takes its cell's side.
        """
        first = np.floor(corners.min(axis=1))
        found = np.stack([first, np.maximum(np.ceil(corners.max(axis=1)) - 1, first)], axis=1)
        ends = (0, self._counts - 1) if within is None else (within[:, :1], within[:, 1:])
        return np.clip(found, *ends).astype(np.int64)

    def ranges(self, boxes: np.ndarray) -> np.ndarray:
        """(n, 2) The least and the greatest value in each box."""
        return _ranges(self.values, np.ascontiguousarray(boxes))

    def at(
        self, corners: np.ndarray, boxes: np.ndarray, cells: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """(n, point) The values at (n or 1, point, vertex) coordinates in n of some `cells`."""
        return _values(self.values, corners, boxes, cells, np.require(points, float, ["C", "W"]))

    def clipped(
        self, corners: np.ndarray, boxes: np.ndarray, limit: int, block: int = 1
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Cut simplices into parts that have one value each; `None` if there are over `limit`.

        Args:
            block: Parts that span at most so many pixels along each axis are not cut further.

        Returns:
            Each part's simplex, its (vertex, vertex) coordinates there, and its share of it.
        """
        width = corners.shape[1]
        parts = np.empty(limit, np.int64), np.empty((limit, width, width)), np.empty(limit)
        count = _clip(self.values, np.ascontiguousarray(corners), boxes, block, *parts)
        return None if count < 0 else (parts[0][:count], parts[1][:count], parts[2][:count])


@kernel
def _ranges(values: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    result = np.empty((len(boxes), 2))
    for n in range(len(boxes)):
        low, high = np.inf, -np.inf
        for i in range(boxes[n, 0, 0], boxes[n, 1, 0] + 1):
            for j in range(boxes[n, 0, 1], boxes[n, 1, 1] + 1):
                for k in range(boxes[n, 0, 2], boxes[n, 1, 2] + 1):
                    low, high = min(low, values[i, j, k]), max(high, values[i, j, k])
        result[n, 0], result[n, 1] = low, high
    return result


@kernel
def _values(
    values: np.ndarray,
    corners: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    result, pixel = np.empty((len(cells), points.shape[1])), np.empty(3, np.int64)
    for n, cell in enumerate(cells):
        own = n if len(points) > 1 else 0
        for q in range(points.shape[1]):
            for axis in range(3):
                position = 0.0
                for a in range(points.shape[2]):
                    position += points[own, q, a] * corners[cell, a, axis]
                pixel[axis] = min(max(position, boxes[cell, 0, axis]), boxes[cell, 1, axis])
            result[n, q] = values[pixel[0], pixel[1], pixel[2]]
    return result


@subroutine
def _is_uniform(values: np.ndarray, box: np.ndarray) -> bool:
    first = values[box[0, 0], box[0, 1], box[0, 2]]
    for i in range(box[0, 0], box[1, 0] + 1):
        for j in range(box[0, 1], box[1, 1] + 1):
            for k in range(box[0, 2], box[1, 2] + 1):
                if values[i, j, k] != first:
                    return False
    return True


@subroutine
def _cut_polygon(points: np.ndarray, count: int, axis: int, level: float, sign: float) -> int:
    """Keep what lies on one side of a plane, of the polygon `points[0, :count]`.

    A point is its three positions and then its barycentric coordinates. `points[1]` is spare.
    """
    kept = 0
    for a in range(count):
        b = a + 1 if a + 1 < count else 0
        here, there = sign * (points[0, a, axis] - level), sign * (points[0, b, axis] - level)
        if here >= 0:
            for c in range(6):
                points[1, kept, c] = points[0, a, c]
            kept += 1
        if here * there < 0:
            share = here / (here - there)
            for c in range(6):
                points[1, kept, c] = points[0, a, c] + share * (points[0, b, c] - points[0, a, c])
            kept += 1
    for a in range(kept):
        for c in range(6):
            points[0, a, c] = points[1, a, c]
    return kept if kept > 2 else 0


@subroutine
def _cut_simplices(
    points: np.ndarray,
    shares: np.ndarray,
    count: int,
    width: int,
    axis: int,
    level: float,
    sign: float,
) -> int:
    """The same for the simplices `points[:count, :width]`, by splitting the edges that cross."""
    n = 0
    while n < count:
        below = above = -1
        for a in range(width):
            height = sign * (points[n, a, axis] - level)
            below, above = a if height < 0 else below, a if height > 0 else above
        if below < 0:
            n += 1
            continue
        source, target = (count - 1, n) if above < 0 else (n, count)
        count += -1 if above < 0 else 1
        shares[target] = shares[source]
        for a in range(width):
            for c in range(3 + width):
                points[target, a, c] = points[source, a, c]
        if above >= 0:
            start = points[n, above, axis]
            share = (level - start) / (points[n, below, axis] - start)
            for c in range(3 + width):
                start = points[n, above, c]
                middle = level if c == axis else start + share * (points[n, below, c] - start)
                points[n, below, c] = points[target, above, c] = middle
            shares[n], shares[target] = shares[n] * share, shares[n] * (1 - share)
    return count


@subroutine
def _in_box(
    corners: np.ndarray, whole: np.ndarray, box: np.ndarray, points: np.ndarray, shares: np.ndarray
) -> int:
    """Write the simplices into which a box cuts one that spans the `whole` box, and count them."""
    width = len(corners)
    for a in range(width):
        for c in range(3 + width):
            points[0, a, c] = corners[a, c] if c < 3 else 1.0 * (c == a + 3)
    count, shares[0] = 3 if width == 3 else 1, 1.0
    for axis in range(3):
        for end in range(2):
            if count and box[end, axis] != whole[end, axis]:
                level, sign = 1.0 * (box[end, axis] + end), 1.0 - 2 * end
                if width == 3:
                    count = _cut_polygon(points, count, axis, level, sign)
                else:
                    count = _cut_simplices(points, shares, count, width, axis, level, sign)
    if width != 3 or not count:
        return count
    for n in range(count - 3, -1, -1):  # a fan, whose first triangle is in place
        for c in range(3, 6):
            points[n, 0, c] = points[0, 0, c]
            points[n, 1, c], points[n, 2, c] = points[0, n + 1, c], points[0, n + 2, c]
        p, q = points[n, 1, 4] - points[n, 0, 4], points[n, 1, 5] - points[n, 0, 5]
        r, s = points[n, 2, 4] - points[n, 0, 4], points[n, 2, 5] - points[n, 0, 5]
        shares[n] = abs(p * s - q * r)
    return count - 2


@kernel
def _clip(
    values: np.ndarray,
    corners: np.ndarray,
    boxes: np.ndarray,
    block: int,
    parents: np.ndarray,
    parts: np.ndarray,
    shares: np.ndarray,
) -> int:
    """Halve each simplex's box until it has one value. Fills the last three arrays, and returns
    the number of their rows, or -1 if they are too short."""
    width, total = corners.shape[1], 0
    stack = np.empty((_DEPTH, 2, 3), np.int64)
    points, own = np.empty((_MOST_PARTS, 16, 7)), np.empty(_MOST_PARTS)
    for n in range(len(corners)):
        top, whole, simplex = 0, boxes[n], corners[n]
        stack[0] = whole
        while top >= 0:
            box, longest = stack[top], 0
            for axis in range(1, 3):
                if box[1, axis] - box[0, axis] > box[1, longest] - box[0, longest]:
                    longest = axis
            count = _in_box(simplex, whole, box, points, own)
            if (
                count
                and box[1, longest] - box[0, longest] >= block
                and not _is_uniform(values, box)
            ):
                middle = (box[0, longest] + box[1, longest]) // 2
                for axis in range(3):
                    stack[top + 1, 0, axis], stack[top + 1, 1, axis] = box[0, axis], box[1, axis]
                box[1, longest], stack[top + 1, 0, longest] = middle, middle + 1
                top += 1
                continue
            top -= 1
            for k in range(count):
                if own[k] > 0:
                    if total == len(parents):
                        return -1
                    parents[total], shares[total] = n, own[k]
                    for a in range(width):
                        for b in range(width):
                            parts[total, a, b] = points[k, a, 3 + b]
                    total += 1
    return total
