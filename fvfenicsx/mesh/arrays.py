"""The arrays of a mesh file, as functions on any mesh that descends from it.

Rank 0 keeps the file's values. A cell carries only the number of the file's simplex that it lies
in, so refinement costs the same for any number of arrays.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fvfenicsx.errors import InputError
from fvfenicsx.mesh.building import Lookup
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import Halo, Route


@dataclass(frozen=True)
class Tables:
    """A file's simplices and arrays.

    Attributes:
        rows: For each of the `cells`, its row in the arrays `on_cells`.
        axes: Those of the file that `x` has.
    """

    x: np.ndarray
    cells: np.ndarray
    rows: np.ndarray
    on_cells: dict[str, np.ndarray]
    on_nodes: dict[str, np.ndarray]
    axes: list[int]

    @staticmethod
    def of(
        x: np.ndarray,
        cells: np.ndarray,
        rows: np.ndarray,
        on_cells: dict[str, np.ndarray],
        on_nodes: dict[str, np.ndarray],
        axes: list[int],
    ) -> "Tables":
        """With distinct names, and without the simplices where no array needs them."""
        on_nodes = {f"{n} at points" if n in on_cells else n: a for n, a in on_nodes.items()}
        if not on_nodes:
            x, cells = x[:0].copy(), cells[:0].copy()
        return Tables(x, cells, rows, on_cells, on_nodes, axes)

    def values(self, name: str) -> np.ndarray:
        """An array in the shape of a scalar, a vector or a tensor on the mesh, where it fits."""
        array = (self.on_cells | self.on_nodes)[name]
        array = array.reshape(len(array), -1).astype(float)
        width, dim = array.shape[1], len(self.axes)
        if width == 9:
            return array.reshape(-1, 3, 3)[:, self.axes][:, :, self.axes]
        if (width, dim) == (4, 2) and np.allclose(array[:, 1], array[:, 2], atol=0, equal_nan=True):
            return array.reshape(-1, 2, 2)
        if width == 3 and not np.delete(array, self.axes, axis=1).any():
            return array[:, self.axes]
        return array[:, 0] if width == 1 else array


class Arrays(Mapping[str, fem.Function]):
    """`Domain.arrays`. Looking up a name is collective.

    Args:
        nodal: For each name, whether the array has its values at points.
        tables: On rank 0.
        origins: For each owned cell, the simplex of the file that it lies in.
    """

    def __init__(
        self,
        grid: Grid,
        nodal: dict[str, bool] | None = None,
        tables: Tables | None = None,
        origins: np.ndarray | None = None,
    ) -> None:
        self._grid, self._nodal, self._tables = grid, nodal or {}, tables
        self.origins = np.zeros(0, np.int64) if origins is None else origins
        self._made: dict[str, fem.Function] = {}

    def moved(self, grid: Grid, pull: Lookup) -> "Arrays":
        """The same arrays on a mesh whose cells lie in these, or over them. This is collective."""
        return Arrays(grid, self._nodal, self._tables, pull(self.origins) if self else None)

    def __len__(self) -> int:
        return len(self._nodal)

    def __iter__(self) -> Iterator[str]:
        return iter(self._nodal)

    def __contains__(self, name: object) -> bool:
        return name in self._nodal

    def __repr__(self) -> str:
        return f"Arrays({', '.join(map(repr, self))})"

    def __getitem__(self, name: str) -> fem.Function:
        if name not in self:
            known = ", ".join(f'"{known}"' for known in self) or "none"
            raise _UnknownArrayError(f'unknown array "{name}"; the mesh has {known}')
        if name not in self._made:
            self._made[name] = self._function(name)
        return self._made[name]

    def _function(self, name: str) -> fem.Function:
        grid, tables = self._grid, self._tables
        route = Route(grid.comm, np.zeros(grid.count, np.int64))
        origins = route.send(self.origins)
        whole = tables.values(name) if tables else np.zeros(0)
        shape = grid.comm.bcast(whole.shape[1:])
        if not self._nodal[name]:
            values = whole[tables.rows[origins]] if tables else np.zeros((0, *shape))
            return grid.cell_function(route.reply(values), name)
        x = route.send(grid.x[grid.cells])
        values = np.zeros((0, grid.dim + 1, *shape))
        if tables:
            values = _interpolate(tables.x, whole, tables.cells[origins], x)
        function = fem.Function(grid.lagrange_space(1, shape), name=name)
        # A node's owner need not own a cell at it, so all copies are combined.
        dofmap = function.function_space.dofmap
        halo, dofs = Halo(grid.comm, dofmap.index_map), dofmap.list[: grid.count]
        known = halo.largest(dofs, route.reply(values), -np.inf).ravel()
        function.x.array[:] = np.where(np.isneginf(known), np.nan, known)
        return function


class _UnknownArrayError(InputError, KeyError):
    __str__ = InputError.__str__


def _interpolate(
    x: np.ndarray, values: np.ndarray, cells: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """(cell, point, ...) The linear function of each cell, `at` its (cell, point, axis) points."""
    first = x[cells[:, :1]]
    edges, offsets = x[cells[:, 1:]] - first, at[..., : x.shape[1]] - first
    weights = offsets @ np.linalg.inv(edges)
    rises = values[cells[:, 1:]] - values[cells[:, :1]]
    result = values[cells[:, :1]] + np.einsum("kpa,ka...->kp...", weights, rises)
    # At the file's own nodes the values are kept to the last bit.
    for nodes in cells.T:
        rows, points = np.nonzero((at[..., : x.shape[1]] == x[nodes, None]).all(axis=2))
        result[rows, points] = values[nodes[rows]]
    return result
