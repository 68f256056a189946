"""Curls and gradients of any degree, applied through the tables of `reference.py`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fvfenicsx._jit import kernel
from fvfenicsx.expressions.sampling import BLOCK
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import Halo
from fvfenicsx.reconstruction import reference
from fvfenicsx.reconstruction.bases import APPLY, DIAGONAL, LOAD, SUBTRACT, Basis


class SortedCells:
    """The cells, with their vertices in the order of their global numbers.

    Attributes:
        order: (cell, vertex) The corner that each is. Sides follow their opposite vertices.
        signs: Those of the volumes, in that order.
        gradients, arms: (cell, d, d) The rows of the inverse Jacobian, and the columns of the
            Jacobian.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, dim = grid, grid.dim
        self.order = np.argsort(grid.nodes.global_indices()[grid.cells], axis=1)
        digits = (dim + 1) ** np.arange(dim + 1)[::-1]
        self._kinds = np.searchsorted(simplex.orders(dim) @ digits, self.order @ digits)
        parities = np.linalg.det(np.eye(dim + 1)[simplex.orders(dim)])
        self.signs = np.sign(grid.signed_volumes) * parities[self._kinds]
        self.nodes = self.sorted(grid.cells)
        self.facets = self.sorted(grid.entities(dim - 1)[0])
        self.gradients = self.sorted(grid.gradients)[:, 1:]
        self.arms = grid.x[self.nodes[:, 1:]] - grid.x[self.nodes[:, :1]]

    def sorted(self, values: np.ndarray) -> np.ndarray:
        """From (cell, corner or side, ...) values."""
        return values[np.arange(len(values))[:, None], self.order]

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        result = np.empty_like(values)
        np.put_along_axis(result, self.order, values, axis=1)
        return result

    @cached_property
    def boundary_sides(self) -> np.ndarray:
        """The side of each row of `grid.boundary`."""
        outer = self.grid.boundary
        return (self.order[outer.cells] == outer.sides[:, None]).argmax(axis=1)

    @cached_property
    def edges(self) -> np.ndarray:
        dim, ends = self.grid.dim, simplex.edges(self.grid.dim)
        numbers = np.zeros((dim + 1, dim + 1), int)
        numbers[tuple(ends.T)] = numbers[tuple(ends.T[::-1])] = np.arange(len(ends))
        local = numbers[self.order[:, ends[:, 0]], self.order[:, ends[:, 1]]]
        return np.take_along_axis(self.grid.entities(1)[0], local, axis=1)

    def coefficients(self, values: np.ndarray, degree: int, count: int) -> np.ndarray:
        """(cell, component, count) From (cell, dof, component) values in `simplex.lagrange`."""
        values = np.ascontiguousarray(values.transpose(0, 2, 1))
        result = np.zeros((*values.shape[:2], count))
        for kind in np.unique(self._kinds):
            rows = np.flatnonzero(self._kinds == kind)
            table = reference.from_lagrange(self.grid.dim, degree, kind)[:, :count]
            found = values[rows].reshape(-1, len(table)) @ table
            result[rows, :, : table.shape[1]] = found.reshape(len(rows), -1, table.shape[1])
        return result

    def pulled(self, fields: np.ndarray) -> np.ndarray:
        """(cell, d, n) The reference fields of physical ones."""
        return (self.signs * self.grid.volumes)[:, None, None] * self.gradients @ fields

    def function(self, fields: np.ndarray, degree: int) -> Any:
        """The discontinuous function of reference fields."""
        grid = self.grid
        pushed = self.arms.transpose(0, 2, 1) @ fields / (self.signs * grid.volumes)[:, None, None]
        values = np.empty_like(pushed)
        for kind in np.unique(self._kinds):
            rows = self._kinds == kind
            values[rows] = pushed[rows] @ np.linalg.inv(
                reference.from_lagrange(grid.dim, degree, kind)
            )
        return grid.discontinuous(values.transpose(0, 2, 1), degree, (grid.dim,))

    def flux_metric(self, inverse: np.ndarray) -> np.ndarray:
        """(cell, d, d) The weight of a reference field, for the norm with that inverse tensor."""
        return self.arms @ inverse @ self.arms.transpose(0, 2, 1) / self.grid.volumes[:, None, None]


class _Private:
    """The halo of the cells' own dofs, which no rank shares."""

    def __init__(self, size: int) -> None:
        self.size = self.owned = size

    def sum(self, rows: np.ndarray) -> np.ndarray:
        return rows


