"""The parts of triangles in each Voronoi cell, where obtuse ones let a cell reach beyond its patch.

Every rank holds the whole mesh for this.
"""

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.building import Lookup, build_mesh, input_rows
from fvfenicsx.mesh.domain import Domain
from fvfenicsx.mesh.refinement import inherit_tags
from fvfenicsx.mesh.transfer import Nesting
from fvfenicsx.parallel import all_rows, global_any


class Clipping:
    """This rank's pieces: triangles that each lie in one cell and in one Voronoi cell.

    Attributes:
        cells: The cell of each piece.
        weights: (piece, vertex, 3) Its barycentric coordinates there. Side 0 is on its part's edge.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, grid = domain, domain.grid
        x = all_rows(grid.comm, grid.x[: grid.nodes.owned])
        cells = all_rows(grid.comm, grid.nodes.global_indices()[grid.cells])
        hosts, sites, polygons = _parts(x, cells)
        lengths = np.linalg.norm(x[cells] - x[np.roll(cells, 1, axis=1)], axis=2)
        noise = 1e-9 + 1e-14 * (np.abs(x[cells]).max(axis=(1, 2)) / lengths.min(axis=1)).max()
        polygons[polygons < noise] = 0
        polygons /= polygons.sum(axis=2, keepdims=True)
        rims = _numbered(cells[hosts], polygons, 10 * noise)
        proper = rims != np.roll(rims, -1, axis=1)
        parts, edges = np.nonzero(proper & (proper.sum(axis=1, keepdims=True) > 2))
        centres = (polygons * proper[..., None]).sum(axis=1)[parts] / proper.sum(axis=1)[
            parts, None
        ]
        ends = parts[:, None], (edges[:, None] + [0, 1]) % rims.shape[1]
        weights = np.concatenate([centres[:, None], polygons[ends]], axis=1)
        nodes = np.column_stack([rims.max() + 1 + parts, rims[ends]])
        _, first, nodes = np.unique(nodes, return_index=True, return_inverse=True)
        corners = x[cells[hosts[parts]]]
        points = (corners[:, :1] + weights @ (corners - corners[:, :1])).reshape(-1, 2)[first]

        mine = (hosts[parts] >= grid.first_cell) & (hosts[parts] < grid.first_cell + grid.count)
        self.cells, self.weights = hosts[parts][mine] - grid.first_cell, weights[mine]
        self._sites, self._nodes = sites[parts][mine], nodes.reshape(-1, 3)[mine]
        self._points = points if grid.comm.rank == 0 else points[:0]

    def at_sites(self, values: np.ndarray) -> np.ndarray:
        """For each piece, the (cell, corner) value of the vertex in whose Voronoi cell it lies."""
        grid = self._domain.grid
        nodal = grid.nodes.largest(grid.cells, values, -np.inf)
        return all_rows(grid.comm, nodal[: grid.nodes.owned])[self._sites]

    def meshed(self) -> tuple[Domain, Nesting, np.ndarray]:
        """The pieces as a domain, how that lies in the first, and the piece of each cell."""
        grid = self._domain.grid
        mesh = build_mesh(grid.comm, self._nodes, self._points, ghosted=False, balance=False)
        child = Domain(mesh, names=self._domain.names)
        rows = input_rows(mesh, len(self.cells))(np.arange(len(self.cells)))
        supports = ((self.weights[rows] > 0) @ [1, 2, 4]).astype(np.uint8)
        nesting = Nesting(grid, child.grid, Lookup(self.cells[rows]), supports, self.weights[rows])
        if global_any(
            grid.comm, (child.grid.neighbours < 0) & (nesting.facet_values(grid.neighbours, 0) >= 0)
        ):
            raise InputError(
                "round-off blurs the Voronoi cells of this mesh, so that their pieces do not fit; "
                'move the origin to the mesh, or use dual="donald"'
            )
        inherit_tags(self._domain, child, nesting)
        return child, nesting, rows


def _parts(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The triangle and the vertex of each part, and its (part, corner, 3) barycentric polygon."""
    pairs = np.unique(cells[:, [0, 1, 0, 2, 1, 0, 1, 2, 2, 0, 2, 1]].reshape(-1, 2), axis=0)
    starts = np.searchsorted(pairs[:, 0], np.arange(len(x) + 1))
    counts = np.diff(starts)[:, None]
    around = pairs[starts[:-1, None] + np.arange(counts.max()) % counts, 1]
    hosts, sites = np.repeat(np.arange(len(cells)), 3), cells.ravel()
    found = -1
    while True:
        arms = x[cells[hosts]] - x[sites, None]
        polygons = np.tile(np.eye(3), (len(hosts), 1, 1))
        for reach in (x[around[sites]] - x[sites, None]).transpose(1, 0, 2):
            room = np.einsum("kad,kd->ka", reach[:, None] / 2 - arms, reach)
            least = 1e-13 * np.abs(room).max(axis=1, keepdims=True)
            room = np.einsum("kpa,ka->kp", polygons, room)
            polygons = _clipped(polygons, np.where(np.abs(room) > least, room, 0))
        following = np.roll(polygons, -1, axis=1)
        areas = (polygons[..., 1] * following[..., 2] - polygons[..., 2] * following[..., 1]).sum(1)
        met = areas > 1e-15
        hosts, sites, polygons = hosts[met], sites[met], polygons[met]
        short = (np.bincount(hosts, areas[met]) < 1 - 1e-12)[hosts]
        if not short.any() or len(hosts) <= found:
            return hosts, sites, polygons
        found, more = len(hosts), hosts[short, None] * len(x) + around[sites[short]]
        hosts, sites = np.divmod(np.union1d(hosts * len(x) + sites, more), len(x))


def _clipped(polygons: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The parts where a linear function is not negative. Short ones repeat their last corner."""
    following, later = np.roll(polygons, -1, axis=1), np.roll(room, -1, axis=1)
    crossing = np.sign(room) * np.sign(later) < 0
    shares = room / np.where(crossing, room - later, np.inf)
    points = np.stack([polygons, polygons + shares[..., None] * (following - polygons)], axis=2)
    kept = np.stack([(room >= 0) & (polygons != following).any(axis=2), crossing], axis=2)
    points, kept = points.reshape(len(room), -1, 3), kept.reshape(len(room), -1)
    counts = kept.sum(axis=1, keepdims=True)
    order = np.argsort(~kept, axis=1, kind="stable")
    places = np.minimum(np.arange(counts.max()), np.maximum(counts - 1, 0))
    return np.take_along_axis(points, np.take_along_axis(order, places, axis=1)[..., None], axis=1)


def _numbered(cells: np.ndarray, points: np.ndarray, noise: float) -> np.ndarray:
    """One number for the (part, corner, 3) points that agree, on one vertex, edge or triangle."""
    vertices = np.where(points > 0, cells[:, None], -1).reshape(-1, 3)
    order = np.argsort(vertices, axis=1)
    numbers = np.unique(np.sort(vertices), axis=0, return_inverse=True)[1].ravel()
    for weights in np.take_along_axis(points.reshape(-1, 3), order, axis=1).T[1:]:
        rows = np.lexsort([weights, numbers])
        apart = (np.diff(numbers[rows]) > 0) | (np.diff(weights[rows]) > noise)
        numbers[rows] = np.append(0, np.cumsum(apart))
    return numbers.reshape(points.shape[:2])
