"""One pass of DOLFINx's refinement, and rebalancing, with tags and ancestry."""

from dataclasses import dataclass, replace

import dolfinx.mesh
import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import Lookup, build_mesh, input_rows, mesh_on_ranks
from fvfenicsx.mesh.domain import UNTAGGED, Domain, set_tags
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import Halo, global_any, global_max

_FEW_CELLS = 16  # for each rank; so few cannot be spread evenly, and cost nothing


@dataclass(frozen=True)
class Prolongation:
    """Each owned unknown is the mean of its distinct `parents`.

    Attributes:
        parents: (unknown, parent) Global numbers of the coarser level's nodes, in rising order.
        coarse: How many of those nodes this rank owned.
        weights: Of the parents, if they differ. A parent of -1 is none.
        refines: Whether the unknowns are the nodes of a finer mesh, not others on the same one.
    """

    parents: np.ndarray
    coarse: int
    weights: np.ndarray | None = None
    refines: bool = False


def weighted_prolongation(
    coarse: Grid, fine: Halo, unknowns: np.ndarray, cells: np.ndarray, positions: np.ndarray
) -> Prolongation:
    """From P1, to `unknowns` with these barycentric `positions` in `cells`. This is collective."""
    numbers = coarse.nodes.global_indices()[coarse.cells[cells]]
    numbers[positions == 0] = -1
    order = np.argsort(numbers, axis=1)
    parents = np.full((fine.size, coarse.dim + 1), -1)
    weights = np.zeros(parents.shape)
    parents[unknowns] = np.take_along_axis(numbers, order, axis=1)
    weights[unknowns] = np.take_along_axis(positions, order, axis=1)
    parents, weights = (fine.max(table)[: fine.owned] for table in (parents, weights))
    return Prolongation(parents, coarse.nodes.owned, weights)


def split(domain: Domain) -> tuple[Domain, Nesting]:
    """Halve every edge. The finer mesh has ghost cells."""
    grid = domain.grid
    halo = grid.entities(1)[1]
    return _split_similar(domain) if grid.dim == 2 else bisect(domain, np.arange(halo.owned))


def bisect(domain: Domain, edges: np.ndarray) -> tuple[Domain, Nesting]:
    """Halve some edges, and as many more as keep the mesh conforming."""
    options = {} if domain.grid.comm.size > 1 else {"partitioner": None}
    mesh, parents, _ = dolfinx.mesh.refine(domain.mesh, edges.astype(np.int32), **options)
    return _descend(domain, mesh, Lookup(input_rows(mesh, len(parents))(parents)))


