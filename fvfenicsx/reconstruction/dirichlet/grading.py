"""Edges or facets, cut at once into strips that halve toward a singular vertex or edge.

Bisection takes a round for each strip toward a vertex, and doubles its pieces toward an edge.
"""

from collections.abc import Callable

import numpy as np

from fvfenicsx.ranges.pieces import Parts, Pieces

# The strips toward a vertex and toward an edge. More leave less of the data unresolved, but toward
# an edge they raise the bound: the gradient of `sqrt(x)` adds the same to its square on each.
_VERTEX_STRIPS, _EDGE_STRIPS = 60, 30
_PROBE = 2.0**-_EDGE_STRIPS  # the size of the pieces on which a place is found to be singular
_ON_EDGE = 0.4321  # where an edge is probed: away from its ends and from its middle


def graded(whole: Pieces, is_singular: Callable[[Pieces], np.ndarray]) -> tuple[Parts, np.ndarray]:
    """Parts that cover the pieces, and the width of each across its strip, over its piece's.

    A piece is graded toward its first singular edge, or else toward its first singular vertex.
    """
    dim = whole.simplices.dim
    vertices = np.eye(dim + 1)
    places = [(vertex, k, False) for k, vertex in enumerate(vertices)]
    if dim == 2:
        on_edge = np.array([0, _ON_EDGE, 1 - _ON_EDGE])
        places = [(np.roll(on_edge, k), k, True) for k in range(3)] + places
    probes = np.array([(1 - _PROBE) * point + _PROBE * vertices for point, _, _ in places])
    count = len(whole) * len(places)
    parents = np.repeat(np.arange(len(whole)), len(places))
    small = Parts(parents, np.tile(probes, (len(whole), 1, 1)), np.full(count, _PROBE**dim))
    found = is_singular(whole.divided(small)).reshape(len(whole), len(places))

    plain = np.flatnonzero(~found.any(axis=1))
    parts, widths = [Parts.whole(plain, dim)], [np.ones(len(plain))]
    for number, (_, vertex, to_edge) in enumerate(places):
        rows = np.flatnonzero(found[:, number] & (found.argmax(axis=1) == number))
        corners, shares, own = _strips(dim, to_edge=to_edge)
        corners = np.tile(np.roll(corners, vertex, axis=2), (len(rows), 1, 1))
        parts.append(Parts(np.repeat(rows, len(shares)), corners, np.tile(shares, len(rows))))
        widths.append(np.tile(own, len(rows)))
    return Parts.joined(parts), np.concatenate(widths)


def _strips(dim: int, *, to_edge: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners, shares and widths of simplices toward vertex 0, or toward the opposite edge."""
    distances = np.append(0.5 ** np.arange(1 + (_EDGE_STRIPS if to_edge else _VERTEX_STRIPS)), 0)
    widths, sizes = -np.diff(distances), 1 - distances if to_edge else distances
    # (cut, end, vertex) Each cut is parallel to the side opposite vertex 0, and has that size.
    cuts = sizes[:, None, None] * np.eye(dim + 1)[1:]
    cuts[:, :, 0] = (distances if to_edge else 1 - distances)[:, None]
    far, near = cuts[:-1], cuts[1:]
    if dim == 1:
        return np.hstack([far, near]), widths, widths
    corners = np.vstack([np.hstack([far, near[:, :1]]), np.hstack([near, far[:, 1:]])])
    shares = np.concatenate([widths * sizes[:-1], widths * sizes[1:]])
    return corners[shares > 0], shares[shares > 0], np.tile(widths, 2)[shares > 0]
