"""DOLFINx meshes from arrays."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.graph
import dolfinx.mesh
import numpy as np
import ufl

from fvfenicsx._compat import native
from fvfenicsx._mpi import lasting
from fvfenicsx.mesh import simplex
from fvfenicsx.parallel import Route


def balancer(comm: MPI.Comm, *, ghosted: bool) -> Any:
    """The partitioner that gives each rank an equal share of the cells, or `None` in serial.

    It is SCOTCH where DOLFINx has that. With ParMETIS, which DOLFINx would prefer, each mesh leaks
    a communicator, and a rank whose cells have no neighbours fails while the others wait.
    """
    if comm.size == 1:
        return None
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosted else dolfinx.mesh.GhostMode.none
    graph = [dolfinx.graph.partitioner_scotch()] if dolfinx.has_ptscotch else []
    return dolfinx.mesh.create_cell_partitioner(*graph, mode, 2)


def build_mesh(
    comm: MPI.Comm, cells: np.ndarray, x: np.ndarray, *, ghosted: bool, balance: bool = True
) -> dolfinx.mesh.Mesh:
    """A mesh from each rank's share of the points, and of the cells in global point numbers.

    Without `balance`, cells stay on the rank that lists them, and get no ghosts.
    """
    dim = x.shape[1]
    element = basix.ufl.element("Lagrange", simplex.NAMES[dim], 1, shape=(dim,))
    if balance or comm.size == 1:
        partitioner = balancer(comm, ghosted=ghosted)
    else:
        here = np.full((len(cells), 1), comm.rank, np.int32)

        def partitioner(*_: object) -> object:
            return native(dolfinx.graph.adjacencylist(here))

    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner)


def mesh_on_ranks(
    comm: MPI.Comm, cells: np.ndarray, x: np.ndarray, ranks: np.ndarray
) -> dolfinx.mesh.Mesh:
    """The same, given (cell, n) `ranks`: each cell's owner, then those that ghost it, or -1."""
    dim, listed = x.shape[1], ranks >= 0
    element = basix.ufl.element("Lagrange", simplex.NAMES[dim], 1, shape=(dim,))
    offsets = np.append(0, np.cumsum(listed.sum(axis=1))).astype(np.int32)

    def partitioner(*_: object) -> object:
        return native(dolfinx.graph.adjacencylist(ranks[listed].astype(np.int32), offsets))

    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner)


@dataclass(frozen=True)
class Lookup:
    """Fetches rows of a distributed array: `rows` of this rank, or through a `route`."""

    rows: np.ndarray
    route: Route | None = None

    def __call__(self, array: np.ndarray) -> np.ndarray:
        found = array.take(self.rows, axis=0)
        return self.route.reply(found) if self.route else found


def input_rows(mesh: dolfinx.mesh.Mesh, listed: int) -> Lookup:
    """For each owned cell, its row in the lists that the mesh was built from.

    Args:
        listed: How many cells this rank listed.
    """
    comm, topology = lasting(mesh.comm), mesh.topology
    wanted = topology.original_cell_index[: topology.index_map(topology.dim).size_local]
    return global_rows(comm, wanted, listed)


def global_rows(comm: MPI.Comm, wanted: np.ndarray, listed: int) -> Lookup:
    """Rows by their global numbers, of arrays of which this rank has `listed`."""
    if comm.size == 1:
        return Lookup(np.array(wanted))
    starts = np.cumsum([0, *comm.allgather(listed)])
    route = Route(comm, np.searchsorted(starts, wanted, side="right") - 1)
    return Lookup(route.send(wanted) - starts[comm.rank], route)
