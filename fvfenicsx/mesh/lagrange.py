"""The unknowns of a Lagrange space of any degree."""

import functools
from functools import cached_property

import numpy as np
from dolfinx import fem

from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.mesh.refinement import Prolongation, weighted_prolongation
from fvfenicsx.parallel import Halo


def nodes(dim: int, degree: int) -> np.ndarray:
    """(dof, vertex) The barycentric coordinates of a simplex's nodes."""
    points = simplex.barycentric(simplex.lagrange(dim, degree).points)
    return np.where(np.abs(points) < 1e-14, 0, points)


@functools.cache
def facet_dofs(dim: int, degree: int) -> np.ndarray:
    """(side, facet's dof) The cell's dofs on each facet, whose vertices are in the cell's order."""
    on_facets = nodes(dim - 1, degree) @ np.eye(dim + 1)[simplex.facets(dim)]
    return np.abs(on_facets[:, :, None] - nodes(dim, degree)).sum(axis=3).argmin(axis=2)


def count_unknowns(grid: Grid, degree: int) -> int:
    """The dimension of the space on the whole mesh. This is collective."""
    inner = [
        simplex.polynomial_count(dim, degree - dim - 1) for dim in range(min(degree, grid.dim + 1))
    ]
    totals = (
        grid.total if dim == grid.dim else grid.entities(dim)[1].total
        for dim in range(1, len(inner))
    )
    return grid.nodes.total + sum(each * total for each, total in zip(inner[1:], totals))


def at_vertices(grid: Grid, u: fem.Function) -> fem.Function:
    """The P1 function with the vertex values of a Lagrange function."""
    result, dofs = fem.Function(grid.space), u.function_space.dofmap.list[:, : grid.dim + 1]
    result.x.array[grid.space.dofmap.list] = u.x.array[dofs]
    return result


class Unknowns:
    """A continuous Lagrange `space` on a grid, with the (cell, dof) `cells` and the `halo`."""

    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree = grid, degree
        self.space = grid.lagrange_space(degree)
        self.halo = Halo(grid.comm, self.space.dofmap.index_map)
        self.cells = self.space.dofmap.list[: grid.count]

    @cached_property
    def boundary(self) -> np.ndarray:
        """(boundary facet, dof) In the order of `facet_dofs`."""
        outer = self.grid.boundary
        return self.cells[outer.cells[:, None], facet_dofs(self.grid.dim, self.degree)[outer.sides]]

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """The dofs of the P1 function with these values at the grid's nodes."""
        result = np.full(self.halo.size, -np.inf)
        result[self.cells] = values[self.grid.cells] @ nodes(self.grid.dim, self.degree).T
        return self.halo.max(result)

    def prolongation(self) -> Prolongation:
        """From P1 on the same mesh."""
        grid, points = self.grid, nodes(self.grid.dim, self.degree)
        cells, local = np.zeros((2, self.halo.size), int)
        cells[self.cells], local[self.cells] = (
            np.arange(grid.count)[:, None] + 1,
            np.arange(len(points)),
        )
        known = np.flatnonzero(cells)
        return weighted_prolongation(grid, self.halo, known, cells[known] - 1, points[local[known]])
