"""Which points lie in which boxes.

DOLFINx's trees need a mesh, and it takes far more than linear time to build one from loose boxes.
"""

from collections.abc import Iterator

import numpy as np

from fvfenicsx._jit import kernel

_BATCH = 1 << 18  # pairs; it bounds the memory where boxes overlap much
_BITS = 21  # for each axis, in a point's place on the Z curve


def in_boxes(
    points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches, the numbers of a point and of a box that holds it. All have three columns."""
    order = _along_z_curve(points)
    # A binary tree: node k has the children 2k and 2k + 1, and holds their lower and upper corner.
    leaves = 1 << (len(points) - 1).bit_length()
    low, high = np.full((2 * leaves, 3), np.inf), np.full((2 * leaves, 3), -np.inf)
    for corners, outermost in (low, np.minimum), (high, np.maximum):
        corners[leaves : leaves + len(points)] = points[order]
        for k in leaves >> np.arange(1, leaves.bit_length()):
            corners[k : 2 * k] = outermost(
                corners[2 * k : 4 * k : 2], corners[2 * k + 1 : 4 * k : 2]
            )
    lower, upper = np.ascontiguousarray(lower), np.ascontiguousarray(upper)
    pairs, box = np.empty((2, _BATCH + len(points)), np.int64), 0
    while box < len(lower):
        box, count = _descend(low, high, lower, upper, box, pairs)
        yield order[pairs[0, :count]], pairs[1, :count].copy()


def _along_z_curve(points: np.ndarray) -> np.ndarray:
    """An order in which points that follow each other are mostly near."""
    spread = sum((np.arange(128) >> bit & 1) << 3 * bit for bit in range(7))
    offsets = points - points.min(axis=0)
    whole = (offsets * ((2**_BITS - 1) / (offsets.max() or 1))).astype(np.int64)
    codes = np.zeros(len(points), np.int64)
    for axis, column in enumerate(whole.T):
        for bit in range(0, _BITS, 7):
            codes |= np.take(spread, column >> bit & 127) << 3 * bit + axis
    return np.argsort(codes)


@kernel
def _descend(
    low: np.ndarray,
    high: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    box: int,
    pairs: np.ndarray,
) -> tuple[int, int]:
    """Fill `pairs` (2, n) with leaves and boxes from `box` on. Gives the next box and the count."""
    leaves, count = len(low) // 2, 0
    while box < len(lower) and count < _BATCH:
        node = 1
        while node:
            meets = True
            for c in range(3):
                meets &= (low[node, c] <= upper[box, c]) & (high[node, c] >= lower[box, c])
            if meets and node < leaves:
                node *= 2
                continue
            if meets:
                pairs[0, count], pairs[1, count] = node - leaves, box
                count += 1
            while node & 1:
                node >>= 1
            node += node > 0
        box += 1
    return box, count
