"""Voronoi cells: of a Delaunay mesh in 2D, and in 3D of one whose cells hold their circumcentres.

An obtuse triangle's circumcentre lies beyond it. Some of its shares are then negative, and make up
for what its neighbour counts too much.
"""

import itertools

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.checks import name_cells
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.simplex import orders

DUALS = ("donald", "voronoi")
_TIE = 1e-6  # of their heights: two circumcentres may cross by so much


def circumcentre(corners: np.ndarray) -> np.ndarray:
    """(n, vertex) The barycentric circumcentres of (n, vertex, d) simplices."""
    spans = corners[:, 1:] - corners[:, :1]
    gram = spans @ spans.transpose(0, 2, 1)
    return simplex.barycentric(
        np.linalg.solve(gram, np.einsum("kii->ki", gram)[:, :, None] / 2)[:, :, 0]
    )


def circumcentres(grid: Grid) -> np.ndarray:
    """(cell, entity, vertex) Barycentric circumcentres, by the bits of an entity's vertices.

    Raises:
        InputError: If the mesh is unfit for Voronoi cells.
    """
    width = grid.dim + 1
    corners = grid.x[grid.cells]
    centres = np.zeros((grid.count, 2**width, width))
    for size in range(1, width + 1):
        for vertices in map(list, itertools.combinations(range(width), size)):
            centre = 1 / size if size < 3 else circumcentre(corners[:, vertices])
            centres[:, sum(2**vertex for vertex in vertices), vertices] = centre
    # Right angles put a centre on the border, up to the precision of the coordinates.
    noise = 1e-9 + 1e-14 * np.abs(corners).max(axis=(1, 2)) / grid.diameters
    centres[np.abs(centres) <= noise[:, None, None]] = 0
    centres[:, 1:] /= centres[:, 1:].sum(axis=2, keepdims=True)
    if grid.dim == 2:
        heights = 2 * grid.volumes[:, None] / grid.areas
        distances = (centres[:, -1] + (_TIE + noise[:, None]) * (grid.neighbours >= 0)) * heights
        if where := name_cells(grid, (distances + grid.across(distances) < 0).any(axis=1)):
            raise InputError(
                'dual="voronoi" needs a Delaunay mesh that holds its circumcentres, but they cross '
                f"or lie outside it in {where}; refine(problem, [], scheme=VertexCentered("
                '"voronoi")) mends the mesh, and dual="donald" works on any'
            )
    elif where := name_cells(grid, (centres < 0).any(axis=(1, 2))):
        raise InputError(
            'in 3D dual="voronoi" needs each cell and facet to hold its circumcentre, but it lies '
            f'outside in {where}; refinement causes this, so use dual="donald", which works on '
            "any mesh"
        )
    return centres


def held_within(centres: np.ndarray) -> np.ndarray:
    """The centres, with that of each obtuse triangle moved to the middle of its longest side."""
    cells, apexes = np.nonzero(centres[:, -1] < 0)
    held = centres.copy()
    held[cells, -1] = centres[cells, 0b111 - 2**apexes]
    return held


def pieces(centres: np.ndarray) -> np.ndarray:
    """(cell, sub-simplex) The share of the cell's volume in each sub-simplex, by its order."""
    dim = centres.shape[2] - 1
    # Each centre adds one vertex, so the matrix of the centres is triangular.
    return centres[:, np.cumsum(2 ** orders(dim), axis=1), orders(dim)].prod(axis=2)


def shares(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How a cell is shared out.

    Returns:
        (cell, edge) The share of the volume between each dual face and the edge's two vertices;
        (cell, corner) that of each dual cell; and (cell, side, corner) each dual cell's share of
        a facet's area.
    """
    dim = centres.shape[2] - 1
    order, volumes, one = orders(dim), pieces(centres), np.eye(dim + 1)
    ends = np.sort(order[:, :2])[:, None]
    on_facets = centres[:, np.cumsum(2 ** order[:, :-1], axis=1), order[:, :-1]].prod(axis=2)
    return (
        volumes @ (ends == simplex.edges(dim)).all(axis=2),
        volumes @ one[order[:, 0]],
        np.tensordot(on_facets, one[order[:, -1], :, None] * one[order[:, 0], None], 1),
    )
