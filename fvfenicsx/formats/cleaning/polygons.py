"""Quadrilaterals and polygons, cut into triangles at their own nodes."""

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.cleaning.elements import Elements
from fvfenicsx.formats.cleaning.rows import distinct
from fvfenicsx.mesh.checks import point_text

_STRAIGHT = 1e-9  # a corner's triangle over the polygon's area, below which it has no angle
_ROUND_OFF = 1e-15  # of a coordinate, over its size
_MOST_CORNERS = 100  # the work for each polygon grows with the cube of their number


def triangles(polygons: Elements, points: np.ndarray) -> Elements:
    """The triangles of polygons with equally many corners, some of which may be repeated."""
    count, width = polygons.nodes.shape
    if width == 3:
        return polygons
    nodes = _halve(polygons.nodes, points) if width == 4 else _clip_ears(polygons.nodes, points)
    pieces = polygons.pieces(nodes.reshape(-1, 3), np.repeat(np.arange(count), width - 2))
    return pieces[distinct(pieces.nodes)]


def turns(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (polygon, corner, 3) points: the unit normals, and the reflex or straight corners."""
    ahead, behind = np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x
    total = np.cross(x - x[:, :1], ahead).sum(axis=1, keepdims=True)
    size = np.linalg.norm(total, axis=2, keepdims=True)
    normals = total / np.where(size > 0, size, 1)
    bends = (np.cross(ahead, behind) * normals).sum(axis=2)
    return normals, bends <= _least_area(x, size[:, 0])


def _least_area(x: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """(polygon, 1) Twice the area of a triangle that cannot be told from a line."""
    noise = _ROUND_OFF * np.abs(x).max(axis=(1, 2)) * np.ptp(x, axis=1).max(axis=1)
    return _STRAIGHT * areas + noise[:, None]


def _halve(quads: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cut along a diagonal inside the cell: the shorter, whatever the order of the nodes."""
    x = points[quads]
    diagonals = x - np.roll(x, 2, axis=1)
    tie_break = np.abs(diagonals @ [1, 0.7, 0.4])
    lengths = np.linalg.norm(diagonals, axis=2) - 1e-6 * tie_break
    start = np.where(turns(x)[1], -np.inf, lengths).argmin(axis=1)
    order = (start[:, None] + np.array([0, 1, 2, 0, 2, 3])) % 4
    return np.take_along_axis(quads, order, axis=1)


def _clip_ears(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cut off one corner after another: of those that hold no other, with the shortest cut."""
    if nodes.shape[1] > _MOST_CORNERS:
        raise InputError(
            f"it holds a polygon with {nodes.shape[1]} corners; at most {_MOST_CORNERS} are split"
        )
    each, ears, x = np.arange(len(nodes)), [], points[nodes]
    normals = turns(x)[0]
    least = _least_area(x, np.ptp(x, axis=1).max(axis=1, keepdims=True) ** 2)
    while (width := nodes.shape[1]) > 3:
        around = (np.arange(width)[:, None] + [-1, 0, 1]) % width
        x, costs = points[nodes], np.empty(nodes.shape)
        for k, ear in enumerate(around):
            inside = (nodes[:, :, None] != nodes[:, None, ear]).all(axis=2)
            for a, b in zip(ear, np.roll(ear, -1)):
                inward = np.cross(normals[:, 0], x[:, b] - x[:, a])
                left = np.einsum("kpd,kd->kp", x - x[:, a, None], inward)
                inside &= left >= -least
            free = (left[:, k] > least[:, 0]) & ~inside.any(axis=1)
            costs[:, k] = np.where(free, np.linalg.norm(x[:, a] - x[:, b], axis=1), np.inf)
        costs[nodes == np.roll(nodes, 1, axis=1)] = -1
        best = costs.argmin(axis=1)
        if len(stuck := np.flatnonzero(np.isinf(costs[each, best]))):
            place = point_text(x[stuck[0]].mean(axis=0))
            raise InputError(f"the polygon at {place} crosses itself, or has no area")
        ears.append(nodes[each[:, None], around[best]])
        nodes = nodes[np.arange(width) != best[:, None]].reshape(-1, width - 1)
    return np.hstack([*ears, nodes])