@dataclass(frozen=True)
class TableBasis(Basis):
    """A `Basis` of (cell, d, n) reference fields.

    Attributes:
        directions: (local dof, d n) The field of each.
        masses: Further terms of the norm: some cells, the (local dof, k) coefficients of a
            function there, and a weight for each of those cells.
    """

    masses: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)

    def sweep(
        self,
        mode: int,
        vector: np.ndarray,
        field: np.ndarray | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        result = np.empty(len(self.free)) if out is None else out
        result.fill(0)
        table, dim = self.directions, self.grid.dim
        shaped = table.reshape(len(table), dim, -1)
        if mode == DIAGONAL:
            squares = (shaped @ shaped.transpose(0, 2, 1)).reshape(len(table), -1)
            _scatter(result, self.dofs, self.weights.reshape(-1, dim * dim) @ squares.T)
        step = BLOCK // table.shape[1]
        for start in range(0, self.grid.count if mode != DIAGONAL else 0, step):
            cells = slice(start, start + step)
            if field is not None and mode == LOAD:
                values = field[cells]
            else:
                values = (vector.take(self.dofs[cells]) @ table).reshape(-1, *shaped.shape[1:])
            if field is not None and mode == SUBTRACT:
                field[cells] -= values
            else:
                weighted = (self.weights[cells] @ values).reshape(-1, table.shape[1])
                _scatter(result, self.dofs[cells], weighted @ table.T)
        for rows, values, weights in self.masses if mode in (APPLY, DIAGONAL) else ():
            dofs = self.dofs[rows]
            local = vector.take(dofs) @ values @ values.T if mode == APPLY else (values**2).sum(1)
            _scatter(result, dofs, weights[:, None] * local)
        for (halo, width), block in zip(
            self.blocks, self.split(result) if mode != SUBTRACT else ()
        ):
            halo.sum(block)
            if (
                mode == DIAGONAL and width
            ):  # their mean does not depend on the order of the vertices
                block[:] = block.mean(axis=1, keepdims=True)
        return result


@kernel
def _scatter(result: np.ndarray, dofs: np.ndarray, values: np.ndarray) -> None:
    """Add (n, m) values at their (n, m) positions."""
    for k in range(len(dofs)):
        for j in range(dofs.shape[1]):
            result[dofs[k, j]] += values[k, j]


def _basis(
    cells: SortedCells,
    tables: dict[int, np.ndarray],
    weights: np.ndarray,
    closed: np.ndarray,
    masses: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> TableBasis:
    """From an (entity, dof, field) table for each dimension. It is 0 on the `closed` boundary."""
    grid, outer = cells.grid, cells.grid.boundary
    blocks: list[tuple[Halo, int]] = []
    dofs, free, start = [], [], 0
    for dim, table in tables.items():
        halo: Any = _Private(grid.count)
        entities, fixed = np.arange(grid.count)[:, None], np.zeros(grid.count, bool)
        if dim == 0:
            entities, halo = cells.nodes, grid.nodes
            fixed = halo.flag(outer.nodes[closed])
        elif dim == grid.dim - 1:
            entities, halo = cells.facets, grid.entities(dim)[1]
            fixed = halo.flag(entities[outer.cells[closed], cells.boundary_sides[closed]])
        elif dim < grid.dim:
            entities, halo = cells.edges, grid.entities(1)[1]
            fixed = halo.flag(grid.boundary_edges[closed])
        width = table.shape[1]
        numbers = start + width * entities[:, :, None] + np.arange(width)
        dofs.append(numbers.reshape(grid.count, entities.shape[1] * width))
        blocks.append((halo, width))
        free.append(np.repeat(~fixed, width))
        start += width * halo.size
    directions = np.vstack([table.reshape(-1, table.shape[2]) for table in tables.values()])
    return TableBasis(
        grid, blocks, np.hstack(dofs), directions, weights, np.concatenate(free), masses=masses
    )


def curls(cells: SortedCells, degree: int, weights: np.ndarray, closed: np.ndarray) -> TableBasis:
    """The fields of a degree without divergence, and without flux through the `closed` boundary."""
    dim = cells.grid.dim
    tables = dict(zip(range(dim - 2, dim + 1), reference.flux_tables(dim, degree).curls))
    return _basis(cells, tables, weights, closed, [])


def gradients(
    cells: SortedCells,
    degree: int,
    weights: np.ndarray,
    closed: np.ndarray,
    decay: np.ndarray,
    boundary_weight: np.ndarray,
) -> TableBasis:
    """Those of the functions of a degree that vanish on the `closed` boundary.

    The norm has the reaction's and the boundary's terms too, with their weights.
    """
    grid, outer = cells.grid, cells.grid.boundary
    tables, rows = reference.potential_tables(grid.dim, degree), np.flatnonzero(decay > 0)
    masses = [(rows, tables.values, (decay * grid.volumes)[rows])]
    for side, values in enumerate(tables.traces):
        rows = (boundary_weight > 0) & (cells.boundary_sides == side)
        masses.append((outer.cells[rows], values, (boundary_weight * outer.areas)[rows]))
    masses = [term for term in masses if len(term[0])]
    return _basis(cells, dict(enumerate(tables.gradients)), weights, closed, masses)