def _split_similar(domain: Domain) -> tuple[Domain, Nesting]:
    """Join the edge midpoints of every triangle, so that an acute mesh stays acute."""
    grid = domain.grid
    # DOLFINx's `refine` bisects most triangles, and `uniform_refine` returns a surface in 3D.
    edges, halo = grid.entities(1)
    start = grid.nodes.start + halo.start
    old = grid.nodes.share(start + np.arange(grid.nodes.size))
    new = halo.share(start + grid.nodes.owned + np.arange(halo.size))
    ends = grid.x[grid.cells[:, simplex.edges(2)]]
    midpoints = halo.largest(edges, ends.mean(axis=2), -np.inf)
    x = np.concatenate([grid.x[: grid.nodes.owned], midpoints[: halo.owned]])
    cells = np.hstack([old[grid.cells], new[edges]])[:, [0, 5, 4, 5, 1, 3, 4, 3, 2, 3, 4, 5]]
    mesh = build_mesh(grid.comm, cells.reshape(-1, 3), x, ghosted=True)
    rows = input_rows(mesh, 4 * grid.count)
    return _descend(domain, mesh, replace(rows, rows=rows.rows // 4))


def load(domain: Domain) -> float:
    """The cells of the fullest rank, over their mean number; 1 where there are few cells."""
    grid = domain.grid
    mean = grid.total / grid.comm.size
    return global_max(grid.comm, grid.count) / mean if mean >= _FEW_CELLS else 1.0


def rebalance(domain: Domain, *, ghosted: bool) -> tuple[Domain, Nesting]:
    """The same cells, partitioned afresh."""
    grid = domain.grid
    cells = grid.nodes.global_indices()[grid.cells]
    return rebuild(domain, cells, grid.x[: grid.nodes.owned], ghosted=ghosted)


def rebuild(
    domain: Domain, cells: np.ndarray, x: np.ndarray, *, ghosted: bool
) -> tuple[Domain, Nesting]:
    """The same cells, given in the global numbers of other points."""
    mesh = build_mesh(domain.grid.comm, cells, x, ghosted=ghosted)
    return _descend(domain, mesh, input_rows(mesh, domain.grid.count))


def lacks_ghosts(domain: Domain) -> bool:
    """Whether several ranks have cells, and none has a ghost cell."""
    grid = domain.grid
    ghosts = domain.mesh.topology.index_map(grid.dim).num_ghosts
    return global_any(grid.comm, 0 < grid.count < grid.total) and not global_any(grid.comm, ghosts)


def with_ghosts(domain: Domain) -> tuple[Domain, Nesting]:
    """The same cells on the same ranks, with ghosts of their neighbours across facets."""
    grid, rank = domain.grid, domain.grid.comm.rank
    others = np.sort(grid.across(np.full(grid.cells.shape, rank + 1)) - 1, axis=1)
    others[(others == rank) | (np.diff(others, axis=1, prepend=-1) == 0)] = -1
    ranks = np.column_stack([np.full(grid.count, rank), others])
    cells = grid.nodes.global_indices()[grid.cells]
    mesh = mesh_on_ranks(grid.comm, cells, grid.x[: grid.nodes.owned], ranks)
    return _descend(domain, mesh, input_rows(mesh, grid.count))


def _descend(domain: Domain, mesh: dolfinx.mesh.Mesh, pull: Lookup) -> tuple[Domain, Nesting]:
    child = Domain(mesh, names=domain.names)
    old, new = domain.grid, child.grid
    numbers = old.nodes.global_indices()
    if pull.route:  # the parents' nodes come along with each cell
        x = pull(old.x[old.cells]).reshape(-1, old.dim)
        numbers = pull(numbers[old.cells]).ravel()
        nodes = np.arange(len(x), dtype=np.int32).reshape(new.cells.shape)
    else:
        x, nodes = old.x, pull(old.cells)
    supports, parents = _trace(x, nodes, new.x, new.cells, new.axes)
    ancestors = new.nodes.max(np.sort(np.append(numbers, -1)[parents], axis=1))
    nesting = Nesting(old, new, pull, supports, parents=None if pull.route else parents)
    adopt(domain, child, nesting, Prolongation(ancestors[: new.nodes.owned], old.nodes.owned))
    return child, nesting


def adopt(parent: Domain, child: Domain, nesting: Nesting, step: Prolongation) -> None:
    """Give a new domain its ancestry, its tags and its arrays."""
    child.arrays = parent.arrays.moved(child.grid, nesting.pull)
    child.hierarchy = (*parent.hierarchy, replace(step, refines=True))
    child.ancestors = (*parent.ancestors, parent.identity)
    inherit_tags(parent, child, nesting)


def inherit_tags(parent: Domain, child: Domain, nesting: Nesting) -> None:
    """Give a new domain the tags of the cells and facets that it was cut from."""
    cells, facets = None, None
    if parent.cell_tags is not None:
        cells = nesting.pull(parent.cell_values)
    if parent.facet_tags is not None:
        facets = nesting.facet_values(parent.facet_values, UNTAGGED)
    set_tags(child, cells, facets)


@kernel
def _trace(
    old_x: np.ndarray, old: np.ndarray, x: np.ndarray, cells: np.ndarray, axes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Find each node of `cells` (n, d + 1) among the vertices and midpoints of `old` (n, d + 1).

    Returns:
        `Nesting.supports`, and for each node (nodes, 2) its two old nodes, or -1.
    """
    d = len(axes)
    supports = np.zeros(cells.shape, np.uint8)
    parents = np.full((len(x), 2), -1, np.int32)
    for k in range(len(cells)):
        for a in range(d + 1):
            node, best, first, second = cells[k, a], np.inf, 0, 0
            for i in range(d + 1):
                for j in range(i, d + 1):
                    distance = 0.0
                    for c in range(d):
                        distance += abs(old_x[old[k, i], c] + old_x[old[k, j], c] - 2 * x[node, c])
                    if distance < best:
                        best, first, second = distance, i, j
            supports[k, a] = (1 << first) | (1 << second)
            parents[node, 0], parents[node, 1] = old[k, first], old[k, second]
    return supports, parents
