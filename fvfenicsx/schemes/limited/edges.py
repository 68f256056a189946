"""The edges of this rank's cells, and flows along them."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fvfenicsx._jit import kernel
from fvfenicsx.dual.balance import DualBalance
from fvfenicsx.mesh import simplex
from fvfenicsx.mesh.grid import Grid
from fvfenicsx.parallel import Route
from fvfenicsx.solvers.assembly import from_entries


class Edges:
    """A flow along an edge is shared among the dual faces across it, and so among the ranks.

    Args:
        conductance: (cell, corner) Sets the shares, so that a poor conductor gets a small one.

    Attributes:
        ends: (edge, 2) The nodes. Flows count from the first to the second.
        shares: This rank's share of each edge. Flows and couplings are this rank's parts.
        lopsidedness: For each node, a number g such that a linear function falls to no neighbour
            by more than g times its greatest rise to one. It is 2 on a regular triangulation.
    """

    def __init__(self, grid: Grid, conductance: np.ndarray) -> None:
        self.grid, pairs = grid, simplex.edges(grid.dim)
        nodes = grid.cells[:, pairs].astype(np.int64)
        keys = nodes.min(axis=2) * grid.nodes.size + nodes.max(axis=2)
        unique, table = np.unique(keys, return_inverse=True)
        self.ends = np.column_stack(np.divmod(unique, grid.nodes.size)).astype(np.int32)
        self._table = table.reshape(keys.shape)

        numbers = grid.nodes.global_indices()[self.ends]
        self._numbers = numbers
        owners = np.append(np.full(grid.nodes.owned, grid.comm.rank), grid.nodes.owners)
        self._route = Route(grid.comm, owners[self.ends].ravel())
        self._asked = self._route.send(np.stack([numbers, numbers[:, ::-1]], 2).reshape(-1, 2))

        weights = np.maximum(conductance[:, pairs].sum(axis=2), np.finfo(float).tiny)
        local = self._collect(weights)
        self.shares = local / self._over_ranks(local)
        self._split = np.where(nodes[..., 0] < nodes[..., 1], 1, -1) * weights / local[self._table]
        self.lopsidedness = self._lopsidedness()

    def _collect(self, values: np.ndarray) -> np.ndarray:
        """The sums of (cell, edge) values over this rank's cells."""
        return np.bincount(self._table.ravel(), values.ravel(), len(self.ends)).astype(float)

    def along(self, faces: np.ndarray) -> np.ndarray:
        """The flows along the edges, from (cell, edge) flows through their dual faces."""
        return self._collect(np.copysign(1, self._split) * faces)

    def _keys(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) * self.grid.nodes.total + columns

    def _over_ranks(self, values: np.ndarray) -> np.ndarray:
        if self.grid.comm.size == 1:
            return values
        _, places = np.unique(self._keys(*self._asked.T), return_inverse=True)
        sums = np.bincount(places, self._route.send(values.repeat(2))).astype(float)
        return self._route.reply(sums[places])[::2]

    def _lopsidedness(self) -> np.ndarray:
        """The ray opposite an edge e leaves a node through a cell, whose hat has a gradient h.

        There `h . e` is the least g for that edge, and it is at most the norm over all edges.
        """
        grid = self.grid
        vectors = grid.x[self.ends[:, 1]] - grid.x[self.ends[:, 0]]
        squares = np.zeros(grid.cells.shape)
        for a, b in np.ndindex(grid.dim, grid.dim):
            moments = self.at_nodes((self.shares * vectors[:, a] * vectors[:, b])[:, None])
            squares += grid.gradients[..., a] * grid.gradients[..., b] * moments[grid.cells]
        return np.sqrt(grid.nodes.largest(grid.cells, squares))

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of the (edge, end) values there."""
        return self.grid.nodes.assemble(self.ends, values)

    def drops(self, values: np.ndarray) -> np.ndarray:
        """The value at each edge's first node, less that at its second."""
        return _drops(self.ends, values)

    def range_around(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value at each node and its neighbours."""
        low, high = (
            sign * self.grid.nodes.max(_largest_around(self.ends, sign * values))
            for sign in (-1, 1)
        )
        return low, high

    def outflows(self, flows: np.ndarray) -> np.ndarray:
        """What flows along the edges take from each node."""
        return self.grid.nodes.sum(_outflows(self.ends, flows, self.grid.nodes.size))

    def couplings(self, matrix: PETSc.Mat) -> np.ndarray:
        """(edge, end) The entry in that end's row and the other end's column."""
        starts, columns, values = matrix.getValuesCSR()
        nodes = self.grid.nodes
        rows = np.repeat(np.arange(nodes.start, nodes.start + nodes.owned), np.diff(starts))
        found = values[np.searchsorted(self._keys(rows, columns), self._keys(*self._asked.T))]
        return self._route.reply(found).reshape(-1, 2) * self.shares[:, None]

    def diffuse(self, matrix: PETSc.Mat, diffusion: np.ndarray) -> PETSc.Mat:
        """Add the flows `diffusion * drops` to a matrix, in place."""
        rows, columns = self._numbers.repeat(2, axis=1), np.tile(self._numbers, 2)
        values = diffusion[:, None] * np.array([1, -1, -1, 1])
        added = from_entries(self.grid.comm, self.grid.nodes.owned, rows, columns, values)
        matrix.axpy(1.0, added, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        added.destroy()
        return matrix

    def added_to(self, balance: DualBalance, flows: np.ndarray) -> DualBalance:
        """The balance with these flows through its dual faces too."""
        return replace(balance, faces=balance.faces + self._split * flows[self._table])


@kernel
def _drops(ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    drops = np.empty(len(ends))
    for e in range(len(ends)):
        drops[e] = values[ends[e, 0]] - values[ends[e, 1]]
    return drops


@kernel
def _outflows(ends: np.ndarray, flows: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros(size)
    for e in range(len(ends)):
        sums[ends[e, 0]] += flows[e]
        sums[ends[e, 1]] -= flows[e]
    return sums


@kernel
def _largest_around(ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    largest = values.copy()
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        largest[i], largest[j] = max(largest[i], values[j]), max(largest[j], values[i])
    return largest
