"""A DOLFINx mesh as the plain arrays that kernels take."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem

from fvfenicsx._jit import kernel, scratch
from fvfenicsx._mpi import lasting
from fvfenicsx.mesh import simplex
from fvfenicsx.parallel import Halo, global_any, global_max, global_sum


@dataclass(frozen=True)
class Boundary:
    """The facets of this rank's cells through which something can leave the domain.

    A facet of the domain's boundary has one row. A tagged interior facet has one for each of its
    two cells, which may lie on two ranks. What leaves the domain there is the sum of both rows, and
    the cells exchange a flux besides, as at any interior facet.

    Attributes:
        cells: The cell of each facet.
        sides: The facet's number in that cell.
        corners: (n, dim) Its vertices' numbers in that cell, in the order of their
            global numbers.
        nodes: (n, dim) The same vertices as nodes of the grid.
        areas: Its length or area.
        inner: A mask of the rows of interior facets.
    """

    cells: np.ndarray
    sides: np.ndarray
    corners: np.ndarray
    nodes: np.ndarray
    areas: np.ndarray
    inner: np.ndarray

    def outer(self) -> "Boundary":
        """The rows on the domain's boundary alone."""
        return Boundary(*(rows[~self.inner] for rows in vars(self).values()))

    def facets(self, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells and the sides of some rows."""
        return self.cells[which], self.sides[which]

    def entities(self, which: np.ndarray) -> np.ndarray:
        """(cell, side) pairs, as DOLFINx takes them."""
        return np.column_stack(self.facets(which)).astype(np.int32)


class Grid:
    """Arrays over the cells that this rank owns. Ghost cells play no part.

    A node is a vertex, numbered as in the P1 `space`. A corner is a cell with one of its
    vertices. The first use of a property may communicate, so every rank must use it.

    Attributes:
        cells: (count, dim + 1) The nodes of each cell.
        x: (nodes, dim) Coordinates.
        signed_volumes, volumes: (count,)
        gradients: (count, dim + 1, dim) Of the barycentric coordinates.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = mesh
        self._tagged = np.zeros(0, np.int32)
        self.comm = lasting(mesh.comm)
        self.dim: int = mesh.topology.dim
        self.axes = tuple(range(self.dim))
        self.count: int = mesh.topology.index_map(self.dim).size_local
        self.first_cell: int = mesh.topology.index_map(self.dim).local_range[0]
        self.total: int = mesh.topology.index_map(self.dim).size_global
        self._spaces: dict[tuple[int, tuple[int, ...], bool], fem.FunctionSpace] = {}
        self.space = self.lagrange_space(1)
        self.nodes = Halo(self.comm, self.space.dofmap.index_map)
        dofs = self.space.dofmap.list
        self.cells = np.array(dofs[: self.count])
        points = np.zeros(self.nodes.size, np.int32)
        points[dofs] = mesh.geometry.dofmaps[0]
        self.x = np.ascontiguousarray(mesh.geometry.x.take(points, axis=0)[:, : self.dim])

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray]:
        return _measure_cells(self.x, self.cells, self.axes)

    @property
    def signed_volumes(self) -> np.ndarray:
        return self._geometry[0]

    @property
    def gradients(self) -> np.ndarray:
        return self._geometry[1]

    @cached_property
    def volumes(self) -> np.ndarray:
        return np.abs(self.signed_volumes)

    @cached_property
    def areas(self) -> np.ndarray:
        """(count, side)"""
        slopes = np.sqrt(np.einsum("kad,kad->ka", self.gradients, self.gradients))
        return self.dim * self.volumes[:, None] * slopes

    @cached_property
    def diameters(self) -> np.ndarray:
        return _diameters(self.x, self.cells, self.axes)

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, dim) The lower and the upper corner of the whole mesh's bounding box."""
        return np.array(
            [[s * global_max(self.comm, s * x, -np.inf) for x in self.x.T] for s in (-1, 1)]
        )

    @property
    def extent(self) -> float:
        """The diagonal of that box."""
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    def edge_vectors(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(cells, edges, dim) From each edge's first vertex to its second."""
        first, second = simplex.edges(self.dim).T
        nodes = self.cells[cells]
        return self.x.take(nodes[:, second], axis=0) - self.x.take(nodes[:, first], axis=0)

    def squared_lengths(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(cells, edges)"""
        vectors = self.edge_vectors(cells)
        return np.einsum("ked,ked->ke", vectors, vectors)

    def entities(self, dim: int) -> tuple[np.ndarray, Halo]:
        """The edges (`dim` 1) or facets of each cell, and their halo."""
        return self._facets if dim == self.dim - 1 else self._edges

    @cached_property
    def _facets(self) -> tuple[np.ndarray, Halo]:
        return self._connect(self.dim - 1, self.dim + 1)

    @cached_property
    def _edges(self) -> tuple[np.ndarray, Halo]:
        return self._connect(1, 6)

    def _connect(self, dim: int, per_cell: int) -> tuple[np.ndarray, Halo]:
        topology = self.mesh.topology
        topology.create_entities(dim)
        topology.create_connectivity(self.dim, dim)
        table = topology.connectivity(self.dim, dim).array.reshape(-1, per_cell)
        return np.array(table[: self.count]), Halo(self.comm, topology.index_map(dim))

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(count, side) The global number of the cell beyond each facet, or -1."""
        facets, halo = self.entities(self.dim - 1)
        own = 1 + self.first_cell + np.arange(self.count)[:, None]
        return halo.assemble(facets, own).astype(np.int64)[facets] - own - 1

    def across(self, values: np.ndarray) -> np.ndarray:
        """The (count, side) values that the neighbours have for each facet; 0 on the boundary.

        `values` may be a (count, 1) column, with one for all sides of a cell.
        """
        facets, halo = self.entities(self.dim - 1)
        slots = 2 * facets + (self.neighbours > self.first_cell + np.arange(self.count)[:, None])
        table = np.zeros((halo.size, 2), values.dtype)
        table.ravel()[slots] = values
        return halo.sum(table).take(slots ^ 1)

    @cached_property
    def stars(self) -> tuple[np.ndarray, np.ndarray]:
        """`(starts, corners)`: node i has the flat corners `corners[starts[i]:starts[i + 1]]`."""
        return group(self.cells.ravel(), self.nodes.size)

    def tag(self, facets: np.ndarray) -> None:
        """Say which facets have tags, and so have rows in `boundary` even if they are interior."""
        self._tagged = facets
        for name in ("boundary", "boundary_edges", "has_lines"):
            vars(self).pop(name, None)

    @cached_property
    def boundary(self) -> Boundary:
        facets, halo = self.entities(self.dim - 1)
        lonely = halo.sum(np.bincount(facets.ravel(), minlength=halo.size)) == 1
        listed = lonely | halo.flag(self._tagged)
        cells, sides = np.divmod(np.flatnonzero(listed.take(facets)), self.dim + 1)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        corners = self.facet_corners(cells, sides)
        slopes = np.linalg.norm(self.gradients[cells, sides], axis=1)
        areas = self.dim * self.volumes[cells] * slopes
        nodes, inner = self.cells[cells[:, None], corners], ~lonely[facets[cells, sides]]
        return Boundary(cells, sides, corners, nodes, areas, inner)

    @cached_property
    def has_lines(self) -> bool:
        """Whether any rank has a tagged interior facet."""
        return global_any(self.comm, self.boundary.inner)

    def opposite(self, values: np.ndarray) -> np.ndarray:
        """For each row of `boundary`, the value of its facet's other row, or else its own."""
        if not self.has_lines:
            return values
        rows, table = self.boundary, np.zeros(self.cells.shape, values.dtype)
        table[rows.cells, rows.sides] = values
        return np.where(rows.inner, self.across(table)[rows.cells, rows.sides], values)

    def netted(self, outflows: np.ndarray) -> np.ndarray:
        """Outflows by row of `boundary`, without what only passes from one cell to the other."""
        return (outflows + self.opposite(outflows)) / 2 if self.has_lines else outflows

    def leaving(self, outflows: np.ndarray) -> np.ndarray:
        """What (cell, side) outflows take out of the domain, by row of `boundary`."""
        return self.netted(outflows[self.boundary.cells, self.boundary.sides])

    def agreed(self, outflows: np.ndarray) -> np.ndarray:
        """(cell, side) Outflows made opposite for neighbours, but on the rows of `boundary`."""
        result = (outflows - self.across(outflows)) / 2
        rows = self.boundary.cells, self.boundary.sides
        result[rows] = outflows[rows]
        return result

    def passing(self, outflows: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        """(cell, side) Outflows less what the rows of `boundary` take: all that is left to pass."""
        if not self.has_lines:
            return outflows
        rest = outflows.copy()
        rest[self.boundary.cells, self.boundary.sides] -= leaving
        return rest

    def facet_corners(self, cells: np.ndarray | slice, sides: np.ndarray) -> np.ndarray:
        """(facet, dim) The corners on one side of each cell, by rising global number."""
        corners = simplex.facets(self.dim)[sides]
        numbers = self.nodes.global_indices()[
            np.take_along_axis(self.cells[cells], corners, axis=1)
        ]
        return np.take_along_axis(corners, np.argsort(numbers, axis=1), axis=1)

    @cached_property
    def boundary_edges(self) -> np.ndarray:
        """(facet, edge) The edges of each row of `boundary`, as the reference facet lists them."""
        numbers = np.zeros((self.dim + 1, self.dim + 1), int)
        numbers[tuple(simplex.edges(self.dim).T)] = np.arange(len(simplex.edges(self.dim)))
        ends = self.boundary.corners[:, simplex.edges(self.dim - 1)]
        local = (numbers + numbers.T)[ends[..., 0], ends[..., 1]]
        return self.entities(1)[0][self.boundary.cells[:, None], local]

    def barycentric(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(cell, vertex) The coordinates of one point, or of one for each of the cells."""
        offsets = points - self.x[self.cells[cells, 0]]
        return np.einsum("kad,kd->ka", self.gradients[cells], offsets) + np.eye(self.dim + 1)[0]

    def per_cell(self, boundary_values: np.ndarray) -> np.ndarray:
        """The sum over each cell's boundary facets."""
        return np.bincount(self.boundary.cells, boundary_values, self.count).astype(float)

    def mean(self, cell_values: np.ndarray) -> float:
        """The mean over the whole mesh."""
        total = global_sum(self.comm, cell_values * self.volumes)
        return total / global_sum(self.comm, self.volumes)

    def cell_function(self, values: np.ndarray, name: str = "f") -> fem.Function:
        """The DG0 function with these values, one row for each owned cell."""
        shape = values.shape[1:]
        return self.discontinuous(values[:, None], 0, shape, name)

    def discontinuous(
        self, values: np.ndarray, degree: int, shape: tuple[int, ...] = (), name: str = "f"
    ) -> fem.Function:
        """The discontinuous Lagrange function with these (cell, dof, *shape) values."""
        function = fem.Function(self.lagrange_space(degree, shape, continuous=False), name=name)
        self.write(function, values)
        return function

    def lagrange_space(
        self, degree: int, shape: tuple[int, ...] = (), *, continuous: bool = True
    ) -> fem.FunctionSpace:
        """It is made once for each grid, which is collective."""
        if (key := (degree, shape, continuous)) not in self._spaces:
            self._spaces[key] = fem.functionspace(self.mesh, _element(self.dim, *key))
        return self._spaces[key]

    def write(self, function: fem.Function, values: np.ndarray) -> None:
        """Set the dofs of a Lagrange function, cell by cell."""
        dofmap = function.function_space.dofmap
        dofs = dofmap.list[: self.count]
        function.x.array.reshape(-1, dofmap.bs)[dofs] = values.reshape(*dofs.shape, dofmap.bs)
        function.x.scatter_forward()

    def read(self, function: fem.Function) -> np.ndarray:
        """(cell, dof, *shape) The dofs of a Lagrange function."""
        dofmap = function.function_space.dofmap
        dofs = dofmap.list[: self.count]
        values = function.x.array.reshape(-1, dofmap.bs).take(dofs, axis=0)
        return values.reshape(*dofs.shape, *function.ufl_shape)


@cache
def _element(dim: int, degree: int, shape: tuple[int, ...], continuous: bool) -> Any:
    family = "Lagrange" if continuous else "DG"
    return basix.ufl.element(family, simplex.NAMES[dim], degree, shape=shape or None)


@kernel
def group(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Counting sort: key i stands at the positions `order[starts[i]:starts[i + 1]]`."""
    starts = np.zeros(size + 2, np.int64)
    for key in keys:
        starts[key + 2] += 1
    for i in range(size):
        starts[i + 2] += starts[i + 1]
    order = np.empty(len(keys), np.int32)
    for position, key in enumerate(keys):
        order[starts[key + 1]] = position
        starts[key + 1] += 1
    return starts[:-1], order


@kernel
def _diameters(x: np.ndarray, cells: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The longest edge (n,) of each of the `cells` (n, d + 1)."""
    d = len(axes)
    squares = np.zeros(len(cells))
    for k in range(len(cells)):
        for a in range(d + 1):
            for b in range(a):
                square = 0.0
                for c in range(d):
                    square += (x[cells[k, a], c] - x[cells[k, b], c]) ** 2
                squares[k] = max(squares[k], square)
    return np.sqrt(squares)


@kernel
def _measure_cells(
    x: np.ndarray, cells: np.ndarray, axes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Signed volumes (n,) and barycentric gradients (n, d + 1, d), by cofactors."""
    d = len(axes)
    volumes = np.empty(len(cells))
    gradients = np.empty((len(cells), d + 1, d))
    edge, cofactor = scratch(), scratch()
    for k in range(len(cells)):
        for i in range(3):
            for j in range(3):
                inside = i < d and j < d
                edge[i, j] = x[cells[k, i + 1], j] - x[cells[k, 0], j] if inside else 1.0 * (i == j)
        for i in range(3):
            for j in range(3):
                a, b, p, q = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                cofactor[i, j] = edge[a, p] * edge[b, q] - edge[a, q] * edge[b, p]
        determinant = 0.0
        for j in range(d):
            determinant += edge[0, j] * cofactor[0, j]
        volumes[k] = determinant / (2 if d == 2 else 6)
        for j in range(d):
            first = 0.0
            for i in range(d):
                gradients[k, i + 1, j] = cofactor[i, j] / determinant
                first -= gradients[k, i + 1, j]
            gradients[k, 0, j] = first
    return volumes, gradients
