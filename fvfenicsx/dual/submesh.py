"""The submesh that refines both the primal cells and the dual ones."""

import numpy as np

from fvfenicsx.dual.voronoi import held_within
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import Lookup, build_mesh, input_rows
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.refinement import inherit_tags
from fvfenicsx.mesh.simplex import orders
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import Halo, global_any


class Submesh:
    """Joins the centres of the vertices, edges, facets and cells of a domain.

    Each sub-simplex has a primal vertex as its vertex 0, lies in that vertex's dual cell, has
    its side 0 on a dual face and its last side on a primal facet. It stays on its cell's rank.

    Args:
        centres: (cell, 2 ** (dim + 1), dim + 1) The barycentric centre of each entity, indexed
            by the bits of its vertices; by default barycentres. One beyond its triangle is
            `held_within`. Sub-simplices without volume are left out, and then the sides above may
            not be where they are said to be.

    Attributes:
        domain: The submesh, with the tags of the primal mesh.
        obtuse: A (cell, vertex) mask of the obtuse angles, at which the dual cells are not true.
        convex: Whether the dual cells of inner vertices are, as Voronoi cells are.
        nesting: How it lies in the primal mesh.
        cells: The primal cell of each sub-simplex.
        orders: (sub-simplex, dim + 1) Its order of that cell's vertices.
    """

    def __init__(self, domain: Domain, centres: np.ndarray | None = None) -> None:
        grid = domain.grid
        self.obtuse = np.zeros(grid.cells.shape, bool) if centres is None else centres[:, -1] < 0
        self.convex = centres is not None and not global_any(grid.comm, self.obtuse)
        if centres is not None:
            centres = held_within(centres)
        else:
            means = simplex.entity_centres(grid.dim)
            centres = np.broadcast_to(means, (grid.count, *means.shape))
        # A centre on the border of its entity is the centre of a smaller entity.
        supports = ((centres > 0) @ 2 ** np.arange(grid.dim + 1)).astype(np.uint8)
        chains = supports[:, np.cumsum(2 ** orders(grid.dim), axis=1)]
        cells, pieces = np.nonzero((np.diff(np.sort(chains), axis=2) > 0).all(axis=2))
        numbers, x = _number_centres(grid, centres)
        nodes = numbers[cells[:, None], chains[cells, pieces]]
        mesh = build_mesh(grid.comm, nodes, x, ghosted=False, balance=False)
        self.domain = Domain(mesh, names=domain.names)
        self.cells, pieces = input_rows(mesh, len(nodes))(np.column_stack([cells, pieces])).T
        self.orders = orders(grid.dim)[pieces]
        chains = chains[self.cells, pieces]
        positions = centres[self.cells[:, None], chains]
        self.nesting = Nesting(grid, self.domain.grid, Lookup(self.cells), chains, positions)
        inherit_tags(domain, self.domain, self.nesting)

    def at_corners(self, values: np.ndarray) -> np.ndarray:
        """For each sub-simplex, the (cell, corner) value of the corner that it lies in."""
        return values[self.cells, self.orders[:, 0]]


def _number_centres(grid: Grid, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(cell, entity) Global numbers of the centres, and the coordinates that this rank owns."""
    dim = grid.dim
    whole = Halo(grid.comm, grid.mesh.topology.index_map(dim))
    kinds = [
        (grid.cells, grid.nodes, np.arange(dim + 1)[:, None]),
        (*grid.entities(1), simplex.edges(dim)),
        *([(*grid.entities(2), simplex.facets(dim))] if dim == 3 else []),
        (np.arange(grid.count)[:, None], whole, np.arange(dim + 1)[None]),
    ]
    start = sum(halo.start for _, halo, _ in kinds)
    numbers, x = np.zeros(centres.shape[:2], np.int64), []
    for entities, halo, vertices in kinds:
        columns = (2**vertices).sum(axis=1)
        numbers[:, columns] = halo.share(start + np.arange(halo.size))[entities]
        points = centres[:, columns] @ grid.x[grid.cells]
        x.append(halo.largest(entities, points, -np.inf)[: halo.owned])
        start += halo.owned
    return numbers, np.concatenate(x)
