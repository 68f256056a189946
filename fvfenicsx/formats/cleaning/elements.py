"""The kinds of element, reduced to their corners."""

import re
from dataclasses import dataclass, replace

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block
from fvfenicsx.mesh.domain import UNTAGGED

_CORNERS = {
    "vertex": [0],
    "line": [0, 1],
    "curve": [0, 1],
    "triangle": [0, 1, 2],
    "quad": [0, 1, 2, 3],
    "quadrilateral": [0, 1, 2, 3],
    "pixel": [0, 1, 3, 2],
    "tetra": [0, 1, 2, 3],
    "tetrahedron": [0, 1, 2, 3],
    "pyramid": [0, 1, 2, 3, 4],
    "wedge": [0, 1, 2, 3, 4, 5],
    "hexahedron": [0, 1, 2, 3, 4, 5, 6, 7],
    "voxel": [0, 1, 3, 2, 4, 5, 7, 6],
}
_SKEW = np.array([1, np.e, np.pi]) / 7


@dataclass(frozen=True)
class Elements:
    """Elements of one shape, which their dimension and their number of corners tell.

    Attributes:
        rows: For each, its row in the arrays of the file.
    """

    nodes: np.ndarray
    tags: np.ndarray
    rows: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Elements":
        return Elements(self.nodes[which], self.tags[which], self.rows[which])

    def pieces(self, nodes: np.ndarray, parents: np.ndarray) -> "Elements":
        """The elements that these were cut into."""
        return Elements(nodes, self.tags[parents], self.rows[parents])


def corners(block: Block) -> np.ndarray:
    """(element, corner) A block's nodes, without those of higher order."""
    family = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", block.kind.lower())
    nodes = block.nodes.astype(np.int64, copy=False)
    if family == "polygon" and nodes.shape[1] >= 3:
        return nodes
    if family not in _CORNERS or nodes.shape[1] < len(_CORNERS[family]):
        raise InputError(
            f"it holds cells of type {block.kind} with {nodes.shape[1]} nodes; the cells must be "
            "polygons, tetrahedra, hexahedra, prisms or pyramids"
        )
    return nodes if _CORNERS[family] == list(range(nodes.shape[1])) else nodes[:, _CORNERS[family]]


def by_shape(blocks: list[Block]) -> list[Elements]:
    """The elements of blocks of one dimension. Their rows count through the blocks."""
    shapes: dict[int, list[Elements]] = {}
    start = 0
    for block in blocks:
        nodes = corners(block)
        tags = np.full(len(nodes), UNTAGGED) if block.tags is None else block.tags
        rows = np.arange(start, start := start + len(nodes))
        shapes.setdefault(nodes.shape[1], []).append(Elements(nodes, tags.astype(np.int64), rows))
    return [joined(parts, width) for width, parts in shapes.items()]


def joined(parts: list[Elements], width: int) -> Elements:
    """All in one list."""
    if len(parts) == 1:
        return parts[0]
    none = np.zeros(0, np.int64)
    columns = zip((none.reshape(0, width), none, none), *((p.nodes, p.tags, p.rows) for p in parts))
    return Elements(*map(np.concatenate, columns))


def skew_projection(x: np.ndarray) -> tuple[np.ndarray, float]:
    """A number for each point that few others come near; and how far coincident points may differ.

    That holds for their numbers as for their coordinates.
    """
    extent = max(np.ptp(column) for column in x.T)
    return (x - x[0]) @ _SKEW[: x.shape[1]], 1e-11 * extent + 1e-15 * max(x.max(), -x.min())


def welded(
    cells: list[Elements], facets: list[Elements], points: np.ndarray, dim: int
) -> tuple[list[Elements], list[Elements]]:
    """Where a cell that is no simplex has two corners in one place, make them one node.

    Layered grids pinch out in this way.
    """
    pairs = [np.zeros((0, 2), np.int64)]
    for nodes in (part.nodes for part in cells if part.nodes.shape[1] > dim + 1):
        along, tolerance = skew_projection(points)
        along = along.take(nodes)
        for a in range(nodes.shape[1]):
            rows, others = np.nonzero(np.abs(along[:, :a] - along[:, a, None]) <= tolerance)
            found = np.column_stack([nodes[rows, a], nodes[rows, others]])
            pairs.append(found[np.ptp(points[found], axis=1).max(axis=1) <= tolerance])
    links = np.concatenate(pairs)
    if (links[:, 0] == links[:, 1]).all():
        return cells, facets
    lowest = np.arange(len(points))
    while np.diff(ends := lowest[links], axis=1).any():
        np.minimum.at(lowest, ends.max(axis=1), ends.min(axis=1))
        while ((further := lowest[lowest]) != lowest).any():
            lowest = further
    cells, facets = ([replace(p, nodes=lowest[p.nodes]) for p in both] for both in (cells, facets))
    return cells, facets
