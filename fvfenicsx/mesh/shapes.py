"""Domains without a mesh file: boxes, arrays, and tags by predicates."""

from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
from numpy.typing import ArrayLike

from fvfenicsx.errors import InputError
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.building import balancer, build_mesh
from fvfenicsx.mesh.domain import UNTAGGED, Domain, Key, set_tags
from fvfenicsx.mesh.predicates import holds
from fvfenicsx.parallel import global_any, together

type Predicate = Callable[[np.ndarray], np.ndarray]

_FACES = {2: ("left right", "bottom top"), 3: ("left right", "front back", "bottom top")}


def tagged(
    mesh: dolfinx.mesh.Mesh,
    regions: Mapping[str, Predicate] | None = None,
    parts: Mapping[str, Predicate] | None = None,
    lines: Mapping[str, Predicate] | None = None,
) -> Domain:
    """A domain with named regions and boundary parts, chosen by predicates of their centres.

    Where two predicates hold, the later one wins. `lines` names interior facets, by predicates that
    hold at each of their vertices.
    """
    domain, names = Domain(mesh), dict[Key, tuple[int, int]]()
    grid, boundary = domain.grid, domain.grid.boundary

    def tags(groups: Mapping[str, Predicate], nodes: np.ndarray) -> np.ndarray:
        values = np.full(len(nodes), UNTAGGED, np.int32)
        for tag, (name, inside) in enumerate(groups.items(), 1):
            values[inside(grid.x[nodes].mean(axis=1).T)] = tag
            names[name] = (nodes.shape[1] - 1, tag)
        return values

    facets = np.full(grid.cells.shape, UNTAGGED, np.int32)
    facets[boundary.cells, boundary.sides] = tags(parts or {}, boundary.nodes)
    for tag, (name, inside) in enumerate((lines or {}).items(), len(parts or {}) + 1):
        with together(grid.comm):
            along = holds(inside, grid.x)[grid.cells[:, simplex.facets(grid.dim)]].all(axis=2)
        if not global_any(grid.comm, along := along & (grid.neighbours >= 0)):
            raise InputError(f'the line "{name}" holds at all vertices of no interior facet')
        facets[along], names[name] = tag, (grid.dim - 1, tag)
    cells = tags(regions, grid.cells) if regions else None
    set_tags(domain, cells, facets if parts or lines else None)
    domain.names.update(names)
    return domain


def _box_mesh(
    counts: Sequence[int], lower: Sequence[float], upper: Sequence[float], comm: MPI.Comm
) -> dolfinx.mesh.Mesh:
    create = dolfinx.mesh.create_rectangle if len(counts) == 2 else dolfinx.mesh.create_box
    corners = [np.array(lower, float), np.array(upper, float)]
    return create(comm, corners, list(counts), partitioner=balancer(comm, ghosted=True))


def box(
    *counts: int,
    lower: Sequence[float] | None = None,
    upper: Sequence[float] | None = None,
    regions: Mapping[str, Predicate] | None = None,
    lines: Mapping[str, Predicate] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A rectangle or a box, by default the unit one, with `counts` cells along each axis.

    Its sides are "left" and "right", in 3D then "front" and "back", and "bottom" and "top".
    """
    lower = [0] * len(counts) if lower is None else lower
    upper = [1] * len(counts) if upper is None else upper

    def plane(axis: int, level: float) -> Predicate:
        return lambda x: np.abs(x[axis] - level) < 0.1 * (upper[axis] - lower[axis]) / counts[axis]

    parts = {
        name: plane(axis, ends[axis])
        for axis, pair in enumerate(_FACES[len(counts)])
        for name, ends in zip(pair.split(), (lower, upper))
    }
    return tagged(_box_mesh(counts, lower, upper, comm), regions, parts, lines)


def from_arrays(points: ArrayLike, cells: ArrayLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The domain of the (n, d) points and the cells that rank 0 gives."""
    kept = slice(None if comm.rank == 0 else 0)
    x, nodes = np.asarray(points, float)[kept], np.asarray(cells, np.int64)[kept]
    return Domain(build_mesh(comm, nodes, x, ghosted=True))
