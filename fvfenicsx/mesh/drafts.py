"""Several passes of DOLFINx's refinement on bare meshes, and one `Domain` at their end."""

from dataclasses import dataclass
from functools import cached_property

import dolfinx.mesh
import numpy as np

from fvfenicsx._jit import kernel, scratch
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import Lookup, input_rows
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.refinement import adopt, weighted_prolongation
from fvfenicsx.mesh.transfer import Nesting


@dataclass(frozen=True)
class Draft:
    """A refinement of `origin` that has no function spaces or tags yet.

    Cells stay on the rank of their ancestor. The arrays have a row for each owned cell.

    Attributes:
        ancestors: The cell of `origin` that it lies in.
        positions: (cell, vertex, ancestor's vertex) Its barycentric coordinates there. Each pass
            adds a binary digit, so they are exact for 52 passes.
        supports: (cell, vertex) A bit for each of those coordinates that is not zero.
        bisections: How often the ancestor's volume was halved.
    """

    origin: Domain
    mesh: dolfinx.mesh.Mesh
    ancestors: np.ndarray
    positions: np.ndarray
    supports: np.ndarray
    bisections: np.ndarray

    @cached_property
    def cells(self) -> np.ndarray:
        """(cell, vertex) Rows of the mesh's `geometry.x`."""
        return np.array(self.mesh.geometry.dofmaps[0][: len(self.ancestors)])

    @cached_property
    def edges(self) -> np.ndarray:
        """(cell, edge) Local numbers."""
        topology, dim = self.mesh.topology, self.origin.grid.dim
        topology.create_entities(1)
        table = topology.connectivity(dim, 1).array.reshape(-1, len(simplex.edges(dim)))
        return table[: len(self.ancestors)]

    def squared_lengths(self, cells: np.ndarray) -> np.ndarray:
        """(cell, edge)"""
        first, second = simplex.edges(self.origin.grid.dim).T
        corners = self.mesh.geometry.x[self.cells[cells]]
        vectors = corners[:, second] - corners[:, first]
        return np.einsum("ked,ked->ke", vectors, vectors)


def start_draft(domain: Domain) -> Draft:
    """The domain's own mesh, before any pass."""
    count, corners = domain.grid.cells.shape
    positions = np.tile(np.eye(corners), (count, 1, 1))
    supports = np.tile(1 << np.arange(corners, dtype=np.uint8), (count, 1))
    ancestors = np.arange(count, dtype=np.int32)
    return Draft(domain, domain.mesh, ancestors, positions, supports, np.zeros(count, np.int32))


def split_draft(
    draft: Draft, edges: np.ndarray, *, ghosted: bool = False
) -> tuple[Draft, np.ndarray]:
    """Halve the given local edges, and those that conformity needs.

    Returns:
        The finer draft, and the parent of each of its cells.
    """
    grid = draft.origin.grid
    edges = np.flatnonzero(np.bincount(edges)).astype(np.int32)
    options = {} if ghosted and grid.comm.size > 1 else {"partitioner": None}
    mesh, parents, _ = dolfinx.mesh.refine(draft.mesh, edges, **options)
    parents = input_rows(mesh, len(parents))(parents)
    cells = np.array(mesh.geometry.dofmaps[0][: len(parents)])
    old = np.array(draft.mesh.geometry.x), draft.cells, draft.positions
    placed = _place(*old, parents, np.array(mesh.geometry.x), cells, grid.axes)
    return Draft(draft.origin, mesh, draft.ancestors[parents], *placed), parents


def finish_draft(draft: Draft) -> tuple[Domain, Nesting]:
    """The draft as a `Domain`, with the tags of its origin and one more level for multigrid."""
    child = Domain(draft.mesh, names=draft.origin.names)
    old, new = draft.origin.grid, child.grid
    nesting = Nesting(old, new, Lookup(draft.ancestors), draft.supports, draft.positions)
    nodes, cells, corners = nesting.holders
    places = draft.ancestors[cells], draft.positions[cells, corners]
    adopt(draft.origin, child, nesting, weighted_prolongation(old, new.nodes, nodes, *places))
    return child, nesting


@kernel
def _place(
    old_x: np.ndarray,
    old_cells: np.ndarray,
    old_positions: np.ndarray,
    parents: np.ndarray,
    x: np.ndarray,
    cells: np.ndarray,
    axes: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each vertex of `cells` (n, d + 1) among the vertices and midpoints of its parent.

    Returns:
        The `positions`, `supports` and `bisections` of a `Draft`.
    """
    d = len(axes)
    positions = np.empty((len(cells), d + 1, d + 1))
    supports = np.zeros((len(cells), d + 1), np.uint8)
    bisections = np.empty(len(cells), np.int32)
    edge = scratch()
    for k in range(len(cells)):
        parent = parents[k]
        for a in range(d + 1):
            node, best, first, second = cells[k, a], np.inf, 0, 0
            for i in range(d + 1):
                for j in range(i, d + 1):
                    one, other, distance = old_cells[parent, i], old_cells[parent, j], 0.0
                    for c in range(d):
                        distance += abs(old_x[one, c] + old_x[other, c] - 2 * x[node, c])
                    if distance < best:
                        best, first, second = distance, i, j
            for i in range(d + 1):
                share = (old_positions[parent, first, i] + old_positions[parent, second, i]) / 2
                positions[k, a, i] = share
                supports[k, a] |= (share > 0) << i
        for i in range(3):
            for j in range(3):
                inside = i < d and j < d
                edge[i, j] = (
                    positions[k, i + 1, j] - positions[k, 0, j] if inside else 1.0 * (i == j)
                )
        volume = 0.0
        for j in range(3):
            p, q = (j + 1) % 3, (j + 2) % 3
            volume += edge[0, j] * (edge[1, p] * edge[2, q] - edge[1, q] * edge[2, p])
        bisections[k] = round(-np.log2(abs(volume)))
    return positions, supports, bisections
