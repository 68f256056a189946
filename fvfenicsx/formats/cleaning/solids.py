"""Hexahedra, prisms and pyramids, cut into conforming tetrahedra.

The nodes are put in one order. Each quadrilateral is halved from its first node, so neighbours
agree, and each cell is a cone from its first node over its other faces. The order goes by x and y
before z. So the top and the base of a thin layer get parallel diagonals, and do not cross.

Where that cone has a flat or inverted tetrahedron, a new node inside becomes the apex. Where that
fails too, the cell's quadrilaterals are quartered at their centres, for its neighbours as well.
"""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.cleaning.centres import (
    SLIVER,
    Centres,
    cell_centres,
    least_share,
    with_centres,
)
from fvfenicsx.formats.cleaning.elements import Elements, joined
from fvfenicsx.formats.cleaning.polygons import triangles, turns
from fvfenicsx.formats.cleaning.rows import distinct
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import point_text

SOLIDS = {5: "pyramids", 6: "prisms", 8: "hexahedra"}
# By the number of corners: faces that all turn the same way. A triangle repeats its last corner.
_FACES = {
    5: np.array([[0, 3, 2, 1], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [3, 0, 4, 4]]),
    6: np.array([[0, 2, 1, 1], [3, 4, 5, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]]),
    8: np.array(
        [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    ),
}
_ACROSS = np.array([1, np.e / np.pi])  # a direction along which no two columns of a usual grid tie
_HALVES = [[0, 1, 2], [0, 2, 3]]
_QUARTERS = [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]


@dataclass(frozen=True)
class _Cuts:
    """How each quadrilateral is cut. Its key is that of the diagonal from its first node.

    Attributes:
        ranks: The place of each node in the order.
        given: Sorted keys of the file's edges, which a face's diagonal must follow.
        quartered: Sorted keys of the faces with a node at the centre. Those follow the file's.
    """

    ranks: np.ndarray
    given: np.ndarray
    quartered: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    def started(self, quads: np.ndarray) -> np.ndarray:
        """The same faces, from their first nodes."""
        start = self.ranks.take(quads).argmin(axis=-1)
        return np.take_along_axis(quads, (start[..., None] + np.arange(4)) % 4, axis=-1)

    def keys(self, started: np.ndarray, corner: int = 0) -> np.ndarray:
        """Of the diagonal from a corner; -1 for a triangle."""
        ends = started[..., corner], started[..., corner + 2]
        return np.where(distinct(started), _edge_keys(*ends, len(self.ranks)), -1)

    def flipped(self, started: np.ndarray) -> np.ndarray:
        """A mask of the faces of which the file has the other diagonal."""
        return (_places(self.given, self.keys(started, 1)) >= 0) & ~self.follows(started)

    def follows(self, started: np.ndarray) -> np.ndarray:
        return _places(self.given, self.keys(started)) >= 0

    def triangles(self, quads: np.ndarray) -> np.ndarray:
        """(..., 4, 3) The pieces of (..., 4) faces. Those to spare have a repeated node."""
        quads = self.started(quads)
        centres = _places(self.quartered, self.keys(quads))[..., None]
        quads = np.where(self.flipped(quads)[..., None], np.roll(quads, 1, axis=-1), quads)
        nodes = np.concatenate([quads, len(self.ranks) + centres], axis=-1)
        halves = nodes[..., [*_HALVES, [0, 0, 0], [0, 0, 0]]]
        return np.where(centres[..., None] < 0, halves, nodes[..., _QUARTERS])


def tetrahedra(
    cells: list[Elements], facets: list[Elements], points: np.ndarray
) -> tuple[Elements, Elements, list[Centres]]:
    """The tetrahedra, the facets' triangles, and the new nodes, which follow the file's."""
    solids = [part for part in cells if part.nodes.shape[1] > 4]
    done = [part for part in cells if part.nodes.shape[1] == 4]
    quads = [part for part in facets if part.nodes.shape[1] == 4]
    sides = [triangles(part, points) for part in facets if part.nodes.shape[1] != 4]
    if not solids and not quads:
        return joined(done, 4), joined(sides, 3), []
    cuts = _Cuts(_ranks(points), _given_edges(done + sides, solids + quads, len(points)))
    cones = [_from_first_node(part.nodes, cuts, points) for part in solids]
    reflex = [_reflex_nodes(part.nodes[~good], points) for part, (_, good) in zip(solids, cones)]
    if any(map(len, reflex)):
        cuts = replace(cuts, ranks=_ranks(points, np.concatenate(reflex)))
        cones = [_from_first_node(part.nodes, cuts, points) for part in solids]
    centred = [~good for _, good in cones]
    cuts, quartered = _quarter(solids, centred, cuts, points)
    x, centres = with_centres(points, [quartered]), [quartered]
    for part, (pieces, _), mask in zip(solids, cones, centred):
        surface = _surface(part.nodes[mask], cuts)
        apexes = len(points) + sum(len(new.nodes) for new in centres) + np.arange(len(surface))
        centres.append(cell_centres(part.nodes[mask], surface, x, distinct(surface))[0])
        done += [_proper(part[~mask], pieces[~mask]), _proper(part[mask], _cone(apexes, surface))]
    sides += [_proper(part, cuts.triangles(part.nodes)) for part in quads]
    return joined(done, 4), joined(sides, 3), centres


def _ranks(points: np.ndarray, first: np.ndarray | None = None) -> np.ndarray:
    later = np.ones(len(points), bool)
    if first is not None:
        later[first] = False
    across = points[:, 0] * _ACROSS[0] + points[:, 1] * _ACROSS[1]
    ranks = np.empty(len(points), np.int64)
    ranks[np.lexsort([points[:, 2], across, later])] = np.arange(len(points))
    return ranks


def _edge_keys(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    return np.minimum(a, b) * count + np.maximum(a, b)


def _places(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Where each key stands in a sorted list, or -1."""
    if not len(ordered):
        return np.full(keys.shape, -1)
    places = np.searchsorted(ordered, keys)
    return np.where(ordered.take(places, mode="clip") == keys, places, -1)


def _given_edges(simplices: list[Elements], others: list[Elements], count: int) -> np.ndarray:
    """The sorted keys of the edges of simplices that join two nodes of other elements."""
    touched, keys = np.zeros(count, bool), [np.zeros(0, np.int64)]
    for part in others:
        touched[part.nodes] = True
    for part in simplices:
        near = part.nodes[touched[part.nodes].sum(axis=1) >= 3]
        a, b = near[:, simplex.edges(near.shape[1] - 1)].reshape(-1, 2).T
        keys.append(_edge_keys(a, b, count))
    return np.sort(np.concatenate(keys))


@functools.cache
def _far_faces(width: int) -> np.ndarray:
    """(corner, face, 4) The faces without each corner, filled up with points."""
    far = [[face for face in _FACES[width] if k not in face] for k in range(width)]
    return np.array([faces + [[0] * 4] * (max(map(len, far)) - len(faces)) for faces in far])


def _cone(apexes: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """(cell, piece, 4) From an apex for each cell over its (cell, piece, 3) triangles."""
    return np.insert(surface, 3, apexes[:, None], axis=2)


def _surface(nodes: np.ndarray, cuts: _Cuts) -> np.ndarray:
    faces = _FACES[nodes.shape[1]]
    return cuts.triangles(nodes[:, faces]).reshape(len(nodes), 4 * len(faces), 3)


def _proper(parents: Elements, pieces: np.ndarray) -> Elements:
    """The (parent, piece, node) pieces without a repeated node."""
    kept = distinct(pieces)
    return parents.pieces(pieces[kept], np.nonzero(kept)[0])


def _from_first_node(
    nodes: np.ndarray, cuts: _Cuts, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(cell, piece, 4) Each cell's cone from its first node, and a mask of those that will do."""
    each, first = np.arange(len(nodes)), cuts.ranks.take(nodes).argmin(axis=1)
    faces = cuts.started(nodes[each[:, None, None], _far_faces(nodes.shape[1])[first]])
    apexes, surface = nodes[each, first], faces[..., _HALVES].reshape(len(nodes), -1, 3)
    pieces = _cone(apexes, surface)
    good = least_share(surface, points[apexes], points, distinct(pieces)) > SLIVER
    if len(cuts.given):
        good &= ~cuts.flipped(cuts.started(nodes[:, _FACES[nodes.shape[1]]])).any(axis=1)
    return pieces, good


def _reflex_nodes(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The nodes at which a face of these cells is not convex. Its diagonal must start there."""
    quads = nodes[:, _FACES[nodes.shape[1]]].reshape(-1, 4)
    quads = quads[distinct(quads)]
    return quads[turns(points[quads])[1]]


def _quarter(
    solids: list[Elements], centred: list[np.ndarray], cuts: _Cuts, points: np.ndarray
) -> tuple[_Cuts, Centres]:
    """Quarter faces until each `centred` cell sees them from inside; the masks gain neighbours.

    Returns:
        The cuts, and the centres of the quartered faces.
    """
    quads = np.zeros((0, 4), np.int64)
    if not any(mask.any() for mask in centred):
        return cuts, Centres.of(quads)
    faces = [cuts.started(part.nodes[:, _FACES[part.nodes.shape[1]]]) for part in solids]
    keys = [cuts.keys(started) for started in faces]
    orders = [np.argsort(table, axis=None) for table in keys]
    ordered = [table.ravel()[order] for table, order in zip(keys, orders)]
    changed = [np.flatnonzero(mask) for mask in centred]
    while True:
        x, wanted = with_centres(points, [Centres.of(quads)]), []
        for part, started, which in zip(solids, faces, changed):
            nodes = part.nodes[which]
            surface = _surface(nodes, cuts)
            shares = cell_centres(nodes, surface, x, distinct(surface))[1]
            poor = started[which[shares <= SLIVER]]
            free = distinct(poor) & ~cuts.follows(poor) & ~cuts.flipped(poor)
            free &= _places(cuts.quartered, cuts.keys(poor)) < 0
            wanted.append(poor[free])
            hopeless = ~free.any(axis=1) & (shares[shares <= SLIVER] <= 0)
            if hopeless.any():
                place = point_text(points[nodes[shares <= SLIVER][hopeless][0]].mean(axis=0))
                raise InputError(
                    f"one of its {SOLIDS[part.nodes.shape[1]]}, at {place}, is flat or tangled, or "
                    "has its corners in the wrong order; it cannot be split into tetrahedra"
                )
        if not len(new := np.concatenate(wanted)):
            return cuts, Centres.of(quads)
        quads = np.concatenate([quads, new])
        quartered, first = np.unique(cuts.keys(quads), return_index=True)
        cuts, quads, changed = replace(cuts, quartered=quartered), quads[first], []
        for table, order, listed, mask in zip(keys, orders, ordered, centred):
            # A face has at most two cells, which stand first and last among its keys.
            low, high = (np.searchsorted(listed, cuts.keys(new), s) for s in ("left", "right"))
            ends = np.append(low[low < high], high[low < high] - 1)
            changed.append(np.unique(order[ends] // table.shape[1]))
            mask[changed[-1]] = True
