"""Opening a mesh along interior facets, by giving each side its own vertices."""

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.domain import Domain, Selector
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.points import Probe
from fvfenicsx.mesh.refinement import bisect, rebuild
from fvfenicsx.parallel import count_before, global_any

_BEHIND = 1e-4  # of a cell's height: clear of round-off in map coordinates, and of any real gap


def cut(domain: Domain, part: Selector) -> Domain:
    """See `Domain.cut`."""
    if part is None or callable(part):
        raise InputError("cut takes the tag or name of interior facets, or a list of them")
    while True:
        grid = domain.grid
        wall = domain.boundary_part(part) & grid.boundary.inner
        if not global_any(grid.comm, wall):
            raise InputError(f"cut needs interior facets, but {part!r} lies on the boundary")
        cells, x = _opened(grid, wall)
        if not global_any(grid.comm, shut := _shut_edges(grid, wall, cells)):
            break
        domain = bisect(domain, np.flatnonzero(shut))[0]
    result = rebuild(domain, cells, x, ghosted=True)[0]
    # Its functions may jump where those of the uncut mesh cannot, so it is no refinement of that.
    result.hierarchy, result.ancestors = (), ()
    return result


def far_faces(grid: Grid, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of a mask of `grid.boundary`, the faces of walls that look away from any of (n, d) points.

    Refinement divides a wall's two faces differently, so a wall is known by the cells behind it.
    """
    rows, outer = rows & ~grid.boundary.inner, grid.boundary
    slopes, centres = grid.gradients[outer.cells, outer.sides], grid.x[outer.nodes].mean(axis=1)
    depths = ((points[:, None] - centres) * slopes).sum(axis=2)
    rows &= (depths < -_BEHIND).any(axis=0)
    if not global_any(grid.comm, rows):
        return rows
    behind = centres - _BEHIND * slopes / (slopes**2).sum(axis=1, keepdims=True)
    every = grid.comm.allgather(behind[rows])
    inside = Probe(grid, np.concatenate(every), strict=False).inside
    rows[rows] = inside[sum(map(len, every[: grid.comm.rank])) :][: rows.sum()]
    return rows


def _opened(grid: Grid, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells in new global point numbers, and this rank's points. Some of those are unused.

    Each corner at the wall starts with a point of its own. It then takes the highest of any corner
    that it reaches around its vertex without crossing the wall.
    """
    nodes, (facets, halo) = grid.nodes, grid.entities(grid.dim - 1)
    loose = nodes.flag(grid.boundary.nodes[wall])[grid.cells]
    x = np.vstack([grid.x[: nodes.owned], grid.x[grid.cells[loose]]])
    start = count_before(grid.comm, len(x))
    numbers = nodes.share(start + np.arange(nodes.size))[grid.cells]
    numbers[loose] = start + np.arange(nodes.owned, len(x))

    passable = np.repeat(loose.any(axis=1)[:, None], grid.dim + 1, axis=1)
    passable[grid.boundary.facets(wall)] = False
    cells, sides = np.nonzero(passable)
    corners, links = (cells[:, None], grid.facet_corners(cells, sides)), facets[cells, sides]
    while True:
        highest = halo.largest(links, numbers[corners], -1)[links]
        if not global_any(grid.comm, highest > numbers[corners]):
            return numbers, x
        np.maximum.at(numbers, corners, highest)


def _shut_edges(grid: Grid, wall: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """A mask of the edges that should open but cannot, since both of their ends stay joined."""
    rows, halo = grid.boundary, grid.entities(1)[1]
    own = numbers[rows.cells[:, None], rows.corners]
    joined = np.column_stack([grid.opposite(column) == column for column in own.T])
    shut = wall[:, None] & joined[:, simplex.edges(grid.dim - 1)].all(axis=2)
    # An edge of the wall's rim has one facet of it, in two rows, and none of the boundary.
    rim = halo.assemble(grid.boundary_edges[wall | ~rows.inner], 1.0) == 2
    wrong = shut & (~rim[grid.boundary_edges] | shut.all(axis=1, keepdims=True))
    return halo.flag(grid.boundary_edges[wrong])
