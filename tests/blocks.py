"""Grids of boxes as a mesh file's contents, and measures of what cleaning makes of them."""

import itertools
import math
from collections import defaultdict

import meshio
import numpy as np

from fvfenicsx.formats.contents import Block
from meshfiles import written

MAP = np.array([512_345.6, 6_123_456.7, 0])
KINDS = {
    (0, 1): "vertex",
    (1, 2): "line",
    (2, 3): "triangle",
    (2, 4): "quad",
    (3, 4): "tetra",
    (3, 5): "pyramid",
    (3, 6): "wedge",
    (3, 8): "hexahedron",
}
_CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def boxes(index):
    """The lines, quadrilaterals or hexahedra of an array of node numbers."""
    ends = [slice(None, -1), slice(1, None)]
    corners = [c[: index.ndim] for c in _CUBE[: 2**index.ndim]]
    return np.column_stack([index[tuple(ends[k] for k in c)].ravel() for c in corners])


def lattice(*counts):
    """Points in the unit square or cube, with three coordinates, and the array of their numbers."""
    index = np.arange(math.prod(n + 1 for n in counts)).reshape([n + 1 for n in counts])
    return np.pad(np.argwhere(index >= 0) / counts, ((0, 0), (0, 3 - len(counts)))), index


def block(dim, nodes, tags=None, **arrays):
    nodes = np.array(nodes)
    tags = None if tags is None else np.broadcast_to(tags, len(nodes))
    return Block(KINDS.get((dim, nodes.shape[1]), "polygon"), dim, nodes, tags, arrays)


def measures(corners):
    """Of (simplex, corner, axis) points."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1) / math.factorial(edges.shape[1])


def outer_measure(mesh):
    """That of the sides with one cell. Any other must have two, which lie on either side of it."""
    sides = defaultdict(list)
    for cell in np.sort(mesh.cells).tolist():
        for side in itertools.combinations(cell, len(cell) - 1):
            sides[side].append(sum(cell) - sum(side))
    inner = np.array([[*side, *tips] for side, tips in sides.items() if len(tips) > 1], int)
    if len(inner):
        arms = mesh.x[inner[:, 1:]] - mesh.x[inner[:, :1]]
        one, other = (np.linalg.det(np.delete(arms, k, axis=1)) for k in (-1, -2))
        assert (one * other < 0).all()
    return measures(mesh.x[[side for side, tips in sides.items() if len(tips) == 1]]).sum()


def tagged_measure(mesh, tag):
    """Of the sides with a tag, counted once for each of their cells."""
    cells, sides = np.nonzero(mesh.tags[:, 1:] == tag)
    others = np.arange(mesh.cells.shape[1]) != sides[:, None]
    return measures(mesh.x[mesh.cells[cells][others].reshape(len(cells), -1)]).sum()


def vtu(path, points, dim, nodes, point_data=None, **arrays):
    cells, data = [(KINDS[dim, nodes.shape[1]], nodes)], {n: [a] for n, a in arrays.items()}
    mesh = meshio.Mesh(points, cells, point_data, data)
    return written(path, lambda path: meshio.vtu.write(path, mesh))
